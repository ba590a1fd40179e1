"""The copulas against their textbook forms in 400-digit arithmetic."""

import itertools

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import bayes_ic as bic
from bayes_ic._helpers.maths import NUMPY
from bayes_ic._inference.autodiff.kernel import Kernel

TAUS = [1e-9, 1e-3, 0.3, 0.9]
COPULAS = [family(tau) for family in (bic.Gumbel, bic.Clayton, bic.Frank) for tau in TAUS]
COPULAS += [bic.Frank(-tau) for tau in TAUS]
HAZARDS = [1e-10, 1e-3, 0.6, 4.0, 25.0]


def textbook(copula, u, v):
    a = mp.mpf(copula._parameter)
    if isinstance(copula, bic.Gumbel):
        return mp.exp(-(((-mp.log(u)) ** a + (-mp.log(v)) ** a) ** (1 / a)))
    if isinstance(copula, bic.Clayton):
        return (u**-a + v**-a - 1) ** (-1 / a)
    return -mp.log(1 + mp.expm1(-a * u) * mp.expm1(-a * v) / mp.expm1(-a)) / a


@pytest.mark.parametrize("copula", COPULAS, ids=repr)
def test_log_terms_are_accurate_at_the_edges_and_at_every_strength(copula):
    for h, g in itertools.product(HAZARDS, HAZARDS):
        with mp.workdps(400):
            u, v, step = -mp.expm1(-h), -mp.expm1(-g), mp.mpf(10) ** -100
            slope = (textbook(copula, u, v + step) - textbook(copula, u, v - step)) / (2 * step)
            wanted = float(mp.log(slope)), float(mp.log(1 - u - v + textbook(copula, u, v)))
            log_copula = float(mp.log(textbook(copula, u, v)))
        arguments = NUMPY, np.array(h), np.array(g), copula._parameter
        assert_allclose(copula._conditional(*arguments), wanted[0], rtol=1e-7, atol=1e-190)
        assert_allclose(copula._joint(*arguments), wanted[1], rtol=1e-7, atol=1e-12)
        assert_allclose(copula._copula(*arguments), log_copula, rtol=1e-7, atol=1e-12)


def log_bivariate_normal(a, b, rho):
    """The integral of phi(x) Phi((b - rho x) / s) up to a, by Simpson's rule on a grid that is finest near a."""
    t = np.linspace(0, 1, 40_001)[1:]
    x = a - 30 * t**3
    logs = stats.norm.logpdf(x) + special.log_ndtr((b - rho * x) / np.sqrt(1 - rho**2)) + np.log(90 * t**2)
    return logs.max() + np.log(integrate.simpson(np.append(0, np.exp(logs - logs.max())), dx=t[0]))


@pytest.mark.parametrize("tau", [-0.95, -0.3, -1e-9, 0, 0.3, 0.95])
def test_the_gaussian_copula_is_accurate_at_the_edges_and_at_every_strength(tau):
    rho = np.sin(np.pi * tau / 2)
    for h, g in itertools.product([*HAZARDS, 0.79], HAZARDS):
        a, b = -special.ndtri_exp(-h), -special.ndtri_exp(-g)
        arguments = NUMPY, np.array(h), np.array(g), bic.Gaussian(tau)._parameter
        conditional = special.log_ndtr((a - rho * b) / np.sqrt(1 - rho**2))
        assert_allclose(bic.Gaussian._conditional(*arguments), conditional, rtol=1e-7, atol=1e-190)
        assert_allclose(bic.Gaussian._copula(*arguments), log_bivariate_normal(a, b, rho), rtol=1e-7, atol=1e-10)
        assert_allclose(bic.Gaussian._joint(*arguments), log_bivariate_normal(-a, -b, rho), rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("copula", [bic.Gaussian(0.6), bic.Gaussian(-0.6), bic.Frank(0.5), bic.Gumbel(0.5)], ids=repr)
@pytest.mark.parametrize("name", ["_copula", "_conditional", "_joint"])
def test_derivatives_in_both_hazards_and_the_parameter_match_differences(copula, name):
    kernel = Kernel((getattr(copula, name), 0, 1, 2), (True, True, True))
    point = np.array([[0.02, 0.7, 3.0], [0.5, 0.1, 2.0], [copula._parameter] * 3])
    _, first, second = kernel(list(point), 3)
    for k, step in enumerate(1e-6 * np.eye(3)[:, :, None]):
        up, down = kernel(list(point + step), 3), kernel(list(point - step), 3)
        assert_allclose(first[k], (up[0] - down[0]) / 2e-6, rtol=1e-5, atol=1e-8)
        for m in range(k, 3):
            assert_allclose(second[k, m], (up[1][m] - down[1][m]) / 2e-6, rtol=1e-5, atol=1e-7)


def test_a_prior_gives_its_quantiles_within_the_range_of_the_family():
    assert_allclose(bic.Frank(bic.Prior("Uniform", lower=-0.2, upper=0.6))._at(0.25).tau, 0, atol=1e-9)
    cut_off = bic.Gumbel(bic.Prior("Normal", mu=0.3, sigma=0.15))
    assert_allclose(cut_off._at(0.1).tau, stats.truncnorm.ppf(0.1, -2, 0.65 / 0.15, 0.3, 0.15), atol=1e-6)
    with pytest.raises(bic.DataError, match="only 50% of its mass"):
        bic.Clayton(bic.Prior("Normal", sigma=0.2))


@pytest.mark.parametrize(
    "copula", [bic.Gumbel(0.5), bic.Clayton(0.3), bic.Frank(0.9), bic.Frank(-0.25), bic.Gaussian(-0.6)], ids=repr
)
def test_draws_have_the_stated_kendalls_tau(copula):
    rng = np.random.default_rng(0)
    gap = rng.exponential(size=20_000)
    assert_allclose(stats.kendalltau(gap, copula._invert(rng.random(len(gap)), gap))[0], copula.tau, atol=0.015)


@pytest.mark.parametrize(
    ("family", "tau"), [(bic.Gumbel, -0.1), (bic.Clayton, -0.1), (bic.Frank, 1), (bic.Frank, np.nan)]
)
def test_a_tau_out_of_range_is_refused(family, tau):
    with pytest.raises(bic.DataError, match="Kendall's tau from"):
        family(tau)
