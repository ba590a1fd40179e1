"""Random effects on a scale that NUTS crosses easily, whether a group says little or much.

If a group's likelihood in its effect were normal, with information I and mode y, the effect's posterior under the prior
N(mu, sigma) would have the variance s^2 = 1 / (1 / sigma^2 + I) and the mean m = s^2 (mu / sigma^2 + I y). The sampler
steps in (effect - m) / s: non-centred for a pair, centred for a large centre. The mode y moves with the other
parameters, so m allows for that move. Any I, y and move give the same posterior.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from .._data.formula.groups import INTERCEPT
from .._helpers.types import Array, Tensor
from .._inference.parameters import frailties
from .._inference.pymc_model import Builder
from .curves import Curves
from .effects import ENTRY_GRID, Expansion

if TYPE_CHECKING:
    from .._inference.tape.tape import Recorded


class WhitenedEffects:
    """The map from the sampler's scale to a model's random effects, for PyTensor or for a tape.

    The `expansions` give each group's log-likelihood to second order in its effect, around the point `guide`. There is
    one for each column of effects.
    """

    def __init__(self, curves: Curves, guide: Array, expansions: Sequence[Expansion]) -> None:
        self.curves = curves
        self.guide = guide
        self.expansions = expansions
        self.size = curves.latent.effects.size

    @property
    def moving(self) -> list[int]:
        """The columns whose modes follow the other parameters: the intercepts of the largest groups."""
        fewest = min(groups.size for groups in self.curves.cohort.groups)
        columns = enumerate(self.curves.effects.columns)
        return [number for number, column in columns if column.term == INTERCEPT and column.groups.size == fewest]

    def moments(self, xp: Any, number: int, move: Any, mu: Any, sigma: Any) -> tuple[Tensor, Tensor]:
        """Return m and log s for a column, from how far y has fallen and from its prior's mu and sigma."""
        expansion = self.expansions[number]
        information = expansion.information
        information_times_mode = information * self.curves.latent.columns[number].of(self.guide) + expansion.score
        variance = sigma**2 / (1 + sigma**2 * information)
        return mu + variance * (information_times_mode - (mu + move) * information), xp.log(variance) / 2

    def _departures(self, xp: Any, theta: Any) -> Tensor:
        """Return how far each parameter is from the guide.

        It is theta - guide. On the log scale it is guide * log(theta / guide), which agrees to first order.
        """
        parameters = self.curves.parameters
        guide = parameters.whole.of(self.guide)
        logged = parameters.logged.astype(float)
        centre = np.where(parameters.logged, guide, 1)
        return xp.log((theta * logged + (1 - logged)) / centre) * (logged * centre) + (theta - guide) * (1 - logged)

    def columns(self, xp: Any, theta: Any, effect: Callable[[int, Any, Any, Any], Any]) -> list[Any]:
        """Return each column of effects. `effect` makes one, from the arguments that `moments` takes after `xp`."""
        spreads = [theta[position] for position in self.curves.parameters.spread_block.indices]
        factor = self.curves.effects.cholesky(xp, spreads)
        departures = self._departures(xp, theta)
        columns: list[Any] = []
        standardised: list[Tensor] = []
        for number, expansion in enumerate(self.expansions):
            move: Any = 0.0
            if number in self.moving:
                # To first order the mode falls by -cross . departures / I. The 0.1 keeps that finite where I is 0.
                move = departures @ (-expansion.cross.T / (expansion.information + 0.1))
            # The prior mean given the earlier columns comes from this column's row of the Cholesky factor.
            loadings = {source: value for (row, source), value in factor.items() if row == number and source < row}
            mu = sum(value * standardised[source] for source, value in loadings.items()) + 0.0
            columns.append(effect(number, move, mu, factor[number, number]))
            standardised.append((columns[-1] - mu) / factor[number, number])
        return columns

    def entry_rule(self, xp: Any, theta: Any) -> Any:
        """Return the effects and then the log weights of the rule for a whole group's chance of entering."""
        log_spread = theta[self.curves.parameters.spread_block.start]
        return xp.concatenate(frailties.trapezoid(xp, self.curves.effects.law, log_spread, ENTRY_GRID))

    def __call__(self, theta: Recorded, whitened: Recorded) -> tuple[Recorded, Recorded]:
        """Record the values that follow `theta`, and the log density of the `whitened` effects given `theta`."""
        tape: Any = theta.tape
        latent = self.curves.latent
        log_densities = []

        def effect(number: int, move: Any, mu: Any, sigma: Any) -> Any:
            mean, log_sd = self.moments(tape, number, move, mu, sigma)
            value = tape.exp(log_sd) * whitened[latent.columns[number].within(latent.effects)] + mean
            log_density = self.curves.effects.law.log_density(tape, tape.log(sigma), value - mu)
            log_densities.append((log_density + log_sd).sum())
            return value

        values = self.columns(tape, theta, effect)
        if self.curves.effects.whole_groups:
            values.append(self.entry_rule(tape, theta))
        return tape.concatenate(values), sum(log_densities[1:], log_densities[0])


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
        class_name=law.__name__,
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
