import functools

import numpy as np
import pytest
from scipy import stats

import bayes_ic as bic

FORMULA = "interval(left, right) ~ treated + x"


def imputed(data, number=4):
    rng = np.random.default_rng(1)
    return [data.assign(x=data["x"].mask(data.index % 3 == 0, rng.normal(size=len(data)))) for _ in range(number)]


def weibull(data, formula=FORMULA):
    return bic.ProportionalHazards(formula, data, baseline=bic.Weibull()).fit()


@functools.cache
def example():
    data = bic.simulate.interval_censored(80, seed=2)
    return [weibull(each) for each in imputed(data)], np.isfinite(data["right"]).sum() - 2


def rubin(estimates, errors, complete):
    """The estimate, its standard error and Barnard and Rubin's degrees of freedom."""
    between = np.var(estimates, axis=0, ddof=1) * 1.25
    total = np.mean(np.square(errors), axis=0) + between
    large = 3 / (between / total) ** 2
    observed = (complete + 1) / (complete + 3) * complete * (1 - between / total)
    return np.mean(estimates, axis=0), np.sqrt(total), large * observed / (large + observed)


def test_coefficients_follow_rubins_rules():
    fits, complete = example()
    estimate, se, df = rubin([fit.coef for fit in fits], [fit.se for fit in fits], complete)
    pooled = bic.pool(fits)
    table = pooled.summary(0.9)
    assert np.array([pooled.coef, pooled.se, table["df"]]) == pytest.approx(np.array([estimate, se, df]))
    assert table["ratio_upper"].tolist() == pytest.approx(np.exp(estimate + stats.t.ppf(0.95, df) * se))
    assert table["p"].tolist() == pytest.approx(2 * stats.t.sf(np.abs(estimate / se), df))
    assert "4 imputations" in repr(pooled)


def test_survival_is_pooled_on_the_complementary_log_log_scale():
    fits, complete = example()
    rows = {"treated": [0, 1], "x": [1.0, 0.0]}
    tables = [np.log(-np.log(fit.survival(rows, 1)[["estimate", "upper"]].to_numpy())) for fit in fits]
    errors = [(table[:, 0] - table[:, 1]) / stats.norm.ppf(0.975) for table in tables]
    estimate, se, df = rubin([table[:, 0] for table in tables], errors, complete)
    wanted = np.exp(-np.exp(estimate + np.outer([0, 1, -1], stats.t.ppf(0.975, df) * se)))
    table = bic.pool(fits).survival(rows, times=[0, 1])
    assert list(table) == list(fits[0].survival(rows, 1))
    assert pytest.approx(wanted) == table.query("time == 1")[["estimate", "lower", "upper"]].to_numpy().T
    assert (table.query("time == 0")[["estimate", "lower", "upper"]] == 1).all(axis=None)


def test_state_probabilities_still_add_up_and_a_quantile_that_is_never_reached_stays_infinite():
    data = bic.simulate.competing_risks(150, seed=1).assign(x=np.linspace(-2, 2, 150))
    formula = "interval(left, right, cause=cause) ~ x"
    pooled = bic.pool(bic.CompetingRisks(formula, each, baseline=bic.Exponential()).fit() for each in imputed(data, 2))
    assert pooled.occupation({"x": 1}, 1)["estimate"].sum() == pytest.approx(1)
    row = pooled.quantile({"x": 0}, 0.99, of="incidence of 1").iloc[0]
    assert row["estimate"] == row["upper"] == np.inf


def test_what_cannot_be_pooled_is_refused_or_warned_of(trial):
    fits, _ = example()
    for given, message in (
        (fits[:1], "two or more"),
        (fits[0], "two or more"),
        ([weibull(trial), weibull(trial, "interval(left, right) ~ x")], "differ in their terms"),
        ([fits[0], weibull(trial)], "number of subjects"),
    ):
        with pytest.raises(bic.DataError, match=message):
            bic.pool(given)
    with pytest.raises(bic.DataError, match="has no occupation"):
        bic.pool(fits).occupation()
    with pytest.warns(UserWarning, match="same data"):
        bic.pool([fits[0], fits[0]])
    with pytest.warns(UserWarning, match="knots or scale"):
        bic.pool(weibull(each, "interval(left, right) ~ scale(x)") for each in imputed(trial, 2))


def test_the_error_for_a_missing_covariate_mentions_pool(trial):
    with pytest.raises(bic.DataError, match=r"pool\(\)"):
        weibull(trial.assign(x=trial["x"].mask(trial.index == 3)))


def test_fits_that_are_not_of_one_analysis_are_refused():
    first, second, *_ = imputed(bic.simulate.interval_censored(80, seed=2))
    with_arm = "interval(left, right) ~ arm + x"
    arms = [first.assign(arm=np.where(first["treated"], "c", reference)) for reference in "ab"]
    weak = bic.ProportionalHazards(FORMULA, second, baseline=bic.Weibull()).fit(priors="weak")
    pairs = [
        ("outcomes", weibull(first), weibull(second.assign(right=second["right"] + 1))),
        ("outcomes", weibull(first), weibull(bic.simulate.interval_censored(80, seed=3))),
        ("response", weibull(first), weibull(second, "interval(event_time, event_time) ~ treated + x")),
        ("reference levels", *(weibull(each, with_arm) for each in arms)),
        ("priors", weibull(first), weak),
    ]
    for reason, *fits in pairs:
        with pytest.raises(bic.DataError, match=f"differ in their {reason}"):
            bic.pool(fits)
    assert bic.pool([weibull(first), weibull(second[::-1])]).n == 80


def test_a_joint_test_is_d1_and_that_of_one_term_is_its_t_test():
    fits, complete = example()
    pooled = bic.pool(fits)
    mean = np.mean([fit.coef for fit in fits], axis=0)
    precision = np.linalg.inv(np.mean([fit.cov for fit in fits], axis=0))
    increase = 1.25 * np.trace(np.cov([fit.coef for fit in fits], rowvar=False) @ precision) / 2
    d1 = mean @ precision @ mean / (2 * (1 + increase))
    large = 4 + (6 - 4) * (1 + (1 - 2 / 6) / increase) ** 2
    observed = (complete + 1) / (complete + 3) * complete / (1 + increase)
    test = pooled.test(["treated", "x"])
    assert (test.statistic, test.df) == (pytest.approx(2 * d1), 2)
    assert test.p_value == pytest.approx(stats.f.sf(d1, 2, large * observed / (large + observed)))
    assert pooled.test([{"treated": 1, "x": 1}, {"x": 2}]).p_value == pytest.approx(test.p_value)
    assert pooled.test("x").p_value == pytest.approx(pooled.summary().loc["x", "p"])
    with pytest.raises(bic.DataError, match="wald"):
        pooled.test("x", kind="lr")


def test_a_pool_has_a_table_for_a_paper():
    fits, _ = example()
    pooled = bic.pool(fits)
    table = pooled.results_table()
    assert list(table) == ["Hazard ratio (95% CI)", "p"]
    assert float(table.iloc[0, 0].split()[0]) == pytest.approx(np.exp(pooled.coef["treated"]), rel=0.005)
    assert table.iloc[2:, 0].tolist() == [*bic.results_table(fits[0]).iloc[2:, 0], "4"]
    assert bic.results_table({"Pooled": pooled, "First": fits[0]}).shape == (5, 4)


def test_an_effect_in_time_is_pooled_as_its_coefficient_is():
    data = imputed(bic.simulate.interval_censored(80, seed=2))
    options = {"baseline": bic.Exponential(), "time_effects": {"x": bic.Piecewise([0.5])}}
    pooled = bic.pool(bic.ProportionalHazards(FORMULA, each, **options).fit() for each in data)
    limits = ["estimate", "lower", "upper"]
    assert pooled.time_effect(times=0.1)[limits].iloc[0].tolist() == pytest.approx(pooled.summary()[limits].iloc[1])


def test_npmles_are_pooled_and_keep_what_is_undetermined():
    data = bic.simulate.interval_censored(80, seed=2)
    curves = [bic.npmle("interval(left, right) ~ high", each.assign(high=each["x"] > 0)) for each in imputed(data)]
    pooled = bic.pool(curves)
    tables = [curve.rmst(1, bootstrap=20) for curve in curves]
    errors = [(table["upper"] - table["estimate"]) / stats.norm.ppf(0.975) for table in tables]
    estimate, se, df = rubin([table["estimate"] for table in tables], errors, np.isfinite(data["right"]).sum())
    table = pooled.rmst(1, bootstrap=20)
    assert list(table) == list(tables[0])
    assert table["upper"].tolist() == pytest.approx(estimate + stats.t.ppf(0.975, df) * se)
    assert table["least"].tolist() == np.min([each["least"] for each in tables], axis=0).tolist()
    times = np.linspace(0.1, 1, 20)
    determined = np.all([curve.survival(times, bootstrap=0)["determined"] for curve in curves], axis=0)
    assert pooled.survival(times, bootstrap=0)["determined"].tolist() == determined.tolist()
    assert pooled.quantile(bootstrap=20).eval("lower <= estimate <= upper and left <= estimate <= right").all()
    with pytest.raises(bic.DataError, match="differ in their model"):
        bic.pool([curves[0], example()[0][0]])
