"""Exceptions, warnings and small helpers that every layer uses."""

from __future__ import annotations

import difflib
import functools
import os
import sys
import warnings
from collections.abc import Iterable, Sized
from types import FrameType

import numpy as np

from .types import Array, ArrayLike

TIE = 1e-8
"""Times whose relative difference is below this are one time."""

MAX_DRAWS = MAX_TIMES = MAX_REPLICATES = 1_000_000
MAX_SEED = 2**64 - 1
MAX_WORKERS = 1024

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class DataError(ValueError):
    """The data, the formula or an argument cannot be used. The message says where, and what to do.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> try:
    ...     bic.npmle("interval(left, right) ~ 1", {"left": [3, 1], "right": [2, 4]})
    ... except bic.DataError as error:
    ...     print("left" in str(error))
    True
    """

    __module__ = "bayes_ic"


class ConvergenceWarning(UserWarning):
    """An optimiser or a sampler did not converge, or its result is unreliable for another reason.

    Examples
    --------
    >>> import warnings
    >>> import bayes_ic as bic
    >>> model = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis())
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", bic.ConvergenceWarning)
    ...     fit = model.fit()
    """

    __module__ = "bayes_ic"


class Setting:
    """An argument of a model that a saved fit can hold: a public dataclass whose fields are plain values."""


def without_caches(owner: object) -> dict[str, object]:
    """An object's state for a worker or a copy, which compute their cached properties again."""
    cached: set[str] = set()
    for kind in type(owner).__mro__:
        cached.update(name for name, member in vars(kind).items() if isinstance(member, functools.cached_property))
    return {name: value for name, value in vars(owner).items() if name not in cached}


def caller() -> tuple[FrameType, int]:
    """The nearest frame outside this package, and how far it is above the function that asks."""
    frame = sys._getframe(1)
    depth = 0
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        depth += 1
    return frame, depth


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the user's line."""
    warnings.warn(message, category, stacklevel=caller()[1] + 1)


def as_text(value: object) -> str:
    """The name of a state or cause. A column with missing values holds 2 as 2.0, which is named "2"."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value).strip()


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items, for a message."""
    items = list(items)
    shown = ", ".join(repr(str(item)) if isinstance(item, str) else str(item) for item in items[:most])
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence for an error that offers the nearest known name, or else lists the known names."""
    folded = {str(item).strip().lower(): item for item in known}
    near = difflib.get_close_matches(str(name).strip().lower(), folded, n=1)
    if near:
        return f"Did you mean {folded[near[0]]!r}?"
    return f"Choose from {listing(folded.values(), 12)}." if folded else "There is none to choose from."


def check_choice(argument: str, value: object, allowed: Iterable[object]) -> None:
    """Refuse a value that is not one of the allowed ones."""
    allowed = list(allowed)
    if value not in allowed:
        raise DataError(f"{argument}={value!r} is not available. Choose from {listing(allowed, 12)}.")


def check_integer(argument: str, value: int, least: int = 1, *, most: int) -> int:
    """An argument as an integer. It is refused unless it is a whole number from `least` to `most`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise DataError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    if value > most:
        raise DataError(f"{argument}={value:,} is above the limit of {most:,}. Ask for fewer.")
    return int(value)


def check_size(argument: str, values: object, most: int) -> None:
    """Refuse too many values before any memory is spent on them."""
    if isinstance(values, Sized) and getattr(values, "shape", None) != () and len(values) > most:
        raise DataError(f"{argument} has {len(values):,} values, above the limit of {most:,}. Ask for fewer at once.")


def check_level(level: object) -> None:
    """Refuse a confidence level that is not a float between 0 and 1."""
    if not isinstance(level, float) or not 0 < level < 1:
        raise DataError(f"level must lie between 0 and 1, as in 0.95, not {level!r}.")


def read_times(argument: str, value: ArrayLike) -> Array:
    """An argument as an array of one or more finite, non-negative numbers. Anything else is refused."""
    check_size(argument, value, MAX_TIMES)
    try:
        times = np.array(value, float, ndmin=1)
    except (TypeError, ValueError):
        times = np.empty(0)
    if times.ndim != 1 or not len(times) or not (np.isfinite(times) & (times >= 0)).all():
        raise DataError(f"{argument} must be one or more finite, non-negative numbers, not {value!r}.")
    return times


def read_time(argument: str, value: ArrayLike) -> float:
    """An argument as one finite, non-negative number. Anything else is refused."""
    times = read_times(argument, value)
    if len(times) > 1:
        raise DataError(f"{argument} takes one time, not {value!r}. Make a call for each.")
    return float(times[0])


def read_chances(q: ArrayLike) -> Array:
    """The argument `q` of a quantile, as an array of probabilities strictly between 0 and 1."""
    check_size("q", q, 10_000)
    probabilities = read_times("q", q)
    if not ((probabilities > 0) & (probabilities < 1)).all():
        raise DataError(f"q must lie between 0 and 1, as in 0.5 for the median, not {q!r}.")
    return probabilities
