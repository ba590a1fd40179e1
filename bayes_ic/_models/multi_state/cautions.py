"""What the reader must know about estimated errors of reading, and about estimated first states."""

from __future__ import annotations

import numpy as np

from ..._hazards.curves import Curves
from ..._helpers.common import listing
from ..._helpers.types import Array
from ..._inference.autodiff.derivatives import Trace
from ..._inference.optimise.curvature import covariance_factor
from ..._inference.parameters.layout import BaselineBlock
from ..._inference.problem import Problem
from .readings import FIRST_STATE, Readings

_ZERO_ODDS = 1e-7
_UNIDENTIFIED_ERROR = 0.5
"""No probability that the data identify has a standard error as large as this."""
_DEPENDENCE_Z = 3.5
"""The critical value of each score test of the first states. It is strict (p = 0.0005), since there are many."""


def unidentified(problem: Problem, readings: Readings, trace: Trace) -> list[BaselineBlock]:
    """Return the probabilities that the data do not identify, at the point of the likelihood's `trace`.

    The subjects' scores all vanish along a direction in which the model does not change. That holds at any point, so it
    serves under priors too. A rate or probability that has a prior of the user's is taken as known.
    """
    parameters = problem.parameters
    directions = np.delete(np.eye(parameters.size), [block.start for block, _, _ in parameters.named], axis=1)
    scores = problem.likelihood.scores(trace, directions)
    factor = directions @ covariance_factor(scores.T * problem.weights @ scores)[0]
    errors_of_odds = np.linalg.norm(factor, axis=1)
    # A block holds odds. By the delta method, the probability's standard error is theirs over (1 + odds)^2.
    return [
        block
        for block in readings.blocks
        if block.of(errors_of_odds) / (1 + block.of(trace.value)) ** 2 > _UNIDENTIFIED_ERROR
        or block.of(trace.value) > 1 / _ZERO_ODDS
    ]


def _names(blocks: list[BaselineBlock]) -> str:
    """Return the probabilities of these blocks in words."""
    errors = [block.report.names[0] for block in blocks if block.key[0] != FIRST_STATE]
    states = [block.report.names[0] for block in blocks if block.key[0] == FIRST_STATE]
    phrases = [f"the probability of the misclassification {listing(errors, 12)}"] * bool(errors)
    phrases += [f"the share of the first state {listing(states, 12)}"] * bool(states)
    return " and ".join(phrases)


def reading_cautions(readings: Readings, theta: Array, not_identified: list[BaselineBlock]) -> list[str]:
    """Return warnings of the probabilities that are not identified, are zero, or are too large to be errors."""
    cautions = []
    if not_identified:
        cautions.append(
            f"The data cannot identify {_names(not_identified)}: other values explain the readings equally well, so "
            "the estimate is arbitrary or comes from the prior. Use certain= to mark the readings that are free of "
            "error, give it a prior from another study, or allow fewer misclassifications."
        )
    if at_zero := [block for block in readings.blocks if block.of(theta) < _ZERO_ODDS and block not in not_identified]:
        cautions.append(
            f"The estimate is zero for {_names(at_zero)}, so its confidence interval is only approximate. The "
            'standard errors of the coefficients treat it as known. Use fit(priors="weak") or sample() to allow for '
            "its uncertainty."
        )
    matrix = readings.matrix(theta)
    if not not_identified and (mostly_wrong := matrix.diagonal() < matrix.max(axis=1)).any():
        names = listing(np.array(readings.visits.graph.names)[mostly_wrong].tolist())
        cautions.append(
            f"State {names} is estimated to be read as another more often than as itself, so the true states may not "
            "mean what their names say. Use certain= to mark the readings that are free of error, or give the "
            "misclassification probabilities priors."
        )
    return cautions


def _first_columns(curves: Curves) -> dict[str, Array]:
    """Return by name each subject's time of entry, stratum and first value of each term."""
    cohort = curves.cohort
    columns = {"the time of entry": cohort.panel.entry}
    if cohort.strata_names:
        columns |= {f"stratum {cohort.stratum(k)}": 1.0 * (cohort.strata == k) for k in np.unique(cohort.strata)}
    for part in curves.parts.values():
        first_values = part.covariates.matrix[cohort.episodes.row[cohort.episodes.first]]
        columns |= dict(zip(map(repr, part.covariates.names), first_values.T, strict=True))
    return columns


def unequal_first_states(curves: Curves, readings: Readings, probabilities: Array) -> list[str]:
    """Return a warning if the true first state seems to depend on a term, the stratum or the time of entry.

    `probabilities` (subjects, states) are those of the first states given all readings. Each check is a score test:
    they should not be correlated with the column. Its variance allows for any clusters.
    """
    cohort = curves.cohort
    subjects = np.flatnonzero(readings.with_shares()[cohort.panel.first])
    weights = cohort.weights[subjects]
    residuals = probabilities[subjects] - np.average(probabilities[subjects], 0, weights)
    related = []
    for name, column in _first_columns(curves).items():
        values = column[subjects]
        scores = residuals * (values - np.average(values, weights=weights))[:, None]
        variance = weights @ scores**2
        if cohort.clusters is not None:
            variance = np.array([(np.bincount(cohort.clusters[subjects], weights * s) ** 2).sum() for s in scores.T])
        varies = (np.ptp(values) > 0) & (np.ptp(residuals, axis=0) > 1e-6)
        if (varies & (np.abs(weights @ scores) > _DEPENDENCE_Z * np.sqrt(variance))).any():
            related.append(name)
    if not related:
        return []
    return [
        f"The true first state seems to depend on {', '.join(related)}, but the model gives all subjects the same "
        "probabilities of each first state. That can bias effects and averages. Fit the groups separately, or "
        'compare with first_state="known".'
    ]
