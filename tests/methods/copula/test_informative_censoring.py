import numpy as np
import pytest
import zoo
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayes_ic as bic

TERM = "treatment[T.RCT]"


def model(data, copula, **options):
    return bic.InformativeCensoring(zoo.COSMESIS, data, copula=copula, **{"follow_up": 60} | options)


@pytest.fixture(scope="module")
def grid():
    return zoo.model("copula").sensitivity([-0.3, 0, 0.2, 0.4, 0.6], ["gumbel", bic.Frank])


@pytest.mark.parametrize("family", [bic.Gumbel, bic.Frank, bic.Clayton])
@pytest.mark.parametrize(("event_model", "kind"), [("additive", bic.AdditiveHazards), ("ph", bic.ProportionalHazards)])
def test_independence_is_the_two_marginal_fits(cosmesis, family, event_model, kind):
    first, second = bic.Spline([12, 21, 34], 1), bic.Spline([7, 12, 24], 1)
    fit = model(cosmesis, family(0), baseline=first, gap_baseline=second, event_model=event_model).fit()
    gaps = cosmesis.assign(width=np.minimum(cosmesis["right"], 60) - cosmesis["left"], seen=cosmesis["right"] <= 60)
    event = kind(zoo.COSMESIS, cosmesis, baseline=first).fit()
    gap = bic.ProportionalHazards("censored(width, seen) ~ treatment", gaps, baseline=second).fit()
    assert_allclose(fit.coef, [event.coef[TERM], gap.coef[TERM]], rtol=1e-4)
    assert_allclose(fit.se, [event.se[TERM], gap.se[TERM]], rtol=1e-4)
    assert_allclose(fit.loglik, event.loglik + gap.loglik, atol=1e-5, rtol=0)


def test_the_fit_maximises_the_published_likelihood():
    data = bic.simulate.informative_censoring(300, copula=bic.Clayton(0.5), seed=1)
    left, right, z, limit = (data[name].to_numpy() for name in ("left", "right", "z", "follow_up"))
    seen, width = np.isfinite(right), np.minimum(right, limit) - left

    def copula(u, v):
        return (np.maximum(u, 1e-100) ** -2 + v**-2 - 1) ** -0.5

    def loss(theta):
        rate, gap_rate = theta[2] + theta[0] * z, theta[3] * np.exp(theta[1] * z)
        low, high, v = -np.expm1(-rate * left), -np.expm1(-rate * right), -np.expm1(-gap_rate * width)
        closed = ((copula(high, v) / v) ** 3 - (copula(low, v) / v) ** 3) * gap_rate * (1 - v)
        return -np.log(np.where(seen, closed, 1 - low - v + copula(low, v))).sum()

    best = optimize.minimize(loss, [0.4, 0.2, 1.5, 0.5], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9})
    constant = dict.fromkeys(("baseline", "gap_baseline"), bic.Exponential())
    fit = bic.InformativeCensoring(
        "interval(left, right) ~ z", data, copula=bic.Clayton(0.5), follow_up="follow_up", **constant
    ).fit()
    assert_allclose([*fit.coef, fit.loglik], [*best.x[:2], -best.fun], atol=1e-5, rtol=0)


@pytest.mark.parametrize("copula", [bic.Gumbel(0.9), bic.Clayton(0.9), bic.Frank(0.9), bic.Frank(-0.9)], ids=repr)
def test_strong_dependence_converges(cosmesis, copula):
    fit = model(cosmesis, copula).fit()
    assert fit.converged
    assert np.isfinite(fit.summary()).all(axis=None)


def test_what_the_likelihood_does_not_cover_is_refused(cosmesis):
    with pytest.raises(bic.DataError, match="follow_up=40 is before the last visit in rows"):
        model(cosmesis, bic.Frank(0.2), follow_up=40)


def test_the_grid_holds_the_single_fits(grid, cosmesis):
    columns = ["copula", "tau", "part", "term", "estimate", "se", "lower", "upper", "loglik", "converged"]
    assert list(grid.table) == columns
    assert len(grid.table) == 2 * 9
    rows, single = grid.table.query("copula == 'frank' and tau == 0.4"), model(cosmesis, bic.Frank(0.4)).fit()
    assert_allclose(rows[columns[4:8]], single.summary()[columns[4:8]], rtol=1e-6)
    curves = grid.survival({"treatment": "RT"}, 20).query("copula == 'frank' and tau == 0.4")
    assert_allclose(curves["estimate"], single.survival({"treatment": "RT"}, 20)["estimate"], rtol=1e-6)
    assert "no evidence" in repr(grid)
    assert "no evidence" in repr(single)


def test_at_the_tipping_point_the_interval_touches_zero(grid, cosmesis):
    table = grid.tipping_point(("gap", TERM)).query("copula == 'frank'")
    assert table["change"].iloc[-1] == "positive below, inconclusive above"
    for tau in table["tau"]:
        assert abs(model(cosmesis, bic.Frank(tau)).fit().summary().loc[("gap", TERM), "lower"]) < 1e-4


def test_the_average_is_the_mixture_by_the_analysts_weights(grid):
    mixed = grid.average({0: 1, 0.6: 3}, copula="gumbel")
    parts = [grid.fits["gumbel", tau].summary().loc["gap", TERM] for tau in (0, 0.6)]
    row = mixed.summary().loc["gap", TERM]
    assert_allclose(row["estimate"], 0.25 * parts[0]["estimate"] + 0.75 * parts[1]["estimate"])
    below = [stats.norm.cdf([row["lower"], row["upper"]], part["estimate"], part["se"]) for part in parts]
    assert_allclose(0.25 * below[0] + 0.75 * below[1], [0.025, 0.975], atol=0.003)
    assert_allclose(grid.average(stats.uniform(0.1, 0.4), copula="frank").weights, [0, 0, 0.5, 0.5, 0], atol=1e-12)
    with pytest.raises(bic.DataError, match="Widen"):
        grid.average(stats.norm(0.8, 0.1))


def test_predictive_draws_carry_the_assumed_dependence(cosmesis):
    draws = model(cosmesis, bic.Frank(0.5)).fit().posterior_predictive(seed=1).posterior_predictive
    time, gap = (draws[name].to_numpy()[0, :100, :46].ravel() for name in ("event_time", "gap"))
    assert_allclose(stats.kendalltau(time, gap)[0], 0.5, atol=0.05)
