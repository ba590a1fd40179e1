"""The short cuts for large samples, brought down to small ones, must end at the plain fit."""

import numpy as np
import pytest
import zoo
from numpy.testing import assert_allclose

import bayes_ic as bic
from bayes_ic._helpers import progress
from bayes_ic._inference.autodiff import batches
from bayes_ic._inference.sampling import nuts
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
    monkeypatch.setattr(likelihood, "_QUASI_NEWTON_FROM", 0)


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
    assert len(ours.by_subject.parts[0][0].parts) > 1
    assert_allclose(ours.pointwise(theta[None]), theirs.pointwise(theta[None]))


def test_the_quasi_newton_start_leaves_newtons_method_at_most_a_step(monkeypatch):
    use_small_batches(monkeypatch)
    model = bic.IllnessDeath(zoo.ILLNESS, bic.simulate.illness_death(600, seed=4), baseline=bic.Exponential())
    problem = model._description.problem
    objective = problem.objective(weak=False)
    assert problem.maximise(objective).iterations <= 1 < objective.maximise(problem.start(objective)).iterations


@pytest.mark.filterwarnings("ignore::bayes_ic.ConvergenceWarning")
def test_batches_are_sampled_as_the_whole_sample_is(monkeypatch):
    data = bic.simulate.illness_death(200, seed=4).assign(count=np.arange(200) % 3 + 1)

    def sampled():
        model = bic.IllnessDeath(zoo.ILLNESS, data, weights="count", baseline=bic.Exponential())
        return model.sample(300, tune=200, chains=2, seed=1, progressbar=False)

    whole = sampled()
    use_small_batches(monkeypatch)
    monkeypatch.setattr(batches, "_ROWS", 80)
    monkeypatch.delattr(nuts, "run_model")
    batched = sampled()
    assert (np.abs(batched.coef - whole.coef) < 0.3 * whole.se).all()
    assert_allclose(batched.se, whole.se, rtol=0.25)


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
