"""Pseudo-observations of a cause's cumulative incidence and of the restricted mean."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight

import bayes_ic as bic
from bayes_ic._models.pseudo import influence
from models.validation.recovery import incidences, records

CAUSES = "interval(left, right, cause=cause) ~ arm + x"
ONE_EVENT = "interval(left, right) ~ arm + x"
LIMITS = ["estimate", "lower", "upper"]
SHARED = Path(__file__).parents[3] / "shared" / "data"
TIMES = [0.4, 0.8, 1.2]


def visited(n=300, record=incidences.incidence.record):
    rng = np.random.default_rng(1)
    return record(incidences.incidence.cohort(rng, n), rng)


def timed(n=150, censored=True):
    """Exact times with ties, among them those of events and censorings."""
    rng = np.random.default_rng(2)
    cohort = incidences.incidence.cohort(rng, n)
    time = np.ceil(cohort.time * 50) / 50
    end = np.ceil(rng.uniform(0.3, 3, n) * 50) / 50 if censored else np.inf
    cause = np.where(time <= end, cohort.states[:, 1], 0)
    return cohort.people.assign(left=np.minimum(time, end), right=np.where(cause > 0, time, np.inf), cause=cause)


def jackknife(data, estimate):
    return np.array([len(data) * estimate(data) - (len(data) - 1) * estimate(data.drop(index=k)) for k in data.index])


def test_exact_times_agree_with_the_jackknife_of_aalen_and_johansen():
    """They are derivatives in a subject's weight. Leaving it out differs by the order of 1 / number at risk."""

    def incidence(rows, weights=None):
        curves = CumIncidenceRight(rows["left"].to_numpy(), rows["cause"].to_numpy(), freq_weights=weights)
        return curves.cinc[0][np.searchsorted(curves.times, np.add(TIMES, 1e-9)) - 1]

    data = timed()
    values = bic.PseudoObservations(CAUSES, data, cause=1, times=TIMES).pseudo_values
    assert_allclose(values["cumulative_incidence"][:3], incidence(data))
    slopes = [(incidence(data, 1 + 1e-6 * (data.index == k)) - incidence(data)) / 1e-6 for k in data.index]
    assert_allclose(values["pseudo"], (incidence(data) + len(data) * np.array(slopes)).ravel(), atol=1e-5)
    assert_allclose(values["pseudo"], jackknife(data, incidence).ravel(), atol=1 / (data["left"] >= TIMES[-1]).sum())


def test_exact_times_agree_with_the_jackknife_of_kaplan_and_meier():
    def restricted_mean(rows):
        curve = SurvfuncRight(rows["left"].to_numpy(), rows["cause"].to_numpy() > 0)
        return np.append(1, curve.surv_prob) @ np.diff(np.clip([0, *curve.surv_times, 1.3], 0, 1.3))

    data = timed()
    values = bic.PseudoObservations(ONE_EVENT, data, horizon=1.3).pseudo_values
    assert_allclose(values["rmst"], restricted_mean(data))
    assert_allclose(values["pseudo"], jackknife(data, restricted_mean), atol=0.005)


@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
@pytest.mark.parametrize(("link", "peer"), [("identity", sm.families.links.Identity), ("log", sm.families.links.Log)])
@pytest.mark.parametrize("cause", [None, 1])
def test_without_censoring_the_regression_is_that_of_the_times_themselves(link, peer, cause):
    data = timed(censored=False)
    data[["left", "right"]] *= 1000
    lived = np.minimum(data["left"], 1300)
    outcome = lived if cause is None else (1300 - lived) * (data["cause"] == 1)
    design = sm.add_constant(data[["arm", "x"]])
    start = [peer()(outcome.mean()), 0, 0]
    wanted = sm.GEE(outcome, design, data.index, family=sm.families.Gaussian(peer())).fit(start_params=start, ctol=1e-7)
    fit = bic.PseudoObservations(CAUSES, data, cause=cause, horizon=1300, link=link).fit()
    assert_allclose([*fit.coef, *fit.se], [*wanted.params[1:], *wanted.bse[1:]], rtol=1e-5)
    predict = fit.rmst if cause is None else fit.time_lost
    rows = data[data["x"].abs() < 0.5]
    assert_allclose(predict(rows)["estimate"], wanted.fittedvalues[rows.index], rtol=1e-5)


def test_visits_on_a_shared_grid_give_the_indicators():
    data = timed(300, censored=False)
    right = np.ceil(data["right"] / 0.4 - 1e-9) * 0.4
    seen = right < 1.7
    data = data.assign(left=np.minimum(right - 0.4, 1.6), right=right.where(seen), cause=data["cause"] * seen)
    model = bic.PseudoObservations(CAUSES, data, cause=1, times=TIMES)
    happened = (data[["right"]].to_numpy() < np.add(TIMES, 1e-9)) & (data[["cause"]].to_numpy() == 1)
    assert_allclose(model.pseudo_values["pseudo"], happened.ravel(), atol=1e-4)


def test_the_influence_is_the_derivative_of_a_competing_risks_fit():
    data = visited(record=records.with_causes(unknown=0.1, exact=0.1)).assign(count=1.0)
    model = bic.PseudoObservations(CAUSES, data, cause=1, times=TIMES)
    baseline = bic.Piecewise(influence.choose_breaks(model._description.values.sample, model.times))

    def incidence(subject, count):
        rows = data.assign(count=np.where(data.index == subject, count, 1))
        fit = bic.CompetingRisks(CAUSES.replace("arm + x", "1"), rows, weights="count", baseline=baseline).fit()
        return fit.cumulative_incidence(times=TIMES).query("cause == '1'")["estimate"].to_numpy()

    for subject in data.groupby(["cause", "seen"], dropna=False).head(1).index:
        above, below = incidence(subject, 1.02), incidence(subject, 0.98)
        wanted = (above + below) / 2 + len(data) * (above - below) / 0.04
        assert_allclose(model.pseudo_values.query("subject == @subject")["pseudo"], wanted, atol=5e-3)


@pytest.mark.skipif(not SHARED.exists(), reason="the peers' results are absent")
@pytest.mark.parametrize(("name", "right"), [("aidssi", "ccr5_wm"), ("simdata", "z1 + z2")])
@pytest.mark.parametrize("cause", [1, 2])
def test_within_a_standard_error_of_the_fine_gray_likelihood(name, right, cause):
    entry = json.loads((SHARED / "reference_third.json").read_text())[f"fine_gray/{name}"]
    data = pd.read_csv(SHARED / entry["data"])
    fit = bic.PseudoObservations(f"interval(left, right, cause=cause) ~ {right}", data, cause=cause).fit()
    wanted = entry["extra"]["own_optimum"]
    for term, estimate in fit.coef.items():
        assert abs(estimate - wanted["coef"][f"{term}:{cause}"]) < wanted["se"][f"{term}:{cause}"]


@pytest.mark.parametrize("options", [{"cause": 1}, {"horizon": 1.4}, {"cause": 2, "curve": "spline"}])
def test_frequencies_are_repeated_rows_and_units_do_not_matter(options):
    data = visited().assign(count=lambda rows: 1 + rows.index % 2)
    weighted = bic.PseudoObservations(CAUSES, data, weights="count", **options).fit()
    repeated = data.loc[data.index.repeat(data["count"])].reset_index(drop=True)
    repeated[["left", "right"]] *= 365
    in_days = {name: value * 365 if name == "horizon" else value for name, value in options.items()}
    fit = bic.PseudoObservations(CAUSES, repeated, **in_days).fit()
    unit = 365 if "horizon" in options else 1
    assert_allclose(fit.coef / unit, weighted.coef, atol=0.1 * weighted.se.min())
    assert_allclose(fit.se / unit, weighted.se, rtol=0.03)


@pytest.mark.parametrize("link", ["ph", "po", "log", "identity"])
def test_each_link_of_the_incidence_means_what_it_says(link):
    formula = CAUSES.replace(" + x", "")
    fit = bic.PseudoObservations(formula, visited(), cause="1", times=0.8, link=link).fit()
    table = fit.cumulative_incidence({"arm": [0, 1]})
    risk = table["estimate"].to_numpy()
    scales = {"ph": np.log(-np.log1p(-risk)), "po": np.log(risk / (1 - risk)), "log": np.log(risk), "identity": risk}
    assert fit.coef["arm"] == pytest.approx(np.diff(scales[link]).item())
    assert ((table["lower"] < risk) & (risk < table["upper"])).all()
    assert ("not cause-specific" in " ".join(repr(fit).split())) == (link == "ph")


@pytest.mark.parametrize(
    ("options", "method"),
    [({"cause": 1, "strata": "arm"}, "cumulative_incidence"), ({"horizon": 1.4, "cluster": "id"}, "rmst")],
)
def test_sampling_saving_plots_and_subgroups(options, method, tmp_path):
    model = bic.PseudoObservations(CAUSES, visited(), **options)
    fit = model.fit()
    table = getattr(fit, method)({"arm": [0, 1], "x": [0, 0]})
    sampled = model.sample(seed=1, progressbar=False)
    assert_allclose(getattr(sampled, method)({"arm": [0, 1], "x": [0, 0]})[LIMITS], table[LIMITS], atol=0.02)
    draws = getattr(sampled.draws, method)({"arm": [0, 1], "x": [0, 0]})
    assert_allclose(draws.median(["chain", "draw"]).to_numpy().ravel(), table["estimate"], atol=0.01)
    assert_allclose(sampled.se, fit.se, rtol=0.1)
    fit.save(tmp_path / "fit.nc")
    for again in (bic.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(getattr(again, method)(), getattr(fit, method)())
        assert repr(again) == repr(fit)
    assert getattr(fit, f"plot_{method}")().has_data()
    whole = bic.PseudoObservations(CAUSES.replace("+", "*"), visited(), **options).fit()
    assert fit.subgroups("x", "arm")["p_interaction"][0] == pytest.approx(
        whole.subgroups("x", "arm")["p_interaction"][0]
    )
    with pytest.raises(bic.DataError, match=f"use {method}"):
        fit.survival()


def test_visits_that_depend_on_a_covariate_are_warned_of_unless_it_is_a_stratum(recwarn):
    data = visited(400, incidences.arm_seen_less)
    bic.PseudoObservations(CAUSES, data, cause=1, strata="arm")
    bic.PseudoObservations(CAUSES, visited(400), cause=1)
    assert not recwarn.list
    with pytest.warns(UserWarning, match=r"gap between visits differs with 'arm'\."):
        fit = bic.PseudoObservations(CAUSES, data, cause=1).fit()
    assert "visits seem to depend" in repr(fit)
    data = timed(400)
    cut = (data["x"] > 0) & (data["left"] > 0.6)
    data.loc[cut, ["left", "right", "cause"]] = 0.6, np.inf, 0
    with pytest.warns(UserWarning, match="length of follow-up differs with 'x'"):
        bic.PseudoObservations(CAUSES, data, horizon=0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "say what to regress"),
        ({"cause": 3}, "Choose from '1', '2'"),
        ({"horizon": 9}, r"past the data\. The usable range is from 0\.\d+, .* to 2\.\d+"),
        ({"horizon": 0}, "usable range"),
        ({"horizon": [1, 2]}, "one time"),
        ({"cause": 1, "times": [1, 9]}, r"Pass times= from 0\.\d+ up to 2\.\d+"),
        ({"horizon": 1, "times": 1}, "one horizon"),
        ({"horizon": 1, "link": "ph"}, "'identity', 'log'"),
        ({"cause": 1, "link": "aft"}, "not available"),
        ({"cause": 1, "transform": "inside"}, "leave it out"),
        ({"cause": 1, "curve": "npmle"}, "only for exact times"),
        ({"cause": 1, "entry": "entry"}, "late entry"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(bic.DataError, match=message):
        bic.PseudoObservations(CAUSES, visited(100), **options)


def test_few_events_and_a_horizon_that_few_reach_are_warned_of():
    with pytest.warns(UserWarning, match="few for the terms"):
        bic.PseudoObservations(CAUSES, visited(40), cause=1, times=1)
    data = visited()
    with pytest.warns(UserWarning, match="for only 1 of the subjects"):
        bic.PseudoObservations(CAUSES, data, horizon=data[["left", "right"]].replace(np.inf, 0).max(axis=None))


@pytest.mark.parametrize("seed", range(8))
def test_weights_equal_repeated_rows_in_a_restricted_mean(seed):
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 2, 60)
    time = rng.exponential(np.exp(0.5 * x))[:, None]
    visits = rng.uniform(0.1, 0.9, (60, 4)).cumsum(axis=1)
    bounds = {"left": (visits * (visits < time)).max(axis=1), "right": np.where(visits < time, np.inf, visits).min(1)}
    data = pd.DataFrame({"x": x, "count": rng.integers(1, 3, 60) if seed % 2 else 2, **bounds})
    weighted = bic.PseudoObservations("interval(left, right) ~ x", data, horizon=2, weights="count").fit()
    repeated = bic.PseudoObservations(
        "interval(left, right) ~ x", data.loc[data.index.repeat(data["count"])], horizon=2
    )
    np.testing.assert_allclose(weighted.summary(), repeated.fit().summary(), rtol=1e-5)
