"""A parameter that is a probability, such as the sensitivity of a test. It is fitted as log odds."""

from __future__ import annotations

from dataclasses import dataclass

from ..._helpers.maths import softplus
from ..._helpers.types import Namespace, Tensor
from ..autodiff.nodes import Node, apply
from ..priors.priors import Prior

DEFAULT_LOG_ODDS = Prior("Normal", mu=2.5, sigma=1.5)
"""The default prior, under which 95% of the probability lies between 0.39 and 0.996."""


def _within(xp: Namespace, log_odds: Tensor, start: Tensor, width: Tensor) -> Tensor:
    return start + width / (1 + xp.exp(-log_odds))


def _complement(xp: Namespace, log_odds: Tensor, start: Tensor, width: Tensor) -> Tensor:
    return _within(xp, -log_odds, start, width)


def _log_slope(xp: Namespace, log_odds: Tensor) -> Tensor:
    return -softplus(xp, log_odds) - softplus(xp, -log_odds)


@dataclass(frozen=True)
class Probability:
    """It lies between `low` and `high`, the ends of its prior's support. The log odds are of its place between them."""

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
