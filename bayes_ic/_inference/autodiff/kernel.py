"""Elementwise formulas with exact first and second derivatives.

A formula is differentiated once per process, and becomes a list of NumPy calls. That takes milliseconds where Numba
takes seconds, and runs faster on long arrays because NumPy's exp and log are vectorised.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from ..._helpers.types import Array, Namespace, Tensor
from .expressions import Expression, Expressions, needed_for

_BLOCK = 8192  # rows at a time, so that intermediate arrays stay in the processor's cache

Formula = Any
"""An argument's position, or a tuple of a function and the formulas of its arguments."""


def evaluate(formula: Formula, xp: Namespace, arguments: Sequence[Tensor | float]) -> Tensor:
    """Return a formula's value at some arguments, computed in the namespace `xp`."""
    if isinstance(formula, int):
        return arguments[formula]
    return formula[0](xp, *(evaluate(part, xp, arguments) for part in formula[1:]))


class Kernel:
    """A formula, differentiated twice with respect to the arguments that `varying` marks.

    Every value has a numbered slot. `_slots` holds the constants, and None for arguments and computed values. Each of
    the `_steps` is a NumPy function, the slots that it reads and the slot that it fills. `_outputs` has the slots of
    the value, of the first derivatives, and of the second derivatives in the `_pairs` of varying arguments.
    """

    def __init__(self, formula: Formula, varying: tuple[bool, ...]) -> None:
        xp = Expressions()
        arguments = [xp.argument() for _ in varying]
        inputs = [argument for argument, varies in zip(arguments, varying, strict=True) if varies]
        value = xp.expression(cast(Expression, evaluate(formula, cast(Namespace, xp), cast(list[Tensor], arguments))))
        first = xp.gradient(value, inputs)
        second = {
            (k, m): derivative
            for k in range(len(inputs))
            for m, derivative in enumerate(xp.gradient(first[k], inputs[k:]), k)
            if derivative.value != 0
        }
        outputs = [value, *first, *second.values()]
        slots = {expression: k for k, expression in enumerate(needed_for([*arguments, *outputs]))}
        self._slots: list[Any] = [None if each.value is None else np.array(each.value) for each in slots]
        self._steps: list[tuple[Callable[..., Array], tuple[int, ...], int]] = [
            (each.function, tuple(slots[operand] for operand in each.operands), slot)
            for each, slot in slots.items()
            if each.function is not None
        ]
        self._pairs = list(second)
        self._outputs = [slots[output] for output in outputs]
        self._direct = self._direct_steps()
        self._reuse_slots()

    def _direct_steps(self) -> dict[int, int]:
        """Return the steps that can write straight into a row of the results, each with that row."""
        return {
            k: self._outputs.index(target)
            for k, (function, _, target) in enumerate(self._steps)
            if isinstance(function, np.ufunc) and target in self._outputs
        }

    def _reuse_slots(self) -> None:
        """Let a result replace one that is no longer needed, so that the working arrays stay in the cache."""
        last_use = {source: k for k, (_, sources, _) in enumerate(self._steps) for source in sources}
        moved: dict[int, int] = {}
        spare: list[int] = []
        for k, (function, sources, target) in enumerate(self._steps):
            spare += [moved[s] for s in set(sources) if s in moved and last_use[s] == k and s not in self._outputs]
            moved[target] = spare.pop() if spare else target
            self._steps[k] = function, tuple(moved.get(s, s) for s in sources), moved[target]
        self._outputs = [moved.get(slot, slot) for slot in self._outputs]

    def __call__(
        self, arguments: Sequence[Array | float], size: int
    ) -> tuple[Array, Array, dict[tuple[int, int], Array]]:
        """Return the values, the first derivatives, and the second derivatives that are not identically zero.

        They are shaped (size,), (varying arguments, size), and (size,) for each pair of varying arguments.
        """
        results = np.empty((len(self._outputs), size))
        copied = set(range(len(results))) - set(self._direct.values())
        for start in range(0, size, _BLOCK):
            rows = slice(start, start + _BLOCK)
            slots = [a[rows] if isinstance(a, np.ndarray) else a for a in arguments] + self._slots[len(arguments) :]
            for k, (function, sources, target) in enumerate(self._steps):
                if k in self._direct:
                    slots[target] = function(*[slots[s] for s in sources], out=results[self._direct[k], rows])
                elif len(sources) == 2:  # the common case, spelt out for speed
                    slots[target] = function(slots[sources[0]], slots[sources[1]])
                else:
                    slots[target] = function(*[slots[source] for source in sources])
            for row in copied:
                results[row, rows] = slots[self._outputs[row]]
        split = len(results) - len(self._pairs)
        return results[0], results[1:split], dict(zip(self._pairs, results[split:], strict=True))


compiled = functools.cache(Kernel)
