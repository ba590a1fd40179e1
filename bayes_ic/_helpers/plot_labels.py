"""The user's names for the time axis and the states, which every plot reads."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .common import DataError, as_text, listing, warn


@dataclass(frozen=True)
class _Labels:
    time: str | None
    states: Mapping[str, str]


_current = _Labels(None, {})


class _Restoring(contextlib.AbstractContextManager[None]):
    """Puts the earlier labels back at the end of a `with` block."""

    def __init__(self, earlier: _Labels) -> None:
        self._earlier = earlier

    def __enter__(self) -> None:
        return None

    def __exit__(self, *error: object) -> None:
        global _current
        _current = self._earlier

    def __repr__(self) -> str:
        return "<labels for plots>"


def set_labels(
    *, time: str | None = None, states: Mapping[Any, str] | None = None
) -> contextlib.AbstractContextManager[None]:
    """Name the time axis and the states in all later plots.

    Each call replaces the earlier labels, so a call without arguments clears them. The labels hold for the whole
    process, like Matplotlib's settings. They do not change tables or predictions, and are not saved with a fit.

    Parameters
    ----------
    time : str, optional
        The label of the time axis, such as "Months since randomisation". By default it comes from the data's columns.
    states : dict, optional
        A name for every state, or for every cause of competing risks. The keys are the data's values, or 0, 1 and 2
        for `IllnessDeath`. A model with other states keeps its own names, with a warning.

    Returns
    -------
    context manager
        In a `with` statement, the labels hold only until the end of the block.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.datasets.heart_transplant()
    >>> fit = bic.IllnessDeath("illness_death(left, right, time, dead) ~ sex", data).fit()
    >>> with bic.set_labels(time="Years since transplant", states={0: "Well", 1: "Vasculopathy", 2: "Dead"}):
    ...     fit.plot().get_xlabel()
    'Years since transplant'
    """
    global _current
    if not isinstance(time, str | None):
        raise DataError(f"time must be the text of a label, such as 'Months since randomisation', not {time!r}.")
    states = {} if states is None else states
    if not isinstance(states, Mapping) or not all(isinstance(name, str) for name in states.values()):
        raise DataError(f"states must be a dict from states to names, such as {{1: 'Well', 2: 'Ill'}}, not {states!r}.")
    if len(set(states.values())) < len(states):
        raise DataError(f"Two states have the same name, among {listing(states.values(), 20)}. Give each its own.")
    earlier = _current
    _current = _Labels(time, {as_text(state): name for state, name in states.items()})
    return _Restoring(earlier)


def time_axis(default: str) -> str:
    """Return the user's label for the time axis, or else the default."""
    return default if _current.time is None else _current.time


def at_time(time: float) -> str:
    """Return a time for use in a label, such as "time 12" or "12 (Months)"."""
    return f"{time:g} ({_current.time})" if _current.time else f"time {time:g}"


def given_names(states: Sequence[object], optional: Sequence[object] = ()) -> dict[str, str]:
    """Return the user's names by the text of each state. They must cover these states, but for the `optional` ones."""
    needed = set(map(as_text, states)) - set(optional)
    if not _current.states or set(_current.states) - set(optional) == needed:
        return dict(_current.states)
    warn(
        f"set_labels() named the states {listing(_current.states, 20)}, but this model has "
        f"{listing(sorted(needed), 20)}. The plot keeps the model's own names. Call set_labels() with its states."
    )
    return {}


def state_name(state: object, kind: str) -> str:
    """Return a state's own name. A bare number gets the word for its `kind`, as in "State 1" or "Cause 1"."""
    text = as_text(state)
    return f"{kind} {text}" if text.lstrip("-").replace(".", "", 1).isdigit() else text


def cause_names(causes: Sequence[object]) -> list[str]:
    """Return the name of each cause of competing risks in a plot."""
    given = given_names(causes, ["event-free"])
    return [given.get(as_text(cause), state_name(cause, "Cause")) for cause in causes]
