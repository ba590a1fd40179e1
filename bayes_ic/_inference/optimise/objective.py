"""Log-likelihood plus log prior, on the scale on which its mode is taken."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._helpers.maths import NUMPY
from ..._helpers.types import Array, ArrayLike
from ..autodiff.derivatives import Trace
from ..autodiff.log_likelihood import Likelihood
from ..parameters.parameters import BASELINE_PRIORS, Parameters
from ..parameters.penalties import penalty_terms
from ..parameters.region import Region
from .active_set import StepProblem
from .curvature import Curvature, dense_curvature, released
from .newton import MAX_ITERATIONS, TOLERANCE, Optimum, maximise


class Objective:
    """The function that a fit maximises: the log-likelihood plus the log prior.

    `weak` says whether the default priors are used, and `flat` that there is no prior at all. If the baseline has
    priors the objective is `smoothed`, and a point is the unconstrained vector `u`. Otherwise a point is `theta`,
    within the `region`. `prior` holds the priors of the Student family, and `penalty` any others. `scale`, shaped
    (parameters,), holds an ordinary size for each entry of a point.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        parameters: Parameters,
        weak: bool,
        modal: bool = True,
        excess: Callable[[Array], float] | None = None,
    ) -> None:
        """Unless a mode is wanted, the priors beyond the `density` of `u` are left to PyMC.

        `excess` takes `theta`, and ends a search that runs away, as `newton.maximise` describes.
        """
        self._excess = excess
        self.likelihood = likelihood
        self.parameters = parameters
        self.weak = weak
        wanted = weak or any(name in parameters.given for name in BASELINE_PRIORS)
        self.smoothed = wanted and not parameters.too_many_steps
        self.prior = parameters.density(coefficients=weak, baseline=self.smoothed)
        penalties = penalty_terms(parameters, weak) if modal else []
        self.penalty = Likelihood(penalties, np.ones(1), parameters.size) if penalties else None
        self._penalised = likelihood.plus(penalties) if penalties else likelihood
        self.flat = not len(self.prior.degrees) and not penalties
        self.region = Region() if self.smoothed else parameters.region
        self.scale = parameters.scale.copy()
        if self.smoothed:
            self.scale[parameters.leading :] = 1
        self._steps = None
        if parameters.steps and not self.smoothed:
            self._steps = StepProblem(self._penalised, parameters.leading, self.prior, self.scale)

    def theta(self, point: Array) -> Array:
        """Return the likelihood's parameters at one point or at each of several."""
        with np.errstate(over="ignore", invalid="ignore"):
            return self.parameters.transform.constrain(NUMPY, point) if self.smoothed else point

    def _density(self, points: Array) -> Array:
        """Return the log density of the priors of the Student family."""
        return np.zeros(()) if self.flat else self.prior.log(NUMPY, points[..., : len(self.prior.mean)])

    def log_prior(self, points: Array) -> Array:
        """Return the whole log prior density, up to a constant, at one point or at each of several."""
        if self.penalty is None:
            return self._density(points)
        penalties = self.penalty.pointwise(np.atleast_2d(self.theta(points)))
        return self._density(points) + penalties.reshape(points.shape[:-1])

    def evaluate(self, point: Array) -> tuple[float, Trace]:
        """Return the objective at a point, and a trace whose value is that point."""
        value, trace = self._penalised.evaluate(self.theta(point))
        trace.value = point
        return value + float(self._density(point)), trace

    def differentiate(self, trace: Trace, corner: bool = True) -> tuple[Array, Array]:
        """Return the gradient and Hessian at the point of a trace.

        `corner` includes the curvature that guides Newton's method but says nothing about the data: that of an additive
        bound's rounded corner, and the convex part of a flexible baseline's default prior.
        """
        derivatives = self._penalised.derivatives(trace)
        point = trace.value
        gradient = derivatives.gradient
        hessian = derivatives.dense()
        if self.smoothed:
            _, gradient, hessian, corner_hessian = self.parameters.transform.pull_back(point, gradient, hessian)
            hessian += corner * corner_hessian
        if not self.flat:
            covered = slice(len(self.prior.mean))
            prior_gradient, prior_hessian = self.prior.derivatives(point[covered], concave=not corner)
            gradient[covered] += prior_gradient
            hessian[covered, covered] += prior_hessian
        return gradient, hessian

    def within_support(self, start: Array) -> Array:
        """Return a start, moved where needed so that no prior density is zero at it."""
        parameters = self.parameters
        start = start.copy()
        # A coefficient outside its prior's support moves just inside it, by at most a quarter of its ordinary size.
        for k, prior in parameters.general.items():
            law = prior._law()
            if not law.low < start[k] < law.high:
                end = np.clip(start[k], law.low, law.high)
                start[k] = end + np.clip(law.inside - end, -self.scale[k] / 4, self.scale[k] / 4)
        for k, spread in zip(parameters.spread_block.indices, parameters.spreads, strict=True):
            if spread.name in parameters.given:
                start[k] = spread.internal(NUMPY, parameters.given[spread.name]._law().inside)
        # A baseline's reported parameter that has a prior, such as its shape, starts at a typical point of that prior.
        theta = self.theta(start).copy()
        for block in {block.name: block for block, _, _ in parameters.named}.values():
            given = {at: np.array(prior._law().inside) for owner, at, prior in parameters.named if owner is block}
            values = np.array(block.report.internal(NUMPY, given, list(block.of(theta)), theta), float)
            logged = self.smoothed & block.of(parameters.logged)
            start[block.indices] = np.where(logged, np.log(np.where(logged, values, 1)), values)
        # Weights start a tenth above the bound that keeps an additive hazard non-negative.
        start[self.region.bounded] = np.maximum(start[self.region.bounded], 1.1 * self.region.floors(start))
        return start

    def maximise(self, start: Array, fixed: ArrayLike = ()) -> Optimum:
        """Return the maximum, with the parameters at the `fixed` positions held at their start.

        Where Newton's method sticks at the end of a prior's support or at its kink, that coefficient is held there.
        """
        optimum = self._newton(start, fixed)
        laws = {k: prior._law() for k, prior in self.parameters.general.items()}
        # Hold the coefficients that are at such a corner, maximise over the rest, and release one if a nudge gains.
        for _ in range(3 * len(laws)):
            nearest = {k: law.corner(optimum.point[k], self.scale[k]) for k, law in laws.items()}
            corners = {k: at for k, at in nearest.items() if at is not None}
            if not corners:
                break
            point = optimum.point.copy()
            for k, at in corners.items():
                point[k] = np.clip(at, laws[k].low + 1e-12 * self.scale[k], laws[k].high - 1e-12 * self.scale[k])
            optimum = self._newton(point, [*np.ravel(fixed), *corners])
            moves = [sign * 1e-3 * self.scale[k] * (np.arange(len(point)) == k) for k in corners for sign in (1, -1)]
            better = [move for move in moves if self.evaluate(optimum.point + move)[0] > optimum.value + 1e-10]
            if optimum.converged and not better:
                break
            if better:
                still_held = [k for k in corners if not better[0][k]]
                optimum = self._newton(optimum.point + better[0], [*np.ravel(fixed), *still_held])
        return optimum

    def search(
        self, start: Array, fixed: ArrayLike = (), tolerance: float = TOLERANCE, iterations: int = MAX_ITERATIONS
    ) -> Optimum:
        """Run Newton's method once, for at most so many `iterations`."""
        of_theta = self._excess
        excess = None if of_theta is None else lambda point: of_theta(self.theta(point))
        return maximise(
            self.evaluate, self.differentiate, start, self.scale, self.region, fixed, tolerance, iterations, excess
        )

    def _newton(self, start: Array, fixed: ArrayLike) -> Optimum:
        """Run the kind of Newton's method that suits the baseline."""
        with np.errstate(all="ignore"):
            if self._steps is not None:
                return self._steps.maximise(start, fixed)
            return self.search(start, fixed)

    def curvature(self, optimum: Optimum) -> Curvature:
        """Return the observed information at a maximum, with the baseline profiled out."""
        with np.errstate(all="ignore"):
            if self._steps is not None:
                return self._steps.curvature(optimum)
            if self.smoothed:
                optimum.information = -self.differentiate(optimum.state, corner=False)[1]
            return dense_curvature(optimum, self.parameters.leading, self.region, self.scale)

    def released(self, point: Array) -> Array:
        """Return the uncertainty of the weights that a bound holds at this mode, as columns of a covariance factor.

        There are none for a step function.
        """
        if self._steps is None and len(self.region.bounded):
            with np.errstate(all="ignore"):
                gradient, hessian = self.differentiate(self.evaluate(point)[1])
                if np.isfinite(hessian).all():
                    return released(point, gradient, -hessian, self.parameters.leading, self.region, self.scale)
        return np.empty((len(point), 0))

    def in_theta(self, point: Array, directions: Array) -> Array:
        """Return directions at a point as directions in `theta`."""
        if not self.smoothed:
            return directions
        jacobian = self.parameters.transform.pull_back(point, np.zeros_like(point), np.zeros((len(point),) * 2))[0]
        return jacobian @ directions

    def score_variance(self, optimum: Optimum, directions: Array, clusters: Array | None) -> Array:
        """Return the variance of the score along some directions, summed within clusters.

        This is the middle of the sandwich estimator. A prior adds its curvature.
        """
        scores = self.likelihood.scores(optimum.state, self.in_theta(optimum.point, directions))
        weights = self.likelihood.weights[:, None]
        if clusters is None:
            totals = scores * np.sqrt(weights)
        else:
            totals = np.zeros((clusters.max() + 1, scores.shape[1]))
            np.add.at(totals, clusters, scores * weights)
        covered = slice(len(self.prior.mean))
        prior_hessian = self.prior.derivatives(optimum.point[covered], concave=True)[1]
        variance = totals.T @ totals - directions[covered].T @ prior_hessian @ directions[covered]
        if self.penalty is not None:
            moves = self.in_theta(optimum.point, directions)
            trace = self.penalty.evaluate(self.theta(optimum.point))[1]
            variance -= moves.T @ self.penalty.derivatives(trace).dense() @ moves
        return variance
