"""Replicates and completed data of the latent event time and width."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._data.recording import Records
from ..._data.responses.intervals import Intervals
from ..._hazards.curves import Curves
from ..._hazards.excesses import IMPUTATIONS, Excess, Stratified
from ..._hazards.outcomes import Outcomes
from ..._helpers.common import DataError
from ..._helpers.maths import bisect
from ..._helpers.types import Array
from ..dependence.assumptions import Copulas, CopulasAtDraws
from .likelihood import origin

_GAP_ADVICE = "Try another gap_baseline=."
_DEPENDENCE_ADVICE = (
    "Events and gaps are not related as the copula says. That is no evidence about the true tau, since the interval "
    "that holds an event depends on its time under any schedule. Report a sensitivity() analysis."
)


def _given_gap(copulas: CopulasAtDraws, low: Array, high: Array, gap_hazard: Array, uniform: Array) -> Array:
    """Return a draw of the event's cumulative hazard between `low` and `high`, given that of the gap."""
    bottom = copulas.conditional(low, gap_hazard)
    top = copulas.conditional(high, gap_hazard)
    return np.clip(copulas.invert(bottom + uniform * (top - bottom), gap_hazard), low, high)


def _given_longer_gap(
    copulas: CopulasAtDraws, low: Array, high: Array, gap_low: Array, event_uniform: Array, gap_uniform: Array
) -> tuple[Array, Array]:
    """Return a draw of both cumulative hazards, with the event's from `low` to `high`, and the gap's above a bound."""
    top = copulas.log_joint_survival(low, gap_low)
    bottom = np.where(np.isinf(high), -np.inf, copulas.log_joint_survival(high, gap_low))
    target = top + np.log1p(event_uniform * np.expm1(bottom - top))
    event_hazard = bisect(lambda h: copulas.log_joint_survival(h, gap_low) <= target, low, low + 32, 36)
    event_hazard = np.minimum(event_hazard, high)
    # Every family is symmetric in its two arguments.
    return event_hazard, _given_gap(copulas, gap_low, np.full_like(gap_low, np.inf), event_hazard, gap_uniform)


class CopulaOutcomes(Outcomes):
    """Draws of each subject's event time T and gap W, which a copula joins.

    `gaps` has each subject's W, exact or censored. Every draw is an array shaped (draws, rows). A copula takes
    cumulative hazards from the origin, and not from entry.
    """

    def __init__(self, curves: Curves, gaps: Intervals, copulas: Copulas, limits: Array) -> None:
        """`limits` has each subject's end of follow-up."""
        super().__init__(curves)
        self.gaps = gaps
        self.copulas = copulas
        self.limits = limits
        self.working_likelihood = (
            self.cohort.response.kind != "current_status" and not self.cohort.intervals.event.all()
        )

    def identity(self) -> dict[str, Sequence[object]]:
        return super().identity() | {
            "outcomes (the widths)": [self.gaps.left, self.gaps.right],
            "copulas or tau": self.copulas.identity(),
        }

    def nonparametric(self) -> Intervals | None:
        """Return the intervals for the NPMLE only at tau = 0, since it takes the visits as independent of the event."""
        return super().nonparametric() if self.copulas.independent else None

    def _hazards(self, thetas: Array, rows: Array, times: Array, part: str) -> Array:
        """Return the cumulative hazard of the event or the gap at each subject's time."""
        start = np.full(len(rows), origin(self.curves, self.curves.hazards[part]))
        return self.curves.view(part).between(thetas, self.curves.subjects.take(rows), start, times[rows])

    def _times(self, thetas: Array, rows: Array, cumulative_hazard: Array, part: str) -> Array:
        """Return the times at which the event or the gap reaches these cumulative hazards."""
        start = origin(self.curves, self.curves.hazards[part])
        return self.curves.view(part).invert(thetas, self.curves.subjects.take(rows), start, cumulative_hazard)

    def _at_entry(self, thetas: Array, rows: Array) -> tuple[Array, Array]:
        """Return the two cumulative hazards that each subject had to outlast to be recruited."""
        entry = self.cohort.intervals.entry
        return self._hazards(thetas, rows, entry, "event"), self._hazards(thetas, rows, self.gaps.entry, "gap")

    def replicate(self, thetas: Array, rng: np.random.Generator, rows: Array) -> dict[str, Array]:
        copulas = self.copulas.at(thetas, rows)
        shape = len(thetas), len(rows)
        if self.cohort.intervals.entry.any():
            low, gap_low = self._at_entry(thetas, rows)
            never = np.full(shape, np.inf)
            event_hazard, gap_hazard = _given_longer_gap(copulas, low, never, gap_low, *rng.random((2, *shape)))
        else:
            gap_hazard = rng.exponential(size=shape)
            event_hazard = copulas.invert(rng.random(shape), gap_hazard)
        return {
            "event_time": self._times(thetas, rows, event_hazard, "event"),
            "gap": self._times(thetas, rows, gap_hazard, "gap"),
        }

    def _completed_hazards(self, thetas: Array, rng: np.random.Generator, rows: Array) -> tuple[Array, Array]:
        """Return both cumulative hazards at the latent (T, W), drawn given the observation."""
        copulas = self.copulas.at(thetas, rows)
        low, high = np.array(self.exposure(thetas, rows)) + self._at_entry(thetas, rows)[0]
        gap_hazard = self._hazards(thetas, rows, self.gaps.left, "gap")
        event_hazard = np.empty_like(gap_hazard)
        event_uniform = rng.random(gap_hazard.shape)
        gap_uniform = rng.random(gap_hazard.shape)
        seen = self.gaps.exact[rows]
        event_hazard[:, seen] = _given_gap(
            copulas.take(seen), *(values[:, seen] for values in (low, high, gap_hazard, event_uniform))
        )
        event_hazard[:, ~seen], gap_hazard[:, ~seen] = _given_longer_gap(
            copulas.take(~seen), *(values[:, ~seen] for values in (low, high, gap_hazard, event_uniform, gap_uniform))
        )
        return event_hazard, gap_hazard

    def _standardised(self, thetas: Array, rng: np.random.Generator, rows: Array) -> tuple[Array, Array, Array]:
        """Return the completed T and W as unit exponentials among recruits, and W given T as a uniform."""
        copulas = self.copulas.at(thetas, rows)
        event_hazard, gap_hazard = self._completed_hazards(thetas, rng, rows)
        dependence = copulas.conditional(gap_hazard, event_hazard)
        if not self.cohort.intervals.entry.any():
            return event_hazard, gap_hazard, dependence
        low, gap_low = self._at_entry(thetas, rows)
        recruited = copulas.log_joint_survival(low, gap_low)
        not_recruited = copulas.conditional(gap_low, event_hazard)
        return (
            np.maximum(recruited - copulas.log_joint_survival(event_hazard, gap_low), 0),
            np.maximum(recruited - copulas.log_joint_survival(low, gap_hazard), 0),
            (dependence - not_recruited) / (1 - not_recruited),
        )

    def completed_hazard(self, thetas: Array, rng: np.random.Generator, rows: Array) -> Array:
        return self._standardised(thetas, rng, rows)[0]

    def excesses(self, theta: Array) -> dict[str, Excess]:
        """Return the excess of events and of gaps that end, and how far the two are related beyond the copula."""
        cohort = self.cohort
        thetas = np.tile(theta, (IMPUTATIONS, 1))
        *hazards, given_event = self._standardised(thetas, Stratified(), np.arange(cohort.size))
        gap = self.completed_excess(theta, "gap", self.gaps, hazards[1])
        excesses = {
            "event": self.completed_excess(theta, "event", cohort.intervals, hazards[0]),
            "gap": replace(gap, what="ends of gaps", advice=_GAP_ADVICE),
        }
        related = ((0.5 - np.exp(-hazards[0])) * (given_event - 0.5)).mean(axis=0)
        return excesses | {"dependence": Excess(4 * related[:, None], alone=True, advice=_DEPENDENCE_ADVICE)}

    def record(self, thetas: Array, rng: np.random.Generator, rows: Array, visits: Array | None) -> Records:
        """Draw the data. Each subject is seen once after its gap, or else at every multiple of it, as in the paper."""
        cohort = self.cohort
        if visits is not None:
            raise DataError("This model draws each subject's gap between visits. Leave out visits=.")
        if "total" in cohort.response.columns:
            raise DataError("This model draws each subject's time, so give the counts as weights=, not total=.")
        time, gap = self.replicate(thetas, rng, rows).values()
        seen = cohort.intervals
        limit = np.where(np.isinf(self.limits[rows]) & np.isinf(gap), seen.last, self.limits[rows])
        if cohort.response.kind == "current_status":
            examined = np.minimum(gap, limit)
            return Records.of(cohort.positions[rows], {"time": examined, "status": time <= examined})
        entry = seen.entry[rows]
        gap = np.minimum(gap, 2 * limit)
        left = entry + np.maximum(np.ceil((np.minimum(time, limit) - entry) / gap) - 1, 0) * gap
        right = np.where((left + gap > limit) | (time > limit), np.inf, left + gap)
        exact = (time <= limit) & (rng.random(time.shape) < np.mean(seen.exact[seen.event]))
        bounds = {"left": np.where(exact, time, left), "right": np.where(exact, time, right)}
        note = "The replicates are seen at every multiple of their gap, as in Zhao et al. (2015)."
        return Records.of(cohort.positions[rows], bounds, note)

    def complete(self, thetas: Array, rng: np.random.Generator, rows: Array) -> dict[str, Array]:
        event_hazard, gap_hazard = self._completed_hazards(thetas, rng, rows)
        gaps = self.gaps.take(rows)
        widths = np.clip(self._times(thetas, rows, gap_hazard, "gap"), gaps.left, gaps.right)
        since_entry = event_hazard - self._at_entry(thetas, rows)[0]
        return {"event_time": self.within_intervals(thetas, rows, since_entry), "gap": widths}
