"""Surveys with empty cells, TRUE as text, and flags with short names."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_ic as bic

SURVEY = """age,positive,travel
3,0,TRUE
8,1,TRUE
12,0,FALSE
15,,TRUE
20,1,FALSE
,1,FALSE
25,0,TRUE
31,1,TRUE
36,0,FALSE
44,1,FALSE
"""
TIMES = {"time": [2.0, 3, 5, 7, 11, 13], "event": [1, 0, 1, 1, 0, 1]}


def exponential(formula, data, **options):
    return bic.ProportionalHazards(formula, data, baseline=bic.Exponential(), **options).fit()


def rate(fit):
    return -np.log(fit.survival(times=1)["estimate"].item())


@pytest.fixture
def survey(tmp_path):
    (tmp_path / "survey.csv").write_text(SURVEY)
    return bic.read_table(tmp_path / "survey.csv")


def test_rows_without_an_outcome_are_dropped_only_on_request(survey, tmp_path):
    with pytest.raises(bic.DataError, match="'age' is missing"):
        exponential("current_status(age, positive) ~ 1", survey)
    with pytest.warns(UserWarning, match="Dropped 2 rows with a missing value of 'age', 'positive'"):
        fit = exponential("current_status(age, positive) ~ 1", survey, missing="drop")
    assert rate(fit) == pytest.approx(0.03382, abs=5e-6) and fit.n == 8
    fit.save(tmp_path / "fit.nc")
    assert "Dropped 2 rows" in repr(bic.load(tmp_path / "fit.nc"))


@pytest.mark.parametrize(
    ("response", "gap", "options"),
    [
        ("censored(time, event)", {"time": "NA"}, {}),
        ("censored(time, event == 1)", {"event": None}, {}),
        ("censored(time, event, origin=zero)", {"zero": None}, {}),
        ("censored(time, event)", {"zero": None}, {"entry": "zero"}),
        ("censored(time, event)", {"one": None}, {"weights": "one"}),
        ("interval(time, right)", {"time": None, "right": None}, {}),
        ("interval(time, right, status=event)", {"event": None}, {}),
    ],
)
def test_every_layout_drops_a_row_whose_outcome_is_unknown(response, gap, options):
    data = pd.DataFrame(TIMES).assign(zero=0, one=1, right=lambda d: d["time"].where(d["event"] == 1))
    rows = data.to_dict("records")
    with pytest.warns(UserWarning, match="Dropped 1 row "):
        fit = exponential(f"{response} ~ 1", [*rows, rows[0] | gap], missing="drop", **options)
    assert fit.n == 6 and rate(fit) == pytest.approx(4 / 41)


@pytest.mark.parametrize("column", ["time", "event"])
def test_cells_that_are_empty_for_all_the_censored_are_not_dropped(column):
    data = pd.DataFrame(TIMES)
    data[column] = data[column].where(data["event"] == 1)
    with pytest.raises(bic.DataError, match="seem to mark the other outcome, in rows 1, 4"):
        exponential("censored(time, event) ~ 1", data, missing="drop")


@pytest.mark.parametrize("as_text", [True, False])
@pytest.mark.parametrize(("right", "options"), [("travel", {}), ("C(travel)", {}), ("1", {"strata": "travel"})])
def test_true_is_one_level_as_text_and_as_a_boolean(survey, as_text, right, options):
    data = survey.dropna() if as_text else survey.dropna().assign(travel=lambda d: d["travel"] == "TRUE")
    fit = exponential(f"current_status(age, positive) ~ {right}", data, **options)
    for value in (True, "TRUE", "True"):
        assert fit.survival({"travel": [value]}, times=10)["estimate"].item() == pytest.approx(0.6328, abs=5e-5)


def test_effects_and_contrasts_take_true_for_the_text(survey):
    fit = exponential("current_status(age, positive) ~ travel", survey.dropna())
    assert fit.effect("travel", values=[True]).equals(fit.effect("travel", values=["TRUE"]))
    contrasts = [fit.contrast("travel", values=values, times=10) for values in ([False, True], ["FALSE", "TRUE"])]
    assert contrasts[0]["estimate"].equals(contrasts[1]["estimate"])


@pytest.mark.parametrize("name", ["c", "C", "cen", "rcens", "RCensored", "cen_flag", "censind", "c_ind", "rc", "csr"])
def test_a_short_name_for_censored_is_noticed(name):
    with pytest.warns(UserWarning, match=f"marks the censored.*{name} == 0"):
        exponential(f"censored(time, {name}) ~ 1", {"time": TIMES["time"], name: TIMES["event"]})


@pytest.mark.parametrize("name", ["hep_c", "d", "case", "recent", "centre_event", "uncens", "not_cen", "cancer"])
def test_other_names_are_not(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        fit = exponential(f"censored(time, {name}) ~ 1", {"time": TIMES["time"], name: TIMES["event"]})
    assert rate(fit) == pytest.approx(4 / 41)
