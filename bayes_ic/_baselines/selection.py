"""Default knots, which follow the events.

They start at quantiles of the NPMLE, with one more where its mass begins and one where it ends if those help, and
their number is chosen by AIC. Then knots are added where the fit departs most from the data, while that gains enough.
A piece far narrower than the gaps between visits must gain clearly, or noise would show as spikes of hazard.
Intervals that deaths have cut short are first widened (see `ReducedSample`), for the same reason.
"""

from __future__ import annotations

import numpy as np

from .._helpers.types import Array
from .bases import PolynomialCurve
from .reduced_sample import ReducedSample, Trial

_MOST_KNOTS = 40
_SEARCH_COST = 1.5
"""What a knot that was searched for must gain in log-likelihood, beyond AIC's price for its weight."""
_LEAST_AT_RISK = 3
_CLEAR_GAIN = 6.0
"""A gain in log-likelihood too large to put down to chance, even after a search."""
_VERY_NARROW = 0.1
_NARROW = 0.25
"""Shares of an event's median interval: the least widths of a piece added to a sieve, and of any other."""
_WHOLE_GAP = 0.9
"""Where deaths have cut intervals short, the least such share for a constant piece. A spline needs twice as much."""
_PLACES = [[0], [1], [0.5], [0, 1], [0, 0.5, 1]]
_SMOOTH_PLACES = [[0, 1 / 3, 2 / 3, 1], [-1 / 8, 1 / 8], [7 / 8, 9 / 8]]
"""Where knots are tried, as shares of a stretch. A smooth curve needs several for a burst, and a pair for a jump."""


def _aic_score(trial: Trial) -> float:
    """Return minus half of AIC. A weight that is zero costs half, as a parameter on its bound does."""
    return trial.loglik - (trial.active + trial.curve.size) / 2 if trial.determined else -np.inf


def _best(trials: list[Trial]) -> Trial:
    """Return the first of the trials with the best AIC, so that rounding does not decide between equals."""
    most = max(map(_aic_score, trials))
    return next(trial for trial in trials if _aic_score(trial) >= most - 1e-3)


class _Search:
    """The search for one sample's knots.

    `shares` has the share of the events before each time of the grid, and `ends` the two times at which the NPMLE's
    mass begins and ends. `best_loglik` is the NPMLE's log-likelihood, `constant` the fit of a constant hazard,
    `early_entry` the time by which a fifth have entered, and `median_width` that of the events' intervals.
    """

    def __init__(self, sample: ReducedSample) -> None:
        self.sample = sample
        grid = sample.grid
        npmle = sample.fit(grid, 0)
        self.best_loglik = npmle.loglik
        self.constant = sample.fit(grid[[0, -1]], 0)
        self._tried: dict[tuple[int, bytes], Trial] = {}
        masses = sample.spread_events(npmle)
        # The slight slope makes the shares strictly increasing, so that they can be inverted.
        self.shares = np.append(0, masses.cumsum()) / masses.sum() + np.linspace(0, 1e-9, len(grid))
        with_mass = np.flatnonzero(masses > 1e-6 * masses.sum())
        # Under late entry a curve starts among few subjects, whose hazard must not be taken from the many who follow.
        counts, entries = sample.entered
        self.early_entry = entries[np.searchsorted(counts.cumsum(), 0.2 * counts.sum())]
        self.ends = np.maximum(grid[[with_mass[0], with_mass[-1] + 1]], self.early_entry)
        widths = sample.right - sample.left
        self.median_width = np.quantile(widths, 0.5, weights=sample.counts, method="inverted_cdf") if len(widths) else 0

    def spread_out(self, edges: Array, breaks: Array, share: float) -> Array:
        """Return the edges, and the breaks that make no piece narrower than this share of the median interval.

        The NPMLE's mass lies on short intervals that the visits cannot resolve. Pieces around those would be
        spikes of hazard.
        """
        for edge in np.sort(self.on_visits(breaks, 0)):
            if np.abs(edges - edge).min() > share * self.median_width:
                edges = np.append(edges, edge)
        return edges

    def trial(self, knots: Array, degree: int, near: Trial) -> Trial:
        """Return the fit with those of the knots that the data can support, starting from a `near` fit.

        Knots past the last few who are known to survive are dropped, since a weight there would be all but infinite.
        """
        low, high = self.sample.grid[[0, -1]]
        knots = np.unique(self.on_visits(knots, degree))
        if self.sample.widened:  # on the intervals as given, a piece within one gap would still become a spike
            knots = np.sort(self.spread_out(np.array([low, high]), knots, 2 * _WHOLE_GAP if degree else _WHOLE_GAP))
        close = 1e-6 * (high - low)
        knots = knots[(np.diff(knots, prepend=low) > close) & (knots < high - close)]
        edges = np.array([low, *knots[self.sample.at_risk(knots + close) >= _LEAST_AT_RISK], high])
        key = degree, edges.tobytes()
        if key not in self._tried:
            self._tried[key] = self.sample.fit(edges, degree, near if near.determined else None)
        return self._tried[key]

    def quantiles(self, number: int, degree: int) -> Array:
        """Return `number` knots at quantiles of the event times, and if there are any, one at `early_entry`."""
        shares = np.arange(1, number + 1) / (number + 1)
        if degree == 0:  # short pieces in the tails, where a small error is large beside the band
            shares = np.sin(shares * np.pi / 2) ** 2
        knots = np.interp(shares, self.shares, self.sample.grid)
        return np.append(self.early_entry, knots) if number else knots

    def on_visits(self, knots: Array, degree: int) -> Array:
        """Return the knots, with the breaks of constant pieces moved to the nearest visit times.

        Constant pieces can be told apart only where somebody was seen between their breaks.
        """
        visits = self.sample.visits
        if degree or visits is None:
            return knots
        return visits[np.searchsorted((visits[1:] + visits[:-1]) / 2, knots * (1 - 1e-6))]

    def by_quantiles(self, least: int, degree: int, drop_narrow: bool) -> Trial | None:
        """Return the fit with the best AIC among those with knots at quantiles, or None if none is determined.

        The number of knots starts at `least`, and is lowered if the data determine no such fit. `drop_narrow` drops
        knots that would make narrow pieces.
        """
        trials: list[Trial] = []
        # One series of fits has no knots at the ends of the NPMLE's mass, and one has. Each adds knots until two fits
        # in a row fail to improve AIC, or it is within 1 of the NPMLE's log-likelihood.
        for ends in (np.empty(0), self.ends):
            series: list[Trial] = []
            number = max(least - len(ends) // 2, 0)
            while number <= _MOST_KNOTS // 2 and (len(series) < 3 or _best(series) is not series[-3]):
                knots = np.append(ends, self.quantiles(number, degree))
                knots = self.spread_out(self.sample.grid[:1], knots, _NARROW) if drop_narrow else knots
                series.append(self.trial(knots, degree, series[-1] if series else self.constant))
                if self.best_loglik - series[-1].loglik < 1 or not series[-1].determined:
                    break
                number += 1 + number // 5
            trials += series
            if np.array_equal(self.ends, self.sample.grid[[0, -1]]):
                break
        best = _best(trials)
        if best.determined:
            return best
        return self.by_quantiles(least - 1, degree, drop_narrow) if least else None

    def _narrow_count(self, curve: PolynomialCurve) -> int:
        """Return how many basis functions are narrow beside the median interval."""
        supports = curve.edges[curve.degree + 1 :] - curve.edges[: -curve.degree - 1]
        return int(np.count_nonzero(supports < _NARROW * self.median_width))

    def _cost(self, trial: Trial, before: Trial) -> float:
        """Return what a trial must gain in AIC score to replace the one before it.

        Narrow basis functions can be tried in so many places that one often gains by chance, so those cost more.
        """
        narrower = self._narrow_count(trial.curve) > self._narrow_count(before.curve)
        return _CLEAR_GAIN if narrower else _SEARCH_COST

    def _improved(self, trial: Trial) -> Trial | None:
        """Return a fit with more knots where this one departs most from the data, or None if none gains enough."""
        gains = self.sample.departures(trial)
        grid = self.sample.grid
        degree = trial.curve.degree
        # Try the three stretches with the largest predicted gains. A knot must repay AIC's price of 1 and the search.
        for _ in range(3):
            first, last = np.unravel_index(gains.round(6).argmax(), gains.shape)
            if gains[first, last] < 1 + _SEARCH_COST:
                break
            shares = _PLACES + _SMOOTH_PLACES if degree and gains[first, last] > _CLEAR_GAIN else _PLACES
            places = (grid[first] + (grid[last] - grid[first]) * np.array(share) for share in shares)
            trials = (self.trial(np.append(trial.curve.edges, new), degree, trial) for new in places)
            better = [new for new in trials if _aic_score(new) > _aic_score(trial) + self._cost(new, trial)]
            if better:
                return _best(better)
            gains[:last, first + 1 :] = 0  # rule out the stretches that overlap this one
        return None

    def refined(self, trial: Trial) -> Trial:
        """Return the fit after adding knots for as long as they gain enough."""
        while trial.curve.size < _MOST_KNOTS and self.best_loglik - trial.loglik > 1 + _SEARCH_COST:
            if (better := self._improved(trial)) is None:
                break
            trial = better
        return trial


def follow_events(sample: ReducedSample, degree: int) -> PolynomialCurve:
    """Return a curve of this degree, or of a lower one if the visits are too few to determine or to fit it."""
    search = _Search(sample)
    # The least number of knots grows as the cube root of the events, the usual rate for a spline sieve.
    least_knots = int(np.clip(round(sample.events ** (1 / 3) / 1.5), 1, 5))
    best = None
    for trial_degree in range(degree, -1, -1):
        # Constant pieces that compete with a spline have its freedom: else it would win where the hazard jumps.
        start = search.by_quantiles(
            least_knots + 1 if trial_degree == 0 else least_knots, trial_degree, drop_narrow=degree == 0
        )
        if start is not None:
            trial = search.refined(start)
            if best is None or _aic_score(trial) > _aic_score(best) + _CLEAR_GAIN:
                best = trial
            if sample.departures(best).max() < _CLEAR_GAIN:
                break
    return (best or search.constant).curve


def refine(sample: ReducedSample, curve: PolynomialCurve) -> PolynomialCurve:
    """Return the constant pieces, divided further where that is needed for their bands to be right.

    That is in the first piece, where the band is narrowest, in any that holds far more than its share of the events,
    as where visits are tied, and wherever the fit departs clearly from the data.
    """
    search = _Search(sample)
    piece_shares = np.diff(np.interp(curve.edges, sample.grid, search.shares))
    to_divide = (piece_shares > 2 / curve.size) | (np.arange(curve.size) == 0)
    # The candidates are quantiles of the event times, and the start of the NPMLE's mass.
    candidates = np.append(search.quantiles(curve.size + 1, degree=0), search.ends[0])
    breaks = candidates[to_divide[np.searchsorted(curve.edges[1:-1], candidates)]]
    trial = search.trial(search.spread_out(curve.edges, breaks, _VERY_NARROW), 0, search.constant)
    if not trial.determined:
        trial = sample.fit(curve.edges, 0)
    return search.refined(trial).curve
