"""The likelihood of Zhao et al. (2015).

The event time T and the width W of its interval have their own regression models, joined by a copula
with a known Kendall's tau. With m the conditional distribution of T given W and z the follow-up limit,

    L = [m(right | W) - m(left | W)] f(W)   if the event was seen, and otherwise   P(T > left, W > z - left).
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from ..._data.responses.intervals import Intervals
from ..._hazards.curves import Curves
from ..._hazards.hazard import Hazard, survived
from ..._helpers.maths import log, log_failure
from ..._helpers.types import Array, Namespace, Tensor
from ..._inference.autodiff.log_likelihood import Likelihood, Terms
from ..._inference.autodiff.nodes import Node, apply
from ..._inference.optimise.objective import Objective
from ..._inference.problem import Problem
from ..dependence.copulas import FAMILIES, Copula


@functools.cache
def _formulas(name: str) -> tuple[Callable[..., Tensor], Callable[..., Tensor]]:
    """Return a family's formulas for the copula's factor in the log-likelihood: of an event, and of a censored row.

    `before` is the event's cumulative hazard up to `left`, `during` that from `left` to `right`, and `gap` the width's.
    """
    family = FAMILIES[name]

    def of_event(xp: Namespace, before: Tensor, during: Tensor, gap: Tensor, nudge: Tensor, theta: Tensor) -> Tensor:
        lower = family._conditional(xp, before + nudge, gap, theta)
        upper = family._conditional(xp, before + nudge + during, gap, theta)
        return upper + log_failure(xp, upper - lower)

    def of_censored(
        xp: Namespace, before: Tensor, gap: Tensor, nudge: Tensor, gap_nudge: Tensor, theta: Tensor
    ) -> Tensor:
        return family._joint(xp, before + nudge, gap + gap_nudge, theta)

    return of_event, of_censored


def _nudge(times: Array) -> Array:
    """Return a tiny amount to add to each cumulative hazard, since a copula's derivatives are infinite at zero."""
    return np.where(times > 0, 1e-10, 1e-30)


class _Margins:
    """The nodes of the two marginal models, each with a row for each of some subjects.

    `events` has the positions of the subjects with an event, and `censored` those of the others. For each group,
    `*_before` is the cumulative hazard of T at `left`, and `*_gap` that of W at the width. For the events alone,
    `during` is the cumulative hazard of T over the interval, and `gap_rate` the hazard of W at the width.
    """

    def __init__(self, curves: Curves, widths: Array) -> None:
        intervals = curves.cohort.intervals
        subjects = curves.subjects
        event = curves.hazards["event"]
        gap = curves.hazards["gap"]

        def from_zero(hazard: Hazard, rows: Array, times: Array) -> Node:
            return hazard.increment(subjects.at(rows), np.zeros(len(rows)), times[rows])

        self.events = np.flatnonzero(intervals.event)
        self.censored = np.flatnonzero(~intervals.event)
        self.events_before = from_zero(event, self.events, intervals.left)
        self.censored_before = from_zero(event, self.censored, intervals.left)
        self.events_gap = from_zero(gap, self.events, widths)
        self.censored_gap = from_zero(gap, self.censored, widths)
        self.during = event.increment(
            subjects.at(self.events), intervals.left[self.events], intervals.right[self.events]
        )
        self.gap_rate = gap.rate(subjects.at(self.events), widths[self.events])


class Independence(Problem):
    """The product of the two marginal likelihoods, which equals every copula's at tau = 0 and costs far less.

    Every fit starts from the maximum of this likelihood, so a grid and a single fit give the same numbers.
    """

    def __init__(self, curves: Curves, gaps: Intervals) -> None:
        super().__init__(curves.parameters, curves.cohort.weights, curves.cohort.clusters)
        self.curves = curves
        self.gaps = gaps
        self._maxima: dict[bool, Array] = {}

    @functools.cached_property
    def margins(self) -> _Margins:
        return _Margins(self.curves, self.gaps.left)

    def terms(self) -> Terms:
        margins = self.margins
        return [
            (apply(survived, margins.events_before), margins.events),
            (apply(survived, margins.events_gap), margins.events),
            (apply(survived, margins.censored_before), margins.censored),
            (apply(survived, margins.censored_gap), margins.censored),
            (apply(log_failure, margins.during), margins.events),
            (apply(log, margins.gap_rate), margins.events),
        ]

    def maximum(self, weak: bool) -> Array:
        """Return the mode under weak or flat priors, or the starting point if Newton's method does not converge."""
        if weak not in self._maxima:
            objective = Objective(Likelihood(self.terms(), self.weights, self.parameters.size), self.parameters, weak)
            optimum = self.maximise(objective)
            self._maxima[weak] = optimum.point if optimum.converged else self.start(objective)
        return self._maxima[weak]


class Dependence(Problem):
    """The likelihood under a copula. It shares its margins with `independence`, and starts from that maximum."""

    target_accept = 0.95

    def __init__(self, independence: Independence, copula: Copula) -> None:
        super().__init__(independence.parameters, independence.weights, independence.clusters)
        self.independence = independence
        self.copula = copula

    def terms(self) -> Terms:
        margins = self.independence.margins
        of_event, of_censored = _formulas(type(self.copula).__name__.lower())
        theta = self.copula._parameter
        events = margins.events
        censored = margins.censored
        nudge = _nudge(self.independence.curves.cohort.outcome.left)
        gap_nudge = _nudge(self.independence.gaps.left)
        interval = apply(of_event, margins.events_before, margins.during, margins.events_gap, nudge[events], theta)
        joint_survival = apply(
            of_censored, margins.censored_before, margins.censored_gap, nudge[censored], gap_nudge[censored], theta
        )
        return [
            (interval, events),
            (apply(log, margins.gap_rate), events),
            (apply(survived, margins.events_gap), events),
            (joint_survival, censored),
        ]

    def start(self, objective: Objective) -> Array:
        return self.independence.maximum(objective.weak)
