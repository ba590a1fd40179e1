"""Visits that the event brings on: the likelihood against direct integration, and the reading of the data."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bayes_ic as bic
from bayes_ic import simulate
from bayes_ic.cli import main

FORMULA = "visits(id, time, status) ~ treated"
PARAMETRIC = {"baseline": bic.Weibull(), "visit_baseline": bic.Exponential()}
SHARED = Path(__file__).parents[3] / "shared/data"


def model(data, **keywords):
    return bic.InformativeVisits(FORMULA, data, **{"end": "end", "ratio": 4, "scheduled": "scheduled"} | keywords)


@pytest.fixture(scope="module")
def data():
    return simulate.informative_visits(120, seed=1)


@pytest.fixture(scope="module")
def fit(data):
    return model(data, **PARAMETRIC).fit()


def direct_loglik(fit, data, ratio):
    """The integral over the event time as it stands, by adaptive quadrature of the fitted curves."""
    solution = fit._solution
    curves = solution.description.curves
    thetas = solution.theta[None]
    knots = np.concatenate([hazard.breaks(thetas) for hazard in curves.hazards.values()])

    def of_subject(place, rows):
        subject = curves.subjects.take(np.array([place]))
        entry = rows["entry"].iloc[0] if "entry" in rows else 0

        def total(part, time):
            return curves.view(part).cumulative(thetas, subject, entry, time).ravel()

        def rate(part, time):
            return curves.view(part).rate(thetas, subject, entry, time).ravel()

        rows = rows[rows["time"] > entry]
        seen = rows["status"].any()
        left = max([entry, *rows.loc[rows["status"] == 0, "time"]])
        last = rows["time"].max() if seen else end[place]
        calls = rows[rows["scheduled"] == 0]

        def density(time):
            before = total("visits", time.ravel())
            exponent = total("event", time.ravel()) + before + ratio * (total("visits", last) - before)
            return (rate("event", time.ravel()) * np.exp(-exponent)).reshape(time.shape)

        edges = np.unique(np.clip([*knots, *np.linspace(left, last, 5)], left, last))
        value = (
            integrate.tanhsinh(density, edges[:-1], edges[1:], atol=0, rtol=1e-9).integral.sum() if last > left else 0
        )
        value += 0 if seen else np.exp(-total("event", last) - total("visits", last)).item()
        at_calls = rate("visits", calls["time"].to_numpy()) * ratio ** calls["status"].to_numpy() if len(calls) else 1
        return np.log(value) + np.sum(np.log(at_calls))

    end = data.groupby("id")["end"].first().to_numpy()
    return sum(of_subject(place, rows) for place, (_, rows) in enumerate(data.groupby("id")))


@pytest.mark.skipif(not hasattr(integrate, "tanhsinh"), reason="SciPy has tanhsinh from 1.15")
@pytest.mark.parametrize(
    ("truth", "keywords"),
    [
        ({"ratio": 4.0}, {}),
        ({"ratio": 0.2, "rate": 4}, {"baseline": bic.Piecewise([0.7]), "visit_baseline": bic.Piecewise([1.2])}),
        ({"ratio": 500.0, "scheduled": [], "rate": 0.5}, PARAMETRIC),
        ({"ratio": 3.0, "scheduled": [], "shape": 15}, PARAMETRIC),
        ({"ratio": 6.0, "shape": 0.4}, {"baseline": bic.Weibull(), "visit_baseline": bic.Weibull()}),
        ({"ratio": 4.0}, PARAMETRIC | {"entry": "entry"}),
    ],
)
def test_the_likelihood_is_the_integral_over_the_event_time(truth, keywords):
    data = simulate.informative_visits(40, seed=2, **truth)
    data["end"] += data["id"] % 3 / 10
    if "entry" in keywords:
        data = data.assign(entry=data["id"] % 2 * 0.4).query("event_time > entry")
    fit = model(data, ratio=truth["ratio"], **keywords).fit()
    assert fit.loglik == pytest.approx(direct_loglik(fit, data, truth["ratio"]), abs=1e-4)


@pytest.mark.skipif(not (SHARED / "reference_fourth.json").exists(), reason="the reference data are not bundled")
@pytest.mark.parametrize(("name", "ratio"), [("assumed", {0: 1, 1: 8}), ("estimated", None)])
def test_a_separate_implementation_agrees(name, ratio):
    wanted = json.loads((SHARED / "reference_fourth.json").read_text())["sensitivity/symptom_visits_a"][name]
    rows = pd.read_csv(SHARED / "symptom_visits_a.csv").rename(columns={"arm": "treated"})
    rows = rows.assign(status=rows["positive"].where(rows["kind"] != "end"), scheduled=rows["kind"] == "scheduled")
    fit = model(rows, end=24, ratio=ratio, by="treated", **PARAMETRIC).fit()
    terms = ["beta", "rate_arm", "log_ratio_0", "log_ratio_1"][: len(fit.coef)]
    assert fit.loglik == pytest.approx(wanted["loglik"], abs=1e-4)
    assert fit.coef.tolist() == pytest.approx([wanted["coef"][term] for term in terms], abs=1e-4)
    assert fit.summary()["se"].tolist() == pytest.approx([wanted["se"][term] for term in terms], rel=1e-4)


@pytest.mark.parametrize("baseline", [bic.Weibull(), bic.Spline()])
def test_a_ratio_of_one_gives_the_ordinary_fit(data, baseline):
    ours, ordinary = (
        model(data, ratio=1, baseline=baseline).fit(),
        bic.ProportionalHazards(FORMULA, data, baseline=baseline).fit(),
    )
    np.testing.assert_allclose(ours.summary().loc["event"], ordinary.summary(), atol=1e-4)
    np.testing.assert_allclose(ours.survival(times=1)["estimate"], ordinary.survival(times=1)["estimate"], atol=1e-5)
    np.testing.assert_allclose(ours.residuals("martingale"), ordinary.residuals("martingale"), atol=1e-3)


def test_rows_that_are_no_visits_or_follow_the_event_change_nothing(data, fit):
    positive = data[data["status"] == 1]
    later = positive.assign(time=positive["time"] + 5, scheduled=np.nan)
    closing = data.drop_duplicates("id").assign(time=2.0, status=np.nan, scheduled=np.nan)
    rows = pd.concat([later, data.query("time > 0"), closing], ignore_index=True)
    padded = model(rows, end=2, **PARAMETRIC).fit()
    assert padded.loglik == pytest.approx(fit.loglik, abs=1e-8)
    assert padded.ppc(statistic=lambda frame: frame["status"].sum(), seed=1)["observed"].item() == len(positive)


def test_dates_are_days_since_the_origin(data, fit):
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(data["id"], "D")
    dated = data.assign(
        start=start, **{name: start + pd.to_timedelta(100 * data[name], "D") for name in ("time", "end")}
    )
    formula = "visits(id, time, status, origin=start) ~ treated"
    in_days = bic.InformativeVisits(formula, dated, end="end", ratio=4, scheduled="scheduled", **PARAMETRIC).fit()
    np.testing.assert_allclose(in_days.coef, fit.coef, atol=1e-6)


def test_weights_are_frequencies(data):
    counted = data.assign(count=1 + data["id"] % 2)
    twice = pd.concat([data, data[counted["count"] == 2].assign(id=lambda rows: rows["id"] + 1000)])
    fits = model(counted, weights="count", **PARAMETRIC).fit(), model(twice, **PARAMETRIC).fit()
    np.testing.assert_allclose(fits[0].summary(), fits[1].summary(), atol=1e-6)


def test_imputed_times_lie_where_the_true_ones_do():
    """Both are measured back from the positive visit, which the ordinary model puts too far from the event."""
    rows = simulate.informative_visits(1500, ratio=8, scheduled=[], seed=3)
    positive = rows[rows["status"] == 1].set_index("id")

    def p_value(fit):
        imputed = fit.impute(1, seed=1).set_index("subject")["event_time"][positive.index]
        return stats.ks_2samp(positive["time"] - imputed, positive["time"] - positive["event_time"]).pvalue

    fit = model(rows, ratio=8, **PARAMETRIC).fit()
    assert p_value(model(rows, ratio=1, **PARAMETRIC).fit()) < 1e-10 and p_value(fit) > 0.01
    assert abs(fit.residuals("martingale").sum()) < 1  # the score of the baseline's level


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        ({}, {"end": 1.5}, r"A visit comes after end=1.5 in rows \d"),
        ({}, {"end": np.inf}, "end must be a finite time"),
        ({"end": np.nan}, {}, "'end' is missing or infinite in rows"),
        ({"end": lambda rows: rows["time"] + 2}, {}, "'end' changes"),
        ({}, {"ratio": 0}, "ratio must be a number"),
        ({}, {"ratio": {0: 1, 1: 2}}, "name the column of those levels"),
        ({}, {"ratio": {0: 1}, "by": "treated"}, "no value for the level 1 of 'treated'"),
        ({"scheduled": 1}, {}, "No visit is unscheduled"),
        ({"scheduled": 2}, {}, "holds 2 in rows .* 1 means a scheduled visit"),
        ({"scheduled": np.nan}, {}, "'scheduled' is missing in rows"),
        ({"scheduled": lambda rows: 1 - rows["status"]}, {"ratio": None}, "none of .* visits is negative"),
        ({}, {"baseline": bic.Steps()}, "cannot use the baseline"),
    ],
)
def test_bad_input_is_refused(data, change, keywords, message):
    with pytest.raises(bic.DataError, match=message):
        model(data.assign(**change), **keywords)


def test_signs_of_a_wrong_reading_get_a_warning(data):
    with pytest.warns(UserWarning, match="share the time 1"), pytest.warns(UserWarning, match="ends exactly at"):
        model(data, scheduled=None)
    with pytest.warns(UserWarning, match="until 60, but nobody came after 2"):
        model(data, end=60)
    rows = simulate.informative_visits(200, scheduled=[0.5, 1, 1.5, 2], seed=1)
    with pytest.warns(UserWarning, match="attended none of their last scheduled visits"):
        model(rows[(rows["id"] % 4 > 0) | (rows["time"] < 0.8)])


def test_only_the_ordinary_model_warns_of_visits_off_the_schedule():
    rows = simulate.informative_visits(400, ratio=100, rate=0.03, scheduled=[0.5, 1, 1.5, 2], missed=0.1, seed=1)
    with pytest.warns(UserWarning, match="off the schedule.*InformativeVisits"):
        bic.ProportionalHazards(FORMULA, rows)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        model(rows, ratio=100).fit()


def test_default_knots_follow_a_lag_when_visits_are_off_the_schedule():
    """Nothing happens until 0.6, which lies between two scheduled visits."""
    rows = simulate.informative_visits(400, ratio=30, rate=0.2, scheduled=[0.4, 1.4, 2.4], end=2.4, shape=1, seed=1)
    rows = rows.query("time > 0").eval("time = time + 0.6")
    fitted = model(rows, ratio=30, end=3).fit().survival({"treated": 0}, times=0.5)
    assert fitted["estimate"].item() > 0.99


def test_a_grid_has_the_single_fits_and_can_be_saved(tmp_path):
    """These visits are off the schedule, so a ratio of 1 has other knots than the rest."""
    rows = simulate.informative_visits(400, ratio=100, rate=0.03, scheduled=[0.5, 1, 1.5, 2], missed=0.1, seed=1)
    grid = model(rows, ratio=1, by="treated").sensitivity(ratio={0: [1], 1: [1, 50]})
    assert list(grid.fits) == [(1, 1), (1, 50)]
    for (_, ratio), fit in grid.fits.items():
        assert fit.loglik == pytest.approx(model(rows, ratio={0: 1, 1: ratio}, by="treated").fit().loglik, abs=1e-6)
    grid.save(tmp_path / "grid.nc")
    pd.testing.assert_frame_equal(bic.load(tmp_path / "grid.nc").table, grid.table)
    with pytest.raises(bic.DataError, match="no value for the level 1"):
        model(rows, by="treated").sensitivity({0: [1, 2]})


def test_replicates_can_be_fitted_and_have_the_visits_of_the_data(data, fit):
    replicates = fit.replicate(20, seed=1)
    counts = replicates.groupby(["scheduled", "status"]).size() / 20
    np.testing.assert_allclose(counts, data.query("time > 0").groupby(["scheduled", "status"]).size(), rtol=0.25)
    assert model(replicates.query("replicate == 0"), **PARAMETRIC).fit().n == fit.n


def test_the_checks_find_subjects_who_come_more_often(fit):
    rare, often = (simulate.informative_visits(150, rate=rate, seed=rate) for rate in (1, 4))
    with pytest.warns(UserWarning, match="more often than others"):
        mixed = model(pd.concat([rare, often.assign(id=often["id"] + 150)], ignore_index=True), **PARAMETRIC).fit()
    assert mixed.ppc(seed=1)["p_value"]["dispersion of visits"] < 0.005 < fit.ppc(seed=1)["p_value"]["overall"]


def test_the_command_fits_the_model_and_its_grid(data, fit, tmp_path, capsys):
    data.to_csv(tmp_path / "visits.csv", index=False)
    flags = "--end 2 --scheduled scheduled --baseline weibull --visit-baseline exponential --by treated --json"

    def run(command, *ratio):
        status = main([command, str(tmp_path / "visits.csv"), FORMULA, *flags.split(), "--ratio", *ratio])
        return json.loads(capsys.readouterr().out) if status == 0 else status

    assert run("fit", "4")["loglik"] == pytest.approx(fit.loglik)
    assert "visits: log_ratio[1]" in run("fit", "0=4", "1=estimate")["coef"]
    effects = run("sensitivity", "0=4", "1=1,4")["effects"]
    assert effects[1]["ratio[1]"] == 4 and effects[1]["estimate"] == pytest.approx(np.exp(fit.coef.iloc[0]), abs=1e-5)
    assert run("fit", "1", "4") == run("fit", "many") == 2
