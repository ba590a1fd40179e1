"""Expressions over the rows of a data set, from which likelihoods are assembled.

The leaves are linear in the parameters. `apply` maps an elementwise formula over nodes and `Sum` adds
rows up by group. One such tree yields values, exact gradients and Hessians by the chain rule in matrix
products, and the PyTensor graph that PyMC samples.
"""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from ..._helpers.maths import NUMPY
from ..._helpers.types import Array, Tensor
from .derivatives import Derivatives, Jacobian, Trace, in_batches, merged
from .kernel import Formula, compiled, evaluate
from .matrices import Factored, Matrix, dense, scaled

_MOST_FUSED_INPUTS = 4
"""Formulas are fused up to this many inputs, since a kernel has a second derivative for each pair of them."""
_BATCH = 16_384
"""The rows that are worked on at a time, so that arrays stay in the processor's cache."""


class Node:
    """One value for each of `size` rows, as a function of the parameters."""

    size: int

    @property
    def widest(self) -> int:
        """The most rows of this node, or of any that its `values` evaluates at all the points at once."""
        return self.size

    def value(self, theta: Array) -> Array:
        raise NotImplementedError

    def values(self, thetas: Array) -> Array:
        """Return the values at several points, shaped (points, rows), or (1, rows) if all the points share them."""
        return np.array([self.value(theta) for theta in thetas])

    def batches_of(self, points: Array) -> list[Array]:
        """Divide some points into batches that are small enough for `values`."""
        step = max(1, 3 * _BATCH // self.widest)
        return [points[first : first + step] for first in range(0, len(points), step)]

    def trace(self, theta: Array) -> Trace:
        """Return the values, with whatever `backward`, `jacobian` and `push` need at this point."""
        return Trace(self.value(theta))

    def backward(self, trace: Trace, adjoint: Array, into: Derivatives) -> None:
        """Add the derivatives of the sum of this node's values, weighted by `adjoint`."""
        raise NotImplementedError

    def jacobian(self, trace: Trace, active: Array | None) -> Jacobian:
        """Return each row's derivatives in the parameters. `Derivatives` explains `active`."""
        raise NotImplementedError

    def push(self, trace: Trace, directions: Array) -> Array:
        """Return each row's derivative along each column of `directions`, shaped (rows, directions)."""
        return self.value(directions)

    def graph(self, theta: Tensor) -> Tensor:
        """Return the values as a PyTensor graph."""
        raise NotImplementedError


Argument: TypeAlias = Node | Array | float
PairWeights: TypeAlias = dict[tuple[Node, Node], Array]
"""For pairs of leaves, the row weights in the product of their Jacobians. The products sum to half a Hessian."""


class Linear(Node):
    """A matrix shaped (rows, columns) times the parameters that begin at `offset`, plus a `shift` shaped (rows,).

    `latent` adds values that follow the parameters in `theta`, such as random effects. It holds their positions and
    their multipliers, each shaped (rows, effects in a row). Only samplers differentiate with respect to those.
    """

    def __init__(
        self,
        matrix: Array | Factored,
        offset: int,
        shift: Array | None = None,
        latent: tuple[Array, Array] | None = None,
    ) -> None:
        self.matrix = matrix if isinstance(matrix, Factored) else np.asfortranarray(matrix, float)
        self.size = matrix.shape[0]
        self.columns = (offset, offset + matrix.shape[1])
        self.shift = shift
        self.latent = latent

    def value(self, theta: Array) -> Array:
        own = theta[..., slice(*self.columns)]
        # Where several points share these parameters, one row of values serves them all.
        if own.ndim > 1 and (own == own[0]).all():
            own = own[:1]
        values = (self.matrix @ own.T).T if isinstance(self.matrix, Factored) else np.dot(own, self.matrix.T)
        if self.shift is not None:
            values += self.shift
        if self.latent is not None:
            for places, factors in zip(self.latent[0].T, self.latent[1].T, strict=True):
                values = values + theta.take(places, axis=-1) * factors
        return values

    def values(self, thetas: Array) -> Array:
        return self.value(thetas)

    def push(self, trace: Trace, directions: Array) -> Array:
        columns = directions[slice(*self.columns)]
        return self.matrix @ columns if isinstance(self.matrix, Factored) else np.dot(self.matrix, columns)

    def backward(self, trace: Trace, adjoint: Array, into: Derivatives) -> None:
        into.gradient[slice(*self.columns)] += adjoint @ self.matrix

    def jacobian(self, trace: Trace, active: Array | None) -> Jacobian:
        return {self.columns: self.matrix} if self.matrix.shape[1] else {}

    def graph(self, theta: Tensor) -> Tensor:
        import pytensor.tensor as pt

        parts = [theta[slice(*self.columns)] @ dense(self.matrix).T] if self.matrix.shape[1] else []
        if self.shift is not None:
            parts.append(pt.as_tensor(self.shift))
        if self.latent is not None:
            pairs = zip(self.latent[0].T, self.latent[1].T, strict=True)
            parts += [theta[places.copy()] * factors.copy() for places, factors in pairs]
        return functools.reduce(operator.add, parts)


class Span(Node):
    """For each row, the sum of a run of parameters, such as the jumps of a step function within an interval.

    `start` and `stop` are shaped (rows,). A row's run is from start to stop - 1, out of `length` parameters that begin
    at `offset`.
    """

    def __init__(self, start: Array, stop: Array, offset: int, length: int) -> None:
        self.start = start
        self.stop = stop
        self.size = len(start)
        self.columns = (offset, offset + length)
        self.length = length

    def value(self, theta: Array) -> Array:
        totals = np.concatenate([np.zeros((1, *theta.shape[1:])), np.cumsum(theta[slice(*self.columns)], axis=0)])
        return totals[self.stop] - totals[self.start]

    def backward(self, trace: Trace, adjoint: Array, into: Derivatives) -> None:
        # A parameter's derivative is the sum of the adjoints of the runs that have started and not yet stopped.
        changes = np.bincount(self.start, adjoint, self.length + 1) - np.bincount(self.stop, adjoint, self.length + 1)
        into.gradient[slice(*self.columns)] += np.cumsum(changes)[:-1]

    def jacobian(self, trace: Trace, active: Array | None) -> Jacobian:
        """Return the derivatives in the jumps, or in the cumulative sums at the `active` steps.

        A row is then the sum at its stop less that at its start, so it has at most two entries.
        """
        if active is None:
            steps = np.arange(self.length)
            return {self.columns: ((steps >= self.start[:, None]) & (steps < self.stop[:, None])).astype(float)}
        if not len(active):  # SciPy does not check the indices below, and would write outside an empty result
            return {self.columns: sparse.csr_array((self.size, 0))}
        # `passed[k]` counts the active steps before k. A row has -1 at the last one before its start, and +1 at the
        # last one before its stop. Where there is none, the entry is 0.
        passed = np.cumsum(np.bincount(active + 1, minlength=self.length + 1), dtype=np.int32)
        ends = np.empty(2 * self.size, np.int32)
        signs = np.empty(2 * self.size)
        ends[::2] = passed[self.start]
        ends[1::2] = passed[self.stop]
        signs[::2] = np.where(ends[::2] > 0, -1, 0)
        signs[1::2] = ends[1::2] > 0
        pointers = np.arange(0, 2 * self.size + 1, 2, dtype=np.int32)
        matrix = sparse.csr_array((signs, np.maximum(ends - 1, 0), pointers), shape=(self.size, len(active)))
        return {self.columns: matrix}

    def graph(self, theta: Tensor) -> Tensor:
        import pytensor.tensor as pt

        totals = pt.concatenate([pt.zeros(1), pt.cumsum(theta[slice(*self.columns)])])
        return totals[self.stop] - totals[self.start]


class Apply(Node):
    """An elementwise formula of nodes and of constants.

    Each of the `arguments` is a node, a number or an array shaped (rows,). `varying` marks the nodes, and `inputs`
    lists them.
    """

    def __init__(self, formula: Formula, arguments: list[Argument]) -> None:
        self.formula = formula
        self.arguments = arguments
        self.varying = tuple(isinstance(argument, Node) for argument in arguments)
        self.inputs = [argument for argument in arguments if isinstance(argument, Node)]
        self.size = self.inputs[0].size

    @property
    def function(self) -> Callable[..., Tensor]:
        """The outermost function of the formula."""
        assert isinstance(self.formula, tuple)
        return self.formula[0]

    @functools.cached_property
    def widest(self) -> int:
        return max(node.widest for node in self.inputs)

    def value(self, theta: Array) -> Array:
        return evaluate(self.formula, NUMPY, [a.value(theta) if isinstance(a, Node) else a for a in self.arguments])

    def values(self, thetas: Array) -> Array:
        return evaluate(self.formula, NUMPY, [a.values(thetas) if isinstance(a, Node) else a for a in self.arguments])

    def trace(self, theta: Array) -> Trace:
        children = [node.trace(theta) for node in self.inputs]
        values = iter(children)
        arguments = [next(values).value if isinstance(a, Node) else a for a in self.arguments]
        value, first, second = compiled(self.formula, self.varying)(arguments, self.size)
        return Trace(value, children, first, second)

    def backward(self, trace: Trace, adjoint: Array, into: Derivatives) -> None:
        leaves: dict[Node, Trace] = {}
        pair_weights: PairWeights = {}
        self._descend(trace, adjoint, into, leaves, pair_weights)
        jacobians = {node: node.jacobian(leaves[node], into.active) for node in set(itertools.chain(*pair_weights))}
        for rows, part in in_batches(jacobians, self.size, _BATCH):
            for (one, other), weights in pair_weights.items():
                into.add_products(part[one], weights[rows], part[other])

    def _descend(
        self, trace: Trace, adjoint: Array, into: Derivatives, leaves: dict[Node, Trace], pair_weights: PairWeights
    ) -> None:
        """Go down through nested formulas, so that each pair of the `leaves` beneath them costs one product."""
        for node, child, first in zip(self.inputs, trace.children, trace.first, strict=True):
            if isinstance(node, Apply):
                node._descend(child, adjoint * first, into, leaves, pair_weights)
            else:
                node.backward(child, adjoint * first, into)
                leaves[node] = child
        if into.wants_hessian and trace.second:
            # The chain rule: f_km (d input k / d one) (d input m / d other) weights each pair of leaves. Only half of
            # the symmetric Hessian is kept, so the terms with k = m are halved.
            slopes = [_slopes(node, child) for node, child in zip(self.inputs, trace.children, strict=True)]
            half = adjoint / 2
            for (k, m), second in trace.second.items():
                weights = (half if k == m else adjoint) * second
                for one, by_one in slopes[k]:
                    weighted = weights if by_one is None else weights * by_one
                    for other, by_other in slopes[m]:
                        pair = (other, one) if (other, one) in pair_weights else (one, other)
                        both = weighted if by_other is None else weighted * by_other
                        pair_weights[pair] = pair_weights[pair] + both if pair in pair_weights else both

    def jacobian(self, trace: Trace, active: Array | None) -> Jacobian:
        return merged(
            {columns: scaled(matrix, first) for columns, matrix in node.jacobian(child, active).items()}
            for node, child, first in zip(self.inputs, trace.children, trace.first, strict=True)
        )

    def push(self, trace: Trace, directions: Array) -> Array:
        parts = zip(self.inputs, trace.children, trace.first, strict=True)
        return functools.reduce(np.add, (first[:, None] * node.push(child, directions) for node, child, first in parts))

    def graph(self, theta: Tensor) -> Tensor:
        import pytensor.tensor as pt

        arguments = [a.graph(theta) if isinstance(a, Node) else pt.as_tensor(np.asarray(a)) for a in self.arguments]
        return evaluate(self.formula, pt, arguments)


def _slopes(node: Node, trace: Trace) -> list[tuple[Node, Array | None]]:
    """Return the leaves beneath some nested formulas, each with the derivative in it. None stands for 1."""
    if not isinstance(node, Apply):
        return [(node, None)]
    return [
        (leaf, first if slope is None else first * slope)
        for argument, child, first in zip(node.inputs, trace.children, trace.first, strict=True)
        for leaf, slope in _slopes(argument, child)
    ]


def apply(function: Callable[..., Tensor], *arguments: Argument) -> Apply:
    """The node `function(xp, *arguments)`. Small nested formulas are fused into one kernel."""
    inputs: set[int] = set()
    for argument in arguments:
        if isinstance(argument, Apply):
            inputs.update(map(id, argument.inputs))
        elif isinstance(argument, Node):
            inputs.add(id(argument))
    leaves: list[Argument] = []

    def position(argument: Argument) -> int:
        """Return an argument's position among the leaves, adding it if it is new."""
        if isinstance(argument, Node) and any(argument is leaf for leaf in leaves):
            return [argument is leaf for leaf in leaves].index(True)
        leaves.append(argument if isinstance(argument, Node) else np.asarray(argument, float)[()])
        return len(leaves) - 1

    def renumbered(formula: Formula, positions: list[int]) -> Formula:
        if isinstance(formula, int):
            return positions[formula]
        return formula[0], *(renumbered(part, positions) for part in formula[1:])

    parts = []
    for argument in arguments:
        if isinstance(argument, Apply) and len(inputs) <= _MOST_FUSED_INPUTS:
            parts.append(renumbered(argument.formula, [position(inner) for inner in argument.arguments]))
        else:
            parts.append(position(argument))
    return Apply((function, *parts), leaves)


class Sum(Node):
    """The rows of several nodes, added into `size` groups. Each part is a node and its rows' groups."""

    def __init__(self, parts: Sequence[tuple[Node, Array]], size: int) -> None:
        self.parts = [part for part in parts if part[0].size]
        self.size = size

    @functools.cached_property
    def widest(self) -> int:
        return max([self.size, *(node.widest for node, _ in self.parts)])

    @functools.cached_property
    def _adders(self) -> list[sparse.csr_array | None]:
        """For each part the matrix, shaped (groups, rows), that adds up its rows, or None if they are the groups."""
        return [
            None
            if np.array_equal(groups, np.arange(self.size))
            else sparse.csr_array((np.ones(node.size), (groups, np.arange(node.size))), shape=(self.size, node.size))
            for node, groups in self.parts
        ]

    def _added(self, k: int, matrix: Matrix) -> Any:
        """Return the sums within groups of a matrix with the rows of part k."""
        adder = self._adders[k]
        return matrix if adder is None else adder @ matrix

    def _total(self, values: Iterable[Array]) -> Array:
        """Return each group's sum, from an array of values for each of the `parts`."""
        sums = (np.bincount(groups, value, self.size) for (_, groups), value in zip(self.parts, values, strict=True))
        return sum(sums, np.zeros(self.size))

    def value(self, theta: Array) -> Array:
        return self._total(node.value(theta) for node, _ in self.parts)

    def values(self, thetas: Array) -> Array:
        totals = np.zeros((len(thetas), self.size))
        for node, groups in self.parts:
            totals += [np.bincount(groups, value, self.size) for value in node.values(thetas)]
        return totals

    def trace(self, theta: Array) -> Trace:
        children = [node.trace(theta) for node, _ in self.parts]
        return Trace(self._total(child.value for child in children), children)

    def backward(self, trace: Trace, adjoint: Array, into: Derivatives) -> None:
        for (node, groups), child in zip(self.parts, trace.children, strict=True):
            node.backward(child, adjoint[groups], into)

    def jacobian(self, trace: Trace, active: Array | None) -> Jacobian:
        return merged(
            {columns: self._added(k, matrix) for columns, matrix in node.jacobian(trace.children[k], active).items()}
            for k, (node, _) in enumerate(self.parts)
        )

    def push(self, trace: Trace, directions: Array) -> Array:
        return functools.reduce(
            np.add,
            (self._added(k, node.push(trace.children[k], directions)) for k, (node, _) in enumerate(self.parts)),
        )

    def graph(self, theta: Tensor) -> Tensor:
        import pytensor.tensor as pt

        total = pt.as_tensor(np.zeros(self.size))
        for node, groups in self.parts:
            total = pt.inc_subtensor(total[groups], node.graph(theta))
        return total


class Looped(Node):
    """A function of some `inputs`, with its own compiled loop. `groups` has the row that each of their rows feeds."""

    inputs: Sequence[Node]
    groups: Array

    def with_slopes(self, *inputs: Array) -> list[Array]:
        """Return the values, and then their derivatives in each of the inputs' values."""
        raise NotImplementedError


class Copies(Node):
    """The chosen `rows` of another node, which may repeat."""

    def __init__(self, node: Node, rows: Array) -> None:
        self.node = node
        self.rows = rows
        self.size = len(rows)

    def value(self, theta: Array) -> Array:
        return self.node.value(theta)[self.rows]

    def trace(self, theta: Array) -> Trace:
        child = self.node.trace(theta)
        return Trace(child.value[self.rows], [child])

    def backward(self, trace: Trace, adjoint: Array, into: Derivatives) -> None:
        self.node.backward(trace.children[0], np.bincount(self.rows, adjoint, self.node.size), into)

    def push(self, trace: Trace, directions: Array) -> Array:
        return self.node.push(trace.children[0], directions)[self.rows]

    def graph(self, theta: Tensor) -> Tensor:
        return self.node.graph(theta)[self.rows]
