import numpy as np
import pandas as pd
import pytest
import zoo
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayes_ic as bic

LIMITS = ["estimate", "lower", "upper"]


def test_exponential_predictions_have_their_closed_forms():
    data = pd.DataFrame({"time": [2, 7, 1, 4, 6, 5, 3, 2], "event": [1, 0, 1, 1, 0, 1, 1, 1]})
    fit = bic.ProportionalHazards("censored(time, event) ~ 1", data, baseline=bic.Exponential()).fit()
    rates = 6 / 30 * np.exp(np.array([0, -1, 1]) * stats.norm.ppf(0.95) / np.sqrt(6))
    assert_allclose(fit.loglik, 6 * np.log(0.2) - 6)
    assert_allclose(fit.hazard(times=3, level=0.9)[LIMITS].iloc[0], rates, rtol=1e-5)
    assert_allclose(fit.cumulative_hazard(times=3, level=0.9)[LIMITS].iloc[0], 3 * rates, rtol=1e-5)
    assert_allclose(fit.survival(times=3, level=0.9)[LIMITS].iloc[0], np.exp(-3 * rates[[0, 2, 1]]), rtol=1e-5)
    assert_allclose(fit.cumulative_incidence(times=3, level=0.9)[LIMITS].iloc[0], -np.expm1(-3 * rates), rtol=1e-5)
    assert_allclose(fit.draws.cumulative_incidence(times=3), 1 - fit.draws.survival(times=3))
    assert_allclose(fit.quantile(level=0.9)[LIMITS].iloc[0], np.log(2) / rates[[0, 2, 1]], rtol=1e-5)
    assert_allclose(fit.rmst(horizon=5)["estimate"], -np.expm1(-1) / 0.2, rtol=1e-5)
    assert_allclose(fit.survival(times=5, start=2)["estimate"], np.exp(-0.6), rtol=1e-5)


@pytest.mark.parametrize("name", zoo.LIKELIHOODS)
def test_the_five_predictions_describe_one_curve(name):
    fit, (new, options) = zoo.fitted(name), zoo.newdata(name)
    last = fit.survival(new, **options)["time"].max()
    times = np.linspace(0, last if name in ("dropout", "delta") else 1.2 * last, 601)  # those have a planned end
    table = fit.survival(new, times, **options)
    assert table["row"].tolist() == [0] * 601 + [1] * 601
    survival, lower, upper = table[LIMITS].to_numpy().T.reshape(3, 2, -1)
    assert (table.loc[table["time"] == 0, LIMITS] == 1).all(axis=None)
    assert ((lower >= 0) & (lower <= survival) & (survival <= upper) & (upper <= 1)).all()
    assert (np.diff(survival) <= 1e-12).all()
    assert_allclose(np.exp(-fit.cumulative_hazard(new, times, **options)["estimate"]), survival.ravel())
    area = fit.rmst(new, times[-1], **options)["estimate"]
    assert_allclose(area, integrate.trapezoid(survival, times), rtol=3e-3)
    quantiles = fit.quantile(new, 0.3, **options)["estimate"]
    assert_allclose(quantiles, times[(survival <= 0.7).argmax(axis=1)], atol=times[1])
    if "steps" not in name:
        around = fit.cumulative_hazard(new, 0.43 * last + np.array([-1e-5, 1e-5]), **options)["estimate"]
        rates = fit.hazard(new, 0.43 * last, **options)["estimate"]
        assert_allclose(rates, np.diff(around)[::2] / 2e-5, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("name", ["spline", "odds", "weibull", "additive", "aft", "odds_steps"])
def test_the_predicted_curves_give_back_the_log_likelihood(name):
    fit, total = zoo.fitted(name), 0
    data = fit.model._description.cohort.source.frame
    bounds = np.unique(data.filter(["left", "right", "entry"]).replace(np.inf, 0))
    curves = fit.survival(data, bounds)["estimate"].to_numpy().reshape(len(data), -1)
    for k, row in data.iterrows():
        curve = dict(zip(bounds, curves[k], strict=True)) | {np.inf: 0}
        chance = curve[row["left"]] - curve[row["right"]]
        if row["left"] == row["right"]:
            chance = curve[row["left"]] * fit.hazard(row, row["left"])["estimate"].item()
        total += row.get("count", 1) * np.log(chance / curve[row.get("entry", 0)])
    assert_allclose(total, fit.loglik, rtol=1e-9)


def test_the_hazard_is_constant_past_the_last_knot():
    fit = zoo.fitted("spline")
    assert "held constant after 60" in repr(fit)
    assert np.ptp(fit.hazard({"treatment": "RT"}, [60, 80, 500])["estimate"]) < 1e-12


def test_without_new_data_curves_are_averaged_over_the_sample():
    fit, data = zoo.fitted("weibull"), zoo.rich_data()
    each = fit.survival(data, 0.8)["estimate"]
    assert_allclose(fit.survival(times=0.8)["estimate"], np.average(each, weights=data["count"]))


def test_contrasts_are_standardised_and_match_the_spread_of_laplace_draws(trial):
    fit = bic.ProportionalHazards(zoo.TRIAL, trial, baseline=bic.Exponential()).fit(priors="weak")
    table = fit.contrast("treated", times=1, horizon=1.5).set_index("measure")
    arms = [trial.assign(treated=value) for value in (0, 1)]
    areas = [fit.rmst(arm, 1.5)["estimate"].mean() for arm in arms]
    assert_allclose(table.loc["rmst", "estimate"], areas[1] - areas[0], rtol=1e-6)
    draws = fit.idata.posterior
    coef, rate = draws["coef"].to_numpy().reshape(-1, 2), draws["baseline"].to_numpy().reshape(-1, 1)
    centred = [(arm - trial.mean())[["treated", "x"]].to_numpy() for arm in arms]
    differences = np.subtract(*(np.exp(-rate * np.exp(coef @ x.T)).mean(axis=1) for x in centred[::-1]))
    limits = np.quantile(differences, [0.5, 0.025, 0.975])
    assert_allclose(table.loc["survival", LIMITS].astype(float), limits, atol=0.012)


def test_transforms_and_categories_are_replayed_on_new_rows():
    data = zoo.rich_data()
    formula = "interval(left, right) ~ site * scale(x) + C(count) + bs(family, df=3) + np.log1p(treated)"
    fit = bic.ProportionalHazards(formula, data, baseline=bic.Weibull()).fit()
    whole = fit.survival(data, 1)
    for row in (0, 77):
        assert_allclose(fit.survival(data.iloc[[row]], 1)[LIMITS], whole.loc[[row], LIMITS], rtol=1e-6)


def test_a_term_that_depends_on_other_rows_is_refused_at_prediction(trial):
    fit = bic.ProportionalHazards("interval(left, right) ~ I(x - x.mean())", trial).fit()
    with pytest.raises(bic.DataError, match="depends on the other rows"):
        fit.survival({"x": [1]})


def test_summary_and_repr():
    fit = zoo.fitted("spline")
    table = fit.summary(level=0.9)
    assert list(table.columns[:5]) == ["estimate", "se", "lower", "upper", "hazard_ratio"]
    assert_allclose(table[["lower", "upper"]].iloc[0], stats.norm.interval(0.9, fit.coef.item(), fit.se.item()))
    for text in (repr(fit), fit._repr_html_()):
        assert "94 subjects: 0 exact, 5 left-censored, 51 interval-censored, 38 right-censored" in text


def test_an_average_from_a_later_start_is_the_average_curve_conditioned():
    fit = zoo.fitted("weibull")
    before, after = fit.survival(times=[0.6, 1.2])["estimate"]
    assert_allclose(fit.survival(times=1.2, start=0.6)["estimate"], after / before)
    assert_allclose(fit.hazard(times=1.2, start=0.6), fit.hazard(times=1.2), rtol=1e-5)


def test_a_stratum_that_enters_late_is_extrapolated_with_a_warning():
    data = bic.simulate.interval_censored(1000, coef={}, shape=1, seed=1).assign(late=lambda d: d.index % 2)
    data = data.assign(left=data["left"] + data["late"], right=data["right"] + data["late"])
    fit = bic.ProportionalHazards(
        "interval(left, right) ~ 1", data, baseline=bic.Piecewise(), strata="late", entry="late"
    ).fit()
    with pytest.warns(UserWarning, match="Nobody in stratum late = 1 is observed before 1"):
        assert_allclose(fit.survival({"late": 1}, 0.9)["estimate"], np.exp(-0.9), atol=0.1)


def test_a_piece_without_events_gets_about_the_poisson_limit():
    data = pd.DataFrame({"time": [*np.linspace(0.1, 1, 20), *[3] * 25], "event": [1] * 20 + [0] * 25})
    fit = bic.ProportionalHazards("censored(time, event) ~ 1", data, baseline=bic.Piecewise([1])).fit()
    assert_allclose(fit.hazard(times=2)[LIMITS].iloc[0], [0, 0, stats.gamma.ppf(0.975, 1) / 50], rtol=0.1)


def test_bands_cover_before_the_first_visit():
    """Visits every half unit cannot place the early hazard, so its weights often land on zero."""

    def curve(data):
        fit = bic.ProportionalHazards("interval(left, right) ~ 1", data).fit()
        return fit.survival(times=[0.1, 0.25]).set_index("time")

    def generate(rng):
        return bic.simulate.interval_censored(300, coef={}, shape=1, spacing=0.5, jitter=0.3, seed=rng)

    truth = {time: np.exp(-time) for time in (0.1, 0.25)}
    assert (bic.study(generate, {"spline": curve}, truth, 60, progressbar=False).table["coverage"] > 0.85).all()


def test_start_is_one_time():
    with pytest.raises(bic.DataError, match="start takes one time"):
        zoo.fitted("spline").survival(times=12, start=[1, 10])
