"""The data frames of R files, with each class of column read as R means it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from ..._helpers.common import DataError, check_choice, listing, warn
from ..._helpers.types import Array
from .labels import DAY, Column, as_dates
from .r_objects import RValue, parse

MAX_CELLS = 250_000_000
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}
_PLAIN_CLASSES = frozenset(
    {"AsIs", "vctrs_vctr", "numeric", "double", "integer", "logical", "character", "matrix", "array", "ts", "mts"}
    | {"labelled", "labelled_spss", "haven_labelled", "haven_labelled_spss", "avector", "glue", "noquote"}
)
"""Classes that leave the stored values their meaning. Labels and missing codes are read from the attributes."""


class _Unreadable(Exception):
    """Why a column is left out."""


def _numbers(vector: RValue) -> Array:
    return vector.values().astype(float)


def _labels(vector: RValue) -> dict[object, str]:
    """The value labels of haven, or of the packages foreign and readstata13. A tagged missing value needs none."""
    labels = vector.attributes.get("labels", vector.attributes.get("value.labels"))
    if labels is None or not labels.texts("names"):
        return {}
    codes = pd.Series(labels.values())
    if vector.kind != "character":
        codes = pd.to_numeric(codes, errors="coerce")
    pairs = zip(codes.tolist(), labels.texts("names"), strict=True)
    return {code: label for code, label in pairs if label is not None and not pd.isna(code)}


def _plain(name: str, vector: RValue) -> list[Column]:
    """A vector, or each column of a matrix, without the values that are declared missing."""
    if vector.kind not in ("logical", "integer", "double", "character"):
        raise _Unreadable(f"has the R type {vector.kind!r}")
    values = pd.Series(vector.values())
    if "na_values" in vector.attributes:
        values = values.mask(values.isin(vector.attributes["na_values"].values()))
    if "na_range" in vector.attributes:
        values = values.mask(values.between(*vector.attributes["na_range"].values()))
    labels = _labels(vector)
    return [Column(heading, part, labels) for heading, part in _by_column(name, vector, values)]


def _by_column(name: str, vector: RValue, values: pd.Series) -> Iterator[tuple[str, pd.Series]]:
    """The heading and values of a vector, or of each column of a matrix, which R stores column by column."""
    shape = vector.attributes["dim"].values().tolist() if "dim" in vector.attributes else [len(values)]
    width = math.prod(shape[1:])
    if width == 1:
        yield name, values
        return
    headings = list(range(1, width + 1))
    if len(shape) == 2 and "dimnames" in vector.attributes:
        given = vector.attributes["dimnames"].members()[1][1]
        headings = given.values().tolist() if given.kind == "character" else headings
    for k, heading in enumerate(headings):
        yield f"{name}_{heading}", values.iloc[k * shape[0] : (k + 1) * shape[0]].reset_index(drop=True)


def _factor(name: str, vector: RValue) -> list[Column]:
    """Read a factor. A level that is itself NA, as `addNA` makes, is missing."""
    positions, levels = pd.factorize(np.array([*vector.texts("levels"), None], object))
    codes = np.nan_to_num(_numbers(vector), nan=0).astype(int) - 1
    category = pd.Categorical.from_codes(positions[codes], list(levels), ordered="ordered" in vector.texts("class"))
    return [Column(name, pd.Series(category))]


def _integer64(name: str, vector: RValue) -> list[Column]:
    """Read a column of the package bit64, which keeps each integer in the bits of a double.

    If some values are missing and others are too long for a float, the column becomes text.
    """
    integers = vector.bits()
    absent = integers == np.iinfo(np.int64).min
    values = pd.Series(integers)
    if absent.any() and (np.abs(integers[~absent]) > 2**53).any():
        values = values.astype(str)
    return [Column(name, values.mask(absent), _labels(vector))]


def _date(name: str, vector: RValue) -> list[Column]:
    return [Column(name, as_dates(_numbers(vector) * DAY))]


def _posixct(name: str, vector: RValue) -> list[Column]:
    """Instants, as the clock showed them in the column's time zone."""
    instants = as_dates(_numbers(vector))
    zone = next(iter(vector.texts("tzone")), None)
    try:
        if zone:
            return [Column(name, instants.dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None))]
        problem = "no time zone"
    except (KeyError, ValueError):
        problem = f"the unknown time zone {zone!r}"
    if instants.notna().any():
        warn(
            f"Column {name!r} has date-times with {problem}. R shows them in the computer's zone, and they are read "
            "in UTC, which may move them to another day. In R, set the column's attribute 'tzone' or convert it with "
            "as.Date(format(...)), and save it again."
        )
    return [Column(name, instants)]


def _posixlt(name: str, vector: RValue) -> list[Column]:
    """The fields of a calendar and a clock. R recycles short fields, and carries over values beyond their range."""
    members = dict(vector.members())
    fields = [_numbers(members[field]) for field in ("year", "mon", "mday", "hour", "min", "sec")]
    size = max(map(len, fields))
    year, month, day, hour, minute, second = (np.resize(field, size) for field in fields)
    months = (year - 70) * 12 + month
    first_day = np.nan_to_num(months).astype(np.int64).astype("datetime64[M]").astype("datetime64[D]").astype(float)
    seconds = (first_day + day - 1) * DAY + hour * 3600 + minute * 60 + second
    return [Column(name, as_dates(np.where(np.isnan(months), np.nan, seconds)))]


def _duration(name: str, vector: RValue) -> list[Column]:
    """Read durations as days. Only a `difftime` names its unit: the other classes count seconds."""
    unit = next(iter(vector.texts("units")), "secs")
    return [Column(name, pd.Series(_numbers(vector) * _SECONDS[unit] / DAY))]


def _surv(name: str, vector: RValue) -> list[Column]:
    """The columns that the responses `censored` and `interval` take."""
    kind = vector.texts("type")[0]
    *times, status = _numbers(vector).reshape(vector.attributes["dim"].values()[::-1])
    parts: dict[str, object]
    if kind in ("right", "mright"):
        parts = {"time": times[0], "status": status}
    elif kind in ("counting", "mcounting"):
        parts = {"start": times[0], "stop": times[1], "status": status}
    elif kind in ("left", "interval"):
        # The codes are 0 for right-censored, 1 for exact, 2 for left-censored and 3 for an interval.
        codes = 2 - status if kind == "left" else status
        left = np.select([codes == 2, np.isin(codes, (0, 1, 3))], [0.0, times[0]], np.nan)
        right = np.select([codes == 0, codes == 3, np.isin(codes, (1, 2))], [np.inf, times[-1], times[0]], np.nan)
        parts = {"left": left, "right": right}
    else:
        raise _Unreadable(f"is a Surv object of the type {kind!r}")
    if kind in ("mright", "mcounting"):
        parts["status"] = np.minimum(status, 1)
        parts["cause"] = pd.Categorical.from_codes(np.nan_to_num(status).astype(int) - 1, vector.texts("states"))
    return [Column(f"{name}_{part}", pd.Series(values)) for part, values in parts.items()]


def _nested_frame(name: str, frame: RValue) -> list[Column]:
    return [column for part, vector in frame.members() for column in _read_column(f"{name}_{part}", vector)]


_READERS: dict[str, Callable[[str, RValue], list[Column]]] = {
    "factor": _factor,
    "Date": _date,
    "POSIXct": _posixct,
    "POSIXlt": _posixlt,
    "difftime": _duration,
    "Duration": _duration,
    "ITime": _duration,
    "Surv": _surv,
    "data.frame": _nested_frame,
}


def _read_column(name: str, vector: RValue) -> list[Column]:
    """Read one column. As in R, the first of its classes that is known decides how."""
    classes = vector.texts("class")
    for known in classes:
        if known in _READERS:
            return _READERS[known](name, vector)
    special = [word for word in classes if word not in _PLAIN_CLASSES]
    if special == ["integer64"]:
        return _integer64(name, vector)
    if special and vector.kind != "character":
        raise _Unreadable(f"has the R class {special[0]!r}, whose stored numbers may not be its values")
    if special:
        warn(f"Column {name!r} has the R class {special[0]!r}, which is not known. It is read as plain text.")
    return _plain(name, vector)


def _row_count(frame: RValue) -> int | None:
    """The number of rows. R stores the usual row names, 1 to n, as NA and -n."""
    names = frame.attributes.get("row.names")
    if names is None:
        return None
    if names.kind in ("integer", "double") and names.size == 2 and np.isnan(names.values()[0]):
        return int(abs(names.values()[1]))
    return names.size


def _columns(frame: RValue) -> list[Column]:
    """The columns of a data frame. One that cannot be read is left out, with a warning."""
    members = frame.members()
    if sum(vector.size for _, vector in members) > MAX_CELLS:
        raise DataError(f"The data frame has more than the limit of {MAX_CELLS:,} cells. Save the part that you need.")
    rows = _row_count(frame)
    columns = []
    for position, (heading, vector) in enumerate(members, 1):
        name = heading or f"column {position}"
        try:
            parts = _read_column(name, vector)
            if rows is not None and any(len(part.values) != rows for part in parts):
                raise _Unreadable("does not have one value for each row")
            columns += parts
        except DataError:
            raise
        except (_Unreadable, LookupError, TypeError, ValueError) as error:
            reason = error if isinstance(error, _Unreadable) else "does not hold what its R class should"
            warn(f"Column {name!r} is left out: it {reason}. If you need it, make it numbers or text in R.")
    return columns


def _frames(value: RValue, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], RValue]]:
    """Each data frame in an object, with the names that lead to it."""
    if value.kind == "list" and "data.frame" in value.texts("class"):
        yield path, value
        return
    for position, (name, member) in enumerate(value.members(), 1):
        yield from _frames(member, (*path, name or str(position)))


def _chosen(root: RValue, sheet: str | int | None) -> RValue:
    """The frame that `sheet` names, or else the only one. Frames inside lists count if there is no other."""
    by_path = dict(_frames(root))
    if () in by_path:
        return by_path[()]
    frames = {"$".join(path): frame for path, frame in by_path.items()}
    if sheet is None:
        outermost = [path[0] for path in by_path if len(path) == 1] or list(frames)
        if len(outermost) == 1:
            return frames[outermost[0]]
    if not frames:
        raise DataError("The file holds 0 data frames. In R, convert the data with as.data.frame and save them again.")
    if sheet is None:
        raise DataError(f"The file holds {len(frames)} data frames ({listing(frames)}). Choose one with sheet=.")
    endings = [name for name in frames if name.endswith(f"${sheet}")]
    if sheet not in frames and len(endings) == 1:
        sheet = endings[0]
    check_choice("sheet", sheet, frames)
    return frames[str(sheet)]


def read_r(raw: bytes, encoding: str | None, sheet: str | int | None) -> list[Column]:
    """The columns of the chosen data frame in an .rds file or a workspace."""
    return _columns(_chosen(parse(raw, encoding), sheet))
