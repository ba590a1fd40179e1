"""How covariates act on a baseline hazard, and the terms from which likelihoods are made.

A baseline describes a subject whose covariates are at their means, so no fitted curve depends on where a
covariate's zero lies or on which category is the reference. In the formulas, `base` is the baseline's hazard or
increment, `eta` is the linear predictor, and `before` is the baseline's cumulative hazard up to that point.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from scipy import linalg, sparse

from .._baselines.bases import StepCurve
from .._baselines.families import FAMILIES, ParametricCurve
from .._data.formula.design import MAX_CELLS
from .._helpers.common import DataError
from .._helpers.maths import NUMPY, times_exp
from .._helpers.types import Array, Namespace, Tensor, Times
from .._inference.autodiff.matrices import Factored, dense
from .._inference.autodiff.nodes import Linear, Node, Span, apply
from .._inference.parameters.blocks import Block
from .._inference.parameters.layout import BaselineBlock
from .parts import Part
from .profiles import Profiles

Value = TypeVar("Value", Node, Array)
_FACTORED_FROM = 20, 100_000
"""The weights and cells from which a factored matrix of constant pieces is faster than a dense one."""


def survived(xp: Namespace, hazard: Tensor) -> Tensor:
    """Return the log probability of no event while this much hazard accumulates."""
    return -hazard


def _slowed(xp: Namespace, base: Tensor, eta: Tensor) -> Tensor:
    """Return a constant hazard whose time is stretched by exp(eta), as under accelerated failure time."""
    return base * xp.exp(-eta)


def _additive(xp: Namespace, base: Tensor, eta: Tensor, duration: Tensor) -> Tensor:
    return base + eta * duration


def _odds_rate(xp: Namespace, base: Tensor, eta: Tensor, before: Tensor) -> Tensor:
    """Return the hazard under proportional odds, whose ratio to the baseline fades from exp(eta) towards 1."""
    return base / (xp.exp(-before - eta) - xp.expm1(-before))


def _odds_increment(xp: Namespace, base: Tensor, eta: Tensor, before: Tensor) -> Tensor:
    """Return the increment under proportional odds: log(1 + the rise in the odds / (1 + the odds before))."""
    return xp.log1p(_odds_rate(xp, xp.expm1(base), eta, before))


@functools.cache
def _family_formulas(name: str) -> tuple[Callable[..., Tensor], ...]:
    """Return the formulas of a parametric family's cumulative hazard, its increment, and its hazard.

    `start`, `stop` and `log_time` are log times, measured from the curve's `centre`. `shift` is the linear predictor of
    an accelerated failure time model. `started` is 0 where an increment begins at time 0, and otherwise 1.
    """
    family = FAMILIES[name]

    def cumulative(xp: Namespace, shift: Tensor, centre: Tensor, stop: Tensor, *parameters: Tensor) -> Tensor:
        return family.cumulative(xp, centre, stop - shift, *parameters)

    def increment(
        xp: Namespace, shift: Tensor, centre: Tensor, stop: Tensor, start: Tensor, started: Tensor, *parameters: Tensor
    ) -> Tensor:
        return cumulative(xp, shift, centre, stop, *parameters) - started * cumulative(
            xp, shift, centre, start, *parameters
        )

    def rate(
        xp: Namespace, shift: Tensor, centre: Tensor, log_time: Tensor, time: Tensor, *parameters: Tensor
    ) -> Tensor:
        return family.slope(xp, centre, log_time - shift, *parameters) / time

    return cumulative, increment, rate


@dataclass(frozen=True)
class Hazard:
    """A hazard function: a `link` ("ph", "po", "additive" or "aft"), baselines, and a linear predictor.

    `blocks` has the baseline of each stratum, and `part` has the linear predictor. `increment` and `rate` give nodes
    for a likelihood, and `values` gives arrays for predictions.
    """

    link: str
    blocks: Sequence[BaselineBlock]
    part: Part

    @property
    def baselines(self) -> Block:
        """The parameters of all the strata's baselines."""
        return self.blocks[0].through(self.blocks[-1])

    @property
    def begins(self) -> float:
        """The time from which the baseline is defined."""
        return self.blocks[0].curve.begins

    @property
    def steps(self) -> bool:
        """Whether the baseline is a step function."""
        return isinstance(self.blocks[0].curve, StepCurve)

    def _linked(
        self,
        combine: Callable[..., Value],
        base: Value,
        eta: Value | None,
        duration: Array | None,
        before: Callable[[], Value],
    ) -> Value:
        """Apply the covariates to a baseline increment, or to a baseline rate if `duration` is None.

        `combine` applies a formula to nodes or to arrays. `before` gives the baseline's cumulative hazard so far, and
        is called only under proportional odds.
        """
        if eta is None:
            return base
        if self.link == "aft":  # a log-time baseline has already shifted its time; a constant hazard has not
            return base if isinstance(self.blocks[0].curve, ParametricCurve) else combine(_slowed, base, eta)
        if self.link == "ph":
            return combine(times_exp, base, eta)
        if self.link == "additive":
            return combine(_additive, base, eta, 1.0 if duration is None else duration)
        return combine(_odds_rate if duration is None else _odds_increment, base, eta, before())

    def increment(self, rows: Profiles, start: Array, stop: Array, eta: Node | None = None) -> Node:
        """Return the hazard that accumulates over (start, stop], for each row. Nodes that share an `eta` cost less."""
        return self._node(rows, start, stop, eta)

    def rate(self, rows: Profiles, times: Array, eta: Node | None = None) -> Node:
        """Return the hazard at each row's time."""
        return self._node(rows, None, times, eta)

    def passed(self, strata: Array, *times: Array) -> Array:
        """Return for step functions how many of all the strata's steps come before each time, shaped (times, rows)."""
        ends = np.empty((len(times), len(strata)), int)
        for k, block in enumerate(self.blocks):
            assert isinstance(block.curve, StepCurve)
            rows = strata == k
            ends[:, rows] = block.within(self.baselines).start + block.curve.passed(np.stack([t[rows] for t in times]))
        return ends

    def has_infinite_step(self, strata: Array, start: Array, stop: Array) -> Array:
        """Return a mask of the rows whose (start, stop] holds an infinite step."""
        infinite = np.zeros(len(strata), bool)
        for k, block in enumerate(self.blocks):
            if isinstance(block.curve, StepCurve):
                rows = strata == k
                infinite[rows] = block.curve.has_infinite_step(start[rows], stop[rows])
        return infinite

    def _level_with(self, eta: Node | None) -> Linear | None:
        """Return one node for a family's level plus the linear predictor, or None if they cannot be merged.

        They can where the link only adds the two and their parameters are neighbours. One input of the formulas in
        place of two saves four of their ten values and derivatives.
        """
        block = self.blocks[0]
        curve = block.curve
        # These are the Weibull and Gompertz under proportional hazards, and the log-logistic under proportional odds.
        adds = isinstance(curve, ParametricCurve) and self.link != "aft" and self.link in curve.family.closed
        if not (adds and len(self.blocks) == 1 and isinstance(eta, Linear) and self.part.coefficients.precedes(block)):
            return None
        with_level = self.part.coefficients.through(block.part(0))
        return with_level.times(np.vstack([dense(eta.matrix).T, np.ones(eta.size)]).T, eta.shift, eta.latent)

    def _node(self, rows: Profiles, start: Array | None, stop: Array, eta: Node | None) -> Node:
        """Return the node of the hazard accumulated over (start, stop], or of the rate at `stop` if `start` is None."""
        strata = rows.strata
        eta = eta or self.part.node(rows)
        if (level := self._level_with(eta)) is not None:
            return self._log_time_nodes(strata, 0.0, level)(start, stop)
        if isinstance(self.blocks[0].curve, ParametricCurve):
            base = self._log_time_nodes(strata, eta if self.link == "aft" and eta else 0.0)
        else:
            base = functools.partial(self.linear_baseline, strata)
        duration = None if start is None else stop - start
        until = stop if start is None else start
        return self._linked(apply, base(start, stop), eta, duration, lambda: base(np.zeros_like(until), until))

    def linear_baseline(self, strata: Array, start: Array | None, stop: Array) -> Node:
        """Return the increment, or the rate if `start` is None, of a baseline that is linear in its weights."""
        width = self.baselines.size
        curves: list[Any] = [block.curve for block in self.blocks]
        if self.steps:
            assert start is not None
            ends = self.passed(strata, start, stop)
            return Span(ends[0], ends[1], self.baselines.start, width)
        if len(stop) * width > MAX_CELLS:
            raise DataError(
                f"{width:,} baseline weights for {len(stop):,} rows pass the limit of {MAX_CELLS:,} cells. "
                "Use fewer knots or strata."
            )
        fewest_weights, fewest_cells = _FACTORED_FROM
        large = width >= fewest_weights and len(stop) * width >= fewest_cells
        if large and all(curve.degree == 0 for curve in curves):
            return self.baselines.times(
                self._rates(strata, stop) if start is None else self._pieces(strata, start, stop)
            )
        matrix = np.zeros((len(stop), width), order="F")
        for k, block in enumerate(self.blocks):
            rows = strata == k if len(curves) > 1 else slice(None)
            matrix[rows, block.within(self.baselines)] = (
                curves[k].rates(stop[rows]) if start is None else curves[k].increments(start[rows], stop[rows])
            )
        return self.baselines.times(matrix)

    def _rates(self, strata: Array, times: Array) -> Factored:
        """Return the basis matrix of piecewise constant rates, with a sparse factor of one entry a row."""
        curves: list[Any] = [block.curve for block in self.blocks]
        columns = np.empty(len(times), np.int32)
        values = np.empty(len(times))
        for k, block in enumerate(self.blocks):
            rows = strata == k if len(curves) > 1 else slice(None)
            columns[rows] = block.within(self.baselines).start + curves[k].piece_at(times[rows])
            values[rows] = curves[k].started(times[rows])
        width = self.baselines.size
        pointers = np.arange(len(times) + 1, dtype=np.int32)
        return Factored(sparse.csr_array((values, columns, pointers), (len(times), width)), np.eye(width))

    def _pieces(self, strata: Array, start: Array, stop: Array) -> Factored:
        """Return the basis matrix of piecewise constant baselines, with a sparse factor of four entries a row."""
        curves: list[Any] = [block.curve for block in self.blocks]
        columns = np.empty((len(stop), 4), np.int32)
        values = np.empty((len(stop), 4))
        for k, block in enumerate(self.blocks):
            rows = strata == k if len(curves) > 1 else slice(None)
            own_columns, values[rows] = curves[k].pieces(start[rows], stop[rows])
            # Each stratum has two columns for each weight: the weight, and the cumulative hazard before its piece.
            columns[rows] = own_columns + 2 * block.within(self.baselines).start
        totals = linalg.block_diag(*(curve.piece_totals() for curve in curves))
        pointers = np.arange(0, values.size + 1, 4, dtype=np.int32)
        tall = sparse.csr_array((values.ravel(), columns.ravel(), pointers), (len(stop), len(totals)))
        tall.eliminate_zeros()
        return Factored(tall.copy(), totals)  # the copy frees the room that the zeros took

    def _log_time_nodes(
        self, strata: Array, shift: Node | float, level: Node | None = None
    ) -> Callable[[Array | None, Array], Node]:
        """Return a function that gives a parametric baseline's increment, or its rate if `start` is None.

        `shift` is subtracted from the log times. `level`, if given, takes the place of the family's first parameter.
        """
        curves: list[Any] = [block.curve for block in self.blocks]
        size = curves[0].size
        # The strata's values of one parameter lie `size` apart, and each row picks that of its stratum.
        span = size * (len(curves) - 1) + 1
        picks = np.eye(span).take(size * strata, axis=0) if span > 1 else np.ones((len(strata), 1))
        centre = np.array([curve.centre for curve in curves])[strata] if len(curves) > 1 else curves[0].centre
        parameters = [level if k == 0 and level else self.baselines.part(k, span).times(picks) for k in range(size)]
        cumulative, increment, rate = _family_formulas(curves[0].name)

        def node(start: Array | None, stop: Array) -> Node:
            end = np.log(np.where(stop > 0, stop, np.exp(centre))) - centre
            if start is None:
                return apply(rate, shift, centre, end, stop, *parameters)
            if stop.all() and not start.any():
                return apply(cumulative, shift, centre, end, *parameters)
            # Time 0 has no logarithm: it takes the other end's, with a factor that makes the result right.
            begin = np.where(start > 0, np.log(np.where(start > 0, start, 1)) - centre, end)
            return apply(increment, shift, centre, end, begin, ((start > 0) | (stop == 0)).astype(float), *parameters)

        return node

    def values(self, thetas: Array, profiles: Profiles, start: Times | None, stop: Times) -> Array:
        """Return the hazard accumulated over (start, stop], or the rate at `stop` if `start` is None.

        The result is shaped (draws, rows, times), and the times broadcast to that.
        """
        etas = self.part.values(thetas, profiles)
        strata = profiles.strata
        times = [np.array(t, float, ndmin=3) for t in ([stop] if start is None else [stop, start])]
        result = np.empty(np.broadcast_shapes((len(thetas), len(strata), 1), *(t.shape for t in times)))
        with np.errstate(all="ignore"):
            for k, block in enumerate(self.blocks):
                rows = np.flatnonzero(strata == k) if len(self.blocks) > 1 else slice(None)
                eta = etas[:, rows, None]
                if eta.size:
                    row_times = [t[:, rows] if t.shape[1] == len(strata) else t for t in times]
                    result[:, rows] = self._stratum_values(block.curve, block.of(thetas), eta, *row_times)
        return result

    def _stratum_values(
        self, curve: Any, parameters: Array, eta: Array, stop: Array, start: Array | None = None
    ) -> Array:
        """Return `values` for the rows of one stratum, whose baseline is the `curve` with these `parameters`."""

        def combine(formula: Callable[..., Array], *arguments: Array) -> Array:
            return formula(NUMPY, *arguments)

        acceleration = np.exp(-eta) if self.link == "aft" and isinstance(curve, ParametricCurve) else 1.0
        if start is None:
            base = curve.hazard(parameters, stop * acceleration) * acceleration
            return self._linked(combine, base, eta, None, lambda: curve.cumulative(parameters, stop))
        stop = np.maximum(stop, start)
        before = curve.cumulative(parameters, start * acceleration)
        base = np.where(stop > start, curve.cumulative(parameters, stop * acceleration) - before, 0)
        total = self._linked(combine, base, eta, stop - start, lambda: before)
        return np.where(curve.has_infinite_step(start, stop), np.inf, total) if self.steps else total

    def breaks(self, thetas: Array) -> Array:
        """Return the times at which some stratum's hazard is not smooth."""
        times = [np.empty(0)]
        for block in self.blocks:
            if isinstance(block.curve, StepCurve):
                times += [block.curve.times[thetas[0, block.indices] > 0], block.curve.infinite_steps]
            elif not isinstance(block.curve, ParametricCurve):
                times.append(block.curve.edges)
        return np.unique(np.concatenate(times))
