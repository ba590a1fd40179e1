"""The result of a model of event times: its curves, their summaries and their plots."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np

from .._helpers.common import read_chances, read_time, read_times
from .._helpers.types import ArrayLike, Axes, Data, Grouping
from .display import plots
from .likelihood_fit import LikelihoodFit
from .predict import contrasts
from .predict.lifetime import mean_and_sd
from .predict.prediction import Prediction, prediction
from .predict.predictor import Predictor


class SurvivalFit(LikelihoodFit):
    """The result of a model with a likelihood: a `Fit` that also predicts and checks itself.

    Predictions are tidy frames, sorted by row of new data and then by time. `survival` describes the arguments that
    they share. After `sample()`, curves and quantiles are posterior medians. Restricted means and contrasts are
    posterior means.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
    >>> isinstance(fit, bic.results.SurvivalFit)
    True
    """

    def _predictor(
        self, newdata: Data | None, of: str | None, start: ArrayLike | None, level: float, state: int | None = None
    ) -> Predictor:
        """Return the predictor for rows of new data, or without any for the average of the sample."""
        start = None if start is None else read_time("start", start)
        profiles = self._solution.description.curves.profiles(newdata, start)
        return Predictor(self._solution, profiles, of, start, level, state)

    def _curve(
        self,
        kind: str,
        newdata: Data | None,
        times: ArrayLike | None,
        of: str | None,
        start: ArrayLike | None,
        level: float,
    ) -> Prediction:
        """Return one `kind` of curve: "survival", "incidence", "hazard" or "cumulative"."""
        predictor = self._predictor(newdata, of, start, level)
        times = predictor.times(times)
        return predictor.labelled(getattr(predictor, kind)(times), time=times)

    @prediction
    def survival(
        self,
        newdata: Data | None = None,
        times: ArrayLike | None = None,
        *,
        level: float = 0.95,
        start: ArrayLike | None = None,
        of: str | None = None,
    ) -> Prediction:
        """The probability of being event-free at each time.

        Parameters
        ----------
        newdata : frame, optional
            A row of covariates for each curve. By default the curve is the average of the subjects' own survival
            curves. The other predictions are then derived from that average curve.
        times : array_like, optional
            The times at which to predict. By default there are 101, from `start` to the last observed time.
        level : float
            The level of the pointwise confidence or credible intervals.
        start : float or array_like, optional
            The prediction is conditional on being event-free at this time. By default it is the earliest entry time.
            A table, though not a plot or a contrast, also takes a time for each row of new data.
        of : str, optional
            The event time to predict, in a model that has several, such as "overall" or "0->1".

        Returns
        -------
        DataFrame
            The new data's `row` and covariates, `time`, `estimate`, `lower` and `upper`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> fit.survival({"treatment": ["RT", "RCT"]}, times=24)["estimate"].round(2).tolist()
        [0.72, 0.45]
        """
        return self._curve("survival", newdata, times, of, start, level)

    @prediction
    def hazard(
        self,
        newdata: Data | None = None,
        times: ArrayLike | None = None,
        *,
        level: float = 0.95,
        start: ArrayLike | None = None,
        of: str | None = None,
    ) -> Prediction:
        """The hazard, which is the event rate among those who are still event-free.

        A spline baseline's hazard is held constant after the last observed time.

        Parameters
        ----------
        newdata, times, level, start, of
            As in `survival`.

        Returns
        -------
        DataFrame
            As in `survival`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> rates = fit.hazard({"treatment": "RT"}, times=[12, 24])
        """
        return self._curve("hazard", newdata, times, of, start, level)

    @prediction
    def cumulative_hazard(
        self,
        newdata: Data | None = None,
        times: ArrayLike | None = None,
        *,
        level: float = 0.95,
        start: ArrayLike | None = None,
        of: str | None = None,
    ) -> Prediction:
        """The cumulative hazard, which is minus the logarithm of survival.

        Parameters
        ----------
        newdata, times, level, start, of
            As in `survival`.

        Returns
        -------
        DataFrame
            As in `survival`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> totals = fit.cumulative_hazard({"treatment": "RT"}, times=[12, 24])
        """
        return self._curve("cumulative", newdata, times, of, start, level)

    @prediction
    def quantile(
        self,
        newdata: Data | None = None,
        q: ArrayLike = 0.5,
        *,
        level: float = 0.95,
        start: ArrayLike | None = None,
        of: str | None = None,
    ) -> Prediction:
        """Quantiles of the event time, by default the median.

        A quantile is infinite if the survival curve never falls that far.

        Parameters
        ----------
        q : array_like
            The probabilities of having had the event, between 0 and 1.
        newdata, level, start, of
            As in `survival`.

        Returns
        -------
        DataFrame
            As in `survival`, with the column `q` in place of `time`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> fit.quantile({"treatment": ["RT", "RCT"]})["estimate"].round().tolist()
        [40.0, 22.0]
        """
        probabilities = read_chances(q)
        predictor = self._predictor(newdata, of, start, level)
        return predictor.labelled(predictor.quantile(probabilities), q=probabilities)

    @prediction
    def rmst(
        self,
        newdata: Data | None = None,
        horizon: ArrayLike | None = None,
        *,
        level: float = 0.95,
        start: ArrayLike | None = None,
        of: str | None = None,
    ) -> Prediction:
        """The restricted mean survival time, which is the mean event-free time between `start` and a horizon.

        Parameters
        ----------
        horizon : array_like, optional
            The end of the period. By default it is the last observed time.
        newdata, level, start, of
            As in `survival`.

        Returns
        -------
        DataFrame
            As in `survival`, with the column `horizon` in place of `time`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> fit.rmst({"treatment": ["RT", "RCT"]}, horizon=36)["estimate"].round().tolist()
        [29.0, 22.0]
        """
        predictor = self._predictor(newdata, of, start, level)
        horizons = read_times("horizon", predictor.last if horizon is None else horizon)
        return predictor.labelled(predictor.rmst(horizons), horizon=horizons)

    @prediction
    def time_summary(
        self,
        newdata: Data | None = None,
        q: ArrayLike = (0.05, 0.5, 0.95),
        *,
        level: float = 0.95,
        start: ArrayLike | None = None,
        of: str | None = None,
    ) -> Prediction:
        """The mean, standard deviation and percentiles of the event time, such as a delay.

        The mean and the standard deviation extrapolate the baseline beyond the data. They are infinite if some subjects
        never have the event. If follow-up ends before the events do, a flexible baseline gives only lower bounds for
        them. A warning then says so.

        Parameters
        ----------
        q : array_like
            The percentiles, as probabilities between 0 and 1.
        newdata, level, start, of
            As in `survival`.

        Returns
        -------
        DataFrame
            As in `survival`, with the column `statistic` in place of `time`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> cases, formula = bic.simulate.outbreak(100, seed=1), "interval(left, right, origin=(first, last)) ~ 1"
        >>> fit = bic.AcceleratedFailureTime(formula, cases, baseline=bic.LogNormal(), cutoff="cutoff").fit()
        >>> fit.time_summary()["statistic"].tolist()
        ['mean', 'sd', '5%', '50%', '95%']
        """
        probabilities = read_chances(q)
        predictor = self._predictor(newdata, of, start, level)
        moments = mean_and_sd(self._solution, predictor)
        names = np.array(["mean", "sd", *(f"{100 * probability:g}%" for probability in probabilities)], object)
        return predictor.labelled(np.concatenate([moments, predictor.quantile(probabilities)], axis=2), statistic=names)

    @prediction
    def contrast(
        self,
        variable: str,
        values: Sequence[object] | None = None,
        *,
        times: ArrayLike | None = None,
        horizon: ArrayLike | None = None,
        q: ArrayLike | None = None,
        scale: str = "difference",
        state: object = None,
        level: float = 0.95,
        start: float | None = None,
        of: str | None = None,
    ) -> Prediction:
        """Standardised differences or ratios of survival, of the restricted mean time and of quantiles.

        Every subject is given each value of the variable in turn, and the predictions are averaged over subjects. Each
        average is compared with the average at the first value. The intervals allow for sampling variation in the other
        covariates.

        Parameters
        ----------
        variable : str
            The covariate whose values are compared.
        values : list, optional
            The values to compare, with the reference first. By default they are all of its values, if it has few.
        times, horizon, q : array_like, optional
            The times for survival, the horizons for the restricted mean, and the probabilities for quantiles. If none
            is given, survival is compared at four times, and the restricted mean at the last of them.
        scale : {"difference", "ratio"}
            Whether to report differences from the reference, or ratios to it.
        state : optional
            A state of a model with states. Its probability is compared at `times`. The mean time spent in it is
            compared up to `horizon`.
        level, start, of
            As in `survival`.

        Returns
        -------
        DataFrame
            `measure`, `value`, `reference`, `time`, `estimate`, `lower` and `upper`. `q`, `scale` and `state` are
            columns too, if they were given.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> fit.contrast("treatment", times=24)["estimate"].round(2).tolist()
        [-0.27]
        >>> fit.contrast("treatment", q=0.5, scale="ratio")["estimate"].round(1).tolist()
        [0.5]
        """
        contrast = functools.partial(
            contrasts.standardised, self._solution, variable, values, times, horizon, level, start, q=q, scale=scale
        )
        return self._contrast(contrast, of, state)

    def _contrast(self, contrast: Callable[..., Prediction], of: str | None, state: object) -> Prediction:
        """Call `contrasts.standardised`, whose other arguments are bound. Competing risks call it for each cause."""
        return contrast(of, state=state)

    def plot_survival(
        self,
        newdata: Data | None = None,
        ax: Axes | None = None,
        *,
        level: float = 0.95,
        start: float | None = None,
        of: str | None = None,
        until: float | None = None,
    ) -> Axes:
        """Plot survival curves with pointwise bands.

        More than three curves get error bars instead of bands. A curve is dashed at times when nobody in its category
        was under observation.

        Parameters
        ----------
        newdata, level, start, of
            As in `survival`.
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.
        until : float, optional
            The time at which the plot ends. By default it is the last observed time.

        Returns
        -------
        Axes
            The axes of the plot.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> ax = fit.plot_survival({"treatment": ["RT", "RCT"]}, until=72)
        """
        return plots.curves(
            self._solution.cohort, self._predictor(newdata, of, start, level), "survival", ax, until=until
        )

    def plot_hazard(
        self,
        newdata: Data | None = None,
        ax: Axes | None = None,
        *,
        level: float = 0.95,
        start: float | None = None,
        of: str | None = None,
        until: float | None = None,
    ) -> Axes:
        """Plot hazards with pointwise bands.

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
        >>> ax = fit.plot_hazard({"treatment": ["RT", "RCT"]})
        """
        return plots.curves(
            self._solution.cohort, self._predictor(newdata, of, start, level), "hazard", ax, until=until
        )

    def plot(
        self,
        ax: Axes | None = None,
        *,
        level: float = 0.95,
        of: str | None = None,
        npmle: bool = False,
        counts: bool = False,
        by: str | None = None,
    ) -> Axes:
        """Plot survival for each value of one covariate, standardised over the other covariates.

        Up to three curves have pointwise bands. More curves have error bars.

        Without `of=` or `by=`, a model with states plots the sample's state occupation probabilities instead, with
        limits for the boundaries between them. Competing risks plot the cumulative incidence of each cause.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.
        level, of
            As in `survival`.
        npmle : bool
            Whether to add each group's NPMLE, with boxes where it is undetermined. The NPMLE is not standardised.
        counts : bool
            Whether to write beneath the plot how many subjects are known to be event-free.
        by : str, optional
            The covariate. By default it is the first one that has few distinct values.

        Returns
        -------
        Axes
            The axes of the plot.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> fit.plot(npmle=True, counts=True).figure.savefig("survival.pdf")
        """
        return self._plot(ax, level, of, npmle, counts, by)

    def _plot(self, ax: Axes | None, level: float, of: str | None, npmle: bool, counts: bool, by: str | None) -> Axes:
        return plots.overview(self._solution, ax, level, of, npmle, counts, by)

    def plot_intervals(self, by: Grouping | None = None, ax: Axes | None = None) -> Axes:
        """Plot the data: each subject's censoring interval, or the last time that the subject was seen event-free.

        Parameters
        ----------
        by : str or array_like, optional
            The groups to compare. Give a column that the model uses, or one value for each subject.
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        Axes
            The axes of the plot.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> ax = fit.plot_intervals("treatment")
        """
        return plots.intervals(self._solution.cohort, by, ax)
