"""Which formula terms a saved fit may hold. Formulas are evaluated, so a file's must not be able to act."""

from __future__ import annotations

import ast
from collections.abc import Collection, Iterable

from ..._helpers.common import DataError, listing
from .parsing import expressions

_MATHS = "log log1p log2 log10 exp expm1 sqrt square abs absolute sin cos tanh floor ceil sign"
_FUNCTIONS = frozenset(
    "C I Q bs cc cr cs center scale standardize poly log log2 log10 exp exp2 exp10 abs "  # noqa: SIM905
    "Treatment Sum Helmert Diff Poly contr.treatment contr.sum contr.helmert contr.diff contr.poly "
    "contr.SAS".split()
    + [f"np.{name}" for name in f"{_MATHS} minimum maximum clip where power".split()]
)
_CONSTANTS = frozenset({"np.pi", "np.e", "np.inf"}) | {name for name in _FUNCTIONS if name.startswith("contr.")}
_CONSTANTS |= {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_SIZED = frozenset({"poly", "bs", "cc", "cr", "cs"})
_ARITY = {"np.minimum": 2, "np.maximum": 2, "np.power": 2, "np.clip": 3, "np.where": 3}
_LARGEST_SIZE = 1000


def check_terms(rights: Iterable[str], columns: Collection[str], problem: str) -> None:
    """Refuse factors that are more than columns, literals, arithmetic and the listed functions."""
    if unsafe := [text for right in rights for text, tree in expressions(right) if not allowed(tree, columns)]:
        raise DataError(
            f"{problem}: the term {listing(unsafe)} is more than columns, numbers, arithmetic and the standard "
            "transforms, and loading must run no code. Compute it as a column of the data and refit."
        )


def allowed(node: ast.expr, columns: Collection[str]) -> bool:
    """Whether an expression is made only of columns, literals, arithmetic and the listed functions."""

    def every(*nodes: ast.expr) -> bool:
        return all(allowed(child, columns) for child in nodes)

    match node:
        case ast.Name(id=name):
            return name in columns or name in _CONSTANTS
        case ast.Attribute():
            return ast.unparse(node) in _CONSTANTS
        case ast.Constant():
            return True
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return every(*items)
        case ast.UnaryOp(operand=operand):
            return every(operand)
        case ast.Compare(left=left, comparators=others):
            return every(left, *others)
        case ast.BinOp(left=left, right=right, op=operator):
            # Python's own integers, strings and lists can be made to fill the memory; arrays cannot.
            if isinstance(operator, ast.LShift) or not (_numeric(left) and _numeric(right)):
                return False
            on_column = any(isinstance(n, ast.Name) and n.id in columns for n in ast.walk(node))
            return every(left, right) and (on_column or not isinstance(operator, ast.Pow))
        case ast.Call(func=function, args=arguments, keywords=keywords):
            name = ast.unparse(function)
            sizes = arguments[1:2] + [word.value for word in keywords if word.arg in ("df", "degree")]
            if name in _SIZED and not all(_small(size) for size in sizes):
                return False
            safe_keywords = all(
                word.arg not in (None, "out") and not str(word.arg).startswith("_") for word in keywords
            )
            if name.startswith("np.") and len(arguments) > _ARITY.get(name, 1):  # the next would be written to
                return False
            return name in _FUNCTIONS and safe_keywords and every(*arguments, *(word.value for word in keywords))
    return False


def _numeric(node: ast.expr) -> bool:
    """Whether an operand is anything but a literal string, list or tuple, which arithmetic could make huge."""
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "I":
        return all(_numeric(argument) for argument in node.args)
    if isinstance(node, ast.Constant):
        return isinstance(node.value, int | float)
    return not isinstance(node, ast.List | ast.Tuple)


def _small(node: ast.expr) -> bool:
    """Whether an argument is a literal integer that is small enough for a degree or a number of columns."""
    return isinstance(node, ast.Constant) and isinstance(node.value, int) and node.value <= _LARGEST_SIZE
