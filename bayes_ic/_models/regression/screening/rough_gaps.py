"""Rough probabilities of each subject's gaps, from which a baseline's knots are chosen.

Knots follow the events, and here no event has a known interval. So a piecewise constant hazard without covariates is
fitted by EM, and each gap then counts as an interval with its probability. These are never reported.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...._baselines.reduced_sample import spaced
from ...._data.cohort import Cohort
from ...._helpers.types import Array
from .gaps import Gaps, log_given_gap, relative_to_best, shares_within_subject

_PIECES = 24
_ITERATIONS = 100
_MOST_GAPS = 30_000
"""The hazard is fitted to evenly spaced subjects who have about this many gaps."""
_NEGLIGIBLE = 0.01
"""A gap is dropped if its probability is below this share of that of its stratum's likeliest event."""
_LOWEST_VALUES = (0.55, 0.55, 0)
"""Floors of the sensitivity, specificity and prevalence. The test stays better than chance, so labels cannot swap."""


@dataclass(frozen=True)
class Guess:
    """The sensitivity, the specificity and the prevalence, each shaped (3,): its `values`, and which are `free`."""

    values: Array
    free: Array


class _Stratum:
    """The gaps of one stratum, with the `counts` (4, gaps) of right and wrong results and their subjects' `weights`.

    An exact time is widened a little. `stop` is the end of a gap, or its start if it has none.
    """

    def __init__(self, gaps: Gaps, counts: Array, cohort: Cohort) -> None:
        self.gaps = gaps
        self.counts = counts
        self.starts = gaps.starts
        self.weights = cohort.weights[gaps.subject]
        self.entry = cohort.intervals.entry[gaps.subject]
        self.left = np.maximum(np.minimum(gaps.left, gaps.right * (1 - 1e-6)), self.entry)
        self.event = np.isfinite(gaps.right) & ~gaps.prevalent
        self.stop = np.where(self.event, gaps.right, self.left)

    def shares(self, before: Array, during: Array, values: Array) -> Array:
        """Each gap's probability given the results, from the cumulative hazards before it and over it."""
        sensitivity, specificity, prevalence = values
        incident = (1 - prevalence) * np.exp(-before) * np.where(self.event, -np.expm1(-during), 1)
        given_gap = np.exp(relative_to_best(log_given_gap(self.counts, sensitivity, specificity), self.starts))
        return shares_within_subject(
            (np.where(self.gaps.prevalent, prevalence, incident) + 1e-300) * given_gap, self.starts
        )

    def fit(self, edges: Array, guess: Guess) -> tuple[Array, Array]:
        """Return by EM the hazard between neighbouring `edges`, and the sensitivity, specificity and prevalence.

        An event in a gap is taken as a Poisson count that is not zero (Wang, McMahan, Hudgens and Qureshi, 2016).
        """
        # The time at risk in each piece, before each gap and during it, shaped (gaps, pieces).
        before = np.diff(np.clip(edges, self.entry[:, None], self.left[:, None]))
        during = np.diff(np.clip(edges, self.left[:, None], self.stop[:, None]))
        exposure = before + during
        rates = np.full(len(edges) - 1, 0.5 / (edges[-1] - edges[0]))
        values = guess.values
        for _ in range(_ITERATIONS):
            # E step: each gap's probability, and each piece's expected count, which is rate * time / (1 - exp(-H)).
            hazards = during @ rates
            expected = self.weights * self.shares(before @ rates, hazards, values)
            events = rates * (expected * self.event / np.maximum(-np.expm1(-hazards), 1e-300) @ during)
            # M step: events over exposure, and proportions with half a count added to each side.
            rates = events / (expected @ exposure + 1e-300)
            true_positives, missed, true_negatives, false_alarms = self.counts @ expected
            hits = np.array([true_positives, true_negatives, expected @ self.gaps.prevalent])
            totals = np.array([true_positives + missed, true_negatives + false_alarms, expected.sum()])
            values = np.where(guess.free, np.clip((hits + 0.5) / (totals + 1), _LOWEST_VALUES, 1), values)
        return rates, values


def _shares_in_stratum(gaps: Gaps, counts: Array, cohort: Cohort, guess: Guess) -> Array:
    """Each gap's probability, under a hazard that is fitted to every kth subject of the stratum."""
    whole = _Stratum(gaps, counts, cohort)
    followed = whole.stop > whole.entry
    if not followed.any():
        return shares_within_subject(np.ones(len(gaps.subject)), whole.starts)
    subject_number = np.cumsum(np.diff(gaps.subject, prepend=-1) != 0)
    subsample = subject_number % -(-len(subject_number) // _MOST_GAPS) == 0
    times = spaced(whole.stop[followed & subsample], whole.weights[followed & subsample], _PIECES)
    edges = np.union1d(times, [whole.entry.min(), whole.stop.max()])
    rates, values = _Stratum(gaps.take(subsample), counts[:, subsample], cohort).fit(edges, guess)
    totals = np.append(0, np.cumsum(rates * np.diff(edges)))
    at_entry, at_left, at_stop = (np.interp(each, edges, totals) for each in (whole.entry, whole.left, whole.stop))
    return whole.shares(at_left - at_entry, at_stop - at_left, values)


class RoughGaps:
    """The gaps after entry that are not negligible, with their rough probabilities `shares` (gaps,)."""

    def __init__(self, cohort: Cohort, gaps: Gaps, counts: Array, guess: Guess) -> None:
        shares = np.ones(len(gaps.subject))
        self.certain = len(gaps.subject) == cohort.size
        for stratum in range(0 if self.certain else len(cohort.strata_levels)):
            rows = cohort.strata[gaps.subject] == stratum
            shares[rows] = _shares_in_stratum(gaps.take(rows), counts[:, rows], cohort, guess)
        # However unlikely, each stratum's likeliest event stays, so that its baseline has a scale.
        events = np.isfinite(gaps.right) & ~gaps.prevalent
        largest = np.zeros(len(cohort.strata_levels))
        np.maximum.at(largest, cohort.strata[gaps.subject], shares * events)
        kept = ~gaps.prevalent & (shares > _NEGLIGIBLE * largest[cohort.strata[gaps.subject]])
        self.cohort = cohort
        self.gaps = gaps.take(kept)
        self.shares = shares[kept]

    def sample(self, until: Array | None = None) -> Cohort:
        """The gaps as the rows of a cohort, without the events after each stratum's time `until`.

        Uncertain events say less than certain ones, so all the weights shrink by the events' mean probability.
        """
        gaps = self.gaps
        events = np.isfinite(gaps.right)
        shrunk = self.shares * (np.average(self.shares[events], weights=self.shares[events]) if events.any() else 1)
        kept = ~events | (gaps.right <= (np.inf if until is None else until[self.cohort.strata[gaps.subject]]))
        intervals = gaps.take(kept).intervals(self.cohort.intervals.entry)
        return self.cohort.with_intervals(gaps.subject[kept], intervals, shrunk[kept])

    def last_events(self) -> Array:
        """For each stratum, the time after which less than half an event is expected to have been seen."""
        gaps = self.gaps
        ends = np.full(len(self.cohort.strata_levels), np.inf)
        for stratum in range(len(ends)):
            rows = np.flatnonzero(np.isfinite(gaps.right) & (self.cohort.strata[gaps.subject] == stratum))
            latest_first = rows[np.argsort(-gaps.right[rows], kind="stable")]
            expected = np.cumsum(
                self.shares[latest_first] * np.maximum(self.cohort.weights[gaps.subject[latest_first]], 1)
            )
            if len(rows):
                ends[stratum] = gaps.right[latest_first[np.argmax(expected >= 0.5)]]
        return ends
