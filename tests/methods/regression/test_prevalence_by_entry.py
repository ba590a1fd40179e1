"""Prevalent cases among subjects who enter at different ages: whom the curves describe."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_ic as bic

ARMS = {"arm": [0, 1]}


@functools.cache
def invited(n=12_000):
    """Everybody is invited at a random age, case or not, and 70% are examined then."""
    rng = np.random.default_rng(1)
    arm = rng.integers(0, 2, n)
    entry = rng.uniform(1, 5, n)
    time = 8 * np.sqrt(rng.exponential(size=n) / np.exp(0.5 * arm))
    visits = entry[:, None] + rng.uniform(1, 2, (n, 4)).cumsum(1)
    found = np.where(rng.random(n) < 0.7, time <= entry, np.nan)
    left = np.where(visits < time[:, None], visits, entry[:, None]).max(1)
    right = np.where(found == 1, entry, np.where(visits >= time[:, None], visits, np.inf).min(1))
    data = pd.DataFrame({"arm": arm, "entry": entry, "left": left, "right": right, "found": found})
    return data.assign(log_age=np.log(entry), reported_age=entry + rng.normal(0, 0.3, n))


@functools.cache
def fitted(prevalent, n=12_000):
    formula = "interval(left, right, at_entry=found) ~ arm"
    return bic.ProportionalHazards(
        formula, invited(n), baseline=bic.Weibull(), entry="entry", prevalent=prevalent
    ).fit()


def survival(time):
    """The truth in each arm."""
    return np.exp(-((time / 8) ** 2) * np.exp([0, 0.5]))


def covers(table, truth):
    return ((table["lower"] < truth) & (truth < table["upper"])).all()


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("prevalent", ["arm + np.log(entry)", "arm * log_age"])
def test_averages_are_those_of_the_population(prevalent):
    fit = fitted(prevalent)
    risk = fit.cumulative_incidence(times=3)
    assert covers(risk, 1 - survival(3).mean()) and risk["upper"].item() - risk["lower"].item() < 0.03
    assert covers(fit.survival(times=5, start=3), survival(5).mean() / survival(3).mean())
    assert covers(fit.survival(times=5, of="incident"), survival(5).mean() / survival(1).mean())
    assert covers(fit.contrast("arm", times=3), np.diff(survival(3)).item())
    assert covers(fit.rmst(horizon=6), 5 * np.mean([survival(time) for time in np.linspace(1.01, 5.99, 250)]))
    assert_allclose(fit.prevalent_fraction()["estimate"], invited()["found"].mean(), atol=0.01)


def test_a_later_entry_in_new_data_counts_no_event_twice():
    fit = fitted("arm + np.log(entry)")
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        earliest = fit.survival(ARMS | {"entry": 1}, times=5)
        assert covers(fit.survival(ARMS | {"entry": 4}, times=5, start=4), survival(5) / survival(4))
        assert_allclose(fit.prevalent_fraction(ARMS | {"entry": 4})["estimate"], 1 - survival(4), atol=0.02)
    with pytest.warns(UserWarning, match=r"whatever the value of 'entry'.* prevalent_fraction\(\)"):
        assert_allclose(fit.survival(ARMS | {"entry": 4}, times=5)["estimate"], earliest["estimate"])
    assert covers(earliest, survival(5))


@pytest.mark.parametrize("prevalent", ["arm", "arm + reported_age", 0.2])
def test_a_prevalence_that_cannot_be_taken_to_the_earliest_entry_warns(prevalent):
    fit = fitted(prevalent, 1000)
    with pytest.warns(UserWarning, match="prevalence varies with the time of entry.* in prevalent="):
        fit.cumulative_incidence(times=3)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        fit.cumulative_incidence(times=3, of="incident")
        fit.prevalent_fraction()
