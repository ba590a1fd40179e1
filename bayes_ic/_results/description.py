"""The one interface between a model and its results: the model hands over a description, and keeps nothing back."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from .._data.cohort import Cohort
from .._hazards.curves import Curves
from .._hazards.outcomes import Outcomes
from .._hazards.profiles import Profiles
from .._helpers.types import Array
from .._inference.parameters.parameters import Parameters
from .._inference.problem import Problem

AtRisk = Callable[..., Array]
"""From `thetas`, profiles, and the times `since` and `until`, to probabilities shaped (draws, profiles)."""

TRY_DEFAULT_KNOTS = (
    "Try baseline=Spline() or Piecewise(). If it is one already, give it more knots from {start:.4g} to {stop:.4g}."
)


@dataclass(frozen=True, kw_only=True)
class Description:
    """All that a result knows of its model.

    A saved model is rebuilt from `name`, `formula`, `keywords` and the cohort's data.
    """

    name: str
    formula: str
    keywords: Mapping[str, object]
    cohort: Cohort
    problem: Problem
    groups: Mapping[str, list[str]]
    """The coefficients that each term of the formula made."""
    ratio: str | None = "hazard_ratio"
    """The name of a coefficient's exponential, if that means something."""
    meaning: str = "Coefficients are log hazard ratios."
    lines: Sequence[str] = ()
    """Printed above the table."""
    notes: Sequence[str] = ()
    """Printed below it."""
    events: Mapping[str, float] = field(default_factory=dict)
    """For a model with parts, the number of events behind each."""

    def __post_init__(self) -> None:
        copies = {name: dict(value) if isinstance(value, Mapping) else value for name, value in self.keywords.items()}
        object.__setattr__(self, "keywords", copies)  # the caller may go on to change its own dicts

    @property
    def parameters(self) -> Parameters:
        return self.problem.parameters

    def part_labels(self) -> dict[str, str]:
        """Return the names that plots give to the model's parts, where those differ from the parts' own."""
        return {}


@dataclass(frozen=True, kw_only=True)
class SurvivalDescription(Description):
    """The description of a model with a likelihood, which adds its event times and curves."""

    outcomes: Outcomes
    remedy: str = TRY_DEFAULT_KNOTS
    """What to try when the baseline misfits from `start` to `stop`."""

    @property
    def curves(self) -> Curves:
        return self.outcomes.curves

    def at_risk(self, of: str | None, state: int | None) -> AtRisk:
        """Return the function that gives the probability of a prediction's condition: here, no event so far."""
        views = self.curves.views
        view = views.get("progression_free") or views.get("overall") or self.curves.view(of)

        def event_free(thetas: Array, profiles: Profiles, since: float, until: float) -> Array:
            return np.exp(-view.cumulative(thetas, profiles, since, until)[:, :, 0])

        return event_free

    def selection(self, of: str | None, start: float) -> AtRisk | None:
        """Return what takes the place of `at_risk` in an average, if only some recruits ever have the time `of`."""
        return None

    def population(self, profiles: Profiles, of: str | None, state: int | None, start: float) -> str | None:
        """Return whom an average describes, unless that is simply the recruits who are event-free at `start`."""
        return profiles.population
