"""The parameters at which every hazard is non-negative."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..._helpers.types import Array


@dataclass(frozen=True)
class Lift:
    """The constraints that keep one stratum of an additive hazard non-negative, by lifting its baseline to -min(x'b).

    `weights`, shaped (weights,), holds the positions of the baseline's weights in `theta`. `rows`, shaped (rows,
    terms), holds the distinct rows of covariates x. Each weight plus x'b must be non-negative for each row.
    """

    weights: Array
    rows: Array

    def effects(self, theta: Array) -> Array:
        """Return x'b for each row, at one point or at each of several."""
        return theta[..., : self.rows.shape[1]] @ self.rows.T


@dataclass(frozen=True)
class Region:
    """The values that the parameters may take.

    `bounded` and `positive` are vectors of positions in `theta`. The bounded parameters are at least zero, or what
    their stratum's entry in `lifts` demands. The positive ones stay above zero.
    """

    bounded: Array = field(default_factory=lambda: np.empty(0, int))
    positive: Array = field(default_factory=lambda: np.empty(0, int))
    lifts: Sequence[Lift] = ()

    def lowest(self, theta: Array) -> list[tuple[int, int]]:
        """Return the number of each lift, and of its row with the lowest hazard."""
        return [(k, int(lift.effects(theta).argmin())) for k, lift in enumerate(self.lifts)]

    def floors(self, theta: Array) -> Array:
        """Return the least value of each bounded parameter, given the coefficients."""
        floors = np.zeros(len(theta))
        for lift in self.lifts:
            floors[lift.weights] = -lift.effects(theta).min()
        return floors[self.bounded]

    def normals(self, size: int, rows: list[tuple[int, int]]) -> tuple[Array, Array]:
        """Return the matrix A of the constraints A @ theta >= 0, and the parameter that each one bounds.

        The constraints are those of the given (lift, row) pairs, and a bound at zero for every other bounded parameter.
        """
        lifted = [self.lifts[k].weights for k, _ in rows]
        at_zero = np.setdiff1d(self.bounded, np.concatenate(lifted)) if rows else self.bounded
        positions = np.concatenate([*lifted, at_zero])
        normals = np.zeros((len(positions), size))
        first = 0
        normals[np.arange(len(positions)), positions] = 1
        for (k, row), weights in zip(rows, lifted, strict=True):
            covariates = self.lifts[k].rows[row]
            normals[first : first + len(weights), : len(covariates)] = covariates
            first += len(weights)
        return normals, positions

    def cornered(self, theta: Array, scale: Array) -> Array:
        """Return the coefficients that are zero where the constraints of rows that differ in them meet.

        Moving one either way takes some hazard below zero, so the likelihood has a kink there.
        """
        at_corner = np.zeros(len(theta), bool)
        for lift in self.lifts:
            effects = lift.effects(theta)
            slack = 1e-7 * scale[lift.weights].min()
            terms = lift.rows.shape[1]
            binding = lift.rows[theta[lift.weights].min() + effects <= slack]
            if len(binding):
                at_corner[:terms] |= (np.ptp(binding, axis=0) > 0) & (np.abs(theta / scale)[:terms] < 1e-7)
        return np.flatnonzero(at_corner)
