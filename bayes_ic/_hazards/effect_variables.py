"""Random effects as PyMC variables, on the scale of `WhitenedEffects`."""

from __future__ import annotations

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from .._helpers.types import Tensor
from .._inference.parameters import frailties
from .._inference.pymc_model import Builder
from .whitened_effects import WhitenedEffects


class Whiten(Transform):
    """The transform from the effects in the column with this `number` to the sampler's scale."""

    name = "whitened"

    def __init__(self, effects: WhitenedEffects, number: int) -> None:
        self.effects = effects
        self.number = number

    def _moments(self, inputs: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        """Return the effects' approximate posterior means and log SDs, from the variable's last three inputs."""
        return self.effects.moments(pt, self.number, *inputs[-3:])

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, log_sd = self._moments(inputs)
        return (value - mean) * pt.exp(-log_sd)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, log_sd = self._moments(inputs)
        return mean + pt.exp(log_sd) * value

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros_like(value) + self._moments(inputs)[1]


def _effect(
    name: str, law: type[frailties.Normal], move: Tensor, mu: Tensor, sigma: Tensor, **options: object
) -> Tensor:
    """Return a PyMC variable that is `mu` plus an effect with the spread `sigma`. Only its transform uses `move`."""
    return pm.CustomDist(
        name,
        move,
        mu,
        sigma,
        logp=lambda value, move, mu, sigma: law.log_density(pt, pt.log(sigma), value - mu),
        random=lambda move, mu, sigma, rng, size: mu + law.draw(rng, sigma, size or np.shape(mu)),
        support_point=lambda value, size, move, mu, sigma: pt.zeros_like(value) + mu,
        **options,
    )


def effect_variables(whitened: WhitenedEffects, builder: Builder, theta: Tensor) -> list[Tensor]:
    """Return a PyMC variable for each column of random effects, and the quadrature rule for entry if one is needed."""
    effects = whitened.curves.effects

    def effect(number: int, move: Tensor, mu: Tensor, sigma: Tensor) -> Tensor:
        column = effects.columns[number]
        return _effect(
            column.variable,
            effects.law,
            move,
            mu,
            sigma,
            dims=builder.dimension(column.groups.dimension),
            shape=column.groups.size,
            default_transform=Whiten(whitened, number),
        )

    variables = whitened.columns(pt, theta, effect)
    if effects.whole_groups:
        variables.append(pm.Deterministic("entry_rule", whitened.entry_rule(pt, theta)))
    return variables
