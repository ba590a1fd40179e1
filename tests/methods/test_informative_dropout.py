"""`InformativeDropout`: its likelihood against quadrature, delta against the truth and the jackknife, and input."""

import functools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bayes_ic as bic
from bayes_ic.cli import main

FORMULA = "interval(left, right) ~ treated"
ARMS = {"treated": [0, 1]}
WEIBULL = {"baseline": bic.Weibull()}
BOTH_WEIBULL = WEIBULL | {"dropout_baseline": bic.Weibull()}
WORSE = {"delta": {0: 1, 1: 3}, "by": "treated"}
SHARED = Path(__file__).parents[3] / "shared/data"


@functools.cache
def trial(n=300):
    return bic.simulate.informative_dropout(n, delta=(1, 3), seed=1)


def model(data=None, formula=FORMULA, **keywords):
    leaving = {} if "next_visit" in keywords else {"dropout": "dropout"}
    return bic.InformativeDropout(formula, trial() if data is None else data, **{"end": "end"} | leaving | keywords)


def weibull(fit, part, treated):
    shape, scale = fit.parameters().loc[part, "estimate"]
    return stats.weibull_min(shape, scale=scale * np.exp(-fit.coef[part, "treated"] * treated / shape))


@pytest.mark.parametrize("column", ["dropout", "next_visit"])
def test_the_likelihood_is_the_integral_of_the_joint_density(column):
    data = trial(60).copy()
    dated = data.index[np.isfinite(data["right"])][:6]
    data.loc[dated, "left"] = data.loc[dated, "right"] = data["event_time"]
    taus = {0: -0.3, 1: 0.5}
    copulas = {arm: bic.Gaussian(tau) for arm, tau in taus.items()}
    fit = model(data, copula=copulas, by="treated", **BOTH_WEIBULL, **{column: column}).fit()
    total = 0
    for row in data.itertuples():
        event, leaving = (weibull(fit, part, row.treated) for part in ("event", "dropout"))
        rho = np.sin(np.pi * taus[row.treated] / 2)
        left, right = stats.norm.ppf(event.cdf([row.left, row.right]))

        def later(score, given, rho=rho):
            return stats.norm.sf((score - rho * given) / np.sqrt(1 - rho**2))

        def score(time, leaving=leaving):
            return stats.norm.ppf(leaving.cdf(time))

        if row.left == row.right:
            total += np.log(event.pdf(row.left) * later(score(row.left), left))
        elif column == "dropout" and row.dropout > 0:
            total += np.log(leaving.pdf(row.dropout) * later(left, score(row.dropout)))
        else:
            days = (row.left, row.next_visit) if row.dropout > 0 else (min(row.right, row.end), np.inf)
            z = np.linspace(*np.clip(score(np.array(days)), -8, 8), 2001)
            total += np.log(integrate.simpson(stats.norm.pdf(z) * (later(left, z) - later(right, z)), x=z))
    assert fit.loglik == pytest.approx(total, abs=1e-5)


@pytest.mark.skipif(not SHARED.exists(), reason="the data are not bundled")
def test_the_results_match_an_independent_implementation():
    reference = json.loads((SHARED / "reference_fourth.json").read_text("utf-8"))
    formula, arms = "interval(left, right) ~ arm", {"arm": [0, 1]}
    for column, name in (("dropout", "exact"), ("next_visit", "interval")):
        data, known = pd.read_csv(SHARED / "copula_dropout_a.csv"), reference["sensitivity/copula_dropout_a"][name]
        fit = model(data, formula, copula=bic.Frank(0.5), **BOTH_WEIBULL, **{column: column}).fit()
        assert fit.loglik == pytest.approx(known["loglik"], abs=1e-5)
        for found, values in ((fit.coef, known["coef"]), (fit.se, known["se"])):
            np.testing.assert_allclose(found, [values["beta"], values["dropout_beta"]], rtol=1e-5)
    known = reference["sensitivity/delta_dropout_a"]
    fit = model(pd.read_csv(SHARED / "delta_dropout_a.csv"), formula, **WORSE | {"by": "arm"}, **WEIBULL).fit()
    assert fit.coef.item() == pytest.approx(known["adjusted"]["coef"]["beta"], abs=1e-6)
    assert fit.se.item() == pytest.approx(known["adjusted"]["se"]["beta"], rel=0.01)
    for table, name in ((fit.survival(arms, 18), "survival_18"), (fit.rmst(arms, 18), "rmst_18")):
        np.testing.assert_allclose(table["estimate"], known[name]["by_arm"], atol=1e-3)
        np.testing.assert_allclose((table["upper"] - table["lower"]) / 3.92, known[name]["se"], rtol=0.03)


@pytest.mark.parametrize("assumption", [{"delta": 1}, {"copula": bic.Frank(0)}, {"copula": bic.Clayton(1e-7)}])
@pytest.mark.parametrize("baseline", [bic.Weibull(), bic.Spline()])
def test_no_dependence_gives_the_ordinary_fit(assumption, baseline):
    ordinary = bic.ProportionalHazards(FORMULA, trial(), baseline=baseline).fit()
    fit = model(baseline=baseline, **assumption).fit()
    np.testing.assert_allclose(fit.summary().loc["event"], ordinary.summary(), atol=1e-5)
    np.testing.assert_allclose(fit.survival(ARMS, [9, 18]), ordinary.survival(ARMS, [9, 18]), atol=1e-5)


def test_the_errors_of_both_stages_are_those_of_the_jackknife():
    data = trial(150)

    def estimates(fit):
        return [fit.coef.item(), fit.rmst({"treated": 1}, 18)["estimate"].item()]

    left_out = np.array([estimates(model(data.drop(row), delta=6, **WEIBULL).fit()) for row in data.index])
    fit = model(data, delta=6, **WEIBULL).fit(errors="sandwich")
    _, lower, upper = fit.rmst({"treated": 1}, 18)[["estimate", "lower", "upper"]].to_numpy()[0]
    np.testing.assert_allclose([fit.se.item(), (upper - lower) / 3.92], left_out.std(axis=0) * 149**0.5, rtol=0.05)


def test_one_delta_still_adjusts_each_arm_by_its_own_leavers():
    data = bic.simulate.informative_dropout(20_000, delta=4, rate=(0.005, 0.06), seed=2)
    fit = model(data, delta=4, **WEIBULL).fit()
    truth = (data["event_time"] > 18).groupby(data["treated"]).mean()
    np.testing.assert_allclose(fit.survival(ARMS, 18)["estimate"], truth, atol=0.01)
    imputed = fit.impute(2, seed=1)
    shares = (imputed["event_time"] > 18).groupby(np.tile(data["treated"], 2)).mean()
    np.testing.assert_allclose(shares, truth, atol=0.01)
    assert fit.survival(ARMS, 18, of="on_study")["estimate"][1] == pytest.approx(0.589, abs=0.02)


def three_arms(n, delta, ends, seed):
    """A strong covariate, and leaving at a constant rate. Also returns a function that draws times at given terms."""
    rng = np.random.default_rng(seed)

    def live(arm, x):
        rate = np.exp(0.9 * x) / 25
        day, time, later = rng.exponential(size=(3, len(x))) * [np.full(len(x), 25), 1 / rate, 1 / rate]
        return day, np.where(time < day, time, day + later / np.take(delta, arm))

    arm, x, end = rng.integers(3, size=n), rng.normal(size=n), rng.choice(ends, n)
    day, time = live(arm, x)
    last = 3 * np.floor(np.minimum(day, end) / 3)
    right = np.where(time <= last, 3 * np.ceil(time / 3), np.inf)
    columns = {"left": np.minimum(right - 3, last), "right": right, "end": end, "arm": arm, "x": x}
    return pd.DataFrame(columns | {"dropout": np.where(np.isinf(right) & (day < end), day, np.nan)}), live


@pytest.mark.parametrize("ends", [[24], np.arange(6, 37, 3)], ids=["one end", "staggered"])
def test_curves_under_delta_are_right_at_given_covariates_and_past_early_ends(ends):
    delta = [1, 0.4, 3]
    data, live = three_arms(30_000, delta, ends, seed=1)
    keywords = {"delta": dict(enumerate(delta)), "by": "arm", "baseline": bic.Exponential()}
    fit = model(data, "interval(left, right) ~ C(arm) + x", **keywords).fit()
    rows = pd.DataFrame({"arm": np.repeat([0, 1, 2], 3), "x": np.tile([-1.5, 0, 1.5], 3)})
    truth = [(live(np.full(100_000, arm), np.full(100_000, x))[1] > 21).mean() for arm, x in rows.itertuples(False)]
    found = fit.survival(rows, 21)["estimate"]
    np.testing.assert_allclose(found, truth, atol=0.02)
    np.testing.assert_allclose(found[:3], fit.survival(rows[:3], 21, of="on_study")["estimate"], atol=1e-6)


def test_a_reason_for_leaving_goes_with_delta_alone():
    data = trial().assign(why=pd.Series(["moved", "toxicity"] * 150).where(trial()["dropout"].notna()))
    fit = model(data, delta={"moved": 2, "toxicity": 2}, by="why").fit()
    np.testing.assert_allclose(fit.summary(), model(delta=2).fit().summary())
    copulas = dict.fromkeys(["moved", "toxicity"], bic.Frank(0.5)) | {"none": bic.Frank(0)}
    with pytest.raises(bic.DataError, match="only leavers"):
        model(data.fillna({"why": "none"}), copula=copulas, by="why")


def test_times_that_are_imputed_under_a_copula_are_like_the_true_ones():
    data = bic.simulate.informative_dropout(3000, copula=bic.Clayton(0.6), seed=3)
    left = data["dropout"].notna()
    for column in ("dropout", "next_visit"):
        imputed = model(data, copula=bic.Clayton(0.6), **BOTH_WEIBULL, **{column: column}).fit().impute(1, seed=1)
        assert stats.ks_2samp(imputed["event_time"][left], data["event_time"][left]).statistic < 0.07
        assert stats.ks_2samp(imputed["dropout"][left], data["dropout"][left]).statistic < 0.05


def test_residuals_and_checks_allow_for_the_copula():
    data = bic.simulate.informative_dropout(600, copula=bic.Frank(0.6), seed=4)
    fit = model(data, copula=bic.Frank(0.6), **BOTH_WEIBULL).fit()
    assert abs(fit.residuals("martingale").mean()) < 0.05  # it is -0.22 from the event's margin alone
    assert abs(fit.residuals("quantile").mean()) < 0.12
    assert fit.ppc().loc["overall", "p_value"] > 0.01


def test_a_wrong_model_of_dropout_is_found_out():
    data = bic.simulate.informative_dropout(400, rate=(0.01, 0.05), seed=4)
    checks = model(data, copula=bic.Frank(0), dropout_formula="1", **BOTH_WEIBULL).fit().ppc()["p_value"]
    assert "dropout" in checks.drop("overall").idxmin()
    assert checks["overall"] < 0.01


@pytest.mark.parametrize("column", ["dropout", "next_visit"])
@pytest.mark.parametrize("assumption", [WORSE, {"copula": bic.Frank(0.3)}])
def test_replicates_are_valid_data_with_as_many_leavers(assumption, column):
    keywords = {column: column, **assumption, **WEIBULL}
    replicates = model(**keywords).fit().replicate(30, seed=1)
    model(replicates, **keywords)
    assert replicates[column].notna().mean() == pytest.approx(trial()[column].notna().mean(), abs=0.03)


def test_the_adjusted_hazard_integrates_to_the_adjusted_curve():
    fit = model(**WORSE, **WEIBULL).fit()
    times = np.linspace(3, 21, 2000)
    area = integrate.trapezoid(fit.hazard({"treated": 1}, times)["estimate"], times)
    assert area == pytest.approx(fit.cumulative_hazard({"treated": 1}, 21, start=3)["estimate"].item(), rel=2e-3)


def test_draws_under_delta_agree_with_the_fit():
    made = model(**WORSE, **WEIBULL)
    fit, post = made.fit(), made.sample(chains=2, seed=1, progressbar=False)
    assert post.coef.item() == pytest.approx(fit.coef.item(), abs=0.02)
    assert post.se.item() == pytest.approx(fit.se.item(), rel=0.08)
    for result in (fit, post):
        assert result.idata.posterior["coef"].mean() == pytest.approx(fit.coef.item(), abs=0.02)
    limits = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(post.survival(ARMS, 18)[limits], fit.survival(ARMS, 18)[limits], atol=0.015)
    with pytest.raises(bic.DataError, match="adjusted by delta already"):
        made.from_idata(post.idata)


def test_the_checks_under_delta_are_those_of_the_on_study_fit():
    fit, ordinary = model(delta=5).fit(), bic.ProportionalHazards(FORMULA, trial()).fit()
    np.testing.assert_allclose(fit.residuals("martingale"), ordinary.residuals("martingale"), atol=1e-6)
    assert fit.diagnose().verdict == ordinary.diagnose().verdict
    with pytest.raises(bic.DataError, match="no likelihood"):
        fit.test("treated", kind="lr")


@pytest.mark.parametrize("assumption", [WORSE, {"copula": bic.Frank(0.4)}])
def test_frequencies_dates_and_visits_give_the_same_fit(assumption):
    data = trial()[["left", "right", "treated", "end", "dropout"]].copy()
    times = ["left", "right", "end", "dropout"]
    data[times] = np.ceil(data[times] * 30)
    data["count"] = 1 + data.index % 2
    keywords = assumption | (BOTH_WEIBULL if "copula" in assumption else WEIBULL)
    expected = model(data, weights="count", **keywords).fit()
    single = data.loc[data.index.repeat(data["count"])].reset_index(drop=True)
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(single.index, "D")
    dated = single.assign(
        start=start, **{name: start + pd.to_timedelta(single[name].replace(np.inf, np.nan), "D") for name in times}
    )
    rows = single.assign(id=single.index).melt(["id", "treated", "end", "dropout"], ["left", "right"], value_name="day")
    rows = rows[np.isfinite(rows["day"])].assign(positive=lambda rows: rows["variable"] == "right")
    for layout, response in ((dated, "interval(left, right, origin=start)"), (rows, "visits(id, day, positive)")):
        fit = model(layout, f"{response} ~ treated", **keywords).fit()
        np.testing.assert_allclose(fit.summary(), expected.summary(), atol=1e-6)
        np.testing.assert_allclose(fit.rmst(ARMS, 540), expected.rmst(ARMS, 540), rtol=1e-4)


def test_visits_after_the_planned_end_add_no_time_at_risk_of_leaving():
    data = bic.simulate.informative_dropout(5000, rate=0.03, seed=5)
    data = data.assign(end=12.0, dropout=data["dropout"].where(data["dropout"] < 12))
    data.loc[np.isinf(data["right"]) & (data["left"] < 12) & data["dropout"].isna(), "dropout"] = 12
    fit = model(data, copula=bic.Frank(0), **BOTH_WEIBULL).fit()
    assert fit.survival(times=12, of="dropout")["estimate"].item() == pytest.approx(np.exp(-0.36), abs=0.025)


def test_a_prior_on_tau_widens_the_interval():
    fixed = model(copula=bic.Frank(0.2), **BOTH_WEIBULL).fit().survival(times=18)
    mixed = model(copula=bic.Frank(bic.Prior("Uniform", lower=-0.2, upper=0.6)), **BOTH_WEIBULL).fit()
    limits = mixed.survival(times=18)
    assert limits["lower"].item() < fixed["lower"].item() - 0.02 < fixed["upper"].item() + 0.02 < limits["upper"].item()


def test_a_point_of_a_grid_is_the_single_fit():
    made = model(delta=1, by="treated", **BOTH_WEIBULL)
    grid = made.sensitivity(delta={0: [1], 1: [0.1, 1, 3]})
    np.testing.assert_allclose(grid.fits[1, 3].summary(), model(**WORSE, **WEIBULL).fit().summary(), atol=1e-6)
    tipping = grid.tipping_point()["delta[1]"].item()
    at_tipping = model(delta={0: 1, 1: tipping}, by="treated", **WEIBULL).fit()
    assert at_tipping.summary()["upper"].item() == pytest.approx(0, abs=2e-3)
    by_tau = made.sensitivity(tau=[0, 0.3]).fits["frank", 0.3]
    np.testing.assert_allclose(by_tau.coef, model(copula=bic.Frank(0.3), **BOTH_WEIBULL).fit().coef, atol=1e-5)
    for wrong in ({}, {"delta": [0, 1]}, {"delta": {0: [1, 2]}}, {"tau": {0: [0, 0.2]}}, {"tau": [0], "delta": [1]}):
        with pytest.raises(bic.DataError):
            made.sensitivity(**wrong)


def test_the_command_fits_the_model_and_its_grid(tmp_path, capsys):
    trial().to_csv(tmp_path / "trial.csv", index=False)

    def run(command, flags):
        shared = ["--end", "24", "--baseline", "weibull", "--by", "treated", "--json"]
        status = main([command, str(tmp_path / "trial.csv"), FORMULA, *shared, *flags.split()])
        return json.loads(capsys.readouterr().out) if status == 0 else status

    adjusted = model(**WORSE, **WEIBULL).fit().coef.item()
    assert run("fit", "--dropout dropout --delta 0=1 1=3")["coef"]["event: treated"] == pytest.approx(adjusted)
    effects = run("sensitivity", "--dropout dropout --delta 0=1 1=1,3")["effects"]
    assert effects[1]["estimate"] == pytest.approx(np.exp(adjusted), abs=1e-5)
    joined = model(next_visit="next_visit", copula=bic.Frank(0.3), **BOTH_WEIBULL).fit()
    flags = "--next-visit next_visit --dropout-baseline weibull --tau"
    assert run("fit", f"{flags} 0.3")["loglik"] == pytest.approx(joined.loglik)
    assert len(run("sensitivity", f"{flags} 0 0.3")["effects"]) == 2
    assert run("fit", "--dropout dropout") == run("fit", "--delta 2") == run("fit", "--dropout dropout --delta x") == 2


def changed(which, column, value):
    data = trial().copy()
    row = data.query(which).index[0]
    data.loc[row, column] = value
    return data, row


@pytest.mark.parametrize(
    ("which", "column", "value", "message"),
    [
        ("dropout > 13", "dropout", 2, "before the last visit"),
        ("dropout > 0", "dropout", 30, "after the planned end"),
        ("right < 20", "dropout", 22, "beside an event"),
        ("dropout > 0", "dropout", np.nan, "no event and no 'dropout'"),
        ("dropout > 13", "next_visit", 2, "not after the last visit"),
        ("dropout < 4", "dropout", 0, "'dropout' is 0"),
        ("dropout > 0", "end", np.nan, "missing or infinite"),
    ],
)
def test_a_bad_row_is_named(which, column, value, message):
    data, row = changed(which, column, value)
    with pytest.raises(bic.DataError, match=rf"{message}.* row (at position )?{row}\."):
        model(data, copula=bic.Frank(0.2), **({column: column} if column == "next_visit" else {}))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "one of copula="),
        ({"delta": 2, "copula": bic.Frank(0)}, "one of copula="),
        ({"delta": 2, "dropout": "dropout", "next_visit": "next_visit"}, "one of dropout="),
        ({"delta": -1}, "positive number"),
        ({"delta": True}, "positive number"),
        ({"delta": {0: 1, 1: 2}}, "by='arm'"),
        ({"delta": {0: 1}, "by": "treated"}, "no value for the level 1"),
        ({"copula": {1: bic.Frank(0)}, "by": "treated"}, "no value for the level 0"),
        ({"delta": 2, "end": None}, "end must be"),
    ],
)
def test_bad_keywords_are_refused(keywords, message):
    with pytest.raises(bic.DataError, match=message):
        model(**keywords)


@pytest.mark.parametrize("assumption", [WORSE, {"copula": bic.Frank(0.4)}])
def test_a_horizon_beyond_the_planned_end_is_refused(assumption):
    fit = model(**assumption).fit()
    for call in (fit.rmst, functools.partial(fit.contrast, "treated")):
        with pytest.raises(bic.DataError, match="horizon 30.* beyond the planned end"):
            call(horizon=30)


def test_a_study_that_nobody_left():
    data = bic.simulate.informative_dropout(100, rate=1e-9, seed=1)
    fit = model(data, delta=3).fit()
    np.testing.assert_allclose(fit.survival(ARMS, 18), bic.ProportionalHazards(FORMULA, data).fit().survival(ARMS, 18))
    with pytest.raises(bic.DataError, match="Nobody left"):
        model(data, copula=bic.Frank(0.2))


def test_the_last_visit_in_place_of_the_day_of_leaving_is_warned_of():
    data = trial().assign(dropout=lambda rows: rows["left"].where(rows["dropout"].notna()))
    with pytest.warns(UserWarning, match="next_visit="):
        model(data, delta=2)
