"""The likelihood of an event time T and a time of leaving D, which a copula with a known Kendall's tau joins.

The copula joins their distribution functions, and each has its own proportional hazards model. Visits go on until D or
the planned end, and are otherwise independent of T. With L the last visit without the event, and
J(t, d) = P(T > t, D > d), a subject contributes

    the event was found at the visit R            J(L, R) - J(R, R)
    the event was seen at the exact time t        f(t) P(D > t | T = t)
    stayed to the end without it                  J(L, end)
    left on the day d                             f(d) P(T > L | D = d)
    missed the visit booked for N, and all later  J(L, L) - J(L, N)

A leaver is known to be event-free at L, and not at D. In every row one of the two times is right-censored, and every
family is symmetric. So three formulas serve, by what is known of the other time.
"""

from __future__ import annotations

import numpy as np

from ..._data.responses.intervals import Intervals
from ..._hazards.curves import Curves
from ..._hazards.distributions import HazardDistribution, renumbered
from ..._hazards.problem import HazardsProblem
from ..._helpers.types import Array
from ..._inference.autodiff.log_likelihood import Terms
from ..._inference.autodiff.nodes import Node, apply
from ..._inference.optimise.objective import Objective
from ..dependence.assumptions import Copulas
from ..dependence.formulas import NUDGE, NUDGE_AT_ORIGIN, formulas_of, plus


class Margins(HazardsProblem):
    """The product of the marginal likelihoods of the `observed` times, by part. That is the likelihood at tau = 0."""

    def __init__(self, curves: Curves, observed: dict[str, Intervals]) -> None:
        super().__init__(curves)
        self.observed = observed

    def marginal(self, part: str, rows: Array) -> Terms:
        """Return the terms of one time's own log-likelihood, for some subjects."""
        distribution = HazardDistribution(self.curves.hazards[part], self.curves.subjects, rows)
        return renumbered(distribution.log_probability(self.observed[part].take(rows)), rows)

    def terms(self) -> Terms:
        return [term for part in self.observed for term in self.marginal(part, np.arange(len(self.weights)))]


class Joined(Margins):
    """The likelihood in the table above."""

    target_accept = 0.95

    def __init__(self, curves: Curves, observed: dict[str, Intervals], copulas: Copulas) -> None:
        super().__init__(curves, observed)
        self.copulas = copulas

    def _increment(self, part: str, rows: Array, start: Array, stop: Array) -> Node:
        return self.curves.hazards[part].increment(self.curves.subjects.at(rows), start, stop)

    def _before(self, part: str, rows: Array) -> Node:
        """Return the cumulative hazard at the left bound, as a copula takes it."""
        left = self.observed[part].left[rows]
        nudge = np.where(left > 0, NUDGE, NUDGE_AT_ORIGIN)
        return apply(plus, self._increment(part, rows, np.zeros(len(rows)), left), nudge)

    def _cell(self, level: int, rows: Array, part: str, censored: str) -> Terms:
        """Return the terms of subjects of whose `part` the same is known, and whose other time is `censored`."""
        formulas = formulas_of(self.copulas.each[level])
        theta = self.copulas.parameter(level, len(rows))
        seen = self.observed[part].take(rows)
        own, other = self._before(part, rows), self._before(censored, rows)
        if seen.exact[0]:  # f(own) P(the other time is later | own)
            return [*self.marginal(part, rows), (apply(formulas.after_given, other, own, theta), rows)]
        if seen.event[0]:  # J(left, other) - J(right, other)
            during = self._increment(part, rows, seen.left, seen.right)
            return [(apply(formulas.between_after, own, other, theta, during), rows)]
        return [(apply(formulas.after_after, own, other, theta), rows)]  # J(own, other)

    def terms(self) -> Terms:
        event, dropout = self.observed["event"], self.observed["dropout"]
        kinds = [event.exact, event.event, dropout.exact, dropout.event]
        cells = 5 * self.copulas.levels.codes + np.select(kinds, range(4), 4)
        terms: Terms = []
        for cell in np.unique(cells):
            rows = np.flatnonzero(cells == cell)
            parts = ("dropout", "event") if dropout.event[rows[0]] else ("event", "dropout")
            terms += self._cell(cell // 5, rows, *parts)
        return terms

    def start(self, objective: Objective) -> Array:
        """Return the maximum at tau = 0, if Newton's method finds it."""
        margins = Margins(self.curves, self.observed)
        optimum = margins.maximise(margins.objective(objective.weak))
        return optimum.point if optimum.converged else super().start(objective)
