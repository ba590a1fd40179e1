"""One time to event as a function of the parameters, for any profiles."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from .._data.responses.visits import Episodes
from .._helpers.maths import bisect
from .._helpers.types import Array, Times
from .hazard import Hazard
from .profiles import Profiles
from .weibull_times import are_weibull, weibull_times

_BISECTIONS = 36


class View:
    """The distribution of one time to event, as a function of the parameters `thetas` and of covariate profiles.

    Results are shaped (draws, profiles, times), and times broadcast to that.
    """

    cost = 1
    """The cells of working memory that one cell of a result takes."""

    steps = False
    """Whether the cumulative hazard is a step function."""
    additive = False
    """Whether covariates add to the hazard."""
    refuses_earlier_times = False
    """Whether to refuse a time before the `start` of a prediction."""
    event_by: float | None = None
    """A time by which the event is given to have happened."""
    planned_end = np.inf
    """A time after which to refuse predictions."""
    clock: str | None = None
    """The name of the view's time, if that counts from 0 at some event and is not the study's."""

    def __init__(self, horizon: float) -> None:
        """`horizon` is the last time at which anybody was seen."""
        self.horizon = horizon

    def cumulative(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> Array:
        """Return the cumulative hazard: minus the log probability of no event by each time, given none by `start`."""
        raise NotImplementedError

    def rate(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> Array:
        """Return the hazard at each time, given no event by `start`."""
        raise NotImplementedError

    def breaks(self, thetas: Array) -> Array:
        """Return the times at which the rate is not smooth."""
        raise NotImplementedError

    def membership(self, thetas: Array, profiles: Profiles) -> Array:
        """Return the probability that a profile is among those who have this time, shaped (draws, profiles)."""
        return np.ones((len(thetas), len(profiles)))

    def between(self, thetas: Array, profiles: Profiles, start: Array, stop: Array) -> Array:
        """Return the hazard that accumulates between each profile's `start` and `stop`, shaped (draws, profiles)."""
        start = np.atleast_2d(start)[:, :, None]
        stop = np.atleast_2d(stop)[:, :, None]
        parts = [
            self.cumulative(thetas, batch, start[:, rows], stop[:, rows])
            for rows, batch in profiles.batches(len(thetas) * self.cost)
        ]
        return np.concatenate(parts, axis=1)[:, :, 0]

    def invert(self, thetas: Array, profiles: Profiles, start: Times, cumulative_hazards: Array) -> Array:
        """Return when the hazard since `start` reaches each value (draws, profiles), or infinity if it never does."""
        start = np.broadcast_to(start, cumulative_hazards.shape)
        event_times = np.empty(cumulative_hazards.shape)
        for rows, batch in profiles.batches(40 * len(thetas)):
            low = start[:, rows, None]
            target = cumulative_hazards[:, rows, None]
            origin = low[:1] if (low == low[:1]).all() else low  # a start that all draws share is evaluated once

            def reached(times: Array, batch: Profiles = batch, origin: Array = origin, target: Array = target) -> Array:
                return self.cumulative(thetas, batch, origin, times) >= target

            event_times[:, rows] = bisect(reached, low, low + self.horizon, _BISECTIONS)[:, :, 0]
        return self.snapped(thetas, event_times)

    def snapped(self, thetas: Array, times: Array) -> Array:
        """Return times that were found by bisection, put exactly on the steps of a step function."""
        if not self.steps:
            return times
        steps = np.append(self.breaks(thetas), np.inf)
        return steps[np.searchsorted(steps, times - 1e-9 * self.horizon)]


class HazardView(View):
    """The time to the event of one hazard. Where covariates change, it sums over the episodes of each profile."""

    def __init__(self, hazard: Hazard, horizon: float) -> None:
        super().__init__(horizon)
        self.hazard = hazard
        self.steps = hazard.steps
        self.additive = hazard.link == "additive"

    def cumulative(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> Array:
        paths = profiles.paths
        if paths is None:
            return self.hazard.values(thetas, profiles, start, times)
        start = np.clip(_by_episode(start, paths), paths.start[:, None], paths.stop[:, None])
        times = np.clip(_by_episode(times, paths), paths.start[:, None], paths.stop[:, None])
        parts = self.hazard.values(thetas, profiles, start, times)
        return np.add.reduceat(parts, np.flatnonzero(paths.first), axis=1)

    def rate(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> Array:
        paths = profiles.paths
        if paths is None:
            return self.hazard.values(thetas, profiles, None, times)
        times = _by_episode(times, paths)
        inside = ((times > paths.start[:, None]) | paths.first[:, None]) & (times <= paths.stop[:, None])
        parts = np.where(inside, self.hazard.values(thetas, profiles, None, times), 0)
        return np.add.reduceat(parts, np.flatnonzero(paths.first), axis=1)

    def breaks(self, thetas: Array) -> Array:
        return self.hazard.breaks(thetas)

    def invert(self, thetas: Array, profiles: Profiles, start: Times, cumulative_hazards: Array) -> Array:
        unaltered = type(self).cumulative is HazardView.cumulative
        if unaltered and are_weibull([self.hazard], thetas, profiles):
            return weibull_times([self.hazard], thetas, profiles, start, cumulative_hazards)
        return super().invert(thetas, profiles, start, cumulative_hazards)


class GivenEvent(View):
    """The time of the `inner` view, given that the event happens by `event_by`."""

    event_by: float

    def __init__(self, inner: View, event_by: float) -> None:
        super().__init__(min(inner.horizon, event_by))
        self.inner = inner
        self.event_by = event_by
        self.cost = 3 * inner.cost

    def _still_to_come(self, thetas: Array, profiles: Profiles, times: Times) -> Array:
        """Return the probability of an event by `event_by`, given none by each time."""
        return -np.expm1(-self.inner.cumulative(thetas, profiles, np.minimum(times, self.event_by), self.event_by))

    def cumulative(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> Array:
        # With T the event time, this is log(1 + P(start < T <= time) / P(time < T <= event_by)).
        before = self.inner.cumulative(thetas, profiles, start, np.minimum(times, self.event_by))
        with np.errstate(divide="ignore", invalid="ignore"):
            odds = np.expm1(before) / self._still_to_come(thetas, profiles, times)
        return np.log1p(np.where(before > 0, odds, 0))

    def rate(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> Array:
        remaining = self._still_to_come(thetas, profiles, times)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(remaining > 0, self.inner.rate(thetas, profiles, start, times) / remaining, np.inf)

    def breaks(self, thetas: Array) -> Array:
        return np.union1d(self.inner.breaks(thetas), [self.event_by])


def _by_episode(times: Times, paths: Episodes) -> Array:
    """Return times with three axes, in which those of each profile are repeated for each of its episodes."""
    times = np.array(times, float, ndmin=3)
    return times if times.shape[1] == 1 else times[:, paths.subject]


class States:
    """A process among states, which the data call `values` and plots call `names`.

    Transition probabilities are reported for the `pairs` of states, which holds their numbers and is shaped (pairs, 2).
    `titles` has the title of each transition, and `initial` is the state in which predictions begin.
    """

    def __init__(
        self,
        values: Sequence[object],
        names: Sequence[str],
        pairs: Sequence[tuple[int, int]],
        titles: Mapping[str, str],
        initial: int = 0,
    ) -> None:
        self.values = values
        self.names = names
        self.pairs = np.array(pairs)
        self.titles = titles
        self.initial = initial

    def chances(self, thetas: Array, profiles: Profiles, start: float, times: Array) -> Array:
        """Return the transition probabilities from `start` to each time, shaped (draws, profiles, times, pairs)."""
        raise NotImplementedError

    def occupation(self, thetas: Array, profiles: Profiles, start: float, times: Array, state: int | None) -> Array:
        """Return the transition probabilities from one `state`, shaped (draws, profiles, times, its pairs).

        None stands for the state in which the profiles begin.
        """
        return self.chances(thetas, profiles, start, times)[..., self.beginning_in(state)]

    def source_of(self, transition: str | None) -> int | None:
        """Return the state that a transition leaves, if it is one and there is a choice."""
        return None

    def beginning_in(self, state: int | None) -> Array:
        """Return the numbers of the pairs that begin in a state, by default the initial one."""
        return np.flatnonzero(self.pairs[:, 0] == (self.initial if state is None else state))
