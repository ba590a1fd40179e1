"""Drawing whole illness-death paths: new ones, and ones that agree with what was observed."""

from __future__ import annotations

import numpy as np

from ..._data.responses.histories import Histories
from ..._data.responses.intervals import Intervals
from ..._hazards.curves import Curves
from ..._hazards.outcomes import Outcomes
from ..._hazards.profiles import Profiles
from ..._hazards.stretches import passage
from ..._hazards.weibull_times import are_weibull, weibull_times
from ..._helpers.maths import NUMPY
from ..._helpers.types import Array
from .process import Process
from .reset import ResetProcess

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
    process: Process, thetas: Array, profiles: Profiles, histories: Histories, rng: np.random.Generator
) -> Array:
    """Draw the time of illness given the observation. It is infinite if there was none by the last contact.

    A cell of its interval is drawn, and then a uniform time within that.
    """
    cells = len(process.cells) - 1
    onset = np.tile(histories.right, (len(thetas), 1))
    unsure = np.flatnonzero(~histories.exact & ~histories.healthy)
    if not len(unsure):
        return onset
    for positions, batch in profiles.take(unsure).batches(6 * cells * len(thetas)):
        rows = unsure[positions]
        observed = histories.take(rows)
        left = observed.left
        right = np.minimum(observed.right, observed.time)
        totals = np.empty((len(thetas), len(rows), cells + 1))
        for part in np.array_split(np.arange(len(rows)), min(-(-totals.size // _CACHED_CELLS), len(rows))):
            weights = _onset_weights(process, thetas, batch.take(part), observed.take(part), left[part], right[part])
            totals[:, part] = np.cumsum(weights, axis=2)
        cell = (totals < rng.random((*totals.shape[:2], 1)) * totals[..., -1:]).sum(axis=2)
        share = np.interp(cell + 1 - rng.random(cell.shape), np.arange(cells + 1), process.cells)
        onset[:, rows] = np.where(cell < cells, left + (right - left) * share, np.inf)
    return onset


def _uniforms(
    process: Process, thetas: Array, profiles: Profiles, histories: Histories, rng: np.random.Generator
) -> dict[str, Array]:
    """Return completed paths as values that are uniform if the model holds, or NaN where one does not apply.

    They are for the time of leaving the healthy state, the way of leaving it, and the time of death after illness.
    """
    onset = _impute_illness(process, thetas, profiles, histories, rng)
    ill = np.isfinite(onset)
    dead = histories.dead
    leaving = np.minimum(onset, histories.time)
    extra = rng.exponential(size=onset.shape)  # what a censored sojourn has yet to accumulate
    healthy_hazard = process.leaving.between(thetas, profiles, histories.entry, leaving) + extra * ~(ill | dead)
    origin = process.clock_start(leaving)
    ill_hazard = process.views[2].between(thetas, profiles, leaving - origin, histories.time - origin) + extra * ~dead
    share = _illness_share(process, thetas, profiles, leaving)
    uniform = rng.random(onset.shape)
    return {
        "leaving health": -np.expm1(-healthy_hazard),
        "illness or death": np.where(ill, uniform * share, np.where(dead, share + uniform * (1 - share), np.nan)),
        "death after illness": np.where(ill, -np.expm1(-ill_hazard), np.nan),
    }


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
        onset = _impute_illness(self.process, thetas, subjects, histories, rng)
        later_onset, later_death = _draw(self.process, thetas, subjects, histories.time, rng, onset)
        return {
            "illness_time": np.where(np.isfinite(onset) | histories.dead, onset, later_onset),
            "death_time": np.where(histories.dead, histories.time, later_death),
        }

    def uniforms(self, thetas: Array, rng: np.random.Generator, rows: Array) -> dict[str, Array]:
        return _uniforms(self.process, thetas, self.curves.subjects.take(rows), self.histories.take(rows), rng)

    def exposure(self, thetas: Array, rows: Array) -> tuple[Array, Array]:
        """Return bounds on the cumulative hazard at death, since residuals are those of the time of death."""
        histories = self.histories.take(rows)
        cumulative_hazard = self.curves.view(self.of).between(
            thetas, self.curves.subjects.take(rows), histories.entry, histories.time
        )
        return cumulative_hazard, np.where(histories.dead, cumulative_hazard, np.inf)
