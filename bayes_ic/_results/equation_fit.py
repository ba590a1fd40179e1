"""The results of estimating equations."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn

from .._helpers.common import DataError
from .._helpers.types import Axes, Json
from .._inference.estimates import Draws
from .description import Description
from .display.printing import ERRORS
from .fit import Fit, solution_of


def lacks(description: Description, what: str) -> DataError:
    """Return the error that says that an estimating equation cannot give `what`."""
    return DataError(
        f"{description.name} has no likelihood and no baseline, so it cannot give {what}. Use ProportionalHazards."
    )


def _unavailable(what: str) -> Callable[..., Any]:
    """Return a method that raises DataError, in place of one that needs a likelihood."""

    def refuse(self: Fit, *arguments: object, **options: object) -> NoReturn:
        raise lacks(solution_of(self).description, what)

    refuse.__doc__ = f"Not available: an estimating equation cannot give {what}."
    return refuse


class EquationFit(Fit):
    """The result of an estimating equation.

    There is no likelihood, so `loglik` is NaN and any method that needs a likelihood raises `DataError`. After
    `sample()`, the draws are from a quasi-posterior.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> fit = bic.PairwiseCox("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
    >>> fit.loglik
    nan
    """

    survival = plot_survival = hazard = plot_hazard = cumulative_hazard = _unavailable("whole curves")
    quantile = rmst = contrast = _unavailable("summaries of a curve")
    posterior_predictive = impute = replicate = ppc = ppc_data = plot_ppc = _unavailable("predictive draws")
    residuals = plot_residuals = _unavailable("residuals")
    parameters = _unavailable("a baseline's parameters")
    loo = loo_pit = plot_loo_pit = _unavailable("LOO or AIC")

    def _report(self) -> list[str]:
        """Return the figures of `report` as sentences."""
        return []

    @property
    def report(self) -> dict[str, Json]:
        """Figures about the solution, such as the working correlation or the share of ordered pairs.

        Returns
        -------
        dict
            The figures, by name.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.PairwiseCox("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> figures = fit.report
        """
        return dict(self._solution.estimate.report)

    def plot(self, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
        """The coefficients with their intervals.

        Parameters
        ----------
        ax, level
            As in `plot_coef`.

        Returns
        -------
        Axes
            The axes of the plot.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> fit = bic.PairwiseCox("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
        >>> ax = fit.plot()
        """
        return self.plot_coef(ax, level=level)

    def _method(self) -> str:
        """Return the printed sentences on how the estimate and its standard errors were found."""
        if isinstance(self._solution.estimate, Draws):
            errors = ERRORS[self._solution.description.problem.errors[0]]
            method = f"Quasi-posterior calibrated to {errors}, by {self._sampler(self._solution.estimate)}"
        else:
            method = (
                f"{'Root of the estimating equation' if self._solution.objective.flat else 'Quasi-posterior mode'}, "
                f"{ERRORS[self._solution.estimate.errors]}."
            )
        return " ".join([*self._report(), method, "There is no likelihood."])
