"""Outcomes that are more than an interval: the results of an imperfect test, and events from before entry."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._helpers.common import DataError
from ..._helpers.types import Array
from ..formula.parsing import Response
from ..table import Table
from .intervals import Intervals, check_time, read_entry, read_intervals, settle_ties
from .statuses import read_flags

FOUND, RULED_OUT, UNKNOWN = 1, 0, -1
"""What the data say of an event before entry."""


@dataclass(frozen=True)
class Screening:
    """Whether a model lets the test err, and whether it lets some subjects have had the event before entry."""

    assay: bool = False
    prevalent: bool = False

    def __bool__(self) -> bool:
        return self.assay or self.prevalent

    def check(self, response: Response, cutoff: str | None) -> None:
        """Refuse a response or a cutoff that has no meaning with these options."""
        if "at_entry" in response.columns and not self.prevalent:
            raise DataError(
                "at_entry= says who had the event before entry, which needs prevalent= in one of the four standard "
                "regressions, as in ProportionalHazards(..., prevalent='1'). Or remove those subjects and at_entry=."
            )
        if "confirmed" in response.columns and not self.assay:
            raise DataError(
                "confirmed= holds a gold standard's checks of a test that errs, which needs assay= in one of the four "
                "standard regressions, as in ProportionalHazards(..., assay=Assay(0.8, 0.95)). Or leave it out."
            )
        if self and response.uncertain_origin:
            raise DataError(
                f"{'assay' if self.assay else 'prevalent'}= cannot go with a window for the origin: the time of an "
                "entry or a test since the origin would itself be unknown. Use one origin for each subject."
            )
        if self.assay and cutoff is not None:
            raise DataError(
                "A cutoff selects subjects by their true event, which an imperfect test does not reveal. Leave out "
                "assay= or cutoff=."
            )
        if self.prevalent and cutoff is not None:
            raise DataError(
                "Under cutoff= only cases are seen, so the data say nothing of their share among all subjects. "
                "Leave out prevalent= or cutoff=."
            )
        if self.assay and response.kind not in ("visits", "current_status"):
            raise DataError(
                f"assay= needs every test's result, and a response {response.kind}(...) already treats the results "
                "as true. Write the response as visits(id, time, status), with a row for each test, or as "
                "current_status(time, status)."
            )


@dataclass(frozen=True)
class Results:
    """The results of a test, sorted by subject and time. Each array has shape (results,)."""

    subject: Array
    time: Array
    positive: Array


@dataclass(frozen=True)
class Screened(Intervals):
    """Intervals with what was known `at_entry` (subjects,), and with all the `results` if the test errs.

    `examined` (subjects,) marks those who were looked at then. The bounds take the results up to the first positive one
    as true, unless the `confirmations` by a gold standard overrule them. A subject whose event was found at entry has
    the bounds (entry, infinity), which say nothing of later ones.
    """

    at_entry: Array
    examined: Array
    results: Results | None = None
    confirmations: Results | None = None

    @property
    def last(self) -> float:
        times = [each.time for each in (self.results, self.confirmations) if each is not None]
        return float(np.concatenate([[super().last], *times]).max())

    def counts(self, weights: Array) -> dict[str, float]:
        found = self.at_entry == FOUND
        if self.results is not None:
            positive = found | self.event
            label = "with a positive result" + " that was not refuted" * (self.confirmations is not None)
            return {label: float(weights @ positive), "with none": float(weights @ ~positive)}
        either = (self.at_entry == UNKNOWN) & self.event
        kinds = {"with the event at entry": weights @ found, "with it at or after entry": weights @ either}
        others = super().counts(weights * ~(found | either))
        return {name: float(number) for name, number in kinds.items()} | others


def screened(
    intervals: Intervals, found: Array, ruled_out: Array, results: Results | None, confirmations: Results | None = None
) -> Screened:
    """The outcome, from masks of what was seen at entry. A subject seen event-free later was event-free at entry."""
    at_entry = np.select([found, ruled_out | (intervals.left > intervals.entry)], [FOUND, RULED_OUT], UNKNOWN)
    return Screened(
        intervals.left, intervals.right, intervals.entry, at_entry, found | ruled_out, results, confirmations
    )


def read_screened(
    table: Table, response: Response, entry_name: str | None, screening: Screening, event: Array | None = None
) -> Screened:
    """Read a response that has one row for each subject. `event` stands in for the status."""
    entry = read_entry(table, response, entry_name)
    results = None
    if response.kind == "interval":
        found, ruled_out, ends_at_entry = _examined_at_entry(table, response, entry)
    else:
        name = response.columns["time"]
        time, entry = settle_ties(table.times(name, response.columns.get("origin")), entry)
        check_time(table, name, time)
        if event is None:
            event = read_flags(table, response, "event" if response.kind == "censored" else "status") == 1
        if screening.assay:
            results = Results(np.arange(len(time)), time, event)
        table.refuse(time < entry, f"{name!r} is before entry ({entry_name!r})", "Correct or remove the rows.")
        found = ends_at_entry = event & (time == entry)
        ruled_out = ~found & ((time == entry) | (response.kind == "censored"))
    if ends_at_entry.all():
        raise DataError("Nobody is followed after entry, so there is no hazard to estimate. Use logistic regression.")
    followed = np.flatnonzero(~ends_at_entry)
    later = read_intervals(table.take(followed), response, entry_name, None if event is None else event[followed])
    intervals = Intervals(entry.copy(), np.full(len(entry), np.inf), entry.copy())
    for bound, values in vars(later).items():
        getattr(intervals, bound)[followed] = values
    return screened(intervals, found, ruled_out, results)


def _examined_at_entry(table: Table, response: Response, entry: Array) -> tuple[Array, Array, Array]:
    """For an `interval` response, masks of the rows whose event was found at entry and ruled out then.

    The third mask marks those whose bounds are not to be read, since they say nothing of the time after entry.
    """
    names = response.columns
    bounds = f"{names['left']!r} and {names['right']!r}"
    left, right = (table.times(names[role], names.get("origin")) for role in ("left", "right"))
    left, right, entry = settle_ties(left, right, entry)
    if "at_entry" not in names:
        table.refuse(
            right <= entry,
            f"{names['right']!r} puts an event at or before entry",
            "Say who was examined then: add at_entry=<column> to interval(), with 1 where the event was found, 0 where "
            "it was ruled out, and an empty cell where nobody looked.",
        )
        nobody = np.zeros(len(table), bool)
        return nobody, nobody, nobody
    at_entry = read_flags(table, response, "at_entry", optional=True)
    table.refuse(
        (at_entry == 1) & ((left > entry) | (right > entry)),
        f"{names['at_entry']!r} is 1, an event found at entry, but the bounds {bounds} go beyond entry",
        "Where it is 1 both bounds are 0 or empty. If the event was not found at entry, write 0 or leave it empty.",
    )
    table.refuse(
        (at_entry != 1) & (right <= entry),
        f"{names['at_entry']!r} is 0 or empty, but {names['right']!r} puts an event at or before entry,",
        f"Write 1 if the event was found at entry. If it was never seen, leave {names['right']!r} empty.",
    )
    never_seen_again = (at_entry == 0) & np.isnan(left) & ~np.isfinite(right)
    return at_entry == 1, at_entry == 0, (at_entry == 1) | never_seen_again
