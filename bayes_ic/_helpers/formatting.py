"""Numbers as a paper's table prints them: rounded by their precision, with their decimal points aligned."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

_MISSING = "NA"
_USUAL_DECIMALS = 3
_MOST_SHARED_DECIMALS = 4
"""All rows get as many decimals as any of them needs, up to this number."""
_MOST_DECIMALS = 7
_FIXED_DECIMALS = {"ess_bulk": 0, "r_hat": 3, "df": 1, "fmi": 3}
_P_VALUES = ("p", "p_value")


def count_text(count: float) -> str:
    """Return a count of subjects or events. A sum of fractional weights has one decimal, or three digits if small."""
    if count % 1 and count < 10:
        return f"{count:.3g}"
    return f"{count:,.1f}".removesuffix(".0")


def p_text(p_value: float) -> str:
    """Return a p-value to three decimals, or "<0.001". A missing one is blank."""
    if np.isnan(p_value):
        return ""
    return "<0.001" if p_value < 0.001 else f"{p_value:.3f}"


def p_equals(p_value: float) -> str:
    """Return a p-value for a sentence: "p = 0.042" or "p < 0.001"."""
    return "p < 0.001" if p_value < 0.001 else f"p = {p_text(p_value) or _MISSING}"


def _decimals_for(size: float) -> int:
    """Return how many decimals show two significant digits of a number."""
    return 1 - math.floor(math.log10(abs(size))) if size and np.isfinite(size) else 0


def _number(value: float, decimals: int) -> str:
    """Return a number with so many decimals. One that is huge, or too small to show in any table, has an exponent."""
    if np.isnan(value):
        return _MISSING
    if abs(value) >= 1e6 or (decimals > _MOST_DECIMALS and 0 < abs(value) < 1e-4):
        return f"{value:.2e}"
    return f"{value:z.{min(decimals, _MOST_DECIMALS)}f}"


def aligned(cells: Iterable[str], space: str = " ") -> list[str]:
    """Return cells padded on the right, so that their first decimal points line up in a right-justified column."""
    cells = list(cells)
    tails = [len(re.sub(r"^[^. ]*", "", cell)) if "." in cell else None for cell in cells]
    longest = max((tail for tail in tails if tail is not None), default=0)
    return [cell if tail is None else cell + space * (longest - tail) for cell, tail in zip(cells, tails, strict=True)]


def _row_decimals(table: pd.DataFrame) -> list[int]:
    """Return the decimals of each row: enough for two digits of its standard error, or of its estimate if none."""
    sizes = table["se"].where(table["se"] > 0, table["estimate"])
    needed = [_decimals_for(size) for size in sizes]
    shared = max([_USUAL_DECIMALS, *(number for number in needed if number <= _MOST_SHARED_DECIMALS)])
    return [1 if size >= 10 else max(shared, number) for size, number in zip(sizes, needed, strict=True)]


def _column(name: str, values: pd.Series, decimals: list[int]) -> list[str]:
    """Return a column's cells as text, with each row's `decimals` unless the column has a format of its own."""
    if name in _P_VALUES:
        return [p_text(value) or _MISSING for value in values]
    if name == "prob_positive":
        return [">0.999" if value > 0.999 else p_text(value) or _MISSING for value in values]
    if name in _FIXED_DECIMALS:
        return [_number(value, _FIXED_DECIMALS[name]) for value in values]
    if "ratio" in name:  # a small ratio is not rounded to zero
        decimals = [max(number, _decimals_for(value)) for value, number in zip(values, decimals, strict=True)]
    return [_number(value, number) for value, number in zip(values, decimals, strict=True)]


def _as_cells(table: pd.DataFrame, space: str) -> pd.DataFrame:
    decimals = _row_decimals(table)
    cells = {name: aligned(_column(name, table[name], decimals), space) for name in table.columns}
    return pd.DataFrame(cells, table.index).rename_axis([None] * table.index.nlevels)


def estimates_as_text(table: pd.DataFrame) -> str:
    """Return a table that has the columns `estimate` and `se` as plain text."""
    cells = _as_cells(table, " ")
    widths = [1 + max(map(len, [name, *cells[name]])) for name in cells.columns]
    return "\n".join(line.rstrip() for line in cells.to_string(col_space=widths).splitlines())


def estimates_as_html(table: pd.DataFrame) -> str:
    """Return a table that has the columns `estimate` and `se` as HTML."""
    placeholder = "\ue000"  # pandas strips every kind of space from the ends of a cell
    return _as_cells(table, placeholder).to_html().replace(placeholder, "&numsp;")
