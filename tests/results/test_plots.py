import matplotlib.pyplot as plt
import numpy as np
import pytest
import zoo
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose

import bayes_ic as bic


def assert_drawn(axes):
    panels = np.ravel(axes)
    panels[0].figure.canvas.draw()
    for panel in panels:
        assert panel.has_data()
        assert panel.get_xlabel()
    plt.close("all")


@pytest.mark.parametrize("name", ["spline", "steps", "additive", "copula", "illness"])
def test_every_plot_of_a_likelihood_draws(name):
    fit, (new, options) = zoo.fitted(name), zoo.newdata(name)
    group = fit.model._description.curves.predictors[0]
    for plot in (fit.plot, fit.plot_coef, fit.plot_ppc, fit.plot_residuals, fit.model.plot_prior):
        assert_drawn(plot())
    assert_drawn(fit.plot_ppc(by=group))
    assert_drawn(fit.plot_residuals(group, kind="martingale"))
    assert_drawn(fit.plot_survival(new, **options))
    if name != "steps":
        assert_drawn(fit.plot_hazard(new, **options))


def test_the_other_plots_draw(cosmesis):
    grid = zoo.model("copula").sensitivity([0, 0.3], ["gumbel", "clayton"])
    for plot in (
        grid.plot,
        grid.plot_survival,
        zoo.fitted("illness").plot_intensities,
        zoo.fitted("time_effects").plot_time_effect,
        zoo.fitted("pseudo").plot_survival,
        zoo.fitted("pairwise").plot,
        lambda: bic.npmle(zoo.COSMESIS, cosmesis).plot(bootstrap=20),
    ):
        assert_drawn(plot())


def test_a_plot_shows_the_predictions_on_the_callers_axes():
    fit, axes = zoo.fitted("spline"), plt.subplots()[1]
    assert fit.plot_survival({"treatment": "RCT"}, ax=axes) is axes
    times, values = axes.lines[0].get_data()
    assert_allclose(values, fit.survival({"treatment": "RCT"}, times)["estimate"])


def test_names_and_labels_stay_text(cosmesis):
    labels = {"RT": r"$\bad{$", "RCT": "<b>both</b>"}
    data = cosmesis.assign(**{"<i>$arm$": cosmesis["treatment"].map(labels)})
    formula = "interval(left, right) ~ `<i>$arm$`"
    fit, curve = bic.ProportionalHazards(formula, data).fit(), bic.npmle(formula, data)
    for text in (fit._repr_html_(), curve._repr_html_()):
        assert "&lt;b&gt;both" in text
        assert "<b>" not in text
        assert "<i>" not in text
    for plot in (fit.plot, fit.plot_coef, curve.plot, fit.model.plot_prior):
        assert_drawn(plot())
    assert_drawn(fit.plot_ppc(by="<i>$arm$"))
    assert_drawn(fit.plot_residuals("<i>$arm$"))


def arms(number, name="arm"):
    """The last arm is followed for half as long as the others."""
    data = bic.simulate.interval_censored(60 * number, seed=number)
    data[name] = [f"a rather long name of arm {k}" for k in np.arange(len(data)) % number]
    short = data[name] == data[name].max()
    cut = data["left"].max() / 2
    late = short & ~(data["right"] <= cut)
    return data.assign(
        left=data["left"].mask(late, data["left"].clip(upper=cut)), right=data["right"].mask(late, np.inf)
    )


def solid_until(line):
    return line.get_clip_path()._path.vertices[:, 0].max()


def test_a_curve_is_solid_only_as_far_as_its_group_was_seen():
    data = arms(2)
    fit = bic.ProportionalHazards("interval(left, right) ~ arm", data).fit()
    last = data[["left", "right"]].replace(np.inf, 0).max(axis=1).groupby(data["arm"]).max()
    for plot in (fit.plot_survival, fit.plot_hazard):
        ax = plot({"arm": list(last.index)}, until=2 * last.max())
        assert ax.lines[0].get_xdata().max() == pytest.approx(2 * last.max())
        assert_allclose([solid_until(line) for line in ax.lines], last)
        assert [text.get_text() for text in ax.texts] == ["Dashed: extrapolated"]
    assert not fit.plot_survival({"arm": last.index[0]}).texts
    with pytest.raises(bic.DataError, match="until"):
        fit.plot_survival(until=-1)


def test_stacked_probabilities_are_hatched_beyond_the_data():
    fit = zoo.fitted("illness")
    for until, notes in ((None, []), (100, ["Hatched: extrapolated"])):
        ax = np.ravel(fit.plot_occupation(until=until))[0]
        assert [text.get_text() for text in ax.texts] == notes


def test_a_group_has_one_colour_in_every_plot():
    data = arms(3)
    formula, (*_, name) = "interval(left, right) ~ arm", sorted(set(data["arm"]))
    fit = bic.ProportionalHazards(formula, data).fit()

    def colour(ax):
        legend = np.ravel(ax)[0].get_legend()
        entries = zip(legend.get_texts(), legend.legend_handles, strict=True)
        return next(to_hex(line.get_color()) for text, line in entries if name in " ".join(text.get_text().split()))

    plots = [
        fit.plot(),
        fit.plot_survival({"arm": name}),
        fit.plot_hazard({"arm": [name, data["arm"].min()]}),
        fit.plot_ppc(by="arm"),
        bic.npmle(formula, data).plot(bootstrap=10),
    ]
    assert len({colour(ax) for ax in plots}) == 1


@pytest.mark.parametrize("groups", [2, 8])
def test_a_legend_is_on_the_page_and_covers_no_curve(groups):
    fit = bic.ProportionalHazards("interval(left, right) ~ arm", arms(groups)).fit()
    for ax in (fit.plot(), fit.plot(npmle=True), fit.plot_ppc(by="arm")):
        ax = np.ravel(ax)[0]
        ax.figure.canvas.draw()
        box, page = ax.get_legend().get_window_extent(), ax.figure.bbox
        assert page.contains(*box.min) and page.contains(*box.max)
        assert not any(box.count_contains(line.get_transform().transform(line.get_xydata())) for line in ax.lines)


def test_the_time_axis_has_the_name_that_the_bounds_share(cosmesis):
    data = cosmesis.rename(columns={"left": "months_left", "right": "months_right"})
    fit = bic.ProportionalHazards("interval(months_left, months_right) ~ treatment", data).fit()
    for plot in (fit.plot, fit.plot_hazard, fit.plot_ppc, fit.plot_intervals):
        assert np.ravel(plot())[0].get_xlabel().lower() == "months"


def test_many_curves_have_error_bars_at_different_times_with_their_own_limits():
    data = arms(5)
    fit = bic.ProportionalHazards("interval(left, right) ~ arm", data, baseline=bic.Weibull()).fit()
    names = sorted(set(data["arm"]))
    ax = fit.plot_survival({"arm": names})
    bars = [np.array(each.get_segments()) for each in ax.collections if each.get_gid() == "bars"]
    for name, segments in zip(names, bars, strict=True):
        wanted = fit.survival({"arm": name}, segments[:, 0, 0])[["lower", "upper"]]
        assert_allclose(segments[:, :, 1], wanted, atol=1e-3)
    times = np.concatenate(bars)[:, 0, 0]
    assert len(set(times)) == len(times)
    assert all(each.get_gid() != "bars" for each in fit.plot_survival({"arm": names[:3]}).collections)
    panels = fit.plot_ppc("arm", plt.subplots(1, 5)[1])
    assert [panel.get_title() for panel in panels] == [f"arm = {name}" for name in names]
    assert [len(panel.collections) for panel in panels] == [1] * 5


@pytest.mark.parametrize("result", [zoo.fitted, zoo.sampled])
def test_the_boundaries_of_stacked_probabilities_have_their_own_limits(result):
    fit = result("illness")
    assert not fit.plot_occupation({"z": 1}).lines
    ax = fit.plot_occupation({"z": 1}, level=0.8)
    times = ax.lines[0].get_xdata()
    table = fit.occupation({"z": 1}, times, level=0.8)
    healthy, dead = (table[table["state"] == state] for state in (0, 2))
    wanted = [healthy["lower"], healthy["upper"], 1 - dead["upper"], 1 - dead["lower"]]
    assert_allclose([line.get_ydata() for line in ax.lines], wanted, atol=2e-3)
    for area, state in zip(ax.collections[:3], (0, 1, 2), strict=True):
        outline = area.get_paths()[0].vertices
        height = np.ptp(outline[outline[:, 0] == times[50], 1])
        assert height == pytest.approx(table.loc[table["state"] == state, "estimate"].iloc[50])


def test_a_hazard_that_is_unbounded_under_truncation_leaves_the_rest_readable():
    cases = bic.simulate.outbreak(300, seed=1)
    fit = bic.ProportionalHazards("interval(left, right, origin=(first, last)) ~ 1", cases, cutoff="cutoff").fit()
    usual = fit.hazard(times=5)["estimate"].item()
    assert usual < fit.plot_hazard().get_ylim()[1] < 20 * usual


def test_an_undetermined_ratio_does_not_flatten_a_forest_plot(trial):
    data = trial.assign(spared=np.isinf(trial["right"]) & (np.arange(len(trial)) % 2 == 0))
    with pytest.warns(bic.ConvergenceWarning):
        fit = bic.ProportionalHazards("interval(left, right) ~ treated + spared", data).fit()
    low, high = fit.plot_coef().get_xlim()
    lower, upper = fit.summary().loc["treated", ["ratio_lower", "ratio_upper"]]
    assert 0.1 < low < min(lower, 1) and upper < high < 10


def test_a_spread_of_zero_is_noted_beneath_the_random_effects(trial):
    data = trial.iloc[np.tile(np.arange(50), 6)].assign(centre=np.repeat(np.arange(6), 50))
    fit = bic.ProportionalHazards("interval(left, right) ~ treated + (1 | centre)", data, baseline=bic.Weibull()).fit()
    assert "estimated at zero" in fit.plot_random_effects().texts[0].get_text()


def test_a_grids_band_passes_through_its_tipping_point_and_its_legend_is_on_the_page(cosmesis):
    model = bic.InformativeCensoring(zoo.COSMESIS, cosmesis, copula=bic.Frank(0), follow_up=60, event_model="ph")
    grid = model.sensitivity([-0.4, 0, 0.8])
    tau = grid.tipping_point()["tau"].item()
    outline = grid.plot().collections[0].get_paths()[0].vertices
    assert outline[np.isclose(outline[:, 0], tau), 1].min() == pytest.approx(1)
    figure = grid.plot_survival({"treatment": ["RT", "RCT"]})[0].figure
    figure.canvas.draw()
    box = figure.legends[0].get_window_extent()
    assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)


@pytest.mark.parametrize("own_axes", [False, True])
def test_a_footnote_is_on_the_page_and_clear_of_a_long_time_label(own_axes):
    with bic.set_labels(time="Months from randomisation to breast retraction"):
        ax = zoo.fitted("spline").plot_survival(ax=plt.subplots()[1] if own_axes else None, until=90)
    ax.figure.canvas.draw()
    box = ax.texts[0].get_window_extent()
    assert ax.figure.bbox.contains(*box.min) and ax.figure.bbox.contains(*box.max)
    assert not box.overlaps(ax.xaxis.label.get_window_extent())


def test_an_effect_along_a_measurement_has_its_groups_colour():
    fit = bic.ProportionalHazards("interval(left, right) ~ arm * x", arms(3), baseline=bic.Weibull()).fit()
    groups = [line.get_color() for line in fit.plot(by="arm").lines]
    assert [line.get_color() for line in fit.plot_effect("arm").lines[:2]] == groups[1:]
