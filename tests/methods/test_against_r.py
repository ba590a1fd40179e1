"""Every kind of model against R, on the bundled data and on studies that R simulated.

tests/fixtures/r/make.R writes the studies and the results, so these tests need no R. Each result names its `peer`: a
package's function, or "optim" for a likelihood that is written out in R because no package in Debian has the model.
"""

import functools
import inspect
import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_ic as bic

FOLDER = Path(__file__).parents[1] / "fixtures" / "r"
RESULTS = json.loads((FOLDER / "results.json").read_text())["results"]
PH, PO, AFT = bic.ProportionalHazards, bic.ProportionalOdds, bic.AcceleratedFailureTime
ONE, TWO = "interval(left, right) ~ treated", "interval(left, right) ~ treated + x"
ILLNESS, STATES = "illness_death(left, right, time, dead) ~ ", "states(PTNUM, years, state) ~ donor"
FORWARD = ["1->2", "1->4", "2->3", "2->4", "3->4"]
BOTH_WAYS = ["1->2", "1->4", "2->1", "2->3", "2->4", "3->2", "3->4"]
WEIBULL, CONSTANT, HALVES = {"baseline": bic.Weibull()}, {"baseline": bic.Exponential()}, bic.Piecewise([1])
FAMILIES = {
    "exponential": bic.Exponential(),
    "weibull": bic.Weibull(),
    "lognormal": bic.LogNormal(),
    "loglogistic": bic.LogLogistic(),
}
COPULA = WEIBULL | {"gap_baseline": bic.Weibull(), "event_model": "ph", "follow_up": 60}

# From the name of each result to the model, its formula, its data and its keywords.
CASES = {
    **{f"aft_{name}": (AFT, ONE, "cosmesis", {"baseline": family}) for name, family in FAMILIES.items()},
    "aft_gamma": (AFT, TWO, "trial", {"baseline": bic.Gamma(), "entry": "entry"}),
    "aft_generalised_gamma": (AFT, TWO, "trial", {"baseline": bic.GeneralisedGamma(), "entry": "entry"}),
    "aft_sandwich": (AFT, TWO, "wards", CONSTANT),
    "ph_weibull": (PH, ONE, "cosmesis", WEIBULL),
    "ph_gompertz": (PH, TWO, "trial", {"baseline": bic.Gompertz(), "entry": "entry"}),
    "ph_spline": (PH, TWO, "trial", {"baseline": bic.Spline([1], degree=1), "entry": "entry"}),
    "ph_steps": (PH, TWO, "wards", {"baseline": bic.Steps()}),
    "ph_piecewise_offset": (PH, ONE, "wards", {"baseline": HALVES, "offset": "known"}),
    "po_loglogistic": (PO, ONE, "cosmesis", {"baseline": bic.LogLogistic()}),
    "po_steps": (PO, TWO, "wards", {"baseline": bic.Steps()}),
    "additive": (bic.AdditiveHazards, ONE, "wards", CONSTANT),
    "frequencies": (AFT, TWO, "trial", {"weights": "count"}),
    "strata_entry": (PH, TWO, "trial", WEIBULL | {"strata": "site", "entry": "entry"}),
    "time_effects": (PH, TWO, "wards", {"baseline": HALVES, "time_effects": {"treated": HALVES}}),
    "visits": (
        PH,
        "visits(id, day, ascites) ~ logbili + albumin",
        "ascites",
        CONSTANT | {"covariates_from": "previous_row"},
    ),
    "random_intercept": (PH, TWO + " + (1 | ward)", "wards", {"baseline": HALVES}),
    "gamma_frailty": (PH, TWO + " + (1 | ward)", "wards", WEIBULL | {"frailty": "gamma"}),
    "cure": (PH, TWO, "cure", WEIBULL | {"cure": "treated"}),
    "prevalent": (
        PH,
        "interval(left, right, at_entry=at_entry) ~ treated + x",
        "prevalent",
        WEIBULL | {"prevalent": "treated"},
    ),
    "assay": (PH, "visits(id, time, result) ~ treated", "assay", WEIBULL | {"assay": bic.Assay(None, None)}),
    "delays": (
        AFT,
        "interval(left, right, origin=(first, last)) ~ treated",
        "outbreak",
        {"baseline": bic.LogNormal(), "cutoff": "cutoff"},
    ),
    "competing_risks": (bic.CompetingRisks, "interval(left, right, cause=cause) ~ treated", "causes", CONSTANT),
    "multi_state": (bic.MultiState, STATES, "cav", {"transitions": BOTH_WAYS, "exact": [4], "shared": ["donor"]}),
    "misclassified": (
        bic.MultiState,
        STATES,
        "cav",
        {"transitions": FORWARD, "exact": [4], "shared": ["donor"], "misclassified": ["1->2", "2->1", "2->3", "3->2"]},
    ),
    "illness_constant": (bic.IllnessDeath, ILLNESS + "dage", "heart_transplant", CONSTANT),
    "illness_forward": (bic.IllnessDeath, ILLNESS + "treated", "illness", WEIBULL),
    "illness_reset": (bic.IllnessDeath, ILLNESS + "treated", "illness", WEIBULL | {"clock": "reset"}),
    **{
        f"copula_{family.__name__.lower()}": (
            bic.InformativeCensoring,
            ONE,
            "cosmesis",
            COPULA | {"copula": family(0.25)},
        )
        for family in (bic.Gumbel, bic.Clayton, bic.Frank)
    },
    **{
        f"pseudo_{correlation}": (
            bic.PseudoObservations,
            "censored(time, event) ~ treated + x",
            "exact",
            {"times": [0.4, 0.8, 1.2], "correlation": correlation},
        )
        for correlation in ("independence", "exchangeable", "ar1")
    },
    "pairwise": (bic.PairwiseCox, ONE, "cosmesis", {}),
    "dropout": (
        bic.InformativeDropout,
        ONE,
        "dropout",
        WEIBULL | {"dropout_baseline": bic.Weibull(), "end": 2, "dropout": "dropout", "copula": bic.Clayton(1 / 3)},
    ),
    "symptoms": (
        bic.InformativeVisits,
        "visits(id, time, status) ~ treated",
        "symptoms",
        WEIBULL | {"visit_baseline": bic.Exponential(), "end": 2, "ratio": 4},
    ),
}


def read(name):
    if name == "cosmesis":
        return bic.datasets.breast_cosmesis().assign(treated=lambda rows: 1 * (rows["treatment"] == "RCT"))
    if name == "ascites":  # those who were assessed at every visit
        return bic.datasets.ascites().loc[lambda rows: rows["id"].isin(RESULTS["visits"]["ids"])]
    if name == "heart_transplant":
        return bic.datasets.heart_transplant()
    if name == "cav":  # the grades as they were read, which may improve
        return pd.read_csv(Path(bic.datasets.__file__).with_name("cav.csv")).eval("donor = (dage - 30) / 10")
    data = pd.read_csv(FOLDER / f"{name}.csv")
    return data.assign(known=-data["x"] / 2) if name == "wards" else data


@functools.cache
def fitted(name):
    kind, formula, data, keywords = CASES[name]
    return kind(formula, read(data), **keywords).fit()


def having(key):
    return [name for name in CASES if key in RESULTS[name]]


def test_every_model_has_a_peer():
    models = {found for name in bic.__all__ if inspect.isclass(found := getattr(bic, name)) and hasattr(found, "fit")}
    assert {kind for kind, *_ in CASES.values()} == models


@pytest.mark.parametrize("name", CASES)
def test_estimates_errors_and_likelihoods(name):
    fit, peer = fitted(name), RESULTS[name]
    assert fit.converged
    assert_allclose(fit.coef, peer["coef"], atol=2e-4, rtol=0)
    if "se" in peer:
        assert_allclose(fit.se, peer["se"], rtol=2e-3)
    if "loglik" in peer:
        assert_allclose(fit.loglik, peer["loglik"], atol=1e-4, rtol=0)
    for parameter, value in peer.get("parameters", {}).items():
        estimates = fit.parameters()["estimate"]
        (found,) = estimates[estimates.index.get_level_values(-1).str.startswith(parameter)]
        assert_allclose(found, value, rtol=1e-3)


@pytest.mark.parametrize("name", having("sandwich_se"))
def test_sandwich_errors(name):
    assert_allclose(fitted(name).model.fit(errors="sandwich").se, RESULTS[name]["sandwich_se"], rtol=2e-3)


@pytest.mark.parametrize("name", having("medians"))
def test_medians(name):
    assert_allclose(fitted(name).quantile({"treated": [0, 1]})["estimate"], RESULTS[name]["medians"], rtol=1e-4)


@pytest.mark.parametrize("name", having("transition_probabilities"))
def test_transition_probabilities(name):
    found = fitted(name).transition_probabilities({"donor": 0}, RESULTS[name]["times"])
    assert_allclose(found["estimate"], RESULTS[name]["transition_probabilities"], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "response", "data"),
    [("npmle", "interval(left, right)", "cosmesis"), ("kaplan_meier", "censored(time, event)", "exact")],
)
def test_nonparametric_survival(name, response, data):
    found = bic.npmle(f"{response} ~ 1", read(data)).survival(RESULTS[name]["times"], bootstrap=0)
    assert_allclose(found["estimate"], RESULTS[name]["survival"], atol=1e-5)


def test_nonparametric_incidences():
    curve, peer = bic.npmle("censored(time, event, cause=cause) ~ 1", read("exact")), RESULTS["aalen_johansen"]
    assert_allclose(curve.cumulative_incidence(peer["times"], bootstrap=0)["estimate"], peer["incidence"], atol=1e-5)
