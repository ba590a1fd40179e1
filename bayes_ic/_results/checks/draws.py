"""Draws for checks, imputation and residuals."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from ..._helpers.common import check_choice
from ..._helpers.types import Array
from ..description import SurvivalDescription
from ..solution import Solution


def spread_draws(
    solution: Solution[SurvivalDescription], subjects: int, rng: np.random.Generator, most: int = 1000
) -> Array:
    """Return up to `most` evenly spaced draws of theta with any random effects, and fewer for very many subjects."""
    number = min(len(solution.thetas), int(np.clip(10_000_000 // subjects, 100, most)))
    if solution.description.problem.latent_size and not solution.from_pymc:  # each takes an integral over every group
        number = min(number, 200)
    chosen = np.linspace(0, len(solution.thetas) - 1, number).astype(int)
    return solution.description.problem.with_latent(solution.thetas[chosen], rng)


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
    outcomes, rows = solution.description.outcomes, np.arange(cohort.size)
    with np.errstate(all="ignore"):
        if randomised:
            values = -special.ndtri_exp(-outcomes.completed_hazard(thetas, rng, rows)[0])
        else:
            values = outcomes.martingale_residuals(thetas[0])
        if kind == "deviance":
            low, high = (bound[0] for bound in outcomes.exposure(thetas, rows))
            values = np.sign(values) * np.sqrt(_deviances(low, high - low, np.isfinite(high)))
    return pd.Series(values, cohort.labels, name=f"{kind} residual")
