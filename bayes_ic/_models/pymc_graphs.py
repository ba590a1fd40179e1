"""A model inside the user's own PyMC model, and the way back from any sampler's draws."""

from __future__ import annotations

import contextlib
import copy
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from .._helpers import compat
from .._helpers.common import DataError, listing, suggestion
from .._helpers.types import Array, Dataset, InferenceData, Tensor
from .._inference.estimates import Draws
from .._inference.pymc_model import Builder, Observed
from .._inference.sampling import nuts
from .._results import inference_data
from .._results.description import Description, SurvivalDescription

Described = TypeVar("Described", bound=Description)
_VARIABLES = ("coef", "baseline", "parameters", "offset", "event_time", "death_time", "last_state", "baseline_level")
_DIMENSIONS = ("term", "subject", "parameter")


def _offset_name(part: str | None) -> str:
    return "offset" if part is None else f"offset_{part}"


def _with_user_offsets(description: Described, parts: list[str | None]) -> Described:
    """Return a copy of a description in which a block of offsets for each part follows `theta`.

    The part None stands for all the parts.
    """
    cohort = copy.copy(description.cohort)
    cohort.choices = replace(cohort.choices, by_name=cohort.choices.by_name | {"own offsets": parts})
    return copy.deepcopy(description, {id(description.cohort): cohort})


def _vector(argument: str, value: Any, sizes: tuple[int, ...], what: str) -> Tensor:
    """Return a user's variable as a vector with one of the allowed sizes. A scalar offset is repeated.

    `argument` and `what` name the variable and its elements in the error.
    """
    if not isinstance(value, pt.Variable | list | tuple):
        value = np.asarray(value, float)
    tensor = pt.as_tensor(value).astype("float64")
    shape = tensor.type.shape
    if None in shape:
        shape = tuple(int(size) for size in tensor.shape.eval(mode="FAST_COMPILE"))
    if not shape and (argument == "offset" or sizes[0] == 1):
        return pt.full(sizes[:1], tensor)
    if len(shape) != 1 or shape[0] not in sizes:
        raise DataError(f"{argument} has the shape {shape}, and must be a vector of {sizes[0]:,} values: {what}.")
    return pt.specify_shape(tensor, shape)


def _offsets(description: SurvivalDescription, offset: Any) -> dict[str | None, Tensor]:
    """Return the user's offsets by part, with a value for each row that supplies covariates."""
    cohort = description.cohort
    data_rows = len(cohort.source)
    sizes = (data_rows, cohort.size) if cohort.response.by_visit else (data_rows,)
    given = offset if isinstance(offset, Mapping) else {None: offset}
    offsets: dict[str | None, Tensor] = {}
    for part, value in given.items():
        if part is not None and part not in description.curves.parts:
            raise DataError(
                f"offset names the part {part!r}. {suggestion(part, filter(None, description.curves.parts))}"
            )
        vector = _vector("offset", value, sizes, "one for each row of the data")
        by_row = pt.get_vector_length(vector) == data_rows
        offsets[part] = vector[cohort.positions if by_row else cohort.episodes.subject]
    return offsets


def _baseline(description: Description, baseline: Any) -> dict[int, Tensor]:
    """Return the user's baseline parameters, by their rows in `parameters()`."""
    keys = [(*block.key, name) for block in description.parameters.blocks for name in block.report.names]
    if not isinstance(baseline, Mapping):
        labels = listing([": ".join(map(str, key)) for key in keys], 8)
        vector = _vector("baseline", baseline, (len(keys),), f"the rows of parameters(), which are {labels}")
        return {row: vector[row] for row in range(len(keys))}
    by_row: dict[int, Tensor] = {}
    for name, value in baseline.items():
        rows = [row for row, key in enumerate(keys) if name in (key, key[-1])]
        if not rows:
            raise DataError(f"The baseline has no parameter {name!r}. {suggestion(name, [key[-1] for key in keys])}")
        by_row |= dict.fromkeys(rows, _vector(f"baseline[{name!r}]", value, (1,), "one number")[0])
    return by_row


def with_baseline(candidates: Sequence[Described], baseline: Any) -> Described:
    """Return the first description whose baseline has the user's parameters, or the last if the user has none."""
    if baseline is None:
        return candidates[-1]
    for description in candidates:
        with contextlib.suppress(DataError):
            _baseline(description, baseline)
            return description
    return candidates[0]


def add(
    description: Description, observed: Observed, coef: Any = None, baseline: Any = None, offset: Tensor | None = None
) -> Tensor:
    """Add the likelihood and the missing priors to the PyMC model in context, and return the observed variable.

    `coef` and `baseline` are the user's variables, if any. `offset` has the blocks that follow `theta`.
    """
    parameters = description.parameters
    events = float(description.cohort.weights @ description.cohort.outcome.event)
    builder = Builder(parameters, inference_data.coordinates(description), events)
    if coef is not None:
        what = f"the rows of summary(), which are {listing(parameters.labels, 8)}"
        coef = _vector("coef", coef, (parameters.coefficients.size,), what)
    # An additive hazard must stay positive, so the bound on its baseline depends on the offset.
    additive_offset = None if offset is None or not parameters.region.lifts else offset[: len(description.cohort.table)]
    theta = builder.theta(coef, {} if baseline is None else _baseline(description, baseline), additive_offset)
    blocks = [theta, *description.problem.latent_variables(builder, theta)]
    if offset is not None:
        blocks.append(offset)
    return builder.observe(description.problem.joint, pt.concatenate(blocks), observed)


def _clashes(model: pm.Model, name: str) -> bool:
    """Return whether the PyMC model already has one of our variables or dimensions under this name."""
    prefix = "::".join(filter(None, [model.prefix, name]))
    variables = [f"{prefix}::{variable}" if prefix else variable for variable in _VARIABLES]
    dimensions = [f"{prefix.replace('::', '_')}_{dimension}" if prefix else dimension for dimension in _DIMENSIONS]
    return any(variable in model.named_vars for variable in variables) or not set(dimensions).isdisjoint(model.coords)


def _free_name(model: pm.Model, name: str | None) -> str:
    """Return the name to put before a second model's variables, so that they do not clash with the first's."""
    if name is None:
        candidates = itertools.chain([""], (f"model{number}" for number in itertools.count(2)))
        return next(candidate for candidate in candidates if not _clashes(model, candidate))
    if _clashes(model, name):
        raise DataError(f"The model already has variables under the name {name!r}. Pass another name=.")
    return name


def extend(
    description: SurvivalDescription, observe: Any, offset: Any, coef: Any, baseline: Any, name: str | None
) -> tuple[Tensor, str]:
    """Add a model to the user's PyMC model, and return the observed variable and the prefix of the variables' names.

    `observe` gives the `Observed` of a description. The other arguments are those of `build`.
    """
    outer = pm.Model.get_context(error_if_none=False)
    if outer is None:
        raise DataError(
            "build() adds to your own model, so call it inside `with pm.Model():`. For the library's, use pymc_model."
        )
    name = _free_name(outer, name)
    with pm.Model(name) if name else outer as model:
        all_offsets = None
        if offset is not None:
            offsets = _offsets(description, offset)
            description = _with_user_offsets(description, list(offsets))
            all_offsets = pt.concatenate(list(offsets.values()))
            for part, vector in offsets.items():
                pm.Deterministic(_offset_name(part), vector)
        return add(description, observe(description), coef, baseline, all_offsets), model.prefix


def _as_prefix(name: str | None) -> str:
    return f"{name}::" if name else ""


def _prefixes(posterior: Dataset, wanted: Mapping[str, Iterable[Any]]) -> list[str]:
    """Return the prefix of each model in the draws that has the wanted variables, with the labels given for each."""

    def has_labels(variable: str, labels: Iterable[Any]) -> bool:
        draws = posterior.get(variable)
        return draws is not None and draws.ndim == 3 and list(draws[draws.dims[2]].values) == list(labels)

    last = list(wanted)[-1]
    stored = [str(variable) for variable in posterior.data_vars]
    prefixes = []
    for candidate in stored:
        if candidate == last or candidate.endswith(f"::{last}"):
            prefix = candidate.removesuffix(last)
            if all(has_labels(prefix + variable, labels) for variable, labels in wanted.items()):
                prefixes.append(prefix)
    return prefixes


def _model_variables(posterior: Dataset, wanted: Mapping[str, Iterable[Any]], name: str | None) -> dict[str, Array]:
    """Return the draws of the one model that has the wanted variables, by their names without the prefix.

    If several models match, the `name` given to `build` chooses among them.
    """
    prefixes = _prefixes(posterior, wanted)
    if name is not None and _as_prefix(name) in prefixes:
        prefixes = [_as_prefix(name)]
    if len(prefixes) != 1:
        raise DataError(
            f"The draws hold {len(prefixes)} models with the variables {listing(wanted)} of this one. Sample a model "
            "to which this one's build() was added, keep all its variables, and if there are several pass name=."
        )
    (prefix,) = prefixes
    return {
        str(variable).removeprefix(prefix): draws.to_numpy()
        for variable, draws in posterior.data_vars.items()
        if str(variable).startswith(prefix)
    }


def _wanted(description: Description) -> dict[str, Iterable[Any]]:
    """Return the labels of the variables that make up `theta`."""
    baseline_labels = inference_data.coordinates(description).get("baseline_parameter", [])
    wanted = {"coef": description.parameters.labels, "baseline": baseline_labels}
    return {name: labels for name, labels in wanted.items() if len(list(labels))}


def _sampled(candidates: Sequence[Described], posterior: Dataset, prefix: str | None) -> Described:
    """Return the description whose variables the draws hold, or the first if they hold those of none.

    One that has them under this very prefix goes before one that has them under another.
    """
    found = [(description, _prefixes(posterior, _wanted(description))) for description in candidates]
    named = [description for description, prefixes in found if prefix is not None and _as_prefix(prefix) in prefixes]
    return [*named, *(description for description, prefixes in found if prefixes), *candidates][0]


def read_draws(candidates: Sequence[Described], idata: InferenceData, prefix: str | None) -> tuple[Described, Draws]:
    """Return the description, with any offsets that the user's model added, and a sampler's draws of `theta`.

    The `candidates` differ in their knots. `prefix` is that of `build`. Without it, the draws must hold one model with
    these terms.
    """
    if not hasattr(idata, "posterior"):
        raise DataError("from_idata takes a sampler's result with a posterior group, such as that of pm.sample().")
    groups = compat.groups(idata)
    posterior = groups["posterior"].transpose("chain", "draw", ...)
    description = _sampled(candidates, posterior, prefix)
    wanted = _wanted(description)
    variables = _model_variables(posterior, wanted, prefix)
    parts = [None, *filter(None, description.curves.parts)] if isinstance(description, SurvivalDescription) else []
    offsets = {part: variables[_offset_name(part)] for part in parts if _offset_name(part) in variables}
    if any(block.shape[2:] != (len(description.cohort.table),) for block in offsets.values()):
        raise DataError("The offsets of these draws are for other rows. Call from_idata on the model that was built.")
    latent = [variables[name] for name in description.problem.latent_names]
    blocks = [*(variables[name] for name in wanted), *latent, *offsets.values()]
    points = np.concatenate([block.reshape(*block.shape[:2], -1) for block in blocks], axis=2).astype(float)
    sample_stats = groups.get("sample_stats", {})
    statistics: dict[str, Array] = {
        name: sample_stats[name].to_numpy() for name in nuts.STATISTICS.values() if name in sample_stats
    }
    draws = Draws(points, statistics, details={"scale": "theta", "seed": None, "priors": "those of your PyMC model"})
    description = _with_user_offsets(description, list(offsets)) if offsets else description
    nuts.add_diagnostics(draws, description.problem, None)
    return description, draws
