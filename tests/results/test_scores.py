"""Scores and calibration, against formulas written out here and against the unseen true times."""

import functools
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zoo
from scipy import integrate

import bayes_ic as bic
from bayes_ic._results.validation.reference import standardised
from bayes_ic._results.validation.risk_groups import risk_groups
from models.validation.scores import designs

SHARED = Path(__file__).parents[3] / "shared" / "data"
FORMULA = "interval(left, right) ~ x"
SCORES = ["brier", "auc", "log_score"]


def study(n, seed, strength=1.0, design="Weibull"):
    return designs.DESIGNS[design].generate(n, np.random.default_rng(seed), strength)


def weibull(data, formula=FORMULA, **keywords):
    return bic.ProportionalHazards(formula, data, baseline=bic.Weibull(), **keywords).fit()


@functools.cache
def right_fit():
    return weibull(study(400, 1))


def by_pairs(risk, status):
    """The Brier score and the AUC, with the matrix of pairs."""
    pairs = np.outer(status, 1 - status) * (1 - np.eye(len(risk)))
    order = (np.sign(np.subtract.outer(risk, risk).round(12)) + 1) / 2
    return np.mean(status * (1 - risk) ** 2 + (1 - status) * risk**2), (pairs * order).sum() / pairs.sum()


def survival_function(fit, data):
    shape, scale = fit.parameters()["estimate"]
    return lambda time: np.exp(-((np.maximum(time, 0) / scale) ** shape) * np.exp(fit.coef["x"] * data["x"].to_numpy()))


@pytest.mark.skipif(not SHARED.exists(), reason="needs ../shared/data")
def test_the_reference_values():
    expected = json.loads((SHARED / "reference_third.json").read_text())["accuracy/sim_a"]
    fit = weibull(pd.read_csv(SHARED / "accuracy_sim_a.csv"))
    wanted = [expected["extra"]["brier"], expected["extra"]["auc"], expected["loglik"] / 500]
    assert fit.score(times=4, reference=fit).loc[0, SCORES].tolist() == pytest.approx(wanted, abs=1e-6)
    default = fit.score(times=4).iloc[0]  # its reference is more flexible than the peer's
    for score, value in zip(SCORES, wanted, strict=True):
        assert default[f"{score}_lower"] < value < default[f"{score}_upper"]


def test_new_data_with_late_entry_ties_and_exact_times_match_the_formulas():
    fit = weibull(study(300, 2, design="late entry"), entry="entry")
    data = study(200, 3, design="late entry").round({"x": 0})
    exact = (data.index % 7 == 0) & np.isfinite(data["right"])
    data.loc[exact, "left"] = data.loc[exact, "right"] = data["true"]
    reference = weibull(data, entry="entry")
    left, right, entry = (data[name].to_numpy() for name in ("left", "right", "entry"))
    predicted, resolved = survival_function(fit, data), survival_function(reference, data)
    with np.errstate(invalid="ignore"):
        status = (resolved(left) - resolved(np.clip(4, left, right))) / (resolved(left) - resolved(right))
    status = np.where(exact, right <= 4, status)
    probability = np.where(
        exact, (predicted(left - 1e-6) - predicted(left + 1e-6)) / 2e-6, predicted(left) - predicted(right)
    )
    wanted = by_pairs((1 - predicted(4) / predicted(entry))[entry < 4], status[entry < 4])
    row = fit.score(data, times=4, reference=reference).iloc[0]
    assert row[SCORES].tolist() == pytest.approx([*wanted, np.log(probability / predicted(entry)).mean()], abs=1e-6)
    assert row["n"] == (entry < 4).sum()


@pytest.mark.parametrize("name", ["spline", "steps", "odds", "additive", "aft", "time_effects", "copula", "illness"])
def test_the_log_score_of_the_fitted_subjects_is_the_mean_log_likelihood(name):
    fit = zoo.fitted(name)
    time = 24 if fit.n == 94 else 0.8
    data = bic.datasets.breast_cosmesis() if fit.n == 94 else None
    table = fit.score(data, times=time)
    assert table["log_score"].tolist() == pytest.approx([fit.loglik / fit.n] * len(table))
    for score in SCORES:
        assert ((table[f"{score}_lower"] < table[score]) & (table[score] < table[f"{score}_upper"])).all()


def test_scores_are_those_of_the_true_times_and_the_right_model_is_best():
    data = study(20_000, 4)
    rows = {}
    for name, fit in designs.DESIGNS["Weibull"].fits(np.random.default_rng(5)).items():
        rows[name] = fit.score(data, times=4).iloc[0]
        truth = designs.true_scores(designs.risk_function(fit, None)(data), data["true"])
        assert rows[name][["brier", "auc"]].tolist() == pytest.approx(list(truth.values()), abs=0.01)
    table = pd.DataFrame(rows).T
    assert table["brier"].idxmin() == table["log_score"].idxmax() == "right"


def assert_near_the_true_scores(row, fit, data, of=None):
    """Each score is within two of its standard errors of that of the same subjects' unseen times."""
    for score, truth in designs.true_scores(designs.risk_function(fit, of)(data), data["true"]).items():
        assert row[f"{score}_lower"] < truth < row[f"{score}_upper"]
        assert row[f"{score}_upper"] - row[f"{score}_lower"] < 4 / np.sqrt(len(data))


@functools.cache
def fit_of(design, strength=1.0):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Follow-up is too short")
        return designs.DESIGNS[design].fit("x", study(2000, 18, strength, design))


@pytest.mark.filterwarnings("ignore:The fit gives no probability")
@pytest.mark.parametrize("design", ["cure", "wide log-normal", "odds", "time effects"])
def test_without_proportional_hazards_the_right_model_is_not_marked_down_nor_an_overconfident_one_up(design):
    data = study(10_000, 19, design=design)
    fits = fit_of(design), fit_of(design, 3.0)
    right, overconfident = (fit.score(data, times=4).iloc[0] for fit in fits)
    assert_near_the_true_scores(right, fits[0], data)
    assert_near_the_true_scores(overconfident, fits[1], data)
    assert right["brier"] < overconfident["brier_lower"]


def test_a_cause_whose_hazards_cross_has_the_scores_of_the_true_times():
    data = study(2500, 20, design="crossing causes")
    fit = fit_of("crossing causes")
    assert_near_the_true_scores(fit.score(data, times=4, of=1).iloc[0], fit, data, of=1)


def test_a_cure_model_is_cross_validated_at_its_true_auc():
    data = study(6000, 21, design="cure")
    model = bic.ProportionalHazards(FORMULA, data, baseline=bic.Weibull(), cure="1")
    row = bic.cross_validate(model, times=4, folds=2, seed=1).iloc[0]
    assert row["auc_lower"] < designs.true_scores(data["x"].to_numpy(), data["true"])["auc"] < row["auc_upper"]


def test_with_exact_times_the_calibration_curve_of_a_cure_model_is_its_true_risk():
    data = study(10_000, 22, design="cure")
    data = data.assign(left=data["true"].clip(upper=40), right=data["true"].where(data["true"] < 40, np.inf))
    true_risk = -np.expm1(-((4 / 6) ** 1.3) * np.exp(np.sort(data["x"]))) / (1 + np.exp(-0.5))
    curve = fit_of("cure").plot_calibration(4, data).lines[0].get_ydata()
    assert curve == pytest.approx(true_risk.reshape(40, -1).mean(axis=1), abs=0.04)


def test_risk_groups_part_a_rare_level_from_the_rest_and_have_enough_of_every_record():
    rng = np.random.default_rng(23)
    weights = np.ones(1000)
    event = rng.random(1000) < 0.7
    rare = np.arange(1000) < 100
    anybody = np.ones((1000, 1), bool)
    assert (risk_groups(standardised(1.0 * rare[:, None], weights), weights, event, anybody) == rare).all()
    x = rng.normal(size=(1000, 1))
    assert risk_groups(x, weights, event, anybody).max() == 4
    groups = risk_groups(x, weights, event & (x[:, 0] > 0), x > 1)
    assert np.bincount(groups, x[:, 0] > 1).min() >= 5
    assert np.bincount(groups, event & (x[:, 0] > 0)).min() >= 30


def test_illness_and_death_are_scored_alike_in_batches(monkeypatch):
    fit = fit_of("illness-death")
    data = study(100, 24, design="illness-death")
    whole = fit.score(data, times=4, of="illness")
    monkeypatch.setattr("bayes_ic._models.illness_death.likelihood._BATCHED_FROM", 1)
    pd.testing.assert_frame_equal(fit.score(data, times=4, of="illness"), whole, atol=1e-4)


@pytest.mark.parametrize("term", ["bs(x, df=4)", "bs(np.arctan(x), df=4)", "bs(x, df=4, degree=2):noise"])
def test_new_values_beyond_the_ends_of_a_spline_are_scored_as_those_ends(term):
    fitted = study(300, 25).query("-1.5 < x < 1.5")
    fit = weibull(fitted, f"interval(left, right) ~ {term}")
    data = study(100, 26)
    with pytest.warns(UserWarning, match=r"bs\(\) was fitted from .* held constant"):
        table = fit.score(data, times=4)
    within = data.assign(x=data["x"].clip(fitted["x"].min(), fitted["x"].max()))
    pd.testing.assert_frame_equal(table, fit.score(within, times=4))


def test_the_standard_errors_are_those_of_the_jackknife_with_the_reference_refitted():
    data = study(400, 6).assign(block=np.arange(400) % 20)

    def scored(rows):
        return right_fit().score(rows, times=4, reference=weibull(rows)).iloc[0]

    values = np.array([scored(data[data["block"] != block])[SCORES] for block in range(20)])
    clustered = weibull(study(400, 1).assign(block=np.arange(400)), cluster="block")
    row = clustered.score(data, times=4, reference=weibull(data)).iloc[0]
    margins = [(row[f"{score}_upper"] - row[f"{score}_lower"]) / 2 for score in SCORES]
    assert margins == pytest.approx(2.093 * np.sqrt(19 * values.var(axis=0)), rel=0.1)


def test_frequencies_score_as_repeated_rows_and_sampling_weights_have_no_scale():
    data = study(150, 7).assign(count=np.arange(150) % 3 + 1, id=np.arange(150))
    repeated = data.loc[data.index.repeat(data["count"])]
    table = weibull(data, weights="count").score(times=[3, 5])
    pd.testing.assert_frame_equal(table, weibull(repeated).score(times=[3, 5]), atol=1e-5)
    small, large = (
        weibull(data.assign(count=data["count"] * scale), weights="count", cluster="id")
        .score(times=3)
        .drop(columns="n")
        for scale in (0.001, 77.7)
    )
    pd.testing.assert_frame_equal(small, large, atol=1e-5)


def test_random_effects_are_averaged_over_new_groups():
    data = study(300, 8, design="25 centres")
    data = data.assign(left=data["true"], right=data["true"])
    fit = weibull(data, f"{FORMULA} + (1 | centre)")
    risk = 1 - fit.survival(data[["x"]], 4)["estimate"].to_numpy()
    wanted = by_pairs(risk, (data["true"] <= 4).to_numpy(float))
    for rows in (None, data.assign(centre="elsewhere"), data.drop(columns="centre")):
        assert fit.score(rows, times=4).loc[0, ["brier", "auc"]].tolist() == pytest.approx(wanted, abs=1e-6)


def test_each_cause_matches_the_closed_forms_of_constant_hazards():
    data = study(200, 9, design="competing risks")
    fit = bic.CompetingRisks("interval(left, right, cause=cause) ~ x", data, baseline=bic.Exponential()).fit()
    rates = {cause: fit.hazard(data[["x"]], 1, of=cause)["estimate"].to_numpy() for cause in (1, 2)}
    total = rates[1] + rates[2]
    left, right = data["left"].to_numpy(), data["right"].to_numpy()
    any_cause = np.expm1(-total * (np.clip(4, left, right) - left)) / np.expm1(-total * (right - left))
    table = fit.score(times=4, reference=fit).set_index("cause")
    for cause, rate in rates.items():
        share = np.where(data["cause"] > 0, data["cause"] == cause, rate / total)
        wanted = by_pairs(rate / total * -np.expm1(-4 * total), any_cause * share)
        assert table.loc[str(cause), ["brier", "auc"]].tolist() == pytest.approx(wanted, abs=1e-6)
    overall = fit.score(data, times=4, reference=fit, of="overall").loc[0, ["brier", "auc"]]
    assert overall.tolist() == pytest.approx(by_pairs(-np.expm1(-4 * total), any_cause), abs=1e-6)
    with pytest.raises(bic.DataError, match="cause that the fitted data lack"):
        fit.score(data.replace({"cause": {2: 3}}), times=4)


def illness_death_status(row, ill, die, die_ill, time):
    """The probabilities of illness, of illness or death, and of death by the time, by quadrature over the onset."""
    leave = ill + die

    def through_illness(until):
        end = min(row.right, row.time, until)
        inner = integrate.quad(
            lambda u: ill * np.exp(-leave * u - die_ill * (row.time - u)), row.left, max(end, row.left)
        )
        return inner[0] * (die_ill if row.dead else 1)

    healthy = np.isinf(row.right) * np.exp(-leave * row.time) * (die if row.dead else 1)
    later = 0.0 if row.dead else max(time - row.time, 0)
    died = row.dead and row.time <= time
    leaves = -np.expm1(-leave * later)
    alive = 1 - leaves + ill * (np.exp(-leave * later) - np.exp(-die_ill * later)) / (die_ill - leave)
    total = healthy + through_illness(np.inf)
    return (
        (through_illness(time) + healthy * ill / leave * leaves) / total,
        1.0 if died else (through_illness(time) + healthy * leaves) / total,
        1.0 if died else 1 - (healthy * alive + through_illness(np.inf) * np.exp(-die_ill * later)) / total,
    )


def test_illness_and_death_match_quadrature_under_constant_rates():
    data = study(150, 10, design="illness-death")
    fit = bic.IllnessDeath("illness_death(left, right, time, dead) ~ x", data, baseline=bic.Exponential()).fit()
    rates = np.array([fit.hazard(data[["x"]], 1, of=name)["estimate"] for name in ("0->1", "0->2", "1->2")])
    statuses = np.array([illness_death_status(row, *rates[:, k], 4) for k, row in enumerate(data.itertuples())])
    free, alive = (fit.survival(data[["x"]], 4, of=of)["estimate"].to_numpy() for of in ("progression_free", "overall"))
    risks = [rates[0] / (rates[0] + rates[1]) * (1 - free), 1 - free, 1 - alive]
    table = fit.score(times=4, reference=fit)
    assert table["of"].tolist() == ["illness", "progression_free", "overall"]
    wanted = [by_pairs(risk, status) for risk, status in zip(risks, statuses.T, strict=True)]
    assert table[["brier", "auc"]].to_numpy() == pytest.approx(np.array(wanted), abs=1e-6)


def test_a_copula_at_independence_resolves_statuses_by_the_margin(cosmesis):
    fit = bic.InformativeCensoring(zoo.COSMESIS, cosmesis, copula=bic.Gumbel(0), follow_up=60).fit()

    def survival(times):
        rows = zip(cosmesis["treatment"], times, strict=True)
        known = {arm: fit.survival({"treatment": arm}, np.arange(61))["estimate"] for arm in ("RT", "RCT")}
        return np.array([known[arm][int(time)] if time < np.inf else 0 for arm, time in rows])

    left, right = cosmesis["left"], cosmesis["right"].fillna(np.inf)
    status = (survival(left) - survival(np.clip(24, left, right))) / (survival(left) - survival(right))
    found = fit.score(times=24, reference=fit).loc[0, ["brier", "auc"]]
    assert found.tolist() == pytest.approx(by_pairs(1 - survival([24] * 94), status), abs=1e-6)


def test_pseudo_observations_are_scored_at_their_own_times_without_a_log_score():
    row = zoo.fitted("pseudo").score(times=22).iloc[0]
    assert row["auc"] == pytest.approx(zoo.fitted("spline").score(times=22)["auc"].item(), abs=1e-6)
    assert np.isnan(row["log_score"])
    with pytest.raises(bic.DataError, match="own times"):
        zoo.fitted("pseudo").score(times=23)


def test_an_event_that_the_fit_rules_out_has_a_log_score_of_minus_infinity():
    data = study(300, 11, design="plateau")
    fit = bic.ProportionalHazards(FORMULA, data, cure="x").fit()
    assert fit.score(times=4)["log_score"].item() == pytest.approx(fit.loglik / 300)
    data.loc[5, ["left", "right"]] = 50, 51
    with pytest.warns(UserWarning, match="no probability to what was seen in row 5,"):
        row = fit.score(data, times=4).iloc[0]
    assert row["log_score"] == -np.inf
    assert 0 < row["brier"] < 0.25


def test_new_data_get_the_checks_of_the_fitted_data():
    data = study(100, 12)
    for rows, message in (
        (data.assign(x=data["x"].mask(data.index == 3)), "'x' is missing in row 3"),
        (data.assign(left=data["left"].mask(data.index == 4, -1)), "negative time in row 4"),
        (data.drop(columns="x"), "no column 'x'"),
        (data.assign(right=np.inf), "no events"),
    ):
        with pytest.raises(bic.DataError, match=message):
            right_fit().score(rows, times=4)
    assert right_fit().score(data.assign(x=1.0), times=4)["auc"].item() == pytest.approx(0.5)
    for times in (0, 100):
        with pytest.raises(bic.DataError, match="outside the follow-up"):
            right_fit().score(times=times)
    with pytest.raises(bic.DataError, match="one event"):
        right_fit().score(times=4, of=1)


def test_what_cannot_be_scored_is_refused_with_the_reason():
    data = study(200, 13).query("right < 12").assign(cutoff=12.0, first=0.0, last=0.01)
    for fit, message in (
        (zoo.fitted("pairwise"), "does not predict the risk"),
        (zoo.fitted("visits"), "changes within subject"),
        (weibull(data, cutoff="cutoff"), "Under cutoff="),
        (weibull(data, "interval(left, right, origin=(first, last)) ~ x"), "window for the origin"),
    ):
        with pytest.raises(bic.DataError, match=message):
            fit.score(times=1)
    with pytest.raises(bic.DataError, match="another kind of outcome"):
        right_fit().score(times=1, reference=zoo.fitted("illness"))


def test_warnings_of_a_fit_as_its_own_reference_and_of_a_time_between_scheduled_visits():
    with pytest.warns(UserWarning, match="its own reference"):
        right_fit().score(study(100, 14), times=4, reference=right_fit())
    scheduled = study(200, 15, design="scheduled visits")
    with pytest.warns(UserWarning, match="No visit lies between 2 and 4"):
        right_fit().score(scheduled, times=3)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        right_fit().score(scheduled, times=4)


def test_the_calibration_plot_shows_the_true_risks_of_an_overconfident_model():
    overconfident = weibull(study(1000, 16, strength=3.0))
    data = study(20_000, 17)
    axes = overconfident.plot_calibration(4, data)
    order = np.argsort(data["x"].to_numpy())
    risk = 1 - survival_function(overconfident, data)(4)
    predicted, observed = axes.containers[0].lines[0].get_data()
    assert predicted == pytest.approx(risk[order].reshape(10, -1).mean(axis=1), abs=0.01)
    true_risk = -np.expm1(-(0.8**1.5) * np.exp(data["x"].to_numpy()[order]))
    assert observed == pytest.approx(true_risk.reshape(10, -1).mean(axis=1), abs=0.06)
    assert axes.lines[0].get_ydata()[:30] == pytest.approx(true_risk.reshape(40, -1).mean(axis=1)[:30], abs=0.04)
