"""Start-stop (counting process) rows, in which a subject's time at risk is cut into periods."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._helpers.common import TIE, warn
from ..._helpers.types import Array
from ..formula.parsing import Response
from ..table import Table
from .intervals import Intervals, read_intervals
from .visits import Episodes, VisitRows, Visits

_FEWEST_JOINS = 3
_IDS_SAMPLED = 500


def read_start_stop(
    table: Table, response: Response, entry_name: str | None, fixed: list[str], covariates: list[str]
) -> Visits[Intervals]:
    """Join each subject's periods into one interval. The `fixed` columns describe subjects and so may not change."""
    periods = read_intervals(table, response, entry_name)
    id_name = response.columns["id"]
    table.refuse(
        table.frame[id_name].duplicated() & (entry_name is None),
        f"{id_name!r} repeats, so the rows are periods without a start,",
        "Give the model entry=<column of the periods' starts>.",
    )
    rows = VisitRows(table, id_name, str(entry_name), periods.entry)
    rows.check_constant(table, [name for name in fixed if name != entry_name])
    periods = periods.take(rows.order)
    last = np.roll(rows.first, -1)
    rows.refuse(
        periods.event & ~last,
        "A period follows the event",
        "The event happens once: keep the rows up to each subject's first event.",
    )
    following = np.roll(periods.entry, -1)
    rows.refuse(
        ~last & (following < periods.left),
        f"A period begins ({entry_name!r}) before the one before it has ended",
        "Correct the rows, so that each begins where the last one stops.",
    )
    rows.refuse(
        ~last & (following > periods.left),
        f"A period begins ({entry_name!r}) later than the one before it ends",
        "If an event in the gap would have been recorded, extend the earlier period. If not, leave out id=: the rows "
        "then give the right effects, and the right curves for new data.",
    )
    outcome = Intervals(periods.left[last], periods.right[last], periods.entry[rows.first])
    stop = np.where(periods.event, periods.right, periods.left)
    changing = [name for name in covariates if rows.varies(table.frame[name]).any()]
    if changing:
        return Visits(rows.ids, outcome, Episodes(rows.subject, periods.entry, stop, rows.order), changing, [])
    # The last row stands for the subject, since it has any cause. A row with a missing value goes before it.
    incomplete = table.frame[covariates].isna().any(axis=1).to_numpy()[rows.order]
    chosen = rows.order[np.lexsort((incomplete, rows.subject))][last]
    return Visits(rows.ids, outcome, Episodes(rows.subject[last], outcome.entry, stop[last], chosen), [], [])


def warn_of_start_stop(columns: pd.DataFrame, response: Response, intervals: Intervals) -> list[str]:
    """Warn, and return the warning as a note, if rows that were read as subjects look like periods of fewer subjects.

    `columns` has all the data's columns, for the same rows. Any of them may identify subjects. Failing that, a
    subject's rows may follow each other in the data.
    """
    may_continue = (intervals.entry > 0) & np.isin(intervals.entry, intervals.left[~intervals.event])
    if may_continue.sum() < _FEWEST_JOINS:
        return []
    name = next((name for name, column in columns.items() if _joins_periods(column, intervals)), None)
    if name is None:
        joins = _joins(intervals)
        if joins.sum() < max(_FEWEST_JOINS, 0.95 * np.sum(intervals.entry > intervals.entry.min())):
            return []
    note = (
        "The rows look like start-stop periods, since each begins where another ends. But each is read as a subject, "
        "so the number of subjects and every average over them are wrong. Add "
        f"id={'<column of subjects>' if name is None else name} inside {response.kind}()."
    )
    warn(note)
    return [note]


def _joins(periods: Intervals) -> Array:
    """Return whether each period after the first begins where the one before it ended without an event."""
    return ~periods.event[:-1] & np.isclose(periods.entry[1:], periods.left[:-1], rtol=TIE, atol=0)


def _joins_periods(column: pd.Series, intervals: Intervals) -> bool:
    """Return whether nearly all the rows that share a value of this column are consecutive periods."""
    if column.dtype.kind == "f" and (column % 1).any():  # a measurement may tell subjects apart, but is not their id
        return False
    try:
        codes = pd.factorize(column)[0]
    except TypeError:  # cells such as lists identify nobody
        return False
    # For speed, look at the rows of at most about `_IDS_SAMPLED` values.
    rows = np.flatnonzero((codes >= 0) & (codes % (codes.max() // _IDS_SAMPLED + 1) == 0))
    rows = rows[np.lexsort((intervals.entry[rows], codes[rows]))]
    joins = _joins(intervals.take(rows))[np.diff(codes[rows]) == 0]
    return bool(joins.sum() >= max(_FEWEST_JOINS, 0.9 * len(joins)))
