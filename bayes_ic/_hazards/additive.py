"""What the effects on an additive hazard need: the rows at which it must stay positive, and their priors' scales."""

from __future__ import annotations

import numpy as np

from .._data.cohort import Cohort
from .._helpers.types import Array
from .._inference.parameters.transform import Additive
from .hazard import Hazard


def additive_effects(cohort: Cohort, hazard: Hazard) -> Additive | None:
    """Return the constraints and prior scales of an additive hazard, or None under another link."""
    if hazard.link != "additive":
        return None
    covariates = hazard.part.covariates

    def choose() -> list[float] | None:
        if cohort.restored:  # a fit that was saved without this choice keeps the prior that it had
            return None
        ordinary = 2 * max(block.rate for block in hazard.blocks) / covariates.spread
        # The default prior's SD is 2.5 scales, and so at least twice the largest possible effect.
        return np.maximum(ordinary, 0.8 * _largest_effects(cohort, covariates.matrix)).tolist()

    scales = cohort.choices.recall("additive prior scales", choose)
    return Additive(covariates.matrix, cohort.strata[cohort.episodes.subject], hazard.blocks, scales)


def _largest_effects(cohort: Cohort, matrix: Array) -> Array:
    """Return the size of the effect with which each term alone would account for all the events.

    The hazard is at least b (x - min x) for a positive effect b. So b <= events / sum of time at risk * (x - min x),
    and likewise with (max x - x) for a negative one. That is far above the crude rate if the exposure is rare.
    """
    intervals = cohort.intervals
    episodes = cohort.episodes
    end = np.where(intervals.event, (intervals.left + intervals.right) / 2, intervals.left)[episodes.subject]
    at_risk = cohort.weights[episodes.subject] * np.maximum(np.minimum(episodes.stop, end) - episodes.start, 0)
    exposures = np.stack([at_risk @ (matrix - matrix.min(axis=0)), at_risk @ (matrix.max(axis=0) - matrix)])
    return cohort.weights @ intervals.event / np.where(exposures > 0, exposures, np.inf).min(axis=0)
