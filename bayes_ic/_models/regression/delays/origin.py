"""An origin that is known only to a window (Reich et al., 2009; Park et al., 2024).

Times count from the window's start, and the origin e is uniform within it. The event's time on that calendar is e + T,
whose distribution function is the mean of F(s - e). That mean is split at e = left, where the integrand has a kink.
Each part is integrated in the cube root of the time to its kink, which is smooth though F begins as a power of time.
"""

from __future__ import annotations

import numpy as np

from ...._data.responses.intervals import Intervals
from ...._data.responses.windows import Windows
from ...._hazards.curves import Curves
from ...._hazards.distributions import Distribution, renumbered
from ...._helpers.maths import gauss_legendre, product, ranges
from ...._helpers.types import Array, Namespace, Tensor
from ...._inference.autodiff.log_likelihood import Likelihood, Terms, WithoutLatent
from ...._inference.autodiff.nodes import Node, Sum, apply
from ...._inference.optimise.objective import Objective
from ..components import Scheme
from .windows import Delays

_ORDER = 4
_PANELS = (4, 6, 9, 14, 21, 32, 48, 72, 108, 162)
"""How many panels of the rule span the cube root of a typical delay."""

_TOLERANCE = 1e-7
"""The largest mean error of the quadrature in a row's log-likelihood."""

_TRIAL_ROWS = 1500


def _log_weighted(xp: Namespace, probability: Tensor, weight: Tensor) -> Tensor:
    return xp.log(weight * probability)


def _log_sum(xp: Namespace, probability: Tensor, certain: Tensor) -> Tensor:
    return xp.log(probability + certain)


def _nodes(low: Array, high: Array, step: float) -> tuple[Array, Array, Array]:
    """For integrals over (low, high): each node's row, time and weight. `step` is a panel's width in cube roots."""
    # Composite Gauss-Legendre in r = t^(1/3), so dt = 3 r^2 dr. The cap on panels bounds the memory.
    low = np.cbrt(low)
    lengths = np.cbrt(high) - low
    panels = np.ceil(np.minimum(lengths / step, 400)).astype(int)
    row, number = ranges(np.zeros_like(panels), panels)
    width = lengths[row] / panels[row]
    start = low[row] + width * number
    roots, weights = (array.ravel() for array in gauss_legendre(start, start + width, _ORDER))
    return np.repeat(row, _ORDER), roots**3, 3 * roots**2 * weights


class CalendarTime(Distribution):
    """The time of the event since the start of a window of this `width` (rows,), if `delay` runs from the origin."""

    def __init__(self, delay: Distribution, width: Array, step: float) -> None:
        self.delay = delay
        self.width = width
        self.step = step

    def take(self, rows: Array) -> CalendarTime:
        return CalendarTime(self.delay.take(rows), self.width[rows], self.step)

    def log_probability(self, intervals: Intervals) -> Terms:
        """The log probability of each row's interval on the calendar. Only rows with a known origin may enter late."""
        uncertain = self.width > 0
        terms: Terms = []
        if len(rows := np.flatnonzero(~uncertain)):
            terms += renumbered(self.delay.take(rows).log_probability(intervals.take(rows)), rows)
        if len(rows := np.flatnonzero(uncertain & intervals.exact)):
            # The density is the probability of an interval as wide as the window, over that width.
            times = intervals.right[rows]
            within = self.delay.take(rows).probability(np.maximum(times - self.width[rows], 0), times)
            terms.append((apply(_log_weighted, within, 1 / self.width[rows]), rows))
        if len(rows := np.flatnonzero(uncertain & ~intervals.exact & ((intervals.left > 0) | intervals.event))):
            terms.append((self.take(rows)._log_mean(intervals.left[rows], intervals.right[rows]), rows))
        return terms

    def _log_mean(self, left: Array, right: Array) -> Node:
        """The log of the mean over the origin of P(left < origin + T <= right)."""
        width = self.width
        event = np.isfinite(right)
        parts: Terms = []

        # Origins before the left bound. The nodes are the shortest delay, left - origin.
        row, shortest, weight = _nodes(np.maximum(left - width, 0), left, self.step)
        weight = weight / width[row]
        if (chosen := event[row]).any():
            longest = shortest[chosen] + (right - left)[row[chosen]]
            within = self.delay.take(row[chosen]).probability(shortest[chosen], longest)
            parts.append((apply(product, within, weight[chosen]), row[chosen]))
        if (chosen := ~event[row]).any():
            later = self.delay.take(row[chosen]).survival(shortest[chosen])
            parts.append((apply(product, later, weight[chosen]), row[chosen]))

        if len(overlapping := np.flatnonzero(event & (width > left))):  # the origin may come after the left bound
            row, longest, weight = _nodes(
                np.maximum(right - width, 0)[overlapping], (right - left)[overlapping], self.step
            )
            row = overlapping[row]
            within = self.delay.take(row).probability(np.zeros(len(row)), longest)
            parts.append((apply(product, within, weight / width[row]), row))

        origin_after_last_visit = ~event * np.maximum(1 - left / width, 0)
        return apply(_log_sum, Sum(parts, len(left)), origin_after_last_visit)


class UncertainOrigin(Scheme):
    """Another scheme, which observes the event's time on the calendar in place of the delay."""

    inner: Scheme

    def __init__(self, inner: Scheme, windows: Windows, curves: Curves) -> None:
        self.inner = inner
        self.windows = windows
        self.curves = curves
        delays = curves.cohort.intervals
        self._typical_root = np.cbrt(np.median(delays.right[delays.event]))
        self._panels: int | None = None
        self._error = 0.0

    def _terms(self, distribution: Distribution, subjects: Array, panels: int) -> Terms:
        return self.inner.terms(CalendarTime(distribution, self.windows.width, self._typical_root / panels), subjects)

    def terms(self, distribution: Distribution, subjects: Array) -> Terms:
        if self._panels is None:
            self._panels, self._error = self._resolution(distribution)
        return self._terms(distribution, subjects, self._panels)

    def _resolution(self, distribution: Distribution) -> tuple[int, float]:
        """The number of quadrature panels to use, and their mean error in a row's log-likelihood.

        It is the least number whose result agrees with that of twice as many, at the mode for a subsample of the rows.
        """
        parameters = self.curves.parameters
        weights = self.curves.cohort.weights
        latent = self.curves.latent.whole.size
        subjects = np.unique(np.linspace(0, len(weights) - 1, _TRIAL_ROWS).astype(int))

        def likelihood(panels: int) -> Likelihood:
            whole = WithoutLatent(self._terms(distribution, subjects, panels), weights, parameters.size)
            whole.latent = latent
            return whole

        point = parameters.prior_start
        finer = likelihood(_PANELS[0])
        for panels in _PANELS:
            coarse = finer
            finer = likelihood(2 * panels)
            objective = Objective(coarse, parameters, weak=True, modal=False)
            point = objective.maximise(point, parameters.spread_block.indices).point
            theta = np.append(objective.theta(point), np.zeros(latent))[None]
            error = np.abs(coarse.pointwise(theta) - finer.pointwise(theta)).sum() / len(subjects)
            if error < _TOLERANCE:
                break
        return panels, float(error)

    def outcomes(self, curves: Curves) -> Delays:
        return Delays(curves, self.windows)

    def describe(self) -> list[str]:
        return [
            f"{self.curves.cohort.weights @ (self.windows.width > 0):,.10g} origins are taken as uniform over a window."
        ]

    def cautions(self, curves: Curves, theta: Array) -> list[str]:
        """Warn if even the most panels left the quadrature's error far above its tolerance."""
        if self._error <= 1000 * _TOLERANCE:
            return []
        return [
            "The delay's distribution is so narrow, relative to the origins' windows, that the integral over them "
            "is inaccurate. Use a smoother baseline."
        ]
