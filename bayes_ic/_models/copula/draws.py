"""Replicates and completed data of the latent event time and width."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._data.responses.intervals import Intervals
from ..._hazards.curves import Curves
from ..._hazards.outcomes import Outcomes
from ..._helpers.maths import bisect
from ..._helpers.types import Array
from ..dependence.copulas import Copula


class CopulaOutcomes(Outcomes):
    """Draws of each subject's event time T and interval width W, which a copula joins.

    `gaps` has each subject's width, exact or censored. Every draw is an array shaped (draws, rows).
    """

    def __init__(self, curves: Curves, gaps: Intervals, copula: Copula) -> None:
        super().__init__(curves)
        self.gaps = gaps
        self.copula = copula

    def identity(self) -> dict[str, Sequence[object]]:
        family = type(self.copula).__name__ if self.copula.tau else "independence"
        return super().identity() | {
            "outcomes (the widths)": [self.gaps.left],
            "copulas or tau": [family, self.copula.tau],
        }

    def nonparametric(self) -> Intervals | None:
        """Return the intervals for the NPMLE only at tau = 0, since it takes the visits as independent of the event."""
        return None if self.copula.tau else super().nonparametric()

    def completed_hazard(self, thetas: Array, rng: np.random.Generator, rows: Array) -> Array:
        return self._completed_hazards(thetas, rng, rows)[0]

    def _times(self, thetas: Array, rows: Array, cumulative_hazard: Array, part: str) -> Array:
        """Return the times at which the event or the gap reaches these cumulative hazards."""
        return self.curves.view(part).invert(thetas, self.curves.subjects.take(rows), 0.0, cumulative_hazard)

    def replicate(self, thetas: Array, rng: np.random.Generator, rows: Array) -> dict[str, Array]:
        gap_hazard = rng.exponential(size=(len(thetas), len(rows)))
        event_hazard = self.copula._invert(rng.random(gap_hazard.shape), gap_hazard)
        return {
            "event_time": self._times(thetas, rows, event_hazard, "event"),
            "gap": self._times(thetas, rows, gap_hazard, "gap"),
        }

    def _given_interval(self, low: Array, high: Array, gap_hazard: Array, uniform: Array) -> Array:
        """Return a draw of the event's cumulative hazard between `low` and `high`, given that of the width."""
        bottom = self.copula._conditional_probability(low, gap_hazard)
        top = self.copula._conditional_probability(high, gap_hazard)
        return np.clip(self.copula._invert(bottom + uniform * (top - bottom), gap_hazard), low, high)

    def _given_censoring(
        self, event_low: Array, gap_low: Array, event_uniform: Array, gap_uniform: Array
    ) -> tuple[Array, Array]:
        """Return a draw of the event's and the width's cumulative hazards, given that each exceeds its bound."""
        copula = self.copula
        target = copula._log_joint_survival(event_low, gap_low) + np.log1p(-event_uniform)
        event_hazard = bisect(lambda h: copula._log_joint_survival(h, gap_low) <= target, event_low, event_low + 32, 36)
        # Every family here is symmetric in its two arguments.
        bottom = copula._conditional_probability(gap_low, event_hazard)
        gap_hazard = copula._invert(bottom + gap_uniform * (1 - bottom), event_hazard)
        return event_hazard, np.maximum(gap_hazard, gap_low)

    def _completed_hazards(self, thetas: Array, rng: np.random.Generator, rows: Array) -> tuple[Array, Array]:
        """Return both cumulative hazards at the latent (T, W), drawn given the observation."""
        event = self.cohort.outcome.event[rows]
        low, high = self.exposure(thetas, rows)
        subjects = self.curves.subjects.take(rows)
        gap_hazard = self.curves.view("gap").between(thetas, subjects, np.zeros(len(rows)), self.gaps.left[rows])
        event_hazard = np.empty_like(gap_hazard)
        event_uniform = rng.random(gap_hazard.shape)
        gap_uniform = rng.random(gap_hazard.shape)
        event_hazard[:, event] = self._given_interval(
            low[:, event], high[:, event], gap_hazard[:, event], event_uniform[:, event]
        )
        event_hazard[:, ~event], gap_hazard[:, ~event] = self._given_censoring(
            low[:, ~event], gap_hazard[:, ~event], event_uniform[:, ~event], gap_uniform[:, ~event]
        )
        return event_hazard, gap_hazard

    def uniforms(self, thetas: Array, rng: np.random.Generator, rows: Array) -> dict[str, Array]:
        event_hazard, gap_hazard = self._completed_hazards(thetas, rng, rows)
        return {
            "event": -np.expm1(-event_hazard),
            "gap": -np.expm1(-gap_hazard),
            "dependence": self.copula._conditional_probability(gap_hazard, event_hazard),
        }

    def complete(self, thetas: Array, rng: np.random.Generator, rows: Array) -> dict[str, Array]:
        event_hazard, gap_hazard = self._completed_hazards(thetas, rng, rows)
        gaps = self.gaps.take(rows)
        widths = np.clip(self._times(thetas, rows, gap_hazard, "gap"), gaps.left, gaps.right)
        return {"event_time": self.within_intervals(thetas, rows, event_hazard), "gap": widths}
