"""What the reader of a result must know, though its computation went well."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..._helpers.common import listing
from ..._inference.estimates import Laplace
from ..description import Description, SurvivalDescription
from ..solution import Solution

_MANY_TERMS = 5
_EVENTS_PER_TERM = 10
_HELD_Z = 2.0
"""An additive effect is held by the bound if its estimating function is this many standard errors from zero."""


def cautions(solution: Solution[Description]) -> list[str]:
    """Return the model's warnings about a result, and then those that apply to every model."""
    with np.errstate(all="ignore"):
        of_model = solution.description.problem.cautions(solution.theta)
    return of_model + _few_events(solution) + _held_effects(solution) + _modes_on_corners(solution)


def _few_events(solution: Solution[Description]) -> list[str]:
    """Return a warning for each part of the model that has too few events for its terms without a prior."""
    parameters = solution.parameters
    outcome = solution.cohort.outcome
    weights = solution.cohort.weights
    if solution.estimate.weak or not solution.estimate.converged:
        return []
    without_prior = [key for k, key in enumerate(parameters.index) if k not in parameters.given]
    counts: dict[str, tuple[float, int]] = {
        f" of {part}": (events, sum(key[0] == part for key in without_prior))
        for part, events in solution.description.events.items()
    }
    if not counts:  # under current status, a sample of events alone would say as little as a sample without any
        counts[""] = (
            float(np.min(weights @ np.column_stack([outcome.event, outcome.left > outcome.entry]))),
            len(without_prior),
        )
    return [
        f"There are too few events for the terms{where}: {events:.0f} informative events for {terms} terms. Below "
        f"{_EVENTS_PER_TERM} events per term, effects are overstated and their confidence intervals are too narrow. "
        'Use weak priors, with fit(priors="weak").'
        for where, (events, terms) in counts.items()
        if terms >= _MANY_TERMS and events < _EVENTS_PER_TERM * terms
    ]


def _held_effects(solution: Solution[Description]) -> list[str]:
    """Return a warning if some additive effects would be larger, were the hazard not bound to stay positive.

    Lin and Ying's estimating function knows no bound. It sums each subject's covariates times its observed minus
    expected events, and is near zero unless the bound, or the likelihood's steep fall towards it, is at work.
    """
    description = solution.description
    lifts = solution.parameters.region.lifts
    weights = solution.cohort.weights
    if not lifts or solution.estimate.problems or not isinstance(description, SurvivalDescription):
        return []
    theta = solution.theta
    if all(theta[lift.weights].min() + lift.effects(theta).min() > 0.5 * np.ptp(lift.effects(theta)) for lift in lifts):
        return []
    low, high = (bound[0] for bound in description.outcomes.exposure(theta[None], np.arange(len(weights))))
    excess = np.where(np.isfinite(high), 1 / special.exprel(high - low), 0) - low
    subjects = description.curves.subjects
    contributions = subjects.covariates[description.curves.main_hazard.part.name][subjects.first_rows] * excess[:, None]
    held = np.flatnonzero(np.abs(weights @ contributions) > _HELD_Z * np.sqrt(weights @ contributions**2))
    held = held[[k not in solution.parameters.given for k in held]]  # the user's prior may be what holds an effect
    if not len(held):
        return []
    return [
        "The bound of zero hazard holds the additive effects of "
        f"{listing(solution.parameters.labels[k] for k in held)}: at some time the hazard is too low to leave room "
        "for the differences that the data show at others. So the effects and the curves do not match the data. Use "
        "ProportionalHazards."
    ]


def _modes_on_corners(solution: Solution[Description]) -> list[str]:
    """Return a warning if the mode of some coefficients is on a bound or kink of their prior."""
    parameters = solution.parameters
    if not isinstance(solution.estimate, Laplace):
        return []
    labels = [
        parameters.labels[k]
        for k, prior in parameters.general.items()
        if prior._law().corner(solution.centre[k], parameters.scale[k]) is not None
    ]
    if not labels:
        return []
    return [
        f"The mode of {listing(labels)} is on a bound or kink of its prior, where a normal approximation fails. Use "
        "sample()."
    ]
