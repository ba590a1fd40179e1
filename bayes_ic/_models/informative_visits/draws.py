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
from .attendance import Attendance, Ratios

_CELLS = 16
_BATCH = 2_000_000
"""The most draws times subjects times cells that are held at once."""
_DISPERSED_Z = 2.0
_DISPERSED_VARIANCE = 0.1
"""Overdispersion gets a warning from this many standard errors, and this variance of a frailty."""
_VISITS_ADVICE = "Try another visit_baseline=, or another ratio."
_DISPERSION_ADVICE = (
    "Subjects differ in how often they come by more or less than chance allows. Add terms to visit_formula=, check "
    "that scheduled= marks every booked visit, or try another ratio."
)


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

    def compared(self, thetas: Array, rng: np.random.Generator) -> tuple[Intervals, str]:
        """Return one completed data set, unless the NPMLE of the intervals is right."""
        if not self.ratios.informative.any():
            return super().compared(thetas, rng)
        times = self.complete(thetas[:1], rng, np.arange(self.cohort.size))[self.name][0]
        until = self.attendance.until
        completed = Intervals(
            np.minimum(times, until), np.where(times > until, np.inf, times), self.cohort.intervals.entry
        )
        return completed, "completed data"

    def _since_left(self, thetas: Array, rows: Array, uniform: Array) -> Array:
        """Return the quantiles `uniform` (draws, rows) of H(L, T) given the data, and V(T, X) there, as one array.

        The terms are those of `likelihood.py`. All draws may share one row of `thetas`.

        The density is proportional to exp(-H) w. That is taken as log-linear in H within each of some cells of (L, X],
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
        share = np.where(rise > 0, 1 - share, share)
        before, within = (np.take_along_axis(each, last, 2) for each in (visits, np.diff(visits)))
        in_cells = [start + share * width, visits[..., -1:] - before - share * within]
        return np.where(cell < _CELLS, in_cells, [start - np.log(above), np.zeros(above.shape)])[..., 0]

    def _quantiles(self, thetas: Array, rows: Array, uniform: Array) -> tuple[Array, Array]:
        """Return the quantiles `uniform` (draws, rows) of H(entry, T) given the data, and V(T, X) there."""
        batches = np.array_split(np.arange(len(rows)), min(1 + uniform.size * _CELLS // _BATCH, len(rows)))
        hazards, visits = np.dstack([self._since_left(thetas, rows[batch], uniform[:, batch]) for batch in batches])
        return self.exposure(thetas, rows)[0] + hazards, visits

    def completed_hazard(self, thetas: Array, rng: np.random.Generator, rows: Array) -> Array:
        return self._quantiles(thetas, rows, rng.random((len(thetas), len(rows))))[0]

    def _dispersion(self, theta: Array) -> tuple[Array, Array]:
        """Return each subject's mean of (N - A)^2 - N and of A^2, for N unscheduled visits where A were expected.

        A is V(entry, X) + (r - 1) V(T, X). The first has mean zero under the model. If a frailty of small variance s
        multiplied the rate, it would have about s times the mean of the second.
        """
        rows = np.arange(self.cohort.size)
        shares, weights = gauss_legendre(np.zeros(()), np.ones(()), _CELLS // 2)
        since_onset = self._quantiles(theta[None], rows, np.repeat(shares[:, None], len(rows), axis=1))[1]
        span = self.cohort.intervals.entry, self.attendance.until
        expected = self.curves.view("visits").between(theta[None], self.curves.subjects, *span)
        expected = expected + (self.ratios.values(theta[None], rows) - 1) * since_onset
        counts = np.bincount(self.attendance.unscheduled[0], minlength=len(rows))
        return weights @ (counts - expected) ** 2 - counts, weights @ expected**2

    def overdispersion(self, theta: Array) -> list[str]:
        """Return a warning if some subjects come far more often than others, by the score test of a frailty."""
        if not self.ratios.informative.any():  # the event's fit then owes nothing to the visits
            return []
        weights = self.cohort.weights
        scores, squares = self._dispersion(theta)
        variance = weights @ scores / (weights @ squares)
        if not (weights @ scores > _DISPERSED_Z * np.sqrt(weights @ scores**2) and variance > _DISPERSED_VARIANCE):
            return []
        return [
            "Some subjects make unscheduled visits more often than others with the same terms, or the ratio is far "
            "off. The model takes one rate for them, so the effects and the curves may be biased even at the true "
            "ratio. Add to visit_formula= what explains who comes, such as the number of visits before the study."
        ]

    def excesses(self, theta: Array) -> dict[str, Excess]:
        """Return the excess of events and of unscheduled visits, and the dispersion of the latter."""
        cohort = self.cohort
        rows = np.arange(cohort.size)
        entry, until = cohort.intervals.entry, self.attendance.until
        thetas = np.tile(theta, (IMPUTATIONS, 1))
        hazards = self.completed_hazard(thetas, Stratified(), rows)
        visitors, times = self.attendance.unscheduled
        edges = periods(times, cohort.weights[visitors], entry.min(), until.max())
        view = self.curves.view("visits")
        # With V the cumulative rate and T the onset, V(entry, t) + (ratio - 1) V(T, t) visits are expected by t.
        at_end = view.between(theta[None], self.curves.subjects, entry, until).T
        at_edges = np.minimum(self.hazard_by(theta, view, entry, edges), at_end)
        onsets = np.minimum(self.within_intervals(thetas, rows, hazards), until)
        since_onset = np.maximum(at_edges - view.between(thetas, self.curves.subjects, entry, onsets)[..., None], 0)
        expected = at_edges + (self.ratios.values(theta[None], rows).T - 1) * since_onset
        values = -np.diff(expected.mean(axis=0))
        np.add.at(values, (visitors, np.searchsorted(edges[1:-1], times)), 1)
        return {
            "event": self.completed_excess(theta, "event", cohort.intervals, hazards),
            "visits": Excess(values, edges, "unscheduled visits", advice=_VISITS_ADVICE),
            # The score for the variance of a frailty, at 0, is ((observed - expected)^2 - observed) / 2.
            "dispersion of visits": Excess(
                self._dispersion(theta)[0][:, None] / 2, alone=True, advice=_DISPERSION_ADVICE
            ),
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

    def fitted_rows(self) -> Array:
        """Return the visits that count, and a row for each subject who has none."""
        return np.union1d(self.attendance.row, np.delete(self.cohort.positions, self.attendance.subject))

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
        return 1 - weights @ self._quantiles(theta[None], rows, uniform)[0]
