"""Right truncation: a row is in the data only because its event came by its cutoff.

So its likelihood is divided by the probability of that. This determines the distribution only up to the longest cutoff.
A parametric family carries it further. A flexible baseline cannot, so its curves are given an event by then.
"""

from __future__ import annotations

import numpy as np

from ...._data.responses.intervals import Intervals
from ...._data.responses.windows import Windows
from ...._hazards.curves import Curves
from ...._hazards.distributions import Distribution, negated, renumbered
from ...._hazards.hazard import Hazard
from ...._hazards.views import GivenEvent, HazardView, View
from ...._helpers.types import Array
from ...._inference.autodiff.log_likelihood import Terms
from ...._inference.estimates import Laplace
from ...._inference.parameters.penalties import pins
from ...._inference.problem import Problem
from ..components import Scheme
from .windows import Delays

_NEXT_TO_NONE = 1e-3
"""If a smaller share of the fitted delays ends by the longest cutoff, the scale has run off to infinity."""
_LEAST_SHARE_SEEN = 0.7
"""With a smaller share, summaries of the delay are mostly extrapolation."""
_LATE = 2 / 3
_MOST_LATE = 0.01
"""A tail has died out if at most this share of the events comes in the last third of the longest cutoff."""


class Cutoff(Scheme):
    """The scheme of right truncation. `windows.cutoff` (subjects,) is infinite for a row that was not truncated.

    `conditional` says that the baseline is flexible, so that curves are given an event by the `longest` cutoff.
    """

    inner: Scheme

    def __init__(self, inner: Scheme, windows: Windows, entry: Array, weights: Array, hazard: Hazard) -> None:
        self.inner = inner
        self.windows = windows
        self.entry = entry
        self.truncated = float(weights @ np.isfinite(windows.cutoff))
        self.longest = float(windows.cutoff.max())
        self.hazard = hazard
        self.conditional = np.isfinite(self.longest) and not hazard.blocks[0].report.parametric

    def terms(self, distribution: Distribution, subjects: Array) -> Terms:
        truncated = subjects[np.isfinite(self.windows.cutoff[subjects])]
        entry = self.entry[truncated]
        in_time = Intervals(entry, self.windows.cutoff[truncated], entry)
        divisor = renumbered(distribution.take(truncated).log_probability(in_time), truncated)
        return self.inner.terms(distribution, subjects) + negated(divisor)

    def view(self, unconditional: View) -> View:
        """The distribution that the data determine."""
        return GivenEvent(unconditional, self.longest) if self.conditional else unconditional

    def outcomes(self, curves: Curves) -> Delays:
        return Delays(curves, self.windows)

    def describe(self) -> list[str]:
        lines = [f"{self.truncated:,.10g} events are right-truncated."]
        if self.conditional:
            lines.append(
                f"Curves and their summaries are conditional on an event by the longest cutoff, {self.longest:g}."
            )
        return lines

    def _share_by(self, curves: Curves, view: View, theta: Array, time: float) -> float:
        """The subjects' mean probability of an event by a time."""
        return float(np.mean(-np.expm1(-view.cumulative(theta[None], curves.subjects, curves.first, time))))

    def _share_seen(self, curves: Curves, theta: Array) -> float:
        """The fitted share of all delays that end by the longest cutoff."""
        if np.isinf(self.longest):
            return 1.0
        return self._share_by(curves, HazardView(self.hazard, self.longest), theta, self.longest)

    def review(self, curves: Curves, problem: Problem, estimate: Laplace) -> Laplace:
        """Mark a fit whose delays run off to infinity, or refit a conditional curve whose level is undetermined."""
        theta = problem.objective(estimate.weak).theta(estimate.point)
        vanishing = self._share_seen(curves, theta) < _NEXT_TO_NONE
        if self.conditional and not curves.parameters.terms:
            return self._at_fixed_level(curves, problem, estimate, theta) if estimate.problems else estimate
        if vanishing:
            estimate.converged = False
            estimate.problems = [
                "The likelihood has no finite maximum, so these are not estimates. Under right truncation, these "
                "data cannot tell a long delay from a far longer one. Give the baseline's scale a prior, by "
                "priors=, and sample()."
            ]
        return estimate

    def _at_fixed_level(self, curves: Curves, problem: Problem, estimate: Laplace, theta: Array) -> Laplace:
        """The mode with each stratum's cumulative hazard at the longest cutoff held in place.

        Without covariates that level says nothing about the curve given an event, so the likelihood may be flat in it.
        """
        if problem.objective(estimate.weak).smoothed:
            return estimate
        held: Terms = []
        for block in self.hazard.blocks:
            integrals = block.curve.cumulative(np.eye(block.size), np.full((1, 1, 1), self.longest))[:, 0].T
            # Any moderate level serves, so one that has drifted towards 0 or infinity is brought back.
            level = np.clip(integrals @ block.of(theta), 0.3, 3)
            held += pins(block, level, 1e-3 * level, integrals)
        pinned = problem.mode(estimate.weak, estimate.errors, held)
        return pinned if pinned.converged else estimate

    def cautions(self, curves: Curves, theta: Array) -> list[str]:
        """Warn if much of the delay's distribution may lie beyond the longest cutoff."""
        if self.conditional:
            late = 1 - self._share_by(curves, curves.view(None), theta, _LATE * self.longest)
            if late <= _MOST_LATE:
                return []
            return [
                f"Events still come near the longest cutoff, {self.longest:g}, and the data cannot tell how many "
                "come after it. A flexible baseline gives only the distribution up to that cutoff. The curves, the "
                "mean and the percentiles describe the events that come by then, and so understate the whole delay. "
                "To go further, assume a family such as LogNormal()."
            ]
        if (share := self._share_seen(curves, theta)) < _LEAST_SHARE_SEEN:
            return [
                f"According to the fit, only {share:.0%} of delays end by the longest cutoff. The mean and the "
                "percentiles then rest on the family and not on the data. Compare families, and use informative "
                "priors with sample()."
            ]
        return []
