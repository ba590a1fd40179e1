"""Scoring the predicted risks of illness, of death, and of whichever comes first.

An unknown status is resolved by the likelihood itself: that of the record together with one answer, divided by that of
the record alone.
"""

from __future__ import annotations

import copy
import functools
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._data.responses.histories import Histories
from ..._hazards.profiles import Profiles
from ..._hazards.views import View
from ..._helpers.common import TIE, check_choice
from ..._helpers.types import Array
from ..._inference.autodiff.log_likelihood import Terms
from ..._inference.priors.priors import Prior
from ..._results.description import build
from ..._results.validation.scoring import (
    REFERENCE_COLUMNS,
    BySubject,
    Scoring,
    Target,
    between,
    known_by_bounds,
    with_subjects,
)
from ..competing.process import Subdistribution
from .process import TRANSITIONS

_TARGETS = ("illness", "progression_free", "overall")
_SIEVE_RATE = 0.25
"""The sieve rate of the default reference. The default sieve has more pieces than the scores gain from."""


class IllnessDeathScoring(Scoring):
    """The events are ever having been ill, illness or death ("progression_free"), and death ("overall")."""

    linear_hazards = (1, 2)
    """Unseen illness leaves the two kinds of death hard to tell apart, so splines in them would bias the AUC."""

    def targets(self, of: object) -> list[Target]:
        of = "illness" if of == "0->1" else of
        check_choice("of", of, (*_TARGETS, None))
        return list(_TARGETS) if of is None else [str(of)]

    def visits(self, records: Histories, target: Target) -> Array:
        return records.time if target == "overall" else super().visits(records, target)

    def seen_at_visits(self, target: Target) -> bool:
        return target != "overall"

    def known_status(self, records: Histories, target: Target, time: float) -> Array:
        died = records.dead & (records.time <= time * (1 + TIE))
        if target == "overall":
            return np.where(died, 1.0, np.where(records.time >= time * (1 - TIE), 0.0, np.nan))
        ill = known_by_bounds(records, time)
        if target == "illness":
            return np.where(records.healthy & records.dead, 0.0, ill)
        return np.where(died, 1.0, ill)

    def terms(self, records: Histories, profiles: Profiles) -> Terms:
        problem = copy.copy(getattr(self.description.problem, "inner", self.description.problem))
        problem.curves = with_subjects(self.curves, records, profiles)
        problem.weights = problem.curves.cohort.weights
        return problem.terms()

    @functools.cached_property
    def _illness(self) -> View:
        """The time of illness, which is infinite if death comes first."""
        return Subdistribution(self.description.outcomes.process.exits, cause=0)

    def log_event_free(self, profiles: Profiles, entry: Array, target: Target, time: float) -> BySubject:
        if target == "overall":
            never = np.full(len(entry), np.inf)
            alive = Histories(entry, never, np.maximum(entry, time), np.zeros(len(entry), bool), entry)
            return self.log_likelihood(alive, profiles)
        return between(self._illness if target == "illness" else self.curves.view(target), profiles, entry, time)

    def unknown_status(self, records: Histories, profiles: Profiles, target: Target, time: float) -> BySubject:
        """Return 1 less the probability, given each record, of the same record with no such event by the time."""
        followed = np.maximum(records.time, time)
        if target == "overall":
            without_event = replace(records, time=followed)
        elif target == "progression_free":
            without_event = replace(records, left=np.full(len(profiles), time), time=followed)
        else:
            without_event = replace(records, left=np.minimum(records.time, time))
        log_ratio = self.log_ratio(without_event, records, profiles)
        # Those who were lost alive before the time must also escape illness from their last contact until then.
        lost = np.flatnonzero(~records.dead & (records.time < time))
        if target != "illness" or not len(lost):
            return lambda theta: -np.expm1(log_ratio(theta))
        not_ill_later = between(self._illness, profiles.take(lost), records.time[lost], time)
        return lambda theta: -np.expm1(log_ratio(theta) + np.bincount(lost, not_ill_later(theta), len(profiles)))

    def kinds_of_record(self, records: Histories) -> Array:
        deaths = [records.dead & records.ill, records.dead & ~records.ill]
        return np.column_stack([super().kinds_of_record(records), *deaths])

    def reference(self, records: Histories, frame: pd.DataFrame, sides: list[str], prior: Prior) -> Scoring:
        specification = type(self.description.specification)(
            formula="illness_death(left, right, time, dead) ~ 1",
            clock=self.description.specification.clock,
            sieve_rate=_SIEVE_RATE,
            transitions=dict(zip(TRANSITIONS, sides, strict=True)),
            priors=None if set(sides) == {"1"} else prior,
            **REFERENCE_COLUMNS,
        )
        return IllnessDeathScoring(build(specification, frame))
