"""Quadrature over the unseen time of illness."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._data.responses.visits import divide
from ..._helpers.maths import gauss_legendre
from ..._helpers.types import Array

_NEAR = 0.3
"""A piece is near a singularity if that is within this share of its length."""


def tanh_sinh(step: float, reach: float) -> tuple[Array, Array, Array]:
    """Return the tanh-sinh nodes in (0, 1), their distances from 1, and their weights.

    The nodes crowd towards both ends, so that the integrand may be steep or infinite there. The outermost are
    exp(-pi sinh(`reach`)) from the ends.
    """
    grid = step * np.arange(-round(reach / step), round(reach / step) + 1)
    shares = special.expit(np.pi * np.sinh(grid))
    complements = shares[::-1]
    return shares, complements, step * np.pi * np.cosh(grid) * shares * complements


@dataclass(frozen=True)
class Onsets:
    """The pieces of some intervals in which illness may have begun. Every array has shape (rows,).

    A row belongs to the numbered `interval`, in rising order, and runs from `start` to `stop`. By that interval's end
    of follow-up, an illness that began in it has lasted from `shortest` to `longest`. A row of no length is a
    quadrature node, and `weights` has the nodes' weights or else the pieces' lengths.
    """

    interval: Array
    start: Array
    stop: Array
    shortest: Array
    longest: Array
    weights: Array

    def take(self, rows: Array) -> Onsets:
        return Onsets(*(column[rows] for column in vars(self).values()))

    def nodes(self, shares: Array, complements: Array, weights: Array) -> list[Array]:
        """Return the interval, time, length of illness and weight of each node of a rule on (0, 1), in every piece.

        The time and the length of illness are found separately, so that each keeps its digits near zero.
        """
        times = self.start[:, None] + np.outer(self.weights, shares)
        durations = self.shortest[:, None] + np.outer(self.longest - self.shortest, complements)
        intervals = np.repeat(self.interval, len(shares))
        return [intervals, times.ravel(), durations.ravel(), np.outer(self.weights, weights).ravel()]


@dataclass(frozen=True)
class OnsetRule:
    """The rule for an integral over the time of illness, where death after illness runs on the time since then.

    An interval is divided at the `cuts` of the study's clock, and where the length of illness passes one of the
    `durations`. If all hazards are `constant` between those, each piece has a closed form. Otherwise it gets
    Gauss-Legendre nodes, or tanh-sinh nodes if a hazard may be infinite nearby: at time 0 if `singular_at_origin`,
    and at the onset of illness if `singular_at_onset`. `density` multiplies the number of nodes.
    """

    cuts: Array
    durations: Array
    constant: bool
    singular_at_origin: bool
    singular_at_onset: bool
    density: int = 1

    def pieces(self, left: Array, right: Array, end: Array) -> Onsets:
        """Return the pieces of the intervals (left, right], for subjects who are followed until `end`."""
        interval, start, stop = divide(left, right, self.cuts)
        end = end[interval]
        piece, shortest, longest = divide(end - stop, end - start, self.durations)
        end = end[piece]
        # Convert lengths of illness back to times, but keep an end that was not cut, which rounding would move.
        start = np.where(longest == end - start[piece], start[piece], end - longest)
        stop = np.where(shortest == end - stop[piece], stop[piece], end - shortest)
        pieces = Onsets(interval[piece], start, stop, shortest, longest, stop - start)
        return pieces.take((stop > start) & (longest > shortest))

    def onsets(self, left: Array, right: Array, end: Array, steep: bool = False) -> Onsets:
        """Return the pieces if the hazards are constant on them, and otherwise their nodes.

        With `steep`, the nodes crowd towards `left` and `end` in any case, which serves hazards of any size.
        """
        pieces = self.pieces(left, right, end)
        if self.constant:
            return pieces
        near = _NEAR * pieces.weights
        if steep:
            crowded = (pieces.start - left[pieces.interval] < near) | (pieces.shortest < near)
        else:
            crowded = self.singular_at_origin & (pieces.start < near)
            crowded |= self.singular_at_onset & (pieces.shortest < near)
        shares, weights = gauss_legendre(np.zeros(()), np.ones(()), 8 * self.density)
        plain_nodes = pieces.take(~crowded).nodes(shares, 1 - shares, weights)
        crowded_nodes = pieces.take(crowded).nodes(*tanh_sinh(0.25 / self.density, 3 + self.density))
        interval, times, durations, weights = map(np.concatenate, zip(plain_nodes, crowded_nodes, strict=True))
        return Onsets(interval, times, times, durations, durations, weights).take(np.argsort(interval, kind="stable"))
