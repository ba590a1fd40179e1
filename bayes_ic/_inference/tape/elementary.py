"""Exponentials and logarithms of whole vectors, in loops that the processor can take several entries at a time.

Numba calls the C library for each entry, which is several times slower. These agree with it to a few units in the last
place. The C library still takes any entry that is extreme or not a number.
"""

from __future__ import annotations

import math

import numpy as np

from ..._helpers.compiling import inner
from ..._helpers.types import Array

_LOG_TWO_HEAD = 0.693147180369123816490
"""Its last 21 bits are zero, so that its product with an exponent is exact."""
_LOG_TWO_TAIL = 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52
"""Adding it rounds a number to an integer, which is then in the last bits of the sum."""
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_EXP_SERIES = np.array([1 / math.factorial(k) for k in range(13, 1, -1)])
_LOG_SERIES = np.array([2 / k for k in range(21, 1, -2)])


@inner
def exponentials(x: Array, out: Array, size: int, less: float) -> None:
    """Write exp(x) - `less`, which is 0 or 1, for the first `size` entries.

    With x = k log(2) + r and r near zero, exp(x) is 2^k times a short series in r.
    """
    extremes = 0
    for i in range(size):
        extremes += not abs(x[i]) < 700
        rounded = x[i] * (1 / math.log(2)) + _ROUNDER
        k = rounded - _ROUNDER
        r = x[i] - k * _LOG_TWO_HEAD - k * _LOG_TWO_TAIL
        series = 0.0
        for j in range(len(_EXP_SERIES)):
            series = series * r + _EXP_SERIES[j]
        # 2^k, made by writing k plus the bias of 1023 into a double's exponent bits.
        power = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)
        out[i] = power * (r + r * r * series) + (power - less)
    for i in range(size if extremes else 0):
        if not abs(x[i]) < 700:
            out[i] = math.exp(x[i]) - less


@inner
def logarithms(x: Array, out: Array, size: int, plus: float) -> None:
    """Write log(x + `plus`), which is 0 or 1, for the first `size` entries.

    With x + `plus` = 2^k m and m near 1, log(m) is a short series in (m - 1) / (m + 1).
    """
    extremes = 0
    for i in range(size):
        total = x[i] + plus
        extremes += (not total > 1e-300) | (total > 1e300)
        bits = np.float64(total).view(np.int64)
        k = (bits - _ROOT_HALF_BITS) >> 52
        m = np.int64(bits - (k << 52)).view(np.float64)
        s = (m - 1) / (m + 1)
        series = 0.0
        for j in range(len(_LOG_SERIES)):
            series = (series + _LOG_SERIES[j]) * (s * s)
        lost = (x[i] - (total - plus)) / total  # to rounding, when `plus` was added
        out[i] = np.int32(k) * math.log(2) + (2 * s + (s * series + lost))
    for i in range(size if extremes else 0):
        if not 1e-300 < x[i] + plus <= 1e300:
            out[i] = math.log(x[i] + plus)
