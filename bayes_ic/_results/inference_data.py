"""Draws as xarray datasets, named like the variables of the PyMC model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from .._hazards.grouped import GroupedProblem
from .._helpers import compat
from .._helpers.common import DataError, warn
from .._helpers.types import Array, Dataset, InferenceData
from .._inference.estimates import Draws
from .._version import __version__
from . import free_variables
from .description import Description, SurvivalDescription
from .recorded import labelled
from .solution import Solution, never_constant

MAX_CELLS = 100_000_000
"""The most draws times subjects that a group of `idata` may hold."""
_TIE_BREAK = 1e-10


def coordinates(description: Description) -> dict[str, Iterable[object]]:
    """Return the labels along each dimension of the model's variables."""
    parameters = description.parameters
    coords: dict[str, Iterable[object]] = {"term": parameters.labels} if parameters.terms else {}
    coords |= free_variables.coordinates(parameters)
    if parameters.beyond_coefficients.size:
        baseline_names = [f"{block.name} {name}" for block in parameters.blocks for name in block.curve.names]
        coords["baseline_parameter"] = [
            *(f"transformed {name}" for name in parameters.leading_names),
            *baseline_names,
            *parameters.extras,
        ]
    if parameters.blocks:
        coords["parameter"] = parameters.reported_labels
    for name, indices, _ in parameters.priors():
        if name.endswith("_changes"):
            coords[f"{name}_index"] = np.arange(len(indices))
    if isinstance(description, SurvivalDescription):
        labels = description.cohort.labels
        integer_labels = labels.dtype.kind in "iu" and isinstance(labels.dtype, np.dtype)
        coords["subject"] = labels.to_numpy() if integer_labels else [str(label) for label in labels]
        for grouping in description.cohort.groups:
            coords[grouping.dimension] = [str(label) for label in grouping.labels]
    else:
        coords["equation"] = [0]
    return coords


def dataset(description: Description, variables: Mapping[str, tuple[str | None, Array]], chains: int | None) -> Dataset:
    """Return a labelled dataset of variables, each given as the name of its dimension (or None) and its values.

    The first axis of the values holds the draws, chain after chain, unless `chains` is None.
    """
    import xarray

    arrays = {}
    for name, (dim, values) in variables.items():
        dims = (dim,) if dim else ()
        if chains is None:
            arrays[name] = xarray.Variable(dims, values)
        else:
            arrays[name] = xarray.Variable(("chain", "draw", *dims), values.reshape(chains, -1, *values.shape[1:]))
    data = xarray.Dataset(arrays, attrs={"inference_library": "bayes_ic", "inference_library_version": __version__})
    known = coordinates(description)
    return data.assign_coords(
        {dim: known[dim] if dim in known else np.arange(size) for dim, size in data.sizes.items()}
    )


def _parameters(
    description: Description, points: Array | None, thetas: Array, chains: int, sampled: Description | None = None
) -> Dataset:
    """Return draws of the parameters as a dataset.

    `thetas` are on the likelihood's scale. `points` are the same draws on the priors' scale, if they are known.
    `sampled` describes the PyMC model, which may have other knots.
    """
    parameters = description.parameters
    variables: dict[str, tuple[str | None, Array]] = {}
    if parameters.terms:
        variables["coef"] = "term", parameters.coefficients.of(thetas)
    if parameters.blocks:
        variables["baseline"] = "baseline_parameter", parameters.beyond_coefficients.of(thetas)
        with np.errstate(all="ignore"):
            variables["parameters"] = "parameter", np.hstack(parameters.reported(thetas))
    if isinstance(description, SurvivalDescription) and thetas.shape[1] > parameters.size:
        for column, block in zip(description.curves.effects.columns, description.curves.latent.columns, strict=True):
            variables[column.variable] = column.groups.dimension, block.of(thetas)
    events = float(description.cohort.weights @ description.cohort.outcome.event)
    sampled = sampled or description
    with np.errstate(all="ignore"):
        if sampled is not description:
            points = None
            thetas = free_variables.on_other_knots(thetas, parameters, sampled.parameters)
        free = free_variables.free_variables(sampled.parameters, points, thetas, events)
    return dataset(description, variables, chains).assign(dataset(sampled, free, chains))


def by_subject(description: Description, values: Mapping[str, Array], chains: int | None) -> Dataset:
    assert isinstance(description, SurvivalDescription)
    variables = {name: ("subject", labelled(description, name, array)) for name, array in values.items()}
    return dataset(description, variables, chains)


def check_size(solution: Solution[Description], purpose: str) -> None:
    """Raise DataError if a value for each draw and subject would be too many."""
    if len(solution.thetas) * solution.cohort.size > MAX_CELLS:
        raise DataError(
            f"{purpose} would hold more than {MAX_CELLS:,} values. Use fewer draws, or a sample of the subjects."
        )


def _sampler_groups(solution: Solution[Description], estimate: Draws, posterior: Dataset) -> dict[str, Dataset]:
    """Return the group `sample_stats` if the sampler gave any, and `log_prior` if the priors are the model's own."""
    datasets = {}
    statistics = {name: (None, values.ravel()) for name, values in estimate.statistics.items() if name != "log_prior"}
    if statistics:
        datasets["sample_stats"] = dataset(solution.description, statistics, solution.chains)
    if not estimate.own_priors:
        draws = {str(name): each.to_numpy().reshape(len(solution.thetas), -1) for name, each in posterior.items()}
        events = float(solution.cohort.weights @ solution.cohort.outcome.event)
        log_priors = free_variables.log_priors(solution.parameters, draws, events)
        datasets["log_prior"] = dataset(solution.description, log_priors, solution.chains)
    return datasets


def log_likelihood(solution: Solution[Description]) -> Dataset:
    """Return the log-likelihood at each draw, by subject or by the groups of a random intercept."""
    description = solution.description
    assert isinstance(description, SurvivalDescription)
    unit = description.cohort.groups[0].dimension if description.curves.effects.single else "subject"
    return dataset(description, {description.outcomes.name: (unit, solution.pointwise)}, solution.chains)


def groups(
    solution: Solution[Description],
    predictive: Mapping[str, Array] | None = None,
    most: int = MAX_CELLS,
    sampled: Description | None = None,
) -> dict[str, Dataset]:
    """Return the groups of `idata`.

    If draws times subjects exceed `most`, they lack the pointwise log-likelihood, and after `fit()` any random effects.
    `sampled` describes the PyMC model, if that is not the model of the solution.
    """
    description = solution.description
    chains = solution.chains
    estimate = solution.estimate
    affordable = len(solution.thetas) * description.cohort.size <= most
    points = solution.points if solution.objective.smoothed and not solution.from_pymc else None
    datasets = {
        "posterior": _parameters(
            description, points, solution.with_latent if affordable else solution.thetas, chains, sampled
        )
    }
    datasets["posterior"].attrs["method"] = "NUTS" if isinstance(estimate, Draws) else "Laplace approximation"
    if isinstance(estimate, Draws):
        datasets |= _sampler_groups(solution, estimate, datasets["posterior"])
    if not isinstance(description, SurvivalDescription):
        return datasets
    datasets["observed_data"] = by_subject(description, description.outcomes.observed(), None)
    if affordable:
        datasets["log_likelihood"] = log_likelihood(solution)
    elif most == MAX_CELLS:
        warn(f"idata has no log_likelihood group, which would hold more than {MAX_CELLS:,} values.")
    if predictive:
        datasets["posterior_predictive"] = by_subject(description, predictive, chains)
    return datasets


def prior_container(
    description: SurvivalDescription, points: Array | None, thetas: Array, outcomes: dict[str, Array]
) -> InferenceData:
    """Return an ArviZ container of draws from the prior, the outcomes that they predict, and the observed data."""
    return compat.container(
        {
            "prior": _parameters(description, points, thetas, 1),
            "prior_predictive": by_subject(description, outcomes, 1),
            "observed_data": by_subject(description, description.outcomes.observed(), None),
        }
    )


def subject_logliks(description: SurvivalDescription, thetas: Array) -> Array:
    """Return the log-likelihood of one subject of each row, given any random effects, shaped (draws, rows)."""
    problem = description.problem
    likelihood = problem.conditional if isinstance(problem, GroupedProblem) else problem.likelihood
    return likelihood.pointwise(thetas)


def _comparable(times: Array, end: float, steps: bool, rng: np.random.Generator) -> Array:
    """Return times that are all finite, by cutting them at `end`, and with their ties broken at random.

    ArviZ 0 counts every tied replicate as earlier than the observed time, which would distort its LOO-PIT plot.
    """
    tied = steps | (times >= end)
    return np.minimum(times, end) * (1 - _TIE_BREAK * tied * rng.random(times.shape))


def checking_container(
    solution: Solution[SurvivalDescription], thetas: Array, rng: np.random.Generator, censored: bool
) -> InferenceData:
    """Return an ArviZ container of replicated outcomes for each draw, with completed ones as the observed data.

    Each subject is completed from a draw of its own, so that the observed data do not lean towards any one draw.
    Those without an event keep their last visit if they are to stay `censored`.
    """
    description = solution.description
    rows = solution.cohort.expanded("ppc_data()")
    replicates = description.outcomes.replicate(thetas, rng, rows)
    completions = description.outcomes.complete(thetas, rng, rows)
    chosen_draws = rng.integers(len(thetas), size=len(rows))
    logliks = never_constant(subject_logliks(description, thetas)[:, rows])
    last = description.curves.view(description.outcomes.of).horizon
    replicated = {}
    completed = {}
    status = {}
    for name in replicates:
        values = np.vstack([completions[name][chosen_draws, np.arange(len(rows))], replicates[name]])
        values = labelled(description, name, values, words=False) if (values >= 0).all() else values
        if name.endswith("_time") or not np.isfinite(values).all():
            followed = solution.cohort.followed_until[rows] if name.endswith("_time") else np.full(len(rows), np.inf)
            end = last if (values[0] > followed).any() or not np.isfinite(values).all() else np.inf
            until = followed if censored else end
            status[name] = "person", (values[0] <= until).astype(int)
            values[0] = np.minimum(values[0], until)
            if censored:  # ArviZ would drop later replicates from its curves, as if they had never been drawn
                end = min(end, values[0].max())
            values = _comparable(values, end, description.parameters.steps, rng)
        completed[name] = "person", values[0]
        replicated[name] = "person", values[1:]
    return compat.container(
        {
            "posterior": _parameters(description, None, thetas, 1),
            "posterior_predictive": dataset(description, replicated, 1),
            "log_likelihood": dataset(description, dict.fromkeys(replicates, ("person", logliks)), 1),
            "observed_data": dataset(description, completed, None),
        }
        | ({"constant_data": dataset(description, status, None)} if status else {})
    )
