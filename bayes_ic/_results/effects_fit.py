"""The members of every result that show the effect of one covariate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from .._helpers.common import check_level
from .._helpers.types import ArrayLike, Axes, Data
from .description import Description
from .display import effect_displays
from .effects import covariate_effects, subgroups
from .solution import Solution


class EffectsFit:
    """The members of a result that show an effect along a covariate, and within subgroups."""

    model: Any
    _solution: Solution[Description]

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
