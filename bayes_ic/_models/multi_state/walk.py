"""Simulating Markov paths over consecutive stretches of time, in each of which the rates are constant."""

from __future__ import annotations

import numpy as np

from ..._helpers.compiling import compiled
from ..._helpers.types import Array

_MOST_MOVES = 10_000
"""So many moves leave no memory of the stretch's start."""


@compiled
def walk(
    cumulative_hazards: Array, begins: Array, source: Array, target: Array, timed: Array, rng: np.random.Generator
) -> tuple[Array, Array, Array, Array]:
    """Return each stretch's final state, its last timed entry or -1, and the share of it that its last move followed.

    Last comes every timed entry, shaped (entries, 3): its stretch, the share of the stretch before it, and its state.

    `cumulative_hazards` has shape (stretches, transitions), and `source` and `target` have each transition's states. A
    stretch `begins` a path in some state, or if that is -1 goes on from the stretch before. `timed` marks the states
    whose entry is recorded. All the paths advance together, by one stretch and within that by one move.
    """
    size = len(begins)
    state = begins.copy()
    share = np.zeros(size)
    last_timed = np.full(size, -1)
    leaving = np.zeros(size)
    entries = [(0.0, 0.0, 0.0)]
    rows = [row for row in range(size) if begins[row] >= 0]
    while rows:
        waiting = rows
        for _ in range(_MOST_MOVES):
            moving = []
            for row in waiting:
                leaving[row] = 0.0
                for move in range(len(source)):
                    leaving[row] += cumulative_hazards[row, move] * (source[move] == state[row])
                # Gillespie's algorithm: an exponential wait, and then a move chosen in proportion to its hazard.
                wait = rng.standard_exponential()
                if wait < (1 - share[row]) * leaving[row]:
                    share[row] += wait / leaving[row]
                    moving.append(row)
            if not moving:
                break
            for row in moving:
                drawn = rng.random() * leaving[row]
                total = 0.0
                chosen = 0
                for move in range(len(source) - 1):
                    total += cumulative_hazards[row, move] * (source[move] == state[row])
                    chosen += total < drawn
                state[row] = target[chosen]
                if timed[state[row]]:
                    last_timed[row] = state[row]
                    entries.append((float(row), share[row], float(state[row])))
            waiting = moving
        rows = [row + 1 for row in rows if row + 1 < size and begins[row + 1] < 0]
        for row in rows:
            state[row] = state[row - 1]
    return state, last_timed, share, np.array(entries)[1:]
