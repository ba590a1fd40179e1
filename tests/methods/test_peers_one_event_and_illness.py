"""Against other packages' results on real data. The data and results are kept outside the repository."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_ic as bic

FOLDER = Path(__file__).parents[3] / "shared" / "data"
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="the reference data are not beside this checkout")
SAMPLES = ["bcos", "miceData", "IR_diabetes"]
ILLNESS = "illness_death(left, right, time, dead) ~ "
PAQUID = "illness_death(l, r, t, death, ill=dementia) ~ certif + gender"


def read(name):
    return bic.read_table(FOLDER / name)


def reference(key):
    entry = json.loads((FOLDER / "reference.json").read_text())[key]
    return entry, read(entry["data"])


def two_groups(key):
    entry, data = reference(key)
    data.columns = ["left", "right", "group"]
    return entry, data.assign(x=1 * data["group"].isin(["RadChem", "ge", "male"]))


def by_transition(values):
    return [values[key] for key in sorted(values, key=lambda key: key[-2:])]


@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize(
    ("key", "kind", "baseline"),
    [
        ("weibull_ph", bic.ProportionalHazards, bic.Weibull()),
        ("aft_weibull", bic.AcceleratedFailureTime, bic.Weibull()),
        ("aft_loglogistic", bic.AcceleratedFailureTime, bic.LogLogistic()),
        ("aft_lognormal", bic.AcceleratedFailureTime, bic.LogNormal()),
        ("steps_ph", bic.ProportionalHazards, bic.Steps()),
        ("steps_po", bic.ProportionalOdds, bic.Steps()),
    ],
)
def test_regressions_match_survreg_and_icenreg(sample, key, kind, baseline):
    entry, data = two_groups(f"{key}/{sample}")
    fit = kind("interval(left, right) ~ x", data, baseline=baseline).fit()
    assert_allclose(fit.loglik, entry["loglik"], atol=1e-4, rtol=0)
    assert_allclose(fit.coef, list(entry["coef"].values()), atol=1e-4 if "se" in entry else 1e-3)
    if "se" in entry:
        assert_allclose(fit.se, list(entry["se"].values()), rtol=0.01)


@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize("algorithm", ["emicm", "em"])
def test_npmle_matches_icenreg(sample, algorithm):
    entry, data = two_groups(f"npmle/{sample}")
    curve = bic.npmle("interval(left, right) ~ 1", data, algorithm=algorithm)
    assert_allclose(curve.loglik, entry["loglik"], atol=1e-4, rtol=0)
    times = np.array(entry["right"][:-1], float)
    assert_allclose(curve.survival(times, bootstrap=0)["estimate"], 1 - np.cumsum(entry["mass"][:-1]), atol=1e-4)


def test_copula_model_matches_a_separate_implementation():
    entry, data = two_groups("informative_censoring/bcos")
    for row in entry["fits"]:
        copula = getattr(bic, row["copula"].capitalize())(row["tau"])
        fit = bic.InformativeCensoring("interval(left, right) ~ x", data, copula=copula, follow_up=60).fit()
        assert_allclose(fit.coef["event", "x"], row["event_coef"], atol=1e-4)
        assert_allclose(fit.coef["gap", "x"], row["gap_coef"], atol=2e-3)
        assert_allclose(fit.loglik, row["loglik"], atol=2e-3, rtol=0)
        assert_allclose(fit.se, [row["event_se"], row["gap_se"]], rtol=0.01)


def assert_matches(fit, entry):
    assert_allclose(fit.coef, by_transition(entry["coef"]), atol=2e-3)
    assert_allclose(fit.loglik, entry["loglik"], atol=2e-3, rtol=0)
    assert_allclose(fit.se, entry.get("hessian_se") or by_transition(entry["se"]), rtol=0.02)


@pytest.mark.parametrize("sample", ["dualrc", "dualic"])
def test_sieve_matches_coxinterval(sample):
    entry, data = reference(f"illness_death_sieve/{sample}")
    pieces = {f"{k[0]}->{k[1]}": bic.Piecewise(own["knots"][1:-1]) for k, own in entry["baseline"].items()}
    model = bic.IllnessDeath(ILLNESS + "z", data, baseline=pieces)
    assert_matches(model.fit(), entry)
    assert_allclose(model.fit(errors="profile").se, by_transition(entry["profile_se"]), rtol=0.05)


@pytest.mark.parametrize("kind", ["constant", "piecewise"])
def test_illness_death_matches_msm(kind):
    entry, data = reference(f"illness_death_{kind}/cav")
    baseline = bic.Piecewise(entry["cuts"]) if entry["cuts"] else bic.Exponential()
    fit = bic.IllnessDeath(ILLNESS + "sex + dage", data, baseline=baseline).fit()
    assert_matches(fit, entry)
    for name, rates in entry["baseline_rates"].items():
        found = fit.hazard({"sex": 0, "dage": 0}, [5, 10, 15][: len(rates)], of=f"{name[0]}->{name[1]}")
        assert_allclose(found["estimate"], rates, rtol=5e-3)


def test_weibull_illness_death_matches_smoothhazard():
    entry, data = reference("illness_death_weibull/Paq1000")
    assert_matches(bic.IllnessDeath(PAQUID, data, entry="e", baseline=bic.Weibull()).fit(), entry)


@pytest.mark.parametrize(
    ("name", "formula", "entry"), [("cav_wide.csv", ILLNESS + "sex + dage", None), ("Paq1000.csv", PAQUID, "e")]
)
@pytest.mark.filterwarnings("ignore:R-hat", "ignore:The effective sample size")  # the chain is short
def test_default_illness_death_fits_and_samples_real_data(name, formula, entry):
    model = bic.IllnessDeath(formula, read(name), entry=entry)
    fit, post = model.fit(), model.sample(500, chains=1, seed=1, progressbar=False)
    assert fit.converged
    assert post.diagnose().table.loc["divergences", "value"] == 0
    assert (abs(post.coef - fit.coef) < fit.se).all()


def test_visits_match_a_binomial_glm():
    entry, data = reference("visits_exponential/pbc_ascites")
    formula = "visits(id, stop, event) ~ logbili + albumin + age"
    fit = bic.ProportionalHazards(formula, data, baseline=bic.Exponential(), covariates_from="same_row").fit()
    assert_allclose(fit.coef, list(entry["coef"].values()), atol=1e-4)
    assert_allclose(fit.loglik, entry["loglik"], atol=1e-4, rtol=0)
    assert_allclose(fit.se, list(entry["se"].values()), rtol=0.01)


@pytest.mark.parametrize("correlation", ["independence", "ar1", "exchangeable"])
def test_pseudo_observations_match_icenreg_and_geepack(correlation):
    entry, values = reference(f"pseudo_{correlation}/bcos")
    data = two_groups("npmle/bcos")[1]
    model = bic.PseudoObservations(
        "interval(left, right) ~ x", data, transform="inside", times=entry["times"], correlation=correlation
    )
    assert_allclose(model.pseudo_values["pseudo"], values["pseudo"], atol=1e-3)
    fit = model.fit()
    assert_allclose([fit.coef["x"], fit.se["x"]], [entry["coef"]["chemo"], entry["se"]["chemo"]], atol=5e-3)
    assert_allclose(fit.report["correlation"], entry["alpha"] or 0, atol=5e-3)
