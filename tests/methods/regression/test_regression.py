"""The four standard regressions, against independent likelihoods and their own invariances."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from zoo import COSMESIS, TRIAL, rich_data

import bayes_ic as bic

PH, PO, ADDITIVE, AFT = (bic.ProportionalHazards, bic.ProportionalOdds, bic.AdditiveHazards, bic.AcceleratedFailureTime)
SETTINGS = [
    *itertools.product([PH, PO], [bic.Spline(), bic.Piecewise(), bic.Steps(), bic.Weibull()]),
    (PH, bic.Exponential()),
    (PH, bic.Steps("minimal")),
    (ADDITIVE, bic.Spline()),
    (ADDITIVE, bic.Piecewise()),
    *itertools.product([AFT], [bic.Weibull(), bic.LogLogistic(), bic.LogNormal(), bic.Exponential()]),
]
every_setting = pytest.mark.parametrize(
    ("kind", "baseline"), SETTINGS, ids=[f"{kind.__name__}-{baseline}" for kind, baseline in SETTINGS]
)


def test_bundled_cosmesis_matches_survreg_and_icenreg(cosmesis):
    for baseline, coef, loglik in ((bic.Weibull(), 0.910937, -143.668498), (bic.Steps(), 0.792264, -133.104457)):
        fit = PH(COSMESIS, cosmesis, baseline=baseline).fit()
        assert_allclose([fit.coef["treatment[T.RCT]"], fit.loglik], [coef, loglik], atol=1e-4, rtol=0)


def textbook_loglik(data, link, family):
    """Each row's log-likelihood, from a SciPy distribution with a scale and a shape for each site."""
    x, south = data[["treated", "x"]].to_numpy(), 1 * (data["site"] == "south").to_numpy()

    def pointwise(theta):
        eta = x @ theta[:2]
        base = family(np.exp(theta[2 + south]), scale=np.exp(theta[4 + south] + eta * (link is AFT)))

        def survival(time):
            s = base.sf(time)
            return {AFT: s, PH: s ** np.exp(eta), PO: s / (s + (1 - s) * np.exp(eta))}[link]

        left, right, entry = (data[name].to_numpy() for name in ("left", "right", "entry"))
        s = base.sf(left)
        slope = {AFT: 1, PH: survival(left) / s * np.exp(eta), PO: (survival(left) / s) ** 2 * np.exp(eta)}[link]
        density = base.pdf(np.maximum(left, 1e-9)) * slope
        return np.log(np.where(left == right, density, survival(left) - survival(right)) / survival(entry))

    return pointwise


@pytest.mark.parametrize(
    ("kind", "baseline", "family"),
    [
        (PH, bic.Weibull(), stats.weibull_min),
        (PO, bic.LogLogistic(), stats.fisk),
        (AFT, bic.LogNormal(), stats.lognorm),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # SciPy's optimiser strays into the tails
def test_entry_weights_strata_and_clusters_match_a_textbook_likelihood(kind, baseline, family):
    data = rich_data()
    pointwise, counts = textbook_loglik(data, kind, family), data["count"].to_numpy()

    def loss(theta):
        return -counts @ pointwise(theta)

    best = optimize.minimize(loss, np.zeros(6), method="BFGS")
    bread = np.linalg.inv(approx_hess(best.x, loss))
    options = {"baseline": baseline, "entry": "entry", "weights": "count", "strata": "site"}
    fit = kind(TRIAL, data, **options).fit()
    assert_allclose(fit.loglik, -best.fun, atol=1e-6, rtol=0)
    assert_allclose(fit.coef, best.x[:2], atol=1e-4)
    assert_allclose(fit.cov, bread[:2, :2], rtol=2e-3, atol=1e-6)
    scores = pd.DataFrame(approx_fprime(best.x, pointwise) * counts[:, None]).groupby(data["family"]).sum()
    sandwich = bread @ (scores.T @ scores).to_numpy() @ bread
    assert_allclose(kind(TRIAL, data, cluster="family", **options).fit().cov, sandwich[:2, :2], rtol=2e-3)


def test_additive_hazards_match_a_textbook_likelihood():
    data = bic.simulate.interval_censored(400, model="additive", coef={"treated": 0.5, "x": 0.5}, seed=1)
    x = data[["treated", "x"]].to_numpy()

    def loss(theta):
        def survival(time):
            time = np.minimum(time.to_numpy(), 1e3)
            return np.exp(
                -theta[2] * np.minimum(time, 0.7) - theta[3] * np.maximum(time - 0.7, 0) - x @ theta[:2] * time
            )

        return -np.log(survival(data["left"]) - survival(data["right"])).sum()

    best = optimize.minimize(loss, np.full(4, 0.5), bounds=[(0.01, 5)] * 4, tol=1e-14)
    fit = ADDITIVE(TRIAL, data, baseline=bic.Piecewise([0.7])).fit()
    assert_allclose([*fit.coef, fit.loglik], [*best.x[:2], -best.fun], atol=1e-4, rtol=0)
    assert_allclose(fit.cov, np.linalg.inv(approx_hess(best.x, loss))[:2, :2], rtol=5e-3)


def test_an_additive_hazard_is_never_negative_for_observed_covariates():
    data = bic.simulate.interval_censored(150, coef={"treated": 1, "x": 1.5}, seed=4)
    model = ADDITIVE(TRIAL, data)
    for fit in (model.fit(), model.fit(priors="weak")):
        assert np.diff(fit.cumulative_hazard(data)["estimate"].to_numpy().reshape(150, -1)).min() >= -1e-12
    with pytest.raises(bic.DataError, match="negative"):
        model.fit().survival({"treated": 0, "x": -20})


def test_steps_on_right_censored_data_come_close_to_the_partial_likelihood(trial):
    data = trial.assign(time=np.minimum(trial["event_time"], 1.2), event=trial["event_time"] < 1.2)
    fit = PH("censored(time, event) ~ treated + x", data, baseline=bic.Steps()).fit()
    cox = sm.PHReg(data["time"], data[["treated", "x"]], data["event"]).fit()
    assert_allclose(fit.coef, cox.params, atol=0.01)
    assert_allclose(fit.se, cox.bse, rtol=0.02)


def test_current_status_is_a_complementary_log_log_regression(trial):
    time = np.random.default_rng(0).uniform(0.2, 2, len(trial))
    data = trial.assign(time=time, status=1 * (trial["event_time"] <= time))
    fit = PH("current_status(time, status) ~ treated + x", data, baseline=bic.Weibull()).fit()
    design = np.column_stack([data["treated"], data["x"], np.log(time), np.ones(len(time))])
    glm = sm.GLM(data["status"], design, sm.families.Binomial(sm.families.links.CLogLog())).fit(tol=1e-12)
    assert_allclose([*fit.coef, fit.loglik], [*glm.params[:2], glm.llf], atol=1e-5)


@pytest.mark.parametrize("kind", [PH, PO])
def test_the_steps_curvature_is_that_of_the_profile_likelihood(kind):
    model = kind(TRIAL, bic.simulate.interval_censored(1500, seed=5), baseline=bic.Steps())
    assert_allclose(model.fit().se, model.fit(errors="profile").se, rtol=0.02)


@every_setting
def test_units_origins_reference_levels_and_order_change_nothing(kind, baseline):
    data = rich_data().assign(arm=lambda d: np.where(d["treated"], "b", "a"))
    new, times = pd.DataFrame({"arm": ["a", "b"], "x": [0.3, -0.2]}), np.array([0.4, 1.1])
    for priors in (None, "weak"):
        first = kind("interval(left, right) ~ arm + x", data, baseline=baseline).fit(priors=priors)
        for unit in (1e-3, 1e4):
            other = data.assign(left=data["left"] * unit, right=data["right"] * unit, x=data["x"] + 1e4)
            formula = "interval(left, right) ~ C(arm, Treatment('b')) + x"
            fit = kind(formula, other.sample(frac=1, random_state=0), baseline=baseline).fit(priors=priors)
            per_time = unit if kind is ADDITIVE else 1
            assert_allclose(fit.coef * [-1, 1] * per_time, first.coef, atol=1e-5)
            assert_allclose(fit.se * per_time, first.se, rtol=1e-4)
            limits = ["estimate", "lower", "upper"]
            curves = fit.survival(new.assign(x=new["x"] + 1e4), times * unit)[limits]
            assert_allclose(curves, first.survival(new, times)[limits], atol=1e-4)


@every_setting
def test_integer_weights_equal_repeated_rows(kind, baseline):
    data = rich_data()
    for priors in (None, "weak"):
        weighted = kind(TRIAL, data, baseline=baseline, weights="count", entry="entry").fit(priors=priors)
        repeated = data.loc[data.index.repeat(data["count"])]
        plain = kind(TRIAL, repeated, baseline=baseline, entry="entry").fit(priors=priors)
        assert weighted.n == plain.n == data["count"].sum()
        assert_allclose(
            [*weighted.coef, *weighted.se, weighted.loglik], [*plain.coef, *plain.se, plain.loglik], atol=1e-5
        )


@pytest.mark.parametrize("baseline", [bic.Spline(), bic.Steps(), bic.Piecewise()])
def test_an_age_scale_with_a_common_entry_is_a_shift_of_time(trial, baseline):
    aged = trial.assign(left=trial["left"] + 65, right=trial["right"] + 65, entry=65)
    fit, plain = (PH(TRIAL, aged, baseline=baseline, entry="entry").fit(), PH(TRIAL, trial, baseline=baseline).fit())
    assert_allclose([*fit.coef, fit.loglik], [*plain.coef, plain.loglik], atol=1e-5)
    assert_allclose(fit.survival(times=66)["estimate"], plain.survival(times=1)["estimate"], atol=1e-5)


@pytest.mark.parametrize("baseline", [bic.Spline(), bic.Steps()])
def test_strata_with_their_own_effects_are_separate_fits(baseline):
    data = rich_data()
    whole = PH("interval(left, right) ~ site:x", data, baseline=baseline, strata="site").fit()
    parts = [PH("interval(left, right) ~ x", own, baseline=baseline).fit() for _, own in data.groupby("site")]
    assert_allclose(whole.coef, [part.coef["x"] for part in parts], atol=1e-5)
    assert_allclose(whole.loglik, sum(part.loglik for part in parts), atol=1e-6, rtol=0)


KINDS = ["exact", "left", "right", "interval"]
MIXES = [mix for size in range(1, 5) for mix in itertools.combinations(KINDS, size)]


@pytest.mark.parametrize("mix", MIXES, ids="+".join)
@pytest.mark.parametrize("baseline", [bic.Spline(), bic.Piecewise(), bic.Weibull(), bic.Exponential(), bic.Steps()])
def test_every_mix_of_censoring_fits_or_says_why_not(mix, baseline):
    data, rng = bic.simulate.interval_censored(400, seed=2), np.random.default_rng(0)
    time, visit = data["event_time"].to_numpy(), rng.uniform(0.3, 1.5, 400)
    bounds = {
        "exact": (time, time),
        "left": (0 * time, np.where(time < visit, visit, np.nan)),
        "right": (np.where(time > visit, visit, np.nan), time + np.inf),
        "interval": (time * rng.uniform(0.6, 1, 400), time * rng.uniform(1, 1.4, 400)),
    }
    rows = pd.concat([data.assign(left=bounds[kind][0], right=bounds[kind][1]).dropna() for kind in mix])
    if mix in (("left",), ("right",)):
        with pytest.raises(bic.DataError, match="left-censored" if mix == ("left",) else "no events"):
            PH(TRIAL, rows, baseline=baseline)
    else:
        fit = PH(TRIAL, rows, baseline=baseline).fit()
        assert fit.converged
        assert fit.coef["x"] < 0 < fit.se["x"] < 0.2


@pytest.mark.parametrize("visits", [1, 2, 3, 6])
def test_heavily_tied_visits_give_valid_knots(visits):
    data = bic.simulate.interval_censored(300, visits=visits, spacing=1.5 / visits, jitter=0, missed=0, seed=1)
    fit = PH(TRIAL, data).fit()
    assert (np.diff(fit.model._description.parameters.blocks[0].curve.edges) > 0).all()
    assert_allclose(fit.coef, PH(TRIAL, data, baseline=bic.Steps()).fit().coef, atol=0.02)


@every_setting
def test_a_group_without_events_is_named_and_weak_priors_mend_it(trial, kind, baseline):
    data = trial.assign(spared=1 * (np.isinf(trial["right"]) & (trial.index % 2 == 0)))
    model = kind("interval(left, right) ~ x + spared", data, baseline=baseline)
    with pytest.warns(bic.ConvergenceWarning, match=r"for 'spared'\..*priors=\"weak\""):
        fit = model.fit()
    assert not fit.converged
    assert "WARNING" in repr(fit)
    mended = model.fit(priors="weak")
    assert mended.converged
    assert mended.se["spared"] < 2.5


@every_setting
@pytest.mark.parametrize("lone", ["no event", "first event"])
def test_a_reference_level_without_an_estimate_is_named_too(cosmesis, kind, baseline, lone):
    row = cosmesis.index[np.isinf(cosmesis["right"]) if lone == "no event" else cosmesis["left"] == 0][0]
    data = cosmesis.assign(arm=cosmesis["treatment"].astype(str).mask(cosmesis.index == row, "A"))
    with pytest.warns(bic.ConvergenceWarning, match=r"finite coefficient for .*arm\[T\.RCT\]"):
        fit = kind("interval(left, right) ~ arm", data, baseline=baseline).fit()
    assert not fit.converged


@pytest.mark.parametrize("baseline", [bic.Weibull(), bic.Spline(), bic.Steps()])
def test_nearly_collinear_terms_have_large_errors_and_no_warning(trial, baseline):
    data = trial.assign(noise=np.random.default_rng(0).normal(size=len(trial)))
    plain = PH("interval(left, right) ~ x + noise", data, baseline=baseline).fit()
    fit = PH("interval(left, right) ~ x + near", data.eval("near = x + 3e-4 * noise"), baseline=baseline).fit()
    assert fit.converged
    assert fit.se["near"] == pytest.approx(plain.se["noise"] / 3e-4, rel=1e-3)


def test_collinear_and_constant_terms_are_named(trial):
    data = trial.assign(twice=2 * trial["x"] + trial["treated"], one=1.0)
    with pytest.raises(bic.DataError, match="'twice' is collinear with 'treated', 'x'"):
        PH(TRIAL + " + twice", data)
    with pytest.raises(bic.DataError, match="'one' is constant"):
        PH(TRIAL + " + one", data)
    with pytest.raises(bic.DataError, match="'treated' is constant within strata"):
        PH(TRIAL, data, strata="treated")


@pytest.mark.parametrize("baseline", [bic.Weibull(), bic.Spline(), bic.Steps()])
def test_wald_likelihood_ratio_and_score_tests(baseline):
    data = bic.simulate.interval_censored(1500, seed=3).assign(g=lambda d: np.array(list("abc"))[d.index % 3])
    fit, null = PH(TRIAL + " + g", data, baseline=baseline).fit(), PH(TRIAL, data, baseline=baseline).fit()
    ratio = fit.test("g", "lr")
    assert ratio.df == 2
    assert_allclose(ratio.statistic, 2 * (fit.loglik - null.loglik), atol=1e-6)
    assert_allclose(ratio.p_value, stats.chi2.sf(ratio.statistic, 2))
    assert_allclose([fit.test("g", kind).statistic for kind in ("wald", "score")], ratio.statistic, rtol=0.03)
    assert_allclose(fit.test("x").p_value, fit.summary().loc["x", "p"])


def test_what_clusters_rule_out_is_refused_with_advice_that_works():
    model = PH(TRIAL, rich_data(), cluster="family")
    with pytest.raises(bic.DataError, match="priors='weak'"):
        model.sample()
    with pytest.raises(bic.DataError, match="kind='score'"):
        model.fit().test("x", "lr")
    assert model.fit(priors="weak").converged
    assert model.fit().test("x", "score").p_value < 0.01


def test_a_prior_holds_in_the_users_units(trial):
    data = trial.assign(x=100 * trial["x"])
    flat = PH(TRIAL, data, baseline=bic.Weibull()).fit()
    prior = bic.Prior("Normal", mu=-0.004, sigma=0.001)
    fit = PH(TRIAL, data, baseline=bic.Weibull(), priors={"x": prior}).fit()
    precisions = np.array([flat.se["x"], 0.001]) ** -2.0
    assert_allclose(fit.coef["x"], precisions @ [flat.coef["x"], -0.004] / precisions.sum(), rtol=5e-3)
    assert_allclose(fit.se["x"], precisions.sum() ** -0.5, rtol=0.03)
    assert "x ~ Prior('Normal', mu=-0.004, sigma=0.001)" in repr(fit)
    assert "Priors: flat" in repr(flat)
    with pytest.raises(bic.DataError, match="Did you mean 'treated'"):
        PH(TRIAL, data, priors={"treatd": prior})


def test_a_prior_can_be_a_range_for_the_ratio():
    parameters = bic.Prior.ratio(0.5, 4).parameters
    assert_allclose(np.exp(stats.norm.interval(0.95, parameters["mu"], parameters["sigma"])), [0.5, 4])


def test_each_stratum_of_an_additive_hazard_has_its_own_bound():
    data = rich_data()
    shifted = data.assign(x=data["x"] + 10 * (data["site"] == "south"))
    for priors in (None, "weak"):
        models = [
            ADDITIVE(TRIAL, own, strata="site", priors=dict.fromkeys(["treated", "x"], bic.Prior("Normal", sigma=1)))
            for own in (data, shifted)
        ]
        first, second = (model.fit(priors=priors) for model in models)
        assert_allclose([*first.coef, *first.se, first.loglik], [*second.coef, *second.se, second.loglik], atol=1e-5)


def test_an_additive_effect_held_at_zero_by_the_bound_is_named(trial):
    delayed = trial.assign(left=trial["left"] + 1, right=trial["right"] + 1)
    with pytest.warns(bic.ConvergenceWarning, match="holds the additive effect of 'treated' at zero"):
        fit = ADDITIVE("interval(left, right) ~ treated", delayed, baseline=bic.Piecewise([1])).fit()
    with pytest.raises(bic.DataError, match="kink"):
        fit.test("treated", "score")


def test_sampling_weights_give_one_answer_at_any_scale_and_no_likelihood_ratio(trial):
    data = trial.assign(id=trial.index, w=np.linspace(0.2, 1, len(trial)))
    fits = [
        PH(TRIAL, data.assign(w=scale * data["w"]), baseline=bic.Weibull(), weights="w", cluster="id").fit()
        for scale in (1, 50)
    ]
    assert_allclose(fits[0].summary(), fits[1].summary(), rtol=1e-4)
    with pytest.raises(bic.DataError, match="not chi-squared"):
        fits[0].test("x", "lr")


def test_odds_under_late_entry_say_where_they_start(trial):
    aged = trial.assign(left=trial["left"] + 65, right=trial["right"] + 65, entry=65)
    assert "still event-free at 65" in " ".join(repr(PO(TRIAL, aged, entry="entry").fit()).split())
