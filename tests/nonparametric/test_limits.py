"""Confidence limits between visits, clusters and sampling weights. The long simulations are in models/."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_ic as bic
from models.features.standard.nonparametric import centres, irregular, on_grid, scheduled, truncated, with_causes

POOLED = "interval(left, right) ~ 1"
ARMS = "interval(left, right) ~ arm"
CAUSES = "interval(left, right, cause=cause) ~ 1"


def sampled_unequally(rng, n=300):
    time = rng.exponential(size=n)
    weight = rng.lognormal(0, 0.8, n)
    columns = {"id": np.arange(n), "arm": rng.integers(0, 2, n), "weight": weight / weight.mean()}
    return pd.DataFrame(columns | on_grid(time))


def covers(table, truth):
    return ((table["lower"] <= truth) & (truth <= table["upper"])).all()


def test_limits_between_visits_run_from_those_of_one_visit_to_the_next():
    table = bic.npmle(POOLED, sampled_unequally(np.random.default_rng(1))).survival([0, 0.25, 0.5, 0.75, 1])
    lower = table["lower"].to_numpy()
    upper = table["upper"].to_numpy()
    assert_allclose(lower[[1, 3]], lower[[2, 4]])
    assert_allclose(upper[[1, 3]], upper[[0, 2]])
    assert lower[0] == 1
    assert table["determined"].tolist() == [True, False, True, False, True]
    assert covers(table, np.exp(-table["time"]))


def test_a_start_inside_an_interval_leaves_the_later_curve_undetermined():
    data = pd.DataFrame({"left": [0, 1, 2], "right": [1, 2, np.inf], "count": [500_000, 250_000, 250_000]})
    curve = bic.npmle(POOLED, data, weights="count")
    table = curve.survival([0.5, 0.7, 1, 2, 3], start=0.5)
    assert_allclose(table["lower"], [1, 0.5, 0.5, 0.25, 0], atol=0.003)
    assert_allclose(table["upper"], [1, 1, 1, 0.5, 0.5], atol=0.003)
    assert table["determined"].tolist() == [True, False, False, False, False]
    assert curve.quantile(0.4, start=0.5)[["left", "right"]].to_numpy().tolist() == [[0.5, 2]]


def test_none_or_all_with_the_event_give_the_exact_binomial_limits():
    table = bic.npmle(POOLED, {"left": [1] * 20, "right": [2] * 20}).survival([1, 2, 9])
    limit = stats.binomtest(20, 20).proportion_ci().low
    assert_allclose(table["lower"], [limit, 0, 0], atol=0.015)
    assert_allclose(table["upper"], [1, 1 - limit, 1 - limit], atol=0.015)


def test_current_status_limits_do_not_close_where_the_last_few_are_positive():
    data = irregular(np.random.default_rng(0), visits=1, gaps=(0, 2.5))
    last = pd.DataFrame({"left": [0, 0], "right": [2.55, 2.6]})
    table = bic.npmle(POOLED, pd.concat([data, last])).survival(2.6)
    assert table["estimate"].item() == 0
    assert covers(table, np.exp(-2.6))


def test_nothing_is_known_across_a_period_in_which_nobody_is_observed():
    rows = {"entry": [1, 1, 5, 5], "left": [1, 2, 5, 6], "right": [2, np.inf, 6, np.inf], "cause": [1, 0, 2, 0]}
    data = pd.DataFrame(rows).assign(count=100_000)
    curve = bic.npmle(POOLED, data, entry="entry", weights="count")
    table = curve.survival([0.5, 1, 2, 6])
    assert_allclose(table[["lower", "upper"]], [[0, 1], [1, 1], [0.5, 0.5], [0, 0.25]], atol=0.004)
    assert_allclose(curve.survival(6, start=5)[["lower", "upper"]], 0.5, atol=0.004)
    assert "earliest entry: 1" in repr(curve)
    with pytest.warns(UserWarning, match="enters until 1"):
        curve.survival(2, start=0.5, bootstrap=0)
    table = bic.npmle(CAUSES, data, entry="entry", weights="count").cumulative_incidence(6, bootstrap=20)
    assert_allclose(table[["lower", "upper"]], [[0.5, 1], [0, 0.5]], atol=0.005)


def test_truncated_limits_span_the_curve_between_visits():
    curve = bic.npmle(POOLED, truncated(np.random.default_rng(0), 2000), cutoff="cutoff")
    table = curve.survival([0.25, 0.75, 1.25, 3], bootstrap=50)
    assert covers(table[:3], 1 - np.expm1(-table["time"][:3]) / np.expm1(-3))
    assert table["upper"].iloc[3] == 0


def test_limits_of_incidences_span_the_curves_between_and_after_visits():
    data = with_causes(scheduled, np.random.default_rng(0))
    table = bic.npmle(CAUSES, data).cumulative_incidence([0.25, 0.75, 5], bootstrap=30)
    assert covers(table, np.outer(-np.expm1(-np.array([0.25, 0.75, 5])), [0.7, 0.3]).ravel())
    assert not table["determined"].any()


def test_events_of_unknown_cause_alone_in_an_interval_could_have_any_cause():
    data = pd.DataFrame({"left": [0, 0, 1], "right": [1, 1, 2], "cause": [1, 2, None], "count": [1e5, 1e5, 2e5]})
    table = bic.npmle(CAUSES, data, weights="count").cumulative_incidence(2, bootstrap=20)
    assert_allclose(table[["lower", "upper"]], [[0.25, 0.75]] * 2, atol=0.004)


@pytest.mark.parametrize("weight", [1, 1000])
def test_three_exact_times_with_causes_converge(weight):
    data = {"time": [1, 3, 4], "cause": [1, 2, 2], "count": [weight] * 3}
    curves = bic.npmle("interval(time, time, cause=cause) ~ 1", data, weights="count")
    assert curves.converged
    assert_allclose(curves.cumulative_incidence(4, bootstrap=20)["estimate"], [1 / 3, 2 / 3])
    assert_allclose(curves.loglik, -3 * weight * np.log(3))


def test_small_samples_of_exact_times_converge_to_their_shares():
    rng = np.random.default_rng(0)
    for size in range(1, 13):
        data = pd.DataFrame({"left": rng.integers(1, 6, size), "cause": rng.integers(1, 4, size)}).eval("right = left")
        found = bic.npmle(CAUSES, data).cumulative_incidence(5, bootstrap=0)
        assert_allclose(found["estimate"], data["cause"].value_counts(normalize=True).sort_index(), atol=1e-6)
        assert bic.npmle(POOLED, data).converged


def test_incidences_that_reach_one_before_some_enter_converge_and_warn():
    data = {"entry": [0, 0, 4, 4], "left": [1, 2, 5, 6], "right": [1, 2, 5, 6], "cause": [1, 2, 1, 1]}
    with pytest.warns(UserWarning, match="add up to 1 by 2"):
        curves = bic.npmle(CAUSES, data, entry="entry")
    assert_allclose(curves.loglik, 4 * np.log(0.5))
    assert_allclose(curves.cumulative_incidence(6, bootstrap=0)["estimate"], 0.5)


@pytest.mark.parametrize("function", [bic.npmle, bic.logrank])
def test_fractional_weights_warn_without_a_cluster(function):
    data = sampled_unequally(np.random.default_rng(1))
    with pytest.warns(UserWarning, match="cluster="):
        function(ARMS, data, weights="weight")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        function(ARMS, data, weights="weight", cluster="id")


def test_weighted_limits_are_those_of_a_survey_proportion():
    data = sampled_unequally(np.random.default_rng(1), 2000).assign(cause=1)
    free = data["left"] >= 1
    share = np.average(free, weights=data["weight"])
    margin = 1.96 * np.sqrt(((data["weight"] * (free - share)) ** 2).sum()) / data["weight"].sum()
    table = bic.npmle(POOLED, data, weights="weight", cluster="id").survival(1, bootstrap=1000)
    assert_allclose(table[["lower", "upper"]].iloc[0], [share - margin, share + margin], atol=0.004)
    table = bic.npmle(CAUSES, data, weights="weight", cluster="id").cumulative_incidence(1, bootstrap=150)
    assert_allclose((table["upper"] - table["lower"]) / 2, margin, rtol=0.2)


def test_with_clusters_nothing_depends_on_the_scale_of_the_weights():
    def results(scale):
        data = with_causes(sampled_unequally, np.random.default_rng(1)).eval(f"weight = weight * {scale}")
        options = {"weights": "weight", "cluster": "id"}
        curve = bic.npmle(POOLED, data, **options).survival([0.5, 0.75, 3], bootstrap=20)
        incidences = bic.npmle(CAUSES, data, **options).cumulative_incidence(1, bootstrap=5)
        limits = pd.concat([curve, incidences])[["lower", "upper"]]
        return np.append(limits, bic.logrank(ARMS, data, **options).statistic)

    for scale in (1e-6, 1e6):
        assert_allclose(results(scale), results(1), atol=1e-6)


def test_the_weighted_test_has_its_size():
    rng = np.random.default_rng(1)
    tests = [bic.logrank(ARMS, sampled_unequally(rng), weights="weight", cluster="id") for _ in range(300)]
    assert 0.02 < np.mean([test.p_value < 0.05 for test in tests]) < 0.08


def test_copies_of_a_subject_in_its_cluster_add_nothing():
    data = sampled_unequally(np.random.default_rng(2))
    once = bic.logrank(ARMS, data, cluster="id")
    assert_allclose(bic.logrank(ARMS, pd.concat([data] * 3), cluster="id").statistic, once.statistic)
    assert_allclose(once.statistic, bic.logrank(ARMS, data).statistic, rtol=0.05)


def test_matched_pairs_give_the_sign_test():
    first = np.repeat([1, 2], [30, 10])
    data = {"time": np.append(first, 3 - first), "arm": np.repeat([0, 1], 40), "pair": np.tile(np.arange(40), 2)}
    for cluster in ("id", "pair"):
        found = bic.logrank("interval(time, time) ~ arm", data | {"id": np.arange(80)}, strata="pair", cluster=cluster)
        assert_allclose(found.statistic, (30 - 10) ** 2 / 40)


def test_too_few_clusters_are_reported():
    data = centres(np.random.default_rng(0), 6)
    with pytest.warns(UserWarning, match="too few clusters"):
        bic.logrank(ARMS, data, cluster="centre")
    with pytest.warns(UserWarning, match="too few clusters"):
        with pytest.raises(bic.DataError, match="more than 2 clusters"):
            bic.logrank(ARMS, data, cluster="arm")
        with pytest.raises(bic.DataError, match="in one cluster"):
            bic.npmle(ARMS, data, cluster="arm").survival(1)
