"""Priors from any PyMC distribution, on coefficients and on a baseline's parameters."""

import numpy as np
import pytest
import zoo
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayes_ic as bic

PH, Prior = bic.ProportionalHazards, bic.Prior


def weibull_loglik(data, beta, shape, scale):
    before, after = (
        np.exp(-((data[end] / scale) ** shape) * np.exp(beta * data["treated"])) for end in ("left", "right")
    )
    return np.log(before - after).sum()


@pytest.mark.filterwarnings("ignore:The mode of")
@pytest.mark.parametrize(
    ("name", "prior", "law"),
    [
        ("treated", Prior("Gamma", alpha=3, beta=20), stats.gamma(3, scale=1 / 20)),
        ("treated", Prior("Uniform", lower=-1, upper=0.1), stats.uniform(-1, 1.1)),
        ("treated", Prior("Laplace", mu=0, b=0.02), stats.laplace(0, 0.02)),
        ("treated", Prior("Laplace", mu=0, b=1), stats.laplace(0, 1)),
        ("treated", Prior("HalfNormal", sigma=1), stats.halfnorm()),
        ("shape", Prior("LogNormal", mu=1, sigma=0.05), stats.lognorm(0.05, scale=np.e)),
        ("scale", Prior("Gamma", alpha=200, beta=100), stats.gamma(200, scale=0.01)),
    ],
)
def test_the_mode_is_that_of_a_textbook_posterior(trial, name, prior, law, tmp_path):
    def loss(point):
        with np.errstate(all="ignore"):
            return -weibull_loglik(trial, *point) - law.logpdf(point[["treated", "shape", "scale"].index(name)])

    wanted, options = [0.05, 1.5, 1], {"xatol": 1e-7, "fatol": 1e-10, "maxiter": 3000}
    for _ in range(4):  # a simplex collapses at a kink, and goes on when started afresh
        wanted = optimize.minimize(loss, wanted, method="Nelder-Mead", options=options).x
    fit = PH("interval(left, right) ~ treated", trial, baseline=bic.Weibull(), priors={name: prior}).fit()
    assert fit.converged
    assert_allclose([*fit.coef, *fit.parameters()["estimate"]], wanted, atol=1e-4)
    assert_allclose(fit.loglik, weibull_loglik(trial, *wanted), atol=0.01)
    fit.save(tmp_path / "fit.nc")
    assert repr(bic.load(tmp_path / "fit.nc")) == repr(fit)


@pytest.mark.parametrize("name", ["spline", "steps", "copula", "pairwise"])
def test_a_mode_on_the_priors_bound_is_said_to_be_there(name, cosmesis):
    priors = {"treatment": Prior("Uniform", lower=-2, upper=0)}
    with pytest.warns(UserWarning, match="on a bound or kink"):
        fit = zoo.model(name)._rebuilt(cosmesis, priors=priors).fit()
    assert_allclose(fit.summary()[["estimate", "upper"]], 0, atol=1e-9)


@pytest.mark.parametrize("prior", [Prior("Gamma", alpha=0.5, beta=1), Prior.horseshoe(expected=1)])
def test_without_a_mode_fit_says_to_sample(trial, prior):
    with pytest.raises(bic.DataError, match=r"no mode.*sample\(\)"):
        PH(zoo.TRIAL, trial, priors={("treated", "x"): prior}).fit()


def test_sampling_with_bounded_priors_matches_quadrature(trial):
    priors = {"treated": Prior("Uniform", lower=-1, upper=0.3), "rate": Prior("Gamma", alpha=20, beta=40)}
    model = PH("interval(left, right) ~ treated", trial, baseline=bic.Exponential(), priors=priors)
    post = model.sample(seed=1, progressbar=False)
    beta, rate = np.meshgrid(np.linspace(-0.4, 0.3, 71)[:-1] + 0.005, np.linspace(0.5, 1.6, 40))
    arrays = {name: trial[name].to_numpy() for name in trial}
    density = np.vectorize(lambda b, r: weibull_loglik(arrays, b, 1, 1 / r))(beta, rate) + stats.gamma.logpdf(
        rate, 20, scale=1 / 40
    )
    weights = np.exp(density - density.max())
    found = post.coef.item(), post.parameters().loc["rate", "estimate"]
    assert_allclose(found, [np.average(beta, weights=weights), np.average(rate, weights=weights)], atol=0.005)
    assert post.prior_sensitivity().index.tolist() == [*post.coef.index, "rate"]
    assert_allclose(model.prior_predictive(400, seed=1).prior["parameters"].mean(), 0.5, atol=0.02)


@pytest.mark.filterwarnings("ignore:There are too few", "ignore::bayes_ic.ConvergenceWarning")  # the chains are short
def test_the_horseshoe_beats_flat_priors_when_few_terms_matter():
    truth = {f"x{k}": 0.8 * (0 < k <= 3) for k in range(50)}
    data, formula = (
        bic.simulate.interval_censored(200, coef=truth, seed=0),
        "interval(left, right) ~ " + " + ".join(truth),
    )
    flat = PH(formula, data, baseline=bic.Weibull()).fit()
    post = PH(formula, data, baseline=bic.Weibull(), priors=Prior.horseshoe(expected=3)).sample(
        200, tune=200, chains=1, seed=1, progressbar=False
    )
    assert ((post.coef - list(truth.values())) ** 2).sum() < ((flat.coef - list(truth.values())) ** 2).sum() / 5
    assert "50 terms ~ Prior.horseshoe(expected=3)" in repr(post)


@pytest.mark.parametrize(
    ("distribution", "parameters", "message"),
    [
        ("Gama", {}, "Did you mean 'Gamma'"),
        ("Poisson", {"mu": 1}, "not a continuous"),
        ("Gamma", {"a": 1}, "does not take"),
        ("Gamma", {"alpha": -1, "beta": 1}, "no density"),
    ],
)
def test_a_prior_is_checked_when_it_is_made(distribution, parameters, message):
    with pytest.raises(bic.DataError, match=message):
        Prior(distribution, **parameters)
