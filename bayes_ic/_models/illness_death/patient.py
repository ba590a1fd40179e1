"""The illness-death model's predictions for a patient, from a state or from a history."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._helpers.common import DataError
from ..._helpers.types import ArrayLike, Data
from ..._results.predict import lifetime
from ..._results.predict.prognosis import Prognosis
from ..._results.row_times import by_row
from ..._results.solution import Solution
from ..._results.states import StatesFit
from .description import IllnessDeathDescription
from .history import History, read_history


class PatientFit(StatesFit):
    """The half of `IllnessDeathFit` that predicts from a history."""

    _solution: Solution[IllnessDeathDescription]

    def _history(
        self, healthy_at: ArrayLike | None, ill_at: ArrayLike | None, start: ArrayLike | None, from_state: object
    ) -> History:
        process = self._solution.description.outcomes.process
        return read_history(process, healthy_at, ill_at, start, self._state_number(from_state))

    def _prognosis(self, newdata: Data | None, start: ArrayLike | None, level: float, state: int | None) -> Prognosis:
        prognosis = super()._prognosis(newdata, start, level, state)
        predictor = prognosis.predictor
        process = self._solution.description.outcomes.process
        predictor.breaks = np.union1d(predictor.breaks, process.breaks_after([predictor.start]))
        return prognosis

    def _given(self, history: History, newdata: Data | None, level: float) -> Prognosis:
        """Return the prognosis from a history. In an average, each case counts by its probability of that history."""
        prognosis = self._prognosis(newdata, history.start, level, None if history.ill_at is None else 1)
        predictor = prognosis.predictor
        predictor._at_risk = history.probability
        predictor.population = predictor.population and "recruits who have this history"
        predictor.breaks = np.union1d(predictor.breaks, history.process.breaks_after([history.healthy_at]))
        return replace(prognosis, occupation=history.occupation)

    @by_row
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
    ) -> pd.DataFrame:
        """The probability of each state over time, for somebody who is alive at `start`.

        Parameters
        ----------
        newdata, times, level
            As in `survival`.
        start : float, optional
            The time from which to predict. By default it is the later of `healthy_at` and `ill_at`. If neither is
            given, it is the earliest entry.
        from_state : {0, 1}, optional
            The state at `start`. Without `healthy_at` or `ill_at` it is 0, healthy. State 1 is the same as
            `ill_at=start`.
        healthy_at : float, optional
            When the patient was last known to be healthy. Illness may have begun unseen since then.
        ill_at : float, optional
            When the patient was first known to be ill. Illness began between `healthy_at` and this time. If the two are
            equal, it began exactly then. By default `healthy_at` is the earliest entry.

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
        if healthy_at is None and ill_at is None:
            return super().occupation(newdata, times, level=level, start=start, from_state=from_state)
        history = self._history(healthy_at, ill_at, start, from_state)
        return self._occupation_table(self._given(history, newdata, level), times, refuse_earlier=True)

    @by_row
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
    ) -> pd.DataFrame:
        """The mean time spent in each state between `start` and the horizon.

        Parameters
        ----------
        horizon : array_like, optional
            The end of the period. By default it is the last observed time. `np.inf` gives the total times spent healthy
            and ill, which add up to the life expectancy.
        newdata, level, start, from_state, healthy_at, ill_at
            As in `occupation`.

        Returns
        -------
        DataFrame
            As in `StatesFit.time_in_state`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.datasets.heart_transplant()
        >>> fit = bic.IllnessDeath("illness_death(left, right, time, dead) ~ sex", data, baseline=bic.Weibull()).fit()
        >>> fit.time_in_state({"sex": 0}, horizon=float("inf"))["state"].tolist()
        [0, 1]
        """
        if healthy_at is None and ill_at is None:
            return super().time_in_state(newdata, horizon, level=level, start=start, from_state=from_state)
        history = self._history(healthy_at, ill_at, start, from_state)
        return self._time_in_state_table(self._given(history, newdata, level), horizon)

    @by_row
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
    ) -> pd.DataFrame:
        """The probability of being event-free at each time.

        With `from_state`, `healthy_at` or `ill_at`, it is the probability of being alive.

        Parameters
        ----------
        newdata, times, level
            As in `SurvivalFit.survival`.
        of : str, optional
            "overall", "progression_free" or a transition. With `from_state`, `healthy_at` or `ill_at`, the default is
            "overall".
        start, from_state, healthy_at, ill_at
            As in `occupation`.

        Returns
        -------
        DataFrame
            As in `SurvivalFit.survival`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.datasets.heart_transplant()
        >>> fit = bic.IllnessDeath("illness_death(left, right, time, dead) ~ sex", data).fit()
        >>> alive = fit.survival({"sex": 0}, times=10, healthy_at=3, ill_at=4)
        """
        if healthy_at is None and ill_at is None:
            return super().survival(newdata, times, level=level, start=start, of=of, from_state=from_state)
        if of not in (None, "overall"):
            raise DataError(
                f"From a history (healthy_at= or ill_at=), survival() takes only of='overall', not {of!r}. "
                "occupation() gives the probability of each state."
            )
        history = self._history(healthy_at, ill_at, start, from_state)
        return self._survival_table(self._given(history, newdata, level), times)

    @by_row
    def cumulative_incidence(
        self,
        newdata: Data | None = None,
        times: ArrayLike | None = None,
        *,
        level: float = 0.95,
        start: ArrayLike | None = None,
        healthy_at: ArrayLike | None = None,
    ) -> pd.DataFrame:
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
            history = self._history(healthy_at, None, start, None)
            prognosis = self._given(history, newdata, level)
        at = lifetime.incidence_times(prognosis, times, refuse_earlier=healthy_at is not None)
        limits, extrapolated = lifetime.incidences(prognosis, history.ever_ill, at, process.hazards[:2])
        table = prognosis.predictor.table("time", at, limits[..., 0])
        return lifetime.with_extrapolated(table, extrapolated)
