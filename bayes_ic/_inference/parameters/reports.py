"""A baseline's parameters as users and other packages know them, and the way back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..._baselines.bases import BaselineCurve, PolynomialCurve, StepCurve
from ..._baselines.families import FAMILIES, ParametricCurve
from ..._helpers.maths import NUMPY
from ..._helpers.types import Array, Namespace, Tensor
from ..autodiff.nodes import Node, apply
from .blocks import Block


@dataclass(frozen=True)
class Subject:
    """The subject whose baseline is reported.

    Its linear predictor is `row`, which has a value for each of the `coefficients`, times those, plus `shift`.
    """

    link: str = "ph"
    coefficients: Block = Block("none", 0, 0)
    row: tuple[float, ...] = ()
    shift: float = 0.0

    @property
    def acts(self) -> Array:
        """Whether the linear predictor adds to the hazard, multiplies it, or stretches time, each as 1 or 0."""
        return np.array([self.link == "additive", self.link in ("ph", "po"), self.link == "aft"], float)

    def effects(self, thetas: Tensor) -> list[Tensor]:
        """Return the added hazard, the log hazard or odds ratio, and the log time ratio, at one point or at several.

        The one that the link names is the linear predictor, and the other two are zero.
        """
        eta = (self.coefficients.of(thetas) * np.array(self.row)).sum(axis=-1) + self.shift
        return [eta * on for on in self.acts]


def _weight(xp: Namespace, weight: Tensor, added: Tensor, log_ratio: Tensor) -> Tensor:
    """Return a baseline weight for a subject whose hazard is multiplied by exp(log_ratio) and then raised."""
    return weight * xp.exp(log_ratio) + added


class Report:
    """The map between a baseline's fitted parameters and those that are reported for a `subject`.

    `names` names the reported parameters, and `positive`, shaped (parameters,), marks those that cannot be negative.
    `constant` marks a hazard that was asked to be constant, as opposed to one that the data left without knots. Such a
    hazard and the named families are `parametric`.
    """

    def __init__(self, curve: BaselineCurve, constant: bool, subject: Subject) -> None:
        self.curve = curve
        self.subject = subject
        self.parametric = constant or isinstance(curve, ParametricCurve)
        if isinstance(curve, ParametricCurve):
            self.names = list(curve.family.reported)
            self.positive = np.array(curve.family.positive)
        else:
            self.names = ["rate"] if constant else _weight_names(curve)
            self.positive = np.full(curve.size, subject.link != "additive")

    def values(self, fitted: Tensor, thetas: Tensor, xp: Namespace = NUMPY) -> list[Tensor]:
        """Return columns of the reported values, from the block's `fitted` parameters along a last axis."""
        added, log_ratio, log_time_ratio = (effect[..., None] for effect in self.subject.effects(thetas))
        if isinstance(self.curve, ParametricCurve):
            arguments = (
                self.curve.centre,
                log_ratio,
                log_time_ratio,
                *(fitted[..., k, None] for k in range(self.curve.size)),
            )
            return [formula(xp, *arguments) for formula in self.curve.family.reported.values()]
        return [_weight(xp, fitted, added, log_ratio - log_time_ratio)]

    def node(self, position: int, fitted: Sequence[Node]) -> Node:
        """Return the reported value at one position as a node, from a node for each fitted parameter."""
        subject = self.subject

        def eta(factor: float) -> Node | float:
            """Return the subject's linear predictor times 1, 0 or -1, as a number if no coefficient enters it."""
            if not subject.row or not factor:
                return subject.shift * factor
            return subject.coefficients.times(np.array([subject.row]) * factor, np.array([subject.shift * factor]))

        adds, multiplies, stretches = subject.acts
        if isinstance(self.curve, ParametricCurve):
            formula = list(self.curve.family.reported.values())[position]
            return apply(formula, self.curve.centre, eta(multiplies), eta(stretches), *fitted)
        # Stretching time by exp(eta) divides a constant hazard by it.
        return apply(_weight, fitted[position], eta(adds), eta(multiplies - stretches))

    def internal(self, xp: Namespace, given: Mapping[int, Tensor], fitted: list[Tensor], theta: Tensor) -> list[Tensor]:
        """Return the `fitted` parameters, changed so that some reported ones have the values `given` by position."""
        added, log_ratio, log_time_ratio = self.subject.effects(theta)
        if isinstance(self.curve, ParametricCurve):
            return self.curve.family.internal(xp, self.curve.centre, log_ratio, log_time_ratio, given, fitted)
        return [
            (given[k] - added) * xp.exp(log_time_ratio - log_ratio) if k in given else value
            for k, value in enumerate(fitted)
        ]

    def replaces(self, position: int) -> int:
        """Return the position of the fitted parameter that a reported value stands in for."""
        return self.curve.family.replaces[position] if isinstance(self.curve, ParametricCurve) else position


def is_closed(curve: BaselineCurve, link: str) -> bool:
    """Whether a subject with other covariates has a baseline of the same family."""
    return link in FAMILIES[curve.name].closed if isinstance(curve, ParametricCurve) else link != "po"


def _weight_names(curve: PolynomialCurve | StepCurve) -> list[str]:
    """Return a name for each weight, which says at what times it acts."""
    if isinstance(curve, StepCurve):
        return [f"step at {time:.10g}" for time in curve.times]
    numbers: Array = np.arange(curve.size)
    last = len(curve.edges) - 1
    starts = curve.edges[np.clip(numbers - curve.degree, 0, last)]
    stops = curve.edges[np.clip(numbers + 1, 0, last)]
    spans = [f"({start:.8g}, {stop:.8g}]" for start, stop in zip(starts, stops, strict=True)]
    return [f"weight {k + 1} on {span}" for k, span in enumerate(spans)] if curve.degree else spans
