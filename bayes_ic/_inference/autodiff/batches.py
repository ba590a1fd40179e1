"""A likelihood of very many rows, taken a batch of subjects at a time.

Only one batch's derivatives exist at once. The batches are a random division, so a few of them give a Hessian that is
good enough to steer Newton's method until it is near the maximum.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from ..._helpers.types import Array, Hold, Tensor
from .derivatives import Derivatives, Trace
from .log_likelihood import Terms
from .nodes import Node, Sum

_ROWS = 50_000
"""About how many rows a batch has."""
_STEERING = 10_000, 10
"""A rough Hessian is that of at least so many subjects, and of one in so many."""


class Batches(Node):
    """Each subject's log-likelihood, computed one batch of subjects at a time.

    `terms` gives the likelihood terms of the subjects whose numbers it is passed. `weights` has the subjects'
    frequency weights, and `rows` counts all their rows. `parts` holds each batch's node and its subjects' numbers.
    """

    def __init__(self, terms: Callable[[Array], Terms], weights: Array, rows: int) -> None:
        subjects = len(weights)
        order = np.random.default_rng(0).permutation(subjects)
        batches = map(np.sort, np.array_split(order, min(-(-rows // _ROWS), subjects)))
        self._steering = max(_STEERING[0], subjects // _STEERING[1])
        self._terms = terms
        self._weights = weights
        self.size = subjects
        self.steers = subjects >= 2 * self._steering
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
        """Return the values, and keep the point in `first` so that each batch can be traced again when needed.

        Most steps of a steered search need only the gradient. It is then found in the same pass, and is the value of
        the trace's one child.
        """
        if not self.steers:
            return Trace(self.value(theta), first=theta)
        into = Derivatives(len(theta), hessian=False)
        values = []
        for node, batch in self.parts:
            traced = node.gradient_trace(theta)
            node.backward(traced, self._weights[batch], into)
            values.append(traced.value)
        return Trace(self._joined(values), [Trace(into.gradient)], first=theta)

    def backward(self, trace: Trace, adjoint: Array, into: Derivatives) -> None:
        """Add the gradient and the Hessian. A rough Hessian is scaled up from the first few batches."""
        parts = self.parts
        known = trace.children and np.array_equal(adjoint, self._weights)
        if known and not into.wants_hessian:
            parts = []
        elif known and into.rough:
            sizes = np.cumsum([len(batch) for _, batch in parts])
            parts = parts[: 1 + np.searchsorted(sizes[:-1], 0.9 * self._steering)]
        total = Derivatives(len(into.gradient), hessian=into.wants_hessian)
        for node, batch in parts:
            traced = node.trace(trace.first) if into.wants_hessian else node.gradient_trace(trace.first)
            node.backward(traced, adjoint[batch], total)
        into.gradient += trace.children[0].value if known else total.gradient
        share = sum(len(batch) for _, batch in parts) / self.size
        for (rows, columns), block in total.blocks.items():
            into.add_block(rows, columns, block / share)

    def push(self, trace: Trace, directions: Array) -> Array:
        pushed = (node.push(node.gradient_trace(trace.first), directions) for node, _ in self.parts)
        return self._joined(pushed, directions.shape[1])

    def graph(self, theta: Tensor, hold: Hold) -> Tensor:
        return self._whole().graph(theta, hold)

    def structure(self) -> object:
        return self._whole().structure()

    def _whole(self) -> Node:
        """Return the same log-likelihood as one node, without batches."""
        return Sum(self._terms(np.arange(self.size)), self.size)
