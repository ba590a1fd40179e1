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
from ..._helpers.common import DataError
from ..._helpers.types import Array
from ..._helpers.warning_filters import ignoring
from ..._inference.autodiff.log_likelihood import Terms
from ..._inference.priors.priors import Prior
from ..._results.description import Description, build
from ..._results.validation.scoring import REFERENCE_COLUMNS, Scoring, with_subjects
from ..dependence.assumptions import Copulas, Levels, check_by_level
from .gaps import examined_once, read_gaps
from .likelihood import Dependence, Independence


@dataclass(frozen=True)
class IntervalsWithGaps(Intervals):
    """Intervals with the bounds and the entry of each subject's gap, and the position of its copula in the model's."""

    gap: Array
    gap_right: Array
    gap_entry: Array
    level: Array


class CopulaScoring(Scoring):
    """The reference has the same copula, and the log score is that of each interval together with its gap."""

    def __init__(self, description: Description) -> None:
        super().__init__(description)
        if self.description.has_prior:
            raise DataError(
                "A score fills in each subject's status under one copula, so it cannot mix over a prior for tau. Score "
                "the fits at a few fixed values."
            )
        self.specification = self.description.specification
        self.each = check_by_level("copula", self.specification.copula, self.specification.by)
        self.other_columns = self.specification.accepts()["other_columns"]

    @property
    def log_score_kind(self) -> object:
        return tuple(self.each), examined_once(self.description.cohort)

    @property
    def hazards(self) -> list[Hazard]:
        return [self.curves.hazards["event"]]

    def records(self, cohort: Cohort) -> IntervalsWithGaps:
        gaps = read_gaps(cohort, self.specification.follow_up)
        levels = Levels.read(cohort, self.specification.by)
        positions = levels.positions("copula", self.specification.copula)[levels.codes]
        seen = cohort.intervals
        return IntervalsWithGaps(seen.left, seen.right, seen.entry, gaps.left, gaps.right, gaps.entry, positions)

    def terms(self, records: IntervalsWithGaps, profiles: Profiles) -> Terms:
        gaps = Intervals(records.gap, records.gap_right, records.gap_entry)
        independence = Independence(with_subjects(self.curves, records, profiles), gaps, records.level)
        levels = Levels(None, range(len(self.each)), records.level)
        return Dependence(independence, Copulas(levels, self.each, self.curves.parameters.size)).terms()

    def reference(self, records: IntervalsWithGaps, frame: pd.DataFrame, sides: list[str], prior: Prior) -> Scoring:
        if examined_once(self.description.cohort):
            response = "current_status(gap, positive)"
            follow_up = np.where(np.isinf(records.gap_right), 1, 2) * records.gap
        else:
            response = "interval(left, right)"
            follow_up = records.left + records.gap
        specification = type(self.specification)(
            formula=f"{response} ~ {sides[0]}",
            copula=dict(enumerate(self.each)),
            by="level",
            follow_up="follow_up",
            baseline=Spline(),
            event_model="ph",
            priors=None if sides == ["1"] else prior,
            **REFERENCE_COLUMNS,
        )
        columns = {"gap": records.gap, "positive": records.event, "level": records.level, "follow_up": follow_up}
        with ignoring(UserWarning):  # the model has given its own
            return CopulaScoring(build(specification, frame.assign(**columns)))
