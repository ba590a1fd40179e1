"""What an analyst assumes: a value for each level of `by=`, a copula for each subject, and a model for the event."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np

from ..._baselines import specs
from ..._data.cohort import Cohort
from ..._helpers.common import DataError, as_text, check_choice, listing
from ..._helpers.types import Array
from ..._inference.autodiff.nodes import Linear
from .copulas import Copula

Value = TypeVar("Value")
CopulaByLevel: TypeAlias = Copula | Mapping[Any, Copula]


@dataclass(frozen=True)
class Margin:
    """A regression model for the event: the `baselines` that it takes, and what its coefficients are.

    `ratio` names their exponential in a table that also has the log hazard ratios of another part.
    """

    baselines: tuple[type, ...]
    ratio: str | None
    meaning: str


MARGINS = {
    "additive": Margin(specs.LINEAR, None, "hazard differences per unit of time"),
    "ph": Margin(specs.SMOOTH, "hazard_ratio", "log hazard ratios"),
    "po": Margin(specs.SMOOTH, "ratio", "log odds ratios of failure"),
    "aft": Margin((*specs.FAMILIES, specs.Exponential), "ratio", "log time ratios: a positive one means a later event"),
}
"""By `event_model`, which is also the link of the event's `Hazard`."""


def check_margin(event_model: str, baseline: object) -> None:
    check_choice("event_model", event_model, MARGINS)
    specs.check_baseline(baseline, MARGINS[event_model].baselines, "This event model")


def check_by_level(argument: str, assumed: object, by: object) -> list[Any]:
    """Return the values of an assumption, which is one value or a dict by level, and refuse a dict without `by`."""
    if by is not None and not isinstance(by, str):
        raise DataError(f"by must be the name of one column, not {by!r}.")
    if not isinstance(assumed, Mapping):
        return [assumed]
    if by is None:
        raise DataError(f"{argument} is a dict by level, so name the column of those levels, as in by='arm'.")
    return list(assumed.values())


def check_copulas(copula: object, by: object) -> None:
    for each in check_by_level("copula", copula, by):
        if not isinstance(each, Copula):
            raise DataError(f"copula must be a Gumbel(tau), Frank(tau), Clayton(tau) or Gaussian(tau), not {each!r}.")


@dataclass(frozen=True)
class Levels:
    """The groups between which an assumption may differ. `codes` (subjects,) numbers each subject's among `labels`.

    Without a column `by`, all subjects are in one group. A model lists that column among its `other_columns`.
    """

    by: str | None
    labels: Sequence[object]
    codes: Array

    @classmethod
    def read(cls, cohort: Cohort, by: str | None) -> Levels:
        if by is None:
            return cls(None, [None], np.zeros(cohort.size, int))
        codes, labels = cohort.subjects.groups(by)
        return cls(by, labels, codes)

    def positions(self, argument: str, assumed: object) -> Array:
        """Return where each level stands in a dict. It may have further levels, as it does for a subgroup's refit."""
        if not isinstance(assumed, Mapping):
            return np.zeros(len(self.labels), int)
        known = {as_text(key): k for k, key in enumerate(assumed)} | {key: k for k, key in enumerate(assumed)}
        found = [known.get(label, known.get(as_text(label))) for label in self.labels]
        if missing := [label for label, k in zip(self.labels, found, strict=True) if k is None]:
            raise DataError(
                f"{argument} has no value for the level {listing(missing)} of {self.by!r}. Its keys are "
                f"{listing(assumed) or 'none'}. Give one for every level."
            )
        return np.array(found)

    def values(self, argument: str, assumed: Value | Mapping[Any, Value]) -> list[Value]:
        """Return each level's value of an assumption, which is one value or a dict by level."""
        given = check_by_level(argument, assumed, self.by)
        return [given[k] for k in self.positions(argument, assumed)]

    def in_words(self, texts: Sequence[str]) -> str:
        """Return a text for each level as one phrase."""
        if len(texts) == 1:
            return texts[0]
        return "; ".join(
            f"{self.by} = {as_text(level)}: {text}" for level, text in zip(self.labels, texts, strict=True)
        )


@dataclass(frozen=True)
class Copulas:
    """The copula of each subject: `each` has one for each of the `levels`.

    If some tau has a prior, a result's draws of `theta` go on after the model's `size` parameters, with each level's
    parameter of the copula and then each level's tau. A `theta` that lacks those stands for the priors' medians.
    """

    levels: Levels
    each: Sequence[Copula]
    size: int
    by_level: bool = True
    """Whether the user gave a dict. Its priors are independent, whereas one prior gives all levels the same tau."""

    @classmethod
    def of(cls, levels: Levels, copula: CopulaByLevel, size: int) -> Copulas:
        return cls(levels, levels.values("copula", copula), size, isinstance(copula, Mapping))

    @property
    def has_prior(self) -> bool:
        return any(copula._has_prior for copula in self.each)

    @property
    def independent(self) -> bool:
        return all(copula.tau == 0 for copula in self.each)

    def identity(self) -> list[object]:
        """Return what is equal for the same dependence, in whatever order its levels come."""
        words = ["independence" if each.tau == 0 else f"{type(each).__name__} {each.tau}" for each in self.each]
        distinct, numbers = np.unique(words, return_inverse=True)
        return ["; ".join(distinct), numbers[self.levels.codes]]

    def in_words(self) -> str:
        """Return the printed phrase."""
        texts = [copula._in_words() for copula in self.each]
        return self.levels.in_words(texts) if self.by_level else texts[0]

    def parameter(self, level: int, rows: int) -> Linear | float:
        """Return a level's parameter for a likelihood's formula. Under a prior, it is that of each draw."""
        copula = self.each[level]
        return Linear(np.ones((rows, 1)), self.size + level) if copula._has_prior else copula._parameter

    def at(self, thetas: Array, rows: Array) -> CopulasAtDraws:
        """Return the copulas of some subjects, for some draws."""
        drawn = thetas.shape[1] > self.size
        parameters = [
            thetas[:, [self.size + level]] if drawn and copula._has_prior else np.array(copula._at(0.5)._parameter)
            for level, copula in enumerate(self.each)
        ]
        return CopulasAtDraws(self.each, parameters, self.levels.codes[rows])


@dataclass(frozen=True)
class CopulasAtDraws:
    """Each level's copula and its `parameters`, with the level of each row. Arguments are shaped (draws, rows).

    As in `copulas.py`, h and g are cumulative hazards.
    """

    each: Sequence[Copula]
    parameters: Sequence[Array]
    codes: Array

    def take(self, rows: Array) -> CopulasAtDraws:
        return replace(self, codes=self.codes[rows])

    def _by_level(self, method: Callable[..., Array], first: Array, g: Array) -> Array:
        result = np.empty(first.shape)
        for level in np.unique(self.codes):
            rows = self.codes == level
            result[:, rows] = method(self.each[level], first[:, rows], g[:, rows], self.parameters[level])
        return result

    def conditional(self, h: Array, g: Array) -> Array:
        """Return P(U <= u | V = v)."""
        return self._by_level(Copula._conditional_probability, h, g)

    def log_joint_survival(self, h: Array, g: Array) -> Array:
        """Return log P(U > u, V > v)."""
        return self._by_level(Copula._log_joint_survival, h, g)

    def invert(self, probability: Array, g: Array) -> Array:
        """Return the h at which the conditional distribution given g reaches a probability."""
        return self._by_level(Copula._invert, probability, g)
