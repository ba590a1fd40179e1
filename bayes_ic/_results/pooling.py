"""One result from the fits to several imputations of missing covariates."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, overload

import numpy as np
import pandas as pd
from scipy import special

from .._data.cohort import Cohort
from .._helpers.common import ConvergenceWarning, DataError, check_choice, check_level, listing, warn
from .._helpers.types import Array
from .._nonparametric.grouping import Printed
from . import tables
from .display.printing import Page
from .display.term_names import TermNames
from .effects import hypotheses
from .fit import Fit, solution_of
from .intervals import rubin
from .predict.prediction import predict
from .predict.registry import Predictions, Request

_LEARNT_FROM_DATA = re.compile(r"\b(bs|cr|cs|cc|poly|scale|standardize)\(")


_WIDEST: dict[str, Callable[..., Array]] = {
    "determined": np.all,
    "left": np.min,
    "least": np.min,
    "right": np.max,
    "greatest": np.max,
}
"""What an NPMLE leaves undetermined in any imputation stays so in the pool."""


class PooledCurves(Predictions[pd.DataFrame]):
    """The result of `pool` for NPMLEs. Its predictions are those of the NPMLE, and take the same arguments.

    Attributes
    ----------
    fits, n, converged
        As in `Pooled`.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.simulate.interval_censored(200, seed=1)
    >>> imputed = [data.assign(treated=data["treated"].mask(data.index < 5, value)) for value in (0, 1)]
    >>> pooled = bic.pool(bic.npmle("interval(left, right) ~ treated", each) for each in imputed)
    >>> table = pooled.survival(times=1, bootstrap=20)
    """

    def __init__(self, fits: Sequence[Any], coefficients: int = 0) -> None:
        self.fits = list(fits)
        self.n: float = fits[0].n
        self.converged = all(fit.converged for fit in fits)
        cohort = _cohort(fits[0])
        events = cohort.weights @ getattr(cohort.outcome, "event", np.ones(cohort.size))
        if cohort.clusters is not None and (cohort.weights % 1).any():  # sampling weights do not count subjects
            events /= cohort.weights.mean()
        self._complete_df = max(float(events) - coefficients, 1.0)

    def _predict(self, request: Request) -> pd.DataFrame:
        """Make the requested prediction from each imputation's fit, and pool them by Rubin's rules.

        A further column is kept if the fits agree on it, or if `_WIDEST` says how to combine it.
        """
        request = request.with_default_level(0.95)
        first, *_ = predictions = [predict(fit, request) for fit in self.fits]
        if not all(first.labels.equals(each.labels) for each in predictions):
            raise DataError(
                f"The imputations lead {request.name}() to different defaults. Give its values and times yourself."
            )
        assert first.scale is not None
        limits = np.array([each.values for each in predictions])
        pooled = rubin.pooled_limits(limits, first.scale, request.options["level"], self._complete_df)
        further = {}
        for name in first.further:
            columns = np.array([each.further[name] for each in predictions])
            if name in _WIDEST or (columns == columns[0]).all():
                further[name] = _WIDEST[name](columns, axis=0) if name in _WIDEST else columns[0]
        return replace(first, values=pooled, further=further).table()

    def _heading(self) -> str:
        return f"{self.n:,} subjects. {len(self.fits)} imputations, pooled by Rubin's rules."

    def __repr__(self) -> str:
        return f"NPMLE of {self._heading()}"


class Pooled(PooledCurves):
    """The result of `pool`. A prediction is available if the fits have it.

    Attributes
    ----------
    fits : list
        One for each imputation.
    coef, se : Series
        The mean of the fits' coefficients, and its standard error by Rubin's rules.
    cov : DataFrame
        The covariance of that mean.
    n : float
        The number of subjects.
    converged : bool
        Whether every fit converged.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.simulate.interval_censored(200, seed=1)
    >>> imputed = [data.assign(x=data["x"].mask(data.index < 5, value)) for value in (0, 1)]
    >>> bic.pool(bic.ProportionalHazards("interval(left, right) ~ x", each).fit() for each in imputed).n
    200
    """

    def __init__(self, fits: Sequence[Fit]) -> None:
        index = fits[0].coef.index
        super().__init__(fits, len(index))
        estimates = np.array([fit.coef for fit in fits], float)
        deviations = estimates - estimates.mean(axis=0)
        self._within = np.mean([fit.cov for fit in fits], axis=0)
        self._between = deviations.T @ deviations / (len(fits) - 1)
        self.coef = pd.Series(estimates.mean(axis=0), index, name="estimate")
        self.cov = pd.DataFrame(self._within + (1 + 1 / len(fits)) * self._between, index, index)
        self.se = pd.Series(np.sqrt(self.cov.to_numpy().diagonal()), index, name="se")

    def _small_sample(self, matrix: Array) -> tuple[Array, Array]:
        """Return the fits' factor for the variance under few groups, and their degrees of freedom.

        There is one of each for every row of `matrix`, which is a weighted sum of the coefficients.
        """
        inflation = np.ones((len(self.fits), len(matrix)))
        degrees = np.full(inflation.shape, self._complete_df)
        for row, solution in enumerate(map(solution_of, self.fits)):
            if (few := solution.few_groups) is not None:
                inflation[row], degrees[row] = few.reference(few.share(solution.gradients(matrix)))
        return inflation.mean(axis=0), np.minimum(degrees, self._complete_df).mean(axis=0)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients, with confidence limits and p-values from Student's t.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            The columns of a fit's `summary`, the degrees of freedom `df`, and `fmi`, the fraction of missing
            information.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.simulate.interval_censored(200, seed=1)
        >>> imputed = [data.assign(x=data["x"].mask(data.index < 5, value)) for value in (0, 1)]
        >>> pooled = bic.pool(bic.ProportionalHazards("interval(left, right) ~ x", each).fit() for each in imputed)
        >>> table = pooled.summary()
        """
        check_level(level)
        inflation, degrees = self._small_sample(np.eye(len(self.coef)))
        variance = rubin.Variance(
            self._within.diagonal() * inflation, self._between.diagonal(), len(self.fits), degrees
        )
        centre = self.coef.to_numpy()
        lower = centre - variance.margin(level)
        upper = centre + variance.margin(level)
        table: dict[str, Array] = {"estimate": centre, "se": self.se.to_numpy(), "lower": lower, "upper": upper}
        with np.errstate(all="ignore"):
            if (ratio := solution_of(self.fits[0]).description.ratio) is not None:
                table |= {ratio: np.exp(centre), "ratio_lower": np.exp(lower), "ratio_upper": np.exp(upper)}
            table["p"] = 2 * special.stdtr(variance.df, -np.abs(centre) / np.sqrt(variance.total))
        table["df"] = variance.df
        table["fmi"] = variance.missing_share + (1 - variance.missing_share) * 2 / (variance.df + 3)
        return pd.DataFrame(table, self.coef.index)

    def test(self, terms: hypotheses.Hypothesis, kind: str = "wald") -> hypotheses.Test:
        """Test that some coefficients are all zero, by the Wald test D1 of Li, Raghunathan and Rubin (1991).

        Parameters
        ----------
        terms : str, tuple, dict or list
            Coefficients, formula terms or weighted sums, as in `Fit.test`.
        kind : {"wald"}
            Only a Wald test can be pooled.

        Returns
        -------
        Test
            Its statistic is D1 times its degrees of freedom. Its p-value comes from an F distribution.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.simulate.interval_censored(200, seed=1)
        >>> imputed = [data.assign(x=data["x"].mask(data.index < 5, value)) for value in (0, 1)]
        >>> bic.pool(bic.ProportionalHazards("interval(left, right) ~ x", each).fit() for each in imputed).test("x").df
        1
        """
        check_choice("kind", kind, ("wald",))
        if not self.converged:
            warn("Some of the fits did not converge, so this test is unreliable.", ConvergenceWarning)
        names, matrix = hypotheses.null_hypothesis(solution_of(self.fits[0]), terms)
        inflation, degrees = self._small_sample(matrix)
        used = matrix.any(axis=0)  # the variance of another coefficient may be missing
        weights = matrix[:, used]
        within, between = (weights @ each[np.ix_(used, used)] @ weights.T for each in (self._within, self._between))
        statistic, df = rubin.joint_test(
            weights @ self.coef.to_numpy()[used], within * inflation.mean(), between, len(self.fits), degrees.min()
        )
        p_value = float(special.fdtrc(len(names), df, statistic / len(names)))
        return hypotheses.Test("Pooled Wald", names, statistic, len(names), p_value, df)

    def results_table(self, *, level: float = 0.95, digits: int = 3) -> tables.Table:
        """The pooled ratios or coefficients, as a table for a paper.

        Parameters
        ----------
        level, digits
            As in the function `results_table`, which also takes a pool.

        Returns
        -------
        DataFrame
            The table as text. It has the methods `to_markdown`, `to_html` and `to_latex`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.simulate.interval_censored(200, seed=1)
        >>> imputed = [data.assign(x=data["x"].mask(data.index < 5, value)) for value in (0, 1)]
        >>> pooled = bic.pool(bic.ProportionalHazards("interval(left, right) ~ x", each).fit() for each in imputed)
        >>> text = pooled.results_table().to_latex()
        """
        return tables.results_table(self, level=level, digits=digits)

    def _as_table(self, level: float | None, digits: int) -> pd.DataFrame:
        """Return the formatted coefficients and sample sizes, for `results_table`."""
        if self.coef.empty:
            raise DataError("These fits have no coefficients. Pass a pooled prediction to results_table().")
        level = 0.95 if level is None else level
        columns = tables.coefficient_columns(solution_of(self.fits[0]).description, self.summary(level), level, digits)
        counts = tables.sizes(_cohort(self.fits[0]), self.converged) | {"Number of imputations": str(len(self.fits))}
        next(iter(columns.values())).update(counts)
        return pd.DataFrame(columns).fillna("")

    def _page(self) -> Page:
        """Return what is printed: the pooled coefficients, with notes on their columns."""
        description = solution_of(self.fits[0]).description
        below = [
            description.meaning,
            f"df has Barnard and Rubin's degrees of freedom, from at most {self._complete_df:,.0f} without missing "
            "values. fmi is the fraction of missing information.",
        ]
        if not self.converged:
            below.append("WARNING: Some of the fits did not converge.")
        return Page(
            f"{description.name}: {description.formula}",
            [self._heading()],
            self.summary() if len(self.coef) else None,
            "",
            None,
            below,
        )

    def __repr__(self) -> str:
        return self._page().as_text()

    def _repr_html_(self) -> str:
        return self._page().as_html()


def _cohort(fit: Fit | Printed) -> Cohort:
    return solution_of(fit).cohort if isinstance(fit, Fit) else fit._cohort


def _identity(fit: Fit | Printed) -> dict[str, object]:
    """Return what the analyses of all the imputations must share, by its name in a message."""
    cohort = _cohort(fit)
    data = {"number of subjects": fit.n, "response": (cohort.response.kind, cohort.response.columns)}
    if not isinstance(fit, Fit):  # an NPMLE's columns include those of its keywords, such as entry= and weights=
        return {"model": type(fit), "groups": list(cohort.covariates), **data, "columns": set(cohort.source.frame)}
    description = solution_of(fit).description
    return {
        "model": description.name,
        "terms": description.parameters.labels,
        "reference levels": TermNames(description).references(),
        **data,
        "priors, which are flat in one and weak in the other": solution_of(fit).estimate.weak,
        **{f"{name}=": repr(value) for name, value in description.specification.keywords.items()},
    }


def _check_alike(fits: Sequence[Fit | Printed]) -> None:
    """Refuse fits that are not of one model, one set of priors, and one set of subjects with their outcomes."""
    first = _identity(fits[0])
    outcomes = _outcomes(_cohort(fits[0]))
    for number, fit in enumerate(fits[1:], 2):
        differing = [name for name, value in _identity(fit).items() if value != first.get(name)]
        if not differing and not _outcomes(_cohort(fit)).equals(outcomes):
            differing = ["outcomes"]
        if differing:
            raise DataError(
                f"Fits 1 and {number} differ in their {differing[0]}, so they cannot be pooled. Fit one model to every "
                "imputation, each with all the subjects, their outcomes as observed, and the same categories."
            )


def _outcomes(cohort: Cohort) -> pd.DataFrame:
    """Return the response's columns, in a form that neither the order of the rows nor a trip through a file changes."""
    columns = cohort.source.frame[list(dict.fromkeys(cohort.response.reads()))]
    columns = columns.astype(dict.fromkeys(columns.select_dtypes(["number", "bool"]), np.float32)).astype(str)
    return columns.sort_values(list(columns), ignore_index=True)


def _warn_of_data(fits: Sequence[Fit | Printed]) -> None:
    """Warn if nothing was imputed, or if a term has another meaning in each imputation."""
    first, *others = (_cohort(fit).source.frame for fit in fits)
    imputed = [name for name in first if not all(name in other and first[name].equals(other[name]) for other in others)]
    if not imputed:
        warn("All the fits have the same data, so pooling adds no uncertainty. Fit one to each imputation.")
    groups = solution_of(fits[0]).description.groups if isinstance(fits[0], Fit) else {}
    terms = [term for term in groups if _LEARNT_FROM_DATA.search(term)]
    if moving := [term for term in terms if any(re.search(rf"\b{re.escape(name)}\b", term) for name in imputed)]:
        warn(
            f"Term {listing(moving)} may take its knots or scale from each imputation, and then its coefficients do "
            "not mean the same in all. The predictions are unaffected. For the coefficients, compute fixed columns."
        )


@overload
def pool(fits: Iterable[Fit] | Mapping[Any, Fit]) -> Pooled: ...
@overload
def pool(fits: Iterable[Printed] | Mapping[Any, Printed]) -> PooledCurves: ...
def pool(fits: Iterable[Any]) -> PooledCurves:
    """Combine the fits of one model to multiply imputed covariates, by Rubin's rules.

    Parameters
    ----------
    fits : list of results
        One fit or NPMLE for each imputed data set, and at least two. The imputation model must use the outcome too.

    Returns
    -------
    Pooled or PooledCurves
        With `coef`, `se`, `summary()`, `test()` and the predictions. A pool of NPMLEs has only the predictions.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.simulate.interval_censored(200, seed=1)
    >>> imputed = [data.assign(x=data["x"].mask(data.index < 5, value)) for value in (0, 1)]  # stand-ins
    >>> pooled = bic.pool([bic.ProportionalHazards("interval(left, right) ~ x", each).fit() for each in imputed])
    >>> pooled.coef.index.tolist()
    ['x']
    """
    given = fits.values() if isinstance(fits, Mapping) else fits
    results = list(given) if isinstance(given, Iterable) else []
    if len(results) < 2 or not all(isinstance(fit, Fit | Printed) for fit in results):
        raise DataError(
            "pool takes a list of two or more results of fit(), sample() or npmle(), one for each imputation."
        )
    _check_alike(results)
    _warn_of_data(results)
    if failed := [number for number, fit in enumerate(results, 1) if not fit.converged]:
        warn(f"Fit {listing(failed)} did not converge, so the pooled result is unreliable.", ConvergenceWarning)
    return Pooled(results) if isinstance(results[0], Fit) else PooledCurves(results)
