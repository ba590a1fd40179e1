"""The time at which the first of some Weibull hazards strikes, found without bisection.

In log time x each cumulative hazard is exp(level + shape x). One of them is inverted in closed form. The logarithm of
a sum of them is convex in x, so Newton's method descends to the root from the earliest of their separate solutions.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._baselines.families import ParametricCurve
from .._helpers.types import Array, Times
from .hazard import Hazard
from .profiles import Profiles

_BATCH_CELLS = 16_384
_TOLERANCE = 1e-12
_MOST_STEPS = 50


def are_weibull(hazards: Sequence[Hazard], thetas: Array, profiles: Profiles) -> bool:
    """Return whether every profile has a Weibull distribution under each hazard and each draw."""
    return profiles.paths is None and all(
        hazard.link in ("ph", "aft")
        and isinstance(block.curve, ParametricCurve)
        and block.curve.name == "Weibull"
        and (block.of(thetas)[:, 1] > 0).all()
        for hazard in hazards
        for block in hazard.blocks
    )


def _level_and_shape(hazard: Hazard, thetas: Array, profiles: Profiles) -> Array:
    """Return the intercept and the slope of the log cumulative hazard in log time, shaped (2, draws, profiles)."""
    by_stratum = []
    for block in hazard.blocks:
        assert isinstance(block.curve, ParametricCurve)
        level, shape = block.of(thetas).T
        by_stratum.append([level + block.curve.centre * (1 - shape), shape])
    level, shape = np.stack(by_stratum, axis=2)[:, :, profiles.strata]
    eta = hazard.part.values(thetas, profiles)
    return np.array([level + (eta if hazard.link == "ph" else -shape * eta), shape])


def _solve(levels: Array, shapes: Array, start: Array, amounts: Array) -> Array:
    """Return when the hazards, which lie along the first axis, have together accumulated `amounts` since `start`."""
    log_target = np.logaddexp(np.logaddexp.reduce(levels + shapes * np.log(start)), np.log(amounts))
    log_time = ((log_target - levels) / shapes).min(axis=0)
    for _ in range(_MOST_STEPS if len(levels) > 1 else 0):
        shares = np.exp(levels + shapes * log_time - log_target)
        total = shares.sum(axis=0)
        step = np.where(np.isfinite(log_time), np.log(total) * total / (shapes * shares).sum(axis=0), 0)
        log_time -= step
        if np.abs(step).max() < _TOLERANCE:
            break
    return np.maximum(np.exp(log_time), np.nextafter(start, np.inf))


def weibull_times(hazards: Sequence[Hazard], thetas: Array, profiles: Profiles, start: Times, amounts: Array) -> Array:
    """Return when the hazards' sum since `start` reaches each of the `amounts`, which are shaped (draws, profiles)."""
    start = np.broadcast_to(start, amounts.shape)
    times = np.empty(amounts.shape)
    step = max(1, _BATCH_CELLS // len(thetas))
    for first in range(0, len(profiles), step):
        rows = np.arange(first, min(first + step, len(profiles)))
        batch = profiles.take(rows)
        levels, shapes = np.stack([_level_and_shape(hazard, thetas, batch) for hazard in hazards], axis=1)
        with np.errstate(all="ignore"):
            times[:, rows] = _solve(levels, shapes, start[:, rows], amounts[:, rows])
    return times
