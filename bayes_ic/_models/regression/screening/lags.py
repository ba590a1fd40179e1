"""Confidence limits that allow a lag, where false positives may stand for all the early events.

Limits for a cumulative hazard are formed on the log scale, and so never reach zero. That suits a perfect test, under
which one event proves a hazard. Under an imperfect test, an early hazard may be noise.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ...._baselines.bases import PolynomialCurve, StepCurve
from ...._helpers.types import Array
from ...._inference.estimates import Laplace
from ...._inference.parameters.layout import BaselineBlock
from ...._inference.problem import Problem

_MOST_HAZARD = 0.3
"""A larger cumulative hazard with a large standard error means that few are left at risk, and is no lag."""


def longest_lags(problem: Problem, estimate: Laplace, level: float) -> list[Array]:
    """For each flexible baseline, the parameters with as many first weights at zero as a Wald test allows."""
    parameters = problem.parameters
    if not estimate.converged or problem.objective(estimate.weak).smoothed or parameters.region.lifts:
        return []
    points = [_longest_lag(block, estimate, level) for block in parameters.blocks]
    found = [point for point in points if point is not None]
    for point in found:
        point[parameters.region.bounded] = np.maximum(point[parameters.region.bounded], 0)
    return found


def _longest_lag(block: BaselineBlock, estimate: Laplace, level: float) -> Array | None:
    """The parameters with one baseline's first weights at zero, or None if a Wald test allows no lag.

    The other parameters move by their linear regression on the cumulative hazard that is removed.
    """
    if not isinstance(block.curve, PolynomialCurve | StepCurve):
        return None
    widths = block.curve.widths if isinstance(block.curve, PolynomialCurve) else np.ones(block.size)
    # The cumulative hazard up to each weight, and its variance from the factor of the covariance.
    totals = np.cumsum(block.of(estimate.point) * widths)
    gradients = np.cumsum(estimate.factor[block.indices] * widths[:, None], axis=0)
    variances = (gradients**2).sum(axis=1)
    allowed = (totals <= special.ndtri((1 + level) / 2) * np.sqrt(variances)) & (totals < _MOST_HAZARD)
    allowed = np.flatnonzero(allowed & (totals > 0))
    if not len(allowed):
        return None
    last = allowed[-1]
    point = estimate.point - estimate.factor @ gradients[last] * totals[last] / variances[last]
    point[block.indices[: last + 1]] = 0
    return point
