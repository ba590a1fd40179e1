"""`ppc()` has its stated size, finds wrong models, and agrees with `diagnose()`."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_ic as bic
from models.validation.workflow import checks

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DESIGNS = checks.RIGHT | checks.WRONG


def fitted(name, seed=1, **size):
    design = DESIGNS[name]
    data = design.generate(np.random.default_rng(seed), **size)
    return data, design.model(data).fit()


def test_p_values_are_uniform_under_a_right_model():
    table = pd.DataFrame([fitted("wide intervals", seed)[1].ppc()["p_value"] for seed in range(40)])
    assert (table.pop("level by treated") == 1).all()  # the model fits that sum
    for name, p_values in table.items():
        assert stats.kstest(p_values, "uniform").pvalue > 0.001, name


def test_a_row_is_the_score_test_of_its_term():
    """With exact times and a constant hazard, the statistic of a left-out group is close to the likelihood ratio's."""
    rng = np.random.default_rng(1)
    group = rng.integers(0, 2, 5000)
    data = pd.DataFrame({"time": rng.exponential(np.exp(0.08 * group)), "event": 1, "group": group})
    small, large = (
        bic.ProportionalHazards(f"censored(time, event) ~ {right}", data, baseline=bic.Exponential()).fit()
        for right in ("1", "group")
    )
    observed = small.ppc(by=group).loc["level by group", "observed"]
    assert observed == pytest.approx(2 * (large.loglik - small.loglik), rel=0.1)


@pytest.mark.parametrize(
    ("name", "size", "row", "words"),
    [
        ("plateau", 1000, "shape", "positive results between"),
        ("wrong shape", 4000, "shape", "Try baseline=Spline()"),
        ("falling prevalence", 10_000, "shape", "no survival curve can fit"),
        ("crossing hazards", 1000, "spread by treated", "time_effects="),
        ("non-Markov panel", 1500, "history", "not Markov"),
        ("wrong clock", 600, "clock", 'clock="reset"'),
    ],
)
def test_a_wrong_model_fails_in_the_right_row_and_the_diagnosis_agrees(name, size, row, words):
    fit = fitted(name, n=size)[1]
    table, diagnosis = fit.ppc(), fit.diagnose()
    assert table["p_value"][[row, "overall"]].max() < 0.005
    assert words in repr(table) and words in diagnosis.verdict and not diagnosis.ok
    assert diagnosis.table.loc["overall p-value of ppc()", "value"] == table.loc["overall", "p_value"]


def test_many_small_groups_are_tested_for_a_variance_between_them():
    data = bic.simulate.clustered(200, 3, spread=0.8, seed=1)
    fit = bic.ProportionalHazards(checks.TRIAL, data, baseline=bic.Weibull()).fit()
    family = data["group"].astype(str)
    assert fit.ppc(by=family).loc["level by group", "p_value"] < 0.005
    assert fit.ppc(by=family.sample(frac=1, random_state=1)).loc["level by group", "p_value"] > 0.005


def test_effects_of_two_kinds_are_no_normal_distribution():
    rng = np.random.default_rng(1)
    group = np.arange(3000) // 15
    time = rng.exponential(np.where(group % 8, 1, 0.1))
    data = {"time": time, "event": np.ones(3000), "group": group}
    fit = bic.ProportionalHazards("censored(time, event) ~ (1 | group)", data, baseline=bic.Exponential()).fit()
    assert fit.ppc().loc["random effects", "p_value"] < 0.005


def test_counts_are_checked_as_their_subjects_are():
    data = checks.survey(np.random.default_rng(1), 2000, 40, checks.endemic).round()
    counts = data.groupby("age")["positive"].agg(positive="sum", tested="size").reset_index()
    one = bic.ProportionalHazards(checks.SURVEY, data, baseline=bic.Weibull()).fit()
    other = bic.ProportionalHazards("current_status(age, positive, total=tested) ~ 1", counts, baseline=bic.Weibull())
    np.testing.assert_allclose(one.ppc()["observed"][:-1], other.fit().ppc()["observed"][:-1], rtol=0.01)


def test_the_users_statistic_finds_a_band_that_the_model_misses():
    data, fit = fitted("plateau")
    table = fit.ppc(statistic=lambda frame: frame["positive"][frame["age"].between(9, 18)].mean())
    assert table["observed"].item() == data["positive"][data["age"].between(9, 18)].mean() > table["upper"].item()
    assert table["p_value"].item() < 0.01


def test_a_mixture_over_tau_is_checked_at_its_median():
    data = bic.simulate.informative_censoring(60, copula=bic.Frank(0.3), seed=1)
    mixed, median = (
        bic.InformativeCensoring("interval(left, right) ~ z", data, copula=bic.Frank(tau), follow_up="follow_up").fit()
        for tau in (bic.Prior("Uniform", lower=0.1, upper=0.5), 0.3)
    )
    np.testing.assert_allclose(mixed.ppc()["observed"], median.ppc()["observed"], atol=0.01)
