"""Bootstrap confidence limits for a curve that the data determine only within a range."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._helpers.common import DataError
from .._helpers.types import Array


def effective_clusters(weights: Array, clusters: Array) -> float:
    """Kish's effective number of clusters, which is their number if all have the same total weight."""
    shares = np.bincount(clusters, weights) / weights.sum()
    return float(1 / (shares @ shares))


class Resampler:
    """Draws bootstrap weights for one sample.

    `weights` and `clusters` have shape (rows,), and the clusters are numbered from 0. Without clusters a weight is a
    number of independent subjects. With them nothing depends on the scale of the weights.
    """

    def __init__(self, weights: Array, clusters: Array | None = None) -> None:
        self.weights = weights
        self.clusters = None if clusters is None else np.unique(clusters, return_inverse=True)[1]

    def check(self, label: object) -> None:
        """Refuse a sample that cannot be resampled."""
        if self.clusters is not None and self.clusters.max() == 0:
            raise DataError(
                f"All of group {label!r} is in one cluster, so it has no confidence limits. Pass bootstrap=0, or name "
                "a smaller unit in cluster=."
            )

    def multinomial(self, rng: np.random.Generator) -> Array:
        """The rows' weights after drawing subjects or clusters with replacement."""
        if self.clusters is None:
            total = self.weights.sum()
            return rng.multinomial(max(round(total), 1), self.weights / total).astype(float)
        number = self.clusters.max() + 1
        return self.weights * rng.multinomial(number, np.full(number, 1 / number))[self.clusters]

    def exponential(self, rng: np.random.Generator) -> Array:
        """The rows' weights after giving each subject or cluster an exponential weight, which leaves nobody out."""
        if self.clusters is None:
            return rng.gamma(self.weights)
        return self.weights * rng.exponential(size=self.clusters.max() + 1)[self.clusters]

    def number_between(self, first: Array, last: Array, times: Array) -> Array:
        """At each time, the effective number of subjects for whom first < time <= last."""
        rows = np.flatnonzero(first < last)

        def total(values: Array) -> Array:
            """At each time, the sum of the values with first < time, less the sum of those with last < time."""
            sums = []
            for bounds in (first[rows], last[rows]):
                order = np.argsort(bounds)
                sums.append(np.append(0, values[rows][order].cumsum())[np.searchsorted(bounds[order], times)])
            return sums[0] - sums[1]

        number = total(np.ones(len(first)))
        if self.clusters is None:
            return np.where(number > 0, total(self.weights), 0)
        scaled = self.weights / self.weights.mean()
        return np.minimum(number, total(scaled) ** 2 / np.maximum(total(scaled**2), 1e-300))  # Kish's effective size

    @property
    def subject_weight(self) -> float:
        """The weight of one effective subject."""
        return 1.0 if self.clusters is None else float(self.weights @ self.weights / self.weights.sum())

    def widening(self, level: float) -> float:
        """The factor by which a bootstrap of few clusters is too narrow: it has divisor n, and no t distribution."""
        if self.clusters is None:
            return 1.0
        number = max(effective_clusters(self.weights, self.clusters), 2)
        tail = (1 + level) / 2
        return float(np.sqrt(number / (number - 1)) * special.stdtrit(number - 1, tail) / special.ndtri(tail))


@dataclass(frozen=True)
class Range:
    """The least and greatest values of a probability that fit the data equally well. Both have the same shape."""

    least: Array
    greatest: Array

    @property
    def determined(self) -> Array:
        return self.greatest - self.least < 1e-9


@dataclass(frozen=True)
class Averaging:
    """Averages of a step function from the first of the `edges` to each of the `horizons`, which are edges too.

    The function is constant between edges, and is given by its values at the `middles`.
    """

    edges: Array
    horizons: Array

    @property
    def middles(self) -> Array:
        return (self.edges[:-1] + self.edges[1:]) / 2

    @property
    def spans(self) -> Array:
        return self.horizons - self.edges[0]

    def of(self, values: Array) -> Array:
        areas = np.cumsum(values * np.diff(self.edges))
        return areas[np.searchsorted(self.edges, self.horizons) - 1] / self.spans

    def of_range(self, values: Range) -> Range:
        return Range(self.of(values.least), self.of(values.greatest))


def unseen_subjects(level: float) -> float:
    """The upper confidence limit of a Poisson count of zero: 3.7 at the level 0.95."""
    return float(-np.log((1 - level) / 2))


def binomial_range(estimate: Range, having: Array, lacking: Array, level: float) -> Range:
    """The estimate, widened by the exact binomial limits for a sample in which nobody has the other outcome.

    `having` and `lacking` are the numbers of subjects known to have the outcome, and known not to have it.
    """
    # If all n have one outcome, its probability is at least ((1 - level) / 2)^(1 / n) (Clopper-Pearson).
    least, greatest = (np.exp(-unseen_subjects(level) / np.maximum(number, 1e-9)) for number in (having, lacking))
    return Range(estimate.least * least, 1 - (1 - estimate.greatest) * greatest)


def confidence_limits(
    estimate: Range, replicates: list[Range], narrowest: Range, level: float, resampler: Resampler
) -> tuple[Array, Array]:
    """The lower percentile of the replicates' least values, and the upper percentile of their greatest.

    Resampling cannot produce an outcome that nobody had. So the limits contain the range `narrowest`, which is the
    estimate with `unseen_subjects` more of either outcome. Each limit is also moved out by half a subject, as a mid-p
    limit is.
    """
    if not replicates:
        return np.full(estimate.least.shape, np.nan), np.full(estimate.least.shape, np.nan)
    tail = (1 - level) / 2
    lower = np.quantile([replicate.least for replicate in replicates], tail, axis=0, method="weibull")
    upper = np.quantile([replicate.greatest for replicate in replicates], 1 - tail, axis=0, method="weibull")
    widening = resampler.widening(level)
    half_subject = 0.5 * resampler.subject_weight / resampler.weights.sum()
    lower = (
        estimate.least
        - widening * (estimate.least - lower)
        - np.minimum(half_subject, estimate.least - narrowest.least)
    )
    upper = estimate.greatest + widening * (upper - estimate.greatest)
    upper += np.minimum(half_subject, narrowest.greatest - estimate.greatest)
    return np.clip(lower, 0, narrowest.least), np.clip(upper, narrowest.greatest, 1)
