"""The mixture cure model against its textbook likelihood and the NPMLE's plateau."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_ic as bic

PH, FORMULA = bic.ProportionalHazards, "interval(left, right) ~ treated"


@functools.cache
def trial():
    data = bic.simulate.with_cure(200, seed=1)
    exact = np.isfinite(data["right"]) & (data.index % 6 == 0)
    data.loc[exact, "left"] = data.loc[exact, "right"] = data["event_time"]
    return data.assign(entry=data["left"] * 0.3 * (data.index % 3 == 0))


def test_the_likelihood_and_curves_are_the_textbooks(tmp_path):
    data = trial()
    fit = bic.AcceleratedFailureTime(FORMULA, data, baseline=bic.LogNormal(), cure="treated + x", entry="entry").fit()
    meanlog, sdlog = fit.parameters()["estimate"]
    law = stats.lognorm(sdlog, scale=np.exp(meanlog + fit.coef["event", "treated"] * data["treated"]))
    cured = special.expit(fit.coef["cure", "Intercept"] + data[["treated", "x"]] @ fit.coef["cure"][1:])
    chance = (1 - cured) * np.where(
        data["left"] == data["right"], law.pdf(data["left"]), law.sf(data["left"]) - law.sf(data["right"])
    )
    chance += cured * np.isinf(data["right"])
    assert_allclose(fit.loglik, np.log(chance / (cured + (1 - cured) * law.sf(data["entry"]))).sum(), atol=1e-8)
    assert_allclose(fit.cure_fraction(data)["estimate"], cured)
    assert_allclose(fit.cure_fraction()["estimate"], cured.mean())
    assert_allclose(fit.survival(data, [1.0])["estimate"], cured + (1 - cured) * law.sf(1))
    assert_allclose(fit.survival(data, [1.0], of="susceptible")["estimate"], law.sf(1))
    assert_allclose(fit.hazard(data, [1.0])["estimate"], (1 - cured) * law.pdf(1) / (cured + (1 - cured) * law.sf(1)))
    assert (
        np.isinf(fit.quantile(data[:1], 0.9)["estimate"]).all()
        and np.isinf(fit.time_summary(data[:1])["estimate"][:2]).all()
    )
    fit.save(tmp_path / "fit.nc")
    assert repr(bic.load(tmp_path / "fit.nc")) == repr(fit)


@pytest.mark.parametrize("baseline", [bic.Steps(), bic.Spline(), bic.Piecewise()])
@pytest.mark.parametrize("design", [{}, {"shape": 6, "jitter": 0}])
def test_a_flexible_baseline_finds_the_plateau(baseline, design):
    data = bic.simulate.with_cure(200, seed=2, visits=16, **design)
    fit = PH("interval(left, right) ~ 1", data, baseline=baseline, cure="1").fit()
    curve = bic.npmle("interval(left, right) ~ 1", data)
    plateau = curve.survival([data["left"].max()], bootstrap=0)["estimate"]
    assert fit.converged
    assert_allclose(fit.cure_fraction()["estimate"], plateau, atol=1e-5 if baseline == bic.Steps() else 0.01)
    assert_allclose(fit.survival(times=[100])["estimate"], fit.cure_fraction()["estimate"])
    assert fit.loglik <= curve.loglik + 1e-6


def test_no_cure_is_an_estimate_on_the_boundary():
    data = bic.simulate.interval_censored(150, visits=20, dropout=0, seed=1)
    fit, plain = (PH(FORMULA, data, baseline=bic.Weibull(), cure=cure).fit() for cure in ("treated", None))
    fraction = fit.cure_fraction().iloc[0]
    assert fit.converged and fraction["estimate"] == fraction["lower"] == 0
    assert_allclose(fraction["upper"], 1 - 0.025 ** (1 / 150), rtol=0.05)  # the exact binomial limit
    assert_allclose(fit.summary().loc["event"], plain.summary(), atol=1e-4)
    assert fit.coef["cure", "Intercept"] == -np.inf and "estimated at zero" in repr(fit)


def test_short_follow_up_is_warned_of():
    with pytest.warns(UserWarning, match="too short to tell cure"):
        PH(FORMULA, bic.simulate.with_cure(300, visits=4, seed=1), cure="1").fit()


@pytest.mark.filterwarnings("ignore::bayes_ic.ConvergenceWarning")
def test_draws_respect_cure():
    data = trial()
    model = bic.ProportionalOdds(FORMULA, data, baseline=bic.Piecewise(2), cure="treated")
    fit, post = model.fit(), model.sample(300, chains=2, seed=1, progressbar=False)
    assert_allclose(
        post.cure_fraction({"treated": [0, 1]})["estimate"],
        fit.cure_fraction({"treated": [0, 1]})["estimate"],
        atol=0.02,
    )
    never = np.isinf(fit.impute(50, seed=0)["event_time"].to_numpy().reshape(50, -1))
    assert not never[:, np.isfinite(data["right"])].any()
    assert_allclose(never.mean(), fit.cure_fraction()["estimate"], atol=0.02)
    assert post.ppc(seed=0)["p_value"]["overall"] > 0.02


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"cure": True}, "takes a right side"),
        (FORMULA, {"cure": "1", "recruited": "subjects"}, "groups of a random term"),
    ],
)
def test_what_cannot_go_with_cure_is_refused(formula, options, message):
    with pytest.raises(bic.DataError, match=message):
        PH(formula, trial(), **options)
