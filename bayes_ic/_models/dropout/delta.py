"""The delta adjustment: from leaving until the planned end, the hazard is delta times the on-study hazard.

Nothing is seen after leaving, so delta is not in the likelihood, and the ordinary fit estimates the on-study hazard H.
A leaver who was last seen event-free at L and left at D is then still event-free at a later time t with probability

    Q(t) = exp(-H(L, t) - (delta - 1) H(D, t)),    where H(D, t) is 0 before D, and stops growing at the planned end.

A second stage gives what the study would have found had everybody attended.

Coefficients. Each leaver is replaced by equal intervals of (L, end] and a row censored at the end, weighted by their
probabilities under Q, and the model is refitted. That is delta-adjusted multiple imputation, with weights in place
of random draws. At delta = 1 it is an EM step from the maximum, and so stays there.

Survival. The hazards are no longer proportional, so the refitted curve would be wrong. `curves.py` adds a function
gamma to the on-study curve instead.

Uncertainty. This is a two-step M-estimator, whose variance is the sum of the squares of the subjects' influences. The
first stage keeps its own covariance or draws. The second stage's error is its regression on the first stage's, plus an
independent normal residual.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from ..._hazards.distributions import HazardDistribution
from ..._helpers.types import Array
from ..._inference.autodiff.log_likelihood import Likelihood
from ..._inference.estimates import Laplace
from ..._inference.optimise import laplace
from ..._inference.optimise.objective import Objective
from ..._results.description import SurvivalDescription
from ..._results.intervals.uncertainty import Uncertainty
from ..._results.solution import Solution
from .curves import GRID, Correction, Leavers

_NEGLIGIBLE = 1e-4
"""The share of a variance below which a component of the residual is left out."""


def _refit(first: Solution[SurvivalDescription], leavers: Leavers) -> tuple[Laplace, Array, Array]:
    """Return the refit, how far its theta is from that of the `first` stage, and each subject's influence on that.

    With s and r a subject's scores in the two stages, V and W the inverses of their information, and G the derivative
    of the sum of r through the weights, its influence is V s on the first stage and W (r + G V s) on the refit.
    """
    assert isinstance(first.estimate, Laplace)
    curves, parameters, weights = leavers.curves, first.parameters, first.cohort.weights
    root = first.objective.in_theta(first.estimate.point, first.estimate.factor)  # V = root root'
    around = Uncertainty.linearised(first.theta, root, parameters)
    subjects, intervals, chances = leavers.completed(around.thetas)
    terms = HazardDistribution(curves.main_hazard, curves.subjects, subjects).log_probability(intervals)
    likelihood = Likelihood(terms, weights[subjects] * chances[0], parameters.size)
    objective = Objective(likelihood, parameters, first.estimate.weak)
    optimum = objective.maximise(first.estimate.point)
    refit = laplace.approximate(objective, optimum, "information", None)
    refit_root = objective.in_theta(refit.point, refit.factor)  # W = refit_root refit_root'

    original = first.description.problem.likelihood
    scores = original.scores(original.evaluate(first.theta)[1], root)
    by_row = likelihood.scores(optimum.state, refit_root)
    refit_scores = np.zeros((len(weights), by_row.shape[1]))
    np.add.at(refit_scores, subjects, by_row * chances[0, :, None])
    through_weights = (around.gradients(chances) * weights[subjects]) @ by_row
    influences = (refit_scores + scores @ through_weights) @ refit_root.T - scores @ root.T
    return refit, objective.theta(refit.point) - first.theta, influences


@dataclass(frozen=True)
class _SecondStage:
    """The refit's `shift` from the first stage, and the errors of that shift and of gamma, side by side.

    Those errors are the first stage's times `slopes` (parameters, errors), plus standard normal deviates times
    `residual` (components, errors).
    """

    shift: Array
    slopes: Array
    residual: Array
    problems: list[str]


def _second_stage(on_study: Solution[SurvivalDescription], correction: Correction) -> _SecondStage:
    estimate, cohort, problem = on_study.estimate, on_study.cohort, on_study.description.problem
    size = on_study.parameters.size
    first = on_study
    if not (isinstance(estimate, Laplace) and estimate.errors == "information"):
        first = Solution(on_study.description, problem.mode(estimate.weak, "information"))
    refit, shift, on_shift = _refit(first, correction.leavers)
    failed = [f"In the refit under delta: {text}" for text in refit.problems if text not in estimate.problems]

    def by_unit(values: Array) -> Array:
        """Return a row for each independent unit: a cluster, or the subjects whom a row stands for."""
        if cohort.clusters is None:
            return values * np.sqrt(cohort.weights)[:, None]
        totals = np.zeros((cohort.clusters.max() + 1, values.shape[1]))
        np.add.at(totals, cohort.clusters, values * cohort.weights[:, None])
        return totals

    influences = by_unit(np.hstack([on_shift, correction.influences(on_study.theta)]))
    scores = by_unit(problem.likelihood.scores(problem.likelihood.evaluate(first.theta)[1], np.eye(size)))
    slopes = scores.T @ influences  # the first stage's error is V sum(s), so this is V^-1 times the covariance
    if not (np.isfinite(slopes).all() and np.isfinite(first.factor).all()):  # the warnings of a stage say why
        return _SecondStage(shift, np.full_like(slopes, np.nan), influences[:0], failed)
    if isinstance(estimate, Laplace):
        spread = on_study.factor.T
        if first is not on_study:  # its covariance is not V
            inverse = np.linalg.pinv(spread / on_study.parameters.scale) / on_study.parameters.scale[:, None]
            slopes = inverse @ inverse.T @ first.factor @ first.factor.T @ slopes
    else:
        spread = (on_study.thetas - on_study.theta) / np.sqrt(len(on_study.thetas))
    explained = spread @ slopes
    sizes = np.linalg.norm(influences, axis=0)
    sizes[:size] += 1e-3 * on_study.parameters.scale
    sizes[size:] = np.tile(sizes[size:].reshape(GRID, -1).max(axis=0), GRID) + 1e-100
    variance = (influences.T @ influences - explained.T @ explained) / sizes / sizes[:, None]
    values, vectors = np.linalg.eigh(variance)
    kept = values > _NEGLIGIBLE
    return _SecondStage(shift, slopes, (vectors[:, kept] * np.sqrt(values[kept])).T * sizes, failed)


class AdjustedSolution(Solution[SurvivalDescription]):
    """The `on_study` solution, whose `theta` goes on with that of the refit and then with gamma.

    So the likelihood and the checks read the first stage, tables the refit, and the adjusted curves gamma.
    """

    def __init__(
        self, on_study: Solution[SurvivalDescription], description: SurvivalDescription, correction: Correction
    ) -> None:
        self.on_study = on_study
        self.correction = correction
        self._refit = slice(on_study.parameters.size, 2 * on_study.parameters.size)
        with np.errstate(all="ignore"):
            self.stage = _second_stage(on_study, correction)
        estimate = on_study.estimate
        if self.stage.problems:
            problems = list(dict.fromkeys(estimate.problems + self.stage.problems))
            estimate = replace(estimate, converged=False, problems=problems)
        super().__init__(description, estimate)
        if isinstance(estimate, Laplace):
            self.centre = self._coefficients(on_study.theta + self.stage.shift)
            moves = self._coefficients(self._refit_moves)
            self.covariance = moves.T @ moves

    def _coefficients(self, refits: Array) -> Array:
        return self.parameters.coefficients.of(refits)

    def _extended(self, thetas: Array, deviates: Array | None = None) -> Array:
        """Return values of the first stage followed by those of the second, at these deviates of its residual."""
        errors = np.nan_to_num(thetas - self.on_study.theta) @ self.stage.slopes
        if deviates is not None:
            errors += deviates @ self.stage.residual - errors.mean(axis=0)  # skewed draws must not shift them
        with np.errstate(all="ignore"):
            return np.hstack([thetas, np.hstack([thetas + self.stage.shift, self.correction.gamma(thetas)]) + errors])

    @property
    def _refit_moves(self) -> Array:
        """The refit's rows of `factor`, transposed. They need no gamma."""
        moves, size = self.on_study.factor.T, self.parameters.size
        return np.vstack([moves + moves @ self.stage.slopes[:, :size], self.stage.residual[:, :size]])

    @functools.cached_property
    def theta(self) -> Array:
        return self._extended(self.on_study.theta[None])[0]

    @functools.cached_property
    def thetas(self) -> Array:
        """The residual's deviates are always the same, and cancel in pairs."""
        first = self.on_study.thetas
        half = np.random.default_rng(0).standard_normal(((len(first) + 1) // 2, len(self.stage.residual)))
        deviates = np.random.default_rng(1).permutation(np.vstack([half, -half])[: len(first)])
        return self._extended(first, deviates)

    @property
    def refits(self) -> Array:
        """The draws of the refit's `theta`."""
        return self.thetas[:, self._refit]

    @property
    def coefficient_draws(self) -> Array:
        return self._coefficients(self.refits)

    def gradients(self, combinations: Array) -> Array:
        return self._coefficients(self._refit_moves) @ combinations.T

    @functools.cached_property
    def factor(self) -> Array:
        around = Uncertainty.linearised(self.on_study.theta, self.on_study.factor, self.parameters)
        residual = np.pad(self.stage.residual, ((0, 0), (self.parameters.size, 0)))
        return np.vstack([around.gradients(self._extended(around.thetas)), residual]).T

    @functools.cached_property
    def _whole(self) -> Uncertainty:
        if not isinstance(self.estimate, Laplace):
            return Uncertainty(self.thetas)
        steps = np.append(self.on_study.uncertainty.steps, np.full(len(self.stage.residual), 1e-4))  # type: ignore[arg-type]
        moves = (self.factor * steps).T
        return Uncertainty(np.vstack([self.theta, self.theta + moves, self.theta - moves]), steps, self.few_groups)

    @functools.cached_property
    def uncertainty(self) -> Uncertainty:
        """That of the refit alone, for the table of its baseline."""
        return replace(self._whole, thetas=self._whole.thetas[:, self._refit])

    def uncertainty_at(self, level: float) -> Uncertainty:
        first = self.on_study.uncertainty_at(level)
        extremes = first.thetas[:0] if first.steps is None else first.split(first.thetas)[-1]
        return self._whole.reaching(list(self._extended(extremes))) if len(extremes) else self._whole
