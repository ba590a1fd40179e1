"""Replicates are data as the study would have recorded them, in the user's own layout."""

import numpy as np
import pandas as pd
import pytest
import zoo
from numpy.testing import assert_allclose

import bayes_ic as bic
from bayes_ic import simulate
from bayes_ic._helpers import compat

PH = bic.ProportionalHazards
WEIBULL = bic.Weibull()


def one_replicate(fit, **options):
    return fit.replicate(1, seed=1, **options).drop(columns="replicate")


def counts(model):
    cohort = model._description.cohort
    return np.array(list(cohort.outcome.counts(cohort.weights).values()))


@pytest.mark.filterwarnings("ignore::UserWarning")  # a replicate may raise doubts of its own
@pytest.mark.parametrize("name", zoo.LIKELIHOODS)
def test_every_model_reads_its_own_replicates(name):
    model, fit = zoo.model(name), zoo.mode(name)
    frame = fit.replicate(3, seed=1)
    assert frame["replicate"].unique().tolist() == [0, 1, 2]
    assert name == "groups" or frame.equals(fit.replicate(3, seed=1))
    again = model._rebuilt(frame[frame["replicate"] == 2].drop(columns="replicate"))
    assert again._description.cohort.total == fit.n


def _survey(rng, n):
    age = rng.integers(1, 30, n)
    return pd.DataFrame({"age": age, "result": np.where(rng.random(n) < -np.expm1(-age / 12), "yes", "no")})


def _trial(rng, n):
    return simulate.interval_censored(n, seed=rng)


def _dated(rng, n):
    data = _trial(rng, n)
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 300, n), "D")
    days = {bound: np.ceil(100 * data[bound].replace(np.inf, np.nan)) for bound in ("left", "right")}
    return pd.DataFrame({"start": start} | {bound: start + pd.to_timedelta(days[bound], "D") for bound in days})


def _coded(rng, n):
    data = zoo.rich_data(n)
    kinds = [np.isinf(data["right"]), data["left"] == data["right"], data["left"] == 0]
    return data.assign(kind=np.select(kinds, ["right", "exact", "left"], "interval"))


def _right_censored(rng, n):
    time, end = rng.weibull(1.5, n), rng.uniform(0, 2, n)
    return pd.DataFrame({"time": np.minimum(time, end), "status": np.where(time < end, 2, 1)})


def _periods(rng, n):
    time = rng.exponential(2, n)
    rows = [(i, k, min(t, k + 1), t <= k + 1, k % 2) for i, t in enumerate(time) for k in range(4) if t > k]
    return pd.DataFrame(rows, columns=["id", "start", "stop", "event", "x"])


def _visits(rng, n):
    time, visits = rng.weibull(1.5, n), rng.uniform(0.2, 0.5, (n, 4)).cumsum(1)
    ill = visits > time[:, None]
    subject, visit = np.nonzero(ill.cumsum(1) <= 1)
    return pd.DataFrame({"id": subject, "time": visits[subject, visit], "status": ill[subject, visit]})


def _regression(formula, **options):
    return lambda data: PH(formula, data, baseline=WEIBULL, **options)


def _panel(exact):
    moves = ["1->2", "2->1", "1->3", "2->3"]
    return (
        lambda rng, n: simulate.multi_state(n // 2, exact=exact, seed=rng),
        lambda data: bic.MultiState("states(id, time, state) ~ 1", data, transitions=moves, exact=exact),
    )


LAYOUTS = {
    "words": (_survey, _regression("current_status(age, result) ~ 1")),
    "bounds": (_trial, _regression(zoo.TRIAL)),
    "dates": (_dated, _regression("interval(left, right, origin=start) ~ 1")),
    "kinds": (_coded, _regression("interval(left, right, status=kind) ~ 1")),
    "expression": (_right_censored, _regression("censored(time, status == 2) ~ 1")),
    "periods": (_periods, _regression("censored(stop, event, id=id) ~ x", entry="start")),
    "visits": (_visits, _regression("visits(id, time, status) ~ 1")),
    "prevalent": (
        lambda rng, n: simulate.with_prevalence(n, seed=rng),
        _regression("interval(left, right, at_entry=at_entry) ~ treated + x", prevalent="treated"),
    ),
    "illness": (
        lambda rng, n: simulate.illness_death(n, seed=rng),
        lambda data: bic.IllnessDeath(zoo.ILLNESS, data, baseline=WEIBULL),
    ),
    "deaths timed": _panel([3]),
    "all timed": _panel([1, 2, 3]),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", LAYOUTS)
def test_a_replicate_has_the_columns_the_censoring_and_the_estimates_of_the_data(name):
    generate, make = LAYOUTS[name]
    data = generate(np.random.default_rng(7), 3000)
    fit = make(data).fit()
    replicate = one_replicate(fit)
    assert list(replicate) == list(data)
    again = make(replicate)
    assert (np.abs(counts(again) - counts(fit.model)) <= 5 * np.sqrt(counts(fit.model) + 1)).all()
    table = fit.parameters()
    assert (np.abs(again.fit().parameters()["estimate"] - table["estimate"]) < 4 * np.sqrt(2) * table["se"]).all()
    assert ("no visit schedule" in repr(replicate)) == (name in ("bounds", "dates", "kinds", "prevalent", "illness"))
    if name == "words":
        assert replicate["age"].equals(data["age"]) and set(replicate["result"]) == {"yes", "no"}


def test_counts_keep_their_totals_and_are_binomial():
    data = pd.DataFrame({"dose": [1.0, 2, 4], "alive": [620, 360, 140], "tested": 1000})
    fit = PH("current_status(dose, tested - alive, total=tested) ~ 1", data, baseline=bic.Exponential()).fit()
    frame = fit.replicate(400, seed=1)
    assert (frame["tested"] == 1000).all()
    survival = fit.survival(times=data["dose"])["estimate"].to_numpy()
    alive = frame.groupby("dose")["alive"]
    assert_allclose(alive.mean(), 1000 * survival, atol=4)
    assert (alive.var() > 0.9 * 1000 * survival * (1 - survival)).all()


def test_the_users_schedule_gives_the_models_chance_of_each_gap():
    fit = PH("interval(left, right) ~ 1", simulate.interval_censored(1000, seed=1), baseline=WEIBULL).fit()
    frame = fit.replicate(50, visits=[0.5, 1.5], seed=1)
    survival = fit.survival(times=[0.5, 1.5])["estimate"]
    shares = frame.groupby(["left", "right"]).size() / len(frame)
    assert shares.index.tolist() == [(0, 0.5), (0.5, 1.5), (1.5, np.inf)]
    assert_allclose(shares, -np.diff([1, *survival, 0]), atol=0.01)
    assert not frame.attrs["note"]


def test_a_gold_standard_follows_the_results_as_in_the_data():
    rng = np.random.default_rng(3)
    onset, times = rng.exponential(4, (1500, 1)), np.tile(np.arange(1.0, 5), (1500, 1))
    positive = rng.random(times.shape) < np.where(times > onset, 0.8, 0.05)
    leaves = positive & (times > onset)
    at = np.nonzero(leaves.cumsum(1) == leaves)
    data = pd.DataFrame({"id": at[0], "time": times[at], "result": 1 * positive[at]})
    data["biopsy"] = np.where(positive, leaves, np.nan)[at]
    fit = PH("visits(id, time, result, confirmed=biopsy) ~ 1", data, baseline=WEIBULL, assay=bic.Assay(0.8, 0.95)).fit()
    replicate = one_replicate(fit)
    assert (replicate["biopsy"].notna() == (replicate["result"] == 1)).all()
    assert replicate.groupby("id")["biopsy"].sum().max() == 1
    assert_allclose(replicate["time"].value_counts().sort_index(), data["time"].value_counts().sort_index(), rtol=0.12)


def test_what_cannot_work_is_refused():
    fit = zoo.fitted("spline")
    for call, message in (
        (lambda: zoo.fitted("visits").replicate(visits=[1, 2]), "Leave out visits="),
        (lambda: fit.replicate(visits=[[1, 2], [1, 2]]), "a row for each of the 94"),
        (lambda: fit.replicate(0), "n must"),
        (lambda: fit.ppc(visits=[1]), "need no schedule"),
        (lambda: fit.ppc("treatment", statistic=len), "by= does not go"),
        (lambda: fit.ppc(statistic=lambda frame: frame), "a number or a Series"),
        (lambda: fit.plot_ppc(kind="bars"), "kind"),
    ):
        with pytest.raises(bic.DataError, match=message):
            call()


def test_the_plot_of_counts_has_the_draws_of_the_table():
    data = _survey(np.random.default_rng(2), 400).assign(age=lambda frame: frame["age"] // 6 * 6 + 3)
    fit = PH("current_status(age, result) ~ 1", data, baseline=WEIBULL).fit()
    table = fit.ppc(statistic=lambda frame: (frame["result"] == "yes").groupby(frame["age"]).sum())
    assert list(table) == ["observed", "replicated", "lower", "upper", "p_value"]
    axes = fit.plot_ppc(kind="counts")
    assert_allclose(axes.lines[-1].get_ydata(), table["observed"])
    band = pd.DataFrame(axes.collections[0].get_paths()[0].vertices).groupby(0)[1]
    assert_allclose([band.min(), band.max()], [table["lower"], table["upper"]])


def test_arviz_is_told_which_times_are_censored(cosmesis):
    fit = zoo.fitted("spline")
    censored = np.isinf(cosmesis["right"])
    own = compat.groups(fit.ppc_data(seed=1, censored=True))
    assert (own["constant_data"]["event_time"].to_numpy() == ~censored).all()
    assert_allclose(own["observed_data"]["event_time"][censored.to_numpy()], cosmesis["left"][censored], rtol=1e-4)
    completed = fit.ppc_data(seed=1)
    times, status = (compat.groups(completed)[name]["event_time"] for name in ("observed_data", "constant_data"))
    assert 0 < status.mean() < 1 and (np.isclose(times, 60, rtol=1e-4) == (status == 0)).all()
    if hasattr(compat.arviz(), "plot_ppc_censored"):
        assert compat.arviz().plot_ppc_censored(completed) is not None
