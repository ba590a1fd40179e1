"""The reference model, which gives the probability of an event to subjects whose status at a time is unknown."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._helpers.common import ConvergenceWarning, DataError, warn
from ..._helpers.types import Array, Data
from ..._helpers.warning_filters import ignoring
from ..._inference.estimates import Laplace
from ..._inference.priors.priors import Prior
from ..description import Description
from ..solution import Solution
from .risk_groups import risk_groups
from .samples import Sample, same_records, source_frame, take
from .scoring import BySubject, Scoring, Target

_STEP = 1e-5
"""The step of the finite differences, in standard errors of the reference's parameters."""
_KNOTS = {100: (0.05, 0.35, 0.65, 0.95), 40: (0.1, 0.5, 0.9)}
"""The quantiles at which a predictor's spline has knots, by the least number of events that they need."""
_PRIOR_SD = 3.0
"""The prior standard deviation of a standardised term's log hazard ratio. The prior only keeps the estimate finite."""


@dataclass(frozen=True)
class Resolved:
    """A probability for each subject, from the reference.

    `values` has shape (subjects,). `slopes` (directions, rows) has their derivatives along the reference's directions,
    for the subjects in `rows`. The others' values do not depend on the reference.
    """

    values: Array
    rows: Array
    slopes: Array

    def gradient(self, derivatives: Array) -> Array:
        """Return the slopes of a statistic that has these derivatives in each subject's value."""
        return self.slopes @ derivatives[self.rows]


class Reference:
    """A fitted model of a sample's records. `shares_data` says whether it was fitted to that very sample.

    `directions` (parameters, directions) is a factor of the covariance of its estimate. Along the first `free` of them
    the estimate follows the subjects' scores. Along the others, baseline weights of 0 leave their bound.
    """

    def __init__(self, scoring: Scoring, solution: Solution[Description], sample: Sample, shares_data: bool) -> None:
        self.scoring = scoring
        self.solution = solution
        self.sample = sample
        self.shares_data = shares_data
        self.profiles = scoring.profiles(sample)
        self.theta = solution.parameters.whole.of(solution.theta)
        self.directions = _directions(solution)
        estimate = solution.estimate
        self.free = (estimate.factor if isinstance(estimate, Laplace) else self.directions).shape[1]

    def _with_slopes(self, function: BySubject) -> tuple[Array, Array]:
        """Return a function's values at the estimate, and its slopes, shaped (directions, subjects)."""
        with np.errstate(all="ignore"):
            values = function(self.theta)
            slopes = np.empty((self.directions.shape[1], len(values)))
            for row, direction in zip(slopes, self.directions.T, strict=True):
                row[:] = (function(self.theta + _STEP * direction) - values) / _STEP
        slopes[~np.isfinite(slopes)] = 0  # where a step leaves the parameters' bounds
        return values, slopes

    def status(self, target: Target, time: float) -> Resolved:
        """Return each subject's probability of the event by the time, given its record."""
        records = self.sample.records
        values = self.scoring.known_status(records, target, time)
        rows = np.flatnonzero(np.isnan(values))
        if not len(rows):
            return Resolved(values, rows, np.empty((self.directions.shape[1], 0)))
        status = self.scoring.status(take(records, rows), self.profiles.take(rows), target, time)
        values[rows], slopes = self._with_slopes(status)
        self.sample.table.refuse(
            ~np.isfinite(values),
            "The reference gives no probability to what was seen",
            "Leave out reference=, or give one with a smooth baseline that was fitted to these data.",
        )
        return Resolved(np.clip(values, 0, 1), rows, slopes)

    def risk(self, target: Target, time: float) -> Resolved:
        """Return each subject's probability of the event between entry and the time, whatever its record."""
        log_event_free = self.scoring.event_free(self.profiles, self.sample.records.entry, target, time)
        values, slopes = self._with_slopes(lambda theta: -np.expm1(log_event_free(theta)))
        return Resolved(values, np.arange(len(values)), slopes)

    @functools.cached_property
    def _influences(self) -> Array:
        """How far each subject moves the estimate along each free direction, shaped (directions, subjects)."""
        weights = self.sample.weights
        cohort = self.solution.cohort
        if cohort.groups or cohort.own_offsets:  # its own likelihood is then not one of subjects in new groups
            _, scores = self._with_slopes(self.scoring.record_probability(self.sample.records, self.profiles))
        else:
            likelihood = self.solution.description.problem.likelihood
            with np.errstate(all="ignore"):
                scores = likelihood.scores(likelihood.evaluate(self.theta)[1], self.directions).T
        scores = scores[: self.free]
        scores -= (scores @ weights / weights.sum())[:, None]
        if cohort.clusters is None and not cohort.groups:
            return scores  # the information along these directions is the identity
        # With clusters or groups it is not, so the scores' own outer product stands in for it.
        return np.linalg.pinv(scores * weights @ scores.T, 1e-8, hermitian=True) @ scores

    def uncertainty(self, gradient: Array) -> tuple[Array, Array]:
        """Return what the estimate adds to a statistic's error: a share for each row, and independent errors."""
        if self.shares_data:
            return self.sample.weights * (gradient[: self.free] @ self._influences), gradient[self.free :]
        return np.zeros(len(self.sample)), gradient


def _directions(solution: Solution[Description]) -> Array:
    """Return a factor of the parameters' covariance, from the Laplace approximation or from the draws."""
    if isinstance(solution.estimate, Laplace):
        return np.nan_to_num(solution.factor)
    variances, vectors = np.linalg.eigh(np.atleast_2d(np.cov(solution.parameters.whole.of(solution.thetas).T)))
    return vectors * np.sqrt(np.maximum(variances, 0))


def given_reference(
    fit: Solution[Any], reference: Solution[Any], scoring: Scoring, data: Data | None, sample: Sample
) -> Reference:
    """Return the user's reference, for the subjects on whom the fit is scored."""
    fitted = fit.cohort
    cohort = reference.cohort
    if type(cohort.outcome) is not type(fitted.outcome) or ("cause" in cohort.response.columns) != (
        "cause" in fitted.response.columns
    ):
        raise DataError(
            f"{scoring.description.name} describes another kind of outcome, so it cannot be this fit's reference."
        )
    shares_data = same_records(scoring.records(cohort), sample.records)
    shares_data = shares_data and np.array_equal(cohort.weights, sample.weights)
    if data is None and not shares_data:
        data = source_frame(fitted)
    subjects = scoring.sample(data)
    if not same_records(subjects.records, sample.records):
        raise DataError(
            "The reference reads other subjects or outcomes from these data than the fit does. Give both the same "
            "response and entry=, and rows without missing values."
        )
    if reference is fit and not shares_data:
        warn(
            "This fit is its own reference on new data, so its own predictions stand in for the unknown outcomes, "
            "and an overconfident model scores too well. Leave out reference=."
        )
    if not reference.estimate.converged:
        warn("The reference did not converge, so the scores are unreliable.", ConvergenceWarning)
    return Reference(scoring, reference, subjects, shares_data)


def standardised(predictors: Array, weights: Array) -> Array:
    """Return each column with mean 0 and variance 1, or as zeros if it is constant.

    A risk of exactly 0 or 1 has an infinite predictor, which is put just beyond the others.
    """
    columns = []
    for column in predictors.T:
        finite = column[np.isfinite(column)]
        if len(finite) < len(column):
            column = np.clip(column, finite.min() - 1, finite.max() + 1) if len(finite) else np.sign(column)
        centred = column - np.average(column, weights=weights)
        spread = np.sqrt(np.average(centred**2, weights=weights))
        columns.append(centred / spread if spread > 1e-9 else np.zeros(len(column)))
    return np.column_stack(columns)


def _curved_terms(predictor: Array, weights: Array, events: float) -> list[Array]:
    """Return the nonlinear terms of a restricted cubic spline."""
    shares = next((shares for least, shares in _KNOTS.items() if events >= least), ())
    if not shares:
        return []
    knots = np.unique(np.quantile(predictor, shares, weights=weights, method="inverted_cdf"))
    if len(knots) < 3:
        return []

    def cubic(knot: float) -> Array:
        return (np.maximum(predictor - knot, 0) ** 3 - np.maximum(predictor - knots[-1], 0) ** 3) / (knots[-1] - knot)

    return [cubic(knot) - cubic(knots[-2]) for knot in knots[:-2]]


def _orthonormal(columns: list[Array], weights: Array, groups: Array) -> list[Array]:
    """Return uncorrelated columns of variance 1 with the same span within groups, less any that add nothing."""
    shares = weights / weights.sum()
    kept = [(groups == group) / np.sqrt(share) for group, share in enumerate(np.bincount(groups, shares))]
    for column in columns:
        size = np.sqrt(shares @ column**2)
        for earlier in kept:
            column = column - (shares @ (column * earlier)) * earlier
        if (spread := np.sqrt(shares @ column**2)) > 1e-4 * size:
            kept.append(column / spread)
    return kept[groups.max() + 1 :]


def default_reference(scoring: Scoring, sample: Sample, predictors: Array) -> Reference:
    """Fit a flexible model of the sample to standardised `predictors`, shaped (subjects, hazards).

    It is stratified by groups of similar predictors, so that hazards need not be proportional. Within the groups each
    log hazard is linear in all the predictors, and as a rule has a spline in its own.
    """
    weights = sample.weights
    if sample.units is not None and (weights % 1).any():  # sampling weights have no scale of their own
        weights = weights / weights.mean()
    events = weights @ sample.records.event / predictors.shape[1]
    groups = risk_groups(predictors, weights, sample.records.event, scoring.kinds_of_record(sample.records))
    frame = pd.DataFrame({**vars(sample.records), "weight": weights, "group": groups})
    sides = []
    for hazard, predictor in enumerate(predictors.T):
        curved = [] if hazard in scoring.linear_hazards else _curved_terms(predictor, weights, events)
        terms = _orthonormal([predictor, *predictors.T, *curved], weights, groups)
        names = [f"risk_{hazard}_{term}" for term in range(len(terms))]
        frame = frame.assign(**dict(zip(names, terms, strict=True)))
        sides.append(" + ".join(names) or "1")
    try:
        with ignoring(UserWarning):  # those about the data were given when they were read
            flexible = scoring.reference(sample.records, frame, sides, Prior("Normal", mu=0, sigma=_PRIOR_SD))
            estimate = flexible.description.problem.estimate(weak=False, errors="information")
            if not estimate.converged:
                estimate = flexible.description.problem.estimate(weak=True, errors="information")
    except DataError as error:
        raise DataError(f"The default reference cannot be fitted to these data. {error} Or pass reference=.") from None
    if not estimate.converged:
        warn(
            "The default reference did not converge, so the scores are unreliable. Pass reference=.", ConvergenceWarning
        )
    return Reference(flexible, Solution(flexible.description, estimate), flexible.sample(None), shares_data=True)
