"""Which columns of a table hold the counts at inspections, and the times that their headings give."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._helpers.common import DataError, listing
from .table import parse_numbers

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
