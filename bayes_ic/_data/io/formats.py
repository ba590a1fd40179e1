"""Telling the binary formats apart, and compression."""

from __future__ import annotations

import bz2
import datetime
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from typing import IO, Any

import pandas as pd

from ..._helpers.common import DataError, listing
from .labels import Column, labelled_frame, trim_text

MAX_EXPANDED = 500_000_000
_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}
_FORMATS = {
    "r": ("an R", rb"RD[XAB][23]\n|X\n\0\0\0", ("rds", "rda", "rdata")),
    "sav": ("an SPSS", rb"\$FL[23]", ("sav", "zsav")),
    "por": ("an SPSS portable", rb"(?s).{456,480}SPSSPORT[A-Z]8/", ("por",)),
    "xpt": ("a SAS", rb"HEADER RECORD\*{7}LIB", ("xpt",)),
    "sas7bdat": ("a SAS", rb"\0{12}\xc2\xea\x81", ("sas7bdat",)),
    "dta": ("a Stata", rb"<stata_dta>", ("dta",)),
    "parquet": ("a Parquet", rb"PAR1[\0-\x1f]", ("parquet", "pq")),
}
"""What a message calls each format, how its files begin, and how their names end."""


def expanded(raw: bytes, name: str) -> tuple[bytes, str]:
    """The content and name of the file inside a compressed one. Any other file is returned as it is."""
    opener = next((opener for mark, opener in _COMPRESSIONS.items() if raw.startswith(mark)), None)
    try:
        # Text can begin with "BZh" too, so a bzip2 file must also have the mark of its first block.
        if opener is not None and not (opener is bz2.open and raw[4:10] != b"1AY&SY"):
            stream = opener(io.BytesIO(raw))
            inner = re.sub(r"(?i)\.(gz|bz2|xz)$", "", name)
        elif raw.startswith(b"PK\x03\x04") and not name.lower().endswith(".xlsx"):
            archive = zipfile.ZipFile(io.BytesIO(raw))
            members = [
                member
                for member in archive.namelist()
                if not member.endswith("/") and not member.startswith("__MACOSX")
            ]
            if "[Content_Types].xml" in members or "mimetype" in members:  # a workbook, not an archive
                return raw, name
            if len(members) != 1:
                raise DataError(
                    f"{name} holds {len(members)} files ({listing(members)}). Unpack the one that you need."
                )
            inner = members[0]
            stream = archive.open(inner)
        else:
            return raw, name
        content = io.BytesIO()
        while content.tell() <= MAX_EXPANDED and (block := stream.read(2**20)):  # one read would reserve the limit
            content.write(block)
    except DataError:
        raise
    except Exception as error:  # each decompressor has its own types
        raise DataError(
            f"{name} is a compressed file or a workbook, but truncated or damaged ({error}). Copy it again."
        ) from None
    if content.tell() > MAX_EXPANDED:
        raise DataError(
            f"{name} expands beyond the limit of {MAX_EXPANDED // 10**6} MB. Read what you need with pandas."
        )
    return content.getvalue(), inner


def _parquet(raw: bytes) -> pd.DataFrame:
    """A Parquet file as a frame, with its dates converted and its text trimmed."""
    try:
        import pyarrow.parquet
    except ImportError:
        raise DataError("Reading Parquet needs pyarrow. Install it with: pip install pyarrow") from None
    file = pyarrow.parquet.ParquetFile(io.BytesIO(raw))
    if file.metadata.num_rows * file.metadata.num_columns > MAX_EXPANDED // 2:
        raise DataError(
            f"The file has more than the limit of {MAX_EXPANDED // 2:,} cells. Read what you need with pandas."
        )
    frame = file.read().to_pandas()
    frame = frame.reset_index(drop=not any(frame.index.names))
    for name in [name for name, dtype in frame.dtypes.items() if dtype.kind == "O" and dtype != "category"]:
        present = frame[name].dropna()
        if len(present) and isinstance(present.iloc[0], datetime.date):
            frame[name] = pd.to_datetime(frame[name])
        else:
            frame[name] = trim_text(frame[name]).infer_objects()
    return frame


def _columns(kind: str, raw: bytes, encoding: str | None, sheet: str | int | None) -> list[Column]:
    """The columns of a file of R, SPSS, SAS or Stata. `kind` is a key of `_FORMATS`."""
    if kind == "r":
        from .r_files import read_r

        return read_r(raw, encoding, sheet)
    from . import readstat

    if kind == "por":
        return readstat.read_por(raw)
    if kind == "xpt":
        return readstat.read_xpt(raw, encoding, sheet)
    readers = {"sav": readstat.read_sav, "sas7bdat": readstat.read_sas7bdat, "dta": readstat.read_dta}
    return readers[kind](raw, encoding)


def read_binary(
    raw: bytes, name: str, encoding: str | None, sheet: str | int | None, keep_unknown: bool
) -> pd.DataFrame | None:
    """A file of R, SPSS, SAS, Stata or Parquet, known by its first bytes or its name. None for any other."""
    suffix = name.lower().rpartition(".")[2]
    by_content = [kind for kind, (_, start, _) in _FORMATS.items() if re.match(start, raw)]
    by_name = [kind for kind, (_, _, suffixes) in _FORMATS.items() if suffix in suffixes]
    kind = next(iter(by_content + by_name), None)
    if kind is None:
        return None
    try:
        if kind == "parquet":
            return _parquet(raw)
        return labelled_frame(_columns(kind, raw, encoding, sheet), keep_unknown)
    except DataError as error:
        raise DataError(f"{name}: {error}") from None
    except Warning:  # the caller has made warnings errors
        raise
    except Exception as error:  # the readers raise many types on a damaged file
        raise DataError(
            f"{name} cannot be read as {_FORMATS[kind][0]} file ({error}). It may be damaged or cut short. "
            "Export it again, or as CSV."
        ) from None
