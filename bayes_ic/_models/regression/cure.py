"""The mixture cure model (Farewell, 1982): S(t) = c + (1 - c) S_u(t), with logit c = z'g, around any distribution S_u.

A subject who is event-free at entry has the log odds of cure z'g - log S_u(entry). An event then contributes 1 - c
times its probability among the susceptible, and a censored subject c + (1 - c) times that of lasting so long.

A flexible baseline could mimic cure by a hazard of zero. So there the susceptible have all failed by the end of the
last event interval, and whoever outlasts that is cured. This is the zero-tail constraint of Taylor (1995).
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ..._baselines.specs import Baseline, BaselineSample, Piecewise, Spline, Steps
from ..._data.cohort import Cohort
from ..._data.responses.intervals import Intervals, check_informative
from ..._hazards.curves import Curves
from ..._hazards.distributions import Distribution, negated, renumbered, summed
from ..._hazards.hazard import Hazard
from ..._hazards.parts import Part
from ..._hazards.profiles import Profiles
from ..._hazards.views import HazardView, View
from ..._helpers.common import TIE, DataError, listing
from ..._helpers.maths import softplus
from ..._helpers.types import Array, Namespace, Tensor, Times
from ..._inference.autodiff.log_likelihood import Terms
from ..._inference.autodiff.nodes import Node, Sum, apply
from .fractions import NOBODY, Fraction


def _log_susceptible(xp: Namespace, log_odds: Tensor) -> Tensor:
    return -softplus(xp, log_odds)


def _log_cured(xp: Namespace, log_odds: Tensor) -> Tensor:
    return -softplus(xp, -log_odds)


def _log_cured_or_surviving(xp: Namespace, log_odds: Tensor, log_survival: Tensor) -> Tensor:
    """log(c + (1 - c) S_u), which keeps its digits however small S_u is."""
    return _log_cured(xp, log_odds) + softplus(xp, log_survival - log_odds)


def _if_susceptible(xp: Namespace, log_odds: Tensor, probability: Tensor) -> Tensor:
    return xp.exp(_log_susceptible(xp, log_odds)) * probability


def among_susceptible(intervals: Intervals, ends: Array, steps: bool) -> Intervals:
    """Intervals as the baseline of the susceptible sees them, if all of those have failed by each row's end.

    An event whose interval reaches the end is certain to come, once the subject has lasted until its left bound. So it
    is recoded as censored there. An exact time at the end is recoded only if the baseline has `steps`, as censored just
    before that time. Whoever outlasts the end is cured, and is censored at entry so as to add nothing.
    """
    reaches_end = (intervals.right >= ends) & (steps | ~intervals.exact)
    left = np.where(reaches_end & intervals.exact, intervals.left * (1 - 3 * TIE), intervals.left)
    cured = ~intervals.event & (intervals.left >= ends)
    right = np.where(reaches_end, np.inf, intervals.right)
    return Intervals(np.where(cured, intervals.entry, left), right, intervals.entry)


class CureDistribution(Distribution):
    """Some never have the event, and the others follow `susceptible`.

    Row by row, `profiles` has the covariates of the `part` that gives the log odds of cure at the hazard's beginning,
    and `ends` has the time by which the susceptible have all failed, or infinity.
    """

    def __init__(self, susceptible: Distribution, part: Part, hazard: Hazard, profiles: Profiles, ends: Array) -> None:
        self.susceptible = susceptible
        self.part = part
        self.hazard = hazard
        self.profiles = profiles
        self.ends = ends

    def take(self, rows: Array) -> CureDistribution:
        susceptible = self.susceptible.take(rows)
        return CureDistribution(susceptible, self.part, self.hazard, self.profiles.at(rows), self.ends[rows])

    def _log_odds(self, rows: Array, entry: Array | None = None) -> Node:
        """The log odds of cure for some rows, given that they are event-free at their `entry`."""
        log_odds = self.part.node(self.profiles.at(rows))
        assert log_odds is not None
        if entry is None or not len(late := np.flatnonzero(entry > self.hazard.begins)):
            return log_odds
        lasted = self.susceptible.take(rows[late]).log_survival(np.full(len(late), self.hazard.begins), entry[late])
        return Sum([(log_odds, np.arange(len(rows))), *renumbered(negated(lasted), late)], len(rows))

    def log_probability(self, intervals: Intervals) -> Terms:
        entry = intervals.entry
        cured = ~intervals.event & (intervals.left >= self.ends)
        # Three kinds of row: events, those censored after the end and so cured, and those censored before it.
        terms: Terms = []
        if len(rows := np.flatnonzero(intervals.event)):
            events = among_susceptible(intervals.take(rows), self.ends[rows], self.hazard.steps)
            terms += renumbered(self.susceptible.take(rows).log_probability(events), rows)
            terms.append((apply(_log_susceptible, self._log_odds(rows, entry[rows])), rows))
        if len(rows := np.flatnonzero(cured & (entry < self.ends))):
            terms.append((apply(_log_cured, self._log_odds(rows, entry[rows])), rows))
        if len(rows := np.flatnonzero(~intervals.event & ~cured & (intervals.left > entry))):
            lasted = summed(self.susceptible.take(rows).log_survival(entry[rows], intervals.left[rows]), len(rows))
            terms.append((apply(_log_cured_or_surviving, self._log_odds(rows, entry[rows]), lasted), rows))
        return terms

    def probability(self, left: Array, right: Array) -> Node:
        parts: Terms = []
        if len(rows := np.flatnonzero(right < self.ends)):
            parts.append((self.susceptible.take(rows).probability(left[rows], right[rows]), rows))
        if len(rows := np.flatnonzero((right >= self.ends) & (left < self.ends))):
            parts.append((self.susceptible.take(rows).survival(left[rows]), rows))
        log_odds = self._log_odds(np.arange(len(left)))
        return apply(_if_susceptible, log_odds, summed(parts, len(left)) if parts else 0.0)


class Susceptible(HazardView):
    """The time to the event among those who are not cured. In each stratum they have all failed by its `ends`."""

    def __init__(self, hazard: Hazard, horizon: float, ends: Array, cure: Part) -> None:
        super().__init__(hazard, horizon)
        self.ends = ends
        self.cure = cure

    def membership(self, thetas: Array, profiles: Profiles) -> Array:
        return special.expit(-self.cure.values(thetas, profiles)[:, profiles.first_rows])

    def cumulative(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> Array:
        ends = self.ends[profiles.strata[profiles.first_rows], None]
        beyond = (times >= ends * (1 - TIE)) & np.greater(times, start)
        return np.where(beyond, np.inf, super().cumulative(thetas, profiles, start, times))

    def breaks(self, thetas: Array) -> Array:
        return np.union1d(super().breaks(thetas), self.ends[np.isfinite(self.ends)])


class Everybody(View):
    """The time to the event among the cured and the susceptible together."""

    cost = 3

    def __init__(self, susceptible: Susceptible) -> None:
        super().__init__(susceptible.horizon)
        self.susceptible = susceptible
        self.steps = susceptible.steps

    def log_odds(self, thetas: Array, profiles: Profiles, times: Times | None = None) -> Array:
        """The log odds of cure for those who are event-free at these times, or where the baseline begins."""
        at_beginning = self.susceptible.cure.values(thetas, profiles)[:, profiles.first_rows, None]
        at_beginning = np.where(at_beginning < NOBODY + 1, -600, at_beginning)  # or the mean would be infinite
        if times is None:
            return at_beginning
        return at_beginning + self.susceptible.cumulative(thetas, profiles, self.susceptible.hazard.begins, times)

    def cumulative(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> Array:
        log_odds = self.log_odds(thetas, profiles, start)
        hazard = self.susceptible.cumulative(thetas, profiles, start, times)
        # -log(c + (1 - c) S_u), written as log1p(failed / surviving) to keep its digits when few have failed.
        failed = special.expit(-log_odds) * -np.expm1(-hazard)
        return np.log1p(failed / (special.expit(log_odds) + special.expit(-log_odds) * np.exp(-hazard)))

    def rate(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> Array:
        susceptible = special.expit(-self.log_odds(thetas, profiles, times))
        return np.where(susceptible > 0, susceptible * self.susceptible.rate(thetas, profiles, start, times), 0)

    def breaks(self, thetas: Array) -> Array:
        return self.susceptible.breaks(thetas)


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
        """Start with most of the censored as cured, and never with nobody."""
        start[self.part.coefficients.start] = special.logit(0.01 + 0.7 * self._censored)

    def cautions(self, curves: Curves, theta: Array) -> list[str]:
        """Warn if the curve has no plateau: over 5% of the susceptible are event-free at 85% of the follow-up."""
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
