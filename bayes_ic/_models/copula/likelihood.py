"""The likelihood of Zhao et al. (2015), with exact times, late entry and current status.

The event time T and the gap W have their own regression models, joined by a copula with a known Kendall's tau. W is the
width of the event's interval, or under current status the time of examination. `gaps.py` reads what is known of it.
With m(t | w) = P(T <= t | W = w) and J(t, w) = P(T > t, W > w), a subject contributes

                           W = w                               W > w
    left < T <= right      [m(right | w) - m(left | w)] f(w)   J(left, w) - J(right, w)
    T > left               [1 - m(left | w)] f(w)              J(left, w)
    T = left                                                   f(left), since then w = 0

The paper has the first and the fourth of these. After late entry each is divided by J(entry, the gap's entry), which is
the probability of being recruited. The gap's entry is 0 except under current status, and J(entry, 0) = S(entry).
"""

from __future__ import annotations

import functools

import numpy as np

from ..._data.responses.intervals import Intervals
from ..._hazards.curves import Curves
from ..._hazards.hazard import Hazard, survived
from ..._helpers.common import TIE
from ..._helpers.maths import log, log_failure
from ..._helpers.types import Array, Namespace, Tensor
from ..._inference.autodiff.log_likelihood import Likelihood, Terms
from ..._inference.autodiff.nodes import Node, apply
from ..._inference.optimise.objective import Objective
from ..._inference.problem import Problem
from ..dependence.assumptions import Copulas
from ..dependence.copulas import Copula
from ..dependence.formulas import NUDGE, NUDGE_AT_ORIGIN, Formulas, formulas_of, plus


def _undone(xp: Namespace, hazard: Tensor) -> Tensor:
    """Return minus the log probability of no event while this much hazard accumulates."""
    return hazard


def origin(curves: Curves, hazard: Hazard) -> float:
    """Return the time from which a margin is defined: 0, or for a spline after late entry the earliest entry."""
    return min(hazard.begins, curves.first)


def at_start(hazard: Hazard, times: Array) -> Array:
    """Return a mask of the times at which a spline starts, where it has a hazard but no cumulative hazard."""
    return times <= getattr(hazard.blocks[0].curve, "edges", [0])[0] * (1 + TIE)


class _Group:
    """Subjects of one `level` who share a cell of the table above, and the nodes of their two marginal models.

    `before` is the cumulative hazard of T at `event.left`, `during` that over its interval, and `gap` that of W at
    `gaps.left`.
    """

    def __init__(self, curves: Curves, event: Intervals, gaps: Intervals, rows: Array, level: int) -> None:
        self.rows = rows
        self.level = level
        self.exact = bool(event.exact[rows[0]])
        self.gap_seen = bool(gaps.exact[rows[0]])
        of_event = curves.hazards["event"]
        of_gap = curves.hazards["gap"]
        subjects = curves.subjects.at(rows)
        left = event.left[rows]
        widths = gaps.left[rows]

        def cumulative(hazard: Hazard, times: Array) -> Node:
            return hazard.increment(subjects, np.minimum(origin(curves, hazard), times), times)

        self.before = cumulative(of_event, left)
        self.gap = cumulative(of_gap, widths)
        between = event.event[rows[0]] and not self.exact
        self.during = of_event.increment(subjects, left, event.right[rows]) if between else None
        self.rate = of_event.rate(subjects, left) if self.exact else None
        self.gap_rate = of_gap.rate(subjects, widths) if self.gap_seen else None
        # A copula's derivatives are infinite where a cumulative hazard is zero, so a tiny amount is added. That of a
        # gap that was seen is zero only at the start of its spline.
        self._nudge = np.where(left > origin(curves, of_event), NUDGE, NUDGE_AT_ORIGIN)
        self._gap_nudge = np.where(widths > origin(curves, of_gap), NUDGE, NUDGE_AT_ORIGIN)
        if self.gap_seen:
            self._gap_nudge = NUDGE * at_start(of_gap, widths)

    def in_copula(self) -> tuple[Node, Node]:
        """Return the two cumulative hazards as a copula takes them."""
        return apply(plus, self.before, self._nudge), apply(plus, self.gap, self._gap_nudge)

    def of_event(self) -> list[Node]:
        """Return the terms of the marginal log-likelihood of T: S(left) [1 - exp(-during)], S(left) or f(left)."""
        terms: list[Node] = [apply(survived, self.before)]
        if self.during is not None:
            terms.append(apply(log_failure, self.during))
        return terms if self.rate is None else [*terms, apply(log, self.rate)]

    def of_gap(self) -> list[Node]:
        """Return the terms of the marginal log-likelihood of W: f(w) or S(w)."""
        return [apply(survived, self.gap), *([] if self.gap_rate is None else [apply(log, self.gap_rate)])]


def _groups(curves: Curves, event: Intervals, gaps: Intervals, levels: Array, among: Array) -> list[_Group]:
    """Return the groups into which the subjects of the mask `among` fall."""
    cells = 8 * levels + 4 * event.exact + 2 * event.event + gaps.exact
    return [
        _Group(curves, event, gaps, np.flatnonzero(among & (cells == cell)), cell // 8)
        for cell in np.unique(cells[among])
    ]


class Independence(Problem):
    """The product of the two marginal likelihoods, which equals every copula's at tau = 0 and costs far less.

    Every fit starts from the maximum of this likelihood, so a grid and a single fit give the same numbers. `levels`
    numbers the group of `by=` of each subject.
    """

    def __init__(self, curves: Curves, gaps: Intervals, levels: Array) -> None:
        super().__init__(curves.parameters, curves.cohort.weights, curves.cohort.clusters)
        self.curves = curves
        self.gaps = gaps
        self.levels = levels
        self._maxima: dict[bool, Array] = {}

    @functools.cached_property
    def groups(self) -> list[_Group]:
        return _groups(
            self.curves, self.curves.cohort.intervals, self.gaps, self.levels, np.ones(len(self.levels), bool)
        )

    @functools.cached_property
    def late(self) -> list[_Group]:
        """Those who entered late, with the condition of their recruitment in place of their data."""
        entry = self.curves.cohort.intervals.entry
        event, gaps = (Intervals(times, np.full(len(times), np.inf), times) for times in (entry, self.gaps.entry))
        return _groups(self.curves, event, gaps, self.levels, entry > 0)

    def terms(self) -> Terms:
        terms = [(node, group.rows) for group in self.groups for node in group.of_event() + group.of_gap()]
        return terms + [(apply(_undone, node), group.rows) for group in self.late for node in (group.before, group.gap)]

    def maximum(self, weak: bool) -> Array:
        """Return the mode under weak or flat priors, or the starting point if Newton's method does not converge."""
        if weak not in self._maxima:
            objective = Objective(Likelihood(self.terms(), self.weights, self.parameters.size), self.parameters, weak)
            optimum = self.maximise(objective)
            self._maxima[weak] = optimum.point if optimum.converged else self.start(objective)
        return self._maxima[weak]


class Dependence(Problem):
    """The likelihood under copulas. It shares its margins with `independence`, and starts from that maximum."""

    target_accept = 0.95

    def __init__(self, independence: Independence, copulas: Copulas) -> None:
        super().__init__(independence.parameters, independence.weights, independence.clusters)
        self.independence = independence
        self.copulas = copulas

    @property
    def copula(self) -> Copula:
        """The first level's copula, which without `by=` is the only one."""
        return self.copulas.each[0]

    def _arguments(self, group: _Group) -> tuple[Formulas, tuple[Node | float, ...]]:
        """Return the formulas of a group's family, and the arguments that all of them begin with."""
        theta = self.copulas.parameter(group.level, len(group.rows))
        return formulas_of(self.copulas.each[group.level]), (*group.in_copula(), theta)

    def _of_data(self, group: _Group) -> list[Node]:
        """Return the terms of one cell of the table."""
        if group.exact:
            return group.of_event()
        formulas, arguments = self._arguments(group)
        if group.gap_seen and group.during is not None:
            return [apply(formulas.between_given, *arguments, group.during), *group.of_gap()]
        if group.gap_seen:
            return [apply(formulas.after_given, *arguments), *group.of_gap()]
        if group.during is not None:
            return [apply(formulas.between_after, *arguments, group.during)]
        return [apply(formulas.after_after, *arguments)]

    def _of_entry(self, group: _Group) -> Node:
        """Return minus the log probability of being recruited."""
        if not self.independence.gaps.entry.any():
            return apply(_undone, group.before)
        formulas, arguments = self._arguments(group)
        return apply(formulas.recruited, *arguments)

    def terms(self) -> Terms:
        terms = [(node, group.rows) for group in self.independence.groups for node in self._of_data(group)]
        return terms + [(self._of_entry(group), group.rows) for group in self.independence.late]

    def start(self, objective: Objective) -> Array:
        return self.independence.maximum(objective.weak)
