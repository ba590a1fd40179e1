"""The results of the regressions. Proportional hazards add the test of proportionality."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from ..._data.table import as_frame
from ..._hazards.grouped import with_random_effects
from ..._hazards.profiles import Profiles
from ..._hazards.time_effects import TimeEffects
from ..._helpers.common import DataError
from ..._helpers.types import Array, Data
from ..._helpers.warning_filters import ignoring
from ..._results.effects.hypotheses import efficient, quadratic_form, restricted
from ..._results.one_event import OneEventFit
from ..._results.predict.prediction import Prediction, prediction
from ..._results.predict.predictor import Predictor, labels_of
from ..._results.solution import Solution
from ..._results.varying_effects import VaryingEffectsFit
from .assembly import RegressionDescription, assemble
from .cure import Cure
from .fractions import NOBODY
from .prevalence_curves import CURVES_BEGIN
from .scoring import RegressionScoring
from .screening.prevalence import EstimatedPrevalence, Prevalence


class RegressionFit(OneEventFit):
    """The result of a proportional hazards, proportional odds, additive hazards or accelerated failure time model.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.datasets.breast_cosmesis()
    >>> fit = bic.ProportionalOdds("interval(left, right) ~ treatment", data).fit()
    >>> isinstance(fit, bic.results.RegressionFit)
    True
    """

    _solution: Solution[RegressionDescription]
    _scoring = RegressionScoring

    @property
    def _at_zero(self) -> Array:
        """A mask of the coefficients of those parts."""
        return np.array(
            [key[0] in self._solution.estimate.parts_at_zero for key in self._solution.parameters.index], bool
        )

    @property
    def coef(self) -> pd.Series:
        """The estimated regression coefficients, as in `Fit.coef`."""
        return super().coef.mask(self._at_zero, np.where(self._solution.centre < -1, -np.inf, np.nan))

    @property
    def se(self) -> pd.Series:
        """Standard errors after `fit()`, posterior standard deviations after `sample()`."""
        return super().se.mask(self._at_zero)

    def _combined(self, matrix: Array, index: pd.Index, level: float, value: float = 0.0) -> pd.DataFrame:
        """The table of linear combinations, with no values for those that involve a fraction estimated at zero."""
        table = super()._combined(matrix, index, level, value)
        table[matrix[:, self._at_zero].any(axis=1)] = np.nan
        return table

    def _text(self) -> tuple[str, list[str], list[str]]:
        """The printed title and the lines above and below the table, with a note on each fraction estimated at zero."""
        title, above, below = super()._text()
        for part in self._solution.estimate.parts_at_zero:
            below.append(
                f"The {part} fraction is estimated at zero, so its log odds have no estimates. {part}_fraction() has "
                "its upper confidence limit."
            )
        return title, above, below

    def _parameter_table(self, level: float) -> pd.DataFrame:
        """The limits of an accuracy are on the log odds, or by the profile likelihood if it is estimated at 1."""
        table = super()._parameter_table(level)
        parameters = self._solution.parameters
        for row, (position, each) in enumerate(parameters.probabilities.items(), len(parameters.spreads)):
            uncertainty = self._solution.uncertainty_at(level)
            shares = special.expit(uncertainty.thetas[:, position : position + 1])
            limits = each.low + (each.high - each.low) * uncertainty.interval(shares, level, "probability")[:, 0]
            error = table["se"].iloc[row]
            if any(position == held for held, _ in self._solution.estimate.at_bounds):
                # `limits` is (estimate, lower, upper). An accuracy that is held at 1 keeps only its lower limit.
                limits[[0, 2]] = 1.0
                error = np.nan
            table.iloc[row] = limits[0], error, limits[1], limits[2]
        return table

    def _baseline_table(self) -> tuple[str, pd.DataFrame | None]:
        """The heading and the table of parameters that are printed below the coefficients.

        The rows are any spreads, any estimated sensitivity or specificity, and a parametric baseline's parameters. The
        inherited heading is replaced if there is such an accuracy to mention.
        """
        heading, table = super()._baseline_table()
        parameters = self._solution.parameters
        accuracies = parameters.probabilities
        if table is None or not accuracies:
            return heading, table
        contents = ["spread between groups"] if parameters.spreads else []
        contents.append("accuracy of the test")
        if len(table) > len(parameters.spreads) + len(accuracies):
            subject = self._solution.description.curves.described_subject()
            contents.append(f"baseline, {subject}" if subject else "baseline")
        return f"The {', and the '.join(contents)}:", table

    @prediction
    def cure_fraction(self, newdata: Data | None = None, *, level: float = 0.95) -> Prediction:
        """The cure fraction, which is the probability of never having the event.

        Parameters
        ----------
        newdata : frame, optional
            A row of covariates for each estimate. Only the covariates of cure are needed. By default the fraction is
            averaged over the sample.
        level : float
            The level of the confidence or credible intervals.

        Returns
        -------
        DataFrame
            The columns are `estimate`, `lower` and `upper`. With delayed entry and a flexible baseline, the fraction is
            conditional on being event-free at the earliest entry. The column `event_free_at` then holds that time.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.simulate.with_cure(seed=1)
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treated", data, cure="treated").fit()
        >>> fractions = fit.cure_fraction({"treated": [0, 1]})
        """
        description = self._solution.description
        cure = next((wrapper for wrapper in description.regression.wrappers if isinstance(wrapper, Cure)), None)
        if cure is None:
            raise DataError("This model has no cure fraction. Pass cure='1', or a right side, to the model.")
        profiles = self._profiles_for(newdata, cure.part.covariates.design.columns)
        among = "incident" if "incident" in description.curves.views else None
        limits = self._fraction(profiles, lambda *point: cure.everybody.log_odds(*point)[:, :, 0], among, level)
        fraction = Prediction.of(labels_of(profiles), limits)
        if cure.event_free_at:
            fraction.labels["event_free_at"] = cure.event_free_at
        return fraction

    @prediction
    def prevalent_fraction(self, newdata: Data | None = None, *, level: float = 0.95) -> Prediction:
        """The prevalent fraction, which is the probability of having had the event before entry.

        Parameters
        ----------
        newdata : frame, optional
            A row of covariates for each estimate. Only the covariates of prevalence are needed. By default the fraction
            is averaged over the sample.
        level : float
            The level of the confidence or credible intervals.

        Returns
        -------
        DataFrame
            The columns are `estimate`, `lower` and `upper`. They are equal if the fraction was fixed at a number.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.simulate.with_prevalence(seed=1)
        >>> formula = "interval(left, right, at_entry=at_entry) ~ treated"
        >>> fit = bic.ProportionalHazards(formula, data, prevalent="treated").fit()
        >>> fractions = fit.prevalent_fraction({"treated": [0, 1]})
        """
        wrappers = self._solution.description.regression.wrappers
        prevalence = next((wrapper for wrapper in wrappers if isinstance(wrapper, Prevalence)), None)
        if prevalence is None:
            raise DataError("This model has no prevalent cases. Pass prevalent='1', or a right side, to the model.")
        needed = prevalence.part.covariates.design.columns if isinstance(prevalence, EstimatedPrevalence) else []
        profiles = self._profiles_for(newdata, needed)
        with ignoring(UserWarning, CURVES_BEGIN):
            limits = self._fraction(profiles, prevalence.log_odds, None, level)
        return Prediction.of(labels_of(profiles), limits)

    def _profiles_for(self, newdata: Data | None, needed: Sequence[str]) -> Profiles:
        """The profiles for a fraction that depends on the `needed` columns. The first subject's stand in for others."""
        curves = self._solution.description.curves
        if newdata is None:
            return curves.first_values()
        frame = as_frame(newdata)
        spare = [name for name in curves.predictors if name not in (*frame.columns, *needed)]
        example = curves.cohort.table.frame.iloc[0]
        profiles = curves.constant_rows(frame.assign(**{name: example[name] for name in spare}))
        assert profiles.labels is not None
        return profiles.labelled(profiles.labels.drop(columns=spare))

    def _fraction(self, profiles: Profiles, log_odds: Callable[..., Array], of: str | None, level: float) -> Array:
        """A fraction with its limits, from its `log_odds` by draw and profile. `of` says among whom it is averaged."""
        predictor = Predictor(self._solution, profiles, of, None, level)
        limits = predictor.limits(
            lambda thetas, batch, _: special.expit(log_odds(thetas, batch))[:, :, None], 1, "probability"
        )
        limits[limits < special.expit(NOBODY + 1)] = 0
        return limits


class HazardsFit(RegressionFit, VaryingEffectsFit):
    """The result of `ProportionalHazards`.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
    >>> isinstance(fit, bic.results.HazardsFit)
    True
    """

    def test_ph(self) -> pd.DataFrame:
        """Test the proportional hazards assumption, by score tests.

        The alternative is that an effect has a trend in the rank of time. The tests use the likelihood alone, and
        ignore any priors.

        Returns
        -------
        DataFrame
            A row for each term, with `statistic`, `df` and `p_value`. The last row tests all terms together.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> fit.test_ph().index.tolist()
        ['treatment[T.RCT]', 'GLOBAL']
        """
        description = self._solution.description
        if (
            description.specification.cure is not None
            or description.cohort.windows is not None
            or description.cohort.screening
        ):
            raise DataError(
                "This score test does not hold under cure=, cutoff=, assay=, prevalent= or a window for the origin. "
                "Fit with time_effects, and see time_effect()."
            )
        if description.regression.hazard.part.timing.columns or not description.parameters.terms:
            raise DataError("test_ph() needs covariates whose effects are constant. Fit without time_effects.")
        if description.curves.effects and not description.curves.effects.single:
            raise DataError("test_ph() takes one random intercept. Sample with time_effects, and see time_effect().")
        labels = description.parameters.labels
        statistics = _trend_statistics(description)
        degrees = [1] * len(labels) + [len(labels)]
        columns = {"statistic": statistics, "df": degrees, "p_value": special.chdtrc(degrees, statistics)}
        return pd.DataFrame(columns, pd.Index([*labels, "GLOBAL"], name="term"))


def _trend_statistics(description: RegressionDescription) -> list[float]:
    """Score statistics for a trend over time in each effect and for all, with the scores' own variance.

    Sparse visits say little about a trend, and beside that little the observed information is mostly noise from the
    residuals: tests built on it reject a true model twice too often. So the expected one finds the efficient score.
    """
    covariates = description.regression.hazard.part.covariates
    trends = TimeEffects.trends(covariates, description.cohort)
    regression = assemble(
        replace(description.specification, priors=None), description.curves.effects, covariates, trends
    )
    problem = with_random_effects(regression)
    objective = problem.objective(weak=False)
    slopes = np.array([regression.hazard.part.coefficients.indices[columns][-1] for columns in trends.columns.values()])
    null = restricted(problem, objective, slopes)
    curvature = objective.curvature(null)
    if description.curves.effects:  # groups may be too few for their scores' variance
        projection = efficient(curvature.information, slopes)
        score = null.gradient @ curvature.directions @ projection
        variance = projection.T @ curvature.information @ projection
        return [*(score**2 / np.abs(variance.diagonal())), quadratic_form(score, variance)]
    basis = np.hstack([curvature.directions, curvature.nuisance()])
    directions = basis @ efficient(regression.expected_information(null, basis), slopes)
    score = null.gradient @ directions
    variance = objective.score_variance(null, directions, problem.clusters)
    return [*(score**2 / np.maximum(variance.diagonal(), 1e-300)), quadratic_form(score, variance)]
