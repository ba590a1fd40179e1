"""The result of a model that has a likelihood: its baseline and its groups."""

from __future__ import annotations

import functools

import numpy as np
import pandas as pd

from .._helpers import drawing
from .._helpers.common import check_level
from .._helpers.types import Array, Axes, Drawn, Grouping, Panels
from .._inference.parameters.parameters import Parameters
from .checking import CheckingFit
from .diagnose import misfit, smoothing
from .display import plots
from .effects import random_effects, spread
from .validation.scored_fit import ScoredFit


def worth_showing(parameters: Parameters) -> list[bool]:
    """Return which rows of `parameters()` to print: the spreads and a family's parameters, not a spline's weights."""
    families = [block.report.parametric for block in parameters.blocks for _ in block.report.names]
    return [True] * len(parameters.leading_names) + families


class SurvivalFit(CheckingFit, ScoredFit):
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

    @functools.cached_property
    def _misfit(self) -> misfit.Misfit | None:
        with np.errstate(all="ignore"):
            return misfit.check(self._solution)

    @functools.cached_property
    def _smoothing(self) -> list[str]:
        with np.errstate(all="ignore"):
            return smoothing.notes(self._solution)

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
            if self._solution.estimate.details.get("boundary"):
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
        subject = self._solution.description.curves.described_subject()
        parameters = self._solution.parameters
        shown = worth_showing(parameters)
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
            if self._solution.estimate.details.get("boundary"):
                drawing.footnote(panel, "The spread between groups is estimated at zero")
        return panels[0] if len(panels) == 1 else np.array(panels)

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
