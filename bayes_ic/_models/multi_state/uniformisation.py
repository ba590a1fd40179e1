"""Matrix exponentials of generators, and their derivatives, by uniformisation.

A stretch is a span of time with constant rates. Its generator A has the `cumulative_hazards`, rate times duration, from
`source` to `target`. With c their largest total out of a state, B = A + c I has no negative entry, and

    v exp(A) = exp(-c) (t_0 + t_1 + ...),        t_0 = v,   t_k = t_(k-1) B / k.

Nothing cancels, so tiny probabilities keep their digits, and eigenvalues play no part. The gradient is this recursion
run backwards, and the Hessian is both passes differentiated once more.

Runs of stretches are taken in blocks, side by side, so that the processor does each operation on several at once. A
block has one array, `work`, shaped (cells, width, runs):

- Along `width`, column 0 has a value, and column 1 + d its derivative along direction d. If no Hessian is wanted, the
  width is 1.
- A matrix has a cell for each diagonal entry, and then one for each transition. Each stretch has three: B, the rates of
  an exactly timed entry, and the diagonal of the probabilities of what the visit found.
- A vector has a cell for each state, and one for the sum by which it was divided so that it does not underflow. Every
  vector of the forward pass is kept, in order.
- The second half of the cells mirrors the first, and has the likelihood's derivative in each, over the likelihood.
"""

from __future__ import annotations

import math

import numpy as np

from ..._helpers.compiling import compiled, inner
from ..._helpers.types import Array

MOST_MOVES = 20_000.0
"""The most expected moves in one stretch. Beyond it the likelihood is undefined, rather than slow."""
_MOVES_PER_PART = 200.0
"""A stretch with more expected moves is cut into equal parts, so that the series does not overflow."""
_BLOCK_RUNS = 64
_BLOCK_NUMBERS = 1_000_000
"""A block has fewer runs if its work would have more numbers than this."""


@inner
def _series_length(size: float) -> int:
    """Return the number of terms after which the series of exp(size) has converged."""
    term = 1.0
    negligible = 1e-15 * math.exp(size)
    k = 0
    while k < size or term > negligible:
        k += 1
        term *= size / k
    return k


@inner
def _write_shifts(inputs: Array, entries: Array, states: int, shifts: Array) -> None:
    """Write c for each stretch. It is NaN if there are too many expected moves, or if an input is not valid."""
    transitions = entries.shape[1] - states
    for p in range(len(inputs)):
        valid = True
        shift = 0.0
        for s in range(states):
            total = 0.0
            for j in range(transitions):
                total += inputs[p, j] if entries[0, states + j] == s else 0.0
            valid &= total < MOST_MOVES
            shift = total if total > shift else shift
        for j in range(transitions, inputs.shape[1]):
            valid &= inputs[p, j] >= 0
        shifts[p] = shift if valid else np.nan


@compiled
def run_logliks(
    inputs: Array,
    bounds: Array,
    order: Array,
    begins: Array,
    possible: Array,
    entering: Array,
    entries: Array,
    unseen: Array,
    depth: int,
    directions: Array,
    logliks: Array,
    slopes: Array,
) -> None:
    """Write each run's log-likelihood to `logliks`, from the `inputs`: cumulative hazards (stretches, transitions).

    The arguments from `bounds` to `depth` are those of a `RunLayout`. If states are hidden, `inputs` has a further
    column for each state. It has the probability of the reading at the stretch's end, in place of `possible`.

    Unless it is empty, `slopes` (stretches, inputs, width) gets the gradient in column 0. Its other columns get the
    Hessian times each of the `directions` (stretches, inputs, width - 1). The rows of a stretch whose likelihood is
    undefined are left as they are.
    """
    states = possible.shape[1]
    width = 1 + directions.shape[2]
    shifts = np.empty(len(inputs))
    _write_shifts(inputs, entries, states, shifts)
    memory = np.empty(0)
    done = 0
    while done < len(order):
        # Shorter runs are filled up with stretches in which nothing happens, so a block's runs are of like length.
        length = bounds[order[done] + 1] - bounds[order[done]]
        size = 1
        while size < _BLOCK_RUNS and done + size < len(order):
            if 2 * (bounds[order[done + size] + 1] - bounds[order[done + size]]) <= length:
                break
            size += 1
        plan = np.empty((length, 2), np.int64)
        while True:
            runs = order[done : done + size]
            rows = np.empty((length, size), np.int64)
            vectors = _plan_block(shifts, bounds, runs, depth, rows, plan, logliks)
            cells = 2 * (3 * length * entries.shape[1] + vectors * (states + 1))
            if size == 1 or cells * width * size <= _BLOCK_NUMBERS:
                break
            size //= 2
        numbers = cells * width * size
        if numbers > len(memory):
            memory = np.empty(2 * numbers)
        for i in range(numbers if len(slopes) else numbers // 2):
            memory[i] = 0.0
        work = memory[:numbers].reshape(cells, width, size)
        _load(work, rows, inputs, directions, possible, entering, shifts, entries, unseen)
        last = _forward_pass(work, entries, states, plan, runs, begins, logliks)
        if len(slopes):
            _backward_pass(work, entries, states, plan, last)
            _unload(work, rows, last, entering, entries, unseen, slopes)
        done += size


@inner
def _plan_block(shifts: Array, bounds: Array, runs: Array, depth: int, rows: Array, plan: Array, logliks: Array) -> int:
    """Plan the work on a block, begin its log-likelihoods with the factors exp(-c), and count its vectors.

    `rows` (stretches, runs) gets each stretch's number, or -1 where there is none or it is undefined. `plan`
    (stretches, 2) gets the number of parts, and of terms in a part's series.
    """
    for lane in range(len(runs)):
        logliks[runs[lane]] = 0.0
    vectors = 1
    for k in range(len(plan)):
        largest = 0.0
        for lane in range(len(runs)):
            run = runs[lane]
            p = bounds[run] + k
            rows[k, lane] = -1
            if p < bounds[run + 1]:
                logliks[run] -= shifts[p]
                rows[k, lane] = p if shifts[p] < MOST_MOVES else -1
                largest = shifts[p] if shifts[p] > largest else largest
        plan[k, 0] = int(largest / _MOVES_PER_PART) + 1
        # `depth` more terms let the series reach every state that can be reached, however small the rates are.
        plan[k, 1] = _series_length(largest / plan[k, 0]) + depth + 1 if largest else depth
        vectors += plan[k, 0] * (plan[k, 1] + 1) + 2
    return vectors


@inner
def _load(
    work: Array,
    rows: Array,
    inputs: Array,
    directions: Array,
    possible: Array,
    entering: Array,
    shifts: Array,
    entries: Array,
    unseen: Array,
) -> None:
    """Write the matrices of a block's stretches.

    They begin at the cells `shifted` (B), `entry` and `found`. `rows[k, lane]` is the number p of the kth stretch of
    the run in that lane, or -1 for padding, which gets matrices that change nothing. `run_logliks` explains the rest.
    """
    states = possible.shape[1]
    transitions = len(unseen)
    size = entries.shape[1]
    for k in range(len(rows)):
        shifted = 3 * k * size
        entry = shifted + size
        found = entry + size
        for s in range(states):
            for lane in range(rows.shape[1]):
                p = rows[k, lane]
                work[shifted + s, 0, lane] = 0.0 if p < 0 else shifts[p]
                work[entry + s, 0, lane] = p < 0 or entering[p] == 0
                work[found + s, 0, lane] = 1.0 if p < 0 else possible[p, s]
        for j in range(inputs.shape[1]):
            source = entries[0, states + j] if j < transitions else 0
            for d in range(work.shape[1]):
                for lane in range(rows.shape[1]):
                    p = rows[k, lane]
                    if p < 0:
                        continue
                    value = directions[p, j, d - 1] if d else inputs[p, j]
                    if j < transitions:
                        work[shifted + source, d, lane] -= value
                        work[shifted + states + j, d, lane] = value * unseen[j]
                        work[entry + states + j, d, lane] = value * entering[p]
                    else:
                        work[found + j - transitions, d, lane] = value


@inner
def _unload(work: Array, rows: Array, last: int, entering: Array, entries: Array, unseen: Array, slopes: Array) -> None:
    """Write the derivatives of a block's log-likelihoods in the inputs, from those of L in the matrices.

    The Hessian of log L is L'' / L less the outer product of the gradient. The sum of the `last` vector has L' / L.
    """
    transitions = len(unseen)
    size = entries.shape[1]
    states = size - transitions
    for s in range(1, states):
        _add(work, last + s, last, 1)
    for k in range(len(rows)):
        shifted = len(work) // 2 + 3 * k * size
        entry = shifted + size
        found = entry + size
        for j in range(slopes.shape[1]):
            source = entries[0, states + j] if j < transitions else 0
            for d in range(work.shape[1]):
                for lane in range(rows.shape[1]):
                    p = rows[k, lane]
                    if p < 0:
                        continue
                    if j < transitions:
                        slope = work[shifted + states + j, d, lane] * unseen[j] - work[shifted + source, d, lane]
                        slope += work[entry + states + j, d, lane] * entering[p]
                    else:
                        slope = work[found + j - transitions, d, lane]
                    slopes[p, j, d] = slope - slopes[p, j, 0] * work[last, d, lane] if d else slope


@inner
def _add_products(
    work: Array, starts: tuple[int, int, int], axes: tuple[int, int, int], entries: Array, factor: float
) -> None:
    """For each entry of a matrix, add `factor` times the product of two cells to a third, by the product rule.

    `starts` has where the result and the two operands begin. `axes` has for each the row of `entries` that indexes it.
    """
    for e in range(entries.shape[1]):
        out = starts[0] + entries[axes[0], e]
        one = starts[1] + entries[axes[1], e]
        other = starts[2] + entries[axes[2], e]
        for lane in range(work.shape[2]):
            work[out, 0, lane] += factor * work[one, 0, lane] * work[other, 0, lane]
        for d in range(1, work.shape[1]):
            for lane in range(work.shape[2]):
                product = work[one, d, lane] * work[other, 0, lane] + work[one, 0, lane] * work[other, d, lane]
                work[out, d, lane] += factor * product


@inner
def _times(work: Array, vector: int, out: int, matrix: int, entries: Array, factor: float) -> None:
    """Add `factor` times a vector times a matrix to the vector `out`."""
    _add_products(work, (out, vector, matrix), (1, 0, 2), entries, factor)


@inner
def _back_through_times(work: Array, vector: int, out: int, matrix: int, entries: Array, factor: float) -> None:
    """Pass the derivative in the result of `_times` to its vector and its matrix."""
    mirror = len(work) // 2
    _add_products(work, (mirror + vector, mirror + out, matrix), (0, 1, 2), entries, factor)
    _add_products(work, (mirror + matrix, mirror + out, vector), (2, 1, 0), entries, factor)


@inner
def _add(work: Array, vector: int, out: int, states: int) -> None:
    """Add one vector to another."""
    for s in range(states):
        for d in range(work.shape[1]):
            for lane in range(work.shape[2]):
                work[out + s, d, lane] += work[vector + s, d, lane]


@inner
def _divide(work: Array, vector: int, by: int, states: int) -> None:
    """Divide a vector by the value in a cell."""
    for s in range(states):
        for d in range(work.shape[1]):
            for lane in range(work.shape[2]):
                work[vector + s, d, lane] /= work[by, 0, lane]


@inner
def _rescale(work: Array, vector: int, states: int, runs: Array, logliks: Array) -> None:
    """Divide a vector by its sum, which goes into the log-likelihood."""
    for lane in range(len(runs)):
        mass = 0.0
        for s in range(states):
            mass += work[vector + s, 0, lane]
        logliks[runs[lane]] += np.log(mass)
        work[vector + states, 0, lane] = mass if mass else 1.0
    _divide(work, vector, vector + states, states)


@inner
def _forward_pass(
    work: Array, entries: Array, states: int, plan: Array, runs: Array, begins: Array, logliks: Array
) -> int:
    """Carry the states' probabilities through a block's runs, and return where the last vector begins."""
    size = entries.shape[1]
    stride = states + 1
    vector = 3 * len(plan) * size
    for s in range(states):
        for lane in range(len(runs)):
            work[vector + s, 0, lane] = begins[runs[lane]] == s or begins[runs[lane]] < 0
    for p in range(len(plan)):
        parts = plan[p, 0]
        terms = plan[p, 1]
        shifted = 3 * p * size
        for _ in range(parts):
            # Multiply by exp(B / parts). The sum of the series follows its terms.
            total = vector + (terms + 1) * stride
            for k in range(1, terms + 2):
                _add(work, vector, total, states)
                if k <= terms:
                    _times(work, vector, vector + stride, shifted, entries, 1 / (k * parts))
                vector += stride
            _rescale(work, vector, states, runs, logliks)
        # Multiply by the rates of an exactly timed entry, and then by the probability of what the visit found.
        for matrix in range(shifted + size, shifted + 3 * size, size):
            _times(work, vector, vector + stride, matrix, entries, 1.0)
            vector += stride
        _rescale(work, vector, states, runs, logliks)
    return vector


@inner
def _backward_pass(work: Array, entries: Array, states: int, plan: Array, vector: int) -> None:
    """Take the forward pass's steps in reverse, from its last `vector`."""
    size = entries.shape[1]
    stride = states + 1
    mirror = len(work) // 2
    for s in range(states):
        for lane in range(work.shape[2]):
            work[mirror + vector + s, 0, lane] = 1.0
    for p in range(len(plan) - 1, -1, -1):
        parts = plan[p, 0]
        terms = plan[p, 1]
        shifted = 3 * p * size
        _divide(work, mirror + vector, vector + states, states)
        for matrix in range(shifted + 2 * size, shifted, -size):
            vector -= stride
            _back_through_times(work, vector, vector + stride, matrix, entries, 1.0)
        for _ in range(parts):
            total = vector
            _divide(work, mirror + total, total + states, states)
            for k in range(terms + 1, 0, -1):
                vector -= stride
                if k <= terms:
                    _back_through_times(work, vector, vector + stride, shifted, entries, 1 / (k * parts))
                _add(work, mirror + total, mirror + vector, states)


@inner
def _multiply(left: Array, right: Array, factor: float, into: Array) -> None:
    """Write the product of two square matrices, times `factor`, to `into`."""
    for r in range(len(left)):
        for s in range(len(left)):
            total = 0.0
            for k in range(len(left)):
                total += left[r, k] * right[k, s]
            into[r, s] = total * factor


@inner
def _normalise_rows(matrix: Array, into: Array) -> None:
    """Write the matrix to `into`, with each row divided by its sum."""
    for r in range(len(matrix)):
        total = 0.0
        for s in range(len(matrix)):
            total += matrix[r, s]
        for s in range(len(matrix)):
            into[r, s] = matrix[r, s] / total


@compiled
def matrices(cumulative_hazards: Array, source: Array, target: Array, states: int, depth: int) -> Array:
    """Return the matrix of transition probabilities from the start of each path to the end of each of its stretches.

    `cumulative_hazards` is shaped (paths, stretches, transitions), and the result (paths, stretches, from, to). A long
    stretch is halved until it is short, and its matrix squared as often.
    """
    probabilities = np.empty((cumulative_hazards.shape[0], cumulative_hazards.shape[1], states, states))
    work = np.empty((4, states, states))
    shifted = work[0]  # the matrix B
    step = work[1]  # the probabilities over one stretch
    spare = work[2]
    so_far = work[3]
    for path in range(len(cumulative_hazards)):
        for p in range(cumulative_hazards.shape[1]):
            work[:2] = 0
            for j in range(len(source)):
                shifted[source[j], target[j]] = cumulative_hazards[path, p, j]
                shifted[source[j], source[j]] -= cumulative_hazards[path, p, j]
            shift = 0.0
            for s in range(states):
                shift = max(shift, -shifted[s, s])
            halvings = int(math.log2(shift)) + 2 if 0.5 < shift < np.inf else 0
            for s in range(states):
                shifted[s, s] += shift
                step[s, s] = 1
            # Sum the series by Horner's rule. Making the rows sum to 1 stands in for the factor exp(-c).
            terms = _series_length(min(shift * 0.5**halvings, 1.0)) + depth if shift else 0
            for k in range(terms, 0, -1):
                _multiply(shifted, step, 0.5**halvings / k, spare)
                for r in range(states):
                    for s in range(states):
                        step[r, s] = spare[r, s] + (r == s)
            _normalise_rows(step, step)
            for _ in range(halvings):
                _multiply(step, step, 1.0, spare)
                _normalise_rows(spare, step)
            if p:
                _multiply(so_far, step, 1.0, spare)
            _normalise_rows(spare if p else step, so_far)
            _normalise_rows(so_far, probabilities[path, p])
    return probabilities
