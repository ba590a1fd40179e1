"""Choices that are made from the data, such as knots. A saved fit keeps them, so later defaults cannot change them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import pandas as pd

from .._helpers.types import Json


@dataclass
class Choices:
    """Choices by name, as JSON.

    `by_visits` makes them by the rules of format 1, which put knots among the visits. `refined` gives flexible
    baselines the finer knots and the prior that `sample()` uses by default.
    """

    by_name: dict[str, Json] = field(default_factory=dict)
    by_visits: bool = False
    refined: bool = False

    def recall(self, name: str, choose: Callable[[], Json]) -> Json:
        """The choice of this name. If none is stored yet, `choose` makes it."""
        if name not in self.by_name:
            self.by_name[name] = choose()
        return self.by_name[name]


@dataclass(frozen=True)
class Restored:
    """A saved fit's data, to pass to its model's constructor.

    If they have been read and checked already, `cohort` is the `Cohort` that holds them.
    """

    frame: pd.DataFrame
    choices: Choices
    cohort: object = None
