"""One result from the fits to several imputations of missing covariates."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._data.cohort import Cohort
from .._helpers.common import ConvergenceWarning, DataError, check_level, listing, warn
from .._helpers.types import Array
from .display.printing import Page
from .display.term_names import TermNames
from .fit import Fit, solution_of
from .intervals import rubin

_LIMITS = ["estimate", "lower", "upper"]
_LEARNT_FROM_DATA = re.compile(r"\b(bs|cr|cs|cc|poly|scale|standardize)\(")


@dataclass(frozen=True)
class _Example:
    """The code of a docstring's example: its simulated `data`, and its `model` of `each` imputation."""

    data: str
    model: str


_REGRESSION = _Example("interval_censored(200, seed=1)", 'ProportionalHazards("interval(left, right) ~ treated", each)')
_CURE = _Example("with_cure(seed=1)", 'AcceleratedFailureTime("interval(left, right) ~ treated", each, cure="1")')
_CAUSES = _Example(
    "competing_risks(100, seed=1)", 'CompetingRisks("interval(left, right, cause=cause) ~ treated", each)'
)


def _prediction(name: str, scale: rubin.Scale, example: _Example, call: str) -> Callable[..., pd.DataFrame]:
    """Return the method that pools one of the fits' predictions. `call` has the arguments in its example."""

    def method(self: Pooled, *arguments: Any, level: float = 0.95, **options: Any) -> pd.DataFrame:
        return self._pooled(name, rubin.LOG if options.get("scale") == "ratio" else scale, level, arguments, options)

    method.__name__ = name
    method.__qualname__ = f"Pooled.{name}"
    method.__doc__ = f"""The fits' `{name}`, pooled by Rubin's rules.

        Parameters
        ----------
        *arguments, level, **options
            Those of each fit's `{name}`.

        Returns
        -------
        DataFrame
            The same columns as from one fit.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.simulate.{example.data}
        >>> imputed = [data.assign(treated=data["treated"].mask(data.index < 5, value)) for value in (0, 1)]
        >>> pooled = bic.pool(bic.{example.model}.fit() for each in imputed)
        >>> table = pooled.{name}({call})
        """
    return method


class Pooled:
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
        self.fits = list(fits)
        self.n = fits[0].n
        self.converged = all(fit.converged for fit in fits)
        index = fits[0].coef.index
        estimates = np.array([fit.coef for fit in fits], float)
        deviations = estimates - estimates.mean(axis=0)
        self._within = np.mean([fit.cov for fit in fits], axis=0)
        self._between = deviations.T @ deviations / (len(fits) - 1)
        self.coef = pd.Series(estimates.mean(axis=0), index, name="estimate")
        self.cov = pd.DataFrame(self._within + (1 + 1 / len(fits)) * self._between, index, index)
        self.se = pd.Series(np.sqrt(self.cov.to_numpy().diagonal()), index, name="se")
        cohort = solution_of(fits[0]).cohort
        events = cohort.weights @ getattr(cohort.outcome, "event", np.ones(cohort.size))
        if cohort.clusters is not None and (cohort.weights % 1).any():  # sampling weights do not count subjects
            events /= cohort.weights.mean()
        self._complete_df = max(float(events) - len(index), 1.0)

    def _variance(self) -> rubin.Variance:
        """Return the variances of the coefficients, with the fits' own correction if they have few groups."""
        inflation = np.ones((len(self.fits), len(self.coef)))
        degrees = np.full(inflation.shape, self._complete_df)
        for row, solution in enumerate(map(solution_of, self.fits)):
            if (few := solution.few_groups) is not None:
                inflation[row], degrees[row] = few.reference(few.share(solution.gradients(np.eye(len(self.coef)))))
        within = self._within.diagonal() * inflation.mean(axis=0)
        complete_df = np.minimum(degrees, self._complete_df).mean(axis=0)
        return rubin.Variance(within, self._between.diagonal(), len(self.fits), complete_df)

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
        variance = self._variance()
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

    def _pooled(
        self, name: str, scale: rubin.Scale, level: float, arguments: Sequence[Any], options: Mapping[str, Any]
    ) -> pd.DataFrame:
        if not hasattr(self.fits[0], name):
            raise DataError(
                f"A fit of {solution_of(self.fits[0]).description.name} has no {name}(), so there is none to pool."
            )
        tables = [getattr(fit, name)(*arguments, level=level, **options) for fit in self.fits]
        labels = tables[0].loc[:, :"estimate"].drop(columns="estimate")
        if not all(labels.equals(table.filter(items=labels.columns)) for table in tables):
            raise DataError(f"The imputations lead {name}() to different defaults. Give its values and times yourself.")
        limits = np.array([table[_LIMITS].to_numpy(float).T for table in tables])
        pooled = rubin.pooled_limits(limits, scale, level, self._complete_df)
        shared = [column for column in tables[0] if all(table[column].equals(tables[0][column]) for table in tables)]
        table = tables[0].assign(**dict(zip(_LIMITS, pooled, strict=True)))
        return table[[column for column in table if column in (*shared, *_LIMITS)]]

    survival = _prediction("survival", rubin.SURVIVAL, _REGRESSION, '{"treated": 0}, times=1')
    hazard = _prediction("hazard", rubin.LOG, _REGRESSION, '{"treated": 0}, times=1')
    cumulative_hazard = _prediction("cumulative_hazard", rubin.LOG, _REGRESSION, '{"treated": 0}, times=1')
    quantile = _prediction("quantile", rubin.LOG, _REGRESSION, '{"treated": 0}')
    rmst = _prediction("rmst", rubin.DURATION, _REGRESSION, '{"treated": 0}, horizon=1')
    time_summary = _prediction("time_summary", rubin.LOG, _REGRESSION, '{"treated": 0}')
    contrast = _prediction("contrast", rubin.REAL, _REGRESSION, '"treated", times=1')
    cure_fraction = _prediction("cure_fraction", rubin.SHARE, _CURE, "")
    cumulative_incidence = _prediction("cumulative_incidence", rubin.SHARE, _CAUSES, "times=1")
    occupation = _prediction("occupation", rubin.SHARE, _CAUSES, "times=1")
    transition_probabilities = _prediction("transition_probabilities", rubin.SHARE, _CAUSES, "times=1")
    time_in_state = _prediction("time_in_state", rubin.DURATION, _CAUSES, "horizon=1")

    def _page(self) -> Page:
        description = solution_of(self.fits[0]).description
        above = [f"{self.n:,} subjects. {len(self.fits)} imputations, pooled by Rubin's rules."]
        below = [
            description.meaning,
            f"df has Barnard and Rubin's degrees of freedom, from at most {self._complete_df:,.0f} without missing "
            "values. fmi is the fraction of missing information.",
        ]
        if not self.converged:
            below.append("WARNING: Some of the fits did not converge.")
        return Page(
            f"{description.name}: {description.formula}",
            above,
            self.summary() if len(self.coef) else None,
            "",
            None,
            below,
        )

    def __repr__(self) -> str:
        return self._page().as_text()

    def _repr_html_(self) -> str:
        return self._page().as_html()


def _check_alike(fits: Sequence[Fit]) -> None:
    """Refuse fits that are not of one model, one set of priors, and one set of subjects with their outcomes."""

    def identity(fit: Fit) -> dict[str, object]:
        solution = solution_of(fit)
        description = solution.description
        return {
            "model": description.name,
            "terms": description.parameters.labels,
            "reference levels": TermNames(description).references(),
            "number of subjects": fit.n,
            "response": (description.cohort.response.kind, description.cohort.response.columns),
            "priors, which are flat in one and weak in the other": solution.estimate.weak,
            **{f"{name}=": repr(value) for name, value in description.specification.keywords.items()},
        }

    first = identity(fits[0])
    outcomes = _outcomes(solution_of(fits[0]).cohort)
    for number, fit in enumerate(fits[1:], 2):
        differing = [name for name, value in identity(fit).items() if value != first.get(name)]
        if not differing and not _outcomes(solution_of(fit).cohort).equals(outcomes):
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


def _warn_of_data(fits: Sequence[Fit]) -> None:
    """Warn if nothing was imputed, or if a term has another meaning in each imputation."""
    first, *others = (solution_of(fit).cohort.source.frame for fit in fits)
    imputed = [name for name in first if not all(name in other and first[name].equals(other[name]) for other in others)]
    if not imputed:
        warn("All the fits have the same data, so pooling adds no uncertainty. Fit one to each imputation.")
    terms = [term for term in solution_of(fits[0]).description.groups if _LEARNT_FROM_DATA.search(term)]
    if moving := [term for term in terms if any(re.search(rf"\b{re.escape(name)}\b", term) for name in imputed)]:
        warn(
            f"Term {listing(moving)} may take its knots or scale from each imputation, and then its coefficients do "
            "not mean the same in all. The predictions are unaffected. For the coefficients, compute fixed columns."
        )


def pool(fits: Iterable[Fit] | Mapping[Any, Fit]) -> Pooled:
    """Combine the fits of one model to multiply imputed covariates, by Rubin's rules.

    Parameters
    ----------
    fits : list of results
        One fit for each imputed data set, and at least two. The imputation model must use the outcome too.

    Returns
    -------
    Pooled
        With `coef`, `se`, `summary()` and the predictions.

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
    if len(results) < 2 or not all(isinstance(fit, Fit) for fit in results):
        raise DataError("pool takes a list of two or more results of fit() or sample(), one for each imputation.")
    _check_alike(results)
    _warn_of_data(results)
    if failed := [number for number, fit in enumerate(results, 1) if not fit.converged]:
        warn(f"Fit {listing(failed)} did not converge, so the pooled result is unreliable.", ConvergenceWarning)
    return Pooled(results)
