"""Large samples sum over whole stretches of constant hazards apart, which must give what the plain sum gives."""

import numpy as np
import pytensor
import pytest
import test_tape
import zoo
from numpy.testing import assert_allclose

import bayes_ic as bic
from bayes_ic._hazards import hazard, whole_stretches
from bayes_ic._inference.autodiff.run_sum import RunSum


def illness(terms="z + x", **options):
    data = bic.simulate.illness_death(300, seed=4)
    rows = np.arange(300)
    data = data.assign(x=np.sin(rows), site=rows % 2, family=rows // 6, count=rows % 3 + 1)
    return bic.IllnessDeath(f"illness_death(left, right, time, dead) ~ {terms}", data, **options)


def competing(**options):
    data = bic.simulate.competing_risks(300, seed=1).assign(site=np.arange(300) % 2)
    return bic.CompetingRisks(
        "interval(left, right, cause=cause) ~ treated", data, baseline=bic.Piecewise(6), **options
    )


MODELS = {
    "sieve": illness,
    "no covariates": lambda: illness("1"),
    "strata, clusters and weights": lambda: illness(strata="site", cluster="family", weights="count", shared=["z"]),
    "random intercept": lambda: illness("z + (1 | family)", baseline=bic.Piecewise(2)),
    "competing": competing,
    "competing in strata": lambda: competing(strata="site"),
}


@pytest.fixture
def take_apart(monkeypatch):
    """A function after whose call the short cut is taken in any sample. The test fails if it never is."""
    made = []

    def switch_on():
        monkeypatch.setattr(whole_stretches, "_WORTHWHILE", (0, 0))
        monkeypatch.setattr(hazard, "_FACTORED_FROM", (0, 0))
        monkeypatch.setattr(whole_stretches, "RunSum", lambda *parts: made.append(parts) or RunSum(*parts))

    yield switch_on
    assert made


def derivatives(model, theta):
    likelihood = model._description.problem.likelihood
    value, trace = likelihood.evaluate(theta)
    found = likelihood.derivatives(trace)
    return value, found.gradient, found.dense(), likelihood.scores(trace, np.eye(len(theta)))


def assert_same(found, expected, rtol=1e-9):
    for ours, theirs in zip(found, expected, strict=True):
        assert np.isfinite(ours).all()
        assert_allclose(ours, theirs, rtol=rtol, atol=rtol * np.abs(theirs).max())


@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_and_its_derivatives_are_those_of_the_plain_sum(name, take_apart):
    plain = MODELS[name]()
    parameters = plain._description.problem.parameters
    theta = parameters.start + 0.1 * np.abs(parameters.start + 0.5) * np.random.default_rng(0).random(parameters.size)
    expected = derivatives(plain, theta)
    take_apart()
    assert_same(derivatives(MODELS[name](), theta), expected)


def test_a_cumulative_hazard_in_the_thousands_does_not_overflow(take_apart):
    """The hazard of death after illness is huge in the first piece, which most of the ill did not live through."""
    plain = illness()
    problem = plain._description.problem
    block = problem.process.hazards[2].blocks[0]
    theta = problem.parameters.start.copy()
    theta[block.start] = 3000 / block.curve.widths[0]
    with np.errstate(all="ignore"):
        expected = problem.likelihood.pointwise(theta[None])[0]
        take_apart()
        found = illness()._description.problem.likelihood.pointwise(theta[None])[0]
    late = problem.curves.cohort.histories.left > block.curve.edges[1]
    assert late.sum() > 50
    assert_same([found[late]], [expected[late]])


def test_the_fit_and_the_samplers_agree_with_those_of_the_plain_sum(take_apart):
    def results():
        model = zoo.MODELS["illness"]()
        fit, graph = model.fit(), model.pymc_model
        density = graph.compile_logp(mode=pytensor.compile.Mode("py", None))(graph.initial_point())
        _, mode, _, on_tape = test_tape.taped(model, np.random.default_rng(0))
        return fit.loglik, fit.coef, fit.se, density, *on_tape(np.ones(len(mode)))

    expected = results()
    take_apart()
    assert_same(results(), expected, rtol=1e-7)
