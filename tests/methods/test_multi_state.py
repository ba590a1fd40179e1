"""The Markov model against SciPy's matrix exponential, msm's published fit and the illness-death model."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import bayes_ic as bic
from bayes_ic._models.multi_state import uniformisation

MOVES = ["1->2", "2->1", "1->3", "2->3"]
FORMULA = "states(id, time, state) ~ treated"


@functools.cache
def panel():
    data = bic.simulate.multi_state(60, seed=1)
    data = data[data.groupby("id")["time"].transform("size") > 1]
    hidden = (data["time"] > 0) & (data["state"] < 3) & (np.arange(len(data)) % 4 < 2)
    return data.assign(coded=data["state"].mask(hidden, 99), dose=np.sin(np.arange(len(data))))


def generator(rates, size=3, moves=MOVES):
    matrix = np.zeros((size, size))
    for move, rate in zip(moves, rates, strict=True):
        matrix[int(move[0]) - 1, int(move[-1]) - 1] = rate
    return matrix - np.diag(matrix.sum(axis=1))


def forward(fit, data):
    """Rates change at 2.5, and the dose is that of the gap's start."""
    rates, total = fit.parameters()["estimate"].to_numpy().reshape(4, 2), 0
    for _, own in data.groupby("id"):
        vector, rows = np.eye(3)[0], list(own.itertuples())
        for before, after in itertools.pairwise(rows):
            early, late = (generator(rates[:, k] * np.exp(fit.coef.to_numpy() * before.dose)) for k in (0, 1))
            cut = np.clip(2.5, before.time, after.time)
            vector = vector @ linalg.expm(early * (cut - before.time)) @ linalg.expm(late * (after.time - cut))
            vector = vector @ (late if after.time > 2.5 else early) if after.coded == 3 else vector
            vector = vector * ([1, 1, 0] if after.coded == 99 else np.eye(3)[after.coded - 1])
        total += np.log(vector.sum())
    return total


@functools.cache
def rich():
    options = {
        "exact": [3],
        "censored": {99: [1, 2]},
        "baseline": bic.Piecewise([2.5]),
        "covariates_from": "previous_row",
    }
    return bic.MultiState(
        "states(id, time, coded) ~ dose", panel().sample(frac=1, random_state=0), transitions=MOVES, **options
    )


def test_the_likelihood_is_the_forward_recursion(tmp_path):
    fit = rich().fit(priors="weak")
    assert_allclose(fit.loglik, forward(fit, panel()), atol=1e-8)
    fit.save(tmp_path / "fit.nc")
    assert repr(bic.load(tmp_path / "fit.nc")) == repr(fit)


@pytest.mark.parametrize("rates", [(0.2, 0.2, 0.2, 0.2), (0.2, 0.01, 0, 0.19), (300, 300, 0.2, 0.2)])
def test_derivatives_are_exact_where_eigenvalues_coincide(rates):
    likelihood = rich()._description.problem.likelihood
    theta = np.append(np.zeros(4), np.repeat(rates, 2))
    found = likelihood.derivatives(likelihood.evaluate(theta)[1])
    steps = 1e-6 * np.diag(np.maximum(theta, 1))
    ends = [[likelihood.evaluate(theta + sign * step) for step in steps] for sign in (1, -1)]
    values = np.array([[value for value, _ in side] for side in ends])
    slopes = np.array([[likelihood.derivatives(trace, hessian=False).gradient for _, trace in side] for side in ends])
    assert_allclose(found.gradient, (values[0] - values[1]) / (2 * steps.diagonal()), rtol=1e-5, atol=1e-4)
    assert_allclose(found.dense(), (slopes[0] - slopes[1]) / (2 * steps.diagonal()[:, None]), rtol=1e-5, atol=1e-3)


def test_probability_matrices_over_random_graphs():
    rng = np.random.default_rng(0)
    for _ in range(100):
        size = int(rng.integers(2, 10))
        source, target = np.nonzero(
            (rng.random((size, size)) < 0.4) & ~np.eye(size, dtype=bool) | np.eye(size, k=1, dtype=bool)
        )
        amounts = np.exp(rng.normal(-1, 3, (1, 3, len(source)))) * (rng.random((1, 3, len(source))) < 0.9)
        found, wanted = uniformisation.matrices(amounts, source.copy(), target.copy(), size, size)[0], np.eye(size)
        for own, matrix in zip(amounts[0], found, strict=True):
            rates = np.zeros((size, size))
            rates[source, target] = own
            wanted = wanted @ linalg.expm(rates - np.diag(rates.sum(axis=1)))
            assert_allclose(matrix, wanted, atol=1e-9)
        assert (found >= 0).all() and np.allclose(found.sum(axis=2), 1, atol=1e-14, rtol=0)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_three_states_without_recovery_are_the_illness_death_model():
    rows = bic.simulate.multi_state(150, rates={"0->1": 0.3, "0->2": 0.1, "1->2": 0.4}, seed=2)
    last = rows.groupby("id").last()
    wide = last.assign(
        left=rows[rows["state"] == 0].groupby("id")["time"].max(),
        right=rows[rows["state"] == 1].groupby("id")["time"].min(),
        dead=last["state"] == 2,
    ).query("time > 0")
    baseline = bic.Piecewise([3])
    theirs = bic.IllnessDeath("illness_death(left, right, time, dead) ~ treated", wide, baseline=baseline).fit()
    ours = bic.MultiState(FORMULA, rows, transitions=["0->1", "0->2", "1->2"], exact=[2], baseline=baseline).fit()
    assert_allclose(ours.loglik, theirs.loglik, atol=1e-7)
    assert_allclose(ours.summary(), theirs.summary(), atol=1e-4)
    for method, options in (
        ("occupation", {}),
        ("time_in_state", {}),
        ("survival", {"of": "overall"}),
        ("hazard", {"of": "overall"}),
    ):
        pd.testing.assert_frame_equal(
            *(getattr(fit, method)({"treated": [0, 1]}, [2, 5], **options) for fit in (ours, theirs)), atol=1e-4
        )
    assert_allclose(ours.residuals("martingale").loc[wide.index], theirs.residuals("martingale"), atol=1e-4)


def test_predictions_on_the_transplant_data_are_matrix_exponentials():
    moves = ["1->2", "1->4", "2->3", "2->4", "3->4"]
    fit = bic.MultiState(
        "states(id, years, state) ~ 1", bic.datasets.heart_transplant(visits=True), transitions=moves, exact=[4]
    ).fit()
    rates = generator(fit.parameters()["estimate"], 4, moves)
    assert_allclose(fit.transition_probabilities(times=[5])["estimate"], linalg.expm(5 * rates).ravel(), atol=1e-9)
    assert_allclose(fit.mean_sojourn()["estimate"], -1 / rates.diagonal()[:3])
    assert_allclose(fit.occupation(times=[5], from_state=3)["estimate"], linalg.expm(5 * rates)[2], atol=1e-9)
    assert fit.moves().to_numpy().sum() == 2846 - 622 and fit.moves().loc[2, 1] == 0
    assert len(fit.plot_states().texts) == 4 + 2 * 5


def test_text_states_shared_terms_and_any_units():
    data, names = panel(), {1: "well", 2: "ill", 3: "dead"}
    plain = bic.MultiState(FORMULA, data, transitions=MOVES, exact=[3], shared=["treated"]).fit()
    moves = ["well -> ill", "ill->well", "well->dead", "ill->dead"]
    data = data.assign(state=data["state"].map(names), time=data["time"] * 3e7, treated=1e6 + 1e4 * data["treated"])
    fit = bic.MultiState(FORMULA, data, transitions=moves, exact=["dead"], shared=["treated"]).fit()
    assert_allclose(fit.coef["shared", "treated"] * 1e4, plain.coef["shared", "treated"], atol=1e-5)
    assert fit.occupation(times=[3e7])["state"].tolist() == list(names.values())
    assert_allclose(fit.occupation(times=[3e7])["estimate"], plain.occupation(times=[1])["estimate"], atol=1e-6)


def test_exactly_timed_states_that_can_be_left_give_events_over_time_at_risk():
    data = pd.DataFrame({"id": [1, 1, 1, 1, 2, 2, 2], "time": [0, 1, 3, 4, 0, 2, 7], "state": [1, 2, 1, 1, 1, 2, 2]})
    fit = bic.MultiState("states(id, time, state) ~ 1", data, transitions=["1->2", "2->1"], exact=[1, 2]).fit()
    assert_allclose(fit.parameters()["estimate"], [2 / 4, 1 / 7], atol=1e-5)


def test_the_prevalence_check_passes_the_truth_and_finds_a_changing_rate():
    data = bic.simulate.multi_state(400, seed=3)
    data = data[data.groupby("id")["time"].transform("size") > 1]
    right, wrong = (
        bic.MultiState(FORMULA, own, transitions=MOVES, exact=[3]).fit()
        for own in (data, data.assign(time=data["time"] ** 2.5))
    )
    assert right.ppc(seed=0)["p_value"]["overall"] > 0.05 and wrong.ppc(seed=0)["p_value"].min() < 0.01
    table = right.prevalence([1, 3, 5], by="treated")
    assert_allclose(table.groupby(["group", "time"])[["observed", "expected"]].sum(), 1)
    assert len(right.plot_ppc()) == 3


@pytest.mark.parametrize(
    ("times", "states", "message"),
    [
        ([0, 1, 2], [1, 2, 1], "allows the move '2->1' for subject 'b', in rows 3, 4"),
        ([0, 1, 2, 3], [1, 2, 99, 1], "allows the move '99->1' for subject 'b'"),
        ([0, 1, 2], [1, 3, 3], "follows an absorbing state for subject 'b', in row 4"),
        ([0, 1, 1], [1, 1, 2], "two states at one 'time' for subject 'b', in rows 3, 4"),
        ([0, 1, 2], [1, 7, 2], "'7' is in no transition for subject 'b', in row 3"),
        ([0, 1, 2], [1, None, 2], "is missing for subject 'b', in row 3"),
        ([0, 1], [99, 2], "first visit has a set of states for subject 'b', in row 2"),
    ],
)
def test_bad_visits_are_named(times, states, message):
    data = pd.DataFrame({"id": ["a"] * 2 + ["b"] * len(times), "time": [0, 1, *times], "state": [1, 3, *states]})
    with pytest.raises(bic.DataError, match=message):
        bic.MultiState("states(id, time, state) ~ 1", data, transitions=["1->2", "2->3"], censored={99: [1, 2]})


def test_what_the_data_cannot_identify_is_named():
    formula, data = "states(id, time, state) ~ 1", panel()
    with pytest.raises(bic.DataError, match="cannot identify '4->3'"):
        bic.MultiState(formula, data, transitions=[*MOVES, "4->3"])
    with pytest.raises(bic.DataError, match="limits are 2 to 20 states"):
        bic.MultiState(formula, data, transitions=[f"{k}->{k + 1}" for k in range(1, 22)])
    with pytest.warns(UserWarning, match="1 of the subjects have one visit"):
        bic.MultiState(formula, pd.concat([data, data[:1].assign(id=-1)], ignore_index=True), transitions=MOVES)
    onwards = data.assign(state=data.groupby("id")["state"].cummax())
    with pytest.warns(bic.ConvergenceWarning, match="'2->1' is estimated at zero"):
        bic.MultiState(formula, onwards, transitions=MOVES, exact=[3]).fit()


@pytest.mark.parametrize("late", [0, 4])
def test_the_absorbed_stay_in_the_count_for_as_long_as_they_would_have_been_followed(late):
    """Deaths at a rate of 0.15 cut short most of the long follow-ups. Half of the subjects enter at `late`."""
    rng, n = np.random.default_rng(0), 6000
    entry = late * (np.arange(n) % 2)
    stop, death = rng.integers(2, 19, n) + 0.5, entry + rng.exponential(1 / 0.15, n)
    entry, stop, death = (own[stop > entry] for own in (entry, stop, death))
    data = pd.DataFrame(
        {
            "id": np.tile(np.arange(len(stop)), 2),
            "time": np.append(entry, np.minimum(stop, death)),
            "state": np.append(np.ones(len(stop), int), 1 + (death < stop)),
        }
    )
    fit = bic.MultiState("states(id, time, state) ~ 1", data, transitions=["1->2"], exact=[2]).fit()
    table = fit.prevalence([6, 12]).query("state == 2")
    truth = [-np.expm1(-0.15 * (time - entry[stop >= time])).mean() for time in (6, 12)]
    assert_allclose(table["followed"], [(stop >= time).sum() for time in (6, 12)], rtol=0.05)
    assert_allclose(table[["observed", "expected"]].T, [truth, truth], atol=0.02)


def test_named_states_end_with_the_absorbing():
    names = {1: "well", 2: "ill", 3: "dead"}
    data = panel().assign(state=lambda own: own["state"].map(names))
    moves = ["well->dead", "well->ill", "ill->well", "ill->dead"]
    fit = bic.MultiState("states(id, time, state) ~ 1", data, transitions=moves, exact=["dead"]).fit()
    assert list(fit.occupation(times=[1])["state"]) == ["well", "ill", "dead"]


@pytest.mark.parametrize("jitter", [0, 0.3])
def test_follow_up_is_restored_when_absorption_is_only_found_at_visits(jitter):
    """Everybody stops after each visit with chance 0.25, whatever their state."""
    rng, n = np.random.default_rng(0), 8000
    planned, death = np.minimum(rng.geometric(0.25, n), 8), rng.exponential(1 / 0.3, n)
    who, number = np.nonzero(np.arange(9) <= planned[:, None])
    time = number + jitter * rng.uniform(-1, 1, len(who)) * (number > 0)
    data = pd.DataFrame({"id": who, "time": time, "state": 1 + (time > death[who])})
    data = data[data.groupby("id")["state"].shift() != 2]
    fit = bic.MultiState("states(id, time, state) ~ 1", data, transitions=["1->2"]).fit()
    table = fit.prevalence([1.5, 3.5]).query("state == 2")
    assert_allclose(table["followed"], [(planned >= 2).sum(), (planned >= 4).sum()], rtol=0.04)
    assert_allclose(table["observed"], -np.expm1(-0.3 * np.array([1, 3])), atol=0.025)
