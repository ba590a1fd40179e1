"""The likelihood of panel data under a Markov process (Kalbfleisch and Lawless, 1985; Jackson, 2011).

From one known state r to the next, with P = exp(Q t) over each stretch of constant rates and D the diagonal matrix of
the states that the visit after it allows, a subject contributes

    e_r' P_1 D_1 P_2 D_2 ... 1.

Where the last state is entered at an exact time, its D is preceded by the rates of entering it.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._data.responses.visits import divide
from ..._hazards.curves import Curves
from ..._hazards.problem import HazardsProblem
from ..._hazards.profiles import distinct_rows
from ..._helpers.common import listing
from ..._helpers.maths import ranges
from ..._helpers.types import Array, Tensor
from ..._inference.autodiff.derivatives import Jacobian
from ..._inference.autodiff.log_likelihood import Terms
from ..._inference.autodiff.nodes import Copies, Derivatives, Looped, Node, Trace
from ..._inference.estimates import Laplace
from ..._inference.problem import Problem
from . import uniformisation
from .graph import CheckedPanel, Graph
from .runaway import ExpectedMoves

_HESSIAN_CELLS = 2_000_000
"""The second derivatives are found for batches of runs that have about this many."""
_ZERO_RATE = 1e-6
"""An estimate below this multiple of the crude rate counts as zero."""
_UNIDENTIFIED_ERROR = 30
"""A rate is not identified if its standard error is this many times both its estimate and the crude rate."""


@dataclass(frozen=True)
class Timeline:
    """The gaps between visits, divided at the `cuts` into stretches (start, stop] of constant rates.

    The other arrays have shape (stretches,). `visit` is the panel's row that ends the stretch's gap, and `row` is the
    row of its covariates.
    """

    visit: Array
    start: Array
    stop: Array
    row: Array
    cuts: Array

    @classmethod
    def of(cls, curves: Curves, cuts: Array) -> Timeline:
        """Divide the panel's gaps at these cuts, and at those of the effects that vary with time."""
        panel = curves.cohort.panel
        episodes = curves.cohort.episodes
        cuts = np.union1d(cuts, curves.cuts)
        ends = np.flatnonzero(~panel.first)
        gap, start, stop = divide(panel.time[ends - 1], panel.time[ends], cuts)
        rows = episodes.row[episodes.stop > episodes.start] if curves.cohort.changing else panel.subject[ends]
        return cls(ends[gap], start, stop, rows[gap], cuts)

    @property
    def closes(self) -> Array:
        """A mask of the stretches that end at a visit."""
        return np.diff(self.visit, append=-1) != 0


class RunLayout(NamedTuple):
    """What the kernel needs beside the hazards, in the order of its arguments.

    A run is a subject's stretches from one known state to the next. Run k has the stretches from `bounds[k]` up to
    `bounds[k + 1]`. `order` (runs,) lists the runs that are to be evaluated, from the most stretches to the fewest.
    `begins` (runs,) has each one's first state, or -1 to give every state a weight of 1.

    `possible` (stretches, states) is 1 for the states allowed at a stretch's end. `entering` (stretches,) is one over
    the duration if that end is an exactly timed entry, and otherwise 0.

    `entries` (3, states + transitions) has the row, the column and the number of each entry of a generator, with the
    diagonal first. `unseen` (transitions,) is 1 for a transition that can happen within a stretch, and the scalar
    `depth` is the most moves that are needed to reach one state from another.
    """

    bounds: Array
    order: Array
    begins: Array
    possible: Array
    entering: Array
    entries: Array
    unseen: Array
    depth: Array

    @classmethod
    def of(
        cls, graph: Graph, bounds: Array, begins: Array, possible: Array, entered: Array, durations: Array
    ) -> RunLayout:
        """Return the layout of stretches with these `durations`. `entered` marks those that end in a timed entry."""
        states = np.arange(graph.size)
        rows = np.append(states, graph.source)
        longest = np.maximum.reduceat(durations, bounds[:-1])  # neighbours in the order then need series of like length
        return cls(
            bounds=bounds,
            order=np.lexsort([-longest, -np.diff(bounds)]),
            begins=begins,
            possible=possible.astype(float),
            entering=entered / np.where(entered, durations, 1),
            entries=np.array([rows, np.append(states, graph.target), np.arange(len(rows))]),
            unseen=graph.unseen.astype(float),
            depth=np.array(graph.depth),
        )

    def take(self, runs: Array) -> tuple[RunLayout, Array]:
        """Return the layout of a part of the `order`, and the numbers of its stretches."""
        stretches = ranges(self.bounds[runs], self.bounds[runs + 1])[1]
        layout = self._replace(
            bounds=np.append(0, np.cumsum(self.bounds[runs + 1] - self.bounds[runs])),
            order=np.arange(len(runs)),
            begins=self.begins[runs],
            possible=self.possible[stretches],
            entering=self.entering[stretches],
        )
        return layout, stretches

    def evaluate(self, inputs: Array, directions: Array | None = None, gradient: bool = True) -> tuple[Array, Array]:
        """Return the runs' log-likelihoods, and the slopes that `run_logliks` describes."""
        directions = np.empty((0, 0, 0)) if directions is None else directions
        logliks = np.empty(len(self.begins))
        slopes = np.zeros((len(inputs) if gradient else 0, inputs.shape[1], 1 + directions.shape[2]))
        uniformisation.run_logliks(inputs, *self[:-1], int(self.depth), directions, logliks, slopes)
        return logliks, slopes


class Runs(Looped):
    """The log-likelihood of each run of a `layout`.

    `inputs` has a node for each transition's cumulative hazard, with a row for each stretch. `groups` has each
    stretch's run.
    """

    def __init__(self, inputs: Sequence[Node], layout: RunLayout) -> None:
        self.inputs = inputs
        self.layout = layout
        self.size = len(layout.begins)
        self.groups = np.repeat(np.arange(self.size), np.diff(layout.bounds))

    def with_slopes(self, *inputs: Array) -> list[Array]:
        logliks, slopes = self.layout.evaluate(np.column_stack(inputs))
        return [logliks, *slopes[:, :, 0].T]

    def value(self, theta: Array) -> Array:
        return self.layout.evaluate(np.column_stack([node.value(theta) for node in self.inputs]), gradient=False)[0]

    def trace(self, theta: Array) -> Trace:
        children = [node.trace(theta) for node in self.inputs]
        value, *slopes = self.with_slopes(*(child.value for child in children))
        return Trace(value, children, np.array(slopes))

    def backward(self, trace: Trace, adjoint: Array, into: Derivatives) -> None:
        for node, child, slope in zip(self.inputs, trace.children, trace.first, strict=True):
            node.backward(child, adjoint[self.groups] * slope, into)
        if into.wants_hessian:
            self._add_second_derivatives(trace, adjoint, into)

    def _add_second_derivatives(self, trace: Trace, adjoint: Array, into: Derivatives) -> None:
        """Add J' H J, where H is the Hessian in the cumulative hazards and J is their Jacobian in the parameters."""
        children = zip(self.inputs, trace.children, strict=True)
        jacobians = [node.jacobian(child, None) for node, child in children]
        cumulative_hazards = np.column_stack([child.value for child in trace.children])
        transitions = len(jacobians)
        order = self.layout.order
        lengths = np.diff(self.layout.bounds)[order]
        batch = np.cumsum(lengths**2) * transitions**2 // _HESSIAN_CELLS
        for runs in np.split(order, np.flatnonzero(np.diff(batch)) + 1):
            hessians, one_stretch, other_stretch = self._hessians(cumulative_hazards, runs)
            hessians *= adjoint[self.groups[one_stretch]]
            ones = [_take_rows(jacobian, one_stretch) for jacobian in jacobians]
            others = [_take_rows(jacobian, other_stretch) for jacobian in jacobians]
            for j, k in itertools.combinations_with_replacement(range(transitions), 2):
                # The transpose is added later, so a diagonal block is halved.
                into.add_products(ones[j], hessians[j, k] * (0.5 if j == k else 1), others[k])

    def _hessians(self, cumulative_hazards: Array, runs: Array) -> tuple[Array, Array, Array]:
        """Return the second derivatives for each ordered pair of stretches within these runs, and those stretches.

        The derivatives are shaped (transitions, transitions, pairs).
        """
        transitions = len(self.inputs)
        lengths = np.diff(self.layout.bounds)[runs]
        hessians = []
        ones = []
        others = []
        for length in np.unique(lengths):
            layout, stretches = self.layout.take(runs[lengths == length])
            # The kernel gives the Hessian times directions, so a unit direction for each of a run's inputs gives all of
            # it.
            units = np.eye(length * transitions).reshape(length, transitions, -1)
            slopes = layout.evaluate(cumulative_hazards[stretches], np.tile(units, (len(layout.begins), 1, 1)))[1]
            squares = slopes[:, :, 1:].reshape(-1, transitions, length, transitions).transpose(1, 3, 0, 2)
            hessians.append(squares.reshape(transitions, transitions, -1))
            ones.append(np.repeat(stretches, length))
            others.append(np.repeat(stretches.reshape(-1, length), length, axis=0).ravel())
        return np.concatenate(hessians, axis=2), np.concatenate(ones), np.concatenate(others)

    def push(self, trace: Trace, directions: Array) -> Array:
        parts = zip(self.inputs, trace.children, trace.first, strict=True)
        by_stretch = sum(slope[:, None] * node.push(child, directions) for node, child, slope in parts)
        return np.add.reduceat(by_stretch, self.layout.bounds[:-1])

    def graph(self, theta: Tensor) -> Tensor:
        import pytensor.tensor as pt

        from .operation import RunLogliks

        inputs = pt.stack([node.graph(theta) for node in self.inputs], axis=1)
        return RunLogliks()(inputs, *map(pt.as_tensor, (self.groups, *self.layout)))[0]


def _take_rows(jacobian: dict[tuple[int, int], Any], rows: Array) -> Jacobian:
    return {columns: matrix[rows] for columns, matrix in jacobian.items()}


def runs(
    curves: Curves, visits: CheckedPanel, timeline: Timeline, opening: Array, possible: Array, entered: Array
) -> tuple[Node, Array]:
    """Return the node of the runs' log-likelihoods, and each run's subject.

    `opening` has the state at each visit that begins a run, and -1 at the others. `entered` marks the exactly timed
    entries, and `possible` (visits, states) the states that each visit allows.
    """
    graph = visits.graph
    profiles = curves.fitted_rows(timeline.row, timeline.stop)
    firsts = np.flatnonzero((opening[timeline.visit - 1] >= 0) & np.roll(timeline.closes, 1))
    lengths = np.diff(firsts, append=len(timeline.visit))
    begins = opening[timeline.visit[firsts] - 1]
    allowed = possible[timeline.visit] | ~timeline.closes[:, None]
    entering = entered[timeline.visit] & timeline.closes

    # Runs of one stretch that are alike, but for rounding error in their duration, are evaluated once.
    stretch_keys = [
        np.log(timeline.stop - timeline.start).round(12),
        np.searchsorted(timeline.cuts, timeline.stop),
        allowed @ 2.0 ** np.arange(graph.size),
        entering,
        *profiles.columns,
    ]
    unique_if_longer = np.where(lengths > 1, firsts, -1)
    originals, copies = distinct_rows([begins, unique_if_longer, *(key[firsts] for key in stretch_keys)])
    kept = np.flatnonzero(np.repeat(np.isin(np.arange(len(firsts)), originals), lengths))

    start = timeline.start[kept]
    stop = timeline.stop[kept]
    profiles = profiles.at(kept)
    bounds = np.append(0, lengths[originals].cumsum())
    layout = RunLayout.of(graph, bounds, begins[originals], allowed[kept], entering[kept], stop - start)
    cumulative_hazards = [hazard.increment(profiles, start, stop) for hazard in curves.hazards.values()]
    return Copies(Runs(cumulative_hazards, layout), copies), visits.panel.subject[timeline.visit[firsts]]


class MultiStateProblem(HazardsProblem):
    """The likelihood of the `visits`, given each subject's first state."""

    def __init__(self, curves: Curves, visits: CheckedPanel, timeline: Timeline) -> None:
        super().__init__(curves)
        self.visits = visits
        self.timeline = timeline

    def terms(self) -> Terms:
        visits = self.visits
        return [runs(self.curves, visits, self.timeline, visits.state, visits.possible, visits.entered)]

    @functools.cached_property
    def _moves(self) -> ExpectedMoves:
        timeline = self.timeline
        return ExpectedMoves(self.curves, self.visits.graph, timeline.row, timeline.start, timeline.stop, timeline.cuts)

    @property
    def excess(self) -> Callable[[Array], float]:
        return self._moves.excess

    def review(self, whole: Problem, estimate: Laplace) -> Laplace:
        """Return the estimate, with a problem noted for any rate that is zero or that the data cannot identify."""
        objective = self.objective(estimate.weak)
        theta = objective.theta(estimate.point)
        if not estimate.converged and self.excess(theta) > 1:
            estimate.problems = [
                f"The data cannot identify the rate of {listing(self._moves.fastest(theta))}, which grows without "
                "limit: the state at one visit says next to nothing about the next. The search was stopped, so these "
                "are not estimates. Check that the times count from each subject's origin, or merge those states."
            ]
            return estimate
        if objective.smoothed:
            return estimate
        standard_errors = np.linalg.norm(estimate.factor, axis=1)
        at_zero = {}
        unidentified = {}
        for name, hazard in self.curves.hazards.items():
            for block in hazard.blocks:
                rates = block.of(estimate.point)
                if (rates < _ZERO_RATE * block.rate).all():
                    at_zero[name] = True
                elif (block.of(standard_errors) > _UNIDENTIFIED_ERROR * np.maximum(rates, block.rate)).any():
                    unidentified[name] = True
        if unidentified:
            estimate.converged = False
            estimate.problems.insert(
                0,
                f"The data cannot identify the rate of {listing(unidentified)}: the visits are too few or too far "
                'apart to tell it from others. Remove the transition, merge its states, or use fit(priors="weak").',
            )
        if at_zero:
            estimate.problems.insert(
                0,
                f"The rate of {listing(at_zero)} is estimated at zero, so the data cannot identify it or its effects, "
                'and its interval is rough. Remove the transition, or use fit(priors="weak") or sample().',
            )
        return estimate
