"""A sample without its covariates, reduced so that many trial baselines can be fitted to it in a few milliseconds.

The log-likelihood of a hazard that is a non-negative sum of basis functions is concave in their weights. Constant
pieces on a fine grid give the NPMLE, with each mass spread evenly over its piece.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls

from .._data.responses.deaths import closed_off_schedule, until_next_visit
from .._data.responses.intervals import Intervals
from .._helpers.types import Array
from .bases import PolynomialCurve

_GRID = 48
"""About how many pieces the fine grid has."""
_BATCH = 20_000
_MOST_TIMES = 200
"""Beyond this many distinct times or intervals, neighbours are merged at their mean."""


@dataclass(frozen=True)
class Trial:
    """A curve with its maximum likelihood `weights`, of shape (basis functions,).

    `active` counts the positive weights, and `determined` is whether the data fix them.
    """

    curve: PolynomialCurve
    weights: Array
    loglik: float
    active: int
    determined: bool

    def cumulative(self, times: Array) -> Array:
        return self.curve.increments(np.zeros(len(times)), times) @ self.weights


def _merged(codes: Array, weights: Array, *columns: Array) -> tuple[Array, ...]:
    """Return the total weight of each code that occurs, and the mean of each column in it."""
    totals = np.bincount(codes, weights)
    used = totals > 0
    return totals[used], *(np.bincount(codes, weights * column)[used] / totals[used] for column in columns)


def spaced(times: Array, weights: Array, number: int) -> Array:
    """Return the distinct times, or if they are many about `number` quantiles, closer together in the tails."""
    distinct, codes = np.unique(times, return_inverse=True)
    if len(distinct) <= number:
        return distinct
    totals = np.cumsum(np.bincount(codes, weights))
    shares = np.sin(np.linspace(0, np.pi / 2, number)) ** 2
    return np.unique(distinct[np.searchsorted(totals, shares * totals[-1] * (1 - 1e-9))])


def _condensed(times: Array, weights: Array) -> tuple[Array, ...]:
    """Return the total weights and mean times of groups of neighbouring times."""
    return _merged(np.searchsorted(spaced(times, weights, _MOST_TIMES), times), weights, times)


def _differences(values: Array) -> Array:
    """Return the matrix whose entry (i, j) is values[j] - values[i]."""
    return values - values[:, None]


class ReducedSample:
    """A sample grouped by its times.

    `grid` has the edges of the finest pieces, from the baseline's `start` to its `end`. `entered`, `stayed` and `exact`
    are each a pair (weights, times): of entry, of last being seen event-free, and of exact events. `counts`, `left` and
    `right` have the weight and mean bounds of each group of interval-censored events. `visits` has the distinct bounds,
    or is None if some times are exact. `events` is the total weight of the events, and `rate` their crude rate.
    `widened` is whether deaths had cut some intervals short, so that those were extended to the next usual visit.
    """

    def __init__(self, intervals: Intervals, weights: Array, start: float, end: float, widen: bool = True) -> None:
        self.widened = widen and closed_off_schedule(intervals, weights)
        if self.widened:  # or the knots would follow the spikes that such intervals make
            intervals = until_next_visit(intervals, weights)
        left = intervals.left
        right = intervals.right
        event = intervals.event
        exact = intervals.exact
        bracketed = event & ~exact
        self.events = float(weights @ event)
        self.stayed = _condensed(left, weights)
        self.entered = _condensed(intervals.entry, weights)
        self.exact = _condensed(left[exact], weights[exact])
        self._unmerged = np.array([weights, intervals.entry, left])
        bounds = np.append(left[event], right[event])
        bound_weights = np.tile(weights[event], 2)
        inner = spaced(bounds[bounds > start], bound_weights[bounds > start], _GRID)
        # The grid also has both ends of the first and last Turnbull intervals, where the NPMLE's mass begins and ends.
        first_right = right[event].min()
        last_left = left[event].max()
        support_ends = [
            left[left < first_right].max(initial=start),
            first_right,
            last_left,
            right[right > last_left].min(initial=end),
        ]
        self.grid = np.unique(np.clip([start, *inner, *support_ends, end], start, end))
        # Events form one group if their left bounds share a piece of the grid, and so do their right bounds.
        groups = np.searchsorted(self.grid, left[bracketed]) * len(self.grid) + np.searchsorted(
            self.grid, right[bracketed]
        )
        self.counts, self.left, self.right = _merged(groups, weights[bracketed], left[bracketed], right[bracketed])
        self.visits = None if exact.any() else np.unique(np.append(left, right[event]))
        exposure = self.stayed[0] @ self.stayed[1] - self.entered[0] @ self.entered[1]
        self.rate = self.events / (exposure + self.counts @ (self.right - self.left) / 2)
        # `_design` integrates a basis up to all these times in one call, and splits the result by `_parts`.
        parts = self.stayed[1], self.entered[1], self.left, self.right
        self._times = np.concatenate(parts)
        stops = np.cumsum([len(part) for part in parts])
        self._parts = [slice(stop - len(part), stop) for part, stop in zip(parts, stops, strict=True)]
        self._grid_design = self._design(PolynomialCurve(self.grid, 0))

    def at_risk(self, times: Array) -> Array:
        """Return how many subjects are known to be event-free and under observation at each time."""
        leaving, stop = self.stayed
        coming, start = self.entered
        return (stop >= times[:, None]) @ leaving - (start >= times[:, None]) @ coming

    def _design(self, curve: PolynomialCurve) -> tuple[Array, Array, Array]:
        """Return each basis function's exposure, integrals over the events' intervals and values at exact events.

        They are shaped (basis functions,), (groups, basis functions) and (exact times, basis functions).
        """
        totals = curve.increments(np.zeros(len(self._times)), self._times)
        stayed, entered, left, right = (totals[part] for part in self._parts)
        exposure = np.maximum(self.stayed[0] @ stayed - self.entered[0] @ entered, 0)
        heights = curve.rates(self.exact[1])
        if not exposure.all() and (lost := (exposure == 0) & heights.any(axis=0)).any():
            exposure[lost] = self._unmerged_exposure(curve)[lost]
        return exposure, np.maximum(right - left, 0), heights

    def _unmerged_exposure(self, curve: PolynomialCurve) -> Array:
        """Return each basis function's exposure from the subjects' own times.

        Where few are at risk, the merged entries and exits can cancel. An exact event there would get an infinite rate.
        """
        batches = np.array_split(self._unmerged, 1 + self._unmerged.shape[1] // _BATCH, axis=1)
        return np.sum([weights @ curve.increments(entry, left) for weights, entry, left in batches], axis=0)

    def _derivatives(self, design: tuple[Array, ...], cumulative_hazards: Array, rates: Array) -> tuple[Array, Array]:
        """Return the score and information of a design's weights.

        They are taken where the events' intervals have these cumulative hazards, and the exact events these rates. The
        log-likelihood of weights w is sum log(1 - exp(-spans w)) + sum log(heights w) - exposure w, and an interval's
        term has the derivative 1 / (exp(H) - 1) in its cumulative hazard H.
        """
        exposure, spans, heights = design
        survival_odds = 1 / np.expm1(np.minimum(cumulative_hazards, 50))
        score = (self.counts * survival_odds) @ spans + (self.exact[0] / rates) @ heights - exposure
        interval_curvature = self.counts * survival_odds * (1 + survival_odds)
        exact_curvature = self.exact[0] / rates**2
        return score, spans.T * interval_curvature @ spans + heights.T * exact_curvature @ heights

    def fit(self, edges: Array, degree: int, near: Trial | None = None) -> Trial:
        """Return the maximum likelihood fit of a curve with these edges, starting `near` another trial if given.

        It uses Newton's method, with each step a non-negative least squares problem.
        """
        curve = PolynomialCurve(edges, degree)
        design = self._design(curve)
        exposure, spans, heights = design

        def loglik(weights: Array) -> float:
            with np.errstate(divide="ignore"):
                events = self.counts @ np.log(-np.expm1(-spans @ weights)) + self.exact[0] @ np.log(heights @ weights)
            return float(events - exposure @ weights)

        # One step of EM from a constant hazard gives each weight the right order of size.
        expected = (self.counts / spans.sum(axis=1)) @ spans + self.exact[0] @ heights
        weights = expected / (exposure + self.counts @ spans / 2 + 1e-300)
        if near is not None:  # a little of that guess keeps every weight positive
            weights = 0.05 * weights + 0.95 * near.curve.rates(curve.peaks) @ near.weights
        value = loglik(weights)
        ridge = np.diag(np.full(curve.size, 1e-8))
        for _ in range(40):
            score, information = self._derivatives(design, spans @ weights, heights @ weights)
            # Scale the information to a unit diagonal. The small terms keep it positive definite.
            unit = 1 / np.sqrt(information.diagonal() + 1e-6 * (exposure + 1e-9 / self.rate) / self.rate)
            scaled = information * unit * unit[:, None] + np.diag(1 - information.diagonal() * unit**2) + ridge
            # With information U'U, the quadratic approximation is greatest at the w >= 0 that minimises |U w - (U
            # weights + U'^-1 score)|.
            upper = lapack.dpotrf(scaled)[0]
            target = upper @ (weights / unit) + lapack.dtrtrs(upper, score * unit, trans=1)[0]
            step = unit * nnls(upper, target, maxiter=100 * curve.size)[0] - weights
            gain = score @ step
            length = 1.0
            # Armijo's backtracking line search.
            while (reached := loglik(weights + length * step)) < value + 0.2 * length * gain and length > 1e-6:
                length /= 2
            if reached > value:
                weights = weights + length * step
                value = reached
            if gain < 2e-3 or length <= 1e-6:
                break
        # The fit is determined if the information is not singular in the weights that the bound does not hold at zero.
        free = (weights > 0) | (score * self.rate > -1e-3)
        least_eigenvalue = np.linalg.eigvalsh((information * unit * unit[:, None])[np.ix_(free, free)])[0]
        return Trial(curve, weights, value, int((weights > 0).sum()), bool(least_eigenvalue > 1e-5))

    def spread_events(self, fine: Trial) -> Array:
        """Return the expected events in each piece of the grid, under a fit on that grid: the E step of EM."""
        _, spans, heights = self._grid_design
        # P(event in a piece) = exp(-hazard since the interval's first piece) (1 - exp(-hazard in the piece)). The cap
        # of 30 stops one vast hazard from swamping the later ones in rounding error.
        before = np.append(0, np.cumsum(np.minimum(fine.weights * fine.curve.widths, 30)))[:-1]
        since = np.maximum(before - before[(spans > 0).argmax(axis=1), None], 0)
        probabilities = np.exp(-since) * -np.expm1(-spans * fine.weights)
        return (self.counts / probabilities.sum(axis=1)) @ probabilities + self.exact[0] @ heights

    def departures(self, trial: Trial) -> Array:
        """Return the log-likelihood that raising or lowering a trial's hazard on a stretch would gain.

        Entry (i, j) is for the stretch from time i to time j of the grid, and comes from a score test. With the
        efficient score U and its variance V, a change d in the hazard gains U d - V d^2 / 2. The best d is U / V,
        which is cut short where it would make the hazard negative or vast.
        """
        design = self._design(trial.curve)
        size = len(self.grid) - 1
        active = trial.weights > 0
        # The grid's pieces are the parameters tested (g), and the trial's positive weights the nuisance (n). The
        # efficient information is I_gg - I_gn I_nn^-1 I_ng, and a stretch's V is the sum of its block.
        both = tuple(
            np.concatenate([a, b[..., active]], axis=-1) for a, b in zip(self._grid_design, design, strict=True)
        )
        score, information = self._derivatives(both, design[1] @ trial.weights, design[2] @ trial.weights)
        unit = 1 / np.sqrt(information.diagonal()[size:] + 1e-300)
        cross = information[:size, size:] * unit
        explained = cross @ np.linalg.pinv(information[size:, size:] * unit * unit[:, None], hermitian=True) @ cross.T
        totals = np.pad((information[:size, :size] - explained).cumsum(axis=0).cumsum(axis=1), (1, 0))
        variance = np.maximum(totals.diagonal() + totals.diagonal()[:, None] - 2 * totals, 1e-300)
        scores = _differences(np.append(0, score[:size].cumsum()))
        hazard = _differences(trial.cumulative(self.grid))
        length = _differences(self.grid)
        with np.errstate(all="ignore"):
            change = np.clip(scores / variance, -hazard / length, 10 * (hazard / length + self.rate))
            return np.where(length > 0, scores * change - variance * change**2 / 2, 0)
