"""The pairwise estimating equation for Cox's model (Heller, 2011).

Under proportional hazards the order of two event times is logistic in the difference of their covariates.
Pairs whose intervals do not overlap have a known order, and each is weighted by the inverse of its modelled
probability of not overlapping.

Throughout, `beta` has the coefficients and then the log follow-up parameter, and `gamma` has the coefficients of the
model for that probability, the selection model, and then its intercept.
"""

from __future__ import annotations

import numpy as np

from ..._data.cohort import Cohort
from ..._data.formula.covariates import Covariates
from ..._helpers.common import listing, warn
from ..._helpers.types import Array
from ..._inference.optimise.curvature import covariance_factor
from ..._inference.optimise.newton import Optimum, maximise
from ..._inference.parameters.parameters import Parameters
from ..._inference.parameters.region import Region
from ..equations import Equations, Root
from .sums import LOGISTIC, REGRESSION, SELECTION, PairSums

LEAST_ORDERED_SHARE = 0.15
LARGEST_WEIGHT = 20
MATCHED_SETS = 30
"""From this many strata on, the standard errors take each stratum as one independent unit."""
_FOLLOW_UP_TRIALS = 0.5 * 2.0 ** np.arange(12)
_JACKKNIFE_BATCH = 500


class PairEquations(Equations):
    """Heller's equations for one sample. `rows` has each subject's position, repeated by its frequency."""

    errors = ("jackknife", "sandwich")

    def __init__(self, parameters: Parameters, cohort: Cohort, rows: Array, covariates: Covariates) -> None:
        super().__init__(parameters)
        self.cohort = cohort
        self.rows = rows
        self.covariates = covariates

    def _units(self) -> Array | None:
        """Return each row's independent unit, a cluster or a matched set, or None if subjects are independent."""
        cohort = self.cohort
        if cohort.clusters is not None and cohort.dependent:
            return cohort.clusters[self.rows]
        strata = cohort.strata[self.rows]
        return strata if strata.max() + 1 >= MATCHED_SETS else None

    def solve(self) -> Root:
        spread = self.covariates.spread
        left = self.cohort.intervals.left[self.rows]
        right = self.cohort.intervals.right[self.rows]
        strata = self.cohort.strata[self.rows]
        covariates = self.covariates.matrix[self.rows] / spread
        pairs = PairSums(left, right, strata, covariates)
        units = self._units()
        # The pairs inside each independent unit, which the covariances must not count twice.
        within = None
        if units is not None:
            within = PairSums(left, right, units * (strata.max() + 1) + strata, covariates), units
        with np.errstate(all="ignore"):
            beta, gamma, problems = _find_root(pairs, len(spread), self.parameters.labels)
            _, ordered, largest = pairs.objective(REGRESSION, beta, gamma)[3]
            covariances = {
                kind: matrix / np.outer(spread, spread)
                for kind, matrix in _covariances(pairs, beta, gamma, within, not strata.any()).items()
            }
            follow_up = float(np.exp(beta[-1]))
        sizes = np.bincount(strata)
        share = ordered / (sizes @ (sizes - 1) / 2)
        if share < LEAST_ORDERED_SHARE or largest > LARGEST_WEIGHT:
            warn(
                f"{share:.0%} of pairs have a certain order and the largest weight is {largest:.3g}. With under "
                f"{LEAST_ORDERED_SHARE:.0%} of pairs, or a weight above {LARGEST_WEIGHT}, the estimate rests on few "
                "pairs. Use ProportionalHazards instead."
            )
        report = {
            "ordered_pairs": int(ordered),
            "ordered_share": float(share),
            "largest_weight": float(largest),
            "follow_up_parameter": follow_up,
            "selection": np.append(gamma[-1], gamma[:-1] / spread).tolist(),
        }
        return Root(beta[:-1] / spread, covariances, problems, report)


def _maximise(pairs: PairSums, mode: int, start: Array, fixed: Array, unbounded: bool = False) -> Optimum:
    """Maximise one objective in its parameters, with the other set `fixed`.

    If `unbounded`, the follow-up parameter stays at infinity, and `start` leaves it out.
    """
    free = slice(len(start))

    def evaluate(point: Array) -> tuple[float, tuple[Array, Array]]:
        point = np.append(point, np.inf) if unbounded else point
        beta = point if mode == REGRESSION else fixed
        gamma = fixed if mode == REGRESSION else point
        value, gradient, hessian, (comparable, _, _) = pairs.objective(mode, beta, gamma)
        scale = np.sqrt(comparable)  # to the scale of one subject's log-likelihood
        value = value / scale if np.isfinite(value) else -np.inf
        return value, (gradient[free] / scale, hessian[free, free] / scale)

    return maximise(evaluate, lambda state: state, start, np.full(len(start), 0.1), Region())


def _undetermined(optimum: Optimum) -> Array:
    """Return which parameters have no usable standard error. All count if the optimum is not a proper maximum."""
    factor, least_eigenvalue = covariance_factor(optimum.information)
    standard_errors = np.linalg.norm(factor, axis=1)
    return ~(standard_errors < 1e3) | (least_eigenvalue <= 0) | (not optimum.converged)


def _find_root(pairs: PairSums, terms: int, labels: list[str]) -> tuple[Array, Array, list[str]]:
    """Solve the selection model and then the regression, and return `beta`, `gamma` and any reasons for doubt."""
    zero = np.zeros(terms + 1)
    problems = []
    comparable, ordered, _ = pairs.objective(LOGISTIC, zero, zero)[3]
    # If every comparable pair is ordered, the intercept is infinite and every weight is 1.
    gamma = np.append(np.zeros(terms), np.inf)
    if ordered < comparable:
        # Equation 7 also tends to zero at infinity. The logistic estimate starts it near the true root.
        logistic = _maximise(pairs, LOGISTIC, zero, zero)
        selection = _maximise(pairs, SELECTION, logistic.point, zero)
        gamma = selection.point
        if _undetermined(selection).any():
            problems.append(
                "The selection model has no finite root, so the weights are unreliable. Use ProportionalHazards."
            )
    unbounded = _maximise(pairs, REGRESSION, np.zeros(terms), gamma, unbounded=True)
    beta = np.append(unbounded.point, np.inf)
    undetermined = _undetermined(unbounded)
    if undetermined.any():
        problems.append(
            f"The equation has no finite root for {listing(np.array(labels)[undetermined])}: the ordered pairs may all "
            "agree. Use ProportionalHazards with fit(priors='weak')."
        )
        return beta, gamma, problems
    # The follow-up parameter is barely identified. It stays at infinity unless some finite value fits better.
    trials = [np.append(unbounded.point, np.log(follow_up)) for follow_up in _FOLLOW_UP_TRIALS]
    values = [pairs.objective(REGRESSION, trial, gamma)[0] / np.sqrt(comparable) for trial in trials]
    if max(values) > unbounded.value + 1e-6:
        finite = _maximise(pairs, REGRESSION, trials[int(np.argmax(values))], gamma)
        if not _undetermined(finite).any():
            beta = finite.point
    return beta, gamma, problems


def _covariances(
    pairs: PairSums, beta: Array, gamma: Array, within: tuple[PairSums, Array] | None, unstratified: bool
) -> dict[str, Array]:
    """Return the coefficients' jackknife and sandwich covariances, from the stacked equations for `beta` and `gamma`.

    If the independent units hold several subjects, `within` has the pairs inside them and each subject's unit.
    """
    terms = len(beta) - 1
    sums, jacobians, squares = pairs.by_subject(beta, gamma)
    jacobian = jacobians.sum(axis=0) / 2
    if within is not None:  # a pair inside a unit is in both members' sums, and must count once
        inner_pairs, units = within
        inner_sums, inner_jacobians, inner_squares = inner_pairs.by_subject(beta, gamma)
        order = np.argsort(units, kind="stable")
        starts = np.flatnonzero(np.diff(units[order], prepend=-1))
        sums = np.add.reduceat((sums - inner_sums / 2)[order], starts)
        jacobians = np.add.reduceat((jacobians - inner_jacobians / 2)[order], starts)
        squares = squares - inner_squares
    finite = np.flatnonzero(np.concatenate([np.isfinite(beta), np.full(len(gamma), np.isfinite(gamma[-1]))]))
    sums = sums[:, finite]
    jacobians = jacobians[:, finite[:, None], finite]
    jacobian = jacobian[np.ix_(finite, finite)]
    squares = squares[np.ix_(finite, finite)]
    if not np.isfinite(jacobian).all():
        return dict.fromkeys(("jackknife", "sandwich"), np.full((terms, terms), np.nan))
    # The paper's triple sum leaves out each pair's own square, which is negligible only without strata or
    # clusters. It misprints the bread, which is not symmetric.
    bread = np.linalg.pinv(jacobian)[:terms]
    squares_removed = 2 if unstratified and within is None else 1
    sandwich = bread @ (sums.T @ sums - squares_removed * squares) @ bread.T
    return {"jackknife": _jackknife(sums, jacobians, jacobian, beta), "sandwich": sandwich}


def _jackknife(sums: Array, jacobians: Array, jacobian: Array, beta: Array) -> Array:
    """Return the coefficients' jackknife covariance, from one Newton step to the estimate without each unit.

    `sums` and `jacobians` have each unit's share of the equations and of their `jacobian`. To save memory,
    `jacobians` is overwritten.
    """
    terms = len(beta) - 1
    without = np.subtract(jacobian, jacobians, out=jacobians)
    scores = sums.copy()
    if np.isfinite(beta[-1]):  # leaving out a unit that alone decides the follow-up parameter does not move it
        follow_up = terms
        # Such a unit holds over half of that parameter's information.
        decisive = without[:, follow_up, follow_up] / jacobian[follow_up, follow_up] < 0.5
        without[decisive, follow_up, :] = 0
        without[decisive, :, follow_up] = 0
        scores[decisive, follow_up] = 0
    batches = [slice(first, first + _JACKKNIFE_BATCH) for first in range(0, len(scores), _JACKKNIFE_BATCH)]
    steps = np.concatenate([(np.linalg.pinv(without[rows]) @ scores[rows, :, None])[:, :terms, 0] for rows in batches])
    steps -= steps.mean(axis=0)
    return steps.T @ steps * (1 - 1 / len(steps))
