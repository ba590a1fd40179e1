"""Transition probabilities of the illness-death process: 0 healthy, 1 ill, 2 dead.

P00 is the probability of staying healthy, and P01 that of going from healthy to ill and alive. The cumulative hazards
of the transitions 0->1, 0->2 and 1->2 over a stretch of time are a01, a02 and a12.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._hazards.profiles import Profiles
from ..._hazards.stretches import NODES, FirstOf, Stretches, passage
from ..._hazards.views import HazardView, States, View
from ..._helpers.maths import NUMPY
from ..._helpers.types import Array, Times
from ..competing.process import Exits, share_of
from .nodes import tanh_sinh

TRANSITIONS = ("0->1", "0->2", "1->2")
_STEEP = 16
"""A stretch with a larger cumulative hazard, as beyond the data, needs nodes that crowd towards its ends."""


def _carried(healthy: Array, ill: Array, p01: Array, a01: Array, a02: Array, a12: Array) -> tuple[Array, Array]:
    """Return the probabilities of being healthy and of being ill after a stretch, from those before it."""
    return share_of(healthy, np.exp(-a01 - a02)), share_of(ill, np.exp(-a12)) + share_of(healthy, p01)


class Process(Stretches):
    """The hazards of the three transitions, in the order of `TRANSITIONS`, with their transition probabilities.

    All three run on the study's clock. `first` is the earliest entry, and `exits` has the two ways of leaving health.
    """

    cells = np.linspace(0, 1, 33)
    """The shares of its interval that bound the cells from which an unseen time of illness is drawn."""

    def __init__(self, views: Sequence[HazardView], first: float, last: float) -> None:
        super().__init__(views, first, last)
        self.first = first
        self.exits = Exits(Stretches(views[:2], first, last), list(TRANSITIONS[:2]))

    @property
    def cost(self) -> int:
        """The cells of working memory that one transition probability takes."""
        return (6 + len(self.cuts) // 2) * (1 if self.constant else NODES)

    @property
    def leaving(self) -> View:
        """The time of leaving the healthy state."""
        return FirstOf(self, self.views[:2])

    def _falling_ill(self, thetas: Array, profiles: Profiles, start: Array, stop: Array, *amounts: Array) -> Array:
        """Return P01 from `start` to `stop`, shaped (draws, profiles, stretches). No stretch may hold a cut.

        The `amounts` are a01, a02 and a12.
        """
        if self.constant:
            return passage(NUMPY, *amounts)
        start, stop = np.broadcast_arrays(start, stop)
        p01 = self._by_quadrature(thetas, profiles, start, stop, *self.quadrature(start, stop))
        largest = np.maximum(amounts[0] + amounts[1], amounts[2])
        steep = np.flatnonzero((largest > _STEEP).any(axis=(0, 1)))
        if len(steep):
            start = start[..., steep]
            stop = stop[..., steep]
            # Those stretches are integrated again by the tanh-sinh rule.
            shares, _, weights = tanh_sinh(0.2, 3)
            length = (stop - start)[..., None]
            nodes = start[..., None] + length * shares
            p01[..., steep] = self._by_quadrature(thetas, profiles, start, stop, nodes, length * weights)
        return p01

    def _by_quadrature(
        self, thetas: Array, profiles: Profiles, start: Array, stop: Array, nodes: Array, weights: Array
    ) -> Array:
        """Return P01 over stretches, each of which has its nodes and weights along a further last axis."""
        order = nodes.shape[-1]
        nodes = nodes.reshape(*start.shape[:2], -1)
        weights = weights.reshape(nodes.shape)
        start = np.repeat(start, order, axis=2)
        stop = np.repeat(stop, order, axis=2)
        illness, healthy_death, ill_death = self.views
        cumulative_hazard = (
            illness.cumulative(thetas, profiles, start, nodes)
            + healthy_death.cumulative(thetas, profiles, start, nodes)
            + ill_death.cumulative(thetas, profiles, nodes, stop)
        )
        illness_rate = illness.rate(thetas, profiles, start, np.where(weights > 0, nodes, self.last))
        integrand = weights * illness_rate * np.exp(-cumulative_hazard)
        return integrand.reshape(*integrand.shape[:2], -1, order).sum(axis=3)

    def probabilities(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> tuple[Array, Array]:
        """Return P00 and P01 from `start` to each time, shaped (draws, profiles, times).

        The start and the times may differ between profiles, but not between draws.
        """
        start = np.array(start, float, ndmin=3)
        times = np.array(times, float, ndmin=3)
        edges = self.edges(times)
        grid = np.maximum(edges, start)
        times = np.maximum(times, start)
        # Carry both probabilities from each edge to the next.
        a01, a02, a12 = self.amounts(thetas, profiles, grid[..., :-1], grid[..., 1:])
        # With one edge there is no stretch, and the empty a01 only supplies the shape.
        p01 = (
            self._falling_ill(thetas, profiles, grid[..., :-1], grid[..., 1:], a01, a02, a12) if len(edges) > 1 else a01
        )
        healthy = np.ones((*p01.shape[:2], len(edges)))
        ill = np.zeros_like(healthy)
        for k in range(len(edges) - 1):
            healthy[..., k + 1], ill[..., k + 1] = _carried(
                *(values[..., k] for values in (healthy, ill, p01, a01, a02, a12))
            )
        # Then carry them to each time from the last edge before it.
        last_edge = np.searchsorted(edges, times, "right") - 1
        since = np.maximum(edges[last_edge], start)
        healthy = np.take_along_axis(healthy, last_edge, axis=2)
        ill = np.take_along_axis(ill, last_edge, axis=2)
        a01, a02, a12 = self.amounts(thetas, profiles, since, times)
        p01 = self._falling_ill(thetas, profiles, since, times, a01, a02, a12)
        healthy, ill = _carried(healthy, ill, p01, a01, a02, a12)
        if times.max() > self.last:  # far beyond the data a cumulative hazard may overflow, and nobody survives that
            healthy[np.isinf(self.leaving.cumulative(thetas, profiles, start, times))] = 0
            ill[np.isinf(self.views[2].cumulative(thetas, profiles, start, times))] = 0
        return healthy, ill

    def fallen_ill(self, thetas: Array, profiles: Profiles, left: Times, right: Times, end: Times) -> Array:
        """Return the probability of falling ill in (left, right] and being alive at `end`, given health at `left`."""
        surviving = np.exp(-self.views[2].cumulative(thetas, profiles, right, end))
        return self.probabilities(thetas, profiles, left, right)[1] * surviving

    def dying_ill(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> Array:
        """Return the density of a death after illness at each time, given health at `start`."""
        ill = self.probabilities(thetas, profiles, start, times)[1]
        return np.where(ill > 0, ill * self.views[2].rate(thetas, profiles, start, times), 0)

    def clock_start(self, onset: Times) -> Times:
        """Return the time from which the hazard of death after an illness at `onset` counts."""
        return 0.0

    def after_onset(self, thetas: Array, profiles: Profiles, onset: Times, start: Times, times: Times) -> Array:
        """Return the probability of being alive at each time, given illness at `onset` and life at `start`."""
        origin = self.clock_start(onset)
        return np.exp(-self.views[2].cumulative(thetas, profiles, start - origin, times - origin))

    def staying_ill(
        self, thetas: Array, profiles: Profiles, left: float, right: float, start: float, times: Array
    ) -> Array:
        """Return the probability of being alive at each time, given illness in (left, right] and life at `start`."""
        return self.after_onset(thetas, profiles, right, start, times)

    def breaks_after(self, onsets: Sequence[float]) -> Array:
        """Return the times, other than the cuts, at which the hazard is not smooth after illness at these onsets."""
        return np.empty(0)


class IllnessDeathStates(States):
    """The three states, and the five pairs of a starting and a later state whose probabilities are predicted."""

    def __init__(self, process: Process) -> None:
        titles = "illness", "death without illness", "death after illness"
        super().__init__(
            [0, 1, 2],
            ["healthy", "ill", "dead"],
            [(0, 0), (0, 1), (0, 2), (1, 1), (1, 2)],
            {name: f"{name}: {title}" for name, title in zip(TRANSITIONS, titles, strict=True)},
        )
        self.process = process

    def source_of(self, transition: str | None) -> int | None:
        return 1 if transition == "1->2" else None

    def occupation(self, thetas: Array, profiles: Profiles, start: float, times: Array, state: int | None) -> Array:
        """Return P11 and P12 from the ill state, and otherwise P00, P01 and P02."""
        if state == 1:
            ill = self.process.staying_ill(thetas, profiles, min(self.process.first, start), start, start, times)
            return np.stack([ill, 1 - ill], axis=-1)
        healthy, ill = self.process.probabilities(thetas, profiles, start, times)
        return np.stack([healthy, ill, 1 - healthy - ill], axis=-1)

    def chances(self, thetas: Array, profiles: Profiles, start: float, times: Array) -> Array:
        """Return P00, P01, P02, P11 and P12, shaped (draws, profiles, times, 5)."""
        return np.concatenate([self.occupation(thetas, profiles, start, times, state) for state in (0, 1)], axis=-1)


class Overall(FirstOf):
    """The time of death, for a subject who is healthy at the start."""

    def __init__(self, process: Process) -> None:
        super().__init__(process, process.views)
        self.process = process
        self.cost = process.cost

    def cumulative(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> Array:
        with np.errstate(divide="ignore"):
            healthy, ill = self.process.probabilities(thetas, profiles, start, times)
            return -np.log(np.minimum(healthy + ill, 1)) + 0.0  # adding zero turns -0.0 into 0.0

    def rate(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> Array:
        healthy, ill = self.process.probabilities(thetas, profiles, start, times)
        dying_healthy = healthy * self.process.views[1].rate(thetas, profiles, start, times)
        return (dying_healthy + self.process.dying_ill(thetas, profiles, start, times)) / (healthy + ill + 1e-300)
