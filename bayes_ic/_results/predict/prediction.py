"""The object that every prediction returns, and the way from a fit's method to it.

A method of a fit that is marked `@prediction` returns a `Prediction`, of which users get the table. `predict` gives the
object itself to a pool, a grid or the draws. For draws, the same method runs with an `EachDraw` in place of the fit's
own uncertainty.
"""

from __future__ import annotations

import contextvars
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, ParamSpec

import numpy as np
import pandas as pd

from ..._data.table import as_frame
from ..._helpers.common import DataError, read_times
from ..._helpers.progress import with_progress
from ..._helpers.types import Array
from ..._helpers.warning_filters import ignoring
from ..intervals import rubin
from ..intervals.uncertainty import EachDraw
from .registry import PREDICTIONS, Request

Arguments = ParamSpec("Arguments")
LIMITS = ("estimate", "lower", "upper")
_BY_ROW = ("start", "healthy_at", "ill_at")

requested_draws: contextvars.ContextVar[EachDraw | None] = contextvars.ContextVar("requested_draws", default=None)
"""What a prediction must use in place of its solution's uncertainty, while `predict` asks for draws."""


class Layout(NamedTuple):
    """Each of the `profiles` has `length` rows, which the labels in `columns` tell apart."""

    profiles: int
    length: int
    columns: tuple[str, ...]


def row_values(limits: Array, profiles: int) -> Array:
    """Return a prediction's values from limits shaped (3, profiles, ...), or from those of `EachDraw`."""
    if requested_draws.get() is not None:
        limits = limits[0].reshape(profiles, -1, *limits.shape[2:]).swapaxes(0, 1)
    return limits.reshape(len(limits), -1)


@dataclass(frozen=True)
class Prediction:
    """Some predicted numbers, each with a row of `labels`.

    `values` is shaped (3, rows) for the estimate and its limits, or (draws, rows). They are pooled on the `scale`,
    which by default is the registry's. `further` has the columns that follow the limits in the table.
    """

    labels: pd.DataFrame
    values: Array
    layout: Layout | None = None
    scale: rubin.Scale | None = None
    further: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, profiles: pd.DataFrame, limits: Array, **along: Any) -> Prediction:
        """Return a row for each of the `profiles` and each entry of the labels `along` it, such as times."""
        length = int(np.prod(limits.shape[2:]))
        columns = {name: np.tile(column, len(profiles)) for name, column in along.items()}
        if profiles.columns.empty:
            labels = pd.DataFrame(columns, pd.RangeIndex(len(profiles) * length), copy=False)
        else:
            labels = profiles.drop(columns=[*columns, *LIMITS], errors="ignore")
            labels = labels.iloc[np.arange(len(profiles)).repeat(length)].reset_index(drop=True).assign(**columns)
        return cls(labels, row_values(limits, len(profiles)), Layout(len(profiles), length, tuple(along)))

    @classmethod
    def joined(cls, parts: Sequence[Prediction]) -> Prediction:
        """Return the rows of several predictions, one after another."""
        labels = pd.concat([part.labels for part in parts], ignore_index=True)
        further = {name: np.concatenate([part.further[name] for part in parts]) for name in parts[0].further}
        return cls(labels, np.hstack([part.values for part in parts]), None, parts[0].scale, further)

    def take(self, rows: Array) -> Prediction:
        further = {name: column[rows] for name, column in self.further.items()}
        return Prediction(
            self.labels.iloc[rows].reset_index(drop=True), self.values[:, rows], None, self.scale, further
        )

    def table(self) -> pd.DataFrame:
        """Return the tidy frame of the estimates and their limits."""
        if requested_draws.get() is not None:
            raise DataError("This prediction is computed from another one's table, so it has no draws.")
        columns = {**dict(self.labels.items()), **dict(zip(LIMITS, self.values, strict=True)), **self.further}
        table = pd.DataFrame(columns, self.labels.index, copy=False)
        table.attrs = self.labels.attrs
        return table


def prediction(compute: Callable[Arguments, Prediction]) -> Callable[Arguments, pd.DataFrame]:
    """Mark a fit's method as one of the registered predictions, and let it give users its table.

    If it takes new data, it then also takes a time for each of their rows as `start`, `healthy_at` or `ill_at`.
    """
    if compute.__name__ not in PREDICTIONS:
        raise TypeError(f"Declare {compute.__name__} in the registry, the class Predictions.")
    signature = inspect.signature(compute)
    by_row = _BY_ROW if "newdata" in signature.parameters else ()

    def as_object(*arguments: Any, **options: Any) -> Prediction:
        given = {name: options[name] for name in by_row if np.size(np.array(options.get(name), object)) > 1}
        return (
            _by_row(compute, signature.bind(*arguments, **options), given) if given else compute(*arguments, **options)
        )

    @functools.wraps(compute)
    def as_table(*arguments: Arguments.args, **options: Arguments.kwargs) -> pd.DataFrame:
        return as_object(*arguments, **options).table()

    vars(as_table).update(as_object=as_object, __signature__=signature.replace(return_annotation="pd.DataFrame"))
    return as_table


def predict(fit: Any, request: Request, draws: EachDraw | None = None) -> Prediction:
    """Return a fit's estimates and limits, or its values at some `draws`.

    Draws give no warnings. Ask for the estimates first, whose warnings are the ones that matter.
    """
    name = request.name
    if not hasattr(fit, name):
        raise DataError(f"A result of the class {type(fit).__name__} has no {name}().")
    method = getattr(fit, name)
    if draws is not None:
        token = requested_draws.set(draws)
        try:
            with ignoring(UserWarning):
                found = predict(fit, request)
        finally:
            requested_draws.reset(token)
        if found.values.shape != (len(draws.thetas), len(found.labels)):
            raise DataError(f"This model's {name}() is not made from draws of its parameters, so it has no draws.")
        return found
    if hasattr(method, "as_object"):
        found = method.as_object(fit, *request.arguments, **request.options)
    else:
        found = _from_table(method(*request.arguments, **request.options))
    return replace(found, scale=found.scale or PREDICTIONS[name])


def _from_table(table: pd.DataFrame) -> Prediction:
    """Return the prediction of a method that gives only a table, as an NPMLE's does. Absent limits are NaN."""
    labels = table.loc[:, :"estimate"].drop(columns="estimate")
    further = {name: table[name].to_numpy() for name in table if name not in (*labels, *LIMITS)}
    return Prediction(labels, table.reindex(columns=LIMITS).to_numpy(float).T, further=further)


def grid_table(points: pd.DataFrame, predictions: Sequence[Prediction | None]) -> pd.DataFrame:
    """Return the tables at the points of a grid, after the columns of `points`. None gives rows of missing values."""
    first = next(each for each in predictions if each is not None)
    unknown = np.full(len(first.labels), np.nan)
    missing = replace(first, values=np.stack([unknown] * 3), further=dict.fromkeys(first.further, unknown))
    parts = [each or missing for each in predictions]
    table = Prediction.joined(parts).table()
    table = table.rename(
        columns={name: f"{name}_covariate" for name in points}
    )  # which makes way for the grid's column
    for place, name in enumerate(points):
        table.insert(place, name, points[name].array.repeat([len(part.labels) for part in parts]))
    return table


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


def _by_row(compute: Callable[..., Prediction], call: inspect.BoundArguments, given: dict[str, Any]) -> Prediction:
    """Return a prediction in which each row of new data has its own `given` times, with a label for each of those.

    Rows that share their times are predicted together.
    """
    frame, times = _times_of_rows(call.arguments["self"], call.arguments.get("newdata"), given)
    parts = []
    places = []
    for rows in with_progress(list(times.groupby(list(times)).indices.values()), "Predicting"):
        shared = times.iloc[rows[0]].to_dict()
        call.arguments.update(shared, newdata=frame.iloc[rows])
        part = compute(*call.args, **call.kwargs)
        for place, (name, time) in enumerate(shared.items(), 1):  # a covariate may have the keyword's name
            part.labels.insert(place, f"{name}=" if name in part.labels else name, time)
        parts.append(part)
        places.append(rows.repeat(len(part.labels) // len(rows)))
    whole = Prediction.joined(parts).take(np.argsort(np.concatenate(places), kind="stable"))
    if (layout := parts[0].layout) is not None:  # it holds if all rows have the same labels along them
        along = [part.labels.filter(items=layout.columns)[: layout.length] for part in parts]
        if all(labels.equals(along[0]) for labels in along):
            return replace(whole, layout=layout._replace(profiles=len(frame)))
    return whole
