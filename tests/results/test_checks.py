"""Predictive checks, residuals, imputation, comparison and diagnosis."""

import numpy as np
import pandas as pd
import pytest
import zoo
from numpy.testing import assert_allclose
from scipy import stats

import bayes_ic as bic
from bayes_ic._helpers import compat
from bayes_ic._results import pit

PH = bic.ProportionalHazards
pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter")


@pytest.mark.parametrize("name", zoo.LIKELIHOODS)
def test_every_likelihood_has_the_whole_workflow(name):
    model, fit = zoo.model(name), zoo.mode(name)
    size, observed = model._description.cohort.size, model._description.outcomes.name
    assert model.prior_predictive(20, seed=1).prior_predictive[observed].shape == (1, 20, size)
    idata = fit.posterior_predictive(seed=1)
    units = len(fit.random_effects()) if name == "groups" else size
    assert idata.posterior_predictive[observed].shape == (4, 250, size)
    assert idata.log_likelihood[observed].shape == (4, 250, units)
    if name != "prevalent" and not name.startswith("states"):
        assert (idata.posterior_predictive[observed] > idata.observed_data["entry"]).all()
    table = fit.ppc(seed=1)
    assert name == "groups" or table.equals(fit.ppc(seed=1))  # test_extended_models.py has the case of groups
    assert table["p_value"].between(0, 1).all()
    pointwise = compat.loo_values(fit.loo())[0]
    assert len(pointwise) == (units if name == "groups" else fit.n)
    assert fit.loglik - 3 * fit._solution.parameters.size - 10 < pointwise.sum() < fit.loglik
    for kind in ("quantile", "martingale", "deviance"):
        assert np.isfinite(fit.residuals(kind, seed=1)).all()
    values = fit.loo_pit(seed=1)
    assert len(values) == fit.n
    assert values.between(0, 1).all()


# A test that errs bounds nothing, and a path among states has no one time.
@pytest.mark.parametrize("name", zoo.without(zoo.LIKELIHOODS, "assay", "states", "states_misclassified"))
def test_imputed_times_agree_with_what_was_seen(name):
    fit = zoo.fitted(name)
    cohort, drawn = fit.model._description.cohort, fit.impute(3, seed=1)
    seen = cohort.outcome.take(cohort.labels.get_indexer(drawn["subject"]))
    times = drawn["illness_time" if name.startswith("illness") else "event_time"]
    assert len(drawn) == 3 * fit.n
    assert ((seen.left <= times) & (times <= seen.right)).all()
    if name.startswith("illness"):
        assert np.where(seen.dead, drawn["death_time"] == seen.time, drawn["death_time"] > seen.time).all()


def test_imputed_and_replicated_times_have_the_true_distribution():
    data = bic.simulate.interval_censored(2000, visits=2, spacing=0.6, seed=1)
    fit = PH(zoo.TRIAL, data, baseline=bic.Weibull()).fit()
    replicate = fit.posterior_predictive(seed=1).posterior_predictive["event_time"][0, 0].to_numpy()
    for times in (fit.impute(1, seed=1)["event_time"], replicate):
        assert stats.kstest(times**1.5 * np.exp(0.5 * data["treated"] - 0.5 * data["x"]), "expon").statistic < 0.05
    assert stats.kstest(fit.residuals(seed=1), "norm").statistic < 0.03


def test_checks_pass_a_right_model_and_fail_wrong_ones():
    data = bic.simulate.interval_censored(300, shape=2.5, coef={"treated": 1, "x": -0.5}, seed=1)
    assert PH(zoo.TRIAL, data, baseline=bic.Weibull()).fit().ppc(seed=1)["p_value"]["overall"] > 0.05
    assert PH(zoo.TRIAL, data, baseline=bic.Exponential()).fit().ppc(seed=1).loc["shape", "p_value"] < 0.01
    omitted = PH("interval(left, right) ~ x", data, baseline=bic.Weibull()).fit()
    assert omitted.ppc(by=data["treated"], seed=1).loc["level by group", "p_value"] < 0.01


def test_residuals_of_right_censored_data_are_the_textbook_ones():
    data = pd.DataFrame({"time": [2, 7, 1, 4, 6], "event": [1, 0, 1, 1, 0]})
    fit = PH("censored(time, event) ~ 1", data, baseline=bic.Exponential()).fit()
    martingale = data["event"] - 0.15 * data["time"]
    deviance = np.sign(martingale) * np.sqrt(-2 * (martingale + data["event"] * np.log(0.15 * data["time"])))
    assert_allclose(fit.residuals("martingale"), martingale, atol=1e-5)
    assert_allclose(fit.residuals("deviance"), deviance, atol=1e-5)


def test_martingale_residuals_of_intervals_solve_the_score_equations(trial):
    residuals = PH(zoo.TRIAL, trial).fit().residuals("martingale")
    assert_allclose([residuals.sum(), residuals @ trial["x"]], 0, atol=1e-3)


def test_the_prior_predictive_follows_a_stated_range(cosmesis):
    model = PH(zoo.COSMESIS, cosmesis, priors={"treatment[T.RCT]": bic.Prior.ratio(0.5, 3)})
    ratios = np.exp(model.prior_predictive(4000, seed=1).prior["coef"])
    assert_allclose(np.quantile(ratios, [0.025, 0.975]), [0.5, 3], rtol=0.06)


def test_compare_ranks_by_aic_or_by_loo(trial):
    models = {name: PH(zoo.TRIAL, trial, baseline=getattr(bic, name)()) for name in ("Exponential", "Weibull")}
    fits = {name: model.fit() for name, model in models.items()}
    by_aic = bic.compare(fits)
    by_loo = bic.compare({name: model.fit(priors="weak") for name, model in models.items()})
    assert list(by_aic.index) == list(by_loo.index) == ["Weibull", "Exponential"]
    assert_allclose(by_aic.loc["Weibull", "aic"], 8 - 2 * fits["Weibull"].loglik)
    assert_allclose(by_loo["elpd_loo"], -by_aic["aic"] / 2, atol=1.5)


def test_compare_refuses_what_is_not_comparable(cosmesis):
    spline, copula, exact = zoo.fitted("spline"), zoo.fitted("copula"), zoo.rich_data()
    other_tau = bic.InformativeCensoring(zoo.COSMESIS, cosmesis, copula=bic.Gumbel(0.5), follow_up=60).fit()
    for one, other, message in (
        (spline, PH(zoo.COSMESIS, cosmesis.iloc[1:]).fit(), "different data"),
        (spline, copula, "different outcomes"),
        (copula, other_tau, "different copulas or tau"),
        (spline, zoo.fitted("steps"), "AIC does not apply to Steps"),
        (spline, zoo.fitted("pairwise"), "no likelihood"),
        (*(PH(zoo.TRIAL, exact, baseline=b).fit(priors="weak") for b in (bic.Steps(), bic.Spline())), "exact time"),
    ):
        with pytest.raises(bic.DataError, match=message):
            bic.compare({"one": one, "other": other})


def test_diagnose_trusts_a_large_sample_and_sends_a_tiny_one_to_sample(trial):
    assert PH(zoo.TRIAL, trial, baseline=bic.Weibull()).fit().diagnose().ok
    data = {"left": [1, 3, 4, 0, 2], "right": [2, np.inf, np.inf, 1, np.inf], "x": [0, 0, 1, 1, 1]}
    verdict = PH("interval(left, right) ~ x", data, baseline=bic.Weibull()).fit().diagnose()
    assert not verdict.ok
    assert "sample()" in verdict.verdict


def test_the_first_example_is_ok_though_a_weight_is_at_its_bound():
    fit = zoo.fitted("spline")
    diagnosis = fit.diagnose()
    assert "at the bound of zero hazard" in repr(fit)
    assert (diagnosis.ok, diagnosis.problems, diagnosis.notes) == (True, [], [])
    assert diagnosis.table["ok"].all()


def test_a_skewed_likelihood_is_measured_as_by_its_closed_form_and_is_only_a_note():
    """With exact exponential times, the profile likelihood of a log hazard ratio is a binomial likelihood."""
    times = np.append(stats.expon.ppf((np.arange(40) + 0.5) / 40), np.ones(60))
    data = pd.DataFrame({"time": times, "event": np.arange(100) <= 40, "x": np.arange(100) >= 40})
    fit = PH("censored(time, event) ~ x", data, baseline=bic.Exponential()).fit()
    row = fit.summary().iloc[0]
    logliks = stats.binom.logpmf(
        1, 41, 1 / (1 + times[:40].sum() / 60 * np.exp(-row[["estimate", "lower"]].to_numpy(float)))
    )
    root = np.sqrt(2 * (logliks[0] - logliks[1]))
    diagnosis = fit.diagnose()
    shortfall = diagnosis.table.loc["shortfall of a 95% limit, in errors", "value"]
    assert_allclose(shortfall, 1.96 * (1.96 / root - 1), atol=1e-3)
    assert diagnosis.ok
    assert "skewed" in diagnosis.notes[0]
    assert "\nNote: " in diagnosis.verdict


def test_a_remedy_is_one_that_the_model_allows_and_has_not_used():
    data = bic.simulate.interval_censored(12, seed=1).assign(pair=np.arange(12) // 2)
    with pytest.warns(UserWarning, match="only 6 clusters"):
        (problem,) = PH(zoo.TRIAL, data, baseline=bic.Exponential(), cluster="pair").fit().diagnose().problems
    assert problem.endswith('Use fit(priors="weak").')
    data = bic.simulate.interval_censored(100, shape=3, seed=1)
    (problem,) = PH(zoo.TRIAL, data, baseline=bic.Exponential()).fit().diagnose().problems
    assert problem.endswith("Try baseline=Spline(), whose knots follow the events.")
    assert PH(zoo.TRIAL, data, baseline=bic.Spline()).fit().diagnose().ok


def test_an_interval_of_no_width_does_not_blank_the_check_of_the_baseline():
    data = bic.simulate.multi_state(seed=1)
    moves = ["1->2", "2->1", "1->3", "2->3"]
    fit = bic.MultiState("states(id, time, state) ~ treated", data, transitions=moves, exact=[3]).fit()
    assert np.isfinite(fit.diagnose().table["value"]).all()


def test_loo_pit_matches_the_conjugate_answer():
    """Under a flat prior on the log of a constant hazard, a time is Lomax given the other exact times."""
    times = np.random.default_rng(1).exponential(size=12)
    priors = {"baseline_level": bic.Prior("Normal", sigma=50)}
    model = PH(
        "censored(time, event) ~ 1", {"time": times, "event": [1] * 12}, baseline=bic.Exponential(), priors=priors
    )
    values = model.sample(seed=1, progressbar=False).loo_pit(seed=1)
    assert_allclose(values, stats.lomax.cdf(times, 11, scale=times.sum() - times), atol=0.015)


@pytest.mark.parametrize(("baseline", "right"), [(bic.Weibull(), True), (bic.Exponential(), False)])
def test_loo_pit_values_are_uniform_unless_the_model_is_wrong(baseline, right):
    data = bic.simulate.interval_censored(200, shape=3, seed=1).rename(index="P{}".format)
    fit = PH(zoo.TRIAL, data, baseline=baseline).fit()
    values = fit.loo_pit(seed=1)
    assert values.index.equals(data.index)
    assert values.equals(fit.loo_pit(seed=1))
    assert (stats.kstest(values, "uniform").pvalue > 0.01) == right
    axes = fit.plot_loo_pit()
    band = axes.collections[0].get_paths()[0]
    assert band.contains_points(axes.lines[0].get_xydata()[10:-10]).all() == right
    assert [panel.get_title() for panel in fit.plot_loo_pit(by="treated")] == ["treated = 0", "treated = 1"]


def test_the_band_holds_95_percent_of_uniform_samples():
    lower, upper = pit.simultaneous_band(150)
    curves = np.array([pit.empirical_distribution(values) for values in np.random.default_rng(1).random((2000, 150))])
    assert 0.93 < ((lower <= curves) & (curves <= upper)).all(axis=1).mean() < 0.97


def test_loo_pit_refuses_where_it_has_no_meaning():
    clustered = PH(zoo.TRIAL, zoo.rich_data(), baseline=bic.Weibull(), cluster="family").fit()
    panel = bic.simulate.multi_state(40, rates={"1->2": 0.3, "2->1": 0.3}, seed=1)
    recurring = bic.MultiState("states(id, time, state) ~ 1", panel, transitions=["1->2", "2->1"]).fit()
    for fit, reason in ((clustered, "cluster="), (recurring, "absorption"), (zoo.fitted("pairwise"), "no likelihood")):
        with pytest.raises(bic.DataError, match=reason):
            fit.loo_pit()
