"""Misclassified states against msm, against a sum over every path, and against the truth of simulated studies."""

import functools
import itertools
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import bayes_ic as bic
from bayes_ic import cli
from bayes_ic._models.multi_state import hidden

pytestmark = pytest.mark.filterwarnings("ignore:.*have one visit")

SHARED = Path(__file__).parents[3] / "shared" / "data"
FORMULA = "states(id, time, state, certain=certain) ~ treated"
PLAIN = "states(id, time, state) ~ 1"
MOVES = ["1->2", "1->3", "2->3"]
OPTIONS = {"transitions": MOVES, "exact": [3], "misclassified": ["1->2", "2->1"]}
GRADES = {"1->2": 0.4, "2->3": 0.4, "3->2": 0.1, "1->4": 0.1, "3->4": 0.3}
GRADE_ERRORS = {"1->2": 0.1, "2->1": 0.15, "2->3": 0.1}
FIRST_SHARES = {1: 0.5, 2: 0.3, 3: 0.2}


@functools.cache
def visits():
    return bic.simulate.misclassified_states(300, seed=1)


@functools.cache
def fitted():
    return bic.MultiState(FORMULA, visits(), **OPTIONS).fit()


@functools.cache
def graded():
    """Three grades and death, with some certain rows, sets of states, a changing dose and frequencies."""
    truth = {"rates": GRADES, "errors": GRADE_ERRORS, "first_shares": FIRST_SHARES}
    data = bic.simulate.misclassified_states(50, **truth, certain=0.2, visits=3, seed=2)
    vague = data["state"].isin([2, 3]) & (np.arange(len(data)) % 4 == 0)
    return data.assign(state=data["state"].mask(vague, 98), dose=np.sin(np.arange(len(data))), count=1 + data["id"] % 2)


@functools.cache
def rich():
    return bic.MultiState(
        "states(id, time, state, certain=certain) ~ dose",
        graded().sample(frac=1, random_state=0),
        transitions=list(GRADES),
        exact=[4],
        censored={98: [2, 3]},
        misclassified=list(GRADE_ERRORS),
        first_state="estimated",
        baseline={"1->2": bic.Piecewise([1.5])},
        shared=["dose"],
        covariates_from="previous_row",
        weights="count",
    )


def over_every_path(fit, rows):
    """One subject's likelihood and probabilities of true states, from the reported parameters."""
    reported = fit.parameters()["estimate"]
    matrix = np.eye(4)
    for error, probability in reported["misclassified"].items():
        matrix[int(error[0]) - 1, [int(error[-1]) - 1, int(error[0]) - 1]] += [probability, -probability]
    shares = np.zeros(4)
    shares[reported["first_state"].index.astype(int) - 1] = reported["first_state"]
    shares[np.flatnonzero(shares[:3] == 0)] = 1 - shares.sum()

    def generator(dose, late):
        rates = np.zeros((4, 4))
        for move in GRADES:
            rates[int(move[0]) - 1, int(move[-1]) - 1] = reported[move].iloc[-1 if late else 0]
        return (rates - np.diag(rates.sum(axis=1))) * np.exp(fit.coef.item() * dose)

    steps = []
    for before, after in itertools.pairwise(rows.itertuples()):
        cut = np.clip(1.5, before.time, after.time)
        step = linalg.expm(generator(before.dose, False) * (cut - before.time))
        step = step @ linalg.expm(generator(before.dose, True) * (after.time - cut))
        steps.append(step @ generator(before.dose, after.time > 1.5) if after.state == 4 else step)
    named = [[0, 1, 1, 0] if state == 98 else np.eye(4)[state - 1] for state in rows["state"]]
    read = [mask if certain else matrix @ mask for mask, certain in zip(named, rows["certain"], strict=True)]
    joint = np.zeros((len(rows), 4))
    for path in itertools.product(range(4), repeat=len(rows)):
        chance = shares[path[0]] * np.prod([read[k][state] for k, state in enumerate(path)])
        joint[range(len(rows)), path] += chance * np.prod([step[path[k], path[k + 1]] for k, step in enumerate(steps)])
    return joint[0].sum(), joint / joint[0].sum()


@pytest.mark.skipif(not SHARED.exists(), reason="needs the shared data")
@pytest.mark.parametrize(("key", "right"), [("hmm/cav", "1"), ("hmm_covariates/cav", "dage10")])
def test_the_fit_is_that_of_msm(key, right):
    entry = json.loads((SHARED / "reference_third.json").read_text())[key]
    data = pd.read_csv(SHARED / entry["data"]).eval("dage10 = (dage - 30) / 10")
    moves, errors = ["1->2", "1->4", "2->3", "2->4", "3->4"], ["1->2", "2->1", "2->3", "3->2"]
    formula = f"states(id, years, state, certain=first) ~ {right}"
    fit = bic.MultiState(formula, data, transitions=moves, exact=[4], misclassified=errors).fit()
    assert_allclose(fit.loglik, entry["loglik"], atol=1e-6)
    table = fit.parameters()
    found = {
        f"log_q:{move}": (np.log(row.estimate), row.se / row.estimate)
        for move, row in zip(moves, table.itertuples(), strict=False)
    }
    found |= {f"{term}:{move}": (fit.coef[move, term], fit.se[move, term]) for move, term in fit.coef.index}
    for name, (estimate, se) in found.items():
        assert_allclose(estimate, entry["coef"][name.replace("-", "")], atol=1e-4)
        assert_allclose(se, entry["se"][name.replace("-", "")], rtol=1e-3)
    matrix = np.array(entry["extra"]["misclassification_covariates_0"])
    chances = table.loc["misclassified"]
    assert_allclose(chances["estimate"], matrix[[0, 1, 1, 2], [1, 0, 2, 1]], atol=1e-5)
    logit_errors = (chances["se"] / (chances["estimate"] * (1 - chances["estimate"])))[["1->2", "3->2"]]
    assert_allclose(logit_errors, [entry["se"]["logit_e:1>2"], entry["se"]["logit_e:3>2"]], rtol=1e-3)
    wanted = entry["extra"]["states"]
    states = fit.true_states().query("id in @wanted['id']")
    assert_allclose(states["probability"].to_numpy().reshape(-1, 4), wanted["own_posterior"], atol=1e-4)


def test_the_likelihood_and_the_true_states_are_sums_over_every_path(tmp_path):
    fit = rich().fit(priors="weak")
    subjects = [(rows["count"].iloc[0], *over_every_path(fit, rows)) for _, rows in graded().groupby("id")]
    assert_allclose(fit.loglik, sum(count * np.log(likelihood) for count, likelihood, _ in subjects), atol=1e-8)
    states = fit.true_states()
    assert list(states) == ["id", "time", "state", "probability"]
    assert_allclose(states["probability"], np.vstack([chances for *_, chances in subjects]).ravel(), atol=1e-10)
    assert (states.merge(graded().query("certain == 1"))["probability"] == 1).all()
    fit.save(tmp_path / "fit.nc")
    loaded = bic.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit) and loaded.true_states().equals(states)


@pytest.mark.parametrize("cells", [200_000, 2000])
def test_derivatives_are_exact(cells, monkeypatch):
    monkeypatch.setattr(hidden, "_DIRECTION_CELLS", cells)
    likelihood = rich()._description.problem.likelihood
    theta = np.random.default_rng(0).uniform(0.1, 0.5, likelihood.size)
    found = likelihood.derivatives(likelihood.evaluate(theta)[1])
    ends = [[likelihood.evaluate(theta + step) for step in size * np.eye(len(theta))] for size in (1e-6, -1e-6)]
    values = np.array([[value for value, _ in side] for side in ends])
    slopes = np.array([[likelihood.derivatives(trace, hessian=False).gradient for _, trace in side] for side in ends])
    assert_allclose(found.gradient, (values[0] - values[1]) / 2e-6, rtol=1e-6, atol=1e-6)
    assert_allclose(found.dense(), (slopes[0] - slopes[1]) / 2e-6, rtol=1e-6, atol=1e-5)


def test_readings_without_error_give_the_plain_fit():
    data = visits().assign(state=visits()["true_state"], certain=1)
    plain = bic.MultiState("states(id, time, state) ~ treated", data, transitions=MOVES, exact=[3]).fit()
    assert bic.MultiState(FORMULA, data, **OPTIONS | {"misclassified": []}).fit().loglik == plain.loglik
    with pytest.warns(UserWarning, match="cannot identify the probability of the misclassification '1->2', '2->1'"):
        all_certain = bic.MultiState(FORMULA, data, **OPTIONS).fit()
    with pytest.warns(UserWarning, match="estimate is zero for the probability of the misclassification '2->1'"):
        at_zero = bic.MultiState(FORMULA, data.assign(certain=0), **OPTIONS | {"misclassified": ["2->1"]}).fit()
    for fit in (all_certain, at_zero):
        assert fit.converged and "whole baseline" not in repr(fit)
        assert_allclose(fit.summary(), plain.summary(), rtol=1e-4)
        assert_allclose(fit.loglik, plain.loglik)
    assert all_certain.parameters().loc["misclassified", "upper"].min() > 0.99
    assert 0.003 < at_zero.parameters().loc["misclassified", "upper"].item() < 0.1
    assert_allclose(plain.true_states().merge(data)["probability"], 1)


def test_true_states_are_calibrated():
    rows = fitted().true_states().query("state == 2").drop(columns="state").merge(visits())
    ill = rows["true_state"] == 2
    for _, group in ill.groupby(pd.cut(rows["probability"], [0, 0.1, 0.5, 0.9, 1]), observed=True):
        chances = rows["probability"][group.index]
        assert abs(group.sum() - chances.sum()) < 4 * np.sqrt(2 * (chances * (1 - chances)).sum())
    assert ((rows["probability"] > 0.5) == ill).mean() > ((rows["state"] == 2) == ill).mean()


def test_averages_start_from_the_true_first_states():
    data = bic.simulate.misclassified_states(800, errors={"2->1": 0.4}, first_shares={1: 0.4, 2: 0.6}, seed=3)
    fit = bic.MultiState(PLAIN, data, **OPTIONS | {"misclassified": ["2->1"]}, first_state="estimated").fit()
    first = data.groupby("id").head(1)
    start = fit.occupation(times=[0]).set_index("state").loc[2]
    assert (first["state"] == 2).mean() < start["lower"] < 0.6 < start["upper"]
    assert_allclose(start[["estimate", "lower", "upper"]].astype(float), fit.parameters().iloc[-1].drop("se"))
    assert stats.kstest(fit.residuals(seed=1), "norm").pvalue > 0.001
    known = bic.MultiState(PLAIN, data, **OPTIONS | {"misclassified": ["2->1"]}).fit()
    assert "first reading is taken as true" in repr(known) and "first states are estimated" in repr(fit)
    with pytest.raises(bic.DataError, match="first_state"):
        bic.compare({"estimated": fit, "known": known})


def test_first_states_that_depend_on_a_term_are_warned_of():
    data = bic.simulate.misclassified_states(300, first_shares={1: 0.6, 2: 0.4}, seed=4)
    ill = data.groupby("id")["true_state"].transform("first") == 2
    with pytest.warns(UserWarning, match="first state seems to depend on 'treated'"):
        bic.MultiState(FORMULA, data[~ill | (data["treated"] == 1)], **OPTIONS, first_state="estimated").fit()


@pytest.mark.parametrize("stops", [False, True])
def test_an_absorbing_state_may_be_misread(stops):
    """Visits go on after a positive reading, or stop at the first one."""
    errors = {"2->1": 0.25} if stops else {"1->2": 0.05, "2->1": 0.25}
    data = bic.simulate.misclassified_states(500, rates={"1->2": 0.25}, errors=errors, certain=0.3, seed=5)
    if stops:
        data = data[(data["state"] == 2).groupby(data["id"]).cumsum() - (data["state"] == 2) == 0]
    fit = bic.MultiState(FORMULA.replace("treated", "1"), data, transitions=["1->2"], misclassified=list(errors)).fit()
    table = fit.parameters()
    assert (np.abs(table["estimate"] - [0.25, *errors.values()]) < 3 * table["se"]).all()
    assert fit.ppc(seed=1)["p_value"]["overall"] > 0.05
    with pytest.raises(bic.DataError, match="misread"):
        fit.residuals()


def test_checks_are_of_the_readings():
    shares = fitted().prevalence([1.5, 3, 4.5])
    assert shares["observed"].between(shares["lower"], shares["upper"]).all()
    data = bic.simulate.misclassified_states(200, errors={"2->1": 0.4}, seed=6)
    fit = bic.MultiState(PLAIN, data, **OPTIONS | {"misclassified": ["2->1"]}).fit()
    ill = fit.prevalence([4]).set_index("state").loc[2]
    assert ill["lower"] < ill["observed"] < ill["upper"] < fit.occupation(times=[3]).set_index("state")["estimate"][2]


def test_a_large_panel_is_searched_on_a_sample_of_its_subjects(monkeypatch):
    monkeypatch.setattr(hidden, "_SEARCH_ROWS", 150)
    assert_allclose(bic.MultiState(FORMULA, visits(), **OPTIONS).fit().loglik, fitted().loglik, atol=1e-8)


def test_an_error_that_the_data_do_not_identify_is_named():
    """With one later visit at a common time, moves and errors look alike."""
    data = bic.simulate.misclassified_states(300, rates={"1->2": 0.4}, visits=1, jitter=0, seed=7)
    model = bic.MultiState(PLAIN, data, transitions=["1->2"], misclassified=["2->1"])
    for priors in ("flat", "weak"):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model.fit(priors=priors)
        assert any("identify the probability of the misclassification '2->1'" in str(w.message) for w in caught)
    prior = {"misclassified": bic.Prior("Beta", alpha=16, beta=86)}
    fit = bic.MultiState(PLAIN, data, transitions=["1->2"], misclassified=["2->1"], priors=prior).fit()
    positive = (data.query("time > 0")["state"] == 2).mean()
    assert_allclose(fit.parameters()["estimate"], [-np.log(1 - positive / 0.85), 0.15], rtol=1e-4)


def test_priors_and_variables_are_on_the_probabilities():
    import pymc as pm

    options = {"transitions": list(GRADES), "exact": [4], "censored": {98: [2, 3]}, "first_state": "estimated"}
    priors = {
        ("misclassified", "2->1"): bic.Prior("Beta", alpha=30_001, beta=70_001),
        "2->3": bic.Prior("Beta", alpha=20_001, beta=80_001),
        "baseline_level": bic.Prior("Normal", mu=-1, sigma=0.01),
    }
    model = bic.MultiState(PLAIN, graded(), **options, misclassified=list(GRADE_ERRORS), priors=priors)
    errors = model.fit(priors="weak").parameters().loc["misclassified", "estimate"]
    assert_allclose(errors[["2->1", "2->3"]], [0.3, 0.2], atol=1e-3)
    assert errors["1->2"] < 0.2
    with pm.Model() as graph:
        model.build(baseline={"2->1": 0.25, "2->3": 0.35})
    assert_allclose(pm.draw(graph["parameters"], mode="FAST_COMPILE")[6:8], [0.25, 0.35])


def test_the_graph_has_the_same_likelihood_and_gradient():
    import pytensor
    import pytensor.tensor as pt

    likelihood = rich()._description.problem.likelihood
    theta = np.random.default_rng(1).uniform(0.1, 0.5, likelihood.size)
    point = pt.dvector()
    total = likelihood.total(lambda node: node.graph(point))
    found = pytensor.function([point], [total, pt.grad(total, point)], mode=pytensor.compile.Mode("py", None))(theta)
    value, trace = likelihood.evaluate(theta)
    assert_allclose(np.hstack(found), np.append(value, likelihood.derivatives(trace).gradient))


def test_one_subject_is_plotted():
    rows = visits().query("id == 3")
    axes = fitted().plot_true_states(3)
    discs = np.array([collection.get_sizes() for collection in axes.collections[:3]]).T
    assert_allclose((discs / discs.max()).ravel(), fitted().true_states().query("id == 3")["probability"])
    marks = np.vstack([collection.get_offsets() for collection in axes.collections[4:]])
    assert_allclose(marks[marks[:, 0].argsort()], np.column_stack([rows["time"], rows["state"] - 1]))
    with pytest.raises(bic.DataError, match="no subject 'x'"):
        fitted().plot_true_states("x")


def test_the_command_line(tmp_path, capsys):
    visits().to_csv(tmp_path / "visits.csv", index=False)
    flags = ["--transitions", ",".join(MOVES), "--exact", "3", "--misclassified", "1->2,2->1", "--first-state", "known"]
    assert cli.main(["fit", str(tmp_path / "visits.csv"), FORMULA, *flags, "--json"]) == 0
    assert_allclose(json.loads(capsys.readouterr().out)["loglik"], fitted().loglik)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"misclassified": []}, "No path of transitions allows the move '2->1'.*misclassified="),
        ({"misclassified": "1->2"}, "lists the errors"),
        ({"misclassified": {"1->2": 5}}, "goes in priors="),
        ({"misclassified": ["1->2", "1 -> 2"]}, "each error once"),
        ({"misclassified": ["1->7"]}, "names '7'"),
        ({"misclassified": ["2->1", "2->3"]}, "state '3' is timed exactly"),
        ({"first_state": "unknown"}, "first_state='unknown'"),
        ({"priors": {"misclassified": bic.Prior("Normal", mu=5, sigma=1)}}, "between 0 and 1"),
    ],
)
def test_bad_keywords_are_refused(options, message):
    with pytest.raises(bic.DataError, match=message):
        bic.MultiState(FORMULA, visits(), **OPTIONS | options)


def test_an_impossible_history_is_refused():
    data = pd.DataFrame({"id": 7, "time": range(4), "state": [1, 2, 1, 1], "certain": [0, 1, 0, 1]})
    with pytest.raises(bic.DataError, match="errors in misclassified= can lead to the reading for subject 7, in row 3"):
        bic.MultiState("states(id, time, state, certain=certain) ~ 1", data, **OPTIONS)
    with pytest.raises(bic.DataError, match="probabilities, such as 0.05"):
        bic.simulate.misclassified_states(errors={"1->2": 5})
