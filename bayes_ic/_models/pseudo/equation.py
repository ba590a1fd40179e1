"""Regression on jackknife pseudo-observations of survival (Han, Andrei and Tsui, 2010).

With S the pooled curve and S(-i) the curve without subject i, the paper's pseudo-value is
n g(S) - (n - 1) g(S(-i)), regressed linearly. The usual one is n S - (n - 1) S(-i), regressed through g.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd

from ..._baselines.specs import Spline
from ..._data.choices import Choices
from ..._data.cohort import Cohort
from ..._data.formula.covariates import Covariates
from ..._helpers.common import DataError, listing
from ..._helpers.types import Array
from ..._inference.autodiff.log_likelihood import Likelihood
from ..._inference.optimise import gee
from ..._inference.optimise.objective import Objective
from ..._inference.parameters.parameters import Parameters
from ..._nonparametric import resampling as jackknife
from ..._nonparametric.turnbull_curve import TurnbullCurve
from ..equations import Equations, Root
from ..regression.likelihood import RegressionProblem
from ..regression.specification import PHSpecification
from .links import Link, LinkLike, read_link
from .quantities import InfluenceValues

MAX_DISTINCT = 20_000
_WITHOUT_A_ROOT = {
    "survival": "outside 0 to 1. Try other times, link='identity', or ProportionalHazards.",
    "cumulative_incidence": "outside 0 to 1. Try later times, link='identity', or CompetingRisks.",
    "rmst": "at or below 0. Try link='identity'.",
    "time_lost": "at or below 0. Try a later horizon, or link='identity'.",
}
"""Where a group's mean pseudo-value lies if the equations have no root, and what to do."""
Refit = Callable[[Array], tuple[Array, bool]]
"""From the frequencies of the distinct intervals to survival at some times, and whether the fit converged."""


class Pooled:
    """The sample without its covariates, and its NPMLE.

    `distinct` has the distinct intervals, and `counts`, shaped (intervals,), their frequencies.
    `interval_of`, shaped (subjects,), has the position of each subject's interval among them.
    """

    def __init__(self, cohort: Cohort, algorithm: str) -> None:
        self.cohort = cohort
        self.distinct, self.counts, self.interval_of = jackknife.distinct(cohort.intervals, cohort.weights)
        if len(self.counts) > MAX_DISTINCT:
            raise DataError(
                f"There are {len(self.counts):,} distinct intervals, and the jackknife takes up to {MAX_DISTINCT:,}. "
                "Round the times, or use ProportionalHazards."
            )
        self.npmle = TurnbullCurve(self.distinct, self.counts, algorithm)

    def spline(self, stiff: bool = False) -> tuple[RegressionProblem, Array]:
        """Return the default spline model without covariates, and its maximum likelihood estimate.

        A stiff spline has its knots at quantiles of the visit times.
        """
        frame = pd.DataFrame({"left": self.distinct.left, "right": self.distinct.right, "count": self.counts})
        specification = PHSpecification(formula="interval(left, right) ~ 1", baseline=Spline(), weights="count")
        choices = Choices(format_1_knots=True) if stiff else self.cohort.choices  # a saved fit keeps these knots too
        problem = specification.describe(specification.read(frame, choices)).regression
        return problem, problem.maximise(problem.objective(weak=False)).point

    def refit_npmle(self, times: Array) -> Refit:
        """Return a function that refits the NPMLE to other frequencies, and gives its survival at these times."""
        codes = self.npmle.codes(times)

        def refit(counts: Array) -> tuple[Array, bool]:
            solution = self.npmle.refit(counts, self.npmle.solution)
            return solution.survival(codes), solution.converged

        return refit

    def refit_spline(self, times: Array) -> Refit:
        """Return a function that refits the spline to other frequencies, and gives its survival at these times."""
        problem, start = self.spline()
        terms = problem.terms()
        curve = problem.hazard.blocks[0].curve

        def refit(counts: Array) -> tuple[Array, bool]:
            optimum = Objective(Likelihood(terms, counts, len(start)), problem.parameters, weak=False).maximise(start)
            return np.exp(-curve.cumulative(optimum.point[None], times[None, None])[0, 0]), optimum.converged

        return refit


class PseudoValues:
    """The jackknife of the pooled survival curve at some `times`, shaped (times,).

    `curve` is "npmle" or "spline", and `inside` is the link within the jackknife.
    """

    quantity = "survival"

    def __init__(self, pooled: Pooled, times: Array, curve: str, inside: LinkLike) -> None:
        self.pooled = pooled
        self.cohort = pooled.cohort
        self.times = times
        self.curve = curve
        self.inside = inside

    @functools.cached_property
    def curves(self) -> tuple[Array, Array, int]:
        """Survival from all subjects, survival without each one, and the number of fits that did not converge.

        The two arrays are shaped (times,) and (subjects, times).
        """
        pooled = self.pooled
        refit = pooled.refit_npmle(self.times) if self.curve == "npmle" else pooled.refit_spline(self.times)
        whole, converged = refit(pooled.counts)
        without, failed = jackknife.leave_one_out(refit, pooled.counts)
        return whole, without[pooled.interval_of], failed + (not converged)

    @property
    def whole(self) -> Array:
        """The pooled survival, shaped (times,)."""
        return self.curves[0]

    @property
    def problems(self) -> list[str]:
        failed = self.curves[2]
        message = f"{failed} of the jackknife's curves did not converge, so the pseudo-values are unreliable."
        return [message] if failed else []

    def natural(self, values: Array) -> Array:
        """Return predicted values as they are reported, which for survival is unchanged."""
        return values

    def columns(self) -> dict[str, Array]:
        """Return the columns of `pseudo_values`, each shaped (subjects, times)."""
        whole, without, _ = self.curves
        return {"pseudo": self.pseudo(), "survival": np.broadcast_to(whole, without.shape), "survival_without": without}

    def pseudo(self) -> Array:
        """Return the pseudo-values, shaped (subjects, times)."""
        whole, without, _ = self.curves
        transform = read_link(self.inside).forward
        with np.errstate(all="ignore"):
            values = transform(whole) + (self.cohort.total - 1) * (transform(whole) - transform(without))
        undefined = ~np.isfinite(values)
        if undefined.any():
            raise DataError(
                f"Without subject {listing(self.cohort.labels[undefined.any(axis=1)])} the curve is 0 or 1 at time "
                f"{listing(self.times[undefined.any(axis=0)])}, where the link is infinite. "
                "Choose times nearer the median, or transform='outside'."
            )
        return values


class PseudoEquations(Equations):
    """Generalised estimating equations for the pseudo-values, with an intercept for each time.

    `inside` says whether the link was applied within the jackknife, and `correlation` names the working correlation.
    """

    errors = ("sandwich",)

    def __init__(
        self,
        parameters: Parameters,
        values: PseudoValues | InfluenceValues,
        covariates: Covariates,
        link: LinkLike | Link,
        inside: bool,
        correlation: str,
    ) -> None:
        super().__init__(parameters)
        self.values = values
        self.covariates = covariates
        self.link = link
        self.inside = inside
        self.correlation = correlation

    def solve(self) -> Root:
        link = read_link(self.link)
        cohort = self.values.cohort
        whole = self.values.whole
        # A link that is applied to the pseudo-values themselves leaves a linear regression, which None stands for.
        mean = None if self.inside or link.linear else link.inverse
        with np.errstate(all="ignore"):
            start = np.append(np.zeros(self.parameters.coefficients.size), link.forward(np.clip(whole, 0.01, 0.99)))
            estimate, covariance, correlation, converged = gee.solve(
                link.forward(self.values.pseudo()) if link.linear else self.values.pseudo(),
                link.sign * self.covariates.matrix,
                mean,
                start,
                self.correlation,
                cohort.weights,
                cohort.clusters,
            )
        problems = self.values.problems
        if not converged:
            problems.append(
                "The estimating equations have no finite root: a group's mean pseudo-value may lie "
                + _WITHOUT_A_ROOT[self.values.quantity]
            )
        return Root(estimate, {"sandwich": covariance}, problems, {"correlation": correlation})
