"""The files of SPSS, SAS and Stata.

pyreadstat gives the values, labels and display formats. Dates are converted here, because it wraps durations at 24
hours and leaves many date formats as plain numbers.
"""

from __future__ import annotations

import functools
import io
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyreadstat
from pandas.io.stata import StataReader

from ..._helpers.common import DataError, check_choice, listing, warn
from ..._helpers.types import Array
from .decoding import LOSSLESS, Decoder
from .labels import DAY, Column, as_dates

_SPSS_EPOCH = "1582-10-14"
_SAS_EPOCH = "1960-01-01"
_SPSS_DATE = re.compile(r"[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR")
_SPSS_DURATION = re.compile(r"[DM]?TIME")
_SAS_DATETIME = re.compile(r"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|NLDATM[A-Z]*|EURDFDT|(IS|[BE])8601(D[NTXZ]|LX)")
_SAS_DURATION = re.compile(r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIM(E|AP)|(IS|[BE])8601(T[MXZ]|LZ)")
_SAS_DATE = re.compile(
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|WEEKDAT[EX]|WORDDAT[EX]|JULIAN|NLDATE[A-Z]*"
    r"|EURDF(DD|DE|MY|WDX|WKX)|(IS|[BE])8601DA"
)
_STATA_MONTHS = {"m": 1, "q": 3, "h": 6}
_RECORD = 80
"""A SAS transport file is a run of records of this many bytes."""

Convert = Callable[[str, pd.Series, str], pd.Series]
"""Takes a numeric column's name, values and display format, and returns dates, durations or the same numbers."""


def _format_name(display: str) -> str:
    """A display format without its width, such as "DATE" for "date9."."""
    return re.sub(r"\d*\.?\d*$", "", display.upper())


def _spss_values(name: str, values: pd.Series, display: str) -> pd.Series:
    """An SPSS column as dates or durations, if its display format says that it holds them."""
    if _SPSS_DATE.fullmatch(_format_name(display)):
        return as_dates(values.to_numpy(float), _SPSS_EPOCH)
    return values / DAY if _SPSS_DURATION.fullmatch(_format_name(display)) else values


def _sas_values(name: str, values: pd.Series, display: str) -> pd.Series:
    """A SAS column as dates or durations, if its display format says that it holds them."""
    if _SAS_DATETIME.fullmatch(_format_name(display)):
        return as_dates(values.to_numpy(float), _SAS_EPOCH)
    if _SAS_DATE.fullmatch(_format_name(display)):
        return as_dates(values.to_numpy(float) * DAY, _SAS_EPOCH)
    return values / DAY if _SAS_DURATION.fullmatch(_format_name(display)) else values


def _month_starts(months: Array) -> Array:
    """The first day of each month, both counted from the start of 1960."""
    known = np.abs(months) < 12 * 10_000
    starts = np.datetime64("1960-01") + np.where(known, months, 0).astype(np.int64).astype("timedelta64[M]")
    return np.where(known, (starts - np.datetime64(_SAS_EPOCH)).astype(float), np.nan)


def _stata_values(name: str, values: pd.Series, display: str) -> pd.Series:
    """A Stata column as dates or durations, if its display format says that it holds them."""
    match = re.match(r"%-?(?:t([cCdwmqhyb])|d)(.*)", display)
    if match is None:
        return values
    # Stata counts from 1960, in milliseconds (c, C), days, weeks, months, quarters or half-years. A y is the year
    # itself.
    unit = match[1] or "d"
    counts = values.to_numpy(float)
    if unit == "b":
        warn(f"Column {name!r} counts the days of a business calendar, which is not in the file. It stays a number.")
        return values
    if unit in "cC":
        only_clock = re.fullmatch(r"(?:HH|Hh|hH|hh|MM|mm|SS|ss|\.s+|[aApP]\.?[mM]\.?|[:._ ])+", match[2])
        # A format with only a clock, on values of under a year, shows a duration.
        if only_clock and not (np.abs(counts) > 1000 * DAY * 366).any():
            return pd.Series(counts / 1000 / DAY)
        return as_dates(counts / 1000, _SAS_EPOCH)
    if unit == "d":
        days = counts
    elif unit == "w":  # each year has 52 weeks, of which the last is the longest
        days = _month_starts(12 * (counts // 52)) + 7 * (counts % 52)
    elif unit == "y":
        days = _month_starts(12 * (counts - 1960))
    else:
        days = _month_starts(_STATA_MONTHS[unit] * np.floor(counts))
    return as_dates(days * DAY, _SAS_EPOCH)


def _labelled_columns(frame: pd.DataFrame, metadata: Any, convert: Convert, decoder: Decoder | None) -> list[Column]:
    """The frame's columns with their value labels, and with dates and durations converted.

    `metadata` is pyreadstat's description of the file, which has each column's name, type, labels and display format.
    `decoder` is None if pyreadstat has decoded the text. Otherwise the text was read in the `LOSSLESS` encoding, one
    character for each byte, and is decoded here.
    """
    decode: Callable[[Any], Any] = (lambda value: value) if decoder is None else functools.cache(decoder.redecode)
    columns = []
    for stored_name, (_, values) in zip(metadata.column_names, frame.items(), strict=True):
        name = decode(stored_name)
        labels = metadata.variable_value_labels.get(stored_name, {})
        if metadata.readstat_variable_types[stored_name] == "string":
            values = pd.Series([decode(value) for value in values.tolist()], dtype=object)
        else:
            values = convert(name, values, metadata.original_variable_types[stored_name] or "")
        columns.append(Column(name, values, {decode(code): decode(label) for code, label in labels.items()}))
    return columns


def _read(reader: Any, raw: bytes, **options: object) -> tuple[pd.DataFrame, Any]:
    """The frame and the metadata from one of pyreadstat's readers, with dates left as numbers."""
    return reader(io.BytesIO(raw), disable_datetime_conversion=True, **options)


def _with_declared_encoding(reader: Any, raw: bytes, encoding: str | None, convert: Convert) -> list[Column]:
    """Read a file in the encoding that it declares, unless the caller gives another or its own fails."""
    if encoding is None:
        try:
            return _labelled_columns(*_read(reader, raw), convert, None)
        except (UnicodeDecodeError, pyreadstat.ReadstatError):
            pass
    return _labelled_columns(*_read(reader, raw, encoding=LOSSLESS), convert, Decoder(encoding))


def read_sav(raw: bytes, encoding: str | None) -> list[Column]:
    return _with_declared_encoding(pyreadstat.read_sav, raw, encoding, _spss_values)


def read_sas7bdat(raw: bytes, encoding: str | None) -> list[Column]:
    return _with_declared_encoding(pyreadstat.read_sas7bdat, raw, encoding, _sas_values)


def read_por(raw: bytes) -> list[Column]:
    """Read an SPSS portable file. It has its own character table, and a complete one ends with the letter Z."""
    if not raw.rstrip(b"\r\n\x1a\0 ").endswith(b"Z"):
        raise DataError("The portable file is cut short: its closing mark is missing. Copy or export it again.")
    return _labelled_columns(*_read(pyreadstat.read_por, raw), _spss_values, None)


class _LosslessStataReader(StataReader):
    """pandas's reader of Stata files, set to the `LOSSLESS` encoding, for which it has no option.

    pandas reads the values because pyreadstat cannot decode Stata's long strings.
    """

    def _set_encoding(self) -> None:
        self._encoding = LOSSLESS


def read_dta(raw: bytes, encoding: str | None) -> list[Column]:
    if raw.startswith(b"<stata_dta>") and b"</stata_dta>" not in raw:  # the labels come last, and would be lost
        raise DataError("The Stata file is cut short: its closing mark is missing. Copy or export it again.")
    with _LosslessStataReader(io.BytesIO(raw), convert_dates=False, convert_categoricals=False) as reader:
        frame = reader.read()
    metadata = _read(pyreadstat.read_dta, raw, metadataonly=True, encoding=LOSSLESS)[1]
    return _labelled_columns(frame, metadata, _stata_values, Decoder(encoding))


def _headers(raw: bytes, kinds: bytes) -> list[int]:
    """Where the header records of some kinds begin in a transport file."""
    matches = re.finditer(rb"HEADER RECORD\*{7}(?:" + kinds + rb") *HEADER RECORD!{7}", raw)
    return [match.start() for match in matches if match.start() % _RECORD == 0]


def _one_data_set(raw: bytes, sheet: str | int | None) -> bytes:
    """A transport file with only the chosen data set. pyreadstat would read those after the first as rows of it."""
    starts = _headers(raw, b"MEMBER|MEMBV8")
    if len(starts) < 2:
        return raw
    data_sets = {}
    for start, stop in zip(starts, [*starts[1:], len(raw)], strict=True):
        single = raw[: starts[0]] + raw[start:stop]
        data_sets[_read(pyreadstat.read_xport, single, metadataonly=True, encoding=LOSSLESS)[1].table_name] = single
    if sheet is None:
        raise DataError(f"The file holds {len(starts)} data sets ({listing(data_sets)}). Choose one with sheet=.")
    name = next((name for name in data_sets if name.upper() == str(sheet).upper()), sheet)
    check_choice("sheet", name, data_sets)
    return data_sets[name]


def _check_complete(raw: bytes, row_bytes: int) -> None:
    """Refuse a SAS transport file that is cut short.

    Only version 8 may state the number of rows. Without that number, the bytes after the last whole row must be the
    blanks that fill the last record.
    """
    header = _headers(raw, b"OBS|OBSV8")[0]
    rows, spare = divmod(len(raw) - header - _RECORD, row_bytes)
    count = raw[header + 48 : header + 63].strip()
    stated = int(count) if count.isdigit() else 0
    if stated:
        cut = rows < stated
    else:
        cut = len(raw) % _RECORD != 0 or spare >= _RECORD or bool(raw[len(raw) - spare :].strip(b" \0"))
    if cut:
        total = f" of {stated:,}" if stated else ""
        raise DataError(f"The transport file is cut short, after {rows:,}{total} rows. Copy or export it again.")


def read_xpt(raw: bytes, encoding: str | None, sheet: str | int | None) -> list[Column]:
    raw = _one_data_set(raw, sheet)
    frame, metadata = _read(pyreadstat.read_xport, raw, encoding=LOSSLESS)
    _check_complete(raw, sum(metadata.variable_storage_width.values()))
    return _labelled_columns(frame, metadata, _sas_values, Decoder(encoding))
