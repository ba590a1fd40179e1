"""Each part's design as PyMC data, and its linear predictor as a variable that the likelihood depends on.

A likelihood's tree has its covariates built in. But any part can take an offset for each row, from values that follow
`theta`. So the tree is given coefficients of zero, and the whole linear predictors as those offsets. No model needs
code of its own for that.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from .._hazards.curves import OFFSETS_BY_PERIOD
from .._hazards.parts import Part
from .._hazards.time_effects import TimeEffects
from .._helpers.common import DataError, listing
from .._helpers.types import Array, Tensor
from .._helpers.warning_filters import ignoring
from .._inference.pymc_model import NEW_MODEL, Builder, checked, equals
from .._results.description import Description, SurvivalDescription, build

Described = TypeVar("Described", bound=Description)
_DESIGN = "design"
_PREDICTOR = "linear_predictor"


class Graph(pm.Model):
    """A PyMC model that keeps its linear predictors out of the draws, and explains a change that it cannot take.

    `pm.do` and `pm.observe` return plain models, so the graph itself has the checks too.
    """

    @property
    def unobserved_value_vars(self) -> list[Tensor]:
        """What a sampler records, unless it is given `var_names`."""
        return [each for each in super().unobserved_value_vars if not each.name.startswith(_PREDICTOR)]

    def set_data(self, name: str, values: Any, coords: Mapping[str, Sequence[Any]] | None = None) -> None:
        data = [each.name for each in self.data_vars]
        if name not in data:
            changeable = f"Only {listing(data, 9)} can be set." if data else "This model has no data to set."
            raise DataError(f"{name!r} cannot be set. {changeable} {NEW_MODEL}")
        if name.startswith(_DESIGN):
            labels = list(self.coords[self.named_vars_to_dims[name][1]])
            if set(getattr(values, "columns", ())) == set(labels):
                values = values[labels]
            values = np.asarray(values, float)
            if values.shape != self[name].get_value().shape or not np.isfinite(values).all():
                raise DataError(_wrong_design(name, self[name].get_value().shape))
        super().set_data(name, values, coords)


def _wrong_design(name: str, shape: tuple[int, ...]) -> str:
    return (
        f"{name} must hold finite numbers in the shape {shape}, with a row for each of the model's rows. To predict "
        f"for other subjects, pass them to a result's survival(). {NEW_MODEL}"
    )


def with_own_offsets(description: Described, parts: Sequence[str | None], by_period: bool = False) -> Described:
    """Return the description in which a block of offsets for each of these parts follows `theta`.

    The part None stands for all the parts. With `by_period`, the blocks repeat for each period of time-varying effects.
    """
    cohort = description.cohort
    chosen = {"own offsets": list(parts)} | ({OFFSETS_BY_PERIOD: True} if by_period else {})
    choices = replace(cohort.choices, by_name=cohort.choices.by_name | chosen)
    with ignoring(UserWarning):  # they were given when the model was first built
        return cast(Described, build(description.specification, cohort, choices))


def _parts(description: Description) -> list[Part]:
    """Return the parts that have coefficients. An estimating equation has one part."""
    if isinstance(description, SurvivalDescription):
        return [part for part in description.curves.parts.values() if part.coefficients.size]
    covariates = getattr(description.problem, "covariates", None)
    if covariates is None or not covariates.names:
        return []
    return [Part(None, description.parameters.coefficients, covariates, TimeEffects.constant(covariates))]


def _named(kind: str, part: Part) -> str:
    return kind if part.name is None else f"{kind}_{part.name}".replace("/", "_").replace(":", "_")


def _predictor(part: Part, design: Tensor, coef: Tensor, times: Array) -> Tensor:
    """Return a part's linear predictor at some times, shaped (rows, times). The arguments may be arrays or variables.

    It is linear in the design, so `Part.design` of the centre, and of a unit step in each covariate, determines it.
    """
    centre = part.covariates.centre
    steps = np.vstack([np.zeros(len(centre)), np.eye(len(centre))])
    encoded = np.column_stack([np.ones(len(steps)), steps + centre]) if part.intercept else steps
    terms = np.stack([part.design(encoded, np.full(len(steps), time)) for time in times], axis=1)
    terms[1:] -= terms[0]
    effects = (terms * part.coefficients.of(coef)).sum(axis=-1)
    return effects[0] + (design - centre) @ effects[1:]


class Predictors:
    """Adds the variables `design` and `linear_predictor` of each part to the PyMC model in context."""

    def __init__(self, description: Description, builder: Builder, coef: Tensor) -> None:
        self._description = description
        self._builder = builder
        self._coef = coef
        self._parts = _parts(description)
        self._cuts = description.curves.cuts if isinstance(description, SurvivalDescription) else np.empty(0)
        self._times = np.append(self._cuts, np.inf)  # one in each period
        self._outside = np.ones(description.parameters.terms)  # 1 for a coefficient that is in no part
        for part in self._parts:
            self._outside[part.coefficients.indices] = 0
        self._with_offsets = self._taking_predictors()
        self._values = [self._add(part) for part in self._parts]

    @property
    def main(self) -> Tensor:
        """The linear predictor of the first part, shaped (rows, periods)."""
        return self._values[0]

    def _taking_predictors(self) -> Description | None:
        """Return the description whose likelihood takes the linear predictors as offsets, if there is one.

        There is none if the likelihood uses the coefficients in some other way as well, which one evaluation shows.
        """
        description = self._description
        if not self._parts or not isinstance(description, SurvivalDescription):
            return None
        names = [part.name for part in self._parts]
        with_offsets = with_own_offsets(description, names, by_period=len(self._cuts) > 0)
        parameters = description.parameters
        theta = np.pad(parameters.start, (0, description.curves.latent.whole.size))
        coef = 0.01 * parameters.coefficients.of(parameters.scale) * np.cos(np.arange(parameters.terms))
        others = theta[parameters.terms :]
        offsets = np.vstack(
            [_predictor(part, part.covariates.design.matrix, coef, self._times) for part in self._parts]
        )
        with np.errstate(all="ignore"):
            wanted = description.problem.joint.by_subject.value(np.concatenate([coef, others]))
            moved = np.concatenate([coef * self._outside, others, offsets.T.ravel()])
            found = with_offsets.problem.joint.by_subject.value(moved)
        return with_offsets if np.allclose(found, wanted, rtol=1e-7, atol=1e-9, equal_nan=True) else None

    def _rows(self) -> str:
        """Return the dimension of the rows that supply covariates: the subjects, or positions in the data."""
        cohort = self._description.cohort
        by_subject = np.array_equal(cohort.episodes.row, np.arange(cohort.size)) and len(cohort.table) == cohort.size
        if by_subject and isinstance(self._description, SurvivalDescription):
            return self._builder.dimension("subject")
        return self._builder.dimension("row", cohort.positions)

    def _design(self, part: Part) -> Tensor:
        """Add a part's design, and return it behind a check of any change."""
        matrix = np.array(part.covariates.design.matrix, float)
        labels = list(part.covariates.names)
        if not labels:
            return pt.as_tensor(matrix)
        name = _named(_DESIGN, part)
        dimension = "term" if labels == self._description.parameters.labels else _named("covariate", part)
        data = pm.Data(name, matrix, dims=(self._rows(), self._builder.dimension(dimension, labels)))
        usable = pt.eq(data.shape, np.array(matrix.shape)).all() & ~(pt.isnan(data) | pt.isinf(data)).any()
        design = pt.specify_shape(checked(data, usable, _wrong_design(name, matrix.shape)), matrix.shape)
        if self._with_offsets is None:
            return checked(design, equals(design, matrix), self._fixed(name))
        for reason, fixed in self._used_elsewhere(part).items():
            if fixed:
                message = f"{listing(labels[k] for k in fixed)} {reason} too, so it cannot change. {NEW_MODEL}"
                design = checked(design, equals(design[:, fixed], matrix[:, fixed]), message)
        return design

    def _used_elsewhere(self, part: Part) -> dict[str, list[int]]:
        """Return the columns of a design that the likelihood also uses outside the linear predictor, by their use."""
        assert isinstance(self._description, SurvivalDescription)
        slopes = {column.term for column in self._description.curves.effects.columns if part.shifted}
        by = self._description.specification.keywords.get("by")
        names_by = re.compile(rf"(?<![\w.]){re.escape(str(by))}(?![\w.])").search
        labels = list(enumerate(part.covariates.names))
        return {
            "has a random slope": [k for k, label in labels if label in slopes],
            "defines the groups of by=": [k for k, label in labels if by and names_by(label)],
        }

    def _fixed(self, name: str) -> str:
        return f"{self._description.name} has its covariates built in, so {name} cannot change. {NEW_MODEL}"

    def _add(self, part: Part) -> Tensor:
        """Add a part's variables, and return its linear predictor, shaped (rows, periods)."""
        name = _named(_PREDICTOR, part)
        if not len(part.timing.cuts):
            values = _predictor(part, self._design(part), self._coef, self._times[:1])[:, 0]
            return pt.stack([self._builder.named(name, values, self._rows())] * len(self._times), axis=1)
        values = _predictor(part, self._design(part), self._coef, self._times)
        periods = [f"({start:.6g}, {stop:.6g}]" for start, stop in zip([0, *self._cuts], self._times, strict=True)]
        return self._builder.named(name, values, self._rows(), self._builder.dimension("period", periods))

    def for_likelihood(self) -> tuple[Description, Tensor, Tensor | None]:
        """Return the description whose likelihood to use, with its coefficients and the offsets that follow `theta`."""
        coef = self._coef
        if self._with_offsets is not None:
            coef = coef * self._outside if self._outside.any() else pt.as_tensor(self._outside)
            return self._with_offsets, coef, pt.concatenate(self._values).T.flatten()
        for part, values in zip(self._parts, self._values, strict=True):
            own = _predictor(part, pt.as_tensor(part.covariates.design.matrix), self._coef, self._times)
            changed = pt.abs(values - own) > 1e-8 * (1 + pt.abs(own))
            coef = checked(coef, ~changed.any(), self._fixed(_named(_PREDICTOR, part)))
        return self._description, coef, None
