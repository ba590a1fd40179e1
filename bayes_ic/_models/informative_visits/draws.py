"""Event times given the visits, and replicates of both."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..._data.recording import Records
from ..._data.responses.intervals import Intervals
from ..._hazards.curves import Curves
from ..._hazards.excesses import IMPUTATIONS, Excess, Stratified, periods
from ..._hazards.outcomes import Outcomes
from ..._helpers.maths import gauss_legendre, ranges
from ..._helpers.types import Array
from .attendance import Attendance
from .likelihood import Ratios

_CELLS = 16
_BATCH = 2_000_000
"""The most draws times subjects times cells that are held at once."""


class VisitsOutcomes(Outcomes):
    """Draws of each subject's event time. Where the ratio is above 1, it tends to lie shortly before the visit."""

    def __init__(self, curves: Curves, attendance: Attendance, ratios: Ratios, scheduled: str | None) -> None:
        """`scheduled` names the column that marks the scheduled visits."""
        super().__init__(curves)
        self.attendance = attendance
        self.ratios = ratios
        self.scheduled = scheduled

    def identity(self) -> dict[str, Sequence[object]]:
        return super().identity() | {"outcomes (the visits)": [*self.attendance.unscheduled, self.attendance.until]}

    def nonparametric(self) -> Intervals | None:
        """Return the intervals for the NPMLE only at a ratio of 1, since it takes the visits as uninformative."""
        return None if self.ratios.informative.any() else super().nonparametric()

    def _since_left(self, thetas: Array, rows: Array, uniform: Array) -> Array:
        """Return the quantiles `uniform` (draws, rows) of H(L, T) given the data, in the terms of `likelihood.py`.

        Its density is proportional to exp(-H) w. That is taken as log-linear in H within each of some cells of (L, X],
        which is exact where the hazard and the rate of visits are in proportion. A last cell holds all T > X.
        """
        left = self.cohort.intervals.left[rows, None]
        grid = left + (self.attendance.until[rows, None] - left) * np.linspace(0, 1, _CELLS + 1)
        hazard, visits = (
            self.curves.view(part).cumulative(thetas, self.curves.subjects.take(rows), left[None], grid[None])
            for part in ("event", "visits")
        )
        log_density = -hazard - (self.ratios.values(thetas, rows)[..., None] - 1) * (visits[..., -1:] - visits)
        log_density -= log_density.max(axis=2, keepdims=True)
        rises = np.diff(log_density)
        widths = np.diff(hazard)
        inside = (
            widths * np.exp(np.maximum(log_density[..., :-1], log_density[..., 1:])) * special.exprel(-np.abs(rises))
        )
        beyond = np.exp(log_density[..., -1:]) * ~self.cohort.intervals.event[rows, None]
        masses = np.concatenate([inside, beyond], axis=2)
        totals = masses.cumsum(axis=2)
        target = uniform[..., None] * totals[..., -1:]
        cell = (totals[..., :-1] < target).sum(axis=2, keepdims=True)
        last = np.minimum(cell, _CELLS - 1)
        start, total, mass = (np.take_along_axis(each, cell, 2) for each in (hazard, totals, masses))
        rise, width = (np.take_along_axis(each, last, 2) for each in (rises, widths))
        above = np.clip((total - target) / np.maximum(mass, 1e-300), 1e-16, 1 - 1e-16)  # the cell's mass above T
        # The quantile of a truncated exponential, counted from the end at which its density is higher.
        fall = np.maximum(np.abs(rise), 1e-12)
        share = -np.log1p(np.where(rise > 0, above, 1 - above) * np.expm1(-fall)) / fall
        return (start + np.where(cell < _CELLS, width * np.where(rise > 0, 1 - share, share), -np.log(above)))[..., 0]

    def _quantiles(self, thetas: Array, rows: Array, uniform: Array) -> Array:
        """Return the quantiles `uniform` (draws, rows) of H(entry, T) given the data."""
        batches = np.array_split(np.arange(len(rows)), min(1 + uniform.size * _CELLS // _BATCH, len(rows)))
        since_left = np.hstack([self._since_left(thetas, rows[batch], uniform[:, batch]) for batch in batches])
        return self.exposure(thetas, rows)[0] + since_left

    def completed_hazard(self, thetas: Array, rng: np.random.Generator, rows: Array) -> Array:
        return self._quantiles(thetas, rows, rng.random((len(thetas), len(rows))))

    def excesses(self, theta: Array) -> dict[str, Excess]:
        """Return the excess of events, and that of unscheduled visits until the first positive one."""
        cohort = self.cohort
        rows = np.arange(cohort.size)
        entry, until = cohort.intervals.entry, self.attendance.until
        thetas = np.tile(theta, (IMPUTATIONS, 1))
        hazards = self.completed_hazard(thetas, Stratified(), rows)
        visitors, times = self.attendance.unscheduled
        edges = periods(times, cohort.weights[visitors], entry.min(), until.max())
        view = self.curves.view("visits")
        at_end = view.between(theta[None], self.curves.subjects, entry, until).T
        at_edges = np.minimum(self.hazard_by(theta, view, entry, edges), at_end)
        onsets = np.minimum(self.within_intervals(thetas, rows, hazards), until)
        since_onset = np.maximum(at_edges - view.between(thetas, self.curves.subjects, entry, onsets)[..., None], 0)
        values = -np.diff(at_edges + (self.ratios.values(theta[None], rows).T - 1) * since_onset.mean(axis=0))
        np.add.at(values, (visitors, np.searchsorted(edges[1:-1], times)), 1)
        advice = "Try another visit_baseline=, or another ratio."
        return {
            "event": self.completed_excess(theta, "event", cohort.intervals, hazards),
            "visits": Excess(values, edges, "unscheduled visits", advice=advice),
        }

    def _booked(self, rows: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the person and the time of each scheduled visit.

        After its positive visit, a subject has those of one who was followed for as long as any to its own end.
        """
        seen = self.attendance
        subject, time = seen.subject[seen.scheduled], seen.time[seen.scheduled]
        order = np.argsort(seen.until)
        longer = np.minimum(np.searchsorted(seen.until[order], seen.end[rows]), len(order) - 1)
        lenders = np.append(rows, order[rng.integers(longer, len(order))])
        owner, visit = ranges(np.searchsorted(subject, lenders), np.searchsorted(subject, lenders, "right"))
        person = owner % len(rows)
        after = (time[visit] > seen.until[rows[person]]) & (time[visit] <= seen.end[rows[person]])
        kept = (owner < len(rows)) | after
        return person[kept], time[visit[kept]]

    def record(self, thetas: Array, rng: np.random.Generator, rows: Array, visits: Array | None) -> Records:
        """Draw each subject's visits until its first positive one. One who never came has a row without a status."""
        view = self.curves.view("visits")
        subjects = self.curves.subjects.take(rows)
        entry, end = self.cohort.intervals.entry[rows], self.attendance.end[rows]
        onsets = self.replicate(thetas, rng, rows)[self.name]
        healthy_until = np.minimum(onsets, end)
        expected = view.between(thetas, subjects, entry, healthy_until)
        waits = rng.exponential(size=onsets.shape) / self.ratios.values(thetas, rows)
        prompted = np.where(onsets <= end, view.invert(thetas, subjects, healthy_until, waits), np.inf)
        booked, booked_times = self._booked(rows, rng)
        everyone = np.arange(len(rows))
        replicates = []
        for number, theta in enumerate(thetas):
            early = np.repeat(everyone, rng.poisson(expected[number]))
            amounts = expected[number, early] * rng.random((1, len(early)))
            times = view.invert(theta[None], subjects.take(early), entry[early], amounts)[0]
            person = np.concatenate([booked, early, everyone])
            time = np.concatenate([booked_times, times, prompted[number]])
            positive = time >= onsets[number, person]
            last = end.copy()
            np.minimum.at(last, person[positive], time[positive])
            held = np.flatnonzero(time <= last[person])
            absent = np.setdiff1d(everyone, person[held])
            of_visits = np.array([person[held], time[held], positive[held], held < len(booked)])
            both = np.hstack([of_visits, [absent, end[absent], np.full(len(absent), np.nan), 0 * absent]])
            replicates.append(np.vstack([np.full(both.shape[1], number), both[:, np.lexsort(both[1::-1])]]))
        replicate, person, time, status, scheduled = np.hstack(replicates)
        values = {"time": time, "status": status} | ({self.scheduled: scheduled.astype(int)} if self.scheduled else {})
        person = person.astype(int)
        return Records(replicate.astype(int), person, self.cohort.positions[rows[person]], values)

    def martingale_residuals(self, theta: Array) -> Array:
        """Return each subject's mean of 1(T <= X) - H(entry, min(T, X)) given the data, which is 1 - E[H(entry, T)]."""
        rows = np.arange(self.cohort.size)
        roots, weights = gauss_legendre(np.zeros(()), np.ones(()), 40)
        shares, weights = 1 - roots**3, 3 * roots**2 * weights  # crowded towards 1, where the quantiles are infinite
        uniform = np.repeat(shares[:, None], len(rows), axis=1)
        return 1 - weights @ self._quantiles(np.tile(theta, (len(shares), 1)), rows, uniform)
