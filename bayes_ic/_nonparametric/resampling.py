"""Resampling a cohort: the bootstrap and the jackknife."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from .._data.responses.intervals import Intervals
from .._helpers.common import ConvergenceWarning, check_integer, check_level, warn
from .._helpers.parallel import run_each
from .._helpers.progress import with_progress
from .._helpers.types import Array
from .limits import Averaging, Resampler, confidence_limits
from .turnbull_curve import TurnbullCurve


class Bootstrap:
    """Confidence limits for the groups' curves, from `resamples` refits. Each group has its own random stream."""

    def __init__(
        self,
        curves: Mapping[str, TurnbullCurve],
        resamplers: Mapping[str, Resampler],
        level: float,
        resamples: int,
        seed: int | None,
        n_jobs: int | None,
    ) -> None:
        check_level(level)
        self.curves = curves
        self.resamplers = resamplers
        self.level = level
        self.resamples = resamples
        self.n_jobs = n_jobs
        self.streams = dict(zip(curves, np.random.SeedSequence(seed).spawn(len(curves)), strict=True))

    def wanted(self, values: int) -> bool:
        """Whether limits were asked for. Too many resamples of so many values are refused."""
        return check_integer("bootstrap", self.resamples, 0, most=min(100_000, 100_000_000 // values)) > 0

    def limits(self, label: str, times: Array, start: float, averaging: Averaging | None = None) -> tuple[Array, Array]:
        """The lower and upper confidence limits of a group's survival at these times, or of its averages over them."""
        curve = self.curves[label]
        resampler = self.resamplers[label]
        resampler.check(label)
        tasks = [(resampler, seed, times, start, averaging) for seed in self.streams[label].spawn(self.resamples)]
        results = with_progress(run_each(curve.resampled, tasks, self.n_jobs), "Bootstrap", self.resamples)
        replicates = [result for result in results if result is not None]
        if failed := self.resamples - len(replicates):
            warn(f"{failed} of {self.resamples} bootstrap fits did not converge and are left out.", ConvergenceWarning)
        # The limits must cover the curves that fit equally well, and those with a few more subjects of either outcome.
        possible = curve.possible(times, start)
        unseen = curve.with_unseen(resampler, times, start, self.level)
        if averaging is not None:
            possible = averaging.of_range(possible)
            unseen = averaging.of_range(unseen)
        return confidence_limits(possible, replicates, unseen, self.level, resampler)


def distinct(intervals: Intervals, weights: Array) -> tuple[Intervals, Array, Array]:
    """The distinct intervals, their frequencies, and which of them each subject has."""
    bounds, which = np.unique(np.column_stack([intervals.left, intervals.right]), axis=0, return_inverse=True)
    return Intervals(bounds[:, 0], bounds[:, 1], np.zeros(len(bounds))), np.bincount(which, weights), which


def leave_one_out(refit: Callable[[Array], tuple[Array, bool]], counts: Array) -> tuple[Array, int]:
    """The curve without one subject of each distinct interval, and how many of those fits failed."""
    results = [refit(counts - (np.arange(len(counts)) == k)) for k in with_progress(range(len(counts)), "Jackknife")]
    return np.array([curve for curve, _ in results]), sum(not converged for _, converged in results)
