"""The options `assay=` and `prevalent=` in a regression: their parameters, their scheme, and what places the knots."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...._baselines.specs import Baseline, BaselineSample, Steps
from ...._data.cohort import Cohort
from ...._data.responses.intervals import Intervals
from ...._data.responses.screening import FOUND, Screened
from ...._hazards.baseline_blocks import samples_by_stratum
from ...._hazards.parts import Part
from ...._helpers.common import DataError, listing
from ...._helpers.types import Array
from ...._inference.parameters.layout import Layout
from ...._inference.priors.priors import Prior
from ...base import Priors
from ..accuracy import NAMES, Accuracy, with_priors
from ..components import Scheme
from ..cure import ends_of_events, samples_of_susceptible
from ..options import Options
from .gaps import Series, possible_gaps
from .imperfect import ImperfectTests
from .prevalence import EstimatedPrevalence, KnownPrevalence, Prevalence
from .rough_gaps import Guess, RoughGaps
from .screened_draws import CensoringWithPrevalence

_FIRST_PREVALENCE = 0.1


class ScreeningOptions:
    """The `prevalence` and the `accuracies` of one model, with the `scheme` that observes it.

    `part` gives the log odds of prevalence, if that is estimated. The accuracies are added to the layout.
    """

    def __init__(self, cohort: Cohort, options: Options, layout: Layout, part: Part | None) -> None:
        outcome = cohort.outcome
        assert isinstance(outcome, Screened)
        self.cohort = cohort
        self.prevalence = _prevalence(cohort, outcome, options.prevalent, part)
        series = Series(outcome.results, cohort.size)
        gaps = possible_gaps(outcome, series, self.prevalence is not None and self.prevalence.possible)
        self.accuracies: list[Accuracy] = []
        self.scheme: Scheme
        if options.assay is None:
            assert self.prevalence is not None
            self.scheme = CensoringWithPrevalence(outcome, gaps, self.prevalence)
        else:
            assay = with_priors(options.assay, options.priors)
            self.accuracies = [Accuracy(name, getattr(assay, name), layout) for name in NAMES]
            self.scheme = ImperfectTests(cohort, series, gaps, self.accuracies, self.prevalence)
            gaps = self.scheme.possible
        accuracy = [(each.guess, each.free) for each in self.accuracies] or [(1.0, False)] * 2
        prevalence = (_FIRST_PREVALENCE, True) if part is not None else (options.prevalent or 0.0, False)
        values, free = zip(*accuracy, prevalence, strict=True)
        self.rough = RoughGaps(cohort, gaps, series.counts(gaps).astype(float), Guess(np.array(values), np.array(free)))

    def priors(self, given: Priors | None) -> Priors | None:
        """The model's priors, with those of the accuracies."""
        if not self.accuracies or not isinstance(given, Mapping | Prior | None):
            return given
        priors = {"coef": given} if isinstance(given, Prior) else dict(given or {})
        return priors | {each.name: each.prior for each in self.accuracies if each.prior is not None}

    def baseline_samples(self, baseline: Baseline, cure: bool) -> tuple[list[BaselineSample], Array]:
        """What each stratum's baseline is chosen from, and under cure the time by which its events have all come."""
        rows = self.rough.sample(self.rough.last_events() if cure else None)
        ends = np.full(len(self.cohort.strata_levels), np.inf)
        if cure:
            ends = np.array(self.cohort.choices.recall("last events", lambda: ends_of_events(rows, baseline).tolist()))
        # Where an event's gap is uncertain, a step may lie at any test that bounds a possible gap.
        uncertain_steps = isinstance(baseline, Steps) and not self.rough.certain
        if isinstance(baseline, Steps) and uncertain_steps:
            rows = self._for_steps(baseline)
        samples = samples_of_susceptible(rows, baseline, ends) if cure else samples_by_stratum(rows, rows.intervals)
        samples = [replace(sample, origin=float(self.cohort.intervals.entry.min())) for sample in samples]
        return [_outlasted(sample) for sample in samples] if uncertain_steps else samples, ends

    def _for_steps(self, baseline: Steps) -> Cohort:
        """Rows whose Turnbull intervals are the places where a step may lie. None is certain to hold an event."""
        if not isinstance(self.scheme, ImperfectTests):
            return self.cohort
        if baseline.times == "minimal":
            raise DataError(
                "Steps('minimal') puts a step in every event's interval, and under assay= no interval is known. Use "
                "Steps(), or give the times."
            )
        subjects, intervals = self.scheme.bounding_tests()
        kept = intervals.right >= (0 if baseline.times is None else baseline.times[0])
        return self.cohort.with_intervals(subjects[kept], intervals.take(kept), np.ones(kept.sum()))

    @property
    def event_spans(self) -> Intervals:
        """For each subject, an interval that holds every gap after entry in which it may have had the event."""
        intervals = self.cohort.intervals
        if not isinstance(self.scheme, ImperfectTests):
            return intervals
        gaps = self.scheme.possible
        gaps = gaps.take(np.isfinite(gaps.right) & ~gaps.prevalent)
        left = intervals.left.copy()
        right = np.full(len(left), np.inf)
        starts = gaps.starts
        left[gaps.subject[starts]] = gaps.left[starts]
        right[gaps.subject[starts]] = np.maximum.reduceat(gaps.right, starts)
        return Intervals(left, right, intervals.entry)


def _prevalence(cohort: Cohort, outcome: Screened, share: str | float | None, part: Part | None) -> Prevalence | None:
    """Return the model of prevalent cases: estimated by a `part`, fixed at `share`, or None without either."""
    if part is not None:
        return EstimatedPrevalence(cohort, part, outcome)
    if share is None:
        return None
    found = outcome.at_entry == FOUND
    if share == 0 and outcome.results is None and found.any():
        raise DataError(
            f"prevalent=0 is impossible, since the event was found at entry for {listing(cohort.labels[found])}. Pass "
            "prevalent='1' to estimate the share."
        )
    return KnownPrevalence(cohort, float(share))


def _outlasted(sample: BaselineSample) -> BaselineSample:
    """The sample with a row of no weight that outlasts the others, so that no step is taken to be infinite.

    Where an event is uncertain, whether survival falls to zero is for the likelihood to say.
    """
    intervals = sample.intervals
    extended = Intervals(
        np.append(intervals.left, intervals.last),
        np.append(intervals.right, np.inf),
        np.append(intervals.entry, intervals.entry.min()),
    )
    return replace(sample, intervals=extended, weights=np.append(sample.weights, 0))
