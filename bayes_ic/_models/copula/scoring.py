"""Scoring predictions of the event when the width of its interval depends on its time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._baselines.specs import Spline
from ..._data.cohort import Cohort
from ..._data.responses.intervals import Intervals
from ..._hazards.hazard import Hazard
from ..._hazards.profiles import Profiles
from ..._helpers.types import Array
from ..._helpers.warning_filters import ignoring
from ..._inference.autodiff.log_likelihood import Terms
from ..._inference.priors.priors import Prior
from ..._results.description import Description, build
from ..._results.validation.scoring import Scoring, with_subjects
from .likelihood import Dependence, Independence


@dataclass(frozen=True)
class IntervalsWithGaps(Intervals):
    """`gap` (subjects,) is the width of the interval that was seen, or without an event the follow-up that was left."""

    gap: Array


class CopulaScoring(Scoring):
    """The reference has the same copula, and the log score is that of each interval together with its width."""

    def __init__(self, description: Description) -> None:
        super().__init__(description)
        self.copula = self.description.specification.copula
        self.follow_up = self.description.specification.follow_up
        self.other_columns = [self.follow_up] if isinstance(self.follow_up, str) else []

    @property
    def log_score_kind(self) -> object:
        return self.copula

    @property
    def hazards(self) -> list[Hazard]:
        return [self.curves.hazards["event"]]

    def records(self, cohort: Cohort) -> IntervalsWithGaps:
        intervals = cohort.intervals
        description = self.description
        if cohort is not description.cohort:  # a model of the new intervals checks them and finds their gaps
            origin = cohort.response.columns.get("origin")
            columns = {name: cohort.subjects.times(name, origin) for name in self.other_columns}
            frame = pd.DataFrame(
                columns | {"left bound": intervals.left, "right bound": intervals.right}, cohort.labels
            )
            formula = "interval(`left bound`, `right bound`) ~ 1"
            with ignoring(UserWarning):
                description = build(
                    type(description.specification)(formula=formula, copula=self.copula, follow_up=self.follow_up),
                    frame,
                )
        return IntervalsWithGaps(intervals.left, intervals.right, intervals.entry, description.outcomes.gaps.left)

    def terms(self, records: IntervalsWithGaps, profiles: Profiles) -> Terms:
        gaps = Intervals(records.gap, np.where(records.event, records.gap, np.inf), records.entry)
        independence = Independence(with_subjects(self.curves, records, profiles), gaps)
        return Dependence(independence, self.description.problem.copula).terms()

    def reference(self, records: IntervalsWithGaps, frame: pd.DataFrame, sides: list[str], prior: Prior) -> Scoring:
        specification = type(self.description.specification)(
            formula=f"interval(left, right) ~ {sides[0]}",
            copula=self.copula,
            follow_up="follow_up",
            baseline=Spline(),
            event_model="ph",
            priors=None if sides == ["1"] else prior,
            weights="weight",
            strata="group",
        )
        return CopulaScoring(build(specification, frame.assign(follow_up=records.left + records.gap)))
