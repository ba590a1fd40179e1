"""Newton's method for a likelihood whose exact Hessian costs several times its gradient.

The gradient is always exact. Far from the maximum a rough Hessian serves. Nearer to it the BFGS formula corrects that
Hessian at each step. The exact one is taken when the next step should be the last, or if that takes too many steps.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._helpers.types import Array
from ..autodiff.derivatives import Trace

_FAR = 30.0
_NEAR = 1e-10
"""Squared lengths of a step, in standard errors."""
_MOST_UPDATES = 12


class Steering:
    """The derivatives at the successive points of one search. `exact` says whether the last Hessian was.

    `differentiate` takes a trace, and the keywords `rough` and `gradient_only`.
    """

    def __init__(self, differentiate: Callable[..., tuple[Array, Array]]) -> None:
        self.exact = False
        self._differentiate = differentiate
        self._last: tuple[Array, Array, Array] | None = None
        self._updates = 0

    def __call__(self, trace: Trace) -> tuple[Array, Array]:
        self.exact = False
        gradient, hessian = self._next(trace)
        self._last = trace.value, gradient, hessian
        return gradient, hessian

    def _next(self, trace: Trace) -> tuple[Array, Array]:
        if self._last is None:
            return self._differentiate(trace, rough=True)
        point, old_gradient, hessian = self._last
        step = trace.value - point
        expected = hessian @ step
        length = -step @ expected
        if length > _FAR:
            self._updates = 0
            return self._differentiate(trace, rough=True)
        if length < _NEAR or self._updates == _MOST_UPDATES:
            self.exact = True
            self._updates = 0
            return self._differentiate(trace)
        self._updates += 1
        gradient = self._differentiate(trace, gradient_only=True)[0]
        change = gradient - old_gradient
        if step @ change < 0:
            hessian = hessian + np.outer(expected, expected) / length + np.outer(change, change) / (step @ change)
        return gradient, hessian
