"""A linear predictor: a block of coefficients, and the way from rows of data to the matrix that multiplies it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._data.formula.covariates import Covariates
from .._data.formula.groups import INTERCEPT
from .._data.table import Table
from .._helpers.types import Array, Term
from .._inference.autodiff.nodes import Linear
from .._inference.parameters.blocks import Block
from .._inference.parameters.layout import Layout
from .profiles import Profiles, Shift
from .time_effects import TimeEffects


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
    distance_to_zero = np.sqrt(1 + np.sum((covariates.centre / covariates.spread) ** 2))
    terms = [(name, term) for term in (INTERCEPT, *covariates.names)]
    block = layout.add_coefficients(name, terms, np.append(distance_to_zero, 1 / covariates.spread))
    return Part(name, block, covariates, TimeEffects.constant(covariates), shifted=False, intercept=True)
