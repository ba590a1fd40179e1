"""A column of a statistical program's file: its dates, and what its value labels make of it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..._helpers.common import listing, warn
from ..._helpers.types import Array
from ..table import CODED

DAY = 86_400
"""In seconds. Durations are given in days, the unit of the time between two dates."""

_MEANS_MISSING = re.compile(
    r"(?i)\W*(unknown|unk|missing( value| data)?|n\W?a|dk|do(n['’]?t| not) know|refused|declined"
    r"|no (answer|response|data)"
    r"|not (known|applicable|available|answered|asked|assessed|done|measured|recorded|reported|stated))\W*"
)
_LATEST_SECOND = 9e12


@dataclass(frozen=True)
class Column:
    """A column of a file. `values` has shape (rows,), with declared missing values missing. `labels` is by code."""

    name: str
    values: pd.Series
    labels: Mapping[Any, str] = field(default_factory=dict)


def as_dates(seconds: Array, epoch: str = "1970-01-01") -> pd.Series:
    """Seconds since an epoch as dates. An infinite date, which stands for "never", is missing."""
    known = np.abs(seconds) < _LATEST_SECOND
    whole, fraction = np.divmod(np.where(known, seconds, 0), 1)
    microseconds = whole.astype(np.int64) * 10**6 + np.round(fraction * 1e6).astype(np.int64)
    return pd.Series(np.datetime64(epoch, "us") + microseconds.astype("timedelta64[us]")).where(known)


def _without_unknown(column: Column, is_category: bool) -> pd.Series:
    """Make the codes that are labelled as "unknown" and the like missing, and say so."""
    codes = [code for code, label in column.labels.items() if _MEANS_MISSING.fullmatch(label)]
    unknown = column.values.isin(codes)
    if not unknown.any():
        return column.values
    labels = [column.labels[code] for code in column.values[unknown].unique()]
    remedy = "To keep a category of that name, pass keep_unknown=True."
    warn(
        f"Column {column.name!r} has the label {listing(labels)} in {unknown.sum():,} of {len(unknown):,} rows, which "
        f"are read as missing. {remedy if is_category else 'Its other values are read as numbers.'}"
    )
    return column.values.mask(unknown)


def _warn_of_partial_labels(column: Column, present: list[float]) -> None:
    """Warn if a column that stays numeric, since some value has no label, seems a category or has a missing code."""
    labelled = [code for code in present if code in column.labels]
    unlabelled = [code for code in present if code not in column.labels]
    if len(labelled) >= 2 * len(unlabelled):
        warn(
            f"Column {column.name!r} is read as numbers, since it has no label for {listing(unlabelled)}. "
            f"If it is a category, write C({column.name}) in the formula."
        )
        return
    spread = max(unlabelled) - min(unlabelled)
    # A code stands apart if it is negative while no measurement is, or is above them all by more than their range.
    apart = [code for code in labelled if code < 0 <= min(unlabelled) or code - max(unlabelled) > max(spread, 1)]
    if apart:
        described = ", ".join(f"{code:g} ({column.labels[code]!r})" for code in apart[:5])
        warn(
            f"Column {column.name!r} has the labelled code {described} among measurements. It is read as a real "
            "value. If it means that there is no value, make those cells missing."
        )


def _labelled(column: Column, keep_unknown: bool) -> tuple[pd.Series, dict[str, float]]:
    """The values as their labels make them, and for a category the code behind each level."""
    values = column.values
    is_text = values.dtype == object
    if not column.labels or not (is_text or values.dtype.kind in "iuf"):
        return values, {}
    is_category = is_text or bool(values.dropna().isin(list(column.labels)).all())
    if not (keep_unknown and is_category):
        values = _without_unknown(column, is_category)
    if is_text:
        return values, {}
    present = np.sort(values.dropna().unique()).tolist()
    if not present:
        return values, {}
    if not is_category:
        _warn_of_partial_labels(column, present)
        return values, {}
    uses = Counter(column.labels[code] for code in present)
    levels = []
    for code in present:
        label = column.labels[code]
        levels.append(label if uses[label] == 1 else f"{label} ({code:g})")
    category = pd.Categorical(values, present).rename_categories(levels)
    return pd.Series(category), dict(zip(levels, present, strict=True))


def _trimmed(value: object) -> object:
    return (value.strip() or None) if isinstance(value, str) else value


def trim_text(values: pd.Series) -> pd.Series:
    """Text without the spaces that pad it, and with empty text missing. Other columns stay as they are."""
    if values.dtype.kind != "O" or isinstance(values.dtype, pd.CategoricalDtype):
        return values
    return pd.Series([_trimmed(value) for value in values.tolist()], values.index, object)


def labelled_frame(columns: Iterable[Column], keep_unknown: bool) -> pd.DataFrame:
    """A column whose every value has a label becomes a category, and the frame's `attrs` keep its codes."""
    names = []
    series = []
    codes = {}
    for column in columns:
        labels = {_trimmed(code): label.strip() for code, label in column.labels.items() if label.strip()}
        values, behind = _labelled(Column(column.name, trim_text(column.values), labels), keep_unknown)
        names.append(column.name)
        series.append(values.infer_objects())
        if behind:
            codes[column.name] = behind
    frame = pd.DataFrame(dict(enumerate(series))).set_axis(names, axis=1)
    if codes:
        frame.attrs[CODED] = codes
    return frame
