"""Knots at quantiles of the data."""

from __future__ import annotations

import numpy as np

from .._helpers.common import TIE
from .._helpers.types import Array


def weighted_quantiles(values: Array, weights: Array, probabilities: Array) -> Array:
    """Return NumPy's default quantiles of the sample in which each value is repeated by its weight."""
    if (weights == 1).all():
        return np.quantile(np.sort(values), probabilities)
    order = np.argsort(values)
    values = values[order]
    ends = np.cumsum(weights[order] / min(1.0, weights.mean()))
    position = np.asarray(probabilities) * (ends[-1] - 1)
    below, above = (
        values[np.minimum(np.searchsorted(ends, np.floor(position) + k, "right"), len(values) - 1)] for k in (0, 1)
    )
    return below + (position % 1) * (above - below)


def quantile_knots(values: Array, weights: Array, number: int, low: float, high: float) -> Array:
    """Return knots at equally spaced quantiles, distinct and strictly between `low` and `high`.

    Where ties put them on each other or on a boundary, the quantiles are those of the values strictly
    inside, and failing that of the distinct values. There are never more knots than such values.
    """
    inside = (values > low) & (values < high)
    distinct = np.unique(values[inside])
    number = min(number, len(distinct))
    if number == 0:
        return np.empty(0)
    probabilities = np.arange(1, number + 1) / (number + 1)
    for chosen in (slice(None), inside):
        knots = weighted_quantiles(values[chosen], weights[chosen], probabilities)
        if (np.diff(np.concatenate([[low], knots, [high]])) > TIE * high).all():
            return knots
    return np.quantile(distinct, probabilities)
