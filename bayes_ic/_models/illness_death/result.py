"""The result of the illness-death model."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._data.responses.histories import Histories
from ..._hazards.profiles import Profiles
from ..._hazards.schedules import BorrowedSchedule
from ..._helpers import drawing
from ..._helpers.common import check_level
from ..._helpers.types import Array, ArrayLike, Data, Grouping, Panels
from ..._helpers.warning_filters import ignoring
from ..._results.display import plots
from ..._results.effects import random_effects
from ..._results.intervals.uncertainty import EachDraw
from ..._results.predict import lifetime
from ..._results.predict.prediction import Prediction, prediction, requested_draws, row_values
from ..._results.predict.prognosis import Prognosis
from ..._results.solution import Solution
from ..._results.states import StatesFit
from .description import IllnessDeathDescription
from .history import History, read_history
from .process import Process
from .scoring import IllnessDeathScoring


class IllnessDeathFit(StatesFit):
    """The result of `IllnessDeath`. Predictions need `of=`: "overall", "progression_free", or a transition.

    Overall survival is that of a subject who is healthy at `start`. For a transition such as "0->1",
    `cumulative_hazard` is its cumulative intensity. Under `clock="reset"`, the times of "1->2" count from illness.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.datasets.heart_transplant()
    >>> fit = bic.IllnessDeath("illness_death(left, right, time, dead) ~ sex", data).fit()
    >>> alive = fit.survival({"sex": 0}, times=5, of="overall")
    """

    _solution: Solution[IllnessDeathDescription]
    _scoring = IllnessDeathScoring

    def _prognosis(self, newdata: Data | None, start: ArrayLike | None, level: float, state: int | None) -> Prognosis:
        """Return the prognosis, whose integrals are also split at the knots of a clock that is reset at `start`."""
        prognosis = super()._prognosis(newdata, start, level, state)
        predictor = prognosis.predictor
        process = self._solution.description.outcomes.process
        predictor.breaks = np.union1d(predictor.breaks, process.breaks_after([predictor.start]))
        return prognosis

    def _prognosis_given(
        self,
        newdata: Data | None,
        start: ArrayLike | None,
        level: float,
        from_state: object,
        healthy_at: ArrayLike | None,
        ill_at: ArrayLike | None,
    ) -> Prognosis:
        """Return the prognosis from `from_state`, or from the times last seen healthy and first seen ill."""
        if healthy_at is None and ill_at is None:
            return self._prognosis(newdata, start, level, self._state_number(from_state))
        process = self._solution.description.outcomes.process
        history = read_history(process, healthy_at, ill_at, start, self._state_number(from_state))
        return self._prognosis_after(history, newdata, level)

    def _prognosis_after(self, history: History, newdata: Data | None, level: float) -> Prognosis:
        """Return the prognosis from a history. In an average, each case counts by its probability of that history."""
        prognosis = self._prognosis(newdata, history.start, level, None if history.ill_at is None else 1)
        predictor = prognosis.predictor
        predictor._at_risk = history.probability
        predictor.population = predictor.population and "recruits who have this history"
        predictor.breaks = np.union1d(predictor.breaks, history.process.breaks_after([history.healthy_at]))
        return replace(prognosis, occupation=history.occupation)

    @prediction
    def cumulative_incidence(
        self,
        newdata: Data | None = None,
        times: ArrayLike | None = None,
        *,
        level: float = 0.95,
        start: ArrayLike | None = None,
        healthy_at: ArrayLike | None = None,
    ) -> Prediction:
        """The probability of ever having been ill by each time, whether alive then or not.

        Parameters
        ----------
        times : array_like, optional
            As in `survival`. `np.inf` gives the lifetime risk.
        newdata, level, start, healthy_at
            As in `occupation`.

        Returns
        -------
        DataFrame
            As in `survival`. With an infinite time, `extrapolated` is the share of each estimate that lies beyond the
            last visit.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.datasets.heart_transplant()
        >>> fit = bic.IllnessDeath("illness_death(left, right, time, dead) ~ sex", data, baseline=bic.Weibull()).fit()
        >>> risks = fit.cumulative_incidence({"sex": 0}, times=[5, float("inf")])
        """
        process = self._solution.description.outcomes.process
        if healthy_at is None:
            prognosis = self._prognosis(newdata, start, level, None)
            history = History(process, prognosis.predictor.start, None, prognosis.predictor.start)
        else:
            history = read_history(process, healthy_at, None, start, None)
            prognosis = self._prognosis_after(history, newdata, level)
        at = lifetime.incidence_times(prognosis, times, refuse_earlier=healthy_at is not None)
        limits, extrapolated = lifetime.incidences(prognosis, history.ever_ill, at, process.hazards[:2])
        return lifetime.with_extrapolated(prognosis.predictor.labelled(limits, time=at), extrapolated)

    @prediction
    def unseen_illness(self, *, level: float = 0.95) -> Prediction:
        """Each subject's probability of an illness that no visit detected before death or last contact.

        Parameters
        ----------
        level : float
            The level of the confidence or credible intervals.

        Returns
        -------
        DataFrame
            The columns are `status`, `estimate`, `lower` and `upper`. The probability is 0 if the status is known to be
            "healthy" or "ill".

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.datasets.heart_transplant()
        >>> fit = bic.IllnessDeath("illness_death(left, right, time, dead) ~ sex", data).fit()
        >>> len(fit.unseen_illness())
        622
        """
        check_level(level)
        description = self._solution.description
        histories = description.cohort.histories
        unknown = np.flatnonzero(histories.unknown)
        cost = description.curves.view("overall").cost
        uncertainty = requested_draws.get() or (
            random_effects.with_effects(self._solution, level)
            if description.curves.effects
            else self._solution.uncertainty
        )
        uncertainty = uncertainty.affordable(len(unknown) * cost)
        thetas = uncertainty.thetas
        limits = np.zeros((3, len(histories.left), len(thetas) if isinstance(uncertainty, EachDraw) else 1))
        if len(unknown):
            for positions, batch in description.curves.subjects.take(unknown).batches(len(thetas) * cost):
                rows = unknown[positions]
                probability = _probability_ill(description.outcomes.process, thetas, batch, histories.take(rows))
                limits[:, rows] = uncertainty.interval(probability, level, "probability").reshape(3, len(rows), -1)
        status = np.where(histories.unknown, "unknown", np.where(histories.ill, "ill", "healthy"))
        return Prediction(
            pd.DataFrame({"status": status}, description.cohort.labels), row_values(limits.reshape(3, -1), len(status))
        )

    def _plot_replicated_curves(self, by: Grouping | None, ax: Panels | None, seed: int | None) -> Array:
        """Plot overall survival against the Kaplan-Meier curve, and the prevalence of illness among the living."""
        description = self._solution.description
        rng = np.random.default_rng(seed)
        rows, thetas, replicates = plots.replicates(self._solution, rng)
        panels = drawing.panels(ax, 2)
        survival_panel, prevalence_panel = panels
        plots.against_npmle(
            drawing.time_axes(survival_panel, description.cohort.time_name, "Overall survival"),
            self._solution,
            by,
            rows,
            replicates["death_time"],
            description.outcomes.nonparametric(),
            "Kaplan-Meier",
            legend=by is None,
        )
        codes, labels = description.cohort.grouping(by)
        histories = description.cohort.histories.take(rows)
        schedule = BorrowedSchedule(description.outcomes.nonparametric(), description.cohort.weights)
        replicated_end = np.minimum(replicates["death_time"], schedule.ends(rows, len(thetas), rng))
        completed = description.outcomes.complete(thetas, rng, rows)["illness_time"]
        grid = np.linspace(histories.entry.min(), np.quantile(histories.time, 0.95), 40)[1:]
        axes = drawing.time_axes(prevalence_panel, description.cohort.time_name, "Share of the living who are ill")
        solid: dict[str, Any] = {"color": "black"} if by is None else {}
        for group in range(len(labels)):
            prevalence = functools.partial(_prevalence, grid, histories.entry, codes[rows] == group)
            colour = drawing.colour(group)
            replicated = prevalence(replicates["illness_time"], replicated_end)
            drawing.band(axes, grid, *replicated, among=len(labels), color=colour, linestyle="--")
            axes.plot(grid, prevalence(completed, histories.time)[0], **{"color": colour, **solid})
            axes.plot(grid, prevalence(histories.right, histories.time)[0], ":", **{"color": colour, **solid})
        data = "completed data" if by is None else "Kaplan-Meier, or completed data"
        styles = {"replicates (95%)": {"linestyle": "--"}, data: solid, "seen ill so far": solid | {"linestyle": ":"}}
        drawing.legend(axes, drawing.key(labels, styles))
        return np.array(panels)


def _probability_ill(process: Process, thetas: Array, profiles: Profiles, histories: Histories) -> Array:
    """Return the probability of illness between the last healthy visit and the end, shaped (draws, subjects)."""
    end = histories.time[:, None]
    dead = histories.dead[:, None]
    left = histories.left[:, None]
    healthy, ill = process.probabilities(thetas, profiles, left, end)
    healthy = healthy * np.where(dead, process.views[1].rate(thetas, profiles, 0.0, end), 1)
    ill = np.where(dead, process.dying_ill(thetas, profiles, left, end), ill)
    return (ill / (healthy + ill))[..., 0]


def _prevalence(grid: Array, entry: Array, members: Array, onset: Array, end: Array) -> Array:
    """Return the share of a group's living members who are ill, as its median and 95% range over draws.

    The result is shaped (3, times). `onset` and `end`, the times of illness and of death or last contact, are each
    shaped (draws, subjects) or (subjects,).
    """
    shares = []
    for time in grid:
        alive = (entry < time) & (np.atleast_2d(end) >= time) & members
        shares.append((alive & (onset <= time)).sum(axis=1) / np.where(alive.any(axis=1), alive.sum(axis=1), np.nan))
    with ignoring(RuntimeWarning, "All-NaN slice"):  # where nobody is alive there is no share
        return np.nanquantile(shares, [0.5, 0.025, 0.975], axis=1)
