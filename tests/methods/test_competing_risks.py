"""Competing risks against SciPy's quadrature, closed forms and a plain EM."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import bayes_ic as bic

FORMULA = "interval(left, right, cause=cause) ~ treated"
POOLED = "interval(left, right, cause=cause) ~ 1"


@functools.cache
def trial():
    rng, data = np.random.default_rng(0), bic.simulate.competing_risks(120, shapes=(2.5, 0.7), unknown=0.15, seed=1)
    exact = np.isfinite(data["right"]) & (data.index % 6 == 0)
    data.loc[exact, "left"] = data.loc[exact, "right"] = data["event_time"]
    return data.assign(entry=data["left"] * rng.random(120) * (data.index % 3 == 0), count=rng.integers(1, 3, 120))


def test_the_likelihood_and_incidences_match_quadrature(tmp_path):
    data = trial()
    fit = bic.CompetingRisks(FORMULA, data, baseline=bic.Weibull(), entry="entry", weights="count").fit()
    shape, scale = fit.parameters()["estimate"].to_numpy().reshape(2, 2).T

    def hazards(time, treated):
        return (time / scale) ** shape * np.exp(fit.coef.to_numpy() * treated)

    def density(time, treated, causes):
        return (hazards(time, treated) * shape / time)[causes].sum() * np.exp(-hazards(time, treated).sum())

    total = 0
    for row in data.itertuples():
        own = row.treated, slice(None) if np.isnan(row.cause) else int(row.cause) - 1
        if np.isinf(row.right):
            chance = np.exp(-hazards(row.left, row.treated).sum())
        else:
            chance = (
                density(row.left, *own)
                if row.left == row.right
                else integrate.quad(density, row.left, row.right, own)[0]
            )
        total += row.count * (np.log(chance) + hazards(row.entry, row.treated).sum())
    assert_allclose(fit.loglik, total, atol=1e-3)
    wanted = [integrate.quad(density, 0, time, (1, cause))[0] for time in (0.5, 3) for cause in (0, 1)]
    assert_allclose(fit.cumulative_incidence({"treated": [1]}, [0.5, 3])["estimate"], wanted, atol=1e-5)
    both = fit.cumulative_incidence({"treated": [0, 1]}, [1.0])["estimate"].to_numpy()
    assert_allclose(fit.contrast("treated", times=[1.0])["estimate"], both[2:] - both[:2], atol=1e-9)
    fit.save(tmp_path / "fit.nc")
    assert repr(bic.load(tmp_path / "fit.nc")) == repr(fit)


@pytest.mark.parametrize("baseline", [bic.Spline(), bic.Piecewise(), bic.LogNormal()])
def test_one_cause_is_proportional_hazards(baseline):
    data = trial().assign(cause=lambda own: np.where(np.isinf(own["right"]), None, "death"))
    ours = bic.CompetingRisks(FORMULA, data, baseline=baseline, entry="entry").fit()
    theirs = bic.ProportionalHazards("interval(left, right) ~ treated", data, baseline=baseline, entry="entry").fit()
    assert_allclose(ours.summary(), theirs.summary(), atol=1e-6)
    assert_allclose(
        ours.cumulative_incidence(times=[1.0])["estimate"], 1 - theirs.survival(times=[1.0])["estimate"], atol=1e-6
    )


def test_constant_hazards_share_the_total_by_the_known_causes():
    data = trial()
    rates = bic.CompetingRisks(POOLED, data, baseline=bic.Exponential()).fit().parameters()["estimate"]
    total = bic.ProportionalHazards("interval(left, right) ~ 1", data, baseline=bic.Exponential()).fit().parameters()
    counts = data["cause"].value_counts()[[1, 2]]
    assert_allclose(rates, total["estimate"].iloc[0] * counts / counts.sum(), rtol=1e-5)


def test_checks_and_imputation_keep_the_causes():
    data = trial()
    fit = bic.CompetingRisks(FORMULA, data).fit()
    completed, known = fit.impute(1, seed=0), data["cause"] > 0
    assert (completed["cause"][known].astype(int) == data["cause"][known]).all()
    assert completed["event_time"].between(data["left"], data["right"]).all()
    assert fit.ppc(seed=0)["p_value"]["overall"] > 0.02
    assert len(fit.plot().lines) == 2 and len(fit.plot_cumulative_incidence({"treated": [0, 1]})) == 2


@pytest.mark.parametrize("options", [{"jitter": 0}, {}, {"visits": 1, "spacing": 1.0}])
def test_the_npmle_is_the_limit_of_em(options):
    data = bic.simulate.competing_risks(60, unknown=0.2, seed=2, **options)
    ends = np.tile(np.unique([*data["right"], np.inf]), 2)
    cause = np.repeat([1, 2], len(ends) // 2)
    left, right, why = (data[[name]].to_numpy() for name in ("left", "right", "cause"))
    agrees, mass = (left < ends) & (ends <= right) & ((why == cause) | ~(why > 0)), np.full(len(ends), 1 / len(ends))
    for _ in range(20_000):
        mass *= (1 / (agrees @ mass)) @ agrees / len(data)
    found = bic.npmle(POOLED, data)
    assert found.converged
    assert_allclose(found.loglik, np.log(agrees @ mass).sum(), atol=1e-4)


def test_the_npmle_of_exact_times_with_late_entry_is_aalen_and_johansens():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "t": rng.exponential(size=50) + 0.2,
            "cause": rng.integers(0, 3, 50),
            "entry": rng.random(50) * (np.arange(50) % 2) / 2,
        }
    )
    data = data[data["t"] > data["entry"]].sort_values("t")
    at_risk = np.array([((data["entry"] < time) & (data["t"] >= time)).sum() for time in data["t"]])
    free = np.append(1, np.cumprod(1 - (data["cause"] > 0) / at_risk))[:-1]
    found = bic.npmle("censored(t, cause > 0, cause=cause) ~ 1", data, entry="entry")
    wanted = [(free / at_risk)[(data["cause"] == k) & (data["t"] <= 1.5)].sum() for k in (1, 2)]
    table = found.cumulative_incidence([1.5], bootstrap=20)
    assert found.converged and (table["lower"] < table["upper"]).all()
    assert_allclose(table["estimate"], wanted, atol=1e-5)


def test_causes_that_contradict_the_interval_are_refused():
    data = pd.DataFrame({"left": [1, 2, 1], "right": [2, np.inf, 3], "cause": [1, 0, 2]})
    with pytest.raises(bic.DataError, match="names a cause, but no event was seen, in row 1"):
        bic.CompetingRisks(POOLED, data.assign(cause=[1, 2, 2]))
    with pytest.raises(bic.DataError, match=r"no event.* in row 0"):
        bic.CompetingRisks(POOLED, data.assign(cause=[0, 0, 2]))
    with pytest.raises(bic.DataError, match="Use CompetingRisks"):
        bic.ProportionalHazards(POOLED, data)
