"""A model as a PyMC model, or inside the user's own, and the way back from any sampler's draws."""

from __future__ import annotations

import contextlib
import importlib.util
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import ancestors

from .._data.recording import subjects_of_rows
from .._helpers import compat
from .._helpers.common import DataError, listing, suggestion
from .._helpers.types import Array, Dataset, InferenceData, Tensor
from .._helpers.warning_filters import ignoring
from .._inference.estimates import Draws
from .._inference.precision import double_precision
from .._inference.pymc_model import ROUNDING, Builder, Observed, checked
from .._inference.sampling import nuts
from .._results import inference_data
from .._results.description import Description, SurvivalDescription
from .pymc_predictors import Graph, Predictors, with_own_offsets

Described = TypeVar("Described", bound=Description)
_VARIABLES = ("coef", "baseline", "parameters", "offset", "event_time", "death_time", "last_state", "baseline_level")
_DIMENSIONS = ("term", "subject", "parameter")


def _offset_name(part: str | None) -> str:
    return "offset" if part is None else f"offset_{part}"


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
    if not shape and (argument == "offset" or 1 in sizes):
        return pt.full(sizes[:1] if argument == "offset" else (1,), tensor)
    if len(shape) != 1 or shape[0] not in sizes:
        raise DataError(f"{argument} has the shape {shape}, and must be a vector of {sizes[0]:,} values: {what}.")
    return pt.specify_shape(tensor, shape)


def _constant_within_subject(description: Description, offset: Tensor) -> Tensor:
    """Return an offset by visit behind a check, for a model that reads only one of each subject's rows."""
    subjects = subjects_of_rows(description.cohort)
    rows = np.flatnonzero(subjects >= 0)
    changes = pt.abs(offset[rows] - offset[description.cohort.positions[subjects[rows]]]) > 1e-9
    message = (
        "offset changes within subject, which needs a covariate that does so too: without one, the model has a single "
        "row for each subject. Give each subject one value, or add such a covariate with covariates_from=."
    )
    return checked(offset, ~changes.any(), message)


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
        if by_row and cohort.response.by_visit and not cohort.changing:
            vector = _constant_within_subject(description, vector)
        offsets[part] = vector[cohort.positions if by_row else cohort.episodes.subject]
    return offsets


def _baseline(description: Description, baseline: Any) -> dict[int, Tensor]:
    """Return the user's variables for rows of `parameters()`, by their positions in `theta`.

    A vector may leave out the rows that come before the baselines': those of spreads and probabilities.
    """
    parameters = description.parameters
    of_baselines = [(*block.key, name) for block in parameters.blocks for name in block.report.names]
    keys = dict(enumerate([*((name,) for name in parameters.leading_names), *of_baselines], parameters.terms))
    if not isinstance(baseline, Mapping):
        what = f"the rows of parameters(), which are {listing(parameters.reported_labels, 8)}"
        vector = _vector("baseline", baseline, (len(keys), len(of_baselines)), what)
        positions = list(keys)[len(keys) - pt.get_vector_length(vector) :]
        return {position: vector[row] for row, position in enumerate(positions)}
    supplied: dict[int, Tensor] = {}
    for name, value in baseline.items():
        positions = [position for position, key in keys.items() if name in (key, key[-1])]
        if not positions:
            names = [key[-1] for key in keys.values()]
            raise DataError(f"The baseline has no parameter {name!r}. {suggestion(name, names)}")
        supplied |= dict.fromkeys(positions, _vector(f"baseline[{name!r}]", value, (1,), "one number")[0])
    return supplied


def with_baseline(candidates: Sequence[Described], baseline: Any) -> Described:
    """Return the first description whose baseline has the user's parameters, or the last if the user has none."""
    if baseline is None:
        return candidates[-1]
    for description in candidates:
        with contextlib.suppress(DataError):
            _baseline(description, baseline)
            return description
    return candidates[0]


@double_precision
def add(
    description: Description,
    observe: Callable[[Description], Observed],
    *,
    coef: Any = None,
    baseline: Any = None,
    offset: Tensor | None = None,
    flat: bool = False,
    designs: bool = False,
) -> Tensor:
    """Add the likelihood and the missing priors to the PyMC model in context, and return the observed variable.

    `observe` gives the `Observed` of a description. `coef` and `baseline` are the user's variables, and `offset`
    has the blocks that follow `theta`. With `designs`, the likelihood sees the covariates through named variables.
    """
    observed = observe(description)  # first, since it may refuse
    parameters = description.parameters
    events = float(description.cohort.weights @ description.cohort.outcome.event)
    builder = Builder(parameters, inference_data.coordinates(description), events, flat)
    if coef is not None:
        what = f"the rows of summary(), which are {listing(parameters.labels, 8)}"
        coef = _vector("coef", coef, (parameters.coefficients.size,), what)
    coef = builder.coefficients(coef)
    predictors = Predictors(description, builder, coef) if designs else None

    # An additive hazard must stay positive, so the bound on its baseline depends on the linear predictor.
    lifts = parameters.region.lifts
    additive_offset = None if offset is None or not lifts else offset[: len(description.cohort.table)]
    effects = [
        parameters.transform.effects(k, coef, additive_offset)
        if predictors is None
        else predictors.main[parameters.transform.rows_in(k)].flatten()
        for k in range(len(lifts))
    ]
    least_effects = [each[each.argmin()] for each in effects]  # the gradient of min() would count every tied row
    supplied = {} if baseline is None else _baseline(description, baseline)
    others = builder.beyond_coefficients(coef, supplied, additive_offset, least_effects)
    latent = description.problem.latent_variables(builder, pt.concatenate([coef, others]))
    others = builder.baseline(coef, others)
    margins = [
        others[lift.weights - parameters.terms].min() + least + ROUNDING * parameters.scale[lift.weights].min()
        for lift, least in zip(lifts, least_effects, strict=True)
    ]
    possible = pt.stack(margins).min() >= 0 if lifts else None

    if predictors is not None:
        description, coef, offset = predictors.for_likelihood()
        observed = observe(description)
    theta = pt.concatenate([coef, others, *latent, *([] if offset is None else [offset])])
    return builder.observe(description.problem.joint, theta, observed, possible)


def new_model(
    description: Description, observe: Callable[[Description], Observed], flat: bool, designs: bool
) -> pm.Model:
    """Return a PyMC model with nothing else in it. The arguments are those of `add`."""
    with Graph(model=None) as graph:
        add(description, observe, flat=flat, designs=designs)
    return graph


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
            description = with_own_offsets(description, list(offsets))
            all_offsets = pt.concatenate(list(offsets.values()))
            for part, vector in offsets.items():
                pm.Deterministic(_offset_name(part), vector)
        return add(description, observe, coef=coef, baseline=baseline, offset=all_offsets), model.prefix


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


def read_draws(
    candidates: Sequence[Described], idata: InferenceData, prefix: str | None, target_accept: float | None = None
) -> tuple[Described, Draws]:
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
    statistics = {
        nuts.STATISTICS.get(str(name), str(name)): values.transpose("chain", "draw").to_numpy()
        for name, values in groups.get("sample_stats", {}).items()
        if set(values.dims) == {"chain", "draw"} and values.dtype.kind in "biuf"
    }
    draws = Draws(points, statistics, of_theta=True, own_priors="those of your PyMC model")
    description = with_own_offsets(description, list(offsets)) if offsets else description
    nuts.add_diagnostics(draws, description.problem, target_accept)
    return description, draws


def _check_jax(graph: pm.Model, sampler: str) -> None:
    """Refuse a sampler that needs JAX, if the graph has an operation of our own or the sampler is not installed."""
    operations = (each.owner.op for each in ancestors([graph.logp()]) if each.owner is not None)
    if any(type(operation).__module__.startswith("bayes_ic.") for operation in operations):
        raise DataError(
            f"nuts_sampler={sampler!r} needs JAX, which cannot run the compiled code in this model's likelihood. "
            "MultiState, the gamma families and the Gaussian copula have such code. Leave out nuts_sampler, or use "
            "'nutpie' or 'pymc'."
        )
    if importlib.util.find_spec(sampler) is None:
        package = "'bayes_ic[numpyro]'" if sampler == "numpyro" else sampler
        raise DataError(f"nuts_sampler={sampler!r} is not installed. Run: pip install {package}")


def sample(graph: pm.Model, description: Description, settings: nuts.Settings) -> Draws:
    """Return the draws that `pm.sample` makes of a model's own graph, with the settings' `nuts_sampler`."""
    sampler = settings["nuts_sampler"]
    options: dict[str, Any] = {"compile_kwargs": {"mode": "NUMBA"}} if sampler == "pymc" else {}  # C compiles slowly
    if sampler in nuts.JAX_SAMPLERS:
        _check_jax(graph, sampler)
    with ignoring(UserWarning, "Skipping CheckAndRaise"):  # JAX drops the check of data that are unchanged here
        idata = pm.sample(
            settings["draws"],
            tune=settings["tune"],
            chains=settings["chains"],
            cores=settings["cores"],
            random_seed=settings["seed"],
            target_accept=settings["target_accept"],
            progressbar=settings["progress_bar"],
            nuts_sampler=sampler,
            compute_convergence_checks=False,
            model=graph,
            **options,
        )
    draws = read_draws([description], idata, None, settings["target_accept"])[1]
    if draws.points.shape[:2] != (settings["chains"], settings["draws"]):  # PyMC answers Ctrl-C with the draws so far
        raise KeyboardInterrupt
    draws.own_priors = None
    draws.seed = settings["seed"]
    return draws
