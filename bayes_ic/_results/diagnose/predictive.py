"""Predictive checks, residuals and imputation.

A subject's interval depends on its event time, so it cannot be reused as the visit schedule of a
replicate. Instead each draw completes the data, with a time inside every interval, and the completed
data are compared with a replicate from the same draw (Gelman et al., 2005). Both are put on the scale of
the model's own distribution function, where a right model makes them uniform.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from ..._helpers.common import check_choice, warn
from ..._helpers.progress import with_progress
from ..._helpers.types import Array, Grouping
from ..description import SurvivalDescription
from ..solution import Solution

_BATCH_CELLS = 2_000_000
"""The most draws times subjects that are replicated at once."""


def spread_draws(
    solution: Solution[SurvivalDescription], subjects: int, rng: np.random.Generator, most: int = 1000
) -> Array:
    """Return up to `most` evenly spaced draws of theta with any random effects, and fewer for very many subjects."""
    number = min(len(solution.thetas), int(np.clip(10_000_000 // subjects, 100, most)))
    if solution.description.problem.latent_size and not solution.from_pymc:  # each takes an integral over every group
        number = min(number, 200)
    chosen = np.linspace(0, len(solution.thetas) - 1, number).astype(int)
    return solution.description.problem.with_latent(solution.thetas[chosen], rng)


def _statistics(values: Array, groupings: dict[str, Array]) -> Iterator[tuple[str, Array]]:
    """Yield the name of each discrepancy from uniformity, and its value in each draw. A large value is a misfit.

    `values` is shaped (draws, subjects), with NaN where it does not apply. `groupings` has each subject's group codes.
    """
    present = ~np.isnan(values)
    size = np.maximum(present.sum(axis=1), 1)
    expected = (np.arange(values.shape[1]) + 0.5) / size[:, None]
    yield "shape", np.nansum((np.sort(values, axis=1) - expected) ** 2, axis=1)
    yield "early tail", np.abs((values < 0.1).sum(axis=1) / size - 0.1)
    yield "late tail", np.abs((values > 0.9).sum(axis=1) / size - 0.1)
    for name, codes in groupings.items():
        member = np.eye(codes.max() + 1)[codes]
        counts = present @ member
        for aspect, scores in (("level", values * 12**0.5), ("spread", np.abs(values - 0.5) * 48**0.5)):
            centred = np.nan_to_num(scores - (np.nansum(scores, axis=1) / size)[:, None])
            yield f"{aspect} by {name}", ((centred @ member) ** 2 / np.maximum(counts, 1)).sum(axis=1)


def _compared(
    completed: dict[str, Array], groupings: dict[str, Array], rng: np.random.Generator
) -> dict[str, list[Array]]:
    """Return two arrays by draw for each discrepancy: that of the completed data, and that of a replicate."""
    replicated = {
        part: np.where(np.isnan(values), np.nan, rng.random(values.shape)) for part, values in completed.items()
    }
    by_name: dict[str, list[Array]] = {}
    for data in (completed, replicated):
        for part, values in data.items():
            if part == "dependence":
                by_name.setdefault(part, []).append(12 * np.abs(((data["event"] - 0.5) * (values - 0.5)).mean(axis=1)))
                continue
            for name, statistic in _statistics(values, groupings):
                by_name.setdefault(f"{part}: {name}" if part else name, []).append(statistic)
    return by_name


def discrepancies(
    solution: Solution[SurvivalDescription], by: Grouping | None, rng: np.random.Generator
) -> pd.DataFrame:
    """Return each discrepancy's mean in the completed data and in replicates, and its posterior predictive p-value."""
    cohort = solution.cohort
    rows = cohort.expanded("A predictive check")
    if cohort.dependent:
        warn("The replicates take subjects as independent, which cluster= denies, so these p-values may be too small.")
    if by is None:
        wanted: dict[str, Grouping] = {name: name for name in solution.description.curves.predictors}
    else:
        wanted = {by if isinstance(by, str) else "group": by}
    groupings = {name: cohort.grouping(value)[0][rows] for name, value in wanted.items()}
    thetas = spread_draws(solution, len(rows), rng)
    batches = np.array_split(thetas, min(math.ceil(len(thetas) * len(rows) / _BATCH_CELLS), len(thetas)))
    parts = [
        _compared(solution.description.outcomes.uniforms(batch, rng, rows), groupings, rng)
        for batch in with_progress(batches, "Replicating")
    ]
    by_name = {name: np.hstack([part[name] for part in parts]) for name in parts[0]}
    table = {
        name: (observed.mean(), replicated.mean(), np.mean(replicated > observed) + np.mean(replicated == observed) / 2)
        for name, (observed, replicated) in by_name.items()
    }
    return pd.DataFrame.from_dict(table, orient="index", columns=["observed", "replicated", "p_value"]).rename_axis(
        "discrepancy"
    )


def impute(solution: Solution[SurvivalDescription], number: int, rng: np.random.Generator) -> pd.DataFrame:
    """Return `number` completed data sets in one frame, each from its own draw of the parameters."""
    cohort = solution.cohort
    rows = cohort.expanded("Imputation")
    thetas = solution.thetas[rng.choice(len(solution.thetas), number, replace=number > len(solution.thetas))]
    thetas = solution.description.problem.with_latent(thetas, rng)
    columns = {"imputation": np.repeat(np.arange(number), len(rows)), "subject": np.tile(cohort.labels[rows], number)}
    return pd.DataFrame(
        columns
        | {name: values.ravel() for name, values in solution.description.outcomes.complete(thetas, rng, rows).items()}
    )


def _deviances(low: Array, width: Array, bounded: Array) -> Array:
    """Return each subject's deviance from the saturated model, which gives it a hazard multiplier of its own.

    The cumulative hazard is `low` at the left bound, and grows by `width` up to the right bound, if it is `bounded`.
    """
    multiplier = np.where(width > 0, np.log1p(width / low) / width, 1 / low)
    gain = (1 - multiplier) * low + np.log(multiplier * special.exprel(-multiplier * width) / special.exprel(-width))
    gain = np.where(bounded, np.where(low > 0, gain, -np.log(-np.expm1(-width))), low)
    return 2 * np.maximum(gain, 0)


def residuals(solution: Solution[SurvivalDescription], kind: str, rng: np.random.Generator) -> pd.Series:
    """Return Farrington's (2000) residuals for interval-censored rows, which are the usual ones for the others."""
    check_choice("kind", kind, ("quantile", "martingale", "deviance"))
    cohort = solution.cohort
    # Quantile residuals are normal and independent given a draw of the groups' effects, not given their means.
    problem = solution.description.problem
    randomised = kind == "quantile"
    theta = rng.choice(solution.thetas) if randomised and problem.latent_size and solution.from_pymc else solution.theta
    thetas = problem.with_latent(theta[None], rng if randomised else None)
    low, high = (bound[0] for bound in solution.description.outcomes.exposure(thetas, np.arange(cohort.size)))
    width = high - low
    bounded = np.isfinite(high)
    with np.errstate(all="ignore"):
        if kind == "quantile":
            values = -special.ndtri_exp(np.log1p(rng.random(len(low)) * np.expm1(-width)) - low)
        else:
            values = np.where(bounded, 1 / special.exprel(width), 0) - low
        if kind == "deviance":
            values = np.sign(values) * np.sqrt(_deviances(low, width, bounded))
    return pd.Series(values, cohort.labels, name=f"{kind} residual")
