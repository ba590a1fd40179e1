"""The finer knots on which the default prior lets a hazard be zero and then jump.

The default knots are few, because maximum likelihood must determine every weight. One basis function then straddles the
end of a lag, and no prior can keep the hazard at zero up to there. A prior can afford more knots.
"""

from __future__ import annotations

import numpy as np

from .._data.responses.intervals import Intervals
from .._helpers.types import Array
from .bases import PolynomialCurve, StepCurve
from .reduced_sample import ReducedSample

_BEFORE_FIRST_EVENT = np.array([0, 0.1, 0.25, 0.5])
"""Where a lag gets knots: this many typical intervals before the first event was seen."""
_LEAST_NEAR_LAG = 0.04
_LEAST_ELSEWHERE = 0.5
"""The least distances of a new knot from any other, in typical intervals."""
_LAG_HAZARD = 1 / 3
"""Before the end of a lag, the mean hazard is below this share of its mean up to the median event."""
_LAG_GAIN = 1.0
"""What a piece of its own for the lag must gain in log-likelihood."""
_MOST_QUANTILES = 16


class Events:
    """Where a sample's events lie.

    `bounds` has the ends of their intervals and `counts` the frequencies, both shaped (2 * groups,). `first` is the
    earliest time by which one is known to have happened, and `width` the median width of their intervals.
    """

    def __init__(self, intervals: Intervals, weights: Array, sample: ReducedSample) -> None:
        self.sample = sample
        self.origin = float(sample.grid[0])
        exact_counts, exact_times = sample.exact
        left = np.append(sample.left, exact_times)
        right = np.append(sample.right, exact_times)
        counts = np.append(sample.counts, exact_counts)
        self.bounds = np.append(left, right)
        self.counts = np.tile(counts, 2)
        self.width = float(np.quantile(right - left, 0.5, weights=counts, method="inverted_cdf"))
        # A part of a subject, such as MultiState adds to each transition, does not end a lag.
        whole = intervals.event & (weights >= min(1, np.median(weights)))
        self._earliest = np.sort(intervals.right[whole if whole.any() else intervals.event])[:3]
        self.first = float(self._earliest[0])

    def quantiles(self, shares: Array) -> Array:
        order = np.argsort(self.bounds)
        totals = np.cumsum(self.counts[order])
        return np.interp(shares * totals[-1], totals - self.counts[order] / 2, self.bounds[order])

    def share_before(self, times: Array) -> Array:
        """Return about what share of the events comes before each time."""
        return (self.bounds < times[:, None]) @ self.counts / self.counts.sum()

    def follow_a_lag(self) -> bool:
        """Return whether the hazard is much lower before the first event than after it.

        Three constant pieces are fitted. The first ends just before the first event, and the second at the median
        event. The first must have a low hazard, and must gain in likelihood over a fit without it.
        """
        if self.first <= self.origin or self.first - self.reach / 4 >= self.sample.grid[-1]:
            return False
        median = float(self.quantiles(np.array(0.5)))
        times = np.array([self.first - self.reach / 4, max(median, self.first + self.width)])
        edges = np.unique(np.minimum([self.origin, *times, np.inf], self.sample.grid[-1]))
        with_lag = self.sample.fit(edges, 0)
        mean_hazard_in_lag, mean_hazard_to_median = with_lag.cumulative(times) / (times - self.origin)
        gain = with_lag.loglik - self.sample.fit(edges[edges != times[0]], 0).loglik
        return bool(mean_hazard_in_lag < _LAG_HAZARD * mean_hazard_to_median and gain > _LAG_GAIN)

    @property
    def reach(self) -> float:
        """How long before the first event was seen a lag may have ended."""
        return min(max(self.width, float(np.ptp(self._earliest))), self.first - self.origin)


def _with_knots(edges: Array, knots: Array, least: float, last: float) -> Array:
    """Return the edges with each knot in turn that lies before `last`, and further than `least` from all others."""
    for knot in knots:
        if edges[0] < knot < last and np.abs(edges - knot).min() > max(least, 1e-6 * (edges[-1] - edges[0])):
            edges = np.sort(np.append(edges, knot))
    return edges


def finer(curve: PolynomialCurve, events: Events, lag: bool) -> PolynomialCurve:
    """Return the curve with more knots: at the end of any lag, and at quantiles of the events where it has none.

    A quadratic hazard becomes piecewise linear, which can turn a corner.
    """
    sample = events.sample
    last = min(float(sample.stayed[1].max()), curve.edges[-1])
    edges = curve.edges
    if lag:
        knots = events.first - events.reach * _BEFORE_FIRST_EVENT
        edges = _with_knots(edges, knots, _LEAST_NEAR_LAG * events.reach, curve.edges[-1])
    number = int(np.clip(1.5 * sample.events ** (1 / 3), 1, _MOST_QUANTILES))
    # Where deaths have cut intervals short, a piece within one gap between visits would become a spike.
    least = events.width * (2 if sample.widened else _LEAST_ELSEWHERE)
    for knot in events.quantiles((np.arange(number) + 0.5) / number)[:, None]:
        # Skip a quantile that has a knot within a quarter of the spacing of the quantiles.
        if np.abs(events.share_before(edges) - events.share_before(knot)).min() > 0.25 / number:
            edges = _with_knots(edges, knot, least, last)
    linear = PolynomialCurve(edges, 1, curve.begins)
    # Draws from a user's PyMC model are matched to a basis by its size, so another basis must have another size.
    if curve.degree == 2 and linear.size != curve.size:
        return linear
    return PolynomialCurve(edges, curve.degree, curve.begins)


def weights_in_lag(curve: PolynomialCurve | StepCurve, first_event: float) -> int:
    """Return how many of the first weights act before the first event, not counting the last weight of all."""
    if isinstance(curve, StepCurve):
        return min(1, curve.size - 1)
    starts = curve.edges[np.maximum(np.arange(curve.size) - curve.degree, 0)]
    return min(int(np.count_nonzero(starts < first_event * (1 - 1e-9))), curve.size - 1)


def exposures(curve: PolynomialCurve | StepCurve, intervals: Intervals, weights: Array) -> Array:
    """Return about how many events a unit of each weight would give, with each event put at its midpoint."""
    steps = isinstance(curve, StepCurve)
    times = curve.times if isinstance(curve, StepCurve) else curve.peaks

    def total_before(values: Array) -> Array:
        return np.bincount(np.searchsorted(times, values, "right"), weights, len(times) + 1).cumsum()[:-1]

    exits = np.where(intervals.event, (intervals.left + intervals.right) / 2, intervals.left)
    at_risk = np.maximum(total_before(intervals.entry) - total_before(exits), min(1, weights.mean()))
    return at_risk if steps else at_risk * curve.widths
