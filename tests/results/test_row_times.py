"""Predictions with a start for each row of new data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_ic as bic

ROWS = pd.DataFrame({"treatment": ["RT", "RCT", "RCT"]}, index=[7, 3, 5])
STARTS = np.array([20.0, 5.0, 20.0])


@pytest.fixture(scope="module")
def fit():
    data = bic.datasets.breast_cosmesis()
    return bic.ProportionalHazards("interval(left, right) ~ treatment", data, baseline=bic.Exponential()).fit()


def test_an_exponential_time_has_no_memory(fit):
    table = fit.quantile(ROWS, [0.25, 0.5], start=STARTS)
    assert table["row"].tolist() == [7, 7, 3, 3, 5, 5]
    assert_allclose(table["start"], STARTS.repeat(2))
    for limit in ("estimate", "lower", "upper"):
        assert_allclose(table[limit] - table["start"], fit.quantile(ROWS, [0.25, 0.5])[limit], rtol=1e-6)
    reordered = pd.Series(STARTS, ROWS.index).sort_index()
    pd.testing.assert_frame_equal(fit.quantile(ROWS, [0.25, 0.5], start=reordered), table)


def test_draws_follow_the_rows(fit):
    draws = fit.draws.survival(ROWS, [24, 36], start=STARTS)
    assert draws.dims == ("chain", "draw", "row", "time")
    assert_allclose(draws.sel(row=3), fit.draws.survival(ROWS, [24, 36], start=5).sel(row=3))


def test_each_patient_has_its_own_history():
    data = bic.datasets.heart_transplant()
    fit = bic.IllnessDeath("illness_death(left, right, time, dead) ~ sex", data, baseline=bic.Exponential()).fit()
    table = fit.occupation({"sex": [0, 1]}, 8, healthy_at=[1, 2], start=[4, 3])
    assert_allclose(table["estimate"][3:], fit.occupation({"sex": 1}, 8, healthy_at=2, start=3)["estimate"])
    table = fit.transition_probabilities({"sex": [0, 1]}, 8, start=[4, 3])
    assert_allclose(table["upper"][:5], fit.transition_probabilities({"sex": 0}, 8, start=4)["upper"])


def test_starts_that_match_no_rows_are_refused(fit):
    with pytest.raises(bic.DataError, match="each of the 3 rows"):
        fit.survival(ROWS, 30, start=[1, 2])
    with pytest.raises(bic.DataError, match="one time for the average"):
        fit.survival(times=30, start=[1, 2])
