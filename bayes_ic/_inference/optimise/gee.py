"""Generalised estimating equations for a few outcomes per subject, with constant working variance."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import optimize

from ..._helpers.types import Array
from .curvature import covariance_factor

CORRELATIONS = ("independence", "ar1", "exchangeable")
_MAX_CORRELATION = 0.999
"""Pseudo-values at close times can be identical, and a correlation of 1 cannot be inverted."""
_MAX_ITERATIONS = 200
_MAX_HALVINGS = 30


def _working_correlation(kind: str, residuals: Array, weights: Array) -> tuple[float, Array]:
    """Return the working correlation's parameter and its matrix, from residuals shaped (subjects, outcomes).

    The parameter is estimated by least squares over all pairs of times, as geepack does.
    """
    size = residuals.shape[1]
    moments = residuals.T * weights @ residuals
    if kind == "independence" or size == 1 or not moments.trace() > 0:
        return 0.0, np.eye(size)
    moments *= size / moments.trace()
    lags = np.abs(np.arange(size) - np.arange(size)[:, None])
    if kind == "exchangeable":
        alpha = float(np.clip(moments[lags > 0].mean(), -_MAX_CORRELATION / (size - 1), _MAX_CORRELATION))
        return alpha, np.where(lags > 0, alpha, 1)
    # AR(1): minimise the sum of (alpha^lag - correlation)^2 on a grid, and refine by the root of its slope.
    products = moments[lags > 0]
    powers = lags[lags > 0]

    def slope(alpha: float) -> float:
        return float(powers * alpha ** (powers - 1) @ (alpha**powers - products))

    grid = np.linspace(-_MAX_CORRELATION, _MAX_CORRELATION, 41)
    best = int(((grid[:, None] ** powers - products) ** 2).sum(axis=1).argmin())
    low = grid[max(best - 1, 0)]
    high = grid[min(best + 1, len(grid) - 1)]
    alpha = optimize.brentq(slope, low, high) if slope(low) < 0 < slope(high) else grid[best]
    return float(alpha), alpha**lags


def _mean_derivatives(mean: Callable[[Array], Array] | None, design: Array, predictors: Array) -> Array:
    """Return the derivatives of the means, shaped (subjects, outcomes, parameters), by central differences."""
    if mean is None:
        return design
    return design * ((mean(predictors + 1e-5) - mean(predictors - 1e-5)) / 2e-5)[..., None]


def _sandwich(influence: Array, weights: Array, clusters: Array | None) -> Array:
    """Return the sandwich covariance, from the subjects' influence values shaped (subjects, parameters)."""
    if clusters is None:
        totals = influence * np.sqrt(weights)[:, None]
    else:
        totals = np.column_stack([np.bincount(clusters, weights * column) for column in influence.T])
    return totals.T @ totals


def solve(
    outcomes: Array,
    covariates: Array,
    mean: Callable[[Array], Array] | None,
    start: Array,
    kind: str,
    weights: Array,
    clusters: Array | None,
) -> tuple[Array, Array, float, bool]:
    """Fit mean(x'b + intercept of each outcome) by Gauss-Newton steps. A `mean` of None is the identity.

    `outcomes` is shaped (subjects, outcomes), `covariates` (subjects, terms), and `kind` is one of the `CORRELATIONS`.
    Returns the coefficients then the intercepts, their sandwich covariance, the working correlation's
    parameter, and whether the iteration converged.
    """
    subjects, size = outcomes.shape
    design = np.concatenate(
        [np.repeat(covariates[:, None], size, axis=1), np.tile(np.eye(size), (subjects, 1, 1))], axis=2
    )

    def residuals_at(theta: Array) -> Array:
        return outcomes - (design @ theta if mean is None else mean(design @ theta))

    theta = start
    converged = False
    for _ in range(_MAX_ITERATIONS):
        residuals = residuals_at(theta)
        predictors = design @ theta
        alpha, correlation = _working_correlation(kind, residuals, weights)
        whiten = np.linalg.inv(np.linalg.cholesky(correlation))
        slopes = whiten @ _mean_derivatives(mean, design, predictors)
        residuals = residuals @ whiten.T
        root = covariance_factor(np.tensordot(slopes * weights[:, None, None], slopes, ([0, 1], [0, 1])))[0]
        influence = np.einsum("ntp,nt->np", slopes, residuals) @ root @ root.T
        step = weights @ influence
        change = np.abs(design @ step).max()
        tolerance = 1e-7 * (1 + np.abs(predictors).max()) if mean is None else 1e-7
        converged = bool(change < tolerance)
        if converged or not np.isfinite(change):
            break
        # Under a link no linear predictor moves by more than 2. The step is halved until the fit is no worse.
        step /= 1 if mean is None else max(1, change / 2)
        sum_of_squares = weights @ (residuals**2).sum(axis=1) * (1 + 1e-13)
        for _ in range(_MAX_HALVINGS):
            if weights @ ((residuals_at(theta + step) @ whiten.T) ** 2).sum(axis=1) <= sum_of_squares:
                break
            step /= 2
        theta = theta + step
    # A mean stuck at 0 or 1 has no slope, which would pass for convergence.
    converged &= mean is None or np.abs(design @ root).max() < 1e3
    return theta, _sandwich(influence, weights, clusters), alpha, converged
