"""A compiled function that gives its own derivatives, as a PyTensor operation. `call_compiled` describes it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import numba_funcify

from .compat import with_pullback
from .types import Array, Tensor


def _outputs(inputs: int) -> list[tuple[int, ...]]:
    """Return for each output the inputs in which it is the derivative."""
    return [by for order in range(3) for by in itertools.combinations_with_replacement(range(inputs), order)]


@with_pullback
class CompiledOperation(Op):
    """The operation from some inputs to a function's value, its first and its second derivatives."""

    __props__ = ("function",)

    def __init__(self, function: Callable[..., tuple[Array, ...]]) -> None:
        self.function = function

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, list(inputs), [inputs[0].type() for _ in _outputs(len(inputs))])

    def perform(self, node: Any, inputs: Sequence[Array], output_storage: Any) -> None:
        for cell, value in zip(output_storage, self.function(*map(np.ravel, inputs)), strict=True):
            cell[0] = value.reshape(np.shape(inputs[0]))

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Tensor]:
        """The chain rule: the derivative of an output in an input is the output of the next order in that input."""
        order = _outputs(len(inputs))
        used = [k for k, cotangent in enumerate(cotangents) if not isinstance(cotangent.type, DisconnectedType)]
        return [
            sum(cotangents[k] * outputs[order.index(tuple(sorted((*order[k], which))))] for k in used)
            for which in range(len(inputs))
        ]


def graph(function: Callable[..., tuple[Array, ...]], *operands: Tensor) -> Tensor:
    """Return the function's value as a PyTensor graph."""
    tensors = [pt.as_tensor(operand).astype("float64") for operand in operands]
    broadcasts = len(tensors) > 1 and any(tensor.ndim for tensor in tensors)
    return CompiledOperation(function)(*(pt.broadcast_arrays(*tensors) if broadcasts else tensors))[0]


@numba_funcify.register(CompiledOperation)
def _for_numba(op: CompiledOperation, node: Any, **options: object) -> Callable[..., tuple[Array, ...]]:
    function = op.function
    # Copies are contiguous, so that the function is not compiled again for another layout.
    by_inputs = {
        1: lambda a: function(a.copy()),
        2: lambda a, b: function(a.copy(), b.copy()),
        3: lambda a, b, c: function(a.copy(), b.copy(), c.copy()),
    }
    return numba.njit(by_inputs[len(node.inputs)])
