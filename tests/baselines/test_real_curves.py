"""Default fits on lags, bursts and plateaus, and what is printed when a baseline cannot follow them."""

import warnings

import cases
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from zoo import COSMESIS, TRIAL

import bayes_ic as bic
from models.validation.real_curves import reproduce
from models.validation.real_curves.designs import PROGRESSIONS, STUDIES

PH, FORMULA, SEEDS = bic.ProportionalHazards, reproduce.FORMULA, "interval(start, end) ~ 1"
LEVEL = 0.9999
"""Some 200 bands are checked, so a right method misses one in 2% of seeds."""


def assert_near(curve, truth):
    assert (curve["lower"] - 0.002 <= truth).all()
    assert (curve["upper"] + 0.002 >= truth).all()


@pytest.mark.parametrize("baseline", [bic.Spline(), bic.Piecewise()])
@pytest.mark.parametrize("kind", [PH, bic.ProportionalOdds, bic.AdditiveHazards])
def test_no_seed_sprouts_during_the_lag(kind, baseline):
    fit = kind(SEEDS, cases.seeds(), weights="seeds", baseline=baseline).fit()
    assert_allclose(fit.survival(times=[8, 12, 20])["estimate"], [1, 0.73, 0.7], atol=0.004)
    assert "WARNING" not in repr(fit)


def test_nor_after_sampling():
    post = PH(SEEDS, cases.seeds(), weights="seeds").sample(seed=1, progressbar=False)
    assert_allclose(post.survival(times=[8, 12])["estimate"], [1, 0.73], atol=0.01)


@pytest.mark.parametrize("baseline", [bic.Spline(), bic.Piecewise()])
@pytest.mark.parametrize("name", STUDIES)
def test_default_knots_follow_the_true_curve(name, baseline):
    design = STUDIES[name]
    fit = PH(FORMULA, design.draw(np.random.default_rng(0)), baseline=baseline).fit()
    assert fit.converged
    assert_near(fit.survival({"arm": 0}, design.times, level=LEVEL), design.truth)
    binomial = 4 * np.sqrt(0.25 / (design.n / 2))
    assert fit.survival({"arm": 0}, design.times).eval("upper - lower").max() < 1.3 * binomial
    assert "misfits" not in repr(fit)


def test_each_stratum_gets_its_own_knots_under_late_entry():
    rng, names = np.random.default_rng(0), ["lag, 2,000 subjects", "plateau"]
    data = pd.concat([STUDIES[name].draw(rng).assign(site=name) for name in names], ignore_index=True)
    data["entry"] = rng.uniform(0, 12, len(data)) * (rng.random(len(data)) < 0.3)
    data = data[(data["entry"] == 0) | (data["entry"] < 1.5) & (data["left"] > 1.5)]
    fit = PH(FORMULA, data, entry="entry", strata="site").fit()
    for name in names:
        assert_near(fit.survival({"arm": 0, "site": name}, STUDIES[name].times, level=LEVEL), STUDIES[name].truth)


@pytest.mark.parametrize("name", PROGRESSIONS)
def test_the_sieve_follows_an_early_peak_and_an_age_scale(name):
    design = PROGRESSIONS[name]
    data = design.draw(np.random.default_rng(0))
    fit = bic.IllnessDeath("illness_death(left, right, time, dead) ~ arm", data, entry="entry").fit()
    curve = fit.survival({"arm": 0}, design.times, of="progression_free", level=LEVEL)
    assert_near(curve, design.truth(data["entry"].min()))


def test_a_count_of_knots_still_means_quantiles_of_the_visits(cosmesis):
    visits = np.append(cosmesis["left"][cosmesis["left"] > 0], cosmesis["right"][np.isfinite(cosmesis["right"])])
    counted, listed = (
        PH(COSMESIS, cosmesis, baseline=bic.Spline(k)).fit() for k in (3, np.quantile(visits, [0.25, 0.5, 0.75]))
    )
    assert_allclose(counted.loglik, listed.loglik)


@pytest.mark.parametrize("baseline", [bic.Weibull(), bic.Exponential(), bic.Spline(3), bic.Piecewise([10])])
def test_a_misfit_is_printed_with_its_place_and_a_remedy(baseline):
    fit = PH(SEEDS, cases.seeds(), weights="seeds", baseline=baseline).fit()
    assert "WARNING: The baseline misfits the NPMLE" in repr(fit)
    assert not fit.diagnose().ok
    assert all(words in fit.diagnose().verdict for words in ("events between", "Try baseline=Spline()"))


def test_the_misfit_of_other_models_and_of_one_stratum(trial):
    data = STUDIES["plateau"].draw(np.random.default_rng(0))
    assert "or ProportionalHazards" in bic.AcceleratedFailureTime(FORMULA, data).fit().diagnose().verdict
    both = pd.concat([data.assign(site="a"), trial.assign(site="b", arm=trial["treated"])], ignore_index=True)
    assert (
        "stratum site = 'a' misfits"
        in PH(FORMULA, both, strata="site", baseline=bic.Weibull()).fit().diagnose().verdict
    )
    paths = PROGRESSIONS["ages"].draw(np.random.default_rng(0))
    model = bic.IllnessDeath(
        "illness_death(left, right, time, dead) ~ 1", paths, entry="entry", baseline=bic.Exponential()
    )
    assert "NPMLE of overall survival" in repr(model.fit())


def test_visits_that_follow_a_covariate_are_no_misfit():
    """The pooled NPMLE is far from the mean curve here, and the model is right."""
    data = bic.simulate.interval_censored(3000, coef={"treated": 2.0}, seed=0)
    time = np.random.default_rng(0).uniform(0, np.where(data["treated"], 0.6, 2))
    data = data.assign(time=time, status=data["event_time"] < time)
    assert PH("current_status(time, status) ~ treated", data, baseline=bic.Weibull()).fit().diagnose().ok


@pytest.mark.parametrize("copies", [1, 3])
def test_the_population_band_allows_for_the_sample_of_covariates(copies):
    """A saturated model's mean curve is the share of survivors, whose error is binomial."""
    rows = {"arm": [0, 0, 1, 1], "status": [1, 0, 1, 0], "time": 1.0}
    data = pd.DataFrame(rows).loc[np.repeat(range(4), [100, 900, 900, 100])].reset_index(drop=True)
    data = pd.concat([data.assign(family=data.index)] * copies, ignore_index=True)
    model = PH(
        "current_status(time, status) ~ arm", data, baseline=bic.Exponential(), cluster="family" if copies > 1 else None
    )
    fits = [model.fit()] + ([model.sample(seed=1, progressbar=False)] if copies == 1 else [])
    for fit in fits:
        assert_allclose(fit.survival(times=1).eval("upper - lower"), 2 * 1.96 * np.sqrt(0.25 / 2000), rtol=0.04)


def test_population_means_and_contrasts_cover_under_a_strong_covariate():
    def generate(rng):
        return bic.simulate.interval_censored(100, coef=reproduce.STRONG, seed=rng)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = bic.study(generate, {"fit": reproduce.population}, reproduce.population_truth(), 60, progressbar=False)
    ratios = found.table["mean_se"] / found.table["sd"]
    assert (ratios > 0.8).all()
    assert (ratios[:2] < 1.25).all()  # a restricted mean also spans the time before any visit, which is undetermined


def test_the_test_of_proportionality_has_its_null_distribution_under_current_status():
    rng = np.random.default_rng(0)
    fits = (PH("current_status(time, status) ~ treated + x", reproduce.current_status(rng)).fit() for _ in range(100))
    statistics = np.array([fit.test_ph()["statistic"][:2] for fit in fits])
    assert statistics.mean() < stats.chi2.isf(0.01, statistics.size) / statistics.size


def test_loo_refuses_steps_that_the_data_chose(trial):
    fits = {
        name: PH(TRIAL, trial, baseline=b).fit() for name, b in (("steps", bic.Steps()), ("Weibull", bic.Weibull()))
    }
    with pytest.raises(bic.DataError, match="favour 'steps' unfairly.*left out"):
        bic.compare(fits, criterion="loo")
    with pytest.warns(UserWarning) as caught:
        fits["steps"].loo()
    assert any("too good" in str(warning.message) for warning in caught)


def test_too_few_events_for_the_terms_is_a_warning_that_priors_end():
    data = reproduce.many_terms(150, np.random.default_rng(0))
    with pytest.warns(UserWarning, match="too few events for the terms.*priors"):
        fit = reproduce.all_terms(data)
    assert "too few events" in repr(fit)
    assert "too few events" not in repr(fit.model.fit(priors="weak"))


@pytest.mark.parametrize("baseline", [bic.Spline(), bic.Piecewise(), bic.Spline(1)])
def test_additive_effects_that_the_bound_holds_are_named(baseline):
    model = bic.AdditiveHazards("interval(left, right) ~ arm", cases.three_arms(), weights="n", baseline=baseline)
    with pytest.warns(UserWarning, match=r"bound of zero hazard holds .*'arm\[T.C\]'"):
        assert "WARNING: The bound" in repr(model.fit())


@pytest.mark.parametrize(("censored", "said"), [(0.15, False), (0.6, True)])
def test_the_copula_says_when_censoring_is_heavy(censored, said):
    data = bic.simulate.informative_censoring(300, copula=bic.Frank(0), censored=censored, seed=0)
    model = bic.InformativeCensoring("interval(left, right) ~ z", data, copula=bic.Frank(0), follow_up="follow_up")
    assert ("working likelihood" in " ".join(repr(model.fit()).split())) == said


def test_pseudo_observations_have_a_default_and_name_a_level_of_one(trial):
    default, outside = (bic.PseudoObservations(TRIAL, trial, **given).fit() for given in ({}, {"transform": "outside"}))
    assert default.coef.equals(outside.coef)
    sites = np.where(trial.index == 5, "c", np.where(trial["treated"], "a", "b"))
    with pytest.warns(UserWarning, match=r"One subject alone decides the coefficient of 'site\[T.c\]',"):
        bic.PseudoObservations("interval(left, right) ~ site + x", trial.assign(site=sites))


def test_default_breaks_seldom_put_a_spike_in_a_smooth_hazard():
    """Breaks around the NPMLE's atoms would make the usual peak some twenty times the true hazard."""
    peaks = [reproduce.peak(bic.Piecewise(), bic.simulate.interval_censored(200, seed=seed)) for seed in range(12)]
    assert np.median(peaks) < 3


def as_released(model):
    """The model with the default prior of earlier releases, which a fit that they saved keeps."""
    model._refined = model._description
    return model


def lagged():
    """Nobody of 24 has the event by day 8, and nearly all do in the four days that follow."""
    counts = {(8, 10): 10, (10, 12): 9, (12, 14): 1, (30, np.inf): 4}
    return pd.DataFrame([pair for pair, count in counts.items() for _ in range(count)], columns=["start", "end"])


@pytest.mark.parametrize("how", ["sample", "mode"])
def test_loading_a_fit_whose_prior_rules_out_a_lag_warns(how, tmp_path):
    model = as_released(PH(SEEDS, lagged(), baseline=bic.Piecewise([4, 8, 10, 12, 14])))
    fit = model.sample(seed=1, progressbar=False) if how == "sample" else model.fit(priors="weak")
    assert fit.survival(times=[8])["upper"].item() < 0.998
    assert model.fit().survival(times=[8])["estimate"].item() == pytest.approx(1)
    fit.save(tmp_path / "fit.nc")
    with pytest.warns(UserWarning, match="default prior of an earlier release.*refit"):
        bic.load(tmp_path / "fit.nc")


def test_loading_says_nothing_of_a_prior_that_is_absent_or_chosen_or_allows_a_lag(tmp_path):
    chosen = {"baseline_changes": bic.Prior("Normal", sigma=0.3)}
    models = [PH(SEEDS, lagged(), **options) for options in ({}, {"priors": chosen}, {"baseline": bic.Weibull()})]
    for fit in [models[0].fit(), *(model.fit(priors="weak") for model in models)]:
        fit.save(tmp_path / "fit.nc")
        with warnings.catch_warnings(action="error", category=UserWarning):
            bic.load(tmp_path / "fit.nc")
