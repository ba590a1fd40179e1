"""A regression's likelihood: an observation scheme applied to a distribution. Also where to start its search."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._baselines import turnbull
from ..._baselines.families import ParametricCurve
from ..._baselines.specs import survived_until
from ..._data.formula.covariates import separating_terms
from ..._hazards.curves import Curves
from ..._hazards.distributions import Distribution, HazardDistribution
from ..._hazards.hazard import survived
from ..._hazards.problem import HazardsProblem
from ..._hazards.profiles import Profiles
from ..._helpers.maths import log_failure
from ..._helpers.types import Array
from ..._inference.autodiff.log_likelihood import Likelihood, Terms
from ..._inference.autodiff.nodes import Apply
from ..._inference.estimates import Laplace
from ..._inference.optimise.laplace import unbounded
from ..._inference.optimise.newton import Optimum, maximise
from ..._inference.optimise.objective import Objective
from ..._inference.problem import Problem
from .components import Component, Scheme, Wrapper

_PILOT = 6000
"""The size of the subsample whose maximum starts the search in a sample at least eight times as large."""


class RegressionProblem(HazardsProblem):
    """The distribution of one hazard, inside any `wrappers`, as the `scheme` observes it."""

    def __init__(self, curves: Curves, wrappers: Sequence[Wrapper], scheme: Scheme) -> None:
        super().__init__(curves)
        self.hazard = curves.main_hazard
        self.wrappers = wrappers
        self.scheme = scheme
        self.components: list[Component] = [*wrappers, *scheme.layers]
        for component in self.components:
            component.check(curves)
        self.target_accept = 0.95 if self.hazard.link == "additive" else 0.9

    def distribution(self, profiles: Profiles) -> Distribution:
        distribution: Distribution = HazardDistribution(self.hazard, profiles)
        for wrapper in self.wrappers:
            distribution = wrapper.wrap(distribution, profiles)
        return distribution

    def first_events(self, profiles: Profiles) -> list[Distribution]:
        return [self.distribution(profiles)]

    def terms(self, subjects: Array | None = None) -> Terms:
        chosen = np.arange(len(self.weights)) if subjects is None else subjects
        return self.scheme.terms(self.distribution(self.curves.subjects), chosen)

    def start(self, objective: Objective) -> Array:
        """A first guess, from a pilot fit for a large sample without priors, or with few jumps for a step function."""
        start = super().start(objective).copy()
        for component in self.components:
            component.adjust_start(start)
        if isinstance(self.hazard.blocks[0].curve, ParametricCurve) and len(self.weights) >= 8 * _PILOT:
            return self._from_pilot(start) if objective.flat and not self.curves.subjects.shifts else start
        return self._with_few_steps(start) if self.hazard.steps and not objective.smoothed else start

    def _from_pilot(self, start: Array) -> Array:
        """The maximum for a random part of a large sample, if it has an ordinary one."""
        size = len(self.weights)
        subjects = np.flatnonzero(np.random.default_rng(0).random(size) < _PILOT / size)
        pilot = Objective(
            Likelihood(self.terms(subjects), self.weights, self.parameters.size), self.parameters, weak=False
        )
        # A rough maximum is enough: at most 10 iterations, until a step promises less than 0.1.
        with np.errstate(all="ignore"):
            found = maximise(
                pilot.evaluate, pilot.differentiate, start, pilot.scale, pilot.region, tolerance=0.1, iterations=10
            )
        return found.point if found.converged and (np.abs(found.point - start) < 3 * pilot.scale).all() else start

    def _with_few_steps(self, start: Array) -> Array:
        """A start with as few positive steps as give every event some probability."""
        cohort = self.curves.cohort
        events = cohort.intervals.take(cohort.intervals.event)
        # Each event needs a step in its range (low, high]. A chosen step takes the jumps since the one chosen before.
        low, high = self.hazard.passed(cohort.strata[cohort.intervals.event], survived_until(events), events.right)
        chosen = turnbull.pierce(low[high > low], high[high > low]) - 1
        steps = self.hazard.baselines
        totals = np.cumsum(steps.of(start))
        start[steps.indices] = 0
        start[steps.indices[chosen]] = np.diff(totals[chosen], prepend=0)
        return start

    def review(self, whole: Problem, estimate: Laplace) -> Laplace:
        for component in reversed(self.components):  # a fraction at zero is tried once any accuracy is settled
            estimate = component.review(self.curves, whole, estimate)
        plain = not self.wrappers and not self.curves.cohort.screening
        if not estimate.weak and estimate.converged and self.hazard.link in ("po", "additive") and plain:
            self._check_separation(estimate)
        return estimate

    def _check_separation(self, estimate: Laplace) -> None:
        """Mark the estimate as not converged if the covariates separate the outcomes, as in logistic regression.

        Under proportional odds or additive hazards, a group without events need not send its coefficient to infinity.
        The baseline's shape or its bound stops it, at a value that means nothing.
        """
        parameters = self.parameters
        cohort = self.curves.cohort
        covariates = self.hazard.part.covariates
        without_prior = np.array([k for k in parameters.coefficients.indices if k not in parameters.given], int)
        # The test is a linear programme, so it is run only if a coefficient is large or a weight is held on its bound.
        large = (np.abs(estimate.point[without_prior]) > 2 * parameters.scale[without_prior]).any()
        if not len(without_prior) or not (large or estimate.weights_at_zero):
            return
        intervals = cohort.intervals.take(cohort.episodes.subject)
        standardised = (covariates.matrix / covariates.spread)[:, without_prior]
        left_censored = intervals.event & (intervals.left == intervals.entry)
        separating = separating_terms(
            standardised, cohort.strata[cohort.episodes.subject], ~intervals.event, left_censored
        )
        if separating.any():
            # Whether such a point also counts as cornered by the bound is a matter of rounding.
            estimate.problems[:] = [unbounded(np.array(parameters.labels, object)[without_prior[separating]])]
            estimate.converged = False

    def extremes(self, whole: Problem, estimate: Laplace, level: float) -> list[Array]:
        return [point for each in self.components for point in each.extremes(self.curves, whole, estimate, level)]

    def cautions(self, theta: Array) -> list[str]:
        return [caution for component in self.components for caution in component.cautions(self.curves, theta)]

    def expected_information(self, optimum: Optimum, directions: Array) -> Array:
        """The information along some directions, without its terms in the residuals, whose mean is zero.

        It is a sum over events, as Cox's is: squared scores, each times exp(H(left, right)). That holds for a hazard's
        own distribution under censoring alone.
        """
        total = np.zeros((directions.shape[1],) * 2)
        for node, weights, values, scores in self.likelihood.term_scores(optimum.state, directions):
            assert isinstance(node, Apply)
            if node.function is not survived:
                # An interval's term is log(1 - exp(-H)), from which this recovers exp(-H). An exact time has H = 0.
                survival_across = np.maximum(-np.expm1(values), 1e-16) if node.function is log_failure else 1
                total += scores.T * (weights / survival_across) @ scores
        return total
