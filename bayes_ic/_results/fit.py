"""The result of `fit()` and of `sample()`."""

from __future__ import annotations

import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .._data.formula.allowlist import check_terms
from .._helpers import compat, drawing
from .._helpers.common import ConvergenceWarning, DataError, check_level, listing, read_time, warn
from .._helpers.formatting import count_text
from .._helpers.types import Array, ArrayLike, Axes, Data, Dataset, InferenceData
from .._inference.estimates import Draws, Laplace
from .._storage import codec, saved_file
from . import inference_data
from .checks.misfit import Misfit
from .description import Description
from .diagnose import diagnosis
from .display import effect_displays
from .display.printing import ERRORS, Page, priors_in_words
from .display.term_names import TermNames
from .effects import covariate_effects, hypotheses, subgroups, summaries
from .effects.hypotheses import Hypothesis, Weights
from .predict.prediction_draws import PredictionDraws
from .solution import Solution
from .validation import calibration
from .validation.assessment import Assessment, checked_times
from .validation.reference import given_reference
from .validation.scoring import Scoring, scoring_of

_SAVED_CELLS = 2_000_000
"""A larger pointwise log-likelihood is left out of a file, as is an integrated one. `load` computes it again."""


class Fit:
    """The estimates and their uncertainty, as returned by every `fit()` and `sample()`.

    Attributes
    ----------
    model : model
        The model that was fitted.
    loglik : float
        The log-likelihood at the estimate. After `sample()` it is evaluated at the posterior mean. It is NaN for a
        model that is fitted by an estimating equation.
    converged : bool
        Whether the optimiser or the sampler passed its convergence checks.
    n : float
        The number of subjects. Frequency weights are counted.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
    >>> fit.n, round(fit.loglik)
    (94, -143)
    """

    _scoring: ClassVar[type[Scoring] | None] = None
    """None for a model that predicts no risk."""

    def __init__(self, model: Any, solution: Solution[Description]) -> None:
        self.model = model
        self._solution = solution
        self._predictive: dict[str, Array] = {}
        self._added: dict[str, Dataset] = {}
        self.loglik: float = solution.estimate.loglik
        self.converged: bool = bool(solution.estimate.converged)
        self.n: float = solution.cohort.total

    @property
    def coef(self) -> pd.Series:
        """The estimated regression coefficients.

        After `fit()` they are maximum likelihood estimates, or the posterior mode if there are priors. After `sample()`
        they are posterior means.

        Returns
        -------
        Series
            Indexed by term. A model with several parts is indexed by (part, term).

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> fit.coef.round(2).to_dict()
        {'treatment[T.RCT]': 0.89}
        """
        return pd.Series(self._solution.centre, self._solution.parameters.index, name="estimate", copy=True)

    @property
    def se(self) -> pd.Series:
        """Standard errors after `fit()`, posterior standard deviations after `sample()`.

        Returns
        -------
        Series
            Indexed like `coef`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> fit.se.round(2).to_dict()
        {'treatment[T.RCT]': 0.29}
        """
        return pd.Series(self._solution.se, self._solution.parameters.index, name="se")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients.

        Returns
        -------
        DataFrame
            Its rows and its columns are both indexed like `coef`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> fit.cov.shape
        (1, 1)
        """
        return pd.DataFrame(
            self._solution.covariance, self._solution.parameters.index, self._solution.parameters.index, copy=True
        )

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The table of coefficients, with their standard errors and intervals.

        After `fit()` the intervals are Wald confidence intervals. After `sample()` they are equal-tailed credible
        intervals.

        Parameters
        ----------
        level : float
            The level of the confidence or credible intervals.

        Returns
        -------
        DataFrame
            The columns are `estimate`, `se`, `lower` and `upper`. A ratio, such as `hazard_ratio`, follows with its
            limits if the model has one. The last columns are `p` after `fit()`, or after `sample()` the
            probability that the coefficient is positive, `prob_positive`, with `ess_bulk` and `r_hat`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> fit.summary()["hazard_ratio"].round(2).tolist()
        [2.43]
        """
        check_level(level)
        estimate = self._solution.estimate
        table = self._combined(np.eye(len(self._solution.centre)), self._solution.parameters.index, level)
        if isinstance(estimate, Laplace):
            return summaries.within_priors(table, self._solution)
        if estimate.r_hat:  # a mixture of normal approximations has no chains
            return table.assign(ess_bulk=estimate.ess_bulk[: len(table)], r_hat=estimate.r_hat[: len(table)])
        return table

    def _combined(self, matrix: Array, index: pd.Index, level: float, value: float = 0.0) -> pd.DataFrame:
        """Return the summary of each row's weighted sum of the coefficients, tested against `value`."""
        return pd.DataFrame(summaries.columns(self._solution, matrix, level, value), index)

    def linear_combination(
        self, weights: Weights | Sequence[Weights], *, value: float = 0.0, level: float = 0.95
    ) -> pd.DataFrame:
        """Estimate and test a linear combination of the coefficients.

        Parameters
        ----------
        weights : dict or list of dicts
            The weight of each coefficient, as in `{"arm[T.B]": 1, "arm[T.C]": -1}`. Each dict gives a row.
        value : float
            The value of the combination under the null hypothesis.
        level : float
            The level of the confidence or credible intervals.

        Returns
        -------
        DataFrame
            The columns of `summary`. After `fit()`, `p` comes from a Wald test. After `sample()`, it is twice the
            smaller of the posterior probabilities above and below `value`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> reverse = fit.linear_combination({"treatment[T.RCT]": -1})
        """
        check_level(level)
        names, matrix = hypotheses.combinations(self._solution, weights)
        table = self._combined(matrix, pd.Index(names, name="combination"), level, value)
        if isinstance(self._solution.estimate, Draws):
            above = summaries.share_of_draws(self._solution.coefficient_draws @ matrix.T > value)
            table["p"] = 2 * np.minimum(above, 1 - above)
        return table

    def test(self, terms: Hypothesis, kind: str = "wald") -> hypotheses.Test:
        """Test that some coefficients are all zero.

        Parameters
        ----------
        terms : str, tuple, dict or list
            Coefficient names, (part, term) pairs, or formula terms such as a whole category. The weights of
            `linear_combination` give a joint Wald test of those sums. The name of a spread, such as "sd(centre)", gives
            the boundary-corrected likelihood-ratio test that it is zero.
        kind : {"wald", "lr", "score"}
            A Wald, likelihood-ratio or score test. With sandwich standard errors, the score test is the generalised
            score test. The likelihood-ratio test is then not available.

        Returns
        -------
        Test
            The test statistic, its degrees of freedom and its p-value.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> round(fit.test("treatment", kind="lr").p_value, 3)
        0.002
        """
        return hypotheses.test(self._solution, terms, kind)

    def plot_coef(self, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
        """Draw a forest plot of the effects, with the numbers beside it.

        Ratios are drawn on a logarithmic axis. A model without ratios shows its coefficients.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.
        level : float
            The level of the confidence or credible intervals.

        Returns
        -------
        Axes
            The axes of the plot.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> ax = fit.plot_coef()
        """
        ratio = self._solution.description.ratio
        table = self.summary(level)
        values = table[[ratio, "ratio_lower", "ratio_upper"] if ratio else ["estimate", "lower", "upper"]].to_numpy()
        title = f"{(ratio or 'coefficient').replace('_', ' ').capitalize()} with {100 * level:g}% interval"
        return drawing.forest(ax, values, TermNames(self._solution.description).of_coefficients(), title, bool(ratio))

    def effect(
        self,
        variable: str,
        values: ArrayLike | Sequence[object] | None = None,
        *,
        reference: object = None,
        at: Mapping[str, object] | None = None,
        times: ArrayLike | None = None,
        part: str | int | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The effect of each value of a covariate against a reference value, such as a hazard ratio.

        It takes account of any splines and interactions in the formula.

        Parameters
        ----------
        variable : str
            A column of the data, however the formula transforms it.
        values : array_like, optional
            The values to compare with the reference. For a category, the default is every level. For a continuous
            covariate, it is a grid from the 1st percentile to the 99th.
        reference : optional
            The reference value. For a category, the default is its reference level. For a number with up to eight
            distinct values it is the lowest, and for a continuous covariate the median.
        at : dict, optional
            One or more values for each column that interacts with the variable. By default every level of such a column
            is used, or several values if it is continuous.
        times : array_like, optional
            The times at which to evaluate an effect that varies with time. By default there is one time in each period.
        part : str, optional
            A cause, a transition or another part of the model. By default it is every part that has the variable.
        level : float
            The confidence level, or the probability of a credible interval.

        Returns
        -------
        DataFrame
            `variable`, `value`, `reference`, `estimate`, `lower` and `upper`, with `part`, `time` and the interacting
            columns where they apply. `measure` names the ratio, or says that the estimate is a difference.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> fit.effect("treatment")["estimate"].round(2).tolist()
        [1.0, 2.43]
        """
        check_level(level)
        return covariate_effects.effect(self._solution, variable, values, reference, at, times, part, level)

    def plot_effect(
        self,
        variable: str,
        values: ArrayLike | Sequence[object] | None = None,
        ax: Axes | None = None,
        *,
        reference: object = None,
        at: Mapping[str, object] | None = None,
        times: ArrayLike | None = None,
        part: str | int | None = None,
        level: float = 0.95,
    ) -> Axes:
        """Plot the effect: as curves with pointwise bands along a continuous covariate, or otherwise as a forest plot.

        Parameters
        ----------
        variable, values, reference, at, times, part, level
            As in `effect`.
        ax : Axes, optional
            Where to draw, by default a new figure.

        Returns
        -------
        Axes
            The axes of the plot.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.simulate.interval_censored(200, seed=1)
        >>> ax = bic.ProportionalHazards("interval(left, right) ~ bs(x, df=3)", data).fit().plot_effect("x")
        """
        table = self.effect(variable, values, reference=reference, at=at, times=times, part=part, level=level)
        designs = [each.design for each in covariate_effects.linear_predictors(self._solution).values()]
        categorical = [name for design in designs for name in design.columns if design.is_category(name)]
        return effect_displays.plot_effect(table, ax, level, categorical)

    def subgroups(
        self,
        variable: str,
        by: str | Sequence[str],
        *,
        values: ArrayLike | Sequence[object] | None = None,
        reference: object = None,
        part: str | int | None = None,
        data: Data | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The effect of a covariate within each level of some columns, with a test of interaction for each column.

        Where the formula lacks that interaction, the model is fitted or sampled again with it, one column at a time.

        Parameters
        ----------
        variable : str
            A column of the data, such as the treatment.
        by : str or list of str
            Any columns of the data. A continuous column is divided at its tertiles.
        values : array_like, optional
            The values to compare with the reference. By default they are all the other levels. For a continuous
            covariate, the default is one unit above the reference.
        reference, part, level
            As in `effect`.
        data : DataFrame, optional
            The fitted rows, with further columns. A loaded fit needs it for a column that the model did not use.

        Returns
        -------
        DataFrame
            `by`, `level`, the columns of `effect`, the number of subjects `n`, and `p_interaction` from a Wald test.
            A model of one event also has `events`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.simulate.interval_censored(200, seed=1)
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treated + x", data).fit()
        >>> len(fit.subgroups("treated", by="x"))
        3
        """
        check_level(level)
        return subgroups.subgroups(self.model, self._solution, variable, by, values, reference, part, data, level)

    def plot_subgroups(
        self,
        variable: str,
        by: str | Sequence[str],
        ax: Axes | None = None,
        *,
        values: ArrayLike | Sequence[object] | None = None,
        reference: object = None,
        part: str | int | None = None,
        data: Data | None = None,
        level: float = 0.95,
    ) -> Axes:
        """The forest plot of the subgroups, with their sizes and the tests of interaction.

        Parameters
        ----------
        variable, by, values, reference, part, data, level
            As in `subgroups`.
        ax : Axes, optional
            Where to draw, by default a new figure.

        Returns
        -------
        Axes
            The axes of the plot.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.simulate.interval_censored(200, seed=1)
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treated + x", data).fit()
        >>> ax = fit.plot_subgroups("treated", by="x")
        """
        table = self.subgroups(variable, by, values=values, reference=reference, part=part, data=data, level=level)
        axes = effect_displays.plot_subgroups(table, ax, level)
        if "part" not in table and table["value"].nunique() == 1:
            value, reference = table[["value", "reference"]].to_numpy(object)[0]
            overall = subgroups.overall_effect(self._solution, variable, value, reference)
            axes.axvline(overall, color="grey", linewidth=0.8, linestyle="--")
        return axes

    def _assessment(self, data: Data | None, times: ArrayLike, reference: Fit | None, of: object) -> Assessment:
        scoring = scoring_of(self.model)
        targets = scoring.targets(of)
        sample = scoring.sample(data)
        times = checked_times(scoring, sample, targets, times)
        if not self.converged:
            warn("This fit did not converge, so its predictions may mean little.", ConvergenceWarning)
        scoring.warn_of_early_entry(sample)
        predictions = scoring.predict(self, sample, targets, times)
        given = None
        if reference is not None:
            if not isinstance(reference, Fit) or not hasattr(reference._solution.description, "curves"):
                raise DataError("reference takes the fit of a model with a likelihood. Leave it out for the default.")
            given = given_reference(self._solution, reference._solution, scoring_of(reference.model), data, sample)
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

    @property
    def draws(self) -> PredictionDraws:
        """The draws of every prediction, as labelled arrays.

        The draws are in the same order as those of `idata.posterior`.

        Returns
        -------
        PredictionDraws
            It has this result's predictions, such as `survival` and `contrast`, with the same arguments.
        """
        return PredictionDraws(self)

    @property
    def _misfit(self) -> Misfit | None:
        return None

    def _gross_misfit(self) -> list[str]:
        """Return the message on the baseline's misfit, if that is large enough to print with the result."""
        return [] if self._misfit is None else self._misfit.gross

    def diagnose(self) -> diagnosis.Diagnosis:
        """Check whether the reported intervals can be trusted, and whether the baseline agrees with the NPMLE.

        Returns
        -------
        Diagnosis
            A verdict, with a remedy for each problem. It also has any notes, and a table of the checks.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> verdict = fit.diagnose().verdict
        """
        return diagnosis.diagnose(self._solution, self._misfit)

    def prior_sensitivity(self) -> pd.DataFrame:
        """Check how sensitive each printed parameter is to the prior, by power-scaling.

        The prior and the likelihood are each raised to a power. The check measures how far the posterior moves.

        Returns
        -------
        DataFrame
            A row for each coefficient, spread, accuracy and parameter of a parametric baseline. The column `reading`
            interprets the numbers in words.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> model = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis())
        >>> model.sample(seed=1, progressbar=False).prior_sensitivity()["reading"].tolist()
        ['insensitive to the prior']
        """
        return diagnosis.prior_sensitivity(self._solution)

    @functools.cached_property
    def idata(self) -> InferenceData:
        """The posterior draws, for use with ArviZ.

        After `fit()` they are drawn from the Laplace approximation.

        Returns
        -------
        ArviZ container
            An `InferenceData` under ArviZ 0, or a `DataTree` under ArviZ 1.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> fit.idata.posterior["coef"].dims
        ('chain', 'draw', 'term')
        """
        groups = self._groups(inference_data.MAX_CELLS)
        self._library_variables = {name: set(group.data_vars) for name, group in groups.items()}
        return compat.container(self._added | groups)

    def _groups(self, most: int) -> dict[str, Dataset]:
        """Return the library's groups of `idata`. Those with a value for each draw and subject hold up to `most`."""
        sampled = None if self._solution.estimate.weak else getattr(self.model, "_refined", None)
        return inference_data.groups(self._solution, self._predictive, most, sampled)

    def _additions(self) -> tuple[dict[str, Dataset], list[str]]:
        """Return the groups that the user added to `idata`, and the names of variables added to its other groups."""
        if "idata" not in vars(self):
            return self._added, []
        groups = compat.groups(self.idata)
        known = self._library_variables
        variables = []
        for name in known.keys() & groups:
            variables += [f"{name}.{key}" for key in groups[name].data_vars if key not in known[name]]
        return {name: group for name, group in groups.items() if name not in known}, variables

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save the result in one netCDF file, which `load` and ArviZ can read.

        The file contains the data columns that the model used.

        Parameters
        ----------
        path : str or Path
            The file to write. An existing file is replaced, and keeps its permissions.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> fit.save("cosmesis.nc")
        """
        description = self._solution.description
        added, unsaved = self._additions()
        of_model = saved_model(description)
        if unsaved:
            warn(f"{listing(unsaved)} of idata is not saved. To save your own variables, put them in a new group.")
        groups = self._groups(0 if description.cohort.groups else _SAVED_CELLS)
        saved = saved_file.Saved(
            **of_model,
            estimate=self._solution.estimate,
            predictive=self._predictive,
            added={name: group for name, group in added.items() if name not in groups},
        )
        saved_file.write(path, saved, groups)

    def _sampler(self, estimate: Draws) -> str:
        """Return a sentence on the sampler and its number of draws."""
        chains, draws, _ = estimate.points.shape
        size = f"{chains} chains of {draws:,} draws"
        return f"Your own sampler, {size}." if estimate.seed is None else f"NUTS, {size}, seed {estimate.seed}."

    def _method(self) -> str:
        """Return the printed line on how the estimates and their standard errors were found."""
        estimate = self._solution.estimate
        if isinstance(estimate, Draws):
            return f"{self._sampler(estimate)} Log-likelihood at the mean {self.loglik:.3f}."
        method = "Maximum likelihood" if self._solution.objective.flat else "Posterior mode"
        errors = ERRORS[estimate.errors]
        if (
            estimate.errors == "information"
            and self._solution.parameters.steps
            and not self._solution.objective.smoothed
        ):
            errors = "standard errors from the curvature of the profile likelihood"
        return f"{method}, {errors}. Log-likelihood {self.loglik:.3f}."

    def _text(self) -> tuple[str, list[str], list[str]]:
        """Return the title, the lines above the table and the lines below it."""
        description = self._solution.description
        cohort = self._solution.cohort
        counts = ", ".join(
            f"{count_text(number)} {kind}" for kind, number in cohort.outcome.counts(cohort.weights).items()
        )
        above = [
            f"{count_text(self.n)} subjects: {counts}.",
            *description.lines,
            self._method(),
            priors_in_words(self._solution),
        ]
        below = [description.meaning] if description.parameters.terms else []
        if references := TermNames(description).references():
            below.append(f"Reference level{'s' if len(references) > 1 else ''}: {'; '.join(references)}.")
        below += [*cohort.notes, *description.notes]
        if description.parameters.spreads:
            note = "Ratios compare subjects within a group. A curve for no given group is averaged over new groups."
            if self._solution.estimate.spread_at_zero:
                note += " The spread is estimated at zero."
            below.append(note)
        if (few := self._solution.few_groups) is not None:
            below.append(few.describe())
        if held := self._solution.estimate.weights_at_zero:
            below.append(f"{held} baseline weight{'s are' if held > 1 else ' is'} at the bound of zero hazard.")
        problems = self._solution.estimate.warnings
        below += [f"WARNING: {problem}" for problem in problems + self._gross_misfit()]
        return f"{description.name}: {description.formula}", above, below

    def _baseline_table(self) -> tuple[str, pd.DataFrame | None]:
        """Return a line on the baseline's parameters, and a table of those that are worth printing."""
        return "", None

    def _page(self) -> Page:
        title, above, below = self._text()
        heading, baseline = self._baseline_table()
        if baseline is None and heading:
            below.append(heading)
        return Page(title, above, self.summary() if len(self._solution.centre) else None, heading, baseline, below)

    def __repr__(self) -> str:
        return self._page().as_text()

    def _repr_html_(self) -> str:
        return self._page().as_html()

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "idata"}


def saved_model(description: Description) -> dict[str, Any]:
    """Return the fields of a `SavedModel`, or refuse a model that `load` could not rebuild from them."""
    specification = description.specification
    if getattr(codec.exported(specification.name), "_specification", None) is not type(specification):
        raise DataError(
            f"This result cannot be saved: its model is defined by your class {type(specification).__name__}, and a "
            "file holds no code. Keep it with pickle, or write its draws with idata.to_netcdf()."
        )
    cohort = description.cohort
    check_terms(cohort.rights, cohort.source.frame.columns, "This result cannot be saved")
    return {
        "model": specification.name,
        "formula": specification.formula,
        "keywords": specification.keywords,
        "data": cohort.source.frame.set_axis(cohort.source.labels),
        "choices": cohort.choices,
        "terms": description.parameters.labels,
    }


def solution_of(fit: Fit) -> Solution[Description]:
    """Return the solution behind a result, for the functions that take whole results from users."""
    return fit._solution


def remarks_of(fit: Fit) -> list[str]:
    """Return what the printed result says of its baseline. That is found on demand, so no warning has said it."""
    return fit._gross_misfit()


def attach(fit: Fit, predictive: dict[str, Array], added: dict[str, Dataset]) -> None:
    """Give a loaded result what had been added to its `idata`."""
    fit._predictive = predictive
    fit._added = added
