"""The clock that restarts at illness, against a peer, adaptive quadrature and simulation."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayes_ic as bic
from bayes_ic._models.illness_death import nodes
from models.validation.recovery import clocks, lives, records

pytestmark = pytest.mark.filterwarnings("ignore:Up to .* is extrapolated")
SHARED = Path(__file__).parents[4] / "shared" / "data"
TRANSITIONS = ["0->1", "0->2", "1->2"]
FORMULA = "illness_death(left, right, time, dead) ~ arm"
ARM = {"arm": 1}
HAZARDS = {
    "0->1": lives.Hazard(lives.Weibull(0.7, 1.0), {"arm": 0.5}),
    "0->2": lives.Hazard(lives.Weibull(1.2, 3.0)),
    "1->2": lives.Hazard(lives.Weibull(0.5, 1.5), {"arm": -0.4}),
}
BASELINES = {
    "Weibull": bic.Weibull(),
    "pieces": bic.Piecewise([0.3, 0.8]),
    "mixed": {"0->1": bic.Weibull(), "0->2": bic.Exponential(), "1->2": bic.Spline([0.8])},
}


def study(n, entry=(0, 0), exact=0.3):
    rng = np.random.default_rng(1)
    cohort = records.event_free(clocks.with_reset(HAZARDS)(lives.people(rng, n, entry=entry), rng), rng)
    return records.illness_and_death(exact)(cohort, rng)


@pytest.fixture(scope="module")
def data():
    """Exact, interval-censored and unknown illness, with late entry for every other subject."""
    rows = study(200)
    return rows.assign(entry=rows["left"] * (rows.index % 2) / 2)


@pytest.fixture(scope="module")
def fits(data):
    return {
        name: bic.IllnessDeath(FORMULA, data, baseline=baseline, entry="entry", clock="reset").fit()
        for name, baseline in BASELINES.items()
    }


class Exact:
    """One arm's probabilities, by adaptive quadrature of the fitted hazards."""

    def __init__(self, fit, arm):
        curves = fit._solution.description.curves
        self.views = [curves.view(name) for name in TRANSITIONS]
        self.at = fit._solution.theta[None], curves.profiles({"arm": arm}), 0.0

    def rate(self, move, time):
        return self.views[move].rate(*self.at, np.ravel(time)).reshape(np.shape(time))

    def survival(self, move, time):
        return np.exp(-self.views[move].cumulative(*self.at, np.ravel(time))).reshape(np.shape(time))

    def healthy(self, time):
        return self.survival(0, time) * self.survival(1, time)

    def density(self, onset, duration, dead=0):
        dying = self.rate(2, duration) if dead else 1
        return self.healthy(onset) * self.rate(0, onset) * self.survival(2, duration) * dying

    def ill(self, left, right, end, dead=0):
        """By the midpoint rule, in a variable that flattens both ends of each smooth piece."""
        edges = np.unique(np.clip([left, right, 0.3, 0.8, end - 0.3, end - 0.8], left, right))
        grid = (np.arange(300)[:, None] + 0.5) / 300
        law = stats.beta(8, 8)
        lengths = np.diff(edges)
        onsets = edges[:-1] + lengths * law.cdf(grid)
        durations = end - edges[1:] + lengths * law.sf(grid)
        return (self.density(onsets, durations, dead) * lengths * law.pdf(grid)).sum() / 300


@pytest.mark.skipif(not SHARED.exists(), reason="needs the peers' results")
@pytest.mark.parametrize(("name", "terms"), [("weibull", "1"), ("weibull_covariates", "sex + dage10")])
def test_the_transplant_data_match_smms(name, terms):
    entry = json.loads((SHARED / "reference_third.json").read_text())[f"semi_markov_{name}/cav"]
    cav = pd.read_csv(SHARED / entry["data"]).eval("dage10 = (dage - 30) / 10")
    formula = f"illness_death(left, right, time, dead) ~ {terms}"
    fit = bic.IllnessDeath(formula, cav, baseline=bic.Weibull(), clock="reset").fit()
    ours = {f"{term}_{part[::3]}": value for (part, term), value in fit.coef.items()}
    ours |= {f"log_{term}_{part[::3]}": np.log(value) for (part, term), value in fit.parameters()["estimate"].items()}
    assert ours == pytest.approx(entry["coef"], abs=2e-3)
    assert fit.loglik == pytest.approx(entry["loglik"], abs=1e-3)
    errors = entry["extra"]["own_optimum"]["se"]
    assert_allclose(fit.se, [errors[f"{term}_{part[::3]}"] for part, term in fit.se.index], rtol=1e-3)


@pytest.mark.parametrize("name", BASELINES)
def test_the_likelihood_is_the_integral_over_the_onset(data, fits, name):
    arms = [Exact(fits[name], arm) for arm in (0, 1)]
    total = 0
    unseen = []
    for row in data.itertuples():
        exact = arms[row.arm]
        if row.left == row.right:
            ill = exact.density(row.left, row.time - row.left, row.dead)
        else:
            ill = exact.ill(row.left, min(row.right, row.time), row.time, row.dead)
        never = exact.healthy(row.time) * exact.rate(1, row.time) ** row.dead * np.isinf(row.right)
        total += np.log((ill + never) / exact.healthy(row.entry))
        unseen.append(ill / (ill + never) * np.isinf(row.right))
    assert_allclose(fits[name].loglik, total, atol=1e-4, rtol=0)
    assert_allclose(fits[name].unseen_illness()["estimate"], unseen, atol=1e-5)
    assert "quadrature" not in repr(fits[name])


@pytest.mark.parametrize("name", BASELINES)
def test_predictions_are_integrals_over_the_onset(fits, name):
    fit = fits[name]
    exact = Exact(fit, 1)

    def alive(left, time):
        return exact.healthy(time) + exact.ill(left, time, time)

    def predicted(method, time=1.4, **options):
        return getattr(fit, method)(ARM, time, **options)["estimate"].to_numpy()

    def check(ours, wanted):
        assert_allclose(ours, wanted, rtol=2e-5)

    check(predicted("occupation")[1], exact.ill(0, 1.4, 1.4))
    check(predicted("survival", healthy_at=0.2, start=0.9), alive(0.2, 1.4) / alive(0.2, 0.9))
    check(predicted("survival", healthy_at=0.2, ill_at=0.5), exact.ill(0.2, 0.5, 1.4) / exact.ill(0.2, 0.5, 0.5))
    check(predicted("survival", from_state=1, start=0.9), exact.ill(0, 0.9, 1.4) / exact.ill(0, 0.9, 0.9))
    check(predicted("survival", healthy_at=0.5, ill_at=0.5, start=0.6), exact.survival(2, 0.9) / exact.survival(2, 0.1))
    dying = exact.healthy(1.4) * exact.rate(1, 1.4) + exact.ill(0, 1.4, 1.4, dead=1)
    check(predicted("hazard", of="overall"), dying / alive(0, 1.4))
    check(alive(0, predicted("quantile", 0.3, of="overall").item()), 0.7)
    check(predicted("time_in_state", healthy_at=0.4, ill_at=0.4)[0], predicted("rmst", 1.0, of="1->2"))
    if name == "Weibull":
        mean_illness = integrate.quad(lambda duration: exact.survival(2, duration), 0, np.inf)[0]
        check(predicted("time_in_state", np.inf)[1], predicted("cumulative_incidence", np.inf) * mean_illness)


def test_a_constant_rate_after_illness_makes_the_clocks_agree(data):
    forward, reset = (
        bic.IllnessDeath(FORMULA, data, baseline={"1->2": bic.Exponential()}, entry="entry", clock=clock).fit()
        for clock in ("forward", "reset")
    )
    assert_allclose(reset.loglik, forward.loglik, rtol=1e-10)
    assert_allclose(reset.summary(), forward.summary(), rtol=1e-5)
    ours, theirs = (fit.transition_probabilities(times=[1, 5], start=0.5) for fit in (reset, forward))
    assert_allclose(ours, theirs, atol=1e-5)


def test_compare_prefers_the_true_clock(data, fits):
    forward = bic.IllnessDeath(FORMULA, data, baseline=bic.Weibull(), entry="entry").fit()
    assert bic.compare({"forward": forward, "reset": fits["Weibull"]}).index[0] == "reset"


def test_drawn_and_completed_paths_follow_the_model(data, fits):
    fit = fits["Weibull"]
    rng = np.random.default_rng(0)
    outcomes = fit._solution.description.outcomes
    thetas = np.tile(fit._solution.theta, (20_000, 1))
    exact = Exact(fit, data["arm"][0])
    paths = outcomes.replicate(thetas, rng, np.array([0]))
    ill = (paths["illness_time"] <= 1) & (paths["death_time"] > 1)
    assert_allclose(ill.mean(), exact.ill(0, 1, 1), atol=0.012)

    row = next(data.query("dead == 1 and ill == 0 and left < time").itertuples())
    exact = Exact(fit, row.arm)
    onsets = outcomes.complete(thetas, rng, np.array([row.Index]))["illness_time"]
    lately = row.time - (row.time - row.left) / 50
    share = exact.ill(lately, row.time, row.time, 1) / exact.ill(row.left, row.time, row.time, 1)
    assert_allclose(np.isfinite(onsets).mean(), fit.unseen_illness()["estimate"][row.Index], atol=0.012)
    assert_allclose(np.mean(onsets[np.isfinite(onsets)] > lately), share, atol=0.012)

    row = next(data.query("dead == 0 and left == right").itertuples())
    exact = Exact(fit, row.arm)
    deaths = outcomes.complete(thetas, rng, np.array([row.Index]))["death_time"]
    duration = row.time - row.left
    assert_allclose(
        np.mean(deaths > row.time + 2), exact.survival(2, duration + 2) / exact.survival(2, duration), atol=0.012
    )


def test_time_since_illness_counts_from_zero_when_the_study_counts_age(data):
    aged = data.assign(**{name: data[name] + 60 for name in ("left", "right", "time", "entry")})
    young, old = (bic.IllnessDeath(FORMULA, rows, entry="entry", clock="reset").fit() for rows in (data, aged))
    assert_allclose(old.loglik, young.loglik, atol=1e-5)
    for start in (None, 0.3):
        assert_allclose(
            *(fit.survival(times=1, start=start, of="1->2")[["estimate", "lower", "upper"]] for fit in (old, young)),
            atol=1e-5,
        )
    assert_allclose(
        old.survival(ARM, 62, ill_at=61)["estimate"], young.survival(ARM, 2, ill_at=1)["estimate"], atol=1e-5
    )
    axes = old.plot_hazard(ARM, of="1->2")
    assert axes.get_xlabel().lower() == "time since illness" and axes.get_xlim()[0] == 0


@pytest.mark.filterwarnings("ignore::bayes_ic.ConvergenceWarning")  # the chains are short
def test_a_sampled_fit_is_saved_with_its_clock_and_has_draws(data, fits, tmp_path):
    post = fits["pieces"].model.sample(150, tune=150, chains=2, seed=1, progressbar=False)
    assert_allclose(post.coef, fits["pieces"].coef, atol=fits["pieces"].se.max())
    post.save(tmp_path / "fit.nc")
    loaded = bic.load(tmp_path / "fit.nc")
    assert "time since illness" in repr(loaded)
    history = {"healthy_at": 0.2, "ill_at": 0.5}
    draws = loaded.draws.occupation(ARM, 1.4, **history)
    assert_allclose(draws.mean(["chain", "draw"]).squeeze(), post.occupation(ARM, 1.4, **history)["estimate"])
    totals = loaded.draws.time_in_state(ARM, np.inf)
    assert_allclose(totals.median(["chain", "draw"]).squeeze(), post.time_in_state(ARM, np.inf)["estimate"])
    risks = loaded.draws.cumulative_incidence(times=np.inf)
    assert_allclose(risks.mean(), post.cumulative_incidence(times=np.inf)["estimate"])
    medians = loaded.draws.quantile(ARM, 0.3, of="overall")
    assert_allclose(medians.median(), post.quantile(ARM, 0.3, of="overall")["estimate"], rtol=1e-3)


def test_the_quadrature_says_when_it_falls_short(data, fits):
    problem = fits["Weibull"]._solution.description.problem
    theta = fits["Weibull"]._solution.theta.copy()
    assert problem.cautions(theta) == []
    theta[problem.process.hazards[2].baselines.indices[1]] = 0.03  # the shape
    assert "quadrature over the unseen times of illness falls short" in problem.cautions(theta)[0]


@pytest.mark.parametrize("power", [0.2, 0.5, 3])
def test_tanh_sinh_integrates_a_power_at_either_end(power):
    shares, complements, weights = nodes.tanh_sinh(0.25, 4)
    assert_allclose([weights @ shares ** (power - 1), weights @ complements ** (power - 1)], 1 / power, rtol=1e-6)


def test_bad_input_is_refused(data):
    with pytest.raises(bic.DataError, match="clock='back' is not available"):
        bic.IllnessDeath(FORMULA, data, clock="back")
    sudden = data.copy()
    sudden.loc[4, ["left", "right", "time", "dead"]] = 1
    with pytest.raises(bic.DataError, match="no length in row 4"):
        bic.IllnessDeath(FORMULA, sudden, baseline=bic.Weibull(), clock="reset")
    assert bic.IllnessDeath(FORMULA, sudden, clock="reset").fit().converged


def test_exact_onsets_make_death_after_illness_an_ordinary_regression():
    data = study(200, exact=1)
    fit = bic.IllnessDeath(FORMULA, data, baseline=bic.Weibull(), clock="reset").fit()
    ill = data.query("ill == 1").eval("duration = time - right")
    alone = bic.ProportionalHazards("censored(duration, dead) ~ arm", ill, baseline=bic.Weibull()).fit()
    assert_allclose(fit.summary().loc["1->2"], alone.summary(), rtol=1e-4)
    assert_allclose(fit.survival(ARM, 1, of="1->2"), alone.survival(ARM, 1), rtol=1e-4)
