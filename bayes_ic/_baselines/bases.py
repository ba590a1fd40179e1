"""Baseline hazards whose knots have been chosen.

`cumulative` and `hazard` take parameters shaped (draws, size) and times shaped (draws or 1, rows or 1,
times), and broadcast over both.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.interpolate import BSpline, PPoly

from .._helpers.common import TIE
from .._helpers.types import Array, Json
from .families import ParametricCurve

_MOST_PRINTED_KNOTS = 5


class PolynomialCurve:
    """A hazard that is a non-negative sum of B-splines, so that its integral is a sum of I-splines.

    `edges`, shaped (pieces + 1,), holds the knots with both ends. There are `size` basis functions. `peaks` and
    `widths`, shaped (size,), hold the middle of each one's support and its integral between the ends. The hazard is
    zero before the first edge and keeps its last value after the last. The curve `begins` at the first edge, unless
    the hazard is known to be zero from an earlier time.
    """

    def __init__(self, edges: Array | Sequence[float], degree: int, begins: float | None = None) -> None:
        self.edges = np.asarray(edges, float)
        self.degree = degree
        self.size = len(edges) - 1 + degree
        self.begins = float(edges[0]) if begins is None else begins
        knots = np.concatenate([[edges[0]] * degree, self.edges, [edges[-1]] * degree])
        self.peaks = (knots[: self.size] + knots[degree + 1 :]) / 2
        self._knots = knots
        self.widths = (knots[degree + 1 :] - knots[: self.size]) / (degree + 1)

    @functools.cached_property
    def _rate(self) -> PPoly:
        """The basis functions as piecewise polynomials, with a constant piece after the last edge."""
        spline = BSpline.construct_fast(self._knots, np.eye(self.size), self.degree)
        taylor = np.stack([spline(self.edges, nu) / math.factorial(nu) for nu in range(self.degree, -1, -1)])
        # The coefficients are indexed (power, piece, function). In the added piece the last function is 1, the rest 0.
        taylor[:, -1] = 0
        taylor[-1, -1, -1] = 1
        return PPoly.construct_fast(taylor, np.append(self.edges, 2 * self.edges[-1]))

    @functools.cached_property
    def _integral(self) -> PPoly:
        return self._rate.antiderivative()

    @property
    def names(self) -> list[str]:
        return [f"weight {k + 1}" for k in range(self.size)]

    def describe(self) -> str:
        inner = self.edges[1:-1]
        if self.degree == 0 and not len(inner) and self.begins == self.edges[0]:
            return "constant hazard"
        shape = f"spline of degree {self.degree}" if self.degree else "piecewise constant"
        points = "knots" if self.degree else "breaks"
        if len(inner) > _MOST_PRINTED_KNOTS:
            listed = f"{len(inner)} {points}, listed in parameters()"
        else:
            listed = f"{points} [{', '.join(f'{knot:.4g}' for knot in inner)}]"
        lag = f"zero before {self.edges[0]:.4g} and " if self.begins < self.edges[0] else ""
        return f"{shape}, {listed}; the hazard is {lag}held constant after {self.edges[-1]:.4g}"

    def increments(self, start: Array, stop: Array) -> Array:
        """Return the integral of each basis function over (start, stop], shaped (rows, size)."""
        if self.degree == 0:
            ends = np.append(self.edges[1:-1], np.inf)
            return np.maximum(np.minimum(stop[:, None], ends) - np.maximum(start[:, None], self.edges[:-1]), 0)
        matrix = self._integral(np.maximum(stop, self.edges[0]))
        if (start > self.edges[0]).any():
            matrix -= self._integral(np.maximum(start, self.edges[0]))
        return np.maximum(matrix, 0, out=matrix)

    def pieces(self, start: Array, stop: Array) -> tuple[Array, Array]:
        """Return `increments` for constant pieces in sparse form: column numbers and values, each shaped (rows, 4).

        The four terms are the time in the interval's first piece, the time in its last, and -1 and +1 on the cumulative
        hazards at the two ends of any whole pieces between. Column k < size is weight k, and column size + k is the
        cumulative hazard before piece k: see `piece_totals`.
        """
        start = np.maximum(start, self.edges[0])
        stop = np.maximum(stop, start)
        first = np.searchsorted(self.edges[1:-1], start, "right")
        last = np.maximum(first, np.searchsorted(self.edges[1:-1], stop, "left"))
        several = last > first
        has_middle = (last > first + 1).astype(float)
        columns = first, last, self.size + np.minimum(first + 1, last), self.size + last
        in_first = np.where(several, self.edges[first + 1], stop) - start
        return np.column_stack(columns), np.column_stack(
            [in_first, several * (stop - self.edges[last]), -has_middle, has_middle]
        )

    def piece_at(self, times: Array) -> Array:
        """Return the number of the constant piece that holds each time."""
        return np.searchsorted(self.edges[1:-1], self._closed_on_right(times), "right")

    def piece_totals(self) -> Array:
        """Return the matrix that takes the weights to the columns of `pieces`."""
        return np.vstack([np.eye(self.size), np.tri(self.size, k=-1) * self.widths])

    def rates(self, times: Array) -> Array:
        """Return the value of each basis function at each time, shaped (times, size)."""
        if self.degree == 0:
            return np.eye(self.size)[self.piece_at(times)] * self.started(times)[:, None]
        return np.maximum(self._rate(self._closed_on_right(times)), 0) * self.started(times)[:, None]

    def started(self, times: Array) -> Array:
        """Return a mask of the times that are not in a stretch of zero hazard before the first edge."""
        return (times >= self.edges[0] * (1 - TIE)) | (self.begins == self.edges[0])

    def _closed_on_right(self, times: Array) -> Array:
        """Return the times, moved so that one on a break falls in the constant piece that ends there."""
        return np.maximum(times * (1 - TIE) if self.degree == 0 else times, self.edges[0])

    def cumulative(self, weights: Array, times: Array) -> Array:
        return self._combine(self._integral, weights, np.maximum(times, self.edges[0]))

    def hazard(self, weights: Array, times: Array) -> Array:
        return self._combine(self._rate, weights, self._closed_on_right(times)) * self.started(times)

    def _combine(self, basis: PPoly, weights: Array, times: Array) -> Array:
        """Return the weighted sum of a basis at some times, which all draws share or which differ by draw."""
        if len(times) == 1:
            return (weights @ basis(times.ravel()).T).reshape(len(weights), *times.shape[1:])
        piece = np.searchsorted(self.edges, times, "right") - 1
        offset = times - self.edges[piece]
        # Index the flattened (draws, pieces) coefficients, and evaluate each polynomial by Horner's rule.
        piece += len(self.edges) * np.arange(len(weights))[:, None, None]
        total = np.zeros(())
        for coefficients in basis.c:
            total = total * offset + (weights @ coefficients.T).take(piece)
        return total


class StepCurve:
    """A cumulative hazard that jumps at given times.

    `times`, shaped (size,), holds the times of the finite jumps, and `widths` the gap before each, from the `origin`.
    At the times in `infinite_steps` survival falls to zero: those jumps are infinite and are not parameters.
    """

    begins = 0.0

    def __init__(self, times: Array, infinite_steps: Array, origin: float) -> None:
        self.times = times
        self.infinite_steps = infinite_steps
        self.origin = origin
        self.size = len(times)
        self.widths = np.diff(times, prepend=origin)

    @property
    def names(self) -> list[str]:
        return [f"step {k + 1}" for k in range(self.size)]

    def describe(self) -> str:
        end = (
            f"; survival reaches 0 at {self.infinite_steps[0]:.4g}"
            if len(self.infinite_steps)
            else "; flat after the last"
        )
        return f"{self.size + len(self.infinite_steps):,} possible steps{end}"

    def passed(self, times: Array) -> Array:
        """Return how many finite steps lie at or before each time."""
        return np.searchsorted(self.times, times * (1 + TIE), "right")

    def has_infinite_step(self, start: Array, stop: Array) -> Array:
        """Return whether each interval (start, stop] holds an infinite step."""
        before, after = (np.searchsorted(self.infinite_steps, time * (1 + TIE), "right") for time in (start, stop))
        return after > before

    def cumulative(self, jumps: Array, times: Array) -> Array:
        totals = np.concatenate([np.zeros((len(jumps), 1)), np.cumsum(jumps, axis=1)], axis=1)
        return totals[np.arange(len(jumps))[:, None, None], self.passed(times)]


BaselineCurve = PolynomialCurve | StepCurve | ParametricCurve


def as_record(curve: BaselineCurve) -> dict[str, Json]:
    """Return a curve as plain values for a saved fit."""
    if isinstance(curve, PolynomialCurve):
        lag = {"begins": curve.begins} if curve.begins < curve.edges[0] else {}
        return {"edges": curve.edges.tolist(), "degree": curve.degree} | lag
    if isinstance(curve, StepCurve):
        # The saved format calls the infinite steps "walls".
        return {"times": curve.times.tolist(), "walls": curve.infinite_steps.tolist(), "origin": curve.origin}
    return {"family": curve.name, "centre": curve.centre}


def from_record(record: Mapping[str, Json]) -> BaselineCurve:
    """Return the curve that `as_record` described."""
    if "edges" in record:
        return PolynomialCurve(record["edges"], record["degree"], record.get("begins"))
    if "times" in record:
        return StepCurve(np.array(record["times"], float), np.array(record["walls"], float), record["origin"])
    return ParametricCurve(record["family"], record["centre"])
