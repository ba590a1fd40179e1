"""What the normal approximation at a mode needs under the default prior of a flexible baseline.

A weight in a lag has a posterior that reaches down to zero, and that ends abruptly above. The normal approximation on
the scale of the walk has neither feature.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from ..._baselines.bases import PolynomialCurve
from ..._helpers.types import Array
from ..parameters.feasible_draws import positive_weights
from ..parameters.layout import BaselineBlock
from .objective import Objective

_NEXT_TO_ZERO = 1e-12
"""The value that stands for a weight of zero, as a share of a typical weight."""


def _with_weights(objective: Objective, points: Array, block: BaselineBlock, weights: Array) -> Array:
    """Return the points of `u`, changed so that one baseline has these weights."""
    changed = points.copy()
    positive = np.maximum(weights, _NEXT_TO_ZERO * block.typical)
    changed[..., block.positions] = objective.parameters.transform.unconstrain(block, positive)
    return changed


def draws(objective: Objective, mode: Array, offsets: Array) -> Array:
    """Return draws of `u` from normal deviations about its mode. Both are shaped (draws, parameters).

    The cumulative hazard is drawn with the variance that its confidence limits use, as it is under flat priors.
    """
    points = mode + offsets
    transform = objective.parameters.transform
    blocks = [block for block in objective.parameters.blocks if block.jumps is not None]
    if not blocks:
        return points
    weights, jacobian = transform.before_lifts(mode)
    moves = offsets @ jacobian.T
    for block in blocks:
        points = _with_weights(objective, points, block, positive_weights(weights, moves, block))
    return points


def _lags(objective: Objective, mode: Array, block: BaselineBlock) -> Iterator[Array]:
    """Yield the mode with a hazard of zero up to each knot of the lag, the longest first.

    The hazard that is taken away goes to the next weight, so the later curve stays as it is.
    """
    if block.jumps is None or not isinstance(block.curve, PolynomialCurve):
        return
    weights = block.of(objective.parameters.transform.before_lifts(mode)[0])
    totals = np.cumsum(weights * block.curve.widths)
    for first in range(block.jumps.lag, 0, -1):
        moved = np.where(np.arange(block.size) < first, 0, weights)
        moved[first] = totals[first] / block.curve.widths[first]
        yield _with_weights(objective, mode, block, moved)


def longest_lags(objective: Objective, mode: Array, level: float) -> list[Array]:
    """Return a `theta` whose lags are the longest that a likelihood-ratio test allows, if it allows any.

    Confidence limits stretch to it. Each baseline is tested by itself. A lag is a first stretch of time with a hazard
    of zero.
    """
    lagged = [block for block in objective.parameters.blocks if block.jumps is not None and block.jumps.lag]
    if not (lagged and objective.smoothed):
        return []

    def loglik(point: Array) -> float:
        return objective.likelihood.evaluate(objective.theta(point))[0]

    lowest_allowed = loglik(mode) - special.ndtri((1 + level) / 2) ** 2 / 2
    extreme = mode.copy()
    for block in lagged:
        longest = next((point for point in _lags(objective, mode, block) if loglik(point) >= lowest_allowed), mode)
        extreme[block.positions] = block.of(longest)
    return [objective.theta(extreme)]
