"""The draws of predictions, and contrasts of quantiles, of states and as ratios."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import zoo

import bayes_ic as bic

ARMS = {"treatment": ["RT", "RCT"]}
OVER = ["chain", "draw"]
LIMITS = ["estimate", "lower", "upper"]


@functools.cache
def cosmesis(baseline):
    return bic.ProportionalHazards(zoo.COSMESIS, bic.datasets.breast_cosmesis(), baseline=getattr(bic, baseline)())


@functools.cache
def competing():
    return bic.CompetingRisks(
        "interval(left, right, cause=cause) ~ treated", bic.simulate.competing_risks(seed=1)
    ).fit()


@functools.cache
def multi_state():
    visits = bic.simulate.multi_state(seed=1).assign(arm=lambda rows: rows["id"] % 2)
    visits = visits[visits.duplicated("id", keep=False)]
    moves = ["1->2", "2->1", "1->3", "2->3"]
    return bic.MultiState("states(id, time, state) ~ arm", visits, transitions=moves, exact=[3]).fit()


@pytest.mark.filterwarnings("ignore:The mean rests")
@pytest.mark.parametrize("method", ["fit", "sample"])
def test_each_draw_is_the_closed_form_of_the_same_draw_in_idata(method):
    model = cosmesis("Exponential")
    fit = model.fit() if method == "fit" else model.sample(seed=1, progressbar=False)
    posterior = fit.idata.posterior
    ratio = np.exp(posterior["coef"].squeeze("term", drop=True))
    rate = posterior["parameters"].squeeze("parameter", drop=True) * ratio
    survival = fit.draws.survival(ARMS, [12, 24])
    assert survival.dims == ("chain", "draw", "row", "time")
    assert survival["treatment"].to_numpy().tolist() == ["RT", "RCT"]
    np.testing.assert_allclose(survival.sel(row=1, time=24), np.exp(-24 * rate))
    np.testing.assert_allclose(fit.draws.hazard(ARMS, 5).sel(row=1, time=5), rate)
    np.testing.assert_allclose(fit.draws.cumulative_hazard(ARMS, 15, start=5).sel(row=1, time=15), 10 * rate)
    np.testing.assert_allclose(fit.draws.quantile(ARMS, [0.25, 0.5]).sel(row=1, q=0.5), np.log(2) / rate)
    np.testing.assert_allclose(fit.draws.rmst(ARMS, 36).sel(row=1), -np.expm1(-36 * rate) / rate)
    np.testing.assert_allclose(fit.draws.time_summary(ARMS).sel(row=1, statistic="mean"), 1 / rate, rtol=1e-5)
    np.testing.assert_allclose(fit.draws.contrast("treatment", q=0.3, scale="ratio").squeeze(), 1 / ratio)
    share = np.array([46, 48]) / 94
    np.testing.assert_allclose(fit.draws.survival(times=24).squeeze(), survival.sel(time=24).to_numpy() @ share)
    assert fit.draws.rmst(ARMS, [24, 36]).dims == ("chain", "draw", "row", "horizon")


def test_the_tables_of_a_posterior_summarise_its_draws():
    post = zoo.sampled("spline")
    for name, options in [("rmst", {"newdata": ARMS}), ("contrast", {"variable": "treatment"})]:
        draws = getattr(post.draws, name)(**options)
        expected = [draws.mean(OVER), *draws.quantile([0.025, 0.975], OVER)]
        np.testing.assert_allclose(getattr(post, name)(**options)[LIMITS].T, expected)
    medians = post.draws.quantile(ARMS).squeeze()
    expected = (medians.sel(row=1) - medians.sel(row=0)).quantile([0.5, 0.025, 0.975])
    np.testing.assert_allclose(post.contrast("treatment", q=0.5)[LIMITS].iloc[0], expected)


@pytest.mark.parametrize("name", ["steps", "odds", "additive", "visits", "time_effects", "copula", "illness"])
def test_draws_of_every_kind_of_model_surround_the_estimate(name):
    fit = zoo.fitted(name)
    rows, options = zoo.newdata(name)
    time = fit.quantile(rows, 0.3, **options)["estimate"].mean()
    for prediction, at in [("survival", time), ("rmst", time), ("quantile", 0.3)]:
        table = getattr(fit, prediction)(rows, at, **options)
        lower, upper = getattr(fit.draws, prediction)(rows, at, **options).quantile([0.15, 0.85], OVER)
        assert (lower.squeeze() <= table["estimate"].to_numpy()).all()
        assert (upper.squeeze() >= table["estimate"].to_numpy()).all()


def test_a_draw_of_an_average_falls_to_its_share_at_its_quantile():
    fit = zoo.fitted("illness")
    quantiles = fit.draws.quantile(q=0.2, of="overall").to_numpy()[0, :3, 0, 0]
    survival = fit.draws.survival(times=quantiles, of="overall").to_numpy()[0, :3, 0]
    np.testing.assert_allclose(survival.diagonal(), 0.8)


def test_states_and_causes_are_dimensions():
    fit = zoo.fitted("illness")
    rows = {"z": [0, 1]}
    occupation = fit.draws.occupation(rows, [0.5, 0.5, 1])
    assert dict(occupation.sizes) == {"chain": 4, "draw": 250, "row": 2, "time": 3, "state": 3}
    np.testing.assert_allclose(1 - occupation.sel(state=2), fit.draws.survival(rows, [0.5, 0.5, 1], of="overall"))
    moves = fit.draws.transition_probabilities(rows, [0.5, 0.5, 1])
    np.testing.assert_allclose(moves.sel(from_state=0), occupation)
    np.testing.assert_allclose(moves.sum("to_state"), 1)
    np.testing.assert_allclose(fit.draws.time_in_state(rows, 1).sum("state"), 1)
    unseen = fit.unseen_illness()["estimate"].to_numpy()
    lower, upper = fit.draws.unseen_illness().quantile([0.15, 0.85], OVER)
    at_a_bound = unseen == 1  # the estimate has no deaths without illness there, but its limits and draws allow them
    assert ((lower <= unseen) & ((unseen <= upper) | at_a_bound) & ((upper == 0) == (unseen == 0))).all()
    incidence = competing().draws.cumulative_incidence({"treated": [0, 1]}, [0.5, 1])
    event_free = competing().draws.survival({"treated": [0, 1]}, [0.5, 1])
    np.testing.assert_allclose(incidence.sum("cause") + event_free, 1)
    ratios = competing().draws.contrast("treated", times=1, scale="ratio")
    np.testing.assert_allclose(ratios, incidence.sel(row=1, time=1) / incidence.sel(row=0, time=1))
    stay = multi_state().draws.mean_sojourn({"arm": 1}).sel(row=0, state=1)
    leaving = sum(multi_state().draws.hazard({"arm": 1}, 1, of=move).squeeze() for move in ("1->2", "1->3"))
    np.testing.assert_allclose(stay, 1 / leaving)


def test_cure_effects_in_time_and_pseudo_observations_have_draws():
    cured = bic.ProportionalHazards(
        "interval(left, right) ~ treated", bic.simulate.with_cure(seed=1), cure="treated"
    ).fit()
    odds = np.exp(cured.idata.posterior["coef"].to_numpy()[..., cured.coef.index.get_loc(("cure", "treated"))])
    fractions = cured.draws.cure_fraction({"treated": [0, 1]})
    assert fractions.dims == ("chain", "draw", "row")
    cure_odds = fractions / (1 - fractions)
    np.testing.assert_allclose(cure_odds.sel(row=1) / cure_odds.sel(row=0), odds)
    varying = zoo.fitted("time_effects")
    np.testing.assert_allclose(varying.draws.time_effect(times=[6, 24]).sel(row=0), varying.idata.posterior["coef"])
    pseudo = zoo.fitted("pseudo")
    hazards = -np.log(pseudo.draws.survival(ARMS).sel(time=22))
    np.testing.assert_allclose(np.log(hazards.sel(row=1) / hazards.sel(row=0)), pseudo.idata.posterior["coef"][..., 0])
    assert pseudo.draws.survival().shape == (4, 250, 1, 3)


def test_draws_in_a_known_group_carry_the_uncertainty_of_its_effect():
    data = bic.simulate.interval_censored(240, seed=1).assign(centre=np.arange(240) % 12)
    data[["left", "right"]] *= np.exp(0.7 * np.sin(data[["centre"]].to_numpy()))
    fit = bic.ProportionalHazards("interval(left, right) ~ (1 | centre)", data, baseline=bic.Weibull()).fit()
    hazards = np.log(fit.draws.hazard({"centre": [0, 1]}, 1))
    effects = fit.random_effects()
    difference = hazards.sel(row=1) - hazards.sel(row=0)
    assert difference.mean() == pytest.approx(effects["estimate"].diff()[1], abs=0.1)
    assert 0.7 < difference.std() / np.hypot(*effects["se"][:2]) < 1.1


def test_labels_of_rows_are_kept_and_mistakes_are_explained():
    fit = zoo.fitted("spline")
    rows = pd.DataFrame({"treatment": ["RT", "RT"]}, ["a", "a"])
    assert fit.draws.survival(rows, [12, 24])["row"].to_numpy().tolist() == ["a", "a"]
    assert pickle.loads(pickle.dumps(fit.draws)).survival(times=1).shape == (4, 250, 1, 1)
    with pytest.raises(AttributeError, match="'survival'"):
        fit.draws.occupation()
    with pytest.raises(bic.DataError, match="fewer rows"):
        fit.draws.survival({"treatment": ["RT"] * 600})
    with pytest.raises(bic.DataError, match="whole curves"):
        zoo.fitted("pairwise").draws.survival()
    for options, message in [({"state": 1}, "no states"), ({"scale": "odds"}, "'ratio'"), ({"q": 50}, "between 0")]:
        with pytest.raises(bic.DataError, match=message):
            fit.contrast("treatment", **options)


def test_a_ratio_of_quantiles_is_the_time_ratio_even_with_other_covariates():
    data = bic.simulate.interval_censored(150, seed=1)
    fit = bic.AcceleratedFailureTime(zoo.TRIAL, data, baseline=bic.LogNormal()).fit()
    ratios = fit.contrast("treated", q=[0.25, 0.5], scale="ratio")
    expected = fit.summary().loc["treated", ["time_ratio", "ratio_lower", "ratio_upper"]].to_numpy(float)
    np.testing.assert_allclose(ratios[LIMITS], [expected, expected], rtol=1e-4)
    table = fit.contrast("treated", times=1, q=0.5)
    assert table["measure"].tolist() == ["survival", "quantile"]


def test_a_difference_of_medians_has_about_the_limits_of_its_skewed_draws():
    fit = cosmesis("Exponential").fit()
    rates = fit.hazard(ARMS, 1)
    errors = np.log(rates["upper"] / rates["estimate"]).to_numpy() / 1.96  # the arms are independent
    medians = (
        np.log(2) / rates["estimate"].to_numpy() * np.exp(np.random.default_rng(1).normal(0, errors, (100_000, 2)))
    )
    limits = fit.contrast("treatment", q=0.5)[["lower", "upper"]].iloc[0]
    np.testing.assert_allclose(limits, np.quantile(np.diff(medians), [0.025, 0.975]), atol=0.5)
    same = fit.contrast("treatment", ["RT", "RT"], q=0.5)
    np.testing.assert_allclose(same[LIMITS], 0, atol=1e-5)


def test_quantiles_that_jump_or_are_never_reached_get_wide_intervals():
    fit = zoo.fitted("steps")
    row = fit.contrast("treatment", q=0.5).iloc[0]
    assert row["estimate"] == fit.quantile(ARMS)["estimate"].diff()[1]
    assert row["upper"] - row["lower"] > 10
    with pytest.warns(UserWarning, match="not reached"):
        row = zoo.fitted("spline").contrast("treatment", q=0.95).iloc[0]
    assert row["upper"] - row["lower"] > 30


def test_the_contrast_of_a_state_is_that_of_its_probability():
    fit = zoo.fitted("illness")
    table = fit.contrast("z", times=1, horizon=1, state="ill")
    assert table[["state", "measure"]].to_numpy().tolist() == [[1, "occupation"], [1, "time_in_state"]]
    ill = [predict({"z": [0, 1]}, 1).query("state == 1")["estimate"] for predict in (fit.occupation, fit.time_in_state)]
    np.testing.assert_allclose(table["estimate"], np.diff(ill).ravel())
    dead = multi_state().contrast("arm", times=2, state=3)[LIMITS].iloc[0]
    alive = multi_state().contrast("arm", times=2, of="overall")[["estimate", "upper", "lower"]].iloc[0]
    np.testing.assert_allclose(dead, -alive, atol=1e-7)
    by_cause = competing().contrast("treated", times=1)
    np.testing.assert_allclose(
        competing().contrast("treated", times=1, state=2)[LIMITS], by_cause[LIMITS][1:], atol=1e-7
    )
    with pytest.raises(bic.DataError, match="'healthy'"):
        fit.contrast("z", state=7)
