"""Writing replicated outcomes into the layout that the data came in, and reading back the events that it records."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from .._helpers.common import DataError, as_text
from .._helpers.types import Array
from .._helpers.warning_filters import ignoring
from .cohort import Cohort
from .formula.parsing import Response
from .responses.intervals import split_counts
from .responses.statuses import computed, read_flags, read_kinds
from .table import Table

REPLICATE = "replicate"
_TIMES = ("left", "right", "time")
_FLAGS = ("status", "event", "dead", "ill", "at_entry", "confirmed", "entered", "certain")
_KINDS = np.array(["right", "exact", "left", "interval"])
"""The kinds of censoring, in the order of R's codes."""


@dataclass(frozen=True)
class Records:
    """The rows of some replicated data sets. Each array has one entry for each row.

    A row belongs to a `replicate` and to a `person`, who is a position among the replicated subjects. It is a copy of
    the row `source` of the cohort's source, with new `values` for some of the response's roles. Times count from the
    origin, flags are 1, 0 or NaN, and any other role, or a column's own name, has the cells themselves.
    `note` says what had to be modelled.
    """

    replicate: Array
    person: Array
    source: Array
    values: dict[str, Array] = field(default_factory=dict)
    note: str = ""
    other_times: tuple[str, ...] = ()
    """The columns among the `values` that hold times."""

    @classmethod
    def of(cls, source: Array, values: dict[str, Array], note: str = "", person: Array | None = None) -> Records:
        """Return the same `source` rows in each replicate, from `values` that broadcast to (replicates, rows)."""
        shape = np.broadcast_shapes(*(each.shape for each in values.values()))
        replicate, row = np.indices(shape).reshape(2, -1)
        flat = {role: np.broadcast_to(each, shape).ravel() for role, each in values.items()}
        return cls(replicate, row if person is None else person[row], source[row], flat, note)

    def take(self, rows: Array) -> Records:
        values = {role: each[rows] for role, each in self.values.items()}
        return replace(
            self, replicate=self.replicate[rows], person=self.person[rows], source=self.source[rows], values=values
        )

    def with_values(self, **values: Array) -> Records:
        return replace(self, values=self.values | values)


def flags(table: Table, response: Response, role: str) -> Array:
    """Return a flag of data that have been checked already."""
    with ignoring(category=UserWarning):
        return read_flags(table, response, role, optional=True)


def subjects_of_rows(cohort: Cohort) -> Array:
    """Return the subject of each row of the source, or -1 if the row was left out."""
    if cohort.response.by_visit:
        return cohort.labels.get_indexer(pd.Index(cohort.source.frame[cohort.response.columns["id"]].astype(object)))
    subjects = np.full(len(cohort.source), -1)
    subjects[cohort.positions] = np.arange(cohort.size)
    return subjects


def copied(cohort: Cohort, rows: Array) -> pd.DataFrame:
    """Return rows of the data with the model's columns as it read them, and the others as far as they are at hand."""
    frame = cohort.source.frame
    given = cohort.given.frame
    if given is not None and len(given) == len(frame) and given.columns.is_unique:
        frame = given.reset_index(drop=True).assign(**dict(frame.items()))
    return frame.iloc[rows].reset_index(drop=True)


def _time_cells(cohort: Cohort, role: str, times: Array, source: Array) -> pd.Series:
    """Return times as the data write them: from an origin, as dates, and with open bounds empty or infinite."""
    table = cohort.source
    response = cohort.response
    origin = response.columns.get("origin")
    name = response.columns.get(role, role)
    own = np.empty(0) if table.empty(name).all() else table.times(name, origin)
    times = times - (role == "right" and response.whole_days)
    if not np.isinf(own).any():
        times = np.where(np.isinf(times), np.nan, times)
    if role == "left" and np.isnan(own).any() and not (own == 0).any():
        times = np.where(times == 0, np.nan, times)
    if origin is None:
        return pd.Series(times)
    if (dates := table.dates(origin, response.whole_days)) is None:
        start = table.numbers(origin)[source]
        return pd.Series(times + (np.floor(start) if response.whole_days else start))
    days = pd.to_timedelta(np.where(np.isinf(times), np.nan, times), "D").round("s")
    return dates.iloc[source].reset_index(drop=True) + days


def _flag_cells(cohort: Cohort, role: str, values: Array) -> dict[str, pd.Series]:
    """Return the columns behind a flag, with the cells of a row of the data that has the same value.

    That keeps the data's own words, and serves an expression such as `status == 2` too.
    """
    table = cohort.source
    response = cohort.response
    own = np.nan_to_num(flags(table, response, role), nan=2)
    wanted = np.nan_to_num(values.astype(float), nan=2).astype(int)
    examples = np.array([np.argmax(own == value) if (own == value).any() else -1 for value in range(3)])[wanted]
    if (examples < 0).any() and role not in response.expressions:
        return {response.columns[role]: pd.Series(values.astype(float))}
    if (examples < 0).any():
        raise DataError(
            f"{response.columns[role]!r} has one value in the data, so a replicate cannot write the other. Compute it "
            "as a column of 0 and 1."
        )
    return {name: table.frame[name].iloc[examples].reset_index(drop=True) for name in response.reads(role)}


def _count_cells(cohort: Cohort, positive: Array, total: Array) -> dict[str, pd.Series]:
    """Return the columns behind counts. Each is found as a sum of multiples of the two counts, or as their ratio."""
    table = cohort.source.take(np.unique(cohort.positions))
    response = cohort.response
    own = np.column_stack(
        [
            computed(table, response, role) if role in response.expressions else table.numbers(response.columns[role])
            for role in ("status", "total")
        ]
    )
    cells = {}
    for name in response.reads("status", "total"):
        column = table.numbers(name)
        for old, new in (
            (own, np.column_stack([positive, total])),
            (own[:, :1] / own[:, 1:], (positive / total)[:, None]),
        ):
            multiples = np.linalg.lstsq(old, column)[0].round(6)
            if np.allclose(old @ multiples, column):
                cells[name] = pd.Series(new @ multiples).astype(int if table.frame[name].dtype.kind == "i" else float)
                break
        else:
            raise DataError(f"A replicate cannot write {name!r}. Give the positives and the total as plain columns.")
    return cells


def _in_own_roles(cohort: Cohort, values: dict[str, Array]) -> dict[str, Array]:
    """Return the values with any bounds put as the response has them."""
    response = cohort.response
    if "right" not in values:
        return values
    left, right = values["left"], values["right"]
    event = np.isfinite(right)
    if response.kind == "censored":
        return values | {"time": left, "event": event}
    if "status" not in response.columns:
        return values | {"ill": event}
    with ignoring(category=UserWarning):
        binary = read_kinds(cohort.source, response)[1]
    if binary:
        return values | {"status": event}
    kinds = np.select([~event, left == right, left == 0], [0, 1, 2], 3)
    in_words = cohort.source.frame[response.columns["status"]].dtype.kind == "O"
    return values | {"kind": _KINDS[kinds] if in_words else kinds}


def write(cohort: Cohort, records: Records) -> pd.DataFrame:
    """Return the records in the columns of the data, after a column that numbers the replicates."""
    response = cohort.response
    names = response.columns
    frame = copied(cohort, records.source)
    if REPLICATE in cohort.source.frame:
        raise DataError(f"The model uses a column {REPLICATE!r}, which is the replicates' own. Rename it.")
    values = _in_own_roles(cohort, records.values)
    cells: dict[str, pd.Series] = {}
    if "total" in values:
        cells |= _count_cells(cohort, values["status"], values["total"])
    for role in _FLAGS:
        if role in values and role in names and "total" not in values:
            cells |= _flag_cells(cohort, role, values[role])
    for role, each in values.items():
        if (role in _TIMES and role in names) or role in records.other_times:
            cells[names.get(role, role)] = _time_cells(cohort, role, each, records.source)
        elif role == "kind" or (role in names and role not in (*_FLAGS, "total")):
            cells[names["status" if role == "kind" else role]] = pd.Series(each).infer_objects()
        elif role not in (*_TIMES, *_FLAGS, "total"):
            cells[role] = pd.Series(each)
    if response.kind == "interval" and names["left"] == names["right"]:  # one column of days: the left bound is it
        cells[names["left"]] = _time_cells(cohort, "left", values["left"], records.source)
    if cohort.weights_name is not None:  # each row stands for one subject
        cells[cohort.weights_name] = pd.Series(np.ones(len(frame), int))
        if response.by_visit and (cohort.weights != 1).any():
            cells[names["id"]] = pd.Series(records.person)
    frame = frame.drop(columns=REPLICATE, errors="ignore").assign(**cells)
    frame.insert(0, REPLICATE, records.replicate)
    return frame


def recorded_events(cohort: Cohort, frame: pd.DataFrame) -> dict[str, tuple[Array, Array]]:
    """Return for each kind of event that a layout records its time in each row of `frame`, and the number there.

    An event counts at the time when it was first seen. The data and their replicates are read alike.
    """
    response = cohort.response
    names = response.columns
    table = Table.select(frame, [*response.reads(), *filter(None, [cohort.weights_name])])
    weights = np.ones(len(table)) if cohort.weights_name is None else table.numbers(cohort.weights_name)
    times = {role: table.times(names[role], names.get("origin")) for role in _TIMES if role in names}
    if response.kind == "states":
        states = np.array([as_text(value) for value in table.frame[names["state"]].unique()])
        codes = pd.factorize(table.frame[names["state"]])[0]
        return {
            f"Records of {name}": (times["time"], weights * (states == name)[codes]) for name in sorted(set(states))
        }
    if response.kind == "illness_death":
        ill = flags(table, response, "ill") == 1 if "ill" in names else np.isfinite(times["right"])
        dead = flags(table, response, "dead") == 1
        return {"Illnesses seen": (times["right"], weights * ill), "Deaths": (times["time"], weights * dead)}
    label = "Positive results" if response.kind in ("current_status", "visits") else "Events seen"
    events: Array
    with ignoring(category=UserWarning):
        if "total" in names:
            rows, positive, counts = split_counts(table, response)
            time, events = times["time"], np.bincount(rows, positive * counts, len(table))
        elif response.kind != "interval":
            time, events = times["time"], flags(table, response, "event" if "event" in names else "status") == 1
        elif "status" in names:
            time = np.fmax(times["left"], np.where(np.isinf(times["right"]), np.nan, times["right"]))
            events = read_kinds(table, response)[0] > 0
        else:
            time = times["right"]
            events = np.isfinite(time) & (flags(table, response, "at_entry") != 1 if "at_entry" in names else True)
    if "cause" not in names:
        return {label: (time, weights * events)}
    causes = table.frame[names["cause"]].map(as_text, na_action="ignore").astype(object)
    seen = sorted(causes[events > 0].dropna().unique())
    return {f"{label}, cause {name}": (time, weights * events * (causes == name).to_numpy()) for name in seen}
