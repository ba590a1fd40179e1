"""Visit-level rows as one interval per subject and the episodes over which covariates are constant."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from ..._helpers.common import DataError, check_choice, listing, warn
from ..._helpers.types import Array, Rows
from ..formula.parsing import Response
from ..table import Table
from .intervals import Intervals, check_time, read_entry, settle_ties
from .screening import Results, Screening, screened
from .statuses import read_flags

SOURCES = ("same_row", "previous_row")
_MANY_REVERSALS = 5
"""If so many subjects have a negative result after a positive one, the test errs. Fewer are taken as slips."""
_MANY_FALLING = 0.1
"""If times fall within a smaller share of the subjects, a few rows are taken to be out of order."""
Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Episodes:
    """Stretches (start, stop] of a subject's time, sorted by subject and time.

    Each array has shape (episodes,). `row` is the row of the table whose covariates hold over the episode.
    """

    subject: Array
    start: Array
    stop: Array
    row: Array

    @property
    def first(self) -> Array:
        """A mask of each subject's first episode."""
        return np.diff(self.subject, prepend=-1) != 0

    @property
    def last(self) -> Array:
        """A mask of each subject's last episode."""
        return np.diff(self.subject, append=-1) != 0

    def take(self, chosen: Rows) -> Episodes:
        return Episodes(self.subject[chosen], self.start[chosen], self.stop[chosen], self.row[chosen])

    def cut(self, cuts: Array) -> Episodes:
        """The same episodes, divided at the given times."""
        source, start, stop = divide(self.start, self.stop, cuts)
        return Episodes(self.subject[source], start, stop, self.row[source])


def divide(start: Array, stop: Array, cuts: Array) -> tuple[Array, Array, Array]:
    """Divide intervals at sorted cuts: for each piece, its interval's index, its start and its stop."""
    low = np.searchsorted(cuts, start, "right")
    pieces = np.maximum(np.searchsorted(cuts, stop, "left") - low, 0) + 1
    source = np.repeat(np.arange(len(start)), pieces)
    cell = low[source] + np.arange(len(source)) - (np.cumsum(pieces) - pieces)[source]
    edges = np.concatenate([[-np.inf], cuts, [np.inf]])
    return source, np.maximum(start[source], edges[cell]), np.minimum(stop[source], edges[cell + 1])


def _warn_of_falling_times(subject: Array, time: Array, name: str) -> None:
    """Warn if the rows seem to be in the order of the visits, and yet many subjects' times rise and fall.

    The rows seem so if each subject's are together, or begin with the earliest. Shuffled rows do neither.
    """
    steps = pd.Series(time).groupby(subject).diff()
    falling = len(np.unique(subject[steps < 0]))
    followed = np.unique(subject[steps.notna()])
    if falling < max(2, _MANY_FALLING * len(followed)) or not (steps > 0).any():
        return
    together = np.count_nonzero(np.diff(subject)) == subject.max()
    times = pd.Series(time).groupby(subject)
    if together or (times.first() == times.min())[followed].mean() > 0.9:
        warn(
            f"The times in {name!r} fall within {falling:,} subjects, whose rows have been sorted by them. Times must "
            "count from each subject's origin. If these are the gaps between visits, add them up, as in "
            f"data.groupby(id)[{name!r}].cumsum(). If the rows are only out of order, sort them to end this warning."
        )


class VisitRows:
    """The rows of a table sorted by subject and time, with errors that name subjects.

    `order` sorts the table's rows. In that order, `subject` is a position in `ids`, and `first` marks each subject's
    first row. They and `time` have shape (rows,), as do the masks that the methods take.
    """

    def __init__(self, table: Table, id_name: str, time_name: str, time: Array, closing: Array | None = None) -> None:
        """A `closing` row, such as a death, may share its time with a visit, and then comes after it."""
        codes, levels = table.groups(id_name)
        closing = np.zeros(len(time), int) if closing is None else closing.astype(int)
        self.order = np.lexsort((closing, time, codes))
        self.ids = pd.Index(levels)
        self.id_name = id_name
        self._labels = table.labels
        self.subject = codes[self.order]
        self.time = time[self.order]
        self.first = np.diff(self.subject, prepend=-1) != 0
        self.refuse(
            ~self.first & (np.diff(self.time, prepend=np.nan) == 0) & (np.diff(closing[self.order], prepend=0) == 0),
            f"Two rows have the same {time_name!r}",
            "Merge or remove the duplicate visits.",
        )
        _warn_of_falling_times(codes, time, time_name)

    def refuse(self, mask: Array, problem: str, remedy: str) -> None:
        """Raise a DataError that names the subjects of the masked rows, if there are any."""
        if np.any(mask):
            subjects = listing(self.ids[np.unique(self.subject[mask])])
            raise DataError(f"{problem} for subject ({self.id_name!r}) {subjects}. {remedy}")

    def refuse_rows(self, mask: Array, problem: str, remedy: str) -> None:
        """The same, naming the rows too."""
        if np.any(mask):
            self.refuse(mask, f"{problem} in row {listing(self._labels[self.order[mask]])},", remedy)

    def earliest(self, mask: Array) -> Array:
        """Each subject's first time among the masked rows, or infinity."""
        times = np.full(len(self.ids), np.inf)
        np.minimum.at(times, self.subject[mask], self.time[mask])
        return times

    def latest(self, mask: Array, default: Array) -> Array:
        """Each subject's last time among the masked rows, or its `default` if that is later."""
        times = np.array(default, float)
        np.maximum.at(times, self.subject[mask], self.time[mask])
        return times

    def varies(self, column: pd.Series) -> Array:
        """A mask of the rows whose value is present and differs from the subject's first value."""
        codes = pd.factorize(column)[0][self.order]
        # The rows are reversed, so that a subject's first value is the last to be assigned.
        present = np.flatnonzero(codes >= 0)[::-1]
        first = np.full(len(self.ids), -1)
        first[self.subject[present]] = codes[present]
        return (codes >= 0) & (codes != first[self.subject])

    def check_constant(self, table: Table, names: list[str]) -> None:
        """Refuse any of these columns that changes within a subject."""
        for name in names:
            self.refuse(
                self.varies(table.frame[name]), f"Column {name!r} changes", "It must be constant within subject."
            )

    def episodes(self, entry: Array, source: str) -> Episodes:
        """The gap before each row after entry, with the row whose covariates hold over it."""
        previous = np.where(self.first, -np.inf, np.roll(self.time, 1))
        inside = self.time > entry[self.subject]
        rows = self.order
        if source == "previous_row":
            self.refuse(
                inside & self.first,
                "There is no row at or before entry",
                "covariates_from='previous_row' needs the values measured at entry: add a row at that time.",
            )
            rows = np.roll(rows, 1)
        return Episodes(self.subject, np.maximum(previous, entry[self.subject]), self.time, rows).take(inside)


@dataclass(frozen=True)
class Visits(Generic[Outcome]):
    """What visit-level rows say about the subjects, whose identifiers are `ids`.

    `changing` names the covariates that change within a subject, and `notes` are printed with the result.
    """

    ids: pd.Index
    outcome: Outcome
    episodes: Episodes
    changing: list[str]
    notes: list[str]


def read_visits(
    table: Table,
    response: Response,
    entry_name: str | None,
    fixed: list[str],
    covariates: list[str],
    source: str | None,
    screening: Screening,
) -> Visits[Intervals]:
    """Read a `visits` response as one interval for each subject.

    The `fixed` columns describe subjects and so may not change. `source` is the user's `covariates_from`.
    """
    check_choice("covariates_from", source, (None, *SOURCES))
    names = response.columns
    time, entry = settle_ties(table.times(names["time"], names.get("origin")), read_entry(table, response, entry_name))
    check_time(table, names["time"], time)
    status = read_flags(table, response, "status", optional=True)
    # A row without a result, such as one that marks the end of follow-up, may share its time with a visit.
    no_visit = np.isnan(status) & (source is None and "confirmed" not in names)
    rows = VisitRows(table, names["id"], names["time"], time, closing=no_visit)
    rows.check_constant(table, fixed)
    status = status[rows.order]
    entry = entry[rows.order][rows.first]
    results = _results(rows, names["status"], status, entry, screening) if screening.assay else None
    confirmations = None
    if "confirmed" in names:
        confirmed = read_flags(table, response, "confirmed", optional=True)[rows.order]
        status = _overruled(rows, names["confirmed"], status, confirmed, entry, screening)
        if not np.isnan(confirmed).all():
            confirmations = _results(rows, names["confirmed"], confirmed, entry, screening)
    first_positive = rows.earliest(status == 1)
    set_aside = (rows.time > first_positive[rows.subject]) & (not screening.assay)
    notes = _notes_on_reversals(rows, names["status"], set_aside & (status == 0))
    if set_aside.any():
        notes.append(f"{set_aside.sum():,} rows after a subject's first positive visit were set aside.")
    outcome = _outcome(rows, names["status"], status, entry, screening, results, confirmations)
    end = rows.latest(~np.isnan(status) & ~set_aside, entry)
    after_end = rows.time > end[rows.subject]
    if (after_end & ~set_aside).any():
        notes.append(f"{(after_end & ~set_aside).sum():,} unexamined rows after a subject's last visit were set aside.")
    changing = [name for name in covariates if (rows.varies(table.frame[name]) & ~after_end).any()]
    if changing and source is not None:
        episodes = _episodes_until(rows, entry, end, source)
    else:
        # One row stands for the subject: the first with complete covariates, if there is one within follow-up.
        incomplete = table.frame[covariates].isna().any(axis=1).to_numpy()[rows.order]
        first_complete = rows.order[np.lexsort((incomplete, after_end, rows.subject))][rows.first]
        episodes = Episodes(np.arange(len(entry)), entry, end, first_complete)
    return Visits(rows.ids, outcome, episodes, changing, notes)


def _notes_on_reversals(rows: VisitRows, name: str, reversals: Array) -> list[str]:
    """Refuse a few negative results after a positive one, and warn of many."""
    subjects = len(np.unique(rows.subject[reversals]))
    advice = "If the test is imperfect, fit a regression with assay=Assay(sensitivity, specificity)."
    if subjects < _MANY_REVERSALS:
        rows.refuse(
            reversals,
            f"{name!r} goes back from 1 to 0",
            f"The event happens once: correct the status, or keep the rows up to the first positive visit. {advice}",
        )
        return []
    note = (
        f"{name!r} goes back from 1 to 0 for {subjects:,} subjects, so some results are wrong. Each first positive "
        f"result is taken as true, which biases curves and effects. {advice}"
    )
    warn(note)
    return [note]


def _results(rows: VisitRows, name: str, values: Array, entry: Array, screening: Screening) -> Results:
    """The results in a column, which is empty where no test was made."""
    tested = ~np.isnan(values)
    rows.refuse(
        tested & (rows.time < entry[rows.subject]) & screening.prevalent,
        f"{name!r} has a result before entry",
        "The model does not say when a prevalent case had the event: leave those results empty, or use an "
        "earlier entry time.",
    )
    return Results(rows.subject[tested], rows.time[tested], values[tested] == 1)


def _overruled(
    rows: VisitRows, name: str, status: Array, confirmed: Array, entry: Array, screening: Screening
) -> Array:
    """The status at each visit, with the truth in its place wherever a gold standard's results tell it."""
    known_ill = rows.time >= rows.earliest(confirmed == 1)[rows.subject]
    rows.refuse_rows(
        known_ill & (confirmed == 0),
        f"{name!r} is 0 after an earlier 1",
        "A gold standard does not err, and the event happens once. Correct it, or leave it empty where none was made.",
    )
    rows.refuse_rows(
        (confirmed == 1) & (rows.time <= entry[rows.subject]) & (not screening.prevalent),
        f"{name!r} is already 1 at entry",
        "A subject must be event-free at entry: remove those subjects, or give the model prevalent='1'.",
    )
    known_event_free = rows.time <= rows.latest(confirmed == 0, np.full(len(entry), -np.inf))[rows.subject]
    examined = ~np.isnan(status) | ~np.isnan(confirmed)
    return np.where(examined & (known_ill | known_event_free), known_ill, status)


def _outcome(
    rows: VisitRows,
    name: str,
    status: Array,
    entry: Array,
    screening: Screening,
    results: Results | None,
    confirmations: Results | None,
) -> Intervals:
    """The interval that ends at each subject's first positive result.

    Under `screening` it also says whether the event was found or ruled out at entry, and carries the test's `results`
    and a gold standard's `confirmations`. `name` is the status column's, for messages.
    """
    right = rows.earliest(status == 1)
    found = right <= entry
    negative = (status == 0) & (rows.time < right[rows.subject])
    intervals = Intervals(rows.latest(negative, entry), np.where(found, np.inf, right), entry)
    if not screening:
        rows.refuse(
            found[rows.subject],
            f"{name!r} is already 1 at entry",
            "A subject must be event-free at entry: remove those subjects, or give a regression prevalent='1'.",
        )
        return intervals
    ruled_out = np.isfinite(rows.earliest(negative & (rows.time == entry[rows.subject])))
    return screened(intervals, found, ruled_out, results, confirmations)


def _episodes_until(rows: VisitRows, entry: Array, end: Array, source: str) -> Episodes:
    """Each subject's episodes from entry to `end`. One who was never examined after entry has one of no length."""
    followed = rows.episodes(entry, source)
    followed = followed.take(followed.stop <= end[followed.subject])
    unexamined = np.flatnonzero(end == entry)
    episodes = Episodes(
        np.concatenate([followed.subject, unexamined]),
        np.concatenate([followed.start, entry[unexamined]]),
        np.concatenate([followed.stop, entry[unexamined]]),
        np.concatenate([followed.row, rows.order[rows.first][unexamined]]),
    )
    return episodes.take(np.argsort(episodes.subject, kind="stable"))
