"""The copulas against their textbook forms in 400-digit arithmetic."""

import itertools

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_ic as bic
from bayes_ic._helpers.maths import NUMPY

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
        arguments = NUMPY, np.array(h), np.array(g), copula._parameter
        assert_allclose(copula._conditional(*arguments), wanted[0], rtol=1e-7, atol=1e-190)
        assert_allclose(copula._joint(*arguments), wanted[1], rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("copula", [bic.Gumbel(0.5), bic.Clayton(0.3), bic.Frank(0.9), bic.Frank(-0.25)], ids=repr)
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
