"""Pseudo-values of a cumulative incidence from influence functions, with no refits.

A pseudo-value is the pooled estimate plus n times the estimate's derivative in the subject's weight. That is the
infinitesimal jackknife. Each function here estimates one cause's incidence at some times, or its mean from 0 to a
horizon. One minus that mean, for all causes together, is the restricted mean as a share of the horizon.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._baselines.knots import weighted_quantiles
from ..._baselines.specs import BaselineSample, Piecewise, Spline
from ..._data.cohort import Cohort
from ..._data.responses.causes import Causes
from ..._data.responses.intervals import Intervals
from ..._hazards.baseline_blocks import add_hazard
from ..._hazards.curves import Curves
from ..._hazards.parts import add_parts
from ..._hazards.stretches import Stretches
from ..._hazards.views import HazardView
from ..._helpers.maths import gauss_legendre
from ..._helpers.types import Array
from ..._helpers.warning_filters import ignoring
from ..._inference.optimise.curvature import FLAT
from ..._inference.parameters.layout import Layout
from ..._inference.parameters.parameters import Parameters
from ..competing.likelihood import CompetingProblem
from ..competing.process import Exits

WANTED = 0
OTHER = 1
UNKNOWN = -1
"""The kinds of event. A subject without an event counts as `UNKNOWN`."""

_MOST_QUANTILES = 20
_LEAST_SURVIVORS = 3
_NODES = 12


@dataclass(frozen=True)
class Sample:
    """Subjects without their covariates. `kinds` has each one's kind of event, and `weights` its frequency.

    Both are shaped (subjects,).
    """

    intervals: Intervals
    kinds: Array
    weights: Array

    def take(self, rows: Array | slice) -> Sample:
        return Sample(self.intervals.take(rows), self.kinds[rows], self.weights[rows])

    @property
    def is_exact(self) -> bool:
        """Whether every event has an exact time and a known cause."""
        return bool((self.intervals.exact & (self.kinds != UNKNOWN))[self.intervals.event].all())


@dataclass(frozen=True)
class Influence:
    """A pooled `estimate`, shaped (times,), and its `pseudo` values, shaped (subjects, times).

    `problems` says why they are unreliable, if they are.
    """

    estimate: Array
    pseudo: Array
    problems: tuple[str, ...] = ()


def aalen_johansen(sample: Sample, times: Array, averaged: bool) -> Influence:
    """Return the Aalen-Johansen estimate from exact times, which for one cause is one minus Kaplan and Meier's.

    If `averaged`, the incidence is averaged from 0 to each time.
    """
    event = sample.intervals.event
    wanted = sample.kinds == WANTED
    moments, last = np.unique(sample.intervals.left, return_inverse=True)
    at_risk = np.bincount(last, sample.weights)[::-1].cumsum()[::-1, None]
    hazard = np.bincount(last, sample.weights * event)[:, None] / at_risk
    cause_hazard = np.bincount(last, sample.weights * wanted)[:, None] / at_risk
    survival_before = np.append(1, np.cumprod(1 - hazard))[:-1, None]
    # What an event of the cause at each moment adds to each estimate, shaped (moments, times).
    worth = np.maximum(1 - moments[:, None] / times, 0) if averaged else moments[:, None] <= times
    increments = worth * survival_before * cause_hazard
    estimate = increments.sum(axis=0)
    later = increments[::-1].cumsum(axis=0)[::-1] - increments
    # The estimate's derivatives in the number of events at each moment: of the cause, and of any cause.
    by_cause = worth * survival_before / at_risk
    by_any = -later / np.where(hazard < 1, 1 - hazard, 1) / at_risk
    expected = (by_cause * cause_hazard + by_any * hazard).cumsum(axis=0)
    derivatives = wanted[:, None] * by_cause[last] + event[:, None] * by_any[last] - expected[last]
    return Influence(estimate, estimate + sample.weights.sum() * derivatives)


def _candidate_breaks(sample: Sample, number: int) -> list[float]:
    """Return quantiles of the bounds of the cause's events and of all events, and where the cause begins and ends."""
    intervals = sample.intervals
    candidates: list[float] = []
    for chosen in (sample.kinds == WANTED, intervals.event):
        left = intervals.left[chosen]
        right = intervals.right[chosen]
        bounds = np.append(left, right)
        weights = np.tile(sample.weights[chosen], 2) * (bounds > 0)
        shares = np.arange(1, number + 1) / (number + 1)
        candidates += [right.min(), *np.quantile(bounds, shares, weights=weights, method="inverted_cdf")]
        candidates += [left[left < right.min()].max(initial=0), right[right > left.max()].min(initial=np.inf)]
    return candidates


def choose_breaks(sample: Sample, times: Array) -> list[float]:
    """Return the breaks of the constant hazards: first at the model's times, and then where the events are.

    Each is a time at which somebody was seen, and that some are known to have survived, so the data determine every
    piece. No piece is much narrower than the intervals around it, since that would only add noise.
    """
    intervals = sample.intervals
    events = sample.weights @ intervals.event
    left = intervals.left[intervals.event]
    right = intervals.right[intervals.event]
    weights = sample.weights[intervals.event]
    frequencies = np.maximum(np.floor(sample.weights), 1)
    seen = np.unique(np.append(intervals.left, right))
    # Rules of thumb: the cube root of the events for the number of quantiles, and a least width that is half of the
    # nearby intervals' at 200 events and shrinks slowly with more.
    number = int(np.clip(events ** (1 / 3), 2, _MOST_QUANTILES))
    least_share = np.clip(0.5 * (events / 200) ** -0.25, 0.15, 0.6)
    edges = [0.0]
    for candidate in (*times[::-1], *_candidate_breaks(sample, number)):
        # The nearest time at which somebody was seen.
        time = seen[np.searchsorted((seen[1:] + seen[:-1]) / 2, candidate)]
        around = (left <= time) & (time <= right)
        median = weighted_quantiles((right - left)[around], weights[around], np.array(0.5)) if around.any() else 0
        usual_width = np.clip(median, 1e-4 * time, intervals.last / 5)
        apart = np.abs(np.array(edges) - time).min() > least_share * usual_width
        if apart and frequencies @ (intervals.left > time) >= _LEAST_SURVIVORS:
            edges.append(float(time))
    return sorted(edges[1:])


class _PooledHazards:
    """A competing-risks model of the sample's distinct rows, with the wanted cause first and all others as one.

    `row_of`, shaped (subjects,), has the position of each subject's row among them.
    """

    def __init__(self, sample: Sample, baseline: Piecewise | Spline) -> None:
        rows = pd.DataFrame({"left": sample.intervals.left, "right": sample.intervals.right, "kind": sample.kinds})
        self.row_of = rows.groupby(list(rows), sort=False).ngroup().to_numpy()
        distinct = rows.drop_duplicates(ignore_index=True).assign(count=np.bincount(self.row_of, sample.weights))
        with ignoring(UserWarning):  # the data have been checked already
            cohort = Cohort("interval(left, right) ~ 1", distinct, user="PseudoObservations", weights="count")
        causes = Causes(distinct["kind"].to_numpy(), ["wanted", "others"][: 1 + sample.kinds.max()])
        layout = Layout(with_parts=True)
        parts = add_parts(layout, cohort, dict.fromkeys(causes.names), ())
        hazards = [
            add_hazard(layout, cohort, "ph", parts[name], name, baseline, [_for_knots(cohort, causes.codes == kind)])
            for kind, name in enumerate(causes.names)
        ]
        last = cohort.intervals.last
        self._exits = Exits(Stretches([HazardView(hazard, last) for hazard in hazards], 0.0, last), causes.names)
        curves = Curves(cohort, Parameters(layout), hazards, {None: self._exits.first})
        self._subject = curves.subjects.at(np.zeros(1, int))
        self.problem = CompetingProblem(curves, self._exits.stretches, causes)

    def incidence(self, thetas: Array, times: Array, averaged: bool) -> Array:
        """Return the wanted cause's incidence at each point, shaped (points, times)."""
        if not averaged:
            return self._exits.chances(thetas, self._subject, 0.0, times)[:, 0, :, 1 + WANTED]
        horizon = times.item()
        cuts = self._exits.stretches.cuts
        edges = np.concatenate([[0], cuts[cuts < horizon], [horizon]])
        nodes, weights = (array.ravel() for array in gauss_legendre(edges[:-1], edges[1:], _NODES))
        return self.incidence(thetas, nodes, averaged=False) @ weights[:, None] / horizon


def _for_knots(cohort: Cohort, of_cause: Array) -> BaselineSample:
    """Return the sample that places a cause's knots. Other events are censored in the middle of their intervals."""
    intervals = cohort.intervals
    kept = of_cause | ~intervals.event
    left = np.where(kept, intervals.left, (intervals.left + intervals.right) / 2)
    censored = Intervals(left, np.where(kept, intervals.right, np.inf), intervals.entry)
    of_all = BaselineSample(intervals, cohort.weights)
    return BaselineSample(censored, cohort.weights, of_all.time_range(), of_all.times())


def from_hazards(sample: Sample, times: Array, averaged: bool, spline: bool) -> Influence:
    """Return the maximum likelihood estimate under flexible cause-specific hazards without covariates.

    A subject's influence is its score, times the inverse information, times the estimate's gradient. Hazards that are
    estimated at zero stay there.
    """
    pooled = _PooledHazards(sample, Spline() if spline else Piecewise(choose_breaks(sample, times)))
    objective = pooled.problem.objective(weak=False)
    optimum = pooled.problem.maximise(objective)
    theta = optimum.point
    free = np.flatnonzero(theta > 1e-9 * objective.scale)
    information = optimum.information[np.ix_(free, free)]
    unit = 1 / np.sqrt(np.abs(information.diagonal()) + 1e-300)
    curvatures, vectors = np.linalg.eigh(information * unit * unit[:, None])
    # The estimate's gradient by central differences, along the eigenvectors of the scaled information.
    steps = 1e-4 * theta[free]
    moves = np.eye(len(theta))[free] * steps[:, None]
    values = pooled.incidence(np.vstack([theta, theta + moves, theta - moves]), times, averaged)
    above, below = np.split(values[1:], 2)
    slopes = vectors.T @ ((above - below) * (unit / (2 * steps))[:, None])
    # A pseudo-inverse leaves out the flat directions. It is a problem if over 5% of the gradient lies along one.
    determined = curvatures > 100 * FLAT
    directions = np.zeros((len(theta), len(times)))
    directions[free] = unit[:, None] * vectors[:, determined] @ (slopes[determined] / curvatures[determined, None])
    derivatives = objective.likelihood.scores(optimum.state, directions)[pooled.row_of]
    problems = []
    if not optimum.converged:
        problems.append("The pooled curve did not converge, so the pseudo-values are unreliable.")
    elif (np.abs(slopes[~determined]) > 0.05 * np.linalg.norm(slopes, axis=0)).any():
        problems.append(
            "The visits do not determine the pooled curve at these times, so the pseudo-values are unreliable. Choose "
            "times at which subjects were seen."
        )
    return Influence(values[0], values[0] + sample.weights.sum() * derivatives, tuple(problems))
