"""The log posterior on the scale on which NUTS moves, recorded on a tape."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from ..._helpers.types import Array
from ..autodiff.log_likelihood import Likelihood
from ..optimise.objective import Objective
from ..parameters.parameters import Parameters
from ..parameters.penalties import LogDensity
from ..problem import LatentMap
from ..tape.program import Program
from ..tape.recording import Recording
from ..tape.tape import Recorded, Tape
from .root_scale import RootScale

Density = Callable[[Array], tuple[float, Array]]


def has_recordable_priors(parameters: Parameters) -> bool:
    """Return whether a tape has every prior's formula, and no prior ends within its parameter's range."""
    if parameters.general or parameters.named:
        return False
    for spread in parameters.spreads:
        law = parameters.given.get(spread.name, spread.prior)._law()
        if law.formula is None or (law.low, law.high) != ((0, np.inf) if spread.positive else (-1, 1)):
            return False
    given = [parameters.given[each.name] for each in parameters.probabilities.values() if each.name in parameters.given]
    return all(prior._law().formula is not None for prior in given)


class TapedPosterior:
    """The posterior of a whitened point: the parameters, and then any latent values.

    Whitened parameters z stand for mode + factor @ z on the `RootScale`. The `objective` gives the priors, and the
    `likelihood` is that given the latent values. `cells` counts the numbers in the memory that one chain needs.
    """

    def __init__(
        self, objective: Objective, likelihood: Likelihood, mode: Array, factor: Array, latent: LatentMap | None = None
    ) -> None:
        """Raise `NotImplementedError` if the likelihood has a kind of node that a tape cannot hold."""
        parameters = objective.parameters
        self.size = len(mode) + (latent.size if latent else 0)
        tape = Tape(self.size)
        xp: Any = tape
        moved: Any = tape.point[: len(mode)] @ factor.T + mode
        u, value = RootScale(parameters.blocks, parameters.size).to_u(xp, moved)
        theta = cast(Recorded, parameters.transform.constrain(xp, u))
        values = [theta]
        if latent:
            effects, log_density = latent(theta, tape.point[len(mode) :])
            values.append(effects)
            value = log_density + value
        recording = Recording(*values)
        log_prior: Any = objective.prior.log(xp, u)
        for node, _ in objective.penalty.by_subject.parts if objective.penalty else []:
            if isinstance(node, LogDensity):
                log_prior = log_prior + recording.values(node)
            else:  # a Jacobian
                value = recording.values(node) + value
        total = log_prior + likelihood.total(cast(Any, recording.values)) + value
        self._reported = Program(tape, [*values, log_prior])
        self._density = Program(tape, [total, tape.gradient(total)])
        self.cells = self._density.cells

    def density(self) -> Density:
        """Return a function from a point to the log density and its gradient, for the use of one thread."""
        evaluate = self._density.function()

        def density(point: Array) -> tuple[float, Array]:
            value, gradient = evaluate(point)
            return value.item(), gradient.copy()

        return density

    def reported(self, points: Array) -> tuple[Array, Array]:
        """Return `theta` with any latent values, and the log prior up to a constant, for each chain's points."""
        evaluate = self._reported.function()
        values = np.array([[np.concatenate(evaluate(point)) for point in chain] for chain in points])
        return values[..., :-1], values[..., -1]
