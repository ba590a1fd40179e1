"""The order of a model's blocks of parameters.

`theta` holds the coefficients, then the spreads of random effects, then probabilities such as a test's sensitivity,
then the baselines, then any other parameters. Saved fits and the variables of `idata` rely on that order.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._baselines.bases import BaselineCurve, StepCurve
from ..._baselines.families import ParametricCurve
from ..._helpers.maths import softplus
from ..._helpers.types import Array, Namespace, Tensor, Term
from ..autodiff.nodes import Node, apply
from ..priors.jumps import Jumps
from ..priors.priors import Prior
from .blocks import Block
from .reports import Report

DEFAULT_LOG_ODDS = Prior("Normal", mu=2.5, sigma=1.5)
"""The default prior, under which 95% of the probability lies between 0.39 and 0.996."""


def _within(xp: Namespace, log_odds: Tensor, start: Tensor, width: Tensor) -> Tensor:
    """Return the value in (start, start + width) whose place in that range has these log odds."""
    return start + width / (1 + xp.exp(-log_odds))


def _complement(xp: Namespace, log_odds: Tensor, start: Tensor, width: Tensor) -> Tensor:
    return _within(xp, -log_odds, start, width)


def _log_slope(xp: Namespace, log_odds: Tensor) -> Tensor:
    """Return log(p (1 - p)), the log of the derivative of a probability p in its log odds."""
    return -softplus(xp, log_odds) - softplus(xp, -log_odds)


@dataclass(frozen=True)
class Probability:
    """A probability such as a test's sensitivity, between `low` and `high`, the ends of its prior's support.

    It is fitted as the log odds of its place between them. `natural` maps from those, and `internal` back.
    """

    name: str
    low: float = 0.0
    high: float = 1.0

    def natural(self, xp: Namespace, log_odds: Tensor) -> Tensor:
        return _within(xp, log_odds, self.low, self.high - self.low)

    def internal(self, xp: Namespace, value: Tensor) -> Tensor:
        return xp.log(value - self.low) - xp.log(self.high - value)

    def nodes(self, log_odds: Node) -> tuple[Node, Node]:
        """The probability, and the log of its derivative up to a constant."""
        return apply(_within, log_odds, self.low, self.high - self.low), apply(_log_slope, log_odds)

    def complement(self, log_odds: Node) -> Node:
        """One minus the probability, which keeps its digits near zero."""
        return apply(_complement, log_odds, 1 - self.high, self.high - self.low)


@dataclass(frozen=True)
class BaselineBlock(Block):
    """One baseline's parameters.

    `rate` is its crude event rate, which sets the scale of its default priors. `report` gives the parameters as users
    know them, and `key` holds their part and stratum. A flexible baseline has `jumps` under the default prior. Without
    them its prior is a random walk on the log weights themselves, whose steps share one variance.
    """

    curve: BaselineCurve
    rate: float
    report: Report
    key: tuple[object, ...]
    jumps: Jumps | None = None

    @property
    def typical(self) -> Array:
        """The parameters of a constant hazard at the crude rate."""
        if isinstance(self.curve, ParametricCurve):
            return np.array([np.log(self.rate), *self.curve.family.start])
        return self.rate * (self.curve.widths if isinstance(self.curve, StepCurve) else np.ones(self.size))

    def replaced_by(self, reported: int) -> int:
        """The position in `theta` of the parameter that a reported value stands in for."""
        return self.start + self.report.replaces(reported)


@dataclass(frozen=True)
class Spread:
    """A standard deviation, variance or correlation of random effects, which is fitted on an unconstrained scale.

    `natural` gives the reported value, which has the `prior`. `log_slope` is the log of its derivative, and `internal`
    its inverse.
    """

    name: str
    prior: Prior
    natural: Callable[..., Tensor]
    log_slope: Callable[..., Tensor]
    internal: Callable[..., Tensor]
    positive: bool = True


class Layout:
    """Hands out the positions of `theta` while a model is put together. `Parameters` then takes it whole.

    `terms` names each coefficient, and `scales` holds an ordinary size for each. A model `with_parts` names its
    coefficients by (part, term). In a `refined` one, flexible baselines get the knots and prior of `sample()`.
    """

    def __init__(self, with_parts: bool = False, refined: bool = False) -> None:
        self.refined = refined
        self.with_parts = with_parts
        self.terms: list[Term] = []
        self.scales: list[float] = []
        self.spreads: list[Spread] = []
        self.probabilities: list[Probability] = []
        self.baselines: list[BaselineBlock] = []
        self.others: dict[str, Prior] = {}
        self.size = 0

    @property
    def index(self) -> pd.Index:
        if self.with_parts:
            return pd.MultiIndex.from_tuples(self.terms, names=["part", "term"])
        return pd.Index(self.terms, name="term", dtype=object)

    def _take(self, name: str, size: int) -> Block:
        """Return a block of the next `size` free positions."""
        self.size += size
        return Block(name, self.size - size, size)

    def add_coefficients(self, name: str, terms: Sequence[Term], scales: Array) -> Block:
        assert self.size == len(self.terms), "coefficients come first"
        self.terms += terms
        self.scales += list(scales)
        return self._take(name, len(terms))

    def add_spreads(self, spreads: Sequence[Spread]) -> Block:
        assert not self.baselines and not self.others, "spreads come before the baselines"
        self.spreads += spreads
        return self._take("spreads", len(spreads))

    def add_probability(self, probability: Probability) -> Block:
        assert not self.baselines and not self.others, "probabilities come before the baselines"
        self.probabilities.append(probability)
        return self._take(probability.name, 1)

    def add_baseline(
        self,
        name: str,
        curve: BaselineCurve,
        rate: float,
        report: Report,
        key: tuple[object, ...],
        jumps: Jumps | None = None,
    ) -> BaselineBlock:
        assert not self.others, "baselines come before the other parameters"
        block = BaselineBlock(name, self._take(name, curve.size).start, curve.size, curve, rate, report, key, jumps)
        self.baselines.append(block)
        return block

    def add_other(self, name: str, prior: Prior) -> Block:
        """One unconstrained parameter, such as an intercept, with its default prior."""
        self.others[name] = prior
        return self._take(name, 1)
