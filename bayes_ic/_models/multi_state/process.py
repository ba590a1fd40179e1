"""Transition probabilities on any graph, for rates that are constant between known times."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from ..._hazards.profiles import FirstStates, Profiles
from ..._hazards.stretches import FirstOf, Stretches
from ..._hazards.views import States
from ..._helpers.types import Array, Times
from . import uniformisation
from .graph import Graph

_TINY = 1e-300
"""Added to probabilities so that a sum which underflows can still be divided by."""


class Chain(States):
    """A Markov process on a `graph`, whose `stretches` have the hazard of each transition.

    It reports every pair of states. `values` has the states as the data write them, and `initial` is the number of the
    state in which new data begin. If the sample's first states are not known, `first_shares` takes `thetas` to the
    share of each, shaped (draws, states).
    """

    def __init__(
        self,
        graph: Graph,
        stretches: Stretches,
        values: Sequence[object],
        initial: int,
        first_shares: Callable[[Array], Array] | None = None,
    ) -> None:
        pairs = [(r, s) for r in range(graph.size) for s in range(graph.size)]
        super().__init__(values, graph.names, pairs, {name: name for name in graph.transitions}, initial)
        self.graph = graph
        self.stretches = stretches
        self.first_shares = first_shares

    def source_of(self, transition: str | None) -> int | None:
        transitions = self.graph.transitions
        return int(self.graph.source[transitions.index(transition)]) if transition in transitions else None

    def _change_times(self, profiles: Profiles) -> Array:
        """Return the times at which some rate changes, shaped (1, 1 or profiles, times) and padded with zeros."""
        shared = self.stretches.cuts[None, None]
        if (paths := profiles.paths) is None:
            return shared
        episode = np.arange(len(paths.subject)) - profiles.first_rows[paths.subject]
        starts = np.zeros((1, len(profiles), episode.max() + 1))
        starts[0, paths.subject, episode] = paths.start
        return _side_by_side(shared, starts)

    def matrices(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> Array:
        """Return the transition probabilities from `start` to each time, shaped (draws, profiles, times, from, to)."""
        graph = self.graph
        start = np.array(start, float, ndmin=3)
        times = np.array(times, float, ndmin=3)
        # Step through the wanted times and the changes of rate in order, and then pick the wanted times out again.
        stops = _side_by_side(times, self._change_times(profiles))
        order = np.argsort(stops, axis=2)
        grid = np.maximum(np.pad(np.take_along_axis(stops, order, 2), ((0, 0), (0, 0), (1, 0))), start)
        cumulative_hazards = np.stack(self.stretches.amounts(thetas, profiles, grid[..., :-1], grid[..., 1:]), axis=-1)
        by_path = cumulative_hazards.reshape(-1, *cumulative_hazards.shape[2:])
        on_grid = uniformisation.matrices(by_path, graph.source, graph.target, graph.size, graph.depth)
        on_grid = on_grid.reshape(*cumulative_hazards.shape[:3], graph.size, graph.size)
        places_of_times = np.argsort(order, axis=2)[..., : times.shape[2], None, None]
        return np.take_along_axis(on_grid, places_of_times, 2)

    def chances(self, thetas: Array, profiles: Profiles, start: float, times: Array) -> Array:
        """Return the transition probabilities, shaped (draws, profiles, times, pairs of states)."""
        matrices = self.matrices(thetas, profiles, start, times)
        return matrices.reshape(*matrices.shape[:3], -1)

    def occupation(self, thetas: Array, profiles: Profiles, start: Times, times: Times, state: int | None) -> Array:
        """Return the probability of being in each state, shaped (draws, profiles, times, states).

        The process is in `state` at `start`. If that is None, profiles with first states begin in those, and are given
        that they are not absorbed by `start`. Others begin in the initial state.
        """
        known = profiles.first_states
        if state is not None or known is None:
            return self.matrices(thetas, profiles, start, times)[..., self.initial if state is None else state, :]
        first_seen = known.time[None, :, None]
        if (first_seen == first_seen.max()).all():
            first_seen = first_seen[:, :1]
        start = np.maximum(start, first_seen)
        at_start = self._first_occupation(thetas, known)
        if (start > first_seen).any():
            at_start = np.einsum("...r,...rs->...s", at_start, self.matrices(thetas, profiles, first_seen, start))
            at_start = self._given_not_absorbed(at_start)
        return np.einsum("...r,...rs->...s", at_start, self.matrices(thetas, profiles, start, times))

    def _first_occupation(self, thetas: Array, known: FirstStates) -> Array:
        """Return the probability of each true first state, which broadcasts to (draws, profiles, 1, states)."""
        if self.first_shares is not None and known.estimated:
            return self._given_not_absorbed(self.first_shares(thetas))[:, None, None]
        return np.eye(self.graph.size)[None, np.where(known.state < 0, self.initial, known.state), None]

    def _given_not_absorbed(self, occupation: Array) -> Array:
        not_absorbed = (occupation + _TINY) * ~self.graph.absorbing
        return not_absorbed / not_absorbed.sum(axis=-1, keepdims=True)

    def sojourns(self, thetas: Array, profiles: Profiles, start: float, until: float = np.inf) -> Array:
        """Return the mean sojourn time in each state that can be left, shaped (draws, profiles, states).

        The stay begins at `start` and is cut off at `until`. The last rates hold for ever.
        """
        graph = self.graph
        changes = np.sort(self._change_times(profiles), axis=2)
        edges = np.clip(np.pad(changes, ((0, 0), (0, 0), (1, 0))), start, max(start, until))
        lengths = np.diff(edges, axis=2)
        # The rates are read in the middle of each stretch, and just after the last change.
        inside = _side_by_side(edges[..., :-1] + lengths / 2, edges[..., -1:] + 1e-6 * self.stretches.last)
        rates = np.stack([view.rate(thetas, profiles, start, inside) for view in self.stretches.views], axis=-1)
        exit_rates = rates @ np.eye(graph.size)[graph.source][:, ~graph.absorbing]
        cumulative_hazards = exit_rates[:, :, :-1] * lengths[..., None]
        still_there = np.exp(cumulative_hazards - cumulative_hazards.cumsum(axis=2))  # at each stretch's start
        # The mean stay within a stretch of length t and rate r is (1 - exp(-r t)) / r, or t exprel(-r t).
        within = still_there * lengths[..., None] * special.exprel(-cumulative_hazards)
        if np.isinf(until):
            afterwards = 1 / exit_rates[:, :, -1]
        else:
            remaining = np.maximum(until - edges[..., -1:], 0)
            afterwards = remaining * special.exprel(-exit_rates[:, :, -1] * remaining)
        return within.sum(axis=2) + np.exp(-cumulative_hazards.sum(axis=2)) * afterwards


def _side_by_side(*arrays: Array) -> Array:
    """Join arrays of times along their last axis, with the other two broadcast."""
    leading = np.broadcast_shapes(*(array.shape[:2] for array in arrays))
    return np.concatenate([np.broadcast_to(array, (*leading, array.shape[2])) for array in arrays], axis=2)


class Absorption(FirstOf):
    """The time of reaching any absorbing state, from each profile's first state or else from the initial one."""

    refuses_earlier_times = True

    def __init__(self, chain: Chain) -> None:
        super().__init__(chain.stretches, chain.stretches.views)
        self.chain = chain
        self.cost = chain.graph.size**2 + len(self.views)

    def cumulative(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> Array:
        """Return minus the log probability of not being absorbed by each time."""
        occupation = self.chain.occupation(thetas, profiles, start, times, state=None)
        absorbing = self.chain.graph.absorbing
        with np.errstate(divide="ignore"):
            return np.log1p(occupation @ absorbing / (occupation @ ~absorbing))

    def rate(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> Array:
        """Return the hazard of absorption: the flow into absorbing states, over the probability of being in none."""
        occupation = self.chain.occupation(thetas, profiles, start, times, state=None)
        graph = self.chain.graph
        flows = [
            occupation[..., source] * view.rate(thetas, profiles, start, times) * graph.absorbing[target]
            for view, source, target in zip(self.views, graph.source, graph.target, strict=True)
        ]
        return np.sum(flows, axis=0) / (occupation @ ~graph.absorbing + _TINY)
