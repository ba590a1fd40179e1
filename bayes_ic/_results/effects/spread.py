"""What a maximum likelihood fit can say of the spread of a random intercept: a test, limits, and a posterior."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from ..._hazards.grouped import GroupedProblem
from ..._helpers.common import DataError
from ..._helpers.maths import NUMPY, bisect
from ..._helpers.types import Array
from ..._inference.estimates import Laplace
from ..description import Description
from ..solution import Solution

_NEARLY_NORMAL = 0.06
"""Below this standard error of a log spread, Wald's interval is the profile likelihood's to a percent."""

_WELL_DETERMINED = 0.2
"""Below this standard error of a log spread, the groups' effects can take the spread as known."""

_WIDEST = 30.0
"""An upper limit of the spread beyond this is reported as infinite."""
_CELLS = 9
"""The number of cells in the midpoint rule that integrates over the spread."""


def likelihood_ratio(solution: Solution[Description]) -> float:
    """The likelihood-ratio statistic for the hypothesis that the spread is zero."""
    estimate = solution.estimate
    if not isinstance(estimate, Laplace) or not solution.objective.flat or estimate.errors == "sandwich":
        raise DataError(
            "The test of a spread needs maximum likelihood. Use fit() without priors or sandwich standard errors."
        )
    if estimate.spread_at_zero:
        return 0.0
    assert estimate.loglik_without_groups is not None
    return max(2 * (estimate.loglik - estimate.loglik_without_groups), 0)


class _Profile:
    """The objective as a function of the spread, with the other parameters at their best.

    With few groups it is adjusted as in restricted maximum likelihood, for the terms that are fitted between them.
    `noise` is the sampling variance of a typical group's effect.
    """

    def __init__(self, solution: Solution[Description], estimate: Laplace) -> None:
        self.objective = solution.objective
        self.block = solution.parameters.spread_block
        self.estimate = float(np.exp(self.block.of(estimate.point).item()))
        self.log_error = np.inf if estimate.spread_at_zero else np.linalg.norm(estimate.factor[self.block.start])
        self.point = estimate.point.copy()
        self.converged = True
        assert estimate.loglik_without_groups is not None
        self._values = {self.estimate: self.objective.evaluate(self.point)[0], 0.0: estimate.loglik_without_groups}
        few = solution.few_groups
        self.between_terms = 0.0 if few is None else few.between_terms
        self.noise = 1.0 if few is None else _noise(solution)

    def __call__(self, spread: float) -> float:
        """The profile at one spread. If that is a new value, `point` and `converged` describe its maximum."""
        if spread not in self._values:
            self.point[self.block.indices] = np.log(spread)
            optimum = self.objective.maximise(self.point, self.block.indices)
            self.point = optimum.point
            self.converged = optimum.converged
            self._values[spread] = optimum.value
        # The REML adjustment: half the log of a group's total variance, for each term fitted between groups.
        return float(self._values[spread] + self.between_terms / 2 * np.log(spread**2 + self.noise))

    def best(self) -> float:
        """The spread at the profile's maximum, which the REML adjustment moves up from the estimate."""
        if not self.between_terms:
            return self.estimate
        bounds = self.estimate, 2 * np.sqrt(self.estimate**2 + self.noise)
        options = {"xatol": 0.02 * bounds[1]}
        found = optimize.minimize_scalar(lambda spread: -self(spread), bounds=bounds, options=options).x
        return max(self.estimate, found, key=self)


def _noise(solution: Solution[Description]) -> float:
    """The variance with which a typical group's own data determine its effect."""
    return 1 / max(float(solution.expansion.information.mean()), 1e-3)


def _mode_with_spread(solution: Solution[Description]) -> Laplace | None:
    estimate = solution.estimate
    fitted = isinstance(estimate, Laplace) and estimate.converged and estimate.loglik_without_groups is not None
    return estimate if isinstance(estimate, Laplace) and fitted else None


def _has_prior(solution: Solution[Description]) -> bool:
    return solution.estimate.weak or solution.parameters.spreads[0].name in solution.parameters.given


def profile_limits(solution: Solution[Description], level: float) -> Array | None:
    """The spread's limits by the profile likelihood, which may reach zero. None if Wald's serve."""
    if (estimate := _mode_with_spread(solution)) is None or _has_prior(solution):
        return None
    profile = _Profile(solution, estimate)
    if np.isfinite(profile.log_error) and (profile.log_error < _NEARLY_NORMAL or estimate.errors == "sandwich"):
        return None
    z = special.ndtri((1 + level) / 2)
    best = profile.best()
    top = profile(best)

    def excess(spread: float) -> float:
        """The root of the likelihood-ratio statistic less z, which is zero at a limit."""
        return float(np.sqrt(2 * max(top - profile(spread), 0)) - z)

    # Bracket each limit from Wald's, at most doubling the spread at first. A poorly determined one starts at 0.2.
    log_step = min(z * profile.log_error, 0.7)
    low = best
    high = max(best * np.exp(log_step), 0.2 if profile.log_error > 0.5 else 0)
    while high < _WIDEST and excess(high) < 0:
        low = high
        high = high * 1.6 if profile.converged else np.inf  # a wider spread is harder still to integrate over
    upper = optimize.brentq(excess, low, high, xtol=1e-6, rtol=5e-4) if high < _WIDEST else np.inf
    profile.point = estimate.point.copy()
    lower = 0.0
    if excess(0.0) > 0:
        near = best * np.exp(-log_step)
        lower = optimize.brentq(excess, *((near, best) if excess(near) > 0 else (0.0, near)), xtol=1e-6, rtol=5e-4)
    with np.errstate(divide="ignore"):
        return solution.parameters.spreads[0].natural(NUMPY, np.log([min(lower, profile.estimate), upper]))


@dataclass(frozen=True)
class EffectMixture:
    """The groups' effects as a mixture of normals over some values of the spread.

    `weights` is shaped (values, 1), and the others (values, groups). `given_parameters` is an effect's variance given
    all the parameters, and `variances` adds the uncertainty of those other than the spread.
    """

    weights: Array
    means: Array
    given_parameters: Array
    variances: Array

    def root_mean_square(self, centre: Array, variances: Array) -> Array:
        return np.sqrt((self.weights * (variances + (self.means - centre) ** 2)).sum(axis=0))

    def quantile(self, probability: float) -> Array:
        sds = np.sqrt(self.variances)

        def reached(effects: Array) -> Array:
            return (self.weights * special.ndtr((effects - self.means) / sds)).sum(axis=0) >= probability

        return bisect(reached, (self.means - 9 * sds).min(axis=0), (self.means + 9 * sds).max(axis=0), 40)


def effect_mixture(solution: Solution[Description], problem: GroupedProblem) -> EffectMixture | None:
    """The effects' posterior with the spread integrated out, unless the spread is well determined.

    At an estimate of zero, or near it, taking the spread as known would leave the effects no uncertainty at all. Where
    the spread has no prior it gets a flat one.
    """
    if (estimate := _mode_with_spread(solution)) is None:
        return None
    profile = _Profile(solution, estimate)
    if profile.log_error < _WELL_DETERMINED:
        return None
    # The likelihood is nearly normal in the log of a group's total variance, with this standard error.
    noise = _noise(solution)
    error = np.sqrt(2 / (problem.groups.size - max(profile.between_terms, 1)))
    total = profile.estimate**2 + noise
    # Cells from 3 standard errors below to 4.5 above, as the posterior is skewed. A cell that reaches zero is halved.
    edges = np.sqrt(np.maximum(total * np.exp(error * np.linspace(-3, 4.5, _CELLS + 1)) - noise, 0))
    edges = np.union1d(edges, edges[edges > 0][:1] / 2) if edges[0] == 0 else edges

    information = solution.expansion.information
    cross = solution.expansion.cross
    rows = []
    for low, high in itertools.pairwise(edges):
        spread = (low + high) / 2
        # With a prior, the profile is a density of the log spread, so dividing by the spread makes it one of the
        # spread.
        log_weight = profile(spread) + np.log((high - low) / (spread if _has_prior(solution) else 1))
        means, sds = problem.integrals[0].posterior(solution.objective.theta(profile.point))
        # The other parameters' precision at this spread, on the scale where it is the identity at the estimate.
        change = 1 / (information + profile.estimate**-2) - 1 / (information + spread**-2)
        precisions, axes = np.linalg.eigh(np.eye(cross.shape[1]) + cross.T * change @ cross)
        precisions = np.maximum(precisions, 0.5 * min(1, total / (spread**2 + noise)))
        # An effect's mean moves with those parameters by its variance times its cross-information (the delta method).
        from_parameters = sds**4 * ((cross @ axes) ** 2 / precisions).sum(axis=1)
        rows.append((log_weight, means, sds**2, sds**2 + from_parameters))
    log_weights, *moments = map(np.array, zip(*rows, strict=True))
    return EffectMixture(special.softmax(log_weights)[:, None], *moments)
