"""Effects along a covariate and within subgroups, against sums of coefficients and fits with the interaction."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import zoo
from scipy import stats

import bayes_ic as bic

RESPONSE = "interval(left, right) ~ "
LIMITS = ["estimate", "lower", "upper"]
RATIOS = ["hazard_ratio", "ratio_lower", "ratio_upper"]


@functools.cache
def patients():
    rng = np.random.default_rng(5)
    data = bic.simulate.interval_censored(400, seed=rng)
    return data.assign(
        arm=np.where(data["treated"] == 1, "drug", "control"),
        age=60 + 10 * data["x"],
        sex=rng.choice(["F", "M"], 400),
        stage=rng.integers(1, 4, 400),
        cause=np.where(np.isfinite(data["right"]), rng.integers(1, 3, 400), 0),
    )


def cox(right, data=None, **options):
    data = patients() if data is None else data
    return bic.ProportionalHazards(RESPONSE + right, data, **{"baseline": bic.Weibull(), **options})


def test_effect_of_a_quadratic_is_the_sum_of_its_coefficients():
    fit = cox("arm + age + I(age**2)").fit()
    table = fit.effect("age", [50, 60, 75], reference=60)
    sums = fit.linear_combination([{"age": age - 60, "I(age ** 2)": age**2 - 3600} for age in (50, 75)])
    np.testing.assert_allclose(table[LIMITS].iloc[[0, 2]], sums[RATIOS])
    assert table[LIMITS].iloc[1].tolist() == [1, 1, 1]
    assert fit.effect("age")["reference"].iloc[0] == pytest.approx(patients()["age"].median(), abs=0.1)


@pytest.mark.parametrize("right", ["age * stage", "I(age**2) + age * stage"])
def test_numbers_that_are_given_as_text_are_read_as_numbers(right):
    fit = cox(right).fit()
    wanted = fit.effect("age", [50, 62.5], reference=60, at={"stage": 1})
    pd.testing.assert_frame_equal(fit.effect("age", ["50", "62.5"], reference="60", at={"stage": "1"}), wanted)


def test_effect_through_a_spline_is_the_ratio_of_predicted_hazards():
    fit = cox("sex * bs(age, df=4)").fit()
    table = fit.effect("age", [50, 70], reference=60)
    assert table["sex"].tolist() == ["F", "F", "M", "M"]
    for row in table.itertuples():
        hazards = fit.hazard({"sex": [row.sex] * 2, "age": [row.value, 60]}, times=1)["estimate"]
        assert row.estimate == pytest.approx(hazards[0] / hazards[1])
    along = fit.effect("sex", ["M"], at={"age": [50, 70]})
    hazards = fit.hazard({"sex": ["M", "F"], "age": [70, 70]}, times=1)["estimate"]
    assert along["estimate"].iloc[1] == pytest.approx(hazards[0] / hazards[1])
    assert len(fit.plot_effect("age").get_legend().get_texts()) == 2
    assert fit.plot_effect("sex").get_xlabel() == "age"


def test_the_default_reference_is_that_of_the_formula():
    fit = cox("C(arm, contr.treatment('drug'))").fit()
    table = fit.effect("arm").set_index("value")
    assert table.loc["control", "estimate"] == pytest.approx(np.exp(fit.coef.iloc[0]))
    assert set(table["reference"]) == {"drug"}


@pytest.mark.parametrize("name", ["odds", "additive", "aft", "visits", "copula", "illness", "pseudo", "pairwise"])
def test_every_model_gives_its_own_measure(name):
    fit = zoo.fitted(name)
    variable = {"visits": "x1", "illness": "z"}.get(name, "treated" if "treated" in fit.coef else "treatment")
    table = fit.effect(
        variable, ["RCT"] if variable == "treatment" else [1], reference=None if variable == "treatment" else 0
    )
    summary = fit.summary()[[variable in str(term) for term in fit.coef.index]]
    ratios = table["measure"].str.endswith("ratio").to_numpy()[:, None]
    np.testing.assert_allclose(table[LIMITS], np.where(ratios, np.exp(summary[LIMITS]), summary[LIMITS]))
    measure = {
        "odds": "odds_ratio",
        "aft": "time_ratio",
        "additive": "hazard_difference",
        "copula": "hazard_difference",
    }
    assert table["measure"].iloc[0] == measure.get(name, "hazard_ratio")


def test_an_effect_that_varies_with_time_has_a_row_for_each_period():
    fit = zoo.fitted("time_effects")
    table = fit.effect("treatment", ["RCT"])
    np.testing.assert_allclose(table[LIMITS], fit.summary()[RATIOS])
    assert table["time"].iloc[0] < 15 < table["time"].iloc[1]
    with pytest.raises(bic.DataError, match="varies with time"):
        fit.subgroups("treatment", "left")


@pytest.mark.parametrize("right", ["arm + age", "arm + sex + age", "arm * sex + age", "sex / arm + age"])
def test_subgroups_are_those_of_the_model_with_the_interaction(right):
    whole = cox("arm * sex + age").fit()
    sums = whole.linear_combination([{"arm[T.drug]": 1}, {"arm[T.drug]": 1, "arm[T.drug]:sex[T.M]": 1}])
    table = cox(right).fit().subgroups("arm", "sex")
    np.testing.assert_allclose(table[LIMITS], sums[RATIOS], rtol=1e-5)
    np.testing.assert_allclose(table["p_interaction"], whole.test("arm:sex").p_value, rtol=1e-4)
    assert table["n"].tolist() == patients()["sex"].value_counts().sort_index().tolist()


def test_subgroups_by_the_strata_are_separate_fits():
    table = cox("arm", strata="stage").fit().subgroups("arm", ["stage"])
    alone = pd.concat([cox("arm", rows).fit().summary() for _, rows in patients().groupby("stage")])
    np.testing.assert_allclose(table[LIMITS], alone[RATIOS], rtol=1e-5)
    precision = alone["se"] ** -2
    cochran = precision @ (alone["estimate"] - np.average(alone["estimate"], weights=precision)) ** 2
    assert table["p_interaction"].iloc[0] == pytest.approx(np.exp(-cochran / 2), rel=1e-4)


@pytest.mark.filterwarnings("ignore:There are too few events")
def test_few_events_refer_the_interaction_to_an_f_distribution():
    data = patients()[:60]
    fit = cox("arm * C(stage)", data).fit()
    events = np.isfinite(data["right"]).sum()
    statistic = fit.test("arm:C(stage)").statistic / 2 * (events - 6) / events
    assert fit.subgroups("arm", "stage")["p_interaction"].iloc[0] == pytest.approx(stats.f.sf(statistic, 2, events - 6))


def test_a_measurement_is_divided_at_its_tertiles():
    data = patients().assign(third=pd.qcut(patients()["age"], 3, labels=False))
    fit = cox("arm + age", data).fit()
    by_age, by_third = (rows for _, rows in fit.subgroups("arm", ["age", "third"]).groupby("by"))
    assert by_age["n"].tolist() == [134, 133, 133]
    np.testing.assert_allclose(by_age["estimate"], by_third["estimate"], rtol=0.1)
    linear = cox("arm * age").fit()
    assert linear.subgroups("arm", "age")["p_interaction"].iloc[0] == pytest.approx(linear.test("arm:age").p_value)


def test_subgroups_in_a_model_with_parts():
    def model(right, **options):
        formula = f"interval(left, right, cause=cause) ~ {right}"
        return bic.CompetingRisks(formula, patients(), baseline=bic.Piecewise(1), **options)

    whole = model("arm * sex").fit()
    table = model("arm", causes={"2": "arm + sex"}).fit().subgroups("arm", "sex")
    assert table["part"].tolist() == ["1", "1", "2", "2"]
    np.testing.assert_allclose(table[LIMITS], whole.effect("arm", ["drug"])[LIMITS], rtol=1e-5)
    one = whole.subgroups("arm", "sex", part=2)
    assert one["p_interaction"].iloc[0] == pytest.approx(whole.test(("2", "arm:sex")).p_value)
    shared = model("arm", shared=["arm"]).fit().subgroups("arm", "sex")
    np.testing.assert_allclose(shared["estimate"][:2], shared["estimate"][2:])


def test_subgroups_of_visits_with_changing_covariates():
    data = bic.simulate.time_varying(150, seed=2)
    data["sex"] = data["id"] % 2

    def fitted(right):
        formula = f"visits(id, time, status) ~ {right}"
        return bic.ProportionalHazards(formula, data, covariates_from="same_row", baseline=bic.Weibull()).fit()

    options = {"values": [1], "reference": 0}
    table = fitted("x1 + x2").subgroups("x1", "sex", **options)
    np.testing.assert_allclose(table[LIMITS], fitted("x1 * sex + x2").effect("x1", **options)[LIMITS], rtol=1e-5)


def test_after_sampling_the_limits_are_quantiles_of_draws():
    fit = cox("arm + age").sample(seed=1, progressbar=False)
    draws = fit.idata.posterior["coef"].sel(term="age").to_numpy()
    table = fit.effect("age", [70], reference=60)
    np.testing.assert_allclose(table[["lower", "upper"]].iloc[0], np.exp(np.quantile(10 * draws, [0.025, 0.975])))
    by_mode = cox("arm + age").fit().subgroups("arm", "sex")
    np.testing.assert_allclose(fit.subgroups("arm", "sex")[LIMITS], by_mode[LIMITS], rtol=0.1)


def test_unused_columns_are_neither_saved_nor_pickled(tmp_path):
    fit = cox("arm", patients().assign(secret="a name")).fit()
    assert b"a name" not in pickle.dumps(fit)
    fit.save(tmp_path / "fit.nc")
    loaded = bic.load(tmp_path / "fit.nc")
    with pytest.raises(bic.DataError, match="data="):
        loaded.subgroups("arm", "sex")
    pd.testing.assert_frame_equal(loaded.subgroups("arm", "sex", data=patients()), fit.subgroups("arm", "sex"))
    with pytest.raises(bic.DataError, match="rows of the fit"):
        loaded.subgroups("arm", "sex", data=patients()[::-1])


def test_tables_and_the_forest_plot():
    fit = cox("arm * sex + age").fit()
    table = bic.results_table(fit.subgroups("arm", "sex"))
    assert list(table.columns) == ["Subjects", "Events", "Hazard ratio (interval)", "p for interaction"]
    assert list(table.index) == ["sex: F, arm drug vs control", "sex: M, arm drug vs control"]
    assert table["p for interaction"].tolist() == [f"{fit.test('arm:sex').p_value:.3f}", ""]
    assert bic.results_table(fit.effect("age", [60, 70], reference=60)).iloc[0, 0] == "Reference"
    texts = [text.get_text() for text in fit.plot_subgroups("arm", "sex").texts]
    assert texts[1:] == table["Hazard ratio (interval)"].tolist()


def test_what_the_data_cannot_tell_is_said():
    data = patients().assign(
        gappy=patients()["sex"].mask(patients().index == 7),
        same=patients()["arm"],
        healthy=np.isinf(patients()["right"]) & (patients().index < 200),
    )
    fit = cox("arm + age", data).fit()
    for call, message in [
        (lambda: fit.effect("agee"), "Did you mean 'age'"),
        (lambda: fit.effect("arm", ["placebo"]), "no level 'placebo'"),
        (lambda: fit.effect("age", part="cure"), "one part"),
        (lambda: fit.effect("age", times=1), "same at all times"),
        (lambda: fit.subgroups("arm", "gappy"), "missing in row 7"),
        (lambda: fit.subgroups("arm", "same"), "nobody has arm"),
        (lambda: fit.subgroups("arm", "arm"), "other than"),
    ]:
        with pytest.raises(bic.DataError, match=message):
            call()
    with pytest.warns(UserWarning, match="extrapolation"):
        fit.effect("age", [150])
    with pytest.warns(bic.ConvergenceWarning):
        assert fit.subgroups("arm", "healthy")["p_interaction"].isna().all()
