"""Whether the default prior of an earlier release has moved a saved fit's curve away from what the data alone say.

That prior keeps every hazard above zero and close to its neighbours. During a lag the band is then narrow and too low,
although too few events are missing for the comparison with the NPMLE to notice. Today's default has no such fault.
"""

from __future__ import annotations

import math

import numpy as np

from ..._baselines.reduced_sample import spaced
from ..._data.responses.panels import Panel
from ..._hazards.profiles import Profiles
from ..._helpers.common import DataError
from ..._helpers.types import Array
from ..description import SurvivalDescription
from ..solution import Solution

_MAX_GAP = 0.002
_LEAST_LAG = 0.25
"""The shortest lag that counts, as a share of the median event time.

Any curve is still close to 1 at its very start.
"""
_TIMES = 40
_SUBJECTS = 20


def _unsmoothed(solution: Solution[SurvivalDescription]) -> Solution[SurvivalDescription] | None:
    """Return the maximum likelihood fit, if there is one and it lacks this one's prior on a flexible baseline."""
    parameters = solution.parameters
    problem = solution.description.problem
    flexible = any(not (block.report.parametric or block.jumps) and block.size > 1 for block in parameters.blocks)
    if not (flexible and solution.objective.smoothed) or "priors" in solution.estimate.details:
        return None
    try:
        if problem.objective(weak=False).smoothed:
            return None
        estimate = problem.estimate(False, "information")
    except DataError:  # the model can only be sampled
        return None
    return Solution(solution.description, estimate) if estimate.converged else None


def _risks(solution: Solution[SurvivalDescription], profiles: Profiles, start: float, times: Array) -> Array:
    """Return the profiles' mean risk of a first event by each time, with its 95% limits, shaped (3, times)."""
    views = solution.description.curves.views
    view = next(views[of] for of in (None, "progression_free", "overall", *views) if of in views)
    uncertainty = solution.uncertainty.affordable(len(times) * _SUBJECTS * view.cost)
    survival = np.exp(-view.cumulative(uncertainty.thetas, profiles, start, times)).mean(axis=1)
    return -np.expm1(-uncertainty.interval(-np.log(survival), 0.95, "positive"))


def notes(solution: Solution[SurvivalDescription]) -> list[str]:
    """Return a note on the visit time and stratum at which the prior matters most, if it matters anywhere.

    The band must hold the maximum likelihood estimate. Where the band of that estimate allows that no event has
    happened yet, this band must too.
    """
    cohort = solution.cohort
    outcome = solution.cohort.outcome
    curves = solution.description.curves
    if isinstance(outcome, Panel) or (unsmoothed := _unsmoothed(solution)) is None:
        return []
    everyone = curves.subjects.in_new_groups(len(curves.effects.columns))
    largest_gap = _MAX_GAP
    messages = []
    for chosen, where in cohort.by_stratum():
        rows = np.arange(cohort.size)[chosen]
        events = rows[outcome.event[rows]]
        if not len(events):
            continue
        start = float(outcome.entry[rows].min())
        weights = np.tile(cohort.weights[events], 2)
        ends = np.where(np.isfinite(outcome.right), outcome.right, outcome.left)
        bounds = np.append(outcome.left[events], ends[events])
        times = spaced(bounds, weights, _TIMES)
        profiles = everyone.take(rows[:: math.ceil(len(rows) / _SUBJECTS)])
        _, lower, upper = _risks(solution, profiles, start, times)
        mle, mle_lower, mle_upper = _risks(unsmoothed, profiles, start, times)
        median = np.quantile(bounds, 0.5, weights=weights, method="inverted_cdf")
        lag = (mle_lower < _MAX_GAP) & (times - start > _LEAST_LAG * (median - start))
        gaps = np.nan_to_num(np.maximum(lower - np.where(lag, mle_lower, mle), mle - upper))
        k = int(gaps.argmax())
        if gaps[k] > largest_gap:
            largest_gap = gaps[k]
            messages = [
                f"The prior that smooths the baseline{where} shapes the curve, as it does around a lag or a burst. At "
                f"{times[k]:.4g} the band of survival is {1 - upper[k]:.3f} to {1 - lower[k]:.3f}, and the data alone "
                f"give {1 - mle[k]:.3f} ({1 - mle_upper[k]:.3f} to {1 - mle_lower[k]:.3f}). Build the model anew "
                "and refit it before you report that part of the curve: today's default prior allows a lag."
            ]
    return messages
