"""A description with its estimate: all that summaries, predictions and checks are computed from."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from .._hazards.effects import Expansion
from .._hazards.grouped import GroupedProblem
from .._helpers.types import Array
from .._inference.estimates import Draws, Laplace
from .._inference.optimise import weak_mode
from .._inference.optimise.objective import Objective
from .._inference.parameters.feasible_draws import off_bounds
from .description import Description
from .intervals.few_groups import MOST_GROUPS, FewGroups
from .intervals.uncertainty import Uncertainty

Described = TypeVar("Described", bound=Description, covariant=True)
Value = TypeVar("Value")


def never_constant(logliks: Array) -> Array:
    """Return log-likelihoods (draws, subjects) in which a constant column, which ArviZ 1 refuses, varies by 1e-12.

    A subject who was never examined has such a column.
    """
    return logliks - (np.ptp(logliks, axis=0) == 0) * np.linspace(0, 1e-12, len(logliks))[:, None]


class Solution(Generic[Described]):
    """`centre` and `covariance` are those of the coefficients."""

    def __init__(self, description: Described, estimate: Laplace | Draws) -> None:
        self.description = description
        self.estimate = estimate
        self.cohort = description.cohort
        self.parameters = description.parameters
        self._remembered: dict[object, Any] = {}
        if isinstance(estimate, Laplace):
            self.centre = self.parameters.coefficients.of(estimate.point)
            self.covariance = estimate.covariance
        else:
            draws = self.coefficient_draws
            self.centre = draws.mean(axis=0)
            self.covariance = (draws - self.centre).T @ (draws - self.centre) / (len(draws) - 1)

    def remembered(self, key: object, compute: Callable[[], Value]) -> Value:
        """A slow result, computed once."""
        if key not in self._remembered:
            self._remembered[key] = compute()
        return self._remembered[key]

    @property
    def coefficient_draws(self) -> Array:
        return self.parameters.coefficients.of(self.points)

    @property
    def se(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    @property
    def from_pymc(self) -> bool:
        return self.estimate.of_theta

    @property
    def chains(self) -> int:
        return len(self.estimate.points) if isinstance(self.estimate, Draws) else 4

    @functools.cached_property
    def objective(self) -> Objective:
        return self.description.problem.objective_of_result(self.estimate.weak, isinstance(self.estimate, Laplace))

    @functools.cached_property
    def points(self) -> Array:
        """Draws on the objective's scale, chain after chain."""
        estimate = self.estimate
        if isinstance(estimate, Draws):
            return estimate.points.reshape(-1, estimate.points.shape[-1])
        offsets = estimate.offsets(4 * int(np.clip(5_000_000 // len(estimate.point), 25, 250)))
        if self.objective.smoothed:
            return weak_mode.draws(self.objective, estimate.point, offsets)
        if (released := self.factor[:, estimate.factor.shape[1] :]).size:
            offsets += off_bounds(estimate.point, released, len(offsets), self.parameters.region)
        return self.parameters.feasible_draws(estimate.point, offsets)

    @functools.cached_property
    def thetas(self) -> Array:
        """The same on the likelihood's scale."""
        return self.points if self.from_pymc else self.objective.theta(self.points)

    @functools.cached_property
    def with_latent(self) -> Array:
        """`thetas` with any random effects. After `fit()` those are drawn given the data, and always alike."""
        return self.description.problem.with_latent(self.thetas, np.random.default_rng(0))

    @functools.cached_property
    def pointwise(self) -> Array:
        """The weighted log-likelihood at each draw, of each subject or of each group of a random intercept."""
        likelihood = self.description.problem.likelihood
        return never_constant(likelihood.pointwise(self.thetas) * likelihood.weights)

    @functools.cached_property
    def theta(self) -> Array:
        """The point estimate on the likelihood's scale."""
        if isinstance(self.estimate, Draws):
            return self.thetas.mean(axis=0)
        return self.objective.theta(self.estimate.point)

    @functools.cached_property
    def factor(self) -> Array:
        """After `fit()`, a factor of the covariance of `theta`, shaped (parameters, columns)."""
        assert isinstance(self.estimate, Laplace)
        point = self.estimate.point
        factor = self.objective.in_theta(point, self.estimate.factor)
        return np.hstack([factor, self.objective.released(point)]) if self.estimate.weights_at_zero else factor

    @functools.cached_property
    def expansion(self) -> Expansion:
        """Under a random intercept, the groups' log-likelihoods around the estimate, along the factor's columns."""
        problem = self.description.problem
        assert isinstance(problem, GroupedProblem)
        with np.errstate(all="ignore"):
            return problem.expansion(problem.with_latent(self.theta[None], None)[0], 0, self.factor)

    @functools.cached_property
    def few_groups(self) -> FewGroups | None:
        """The correction of normal theory, if the groups or clusters are few enough to need one."""
        cohort = self.cohort
        if not isinstance(self.estimate, Laplace) or not self.estimate.converged:
            return None
        if cohort.clusters is not None:
            return FewGroups.of_clusters(cohort) if cohort.clusters.max() < MOST_GROUPS else None
        if not cohort.groups or cohort.groups[0].size > MOST_GROUPS:
            return None
        spread = np.exp(self.parameters.spread_block.of(self.theta).item())
        return FewGroups.of_random_intercept(self.expansion, spread)

    def gradients(self, combinations: Array) -> Array:
        """Weighted sums of coefficients, shaped (sums, terms), as gradients along the factor's columns."""
        return self.parameters.coefficients.of(self.factor.T) @ combinations.T

    @functools.cached_property
    def uncertainty(self) -> Uncertainty:
        if isinstance(self.estimate, Draws):
            return Uncertainty(self.thetas)
        return Uncertainty.linearised(self.theta, self.factor, self.parameters, self.few_groups)

    def uncertainty_at(self, level: float) -> Uncertainty:
        """For predictions: with any extreme points that intervals of this level must reach."""
        estimate = self.estimate
        if not isinstance(estimate, Laplace):
            return self.uncertainty
        problem = self.description.problem
        extremes = self.remembered(("extremes", level), lambda: problem.extremes(problem, estimate, level))
        lags = self.remembered(("lags", level), lambda: weak_mode.longest_lags(self.objective, estimate.point, level))
        return self.uncertainty.reaching(extremes + lags)

    def __getstate__(self) -> dict[str, object]:
        if isinstance(self.estimate, Laplace):  # settle the lazy factor, whose closure cannot travel
            self.estimate.make_factor = functools.partial(np.asarray, self.estimate.factor)
        return {name: value for name, value in vars(self).items() if name not in ("objective", "pointwise")}
