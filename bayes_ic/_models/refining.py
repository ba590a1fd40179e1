"""The user's model as the default priors need it: with finer knots, and a prior that lets the hazard jump."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

from .._data.choices import Restored
from .._helpers.warning_filters import ignoring
from .._inference.parameters.parameters import BASELINE_PRIORS
from .._results.description import Description

Described = TypeVar("Described", bound=Description)


def _has_default_flexible_baseline(description: Description) -> bool:
    """Return whether some baseline is flexible and has the default prior.

    A prior that the user gives a baseline is about the log weights on the knots of `fit()`, so those then stay.
    """
    parameters = description.parameters
    flexible = any(not block.report.parametric for block in parameters.blocks)
    return flexible and not parameters.too_many_steps and parameters.given.keys().isdisjoint(BASELINE_PRIORS)


def refined(description: Described, model_class: type) -> Described:
    """Return the description under the default priors, which the model's constructor builds from the same cohort.

    It is the given one if they change nothing, or if no constructor goes by the description's name.
    """
    cohort = description.cohort
    constructor = next((kind for kind in model_class.__mro__ if kind.__name__ == description.name), None)
    if constructor is None or cohort.choices.refined or not _has_default_flexible_baseline(description):
        return description
    choices = replace(cohort.choices, by_name=dict(cohort.choices.by_name), refined=True)
    data = Restored(cohort.source.frame, choices, cohort)
    with ignoring(UserWarning):  # they were given when the model was first built
        return constructor(description.formula, data, **description.keywords)._description
