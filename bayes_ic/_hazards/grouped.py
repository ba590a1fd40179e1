"""Any model of hazards, with random effects in its linear predictors.

Given its effect, a group's subjects are independent, and each is conditioned on being event-free at its own entry. If
subjects were recruited one by one, that is all. If only whole event-free groups were recruited, the group's
likelihood runs from time 0, and is divided by the marginal probability that all its members enter.
"""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from .._helpers.common import DataError
from .._helpers.maths import NUMPY, product
from .._helpers.progress import with_progress
from .._helpers.types import Array, Namespace, Tensor
from .._inference.autodiff.log_likelihood import Likelihood, Terms, WithoutLatent
from .._inference.autodiff.nodes import Linear, Node, Sum, apply
from .._inference.estimates import Laplace
from .._inference.optimise import laplace
from .._inference.optimise.newton import Optimum
from .._inference.optimise.objective import Objective
from .._inference.parameters.penalties import pins
from .._inference.problem import Guide, Problem
from .._inference.quadrature import Integrated
from .distributions import negated, renumbered
from .effects import Expansion
from .problem import HazardsProblem
from .profiles import Profiles
from .whitened_effects import WhitenedEffects

if TYPE_CHECKING:
    from .._inference.pymc_model import Builder

NO_SPREAD = -12.0
"""The log spread that stands for zero."""

_NEAR_ZERO = np.log(0.005)
"""If this log spread fits no better than none, the maximum is on the boundary."""
_FIRST_GUESS = np.log(0.7)
"""The log spread at which a search starts."""
_SPREAD_INFORMATION = 4.0
"""A first guess at the information on a log spread. The sampler's tuning corrects it."""
_MOST_LATE = 1000
"""The most late entries in a group that is recruited whole, for sampling."""


def _log_times(xp: Namespace, value: Tensor, factor: Tensor) -> Tensor:
    return xp.log(value) * factor


def _weighted_probability(xp: Namespace, log_probability: Tensor, log_weight: Tensor) -> Tensor:
    return xp.exp(log_probability + log_weight)


def _latent(places: Array) -> Node:
    """The values at these places of `theta`, beyond the parameters."""
    return Linear(np.empty((len(places), 0)), 0, latent=(places[:, None], np.ones((len(places), 1))))


class GroupedProblem(Problem):
    """The likelihood by group. `inner` is the likelihood by subject, given the effects."""

    target_accept = 0.95

    def __init__(self, inner: HazardsProblem) -> None:
        self.inner = inner
        self.curves = inner.curves
        self.effects = inner.curves.effects
        self.groups = inner.curves.cohort.groups[0]
        super().__init__(inner.parameters, np.ones(self.groups.size), self._clusters_of_groups())
        self.latent_names = [column.variable for column in self.effects.columns]
        if self.effects.whole_groups:
            self.latent_names.append("entry_rule")
        self.latent_size = self.curves.latent.sampled.size
        self.spreads = self.parameters.spread_block

    def _clusters_of_groups(self) -> Array | None:
        """Each group's cluster for sandwich errors, if there are clusters. A group may lie in only one."""
        if self.inner.clusters is None:
            return None
        clusters = np.zeros(self.groups.size, int)
        clusters[self.groups.codes] = self.inner.clusters
        if (clusters[self.groups.codes] != self.inner.clusters).any():
            raise DataError(
                f"Some groups of {self.groups.term.name!r} lie in several clusters of "
                f"{self.curves.cohort.cluster_name!r}. Cluster by whole groups, or leave out cluster=."
            )
        return clusters

    @property
    def _late_subjects(self) -> Array:
        return np.flatnonzero(self.curves.cohort.outcome.entry > 0)

    def _log_entering(self, subjects: Array, profiles: Profiles) -> Terms:
        """The log probability that each of some subjects is event-free at entry, since the baseline's beginning."""
        entry = self.curves.cohort.outcome.entry[subjects]
        start = np.minimum(max(hazard.begins for hazard in self.curves.hazards.values()), entry)
        return [term for event in self.inner.first_events(profiles) for term in event.log_survival(start, entry)]

    def _entry_terms(self) -> Terms:
        """Each late entrant's log probability of entering, given its effect, if whole groups were recruited."""
        if not self.effects.whole_groups:
            return []
        late = self._late_subjects
        return renumbered(self._log_entering(late, self.curves.subjects.take(late)), late)

    @staticmethod
    def _weighted(terms: Terms, weights: Array) -> Terms:
        """The terms, each multiplied by the frequency weight of its subject."""
        if (weights == 1).all():
            return terms
        return [(apply(product, node, weights[rows]), rows) for node, rows in terms if node.size]

    def _integrated(self, terms: Terms) -> Integrated:
        """Terms of subjects, added up by group and integrated over each group's effect."""
        effects = self.curves.latent.effects
        density = apply(self.effects.law.log_density, self.spreads.repeated(effects.size), _latent(effects.indices))
        by_group = renumbered(self._weighted(terms, self.inner.weights), self.groups.codes)
        joint = Sum([*by_group, (density, np.arange(effects.size))], effects.size)
        return Integrated(joint, self.effects.law, self.spreads, effects)

    @functools.cached_property
    def _given_effects(self) -> Terms:
        """The subjects' log-likelihood terms, given the random effects."""
        return self.inner.terms()

    @functools.cached_property
    def integrals(self) -> list[Integrated]:
        """The groups' log-likelihoods, and if whole groups were recruited their log probabilities of entering."""
        selection = self._entry_terms()
        outcomes = self._integrated(self._given_effects + selection)
        return [outcomes, self._integrated(selection)] if selection else [outcomes]

    @functools.cached_property
    def likelihood(self) -> Likelihood:
        """By group. With several effects there is no integrated one, and this is the likelihood given them."""
        if not self.effects.single:
            return self.joint
        outcomes, *entering = ((integral, np.arange(integral.size)) for integral in self.integrals)
        return Likelihood([outcomes, *negated(list(entering))], self.weights, self.parameters.size)

    @functools.cached_property
    def conditional(self) -> Likelihood:
        """By subject, given the effects and each subject's own entry."""
        return Likelihood(self._given_effects, self.inner.weights, self.parameters.size)

    @functools.cached_property
    def joint(self) -> Likelihood:
        if not self.effects.whole_groups:
            return self.conditional
        terms = [*self._given_effects, *self._entry_terms(), self._minus_log_entering()]
        return Likelihood(terms, self.inner.weights, self.parameters.size)

    def _minus_log_entering(self) -> tuple[Node, Array]:
        """Minus each group's log probability of entering, as a term of its first subject.

        The probability is sum_k weight_k P(all members enter | effect_k), over the quadrature nodes that the sampler
        keeps in `theta`. The term is divided by that subject's frequency, by which the likelihood will multiply it.
        """
        latent = self.curves.latent
        nodes = latent.entry_effects.size
        groups = self.groups.size
        weights = self.inner.weights
        late = self._late_subjects
        if np.bincount(self.groups.codes[late], weights[late]).max() > _MOST_LATE:
            raise DataError(f"Sampling takes up to {_MOST_LATE:,} late entries in a group. Use fit(), or strata=.")
        subjects = np.repeat(late, nodes)
        node = np.tile(np.arange(nodes), len(late))
        profiles = self.curves.subjects.take(subjects).with_effects_at(latent.entry_effects.indices[node, None])
        terms = self._weighted(self._log_entering(subjects, profiles), weights[subjects])
        by_group_and_node = Sum(renumbered(terms, self.groups.codes[subjects] * nodes + node), groups * nodes)
        log_weights = _latent(np.tile(latent.entry_log_weights.indices, groups))
        weighted = apply(_weighted_probability, by_group_and_node, log_weights)
        entering = Sum([(weighted, np.repeat(np.arange(groups), nodes))], groups)
        firsts = np.unique(self.groups.codes, return_index=True)[1]
        return apply(_log_times, entering, -1 / weights[firsts]), firsts

    def without_effects(self, weak: bool, held: Terms | None = None) -> tuple[Objective, Optimum]:
        """The objective and the maximum with every spread at zero.

        `weak` asks for the default priors, and `held` has terms that keep other parameters in place.
        """
        likelihood = WithoutLatent(self._given_effects, self.inner.weights, self.parameters.size)
        likelihood.latent = self.curves.latent.whole.size
        pinned = likelihood.plus([*pins(self.spreads, NO_SPREAD, 1.0), *(held or [])])
        objective = Objective(pinned, self.parameters, weak, modal=not weak)
        start = objective.within_support(self.inner.start(objective))
        start[self.spreads.indices] = NO_SPREAD
        return objective, objective.maximise(start)

    def start(self, objective: Objective) -> Array:
        start = self.inner.start(objective).copy()
        start[self.spreads.part(0).indices] = _FIRST_GUESS
        return start

    def climb(self, objective: Objective, start: Array) -> Optimum:
        """The maximum, with as many nodes of quadrature as it needs."""
        optimum = objective.maximise(start)
        while optimum.converged and sum(each.refine(objective.theta(optimum.point)) for each in self.integrals):
            optimum = objective.maximise(optimum.point)
        return optimum

    def mode(self, weak: bool, errors: str, held: Terms | None = None) -> Laplace:
        """The Laplace approximation, with the random intercept integrated out.

        Without a prior on the spread its estimate may be zero, and then the fit without effects is returned.
        """
        if not self.effects.single:
            raise DataError(
                "fit() integrates out one random intercept. For slopes, or for nested or crossed groups, use sample()."
            )
        objective = self.objective(weak, held=held)
        ungrouped, null = self.without_effects(weak, held)
        start = null.point.copy() if null.converged else self.start(objective)
        has_prior = weak or self.parameters.spreads[0].name in self.parameters.given
        if null.converged and not has_prior:
            start[self.spreads.indices] = _NEAR_ZERO
            if objective.evaluate(start)[0] <= null.value:  # the score for the variance is negative at zero
                estimate = laplace.approximate(ungrouped, null, errors, self.inner.clusters)
                estimate.spread_at_zero = True
                estimate.loglik_without_groups = null.value
                return estimate
        start[self.spreads.indices] = _FIRST_GUESS
        optimum = self.climb(objective, objective.within_support(start))
        estimate = laplace.approximate(objective, optimum, errors, self.clusters)
        estimate.loglik_without_groups = null.value
        estimate.quadrature_nodes = self.integrals[0].order
        if self.integrals[0].exhausted and estimate.converged:
            estimate.problems.append(
                "The spread between groups is so large that the quadrature may be inexact. Use sample(), or strata=."
            )
        return estimate

    def review(self, whole: Problem, estimate: Laplace) -> Laplace:
        return self.inner.review(whole, estimate)

    def extremes(self, whole: Problem, estimate: Laplace, level: float) -> list[Array]:
        return self.inner.extremes(whole, estimate, level)

    def cautions(self, theta: Array) -> list[str]:
        return self.inner.cautions(theta)

    def with_latent(self, thetas: Array, rng: np.random.Generator | None) -> Array:
        """The draws with each group's effect appended: drawn from its posterior, or its mean without `rng`."""
        if thetas.shape[1] > self.parameters.size:
            return thetas
        # A draw is a jittered node, so a seed fixes it only if no earlier work has placed the nodes.
        integral = self.integrals[0] if rng is None else self.integrals[0].restarted()
        each = with_progress(thetas, "Random effects")
        effects = [integral.posterior(theta)[0] if rng is None else integral.draw(theta, rng) for theta in each]
        return np.hstack([thetas, effects])

    def expansion(self, theta: Array, column: int, directions: Array, step: float = 0.02) -> Expansion:
        """The groups' log-likelihoods around the effects in `theta`, by differences in one column of effects."""
        likelihood = self.conditional
        block = self.curves.latent.columns[column]
        codes = self.effects.columns[column].groups.codes
        logliks = []
        scores = []
        for sign in (-1, 0, 1):
            point = np.pad(theta, (0, self.curves.latent.whole.stop - len(theta)))
            point[block.indices] += sign * step
            by_subject = likelihood.scores(likelihood.evaluate(point)[1], directions)
            logliks.append(np.bincount(codes, likelihood.weights * likelihood.by_subject.value(point)))
            scores.append(np.column_stack([np.bincount(codes, likelihood.weights * one) for one in by_subject.T]))
        information = np.nan_to_num((2 * logliks[1] - logliks[0] - logliks[2]) / step**2, posinf=0)
        score, cross = (
            np.nan_to_num((values[2] - values[0]) / (2 * step), posinf=0, neginf=0) for values in (logliks, scores)
        )
        return Expansion(score, np.maximum(information, 0), cross)

    def latent_variables(self, builder: Builder, theta: Tensor) -> list[Tensor]:
        from .whitened_effects import effect_variables

        return effect_variables(self._whitened(self._near_mode()), builder, theta)

    def _whitened(self, guide: Array) -> WhitenedEffects:
        """The sampler's scale for the effects, from the likelihood around a point that holds them."""
        expansions = [
            self.expansion(guide, column, np.eye(self.parameters.size), 0.02 / np.sqrt((loads**2).mean()))
            for column, loads in enumerate(self.effects.loads(None).T)
        ]
        return WhitenedEffects(self.curves, guide, expansions)

    def guide(self) -> Guide:
        if self.effects.single:
            fresh = GroupedProblem(self.inner)  # so that no earlier fit's quadrature changes the draws of a seed
            objective = fresh.objective(weak=True)
            optimum = objective.maximise(objective.within_support(self.start(objective)))
            if optimum.converged:
                guide = Guide.at(objective, optimum)
                with_effects = fresh.with_latent(objective.theta(optimum.point)[None], None)[0]
                return replace(guide, latent=self._whitened(with_effects))
        return self._guide_without_effects()

    def _guide_without_effects(self) -> Guide:
        """The approximation from the fit without effects, less the information that they take from the parameters."""
        objective, optimum = self.without_effects(weak=True)
        theta = np.append(objective.theta(optimum.point), np.zeros(self.curves.latent.effects.size))
        whitened = self._whitened(theta)
        information = Guide.at(objective, optimum).information
        expansion = whitened.expansions[whitened.moving[0]] if whitened.moving else None
        if expansion is not None:
            cross = expansion.cross @ objective.in_theta(optimum.point, np.eye(self.parameters.size))
            # The Schur complement of the effects, whose precision is their information plus 1 / spread^2.
            information -= cross.T / (expansion.information + np.exp(-2 * _FIRST_GUESS)) @ cross
        spreads = self.spreads.indices
        information[spreads, spreads] = _SPREAD_INFORMATION
        mode = optimum.point.copy()
        # Each spread starts at a third of a typical value under its prior.
        mode[spreads] = [spread.internal(NUMPY, spread.prior._law().inside / 3) for spread in self.parameters.spreads]
        return Guide(self.objective(weak=True), mode, information, whitened)

    def _near_mode(self) -> Array:
        """A point near the posterior's mode, with its effects."""
        if not self.effects.single or self.curves.latent.offsets:
            objective, optimum = self.without_effects(weak=True)
            return np.append(objective.theta(optimum.point), np.zeros(self.curves.latent.effects.size))
        fresh = GroupedProblem(self.inner)  # as in `guide`
        objective = fresh.objective(weak=True, modal=False)
        theta = objective.theta(objective.maximise(self.start(objective), self.spreads.indices).point)
        return fresh.with_latent(theta[None], None)[0]


def with_random_effects(inner: HazardsProblem) -> Problem:
    """The problem itself, if its formula has no random term."""
    return GroupedProblem(inner) if inner.curves.effects else inner
