"""Stories of a patient's future: lifetime risk, life expectancy, and predictions from a history."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from . import states
from .asks import SUBJECT
from .engine import Ask
from .lives import Lives


class Future(Ask):
    """A prediction that may reach to infinity or start from a history. Its truth is that of those who share it."""

    def __init__(self, method: str, newdata: Mapping[str, Any] | None = None, **options: Any) -> None:
        super().__init__(method, newdata, truth=self._counted, **options)
        history = [f"{name}={options[name]}" for name in ("healthy_at", "ill_at") if name in options]
        self.name = f"{self.name.removesuffix(')')} {' '.join(history)}".strip().replace("( ", "(") + ")"

    def _alike(self, lives: Lives, start: float) -> Lives:
        """Those who are alive at the start, and have the history or else are then in the given state."""
        if "healthy_at" not in self.options:
            return lives.take(lives.state_at(start) == self.options.get("from_state", 0))
        alike = (lives.state_at(self.options["healthy_at"]) == 0) & (lives.times["overall"] > start)
        if "ill_at" in self.options:
            alike &= lives.state_at(self.options["ill_at"]) == 1
        return lives.take(alike)

    def _counted(self, lives: Lives, row: Mapping[str, Any]) -> float:
        start = self.options.get("start", 0.0)
        lives = self._alike(lives, start)
        if self.method == "survival":
            return np.mean(lives.times["overall"] > row["time"])
        if self.method == "cumulative_incidence":
            return np.mean((lives.states[:, 1] == int(row.get("cause", 1))) & (lives.jumps[:, 1] <= row["time"]))
        if self.method == "occupation":
            return np.mean(lives.state_at(row["time"]) == row["state"])
        end = np.minimum(lives.times["overall"], row["horizon"])[:, None]
        stays = np.diff(np.clip(lives.jumps, start, end), append=end)
        return np.mean((stays * (lives.states == (0 if row["state"] == "event-free" else row["state"]))).sum(axis=1))


OVERDUE = {"healthy_at": 0.3, "start": 0.9}
FOUND_ILL = {"healthy_at": 0.2, "ill_at": 0.6, "start": 0.7}
FUTURES = [
    Future("cumulative_incidence", SUBJECT, times=[1.4, np.inf]),
    Future("time_in_state", SUBJECT, horizon=np.inf),
    Future("occupation", SUBJECT, times=[1.4], **OVERDUE),
    Future("survival", SUBJECT, times=[1.4], **FOUND_ILL),
    Future("survival", SUBJECT, times=[1.4], start=0.7, from_state=1),
]
AVERAGES = [
    Future("cumulative_incidence", times=[np.inf], **OVERDUE),
    Future("time_in_state", horizon=np.inf, **FOUND_ILL),
    Future("survival", times=[1.4], **OVERDUE),
]
patient = replace(states.plain_illness, name="patient", asks=FUTURES + AVERAGES, warns="is extrapolated")
stepped = next(story for story in states.STORIES if story.name == "multi_state_piecewise")

STORIES = [
    patient,
    replace(patient, name="patient_sieve", keywords={}, parameters={}, asks=FUTURES),
    replace(
        states.competing,
        name="lifetime_competing",
        asks=[Future("cumulative_incidence", SUBJECT, times=[np.inf]), Future("time_in_state", horizon=np.inf)],
        warns="is extrapolated",
        growth=10,
        effort=0.4,
    ),
    replace(
        stepped,
        name="lifetime_multi_state",
        asks=[
            Future("time_in_state", states.ARM, horizon=np.inf, from_state=0),
            Future("survival", times=[1.4], start=0.6, from_state=1),
        ],
        warns="is extrapolated",
        growth=10,
        effort=0.4,
    ),
]
