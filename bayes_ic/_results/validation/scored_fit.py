"""The methods by which a result says how well it predicts."""

from __future__ import annotations

from typing import ClassVar

import pandas as pd

from ..._helpers.common import ConvergenceWarning, check_level, read_time, warn
from ..._helpers.types import ArrayLike, Axes, Data
from ..fit import Fit
from . import calibration
from .assessment import Assessment, checked_times
from .reference import given_reference
from .scoring import Scoring, scoring_of


class ScoredFit(Fit):
    """The part of a result that scores its predictions. `_scoring` is None for a model that predicts no risk."""

    _scoring: ClassVar[type[Scoring] | None] = None

    def _assessment(self, data: Data | None, times: ArrayLike, reference: Fit | None, of: object) -> Assessment:
        scoring = scoring_of(self.model)
        targets = scoring.targets(of)
        sample = scoring.sample(data)
        times = checked_times(scoring, sample, targets, times)
        if not self.converged:
            warn("This fit did not converge, so its predictions may mean little.", ConvergenceWarning)
        scoring.warn_of_early_entry(sample)
        predictions = scoring.predict(self, sample, targets, times)
        given = None if reference is None else given_reference(self, reference, data, sample)
        return Assessment(scoring, sample, predictions, targets, times, given)

    def score(
        self,
        data: Data | None = None,
        *,
        times: ArrayLike,
        reference: Fit | None = None,
        of: object = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The Brier score, the AUC and the log score of the predicted risks, allowing for interval censoring.

        Parameters
        ----------
        data : frame, optional
            New subjects, with the columns of the fitted data. By default the fitted subjects are scored, which is
            optimistic. To avoid that, use `cross_validate`.
        times : array_like
            Each risk is that of an event between the subject's entry and the time.
        reference : Fit, optional
            The model that supplies the probability of an event for subjects whose status at a time is unknown. By
            default it is a flexible model of the scored data, with the predicted risk as its covariate.
        of : optional
            Under competing risks, a cause or "overall". In the illness-death model, "illness", "progression_free" or
            "overall". By default each cause, or each of those three, has its own rows.
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            One row per `time`. Lower is better for `brier`, and higher for `auc` and `log_score`. Each has confidence
            limits, such as `auc_lower` and `auc_upper`. `n` is the number of subjects who had entered by that time.
            `unknown` is the proportion of them whose status came from the reference model. The log score is the mean
            log probability of each subject's whole record, so it does not refer to one time.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.simulate.interval_censored(600, seed=1)
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treated + x", data[:300]).fit()
        >>> scores = fit.score(data[300:], times=[0.5, 1])
        """
        check_level(level)
        assessment = self._assessment(data, times, reference, of)
        scores = assessment.scores()
        table = pd.DataFrame([each.row(assessment.sample, level) for each in scores])
        if assessment.targets != [None]:
            table.insert(0, assessment.scoring.target_column, [each.target for each in scores])
        return table

    def plot_calibration(
        self,
        time: float,
        data: Data | None = None,
        ax: Axes | None = None,
        *,
        reference: Fit | None = None,
        of: object = None,
        level: float = 0.95,
    ) -> Axes:
        """Plot observed against predicted risk.

        The plot has the reference model's curve, and a point for each of up to ten groups of similar predicted risk.

        Parameters
        ----------
        time : float
            Each risk is that of an event between the subject's entry and this time.
        data, reference, of, level
            As in `score`.
        ax : Axes, optional
            Where to draw, by default a new figure.

        Returns
        -------
        Axes
            The axes of the plot.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.simulate.interval_censored(600, seed=1)
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treated + x", data[:300]).fit()
        >>> ax = fit.plot_calibration(1, data[300:])
        """
        check_level(level)
        return calibration.plot(self._assessment(data, read_time("time", time), reference, of), ax, level)
