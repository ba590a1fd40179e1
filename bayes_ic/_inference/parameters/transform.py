"""The map from the unconstrained vector `u`, on which priors are placed, to the likelihood's `theta`.

The two have the same length and the same coefficients. For a baseline, `u` has either a mean log weight and the changes
between neighbouring log weights, or a level and a log shape. Under the default prior, weights far below the crude rate
are then shrunk towards zero: see `jumps.py`.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._baselines.families import ParametricCurve
from ..._helpers.maths import NUMPY
from ..._helpers.types import Array, Namespace, Tensor
from ..priors.jumps import THRESHOLD, shrinkage, walk_of
from .layout import BaselineBlock
from .region import Lift


@dataclass(frozen=True)
class Additive:
    """An additive hazard, whose coefficients come first. It must stay non-negative for these rows.

    `covariates` is shaped (rows, terms), and `strata` (rows,) numbers each row's block among the `baselines`.
    `prior_scales` (terms,) has the scales of the effects' priors, if those are not the effects' ordinary sizes.
    """

    covariates: Array
    strata: Array
    baselines: Sequence[BaselineBlock]
    prior_scales: Sequence[float] | None = None


def _walk(size: int) -> Array:
    """Return the matrix that takes a mean and the changes between neighbours to the values themselves."""
    walk = np.tril(np.ones((size, size)))
    walk[:, 1:] -= walk[:, 1:].mean(axis=0)
    return walk


def mixing(blocks: Sequence[BaselineBlock], size: int) -> tuple[Array, Array]:
    """Return the matrix and offset that take `u` to the walks of these baselines, and leave its other entries."""
    matrix = np.eye(size)
    offset = np.zeros(size)
    for block in blocks:
        if not isinstance(block.curve, ParametricCurve):
            matrix[block.positions, block.positions] = _walk(block.size)
            offset[block.indices] = np.log(block.typical / block.rate)
    return matrix, offset


class Transform:
    """The map from `u` to `theta` for a model with these baseline `blocks`.

    `logged`, shaped (parameters,), marks the parameters that `u` has on the log scale. For each stratum of an additive
    hazard, `lifts` holds its constraints, and `_softness` the width over which the corner of its bound is rounded.
    `_thresholds`, shaped (parameters,), has the size below which each weight is shrunk, and 0 for any other entry.
    """

    def __init__(self, blocks: Sequence[BaselineBlock], logged: Array, additive: Additive | None) -> None:
        self.blocks = blocks
        self.logged = logged
        self.size = len(logged)
        self._additive = additive
        self._thresholds = np.zeros(self.size)
        for block in blocks:
            if block.jumps is not None:
                self._thresholds[block.indices] = THRESHOLD * block.typical
        self.lifts: list[Lift] = []
        self._softness: list[float] = []
        if additive is not None and additive.covariates.shape[1]:
            for stratum, block in enumerate(additive.baselines):
                rows = np.unique(additive.covariates[additive.strata == stratum], axis=0)
                self.lifts.append(Lift(block.indices, rows))
                # softness * logsumexp(x / softness) exceeds max(x) by at most softness * log(rows). So this keeps the
                # smooth maximum within 2% of the crude rate of the true one.
                self._softness.append(0.02 * block.rate / np.log1p(len(rows)))

    @functools.cached_property
    def _mixing(self) -> tuple[Array, Array]:
        """The matrix and offset that take `u` to `theta`, except that the `logged` entries stay on the log scale."""
        return mixing(self.blocks, self.size)

    def constrain(self, xp: Namespace, u: Tensor) -> Tensor:
        """Return `theta` from `u`, for one point or for each row of a matrix."""
        mixed = u @ self._mixing[0].T + self._mixing[1]
        logged = self.logged.astype(float)
        theta = logged * xp.exp(logged * mixed) + (1 - logged) * mixed
        if self._thresholds.any():
            factor = shrinkage(xp, mixed * np.sign(self._thresholds), self._thresholds)
            theta = theta * factor * factor
        for k, lift in enumerate(self.lifts):
            theta = theta + self.raised_by(xp, k, u) * np.isin(np.arange(self.size), lift.weights).astype(float)
        return theta

    def raised_by(self, xp: Namespace, stratum: int, theta: Tensor, offset: Tensor | None = None) -> Tensor:
        """Return a smooth upper bound on -min(x'b), which is added to an additive baseline's weights.

        No observed subject's hazard is then negative, and the prior does not depend on where a covariate's zero lies.
        """
        softness = self._softness[stratum]
        if offset is None:
            rows = self.lifts[stratum].rows
            drops = theta[..., : rows.shape[1]] @ (-rows.T / softness)
        else:
            drops = -self.effects(stratum, theta, offset) / softness
        top = drops.max(axis=-1, keepdims=True)
        return (top + xp.log(xp.exp(drops - top).sum(axis=-1, keepdims=True))) * softness

    def invert(self, thetas: Array) -> Array:
        """Return `u` for each row of a matrix of `theta`. A weight at its bound is taken to lie just above it."""
        matrix, offset = self._mixing
        mixed = thetas.copy()
        for lift, softness in zip(self.lifts, self._softness, strict=True):
            mixed[:, lift.weights] -= softness * special.logsumexp(-lift.effects(thetas) / softness, axis=1)[:, None]
        least = np.full(self.size, 1e-300)
        for block in self.blocks:
            if not isinstance(block.curve, ParametricCurve):
                least[block.indices] = 1e-6 * block.typical
        positive = np.maximum(mixed, least)
        mixed[:, self.logged] = np.log(positive[:, self.logged])
        shrunk = self._thresholds > 0
        mixed[:, shrunk] = walk_of(positive[:, shrunk], self._thresholds[shrunk])
        return (mixed - offset) @ np.linalg.inv(matrix).T

    def unconstrain(self, block: BaselineBlock, weights: Array) -> Array:
        """Return the part of `u` that gives a baseline with `jumps` these weights, before any additive bound."""
        walk = walk_of(weights, block.of(self._thresholds)) - block.of(self._mixing[1])
        return np.concatenate([walk.mean(axis=-1, keepdims=True), np.diff(walk)], axis=-1)

    def _exponentials(self, u: Array) -> tuple[Array, Array, Array]:
        """Return the `logged` entries of `theta` before any additive bound, and two derivatives of each in its walk."""
        matrix, offset = self._mixing
        mixed = self.logged * (matrix @ u + offset)
        factor = shrinkage(NUMPY, mixed, self._thresholds)
        values = self.logged * np.exp(mixed) * factor**2
        power = 3 - 2 * factor  # d log w / dm, where w = exp(m) f^2 and df/dm = f (1 - f)
        return values, values * power, values * (power**2 - 2 * factor * (1 - factor))

    def before_lifts(self, u: Array) -> tuple[Array, Array]:
        """Return the baselines' weights at their places in `theta`, before any additive bound, and their Jacobian."""
        values, slopes, _ = self._exponentials(u)
        return values, slopes[:, None] * self._mixing[0]

    def rows_in(self, stratum: int) -> Array:
        """Return the rows of the data that are in a stratum of an additive hazard."""
        assert self._additive is not None
        return np.flatnonzero(self._additive.strata == stratum)

    def effects(self, stratum: int, theta: Tensor, offset: Tensor | None) -> Tensor:
        """Return x'b in a stratum of an additive hazard, plus each row's `offset` from the user's PyMC model."""
        if offset is None:
            return self.lifts[stratum].effects(theta)
        assert self._additive is not None
        rows = self.rows_in(stratum)
        covariates = self._additive.covariates[rows]
        return theta[: covariates.shape[1]] @ covariates.T + offset[rows]

    def pull_back(self, u: Array, gradient: Array, hessian: Array) -> tuple[Array, Array, Array, Array]:
        """Return the Jacobian of `constrain`, and a gradient and Hessian in `theta` as ones in `u`.

        The last value is the part of the Hessian that comes from the additive bound's rounded corner, or that the
        default prior's map to the weights makes convex. It guides Newton's method but says nothing about the data, so
        it is kept apart.
        """
        matrix = self._mixing[0]
        _, slopes, curvatures = self._exponentials(u)
        jacobian = np.where(self.logged, slopes, 1)[:, None] * matrix
        corner = np.zeros_like(hessian)
        for lift, softness in zip(self.lifts, self._softness, strict=True):
            rows = lift.rows
            terms = slice(lift.rows.shape[1])
            # The bound is a log-sum-exp of -x'b, whose derivatives are the softmax mean and covariance of x.
            share = special.softmax(-lift.effects(u) / softness)
            mean = share @ rows
            jacobian[lift.weights, terms] -= mean
            corner[terms, terms] += (rows - mean).T * share @ (rows - mean) * (gradient[lift.weights].sum() / softness)
        bends = gradient * curvatures
        convex = np.where(self._thresholds > 0, np.maximum(bends, 0), 0)
        corner += matrix.T * convex @ matrix
        pulled_hessian = jacobian.T @ hessian @ jacobian + matrix.T * (bends - convex) @ matrix
        return jacobian, gradient @ jacobian, pulled_hessian, corner
