"""The default prior of a flexible baseline, which lets a hazard be zero and then jump."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import bayes_ic as bic
from bayes_ic._helpers.maths import NUMPY
from bayes_ic._inference.sampling.posterior import TapedPosterior
from bayes_ic._inference.sampling.root_scale import RootScale
from models.validation.real_curves.designs import MORE_STUDIES, STUDIES

PH = bic.ProportionalHazards
FORMULA = "interval(left, right) ~ arm"
FIXTURES = Path(__file__).parents[1] / "fixtures" / "format3" / "lag"
pytestmark = pytest.mark.filterwarnings("ignore::bayes_ic.ConvergenceWarning")


def burst():
    """Nobody of 24 has the event by day 8, and nearly all do in the four days that follow."""
    counts = {(8, 10): 10, (10, 12): 9, (12, 14): 1, (30, np.inf): 4}
    data = pd.DataFrame([pair for pair, count in counts.items() for _ in range(count)], columns=["left", "right"])
    return data.assign(arm=np.arange(24) % 2, cause=np.where(np.isinf(data["right"]), 0, 1 + (data.index % 3 == 0)))


def short(model):
    return model.sample(300, tune=200, chains=1, seed=1, progressbar=False)


def identity(x):
    return x


MODELS = {
    "spline": lambda: PH(FORMULA, burst()),
    "pieces": lambda: PH(FORMULA, burst(), baseline=bic.Piecewise()),
    "given knots": lambda: PH(FORMULA, burst(), baseline=bic.Piecewise([8, 10, 12, 14])),
    "odds": lambda: bic.ProportionalOdds(FORMULA, burst()),
    "cure": lambda: PH(FORMULA, burst(), cure="1"),
    "strata": lambda: PH("interval(left, right) ~ 1", burst(), strata="arm"),
    "a function of the caller's": lambda: PH("interval(left, right) ~ identity(arm)", burst()),
    "causes": lambda: bic.CompetingRisks("interval(left, right, cause=cause) ~ arm", burst()),
    "copula": lambda: bic.InformativeCensoring(FORMULA, burst(), copula=bic.Frank(0.1), follow_up=30),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_bands_allow_that_no_event_has_happened_during_a_lag(name):
    model = MODELS[name]()
    mode = model.fit(priors="weak")
    assert mode.converged
    for fit in (mode, short(model)):
        curve = fit.survival({"arm": 0}, [4, 7, 14])
        assert (curve["upper"][:2] > 0.998).all()
        assert curve["upper"][2] < 0.6


def test_the_mode_covers_the_very_end_of_a_lag():
    design, rng = MORE_STUDIES["lag, then constant"], np.random.default_rng(0)
    fits = (PH(FORMULA, design.draw(rng)).fit(priors="weak") for _ in range(12))
    assert sum(fit.survival({"arm": 0}, 30)["upper"].item() > 0.998 for fit in fits) >= 9


def test_given_knots_and_given_priors_keep_the_rows_of_the_plain_fit():
    changes = {"baseline_changes": bic.Prior("Normal", sigma=0.3)}
    for options, same in [({"baseline": bic.Spline([9, 11])}, True), ({"priors": changes}, True), ({}, False)]:
        model = PH(FORMULA, burst(), **options)
        assert model.fit(priors="weak").parameters().index.equals(model.fit().parameters().index) == same


def test_build_takes_the_rows_of_either_fit_and_from_idata_knows_them():
    model = MODELS["spline"]()
    for fit in (model.fit(), model.fit(priors="weak")):
        with pm.Model() as graph:
            model.build(coef=fit.coef.to_numpy(), baseline=fit.parameters()["estimate"].to_numpy())
        assert_allclose(graph.compile_logp(mode="FAST_COMPILE")({}), fit.loglik)
        assert model.from_idata(fit.idata).parameters().index.equals(fit.parameters().index)


def test_the_prior_predictive_and_the_pymc_model_have_the_sampled_knots():
    model = MODELS["spline"]()
    rows = list(short(model).idata.posterior["parameter"].to_numpy())
    assert list(model.prior_predictive(5, seed=1).prior["parameter"].to_numpy()) == rows
    assert list(model.pymc_model.coords["parameter"]) == rows


def test_the_sampler_has_the_posterior_times_the_jacobian_of_its_scale():
    problem = PH(FORMULA, STUDIES["burst, 24 subjects"].draw(np.random.default_rng(0)))._refined.problem
    objective, size = problem.objective(weak=True), problem.parameters.size
    scale = RootScale(problem.parameters.blocks, size)
    density = TapedPosterior(objective, problem.likelihood, np.zeros(size), np.eye(size)).density()
    steps, differences = 1e-6 * np.eye(size), []
    for point in 2 * np.random.default_rng(1).standard_normal((3, size)):
        u = scale.to_u(NUMPY, point)[0]
        jacobian = (scale.to_u(NUMPY, point + steps)[0] - scale.to_u(NUMPY, point - steps)[0]).T / 2e-6
        assert_allclose(scale.from_u(u)[0], point, atol=1e-9)
        assert_allclose(scale.from_u(u)[1], jacobian, atol=1e-6)
        value, gradient = density(point)
        differences.append(value - objective.evaluate(u)[0] - np.linalg.slogdet(jacobian)[1])
        slopes = [(density(point + step)[0] - density(point - step)[0]) / 2e-6 for step in steps]
        assert_allclose(gradient, slopes, rtol=1e-4, atol=1e-4)
    assert np.ptp(differences) < 1e-6


@pytest.mark.parametrize("name", ["mode", "sampled"])
def test_a_fit_of_format_3_keeps_its_numbers(name):
    fit = bic.load(FIXTURES / f"{name}.nc")
    expected = json.loads((FIXTURES / "expected.json").read_text())[name]
    assert_allclose(fit.survival({"arm": 0}, [7, 10, 14])[["estimate", "lower", "upper"]], expected, rtol=1e-6)
    assert fit.model.fit().parameters().index.equals(MODELS["spline"]().fit().parameters().index)
