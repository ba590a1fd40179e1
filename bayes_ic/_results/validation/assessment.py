"""Predictions beside what happened: the checks on the times, and the table of scores."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._helpers.common import TIE, DataError, check_size, listing, read_times, warn
from ..._helpers.types import Array, ArrayLike
from . import measures
from .measures import Measure
from .reference import Reference, default_reference, standardised
from .samples import Sample
from .scoring import Predictions, Scoring, Target

MEASURES = ("brier", "auc", "log_score")
_MOST_TIMES = 200
_LEAST_SPANNING = 10


def checked_times(scoring: Scoring, sample: Sample, targets: Sequence[Target], times: ArrayLike) -> Array:
    """Return the times as an array. Those at which the data say nothing of anybody's status are refused."""
    check_size("times", times, _MOST_TIMES)
    times = read_times("times", times)
    first = sample.records.entry.min()
    for target in targets:
        visits = scoring.visits(sample.records, target)
        if len(outside := times[(times <= first) | (times > visits.max() * (1 + TIE))]):
            raise DataError(
                f"The time {listing(outside.tolist())} is outside the follow-up of the scored subjects, so nothing is "
                f"known of their status then. Choose times after {first:g}, and up to {visits.max():g}."
            )
        for time in times if scoring.seen_at_visits(target) else ():
            _warn_between_visits(sample, visits, time)
    return times


def _warn_between_visits(sample: Sample, visits: Array, time: float) -> None:
    """Warn of a time inside a long stretch without visits, through which the data do not determine the curve."""
    before = visits[visits <= time * (1 + TIE)].max(initial=0)
    after = visits[visits >= time * (1 - TIE)].min()
    records = sample.records
    spanning = (records.left < time) & (time < records.right) & np.isfinite(records.right)
    if sample.weights @ spanning < _LEAST_SPANNING:
        return
    if after - before > 0.5 * np.median(records.right[spanning] - records.left[spanning]):
        warn(
            f"No visit lies between {before:g} and {after:g}, so the data do not determine who had the event by "
            f"{time:g}. The reference interpolates, and the confidence limits do not allow for that. Choose a time "
            "at which subjects were seen."
        )


@dataclass(frozen=True)
class Scores:
    """The `measures` of one event at one time, by name.

    `n` subjects had entered by then, and `unknown` is the share of them whose status was not seen.
    """

    target: Target
    time: float
    n: float
    unknown: float
    measures: dict[str, Measure]

    def row(self, sample: Sample, level: float) -> dict[str, float]:
        """Return the columns of the table of scores, from `time` on."""
        row = {"time": self.time}
        for name, measure in self.measures.items():
            row |= with_limits(name, measure.limits(sample, level, bounded=name != "log_score"))
        return row | {"n": self.n, "unknown": self.unknown}


def with_limits(name: str, limits: tuple[float, float, float]) -> dict[str, float]:
    return dict(zip((name, f"{name}_lower", f"{name}_upper"), limits, strict=True))


class Assessment:
    """The `predictions` for a sample, of some `targets` at some `times`. The `reference` may be the default."""

    def __init__(
        self,
        scoring: Scoring,
        sample: Sample,
        predictions: Predictions,
        targets: Sequence[Target],
        times: Array,
        reference: Reference | None = None,
    ) -> None:
        self.scoring = scoring
        self.sample = sample
        self.predictions = predictions
        self.targets = targets
        self.times = times
        self._reference = reference
        self._reference_is_given = reference is not None
        self._predictors = np.empty(0)
        log_event_free = predictions.log_event_free
        sample.table.refuse(
            np.isnan(log_event_free).any(axis=(1, 2)), "The predicted risk is undefined", "Check the covariates there."
        )
        if (negative := log_event_free.max(axis=(1, 2)) > 1e-9).any():
            warn(f"The predicted risk is below 0 in {sample.table.where(negative)}, and is scored as 0.")

    def reference(self, column: int) -> Reference:
        """Return the reference for one of the times. Times whose predictors are the same share a default one."""
        if not self._reference_is_given:
            predictors = standardised(self.predictions.predictors[:, column], self.sample.weights)
            if self._reference is None or np.abs(predictors - self._predictors).max() > 1e-7:
                self._reference = default_reference(self.scoring, self.sample, predictors)
                self._predictors = predictors
        assert self._reference is not None
        return self._reference

    def weights(self, time: float) -> Array:
        """Return the subjects' weights, with 0 for those who have not entered by the time."""
        return np.where(self.sample.records.entry < time, self.sample.weights, 0)

    def hazard(self, position: int, column: int) -> Array:
        """Return minus the log probability of being without one of the target events at one of the times."""
        return np.maximum(-self.predictions.log_event_free[:, position, column], 0)

    def _log_score(self, whose: str) -> Measure:
        """Return the mean log probability of the records, and warn of impossible ones. `whose` names the model."""
        log_probability = self.predictions.log_probability
        if (impossible := np.isneginf(log_probability)).any():
            warn(
                f"{whose} gives no probability to what was seen in {self.sample.table.where(impossible)}, so its log "
                "score is minus infinity. A parametric baseline, or a spline under priors='weak', avoids a hazard of 0."
            )
        return measures.mean(log_probability, self.sample.weights)

    def scores(self, whose: str = "The fit") -> list[Scores]:
        """Return the scores target by target, then time by time. `whose` names the model in warnings."""
        log_score = self._log_score(whose)
        found = {}
        for column, time in enumerate(self.times.tolist()):
            reference = self.reference(column)
            weights = self.weights(time)
            for position, target in enumerate(self.targets):
                status = reference.status(target, time)
                hazard = self.hazard(position, column)
                brier = measures.brier(-np.expm1(-hazard), status, weights, reference)
                auc = measures.auc(hazard, status, weights, self.sample.folds, reference)
                if np.isnan(auc.estimate):
                    warn(f"At time {time:g} nobody with the event can be paired with one without, so there is no AUC.")
                unknown = float(weights[status.rows].sum() / weights.sum())
                by_name = dict(zip(MEASURES, (brier, auc, log_score), strict=True))
                found[position, column] = Scores(target, time, float(weights.sum()), unknown, by_name)
        return [found[key] for key in sorted(found)]
