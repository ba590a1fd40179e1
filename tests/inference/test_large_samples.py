"""The short cuts for large samples, brought down to small ones, must end at the plain fit."""

import numpy as np
import pytest
import zoo
from numpy.testing import assert_allclose

import bayes_ic as bic
from bayes_ic._helpers import progress
from bayes_ic._inference.autodiff import batches
from bayes_ic._inference.autodiff.log_likelihood import Likelihood
from bayes_ic._models.illness_death import likelihood
from bayes_ic._models.regression import likelihood as regression_likelihood


def assert_same(fit, plain):
    assert fit.converged
    assert_allclose(fit.loglik, plain.loglik, rtol=0, atol=1e-4)  # under priors it is not itself at a maximum
    assert_allclose(fit.coef, plain.coef, atol=1e-5)
    assert_allclose(fit.cov, plain.cov, rtol=1e-4, atol=1e-7)


def use_small_batches(monkeypatch):
    monkeypatch.setattr(likelihood, "_BATCHED_FROM", 0)
    monkeypatch.setattr(batches, "_ROWS", 800)
    monkeypatch.setattr(batches, "_STEERING", (150, 10))


@pytest.mark.parametrize("options", [{}, {"errors": "sandwich"}, {"priors": "weak"}])
def test_batches_of_subjects_give_the_whole_samples_fit(monkeypatch, options):
    data = bic.simulate.illness_death(600, seed=4).assign(count=np.arange(600) % 3 + 1)
    whole = bic.IllnessDeath(zoo.ILLNESS, data, weights="count")
    plain = whole.fit(**options)
    use_small_batches(monkeypatch)
    model = bic.IllnessDeath(zoo.ILLNESS, data, weights="count")
    assert_same(model.fit(**options), plain)
    ours, theirs, theta = (
        model._description.problem.likelihood,
        whole._description.problem.likelihood,
        plain._solution.theta,
    )
    assert ours.steers
    assert_allclose(ours.pointwise(theta[None]), theirs.pointwise(theta[None]))


@pytest.mark.parametrize("other_weights", [False, True], ids=["the fit's weights", "other weights"])
def test_batches_give_the_whole_samples_derivatives(monkeypatch, other_weights):
    data = bic.simulate.illness_death(600, seed=4).assign(count=np.arange(600) % 3 + 1)
    problem = bic.IllnessDeath(zoo.ILLNESS, data, weights="count")._description.problem
    weights = problem.weights[::-1] if other_weights else problem.weights
    whole = Likelihood(problem.terms(), weights, problem.parameters.size)
    use_small_batches(monkeypatch)
    batched = Likelihood(problem.terms(), weights, problem.parameters.size)
    assert batched.steers
    (value, trace), (expected_value, whole_trace) = (
        each.evaluate(problem.parameters.start) for each in (batched, whole)
    )
    expected = whole.derivatives(whole_trace)
    assert_allclose(value, expected_value, rtol=1e-12)
    assert_allclose(batched.derivatives(trace).dense(), expected.dense(), atol=1e-8)
    for options in ({}, {"hessian": False}, {"rough": True}):
        assert_allclose(batched.derivatives(trace, **options).gradient, expected.gradient, atol=1e-8)


@pytest.mark.parametrize("rare", [False, True], ids=["common", "a level that the pilot lacks"])
def test_a_start_from_a_part_of_the_sample_gives_the_same_fit(monkeypatch, rare):
    data = zoo.rich_data(900)
    if rare:
        data["treated"] = data.index.isin(data.query("0 < left < right < inf").index[:2]).astype(int)
    model = bic.ProportionalHazards(zoo.TRIAL, data, baseline=bic.Weibull(), entry="entry", strata="site")
    plain = model.fit()
    monkeypatch.setattr(regression_likelihood, "_PILOT", 100)
    assert_same(model.fit(), plain)


def test_only_slow_work_shows_progress(monkeypatch, capsys):
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    model = zoo.model("spline")
    model.fit().survival()
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_BAR", 0)
    model.sample(seed=1, progressbar=False)
    assert capsys.readouterr().err == ""
    model.fit()
    bic.npmle(zoo.COSMESIS, bic.datasets.breast_cosmesis()).survival(bootstrap=5)
    printed = capsys.readouterr()
    assert "Maximising" in printed.err and "Bootstrap" in printed.err and printed.out == ""
