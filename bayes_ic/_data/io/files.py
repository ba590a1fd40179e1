"""Reading data files as people and their programs save them."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import os
import re
import zipfile
from collections import Counter
from typing import Any

import pandas as pd

from ..._helpers.common import DataError, check_choice, listing, warn
from ..._helpers.paths import as_path
from ..table import MISSING_WORDS
from .cells import Conventions, typed_columns
from .decoding import looks_western
from .formats import expanded, read_binary

MAX_BYTES = 2**31
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = ("\t", ";", ",", "|")
_SNIFFED_LINES = 200
_CONTROL = re.compile(r"[\x00-\x08]")
_SUMMARY = re.compile(r"(?i)((grand )?totals?|sum|mean|average):?")
_FENCE = re.compile(r"\s*(`{3,}|~~~) ?[\w{}.=-]*\s*")


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    keep_unknown: bool = False,
) -> pd.DataFrame:
    """Read a file of text, Excel (.xlsx), R, SPSS, SAS, Stata or Parquet, compressed or not.

    The options are detected from the file. If it can be read in two ways, the error names the option to pass.

    Parameters
    ----------
    path : str or Path
        The path of the file.
    encoding : str, optional
        The encoding of the file's text, such as "cp1251".
    delimiter, decimal : str, optional
        The delimiter and the decimal mark of a text file, such as ";" and ",".
    dayfirst : bool, optional
        Whether 03/04/2020 is the third of April.
    header : int, optional
        The header's row number, counting from 1.
    sheet : str or int, optional
        A sheet of a workbook, a data frame of an R file, or a data set of a SAS transport file.
    keep_unknown : bool
        Whether a category whose value label is "unknown" or the like stays a category. By default its values become
        missing, with a warning.

    Returns
    -------
    DataFrame
        The table, without title rows, blank rows or stray spaces.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> bic.datasets.breast_cosmesis().to_csv("trial.csv", sep=";", decimal=",", index=False)
    >>> bic.read_table("trial.csv").shape
    (94, 3)
    """
    path = as_path(path)
    check_choice("decimal", decimal, (None, ".", ","))
    check_choice("keep_unknown", keep_unknown, (False, True))
    if not path.is_file():
        raise DataError(f"There is no file {str(path)!r}. Check the path.")
    if path.stat().st_size > MAX_BYTES:
        raise DataError(f"{path.name} is above the limit of 2 GB. Read the columns that you need with pandas.")
    raw, name = expanded(path.read_bytes(), path.name)
    if (frame := read_binary(raw, name, encoding, sheet, keep_unknown)) is not None:
        return frame
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{name} is an old or password-protected Excel file. Save it as .xlsx or CSV.")
    if raw.startswith(b"PK\x03\x04"):
        rows = _read_workbook(raw, name, sheet)
        delimiter = None
    else:
        rows, delimiter = _split(_unfenced(_decode(raw, name, encoding), name), delimiter, name)
    return typed_columns(_find_table(rows, header, name, delimiter), Conventions(decimal, dayfirst, delimiter))


def _load_sheets(raw: bytes, name: str) -> tuple[dict[tuple[object, bool], list[list[object]]], list[Any]]:
    """A workbook's rows by (title, stored), and its worksheets. With `stored`, a formula gives way to its result."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > MAX_BYTES:
            raise ValueError("it unpacks beyond the limit of 2 GB")
        sheets: dict[tuple[object, bool], list[list[object]]] = {}
        for stored in (False, True):
            with io.BytesIO(raw) as file:
                book = openpyxl.load_workbook(file, read_only=True, data_only=stored)
                for page in book.worksheets:
                    page.reset_dimensions()
                    sheets[page.title, stored] = [list(row) for row in page.iter_rows(values_only=True)]
    except Exception as error:  # zip, XML and openpyxl errors alike
        raise DataError(f"{name} cannot be read as an Excel workbook ({error}). Save it as .xlsx or CSV.") from None
    return sheets, book.worksheets


def _read_workbook(raw: bytes, name: str, sheet: str | int | None) -> list[list[object]]:
    """The rows of the chosen sheet, by default the only visible one that holds a table."""
    sheets, pages = _load_sheets(raw, name)
    names = [page.title for page in pages]
    if sheet is None:
        visible = [page.title for page in pages if page.sheet_state == "visible"]
        tables = [title for title in visible if sum(_filled(row) > 1 for row in sheets[title, False]) > 1]
        if len(tables) > 1:
            raise DataError(f"{name} has tables on the sheets {listing(tables)}. Choose one with sheet=.")
        sheet = (tables or names)[0]
    sheet = names[sheet] if isinstance(sheet, int) and 0 <= sheet < len(names) else sheet
    check_choice("sheet", sheet, names)
    # A formula that can give the empty text "" may rightly have no result.
    for number, (formulas, values) in enumerate(zip(sheets[sheet, False], sheets[sheet, True], strict=True), 1):
        if any(
            isinstance(cell, str) and cell.startswith("=") and value is None and '""' not in cell
            for cell, value in zip(formulas, values, strict=False)
        ):
            raise DataError(
                f"Row {number} of {name} has a formula with no stored result. "
                "Open and save it in a spreadsheet program."
            )
    return sheets[sheet, True]


def _decode(raw: bytes, name: str, encoding: str | None) -> str:
    """A file's text, in the given encoding, or else in UTF-8, UTF-16, UTF-32 or Windows-1252 as its bytes show."""
    guess = encoding or next((marked for mark, marked in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    if guess is None and b"\0" in raw:
        # Unmarked UTF-16 has a zero in every other byte of its digits and signs, and next to none in the rest.
        even, odd = (raw[start:2000:2].count(0) / len(raw[:2000]) * 2 for start in (0, 1))
        if max(even, odd) > 0.4 and min(even, odd) < 0.02:
            guess = "utf-16-le" if odd > even else "utf-16-be"
    if guess is None and len(_CONTROL.findall(raw[:2000].decode("latin-1"))) > max(2, len(raw[:2000]) / 100):
        raise DataError(
            f"{name} is a binary file of an unknown kind. Export the data as CSV, or in a format of read_table."
        )
    try:
        text = raw.decode(guess or "utf-8")
    except (UnicodeDecodeError, LookupError):
        if guess is not None:
            raise DataError(f"{name} is not text in the encoding {guess!r}. Pass the right encoding=.") from None
        text = raw.decode("cp1252", "replace")
        if not looks_western(text):
            raise DataError(
                f"{name} is not UTF-8 or Western European text. Pass its code page, such as encoding='cp1251' or "
                "'cp1250'."
            ) from None
    if stray := _CONTROL.search(text):
        raise DataError(
            f"Line {text.count(chr(10), 0, stray.start()) + 1} of {name} has the control character {stray[0]!r}, so "
            "the file is damaged or binary. Remove it, or export the data again as CSV."
        )
    return text.lstrip("\ufeff").rstrip("\x1a")


def _unfenced(text: str, name: str) -> str:
    """The text with every line outside a Markdown code fence made blank, if it has such a fence."""
    if "```" not in text and "~~~" not in text:
        return text
    lines = io.StringIO(text, newline=None).readlines()
    fences = [k for k, line in enumerate(lines) if _FENCE.fullmatch(line)]
    if not fences or "".join(lines[: fences[0]]).count('"') % 2:  # the fence is inside a quoted cell
        return text
    if len(fences) > 2:
        raise DataError(
            f"{name} has several Markdown code fences, on lines {listing(k + 1 for k in fences)}. Keep one."
        )
    if len(fences) == 1:  # only one end was copied, and the table is on its longer side
        fences = [-1, *fences] if 2 * fences[0] >= len(lines) else [*fences, len(lines)]
    start, stop = fences[0] + 1, fences[1]
    warn(f"{name} has a Markdown code fence. Only lines {start + 1} to {stop}, inside it, are read as the table.")
    return "\n" * start + "".join(lines[start:stop])


def _guess_delimiter(text: str) -> str:
    """The mark that divides the most of the first lines into equally many cells, or else a space."""
    lines = [line for line in text[:200_000].splitlines()[:_SNIFFED_LINES] if line.strip()]

    def regularity(mark: str) -> int:
        counts = Counter(len(row) for row in csv.reader(lines, delimiter=mark, skipinitialspace=True) if len(row) > 1)
        return max(counts.values(), default=0)

    # Decimal commas can be as regular as the delimiter, so a comma must win clearly.
    scores = {mark: regularity(mark) * (0.7 if mark == "," else 1) for mark in _DELIMITERS}
    return max(scores, key=scores.__getitem__) if any(scores.values()) else " "


def _split(text: str, delimiter: str | None, name: str) -> tuple[list[list[object]], str]:
    """The cells of each line, and the delimiter."""
    if declared := re.match(r'"?sep=(.)"?[^\r\n]*', text):  # Excel's way of naming it
        delimiter = delimiter or declared[1]
        text = text[declared.end() :]
    if delimiter is None:
        delimiter = _guess_delimiter(text)
    if len(delimiter) != 1:
        raise DataError(f"delimiter must be one character, not {delimiter!r}.")
    lines = io.StringIO(text, newline=None).readlines()
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows: list[list[Any]] = []
    ends = [0]  # the line at which each row ends
    try:
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error as error:
        raise DataError(
            f"Line {len(rows) + 1} of {name} cannot be read ({error}). Look for an unmatched quotation mark."
        ) from None
    width = max(map(len, rows[:50]), default=0)
    for number, (row, (start, stop)) in enumerate(zip(rows, itertools.pairwise(ends), strict=True), 1):
        if stop - start > 1 and _swallows_rows(row, lines[start:stop], delimiter, width):
            raise DataError(
                f"A quotation mark in row {number} of {name} is not closed, and swallows the next rows. Remove it."
            )
    return rows, delimiter


def _swallows_rows(row: list[str], lines: list[str], delimiter: str, width: int) -> bool:
    """Whether a row that was read from several `lines` owes that to a stray quotation mark, in a table of this width.

    Such a cell holds a row's worth of delimiters, but so may a note. It is no note if its quotation is not properly
    closed, or if two of its lines would be rows of the table, as when a second stray mark closes the first.
    """
    suspects = [k for k, cell in enumerate(row) if "\n" in cell and cell.count(delimiter) >= width - 1]
    if not suspects:
        return False
    try:
        list(csv.reader((line.rstrip() for line in lines), delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return True
    numeric = [k for k, cell in enumerate(row[:width]) if _is_number(cell)]

    def is_row(cells: list[str]) -> bool:
        """Whether there are enough cells, and those in the `numeric` columns have some number or no words."""
        if len(cells) < width:
            return False
        return any(_is_number(cells[k]) for k in numeric) or not any(_is_word(cells[k]) for k in numeric)

    for k in suspects:
        first, *middle, last = (line.split(delimiter) for line in row[k].split("\n"))
        if len(row) > 1 and sum(map(is_row, [row[:k] + first, *middle, last + row[k + 1 :]])) > 1:
            return True
    return False


def _is_blank(cell: object) -> bool:
    return cell is None or not str(cell).strip()


def _filled(row: list[object]) -> int:
    """The number of cells in a row that are not blank."""
    return sum(not _is_blank(cell) for cell in row)


def _find_table(rows: list[list[object]], header: int | None, name: str, delimiter: str | None) -> pd.DataFrame:
    """The cells under the header, without footnotes or totals, indexed by their row numbers in the file.

    `header` is the user's row number for it, and `name` the file's name. `delimiter` is None for a workbook.
    """
    numbered = [(number, row) for number, row in enumerate(rows, 1) if not all(map(_is_blank, row))]
    if not numbered:
        raise DataError(f"{name} is empty. Check that it is the right file.")
    if header is None:
        first = _header_position([row for _, row in numbered[:_SNIFFED_LINES]])
    else:
        first = sum(number < header for number, _ in numbered)
    if starts := _stacked_headers(numbered[first:]):
        stacked = (
            f"{name} seems to hold several tables, in blocks one below another, with headers in rows {listing(starts)}."
        )
        if header is None:
            raise DataError(f"{stacked} Give each its own file or sheet, or join them under one header.")
        warn(f"{stacked} All the rows below row {header} are read as one table.")
    if first is None:
        raise DataError("The file has no header row of column names above its numbers. Add one, or pass header=.")
    if first >= len(numbered):
        raise DataError(f"{name} has no row {header}. Pass the header's row number, counting from 1.")
    names = [" ".join(str(cell).split()) if cell is not None else "" for cell in numbered[first][1]]
    body = [(number, row) for number, row in numbered[first + 1 :] if row != numbered[first][1]]
    while len(body) > 1 and len(names) > 1 and _is_footnote(body[-1][1]) and not _is_footnote(body[0][1]):
        number, footnote = body.pop()
        warn(f"Row {number} of {name} is read as a footnote, not as data: {footnote[0]!r}.")
    while len(body) > 2 and (label := _summary_label(body[-1][1], [row for _, row in body[:-1]])):
        warn(f"Row {body.pop()[0]} of {name} is read as a summary of the rows above, not as data: {label!r}.")
    one_cell_more = (len(row) == len(names) + 1 and str(row[-1]).strip() for _, row in body)
    if body and delimiter in (" ", "\t") and all(one_cell_more):
        names.insert(0, "")  # R's write.table gives row names no heading
    for number, row in body:
        if _filled(row[len(names) :]) and delimiter:
            raise DataError(
                f"Row {number} of {name} has {len(row)} cells and the header {len(names)}. Put quotation marks "
                "around cells that hold the delimiter, or pass header= or delimiter=."
            )
    return _as_frame(names, body)


def _as_frame(names: list[str], body: list[tuple[int, list[object]]]) -> pd.DataFrame:
    """Numbered rows as a frame. A column without a heading is named by its position, or left out if it is empty."""
    beyond = (k for _, row in body for k in range(len(names), len(row)) if row[k] is not None)
    width = max(beyond, default=len(names) - 1) + 1
    names = names + [""] * (width - len(names))
    padded = [row[:width] + [None] * (width - len(row)) for _, row in body]
    frame = pd.DataFrame(padded, index=[number for number, _ in body], columns=range(width), dtype=object)
    kept = [
        k
        for k, label in enumerate(names)
        if label or frame[k].map(lambda cell: not pd.isna(cell) and str(cell).strip() != "").any()
    ]
    return frame[kept].set_axis([names[k] or f"column {k + 1}" for k in kept], axis=1)


def _is_footnote(row: list[object]) -> bool:
    """Whether a row holds one phrase in its first cell and nothing else."""
    return (
        _filled(row) == 1 and isinstance(row[0], str) and re.search(r"[^\W\d_]{2}.*[ :]|^#", row[0].strip()) is not None
    )


def _summary_label(row: list[object], above: list[list[object]]) -> str | None:
    """The word such as "Total" that opens a row with no other words, unless it is a category of the rows above."""
    k, label = next((k, cell) for k, cell in enumerate(row) if not _is_blank(cell))
    if not _SUMMARY.fullmatch(str(label).strip()) or any(map(_is_word, row[k + 1 :])):
        return None
    return None if any(other[k : k + 1] == [label] for other in above) else str(label)


def _has_numeric_headings(first: list[object], body: list[list[object]]) -> bool:
    """Whether a row of words and numbers is a header: its numbers rise, and a word is unlike the cells below it."""

    def shape(cell: object) -> str:
        """A cell's text with each number as 0, so that "dish 1" and "dish 2" are alike."""
        return re.sub(r"[\d.,+-]+", "0", str(cell).strip().lower())

    numbers = [float(str(cell).replace(",", ".")) for cell in first if re.fullmatch(r"\s*\d+([.,]\d+)?\s*", str(cell))]
    unlike = [
        len(shape(cell)) > 1
        and shape(cell) not in MISSING_WORDS | {"inf"} | {shape(row[k]) for row in body if k < len(row)}
        for k, cell in enumerate(first)
        if isinstance(cell, str) and re.search(r"[^\W\d_]", cell)
    ]
    return bool(numbers and body and unlike) and all(unlike) and numbers == sorted(set(numbers))


def _is_number(cell: object) -> bool:
    return re.fullmatch(r"\s*[+-]?\d+([.,]\d+)?\s*", str(cell)) is not None


def _is_word(cell: object) -> bool:
    """Whether a cell holds letters, and is no way of writing a missing or infinite number."""
    text = cell.strip().lower() if isinstance(cell, str) else ""
    return re.match(r"\W*[^\W\d_]", text) is not None and text.lstrip("+-") not in MISSING_WORDS | {"inf", "infinity"}


def _wide(rows: list[list[object]]) -> list[int]:
    """The positions of the rows that are about as wide as the table, whose width is the rows' upper quartile."""
    filled = [_filled(row) for row in rows]
    width = sorted(filled)[len(rows) * 3 // 4]
    return [k for k, cells in enumerate(filled) if cells >= max(width - 1, min(width, 2))]


def _stacked_headers(numbered: list[tuple[int, list[object]]]) -> list[int]:
    """The row numbers of the headers, if blank rows part several tables. It is empty for one table.

    A later block has a header if it starts with other words above numbers, or repeats the first header's numbers.
    """
    if not numbered or numbered[-1][0] - numbered[0][0] < len(numbered):  # no blank row lies between them
        return []
    blocks: dict[int, list[tuple[int, list[object]]]] = {}
    for k in _wide([row for _, row in numbered]):
        blocks.setdefault(numbered[k][0] - k, []).append(numbered[k])  # the key grows at each blank row
    if len(blocks) < 2:
        return []
    ((first_header_number, first_header), *_), *later = blocks.values()
    numeric_headings = [cell for cell in first_header if _is_number(cell)]

    def is_header(row: list[object], below: list[object]) -> bool:
        if len(numeric_headings) > 2 and numeric_headings == [cell for cell in row if _is_number(cell)]:
            return any(map(_is_word, row))
        above_numbers = [cell for cell, under in zip(row, below, strict=False) if _is_number(under)]
        return row != first_header and len(above_numbers) > 1 and all(map(_is_word, above_numbers))

    starts = [block[0][0] for block in later if len(block) > 1 and is_header(block[0][1], block[1][1])]
    return [first_header_number, *starts] if starts else []


def _header_position(rows: list[list[object]]) -> int | None:
    """The position of any header: the fullest row of words above the numbers that is about as wide as the table."""

    def is_words(row: list[object]) -> bool:
        cells = [cell for cell in row if not _is_blank(cell)]
        words = sum(isinstance(cell, str) and re.search(r"[^\W\d_]", cell) is not None for cell in cells)
        return words > 0.75 * len(cells)

    wide = _wide(rows)
    if not wide:
        return 0
    above = list(itertools.takewhile(lambda k: is_words(rows[k]), wide))
    if not above and _has_numeric_headings(rows[wide[0]], [rows[k] for k in wide[1:]]):
        return wide[0]
    if not above:
        return None
    # Prefer a row that is no comment, then the fullest, then the first.
    return max(above, key=lambda k: (not str(rows[k][0]).startswith("# "), _filled(rows[k]), -k))
