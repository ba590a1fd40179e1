"""The `states` response: a state at each of a subject's visits."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._helpers.common import DataError, as_text, check_choice, listing
from ..._helpers.types import Array
from ..formula.parsing import Response
from ..table import Table
from .intervals import check_time, settle_ties
from .statuses import read_flags
from .visits import SOURCES, Episodes, VisitRows, Visits


def _plain(name: str) -> str:
    """A name in lower case, or a decimal number without the zeros at its end."""
    return name.rstrip("0").rstrip(".") if re.fullmatch(r"-?\d+\.\d+", name) else name.casefold()


def matching(value: object, names: Iterable[str]) -> str:
    """The name that a value stands for in any letter case or spelling of a number, or else the value as text."""
    text = as_text(value)
    names = list(names)
    alike = [name for name in names if _plain(name) == _plain(text)]
    return alike[0] if text not in names and len(alike) == 1 else text


@dataclass(frozen=True)
class Panel:
    """The rows of a panel, sorted by `subject` and `time`.

    `ids` has an entry for each subject, and the arrays have shape (rows,). `code` is the position of each row's state
    in `values`, and `rows` has the data's row labels. `entered` marks the rows that are exactly timed entries into
    their state, and `certain` the readings without error, if the response says which they are.
    """

    subject: Array
    time: Array
    code: Array
    values: list[object]
    rows: pd.Index
    ids: pd.Index
    entered: Array | None = None
    certain: Array | None = None

    @property
    def first(self) -> Array:
        """A mask of each subject's first row."""
        return np.diff(self.subject, prepend=-1) != 0

    @property
    def last(self) -> Array:
        """A mask of each subject's last row."""
        return np.diff(self.subject, append=-1) != 0

    @property
    def entry(self) -> Array:
        """The time of each subject's first row."""
        return self.time[self.first]

    @property
    def left(self) -> Array:
        """The time of each subject's last row."""
        return self.time[self.last]

    @property
    def event(self) -> Array:
        """How often each subject's state was seen to change."""
        return np.bincount(self.subject, ~self.first & (np.diff(self.code, prepend=0) != 0))

    def with_names(self, names: Iterable[str]) -> Panel:
        """The same panel, in which a state that differs from one of `names` only by letter case is spelt as it is."""
        names = list(names)
        spelt = [matching(value, names) if isinstance(value, str) else value for value in self.values]
        codes, values = pd.factorize(pd.Series(spelt, dtype=object))
        return replace(self, code=codes[self.code], values=list(values))

    @property
    def exact(self) -> Array:
        """False for each subject, since a panel has no single event time that could be exact."""
        return np.zeros(len(self.ids), bool)

    def counts(self, weights: Array) -> dict[str, float]:
        """The weighted numbers of visits and of changes of state, for a printed summary."""
        return {"visits": float(weights[self.subject].sum()), "changes of state": float(weights @ self.event)}

    def refuse(self, mask: Array, problem: str, remedy: str) -> None:
        """Raise a DataError that names the masked rows and their subjects, if there are any."""
        if np.any(mask):
            subjects = self.ids[np.unique(self.subject[mask])]
            rows = self.rows[mask]
            noun = "rows" if len(rows) > 1 else "row"
            raise DataError(f"{problem} for subject {listing(subjects)}, in {noun} {listing(rows)}. {remedy}")


def read_panel(
    table: Table, response: Response, fixed: list[str], covariates: list[str], source: str | None
) -> Visits[Panel]:
    """Read a `states` response.

    The `fixed` columns describe subjects and so may not change. `source` is the user's `covariates_from`.
    """
    check_choice("covariates_from", source, (None, *SOURCES))
    names = response.columns
    (time,) = settle_ties(table.times(names["time"], names.get("origin")))
    check_time(table, names["time"], time)
    rows = VisitRows(table, names["id"], names["time"], time, np.arange(len(time)))
    code, values = pd.factorize(table.frame[names["state"]])
    panel = Panel(rows.subject, rows.time, code[rows.order], list(values), table.labels[rows.order], rows.ids)
    panel.refuse(
        panel.code < 0,
        f"The state {names['state']!r} is missing",
        "Remove such visits, or give them a code that censored= maps to a set of states.",
    )
    _check_one_row_per_time(panel, rows, table, names["time"])
    if "entered" in names:
        flags = read_flags(table, response, "entered", optional=True)[rows.order]
        panel = replace(panel, entered=(flags == 1) & ~rows.first)
    if "certain" in names:
        panel = replace(panel, certain=read_flags(table, response, "certain", optional=True)[rows.order] == 1)
    rows.check_constant(table, fixed)
    single_visit = panel.entry == panel.left
    if single_visit.all():
        raise DataError(
            f"No subject has two visits, so no transition can be observed. Check the column {names['id']!r}."
        )
    changing = [name for name in covariates if rows.varies(table.frame[name]).any()]
    if changing and source is not None:
        kept = ~rows.first | panel.last  # a single visit is an episode of no length
        start = np.where(rows.first, rows.time, np.roll(rows.time, 1))
        covariate_row = np.where(rows.first | (source == "same_row"), rows.order, np.roll(rows.order, 1))
        episodes = Episodes(rows.subject, start, rows.time, covariate_row).take(kept)
    else:
        # One row stands for the subject: the first with complete covariates, if there is one.
        incomplete = table.frame[covariates].isna().any(axis=1).to_numpy()[rows.order]
        first_complete = rows.order[np.lexsort((incomplete, rows.subject))][rows.first]
        episodes = Episodes(np.arange(len(single_visit)), panel.entry, panel.left, first_complete)
    notes = []
    if single_visit.any():
        notes.append(f"{single_visit.sum():,} of the subjects have one visit, which says nothing about the rates.")
    return Visits(rows.ids, panel, episodes, changing, notes)


def _check_one_row_per_time(panel: Panel, rows: VisitRows, table: Table, time_name: str) -> None:
    """Refuse two rows of a subject at one time, saying whether they repeat or contradict each other."""
    tied = ~rows.first & (np.diff(rows.time, prepend=np.nan) == 0)
    repeated = tied & table.frame.duplicated().to_numpy()[rows.order] if tied.any() else tied
    panel.refuse(repeated, "A row is repeated whole", "Remove the repeats, for example by data.drop_duplicates().")
    spellings = pd.factorize(pd.Series([as_text(value).casefold() for value in panel.values]))[0][panel.code]
    panel.refuse(
        tied & (spellings == np.roll(spellings, 1)),
        f"A row repeats the {time_name!r} and the state of another",
        "Keep one row for each time.",
    )
    panel.refuse(
        tied | np.roll(tied, -1),
        f"There are two states at one {time_name!r}",
        "Keep one row for each time: for a death on the day of a visit, the death.",
    )
