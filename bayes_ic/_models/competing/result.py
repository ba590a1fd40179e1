"""The result of the competing-risks model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._helpers import drawing, plot_labels
from ..._helpers.types import ArrayLike, Axes, Data, Drawn, Panels
from ..._results.display import curve_styles, plots
from ..._results.predict import contrasts, lifetime
from ..._results.predict.prediction import Prediction, prediction
from ..._results.solution import Solution
from ..._results.states import StatesDescription, StatesFit
from .process import TimesAndCauses
from .scoring import CompetingScoring


@dataclass(frozen=True, kw_only=True)
class CompetingDescription(StatesDescription):
    """The description of a `CompetingRisks` model, whose outcomes hold each subject's cause."""

    outcomes: TimesAndCauses

    def state_labels(self) -> list[str]:
        """Return the names that plots give to being event-free and to each cause."""
        event_free = plot_labels.given_names(self.states.values, ["event-free"]).get("event-free", "Event-free")
        return [event_free, *self.part_labels().values()]

    def part_labels(self) -> dict[str, str]:
        """Return the name that plots give to each cause."""
        causes = self.outcomes.causes.names
        return dict(zip(causes, plot_labels.cause_names(causes), strict=True))

    def transition_titles(self) -> dict[str, str]:
        return self.part_labels()


class CompetingRisksFit(StatesFit):
    """The result of `CompetingRisks`. Survival is the probability of no event of any cause.

    `of=` takes a cause as it is written in the data, such as 1 or "relapse". It selects the cause-specific hazard. The
    "survival" of one cause is not the probability of any observable outcome. Use `cumulative_incidence` for the risk of
    a cause.

    `contrast` adds the column `cause`. It compares each cause's cumulative incidence at `times`, the mean time lost to
    it up to `horizon`, and the time at which its incidence reaches `q`. There `of=` takes one cause to report, or
    "overall" for contrasts of survival.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.simulate.competing_risks(seed=1)
    >>> fit = bic.CompetingRisks("interval(left, right, cause=cause) ~ treated", data).fit()
    >>> event_free = fit.survival(times=1)
    """

    _solution: Solution[CompetingDescription]
    _scoring = CompetingScoring

    @prediction
    def cumulative_incidence(
        self,
        newdata: Data | None = None,
        times: ArrayLike | None = None,
        *,
        level: float = 0.95,
        start: ArrayLike | None = None,
    ) -> Prediction:
        """The probability of an event of each `cause` by each time, for a subject who is event-free at `start`.

        Parameters
        ----------
        newdata, times, level, start
            As in `survival`. A time of `np.inf` gives the lifetime risk.

        Returns
        -------
        DataFrame
            As in `survival`, with the column `cause`. With an infinite time, the column `extrapolated` has the
            proportion of each estimate that lies beyond the data.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.simulate.competing_risks(seed=1)
        >>> fit = bic.CompetingRisks("interval(left, right, cause=cause) ~ treated", data).fit()
        >>> incidences = fit.cumulative_incidence({"treated": [0, 1]}, times=1)
        """
        prognosis = self._prognosis(newdata, start, level, None)
        at = lifetime.incidence_times(prognosis, times)
        hazards = self._solution.description.curves.hazards.values()
        limits, extrapolated = lifetime.incidences(prognosis, prognosis.occupation, at, hazards)
        risks = self._by_pair(prognosis.predictor, "time", at, limits, prognosis.pairs[1:], cause=1)
        return lifetime.with_extrapolated(risks, extrapolated)

    def _contrast(self, contrast: Callable[..., Prediction], of: str | None, state: object) -> Prediction:
        """Contrast the incidence of each cause, or of that in `of`. Any other `of`, or a `state`, is passed on."""
        causes = self._solution.description.outcomes.causes
        chosen = None if of is None else causes.name_of(of)
        if state is not None or (of is not None and chosen is None):
            return contrast(of, state=state)
        parts = []
        for name in causes.names if chosen is None else [chosen]:
            parts.append(contrast(f"incidence of {name}", curve=contrasts.INCIDENCE))
            parts[-1].labels.insert(0, "cause", name)
        return Prediction.joined(parts)

    def plot_cumulative_incidence(
        self,
        newdata: Data | None = None,
        ax: Panels | None = None,
        *,
        level: float = 0.95,
        start: float | None = None,
        until: float | None = None,
    ) -> Drawn:
        """Plot the cumulative incidence of each cause, with pointwise bands.

        The causes share one panel. With several rows of new data, each cause has its own panel.

        Parameters
        ----------
        newdata, level, start, until
            As in `plot_survival`.
        ax : sequence of Axes, optional
            One set of axes for each panel. By default a new figure is made.

        Returns
        -------
        Axes or ndarray of Axes
            The axes of the plot, in an array if there are several panels.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.simulate.competing_risks(seed=1)
        >>> fit = bic.CompetingRisks("interval(left, right, cause=cause) ~ treated", data).fit()
        >>> panels = fit.plot_cumulative_incidence({"treated": [0, 1]})
        """
        description = self._solution.description
        predictor = self._predictor(newdata, "overall", start, level)
        causes = description.outcomes.causes.names
        rows = curve_styles.of_profiles(description.cohort, predictor.profiles)
        times = np.linspace(predictor.start, predictor.end(until), 101)
        table = self.cumulative_incidence(newdata, times, level=level, start=start)
        values = (
            table[["time", "estimate", "lower", "upper"]].to_numpy(copy=True).reshape(len(rows), -1, len(causes), 4)
        )
        # An incidence never falls, so an upper limit also holds for earlier times.
        values[..., 3] = np.minimum.accumulate(values[:, ::-1, :, 3], axis=1)[:, ::-1]
        titles = list(description.part_labels().values())
        values = values.transpose(2, 0, 3, 1)  # to (panels, curves, columns, times)
        if len(rows) == 1:  # a cause has the colour of its state, and the first state is to be event-free
            follow_up = rows[0].seen
            values = values.swapaxes(0, 1)
            by_cause = [curve_styles.CurveStyle(title, k, follow_up) for k, title in enumerate(titles, 1)]
            titles = [rows[0].name]
            rows = by_cause
        panels = drawing.panels(ax, len(titles))
        for panel, title, curves in zip(panels, titles, values, strict=True):
            axes = drawing.time_axes(panel, description.cohort.time_name, "Cumulative incidence", title)
            lines = {
                row.name: drawing.band(axes, *curve, **style)
                for row, curve, style in zip(rows, curves, plots.band_styles(axes, rows), strict=True)
            }
            axes.set(xlim=times[[0, -1]], ylim=(0, 1.05 * values[:, :, 3].max()))
        drawing.legend(axes, lines)
        return panels[0] if len(panels) == 1 else np.array(panels)

    def _overview(self, ax: Axes | None, level: float) -> Axes:
        return self.plot_cumulative_incidence(ax=ax, level=level)

    def impute(self, m: int = 20, *, seed: int | None = None) -> pd.DataFrame:
        """Impute a time and a cause for every subject, giving several completed data sets.

        Parameters
        ----------
        m, seed
            As in `SurvivalFit.impute`.

        Returns
        -------
        DataFrame
            `imputation`, `subject`, `event_time` and `cause`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.simulate.competing_risks(seed=1)
        >>> fit = bic.CompetingRisks("interval(left, right, cause=cause) ~ treated", data).fit()
        >>> completed = fit.impute(5, seed=1)
        """
        table = super().impute(m, seed=seed)
        return table.assign(cause=np.array(self._solution.description.outcomes.causes.names, object)[table["cause"]])
