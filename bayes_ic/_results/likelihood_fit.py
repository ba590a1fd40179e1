"""The result of a model that has a likelihood: its parameters, its groups and its checks against the data."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._helpers import drawing
from .._helpers.common import DataError, check_choice, check_integer, check_level
from .._helpers.types import Array, ArrayLike, Axes, Drawn, Elpd, Grouping, InferenceData, Panels
from . import comparison, inference_data, pit
from .checks import draws as checks
from .checks import replicates
from .checks.misfit import Misfit
from .description import SurvivalDescription
from .display import plots
from .effects import random_effects, spread
from .fit import Fit
from .solution import Solution


class LikelihoodFit(Fit):
    """A `Fit` with a likelihood, so that it has a baseline and can replicate its data."""

    _solution: Solution[SurvivalDescription]

    @property
    def _checked(self) -> Solution[SurvivalDescription]:
        """The solution that describes the data as they were observed."""
        return self._solution

    @functools.cached_property
    def _checks(self) -> Misfit:
        return Misfit(self._checked)

    @property
    def _misfit(self) -> Misfit | None:
        return self._checks if self._solution.estimate.converged or self._solution.objective.smoothed else None

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """The parameters other than the regression coefficients, such as a Weibull baseline's `shape` and `scale`.

        A spline or piecewise baseline has a row for each weight. The row's name gives the knots between which it acts.

        The baseline is that of a subject whose terms are all zero. In some models a change of covariates leaves the
        baseline's family, as in proportional odds with a Weibull baseline. There it is that of a subject with the mean
        covariates.

        Parameters
        ----------
        level : float
            The level of the confidence or credible intervals.

        Returns
        -------
        DataFrame
            The columns are `estimate`, `se`, `lower` and `upper`. The index begins with the part and the stratum, if
            the model has them. The spreads of any random effects are the first rows.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.datasets.breast_cosmesis()
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ 1", data, baseline=bic.Weibull()).fit()
        >>> fit.parameters()["estimate"].round(1).to_dict()
        {'shape': 1.5, 'scale': 37.4}
        """
        check_level(level)
        return self._parameter_table(level)

    def _parameter_table(self, level: float) -> pd.DataFrame:
        uncertainty = self._solution.uncertainty
        parameters = self._solution.parameters
        depth = len(parameters.blocks[0].key)
        keys: list[tuple[object, ...]] = [(*[""] * depth, name) for name in parameters.leading_names]
        keys += [(*block.key, name) for block in parameters.blocks for name in block.report.names]
        leading = [spread.positive for spread in parameters.spreads] + [True] * len(parameters.probabilities)
        positive = np.concatenate([leading, *(block.report.positive for block in parameters.blocks)])
        with np.errstate(all="ignore"):
            columns = uncertainty.table(np.hstack(parameters.reported(uncertainty.thetas)), positive > 0, level)
        if parameters.spreads and (limits := self._spread_limits(level)) is not None:
            columns["lower"][0], columns["upper"][0] = limits
            if self._solution.estimate.spread_at_zero:
                columns["estimate"][0] = 0.0
                columns["se"][0] = np.nan
        only_strata = depth == 1 and self._solution.cohort.strata_names
        names = ["stratum"] if only_strata else ["part", "stratum"][:depth]
        index = pd.MultiIndex.from_tuples(keys, names=[*names, "parameter"])
        return pd.DataFrame(columns, index if depth else index.get_level_values(0))

    def _spread_limits(self, level: float) -> Array | None:
        """Return the profile likelihood confidence limits of the spread, if it has any."""
        return self._solution.remembered(("spread", level), lambda: spread.profile_limits(self._solution, level))

    def _baseline_table(self) -> tuple[str, pd.DataFrame | None]:
        """Return the heading and the printed rows of `parameters()`, which omit a flexible baseline's weights."""
        subject = self._solution.description.curves.described_subject()
        parameters = self._solution.parameters
        shown = parameters.printed
        if not any(shown):
            note = f"The baseline's parameters() are {subject}." if "means" in subject else ""
            return note, None
        heading = f"Baseline, {subject}:" if subject else "Baseline:"
        if parameters.spreads:
            heading = (
                f"Spread between groups, and the {heading.lower()}"
                if sum(shown) > len(parameters.spreads)
                else "Spread between groups:"
            )
        return heading, self.parameters()[shown]

    def random_effects(self, level: float = 0.95) -> pd.DataFrame:
        """The posterior mean of each group's random effect, with an interval.

        The effects are on the scale of the linear predictor. A frailty is the exponential of an effect.

        Parameters
        ----------
        level : float
            The level of the confidence or credible intervals.

        Returns
        -------
        DataFrame
            The columns are `grouping`, `term`, `group`, its number of `subjects`, `estimate`, `se`, `lower` and
            `upper`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.simulate.clustered(20, 10, seed=1)
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treated + (1 | group)", data).fit()
        >>> len(fit.random_effects())
        20
        """
        check_level(level)
        return random_effects.table(self._solution, level)

    def plot_random_effects(self, ax: Panels | None = None, *, level: float = 0.95) -> Drawn:
        """Draw a caterpillar plot of the random effects, with a panel for each random term.

        Parameters
        ----------
        ax : sequence of Axes, optional
            One set of axes for each panel. By default a new figure is made.
        level : float
            The level of the confidence or credible intervals.

        Returns
        -------
        Axes or ndarray of Axes
            The axes of the plot, in an array if there are several panels.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.simulate.clustered(20, 10, seed=1)
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treated + (1 | group)", data).fit()
        >>> ax = fit.plot_random_effects()
        """
        tables = [rows for _, rows in self.random_effects(level).groupby(["grouping", "term"], sort=False)]
        panels = drawing.panels(ax, len(tables))
        for rows, panel in zip(tables, panels, strict=True):
            random_effects.caterpillar(rows, panel, level)
            if self._solution.estimate.spread_at_zero:
                drawing.footnote(panel, "The spread between groups is estimated at zero")
        return panels[0] if len(panels) == 1 else np.array(panels)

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

    def replicate(self, n: int = 200, *, visits: ArrayLike | None = None, seed: int | None = None) -> pd.DataFrame:
        """Draw data sets from the model, as the study would have recorded them.

        Each replicate has the same subjects, and its own draw of the parameters. It keeps the data's schedule if the
        layout has one, as current status, counts, visits and panels do. With two bounds alone it follows `visits`, or
        else borrows other subjects' intervals and follow-up. The printed frame then says so.

        Parameters
        ----------
        n : int
            The number of replicates.
        visits : array_like, optional
            The times of the visits since the origin, where the data have only bounds. Give one list for everybody, or
            an array with a row for each subject, with NaN where a visit was not held.
        seed : int, optional
            A seed, which makes the random draws reproducible.

        Returns
        -------
        DataFrame
            The column `replicate`, and then the data's own columns. Those of the response are drawn, and the others are
            copied. A row with a frequency weight becomes that many rows of weight 1.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> fit.replicate(5, visits=range(6, 61, 6), seed=1).shape
        (470, 4)
        """
        return replicates.Replicates.draw(self._checked, check_integer("n", n, most=100_000), visits, seed).frame

    def ppc(
        self,
        by: Grouping | None = None,
        seed: int | None = 0,
        *,
        statistic: Callable[[pd.DataFrame], Any] | None = None,
        visits: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """Run a predictive check: could the model have produced what was observed?

        Each row compares the observed and the expected events of one part of the model, over time or between groups.
        The p-values allow for the model's having been fitted to the same data, so they are uniform if it is right.

        Parameters
        ----------
        by : str or array_like, optional
            A column of the model, or one value per subject. By default every covariate is checked.
        seed : int, optional
            A seed for the random draws. The default is that of `plot_ppc` and `diagnose`.
        statistic : function, optional
            Your own discrepancy, in place of the usual rows. It takes a frame like the data, and returns a number or a
            Series. It is applied to the data and to each of some replicates.
        visits : array_like, optional
            With `statistic`, as in `replicate`.

        Returns
        -------
        DataFrame
            A row for each discrepancy, with its `observed` value, its `replicated` mean and a `p_value`. The last row,
            "overall", has one p-value for them all. The printed table says where any misfit lies and what to try, and
            `attrs["note"]` has that text. With `statistic`, `lower` and `upper` hold 95% of the replicates, and the
            p-value is two-sided.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> overall = fit.ppc().loc["overall", "p_value"]
        >>> early = fit.ppc(statistic=lambda data: (data["right"] <= 12).sum())
        """
        if statistic is None:
            if visits is not None:
                raise DataError("The usual rows of ppc() need no schedule. Leave out visits=, or give statistic=.")
            return self._checks.table(by, seed)
        if by is not None:
            raise DataError("by= does not go with statistic=. Let the function return a value for each group.")
        drawn = replicates.Replicates.draw(self._checked, None, visits, seed)
        return replicates.of_statistic(self._checked, statistic, drawn)

    def ppc_data(self, seed: int | None = None, *, censored: bool = False) -> InferenceData:
        """Completed and replicated times, for ArviZ's predictive plots.

        Times that are drawn from the model agree with it, so these plots show only a gross misfit. `ppc` has power.

        Parameters
        ----------
        seed : int, optional
            A seed, which makes the random draws reproducible.
        censored : bool
            Whether a subject without an event keeps the time of its last visit, which suits only ArviZ's
            `plot_ppc_censored`. By default its time is drawn too, which suits every plot.

        Returns
        -------
        ArviZ container
            `observed_data` has a time drawn within each subject's interval. `posterior_predictive` has up to 200
            replicates, with their `log_likelihood`. If some subjects are censored, all times are cut at the last
            observed time. `constant_data` is 1 where an observed time is an event, and 0 where it is censored or cut.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> fit.ppc_data(seed=1).observed_data["event_time"].shape
        (94,)
        """
        rng = np.random.default_rng(seed)
        thetas = checks.spread_draws(self._solution, int(self.n), rng, 200)
        return inference_data.checking_container(self._solution, thetas, rng, censored)

    def plot_ppc(
        self,
        by: Grouping | None = None,
        ax: Panels | None = None,
        *,
        kind: str = "curve",
        visits: ArrayLike | None = None,
        seed: int | None = 0,
    ) -> Drawn:
        """Plot the data over a 95% band of replicates from the model.

        More than three groups in one panel get error bars instead of bands.

        Parameters
        ----------
        by : str or array_like, optional
            The groups to compare. Give a column that the model uses, or one value for each subject.
        ax : Axes or sequence of Axes, optional
            One set of axes for each panel. For the curve of one event, every group has its own panel if there is one
            for each. By default a new figure is made.
        kind : {"curve", "counts"}
            "counts" has the events that were recorded in each band of time, with a panel for each kind of event.
            "curve" has the NPMLE over replicated survival curves. For `MultiState` it has each state's `prevalence`.
            For `IllnessDeath` it has overall survival, and the share of the living who are ill. That share is seen
            late, so compare the replicates with the completed data. For `InformativeCensoring` it has the event times,
            the widths and Kendall's tau between them. There the NPMLE may differ a little from the replicates unless
            tau is 0, and the last panel is no evidence about the true tau.
        visits : array_like, optional
            For "counts", as in `replicate`.
        seed : int, optional
            A seed for the random draws. With the same seed, "counts" has the replicates of `ppc(statistic=...)`.

        Returns
        -------
        Axes or ndarray of Axes
            The axes of the plot, in an array if there are several panels.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> ax = fit.plot_ppc(by="treatment")
        >>> ax = fit.plot_ppc(kind="counts")
        """
        check_choice("kind", kind, ("curve", "counts"))
        if kind == "counts":
            drawn = replicates.Replicates.draw(self._checked, None, visits, seed)
            return replicates.plot_counts(self._checked, drawn, by, ax)
        if visits is not None:
            raise DataError('A curve needs no schedule. Leave out visits=, or give kind="counts".')
        return self._plot_replicated_curves(by, ax, seed)

    def _plot_replicated_curves(self, by: Grouping | None, ax: Panels | None, seed: int | None) -> Drawn:
        return plots.predictive(self._solution, by, ax, np.random.default_rng(seed))

    def residuals(self, kind: str = "quantile", *, seed: int | None = 0) -> pd.Series:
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

    def loo_pit(self, seed: int | None = 0) -> pd.Series:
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
