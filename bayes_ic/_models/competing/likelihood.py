"""The likelihood of an interval-censored event with its cause.

With H the sum of the causes' cumulative hazards, an event of cause c in (L, R] contributes

    exp(-H(entry, L)) (1 - exp(-H(L, R))) x share,

where the share is the integral of h_c(u) exp(-H(L, u)) over the interval, divided by that of all causes together. One
rule gives both, so that its errors cancel. An unknown cause has the share 1, and an exact time h_c or the sum of all.
"""

from __future__ import annotations

import numpy as np

from ..._data.responses.causes import Causes
from ..._data.responses.visits import divide
from ..._hazards.curves import Curves
from ..._hazards.hazard import survived
from ..._hazards.problem import HazardsProblem
from ..._hazards.stretches import NODES, Stretches, mean_survival
from ..._hazards.whole_stretches import WholeStretches
from ..._helpers.maths import log, log_failure
from ..._helpers.types import Array, Namespace, Tensor
from ..._inference.autodiff.log_likelihood import Terms
from ..._inference.autodiff.nodes import Node, Sum, apply


def _within(xp: Namespace, before: Tensor, of_cause: Tensor, total: Tensor) -> Tensor:
    """Return the probability of reaching a stretch with constant hazards, and of an event of one cause within it.

    The arguments are cumulative hazards: of all causes before the stretch, and of that cause and of all during it.
    """
    return xp.exp(-before) * of_cause * mean_survival(xp, total, 0.0)


def _at(xp: Namespace, before: Tensor, rate: Tensor, weight: Tensor) -> Tensor:
    """Return the density of an event at a quadrature node, times the node's weight."""
    return xp.exp(-before) * rate * weight


def _log_share(xp: Namespace, of_cause: Tensor, of_all: Tensor, total: Tensor) -> Tensor:
    """Return the log probability of an event of one cause, from two integrals and the interval's cumulative hazard."""
    return xp.log(of_cause / of_all) + log_failure(xp, total)


class CompetingProblem(HazardsProblem):
    """The competing-risks likelihood of a sample. `stretches` has the hazards, in the order of the causes."""

    def __init__(self, curves: Curves, stretches: Stretches, causes: Causes) -> None:
        super().__init__(curves)
        self.stretches = stretches
        self.causes = causes

    def _hazard_sum(self, rows: Array, start: Array | None, stop: Array, observed_cause: bool = False) -> Node:
        """Return the sum of the causes' cumulative hazards over (start, stop], or without a start of their hazards.

        With `observed_cause`, a row of known cause has that cause's alone.
        """
        parts = []
        for cause, hazard in enumerate(self.stretches.hazards):
            if observed_cause:
                chosen = np.flatnonzero(np.isin(self.causes.codes[rows], (cause, -1)))
            else:
                chosen = np.arange(len(rows))
            profiles = self.curves.subjects.at(rows[chosen])
            if start is None:
                node = hazard.rate(profiles, stop[chosen])
            else:
                node = hazard.increment(profiles, start[chosen], stop[chosen])
            parts.append((node, chosen))
        return Sum(parts, len(rows))

    def _of_constant_cause(self, rows: Array, cause: int) -> Node:
        """Return the log probability of an event of one cause in (L, R], given no event by L, under constant pieces."""
        intervals = self.curves.cohort.intervals
        hazards = self.stretches.hazards
        left = intervals.left[rows]
        whole = WholeStretches(self.stretches.cuts, left, intervals.right[rows])
        row_of, start, stop = whole.other_pieces()
        subjects = rows[row_of]
        before = self._hazard_sum(subjects, left[row_of], start)
        of_cause = hazards[cause].increment(self.curves.subjects.at(subjects), start, stop)
        parts: Terms = [(apply(_within, before, of_cause, self._hazard_sum(subjects, start, stop)), row_of)]
        if whole:
            parts.append((whole.chance(self.curves.subjects.at(rows), hazards[cause], hazards), np.arange(len(rows))))
        return apply(log, Sum(parts, len(rows)))

    def _of_known_cause(self, rows: Array) -> Node:
        """Return by quadrature the log probability of the observed cause in (L, R], given no event by L."""
        intervals = self.curves.cohort.intervals
        left = intervals.left[rows]
        right = intervals.right[rows]
        row_of, start, stop = divide(left, right, self.stretches.cuts)
        nodes, weights = (array.ravel() for array in self.stretches.quadrature(start, stop))
        row_of = np.repeat(row_of, NODES)
        subjects = rows[row_of]
        before = self._hazard_sum(subjects, left[row_of], nodes)

        def integral(observed_cause: bool) -> Node:
            rate = self._hazard_sum(subjects, None, nodes, observed_cause)
            return Sum([(apply(_at, before, rate, weights), row_of)], len(rows))

        of_cause = integral(observed_cause=True)
        of_all = integral(observed_cause=False)
        return apply(_log_share, of_cause, of_all, self._hazard_sum(rows, left, right))

    def terms(self) -> Terms:
        intervals = self.curves.cohort.intervals
        known_cause = (self.causes.codes >= 0) & (len(self.causes.names) > 1)
        inexact = intervals.event & ~intervals.exact
        terms: Terms = []
        rows = np.flatnonzero(intervals.left > intervals.entry)
        for hazard in self.stretches.hazards:
            before = hazard.increment(self.curves.subjects.at(rows), intervals.entry[rows], intervals.left[rows])
            terms.append((apply(survived, before), rows))
        rows = np.flatnonzero(intervals.exact)
        if len(rows):
            terms.append((apply(log, self._hazard_sum(rows, None, intervals.right[rows], observed_cause=True)), rows))
        rows = np.flatnonzero(inexact & ~known_cause)
        if len(rows):
            during = self._hazard_sum(rows, intervals.left[rows], intervals.right[rows])
            terms.append((apply(log_failure, during), rows))
        rows = np.flatnonzero(inexact & known_cause)
        if self.stretches.constant:
            for cause in np.unique(self.causes.codes[rows]):
                own = rows[self.causes.codes[rows] == cause]
                terms.append((self._of_constant_cause(own, cause), own))
        elif len(rows):
            terms.append((self._of_known_cause(rows), rows))
        return terms
