"""Copulas by Kendall's tau, on the scale of cumulative hazards.

A copula C joins two distribution functions. Here h and g are two cumulative hazards, u = 1 - exp(-h), v = 1 - exp(-g),
x = -log u and y = -log v, and theta is the copula's parameter. Each formula is arranged so that no two nearly equal
numbers are subtracted, which keeps it accurate near independence, near the edges of the unit square and at strong
dependence. Every family is symmetric in u and v.
"""

from __future__ import annotations

import contextlib
import functools
import math
import numbers
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from ..._baselines.families import normal_hazard
from ..._helpers.common import DataError, Setting
from ..._helpers.maths import NUMPY, bisect, gauss_legendre, log_failure, log_failure_precise, softplus
from ..._helpers.types import Array, Namespace, Tensor
from ..._inference.priors.priors import Prior

MAX_TAU = 0.95
_LEAST_IN_RANGE = 0.95
"""The share of a prior that must lie within a family's range of tau."""
_NEARLY_ZERO = 1e-12
"""Stands for a parameter of 0, where the formulas have a removable singularity."""
_DEBYE_CUTOFF = 60
"""Beyond this, t / (exp(t) - 1) adds nothing to Debye's integral."""


def _clipped(cumulative_hazard: Array) -> Array:
    """Return cumulative hazards within the range in which the copulas' formulas are finite."""
    return np.clip(cumulative_hazard, 1e-30, 300)


@dataclass(frozen=True)
class Copula(Setting):
    """A family of copulas at an assumed Kendall's tau, or with a prior for it. Tau = 0 is independence."""

    tau: Any
    _least_tau: ClassVar[float] = 0.0

    def __post_init__(self) -> None:
        takes = f"{type(self).__name__} takes a Kendall's tau from {self._least_tau:g} to {MAX_TAU}"
        advice = " For negative dependence use Frank or Gaussian." if self._least_tau == 0 else ""
        if self._has_prior:
            if not self._share_in_range >= _LEAST_IN_RANGE - 1e-9:
                raise DataError(
                    f"{takes}, where {self.tau!r} has only {self._share_in_range:.0%} of its mass. Give a prior that "
                    f"has {_LEAST_IN_RANGE:.0%} or more there.{advice}"
                )
        elif isinstance(self.tau, numbers.Real) and self._least_tau <= float(self.tau) <= MAX_TAU:
            object.__setattr__(self, "tau", float(self.tau))
        else:
            raise DataError(f"{takes}, or a Prior for it, not {self.tau!r}.{advice}")

    @property
    def _has_prior(self) -> bool:
        return isinstance(self.tau, Prior)

    @property
    def _share_in_range(self) -> float:
        """The prior's mass within the family's range of tau."""
        return float(np.ptp(_distribution(self.tau, self._least_tau)[1]))

    def _at(self, probability: float) -> Self:
        """Return the copula at a quantile of its prior, which is cut off at the family's range. A fixed tau stays."""
        if not self._has_prior:
            return self
        taus, below = _distribution(self.tau, self._least_tau)
        return type(self)(float(np.interp(below[0] + probability * np.ptp(below), below, taus)))

    def _in_words(self) -> str:
        if not self._has_prior:
            return f"{type(self).__name__} copula with tau = {self.tau:g}"
        cut = f", cut off at {self._least_tau:g} and {MAX_TAU}" if self._share_in_range < 0.9995 else ""
        return f"{type(self).__name__} copula with tau ~ {self.tau!r}{cut}"

    @property
    def _parameter(self) -> float:
        """The parameter theta that gives this Kendall's tau."""
        raise NotImplementedError

    @staticmethod
    def _copula(xp: Namespace, h: Tensor, g: Tensor, theta: Tensor) -> Tensor:
        """Return log C(u, v), which is log P(U <= u, V <= v)."""
        raise NotImplementedError

    @staticmethod
    def _conditional(xp: Namespace, h: Tensor, g: Tensor, theta: Tensor) -> Tensor:
        """Return log P(U <= u | V = v). It keeps its relative precision near 0, so its complement is accurate too."""
        raise NotImplementedError

    @classmethod
    def _conditional_above(cls, xp: Namespace, h: Tensor, g: Tensor, theta: Tensor) -> Tensor:
        """Return log P(U > u | V = v)."""
        return log_failure(xp, -cls._conditional(xp, h, g, theta))

    @classmethod
    def _conditional_between(cls, xp: Namespace, low: Tensor, high: Tensor, g: Tensor, theta: Tensor) -> Tensor:
        """Return the log probability, given V = v, that h lies between `low` and `high`."""
        upper = cls._conditional(xp, high, g, theta)
        return upper + log_failure(xp, upper - cls._conditional(xp, low, g, theta))

    @staticmethod
    def _joint(xp: Namespace, h: Tensor, g: Tensor, theta: Tensor) -> Tensor:
        """Return log P(U > u, V > v)."""
        raise NotImplementedError

    def _conditional_probability(self, h: Array, g: Array, theta: Array | None = None) -> Array:
        """Return P(U <= u | V = v), by default at this copula's tau."""
        parameter = self._parameter if theta is None else theta
        with np.errstate(all="ignore"):
            return np.exp(self._conditional(NUMPY, _clipped(h), _clipped(g), parameter))

    def _log_joint_survival(self, h: Array, g: Array, theta: Array | None = None) -> Array:
        """Return log P(U > u, V > v), by default at this copula's tau."""
        with np.errstate(all="ignore"):
            return self._joint(NUMPY, _clipped(h), _clipped(g), self._parameter if theta is None else theta)

    def _invert(self, probability: Array, g: Array, theta: Array | None = None) -> Array:
        """Return the h at which the conditional distribution given g reaches a probability."""

        def reached(h: Array) -> Array:
            return self._conditional_probability(h, g, theta) >= probability

        return bisect(reached, np.zeros_like(probability), np.full_like(probability, 32), 36)


@functools.lru_cache(maxsize=32)
def _distribution(prior: Prior, least: float) -> tuple[Array, Array]:
    """Return a fine grid over the range of tau, and the prior's distribution function on it."""
    taus = np.linspace(least, MAX_TAU, 19_001)
    if not prior._is_horseshoe:
        with contextlib.suppress(NotImplementedError):
            return taus, prior._law().cdf(taus)
    raise DataError(f"{prior!r} has no distribution function. Give tau another prior, such as a Normal or a Uniform.")


class _AboveProduct(Copula):
    """A family of positive dependence, written as C = uv exp(excess)."""

    @staticmethod
    def _excess(xp: Namespace, x: Tensor, y: Tensor, theta: Tensor) -> Tensor:
        raise NotImplementedError

    @classmethod
    def _copula(cls, xp: Namespace, h: Tensor, g: Tensor, theta: Tensor) -> Tensor:
        x = -log_failure_precise(xp, h)
        y = -log_failure_precise(xp, g)
        return cls._excess(xp, x, y, theta) - x - y

    @classmethod
    def _joint(cls, xp: Namespace, h: Tensor, g: Tensor, theta: Tensor) -> Tensor:
        x = -log_failure_precise(xp, h)
        y = -log_failure_precise(xp, g)
        excess = cls._excess(xp, x, y, theta)
        return xp.log(xp.exp(-h - g) + xp.exp(excess - x - y) * -xp.expm1(-excess))  # (1 - u)(1 - v) + C - uv


class Gumbel(_AboveProduct):
    """Positive dependence that is strongest among late events and long gaps.

    Parameters
    ----------
    tau : float or Prior
        Kendall's tau, from 0 to 0.95, or a distribution for it, which the data do not update.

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
    def _excess(xp: Namespace, x: Tensor, y: Tensor, theta: Tensor) -> Tensor:
        # C = exp(-(x^theta + y^theta)^(1 / theta))
        large = xp.where(x > y, x, y)
        small = xp.where(x > y, y, x)
        ratio = xp.exp(theta * (xp.log(small) - xp.log(large)))
        excess = small - large * xp.expm1(xp.log1p(ratio) / theta)
        return xp.where(theta > 1, excess, 0.0)


class Clayton(_AboveProduct):
    """Positive dependence that is strongest among early events and short gaps.

    Parameters
    ----------
    tau : float or Prior
        Kendall's tau, from 0 to 0.95, or a distribution for it, which the data do not update.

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
    def _excess(xp: Namespace, x: Tensor, y: Tensor, theta: Tensor) -> Tensor:
        # C = (u^-theta + v^-theta - 1)^(-1 / theta)
        log_u_complement = log_failure(xp, theta * x)  # log(1 - u^theta)
        log_v_complement = log_failure(xp, theta * y)
        log_odds = log_u_complement + log_v_complement + theta * x - softplus(xp, log_u_complement + theta * (x - y))
        return softplus(xp, log_odds) / theta


class Frank(Copula):
    """Positive or negative dependence, alike in both tails.

    Parameters
    ----------
    tau : float or Prior
        Kendall's tau, from -0.95 to 0.95, or a distribution for it, which the data do not update.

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
    def _copula(xp: Namespace, h: Tensor, g: Tensor, theta: Tensor) -> Tensor:
        return _log_frank(xp, -xp.expm1(-h), -xp.expm1(-g), xp.exp(-g), theta)

    @staticmethod
    def _joint(xp: Namespace, h: Tensor, g: Tensor, theta: Tensor) -> Tensor:
        return _log_frank(xp, xp.exp(-h), xp.exp(-g), -xp.expm1(-g), theta)  # 1 - U and 1 - V have the same copula


def _log_frank(xp: Namespace, u: Tensor, v: Tensor, v_complement: Tensor, theta: Tensor) -> Tensor:
    """Return log C, where C = -log(1 + expm1(-theta u) expm1(-theta v) / expm1(-theta)) / theta."""
    u_factor = xp.expm1(-theta * u)
    v_factor = xp.expm1(-theta * v)
    # The denominator if theta is positive.
    positive = -xp.exp(-theta * u) * v_factor - xp.exp(-theta * v) * xp.expm1(-theta * v_complement)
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


class Gaussian(Copula):
    """Positive or negative dependence, as between two normal variables. It is stronger in the tails than Frank's.

    Parameters
    ----------
    tau : float or Prior
        Kendall's tau, from -0.95 to 0.95, or a distribution for it, which the data do not update.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> bic.Gaussian(bic.Prior("Normal", mu=0.2, sigma=0.1))
    Gaussian(tau=Prior('Normal', mu=0.2, sigma=0.1))
    """

    _least_tau = -MAX_TAU

    @property
    def _parameter(self) -> float:
        """The correlation of the normal scores."""
        return math.sin(math.pi * self.tau / 2)

    @staticmethod
    def _conditional(xp: Namespace, h: Tensor, g: Tensor, theta: Tensor) -> Tensor:
        return -normal_hazard(xp, -_conditional_score(xp, h, g, theta))

    @classmethod
    def _conditional_above(cls, xp: Namespace, h: Tensor, g: Tensor, theta: Tensor) -> Tensor:
        return -normal_hazard(xp, _conditional_score(xp, h, g, theta))

    @classmethod
    def _conditional_between(cls, xp: Namespace, low: Tensor, high: Tensor, g: Tensor, theta: Tensor) -> Tensor:
        # Phi(b) - Phi(a) = Phi(-a) - Phi(-b). It is taken in the lower tail, since far up log Phi underflows to 0.
        a = _conditional_score(xp, low, g, theta)
        b = _conditional_score(xp, high, g, theta)
        upper = -normal_hazard(xp, xp.where(a > 0, a, -b))
        return upper + log_failure(xp, upper + normal_hazard(xp, xp.where(a > 0, b, -a)))

    @staticmethod
    def _copula(xp: Namespace, h: Tensor, g: Tensor, theta: Tensor) -> Tensor:
        return _log_bivariate_normal(xp, _normal_score(xp, h), _normal_score(xp, g), theta)

    @staticmethod
    def _joint(xp: Namespace, h: Tensor, g: Tensor, theta: Tensor) -> Tensor:
        return _log_bivariate_normal(xp, -_normal_score(xp, h), -_normal_score(xp, g), theta)


def _conditional_score(xp: Namespace, h: Tensor, g: Tensor, theta: Tensor) -> Tensor:
    """Return the z with P(U <= u | V = v) = Phi(z): (a - theta b) / sqrt(1 - theta^2), for normal scores a and b."""
    return (_normal_score(xp, h) - theta * _normal_score(xp, g)) * xp.exp(-xp.log1p(-theta * theta) / 2)


def _normal_score(xp: Namespace, cumulative_hazard: Tensor) -> Tensor:
    from ..._helpers.compiling import call_compiled  # it loads a compiler, which other families never need
    from .normal import normal_scores

    return call_compiled(xp, normal_scores, cumulative_hazard)


def _log_bivariate_normal(xp: Namespace, a: Tensor, b: Tensor, correlation: Tensor) -> Tensor:
    from ..._helpers.compiling import call_compiled
    from .normal import log_bivariate_normal

    return call_compiled(xp, log_bivariate_normal, a, b, correlation)


FAMILIES: dict[str, type[Copula]] = {"gumbel": Gumbel, "frank": Frank, "clayton": Clayton, "gaussian": Gaussian}
