"""What each transition of the illness-death model is fitted to, and the sieve of Boruvka and Cook (2016)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._baselines import turnbull
from ..._baselines.bases import BaselineCurve, PolynomialCurve
from ..._baselines.selection import refine
from ..._baselines.specs import Baseline, BaselineSample
from ..._data.responses.histories import Histories
from ..._data.responses.intervals import Intervals
from ..._helpers.common import DataError
from ..._helpers.types import Array
from ..._inference.parameters.layout import BaselineBlock

_ONSETS = 8
"""For the crude rates, an illness is shared among this many evenly spaced times in its interval."""


@dataclass(frozen=True)
class Sieve(Baseline):
    """About scale * n^rate constant pieces that each hold the same number of support points (the paper's step 4.1).

    The support points of illness are distinct times, however many events share one, so the pieces are then refined.
    Not so the first piece `after_illness`: nobody may be known to have lived ill through a part of it, whose rate
    would then be infinite.

    If the clock is `reset` at illness, the first third of that piece has a rate of its own. Visits miss those who die
    soon after illness, so their deaths place no knot, and one long piece would pass off their rate as known.
    """

    rate: float
    scale: float
    after_illness: bool = False
    reset: bool = False

    @property
    def _has_default_knots(self) -> bool:
        return self.scale == 1 and self.rate in (1 / 3, 2 / 5)

    def _resolve(self, sample: BaselineSample) -> BaselineCurve:
        """Return about scale * n^rate constant pieces, each with an equal number of support points.

        They are then refined to follow the events, except in a fit that was saved in the first file format.
        """
        points, _ = sample.times()
        low, high = sample.time_range()
        per_piece = math.ceil(len(points) / (self.scale * sample.weights.sum() ** self.rate))
        breaks = points[per_piece - 1 : len(points) - per_piece : per_piece]  # the last piece takes the remainder too
        curve = PolynomialCurve([low, *breaks[(breaks > low) & (breaks < high)], high], 0)
        if sample.format_1_knots:
            return curve
        edges = refine(sample.reduced(), curve).edges
        first = curve.edges[1] if self.after_illness and curve.size > 1 else low
        edges = edges[(edges > low) & (edges >= first)]
        if self.after_illness and self.reset:
            edges = np.append(edges[0] / 3, edges)
        return PolynomialCurve([low, *edges], 0)


def _check_events(histories: Histories, where: str) -> None:
    """Refuse a stratum in which one of the transitions has no event."""
    for happened, problem in (
        (histories.ill, "Nobody was seen ill"),
        (histories.dead & ~histories.ill, "Nobody died without having been seen ill"),
        (histories.dead & histories.ill, "Nobody died after having been seen ill"),
    ):
        if not happened.any():
            raise DataError(
                f"{problem}{where}, so a transition has no events. Check the coding, or fit the other events one at a "
                "time with ProportionalHazards."
            )


def _support_points(histories: Histories, where: str) -> tuple[list[Array], list[str]]:
    """Return each transition's distinct support points, and a note if deaths of unknown status give those of 0->2.

    Those of illness are the right ends of its Turnbull intervals, and the others are times of death.
    """
    illnesses = Intervals(histories.left, histories.right, np.zeros_like(histories.left)).take(histories.ill)
    low, high, entry, time_of_code = turnbull.rank(illnesses)
    right_ends, _ = turnbull.support(low, high, entry, len(time_of_code))
    healthy_deaths = histories.dead & histories.healthy
    notes = []
    if not healthy_deaths.any():
        healthy_deaths = histories.dead & histories.unknown
        notes.append(
            f"No death{where} is known to be illness-free, so deaths of unknown status place the knots of 0->2."
        )
    points = time_of_code[right_ends], histories.time[healthy_deaths], histories.time[histories.dead & histories.ill]
    return [np.unique(times) for times in points], notes


def _since_illness(histories: Histories, weights: Array) -> BaselineSample:
    """Return what the baseline of 1->2 is fitted to if its clock restarts: the illnesses of those who were seen ill.

    The rough length of an illness counts from the middle of its interval.
    """
    informative = histories.ill & (histories.time > histories.left)
    seen = histories.take(informative)
    shortest = seen.time - seen.right
    longest = seen.time - seen.left
    middle = (shortest + longest) / 2
    entry = np.zeros_like(middle)
    points = np.unique(middle[seen.dead])
    return BaselineSample(
        Intervals(middle, np.where(seen.dead, middle, np.inf), entry),
        weights[informative],
        (0.0, float(longest.max())),
        (points, np.ones(len(points))),
        observed=Intervals(shortest, np.where(seen.dead, longest, np.inf), entry),
    )


def transition_samples(
    histories: Histories, weights: Array, origin: float, where: str, reset: bool
) -> tuple[list[BaselineSample], list[str]]:
    """Return what each transition's baseline is fitted to in one stratum, and notes on it.

    A sample has rough event times for the crude rate, with illness in the middle of its interval, and support points
    for the knots. `origin` is the earliest entry, and `where` names the stratum in messages. With `reset`, the
    clock of 1->2 restarts at illness.
    """
    _check_events(histories, where)
    support, notes = _support_points(histories, where)
    leaving = np.where(histories.ill, (histories.left + histories.right) / 2, histories.time)
    if not (histories.time > leaving).any():
        raise DataError(f"Nobody{where} lived any time after falling ill, so 1->2 has no finite rate. Check the times.")
    rough = (
        Intervals(leaving, np.where(histories.ill, leaving, np.inf), histories.entry),
        Intervals(leaving, np.where(histories.dead & ~histories.ill, leaving, np.inf), histories.entry),
        Intervals(histories.time, np.where(histories.dead & histories.ill, histories.time, np.inf), leaving),
    )
    # Illness is known to an interval, and to be absent only up to the last healthy visit.
    observed_intervals = [Intervals(histories.left, histories.right, histories.entry), None, None]
    span = origin, float(histories.time.max())
    samples = [
        BaselineSample(intervals, weights, span, (points, np.ones(len(points))), observed=observed)
        for intervals, points, observed in zip(rough, support, observed_intervals, strict=True)
    ]
    if reset:
        samples[2] = _since_illness(histories, weights)
    return samples, notes


def _piece_rates(block: BaselineBlock, events: tuple[Array, Array], exits: Sequence[tuple[Array, Array]]) -> Array:
    """Return events over time at risk in each constant piece, shrunk by half an event towards the overall rate.

    `events` has times and counts, and so has each of the `exits` from the risk set. An entry is a negative exit.
    """
    assert isinstance(block.curve, PolynomialCurve)
    edges = block.curve.edges
    size = block.curve.size
    times, counts = map(np.concatenate, zip(*exits, strict=True))
    piece = np.searchsorted(edges[1:-1], times)
    exiting_later = counts.sum() - np.bincount(piece, counts, size).cumsum()
    partial_exposure = np.bincount(piece, counts * (times - edges[piece]), size)
    exposure = np.maximum(exiting_later * np.diff(edges) + partial_exposure, 0)
    event_times, event_counts = events
    events_by_piece = np.bincount(np.searchsorted(edges[1:-1], event_times), event_counts, size)
    return (events_by_piece + 0.5) / (exposure + 0.5 / block.rate)


def crude_rates(histories: Histories, weights: Array, blocks: Sequence[BaselineBlock], reset: bool) -> Array:
    """Return the crude rates in the three transitions' constant pieces, with illness spread evenly over its interval.

    Half of those who died with their status unknown are taken to have been ill. With `reset`, the clock of 1->2
    restarts at illness.
    """
    ill = weights * np.where(histories.unknown, histories.dead / 2, histories.ill)
    never_ill = weights - ill
    width = np.minimum(histories.right, histories.time) - histories.left
    onset_times = (histories.left + width * (np.arange(_ONSETS)[:, None] + 0.5) / _ONSETS).ravel()
    onset_counts = np.tile(ill / _ONSETS, _ONSETS)
    healthy_exits = [(histories.entry, -weights), (onset_times, onset_counts), (histories.time, never_ill)]
    ill_exits = [(onset_times, -onset_counts), (histories.time, ill)]
    ill_deaths = histories.time, ill * histories.dead
    if reset:
        durations = np.tile(histories.time, _ONSETS) - onset_times
        ill_exits = [(np.zeros_like(ill), -ill), (durations, onset_counts)]
        ill_deaths = durations, onset_counts * np.tile(histories.dead, _ONSETS)
    illness, healthy_death, ill_death = blocks
    return np.concatenate(
        [
            _piece_rates(illness, (onset_times, onset_counts), healthy_exits),
            _piece_rates(healthy_death, (histories.time, never_ill * histories.dead), healthy_exits),
            _piece_rates(ill_death, ill_deaths, ill_exits),
        ]
    )
