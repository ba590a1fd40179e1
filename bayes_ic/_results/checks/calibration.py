"""The distribution that sums of residuals have under the model, given that it was fitted to the same data.

Fitting moves a model towards its data, so plain posterior predictive p-values gather near one half. The part of each
residual that the model's own scores explain is therefore removed, as in Neyman's C(alpha) test (Robins, van der Vaart
and Ventura, 2000). The rest is a sum over independent units, which normal multipliers replicate (Lin, Wei and Ying,
1993). Nothing is fitted again.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..._data import recording
from ..._hazards.excesses import Excess
from ..._hazards.grouped import GroupedProblem
from ..._helpers.types import Array
from ..._helpers.warning_filters import ignoring
from ..._inference.autodiff.log_likelihood import Likelihood
from ..._inference.estimates import Laplace
from ..description import SurvivalDescription, build
from ..solution import Solution

_ENOUGH_GROUPS = 25
"""So many groups of a random effect are the independent units. Fewer have their effects treated as parameters."""
_EFFECT_DRAWS = 40
_CENTRING_REPLICATES = 8
_MOST_STEPS = 60
_LEAST_DATA_SHARE = 0.1
"""A direction in the parameters counts as fitted if the data give this share of its posterior precision."""
_ONE_EVENT = 0.75
"""The residual of an unexpected event, once the fit has followed it a little."""
_DIFFERENCE = 1e-4
_OWN_SEED = 907_163
"""Not a small number, which may have drawn the data themselves."""


def _totals_by(codes: Array, weights: Array) -> sparse.csr_array:
    """Return the matrix that adds up weighted rows by their codes."""
    return sparse.csr_array((weights, (codes, np.arange(len(codes)))))


class Projection:
    """Takes subjects' residuals to those of independent units, less what the `scores` (units, directions) explain.

    `members` (units, subjects) adds up the subjects of each unit, if the units are groups. `weights` are the units'
    frequencies. Where the model's own units are dependent within `clusters`, those are added up last.
    """

    def __init__(self, scores: Array, weights: Array, members: sparse.csr_array | None, clusters: Array | None) -> None:
        self.members = members
        self._roots = np.sqrt(weights)[:, None]
        scores = np.nan_to_num(scores, posinf=0, neginf=0) * self._roots
        scores /= 1e-300 + np.linalg.norm(scores, axis=0)
        values, vectors = np.linalg.eigh(scores.T @ scores)
        self._basis = scores @ (vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10]))
        leverage = (self._basis**2).sum(axis=1) / np.maximum(weights, 1)
        # A unit pulls the projection towards itself. The power lies between those of the HC2 and HC3 sandwiches.
        self._inflation = (np.maximum(1 - leverage, 0.1) ** -0.7)[:, None]
        self._clusters = None if clusters is None else _totals_by(clusters, weights)
        self.weights = weights if clusters is None else np.ones(clusters.max() + 1)

    def own_squares(self, parts: Array) -> float:
        """Return what the units' own squares add to the squared totals of some `parts`, without their inflation."""
        return float((self.weights @ (parts if self._clusters is not None else parts / self._inflation) ** 2).sum())

    def __call__(self, residuals: Array) -> tuple[Array, Array, Array]:
        """Return each column's total, each unit's part in it, and the column's variance before the projection."""
        scaled = (residuals if self.members is None else self.members @ residuals) * self._roots
        left = scaled - self._basis @ (self._basis.T @ scaled)
        parts = left * (self._inflation / self._roots)
        return self._roots[:, 0] @ left, parts if self._clusters is None else self._clusters @ parts, scaled.T @ scaled


def _directions(solution: Solution[SurvivalDescription]) -> tuple[Array, bool]:
    """Return the directions in which the parameters were fitted, as columns, and whether a prior held some of them.

    Under a prior they are a factor of the posterior covariance. A weight on its bound of zero was not free to fit.
    """
    size = solution.parameters.size
    estimate = solution.estimate
    theta = solution.theta[:size]
    if not isinstance(estimate, Laplace):
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(solution.thetas[:, :size].T)))
        return vectors * np.sqrt(np.maximum(values, 0)), True
    if estimate.weak and estimate.converged and estimate.errors == "information":
        return solution.factor, True
    free = np.flatnonzero(theta != 0)
    columns = np.arange(len(free))
    lengths = np.ones(len(free))
    if solution.parameters.steps:  # very many steps move in runs, each in proportion to its size
        steps = np.isin(free, solution.description.curves.main_hazard.baselines.indices)
        runs = np.arange(steps.sum()) * min(_MOST_STEPS, steps.sum()) // max(steps.sum(), 1)
        columns[steps] = len(free) + runs
        columns = np.unique(columns, return_inverse=True)[1]
        lengths[steps] = theta[free[steps]]
    directions = np.zeros((size, columns.max(initial=0) + 1))
    directions[free, columns] = lengths
    return directions, False


def _scores(likelihood: Likelihood, theta: Array, directions: Array) -> Array:
    return np.nan_to_num(likelihood.scores(likelihood.evaluate(theta)[1], directions), posinf=0, neginf=0)


def _fitted_by_data(scores: Array, weights: Array) -> Array:
    """Return the scores along those directions of a posterior's factor in which the data, and not the prior, rule."""
    shares, directions = np.linalg.eigh(scores.T * weights @ scores)
    return scores @ directions[:, shares > _LEAST_DATA_SHARE]


@dataclass(frozen=True)
class Residuals:
    """The `excesses` of a fit by part, and the `projection` that allows for the fitting."""

    excesses: dict[str, Excess]
    projection: Projection

    @classmethod
    def of(cls, solution: Solution[SurvivalDescription]) -> Residuals:
        problem = solution.description.problem
        if isinstance(problem, GroupedProblem):
            return _with_random_effects(solution, problem)
        directions, with_prior = _directions(solution)
        scores = _scores(problem.likelihood, solution.theta, directions)
        excesses = solution.description.outcomes.excesses(solution.theta)
        if solution.description.outcomes.working_likelihood:
            excesses, scores = _centred(solution, excesses, scores, directions)
        scores = _fitted_by_data(scores, problem.weights) if with_prior else scores
        return cls(excesses, Projection(scores, problem.weights, None, problem.clusters))


def _centred(
    solution: Solution[SurvivalDescription], excesses: dict[str, Excess], scores: Array, directions: Array
) -> tuple[dict[str, Excess], Array]:
    """Return the residuals and the scores of a working likelihood, less each subject's mean in some replicates.

    Their means are then zero. The noise of those replicates is part of the variance that is estimated from them.
    """
    cohort = solution.cohort
    description = solution.description
    copies = np.ceil(cohort.weights).astype(int)
    rows = np.repeat(np.arange(cohort.size), copies)
    thetas = np.tile(solution.theta, (_CENTRING_REPLICATES, 1))
    records = description.outcomes.record(thetas, np.random.default_rng(_OWN_SEED), rows, None)
    subjects = rows[records.person]
    frame = recording.write(cohort, records)
    if cohort.weights_name is not None:
        frame[cohort.weights_name] = (cohort.weights / copies)[subjects]
    with ignoring(UserWarning):
        twin = build(description.specification, frame, cohort.choices)
    assert isinstance(twin, SurvivalDescription)
    twin.outcomes.periods = description.outcomes.periods
    mean = _totals_by(subjects, 1 / (_CENTRING_REPLICATES * copies[subjects]))
    of_twin = twin.outcomes.excesses(solution.theta)
    centred = {part: replace(each, values=each.values - mean @ of_twin[part].values) for part, each in excesses.items()}
    return centred, scores - mean @ _scores(twin.problem.likelihood, solution.theta, directions)


def _given_data(solution: Solution[SurvivalDescription], problem: GroupedProblem) -> Iterator[tuple[Array, Array]]:
    """Yield points with random effects, each with its probability for each group given the data."""
    if problem.effects.single and not solution.from_pymc:
        trace = problem.integrals[0].trace(solution.theta)
        for shares, effects in zip(trace.first, trace.children[1].value, strict=True):
            if shares.max() > 1e-6:
                yield np.append(solution.theta, effects), shares
    else:
        thetas = solution.thetas[:: max(1, len(solution.thetas) // _EFFECT_DRAWS)]
        for theta in thetas:
            yield theta, np.full(problem.groups.size, 1 / len(thetas))


def _effect_scores(problem: GroupedProblem, theta: Array) -> Array:
    """Return each subject's score for its own effect in each column of effects, shaped (subjects, columns)."""
    scores = []
    for block in problem.curves.latent.columns:
        step = np.zeros(len(theta))
        step[block.indices] = _DIFFERENCE
        above, below = (problem.conditional.by_subject.value(theta + sign * step) for sign in (1, -1))
        scores.append(np.nan_to_num((above - below) / (2 * _DIFFERENCE), posinf=0, neginf=0))
    return np.column_stack(scores)


def _effects_distribution(problem: GroupedProblem, theta: Array, points: list[tuple[Array, Array]]) -> Excess:
    """Return how far each group's intercept is expected to lie out in each tail, less that of a new group."""
    law = problem.effects.law
    new = law.draw(np.random.default_rng(_OWN_SEED), np.exp(problem.spreads.of(theta)), (200_000,))

    def tails(effects: Array) -> Array:
        standard = np.clip((effects - new.mean()) / new.std(), -4, 4)
        return np.column_stack([standard**3 - 3 * standard, standard**4 - 6 * standard**2]) / 10

    block = problem.curves.latent.effects
    by_group = sum(shares[:, None] * tails(block.of(point)) for point, shares in points) - tails(new).mean(axis=0)
    groups = problem.groups
    advice = "The groups' effects do not follow their distribution. Look at random_effects(), or try another frailty=."
    by_subject = (by_group / np.bincount(groups.codes, problem.inner.weights)[:, None])[groups.codes]
    return Excess(by_subject, alone=True, advice=advice)


def _with_random_effects(solution: Solution[SurvivalDescription], problem: GroupedProblem) -> Residuals:
    """Return residuals that are averaged over the random effects given the data, as a marginal score is."""
    cohort = solution.cohort
    directions, with_prior = _directions(solution)
    points = list(_given_data(solution, problem))
    excesses: dict[str, Excess] = {}
    scores = of_effects = np.zeros(())
    for theta, by_group in points:
        shares = by_group[problem.groups.codes, None]
        scores = scores + shares * _scores(problem.conditional, theta, directions)
        of_effects = of_effects + shares * _effect_scores(problem, theta)
        for part, excess in solution.description.outcomes.excesses(theta).items():
            so_far = excesses[part].values if part in excesses else 0
            excesses[part] = replace(excess, values=so_far + shares * excess.values)
    scores = _fitted_by_data(scores, cohort.weights) if with_prior else scores
    finest = max(cohort.groups, key=lambda groups: groups.size)
    units = finest if finest.size >= _ENOUGH_GROUPS else None
    for column, own in zip(problem.effects.columns, of_effects.T, strict=True):
        if units is None or not np.array_equal(column.groups.codes, units.codes):
            scores = np.hstack([scores, np.eye(column.groups.size)[column.groups.codes] * own[:, None]])
    if units is None:
        return Residuals(excesses, Projection(scores, cohort.weights, None, cohort.clusters))
    members = _totals_by(units.codes, cohort.weights)
    scores = members @ scores
    if problem.effects.single and not solution.from_pymc:
        scores = _scores(problem.likelihood, solution.theta, directions)
        scores = _fitted_by_data(scores, problem.weights) if with_prior else scores
        if not problem.effects.whole_groups:
            excesses["random effects"] = _effects_distribution(problem, solution.theta, points)
    clusters = problem.clusters if problem.effects.single else None
    return Residuals(excesses, Projection(scores, np.ones(units.size), members, clusters))


def standardised(totals: Array, parts: Array, weights: Array) -> Array:
    """Return totals in standard errors, such that they are close to normal even if they rest on few events.

    `parts` (units, totals) add up to the totals. If they are skewed, their estimated variance is too small
    just when the total falls on the short side. Two thirds of that shortfall are made up, as in the signed root of a
    Poisson deviance (Hall, 1992). Events that are expected and absent leave no skewness to see, so one more event is
    imagined, which opposes the total.
    """
    squares = parts * parts
    variance = weights @ squares
    skewness = (weights @ (squares * parts) - np.sign(totals) * _ONE_EVENT**3) / (variance + _ONE_EVENT**2)
    return totals / np.sqrt(variance + 2 / 3 * np.maximum(-skewness * totals, 0) + 1e-300)


def replicated_totals(parts: Array, weights: Array, number: int, rng: np.random.Generator) -> Array:
    """Return replicates of the totals of `parts` (units, totals) under the model, shaped (number, totals)."""
    factor = parts * np.sqrt(weights)[:, None]
    if len(factor) > factor.shape[1]:  # the same distribution, from fewer random numbers
        values, vectors = np.linalg.eigh(factor.T @ factor)
        factor = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    return rng.standard_normal((number, len(factor))) @ factor
