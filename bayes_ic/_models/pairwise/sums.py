"""Sums over pairs of subjects for Heller's (2011) equations, in compiled, threaded loops with O(n) memory.

In a pair, `i` has the later interval and `j` the earlier. Every exponential factorises into one value per
subject, so the loops are plain arithmetic. The rows are dealt into a fixed number of chunks, so the sums do
not depend on the number of threads.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from ..._helpers.compiling import compiled
from ..._helpers.types import Array

LOGISTIC, SELECTION, REGRESSION = range(3)
"""The objectives: the selection model by logistic regression, the same by equation 7, and equation 8."""
Part = TypeVar("Part")
_CHUNKS = 16
_THREADED_FROM = 1000
_LEFT, _RIGHT, _STRATUM, _ODDS_LATE, _ODDS_EARLY, _RISK, _DECAY = range(7)
"""The columns of `table`, which has a row for each subject.

A pair's odds of having a certain order are i's late odds times j's early odds. The risk is the cumulative hazard over
follow-up, and the decay is exp(-risk), or 0 if follow-up is unbounded.
"""
_VALUE, _COMPARABLE, _ORDERED, _LARGEST_WEIGHT = range(4)
"""The entries of `totals`: the objective, two counts of pairs, and the largest weight of an ordered pair."""
_LATE_FIRST, _LATE_SECOND, _EARLY_FIRST, _EARLY_SECOND = range(4)
"""The columns of `derivatives`: first and second, in a subject's linear predictor as the later or earlier member."""


@compiled
def _comparable(table: Array, i: int, j: int) -> bool:
    """Return the paper's A_ij and omega_ij: whether i's interval is the later, and censoring does not hide that."""
    later = table[i, _LEFT] > table[j, _LEFT] or (table[i, _LEFT] == table[j, _LEFT] and table[i, _RIGHT] < np.inf)
    return later and table[i, _RIGHT] > table[j, _RIGHT] and table[i, _STRATUM] == table[j, _STRATUM]


@compiled
def _selection(probability: float, ordered: float) -> tuple[float, float]:
    """Return the summand of equation 7 and its derivative, both in the linear predictor of equation 6."""
    summand = (1 - probability) * (ordered - probability)
    derivative = -probability * (1 - probability) * (1 + ordered - 2 * probability)
    return summand, derivative


@compiled
def _regression(
    late: float, early: float, decay: float, weight: float
) -> tuple[float, float, float, float, float, float]:
    """Return minus half the weighted squared errors of both orderings, whose gradient is the summand of equation 8.

    `late` and `early` are the subjects' cumulative hazards over follow-up. `decay` is exp(-late - early), the chance
    that neither has the event, or 0 if follow-up is unbounded. The derivatives are in the hazards' logarithms a and b:
    the value, then a, b, aa, ab and bb.

    With p = early / (late + early) and c = 1 - decay, the observed ordering has the probability u = c p, and the
    opposite one v = c (1 - p). A suffix marks a derivative, so u_ab is that of u in a and b.
    """
    p = early / (late + early)
    pq = p * (1 - p)
    c = 1 - decay
    c_a = late * decay
    c_b = early * decay
    c_aa = c_a * (1 - late)
    c_ab = -c_a * early
    c_bb = c_b * (1 - early)
    curvature = c * pq * (1 - 2 * p)
    u_a = c_a * p - c * pq
    u_b = c_b * p + c * pq
    u_aa = c_aa * p - 2 * c_a * pq + curvature
    u_ab = c_ab * p + (c_a - c_b) * pq - curvature
    u_bb = c_bb * p + 2 * c_b * pq + curvature
    residual = 1 - c * p
    v = c * (1 - p)
    v_a = c_a - u_a
    v_b = c_b - u_b
    return (
        -weight * (residual * residual + v * v) / 2,
        weight * (residual * u_a - v * v_a),
        weight * (residual * u_b - v * v_b),
        weight * (residual * u_aa - u_a * u_a - v * (c_aa - u_aa) - v_a * v_a),
        weight * (residual * u_ab - u_a * u_b - v * (c_ab - u_ab) - v_a * v_b),
        weight * (residual * u_bb - u_b * u_b - v * (c_bb - u_bb) - v_b * v_b),
    )


@compiled
def _objective_chunk(rows: Array, table: Array, early_design: Array, mode: int) -> tuple[Array, Array, Array]:
    """Return the sums for one objective over the pairs whose later member is in `rows`.

    They are `totals`, shaped (4,), `derivatives`, shaped (subjects, 4), and `cross`, shaped as the design, which has
    each later member's mixed derivatives times its partners' design. As in `_regression`, a, b, aa, ab and bb are a
    pair's derivatives in the linear predictors of its later member (a) and its earlier one (b).
    """
    totals = np.zeros(4)
    derivatives = np.zeros((len(table), 4))
    cross = np.zeros(early_design.shape)
    for i in rows:
        for j in range(len(table)):
            if not _comparable(table, i, j):
                continue
            ordered = 1.0 if table[i, _LEFT] > table[j, _RIGHT] else 0.0
            weight = 1 + 1 / (table[i, _ODDS_LATE] * table[j, _ODDS_EARLY])
            totals[_COMPARABLE] += 1
            totals[_ORDERED] += ordered
            totals[_LARGEST_WEIGHT] = max(totals[_LARGEST_WEIGHT], ordered * weight)
            if mode == REGRESSION:
                if not ordered:
                    continue
                decay = table[i, _DECAY] * table[j, _DECAY]
                value, a, b, aa, ab, bb = _regression(table[i, _RISK], table[j, _RISK], decay, weight)
            else:
                probability = 1 / weight
                if mode == LOGISTIC:
                    value = np.log(probability if ordered else 1 - probability)
                    a = ordered - probability
                    aa = -probability * (1 - probability)
                else:
                    value = (np.log(probability) if ordered else 0.0) - probability
                    a, aa = _selection(probability, ordered)
                b = a
                ab = aa
                bb = aa
            totals[_VALUE] += value
            derivatives[i, _LATE_FIRST] += a
            derivatives[i, _LATE_SECOND] += aa
            derivatives[j, _EARLY_FIRST] += b
            derivatives[j, _EARLY_SECOND] += bb
            for k in range(early_design.shape[1]):
                cross[i, k] += ab * early_design[j, k]
    return totals, derivatives, cross


@compiled
def _subject_chunk(rows: Array, table: Array, design: Array, sums: Array, jacobians: Array) -> Array:
    """Fill in the `sums` and `jacobians` of the subjects in `rows`, and return the sum of the summands' squares.

    A pair's `summand` has that of equation 8 and then that of equation 7, each of `width` elements. As in
    `_regression`, a, b, aa, ab and bb are derivatives in the linear predictors of its later and earlier members.
    """
    width = design.shape[1]
    squares = np.zeros((2 * width, 2 * width))
    summand = np.zeros(2 * width)
    difference = np.ones(width)  # the pair's design in the selection model, which ends with the intercept
    for subject in rows:
        for other in range(len(table)):
            subject_is_later = table[subject, _RIGHT] > table[other, _RIGHT]
            i = subject if subject_is_later else other
            j = other if subject_is_later else subject
            if not _comparable(table, i, j):
                continue
            ordered = 1.0 if table[i, _LEFT] > table[j, _RIGHT] else 0.0
            weight = 1 + 1 / (table[i, _ODDS_LATE] * table[j, _ODDS_EARLY])
            score, curvature = _selection(1 / weight, ordered)
            decay = table[i, _DECAY] * table[j, _DECAY]
            _, a, b, aa, ab, bb = _regression(table[i, _RISK], table[j, _RISK], decay, ordered * weight)
            for k in range(width):
                difference[k] = design[j, k] - design[i, k] if k < width - 1 else 1.0
                summand[k] = a * design[i, k] + b * design[j, k]
                summand[width + k] = score * difference[k]
            for k in range(width):
                late = aa * design[i, k] + ab * design[j, k]
                early = ab * design[i, k] + bb * design[j, k]
                for m in range(width):
                    jacobians[subject, k, m] += late * design[i, m] + early * design[j, m]
                    jacobians[subject, k, width + m] -= (1 - 1 / weight) * summand[k] * difference[m]
                    jacobians[subject, width + k, width + m] += curvature * difference[k] * difference[m]
            for k in range(2 * width):
                sums[subject, k] += summand[k]
                if i == subject:
                    for m in range(2 * width):
                        squares[k, m] += summand[k] * summand[m]
    return squares


class PairSums:
    """Sums over the comparable pairs within strata.

    `left`, `right` and `strata` are shaped (subjects,), and `covariates` (subjects, terms). The regression's parameters
    `beta` end with the log follow-up parameter, and the selection model's `gamma` with its intercept. Both are shaped
    (terms + 1,). An infinite last element is the limit in which follow-up is unbounded, or every pair is selected.
    """

    def __init__(self, left: Array, right: Array, strata: Array, covariates: Array) -> None:
        self._bounds = np.column_stack([left, right, strata])
        self._covariates = covariates
        ones = np.ones((len(left), 1))
        self._design = np.ascontiguousarray(np.hstack([covariates, ones]))
        # For the later member and for the earlier one. Each has half of the intercept.
        self._selection_designs = tuple(
            np.ascontiguousarray(np.hstack([sign * covariates, ones / 2])) for sign in (-1, 1)
        )

    def _table(self, beta: Array, gamma: Array) -> Array:
        """Return the values that the loops need of each subject, shaped (subjects, 7)."""
        bounded = np.isfinite(beta[-1])
        risk = np.exp(self._covariates @ beta[:-1] + (beta[-1] if bounded else 0))
        odds = [np.exp(design @ gamma) for design in self._selection_designs]
        return np.ascontiguousarray(np.column_stack([self._bounds, *odds, risk, np.exp(-risk) * bounded]))

    def _chunks(self, function: Callable[..., Part], *arguments: object) -> list[Part]:
        """Return `function(rows, *arguments)` for each chunk of the subjects. A small sample is one chunk."""
        rows = np.arange(len(self._design))
        if len(rows) < _THREADED_FROM:
            return [function(rows, *arguments)]
        with ThreadPoolExecutor(min(_CHUNKS, os.cpu_count() or 1)) as pool:
            return list(pool.map(lambda k: function(rows[k::_CHUNKS].copy(), *arguments), range(_CHUNKS)))

    def objective(self, mode: int, beta: Array, gamma: Array) -> tuple[float, Array, Array, Array]:
        """Return an objective's value, gradient and Hessian, and three figures about the pairs.

        The figures are the numbers of comparable and of ordered pairs, and the largest weight. The derivatives are in
        `beta` if the mode is REGRESSION, and otherwise in `gamma`.
        """
        late, early = (self._design, self._design) if mode == REGRESSION else self._selection_designs
        chunks = self._chunks(_objective_chunk, self._table(beta, gamma), early, mode)
        chunk_totals, chunk_derivatives, chunk_cross = zip(*chunks, strict=True)
        totals = np.sum(chunk_totals, axis=0)
        totals[_LARGEST_WEIGHT] = max(chunk[_LARGEST_WEIGHT] for chunk in chunk_totals)
        derivatives = np.sum(chunk_derivatives, axis=0)
        cross = np.sum(chunk_cross, axis=0)
        gradient = derivatives[:, _LATE_FIRST] @ late + derivatives[:, _EARLY_FIRST] @ early
        hessian = (
            late.T * derivatives[:, _LATE_SECOND] @ late
            + early.T * derivatives[:, _EARLY_SECOND] @ early
            + late.T @ cross
            + cross.T @ late
        )
        return totals[_VALUE], gradient, hessian, totals[_COMPARABLE:]

    def by_subject(self, beta: Array, gamma: Array) -> tuple[Array, Array, Array]:
        """Return each subject's sum of summands, its Jacobian, and the sum over pairs of the summands' outer products.

        The equations for `beta` and `gamma` are stacked, so with p = 2 (terms + 1) the arrays are shaped (subjects, p),
        (subjects, p, p) and (p, p). A pair counts in the sums of both of its members.
        """
        subjects = len(self._design)
        stacked = 2 * self._design.shape[1]
        sums = np.zeros((subjects, stacked))
        jacobians = np.zeros((subjects, stacked, stacked))
        squares = self._chunks(_subject_chunk, self._table(beta, gamma), self._design, sums, jacobians)
        return sums, jacobians, np.sum(squares, axis=0)
