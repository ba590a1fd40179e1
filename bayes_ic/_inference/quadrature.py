"""Each group's likelihood with its random intercept integrated out, by adaptive Gauss-Hermite quadrature.

With l(b) a group's log-likelihood plus the log density of its effect, and E the mean under weights exp(l),

    gradient of log integral = E[l'],        Hessian = E[l''] + E[l' l'^T] - E[l'] E[l']^T        (Louis, 1982).

Nodes stay where they are for as long as they suit the integrand, so near a maximum these are the exact derivatives.
Derivatives are taken one node at a time, and values in small batches, so memory does not grow with their number.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np
from scipy import special

from .._helpers.types import Array
from .autodiff.derivatives import Derivatives, Jacobian, Trace, merged
from .autodiff.matrices import scaled
from .autodiff.nodes import Node
from .parameters.blocks import Block
from .parameters.frailties import Normal

_ORDERS = (15, 23, 35, 53, 81, 121, 181, 271)
"""The numbers of nodes that are tried in turn. Each is about 1.5 times the last."""
_TOLERANCE = 2e-5
"""In the whole log-likelihood of up to 1,000 groups, and in proportion for more."""
_NEGLIGIBLE = 1e-14
"""A node with a smaller share of its group's integral adds nothing to the derivatives."""


@functools.cache
def _rule(order: int) -> tuple[Array, Array]:
    """Return Gauss-Hermite nodes, and the log weights that integrate a function as it stands.

    Nodes that are far out add nothing, and are left out.
    """
    nodes, weights = special.roots_hermitenorm(order)
    kept = np.abs(nodes) < 13
    return nodes[kept], np.log(weights[kept]) + nodes[kept] ** 2 / 2


class Integrated(Node):
    """Each group's marginal log-likelihood, as a node with a row for each group.

    `joint` gives a group's log-likelihood plus the log density of its effect. The groups' `effects` follow the
    parameters in `theta`. `order` is that of the quadrature rule. `_centre` and `_width`, shaped (groups,), place its
    nodes on the scale on which the effects' distribution has normal tails. `_adapted_moments` holds the posterior means
    and standard deviations from when they were placed.
    """

    def __init__(self, joint: Node, law: type[Normal], log_spread: Block, effects: Block) -> None:
        self.joint = joint
        self.law = law
        self.log_spread = log_spread
        self.effects = effects
        self.size = joint.size
        self.order = _ORDERS[0]
        self._calibrated = False
        self._centre = np.zeros(self.size)
        self._width = np.ones(self.size)
        self._last_point = np.zeros(effects.start)
        self._adapted_moments: tuple[Array, Array] | None = None

    def restarted(self) -> Integrated:
        """Return the same integral without the nodes that earlier evaluations have placed."""
        return Integrated(self.joint, self.law, self.log_spread, self.effects)

    def _with_effects(self, theta: Array, effects: Array) -> Array:
        """Return `theta` with these effects, or a point for each row of them."""
        point = np.empty((*effects.shape[:-1], max(len(theta), self.effects.stop)))
        point[..., : len(theta)] = theta
        point[..., self.effects.positions] = effects
        return point

    def _log_integrand(self, theta: Array, normal_scale: Array) -> Array:
        """Return each group's log integrand at its points on the normal scale, or minus infinity where undefined."""
        effects, log_slopes = self.law.stretched(np, normal_scale)
        points = self._with_effects(theta, effects)
        values = (self.joint.value(points) if points.ndim == 1 else self.joint.values(points)) + log_slopes
        return np.where(values < np.inf, values, -np.inf)

    def _adapt(self, theta: Array) -> None:
        """Move each group's nodes to the mode of its integrand, and scale them by the curvature there.

        Newton's method finds every group's mode at once, by differences half a width apart.
        """
        spread = np.exp(self.log_spread.of(theta).item())
        centre = np.clip(self._centre, -6 * spread, 6 * spread)
        width = np.minimum(self._width, spread)
        height = self._log_integrand(theta, centre)
        if not np.isfinite(height).all():
            centre = np.where(np.isfinite(height), centre, 0)
            height = self._log_integrand(theta, centre)
        for _ in range(60):
            gap = np.minimum(width / 2, 0.5)
            up, down = self._log_integrand(theta, np.array([centre + gap, centre - gap]))
            # No width exceeds twice the spread, and no step exceeds 2. A step below 0.15 widths is not worth taking.
            curvature = np.fmax((2 * height - up - down) / gap**2, 0.25 / spread**2)
            step = np.clip(np.nan_to_num((up - down) / (2 * gap) / curvature), -2, 2)
            old_width = width
            width = np.where(np.isfinite(curvature), curvature**-0.5, width / 4)
            step[np.abs(step) < 0.15 * width] = 0
            if not step.any() and (np.abs(np.log(width / old_width)) < 1).all():
                break
            # Backtrack in the groups whose integrand would fall.
            for _ in range(8):
                reached = self._log_integrand(theta, centre + step)
                worse = reached < height
                if not worse.any():
                    break
                step = np.where(worse, step / 3, step)
            if (worse | (step == 0)).all() and (width > old_width / 2).all():
                break
            centre = np.where(worse, centre, centre + step)
            height = np.maximum(height, reached)
        self._centre = centre
        self._width = width

    def _integrate(self, theta: Array, order: int) -> tuple[Array, Array]:
        """Return the log integrals, and each node's share of them, shaped (nodes, groups)."""
        nodes, log_weights = _rule(order)
        batches = self.joint.batches_of(nodes[:, None])
        terms = np.concatenate([self._log_integrand(theta, self._centre + self._width * batch) for batch in batches])
        terms += log_weights[:, None]
        top = terms.max(axis=0)
        shares = np.exp(terms - top)
        total = shares.sum(axis=0)
        return top + np.log(total * self._width), shares / total

    def _moments(self, shares: Array) -> tuple[Array, Array]:
        """Return each group's posterior mean and standard deviation, in the units of the rule's nodes."""
        nodes = _rule(self.order)[0]
        mean = nodes @ shares
        return mean, np.sqrt(np.maximum(nodes**2 @ shares - mean**2, 0))

    def refine(self, theta: Array) -> bool:
        """Add nodes until more make no difference at this point, and return whether any were added."""
        self._calibrated = True
        old_order = self.order
        with np.errstate(all="ignore"):
            coarser = self.value(theta)
            for order in _ORDERS[_ORDERS.index(self.order) + 1 :]:
                finer = self._integrate(theta, order)[0]
                if not np.abs(finer - coarser).sum() > _TOLERANCE * max(1, self.size / 1000):
                    break
                self.order = order
                coarser = finer
        return self.order > old_order

    @property
    def exhausted(self) -> bool:
        """Whether the rule has as many nodes as it can have."""
        return self.order == _ORDERS[-1]

    def value(self, theta: Array) -> Array:
        return self.trace(theta).value

    def trace(self, theta: Array) -> Trace:
        """Return the log integrals, after moving the nodes if they no longer suit the integrand.

        The trace's children hold `theta` and the effects at the nodes, and its `first` holds the nodes' shares. Effects
        and shares are shaped (nodes, groups).
        """
        if not self._calibrated:
            self.refine(theta)
        suits = False
        if self._adapted_moments is not None and np.abs(theta[: self.effects.start] - self._last_point).max() < 0.1:
            values, shares = self._integrate(theta, self.order)
            mean, sd = self._moments(shares)
            mean_then, sd_then = self._adapted_moments
            # The nodes stay if no mean has moved by 0.3 of their width, and no standard deviation by a tenth.
            suits = bool(((np.abs(mean - mean_then) < 0.3) & (np.abs(sd / sd_then - 1) < 0.1)).all())
        if not suits:
            kept = self._centre, self._width
            self._adapt(theta)
            values, shares = self._integrate(theta, self.order)
            if not np.isfinite(values).all():  # a wild trial point must not spoil the next one's start
                self._centre, self._width = kept
                self._adapted_moments = None
                return Trace(values, [Trace(theta), Trace(np.zeros_like(shares))], shares)
            self._adapted_moments = self._moments(shares)
        self._last_point = theta[: self.effects.start].copy()
        effects = self.law.stretched(np, self._centre + self._width * _rule(self.order)[0][:, None])[0]
        return Trace(values, [Trace(theta), Trace(effects)], shares)

    def _nodes(self, trace: Trace) -> Iterator[tuple[Array, Trace]]:
        """Yield each quadrature node's shares of the integrals, and the trace of `joint` there.

        Where its share is negligible a node moves to the mode, whose derivatives are finite.
        """
        theta, effects = (child.value for child in trace.children)
        modes = np.take_along_axis(effects, trace.first.argmax(axis=0)[None], 0)[0]
        for shares, at_node in zip(trace.first, effects, strict=True):
            used = ~(shares < _NEGLIGIBLE)
            if used.any():
                yield shares * used, self.joint.trace(self._with_effects(theta, np.where(used, at_node, modes)))

    def backward(self, trace: Trace, adjoint: Array, into: Derivatives) -> None:
        mean: Jacobian = {}
        for shares, node_trace in self._nodes(trace):
            self.joint.backward(node_trace, adjoint * shares, into)
            if into.wants_hessian:
                scores = self.joint.jacobian(node_trace, into.active)
                into.add_products(scores, adjoint * shares / 2, scores)
                mean = merged([mean, {columns: scaled(matrix, shares) for columns, matrix in scores.items()}])
        into.add_products(mean, -adjoint / 2, mean)

    def push(self, trace: Trace, directions: Array) -> Array:
        return functools.reduce(
            np.add,
            (shares[:, None] * self.joint.push(node_trace, directions) for shares, node_trace in self._nodes(trace)),
        )

    def posterior(self, theta: Array) -> tuple[Array, Array]:
        """Return the posterior mean and standard deviation of each group's effect."""
        with np.errstate(all="ignore"):
            trace = self.trace(theta)
        effects = trace.children[1].value
        mean = (trace.first * effects).sum(axis=0)
        return mean, np.sqrt((trace.first * (effects - mean) ** 2).sum(axis=0))

    def draw(self, theta: Array, rng: np.random.Generator) -> Array:
        """Return a draw of each group's effect from its posterior.

        A node is drawn by its share and jittered over its cell. The jitter adds the variance cell^2 / 12, which is
        then taken back, as in Sheppard's correction.
        """
        with np.errstate(all="ignore"):
            shares = self.trace(theta).first
            nodes = _rule(self.order)[0]
        mean, sd = self._moments(shares)
        cells = np.gradient(nodes)
        chosen = (shares.cumsum(axis=0)[:-1] < rng.random(self.size)).sum(axis=0)
        blurred = nodes[chosen] + cells[chosen] * (rng.random(self.size) - 0.5)
        drawn = mean + (blurred - mean) * sd / np.sqrt(sd**2 + cells**2 @ shares / 12)
        return self.law.stretched(np, self._centre + self._width * drawn)[0]
