"""From a model's specification and data to its description, which is all that its results see."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import numpy as np

from .._data.choices import Choices
from .._data.cohort import Cohort
from .._hazards.curves import Curves
from .._hazards.outcomes import Outcomes
from .._hazards.profiles import Profiles
from .._helpers.types import Array, Data
from .._inference.parameters.layout import Layout
from .._inference.parameters.parameters import Parameters
from .._inference.problem import Problem

AtRisk = Callable[..., Array]
"""From `thetas`, profiles, and the times `since` and `until`, to probabilities shaped (draws, profiles)."""

_OF_THE_DATA = ("missing", "entry", "weights", "strata", "cluster", "offset", "covariates_from", "cutoff")
TRY_DEFAULT_KNOTS = (
    "Try baseline=Spline() or Piecewise(). If it is one already, give it more knots from {start:.4g} to {stop:.4g}."
)


@dataclass(frozen=True, kw_only=True, eq=False)
class Specification:
    """A model's formula and keywords. The fields here are the keywords that most models share.

    Each method has a subclass, which adds its own keywords, checks them in `check`, and states its model in `describe`.
    A field's default is the meaning of a saved file that lacks it, so it must not change.
    """

    name: ClassVar[str]
    """That of the model's class."""
    formula: str
    priors: Any = None
    missing: str = "raise"
    entry: str | None = None
    weights: str | None = None
    strata: str | Sequence[str] | None = None
    cluster: str | None = None
    offset: str | None = None
    refined: bool = False
    """Whether flexible baselines have the finer knots and the prior that `sample()` uses. It is no keyword."""

    def __post_init__(self) -> None:
        for name, value in self.keywords.items():
            if isinstance(value, Mapping):  # the caller may go on to change its own dicts, lists and arrays
                object.__setattr__(self, name, dict(value))
            elif isinstance(value, list | np.ndarray):
                object.__setattr__(self, name, copy.copy(value))
        self.check()

    @property
    def keywords(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self) if each.name not in ("formula", "refined")}

    @property
    def data_keywords(self) -> dict[str, Any]:
        """The keywords that `Cohort` takes."""
        return {name: value for name, value in self.keywords.items() if name in _OF_THE_DATA}

    def check(self) -> None:
        """Refuse keywords that are wrong whatever the data."""

    def accepts(self) -> dict[str, Any]:
        """Return the further arguments of `Cohort`, which say what data the model takes."""
        return {}

    def read(self, data: Data, choices: Choices) -> Cohort:
        return Cohort(self.formula, data, choices=choices, user=self.name, **self.data_keywords, **self.accepts())

    def layout(self, with_parts: bool = False) -> Layout:
        """Return an empty layout for the model's parameters."""
        return Layout(with_parts, self.refined)

    def describe(self, cohort: Cohort) -> Description:
        """Return the model of these subjects. What it chooses from the data goes through `cohort.choices`."""
        raise NotImplementedError


def build(specification: Specification, data: Data | Cohort, choices: Choices | None = None) -> Description:
    """Return the description of a model, from a table or from a cohort that has been read already.

    Knots and all else are taken from `choices` as far as it has them. No argument is changed.
    """
    choices = Choices() if choices is None else choices.copy()
    cohort = data.with_choices(choices) if isinstance(data, Cohort) else specification.read(data, choices)
    return specification.describe(cohort)


@dataclass(frozen=True, kw_only=True)
class Description:
    """All that a result knows of its model."""

    specification: Specification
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

    @property
    def name(self) -> str:
        return self.specification.name

    @property
    def formula(self) -> str:
        return self.specification.formula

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

    @property
    def after_parameters(self) -> int:
        """How many values follow the parameters in a draw of `theta`: here, any random effects."""
        return self.curves.latent.whole.size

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
