"""Ordinary studies, each against the truth that generated it."""

import functools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import stories
from numpy.testing import assert_allclose
from scipy import linalg, special, stats
from stories import MOVES

import bayes_ic as bic

PH = bic.ProportionalHazards
ARM = "interval(left, right) ~ arm"
CENTRES = ARM + " + (1 | centre)"
STATES = "states(id, time, state) ~ 1"
ENTERED = "states(id, time, state, entered=entered) ~ 1"


def rng(seed=1):
    return np.random.default_rng(seed)


def assert_covers(table, truth):
    assert ((table["lower"] <= truth) & (truth <= table["upper"])).all(), table


@pytest.mark.parametrize("frailty", ["lognormal", "gamma"])
def test_patients_who_enter_centres_one_by_one(frailty):
    data = stories.centres_with_entry(rng(), 60, gamma=frailty == "gamma")
    fit = PH(CENTRES, data, baseline=bic.Weibull(), entry="entry", frailty=frailty).fit()
    truth = 1.25**-4 if frailty == "gamma" else np.exp(-np.exp(rng().normal(0, 0.4, 10**6))).mean()
    assert_allclose(fit.survival({"arm": 0}, [5])["estimate"], truth, atol=0.06)
    assert "recruited='subjects'" in repr(fit)
    assert fit.ppc(seed=0)["p_value"]["overall"] > 0.01


def test_each_patient_is_conditioned_on_its_own_entry_inside_the_integral():
    data = stories.centres_with_entry(rng(), 10)
    fit = PH(CENTRES, data, baseline=bic.Weibull(), entry="entry").fit()
    spread, shape, scale = fit.parameters()["estimate"]
    grid = np.linspace(-8, 8, 801)
    risk = np.exp(fit.coef["arm"] * data["arm"].to_numpy()[:, None] + spread * grid)
    entry, left, right = ((data[[name]].to_numpy() / scale) ** shape * risk for name in ("entry", "left", "right"))
    by_centre = pd.DataFrame(entry - left + np.log(-np.expm1(left - right))).groupby(data["centre"]).sum()
    assert_allclose(fit.loglik, special.logsumexp(by_centre + stats.norm.logpdf(grid), 1, 0.02).sum(), atol=1e-4)


@pytest.mark.parametrize(
    ("size", "together", "reading"), [(2, True, "groups"), (2, False, "subjects"), (5, True, "subjects")]
)
def test_only_small_groups_that_enter_together_are_taken_as_recruited_whole(size, together, reading, tmp_path):
    data = bic.simulate.clustered(40, size, spread=0.7, seed=1)
    data["entry"] = 0.001 + (data["group"] if together else data.index) % 7 / 100
    fit = PH("interval(left, right) ~ x + (1 | group)", data, baseline=bic.Weibull(), entry="entry").fit()
    fit.save(tmp_path / "fit.nc")
    assert f"recruited='{reading}'" in repr(fit)
    assert repr(bic.load(tmp_path / "fit.nc")) == repr(fit)


def test_a_fit_saved_before_there_was_a_choice_keeps_whole_groups():
    fit = bic.load(Path(__file__).parents[1] / "fixtures" / "earlier" / "centres-format2.nc")
    assert "recruited='groups'" in repr(fit)
    assert_allclose(fit.survival({"arm": 0}, [5])["estimate"], 0.0543, atol=1e-4)
    assert_allclose(fit.model.fit().loglik, -385.38495, atol=1e-4)


def test_whole_groups_that_enter_late_keep_their_degrees_of_freedom():
    """Twelve centres differ only in their level, and the arms are compared within them."""
    fit = bic.load(Path(__file__).parents[1] / "fixtures" / "earlier" / "centres-format2.nc")
    assert "about 11 degrees" in repr(fit)
    arm = fit.summary().loc["arm"]
    assert_allclose(arm["upper"] - arm["estimate"], stats.norm.ppf(0.975) * arm["se"], rtol=0.01)
    spread = fit.parameters().loc["sd(centre)"]
    assert spread["lower"] < 0.4 < spread["upper"]


def test_a_timed_return_to_the_same_state_is_no_visit():
    data = stories.relapses(rng())
    with pytest.warns(UserWarning, match="read as visits.*entered="):
        bic.MultiState(STATES, data, transitions=MOVES, exact=[2, 3])
    with warnings.catch_warnings(action="error"):
        fit = bic.MultiState(ENTERED, data, transitions=MOVES, exact=[2, 3]).fit()
        bic.MultiState(STATES, data, transitions=MOVES, exact=[3])
    rates = fit.parameters()
    assert (np.abs(rates["estimate"] - [0.5, 1, 0.1, 0.3]) < 3 * rates["se"]).all()
    assert fit.ppc(seed=0)["p_value"]["overall"] > 0.01
    assert_allclose(bic.MultiState(ENTERED, data, transitions=MOVES).fit().loglik, fit.loglik)


def test_replicates_of_a_fully_timed_process_record_every_move():
    data = stories.panel(rng(), [[0, 1.5, 0.1], [2, 0, 0.3]], [1] * 500, timed=(1, 2, 3))
    data = data[data["entered"].eq(1) | data["time"].eq(0) | ~data["id"].duplicated(keep="last")]
    fit = bic.MultiState(ENTERED, data, transitions=MOVES).fit()
    assert fit.ppc(seed=0)["p_value"]["overall"] > 0.01


def test_entries_that_are_only_partly_marked_are_named():
    data = stories.relapses(rng(), 60)
    unmarked = data.index[(data["state"] == 2) & (data["state"].shift() == 1) & (data["entered"] == 1)][0]
    data.loc[unmarked, "entered"] = 0
    with pytest.raises(bic.DataError, match=f"not marked as entered .* row {unmarked}"):
        bic.MultiState(ENTERED, data, transitions=MOVES, exact=[2, 3])
    with pytest.warns(UserWarning, match="Only some entries into state '2'"):
        bic.MultiState(ENTERED, data, transitions=MOVES, exact=[3])


@functools.cache
def half_ill():
    return stories.half_start_ill(rng())


def generator(fit):
    rates = np.zeros((3, 3))
    rates[[0, 1, 0, 1], [1, 0, 2, 2]] = fit.parameters()["estimate"]
    return rates - np.diag(rates.sum(axis=1))


def test_averages_start_each_subject_in_its_own_first_state():
    fit = bic.MultiState(STATES, half_ill(), transitions=MOVES, exact=[3]).fit()
    first = np.array([501, 500, 0]) / 1001
    died = len(half_ill().query("state == 3 and time <= 2")) / 1001  # everybody is followed for longer
    assert_allclose(fit.survival(times=[2], of="overall")["estimate"], 1 - died, atol=0.015)
    at_one, at_two = (first @ linalg.expm(time * generator(fit)) for time in (1, 2))
    assert_allclose(fit.occupation(times=[2])["estimate"], at_two)
    assert_allclose(fit.survival(times=[2], start=1, of="overall")["estimate"], (1 - at_two[2]) / (1 - at_one[2]))
    assert_allclose(fit.time_in_state(horizon=2)["estimate"][:2].sum(), fit.rmst(horizon=2, of="overall")["estimate"])
    assert_allclose(fit.occupation(times=[2], from_state=2)["estimate"], linalg.expm(2 * generator(fit))[1])


def test_those_in_a_state_at_the_start_are_the_ones_averaged():
    data = half_ill().assign(arm=lambda rows: (rows["id"] > 400).astype(int))
    fit = bic.MultiState("states(id, time, state) ~ arm", data, transitions=MOVES, exact=[3]).fit()

    def matrices(start, stop):
        table = fit.transition_probabilities({"arm": [0, 1]}, [stop], start=start)
        return table["estimate"].to_numpy().reshape(2, 3, 3)

    in_state = np.einsum("ar,ars->as", [[401, 0, 0], [100, 500, 0]], matrices(0, 1))
    wanted = np.einsum("ar,ars->rs", in_state / in_state.sum(axis=0), matrices(1, 2))
    assert_allclose(fit.transition_probabilities(times=[2], start=1)["estimate"], wanted.ravel(), atol=1e-9)


def test_states_follow_a_path_of_covariates():
    data = half_ill().assign(age=lambda rows: 60 + rows["time"] + rows["id"] % 7)
    fit = bic.MultiState(
        "states(id, time, state) ~ age", data, transitions=MOVES, exact=[3], covariates_from="previous_row"
    ).fit()
    years = fit.transition_probabilities({"age": [60, 61, 62]}, [1])["estimate"].to_numpy().reshape(3, 3, 3)
    path = fit.occupation({"time": [0, 1, 2], "age": [60, 61, 62]}, times=[3])
    assert_allclose(path["estimate"], np.linalg.multi_dot(years)[0])


def test_constant_rates_start_at_any_time_and_never_run_backwards():
    fit = bic.MultiState(STATES, half_ill().eval("time = time + 10"), transitions=MOVES, exact=[3]).fit()
    found = fit.transition_probabilities(times=[5], start=0)["estimate"]
    assert_allclose(found, linalg.expm(5 * generator(fit)).ravel(), atol=1e-12)
    for predict in (fit.transition_probabilities, fit.occupation, functools.partial(fit.survival, of="overall")):
        with pytest.raises(bic.DataError, match="is before start=10"):
            predict(times=[5])


def test_states_are_read_in_any_letter_case_and_a_repeated_row_is_called_that():
    data = (
        half_ill().query("id % 8 == 0").assign(state=lambda rows: rows["state"].map({1: "well", 2: "ill", 3: "dead"}))
    )
    options = {"transitions": ["well->ill", "ill->well", "well->dead", "ill->dead"], "exact": ["Dead"]}
    shouted = data.assign(state=data["state"].mask(data.index % 3 == 0, data["state"].str.upper()))
    fit, wanted = (bic.MultiState(STATES, rows, **options).fit() for rows in (shouted, data))
    pd.testing.assert_frame_equal(
        fit.occupation(times=1, from_state="ILL"), wanted.occupation(times=1, from_state="ill")
    )
    with pytest.raises(bic.DataError, match="repeated whole for subject 0"):
        bic.MultiState(STATES, pd.concat([data, data[1:2]]), **options)


@pytest.mark.parametrize("baseline", [bic.Spline(), bic.Piecewise()])
def test_a_flexible_baseline_gives_the_distribution_up_to_the_longest_cutoff(baseline):
    with pytest.warns(UserWarning, match="only the distribution up to that cutoff"):
        fit = PH("interval(left, right) ~ 1", stories.young_outbreak(rng(3)), baseline=baseline, cutoff="cutoff").fit()
    delay = stats.lognorm(0.5, scale=12)
    curve = fit.survival(times=[6, 9, 12])
    assert fit.converged and (curve["given_event_by"] == 12).all()
    assert_allclose(curve["estimate"], 1 - delay.cdf([6, 9, 12]) / delay.cdf(12), atol=0.08)
    assert "given an event by 12" in fit.plot().get_ylabel()


def test_a_tail_that_dies_out_before_the_cutoff_gives_no_warning():
    with warnings.catch_warnings(action="error"):
        fit = PH("interval(left, right) ~ 1", stories.young_outbreak(rng(), 1500, 40, 4), cutoff="cutoff").fit()
    assert_allclose(fit.quantile()["estimate"], 4, rtol=0.1)


@pytest.mark.parametrize("baseline", [bic.Spline(), bic.Steps()])
@pytest.mark.parametrize("seed", [3, 6, 7])
def test_a_mean_that_rests_on_the_unseen_tail_has_a_finite_lower_limit(seed, baseline):
    fit = PH("interval(left, right) ~ 1", stories.nearly_complete(rng(seed)), baseline=baseline).fit()
    with pytest.warns(UserWarning, match="unseen tail"):
        mean = fit.time_summary().iloc[0]
    assert_allclose(mean["lower"], fit.rmst()["lower"], rtol=0.01)
    assert 0.6 < mean["lower"] < 1 and mean["upper"] == np.inf


def test_a_mean_of_complete_follow_up_has_both_limits():
    fit = PH("interval(left, right) ~ 1", stories.nearly_complete(rng(), 600, 20)).fit()
    with warnings.catch_warnings(action="error"):
        mean = fit.time_summary().iloc[0]
    assert_allclose(mean[["estimate", "lower", "upper"]].astype(float), special.gamma(1 + 1 / 1.4), atol=0.12)


def test_cure_under_late_entry_says_whom_it_is_among():
    data = stories.cure_with_entry(rng())
    arms = {"arm": [0, 1]}
    flexible, weibull = (
        PH(ARM, data, cure="arm", entry="entry", baseline=b).fit() for b in (bic.Spline(), bic.Weibull())
    )
    at_entry = 0.269 / (0.269 + 0.731 * np.exp(-(0.5**1.4) * np.exp([0, 0.8])))
    assert_allclose(flexible.cure_fraction(arms)["estimate"], at_entry, atol=0.05)
    assert_allclose(flexible.cure_fraction(arms)["event_free_at"], data["entry"].min())
    assert "among those event-free at the earliest entry" in repr(flexible)
    assert_allclose(weibull.cure_fraction(arms)["estimate"], 0.269, atol=0.04)
    assert "since time 0" in repr(weibull)


@pytest.mark.filterwarnings("ignore:The likelihood does not determine")
@pytest.mark.parametrize("cured_in_large_arm", [0, 60])
@pytest.mark.parametrize("baseline", [bic.Weibull(), bic.Spline()])
def test_an_arm_with_nobody_cured_gets_its_own_binomial_limit(baseline, cured_in_large_arm):
    data = stories.nobody_cured(rng())
    data.loc[data.index[:cured_in_large_arm], ["left", "right"]] = [6, np.inf]
    fit = PH(ARM, data, cure="arm", baseline=baseline).fit()
    limit = 1 - 0.025 ** (1 / 15)
    assert_allclose(fit.cure_fraction({"arm": 1})[["lower", "upper"]], [[0, limit]], atol=2e-3)
    assert_allclose(fit.survival({"arm": 1}, [20])["upper"], limit, atol=2e-3)


def test_the_susceptible_are_averaged_by_their_share_of_each_arm():
    data = bic.simulate.with_cure(300, seed=1)
    fit = PH("interval(left, right) ~ treated", data, cure="treated", baseline=bic.Weibull()).fit()
    cured = fit.cure_fraction()["estimate"]
    everybody = cured + (1 - cured) * fit.survival(times=[1], of="susceptible")["estimate"]
    assert_allclose(fit.survival(times=[1])["estimate"], everybody)


@pytest.mark.parametrize("baseline", [bic.Exponential(), bic.Spline()])
def test_cure_from_current_status(baseline):
    data = {"age": [1, 2, 3, 5, 7, 10, 15, 20, 30, 40], "positive": [21, 38, 49, 65, 72, 78, 81, 79, 80, 82]}
    data["tested"] = [100] * 10
    fit = PH("current_status(age, positive, total=tested) ~ 1", data, cure="1", baseline=baseline).fit()
    assert_covers(fit.cure_fraction(), 0.1914)
    if baseline == bic.Exponential():
        assert_allclose([*fit.cure_fraction()["estimate"], *fit.parameters()["estimate"]], [0.1914, 0.3157], atol=1e-4)


def test_six_centres_are_compared_as_six_and_not_as_their_patients():
    """Centres this large are all but exact measurements, so the test is the t test of their own estimates."""
    data = stories.few_centres(rng(), size=600)
    fit = PH(CENTRES, data, baseline=bic.Weibull()).fit()
    fixed = PH("interval(left, right) ~ C(centre)", data, baseline=bic.Weibull()).fit()
    levels = np.append(0, fixed.coef)
    wanted = stats.ttest_ind(levels[1::2], levels[::2])
    assert_allclose(fit.summary().loc["arm", ["lower", "upper"]], wanted.confidence_interval(), atol=0.02)
    assert_allclose([fit.test("arm", kind).p_value for kind in ("wald", "lr", "score")], wanted.pvalue, rtol=0.1)
    with pytest.warns(UserWarning, match="only 6 clusters"):
        clustered = PH(CENTRES, data, baseline=bic.Weibull(), cluster="centre").fit()
    assert_allclose(clustered.summary()["p"], wanted.pvalue, rtol=0.1)
    assert 0 < clustered.test("arm", kind="score").p_value < 1


def test_effects_of_centres_are_covered_when_the_spread_is_estimated_at_zero():
    covered = []
    for seed in range(30):
        data = stories.few_centres(rng(seed), spread=0.12)
        fit = PH(CENTRES, data, baseline=bic.Weibull()).fit()
        if "estimated at zero" in " ".join(fit._text()[2]):
            table = fit.random_effects()
            covered += list(data["effect"][::40].between(table["lower"].to_numpy(), table["upper"].to_numpy()))
    assert len(covered) >= 60 and np.mean(covered) >= 0.9


def test_the_reference_arm_keeps_the_baselines_shape_when_an_effect_wanes():
    arm = np.arange(6000) % 2
    totals = rng().exponential(size=6000)
    early = np.exp(0.5 * arm) * 0.6**1.4
    times = np.where(totals < early, totals / np.exp(0.5 * arm), 0.6**1.4 + (totals - early) / np.exp(-0.3 * arm))
    data = pd.DataFrame({"arm": arm, **stories.bounds(times ** (1 / 1.4), rng(2), 8, 0.25)})
    fit = PH(ARM, data, baseline=bic.Weibull(), time_effects={"arm": bic.Piecewise([0.6])}).fit()
    table = pd.concat([fit.summary(), fit.parameters()])
    assert (np.abs(table["estimate"] - [0.5, -0.3, 1.4, 1]) < 3 * table["se"]).all()
