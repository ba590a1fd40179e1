"""Draws from a Laplace approximation, bent so that they respect the parameters' bounds."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from ..._baselines.bases import PolynomialCurve
from ..._baselines.families import ParametricCurve
from ..._helpers.types import Array
from .blocks import Block
from .layout import BaselineBlock
from .region import Lift, Region

_NO_LIFT = Lift(np.empty(0, int), np.zeros((1, 0)))
"""Stands in for a hazard that is not additive: no covariate moves its bound."""


def feasible_draws(
    mode: Array, offsets: Array, region: Region, spreads: Block, baselines: Sequence[BaselineBlock]
) -> Array:
    """Return draws within the region, from normal deviations about a mode. Both are shaped (draws, parameters)."""
    draws = mode + offsets
    for k in region.positive:
        draws[:, k] = mode[k] * np.exp(np.clip(offsets[:, k] / mode[k], -50, 50))
    for k in spreads.indices:  # a variance's errors are nearer normal than its logarithm's
        draws[:, k] = mode[k] + np.log(np.abs(1 + 2 * offsets[:, k])) / 2
    for block, lift in itertools.zip_longest(baselines, region.lifts, fillvalue=None):
        assert block is not None
        if isinstance(block.curve, ParametricCurve):
            continue
        lift = lift or _NO_LIFT
        above_bound = positive_weights(mode, offsets, block, lift)
        draws[:, block.indices] = above_bound - lift.effects(draws).min(axis=1, keepdims=True)
    return draws


def positive_weights(mode: Array, offsets: Array, block: BaselineBlock, lift: Lift = _NO_LIFT) -> Array:
    """Return draws of how far a baseline's weights lie above their bound, shaped (draws, weights).

    The running totals of the weights times their widths are the coefficients of the cumulative hazard. They are drawn
    log-normally with the Laplace means and variances, and then put in order.
    """
    widths = block.curve.widths if isinstance(block.curve, PolynomialCurve) else 1.0
    lowest = lift.rows[lift.effects(mode).argmin()]
    terms = slice(lift.rows.shape[1])
    excess = np.maximum(mode[block.indices] + lowest @ mode[terms], 0)
    moves = offsets[:, block.indices] + (offsets[:, terms] @ lowest)[:, None]
    kept = excess > 1e-12 * block.typical
    totals = np.cumsum(excess * widths)[kept]
    relative = np.cumsum(moves * widths, axis=1)[:, kept] / totals
    variance = np.maximum((relative**2).mean(axis=0), 1e-300)
    log_variance = np.log1p(variance)
    drawn = np.sort(totals * np.exp(relative * np.sqrt(log_variance / variance) - log_variance / 2), axis=1)
    increments = np.zeros_like(moves)
    increments[:, kept] = np.diff(drawn, axis=1, prepend=0)
    return increments / widths
