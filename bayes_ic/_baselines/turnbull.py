"""Where a step function of time can jump: Turnbull's intervals, with Frydman's amendment for late entry."""

from __future__ import annotations

import numpy as np

from .._data.responses.intervals import Intervals
from .._helpers.types import Array


def rank(intervals: Intervals) -> tuple[Array, Array, Array, Array]:
    """Return the left bounds, right bounds and entry times as integer codes, and the time of each code.

    Every time has two codes, so that an exact event is the interval from just before it to it.
    """
    size = len(intervals.left)
    bounds = [intervals.left, intervals.right, np.array([np.inf])]
    if intervals.entry.any():
        bounds.append(intervals.entry)
    times, ranks = np.unique(np.concatenate(bounds), return_inverse=True)
    codes = 2 * ranks + 1
    entry = codes[2 * size + 1 :] if intervals.entry.any() else np.zeros(size, codes.dtype)
    return codes[:size] - intervals.exact, codes[size : 2 * size], entry, np.repeat(times, 2)


def coverage(start: Array, stop: Array, weights: Array, size: int) -> Array:
    """Return the total weight of the ranges (start, stop] that hold each integer below `size`."""
    changes = np.bincount(start + 1, weights, size + 1) - np.bincount(stop + 1, weights, size + 1)
    return np.cumsum(changes)[:size]


def support(low: Array, high: Array, entry: Array, size: int) -> tuple[Array, Array]:
    """Return the codes at the right ends of the finite Turnbull intervals, and which of their jumps are infinite.

    The likelihood gains by moving a jump to the right across a left bound, and loses across a right
    bound or an entry time. A jump that nobody is known to have survived is infinite. The arguments are the codes from
    `rank`, of which there are `size`; the last is infinity.
    """
    opens, closes, entries, censored = (
        np.bincount(codes, minlength=size) for codes in (low, high, entry, low[high == size - 1])
    )
    ends = np.flatnonzero(closes[:-1] + entries[:-1])

    def before(counts: Array) -> Array:
        return (np.cumsum(counts) - counts)[ends]

    opened = before(opens)
    # Keep an end if a left bound lies between it and the end before, and some event's interval holds it.
    chosen = (np.diff(opened, prepend=0) > 0) & (opened > before(censored + closes))
    return ends[chosen], (before(entries) == opened)[chosen]


def unobserved(intervals: Intervals) -> tuple[Array, Array]:
    """Return the starts and ends of the periods after the earliest entry in which nobody is under observation.

    The last of them starts when the last subject is known to be event-free, and has no end.
    """
    order = np.argsort(intervals.entry)
    exits = np.maximum.accumulate(np.where(intervals.event, intervals.right, intervals.left)[order])[:-1]
    entries = intervals.entry[order][1:]
    empty = exits < entries
    return np.append(exits[empty], intervals.left.max()), np.append(entries[empty], np.inf)


def pierce(low: Array, high: Array) -> Array:
    """Return the fewest integers that put one in every range (low, high], each as late as it can be."""
    end = int(high.max(initial=0)) + 1
    # Greedy: soonest[k] is the earliest end among the ranges that a point at k comes too early for.
    soonest = np.full(end + 1, end)
    np.minimum.at(soonest, low, high)
    soonest = np.minimum.accumulate(soonest[::-1])[::-1]
    chosen = [soonest[0]]
    while chosen[-1] < end:
        chosen.append(soonest[chosen[-1]])
    return np.array(chosen[:-1], int)


def minimal_steps(intervals: Intervals) -> Array:
    """Return the fewest times that put one in every event interval (Farrington, 1996)."""
    low, high, _, times = rank(intervals.take(intervals.event))
    return times[pierce(low, high)]
