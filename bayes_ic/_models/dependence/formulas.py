"""The factors of a likelihood in two times, T and W, that a copula joins."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

from ..._helpers.maths import log_failure
from ..._helpers.types import Namespace, Tensor
from .copulas import FAMILIES, Copula

Formula = Callable[..., Tensor]
NUDGE = 1e-10
NUDGE_AT_ORIGIN = 1e-30
"""What is added to a cumulative hazard, since a copula's derivatives are infinite where one is zero."""


class Formulas(NamedTuple):
    """A family's factors in the log-likelihood, each named for what is known of T and then of W."""

    between_given: Formula
    after_given: Formula
    between_after: Formula
    after_after: Formula
    recruited: Formula


@functools.cache
def _formulas(name: str) -> Formulas:
    """Return a family's formulas, in which m(t | w) = P(T <= t | W = w) and J(t, w) = P(T > t, W > w).

    `before` is the event's cumulative hazard up to `left`, `during` that from `left` to `right`, and `gap` that of W.
    """
    family = FAMILIES[name]

    def between_given(xp: Namespace, before: Tensor, gap: Tensor, theta: Tensor, during: Tensor) -> Tensor:
        """log [m(right | w) - m(left | w)]"""
        return family._conditional_between(xp, before, before + during, gap, theta)

    def after_given(xp: Namespace, before: Tensor, gap: Tensor, theta: Tensor) -> Tensor:
        """log [1 - m(left | w)]"""
        return family._conditional_above(xp, before, gap, theta)

    def between_after(xp: Namespace, before: Tensor, gap: Tensor, theta: Tensor, during: Tensor) -> Tensor:
        """log [J(left, w) - J(right, w)]"""
        upper = family._joint(xp, before, gap, theta)
        return upper + log_failure(xp, upper - family._joint(xp, before + during, gap, theta))

    def after_after(xp: Namespace, before: Tensor, gap: Tensor, theta: Tensor) -> Tensor:
        """log J(left, w)"""
        return family._joint(xp, before, gap, theta)

    def recruited(xp: Namespace, before: Tensor, gap: Tensor, theta: Tensor) -> Tensor:
        """-log J(entry, the gap's entry)"""
        return -family._joint(xp, before, gap, theta)

    return Formulas(between_given, after_given, between_after, after_after, recruited)


def formulas_of(copula: Copula) -> Formulas:
    return _formulas(next(name for name, family in FAMILIES.items() if isinstance(copula, family)))


def plus(xp: Namespace, hazard: Tensor, nudge: Tensor) -> Tensor:
    return hazard + nudge
