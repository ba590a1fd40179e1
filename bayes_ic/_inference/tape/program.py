"""A tape's steps, pruned and laid out in memory for the interpreter."""

from __future__ import annotations

import collections
from collections.abc import Callable, Sequence

import numpy as np

from ..._helpers.types import Array
from . import interpreter
from .tape import CALL, Recorded, Step, Tape

_LONG_RUN = 6
"""From this mean length, runs of equal indices are faster to take whole."""
_BY_RUNS = {interpreter.GATHER: interpreter.REPEAT, interpreter.SCATTER: interpreter.SUM_RUNS}


def _needed(steps: Sequence[Step], outputs: Sequence[Recorded]) -> list[Step]:
    """Return the steps on which the outputs depend."""
    wanted = set(outputs)
    kept = []
    for step in reversed(steps):
        if not wanted.isdisjoint(step.results):
            wanted.update(step.operands)
            kept.append(step)
    return kept[::-1]


def _merged(steps: Sequence[Step], outputs: Sequence[Recorded]) -> list[Step]:
    """Return the steps, with each product that only goes into one sum made part of that sum."""
    uses = collections.Counter([*outputs, *(operand for step in steps for operand in step.operands)])
    factors = {step.results[0]: step.operands for step in steps if step.kind == interpreter.MUL}
    merged = list(steps)
    for k, step in enumerate(steps):
        for one, other in (step.operands, step.operands[::-1]) if step.kind == interpreter.ADD else ():
            if one in factors and uses[one] == 1:
                merged[k] = Step(interpreter.MUL_ADD, [*factors[one], other], step.results)
    return _needed(merged, outputs)


def _encoded(kind: int, indices: Array) -> tuple[int, Array]:
    """Return the kind of step that gathers or scatters these indices fastest, and the indices as it takes them."""
    starts = np.flatnonzero(np.diff(indices, prepend=-1))
    if len(indices) < _LONG_RUN * len(starts):
        return kind, indices
    runs = np.column_stack([starts, indices[starts]]).ravel()
    return _BY_RUNS[kind], np.concatenate([[len(starts)], runs, [len(indices)]])


class Program:
    """The steps that take a tape's point to some `outputs`.

    `cells` counts the numbers in the memory, and `_where` has each vector's slice of it. A result takes the cells of
    one that is no longer needed, so that they stay in the processor's cache. Each of the `_stages` has rows for the
    interpreter, and then perhaps a call of a Python function. `_places` holds the indices of gathers and scatters.
    """

    def __init__(self, tape: Tape, outputs: Sequence[Recorded]) -> None:
        self._point = tape.point
        self._outputs = outputs
        steps = _merged(_needed(tape.steps, outputs), outputs)
        self.cells = 0
        self._where: dict[Recorded, slice] = {}
        self._lay_out(steps)
        self._stages: list[tuple[Array, Step | None]] = []
        places = [np.zeros(1, int)]
        # A row has the 7 numbers that `interpreter.run` reads: the step's kind, the starts of its result and of three
        # operands (0 if absent), and the sizes of the result and the first operand.
        rows: list[list[int]] = []
        for step in steps:
            if step.kind == CALL:
                self._stages.append((np.array(rows, np.int64).reshape(-1, 7), step))
                rows = []
                continue
            kind = step.kind
            (result,) = step.results
            starts = [self._where[operand].start for operand in step.operands] + [0, 0]
            if step.indices is not None:  # the second operand of a gather or scatter is a run of `places`
                starts[1] = sum(map(len, places))
                kind, indices = _encoded(kind, step.indices)
                places.append(indices)
            rows.append([kind, self._where[result].start, *starts[:3], result.size, step.operands[0].size])
        self._stages.append((np.array(rows, np.int64).reshape(-1, 7), None))
        self._places = np.concatenate(places).astype(np.uint32)

    def _allocate(self, size: int) -> slice:
        self.cells += size
        return slice(self.cells - size, self.cells)

    def _lay_out(self, steps: Sequence[Step]) -> None:
        """Give every vector its cells."""
        last_step = {vector: k for k, step in enumerate(steps) for vector in (*step.results, *step.operands)}
        kept = {self._point, *self._outputs}
        for vector in dict.fromkeys([self._point, *self._outputs, *last_step]):
            if vector in kept or vector.values is not None:
                kept.add(vector)
                self._where[vector] = self._allocate(vector.size)
        spare: dict[int, list[slice]] = collections.defaultdict(list)
        for k, step in enumerate(steps):
            for result in step.results:
                if result not in kept:
                    self._where[result] = (
                        spare[result.size].pop() if spare[result.size] else self._allocate(result.size)
                    )
            for vector in dict.fromkeys([*step.results, *step.operands]):
                if last_step[vector] == k and vector not in kept:
                    spare[vector.size].append(self._where[vector])

    def function(self) -> Callable[[Array], list[Array]]:
        """Return a function from a point to the outputs, which its next call overwrites.

        Each such function has a separate memory, for one thread.
        """
        memory = np.zeros(self.cells)
        views = {vector: memory[cells] for vector, cells in self._where.items()}
        for vector, view in views.items():
            if vector.values is not None:
                view[:] = vector.values
        given = views[self._point]
        outputs = [views[output] for output in self._outputs]

        def evaluate(point: Array) -> list[Array]:
            given[:] = point
            for rows, call in self._stages:
                interpreter.run(rows, memory, self._places)
                if call is not None and call.function is not None:
                    values = call.function(*(views[operand] for operand in call.operands))
                    for result, value in zip(call.results, values, strict=False):
                        views[result][:] = value
            return outputs

        return evaluate
