"""A start near the maximum for a very large sample, whose exact Hessian costs about six times its gradient.

Only the start is found in this way. Newton's method then confirms it, usually with one exact Hessian.
"""

from __future__ import annotations

import numpy as np

from ..._helpers.types import Array
from ..._inference.autodiff.batches import Batches
from ..._inference.autodiff.derivatives import Derivatives, Trace
from ..._inference.autodiff.nodes import Node

_FAR = 30.0
"""After a step whose squared length in standard errors is above this, the last Hessian is not worth updating."""


class QuasiNewton(Node):
    """The log-likelihood under these frequency `weights`, with its exact gradient and a cheap Hessian, for one search.

    Far from the maximum the Hessian is scaled up from the first batch, which is a random sample. Nearer to it the last
    Hessian H gets the BFGS update H - Hss'H / s'Hs + yy' / s'y, for the step s and the change y in the gradient
    (Nocedal and Wright, 2006, chapter 6). `_last` holds the last point, gradient and Hessian.
    """

    def __init__(self, batches: Batches, weights: Array) -> None:
        self.size = batches.size
        self._batches = batches
        self._weights = weights
        self._last: tuple[Array, Array, Array] | None = None

    def trace(self, theta: Array) -> Trace:
        """Return the values, with the point and the gradient as the values of the trace's children."""
        values = np.empty(self.size)
        into = Derivatives(len(theta), hessian=False)
        for node, batch in self._batches.parts:
            traced = node.trace(theta)
            node.backward(traced, self._weights[batch], into)
            values[batch] = traced.value
        return Trace(values, [Trace(theta), Trace(into.gradient)])

    def backward(self, trace: Trace, adjoint: Array, into: Derivatives) -> None:
        theta, gradient = (child.value for child in trace.children)
        hessian = self._hessian(theta, gradient)
        self._last = theta, gradient, hessian
        into.gradient += gradient
        into.add_block((0, len(theta)), (0, len(theta)), hessian / 2)

    def _hessian(self, theta: Array, gradient: Array) -> Array:
        """Return the BFGS update of the last Hessian, or else the first batch's Hessian scaled to the sample.

        The update needs a step that is not too long, and along which the log-likelihood is concave.
        """
        if self._last is not None:
            last_theta, last_gradient, hessian = self._last
            step = theta - last_theta
            change = gradient - last_gradient
            expected = hessian @ step
            if 0 < -step @ expected < _FAR and step @ change < 0:
                added = np.outer(change, change) / (step @ change)
                return hessian - np.outer(expected, expected) / (step @ expected) + added
        node, batch = self._batches.parts[0]
        sampled = Derivatives(len(theta))
        node.backward(node.trace(theta), self._weights[batch], sampled)
        return sampled.dense() * self._weights.sum() / self._weights[batch].sum()
