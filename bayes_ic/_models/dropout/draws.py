"""Replicates and completed data of the event time and the time of leaving."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._data.recording import Records
from ..._data.responses.intervals import Intervals
from ..._hazards.curves import Curves
from ..._hazards.excesses import IMPUTATIONS, Excess, Stratified
from ..._hazards.outcomes import Outcomes
from ..._hazards.schedules import MODELLED, BorrowedSchedule, between_visits
from ..._helpers.maths import bisect
from ..._helpers.types import Array
from ..dependence.assumptions import Copulas
from .leaving import Leaving


class LeavingOutcomes(Outcomes):
    """Draws of the event time T on study. The time of leaving D has no model: it is a subject's own, or is borrowed."""

    def __init__(self, curves: Curves, leaving: Leaving) -> None:
        super().__init__(curves)
        self.leaving = leaving

    def _event_and_leaving(self, thetas: Array, rng: np.random.Generator, rows: Array) -> tuple[Array, Array]:
        seen, times = self.cohort.intervals, self.leaving.times
        last = np.where(times.event, times.right * (1 - 1e-9 * self.leaving.between_visits), times.left)
        schedule = BorrowedSchedule(Intervals(last, seen.right, seen.entry), self.cohort.weights)
        return self.replicate(thetas, rng, rows)[self.name], schedule.ends(rows, len(thetas), rng)

    def record(self, thetas: Array, rng: np.random.Generator, rows: Array, visits: Array | None) -> Records:
        """Draw the data, in which an event is seen only if the next visit comes before the subject leaves."""
        event, leaves = self._event_and_leaving(thetas, rng, rows)
        end = self.leaving.end[rows]
        stop = np.minimum(event, np.minimum(leaves, end))
        if visits is None:
            left, right = self.schedule().around(stop, rows, rng)
        else:
            left, right = between_visits(stop, visits[rows], self.cohort.intervals.entry[rows])
        right = np.minimum(right, end)
        seen = (event <= right) & (right <= leaves)
        gone = ~seen & (leaves < end)
        values = {
            "left": np.where(seen | gone, left, end),
            "right": np.where(seen, right, np.inf),
            self.leaving.column: np.where(gone, right if self.leaving.between_visits else leaves, np.nan),
        }
        records = Records.of(self.cohort.positions[rows], values, MODELLED if visits is None else "")
        return replace(records, other_times=(self.leaving.column,))


class DropoutOutcomes(LeavingOutcomes):
    """Draws of each subject's event time T and time of leaving D, which a copula joins."""

    def __init__(self, curves: Curves, leaving: Leaving, copulas: Copulas) -> None:
        super().__init__(curves, leaving)
        self.copulas = copulas

    def identity(self) -> dict[str, Sequence[object]]:
        return super().identity() | {
            "outcomes (the dropout)": [self.leaving.times.left, self.leaving.times.right],
            "copulas or tau": self.copulas.identity(),
        }

    def nonparametric(self) -> Intervals | None:
        """Return the intervals for the NPMLE only at tau = 0, since it takes dropout as independent of the event."""
        return super().nonparametric() if self.copulas.independent else None

    def _dropout_times(self, thetas: Array, rows: Array, hazards: Array) -> Array:
        return self.curves.view("dropout").invert(thetas, self.curves.subjects.take(rows), 0.0, hazards)

    def replicate(self, thetas: Array, rng: np.random.Generator, rows: Array) -> dict[str, Array]:
        of_dropout = rng.exponential(size=(len(thetas), len(rows)))
        of_event = self.copulas.at(thetas, rows).invert(rng.random(of_dropout.shape), of_dropout)
        event_times = self.curves.view(None).invert(thetas, self.curves.subjects.take(rows), 0.0, of_event)
        return {self.name: event_times, "dropout": self._dropout_times(thetas, rows, of_dropout)}

    def _completed_hazards(self, thetas: Array, rng: np.random.Generator, rows: Array) -> tuple[Array, Array]:
        """Draw the cumulative hazard at T given the data, and then that at D given T as well."""
        copulas = self.copulas.at(thetas, rows)
        times = self.leaving.times.take(rows)
        low, high = self.exposure(thetas, rows)
        view, subjects = self.curves.view("dropout"), self.curves.subjects.take(rows)
        first = view.between(thetas, subjects, times.entry, times.left)
        last = view.between(thetas, subjects, times.entry, np.where(times.event, times.right, 0))
        last = np.where(times.event, last, np.inf)

        def beyond(hazard: Array) -> Array:
            """Return the probability of a later event, together with or given what is known of D."""
            within = np.exp(copulas.log_joint_survival(hazard, first)) - np.exp(
                copulas.log_joint_survival(hazard, last)
            )
            return np.where(times.exact, 1 - copulas.conditional(hazard, first), within)

        top, bottom = beyond(low), beyond(high)
        target = top + rng.random(low.shape) * (bottom - top)
        of_event = np.minimum(bisect(lambda hazard: beyond(hazard) <= target, low, low + 32, 36), high)
        bottom, top = copulas.conditional(first, of_event), copulas.conditional(last, of_event)
        of_dropout = copulas.invert(bottom + rng.random(low.shape) * (top - bottom), of_event)
        return of_event, np.clip(of_dropout, first, last)

    def completed_hazard(self, thetas: Array, rng: np.random.Generator, rows: Array) -> Array:
        return self._completed_hazards(thetas, rng, rows)[0]

    def martingale_residuals(self, theta: Array) -> Array:
        thetas = np.tile(theta, (4 * IMPUTATIONS, 1))
        return 1 - self.completed_hazard(thetas, Stratified(), np.arange(self.cohort.size)).mean(axis=0)

    def _event_and_leaving(self, thetas: Array, rng: np.random.Generator, rows: Array) -> tuple[Array, Array]:
        drawn = self.replicate(thetas, rng, rows)
        return drawn[self.name], drawn["dropout"]

    def excesses(self, theta: Array) -> dict[str, Excess]:
        thetas = np.tile(theta, (IMPUTATIONS, 1))
        of_event, of_dropout = self._completed_hazards(thetas, Stratified(), np.arange(self.cohort.size))
        dropout = self.completed_excess(theta, "dropout", self.leaving.times, of_dropout)
        return {
            "event": self.completed_excess(theta, None, self.cohort.intervals, of_event),
            "dropout": replace(dropout, what="dropouts", advice="Try another dropout_baseline=."),
        }

    def complete(self, thetas: Array, rng: np.random.Generator, rows: Array) -> dict[str, Array]:
        of_event, of_dropout = self._completed_hazards(thetas, rng, rows)
        times = self.leaving.times.take(rows)
        return {
            self.name: self.within_intervals(thetas, rows, of_event),
            "dropout": np.clip(self._dropout_times(thetas, rows, of_dropout), times.left, times.right),
        }
