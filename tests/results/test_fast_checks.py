"""The short cuts of the checks must give what the plain computations give."""

import warnings

import numpy as np
import pytest
import zoo
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

import bayes_ic as bic
from bayes_ic._baselines.reduced_sample import ReducedSample
from bayes_ic._data.responses.intervals import Intervals
from bayes_ic._hazards.excesses import of_spells
from bayes_ic._hazards.views import View
from bayes_ic._hazards.weibull_times import are_weibull, weibull_times
from bayes_ic._helpers import compat
from bayes_ic._inference.autodiff import nodes
from bayes_ic._models.multi_state.walk import walk
from bayes_ic._results.effects import wald_limits

pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter")


@pytest.mark.parametrize("name", zoo.LIKELIHOODS)
def test_the_log_likelihood_of_many_draws_is_that_of_each(name, monkeypatch):
    solution = zoo.fitted(name)._solution
    likelihood = solution.description.problem.likelihood
    thetas = solution.thetas[[0, 0, *range(1, 30)]]
    with np.errstate(all="ignore"):
        each = [likelihood.by_subject.trace(theta).value for theta in thetas]
    monkeypatch.setattr(nodes, "_BATCH", 3 * likelihood.by_subject.widest)
    assert_allclose(likelihood.pointwise(thetas), each, rtol=1e-9, atol=1e-12)
    assert_allclose(likelihood.pointwise(thetas[:2]), each[:2], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("kind", [bic.ProportionalHazards, bic.AcceleratedFailureTime])
def test_weibull_times_are_those_of_bisection(kind):
    solution = zoo._rich(kind, baseline=bic.Weibull())().fit()._solution
    curves, thetas = solution.description.curves, solution.thetas[:20]
    view, entry = curves.view(None), solution.cohort.intervals.entry
    amounts = np.random.default_rng(0).exponential(size=(20, len(entry)))
    assert are_weibull([view.hazard], thetas, curves.subjects)
    found = weibull_times([view.hazard], thetas, curves.subjects, entry, amounts)
    assert_allclose(found, View.invert(view, thetas, curves.subjects, entry, amounts), rtol=1e-8, atol=1e-9)


def test_the_first_of_two_weibull_hazards_has_the_cumulative_hazard_that_was_asked_for():
    solution = zoo._illness(baseline=bic.Weibull())().fit()._solution
    process, subjects, thetas = (
        solution.description.outcomes.process,
        solution.description.curves.subjects,
        solution.thetas[:20],
    )
    rng = np.random.default_rng(0)
    amounts = 10 ** rng.uniform(-5, 2, (20, len(subjects)))
    start = rng.random(amounts.shape) * (rng.random(amounts.shape) < 0.5)
    times = weibull_times(process.hazards[:2], thetas, subjects, start, amounts)
    assert_allclose(process.leaving.between(thetas, subjects, start, times), amounts, rtol=1e-8)
    amounts[:, :2] = 0, np.inf
    times = weibull_times(process.hazards[:2], thetas, subjects, start, amounts)
    assert_allclose(times[:, 0], start[:, 0], atol=1e-12)
    assert (times > start).all() and np.isinf(times[:, 1]).all()


def test_simulated_paths_have_the_probabilities_of_the_matrix_exponential():
    source, target = np.array([0, 1, 0, 1]), np.array([1, 0, 2, 2])
    amounts = np.array([[0.9, 0.5, 0.1, 0.4], [0.2, 1.5, 0.3, 0.1]])
    expected = np.eye(3)[0]
    for stretch in amounts:
        generator = np.zeros((3, 3))
        generator[source, target] = stretch
        expected = expected @ linalg.expm(generator - np.diag(generator.sum(axis=1)))
    paths, timed = 20_000, np.array([False, False, True])
    begins = np.tile([0, -1], paths)
    state, entered, *_ = walk(np.tile(amounts, (paths, 1)), begins, source, target, timed, np.random.default_rng(0))
    assert stats.chisquare(np.bincount(state[1::2]), paths * expected).pvalue > 0.001
    assert_array_equal(entered.reshape(-1, 2).max(axis=1) == 2, state[1::2] == 2)


def test_loo_by_group_is_that_of_idata_and_draws_no_effects():
    data = bic.simulate.clustered(12, 10, spread=1.0, seed=0)
    fit = bic.ProportionalHazards(f"{zoo.TRIAL} + (1 | group)", data, baseline=bic.Weibull()).fit()
    found = compat.loo_values(fit.loo())[0]
    assert "with_latent" not in vars(fit._solution)
    expected = compat.arviz().loo(fit.idata, pointwise=True, reff=1.0)
    assert_allclose(found, compat.loo_values(expected)[0])


def test_the_start_of_a_profile_does_not_change_the_shortfalls(monkeypatch):
    solution = zoo.fitted("weibull")._solution
    assert wald_limits._along_normal_profile(solution, solution.estimate, 0, solution.centre[0] + 0.1) is not None
    found = wald_limits.shortfalls(solution, solution.estimate)
    monkeypatch.setattr(wald_limits, "_along_normal_profile", lambda *arguments: None)
    assert found == pytest.approx(wald_limits.shortfalls(solution, solution.estimate), abs=1e-8)


def test_an_event_among_few_at_risk_keeps_its_exposure_when_times_are_merged():
    rng = np.random.default_rng(0)
    entry = np.append([0, 0.2], rng.uniform(1, 2, 100_000))
    time = np.append([0, 0.5], entry[2:] + rng.exponential(size=100_000))
    sample = ReducedSample(Intervals(time, np.where(time > 0, time, np.inf), entry), np.ones(len(time)), 0, time.max())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        trial = sample.fit(np.array([0, 0.75, time.max()]), 0)
    assert_allclose(trial.weights, [1 / 0.3, 1], rtol=0.05)


def test_the_excess_of_censored_exact_and_bounded_events():
    low, high = np.array([[0.3, 0.3, 0.3]]), np.array([[np.inf, 0.3, 0.9]])
    first = 0.3 / np.expm1(0.6)
    wanted = [[-0.15, -0.15, 0], [-0.15, 0.85, 0], [-0.15, first - 0.15, first]]
    assert_allclose(of_spells(np.tile([0, 0.15, 0.6, 1], (3, 1)), low, high), wanted)
