"""What every result says of its coefficients: their table, tests and plot."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._helpers import drawing
from .._helpers.common import check_level
from .._helpers.types import Array, Axes
from .._inference.estimates import Draws, Laplace
from .description import Description
from .display.term_names import TermNames
from .effects import hypotheses, summaries
from .effects.hypotheses import Hypothesis, Weights
from .solution import Solution


class CoefficientFit:
    """The part of `Fit` that reports the coefficients."""

    _solution: Solution[Description]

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
            limits if the model has one. The last columns are `p` after `fit()`, or `ess_bulk` and `r_hat` after
            `sample()`.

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
        return table.assign(**{name: estimate.details[name][: len(table)] for name in ("ess_bulk", "r_hat")})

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
            above = (self._solution.coefficient_draws @ matrix.T > value).mean(axis=0)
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
