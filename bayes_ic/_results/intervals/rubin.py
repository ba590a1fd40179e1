"""Rubin's rules, with the degrees of freedom of Barnard and Rubin. Arrays have the imputations on their first axis."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._helpers.types import Array
from ..._inference.optimise.curvature import covariance_factor


@dataclass(frozen=True, eq=False)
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
RATIO = Scale(np.log, np.exp, least=0)
"""Unlike other positive quantities, ratios are also averaged on this scale over a sensitivity grid."""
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


def joint_test(estimate: Array, within: Array, between: Array, number: int, complete_df: float) -> tuple[float, float]:
    """Return the Wald statistic k D1 that k estimates are all zero, and the denominator df of D1's F distribution.

    With the mean relative increase in variance r = (1 + 1/m) tr(B W^-1) / k, D1 = q' W^-1 q / (k (1 + r)) (Li,
    Raghunathan and Rubin, 1991). Their degrees of freedom are combined with those of the observed data as by Barnard
    and Rubin (1999). So the test of one estimate is the t test of `Variance`.
    """
    k = len(estimate)
    root = covariance_factor(within)[0]
    increase = (1 + 1 / number) * np.trace(root.T @ between @ root) / k
    t = k * (number - 1)
    with np.errstate(divide="ignore"):
        if t > 4 and k > 1:
            df = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
        else:
            df = t * (1 + 1 / k) * (1 + 1 / increase) ** 2 / 2
    observed = (complete_df + 1) / (complete_df + 3) * complete_df / (1 + increase)
    return float(np.sum((estimate @ root) ** 2) / (1 + increase)), float(1 / (1 / df + 1 / max(observed, 1)))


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
