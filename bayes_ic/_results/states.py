"""Predictions and plots of a process among states."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._data.cohort import Cohort
from .._data.responses.panels import matching
from .._hazards.profiles import ALL_RECRUITS, Profiles
from .._hazards.views import States
from .._helpers import drawing, plot_labels
from .._helpers.common import DataError, as_text, listing
from .._helpers.types import Array, ArrayLike, Axes, Data, Drawn, Panels
from .description import AtRisk, SurvivalDescription
from .display import plots, state_plots
from .predict import lifetime
from .predict.prediction import Prediction, prediction
from .predict.predictor import Predictor
from .predict.prognosis import NotAbsorbed, Prognosis
from .solution import Solution
from .survival import SurvivalFit


@dataclass(frozen=True, kw_only=True)
class StatesDescription(SurvivalDescription):
    """The description of a process among states, which adds the states and their probabilities."""

    states: States

    @property
    def last_seen(self) -> float:
        """The last time at which anybody's state was seen."""
        return self.curves.view("overall").horizon

    @property
    def transient(self) -> list[int]:
        """The numbers of the states that can be left."""
        sources = (self.states.source_of(transition) for transition in self.states.titles)
        return [self.states.initial if source is None else source for source in sources]

    def state_labels(self) -> list[str]:
        """Return the name that plots give to each state."""
        given = plot_labels.given_names(self.states.values)
        pairs = zip(self.states.values, self.states.names, strict=True)
        return [given.get(as_text(value), plot_labels.state_name(name, "State")) for value, name in pairs]

    def part_labels(self) -> dict[str, str]:
        """Return each transition in the user's names for the states, if there are any."""
        given = plot_labels.given_names(self.states.values)
        if not given:
            return {}
        return {
            name: " → ".join(given[matching(state, given)] for state in name.split("->")) for name in self.states.titles
        }

    def transition_titles(self) -> dict[str, str]:
        """Return the title of each transition's panel."""
        own = {name: f"Transition {title}" for name, title in self.states.titles.items()}
        return own | self.part_labels()

    def at_risk(self, of: str | None, state: int | None) -> AtRisk:
        """Return the function that gives the probability of being in `state`, or in the one that `of` leaves."""
        state = self.states.source_of(of) if state is None else state
        if state is None:
            return super().at_risk(of, None)
        wanted = self.states.pairs[self.states.beginning_in(None), 1] == state

        def in_state(thetas: Array, profiles: Profiles, since: float, until: float) -> Array:
            return self.states.occupation(thetas, profiles, since, np.array([until]), None)[:, :, 0] @ wanted

        return in_state

    def population(self, profiles: Profiles, of: str | None, state: int | None, start: float) -> str | None:
        """Return the words for whom an average describes, with their state at `start` if that is given or assumed.

        The state is `state`, or else the one that the transition `of` leaves. `profiles.population` says who is
        averaged. It is `ALL_RECRUITS` if everybody was put in one assumed first state, for want of known ones at
        `start`.
        """
        state = self.states.source_of(of) if state is None else state
        first_state_assumed = profiles.population == ALL_RECRUITS
        if state is None and first_state_assumed and profiles.first_states is not None:
            state = int(profiles.first_states.state[0])
        if state is None:
            return profiles.population
        where = f"in state {as_text(self.states.values[state])} at time {start:g}"
        # "As if" puts everybody in the state. "Who are" weighs each by the probability of having reached it.
        if first_state_assumed or start <= self.curves.first:
            return f"{profiles.population or ALL_RECRUITS}, as if {where}"
        return f"{profiles.population or 'recruits'} who are {where}"


def late_entry_lines(cohort: Cohort) -> list[str]:
    """Return the printed line on whom an average describes, if subjects enter event-free at different times."""
    entry = cohort.outcome.entry
    if np.ptp(entry) == 0:
        return []
    return [f"Averages are over the recruits' covariates, with everybody event-free at time {entry.min():g}."]


class StatesFit(SurvivalFit):
    """The result of a model with several states.

    After `sample()`, the probabilities of the states are posterior means, so they add up to 1.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.datasets.heart_transplant()
    >>> fit = bic.IllnessDeath("illness_death(left, right, time, dead) ~ sex", data).fit()
    >>> isinstance(fit, bic.results.StatesFit)
    True
    """

    _solution: Solution[StatesDescription]

    def _state_number(self, state: object) -> int | None:
        """Return the number of the state that the user gave as `from_state`."""
        states = self._solution.description.states
        known = {as_text(states.values[number]): int(number) for number in states.pairs[:, 0]}
        if state is not None and matching(state, known) not in known:
            raise DataError(f"from_state takes {listing(known, 20)}, not {state!r}.")
        return None if state is None else known[matching(state, known)]

    def _named(self, numbers: Array, repeats: int) -> Array:
        """Return the data's values for some numbered states, all repeated `repeats` times."""
        return np.tile(pd.Index(self._solution.description.states.values)[numbers].to_numpy(), repeats)

    def _by_pair(
        self, predictor: Predictor, name: str, at: Array, limits: Array, pairs: Array, **ends: int
    ) -> Prediction:
        """Return the prediction of `limits`, which is shaped (3, profiles, values of `at`, pairs of states).

        Each keyword of `ends` names a column, for the first (0) or the second (1) state of each pair.
        """
        ending = self._solution.description.states.pairs[pairs]
        columns = {column: self._named(ending[:, end], len(at)) for column, end in ends.items()}
        return predictor.labelled(limits, **{name: np.repeat(at, len(pairs))}, **columns)

    def _prognosis(self, newdata: Data | None, start: ArrayLike | None, level: float, state: int | None) -> Prognosis:
        """Return the prognosis from a numbered state at `start`, or with None from each profile's first state."""
        description = self._solution.description
        predictor = self._predictor(newdata, "overall", start, level, state)
        pairs = description.states.beginning_in(state)
        return Prognosis(
            predictor,
            lambda thetas, profiles, times: description.states.occupation(
                thetas, profiles, predictor.start, times, state
            ),
            pairs,
            np.isin(description.states.pairs[pairs, 1], description.transient),
            max(description.last_seen, predictor.start),
            description.cohort.total,
        )

    def _prognosis_given(
        self,
        newdata: Data | None,
        start: ArrayLike | None,
        level: float,
        from_state: object,
        healthy_at: ArrayLike | None,
        ill_at: ArrayLike | None,
    ) -> Prognosis:
        """Return the prognosis from what the user knows of the subject. Most models take only `from_state`."""
        if healthy_at is not None or ill_at is not None:
            raise DataError("Only IllnessDeath predicts from healthy_at= or ill_at=. Pass start= and from_state=.")
        return self._prognosis(newdata, start, level, self._state_number(from_state))

    @prediction
    def survival(
        self,
        newdata: Data | None = None,
        times: ArrayLike | None = None,
        *,
        level: float = 0.95,
        start: ArrayLike | None = None,
        of: str | None = None,
        from_state: object = None,
        healthy_at: ArrayLike | None = None,
        ill_at: ArrayLike | None = None,
    ) -> Prediction:
        """The probability of being event-free at each time.

        With `from_state`, `healthy_at` or `ill_at`, it is the probability of not yet having reached an absorbing state.

        Parameters
        ----------
        newdata, times, level, start, of
            As in `SurvivalFit.survival`.
        from_state, healthy_at, ill_at
            As in `occupation`. With any of them, `of` is "overall" by default.

        Returns
        -------
        DataFrame
            As in `SurvivalFit.survival`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.datasets.heart_transplant()
        >>> fit = bic.IllnessDeath("illness_death(left, right, time, dead) ~ sex", data).fit()
        >>> alive = fit.survival({"sex": 0}, times=10, start=5, from_state=1)
        """
        description = self._solution.description
        state = self._state_number(from_state)
        has_history = healthy_at is not None or ill_at is not None
        if state is not None and state not in description.transient:
            raise DataError(f"from_state={from_state!r} is absorbing, so nobody survives in it. Pass another state.")
        if (state is not None or has_history) and of in (None, "overall"):
            prognosis = self._prognosis_given(newdata, start, level, from_state, healthy_at, ill_at)
            predictor = prognosis.predictor
            predictor.view = NotAbsorbed(prognosis)
            at = predictor.times(times)
            return predictor.labelled(predictor.survival(at), time=at)
        if has_history:
            raise DataError(
                f"From a history (healthy_at= or ill_at=), survival() takes only of='overall', not {of!r}. "
                "occupation() gives the probability of each state."
            )
        source = description.states.source_of(of)
        if state not in (None, description.states.initial if source is None else source):
            description.curves.view(of)  # an unknown name has its own error
            raise DataError(f"of={of!r} does not begin in from_state={from_state!r}. Leave out one of the two.")
        return self._curve("survival", newdata, times, of, start, level)

    @prediction
    def transition_probabilities(
        self,
        newdata: Data | None = None,
        times: ArrayLike | None = None,
        *,
        level: float = 0.95,
        start: ArrayLike | None = None,
    ) -> Prediction:
        """The probability of being in `to_state` at each time, given `from_state` at `start`.

        Parameters
        ----------
        newdata, times, level, start
            As in `survival`.

        Returns
        -------
        DataFrame
            As in `survival`, with `from_state` and `to_state`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.datasets.heart_transplant()
        >>> fit = bic.IllnessDeath("illness_death(left, right, time, dead) ~ sex", data).fit()
        >>> chances = fit.transition_probabilities({"sex": 0}, times=[5, 10])
        """
        states = self._solution.description.states
        predictor = self._predictor(newdata, "overall", start, level)
        at = predictor.times(times, refuse_earlier=True)
        every = np.arange(len(states.pairs))
        predictor.population = predictor.profiles.population  # each row has its own state at the start
        if predictor.weighs_condition:  # those in each state at the start are a different mix
            sources = dict.fromkeys(states.pairs[:, 0].tolist())
            parts = [self._prognosis(newdata, start, level, source).probabilities(at) for source in sources]
            limits = np.concatenate(parts, axis=-1)
        else:
            limits = predictor.limits(
                lambda thetas, profiles, _: states.chances(thetas, profiles, predictor.start, at),
                len(at),
                "probability",
            )
        return self._by_pair(predictor, "time", at, limits, every, from_state=0, to_state=1)

    @prediction
    def occupation(
        self,
        newdata: Data | None = None,
        times: ArrayLike | None = None,
        *,
        level: float = 0.95,
        start: ArrayLike | None = None,
        from_state: object = None,
        healthy_at: ArrayLike | None = None,
        ill_at: ArrayLike | None = None,
    ) -> Prediction:
        """The state occupation probabilities, which are the probabilities of being in each state at each time.

        Parameters
        ----------
        newdata, times, level, start
            As in `survival`.
        from_state : optional
            The state at `start`. By default each subject of the sample begins in its own first state. If some are first
            seen after `start`, the column `population` says who is averaged. New data begin in the most common first
            state. In `IllnessDeath` the default is 0, healthy, and state 1 is the same as `ill_at=start`.
        healthy_at : float, optional
            In `IllnessDeath`, when a patient who is alive at `start` was last known to be healthy. Illness may have
            begun unseen since then. The default `start` is then the later of `healthy_at` and `ill_at`.
        ill_at : float, optional
            In `IllnessDeath`, when the patient was first known to be ill. Illness began between `healthy_at` and this
            time. If the two are equal, it began exactly then. By default `healthy_at` is the earliest entry.

        Returns
        -------
        DataFrame
            As in `survival`, with `state`. Somebody who is known to be ill has no rows for state 0.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.datasets.heart_transplant()
        >>> fit = bic.IllnessDeath("illness_death(left, right, time, dead) ~ sex", data).fit()
        >>> fit.occupation({"sex": 0}, times=5)["estimate"].round(1).tolist()
        [0.5, 0.3, 0.2]
        >>> overdue = fit.occupation({"sex": 0}, times=[5, 10], healthy_at=2, start=5)
        """
        prognosis = self._prognosis_given(newdata, start, level, from_state, healthy_at, ill_at)
        later_state = self._state_number(from_state) not in (None, self._solution.description.states.initial)
        at = prognosis.predictor.times(times, later_state or healthy_at is not None or ill_at is not None)
        return self._by_pair(prognosis.predictor, "time", at, prognosis.probabilities(at), prognosis.pairs, state=1)

    @prediction
    def time_in_state(
        self,
        newdata: Data | None = None,
        horizon: ArrayLike | None = None,
        *,
        level: float = 0.95,
        start: ArrayLike | None = None,
        from_state: object = None,
        healthy_at: ArrayLike | None = None,
        ill_at: ArrayLike | None = None,
    ) -> Prediction:
        """The mean time spent in each state between `start` and the horizon.

        Parameters
        ----------
        horizon : array_like, optional
            The end of the period. By default it is the last observed time. `np.inf` gives the total time in each
            transient state. Those times add up to the life expectancy.
        newdata, level, start, from_state, healthy_at, ill_at
            As in `occupation`.

        Returns
        -------
        DataFrame
            As in `occupation`, with `horizon` in place of `time`. With an infinite horizon, the column `extrapolated`
            has the proportion of each estimate that lies beyond the data.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.datasets.heart_transplant()
        >>> fit = bic.IllnessDeath("illness_death(left, right, time, dead) ~ sex", data).fit()
        >>> years = fit.time_in_state({"sex": 0}, horizon=10)
        """
        prognosis = self._prognosis_given(newdata, start, level, from_state, healthy_at, ill_at)
        predictor = prognosis.predictor
        horizons = lifetime.read_horizons("horizon", predictor.last if horizon is None else horizon)
        if np.isfinite(horizons).all():
            limits = prognosis.time_until(horizons)
            return self._by_pair(predictor, "horizon", horizons, limits, prognosis.pairs, state=1)
        hazards = self._solution.description.curves.hazards.values()
        limits, extrapolated = lifetime.time_in_states(prognosis, horizons, hazards)
        # The total time in an absorbing state is infinite, so an infinite horizon has no row for one.
        reported = np.isfinite(horizons)[:, None] | prognosis.transient
        shown = reported.any(axis=0)
        times = self._by_pair(predictor, "horizon", horizons, limits[..., shown], prognosis.pairs[shown], state=1)
        times = lifetime.with_extrapolated(times, extrapolated[..., shown])
        return times if reported[:, shown].all() else times.take(np.resize(reported[:, shown], len(times.labels)))

    def _plot(self, ax: Axes | None, level: float, of: str | None, npmle: bool, counts: bool, by: str | None) -> Axes:
        """Draw `plot()`: all the states by default, or survival curves if any of their options is given."""
        if of is None and by is None and not (npmle or counts):
            return self._overview(ax, level)
        return super()._plot(ax, level, of or "overall", npmle, counts, by)

    def _overview(self, ax: Axes | None, level: float) -> Axes:
        return self.plot_occupation(ax=ax, level=level)

    def plot_intensities(
        self,
        newdata: Data | None = None,
        ax: Panels | None = None,
        *,
        cumulative: bool = True,
        level: float = 0.95,
        start: float | None = None,
    ) -> Array:
        """Plot the transition intensities, with a panel for each transition.

        Parameters
        ----------
        newdata, level, start
            As in `survival`.
        ax : sequence of Axes, optional
            One set of axes for each panel. By default a new figure is made.
        cumulative : bool
            Whether to show the cumulative intensity, or the intensity itself.

        Returns
        -------
        ndarray of Axes
            The panels.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.datasets.heart_transplant()
        >>> fit = bic.IllnessDeath("illness_death(left, right, time, dead) ~ sex", data).fit()
        >>> panels = fit.plot_intensities({"sex": [0, 1]})
        """
        titles = self._solution.description.transition_titles()
        panels = drawing.panels(ax, len(titles))
        kind = "cumulative" if cumulative else "hazard"
        for panel, (name, title) in zip(panels, titles.items(), strict=True):
            predictor = self._predictor(newdata, name, start, level)
            plots.curves(self._solution.cohort, predictor, kind, panel, title, legend=panel is panels[-1])
        return np.array(panels)

    def plot_occupation(
        self,
        newdata: Data | None = None,
        ax: Panels | None = None,
        *,
        start: float | None = None,
        from_state: object = None,
        until: float | None = None,
        level: float | None = None,
    ) -> Drawn:
        """Plot the state occupation probabilities, stacked, with a panel for each row of new data.

        Parameters
        ----------
        newdata, start, from_state
            As in `occupation`.
        ax : sequence of Axes, optional
            One set of axes for each panel. By default a new figure is made.
        until : float, optional
            The time at which the plot ends. The plot is hatched beyond the observed times.
        level : float, optional
            With a level such as 0.95, each boundary between two states has pointwise confidence limits. A boundary is
            the probability of being in any of the states beneath it.

        Returns
        -------
        Axes or ndarray of Axes
            The axes of the plot, in an array if there are several panels.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.datasets.heart_transplant()
        >>> fit = bic.IllnessDeath("illness_death(left, right, time, dead) ~ sex", data).fit()
        >>> panels = fit.plot_occupation({"sex": [0, 1]})
        """
        description = self._solution.description
        prognosis = self._prognosis(newdata, start, 0.95 if level is None else level, self._state_number(from_state))
        labels = description.state_labels()
        names = {int(number): labels[number] for number in description.states.pairs[prognosis.pairs, 1]}
        return state_plots.occupation(description.cohort, prognosis, names, ax, until, level)
