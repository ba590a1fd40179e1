"""The chance of an event within the stretches of constant hazards that lie wholly inside a subject's interval.

In a large sample an interval holds dozens of them. Each cumulative hazard there is a subject's hazard ratio times a
value of the baseline at a cut, so the baselines are needed only at the cuts.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._data.responses.visits import divide
from .._helpers.maths import product, times_exp
from .._helpers.types import Array, Namespace, Tensor
from .._inference.autodiff.nodes import Linear, Node, Sum, apply
from .._inference.autodiff.run_sum import Cancelling, RunSum
from .hazard import Hazard
from .profiles import Profiles
from .stretches import mean_survival

_WORTHWHILE = 30_000, 4
"""The whole stretches, in all and for each subject, from which it is faster to sum over them separately."""


def _within(xp: Namespace, amount: Tensor, if_at_start: Tensor, if_at_stop: Tensor) -> Tensor:
    """Return the chance of the event in a stretch, from its hazard there and the hazards to be survived around it."""
    return amount * mean_survival(xp, if_at_start, if_at_stop)


def _shifted(xp: Namespace, probability: Tensor, taken: Tensor, wanted: Tensor) -> Tensor:
    """Return a probability that was computed at the hazard level `taken`, at the level `wanted`."""
    return probability * xp.exp(taken - wanted)


def _constant(value: float, size: int) -> Node:
    return Linear(np.empty((size, 0)), 0, np.full(size, value))


class WholeStretches:
    """The stretches between `cuts` that lie wholly within each of some intervals (left, right].

    An interval has `counts` of them, beginning at the cut numbered `firsts`. The counts are all zero unless a separate
    sum is worthwhile.
    """

    def __init__(self, cuts: Array, left: Array, right: Array) -> None:
        self.cuts = cuts
        self.left = left
        self.right = right
        firsts = np.searchsorted(cuts, left, "right")
        counts = np.maximum(np.searchsorted(cuts, right, "left") - 1 - firsts, 0)
        self.counts = counts * (counts.sum() >= max(_WORTHWHILE[0], _WORTHWHILE[1] * len(left)))
        self.firsts = np.where(self.counts, firsts, 0)

    def __bool__(self) -> bool:
        return bool(self.counts.any())

    def other_pieces(self) -> tuple[Array, Array, Array]:
        """Return the rest of the intervals in pieces: for each piece, its interval's index, its start and its stop."""
        broken = np.flatnonzero(self.counts)
        until = self.right.copy()
        until[broken] = self.cuts[self.firsts[broken]]
        resumed = self.cuts[(self.firsts + self.counts)[broken]]
        source, start, stop = divide(np.append(self.left, resumed), np.append(until, self.right[broken]), self.cuts)
        return np.append(np.arange(len(self.left)), broken)[source], start, stop

    def chance(self, subjects: Profiles, event: Hazard, before: Sequence[Hazard], after: Sequence[Hazard] = ()) -> Node:
        """Return the chance that `event` strikes in one of the stretches, given that nothing has struck by `left`.

        The hazards `before`, of which it is one, must be survived until then, and those `after` it until `right`. The
        hazard to be survived is a level for each subject, plus or minus each cumulative hazard at the event's time. The
        level is a common factor, but goes into each term too so that none overflows.
        """
        from .._inference.autodiff.runs import Runs  # loads Numba, which only large samples need

        size = len(subjects)
        cells = len(self.cuts) - 1
        strata = np.repeat(np.arange(len(event.blocks)), cells)
        starts, stops = (np.tile(times, len(event.blocks)) for times in (self.cuts[:-1], self.cuts[1:]))
        # Each entry is a pair (signed hazard ratio by subject, cumulative baseline by stretch). Their products add up
        # to the hazard to be survived, less the level, if the event comes at the start or at the stop of a stretch.
        at_start: list[tuple[Node, Node]] = []
        at_stop: list[tuple[Node, Node]] = []
        levels = []
        for hazards, sign, end in ((before, 1.0, self.left), (after, -1.0, self.right)):
            for hazard in hazards:
                eta = hazard.part.node(subjects) or _constant(0.0, size)
                ratio = apply(times_exp, sign, eta)
                at_start.append((ratio, hazard.linear_baseline(strata, np.zeros_like(starts), starts)))
                at_stop.append((ratio, hazard.linear_baseline(strata, np.zeros_like(stops), stops)))
                until_end = hazard.linear_baseline(subjects.strata, np.zeros(size), end)
                levels.append((apply(product, apply(times_exp, -sign, eta), until_end), np.arange(size)))
                if hazard is event:
                    amount = ratio, hazard.linear_baseline(strata, starts, stops)
        level = Sum(levels, size)
        level_as_constant = Cancelling(level)
        shift = level_as_constant, _constant(1.0, len(strata))
        runs = Runs(subjects.strata * cells + self.firsts, self.counts, len(strata))
        return apply(
            _shifted, RunSum(runs, _within, [amount], [shift, *at_start], [shift, *at_stop]), level_as_constant, level
        )
