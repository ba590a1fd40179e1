"""Coefficients in the data's own words: "treatment: RCT vs RT" for `treatment[T.RCT]`."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

from ..description import Description

_OTHER_FACTOR = re.compile(r"(?:`[^`]*`|\([^()]*\)|[^:\[])+(?:\[[^\]]*\])*")
_PERIOD = re.compile(r"\[([^\[\]]+ < t <= [^\[\]]+|time basis \d+)\]$")
"""The end of the name of an effect that varies with time."""


@dataclass(frozen=True)
class _Category:
    """A column's level as a factor of a term. It is compared with a `reference` level, if there is one."""

    column: str
    level: str
    reference: str | None

    def __str__(self) -> str:
        if self.reference is None:
            return f"{self.column} = {self.level}"
        return f"{self.column}: {self.level} vs {self.reference}"


class TermNames:
    """Reads the names of one model's coefficients. A factor that is not a category of the data stays as it is."""

    def __init__(self, description: Description) -> None:
        self._description = description
        self._keys = [key if isinstance(key, tuple) else (None, key) for key in description.parameters.index]
        self._known: dict[str, _Category] = {}
        for column in description.cohort.covariates:
            name = re.escape(column)
            factor = re.compile(rf"(?:^|:)(`?{name}`?|C\(`?{name}`?(?:,.*?)?\))\[")
            for written in sorted({match for _, term in self._keys for match in factor.findall(term)}):
                self._learn(column, written)

    def _learn(self, column: str, written: str) -> None:
        """Record each level of a column that the formula has `written` as a category."""
        values = self._description.cohort.table.frame[column].unique()
        if len(values) > len(self._keys) + 1:  # a measurement, with an effect for each period of time
            return
        levels = [str(value) for value in values]
        terms = [term for _, term in self._keys]
        left_out = [level for level in levels if not any(f"{written}[T.{level}]" in term for term in terms)]
        for level in levels:
            self._known[f"{written}[{level}]"] = _Category(column, level, None)
            if len(left_out) == 1:
                self._known[f"{written}[T.{level}]"] = _Category(column, level, left_out[0])

    def _factors(self, term: str) -> Iterator[_Category | str]:
        """Yield the factors of an interaction. A colon in the name of a column or a level does not divide it."""
        names = sorted([*self._known, *self._description.cohort.covariates], key=len, reverse=True)
        while term:
            text = next((name for name in names if f"{term}:".startswith(f"{name}:")), None)
            if text is None:
                match = _OTHER_FACTOR.match(term)
                text = match[0] if match and term[match.end() :][:1] == ":" else term
            yield self._known.get(text, text)
            term = term[len(text) + 1 :]

    def of_term(self, term: str) -> str:
        """Return a term in words."""
        period = _PERIOD.search(term)
        factors = list(self._factors(term[: period.start()] if period else term))
        if len(factors) > 1:
            factors = [f"({factor})" if isinstance(factor, _Category) else factor for factor in factors]
        words = " × ".join(map(str, factors))
        return f"{words}, {period[1].replace('<=', '≤')}" if period else words

    def of_coefficients(self) -> list[str]:
        """Return every coefficient in words, after the name of its part if the model has several."""
        parts = self._description.part_labels()
        return [
            self.of_term(term) if part is None else f"{parts.get(part, part)}, {self.of_term(term)}"
            for part, term in self._keys
        ]

    def references(self) -> list[str]:
        """Return the reference level of each category, as in "treatment = RT"."""
        compared = [category for category in self._known.values() if category.reference is not None]
        return list(dict.fromkeys(f"{category.column} = {category.reference}" for category in compared))
