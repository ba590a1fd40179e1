"""The illness-death process whose clock restarts at illness: a semi-Markov process.

The probability of being ill and alive at t is the integral of P00(s, u) h01(u) exp(-H12(t - u)) over the time of
illness u. It has no recursion in t, so each time needs an integral of its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._baselines.bases import PolynomialCurve
from ..._baselines.families import ParametricCurve
from ..._hazards.hazard import Hazard
from ..._hazards.profiles import Profiles
from ..._hazards.stretches import passage
from ..._hazards.views import HazardView
from ..._helpers.maths import NUMPY
from ..._helpers.types import Array, Times
from .nodes import OnsetRule, Onsets
from .process import Process

_MEAN_ILLNESSES = np.array([0.25, 0.5, 1, 1.5, 2.25, 3.5, *6 * 2.0 ** np.arange(30)])
"""The multiples of the crude mean length of illness at which a smooth integrand is divided."""
_CELLS_AT_ONCE = 500_000


class SinceIllness(HazardView):
    """The time from illness to death."""

    clock = "time since illness"


def _knots(hazards: Sequence[Hazard]) -> Array:
    """Return the times at which some baseline is not smooth."""
    curves = [block.curve for hazard in hazards for block in hazard.blocks]
    return np.unique(np.concatenate([[], *(curve.edges[1:] for curve in curves if isinstance(curve, PolynomialCurve))]))


def _any_family(hazards: Sequence[Hazard]) -> bool:
    """Return whether some baseline is parametric, and so may be infinite at time 0."""
    return any(isinstance(block.curve, ParametricCurve) for hazard in hazards for block in hazard.blocks)


def _onset_rule(hazards: Sequence[Hazard], first: float, last: float) -> OnsetRule:
    """Return the rule that divides intervals at the knots, and as often as the crude rates need."""
    cuts = _knots(hazards[:2])
    durations = _knots(hazards[2:])
    curves = [block.curve for hazard in hazards for block in hazard.blocks]
    constant = all(isinstance(curve, PolynomialCurve) and curve.degree == 0 for curve in curves)
    if not constant:
        # Even stretches, each with a crude cumulative hazard of at most about 3, which the quadrature resolves.
        leaving_rate = max(block.rate for hazard in hazards[:2] for block in hazard.blocks)
        stretches = int(np.clip(leaving_rate * (last - first) / 3, 4, 200))
        cuts = np.union1d(cuts, np.linspace(first, last, stretches + 1)[1:])
        durations = np.union1d(durations, _MEAN_ILLNESSES / max(block.rate for block in hazards[2].blocks))
    return OnsetRule(cuts, durations, constant, _any_family(hazards[:2]), _any_family(hazards[2:]))


def _in_columns(onsets: Onsets, shape: tuple[int, ...]) -> tuple[Onsets, Array]:
    """Return the rows of intervals that are shaped (draws, profiles, times) as arrays (draws, profiles, columns).

    Each time has a run of columns, whose starts are returned too. An interval with fewer rows than its run is filled
    up with rows that have no length and no weight.
    """
    counts = np.bincount(onsets.interval, minlength=np.prod(shape))
    widths = counts.reshape(-1, shape[2]).max(axis=0, initial=1)
    starts = widths.cumsum() - widths
    line, time = np.divmod(onsets.interval, shape[2])
    column = starts[time] + np.arange(len(line)) - (counts.cumsum() - counts)[onsets.interval]
    arrays = np.zeros((6, shape[0] * shape[1], widths.sum()))
    arrays[1:, line, column] = onsets.start, onsets.stop, onsets.shortest, onsets.longest, onsets.weights
    _, *filled = arrays.reshape(6, *shape[:2], -1)
    return Onsets(np.repeat(np.arange(shape[2]), widths), *filled), starts


class ResetProcess(Process):
    """The process in which the hazard of 1->2 runs on the time since illness. `rule` integrates over that onset."""

    cells = np.arange(65) ** 2 / (np.arange(65) ** 2 + np.arange(64, -1, -1) ** 2)
    """They shrink towards the ends, where a hazard may be infinite."""

    def __init__(self, views: Sequence[HazardView], first: float, last: float) -> None:
        super().__init__(views[:2], first, last)  # only these two run on the clock that the stretches divide
        self.views = list(views)
        self.hazards = [view.hazard for view in views]
        self.rule = _onset_rule(self.hazards, first, last)
        self.constant = self.rule.constant

    @property
    def cost(self) -> int:
        return 3 * (len(self.cuts) + len(self.rule.durations)) if self.constant else 150

    def _terms(self, thetas: Array, profiles: Profiles, left: Array, onsets: Onsets, dying: bool) -> Array:
        """Return each column's part of the integral, shaped (draws, profiles, columns)."""
        illness, healthy_death, ill_death = self.views
        # Columns of no weight are padding. Their rates are taken at a time where they are finite.
        used = onsets.weights > 0
        cumulative_hazard = illness.cumulative(thetas, profiles, left, onsets.start)
        cumulative_hazard += healthy_death.cumulative(thetas, profiles, left, onsets.start)
        cumulative_hazard += ill_death.cumulative(thetas, profiles, 0.0, onsets.shortest)
        reaching = np.exp(-cumulative_hazard)
        if self.constant:
            a01 = illness.cumulative(thetas, profiles, onsets.start, onsets.stop)
            a02 = healthy_death.cumulative(thetas, profiles, onsets.start, onsets.stop)
            terms = passage(NUMPY, a01, a02, ill_death.cumulative(thetas, profiles, onsets.shortest, onsets.longest))
        else:
            terms = illness.rate(thetas, profiles, 0.0, np.where(used, onsets.start, self.last)) * onsets.weights
        if dying:
            middle = np.where(used, (onsets.shortest + onsets.longest) / 2, ill_death.horizon)
            terms *= ill_death.rate(thetas, profiles, 0.0, middle)
        return np.where(reaching == 0, 0, reaching * terms)

    def _integral(self, thetas: Array, profiles: Profiles, left: Times, right: Times, end: Times, dying: bool) -> Array:
        """Return the probability of illness in (left, right] and life at `end`, or if `dying` the density of death."""
        left, right, end = np.broadcast_arrays(*(np.array(times, float, ndmin=3) for times in (left, right, end)))
        edges = self.edges(right)
        # The rule has cuts up to the end of the data, `last`. An integral beyond that needs more.
        rule = replace(self.rule, cuts=np.union1d(self.rule.cuts, edges[edges > self.last]))
        step = max(1, _CELLS_AT_ONCE // (len(thetas) * len(profiles) * self.cost))
        parts = []
        for first in range(0, end.shape[2], step):
            lefts, rights, ends = (times[..., first : first + step] for times in (left, right, end))
            onsets = rule.onsets(lefts.ravel(), rights.ravel(), ends.ravel(), steep=True)
            onsets, starts = _in_columns(onsets, lefts.shape)
            with np.errstate(all="ignore"):
                terms = self._terms(thetas, profiles, lefts[..., onsets.interval], onsets, dying)
            parts.append(np.add.reduceat(terms, starts, axis=2))
        return np.concatenate(parts, axis=2)

    def probabilities(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> tuple[Array, Array]:
        healthy = np.exp(-self.leaving.cumulative(thetas, profiles, start, times))
        return healthy, np.minimum(self.fallen_ill(thetas, profiles, start, times, times), 1 - healthy)

    def fallen_ill(self, thetas: Array, profiles: Profiles, left: Times, right: Times, end: Times) -> Array:
        return self._integral(thetas, profiles, left, right, end, dying=False)

    def dying_ill(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> Array:
        return self._integral(thetas, profiles, start, times, times, dying=True)

    def clock_start(self, onset: Times) -> Times:
        return onset

    def staying_ill(
        self, thetas: Array, profiles: Profiles, left: float, right: float, start: float, times: Array
    ) -> Array:
        """Return survival averaged over the onsets. If the fit rules out all of them, that in the middle stands in."""
        from_middle = self.after_onset(thetas, profiles, (left + right) / 2, start, times)
        if left == right:
            return from_middle
        at_start = self.fallen_ill(thetas, profiles, left, right, start)
        later = self.fallen_ill(thetas, profiles, left, right, np.maximum(times, start))
        return np.minimum(np.divide(later, at_start, out=from_middle, where=at_start != 0), 1)

    def breaks_after(self, onsets: Sequence[float]) -> Array:
        return np.add.outer(onsets, _knots(self.hazards[2:])).ravel()
