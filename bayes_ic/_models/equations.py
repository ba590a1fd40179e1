"""Estimating equations as models.

An estimating equation has no likelihood, but its root is the stationary point of a weighted sum of squares.
The quasi-likelihood here is the second-order expansion of that sum about the root, with its curvature
adjusted to the sandwich (Chandler and Bate, 2007). Its mode is the estimate and its spread the standard
error. The expansion is used because the sums of squares are bounded: far from the root they are flat, and
a posterior built on them would there be the prior alone.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NoReturn, TypeVar

import numpy as np

from .._data.formula.covariates import Covariates
from .._helpers.common import DataError
from .._helpers.types import Array, Json, Namespace, Tensor
from .._inference.autodiff.log_likelihood import Likelihood, Terms
from .._inference.autodiff.nodes import apply
from .._inference.estimates import Draws, Laplace
from .._inference.optimise import laplace
from .._inference.optimise.curvature import covariance_factor
from .._inference.optimise.objective import Objective
from .._inference.parameters.parameters import Parameters
from .._inference.problem import Problem
from .._results.description import Description
from .._results.equation_fit import EquationFit, lacks
from .base import Model

if TYPE_CHECKING:
    from .._inference.pymc_model import Observed

EquationResult = TypeVar("EquationResult", bound=EquationFit, covariant=True)


@dataclass
class Root:
    """The solution of the estimating equations.

    `estimate` is shaped (parameters,), and `covariances` has a matrix (parameters, parameters) for each kind of
    standard error. `problems` says why the solution is unreliable, if it is, and `report` has figures to print.
    """

    estimate: Array
    covariances: dict[str, Array]
    problems: list[str] = field(default_factory=list)
    report: dict[str, Json] = field(default_factory=dict)


def _half_square(xp: Namespace, value: Tensor, centre: Tensor) -> Tensor:
    return -(value - centre) * (value - centre) / 2


class Equations(Problem):
    """A problem whose estimate solves estimating equations. A subclass states `solve`.

    Its standard errors allow for any clusters, so the quasi-likelihood is that of one unit.
    """

    target_accept = 0.8
    covariates: Covariates

    def __init__(self, parameters: Parameters) -> None:
        super().__init__(parameters, np.ones(1), None)
        self._root: Root | None = None

    def solve(self) -> Root:
        raise NotImplementedError

    @property
    def root(self) -> Root:
        if self._root is None:
            self._root = self.solve()
        return self._root

    def problems(self, errors: str) -> list[str]:
        """Return the reasons not to trust the solution with this kind of standard error."""
        covariance = self.root.covariances[errors]
        if self.root.problems or (np.isfinite(covariance).all() and (covariance.diagonal() > 0).all()):
            return self.root.problems
        return [f"The {errors} variance is not positive: the sample is too small. Use ProportionalHazards."]

    def terms(self, errors: str | None = None) -> Terms:
        """Return the quasi-likelihood: a normal log density with the solution's mean and covariance."""
        errors = errors or self.errors[0]
        covariance = self.root.covariances[errors]
        whitener = covariance_factor(covariance)[0].T
        if not np.isfinite(whitener).all() or not (covariance.diagonal() > 0).all():
            raise DataError(f"There is no quasi-likelihood to combine with priors. {self.problems(errors)[0]}")
        node = apply(_half_square, self.parameters.whole.times(whitener), whitener @ self.root.estimate)
        return [(node, np.zeros(node.size, int))]

    def objective_of_result(self, weak: bool, modal: bool) -> Objective:
        """Return the priors alone, so that a loaded fit does not solve the equations again."""
        return Objective(Likelihood([], self.weights, 0), self.parameters, weak, modal)

    def estimate(self, weak: bool, errors: str) -> Laplace:
        """Return the solution itself, or under priors the mode of the quasi-posterior."""
        root = self.root
        if not weak and not self.parameters.given:
            covariance = root.covariances[errors] * np.where(root.covariances[errors].diagonal() < 0, np.nan, 1)
            values, vectors = np.linalg.eigh(np.nan_to_num(covariance))
            factor = functools.partial(np.asarray, vectors * np.sqrt(np.maximum(values, 0)))
            coefficients = self.parameters.coefficients.within(self.parameters.whole)
            return Laplace(root.estimate, covariance[coefficients, coefficients], factor, errors)
        objective = Objective(Likelihood(self.terms(errors), self.weights, self.parameters.size), self.parameters, weak)
        optimum = objective.maximise(objective.within_support(root.estimate))
        estimate = laplace.approximate(objective, optimum, "information", None)
        estimate.errors = errors
        return estimate


class EquationModel(Model[EquationResult]):
    """A model that is fitted by estimating equations, and so has no likelihood and no predictive draws."""

    def _finish(self, estimate: Laplace | Draws) -> EquationResult:
        equations = self._description.problem
        assert isinstance(equations, Equations)
        problems = equations.problems(estimate.errors if isinstance(estimate, Laplace) else equations.errors[0])
        estimate.loglik = np.nan
        estimate.problems = problems + estimate.problems
        estimate.converged = estimate.converged and not problems
        estimate.report = equations.root.report
        return super()._finish(estimate)

    def _observed(self, description: Description) -> Observed:
        from .._inference.pymc_model import Observed

        def simulate(thetas: Array, rng: np.random.Generator) -> Array:
            raise lacks(description, "predictive draws")

        return Observed("estimating_equation", "QuasiLikelihood", "equation", np.zeros(1), simulate)

    def build(self, *arguments: object, **options: object) -> NoReturn:
        """Not available: there is no likelihood to add to a model."""
        raise lacks(self._description, "a term for your own PyMC model")

    def prior_predictive(self, *arguments: object, **options: object) -> NoReturn:
        """Not available: there is no distribution of the data to draw from."""
        raise lacks(self._description, "predictive draws")
