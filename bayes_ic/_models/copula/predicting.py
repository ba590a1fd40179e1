"""The predictions that a grid and an average over tau both make, from those of their fits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from ..._helpers.types import ArrayLike, Data


class PredictionsOverTau:
    """A grid gives each fit's table after the columns `copula` and `tau`. An average gives one table for them all."""

    def _predict(self, name: str, level: float | None, *arguments: Any, **options: Any) -> pd.DataFrame:
        """Return the table of the fits' method of this name."""
        raise NotImplementedError

    def survival(
        self,
        newdata: Data | None = None,
        times: ArrayLike | None = None,
        *,
        level: float | None = None,
        start: float | None = None,
        of: str | None = None,
    ) -> pd.DataFrame:
        """The probability of being event-free at each time.

        Parameters
        ----------
        newdata, times, start, of
            As in `SurvivalFit.survival`.
        level : float, optional
            The confidence level. By default it is that of the grid.

        Returns
        -------
        DataFrame
            The same columns as from a single fit. A grid adds `copula` and `tau` before them.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data, formula = bic.datasets.breast_cosmesis(), "interval(left, right) ~ treatment"
        >>> model = bic.InformativeCensoring(formula, data, copula=bic.Gumbel(0.25), follow_up=60)
        >>> table = model.sensitivity([0, 0.25]).survival({"treatment": "RT"}, times=24)
        """
        return self._predict("survival", level, newdata, times, start=start, of=of)

    def hazard(
        self,
        newdata: Data | None = None,
        times: ArrayLike | None = None,
        *,
        level: float | None = None,
        start: float | None = None,
        of: str | None = None,
    ) -> pd.DataFrame:
        """The event rate among those still event-free.

        Parameters
        ----------
        newdata, times, start, of
            As in `SurvivalFit.hazard`.
        level : float, optional
            The confidence level. By default it is that of the grid.

        Returns
        -------
        DataFrame
            The same columns as from a single fit. A grid adds `copula` and `tau` before them.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data, formula = bic.datasets.breast_cosmesis(), "interval(left, right) ~ treatment"
        >>> model = bic.InformativeCensoring(formula, data, copula=bic.Gumbel(0.25), follow_up=60)
        >>> table = model.sensitivity([0, 0.25]).hazard({"treatment": "RT"}, times=24)
        """
        return self._predict("hazard", level, newdata, times, start=start, of=of)

    def cumulative_hazard(
        self,
        newdata: Data | None = None,
        times: ArrayLike | None = None,
        *,
        level: float | None = None,
        start: float | None = None,
        of: str | None = None,
    ) -> pd.DataFrame:
        """Minus the logarithm of survival.

        Parameters
        ----------
        newdata, times, start, of
            As in `SurvivalFit.cumulative_hazard`.
        level : float, optional
            The confidence level. By default it is that of the grid.

        Returns
        -------
        DataFrame
            The same columns as from a single fit. A grid adds `copula` and `tau` before them.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data, formula = bic.datasets.breast_cosmesis(), "interval(left, right) ~ treatment"
        >>> model = bic.InformativeCensoring(formula, data, copula=bic.Gumbel(0.25), follow_up=60)
        >>> table = model.sensitivity([0, 0.25]).cumulative_hazard({"treatment": "RT"}, times=24)
        """
        return self._predict("cumulative_hazard", level, newdata, times, start=start, of=of)

    def quantile(
        self,
        newdata: Data | None = None,
        q: ArrayLike = 0.5,
        *,
        level: float | None = None,
        start: float | None = None,
        of: str | None = None,
    ) -> pd.DataFrame:
        """The time by which a given proportion has had the event, such as the median.

        Parameters
        ----------
        newdata, q, start, of
            As in `SurvivalFit.quantile`.
        level : float, optional
            The confidence level. By default it is that of the grid.

        Returns
        -------
        DataFrame
            The same columns as from a single fit. A grid adds `copula` and `tau` before them.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data, formula = bic.datasets.breast_cosmesis(), "interval(left, right) ~ treatment"
        >>> model = bic.InformativeCensoring(formula, data, copula=bic.Gumbel(0.25), follow_up=60)
        >>> table = model.sensitivity([0, 0.25]).quantile({"treatment": "RT"})
        """
        return self._predict("quantile", level, newdata, q, start=start, of=of)

    def rmst(
        self,
        newdata: Data | None = None,
        horizon: ArrayLike | None = None,
        *,
        level: float | None = None,
        start: float | None = None,
        of: str | None = None,
    ) -> pd.DataFrame:
        """The restricted mean: the mean event-free time between `start` and a horizon.

        Parameters
        ----------
        newdata, horizon, start, of
            As in `SurvivalFit.rmst`.
        level : float, optional
            The confidence level. By default it is that of the grid.

        Returns
        -------
        DataFrame
            The same columns as from a single fit. A grid adds `copula` and `tau` before them.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data, formula = bic.datasets.breast_cosmesis(), "interval(left, right) ~ treatment"
        >>> model = bic.InformativeCensoring(formula, data, copula=bic.Gumbel(0.25), follow_up=60)
        >>> table = model.sensitivity([0, 0.25]).rmst({"treatment": "RT"}, horizon=36)
        """
        return self._predict("rmst", level, newdata, horizon, start=start, of=of)

    def time_summary(
        self,
        newdata: Data | None = None,
        q: ArrayLike = (0.05, 0.5, 0.95),
        *,
        level: float | None = None,
        start: float | None = None,
        of: str | None = None,
    ) -> pd.DataFrame:
        """The mean, standard deviation and percentiles of the time.

        Parameters
        ----------
        newdata, q, start, of
            As in `SurvivalFit.time_summary`.
        level : float, optional
            The confidence level. By default it is that of the grid.

        Returns
        -------
        DataFrame
            The same columns as from a single fit. A grid adds `copula` and `tau` before them.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data, formula = bic.datasets.breast_cosmesis(), "interval(left, right) ~ treatment"
        >>> model = bic.InformativeCensoring(formula, data, copula=bic.Gumbel(0.25), follow_up=60)
        >>> table = model.sensitivity([0, 0.25]).time_summary({"treatment": "RCT"})
        """
        return self._predict("time_summary", level, newdata, q, start=start, of=of)

    def contrast(
        self,
        variable: str,
        values: Sequence[object] | None = None,
        *,
        times: ArrayLike | None = None,
        horizon: ArrayLike | None = None,
        q: ArrayLike | None = None,
        scale: str = "difference",
        level: float | None = None,
        start: float | None = None,
        of: str | None = None,
    ) -> pd.DataFrame:
        """Standardised differences or ratios of survival, of the restricted mean time and of quantiles.

        Parameters
        ----------
        variable, values, times, horizon, q, scale, start, of
            As in `SurvivalFit.contrast`.
        level : float, optional
            The confidence level. By default it is that of the grid.

        Returns
        -------
        DataFrame
            The same columns as from a single fit. A grid adds `copula` and `tau` before them.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data, formula = bic.datasets.breast_cosmesis(), "interval(left, right) ~ treatment"
        >>> model = bic.InformativeCensoring(formula, data, copula=bic.Gumbel(0.25), follow_up=60)
        >>> table = model.sensitivity([0, 0.25]).contrast("treatment", horizon=36)
        """
        return self._predict(
            "contrast", level, variable, values, times=times, horizon=horizon, q=q, scale=scale, start=start, of=of
        )
