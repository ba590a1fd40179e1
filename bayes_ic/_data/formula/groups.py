"""Groups of subjects: the random terms of a right side, such as (1 | centre), and strata."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from ..._helpers.common import DataError, listing
from ..._helpers.types import Array
from ..table import Table, spelt_as
from .design import MAX_LEVELS, check_levels
from .parsing import masked

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class RandomTerm:
    """One random term: the columns that make its groups, and the right side of its slopes."""

    columns: tuple[str, ...]
    slopes: str
    intercept: bool
    correlated: bool

    @property
    def name(self) -> str:
        return ":".join(self.columns)


def _terms(text: str) -> list[RandomTerm]:
    """The random terms that the text inside one pair of brackets stands for. "1 | a/b" gives two: a, and a:b."""
    bars = re.search(r"\|\|?", masked(text))
    assert bars is not None
    left = text[: bars.start()].strip()
    right = text[bars.end() :].strip()
    name = r"\s*(?:`[^`]+`|[\w.]+)\s*"
    if not left or not re.fullmatch(rf"{name}(?:[:/]{name})*", right):
        raise DataError(f"({text}) cannot be read. Write (1 | g), (1 + x | g), (1 | a/b) or (1 | a:b), with columns.")
    # "0 +" or "- 1", at either end, removes the random intercept.
    slopes, no_intercept = re.subn(r"^0\s*\+|^-\s*1\s*\+|\+\s*0$|-\s*1$", "", left)
    tokens = list(re.finditer(r"`([^`]+)`|([\w.]+)|/", right))
    ends = [k for k, match in enumerate(tokens) if match[0] == "/"] + [len(tokens)]
    groups = [tuple(match[1] or match[2] for match in tokens[:end] if match[0] != "/") for end in ends]
    return [RandomTerm(columns, slopes.strip(), not no_intercept, bars[0] == "|") for columns in groups]


def split_random(right: str) -> tuple[str, list[RandomTerm]]:
    """A right side without its random terms, and a list of those terms."""
    if not isinstance(right, str) or "|" not in right:
        return right, []
    unquoted = masked(right)
    fixed = []
    random = []
    depths = list(itertools.accumulate((sign == "(") - (sign == ")") for sign in unquoted))
    # Split at each plus sign that is outside all brackets.
    cuts = [-1, *(k for k, sign in enumerate(unquoted) if sign == "+" and not depths[k]), len(right)]
    for before, stop in itertools.pairwise(cuts):
        text = right[before + 1 : stop].strip()
        has_bar = any(unquoted[k] == "|" and depths[k] == 1 for k in range(before + 1, stop))
        if has_bar and text.startswith("(") and text.endswith(")"):
            random += _terms(text[1:-1])
        else:
            fixed.append(text)
    return (" + ".join(fixed) or "1", random) if random else (right, [])


def _keys(table: Table, columns: Sequence[str]) -> pd.Index:
    """Each row's values of the grouping columns, as an index."""
    frame = table.frame[list(columns)]
    return pd.MultiIndex.from_frame(frame) if len(columns) > 1 else pd.Index(frame.iloc[:, 0].to_numpy())


class Groups:
    """The groups of one random term.

    `codes` has each subject's position among the sorted `levels`, of shape (subjects,). `counts` has each group's total
    weight, of shape (groups,).
    """

    def __init__(self, term: RandomTerm, subjects: Table, weights: Array) -> None:
        self.term = term
        self.codes, self.levels = pd.factorize(_keys(subjects, term.columns), sort=True)
        self.size = len(self.levels)
        self.counts = np.bincount(self.codes, weights)
        if self.size == 1:
            raise DataError(
                f"{term.name!r} has one group, and a variance between groups needs several. Leave the random term out."
            )
        if self.counts.max() <= 1:
            raise DataError(
                f"Every group of {term.name!r} has one subject, so its effect cannot be told from the baseline's "
                "shape. Group by a column that subjects share, or leave the random term out."
            )

    @property
    def labels(self) -> pd.Index:
        several = len(self.term.columns) > 1
        return pd.Index([":".join(map(str, level)) for level in self.levels]) if several else self.levels

    @property
    def dimension(self) -> str:
        """The name of the groups' dimension in PyMC and ArviZ. A saved file's names cannot hold a slash."""
        return f"{self.term.name}_group".replace("/", "_")

    def of(self, table: Table) -> Array:
        """The group of each new row, or -1 for a new group: one whose column is absent or empty."""
        columns = self.term.columns
        if not set(columns) <= set(table.frame.columns):
            return np.full(len(table), -1)
        codes = self.levels.get_indexer(_keys(table, columns))
        table.refuse(
            (codes < 0) & table.frame[list(columns)].notna().all(axis=1).to_numpy(),
            f"Column {listing(columns)} is not one of the fitted groups",
            f"Use one of {listing(self.labels)}, or leave it empty to average over new groups.",
        )
        return codes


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
