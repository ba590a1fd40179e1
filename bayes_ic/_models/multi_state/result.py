"""The result of the multi-state model."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._data.responses.panels import matching
from ..._helpers import drawing, plot_labels
from ..._helpers.common import DataError, as_text, check_level, listing, read_times, warn
from ..._helpers.types import Array, ArrayLike, Axes, Data, Grouping, Panels
from ..._inference.estimates import Draws
from ..._results.checks import draws as checks
from ..._results.predict.prediction import Prediction, prediction
from ..._results.solution import Solution
from ..._results.states import StatesDescription, StatesFit
from ..._results.varying_effects import VaryingEffectsFit
from . import draws
from .diagram import draw_readings, draw_states
from .hidden import true_state_probabilities
from .process import Chain

_MOST_DRAWS = 400
"""After `sample()`, the probabilities of true states are averaged over at most this many draws."""


@dataclass(frozen=True, kw_only=True)
class MultiStateDescription(StatesDescription):
    """The description of a multi-state model, whose outcomes are a panel and whose states form a Markov chain."""

    outcomes: draws.PanelOutcomes
    states: Chain


class MultiStateFit(StatesFit, VaryingEffectsFit):
    """The result of `MultiState`.

    Survival, hazards and quantiles need `of=`. It takes a transition, or "overall" for the time of reaching an
    absorbing state.

    In an average over the sample, each subject begins in its own first state and keeps its first covariates. If some
    are first seen after `start`, the column `population` says whom the average describes. New data begin in the most
    common first state. They may give covariates that change over time.

    If states are misclassified, predictions refer to the true states. Predictive checks refer to the recorded states.

    `parameters()` has the transition intensities of a subject whose terms are all zero. Its part "misclassified" has
    the probability of each misclassification. Its part "first_state" has the probability of each true first state,
    except the state that is recorded most often, which has the remaining probability.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> visits, moves = bic.simulate.multi_state(seed=1), ["1->2", "2->1", "1->3", "2->3"]
    >>> fit = bic.MultiState("states(id, time, state) ~ 1", visits, transitions=moves, exact=[3]).fit()
    >>> alive = fit.survival(times=3, of="overall")
    """

    _solution: Solution[MultiStateDescription]

    def _parameter_table(self, level: float) -> pd.DataFrame:
        """Return `parameters()`, whose last rows are any probabilities of misclassification and of first states."""
        table = super()._parameter_table(level)
        readings = self._solution.description.outcomes.readings
        if readings.blocks:  # their limits are formed on the logit scale, so that they stay below 1
            uncertainty = self._solution.uncertainty
            limits = uncertainty.interval(readings.reported(uncertainty.thetas), level, "probability")
            table.loc[table.index[-len(readings.blocks) :], ["lower", "upper"]] = limits[1:].T
        return table

    def _true_states(self, subjects: Array) -> Array:
        """Return the probability of each true state at each row of these subjects, shaped (rows, states)."""
        solution = self._solution
        outcomes = solution.description.outcomes
        thetas = solution.theta[None]
        if isinstance(solution.estimate, Draws):
            thetas = solution.thetas[:: math.ceil(len(solution.thetas) / _MOST_DRAWS)]
        return true_state_probabilities(outcomes.curves, outcomes.readings, outcomes.timeline, subjects, thetas)

    def true_states(self) -> pd.DataFrame:
        """For each row of the data, the probability of each true state given all of that subject's rows.

        After `fit()` the probabilities are evaluated at the estimate. After `sample()` they are posterior means.

        Returns
        -------
        DataFrame
            `id`, `time`, `state` and `probability`, in the order of subject, time and state.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> visits, moves = bic.simulate.misclassified_states(seed=1), ["1->2", "1->3", "2->3"]
        >>> options = {"transitions": moves, "exact": [3], "misclassified": ["1->2", "2->1"]}
        >>> fit = bic.MultiState("states(id, time, state) ~ 1", visits, **options).fit()
        >>> fit.true_states()["probability"][:3].tolist()
        [1.0, 0.0, 0.0]
        """
        panel = self._solution.cohort.panel
        probabilities = self._true_states(np.arange(len(panel.ids)))
        rows, states = probabilities.shape
        columns = {
            "id": panel.ids[panel.subject].repeat(states),
            "time": panel.time.repeat(states),
            "state": self._named(np.arange(states), rows),
            "probability": probabilities.ravel(),
        }
        return pd.DataFrame(columns)

    def plot_true_states(self, id: object, ax: Axes | None = None) -> Axes:
        """Plot one subject's recorded states beside the probabilities of the true states.

        The area of each disc is proportional to the probability.

        Parameters
        ----------
        id : object
            The subject's identifier in the data.
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        Axes
            The axes of the plot.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> visits, moves = bic.simulate.misclassified_states(seed=1), ["1->2", "1->3", "2->3"]
        >>> options = {"transitions": moves, "exact": [3], "misclassified": ["1->2", "2->1"]}
        >>> fit = bic.MultiState("states(id, time, state) ~ 1", visits, **options).fit()
        >>> ax = fit.plot_true_states(3)
        """
        cohort = self._solution.cohort
        visits = self._solution.description.outcomes.visits
        ids = [as_text(value) for value in visits.panel.ids]
        if as_text(id) not in ids:
            raise DataError(f"The fit has no subject {id!r}. Its subjects are {listing(visits.panel.ids)}.")
        subject = ids.index(as_text(id))
        axes = drawing.time_axes(ax, cohort.time_name, "", f"Subject {ids[subject]}")
        draw_readings(
            axes, visits, self._solution.description.state_labels(), subject, self._true_states(np.array([subject]))
        )
        return axes

    @prediction
    def mean_sojourn(
        self, newdata: Data | None = None, *, level: float = 0.95, start: ArrayLike | None = None
    ) -> Prediction:
        """The mean sojourn time in each transient state, for a stay that begins at `start`.

        Parameters
        ----------
        newdata, level, start
            As in `survival`.

        Returns
        -------
        DataFrame
            As in `survival`, with the column `state` in place of `time`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> visits, moves = bic.simulate.multi_state(seed=1), ["1->2", "2->1", "1->3", "2->3"]
        >>> fit = bic.MultiState("states(id, time, state) ~ 1", visits, transitions=moves, exact=[3]).fit()
        >>> fit.mean_sojourn()["state"].tolist()
        [1, 2]
        """
        chain = self._solution.description.states
        predictor = self._predictor(newdata, "overall", start, level)
        limits = predictor.limits(
            lambda thetas, profiles, _: chain.sojourns(thetas, profiles, predictor.start), 1, "positive"
        )
        if (endless := np.isinf(limits[0])).any():  # the last rate is zero, so only the stay so far is known
            so_far = predictor.limits(
                lambda thetas, profiles, _: chain.sojourns(thetas, profiles, predictor.start, predictor.last),
                1,
                "positive",
            )
            limits[1] = np.where(endless, so_far[1], limits[1])
            warn(
                "The rate of leaving a state is estimated at zero in the last period. So its mean sojourn time has "
                "only a lower limit."
            )
        predictor.population = predictor.profiles.population  # each row has its own state at the start
        return predictor.labelled(limits, state=self._named(np.flatnonzero(~chain.graph.absorbing), 1))

    def moves(self) -> pd.DataFrame:
        """Count the pairs of states, or censoring codes, that were recorded at consecutive visits.

        Returns
        -------
        DataFrame
            The rows are the states at one visit, and the columns are the states at the next.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> visits, moves = bic.simulate.multi_state(seed=1), ["1->2", "2->1", "1->3", "2->3"]
        >>> fit = bic.MultiState("states(id, time, state) ~ 1", visits, transitions=moves, exact=[3]).fit()
        >>> fit.moves().shape
        (2, 3)
        """
        cohort = self._solution.cohort
        chain = self._solution.description.states
        panel = cohort.panel
        codes = list(chain.graph.sets)
        code_at_visit = np.array([codes.index(matching(value, codes)) for value in panel.values])[panel.code]
        ends = np.flatnonzero(~panel.first)
        counts = np.zeros((len(codes), len(codes)))
        np.add.at(counts, (code_at_visit[ends - 1], code_at_visit[ends]), cohort.weights[panel.subject[ends]])
        written = {matching(value, codes): value for value in panel.values}
        labels = pd.Index([*chain.values, *(written.get(code, code) for code in codes[chain.graph.size :])])
        table = pd.DataFrame(
            counts if (counts % 1).any() else counts.astype(int), labels.rename("from"), labels.rename("to")
        )
        return table[counts.any(axis=1)]

    def _prevalences(
        self, times: ArrayLike | None, by: Grouping | None, seed: int | None
    ) -> tuple[Array, list[str], Array, Array]:
        """Return the times, the groups' labels, and the observed and replicated numbers in each state.

        The observed counts are shaped (groups, times, states), and the others (replicates, groups, times, states).
        """
        description = self._solution.description
        rng = np.random.default_rng(seed)
        cohort = description.cohort
        fractional = (cohort.weights % 1).any()  # each subject is then replicated once, and counts by its weight
        rows = np.arange(cohort.size) if fractional else cohort.expanded("A predictive check")
        weights = cohort.weights if fractional else np.ones(len(rows))
        codes, labels = cohort.grouping(by)
        schedule = draws.Schedule(description.outcomes.visits, rows, rng, codes[rows])
        if times is None:
            times = np.linspace(schedule.time.min(), np.quantile(schedule.time[schedule.last], 0.9), 21)[1:]
        times = np.unique(read_times("times", times))
        graph = description.states.graph
        if (graph.exact & ~graph.absorbing).any():
            schedule.add_checkpoints(times)
        thetas = checks.spread_draws(self._solution, 10 * len(schedule.time), rng, 400)
        paths = description.outcomes.paths(thetas, rng, schedule)
        # The data are counted first, in the same way as each replicated set of paths.
        counts = [
            draws.prevalence(schedule, state, since, times, codes[rows], weights, graph.size)
            for state, since in itertools.chain([(schedule.state, schedule.time)], paths)
        ]
        return times, labels, counts[0], np.array(counts[1:])

    def prevalence(
        self, times: ArrayLike | None = None, by: Grouping | None = None, *, level: float = 0.95, seed: int | None = 0
    ) -> pd.DataFrame:
        """The observed and expected prevalence of each state.

        The observed prevalence is the proportion of the subjects under follow-up who were last seen in the state. The
        expected prevalence comes from data replicated from the model. Subjects count by their weights.

        Parameters
        ----------
        times : array_like, optional
            The times at which to count. By default there are 20, which span most of the follow-up.
        by : str or array_like, optional
            The groups to compare. Give a column that the model uses, or one value for each subject.
        level : float
            The probability of the central range of the replicates.
        seed : int, optional
            A seed, which makes the random draws reproducible.

        Returns
        -------
        DataFrame
            `observed` is the prevalence in the data, and `followed` is its denominator. `expected` is the mean of the
            replicates. `lower` and `upper` are the ends of their range.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> visits, moves = bic.simulate.multi_state(seed=1), ["1->2", "2->1", "1->3", "2->3"]
        >>> fit = bic.MultiState("states(id, time, state) ~ 1", visits, transitions=moves, exact=[3]).fit()
        >>> shares = fit.prevalence([2, 4])
        """
        check_level(level)
        times, labels, observed, replicated = self._prevalences(times, by, seed)
        followed = np.broadcast_to(observed.sum(axis=-1, keepdims=True), observed.shape)
        lower, upper = np.quantile(replicated, [(1 - level) / 2, (1 + level) / 2], axis=0)
        counts = {"observed": observed, "expected": replicated.mean(axis=0), "lower": lower, "upper": upper}
        index = pd.MultiIndex.from_product(
            [labels, times, self._solution.description.states.values], names=["group", "time", "state"]
        )
        table = pd.DataFrame({name: count.ravel() for name, count in counts.items()}, index)
        followed = followed.ravel()
        table = table.div(followed, axis=0).reset_index()
        table["followed"] = followed if (followed % 1).any() else followed.astype(int)
        return table.drop(columns="group") if by is None else table

    def _plot_replicated_curves(self, by: Grouping | None, ax: Panels | None, seed: int | None) -> Array:
        """Plot each state's observed prevalence over a 95% band of replicates, with a panel for each state."""
        description = self._solution.description
        table = self.prevalence(None, by, seed=seed)
        panels = drawing.panels(ax, len(description.states.names))
        dots: dict[str, Any] = {"linestyle": "", "marker": "o", "markersize": 3}
        if by is None:
            dots["color"] = "black"
        by_state = table.groupby("state", sort=False)
        for panel, name, (_, rows) in zip(panels, description.state_labels(), by_state, strict=True):
            axes = drawing.time_axes(panel, description.cohort.time_name, "Share of those followed", name)
            groups = {"": rows} if by is None else dict(list(rows.groupby("group", sort=False)))
            for k, group in enumerate(groups.values()):
                band = (group[column] for column in ("time", "expected", "lower", "upper"))
                drawing.band(axes, *band, among=len(groups), color=drawing.colour(k), linestyle="--")
                axes.plot(group["time"], group["observed"], **{"color": drawing.colour(k), **dots})
            axes.set_ylim(0)
        drawing.legend(axes, drawing.key(list(groups), {"replicates (95%)": {"linestyle": "--"}, "observed": dots}))
        return np.array(panels)

    def plot_states(self, newdata: Data | None = None, ax: Axes | None = None, *, time: float | None = None) -> Axes:
        """Draw a diagram of the states, with the rate of each transition.

        Parameters
        ----------
        newdata : frame, optional
            One row of covariates. By default the rates are averaged over the sample.
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.
        time : float, optional
            The time at which the rates are evaluated. By default it is the earliest observed time.

        Returns
        -------
        Axes
            The axes of the plot.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> visits, moves = bic.simulate.multi_state(seed=1), ["1->2", "2->1", "1->3", "2->3"]
        >>> fit = bic.MultiState("states(id, time, state) ~ 1", visits, transitions=moves, exact=[3]).fit()
        >>> ax = fit.plot_states()
        """
        description = self._solution.description
        graph = description.states.graph
        time = description.curves.first if time is None else time
        rates = [self.hazard(newdata, [time], start=time, of=name)["estimate"] for name in graph.transitions]
        if len(rates[0]) > 1:
            raise DataError("A diagram shows the rates of one row of new data. Pass one.")
        axes = drawing.panels(ax, 1)[0]
        draw_states(axes, graph, description.state_labels(), [rate.iloc[0] for rate in rates])
        axes.set_title(drawing.wrapped(f"Transition rates at {plot_labels.at_time(time)}", 56), fontsize="medium")
        return axes

    def impute(self, m: int = 20, *, seed: int | None = None) -> pd.DataFrame:
        """Not available: the outcome is a path, and not a time."""
        raise DataError(
            "A path among states has no one time to impute. For three states without recovery, IllnessDeath imputes."
        )
