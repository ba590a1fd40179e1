"""Reshaping tables into rows that a model takes: counts at inspections, and an external time series."""

from __future__ import annotations

import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._helpers.common import DataError, check_choice, listing, read_times, warn
from .._helpers.types import Data
from .responses.visits import SOURCES
from .table import Table, as_frame, parse_numbers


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
    # Counts that never fall, and level off in some row, look cumulative.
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


_UNITS = {
    "minute": "min(?:ute)?s?",
    "hour": "h|hrs?|hours?",
    "day": "d|days?",
    "week": "w|wks?|weeks?",
    "month": "mos?|months?",
    "year": "yrs?|years?",
}
_UNIT = "|".join(_UNITS.values())
_HEADING = re.compile(rf"(?i)(x|t|{_UNIT})?[ _.]?(\d+(?:[.,]\d+)?)(?:[ _.]?({_UNIT}))?")
_LIKE_A_TIME = re.compile(rf"(?i)\W*\d|(.*[\W_])?({_UNIT})[\W_]*\d|[xt][ _.]?\d+[\W_]")
_PERCENTILE = re.compile(r"(?i)[td][ _.]?(10|25|50|75|90)")
_REMEDY = "Pass times={column: time} for the columns of counts, with all the times in one unit."


@dataclass(frozen=True)
class _Heading:
    """The time that a heading gives. `unit` is a unit of time, the letter before the number, or empty."""

    time: float
    unit: str


def _parse(name: object) -> _Heading | None:
    """The time and unit of a heading such as "day 2", or None if it is not of that form."""
    match = _HEADING.fullmatch(str(name).strip())
    if match is None:
        return None
    word = (match[3] or match[1] or "").lower()
    unit = next((unit for unit, spellings in _UNITS.items() if re.fullmatch(spellings, word)), word)
    return _Heading(float(match[2].replace(",", ".")), unit)


def _may_be_counts(frame: pd.DataFrame, name: object) -> bool:
    """Whether a column holds mostly numbers, all of them whole and not negative."""
    values, is_text = parse_numbers(pd.Series(frame[[name]].to_numpy(object).ravel()))
    present = values[~np.isnan(values)]
    return bool(len(present) > is_text.sum() and (present >= 0).all() and (present == present.round()).all())


def _check_one_unit(headings: Mapping[object, _Heading]) -> None:
    examples = {heading.unit: name for name, heading in headings.items()}
    if len(examples) > 1:
        raise DataError(
            f"The headings {listing(examples.values())} are not in one unit of time, or are not all times. {_REMEDY}"
        )


def _check_no_summary(frame: pd.DataFrame, headings: Mapping[object, _Heading]) -> None:
    """Refuse a column such as T50, often the time by which half had the event, if it stands apart or has no counts."""
    for name, heading in headings.items():
        others = {other: headings[other].time for other in headings if other != name}
        if not others or not _PERCENTILE.fullmatch(str(name).strip()):
            continue
        far = heading.time > 2 * max(others.values())
        unlike = not _may_be_counts(frame, name) and frame[[name]].notna().any(axis=None)
        if far or (unlike and any(_may_be_counts(frame, other) for other in others)):
            raise DataError(f"Column {name!r} may be a summary, and not the counts at time {heading.time:g}. {_REMEDY}")


def _columns_of_counts(
    frame: pd.DataFrame, headings: Mapping[object, _Heading], total: object
) -> dict[object, _Heading]:
    """The columns of counts, if the headings leave no doubt. Beside bare numbers, X1 or T50 is a covariate."""
    candidates = {name: heading for name, heading in headings.items() if str(name) != total}
    if not candidates:
        raise DataError(
            f"No heading is a time, among {listing(frame.columns, 12)}. Pass times={{column: time}} for the counts."
        )
    bare = {name: heading for name, heading in candidates.items() if not heading.unit}
    chosen = bare or candidates
    _check_one_unit(chosen)
    _check_no_summary(frame, chosen)
    for name in frame.columns:
        left_over = name not in chosen and str(name) != total
        if left_over and _LIKE_A_TIME.match(str(name).strip()) and _may_be_counts(frame, name):
            raise DataError(
                f"Column {name!r} may hold counts, but its heading is not a time like {next(iter(chosen))!r}. {_REMEDY}"
            )
    return chosen


def inspection_times(
    frame: pd.DataFrame, times: Sequence[object] | Mapping[object, float] | None, total: object
) -> dict[object, float]:
    """The time of each column of counts."""
    if isinstance(times, Mapping):
        return dict(times)
    headings = {name: heading for name in frame.columns if (heading := _parse(name)) is not None}
    if times is None:
        return {name: heading.time for name, heading in _columns_of_counts(frame, headings, total).items()}
    by_time: dict[object, object] = {heading.time: name for name, heading in headings.items()}
    names = [name if name in frame.columns else by_time.get(name) for name in times]
    if not all(name in headings for name in names):
        raise DataError(f"times={times!r} are not the headings of columns that give a time. {_REMEDY}")
    _check_one_unit({name: headings[name] for name in names if headings[name].unit in _UNITS})
    return {name: headings[name].time for name in names}


def join_series(
    visits: Data, series: Data, *, id: str, time: str, status: str, covariates_from: str, by: str | None = None
) -> pd.DataFrame:
    """Join an external series, such as daily pollution, to visit rows.

    Parameters
    ----------
    visits : frame
        The data, with one row per visit.
    series : frame
        One row for each time of the series. Every column except `time` and `by` is joined to the visits.
    id, status : str
        The columns of `visits` that hold the subject and the event status.
    time : str
        The column of times in both tables, as numbers or as dates.
    covariates_from : {"previous_row", "same_row"}
        Pass the same value to the model. With "previous_row", a value holds from its time onwards, and subjects are
        followed from their first row. With "same_row", a value holds over the gap that ends at its time. Subjects are
        then followed from the start of the series, so shorten the series or add a row at each subject's entry.
    by : str, optional
        A column of both tables, such as the site, if each of its values has its own series.

    Returns
    -------
    DataFrame
        The visits, with added rows. Each subject gets a row at every time of the series up to its last visit. The
        status is empty in those rows, since nobody was examined.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> visits, smog = {"id": [1, 1], "day": [0, 3], "ill": [0, 1]}, {"day": [0, 2], "smog": [31, 58]}
    >>> rows = bic.join_series(visits, smog, id="id", time="day", status="ill", covariates_from="previous_row")
    >>> rows["smog"].tolist()
    [31, 58, 58]
    """
    check_choice("covariates_from", covariates_from, SOURCES)
    visits = as_frame(visits)
    series = as_frame(series)
    keys = [time] if by is None else [time, by]
    Table.select(visits, [id, status, *keys]).refuse(visits[time].isna(), f"{time!r} is missing", "Give a time.")
    table = Table.select(series, keys)
    table.refuse(series.duplicated(keys), f"The series repeats a {time!r}", "Keep one value for each time.")
    table.refuse(series.isna().any(axis=1), "The series has a missing value", "Fill it in or remove the rows.")
    values = [name for name in series.columns if name not in keys]
    if clash := [name for name in values if name in visits.columns]:
        raise DataError(f"Both tables have a column {listing(clash)}. Rename one.")
    carried_forward = covariates_from == "previous_row"
    kind = "datetime64[us]" if visits[time].dtype.kind == "M" else float
    visits = visits.astype({time: kind})
    series = series.astype({time: kind}).sort_values(time)
    span = visits.groupby([id, *keys[1:]], observed=True)[time].agg(["min", "max"]).reset_index()
    unexamined = span.merge(series[keys], on=by, how="cross" if by is None else "inner")
    entered = (unexamined[time] > unexamined["min"]) | (not carried_forward)
    unexamined = unexamined.loc[entered & (unexamined[time] < unexamined["max"]), [id, *keys]]
    unexamined = unexamined[
        ~pd.MultiIndex.from_frame(unexamined[[id, time]]).isin(pd.MultiIndex.from_frame(visits[[id, time]]))
    ]
    direction = "backward" if carried_forward else "forward"
    visit_covariates = visits.drop(columns=[status, *keys[1:]]).sort_values(time)
    unexamined = pd.merge_asof(unexamined.sort_values(time), visit_covariates, on=time, by=id, direction=direction)
    joined = pd.concat([visits, unexamined], ignore_index=True).sort_values(time)
    joined = pd.merge_asof(joined, series, on=time, by=by, direction=direction)
    if joined[values].isna().any(axis=None):
        subjects = listing(joined.loc[joined[values].isna().any(axis=1), id].unique())
        raise DataError(f"The series does not cover the visits of subject {subjects}. Extend it.")
    return joined.sort_values([id, time], ignore_index=True)
