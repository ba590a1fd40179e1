"""The likelihood of an event together with the visits that it may bring on.

The event time T has the hazard h. Unscheduled visits are a Poisson process, with the rate v before T and r v after it.
Scheduled visits say nothing of T. H(a, b) and V(a, b) are the integrals of h and v. With T in (L, R], and X the earlier
of R and the end of follow-up, a subject contributes

    exp(-H(entry, L) - V(entry, X))  *  v(t) for each unscheduled visit  *  r if that at R is one  *  E,

    E = E[w(T) 1(T <= R) | T > L],        w(t) = exp(-(r - 1) V(t, X)) up to X, and 1 after it.

The weight w allows for there being no visit between T and X. Since w' = (r - 1) v w, integration by parts gives

    E = P(L, R) w(L) + (r - 1) * integral from L to X of P(t, R) v(t) w(t) dt,      which is used if r > 1,
      = P(L, R)      + (1 - r) * integral from L to X of P(L, t) v(t) w(t) dt,      which is used otherwise,

where P(a, b) = P(a < T <= b | T > L). So no term is negative, the hazard itself is never integrated, and r = 1 gives
exactly the ordinary likelihood times that of the visits.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._data.responses.visits import divide
from ..._hazards.hazard import survived
from ..._helpers.maths import gauss_legendre, log
from ..._helpers.types import Array, Namespace, Tensor
from ..._inference.autodiff.log_likelihood import Terms, WithoutLatent
from ..._inference.autodiff.nodes import Node, Sum, apply
from ..._inference.optimise.newton import Optimum
from ..._inference.optimise.objective import Objective
from ..._inference.problem import Problem
from .draws import VisitsOutcomes

_ORDER = 5
"""The Gauss-Legendre nodes in each piece of an interval."""
_TOLERANCE = 1e-6
"""A piece is halved if that changes its subject's log-likelihood by more."""
_STEEP = 8.0
_NEGLIGIBLE = 30.0
"""It is also halved if H or log w changes by over `_STEEP` in it, unless they have already fallen by `_NEGLIGIBLE`."""
_MOST_HALVINGS = 40
_MOST_PIECES = 100
"""For each subject, on average."""
_MOST_ROUNDS = 4
_TRIAL_RATIO = 8.0
"""The pieces are first adapted to this, where the ratio is to be estimated."""
_MOST_ERROR = 1e-5
"""The error of the log-likelihood for each subject, on average, from which a result gets a warning."""


@dataclass(frozen=True)
class Pieces:
    """Stretches (start, stop] of the subjects' (L, X]. Each array has an entry for each."""

    subject: Array
    start: Array
    stop: Array

    def take(self, rows: Array) -> Pieces:
        return Pieces(self.subject[rows], self.start[rows], self.stop[rows])

    def halves(self) -> Pieces:
        """Return all the first halves, and then all the second halves."""
        middle = (self.start + self.stop) / 2
        return Pieces(np.tile(self.subject, 2), np.append(self.start, middle), np.append(middle, self.stop))

    def plus(self, other: Pieces) -> Pieces:
        return Pieces(*(np.append(*pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True)))


class _Quadrature(NamedTuple):
    """Some pieces, the likelihood's terms with them, its mode as a `point` and as `theta`, and their error there."""

    pieces: Pieces
    terms: Terms
    point: Array
    theta: Array
    error: float


def _by_right(xp: Namespace, hazard: Tensor, seen: Tensor) -> Tensor:
    """Return the probability of an event while this `hazard` accumulates, or 1 if R is infinite."""
    return 1 - seen - seen * xp.expm1(-hazard)


def _boundary(xp: Namespace, during: Tensor, visits: Tensor, log_ratio: Tensor, seen: Tensor) -> Tensor:
    """Return the first term of E, from `during` = H(L, X) and `visits` = V(L, X)."""
    return _by_right(xp, during, seen) * xp.exp(-xp.where(log_ratio > 0, xp.expm1(log_ratio), 0.0) * visits)


def _integrand(
    xp: Namespace,
    before: Tensor,
    after: Tensor,
    rate: Tensor,
    visits: Tensor,
    log_ratio: Tensor,
    seen: Tensor,
    dt: Tensor,
) -> Tensor:
    """Return a node's term of E, from `before` = H(L, t), `after` = H(t, X), `rate` = v(t) and `visits` = V(t, X)."""
    excess = xp.expm1(log_ratio)
    probability = xp.where(log_ratio > 0, xp.exp(-before) * _by_right(xp, after, seen), xp.expm1(-before))
    return excess * probability * rate * xp.exp(-excess * visits) * dt


def _log_by_right(xp: Namespace, hazard: Tensor, seen: Tensor) -> Tensor:
    return xp.log(_by_right(xp, hazard, seen))


def _log_last(xp: Namespace, expectation: Tensor, log_ratio: Tensor, prompted: Tensor) -> Tensor:
    return xp.log(expectation) + prompted * log_ratio


def _held(xp: Namespace, log_ratio: Tensor) -> Tensor:
    """Return a term that keeps at zero a log ratio which nothing else depends on."""
    return -log_ratio * log_ratio


class VisitsProblem(Problem):
    """The likelihood above, with its integral by adaptive Gauss-Legendre quadrature."""

    def __init__(self, outcomes: VisitsOutcomes) -> None:
        super().__init__(outcomes.curves.parameters, outcomes.cohort.weights, outcomes.cohort.clusters)
        self.outcomes = outcomes
        self.curves = outcomes.curves
        self.attendance = outcomes.attendance
        self.ratios = outcomes.ratios
        self.intervals = outcomes.cohort.intervals

    def _increment(self, part: str, rows: Array, start: Array, stop: Array) -> Node:
        return self.curves.hazards[part].increment(self.curves.subjects.at(rows), start, stop)

    def _visit_rate(self, rows: Array, times: Array) -> Node:
        return self.curves.hazards["visits"].rate(self.curves.subjects.at(rows), times)

    def _without_integral(self, ordinary: Array) -> Terms:
        """Return the terms that are free of r, and log E for the subjects of the mask `ordinary`, whose r is 1."""
        left, entry, until = self.intervals.left, self.intervals.entry, self.attendance.until
        everyone = np.arange(len(left))
        visitors, times = self.attendance.unscheduled
        terms: Terms = [
            (apply(survived, self._increment("event", everyone, entry, left)), everyone),
            (apply(survived, self._increment("visits", everyone, entry, until)), everyone),
            (apply(log, self._visit_rate(visitors, times)), visitors),
        ]
        if len(rows := np.flatnonzero(ordinary & self.intervals.event)):
            terms.append((apply(_log_by_right, self._increment("event", rows, left[rows], until[rows]), 1.0), rows))
        return terms

    @property
    def _integrated(self) -> Array:
        """The subjects whose E has an integral."""
        return np.flatnonzero(self.ratios.informative & (self.attendance.until > self.intervals.left))

    def _boundaries(self) -> Node:
        rows = self._integrated
        spans = (
            self._increment(part, rows, self.intervals.left[rows], self.attendance.until[rows])
            for part in ("event", "visits")
        )
        return apply(_boundary, *spans, self.ratios.node(rows), self.intervals.event[rows])

    def _integrands(self, pieces: Pieces) -> Node:
        """Return the terms of E at the nodes of each piece in turn."""
        times, weights = (each.ravel() for each in gauss_legendre(pieces.start, pieces.stop, _ORDER))
        rows = np.repeat(pieces.subject, _ORDER)
        until = self.attendance.until[rows]
        return apply(
            _integrand,
            self._increment("event", rows, self.intervals.left[rows], times),
            self._increment("event", rows, times, until),
            self._visit_rate(rows, times),
            self._increment("visits", rows, times, until),
            self.ratios.node(rows),
            self.intervals.event[rows],
            weights,
        )

    def _log_expectations(self, pieces: Pieces) -> Node:
        """Return log E, plus log r if the visit at R was unscheduled, for the subjects who have an integral."""
        rows = self._integrated
        owners = np.searchsorted(rows, np.repeat(pieces.subject, _ORDER))
        total = Sum([(self._boundaries(), np.arange(len(rows))), (self._integrands(pieces), owners)], len(rows))
        return apply(_log_last, total, self.ratios.node(rows), self.attendance.prompted[rows])

    def _terms(self, pieces: Pieces) -> Terms:
        """Return all the terms. That of the integral comes last."""
        terms = self._without_integral(~self.ratios.informative)
        return [*terms, (self._log_expectations(pieces), self._integrated)] if len(self._integrated) else terms

    def terms(self) -> Terms:
        return self._quadrature.terms

    @property
    def _weak(self) -> bool:
        """Whether the quadrature is adapted under the default priors, which finer knots need."""
        return any(block.jumps is not None for block in self.parameters.blocks)

    def start(self, objective: Objective) -> Array:
        return self._quadrature.point if objective.weak == self._weak else super().start(objective)

    def maximise(self, objective: Objective) -> Optimum:
        """Return the maximum. Its own start is nearer than any that a grid offers."""
        return objective.maximise(objective.within_support(self.start(objective)))

    def _with_zero_offsets(self, theta: Array) -> Array:
        """Return a point with zeros for any offsets from the user's PyMC model that it lacks."""
        return np.pad(theta, (0, self.parameters.size + self.curves.latent.whole.size - len(theta)))

    def _mode(self, terms: Terms, start: Array | None, held: Terms) -> tuple[Array, Array]:
        """Return the mode of some terms, or the start if there is none, on the objective's scale and as `theta`."""
        likelihood = WithoutLatent(terms, self.weights, self.parameters.size)
        likelihood.latent = self.curves.latent.whole.size
        objective = Objective(likelihood.plus(held), self.parameters, self._weak)
        start = objective.within_support(super().start(objective) if start is None else start)
        optimum = objective.maximise(start)
        point = optimum.point if optimum.converged else start
        return point, self._with_zero_offsets(objective.theta(point[None])[0])

    def _adapted(self, pieces: Pieces, theta: Array) -> Pieces:
        """Return the pieces, each halved until its integral is accurate at `theta`."""
        if not len(rows := self._integrated):
            return pieces
        excess = self.ratios.values(theta[None], np.arange(len(self.weights)))[0] - 1

        def integrals(pieces: Pieces) -> Array:
            return self._integrands(pieces).value(theta).reshape(-1, _ORDER).sum(axis=1)

        def steep(pieces: Pieces) -> Array:
            """Return a mask of the pieces in which all the nodes might miss a peak."""
            subject, start, stop = pieces.subject, pieces.start, pieces.stop
            spans = [("event", start, stop), ("event", self.intervals.left[subject], start)]
            spans += [("visits", start, stop), ("visits", stop, self.attendance.until[subject])]
            hazard, before, visits, later = (
                self._increment(part, subject, *ends).value(theta) for part, *ends in spans
            )
            steep_weight = (np.abs(excess[subject]) * visits > _STEEP) & (excess[subject] * later < _NEGLIGIBLE)
            return steep_weight | ((hazard > _STEEP) & (before < _NEGLIGIBLE))

        settled = np.zeros(len(self.weights))  # each subject's E, as far as its pieces are done
        settled[rows] = self._boundaries().value(theta)
        done = pieces.take(np.empty(0, int))
        coarse = integrals(pieces)
        for _ in range(_MOST_HALVINGS):
            halves = pieces.halves()
            fine = integrals(halves)
            sums = fine.reshape(2, -1).sum(axis=0)
            totals = settled + np.bincount(pieces.subject, sums, len(settled))
            halved = (np.abs(sums - coarse) > _TOLERANCE * totals[pieces.subject]) | steep(pieces)
            if not halved.any() or len(done.start) + len(halves.start) > _MOST_PIECES * len(rows):
                break
            settled += np.bincount(pieces.subject, np.where(halved, 0, sums), len(settled))
            done = done.plus(pieces.take(~halved))
            pieces, coarse = halves.take(np.tile(halved, 2)), fine[np.tile(halved, 2)]
        return done.plus(pieces)

    def _error(self, pieces: Pieces, terms: Terms, theta: Array) -> float:
        """Return how far a subject's log-likelihood moves, on average, when every piece is halved."""
        if not len(rows := self._integrated):
            return 0.0
        changes = self._log_expectations(pieces.halves()).value(theta) - terms[-1][0].value(theta)
        return float(self.weights[rows] @ np.abs(changes) / self.weights.sum())

    @functools.cached_property
    def _quadrature(self) -> _Quadrature:
        """The pieces, adapted to the mode. They depend on the model and data alone.

        The intervals are divided at the knots, and adapted to the mode at r = 1. Then the mode is sought with those
        pieces, and they are adapted again for as long as they are inaccurate there.
        """
        rows = self._integrated
        estimated = self.ratios.block
        held: Terms = [(apply(_held, estimated.entry(k)), np.empty(0)) for k in range(estimated.size)]
        point, theta = self._mode(self._without_integral(np.ones(len(self.weights), bool)), None, held)
        theta[estimated.positions] = np.log(_TRIAL_RATIO)
        knots = np.unique(np.concatenate([hazard.breaks(theta[None]) for hazard in self.curves.hazards.values()]))
        source, start, stop = divide(self.intervals.left[rows], self.attendance.until[rows], knots)
        pieces = Pieces(rows[source], start, stop)
        with np.errstate(all="ignore"):
            for _ in range(_MOST_ROUNDS):
                pieces = self._adapted(pieces, theta)
                terms = self._terms(pieces)
                point, theta = self._mode(terms, point, [])
                if not (error := self._error(pieces, terms, theta)) > _TOLERANCE:
                    break
        return _Quadrature(pieces, terms, point, theta, error)

    def cautions(self, theta: Array) -> list[str]:
        rule = self._quadrature
        theta = self._with_zero_offsets(theta)
        error = rule.error if np.allclose(theta, rule.theta) else self._error(rule.pieces, rule.terms, theta)
        inaccurate = (
            "The integral over the time of the event is inaccurate at this estimate, by "
            f"{error * self.weights.sum():.2g} in the log-likelihood. Use simpler baselines, or a ratio nearer 1."
        )
        return ([inaccurate] if error > _MOST_ERROR else []) + self.outcomes.overdispersion(theta)
