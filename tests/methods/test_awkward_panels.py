"""Panels whose rates run away, whose states are decimals, or whose weights are fractions."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import bayes_ic as bic
from bayes_ic._models.multi_state.likelihood import RunLayout

BOTH_WAYS = ["1->2", "2->1"]
MOVES = [*BOTH_WAYS, "1->3", "2->3"]


def two_states(gaps, rates=(0.3, 0.2), seed=1):
    """Subjects who begin in state 1. `gaps` is shaped (subjects, visits)."""
    rng = np.random.default_rng(seed)
    generator = np.array([[-rates[0], rates[0]], [rates[1], -rates[1]]])
    states = [np.zeros(len(gaps), int)]
    for gap in gaps.T:
        chances = linalg.expm(generator * gap[:, None, None])[np.arange(len(gap)), states[-1], 1]
        states.append((rng.random(len(gap)) < chances).astype(int))
    gaps = np.pad(gaps, ((0, 0), (1, 0)))
    subject = np.arange(len(gaps)).repeat(gaps.shape[1])
    columns = {"time": gaps.cumsum(axis=1), "gap": gaps, "state": np.transpose(states) + 1}
    return pd.DataFrame({"id": subject, "arm": subject % 2} | {name: both.ravel() for name, both in columns.items()})


def yearly(seed, n=100):
    return two_states(np.random.default_rng(seed).uniform(0.7, 1.3, (n, 4)), seed=seed + 100)


@pytest.mark.filterwarnings("ignore:.ill. goes back", "ignore:Some right bounds")
def test_gaps_in_place_of_times_are_warned_of():
    data = yearly(1)
    by_visit = data.iloc[np.argsort(data.groupby("id").cumcount(), kind="stable")]
    for rows in (data, by_visit):
        with pytest.warns(UserWarning, match="'gap' fall within .* subjects.*cumsum"):
            bic.MultiState("states(id, gap, state) ~ 1", rows, transitions=BOTH_WAYS)
    with pytest.warns(UserWarning, match="'gap' fall within"):
        bic.npmle("visits(id, gap, ill) ~ 1", data.assign(ill=(data["state"] == 2).groupby(data["id"]).cummax()))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for rows in (data, by_visit, data[::-1], data.sample(frac=1, random_state=1)):
            bic.MultiState("states(id, time, state) ~ 1", rows, transitions=BOTH_WAYS)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("priors", ["flat", "weak"])
@pytest.mark.parametrize("misclassified", [None, BOTH_WAYS])
def test_every_fit_ends_before_its_likelihood_is_slow(priors, misclassified, monkeypatch):
    """The work is the mean number of expected moves, summed over evaluations. At the kernel's limit one has 5,000."""
    work = []
    evaluate = RunLayout.evaluate

    def counted(layout, inputs, *arguments, **options):
        work.append(inputs.max(axis=1).mean())
        return evaluate(layout, inputs, *arguments, **options)

    monkeypatch.setattr(RunLayout, "evaluate", counted)
    for seed in range(3):
        work.clear()
        options = {"transitions": BOTH_WAYS, "misclassified": misclassified}
        fit = bic.MultiState("states(id, gap, state) ~ 1", yearly(seed, 60), **options).fit(priors=priors)
        assert max(work) < 300
        assert fit.converged or "WARNING" in repr(fit)


def test_rates_that_run_away_are_named():
    """Alternating states fit best with no memory, and gaps of all lengths keep the likelihood rising."""
    data = two_states(np.random.default_rng(1).uniform(0, 1, (100, 4)) ** 1.5)
    data["state"] = 1 + (data.groupby("id").cumcount() + data["id"]) % 2
    with pytest.warns(bic.ConvergenceWarning, match="'1->2', '2->1', which grows without limit"):
        fit = bic.MultiState("states(id, time, state) ~ 1", data, transitions=BOTH_WAYS).fit()
    assert not fit.converged
    assert "not estimates" in " ".join(repr(fit).split())
    assert fit.occupation(times=1)["estimate"].sum() == pytest.approx(1)


def test_fast_rates_that_short_gaps_identify_are_estimated():
    """A daily diary, and then a visit after a year."""
    data = two_states(np.tile([1.0, 1, 1, 1, 365], (400, 1)), rates=(0.9, 0.6))
    rates = bic.MultiState("states(id, time, state) ~ 1", data, transitions=BOTH_WAYS).fit().parameters()
    assert (np.abs(rates["estimate"] - [0.9, 0.6]) < 3.5 * rates["se"]).all()


@pytest.mark.parametrize("last", ["9.0", "9"])
def test_decimal_states(last):
    data = bic.simulate.multi_state(60, dropout=0, seed=1)
    plain = bic.MultiState("states(id, time, state) ~ 1", data, transitions=MOVES, exact=[3]).fit()
    data["state"] = data["state"].map({1: 1.5, 2: 2.5, 3: 9.0})
    moves = ["1.5->2.5", "2.5->1.5", f"1.5->{last}", f"2.5->{last}"]
    fit = bic.MultiState("states(id, time, state) ~ 1", data, transitions=moves, exact=[9.0]).fit()
    assert fit.loglik == pytest.approx(plain.loglik)
    assert fit.occupation(times=2, from_state=2.5)["state"].tolist() == [1.5, 2.5, 9.0]
    assert_allclose(fit.moves(), plain.moves())


def test_prevalence_under_fractional_weights():
    data = yearly(1, 200)
    data["time"] = data.groupby("id").cumcount()
    data["weight"] = np.random.default_rng(1).uniform(0.5, 2.5, 200)[data["id"]]
    fit = bic.MultiState("states(id, time, state) ~ 1", data, transitions=BOTH_WAYS, weights="weight").fit()
    table = fit.prevalence([2])
    totals = data[data["time"] == 2].groupby("state")["weight"].sum()
    assert_allclose(table["observed"], totals / totals.sum())
    assert_allclose(table["followed"], totals.sum())
    assert_allclose(table["expected"], fit.occupation(times=2)["estimate"], atol=0.02)
    assert fit.ppc(seed=1)["p_value"].between(0, 1).all()
    assert f"\n{totals.sum():.1f} subjects: " in repr(fit)
