"""The NPMLE of one sample with competing risks (Hudgens, Satten and Longini, 2001).

Mass lies on each cause's Turnbull intervals, and a subject's likelihood is the mass that agrees with it, over the mass
after its entry. The masses are found as the steps of a step function are, by the constrained Newton method.
"""

from __future__ import annotations

import numpy as np

from .._baselines import turnbull
from .._data.responses.intervals import Intervals
from .._helpers.common import TIE
from .._helpers.types import Array, Namespace, Tensor
from .._inference.autodiff.log_likelihood import Likelihood, Terms
from .._inference.autodiff.nodes import Node, Span, Sum, apply
from .._inference.optimise.active_set import StepProblem
from .._inference.priors.priors import Density
from .limits import Range, Resampler

_TOLERANCE = 1e-6
"""The largest slope of the log-likelihood per subject in a log mass, at convergence.

The slope towards a cell that has no mass may be ten times as large.
"""
_TOTAL_WEIGHT = 1e5
"""Newton's method stops on the gain in the whole log-likelihood. With this total, that is within `_TOLERANCE`."""


def _log_share(xp: Namespace, part: Tensor, whole: Tensor) -> Tensor:
    return xp.log(part / whole)


def _towards_one(xp: Namespace, total: Tensor) -> Tensor:
    """A term that is greatest where the masses add up to 1. The likelihood alone leaves their scale free."""
    return xp.log(total) - total + 1


class Masses:
    """The masses of one sample, in which `codes` gives each row's cause, or -1 if it is censored or unknown.

    `left`, `right`, `cause`, `mass` and `attributed` have shape (cells,). A cell is an interval (left, right] of one
    cause, and the last cell, of cause -1, is beyond all visits. A cell is attributed if an event known to have its
    cause could lie in it. The mass of any other cell could belong to any cause.
    """

    def __init__(self, intervals: Intervals, codes: Array, causes: int, resampler: Resampler) -> None:
        self.intervals = intervals
        self.codes = codes
        self.causes = causes
        self.resampler = resampler
        # Times become integer ranks, two for each time, so that an exact event is an interval too.
        low, high, entry, times = turnbull.rank(intervals)
        cells = []  # for each cause, rows with the rank of the left end, that of the right end, and the cause
        starts = []
        attributed = []
        for k in range(causes):
            agree = (codes == k) | (codes < 0)
            opens = np.unique(low[agree])
            closes = np.unique(np.append(high[agree & intervals.event], entry[intervals.entry > 0]))
            opens_before = np.searchsorted(opens, closes)
            # A cell outside every event's interval gains nothing from mass, and could take any where nobody is seen.
            holding = turnbull.coverage(
                low[intervals.event], high[intervals.event], 1.0 * agree[intervals.event], len(times)
            )
            # A Turnbull interval runs from a left bound to the next right bound or entry, with no left bound between.
            kept = (np.diff(opens_before, prepend=0) > 0) & (holding[closes] > 0)
            cells.append(np.array([opens[opens_before[kept] - 1], closes[kept], np.full(kept.sum(), k)]))
            # Counting this cause's cells from 1, each row's interval holds those in (first, last].
            first, last = np.searchsorted(closes[kept], [low, high], "right")
            # The search starts with mass on the fewest cells that give every event a positive probability.
            starts.append(np.zeros(kept.sum()))
            starts[k][turnbull.pierce(first[agree & intervals.event], last[agree & intervals.event]) - 1] = 1
            attributed.append(turnbull.coverage(first, last, 1.0 * (codes == k), kept.sum() + 1)[1:] > 0)
        cells.append(np.array([[low.max()], [len(times) - 1], [-1]]))
        opening, closing, self.cause = np.hstack(cells)
        self.left = times[opening]
        self.right = times[closing]
        self.attributed = np.concatenate([*attributed, [False]])
        size = len(closing)

        def mass_within(start: Array, stop: Array, row_causes: Array) -> Node:
            """Each row's total mass on the cells that close in (start, stop] and have its cause, or any for -1."""
            parts = []
            offset = 0
            for cause, block in zip([*range(causes), -1], cells, strict=True):
                rows = np.flatnonzero((row_causes < 0) | (row_causes == cause))
                begin, end = (offset + np.searchsorted(block[1], bound[rows], "right") for bound in (start, stop))
                parts.append((Span(begin, end, 0, size), rows))
                offset += block.shape[1]
            return Sum(parts, len(start))

        after_entry = mass_within(entry, np.full(len(low), len(times)), np.full(len(low), -1))
        share = apply(_log_share, mass_within(low, high, codes), after_entry)
        scale = apply(_towards_one, Span(np.zeros(1, int), np.array([size]), 0, size))
        self._terms: Terms = [(share, np.arange(len(low))), (scale, np.array([len(low)]))]
        start = np.concatenate([*starts, [1]])
        self.mass, self.loglik, self.converged = self.solve(resampler.weights, start / start.sum())

    def solve(self, weights: Array, start: Array) -> tuple[Array, float, bool]:
        """The masses, the log-likelihood, and whether the optimality conditions hold."""
        unit = weights.sum() / _TOTAL_WEIGHT
        likelihood = Likelihood(self._terms, np.append(weights / unit, _TOTAL_WEIGHT), len(start))
        problem = StepProblem(likelihood, terms=0, prior=Density.of([], 0), scale=np.ones(len(start)))
        with np.errstate(all="ignore"):
            maximum = problem.maximise(start)
        slopes = maximum.gradient / _TOTAL_WEIGHT
        optimal = (
            slopes[maximum.point == 0].max(initial=0) < 10 * _TOLERANCE
            and np.abs(slopes * maximum.point).max() < _TOLERANCE
        )
        return maximum.point / maximum.point.sum(), maximum.value * unit, bool(optimal)

    def incidence(self, times: Array) -> Array:
        """The estimate, of shape (times, causes), with each cell's mass at its right end."""
        reached = times * (1 + TIE)
        columns = [_total_by(self.right, self.mass * (self.cause == k), reached) for k in range(self.causes)]
        return np.column_stack(columns)

    def incidence_range(self, mass: Array, times: Array) -> Range:
        """The least and greatest incidences that these masses allow, each of shape (times, causes).

        The data do not say where in its cell a mass lies. The least incidence counts the cells that have ended and
        are certainly of the cause. The greatest counts those that have begun and could be of the cause.
        """
        # Once nobody is under observation, any share of the rest could have had the event from any cause.
        unobserved = turnbull.unobserved(self.intervals)[0][0]
        observed = (self.left < unobserved) | (self.right <= unobserved)
        attributed = observed & (self.attributed if self.causes > 1 else self.cause == 0)
        left = np.minimum(self.left, unobserved)
        # An exact time counts from that time, and an interval only from just after its open left end.
        begins = np.where(left == self.right, left / (1 + TIE), left * (1 + 2 * TIE) + 1e-300)
        least = []
        greatest = []
        for k in range(self.causes):
            certain = attributed & (self.cause == k)
            allowed = certain | ~attributed
            least.append(_total_by(self.right, mass * certain, times * (1 + TIE)))
            greatest.append(np.where(times < self.intervals.entry.min(), 1, _total_by(begins, mass * allowed, times)))
        return Range(np.column_stack(least), np.column_stack(greatest))

    def known_counts(self, times: Array) -> tuple[Array, Array]:
        """The numbers of subjects known to have had each cause by each time, and known not to have had it.

        Both have shape (times, causes).
        """
        intervals = self.intervals
        forever = np.full(len(intervals.left), np.inf)
        having = []
        lacking = []
        for k in range(self.causes):
            since = np.where(self.codes == k, intervals.right, np.inf)
            until = np.where((self.codes >= 0) & (self.codes != k), np.inf, intervals.left)
            having.append(self.resampler.number_between(since * (1 - TIE), forever, times))
            number = self.resampler.number_between(intervals.entry, until * (1 + TIE), times)
            # At the earliest entry every incidence is 0 by definition, as if infinitely many were known to lack it.
            lacking.append(np.where(times == intervals.entry.min(), np.inf, number))
        return np.column_stack(having), np.column_stack(lacking)


def _total_by(places: Array, mass: Array, times: Array) -> Array:
    """The total of the masses whose places are at or before each time."""
    order = np.argsort(places)
    return np.append(0, mass[order].cumsum())[np.searchsorted(places[order], times, "right")]


def fit_in_stages(
    intervals: Intervals, codes: Array, causes: int, weights: Array, clusters: Array | None
) -> list[Masses]:
    """The masses of a sample, and then those of any subjects who enter after its survival has fallen to zero.

    Fitted together they would have no maximum, since the later subjects' masses would have to tend to zero.
    """
    low, high, entry, times = turnbull.rank(intervals)
    ends, infinite = turnbull.support(low, high, entry, len(times))
    # A stage ends at each infinite jump that somebody enters after. Its events' intervals are cut off there.
    breaks = ends[infinite & (ends <= entry.max())]
    stages = np.searchsorted(breaks, entry, "right")
    latest = np.append(times[breaks], np.inf)[stages]
    intervals = Intervals(
        intervals.left, np.where(intervals.event, np.minimum(intervals.right, latest), np.inf), intervals.entry
    )
    fits = []
    for stage in np.unique(stages):
        rows = stages == stage
        resampler = Resampler(weights[rows], None if clusters is None else clusters[rows])
        fits.append(Masses(intervals.take(rows), codes[rows], causes, resampler))
    return fits
