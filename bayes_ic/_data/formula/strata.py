"""Strata: the combinations of some columns' values, each of which has a separate baseline."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np

from ..._helpers.common import DataError, listing
from ..._helpers.types import Array
from ..table import Table, spelt_as
from .design import MAX_LEVELS, check_levels


def strata_columns(strata: str | Sequence[str] | None) -> list[str]:
    """The distinct column names in a `strata=` argument."""
    if strata is None:
        return []
    names = strata if isinstance(strata, list | tuple) else [cast(str, strata)]
    return list(dict.fromkeys(names))


def read_strata(subjects: Table, names: list[str]) -> tuple[Array, list[tuple[object, ...]]]:
    """The number of each subject's stratum, and each stratum's values of the named columns."""
    codes = np.zeros(len(subjects), int)
    if not names:
        return codes, [()]
    for name in names:
        level_count = check_levels(name, subjects.frame[name])
        codes = np.unique(codes * level_count + subjects.groups(name)[0], return_inverse=True)[1]
    if codes.max() >= MAX_LEVELS:
        raise DataError(f"{listing(names)} make {codes.max() + 1:,} strata. The limit is {MAX_LEVELS}: merge some.")
    first_members = subjects.frame[names].iloc[np.unique(codes, return_index=True)[1]]
    return codes, list(first_members.itertuples(index=False, name=None))


def match_strata(table: Table, names: list[str], levels: list[tuple[object, ...]]) -> Array:
    """The number of each new row's stratum among the fitted `levels`. A row of any other stratum is refused."""
    if not names:
        return np.zeros(len(table), int)
    numbers = {level: k for k, level in enumerate(levels)}
    columns = [spelt_as(table.frame[name], {level[k] for level in levels}) for k, name in enumerate(names)]
    codes = np.array([numbers.get(row, -1) for row in zip(*columns, strict=True)])
    shown = listing([level if len(names) > 1 else level[0] for level in levels], 12)
    table.refuse(codes < 0, f"Column {listing(names)} is not one of the fitted strata", f"Use one of {shown}.")
    return codes
