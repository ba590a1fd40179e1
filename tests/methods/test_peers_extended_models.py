"""Groups, states, causes, cure and delays against other packages' results, which are kept outside the repository."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_ic as bic

FOLDER = Path(__file__).parents[3] / "shared" / "data"
FILE = FOLDER / "reference_more.json"
pytestmark = pytest.mark.skipif(not FILE.is_file(), reason="the reference data are not beside this checkout")
ENTRIES = json.loads(FILE.read_text()) if FILE.is_file() else {}
PH, AFT = bic.ProportionalHazards, bic.AcceleratedFailureTime
RESCALED = {
    "areds.csv": ["severity = severity - 6", "age = (age - 70) / 10"],
    "mastitis.csv": ["left = left / 100", "right = right / 100", "id = cow"],
    "smoking.csv": ["duration = (duration - 30) / 10", "cigarettes = (cigarettes - 25) / 10"],
    "bcos.csv": ["chemo = treatment == 'RadChem'"],
    "IR_diabetes.csv": ["male = gender == 'male'"],
    "cav_panel.csv": ["dage10 = (dage - 30) / 10"],
    "aids_transfusion.csv": ["cutoff = 8 - infect"],
}


def keys(*beginnings):
    return [key for key in ENTRIES if key.startswith(beginnings)]


def reference(key):
    """The entry, at the exact optimum where the peer rounds or stops short of it, and its data."""
    entry = ENTRIES[key] | ENTRIES[key]["extra"].get("own_optimum", {})
    data = bic.read_table(FOLDER / entry["data"])
    for assignment in RESCALED.get(entry["data"], []):
        data = data.eval(assignment)
    return entry, data.astype(dict.fromkeys(data.select_dtypes(bool), int))


def covariates(entry, data):
    return " + ".join(name for name in entry["coef"] if name in data) or "1"


def assert_matches(fit, entry, names, *, sign=1, loglik=None, atol=1e-3, rtol=0.02):
    assert fit.converged
    assert_allclose(fit.loglik, loglik or entry["loglik"], atol=1e-3, rtol=0)
    assert_allclose(sign * fit.coef, [entry["coef"][name] for name in names], atol=atol, rtol=0)
    assert_allclose(fit.se, [entry["se"][name] for name in names], rtol=rtol)


def assert_logarithm(row, entry, name, atol=1e-3, rtol=0.02):
    assert_allclose(np.log(row["estimate"]), entry["coef"][name], atol=atol, rtol=0)
    assert_allclose(row["se"] / row["estimate"], entry["se"][name], rtol=rtol)


@pytest.mark.parametrize("key", keys("frailty"))
def test_random_effects_match_frailtypack_and_lme4(key):
    entry, data = reference(key)
    _, frailty, shape = key.split("/")[0].split("_")
    breaks = entry["extra"].get("breaks")
    baseline = bic.Piecewise(breaks[1:-1]) if breaks else getattr(bic, shape.capitalize())()
    formula = f"interval(left, right) ~ {covariates(entry, data)} + (1 | id)"
    fit = PH(formula, data, baseline=baseline, frailty=frailty).fit()
    assert_matches(fit, entry, fit.coef.index, rtol=0.01)
    spread = fit.parameters().iloc[0]
    if frailty == "gamma":
        assert_allclose(spread["estimate"], entry["coef"]["theta"], atol=1e-3)
        assert_allclose(spread["se"], entry["se"]["theta"], rtol=0.01)
    else:
        assert_logarithm(spread, entry, "log_sd", rtol=0.01)


def probabilities(entry, names):
    """The peer's matrices from time 0: the covariates, the times and the values."""
    for value in (0, 1):
        if matrices := entry["extra"].get(f"P_0_to_t_covariates_{value}"):
            yield dict.fromkeys(names, value) or None, list(map(float, matrices)), np.array(list(matrices.values()))


@pytest.mark.parametrize("key", keys("markov"))
def test_multi_state_models_match_msm(key):
    entry, data = reference(key)
    extra, pairs = entry["extra"], [name.split(":") for name in entry["coef"]]
    moves, names = [move for name, move in pairs if name == "log_q"], {name for name, _ in pairs if name in data}
    options = {"exact": [] if "panel_death" in key else [4]}
    if "censored" in key:
        data, options["censored"] = data.assign(state=data["state_censored"]), {98: [2, 3], 99: [1, 2, 3]}
    if "cuts" in extra:
        options["baseline"] = bic.Piecewise([extra["cuts"]])
    if "time_dependent" in key:
        options["covariates_from"] = "previous_row"
    formula = "states(id, years, state) ~ " + (" + ".join(names) or "1")
    fit = bic.MultiState(formula, data, transitions=[move.replace(">", "->") for move in moves], **options).fit()
    assert_matches(fit, entry, [f"{term}:{part.replace('->', '>')}" for part, term in fit.coef.index], atol=2e-3)
    for move in moves:
        assert_logarithm(fit.parameters().loc[move.replace(">", "->")].iloc[0], entry, f"log_q:{move}", 2e-3)
    for newdata, times, matrices in probabilities(entry, names):
        assert_allclose(fit.transition_probabilities(newdata, times)["estimate"], matrices.ravel(), atol=1e-3)
    if stays := extra.get("time_in_state_from_1"):
        newdata = dict.fromkeys(names, 0) or None
        assert_allclose(fit.mean_sojourn(newdata)["estimate"], extra["mean_sojourn_covariates_0"], rtol=1e-3)
        assert_allclose(fit.time_in_state(newdata, stays["horizon"])["estimate"], stays["value"], atol=1e-3)


@pytest.mark.parametrize("key", keys("competing_covariates", "competing_piecewise"))
def test_competing_risks_match_msm(key):
    entry, data = reference(key)
    if "menopause" in key:
        data = data.assign(left=np.maximum(data["left"] - 25, 0), right=data["right"] - 25)
    names, cut = [name for name in ["ccr5_wm"] if name in data], entry["extra"].get("cuts")
    formula = "interval(left, right, cause=cause) ~ " + (" + ".join(names) or "1")
    fit = bic.CompetingRisks(formula, data, baseline=bic.Piecewise([cut]) if cut else bic.Exponential()).fit()
    assert_matches(fit, entry, [f"{term}:1>{int(cause) + 1}" for cause, term in fit.coef.index], atol=2e-3)
    for newdata, times, matrices in probabilities(entry, names):
        assert_allclose(fit.cumulative_incidence(newdata, times)["estimate"], matrices[:, 0, 1:].ravel(), atol=1e-3)


def test_nonparametric_incidences_match_mlecens():
    entry, data = reference("competing_npmle/menopause")
    curve, extra = bic.npmle("interval(left, right, cause=cause) ~ 1", data), entry["extra"]
    assert_allclose(curve.loglik, entry["loglik"], atol=1e-3, rtol=0)
    expected = np.column_stack([extra["cif_operative"], extra["cif_natural"]]).ravel()
    assert_allclose(curve.cumulative_incidence(extra["ages"], bootstrap=0)["estimate"], expected, atol=1e-3)


@pytest.mark.parametrize("key", keys("cure_llogis", "cure_lnorm", "cure_weibull"))
@pytest.mark.filterwarnings("ignore:Follow-up is too short", "ignore:There are too few events")  # true of smoking
def test_cure_models_match_flexsurvcure(key):
    entry, data = reference(key)
    families = {"llogis": (AFT, bic.LogLogistic()), "lnorm": (AFT, bic.LogNormal()), "weibullPH": (PH, bic.Weibull())}
    kind, baseline = families[key.split("/")[0].split("_")[1]]
    cure, latency = (
        " + ".join(name for name in data if f"{part}:{name}" in entry["coef"]) or "1" for part in ("cure", "latency")
    )
    fit = kind(f"interval(left, right) ~ {latency}", data, baseline=baseline, cure=cure).fit()
    assert_matches(fit, entry, [f"{part.replace('event', 'latency')}:{term.lower()}" for part, term in fit.coef.index])


@pytest.mark.parametrize("key", keys("gamma", "gengamma", "gompertz"))
@pytest.mark.filterwarnings("ignore:Nobody is right-censored")  # the diabetes study has exact times
def test_further_families_match_flexsurv(key):
    entry, data = reference(key)
    kind, baseline, sign, name = {
        "gamma": (AFT, bic.Gamma(), -1, "shape"),
        "gengamma": (AFT, bic.GeneralisedGamma(), 1, "sigma"),
        "gompertz": (PH, bic.Gompertz(), 1, "rate"),
    }[key.split("/")[0]]
    fit = kind(f"interval(left, right) ~ {covariates(entry, data)}", data, baseline=baseline).fit()
    assert_matches(fit, entry, fit.coef.index, sign=sign)
    assert_logarithm(fit.parameters().loc[name], entry, name)


def truncated_gamma_errors(entry, data):
    """By quadrature and second differences. Those on file are 10% below these, and the peer's are 3% above."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    origins = data[["EL"]].to_numpy() + np.outer(data["ER"] - data["EL"], (nodes + 1) / 2)

    def loglik(logs):
        law = stats.gamma(np.exp(logs[0]), scale=np.exp(logs[1]))
        left, right, cutoff = (
            law.sf(data[[name]].to_numpy() - origins) @ weights / 2 for name in ("SL", "SR", "cutoff")
        )
        return np.log((left - right) / (1 - cutoff)).sum()

    at, steps = np.array(list(entry["coef"].values())), 1e-3 * np.eye(2)
    falls = [
        [loglik(at + a - b) + loglik(at - a + b) - loglik(at + a + b) - loglik(at - a - b) for a in steps]
        for b in steps
    ]
    return dict(zip(entry["coef"], 2e-3 * np.sqrt(np.linalg.inv(falls).diagonal()), strict=True))


@pytest.mark.parametrize("key", keys("doubly"))
def test_uncertain_origins_match_coarsedatatools_and_primarycensored(key):
    entry, data = reference(key)
    baseline = next(own() for own in (bic.Gamma, bic.LogNormal, bic.Weibull) if own.__name__.lower() in key)
    if "truncated_gamma" in key:
        entry["se"] = truncated_gamma_errors(entry, data)
    if "type" in data:  # the peer takes such a row as one interval of the delay
        single = data["type"] == 1
        data.loc[single, "SL"] -= data["ER"]
        data.loc[single, "SR"] -= data["EL"]
        data.loc[single, ["EL", "ER"]] = 0
    formula = f"interval(SL, SR, origin=(EL, ER)) ~ {covariates(entry, data)}"
    fit = AFT(formula, data, baseline=baseline, cutoff="cutoff" if "truncated" in key else None).fit()
    assert_matches(fit, entry, fit.coef.index, loglik=entry["extra"].get("loglik_with_uniform_density"))
    for name, row in fit.parameters().iterrows():
        if name == "meanlog":
            assert_allclose(row["estimate"], entry["coef"][name], atol=1e-3)
        else:
            assert_logarithm(row, entry, f"log_{name}")


@pytest.mark.parametrize("key", [key for key in keys("right_truncated") if key.endswith("children")])
def test_right_truncation_matches_flexsurv(key):
    entry, data = reference(key)
    data = data.query("adult == 0").assign(before=lambda rows: rows["induct"] - 0.25 * ("interval" in key))
    kind, baseline = (AFT, bic.Gamma()) if "gamma" in key else (PH, bic.Weibull())
    fit = kind("interval(before, induct) ~ 1", data, baseline=baseline, cutoff="cutoff").fit()
    assert_matches(fit, entry, [])
    assert_logarithm(fit.parameters().loc["shape"], entry, "shape")


def test_right_truncation_with_a_covariate_matches_flexsurv():
    entry, data = reference("right_truncated_interval_lnorm/ebola")
    data = data.dropna(subset="female")
    data[["SL", "SR", "cutoff"]] = data[["SL", "SR", "cutoff"]].sub(data["EL"] + 0.5, axis=0).clip(lower=0)
    fit = AFT("interval(SL, SR) ~ female", data, baseline=bic.LogNormal(), cutoff="cutoff").fit()
    assert_matches(fit, entry, ["female"])
    assert_logarithm(fit.parameters().loc["sdlog"], entry, "sdlog")


def test_the_truncated_npmle_matches_lynden_bell():
    entry, data = reference("right_truncated_npmle/aids_transfusion")
    curve = bic.npmle("interval(induct, induct) ~ 1", data.query("adult == 1"), cutoff="cutoff")
    found = curve.survival(entry["extra"]["time"], bootstrap=0)["estimate"]
    assert_allclose(found, entry["extra"]["survival"], atol=1e-3)


def test_truncated_data_without_a_maximum_are_told_to_use_priors():
    data = reference("right_truncated_unidentified/aids_transfusion")[1]
    with pytest.warns(bic.ConvergenceWarning, match="prior"):
        fit = AFT("interval(induct, induct) ~ 1", data, baseline=bic.Gamma(), cutoff="cutoff").fit()
    assert not fit.converged
