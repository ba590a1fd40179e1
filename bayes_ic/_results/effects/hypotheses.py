"""Wald, likelihood-ratio and score tests that some coefficients are zero."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._data.formula.parsing import members_of
from ..._helpers.common import ConvergenceWarning, DataError, check_choice, listing, suggestion, warn
from ..._helpers.formatting import p_equals
from ..._helpers.types import Array, Term
from ..._inference.estimates import Laplace
from ..._inference.optimise.curvature import covariance_factor
from ..._inference.optimise.newton import Optimum
from ..._inference.optimise.objective import Objective
from ..._inference.problem import Problem
from ..description import Description, SurvivalDescription
from ..solution import Solution
from .spread import likelihood_ratio

Weights = Mapping[Any, float]
"""Numbers by coefficient."""
Hypothesis = Term | Iterable[Term] | Weights | Sequence[Weights]


@dataclass(frozen=True, repr=False)
class Test:
    """A chi-squared test: the result of `Fit.test`.

    Attributes
    ----------
    kind : str
        The kind of test.
    terms : list of str
        The coefficients, or combinations of them, that are zero under the null hypothesis.
    statistic, df, p_value : number
        The chi-squared statistic, its degrees of freedom and its p-value.
    denominator_df : float
        With few groups or clusters, and in a pool, the p-value comes from an F distribution. These are its denominator
        degrees of freedom. Otherwise it is infinite.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
    >>> fit.test("treatment").df
    1
    """

    kind: str
    terms: list[str]
    statistic: float
    df: int
    p_value: float
    denominator_df: float = np.inf

    def __repr__(self) -> str:
        reference = f" (by F on {self.denominator_df:.3g} denominator df)" if self.denominator_df < np.inf else ""
        return (
            f"{self.kind} test of {', '.join(self.terms)}: chi-squared {self.statistic:.4g} on {self.df} df, "
            f"{p_equals(self.p_value)}{reference}"
        )


_TITLES = {"wald": "Wald", "lr": "Likelihood-ratio", "score": "Score", "robust score": "Generalised score"}


def _result(solution: Solution[Description], kind: str, names: list[str], matrix: Array, statistic: float) -> Test:
    """The test that `matrix` times the coefficients is zero. A robust score test needs no few-groups correction."""
    if (few := solution.few_groups) is None or kind == "robust score":
        return Test(_TITLES[kind], names, float(statistic), len(names), float(special.chdtrc(len(names), statistic)))
    p_value, degrees = few.p_value(kind, statistic, solution.gradients(matrix))
    return Test(_TITLES[kind], names, float(statistic), len(names), p_value, degrees)


def select(solution: Solution[Description], terms: Hypothesis) -> Array:
    """The positions of coefficients, named singly or by the formula term that made them."""
    parameters = solution.parameters
    groups = solution.description.groups
    single = isinstance(terms, str) or (
        isinstance(terms, tuple) and parameters.index.nlevels == 2 and terms[0] in parameters.index.levels[0]
    )
    chosen: list[int] = []
    for name in [terms] if single else terms:
        part, term = name if isinstance(name, tuple) else (None, name)
        members = members_of(term, groups) or [term]
        found = [k for member in members for k in parameters.find(member if part is None else (part, member))]
        if not found:
            raise DataError(f"There is no term {name!r}. {suggestion(name, [*groups, *parameters.labels])}")
        chosen += found
    if not chosen:
        raise DataError("Name at least one term to test.")
    return np.unique(chosen)


def combinations(solution: Solution[Description], weights: Weights | Sequence[Weights]) -> tuple[list[str], Array]:
    """Weighted sums of coefficients, as text and as the rows of a matrix."""
    rows = [weights] if isinstance(weights, Mapping | pd.Series) else weights
    if not isinstance(rows, list | tuple) or not rows or not all(isinstance(row, Mapping | pd.Series) for row in rows):
        raise DataError(
            "Give the weights as a dict from coefficients to numbers, such as {'a': 1, 'b': -1}, or a list of those."
        )
    labels = solution.parameters.labels
    matrix = np.zeros((len(rows), solution.parameters.terms))
    for combination, row in zip(matrix, rows, strict=True):
        for name, weight in row.items():
            if len(found := select(solution, [name])) > 1:
                raise DataError(f"{name!r} stands for {listing(labels[k] for k in found)}. Give each its own weight.")
            if not isinstance(weight, numbers.Real) or not np.isfinite(float(weight)):
                raise DataError(f"The weight of {name!r} must be a finite number, not {weight!r}.")
            combination[found] += weight
    if not matrix.any(axis=1).all():
        raise DataError("A combination has no weight on any coefficient. Give it one.")
    return [_as_text(combination, labels) for combination in matrix], matrix


def _as_text(weights: Array, labels: Sequence[str]) -> str:
    """A weighted sum, such as "a - 2 * b"."""
    parts = []
    for weight, label in zip(weights, labels, strict=True):
        if weight:
            factor = "" if abs(weight) == 1 else f"{abs(weight):g} * "
            parts.append(f"{'+' if weight > 0 else '-'} {factor}{label}")
    return " ".join(parts).removeprefix("+ ")


def null_hypothesis(solution: Solution[Description], terms: Hypothesis, kind: str = "wald") -> tuple[list[str], Array]:
    """The weighted sums of coefficients that a hypothesis sets to zero, as text and as the rows of a matrix."""
    if isinstance(terms, Mapping) or (isinstance(terms, list) and any(isinstance(term, Mapping) for term in terms)):
        names, matrix = combinations(solution, terms)
        if kind != "wald" or np.linalg.matrix_rank(matrix) < len(matrix):
            raise DataError("Combinations take kind='wald', and must be linearly independent.")
        return names, matrix
    tested = select(solution, terms)
    return [solution.parameters.labels[k] for k in tested], np.eye(solution.parameters.terms)[tested]


def quadratic_form(vector: Array, covariance: Array) -> float:
    """The vector's squared length in the metric of the covariance's inverse."""
    return float(np.sum((vector @ covariance_factor(covariance)[0]) ** 2))


def wald(solution: Solution[Description], names: list[str], matrix: Array) -> Test:
    """The Wald test that some independent weighted sums of the coefficients, the rows of `matrix`, are all zero."""
    used = matrix.any(axis=0)  # the variance of another coefficient may be missing
    weights = matrix[:, used]
    covariance = weights @ solution.covariance[np.ix_(used, used)] @ weights.T
    return _result(solution, "wald", names, matrix, quadratic_form(weights @ solution.centre[used], covariance))


def restricted(problem: Problem, objective: Objective, tested: Array) -> Optimum:
    """The maximum with the tested coefficients held at zero."""
    start = problem.start(objective).copy()
    # The tested coefficients stay at their start, so a start that has moved them, as a pilot fit does, cannot be used.
    if start[tested].any():
        start = problem.parameters.start
    optimum = objective.maximise(start, tested)
    if not optimum.converged:
        warn("The fit under the null hypothesis did not converge, so this test is unreliable.", ConvergenceWarning)
    return optimum


def efficient(information: Array, tested: Array) -> Array:
    """The direction of each tested parameter once the others have adapted to it.

    With t the tested and o the others, the others move by -inv(I_oo) I_ot. The score along it is the efficient score.
    """
    others = np.setdiff1d(np.arange(len(information)), tested)
    directions = np.eye(len(information))[:, tested]
    root = covariance_factor(information[np.ix_(others, others)])[0]
    directions[others] = -root @ root.T @ information[np.ix_(others, tested)]
    return directions


def score_statistic(
    solution: Solution[Description], objective: Objective, null: Optimum, tested: Array, robust: bool
) -> float:
    """The efficient score's quadratic form (Boos, 1992, if robust)."""
    curvature = objective.curvature(null)
    information = curvature.information
    if solution.few_groups is not None and not robust:
        # The spread and the coefficients have next to no expected information in common. With few groups the observed
        # one is mostly noise, which would make the test reject far too often.
        is_spread = np.isin(np.arange(len(information)), solution.parameters.spread_block.indices)
        information = np.where(is_spread == is_spread[:, None], information, 0)
    projection = efficient(information, tested)
    directions = curvature.directions @ projection
    variance = projection.T @ information @ projection
    if robust or covariance_factor(variance)[1] <= 0:  # far from the estimate the information can be negative
        variance = objective.score_variance(null, directions, solution.description.problem.clusters)
    return quadratic_form(null.gradient @ directions, variance)


def _names_the_spread(solution: Solution[Description], terms: Hypothesis) -> bool:
    """Whether the hypothesis is that of no spread, named as "sd(centre)", "centre" or "(1 | centre)"."""
    name = terms[0] if isinstance(terms, list) and len(terms) == 1 else terms
    if not isinstance(name, str) or solution.parameters.find(name):
        return False
    known = {spread.name for spread in solution.parameters.spreads}
    known |= {text for groups in solution.cohort.groups for text in (groups.term.name, f"(1|{groups.term.name})")}
    return bool({name, name.replace(" ", "")} & known)


def test(solution: Solution[Description], terms: Hypothesis, kind: str) -> Test:
    """The test behind `Fit.test`, which explains the arguments."""
    check_choice("kind", kind, ("wald", "lr", "score"))
    estimate = solution.estimate
    if _names_the_spread(solution, terms):
        # Under a spread of zero the statistic is 0 in half of all samples (Self and Liang, 1987).
        statistic = likelihood_ratio(solution)
        p_value = float(special.chdtrc(1, statistic)) / 2 if statistic else 1.0
        spreads = [spread.name for spread in solution.parameters.spreads]
        return Test("Boundary-corrected likelihood-ratio", spreads, statistic, 1, p_value)
    if not solution.estimate.converged and kind != "score":
        warn("The fit did not converge, so this test is unreliable.", ConvergenceWarning)
    names, matrix = null_hypothesis(solution, terms, kind)
    if kind == "wald":
        return wald(solution, names, matrix)
    if not isinstance(solution.description, SurvivalDescription):
        raise DataError(f"{solution.description.name} has no likelihood. Use kind='wald', or ProportionalHazards.")
    if not isinstance(estimate, Laplace) or not solution.objective.flat:
        raise DataError(f"A test of kind {kind!r} needs maximum likelihood. Use fit() without priors, or kind='wald'.")
    robust = estimate.errors == "sandwich"
    if kind == "lr" and robust and (solution.cohort.dependent or solution.cohort.clusters is None):
        raise DataError(
            "With cluster= or sandwich standard errors, the likelihood ratio is not chi-squared. Use kind='score' "
            "or 'wald'."
        )
    tested = matrix.argmax(axis=1)
    null = restricted(solution.description.problem, solution.objective, tested)
    if kind == "lr":
        return _result(solution, kind, names, matrix, max(2 * (estimate.loglik - null.value), 0))
    if np.isin(tested, solution.objective.region.cornered(null.point, solution.objective.scale)).any():
        raise DataError(
            "Under the null hypothesis the additive hazard touches zero, where the likelihood has a kink and no score. "
            "Use kind='wald', or kind='lr' if there are no clusters."
        )
    statistic = score_statistic(solution, solution.objective, null, tested, robust)
    return _result(solution, "robust score" if robust else kind, names, matrix, statistic)
