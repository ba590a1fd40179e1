"""Cross-validation, and comparing fits that can be compared."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from .._baselines.specs import Steps
from .._helpers import compat
from .._helpers.common import DataError, check_choice, listing, warn
from .._helpers.types import Array, Elpd
from .._helpers.warning_filters import ignoring
from .._inference.estimates import Laplace
from . import inference_data
from .description import Description, SurvivalDescription
from .equation_fit import lacks
from .fit import Fit, solution_of
from .solution import Solution

MAX_PARETO_K = 0.7
_UNFAIR = "The places of the steps were chosen from the data, the subject that is left out among them."


Compared = Mapping[Any, Solution[SurvivalDescription]]


def _with_likelihood(solution: Solution[Description]) -> Solution[SurvivalDescription]:
    """Return the solution, or raise DataError unless it has a likelihood of independent subjects."""
    if not isinstance(solution.description, SurvivalDescription):
        raise lacks(solution.description, "LOO or AIC")
    if solution.cohort.dependent:
        raise DataError("LOO and AIC take subjects as independent, which cluster= denies. Use fit.test(kind='score').")
    return cast(Solution[SurvivalDescription], solution)


def _steps(solution: Solution[Description]) -> Steps | None:
    """Return the model's baseline if it is a step function."""
    baseline = solution.description.specification.keywords.get("baseline")
    return baseline if isinstance(baseline, Steps) else None


def _steps_from_data(solution: Solution[Description]) -> bool:
    """Return whether the baseline is a step function whose times were chosen from the data."""
    steps = _steps(solution)
    return steps is not None and not isinstance(steps.times, tuple)


def loo(fit: Fit, groups: Array | None = None) -> Elpd:
    """Return ArviZ's leave-one-out cross-validation, by subject or by the groups of a random intercept.

    A model without random effects may leave out the groups of another, whose code for each subject is in `groups`.
    """
    solution = _with_likelihood(solution_of(fit))
    effects = solution.description.curves.effects
    if effects and not effects.single:
        raise DataError(
            "LOO leaves out a group with its effect integrated out, which takes one random intercept. The "
            "log_likelihood of idata is by subject, given the effects: az.loo(fit.idata) judges predictions in known "
            "groups."
        )
    if _steps_from_data(solution):
        warn(f"{_UNFAIR} So this estimate is too good, and serves only to compare fits with the same steps.")
    inference_data.check_size(solution, "loo()")
    cohort = solution.cohort
    name = solution.description.outcomes.name
    if isinstance(solution.estimate, Laplace) and effects and "idata" not in vars(fit):
        # The effects in idata would take as long to draw as the log-likelihood, and LOO has no use for them.
        posterior = inference_data.groups(solution, most=0)["posterior"]
        idata = compat.container({"posterior": posterior, "log_likelihood": inference_data.log_likelihood(solution)})
    else:
        idata = fit.idata
    if groups is not None and not effects:
        summed = idata["log_likelihood"][name].assign_coords(group=("subject", groups)).groupby("group").sum()
        idata = compat.container(
            {"posterior": compat.groups(idata)["posterior"], "log_likelihood": summed.to_dataset()}
        )
    elif not effects and (cohort.weights != 1).any():  # leave out one subject, not a row with all that it stands for
        rows = cohort.expanded("LOO")
        single = (idata["log_likelihood"][name] / cohort.weights).isel(subject=rows)
        single = single.assign_coords(subject=np.arange(len(rows))).to_dataset(name=name)
        idata = compat.container({"posterior": compat.groups(idata)["posterior"], "log_likelihood": single})
    independent = {"reff": 1.0} if isinstance(solution.estimate, Laplace) else {}
    return compat.arviz().loo(idata, pointwise=True, **independent)


def _same(one: Sequence[Any], other: Sequence[Any]) -> bool:
    """Return whether two sequences of strings and arrays are equal, up to rounding."""
    return len(one) == len(other) and all(
        np.shape(a) == np.shape(b) and (a == b if isinstance(a, str) else np.allclose(a, b, rtol=1e-8, atol=0))
        for a, b in zip(one, other, strict=True)
    )


def _check_comparable(fits: Compared) -> None:
    """Raise DataError unless all the fits have likelihoods of the same outcomes."""
    (first_name, first), *others = fits.items()
    for name, fit in others:
        keys = fit.description.outcomes.identity()
        first_keys = first.description.outcomes.identity()
        for what in first_keys | keys:
            if what not in keys or what not in first_keys or not _same(keys[what], first_keys[what]):
                advice = (
                    "The likelihood is no evidence about these: use sensitivity()."
                    if "copula" in what
                    else "Fit every model to the same outcomes of the same rows, in the same order."
                )
                raise DataError(
                    f"{first_name!r} and {name!r} have different {what}, so they cannot be compared. {advice}"
                )
    if first.cohort.outcome.exact.any() and len(set(map(_steps, fits.values()))) > 1:
        raise DataError(
            "At an exact time Steps() gives a probability and a smooth baseline a density, so their likelihoods "
            "cannot be compared. Compare smooth baselines with each other, with Spline() as the flexible one."
        )


def compare(fits: Mapping[Any, Fit], *, criterion: str | None = None) -> pd.DataFrame:
    """Rank fits of the same outcomes.

    Parameters
    ----------
    fits : dict or list of results
        By name, or in order.
    criterion : {"aic", "loo"}, optional
        By default AIC if every fit is by maximum likelihood, and otherwise LOO.

    Returns
    -------
    DataFrame
        Best first. `difference_se` is the standard error of a fit's difference from the best. By LOO, the last
        columns are those that ArviZ's `plot_compare` reads.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.datasets.breast_cosmesis()
    >>> families = {"Weibull": bic.Weibull(), "constant": bic.Exponential()}
    >>> formula = "interval(left, right) ~ treatment"
    >>> fits = {name: bic.ProportionalHazards(formula, data, baseline=families[name]).fit() for name in families}
    >>> bic.compare(fits).index[0]
    'Weibull'
    """
    check_choice("criterion", criterion, (None, "aic", "loo"))
    if not isinstance(fits, Mapping) or len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise DataError(
            "compare takes a dict of two or more results of fit() or sample(), as in {'a': fit_a, 'b': fit_b}."
        )
    solutions = {name: _with_likelihood(solution_of(fit)) for name, fit in fits.items()}
    _check_comparable(solutions)
    if failed := [name for name, fit in fits.items() if not fit.converged]:
        warn(f"{listing(failed)} did not converge, so the comparison is unreliable.")
    maximum_likelihood = all(solution.objective.flat for solution in solutions.values())
    table = (
        _by_aic(solutions, maximum_likelihood)
        if criterion == "aic" or (criterion is None and maximum_likelihood)
        else _by_loo(fits)
    )
    return table.rename_axis("model")


def _by_aic(fits: Compared, maximum_likelihood: bool) -> pd.DataFrame:
    """Return the fits' log-likelihoods, numbers of parameters and AIC, best first."""
    if not maximum_likelihood:
        raise DataError("AIC needs maximum likelihood fits, without priors. Use criterion='loo'.")
    if any(fit.parameters.steps for fit in fits.values()):
        raise DataError(
            "AIC does not apply to Steps(), whose number of parameters grows with the data. Use baseline=Spline(), "
            "or fit.test(kind='lr') for nested models."
        )
    table = pd.DataFrame(
        {
            "loglik": [fit.estimate.loglik for fit in fits.values()],
            "parameters": [fit.parameters.size for fit in fits.values()],
        },
        list(fits),
    )
    table["aic"] = 2 * (table["parameters"] - table["loglik"])
    return table.assign(difference=table["aic"] - table["aic"].min()).sort_values("aic")


def _by_loo(fits: Mapping[Any, Fit]) -> pd.DataFrame:
    """Return each fit's expected log predictive density and its difference from the best, best first."""
    favoured = [name for name, fit in fits.items() if _steps_from_data(solution_of(fit))]
    if favoured and len({_steps(solution_of(fit)) for fit in fits.values()}) > 1:
        raise DataError(
            f"LOO would favour {listing(favoured)} unfairly. {_UNFAIR} Compare with Spline() as the flexible baseline, "
            "or give Steps(times) that were fixed beforehand."
        )
    codes = [groups.codes for fit in fits.values() for groups in solution_of(fit).cohort.groups[:1]]
    if not all(np.array_equal(other, codes[0]) for other in codes):
        raise DataError("These fits have other groups, so LOO would leave out other data. Use criterion='aic'.")
    # The first warning holds alike for all the fits, and the second is given below with their names.
    with ignoring(UserWarning, _UNFAIR), ignoring(Warning, "Estimated shape parameter"):
        loo_values = {name: compat.loo_values(loo(fit, *codes[:1])) for name, fit in fits.items()}
    best = max((pointwise for pointwise, _, _ in loo_values.values()), key=np.sum)
    rows = {
        name: {
            "elpd_loo": pointwise.sum(),
            "se": np.sqrt(len(best) * pointwise.var()),
            "p_loo": p_loo,
            "difference": (best - pointwise).sum(),
            "difference_se": np.sqrt(len(best) * (best - pointwise).var()),
            "high_pareto_k": int((pareto_k > MAX_PARETO_K).sum()),
        }
        for name, (pointwise, pareto_k, p_loo) in loo_values.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index").sort_values("difference")
    if table["high_pareto_k"].any():
        warn(
            f"LOO is unreliable for some subjects of {listing(table.index[table['high_pareto_k'] > 0])} (Pareto k "
            f"above {MAX_PARETO_K}). If these came from fit(), use sample()."
        )
    return compat.for_plot_compare(table)
