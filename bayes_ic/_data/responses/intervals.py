"""The one-row-per-subject responses, each read as an interval (left, right]."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._helpers.common import TIE, DataError, warn
from ..._helpers.types import Array, Rows
from ..formula.parsing import Response
from ..table import CODES, Table
from .statuses import bounds_by_kind, computed, may_be_one_and_two, read_flags, read_kinds, warn_of_survivors


@dataclass(frozen=True)
class Intervals:
    """For each subject, an event in (left, right], given none by `entry`. Every array has shape (subjects,).

    Equal bounds are an exact time, and `right` is infinite for a right-censored subject.
    """

    left: Array
    right: Array
    entry: Array

    @property
    def exact(self) -> Array:
        return self.left == self.right

    @property
    def event(self) -> Array:
        return np.isfinite(self.right)

    @property
    def last(self) -> float:
        """The last time at which anybody was seen."""
        return float(np.where(self.event, self.right, self.left).max())

    def take(self, rows: Rows) -> Intervals:
        return Intervals(self.left[rows], self.right[rows], self.entry[rows])

    def counts(self, weights: Array) -> dict[str, float]:
        """The weighted number of subjects with each kind of censoring, for a printed summary."""
        inexact = self.event & ~self.exact
        kinds = {
            "exact": self.exact,
            "left-censored": inexact & (self.left == self.entry),
            "interval-censored": inexact & (self.left > self.entry),
            "right-censored": ~self.event,
        }
        return {name: float(weights @ mask) for name, mask in kinds.items()}


def settle_ties(*columns: Array) -> list[Array]:
    """Give times that differ only by rounding error one value, across all the columns."""
    if len(columns) > 1 and not columns[-1].any():  # a shortcut for entry times that are all 0
        return [*settle_ties(*columns[:-1]), np.zeros(len(columns[-1]))]
    times = np.concatenate(columns)
    ordered = np.sort(times)
    # Keep the finite times other than 0. Any that is negligible beside their median becomes 0.
    first, negative, positive, last = np.searchsorted(ordered, [np.finfo(float).min, 0, np.nextafter(0, 1), np.inf])
    ordered = np.append(ordered[first:negative], ordered[positive:last])
    if len(ordered):
        times[np.abs(times) < 1e-14 * abs(ordered[len(ordered) // 2])] = 0.0
        gaps = np.diff(ordered)
        near_pairs = np.flatnonzero((gaps > 0) & (gaps <= TIE * ordered[1:]))
        if len(near_pairs):  # each run of near neighbours takes the value of its first
            lower = ordered[near_pairs]
            upper = ordered[near_pairs + 1]
            begins_run = np.append(True, lower[1:] != upper[:-1])
            position = pd.Index(upper).get_indexer(times)
            moved = np.flatnonzero(position >= 0)
            times[moved] = lower[begins_run][np.cumsum(begins_run) - 1][position[moved]]
    return np.split(times, np.cumsum([len(column) for column in columns])[:-1])


def check_time(table: Table, name: str, values: Array, *, required: bool = True) -> None:
    """Refuse negative times and, if they are `required`, missing or infinite ones."""
    if required:
        table.refuse(~np.isfinite(values), f"Column {name!r} is missing or infinite", "Give a time or remove the rows.")
    table.refuse(
        (values < 0) & np.isfinite(values),
        f"Column {name!r} has a negative time",
        "Times count from the origin. If the value is a code for 'unknown', leave the cell empty.",
    )


def read_entry(table: Table, response: Response, entry: str | None) -> Array:
    """Each row's time of entry, which is 0 without an entry column."""
    if entry is None:
        return np.zeros(len(table))
    values = table.times(entry, response.columns.get("origin"), response.whole_days)
    check_time(table, entry, values)
    return values


def warn_of_codes(table: Table, name: str, right: Array, left: Array) -> None:
    """Warn when the largest right bound looks like a stand-in for 'never'."""
    largest = right[np.isfinite(right)].max(initial=0)
    if largest in CODES:
        coded = right == largest
        rest = max(right[right < largest].max(initial=0), left[np.isfinite(left)].max(initial=0))
        # It stands far beyond all other times, or several rows have it while nobody is right-censored.
        if largest > 1.5 * rest or (largest > 99 and coded.sum() > 2 and not np.isinf(right).any()):
            warn(
                f"Column {name!r} is {largest:.0f} in {table.where(coded)}, which looks like a code. It is read as a "
                "real time. If it means that the event was never seen, leave those cells empty."
            )


def split_counts(table: Table, response: Response) -> tuple[Array, Array, Array]:
    """Split each count into a row of positives and a row of negatives: their source rows, statuses and counts."""
    names = response.columns
    positive, total = (
        computed(table, response, role) if role in response.expressions else table.numbers(names[role])
        for role in ("status", "total")
    )
    for name, values in ((names["status"], positive), (names["total"], total)):
        table.refuse(
            ~(np.isfinite(values) & (values >= 0)), f"The count {name!r} is missing or negative", "Correct it."
        )
        table.refuse(
            np.abs(values - values.round()) > 1e-6,
            f"The count {name!r} is not a whole number",
            "Give numbers of subjects: multiply a share by its total, and round it.",
        )
    table.refuse(
        positive > total + 1e-6,
        f"{names['status']!r} is above {names['total']!r}",
        "The positives come first, and total= counts everybody who was tested.",
    )
    if "status" not in response.expressions:
        warn_of_survivors(names["status"], names["total"])
    counts = np.column_stack([positive, total - positive]).round()
    rows, negative = np.nonzero(counts)
    return rows, negative == 0, counts[rows, negative]


def _apply_status(table: Table, response: Response, left: Array, right: Array) -> tuple[Array, Array]:
    """The left and right bounds that two columns mean, given the status column's kind of censoring in each row."""
    names = response.columns
    left_name = names["left"]
    right_name = names["right"]
    kinds, binary = read_kinds(table, response)
    may_be_r_coding = not binary and may_be_one_and_two(table, names["status"], kinds, left, right)
    left, right, wrong = bounds_by_kind(left, right, kinds, binary)
    table.refuse(
        wrong,
        f"The bounds {left_name!r} and {right_name!r} contradict the status {names['status']!r}",
        "An exact or one-sided row holds one time, in either bound or in both, and an interval holds two. In a "
        f"status of only 0 and 1, an event needs {right_name!r}. Correct the rows, or the coding of the status.",
    )
    if may_be_r_coding:
        warn(
            f"The status {names['status']!r} holds only 1 and 2, which are read as exact and left-censored, so "
            "nobody is right-censored. If 1 is censored and 2 is the event, as is usual in R, write "
            f"censored({left_name}, {names['status']} == 2), or status={names['status']} == 2. If they are exact "
            "and left-censored, put those words in the column."
        )
    return left, right


def _read_bounds(table: Table, response: Response, entry: Array) -> tuple[Array, Array, Array]:
    """The checked left and right bounds of an `interval` response, and the entry times with their ties settled."""
    names = response.columns
    origin = names.get("origin")
    left_name = names["left"]
    right_name = names["right"]
    left = table.times(left_name, origin, response.whole_days)
    right = table.times(right_name, origin, response.whole_days) + response.whole_days
    left, right, entry = settle_ties(left, right, entry)
    if response.uncertain_origin:  # the event's bounds may overlap the origin's window
        table.refuse(
            (right <= 0) & ((left < 0) | (right < 0) | np.isnan(left)),
            f"The event, by {right_name!r}, is before its origin's window, from {origin!r},",
            "An event must follow its origin. Give all four times on one calendar, and correct or remove the rows.",
        )
        table.refuse(
            (left >= right) & response.whole_days, f"{left_name!r} is after {right_name!r}", "Correct the rows."
        )
        left = np.where(left < 0, 0, left)
    if "status" in names:
        left, right = _apply_status(table, response, left, right)
    table.refuse(
        ~np.isfinite(left) & ~np.isfinite(right) & ~(np.isneginf(left) & np.isposinf(right)),
        f"Both {left_name!r} and {right_name!r} are missing",
        "Such a row says nothing about the event: give one bound or remove it.",
    )
    check_time(table, left_name, left, required=False)
    check_time(table, right_name, right, required=False)
    left = np.where(np.isnan(left) | np.isneginf(left), 0.0, left)
    right = np.where(np.isnan(right), np.inf, right)
    table.refuse(
        (right == 0) & (left > 0),
        f"{left_name!r} is greater than {right_name!r}, which is 0,",
        f"If 0 means that the event was never seen (right-censored), leave {right_name!r} empty or write inf.",
    )
    mostly_reversed = np.mean(left > right) > 0.5
    swapped = "The columns may be swapped: the earlier bound comes first. " if mostly_reversed else ""
    table.refuse(
        left > right,
        f"{left_name!r} is greater than {right_name!r}",
        f"{swapped}Correct the rows; for an event never seen, leave {right_name!r} empty.",
    )
    warn_of_codes(table, right_name, right, left)
    return left, right, entry


def read_intervals(table: Table, response: Response, entry_name: str | None, event: Array | None = None) -> Intervals:
    """Read an `interval`, `censored` or `current_status` response. `event` stands in for the status."""
    names = response.columns
    origin = response.columns.get("origin")
    entry = read_entry(table, response, entry_name)
    if response.kind == "interval":
        left_name = names["left"]
        right_name = names["right"]
        left, right, entry = _read_bounds(table, response, entry)
    else:
        left_name = right_name = names["time"]
        time, entry = settle_ties(table.times(left_name, origin), entry)
        check_time(table, left_name, time)
        if event is None:
            event = read_flags(table, response, "event" if response.kind == "censored" else "status") == 1
        left = time if response.kind == "censored" else np.where(event, 0.0, time)
        right = np.where(event, time, np.inf)
    table.refuse(
        right == 0,
        f"Column {right_name!r} puts an event exactly at time 0",
        "The models need a positive time: give the first time by which the event was known, or remove the rows.",
    )
    if entry_name is not None:
        table.refuse(
            (right <= entry) | (np.isinf(right) & (left > 0) & (left < entry)),
            f"Entry ({entry_name!r}) is not before the event, or is after the last visit,",
            "A subject must be event-free at entry. Check that both use one time scale, or remove the rows.",
        )
        early = (left > 0) & (left < entry)
        if early.any():
            warn(f"{left_name!r} is before entry in {table.where(early)}. The event is taken to lie after entry.")
    return Intervals(np.maximum(left, entry), right, entry)


def check_informative(intervals: Intervals, where: str = "") -> None:
    """Refuse samples whose likelihood has no maximum whatever the model."""
    if not intervals.event.any():
        raise DataError(
            f"There are no events{where}: every row is right-censored, so no hazard can be estimated. "
            "Check the coding of the response."
        )
    if not (intervals.left > intervals.entry).any():
        raise DataError(
            f"Every informative row{where} is left-censored: nobody is known to be event-free at any time, so the "
            "hazard has no finite estimate. Check the coding of the response."
        )
