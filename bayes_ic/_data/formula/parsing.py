"""Parsing formulas: the response on the left, and which names the right side needs."""

from __future__ import annotations

import ast
import builtins
import functools
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import formulaic
from formulaic.parser import DefaultFormulaParser
from formulaic.transforms import TRANSFORMS

from ..._helpers.common import DataError, caller, suggestion
from .expansion import MAX_TERMS, LimitedOperators, too_many_terms

RESPONSES = {
    "interval": ("left", "right"),
    "censored": ("time", "event"),
    "current_status": ("time", "status"),
    "visits": ("id", "time", "status"),
    "states": ("id", "time", "state"),
    "illness_death": ("left", "right", "time", "dead"),
}
_QUOTED = re.compile(r"""`([^`]*)`|("[^"]*"|'[^']*')""")
_DOTTED = re.compile(r"(?<![\w.])(?![\d.]*\d)[\w]*\.[\w.]*(?![\w.(])")


_OPTIONS = {
    "interval": ("status", "cause", "at_entry", "id"),
    "censored": ("cause", "id"),
    "current_status": ("total", "cause"),
    "visits": ("confirmed",),
    "states": ("entered", "certain"),
    "illness_death": ("ill",),
}
_COMPUTED = frozenset({"event", "status", "dead", "ill", "total", "entered", "certain", "at_entry", "confirmed"})
MAX_LENGTH = 20_000


@dataclass(frozen=True)
class Response:
    """The kind of response, and the column that plays each role. A role in `expressions` has its text there."""

    kind: str
    columns: dict[str, str]
    expressions: dict[str, ast.expr] = field(default_factory=dict)
    whole_days: bool = False
    """Whether each time names a whole day, so that the upper bounds and the cutoff lie at its end."""

    @property
    def by_visit(self) -> bool:
        """Whether the data have a row for each visit or period, and not for each subject."""
        return "id" in self.columns

    @property
    def uncertain_origin(self) -> bool:
        """Whether the origin is known only to a window, from the column of the role "origin" to that of "last"."""
        return "last" in self.columns

    @property
    def start_stop(self) -> bool:
        """Whether the data have a row for each period of a subject's time at risk."""
        return self.by_visit and "id" not in RESPONSES[self.kind]

    @property
    def status_columns(self) -> list[str]:
        """The columns that say whether a row has an event, if its bounds alone do not."""
        return [name for role in ("event", "status") if role in self.columns for name in self.reads(role)]

    def reads(self, *roles: str) -> list[str]:
        """The columns that some roles need, by default all."""
        names = []
        for role in roles or self.columns:
            names += names_in(self.expressions[role])[0] if role in self.expressions else [self.columns[role]]
        return names


def dotted_names(text: str, columns: Iterable[object]) -> list[str]:
    """The columns with dots, as R writes them, that stand in a formula without backticks."""
    bare = set(_DOTTED.findall(_QUOTED.sub(" ", text)))
    return [name for name in columns if isinstance(name, str) and name in bare]


def quote_dotted(text: str, columns: Iterable[object]) -> str:
    """The text with backticks around each column name that holds a dot."""
    names = dotted_names(text, columns) if isinstance(text, str) else []
    pattern = f"{_QUOTED.pattern}|{_DOTTED.pattern}"
    return re.sub(pattern, lambda match: f"`{match[0]}`" if match[0] in names else match[0], text) if names else text


def parse_expression(text: str) -> ast.expr:
    """Parse Python in which column names may stand in backticks."""
    quoted: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        if match[2] is not None:
            return match[2]
        quoted[f"quoted_{len(quoted)}_"] = match[1]
        return f"quoted_{len(quoted) - 1}_"

    try:
        tree = ast.parse(_QUOTED.sub(hide, text).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise DataError(f"{text.strip()!r} cannot be read. Put names that hold spaces or signs in backticks.") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id in quoted:
            node.id = quoted[node.id]
    return tree


def masked(text: str) -> str:
    """The text with underscores over whatever is quoted, so that operators can be found at their positions."""
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def split_sides(formula: str) -> tuple[str, str]:
    """The text on each side of a formula's tilde."""
    bare = masked(formula) if isinstance(formula, str) else ""
    if bare.count("~") < 1:
        raise DataError(f"{formula!r} is not a formula. Write one like 'interval(left, right) ~ treatment'.")
    depths = itertools.accumulate((sign == "(") - (sign == ")") for sign in bare)
    outside = [k for k, depth in enumerate(depths) if bare[k] == "~" and depth <= 0] or [bare.index("~")]
    return formula[: outside[0]], formula[outside[0] + 1 :].strip()


def split(formula: str) -> tuple[Response, str]:
    """The response and the right side of a model formula."""
    left, right = split_sides(formula)
    try:
        call = parse_expression(left)
    except DataError:
        call = None
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
        raise DataError(
            f"The left side {left.strip()!r} is not a response such as interval(left, right). "
            "Put column names that hold spaces or signs in backticks."
        )
    return _read_response(call.func.id, call), right.strip()


def _read_response(kind: str, call: ast.Call) -> Response:
    """The response that a call such as interval(left, right) describes. `kind` is the name that is called."""
    if kind == "Surv":
        raise DataError("In place of Surv, write interval(left, right) or censored(time, event).")
    if kind not in RESPONSES:
        raise DataError(f"{kind!r} is not a response. {suggestion(kind, RESPONSES)}")
    roles = RESPONSES[kind]
    optional = ("origin", *_OPTIONS.get(kind, ()))
    given = dict(zip(roles, call.args, strict=False)) | {str(word.arg): word.value for word in call.keywords}
    # Every role must be given, and no argument may be lost by being surplus or repeated.
    complete = len(given) == len(call.args) + len(call.keywords) and set(roles) <= set(given)
    days = given.pop("whole_days", ast.Constant(False))
    if not complete or not set(given) <= {*roles, *optional}:
        extra = " and ".join(f"{word}=" for word in optional)
        one_day = ""
        if isinstance(given.get("origin"), ast.Tuple | ast.List):
            one_day = " For an event on a known day, give its column twice and whole_days=True."
        raise DataError(f"Write the response as {kind}({', '.join(roles)}), optionally with {extra}.{one_day}")
    if isinstance(window := given.get("origin"), ast.Tuple | ast.List):
        if "id" in given:
            raise DataError(
                "Visits cannot go with a window for the origin: the time of each change of covariates since the origin "
                "would itself be unknown. With constant covariates, write interval(left, right, origin=(first, last))."
            )
        if kind != "interval" or len(window.elts) != 2:
            raise DataError("A window for the origin is written interval(left, right, origin=(first, last)).")
        given["origin"], given["last"] = window.elts
    whole_days = getattr(days, "value", None)
    if not isinstance(whole_days, bool) or (whole_days and ("last" not in given or "status" in given)):
        raise DataError(
            "whole_days=True goes with a window and no status: interval(left, right, origin=(first, last))."
        )
    computed = {role: node for role, node in given.items() if role in _COMPUTED and not _is_column(node)}
    columns = {role: ast.unparse(node) if role in computed else _column_name(node) for role, node in given.items()}
    return Response(kind, columns, computed, whole_days)


def _is_column(node: ast.expr) -> bool:
    return isinstance(node, ast.Name | ast.Attribute) or (
        isinstance(node, ast.Constant) and isinstance(node.value, str)
    )


def _column_name(node: ast.expr) -> str:
    """The column that an argument names, as a bare name, a string or a dotted name."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return node.value
    if isinstance(node, ast.Attribute):  # R's dotted names
        return f"{_column_name(node.value)}.{node.attr}"
    raise DataError(
        f"The response takes column names, and {ast.unparse(node)!r} is not one. "
        "Compute it as a new column first, or put an unusual name in backticks."
    )


@functools.lru_cache(maxsize=256)
def parse_terms(right: str) -> formulaic.SimpleFormula:
    """A right side as formulaic terms. The intercept is always there, for the baseline to absorb."""
    if not right.strip():
        raise DataError("The right side of the formula is empty. For no covariates write '~ 1'.")
    outer = _QUOTED.sub("_", right)
    # A power, **, does not count as a product.
    if len(right) > MAX_LENGTH or outer.count("*") - 2 * outer.count("**") > 200:
        raise DataError(
            f"The right side is beyond the limits of {MAX_LENGTH:,} characters and 200 products. Simplify it."
        )
    parser = DefaultFormulaParser(operator_resolver=LimitedOperators())
    try:
        terms = formulaic.Formula(f"{right.strip().removeprefix('~')} + 1", _parser=parser)
    except DataError:
        raise
    except Exception as error:  # formulaic raises several unrelated types
        raise DataError(
            f"The right side {right!r} cannot be read: {str(error).splitlines()[0]} "
            "Name each covariate, and put names that hold spaces or signs in backticks."
        ) from None
    if not isinstance(terms, formulaic.SimpleFormula):
        raise DataError(
            f"The right side {right!r} has several parts. For groups write (1 | g), with its brackets, "
            "or use strata= or cluster=."
        )
    if len(terms) > MAX_TERMS + 1:
        raise too_many_terms()
    return terms


def expressions(right: str) -> Iterator[tuple[str, ast.expr]]:
    """Each factor of a right side as text and as a syntax tree."""
    for factor in dict.fromkeys(factor for term in parse_terms(right) for factor in term.factors):
        if factor.eval_method.value == "lookup":
            yield factor.expr, ast.Name(factor.expr)
        elif factor.eval_method.value == "python":
            yield factor.expr, parse_expression(factor.expr)


def names_in(tree: ast.expr) -> tuple[list[str], list[str]]:
    """The names that an expression reads as values, and those that it calls."""
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    values: list[str] = []
    functions: list[str] = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            (functions if id(node) in called else values).append(node.id)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and node.args:
            values.append(_column_name(node.args[0]))
    bound = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    return [name for name in values if name not in bound], functions


def members_of(name: object, groups: Mapping[str, list[str]]) -> list[str]:
    """The coefficients of a formula term, however it is spaced, or of the category made from a column."""

    def factors(term: str) -> list[str]:
        return sorted(re.sub(r"[\s`]", "", term).replace('"', "'").split(":"))

    if not isinstance(name, str):
        return []
    if name in groups:
        return groups[name]
    category = rf"C\({re.escape(':'.join(factors(name)))}[,)][^:]*"
    for term, members in groups.items():
        if factors(term) == factors(name) or re.fullmatch(category, ":".join(factors(term))):
            return members
    return []


def resolve(right: str, columns: Iterable[object]) -> tuple[list[str], dict[str, object]]:
    """The columns that a right side uses, and the objects that it takes from the caller's namespace."""
    columns = list(columns)
    used: dict[str, None] = {}
    borrowed: dict[str, object] = {}
    for text, tree in expressions(right):
        if any(isinstance(node, ast.BitXor) for node in ast.walk(tree)):
            raise DataError(f"In the term {text!r}, ^ is Python's exclusive or. For a power write **, as in I(x**2).")
        values, functions = names_in(tree)
        for name in values + functions:
            if name in values and name in columns:
                used[name] = None
                continue
            if not isinstance(tree, ast.Name):
                if name in TRANSFORMS or hasattr(builtins, name):
                    continue
                frame = caller()[0]
                scope = {**frame.f_globals, **frame.f_locals}
                if name in scope:
                    borrowed[name] = scope[name]
                    continue
            raise _unknown_name(name, name in functions, columns)
    return list(used), borrowed


def _unknown_name(name: str, called: bool, columns: list[object]) -> DataError:
    """The error for a name that a formula reads or calls and that is not defined, with advice for R's habits."""
    if not called:
        return DataError(f"There is no column {name!r}. {suggestion(name, columns)}")
    if name in ("strata", "cluster", "entry", "weights"):
        return DataError(f"{name}(...) is not a formula term here. Pass {name}='<column>' to the model.")
    if name == "frailty":
        return DataError("frailty(g) is written (1 | g) here.")
    if name == "factor":
        return DataError("factor(x) is written C(x) here.")
    return DataError(f"The formula calls {name!r}, which is not known. {suggestion(name, TRANSFORMS)}")
