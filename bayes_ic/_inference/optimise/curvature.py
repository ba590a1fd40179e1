"""The information at a maximum, split into what concerns the coefficients and the rest."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._helpers.types import Array
from ..parameters.region import Region
from .newton import Optimum

FLAT = 1e-10
"""The least eigenvalue of an information matrix of unit diagonal that counts as curvature."""


@dataclass(frozen=True)
class Curvature:
    """The observed information at a maximum, with the baseline profiled out.

    `information`, shaped (leading, leading), is that of the profile likelihood of the leading parameters: the
    coefficients and any spreads. Column k of `directions`, shaped (parameters, leading), says how the whole maximiser
    moves with the kth of them. `nuisance()` returns a factor of the covariance of the other parameters given those,
    with a row for each parameter. `least` is the least eigenvalue of the others' scaled information, and `held` counts
    those on a bound.
    """

    information: Array
    directions: Array
    nuisance: Callable[[], Array]
    least: float = 1.0
    held: int = 0


def covariance_factor(information: Array) -> tuple[Array, float]:
    """Return F such that F F' is the inverse of the information, and the least scaled eigenvalue.

    The eigenvalue is that of the information scaled to a unit diagonal. A flat direction gets a vast variance.
    """
    if not information.size:
        return information, 1.0
    if not np.isfinite(information).all():
        return np.full_like(information, np.nan), -1.0
    unit = 1 / np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-100))
    eigenvalues, eigenvectors = np.linalg.eigh(information * unit * unit[:, None])
    return unit[:, None] * eigenvectors / np.sqrt(np.maximum(np.abs(eigenvalues), FLAT)), float(eigenvalues[0])


def _held(theta: Array, gradient: Array, region: Region, scale: Array) -> Array:
    """Return the positions of the weights that are on their bound, with a gradient that points beyond it.

    A weight that only rests on its bound is undetermined, and is not known to be zero.
    """
    bounded = region.bounded
    on_bound = theta[bounded] - region.floors(theta) <= 1e-12 * scale[bounded]
    return bounded[on_bound & (gradient[bounded] * scale[bounded] < -1e-6)]


def released(theta: Array, gradient: Array, information: Array, leading: int, region: Region, scale: Array) -> Array:
    """Return further columns for the covariance's factor, along which the held weights leave their bounds.

    Taking those weights as known would give a hazard of exactly (0, 0), and narrow bands where the visits
    cannot tell neighbouring weights apart. Off its bound a weight loses likelihood by its curvature, and
    also at the rate of its gradient, like an exponential variable whose precision is that rate squared.
    """
    held = _held(theta, gradient, region, scale)
    free = np.setdiff1d(np.arange(leading, len(theta)), held)
    loss_rates = -gradient[held]
    factor = covariance_factor(information[np.ix_(free, free)])[0]
    directions = np.eye(len(theta))[:, held]
    directions[free] = -factor @ factor.T @ information[np.ix_(free, held)]
    directions /= loss_rates
    eigenvalues, eigenvectors = np.linalg.eigh(directions.T @ information @ directions)
    return directions @ eigenvectors / np.sqrt(1 + np.maximum(eigenvalues, 0))


def dense_curvature(optimum: Optimum, leading: int, region: Region, scale: Array) -> Curvature:
    """Return the curvature over the parameters that no bound holds, from a dense information matrix.

    The first `leading` parameters are those of interest. An additive bound ties its weight to the coefficients.
    """
    theta = optimum.point
    held = _held(theta, optimum.gradient, region, scale)
    # The columns of `basis` are the moves that keep each held weight on its bound, which is -min(x'b) if additive.
    basis = np.eye(len(theta))
    for lift in region.lifts:
        basis[np.intersect1d(held, lift.weights), : lift.rows.shape[1]] = -lift.rows[lift.effects(theta).argmin()]
    basis = np.delete(basis, held, axis=1)
    information = basis.T @ optimum.information @ basis
    factor, least = covariance_factor(information[leading:, leading:])
    cross = factor.T @ information[leading:, :leading]
    nuisance = basis[:, leading:] @ factor
    # The Schur complement I_11 - I_12 inv(I_22) I_21, where 1 is the leading parameters and 2 the others.
    profile = information[:leading, :leading] - cross.T @ cross
    return Curvature(profile, basis[:, :leading] - nuisance @ cross, lambda: nuisance, least, len(held))
