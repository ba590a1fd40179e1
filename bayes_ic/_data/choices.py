"""Choices that are made from the data, such as knots. A saved fit keeps them, so later defaults cannot change them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from .._helpers.types import Json


@dataclass
class Choices:
    """Choices by name, as JSON.

    `saved` says that they and the data come from a file. `format_1_knots` makes them by the rules of format 1, which
    put knots among the visits.
    """

    by_name: dict[str, Json] = field(default_factory=dict)
    saved: bool = False
    format_1_knots: bool = False

    def recall(self, name: str, choose: Callable[[], Json]) -> Json:
        """The choice of this name. If none is stored yet, `choose` makes it."""
        if name not in self.by_name:
            self.by_name[name] = choose()
        return self.by_name[name]

    def copy(self) -> Choices:
        return replace(self, by_name=dict(self.by_name))
