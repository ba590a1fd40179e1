"""The scale on which NUTS moves the weights of a flexible baseline. It changes the sampler's speed, and no posterior.

Where a weight stands for many events, the data fix its sum with its neighbours', which on the log scale is a curved
ridge. Where it stands for none, they put up a wall that steepens exponentially, at which trajectories diverge. Both are
mild on the scale of the root of the expected events. So the walk's exponential is taken as a squared softplus.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._helpers.maths import softplus
from ..._helpers.types import Array, Namespace, Tensor
from ..parameters.layout import BaselineBlock
from ..parameters.transform import mixing

_EVENTS = 2.0
"""About how many expected events part the log scale from the root scale."""


class RootScale:
    """The map from a sampler's point to `u`, for a vector of this `size` that holds these `blocks`.

    `_rooted`, shaped (size,), is 1 for the weights under the default prior, and other entries pass unchanged. `_matrix`
    and `_offset` take `u` to the walk, in units of `_EVENTS` expected events.
    """

    def __init__(self, blocks: Sequence[BaselineBlock], size: int) -> None:
        self._rooted = np.zeros(size)
        with_jumps = [block for block in blocks if block.jumps is not None]
        self._matrix, self._offset = mixing(with_jumps, size)
        self._inverse = np.linalg.inv(self._matrix)
        for block in with_jumps:
            assert block.jumps is not None
            self._rooted[block.indices] = 1
            self._offset[block.indices] += np.log(block.jumps.exposures / _EVENTS)

    def __bool__(self) -> bool:
        return bool(self._rooted.any())

    def to_u(self, xp: Namespace, point: Tensor) -> tuple[Tensor, Tensor]:
        """Return `u` and the log of the Jacobian's determinant up to a constant, for one point or for each of many."""
        if not self:
            return point, np.zeros(())
        # walk = 2 log(softplus(x)), whose slope has the logarithm x - softplus(x) - log(softplus(x)), plus a constant.
        masked = point * self._rooted
        root = softplus(xp, masked)
        log_root = xp.log(root)
        walk = point - masked + log_root * (2 * self._rooted)
        u = (walk - self._offset) @ self._inverse.T
        return u, ((masked - root - log_root) * self._rooted).sum(axis=-1)

    def from_u(self, u: Array) -> tuple[Array, Array]:
        """Return the sampler's point at `u`, and there the Jacobian of `u` in the point."""
        walk = self._matrix @ u + self._offset
        root = np.exp(self._rooted * walk / 2)
        # The inverse of softplus is x = root + log(1 - exp(-root)), and 1 - exp(-root) is the sigmoid of x.
        sigmoid = -np.expm1(-root)
        point = np.where(self._rooted, root + np.log(sigmoid), walk)
        return point, self._inverse * np.where(self._rooted, 2 * sigmoid / root, 1)
