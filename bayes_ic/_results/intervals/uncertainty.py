"""Intervals for any function of the parameters: quantiles of draws, or the delta method at a mode."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..._helpers.types import Array
from ..._helpers.warning_filters import ignoring
from ..._inference.parameters.parameters import Parameters
from .few_groups import FewGroups

_MOST_CELLS = 100_000_000
_FEWEST_DRAWS = 400


@dataclass(frozen=True)
class Uncertainty:
    """Evaluate a function at `thetas` (points, parameters), then pass its values to `interval`.

    The points are posterior draws if `steps` is None. Otherwise they are the mode, then a small step up each column of
    the covariance's factor, then the same steps down, and last any extreme points that every interval must reach.
    `steps` (columns,) holds the lengths of those steps.
    """

    thetas: Array
    steps: Array | None = None
    few_groups: FewGroups | None = None

    @classmethod
    def linearised(
        cls, mode: Array, factor: Array, parameters: Parameters, few_groups: FewGroups | None = None
    ) -> Uncertainty:
        """The points for central differences along the columns of `factor`, 1e-5 of the parameters' sizes away."""
        sizes = np.maximum(parameters.scale, np.abs(mode))
        steps = 1e-5 / np.maximum(np.abs(factor / sizes[:, None]).max(axis=0, initial=0), 1e-5)
        return cls(np.vstack([mode, mode + (factor * steps).T, mode - (factor * steps).T]), steps, few_groups)

    def reaching(self, extremes: Sequence[Array]) -> Uncertainty:
        return replace(self, thetas=np.vstack([self.thetas, *extremes]))

    def split(self, values: Array) -> list[Array]:
        """The values at the mode, up the columns, down them, and at the extreme points."""
        assert self.steps is not None
        return np.split(values, np.cumsum([1, len(self.steps), len(self.steps)]))

    def affordable(self, cells: int) -> Uncertainty:
        """Evenly thinned draws, if each takes so many cells that all of them would be slow."""
        every = min(len(self.thetas) * cells // _MOST_CELLS, len(self.thetas) // _FEWEST_DRAWS)
        return self if self.steps is not None or every < 2 else Uncertainty(self.thetas[::every])

    def gradients(self, values: Array) -> Array:
        """The derivatives along each column of the factor, shaped (columns, ...)."""
        assert self.steps is not None
        _, up, down, _ = self.split(values)
        return (np.where(up == down, 0, up - down).T / (2 * self.steps)).T

    def _variance(self, values: Array) -> Array:
        return values.var(axis=0, ddof=1) if self.steps is None else (self.gradients(values) ** 2).sum(axis=0)

    def table(self, values: Array, positive: Array, level: float) -> dict[str, Array]:
        """Estimates, standard errors and limits of parameters. The `positive` ones get limits on the log scale."""
        se = np.sqrt(self._variance(values))
        limits = self.interval(values, level, "real")
        if self.steps is not None:
            with np.errstate(all="ignore"):  # those that are not positive are discarded
                logged = limits[0] * np.exp(limits / limits[0] - 1)
            # Where the error is as large as the estimate, the log scale's upper limit needs the cap of "positive".
            logged = np.where(se < limits[0], logged, self.interval(values, level, "positive"))
            limits = np.where(positive, logged, limits)
        return {"estimate": limits[0], "se": se, "lower": limits[1], "upper": limits[2]}

    def interval(self, values: Array, level: float, scale: str, sampling: Array | float = 0.0) -> Array:
        """The estimate, lower and upper limit, stacked. `scale` is "real", "positive", "probability" or "time".

        A "time" is real, but some of its draws may be infinite. `sampling` is a further variance, independent of the
        parameters: that of averaging over a sample.
        """
        with np.errstate(all="ignore"):
            if self.steps is None:
                return _posterior_limits(values, level, scale, sampling)
            gradients = self.gradients(values)
            few = self.few_groups
            critical = special.ndtri((1 + level) / 2) if few is None else few.critical_value(gradients, level)
            limits = _normal_limits(values[0], critical * np.sqrt((gradients**2).sum(axis=0) + sampling), scale)
        for extreme in self.split(values)[-1]:
            limits[1] = np.fmin(limits[1], extreme)
            limits[2] = np.fmax(limits[2], extreme)
        return limits


@dataclass(frozen=True)
class EachDraw(Uncertainty):
    """In place of an interval it gives every draw, as if each were a profile whose prediction is certain.

    So whatever is done to an estimate and its limits is done to each draw, and `row_values` gathers them again. With
    standard normal `deviates`, shaped (draws,), each draw of an average also gets an error for the sampling of the
    covariates. That is right for one value at a time, but not for a function of several.
    """

    deviates: Array | None = None

    def affordable(self, cells: int) -> Uncertainty:
        return self

    def interval(self, values: Array, level: float, scale: str, sampling: Array | float = 0.0) -> Array:
        """Return values shaped (draws, profiles, ...) three times over, shaped (3, profiles * draws, ...)."""
        if self.deviates is not None and np.any(sampling):
            values = values + (self.deviates * np.broadcast_to(np.sqrt(sampling), values.shape).T).T
            if scale in ("positive", "probability"):
                values = np.clip(values, 0, 1 if scale == "probability" else np.inf)
        return np.stack([values.swapaxes(0, 1).reshape(-1, *values.shape[2:])] * 3)


def draw_limits(draws: Array, level: float, scale: str) -> Array:
    """Return the median and the limits. Two infinite times may differ by anything, so NaN counts in both tails."""
    tails = [0.5, (1 - level) / 2, (1 + level) / 2]
    if np.isfinite(draws).all():
        return np.quantile(draws, tails, axis=0)
    if scale != "time":
        return np.quantile(draws, tails, axis=0, method="nearest")
    least, greatest = (
        np.quantile(np.where(np.isnan(draws), end, draws), tails, axis=0, method="nearest") for end in (-np.inf, np.inf)
    )
    with ignoring(RuntimeWarning):
        median = np.nanquantile(draws, 0.5, axis=0, method="nearest")
    return np.stack([median, least[1], greatest[2]])


def _posterior_limits(draws: Array, level: float, scale: str, sampling: Array | float) -> Array:
    """The estimate and limits from draws, widened by the `sampling` variance. `Uncertainty.interval` has the scales."""
    limits = draw_limits(draws, level, scale)
    if scale not in ("positive", "time"):  # means keep sums; medians keep a curve and its quantiles in step
        limits[0] = draws.mean(axis=0)
        limits[1] = np.minimum(limits[0], limits[1])
        limits[2] = np.maximum(limits[0], limits[2])
    if np.any(sampling):  # the two margins on each side add in squares (Zou and Donner, 2008)
        sampled = _normal_limits(limits[0], special.ndtri((1 + level) / 2) * np.sqrt(sampling), scale)
        margins = np.hypot(limits - limits[0], sampled - limits[0])
        limits[1] = np.fmin(limits[1], limits[0] - margins[1])
        limits[2] = np.fmax(limits[2], limits[0] + margins[2])
        if scale in ("positive", "probability"):
            limits[1:] = np.clip(limits[1:], 0, 1 if scale == "probability" else np.inf)
    return limits


def _normal_limits(estimate: Array, margin: Array, scale: str) -> Array:
    """The estimate and its limits by the delta method: on the natural scale, the log scale or the logit scale."""
    if scale in ("real", "time"):
        return np.stack([estimate, estimate - margin, estimate + margin])
    if scale == "positive":
        return _positive(np.maximum(estimate, 0), margin)
    chance = np.clip(estimate, 0, 1)
    # The odds of the less likely outcome keep their digits. Their derivative in its probability is 1 / larger^2.
    larger = np.maximum(chance, 1 - chance)
    odds = _positive(np.minimum(chance, 1 - chance) / larger, margin / larger**2)
    limits = np.where(chance <= 0.5, odds / (1 + odds), 1 / (1 + odds[[0, 2, 1]]))
    return np.stack([chance, np.minimum(limits[1], chance), np.maximum(limits[2], chance)])


def _positive(estimate: Array, margin: Array) -> Array:
    """Limits on the log scale. The upper one is at most two margins above the estimate.

    Without that cap, a value that is barely above zero would get an upper limit of astronomical size.
    """
    margin = np.where(np.isinf(estimate), 0, margin)
    stretch = np.where(margin > 0, margin / estimate, 0)
    return np.stack([estimate, estimate * np.exp(-stretch), np.fmin(estimate * np.exp(stretch), estimate + 2 * margin)])


def sampling_variance(influences: Array) -> Array:
    """From the influence of each independent unit on an average. What has no finite value gets no variance."""
    return np.nan_to_num((influences**2).sum(axis=0), posinf=0.0)
