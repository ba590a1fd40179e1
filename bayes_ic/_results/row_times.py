"""Predictions in which each row of new data has its own `start`."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec

import numpy as np
import pandas as pd

from .._data.table import as_frame
from .._helpers.common import DataError, read_times
from .._helpers.progress import with_progress

Arguments = ParamSpec("Arguments")
_BY_ROW = ("start", "healthy_at", "ill_at")


def _times_of_rows(fit: Any, newdata: Any, given: dict[str, Any]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the new data, and a frame of the `given` times with a row for each of theirs."""
    name = next(iter(given))
    if newdata is None:
        raise DataError(f"{name} takes one time for the average, or a time for each row of new data. Pass newdata.")
    frame = as_frame(newdata)
    cohort = fit._solution.cohort
    if cohort.covariates_from is not None and cohort.response.columns.get("time") in frame.columns:
        raise DataError(f"{name} takes one time for paths of covariates. Make a call for each.")
    columns = {}
    for name, value in given.items():
        columns[name] = read_times(name, value)
        if len(columns[name]) != len(frame):
            raise DataError(
                f"{name} takes one time, or one for each of the {len(frame):,} rows of new data, not "
                f"{len(columns[name]):,}."
            )
        if isinstance(value, pd.Series) and value.index.is_unique and set(value.index) == set(frame.index):
            columns[name] = read_times(name, value.loc[frame.index])
    return frame, pd.DataFrame(columns)


def by_row(predict: Callable[Arguments, pd.DataFrame]) -> Callable[Arguments, pd.DataFrame]:
    """Let a prediction take a time for each row of new data as `start`, `healthy_at` or `ill_at`.

    Rows that share their times are predicted together. The table gets a column for each such keyword.
    """

    @functools.wraps(predict)
    def predict_rows(*arguments: Arguments.args, **options: Arguments.kwargs) -> pd.DataFrame:
        given = {name: options[name] for name in _BY_ROW if np.size(np.array(options.get(name), object)) > 1}
        if not given:
            return predict(*arguments, **options)
        call = inspect.signature(predict).bind(*arguments, **options)
        frame, times = _times_of_rows(call.arguments["self"], call.arguments.get("newdata"), given)
        tables = []
        for rows in with_progress(list(times.groupby(list(times)).indices.values()), "Predicting"):
            shared = times.iloc[rows[0]].to_dict()
            call.arguments.update(shared, newdata=frame.iloc[rows])
            table = predict(*call.args, **call.kwargs)
            for place, (name, time) in enumerate(shared.items(), 1):
                table.insert(place, f"{name}=" if name in table else name, time)  # a covariate may have that name
            tables.append(table.set_axis(np.repeat(rows, len(table) // len(rows))))
        whole = pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)
        whole.attrs = _shared_layout(tables, len(frame))
        return whole

    return predict_rows


def _shared_layout(tables: list[pd.DataFrame], rows: int) -> dict[Any, Any]:
    """Return the attributes of the joined tables. Draws keep their axis if all rows have the same values along it."""
    attributes = dict(tables[0].attrs)
    if (axis := attributes.pop("axis", None)) is not None:
        along = [table.filter(items=axis.columns)[: axis.length].reset_index(drop=True) for table in tables]
        if all(values.equals(along[0]) for values in along):
            attributes["axis"] = axis._replace(profiles=rows)
    return attributes
