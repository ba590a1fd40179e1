"""Copulas by Kendall's tau, on the scale of cumulative hazards.

Here h and g are two cumulative hazards, u = 1 - exp(-h), v = 1 - exp(-g), x = -log u and y = -log v, and theta is the
copula's parameter. Each formula is arranged so that no two nearly equal numbers are subtracted, which keeps it
accurate near independence, near the edges of the unit square and at strong dependence.
"""

from __future__ import annotations

import functools
import numbers
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..._helpers.common import DataError, Setting
from ..._helpers.maths import NUMPY, bisect, gauss_legendre, log_failure, log_failure_precise, softplus
from ..._helpers.types import Array, Namespace, Tensor

MAX_TAU = 0.95
_NEARLY_ZERO = 1e-12
"""Stands for a parameter of 0, where the formulas have a removable singularity."""
_DEBYE_CUTOFF = 60
"""Beyond this, t / (exp(t) - 1) adds nothing to Debye's integral."""


def _clipped(cumulative_hazard: Array) -> Array:
    """Return cumulative hazards within the range in which the copulas' formulas are finite."""
    return np.clip(cumulative_hazard, 1e-30, 300)


@dataclass(frozen=True)
class Copula(Setting):
    """A family of copulas at an assumed Kendall's tau. Tau = 0 is independence."""

    tau: float
    _least_tau: ClassVar[float] = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.tau, numbers.Real) or not self._least_tau <= float(self.tau) <= MAX_TAU:
            advice = " For negative dependence use Frank." if self._least_tau == 0 else ""
            raise DataError(
                f"{type(self).__name__} takes a Kendall's tau from {self._least_tau:g} to {MAX_TAU}, not "
                f"{self.tau!r}.{advice}"
            )
        object.__setattr__(self, "tau", float(self.tau))

    @property
    def _parameter(self) -> float:
        """The parameter theta that gives this Kendall's tau."""
        raise NotImplementedError

    @staticmethod
    def _conditional(xp: Namespace, h: Tensor, g: Tensor, theta: Tensor) -> Tensor:
        """Return log P(U <= u | V = v)."""
        raise NotImplementedError

    @staticmethod
    def _joint(xp: Namespace, h: Tensor, g: Tensor, theta: Tensor) -> Tensor:
        """Return log P(U > u, V > v)."""
        raise NotImplementedError

    def _conditional_probability(self, h: Array, g: Array) -> Array:
        """Return P(U <= u | V = v) at this copula's tau."""
        with np.errstate(all="ignore"):
            return np.exp(self._conditional(NUMPY, _clipped(h), _clipped(g), self._parameter))

    def _log_joint_survival(self, h: Array, g: Array) -> Array:
        """Return log P(U > u, V > v) at this copula's tau."""
        with np.errstate(all="ignore"):
            return self._joint(NUMPY, _clipped(h), _clipped(g), self._parameter)

    def _invert(self, probability: Array, g: Array) -> Array:
        """Return the h at which the conditional distribution given g reaches a probability."""

        def reached(h: Array) -> Array:
            return self._conditional_probability(h, g) >= probability

        return bisect(reached, np.zeros_like(probability), np.full_like(probability, 32), 36)


def _above_product(xp: Namespace, h: Tensor, g: Tensor, x: Tensor, y: Tensor, excess: Tensor) -> Tensor:
    """Return the log joint survival of a copula C = uv exp(excess), where x = -log u and y = -log v."""
    return xp.log(xp.exp(-h - g) + xp.exp(excess - x - y) * -xp.expm1(-excess))


class Gumbel(Copula):
    """Positive dependence that is strongest among late events and long gaps.

    Parameters
    ----------
    tau : float
        Kendall's tau, from 0 to 0.95.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> bic.Gumbel(0.25).tau
    0.25
    """

    @property
    def _parameter(self) -> float:
        return 1 / (1 - self.tau)

    @staticmethod
    def _conditional(xp: Namespace, h: Tensor, g: Tensor, theta: Tensor) -> Tensor:
        x = -log_failure_precise(xp, h)
        y = -log_failure_precise(xp, g)
        log_sum = softplus(xp, theta * (xp.log(x) - xp.log(y)))  # log(1 + (x / y)^theta)
        return -y * xp.expm1(log_sum / theta) - (1 - 1 / theta) * log_sum

    @staticmethod
    def _joint(xp: Namespace, h: Tensor, g: Tensor, theta: Tensor) -> Tensor:
        x = -log_failure_precise(xp, h)
        y = -log_failure_precise(xp, g)
        large = xp.where(x > y, x, y)
        small = xp.where(x > y, y, x)
        ratio = xp.exp(theta * (xp.log(small) - xp.log(large)))
        excess = small - large * xp.expm1(xp.log1p(ratio) / theta)
        return _above_product(xp, h, g, x, y, xp.where(theta > 1, excess, 0.0))


class Clayton(Copula):
    """Positive dependence that is strongest among early events and short gaps.

    Parameters
    ----------
    tau : float
        Kendall's tau, from 0 to 0.95.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> bic.Clayton(0.25).tau
    0.25
    """

    @property
    def _parameter(self) -> float:
        return max(2 * self.tau / (1 - self.tau), _NEARLY_ZERO)

    @staticmethod
    def _conditional(xp: Namespace, h: Tensor, g: Tensor, theta: Tensor) -> Tensor:
        x = -log_failure_precise(xp, h)
        y = -log_failure_precise(xp, g)
        return -(1 + 1 / theta) * softplus(xp, theta * (x - y) + log_failure(xp, theta * x))

    @staticmethod
    def _joint(xp: Namespace, h: Tensor, g: Tensor, theta: Tensor) -> Tensor:
        x = -log_failure_precise(xp, h)
        y = -log_failure_precise(xp, g)
        log_u_complement = log_failure(xp, theta * x)  # log(1 - u^theta)
        log_v_complement = log_failure(xp, theta * y)
        log_odds = log_u_complement + log_v_complement + theta * x - softplus(xp, log_u_complement + theta * (x - y))
        return _above_product(xp, h, g, x, y, softplus(xp, log_odds) / theta)


class Frank(Copula):
    """Positive or negative dependence, alike in both tails.

    Parameters
    ----------
    tau : float
        Kendall's tau, from -0.95 to 0.95.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> bic.Frank(-0.25).tau
    -0.25
    """

    _least_tau = -MAX_TAU

    @property
    def _parameter(self) -> float:
        return float(np.copysign(_frank_parameter(abs(self.tau)), self.tau))

    @staticmethod
    def _conditional(xp: Namespace, h: Tensor, g: Tensor, theta: Tensor) -> Tensor:
        u = -xp.expm1(-h)
        v = -xp.expm1(-g)
        below = xp.expm1(-theta * u) / -theta
        above = xp.expm1(-theta * xp.exp(-h)) / -theta
        return -softplus(xp, theta * (v - u) + xp.log(above) - xp.log(below))

    @staticmethod
    def _joint(xp: Namespace, h: Tensor, g: Tensor, theta: Tensor) -> Tensor:
        u_survival = xp.exp(-h)
        v_survival = xp.exp(-g)
        u_factor = xp.expm1(-theta * u_survival)
        v_factor = xp.expm1(-theta * v_survival)
        # The denominator if theta is positive.
        positive = -xp.exp(-theta * u_survival) * v_factor - xp.exp(-theta * v_survival) * xp.expm1(
            theta * xp.expm1(-g)
        )
        ratio = u_factor * v_factor / xp.where(theta > 0, positive, xp.expm1(-theta))
        return xp.log(xp.log1p(ratio) / xp.where(theta > 0, theta, -theta))


@functools.cache
def _frank_parameter(tau: float) -> float:
    """Invert tau = 1 - 4 (1 - D(theta)) / theta, where D is Debye's first function."""
    if tau < 1e-4:
        return max(9 * tau, _NEARLY_ZERO)

    def reached(theta: Array) -> Array:
        nodes, weights = gauss_legendre(np.zeros_like(theta), np.minimum(theta, _DEBYE_CUTOFF), 80)
        integral = (weights * (1 - nodes / np.expm1(nodes))).sum()
        tail = np.maximum(theta - _DEBYE_CUTOFF, 0)
        return 1 - 4 * integral / theta**2 - 4 * tail / theta**2 >= tau

    return float(bisect(reached, np.zeros(1), np.full(1, 128.0))[0])


FAMILIES: dict[str, type[Copula]] = {"gumbel": Gumbel, "frank": Frank, "clayton": Clayton}
