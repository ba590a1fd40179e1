"""Parametric families. Each states its cumulative hazard and its hazard once, for arrays and for graphs.

A family's `fitted` parameters are a level, on the scale of a log hazard, and then its shapes. Time enters as its
logarithm, measured from a typical log time, the `centre`, which decorrelates them.

The reported parameters are those that other packages use. They describe a subject whose hazard or odds are multiplied
by exp(`log_ratio`), and whose times are multiplied by exp(`log_time_ratio`).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import ClassVar

import numpy as np

from .._helpers.maths import NUMPY, softplus, stirling_error
from .._helpers.types import Array, Namespace, Tensor

Formula = Callable[..., Tensor]


def normal_hazard(xp: Namespace, z: Tensor) -> Tensor:
    """Return the standard normal's cumulative hazard -log(1 - Phi(z)), by a series where erfc is near underflow."""
    low = z < 0
    high = z > 15
    far = xp.where(high, z, 15.0)
    r = 1 / (far * far)
    # Mills' ratio: 1 - Phi(z) = phi(z) / z * (1 - 1/z^2 + 3/z^4 - ...). Each branch gets a harmless argument where it
    # is not used, or its gradient would be NaN.
    series = r * (-1 + r * (3 + r * (-15 + r * (105 + r * (-945 + r * (10395 - 135135 * r))))))
    tail = xp.erfc(xp.where(low, -z, xp.where(high, 15.0, z)) / math.sqrt(2)) / 2
    near = xp.where(low, -xp.log1p(-tail), -xp.log(xp.where(low, 0.5, tail)))
    return xp.where(high, far * far / 2 + xp.log(far * math.sqrt(2 * math.pi)) - xp.log1p(series), near)


def _location(xp: Namespace, centre: Tensor, log_ratio: Tensor, log_time_ratio: Tensor, *fitted: Tensor) -> Tensor:
    """Return the log time at which the standardised log time z is 0."""
    return centre - (fitted[0] + centre + log_ratio) / fitted[1] + log_time_ratio


def _scale(xp: Namespace, *arguments: Tensor) -> Tensor:
    return xp.exp(_location(xp, *arguments))


def _shape(xp: Namespace, centre: Tensor, log_ratio: Tensor, log_time_ratio: Tensor, *fitted: Tensor) -> Tensor:
    return fitted[1] + 0 * fitted[0]


def _inverse_shape(xp: Namespace, centre: Tensor, log_ratio: Tensor, log_time_ratio: Tensor, *fitted: Tensor) -> Tensor:
    return 1 / fitted[1]


class Family:
    """A parametric family. By default z = level + centre + shape * log time has a fixed distribution.

    `names` names the fitted parameters, and `above_zero` marks those that must be positive. `reported` holds the
    formula of each reported parameter, and `positive` marks those that are positive.
    """

    names: ClassVar[tuple[str, ...]] = ("level", "shape")
    above_zero: ClassVar[tuple[bool, ...]] = (False, True)
    start: ClassVar[tuple[float, ...]] = (1.0,)
    """The shapes that come nearest to a constant hazard."""
    closed: ClassVar[tuple[str, ...]] = ("aft",)
    """The links under which other covariates give a distribution of the same family."""
    reported: ClassVar[dict[str, Formula]] = {"shape": _shape, "scale": _scale}
    positive: ClassVar[tuple[bool, ...]] = (True, True)
    replaces: ClassVar[tuple[int, ...]] = (1, 0)
    """For each reported parameter, the fitted one that it stands in for."""

    def standard(self, xp: Namespace, z: Tensor) -> Tensor:
        """Return the cumulative hazard of z."""
        raise NotImplementedError

    def standard_rate(self, xp: Namespace, z: Tensor) -> Tensor:
        """Return the hazard of z."""
        raise NotImplementedError

    def cumulative(self, xp: Namespace, centre: Tensor, log_time: Tensor, *fitted: Tensor) -> Tensor:
        """Return the cumulative hazard at a log time that is measured from the centre."""
        return self.standard(xp, fitted[0] + centre + fitted[1] * log_time)

    def slope(self, xp: Namespace, centre: Tensor, log_time: Tensor, *fitted: Tensor) -> Tensor:
        """Return the derivative of the cumulative hazard in log time, which is the hazard times the time."""
        return self.standard_rate(xp, fitted[0] + centre + fitted[1] * log_time) * fitted[1]

    def at_zero(self, centre: float, *fitted: Array) -> Array:
        """Return the hazard at time 0."""
        return np.where(fitted[1] < 1, np.inf, 0.0)

    def shape_of(self, reported: Tensor) -> Tensor:
        """Return the fitted shape, from the reported parameter that stands in for it."""
        return reported

    def location_of(self, xp: Namespace, reported: Tensor) -> Tensor:
        """Return the log time at which z is 0, from the reported parameter that stands in for the level."""
        return xp.log(reported)

    def internal(
        self,
        xp: Namespace,
        centre: float,
        log_ratio: Tensor,
        log_time_ratio: Tensor,
        given: Mapping[int, Tensor],
        fitted: list[Tensor],
    ) -> list[Tensor]:
        """Return the `fitted` parameters, changed so that some reported ones have the values `given` by position."""
        # `wanted` is keyed by fitted parameter: 0 is the level and 1 the shape. The level comes from inverting
        # `_location`.
        wanted = {self.replaces[position]: value for position, value in given.items()}
        level, shape, *rest = fitted
        shape = self.shape_of(wanted[1]) if 1 in wanted else shape
        if 0 in wanted:
            level = (centre + log_time_ratio - self.location_of(xp, wanted[0])) * shape - centre - log_ratio
        return [level, shape, *(wanted.get(k, value) for k, value in enumerate(rest, 2))]


class _Weibull(Family):
    """The Weibull family, in which z has the minimum extreme value distribution."""

    closed = ("ph", "aft")

    def standard(self, xp: Namespace, z: Tensor) -> Tensor:
        return xp.exp(z)

    def standard_rate(self, xp: Namespace, z: Tensor) -> Tensor:
        return xp.exp(z)


class _LogLogistic(Family):
    """The log-logistic family, in which z is standard logistic."""

    closed = ("po", "aft")

    def standard(self, xp: Namespace, z: Tensor) -> Tensor:
        return softplus(xp, z)

    def standard_rate(self, xp: Namespace, z: Tensor) -> Tensor:
        return xp.exp(-softplus(xp, -z))


class _LogNormal(Family):
    """The log-normal family, in which z is standard normal."""

    reported = {"meanlog": _location, "sdlog": _inverse_shape}
    positive: ClassVar[tuple[bool, ...]] = (False, True)
    replaces: ClassVar[tuple[int, ...]] = (0, 1)

    def standard(self, xp: Namespace, z: Tensor) -> Tensor:
        return normal_hazard(xp, z)

    def standard_rate(self, xp: Namespace, z: Tensor) -> Tensor:
        return xp.exp(normal_hazard(xp, z) - z * z / 2) / math.sqrt(2 * math.pi)

    def at_zero(self, centre: float, *fitted: Array) -> Array:
        return np.zeros(())

    def shape_of(self, reported: Tensor) -> Tensor:
        return 1 / reported

    def location_of(self, xp: Namespace, reported: Tensor) -> Tensor:
        return reported


def _exp_remainder(xp: Namespace, x: Tensor) -> Tensor:
    """Return (exp(x) - 1 - x) / x^2, by a series near zero."""
    near = x * x < 0.01
    small = xp.where(near, x, 0.0)
    large = xp.where(near, 1.0, x)
    series = small / math.factorial(10) + 1 / math.factorial(9)
    for power in range(8, 1, -1):
        series = series * small + 1 / math.factorial(power)
    return xp.where(near, series, (xp.expm1(large) - large) / (large * large))


def _log_tail(xp: Namespace, w: Tensor, q: Tensor) -> Tensor:
    """Return the log of the generalised gamma's tail probability over its density at w, in any namespace."""
    from .._helpers.compiling import call_compiled  # it loads a compiler, which other families never need
    from .tails import log_tails

    return call_compiled(xp, log_tails, w, q)


def _prentice(xp: Namespace, w: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
    """Return the cumulative hazard and hazard of w, where exp(q w) / q^2 is a standard gamma of shape 1 / q^2.

    The mode is at 0, and the tail beyond w is the one integrated. The lower tail of q is the upper one of -q.
    """
    square = q * q
    upper = w > 0
    near_normal = square < 0.01
    sign = xp.where(upper, 1.0, -1.0)
    # log density = -(exp(q w) - 1 - q w) / q^2 - log(2 pi) / 2 - the error of Stirling's formula at 1 / q^2. Near q = 0
    # that error comes from its series.
    series = square * (1 / 12 - square * square * (1 / 360 - square * square / 1260))
    constant = (
        xp.where(near_normal, series, stirling_error(xp, 1 / xp.where(near_normal, 1.0, square)))
        + math.log(2 * math.pi) / 2
    )
    log_density = -w * w * _exp_remainder(xp, q * w) - constant
    log_tail_ratio = _log_tail(xp, sign * w, sign * q)
    cumulative_below = -xp.log1p(-xp.exp(xp.where(upper, -1.0, log_density + log_tail_ratio)))
    cumulative = xp.where(upper, -log_density - log_tail_ratio, cumulative_below)
    return cumulative, xp.exp(xp.where(upper, -log_tail_ratio, log_density + cumulative_below))


def _prentice_q(xp: Namespace, centre: Tensor, log_ratio: Tensor, log_time_ratio: Tensor, *fitted: Tensor) -> Tensor:
    return fitted[2] + 0.0


class _GeneralisedGamma(_LogNormal):
    """Prentice's generalised gamma family, in which the distribution of z depends on a third parameter, Q."""

    names = ("level", "shape", "Q")
    above_zero = (False, True, False)
    start = (1.0, 1.0)
    reported = {"mu": _location, "sigma": _inverse_shape, "Q": _prentice_q}
    positive = (False, True, False)
    replaces = (0, 1, 2)

    def cumulative(self, xp: Namespace, centre: Tensor, log_time: Tensor, *fitted: Tensor) -> Tensor:
        return _prentice(xp, fitted[0] + centre + fitted[1] * log_time, fitted[2])[0]

    def slope(self, xp: Namespace, centre: Tensor, log_time: Tensor, *fitted: Tensor) -> Tensor:
        return _prentice(xp, fitted[0] + centre + fitted[1] * log_time, fitted[2])[1] * fitted[1]

    def at_zero(self, centre: float, *fitted: Array) -> Array:
        return np.where(fitted[1] < fitted[2], np.inf, 0.0)


def _gamma_scale(xp: Namespace, centre: Tensor, log_ratio: Tensor, log_time_ratio: Tensor, *fitted: Tensor) -> Tensor:
    return xp.exp(log_time_ratio - fitted[0]) / fitted[1]


class _Gamma(Family):
    """The gamma family, whose level is minus the log mean. It is Prentice's with Q = sigma = 1 / sqrt(shape)."""

    reported = {"shape": _shape, "scale": _gamma_scale}

    def cumulative(self, xp: Namespace, centre: Tensor, log_time: Tensor, *fitted: Tensor) -> Tensor:
        root = xp.exp(xp.log(fitted[1]) / 2)
        return _prentice(xp, root * (fitted[0] + centre + log_time), 1 / root)[0]

    def slope(self, xp: Namespace, centre: Tensor, log_time: Tensor, *fitted: Tensor) -> Tensor:
        root = xp.exp(xp.log(fitted[1]) / 2)
        return _prentice(xp, root * (fitted[0] + centre + log_time), 1 / root)[1] * root

    def internal(
        self,
        xp: Namespace,
        centre: float,
        log_ratio: Tensor,
        log_time_ratio: Tensor,
        given: Mapping[int, Tensor],
        fitted: list[Tensor],
    ) -> list[Tensor]:
        shape = given.get(0, fitted[1])
        return [log_time_ratio - xp.log(given[1] * shape) if 1 in given else fitted[0], shape]


_GROWTH = 3.0
"""The change in a Gompertz log hazard up to the typical time that counts as a shape of ordinary size."""


def _gompertz_shape(
    xp: Namespace, centre: Tensor, log_ratio: Tensor, log_time_ratio: Tensor, *fitted: Tensor
) -> Tensor:
    return _GROWTH * fitted[1] * xp.exp(-centre - log_time_ratio)


def _gompertz_rate(xp: Namespace, centre: Tensor, log_ratio: Tensor, log_time_ratio: Tensor, *fitted: Tensor) -> Tensor:
    return xp.exp(fitted[0] - _GROWTH * fitted[1] + log_ratio - log_time_ratio)


class _Gompertz(Family):
    """The Gompertz family, whose level is the log hazard at the typical time."""

    above_zero = (False, False)
    start = (0.0,)
    closed = ("ph", "aft")
    reported = {"shape": _gompertz_shape, "rate": _gompertz_rate}
    positive = (False, True)

    def cumulative(self, xp: Namespace, centre: Tensor, log_time: Tensor, *fitted: Tensor) -> Tensor:
        # H(t) = rate * t * (exp(g) - 1) / g, where g = shape * t. The ratio needs a series near g = 0.
        growth = _GROWTH * fitted[1] * xp.exp(log_time)
        far = growth * growth > 1
        ratio = xp.where(far, xp.expm1(growth) / xp.where(far, growth, 1.0), 1 + growth * _exp_remainder(xp, growth))
        return xp.exp(fitted[0] - _GROWTH * fitted[1] + centre + log_time) * ratio

    def slope(self, xp: Namespace, centre: Tensor, log_time: Tensor, *fitted: Tensor) -> Tensor:
        return xp.exp(fitted[0] + _GROWTH * fitted[1] * xp.expm1(log_time) + centre + log_time)

    def at_zero(self, centre: float, *fitted: Array) -> Array:
        return np.exp(fitted[0] - _GROWTH * fitted[1])

    def internal(
        self,
        xp: Namespace,
        centre: float,
        log_ratio: Tensor,
        log_time_ratio: Tensor,
        given: Mapping[int, Tensor],
        fitted: list[Tensor],
    ) -> list[Tensor]:
        shape = given[0] * xp.exp(centre + log_time_ratio) / _GROWTH if 0 in given else fitted[1]
        return [xp.log(given[1]) + _GROWTH * shape - log_ratio + log_time_ratio if 1 in given else fitted[0], shape]


FAMILIES: dict[str, Family] = {
    "Weibull": _Weibull(),
    "LogLogistic": _LogLogistic(),
    "LogNormal": _LogNormal(),
    "Gamma": _Gamma(),
    "GeneralisedGamma": _GeneralisedGamma(),
    "Gompertz": _Gompertz(),
}


class ParametricCurve:
    """A baseline from the family of this `name`, with log time measured from the `centre`.

    `cumulative` and `hazard` take parameters shaped (draws, size) and times shaped (draws or 1, rows or 1, times).
    """

    begins = 0.0

    def __init__(self, name: str, centre: float) -> None:
        self.name = name
        self.centre = centre
        self.names = list(self.family.names)
        self.size = len(self.family.names)

    @property
    def family(self) -> Family:
        return FAMILIES[self.name]

    def describe(self) -> str:
        return self.name

    def cumulative(self, parameters: Array, times: Array) -> Array:
        log_time = np.log(np.where(times > 0, times, 1.0)) - self.centre
        fitted = parameters.T[:, :, None, None]
        values = self.family.cumulative(NUMPY, np.array(self.centre), log_time, *fitted)
        return values if (times > 0).all() else np.where(times > 0, values, 0)

    def hazard(self, parameters: Array, times: Array) -> Array:
        fitted = parameters.T[:, :, None, None]
        log_time = np.log(np.where(times > 0, times, 1.0)) - self.centre
        rate = self.family.slope(NUMPY, np.array(self.centre), log_time, *fitted) / times
        return np.where(times > 0, rate, self.family.at_zero(self.centre, *fitted))
