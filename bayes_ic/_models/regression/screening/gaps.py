"""Where a subject's event may lie, if the data do not say for certain: before entry, or in a gap between tests."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...._data.responses.intervals import Intervals
from ...._data.responses.screening import FOUND, RULED_OUT, Results, Screened
from ...._helpers.maths import ranges
from ...._helpers.types import Array, Rows
from ..accuracy import log_results


@dataclass(frozen=True)
class Gaps:
    """Stretches (left, right] in which an event may lie, sorted by subject and time. Each array has shape (gaps,).

    The gap of an event before entry is (-infinity, entry]. `earlier` counts the subject's results before the event.
    """

    subject: Array
    left: Array
    right: Array
    earlier: Array

    @property
    def prevalent(self) -> Array:
        return np.isneginf(self.left)

    @property
    def starts(self) -> Array:
        """The position of each subject's first gap."""
        return np.flatnonzero(np.diff(self.subject, prepend=-1))

    def take(self, rows: Rows) -> Gaps:
        return Gaps(self.subject[rows], self.left[rows], self.right[rows], self.earlier[rows])

    def of_subjects(self, subjects: Array) -> tuple[Array, Gaps]:
        """The gaps of some subjects, who may repeat, with the position of each gap's subject among them."""
        owner, rows = ranges(np.searchsorted(self.subject, subjects), np.searchsorted(self.subject, subjects, "right"))
        return owner, self.take(rows)

    def within(self, after: Array, by: Array) -> tuple[Array, Gaps]:
        """A mask of the gaps that overlap (after, by], which has an entry for each, and their parts within it."""
        left, right = np.maximum(self.left, after), np.minimum(self.right, by)
        kept = left < right
        return kept, Gaps(self.subject, left, right, self.earlier).take(kept)

    def intervals(self, entry: Array) -> Intervals:
        """The gaps as intervals, given every subject's entry."""
        return Intervals(self.left, self.right, entry[self.subject])


class Series:
    """Each subject's series of results. Without an imperfect test, every series is empty.

    `lengths` and `starts`, shaped (subjects,), say how many results a subject has and where they begin in `results`.
    """

    def __init__(self, results: Results | None, subjects: int) -> None:
        self.results = results or Results(np.empty(0, int), np.empty(0), np.empty(0, bool))
        self.lengths = np.bincount(self.results.subject, minlength=subjects)
        self.starts = np.cumsum(self.lengths) - self.lengths
        self._positives_before = np.append(0, np.cumsum(self.results.positive))

    def positives(self, subjects: Array, number: Array) -> Array:
        """How many of each subject's first `number` results are positive."""
        starts = self.starts[subjects]
        return self._positives_before[starts + number] - self._positives_before[starts]

    def leading_negatives(self) -> Array:
        """How many results each subject has before the first positive one."""
        first_positive = np.searchsorted(self._positives_before, self._positives_before[self.starts], "right") - 1
        return np.minimum(first_positive - self.starts, self.lengths)

    def number_until(self, subjects: Array, times: Array, *, inclusive: bool) -> Array:
        """How many results each of some subjects, who may repeat, has before a time of its own, or by that time."""
        owner, rows = ranges(self.starts[subjects], self.starts[subjects] + self.lengths[subjects])
        earlier = (np.less_equal if inclusive else np.less)(self.results.time[rows], times[owner])
        return np.bincount(owner[earlier], minlength=len(subjects))

    def time_of(self, subjects: Array, position: Array) -> Array:
        """The time of one result of each subject. It is -infinity before the series, and infinity beyond it."""
        inside = (position >= 0) & (position < self.lengths[subjects])
        times = np.append(self.results.time, np.inf)[np.where(inside, self.starts[subjects] + position, -1)]
        return np.where(position < 0, -np.inf, times)

    def is_positive(self, subjects: Array, position: Array) -> Array:
        """Whether one result of each subject is positive. Beyond the series it is not."""
        lengths = self.lengths[subjects]
        before, through = (self.positives(subjects, np.minimum(each, lengths)) for each in (position, position + 1))
        return through > before

    def counts(self, gaps: Gaps, number: Array | None = None) -> Array:
        """The true positives, false negatives, true negatives and false positives if the event is in each gap.

        They are shaped (4, gaps), and are of the subject's first `number` (gaps,) results, by default all.
        """
        number = self.lengths[gaps.subject] if number is None else number
        earlier = np.minimum(gaps.earlier, number)
        false_positives = self.positives(gaps.subject, earlier)
        true_positives = self.positives(gaps.subject, number) - false_positives
        return np.stack([true_positives, number - earlier - true_positives, earlier - false_positives, false_positives])


class Confirmations(Series):
    """Each subject's results from a gold standard, in which no negative one follows a positive one."""

    def bounds(self, subjects: Array, number: Array | None = None) -> tuple[Array, Array]:
        """The interval (after, by] in which each subject's first `number` results, by default all, put the event."""
        number = self.lengths[subjects] if number is None else np.minimum(number, self.lengths[subjects])
        negatives = number - self.positives(subjects, number)
        by = np.where(negatives < number, self.time_of(subjects, negatives), np.inf)
        return self.time_of(subjects, negatives - 1), by

    def allowed(self, gaps: Gaps) -> Gaps:
        """The parts of the gaps that agree with all the results."""
        return gaps.within(*self.bounds(gaps.subject))[1] if len(self.results.time) else gaps


def log_given_gap(counts: Array, sensitivity: Array | float, specificity: Array | float) -> Array:
    """The log probability of results with these counts, for accuracies that broadcast to the gaps."""
    return np.add(log_results(1 - sensitivity, *counts[:2]), log_results(1 - specificity, *counts[2:]))  # type: ignore


def relative_to_best(log_weights: Array, starts: Array) -> Array:
    """Log weights along a last axis of gaps, less the largest of each subject, whose gaps begin at `starts`."""
    sizes = np.diff(starts, append=log_weights.shape[-1])
    return log_weights - np.repeat(np.maximum.reduceat(log_weights, starts, axis=-1), sizes, axis=-1)


def shares_within_subject(weights: Array, starts: Array) -> Array:
    """Weights along a last axis of gaps, divided by each subject's total."""
    sizes = np.diff(starts, append=weights.shape[-1])
    return weights / np.repeat(np.add.reduceat(weights, starts, axis=-1), sizes, axis=-1)


def possible_gaps(outcome: Screened, series: Series, prevalent: bool) -> Gaps:
    """Every gap that the times of the tests make, or without an imperfect test those that the bounds allow."""
    subjects = np.arange(len(outcome.entry))
    if outcome.results is None:
        incident = Gaps(subjects, outcome.left, outcome.right, np.zeros_like(subjects)).take(outcome.at_entry != FOUND)
        cases = subjects[(outcome.at_entry != RULED_OUT) & prevalent]
    else:
        incident = _between_tests(series, outcome.entry)
        cases = subjects if prevalent else subjects[:0]
    before_entry = Gaps(cases, np.full(len(cases), -np.inf), outcome.entry[cases], np.zeros_like(cases))
    both = Gaps(*map(np.concatenate, zip(vars(before_entry).values(), vars(incident).values(), strict=True)))
    return both.take(np.argsort(both.subject, kind="stable"))


def _between_tests(series: Series, entry: Array) -> Gaps:
    """The gaps from entry to the next test, between tests, and after the last."""
    results = series.results
    tests_by_entry = np.bincount(results.subject[results.time <= entry[results.subject]], minlength=len(entry))
    # A subject has a gap for each possible number of results that come before the event.
    subject, earlier = ranges(tests_by_entry, series.lengths + 1)
    times = np.append(results.time, np.inf)
    next_test = series.starts[subject] + earlier
    left = np.where(earlier > tests_by_entry[subject], times[next_test - 1], entry[subject])
    return Gaps(subject, left, np.where(earlier < series.lengths[subject], times[next_test], np.inf), earlier)
