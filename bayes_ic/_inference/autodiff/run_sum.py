"""Sums whose terms each pair a subject with a row of a small table, such as a stretch of time.

The terms depend on the parameters only through values of the subjects and values of the rows. So their derivatives are
first added up by subject or by row, and only then multiplied by Jacobians, which are far shorter than the terms.
"""

from __future__ import annotations

import functools
import itertools
import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._helpers.types import Array, Namespace, Tensor
from .derivatives import Derivatives, Jacobian, Trace, merged
from .kernel import compiled
from .matrices import dense, scaled
from .nodes import Copies, Node, Sum, apply

if TYPE_CHECKING:
    from .runs import Runs

Products = Sequence[tuple[Node, Node]]
"""A sum of products, each of a node of the subjects and a node of the table."""


def _sum_of_products(xp: Namespace, *factors: Tensor) -> Tensor:
    """Return a b + c d + ... for the factors a, b, c, d, ..."""
    return functools.reduce(operator.add, map(operator.mul, factors[::2], factors[1::2]))


class _Product(NamedTuple):
    """One of the products that add up to the argument of this number."""

    argument: int
    of_subjects: Node
    of_rows: Node


class RunSum(Node):
    """Each subject's sum of `function(xp, *arguments)` over its run of rows.

    `inputs` lists the arguments' nodes, each once.
    """

    def __init__(self, runs: Runs, function: Callable[..., Tensor], *arguments: Products) -> None:
        self.runs = runs
        self.function = function
        self.arguments = arguments
        self.size = runs.subjects
        self._products = [_Product(k, *product) for k, argument in enumerate(arguments) for product in argument]
        self.inputs = list(dict.fromkeys(node for _, *nodes in self._products for node in nodes))

    @property
    def widest(self) -> int:
        return max(self.size, self.runs.size)

    def plain(self) -> Node:
        """Return the same sum as a tree with a row for every term, which is how samplers take it."""
        subjects, rows = self.runs.cells()
        arguments = [
            apply(_sum_of_products, *itertools.chain(*((Copies(a, subjects), Copies(b, rows)) for a, b in argument)))
            for argument in self.arguments
        ]
        return Sum([(apply(self.function, *arguments), subjects)], self.size)

    def _arguments(self, values: Sequence[Array]) -> list[Array]:
        """Return the arguments of every term, given the inputs' values."""
        of = dict(zip(self.inputs, values, strict=True))
        return [
            self.runs.products(np.array([of[a] for a, _ in argument]), np.array([of[b] for _, b in argument]))
            for argument in self.arguments
        ]

    def _kernel(self, values: Sequence[Array], varies: bool) -> tuple[Array, Array, Any]:
        """Return the sums at the inputs' values, and the terms' derivatives in the arguments if `varies`."""
        count = len(self.arguments)
        kernel = compiled((self.function, *range(count)), (varies,) * count)
        terms, first, second = kernel(self._arguments(values), self.runs.size)
        return self.runs.by_subject(terms, np.ones(self.runs.width)), first, second

    def value(self, theta: Array) -> Array:
        return self._kernel([node.value(theta) for node in self.inputs], varies=False)[0]

    def trace(self, theta: Array) -> Trace:
        children = [node.trace(theta) for node in self.inputs]
        value, first, second = self._kernel([child.value for child in children], varies=True)
        return Trace(value, children, first, second)

    def _values(self, trace: Trace) -> dict[Node, Array]:
        return {node: child.value for node, child in zip(self.inputs, trace.children, strict=True)}

    def _jacobians(self, trace: Trace) -> dict[Node, Jacobian]:
        return {node: node.jacobian(child, None) for node, child in zip(self.inputs, trace.children, strict=True)}

    def backward(self, trace: Trace, adjoint: Array, into: Derivatives) -> None:
        values = self._values(trace)
        adjoints = {node: np.zeros(node.size) for node in self.inputs}
        # For a product a b in argument k, the derivative in a is f_k b summed by subject, and in b it is f_k a by row.
        for k, of_subjects, of_rows in self._products:
            adjoints[of_subjects] += adjoint * self.runs.by_subject(trace.first[k], values[of_rows])
            adjoints[of_rows] += self.runs.by_row(trace.first[k], adjoint * values[of_subjects])
        for node, child in zip(self.inputs, trace.children, strict=True):
            node.backward(child, adjoints[node], into)
        if into.wants_hessian:
            jacobians = self._jacobians(trace)
            self._add_like_pairs(trace, adjoint, jacobians, into)
            self._add_mixed_pairs(trace, adjoint, jacobians, into)

    def _curved_pairs(self, trace: Trace) -> Iterator[tuple[_Product, _Product, Array]]:
        """Yield each pair of products once, with the terms' second derivative in them, unless that is zero."""
        for one, other in itertools.combinations_with_replacement(self._products, 2):
            if (one.argument, other.argument) in trace.second:
                yield one, other, trace.second[one.argument, other.argument]

    def _add_like_pairs(
        self, trace: Trace, adjoint: Array, jacobians: Mapping[Node, Jacobian], into: Derivatives
    ) -> None:
        """Add the Hessian's part from pairs of the subjects' nodes, and from pairs of the table's.

        For products a b and c d with the second derivative f'', the pair (a, c) has the weight f'' b d summed by
        subject, and (b, d) has f'' a c summed by row. A product paired with itself counts half.
        """
        values = self._values(trace)
        weights: dict[tuple[Node, Node], Any] = defaultdict(float)
        for one, other, second in self._curved_pairs(trace):
            share = adjoint / 2 if one is other else adjoint
            if jacobians[one.of_subjects] and jacobians[other.of_subjects]:
                factors = values[one.of_rows] * values[other.of_rows]
                weights[one.of_subjects, other.of_subjects] += share * self.runs.by_subject(second, factors)
            if jacobians[one.of_rows] and jacobians[other.of_rows]:
                factors = values[one.of_subjects] * values[other.of_subjects]
                weights[one.of_rows, other.of_rows] += self.runs.by_row(second, share * factors)
        for (left, right), weight in weights.items():
            into.add_products(jacobians[left], weight, jacobians[right])

    def _add_mixed_pairs(
        self, trace: Trace, adjoint: Array, jacobians: Mapping[Node, Jacobian], into: Derivatives
    ) -> None:
        """Add the Hessian's part from pairs of a node of the subjects and a node of the table."""
        values = self._values(trace)

        def add(by_term: Array, of_subjects: Node, weights: Array, of_rows: Node, row_weights: Array | float) -> None:
            """Add J_subjects' diag(weights) D diag(row_weights) J_rows, where D (subjects, rows) holds `by_term`."""
            for rows, tall in jacobians[of_subjects].items():
                for columns, small in jacobians[of_rows].items():
                    by_row = self.runs.by_row(by_term, dense(tall).T * weights)
                    into.add_block(rows, columns, by_row * row_weights @ dense(small))

        # A product a b has the mixed derivative 1, which the function's first derivative multiplies.
        for product in self._products:
            add(trace.first[product.argument], product.of_subjects, adjoint, product.of_rows, 1.0)
        for *pair, second in self._curved_pairs(trace):
            for one, other in dict.fromkeys(itertools.permutations(pair)):
                add(second, one.of_subjects, adjoint * values[other.of_subjects], other.of_rows, values[one.of_rows])

    def _chained(self, trace: Trace, slopes: Mapping[Node, Jacobian]) -> Jacobian:
        """Return the sums' derivatives in whatever the inputs' `slopes` are derivatives in."""
        values = self._values(trace)
        parts = []
        for k, of_subjects, of_rows in self._products:
            first = trace.first[k]
            by_subject = self.runs.by_subject(first, values[of_rows])
            parts.append({columns: scaled(tall, by_subject) for columns, tall in slopes[of_subjects].items()})
            for columns, small in slopes[of_rows].items():
                parts.append({columns: scaled(self.runs.by_subject(first, dense(small).T), values[of_subjects])})
        return merged(parts)

    def jacobian(self, trace: Trace, active: Array | None) -> Jacobian:
        if trace.jacobian is None:
            trace.jacobian = self._chained(trace, self._jacobians(trace))
        return trace.jacobian

    def push(self, trace: Trace, directions: Array) -> Array:
        children = zip(self.inputs, trace.children, strict=True)
        columns = 0, directions.shape[1]
        slopes: dict[Node, Jacobian] = {node: {columns: node.push(child, directions)} for node, child in children}
        return dense(self._chained(trace, slopes)[columns])

    def graph(self, theta: Tensor) -> Tensor:
        return self.plain().graph(theta)


class Cancelling(Node):
    """The values of another node, for a shift that cancels and so needs no derivatives."""

    def __init__(self, node: Node) -> None:
        self.node = node
        self.size = node.size

    def value(self, theta: Array) -> Array:
        return self.node.value(theta)

    def backward(self, trace: Trace, adjoint: Array, into: Derivatives) -> None:
        pass

    def jacobian(self, trace: Trace, active: Array | None) -> Jacobian:
        return {}

    def push(self, trace: Trace, directions: Array) -> Array:
        return np.zeros((self.size, directions.shape[1]))

    def graph(self, theta: Tensor) -> Tensor:
        return self.node.graph(theta)
