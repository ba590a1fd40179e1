"""Products of tall matrices of derivatives, which may be dense, sparse or factored."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import numpy as np
from scipy import sparse

from ..._helpers.types import Array


@dataclass(frozen=True)
class Factored:
    """A tall sparse matrix times a small dense one. Their product would be mostly nonzero, and is not formed.

    `tall` is shaped (rows, inner) and `small` (inner, columns).
    """

    tall: sparse.csr_array
    small: Array

    __array_ufunc__ = None  # NumPy then leaves `array @ self` to this class

    @property
    def shape(self) -> tuple[int, int]:
        return self.tall.shape[0], self.small.shape[1]

    def weighted_times(self, weights: Array, other: Array | sparse.csr_array) -> Array:
        """Return self' diag(weights) other."""
        from .sparse_products import sparse_product  # loads Numba, which only large samples need

        return self.small.T @ sparse_product(self.tall, weights, other)

    def __getitem__(self, rows: slice | Array) -> Factored:
        return Factored(self.tall[rows], self.small)

    def __matmul__(self, other: Array) -> Array:
        return self.tall @ (self.small @ other)

    def __rmatmul__(self, other: Array) -> Array:
        return (other @ self.tall) @ self.small

    def __add__(self, other: Matrix) -> Matrix:
        if isinstance(other, Factored) and np.array_equal(self.small, other.small):
            return Factored(self.tall + other.tall, self.small)
        return dense(self) + dense(other)

    __radd__ = __add__


Product: TypeAlias = Any
"""Dense, or sparse where both factors are."""
Matrix: TypeAlias = Array | sparse.csr_array | Factored


def dense(matrix: Matrix) -> Array:
    return matrix.tall @ matrix.small if isinstance(matrix, Factored) else matrix


def scaled(matrix: Matrix, weights: Array) -> Matrix:
    """Return the matrix with each row multiplied by its weight."""
    if isinstance(matrix, np.ndarray):
        return matrix * weights[:, None]
    if isinstance(matrix, Factored):
        return Factored(scaled(matrix.tall, weights), matrix.small)
    data = matrix.data * np.repeat(weights, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def weighted_product(left: Matrix, weights: Array, right: Matrix) -> Product:
    """Return left' diag(weights) right, by the fastest route for these kinds of matrix."""
    if isinstance(left, Factored):
        if isinstance(right, Factored):
            return left.weighted_times(weights, right.tall) @ right.small
        return left.weighted_times(weights, right)
    if isinstance(right, Factored):
        return right.weighted_times(weights, left).T
    if not isinstance(right, np.ndarray):
        if isinstance(left, np.ndarray):
            return weighted_product(right, weights, left).T
        return (cast(Array, scaled(right, weights)).T @ left).T
    if not isinstance(left, np.ndarray):
        return left.T @ np.multiply(right, weights[:, None], order="C")  # SciPy would copy any other order
    if left.shape[1] < right.shape[1]:
        return weighted_product(right, weights, left).T
    return left.T @ (right * weights[:, None])
