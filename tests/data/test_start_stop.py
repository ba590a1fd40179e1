"""Start-stop rows, joined into subjects by id=."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_ic as bic

WEIBULL = {"baseline": bic.Weibull(), "entry": "start"}


def subjects(n=300):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.arange(n), "x": rng.normal(size=n), "arm": rng.integers(0, 2, n), "start": 0.0})
    time = rng.exponential(5 / np.exp(1.2 * data["x"] - 0.7 * data["arm"]))
    return data.assign(stop=time.clip(max=8), event=1 * (time <= 8), why=rng.integers(1, 3, n) * (time <= 8))


def yearly(data):
    """A row for each year at risk, in no order. `z` changes from year to year."""
    rows = data.merge(pd.DataFrame({"year": np.arange(8.0)}), how="cross").query("year < stop")
    last = rows["stop"] <= rows["year"] + 1
    rows = rows.assign(start=rows["year"], stop=rows["stop"].where(last, rows["year"] + 1))
    rows = rows.assign(event=rows["event"] * last, why=rows["why"] * last, z=(rows["id"] + rows["year"]) % 3)
    return rows.assign(right=rows["stop"].where(rows["event"] == 1)).sample(frac=1, random_state=1)


@pytest.mark.parametrize("response", ["censored(stop, event, id=id)", "interval(stop, right, id=id)"])
@pytest.mark.parametrize("model", [bic.ProportionalHazards, bic.AcceleratedFailureTime])
def test_periods_give_the_fit_of_their_subjects(response, model, tmp_path):
    whole = model("censored(stop, event) ~ x + arm", subjects(), **WEIBULL).fit()
    model(f"{response} ~ x + arm", yearly(subjects()), **WEIBULL).fit().save(tmp_path / "fit.nc")
    joined = bic.load(tmp_path / "fit.nc")
    assert joined.n == 300
    pd.testing.assert_frame_equal(joined.survival(times=4), whole.survival(times=4), rtol=1e-6)


def test_causes_and_the_npmle_take_periods():
    whole, cut = "censored(stop, event, cause=why) ~ 1", "censored(stop, event, cause=why, id=id) ~ 1"
    joined = bic.CompetingRisks(cut, yearly(subjects()), **WEIBULL).fit()
    assert joined.loglik == pytest.approx(bic.CompetingRisks(whole, subjects(), **WEIBULL).fit().loglik)
    curve = bic.npmle("censored(stop, event, id=id) ~ 1", yearly(subjects()), entry="start")
    assert curve.survival(times=[4])["estimate"].item() == pytest.approx(np.mean(subjects()["stop"] > 4))


def test_covariates_that_change_have_the_counting_process_likelihood():
    rows = yearly(subjects())
    joined = bic.ProportionalHazards("censored(stop, event, id=id) ~ x + z", rows, **WEIBULL).fit()
    shape, scale = joined.parameters()["estimate"]
    ratio = np.exp(rows[["x", "z"]] @ joined.coef.to_numpy())
    rate = ratio * shape / scale * (rows["stop"] / scale) ** (shape - 1)
    exposure = ratio * ((rows["stop"] / scale) ** shape - (rows["start"] / scale) ** shape)
    assert joined.loglik == pytest.approx(np.sum(rows["event"] * np.log(rate) - exposure))
    assert joined.n == 300


@pytest.mark.parametrize(
    ("rows", "advice"),
    [(yearly(subjects()), "id=id"), (yearly(subjects()).sort_values(["id", "start"]).drop(columns="id"), "id=<")],
)
def test_periods_without_an_id_are_pointed_out(rows, advice):
    with pytest.warns(UserWarning, match=f"start-stop.*{advice}"):
        fit = bic.ProportionalHazards("censored(stop, event) ~ x", rows, **WEIBULL).fit()
    assert "start-stop" in " ".join(str(fit).split())


@pytest.mark.parametrize("seed", range(10))
def test_subjects_who_enter_at_whole_ages_are_not_taken_for_periods(seed):
    rng = np.random.default_rng(seed)
    start = np.sort(rng.integers(50, 56, 200))
    columns = {"start": start, "stop": start + rng.integers(1, 4, 200), "event": rng.random(200) < 0.3}
    data = pd.DataFrame(columns | {"family": rng.integers(0, 80, 200), "site": rng.integers(0, 4, 200)})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert bic.ProportionalHazards("censored(stop, event) ~ 1", data, **WEIBULL).fit().n == 200


@pytest.mark.parametrize(
    ("start", "event", "message"),
    [
        ([0, 1, 0], [1, 1, 0], "follows the event for subject .* 'a'"),
        ([0, 0.5, 0], [0, 1, 0], "before the one before it has ended for subject .* 'a'"),
        ([0, 1.5, 0], [0, 1, 0], "later than the one before it ends for subject .* 'a'"),
    ],
)
def test_periods_that_do_not_join_are_refused(start, event, message):
    data = {"id": list("aab"), "start": start, "stop": [1, 2, 3], "event": event}
    with pytest.raises(bic.DataError, match=message):
        bic.ProportionalHazards("censored(stop, event, id=id) ~ 1", data, **WEIBULL)
    with pytest.raises(bic.DataError, match="entry="):
        bic.ProportionalHazards("censored(stop, event, id=id) ~ 1", data)
