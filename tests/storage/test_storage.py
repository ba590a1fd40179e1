import json
import pickle
import subprocess
import sys
from pathlib import Path

import h5netcdf
import numpy as np
import pytest
import xarray
import zoo
from numpy.testing import assert_allclose

import bayes_ic as bic
from bayes_ic._helpers import compat
from bayes_ic._helpers.parallel import one_thread
from bayes_ic._storage import saved_file

FIXTURES = Path(__file__).parents[1] / "fixtures"


def fingerprint(name, fit):
    """Everything that a fit tells, as lists of numbers."""
    new, options = zoo.newdata(name)
    summary = fit.summary().drop(columns="prob_positive", errors="ignore")
    found = {"summary": summary, "loglik": fit.loglik, "diagnosis": fit.diagnose().table["value"]}
    found["diagnosis"] = found["diagnosis"].drop(
        ["departure from the NPMLE, in errors", "overall p-value of ppc()"], errors="ignore"
    )
    if name != "pairwise":
        found["survival"] = fit.survival(new, **options)[["estimate", "lower", "upper"]][::10]
    if name in zoo.LIKELIHOODS:
        found |= {"ppc": fit.ppc(seed=1), "residuals": fit.residuals(seed=1)[:5]}
    return {key: np.ravel(values).tolist() for key, values in found.items()}


@pytest.mark.filterwarnings("ignore::bayes_ic.ConvergenceWarning")  # the chains are short
def test_every_model_is_identical_after_loading_in_a_new_process(tmp_path):
    # The last digits of an integral over groups depend on what was evaluated before.
    fits = {f"{name}.fit": zoo.fitted(name) for name in zoo.without(zoo.MODELS, "groups")}
    for name in ("spline", "steps", "copula", "illness", "pseudo", "pairwise"):
        fits[f"{name}.sample"] = zoo.model(name).sample(50, tune=100, chains=2, seed=1, progressbar=False)
    for label, fit in fits.items():
        fit.save(tmp_path / label)
    script = f"""
import json, pathlib, sys
sys.path[:0] = {sys.path!r}
import bayes_ic as bic, test_storage
test_storage.one_thread()
fits = {{path: bic.load(path) for path in pathlib.Path({str(tmp_path)!r}).iterdir()}}
print(json.dumps({{p.name: [repr(f), test_storage.fingerprint(p.stem, f)] for p, f in fits.items()}}))
"""
    loaded = json.loads(subprocess.run([sys.executable, "-c", script], stdout=subprocess.PIPE, check=True).stdout)
    # The last bit of a sum depends on BLAS's threads, and a Dask cluster changes their number for later processes.
    with one_thread():
        for label, fit in fits.items():
            np.testing.assert_equal(loaded[label], [repr(fit), fingerprint(label.split(".")[0], fit)], label)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("format*/*.nc")), ids=lambda p: f"{p.parent.name}/{p.stem}")
def test_files_of_every_format_open_whole(path):
    fit, name = bic.load(path), path.stem.split("-")[0]
    wanted = json.loads((path.parent / "expected.json").read_text())[path.stem]
    found, refit = fingerprint(name, fit), wanted.pop("refit")
    wanted.pop("ppc", None)  # those releases checked imputed times
    for key, values in wanted.items():
        assert_allclose(found[key], values, rtol=1e-6, atol=1e-9, err_msg=key)
    assert_allclose(fit.model.fit().coef, refit, atol=1e-5)


def test_a_grid_of_format_3_opens_with_its_numbers():
    months = bic.load(FIXTURES / "format3" / "grid" / "cosmesis.nc").contrast("treatment", horizon=36)
    saved = [[-6.6889003, -10.6098354, -2.7679652], [-5.327636, -9.1797308, -1.4755411]]
    assert_allclose(months[["estimate", "lower", "upper"]], saved, rtol=1e-6)


def test_arviz_reads_the_file_which_holds_only_the_used_columns(cosmesis, tmp_path):
    fit = bic.ProportionalHazards(zoo.COSMESIS, cosmesis.assign(surname="Confidential")).fit()
    drawn = fit.posterior_predictive(seed=1).posterior_predictive["event_time"]
    fit.save(tmp_path / "fit.nc")
    content = (tmp_path / "fit.nc").read_bytes()
    assert b"surname" not in content
    assert b"Confidential" not in content
    idata = compat.arviz().from_netcdf(tmp_path / "fit.nc")
    assert_allclose(idata.posterior["coef"], fit.idata.posterior["coef"])
    assert_allclose(bic.load(tmp_path / "fit.nc").idata.posterior_predictive["event_time"], drawn)


def test_priors_transforms_and_labels_survive(tmp_path):
    data = zoo.rich_data().rename(columns={"x": "dose (mg)"}).rename(index="P{}".format)
    formula = "interval(left, right) ~ scale(`dose (mg)`) + C(site, Treatment('south')) + I(count ** 2)"
    fit = bic.ProportionalHazards(
        formula, data, priors={"I(count ** 2)": bic.Prior.ratio(0.5, 2)}, cluster="family"
    ).fit()
    fit.save(tmp_path / "fit.nc")
    loaded = bic.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    assert loaded.survival(data[:3], 1).equals(fit.survival(data[:3], 1))
    assert loaded.residuals("martingale").equals(fit.residuals("martingale"))


def test_a_fit_that_needs_code_says_so_when_saved(trial, tmp_path):
    def twice(values):
        return 2 * values

    for model in (
        bic.ProportionalHazards("interval(left, right) ~ twice(x)", trial),
        bic.PseudoObservations(zoo.TRIAL, trial, transform="inside", link=twice),
    ):
        with pytest.raises(bic.DataError, match="cannot be saved"):
            model.fit().save(tmp_path / "fit.nc")
    assert not list(tmp_path.iterdir())


def test_loading_runs_no_code_from_the_file(tmp_path):
    path, witness = tmp_path / "fit.nc", tmp_path / "witness"
    path.write_bytes((FIXTURES / "format1" / "spline-pymc6.nc").read_bytes())  # which has no checksum to fail first
    with h5netcdf.File(path, "r+") as file:
        specification = json.loads(file["bayes_ic"].attrs["specification"])
        specification["formula"] += f" + I(open({str(witness)!r}, 'w').write('x'))"
        file["bayes_ic"].attrs["specification"] = json.dumps(specification)
    with pytest.raises(bic.DataError, match="refused"):
        bic.load(path)
    assert not witness.exists()


def test_truncated_foreign_and_newer_files(tmp_path):
    path = tmp_path / "fit.nc"
    zoo.fitted("spline").save(path)
    (tmp_path / "cut.nc").write_bytes(path.read_bytes()[:20_000])
    xarray.Dataset({"a": ("b", [1])}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    for name in ("cut.nc", "foreign.nc"):
        with pytest.raises(bic.DataError, match="not a saved bayes_ic fit, or is truncated"):
            bic.load(tmp_path / name)
    with h5netcdf.File(path, "r+") as file:
        file["bayes_ic"].attrs["format"] = 99
    with pytest.raises(bic.DataError, match="format 99.*upgrade"):
        bic.load(path)


@pytest.mark.parametrize("name", ["steps", "weibull", "copula", "illness_smooth", "pseudo"])
def test_a_fit_can_travel_to_a_worker(name):
    assert pickle.loads(pickle.dumps(zoo.fitted(name))).model.fit().coef.equals(zoo.fitted(name).coef)


@pytest.mark.parametrize(
    ("kind", "details"),
    [
        ("point", {"boundary": True, "without groups": -9.5, "at bounds": [[1, -30.0]], "no cure": True}),
        ("point", {"without groups": -9.5, "nodes": 23, "no prevalent": True, "refined": True, "report": {"pairs": 3}}),
        ("points", {"scale": "theta", "priors": "yours", "r_hat": [1.0], "ess_bulk": [500.0], "ess_tail": [400.0]}),
    ],
)
def test_an_estimate_writes_the_details_of_format_3_as_it_read_them(kind, details):
    always = {"iterations": 0, "held": 0, "least": 0.5} if kind == "point" else {"seed": None, "divergences": 0}
    details = details | always | {"cautions": []}
    arrays = dict.fromkeys([kind, "covariance", "factor"], np.zeros(1))
    estimate = saved_file._decoded_estimate({"details": details}, arrays)
    assert saved_file._estimate_parts(estimate)[0]["details"] == details
