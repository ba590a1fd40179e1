"""Drawing whole illness-death paths: new ones, and ones that agree with what was observed."""

from __future__ import annotations

import numpy as np

from ..._data.recording import Records
from ..._data.responses.histories import Histories
from ..._data.responses.intervals import Intervals
from ..._hazards.curves import Curves
from ..._hazards.excesses import IMPUTATIONS, Excess, Stratified, of_spells, periods, periods_of_events
from ..._hazards.outcomes import Outcomes
from ..._hazards.profiles import Profiles
from ..._hazards.schedules import MODELLED, BorrowedSchedule, between_visits
from ..._hazards.stretches import passage
from ..._hazards.weibull_times import are_weibull, weibull_times
from ..._helpers.maths import NUMPY
from ..._helpers.types import Array
from .process import Process
from .reset import ResetProcess

_NEIGHBOURS = 10
_CACHED_CELLS = 65_536
"""So many weights of onsets are computed at once, so that the working arrays stay in the processor's cache."""


def _illness_share(process: Process, thetas: Array, profiles: Profiles, times: Array) -> Array:
    """Return the probability that leaving the healthy state at these times is by falling ill."""
    at = np.where(np.isfinite(times), times, process.last)[:, :, None]
    illness_rate, death_rate = (view.rate(thetas, profiles, 0.0, at)[:, :, 0] for view in process.views[:2])
    return illness_rate / (illness_rate + death_rate + 1e-300)


def _leaving_times(process: Process, thetas: Array, profiles: Profiles, start: Array, amounts: Array) -> Array:
    """Return when the hazard of leaving the healthy state since `start` reaches each of the `amounts`."""
    if are_weibull(process.hazards[:2], thetas, profiles):
        return weibull_times(process.hazards[:2], thetas, profiles, start, amounts)
    return process.leaving.invert(thetas, profiles, start, amounts)


def _draw(
    process: Process,
    thetas: Array,
    profiles: Profiles,
    start: Array,
    rng: np.random.Generator,
    onset: Array | float = np.inf,
) -> tuple[Array, Array]:
    """Draw times of illness (infinite if it never comes) and of death, for subjects who are alive at `start`.

    They are healthy then, unless they have a finite `onset` of illness.
    """
    shape = len(thetas), len(profiles)
    ill = np.isfinite(onset)
    leaving = np.where(ill, start, _leaving_times(process, thetas, profiles, start, rng.exponential(size=shape)))
    ill = ill | (np.isfinite(leaving) & (rng.random(shape) < _illness_share(process, thetas, profiles, leaving)))
    at_risk_from = np.where(ill, leaving, start)
    origin = process.clock_start(np.minimum(onset, at_risk_from))
    death = origin + process.views[2].invert(thetas, profiles, at_risk_from - origin, rng.exponential(size=shape))
    return np.where(ill, leaving, np.inf), np.where(ill, death, leaving)


def _after_cells(
    process: Process, thetas: Array, profiles: Profiles, histories: Histories, edges: Array
) -> tuple[Array, Array, Array]:
    """Return what 1->2 adds to the weight of an onset in each cell between the `edges` (subjects, cells + 1).

    That is its cumulative hazard within the cell and after it, and its hazard at a death. What all of a subject's
    weights share may be left out.
    """
    view = process.views[2]
    end = histories.time[:, None]
    if not isinstance(process, ResetProcess):
        so_far = view.cumulative(thetas, profiles, edges[:, :1], edges)
        within = np.diff(so_far, axis=2)
        later = so_far[..., -1:] - so_far[..., 1:]
        died = (histories.dead & histories.unknown)[:, None]
        return within, later, np.where(died, view.rate(thetas, profiles, 0.0, end), 1)
    by_end = view.cumulative(thetas, profiles, 0.0, end - edges)
    within = -np.diff(by_end, axis=2)
    mean_rate = within / np.maximum(np.diff(edges, axis=1), 1e-300)
    return within, by_end[..., 1:], np.where(histories.dead[:, None], mean_rate, 1)


def _onset_weights(
    process: Process, thetas: Array, profiles: Profiles, histories: Histories, left: Array, right: Array
) -> Array:
    """Return the relative probabilities of falling ill in each cell of (left, right], and last of staying healthy.

    They are shaped (draws, subjects, cells + 1). a01, a02 and a12 are the transitions' cumulative hazards in each cell.
    """
    edges = left[:, None] + np.outer(right - left, process.cells)
    so_far01, so_far02 = (view.cumulative(thetas, profiles, edges[:, :1], edges) for view in process.views[:2])
    a01 = np.diff(so_far01, axis=2)
    a02 = np.diff(so_far02, axis=2)
    a12, dying_later, ill_death = _after_cells(process, thetas, profiles, histories, edges)
    leaving_so_far = so_far01 + so_far02
    falling_ill = np.exp(-leaving_so_far[..., :-1] - dying_later) * passage(NUMPY, a01, a02, a12)
    died = (histories.dead & histories.unknown)[:, None]
    healthy_death = np.where(died, process.views[1].rate(thetas, profiles, 0.0, right[:, None]), 1)
    staying_healthy = histories.unknown[:, None] * np.exp(-leaving_so_far[..., -1:]) * healthy_death
    return np.concatenate([falling_ill * ill_death, staying_healthy], axis=2)


def _impute_illness(
    process: Process, thetas: Array, profiles: Profiles, histories: Histories, rng: np.random.Generator, draws: int
) -> Array:
    """Draw the time of illness given the observation. It is infinite if there was none by the last contact.

    A cell of its interval is drawn, and then a uniform time within that. There is one theta, or one for each draw.
    """
    cells = len(process.cells) - 1
    onset = np.tile(histories.right, (draws, 1))
    unsure = np.flatnonzero(~histories.exact & ~histories.healthy)
    if not len(unsure):
        return onset
    for positions, batch in profiles.take(unsure).batches(cells * (5 * len(thetas) + draws)):
        rows = unsure[positions]
        observed = histories.take(rows)
        left = observed.left
        right = np.minimum(observed.right, observed.time)
        totals = np.empty((len(thetas), len(rows), cells + 1))
        for part in np.array_split(np.arange(len(rows)), min(-(-totals.size // _CACHED_CELLS), len(rows))):
            weights = _onset_weights(process, thetas, batch.take(part), observed.take(part), left[part], right[part])
            totals[:, part] = np.cumsum(weights, axis=2)
        cell = (totals < rng.random((draws, len(rows), 1)) * totals[..., -1:]).sum(axis=2)
        share = np.interp(cell + 1 - rng.random(cell.shape), np.arange(cells + 1), process.cells)
        onset[:, rows] = np.where(cell < cells, left + (right - left) * share, np.inf)
    return onset


class Paths(Outcomes):
    """Draws of each subject's times of illness and of death, shaped (draws, rows)."""

    name = "death_time"
    of = "overall"

    def __init__(self, curves: Curves, process: Process) -> None:
        super().__init__(curves)
        self.process = process
        self.histories = curves.cohort.histories

    def observed(self) -> dict[str, Array]:
        return {"time": self.histories.time} | vars(self.histories)

    def nonparametric(self) -> Intervals:
        """Return the times of death, the one time that is always seen exactly or censored."""
        return Intervals(
            self.histories.time, np.where(self.histories.dead, self.histories.time, np.inf), self.histories.entry
        )

    def replicate(self, thetas: Array, rng: np.random.Generator, rows: Array) -> dict[str, Array]:
        onset, death = _draw(self.process, thetas, self.curves.subjects.take(rows), self.histories.entry[rows], rng)
        return {"illness_time": onset, "death_time": death}

    def complete(self, thetas: Array, rng: np.random.Generator, rows: Array) -> dict[str, Array]:
        histories = self.histories.take(rows)
        subjects = self.curves.subjects.take(rows)
        onset = _impute_illness(self.process, thetas, subjects, histories, rng, len(thetas))
        later_onset, later_death = _draw(self.process, thetas, subjects, histories.time, rng, onset)
        return {
            "illness_time": np.where(np.isfinite(onset) | histories.dead, onset, later_onset),
            "death_time": np.where(histories.dead, histories.time, later_death),
        }

    def excesses(self, theta: Array) -> dict[str, Excess]:
        """Return the excess of departures from health, of illness among those, and of deaths after illness."""
        process = self.process
        seen = self.histories
        subjects = self.curves.subjects
        weights = self.cohort.weights
        onset = _impute_illness(process, theta[None], subjects, seen, Stratified(), IMPUTATIONS)
        thetas = np.tile(theta, (IMPUTATIONS, 1))
        ill = np.isfinite(onset)
        leaving = np.minimum(onset, seen.time)
        left = np.where(seen.ill, seen.left, seen.time)
        right = np.where(seen.ill, seen.right, np.where(seen.dead, seen.time, np.inf))
        edges = periods_of_events(Intervals(left, right, seen.entry), weights)
        healthy = process.leaving.between(thetas, subjects, seen.entry, leaving)
        at_edges = self.hazard_by(theta, process.leaving, seen.entry, edges)
        departures = of_spells(at_edges, healthy, np.where(ill | seen.dead, healthy, np.inf))
        illnesses = np.zeros_like(departures)
        by_draw = (ill - (ill | seen.dead) * _illness_share(process, thetas, subjects, leaving)) / IMPUTATIONS
        np.add.at(illnesses, (np.arange(len(weights)), np.searchsorted(edges[1:-1], leaving)), by_draw)
        # If the clock restarts at illness, the periods of death are on that clock.
        end = seen.time - process.clock_start(np.where(seen.ill, (seen.left + seen.right) / 2, seen.time))
        first = np.zeros(len(weights)) if isinstance(process, ResetProcess) else seen.entry
        deaths = seen.ill & seen.dead
        later = periods(end[deaths], weights[deaths], first.min(), seen.time.max(), weights @ deaths)
        origin = process.clock_start(leaving)
        view = process.views[2]
        start, stop = (
            view.between(thetas, subjects, first, times - origin) for times in (leaving, seen.time + 0 * onset)
        )
        dying = of_spells(
            self.hazard_by(theta, view, first, later), stop, np.where(ill & seen.dead, stop, np.inf), start
        )
        since = np.where(ill, seen.time - leaving, 0)
        recent = np.median(since[since > 0]) if since.any() else 0.0
        other_clock = leaving + recent if not isinstance(process, ResetProcess) else np.median(seen.time[seen.event])
        split = np.clip(other_clock, leaving, seen.time)
        before = view.between(thetas, subjects, leaving - origin, split - origin)
        sooner = (ill * ((seen.dead & (seen.time <= other_clock)) - before)).mean(axis=0)
        advice = 'Death after illness follows another clock. Try the other of clock="forward" and clock="reset".'
        return {
            "leaving health": Excess(departures, edges),
            "illness or death": Excess(illnesses, edges, "illnesses among those who leave health"),
            "death after illness": Excess(dying, later, "deaths"),
            "clock": Excess(sooner[:, None], alone=True, advice=advice),
        }

    def _last_visits(self, theta: Array, time: Array, dead: Array, rng: np.random.Generator) -> Array:
        """Draw the last visit before each death or last contact, as long before it as for a subject with a like end.

        The lenders were never seen ill, which favours an early last visit. So they are weighted by the inverse of
        their chance of that.
        """
        seen = self.histories
        hazards = self.process.views[0].between(theta[None], self.curves.subjects, seen.entry, seen.left)[0]
        chances = self.cohort.weights * np.exp(np.minimum(hazards, 3))
        lags = np.zeros(time.shape)
        for died in (False, True):
            lenders = np.flatnonzero(~seen.ill & (seen.dead == died))
            if len(lenders):
                lenders = lenders[np.argsort(seen.time[lenders])]
                totals = np.append(0, np.cumsum(chances[lenders]))
                ends = time[dead == died]
                low = np.maximum(np.searchsorted(seen.time[lenders], ends) - _NEIGHBOURS, 0)
                high = np.minimum(np.searchsorted(seen.time[lenders], ends, "right") + _NEIGHBOURS, len(lenders))
                chosen = lenders[np.searchsorted(totals[1:-1], rng.uniform(totals[low], totals[high]))]
                lags[dead == died] = (seen.time - seen.left)[chosen]
        return time - lags

    def record(self, thetas: Array, rng: np.random.Generator, rows: Array, visits: Array | None) -> Records:
        """Draw the data with their deaths, which are seen exactly until the end of follow-up."""
        seen = self.histories
        weights = self.cohort.weights
        entry = seen.entry[rows]
        onset, death = self.replicate(thetas, rng, rows).values()
        ends = BorrowedSchedule(self.nonparametric(), weights).ends(rows, len(thetas), rng)
        time = np.minimum(death, np.where(np.isinf(death) & np.isinf(ends), seen.time.max(), ends))
        dead = death <= time
        if visits is None:
            last = np.maximum(self._last_visits(thetas.mean(axis=0), time, dead, rng), entry)
            left, right = last, last
            if seen.ill.any():
                schedule = BorrowedSchedule(Intervals(seen.left, seen.right, seen.entry), weights)
                left, right = schedule.around(np.minimum(onset, last), rows, rng)
            right = np.minimum(right, last)
        else:
            last = between_visits(np.nextafter(time, np.inf), visits[rows], entry)[0]
            left, right = between_visits(onset, visits[rows], entry)
        ill = onset <= last
        values = {"left": np.where(ill, left, last), "right": np.where(ill, right, np.inf), "time": time, "dead": dead}
        return Records.of(self.cohort.positions[rows], values, MODELLED if visits is None else "")

    def exposure(self, thetas: Array, rows: Array) -> tuple[Array, Array]:
        """Return bounds on the cumulative hazard at death, since residuals are those of the time of death."""
        histories = self.histories.take(rows)
        cumulative_hazard = self.curves.view(self.of).between(
            thetas, self.curves.subjects.take(rows), histories.entry, histories.time
        )
        return cumulative_hazard, np.where(histories.dead, cumulative_hazard, np.inf)
