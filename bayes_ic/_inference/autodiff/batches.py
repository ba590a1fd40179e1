"""A likelihood of very many rows, taken a batch of subjects at a time.

Only one batch's derivatives exist at once, so memory grows no faster than the sample.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from ..._helpers.types import Array, Tensor
from .derivatives import Derivatives, Trace
from .log_likelihood import Terms
from .nodes import Node, Sum

_ROWS = 50_000
"""About how many rows a batch has."""


class Batches(Node):
    """Each subject's log-likelihood, computed one batch of subjects at a time.

    `terms` gives the likelihood terms of the subjects whose numbers it is passed. `rows` counts the rows of all the
    `subjects`. `parts` holds each batch's node and its subjects' numbers.
    """

    def __init__(self, terms: Callable[[Array], Terms], subjects: int, rows: int) -> None:
        # At random, so that each batch is like the whole sample however the data are sorted.
        order = np.random.default_rng(0).permutation(subjects)
        batches = map(np.sort, np.array_split(order, min(-(-rows // _ROWS), subjects)))
        self._terms = terms
        self.size = subjects
        self.parts = [(Sum(terms(batch), len(batch)), batch) for batch in batches]

    def _joined(self, values: Iterable[Array], *shape: int) -> Array:
        """Return the batches' values as one array in the subjects' order, shaped (subjects, *shape)."""
        whole = np.empty((self.size, *shape))
        for (_, batch), value in zip(self.parts, values, strict=True):
            whole[batch] = value
        return whole

    def value(self, theta: Array) -> Array:
        return self._joined(node.value(theta) for node, _ in self.parts)

    def trace(self, theta: Array) -> Trace:
        """Return the values, and keep the point in `first` so that each batch can be traced when needed."""
        return Trace(self.value(theta), first=theta)

    def backward(self, trace: Trace, adjoint: Array, into: Derivatives) -> None:
        for node, batch in self.parts:
            node.backward(node.trace(trace.first), adjoint[batch], into)

    def push(self, trace: Trace, directions: Array) -> Array:
        pushed = (node.push(node.trace(trace.first), directions) for node, _ in self.parts)
        return self._joined(pushed, directions.shape[1])

    def graph(self, theta: Tensor) -> Tensor:
        return self.whole().graph(theta)

    def whole(self) -> Node:
        """Return the same log-likelihood as one node, without batches."""
        return Sum(self._terms(np.arange(self.size)), self.size)
