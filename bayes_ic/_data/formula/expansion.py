"""The limits on the size of a right side, which are checked before its terms or their columns are made."""

from __future__ import annotations

import ast
import itertools
import math
import numbers
import operator
from collections.abc import Callable, Iterable, Mapping, Sized
from dataclasses import dataclass
from typing import Any

from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.types import Operator, Term

from ..._helpers.common import DataError

MAX_TERMS = 1000
MAX_CELLS = 400_000_000
MAX_POWER = 9
_MAX_PRODUCTS = 60_000
"""Products of two terms in one right side. It allows the ninth power of a sum of nine."""
_SPLINE = ("df", "knots", "degree")
_SIZE_ARGUMENTS = {
    "bs": _SPLINE,
    "cr": _SPLINE[:2],
    "cs": _SPLINE[:2],
    "cc": _SPLINE[:2],
    "poly": ("degree",),
    "hashed": ("levels",),
}
"""The transforms that make several columns, and the arguments after the first, which say how many."""
_ARITHMETIC: dict[type, Callable[[float, float], float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.FloorDiv: operator.floordiv,
    ast.Pow: math.pow,
}


def too_many_terms() -> DataError:
    return DataError(
        f"The right side makes too many terms. The limits are {MAX_TERMS:,} terms and {MAX_CELLS:,} cells (rows times "
        "terms): remove interactions, merge categories or use fewer degrees of freedom."
    )


class LimitedOperators(DefaultOperatorResolver):
    """formulaic's operators for one right side, which stop as soon as they would make too many terms."""

    _products = 0

    @property
    def operators(self) -> list[Operator]:
        operators = super().operators
        interact = next(operator.to_terms for operator in operators if operator.symbol == ":")
        return [self._limited(operator, interact) if operator.arity == 2 else operator for operator in operators]

    def _multiply(self, product: Callable[..., Any], left: Sized, right: Sized) -> Any:
        """Apply `product` to two sets of terms, unless the formula's count of products would pass its limit."""
        self._products += len(left) * len(right)
        if self._products > _MAX_PRODUCTS:
            raise too_many_terms()
        return product(left, right)

    def _power(self, interact: Callable[..., Any], terms: Sized, exponent: int) -> Any:
        """Expand a power of a sum one factor at a time. formulaic would try every ordering of all the factors."""
        if exponent > MAX_POWER and len(terms) > 1:
            raise DataError(f"A power of {exponent} is above the limit of {MAX_POWER} for interactions. Lower it.")
        result = terms
        for _ in range(min(exponent, MAX_POWER) - 1):
            result = self._multiply(interact, result, terms)
        return result

    def _limited(self, original: Operator, interact: Callable[..., Any]) -> Operator:
        """The binary operator `original`, with the limits applied. `interact` is the function of the operator ":"."""

        def to_terms(left: Any, right: Any) -> Any:
            if original.symbol in ("*", ":"):
                terms = self._multiply(original.to_terms, left, right)
            elif original.symbol in ("**", "^") and (exponent := _exponent(right)):
                terms = self._power(interact, left, exponent)
            else:
                terms = original.to_terms(left, right)
            if len(terms) > 2 * MAX_TERMS:  # a later minus sign may still take some away
                raise too_many_terms()
            return terms

        if original.structural:
            return original
        return Operator(
            original.symbol,
            arity=2,
            precedence=original.precedence,
            associativity=original.associativity,
            to_terms=to_terms,
        )


def _exponent(terms: Iterable[Term]) -> int:
    """The whole number that some terms spell, or else 0."""
    text = str(next(iter(terms), ""))
    return int(text) if text.isdecimal() else 0


@dataclass(frozen=True)
class Width:
    """A factor's number of columns. If they add up to 1, as a category's do, one of them is redundant."""

    columns: int
    spans_intercept: bool = False


def _amount(node: ast.expr, borrowed: Mapping[str, object]) -> float:
    """The number that an argument gives, or the length of its list. It is 0 where that takes more than arithmetic."""
    value: object = 0
    match node:
        case ast.Constant(value=constant):
            value = constant
        case ast.Name(id=name):
            value = borrowed.get(name)
        case ast.List(elts=items) | ast.Tuple(elts=items):
            value = items
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
            value = _ARITHMETIC[type(op)](_amount(left, borrowed), _amount(right, borrowed) or 1)
    if isinstance(value, numbers.Real):
        return float(value)
    return len(value) if isinstance(value, Sized) else 0


def stated_width(tree: ast.expr, borrowed: Mapping[str, object]) -> Width:
    """The columns that a factor asks for by arguments such as `df`, found without evaluating it."""
    columns = 1
    for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
        names = _SIZE_ARGUMENTS.get(ast.unparse(call.func), ())
        arguments = call.args[1 : 1 + len(names)] + [word.value for word in call.keywords if word.arg in names]
        try:
            columns = max([columns, *(int(_amount(argument, borrowed)) for argument in arguments)])
        except (OverflowError, ValueError):
            raise too_many_terms() from None
    return Width(columns)


def check_columns(terms: Iterable[Term], widths: Mapping[str, Width], rows: int) -> None:
    """Refuse terms that would make too many columns, counted as formulaic will make them.

    A term with categories also spans the terms without them: a:b spans a, b and a:b. Each such set of factors is
    counted once, as the product of their widths less any redundant column.
    """
    most = min(MAX_TERMS, MAX_CELLS // max(rows, 1))
    spanned: set[frozenset[str]] = {frozenset()}
    total = 0
    for term in terms:
        factors = [factor.expr for factor in term.factors if factor.expr in widths]
        choices = [(name, None) if widths[name].spans_intercept else (name,) for name in factors]
        if math.prod(map(len, choices)) > 2 * MAX_TERMS:
            raise too_many_terms()
        for chosen in itertools.product(*choices):
            names = frozenset(name for name in chosen if name is not None)
            if names not in spanned:
                spanned.add(names)
                total += math.prod(max(widths[name].columns - widths[name].spans_intercept, 1) for name in names)
        if total > most:
            raise too_many_terms()
