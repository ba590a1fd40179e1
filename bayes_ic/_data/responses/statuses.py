"""Statuses: 0/1 columns and words, comparisons and arithmetic, and the kinds of censoring beside a pair of bounds."""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from ..._helpers.common import DataError, listing, suggestion, warn
from ..._helpers.types import Array
from ..formula.parsing import Response
from ..table import MISSING_WORDS, Table, parse_numbers

RIGHT, EXACT, LEFT, INTERVAL = range(4)
"""The codes of R's Surv(type = "interval")."""
_KINDS = {"right": RIGHT, "exact": EXACT, "left": LEFT, "interval": INTERVAL}
_FLAGS = {
    **dict.fromkeys(("yes", "y", "true", "t", "event", "failed", "failure", "positive"), 1.0),
    **dict.fromkeys(("no", "n", "false", "f", "censored", "no event", "negative"), 0.0),
}
_OUTCOME_WORDS = frozenset({"event", "failed", "failure", "censored", "no event"})
_WITHOUT_EVENT = re.compile(
    r"\b(is|r|rt|right|still)?((cnsr|cens?|censor(ed|ing)?)(ind|var|stat(us)?)?|alive|living|susp|suspend(ed)?|suspensions?|surviv(e|es|ed|ors?|ing)"
    r"|un(failed|germinated|infected|broken)|run ?outs?|intact|ongoing"
    r"|(event|disease|relapse|progression|failure) ?free"
    r"|no ?event|not ?(failed|dead)|still (working|running))(\b|fl)"
)
_SHORT_FOR_CENSORED = re.compile(r"(?i)(is)?[\W_]*(r?c|cns|csr)[\W_]*(\d*|fl|flag|ind|indicator|status)")
"""Whole names only, since "hep C" is no flag for censoring."""
_NEGATED = re.compile(r"\b(not|non|no|un) (r?cen|alive|surviv|susp)\w*")
_EVENT_VALUE = re.compile(
    r"(?i)f|d|y|yes|true|event|positive|fail(ed|ure)?|dead|death|died|deceased|relapsed?|progress(ed|ion)"
)
_OPERATORS: dict[type, Callable[..., Array]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.BitAnd: np.minimum, ast.And: np.minimum, ast.BitOr: np.maximum, ast.Or: np.maximum,
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}  # fmt: skip


def _by_word(column: pd.Series, read: Callable[[str], float]) -> tuple[Array, Array]:
    """A column as numbers, given the meaning of each word in lower case, and where a word has none."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, copy=True), np.zeros(len(column), bool)
    codes, distinct = pd.factorize(column)
    words = [" ".join(str(word).lower().split()) for word in distinct] + [""]
    numbers = parse_numbers(pd.Series(words))[0]
    values = np.where(np.isnan(numbers), [read(word) for word in words], numbers)
    return values[codes], (np.isnan(values) & ~np.isin(words, list(MISSING_WORDS)))[codes]


def _column(table: Table, name: str, read: Callable[[str], float]) -> tuple[Array, Array]:
    """A named column as numbers, and where a word has no meaning.

    Labels that mean nothing here give way to the codes that a file had under them.
    """
    values, unknown = _by_word(table.frame[name], read)
    if unknown.any() and name in table.codes:
        return table.coded(name), np.zeros(len(values), bool)
    return values, unknown


def _flag(word: str) -> float:
    return _FLAGS.get(word, np.nan)


def _kind(word: str) -> float:
    """The code of a kind of censoring such as "left" or "left-censored", or NaN for any other word."""
    word = re.sub(r"[-_ .]*censor(ed|ing)$", "", word)
    return _KINDS.get(word, np.nan)


def _equal(table: Table, name: str, constant: ast.expr) -> Array:
    """A mask of the rows in which a column equals a constant. Text matches whatever its letter case or stray spaces."""
    if not isinstance(constant, ast.Constant) or not isinstance(constant.value, str):
        return _evaluate(table, ast.Name(name)) == _evaluate(table, constant)
    codes, distinct = pd.factorize(table.frame[name])
    matches = np.array([str(value).strip().casefold() == constant.value.strip().casefold() for value in distinct])
    if not matches.any():
        raise DataError(f"Column {name!r} is never {constant.value!r}. {suggestion(constant.value, distinct)}")
    return np.append(matches, False)[codes]


def _evaluate(table: Table, node: ast.expr) -> Array:
    """Arithmetic and logic on columns, with true as 1. Nothing here is passed to `eval`."""
    match node:
        case ast.Name(id=name):
            if name in table.codes:
                return table.coded(name)
            values, unknown = _by_word(table.frame[name], _flag)
            return table.numbers(name) if unknown.any() else values
        case ast.Constant(value=int() | float() as value):
            return np.full(len(table), float(value))
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_evaluate(table, operand)
        case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
            return (_evaluate(table, operand) == 0).astype(float)
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_evaluate(table, left), _evaluate(table, right))
        case ast.BoolOp(op=logic, values=[first, *rest]):
            others = _evaluate(table, ast.BoolOp(logic, rest) if len(rest) > 1 else rest[0])
            return _OPERATORS[type(logic)](_evaluate(table, first) != 0, others != 0).astype(float)
        case ast.Compare(left=ast.Name(id=name), ops=[ast.Eq() | ast.NotEq() | ast.In() | ast.NotIn() as test]):
            other = node.comparators[0]
            options = other.elts if isinstance(other, ast.List | ast.Tuple | ast.Set) else [other]
            matches = np.any([np.zeros(len(table)), *(_equal(table, name, option) for option in options)], axis=0)
            return (matches == isinstance(test, ast.Eq | ast.In)).astype(float)
        case ast.Compare(
            left=ast.Constant() as constant, ops=[ast.Eq() | ast.NotEq()], comparators=[ast.Name() as column]
        ):
            return _evaluate(table, ast.Compare(column, node.ops, [constant]))
        case ast.Compare(left=left, ops=[order], comparators=[right]) if type(order) in _OPERATORS:
            return _OPERATORS[type(order)](_evaluate(table, left), _evaluate(table, right)).astype(float)
        case ast.Call(func=ast.Name(id="I"), args=[inner], keywords=[]):
            return _evaluate(table, inner)
    raise DataError(
        f"A status may be a column, a comparison or simple arithmetic, and {ast.unparse(node)!r} is none of those. "
        "Compute it as a new column first."
    )


def computed(table: Table, response: Response, role: str) -> Array:
    """The value of a role that is an expression. It is missing wherever a column that it reads is."""
    with np.errstate(all="ignore"):
        values = _evaluate(table, response.expressions[role])
    for name in response.reads(role):
        absent = _by_word(table.frame[name], lambda word: np.nan if word in MISSING_WORDS else 0.0)[0]
        values = np.where(np.isnan(absent), np.nan, values)
    return values


def _likely_event(column: pd.Series) -> str:
    """The value that an error may suggest as the event. Users copy the suggestion, so a mere guess is not offered."""
    values = column.dropna().unique().tolist()
    if set(values) in ({1, 2}, {2}):
        return "2"
    if set(values) == {-1, 1}:
        return "1"
    likely = [value for value in values if isinstance(value, str) and _EVENT_VALUE.fullmatch(value.strip())]
    if len(likely) == 1 and "t" not in [str(value).strip().lower() for value in values]:
        return repr(likely[0])
    return f"<whichever of {listing(values)} is the event>"


def read_flags(table: Table, response: Response, role: str, *, optional: bool = False) -> Array:
    """A status as 1 for the event and 0 for none. Only an optional one may have missing values."""
    name = response.columns[role]
    if role in response.expressions:
        values = computed(table, response, role)
        shown = pd.Series(values)
        unknown = np.zeros(len(table), bool)
    else:
        shown = table.frame[name]
        values, unknown = _column(table, name, _flag)
    if (bad := unknown | (~np.isnan(values) & (values != 0) & (values != 1))).any():
        remedy = "Recode it so that 1 means the event"
        if role not in response.expressions:
            remedy += f", or write a comparison in its place, such as {name} == {_likely_event(shown)}"
        if response.kind == "current_status":
            remedy += ". For counts of positives, add total=<column> to the response"
        table.refuse(
            bad,
            f"Column {name!r} must be 0/1, true/false or yes/no but holds {listing(shown[bad].unique(), 3)}",
            f"{remedy}.",
        )
    if not optional:
        table.refuse(np.isnan(values), f"Column {name!r} is missing", "Fill it in or remove those rows.")
    if role not in response.expressions:
        _warn_of_censoring_flag(table, name, values)
    return values


def _names_no_event(text: str) -> bool:
    """Whether a heading or label speaks of those without the event. Case, digits and signs may part its words."""
    words = re.sub(r"[\W\d_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)).lower()
    return _WITHOUT_EVENT.search(_NEGATED.sub("", words)) is not None


def warn_of_survivors(name: str, total: str) -> None:
    """Warn if a count of positives is named as a count of those without the event."""
    if _names_no_event(name):
        warn(
            f"The count {name!r} is read as those who have had the event, but its name suggests those who have not. "
            f"If so, write {total} - {name}. If it does count the events, write I({name}) to say so."
        )


def _warn_of_censoring_flag(table: Table, name: str, values: Array) -> None:
    """Warn if a status's name, or its label for 1, suggests that 1 marks the censored and not the events."""
    word = str(table.frame[name].iloc[int(np.argmax(values == 1))]).strip().lower()
    suspect = _SHORT_FOR_CENSORED.fullmatch(name) or _names_no_event(name) or _names_no_event(word)
    if suspect and (values == 1).any() and word not in _OUTCOME_WORDS:
        warn(
            f"The status {name!r} is read as 1 for an event, but its name or label suggests that 1 marks the censored "
            f"or the survivors, as CDISC's CNSR does. If so, write {name} == 0. If 1 is the event, write {name} == 1 "
            "to say so."
        )


def read_kinds(table: Table, response: Response) -> tuple[Array, bool]:
    """Each row's kind of censoring, and whether the column only tells events from censored rows."""
    name = response.columns["status"]
    if "status" not in response.expressions:
        # First try words such as "left" and "exact", and then numbers and words for yes and no.
        kinds, unknown = _by_word(table.frame[name], _kind)
        in_words = not unknown.any() and parse_numbers(table.frame[name])[1].any() and table.frame[name].dtype != bool
        if not in_words:
            kinds, unknown = _column(table, name, _flag)
        if in_words or not np.isin(kinds, (0, 1)).all():
            bad = ~np.isin(kinds, range(4)) if in_words or not unknown.any() else _by_word(table.frame[name], _kind)[1]
            table.refuse(
                bad,
                f"The status {name!r} is missing or unknown ({listing(table.frame[name][bad].unique(), 3)})",
                "It takes exact, left, right and interval, or R's codes 1, 2, 0 and 3, or only 0 (censored) and 1 "
                "(event).",
            )
            return kinds, False
    return read_flags(table, response, "status"), True


def may_be_one_and_two(table: Table, name: str, kinds: Array, left: Array, right: Array) -> bool:
    """Whether codes that are read as exact and left-censored may be R's 1 for censored and 2 for an event."""
    if set(np.unique(kinds)) != {EXACT, LEFT}:
        return False
    in_words = not _by_word(table.frame[name], _kind)[1].any() and parse_numbers(table.frame[name])[1].any()
    # The bounds bear the reading out if the exact rows have equal bounds, and the others no positive left bound.
    borne_out = np.where(kinds == EXACT, left == right, ~(left > 0)).all()
    return not (in_words or borne_out)


def bounds_by_kind(left: Array, right: Array, kinds: Array, binary: bool) -> tuple[Array, Array, Array]:
    """The left and right bounds that each row's kind of censoring makes of two columns, and a mask of contradictions.

    An interval needs two different times. Any other kind needs one, in either column or in both, and a left-censored
    row may also have 0 on the left. If `binary`, the kinds are only 1 for an event and 0 for right-censoring.
    """
    has_left, has_right = (np.isfinite(bound) & (bound != 0) for bound in (left, right))
    single_time = np.where(has_left, left, np.where(has_right | ~np.isfinite(left), right, left))
    has_two_times = has_right & (has_left | (left == 0)) & (left != right)
    if binary:
        kinds = np.where(kinds == 1, np.where(has_right & (left == right), EXACT, INTERVAL), RIGHT)
    wrong = np.where(
        kinds == INTERVAL,
        ~has_right | (left == right),
        ~np.isfinite(single_time) | (has_two_times & (has_left | (kinds != LEFT))),
    )
    low = np.select([kinds == INTERVAL, kinds == LEFT], [left, 0.0], single_time)
    return low, np.select([kinds == INTERVAL, kinds == RIGHT], [right, np.inf], single_time), wrong
