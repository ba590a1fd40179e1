"""Linear predictors: their blocks of coefficients, which parts may share, and the matrices that multiply them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from .._data.cohort import Cohort
from .._data.formula.covariates import Covariates
from .._data.formula.groups import INTERCEPT
from .._data.table import Table
from .._helpers.common import DataError, check_choice, suggestion
from .._helpers.types import Array, Term
from .._inference.autodiff.nodes import Linear
from .._inference.parameters.blocks import Block
from .._inference.parameters.layout import Layout
from .profiles import Profiles, Shift
from .time_effects import TimeEffects, columns_by_term


@dataclass(frozen=True)
class Part:
    """One linear predictor of a model. A model's only part has the name None.

    `timing` turns the covariates into terms whose effects may vary with time. Where parts share coefficients,
    `placement` (terms, coefficients) takes the terms to their places in the block. Offsets and random effects act on
    the parts that are `shifted`. A part with an `intercept` has no baseline, and its covariates are not centred.
    """

    name: str | None
    coefficients: Block
    covariates: Covariates
    timing: TimeEffects
    placement: Array | None = None
    shifted: bool = True
    intercept: bool = False

    def placed(self, terms: Array) -> Array:
        return terms if self.placement is None else terms @ self.placement

    def encode(self, table: Table | None) -> Array:
        """The covariates of new rows, or of the fitted ones."""
        matrix = self.covariates.encode(table)
        return np.column_stack([np.ones(len(matrix)), matrix + self.covariates.centre]) if self.intercept else matrix

    def design(self, encoded: Array, times: Array) -> Array:
        """The matrix that multiplies the coefficients, for encoded rows at these times."""
        return self.placed(self.timing.terms(encoded, times))

    def node(self, profiles: Profiles) -> Linear | None:
        """The linear predictor of each row, unless there is nothing in it."""
        shift = profiles.shifts.get(self.name, Shift())
        if not self.coefficients.size and shift.known is None and shift.latent is None:
            return None
        return self.coefficients.times(profiles.covariates[self.name], shift.known, shift.latent)

    def values(self, thetas: Array, profiles: Profiles) -> Array:
        """The linear predictor, shaped (draws, rows)."""
        values = self.coefficients.of(thetas) @ profiles.covariates[self.name].T
        return values + profiles.shifts[self.name].values(thetas) if self.name in profiles.shifts else values


def add_part(
    layout: Layout, name: str | None, covariates: Covariates, timing: TimeEffects | None = None, shifted: bool = True
) -> Part:
    """The linear predictor of a hazard, with coefficients of its own."""
    timing = timing or TimeEffects.constant(covariates)
    terms: list[Term] = [term if name is None else (name, term) for term in timing.names]
    block = layout.add_coefficients(name or "coef", terms, 1 / timing.spread)
    return Part(name, block, covariates, timing, shifted=shifted)


def add_log_odds(layout: Layout, name: str, covariates: Covariates) -> Part:
    """The log odds of a probability, such as that of cure, with an intercept at covariates of zero."""
    # The intercept's scale grows with the distance from the data to covariates of zero, in typical contrasts.
    distance_to_zero = np.sqrt(1 + np.sum((covariates.centre / covariates.spread) ** 2))
    terms = [(name, term) for term in (INTERCEPT, *covariates.names)]
    block = layout.add_coefficients(name, terms, np.append(distance_to_zero, 1 / covariates.spread))
    return Part(name, block, covariates, TimeEffects.constant(covariates), shifted=False, intercept=True)


Value = TypeVar("Value")
Shared = Sequence[str] | Mapping[str, Sequence[str]]


def by_part(
    argument: str, value: Value | Mapping[str, Value], default: Value, parts: Sequence[str]
) -> dict[str, Value]:
    """One value for all parts, or a dict for some of them."""
    if not isinstance(value, Mapping):
        return dict.fromkeys(parts, default if value is None else value)
    for name in value:
        check_choice(f"A key of {argument}", name, parts)
    return {name: value.get(name, default) for name in parts}


def add_parts(
    layout: Layout,
    cohort: Cohort,
    rights: Mapping[str, str | None],
    shared: Shared,
    timing_of: Callable[[str, Covariates], TimeEffects] | None = None,
) -> dict[str, Part]:
    """A linear predictor for each name in `rights`, which holds its right side, or None for the formula's.

    Shared coefficients come last. Each part's block runs from its first coefficient to its last.
    """
    encoded = {right: cohort.encoded(right) for right in dict.fromkeys(rights.values())}
    covariates = {name: encoded[right] for name, right in rights.items()}
    timings = {
        name: TimeEffects.constant(covariates[name]) if timing_of is None else timing_of(name, covariates[name])
        for name in rights
    }
    together = _shared_terms(shared, covariates, timings)
    keys = {
        name: [("shared" if (name, term) in together else name, term) for term in timing.names]
        for name, timing in timings.items()
    }
    spreads = {key: spread for name in rights for key, spread in zip(keys[name], timings[name].spread, strict=True)}
    ordered = sorted(spreads, key=lambda key: key[0] == "shared")
    everything = layout.add_coefficients("coef", ordered, 1 / np.array([spreads[key] for key in ordered]))
    parts = {}
    for name in rights:
        places = [ordered.index(key) for key in keys[name]]
        first = min(places, default=0)
        block = everything.part(first, max(places, default=-1) + 1 - first)
        placement = np.eye(everything.size)[places, block.within(everything)]
        parts[name] = Part(name, block, covariates[name], timings[name], placement)
    return parts


def _shared_terms(
    shared: Shared, covariates: Mapping[str, Covariates], timings: Mapping[str, TimeEffects]
) -> set[tuple[str, str]]:
    """The (part, term) pairs whose coefficient is a shared one."""
    groups = {name: columns_by_term(covariates[name]) | timings[name].groups for name in covariates}
    known = {term: None for by_term in groups.values() for term in by_term}
    if not isinstance(shared, Mapping):
        shared = dict.fromkeys([shared] if isinstance(shared, str) else shared or (), list(covariates))
    for term, among in shared.items():
        if term not in known:
            raise DataError(f"shared names {term!r}, which is not a term. {suggestion(term, known)}")
        for name in among:
            check_choice("A transition in shared", name, covariates)
    return {(name, member) for term, among in shared.items() for name in among for member in groups[name].get(term, ())}
