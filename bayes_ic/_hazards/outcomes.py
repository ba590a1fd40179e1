"""Replicates and completed data."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._baselines.specs import survived_until
from .._data.responses.intervals import Intervals
from .._helpers.types import Array
from .curves import Curves


class Outcomes:
    """The observed outcomes of a model, and random draws of them.

    Draws are for the parameters `thetas` and the subjects in `rows`, and are shaped (draws, rows). This class suits one
    event with an interval for each subject, and other kinds of data override it.
    """

    name = "event_time"
    """The outcome that stands as the PyMC model's observed variable."""
    of: str | None = None
    """The view of that outcome."""

    def __init__(self, curves: Curves) -> None:
        self.curves = curves
        self.cohort = curves.cohort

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

    def uniforms(self, thetas: Array, rng: np.random.Generator, rows: Array) -> dict[str, Array]:
        """Draw the completed data on scales on which the model makes them independent and uniform."""
        return {"": -np.expm1(-self.completed_hazard(thetas, rng, rows))}

    def complete(self, thetas: Array, rng: np.random.Generator, rows: Array) -> dict[str, Array]:
        """Draw the outcomes given what was observed."""
        return {self.name: self.within_intervals(thetas, rows, self.completed_hazard(thetas, rng, rows))}

    def within_intervals(self, thetas: Array, rows: Array, cumulative_hazards: Array) -> Array:
        """Return the times at which these cumulative hazards are reached, kept inside the observed intervals."""
        intervals = self.cohort.intervals.take(rows)
        subjects = self.curves.subjects.take(rows)
        times = self.curves.view(None).invert(thetas, subjects, intervals.entry, cumulative_hazards)
        return np.minimum(np.maximum(times, np.nextafter(intervals.left, np.inf)), intervals.right)
