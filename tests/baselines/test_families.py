"""The gamma, generalised gamma and Gompertz families against SciPy."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayes_ic as bic
from bayes_ic._baselines.families import _prentice
from bayes_ic._baselines.tails import log_tails
from bayes_ic._helpers.compiling import call_compiled, on_arrays
from bayes_ic._helpers.maths import NUMPY


def prentice(mu, sigma, q):
    return stats.gengamma(q**-2, q / sigma, scale=np.exp(mu) * (q * q) ** (sigma / q))


@pytest.mark.parametrize("q", [-4, -1, -0.09, 0.05, 0.11, 1, 2.5, 6])
def test_both_tails_of_the_generalised_gamma(q):
    law = prentice(0, 1, q)
    w = np.array([-30, -8, -2, -0.3, 0, 0.3, 1, 3, 8, 30])
    w = w[np.abs(np.log(law.sf(np.exp(w)) * law.cdf(np.exp(w)) + 1e-300)) < 600]
    cumulative, rate = _prentice(NUMPY, w, np.array(q, float))
    assert_allclose(cumulative, np.where(w < 0, -np.log1p(-law.cdf(np.exp(w))), -np.log(law.sf(np.exp(w)))), rtol=1e-8)
    assert_allclose(np.log(rate), law.logpdf(np.exp(w)) + w + cumulative, atol=1e-7)


def test_it_passes_through_the_log_normal_and_goes_on_where_scipy_underflows():
    w = np.array([-30.0, -1, 0.5, 40])
    for q in (0, 1e-12, -1e-12):
        assert_allclose(_prentice(NUMPY, w, np.array(q, float))[0], -stats.norm.logsf(w), rtol=1e-7)
    assert_allclose(_prentice(NUMPY, np.array([10.0, 50]), np.array(1.0))[0], np.exp([10, 50]), rtol=1e-10)


@pytest.mark.parametrize(("w", "q"), [(0.1, 0), (2, 0.3), (1, -2), (3, 1.5)])
def test_the_tail_integral_and_its_derivatives(w, q):
    def g(u):
        return (np.expm1(q * u) - q * u) / q**2 if q else u * u / 2

    found, step = np.array(on_arrays(log_tails)(w, q)), 1e-5
    assert_allclose(
        np.exp(found[0]), integrate.quad(lambda u: np.exp(g(w) - g(u)), w, w + (1 if q > 1 else 100))[0], rtol=1e-7
    )
    by_w, by_q = (
        np.subtract(on_arrays(log_tails)(w + a, q + b), on_arrays(log_tails)(w - a, q - b)) / (2 * step)
        for a, b in step * np.eye(2)
    )
    assert_allclose(found[1:], [by_w[0], by_q[0], by_w[1], by_w[2], by_q[2]], atol=1e-7)


@pytest.mark.filterwarnings("ignore::bayes_ic.ConvergenceWarning")
@pytest.mark.parametrize(
    ("baseline", "law"),
    [
        (bic.Gamma(), lambda shape, scale: stats.gamma(shape, scale=scale)),
        (bic.GeneralisedGamma(), prentice),
        (bic.Gompertz(), lambda shape, rate: stats.gompertz(rate / shape, scale=1 / shape)),
    ],
)
def test_fits_have_scipys_likelihood_and_its_curvature(baseline, law):
    data = bic.simulate.interval_censored(200, coef={"treated": 0.5}, seed=1)
    model = bic.AcceleratedFailureTime("interval(left, right) ~ treated", data, baseline=baseline)
    fit = model.fit()

    def loglik(point):
        own, pace = law(*point[1:]), np.exp(-point[0] * data["treated"])
        return np.log(own.sf(data["left"] * pace) - own.sf(data["right"] * pace)).sum()

    point, se = (np.append(fit.summary()[name], fit.parameters()[name]) for name in ("estimate", "se"))
    assert_allclose(fit.loglik, loglik(point), atol=1e-7)
    steps = 1e-3 * np.diag(se)
    bends = [
        [sum(s * t * loglik(point + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in steps] for b in steps
    ]
    assert_allclose(np.linalg.inv(-np.array(bends) / 4e-6).diagonal(), 1, atol=1e-3)
    if baseline == bic.Gamma():
        post = model.sample(200, tune=200, chains=2, seed=1, progressbar=False)
        assert_allclose(post.coef, fit.coef, atol=0.3 * se[0])


def test_the_compiled_tail_integral_has_the_normals_value_and_slope():
    w, q = pt.dvectors("w", "q")
    tail, points = call_compiled(pt, log_tails, w, q), np.array([0.0, 0.5, 3, 20])
    value, slope = pytensor.function([w, q], [tail, pt.grad(tail.sum(), w)], mode="NUMBA")(points, np.zeros(4))
    wanted = stats.norm.logsf(points) - stats.norm.logpdf(points)
    assert_allclose([value, slope], [wanted, points - np.exp(-wanted)], atol=1e-9)


def test_a_falling_gompertz_hazard_leaves_some_without_the_event():
    data = bic.simulate.with_cure(200, shape=1, seed=1)
    fit = bic.ProportionalHazards("interval(left, right) ~ 1", data, baseline=bic.Gompertz()).fit()
    shape, rate = fit.parameters()["estimate"]
    assert shape < 0 and np.isinf(fit.quantile(q=0.95)["estimate"][0])
    assert_allclose(fit.survival(times=[1e6])["estimate"], np.exp(rate / shape))
