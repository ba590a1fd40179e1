"""What is maximised or sampled."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from .._helpers.common import without_caches
from .._helpers.types import Array, Tensor
from .autodiff.log_likelihood import Likelihood, Terms
from .estimates import Laplace
from .optimise import laplace
from .optimise.newton import Optimum
from .optimise.objective import Objective
from .parameters.parameters import Parameters

if TYPE_CHECKING:
    from .pymc_model import Builder
    from .tape.tape import Recorded


class LatentMap(Protocol):
    """The map from `size` whitened values to those that follow `theta`. It also gives the former's log density."""

    size: int

    def __call__(self, theta: Recorded, whitened: Recorded) -> tuple[Recorded, Recorded]: ...


@dataclass(frozen=True)
class Guide:
    """A normal approximation that sets the sampler's scale. It changes the sampler's speed, and no posterior.

    `mode` and `information` are on the scale of `u`, and `objective` has the priors.
    """

    objective: Objective
    mode: Array
    information: Array
    latent: LatentMap | None = None

    @classmethod
    def at(cls, objective: Objective, optimum: Optimum) -> Guide:
        return cls(objective, optimum.point, -objective.differentiate(optimum.state, corner=False)[1])


class Problem:
    """Parameters, and the terms of their log-likelihood. A method states `terms`, and may know a better `start`.

    `weights` holds the frequency weights, and `clusters` any cluster numbers for sandwich standard errors. Both are
    shaped (subjects,).
    """

    errors: tuple[str, ...] = ("information", "profile", "sandwich")
    """The kinds of standard error, the default first."""
    target_accept = 0.9
    latent_names: Sequence[str] = ()
    latent_size = 0
    _near: Array | None = None

    def __init__(self, parameters: Parameters, weights: Array, clusters: Array | None) -> None:
        self.parameters = parameters
        self.weights = weights
        self.clusters = clusters

    def terms(self) -> Terms:
        """The terms of the log-likelihood: each a node, and the subject of each of its rows."""
        raise NotImplementedError

    @functools.cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.terms(), self.weights, self.parameters.size)

    @property
    def joint(self) -> Likelihood:
        """The likelihood given the latent variables, if there are any."""
        return self.likelihood

    def latent_variables(self, builder: Builder, theta: Tensor) -> list[Tensor]:
        """Add to a PyMC model the variables called `latent_names`, whose values follow `theta`."""
        return []

    def with_latent(self, thetas: Array, rng: np.random.Generator | None) -> Array:
        """Return the points with any latent values that they lack.

        Those are drawn given the data, or without `rng` are their posterior means.
        """
        return thetas

    def objective(self, weak: bool, modal: bool = True, held: Terms | None = None) -> Objective:
        """Return the log posterior. `held` are terms that keep some parameters in place, as on a boundary.

        `weak` asks for the default priors, and `modal` says that a mode is wanted and not MCMC draws.
        """
        likelihood = self.likelihood.plus(held) if held else self.likelihood
        return Objective(likelihood, self.parameters, weak, modal, self.excess)

    @property
    def excess(self) -> Callable[[Array], float] | None:
        """A function of `theta` that is above 1 where a search has run away, if the likelihood is slow there."""
        return None

    def objective_of_result(self, weak: bool, modal: bool) -> Objective:
        """Return the objective with which a finished fit is tested and checked."""
        return self.objective(weak, modal)

    def start(self, objective: Objective) -> Array:
        """Return a first guess, on the objective's scale."""
        return self.parameters.prior_start if objective.smoothed else self.parameters.start

    @contextlib.contextmanager
    def starting_at(self, point: Array) -> Iterator[None]:
        """A context in which the search starts at the mode of a similar problem, in place of `start`."""
        self._near = point
        try:
            yield
        finally:
            self._near = None

    def maximise(self, objective: Objective) -> Optimum:
        start = self.start(objective) if self._near is None else self._near.copy()
        return objective.maximise(objective.within_support(start))

    def guide(self) -> Guide:
        """Return the approximation to the posterior from which `sample()` starts."""
        objective = self.objective(weak=True)
        return Guide.at(objective, self.maximise(objective))

    def mode(self, weak: bool, errors: str, held: Terms | None = None) -> Laplace:
        """The maximum and its normal approximation."""
        objective = self.objective(weak, held=held)
        return laplace.approximate(objective, self.maximise(objective), errors, self.clusters)

    def estimate(self, weak: bool, errors: str) -> Laplace:
        """Return what `fit()` reports: the mode and its normal approximation, after `review`."""
        return self.review(self, self.mode(weak, errors))

    def review(self, whole: Problem, estimate: Laplace) -> Laplace:
        """Correct a mode that means nothing, or say so. `whole` is this problem with any random effects."""
        return estimate

    def extremes(self, whole: Problem, estimate: Laplace, level: float) -> list[Array]:
        """Return points that the data allow though the normal approximation rules them out.

        Confidence limits stretch to them.
        """
        return []

    def cautions(self, theta: Array) -> list[str]:
        """Return what the reader of this method's results must know about an estimate."""
        return []

    def __getstate__(self) -> dict[str, object]:
        """Workers get no nodes, and rebuild them from the formulas that they hold."""
        return without_caches(self)
