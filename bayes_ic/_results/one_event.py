"""What a result offers when its model has one event, so that no other event competes with it."""

from __future__ import annotations

from .._helpers.types import ArrayLike, Axes, Data
from .display import plots
from .predict.prediction import Prediction, prediction
from .survival import SurvivalFit


class OneEventFit(SurvivalFit):
    """A `SurvivalFit` whose cumulative incidence is one minus its survival."""

    @prediction
    def cumulative_incidence(
        self,
        newdata: Data | None = None,
        times: ArrayLike | None = None,
        *,
        level: float = 0.95,
        start: ArrayLike | None = None,
        of: str | None = None,
    ) -> Prediction:
        """The probability of having had the event by each time, which is one minus survival.

        Parameters
        ----------
        newdata, times, level, start, of
            As in `survival`.

        Returns
        -------
        DataFrame
            As from `survival`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> fit.cumulative_incidence({"treatment": ["RT", "RCT"]}, times=24)["estimate"].round(2).tolist()
        [0.28, 0.55]
        """
        return self._curve("incidence", newdata, times, of, start, level)

    def plot_cumulative_incidence(
        self,
        newdata: Data | None = None,
        ax: Axes | None = None,
        *,
        level: float = 0.95,
        start: float | None = None,
        of: str | None = None,
        until: float | None = None,
    ) -> Axes:
        """Plot the cumulative incidence with pointwise bands.

        Parameters
        ----------
        newdata, ax, level, start, of, until
            As in `plot_survival`.

        Returns
        -------
        Axes
            The axes of the plot.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> ax = fit.plot_cumulative_incidence({"treatment": ["RT", "RCT"]})
        """
        predictor = self._predictor(newdata, of, start, level)
        return plots.curves(self._solution.cohort, predictor, "incidence", ax, until=until)
