"""Screening in which a gold standard checks some results: against sums written out in full, and simulated truth."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_ic as bic

PH = bic.ProportionalHazards
CONFIRMED = "visits(id, time, result, confirmed=biopsy) ~ arm"
UNCONFIRMED = "visits(id, time, result) ~ arm"
KNOWN = bic.Assay(0.8, 0.95)
ESTIMATED = bic.Assay(None, None)
WEIBULL = bic.Weibull()


def programme(seed, n, leave=lambda positive, ill, rng: positive & ill):
    """Five screens from an age between 50 and 70. A biopsy checks each positive, and by default true cases leave."""
    rng = np.random.default_rng(seed)
    arm = rng.integers(0, 2, n)
    entry = rng.uniform(50, 70, n)
    time = 50 + np.log1p(6 * rng.exponential(size=n) / np.exp(0.5 * arm)) / 0.06
    ages = entry[:, None] + rng.uniform(1.5, 2.5, (n, 5)).cumsum(1)
    ill = ages >= time[:, None]
    positive = rng.random(ages.shape) < np.where(ill, 0.8, 0.05)
    leaves = leave(positive, ill, rng)
    i, j = np.nonzero((leaves.cumsum(1) == leaves) & (time > entry)[:, None])
    data = pd.DataFrame({"id": i, "arm": arm[i], "entry": entry[i], "time": ages[i, j], "result": 1 * positive[i, j]})
    return data.assign(biopsy=np.where(positive[i, j], ill[i, j], np.nan))


@functools.cache
def any_pattern(n=150, prevalent=0.15, leave=False):
    """Positive and negative results are checked, some visits have a biopsy alone, and half are seen at entry."""
    rng = np.random.default_rng(1)
    arm = rng.integers(0, 2, n)
    time = np.where(rng.random(n) < prevalent, 0, 2 * (rng.exponential(size=n) / np.exp(0.5 * arm)) ** (1 / 1.5))
    held = np.column_stack([np.zeros(n), rng.uniform(0.3, 0.6, (n, 5)).cumsum(1)])
    ill = held >= time[:, None]
    result = np.where(rng.random(held.shape) < 0.1, np.nan, rng.random(held.shape) < np.where(ill, 0.8, 0.05))
    biopsy = np.where(rng.random(held.shape) < np.where(result == 0, 0.15, 0.6), ill, np.nan)
    seen = (held > 0) | (rng.random((n, 1)) < 0.5)
    leaves = seen & (biopsy == 1) & leave
    i, j = np.nonzero(seen & (leaves.cumsum(1) == leaves))
    columns = {"time": held[i, j], "result": result[i, j], "biopsy": biopsy[i, j]}
    return pd.DataFrame({"id": i, "arm": arm[i], "ward": i % 15, **columns})


def by_hand(data, effect, shape, scale, sensitivity, specificity, prevalent, cured=0.0):
    """The log-likelihood, as a sum over the first visit by which the event has happened."""
    total = 0
    for _, rows in data.groupby("id"):
        times, result, biopsy = rows[["time", "result", "biopsy"]].to_numpy().T
        susceptible = np.exp(-((times / scale) ** shape) * np.exp(effect * rows["arm"].iloc[0]))
        gaps = -np.diff([1, *(1 - prevalent) * (cured + (1 - cured) * susceptible), 0])
        ill = np.arange(len(times)) >= np.arange(len(times) + 1)[:, None]
        positive = np.where(ill, sensitivity, 1 - specificity)
        given_gap = np.select([result == 1, result == 0], [positive, 1 - positive], 1) * (biopsy != 1 - ill)
        total += np.log(gaps @ given_gap.prod(axis=1))
    return total


def said(model, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(**options)
    return " ".join(str(warning.message) for warning in caught)


def test_a_programme_that_only_true_cases_leave_gives_the_truth():
    data = programme(1, 8000)
    model = functools.partial(PH, data=data, baseline=bic.Gompertz(), entry="entry", assay=KNOWN)
    fit = model(CONFIRMED).fit()
    survival = fit.survival({"arm": [0]}, times=70).iloc[0]
    assert survival["lower"] < np.exp(-np.expm1(0.06 * 20) / 6) < survival["upper"] < survival["lower"] + 0.05
    assert "WARNING" not in repr(fit)
    assert "confirmed=biopsy" in said(model(UNCONFIRMED))
    assert "confirmed=biopsy" in said(model(UNCONFIRMED, assay=ESTIMATED))


@pytest.mark.parametrize(
    "leave",
    [
        lambda positive, ill, rng: positive & False,
        lambda positive, ill, rng: positive & (rng.random(ill.shape) < 0.5),
        lambda positive, ill, rng: positive & (positive.cumsum(1) == 2),
    ],
)
def test_leaving_that_depends_on_the_results_alone_gives_no_warning(leave):
    for seed, assay in enumerate([KNOWN, ESTIMATED] * 2):
        assert not said(PH(UNCONFIRMED, programme(seed, 1000, leave), baseline=WEIBULL, entry="entry", assay=assay))


@pytest.mark.parametrize("cure", [None, "1"])
def test_any_pattern_has_the_likelihood_of_the_sum_over_gaps(cure):
    data = any_pattern()
    priors = {("cure", "Intercept"): bic.Prior("Normal", mu=-1, sigma=0.2)} if cure else None
    fit = PH(CONFIRMED, data, baseline=WEIBULL, assay=ESTIMATED, prevalent="1", cure=cure, priors=priors).fit()
    sensitivity, specificity, shape, scale = fit.parameters()["estimate"]
    shares = [special.expit(fit.coef.get((part, "Intercept"), -np.inf)) for part in ("prevalent", "cure")]
    assert_allclose(fit.loglik, by_hand(data, fit.coef.iloc[0], shape, scale, sensitivity, specificity, *shares))


def test_a_random_term_is_integrated_out_of_the_same_likelihood():
    data = any_pattern(40, 0.0).assign(ward=lambda rows: rows["id"] % 4 + 4 * rows["arm"], arm=0)
    data["time"] *= np.exp(data["ward"] % 2)
    formula = CONFIRMED.replace("arm", "(1 | ward)")
    fit = PH(formula, data, baseline=bic.Exponential(), assay=KNOWN).fit()
    spread, rate = fit.parameters()["estimate"]
    nodes, weights = special.roots_hermitenorm(20)
    wards = [rows for _, rows in data.assign(arm=1).groupby("ward")]
    given = [[by_hand(rows, spread * node, 1, 1 / rate, 0.8, 0.95, 0) for node in nodes] for rows in wards]
    assert spread > 0.1
    assert_allclose(fit.loglik, special.logsumexp(given, b=weights / weights.sum(), axis=1).sum(), atol=1e-3)


@pytest.mark.parametrize("baseline", [WEIBULL, bic.Spline(), bic.Steps()])
def test_a_gold_standard_at_every_visit_gives_the_plain_fit(baseline):
    data = bic.simulate.imperfect_tests(100, seed=1).assign(
        biopsy=lambda rows: 1 * (rows["event_time"] <= rows["time"])
    )
    data["arm"] = data["treated"]
    plain = PH("visits(id, time, biopsy) ~ arm", data, baseline=baseline).fit()
    fit = PH(CONFIRMED, data, baseline=baseline, assay=ESTIMATED).fit()
    pd.testing.assert_frame_equal(fit.summary(), plain.summary(), rtol=1e-3)
    agree = (data["result"] == data["biopsy"]).groupby(data["biopsy"]).mean()
    assert_allclose(fit.parameters()["estimate"].iloc[:2], agree[[1, 0]], rtol=1e-5)


def test_an_empty_column_changes_nothing():
    model = functools.partial(PH, data=any_pattern().assign(biopsy=np.nan), assay=KNOWN, prevalent="1")
    assert model(CONFIRMED).fit().loglik == model(UNCONFIRMED).fit().loglik


def test_checks_hold_when_confirmed_cases_leave_and_find_a_wrong_accuracy():
    data = any_pattern(4000, leave=True)
    model = functools.partial(PH, CONFIRMED, data, baseline=WEIBULL, prevalent="1")
    fit = model(assay=KNOWN).fit()
    assert stats.kstest(fit.residuals(seed=0), "norm").pvalue > 0.001
    p_values = fit.ppc()["p_value"]
    assert {"first positive result: shape", "next result: shape", "first confirmation: shape"} < set(p_values.index)
    assert p_values["overall"] > 0.01
    wrong = PH(CONFIRMED, data.query("id < 800"), baseline=WEIBULL, prevalent="1", assay=bic.Assay(0.8, 0.995)).fit()
    assert wrong.ppc()["p_value"]["overall"] < 0.01


def test_imputed_times_agree_with_the_gold_standard_and_the_fit_is_saved(tmp_path):
    data = any_pattern()
    fit = PH(CONFIRMED, data, assay=ESTIMATED, prevalent="1").fit()
    thetas = np.tile(fit._solution.theta, (20, 1))
    times = fit._solution.description.outcomes.complete(thetas, np.random.default_rng(0), np.arange(fit.n))[
        "event_time"
    ]
    checked = data.dropna(subset="biopsy")
    assert ((times[:, checked["id"]] <= checked["time"].to_numpy()) == checked["biopsy"].to_numpy()).all()
    assert fit.posterior_predictive(seed=0).posterior_predictive["positives"].sizes["subject"] == fit.n
    fit.save(tmp_path / "fit.nc")
    loaded = bic.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.survival(times=1), fit.survival(times=1))
    assert_allclose(loaded.residuals(seed=0), fit.residuals(seed=0))


def rows(biopsy, time=(1, 2, 3)):
    one = pd.DataFrame({"id": "a", "arm": 0, "time": time, "result": [0, 1, 1], "biopsy": biopsy}, index=[7, 8, 9])
    return pd.concat([one, one.assign(id="b", arm=1, biopsy=np.nan).set_axis([1, 2, 3])])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (rows([None, 1, 0]), {"assay": KNOWN}, "'biopsy' is 0 after an earlier 1 in row 9, for subject .* 'a'"),
        (rows([1, None, None], (0, 1, 2)), {"assay": KNOWN}, "'biopsy' is already 1 at entry in row 7"),
        (rows([None, 2, None]), {"assay": KNOWN}, "'biopsy' must be 0/1"),
        (rows([None, 0, None]), {"assay": bic.Assay(0.8, 1)}, "impossible for subject 'a'.* gold standard"),
        (rows([1, None, None]), {"assay": bic.Assay(1, 0.9)}, "impossible for subject 'a'.* gold standard"),
        (rows([None, 1, None]), {}, "needs assay="),
    ],
)
def test_contradictions_are_refused(data, options, message):
    with pytest.raises(bic.DataError, match=message):
        PH(CONFIRMED, data, **options)


def test_a_gold_standard_at_entry_alone_identifies_no_accuracy():
    rng = np.random.default_rng(1)
    time = rng.uniform(1, 3, 50)
    tests = pd.DataFrame({"id": range(50), "time": time, "result": 1.0 * (rng.exponential(2, 50) < time)})
    data = pd.concat([tests, pd.DataFrame({"id": range(50), "time": 0.0, "biopsy": 0.0})], ignore_index=True)
    errors = []
    for response, rows in (("visits(id, time, result)", tests), ("visits(id, time, result, confirmed=biopsy)", data)):
        with pytest.raises(bic.DataError) as caught:
            bic.ProportionalHazards(f"{response} ~ 1", rows, assay=bic.Assay(None, None))
        errors.append(str(caught.value))
    assert errors[0] == errors[1]
