"""Priors as plain data."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._helpers.common import DataError, Setting
from ..._helpers.types import Array, Namespace, Tensor
from .laws import Law, law

_STUDENT = {"Normal": ("mu", "sigma"), "StudentT": ("mu", "sigma", "nu"), "Cauchy": ("alpha", "beta")}
NORMAL_DEGREES = 1e15
"""A Student t with this many degrees of freedom is a normal to machine precision."""


class Prior(Setting):
    """A prior, in the units of the data.

    Parameters
    ----------
    distribution : str
        The name of any continuous PyMC distribution, bounded or not.
    **parameters : float
        Its parameters, by PyMC's names.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> bic.Prior("Normal", sigma=0.5)
    Prior('Normal', mu=0, sigma=0.5)
    """

    def __init__(self, distribution: str, **parameters: float) -> None:
        if not isinstance(distribution, str):
            raise DataError(
                f"Name the distribution, as in Prior('Gamma', alpha=2, beta=1), and do not pass {distribution!r}."
            )
        location, *rest = _STUDENT.get(distribution, [""])
        self._is_student = bool(rest) and set(parameters) - {location} == set(rest)
        self._is_horseshoe = distribution == "Horseshoe"
        for name, value in parameters.items():
            positive = (self._is_student and name != location) or self._is_horseshoe
            if not isinstance(value, numbers.Real) or not math.isfinite(value) or (positive and value <= 0):
                kind = "finite positive" if positive else "finite"
                raise DataError(f"{name}={value!r} must be a {kind} number.")
        if self._is_student:
            names = [location, *rest]
        elif self._is_horseshoe:
            names = ["expected"]
        else:
            names = sorted(parameters)
        self.distribution = distribution
        self.parameters = {name: float(parameters.get(name, 0)) for name in names}
        if not (self._is_student or self._is_horseshoe):
            self._law()

    @classmethod
    def horseshoe(cls, *, expected: float) -> Prior:
        """The regularised horseshoe, which shrinks most terms to nearly zero and leaves a few alone.

        Parameters
        ----------
        expected : float
            A guess at the number of terms that have an effect.

        Returns
        -------
        Prior
            The prior. Terms that are given equal horseshoes share one global scale. The horseshoe has no mode, so it
            needs `sample()`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> priors = {"coef": bic.Prior.horseshoe(expected=3)}
        """
        return cls("Horseshoe", expected=expected)

    @classmethod
    def ratio(cls, lower: float, upper: float, *, level: float = 0.95) -> Prior:
        """A prior from a plausible range for a ratio.

        Parameters
        ----------
        lower, upper : float
            The ends of the plausible range.
        level : float
            The probability that the ratio lies in it.

        Returns
        -------
        Prior
            A normal prior on the log ratio.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> bic.Prior.ratio(0.5, 2)
        Prior('Normal', mu=0, sigma=0.3537)
        """
        if not (0 < lower < upper < math.inf and 0 < level < 1):
            raise DataError(
                f"A range for a ratio needs 0 < lower < upper and 0 < level < 1, not {lower}, {upper}, {level}."
            )
        half = math.log(upper / lower) / 2
        return cls("Normal", mu=math.log(lower) + half, sigma=half / special.ndtri((1 + level) / 2))

    def _as_student(self) -> tuple[float, float, float]:
        """Return the location, scale and degrees of freedom of a normal, Student t or Cauchy prior."""
        location, scale, *rest = self.parameters.values()
        if rest:
            return location, scale, rest[0]
        return location, scale, 1.0 if self.distribution == "Cauchy" else NORMAL_DEGREES

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.distribution, *self.parameters.items()))

    def _law(self) -> Law:
        return law(self.distribution, tuple(self.parameters.items()))

    def __repr__(self) -> str:
        if self._is_horseshoe:
            return f"Prior.horseshoe(expected={self.parameters['expected']:g})"
        return f"Prior({self.distribution!r}, {', '.join(f'{k}={v:.4g}' for k, v in self.parameters.items())})"


@dataclass(frozen=True)
class IndependentStudent:
    """Independent Student t priors about 0 for a group of parameters, with `scales` shaped (parameters,)."""

    degrees: float
    scales: Array


GroupPrior = Prior | IndependentStudent


@dataclass(frozen=True)
class Density:
    """A product of spherical Student t densities, one for each group of parameters. The rest are flat.

    A group of several parameters is a normal with a shared, inverse-gamma variance integrated out. `mean` and
    `precision` are shaped (parameters,). `member`, shaped (groups, parameters), is 1 where a parameter is in a group,
    and `degrees`, shaped (groups,), holds the degrees of freedom. `independent`, shaped (groups,), marks the groups of
    one that come from an `IndependentStudent`.
    """

    mean: Array
    precision: Array
    member: Array
    degrees: Array
    independent: Array

    @classmethod
    def of(cls, groups: Sequence[tuple[Array, GroupPrior]], size: int) -> Density:
        """Return the density of `size` parameters, from the positions and prior of each group."""
        students: list[tuple[Array, tuple[float, float, float], bool]] = []
        for indices, prior in groups:
            if isinstance(prior, IndependentStudent):
                pairs = zip(indices, prior.scales, strict=True)
                students += [(k, (0, scale, prior.degrees), True) for k, scale in pairs]
            else:
                students.append((indices, prior._as_student(), False))
        mean = np.zeros(size)
        precision = np.zeros(size)
        member = np.zeros((len(students), size))
        degrees = np.empty(len(students))
        independent = np.empty(len(students), bool)
        for k, (indices, moments, alone) in enumerate(students):
            mean[indices], scale, degrees[k] = moments
            independent[k] = alone
            precision[indices] = scale**-2
            member[k, indices] = 1
        return cls(mean, precision, member, degrees, independent)

    def log(self, xp: Namespace, point: Tensor) -> Tensor:
        """Return the log density up to a constant, of one point or of each row of a matrix."""
        squares = (point - self.mean) ** 2 @ ((self.member * self.precision).T / self.degrees)
        return xp.log1p(squares) @ (-(self.degrees + self.member.sum(axis=1)) / 2)

    def derivatives(self, point: Array, concave: bool = False) -> tuple[Array, Array]:
        """Return the gradient and Hessian of the log density.

        In its tails a t density is convex, which can leave a mode with next to no curvature. So with `concave`, each
        `independent` parameter has the curvature of the normal density that has the same slope at this point.
        """
        # A group of k with nu degrees of freedom adds -(nu + k) / 2 log(nu + q), where q = sum(precision * offset^2).
        offset = point - self.mean
        scaled_offsets = self.member * self.precision * offset
        total = self.degrees + scaled_offsets @ offset
        weight = (self.degrees + self.member.sum(axis=1)) / total
        convexity = np.where(concave & self.independent, 0, 2 * weight / total)
        hessian = scaled_offsets.T * convexity @ scaled_offsets - np.diag(weight @ self.member * self.precision)
        return -weight @ scaled_offsets, hessian

    def draw(self, rng: np.random.Generator, number: int) -> Array:
        """Return draws shaped (number, parameters). Every parameter must be in a group."""
        spread = np.sqrt(self.degrees / rng.chisquare(self.degrees, (number, len(self.degrees)))) @ self.member
        return self.mean + spread * rng.standard_normal(spread.shape) / np.sqrt(self.precision)
