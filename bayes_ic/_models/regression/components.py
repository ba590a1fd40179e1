"""What a regression is composed of, beside its hazard: wrappers around its distribution, and an observation scheme."""

from __future__ import annotations

from ..._data.responses.intervals import Intervals
from ..._hazards.curves import Curves
from ..._hazards.distributions import Distribution, renumbered
from ..._hazards.outcomes import Outcomes
from ..._hazards.profiles import Profiles
from ..._helpers.types import Array
from ..._inference.autodiff.log_likelihood import Terms
from ..._inference.estimates import Laplace
from ..._inference.problem import Problem


class Component:
    """One option of a regression. Each method does nothing unless the option has something to add."""

    def describe(self) -> list[str]:
        """Lines for the printed result."""
        return []

    def check(self, curves: Curves) -> None:
        """Refuse a model in which the data cannot determine the option."""

    def adjust_start(self, start: Array) -> None:
        """Put a better first guess into the option's own block."""

    def review(self, curves: Curves, problem: Problem, estimate: Laplace) -> Laplace:
        """The estimate, corrected or marked as unreliable if this option makes its mode meaningless."""
        return estimate

    def extremes(self, curves: Curves, problem: Problem, estimate: Laplace, level: float) -> list[Array]:
        """Parameters that the data allow at this level, though the normal approximation rules them out."""
        return []

    def cautions(self, curves: Curves, theta: Array) -> list[str]:
        """What the reader of an estimate must know."""
        return []


class Wrapper(Component):
    """An option that makes one event distribution out of another, as cure does."""

    def wrap(self, inner: Distribution, profiles: Profiles) -> Distribution:
        """The distribution that this option makes of `inner`, which has a row for each of the profiles."""
        raise NotImplementedError


class Scheme(Component):
    """How the event was observed: it turns any distribution into each subject's log-likelihood."""

    inner: Scheme | None = None
    """The scheme that this one builds on."""

    def terms(self, distribution: Distribution, subjects: Array) -> Terms:
        """The terms of some subjects' log-likelihood.

        `distribution` has a row for every subject of the cohort, and the terms number their subjects in the same way.
        """
        raise NotImplementedError

    def outcomes(self, curves: Curves) -> Outcomes:
        """How replicates and completed data are drawn."""
        return Outcomes(curves) if self.inner is None else self.inner.outcomes(curves)

    @property
    def layers(self) -> list[Scheme]:
        """This scheme and all that it builds on."""
        return [self] if self.inner is None else [self, *self.inner.layers]


class Censoring(Scheme):
    """Each event is known to an interval, and each subject is observed only because it was event-free at entry."""

    def __init__(self, intervals: Intervals) -> None:
        self.intervals = intervals

    def terms(self, distribution: Distribution, subjects: Array) -> Terms:
        return renumbered(distribution.take(subjects).log_probability(self.intervals.take(subjects)), subjects)
