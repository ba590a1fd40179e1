"""Whether the baseline fits the data as the NPMLE does, and if not, where.

The NPMLE's standard errors are hard to come by, and it knows no covariates. So the check is a score test of raising the
fitted hazard over a stretch of time, scanned over all stretches, and the NPMLE then measures the gap that it finds.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._baselines.reduced_sample import spaced
from ..._baselines.specs import Piecewise, Spline
from ..._data.responses.intervals import Intervals
from ..._hazards.effects import NewGroups
from ..._hazards.profiles import Profiles
from ..._hazards.views import View
from ..._helpers.types import Array
from ..description import TRY_DEFAULT_KNOTS, SurvivalDescription
from ..solution import Solution

MAX_DEPARTURE = 3.0
_GROSS_DEPARTURE = 3.5
_LEAST_GAP = 0.005
_GROSS_GAP = 0.03
_TIMES = 20
_LEAST_ENTERED = 10


@dataclass(frozen=True)
class Misfit:
    """The baseline's largest departure from the data, in standard errors.

    If that matters, `gap` is the distance between the fitted survival and the NPMLE, and `message` says where.
    """

    departure: float
    gap: float = 0.0
    message: str = ""

    @property
    def gross(self) -> bool:
        return self.departure > _GROSS_DEPARTURE and self.gap > _GROSS_GAP


def _excess(cumulative: Array, low: Array, width: Array, intervals: Intervals, grid: Array) -> Array:
    """Return each subject's observed minus expected events by each time, averaged over its interval.

    The result and the cumulative hazards are shaped (subjects, times of the grid). `low` is the cumulative hazard at
    the left bound and `width` its growth over the interval, both shaped (subjects, 1). Exact times that were rounded
    onto a time of the grid count half before it and half after.
    """
    within = np.clip(cumulative - low, 0, width) / np.expm1(np.clip(width, 1e-300, 500))
    events = np.where(intervals.exact[:, None], np.heaviside(grid - intervals.right[:, None], 0.5), within)
    events *= intervals.event[:, None]  # a censored subject's width is zero only up to rounding
    return events - np.minimum(cumulative, low)


def _scan(excess: Array, scores: Array, weights: Array, clusters: Array | None) -> Array:
    """Return the standardised excess of events between each two times, as an upper triangular matrix.

    Its variance allows for rare events, and for the estimates through their `scores`, shaped (subjects, parameters).
    """
    total = weights @ excess
    by_unit = np.hstack([excess, scores])
    if clusters is None:
        by_unit *= np.sqrt(weights)[:, None]
    else:
        by_unit = np.column_stack([np.bincount(clusters, weights * column) for column in by_unit.T])
    unit_excess, scores = np.split(by_unit, [excess.shape[1]], axis=1)
    moments = unit_excess.T @ unit_excess
    if len(by_unit) > 5 * scores.shape[1]:
        scores = scores / (1e-300 + np.linalg.norm(scores, axis=0))
        cross = unit_excess.T @ scores
        moments -= cross @ np.linalg.pinv(scores.T @ scores, 1e-10, hermitian=True) @ cross.T
    between = total - total[:, None]
    variance = np.maximum(moments.diagonal() + moments.diagonal()[:, None] - 2 * moments, 0)
    return np.triu(between / np.sqrt(variance + np.abs(between) + 1e-9))


def _curves(cumulative: Array, intervals: Intervals, weights: Array, grid: Array) -> tuple[Array, Array]:
    """Return the fitted survival of those under observation and the NPMLE, both from when ten subjects have entered."""
    from ..._nonparametric.npmle import TurnbullCurve  # loads Numba, which a sound fit never needs

    entered = (intervals.entry[:, None] <= grid[:-1]) * weights[:, None]
    first = int(np.argmax(entered.sum(axis=0) >= _LEAST_ENTERED))
    before = (entered * np.exp(-cumulative[:, :-1])).sum(axis=0) + 1e-300
    after = (entered * np.exp(-cumulative[:, 1:])).sum(axis=0) + 1e-300
    fitted = np.cumprod(np.append(1, np.where(np.arange(len(before)) < first, 1, after / before)))
    return fitted, TurnbullCurve(intervals, weights).survival(grid, grid[first])


def _grid(intervals: Intervals, weights: Array) -> Array:
    """Return the times between which the excess is scanned: they follow the events, and span the follow-up."""
    event = intervals.event
    bounds = np.append(intervals.left[event], intervals.right[event])
    later = np.quantile(intervals.left, [0.05, 0.5, 1], method="lower")
    return np.unique([intervals.entry.min(), *spaced(bounds, np.tile(weights[event], 2), _TIMES), *later])


def _scores(solution: Solution[SurvivalDescription]) -> tuple[Array, Array | None]:
    """Return the scores, shaped (subjects, parameters), and each subject's cluster or group if there are any."""
    likelihood = solution.description.problem.likelihood
    scores = likelihood.scores(likelihood.evaluate(solution.theta)[1], np.eye(solution.parameters.size))
    if not solution.description.curves.effects:
        return scores, solution.cohort.clusters
    groups = solution.cohort.groups[0]  # a group's score is shared among its subjects
    return (scores / groups.counts[:, None])[groups.codes], groups.codes


def _cumulative_hazards(
    view: View, mixing: NewGroups | None, theta: Array, subjects: Profiles, entry: Array, times: Array
) -> Array:
    """Return the cumulative hazards from entry to `times`, shaped (subjects, times), averaged over any new groups."""

    def of_batch(batch: Profiles, start: Array, ends: Array) -> Array:
        def cumulative(profiles: Profiles) -> Array:
            return view.cumulative(theta[None], profiles, start, ends)

        if mixing is None:
            return cumulative(batch)
        return -np.log(mixing.average(lambda profiles: np.exp(-cumulative(profiles)), theta[None], batch))

    batches = subjects.batches(times.shape[1] * view.cost)
    return np.concatenate([of_batch(batch, entry[None, rows, None], times[None, rows])[0] for rows, batch in batches])


def _remedy(description: SurvivalDescription) -> str:
    """Return what to do about a misfit from `start` to `stop`, given the baseline that was fitted."""
    if not description.remedy.startswith(TRY_DEFAULT_KNOTS):
        return description.remedy
    if description.specification.keywords.get("baseline") in (Spline(), Piecewise()):
        return "Give the baseline more knots from {start:.4g} to {stop:.4g}."
    return "Try baseline=Spline(), whose knots follow the events."


def _largest_departure(
    description: SurvivalDescription,
    where: str,
    scan: Array,
    cumulative: Array,
    intervals: Intervals,
    weights: Array,
    grid: Array,
) -> Misfit:
    """Return the largest departure in a stratum's scan, with a message if the NPMLE shows a gap there too."""
    start, stop = np.unravel_index(np.abs(scan).argmax(), scan.shape)
    departure = float(abs(scan[start, stop]))
    if not departure > MAX_DEPARTURE:
        return Misfit(departure)
    fitted, observed = _curves(cumulative, intervals, weights, grid)
    gaps = np.abs(fitted - observed)
    worst = start + int(gaps[start : stop + 1].argmax())
    if not gaps[worst] > _LEAST_GAP:
        return Misfit(departure)
    curve = "the NPMLE of overall survival" if description.outcomes.of == "overall" else "the NPMLE"
    direction = "few" if scan[start, stop] > 0 else "many"
    message = (
        f"The baseline{where} misfits {curve}: it expects too {direction} events between {grid[start]:.4g} and "
        f"{grid[stop]:.4g}. At {grid[worst]:.4g} the fitted survival is {fitted[worst]:.3f} and the NPMLE "
        f"{observed[worst]:.3f}, so curves and their bands are wrong there. "
        f"{_remedy(description).format(start=grid[start], stop=grid[stop])}"
    )
    return Misfit(departure, float(gaps[worst]), message)


def check(solution: Solution[SurvivalDescription]) -> Misfit | None:
    """Return the worst stratum's misfit, or None if there is no curve that an NPMLE estimates too."""
    description = solution.description
    cohort = solution.cohort
    if not (solution.estimate.converged or solution.objective.smoothed):
        return None
    if (outcome := description.outcomes.nonparametric()) is None:
        return None
    effects = description.curves.effects
    if effects and (effects.whole_groups or not effects.single):
        return None  # there are no independent curves from entry to compare
    view = description.curves.view(description.outcomes.of)
    scores, units = _scores(solution)
    everyone = description.curves.subjects.in_new_groups(len(effects.columns))
    mixing = description.curves.new_groups(solution.theta, everyone)
    misfits = []
    for chosen, where in cohort.by_stratum():
        rows = np.arange(cohort.size)[chosen]
        intervals = outcome.take(rows)
        weights = cohort.weights[rows]
        grid = _grid(intervals, weights)
        ends = np.where(intervals.event, intervals.right, intervals.left)
        times = np.column_stack([np.tile(grid, (len(rows), 1)), intervals.left, ends])
        cumulative = _cumulative_hazards(view, mixing, solution.theta, everyone.take(rows), intervals.entry, times)
        on_grid, low, high = np.split(cumulative, [-2, -1], axis=1)
        excess = _excess(on_grid, low, np.maximum(high - low, 0), intervals, grid)
        scan = _scan(excess, np.nan_to_num(scores[rows]), weights, None if units is None else units[rows])
        misfits.append(_largest_departure(description, where, scan, on_grid, intervals, weights, grid))
    return max(misfits, key=lambda misfit: (misfit.gross, bool(misfit.message), misfit.departure))
