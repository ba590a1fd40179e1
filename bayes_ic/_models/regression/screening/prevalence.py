"""The option `prevalent=`: some subjects had the event before entry, as in R's PIMixture.

With p their share and S the survival of the others from entry, a subject contributes

    p                                if the event was found at entry,
    (1 - p) (S(left) - S(right))     if it was ruled out then or later,
    p + (1 - p) (1 - S(right))       if nobody looked before it was found.

Nobody is left out of the data for being a case, so nothing divides by the probability of entering.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ...._data.cohort import Cohort
from ...._data.responses.intervals import Intervals
from ...._data.responses.screening import FOUND, UNKNOWN, Screened
from ...._hazards.curves import Curves
from ...._hazards.distributions import Distribution, renumbered, summed
from ...._hazards.parts import Part
from ...._hazards.profiles import Profiles
from ...._hazards.views import View
from ...._helpers.common import TIE, DataError
from ...._helpers.maths import softplus
from ...._helpers.types import Array, Namespace, Tensor, Times
from ...._inference.autodiff.log_likelihood import Terms
from ...._inference.autodiff.nodes import Linear, Node, apply
from ..components import Wrapper
from ..fractions import Fraction


def _log_prevalent(xp: Namespace, log_odds: Tensor) -> Tensor:
    return -softplus(xp, -log_odds)


def _log_incident(xp: Namespace, log_odds: Tensor) -> Tensor:
    return -softplus(xp, log_odds)


def _log_either(xp: Namespace, log_odds: Tensor, log_survival: Tensor) -> Tensor:
    """log(p + (1 - p) (1 - S)): the event came before entry, or between entry and the first examination."""
    return xp.log(-xp.expm1(_log_incident(xp, log_odds) + log_survival))


class Prevalence(Wrapper):
    """What a known and an estimated share of prevalent cases have in common. `entry` is shaped (subjects,)."""

    possible = True
    """Whether anybody can be a prevalent case."""

    entry: Array

    def log_odds(self, thetas: Array, profiles: Profiles) -> Array:
        """The log odds of an event before entry, shaped (draws, profiles)."""
        raise NotImplementedError

    def node(self, profiles: Profiles) -> Node:
        """The same for a likelihood, for profiles of one row each."""
        raise NotImplementedError

    def wrap(self, inner: Distribution, profiles: Profiles) -> Distribution:
        return PrevalenceDistribution(inner, self, profiles.at(profiles.first_rows)) if self.possible else inner

    def views(self, among_others: dict[str | None, View]) -> dict[str | None, View]:
        """A model's views, from those of the subjects who are event-free at entry."""
        views: dict[str | None, View] = {None: WithPrevalent(among_others[None], self, float(self.entry.min()))}
        return views | {name or "incident": Incident(view, self) for name, view in among_others.items()}

    def describe(self) -> list[str]:
        line = "Curves count the prevalent cases, unless of='incident' or a later start= is given."
        if np.ptp(self.entry):
            earliest = self.entry.min()
            line += (
                f" They describe people from the earliest entry, {earliest:g}, with the prevalence at that time. "
                "prevalent_fraction() is at each subject's own entry."
            )
        return [line]


class KnownPrevalence(Prevalence):
    """Each subject is a prevalent case with the probability `share`."""

    def __init__(self, cohort: Cohort, share: float) -> None:
        self.entry = cohort.intervals.entry
        self.share = share
        self.possible = share > 0

    def log_odds(self, thetas: Array, profiles: Profiles) -> Array:
        return np.full((len(thetas), len(profiles)), special.logit(self.share))

    def node(self, profiles: Profiles) -> Node:
        return Linear(np.empty((len(profiles), 0)), 0, np.full(len(profiles), special.logit(self.share)))

    def describe(self) -> list[str]:
        return [f"A share of {self.share:g} had the event before entry.", *super().describe()]


class EstimatedPrevalence(Fraction, Prevalence):
    """The log odds of being a prevalent case are a linear predictor. `examined` says that some were tested at entry."""

    def __init__(self, cohort: Cohort, part: Part, outcome: Screened) -> None:
        super().__init__(cohort, part)
        self.entry = outcome.entry
        self.examined = bool(outcome.examined.any())
        known = cohort.weights @ outcome.examined
        self._guess = np.clip(cohort.weights @ (outcome.at_entry == FOUND) / max(known, 1), 0.05, 0.9)

    def log_odds(self, thetas: Array, profiles: Profiles) -> Array:
        return self.part.values(thetas, profiles)[:, profiles.first_rows]

    def node(self, profiles: Profiles) -> Node:
        log_odds = self.part.node(profiles)
        assert log_odds is not None
        return log_odds

    def adjust_start(self, start: Array) -> None:
        start[self.part.coefficients.start] = special.logit(self._guess)

    def check(self, curves: Curves) -> None:
        """Refuse a prevalence that the first step of the baseline could stand in for."""
        if curves.main_hazard.steps and not self._determined(curves):
            raise DataError(
                "Nobody was examined at entry, so a step function cannot tell prevalent cases from events before the "
                "first visit. Say who was examined by at_entry= or by results at entry, or give the share, as in "
                "prevalent=0.04."
            )

    def _determined(self, curves: Curves) -> bool:
        """Whether an examination at entry, or the user's prior, tells prevalent cases from early events."""
        return self.examined or self.part.coefficients.start in curves.parameters.given

    def cautions(self, curves: Curves, theta: Array) -> list[str]:
        if self._determined(curves):
            return []
        return [
            "Nobody was examined at entry, so only the baseline's shape tells prevalent cases from events before the "
            "first visit. The prevalence, and the curve of the others, rest on that shape. Say who was examined by "
            "at_entry= or by results at entry, or give the share, as in prevalent=0.04."
        ]


class PrevalenceDistribution(Distribution):
    """Some had the event before entry, and the others follow `incident` from then. `profiles` has a row for each.

    Its probabilities are not given that a subject is event-free at entry. A left bound of -infinity allows an event
    before it.
    """

    def __init__(self, incident: Distribution, prevalence: Prevalence, profiles: Profiles) -> None:
        self.incident = incident
        self.prevalence = prevalence
        self.profiles = profiles

    def take(self, rows: Array) -> PrevalenceDistribution:
        return PrevalenceDistribution(self.incident.take(rows), self.prevalence, self.profiles.at(rows))

    def _log_odds(self, rows: Array) -> Node:
        return self.prevalence.node(self.profiles.at(rows))

    def log_probability(self, intervals: Intervals) -> Terms:
        maybe_prevalent = np.isneginf(intervals.left)
        found = intervals.right <= intervals.entry
        terms: Terms = []
        if len(rows := np.flatnonzero(~maybe_prevalent)):
            terms += renumbered(self.incident.take(rows).log_probability(intervals.take(rows)), rows)
            terms.append((apply(_log_incident, self._log_odds(rows)), rows))
        if len(rows := np.flatnonzero(found)):
            terms.append((apply(_log_prevalent, self._log_odds(rows)), rows))
        if len(rows := np.flatnonzero(maybe_prevalent & ~found & intervals.event)):
            lasted = self.incident.take(rows).log_survival(intervals.entry[rows], intervals.right[rows])
            terms.append((apply(_log_either, self._log_odds(rows), summed(lasted, len(rows)) if lasted else 0.0), rows))
        return terms


def with_time_before_entry(outcome: Screened) -> Intervals:
    """The intervals as a `PrevalenceDistribution` takes them."""
    found = outcome.at_entry == FOUND
    left = np.where(found | (outcome.at_entry == UNKNOWN), -np.inf, outcome.left)
    return Intervals(left, np.where(found, outcome.entry, outcome.right), outcome.entry)


class _AroundView(View):
    """A view that differs from `inner` through the prevalence."""

    def __init__(self, inner: View, prevalence: Prevalence) -> None:
        super().__init__(inner.horizon)
        self.inner = inner
        self.prevalence = prevalence
        self.cost = inner.cost
        self.steps = inner.steps
        self.additive = inner.additive

    def cumulative(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> Array:
        return self.inner.cumulative(thetas, profiles, start, times)

    def rate(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> Array:
        return self.inner.rate(thetas, profiles, start, times)

    def breaks(self, thetas: Array) -> Array:
        return self.inner.breaks(thetas)


class Incident(_AroundView):
    """The time to the event among those who had not had it by entry."""

    def membership(self, thetas: Array, profiles: Profiles) -> Array:
        return self.inner.membership(thetas, profiles) * special.expit(-self.prevalence.log_odds(thetas, profiles))


class WithPrevalent(_AroundView):
    """The time to the event among everybody, in which the prevalent cases have it at the earliest entry, `first`."""

    def __init__(self, inner: View, prevalence: Prevalence, first: float) -> None:
        super().__init__(inner, prevalence)
        self.first = first

    def cumulative(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> Array:
        at_entry = np.logaddexp(0, self.prevalence.log_odds(thetas, profiles))[:, :, None]
        counted = np.less_equal(start, self.first * (1 + TIE)) & np.greater_equal(times, self.first * (1 - TIE))
        return super().cumulative(thetas, profiles, start, times) + counted * at_entry

    def breaks(self, thetas: Array) -> Array:
        return np.union1d(super().breaks(thetas), [self.first])

    def snapped(self, thetas: Array, times: Array) -> Array:
        return np.where(np.abs(times - self.first) < 1e-9 * self.horizon, self.first, super().snapped(thetas, times))
