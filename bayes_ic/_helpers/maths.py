"""Stable elementary functions, written once for arrays and for PyTensor graphs.

Every likelihood formula takes a namespace `xp` first and uses only its `exp`, `expm1`, `log`, `log1p`,
`erfc` and `where`. A branch that `where` discards must still have finite derivatives, so each branch
is given a harmless argument where it is not in use.
"""

from __future__ import annotations

from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
from scipy import special

from .types import Array, Namespace, Tensor

NUMPY: Namespace = SimpleNamespace(
    exp=np.exp, expm1=np.expm1, log=np.log, log1p=np.log1p, erfc=special.erfc, where=np.where
)


def softplus(xp: Namespace, z: Tensor) -> Tensor:
    """log(1 + exp(z))."""
    positive = z > 0
    return xp.where(positive, z, 0.0) + xp.log1p(xp.exp(xp.where(positive, -z, z)))


def log(xp: Namespace, value: Tensor) -> Tensor:
    return xp.log(value)


def exp(xp: Namespace, value: Tensor) -> Tensor:
    return xp.exp(value)


def product(xp: Namespace, one: Tensor, other: Tensor) -> Tensor:
    return one * other


def times_exp(xp: Namespace, factor: Tensor, exponent: Tensor) -> Tensor:
    return factor * xp.exp(exponent)


def log_failure(xp: Namespace, hazard: Tensor) -> Tensor:
    """log(1 - exp(-hazard)), to full absolute precision."""
    return xp.log(-xp.expm1(-hazard))


def log_failure_precise(xp: Namespace, hazard: Tensor) -> Tensor:
    """log(1 - exp(-hazard)), to full relative precision also where it is nearly zero."""
    large = hazard > 0.7  # about log 2, where the two forms are equally accurate
    return xp.where(large, xp.log1p(-xp.exp(-xp.where(large, hazard, 1.0))), log_failure(xp, hazard))


def bisect(reached: Callable[[Array], Array], low: Array, high: Array, steps: int = 60) -> Array:
    """Where an elementwise condition first holds above `low`: infinity if it never does.

    `high` is a first guess, doubled as long as the condition fails there.
    """
    for _ in range(64):
        bracketed = reached(high)
        if bracketed.all():
            break
        high = np.where(bracketed, high, low + 2 * (high - low))
    low = np.broadcast_to(low, bracketed.shape)
    for _ in range(steps):
        middle = (low + high) / 2
        holds = reached(middle)
        low = np.where(holds, low, middle)
        high = np.where(holds, middle, high)
    return np.where(bracketed, high, np.inf)


def gauss_legendre(start: Array, stop: Array, order: int) -> tuple[Array, Array]:
    """The nodes and weights of Gauss-Legendre quadrature on each interval, along a new last axis."""
    nodes, weights = special.roots_legendre(order)
    half = (stop - start)[..., None] / 2
    return start[..., None] + half * (nodes + 1), half * weights


def ranges(start: Array, stop: Array) -> tuple[Array, Array]:
    """For all the integers of several ranges [start, stop): the number of each one's range, and the integer."""
    lengths = stop - start
    owner = np.repeat(np.arange(len(start)), lengths)
    return owner, np.arange(len(owner)) + (start - np.cumsum(lengths) + lengths)[owner]


def stirling_error(xp: Namespace, shape: Tensor) -> Tensor:
    """log Gamma(shape) less Stirling's approximation, (shape - 1/2) log(shape) - shape + log(2 pi) / 2.

    Stirling's series is accurate at shape + 8, and Gamma(x + 1) = x Gamma(x) brings it back to the shape.
    """
    r = 1 / (shape + 8)
    series = r * (1 / 12 - r * r * (1 / 360 - r * r * (1 / 1260 - r * r * (1 / 1680 - r * r / 1188))))
    return series + (shape + 7.5) * xp.log1p(8 / shape) - 8 - sum(xp.log1p(step / shape) for step in range(1, 8))
