"""Checks of a loaded fit against what its file holds twice, for files from releases with weaker checksums."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from .._helpers.types import Array, Dataset
from .._inference.estimates import Laplace
from .._results import inference_data
from .._results.description import Description, SurvivalDescription
from .._results.solution import Solution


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
    if not isinstance(solution.about, SurvivalDescription) or not np.isfinite(saved) or solution.from_pymc:
        return True
    if solution.about.curves.effects:  # the value depends on the quadrature with which it was fitted
        return True
    computed = solution.about.problem.likelihood.evaluate(solution.theta)[0]
    return bool(np.isclose(computed, saved, rtol=1e-9, atol=1e-9))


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
    for group, computed in inference_data.groups(solution, most=0).items():
        for name, stored in copies.get(group, {}).items():
            if name in computed and not _agree(computed[name].to_numpy(), stored.to_numpy()):
                raise ValueError(f"its data and estimate no longer give its {group}.{name}")
