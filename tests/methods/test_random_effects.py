"""Random effects against closed forms and brute-force integrals."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_ic as bic

PH = bic.ProportionalHazards
FIXED = "interval(left, right) ~ treated + x"
FORMULA = FIXED + " + (1 | group)"
GRID = np.linspace(-9, 9, 1801)


@functools.cache
def pairs(frailty="lognormal"):
    data = bic.simulate.clustered(120, 2, spread=1.0, frailty=frailty, seed=1)
    return data, PH(FORMULA, data, baseline=bic.Weibull(), frailty=frailty).fit()


def hazards(fit, data, column):
    own = fit.parameters()["estimate"]
    return ((data[column] / own["scale"]) ** own["shape"] * np.exp(data[fit.coef.index] @ fit.coef)).to_numpy()


def brute_force(fit, data):
    """The log-likelihood, and each group's posterior over the grid."""
    frailty = np.exp(fit.parameters().iloc[0, 0] * GRID)
    left, right = (np.outer(hazards(fit, data, end), frailty) for end in ("left", "right"))
    weights = data.get("count", pd.Series(1, data.index)).to_numpy()[:, None]

    def by_group(values):
        return pd.DataFrame(values * weights).groupby(data["group"].to_numpy()).sum() + stats.norm.logpdf(GRID)

    joint = by_group(np.log(-np.expm1(left - right)) - left)
    entering = by_group(-np.outer(hazards(fit, data.assign(entry=data.get("entry", 0)), "entry"), frailty))
    return (special.logsumexp(joint, axis=1) - special.logsumexp(entering, axis=1)).sum(), special.softmax(
        joint, axis=1
    )


@pytest.mark.parametrize(("groups", "size", "spread"), [(4, 500, 1.0), (80, 2, 3.0), (25, 8, 3.0), (12, 2, 1.5)])
def test_quadrature_matches_a_brute_force_integral(groups, size, spread):
    data = bic.simulate.clustered(groups, size, spread=spread, seed=2)
    fit = PH(FORMULA, data, baseline=bic.Weibull()).fit()
    loglik, posterior = brute_force(fit, data)
    assert fit.converged
    assert_allclose(fit.loglik, loglik, atol=1e-4)
    assert_allclose(fit.random_effects()["estimate"], posterior @ GRID * fit.parameters().iloc[0, 0], atol=1e-3)


def test_the_gamma_frailty_matches_its_closed_form():
    data, fit = pairs("gamma")
    variance = fit.parameters().loc["variance(group)", "estimate"]
    bounds = np.stack([hazards(fit, data, end).reshape(-1, 2) for end in ("left", "right")])
    chances = sum(
        (-1) ** (a + b) * (1 + variance * (bounds[a, :, 0] + bounds[b, :, 1])) ** (-1 / variance)
        for a, b in itertools.product((0, 1), repeat=2)
    )
    assert_allclose(fit.loglik, np.log(chances).sum(), atol=1e-4)
    new = pd.DataFrame({"treated": 1, "x": 0.3, "time": [0.5, 1, 2]})
    wanted = (1 + variance * hazards(fit, new, "time")) ** (-1 / variance)
    assert_allclose(fit.survival(new[:1], new["time"])["estimate"], wanted, atol=2e-5)
    assert_allclose(fit.survival(new[:1], [2], start=0.5)["estimate"], wanted[2] / wanted[0], atol=2e-5)


@functools.cache
def late():
    rng, data = np.random.default_rng(0), bic.simulate.clustered(60, 3, spread=1.0, seed=3)
    data = data.assign(entry=data["left"] * rng.random(180), count=rng.integers(1, 3, 180))
    return data, PH(FORMULA, data, baseline=bic.Weibull(), entry="entry", weights="count", recruited="groups")


def test_late_entry_divides_by_the_groups_chance_of_entering():
    data, model = late()
    fit = model.fit()
    assert_allclose(fit.loglik, brute_force(fit, data)[0], atol=1e-4)


@pytest.mark.parametrize("frailty", ["lognormal", "gamma"])
def test_errors_are_the_curvature_of_the_integrated_likelihood(frailty):
    solution = pairs(frailty)[1]._solution
    point, factor, objective = solution.estimate.point, solution.estimate.factor, solution.objective
    top = objective.evaluate(point)[0]
    falls = [sum(objective.evaluate(point + s * 0.02 * way)[0] - top for s in (1, -1)) for way in factor.T]
    assert_allclose(np.array(falls) / 0.02**2, -1, atol=5e-3)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("kind", "options", "sign"),
    [
        (PH, {}, 1),
        (PH, {"baseline": bic.Steps()}, 1),
        (PH, {"baseline": bic.Piecewise(), "strata": "half", "cluster": "pair"}, 1),
        (PH, {"time_effects": {"treated": bic.Piecewise([0.8])}}, 1),
        (bic.ProportionalOdds, {}, 1),
        (bic.AcceleratedFailureTime, {"baseline": bic.LogNormal()}, -1),
    ],
)
def test_every_link_and_baseline_fits_predicts_and_saves(kind, options, sign, tmp_path):
    data = bic.simulate.clustered(40, 6, spread=1.0, jitter=0, seed=4)
    data = data.assign(half=data["group"] % 2, pair=data["group"] // 2)
    fit = kind(FORMULA, data, **options).fit()
    assert fit.converged
    assert sign * np.corrcoef(fit.random_effects()["estimate"], data["effect"][::6])[0, 1] > 0.75
    observed = bic.npmle("interval(left, right) ~ 1", data).survival([0.6, 1.2], bootstrap=0)
    assert_allclose(fit.survival(times=[0.6, 1.2])["estimate"], observed["estimate"], atol=0.05)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bic.load(tmp_path / "fit.nc").random_effects(), fit.random_effects(), atol=1e-4)


def test_visits_give_the_fit_of_their_intervals():
    data, fit = pairs()
    rows = data.reset_index(names="id").melt(["id", "group", "treated", "x"], ["left", "right"], value_name="time")
    rows = rows[np.isfinite(rows["time"])].assign(status=lambda own: own["variable"] == "right")
    other = PH("visits(id, time, status) ~ treated + x + (1 | group)", rows, baseline=bic.Weibull()).fit()
    assert_allclose(other.coef, fit.coef, atol=1e-5)


def test_illness_death_integrates_one_frailty_over_all_transitions():
    data = bic.simulate.illness_death(150, seed=2)
    data["group"] = (data["time"] + np.random.default_rng(0).normal(0, data["time"].std(), 150)).rank() // 5
    formula = "illness_death(left, right, time, dead) ~ z"
    fit, plain = (
        bic.IllnessDeath(formula + more, data, baseline=bic.Exponential()).fit() for more in (" + (1|group)", "")
    )
    assert fit.converged
    assert_allclose(fit.test("sd(group)").statistic, 2 * (fit.loglik - plain.loglik), atol=1e-6)
    own = fit.parameters()["estimate"]
    rate = own["0->1", "rate"] + own["0->2", "rate"]
    wanted = np.exp(-rate * np.exp(own.iloc[0] * GRID)) @ stats.norm.pdf(GRID) / 100
    assert_allclose(fit.occupation({"z": [0]}, [1.0])["estimate"][0], wanted, atol=1e-5)
    assert fit.unseen_illness()["estimate"].between(0, 1).all()


def test_a_spread_of_zero_is_an_estimate():
    data = bic.simulate.interval_censored(120, seed=1).sort_values("event_time").assign(group=np.arange(120) % 12)
    fit, plain = PH(FORMULA, data).fit(), PH(FIXED, data).fit()
    spread = fit.parameters().loc["sd(group)"]
    assert fit.converged and spread["estimate"] == spread["lower"] == 0 < spread["upper"] < 0.5
    assert_allclose(fit.summary(), plain.summary(), atol=1e-4)
    assert_allclose(fit.survival(times=[1.0])["estimate"], plain.survival(times=[1.0])["estimate"], atol=1e-5)
    assert fit.test("sd(group)").p_value == 1 and "estimated at zero" in repr(fit)


def test_the_spreads_test_and_interval_come_from_the_profile_likelihood():
    data, fit = pairs()
    statistic = 2 * (fit.loglik - PH(FIXED, data, baseline=bic.Weibull()).fit().loglik)
    p_value = fit.test("(1 | group)").p_value
    assert_allclose(p_value, stats.chi2.sf(statistic, 1) / 2, rtol=1e-5)
    for end in fit.parameters().loc["sd(group)", ["lower", "upper"]]:
        held = {"sd(group)": bic.Prior("LogNormal", mu=np.log(end), sigma=1e-3)}
        assert_allclose(
            2 * (fit.loglik - PH(FORMULA, data, baseline=bic.Weibull(), priors=held).fit().loglik), 3.84, atol=0.03
        )


def test_predictions_for_a_known_group_and_for_new_ones():
    _, fit = pairs()
    new = pd.DataFrame({"treated": 1, "x": 0.0, "group": [7, np.nan], "time": 1.0})
    base, spread = hazards(fit, new, "time")[0], fit.parameters().iloc[0, 0]
    own = np.exp(-base * np.exp(fit.random_effects()["estimate"][7]))
    averaged = np.exp(-base * np.exp(spread * GRID)) @ stats.norm.pdf(GRID) / 100
    found = fit.survival(new, [1.0])
    assert_allclose(found["estimate"], [own, averaged], atol=1e-5)
    assert np.diff(found["upper"] - found["lower"]) < 0
    assert_allclose(fit.survival(new.drop(columns="group"), [1.0])["estimate"], averaged, atol=1e-5)
    with pytest.raises(bic.DataError, match="not one of the fitted groups in rows 0, 1"):
        fit.survival(new.assign(group=999))
    assert "within a group" in repr(fit)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_checks_respect_the_groups():
    data = bic.simulate.clustered(30, 10, spread=1.2, seed=5)
    fit, plain = (PH(formula, data, baseline=bic.Weibull()).fit() for formula in (FORMULA, FIXED))
    between = [stats.f_oneway(*own.residuals(seed=0).to_numpy().reshape(30, 10)).pvalue for own in (fit, plain)]
    assert between[0] > 0.01 and between[1] < 1e-6
    assert fit.ppc(seed=0)["p_value"]["overall"] > 0.01
    assert fit.idata["log_likelihood"]["event_time"].shape[-1] == 30
    assert bic.compare({"groups": fit, "plain": plain}, criterion="loo").index[0] == "groups"
    assert (fit.test_ph()["p_value"] > 0.01).all()
    assert len(fit.plot_random_effects().get_yticks()) == 30


@pytest.mark.filterwarnings("ignore::bayes_ic.ConvergenceWarning")
@pytest.mark.parametrize("case", ["gamma", "late entry"])
def test_sampling_agrees_with_the_integrated_likelihood(case, tmp_path):
    model = pairs("gamma")[1].model if case == "gamma" else late()[1]
    mode, post = model.fit(priors="weak"), model.sample(400, tune=300, chains=2, seed=1, progressbar=False)
    assert post.diagnose().table.loc["divergences", "value"] == 0
    assert (np.abs(post.coef - mode.coef) < 0.35 * mode.se).all()
    ours, theirs = post.parameters(), mode.parameters()
    assert (np.abs(ours["estimate"] - theirs["estimate"]) < 0.5 * theirs["se"]).all()
    post.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bic.load(tmp_path / "fit.nc").random_effects(), post.random_effects())


@pytest.mark.filterwarnings("ignore::bayes_ic.ConvergenceWarning")
def test_slopes_and_crossed_groups_are_sampled():
    rng, group, rater = np.random.default_rng(0), np.arange(600) // 20, np.arange(600) % 12
    x, effects, raters = rng.normal(size=600), rng.normal(0, 0.7, (2, 30)), rng.normal(0, 0.7, 12)
    times = rng.exponential(size=600) / np.exp(effects[0, group] + (0.5 + effects[1, group]) * x + raters[rater])
    data = pd.DataFrame({"t": times, "event": 1, "x": x, "group": group, "rater": rater})
    model = PH("censored(t, event) ~ x + (1 + x | group) + (1 | rater)", data, baseline=bic.Exponential())
    with pytest.raises(bic.DataError, match=r"use sample\(\)"):
        model.fit()
    post = model.sample(300, tune=300, chains=2, seed=1, progressbar=False)
    assert list(post.parameters().index[:4]) == ["sd(group)", "sd(group: x)", "sd(rater)", "cor(group: Intercept, x)"]
    assert np.corrcoef(post.random_effects()["estimate"], [*effects.ravel(), *raters])[0, 1] > 0.85
    assert_allclose(post.survival(times=[1.0])["estimate"], (times > 1).mean(), atol=0.06)


@pytest.mark.parametrize(
    ("kind", "right", "options", "message"),
    [
        (PH, "x + (1 | gap)", {}, "'gap' is missing in row 3.*missing='drop'"),
        (PH, "x + (1 | one)", {}, "has one group"),
        (PH, "x + (1 | own)", {}, "has one subject"),
        (PH, "x + (1 | grup)", {}, "no column 'grup'"),
        (PH, "x + (1 | log(group))", {}, "cannot be read"),
        (PH, "(1 | group) + (1 + x | group)", {}, "twice"),
        (PH, "x", {"frailty": "gamma"}, "takes one random intercept"),
        (PH, "x + (1 | group)", {"cluster": "own"}, "several clusters"),
        (bic.AdditiveHazards, "x + (1 | group)", {}, "cannot take a random term"),
        (bic.PairwiseCox, "x + (1 | group)", {}, "cannot take a random term"),
    ],
)
def test_bad_groups_are_refused(kind, right, options, message):
    data = pairs()[0].assign(one=1, own=np.arange(240), gap=lambda own: own["group"].mask(own.index == 3))
    with pytest.raises(bic.DataError, match=message):
        kind(f"interval(left, right) ~ {right}", data, **options)


def test_nested_groups_and_very_many():
    data = pairs()[0].assign(site=lambda own: own["group"] % 5)
    assert [own.size for own in PH(FIXED + " + (1 | site/group)", data)._description.cohort.groups] == [5, 120]
    many = bic.simulate.clustered(100_000, 2, seed=0).assign(group=lambda own: "g" + own["group"].astype(str))
    assert PH(FORMULA, many, baseline=bic.Weibull())._description.cohort.groups[0].size == 100_000
