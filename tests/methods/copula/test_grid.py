"""A sensitivity grid answers what its fits answer, and reaches a table, a figure and a file."""

import json

import h5netcdf
import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import zoo
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize, stats

import bayes_ic as bic
from bayes_ic import cli
from bayes_ic._models.copula.likelihood import Dependence
from bayes_ic._storage import saved_file

ARMS = {"treatment": ["RT", "RCT"]}
LIMITS = ["estimate", "lower", "upper"]
TAUS = [-0.3, 0, 0.4, 0.8]
CONSTANT = dict.fromkeys(("baseline", "gap_baseline"), bic.Exponential())


def model(copula, data=None, formula=zoo.COSMESIS, **options):
    data = bic.datasets.breast_cosmesis() if data is None else data
    return bic.InformativeCensoring(formula, data, copula=copula, follow_up=60, event_model="ph", **options)


def months(fit):
    return fit.contrast("treatment", horizon=36)


@pytest.fixture(scope="module")
def grid():
    return model(bic.Frank(0)).sensitivity(TAUS, ["frank", "gumbel"])


@pytest.fixture
def troubled(monkeypatch):
    """A grid whose fit at 0.2 raises an error, and whose fits between 0.3 and 0.7 do not converge."""
    estimate = Dependence.estimate

    def failing(self, weak, errors):
        if self.copula.tau == 0.2:
            raise np.linalg.LinAlgError("singular")
        found = estimate(self, weak, errors)
        if 0.3 < self.copula.tau < 0.7:
            found.converged = False
            found.problems = ["It stopped."]
        return found

    monkeypatch.setattr(Dependence, "estimate", failing)
    with pytest.warns(bic.ConvergenceWarning, match="Frank tau = 0.2, 0.4: The fit failed with LinAlgError"):
        return model(bic.Frank(0)).sensitivity([0, 0.2, 0.4, 0.8])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_every_row_is_that_of_the_single_fit(grid):
    single = model(bic.Gumbel(0.4)).fit()
    for name, options in [
        ("rmst", {"newdata": ARMS, "horizon": 36, "start": 6}),
        ("quantile", {"q": [0.2, 0.3], "of": "gap", "level": 0.9}),
        ("hazard", {"newdata": ARMS, "times": 12}),
        ("contrast", {"variable": "treatment", "times": 24, "horizon": 36, "q": 0.2, "scale": "ratio"}),
    ]:
        table = getattr(grid, name)(**options)
        assert list(table)[:2] == ["copula", "tau"]
        rows = table.query("copula == 'gumbel' and tau == 0.4").iloc[:, 2:].reset_index(drop=True)
        assert_frame_equal(rows, getattr(single, name)(**options), rtol=1e-6)
    ratios = ["hazard_ratio", "ratio_lower", "ratio_upper"]
    assert_allclose(grid.table.query("copula == 'gumbel' and tau == 0.4")[ratios], single.summary()[ratios])


@pytest.mark.parametrize(
    ("of", "null", "crossed", "change"),
    [
        (months, None, 0, "negative below"),
        (lambda fit: fit.contrast("treatment", times=24, scale="ratio"), None, 1, "less than 1 below"),
        (lambda fit: months(fit).iloc[0], -2, -2, "less than -2 below"),
    ],
)
def test_the_conclusion_of_single_fits_changes_at_the_tipping_point(grid, of, null, crossed, change):
    row = grid.tipping_point(of=of, null=null).iloc[0]
    assert row["change"] == f"{change}, inconclusive above"
    below, above = (np.ravel(of(model(bic.Frank(row["tau"] + step)).fit())["upper"]) for step in (-0.001, 0.001))
    assert below < crossed < above


def test_mistakes_in_asking_are_explained(grid):
    for options, message in [
        ({"of": lambda fit: fit.contrast("treatment")}, "one number"),
        ({"of": lambda fit: 3}, "`lower` and `upper`"),
        ({"of": "gap"}, "function of a fit"),
        ({"of": months, "term": "treatment"}, "not both"),
        ({"null": 1}, "goes with of="),
        ({"term": "treatmnt"}, "Did you mean"),
    ]:
        with pytest.raises(bic.DataError, match=message):
            grid.tipping_point(**options)
    with pytest.raises(bic.DataError, match="priors="):
        model(bic.Frank(0)).sensitivity([0, 0.1], priors="strong")


@pytest.mark.filterwarnings("ignore:Some right bounds")
def test_the_average_of_a_contrast_has_the_limits_of_the_mixture():
    data = bic.simulate.informative_censoring(1500, copula=bic.Frank(0.3), beta=1.5, seed=1)
    data["x"] = np.round(-np.log(data["event_time"]) + np.random.default_rng(1).normal(size=len(data)))
    options = {"copula": bic.Frank(0), "follow_up": "follow_up", "event_model": "ph"} | CONSTANT
    grid = bic.InformativeCensoring("interval(left, right) ~ z + x", data, **options).sensitivity([0, 0.6])
    weights = np.array([0.25, 0.75])
    average = grid.average({0: 1, 0.6: 3})
    for name, options in [
        ("contrast", {"variable": "z", "horizon": 1}),
        ("survival", {"times": 0.4}),
        ("quantile", {}),
    ]:
        estimates, lower, upper = getattr(grid, name)(**options)[LIMITS].to_numpy().T
        parts = stats.norm(estimates, (upper - lower) / 3.92)
        expected = [optimize.brentq(lambda x: weights @ parts.cdf(x) - p, -1, 1) for p in (0.025, 0.975)]  # noqa: B023
        row = getattr(average, name)(**options).iloc[0]
        assert row["estimate"] == pytest.approx(weights @ estimates)
        assert_allclose(row[["lower", "upper"]].to_numpy(float), expected, atol=0.3 * parts.std().mean())


def test_the_print_and_the_tables_show_ratios_by_tau_with_the_tipping_point(grid):
    row = grid.fits["frank", 0.4].summary().loc["event"].iloc[0]
    cell = f"{row['hazard_ratio']:.2f} ({row['ratio_lower']:.2f} to {row['ratio_upper']:.2f})"
    tipping = [f"{tau:.2f}" for tau in grid.tipping_point()["tau"]]
    table = bic.results_table(grid)
    assert table.index.tolist() == ["tau = -0.3", "tau = 0", "tau = 0.4", "tau = 0.8", "Tipping point"]
    assert table.loc["tau = 0.4", "Frank: hazard ratio (95% CI)"] == cell
    assert table.iloc[-1].tolist() == tipping
    assert "treatment RCT vs RT" in table.to_latex()
    assert all(text in shown for text in (cell, *tipping) for shown in (repr(grid), grid._repr_html_()))
    gap = grid.fits["frank", 0.4].summary().loc["gap"].iloc[0]["hazard_ratio"]
    with pytest.warns(UserWarning, match="biased for the gap's effects"):
        assert grid.results_table(part="gap").iloc[2, 0].startswith(f"{gap:.2f}")
    assert "restricted mean to 36 (95% CI)" in grid.results_table(of=months).columns[0]
    both = bic.results_table({"One": grid.fits["frank", 0.4], "Mixed": grid.average({0.4: 1}, copula="frank")})
    assert both.iloc[0, 2].startswith(cell[:4])


def test_each_copula_has_a_panel_with_a_ratio_axis_and_its_tipping_point(grid):
    panels = grid.plot()
    assert [panel.get_title() for panel in panels] == ["Frank copula", "Gumbel copula"]
    assert panels[0].get_yscale() == "log"
    assert panels[0].get_ylabel().startswith("Hazard ratio")
    assert_allclose(panels[0].lines[1].get_ydata(), grid.table.query("copula == 'frank'")["hazard_ratio"][::2])
    marks = [line.get_xydata()[0] for panel in panels for line in panel.lines if line.get_marker() == "D"]
    assert_allclose(marks, [[tau, 1] for tau in grid.tipping_point()["tau"]])
    assert_allclose(
        grid.plot(of=months)[1].lines[1].get_ydata(), grid.contrast("treatment", horizon=36)["estimate"][4:]
    )
    axes = plt.subplots()[1]
    assert grid.plot(ax=axes) is axes


def test_survival_has_a_panel_for_each_arm_with_the_range_around_independence(grid):
    panels = model(bic.Frank(0)).sensitivity([0.4, 0.8]).plot_survival(ARMS)
    times, centre = panels[1].lines[0].get_data()
    curves = grid.survival({"treatment": "RCT"}, times[50]).query("copula == 'frank' and tau >= 0")["estimate"]
    assert centre[50] == pytest.approx(curves.iloc[0])
    band = panels[1].collections[0].get_paths()[0].vertices
    assert_allclose(np.unique(band[band[:, 0] == times[50], 1]), [curves.min(), curves.max()])
    assert len(grid.plot_survival(ARMS, plt.subplots(1, 2)[1])) == 2


def test_a_term_with_several_coefficients_has_a_block_and_a_row_of_panels_for_each(cosmesis):
    data = cosmesis.assign(arm=np.array(list("abc"))[np.arange(94) % 3])
    grid = model(bic.Frank(0), data, "interval(left, right) ~ arm", **CONSTANT).sensitivity([0, 0.3])
    assert grid.plot("arm").shape == (2,)
    assert bic.results_table(grid).index[3] == "arm c vs a: tau = 0"
    with pytest.raises(bic.DataError, match="Choose one"):
        grid.tipping_point("arm")


@pytest.mark.filterwarnings("ignore:The fits at Frank tau = 0.2, 0.4 did not converge")
def test_a_failed_fit_loses_no_other_and_is_named(troubled, grid, tmp_path):
    assert troubled.table["converged"][::2].tolist() == [True, False, False, True]
    with pytest.warns(UserWarning, match="Frank tau = 0.2, 0.4"):
        table = troubled.contrast("treatment", horizon=36)
    assert table["estimate"].isna().tolist() == [False, True, True, False]
    assert table["estimate"][3] == pytest.approx(months(grid.fits["frank", 0.8])["estimate"][0])
    diagnosis = troubled.diagnose()
    assert not diagnosis.ok
    assert "0.2, 0.4" in diagnosis.verdict
    assert "singular" in diagnosis.table.loc[("frank", 0.2), "verdict"]
    assert "WARNING: At Frank tau = 0.2, 0.4" in repr(troubled)
    with pytest.warns(UserWarning, match="only interpolated"):
        assert 0 < troubled.tipping_point()["tau"][0] < 0.8
    with pytest.raises(bic.DataError, match="no fit at Frank tau = 0.2"):
        troubled.average({0: 1, 0.2: 1})
    assert np.isfinite(troubled.average({0: 1, 0.8: 1}).coef).all()
    troubled.save(tmp_path / "grid.nc")
    loaded = bic.load(tmp_path / "grid.nc")
    assert_frame_equal(loaded.table, troubled.table)
    assert loaded.failures == troubled.failures


@pytest.mark.filterwarnings("ignore::UserWarning")  # the chains are short
def test_a_sampled_grid_is_the_same_on_any_number_of_workers_and_after_loading(tmp_path):
    options = {"draws": 150, "tune": 100, "chains": 1, "seed": 1, "progressbar": False}
    sampled = model(bic.Frank(0), **CONSTANT).sensitivity([0, 0.5], method="sample", **options)
    with joblib.parallel_config(backend="threading"):
        parallel = model(bic.Frank(0), **CONSTANT).sensitivity([0, 0.5], method="sample", n_jobs=2, **options)
    assert_frame_equal(parallel.table, sampled.table, check_exact=True)
    single = model(bic.Frank(0.5), **CONSTANT).sample(**options)
    contrasts = sampled.contrast("treatment", horizon=36)
    assert_allclose(contrasts[LIMITS][1:], months(single)[LIMITS])
    sampled.save(tmp_path / "grid.nc")
    loaded = bic.load(tmp_path / "grid.nc")
    assert_frame_equal(loaded.contrast("treatment", horizon=36), contrasts, check_exact=True)
    assert "CrI" in repr(loaded)
    limits = sampled.rmst({"treatment": "RCT"}, 36)["lower"]
    tipping = loaded.tipping_point(of=lambda fit: fit.rmst({"treatment": "RCT"}, 36), null=limits.mean())
    assert 0 < tipping["tau"][0] < 0.5


def test_a_saved_grid_opens_whole_without_refitting(grid, tmp_path, monkeypatch):
    path = tmp_path / "grid.nc"
    path.touch(0o600)
    grid.save(path)
    assert path.stat().st_mode & 0o777 == 0o600
    with monkeypatch.context() as patched:
        patched.setattr(Dependence, "maximise", None)
        loaded = bic.load(path)
    assert_frame_equal(loaded.table, grid.table, check_exact=True)
    assert_frame_equal(loaded.rmst(ARMS, 36), grid.rmst(ARMS, 36), check_exact=True)
    assert_frame_equal(loaded.tipping_point(), grid.tipping_point())
    assert "Gumbel copula with tau = 0.4" in repr(loaded.fits["gumbel", 0.4])
    content = path.read_bytes()
    path.write_bytes(content[:2000] + bytes([content[2000] ^ 1]) + content[2001:])
    with pytest.raises(bic.DataError, match="damaged"):
        bic.load(path)


@pytest.mark.parametrize(
    "change",
    [
        lambda saved: saved.update(formula="interval(left, right) ~ I(open('ran', 'w'))"),
        lambda saved: saved["grid"].update(method="build"),
        lambda saved: saved["grid"]["points"].pop(),
    ],
)
def test_a_changed_grid_is_refused_even_with_a_new_checksum(grid, change, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid.save("grid.nc")
    with h5netcdf.File("grid.nc", "a") as file:
        group = file["bayes_ic"]
        specification = json.loads(group.attrs["specification"])
        change(specification)
        group.attrs["specification"] = json.dumps(specification)
        arrays = {name: values[...] for name, values in group.variables.items()}
        group.attrs["checksum"] = saved_file._checksum(json.dumps(specification), arrays)
    content = (tmp_path / "grid.nc").read_bytes().split(b"bayes_ic sha256:")[0]
    with open("grid.nc", "wb+") as file:
        file.write(content)
        saved_file.integrity.append_checksum(file)
    with pytest.raises(bic.DataError, match="open|method=|more estimates"):
        bic.load("grid.nc")
    assert not (tmp_path / "ran").exists()


def test_the_command_runs_a_grid_and_writes_its_table_figure_and_file(grid, cosmesis, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cosmesis.to_csv("trial.csv", index=False)
    command = [
        "sensitivity",
        "trial.csv",
        zoo.COSMESIS,
        "--follow-up",
        "60",
        "--event-model",
        "ph",
        "--tau",
        "-0.3",
        "0.8",
    ]
    contrast = ["--contrast", "treatment", "--horizon", "36"]
    assert cli.main([*command, *contrast, "--json", "--table", "t.md", "--plot", "p.png", "--out", "g.nc"]) == 0
    printed = json.loads(capsys.readouterr().out)
    expected = grid.contrast("treatment", horizon=36)["estimate"][[0, 3]]
    assert_allclose(pd.DataFrame(printed["effects"])["estimate"].abs(), expected.abs(), rtol=1e-5)
    assert printed["tipping_points"][0]["tau"] == pytest.approx(grid.tipping_point(of=months)["tau"][0], abs=1e-4)
    assert "Tipping point" in (tmp_path / "t.md").read_text()
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    assert len(bic.load("g.nc").fits) == 2
    assert cli.main([*command, "--horizon", "36"]) == 2
    assert "--contrast" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:With only 8 clusters")
def test_an_average_of_one_fit_is_that_fit_with_few_clusters():
    data = bic.datasets.breast_cosmesis()
    data["centre"] = np.arange(len(data)) % 8
    options = {"copula": bic.Frank(0.2), "follow_up": 60, "event_model": "ph", "cluster": "centre"}
    clustered = bic.InformativeCensoring("interval(left, right) ~ treatment", data, **options).sensitivity([0, 1e-4])
    fit = clustered.fits["frank", 0]
    limits = ["estimate", "lower", "upper"]
    for predict in (
        lambda of: of.summary(),
        lambda of: of.survival(times=24),
        lambda of: of.contrast("treatment", times=24),
    ):
        own = predict(fit)[limits]
        np.testing.assert_allclose(predict(clustered.average({0: 1}))[limits], own)
        np.testing.assert_allclose(predict(clustered.average({0: 1, 1e-4: 1}))[limits], own, atol=1e-3)


def test_too_many_draws_are_refused_before_any_fit(monkeypatch):
    data = bic.datasets.breast_cosmesis()
    model = bic.InformativeCensoring("interval(left, right) ~ treatment", data, copula=bic.Frank(0.2), follow_up=60)
    monkeypatch.setattr(model._description.problem.independence, "maximum", None)
    with pytest.raises(bic.DataError, match="draws=2,000,000 is above the limit"):
        model.sensitivity([0, 0.2], method="sample", draws=2_000_000)
