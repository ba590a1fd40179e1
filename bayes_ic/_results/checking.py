"""How a result with a likelihood checks itself: replicates, residuals and cross-validation."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._helpers.common import check_integer
from .._helpers.types import Axes, Drawn, Elpd, Grouping, InferenceData, Panels
from . import comparison, inference_data, pit
from .diagnose import predictive as checks
from .display import plots
from .predicting import PredictingFit


class CheckingFit(PredictingFit):
    """The part of `SurvivalFit` that checks the model against the data."""

    def posterior_predictive(self, *, seed: int | None = None) -> InferenceData:
        """Add new, uncensored outcomes for the same subjects to `idata`, one for each draw.

        Parameters
        ----------
        seed : int, optional
            A seed, which makes the random draws reproducible.

        Returns
        -------
        ArviZ container
            `idata`, with the group `posterior_predictive`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> fit.posterior_predictive(seed=1).posterior_predictive["event_time"].dims
        ('chain', 'draw', 'subject')
        """
        inference_data.check_size(self._solution, "posterior_predictive()")
        description = self._solution.description
        rng = np.random.default_rng(seed)
        self._predictive = description.outcomes.replicate(
            self._solution.with_latent, rng, np.arange(description.cohort.size)
        )
        self._added = self._additions()[0]
        vars(self).pop("idata", None)
        return self.idata

    def impute(self, m: int = 20, *, seed: int | None = None) -> pd.DataFrame:
        """Impute the censored event times, giving several completed data sets.

        Each data set uses its own draw of the parameters.

        Parameters
        ----------
        m : int
            The number of imputations.
        seed : int, optional
            A seed, which makes the random draws reproducible.

        Returns
        -------
        DataFrame
            The columns are `imputation`, `subject` and the imputed times. Each time lies within the subject's interval.
            For a right-censored subject it lies after the last visit.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> len(fit.impute(5, seed=1))
        470
        """
        return checks.impute(
            self._solution,
            check_integer("m", m, most=min(10_000, 50_000_000 // max(int(self.n), 1))),
            np.random.default_rng(seed),
        )

    def ppc(self, by: Grouping | None = None, seed: int | None = None) -> pd.DataFrame:
        """Run a posterior predictive check.

        The censored times are imputed. Measures of discrepancy are then compared between these completed data and data
        replicated from the model.

        Parameters
        ----------
        by : str or array_like, optional
            A column of the model, or one value per subject. By default every covariate is checked.
        seed : int, optional
            A seed, which makes the random draws reproducible.

        Returns
        -------
        DataFrame
            A row for each discrepancy, with its `observed` and `replicated` means and a `p_value`. A small p-value
            indicates lack of fit.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> smallest = fit.ppc(seed=1)["p_value"].min()
        """
        return checks.discrepancies(self._solution, by, np.random.default_rng(seed))

    def ppc_data(self, seed: int | None = None) -> InferenceData:
        """Completed and replicated times, for ArviZ's predictive plots.

        Parameters
        ----------
        seed : int, optional
            A seed, which makes the random draws reproducible.

        Returns
        -------
        ArviZ container
            `observed_data` has a time drawn within each subject's interval. `posterior_predictive` has up to 200
            replicates, with their `log_likelihood`. If some subjects may never have the event, all times are cut at the
            last observed time.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> fit.ppc_data(seed=1).observed_data["event_time"].shape
        (94,)
        """
        rng = np.random.default_rng(seed)
        thetas = checks.spread_draws(self._solution, int(self.n), rng, 200)
        return inference_data.checking_container(self._solution, thetas, rng)

    def plot_ppc(self, by: Grouping | None = None, ax: Panels | None = None, *, seed: int | None = 0) -> Drawn:
        """Plot the NPMLE over a 95% band of survival curves replicated from the model.

        More than three groups in one panel get error bars instead of bands.

        Parameters
        ----------
        by : str or array_like, optional
            The groups to compare. Give a column that the model uses, or one value for each subject.
        ax : Axes or sequence of Axes, optional
            The axes to draw on. With one for each group, every group has its own panel. By default a new figure is
            made, in which the groups share a panel.
        seed : int, optional
            A seed, which makes the random draws reproducible.

        Returns
        -------
        Axes or ndarray of Axes
            The axes of the plot, in an array if there are several panels.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> ax = fit.plot_ppc(by="treatment")
        """
        return plots.predictive(self._solution, by, ax, np.random.default_rng(seed))

    def residuals(self, kind: str = "quantile", *, seed: int | None = None) -> pd.Series:
        """The residuals, evaluated at the estimate.

        Parameters
        ----------
        kind : {"quantile", "martingale", "deviance"}
            Quantile residuals are randomised, and are standard normal if the model is right. They are negative for an
            early event. Martingale and deviance residuals are positive for an early event.
        seed : int, optional
            A seed, which makes the random draws reproducible.

        Returns
        -------
        Series
            A residual for each subject.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> len(fit.residuals("martingale"))
        94
        """
        return checks.residuals(self._solution, kind, np.random.default_rng(seed))

    def plot_residuals(
        self, against: Grouping | None = None, ax: Axes | None = None, *, kind: str = "quantile", seed: int | None = 0
    ) -> Axes:
        """Draw a normal QQ plot of the residuals, or plot them against a variable.

        Parameters
        ----------
        against : str or array_like, optional
            A column of the model, or one value per subject.
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.
        kind, seed
            As in `residuals`.

        Returns
        -------
        Axes
            The axes of the plot.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> ax = fit.plot_residuals("treatment", kind="martingale")
        """
        return plots.residuals(self._solution, self.residuals(kind, seed=seed), against, ax)

    def loo(self) -> Elpd:
        """Leave-one-out cross-validation, by Pareto-smoothed importance sampling.

        It leaves out one subject at a time. With a random intercept it leaves out one group at a time, and integrates
        over that group's effect.

        Returns
        -------
        ELPDData
            ArviZ's own result, with pointwise values.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> model = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis())
        >>> elpd = model.sample(seed=1, progressbar=False).loo()
        """
        return comparison.loo(self)

    def loo_pit(self, seed: int | None = None) -> pd.Series:
        """Leave-one-out probability integral transforms, which are uniform if the model is right.

        Each value is the probability of an earlier event than the subject's, as predicted from the other subjects. It
        is randomised within the subject's interval. With random effects, the rest of the subject's group stays in the
        data.

        Parameters
        ----------
        seed : int, optional
            A seed, which makes the random draws reproducible.

        Returns
        -------
        Series
            A value for each subject. It refers to the same event time as `residuals`. A row with a frequency weight has
            that many values.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> len(fit.loo_pit(seed=1))
        94
        """
        return pit.loo_pit(self._solution, np.random.default_rng(seed))

    def plot_loo_pit(self, ax: Panels | None = None, *, by: Grouping | None = None, seed: int | None = 0) -> Drawn:
        """Plot how far the values of `loo_pit` are from uniform, with a simultaneous 95% band.

        The curve is their empirical distribution function minus the uniform distribution function.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One set of axes for each panel. By default a new figure is made.
        by : str or array_like, optional
            The groups, which each get a panel. Give a column that the model uses, or one value for each subject.
        seed : int, optional
            A seed, which makes the random draws reproducible.

        Returns
        -------
        Axes or ndarray of Axes
            The axes of the plot, in an array if there are several panels.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> ax = fit.plot_loo_pit()
        """
        return pit.plot(self._solution.cohort, self.loo_pit(seed).to_numpy(), by, ax)
