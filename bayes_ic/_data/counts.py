"""Counts of events at inspections, as in germination trials."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from .._helpers.common import DataError, listing, read_times, warn
from .._helpers.types import Data
from .headings import inspection_times
from .table import Table, as_frame


def from_counts(
    data: Data,
    *,
    total: float | str,
    times: Sequence[object] | Mapping[object, float] | None = None,
    cumulative: bool = False,
) -> pd.DataFrame:
    """Turn one column per inspection into rows for `interval(left, right)` with `weights="count"`.

    Parameters
    ----------
    data : frame
        One row per dish or group, with the events found at each inspection. An empty cell is no inspection.
    total : number or str
        The number of subjects in each row at the start, or the column that holds it.
    times : list or dict, optional
        The columns of counts, or a dict from those columns to their times. By default they are the columns whose
        headings are numbers. If there are none, headings such as `X2`, `day 2` or `2 days` are used. Headings in more
        than one unit of time need the dict.
    cumulative : bool
        Whether each count includes the earlier ones.

    Returns
    -------
    DataFrame
        The data's other columns, with `left`, `right` and `count`. Subjects who had no event are right-censored at the
        last inspection.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> bic.from_counts({"dish": [1], "2": [3], "4": [5]}, total=10)["count"].tolist()
    [3, 5, 2]
    """
    frame = as_frame(data)
    inspections = inspection_times(frame, times, total)
    visit_times = read_times("times", list(inspections.values()))
    if len(np.unique(visit_times)) < len(visit_times):
        raise DataError(
            f"Two columns have the same time, among {listing(inspections, 12)}. Pass times= with the columns of one "
            "series of inspections."
        )
    if not isinstance(total, str | numbers.Real):
        raise DataError(f"total must be a number or the name of a column, not {total!r}.")
    names = [str(list(inspections)[k]) for k in np.argsort(visit_times)]
    visit_times = np.sort(visit_times)
    table = Table.select(frame.rename(columns=str), names + ([total] if isinstance(total, str) else []))
    counts = np.column_stack([table.numbers(name) for name in names])
    sizes = table.numbers(total) if isinstance(total, str) else np.full(len(table), float(total))
    table.refuse(~(np.isfinite(sizes) & (sizes >= 0)), f"The total {total!r} is missing or negative", "Give a number.")
    inspected = ~np.isnan(counts)
    if cumulative:
        counts = np.diff(pd.DataFrame(counts).ffill(axis=1).fillna(0).to_numpy(), axis=1, prepend=0)
    counts = np.where(inspected, counts, 0)
    for name, time, column in zip(names, visit_times, counts.T, strict=True):
        problem = "is below an earlier count" if cumulative else "is negative"
        table.refuse(column < 0, f"Column {name!r} {problem}", "Correct it, or check cumulative=.")
        table.refuse((column > 0) & (time == 0), f"Column {name!r} has events at time 0", "Take them out of the total.")
    censored = sizes - counts.sum(axis=1)
    advice = "" if cumulative else " If each count includes the earlier ones, pass cumulative=True."
    table.refuse(censored < -1e-9, f"The counts add up to more than the total {total!r}", f"Correct them.{advice}")
    table.refuse(
        ~inspected.any(axis=1), "There is no inspection", "Write 0 where nothing was found, or remove the rows."
    )
    if (
        not cumulative
        and counts.shape[1] > 3
        and (np.diff(counts) >= 0).all()
        and (counts[:, -1] == counts[:, -2]).any()
    ):
        warn(f"No count is below the one before it.{advice}")
    others = frame.drop(columns=list(inspections))
    if clash := [name for name in ("left", "right", "count") if name in others.columns]:
        raise DataError(f"The result has its own column {listing(clash)}. Rename that column of the data.")
    counts = np.column_stack([counts, censored])
    previous_visit = np.maximum.accumulate(np.pad(np.where(inspected, visit_times, 0), ((0, 0), (1, 0))), axis=1)
    rows, columns = np.nonzero(counts > 1e-9)
    kept = counts[rows, columns]
    bounds = {"left": previous_visit[rows, columns], "right": np.append(visit_times, np.inf)[columns]}
    return (
        others.iloc[rows].reset_index(drop=True).assign(**bounds, count=kept if (kept % 1).any() else kept.astype(int))
    )
