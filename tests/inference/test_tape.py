"""The sampler's tape, against the NumPy derivatives that the optimiser uses."""

import numpy as np
import pytensor
import pytest
import zoo
from numpy.testing import assert_allclose

import bayes_ic as bic
from bayes_ic._helpers.maths import NUMPY
from bayes_ic._inference.priors.laws import _FORMULAS
from bayes_ic._inference.sampling.posterior import TapedPosterior, has_recordable_priors
from bayes_ic._inference.sampling.root_scale import RootScale
from bayes_ic._inference.tape import interpreter
from bayes_ic._inference.tape.program import Program
from bayes_ic._inference.tape.tape import Tape

simulate = bic.simulate
RESULTS = "visits(id, time, result) ~ treated"
OTHERS = {
    "gompertz": lambda: bic.ProportionalHazards(zoo.TRIAL, zoo.rich_data(), baseline=bic.Gompertz(), offset="x"),
    "log_logistic": lambda: bic.ProportionalOdds(zoo.TRIAL, zoo.rich_data(), baseline=bic.LogLogistic(), entry="entry"),
    "gamma": lambda: bic.AcceleratedFailureTime(zoo.TRIAL, zoo.rich_data(), baseline=bic.Gamma()),
    "prentice": lambda: bic.ProportionalHazards(
        zoo.TRIAL, zoo.rich_data(), baseline=bic.GeneralisedGamma(), entry="entry"
    ),
    "spline_cure": lambda: bic.ProportionalHazards(zoo.TRIAL, simulate.with_cure(150, seed=1), cure="treated"),
    "spline_causes": lambda: bic.CompetingRisks(
        "interval(left, right, cause=cause) ~ treated", simulate.competing_risks(150, seed=1)
    ),
    "window": lambda: bic.AcceleratedFailureTime(
        "interval(left, right, origin=(first, last)) ~ x",
        zoo.rich_data().assign(first=-0.1, last=0.0),
        baseline=bic.LogNormal(),
    ),
    "spline_prevalent": lambda: bic.ProportionalHazards(
        "interval(left, right, at_entry=at_entry) ~ treated", simulate.with_prevalence(200, seed=1), prevalent="treated"
    ),
    "spline_assay": lambda: bic.ProportionalHazards(
        RESULTS, simulate.imperfect_tests(200, seed=1), assay=bic.Assay(None, None)
    ),
    **{
        family.__name__: lambda family=family: bic.InformativeCensoring(
            zoo.COSMESIS, bic.datasets.breast_cosmesis(), copula=family(0.4), follow_up=60
        )
        for family in (bic.Clayton, bic.Frank, bic.Gaussian)
    },
}


def taped(model, rng):
    problem = model._description.problem
    objective = problem.objective(weak=True)
    mode = problem.maximise(objective).point
    factor = 0.05 * rng.standard_normal((len(mode), len(mode))) * objective.scale[:, None]
    return objective, mode, factor, TapedPosterior(objective, problem.likelihood, mode, factor).density()


@pytest.mark.parametrize("name", zoo.without(zoo.MODELS | OTHERS, "groups"))  # its effects are sampled, not integrated
def test_a_tape_has_the_log_posterior_and_its_gradient(name):
    rng = np.random.default_rng(0)
    objective, mode, factor, density = taped(OTHERS[name]() if name in OTHERS else zoo.model(name), rng)
    for point in rng.standard_normal((3, len(mode))):
        value, trace = objective.evaluate(mode + factor @ point)
        played, gradient = density(point)
        assert_allclose(played, value, rtol=1e-11)
        assert_allclose(gradient, objective.differentiate(trace)[0] @ factor, rtol=1e-8, atol=1e-9)
    assert len(interpreter.run.signatures) == 1


def test_a_tape_forgets_a_point_where_the_posterior_is_undefined():
    _, mode, _, density = taped(zoo.model("additive"), np.random.default_rng(0))
    before = density(np.zeros(len(mode)))
    assert not np.isfinite(density(np.full(len(mode), 1e6))[0])
    assert_allclose(np.append(*density(np.zeros(len(mode)))), np.append(*before), rtol=0)


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p"])
def test_elementary_functions_are_numpys_to_a_few_units_in_the_last_place(name):
    rng = np.random.default_rng(0)
    sizes = np.concatenate([10 ** rng.uniform(-320, 308, 5000), rng.uniform(0, 3, 5000), rng.uniform(0, 760, 5000)])
    x = np.concatenate([sizes, -sizes, 1 + rng.normal(0, 1e-9, 100), [0, 1, -1, np.inf, -np.inf, np.nan]])
    tape = Tape(len(x))
    (found,) = Program(tape, [getattr(tape, name)(tape.point)]).function()(x)
    with np.errstate(all="ignore"):
        assert_allclose(found, getattr(np, name)(x), rtol=1e-15, atol=1e-323)


@pytest.mark.parametrize("key", _FORMULAS, ids=lambda key: key[0])
def test_the_formula_of_a_prior_is_pymcs_up_to_a_constant(key):
    values = {"alpha": 2.5, "beta": 1.7, "lam": 0.6, "sigma": 0.8, "nu": 4, "mu": 0.3, "lower": -1, "upper": 1}
    law = bic.Prior(key[0], **{name: values[name] for name in key[1:]})._law()
    x = np.array([0.01, 0.3, 0.9])
    assert np.ptp(law.formula(np, x) - law.derivatives(x)[0]) < 1e-12


def grouped(random="(1 | family)", **options):
    data = zoo.rich_data(60).assign(rater=np.arange(60) % 5)
    return bic.ProportionalHazards(f"{zoo.TRIAL} + {random}", data, **{"baseline": bic.Weibull()} | options)


@pytest.mark.parametrize(
    "build",
    [
        lambda: grouped(baseline=bic.Spline(1), priors={"sd(family)": bic.Prior("Exponential", lam=2)}),
        lambda: grouped(frailty="gamma", entry="entry", recruited="groups"),
        lambda: grouped("(1 + x | family) + (1 | rater)"),
        lambda: bic.ProportionalHazards(
            RESULTS,
            simulate.imperfect_tests(60, seed=1),
            baseline=bic.Weibull(),
            assay=bic.Assay(bic.Prior("Beta", alpha=9, beta=2), None),
        ),
    ],
    ids=["spline", "whole groups", "slopes", "assay"],
)
def test_a_tape_with_latent_values_or_further_priors_has_the_density_of_the_pymc_model(build):
    """Both densities are taken to the scale of the model's free variables, by a numerical Jacobian."""
    from pymc.model.transform.conditioning import remove_value_transforms

    model = build()
    problem = model._refined.problem
    parameters = problem.parameters
    guide = problem.guide()
    scale = RootScale(parameters.blocks, parameters.size)
    mode = scale.from_u(guide.mode)[0]
    posterior = TapedPosterior(guide.objective, problem.joint, mode, 0.1 * np.eye(len(mode)), guide.latent)
    density = posterior.density()
    graph = remove_value_transforms(model.pymc_model)
    theirs = pytensor.function(graph.value_vars, graph.logp(), mode=pytensor.compile.Mode("py", "fast_compile"))

    def free_variables(points):
        thetas = posterior.reported(points[None])[0][0]
        u = scale.to_u(NUMPY, mode + 0.1 * points[:, : len(mode)])[0]
        values = {"coef": parameters.coefficients.of(thetas)}
        values |= {name: u[:, indices] for name, indices, _ in parameters.priors()}
        values |= dict(zip(parameters.leading_names, parameters.reported(thetas), strict=False))
        curves = model._refined.curves
        columns = zip(curves.effects.columns, curves.latent.columns, strict=True)
        values |= {column.variable: block.of(thetas) for column, block in columns}
        return [values[variable.name] for variable in graph.value_vars]

    steps = 1e-6 * np.eye(posterior.size)
    differences = []
    for point in np.random.default_rng(0).standard_normal((3, posterior.size)):
        jacobian = (np.hstack(free_variables(point + steps)) - np.hstack(free_variables(point - steps))) / 2e-6
        at_point = zip(free_variables(point[None]), graph.value_vars, strict=True)
        wanted = theirs(*(values[0] if variable.ndim else values.item() for values, variable in at_point))
        value, gradient = density(point)
        differences.append(value - wanted - np.linalg.slogdet(jacobian)[1])
        slopes = [(density(point + step)[0] - density(point - step)[0]) / 2e-6 for step in steps]
        assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-6)
    assert np.ptp(differences) < 1e-6


def test_a_prior_that_ends_within_a_spreads_range_is_left_to_pymc():
    assert has_recordable_priors(grouped()._description.parameters)
    for prior in (bic.Prior("Beta", alpha=2, beta=2), bic.Prior("Uniform", lower=0, upper=2)):
        assert not has_recordable_priors(grouped(priors={"sd(family)": prior})._description.parameters)


def test_the_walk_is_recovered_from_a_flexible_baselines_weights():
    parameters = zoo.model("spline")._refined.parameters
    u = parameters.prior_start + np.random.default_rng(0).normal(0, 0.5, (20, parameters.size))
    assert_allclose(parameters.transform.invert(parameters.transform.constrain(NUMPY, u)), u, atol=1e-9)
