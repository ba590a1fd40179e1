"""What the results of the illness-death model know of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._hazards.profiles import Profiles
from ..._helpers.types import Array
from ..._results.description import AtRisk
from ..._results.states import StatesDescription
from .draws import Paths
from .reset import SinceIllness


@dataclass(frozen=True, kw_only=True)
class IllnessDeathDescription(StatesDescription):
    """The description of an `IllnessDeath` model, whose outcomes hold its three transitions."""

    outcomes: Paths

    def at_risk(self, of: str | None, state: int | None) -> AtRisk:
        """Return the probability of the condition at a prediction's start.

        For death after illness on the reset clock, the condition is to have survived that long since illness.
        """
        view = self.curves.views.get(of)
        if not isinstance(view, SinceIllness):
            return super().at_risk(of, state)
        return lambda thetas, profiles, since, until: np.exp(-view.cumulative(thetas, profiles, since, until)[:, :, 0])

    def selection(self, of: str | None, start: float) -> AtRisk | None:
        """Return for death after illness the probability of falling ill while illness was looked for.

        On the forward clock a later start has its own condition, which is to be ill then.
        """
        process = self.outcomes.process
        reset = isinstance(self.curves.views["1->2"], SinceIllness)
        if of != "1->2" or (start > process.first and not reset):
            return None
        at_start = self.at_risk(of if reset else "overall", None)
        until_last_seen = np.array([self.last_seen])

        def falls_ill(thetas: Array, profiles: Profiles, since: float, until: float) -> Array:
            incidence = process.exits.chances(thetas, profiles, process.first, until_last_seen)[:, :, 0, 1]
            return incidence * at_start(thetas, profiles, since, max(since, until))

        return falls_ill

    def population(self, profiles: Profiles, of: str | None, state: int | None, start: float) -> str | None:
        if self.selection(of, start) is None:
            return super().population(profiles, of, state, start)
        return f"recruits who fall ill by time {self.last_seen:g}"

    @property
    def last_seen(self) -> float:
        """The last time at which anybody was seen healthy or first seen ill. Deaths may be followed for longer."""
        histories = self.cohort.histories
        return float(np.where(histories.ill, histories.right, histories.left).max())
