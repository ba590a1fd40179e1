"""The two kinds of estimate behind a result: a mode with its normal approximation, and MCMC draws."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._helpers.types import Array, Json


@dataclass(kw_only=True)
class Estimate:
    """What both kinds of estimate record. `weak` says whether the default priors were used."""

    loglik: float = np.nan
    converged: bool = True
    weak: bool = False
    refined: bool = False
    """Whether a flexible baseline has the finer knots of its default prior."""
    of_theta: bool = False
    """Whether it holds draws of `theta` and any latent values in place of `u`, as those of a PyMC model are."""
    own_priors: str | None = None
    """Words for the priors, if they are those of the user's PyMC model."""
    problems: list[str] = field(default_factory=list)
    """Warnings of a failure to converge."""
    cautions: list[str] = field(default_factory=list)
    """Any other warnings."""
    report: dict[str, Json] = field(default_factory=dict)
    """The figures that an estimating equation reports."""

    # Only a mode can lie on a boundary.
    weights_at_zero: int = 0
    spread_at_zero: bool = False
    parts_at_zero: list[str] = field(default_factory=list)
    """Those of "cure" and "prevalent" whose fraction is zero."""
    at_bounds: list[list[float]] = field(default_factory=list)
    """The position and the value of each parameter that is held so that a probability is 0 or 1."""

    @property
    def warnings(self) -> list[str]:
        return self.problems + self.cautions


@dataclass
class Laplace(Estimate):
    """A maximum likelihood estimate or posterior mode, with its normal approximation.

    `point`, shaped (parameters,), is on its objective's scale. `covariance`, shaped (terms, terms), is that of the
    coefficients. `factor`, which `make_factor` computes on first use, has a row for each parameter, and times its
    transpose gives the whole covariance. `errors` names the kind of standard error.
    """

    point: Array
    covariance: Array
    make_factor: Callable[[], Array]
    errors: str = "information"
    iterations: int = 0
    least_eigenvalue: float = 1.0
    """That of the information matrix, scaled to a unit diagonal."""
    loglik_without_groups: float | None = None
    quadrature_nodes: int | None = None

    @functools.cached_property
    def factor(self) -> Array:
        return self.make_factor()

    def offsets(self, number: int) -> Array:
        """Return normal deviations from the mode, shaped (number, parameters).

        They are always the same, so that a result never changes.
        """
        return np.random.default_rng(0).standard_normal((number, self.factor.shape[1])) @ self.factor.T


@dataclass
class Draws(Estimate):
    """MCMC draws from a posterior.

    `points`, shaped (chains, draws, parameters), holds draws of the unconstrained vector `u`. Each of the sampler's
    `statistics` is shaped (chains, draws). `loglik` is the log-likelihood at the posterior mean. `seed` is None if the
    user's own sampler made the draws. `r_hat` and the effective sample sizes have a value for each parameter.
    """

    points: Array
    statistics: dict[str, Array]
    weak: bool = field(default=True, kw_only=True)
    seed: int | None = None
    divergences: int = 0
    r_hat: list[float] = field(default_factory=list)
    ess_bulk: list[float] = field(default_factory=list)
    ess_tail: list[float] = field(default_factory=list)
    mixed: int = 0
    """The number of fits, at quantiles of a prior that the data do not update, whose draws these are."""
    errors: str | None = None
    """The kind of standard error, if `fit()` made those."""
