"""A log-likelihood: terms that add up to one value per subject."""

from __future__ import annotations

import copy
import functools
import operator
from collections.abc import Callable, Iterator

import numpy as np

from ..._helpers.progress import with_progress
from ..._helpers.types import Array, Tensor
from .derivatives import Derivatives, Trace
from .nodes import Node, Sum

Terms = list[tuple[Node, Array]]
"""Nodes, each with the number of the subject to whom each of its rows belongs."""


class Likelihood:
    """A log-likelihood in `size` parameters: the weighted sum of the rows of some terms.

    `weights`, shaped (subjects,), holds the frequency weights, and the node `by_subject` has a row for each subject.
    `_terms` holds each term's node with the weights of its rows.
    """

    def __init__(self, terms: Terms, weights: Array, size: int) -> None:
        self.by_subject = Sum(terms, len(weights))
        self.weights = weights
        self.size = size
        self._terms = [(node, weights[subjects]) for node, subjects in self.by_subject.parts]

    def plus(self, terms: Terms) -> Likelihood:
        """Return a copy with further terms of weight 1 that belong to no subject. Its traces serve this one too."""
        extended = copy.copy(self)
        extended._terms = self._terms + [(node, np.ones(node.size)) for node, _ in terms]
        return extended

    def evaluate(self, theta: Array) -> tuple[float, Trace]:
        """Return the log-likelihood, or minus infinity where it is undefined, and a trace whose value is `theta`."""
        with np.errstate(all="ignore"):
            traces = [node.trace(theta) for node, _ in self._terms]
            value = float(sum(weights @ trace.value for (_, weights), trace in zip(self._terms, traces, strict=True)))
        return (value if np.isfinite(value) else -np.inf), Trace(theta, traces)

    def derivatives(self, trace: Trace, *, hessian: bool = True, active: Array | None = None) -> Derivatives:
        """Return the gradient and Hessian at the point of a trace. `Derivatives` explains the options."""
        into = Derivatives(self.size, hessian=hessian, active=active)
        with np.errstate(all="ignore"):
            for (node, weights), child in zip(self._terms, trace.children, strict=True):
                node.backward(child, weights, into)
        return into

    def scores(self, trace: Trace, directions: Array) -> Array:
        """Return each subject's score along each column of `directions`, shaped (subjects, directions)."""
        return self.by_subject.push(trace, directions)

    def term_scores(self, trace: Trace, directions: Array) -> Iterator[tuple[Node, Array, Array, Array]]:
        """Yield each term, with its rows' weights, values and derivatives along each direction."""
        for (node, weights), child in zip(self._terms, trace.children, strict=True):
            yield node, weights, child.value, node.push(child, directions)

    def pointwise(self, thetas: Array) -> Array:
        """Return each subject's log-likelihood at each draw, shaped (draws, subjects)."""
        batches = with_progress(self.by_subject.batches_of(thetas), "Log-likelihood by subject")
        with np.errstate(all="ignore"):
            return np.concatenate([self.by_subject.values(batch) for batch in batches])

    def total(self, values: Callable[[Node], Tensor]) -> Tensor:
        """Return the log-likelihood, given a function that computes the values of a term's rows."""
        return functools.reduce(operator.add, (values(node) @ weights for node, weights in self._terms))


class WithoutLatent(Likelihood):
    """A log-likelihood in which the latent values that follow the parameters are zero. `latent` counts them."""

    latent = 0

    def evaluate(self, theta: Array) -> tuple[float, Trace]:
        value, trace = super().evaluate(np.append(theta, np.zeros(self.latent)))
        return value, Trace(theta, trace.children)
