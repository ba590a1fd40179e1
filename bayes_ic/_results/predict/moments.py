"""The mean and standard deviation of a time, and how far they rest on a tail that nobody saw."""

from __future__ import annotations

import numpy as np

from ..._hazards.profiles import Profiles
from ..._helpers.common import warn
from ..._helpers.maths import gauss_legendre
from ..._helpers.types import Array
from ..description import SurvivalDescription
from ..solution import Solution
from .predictor import Predictor

_MOST_OUTLASTING = 0.01
"""The share who may outlast the data before a flexible baseline's mean counts as undetermined."""

MOST_EXTRAPOLATED = 1 / 3
"""The share of a parametric mean that may lie beyond the data without a warning."""


def outlasts_data(share: Array, subjects: float) -> Array:
    """Return whether so large a share outlasts the data that a flexible baseline's tail matters."""
    return share > max(_MOST_OUTLASTING, 2 / subjects)


def _whole_and_restricted(predictor: Predictor) -> Array:
    """Limits shaped (3, profiles, 4): the mean and sd of the time from `start`, then of that cut off at the last time.

    The first two are infinite if the tail does not fade.
    """
    start = predictor.start
    followed = max(predictor.last - start, 0)
    logs = np.concatenate([np.arange(-14, 3, 0.2), np.arange(3, 90, 1.5)])
    breaks = predictor.breaks[predictor.breaks > start] - start
    cuts = np.unique([0, followed, *predictor.last * np.exp(logs), *breaks])
    nodes, weights = (array.ravel() for array in gauss_legendre(cuts[:-1], cuts[1:], 6))
    weights = weights[:, None] * np.column_stack([np.ones(len(nodes)), 2 * nodes])
    weights = np.hstack([weights, weights * (nodes > cuts[-4])[:, None], weights * (nodes < followed)[:, None]])

    def integrals(thetas: Array, profiles: Profiles, rows: Array) -> Array:
        return np.nan_to_num(np.exp(-predictor.view.cumulative(thetas, profiles, start, start + nodes))) @ weights

    def moments(sums: Array) -> Array:
        whole, far, restricted = np.split(sums, 3, axis=-1)
        columns = []
        for powers in (np.where(far > 1e-4 * whole, np.inf, whole), restricted):
            mean, square = np.moveaxis(powers, -1, 0)
            columns += [mean, np.sqrt(np.where(np.isinf(square), np.inf, np.maximum(square - mean**2, 0)))]
        return np.stack(columns, axis=-1)

    return predictor.limits(integrals, len(nodes), "positive", moments)


def mean_and_sd(solution: Solution[SurvivalDescription], predictor: Predictor) -> Array:
    """Limits shaped (3, profiles, 2). Each is at least that of the time cut off at the last visit."""
    whole, restricted = np.split(_whole_and_restricted(predictor), 2, axis=-1)
    if predictor.view.event_by is None:
        last = max(predictor.last, predictor.start)
        outlasting = predictor.survival(np.array([last]))[0]
        if all(block.report.parametric for block in solution.parameters.blocks):
            undetermined = np.isinf(whole[0])
            remedy = (
                "Beyond that time it depends on the baseline's parametric family. Compare families, or report "
                "rmst() or a percentile."
            )
            rests_on_tail = undetermined[:, :1] | (restricted[0, :, :1] < (1 - MOST_EXTRAPOLATED) * whole[0, :, :1])
        else:
            undetermined = np.isinf(whole[0]) | outlasts_data(outlasting, solution.cohort.total)
            remedy = (
                "The data give it only a lower limit. Report rmst() or a percentile, or assume a parametric family."
            )
            rests_on_tail = undetermined
        whole[1] = np.where(undetermined, restricted[1], whole[1])
        whole[2] = np.where(undetermined, np.inf, whole[2])
        if rests_on_tail.any():
            warn(
                f"The mean rests on the unseen tail: {outlasting.max():.1%} are still event-free at {last:.4g}, the "
                f"last time observed. {remedy}"
            )
    whole[..., 0] += predictor.start
    return whole
