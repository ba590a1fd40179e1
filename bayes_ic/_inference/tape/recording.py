"""A tree of nodes on a tape."""

from __future__ import annotations

from typing import cast

import numpy as np

from ..._helpers.types import Namespace, Tensor
from ..autodiff.batches import Batches
from ..autodiff.kernel import evaluate
from ..autodiff.matrices import dense
from ..autodiff.nodes import Apply, Copies, Linear, Looped, Node, Span, Sum
from ..autodiff.run_sum import Cancelling, RunSum
from ..parameters.penalties import LogDensity
from .tape import Operand, Recorded, repeated_rows


class Recording:
    """The values of nodes at a recorded `theta`, which any `latent` values follow."""

    def __init__(self, theta: Recorded, latent: Recorded | None = None) -> None:
        self._tape = theta.tape
        self._theta = theta
        self._latent = latent
        self._known: dict[Node, Recorded] = {}

    def values(self, node: Node) -> Recorded:
        """Record a node's values. A kind of node that a tape cannot hold raises `NotImplementedError`."""
        if node not in self._known:
            self._known[node] = self._tape.vector(self._values(node), node.size)
        return self._known[node]

    def _values(self, node: Node) -> Operand:
        """Record the operations that compute a node from its children, according to its class."""
        match node:
            case Linear():
                return self._product(node) + (0.0 if node.shift is None else node.shift) + self._latent_part(node)
            case Span():
                totals = self._theta[slice(*node.columns)] @ np.triu(np.ones((node.length, node.length + 1)), 1)
                return totals[node.stop] - totals[node.start]
            case Apply():
                arguments = [self.values(child) if isinstance(child, Node) else child for child in node.arguments]
                return evaluate(node.formula, cast(Namespace, self._tape), arguments)
            case Sum():
                return sum((self.values(child).grouped(groups, node.size) for child, groups in node.parts), 0.0)
            case Copies():
                return self.values(node.node)[node.rows]
            case RunSum():
                return self.values(node.plain())
            case Batches():
                return self.values(node.whole())
            case Cancelling():
                return self.values(node.node)
            case Looped():
                return self._tape.call(node.with_slopes, *map(self.values, node.inputs), groups=node.groups)
            case LogDensity() if node.law.formula is not None:
                return cast(
                    Recorded, node.law.formula(cast(Namespace, self._tape), cast(Tensor, self.values(node.child)))
                )
        raise NotImplementedError(f"a node of the class {type(node).__name__}")

    def _product(self, node: Linear) -> Operand:
        """Record the product of the parameters with the matrix's distinct rows, without its columns of zeros."""
        matrix = dense(node.matrix)
        used = np.flatnonzero(matrix.any(axis=0))
        if not len(used):
            return 0.0
        columns = matrix[:, used].T
        parameters = self._theta[node.columns[0] + used]
        if repeated := repeated_rows(columns, node.size):
            firsts, numbers = repeated
            return (parameters @ columns[:, firsts])[numbers]
        return parameters @ columns

    def _latent_part(self, node: Linear) -> Operand:
        """Record each row's sum of latent values, such as random effects, times their multipliers."""
        if node.latent is None:
            return 0.0
        assert self._latent is not None
        pairs = zip(node.latent[0].T, node.latent[1].T, strict=True)
        return sum((self._latent[places - self._theta.size] * factors for places, factors in pairs), 0.0)
