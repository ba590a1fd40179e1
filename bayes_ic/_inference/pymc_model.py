"""A model's priors and likelihood as variables of a PyMC model: its own, or the user's."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from .._helpers.types import Array, ArrayLike, Tensor
from .autodiff.log_likelihood import Likelihood
from .parameters.layout import DEFAULT_LOG_ODDS
from .parameters.parameters import Parameters
from .precision import double_precision
from .priors.priors import NORMAL_DEGREES, IndependentStudent, Prior

SLAB = 2.0
"""The horseshoe's scale for effects that escape its shrinkage, per typical contrast."""


class Rescale(Transform):
    """Lets PyMC jitter and step on the scale of a typical coefficient, whatever the unit of a covariate."""

    name = "scaled"

    def __init__(self, scale: Array) -> None:
        self.scale = scale

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value / self.scale

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value * self.scale

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros_like(value) + np.log(self.scale)


@dataclass(frozen=True)
class Observed:
    """The observed variable of a PyMC model.

    `values` has an entry for each label of its `dimension`. `simulate` draws such values for each row of a matrix of
    `theta`.
    """

    name: str
    dimension: str
    values: Array
    simulate: Callable[[Array, np.random.Generator], Array]


def _student(name: str, mean: ArrayLike, scale: ArrayLike, degrees: ArrayLike, **options: object) -> Tensor:
    """Add a Student t variable to the model in context, or a normal one if its degrees of freedom say so."""
    if np.all(np.equal(degrees, NORMAL_DEGREES)):
        return pm.Normal(name, mean, scale, **options)
    return pm.StudentT(name, nu=np.minimum(degrees, 1e8), mu=mean, sigma=scale, **options)


def variable(name: str, prior: Prior, **options: object) -> Tensor:
    """Add a variable with this prior to the model in context."""
    given = {key: np.float64(value) for key, value in prior.parameters.items()}
    return getattr(pm, prior.distribution)(name, **given, **options)


class Builder:
    """Adds a model's variables to the PyMC model in context.

    Dimensions carry that model's name, as its variables do. `coords` holds their labels, and `events` counts the
    events, which sets the scale of a horseshoe.
    """

    def __init__(self, parameters: Parameters, coords: Mapping[str, Iterable[object]], events: float) -> None:
        self.parameters = parameters
        self._coords = coords
        self._events = events
        self.model = pm.modelcontext(None)

    def dimension(self, name: str, labels: Iterable[object] | None = None) -> str:
        """Return the model's name for a dimension, adding the dimension if it is new."""
        prefixed = self.model.name_for(name).replace("::", "_")
        if prefixed not in self.model.coords:
            self.model.add_coord(prefixed, self._coords[name] if labels is None else labels)
        return prefixed

    def _coefficients(self) -> Tensor:
        """Add the variable "coef", made up of one variable for each kind of prior."""
        parameters = self.parameters
        scale = parameters.scale
        by_position = {int(indices[0]): prior for _, indices, prior in parameters.priors(baseline=False)}
        student_priors = {
            k: prior for k, prior in by_position.items() if k < parameters.terms and isinstance(prior, Prior)
        }
        variables: dict[int, Tensor] = {}
        if student_priors:
            moments = np.array([prior._as_student() for prior in student_priors.values()]).T
            scaled = Rescale(scale[list(student_priors)] / 2)
            if len(student_priors) == parameters.terms:
                return _student("coef", *moments, dims=self.dimension("term"), default_transform=scaled)
            dims = self.dimension("other_term", [parameters.labels[k] for k in student_priors])
            others = _student("other_coef", *moments, dims=dims, default_transform=scaled)
            variables |= {k: others[position] for position, k in enumerate(student_priors)}
        shrunk: dict[Prior, list[int]] = {}
        for k, prior in parameters.general.items():
            if prior._is_horseshoe:
                shrunk.setdefault(prior, []).append(k)
            else:
                variables[k] = variable(f"coef_{k + 1}", prior)
        pieces = [pt.stack(list(variables.values()))] if variables else []
        order = list(variables)
        for number, (prior, members) in enumerate(shrunk.items()):
            name = f"horseshoe_{number + 1}" if number else "horseshoe"
            pieces.append(self._horseshoe(name, prior, members))
            order += members
        return pm.Deterministic("coef", pt.concatenate(pieces)[np.argsort(order)], dims=self.dimension("term"))

    def _horseshoe(self, name: str, prior: Prior, members: list[int]) -> Tensor:
        """Return coefficients with the regularised horseshoe of Piironen and Vehtari (2017), per typical contrast."""
        expected = prior.parameters["expected"]
        dims = self.dimension(f"{name}_term", [self.parameters.labels[k] for k in members])
        # A log ratio between two equal groups has a standard error of 2 / sqrt(events).
        overall = pm.HalfStudentT(
            f"{name}_global", nu=3, sigma=expected / (len(members) - expected) * 2 / np.sqrt(self._events)
        )
        width = overall * pm.HalfCauchy(f"{name}_local", 1, dims=dims)
        return (
            pm.Normal(f"{name}_z", dims=dims)
            * width
            / pt.sqrt(1 + (width / SLAB) ** 2)
            * self.parameters.prior_scale[members]
        )

    def _group(self, label: str, prior: Prior | IndependentStudent, size: int) -> Tensor:
        """Add the variable of one group of a baseline's or other parameters."""
        if isinstance(prior, IndependentStudent):
            return _student(label, 0.0, prior.scales, prior.degrees, dims=self.dimension(f"{label}_index"))
        mean, scale, degrees = prior._as_student()
        if not label.endswith("_changes"):
            return _student(label, mean, scale, degrees)
        dims = self.dimension(f"{label}_index")
        if degrees == NORMAL_DEGREES or size == 1:
            return _student(label, mean, scale, degrees, dims=dims)
        return pm.MvStudentT(label, nu=degrees, mu=np.full(size, mean), chol=scale * np.eye(size), dims=dims)

    def _unconstrained(self, coef: Tensor, replaced: set[int]) -> Tensor:
        """Return `u`, with a new variable for every entry beyond `coef` whose position is not `replaced`."""
        parameters = self.parameters
        pieces = {-1: coef}  # each later piece is under the position at which it starts
        for k in parameters.beyond_coefficients.indices.tolist():
            pieces[k] = pt.as_tensor(parameters.prior_start[k : k + 1])
        for k, spread in enumerate(parameters.spreads, parameters.spread_block.start):
            natural = variable(spread.name.replace("/", "_"), parameters.given.get(spread.name, spread.prior))
            pieces[k] = spread.internal(pt, natural)[None]
        for k, each in parameters.probabilities.items():
            if each.name in parameters.given:
                pieces[k] = each.internal(pt, variable(each.name, parameters.given[each.name]))[None]
            else:
                pieces[k] = variable(f"{each.name}_log_odds", DEFAULT_LOG_ODDS)[None]
        for label, indices, prior in parameters.baseline_priors():
            if replaced.issuperset(indices):
                continue
            value = self._group(label, prior, len(indices))
            pieces[indices[0]] = pt.specify_shape(pt.atleast_1d(value), len(indices))
            for k in indices[1:]:
                del pieces[k]
        return pt.specify_shape(pt.concatenate(list(pieces.values())), parameters.size)

    def _reported_variables(self, baseline: Mapping[int, Tensor]) -> dict[str, dict[int, Tensor]]:
        """Return the reported parameters that the user supplies or gives a prior, by block name and position."""
        parameters = self.parameters
        given: dict[str, dict[int, Tensor]] = {}
        for block in parameters.blocks:
            among_baselines = block.indices - parameters.leading_block.stop
            given[block.name] = {k: baseline[at] for k, at in enumerate(among_baselines) if at in baseline}
        for block, position, prior in parameters.named:
            if position not in given[block.name]:
                name = block.name.replace("baseline", block.report.names[position])
                given[block.name][position] = variable(name, prior)
        return given

    @double_precision
    def theta(self, coef: Tensor | None, baseline: Mapping[int, Tensor], offset: Tensor | None) -> Tensor:
        """Add the priors' variables, and return the likelihood's parameters.

        `coef` and `baseline` hold any variables that the user supplies, the latter by their positions among the
        baselines' reported parameters. `offset` is the user's addition to each row of an additive hazard.
        """
        parameters = self.parameters
        blocks = self.parameters.blocks
        if coef is not None:
            coef = pm.Deterministic("coef", coef, dims=self.dimension("term"))
        else:
            coef = self._coefficients() if parameters.terms else pt.zeros(0)
        given = self._reported_variables(baseline)
        replaced = {block.replaced_by(k) for block in blocks for k in given[block.name]}
        theta = parameters.transform.constrain(pt, self._unconstrained(coef, replaced), offset)
        for block in blocks:
            if given[block.name]:
                fitted = block.report.internal(pt, given[block.name], [theta[k] for k in block.indices], theta)
                theta = pt.set_subtensor(block.of(theta), pt.stack(fitted))
        if replaced and parameters.region.lifts:
            least_hazards = [
                theta[lift.weights].min() + parameters.transform.effects(k, theta, offset).min()
                for k, lift in enumerate(parameters.region.lifts)
            ]
            pm.Potential("hazard_above_zero", pt.switch(pt.stack(least_hazards).min() >= 0, 0, -np.inf))
        if parameters.beyond_coefficients.size:
            pm.Deterministic(
                "baseline", parameters.beyond_coefficients.of(theta), dims=self.dimension("baseline_parameter")
            )
        if blocks:
            pm.Deterministic(
                "parameters", pt.concatenate(parameters.reported(theta, pt)), dims=self.dimension("parameter")
            )
        return theta

    @double_precision
    def observe(self, likelihood: Likelihood, theta: Tensor, observed: Observed) -> Tensor:
        """Add the observed variable, whose log density is each subject's weighted log-likelihood."""

        @double_precision
        def logp(value: Tensor, theta: Tensor) -> Tensor:
            # The bases were built from the observed bounds, so this is the likelihood of those data only.
            return likelihood.weights * likelihood.by_subject.graph(theta.flatten())

        def random(theta: Array, rng: np.random.Generator, size: object = None) -> Array:
            return observed.simulate(np.reshape(theta, (-1, theta.shape[-1]))[:1], rng)[0]

        dims = self.dimension(observed.dimension)
        return pm.CustomDist(
            observed.name, theta, logp=logp, random=random, signature="(p)->()", observed=observed.values, dims=dims
        )
