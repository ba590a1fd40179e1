"""The generalised gamma's tail integral as a PyTensor operation, whose outputs are each other's derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numba
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import numba_funcify

from .._helpers.compat import with_pullback
from .._helpers.types import Array, Tensor
from .tails import log_tails, on_arrays

_DERIVATIVES = ((1, 2), (3, 4), (4, 5))
"""For each of the first three outputs, the outputs that are its derivatives in the point and in the shape."""


@with_pullback
class LogTails(Op):
    """The operation from points and shapes to the log tail, its two first and its three second derivatives."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, list(inputs), [inputs[0].type() for _ in range(6)])

    def perform(self, node: Any, inputs: Sequence[Array], output_storage: Any) -> None:
        for cell, value in zip(output_storage, on_arrays(*inputs), strict=True):
            cell[0] = value

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Tensor]:
        used = [k for k, cotangent in enumerate(cotangents) if not isinstance(cotangent.type, DisconnectedType)]
        return [sum(cotangents[k] * outputs[_DERIVATIVES[k][which]] for k in used) for which in (0, 1)]


def log_tail(point: Tensor, shape: Tensor) -> Tensor:
    """Return the log of the tail probability over the density, as a PyTensor graph."""
    return LogTails()(*(pt.broadcast_arrays(point, shape) if point.ndim else (point, shape)))[0]


@numba_funcify.register(LogTails)
def _for_numba(op: LogTails, **options: object) -> Callable[..., tuple[Array, ...]]:
    return numba.njit(lambda points, shapes: log_tails(points.copy(), shapes.copy()))
