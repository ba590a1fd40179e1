"""When the subjects of a replicate are seen.

A subject's own interval is no schedule, since it depends on the event. Nor do the data say when a subject would have
been seen after its event. Such visits are borrowed from other subjects, in a way that does not use the fitted model.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._data.cohort import Cohort
from .._data.recording import Records, flags, subjects_of_rows
from .._data.responses.intervals import Intervals
from .._helpers.common import DataError
from .._helpers.maths import ranges
from .._helpers.types import Array, ArrayLike

_NEIGHBOURS = 5
"""A visit that is tied with fewer than this many is matched among so many more on each side."""
_REDRAWS = 50
"""A lender who had not yet entered the study is drawn again at most this often."""
_ITERATIONS = 100
_MOST_LENDERS = 1000
MODELLED = (
    "The data have no visit schedule, so the replicates borrow the intervals and the follow-up of other subjects. If "
    "you know the schedule, pass visits=."
)


def read_schedule(visits: ArrayLike, cohort: Cohort) -> Array:
    """Return the user's times of visits, shaped (subjects, visits), with NaN for a visit that was not held."""
    try:
        times = np.array(visits, float, ndmin=2)
    except (TypeError, ValueError):
        times = np.empty((0, 0))
    if times.ndim != 2 or len(times) not in (1, cohort.size) or not (times > 0).any() or (times < 0).any():
        raise DataError(
            "visits must hold times since the origin: one list for everybody, or an array with a row for each of the "
            f"{cohort.size:,} subjects, with NaN where a visit was not held."
        )
    return np.broadcast_to(np.where(np.isinf(times), np.nan, times), (cohort.size, times.shape[1]))


def between_visits(times: Array, visits: Array, entry: Array) -> tuple[Array, Array]:
    """Return the visits (rows, visits) on either side of `times` (draws, rows). Those before `entry` do not count."""
    left = np.broadcast_to(entry, times.shape)
    right = np.full(times.shape, np.inf)
    for visit in visits.T:
        left = np.where(visit < times, np.fmax(left, visit), left)
        right = np.where((visit >= times) & (visit > entry), np.fmin(right, visit), right)
    return left, right


def _schedule_chances(left: Array, right: Array, weights: Array) -> Array:
    """Return each interval's weight over its probability under Turnbull's self-consistent estimate.

    An interval is in the data in proportion to the chance that the schedule has it, times the chance that the event
    falls in it. So this estimates the former.
    """
    points = np.unique(np.concatenate([left, right, [np.inf]]))
    low = np.searchsorted(points, left) + (left < right)
    high = np.searchsorted(points, right) + 1
    mass = np.full(len(points), 1 / len(points))
    for _ in range(_ITERATIONS):
        totals = np.append(0, np.cumsum(mass))
        shares = weights / weights.sum() / np.maximum(totals[high] - totals[low], 1e-12)
        mass *= np.cumsum(np.bincount(low, shares, len(totals)) - np.bincount(high, shares, len(totals)))[:-1]
    return shares


class BorrowedSchedule:
    """The schedule of data that have only bounds. It is taken to be the same for all, in time since entry.

    A censored subject keeps its own end of follow-up. Another draws one from beyond its event, as in the conditional
    bootstrap (Davison and Hinkley, 1997, section 3.5). A replicated event takes an interval of the data that holds it,
    or is exact as often as in the data. Those who are not `followed`, as cases found at entry, lend nothing.
    """

    def __init__(self, intervals: Intervals, weights: Array, followed: Array | None = None) -> None:
        self.entry = intervals.entry
        followed = np.ones(len(weights), bool) if followed is None else followed
        self.censored = followed & ~intervals.event
        self.last_seen = np.where(intervals.event, intervals.right, intervals.left) - self.entry
        self.left = (intervals.left - self.entry)[followed]
        self.right = (intervals.right - self.entry)[followed]
        self.share_exact = np.average(intervals.exact, weights=weights * intervals.event + 1e-300)
        self.chances = _schedule_chances(self.left, self.right, weights[followed])

    def ends(self, rows: Array, number: int, rng: np.random.Generator) -> Array:
        """Draw when each subject's follow-up would end without an event, shaped (number, rows)."""
        lenders = np.flatnonzero(np.isinf(self.right))
        lenders = lenders[np.argsort(self.left[lenders])]
        ends = np.append(self.left[lenders], self.last_seen.max() if len(lenders) else np.inf)
        totals = np.append(0, np.cumsum(self.chances[lenders]))
        passed = np.minimum(totals[np.searchsorted(ends[:-1], self.last_seen[rows])], 1)
        drawn = np.searchsorted(totals[1:], passed + (1 - passed) * rng.random((number, len(rows))))
        own = self.last_seen[rows]
        return self.entry[rows] + np.where(self.censored[rows], own, np.maximum(ends[drawn], own))

    def around(self, times: Array, rows: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw the bounds of events at finite `times` (draws, rows), given that the subject is still followed."""
        since = np.maximum(times - self.entry[rows], 1e-12 * self.last_seen.max())
        lenders = np.flatnonzero(np.isfinite(self.right) & (self.left < self.right))
        if not len(lenders):
            return self.entry[rows] + since, self.entry[rows] + since
        if len(lenders) > _MOST_LENDERS:
            lenders = rng.choice(lenders, _MOST_LENDERS, replace=False)
        lenders = lenders[np.argsort((self.left + self.right)[lenders])]
        left, right = self.left[lenders], self.right[lenders]
        exact = rng.random(since.shape) < self.share_exact
        # Where no interval holds the time, one nearby is repeated until it does.
        near = _neighbours((left + right) / 2, since.ravel(), rng).reshape(since.shape)
        width = (right - left)[near]
        high = right[near] + np.ceil((since - right[near]) / width) * width
        points = np.unique(np.append(left, right))
        holds = (left < points[:, None]) & (points[:, None] <= right)
        totals = np.append(0, np.cumsum(holds * self.chances[lenders]))
        cell = np.minimum(np.searchsorted(points, since), len(points) - 1)
        bottom, top = totals[cell * len(left)], totals[(cell + 1) * len(left)]
        chosen = (np.searchsorted(totals, top - (top - bottom) * rng.random(since.shape)) - 1) % len(left)
        held = (left[chosen] < since) & (since <= right[chosen])
        low = np.select([exact, held], [since, left[chosen]], np.maximum(high - width, 0))
        return self.entry[rows] + low, self.entry[rows] + np.select([exact, held], [since, right[chosen]], high)

    def bounds(self, times: Array, rows: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw the bounds that the study would record of events at `times` (draws, rows)."""
        ends = self.ends(rows, len(times), rng)
        ends = np.where(np.isinf(times) & np.isinf(ends), self.entry[rows] + self.last_seen.max(), ends)
        seen = times <= ends
        left, right = self.around(np.minimum(times, ends), rows, rng)
        seen &= ends > self.entry[rows]
        return np.where(seen, left, ends), np.where(seen, np.minimum(right, ends), np.inf)


def rows_by_subject(cohort: Cohort, rows: Array, times: Array) -> tuple[Array, Array]:
    """Return the source's rows of the subjects in `rows`, in the order of their `times`, and each one's person."""
    subjects = subjects_of_rows(cohort)
    order = np.lexsort((times, subjects))
    person, places = ranges(*(np.searchsorted(subjects[order], rows, side) for side in ("left", "right")))  # type: ignore[call-overload]
    return order[places], person


def in_periods(cohort: Cohort, records: Records, rows: Array) -> Records:
    """Return records of one row for each subject as start-stop rows: its own periods, as far as the new bounds."""
    names = cohort.response.columns
    starts = np.zeros(len(cohort.source))
    if cohort.entry_name is not None:
        starts = cohort.source.times(cohort.entry_name, names.get("origin"))
    source, person = rows_by_subject(cohort, rows, starts)
    record, period = ranges(*(np.searchsorted(person, records.person + step) for step in (0, 1)))
    kept = (np.diff(record, prepend=-1) != 0) | (starts[source[period]] < records.values["left"][record])
    record, source = record[kept], source[period[kept]]
    last = np.diff(record, append=-1) != 0
    whole = records.take(record)
    bounds = {
        "left": np.where(last, whole.values["left"], np.roll(starts[source], -1)),
        "right": np.where(last, whole.values["right"], np.inf),
    }
    return Records(whole.replicate, whole.person, source, whole.values | bounds, whole.note)


class VisitSchedule:
    """The visits of a `visits` response, for the subjects in `rows`. Every array has an entry for each visit.

    If a positive result ends the visits in the data, it does so in a replicate, and those who had one borrow later
    visits. With a gold standard, that is its result. `read` is the source's row that says whether a test was made.
    """

    def __init__(self, cohort: Cohort, rows: Array, rng: np.random.Generator) -> None:
        response = cohort.response
        times = cohort.source.times(response.columns["time"], response.columns.get("origin"))
        source, person = rows_by_subject(cohort, rows, times)
        last = np.diff(person, append=-1) != 0
        self.stopping = None
        for role in ("confirmed", "status"):
            if role in response.columns and (positive := flags(cohort.source, response, role)[source] == 1).any():
                self.stopping = role if last[positive].mean() > 0.9 else self.stopping
        read = source
        if self.stopping is not None:  # each subject's rows are led by one at its entry
            firsts = np.flatnonzero(np.roll(last, 1))
            time = np.insert(times[source], firsts, np.minimum(cohort.outcome.entry[rows], times[source[firsts]]))
            ended = np.insert(last & (flags(cohort.source, response, self.stopping)[source] == 1), firsts, False)
            lenders = np.insert(source, firsts, -1)
            lasts = np.flatnonzero(last)
            spans = firsts + np.arange(len(rows)), lasts + np.arange(len(rows)) + 1
            for borrower, lent in borrowed_visits(time, ended, np.zeros_like(ended), *spans, rng):
                held = lenders[lent] >= 0
                person = np.append(person, borrower[held])
                source = np.append(source, source[lasts[borrower[held]]])
                read = np.append(read, lenders[lent[held]])
        order = np.lexsort((times[read], person))
        self.person, self.source, self.read = person[order], source[order], read[order]
        self.time = times[self.read]
        self.tested = ~np.isnan(flags(cohort.source, response, "status")[self.read])

    def records(self, **results: Array) -> Records:
        """Return the records of these results by role, each shaped (draws, visits)."""
        results["status"] = np.where(self.tested, results["status"], np.nan)
        records = Records.of(self.source, results | {"time": self.time}, person=self.person)
        if self.stopping is None:
            return records
        ends = results[self.stopping] == 1
        earlier = np.cumsum(ends, axis=1) - ends
        return records.take((earlier == earlier[:, np.searchsorted(self.person, self.person)]).ravel())


def borrowed_visits(
    time: Array, absorbed: Array, entered: Array, firsts: Array, lasts: Array, rng: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """Yield the visits that absorbed subjects borrow, one round of lenders at a time.

    The subjects have the rows `firsts` to `lasts`. `absorbed` marks the rows that end follow-up, and `entered` the
    exactly timed ones. A round has two arrays with an entry for each borrowed visit: the borrower's position among the
    subjects, and the lender's row. A lender who is absorbed too is followed by another, since borrowing from survivors
    alone would cut follow-up short.
    """
    owner, rows = ranges(firsts + 1, lasts + 1)
    ordinary = ~absorbed[rows] & ~entered[rows]
    order = np.argsort(time[rows[ordinary]], kind="stable")
    owner = owner[ordinary][order]
    rows = rows[ordinary][order]
    borrower = np.flatnonzero(absorbed[lasts] & (lasts > firsts))
    reached = lasts[borrower]  # the row at which each borrower's schedule ends so far
    while len(borrower):
        now = time[reached]
        lender = _still_followed(time[firsts], time[lasts], now, rng)
        start = firsts[lender]
        if len(rows):
            # Absorption that is found at a visit hides whether that visit was the last. So the lender is then a
            # subject who had an ordinary visit at about that time, and lends whatever came after it.
            similar = _neighbours(time[rows], now, rng)
            found_at_visit = ~entered[reached]
            lender = np.where(found_at_visit, owner[similar], lender)
            start = np.where(found_at_visit, rows[similar] + 1, start)
        reached = lasts[lender]
        loan, lent = ranges(start, reached + 1)
        kept = (time[lent] > now[loan]) & ~(entered[lent] & absorbed[lent])
        yield borrower[loan[kept]], lent[kept]
        onward = absorbed[reached] & (time[reached] > now)
        borrower = borrower[onward]
        reached = reached[onward]


def _still_followed(entry: Array, end: Array, times: Array, rng: np.random.Generator) -> Array:
    """Draw for each time a subject whose rows end no earlier, and who had entered by then unless very few had."""
    order = np.argsort(end, kind="stable")
    earliest = np.searchsorted(end[order], times)
    chosen = order[rng.integers(earliest, len(end))]
    for _ in range(_REDRAWS):
        late = entry[chosen] > times
        chosen[late] = order[rng.integers(earliest[late], len(end))]
    return chosen


def _neighbours(ordered: Array, times: Array, rng: np.random.Generator) -> Array:
    """Draw for each time the position in `ordered` of one that is tied with it or, with few ties, close to it."""
    low = np.searchsorted(ordered, times)
    high = np.searchsorted(ordered, times, "right")
    reach = np.where(high - low < _NEIGHBOURS, _NEIGHBOURS, 0)
    return rng.integers(np.maximum(low - reach, 0), np.minimum(high + reach, len(ordered)))
