"""Leave-one-out probability integral transforms (LOO-PIT), and their plot.

Weighting the draws by the inverse of a subject's likelihood gives the posterior without that subject (Vehtari, Gelman
and Gabry, 2017). Its distribution function is found at both bounds of the subject's interval. If the model is right
and the visits say nothing of the event, a point that is uniform between those two values is uniform on (0, 1).
"""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from scipy import special

from .._data.cohort import Cohort
from .._hazards.outcomes import Outcomes
from .._helpers import compat, drawing
from .._helpers.common import DataError, warn
from .._helpers.progress import with_progress
from .._helpers.types import Array, Drawn, Grouping, Panels
from . import inference_data
from .checks import draws as checks
from .comparison import MAX_PARETO_K
from .description import SurvivalDescription
from .solution import Solution

_BATCH_CELLS = 1_000_000
_NEARLY_EVEN = 2.0
"""Log weights within this range of each other have no tail to smooth."""
_MOST_UNRELIABLE = 0.1
_ROUNDING = 1e-9
_GRID = np.linspace(0, 1, 101)
_SIMULATIONS = 2000
_LEVEL = 0.95


def _leave_out_weights(logliks: Array) -> tuple[Array, int]:
    """Return the weights of the draws that leave out each subject, and for how many subjects they are unreliable.

    The log-likelihoods and the weights are shaped (draws, subjects).
    """
    weights = special.softmax(-logliks, axis=0)
    unreliable = 0
    for subject in np.flatnonzero(np.ptp(logliks, axis=0) > _NEARLY_EVEN):
        smoothed, pareto_k = compat.pareto_smooth(-logliks[:, subject])
        weights[:, subject] = smoothed
        unreliable += pareto_k > MAX_PARETO_K
    return weights, unreliable


def _distribution_at_bounds(outcomes: Outcomes, thetas: Array, rows: Array) -> Array:
    """Return the distribution function at each row's left and right bound, shaped (2, draws, rows)."""
    try:
        return -np.expm1(-np.array(outcomes.exposure(thetas, rows)))
    except DataError as error:
        raise DataError(f"LOO-PIT values are for the same time as the residuals. {error}") from None


def _places_in_intervals(outcomes: Outcomes, theta: Array, rng: np.random.Generator, rows: Array) -> Array:
    """Draw how far each event lies between its bounds, from 0 to 1 on the scale of the distribution function.

    That is uniform, unless the visits depend on the event as under a copula.
    """
    low, high = _distribution_at_bounds(outcomes, theta[None], rows)[:, 0]
    completed = -np.expm1(-outcomes.completed_hazard(theta[None], rng, rows)[0])
    if ((completed < low - _ROUNDING) | (completed > high + _ROUNDING)).any():
        raise DataError("LOO-PIT values need an interval that is known to hold each event. Use ppc().")
    return np.clip((completed - low) / np.maximum(high - low, 1e-300), 0, 1)


def loo_pit(solution: Solution[SurvivalDescription], rng: np.random.Generator) -> pd.Series:
    """Return a randomised LOO-PIT value for each subject, with a row repeated by its frequency."""
    cohort = solution.cohort
    outcomes = solution.description.outcomes
    if cohort.dependent:
        raise DataError("LOO-PIT values take subjects as independent, which cluster= denies. Use residuals().")
    rows = cohort.expanded("loo_pit()")
    thetas = checks.spread_draws(solution, cohort.size, rng)
    places = _places_in_intervals(outcomes, thetas[rng.integers(len(thetas))], rng, rows)
    logliks = inference_data.subject_logliks(solution.description, thetas)
    possible = np.isfinite(logliks).all(axis=1)  # a normal approximation may draw what the data rule out
    if possible.mean() < 0.5:
        raise DataError("The data rule out most draws of this fit's normal approximation. Use sample().")
    thetas = thetas[possible]
    weights, unreliable = _leave_out_weights(logliks[possible])
    if unreliable > _MOST_UNRELIABLE * cohort.size:
        warn(
            f"The LOO-PIT values of {unreliable:,} rows are unreliable (Pareto k above {MAX_PARETO_K}), since each "
            "has much influence on its own prediction. Use ppc()."
        )
    batches = np.array_split(np.arange(len(thetas)), min(math.ceil(weights.size / _BATCH_CELLS), len(thetas)))
    bounds = np.zeros((2, cohort.size))
    for batch in with_progress(batches, "Leaving out"):
        at_bounds = _distribution_at_bounds(outcomes, thetas[batch], np.arange(cohort.size))
        bounds += (weights[batch] * at_bounds).sum(axis=1)
    low, high = bounds[:, rows]
    return pd.Series(np.clip(low + places * (high - low), 0, 1), cohort.labels[rows], name="loo_pit")


def simultaneous_band(size: int) -> tuple[Array, Array]:
    """Return limits that hold the whole empirical distribution function of `size` uniform values in 95% of samples.

    They are binomial quantiles at each point of the grid, at a level that is found by simulation.
    """
    from scipy import stats

    counts = np.random.default_rng(0).multinomial(size, np.diff(_GRID), _SIMULATIONS).cumsum(axis=1)[:, :-1]
    binomial = stats.binom(size, _GRID[1:-1])
    least_tails = np.minimum(binomial.cdf(counts), binomial.sf(counts - 1)).min(axis=1)
    tail = np.quantile(least_tails, 1 - _LEVEL)
    lower = binomial.ppf(tail) / size
    upper = binomial.isf(tail) / size
    return np.hstack([0, lower, 1]), np.hstack([0, upper, 1])


def empirical_distribution(values: Array) -> Array:
    """Return the share of the values up to each point of the grid."""
    return np.append(0, np.histogram(values, _GRID)[0].cumsum()) / len(values)


def plot(cohort: Cohort, values: Array, by: Grouping | None, ax: Panels | None) -> Drawn:
    """Plot how far each group's values are from uniform. `values` has a row repeated by its frequency."""
    codes, labels = cohort.grouping(by)
    codes = codes[cohort.expanded("loo_pit()")]
    panels = drawing.panels(ax, len(labels))
    for code, (label, panel) in enumerate(zip(labels, panels, strict=True)):
        in_group = values[codes == code]
        lower, upper = simultaneous_band(len(in_group))
        axes = drawing.axes(panel, "LOO-PIT value", "Empirical less uniform distribution", label or None)
        band = axes.fill_between(_GRID, lower - _GRID, upper - _GRID, color="grey", alpha=0.25, linewidth=0)
        axes.plot(_GRID, empirical_distribution(in_group) - _GRID, color=drawing.colour(0))
        axes.axhline(0, color="grey", linewidth=0.8)
        axes.set_xlim(0, 1)
        axes.margins(y=0.2)
        if code == 0:
            drawing.legend(axes, {"95% of right models": band})
    return panels[0] if len(panels) == 1 else np.array(panels)
