"""Weighted products of a tall sparse matrix with another tall matrix, whose result is small and dense.

SciPy would scale, transpose and count its way to a sparse result, which takes several times as long.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..._helpers.compiling import compiled
from ..._helpers.types import Array

Rows = tuple[Array, Array, Array]
"""A sparse matrix by rows: where each row begins, and the entries' columns and values."""


@compiled
def _add_sparse(left: Rows, weights: Array, right: Rows, out: Array) -> None:
    """Add left' diag(weights) right to `out`, for two sparse matrices."""
    left_starts, left_columns, left_values = left
    right_starts, right_columns, right_values = right
    for row in range(len(weights)):
        for j in range(left_starts[row], left_starts[row + 1]):
            factor = left_values[j] * weights[row]
            line = left_columns[j]
            for k in range(right_starts[row], right_starts[row + 1]):
                out[line, right_columns[k]] += factor * right_values[k]


@compiled
def _add_dense(left: Rows, weights: Array, right: Array, out: Array) -> None:
    """Add left' diag(weights) right to `out`, for a sparse `left` and a dense `right`."""
    starts, columns, values = left
    for row in range(len(weights)):
        for j in range(starts[row], starts[row + 1]):
            factor = values[j] * weights[row]
            line = columns[j]
            for k in range(right.shape[1]):
                out[line, k] += factor * right[row, k]


def _rows(matrix: sparse.csr_array) -> Rows:
    """Return a matrix's arrays. Unsigned indices spare the loops a test for negative ones."""
    starts, columns = (np.asarray(part, np.int32).view(np.uint32) for part in (matrix.indptr, matrix.indices))
    return starts, columns, matrix.data


def sparse_product(left: sparse.csr_array, weights: Array, right: Array | sparse.csr_array) -> Array:
    """Return left' diag(weights) right."""
    if not left.shape[0] == len(weights) == right.shape[0]:
        raise ValueError("The matrices and the weights must have the same rows.")
    out = np.zeros((left.shape[1], right.shape[1]))
    if isinstance(right, np.ndarray):
        _add_dense(_rows(left), weights, right, out)
    else:
        _add_sparse(_rows(left), weights, _rows(right), out)
    return out
