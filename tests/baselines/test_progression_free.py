"""Progression-free survival with deaths coded as (last scan, death]."""

import warnings

import numpy as np
import pytest

import bayes_ic as bic
from models.features.standard.progression import TRIALS, names_illness_death, trial
from models.validation.real_curves.designs import STUDIES

CODED = "interval(left, pfs) ~ arm"


@pytest.mark.filterwarnings("ignore:Some right bounds")
@pytest.mark.parametrize("baseline", [bic.Spline(), bic.Piecewise()])
def test_the_default_knots_make_no_spikes(baseline):
    days = np.arange(1.0, 250)
    greatest_true_hazard = 0.006 * (250 / 200) ** 0.2 + 1 / 1200
    for seed in range(5):
        fit = bic.ProportionalHazards(CODED, trial(np.random.default_rng(seed)), baseline=baseline).fit()
        assert fit.hazard({"arm": 0}, days)["estimate"].max() < 2 * greatest_true_hazard


@pytest.mark.parametrize(
    "model",
    [
        bic.ProportionalHazards,
        bic.ProportionalOdds,
        bic.AdditiveHazards,
        bic.AcceleratedFailureTime,
        bic.PseudoObservations,
        bic.PairwiseCox,
        bic.npmle,
        bic.logrank,
    ],
)
def test_every_model_of_one_event_names_illness_death(model):
    with pytest.warns(UserWarning, match="off the schedule.*IllnessDeath"):
        model(CODED, trial(np.random.default_rng(1))[["left", "pfs", "arm"]])


@pytest.mark.parametrize("name", ["on the day", "within 10 days", "delays add up", "every 42 days, then 84"])
def test_the_bounds_alone_show_the_layout_on_other_schedules(name):
    data = trial(np.random.default_rng(1), **TRIALS[name])
    assert names_illness_death("interval(left, pfs) ~ 1", data[["left", "pfs"]] / 30.4)


def test_a_column_of_deaths_shows_the_layout_in_a_small_trial():
    with pytest.warns(UserWarning, match="times of death in column 'time'"):
        fit = bic.ProportionalHazards(CODED, trial(np.random.default_rng(1), n=40, jitter=20)).fit()
    assert "IllnessDeath" in repr(fit)


def test_sound_codings_and_other_studies_do_not_warn():
    rng = np.random.default_rng(1)
    data = trial(rng)
    exact_deaths = data.assign(left=data["left"].where(data["pfs"] == data["right"], data["pfs"]))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        bic.npmle(CODED, exact_deaths)
        bic.npmle("interval(left, right) ~ arm", data)
        for design in STUDIES.values():
            bic.npmle("interval(left, right) ~ arm", design.draw(rng))


def test_bounds_off_the_schedule_have_two_causes_and_one_warning():
    """An early lesion brings an early visit, and nobody dies."""
    rng = np.random.default_rng(1)
    onset = rng.exponential(3, 300)
    right = np.where(rng.random(300) < 0.4, onset + 0.1 * (np.ceil(onset) - onset), np.ceil(onset))
    data = {"left": np.minimum(np.floor(onset), 6), "right": np.where(onset < 6, right, np.inf)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = bic.ProportionalHazards("interval(left, right) ~ 1", data)
        printed = repr(model.fit()) + repr(model.fit(priors="weak"))
        bic.InformativeCensoring("interval(left, right) ~ 1", data, copula=bic.Frank(0.2), follow_up=6)
    (message,) = [str(each.message) for each in caught if "schedule" in str(each.message)]
    assert "deaths" in message and "prompts an early visit" in message
    assert "schedule" not in printed
