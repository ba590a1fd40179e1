"""Recognising rates that grow without limit.

If a state at one visit says nothing about the next, the likelihood rises for ever with the rates. Its cost grows with
the expected number of moves between visits, so the search must stop long before the likelihood levels off.
"""

from __future__ import annotations

import numpy as np

from ..._hazards.curves import Curves
from ..._hazards.profiles import distinct_rows
from ..._helpers.types import Array
from .graph import Graph
from .uniformisation import MOST_MOVES

_LEAST_LIMIT = 30.0
_TIMES_CRUDE = 20.0
_IN_A_SHORT_GAP = 5.0
"""The mean number of expected moves in a stretch may reach the largest of three limits: the first of these numbers,
this multiple of what the crude rates give, and what puts this many moves in a gap at the tenth percentile."""


class ExpectedMoves:
    """The expected moves in stretches of constant rates, which have the covariates of `rows` and lie between `cuts`.

    Stretches with the same rates are evaluated once.
    """

    def __init__(self, curves: Curves, graph: Graph, rows: Array, start: Array, stop: Array, cuts: Array) -> None:
        self._graph = graph
        profiles = curves.fitted_rows(rows, stop)
        firsts, kinds = distinct_rows([np.searchsorted(cuts, stop), *profiles.columns])
        lengths = stop - start
        hazards = curves.hazards.values()
        self._nodes = [hazard.increment(profiles.at(firsts), start[firsts], stop[firsts]) for hazard in hazards]
        longest = np.zeros(len(firsts))
        np.maximum.at(longest, kinds, lengths)
        # These rescale a kind's cumulative hazard to its longest stretch, and to its part of the mean over all
        # stretches.
        self._to_longest = longest / lengths[firsts]
        self._to_mean = np.bincount(kinds, lengths) / lengths[firsts] / len(lengths)
        crude_rate = np.bincount(graph.source, [max(block.rate for block in hazard.blocks) for hazard in hazards]).max()
        short_gap = np.quantile(np.diff(curves.cohort.panel.time)[~curves.cohort.panel.first[1:]], 0.1)
        fastest = max(_TIMES_CRUDE * crude_rate, _IN_A_SHORT_GAP / short_gap)
        self._limit = max(_LEAST_LIMIT, fastest * lengths.mean())

    def _shares(self, amounts: Array) -> Array:
        """Return as shares of their limits some cumulative hazards, which have a column for each kind of stretch.

        The mean stretch is held to `_limit`, and the longest to half of what the kernel can take. The larger share
        counts.
        """
        return np.maximum(amounts @ self._to_mean / self._limit, (amounts * self._to_longest).max(-1) / MOST_MOVES * 2)

    def _amounts(self, theta: Array) -> Array:
        return np.array([node.value(theta) for node in self._nodes])

    def excess(self, theta: Array) -> float:
        """Return the expected moves out of the state that is left fastest, as a multiple of their limit."""
        leaving = np.eye(self._graph.size)[:, self._graph.source] @ self._amounts(theta)
        return float(self._shares(leaving.max(axis=0)))

    def fastest(self, theta: Array) -> list[str]:
        """Return the transitions whose rates are within a factor of 20 of the highest."""
        shares = self._shares(self._amounts(theta))
        return [name for name, share in zip(self._graph.transitions, shares, strict=True) if share > shares.max() / 20]
