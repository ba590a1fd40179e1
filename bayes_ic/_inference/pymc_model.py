"""A model's priors and likelihood as variables of a PyMC model: its own, or the user's."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.compile import optdb
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.shape import Shape

from .._baselines.bases import StepCurve
from .._baselines.families import ParametricCurve
from .._helpers.common import DataError
from .._helpers.maths import NUMPY
from .._helpers.types import Array, ArrayLike, Tensor
from .autodiff.log_likelihood import Likelihood
from .parameters import transform
from .parameters.layout import DEFAULT_LOG_ODDS, BaselineBlock, Probability, Spread
from .parameters.parameters import BASELINE_PRIORS, Parameters
from .precision import double_precision
from .priors.priors import NORMAL_DEGREES, IndependentStudent, Prior

NEW_MODEL = "Make a new model of the changed data, as in type(model)(formula, new_data), and call its to_pymc()."
ROUNDING = 1e-9
"""How far below its bound rounding may take a weight, as a share of the weight's ordinary size."""
_CORNER = 1.0
_FARTHEST = 35.0
"""Log odds or a log spread beyond this stand for a value on its bound, which they equal to double precision."""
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


class Reflect(Transform):
    """Keeps a weight at or above a bound, which is its variable's last input. An optimiser can reach the bound.

    A value at a distance d from the bound, on either side, gives a weight that exceeds it by d^2 / hypot(d, `_CORNER`),
    in units of `scale`. Far from the bound that is the value itself, so kinks in an additive bound do no harm there.
    """

    name = "reflected"

    def __init__(self, scale: Array) -> None:
        self.scale = scale

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        excess = pt.maximum(value - inputs[-1], 0) / self.scale
        return inputs[-1] / self.scale + pt.sqrt(excess * (excess + pt.sqrt(excess**2 + 4 * _CORNER**2)) / 2)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        square = (value - inputs[-1] / self.scale) ** 2
        return inputs[-1] + self.scale * square / pt.sqrt(square + _CORNER**2)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        square = (value - inputs[-1] / self.scale) ** 2
        slope = pt.sqrt(square) * (square + 2 * _CORNER**2) / (square + _CORNER**2) ** 1.5
        return pt.log(self.scale * slope / 2)  # two values give each weight


@dataclass(frozen=True)
class Observed:
    """The observed variable of a PyMC model, whose distribution is drawn under the name `law`.

    `values` has a row for each label of its `dimension`, and a column for each of any `fields`. `simulate` draws such
    values for each row of a matrix of `theta`. If the rows are single persons and not weighted subjects, `subjects` has
    each one's subject.
    """

    name: str
    law: str
    dimension: str
    values: Array
    simulate: Callable[[Array, np.random.Generator], Array]
    fields: Sequence[str] = ()
    subjects: Array | None = None


@node_rewriter([Shape])
def _known_shape(graph: Any, node: Any) -> list[Tensor] | None:
    """Replace a graph that only asks for a known shape by a constant, as PyTensor does in all but its cheapest mode.

    `pm.model_to_graphviz` uses that mode, and would draw from a flat prior or a quasi-likelihood to learn its shape.
    """
    shape = getattr(node.inputs[0].type, "shape", [None])
    return None if None in shape or graph.outputs != node.outputs else [pt.constant(np.array(shape, "int64"))]


if "bayes_ic_known_shape" not in optdb:
    optdb.register("bayes_ic_known_shape", in2out(_known_shape), "minimum_compile", position=0.01)


def checked(value: Tensor, condition: Tensor, message: str) -> Tensor:
    """Return a variable that raises a `DataError` when it is computed, unless the condition holds."""
    return CheckAndRaise(DataError, message)(value, condition)


def equals(value: Tensor, wanted: Array) -> Tensor:
    """Return the condition that a variable has this shape and these values, with NaN equal to itself."""
    padded = pt.concatenate([value.flatten(), pt.zeros(wanted.size)])[
        : wanted.size
    ]  # so that any shape can be compared
    same = pt.eq(padded, wanted.ravel()) | (pt.isnan(padded) & np.isnan(wanted.ravel()))
    return pt.eq(value.shape, np.array(wanted.shape)).all() & same.all()


def _flat(name: str, start: Array, lowest: Tensor = -np.inf, **options: object) -> Tensor:
    """Add a variable with a flat prior from `lowest` on, including that bound. Searches begin at `start`."""

    def random(lowest: Array, rng: np.random.Generator, size: object) -> Array:
        raise DataError(f"{name} has a flat prior, from which nothing can be drawn. Use to_pymc(priors='weak').")

    return pm.CustomDist(
        name,
        lowest + np.zeros(np.shape(start)),
        logp=lambda value, lowest: pt.switch(value >= lowest - ROUNDING * np.abs(start), pt.zeros_like(value), -np.inf),
        random=random,
        support_point=lambda value, size, lowest: start + pt.maximum(lowest, 0),
        class_name="HalfFlat" if isinstance(options.get("default_transform"), Reflect) else "Flat",
        dtype="float64",
        shape=np.shape(start),
        **options,
    )


def _log_odds(probability: Probability, prior: Prior) -> Tensor:
    """Add the log odds of a probability with this prior, since `fit()` takes the mode on that scale."""
    law = getattr(pm, prior.distribution).dist(**{key: np.float64(value) for key, value in prior.parameters.items()})

    def logp(value: Tensor) -> Tensor:
        log_slope = np.log(probability.high - probability.low) - pt.softplus(value) - pt.softplus(-value)
        return pm.logp(law, probability.natural(pt, value)) + log_slope

    start = probability.internal(NUMPY, np.array(prior._law().inside))
    return pm.CustomDist(
        f"{probability.name}_log_odds",
        logp=logp,
        support_point=lambda value, size: pt.as_tensor(start),
        class_name=f"Logit{prior.distribution}",
    )


def _name_of_values(block: BaselineBlock) -> str:
    """Return the name of the variable that holds a baseline, which says what its values are."""
    curve = block.curve
    if isinstance(curve, ParametricCurve):
        return f"{block.name}_{curve.name.lower().replace(' ', '_').replace('-', '_')}_parameters"
    if isinstance(curve, StepCurve):
        return f"{block.name}_hazard_jumps"
    return f"{block.name}_spline_weights" if curve.degree else f"{block.name}_hazard_rates"


def _labels(block: BaselineBlock) -> list[str]:
    """Return the names of a baseline's fitted parameters."""
    return list(block.curve.names if isinstance(block.curve, ParametricCurve) else block.report.names)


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
    events, which sets the scale of a horseshoe. If `flat`, the priors are those of `fit()` and not those of `sample()`.
    """

    def __init__(
        self, parameters: Parameters, coords: Mapping[str, Iterable[object]], events: float, flat: bool = False
    ) -> None:
        self.parameters = parameters
        self._coords = coords
        self._events = events
        self._flat = flat
        # As in `Objective`, a prior for any part of a baseline brings the default priors of all the rest.
        self._flat_baseline = flat and (
            parameters.given.keys().isdisjoint(BASELINE_PRIORS) or parameters.too_many_steps
        )
        self.model = pm.modelcontext(None)

    def dimension(self, name: str, labels: Iterable[object] | None = None) -> str:
        """Return the model's name for a dimension, adding the dimension if it is new."""
        prefixed = self.model.name_for(name).replace("::", "_")
        if prefixed not in self.model.coords:
            self.model.add_coord(prefixed, self._coords[name] if labels is None else labels)
        return prefixed

    def named(self, name: str, values: Tensor, *dims: str) -> Tensor:
        """Add a deterministic variable. Its shape is fixed, so `pm.do` cannot give it another."""
        shape = [len(self.model.coords[dimension]) for dimension in dims]
        return pt.specify_shape(pm.Deterministic(name, pt.specify_shape(values, shape), dims=dims), shape)

    def _coefficients(self) -> Tensor:
        """Add the variable "coef", made up of one variable for each kind of prior."""
        parameters = self.parameters
        scale = parameters.scale
        groups = parameters.priors(coefficients=not self._flat, baseline=False)
        by_position = {int(indices[0]): prior for _, indices, prior in groups}
        student_priors = {
            k: prior for k, prior in by_position.items() if k < parameters.terms and isinstance(prior, Prior)
        }
        variables: dict[int, Tensor] = {}
        if flat := [k for k in range(parameters.terms) if self._flat and k not in parameters.given]:
            scaled = Rescale(scale[flat] / 2)
            if len(flat) == parameters.terms:
                return _flat("coef", np.zeros(len(flat)), dims=self.dimension("term"), default_transform=scaled)
            dims = self.dimension("flat_term", [parameters.labels[k] for k in flat])
            free = _flat("flat_coef", np.zeros(len(flat)), dims=dims, default_transform=scaled)
            variables |= {k: free[position] for position, k in enumerate(flat)}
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
        return self.named("coef", pt.concatenate(pieces)[np.argsort(order)], self.dimension("term"))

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

    @double_precision
    def coefficients(self, supplied: Tensor | None) -> Tensor:
        """Add the variable "coef": the user's, or else one with the model's priors."""
        if supplied is not None:
            return self.named("coef", supplied, self.dimension("term"))
        return pt.specify_shape(self._coefficients(), self.parameters.terms) if self.parameters.terms else pt.zeros(0)

    def _leading(self, supplied: Mapping[int, Tensor]) -> list[Tensor]:
        """Return the spreads and the probabilities on their fitted scales, with a variable for each not `supplied`."""
        parameters = self.parameters
        values = []
        leading: list[Spread | Probability] = [*parameters.spreads, *parameters.probabilities.values()]
        for k, each in enumerate(leading, parameters.terms):
            prior = parameters.given.get(each.name)
            if k in supplied:
                values.append(pt.clip(each.internal(pt, supplied[k]), -_FARTHEST, _FARTHEST))
            elif not isinstance(each, Probability):
                values.append(each.internal(pt, variable(each.name.replace("/", "_"), prior or each.prior)))
            elif prior is not None:
                values.append(_log_odds(each, prior) if self._flat else each.internal(pt, variable(each.name, prior)))
            elif self._flat:
                values.append(_flat(f"{each.name}_log_odds", np.array(DEFAULT_LOG_ODDS.parameters["mu"])))
            else:
                values.append(variable(f"{each.name}_log_odds", DEFAULT_LOG_ODDS))
        return values

    def _from_priors(self, block: BaselineBlock, replaced: set[int]) -> Tensor:
        """Return a baseline's fitted parameters, from a variable for each group of priors that is not `replaced`."""
        pieces = {k: pt.as_tensor(self.parameters.prior_start[k : k + 1]) for k in block.indices.tolist()}
        for label, indices, prior in self.parameters.baseline_priors():
            if indices[0] in pieces and not replaced.issuperset(indices):
                value = self._group(label, prior, len(indices))
                pieces[indices[0]] = pt.specify_shape(pt.atleast_1d(value), len(indices))
                for k in indices[1:]:
                    del pieces[k]
        alone = transform.Transform([replace(block, start=0)], block.of(self.parameters.logged), None)
        return alone.constrain(pt, pt.concatenate(list(pieces.values())))

    def _without_priors(self, block: BaselineBlock, name: str, replaced: set[int], lowest: Tensor) -> Tensor:
        """Return a baseline's fitted parameters, with a flat variable for those that are not `replaced`."""
        free = np.array([k not in replaced for k in block.indices])
        start = block.typical[free]
        if not free.any():
            return pt.as_tensor(block.typical)
        labels = [label for label, is_free in zip(_labels(block), free, strict=True) if is_free]
        dims = self.dimension(f"{block.name}_element" if free.all() else f"{block.name}_free_element", labels)
        if isinstance(block.curve, ParametricCurve):
            values = _flat(name, start, np.where(block.of(self.parameters.logged), 0, -np.inf)[free], dims=dims)
        else:
            values = _flat(name, start, lowest, dims=dims, default_transform=Reflect(start))
        return values if free.all() else pt.set_subtensor(pt.as_tensor(block.typical)[np.flatnonzero(free)], values)

    def _baseline(
        self, block: BaselineBlock, earlier: Tensor, supplied: Mapping[int, Tensor], lowest: Tensor
    ) -> Tensor:
        """Add the variables of one baseline, and return its fitted parameters. Weights are at least `lowest`.

        `earlier` is `theta` up to this block, on which the meaning of a reported parameter may depend.
        """
        given = {k: supplied[at] for k, at in enumerate(block.indices) if at in supplied}
        named = {k: prior for owner, k, prior in self.parameters.named if owner is block and k not in given}
        replaced = {block.replaced_by(k) for k in (*given, *named)}
        name = _name_of_values(block)
        if not self._flat_baseline:
            values = self._from_priors(block, replaced) + lowest
        elif replaced:
            values = self._without_priors(block, f"{block.name}_free", replaced, lowest)
        else:
            return self._without_priors(block, name, replaced, lowest)
        for k, prior in named.items():
            given[k] = variable(block.name.replace("baseline", block.report.names[k]), prior)
        if given:
            values = pt.stack(block.report.internal(pt, given, [values[k] for k in range(block.size)], earlier))
        return self.named(name, values, self.dimension(f"{block.name}_element", _labels(block)))

    @double_precision
    def beyond_coefficients(
        self, coef: Tensor, supplied: Mapping[int, Tensor], offset: Tensor | None, least_effects: Sequence[Tensor]
    ) -> Tensor:
        """Add the variables of all the other parameters, and return them as the likelihood takes them.

        `supplied` holds the user's variables for reported parameters, by their positions in `theta`. The last two
        arguments are for an additive hazard: the user's addition to each row, and each stratum's least effect.
        """
        parameters = self.parameters
        pieces = [value[None] for value in self._leading(supplied)]
        strata = {int(lift.weights[0]): k for k, lift in enumerate(parameters.region.lifts)}
        for block in parameters.blocks:
            lowest: Tensor = 0.0
            if (k := strata.get(block.start)) is not None:
                lowest = (
                    -least_effects[k] if self._flat_baseline else parameters.transform.raised_by(pt, k, coef, offset)
                )
            earlier = pt.concatenate([coef, *pieces])
            pieces.append(pt.specify_shape(self._baseline(block, earlier, supplied, lowest), block.size))
        for name, prior in parameters.extras.items():
            start = np.array(prior._as_student()[0], float)
            pieces.append((_flat(name, start) if self._flat_baseline else self._group(name, prior, 1))[None])
        return pt.concatenate(pieces) if pieces else pt.zeros(0)

    @double_precision
    def baseline(self, coef: Tensor, values: Tensor) -> Tensor:
        """Name the result of `beyond_coefficients` as "baseline" and return it, and add the reported "parameters"."""
        parameters = self.parameters
        if not parameters.beyond_coefficients.size:
            return values
        # Draws on other knots have a "baseline" too. PyMC computes it anew if a length in its graph has other labels.
        dims = self.dimension("baseline_parameter")
        named = self.named("baseline", values[: self.model.dim_lengths[dims]], dims)
        if parameters.blocks:
            reported = parameters.reported(pt.concatenate([coef, named]), pt)
            self.named("parameters", pt.concatenate(reported), self.dimension("parameter"))
        if not parameters.spreads:
            return named
        # Random effects cannot depend on "baseline", or PyMC would then draw them anew too.
        moved = pt.abs(named - values)[: len(parameters.spreads)] > 1e-6
        return checked(named, ~moved.any(), f"To change a spread, set {parameters.spreads[0].name} and not baseline.")

    @double_precision
    def observe(self, likelihood: Likelihood, theta: Tensor, observed: Observed, possible: Tensor | None) -> Tensor:
        """Add the observed variable, whose log density is each subject's weighted log-likelihood.

        `possible` is the condition that no additive hazard is negative, if there is such a hazard. It is repeated for
        each field, from which PyMC learns their number.
        """
        unchangeable = f"The likelihood is that of the model's own data, so {observed.name} cannot change. {NEW_MODEL}"

        @double_precision
        def logp(value: Tensor, theta: Tensor, possible: Tensor) -> Tensor:
            theta = checked(theta.flatten(), equals(value, observed.values), unchangeable)
            logliks = likelihood.by_subject.graph(theta)
            logliks = likelihood.weights * logliks if observed.subjects is None else logliks[observed.subjects]
            return pt.switch(possible.all(), logliks, -np.inf)

        def random(theta: Array, possible: Array, rng: np.random.Generator, size: object = None) -> Array:
            if not np.all(possible):
                raise DataError("The additive hazard is negative for some row of the design, so it has no event times.")
            return observed.simulate(np.reshape(theta, (-1, theta.shape[-1]))[:1], rng)[0]

        dims = [
            self.dimension(observed.dimension, None if observed.subjects is None else range(len(observed.subjects)))
        ]
        if observed.fields:
            dims.append(self.dimension("field", observed.fields))
        return pm.CustomDist(
            observed.name,
            theta,
            pt.as_tensor(np.ones(observed.values.shape[1:], bool)) & (np.True_ if possible is None else possible),
            logp=logp,
            random=random,
            signature="(p),(k)->(k)" if observed.fields else "(p),()->()",
            class_name=observed.law,
            observed=pt.as_tensor(observed.values),  # as an array, its NaN would be taken for data to impute
            shape=observed.values.shape,
            dims=dims,
        )
