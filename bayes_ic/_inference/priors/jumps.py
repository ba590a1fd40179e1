"""The default prior of a flexible baseline, under which the hazard may be zero and then jump.

The weights follow a random walk on the log scale, whose steps are independent and heavy-tailed. Below a threshold a
weight falls as the cube of the walk's exponential. So a hazard that is all but zero lies a few ordinary steps away, and
not far out in a tail that a sampler would explore slowly.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._helpers.types import Array, Namespace, Tensor
from .priors import IndependentStudent

THRESHOLD = 0.3
"""The threshold below which a weight falls towards zero, as a share of the crude event rate."""
_DEGREES = 6.0
_STEP = 0.9
_STEP_IN_LAG = 2.0
"""The degrees of freedom of the walk's Student t steps, their ordinary scale, and their scale within a lag."""
_WHOLE_WALK = 3.6
"""With many weights the steps are smaller, so that the whole walk has this scale."""


@dataclass(frozen=True)
class Jumps:
    """What this prior knows of one baseline's data.

    `lag` counts the first weights that act during a lag, and is 0 if there is none. `exposures`, shaped (weights,), has
    about how many events a unit of each weight would give. Those guide the sampler, and are no part of the prior.
    """

    lag: int
    exposures: Array

    @property
    def changes(self) -> IndependentStudent:
        """The prior of the walk's steps. Those from a weight in the lag are wider."""
        number = len(self.exposures) - 1
        scale = min(_STEP, _WHOLE_WALK / np.sqrt(number))
        return IndependentStudent(_DEGREES, np.where(np.arange(number) < self.lag, _STEP_IN_LAG, scale))


def shrinkage(xp: Namespace, walk: Tensor, threshold: Tensor) -> Tensor:
    """Return the factor whose square takes the exponential of the walk to the weight. A threshold of 0 gives 1."""
    return 1 / (1 + threshold * xp.exp(-walk))


def walk_of(weights: Array, threshold: Array) -> Array:
    """Return the values of the walk that give these positive weights, by Newton's method from below."""
    # With w = walk - log(threshold), solve w + 2 log(expit(w)) = wanted. The left side tends to w above and 3 w below.
    wanted = np.log(weights / threshold)
    walk = np.maximum(wanted, wanted / 3)
    for _ in range(8):
        walk += (wanted - walk - 2 * special.log_expit(walk)) / (3 - 2 * special.expit(walk))
    return walk + np.log(threshold)
