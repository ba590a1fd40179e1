"""How the coefficients' Wald confidence limits compare with those of the profile likelihood.

The baseline is maximised out under its own bounds. So a weight at zero, which no normal distribution describes, counts
only as far as it changes a reported limit.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ..._helpers.parallel import one_thread
from ..._helpers.types import Array
from ..._inference.estimates import Laplace
from ..description import Description
from ..solution import Solution
from . import summaries

_LEVEL = 0.95
_MOST_TERMS = 6
_PRECISE = 0.1
"""A likelihood is close to quadratic in a term whose standard error is below this share of an ordinary effect."""
_MOST_SHORTFALL = 10.0


def _least_precise(solution: Solution[Description]) -> Array:
    """Return the positions of the coefficients that are worth profiling: at least one, and the least precise first."""
    parameters = solution.parameters
    relative_se = solution.se / parameters.coefficients.of(parameters.scale)
    return np.argsort(-relative_se)[: np.clip((relative_se > _PRECISE).sum(), 1, _MOST_TERMS)]


def _along_normal_profile(solution: Solution[Description], estimate: Laplace, term: int, value: float) -> Array | None:
    """Return the normal approximation's maximum with one coefficient held at a value, if that is a good start.

    It moves the baseline too, which saves a quarter of the iterations where no bound is in the way.
    """
    region = solution.objective.region
    if len(region.bounded) or solution.parameters.steps or solution.objective.smoothed:
        return None
    covariances = estimate.factor @ estimate.factor[term]
    move = covariances / covariances[term] * (value - estimate.point[term])
    ordinary = (np.abs(move) <= solution.objective.scale).all()
    start = estimate.point + move
    return start if ordinary and (start[region.positive] > estimate.point[region.positive] / 2).all() else None


def _profile(solution: Solution[Description], estimate: Laplace, term: int, value: float) -> float:
    """Return the objective's maximum with one coefficient held at a value."""
    objective = solution.objective
    region = objective.region
    start = estimate.point.copy()
    if solution.parameters.general:  # a prior may bound the other coefficients
        start[term] = value
    elif (along := _along_normal_profile(solution, estimate, term, value)) is not None:
        start = along
    else:
        # Start the other coefficients at their regression on this one.
        slopes = solution.covariance[term] / solution.covariance[term, term]
        start[solution.parameters.coefficients.indices] += slopes * (value - start[term])
    # Raise an additive baseline by as much as its bound has risen, so that the start is feasible.
    if region.lifts:
        start[region.bounded] += np.maximum(region.floors(start) - region.floors(estimate.point), 0)
    if not np.isfinite(objective.evaluate(start)[0]):  # the value is outside the support of its prior
        return -np.inf
    return objective.maximise(start, [term]).value


def shortfalls(solution: Solution[Description], estimate: Laplace) -> dict[str, float]:
    """Return by term how many standard errors the profile likelihood's interval reaches beyond the reported one.

    The root of the likelihood-ratio statistic is found at each reported limit, and is taken to grow in proportion to
    the distance from the estimate.
    """
    critical = special.ndtri((1 + _LEVEL) / 2)
    table = summaries.columns(solution, np.eye(solution.parameters.terms), _LEVEL, 0.0)
    by_term = {}
    with one_thread(), np.errstate(all="ignore"):
        top = solution.objective.evaluate(estimate.point)[0]
        for term in _least_precise(solution):
            limits = np.array([table["lower"][term], table["upper"][term]])
            drops = top - np.array([_profile(solution, estimate, term, limit) for limit in limits])
            distances = np.abs(limits - solution.centre[term]) / solution.se[term]
            beyond = distances * (critical / np.sqrt(2 * np.maximum(drops, 0)) - 1)
            by_term[solution.parameters.labels[term]] = float(np.clip(np.nan_to_num(beyond).max(), 0, _MOST_SHORTFALL))
    return by_term
