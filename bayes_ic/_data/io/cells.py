"""Giving a file's cells their types: numbers and dates as people write them, without guessing."""

from __future__ import annotations

import datetime
import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._helpers.common import DataError
from ..._helpers.types import ArrayLike
from ..table import ISO_DATE, MISSING_WORDS

_SPACES = "[ \u00a0\u202f\u2009'\u2019]"
_NUMBER = {
    mark: rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:(?:{group}|{_SPACES})\d{{3}})+)(?:{point}\d*)?|{point}\d+)"
    r"(?:[eE][+-]?\d+)?|(?i:[+-]?inf(?:inity)?)"
    for mark, point, group in ((".", r"\.", ","), (",", ",", r"\."))
}
_CLOCK = r"(?:[ T]\d{1,2}:\d{2}(?::\d{2})?(?: ?[APap][Mm])?)?"
_NUMERIC_DATE = rf"(\d{{1,2}})[-/.] ?(\d{{1,2}})[-/.] ?(\d{{4}}|\d{{2}}){_CLOCK}"
_CLEAR_DATE = (
    rf"{ISO_DATE}|(?:\d{{4}}[/.]\d{{1,2}}[/.]\d{{1,2}}|\d{{1,2}}[- ]?[A-Za-z]{{3,9}}\.?[- ,]*\d{{2,4}}"
    rf"|[A-Za-z]{{3,9}}\.? \d{{1,2}},? \d{{4}}){_CLOCK}"
)


@dataclass(frozen=True)
class Conventions:
    """What the caller or the file's delimiter says about how numbers and dates are written."""

    decimal: str | None
    dayfirst: bool | None
    delimiter: str | None


class _Column:
    """One column of a file, and the ways in which its distinct cells could be read.

    `values` has the distinct cells, and then None. `codes` has each row's position in it, and `rows` each row's number
    in the file. The other series are indexed as `values` is. `typed` has the cells that a workbook has already typed,
    `words` those that are text, and `number_text` the same with ASCII for minus and infinity.

    `fits` says, for each decimal mark, which words are numbers with it. `date_parts` has the three numbers of each date
    such as 03/04/2020. `decimal_marks` and `dayfirst_values` are the conventions that some cell leaves no doubt about.
    """

    def __init__(self, name: str, cells: pd.Series) -> None:
        self.name = name
        self.rows = cells.index
        self.codes, distinct = pd.factorize(cells)
        self.values = pd.Series([_clean(cell) for cell in distinct] + [None], dtype=object)
        self.words = self.values[[isinstance(value, str) for value in self.values]]
        self.typed = self.values.drop(self.words.index).dropna()
        self.number_text = self.words.str.replace("\u2212", "-").str.replace("\u221e", "inf")

        point = self.number_text.str.fullmatch(_NUMBER["."]).astype(bool)
        comma = self.number_text.str.fullmatch(_NUMBER[","]).astype(bool)
        self.fits = {".": point, ",": comma}
        self.mostly_numbers = 2 * ((point | comma).sum() + len(self.typed)) > len(self.words) + len(self.typed)
        fits_only = {".": point & ~comma, ",": comma & ~point}
        self.decimal_marks = {mark for mark, words in fits_only.items() if self.mostly_numbers and words.any()}

        like_dates = self.words.str.fullmatch(f"{_NUMERIC_DATE}|{_CLEAR_DATE}|(?i:-?inf)").astype(bool)
        typed_dates = [isinstance(value, datetime.date) for value in self.typed]
        not_all_numbers = any(typed_dates) or not (point | comma).all()
        self.all_dates = bool(not_all_numbers and like_dates.all() and all(typed_dates))
        date_words = self.words if self.all_dates else self.words[:0]
        self.date_parts = date_words.str.extract(f"^{_NUMERIC_DATE}$").dropna().astype(int)
        self.dayfirst_values = {
            dayfirst for dayfirst, day_part in ((True, 0), (False, 1)) if (self.date_parts[day_part] > 12).any()
        }

    def example(self, positions: ArrayLike) -> str:
        """The start of a message that names the first row with any of these distinct values."""
        first = np.flatnonzero(np.isin(self.codes, positions))[0]
        return f"Column {self.name!r} has {self.values[self.codes[first]]!r} in row {self.rows[first]} of the file"

    def by_row(self, values: pd.Series) -> pd.Series:
        """A value for each row, from a value for each distinct cell."""
        return values.reindex(self.values.index).iloc[self.codes].reset_index(drop=True)

    def _decimal_mark(self, file_marks: set[str], delimiter: str | None) -> str:
        """The decimal mark that this column shows, or else that the rest of the file does. Doubt is refused."""
        known = self.decimal_marks or file_marks
        unclear = self.number_text[self.fits["."] & self.fits[","] & self.number_text.str.contains("[.,]")]
        if len(self.decimal_marks) > 1:
            raise DataError(
                f"{self.example(self.number_text.index[~self.fits['.'] & self.fits[',']])}, and decimal points "
                "elsewhere. Use one decimal mark."
            )
        # 1.234 alone is taken as a decimal, unless semicolons or a decimal comma suggest that the point is for
        # thousands.
        assume_point = delimiter != ";" and not unclear.str.contains(",").any() and "," not in known
        if len(known) != 1 and len(unclear) and not assume_point:
            raise DataError(
                f"{self.example(unclear.index)}, where the mark may be for decimals or for thousands. "
                "Pass decimal='.' or decimal=','."
            )
        return next(iter(known)) if len(known) == 1 else "."

    def as_numbers(self, decimal: str | None, file_marks: set[str], delimiter: str | None) -> pd.Series:
        """The column as integers or floats, or as text if some cell is no number with either decimal mark."""
        if decimal is None:
            decimal = self._decimal_mark(file_marks, delimiter)
        if not self.fits[decimal].all():
            if (wrong := self.fits["," if decimal == "." else "."] & ~self.fits[decimal]).any():
                raise DataError(
                    f"{self.example(wrong.index[wrong])}, which is not a number with decimal={decimal!r}. Correct it "
                    "or the option."
                )
            return self.as_text(decimal)
        values = self.by_row(pd.concat([self._numbers(decimal), self.typed.astype(float)]))
        whole = np.isfinite(values).all() and (values % 1 == 0).all() and (values.abs() < 2**53).all()
        return values.astype(np.int64) if whole else values

    def _numbers(self, decimal: str) -> pd.Series:
        """The words that are numbers with this decimal mark, as floats."""
        text = self.number_text[self.fits[decimal]]
        if text.str.contains(f",|{_SPACES}").any() or decimal == ",":
            thousands = "," if decimal == "." else "."
            text = text.str.replace(f"{_SPACES}|[{thousands}]", "", regex=True).str.replace(",", ".")
        return text.map(float).astype(float)

    def as_text(self, decimal: str | None = None) -> pd.Series:
        """The column as text. With a decimal comma its numbers are rewritten, so that a model names only stray text."""
        values = self.values.map(str, na_action="ignore").astype(object)
        if decimal == ",":
            values.update(self._numbers(decimal).map(repr))
        return self.by_row(values)

    def as_dates(self, dayfirst: bool | None, file_dayfirst: set[bool]) -> pd.Series:
        """The column as dates, or as text if it proves to hold none. `file_dayfirst` is what the whole file shows."""
        unclear = self.date_parts.index[self.date_parts[0] != self.date_parts[1]]
        if dayfirst is None and len(unclear):
            if len(file_dayfirst) != 1:
                raise DataError(
                    f"{self.example(unclear)}, which may have the day or the month first. "
                    "Pass dayfirst=True or dayfirst=False."
                )
            (dayfirst,) = file_dayfirst
        # The month is the second number if the day comes first, and otherwise the first.
        if dayfirst is not None and len(wrong := self.date_parts.index[self.date_parts[int(dayfirst)] > 12]):
            raise DataError(
                f"{self.example(wrong)}, which is not a date with dayfirst={dayfirst}. Correct it or the option."
            )
        dates = {}
        for position, word in self.words.items():
            if word.lower().lstrip("-") == "inf":
                continue
            in_numbers = position in self.date_parts.index
            if in_numbers:
                word = re.sub(r"^(\d+)[-.] ?(\d+)[-.] ?(\d+)", r"\1/\2/\3", word)
            try:
                parsed = pd.to_datetime([word], format="mixed", dayfirst=bool(dayfirst) and in_numbers)
                dates[position] = parsed[0].tz_localize(None)
            except ValueError:
                if not self.date_parts.empty or re.match(ISO_DATE, word):
                    raise DataError(f"{self.example([position])}, which is not a date. Correct it.") from None
                return self.as_text()
        return self.by_row(pd.to_datetime(pd.Series(dates | self.typed.to_dict(), dtype=object)))


def _clean(cell: object) -> object:
    """A cell without stray spaces, or None if it is a word for a missing value."""
    if not isinstance(cell, str):
        return cell if isinstance(cell, int | float | datetime.date) else str(cell)
    cell = cell.strip()
    if cell[:1].isalnum() and re.search(r"\s\s|[\t\u00a0]", cell):
        single = " ".join(cell.split())
        cell = single if re.fullmatch(f"{_NUMERIC_DATE}|{_CLEAR_DATE}", single) else cell
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.strip("\u200b\ufeff "))
    return None if cell.lower() in MISSING_WORDS else cell


def typed_columns(cells: pd.DataFrame, conventions: Conventions) -> pd.DataFrame:
    """Numbers, dates or text for each column. One convention is taken to hold across the file."""
    columns = [_Column(name, cells.iloc[:, k]) for k, name in enumerate(cells.columns)]
    marks = set().union(*(column.decimal_marks for column in columns if not column.all_dates))
    dayfirst_values = set().union(*(column.dayfirst_values for column in columns))
    typed = []
    for column in columns:
        if column.all_dates:
            typed.append(column.as_dates(conventions.dayfirst, dayfirst_values))
        elif any(isinstance(value, datetime.date) for value in column.typed):
            typed.append(column.as_text())
        elif column.mostly_numbers or column.words.empty:
            typed.append(column.as_numbers(conventions.decimal, marks, conventions.delimiter))
        else:
            typed.append(column.as_text())
    return pd.concat(typed, axis=1).set_axis(cells.columns, axis=1)
