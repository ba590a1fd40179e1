"""Scalar expressions and their derivatives.

A formula runs once on `Expression`s, which note each operation. Repeated subexpressions are merged, but nothing is
rearranged, so no rewrite can undo a numerically stable form.
"""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from ..._helpers.types import Array

Operand: TypeAlias = "Expression | float"
Function: TypeAlias = Callable[..., Any]
_COMPARISONS = (np.greater, np.greater_equal)


@dataclass(frozen=True, eq=False, repr=False)
class Expression:
    """A NumPy `function` of some `operands`. A constant has a `value` instead, and an argument has neither.

    Expressions are numbered as they are made, so each has a higher `number` than its operands.
    """

    xp: Expressions
    number: int
    function: Function | None = None
    operands: tuple[Expression, ...] = ()
    value: float | None = None

    __array_ufunc__ = None  # NumPy then leaves `number * self` to this class

    def __add__(self, other: Operand) -> Expression:
        return self.xp.apply(np.add, self, other)

    def __sub__(self, other: Operand) -> Expression:
        return self.xp.apply(np.subtract, self, other)

    def __rsub__(self, other: Operand) -> Expression:
        return self.xp.apply(np.subtract, other, self)

    def __mul__(self, other: Operand) -> Expression:
        return self.xp.apply(np.multiply, self, other)

    def __truediv__(self, other: Operand) -> Expression:
        return self.xp.apply(np.divide, self, other)

    def __rtruediv__(self, other: Operand) -> Expression:
        return self.xp.apply(np.divide, other, self)

    def __neg__(self) -> Expression:
        return self.xp.apply(np.negative, self)

    def __gt__(self, other: Operand) -> Expression:
        return self.xp.apply(np.greater, self, other)

    def __lt__(self, other: Operand) -> Expression:
        return self.xp.apply(np.greater, other, self)

    def __ge__(self, other: Operand) -> Expression:
        return self.xp.apply(np.greater_equal, self, other)

    def __le__(self, other: Operand) -> Expression:
        return self.xp.apply(np.greater_equal, other, self)

    __radd__ = __add__
    __rmul__ = __mul__


def needed_for(expressions: Iterable[Expression]) -> list[Expression]:
    """Return some expressions and all that they are computed from, each after its operands."""
    found: set[Expression] = set()
    waiting = list(expressions)
    while waiting:
        expression = waiting.pop()
        if expression not in found:
            found.add(expression)
            waiting += expression.operands
    return sorted(found, key=operator.attrgetter("number"))


class Expressions:
    """The namespace `xp` in which a formula gives an expression.

    `_known` finds whatever was made before. `_results` says of each result of a `call` which function and operands it
    came from, and in which of the operands it is the derivative.
    """

    def __init__(self) -> None:
        self._numbers = itertools.count()
        self._known: dict[object, Expression] = {}
        self._results: dict[Expression, tuple[Function, tuple[Expression, ...], tuple[int, ...]]] = {}

    def argument(self) -> Expression:
        """Return a new argument."""
        return Expression(self, next(self._numbers))

    def expression(self, operand: Operand) -> Expression:
        """Return an operand as an expression."""
        if isinstance(operand, Expression):
            return operand
        value = float(operand)
        if value not in self._known:
            self._known[value] = Expression(self, next(self._numbers), value=value)
        return self._known[value]

    def apply(self, function: Function, *given: Operand) -> Expression:
        """Return a function of some operands. It is a new expression only if no constant or earlier one gives it."""
        operands = tuple(map(self.expression, given))
        if all(operand.value is not None for operand in operands):
            return self.expression(function(*(operand.value for operand in operands)))
        if function in (np.add, np.multiply):
            operands = tuple(sorted(operands, key=operator.attrgetter("number")))
        return (
            _with_sign_outside(function, operands)
            or _trivial_result(function, operands)
            or self._step(function, operands)
        )

    def _step(self, function: Function, operands: tuple[Expression, ...]) -> Expression:
        """Return the expression for a function of these operands, reusing any that was recorded before."""
        if (function, operands) not in self._known:
            self._known[function, operands] = Expression(self, next(self._numbers), function, operands)
        return self._known[function, operands]

    def exp(self, x: Operand) -> Expression:
        return self.apply(np.exp, x)

    def expm1(self, x: Operand) -> Expression:
        return self.apply(np.expm1, x)

    def log(self, x: Operand) -> Expression:
        return self.apply(np.log, x)

    def log1p(self, x: Operand) -> Expression:
        return self.apply(np.log1p, x)

    def erfc(self, x: Operand) -> Expression:
        return self.apply(special.erfc, x)

    def where(self, test: Operand, yes: Operand, no: Operand) -> Expression:
        return self.apply(np.where, test, yes, no)

    def call(self, function: Callable[..., list[Array]], *operands: Operand) -> Expression:
        """Return the value of a function of arrays that gives its own derivatives.

        The function must return its value, its derivative in each operand, and then those in each pair of operands.
        """
        return self._result(function, tuple(map(self.expression, operands)), ())

    def _result(self, function: Function, operands: tuple[Expression, ...], by: tuple[int, ...]) -> Expression:
        """Return the result of a call that is the derivative in the operands numbered `by`."""
        places = range(len(operands))
        # The order in which the function returns them: (), then (0,), (1,), ..., then (0, 0), (0, 1), ...
        results = [each for order in range(3) for each in itertools.combinations_with_replacement(places, order)]
        result = self._step(_item, (self._step(function, operands), self.expression(results.index(by))))
        self._results[result] = function, operands, by
        return result

    def gradient(self, value: Expression, arguments: Sequence[Expression]) -> list[Expression]:
        """Return the derivatives of an expression in some arguments."""
        adjoints = {value: self.expression(1.0)}
        for result in reversed(needed_for([value])):
            if result in adjoints:
                for operand, part in self._pull_back(result, adjoints[result]):
                    adjoints[operand] = adjoints.get(operand, 0.0) + part
        return [self.expression(adjoints.get(argument, 0.0)) for argument in arguments]

    def _pull_back(self, result: Expression, adjoint: Expression) -> Iterable[tuple[Expression, Expression]]:
        """Return each operand with the derivative in it, given the `adjoint`, which is that in the `result`."""
        if result in self._results:
            function, operands, by = self._results[result]
            slopes = [self._result(function, operands, tuple(sorted((*by, k)))) for k in range(len(operands))]
            return zip(operands, [adjoint * slope for slope in slopes], strict=True)
        if result.function is None or result.function in _COMPARISONS:
            return []
        x = result.operands[0]
        y = result.operands[-1]
        if result.function is np.where:
            return zip(result.operands[1:], [self.where(x, adjoint, 0.0), self.where(x, 0.0, adjoint)], strict=True)
        rules: dict[Function, Callable[[], list[Expression]]] = {
            np.add: lambda: [adjoint, adjoint],
            np.subtract: lambda: [adjoint, -adjoint],
            np.multiply: lambda: [adjoint * y, adjoint * x],
            np.divide: lambda: [adjoint / y, -(adjoint / y) * result],
            np.negative: lambda: [-adjoint],
            np.exp: lambda: [adjoint * result],
            np.expm1: lambda: [adjoint * self.exp(x)],
            np.log: lambda: [adjoint / x],
            np.log1p: lambda: [adjoint / (x + 1.0)],
            special.erfc: lambda: [adjoint * self.exp(-x * x) * (-2 / math.sqrt(math.pi))],
        }
        return zip(result.operands, rules[result.function](), strict=True)


def _item(results: Sequence[Array], index: float) -> Array:
    return results[int(index)]


def _with_sign_outside(function: Function, operands: tuple[Expression, ...]) -> Expression | None:
    """Return the result with an operand's minus sign moved outwards, where signs cancel or merge, or else None."""
    for k, operand in enumerate(operands):
        if operand.function is not np.negative:
            continue
        (positive,) = operand.operands
        if function is np.negative:
            return positive
        if function is np.add:
            return operands[1 - k] - positive
        if function is np.subtract:
            return operands[0] + positive if k else -(positive + operands[1])
        if function in (np.multiply, np.divide):
            return -operand.xp.apply(function, *operands[:k], positive, *operands[k + 1 :])
    return None


def _trivial_result(function: Function, operands: tuple[Expression, ...]) -> Expression | None:
    """Return the result if an operand gives it, as in x + 0, x * 1 or 0 / x, or else None."""
    if function in (np.add, np.multiply):
        for one, other in (operands, operands[::-1]):
            if one.value == 0:
                return other if function is np.add else one
            if function is np.multiply and one.value in (1, -1):
                return other if one.value == 1 else -other
    if function is np.subtract and operands[1].value == 0:
        return operands[0]
    if function in (np.subtract, np.divide) and operands[0].value == 0:
        return -operands[1] if function is np.subtract else operands[0]
    if function is np.where and operands[1] is operands[2]:
        return operands[1]
    return None
