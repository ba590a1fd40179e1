"""Whether the intervals that a result reports can be trusted."""

from __future__ import annotations

import html
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..._helpers import compat
from ..._helpers.common import DataError, listing
from ..._helpers.types import Array
from ..._inference.estimates import Draws, Laplace
from ..._inference.optimise.curvature import covariance_factor
from ..._inference.sampling.nuts import LEAST_ESS, MAX_R_HAT
from .. import inference_data
from ..checks.misfit import PROBLEM_BELOW, Misfit
from ..description import Description, SurvivalDescription
from ..effects.wald_limits import shortfalls
from ..solution import Solution

_NOTED_SHORTFALL = 0.5
LEAST_EVENTS = 5
_MAX_CONDITION = 1e8
_SENSITIVE = 0.05


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The result of `diagnose()`.

    Attributes
    ----------
    ok : bool
        True if no problem was found.
    verdict : str
        The problems and the notes as one text.
    table : DataFrame
        Each check, with its value, its threshold and whether it passed.
    problems : list of str
        The reasons not to report the result. Each says what to do.
    notes : list of str
        Remarks that do not count against the result.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
    >>> fit.diagnose().ok, fit.diagnose().problems
    (True, [])
    """

    ok: bool
    verdict: str
    table: pd.DataFrame
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"{self.verdict}\n{self.table.to_string(float_format='{:.4g}'.format)}"

    def _repr_html_(self) -> str:
        paragraphs = "".join(f"<p>{html.escape(line)}</p>" for line in self.verdict.splitlines())
        return paragraphs + self.table.to_html(float_format="{:.4g}".format)


@dataclass
class _Findings:
    """What the checks have found. `rows` has each check's value, the value that is wanted, and whether it passed."""

    all_clear: str
    problems: list[str]
    notes: list[str] = field(default_factory=list)
    rows: dict[str, tuple[float, str, bool]] = field(default_factory=dict)


def diagnose(solution: Solution[Description], misfit: Misfit | None, notes: Sequence[str] = ()) -> Diagnosis:
    """Return the checks of the sampler or of the Wald intervals, with any `misfit` to the data and `notes`."""
    estimate = solution.estimate
    found = _check_chains(estimate) if isinstance(estimate, Draws) else _check_mode(solution, estimate)
    problems = found.problems
    if misfit is not None:
        passed = not misfit.problems
        found.rows["departure from the NPMLE, in errors"] = misfit.departure, "judged by ppc()", passed
        found.rows["overall p-value of ppc()"] = misfit.p_value, f"at least {PROBLEM_BELOW}", passed
        problems = misfit.problems + problems
        notes = misfit.notes + list(notes)
    notes = found.notes + list(notes)
    lines = [f"Problem: {problem}" for problem in problems] or [f"OK: {found.all_clear}"]
    lines += [f"Note: {note}" for note in notes]
    table = pd.DataFrame.from_dict(found.rows, orient="index", columns=["value", "wanted", "ok"])
    return Diagnosis(not problems, "\n".join(lines), table, problems, notes)


def _check_chains(estimate: Draws) -> _Findings:
    """Return the checks of a result of `sample()`."""
    divergences = estimate.divergences
    r_hat = np.max(estimate.r_hat)
    bulk = np.min(estimate.ess_bulk)
    tail = np.min(estimate.ess_tail)
    rows = {
        "divergences": (divergences, "0", not divergences),
        "largest R-hat": (r_hat, f"at most {MAX_R_HAT}", r_hat <= MAX_R_HAT),
        "least bulk ESS": (bulk, f"at least {LEAST_ESS}", bulk >= LEAST_ESS),
        "least tail ESS": (tail, f"at least {LEAST_ESS}", tail >= LEAST_ESS),
    }
    found = _Findings("The chains agree, mix well and did not diverge.", estimate.warnings, rows=rows)
    if (reached := estimate.statistics.get("reached_max_treedepth")) is not None:
        found.rows["draws at the maximum tree depth"] = reached.sum(), "noted above 0", True
        if reached.any():
            found.notes.append(
                f"{reached.sum():,.0f} of {reached.size:,} draws reached the maximum tree depth, so the sampler moved "
                "slowly. If the effective sample size is low, use tighter priors or a lower target_accept."
            )
    return found


def _check_mode(solution: Solution[Description], estimate: Laplace) -> _Findings:
    """Return the checks of a result of `fit()`. Once there is a problem, those that follow from it are not named."""
    found = _Findings("The fit converged.", estimate.warnings)
    least = min(estimate.least_eigenvalue, covariance_factor(estimate.covariance)[1])
    condition = 1 / least if least > 0 else np.inf
    cohort = solution.cohort
    events = cohort.weights @ cohort.outcome.event / (len(solution.centre) + 1)
    found.rows["converged"] = float(estimate.converged), "1", estimate.converged
    found.rows["conditioning"] = condition, "below 1e8", condition < _MAX_CONDITION
    found.rows["events per term"] = events, f"at least {LEAST_EVENTS}", events >= LEAST_EVENTS
    if found.problems:
        return found
    if events < LEAST_EVENTS:
        found.problems.append(f"There are too few events for a normal approximation. {_for_few_events(solution)}")
    elif condition >= _MAX_CONDITION:
        found.problems.append("Some terms are nearly collinear. Remove one of them.")
    elif reason := _without_profile(solution, estimate):
        found.notes.append(reason)
    elif solution.parameters.terms:
        _check_limits(solution, estimate, found)
    return found


def _for_few_events(solution: Solution[Description]) -> str:
    """Return the remedy for too few events that this model allows."""
    if not isinstance(solution.description, SurvivalDescription):
        return "Use ProportionalHazards with sample()."
    if solution.cohort.dependent or solution.parameters.too_many_steps:  # sample() refuses these
        return "Use fewer terms." if solution.estimate.weak else 'Use fit(priors="weak").'
    return "Use sample() for the intervals that you report."


def _without_profile(solution: Solution[Description], estimate: Laplace) -> str | None:
    """Return why the profile likelihood is no check on this fit's confidence limits, or None if it is one."""
    if not isinstance(solution.description, SurvivalDescription) or estimate.errors == "sandwich":
        return f"These are {estimate.errors} standard errors, which the profile likelihood cannot check."
    if "cure" in estimate.parts_at_zero:
        return "The cure fraction is estimated at zero, so the standard errors are those of the model without cure."
    if estimate.at_bounds:
        return "The fit converged, with a probability at 0 or 1. The standard errors treat that probability as known."
    if estimate.spread_at_zero:
        return "The spread is estimated at zero, so the standard errors are those of the model without groups."
    return None


def _check_limits(solution: Solution[Description], estimate: Laplace, found: _Findings) -> None:
    """Add the comparison of the coefficients' confidence limits with those of the profile likelihood.

    A shortfall is only a note: in models/validation/workflow such intervals keep their coverage, and `sample()`
    does no better.
    """
    by_term = shortfalls(solution, estimate)
    largest = max(by_term.values())
    found.rows["shortfall of a 95% limit, in errors"] = largest, f"noted above {_NOTED_SHORTFALL}", True
    if skewed := [label for label, shortfall in by_term.items() if shortfall > _NOTED_SHORTFALL]:
        found.notes.append(
            f"The likelihood is skewed in {listing(skewed)}: it allows values about {largest:.1f} standard errors "
            "beyond a 95% confidence limit."
        )
    else:
        found.all_clear = "The fit converged, and its confidence limits agree with the profile likelihood."


def prior_sensitivity(solution: Solution[Description]) -> pd.DataFrame:
    """Return each parameter's sensitivity to power scaling, read by the threshold of Kallioinen et al. (2024)."""
    if not isinstance(solution.estimate, Draws):
        raise DataError("Power scaling needs the draws of sample(). After fit(), compare with fit(priors='weak').")
    index, draws = _printed_draws(solution)
    if index.empty:
        raise DataError("This model has only a flexible baseline. Compare its curves with those of fit().")
    groups = inference_data.groups(solution, most=0)
    if "log_prior" not in groups:
        raise DataError("The priors are those of your own PyMC model. Use ArviZ's power scaling on its draws.")
    if (exact := solution.estimate.statistics.get("log_prior")) is not None:  # a horseshoe's is otherwise drawn anew
        groups["log_prior"] = inference_data.dataset(
            solution.description, {"all": (None, exact.ravel())}, solution.chains
        )
    total = solution.description.problem.joint.pointwise(solution.thetas) @ solution.description.problem.joint.weights
    groups["log_likelihood"] = inference_data.dataset(solution.description, {"total": (None, total)}, solution.chains)
    groups["posterior"] = inference_data.dataset(solution.description, {"printed": ("row", draws)}, solution.chains)
    idata = compat.container(groups)
    table = pd.DataFrame(
        {part: compat.power_sensitivity(idata, "printed", part) for part in ("prior", "likelihood")}, index
    )
    sensitive = np.where(table["likelihood"] >= _SENSITIVE, "prior and data may conflict", "the prior dominates")
    return table.assign(reading=np.where(table["prior"] >= _SENSITIVE, sensitive, "insensitive to the prior"))


def _printed_draws(solution: Solution[Description]) -> tuple[pd.Index, Array]:
    """Return the labels and draws of the coefficients, and then of the other parameters that a result prints."""
    parameters = solution.parameters
    labels = [label for label, shown in zip(parameters.reported_labels, parameters.printed, strict=True) if shown]
    if not labels:
        return parameters.index, solution.coefficient_draws
    others = np.hstack(parameters.reported(solution.thetas))[:, parameters.printed]
    keys: list[Any] = labels
    if parameters.index.nlevels == 2:  # a spread or an accuracy belongs to no part
        keys = [("", label) if label in parameters.leading_names else tuple(label.split(": ", 1)) for label in labels]
    index = pd.Index([*parameters.index, *keys]).set_names(parameters.index.names)
    return index, np.hstack([solution.coefficient_draws, others])
