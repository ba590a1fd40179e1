"""Arithmetic in a term gives the same numbers for integers and booleans as for floats.

NumPy's integers overflow in silence, its sum of two booleans is their logical or, and its logarithm of a boolean has
three digits. So a term's syntax tree is rewritten to compute in floats.
"""

from __future__ import annotations

import ast
import operator
from typing import Any

import numpy as np

_OPERATORS = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.FloorDiv: "floordiv",
    ast.Mod: "mod",
    ast.Pow: "pow",
    ast.USub: "neg",
    ast.UAdd: "pos",
}
_OPERATIONS = {name: getattr(operator, name) for name in _OPERATORS.values()} | {
    f"np.{name}": getattr(np, name) for name in ("add", "subtract", "multiply", "negative", "power", "square", "sign")
}
_TAKE_FLOATS = frozenset(
    {"bs", "cc", "cr", "cs", "center", "scale", "standardize", "poly", "log", "log2", "log10", "exp", "exp2", "exp10"}
    | {f"np.{name}" for name in ("log", "log1p", "log2", "log10", "exp", "exp2", "expm1", "sqrt", "sin", "cos", "tanh")}
)


def _kind(value: object) -> str:
    """NumPy's letter for the type of an array or a number."""
    if isinstance(value, int | float):
        return "f" if isinstance(value, float) else "i"
    return getattr(getattr(value, "dtype", None), "kind", "O")


def as_floats(value: Any) -> Any:
    """An array of integers or booleans as floats. Anything else stays as it is."""
    return value.astype(float) if hasattr(value, "dtype") and _kind(value) in "biu" else value


def _in_floats(name: str, *operands: Any) -> Any:
    """Apply the named operation in floats.

    If the operands and the results are whole numbers, the results are integers again. So `C(age // 10)` has the level 5
    and not 5.0.
    """
    result = _OPERATIONS[name](*map(as_floats, operands))
    kinds = set(map(_kind, operands))
    if name == "truediv" or not kinds <= set("biu") or not hasattr(result, "dtype"):
        return result
    if kinds == {"b"} and name in ("mul", "np.multiply"):
        return result.astype(bool)
    return result.astype(np.int64) if np.all((np.abs(result) <= 2**53) & (result % 1 == 0)) else result


HELPERS = {"bayes_ic_in_floats": _in_floats, "bayes_ic_as_floats": as_floats}
"""The functions that a rewritten tree calls."""


def _operation(name: str, operands: list[ast.expr]) -> ast.expr:
    return ast.Call(ast.Name("bayes_ic_in_floats"), [ast.Constant(name), *operands], [])


class InFloats(ast.NodeTransformer):
    """Rewrites a term's arithmetic. `changed` says whether it had any."""

    changed = False

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if type(node.op) not in _OPERATORS:
            return node
        self.changed = True
        return _operation(_OPERATORS[type(node.op)], [node.left, node.right])

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if type(node.op) not in _OPERATORS:
            return node
        self.changed = True
        return _operation(_OPERATORS[type(node.op)], [node.operand])

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = ast.unparse(node.func)
        self.generic_visit(node)
        if name.startswith("np.") and name in _OPERATIONS and not node.keywords:
            self.changed = True
            return _operation(name, node.args)
        if name in _TAKE_FLOATS and node.args:
            self.changed = True
            node.args[0] = ast.Call(ast.Name("bayes_ic_as_floats"), [node.args[0]], [])
        return node
