"""Integrals over the unseen time at which one of several hazards struck."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._baselines.bases import PolynomialCurve
from .._baselines.families import ParametricCurve
from .._helpers.common import DataError
from .._helpers.maths import gauss_legendre
from .._helpers.types import Array, Namespace, Tensor, Times
from .profiles import Profiles
from .views import HazardView, View

NODES = 8
"""The nodes of Gauss-Legendre quadrature in each stretch."""
_EVENTS_PER_STRETCH = 4
"""The most events that a subject may expect in one stretch, at the crude rate.

The nodes integrate exp(-x) to five digits for a subject with four times that rate.
"""
_MOST_STRETCHES = 200
_GROWTH = 1.25
"""Beyond the data, each stretch ends at this multiple of its start."""
_MOST_STRETCHES_BEYOND = 60


def mean_survival(xp: Namespace, one: Tensor, other: Tensor) -> Tensor:
    """Return the mean of exp(-h) as h runs evenly between two cumulative hazards.

    It is (exp(-one) - exp(-other)) / (other - one), and is found by a series where the two are near each other.
    """
    difference = other - one
    s = difference * difference / 4
    near = s < 0.0025  # the series is that of sinh(x) / x in s = x^2, whose next term is then about 1e-16
    first = xp.exp(-xp.where(near, (one + other) / 2, one))
    series = first * (1 + s * (1 / 6 + s * (1 / 120 + s / 5040)))
    return xp.where(near, series, (first - xp.exp(-other)) / xp.where(near, 1.0, difference))


def passage(xp: Namespace, a01: Tensor, a02: Tensor, a12: Tensor) -> Tensor:
    """Return the probability of being in state 1 after a stretch of constant rates that began in state 0.

    The arguments are the cumulative hazards of the moves 0->1, 0->2 and 1->2 over the stretch.
    """
    return a01 * mean_survival(xp, a01 + a02, a12)


class Stretches:
    """Several hazards, and the sorted `cuts` that divide time into stretches on which one quadrature rule is accurate.

    `constant` says whether every baseline is constant on each stretch, so that no quadrature is needed. A hazard may be
    singular at time 0 in the stretches that end by `singular_until`. The data run from `first` to `last`.
    """

    def __init__(self, views: Sequence[HazardView], first: float, last: float) -> None:
        self.views = list(views)
        self.last = last
        self.hazards = [view.hazard for view in self.views]
        curves = [block.curve for view in self.views for block in view.hazard.blocks]
        self.constant = all(isinstance(curve, PolynomialCurve) and curve.degree == 0 for curve in curves)
        cuts = [np.empty(0), *(curve.edges[1:-1] for curve in curves if isinstance(curve, PolynomialCurve))]
        self.singular_until = 0.0
        if not self.constant:
            fastest = max(block.rate for view in self.views for block in view.hazard.blocks)
            stretches = max(4, round(fastest * (last - first) / _EVENTS_PER_STRETCH))
            if stretches > _MOST_STRETCHES:
                raise DataError(
                    "A transition is too fast, relative to the length of follow-up, for smooth baselines to be "
                    "integrated accurately. Use the default baselines or Piecewise(), which need no quadrature."
                )
            cuts.append(np.linspace(first, last, stretches + 1)[1:-1])
        if any(isinstance(curve, ParametricCurve) for curve in curves):  # a power of time is not smooth at 0
            # So the stretches shrink geometrically towards 0, each a third of the next.
            cuts.append(last / 4 / 3.0 ** np.arange(1, 7))
            self.singular_until = cuts[-1][-1]
        self.cuts = np.unique(np.concatenate(cuts))

    def quadrature(self, start: Array, stop: Array) -> tuple[Array, Array]:
        """Return Gauss-Legendre nodes and weights along a new last axis, crowded towards any singularity at 0."""
        shares, weights = gauss_legendre(np.zeros(()), np.ones(()), NODES)
        # Substituting t = u^4 smooths a power of t at 0. The weights take its Jacobian.
        power = np.where(stop <= self.singular_until, 4.0, 1.0)[..., None]
        length = (stop - start)[..., None]
        return start[..., None] + length * shares**power, length * weights * power * shares ** (power - 1)

    def amounts(self, thetas: Array, profiles: Profiles, start: Array, stop: Array) -> list[Array]:
        """Return the cumulative hazard of each view over (start, stop], shaped (draws, profiles, times)."""
        return [view.cumulative(thetas, profiles, start, stop) for view in self.views]

    def edges(self, times: Array) -> Array:
        """Return the starts of the stretches from 0 up to the latest of the times."""
        latest = times.max()
        stretches_beyond = min(np.log(max(latest / self.last, 1)) / np.log(_GROWTH), _MOST_STRETCHES_BEYOND)
        beyond = self.last * _GROWTH ** np.arange(stretches_beyond)
        return np.concatenate([[0], self.cuts[self.cuts < latest], [] if self.constant else beyond])


class FirstOf(View):
    """The time at which the first of some of the hazards strikes."""

    def __init__(self, stretches: Stretches, views: Sequence[HazardView]) -> None:
        super().__init__(stretches.last)
        self.cuts = stretches.cuts
        self.views = views
        self.cost = len(views)

    def cumulative(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> Array:
        return np.sum([view.cumulative(thetas, profiles, start, times) for view in self.views], axis=0)

    def rate(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> Array:
        return np.sum([view.rate(thetas, profiles, start, times) for view in self.views], axis=0)

    def breaks(self, thetas: Array) -> Array:
        return self.cuts
