"""Whom an average describes in the models with states, against matrix exponentials and counts of unobserved times."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import bayes_ic as bic

OPTIONS = {"transitions": ["1->2", "1->3", "2->3"], "exact": [3], "censored": {99: [1, 2]}}


def chances(arm, time):
    onset = 0.2 * np.exp(0.5 * arm)
    return linalg.expm(time * np.array([[-onset - 0.05, onset, 0.05], [0, -0.25, 0.25], [0, 0, 0]]))


def late_first_visits(n=3000, latest=4, on_time=0.0, ill=0.0):
    """Subjects are first seen at a random time if they are alive, or for a share `on_time` at 0."""
    rng = np.random.default_rng(1)
    arm = rng.integers(0, 2, n)
    onset = rng.exponential(size=n) / (0.2 * np.exp(0.5 * arm)) * (rng.random(n) >= ill)
    other = rng.exponential(size=n) / 0.05
    death = np.where(onset < other, onset + rng.exponential(size=n) / 0.25, other)
    first = rng.uniform(0, latest, n) * (rng.random(n) >= on_time)
    rows = []
    for i in np.flatnonzero(first < death):
        end = min(death[i], first[i] + 6)
        times = first[i] + np.arange(6)
        rows += [(i, arm[i], time, 1 + int(onset[i] <= time)) for time in times[times < end]]
        rows.append((i, arm[i], end, 3 if end == death[i] else 99))
    return pd.DataFrame(rows, columns=["id", "arm", "time", "state"])


@functools.cache
def late_fit(**design):
    return bic.MultiState("states(id, time, state) ~ arm", late_first_visits(**design), **OPTIONS).fit()


def assert_near(table, truth):
    """Within three and a half standard errors."""
    assert (np.abs(table["estimate"] - truth) < 0.9 * (table["upper"] - table["lower"])).all(), (table, truth)


def test_late_first_states_are_not_moved_back_to_the_start():
    fit = late_fit()
    whole = (chances(0, 5)[0] + chances(1, 5)[0]) / 2
    assert whole[2] == pytest.approx(0.465, abs=1e-3)
    occupation = fit.occupation(times=5)
    assert_near(occupation, whole)
    assert_near(fit.survival(times=5, of="overall"), 1 - whole[2])
    contrast = fit.contrast("arm", times=5, state=3)
    assert_near(contrast, chances(1, 5)[0, 2] - chances(0, 5)[0, 2])
    years = fit.time_in_state(horizon=5)
    assert_near(years, np.mean([chances(arm, t)[0] for arm in (0, 1) for t in np.arange(0.05, 5, 0.1)], axis=0) * 5)
    for table in (occupation, contrast, years, fit.quantile(of="overall")):
        assert table["population"].str.startswith("all recruits, as if in state 1 at time").all()
    assert "all recruits" in fit.plot_occupation().texts[-1].get_text()
    assert "First visits are from time" in repr(fit)
    assert fit.draws.occupation(times=5).dims == ("chain", "draw", "row", "time", "state")
    assert "population" not in fit.occupation({"arm": 0}, times=5)


def test_a_later_start_averages_over_those_who_had_been_seen():
    table = late_fit().occupation(times=5, start=2)
    alive = sum(chances(arm, 2)[0, :2] @ chances(arm, 3)[:2] for arm in (0, 1))
    assert_near(table, alive / alive.sum())
    assert set(table["population"]) == {"those first seen by time 2"}
    assert "population" not in late_fit().occupation(times=5, start=4)


def test_those_seen_at_the_start_keep_their_own_states():
    table = late_fit(on_time=0.5, ill=0.3).occupation(times=5)
    assert_near(table, np.array([0.7, 0.3, 0]) @ (chances(0, 5) + chances(1, 5)) / 2)
    assert set(table["population"]) == {"those first seen by time 0"}


def test_the_assumed_state_is_that_of_the_earliest_subjects():
    fit = late_fit(latest=30, n=1500)
    assert_allclose(fit.occupation(times=5)["estimate"], fit.occupation(times=5, from_state=1)["estimate"])


@pytest.mark.filterwarnings("ignore:The true first state seems", "ignore:The estimate is zero")
@pytest.mark.parametrize("first_state", ["known", "estimated"])
def test_misclassified_states_with_late_first_visits(first_state):
    data = late_first_visits(1000)
    misread = (data["state"] < 3) & data["id"].duplicated() & (np.random.default_rng(2).random(len(data)) < 0.03)
    data["state"] = data["state"].mask(misread, 3 - data["state"])
    options = OPTIONS | {"misclassified": ["1->2", "2->1"], "first_state": first_state}
    table = bic.MultiState("states(id, time, state) ~ arm", data, **options).fit().occupation(times=5)
    assert_near(table, (chances(0, 5)[0] + chances(1, 5)[0]) / 2)
    assert table["population"].str.startswith("all recruits, as if in state 1").all()


@pytest.mark.parametrize(("clock", "spread"), [("forward", 0), ("reset", 0), ("forward", 1)])
def test_survival_after_illness_is_that_of_those_who_fall_ill(clock, spread):
    """The marker, or else a group's frailty, raises the hazards both of illness and of death after it."""
    rng = np.random.default_rng(1)
    n = 1500
    group = np.arange(n) // 5
    x = rng.integers(0, 2, n)
    frailty = np.exp(spread * rng.normal(size=n)[group])
    ratio = frailty * np.exp(2 * (1 - spread) * x)
    onset, other, length = rng.exponential(size=(3, n)) / [0.04 * ratio, 0.05 * frailty, 0.2 * ratio]
    ill = onset < np.minimum(other, 4)
    death = np.where(onset < other, onset + length, other)
    time = np.minimum(death, 4)
    data = {"x": x, "group": group, "left": np.where(ill, onset, time), "right": np.where(ill, onset, np.inf)}
    data |= {"time": time, "dead": death < 4}
    formula = "illness_death(left, right, time, dead) ~ " + ("(1 | group)" if spread else "x")
    fit = bic.IllnessDeath(formula, data, baseline=bic.Exponential(), clock=clock).fit()
    table = fit.survival(times=2, of="1->2")
    survival = np.exp(-0.4 * ratio)
    assert_near(table, survival[ill].mean())
    assert table["upper"].item() < survival.mean()
    for other_table in (table, fit.rmst(horizon=2, of="1->2"), fit.hazard(times=1, of="1->2")):
        assert other_table["population"].item() == "recruits who fall ill by time 4"
    if clock == "forward":
        assert fit.survival(times=2, start=1, of="1->2")["population"].item() == "recruits who are in state 1 at time 1"
        assert fit.survival(times=2, from_state=1)["population"].item() == "all recruits, as if in state 1 at time 0"


def test_late_entry_is_named_in_print():
    data = bic.datasets.heart_transplant()
    data["entry"] = data["left"] * (np.arange(len(data)) % 2) / 2
    fit = bic.IllnessDeath("illness_death(left, right, time, dead) ~ 1", data, entry="entry", baseline=bic.Weibull())
    assert "recruits' covariates, with everybody event-free at time 0" in repr(fit.fit())
