"""Draws of the PyMC model's free variables, worked out from draws of `theta`.

PyMC draws from its prior any free variable that a posterior lacks, and computes again all that follows from it. So
`idata` must hold them all, under the names that `_inference/pymc_model.py` gives them.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import special

from .._baselines.bases import PolynomialCurve
from .._helpers.maths import NUMPY
from .._helpers.types import Array
from .._inference.parameters.parameters import Parameters
from .._inference.priors.priors import Density, GroupPrior, Prior

Variables = dict[str, tuple[str | None, Array]]
"""By name: the dimension beyond the draws, if there is one, and the values."""

_LOG_SCALES = np.arange(-14, 10, 0.2)
"""The grid of a horseshoe's global scale, and of its product with a local one."""


def _horseshoes(parameters: Parameters) -> dict[str, tuple[Prior, list[int]]]:
    """Return each horseshoe's prior and the positions of its coefficients, by its name."""
    members: dict[Prior, list[int]] = {}
    for k, prior in parameters.general.items():
        if prior._is_horseshoe:
            members.setdefault(prior, []).append(k)
    return {f"horseshoe_{number + 1}" if number else "horseshoe": item for number, item in enumerate(members.items())}


def _with_student_priors(parameters: Parameters) -> list[int]:
    """Return the positions of the coefficients whose priors are of the Student family."""
    return [k for k in range(parameters.terms) if k not in parameters.general]


def coordinates(parameters: Parameters) -> dict[str, list[str]]:
    """Return the labels of the dimensions that hold only some of the coefficients."""
    positions = {f"{name}_term": members for name, (_, members) in _horseshoes(parameters).items()}
    positions["other_term"] = _with_student_priors(parameters)
    return {dimension: [parameters.labels[k] for k in members] for dimension, members in positions.items()}


def _draw_from_grid(log_weights: Array, rng: np.random.Generator) -> Array:
    """Draw a position along the last axis, with these unnormalised log probabilities."""
    return (log_weights + rng.gumbel(size=log_weights.shape)).argmax(axis=-1)


def _horseshoe(name: str, effects: Array, typical_global: float) -> Variables:
    """Return a horseshoe's variables, drawn given its `effects` per typical contrast, shaped (draws, terms).

    The data say nothing more of them once the effects are known, so these are draws from their posterior.
    """
    from .._inference.pymc_model import SLAB

    rng = np.random.default_rng(0)
    scales = np.exp(_LOG_SCALES)
    sds = scales / np.hypot(1, scales / SLAB)
    local_prior = 1 / np.cosh(_LOG_SCALES[:, None] - _LOG_SCALES)  # a half-Cauchy on the log scale

    def log_density(effect: Array) -> Array:
        return -((effect[:, None] / sds) ** 2) / 2 - np.log(sds)

    log_posterior = _LOG_SCALES - 2 * np.log1p((scales / typical_global) ** 2 / 3)  # a half-t on 3 degrees of freedom
    for effect in effects.T:
        log_posterior = log_posterior + np.log(special.softmax(log_density(effect), axis=1) @ local_prior)
    overall = _draw_from_grid(log_posterior, rng)
    widths = np.column_stack(
        [_draw_from_grid(log_density(effect) + np.log(local_prior[overall]), rng) for effect in effects.T]
    )
    return {
        f"{name}_global": (None, scales[overall]),
        f"{name}_local": (f"{name}_term", scales[widths] / scales[overall, None]),
        f"{name}_z": (f"{name}_term", effects / sds[widths]),
    }


def _typical_global(prior: Prior, terms: int, events: float) -> float:
    """Return the scale of the half-t prior of a horseshoe's global scale."""
    expected = prior.parameters["expected"]
    return float(expected / (terms - expected) * 2 / np.sqrt(events))


def _of_coefficients(parameters: Parameters, coef: Array, events: float) -> Variables:
    """Return the variables that make up `coef`, if some priors are not of the Student family."""
    variables: Variables = {}
    if parameters.general and (others := _with_student_priors(parameters)):
        variables["other_coef"] = "other_term", coef[:, others]
    for k, prior in parameters.general.items():
        if not prior._is_horseshoe:
            variables[f"coef_{k + 1}"] = None, coef[:, k]
    for name, (prior, members) in _horseshoes(parameters).items():
        typical_global = _typical_global(prior, len(members), events)
        variables |= _horseshoe(name, coef[:, members] / parameters.prior_scale[members], typical_global)
    return variables


def on_other_knots(thetas: Array, source: Parameters, target: Parameters) -> Array:
    """Return draws of `theta` for a model that differs only in its knots.

    Each cumulative hazard is matched by least squares, with errors weighed by their effect on survival. That is exact
    if the new basis spans the old one.
    """
    moved = np.zeros((len(thetas), target.size))
    moved[:, target.leading_block.indices] = source.leading_block.of(thetas)
    moved[:, target.other_block.indices] = source.other_block.of(thetas)
    for old, new in zip(source.blocks, target.blocks, strict=True):
        weights = old.of(thetas)
        if isinstance(old.curve, PolynomialCurve) and isinstance(new.curve, PolynomialCurve):
            edges = new.curve.edges
            times = np.linspace(edges[:-1], edges[1:], 9)[1:].ravel()
            start = np.full(len(times), edges[0])
            old_basis = old.curve.increments(start, times)
            survival = np.exp(-np.clip(old_basis @ np.nan_to_num(weights).mean(axis=0), 0, 10))[:, None]
            change = np.linalg.lstsq(survival * new.curve.increments(start, times), survival * old_basis)[0]
            weights = weights @ change.T
        moved[:, new.indices] = weights
    return moved


def free_variables(parameters: Parameters, points: Array | None, thetas: Array, events: float) -> Variables:
    """Return the free variables other than `coef` and the random effects.

    `points` are the same draws as `thetas` on the priors' scale, if they are known. `events` counts the events.
    """
    if parameters.too_many_steps:  # there is no PyMC model
        return {}
    thetas = parameters.whole.of(thetas)
    if points is None:
        points = parameters.transform.invert(thetas)
    variables = _of_coefficients(parameters, parameters.coefficients.of(thetas), events)
    for k, spread in enumerate(parameters.spreads, parameters.spread_block.start):
        variables[spread.name.replace("/", "_")] = None, spread.natural(NUMPY, thetas[:, k])
    for k, probability in parameters.probabilities.items():
        if probability.name in parameters.given:
            variables[probability.name] = None, probability.natural(NUMPY, thetas[:, k])
        else:
            variables[f"{probability.name}_log_odds"] = None, thetas[:, k]
    for name, indices, _ in parameters.baseline_priors():
        is_vector = name.endswith("_changes")
        variables[name] = (f"{name}_index", points[:, indices]) if is_vector else (None, points[:, indices[0]])
    for block, position, _ in parameters.named:
        reported = np.hstack(block.report.values(block.of(thetas), thetas))
        variables[block.name.replace("baseline", block.report.names[position])] = None, reported[:, position]
    return variables


def log_priors(parameters: Parameters, draws: Mapping[str, Array], events: float) -> Variables:
    """Return each prior's log density up to a constant, under its variable's name.

    `draws` has each free variable and `coef`, shaped (draws, values). A coefficient under a horseshoe has 0, since the
    horseshoe's own variables have its prior.
    """

    def student(values: Array, prior: GroupPrior) -> Array:
        return Density.of([(np.arange(values.shape[1]), prior)], values.shape[1]).log(NUMPY, values)

    def general(values: Array, prior: Prior) -> Array:
        return student(values, prior) if prior._is_student else prior._law().derivatives(values[:, 0])[0]

    densities: Variables = {}
    of_coef = np.zeros_like(draws.get("coef", np.empty(0)))
    for name, indices, prior in parameters.priors():
        if indices[0] < parameters.terms:
            of_coef[:, indices[0]] = student(draws["coef"][:, indices], prior)
        else:
            densities[name] = None, student(draws[name], prior)
    for k, prior in parameters.general.items():
        if not prior._is_horseshoe:
            of_coef[:, k] = general(draws["coef"][:, [k]], prior)
    natural = {each.name.replace("/", "_"): parameters.given.get(each.name, each.prior) for each in parameters.spreads}
    natural |= {
        name: parameters.given[name] for name in parameters.leading_names if name in parameters.given and name in draws
    }
    natural |= {block.name.replace("baseline", block.report.names[k]): prior for block, k, prior in parameters.named}
    densities |= {name: (None, general(draws[name], prior)) for name, prior in natural.items()}
    for name, (prior, members) in _horseshoes(parameters).items():
        typical = _typical_global(prior, len(members), events)
        densities[f"{name}_global"] = None, student(draws[f"{name}_global"], Prior("StudentT", nu=3, sigma=typical))
        densities[f"{name}_local"] = f"{name}_term", -np.log1p(draws[f"{name}_local"] ** 2)
        densities[f"{name}_z"] = f"{name}_term", -(draws[f"{name}_z"] ** 2) / 2
    return {"coef": ("term", of_coef), **densities} if parameters.terms else densities
