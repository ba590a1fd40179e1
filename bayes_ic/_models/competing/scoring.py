"""Scoring the predicted incidence of each cause."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._baselines.specs import Piecewise
from ..._data.cohort import Cohort
from ..._data.responses.causes import Causes, read_causes
from ..._data.responses.intervals import Intervals
from ..._hazards.profiles import Profiles
from ..._helpers.common import DataError, listing
from ..._helpers.types import Array
from ..._inference.autodiff.log_likelihood import Terms
from ..._inference.priors.priors import Prior
from ..._results.description import build
from ..._results.validation.scoring import REFERENCE_COLUMNS, BySubject, Scoring, Target, known_by_bounds, with_subjects
from .likelihood import CompetingProblem

_ANY_CAUSE = "overall"


@dataclass(frozen=True)
class IntervalsWithCauses(Intervals):
    """`cause` (subjects,) has the name of each event's cause. It is empty without an event, or if it is unknown."""

    cause: Array


class CompetingScoring(Scoring):
    """A subject whose event had another cause counts as one without the event."""

    target_column = "cause"
    target_prefix = "cause "

    @property
    def causes(self) -> Causes:
        return self.description.outcomes.causes

    def targets(self, of: object) -> list[Target]:
        if of is None:
            return list(self.causes.names)
        name = self.causes.name_of(of)
        if name is None and of != _ANY_CAUSE:
            raise DataError(f"of takes a cause, {listing(self.causes.names, 12)}, or {_ANY_CAUSE!r}, not {of!r}.")
        return [name or _ANY_CAUSE]

    def records(self, cohort: Cohort) -> IntervalsWithCauses:
        intervals = cohort.intervals
        causes = self.causes
        if cohort is not self.description.cohort:
            response = cohort.response
            causes = read_causes(cohort.table, response.columns["cause"], intervals, response.status_columns)
        names = np.array([*(self.causes.name_of(name) or name for name in causes.names), ""], object)
        return IntervalsWithCauses(intervals.left, intervals.right, intervals.entry, names[causes.codes])

    def known_status(self, records: IntervalsWithCauses, target: Target, time: float) -> Array:
        """Return 1 for an event of the target cause by the time, 0 for none, and NaN if the record leaves that open."""
        any_cause = known_by_bounds(records, time)
        if target not in self.causes.names and target == _ANY_CAUSE:
            return any_cause
        if target not in self.causes.names:
            raise DataError(f"The reference's data have no event of cause {target!r}. Name another cause in of=.")
        if_cause_unknown = np.where(any_cause == 0, 0.0, np.nan)
        return np.where(records.cause == target, any_cause, np.where(records.cause == "", if_cause_unknown, 0.0))

    def terms(self, records: IntervalsWithCauses, profiles: Profiles) -> Terms:
        names = self.causes.names
        codes = pd.Index(names).get_indexer(pd.Index(records.cause))
        if len(new := records.cause[(codes < 0) & (records.cause != "")]):
            raise DataError(
                f"The data have a cause that the fitted data lack ({listing(np.unique(new))}). Use one of "
                f"{listing(names, 12)}, or leave it empty if it is unknown."
            )
        curves = with_subjects(self.curves, records, profiles)
        return CompetingProblem(curves, self.description.states.stretches, Causes(codes, names)).terms()

    def log_event_free(self, profiles: Profiles, entry: Array, target: Target, time: float) -> BySubject:
        return super().log_event_free(
            profiles, entry, f"incidence of {target}" if target in self.causes.names else None, time
        )

    def unknown_status(
        self, records: IntervalsWithCauses, profiles: Profiles, target: Target, time: float
    ) -> BySubject:
        """Return the probability of the target cause by the time, as a ratio of a narrowed record's likelihood."""
        if target not in self.causes.names:
            return super().unknown_status(records, profiles, target, time)
        in_time = replace(records, right=np.minimum(records.right, time), cause=np.full(len(profiles), target, object))
        log_probability = self.log_ratio(replace(in_time, left=np.minimum(records.left, time)), records, profiles)
        return lambda theta: np.exp(log_probability(theta))

    def kinds_of_record(self, records: IntervalsWithCauses) -> Array:
        return np.column_stack(
            [super().kinds_of_record(records), *(records.cause == name for name in self.causes.names)]
        )

    def reference(self, records: IntervalsWithCauses, frame: pd.DataFrame, sides: list[str], prior: Prior) -> Scoring:
        seen = set(records.cause)
        specification = type(self.description.specification)(
            formula="interval(left, right, cause=cause) ~ 1",
            baseline=Piecewise(),
            causes={name: side for name, side in zip(self.causes.names, sides, strict=True) if name in seen},
            priors=None if set(sides) == {"1"} else prior,
            **REFERENCE_COLUMNS,
        )
        return CompetingScoring(build(specification, frame))
