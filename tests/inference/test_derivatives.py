"""The one likelihood's three consumers agree: values, exact derivatives, and the PyMC graph."""

import numpy as np
import pytensor
import pytest
import zoo
from numpy.testing import assert_allclose

import bayes_ic as bic


def assert_derivatives(objective, point, scale):
    """Central differences of the value and of the gradient, in units of `scale`."""
    value, trace = objective.evaluate(point)
    assert np.isfinite(value)
    gradient, hessian = objective.differentiate(trace)
    slopes, bends = [], []
    for step in 1e-6 * np.diag(scale):
        (up, above), (down, below) = objective.evaluate(point + step), objective.evaluate(point - step)
        slopes.append((up - down) / 2e-6)
        bends.append((objective.differentiate(above)[0] - objective.differentiate(below)[0]) * scale / 2e-6)
    for exact, numerical in ((gradient * scale, slopes), (hessian * scale * scale[:, None], bends)):
        assert_allclose(exact, numerical, rtol=1e-4, atol=1e-6 * np.abs(exact).max())


@pytest.mark.parametrize("name", zoo.LIKELIHOODS)
@pytest.mark.parametrize("shift", [0, -12, 3], ids=["centre", "tiny hazards", "large hazards"])
def test_posterior_derivatives_match_finite_differences(name, shift):
    objective = zoo.model(name)._refined.problem.objective(weak=True)
    parameters = objective.parameters
    point = parameters.prior_start + 0.2 * objective.scale * np.random.default_rng(0).normal(size=parameters.size)
    if name == "dropout":  # its differences of joint probabilities are too rough for finite differences below this
        shift = max(shift, -6)
    point[[block.start for block in parameters.blocks]] += shift
    assert_derivatives(objective, point, objective.scale)


@pytest.mark.parametrize("baseline", [bic.Spline(), bic.Weibull(), bic.LogLogistic(), bic.LogNormal()])
@pytest.mark.parametrize("effect", [-8, 8])
def test_likelihood_derivatives_hold_at_extreme_hazard_ratios(baseline, effect):
    objective = bic.ProportionalHazards(zoo.TRIAL, zoo.rich_data(), baseline=baseline)._description.problem.objective(
        weak=False
    )
    point = objective.parameters.start.copy()
    point[:2] = effect
    assert_derivatives(objective, point, objective.scale)


@pytest.mark.parametrize("name", zoo.without(zoo.LIKELIHOODS, "groups"))  # its graph is given the groups' effects
def test_the_pymc_models_log_likelihood_is_that_of_the_fit(name):
    model = zoo.model(name)
    fit, graph = zoo.mode(name), model.pymc_model
    sizes = [value.size for value in graph.initial_point().values()]
    values = np.split(fit._solution.estimate.point, np.cumsum(sizes)[:-1])
    if len(fit.coef):
        values[0] = graph.rvs_to_transforms[graph["coef"]].forward(values[0])
    point = [value.reshape((-1,) * variable.ndim) for variable, value in zip(graph.value_vars, values, strict=True)]
    (pointwise,) = graph.logp(graph.observed_RVs, sum=False)
    plain = pytensor.compile.Mode("py", None)
    found = pytensor.function(graph.value_vars, pointwise, mode=plain, on_unused_input="ignore")(*point)
    assert found.shape == (model._description.cohort.size,)
    assert_allclose(found.sum(), fit.loglik, rtol=1e-10)
