"""What the forward pass through a tree of nodes keeps, and what the backward pass adds up."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from ..._helpers.types import Array
from .matrices import Matrix, Product, weighted_product

Key = TypeVar("Key")
Jacobian = dict[tuple[int, int], Matrix]
"""Matrices of derivatives, by the range of parameters that they cover."""


@dataclass
class Trace:
    """A node's values at one point, with the local derivatives that the backward pass needs.

    `value` is shaped (rows,), and `children` holds the traces of the node's inputs. For a formula, `first` is shaped
    (inputs, rows), and `second` has an array shaped (rows,) for each pair of inputs. Other nodes say what they keep.
    A node whose `jacobian` is costly keeps that too.
    """

    value: Array
    children: list[Trace] = field(default_factory=list)
    first: Array = field(default_factory=lambda: np.empty(0))
    second: dict[tuple[int, int], Array] = field(default_factory=dict)
    jacobian: Jacobian | None = None


class Derivatives:
    """A gradient, shaped (parameters,), and a Hessian in blocks, to which the nodes add.

    `blocks` maps a range of rows and a range of columns to a matrix. The Hessian is their sum plus its transpose. If
    `active` lists some steps of a step function, the Hessian is sparse and refers to the cumulative sums at those
    steps. Otherwise it refers to the parameters themselves.
    """

    def __init__(self, size: int, *, hessian: bool = True, active: Array | None = None) -> None:
        self.gradient = np.zeros(size)
        self.wants_hessian = hessian
        self.active = active
        self.blocks: dict[tuple[tuple[int, int], tuple[int, int]], Any] = {}

    def add_products(self, one: Jacobian, weights: Array, other: Jacobian) -> None:
        """Add one' diag(weights) other as half of a symmetric term: `dense` and `block` supply the transpose."""
        for rows, left in one.items():
            for columns, right in other.items():
                if one is not other or rows == columns:
                    self.add_block(rows, columns, weighted_product(left, weights, right))
                elif rows < columns:  # this block stands for its transpose too
                    self.add_block(rows, columns, 2 * weighted_product(left, weights, right))

    def add_block(self, rows: tuple[int, int], columns: tuple[int, int], half: Product) -> None:
        self.blocks[rows, columns] = self.blocks[rows, columns] + half if (rows, columns) in self.blocks else half

    def block(self, rows: tuple[int, int], columns: tuple[int, int]) -> Product:
        """Return the Hessian over two ranges of parameters, from every stored block that lies within them."""
        total: Product = 0
        for (one, other), half in self.blocks.items():
            for ranges, part in (((one, other), half), ((other, one), half.T)):
                if ranges == (rows, columns):
                    total = total + part
                    continue
                (top, bottom), (left, right) = ranges
                # The zeros that would pad this block out to the two ranges. A negative margin means that it lies
                # outside.
                margins = [(top - rows[0], rows[1] - bottom), (left - columns[0], columns[1] - right)]
                if min(*margins[0], *margins[1]) >= 0:
                    total = total + np.pad(part, margins)
        return total

    def dense(self) -> Array:
        """Return the whole Hessian as one matrix."""
        half = np.zeros((len(self.gradient),) * 2)
        for (rows, columns), block in self.blocks.items():
            half[slice(*rows), slice(*columns)] += block
        return half + half.T


def merged(jacobians: Iterable[Jacobian]) -> Jacobian:
    """Return the sum of some Jacobians."""
    total: Jacobian = {}
    for jacobian in jacobians:
        for columns, matrix in jacobian.items():
            total[columns] = total[columns] + matrix if columns in total else matrix
    return total


def in_batches(jacobians: dict[Key, Jacobian], size: int, step: int) -> Iterator[tuple[slice, dict[Key, Jacobian]]]:
    """Yield slices of `step` rows, each with the Jacobians of those rows.

    Dense products of very many rows are faster in batches, whose temporary arrays stay in the cache. Sparse ones are
    taken whole.
    """
    kinds = {type(matrix) for jacobian in jacobians.values() for matrix in jacobian.values()}
    if size <= step or kinds != {np.ndarray}:
        yield slice(None), jacobians
        return
    for start in range(0, size, step):
        rows = slice(start, start + step)
        batch = {}
        for key, jacobian in jacobians.items():
            batch[key] = {columns: matrix[rows] for columns, matrix in jacobian.items()}
        yield rows, batch
