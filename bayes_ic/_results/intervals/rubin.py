"""Rubin's rules, with the degrees of freedom of Barnard and Rubin. Arrays have the imputations on their first axis."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._helpers.types import Array


@dataclass(frozen=True)
class Scale:
    """A scale on which estimates are about normal, and the range of their values."""

    forward: Callable[[Array], Array] = np.positive
    back: Callable[[Array], Array] = np.positive
    least: float = -np.inf
    greatest: float = np.inf


REAL = Scale()
DURATION = Scale(least=0)
SHARE = Scale(least=0, greatest=1)
"""Shares are averaged as they are, so that those of all the states still add up to 1."""
LOG = Scale(np.log, np.exp, least=0)
SURVIVAL = Scale(lambda survival: -np.log(-np.log(survival)), lambda value: np.exp(-np.exp(-value)), 0, 1)


@dataclass(frozen=True)
class Variance:
    """The mean variance `within` the imputations, the variance `between` them, and their `number`.

    `complete_df` has the degrees of freedom that the analysis of one imputation has.
    """

    within: Array
    between: Array
    number: int
    complete_df: Array | float

    @property
    def total(self) -> Array:
        return self.within + (1 + 1 / self.number) * self.between

    @property
    def missing_share(self) -> Array:
        """The share of the total variance that is due to the missing values."""
        return (self.total - self.within) / np.maximum(self.total, np.finfo(float).tiny)

    @property
    def df(self) -> Array:
        complete = self.complete_df
        observed = (complete + 1) / (complete + 3) * complete * (1 - self.missing_share)
        return 1 / (self.missing_share**2 / (self.number - 1) + 1 / np.maximum(observed, 1))

    def margin(self, level: float) -> Array:
        return special.stdtrit(self.df, (1 + level) / 2) * np.sqrt(self.total)


def _on_scale(limits: Array, level: float, complete_df: float) -> Array:
    """Pool estimates with limits, shaped (imputations, 3, quantities), on the scale on which they are given.

    The distance to each limit gives the variance on its side, so an interval that is not symmetric stays so.
    """
    estimates = limits[:, 0]
    centre = estimates.mean(axis=0)
    between = estimates.var(axis=0, ddof=1)
    margins = []
    for side in (1, 2):
        within = np.mean(((limits[:, side] - estimates) / special.ndtri((1 + level) / 2)) ** 2, axis=0)
        margins.append(
            np.where(np.isinf(within), np.inf, Variance(within, between, len(limits), complete_df).margin(level))
        )
    return np.stack([centre, centre - margins[0], centre + margins[1]])


def pooled_limits(limits: Array, scale: Scale, level: float, complete_df: float) -> Array:
    """Return the pooled estimates and confidence limits, shaped (3, quantities).

    A quantity that is at the end of its range in some imputation is pooled without the transformation. One that is
    infinite in some imputation is infinite, with limits that span those of all.
    """
    with np.errstate(all="ignore"):
        transformed = scale.forward(limits)
        pooled = scale.back(_on_scale(transformed, level, complete_df))
        at_an_end = np.isinf(transformed[:, 0]).any(axis=0)
        pooled = np.where(at_an_end, _on_scale(limits, level, complete_df), pooled)
        spanning = np.stack([limits[:, 0].mean(axis=0), limits[:, 1].min(axis=0), limits[:, 2].max(axis=0)])
    return np.clip(np.where(np.isinf(limits[:, 0]).any(axis=0), spanning, pooled), scale.least, scale.greatest)
