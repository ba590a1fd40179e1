"""The NPMLE by Turnbull's EM and by the EMICM of Wellner and Zhan (1997).

Both work on the jumps of the cumulative hazard. There the log-likelihood is concave, with late entry
too, and each subject is a range of steps, so an iteration is linear in subjects plus steps.

Event i has the frequency `weights[i]` and lies in the steps `low[i] <= j < high[i]`. `risk[j]` is the weight of the
subjects known to have survived step j. So

    log L = sum_i weights[i] log(1 - exp(-sum(jumps[low[i]:high[i]]))) - sum_j risk[j] jumps[j].

`work` holds sums from `_tally`. The score of jump j is `work[1, j] - risk[j]`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._baselines import turnbull
from .._helpers.compiling import compiled
from .._helpers.types import Array

ALGORITHMS = ("emicm", "em")
TOLERANCE = 1e-9
"""The largest relative violation of the optimality conditions."""
_TINY = 1e-13


@compiled
def _isotonic(values: Array, weights: Array) -> Array:
    """Pool adjacent violators. SciPy's version cannot be called from compiled code."""
    level = np.empty(len(values))
    mass = np.empty(len(values))
    end = np.empty(len(values), np.int64)
    top = -1
    for k in range(len(values)):
        top += 1
        level[top] = values[k]
        mass[top] = weights[k]
        end[top] = k
        while top and level[top - 1] >= level[top]:
            top -= 1
            both = mass[top] + mass[top + 1]
            level[top] = (level[top] * mass[top] + level[top + 1] * mass[top + 1]) / both
            mass[top] = both
            end[top] = k
    fitted = np.empty(len(values))
    block = 0
    for k in range(len(values)):
        if k > end[block]:
            block += 1
        fitted[k] = level[block]
    return fitted


@compiled
def _tally(jumps: Array, low: Array, high: Array, weights: Array, work: Array) -> bool:
    """Fill `work`, of shape (4, steps + 1), and say whether every event has a positive probability.

    Row 0 is the survival S before each step. The others are weighted sums over events, each with the probability P =
    S[low] - S[high]. Rows 1 and 2 sum S[high] / P and 1 / P over the events that hold the step. Row 3 sums S[low]
    S[high] / P^2 over those with a bound there, which is minus the Hessian's diagonal in the cumulative hazard.
    """
    work[:] = 0
    survival = work[0]
    odds = work[1]
    inverse = work[2]
    curvature = work[3]
    survival[0] = 1
    for j in range(len(jumps)):
        survival[j + 1] = survival[j] * np.exp(-jumps[j]) if jumps[j] > 0 else survival[j]
    for i in range(len(low)):
        a = low[i]
        b = high[i]
        if not survival[a] > survival[b]:
            return False
        reciprocal = 1 / (survival[a] - survival[b])
        share = weights[i] * reciprocal
        odds[a] += share * survival[b]
        odds[b] -= share * survival[b]
        inverse[a] += share
        inverse[b] -= share
        bend = share * survival[b] * reciprocal * survival[a]
        curvature[a] += bend
        curvature[b] += bend
    for j in range(1, len(jumps)):
        odds[j] += odds[j - 1]
        inverse[j] += inverse[j - 1]
    return True


@compiled
def _icm_step(jumps: Array, low: Array, high: Array, weights: Array, risk: Array, work: Array) -> None:
    """Update `jumps` in place by one step of the iterative convex minorant algorithm, with a line search.

    The cumulative hazards take a Newton step with the Hessian's diagonal, and isotonic regression with that diagonal as
    weights puts them back in order (Groeneboom and Wellner, 1992; Jongbloed, 1998).
    """
    size = len(jumps)
    target = np.empty(size)
    curvature = np.empty(size)
    total = 0.0
    for j in range(size):
        total += jumps[j]
        score = work[1, j] - risk[j] - (work[1, j + 1] - risk[j + 1] if j + 1 < size else 0.0)
        curvature[j] = work[3, j + 1] + 1e-6 * risk[j]  # kept above zero
        target[j] = total + score / curvature[j]
    fitted = _isotonic(target, curvature)
    step = np.empty(size)
    old_jumps = jumps.copy()
    initial_slope = 0.0
    for j in range(size):
        step[j] = max(fitted[j], 0.0) - (max(fitted[j - 1], 0.0) if j else 0.0) - jumps[j]
        initial_slope += step[j] * (work[1, j] - risk[j])
    # The slope at the far end judges a step: near the maximum, changes in the value are lost to rounding.
    for halvings in range(41):
        length = 0.5**halvings if halvings < 40 else 0.0
        slope = 0.0
        for j in range(size):
            jumps[j] = old_jumps[j] + length * step[j]
        if _tally(jumps, low, high, weights, work):
            for j in range(size):
                slope += step[j] * (work[1, j] - risk[j])
            if slope >= -0.5 * abs(initial_slope):
                return


@compiled
def _em_step(jumps: Array, risk: Array, work: Array) -> None:
    """Turnbull's self-consistency update: expected events over the expected number at risk."""
    for j in range(len(jumps)):
        if jumps[j] > 0:
            # Among the events whose intervals hold step j, the expected number at it is (S[j] - S[j + 1]) sum(1 / P),
            # and the expected number still at risk is sum((S[j] - S[high]) / P), with P as in `_tally`.
            waiting = work[0, j] * work[2, j]
            events = -np.expm1(-jumps[j]) * waiting
            jumps[j] = max(-np.log1p(-events / (risk[j] + waiting - work[1, j])), _TINY)


@compiled
def _loglik(jumps: Array, low: Array, high: Array, weights: Array, risk: Array) -> float:
    """The log L of the module's docstring."""
    totals = np.zeros(len(jumps) + 1)
    value = 0.0
    for j in range(len(jumps)):
        totals[j + 1] = totals[j] + jumps[j]
        value -= risk[j] * jumps[j]
    for i in range(len(low)):
        value += weights[i] * np.log(-np.expm1(totals[low[i]] - totals[high[i]]))
    return value


@compiled
def _extrapolate(jumps: Array, past: Array, low: Array, high: Array, weights: Array, risk: Array) -> None:
    """Extrapolate the last two EM steps on the log scale, if that gains: SQUAREM (Varadhan and Roland, 2008).

    For the first step r, the change v from it to the second, and a = |r| / |v|, the trial lies 2 a r + a^2 v from
    where they began. `speed` is |r|^2 and `bend` is |v|^2, each weighted by the jumps. `past` has the jumps before each
    of the two steps, and is overwritten. No log jump moves by more than 2, and a is cut until the trial gains.
    """
    speed = 0.0
    bend = 0.0
    trial = jumps.copy()
    for j in range(len(jumps)):
        past[0, j] = np.log(past[1, j] / past[0, j])
        past[1, j] = np.log(jumps[j] / past[1, j])
        speed += jumps[j] * past[0, j] ** 2
        bend += jumps[j] * (past[1, j] - past[0, j]) ** 2
    length = min(np.sqrt(speed / bend), 1e5)
    value = _loglik(jumps, low, high, weights, risk)
    while length > 2:
        for j in range(len(jumps)):
            leap = (2 * length - 2) * past[0, j] + (length**2 - 1) * (past[1, j] - past[0, j])
            trial[j] = max(jumps[j] * np.exp(max(-2.0, min(leap, 2.0))), _TINY)
        if _loglik(trial, low, high, weights, risk) >= value - 1e-14 * abs(value):
            for j in range(len(jumps)):
                jumps[j] = trial[j]
            return
        length /= 3


@compiled
def _iterate(jumps: Array, low: Array, high: Array, weights: Array, risk: Array, icm: bool, most: int) -> bool:
    """Update `jumps` in place, in at most `most` iterations, and say whether they became optimal.

    An iteration is an ICM step and an EM step. Without `icm` it is an EM step, with an extrapolation after every sixth.

    At the maximum each jump's relative score, `excess`, is at most 0, and is 0 where the jump is positive (the
    Karush-Kuhn-Tucker conditions). A negative score is excused as its jump nears 0. Under ICM the violation is at most
    ten times the jump, so a jump that `solve` rounds to 0 passes. Plain EM nears 0 too slowly for that, so its
    tolerance is ten times as wide, and the violation shrinks in proportion to any jump below 1 / 1000.
    """
    work = np.empty((4, len(jumps) + 1))
    past = np.empty((2, len(jumps)))
    for iteration in range(most):
        if not _tally(jumps, low, high, weights, work):
            return False
        if icm:
            _icm_step(jumps, low, high, weights, risk, work)
        worst = 0.0
        for j in range(len(jumps)):
            excess = work[1, j] / risk[j] - 1
            worst = max(worst, excess, min(-excess, 10 * jumps[j]) if icm else -excess * min(1.0, 1000 * jumps[j]))
            past[iteration % 2, j] = jumps[j]
        if worst < (TOLERANCE if icm else 10 * TOLERANCE):
            return True
        _em_step(jumps, risk, work)
        if not icm and iteration % 6 == 5:
            _extrapolate(jumps, past, low, high, weights, risk)
    return False


@dataclass(frozen=True)
class Solution:
    """Jumps of the cumulative hazard at `ends`, which are times coded by `turnbull.rank`. Both are (steps,).

    A jump that nobody is known to have survived is infinite.
    """

    ends: Array
    jumps: Array
    loglik: float
    converged: bool

    def survival(self, codes: Array, start: Array | int = 0) -> Array:
        """The probability of outlasting each code, given survival past `start`."""
        later = self.ends > start
        totals = np.append(0, np.cumsum(self.jumps[later]))
        return np.exp(-totals[np.searchsorted(self.ends[later], codes, "right")])


def solve(
    low: Array, high: Array, entry: Array, weights: Array, size: int, algorithm: str, near: Solution | None = None
) -> Solution:
    """The NPMLE of ranked intervals (see `turnbull.rank`), started from a neighbouring solution if any."""
    if not weights.all():
        low, high, entry, weights = (column[weights > 0] for column in (low, high, entry, weights))
    ends, infinite = turnbull.support(low, high, entry, size)
    finite = ends[~infinite]
    steps_by, infinite_steps_by = (np.cumsum(np.bincount(codes, minlength=size)) for codes in (finite, ends[infinite]))
    risk = turnbull.coverage(steps_by[entry], steps_by[low], weights, len(finite) + 1)[1:]
    # An interval that is unbounded, or holds an infinite jump, is certain to hold the event and adds no term.
    open_ended = (high == size - 1) | (infinite_steps_by[high] > infinite_steps_by[low])
    first = steps_by[low[~open_ended]]
    last = steps_by[high[~open_ended]]
    counts = weights[~open_ended]
    # Start from about equal masses on all the steps.
    jumps = 1 / (len(finite) + 1.0 - np.arange(len(finite)))
    if near is not None:
        # Mass may be needed where the neighbour has none, and EM never leaves zero.
        totals = np.append(0, np.cumsum(np.where(np.isinf(near.jumps), 1, near.jumps)))
        jumps = 0.01 * jumps + 0.99 * np.diff(totals[np.searchsorted(near.ends, finite, "right")], prepend=0)
    # Plain EM is slow, so it gets a budget of arithmetic operations. It also never reaches 0, so its cut-off is larger.
    most_iterations = (
        20_000 if algorithm == "emicm" else int(np.clip(4e9 / (len(first) + 10 * len(finite) + 1), 2e4, 5e6))
    )
    converged = _iterate(jumps, first, last, counts, risk, algorithm == "emicm", most_iterations)
    loglik = _loglik(jumps, first, last, counts, risk)
    all_jumps = np.full(len(ends), np.inf)
    all_jumps[~infinite] = np.where(jumps > (TOLERANCE / 10 if algorithm == "emicm" else 1e-7), jumps, 0)
    return Solution(ends, all_jumps, float(loglik), converged)
