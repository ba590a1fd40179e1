"""The result of `fit()` and of `sample()`."""

from __future__ import annotations

import functools
import os
from typing import Any

import pandas as pd

from .._data.formula.allowlist import check_terms
from .._helpers import compat
from .._helpers.common import DataError, listing, warn
from .._helpers.formatting import count_text
from .._helpers.types import Array, Dataset, InferenceData
from .._inference.estimates import Draws
from .._storage import codec, saved_file
from . import inference_data
from .coefficients import CoefficientFit
from .description import Description
from .diagnose import diagnosis
from .diagnose.misfit import Misfit
from .display.printing import ERRORS, Page, priors_in_words
from .display.term_names import TermNames
from .effects_fit import EffectsFit
from .predict.prediction_draws import PredictionDraws
from .solution import Solution

_SAVED_CELLS = 2_000_000
"""A larger pointwise log-likelihood is left out of a file, as is an integrated one. `load` computes it again."""


class Fit(CoefficientFit, EffectsFit):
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

    def __init__(self, model: Any, solution: Solution[Description]) -> None:
        self.model = model
        self._solution = solution
        self._predictive: dict[str, Array] = {}
        self._added: dict[str, Dataset] = {}
        self.loglik: float = solution.estimate.loglik
        self.converged: bool = bool(solution.estimate.converged)
        self.n: float = solution.cohort.total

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
        return [self._misfit.message] if self._misfit is not None and self._misfit.gross else []

    @property
    def _smoothing(self) -> list[str]:
        return []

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
        return diagnosis.diagnose(self._solution, self._misfit, self._smoothing)

    def prior_sensitivity(self) -> pd.DataFrame:
        """Check how sensitive each coefficient is to the prior, by power-scaling.

        The prior and the likelihood are each raised to a power. The check measures how far the posterior moves.

        Returns
        -------
        DataFrame
            A row for each coefficient. The column `reading` interprets the numbers in words.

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

    def _sampler(self) -> str:
        """Return a sentence on the sampler and its number of draws."""
        draws = len(self._solution.points) // self._solution.chains
        seed = self._solution.estimate.details["seed"]
        size = f"{self._solution.chains} chains of {draws:,} draws"
        return f"Your own sampler, {size}." if seed is None else f"NUTS, {size}, seed {seed}."

    def _method(self) -> str:
        """Return the printed line on how the estimates and their standard errors were found."""
        estimate = self._solution.estimate
        if isinstance(estimate, Draws):
            return f"{self._sampler()} Log-likelihood at the mean {self.loglik:.3f}."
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
            if self._solution.estimate.details.get("boundary"):
                note += " The spread is estimated at zero."
            below.append(note)
        if (few := self._solution.few_groups) is not None:
            below.append(few.describe())
        if held := self._solution.estimate.details.get("held"):
            below.append(f"{held} baseline weight{'s are' if held > 1 else ' is'} at the bound of zero hazard.")
        problems = self._solution.estimate.problems + self._solution.estimate.details.get("cautions", [])
        below += [*self._smoothing, *(f"WARNING: {problem}" for problem in problems + self._gross_misfit())]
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
    return fit._smoothing + fit._gross_misfit()


def attach(fit: Fit, predictive: dict[str, Array], added: dict[str, Dataset]) -> None:
    """Give a loaded result what had been added to its `idata`."""
    fit._predictive = predictive
    fit._added = added
