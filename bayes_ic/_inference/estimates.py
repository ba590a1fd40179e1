"""The two kinds of estimate behind a result: a mode with its normal approximation, and MCMC draws."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._helpers.types import Array, Json


@dataclass
class Laplace:
    """A maximum likelihood estimate or posterior mode, with its normal approximation.

    `point`, shaped (parameters,), is on its objective's scale. `covariance`, shaped (terms, terms), is that of the
    coefficients. `factor`, which `make_factor` computes on first use, has a row for each parameter, and times its
    transpose gives the whole covariance. `weak` says whether the default priors were used, `errors` names the kind of
    standard error, and `problems` holds the warnings for the user.
    """

    point: Array
    covariance: Array
    make_factor: Callable[[], Array]
    loglik: float
    converged: bool
    weak: bool = False
    errors: str = "information"
    problems: list[str] = field(default_factory=list)
    details: dict[str, Json] = field(default_factory=dict)

    @functools.cached_property
    def factor(self) -> Array:
        return self.make_factor()

    def offsets(self, number: int) -> Array:
        """Return normal deviations from the mode, shaped (number, parameters).

        They are always the same, so that a result never changes.
        """
        return np.random.default_rng(0).standard_normal((number, self.factor.shape[1])) @ self.factor.T


@dataclass
class Draws:
    """MCMC draws from a posterior.

    `points`, shaped (chains, draws, parameters), holds draws of the unconstrained vector `u`. Each of the sampler's
    `statistics` is shaped (chains, draws). `loglik` is the log-likelihood at the posterior mean, and `problems` holds
    the warnings for the user.
    """

    points: Array
    statistics: dict[str, Array]
    loglik: float = np.nan
    converged: bool = True
    problems: list[str] = field(default_factory=list)
    details: dict[str, Json] = field(default_factory=dict)
    weak: bool = True

    @property
    def of_theta(self) -> bool:
        """Whether the draws are of `theta` and any latent values in place of `u`, as those of a PyMC model are."""
        return self.details.get("scale") == "theta"
