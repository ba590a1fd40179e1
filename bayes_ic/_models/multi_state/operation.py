"""The likelihood's kernel as a PyTensor operation, for the Python, C and Numba back ends."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import numba_funcify

from ..._helpers.compat import with_pullback
from ..._helpers.types import Array, Tensor
from .uniformisation import run_logliks


def _call_kernel(
    cumulative_hazards: Array,
    run_of_stretch: Array,
    bounds: Array,
    order: Array,
    begins: Array,
    possible: Array,
    entering: Array,
    entries: Array,
    unseen: Array,
    depth: Array,
) -> tuple[Array, Array]:
    """Return the runs' log-likelihoods and their gradient. `run_of_stretch` is an input only for the pullback's sake.

    Copies have the one type that the kernel is compiled for, however PyTensor lays out or protects its arrays.
    """
    layout = bounds.copy(), order.copy(), begins.copy(), possible.copy(), entering.copy(), entries.copy(), unseen.copy()
    logliks = np.empty(len(begins))
    slopes = np.zeros((*cumulative_hazards.shape, 1))
    run_logliks(cumulative_hazards.copy(), *layout, int(depth.item()), np.empty((0, 0, 0)), logliks, slopes)
    return logliks, slopes.reshape(cumulative_hazards.shape)


@with_pullback
class RunLogliks(Op):
    """The operation that gives the log-likelihoods (runs,) and their gradient (stretches, transitions).

    Its inputs are the cumulative hazards (stretches, transitions), each stretch's run, and the arrays of a `RunLayout`.
    For hidden states, the first input and the gradient also have a column for each state's probability of the reading.
    """

    __props__ = ()

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, [pt.as_tensor(value) for value in inputs], [pt.dvector(), pt.dmatrix()])

    def perform(self, node: Any, inputs: Sequence[Array], output_storage: Any) -> None:
        logliks, gradient = _call_kernel(*inputs)
        output_storage[0][0] = logliks
        output_storage[1][0] = gradient

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        """Say that both outputs are differentiable in the cumulative hazards alone."""
        return [[k == 0, k == 0] for k in range(len(node.inputs))]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Tensor]:
        """Return the kernel's gradient, with each stretch's row multiplied by the cotangent of its run."""
        if not isinstance(cotangents[1].type, DisconnectedType):
            raise NotImplementedError("PyTensor has only the first derivatives of MultiState. fit() has the second.")
        run_of_stretch = inputs[1]
        gradient = outputs[1]
        return [cotangents[0][run_of_stretch][:, None] * gradient, *(DisconnectedType()() for _ in inputs[1:])]


@numba_funcify.register(RunLogliks)
def _for_numba(op: RunLogliks, **options: object) -> Callable[..., tuple[Array, Array]]:
    return numba.njit(_call_kernel)
