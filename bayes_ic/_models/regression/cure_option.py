"""The option `cure=`: what the baseline of the susceptible is fitted to, and a cure fraction at 0 or 1."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..._baselines.specs import Baseline, BaselineSample, Piecewise, Spline, Steps
from ..._data.cohort import Cohort
from ..._data.responses.intervals import check_informative
from ..._hazards.curves import Curves
from ..._hazards.distributions import Distribution
from ..._hazards.hazard import Hazard
from ..._hazards.parts import Part
from ..._hazards.profiles import Profiles
from ..._helpers.common import DataError, listing
from ..._helpers.types import Array
from .cure import CureDistribution, Everybody, Susceptible, among_susceptible
from .fractions import Fraction


def ends_of_events(cohort: Cohort, baseline: Baseline) -> Array:
    """For each stratum, the time by which the susceptible have all failed. A parametric family has none."""
    intervals = cohort.intervals
    ends = np.full(len(cohort.strata_levels), np.inf)
    for stratum, (rows, where) in enumerate(cohort.by_stratum()):
        check_informative(intervals.take(rows), where)
        if isinstance(baseline, Spline | Piecewise | Steps):
            ends[stratum] = intervals.right[rows][intervals.event[rows]].max()
    return ends


def samples_of_susceptible(cohort: Cohort, baseline: Baseline, ends: Array) -> list[BaselineSample]:
    """What places the knots of each stratum: the events alone, unless none is known to have come after a visit.

    The censored then count too, as they do for steps, which must also lie between the times of censoring.
    """
    observed = cohort.intervals
    steps = isinstance(baseline, Steps)
    susceptible = among_susceptible(observed, ends[cohort.strata], steps)
    maybe_susceptible = (observed.event | (observed.left < ends[cohort.strata])) & (
        observed.entry < ends[cohort.strata]
    )
    evidence = []
    for stratum, (_, where) in enumerate(cohort.by_stratum()):
        members = cohort.strata == stratum
        events_suffice = not steps and (observed.left > observed.entry)[members & observed.event].any()
        rows = np.flatnonzero(members & (observed.event if events_suffice else maybe_susceptible))
        intervals = susceptible.take(rows)
        visits = np.unique(np.append(observed.left[members], observed.right[members & observed.event]))
        one_visit = np.count_nonzero(visits > observed.entry[members].min()) < 2
        if one_visit or not intervals.event.any() or not (intervals.left > intervals.entry).any():
            raise DataError(
                f"The events{where} share one interval, which leaves a curve nothing to estimate. Use logistic "
                "regression."
            )
        evidence.append(BaselineSample(intervals, cohort.weights[rows], origin=float(observed.entry.min())))
    return evidence


class Cure(Fraction):
    """`part` gives the log odds of cure, and `ends` (strata,) the times by which the susceptible have all failed.

    A flexible baseline knows nothing before the earliest entry. Its fraction is then among those who are event-free at
    that time, `event_free_at`.
    """

    def __init__(self, cohort: Cohort, part: Part, hazard: Hazard, ends: Array) -> None:
        super().__init__(cohort, part)
        self.hazard = hazard
        self.ends = ends
        self.everybody = Everybody(Susceptible(hazard, cohort.intervals.last, ends, part))
        self._censored = np.average(~cohort.intervals.event, weights=cohort.weights)
        self._earliest_entry = float(cohort.intervals.entry.min())
        self.event_free_at = 0.0 if hazard.blocks[0].report.parametric else self._earliest_entry

    def wrap(self, inner: Distribution, profiles: Profiles) -> Distribution:
        firsts = profiles.at(profiles.first_rows)
        return CureDistribution(inner, self.part, self.hazard, firsts, self.ends[firsts.strata])

    def describe(self) -> list[str]:
        lines = []
        if np.isfinite(self.ends).any():
            ends = listing(float(f"{end:.4g}") for end in self.ends)
            lines.append(f"The susceptible have all failed by {ends}, the end of the last event interval.")
        if self.event_free_at:
            lines.append(
                f"The cure fraction is among those event-free at the earliest entry, {self.event_free_at:.4g}. The "
                "fraction since time 0 is smaller, and only a parametric baseline gives it."
            )
        elif self._earliest_entry:
            lines.append(
                "The cure fraction is among all subjects since time 0. Before the earliest entry, "
                f"{self._earliest_entry:.4g}, it rests on the baseline's family."
            )
        return lines

    def adjust_start(self, start: Array) -> None:
        start[self.part.coefficients.start] = special.logit(0.01 + 0.7 * self._censored)

    def cautions(self, curves: Curves, theta: Array) -> list[str]:
        late = 0.85 * curves.cohort.intervals.last
        subjects = curves.subjects.in_new_groups(len(curves.effects.columns))

        def survival(profiles: Profiles) -> Array:
            return np.exp(-self.everybody.susceptible.cumulative(theta[None], profiles, curves.first, late))

        groups = curves.new_groups(theta, subjects)
        lasting = survival(subjects) if groups is None else groups.average(survival, theta[None], subjects)
        if (share := np.average(lasting.ravel(), weights=curves.cohort.weights)) <= 0.05:
            return []
        return [
            f"Follow-up is too short to tell cure from a slow tail. An estimated {share:.0%} of the susceptible are "
            f"still event-free at {late:.4g}, near the end of follow-up. The cure fraction then rests on the "
            "baseline's shape. Compare baselines, or report the survival curve instead."
        ]
