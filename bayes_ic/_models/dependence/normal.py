"""The normal quantile and the bivariate normal distribution, with their derivatives, for the Gaussian copula."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from ..._helpers.compiling import compiled, inner
from ..._helpers.types import Array

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_STEPS = np.arange(-48, 49) / 16
_NODES = special.expit(np.pi * np.sinh(_STEPS))
_WEIGHTS = np.pi / 16 * np.cosh(_STEPS) * _NODES * _NODES[::-1]
"""The tanh-sinh rule on (0, 1), which also resolves an integrand that is steep at either end."""


@inner
def _log_cdf(z: float) -> float:
    """Return log Phi(z), by its asymptotic series where erfc is near underflow."""
    if z > 0:
        return math.log1p(-math.erfc(z / math.sqrt(2)) / 2)
    if z > -35:
        return math.log(math.erfc(-z / math.sqrt(2)) / 2)
    r = 1 / (z * z)
    return -z * z / 2 - math.log(-z) - _LOG_ROOT_TWO_PI + math.log1p(r * (-1 + r * (3 + r * (-15 + 105 * r))))


@compiled
def normal_scores(hazards: Array) -> tuple[Array, Array, Array]:
    """Return the z with Phi(z) = 1 - exp(-h) for each cumulative hazard h, and its two derivatives in h."""
    results = np.empty((3, len(hazards)))
    for row in range(len(hazards)):
        h = hazards[row]
        upper = h > math.log(2)
        log_tail = -h if upper else math.log(-math.expm1(-h))
        t = math.sqrt(-2 * log_tail)
        z = (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t)) - t  # Abramowitz and Stegun, 26.2.22
        for _ in range(4):  # Newton's method on log Phi
            value = _log_cdf(z)
            z -= (value - log_tail) * math.exp(value + z * z / 2 + _LOG_ROOT_TWO_PI)
        z = -z if upper else z
        slope = math.exp(z * z / 2 + _LOG_ROOT_TWO_PI - h)  # exp(-h) / phi(z)
        results[0, row] = z
        results[1, row] = slope
        results[2, row] = slope * (z * slope - 1)
    return results[0], results[1], results[2]


@inner
def _log_bivariate(a: float, b: float, rho: float) -> float:
    """Return log P, where P = P(X <= a, Y <= b) for standard normals with correlation rho.

    The derivative of P in rho is the density (Plackett, 1954). With rho = -cos(2 t), P is therefore its value at an
    earlier t plus the integral of exp(-(a + b)^2 / (8 sin^2 t) - (a - b)^2 / (8 cos^2 t)) / pi. The integral starts at
    rho = 0, or for a negative rho at -1, so that nothing is subtracted.
    """
    low = min(a, b)
    high = max(a, b)
    if rho >= 0:
        start = math.pi / 4
        peak = _log_cdf(a) + _log_cdf(b)
    else:  # P = max(Phi(low) - Phi(-high), 0) at rho = -1
        start = 0.0
        peak = _log_cdf(low)
        peak = peak + math.log(-math.expm1(_log_cdf(-high) - peak)) if a + b > 1e-14 else -1e300
    length = math.acos(-rho) / 2 - start
    total = 1.0  # in units of exp(peak), which follows the largest term
    for k in range(len(_NODES)):
        square = math.sin(start + length * _NODES[k]) ** 2
        exponent = -((a + b) ** 2) / (8 * square) - (a - b) ** 2 / (8 * (1 - square))
        if exponent > peak:
            total *= math.exp(peak - exponent)
            peak = exponent
        total += length * _WEIGHTS[k] / math.pi * math.exp(exponent - peak)
    return peak + math.log(total)


@compiled
def log_bivariate_normal(
    first: Array, second: Array, correlations: Array
) -> tuple[Array, Array, Array, Array, Array, Array, Array, Array, Array, Array]:
    """Return log P(X <= a, Y <= b), its derivatives in a, b and rho, and those in each pair of them.

    With s^2 = 1 - rho^2, the derivative of P in a is phi(a) Phi((b - rho a) / s). That in rho is the density, as is
    that in a and b.
    """
    results = np.empty((10, len(first)))
    for row in range(len(first)):
        a = first[row]
        b = second[row]
        rho = correlations[row]
        variance = 1 - rho * rho
        s = math.sqrt(variance)
        value = _log_bivariate(a, b, rho)
        distance = (a - rho * b) ** 2 / variance + b * b
        d_a = math.exp(_log_cdf((b - rho * a) / s) - a * a / 2 - _LOG_ROOT_TWO_PI - value)
        d_b = math.exp(_log_cdf((a - rho * b) / s) - b * b / 2 - _LOG_ROOT_TWO_PI - value)
        d_rho = math.exp(-distance / 2 - 2 * _LOG_ROOT_TWO_PI - value) / s
        results[0, row] = value
        results[1, row] = d_a
        results[2, row] = d_b
        results[3, row] = d_rho
        results[4, row] = -d_a * (a + d_a) - rho * d_rho
        results[5, row] = d_rho - d_a * d_b
        results[6, row] = -d_rho * ((a - rho * b) / variance + d_a)
        results[7, row] = -d_b * (b + d_b) - rho * d_rho
        results[8, row] = -d_rho * ((b - rho * a) / variance + d_b)
        results[9, row] = d_rho * ((rho + a * b - rho * distance) / variance - d_rho)
    r = results
    return r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7], r[8], r[9]
