import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import zoo
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_ic as bic
from bayes_ic._helpers import compat
from bayes_ic._inference.sampling import nuts
from bayes_ic._inference.tape import recording

az = compat.arviz()


@pytest.mark.parametrize("name", zoo.without(zoo.MODELS, "additive", "illness_reset"))  # each has its own test
def test_every_model_samples_cleanly_near_its_mode(name):
    post, mode = zoo.sampled(name), zoo.mode(name)
    assert post.diagnose().ok
    assert list(post.summary().columns[-2:]) == ["ess_bulk", "r_hat"]
    assert (abs(post.coef - mode.coef) < (0.25 if name == "spline" else 0.5) * post.se).all()
    assert_allclose(post.se, mode.se, rtol=0.2)
    assert "weak defaults" in repr(post)


def test_the_skewed_additive_posterior_matches_importance_sampling():
    """Its bound puts the true mean half an error from the mode, so the mode is no check on the sampler."""
    model = zoo.model("additive")
    post, mode = model.sample(10_000, seed=1, progressbar=False), zoo.mode("additive")
    objective, points = post._solution.objective, post._solution.points
    proposal = stats.multivariate_t(points.mean(axis=0), np.cov(points.T), df=5, seed=0)
    drawn = proposal.rvs(20_000)
    logliks = objective.likelihood.pointwise(objective.theta(drawn)) @ objective.likelihood.weights
    weights = special.softmax(logliks + objective.log_prior(drawn) - proposal.logpdf(drawn))
    mean = weights @ drawn[:, :2]
    assert 1 / (weights @ weights) > 3000
    assert (abs(post.coef - mean) < 0.08 * post.se).all()
    assert_allclose(post.se, np.sqrt(weights @ (drawn[:, :2] - mean) ** 2), rtol=0.06)
    assert_allclose(post.se, mode.se, rtol=0.2)
    assert post.diagnose().ok
    assert list(post.summary().columns[-2:]) == ["ess_bulk", "r_hat"]
    assert "weak defaults" in repr(post)


def test_additive_hazards_sample_cleanly_against_their_bound():
    data = zoo.rich_data()
    post = bic.AdditiveHazards(zoo.TRIAL, data, baseline=bic.Piecewise(2)).sample(seed=1, progressbar=False)
    assert post.diagnose().ok
    assert 0 <= post.hazard(data, [0.1, 0.6, 1.5], level=0.9999)["lower"].min() < 0.01


def test_the_posterior_matches_quadrature():
    data = pd.DataFrame({"left": [0, 1, 2, 3, 1, 4], "right": [1, 3, 2, np.inf, 2, np.inf], "x": [1, 1, 1, 0, 0, 0]})
    priors = {
        "x": bic.Prior("StudentT", nu=4, mu=0.5, sigma=1),
        "baseline_level": bic.Prior("Normal", mu=-1, sigma=0.7),
    }
    model = bic.ProportionalHazards("interval(left, right) ~ x", data, baseline=bic.Exponential(), priors=priors)
    effect, level = np.meshgrid(np.linspace(-8, 10, 400), np.linspace(-5, 2, 300))
    log = stats.t.logpdf(effect, 4, 0.5, 1) + stats.norm.logpdf(level, -1, 0.7)
    for left, right, x in data.itertuples(index=False):
        rate = np.exp(level + effect * (x - 0.5))
        log += np.log(rate if left == right else -np.expm1(-rate * (right - left))) - rate * left
    weights, post = special.softmax(log), model.sample(4000, seed=1, progressbar=False)
    mean = (weights * effect).sum()
    assert_allclose([post.coef["x"], post.se["x"]], [mean, np.sqrt((weights * (effect - mean) ** 2).sum())], atol=0.03)
    area = (weights * special.exprel(-2 * np.exp(level + effect / 2)) * 2).sum()
    assert_allclose(post.rmst({"x": 1}, 2)["estimate"], area, atol=0.015)


def test_a_seed_fixes_the_draws_on_any_number_of_cores(monkeypatch):
    model = zoo.model("spline")
    monkeypatch.setattr(nuts, "_THREADED_SECONDS", 0)
    assert_allclose(model.sample(seed=1, cores=2, progressbar=False).coef, zoo.sampled("spline").coef, rtol=0.02)
    first, again, other = (model.sample(seed=seed, cores=2, progressbar=False).coef for seed in (5, 5, 6))
    assert first.equals(again)
    assert not first.equals(other)


@pytest.mark.filterwarnings("ignore::bayes_ic.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["states", "groups"])
def test_neither_the_cores_nor_an_earlier_fit_change_the_draws(kind, monkeypatch):
    if kind == "states":
        visits, moves = bic.simulate.multi_state(60, seed=1), ["1->2", "2->1", "1->3", "2->3"]
        model = bic.MultiState("states(id, time, state) ~ 1", visits, transitions=moves, exact=[3])
    else:
        model = bic.ProportionalHazards(zoo.TRIAL + " + (1 | group)", bic.simulate.clustered(30, 3, seed=1))
    monkeypatch.setattr(nuts, "_THREADED_SECONDS", 0)
    options = {"tune": 60, "chains": 3, "seed": 1, "progressbar": False}
    in_turn = model.sample(30, cores=1, **options)
    model.fit(priors="weak")
    assert np.array_equal(model.sample(30, cores=3, **options)._solution.points, in_turn._solution.points)


def test_chains_that_would_fill_the_memory_run_in_turn(monkeypatch):
    cores = []
    run_chains = nuts._chains
    monkeypatch.setattr(nuts, "_chains", lambda *given: cores.append(given[-1]["cores"]) or run_chains(*given))
    monkeypatch.setattr(nuts, "_PARALLEL_CELLS", 0)
    assert_allclose(zoo.model("spline").sample(seed=1, progressbar=False).coef, zoo.sampled("spline").coef, atol=0.03)
    assert cores[0] == 1


def test_a_node_that_no_tape_has_is_sampled_by_pymc_with_a_warning(monkeypatch):
    expected = zoo.sampled("spline").coef
    monkeypatch.setattr(recording, "Apply", type("Other", (), {}))
    with pytest.warns(UserWarning, match="cannot evaluate a node of the class Apply"):
        post = zoo.model("spline").sample(seed=1, progressbar=False)
    assert_allclose(post.coef, expected, atol=0.03)


def test_a_poor_run_warns_in_plain_words():
    with pytest.warns(bic.ConvergenceWarning) as caught:
        post = zoo.model("spline").sample(60, tune=100, target_accept=0.05, seed=1, progressbar=False)
    for word in ("diverged", "R-hat", "effective sample size"):
        assert any(word in str(warning.message) for warning in caught)
    assert not post.converged
    assert not post.diagnose().ok


def test_too_many_steps_point_to_the_spline():
    times = np.arange(1.0, 300)
    model = bic.ProportionalHazards("interval(t, t) ~ 1", {"t": times}, baseline=bic.Steps())
    with pytest.raises(bic.DataError, match=r"up to 200\. Use baseline=Spline"):
        model.sample()


@pytest.mark.parametrize("result", [zoo.fitted, zoo.sampled])
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_takes_the_draws_directly(result):
    fit = result("spline")
    idata = fit.idata
    row = az.summary(idata, var_names=["coef"], round_to="none").loc["coef[treatment[T.RCT]]"]
    assert_allclose([row["mean"], row["sd"]], [fit.coef.item(), fit.se.item()], atol=0.03)
    assert az.plot_trace(idata, var_names=["coef"]) is not None
    assert az.plot_forest(idata, var_names=["coef"]) is not None
    assert -155 < compat.loo_values(az.loo(idata, pointwise=True))[0].sum() < fit.loglik


def test_pymcs_own_functions_work_on_the_model():
    """Under the default prior the first weights are too skewed for short chains to give their means to a tenth."""
    priors = {"baseline_level": bic.Prior("Normal", mu=-4, sigma=2.5)}
    model = bic.ProportionalHazards(zoo.COSMESIS, bic.datasets.breast_cosmesis(), priors=priors)
    post = model.sample(seed=1, progressbar=False)
    options = {"model": model.pymc_model, "compile_kwargs": {"mode": "NUMBA"}}
    idata = pm.sample(600, tune=500, chains=2, cores=1, random_seed=1, progressbar=False, target_accept=0.9, **options)
    assert_allclose([idata.posterior["coef"].mean(), idata.posterior["coef"].std()], [*post.coef, *post.se], atol=0.04)
    assert_allclose(
        idata.posterior["baseline"].mean(("chain", "draw")), post._solution.thetas[:, 1:].mean(axis=0), rtol=0.1
    )
    options["compile_kwargs"] = {"mode": pytensor.compile.Mode("py", "fast_compile")}  # too few calls to compile for
    theirs = pm.compute_log_likelihood(post.idata, extend_inferencedata=False, progressbar=False, **options)
    assert_allclose(theirs["event_time"], post.idata.log_likelihood["event_time"], rtol=1e-8)
    prior = pm.sample_prior_predictive(20, random_seed=1, **options).prior_predictive["event_time"]
    assert prior.shape == (1, 20, 94)
    assert (prior > 0).all()


def test_a_sensitivity_grid_can_be_sampled():
    grid = zoo.model("copula").sensitivity([0.25, 0.5], method="sample", seed=1)
    assert_allclose(grid.table.query("tau == 0.25")["estimate"], zoo.sampled("copula").coef, rtol=1e-6)
    assert_allclose(grid.average({0.25: 1, 0.5: 1}).draws["tau"].mean(), 0.375)


@pytest.mark.parametrize(
    "model",
    [
        lambda data: bic.PairwiseCox(zoo.TRIAL, data),
        lambda data: bic.PseudoObservations(zoo.TRIAL, data, transform="inside"),
    ],
    ids=["pairwise", "pseudo"],
)
def test_quasi_posterior_sds_are_the_sandwich_errors(model):
    model = model(bic.simulate.interval_censored(300, seed=1))
    assert_allclose(model.sample(seed=1, progressbar=False).se, model.fit(errors="sandwich").se, rtol=0.15)
    assert len(model.pymc_model.observed_RVs) == 1


def test_power_scaling_finds_a_prior_in_conflict(cosmesis):
    assert zoo.sampled("spline").prior_sensitivity()["reading"].item() == "insensitive to the prior"
    priors = {"treatment[T.RCT]": bic.Prior("Normal", mu=-1, sigma=0.3)}
    post = bic.ProportionalHazards(zoo.COSMESIS, cosmesis, priors=priors).sample(seed=1, progressbar=False)
    assert post.prior_sensitivity()["reading"].item() == "prior and data may conflict"


@pytest.mark.parametrize("name", ["spline", "weibull", "illness"])
def test_posterior_predictions_agree_with_those_at_the_mode(name):
    new, options = zoo.newdata(name)
    post, mode = zoo.sampled(name), zoo.mode(name)
    times = mode.quantile(new, [0.2, 0.5], **options)["estimate"]
    assert_allclose(post.quantile(new, [0.2, 0.5], **options)["estimate"], times, rtol=0.1)
    limits = ["estimate", "lower", "upper"]
    assert_allclose(
        post.survival(new, times, **options)[limits], mode.survival(new, times, **options)[limits], atol=0.04
    )
