"""The option `assay=`: a test's sensitivity and specificity, each known or a parameter."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._helpers.common import DataError, Setting
from ..._helpers.maths import NUMPY
from ..._helpers.types import Array, Namespace, Tensor
from ..._inference.autodiff.nodes import Node, apply
from ..._inference.parameters.layout import Layout, Probability
from ..._inference.priors.priors import Prior

NAMES = ("sensitivity", "specificity")
_FIRST_GUESS = 0.9
_LEAST_FIRST_GUESS = 0.6


@dataclass(frozen=True)
class Assay(Setting):
    """The sensitivity and specificity of an imperfect test.

    A subject's results are assumed to be independent, given the time of the event.

    Parameters
    ----------
    sensitivity : float, Prior or None
        The probability of a positive result once the event has happened. Give a number if it is known, or a `Prior` on
        the probability scale. None estimates it from the data, which needs repeated tests of each subject.
    specificity : float, Prior or None
        The probability of a negative result before the event. It takes the same kinds of value.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> tests = bic.simulate.imperfect_tests(seed=1)
    >>> assay = bic.Assay(sensitivity=0.8, specificity=None)
    >>> fit = bic.ProportionalHazards("visits(id, time, result) ~ treated", tests, assay=assay).fit()
    >>> fit.parameters().index[0]
    'specificity'
    """

    sensitivity: float | Prior | None
    specificity: float | Prior | None

    def __post_init__(self) -> None:
        for name in NAMES:
            object.__setattr__(self, name, _checked(name, getattr(self, name)))
        if _highest(self.sensitivity) + _highest(self.specificity) <= 1 + 1e-12:
            raise DataError(
                f"A sensitivity of {self.sensitivity} and a specificity of {self.specificity} sum to 1 or less, so a "
                "positive result would be no sign of the event. Give the probabilities of correct results, and not "
                "the error rates."
            )


def check_probability(name: str, value: object, alternatives: str) -> float:
    """A number from 0 to 1. `alternatives` says in an error what else the argument takes."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise DataError(f"{name} takes a probability, {alternatives}, not {value!r}.")
    number = float(value)
    if not 0 <= number <= 1:
        advice = f" For {number:g}%, write {number / 100:g}." if 1 < number <= 100 else ""
        raise DataError(f"{name}={number:g} must be a probability, between 0 and 1.{advice}")
    return number


def _checked(name: str, value: object) -> float | Prior | None:
    """An accuracy as a model takes it. A normal prior is truncated to the probabilities."""
    if value is None:
        return None
    if not isinstance(value, Prior):
        return check_probability(name, value, "a Prior, or None to estimate it")
    if value.distribution == "Normal" and value._is_student and 0 < value.parameters["mu"] <= 1:
        value = Prior("TruncatedNormal", **value.parameters, lower=0, upper=1)
    if value._is_horseshoe or value._law().low < 0 or value._law().high > 1:
        raise DataError(
            f"The prior of the {name}, {value}, must lie between 0 and 1: it is of a probability, and not of a "
            "percentage. If 45 of 50 results were right in a validation study, use Prior('Beta', alpha=46, beta=6)."
        )
    return value


def _highest(value: float | Prior | None) -> float:
    """Return the largest value that an accuracy can take, whether it is fixed, has a prior or is free (None)."""
    if isinstance(value, Prior):
        return value._law().high
    return 1.0 if value is None else value


def with_priors(assay: Assay, priors: Mapping[object, Prior] | Prior | None) -> Assay:
    """The assay, with any prior for its sensitivity or specificity that was given in `priors=`."""
    if not isinstance(assay, Assay):
        raise DataError(f"assay takes an Assay, such as Assay(sensitivity=0.9, specificity=0.98), not {assay!r}.")
    values = {name: getattr(assay, name) for name in NAMES}
    for name in NAMES:
        if isinstance(priors, Mapping) and name in priors:
            if values[name] is not None:
                raise DataError(f"The {name} is given both in assay= and in priors=. Give it in Assay() alone.")
            values[name] = priors[name]
    return Assay(**values)


def _log_results(xp: Namespace, error: Tensor, right: Tensor, wrong: Tensor) -> Tensor:
    return right * xp.log1p(-error) + wrong * xp.log(error)


class Accuracy:
    """The sensitivity or the specificity in a model. Unless it is known it has a `block` of one parameter.

    `guess` is its known value or a first guess, and `free` says that it has neither a value nor a prior.
    """

    def __init__(self, name: str, value: float | Prior | None, layout: Layout) -> None:
        self.name = name
        self.prior = value if isinstance(value, Prior) else None
        self.free = value is None
        self.perfect = value == 1
        self.probability = Probability(name)
        self.guess = value if isinstance(value, float) else _FIRST_GUESS
        if self.prior is not None:
            law = self.prior._law()
            self.probability = Probability(name, law.low, law.high)
            vague = law.inside < _LEAST_FIRST_GUESS
            self.guess = law.low + _FIRST_GUESS * (law.high - law.low) if vague else law.inside
        self.block = None if isinstance(value, float) else layout.add_probability(self.probability)

    def values(self, thetas: Array) -> Array:
        """The accuracy in each draw, shaped (draws, 1)."""
        if self.block is None:
            return np.full((len(thetas), 1), self.guess)
        return self.probability.natural(NUMPY, self.block.of(thetas))

    def error(self, rows: int) -> Node | float:
        """The probability of a wrong result, in each of so many rows."""
        return 1 - self.guess if self.block is None else self.probability.complement(self.block.repeated(rows))

    def describe(self) -> str:
        return f"{self.name} {self.guess:g}" if self.block is None else f"an estimated {self.name}"


def log_results(error: Node | Array | float, right: Array, wrong: Array) -> Node | Array:
    """The log probability of so many right and wrong results, if each is wrong with the probability `error`."""
    if isinstance(error, Node):
        return apply(_log_results, error, right, wrong)
    return special.xlog1py(right, -error) + special.xlogy(wrong, error)
