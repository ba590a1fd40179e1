"""What follows from a known state or history: the probabilities of the states, and the time spent in each."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._hazards.profiles import Profiles
from ..._hazards.views import View
from ..._helpers.types import Array, Times
from .predictor import Predictor

Probabilities = Callable[[Array, Profiles, Array], Array]
"""From `thetas`, profiles and times, to probabilities shaped (draws, profiles, times, columns)."""


@dataclass(frozen=True)
class Prognosis:
    """The future of a predictor's profiles, given what is known of them at its start.

    `occupation` has a column for each of the numbered `pairs` of states, and `transient` marks the columns whose state
    can be left. `last_seen` is the last time at which anybody's state was seen, or the start if that is later.
    `subjects` is the size of the sample.
    """

    predictor: Predictor
    occupation: Probabilities
    pairs: Array
    transient: Array
    last_seen: float
    subjects: float

    def probabilities(self, times: Array) -> Array:
        """Return the probabilities of the states with their limits, shaped (3, profiles, times, columns)."""
        return self.predictor.limits(
            lambda thetas, profiles, _: self.occupation(thetas, profiles, times), len(times), "probability"
        )

    def time_until(self, horizons: Array) -> Array:
        """Return the mean time in each state by finite horizons, shaped (3, profiles, horizons, columns)."""
        nodes, weights = self.predictor.quadrature(horizons)
        spans = horizons - self.predictor.start

        def shares(thetas: Array, profiles: Profiles, _: Array) -> Array:
            return (weights / spans).T @ self.occupation(thetas, profiles, nodes)

        return self.predictor.limits(shares, len(nodes), "probability") * spans[:, None]


class NotAbsorbed(View):
    """The time of reaching an absorbing state under a prognosis, from that prognosis's own start."""

    refuses_earlier_times = True

    def __init__(self, prognosis: Prognosis) -> None:
        super().__init__(prognosis.predictor.last)
        self.cost = prognosis.predictor.view.cost
        self.occupation = prognosis.occupation
        self.transient = prognosis.transient

    def cumulative(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> Array:
        occupation = self.occupation(thetas, profiles, np.asarray(times))
        return np.log1p(np.maximum(occupation @ ~self.transient, 0) / (occupation @ self.transient))
