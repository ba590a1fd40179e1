"""The values of tau at which a conclusion changes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..._helpers.common import warn
from ..._helpers.types import Array
from ..._results.predict.contrasts import sharing_samples
from .grid import named
from .quantities import Quantities

_TOLERANCE = 1e-5
_SAMPLED_TOLERANCE = 0.004
_LOWER = 1
_UPPER = 2
_FAR = 1e12


class Change(NamedTuple):
    """A tipping point, and the conclusions on its two sides. Without any, `tau` is NaN and one conclusion holds."""

    tau: float
    words: str


class _NoEstimate(Exception):
    """A refit has no estimates."""


def _margins(values: Array, limit: int, null: float) -> Array:
    """Return how far a confidence limit is beyond the null value. It is positive where the interval excludes that."""
    margins = values[..., _LOWER] - null if limit == _LOWER else null - values[..., _UPPER]
    return np.nan_to_num(margins, nan=-_FAR, posinf=_FAR, neginf=-_FAR)


def _by_refitting(quantities: Quantities, family: str, row: int, limit: int, ends: Array) -> float | None:
    """Return the tau between two ends at which a limit meets the null value, or None if a refit fails."""
    grid = quantities.grid

    def margin(tau: float) -> float:
        if not grid.usable(grid.at(family, tau)):
            raise _NoEstimate(family, tau)
        return float(_margins(quantities.at(family, tau)[row], limit, quantities.rows[row].null))

    try:
        with sharing_samples():
            return optimize.brentq(margin, *ends, xtol=_SAMPLED_TOLERANCE if grid.sampled else _TOLERANCE)
    except _NoEstimate as failure:
        warn(
            f"The refit at {named([failure.args])} failed, so the tipping point between {ends[0]:g} and {ends[1]:g} "
            "is only interpolated."
        )
        return None


def changes(quantities: Quantities, family: str, row: int, refit: bool = True) -> list[Change]:
    """Return one quantity's tipping points under one family, in order. It is empty if no fit has estimates.

    Unless they are found by a `refit`, they are interpolated between the grid's points.
    """
    grid = quantities.grid
    quantity = quantities.rows[row]
    usable = [grid.usable(grid.fits.get((family, tau))) for tau in grid.taus(family)]
    taus = np.array(grid.taus(family))[usable]
    values = quantities.along(family)[usable, row]
    if not len(taus):
        return []
    found = []
    throughout = "inconclusive"
    for limit, conclusion in zip((_UPPER, _LOWER), quantity.sides, strict=True):
        margins = _margins(values, limit, quantity.null)
        conclusive = margins > 0
        throughout = conclusion if conclusive.all() else throughout
        for k in np.flatnonzero(conclusive[1:] != conclusive[:-1]):
            tau = _by_refitting(quantities, family, row, limit, taus[k : k + 2]) if refit else None
            if tau is None:
                tau = taus[k] + (taus[k + 1] - taus[k]) * margins[k] / (margins[k] - margins[k + 1])
            below, above = (conclusion, "inconclusive") if conclusive[k] else ("inconclusive", conclusion)
            found.append(Change(tau, f"{below} below, {above} above"))
    return sorted(found) or [Change(np.nan, f"{throughout} from {taus[0]:g} to {taus[-1]:g}")]
