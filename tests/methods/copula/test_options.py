"""Exact times, late entry, current status, a copula by level, further margins, and a prior on tau."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayes_ic as bic
from bayes_ic.cli import main
from models.validation.recovery import copulas as stories

WEIBULL = {"baseline": bic.Weibull(), "gap_baseline": bic.Weibull(), "event_model": "ph"}
INTERVAL = "interval(left, right) ~ arm"
ONCE = "current_status(time, positive) ~ arm"
UNIFORM = bic.Prior("Uniform", lower=0, upper=0.6)
ROOT = Path(__file__).parents[3]
CARD = ROOT / "models/papers/informative_censoring"


def shared(name):
    if not (path := ROOT.parent / "shared/data" / name).exists():
        pytest.skip("The reference data are not bundled.")
    return pd.read_csv(path)


def recorded(name, n=300, **options):
    story = next(story for story in stories.STORIES if story.name == f"informative_{name}")
    rng = np.random.default_rng(5)
    return story.record(story.cohort(rng, n), rng, **options)


def with_everything(n=300, **options):
    """Late entry, exact times and censoring, with Clayton's copula in one arm and Frank's in the other."""
    options = {"copula": {0: bic.Clayton(0.5), 1: bic.Frank(-0.5)}, "by": "arm", **WEIBULL, **options}
    data = recorded("entry", n, exact=0.2, end=2.0)
    return data, bic.InformativeCensoring(INTERVAL, data, follow_up=2.0, entry="entry", **options)


def sacrificed(n=300):
    data = recorded("sacrifice_entry", n)
    copula = {0: bic.Clayton(0.5), 1: bic.Frank(-0.5)}
    return data, bic.InformativeCensoring(ONCE, data, copula=copula, by="arm", follow_up=1.5, entry="entry", **WEIBULL)


def textbook(arm):
    """P(U > u, V > v) and P(U <= u | V = v), for Clayton's copula at tau 0.5 in arm 0, and Frank's at -0.5 in arm 1."""
    a = -5.7362827070

    def copula(u, v):
        clayton = (np.maximum(u, 1e-50) ** -2 + np.maximum(v, 1e-50) ** -2 - 1) ** -0.5
        return np.where(arm, -np.log1p(np.expm1(-a * u) * np.expm1(-a * v) / np.expm1(-a)) / a, clayton)

    def conditional(u, v):
        frank = np.exp(-a * v) * np.expm1(-a * u) / (np.expm1(-a) + np.expm1(-a * u) * np.expm1(-a * v))
        return np.where(arm, frank, (copula(u, v) / np.maximum(v, 1e-50)) ** 3)

    return lambda u, v: 1 - u - v + copula(u, v), conditional


def assert_maximises(fit, arm, likelihood):
    def loss(point):
        shapes, scales = np.exp(point[2::2]), np.exp(point[3::2])
        event, gap = (
            stats.weibull_min(shape, scale=scale * np.exp(-effect * arm / shape))
            for effect, shape, scale in zip(point[:2], shapes, scales, strict=True)
        )
        return -np.log(likelihood(event, gap)).sum()

    found = np.append(fit.coef, np.log(fit.parameters()["estimate"]))
    assert_allclose(fit.loglik, -loss(found), atol=1e-5, rtol=0)
    assert_allclose(optimize.approx_fprime(found, loss, 1e-7), 0, atol=2e-3)


def test_exact_times_late_entry_and_a_copula_by_arm_have_the_textbook_likelihood():
    data, model = with_everything()
    left, right, entry, arm = (data[name].to_numpy() for name in ("left", "right", "entry", "arm"))
    width = np.minimum(right, 2.0) - left
    joint, conditional = textbook(arm)

    def likelihood(event, gap):
        low, high, v = event.cdf(left), event.cdf(right), gap.cdf(width)
        between = (conditional(high, v) - conditional(low, v)) * gap.pdf(width)
        return np.select([left == right, np.isinf(right)], [event.pdf(left), joint(low, v)], between) / event.sf(entry)

    assert min((left == right).sum(), np.isinf(right).sum()) > 10
    assert_maximises(model.fit(), arm, likelihood)


def test_current_status_with_entry_and_a_final_examination_has_the_textbook_likelihood():
    data, model = sacrificed()
    time, positive, entry, arm = (data[name].to_numpy() for name in ("time", "positive", "entry", "arm"))
    joint, conditional = textbook(arm)

    def likelihood(event, gap):
        first, u, v = event.cdf(entry), event.cdf(time), gap.cdf(time)
        died = np.where(positive, conditional(u, v) - conditional(first, v), 1 - conditional(u, v)) * gap.pdf(time)
        at_end = np.where(positive, joint(first, v) - joint(u, v), joint(u, v))
        return np.where(time == 1.5, at_end, died) / joint(first, gap.cdf(entry))

    assert set(positive[time == 1.5]) == {0, 1}
    assert_maximises(model.fit(), arm, likelihood)


def test_the_last_examination_is_not_taken_for_a_planned_one():
    data = recorded("current_status")
    logliks = [
        bic.InformativeCensoring(ONCE, data, copula=bic.Frank(0.4), follow_up=end, **WEIBULL).fit().loglik
        for end in (None, data["time"].max(), 100)
    ]
    assert np.ptp(logliks) == 0


@pytest.mark.parametrize(
    ("event_model", "kind", "baseline"),
    [
        ("additive", bic.AdditiveHazards, bic.Spline([0.8], 1)),
        ("ph", bic.ProportionalHazards, bic.Spline([0.8], 1)),
        ("po", bic.ProportionalOdds, bic.Spline([0.8], 1)),
        ("aft", bic.AcceleratedFailureTime, bic.LogNormal()),
    ],
)
def test_at_tau_zero_each_margin_is_the_ordinary_regression(event_model, kind, baseline):
    data, model = with_everything(copula=bic.Gaussian(0), event_model=event_model, baseline=baseline)
    fit, ordinary = model.fit(), kind(INTERVAL, data, entry="entry", baseline=baseline).fit()
    assert_allclose([fit.coef["event", "arm"], fit.se["event", "arm"]], [*ordinary.coef, *ordinary.se], rtol=1e-4)
    curves = [each.survival({"arm": 1}, [0.5, 1])[["estimate", "lower"]] for each in (fit, ordinary)]
    assert_allclose(*curves, rtol=1e-4)


def test_equal_taus_by_level_are_one_tau_and_a_missing_level_is_refused(cosmesis):
    def model(copula, **options):
        return bic.InformativeCensoring(
            "interval(left, right) ~ treatment", cosmesis, copula=copula, follow_up=60, **options
        )

    one = model(bic.Gumbel(0.3)).fit()
    both = model(dict.fromkeys(["RT", "RCT"], bic.Gumbel(0.3)), by="treatment").fit()
    assert_allclose([*both.coef, both.loglik], [*one.coef, one.loglik], rtol=1e-7)
    assert len(bic.compare({"one": one, "both": both})) == 2
    with pytest.raises(bic.DataError, match="different copulas or tau"):
        bic.compare({"one": one, "other": model({"RT": bic.Gumbel(0.3), "RCT": bic.Gumbel(0)}, by="treatment").fit()})
    assert "treatment = RT: Gumbel copula with tau = 0.3" in " ".join(repr(both).split())
    with pytest.raises(bic.DataError, match="no value for the level 'RCT' of 'treatment'"):
        model({"RT": bic.Gumbel(0.3), "rct": bic.Gumbel(0.3)}, by="treatment")
    with pytest.raises(bic.DataError, match="by='arm'"):
        model({"RT": bic.Gumbel(0.3)})
    with pytest.raises(bic.DataError, match="copula must be"):
        model({"RT": 0.3, "RCT": 0.3}, by="treatment")


@pytest.mark.parametrize("case", [with_everything, sacrificed])
def test_scores_checks_and_files_work_in_each_layout(case, tmp_path):
    data, model = case()
    fit = model.fit()
    fit.save(tmp_path / "fit.nc")
    assert repr(bic.load(tmp_path / "fit.nc")) == repr(fit)
    scoring = fit._scoring(model._description)
    sample = scoring.sample(data.iloc[::-1])
    logliks = scoring.log_likelihood(sample.records, scoring.profiles(sample))(fit._solution.theta)
    assert_allclose(logliks.sum(), fit.loglik)
    assert np.isfinite(fit.score(times=[0.8])[["brier", "auc"]]).all(axis=None)
    assert np.isfinite(fit.residuals(seed=1)).all()
    assert len(fit.plot_ppc()) == 3


@pytest.mark.parametrize("name", ["entry", "exact", "sacrifice_entry", "by_arm"])
def test_completed_data_are_uniform_and_replicates_are_like_the_unseen_times(name):
    story = next(story for story in stories.STORIES if story.name == f"informative_{name}")
    rng = np.random.default_rng(1)
    cohort = story.cohort(rng, 3000)
    solution = story.result(story.record(cohort, rng), rng)._solution
    outcomes, arguments = solution.description.outcomes, (solution.theta[None], rng, np.arange(len(cohort.time)))
    event, gap, dependence = outcomes._standardised(*arguments)
    for uniforms in (np.exp(-event), np.exp(-gap), dependence):
        assert stats.kstest(uniforms[0], "uniform").pvalue > 0.001
    for drawn in (outcomes.replicate(*arguments), outcomes.complete(*arguments)):
        times, gaps = drawn["event_time"][0], drawn["gap"][0]
        assert stats.ks_2samp(times, cohort.time, method="asymp").pvalue > 0.001
        assert stats.ks_2samp(gaps, cohort.times["gap"], method="asymp").pvalue > 0.001
        assert_allclose(
            stats.kendalltau(times, gaps)[0], stats.kendalltau(cohort.time, cohort.times["gap"])[0], atol=0.05
        )


@pytest.fixture(scope="module")
def examined():
    """Here the estimates move with tau by more than their standard errors."""
    data = recorded("current_status", 600)
    return lambda copula, **options: bic.InformativeCensoring(ONCE, data, copula=copula, **WEIBULL, **options)


def test_a_prior_on_tau_mixes_the_fixed_fits_and_is_not_updated(examined, tmp_path):
    fit = examined(bic.Frank(UNIFORM)).fit()
    parts = [examined(bic.Frank(tau)).fit() for tau in np.arange(0.025, 0.6, 0.05)]
    means, errors = (np.array([getattr(part, name)["event", "arm"] for part in parts]) for name in ("coef", "se"))
    row = fit.summary().loc["event", "arm"]
    assert_allclose([row["estimate"], row["se"]], [means.mean(), np.sqrt(means.var() + (errors**2).mean())], rtol=2e-3)
    assert_allclose(
        [stats.norm.cdf(row[end], means, errors).mean() for end in ("lower", "upper")], [0.025, 0.975], atol=0.006
    )
    curves = [part.survival({"arm": 0}, 1)["estimate"].item() for part in parts]
    mixed = fit.survival({"arm": 0}, 1).iloc[0]
    assert_allclose(mixed["estimate"], np.mean(curves), atol=0.003)
    assert mixed["lower"] < min(curves) < max(curves) < mixed["upper"]
    taus = fit.idata.posterior["tau"].to_numpy().ravel()
    assert_allclose([taus.mean(), taus.std()], [0.3, 0.6 / np.sqrt(12)], atol=1e-3)
    assert "which the data do not update" in " ".join(repr(fit).split())
    assert fit.converged
    pd.testing.assert_frame_equal(fit.diagnose().table, examined(bic.Frank(0.3)).fit().diagnose().table, rtol=1e-3)
    fit.save(tmp_path / "fit.nc")
    assert repr(bic.load(tmp_path / "fit.nc")) == repr(fit)
    for refused in (lambda: fit.model.pymc_model, lambda: fit.score(times=[1]), fit.prior_sensitivity):
        with pytest.raises(bic.DataError, match="tau"):
            refused()


def test_each_draw_of_a_mixture_has_the_likelihood_of_its_own_tau(examined):
    fit = examined({0: bic.Clayton(UNIFORM), 1: bic.Frank(UNIFORM)}, by="arm").fit()
    taus = fit.idata.posterior["tau"].to_numpy().reshape(-1, 2)
    assert abs(np.corrcoef(taus.T)[0, 1]) < 0.15
    fixed = examined({0: bic.Clayton(taus[7, 0]), 1: bic.Frank(taus[7, 1])}, by="arm")._description
    theta = fit._solution.thetas[7, : fixed.parameters.size]
    assert_allclose(fit._solution.pointwise[7].sum(), fixed.problem.likelihood.evaluate(theta)[0])


@pytest.mark.filterwarnings("ignore::bayes_ic.ConvergenceWarning")
def test_sample_does_not_update_tau_either(examined, tmp_path):
    model = examined(bic.Frank(UNIFORM))
    post = model.sample(60, tune=40, chains=2, seed=1, progressbar=False)
    assert_allclose(post.idata.posterior["tau"].mean(), 0.3)
    assert_allclose(post.coef, model.fit(priors="weak").coef, atol=0.04)
    post.save(tmp_path / "post.nc")
    assert repr(bic.load(tmp_path / "post.nc")) == repr(post)


def test_the_gaussian_copula_has_one_density_in_fit_and_in_pymc():
    _, model = with_everything(80, copula=bic.Gaussian(0.4))
    problem, graph = model._description.problem, model.pymc_model
    point = graph.initial_point()
    outputs = graph.replace_rvs_by_values([graph["coef"], graph["baseline"]])
    *parts, value = graph.compile_fn([*outputs, graph.observedlogp], mode="FAST_COMPILE", inputs=graph.value_vars)(
        point
    )
    assert_allclose(value, problem.likelihood.evaluate(np.hstack(parts))[0])


@pytest.mark.parametrize("tau", [-0.95, 0.95])
def test_the_gaussian_copula_converges_far_from_the_true_tau(tau):
    assert (
        bic.InformativeCensoring(INTERVAL, recorded("gaussian", 150), copula=bic.Gaussian(tau), follow_up=6)
        .fit()
        .converged
    )


def test_the_gaussian_copula_has_the_textbook_likelihood():
    data = recorded("current_status")

    def likelihood(event, gap):
        a, b = (stats.norm.ppf(margin.cdf(data["time"])) for margin in (event, gap))
        score = (a - 0.5 * b) / np.sqrt(0.75)
        return stats.norm.cdf(np.where(data["positive"], score, -score)) * gap.pdf(data["time"])

    assert_maximises(
        bic.InformativeCensoring(ONCE, data, copula=bic.Gaussian(1 / 3), **WEIBULL).fit(), data["arm"], likelihood
    )


def warnings_of(data, formula=INTERVAL, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bic.InformativeCensoring(formula, data, copula=bic.Frank(0.3), **options)
    return " ".join(str(each.message) for each in caught)


def test_studies_that_the_model_does_not_describe_get_a_warning():
    rng = np.random.default_rng(0)
    arm = np.arange(200) % 2
    gap = np.where(arm, 3.0, 6.0)
    left = gap * np.floor(rng.exponential(8, 200) / gap)
    fixed = pd.DataFrame({"arm": arm, "left": left, "right": left + gap + rng.uniform(-0.2, 0.2, 200)})
    assert "nearly constant" in warnings_of(fixed, follow_up=100)
    assert not warnings_of(recorded("gaussian"), follow_up=6)
    once = recorded("current_status")
    bounds = {"left": once["time"] * (1 - once["positive"]), "right": once["time"].where(once["positive"] == 1, np.inf)}
    assert "current_status(time, status)" in warnings_of(once.assign(**bounds), follow_up=6)
    with pytest.raises(bic.DataError, match="Every event time is exact"):
        warnings_of(once, "censored(time, positive) ~ arm", follow_up=6)
    with pytest.raises(bic.DataError, match="follow_up must be"):
        warnings_of(fixed)


def test_the_result_says_what_the_model_cannot_see():
    text = " ".join(repr(with_everything()[1].fit()).split())
    for words in (
        "no earlier visits",
        "Dropout is assumed to be independent",
        "do not compare schedules",
        "exact time",
    ):
        assert words in text


def test_a_spline_that_starts_late_is_the_same_spline_of_shifted_times(trial, tmp_path):
    formula = "interval(left, right) ~ treated"
    shifted = trial.assign(left=np.where(trial["left"] > 0, trial["left"] + 2, 0), right=trial["right"] + 2)
    model = bic.ProportionalHazards(formula, shifted, baseline=bic.Spline([2.5], start=2))
    fit, plain = model.fit(), bic.ProportionalHazards(formula, trial, baseline=bic.Spline([0.5])).fit()
    assert_allclose([fit.loglik, *fit.coef], [plain.loglik, *plain.coef], rtol=1e-6)
    weak = bic.ProportionalHazards(formula, shifted, baseline=bic.Spline(start=2)).fit(priors="weak")
    weak.save(tmp_path / "fit.nc")
    for each in (fit, bic.load(tmp_path / "fit.nc")):
        assert each.hazard({"treated": 1}, 1.9)["estimate"].item() == 0
        assert each.survival({"treated": 1}, 1.9)["estimate"].item() == 1
    with pytest.raises(bic.DataError, match="Give an earlier start"):
        bic.ProportionalHazards(formula, trial, baseline=bic.Spline(start=2))
    with pytest.raises(bic.DataError, match="additive effect acts at every time"):
        bic.AdditiveHazards(formula, shifted, baseline=bic.Spline(start=2))


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (
            ["--tau", "0=-0.2", "1=0.4", "--by", "ARM", "--copula", "gaussian", "--event-model", "aft"],
            {"copula": {0: bic.Gaussian(-0.2), 1: bic.Gaussian(0.4)}, "by": "arm", "event_model": "aft"},
        ),
        (
            ["--tau", "Uniform(lower=0, upper=0.6)", "--gap-start", "0.01", "--event-model", "ph"],
            {"copula": bic.Frank(UNIFORM), "gap_baseline": bic.Spline(3, 1, start=0.01), "event_model": "ph"},
        ),
    ],
)
def test_the_command_gives_the_same_fit(flags, options, tmp_path, capsys):
    data = recorded("gaussian", 100)
    data.to_csv(tmp_path / "trial.csv", index=False)
    command = ["fit", str(tmp_path / "trial.csv"), "interval(left, right) ~ ARM", "--follow-up", "6", "--json"]
    assert main([*command, *flags]) == 0
    fit = bic.InformativeCensoring(INTERVAL, data, follow_up=6, **options).fit()
    assert_allclose(list(json.loads(capsys.readouterr().out)["coef"].values()), fit.coef, rtol=1e-6)
    assert main([*command, "--tau", "0", "0.2"]) == 2
    assert "For a grid" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:The bound of zero hazard")
def test_table_6_of_zhao_et_al():
    data = shared("bcos.csv")
    published = pd.read_csv(CARD / "published_cosmesis.csv")
    assert len(published) == 40
    for (knots, family, tau), rows in published.groupby(["knots", "copula", "tau"]):
        baselines = {"baseline": bic.Spline(knots, 1), "gap_baseline": bic.Spline(knots, 1, start=2)}
        copula = getattr(bic, family.capitalize())(tau)
        model = bic.InformativeCensoring(
            "interval(left, right) ~ treatment", data, copula=copula, follow_up=61, **baselines
        )
        table = model.fit().summary()
        assert (abs(table["estimate"].to_numpy() - rows["estimate"]) < [0.0002, 0.01]).all()
        assert_allclose(table["p"], 2 * stats.norm.sf(rows["estimate"] / rows["se"]), atol=0.02)


def test_a_tau_by_arm_matches_a_separate_implementation():
    data = shared("own_gap_a.csv")
    copula = {0: bic.Frank(0), 1: bic.Frank(0.5)}
    fit = bic.InformativeCensoring(INTERVAL, data, copula=copula, by="arm", follow_up="end", **WEIBULL).fit()
    assert_allclose(
        [fit.loglik, *fit.coef, *fit.se], [-1137.733395, -0.654887, -0.092481, 0.131487, 0.137727], atol=1e-5, rtol=0
    )


def test_a_spline_after_late_entry_says_whose_tau_it_is():
    rng = np.random.default_rng(1)
    time = rng.uniform(1, 3, 200)
    data = {"time": time, "positive": rng.exponential(size=200) < time - 1, "arm": np.arange(200) % 2, "entry": 1.0}
    with pytest.warns(UserWarning, match="event-free at 1 and not yet examined at 1"):
        bic.InformativeCensoring(ONCE, pd.DataFrame(data), copula=bic.Frank(0.3), entry="entry", event_model="ph")
