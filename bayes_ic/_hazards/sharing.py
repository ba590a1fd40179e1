"""The coefficients of several proportional hazards, some of which they may share."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from .._data.cohort import Cohort
from .._data.formula.covariates import Covariates
from .._helpers.common import DataError, choose, suggestion
from .._inference.parameters.layout import Layout
from .parts import Part
from .time_effects import TimeEffects, columns_by_term

Value = TypeVar("Value")
Shared = Sequence[str] | Mapping[str, Sequence[str]]


def by_part(
    argument: str, value: Value | Mapping[str, Value], default: Value, parts: Sequence[str]
) -> dict[str, Value]:
    """One value for all parts, or a dict for some of them."""
    if not isinstance(value, Mapping):
        return dict.fromkeys(parts, default if value is None else value)
    for name in value:
        choose(f"A key of {argument}", name, parts)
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
            choose("A transition in shared", name, covariates)
    return {(name, member) for term, among in shared.items() for name in among for member in groups[name].get(term, ())}
