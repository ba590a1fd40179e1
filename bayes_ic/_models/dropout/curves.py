"""Survival under delta: each leaver's own curve Q, which `delta.py` defines, and the curve of those with given terms.

A leaver has c(t) = Q(t) less its value at delta = 1, and the others have c(t) = 0. The adjusted curve is the on-study
one plus the mean of c(t) given the terms, which is fitted by least squares as x'gamma(t). With the arm as the only
term, that is the arm's mean of c(t).

Nobody's leaving is recorded after their planned end. So, as in Aalen's additive model, each step of gamma is fitted
among those whose planned end has not passed:

    d gamma(t) = (X' W Y(t) X)^-1 X' W dc(t),    where Y(t) marks those subjects, and W has the frequencies.
"""

from __future__ import annotations

import numpy as np

from ..._data.responses.intervals import Intervals
from ..._hazards.curves import Curves
from ..._hazards.outcomes import Outcomes
from ..._hazards.profiles import Profiles
from ..._hazards.views import HazardView, View
from ..._helpers.types import Array, Times
from .leaving import Leaving

GRID = 49
"""The number of equally spaced times at which gamma is found. Between them it is linear."""
_INTERVALS = 8
"""Into how many a leaver's time from the last visit to the planned end is divided."""
_DEGREE = 3
_MOST_WITH_RISK = 5
"""The degree of the polynomial in the risk, and the most indicators that each have such a polynomial."""


class Leavers:
    """The subjects who left, with the `delta` of each. Where D is only known to an interval, it is the midpoint."""

    def __init__(self, curves: Curves, leaving: Leaving, delta: Array) -> None:
        self.curves = curves
        self.rows = rows = leaving.leavers
        self.delta = delta
        self.last_visit = curves.cohort.intervals.left[rows]
        self.day = (leaving.times.left + leaving.times.right)[rows] / 2
        self.end = leaving.end[rows]
        self.every_end = leaving.end

    def _cumulative(self, thetas: Array, times: Array, among: Array) -> Array:
        return self.curves.main_hazard.values(thetas, self.curves.subjects.take(self.rows[among]), 0.0, times)

    def at_marks(self, thetas: Array, among: Array) -> list[Array]:
        """Return the cumulative hazard at L, D and the planned end, each shaped (draws, leavers, 1)."""
        marks = np.column_stack([self.last_visit[among], self.day[among], self.end[among]])
        return np.split(self._cumulative(thetas, marks, among), 3, axis=2)

    def hazards(self, thetas: Array, times: Array, among: Array) -> tuple[Array, Array]:
        """Return H(L, t) and (delta - 1) H(D, t), shaped (draws, leavers, times). Both stop at the planned end."""
        at_visit, at_day, at_end = self.at_marks(thetas, among)
        at_times = np.minimum(self._cumulative(thetas, times, among), at_end)
        after_leaving = np.maximum(at_times - at_day, 0)
        return np.maximum(at_times - at_visit, 0), (self.delta[among, None] - 1) * after_leaving

    def completed(self, thetas: Array) -> tuple[Array, Intervals, Array]:
        """Return the rows of the refit: each one's subject, its interval, and its probability at each draw."""
        seen = self.curves.cohort.intervals
        others = np.setdiff1d(np.arange(len(seen.left)), self.rows)
        edges = np.linspace(self.last_visit, self.end, _INTERVALS + 1, axis=1)
        survival = np.exp(-sum(self.hazards(thetas, edges, np.arange(len(self.rows)))))
        chances = -np.diff(survival, append=0).reshape(len(thetas), edges.size)
        subjects = np.append(others, self.rows.repeat(_INTERVALS + 1))
        right = np.append(seen.right[others], np.column_stack([edges[:, 1:], np.full(len(edges), np.inf)]))
        intervals = Intervals(np.append(seen.left[others], edges), right, np.zeros(len(right)))
        chances = np.hstack([np.ones((len(thetas), len(others))), chances])
        possible = chances[0] > 1e-12  # a flexible hazard may be zero throughout an interval
        return subjects[possible], intervals.take(possible), chances[:, possible]


class DeltaOutcomes(Outcomes):
    """Event times that are imputed under delta."""

    def __init__(self, leavers: Leavers) -> None:
        super().__init__(leavers.curves)
        self.leavers = leavers

    def complete(self, thetas: Array, rng: np.random.Generator, rows: Array) -> dict[str, Array]:
        """Draw each subject's own cumulative hazard at its event, and find the on-study one at that time."""
        leavers = self.leavers
        hazards = self.completed_hazard(thetas, rng, rows)
        left = np.isin(rows, leavers.rows)
        among = np.searchsorted(leavers.rows, rows[left])
        _, at_day, at_end = (each[..., 0] for each in leavers.at_marks(thetas, among))
        delta = leavers.delta[among]
        hazards[:, left] -= (delta - 1) * np.clip((hazards[:, left] - at_day) / delta, 0, at_end - at_day)
        return {self.name: self.within_intervals(thetas, rows, hazards)}


class Correction:
    """The regression of c(t) on x. `by` is the column between whose levels delta differs.

    The change c depends on a subject's group, through delta and the rate of leaving, and within it on the subject's own
    hazard, far from linearly. So x has a constant and an indicator for each two-valued term and each stratum, and those
    times powers of the on-study survival at half time, at the estimate `theta`. Redundant columns are left out, and the
    rest are made orthonormal.
    """

    def __init__(self, leavers: Leavers, theta: Array, by: str | None) -> None:
        self.leavers = leavers
        self.curves = curves = leavers.curves
        self.grid = np.linspace(0, leavers.every_end.max(), GRID)
        self._theta = theta
        terms = curves.subjects.covariates["event"]
        two_valued = np.flatnonzero(((terms == terms.min(axis=0)) | (terms == terms.max(axis=0))).all(axis=0))
        sources = curves.main_hazard.part.covariates.design.sources
        self._indicators = sorted(two_valued, key=lambda k: by not in sources[k])
        self._centre = self._survival(curves.subjects).mean()
        weights = curves.cohort.weights
        columns = self._columns(curves.subjects)
        self._transform = _orthonormalising((columns.T * weights) @ columns / weights.sum())
        self.x = columns @ self._transform
        self._followed = np.clip((leavers.every_end[:, None] - self.grid[:-1]) / self.grid[1], 0, 1)
        squares = np.stack([(self.x.T * weights * share) @ self.x for share in self._followed.T])
        # Where few are still followed, up to one further subject without a change keeps the fit determined.
        ridge = 1 - weights @ self._followed / weights.sum()
        self._inverses = np.linalg.inv(squares + ridge[:, None, None] * np.eye(self.x.shape[1]))

    def _survival(self, profiles: Profiles) -> Array:
        hazards = self.curves.main_hazard.values(self._theta[None], profiles, 0.0, self.grid[GRID // 2])
        return np.nan_to_num(np.exp(-hazards[0]))

    def _columns(self, profiles: Profiles) -> Array:
        strata = np.eye(len(self.curves.cohort.strata_levels))[profiles.strata, 1:]
        groups = np.column_stack([np.ones(len(strata)), profiles.covariates["event"][:, self._indicators], strata])
        survival = self._survival(profiles) - self._centre
        return np.hstack([groups, *(groups[:, :_MOST_WITH_RISK] * survival**k for k in range(1, _DEGREE + 1))])

    def design(self, profiles: Profiles) -> Array:
        """Return the x of each profile."""
        return self._columns(profiles) @ self._transform

    def _changes(self, thetas: Array, among: Array) -> Array:
        """Return the steps of c(t) on the grid, shaped (draws, leavers, steps)."""
        on_study, further = self.leavers.hazards(thetas, self.grid, among)
        return np.diff(np.exp(-on_study - further) - np.exp(-on_study))

    def _steps(self, thetas: Array) -> Array:
        """Return the steps of gamma, shaped (draws, steps, columns of x)."""
        rows = self.leavers.rows
        loads = self.x[rows] * self.curves.cohort.weights[rows, None]
        total = np.zeros((len(thetas), GRID - 1, loads.shape[1]))
        if len(rows):
            for among, _ in self.curves.subjects.take(rows).batches(len(thetas) * GRID):
                total += self._changes(thetas, among).swapaxes(1, 2) @ loads[among]
        return np.einsum("kij,dkj->dki", self._inverses, total)

    def gamma(self, thetas: Array) -> Array:
        """Return gamma at each draw, as one row of times by columns of x."""
        return _accumulated(self._steps(thetas))

    def influences(self, theta: Array) -> Array:
        """Return each subject's influence on gamma while theta is held: the sum of (X'WYX)^-1 x (dc - Y x'd gamma)."""
        rows = self.leavers.rows
        residuals = -self._followed * (self.x @ self._steps(theta[None])[0].T)
        residuals[rows] += self._changes(theta[None], np.arange(len(rows)))[0]
        return _accumulated(residuals[:, :, None] * (self.x @ self._inverses).swapaxes(0, 1))


def _accumulated(steps: Array) -> Array:
    """Return the running totals from 0 of steps shaped (rows, steps, columns), with one flat row for each."""
    return np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0))).reshape(len(steps), -1)


def _orthonormalising(products: Array) -> Array:
    """Return the Gram-Schmidt transform of columns with these mean products. It skips those that add nothing."""
    transform = np.empty((len(products), 0))
    for k, column in enumerate(np.eye(len(products))):
        for _ in range(2):  # the second pass removes the rounding error of the first
            column = column - transform @ (transform.T @ products @ column)
        if (square := column @ products @ column) > 1e-9 * products[k, k] + 1e-20:
            transform = np.column_stack([transform, column / np.sqrt(square)])
    return transform


class AdjustedView(View):
    """The time whose survival is S(t) + x'gamma(t). Past the last planned end it has the on-study hazard."""

    def __init__(self, correction: Correction) -> None:
        self.correction = correction
        self.curves = correction.curves
        self.grid = correction.grid
        self.on_study = HazardView(self.curves.main_hazard, self.curves.view(None).horizon)
        super().__init__(self.on_study.horizon)
        self.planned_end = self.grid[-1]
        self.cost = 2 + correction.x.shape[1]

    def _parts(self, thetas: Array, profiles: Profiles, times: Times) -> tuple[Array, Array, Array]:
        """Return S(t), x'gamma(t) and the latter's slope, all as they are at the planned end if that is earlier."""
        within = np.minimum(np.array(times, float, ndmin=3), self.planned_end)
        cell = np.clip(np.searchsorted(self.grid, within) - 1, 0, GRID - 2)
        x = self.correction.design(profiles)
        gamma = thetas[:, -GRID * x.shape[1] :].reshape(len(thetas), GRID, -1)
        draws = np.arange(len(thetas))[:, None, None]
        low, high = (np.einsum("drtj,rj->drt", gamma[draws, cell + step], x) for step in (0, 1))
        slope = (high - low) / self.grid[1]
        survival = np.exp(-self.on_study.cumulative(thetas, profiles, 0.0, within))
        return survival, low + slope * (within - self.grid[cell]), slope

    def unbounded(self, thetas: Array, profiles: Profiles, times: Times) -> Array:
        """Return S(t) + x'gamma(t), which for unusual covariates may not be a probability."""
        survival, change, _ = self._parts(thetas, profiles, times)
        return survival + change

    def _from_origin(self, thetas: Array, profiles: Profiles, times: Times) -> Array:
        until_end = -np.log(np.clip(self.unbounded(thetas, profiles, times), 1e-300, 1))
        if np.max(times) <= self.planned_end:
            return until_end
        return until_end + self.on_study.cumulative(thetas, profiles, self.planned_end, times)

    def cumulative(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> Array:
        return np.maximum(self._from_origin(thetas, profiles, times) - self._from_origin(thetas, profiles, start), 0)

    def rate(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> Array:
        survival, change, slope = self._parts(thetas, profiles, times)
        on_study = self.on_study.rate(thetas, profiles, start, times)
        adjusted = np.maximum(on_study * survival - slope, 0) / np.maximum(survival + change, 1e-300)
        return np.where(np.asarray(times) > self.planned_end, on_study, adjusted)

    def breaks(self, thetas: Array) -> Array:
        return self.on_study.breaks(thetas)
