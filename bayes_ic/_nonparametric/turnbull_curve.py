"""The NPMLE of one sample's survival curve, and the range of curves that fit equally well between the visits."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._baselines import turnbull
from .._data.responses.intervals import Intervals
from .._helpers.common import TIE, ConvergenceWarning, warn
from .._helpers.types import Array, Axes, Line, Times
from . import emicm
from .limits import Averaging, Range, Resampler, binomial_range, unseen_subjects


def just_after(times: Array) -> Array:
    return times * (1 + 4 * TIE) + 1e-300


def first_reaching(times: Array, survival: Array, probabilities: Array) -> Array:
    """The first of the times at which survival has fallen by each probability, or infinity if there is none."""
    return np.append(times, np.inf)[np.searchsorted(1 - np.minimum.accumulate(survival), probabilities - 1e-8)]


class TurnbullCurve:
    """The NPMLE of one sample, with each interval's mass at its right end.

    `low`, `high` and `entry` are the codes of `turnbull.rank`, and like `weights` have shape (rows,). `times` has the
    time of each code.
    """

    def __init__(self, intervals: Intervals, weights: Array, algorithm: str = "emicm") -> None:
        self.intervals = intervals
        self.low, self.high, self.entry, self.times = turnbull.rank(intervals)
        self.weights = weights
        self.algorithm = algorithm
        self.solution = self.refit(weights)
        if not self.solution.converged:
            advice = " Use algorithm='emicm'." if algorithm == "em" else ""
            warn(
                f"The NPMLE did not meet its optimality conditions, so it is not the maximum.{advice}",
                ConvergenceWarning,
            )

    def refit(self, weights: Array, near: emicm.Solution | None = None) -> emicm.Solution:
        """The NPMLE of the same intervals with these weights, started from the solution `near` if there is one."""
        return emicm.solve(self.low, self.high, self.entry, weights, len(self.times), self.algorithm, near)

    def codes(self, times: Times) -> Array:
        """The code of the last ranked time at or before each of these times."""
        return np.searchsorted(self.times, np.multiply(times, 1 + TIE), "right") - 1

    def survival(self, times: Array, start: float = 0.0) -> Array:
        return self.solution.survival(self.codes(times), self.codes(start))

    def masses(self, start: float = 0.0) -> pd.DataFrame:
        """The Turnbull intervals that carry mass. Mass beyond the last visit has an infinite right end."""
        ends = np.append(self.solution.ends, len(self.times) - 1)
        remaining = np.append(self.solution.survival(ends[:-1], self.codes(start)), 0)
        mass = -np.diff(remaining, prepend=1)
        opens = np.sort(self.low)
        left = self.times[opens[np.searchsorted(opens, ends[mass > 0]) - 1]]
        return pd.DataFrame(
            {"left": np.maximum(left, start), "right": self.times[ends[mass > 0]], "mass": mass[mass > 0]}
        )

    @cached_property
    def unobserved(self) -> tuple[Array, Array]:
        return turnbull.unobserved(self.intervals)

    def possible(self, times: Array, start: float) -> Range:
        """The least and greatest survival that fit the data equally well at these times, given no event by `start`."""
        return self._possible(self.solution, self.weights, times, start)

    def _possible(self, solution: emicm.Solution, weights: Array, times: Array, start: float) -> Range:
        """The greatest survival counts the jumps that must lie in (start, time], and the least those that may."""
        later = solution.ends > self.codes(start)
        ends = solution.ends[later]
        jumps = solution.jumps[later]
        left_bounds = np.sort(self.low[weights > 0])
        left = self.times[left_bounds[np.searchsorted(left_bounds, ends) - 1]]
        jumps_ended = np.searchsorted(ends, self.codes(times), "right")
        jumps_begun = np.maximum(jumps_ended, np.searchsorted(left * (1 + TIE), times))
        greatest = np.exp(-np.append(0, np.where(left * (1 + TIE) >= start, jumps, 0).cumsum())[jumps_ended])
        least = np.exp(-np.append(0, jumps.cumsum())[jumps_begun])
        # Once there has been a time with nobody under observation, survival could be as low as 0.
        gap_starts, gap_ends = self.unobserved
        next_gap = gap_starts[gap_ends > start * (1 + TIE)][0]
        least[(times > next_gap * (1 + TIE)) | (times < self.intervals.entry.min())] = 0
        least[times <= start * (1 + TIE)] = 1
        return Range(least, greatest)

    def resampled(
        self,
        resampler: Resampler,
        seed: np.random.SeedSequence,
        times: Array,
        start: float,
        averaging: Averaging | None,
    ) -> Range | None:
        """The possible survival in one bootstrap sample or its averages, or None if its fit did not converge."""
        weights = resampler.multinomial(np.random.default_rng(seed))
        solution = self.refit(weights, self.solution)
        if not solution.converged:
            return None
        possible = self._possible(solution, weights, times, start)
        return possible if averaging is None else averaging.of_range(possible)

    def _event_free(self, resampler: Resampler, times: Array, start: float) -> Array:
        """How many are known to be event-free at each time. Where the curve is 1 by definition, infinitely many."""
        intervals = self.intervals
        number = resampler.number_between(intervals.entry, intervals.left * (1 + TIE), times)
        return np.where((times <= start * (1 + TIE)) | (times == intervals.entry.min()), np.inf, number)

    def _with_row(self, left: float, right: float, weight: float) -> TurnbullCurve:
        """The curve after adding one subject with these bounds and this weight."""
        intervals = self.intervals
        rows = Intervals(
            np.append(intervals.left, left),
            np.append(intervals.right, right),
            np.append(intervals.entry, intervals.entry.min()),
        )
        return TurnbullCurve(rows, np.append(self.weights, weight))

    def with_unseen(self, resampler: Resampler, times: Array, start: float, level: float) -> Range:
        """The possible survival if a few more subjects had had the event, or a few more had outlasted the visits."""
        intervals = self.intervals
        possible = self.possible(times, start)
        weight = unseen_subjects(level) * resampler.subject_weight
        least = binomial_range(possible, self._event_free(resampler, times, start), np.zeros(len(times)), level).least
        if start == 0 and not intervals.entry.any() and intervals.last > 0:
            bounds = np.append(intervals.left, intervals.right)
            # The extra events come before anybody's first visit, where they lower the whole curve.
            earlier = self._with_row(0, bounds[bounds > 0].min() / 2, weight)
            least = np.minimum(least, earlier.possible(times, start).least)
        later = self._with_row(intervals.last, np.inf, weight)
        return Range(least, np.maximum(possible.greatest, later.possible(times, start).greatest))

    def visits_from(self, start: float) -> Array:
        """The time at which the curve begins, and the later ones at which it or its confidence limits may change."""
        return np.unique(np.maximum(self.times[np.isfinite(self.times)], max(start, self.intervals.entry.min())))

    def quantile_range(self, probabilities: Array, start: float) -> tuple[Array, Array]:
        """The earliest and the latest time at which the share with the event could reach each probability."""
        times = self.visits_from(start)
        least = self.possible(just_after(times), start).least
        greatest = self.possible(times, start).greatest
        return first_reaching(times, least, probabilities), first_reaching(times, greatest, probabilities)

    def draw(self, axes: Axes, end: float, start: float, shade: float = 0.25, **style: Any) -> Line:
        """A line where the curve is determined, and a box over each interval where it is not."""
        table = self.masses(start)
        after = np.maximum(1 - table["mass"].cumsum().to_numpy(), 0)
        before = after + table["mass"].to_numpy()
        left = table["left"]
        right = np.minimum(table["right"], end)
        times = np.column_stack([left, right, right]).ravel()
        values = np.column_stack([before, before, np.where(np.isinf(table["right"]), before, after)]).ravel()
        (line,) = axes.plot(np.append(start, times), np.append(1, values), **style)
        boxes = (np.asarray(values)[right > left] for values in (left, before - after, right - left, after))
        axes.bar(*boxes, align="edge", color=line.get_color(), alpha=shade, linewidth=0)
        return line


class TruncatedCurve(TurnbullCurve):
    """The curve given an event by the latest cutoff.

    In reversed time, right truncation is late entry (Lynden-Bell, 1971).
    """

    def __init__(self, intervals: Intervals, weights: Array, algorithm: str, cutoff: Array) -> None:
        self._cutoff = cutoff
        super().__init__(intervals, weights, algorithm)

    def refit(self, weights: Array, near: emicm.Solution | None = None) -> emicm.Solution:
        """The NPMLE in reversed time, in which code c is `size - c`, turned back into jumps in forward time."""
        size = len(self.times)
        cutoff_codes = self.codes(self._cutoff)
        reversed_fit = emicm.solve(
            size - self.high, size - self.low, size - cutoff_codes, weights, size + 3, self.algorithm, None
        )
        # Only the fit to the data warns, and not each resample.
        if (
            weights is self.weights
            and (reversed_fit.ends[np.isinf(reversed_fit.jumps)] <= size - cutoff_codes.min()).any()
        ):
            warn(
                "The curve gives no mass to the shortest times, because at some point nobody with a later cutoff is "
                "known to have had the event sooner. Use a parametric baseline."
            )
        mass = -np.diff(reversed_fit.survival(reversed_fit.ends, np.array(0)), prepend=1)
        # Move each mass to the right end of its Turnbull interval. A jump is -log(1 - mass / mass from there on).
        right_bounds = np.unique(self.high[weights > 0])
        next_bound = np.minimum(np.searchsorted(right_bounds, size + 1 - reversed_fit.ends), len(right_bounds) - 1)
        mass = np.bincount(next_bound, mass, len(right_bounds))
        ends = right_bounds[mass > 0]
        mass = mass[mass > 0]
        with np.errstate(divide="ignore"):
            jumps = -np.log1p(-mass / np.cumsum(mass[::-1])[::-1])
        return replace(reversed_fit, ends=ends, jumps=jumps)

    def with_unseen(self, resampler: Resampler, times: Array, start: float, level: float) -> Range:
        """The possible survival, widened by exact binomial limits. An event counts only until its own cutoff."""
        since = np.where(self.intervals.right > start, self.intervals.right * (1 - TIE), np.inf)
        events = resampler.number_between(since, self._cutoff * (1 - TIE), times)
        events[times >= self._cutoff.max() * (1 - TIE)] = np.inf
        return binomial_range(self.possible(times, start), self._event_free(resampler, times, start), events, level)
