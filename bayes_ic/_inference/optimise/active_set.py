"""Newton's method for a step-function baseline with very many possible steps, most of them zero.

Each iteration adds the most promising step between neighbouring positive ones, solves the Newton
equations on that small set, and drops the steps that would go negative (the constrained Newton method of
Wang, 2007). In terms of cumulative sums a subject touches two or three steps, so the Hessian is sparse.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg

from ..._helpers.maths import NUMPY
from ..._helpers.progress import with_progress
from ..._helpers.types import Array, ArrayLike
from ..autodiff.derivatives import Trace
from ..autodiff.log_likelihood import Likelihood
from ..priors.priors import Density
from .curvature import Curvature
from .newton import LONGEST_STEP, MAX_ITERATIONS, TOLERANCE, Optimum, backtrack, inverse_root

_LARGEST_DENSE = 500
"""The most active steps whose information is kept as a dense matrix."""
_ROUNDING_GAIN = 1e-6
"""A promised gain below this may be lost in rounding error."""
_EXACT_STEPS = 300
"""The most steps at which the covariance is computed exactly."""


def _solver(matrix: Array | sparse.csr_array) -> Callable[[Array], Array]:
    """Return a function that solves equations in a symmetric matrix, for each column that it is given.

    The diagonal is increased until the matrix is positive definite (Levenberg-Marquardt damping). A large matrix is
    solved by conjugate gradients, with its three central diagonals as the preconditioner.
    """
    diagonal = np.abs(matrix.diagonal())
    diagonal = np.maximum(diagonal, 1e-8 * diagonal.max(initial=0) + 1e-100)
    for damping in (1e-13, *10.0 ** np.arange(-6, 12)):
        try:
            if len(diagonal) <= _LARGEST_DENSE:
                dense = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
                factor = linalg.cho_factor(dense + np.diag(damping * diagonal), check_finite=False)
                return functools.partial(linalg.cho_solve, factor, check_finite=False)
            damped = (matrix + sparse.diags_array(damping * diagonal)).tocsr()
            band = linalg.cholesky_banded([np.append(0, damped.diagonal(1)), damped.diagonal()])
        except linalg.LinAlgError:
            continue
        inverse = LinearOperator(damped.shape, functools.partial(linalg.cho_solve_banded, (band, False)))
        return functools.partial(_conjugate_gradients, damped, inverse)
    return np.zeros_like


def _conjugate_gradients(matrix: Array | sparse.csr_array, inverse: LinearOperator, columns: Array) -> Array:
    """Return the solution x of matrix @ x = column for each column, with `inverse` as the preconditioner."""
    solutions = [cg(matrix, column, rtol=1e-11, maxiter=2000, M=inverse)[0] for column in columns.T]
    return np.reshape(solutions, columns.T.shape).T


def _active_steps(jumps: Array, gradient: Array) -> Array:
    """Return the positive steps, and in each gap between them the step with the largest positive gradient."""
    positive = jumps > 0
    gap = np.cumsum(positive)
    best = np.zeros(gap[-1] + 1)
    np.maximum.at(best, gap, np.where(positive, 0, gradient))
    return np.flatnonzero(positive | ((gradient == best[gap]) & (gradient > 0)))


def _merging_matrix(kept: Array) -> sparse.csr_array:
    """Return the matrix, shaped (kept steps, steps), that merges each dropped step with the kept one before it."""
    group = np.cumsum(kept) - 1
    inside = np.flatnonzero(group >= 0)
    return sparse.csr_array((np.ones(len(inside)), (group[inside], inside)), shape=(kept.sum(), len(kept)))


class StepProblem:
    """A likelihood in `terms` coefficients followed by non-negative jumps, with a prior on the coefficients.

    `scale`, shaped (parameters,), holds an ordinary size for each parameter.
    """

    def __init__(self, likelihood: Likelihood, terms: int, prior: Density, scale: Array) -> None:
        self.likelihood = likelihood
        self.terms = terms
        self.prior = prior
        self.scale = scale

    def _evaluate(self, start: Array, step: Array | float = 0, length: float = 0) -> tuple[float, tuple[Array, Trace]]:
        """Return the log posterior at start + length * step, with that point and its trace."""
        theta = start + length * step
        value, trace = self.likelihood.evaluate(theta)
        return value + float(self.prior.log(NUMPY, theta[: self.terms])), (theta, trace)

    def _information(self, theta: Array, trace: Trace, active: Array) -> tuple[Array, Array, Array | sparse.csr_array]:
        """Return three blocks of the information, in the coefficients and the cumulative sums at the active steps.

        They are shaped (terms, terms), (active, terms) and (active, active).
        """
        derivatives = self.likelihood.derivatives(trace, active=active)
        terms = (0, self.terms)
        steps = (self.terms, len(theta))
        size = len(active)
        of_sums = -derivatives.block(steps, steps)
        if not sparse.issparse(of_sums):
            of_sums = sparse.csr_array((size, size))
        of_terms = -derivatives.block(terms, terms) - self.prior.derivatives(theta[: self.terms])[1]
        cross = np.zeros((size, self.terms)) - derivatives.block(steps, terms)
        return of_terms, cross, of_sums.toarray() if size <= _LARGEST_DENSE else of_sums.tocsr()

    def _step(
        self, theta: Array, trace: Trace, gradient: Array, active: Array, free: Array, damping: float = 0
    ) -> tuple[Array, Array]:
        """Return the Newton step within the bounds, for the free coefficients and for the active jumps.

        It maximises the quadratic model over non-negative jumps by an active-set method, as in Lawson and Hanson's
        non-negative least squares. `free` and `active` hold positions among the coefficients and the jumps. `damping`
        adds to the diagonal of the jumps' information.
        """
        of_terms, cross, of_sums = self._information(theta, trace, active)
        of_terms = of_terms[np.ix_(free, free)]
        cross = cross[:, free]
        if damping:
            diagonal = np.abs(of_sums.diagonal())
            of_sums = of_sums + sparse.diags_array(damping * (diagonal + diagonal.mean()))
        jumps = theta[self.terms + active]
        jump_gradient = gradient[self.terms + active]
        # The quadratic model in the new cumulative sums, rather than in their changes.
        linear_in_sums = jump_gradient - np.append(jump_gradient[1:], 0) + of_sums @ np.cumsum(jumps)
        linear_in_terms = gradient[free] + np.cumsum(jumps) @ cross
        kept = np.ones(len(active), bool)
        current = jumps
        while True:
            # Block elimination: solve for the kept sums, and then for the coefficients by the Schur complement.
            merge = _merging_matrix(kept)
            merged = merge @ np.column_stack([linear_in_sums, cross])
            solved = _solver(of_sums if kept.all() else merge @ (merge @ of_sums).T)(merged)
            change = np.zeros(len(free))
            if len(free):
                schur = of_terms - merged[:, 1:].T @ solved[:, 1:]
                if damping < 1 and (schur.diagonal() < -np.abs(of_terms.diagonal())).any():
                    # Steps that only the covariates tell apart have no curvature while the coefficients are zero.
                    return self._step(theta, trace, gradient, active, free, max(1e-3, 10 * damping))
                unit = 1 / np.sqrt(np.maximum(np.abs(schur.diagonal()), 1e-30 / self.scale[free] ** 2))
                root = unit[:, None] * inverse_root(schur * unit * unit[:, None])
                change = root @ (root.T @ (linear_in_terms - merged[:, 1:].T @ solved[:, 0]))
            target = np.zeros(len(active))
            target[kept] = np.diff(solved[:, 0] - solved[:, 1:] @ change, prepend=0)
            negative = target < 0
            if not negative.any():
                return change, target - jumps
            # Walk towards the solution as far as the bounds allow, and drop what then reaches zero.
            reach = np.full(len(active), np.inf)
            reach[negative] = current[negative] / (current - target)[negative]
            # A large problem drops a quarter of its negative jumps at once, to save solves.
            dropped_at_once = negative.sum() // 4 if len(active) > _LARGEST_DENSE else 0
            length = np.partition(reach, dropped_at_once)[dropped_at_once]
            kept &= reach > length
            current = np.where(kept, current + length * (target - current), 0)

    def maximise(self, start: Array, fixed: ArrayLike = ()) -> Optimum:
        """Return the maximum, with the coefficients at the `fixed` positions held at their start."""
        free = np.delete(np.arange(self.terms), np.asarray(fixed, int))
        value, (theta, trace) = self._evaluate(start)
        converged = False
        for iteration in with_progress(iter(range(MAX_ITERATIONS + 1)), "Maximising"):  # noqa: B007
            gradient = self.likelihood.derivatives(trace, hessian=False).gradient
            gradient[: self.terms] += self.prior.derivatives(theta[: self.terms])[0]
            if not np.isfinite(value + gradient.sum()):
                break
            active = _active_steps(theta[self.terms :], gradient[self.terms :])
            step = np.zeros(len(theta))
            step[free], step[self.terms + active] = self._step(theta, trace, gradient, active, free)
            # The gain that the step promises to first order. The step is capped, and then halved until it delivers.
            gain = float(gradient @ step)
            if abs(gain) < 100 * TOLERANCE:
                converged = True
                break
            length = 1 / max(1.0, np.abs(step / self.scale)[: self.terms].max(initial=0) / LONGEST_STEP)
            attempt = functools.partial(self._evaluate, theta, step * length)
            reached = backtrack(attempt, value, max(gain, 0) * length)
            if reached is None or (reached[0] <= value and abs(gain) < _ROUNDING_GAIN):
                converged = abs(gain) < _ROUNDING_GAIN
                break
            value, (theta, trace) = reached
        return Optimum(theta, value, converged, iteration, trace, gradient)

    def curvature(self, optimum: Optimum) -> Curvature:
        """Return the exact curvature of the profile likelihood, given which steps are positive."""
        theta = optimum.point
        terms = self.terms
        active = np.flatnonzero(theta[terms:] > 0)
        of_terms, cross, of_sums = self._information(theta, optimum.state, active)
        solve = _solver(of_sums)

        def as_jumps(sums: Array) -> Array:
            jumps = np.zeros((len(theta), sums.shape[1]))
            jumps[terms + active] = np.diff(sums, axis=0, prepend=0)
            return jumps

        def nuisance() -> Array:
            # With very many steps the covariance is exact at some, densest at the ends, and
            # interpolated between them.
            chosen = np.arange(len(active))
            if len(active) > _EXACT_STEPS:
                half = np.geomspace(1, len(active) / 2, _EXACT_STEPS // 2).astype(int)
                chosen = np.unique(np.concatenate([half - 1, len(active) - half]))
            picks = np.zeros((len(active), len(chosen)))
            picks[chosen, np.arange(len(chosen))] = 1
            columns = solve(picks)
            unit = 1 / np.sqrt(np.abs(columns[chosen].diagonal()))
            return as_jumps(columns * unit @ inverse_root(columns[chosen] * unit * unit[:, None]))

        moves = solve(cross)
        directions = np.eye(len(theta), terms) - as_jumps(moves)
        return Curvature(of_terms - cross.T @ moves, directions, nuisance)
