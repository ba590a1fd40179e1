"""Groups of subjects with similar predictions. The default reference has a baseline hazard for each.

The reference assumes proportional hazards only within a group, so its bias shrinks with the predictors' variance
within groups. The groups are therefore the leaves of a regression tree of the predictors on themselves. Their ranks
count as much, since the AUC orders even those subjects whose risks are nearly equal.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._helpers.types import Array

_MOST_GROUPS = 8
_LEAST_EVENTS = 30
_LEAST_OF_EACH_KIND = 5
_LEAST_GAIN = 0.002
"""The share of the predictors' variance that a split must remove."""


@dataclass(frozen=True)
class _Split:
    """The `upper` rows of a group would leave it, which takes `gain` from the sum of squares within groups."""

    gain: float
    upper: Array


def _ranks(predictor: Array, weights: Array) -> Array:
    """Return the weighted midranks, scaled to mean 0 and, without ties, variance 1."""
    codes = np.unique(predictor.round(7), return_inverse=True)[1]
    shares = np.bincount(codes, weights) / weights.sum()
    return np.sqrt(12) * (shares.cumsum() - shares / 2 - 0.5)[codes]


def _best_split(rows: Array, predictors: Array, weights: Array, counts: Array, needed: Array) -> _Split:
    """Return the best cut of these rows along any predictor, among those that leave each side the `needed` counts."""
    best = _Split(0.0, rows[:0])
    centred = predictors - np.average(predictors[rows], axis=0, weights=weights[rows])
    for predictor in predictors.T:
        order = rows[np.argsort(predictor[rows])]
        below = weights[order].cumsum()
        sums = (weights[order, None] * centred[order]).cumsum(axis=0)
        counted = counts[order].cumsum(axis=0)
        enough = (np.minimum(counted, counted[-1] - counted) >= needed).all(axis=1)
        cuts = np.flatnonzero(enough[:-1] & (np.diff(predictor[order]) > 1e-7))
        # The sum of squares between the sides is s^2 (1 / w_below + 1 / w_above), for the centred sum s below the cut.
        gains = (sums[cuts] ** 2).sum(axis=1) * (1 / below[cuts] + 1 / (below[-1] - below[cuts]))
        if len(cuts) and gains.max() > best.gain:
            best = _Split(gains.max(), order[cuts[gains.argmax()] + 1 :])
    return best


def risk_groups(predictors: Array, weights: Array, event: Array, kinds: Array) -> Array:
    """Return each subject's group, from standardised `predictors` shaped (subjects, hazards).

    The number of groups grows with the cube root of the number of events: 100 give three, and 500 give five. `kinds`
    (subjects, kinds) marks the kinds of record that every group needs some of, for its baselines to be estimated.
    """
    kinds = kinds[:, kinds.any(axis=0)]
    counts = weights[:, None] * np.column_stack([event, kinds])
    needed = np.array([_LEAST_EVENTS] + [_LEAST_OF_EACH_KIND] * kinds.shape[1])
    predictors = np.column_stack([predictors, *(_ranks(predictor, weights) for predictor in predictors.T)])
    groups = np.zeros(len(weights), int)
    for new in range(1, min(int(np.cbrt(weights @ event) / 1.5), _MOST_GROUPS)):
        splits = [_best_split(np.flatnonzero(groups == old), predictors, weights, counts, needed) for old in range(new)]
        best = max(splits, key=lambda split: split.gain)
        if best.gain <= _LEAST_GAIN * (weights @ predictors**2).sum():
            break
        groups[best.upper] = new
    return groups
