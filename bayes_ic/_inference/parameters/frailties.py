"""The distributions of a random intercept b, whose exponential is the frailty.

Each has the log of its spread as parameter. The spread is the standard deviation of b under the normal distribution,
and that of exp(b), whose mean is 1, under the gamma.
"""

from __future__ import annotations

import math
from types import ModuleType
from typing import cast

import numpy as np

from ..._helpers.maths import exp, log, stirling_error
from ..._helpers.types import Array, Namespace, Tensor
from ..priors.priors import Prior
from .layout import Spread

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_PRIOR_SCALE = 1.5
"""The scale of the half-normal default prior of a spread."""


def _itself(xp: Namespace, value: Tensor) -> Tensor:
    return value + 0.0


def _variance(xp: Namespace, log_spread: Tensor) -> Tensor:
    return xp.exp(2 * log_spread)


def _twice(xp: Namespace, value: Tensor) -> Tensor:
    return 2 * value


def _half_log(xp: Namespace, value: Tensor) -> Tensor:
    return xp.log(value) / 2


def _tanh(xp: Namespace, value: Tensor) -> Tensor:
    return 1 - 2 / (1 + xp.exp(2 * value))


def _log_tanh_slope(xp: Namespace, value: Tensor) -> Tensor:
    return xp.log1p(-(_tanh(xp, value) ** 2))


def _arctanh(xp: Namespace, value: Tensor) -> Tensor:
    return (xp.log1p(value) - xp.log1p(-value)) / 2


def correlation(label: str) -> Spread:
    """Return the parameter for a correlation of random effects, which is fitted on Fisher's z scale."""
    prior = Prior("TruncatedNormal", mu=0, sigma=0.6, lower=-1, upper=1)
    return Spread(f"cor({label})", prior, _tanh, _log_tanh_slope, _arctanh, positive=False)


class Normal:
    """A normal random intercept, which makes the frailty log-normal."""

    @staticmethod
    def log_density(xp: Namespace, log_spread: Tensor, effect: Tensor) -> Tensor:
        return -log_spread - effect * effect * xp.exp(-2 * log_spread) / 2 - _LOG_ROOT_TWO_PI

    @staticmethod
    def stretched(xp: ModuleType, normal_scale: Tensor) -> tuple[Tensor, Tensor]:
        """Return an effect and the log of its derivative, from a scale on which the distribution has normal tails.

        `xp` is NumPy or PyTensor.
        """
        return normal_scale, xp.zeros_like(normal_scale)

    @staticmethod
    def spread(label: str, unit: float) -> Spread:
        """Return the parameter that is reported for the spread. Its default prior scales with `unit`."""
        return Spread(f"sd({label})", Prior("HalfNormal", sigma=_PRIOR_SCALE * unit), exp, _itself, log)

    @staticmethod
    def draw(rng: np.random.Generator, spread: Array, size: tuple[int, ...]) -> Array:
        return rng.normal(0, spread, size)


class Gamma(Normal):
    """A random intercept whose exponential has a gamma distribution of mean 1."""

    @staticmethod
    def log_density(xp: Namespace, log_spread: Tensor, effect: Tensor) -> Tensor:
        shape = xp.exp(-2 * log_spread)
        return -log_spread - shape * (xp.expm1(effect) - effect) - stirling_error(xp, shape) - _LOG_ROOT_TWO_PI

    @staticmethod
    def stretched(xp: ModuleType, normal_scale: Tensor) -> tuple[Tensor, Tensor]:
        """Return an effect and the log of its derivative, from a scale on which the distribution has normal tails.

        The density falls as exp(b) on the left and as exp(-exp(b)) on the right, so the map is a square on the left and
        a logarithm on the right.
        """
        angle = xp.arcsinh(normal_scale / 3)
        return 2 * angle - xp.expm1(-2 * angle) / 2, xp.log((2 + xp.exp(-2 * angle)) / (3 * xp.cosh(angle)))

    @staticmethod
    def spread(label: str, unit: float) -> Spread:
        prior = Prior("Gamma", alpha=0.5, beta=0.5 / _PRIOR_SCALE**2)  # the square of a half-normal
        return Spread(f"variance({label})", prior, _variance, _twice, _half_log)

    @staticmethod
    def draw(rng: np.random.Generator, spread: Array, size: tuple[int, ...]) -> Array:
        # A gamma of shape k is one of shape k + 1 times a uniform to the power 1 / k, which does not underflow.
        return np.log(rng.gamma(spread**-2 + 1, spread**2, size)) - rng.exponential(spread**2, size)


FRAILTIES: dict[str, type[Normal]] = {"lognormal": Normal, "gamma": Gamma}


def trapezoid(xp: ModuleType, law: type[Normal], log_spread: Tensor, grid: Array) -> tuple[Tensor, Tensor]:
    """Return the effects and log weights of the trapezoid rule, from an even grid in units of the spread."""
    effects, log_slopes = law.stretched(xp, xp.exp(log_spread) * grid)
    log_density = law.log_density(cast(Namespace, xp), log_spread, effects)
    return effects, log_density + log_slopes + log_spread + math.log(grid[1] - grid[0])
