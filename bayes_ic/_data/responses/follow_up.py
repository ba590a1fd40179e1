"""From the rows of a table to the subjects' outcomes, leaving out those with missing values or no weight."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ..._helpers.common import DataError, listing, warn
from ..._helpers.types import Array
from ..formula.parsing import Response
from ..table import Table
from .histories import Histories, read_histories
from .intervals import Intervals, read_intervals, split_counts
from .panels import Panel, read_panel
from .screening import Screening, read_screened
from .start_stop import read_start_stop
from .visits import Episodes, Visits, read_visits
from .windows import Windows, notes_on_days, read_windows

_IF_MISSING = "Fill it in, or pass missing='drop'. Or impute it several times, and combine the fits with pool()."


@dataclass(frozen=True, kw_only=True)
class Roles:
    """The names of the columns that a model uses beside its response.

    `covariates` ends with any offset. `grouping` has the columns of strata, clusters and random terms, and `others`
    any further columns that describe a subject.
    """

    covariates: list[str]
    grouping: list[str]
    others: list[str]
    entry: str | None
    weights: str | None
    cutoff: str | None
    cluster: str | None

    @property
    def constant(self) -> list[str]:
        """The columns that may not change within a subject."""
        names = (self.entry, self.weights, self.cutoff, *self.grouping, *self.others)
        return [name for name in names if name is not None]


@dataclass(frozen=True)
class FollowUp:
    """What was observed of the subjects who are kept.

    `table` has a row for each of the `episodes`, and `labels` an entry for each subject. `notes` are printed with the
    result, and `changing` names the covariates that change within a subject. For a response of counts, `counts` has
    the number that each row stands for, of shape (subjects,).
    """

    table: Table
    outcome: Intervals | Histories | Panel
    labels: pd.Index
    episodes: Episodes
    notes: list[str]
    changing: list[str] = field(default_factory=list)
    counts: Array | float = 1.0
    windows: Windows | None = None


def read_subject_rows(table: Table, response: Response, roles: Roles, missing: str, screening: Screening) -> FollowUp:
    """Read a response that has one row for each subject, or for each batch of subjects who were counted."""
    blanks = _blanks_in_outcome(table, response, roles) if missing == "drop" else {}
    left_out, notes = _rows_to_leave_out(table, roles, missing, blanks=blanks)
    table = _without(table, left_out)
    if response.kind == "illness_death":
        histories = read_histories(table, response, roles.entry)
        assert roles.cutoff is None  # a cutoff belongs to one event
        return FollowUp(table, histories, table.labels, _one_episode_each(histories.entry, histories.time), notes)
    counts: Array | float = 1.0
    if "total" in response.columns:
        table, intervals, counts = _read_counts(table, response, roles.entry, screening)
    else:
        intervals = _read_outcome(table, response, roles.entry, screening)
    windows = None
    if roles.cutoff is not None or response.uncertain_origin:
        windows = read_windows(table, response, intervals, roles.cutoff)
    if windows is not None:
        intervals = windows.delays(intervals.entry)
        notes += notes_on_days(table, response, windows)
    episodes = _one_episode_each(intervals.entry, np.where(intervals.event, intervals.right, intervals.left))
    return FollowUp(table, intervals, table.labels, episodes, notes, counts=counts, windows=windows)


def read_visit_rows(
    table: Table, response: Response, roles: Roles, missing: str, covariates_from: str | None, screening: Screening
) -> FollowUp:
    """Read a response that has one row for each visit or period. A subject is kept or left out as a whole."""

    def read(rows: Table) -> Visits[Intervals] | Visits[Panel]:
        if response.start_stop:
            return read_start_stop(rows, response, roles.entry, roles.constant, roles.covariates)
        if response.kind == "states":
            return read_panel(rows, response, roles.constant, roles.covariates, covariates_from)
        return read_visits(rows, response, roles.entry, roles.constant, roles.covariates, covariates_from, screening)

    visits = read(table)
    left_out, notes = _rows_to_leave_out(table.take(visits.episodes.row), roles, missing, visits.episodes.subject)
    if left_out.any():
        ids = visits.ids[np.unique(visits.episodes.subject[left_out])]
        table = _without(table, table.frame[response.columns["id"]].isin(ids).to_numpy())
        visits = read(table)
    rows = visits.episodes.row
    episodes = replace(visits.episodes, row=np.arange(len(rows)))
    return FollowUp(table.take(rows), visits.outcome, visits.ids, episodes, notes + visits.notes, visits.changing)


def _one_episode_each(entry: Array, end: Array) -> Episodes:
    subjects = np.arange(len(entry))
    return Episodes(subjects, entry, end, subjects)


def _read_outcome(
    table: Table, response: Response, entry: str | None, screening: Screening, event: Array | None = None
) -> Intervals:
    """Each row's interval. `event` gives the statuses of rows that were split from counts."""
    if screening:
        return read_screened(table, response, entry, screening, event)
    return read_intervals(table, response, entry, event)


def _read_counts(
    table: Table, response: Response, entry: str | None, screening: Screening
) -> tuple[Table, Intervals, Array]:
    """A table with separate rows for the positives and the negatives, their intervals, and their numbers."""
    rows, positive, counts = split_counts(table, response)
    if not len(rows):
        raise DataError(f"The total {response.columns['total']!r} is 0 in every row. Check the column.")
    table = table.take(rows)
    intervals = _read_outcome(table, response, entry, screening, positive)
    table.labels = table.labels.astype(str) + np.where(positive, ": positive", ": negative")
    return table, intervals, counts


def _blanks_in_outcome(table: Table, response: Response, roles: Roles) -> dict[str, Array]:
    """By column, the rows whose outcome or weight is unknown. An empty bound or cause has a meaning, and is no gap."""
    columns = response.columns
    meaningful = ("left", "right", "cause", "ill", "at_entry")
    needed = [role for role in columns if role not in meaningful]
    names = [*(response.reads(*needed) if needed else []), roles.entry, roles.cutoff, roles.weights]
    may_be_empty = [columns.get(role) for role in meaningful]
    blanks = {name: table.empty(name) for name in names if name is not None and name not in may_be_empty}
    if response.kind == "interval" and "at_entry" not in columns:
        neither = table.empty(columns["left"]) & table.empty(columns["right"])
        blanks |= {columns["left"]: neither, columns["right"]: neither}
    incomplete = np.any([np.zeros(len(table), bool), *blanks.values()], axis=0)
    statuses = response.reads("dead") if "dead" in columns else response.status_columns
    if len(statuses) == 1 and "total" not in columns:
        status = table.frame[statuses[0]]
        # The complete rows have one status, and the incomplete ones add another or an empty cell.
        if status[~incomplete].nunique() == 1 < status.nunique(dropna=False):
            table.refuse(
                incomplete,
                f"Every complete row has the same {statuses[0]!r}, so the empty cells seem to mark the other outcome,",
                "Dropping them would bias the result. Fill in their status and time, or remove those rows yourself.",
            )
    return blanks


def _rows_to_leave_out(
    table: Table, roles: Roles, missing: str, subject: Array | None = None, blanks: dict[str, Array] | None = None
) -> tuple[Array, list[str]]:
    """A mask of the rows with a weight of 0 or, under `missing="drop"`, a missing value, and notes that say so.

    If `subject` gives the subject of each row, the notes count subjects and not rows. `blanks` has the missing values
    of columns other than covariates and groups.
    """
    notes = []
    incomplete = np.zeros(len(table), bool)
    incomplete_columns = []
    of_covariates = {name: table.frame[name].isna().to_numpy() for name in roles.covariates + roles.grouping}
    for name, absent in ((blanks or {}) | of_covariates).items():
        if missing == "raise":
            table.refuse(absent, f"Column {name!r} is missing", _IF_MISSING)
        if absent.any():
            incomplete |= absent
            incomplete_columns.append(name)
    if incomplete_columns:
        notes.append(f"Dropped {_how_many(incomplete, subject)} with a missing value of {listing(incomplete_columns)}.")
        warn(notes[-1])
    if roles.weights is None:
        return incomplete, notes
    weights = table.numbers(roles.weights)
    table.refuse(
        ~incomplete & ~(np.isfinite(weights) & (weights >= 0)),
        f"The weight {roles.weights!r} is missing, negative or infinite",
        "Weights are frequencies: give each row the number of subjects that it stands for.",
    )
    if (weights == 0).any():
        notes.append(f"{_how_many(weights == 0, subject)} of weight 0 stand for no subject.")
    if (weights[~incomplete] % 1 != 0).any() and roles.cluster is None:
        notes.append(
            "Weights are read as frequencies. Scale sampling weights to a mean of 1 and add cluster=<subject>."
        )
    return incomplete | (weights == 0), notes


def _how_many(mask: Array, subject: Array | None) -> str:
    """A phrase such as "3 rows" for a mask, or such as "1 subject" if the subject of each row is given."""
    number = mask.sum() if subject is None else len(np.unique(subject[mask]))
    noun = "row" if subject is None else "subject"
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def _without(table: Table, left_out: Array) -> Table:
    if left_out.all():
        raise DataError("No rows are left once those with missing values or zero weight are dropped.")
    return table.take(np.flatnonzero(~left_out)) if left_out.any() else table
