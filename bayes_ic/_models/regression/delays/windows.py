"""Replicates and completed data under an uncertain origin or a cutoff."""

from __future__ import annotations

import numpy as np

from ...._data.recording import Records
from ...._data.responses.intervals import Intervals
from ...._data.responses.windows import Windows
from ...._hazards.curves import Curves
from ...._hazards.outcomes import Outcomes
from ...._hazards.schedules import MODELLED, BorrowedSchedule, between_visits
from ...._hazards.views import GivenEvent
from ...._helpers.maths import gauss_legendre
from ...._helpers.types import Array

_CELLS = 32
"""An origin is drawn from this many equal cells of its window, and uniformly within one."""
_ORIGIN_NODES = 16
"""Residuals average over the origin with this many Gauss-Legendre nodes."""
_BATCH_CELLS = 4_000_000


class Delays(Outcomes):
    """Outcomes whose origin is known only to a window, or that are in the data only if they precede a cutoff.

    Drawn times are delays from the true origin. Residuals are those of the event's time on the calendar, which is
    counted from the earliest possible origin, as in `windows`. `view` is the delay's distribution without a cutoff.
    """

    def __init__(self, curves: Curves, windows: Windows) -> None:
        super().__init__(curves)
        self.windows = windows
        view = curves.view(None)
        self.view = view.inner if isinstance(view, GivenEvent) else view  # each row has its own cutoff here

    def observed(self) -> dict[str, Array]:
        return vars(self.windows) | {"entry": self.cohort.outcome.entry}

    def nonparametric(self) -> None:
        """Return None, since an NPMLE that ignores the origin and the cutoff is no check on the baseline."""
        return None

    def compared(self, thetas: Array, rng: np.random.Generator) -> tuple[Intervals, str]:
        """Return the data to plot over the replicates, and their name. Uncertain origins are completed by one draw."""
        if not self.windows.width.any():
            return super().compared(thetas, rng)
        times = self.complete(thetas[:1], rng, np.arange(self.cohort.size))[self.name][0]
        left = np.where(np.isinf(times), self.cohort.intervals.last, times)
        return Intervals(left, times, self.cohort.outcome.entry), "completed data"

    def _survival(self, thetas: Array, rows: Array, times: Array, origins: Array) -> Array:
        """Return the probability of no event by each row's calendar time, shaped (draws, rows, origins)."""
        entry = self.cohort.outcome.entry[rows, None]
        delays = np.maximum(np.where(np.isinf(times), 0, times)[:, None] - origins, 0)
        batches = self.curves.subjects.take(rows).batches(len(thetas) * origins.shape[1])
        cumulative_hazards = [
            self.view.cumulative(thetas, batch, entry[positions], delays[positions]) for positions, batch in batches
        ]
        return np.exp(-np.concatenate(cumulative_hazards, axis=1)) * np.isfinite(times)[:, None]

    def _batches(self, thetas: Array, rows: Array) -> list[Array]:
        """Split the rows into batches that fit in memory."""
        return np.array_split(rows, 1 + len(thetas) * len(rows) * _CELLS // _BATCH_CELLS)

    def exposure(self, thetas: Array, rows: Array) -> tuple[Array, Array]:
        """Return the cumulative hazard at each bound of the event's calendar time, given an event by the cutoff."""
        windows = self.windows
        low, high = self._calendar_hazards(thetas, rows, [windows.left, windows.right])
        high = np.where(np.isinf(windows.right[rows]) | (windows.right >= windows.cutoff)[rows], np.inf, high)
        return low, np.where(self.cohort.intervals.exact[rows], low, np.maximum(high, low))

    def _calendar_hazards(self, thetas: Array, rows: Array, times: list[Array]) -> Array:
        """Return -log((S(t) - S(cutoff)) / (1 - S(cutoff))), with S averaged over the origin, as (times, draws, rows).

        Each of the `times` has an entry for every subject.
        """
        by_batch = []
        for batch in self._batches(thetas, rows):
            width = self.windows.width[batch]
            nodes = _ORIGIN_NODES if width.any() else 1
            shares, weights = gauss_legendre(np.zeros(len(batch)), np.ones(len(batch)), nodes)
            *survival, at_cutoff = (
                (self._survival(thetas, batch, each[batch], shares * width[:, None]) * weights).sum(axis=2)
                for each in (*times, self.windows.cutoff)
            )
            rounding_error = 1e-16 * np.array(survival) + 1e-300  # keeps the hazards finite
            by_batch.append(np.log1p(-at_cutoff) - np.log(np.maximum(survival - at_cutoff, rounding_error)))
        return np.concatenate(by_batch, axis=2)

    def exposure_by(self, theta: Array, edges: Array) -> Array:
        """Return the hazards at delays that count from the middle of each window. The outer edges span all times."""
        times = [edge + self.windows.width / 2 for edge in edges]
        times[0] = np.zeros(self.cohort.size)
        return self._calendar_hazards(theta[None], np.arange(self.cohort.size), times)[:, 0].T

    def _draw_origins(self, thetas: Array, rng: np.random.Generator, rows: Array, left: Array, right: Array) -> Array:
        """Draw origins, shaped (draws, rows), given that the events fall in (left, right] on the calendar."""
        cell_width = np.minimum(self.windows.width[rows], right) / _CELLS
        middles = cell_width[:, None] * (np.arange(_CELLS) + 0.5)
        margin = np.where(left == right, cell_width / 2, 0)  # an exact time is widened to one cell
        before = self._survival(thetas, rows, left - margin, middles)
        after = self._survival(thetas, rows, right + margin, middles)
        totals = np.cumsum(before - after + 1e-300, axis=2)
        cell = (totals[..., :-1] < rng.random((*totals.shape[:2], 1)) * totals[..., -1:]).sum(axis=2)
        return cell_width * (cell + rng.random(cell.shape))

    def _draw_delays(self, thetas: Array, rng: np.random.Generator, rows: Array, left: Array, right: Array) -> Array:
        """Draw origins and delays, shaped (2, draws, rows), of events that fall in (left, right] on the calendar."""
        subjects = self.curves.subjects.take(rows)
        origin = self._draw_origins(thetas, rng, rows, left, right)
        start = np.maximum(left - origin, self.cohort.outcome.entry[rows])
        stop = right - origin
        unbounded = np.isinf(stop)
        until_stop = self.view.between(thetas, subjects, start, np.where(unbounded, start, stop))
        until_stop = np.where(unbounded, np.inf, until_stop)
        # The cumulative hazard until the event is a unit exponential, truncated at that until `stop`.
        until_event = -np.log1p(rng.random(start.shape) * np.expm1(-until_stop))
        return np.array([origin, np.minimum(self.view.invert(thetas, subjects, start, until_event), stop)])

    def _draw(self, thetas: Array, rng: np.random.Generator, rows: Array, left: Array, right: Array) -> Array:
        """Return `_draw_delays` batch by batch, for bounds that have an entry for every subject."""
        batches = self._batches(thetas, rows)
        return np.concatenate([self._draw_delays(thetas, rng, each, left[each], right[each]) for each in batches], 2)

    def replicate(self, thetas: Array, rng: np.random.Generator, rows: Array) -> dict[str, Array]:
        """Draw new delays, given only that each event precedes its cutoff."""
        return {self.name: self._draw(thetas, rng, rows, np.zeros(self.cohort.size), self.windows.cutoff)[1]}

    def complete(self, thetas: Array, rng: np.random.Generator, rows: Array) -> dict[str, Array]:
        """Draw the delays given the observed bounds of each event."""
        return {self.name: self._draw(thetas, rng, rows, self.windows.left, self.windows.right)[1]}

    def record(self, thetas: Array, rng: np.random.Generator, rows: Array, visits: Array | None) -> Records:
        """Draw the bounds of each event on the calendar. Each subject keeps its window and its cutoff."""
        windows = self.windows
        entry = self.cohort.outcome.entry
        times = self._draw(thetas, rng, rows, np.zeros(self.cohort.size), windows.cutoff).sum(axis=0)
        if self.cohort.response.kind == "current_status":
            return self.recorded(times, rng, rows, visits)
        if visits is None:
            schedule = BorrowedSchedule(Intervals(windows.left, windows.right, entry), self.cohort.weights)
            left, right = schedule.bounds(times, rows, rng)
        else:
            left, right = between_visits(times, visits[rows], entry[rows])
        values = {"left": left, "right": np.minimum(right, windows.cutoff[rows])}
        return Records.of(self.cohort.positions[rows], values, MODELLED if visits is None else "")
