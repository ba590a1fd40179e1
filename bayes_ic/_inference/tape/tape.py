"""A log posterior and its gradient as a list of steps on vectors.

The likelihood's own formulas run once on `Recorded` vectors, which note each operation, and the chain rule adds the
steps of the gradient. That takes milliseconds, where compiling a PyTensor graph takes many seconds for each kind of
model. Rows that have the same operands, such as subjects with the same covariates, are computed once.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from ..._helpers.types import Array, Tensor
from . import interpreter as kinds

Operand: TypeAlias = "Recorded | Array | float"
Function: TypeAlias = Callable[..., Sequence[Array]]
CALL = -1
"""The kind of step that calls a Python function."""


def repeated_rows(columns: Iterable[Array], size: int) -> tuple[Array, Array] | None:
    """Return the first of each distinct row and every row's number among those, or None if most rows are distinct."""
    numbers = np.zeros(size, np.int64)
    for column in columns:
        numbers = pd.factorize(numbers * size + pd.factorize(column, use_na_sentinel=False)[0])[0]
        if 2 * (numbers.max(initial=0) + 1) > size:
            return None
    # Rows are numbered in order of first appearance, so a new row is one that raises the running maximum.
    return np.flatnonzero(np.diff(np.maximum.accumulate(numbers), prepend=-1)), numbers


class Recorded:
    """A vector of `size` numbers on a tape. Arithmetic on it adds steps to the tape.

    A constant has its `values`. A vector that was gathered from another has that `source`, and its `rows` there.
    `varies` says whether it has a derivative in the tape's point.
    """

    __array_ufunc__ = None  # NumPy then leaves `array * self` to this class

    def __init__(self, tape: Tape, size: int, varies: bool = False, values: Array | None = None) -> None:
        self.tape = tape
        self.size = size
        self.varies = varies
        self.values = values
        self.source: Recorded | None = None
        self.rows: Array | None = None

    @property
    def labels(self) -> Array | None:
        """Numbers that are equal for entries that are always equal, if any such are known."""
        return self.rows if self.values is None else self.values

    @property
    def uniform(self) -> bool:
        """Whether all the entries are always equal."""
        return self.labels is not None and bool((self.labels == self.labels[0]).all())

    def __add__(self, other: Operand) -> Recorded:
        return self.tape.elementwise(kinds.ADD, self, other)

    def __sub__(self, other: Operand) -> Recorded:
        return self.tape.elementwise(kinds.SUB, self, other) if isinstance(other, Recorded) else self + -1.0 * other

    def __rsub__(self, other: Operand) -> Recorded:
        return self.tape.elementwise(kinds.SUB, other, self)

    def __mul__(self, other: Operand) -> Recorded:
        return self.tape.elementwise(kinds.MUL, self, other)

    def __truediv__(self, other: Operand) -> Recorded:
        return self.tape.elementwise(kinds.DIV, self, other)

    def __rtruediv__(self, other: Operand) -> Recorded:
        return self.tape.elementwise(kinds.DIV, other, self)

    def __neg__(self) -> Recorded:
        return self * -1.0

    def __pow__(self, power: int) -> Recorded:
        return functools.reduce(operator.mul, [self] * power)

    def __gt__(self, other: Operand) -> Tensor:
        return self.tape.elementwise(kinds.ABOVE, self, other)

    def __lt__(self, other: Operand) -> Tensor:
        return self.tape.elementwise(kinds.ABOVE, other, self)

    def __ge__(self, other: Operand) -> Tensor:
        return 1.0 - (self < other)

    def __le__(self, other: Operand) -> Tensor:
        return 1.0 - (self > other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __matmul__(self, matrix: Array) -> Recorded:
        """Record the product with a constant matrix, or with a vector that stands for one column."""
        matrix = matrix.reshape(self.size, -1)
        size = matrix.shape[1]
        if self.values is not None:
            return self.tape.constant(self.values @ matrix)
        # Entries that are copies of one another are multiplied once, by the sum of their rows of the matrix.
        if self.rows is not None and (repeated := repeated_rows([self.rows], self.size)):
            firsts, numbers = repeated
            return self[firsts] @ np.column_stack([np.bincount(numbers, column) for column in matrix.T])
        if size >= self.size:
            return self.tape.step(kinds.PRODUCT, size, self, self.tape.constant(matrix))
        return self.tape.step(kinds.TRANSPOSED, size, self, self.tape.constant(matrix.T))

    def __getitem__(self, rows: int | Array | slice | tuple[object, slice]) -> Recorded:
        chosen = np.atleast_1d(np.arange(self.size)[rows])  # type: ignore[index]
        if np.array_equal(chosen, np.arange(self.size)):
            return self
        if self.values is not None:
            return self.tape.constant(self.values[chosen])
        if self.source is not None and self.rows is not None:
            return self.source[self.rows[chosen]]
        gathered = self.tape.step(kinds.GATHER, len(chosen), self, indices=chosen)
        gathered.source = self
        gathered.rows = chosen
        return gathered

    def grouped(self, groups: Array, size: int) -> Recorded:
        """Record the sums of the entries within `size` groups. `groups` numbers each entry's group."""
        if np.array_equal(groups, np.arange(size)):
            return self
        if self.values is not None:
            return self.tape.constant(np.bincount(groups, self.values, size))
        return self.tape.step(kinds.SCATTER, size, self, indices=groups)

    def sum(self, **axes: object) -> Recorded:
        return self.grouped(np.zeros(self.size, int), 1)

    def max(self, **axes: object) -> Recorded:
        """Record the largest entry. It has no derivative, and serves only as a shift that cancels."""
        return self.tape.step(kinds.TOP, 1, self)


@dataclass(frozen=True)
class Step:
    """One operation of a `kind` that the interpreter knows, or a call of a `function`.

    A gather or a scatter has `indices`. A call has several `results`, of which the first is its value.
    """

    kind: int
    operands: Sequence[Recorded]
    results: Sequence[Recorded]
    indices: Array | None = None
    function: Function | None = None


class Tape:
    """A recording of operations on vectors, which is also the namespace `xp` of the formulas that it records.

    `point` is their input. `_known` finds whatever was recorded before.
    """

    def __init__(self, size: int) -> None:
        self.point = Recorded(self, size, varies=True)
        self.steps: list[Step] = []
        self._known: dict[object, Recorded] = {}

    def constant(self, values: Array | float) -> Recorded:
        """Return a vector that holds these numbers."""
        key = np.asarray(values, float).tobytes()
        if key not in self._known:
            stored = np.frombuffer(key)
            self._known[key] = Recorded(self, len(stored), values=stored)
        return self._known[key]

    def vector(self, value: Operand, size: int) -> Recorded:
        """Return an operand as a recorded vector of this size. A single number is repeated."""
        vector = value if isinstance(value, Recorded) else self.constant(value)
        return vector if vector.size == size else vector[np.zeros(size, int)]

    def step(self, kind: int, size: int, *operands: Recorded, indices: Array | None = None) -> Recorded:
        """Record one step, unless it is there already, and return its result."""
        key = kind, size, operands, None if indices is None else indices.astype(np.uint32).tobytes()
        if key not in self._known:
            varies = kind not in (kinds.ABOVE, kinds.TOP) and any(operand.varies for operand in operands)
            self._known[key] = Recorded(self, size, varies)
            self.steps.append(Step(kind, operands, [self._known[key]], indices))
        return self._known[key]

    def _broadcast(self, operands: Sequence[Operand]) -> tuple[int, list[Recorded]]:
        """Return the size of the longest operand, and all of them as vectors of that size."""
        size = max(operand.size if isinstance(operand, Recorded) else np.size(operand) for operand in operands)
        return size, [self.vector(operand, size) for operand in operands]

    def elementwise(self, kind: int, *operands: Operand) -> Recorded:
        """Record an elementwise operation, on the distinct rows of its operands if those are few."""
        size, vectors = self._broadcast(operands)
        # Sums and products are tried in both orders for a shortcut: two constants, x + 0 or x * 1, or a scalar operand.
        orders = [vectors, vectors[::-1]] if kind in (kinds.ADD, kinds.MUL) else []
        for one, other in orders:
            if one.values is not None and other.values is not None:
                return self.constant(one.values + other.values if kind == kinds.ADD else one.values * other.values)
            if other.values is not None and (other.values == (0 if kind == kinds.ADD else 1)).all():
                return one
        labels = [vector.labels for vector in vectors if vector.labels is not None]
        if len(labels) == len(vectors) and (repeated := repeated_rows(labels, size)):
            firsts, numbers = repeated
            return self.elementwise(kind, *(vector[firsts] for vector in vectors))[numbers]
        for one, other in orders:
            if other.uniform:
                return self.step(kinds.SHIFT if kind == kinds.ADD else kinds.SCALE, size, one, other[0])
        return self.step(kind, size, *vectors)

    def _function(self, kind: int, on_arrays: Callable[..., Array], x: Operand) -> Recorded | Array:
        """Record a function of one vector, or compute it at once for a constant."""
        return self.elementwise(kind, x) if isinstance(x, Recorded) else on_arrays(x)

    def exp(self, x: Operand) -> Recorded | Array:
        return self._function(kinds.EXP, np.exp, x)

    def expm1(self, x: Operand) -> Recorded | Array:
        return self._function(kinds.EXPM1, np.expm1, x)

    def log(self, x: Operand) -> Recorded | Array:
        return self._function(kinds.LOG, np.log, x)

    def log1p(self, x: Operand) -> Recorded | Array:
        return self._function(kinds.LOG1P, np.log1p, x)

    def erfc(self, x: Operand) -> Recorded | Array:
        return self._function(kinds.ERFC, special.erfc, x)

    def where(self, test: Operand, yes: Operand, no: Operand) -> Recorded:
        return self.elementwise(kinds.WHERE, test, yes, no)

    def cosh(self, x: Recorded) -> Recorded:
        return (self.elementwise(kinds.EXP, x) + self.exp(-x)) / 2

    def tanh(self, x: Recorded) -> Recorded:
        return 1 - 2 / (1 + self.elementwise(kinds.EXP, 2 * x))

    def arcsinh(self, x: Recorded) -> Recorded:
        sign = self.where(x < 0, -1.0, 1.0)
        return sign * self.log(sign * x + self.exp(self.log1p(x * x) / 2))

    def zeros_like(self, x: Recorded) -> Recorded:
        return self.vector(0.0, x.size)

    def concatenate(self, vectors: Sequence[Recorded]) -> Recorded:
        ends = np.cumsum([vector.size for vector in vectors])
        pairs = zip(vectors, ends, strict=True)
        return functools.reduce(operator.add, (x.grouped(np.arange(end - x.size, end), ends[-1]) for x, end in pairs))

    def call(self, function: Function, *operands: Operand, groups: Array | None = None) -> Recorded:
        """Record a call of a function that the interpreter lacks.

        The function must return its value, and then its derivative in each operand. The value has an entry for each of
        the operands' rows, or for each of their `groups`.
        """
        size, vectors = self._broadcast(operands)
        key = function, *vectors
        if key not in self._known:
            groups = np.arange(size) if groups is None else groups
            self._known[key] = Recorded(self, groups.max() + 1, varies=True)
            slopes = [Recorded(self, size) for _ in vectors]
            self.steps.append(Step(CALL, vectors, [self._known[key], *slopes], groups, function))
        return self._known[key]

    def _pull_back(self, step: Step, k: int, adjoint: Recorded) -> Recorded:
        """Record the derivative in a step's operand k, given the `adjoint`, which is the derivative in its result."""
        operands = step.operands
        x = operands[k]
        result = step.results[0]
        indices = np.empty(0, int) if step.indices is None else step.indices

        def product(kind: int) -> Recorded:
            matrix = operands[1]
            if adjoint.values is not None and matrix.values is not None and kind == kinds.PRODUCT:
                return adjoint @ matrix.values
            return self.step(kind, x.size, adjoint, matrix)

        rules: dict[int, Callable[[], Recorded]] = {
            kinds.ADD: lambda: adjoint,
            kinds.SUB: lambda: -adjoint if k else adjoint,
            kinds.MUL: lambda: adjoint * operands[1 - k],
            kinds.DIV: lambda: -(adjoint / x) * result if k else adjoint / operands[1],
            kinds.SHIFT: lambda: adjoint.sum() if k else adjoint,
            kinds.SCALE: lambda: self.step(kinds.TRANSPOSED, 1, adjoint, operands[0]) if k else adjoint * operands[1],
            kinds.WHERE: lambda: self.where(operands[0], adjoint if k == 1 else 0.0, adjoint if k == 2 else 0.0),
            kinds.EXP: lambda: adjoint * result,
            kinds.EXPM1: lambda: adjoint * self.exp(x),
            kinds.LOG: lambda: adjoint / x,
            kinds.LOG1P: lambda: adjoint / (x + 1.0),
            kinds.ERFC: lambda: adjoint * self.exp(-x * x) * (-2 / math.sqrt(math.pi)),
            kinds.GATHER: lambda: adjoint.grouped(indices, x.size),
            kinds.SCATTER: lambda: adjoint[indices],
            kinds.PRODUCT: lambda: product(kinds.TRANSPOSED),
            kinds.TRANSPOSED: lambda: product(kinds.PRODUCT),
            CALL: lambda: adjoint[indices] * step.results[1 + k],
        }
        return rules[step.kind]()

    def gradient(self, value: Recorded) -> Recorded:
        """Record the gradient of a value in the point."""
        adjoints = {value: self.constant(1.0)}
        for step in self.steps[::-1]:
            if step.results[0] not in adjoints:
                continue
            for k, operand in enumerate(step.operands):
                if operand.varies:
                    part = self._pull_back(step, k, adjoints[step.results[0]])
                    adjoints[operand] = adjoints[operand] + part if operand in adjoints else part
        return adjoints[self.point]
