"""The four standard regressions: their keywords and defaults."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from ..._baselines.specs import Baseline, Piecewise, Spline, Weibull
from ..._helpers.types import Data
from ..base import Priors, SurvivalModel
from .accuracy import Assay
from .result import HazardsFit, RegressionFit
from .specification import AdditiveSpecification, AFTSpecification, PHSpecification, POSpecification


class ProportionalHazards(SurvivalModel[HazardsFit]):
    """Cox's model, h(t | x) = h0(t) exp(x'b). Coefficients are log hazard ratios.

    Parameters
    ----------
    formula : str
        The response and the terms, such as "interval(left, right) ~ arm + age". A term such as ``(1 | centre)`` adds a
        random intercept.
    data : frame
        A pandas or polars frame, or a dict of columns.
    baseline : baseline
        The form of the baseline hazard, such as `Spline`, `Steps` or `Weibull`.
    covariates_from : {"previous_row", "same_row"}, optional
        With a `visits` response and covariates that change, the row whose values hold between two visits.
    time_effects : dict, optional
        Effects that vary with time. Each key is a term, and each value is a `Piecewise` or a `Spline`.
    frailty : {"lognormal", "gamma"}
        The distribution of the frailty, which is the exponential of a random intercept.
    recruited : {"subjects", "groups"}, optional
        How the sample was recruited, when there is a random term and late entry. "subjects" means one by one, as
        patients in a centre are. "groups" means that only whole event-free groups were sampled, such as twins. The
        default is "groups" if every group has at most four members and one entry time.
    cure : str, optional
        Fits a mixture cure model. Give the terms for the log odds of never having the event, such as "1" or "arm".
    cutoff : str, optional
        The column of right truncation times. A row is in the data only because its event came by that time.
    assay : Assay, optional
        With a `visits` or `current_status` response, the sensitivity and specificity of an imperfect test.
    prevalent : str or float, optional
        Allows for subjects who had the event before entry. Give the terms for the log odds of that, such as "1", or the
        known prevalence as a number.
    priors : dict or Prior, optional
        A dict of priors by term or parameter, or one prior for all coefficients. Both `fit` and `sample` use them.
    missing : {"raise", "drop"}
        What to do with rows that lack a covariate or their outcome. Dropped rows are counted in the result.
    entry : str, optional
        The column of late entry (left truncation) times, from which subjects were observed.
    weights : str, optional
        The column of frequency weights: the number of subjects that each row stands for.
    strata : str or list of str, optional
        The columns that define strata. Each combination of their values has its own baseline.
    cluster : str, optional
        The column of clusters, for robust (sandwich) standard errors.
    offset : str, optional
        A column that is added to the linear predictor.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.datasets.breast_cosmesis()
    >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", data).fit()
    >>> fit.coef.round(2).to_dict()
    {'treatment[T.RCT]': 0.89}
    """

    _specification = PHSpecification
    _result = HazardsFit

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        baseline: Baseline = Spline(),
        covariates_from: str | None = None,
        time_effects: Mapping[str, Piecewise | Spline] | None = None,
        frailty: str = "lognormal",
        recruited: str | None = None,
        cure: str | None = None,
        cutoff: str | None = None,
        assay: Assay | None = None,
        prevalent: str | float | None = None,
        priors: Priors | None = None,
        missing: str = "raise",
        entry: str | None = None,
        weights: str | None = None,
        strata: str | Sequence[str] | None = None,
        cluster: str | None = None,
        offset: str | None = None,
    ) -> None:
        super().__init__(locals())


class ProportionalOdds(SurvivalModel[RegressionFit]):
    """The proportional odds model. Coefficients are log odds ratios.

    The odds of an event by time t are the baseline odds times exp(x'b). The baseline is the distribution at the mean
    covariates. Covariates may not change over time.

    Parameters
    ----------
    formula, data, baseline, covariates_from, recruited, cure, cutoff, assay, prevalent
        As in `ProportionalHazards`.
    priors, missing, entry, weights, strata, cluster, offset
        As in `ProportionalHazards`.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.datasets.breast_cosmesis()
    >>> fit = bic.ProportionalOdds("interval(left, right) ~ treatment", data).fit()
    >>> fit.coef.round(2).to_dict()
    {'treatment[T.RCT]': 0.98}
    """

    _specification = POSpecification
    _result = RegressionFit

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        baseline: Baseline = Spline(),
        covariates_from: str | None = None,
        recruited: str | None = None,
        cure: str | None = None,
        cutoff: str | None = None,
        assay: Assay | None = None,
        prevalent: str | float | None = None,
        priors: Priors | None = None,
        missing: str = "raise",
        entry: str | None = None,
        weights: str | None = None,
        strata: str | Sequence[str] | None = None,
        cluster: str | None = None,
        offset: str | None = None,
    ) -> None:
        super().__init__(locals())


class AdditiveHazards(SurvivalModel[RegressionFit]):
    """The additive hazards model, h(t | x) = h0(t) + x'b. Coefficients are hazard differences.

    The hazard is constrained to be non-negative at every observed x.

    Parameters
    ----------
    formula, data
        As in `ProportionalHazards`, without random terms.
    baseline : Spline, Piecewise or Exponential
        The form of the baseline hazard h0.
    covariates_from, assay, prevalent, priors, missing, entry, weights, strata, cluster, offset
        As in `ProportionalHazards`.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.simulate.interval_censored(model="additive", coef={"treated": 0.5}, shape=1, seed=1)
    >>> fit = bic.AdditiveHazards("interval(left, right) ~ treated", data, baseline=bic.Exponential()).fit()
    """

    _specification = AdditiveSpecification
    _result = RegressionFit

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        baseline: Baseline = Spline(),
        covariates_from: str | None = None,
        assay: Assay | None = None,
        prevalent: str | float | None = None,
        priors: Priors | None = None,
        missing: str = "raise",
        entry: str | None = None,
        weights: str | None = None,
        strata: str | Sequence[str] | None = None,
        cluster: str | None = None,
        offset: str | None = None,
    ) -> None:
        super().__init__(locals())


class AcceleratedFailureTime(SurvivalModel[RegressionFit]):
    """The accelerated failure time model, log T = x'b + error.

    Coefficients are log time ratios, so a positive one means a later event.

    Parameters
    ----------
    formula, data
        As in `ProportionalHazards`.
    baseline : baseline
        A parametric distribution, such as `Weibull` or `LogNormal`. Each stratum has its own location and shape.
    recruited, cure, cutoff, assay, prevalent, priors, missing, entry, weights, strata, cluster, offset
        As in `ProportionalHazards`.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.datasets.breast_cosmesis()
    >>> fit = bic.AcceleratedFailureTime("interval(left, right) ~ treatment", data).fit()
    >>> fit.coef.round(2).to_dict()
    {'treatment[T.RCT]': -0.56}
    """

    _specification = AFTSpecification
    _result = RegressionFit

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        baseline: Baseline = Weibull(),
        recruited: str | None = None,
        cure: str | None = None,
        cutoff: str | None = None,
        assay: Assay | None = None,
        prevalent: str | float | None = None,
        priors: Priors | None = None,
        missing: str = "raise",
        entry: str | None = None,
        weights: str | None = None,
        strata: str | Sequence[str] | None = None,
        cluster: str | None = None,
        offset: str | None = None,
    ) -> None:
        super().__init__(locals())
