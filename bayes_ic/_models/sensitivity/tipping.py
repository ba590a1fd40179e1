"""The values of an assumption at which a conclusion changes."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from ..._helpers.common import DataError, warn
from ..._helpers.types import Array
from .grid import NOTHING_CONVERGED, Grid, Key
from .quantities import Quantities

CANNOT_REFIT = (
    "This grid cannot refit, because a file does not hold the function that made its models. So its tipping points are "
    "interpolated between its fits."
)
_TOLERANCE = 1e-5
_SAMPLED_TOLERANCE = 0.004
_LOWER = 1
_UPPER = 2
_FAR = 1e12


class Change(NamedTuple):
    """A tipping point, and the conclusions on its two sides. Without any, `value` is NaN and one conclusion holds."""

    value: float
    words: str


class _NoEstimate(Exception):
    """A refit has no estimates."""


def _margins(values: Array, limit: int, null: float) -> Array:
    """Return how far a confidence limit is beyond the null value. It is positive where the interval excludes that."""
    margins = values[..., _LOWER] - null if limit == _LOWER else null - values[..., _UPPER]
    return np.nan_to_num(margins, nan=-_FAR, posinf=_FAR, neginf=-_FAR)


def _moved(key: Key, axis: int, value: float) -> Key:
    return (*key[:axis], value, *key[axis + 1 :])


def _by_refitting(quantities: Quantities, row: int, limit: int, axis: int, ends: Sequence[Key]) -> float | None:
    """Return the value between two neighbouring points at which a limit meets the null, or None if a refit fails."""
    grid = quantities.grid
    low, high = (key[axis] for key in ends)

    def margin(value: float) -> float:
        key = _moved(ends[0], axis, value)
        if grid.at(key) is None:
            raise _NoEstimate(key)
        return float(_margins(quantities.at([key])[0, row], limit, quantities.rows[row].null))

    unit = 1 if grid.of_copulas else high - low
    try:
        return optimize.brentq(margin, low, high, xtol=unit * (_SAMPLED_TOLERANCE if grid.sampled else _TOLERANCE))
    except _NoEstimate as failure:
        warn(
            f"The refit at {grid.named(failure.args)} failed, so the tipping point between {low:g} and {high:g} "
            "is only interpolated."
        )
        return None


def changes(quantities: Quantities, row: int, axis: int, line: Sequence[Key], refit: bool = True) -> list[Change]:
    """Return one quantity's tipping points on a line of points along an axis. It is empty if no fit has estimates.

    Unless they are found by a `refit`, they are interpolated between the points.
    """
    quantity = quantities.rows[row]
    values = quantities.at(line)[:, row]
    known = ~np.isnan(values).all(axis=1)
    keys = list(itertools.compress(line, known))
    if not keys:
        return []
    refit = refit and quantities.grid.estimator.source is not None
    at = [key[axis] for key in keys]
    found = []
    throughout = "inconclusive"
    for limit, conclusion in zip((_UPPER, _LOWER), quantity.sides, strict=True):
        margins = _margins(values[known], limit, quantity.null)
        conclusive = margins > 0
        throughout = conclusion if conclusive.all() else throughout
        for k in np.flatnonzero(conclusive[1:] != conclusive[:-1]):
            value = _by_refitting(quantities, row, limit, axis, keys[k : k + 2]) if refit else None
            if value is None:
                value = at[k] + (at[k + 1] - at[k]) * margins[k] / (margins[k] - margins[k + 1])
            below, above = (conclusion, "inconclusive") if conclusive[k] else ("inconclusive", conclusion)
            found.append(Change(value, f"{below} below, {above} above"))
    return sorted(found) or [Change(np.nan, f"{throughout} from {at[0]:g} to {at[-1]:g}")]


def as_text(grid: Grid, found: Sequence[Change]) -> str:
    form = ".2f" if grid.of_copulas else ".3g"
    return ", ".join("none" if np.isnan(value) else format(value, form) for value, _ in found) or "no estimate"


def table(quantities: Quantities, row: int) -> pd.DataFrame:
    """Return the tipping points on every line of the grid.

    Over several numeric axes, a boundary may cross only the lines of one. So the others add the crossings that they
    have, and `along` names the axis that was searched.
    """
    grid = quantities.grid
    if not grid.axes[grid.along].numeric:
        raise DataError("A tipping point lies between two numbers, and this grid varies none. Use results_table().")
    if not any(map(grid.usable, grid.fits.values())):
        raise DataError(NOTHING_CONVERGED)
    rows = []
    for axis in grid.continuous[::-1] or [grid.along]:
        for line in grid.sections(axis).values():
            for value, words in changes(quantities, row, axis, line) or [Change(np.nan, "no fit converged")]:
                if axis == grid.along or not np.isnan(value):
                    rows.append((*_moved(line[0], axis, value), words, grid.names[axis]))
    found = pd.DataFrame(rows, columns=[*grid.names, "change", "along"])
    return found if len(grid.continuous) > 1 else found.drop(columns="along")
