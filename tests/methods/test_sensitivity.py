"""A grid over any assumptions of any model: its fits, its map, its tipping line and its file."""

import json
from pathlib import Path

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import zoo
from matplotlib.contour import ContourSet
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayes_ic as bic
from bayes_ic import cli
from bayes_ic._models.sensitivity.result import vary

COSMESIS = bic.datasets.breast_cosmesis()
TERM = "treatment[T.RCT]"
LIMITS = ["estimate", "lower", "upper"]


def shrunk(centre=0.0, scale=1.0, baseline=None):
    prior = bic.Prior("Normal", mu=centre, sigma=scale)
    return bic.ProportionalHazards(zoo.COSMESIS, COSMESIS, baseline=baseline or bic.Weibull(), priors={"coef": prior})


def by_arm(control=0, treated=0):
    copula = {"RT": bic.Frank(control), "RCT": bic.Frank(treated)}
    return bic.InformativeCensoring(
        zoo.COSMESIS, COSMESIS, copula=copula, by="treatment", follow_up=60, event_model="ph"
    )


def of_rows(rows, baseline):
    return bic.ProportionalHazards(zoo.COSMESIS, COSMESIS[:rows], baseline=baseline)


@pytest.fixture(scope="module")
def priors():
    return bic.sensitivity(shrunk, centre=[-0.6, -0.3, 0, 0.3], scale=[0.2, 0.3, 0.4, 0.6])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_each_point_is_the_single_fit(priors):
    single = shrunk(0.3, 0.4).fit()
    assert list(priors.table)[:4] == ["centre", "scale", "term", "estimate"]
    assert_allclose(priors.table.query("centre == 0.3 and scale == 0.4")[LIMITS], single.summary()[LIMITS])
    curves = priors.survival(times=24).query("centre == 0.3 and scale == 0.4")
    assert_allclose(curves[LIMITS], single.survival(times=24)[LIMITS])
    assert priors.diagnose().table.index.names == ["centre", "scale"]
    mixed = priors.average({(0, 0.2): 1, (0.3, 0.4): 3})
    assert_allclose(mixed.coef, 0.25 * shrunk(0, 0.2).fit().coef + 0.75 * single.coef)
    with pytest.raises(bic.DataError, match="keys are among those of `fits`"):
        priors.average({0.2: 1})


def test_the_map_draws_the_line_on_which_single_fits_reach_the_null(priors):
    line = priors.tipping_point().dropna()
    assert set(line["along"]) == {"centre", "scale"}
    for centre, scale in line[["centre", "scale"]].to_numpy():
        assert shrunk(centre, scale).fit().summary()["lower"].item() == pytest.approx(0, abs=1e-5)
    axes = priors.plot()
    (drawn,) = (each for each in axes.collections if isinstance(each, ContourSet) and not each.filled)
    vertices = drawn.get_paths()[0].vertices
    distances = np.linalg.norm(vertices[:, None] - line[["centre", "scale"]].to_numpy(float), axis=2)
    assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 0.02
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Assumed centre", "Assumed scale")


def test_a_tau_for_each_arm_gives_every_combination_on_any_number_of_workers(tmp_path):
    taus = {"RT": [0, 0.3], "RCT": [0, 0.25, 0.5]}
    grid = by_arm().sensitivity(tau=taus)
    assert list(grid.table)[:3] == ["copula", "tau[RT]", "tau[RCT]"]
    assert_allclose(grid.fits["frank", 0.3, 0.5].summary()[LIMITS], by_arm(0.3, 0.5).fit().summary()[LIMITS], rtol=1e-5)
    with joblib.parallel_config(backend="threading"):
        assert_frame_equal(by_arm().sensitivity(tau=taus, n_jobs=2).table, grid.table, check_exact=True)
    grid.save(tmp_path / "grid.nc")
    line = bic.load(tmp_path / "grid.nc").tipping_point(of=lambda fit: fit.summary().iloc[0], null=0.2).dropna()
    for control, treated in line[["tau[RT]", "tau[RCT]"]].to_numpy()[[0, -1]]:
        assert by_arm(control, treated).fit().summary()["lower"].iloc[0] == pytest.approx(0.2, abs=1e-4)
    assert grid.plot_survival().get_title() == "Frank copula"
    with pytest.raises(bic.DataError, match="name the column"):
        zoo.model("copula").sensitivity(tau=taus)


def test_under_strong_dependence_the_grid_finds_the_maximum_of_the_single_fit():
    data = bic.simulate.informative_censoring(100, copula=bic.Frank(0.3), seed=100)  # with several maxima at 0.9
    options = {"copula": bic.Clayton(0.9), "follow_up": "follow_up", "by": "z"}
    model = bic.InformativeCensoring("interval(left, right) ~ z", data, **options)
    taus = [0.6, 0.7, 0.8, 0.9]
    for grid in (model.sensitivity(taus), model.sensitivity({0: 0.9, 1: taus})):
        assert_allclose(list(grid.fits.values())[-1].coef, model.fit().coef)


def test_a_model_varies_its_own_field_on_its_own_knots(tmp_path):
    model = bic.ProportionalHazards(zoo.COSMESIS, COSMESIS)
    normal = [bic.Prior("Normal", mu=0, sigma=scale) for scale in (0.2, 1)]
    vary(model, {"priors": {TERM: normal}}, "fit", 0.95, None, {}).save(tmp_path / "grid.nc")
    grid = bic.load(tmp_path / "grid.nc")
    single = bic.ProportionalHazards(zoo.COSMESIS, COSMESIS, priors={TERM: normal[0]}).fit()
    assert_allclose(grid.fits[repr(normal[0])].coef, single.coef)
    assert "cannot refit" not in repr(grid)


def test_values_may_be_objects_and_the_models_may_differ_in_kind():
    grid = bic.sensitivity(shrunk, baseline=[bic.Weibull(), bic.Spline(2)], level=0.9)
    assert list(grid.fits) == ["Weibull()", repr(bic.Spline(2))]
    assert_allclose(grid.table[LIMITS][1:], shrunk(baseline=bic.Spline(2)).fit().summary(0.9)[LIMITS])
    assert list(grid.results_table()) == ["Hazard ratio (90% CI)"]
    assert len(grid.plot().get_yticks()) == 2
    with pytest.raises(bic.DataError, match="varies none"):
        grid.tipping_point()
    kinds = [bic.ProportionalHazards, bic.AcceleratedFailureTime]
    grid = bic.sensitivity(lambda kind: kind(zoo.COSMESIS, COSMESIS), kind=kinds)
    with pytest.raises(bic.DataError, match="hazard ratio in some fits and a time ratio in others"):
        grid.results_table()
    assert "time ratio in others" in repr(grid)
    assert grid.results_table(of=lambda fit: fit.contrast("treatment", horizon=36)).shape == (2, 1)


def test_a_model_of_several_times_names_its_parts_and_plots_the_time_that_is_asked_for():
    grid = bic.sensitivity(lambda name: zoo.model(name), name=["illness_smooth", "illness_reset"])
    assert "Hazard ratio (1->2), z" in repr(grid)
    times, curve = grid.plot_survival({"z": 0}, of="overall").lines[0].get_data()
    assert_allclose(curve, grid.fits["illness_smooth"].survival({"z": 0}, times, of="overall")["estimate"])


def test_a_saved_grid_opens_with_its_fits_and_says_that_it_cannot_refit(priors, tmp_path):
    priors.save(tmp_path / "grid.nc")
    loaded = bic.load(tmp_path / "grid.nc")
    assert_frame_equal(loaded.rmst(horizon=36), priors.rmst(horizon=36), check_exact=True)
    assert "cannot refit" in repr(loaded)
    with pytest.warns(UserWarning, match="cannot refit"):
        assert_allclose(loaded.tipping_point()["scale"], priors.tipping_point()["scale"], atol=0.02)


def test_a_grid_of_format_4_keeps_each_fits_own_data_and_baseline():
    """The file is that of sensitivity(of_rows, rows=[80, 94], baseline=[Weibull(), Spline(2)])."""
    loaded = bic.load(Path(__file__).parents[1] / "fixtures" / "format4" / "grid" / "rows.nc")
    assert [fit.n for fit in loaded.fits.values()] == [80, 80, 94, 94]
    for baseline, fit in zip([bic.Weibull(), bic.Spline(2)] * 2, loaded.fits.values(), strict=True):
        single = of_rows(int(fit.n), baseline).fit()
        assert_allclose(fit.survival(times=24)[LIMITS], single.survival(times=24)[LIMITS], rtol=1e-5)


def test_mistakes_are_explained_and_one_bad_value_loses_no_other_fit():
    for call, message in [
        (lambda: bic.sensitivity(shrunk), "at least one assumption"),
        (lambda: bic.sensitivity(shrunk, scale=[]), "at least one scale"),
        (lambda: bic.sensitivity(shrunk(), scale=[1]), "must be a function"),
        (lambda: bic.sensitivity(lambda scale: shrunk().fit(), scale=[1]), "not fitted yet"),
        (lambda: bic.sensitivity(shrunk, centre=range(100), scale=range(100)), "10,000 combinations"),
    ]:
        with pytest.raises(bic.DataError, match=message):
            call()
    with pytest.warns(bic.ConvergenceWarning, match="At se = -1: The fit failed"):
        grid = bic.sensitivity(lambda se: shrunk(scale=se), se=[1, -1])
    assert (list(grid.failures), grid.table["se"].tolist()) == ([-1], [-1, 1])
    assert grid.table["se_of_fit"][1] == grid.fits[1].se.item()


def test_the_command_varies_a_tau_by_arm_or_any_other_option(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    COSMESIS.to_csv("trial.csv", index=False)  # its reference level is then RCT
    command = ["sensitivity", "trial.csv", zoo.COSMESIS, "--json"]
    copula = ["--follow-up", "60", "--event-model", "ph", "--by", "treatment", "--tau", "RT=0.3", "RCT=0,0.5"]
    for more in ([], ["--vary", "gap-start", "0"]):
        assert cli.main([*command, *copula, *more]) == 0
        last = json.loads(capsys.readouterr().out)["effects"][-1]
        assert (last["tau[RT]"], last["tau[RCT]"]) == (0.3, 0.5)
        assert last["estimate"] == pytest.approx(np.exp(-by_arm(0.3, 0.5).fit().coef.iloc[0]), rel=1e-5)
    assert cli.main([*command, "--vary", "baseline", "exponential", "weibull"]) == 0
    last = json.loads(capsys.readouterr().out)["table"][-1]
    assert (last["baseline"], last["estimate"]) == (
        "weibull",
        pytest.approx(-of_rows(94, bic.Weibull()).fit().coef[TERM]),
    )
    for wrong, message in [([], "Say what to vary"), (["--vary", "basline", "weibull"], "an option of the model")]:
        assert cli.main([*command, *wrong]) == 2
        assert message in capsys.readouterr().err
