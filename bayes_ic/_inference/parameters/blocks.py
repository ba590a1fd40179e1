"""A named block of parameters. It knows its own positions in `theta`, so no other code counts them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._helpers.types import Array, Tensor
from ..autodiff.matrices import Factored
from ..autodiff.nodes import Linear


@dataclass(frozen=True)
class Block:
    """A run of `size` positions in `theta`, from `start`."""

    name: str
    start: int
    size: int

    @property
    def stop(self) -> int:
        return self.start + self.size

    @property
    def indices(self) -> Array:
        return np.arange(self.start, self.stop)

    @property
    def positions(self) -> slice:
        """The same positions as `indices`, as a slice."""
        return slice(self.start, self.stop)

    def of(self, thetas: Tensor) -> Tensor:
        """The block's values, taken from the last axis of one point or of many."""
        return thetas[..., self.start : self.stop]

    def times(
        self, matrix: Array | Factored, shift: Array | None = None, latent: tuple[Array, Array] | None = None
    ) -> Linear:
        """The node `matrix @ values`, for a matrix with a column for each parameter. `Linear` explains the rest."""
        return Linear(matrix, self.start, shift, latent)

    def entry(self, number: int) -> Linear:
        """One of the block's parameters, as a node of one row."""
        return self.times(np.eye(self.size)[[number]])

    def repeated(self, rows: int) -> Linear:
        """A block of one parameter, as a node with that value in every row."""
        return self.times(np.ones((rows, 1)))

    def part(self, first: int, size: int = 1) -> Block:
        """Some of the block's parameters, numbered from its own start."""
        return Block(self.name, self.start + first, size)

    def followed_by(self, name: str, size: int) -> Block:
        """Return a new block that starts where this one stops."""
        return Block(name, self.stop, size)

    def precedes(self, other: Block) -> bool:
        """Return whether the other block starts exactly where this one stops."""
        return self.stop == other.start

    def through(self, last: Block) -> Block:
        """One block from the start of this one to the end of a later one."""
        return Block(self.name, self.start, last.stop - self.start)

    def within(self, whole: Block) -> slice:
        """The block's positions among those of a block that holds it."""
        return slice(self.start - whole.start, self.stop - whole.start)
