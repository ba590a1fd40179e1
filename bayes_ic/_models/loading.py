"""From a saved file to its result. The model is rebuilt from its keywords and data, and nothing is refitted."""

from __future__ import annotations

import os
import threading
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._hazards.grouped import GroupedProblem
from .._helpers.common import warn
from .._helpers.types import Array, Dataset
from .._helpers.warning_filters import ignoring
from .._inference.estimates import Laplace
from .._inference.parameters.feasible_draws import feasible_draws
from .._results import inference_data
from .._results.description import Description, SurvivalDescription, build
from .._results.equation_fit import EquationFit
from .._results.fit import attach, solution_of
from .._results.solution import Solution
from .._results.survival import SurvivalFit
from .._storage import codec, saved_file
from .base import Model, has_default_flexible_baseline, restored
from .sensitivity import file as grid_file
from .sensitivity.result import Sensitivity

_QUADRATURE_ERROR = 0.05
_LOADING = threading.RLock()
"""pandas and xarray change the process's warning filters as they work, so loads on several threads take turns."""


def _layout(description: Description) -> Array:
    """Return the number of parameters, the knots and the times in one vector, as format 1 holds them.

    If the vector equals the saved one, today's rules have rebuilt the model that was saved.
    """
    knots = [
        getattr(block.curve, name, ())
        for block in description.parameters.blocks
        for name in ("edges", "times", "centre")
    ]
    return np.hstack([description.parameters.size, *knots, getattr(description, "times", ())]).astype(float)


def _check_model(saved: saved_file.Saved, description: Description) -> None:
    """Raise a ValueError unless the rebuilt model has the parameters and knots of the saved estimate."""
    estimate = saved.estimate
    size = len(estimate.point) if isinstance(estimate, Laplace) else estimate.points.shape[-1]
    if estimate.of_theta and isinstance(description, SurvivalDescription):
        size -= description.after_parameters
    layout = _layout(description)
    stored = layout if saved.layout is None else saved.layout
    same = (description.parameters.labels, description.parameters.size, layout.shape) == (
        saved.terms,
        size,
        stored.shape,
    )
    if not same or not np.allclose(layout, stored, rtol=1e-9, atol=1e-12):
        raise ValueError("its data no longer give the terms and knots of its estimate")


def _model(saved: saved_file.SavedModel) -> Any:
    kind = codec.public(saved.model, Model)
    return kind._of(build(kind._specification(formula=saved.formula, **saved.keywords), saved.data, saved.choices))


def _result(model: Any, saved: saved_file.Saved) -> Any:
    """Return a rebuilt model's result, once it is checked against all that the file says of it."""
    fit = restored(model, saved.estimate)
    solution = solution_of(fit)
    _check_model(saved, solution.description)
    if saved.copies:
        check_against_copies(solution, saved.copies)
    attach(fit, saved.predictive, saved.added)
    return fit


def load(path: str | os.PathLike[str]) -> SurvivalFit | EquationFit | Sensitivity:
    """Read a fit or a sensitivity grid that `save` wrote. Nothing is refitted, and no code from the file is run.

    Parameters
    ----------
    path : str or Path
        The path of the file.

    Returns
    -------
    Fit or Sensitivity
        The saved result, with its model and all its methods. For a type checker, narrow it with `isinstance`.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
    >>> fit.save("cosmesis.nc")
    >>> bic.load("cosmesis.nc").coef.equals(fit.coef)
    True
    """
    loaded: Any
    # The model's warnings were given when it was first built.
    with _LOADING, ignoring(UserWarning), ignoring(RuntimeWarning):
        saved = saved_file.read(path)
        with saved_file.reporting_damage(path):
            if isinstance(saved, saved_file.SavedGrid):
                loaded = Sensitivity(grid_file.restore(saved, _model, _result))
                fits = list(loaded.fits.values())
            else:
                loaded = _result(_model(saved), saved)
                fits = [loaded]
            same_reading = all(gives_its_loglik(solution_of(fit)) for fit in fits)
    if not same_reading:
        warn(
            f"{path} was saved by an earlier release, which read its data or formula in another way: they no longer "
            "give its log-likelihood. Do not use its estimates. Refit it with .model.fit() or .model.sample()."
        )
    elif any(_has_earlier_prior(solution_of(fit)) for fit in fits):
        warn(
            f"{path} was saved with the default prior of an earlier release, which keeps the hazard smooth and above "
            "zero. Around a lag or a burst its band can be narrow and wrong. Build the model anew and refit it before "
            "you report its curves."
        )
    return loaded


def _has_earlier_prior(solution: Solution[Description]) -> bool:
    """Return whether a flexible baseline has the walk on its log weights that was the default in formats 1 and 2."""
    estimate = solution.estimate
    unrefined = estimate.weak and not (estimate.refined or estimate.own_priors)
    return unrefined and has_default_flexible_baseline(solution.description)


def _agree(computed: Array, stored: Array, tolerance: float = 1e-7) -> bool:
    """Return whether two arrays are equal, to a tolerance that is relative to each value or to a typical one."""
    if computed.shape != stored.shape:
        return False
    sizes = np.abs(stored[np.isfinite(stored)].astype(float))
    typical = np.median(sizes) if len(sizes) else 0.0
    return bool(np.allclose(computed, stored, rtol=tolerance, atol=tolerance * typical + 1e-12, equal_nan=True))


def gives_its_loglik(solution: Solution[Description]) -> bool:
    """Return whether the data, as they are read now, give the saved log-likelihood at the saved estimate."""
    saved = solution.estimate.loglik
    problem = solution.description.problem
    if not np.isfinite(saved):  # an estimating equation has none
        return True
    if not isinstance(problem, GroupedProblem):
        return bool(np.isclose(problem.likelihood.evaluate(solution.theta)[0], saved, rtol=1e-9, atol=1e-9))
    if not isinstance(solution.estimate, Laplace) or not solution.estimate.converged:
        return True  # the file does not say how fine a quadrature gave the value
    for integral in problem.integrals:
        integral.refine(solution.theta)
    return bool(np.isclose(problem.likelihood.evaluate(solution.theta)[0], saved, rtol=1e-5, atol=_QUADRATURE_ERROR))


def _totals_of_format_1(totals: Array, deviations: Array) -> Array:
    """Return a baseline's running totals as format 1 drew them: log-normal with the Laplace moments, and sorted."""
    rises = np.diff(totals, prepend=0) > 0
    relative = deviations[:, rises] / totals[rises]
    variance = np.maximum((relative**2).mean(axis=0), 1e-300)
    log_variance = np.log1p(variance)
    drawn = np.sort(totals[rises] * np.exp(relative * np.sqrt(log_variance / variance) - log_variance / 2), axis=1)
    return np.pad(drawn, ((0, 0), (1, 0)))[:, np.cumsum(rises)]


def check_against_copies(solution: Solution[Description], copies: Mapping[str, Dataset]) -> None:
    """Raise a ValueError if a loaded fit disagrees with the ArviZ groups that its file holds.

    Format 1 has no checksum, but its ArviZ groups were computed from the same data and estimate.
    """
    estimate = solution.estimate
    if isinstance(estimate, Laplace):
        factor = estimate.factor[: len(estimate.covariance)]
        if not _agree(factor @ factor.T, estimate.covariance):
            raise ValueError("its two copies of the covariance differ")
    if not gives_its_loglik(solution):
        raise ValueError("its data no longer give its log-likelihood")
    if isinstance(estimate, Laplace) and not solution.objective.smoothed:
        parameters = solution.parameters
        offsets = estimate.offsets(len(solution.points))
        solution = Solution(solution.description, estimate)
        solution.points = feasible_draws(
            estimate.point, offsets, parameters.region, parameters.spread_block, parameters.blocks, _totals_of_format_1
        )
    for group, computed in inference_data.groups(solution, most=0).items():
        for name, stored in copies.get(group, {}).items():
            if name in computed and not _agree(computed[name].to_numpy(), stored.to_numpy()):
                raise ValueError(f"its data and estimate no longer give its {group}.{name}")
