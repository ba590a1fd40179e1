"""What goes into a paper: tables, figures, and averages over very many subjects."""

import numpy as np
import pytest
import zoo
from numpy.testing import assert_allclose

import bayes_ic as bic
from bayes_ic._hazards import curves


def test_a_table_has_the_summarys_numbers_and_names_stay_text():
    data = bic.datasets.breast_cosmesis().assign(
        arm=lambda own: own["treatment"].astype(str).map({"RT": "$a", "RCT": "<b>|50%_"})
    )
    table = bic.results_table(
        {"A&B": bic.ProportionalHazards("interval(left, right) ~ arm", data).fit(), "Steps": zoo.fitted("steps")}
    )
    ratio, lower, upper = zoo.fitted("steps").summary().iloc[0, 4:7]
    assert table.loc["treatment[T.RCT]", "Steps: Hazard ratio (95% CI)"] == f"{ratio:.2f} ({lower:.2f} to {upper:.2f})"
    assert r"arm\[T.\<b\>\|50%\_\]" in table.to_markdown() and "&lt;b&gt;" in table.to_html()
    assert r"arm{[}T.$<$b$>$$|$50\%\_{]}" in table.to_latex() and r"A\&B" in table.to_latex()
    with pytest.raises(bic.DataError, match="takes a result"):
        bic.results_table([zoo.fitted("steps")])


def test_figures_show_the_data_beside_the_fit():
    fit, data = zoo.fitted("spline"), bic.datasets.breast_cosmesis()
    axes = fit.plot(npmle=True, counts=True)
    at_twenty = [text.get_text() for text in axes.texts if text.xy[0] == 20]
    assert at_twenty == [str(number) for number in (data["left"] >= 20).groupby(data["treatment"], observed=True).sum()]
    assert axes.patches and fit.plot_coef().get_xscale() == "log"
    assert (
        sum(len(own.get_segments()) for own in fit.plot_intervals().collections)
        == len(data) + np.isfinite(data["right"]).sum()
    )


def test_binning_very_many_subjects_leaves_their_average(monkeypatch):
    data = bic.simulate.interval_censored(6000, coef={"treated": 0.5, "x": 1.5}, seed=0)
    fit = bic.ProportionalHazards(
        zoo.TRIAL, data.assign(half=data.index % 2), baseline=bic.Weibull(), strata="half"
    ).fit()
    found = [fit.survival(times=[0.5, 1]), fit.contrast("treated", times=[1]).iloc[:, -3:]]
    monkeypatch.setattr(curves, "_MANY_PROFILES", np.inf)
    assert_allclose(found[0], fit.survival(times=[0.5, 1]), atol=1e-6)
    assert_allclose(found[1], fit.contrast("treated", times=[1]).iloc[:, -3:], atol=1e-6)


def test_a_table_of_predictions_has_their_numbers_and_escapes_percentiles():
    fit = zoo.fitted("spline")
    curve = fit.survival({"treatment": ["RT", "RCT"]}, [12, 24])
    estimate, lower, upper = curve.iloc[-1][["estimate", "lower", "upper"]]
    table = bic.results_table(curve)
    assert table.loc["treatment = RCT, time = 24"].item() == f"{estimate:.3f} ({lower:.3f} to {upper:.3f})"
    text = bic.results_table(fit.time_summary()).to_latex(caption="Months", label="months")
    assert "\n" + r"50\% & " in text and r"\caption{Months}" in text and text.endswith("\\end{table}\n")
    assert len(bic.results_table(fit.survival({"treatment": ["RT", "RT"]}, 12))) == 2


def test_a_table_of_contrasts_names_only_the_settings_of_each_row(cosmesis):
    fit = bic.ProportionalHazards("interval(left, right) ~ treatment", cosmesis).fit()
    rows = bic.results_table(fit.contrast("treatment", times=24, q=0.5)).index
    assert rows[0].endswith("time = 24")
    assert not any("nan" in row for row in rows)


def test_a_table_without_covariates_has_what_was_estimated(cosmesis):
    formula = "interval(left, right) ~ 1"
    fits = {own: bic.ProportionalHazards(formula, cosmesis, baseline=own()).fit() for own in (bic.Weibull, bic.Spline)}
    table = bic.results_table({own.__name__: fit for own, fit in fits.items()})
    assert list(table.index) == ["shape", "scale", "median", "Number of subjects", "Number of events"]
    assert table.iloc[2, 1].startswith(f"{fits[bic.Spline].quantile()['estimate'].item():.1f} (")
    assert list(table.loc["Number of events"]) == [str(np.isfinite(cosmesis["right"]).sum())] * 2


def test_the_overview_is_by_the_chosen_covariate_and_names_its_counts(trial):
    data = trial.assign(site=np.where(trial.index % 2, "north", "south"))
    fit = bic.ProportionalHazards("interval(left, right) ~ treated + x + site", data).fit()
    axes = fit.plot(by="site", counts=True)
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["site = north", "site = south"]
    assert {"north", "south"} <= {text.get_text() for text in axes.texts}
    with pytest.raises(bic.DataError, match="'treated'.*'site'"):
        fit.plot(by="x")
    with pytest.raises(bic.DataError, match="'x' in the new data, which need every covariate"):
        fit.survival({"treated": 1})
