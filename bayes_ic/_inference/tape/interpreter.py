"""The one compiled loop that runs the steps of any tape, so that a new model compiles nothing."""

from __future__ import annotations

import math

from ..._helpers.compiling import compiled, inner_sum
from ..._helpers.types import Array
from .elementary import exponentials, logarithms

ADD, SUB, MUL, DIV, MUL_ADD, SHIFT, SCALE, ABOVE, WHERE, EXP, EXPM1, LOG, LOG1P, ERFC = range(14)
TOP, GATHER, SCATTER, REPEAT, SUM_RUNS, PRODUCT, TRANSPOSED = range(14, 21)


@inner_sum
def _dots(vector: Array, matrix: Array, out: Array, size: int, length: int) -> None:
    """Write the products of a vector of this `length` with each of a matrix's `size` columns."""
    for j in range(size):
        column = matrix[j * length :]
        total = 0.0
        for i in range(length):
            total += vector[i] * column[i]
        out[j] = total


@inner_sum
def _sum_runs(vector: Array, runs: Array, out: Array) -> None:
    """Add each run of a vector's entries to its place in `out`.

    `runs` holds the number of runs, then each run's start and its place, and then the last run's end.
    """
    for k in range(runs[0]):
        total = 0.0
        for i in range(runs[2 * k + 1], runs[2 * k + 3]):
            total += vector[i]
        out[runs[2 * k + 2]] += total


@compiled
def run(steps: Array, memory: Array, places: Array) -> None:
    """Carry out the steps of a tape in order, each reading vectors from `memory` and writing its result there.

    `steps` is shaped (steps, 7). A row has the kind of step, where its result `out` and its operands `a`, `b` and `c`
    begin in `memory`, and the sizes of the result and of `a`. A matrix is stored column after column.

    The second operand of a gather or scatter begins in `places`, and has an index for each entry. Where indices come in
    runs, `REPEAT` and `SUM_RUNS` do the same work. They take the number of runs, each run's start and index, and the
    last run's end.
    """
    for k in range(len(steps)):
        kind = steps[k, 0]
        size = steps[k, 5]
        operand_size = steps[k, 6]
        out = memory[steps[k, 1] :]
        a = memory[steps[k, 2] :]
        b = memory[steps[k, 3] :]
        c = memory[steps[k, 4] :]
        indices = places[steps[k, 3] :]
        if kind == ADD:
            for i in range(size):
                out[i] = a[i] + b[i]
        elif kind == SUB:
            for i in range(size):
                out[i] = a[i] - b[i]
        elif kind == MUL:
            for i in range(size):
                out[i] = a[i] * b[i]
        elif kind == DIV:
            for i in range(size):
                out[i] = a[i] / b[i]
        elif kind == MUL_ADD:
            for i in range(size):
                out[i] = a[i] * b[i] + c[i]
        elif kind == SHIFT:
            x = b[0]
            for i in range(size):
                out[i] = a[i] + x
        elif kind == SCALE:
            x = b[0]
            for i in range(size):
                out[i] = a[i] * x
        elif kind == ABOVE:
            for i in range(size):
                out[i] = a[i] > b[i]
        elif kind == WHERE:
            for i in range(size):
                yes = b[i]
                no = c[i]
                out[i] = yes if a[i] else no
        elif kind <= EXPM1:
            exponentials(a, out, size, 1.0 * (kind == EXPM1))
        elif kind <= LOG1P:
            logarithms(a, out, size, 1.0 * (kind == LOG1P))
        elif kind == ERFC:
            for i in range(size):
                out[i] = math.erfc(a[i])
        elif kind == TOP:
            out[0] = a[0]
            for i in range(operand_size):
                if a[i] > out[0]:
                    out[0] = a[i]
        elif kind == GATHER:
            for i in range(size):
                out[i] = a[indices[i]]
        elif kind == REPEAT:
            for j in range(indices[0]):
                x = a[indices[2 * j + 2]]
                for place in range(indices[2 * j + 1], indices[2 * j + 3]):
                    out[place] = x
        elif kind == TRANSPOSED:
            _dots(a, b, out, size, operand_size)
        else:  # the others accumulate
            for i in range(size):
                out[i] = 0.0
            if kind == SUM_RUNS:
                _sum_runs(a, indices, out)
            elif kind == SCATTER:
                for j in range(operand_size):
                    out[indices[j]] += a[j]
            else:
                for j in range(operand_size):
                    x = a[j]
                    column = b[j * size :]
                    for i in range(size):
                        out[i] += x * column[i]
