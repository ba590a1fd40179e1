"""Draws from a Laplace approximation, bent so that they respect the parameters' bounds."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from ..._baselines.bases import PolynomialCurve
from ..._baselines.families import ParametricCurve
from ..._helpers.types import Array
from .blocks import Block
from .layout import BaselineBlock
from .region import Lift, Region

_NO_LIFT = Lift(np.empty(0, int), np.zeros((1, 0)))
"""Stands in for a hazard that is not additive: no covariate moves its bound."""
_REBOUND = 0.25
"""The share of its overshoot by which a draw comes back from a bound, so that no increment is exactly zero."""


def off_bounds(mode: Array, columns: Array, number: int, region: Region) -> Array:
    """Return normal deviations along the columns by which held weights leave their bounds, shaped (number, parameters).

    Where the visits cannot tell two weights apart, such a column is all but unlimited. So each deviation is shortened
    until it moves no free weight by more than its distance from its own bound.
    """
    deviations = np.random.default_rng(1).standard_normal((number, columns.shape[1])) @ columns.T
    room = mode[region.bounded] - region.floors(mode)
    free = room > 1e-9 * room.max(initial=0)
    overshoot = (np.abs(deviations[:, region.bounded[free]]) / room[free]).max(axis=1, initial=1)
    return deviations / overshoot[:, None]


def increasing_totals(totals: Array, deviations: Array) -> Array:
    """Return draws of positive running totals, from their estimates and normal deviations shaped (draws, totals).

    A total T with the deviation d is drawn as T exp(d / T), but at most T + 2d. That is the scale of a cumulative
    hazard's confidence limits, so the draws have those limits as their quantiles.

    So that none falls, they are then settled from the best determined to the worst, each between its settled
    neighbours. Sorting would let a wild draw in the tail, where the data have run out, displace all those before it.
    """
    with np.errstate(all="ignore"):  # a total may be zero
        by_precision = np.argsort(deviations.std(axis=0) / totals, kind="stable")
        drawn = totals * np.exp(deviations / totals)
        drawn = np.where(deviations > 0, np.fmin(drawn, totals + 2 * deviations), np.nan_to_num(drawn))
    settled: list[int] = []
    for k in by_precision:
        place = bisect.bisect(settled, k)
        low = drawn[:, settled[place - 1]] if place else 0.0
        high = drawn[:, settled[place]] if place < len(settled) else np.inf
        clipped = np.clip(drawn[:, k], low, high)
        rebound = _REBOUND * (clipped - drawn[:, k])
        with np.errstate(all="ignore"):  # it comes back at most half way to the other neighbour
            drawn[:, k] = clipped + np.nan_to_num(rebound / (1 + 2 * np.abs(rebound) / (high - low)))
        settled.insert(place, k)
    return drawn


def positive_weights(
    mode: Array,
    offsets: Array,
    block: BaselineBlock,
    lift: Lift = _NO_LIFT,
    draw_totals: Callable[[Array, Array], Array] = increasing_totals,
) -> Array:
    """Return draws of how far a baseline's weights lie above their bound, shaped (draws, weights).

    The running totals of the weights times their widths are the coefficients of the cumulative hazard.
    """
    widths = block.curve.widths if isinstance(block.curve, PolynomialCurve) else 1.0
    # Under an additive hazard the bound is -x'b for the row x with the lowest hazard. Otherwise it is zero.
    lowest = lift.rows[lift.effects(mode).argmin()]
    terms = slice(lift.rows.shape[1])
    excess = mode[block.indices] + lowest @ mode[terms]
    moves = offsets[:, block.indices] + (offsets[:, terms] @ lowest)[:, None]
    totals = np.cumsum(np.where(excess > 1e-12 * block.typical, excess, 0) * widths)
    return np.diff(draw_totals(totals, np.cumsum(moves * widths, axis=1)), axis=1, prepend=0) / widths


def feasible_draws(
    mode: Array,
    offsets: Array,
    region: Region,
    spreads: Block,
    baselines: Sequence[BaselineBlock],
    draw_totals: Callable[[Array, Array], Array] = increasing_totals,
) -> Array:
    """Return draws within the region, from normal deviations about a mode. Both are shaped (draws, parameters)."""
    draws = mode + offsets
    # A positive parameter is drawn on the log scale, by the delta method. The clip only prevents overflow.
    for k in region.positive:
        draws[:, k] = mode[k] * np.exp(np.clip(offsets[:, k] / mode[k], -50, 50))
    for k in spreads.indices:  # a variance's errors are nearer normal than its logarithm's
        draws[:, k] = mode[k] + np.log(np.abs(1 + 2 * offsets[:, k])) / 2
    for block, lift in itertools.zip_longest(baselines, region.lifts, fillvalue=_NO_LIFT):
        assert isinstance(block, BaselineBlock)
        if isinstance(block.curve, ParametricCurve):
            continue
        above_bound = positive_weights(mode, offsets, block, lift, draw_totals)
        draws[:, block.indices] = above_bound - lift.effects(draws).min(axis=1, keepdims=True)
    return draws
