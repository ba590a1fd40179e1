"""The delta adjustment: from leaving until the planned end, the hazard is delta times the on-study hazard.

Nothing is seen after leaving, so delta is not in the likelihood, and the ordinary fit estimates the on-study hazard H.
A leaver who was last seen event-free at L and left at D is then still event-free at a later time t with probability

    Q(t) = exp(-H(L, t) - (delta - 1) H(D, t)),    where H(D, t) is 0 before D, and stops growing at the planned end.

A second stage gives what the study would have found had everybody attended.

Coefficients. Each leaver is replaced by equal intervals of (L, end] and a row censored at the end, weighted by their
probabilities under Q, and the model is refitted. That is delta-adjusted multiple imputation, with weights in place
of random draws. At delta = 1 it is an EM step from the maximum, and so stays there.

Survival. The hazards are no longer proportional, so the refitted curve would be wrong. Instead, each leaver has
c(t) = Q(t) less its value at delta = 1, and the others have c(t) = 0. The curve is the on-study one plus the
least-squares fit x'gamma(t) of c(t) on the terms. With the arm as the only term, that is the arm's mean of c(t).

Uncertainty. This is a two-step M-estimator, whose variance is the sum of the squares of the subjects' influences. The
first stage keeps its own covariance or draws. The second stage's error is its regression on the first stage's, plus an
independent normal residual.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from ..._data.responses.intervals import Intervals
from ..._hazards.curves import Curves
from ..._hazards.distributions import HazardDistribution
from ..._hazards.outcomes import Outcomes
from ..._hazards.profiles import Profiles
from ..._hazards.views import HazardView, View
from ..._helpers.types import Array, Times
from ..._inference.autodiff.log_likelihood import Likelihood
from ..._inference.estimates import Laplace
from ..._inference.optimise import laplace
from ..._inference.optimise.objective import Objective
from ..._results.description import SurvivalDescription
from ..._results.intervals.uncertainty import Uncertainty
from ..._results.solution import Solution
from .leaving import Leaving

_INTERVALS = 8
"""Into how many a leaver's time from the last visit to the planned end is divided."""
_GRID = 49
"""The number of equally spaced times at which gamma is found. Between them it is linear."""
_NEGLIGIBLE = 1e-4
"""The share of a variance below which a component of the residual is left out."""


def design(curves: Curves, profiles: Profiles) -> Array:
    """Return the x of each profile: an indicator for each stratum, and the terms."""
    return np.column_stack([np.eye(len(curves.cohort.strata_levels))[profiles.strata], profiles.covariates["event"]])


class Leavers:
    """The subjects who left, with the `delta` of each. Where D is only known to an interval, it is the midpoint."""

    def __init__(self, curves: Curves, leaving: Leaving, delta: Array) -> None:
        self.curves = curves
        self.rows = rows = leaving.leavers
        self.delta = delta[rows]
        self.last_visit = curves.cohort.intervals.left[rows]
        self.day = (leaving.times.left + leaving.times.right)[rows] / 2
        self.end = leaving.end[rows]
        self.grid = np.linspace(0, leaving.end.max(), _GRID)

    def _cumulative(self, thetas: Array, times: Array, among: Array) -> Array:
        return self.curves.main_hazard.values(thetas, self.curves.subjects.take(self.rows[among]), 0.0, times)

    def at_marks(self, thetas: Array, among: Array) -> list[Array]:
        """Return the cumulative hazard at L, D and the planned end, each shaped (draws, leavers, 1)."""
        marks = np.column_stack([self.last_visit[among], self.day[among], self.end[among]])
        return np.split(self._cumulative(thetas, marks, among), 3, axis=2)

    def hazards(self, thetas: Array, times: Array, among: Array) -> tuple[Array, Array]:
        """Return H(L, t) and (delta - 1) H(D, t), shaped (draws, leavers, times), for the leavers `among` these."""
        at_visit, at_day, at_end = self.at_marks(thetas, among)
        at_times = self._cumulative(thetas, times, among)
        after_leaving = np.clip(at_times, at_day, at_end) - at_day
        return np.maximum(at_times - at_visit, 0), (self.delta[among, None] - 1) * after_leaving

    def changes(self, thetas: Array, among: Array) -> Array:
        """Return c(t) on the grid, shaped (draws, leavers, times)."""
        on_study, further = self.hazards(thetas, self.grid, among)
        return np.exp(-on_study - further) - np.exp(-on_study)

    @functools.cached_property
    def _least_squares(self) -> Array:
        """(X'WX)^-1 X', transposed, so that it has a row for each subject."""
        x = design(self.curves, self.curves.subjects)
        return np.linalg.solve((x.T * self.curves.cohort.weights) @ x, x.T).T

    def gamma(self, thetas: Array) -> Array:
        """Return gamma = (X'WX)^-1 X'W c at each draw, as one row of times by columns of x."""
        loads = (self._least_squares * self.curves.cohort.weights[:, None])[self.rows]
        total = np.zeros((len(thetas), _GRID, loads.shape[1]))
        if len(self.rows):
            for among, _ in self.curves.subjects.take(self.rows).batches(len(thetas) * _GRID):
                total += self.changes(thetas, among).swapaxes(1, 2) @ loads[among]
        return total.reshape(len(thetas), -1)

    def influences_on_gamma(self, theta: Array) -> Array:
        """Return (X'WX)^-1 x (c - x'gamma) for each subject, which is its influence while theta is held."""
        x = design(self.curves, self.curves.subjects)
        residuals = -x @ self.gamma(theta[None]).reshape(_GRID, -1).T
        residuals[self.rows] += self.changes(theta[None], np.arange(len(self.rows)))[0]
        return (residuals[:, :, None] * self._least_squares[:, None]).reshape(len(x), -1)

    def completed(self, thetas: Array) -> tuple[Array, Intervals, Array]:
        """Return the rows of the refit: each one's subject, its interval, and its probability at each draw."""
        seen = self.curves.cohort.intervals
        others = np.setdiff1d(np.arange(len(seen.left)), self.rows)
        edges = np.linspace(self.last_visit, self.end, _INTERVALS + 1, axis=1)
        survival = np.exp(-sum(self.hazards(thetas, edges, np.arange(len(self.rows)))))
        chances = -np.diff(survival, append=0).reshape(len(thetas), edges.size)
        subjects = np.append(others, self.rows.repeat(_INTERVALS + 1))
        right = np.append(seen.right[others], np.column_stack([edges[:, 1:], np.full(len(edges), np.inf)]))
        intervals = Intervals(np.append(seen.left[others], edges), right, np.zeros(len(right)))
        chances = np.hstack([np.ones((len(thetas), len(others))), chances])
        possible = chances[0] > 1e-12  # a flexible hazard may be zero throughout an interval
        return subjects[possible], intervals.take(possible), chances[:, possible]


class DeltaOutcomes(Outcomes):
    """Event times that are imputed under delta."""

    def __init__(self, leavers: Leavers) -> None:
        super().__init__(leavers.curves)
        self.leavers = leavers

    def complete(self, thetas: Array, rng: np.random.Generator, rows: Array) -> dict[str, Array]:
        """Draw each subject's own cumulative hazard at its event, and find the on-study one at that time."""
        leavers = self.leavers
        hazards = self.completed_hazard(thetas, rng, rows)
        left = np.isin(rows, leavers.rows)
        among = np.searchsorted(leavers.rows, rows[left])
        _, at_day, at_end = (each[..., 0] for each in leavers.at_marks(thetas, among))
        delta = leavers.delta[among]
        hazards[:, left] -= (delta - 1) * np.clip((hazards[:, left] - at_day) / delta, 0, at_end - at_day)
        return {self.name: self.within_intervals(thetas, rows, hazards)}


class AdjustedView(View):
    """The time whose survival is S(t) + x'gamma(t). Past the last planned end it has the on-study hazard."""

    def __init__(self, leavers: Leavers) -> None:
        self.curves = leavers.curves
        self.grid = leavers.grid
        self.on_study = HazardView(self.curves.main_hazard, self.curves.view(None).horizon)
        super().__init__(self.on_study.horizon)
        self.planned_end = self.grid[-1]
        self.cost = 2 + design(self.curves, self.curves.subjects).shape[1]

    def _parts(self, thetas: Array, profiles: Profiles, times: Times) -> tuple[Array, Array, Array]:
        """Return S(t), x'gamma(t) and the latter's slope, all as they are at the planned end if that is earlier."""
        within = np.minimum(np.array(times, float, ndmin=3), self.planned_end)
        cell = np.clip(np.searchsorted(self.grid, within) - 1, 0, _GRID - 2)
        x = design(self.curves, profiles)
        gamma = thetas[:, -_GRID * x.shape[1] :].reshape(len(thetas), _GRID, -1)
        draws = np.arange(len(thetas))[:, None, None]
        low, high = (np.einsum("drtj,rj->drt", gamma[draws, cell + step], x) for step in (0, 1))
        slope = (high - low) / self.grid[1]
        survival = np.exp(-self.on_study.cumulative(thetas, profiles, 0.0, within))
        return survival, low + slope * (within - self.grid[cell]), slope

    def unbounded(self, thetas: Array, profiles: Profiles, times: Times) -> Array:
        """Return S(t) + x'gamma(t), which for unusual covariates may not be a probability."""
        survival, change, _ = self._parts(thetas, profiles, times)
        return survival + change

    def _from_origin(self, thetas: Array, profiles: Profiles, times: Times) -> Array:
        until_end = -np.log(np.clip(self.unbounded(thetas, profiles, times), 1e-300, 1))
        if np.max(times) <= self.planned_end:
            return until_end
        return until_end + self.on_study.cumulative(thetas, profiles, self.planned_end, times)

    def cumulative(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> Array:
        return np.maximum(self._from_origin(thetas, profiles, times) - self._from_origin(thetas, profiles, start), 0)

    def rate(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> Array:
        survival, change, slope = self._parts(thetas, profiles, times)
        on_study = self.on_study.rate(thetas, profiles, start, times)
        adjusted = np.maximum(on_study * survival - slope, 0) / np.maximum(survival + change, 1e-300)
        return np.where(np.asarray(times) > self.planned_end, on_study, adjusted)

    def breaks(self, thetas: Array) -> Array:
        return self.on_study.breaks(thetas)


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


def _second_stage(on_study: Solution[SurvivalDescription], leavers: Leavers) -> _SecondStage:
    estimate, cohort, problem = on_study.estimate, on_study.cohort, on_study.description.problem
    size = on_study.parameters.size
    first = on_study
    if not (isinstance(estimate, Laplace) and estimate.errors == "information"):
        first = Solution(on_study.description, problem.mode(estimate.weak, "information"))
    refit, shift, on_shift = _refit(first, leavers)
    failed = [f"In the refit under delta: {text}" for text in refit.problems if text not in estimate.problems]

    def by_unit(values: Array) -> Array:
        """Return a row for each independent unit: a cluster, or the subjects whom a row stands for."""
        if cohort.clusters is None:
            return values * np.sqrt(cohort.weights)[:, None]
        totals = np.zeros((cohort.clusters.max() + 1, values.shape[1]))
        np.add.at(totals, cohort.clusters, values * cohort.weights[:, None])
        return totals

    influences = by_unit(np.hstack([on_shift, leavers.influences_on_gamma(on_study.theta)]))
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
    sizes[size:] = np.tile(sizes[size:].reshape(_GRID, -1).max(axis=0), _GRID) + 1e-100
    variance = (influences.T @ influences - explained.T @ explained) / sizes / sizes[:, None]
    values, vectors = np.linalg.eigh(variance)
    kept = values > _NEGLIGIBLE
    return _SecondStage(shift, slopes, (vectors[:, kept] * np.sqrt(values[kept])).T * sizes, failed)


class AdjustedSolution(Solution[SurvivalDescription]):
    """The `on_study` solution, whose `theta` goes on with that of the refit and then with gamma.

    So the likelihood and the checks read the first stage, tables the refit, and the adjusted curves gamma.
    """

    def __init__(
        self, on_study: Solution[SurvivalDescription], description: SurvivalDescription, leavers: Leavers
    ) -> None:
        self.on_study = on_study
        self.leavers = leavers
        self._refit = slice(on_study.parameters.size, 2 * on_study.parameters.size)
        with np.errstate(all="ignore"):
            self.stage = _second_stage(on_study, leavers)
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
            return np.hstack([thetas, np.hstack([thetas + self.stage.shift, self.leavers.gamma(thetas)]) + errors])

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
