"""The illness-death model under dual censoring (Boruvka and Cook, 2016).

Each transition has its own Cox model. With (L, R] the interval in which illness may have begun, V the
time of death or last contact and d the indicator of death, their likelihood (1) is

    P00(entry, L) [ P01(L, R) P11(R, V) h12(V)^d  +  P00(L, V) h02(V)^d ].

The first term is absent for a subject known to be healthy at V, and the second for one seen ill. If the
status at V is unknown, R is V. An exact illness time has the density h01(R) in place of P01.

If the clock restarts at illness, the first term is instead the integral over the time of illness u in (L, R] of

    P00(L, u) h01(u) exp(-H12(V - u)) h12(V - u)^d.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._data.responses.histories import Histories
from ..._data.responses.visits import divide
from ..._hazards.curves import Curves
from ..._hazards.distributions import Distribution, HazardDistribution
from ..._hazards.hazard import survived
from ..._hazards.problem import HazardsProblem
from ..._hazards.profiles import Profiles
from ..._hazards.stretches import NODES, passage
from ..._hazards.whole_stretches import WholeStretches
from ..._helpers.maths import log, product
from ..._helpers.types import Array, Namespace, Tensor
from ..._inference.autodiff.batches import Batches
from ..._inference.autodiff.log_likelihood import Likelihood, Terms
from ..._inference.autodiff.nodes import Node, Sum, apply
from ..._inference.optimise.newton import Optimum
from ..._inference.optimise.objective import Objective
from .nodes import OnsetRule, Onsets
from .process import Process
from .quasi_newton import QuasiNewton
from .reset import ResetProcess
from .sieve import crude_rates

_BATCHED_FROM = 200_000
_QUASI_NEWTON_FROM = 20_000
"""In a sample of fewer subjects, a batch's Hessian is too rough to save any time."""
_MOST_PIECES = 5
"""A subject's constant pieces take the memory of about this many rows at most, since whole stretches take little."""
_MOST_CHECKED = 2000
"""The quadrature is checked on at most this many subjects."""
_TOLERANCE = 0.01, 1e-6
"""The error in the log-likelihood that the quadrature may have: in all, and beyond that for each subject."""


def _ill_within(xp: Namespace, before01: Tensor, before02: Tensor, after12: Tensor, *during: Tensor) -> Tensor:
    """Return the probability of staying healthy until a stretch, falling ill within it, and staying alive after it.

    The arguments are cumulative hazards: of 0->1 and 0->2 before it, of 1->2 after it, and of all three during it.
    """
    return xp.exp(-before01 - before02 - after12) * passage(xp, *during)


def _ill_at(xp: Namespace, before01: Tensor, before02: Tensor, after12: Tensor, rate: Tensor, weight: Tensor) -> Tensor:
    """Return the density of falling ill at a quadrature node and staying alive after it, times the node's weight."""
    return xp.exp(-before01 - before02 - after12) * rate * weight


def _either_way(
    xp: Namespace, p01: Tensor, a01: Tensor, a02: Tensor, h02: Tensor, h12: Tensor, unknown: Tensor, dead: Tensor
) -> Tensor:
    """Return the log of the bracket in the likelihood: the path through illness, plus that without it if possible.

    a01 and a02 are cumulative hazards over (L, R], and h02 and h12 are the hazards of death at V. `unknown` and `dead`
    are 1 or 0, for whether the status at V is unknown and whether the subject died then.
    """
    return xp.log(p01 * (dead * h12 + (1 - dead)) + unknown * xp.exp(-a01 - a02) * (dead * h02 + (1 - dead)))


def _falling_ill(process: Process, subjects: Profiles, left: Array, right: Array) -> Node:
    """Return P01(left, right), as a sum over the stretches or the nodes at which illness may have begun."""
    illness, healthy_death, ill_death = process.hazards
    parts = []
    if process.constant:
        # Stretches that lie wholly inside an interval are summed together. The other pieces get a row each.
        whole = WholeStretches(process.cuts, left, right)
        subject_of, start, stop = whole.other_pieces()
        if whole:
            parts.append((whole.chance(subjects, illness, [illness, healthy_death], [ill_death]), np.arange(len(left))))
    else:
        subject_of, start, stop = divide(left, right, process.cuts)
        nodes, weights = process.quadrature(start, stop)
        subject_of = np.repeat(subject_of, NODES)
        start = nodes.ravel()
        stop = nodes.ravel()
    profiles = subjects.at(subject_of)
    left = left[subject_of]
    right = right[subject_of]
    eta01, eta02, eta12 = (hazard.part.node(profiles) for hazard in process.hazards)
    before01 = illness.increment(profiles, left, start, eta01)
    before02 = healthy_death.increment(profiles, left, start, eta02)
    after12 = ill_death.increment(profiles, stop, right, eta12)
    if process.constant:
        during01 = illness.increment(profiles, start, stop, eta01)
        during02 = healthy_death.increment(profiles, start, stop, eta02)
        during12 = ill_death.increment(profiles, start, stop, eta12)
        pieces = apply(_ill_within, before01, before02, after12, during01, during02, during12)
    else:
        pieces = apply(_ill_at, before01, before02, after12, illness.rate(profiles, start, eta01), weights.ravel())
    return Sum([*parts, (pieces, subject_of)], len(subjects))


def _ill_from(process: Process, subjects: Profiles, left: Array, onsets: Onsets, dying: bool) -> Node:
    """Return the probability of illness at each of the onsets and life at the end, or the density of `dying` then."""
    profiles = subjects.at(onsets.interval)
    left = left[onsets.interval]
    illness, healthy_death, ill_death = process.hazards
    eta01, eta02, eta12 = (hazard.part.node(profiles) for hazard in process.hazards)
    before01 = illness.increment(profiles, left, onsets.start, eta01)
    before02 = healthy_death.increment(profiles, left, onsets.start, eta02)
    after12 = ill_death.increment(profiles, np.zeros_like(left), onsets.shortest, eta12)
    if process.constant:
        during01 = illness.increment(profiles, onsets.start, onsets.stop, eta01)
        during02 = healthy_death.increment(profiles, onsets.start, onsets.stop, eta02)
        during12 = ill_death.increment(profiles, onsets.shortest, onsets.longest, eta12)
        alive = apply(_ill_within, before01, before02, after12, during01, during02, during12)
    else:
        alive = apply(_ill_at, before01, before02, after12, illness.rate(profiles, onsets.start, eta01), onsets.weights)
    if not dying:
        return alive
    return apply(product, alive, ill_death.rate(profiles, (onsets.shortest + onsets.longest) / 2, eta12))


def _through_illness(process: Process, rule: OnsetRule, histories: Histories, subjects: Profiles) -> Node:
    """Return the whole first term of the bracket, on the clock that restarts at illness."""
    onsets = rule.onsets(histories.left, np.minimum(histories.right, histories.time), histories.time)
    parts = []
    for dying in (False, True):
        chosen = onsets.take(histories.dead[onsets.interval] == dying)
        parts.append((_ill_from(process, subjects, histories.left, chosen, dying), chosen.interval))
    return Sum(parts, len(subjects))


def _unseen_onset(process: Process, histories: Histories, subjects: Profiles, density: int = 1) -> Node:
    """Return the log-likelihood of the interval in which these subjects fell ill or may have, with any death.

    `density` multiplies the number of nodes, if the clock restarts at illness.
    """
    illness, healthy_death, ill_death = process.hazards
    left = histories.left
    right = np.minimum(histories.right, histories.time)
    eta02 = healthy_death.part.node(subjects)
    a01 = illness.increment(subjects, left, right)
    a02 = healthy_death.increment(subjects, left, right, eta02)
    h02 = healthy_death.rate(subjects, histories.time, eta02)
    if isinstance(process, ResetProcess):
        through_illness = _through_illness(process, replace(process.rule, density=density), histories, subjects)
        # The hazard of death after illness is inside that integral already, so 1 takes the place of h12.
        return apply(_either_way, through_illness, a01, a02, h02, 1.0, histories.unknown, histories.dead)
    h12 = ill_death.rate(subjects, histories.time)
    p01 = _falling_ill(process, subjects, left, right)
    return apply(_either_way, p01, a01, a02, h02, h12, histories.unknown, histories.dead)


def _terms(process: Process, histories: Histories, subjects: Profiles) -> Terms:
    """Return the log-likelihood's terms: time in a known state, exactly timed transitions, and unseen onsets."""
    illness, healthy_death, ill_death = process.hazards
    known_ill = histories.right
    if isinstance(process, ResetProcess):  # after an unseen onset, all the time of illness is inside the integral
        known_ill = np.where(histories.exact, histories.right, np.inf)
    origin = process.clock_start(np.minimum(histories.right, histories.time))
    terms: Terms = []
    for hazard, start, stop in (
        (illness, histories.entry, histories.left),
        (healthy_death, histories.entry, histories.left),
        (ill_death, known_ill - origin, histories.time - origin),
    ):
        rows = np.flatnonzero(stop > start)
        terms.append((apply(survived, hazard.increment(subjects.at(rows), start[rows], stop[rows])), rows))
    for hazard, happened, times in (
        (illness, histories.exact, histories.right),
        (healthy_death, histories.healthy & histories.dead, histories.time),
        (ill_death, histories.exact & histories.dead, histories.time - origin),
    ):
        rows = np.flatnonzero(happened)
        terms.append((apply(log, hazard.rate(subjects.at(rows), times[rows])), rows))
    rows = np.flatnonzero(~histories.exact & ~histories.healthy)
    terms.append((_unseen_onset(process, histories.take(rows), subjects.at(rows)), rows))
    return terms


def _rows(process: Process, histories: Histories) -> int:
    """Return about how many pieces or nodes the integrals over the unseen onsets have."""
    right = np.minimum(histories.right, histories.time)
    if isinstance(process, ResetProcess):
        pieces = len(process.rule.pieces(histories.left, right, histories.time).interval)
        return pieces * (1 if process.constant else 2 * NODES)
    first, last = np.searchsorted(process.cuts, [histories.left, right])
    return int((last - first + 1).sum()) * (1 if process.constant else NODES)


class IllnessDeathProblem(HazardsProblem):
    """The illness-death likelihood of a sample. A very large one is evaluated in batches of subjects."""

    target_accept = 0.95

    def __init__(self, curves: Curves, process: Process) -> None:
        super().__init__(curves)
        self.process = process

    def first_events(self, profiles: Profiles) -> list[Distribution]:
        return [HazardDistribution(hazard, profiles) for hazard in self.process.hazards[:2]]

    def terms(self) -> Terms:
        histories = self.curves.cohort.histories
        subjects = self.curves.subjects
        # The quadrature's rows decide whether to work in batches. Random effects need all of a group's subjects at
        # once.
        rows = _rows(self.process, histories)
        if rows < _BATCHED_FROM or self.curves.effects:
            return _terms(self.process, histories, subjects)

        def terms_of(batch: Array) -> Terms:
            return _terms(self.process, histories.take(batch), subjects.at(batch))

        if self.process.constant and not isinstance(self.process, ResetProcess):
            rows = min(rows, _MOST_PIECES * len(subjects))
        return [(Batches(terms_of, len(subjects), rows), np.arange(len(subjects)))]

    def start(self, objective: Objective) -> Array:
        """Return a starting point with constant pieces at their crude rates, which saves a third of the iterations."""
        start = super().start(objective).copy()
        if self.process.constant and not objective.smoothed:
            cohort = self.curves.cohort
            reset = isinstance(self.process, ResetProcess)
            for stratum, (rows, _) in enumerate(cohort.by_stratum()):
                blocks = [hazard.blocks[stratum] for hazard in self.process.hazards]
                rates = crude_rates(cohort.histories.take(rows), cohort.weights[rows], blocks, reset)
                start[np.concatenate([block.indices for block in blocks])] = rates
        return start

    def maximise(self, objective: Objective) -> Optimum:
        start = objective.within_support(self.start(objective))
        node, subjects = self.likelihood.by_subject.parts[0]
        # A very large sample is first brought near its maximum by quasi-Newton steps, which need no exact Hessian.
        if isinstance(node, Batches) and len(subjects) >= _QUASI_NEWTON_FROM:
            cheap = Likelihood([(QuasiNewton(node, self.weights), subjects)], self.weights, self.parameters.size)
            with np.errstate(all="ignore"):  # a tolerance below Newton's own leaves that no step to take
                start = (
                    Objective(cheap, self.parameters, objective.weak)
                    .search(start, tolerance=1e-12, iterations=32)
                    .point
                )
        return objective.maximise(start)

    def quadrature_error(self, theta: Array) -> float:
        """Return how far the subjects' log-likelihoods move, in all, with twice the nodes and a longer reach."""
        cohort = self.curves.cohort
        unseen = np.flatnonzero(~cohort.histories.exact & ~cohort.histories.healthy)
        if not isinstance(self.process, ResetProcess) or self.process.constant or not len(unseen):
            return 0.0
        rows = unseen[:: -(-len(unseen) // _MOST_CHECKED)]
        histories = cohort.histories.take(rows)
        subjects = self.curves.subjects.at(rows)
        theta = np.pad(theta, (0, self.curves.latent.whole.stop - len(theta)))
        used, finer = (_unseen_onset(self.process, histories, subjects, density).value(theta) for density in (1, 2))
        return float(np.average(np.abs(finer - used), weights=cohort.weights[rows]) * cohort.weights[unseen].sum())

    def cautions(self, theta: Array) -> list[str]:
        error = self.quadrature_error(theta)
        if error <= _TOLERANCE[0] + _TOLERANCE[1] * self.curves.cohort.total:
            return []
        return [
            f"The quadrature over the unseen times of illness falls short: twice the nodes move the log-likelihood by "
            f"up to {error:.2g}. A hazard is too steep for it, so the estimates and predictions may be inexact. Use "
            "the default baselines or Piecewise(), which need no quadrature."
        ]
