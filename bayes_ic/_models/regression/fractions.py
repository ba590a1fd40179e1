"""Probabilities whose estimate may be 0 or 1, such as a cure fraction, and their confidence limits there."""

from __future__ import annotations

import functools

import numpy as np
from scipy import optimize

from ..._data.cohort import Cohort
from ..._hazards.curves import Curves
from ..._hazards.parts import Part
from ..._hazards.profiles import distinct_rows
from ..._helpers.common import DataError, listing
from ..._helpers.types import Array
from ..._inference.autodiff.log_likelihood import Terms
from ..._inference.estimates import Laplace
from ..._inference.optimise.laplace import approximate
from ..._inference.parameters.blocks import Block
from ..._inference.parameters.penalties import pins
from ..._inference.problem import Problem
from .components import Wrapper

NOBODY = -25.0
"""The log odds that stand for a fraction of zero."""

AT_A_BOUND = 9.0
"""Beyond these log odds, either way, the normal approximation says nothing of a probability."""

_MOST_PROFILED = 12


def _pins(problem: Problem, at_bounds: list[list[float]]) -> Terms:
    """The terms that hold some parameters, each given by its position and its value."""
    parameters = problem.parameters
    if not at_bounds:
        return []
    positions = np.array([position for position, _ in at_bounds], int)
    values = np.array([value for _, value in at_bounds])
    leading = parameters.leading_block
    return pins(leading, values, 1e-3 * parameters.scale[positions], np.eye(leading.size)[positions])


def mode_at_bound(
    problem: Problem, estimate: Laplace, block: Block, values: Array, near: bool = False, loss: float = 1e-6
) -> Laplace | None:
    """The mode with one more block held at these values, unless its log-likelihood falls by more than `loss`.

    If the estimate is `near` them already, the search goes on from there, and a negligible loss is allowed. The
    estimate's `at_bounds` lists the (position, value) pairs that are held already.
    """
    added = [[int(position), float(value)] for position, value in zip(block.indices, values, strict=True)]
    at_bounds = estimate.at_bounds + added
    if near and not problem.latent_size:
        start = estimate.point.copy()
        start[block.indices] = values
        objective = problem.objective(estimate.weak, held=_pins(problem, at_bounds))
        held = approximate(objective, objective.maximise(start), estimate.errors, problem.clusters)
    else:
        held = problem.mode(estimate.weak, estimate.errors, _pins(problem, at_bounds))
    held.at_bounds = at_bounds
    return held if held.loglik >= estimate.loglik - (1e-3 if near else loss) else None


def profile_limit(
    problem: Problem, estimate: Laplace, block: Block, row: Array, direction: Array, level: float
) -> Array:
    """The parameters at which the profile likelihood of one probability has fallen to (1 - level) / 2 of its maximum.

    Its log odds are `row` times the block, and a search moves them along `direction`. Where none of n subjects is
    cured, that is the exact binomial limit. The usual chi-squared one is too narrow.
    """
    coefficients = block.of(estimate.point)
    estimated = row @ coefficients
    # The block's other fractions are free, but a slight pull keeps those without a finite estimate from running off.
    anchor = pins(block, coefficients, 1e3 * block.of(problem.parameters.scale))
    anchor += _pins(problem, [pair for pair in estimate.at_bounds if pair[0] not in block.indices])
    fixed = problem.parameters.spread_block.indices if estimate.spread_at_zero else ()

    @functools.cache
    def profile(distance: float) -> tuple[float, Array]:
        """How far the log-likelihood is above the limit's at log odds this far from 0, and the maximum there."""
        log_odds = np.sign(estimated) * distance
        start = estimate.point.copy()
        start[block.indices] += direction * (log_odds - estimated)
        objective = problem.objective(estimate.weak, held=anchor + pins(block, log_odds, 1e-3, row[None]))
        optimum = objective.maximise(start, fixed)
        fall = estimate.loglik - (optimum.value - objective.log_prior(optimum.point))
        return float(-np.log((1 - level) / 2) - fall), objective.theta(optimum.point)

    # Step the log odds inwards from the bound until the limit is bracketed, and then find it by Brent's method.
    allowed = abs(estimated)
    for distance in (7.0, 4.0, 2.0, 0.0, -2.0, -6.0):
        if profile(distance)[0] < 0:
            if profile(allowed)[0] > 0:
                allowed = optimize.brentq(lambda between: profile(between)[0], distance, allowed, xtol=2e-3)
            break
        allowed = distance
    return profile(allowed)[1]


class Fraction(Wrapper):
    """An option that sets some subjects apart from the start. `part` gives their log odds."""

    def __init__(self, cohort: Cohort, part: Part) -> None:
        if changing := [name for name in cohort.changing if name in part.covariates.design.columns]:
            raise DataError(
                f"{listing(changing)} changes within subject, and {part.name}= is determined at the start of "
                f"follow-up, so its covariates must be constant. Give {part.name}= each subject's first value, as a "
                "column of its own."
            )
        self.part = part

    def has_prior(self, problem: Problem, weak: bool) -> bool:
        return weak or any(position in problem.parameters.given for position in self.part.coefficients.indices)

    def review(self, curves: Curves, problem: Problem, estimate: Laplace) -> Laplace:
        """If the optimiser was heading for a fraction of zero, return the estimate at exactly zero."""
        if estimate.converged or self.has_prior(problem, estimate.weak):
            return estimate
        block = self.part.coefficients
        # Hold the intercept at the log odds that stand for zero, and the part's other coefficients at 0.
        null = mode_at_bound(problem, estimate, block, NOBODY * np.eye(block.size)[0])
        if null is None or not null.converged:
            return estimate
        null.parts_at_zero.append(str(self.part.name))
        return null

    def extremes(self, curves: Curves, problem: Problem, estimate: Laplace, level: float) -> list[Array]:
        """The parameters at the confidence limit of each kind of subject whose fraction is estimated at 0 or 1."""
        if self.has_prior(problem, estimate.weak):
            return []
        block = self.part.coefficients
        rows = _kinds_of_subject(self.part.encode(None))
        at_a_bound = np.abs(rows @ block.of(estimate.point)) > AT_A_BOUND
        # A search moves one kind's log odds in the direction that least disturbs those with a finite estimate.
        directions = rows @ np.linalg.pinv(rows.T * np.where(at_a_bound, 1e-4, 1) @ rows, hermitian=True)
        return [
            profile_limit(problem, estimate, block, row, direction / (row @ direction), level)
            for row, direction in zip(rows[at_a_bound], directions[at_a_bound], strict=True)
        ]


def _kinds_of_subject(covariates: Array) -> Array:
    """The distinct rows of covariates, or if they are many a few that span each column."""
    rows = covariates[distinct_rows([covariates])[0]]
    if len(rows) <= _MOST_PROFILED:
        return rows
    # Each column's extremes come first, then its median and outer deciles. Column 0 is the intercept.
    ranks = np.round(np.array([0, 1, 0.5, 0.1, 0.9]) * (len(rows) - 1)).astype(int)
    chosen = np.argsort(rows[:, 1:], axis=0, kind="stable")[ranks].ravel()
    return rows[list(dict.fromkeys(chosen))[:_MOST_PROFILED]]
