"""Curves, quantiles and restricted means of one event time, for given profiles or averaged over them."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd

from ..._hazards.profiles import Profiles
from ..._helpers.common import TIE, DataError, check_level, check_size, listing, read_time, read_times, warn
from ..._helpers.maths import bisect, gauss_legendre
from ..._helpers.types import Array, ArrayLike
from ..description import SurvivalDescription
from ..effects import random_effects
from ..intervals.uncertainty import EachDraw, sampling_variance
from ..solution import Solution
from .prediction import Prediction, requested_draws

MAX_ROWS = 50_000_000
MAX_HORIZONS = 2000
_ONE_ROW = np.zeros(1, int)
_MOST_CELLS = 500_000_000


def labels_of(profiles: Profiles) -> pd.DataFrame:
    """Return a row of labels for each profile, or one for their average."""
    if profiles.labels is None:
        return pd.DataFrame(index=range(len(profiles) if profiles.weights is None else 1))
    return profiles.labels


class Predictor:
    """Predictions for some profiles, given that they are event-free at `start`, or then in a `state`.

    In an average, and over new groups, each case counts by its probability of meeting that condition.

    Its methods give arrays shaped (3, profiles, values): the estimate, and its lower and upper confidence limits.
    Averaged profiles count as one. `thetas` is shaped (draws, parameters). `last` is the last observed time, and
    `breaks` holds the times at which the hazard is not smooth.

    `_at_risk` gives the probability of the condition, and `_event_free` that of no event of any kind. `_selected` says
    that the condition holds for only some cases even at the earliest entry, as that of falling ill does. `_groups` is
    the quadrature over the random effects of new groups, or None if there are none to average over.
    """

    def __init__(
        self,
        solution: Solution[SurvivalDescription],
        profiles: Profiles,
        of: str | None,
        start: float | None,
        level: float,
        state: int | None = None,
    ) -> None:
        check_level(level)
        curves = solution.description.curves
        self.profiles = profiles = curves.condensed(solution.theta, profiles)
        self.view = curves.view(of)
        self.level = level
        self.last = self.view.horizon
        first = 0.0 if self.view.clock else curves.first
        self.start = first if start is None else read_time("start", start)
        self._default_start = start is None
        if not self.view.clock:
            curves.check(solution.theta, self.view, profiles, self.start)
        self._theta = solution.theta
        averaged = profiles.weights is not None
        selection = solution.description.selection(of, self.start) if averaged else None
        self._selected = selection is not None
        self._at_risk = selection or solution.description.at_risk(of, state)
        self.population = solution.description.population(profiles, of, state, self.start) if averaged else None
        """Whom an average describes, if that needs saying."""
        self._event_free = solution.description.at_risk(None if None in curves.views else "overall", None)
        self._groups = curves.new_groups(solution.theta, profiles)
        in_known_groups = curves.effects and any(
            shift.latent and shift.latent[1].any() for shift in profiles.shifts.values()
        )
        self.uncertainty = requested_draws.get() or (
            random_effects.with_effects(solution, level) if in_known_groups else solution.uncertainty_at(level)
        )
        self._earliest_entry = first
        self._effects_since = first
        """The time at which the groups' effects have their stated distribution. Later, survivors are less frail."""
        if curves.effects.whole_groups and not self.view.clock:
            self._effects_since = max(hazard.begins for hazard in curves.hazards.values())
        self.mixed = averaged or self._groups is not None
        """Whether a prediction is an average, of which probabilities are taken and not hazards."""
        self.breaks = np.union1d(self.view.breaks(solution.theta[None]), curves.cuts)

    @property
    def weighs_condition(self) -> bool:
        """Whether the condition at `start` changes the mix of cases that is averaged."""
        return self._selected or (self.mixed and self.start > self._effects_since)

    def labelled(self, limits: Array, **along: Array) -> Prediction:
        """Return the prediction of these limits, with the labels `along` each profile, such as `time`."""
        return self.qualified(Prediction.of(labels_of(self.profiles), limits, **along))

    def qualified(self, prediction: Prediction) -> Prediction:
        """Add the labels `population` and `given_event_by` to a prediction, if they apply."""
        for name, value in (("population", self.population), ("given_event_by", self.view.event_by)):
            if value is not None:
                prediction.labels.insert(prediction.labels.shape[1], name, value)
        return prediction

    def times(self, times: ArrayLike | None, refuse_earlier: bool = False) -> Array:
        """Return the checked times, by default a grid. Times before `start` may be refused or warned of."""
        if times is None:
            return np.linspace(self.start, max(self.last, self.start), 101)
        times = read_times("times", times)
        self._check_planned("time", times)
        earlier = times[times < self.start * (1 - TIE)]
        problem = f"The time {listing(earlier.tolist())} is before start={self.start:g}"
        remedy = "Times count from the origin and not from start, which by default is the earliest entry."
        if len(earlier) and (refuse_earlier or self.view.refuses_earlier_times):
            raise DataError(f"{problem}. {remedy} Ask for later times, or pass an earlier start=.")
        if self._default_start and earlier.any():
            warn(f"{problem}, when everybody is assumed to be event-free. {remedy}")
        return times

    def _check_planned(self, noun: str, times: Array) -> None:
        """Refuse times after the planned end of follow-up, which only a model of dropout has. `noun` names them."""
        end = self.view.planned_end
        if len(later := times[times > end * (1 + TIE)]):
            raise DataError(
                f"The {noun} {listing(later.tolist())} is beyond the planned end of follow-up, {end:g}, after which "
                f"the assumption on dropout says nothing. Ask for {end:g} or less."
            )

    def end(self, until: float | None) -> float:
        """Return the time at which a plot stops."""
        end = self.last if until is None else read_time("until", until)
        if end <= self.start:
            raise DataError(f"The plot ends at {end:g}, which must be later than start={self.start:g}. Pass until=.")
        self._check_planned("time", np.array([end]))
        return end

    def limits(
        self,
        function: Callable[..., Array],
        width: int,
        scale: str,
        finish: Callable[[Array], Array] = np.positive,
        repeats: int = 1,
    ) -> Array:
        """Return the estimate and confidence limits of `function(thetas, profiles, rows)`, formed on a `scale`.

        The function uses `width` cells for each draw and profile, and the caller will ask `repeats` times. Averaged
        profiles are averaged draw by draw. `finish` then makes the quantity of interest.
        """
        profiles = self.profiles
        width = width * self.view.cost
        repeats *= 1 if self._groups is None else len(self._groups.grid)
        if len(profiles) * width > MAX_ROWS * self.view.cost and profiles.weights is None:
            raise DataError(f"That is more than {MAX_ROWS:,} predictions. Ask for fewer rows or times at once.")
        uncertainty = self.uncertainty.affordable(len(profiles.strata) * width * repeats)
        if len(uncertainty.thetas) * width > _MOST_CELLS:
            raise DataError(
                f"The limit is {_MOST_CELLS:,} values for one row over all draws. Ask for fewer times at once."
            )
        with np.errstate(all="ignore"):
            if profiles.weights is not None:
                values = finish(self.mean(function, uncertainty.thetas, width))
                sampling = sampling_variance(self.influences(function, width, finish))
                return uncertainty.interval(values, self.level, scale, sampling)
            batches = profiles.batches(len(uncertainty.thetas) * width)
            parts = (finish(self._values(function, uncertainty.thetas, batch, rows)) for rows, batch in batches)
            return np.concatenate([uncertainty.interval(part, self.level, scale) for part in parts], axis=1)

    def mean(self, function: Callable[..., Array], thetas: Array, width: int) -> Array:
        """Return each draw's average over the profiles, weighted by their probability of the condition at `start`."""
        total = np.zeros(())
        total_weight = np.zeros(len(thetas))
        for _, batch in self.profiles.batches(len(thetas) * width):
            weights = self._weights(thetas, batch)
            total = total + np.einsum("dr...,dr->d...", self._values(function, thetas, batch, _ONE_ROW), weights)
            total_weight = total_weight + weights.sum(1)
        return (total.T / total_weight).T[:, None]

    def _condition(self, thetas: Array, batch: Profiles) -> Array:
        """Return the probability of the condition at `start`. If it is zero for all, profiles keep their weights."""
        return np.maximum(self._at_risk(thetas, batch, self._effects_since, self.start), 1e-200)

    def _values(self, function: Callable[..., Array], thetas: Array, batch: Profiles, rows: Array) -> Array:
        """Return the function's values by draw and profile, averaged over the effects of any new groups."""
        if self._groups is None:
            return function(thetas, batch, rows)
        condition = functools.partial(self._condition, thetas) if self.weighs_condition else None
        return self._groups.average(lambda profiles: function(thetas, profiles, rows), thetas, batch, condition)

    def _weights(self, thetas: Array, batch: Profiles) -> Array:
        """Return the weight of each profile in the average, by draw.

        The sample's mix of covariates is taken as that of the population at the earliest entry.
        """
        assert batch.weights is not None
        weights = batch.weights * self.view.membership(thetas, batch)
        if self.start <= self._earliest_entry and not self._selected:
            return weights
        if self._groups is None:
            return weights * self._condition(thetas, batch)
        weights = weights * self._groups.average(functools.partial(self._condition, thetas), thetas, batch)
        # The sample is of those who reached entry event-free, so the condition is taken given that.
        if self._effects_since < self._earliest_entry:
            entering = functools.partial(
                self._event_free, thetas, since=self._effects_since, until=self._earliest_entry
            )
            weights = weights / self._groups.average(entering, thetas, batch)
        return weights

    def influences(
        self, function: Callable[..., Array], width: int, finish: Callable[[Array], Array] = np.positive
    ) -> Array:
        """Return each subject's or cluster's influence on the average, since the covariates are a sample too.

        It is taken at the estimate, and passes through `finish` by central differences.
        """
        theta = self._theta[None]
        profiles = self.profiles
        assert profiles.weights is not None and profiles.units is not None
        batches = [batch for _, batch in profiles.batches(width)]
        values = np.concatenate([self._values(function, theta, batch, _ONE_ROW)[0] for batch in batches])
        weights = np.concatenate([self._weights(theta, batch)[0] for batch in batches])
        mean = np.tensordot(weights / weights.sum(), values, 1)
        # A profile pulls a weighted mean by its share of the weight times its distance from that mean.
        moves = 1e-4 * ((values - mean).T * weights / weights.sum()).T
        slopes = ((finish(mean + moves) - finish(mean - moves)).T / (2e-4 * profiles.weights)).T
        return (profiles.units @ slopes.reshape(len(slopes), -1)).reshape(-1, *slopes.shape[1:])

    def cumulative(self, times: Array, repeats: int = 1) -> Array:
        """Return the cumulative hazard with its limits, at shared times or at a row of times for each profile."""
        limits = self._pointwise(times, repeats)
        if self.uncertainty.steps is not None:
            # A cumulative hazard never falls, so a limit at one time also holds for the others. This
            # mends the delta method where few data remain.
            grid, floor, ceiling = self._envelope
            cell = np.broadcast_to(np.searchsorted(grid, times), limits.shape[1:])
            limits[1] = np.clip(np.take_along_axis(floor, cell, 1), limits[1], limits[0])
            limits[2] = np.clip(np.take_along_axis(ceiling, cell, 1), limits[0], limits[2])
        return limits

    @functools.cached_property
    def _envelope(self) -> tuple[Array, Array, Array]:
        """Return a grid of times, the highest lower limit before each cell, and the lowest upper limit after it."""
        grid = self.start + max(self.last - self.start, 0) * np.linspace(0, 1, 25)
        _, lower, upper = self._pointwise(grid, 1)
        floor = np.pad(np.maximum.accumulate(lower, axis=1), ((0, 0), (1, 0)))
        ceiling = np.minimum.accumulate(upper[:, ::-1], axis=1)[:, ::-1]
        return grid, floor, np.pad(ceiling, ((0, 0), (0, 1)), constant_values=np.inf)

    def _pointwise(self, times: Array, repeats: int) -> Array:
        """Return the cumulative hazard with confidence limits that are formed at each time separately."""

        def accumulated(thetas: Array, profiles: Profiles, rows: Array) -> Array:
            return self.view.cumulative(thetas, profiles, self.start, times if times.ndim == 1 else times[rows])

        if not self.mixed:
            return self.limits(accumulated, times.shape[-1], "positive", repeats=repeats)

        def risk_and_survival(thetas: Array, profiles: Profiles, rows: Array) -> Array:
            hazard = accumulated(thetas, profiles, rows)
            return np.stack([-np.expm1(-hazard), np.exp(-hazard)], axis=-1)

        return self.limits(
            risk_and_survival,
            2 * times.shape[-1],
            "positive",
            lambda mean: np.log1p(mean[..., 0] / mean[..., 1]),
            repeats,
        )

    def survival(self, times: Array) -> Array:
        """Return survival with its confidence limits, which swap places with those of the cumulative hazard."""
        return np.exp(-self.cumulative(times))[[0, 2, 1]]

    def incidence(self, times: Array) -> Array:
        """Return the probability that the event has happened, with its confidence limits."""
        return -np.expm1(-self.cumulative(times))

    def hazard(self, times: Array) -> Array:
        """Return the hazard with its confidence limits. That of an average is mean density over mean survival."""
        if self.view.steps:
            raise DataError(
                "A step function has no hazard rate. Use cumulative_hazard(), or fit with baseline=Spline()."
            )
        if (times < self.start).any():
            raise DataError(f"The hazard is defined from start={self.start:g} on. Ask for later times.")

        def rate(thetas: Array, profiles: Profiles, rows: Array) -> Array:
            return self.view.rate(thetas, profiles, self.start, times)

        if not self.mixed:
            return self.limits(rate, len(times), "positive")

        def density_and_survival(thetas: Array, profiles: Profiles, rows: Array) -> Array:
            alive = np.exp(-self.view.cumulative(thetas, profiles, self.start, times)) + 1e-300
            return np.stack([alive * rate(thetas, profiles, rows), alive], axis=-1)

        return self.limits(density_and_survival, 2 * len(times), "positive", lambda mean: mean[..., 0] / mean[..., 1])

    def quantile(self, probabilities: Array) -> Array:
        """Return the times at which the survival curve and each of its limits first fall to 1 - probability."""
        if isinstance(self.uncertainty, EachDraw):
            draws = self.quantiles_at(self.uncertainty.thetas, probabilities)
            sampling = sampling_variance(self.quantile_influences(probabilities))[None]
            return self.uncertainty.interval(draws, self.level, "positive", sampling)
        target = -np.log1p(-probabilities)
        # The upper limit of the cumulative hazard reaches the target first, and so gives the quantile's lower limit.
        limit_order = np.array([0, 2, 1])
        rows = len(self.profiles) if self.profiles.weights is None else 1

        def reached(times: Array) -> Array:
            limits = self.cumulative(times.reshape(rows, -1), repeats=10).reshape(3, rows, 3, -1)
            return limits[limit_order, :, np.arange(3)].swapaxes(0, 1) >= target * (1 - 1e-12)

        low = np.full((rows, 3, len(probabilities)), self.start)
        quantiles = bisect(reached, low, low + self.last, 48)
        return self.view.snapped(self.uncertainty.thetas, quantiles).swapaxes(0, 1)

    def quantiles_at(self, thetas: Array, probabilities: Array) -> Array:
        """Return when each draw's survival curve first falls to 1 - probability, shaped (draws, profiles, values)."""
        width = len(probabilities) * self.view.cost
        averaged = self.profiles.weights is not None

        def reached(times: Array) -> Array:
            def risk(thetas: Array, profiles: Profiles, rows: Array) -> Array:
                return -np.expm1(-self.view.cumulative(thetas, profiles, self.start, times[:, rows]))

            if averaged:
                risks = self.mean(risk, thetas, width)
            else:
                batches = self.profiles.batches(len(thetas) * width)
                risks = np.concatenate([self._values(risk, thetas, batch, rows) for rows, batch in batches], axis=1)
            return risks >= probabilities * (1 - 1e-12)

        low = np.full((len(thetas), 1 if averaged else len(self.profiles), len(probabilities)), self.start)
        with np.errstate(all="ignore"):
            return self.view.snapped(thetas, bisect(reached, low, low + self.last, 48))

    def quantile_influences(self, probabilities: Array, logged: bool = False) -> Array:
        """Return each unit's influence on an average's quantiles or their logarithms, shaped (units, values).

        It is the influence on survival there, over the curve's slope. A step function's slope needs a wide window.
        """
        if self.profiles.weights is None or len(self.profiles) == 1:
            return np.zeros((1, len(probabilities)))
        window = (0.25 if self.view.steps else 0.01) * np.minimum(probabilities, 1 - probabilities)
        around = np.concatenate([probabilities - window, probabilities, probabilities + window])
        before, quantiles, after = self.quantiles_at(self._theta[None], around).reshape(3, -1)
        nodes = np.where(np.isfinite(quantiles), quantiles, self.last)
        of_survival = self.influences(self.survival_times(nodes, np.eye(len(nodes))), len(nodes) * self.view.cost)
        with np.errstate(all="ignore"):
            return of_survival * (after - before) / (2 * window * (quantiles if logged else 1))

    def quadrature(self, horizons: Array) -> tuple[Array, Array]:
        """Return nodes, and weights shaped (nodes, horizons) that integrate a curve from `start` to each horizon."""
        check_size("horizon", horizons, MAX_HORIZONS)
        self._check_planned("horizon", horizons)
        if (horizons <= self.start).any():
            raise DataError(f"The horizon must be later than start={self.start:g}.")
        edges = [np.array([self.start]), horizons, self.breaks]
        if self.profiles.paths is not None and self.profiles.weights is None:
            edges.append(self.profiles.paths.start)
        if not self.view.steps:  # panels shrink towards the start, where a hazard may be infinite
            shares = np.concatenate([np.arange(1, 12) / 12, 2.5 ** -np.arange(3.0, 15)])
            edges.append(self.start + (horizons.max() - self.start) * shares)
        cuts = np.unique(np.clip(np.concatenate(edges), self.start, horizons.max()))
        nodes, weights = (array.ravel() for array in gauss_legendre(cuts[:-1], cuts[1:], 1 if self.view.steps else 6))
        return nodes, weights[:, None] * (nodes[:, None] < horizons)

    def survival_times(self, nodes: Array, weights: Array) -> Callable[..., Array]:
        """Return the function that gives survival at the nodes, multiplied by the matrix of weights."""
        return lambda thetas, profiles, rows: (
            np.exp(-self.view.cumulative(thetas, profiles, self.start, nodes)) @ weights
        )

    def rmst(self, horizons: Array) -> Array:
        """Return the restricted mean survival time from `start` to each horizon, with its confidence limits."""
        nodes, weights = self.quadrature(horizons)
        spans = horizons - self.start
        return self.limits(self.survival_times(nodes, weights / spans), len(nodes), "probability") * spans
