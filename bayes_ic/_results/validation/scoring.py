"""What scores need to know of a model. Each kind of model states it in its own `scoring.py`."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._data.cohort import Cohort
from ..._data.table import Table
from ..._hazards.curves import Curves
from ..._hazards.hazard import Hazard
from ..._hazards.profiles import Profiles, Shift
from ..._hazards.views import HazardView, View
from ..._helpers.common import TIE, DataError, warn
from ..._helpers.types import Array, Data
from ..._inference.autodiff.log_likelihood import Terms
from ..._inference.autodiff.nodes import Sum
from ..._inference.priors.priors import Prior
from ..description import Description, SurvivalDescription
from .samples import Records, Sample, independent_units, read_cohort

Target = str | None
"""The event whose risk is scored. A model's only event is None."""
BySubject = Callable[[Array], Array]
"""From the parameters `theta` to a value for each subject."""


@dataclass(frozen=True)
class Predictions:
    """What a fit predicts for the subjects of a sample.

    `log_event_free` (subjects, targets, times) is the log probability of no such event between entry and each time.
    `predictors` (subjects, times, hazards) holds the covariates of the default reference, which together with the
    entry determine that probability. `log_probability` (subjects,) is that of each record.
    """

    log_event_free: Array
    predictors: Array
    log_probability: Array


def known_by_bounds(records: Records, time: float) -> Array:
    """Return 1 for an interval that ends by the time, 0 for one that begins then or later, and otherwise NaN."""
    return np.where(records.right <= time * (1 + TIE), 1.0, np.where(records.left >= time * (1 - TIE), 0.0, np.nan))


def between(view: View, profiles: Profiles, start: Array, time: float) -> BySubject:
    """Return the log probability of no event between each profile's `start` and the time."""
    since = start[:1] if (start == start[0]).all() else start

    def log_event_free(theta: Array) -> Array:
        if len(since) > 1:
            return -view.between(theta[None], profiles, since, np.maximum(since, time))[0]
        batches = [profiles] if view.cost == 1 else (batch for _, batch in profiles.batches(view.cost))
        return -np.concatenate([view.cumulative(theta[None], batch, since, time)[0, :, 0] for batch in batches])

    return log_event_free


def with_subjects(curves: Curves, outcome: Records, profiles: Profiles) -> Curves:
    """Return the same hazards with other subjects, so that the model's likelihood can be built for them."""
    other = copy.copy(curves)
    other.cohort = copy.copy(curves.cohort)
    other.cohort.outcome = outcome
    other.cohort.size = len(profiles)
    other.cohort.weights = np.ones(len(profiles))
    other.cohort.clusters = None
    other.subjects = profiles
    return other


def _with_known_shifts(profiles: Profiles) -> Profiles:
    """Return profiles whose shifts are fixed numbers: any offset, plus any effect that is being averaged over."""
    shifts = {}
    for part, shift in profiles.shifts.items():
        values = [array.ravel() for array in (shift.known, shift.drawn) if array is not None]
        shifts[part] = Shift(np.sum(values, axis=0) if values else None)
    return replace(profiles, shifts=shifts)


REFERENCE_COLUMNS: dict[str, Any] = {"entry": "entry", "weights": "weight", "strata": "group"}
"""The keywords that name the columns of the frame to which a default reference is fitted."""


class Scoring:
    """How one model's predictions are scored.

    A subclass states the methods that raise `NotImplementedError`, which take any random effects as known.
    """

    target_column = "of"
    """The name of the column that says which event a row scores, in a model that has several."""
    target_prefix = ""
    """What stands before an event's name in a legend."""
    linear_hazards: Sequence[int] = ()
    """The positions of the hazards that have no spline in their predictor in the default reference."""
    other_columns: Sequence[str] = ()
    """The columns that its records need beside the response."""

    def __init__(self, description: Description) -> None:
        self.description: Any = description

    @property
    def curves(self) -> Curves:
        assert isinstance(self.description, SurvivalDescription)
        return self.description.curves

    @property
    def held_in_folds(self) -> Mapping[str, object]:
        """The keywords to set when the model is rebuilt on a part of its data, so that it predicts the same thing."""
        return {}

    @property
    def log_score_kind(self) -> object:
        """Log scores can be compared between models that agree in this."""
        return None

    def targets(self, of: object) -> list[Target]:
        """Return the events that `of=` asks for."""
        if of is not None:
            raise DataError("This model has one event, so leave out of=.")
        return [None]

    def records(self, cohort: Cohort) -> Records:
        """Return what was seen of a cohort's subjects."""
        return cohort.outcome

    def visits(self, records: Records, target: Target) -> Array:
        """Return the times at which somebody's status was seen."""
        return np.concatenate([records.left, records.right[np.isfinite(records.right)]])

    def seen_at_visits(self, target: Target) -> bool:
        """Return whether the event is seen only at visits, and not whenever it happens."""
        return True

    def known_status(self, records: Records, target: Target, time: float) -> Array:
        """Return 1 for a subject who had the event by the time, 0 for one who had not, and NaN if that is unknown."""
        return known_by_bounds(records, time)

    def terms(self, records: Records, profiles: Profiles) -> Terms:
        """Return the terms of the model's own log-likelihood, for other subjects."""
        raise NotImplementedError

    def log_likelihood(self, records: Records, profiles: Profiles) -> BySubject:
        return Sum(self.terms(records, profiles), len(profiles)).value

    def log_ratio(self, narrowed: Records, records: Records, profiles: Profiles) -> BySubject:
        """Return the log probability of records that say more, given those that were seen."""
        numerator = self.log_likelihood(narrowed, profiles)
        denominator = self.log_likelihood(records, profiles)
        return lambda theta: numerator(theta) - denominator(theta)

    def log_event_free(self, profiles: Profiles, entry: Array, target: Target, time: float) -> BySubject:
        """Return the log probability of no such event between each subject's entry and the time."""
        return between(self.curves.view(target), profiles, entry, time)

    def unknown_status(self, records: Records, profiles: Profiles, target: Target, time: float) -> BySubject:
        """Return the probability of the event by the time given each record, for subjects whose status is unknown."""
        later = self.log_ratio(replace(records, left=np.full(len(profiles), time)), records, profiles)
        return lambda theta: -np.expm1(later(theta))

    @property
    def hazards(self) -> list[Hazard]:
        """The hazards that determine the risks. The default reference has a covariate for each."""
        return list(self.curves.hazards.values())

    def kinds_of_record(self, records: Records) -> Array:
        """Return masks, shaped (subjects, kinds), of the records that each of the reference's strata needs some of."""
        return (records.left > records.entry)[:, None]

    def reference(self, records: Records, frame: pd.DataFrame, sides: list[str], prior: Prior) -> Scoring:
        """Return a flexible model of these records, with a right side for each of the predictors.

        `frame` has their terms, the records' columns, a column "weight", and the strata in a column "group". `prior` is
        that of every coefficient.
        """
        raise NotImplementedError

    def sample(self, data: Data | None) -> Sample:
        """Return the model's own subjects, or those of new data. Data that cannot be scored are refused."""
        fitted = self.description.cohort
        cohort = fitted if data is None else read_cohort(self.description, data, self.other_columns)
        _check_cohort(cohort)
        table = Table(cohort.subjects.frame, cohort.labels, cohort.subjects.codes)
        units = independent_units(fitted, cohort)
        return Sample(table, self.records(cohort), cohort.weights, units, np.zeros(cohort.size, int))

    def warn_of_early_entry(self, sample: Sample) -> None:
        """Warn of subjects who enter well before a flexible baseline begins."""
        begins = max(hazard.begins for hazard in self.curves.hazards.values())
        early = sample.records.entry < begins - 0.05 * (self.description.cohort.followed_until.max() - begins)
        if early.any():
            warn(
                f"Entry is before {begins:g}, where the baseline begins, in {sample.table.where(early)}. The fit "
                "predicts no events until then. Leave those rows out, or use a parametric baseline."
            )

    def profiles(self, sample: Sample) -> Profiles:
        """Return the subjects' profiles, each in a new group."""
        curves = self.curves
        cohort = curves.cohort
        if sample.table.frame is cohort.subjects.frame:
            profiles = curves.subjects
        else:
            groups = set(cohort.optional) - {cohort.offset_name, *curves.predictors}
            profiles = curves.constant_rows(sample.frame.drop(columns=list(groups), errors="ignore"))
        return profiles.in_new_groups(len(curves.effects.columns))

    def averaged(
        self,
        given_effects: Callable[[Profiles], BySubject],
        profiles: Profiles,
        entry: Array,
        evidence: Callable[[Profiles], BySubject] | None = None,
    ) -> BySubject:
        """Return a log probability averaged over the effects of new groups, among those who are event-free at entry.

        `evidence` is the log probability of any further condition.
        """
        curves = self.curves
        if not curves.effects:
            return given_effects(_with_known_shifts(profiles))
        since = (
            max(hazard.begins for hazard in curves.hazards.values()) if curves.effects.whole_groups else curves.first
        )
        first_event = curves.views.get("progression_free") or curves.view(None)

        def average(theta: Array) -> Array:
            groups = curves.new_groups(theta, profiles)
            assert groups is not None
            total = np.full(len(profiles), -np.inf)
            mass = total
            for weight, with_effect in groups.nodes(theta[None], profiles):
                fixed = _with_known_shifts(with_effect)
                # Bayes' rule: a node's weight, times the probability under its effect of being event-free at entry.
                log_weight = (
                    np.log(weight[0]) - first_event.between(theta[None], fixed, np.minimum(since, entry), entry)[0]
                )
                if evidence is not None:
                    log_weight = log_weight + evidence(fixed)(theta)
                # A probability that underflows at an extreme effect may come as NaN, and adds nothing.
                total = np.logaddexp(total, np.fmax(log_weight + given_effects(fixed)(theta), -np.inf))
                mass = np.logaddexp(mass, np.fmax(log_weight, -np.inf))
            return total - mass

        return average

    def record_probability(self, records: Records, profiles: Profiles) -> BySubject:
        """Return the log probability of each record, in a new group."""
        return self.averaged(lambda fixed: self.log_likelihood(records, fixed), profiles, records.entry)

    def event_free(self, profiles: Profiles, entry: Array, target: Target, time: float) -> BySubject:
        """Return `log_event_free` in a new group."""
        return self.averaged(lambda fixed: self.log_event_free(fixed, entry, target, time), profiles, entry)

    def status(self, records: Records, profiles: Profiles, target: Target, time: float) -> BySubject:
        """Return `unknown_status` in a new group."""
        if not self.curves.effects:
            return self.unknown_status(records, _with_known_shifts(profiles), target, time)

        def log_status(fixed: Profiles) -> BySubject:
            return lambda theta: np.log(self.unknown_status(records, fixed, target, time)(theta))

        average = self.averaged(log_status, profiles, records.entry, lambda fixed: self.log_likelihood(records, fixed))
        return lambda theta: np.exp(average(theta))

    def predict(self, fit: Any, sample: Sample, targets: Sequence[Target], times: Array) -> Predictions:
        """Return a fit's predictions at its estimate."""
        theta = fit._solution.theta
        profiles = self.profiles(sample)
        entry = sample.records.entry
        with np.errstate(all="ignore"):
            event_free = [[self.event_free(profiles, entry, each, time)(theta) for time in times] for each in targets]
            log_probability = np.fmax(self.record_probability(sample.records, profiles)(theta), -np.inf)
            predictors = self._predictors(theta, _with_known_shifts(profiles), times)
        return Predictions(np.moveaxis(np.array(event_free), 2, 0), predictors, log_probability)

    def _predictors(self, theta: Array, profiles: Profiles, times: Array) -> Array:
        """Return each hazard's linear predictor if the risks depend on no more, or else its log cumulative hazard."""
        curves = self.curves
        if not curves.cohort.strata_names and profiles.paths is None and len(curves.parts) == len(curves.hazards):
            linear = np.column_stack([hazard.part.values(theta[None], profiles)[0] for hazard in self.hazards])
            return np.broadcast_to(linear[:, None], (len(linear), len(times), len(self.hazards)))
        views = (
            [HazardView(each, times.max()) for each in self.hazards] if len(self.hazards) > 1 else [curves.view(None)]
        )
        cumulative = [view.cumulative(theta[None], profiles, curves.first, times)[0] for view in views]
        return np.log(np.maximum(np.stack(cumulative, axis=2), 0))


def _check_cohort(cohort: Cohort) -> None:
    """Refuse subjects whose status at a time, or whose predicted risk, the data do not define."""
    if cohort.changing:
        raise DataError(
            f"{cohort.changing[0]!r} changes within subject, so a risk computed from it would use values that were "
            "measured after the prediction, and that are recorded only until the event. Score data in which each "
            "subject keeps its covariates at entry, or rank the models by compare()."
        )
    if cohort.windows is not None and np.isfinite(cohort.windows.cutoff).any():
        raise DataError(
            "Under cutoff= the data hold only subjects whose event came in time, so scores of them would not describe "
            "the population. Score data whose cutoffs are all infinite, or rank the models by compare()."
        )
    if cohort.windows is not None:
        raise DataError(
            "With a window for the origin the rows do not bound the time since the origin as visits do, so they "
            "cannot be scored. Score subjects whose origin is known, or rank the models by compare()."
        )


def scoring_of(model: Any) -> Scoring:
    """Return how a model is scored, or refuse a model that cannot be."""
    description = model._description
    misread = [name for name in ("assay", "prevalent") if getattr(description.specification, name, None) is not None]
    if misread or "at_entry" in description.cohort.response.columns:
        raise DataError(
            f"With {[*misread, 'at_entry'][0]}= a subject's rows are not an interval that holds a new, true event, so "
            "the Brier score, the AUC and the calibration would be wrong. Rank the models by compare()."
        )
    if model._result._scoring is None:
        raise DataError(
            f"{description.name} does not predict the risk of an event that scores could judge. Use a regression "
            "such as ProportionalHazards, or CompetingRisks or IllnessDeath."
        )
    return model._result._scoring(description)
