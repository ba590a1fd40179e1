"""Exact leave-one-out survival curves."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._data.responses.intervals import Intervals
from .._helpers.progress import shown
from .._helpers.types import Array


def distinct(intervals: Intervals, weights: Array) -> tuple[Intervals, Array, Array]:
    """The distinct intervals, their frequencies, and which of them each subject has."""
    bounds, which = np.unique(np.column_stack([intervals.left, intervals.right]), axis=0, return_inverse=True)
    return Intervals(bounds[:, 0], bounds[:, 1], np.zeros(len(bounds))), np.bincount(which, weights), which


def leave_one_out(refit: Callable[[Array], tuple[Array, bool]], counts: Array) -> tuple[Array, int]:
    """The curve without one subject of each distinct interval, and how many of those fits failed."""
    results = [refit(counts - (np.arange(len(counts)) == k)) for k in shown(range(len(counts)), "Jackknife")]
    return np.array([curve for curve, _ in results]), sum(not converged for _, converged in results)
