"""The tail integral of the generalised gamma, with its first and second derivatives.

With g(w) = (exp(Q w) - 1 - Q w) / Q^2, the density is proportional to exp(-g). For w >= 0 this module gives

    R(w, Q) = log of the integral over v > 0 of exp(-D),      D = g(w + v) - g(w) = a v + b g(v),

where a = g'(w) and b = exp(Q w). R is minus the log hazard. It is smooth through Q = 0, and never underflows. Its
derivatives are moments of those of D, by the same Gauss-Legendre rule.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from .._helpers.compiling import compiled
from .._helpers.types import Array

_ROOTS, _WEIGHTS = special.roots_sh_legendre(40)
_SERIES = 1 / special.factorial(np.arange(16, 1, -1))


@compiled
def _exp_remainder(x: float) -> tuple[float, float, float]:
    """Return (exp(x) - 1 - x) / x^2 and its two derivatives."""
    if abs(x) < 0.5:
        value = 0.0
        first = 0.0
        second = 0.0
        for coefficient in _SERIES:
            second = second * x + 2 * first
            first = first * x + value
            value = value * x + coefficient
        return value, first, second
    value = (math.expm1(x) - x) / (x * x)
    first = (1 + (x - 2) * value) / x
    return value, first, (value + (x - 3) * first) / x


@compiled
def _upper_limit(a: float, b: float, q: float) -> float:
    """Return the v at which D is about 36, beyond which exp(-D) is lost in rounding error."""
    # Start where a v alone is 36, or b g(v) is: g(v) is about v^2 / 2 for small v, and v / |Q| far out if Q < 0.
    reach = min(36 / abs(a), math.sqrt(72 / b)) if q >= 0 else min(36 / abs(a), 9 - 36 * q)
    for _ in range(30):  # Newton's method for where log D is log 36
        remainder = _exp_remainder(q * reach)[0]
        height = a * reach + b * reach * reach * remainder
        if not abs(height - 36) > 2:
            break
        slope = a + b * reach * (1 + q * reach * remainder)
        reach = max(reach - math.log(height / 36) * height / slope, reach / 4) if height < np.inf else reach / 4
    return reach


@compiled
def log_tails(points: Array, shapes: Array) -> tuple[Array, Array, Array, Array, Array, Array]:
    """Return R, its derivatives in w and in Q, and those in (w, w), (w, Q) and (Q, Q), each shaped (rows,).

    `points` holds w and `shapes` holds Q. Below, a suffix names a derivative: `d_w` is that of D in w. Each `m_`
    variable accumulates the moment that gives the derivative of R with the same suffix.
    """
    results = np.empty((6, len(points)))
    for row in range(len(points)):
        w = points[row]
        q = shapes[row]
        x = q * w
        p0, p1, p2 = _exp_remainder(x)
        a = w * (1 + x * p0)
        b = math.exp(x)
        a_q = w * w * (p0 + x * p1)
        a_qq = w**3 * (2 * p1 + x * p2)
        reach = _upper_limit(a, b, q)
        total = m_w = m_q = m_ww = m_wq = m_qq = 0.0
        for k in range(len(_ROOTS)):
            v = reach * _ROOTS[k] ** 2  # the substitution v = reach u^2 crowds the nodes near 0
            p0, p1, p2 = _exp_remainder(q * v)
            g = v * v * p0
            g_q = v**3 * p1
            g_qq = v**4 * p2
            weight = _WEIGHTS[k] * _ROOTS[k] * math.exp(-a * v - b * g)
            d_w = b * (v + q * g)
            d_q = a_q * v + b * (w * g + g_q)
            total = total + weight
            m_w = m_w + weight * d_w
            m_q = m_q + weight * d_q
            m_ww += weight * (d_w * d_w - q * d_w)
            m_wq += weight * (d_w * d_q - w * d_w - b * (g + q * g_q))
            m_qq += weight * (d_q * d_q - a_qq * v - b * (w * w * g + 2 * w * g_q + g_qq))
        m_w = m_w / total
        m_q = m_q / total
        results[0, row] = math.log(2 * reach * total) if b < np.inf else -x
        results[1, row] = -m_w
        results[2, row] = -m_q
        results[3, row] = m_ww / total - m_w * m_w
        results[4, row] = m_wq / total - m_w * m_q
        results[5, row] = m_qq / total - m_q * m_q
    return results[0], results[1], results[2], results[3], results[4], results[5]
