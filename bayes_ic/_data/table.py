"""A private, normalised copy of the columns that a model uses, and errors that name their rows."""

from __future__ import annotations

import datetime
import decimal
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, cast

import numpy as np
import pandas as pd

from .._helpers.common import TIE, DataError, listing, suggestion
from .._helpers.types import Array, Data

MISSING_WORDS = frozenset({"", "na", "n/a", "#n/a", "nan", "<na>", "nat", "null", "."})
CODES = (99, 888, 999, 8888, 9999, 99999, 999999, 9999999, 99999999)
"""Numbers that people type for "unknown" or "never"."""
ISO_DATE = r"\d{4}-\d{1,2}-\d{1,2}(?:[ T]\d{1,2}:\d{2}(?::\d{2}(?:\.\d+)?)?(?:Z|[+-]\d{2}:?\d{2})?)?"
CODED = "value_codes"
"""The key of a frame's `attrs` under which `read_table` keeps the numbers behind labels, by column."""


def as_frame(data: Data) -> pd.DataFrame:
    """View pandas, polars or dictionary input as a pandas frame. The result must not be changed."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if type(data).__module__.startswith("polars"):
        eager: Any = data.collect() if hasattr(data, "collect") else data
        frame = pd.DataFrame(eager.to_dict(as_series=False))
        for name, dtype in eager.schema.items():
            if type(dtype).__name__ == "Enum":
                frame[name] = pd.Categorical(frame[name], categories=list(dtype.categories))
        return frame
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    if isinstance(data, Mapping | list):
        single = isinstance(data, Mapping) and all(np.ndim(cast(Array, value)) == 0 for value in data.values())
        try:
            return pd.DataFrame([data] if single else data)
        except ValueError as error:
            raise DataError(f"The data do not make a table: {error}.") from None
    raise DataError(
        f"The data must be a pandas or polars frame or a dict of columns, not {type(data).__name__}. "
        "For a file, call read_table(path) first."
    )


def parse_numbers(text: pd.Series) -> tuple[Array, Array]:
    """Text as floats, and a mask of the cells that are neither a number nor a word for a missing value."""
    codes, words = pd.factorize(text)
    values = np.full(len(words) + 1, np.nan)
    bad = np.zeros(len(words) + 1, bool)
    for position, word in enumerate(words):
        word = str(word).strip().lower().replace("\u2212", "-").replace("\u221e", "inf")
        if word not in MISSING_WORDS:
            try:
                values[position] = float(word.replace("_", "?"))  # Python would read 1_000 as a number
            except ValueError:
                bad[position] = True
    return values[codes], bad[codes]


def normalise(column: pd.Series) -> pd.Series:
    """A copy of a column as NumPy numbers, booleans or dates, a categorical, or Python strings."""
    column = column.reset_index(drop=True)
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = normalise(pd.Series(list(dtype.categories), dtype=object))
        if levels.duplicated().any() or levels.isna().any():
            return normalise(column.astype(object))
        return pd.Series(pd.Categorical.from_codes(column.cat.codes.to_numpy(copy=True), pd.Index(levels)))
    if dtype.kind == "M":
        dates = pd.to_datetime(column.astype(object) if isinstance(dtype, pd.ArrowDtype) else column)
        return dates.dt.tz_localize(None).astype("datetime64[us]")
    if dtype.kind == "m":
        return (pd.to_timedelta(column) / pd.Timedelta(days=1)).astype(float)
    if dtype.kind in "biu" and not column.hasnans:
        return pd.Series(column.to_numpy(bool if dtype.kind == "b" else np.int64, copy=True))
    if dtype.kind == "f" and dtype.itemsize < 8:  # so that a single-precision 0.1 ties with 0.1
        return pd.Series(column.to_numpy(np.float32, na_value=np.nan).astype(str).astype(float))
    if dtype.kind in "biuf":
        return pd.Series(column.to_numpy(float, na_value=np.nan, copy=True))
    return _normalise_objects(column.astype(object))


def _normalise_objects(values: pd.Series) -> pd.Series:
    """Python objects as booleans, numbers or dates if all are of that kind, and else as text with blanks missing."""
    present = values.dropna()
    if pd.api.types.infer_dtype(present) != "string":
        if all(isinstance(v, bool | np.bool_) for v in present) and len(present) == len(values):
            return values.astype(bool)
        if all(isinstance(v, numbers.Integral) for v in present) and len(present) == len(values):
            return values.astype(np.int64)
        if all(isinstance(v, numbers.Real | decimal.Decimal | np.bool_) for v in present):
            return values.where(values.notna(), np.nan).astype(float)
        if all(isinstance(v, datetime.date) for v in present):
            return normalise(pd.to_datetime(values))
        present = present.map(str)
    present = present[present.astype(object).str.strip() != ""]
    return present.astype(object).reindex(values.index)


class Table:
    """Normalised columns, with what is needed to name their rows in a message.

    `labels` has the caller's label for each row of `frame`, and `positions` its position in the caller's data. Both
    have shape (rows,). `codes` has, by column, the number that a file held behind each value label.
    """

    def __init__(
        self, frame: pd.DataFrame, labels: pd.Index, codes: Mapping[str, Mapping[str, float]] | None = None
    ) -> None:
        self.frame = frame
        self.labels = labels
        self.codes = codes or {}
        self.positions = np.arange(len(frame))

    @classmethod
    def select(cls, frame: pd.DataFrame, names: Iterable[str]) -> Table:
        """A table of normalised copies of the named columns. A name that is absent or ambiguous is refused."""
        columns = {}
        for name in names:
            if not isinstance(name, str):
                raise DataError(
                    f"Expected the name of one column, not a value of type {type(name).__name__}. Add the values to "
                    "the data as a column, joining several into one if need be, and pass its name."
                )
            if name in columns:
                continue
            if name not in frame.columns:
                raise DataError(f"There is no column {name!r}. {suggestion(name, frame.columns)}")
            if isinstance(frame[name], pd.DataFrame):
                raise DataError(f"Several columns are called {name!r}. Rename or remove all but one.")
            columns[name] = normalise(frame[name])
        index_names_rows = frame.index.is_unique and frame.index.nlevels == 1
        labels = frame.index if index_names_rows else pd.RangeIndex(len(frame), name="position")
        file_codes = frame.attrs.get(CODED, {})
        codes = {name: file_codes[name] for name in columns if name in file_codes and columns[name].dtype.kind == "O"}
        return cls(pd.DataFrame(columns, index=pd.RangeIndex(len(frame)), copy=False), labels, codes)

    def __len__(self) -> int:
        return len(self.frame)

    def take(self, rows: Array) -> Table:
        taken = Table(self.frame.iloc[rows].reset_index(drop=True), self.labels[rows], self.codes)
        taken.positions = self.positions[rows]
        return taken

    def where(self, mask: Array) -> str:
        """A phrase that names the first rows of a mask, such as "rows 3, 8"."""
        labels = self.labels[np.asarray(mask)]
        noun = "row" if len(labels) == 1 else "rows"
        if self.labels.name == "position":
            noun += " at position"
        return f"{noun} {listing(labels)}"

    def refuse(self, mask: Array, problem: str, remedy: str) -> None:
        """Raise a DataError that names the masked rows, if there are any."""
        if np.any(mask):
            raise DataError(f"{problem} in {self.where(mask)}. {remedy}")

    def empty(self, name: str) -> Array:
        """A mask of the rows in which a column is missing, or holds a word for that such as "NA"."""
        column = self.frame[name]
        if column.dtype.kind != "O":
            return column.isna().to_numpy()
        values, is_text = parse_numbers(column)
        return np.isnan(values) & ~is_text

    def numbers(self, name: str) -> Array:
        """A column as floats, with NaN where it is missing."""
        column = self.frame[name]
        if column.dtype.kind in "biuf":
            return column.to_numpy(float, copy=True)
        if column.dtype.kind == "M":
            raise DataError(f"Column {name!r} holds dates where numbers are needed. Convert it to a duration.")
        values, bad = parse_numbers(column)
        if bad.any():
            self.refuse(
                bad,
                f"Column {name!r} should be numeric but holds text ({listing(column[bad].unique(), 3)})",
                "Correct those cells, or leave them empty if the value is unknown.",
            )
        return values

    def times(self, name: str, origin: str | None, whole_days: bool = False) -> Array:
        """A column as times: numbers as they are, and dates as days since the origin column.

        With `whole_days` each value counts as its calendar day, whatever its time of day.
        """

        def numbers(column: str) -> Array:
            values = self.numbers(column)
            return np.floor(values + TIE) if whole_days else values

        dates = self.dates(name, whole_days)
        if origin is None:
            if dates is not None:
                raise DataError(
                    f"Column {name!r} holds dates. Add origin=<column of start dates> inside the response, "
                    "as in interval(left, right, origin=start)."
                )
            return numbers(name)
        origin_dates = self.dates(origin, whole_days)
        self.refuse(
            np.isnan(self.numbers(origin)) if origin_dates is None else origin_dates.isna(),
            f"The origin {origin!r} is missing",
            "Fill it in or remove those rows.",
        )
        if dates is not None and origin_dates is not None:
            return ((dates - origin_dates) / pd.Timedelta(days=1)).to_numpy(float, copy=True)
        if dates is None and origin_dates is None:
            return numbers(name) - numbers(origin)
        # A column that is wholly empty or infinite goes with an origin of either kind.
        if dates is None and not np.isfinite(self.numbers(name)).any():
            return self.numbers(name)
        raise DataError(
            f"Of the columns {name!r} and {origin!r} only one holds dates, in {self.where(np.ones(len(self), bool))}. "
            "Make both dates."
        )

    def dates(self, name: str, whole_days: bool = False) -> pd.Series | None:
        """A column as dates, or None if it holds something else. `whole_days` leaves off the time of day."""
        column = self.frame[name]
        if column.dtype.kind == "M":
            return column.dt.normalize() if whole_days else column
        if column.dtype.kind in "biuf":
            return self._compact_dates(name, column.to_numpy(float))
        text = column.astype(object).where(column.notna(), "").map(lambda cell: " ".join(str(cell).split()))
        if not text.str.match(r"\d{1,4}[-/.]\w{1,9}[-/.]\d{1,4}").any():
            values, bad = parse_numbers(column)
            return None if bad.any() else self._compact_dates(name, values)
        absent = text.str.lower().isin(MISSING_WORDS | {"inf", "-inf"})
        text = text.where(text.str.fullmatch(ISO_DATE))
        if whole_days:  # the day as it is written, in its own time zone
            text = text.str.replace(r"[ T].*", "", regex=True)
        dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
        self.refuse(
            dates.isna() & ~absent,
            f"Column {name!r} holds text that is not a date of the form 2020-04-03",
            "Convert it with pandas.to_datetime(..., format=...), or read the file with read_table(dayfirst=...).",
        )
        return dates.dt.tz_localize(None)

    def _compact_dates(self, name: str, values: Array) -> pd.Series | None:
        """Numbers such as 20200403 as dates, or None if most are not of that form.

        Subtracting them as numbers would give plausible nonsense.
        """
        like_dates = (values >= 19000101) & (values <= 21001231)
        if not like_dates.any() or (values[like_dates] % 1).any():
            return None
        dates = pd.to_datetime(
            np.where(like_dates, values, 0).astype(int).astype(str), format="%Y%m%d", errors="coerce"
        )
        if 2 * dates.notna().sum() <= np.isfinite(values).sum():
            return None
        self.refuse(
            dates.isna() & np.isfinite(values),
            f"Column {name!r} holds dates of the form 20200403, but something else",
            "Correct those cells, or leave them empty for an open bound.",
        )
        return pd.Series(dates, self.frame.index)

    def coded(self, name: str) -> Array:
        """The numbers behind a column's labels."""
        values = self.frame[name].astype(object).map(self.codes[name]).to_numpy(float)
        self.refuse(
            np.isnan(values) & self.frame[name].notna(), f"Column {name!r} has a new label", "Recode it as 0/1."
        )
        return values

    def groups(self, name: str) -> tuple[Array, list[object]]:
        """A grouping column as integer codes and sorted levels."""
        column = self.frame[name]
        self.refuse(column.isna(), f"Column {name!r} is missing", "Fill it in or remove those rows.")
        codes, levels = pd.factorize(column, sort=True)
        return codes, list(levels)


def spelt_as(values: pd.Series, levels: Iterable[object]) -> pd.Series:
    """New values, with true and false as the fitted `levels` have them: as booleans, or as a file's "TRUE"."""

    def truth(value: object) -> str | None:
        word = str(value).strip().lower()
        return word if word in ("true", "false") else None

    spellings = [level for level in levels if truth(level)]
    fitted = {truth(level): level for level in spellings}
    if not fitted or len(fitted) < len(spellings):
        return values
    return values.astype(object).map(lambda value: fitted.get(truth(value), value)).infer_objects()


def dates_as_text(column: pd.Series) -> pd.Series:
    """Dates as ISO text, which sorts as they do, for use as categories."""
    text = column.dt.strftime("%Y-%m-%d %H:%M:%S").str.removesuffix(" 00:00:00")
    return text.astype(object).where(column.notna())


class GivenFrame:
    """A view of the data as they were given, so that subgroups can be formed from any column.

    No values are copied. The view stays in this process: a saved fit, a pickle and a worker all go without it.
    """

    def __init__(self, frame: pd.DataFrame | None = None) -> None:
        self.frame = None if frame is None else frame.copy(deep=False)

    def __reduce__(self) -> tuple[type[GivenFrame], tuple[()]]:
        return GivenFrame, ()
