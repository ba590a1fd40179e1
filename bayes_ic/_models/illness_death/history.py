"""What is known of a living patient's past, and the probabilities of the states that follow from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._hazards.profiles import Profiles
from ..._helpers.common import TIE, DataError, read_time
from ..._helpers.types import Array, ArrayLike
from .process import Process


@dataclass(frozen=True)
class History:
    """A patient who was last known healthy at `healthy_at`, first known ill at `ill_at`, and is alive at `start`.

    `ill_at` is None if no illness is known of. It equals `healthy_at` if the time of illness is known exactly.
    """

    process: Process
    healthy_at: float
    ill_at: float | None
    start: float

    def _at_start(self, thetas: Array, profiles: Profiles) -> tuple[Array, Array]:
        """Return the probabilities of being healthy and of being alive at the start, given the last healthy visit."""
        healthy, ill = self.process.probabilities(thetas, profiles, self.healthy_at, self.start)
        return healthy, healthy + ill + 1e-300

    def probability(self, thetas: Array, profiles: Profiles, since: float, until: float) -> Array:
        """Return the probability or density of the history, given health at `since`, shaped (draws, profiles).

        It weighs the cases of an average. `until` is the start.
        """
        process = self.process
        if self.ill_at is None:
            afterwards = self._at_start(thetas, profiles)[1]
        elif self.ill_at > self.healthy_at:
            afterwards = process.fallen_ill(thetas, profiles, self.healthy_at, self.ill_at, until)
        else:
            rate = process.views[0].rate(thetas, profiles, since, max(self.ill_at, TIE * process.last))
            afterwards = rate * process.after_onset(thetas, profiles, self.ill_at, self.ill_at, until)
        return (np.exp(-process.leaving.cumulative(thetas, profiles, since, self.healthy_at)) * afterwards)[:, :, 0]

    def occupation(self, thetas: Array, profiles: Profiles, times: Array) -> Array:
        """Return the probabilities of the states, shaped (draws, profiles, times, states).

        The states are healthy, ill and dead, or after a known illness the last two.
        """
        if self.ill_at is not None:
            ill = self.process.staying_ill(thetas, profiles, self.healthy_at, self.ill_at, self.start, times)
            return np.stack([ill, 1 - ill], axis=-1)
        alive = self._at_start(thetas, profiles)[1]
        healthy, ill = self.process.probabilities(thetas, profiles, self.healthy_at, times)
        return np.stack([healthy / alive, ill / alive, np.maximum(1 - (healthy + ill) / alive, 0)], axis=-1)

    def ever_ill(self, thetas: Array, profiles: Profiles, times: Array) -> Array:
        """Return the probabilities of being healthy and of ever having been ill, shaped (draws, profiles, times, 2)."""
        later = self.process.exits.chances(thetas, profiles, self.start, times)
        if self.healthy_at == self.start:
            return later[..., :2]
        healthy, alive = self._at_start(thetas, profiles)
        healthy = healthy / alive
        return np.stack([healthy * later[..., 0], 1 - healthy + healthy * later[..., 1]], axis=-1)


def read_history(
    process: Process, healthy_at: ArrayLike | None, ill_at: ArrayLike | None, start: ArrayLike | None, state: int | None
) -> History:
    """Return the history that a prediction's keywords describe. `state` is that at the start, if the user gave one.

    By default the patient was healthy at the earliest entry, and the prediction starts at the last time given.
    """
    if state == 0:
        raise DataError(
            "from_state=0 means healthy at start, which contradicts healthy_at= or ill_at=. Leave out from_state=."
        )
    healthy_at = None if healthy_at is None else read_time("healthy_at", healthy_at)
    ill_at = None if ill_at is None else read_time("ill_at", ill_at)
    latest = max(time for time in (healthy_at, ill_at) if time is not None)
    start = latest if start is None else read_time("start", start)
    if healthy_at is None:
        healthy_at = min(process.first, latest)
    if ill_at is not None and ill_at < healthy_at:
        raise DataError(f"ill_at={ill_at:g} is before healthy_at={healthy_at:g}, but nobody recovers. Correct them.")
    if start < latest:
        raise DataError(
            f"start={start:g} is before {'healthy_at' if ill_at is None else 'ill_at'}={latest:g}. The patient is "
            "known to be alive at start, so pass a later one, or leave it out."
        )
    flexible = not all(block.report.parametric for hazard in process.hazards for block in hazard.blocks)
    if flexible and healthy_at < process.first:
        raise DataError(
            f"The history begins at {healthy_at:g}, before the earliest entry, {process.first:g}, where the baseline "
            "begins. Use later times, or a parametric baseline."
        )
    return History(process, healthy_at, start if ill_at is None and state == 1 else ill_at, start)
