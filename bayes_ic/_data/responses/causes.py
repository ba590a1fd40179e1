"""The cause beside an interval."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..._helpers.common import DataError, as_text, listing, warn
from ..._helpers.types import Array
from ..table import Table
from .intervals import Intervals

MAX_CAUSES = 12
_NONE = ("0", "censored", "none")
_NO_EVENT = re.compile(
    r"(?i)alive|living|censor|\bcens\b|surviv|suspen|\blost\b|\bltfu?\b|withdr[ae]w|ongoing|end of (study|follow)"
    r"|(event|disease|relapse).?free|\bno.?(event|failure)"
)


@dataclass(frozen=True)
class Causes:
    """The cause of each subject's event.

    `codes`, of shape (subjects,), has positions in `names`, and is -1 without an event or where its cause is unknown.
    `file_codes` has the number that a labelled file held under each name.
    """

    codes: Array
    names: list[str]
    file_codes: Mapping[str, float] = field(default_factory=dict)

    def name_of(self, value: object) -> str | None:
        """The cause that a value stands for: its name in any letter case, its number, or its code in the file."""
        text = as_text(value.item() if isinstance(value, np.generic) else value)
        if text in self.names:
            return text
        matches = [name for name in self.names if name.casefold() == text.casefold()]
        matches = matches or [name for name in self.names if self.file_codes.get(name, np.nan) == value]
        return matches[0] if len(matches) == 1 else None


def _no_causes(table: Table, name: str, texts: list[str], with_event: set[int], gives_status: bool) -> set[str]:
    """The values that stand for no event: 0 and the like, and a label such as "Alive" that no event has.

    `texts` has the column's distinct values, and `with_event` the positions of those that some event has. If the column
    also `gives_status`, every value that no event has counts.
    """
    codes = table.codes.get(name, {})
    unused = set(texts) - {texts[k] for k in with_event if k >= 0}
    labels = {text for text in unused if gives_status or codes.get(text) == 0 or _NO_EVENT.search(text)}
    return labels | {text for text in texts if text.lower() in _NONE}


def _warn_of_spellings(name: str, names: list[str]) -> None:
    folded = Counter(cause.casefold() for cause in names)
    if alike := [cause for cause in names if folded[cause.casefold()] > 1]:
        warn(
            f"Column {name!r} has causes that differ only by case: {listing(alike)}. They count as different causes; "
            "recode them if they are the same."
        )


def read_causes(table: Table, name: str, intervals: Intervals, status_columns: Collection[str] = ()) -> Causes:
    """Read and check the column of causes.

    If the response's status is computed from this same column, any value without an event is no cause.
    """
    codes, values = pd.factorize(table.frame[name], sort=True)
    texts = [as_text(value) for value in values]
    with_event = set(np.unique(codes[intervals.event]).tolist())
    none = _no_causes(table, name, texts, with_event, name in status_columns)
    names = list(dict.fromkeys(text for text in texts if text not in none))
    nothing = np.array([text not in names for text in texts] + [False])[codes]
    table.refuse(
        intervals.event & nothing,
        f"The cause {name!r} says that there was no event, but its time is given,",
        "For an unknown cause leave the cell empty, and for a censored subject the right bound.",
    )
    table.refuse(
        ~intervals.event & (codes >= 0) & ~nothing,
        f"Column {name!r} names a cause, but no event was seen,",
        "Give the event's right bound, or make the cause empty or 0.",
    )
    if not 0 < len(names) <= MAX_CAUSES:
        raise DataError(
            f"Column {name!r} has {len(names):,} causes, and 1 to {MAX_CAUSES} are needed. Check it, or merge some."
        )
    _warn_of_spellings(name, names)
    positions = np.array([names.index(text) if text in names else -1 for text in texts] + [-1])
    return Causes(positions[codes], names, table.codes.get(name, {}))
