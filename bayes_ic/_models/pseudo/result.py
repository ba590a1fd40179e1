"""The result of a regression on pseudo-observations."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._data.formula.covariates import new_rows
from ..._hazards.profiles import Profiles
from ..._helpers import drawing, plot_labels
from ..._helpers.common import TIE, DataError, check_level, listing, read_times, warn
from ..._helpers.types import Array, ArrayLike, Axes, Data
from ..._results.description import Description
from ..._results.display import curve_styles
from ..._results.equation_fit import EquationFit
from ..._results.intervals.uncertainty import Uncertainty, sampling_variance
from ..._results.predict.prediction import Prediction, prediction, requested_draws
from ..._results.predict.predictor import labels_of
from ..._results.solution import Solution
from .equation import PseudoEquations, PseudoValues
from .links import read_link
from .quantities import InfluenceValues
from .scoring import PseudoScoring


@dataclass(frozen=True, kw_only=True)
class PseudoDescription(Description):
    """The description of a `PseudoObservations` model. `times`, shaped (times,), are those of its pseudo-values."""

    problem: PseudoEquations
    times: Array
    values: PseudoValues | InfluenceValues


_NAMES = {
    "survival": ("survival", "Probability event-free", "neither cause= nor horizon="),
    "cumulative_incidence": ("a cause's cumulative incidence", "Cumulative incidence", "cause="),
    "rmst": ("the restricted mean", "Restricted mean time", "horizon="),
    "time_lost": ("the time lost to a cause", "Mean time lost", "cause= and horizon="),
}
"""For each quantity: its name in a sentence, its label in a plot, and the keywords that ask for it."""


class PseudoFit(EquationFit):
    """The result of `PseudoObservations`. It predicts the quantity that was regressed, at the model's own times.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.datasets.breast_cosmesis()
    >>> model = bic.PseudoObservations("interval(left, right) ~ treatment", data, times=[12, 24])
    >>> isinstance(model.fit(), bic.results.PseudoFit)
    True
    """

    _solution: Solution[PseudoDescription]
    _scoring = PseudoScoring

    def _report(self) -> list[str]:
        """Return the printed line on the working correlation between times, if one was estimated."""
        description = self._solution.description
        if len(description.times) == 1 or description.problem.correlation == "independence":
            return []
        return [f"Working correlation {description.problem.correlation}, {self.report['correlation']:.3f}."]

    @property
    def _uncertainty(self) -> Uncertainty:
        return requested_draws.get() or self._solution.uncertainty

    def _profiles(self, newdata: Data | None) -> Profiles:
        """Return the covariates to predict for: the rows of new data, or the sample's, to be averaged."""
        cohort = self._solution.cohort
        covariates = self._solution.description.problem.covariates
        if newdata is None:
            return Profiles({None: covariates.matrix}, np.zeros(cohort.size, int)).averaged(
                cohort.weights, cohort.clusters
            )
        table, labels = new_rows(newdata, cohort.covariates)
        return Profiles({None: covariates.encode(table)}, np.zeros(len(table), int), labels=labels)

    def _linear_predictors(self, profiles: Profiles, columns: Array) -> Iterator[tuple[Profiles, Array]]:
        """Yield batches of profiles, each with its linear predictors, shaped (draws, profiles, times).

        `columns` has the positions of the wanted times among the model's.
        """
        description = self._solution.description
        thetas = self._uncertainty.thetas
        sign = read_link(description.problem.link).sign
        intercepts = description.parameters.other_block.of(thetas)[:, None, columns]
        coefficients = description.parameters.coefficients.of(thetas)
        for _, batch in profiles.batches(len(thetas) * len(columns)):
            yield batch, intercepts + sign * (coefficients @ batch.covariates[None].T)[..., None]

    def _survival_by_row(self, profiles: Profiles, columns: Array, level: float) -> Array:
        """Return each profile's survival and its confidence limits, shaped (3, profiles, times)."""
        link = read_link(self._solution.description.problem.link)
        on_link_scale = [
            self._uncertainty.interval(predictor, level, "real")
            for _, predictor in self._linear_predictors(profiles, columns)
        ]
        limits = link.inverse(np.concatenate(on_link_scale, axis=1))
        limits[1:] = np.sort(limits[1:], axis=0)
        return limits

    def _average_survival(self, profiles: Profiles, columns: Array, level: float) -> Array:
        """Return the sample's mean survival and its confidence limits, shaped (3, 1, times).

        The limits also allow for the sampling of the covariates.
        """
        link = read_link(self._solution.description.problem.link)
        parameters = self._solution.parameters
        theta = self._solution.theta
        batches = self._linear_predictors(profiles, columns)
        mean = np.sum([batch.weights @ link.inverse(predictor) for batch, predictor in batches], axis=0)
        effects = profiles.covariates[None] @ parameters.coefficients.of(theta)[:, None]
        survival = link.inverse(parameters.other_block.of(theta)[columns] + link.sign * effects)
        sampling = sampling_variance(profiles.units @ (survival - profiles.weights @ survival))
        return self._uncertainty.interval(mean[:, None], level, "probability", sampling)

    def _predict(self, quantity: str, newdata: Data | None, times: ArrayLike | None, level: float) -> Prediction:
        """Return the predictions of a quantity, which must be the one that was regressed."""
        check_level(level)
        description = self._solution.description
        values = description.problem.values
        if quantity != values.quantity:
            raise DataError(
                f"This model has no likelihood and describes only {_NAMES[values.quantity][0]}, so use "
                f"{values.quantity}(). For {_NAMES[quantity][0]}, fit it with {_NAMES[quantity][2]}. "
                "Use ProportionalHazards or CompetingRisks for whole curves."
            )
        argument = "horizon" if quantity in ("rmst", "time_lost") else "times"
        times = description.times if times is None else read_times(argument, times)
        matches = np.isclose(times[:, None], description.times, rtol=TIE, atol=0)
        if not matches.any(axis=1).all():
            raise DataError(
                f"This model predicts only at its own {argument}, {listing(description.times, 12)}. "
                f"Refit with {argument}=, or use ProportionalHazards."
            )
        profiles = self._profiles(newdata)
        columns = matches.argmax(axis=1)
        if profiles.weights is None:
            limits = self._survival_by_row(profiles, columns, level)
        else:
            limits = self._average_survival(profiles, columns, level)
        if ((limits[0] < 0) | (limits[0] > 1)).any():
            bounds = "0 to 1" if argument == "times" else "0 to the horizon"
            remedy = "Use link='ph' or 'po' for predictions." if argument == "times" else "Stay within the data."
            warn(f"This link predicts {_NAMES[quantity][0]} outside {bounds} for some rows. {remedy}")
        # The rows are (estimate, lower, upper). The limits stay within 0 to 1, unless the estimate itself is outside.
        limits[1:] = np.clip(limits[1:], np.minimum(limits[0], 0), np.maximum(limits[0], 1))
        limits = values.natural(limits)
        limits[1:] = np.sort(limits[1:], axis=0)
        cause = values.cause if isinstance(values, InfluenceValues) else None
        labels = {} if cause is None else {"cause": np.full(len(times), cause, object)}
        return Prediction.of(labels_of(profiles), limits, **{argument.removesuffix("s"): times}, **labels)

    def _plot_at_times(self, quantity: str, newdata: Data | None, ax: Axes | None, level: float) -> Axes:
        """Draw the predictions at the model's times as points with intervals."""
        rows = curve_styles.of_profiles(self._solution.cohort, self._profiles(newdata))
        table = self._predict(quantity, newdata, None, level).values.T
        axes = drawing.time_axes(ax, self._solution.cohort.time_name, _NAMES[quantity][1])
        lines = {}
        colours = drawing.colours(axes, [row.colour for row in rows])
        times = self._solution.description.times
        # Rows are shifted sideways, so that their intervals do not hide each other.
        shifts = 0.4 * np.diff(times, prepend=0).min() * (np.arange(len(rows)) - (len(rows) - 1) / 2) / len(rows)
        for row, colour, shift, limits in zip(rows, colours, shifts, np.split(table, len(rows)), strict=True):
            estimate, lower, upper = limits.T
            margins = [estimate - lower, upper - estimate]
            lines[row.name] = axes.errorbar(times + shift, estimate, margins, fmt="o", color=colour, markersize=4)
        axes.set_xticks(times, [f"{time:.3g}" for time in times])
        axes.set_ylim(0, 1.02 if quantity == "survival" else None)
        drawing.legend(axes, lines)
        return axes

    def _plot_means(self, quantity: str, newdata: Data | None, ax: Axes | None, level: float) -> Axes:
        """Draw the predictions up to the horizon as a forest plot."""
        table = self._predict(quantity, newdata, None, level).table()
        labels = [
            row.name or "All subjects"
            for row in curve_styles.of_profiles(self._solution.cohort, self._profiles(newdata))
        ]
        column, labels = drawing.without_shared_column(labels)
        horizon = plot_labels.at_time(table["horizon"].iloc[0]).removeprefix("time ")
        title = f"{_NAMES[quantity][1]} up to {horizon}, with {100 * level:g}% interval"
        axes = drawing.forest(ax, table[["estimate", "lower", "upper"]].to_numpy(), labels, title, ratios=False)
        if column is not None:
            axes.set_title(drawing.wrapped(f"By {column}", 48), fontsize="medium")
        axes.set_xlim(min(0, table["lower"].min()), max(table["horizon"].iloc[0], table["upper"].max()))
        return axes

    @prediction
    def survival(
        self, newdata: Data | None = None, times: ArrayLike | None = None, *, level: float = 0.95
    ) -> Prediction:
        """Survival at the times of the pseudo-observations, for each row of new data or averaged over the sample.

        Parameters
        ----------
        newdata, level
            As in `SurvivalFit.survival`.
        times : array_like, optional
            Some of the model's `times`. By default all of them are used.

        Returns
        -------
        DataFrame
            As in `SurvivalFit.survival`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.datasets.breast_cosmesis()
        >>> model = bic.PseudoObservations("interval(left, right) ~ treatment", data, times=[12, 24])
        >>> chances = model.fit().survival({"treatment": ["RT", "RCT"]})
        """
        return self._predict("survival", newdata, times, level)

    def plot_survival(self, newdata: Data | None = None, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
        """Plot survival at the times of the pseudo-observations, with intervals.

        Parameters
        ----------
        newdata, level
            As in `survival`.
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        Axes
            The axes of the plot.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.datasets.breast_cosmesis()
        >>> model = bic.PseudoObservations("interval(left, right) ~ treatment", data, times=[12, 24])
        >>> ax = model.fit().plot_survival({"treatment": ["RT", "RCT"]})
        """
        return self._plot_at_times("survival", newdata, ax, level)

    @prediction
    def cumulative_incidence(
        self, newdata: Data | None = None, times: ArrayLike | None = None, *, level: float = 0.95
    ) -> Prediction:
        """The cumulative incidence at the times of the pseudo-observations, for a model with `cause=`.

        Parameters
        ----------
        newdata, level
            As in `SurvivalFit.survival`.
        times : array_like, optional
            Some of the model's `times`. By default all of them are used.

        Returns
        -------
        DataFrame
            As in `CompetingRisksFit.cumulative_incidence`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.simulate.competing_risks(seed=1)
        >>> fit = bic.PseudoObservations("interval(left, right, cause=cause) ~ treated", data, cause=1).fit()
        >>> table = fit.cumulative_incidence({"treated": [0, 1]})
        """
        return self._predict("cumulative_incidence", newdata, times, level)

    def plot_cumulative_incidence(
        self, newdata: Data | None = None, ax: Axes | None = None, *, level: float = 0.95
    ) -> Axes:
        """Plot the predictions of `cumulative_incidence`, with intervals.

        Parameters
        ----------
        newdata, ax, level
            As in `plot_survival`.

        Returns
        -------
        Axes
            The axes of the plot.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.simulate.competing_risks(seed=1)
        >>> fit = bic.PseudoObservations("interval(left, right, cause=cause) ~ treated", data, cause=1).fit()
        >>> ax = fit.plot_cumulative_incidence({"treated": [0, 1]})
        """
        return self._plot_at_times("cumulative_incidence", newdata, ax, level)

    @prediction
    def rmst(self, newdata: Data | None = None, horizon: ArrayLike | None = None, *, level: float = 0.95) -> Prediction:
        """The restricted mean survival time, for a model with `horizon=`.

        Parameters
        ----------
        newdata, level
            As in `SurvivalFit.survival`.
        horizon : float, optional
            It must equal the model's `horizon`, which is the default.

        Returns
        -------
        DataFrame
            As in `SurvivalFit.rmst`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.datasets.breast_cosmesis()
        >>> fit = bic.PseudoObservations("interval(left, right) ~ treatment", data, horizon=36).fit()
        >>> table = fit.rmst({"treatment": ["RT", "RCT"]})
        """
        return self._predict("rmst", newdata, horizon, level)

    def plot_rmst(self, newdata: Data | None = None, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
        """Plot the predictions of `rmst`, with intervals.

        Parameters
        ----------
        newdata, ax, level
            As in `plot_survival`.

        Returns
        -------
        Axes
            The axes of the plot.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.datasets.breast_cosmesis()
        >>> fit = bic.PseudoObservations("interval(left, right) ~ treatment", data, horizon=36).fit()
        >>> ax = fit.plot_rmst({"treatment": ["RT", "RCT"]})
        """
        return self._plot_means("rmst", newdata, ax, level)

    @prediction
    def time_lost(
        self, newdata: Data | None = None, horizon: ArrayLike | None = None, *, level: float = 0.95
    ) -> Prediction:
        """The restricted mean time lost to the cause, for a model with `cause=` and `horizon=`.

        Parameters
        ----------
        newdata, level
            As in `SurvivalFit.survival`.
        horizon : float, optional
            It must equal the model's `horizon`, which is the default.

        Returns
        -------
        DataFrame
            As in `rmst`, with the column `cause`. The estimate is the area under the cumulative incidence curve.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.simulate.competing_risks(seed=1)
        >>> fit = bic.PseudoObservations("interval(left, right, cause=cause) ~ treated", data, cause=1, horizon=1).fit()
        >>> table = fit.time_lost({"treated": [0, 1]})
        """
        return self._predict("time_lost", newdata, horizon, level)

    def plot_time_lost(self, newdata: Data | None = None, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
        """Plot the predictions of `time_lost`, with intervals.

        Parameters
        ----------
        newdata, ax, level
            As in `plot_survival`.

        Returns
        -------
        Axes
            The axes of the plot.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.simulate.competing_risks(seed=1)
        >>> fit = bic.PseudoObservations("interval(left, right, cause=cause) ~ treated", data, cause=1, horizon=1).fit()
        >>> ax = fit.plot_time_lost({"treated": [0, 1]})
        """
        return self._plot_means("time_lost", newdata, ax, level)
