"""Models inside the user's own PyMC model, offsets, and the way back from any sampler's draws."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import zoo
from numpy.testing import assert_allclose

import bayes_ic as bic
from bayes_ic._helpers import compat

PH = bic.ProportionalHazards
PLAIN = pytensor.compile.Mode("py", "fast_compile")


def observed_logp(graph):
    return graph.compile_logp(graph.observed_RVs, mode=PLAIN)(graph.initial_point())


@pytest.mark.parametrize("name", zoo.without(zoo.LIKELIHOODS, "groups", "delta"))  # delta has no likelihood
def test_the_users_coefficients_and_baseline_give_the_fits_likelihood(name):
    fit = zoo.fitted(name)
    with pm.Model() as graph:
        zoo.MODELS[name]().build(
            coef=fit.coef if len(fit.coef) else None, baseline=fit.parameters()["estimate"], offset=0.0
        )
    assert_allclose(observed_logp(graph), fit.loglik, rtol=1e-8)


def test_the_rows_of_parameters_include_a_spread():
    rows = zoo.fitted("groups").parameters()["estimate"]
    for given, free in ((rows, []), (rows[1:], [rows.index[0]])):
        with pm.Model() as graph:
            zoo.model("groups").build(coef=zoo.fitted("groups").coef, baseline=given)
        assert [each.name for each in graph.free_RVs] == [*free, "effect(group)"]
        assert_allclose(pm.draw(graph["parameters"], mode=PLAIN)[-len(given) :], given)


@pytest.mark.parametrize("name", ["spline", "additive", "aft", "copula", "illness_smooth", "steps", "visits"])
def test_the_pymc_model_has_the_density_that_sample_draws_from(name):
    model, rng = zoo.model(name), np.random.default_rng(0)
    graph, objective = model.pymc_model, model._refined.problem.objective(weak=True)
    logp = pytensor.function(graph.value_vars, graph.logp(jacobian=False), mode=PLAIN)
    sizes, differences = [value.size for value in graph.initial_point().values()], []
    for point in zoo.mode(name)._solution.points[rng.integers(1000, size=3)]:
        values = np.split(point, np.cumsum(sizes)[:-1])
        values[0] = graph.rvs_to_transforms[graph["coef"]].forward(values[0])
        shaped = [value.reshape((-1,) * own.ndim) for own, value in zip(graph.value_vars, values, strict=True)]
        differences.append(logp(*shaped) - objective.evaluate(point)[0])
    assert np.ptp(differences) < 1e-5


@pytest.mark.parametrize("kind", [PH, bic.ProportionalOdds, bic.AcceleratedFailureTime])
def test_a_known_effect_as_an_offset_leaves_the_rest_as_it_was(kind, tmp_path):
    data = zoo.rich_data().assign(x=lambda d: d["x"] + 3)
    options = {"entry": "entry", "weights": "count"}
    whole = kind(zoo.TRIAL, data, **options).fit()
    data["known"] = whole.coef["x"] * data["x"]
    fit = kind("interval(left, right) ~ treated", data, offset="known", **options).fit()
    assert_allclose([fit.loglik, fit.coef["treated"]], [whole.loglik, whole.coef["treated"]], atol=1e-5)
    assert_allclose(fit.parameters()["estimate"], whole.parameters()["estimate"], rtol=1e-4, atol=1e-6)
    fit.save(tmp_path / "fit.nc")
    for new, same in ((data[:3], data[:3]), ({"treated": 1}, {"treated": 1, "x": 0}), (None, None)):
        assert_allclose(
            bic.load(tmp_path / "fit.nc").survival(new, 1)["estimate"], whole.survival(same, 1)["estimate"], atol=1e-5
        )


def test_offsets_of_the_other_models(trial):
    plain = bic.AdditiveHazards(zoo.TRIAL, trial, baseline=bic.Exponential()).fit()
    raised = bic.AdditiveHazards(zoo.TRIAL, trial.assign(usual=0.01), baseline=bic.Exponential(), offset="usual").fit()
    assert_allclose(plain.parameters()["estimate"] - raised.parameters()["estimate"], 0.01, atol=2e-3)
    with pytest.raises(bic.DataError, match="offset 'x' is negative"):
        bic.AdditiveHazards(zoo.TRIAL, trial, offset="x")
    paths = bic.simulate.illness_death(150, seed=2)
    assert_allclose(
        bic.IllnessDeath(zoo.ILLNESS, paths, offset="z").fit().coef, zoo.fitted("illness").coef - 1, atol=1e-4
    )
    visits = bic.simulate.time_varying(100, seed=2)
    moved = PH(zoo.VISITS, visits, covariates_from="same_row", offset="x2").fit()
    assert_allclose(moved.coef, zoo.fitted("visits").coef - [0, 1], atol=1e-4)


@pytest.mark.filterwarnings("ignore:R-hat", "ignore:The effective sample size")
def test_a_covariate_moved_into_an_offset_gives_the_same_posterior(trial, tmp_path):
    wanted = PH(zoo.TRIAL, trial, baseline=bic.Weibull()).sample(seed=1, progressbar=False)
    model = PH("interval(left, right) ~ treated", trial, baseline=bic.Weibull())
    options = {"compile_kwargs": {"mode": "NUMBA"}, "cores": 1}
    with pm.Model():
        model.build(offset=pm.Normal("effect", 0, 1.25) * trial["x"].to_numpy())
        idata = pm.sample(600, tune=400, chains=2, nuts_sampler="pymc", random_seed=1, progressbar=False, **options)
    post, effect = model.from_idata(idata), idata.posterior["effect"]
    assert_allclose([post.coef.item(), effect.mean()], wanted.coef, atol=0.02)
    assert_allclose([post.se.item(), effect.std()], wanted.se, rtol=0.1)
    post.save(tmp_path / "fit.nc")
    for own in (post, bic.load(tmp_path / "fit.nc")):
        for new, same in ((None, None), ({"treated": 1}, {"treated": 1, "x": 0})):
            assert_allclose(
                *(f.survival(rows, [0.5, 1]).iloc[:, -3:] for f, rows in ((own, new), (wanted, same))), atol=0.012
            )
        assert_allclose(
            own.contrast("treated", times=1)["estimate"], wanted.contrast("treated", times=1)["estimate"], atol=0.01
        )
        assert own.ppc(seed=1)["p_value"]["overall"] > 0.01
    assert_allclose(compat.loo_values(post.loo())[0].sum(), compat.loo_values(wanted.loo())[0].sum(), atol=0.5)
    with pytest.raises(bic.DataError, match="your PyMC model"):
        post.model.fit()


@pytest.mark.filterwarnings("ignore::bayes_ic.ConvergenceWarning")  # these are draws from the prior
def test_two_models_share_one_graph(trial):
    first, second = (PH(zoo.TRIAL, half, baseline=bic.Weibull()) for half in (trial[:80], trial[80:]))
    with pm.Model() as graph:
        shared = pm.Normal("shared", shape=2)
        first.build(coef=shared, baseline={"shape": 1.5})
        second.build(coef=2 * shared)
        prior = pm.sample_prior_predictive(20, random_seed=1, compile_kwargs={"mode": PLAIN})
    assert len(graph.observed_RVs) == 2
    idata = compat.container({"posterior": compat.groups(prior)["prior"]})
    assert_allclose(2 * first.from_idata(idata).coef, second.from_idata(idata).coef)
    assert_allclose(first.from_idata(idata).parameters().loc["shape", "estimate"], 1.5)
    assert list(idata.posterior["parameter"]) == ["shape", "scale"]


def test_wrong_calls_say_what_to_do():
    model = zoo.model("spline")
    with pytest.raises(bic.DataError, match="with pm.Model"):
        model.build()
    for given, message in (
        ({"offset": pt.zeros(5)}, r"offset has the shape \(5,\).*94 values"),
        ({"offset": pt.zeros((94, 1))}, "each row of the data"),
        ({"coef": [1.0, 2.0]}, r"treatment\[T.RCT\]"),
        ({"baseline": {"shape": 1}}, "no parameter 'shape'"),
    ):
        with pm.Model(), pytest.raises(bic.DataError, match=message):
            model.build(**given)
    with pytest.raises(bic.DataError, match="hold 0 models"):
        model.from_idata(zoo.fitted("weibull").idata)
    with pytest.raises(bic.DataError, match="no likelihood"):
        zoo.model("pairwise").build()


@pytest.mark.parametrize("name", ["spline", "steps", "weibull", "illness"])
def test_arviz_plots_the_predictive_data(name):
    fit, az = zoo.fitted(name), compat.arviz()
    data, own = fit.ppc_data(seed=1), "death_time" if name == "illness" else "event_time"
    assert data.posterior_predictive[own].shape == (1, 200, fit.n)
    assert abs(np.median(data.posterior_predictive[own]) / np.median(data.observed_data[own]) - 1) < 0.2
    (az.plot_ppc if hasattr(az, "plot_ppc") else az.plot_ppc_dist)(data, var_names=[own])
