"""Signs that a pair of bounds does not mean what it was read as."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from ..._helpers.common import DataError, warn
from ..._helpers.types import Array
from ..._helpers.warning_filters import ignoring
from ..formula.parsing import Response
from ..table import Table
from .intervals import Intervals
from .statuses import bounds_by_kind, read_kinds

_STATUS_NAME = re.compile(r"(?i)status|event|cens|cnsr|type|code|kind|delta|fail|observed|outcome")


def _could_be_status(column: pd.Series, name: str, left: Array, right: Array) -> bool:
    """Whether a column would fit the bounds as their status, and would change some of them."""
    # A status has few distinct values, which the first rows show cheaply.
    if column.iloc[:200].astype(str).nunique() > 12:
        return False
    table = Table.select(column.to_frame(name), [name])
    try:
        with ignoring(UserWarning):
            kinds, binary = read_kinds(table, Response("interval", {"status": name}))
    except DataError:
        return False
    has_width = np.isfinite(right) & (left < right)
    # Any column of small numbers fits rows that are all exact, so then its name or its words must speak for it.
    named = _STATUS_NAME.search(name) or table.frame[name].astype(str).str.contains("(?i)exact|cens|interval").any()
    if not named and (has_width.sum() < 3 or np.ptp(kinds) == 0):
        return False
    # A column of 0 and 1 may mark either the events or the censored rows.
    for reading in (kinds, 1 - kinds) if binary else (kinds,):
        low, high, wrong = bounds_by_kind(left, right, reading, binary)
        if np.ptp(reading) and not wrong.any() and ((low != left) | (high != right)).any():
            return True
    return False


def _exact_times_look_censored(intervals: Intervals, weights: Array) -> bool:
    """Whether rows with equal bounds, read as exact events, seem to be right-censored at their last visit.

    Nobody else may be censored. The exact times must then pile up at the end of the study, fall on the few times of the
    visits, or come clearly later than the other events.
    """
    exact = intervals.exact
    if not intervals.event.all() or not exact.any() or exact.all():
        return False
    times = intervals.left[exact]
    others = intervals.take(~exact)
    at_the_end = weights[exact & (intervals.left == intervals.right.max())].sum()
    if at_the_end >= max(2, 0.2 * weights[exact].sum()):
        return True
    visits = np.unique(np.append(others.left, others.right))
    if len(visits) <= 12 and weights[exact].sum() >= 3 and np.isin(times, visits).all():
        return True
    # The mean rank of the exact times among the intervals' midpoints is about 1/2 if they are events too. A uniform
    # rank has the SD 1 / sqrt(12), so 0.75 / sqrt(n) is about 2.6 standard errors of a mean of n.
    mean_rank = np.searchsorted(np.sort((others.left + others.right) / 2), times).mean() / len(others.left)
    return bool(mean_rank > 0.5 + max(0.15, 0.75 / np.sqrt(min(len(times), len(others.left)))))


def warn_of_misreading(unused: pd.DataFrame, response: Response, intervals: Intervals, weights: Array) -> None:
    """Warn if rows that were read as exact or left-censored seem to mean something else.

    `unused` has the data's other columns, for the same rows.
    """
    left_name = response.columns["left"]
    right_name = response.columns["right"]
    left = np.where(intervals.left == intervals.entry, 0, intervals.left)
    if not (intervals.exact | (left == 0)).any():
        return
    for position, name in enumerate(unused.columns):
        if _could_be_status(unused.iloc[:, position], str(name), left, intervals.right):
            warn(
                f"Column {name!r} looks like the kind of censoring, and disagrees with how {left_name!r} and "
                f"{right_name!r} are read without it: equal bounds are an exact time. If it is, write "
                f"interval({left_name}, {right_name}, status={name})."
            )
            return
    if _exact_times_look_censored(intervals, weights):
        warn(
            f"Nobody is right-censored, and the rows in which {right_name!r} repeats {left_name!r} look like last "
            f"visits. They are read as exact events. If they are censored, leave {right_name!r} empty there, or add "
            "status=<column> to interval()."
        )
