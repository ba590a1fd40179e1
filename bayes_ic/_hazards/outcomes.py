"""Replicates, completed data and residuals.

A model is checked through two methods of its `Outcomes`: `excesses` for `ppc()` and `diagnose()`, and `record` for
`replicate()`. Both serve as they stand for one event whose `replicate` and `exposure` are right.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from .._baselines.specs import survived_until
from .._data.recording import Records, subjects_of_rows
from .._data.responses.intervals import Intervals
from .._helpers.types import Array
from .curves import Curves
from .excesses import Excess, of_spells, of_trials, periods_of_events
from .schedules import MODELLED, BorrowedSchedule, VisitSchedule, between_visits, in_periods
from .views import View

_LEAST_EXAMINED = 10


class Outcomes:
    """The observed outcomes of a model, and random draws of them.

    Draws are for the parameters `thetas` and the subjects in `rows`, and are shaped (draws, rows). This class suits one
    event with an interval for each subject, and other kinds of data override it.
    """

    name = "event_time"
    """The outcome that stands as the PyMC model's observed variable."""
    of: str | None = None
    """The view of that outcome."""
    working_likelihood = False
    """Whether the likelihood is not quite that of the data that `record` draws, so that residuals need centring."""

    def __init__(self, curves: Curves) -> None:
        self.curves = curves
        self.cohort = curves.cohort
        self.periods: dict[str | None, Array] = {}  # the edges that `completed_excess` has chosen

    def observed(self) -> dict[str, Array]:
        """Return the observed data by name. The first stands as the value of the PyMC model's observed variable."""
        return dict(vars(self.cohort.outcome))

    def identity(self) -> dict[str, Sequence[object]]:
        """Return what two fits must share for their likelihoods to be comparable."""
        return {"data or outcomes": [*self.observed().values(), self.cohort.weights]}

    def nonparametric(self) -> Intervals | None:
        """Return the outcome's intervals, if an NPMLE of them is a check on the baseline."""
        return None if self.curves.parameters.steps else self.cohort.intervals

    def compared(self, thetas: Array, rng: np.random.Generator) -> tuple[Intervals, str]:
        """Return the data whose curve is drawn over the replicates', and its name."""
        return self.cohort.intervals, "NPMLE"

    def replicate(self, thetas: Array, rng: np.random.Generator, rows: Array) -> dict[str, Array]:
        """Draw new outcomes, uncensored, by inverting the cumulative hazard at unit exponentials."""
        cumulative_hazards = rng.exponential(size=(len(thetas), len(rows)))
        entry = self.cohort.outcome.entry[rows]
        subjects = self.curves.subjects.take(rows)
        return {self.name: self.curves.view(None).invert(thetas, subjects, entry, cumulative_hazards)}

    def exposure(self, thetas: Array, rows: Array) -> tuple[Array, Array]:
        """Return the cumulative hazard from entry to the left bound and to the right bound of each interval."""
        intervals = self.cohort.intervals.take(rows)
        view = self.curves.view(None)
        subjects = self.curves.subjects.take(rows)
        left = survived_until(intervals) if view.steps else intervals.left
        low = view.between(thetas, subjects, intervals.entry, left)
        increment = view.between(thetas, subjects, left, np.where(intervals.event, intervals.right, left))
        return low, np.where(intervals.event, low + increment, np.inf)

    def completed_hazard(self, thetas: Array, rng: np.random.Generator, rows: Array) -> Array:
        """Draw the cumulative hazard at the event, given the data: a unit exponential truncated to its bounds."""
        low, high = self.exposure(thetas, rows)
        return low - np.log1p(rng.random(low.shape) * np.expm1(low - high))

    def martingale_residuals(self, theta: Array) -> Array:
        """Return one minus the mean of `completed_hazard`, for each subject."""
        low, high = (bound[0] for bound in self.exposure(theta[None], np.arange(self.cohort.size)))
        return np.where(np.isfinite(high), 1 / special.exprel(high - low), 0) - low

    @property
    def examined_once(self) -> bool:
        """Whether the data are current status: by the response, or as bounds of which none has two visits."""
        cohort = self.cohort
        if cohort.response.kind != "interval" or cohort.windows is not None or cohort.screening:
            return cohort.response.kind == "current_status"
        seen = cohort.intervals
        event = seen.event
        if (seen.left > seen.entry)[event].any() or min(cohort.weights @ event, (~event).sum()) < _LEAST_EXAMINED:
            return False
        return bool(np.median(seen.right[event]) >= np.quantile(seen.left[~event], 0.25))

    def chance_of_positive(self, thetas: Array) -> Array:
        """Return under current status each subject's probability of a positive result, shaped (draws, subjects)."""
        low, high = self.exposure(thetas, np.arange(self.cohort.size))
        return -np.expm1(-np.where(np.isfinite(high), high, low))

    def hazard_by(self, theta: Array, view: View, start: Array, edges: Array) -> Array:
        """Return each subject's cumulative hazard from its `start` to each of the `edges`, shaped (subjects, edges)."""
        batches = self.curves.subjects.batches(len(edges) * view.cost)
        return np.concatenate(
            [view.cumulative(theta[None], batch, start[None, rows, None], edges)[0] for rows, batch in batches]
        )

    def exposure_by(self, theta: Array, edges: Array) -> Array:
        """Return the cumulative hazard of `exposure` at each of the `edges`, shaped (subjects, edges)."""
        return self.hazard_by(theta, self.curves.view(None), self.cohort.outcome.entry, edges)

    def excesses(self, theta: Array) -> dict[str, Excess]:
        """Return the observed minus the expected events of each part of the model. The only part has no name."""
        cohort = self.cohort
        subjects = np.arange(cohort.size)
        low, high = self.exposure(theta[None], subjects)
        if self.examined_once:
            results = np.isfinite(high[0]), self.chance_of_positive(theta[None])[0]
            return {"": of_trials(subjects, cohort.followed_until, *results, cohort.weights, "positive results")}
        edges = periods_of_events(cohort.intervals, cohort.weights)
        return {"": Excess(of_spells(self.exposure_by(theta, edges), low, high), edges)}

    def completed_excess(self, theta: Array, of: str | None, seen: Intervals, hazards: Array) -> Excess:
        """Return the excess of the time `of`, where its intervals `seen` are not all that is known of it.

        `hazards` (imputations, subjects) has draws of its cumulative hazard since entry, given all the data.
        """
        edges = self.periods.setdefault(of, periods_of_events(seen, self.cohort.weights))
        return Excess(
            of_spells(self.hazard_by(theta, self.curves.view(of), seen.entry, edges), hazards, hazards), edges
        )

    def fitted_rows(self) -> Array:
        """Return the rows of the cohort's source that are compared with those of `record`."""
        return np.flatnonzero(subjects_of_rows(self.cohort) >= 0)

    def record(self, thetas: Array, rng: np.random.Generator, rows: Array, visits: Array | None) -> Records:
        """Draw the data as the study would have recorded them. `visits` (subjects, visits) is the user's schedule."""
        cohort = self.cohort
        if cohort.response.kind != "current_status":
            return self.recorded(self.replicate(thetas, rng, rows)[self.name], rng, rows, visits)
        chances = self.chance_of_positive(thetas)
        if "total" not in cohort.response.columns:
            return Records.of(
                cohort.positions[rows], {"status": rng.random((len(thetas), len(rows))) < chances[:, rows]}
            )
        source, firsts = np.unique(cohort.positions, return_index=True)  # a row's positives and negatives are adjacent
        total = np.add.reduceat(cohort.weights, firsts).round().astype(int)
        return Records.of(source, {"status": rng.binomial(total, chances[:, firsts]), "total": total})

    def recorded(self, times: Array, rng: np.random.Generator, rows: Array, visits: Array | None) -> Records:
        """Return what the study would have recorded of events at `times`, which is shaped (draws, rows)."""
        cohort = self.cohort
        if cohort.response.kind == "visits":
            schedule = VisitSchedule(cohort, rows, rng)
            return schedule.records(status=times[:, schedule.person] <= schedule.time)
        if cohort.response.kind == "current_status":
            return Records.of(cohort.positions[rows], {"status": times <= cohort.followed_until[rows]})
        if visits is None and self.examined_once:
            visits = cohort.followed_until[:, None]
        if visits is None:
            left, right = self.schedule().bounds(times, rows, rng)
        else:
            left, right = between_visits(times, visits[rows], cohort.outcome.entry[rows])
        note = MODELLED if visits is None and cohort.response.kind != "censored" else ""
        if cohort.response.start_stop:
            return in_periods(cohort, Records.of(rows, {"left": left, "right": right}, note), rows)
        return Records.of(cohort.positions[rows], {"left": left, "right": right}, note)

    def schedule(self) -> BorrowedSchedule:
        """Return the schedule of replicates, for data that have only bounds."""
        return BorrowedSchedule(self.cohort.intervals, self.cohort.weights)

    def complete(self, thetas: Array, rng: np.random.Generator, rows: Array) -> dict[str, Array]:
        """Draw the outcomes given what was observed."""
        return {self.name: self.within_intervals(thetas, rows, self.completed_hazard(thetas, rng, rows))}

    def within_intervals(self, thetas: Array, rows: Array, cumulative_hazards: Array) -> Array:
        """Return the times at which these cumulative hazards are reached, kept inside the observed intervals."""
        intervals = self.cohort.intervals.take(rows)
        subjects = self.curves.subjects.take(rows)
        times = self.curves.view(None).invert(thetas, subjects, intervals.entry, cumulative_hazards)
        return np.minimum(np.maximum(times, np.nextafter(intervals.left, np.inf)), intervals.right)
