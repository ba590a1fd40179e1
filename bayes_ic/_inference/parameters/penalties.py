"""Priors that are not of the Student family, or not on the scale of `u`, as further terms beside the likelihood."""

from __future__ import annotations

import numpy as np

from ..._helpers.common import DataError
from ..._helpers.types import Array, Namespace, Tensor
from ..autodiff.derivatives import Derivatives, Trace
from ..autodiff.log_likelihood import Terms
from ..autodiff.nodes import Node, apply
from ..priors.laws import Law
from ..priors.priors import Prior
from .blocks import Block
from .parameters import Parameters


class LogDensity(Node):
    """The log density of a distribution at the values of another node."""

    def __init__(self, law: Law, child: Node) -> None:
        self.law = law
        self.child = child
        self.size = child.size

    def value(self, theta: Array) -> Array:
        return self.law.derivatives(self.child.value(theta))[0]

    def trace(self, theta: Array) -> Trace:
        child = self.child.trace(theta)
        value, first, second = self.law.derivatives(child.value)
        return Trace(value, [child], first, {(0, 0): second})

    def backward(self, trace: Trace, adjoint: Array, into: Derivatives) -> None:
        self.child.backward(trace.children[0], adjoint * trace.first, into)
        if into.wants_hessian:
            jacobian = self.child.jacobian(trace.children[0], into.active)
            into.add_products(jacobian, adjoint * trace.second[0, 0] / 2, jacobian)


def _pinned(xp: Namespace, value: Tensor, at: Tensor, unit: Tensor) -> Tensor:
    return -(value - at) * (value - at) / (2 * unit * unit)


def pins(block: Block, values: Array | float, units: Array | float, matrix: Array | None = None) -> Terms:
    """Return a term that holds a block, or `matrix` times it, at some values.

    The term is a normal log density, so moving by one of the `units` costs 1/2.
    """
    node = block.times(np.eye(block.size) if matrix is None else matrix)
    return [(apply(_pinned, node, values, units), np.zeros(node.size, int))]


def _with_mode(name: str, prior: Prior) -> Law:
    """Return the prior's distribution, or raise a `DataError` if its density is infinite somewhere."""
    if prior._is_horseshoe or not prior._law().has_mode:
        raise DataError(
            f"The prior of {name!r}, {prior}, is infinite at a point, so the posterior has no mode for fit() to find. "
            "Use sample()."
        )
    return prior._law()


def penalty_terms(parameters: Parameters, weak: bool) -> Terms:
    """Return the log densities of the priors that are not in the `density` of `u`. They belong to no subject."""
    leading = parameters.leading_block
    nodes: list[Node] = [
        LogDensity(_with_mode(parameters.labels[k], prior), leading.entry(k)) for k, prior in parameters.general.items()
    ]
    for block, position, prior in parameters.named:
        reported = block.report.node(position, [block.entry(k) for k in range(block.size)])
        nodes.append(LogDensity(_with_mode(block.report.names[position], prior), reported))
    for position, spread in zip(parameters.spread_block.indices, parameters.spreads, strict=True):
        if weak or spread.name in parameters.given:
            # A spread's mode is taken on the log scale, which keeps it off zero.
            prior = parameters.given.get(spread.name, spread.prior)
            fitted = leading.entry(position)
            nodes += [LogDensity(prior._law(), apply(spread.natural, fitted)), apply(spread.log_slope, fitted)]
    for position, each in parameters.probabilities.items():
        if each.name in parameters.given:  # its mode is taken on the log odds, which keeps it off its bounds
            value, log_slope = each.nodes(leading.entry(position))
            nodes += [LogDensity(parameters.given[each.name]._law(), value), log_slope]
    return [(node, np.zeros(1, int)) for node in nodes]
