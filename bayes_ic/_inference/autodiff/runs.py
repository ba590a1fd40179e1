"""A sparse matrix in which each subject has a run of neighbouring rows of a small table.

Each pair of a subject and a row is a cell. The cells' values are held in one array, in the order of the subjects.
Subject i has those from `pointers[i]` to `pointers[i + 1]`, as in the CSR format, and its first row is `firsts[i]`.
Factors `of_subjects` are shaped (lines, subjects) and those `of_rows` (lines, rows). A line is one set of factors.
"""

from __future__ import annotations

import functools

import numpy as np

from ..._helpers.compiling import compiled
from ..._helpers.maths import ranges
from ..._helpers.types import Array


@compiled
def _products(firsts: Array, pointers: Array, of_subjects: Array, of_rows: Array, cells: Array) -> None:
    """Add to each cell its subject's factor times its row's, summed over the lines."""
    for subject in range(len(firsts)):
        run = cells[pointers[subject] : pointers[subject + 1]]
        for line in range(len(of_rows)):
            factor = of_subjects[line, subject]
            table = of_rows[line, firsts[subject] :]
            for k in range(len(run)):
                run[k] += factor * table[k]


@functools.partial(compiled, fastmath={"reassoc"})  # so that several terms are added at once
def _by_subject(firsts: Array, pointers: Array, cells: Array, of_rows: Array, sums: Array) -> None:
    """Write to `sums`, shaped (subjects, lines), each subject's sum of its cells times their rows' factors."""
    for subject in range(len(firsts)):
        run = cells[pointers[subject] : pointers[subject + 1]]
        for line in range(len(of_rows)):
            table = of_rows[line, firsts[subject] :]
            total = 0.0
            for k in range(len(run)):
                total += run[k] * table[k]
            sums[subject, line] = total


@compiled
def _by_row(firsts: Array, pointers: Array, cells: Array, of_subjects: Array, sums: Array) -> None:
    """Add to `sums`, shaped (lines, rows), each row's sum of its cells times their subjects' factors."""
    for subject in range(len(firsts)):
        run = cells[pointers[subject] : pointers[subject + 1]]
        for line in range(len(sums)):
            factor = of_subjects[line, subject]
            table = sums[line, firsts[subject] :]
            for k in range(len(run)):
                table[k] += factor * run[k]


def _lines(values: Array) -> Array:
    return np.ascontiguousarray(np.atleast_2d(values))


class Runs:
    """For each subject, `lengths` rows from its entry of `firsts` on, out of a table of `width` rows.

    The methods take lines of factors, each with one factor for every subject or for every row.
    """

    def __init__(self, firsts: Array, lengths: Array, width: int) -> None:
        if firsts.min() < 0 or (firsts + lengths).max() > width:  # the loops do not check their indices
            raise ValueError("Every run must lie within the table.")
        self.firsts = firsts
        self.lengths = lengths
        self.width = width
        self.subjects = len(firsts)
        self._pointers = np.append(0, np.cumsum(lengths))
        self.size = int(self._pointers[-1])

    def cells(self) -> tuple[Array, Array]:
        """Return the subject and the row of each cell."""
        return ranges(self.firsts, self.firsts + self.lengths)

    def products(self, of_subjects: Array, of_rows: Array) -> Array:
        """Return for each cell its subject's factor times its row's, summed over the lines."""
        cells = np.zeros(self.size)
        _products(self.firsts, self._pointers, _lines(of_subjects), _lines(of_rows), cells)
        return cells

    def by_subject(self, cells: Array, of_rows: Array) -> Array:
        """Return each subject's sum of its cells times their rows' factors, shaped (subjects, lines) or (subjects,)."""
        sums = np.empty((self.subjects, *of_rows.shape[:-1]))
        _by_subject(self.firsts, self._pointers, cells, _lines(of_rows), sums.reshape(self.subjects, -1))
        return sums

    def by_row(self, cells: Array, of_subjects: Array) -> Array:
        """Return each row's sum of its cells times their subjects' factors, shaped (lines, rows) or (rows,)."""
        sums = np.zeros((*of_subjects.shape[:-1], self.width))
        _by_row(self.firsts, self._pointers, cells, _lines(of_subjects), _lines(sums))
        return sums
