"""Observed minus expected events, by subject and period: what a model states in order to be checked.

A subject's excess is a martingale residual, averaged over whatever was not seen of it. Its mean is zero under the
model whatever the visit schedule, so nothing has to be assumed about that. It comes from `of_trials` where the data
are yes-or-no results at known times, and from `of_spells` where they bound an event.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.responses.intervals import Intervals
from .._helpers.types import Array

IMPUTATIONS = 24
"""So many stratified draws stand for an average over what was not seen."""
_PERIODS = 3, 12
_EVENTS_PER_PERIOD = 4


@dataclass(frozen=True)
class Excess:
    """The observed minus the expected number of `what`, shaped (subjects, periods between the `edges`).

    It gives the rows "shape", "early tail", "late tail", "level by" and "spread by" of `ppc()`, or if it stands `alone`
    one row. Without `edges` the columns are not periods, and only their own totals are tested. `advice` says what to
    try if the model expects too few or too many, unless that is another baseline.
    """

    values: Array
    edges: Array | None = None
    what: str = "events"
    alone: bool = False
    advice: str = ""


class Stratified(np.random.Generator):
    """A generator whose uniform numbers are evenly spaced along their first axis, in random order and position.

    A mean over that axis is unbiased, and far less noisy than one of independent draws. The seed is fixed.
    """

    def __init__(self) -> None:
        super().__init__(np.random.PCG64(514_229))

    def random(self, size: Any = None, *args: Any, **options: Any) -> Any:
        evenly = np.add.outer(np.arange(size[0]), super().random(size[1:])) / size[0]
        return self.permuted(evenly, axis=0)


def periods(times: Array, weights: Array, first: float, last: float, events: float | None = None) -> Array:
    """Return the edges of periods from `first` to `last` that hold about equal shares of the `times`.

    There are fewer periods for fewer `events`, by default the sum of the weights.
    """
    number = int(np.clip((weights.sum() if events is None else events) // _EVENTS_PER_PERIOD, *_PERIODS))
    shares = np.arange(1, number) / number
    inner = np.quantile(times, shares, weights=weights, method="inverted_cdf") if len(times) else np.empty(0)
    return np.concatenate([[first], np.unique(inner[(inner > first) & (inner < last)]), [last * (1 + 1e-9)]])


def periods_of_events(intervals: Intervals, weights: Array) -> Array:
    """Return the edges of periods that follow the events' bounds, and span the follow-up."""
    event = intervals.event
    later = event & (intervals.left > intervals.entry)
    bounds = np.append(intervals.left[later], intervals.right[event])
    shares = np.append(weights[later], weights[event])
    return periods(bounds, shares, intervals.entry.min(), intervals.last, weights @ event)


def of_trials(
    subjects: Array, times: Array, observed: Array, expected: Array, weights: Array, what: str, advice: str = ""
) -> Excess:
    """Return the excess of results that were `observed` at known times. The first four arrays have one for each.

    `expected` is a result's mean given all that was seen of its subject before it. `weights` has one for each subject.
    """
    # Times before the first positive result and after the last negative one join the outer periods.
    mixed = (times >= times[observed > 0].min(initial=np.inf)) & (times <= times[observed <= 0].max(initial=-np.inf))
    shares = weights[subjects[mixed]]
    edges = periods(times[mixed], shares, times.min(), times.max(), shares.sum() / 5)
    number = len(edges) - 1
    cells = subjects * number + np.searchsorted(edges[1:-1], times)
    values = np.bincount(cells, observed - expected, len(weights) * number)
    return Excess(values.reshape(-1, number), edges, what, advice=advice)


def of_spells(at_edges: Array, low: Array, high: Array, start: Array | float = 0.0) -> Array:
    """Return the excess of events in each period, shaped (subjects, periods), from cumulative hazards.

    `at_edges` (subjects, edges) has them at the periods' edges. A subject is at risk from `start`, and has its event
    between `low` and `high`, which is infinite if it has none. These are shaped (imputations, subjects), and the result
    is the mean over the imputations. With H the hazard by some time, the excess by then is

        clip(H - low, 0, high - low) / (exp(high - low) - 1) - clip(H, start, low).

    An exact time that was rounded onto an edge counts half before it and half after.
    """
    total = np.zeros(at_edges.shape)
    with np.errstate(all="ignore"):
        for begin, bottom, top in zip(*np.broadcast_arrays(start, low, high), strict=True):
            width = np.maximum(top - bottom, 0)[:, None]
            beyond = at_edges - bottom[:, None]
            tolerance = 1e-12 * bottom[:, None]
            exact = (1.0 * (beyond > tolerance) + (beyond >= -tolerance)) / 2
            events = np.where(width > tolerance, np.clip(beyond, 0, width) / np.expm1(width), exact)
            total += np.where(np.isfinite(width), events, 0) - np.clip(at_edges, begin[:, None], bottom[:, None])
        return np.nan_to_num(np.diff(total, axis=1) / len(low), posinf=0, neginf=0)
