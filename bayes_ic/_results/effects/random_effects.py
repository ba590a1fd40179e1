"""What a result says of the values of its random effects."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._hazards.grouped import GroupedProblem
from ..._helpers import drawing
from ..._helpers.common import DataError
from ..._helpers.types import Axes
from ..description import Description
from ..intervals.uncertainty import Uncertainty
from ..solution import Solution
from .spread import EffectMixture, effect_mixture

_STEP = 1e-4


def _grouped_problem(solution: Solution[Description]) -> GroupedProblem:
    if not isinstance(solution.description.problem, GroupedProblem):
        raise DataError("This model has no random effects. Add a term such as (1 | centre) to the formula.")
    return solution.description.problem


def _mixture(solution: Solution[Description]) -> EffectMixture | None:
    """The effects' posterior with an uncertain spread integrated out, or None where that is not needed."""
    return solution.remembered("effects", lambda: effect_mixture(solution, _grouped_problem(solution)))


def with_effects(solution: Solution[Description], level: float) -> Uncertainty:
    """The uncertainty of the parameters together with the random effects.

    After `fit()`, each point of the delta method gets the effects' posterior means at that point. One more direction
    carries the effects' own posterior standard deviations.
    """
    problem = _grouped_problem(solution)
    given = solution.uncertainty_at(level)
    if given.steps is None:
        return given
    mode, up, down, extremes = given.split(problem.with_latent(given.thetas, None))
    means, errors = problem.integrals[0].posterior(solution.theta)
    if (mixture := _mixture(solution)) is not None:
        errors = mixture.root_mean_square(means, mixture.given_parameters)
    step = _STEP * np.append(np.zeros(len(solution.theta)), errors)
    thetas = np.vstack([mode, up, mode + step, down, mode - step, extremes])
    return replace(given, thetas=thetas, steps=np.append(given.steps, _STEP))


def table(solution: Solution[Description], level: float) -> pd.DataFrame:
    """A row for each group and kind of effect, with its estimate, standard error and limits.

    If `fit()` leaves the spread poorly determined, the error and limits come from each effect's posterior as a mixture
    of normals over values of the spread. Otherwise they come from the draws or the delta method.
    """
    problem = _grouped_problem(solution)
    if (mixture := _mixture(solution)) is None:
        uncertainty = with_effects(solution, level)
        numbers = [
            uncertainty.table(block.of(uncertainty.thetas), positive=np.zeros(block.size, bool), level=level)
            for block in problem.curves.latent.columns
        ]
    else:
        # The estimate stays the posterior mean at the estimated spread, and the limits are widened to hold it.
        means = problem.integrals[0].posterior(solution.theta)[0]
        lower = np.minimum(mixture.quantile((1 - level) / 2), means)
        upper = np.maximum(mixture.quantile((1 + level) / 2), means)
        se = mixture.root_mean_square(means, mixture.variances)
        numbers = [{"estimate": means, "se": se, "lower": lower, "upper": upper}]
    tables = []
    for column, values in zip(problem.effects.columns, numbers, strict=True):
        labels = {"grouping": column.groups.term.name, "term": column.term, "group": column.groups.labels}
        tables.append(pd.DataFrame({**labels, "subjects": column.groups.counts, **values}))
    return pd.concat(tables, ignore_index=True)


def caterpillar(rows: pd.DataFrame, axes: Axes, level: float) -> None:
    """Draw one kind of effect, group by group in order of size, with its intervals."""
    rows = rows.sort_values("estimate")
    grouping, term = rows.iloc[0][["grouping", "term"]]
    what = "the linear predictor" if term == "Intercept" else f"the coefficient of {term}"
    drawing.axes(axes, f"Effect on {what} ({100 * level:g}% interval)", f"{grouping}, in order of effect")
    heights = np.arange(len(rows))
    few = len(rows) <= 40
    axes.hlines(
        heights,
        rows["lower"],
        rows["upper"],
        color=drawing.colour(0),
        alpha=0.8 if few else 0.3,
        linewidth=1.2 if few else 0.6,
    )
    axes.plot(rows["estimate"], heights, "o", markersize=4 if few else 1.5)
    axes.axvline(0, color="grey", linewidth=0.8)
    if few:
        axes.set_yticks(heights, labels := [drawing.wrapped(group, 48) for group in rows["group"]], fontsize="small")
        drawing.make_room(axes, labels)
