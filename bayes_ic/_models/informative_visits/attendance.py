"""What the data say of the unscheduled visits, what is assumed of them, and signs of a wrong reading."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._data.cohort import Cohort
from ..._data.responses.intervals import Intervals, check_time
from ..._data.responses.statuses import read_flags
from ..._helpers.common import TIE, DataError, listing
from ..._helpers.types import Array
from ..._inference.autodiff.nodes import Node
from ..._inference.parameters.blocks import Block

_FEWEST = 10
_SUSPECT_SHARE = 0.1
"""A pattern is pointed out if so many subjects, and this share of those who could, show it."""
_FAR = 1.25
"""An end is in doubt if it is so many times the time of the last visit of all."""
_MISSED = 1.5
"""A subject seems to have left if others attended this many scheduled visits since its last one, on average."""


@dataclass(frozen=True)
class Attendance:
    """The visits that were held after entry, up to each subject's first positive one.

    `subject`, `time`, `scheduled` and `row`, which is that of the cohort's source, have an entry for each visit, in the
    order of subject and time. The rest have one for each subject. `end` is the end of its follow-up, `until` the
    earlier of that and its positive visit, and `prompted` whether that visit was unscheduled.
    """

    subject: Array
    time: Array
    scheduled: Array
    row: Array
    end: Array
    until: Array
    prompted: Array

    @property
    def unscheduled(self) -> tuple[Array, Array]:
        """The subject and the time of each unscheduled visit."""
        return self.subject[~self.scheduled], self.time[~self.scheduled]

    def waits(self, entry: Array) -> tuple[Array, Intervals]:
        """Return the subjects and the intervals of the waits for an unscheduled visit, as start-stop rows."""
        subject, time = self.unscheduled
        stop = np.append(time, self.until)
        seen = np.arange(len(stop)) < len(time)
        subject = np.append(subject, np.arange(len(entry)))
        order = np.argsort(subject, kind="stable")
        subject, stop, seen = subject[order], stop[order], seen[order]
        start = np.where(np.diff(subject, prepend=-1) != 0, entry[subject], np.roll(stop, 1))
        kept = stop > start
        return subject[kept], Intervals(stop, np.where(seen, stop, np.inf), start).take(kept)


@dataclass(frozen=True)
class Ratios:
    """Each subject's log r: the `assumed` one (subjects,), plus `design` (subjects, block) times the parameters."""

    assumed: Array
    design: Array
    block: Block

    @property
    def informative(self) -> Array:
        """A mask of the subjects whose r may differ from 1."""
        return (self.assumed != 0) | self.design.any(axis=1)

    def node(self, rows: Array) -> Node | Array:
        return self.block.times(self.design[rows], self.assumed[rows]) if self.block.size else self.assumed[rows]

    def values(self, thetas: Array, rows: Array) -> Array:
        """Return r itself, shaped (draws, rows)."""
        return np.exp(self.assumed[rows] + self.block.of(thetas) @ self.design[rows].T)


def _read_scheduled(cohort: Cohort, name: str | None, rows: Array) -> Array:
    """Return whether the visit in each of these rows of the source was scheduled."""
    if name is None:
        return np.zeros(len(rows), bool)
    table = cohort.source.take(rows)
    table.refuse(table.empty(name), f"Column {name!r} is missing", "Give 1 for a scheduled visit and 0 for any other.")
    try:
        return read_flags(table, replace(cohort.response, columns={"scheduled": name}), "scheduled") == 1
    except DataError as error:
        problem = str(error).partition(" Recode it")[0]
        raise DataError(f"{problem} Recode it so that 1 means a scheduled visit and 0 any other.") from None


def read_attendance(cohort: Cohort, end: float | str, scheduled: str | None) -> Attendance:
    """Read the visits that count. A row with an empty status is no visit."""
    names = cohort.response.columns
    source = cohort.source
    intervals = cohort.intervals
    if isinstance(end, str):
        ends = cohort.subjects.times(end, names.get("origin"))
        check_time(cohort.subjects, end, ends)
    else:
        ends = np.full(cohort.size, float(end))
    subject = cohort.labels.get_indexer(source.frame[names["id"]])
    time = source.times(names["time"], names.get("origin"))
    held = (subject >= 0) & ~np.isnan(read_flags(source, cohort.response, "status", optional=True))
    held &= (time > intervals.entry[subject] * (1 + TIE)) & (time <= intervals.right[subject] * (1 + TIE))
    source.refuse(
        held & (time > ends[subject] * (1 + TIE)),
        f"A visit comes after end={end!r}",
        "That is the last time at which a subject could come. Give a later one, or empty the status of such visits.",
    )
    cohort.subjects.refuse(ends < intervals.entry, f"end={end!r} is before entry", "Correct it, or remove the subject.")
    rows = np.flatnonzero(held)
    rows = rows[np.lexsort((time[rows], subject[rows]))]
    subject, time = subject[rows], time[rows]
    booked = _read_scheduled(cohort, scheduled, rows)
    last = np.diff(subject, append=-1) != 0
    prompted = np.zeros(cohort.size, bool)
    prompted[subject[last]] = ~booked[last] & intervals.event[subject[last]]
    ends = np.where(ends > intervals.left * (1 + TIE), ends, intervals.left)
    until = np.where(intervals.event, intervals.right, ends)
    time[last] = cohort.followed_until[subject[last]]  # the same but for rounding error
    for members, where in cohort.by_stratum():
        if not np.isin(subject[~booked], np.arange(cohort.size)[members]).any():
            raise DataError(
                f"No visit{where} is unscheduled, so the event brought none on. Use ProportionalHazards, or check that "
                f"{scheduled!r} is 1 only for the scheduled visits."
            )
    return Attendance(subject, time, booked, rows, np.maximum(ends, until), until, prompted)


def _many(number: Array, among: float) -> Array:
    return number >= max(_FEWEST, _SUSPECT_SHARE * among)


def _missed(cohort: Cohort, attendance: Attendance) -> Array:
    """Return how many scheduled visits were due after each subject's last visit, by the Nelson-Aalen estimate."""
    times = np.sort(attendance.time[attendance.scheduled])
    followed = np.searchsorted(np.sort(cohort.intervals.entry), times) - np.searchsorted(
        np.sort(attendance.until), times
    )
    totals = np.append(0, np.cumsum(1 / np.maximum(followed, 1)))
    before, after = (totals[np.searchsorted(times, t, "right")] for t in (cohort.intervals.left, attendance.until))
    return after - before


def doubts(cohort: Cohort, attendance: Attendance) -> list[str]:
    """Return a warning for each sign that `end` or `scheduled` does not mean what the model takes it to."""
    event_free = ~cohort.intervals.event
    subject, time = attendance.unscheduled
    notes = []
    at_end = event_free[subject] & (time == attendance.end[subject])
    values, counts = np.unique(time[~at_end], return_counts=True)
    # Rounded times are tied too, but then no time has far more visits than the usual one.
    heaps = values[_many(counts - 3 * np.median(counts), cohort.size)] if len(values) else values
    if len(heaps):
        notes.append(
            f"Many visits that are read as unscheduled share the time {listing(heaps)}. If they were booked, mark them "
            "with scheduled=<column>, or else the ratio is applied to them too."
        )
    if _many(at_end.sum(), 2 * event_free.sum()):
        notes.append(
            f"Follow-up ends exactly at an unscheduled visit for {at_end.sum():,} subjects, which overstates the rate "
            "of visits. If such a row only marks the end, empty its status. If it was a closing visit, mark it as "
            "scheduled. Otherwise give as end= the last time at which the subject could have come."
        )
    last = attendance.time.max()
    if np.sum(far := event_free & (attendance.end > _FAR * last)) > _SUSPECT_SHARE * event_free.sum():
        notes.append(
            f"Follow-up is said to last until {attendance.end[far].max():g}, but nobody came after {last:g}. That "
            "silence counts as evidence about the event. Check that end= has the unit and the origin of the visits, "
            "and that it is no later than the last time at which a visit would have been recorded."
        )
    gone = event_free & (_missed(cohort, attendance) > _MISSED)
    if _many(gone.sum(), event_free.sum()):
        notes.append(
            f"{gone.sum():,} subjects ({listing(cohort.labels[gone])}) attended none of their last scheduled visits. "
            "Their absence counts as evidence about the event. If they left the study, give end= a column with the "
            "time when each did."
        )
    return notes
