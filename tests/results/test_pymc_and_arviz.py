"""PyMC's and ArviZ's own functions on our results."""

import functools

import numpy as np
import pymc as pm
import pytest
import zoo
from numpy.testing import assert_allclose
from pytensor.compile.mode import Mode
from pytensor.graph.replace import clone_replace
from scipy import stats

import bayes_ic as bic
from bayes_ic._helpers import compat
from bayes_ic._results.free_variables import on_other_knots

az = compat.arviz()
PH = bic.ProportionalHazards
GROUPED = "interval(left, right) ~ treated + (1 | group)"
GIVEN = {"x": bic.Prior("Laplace", mu=0, b=1), "shape": bic.Prior("Gamma", alpha=2, beta=1)}
FROM_ZOO = "spline", "no_covariates", "steps", "odds", "weibull", "additive", "time_effects", "illness"
MODELS = {name: functools.partial(zoo.model, name) for name in FROM_ZOO} | {
    "given_priors": lambda: PH(zoo.TRIAL, zoo.rich_data(), baseline=bic.Weibull(), strata="site", priors=GIVEN),
    "groups": lambda: PH(GROUPED, bic.simulate.clustered(8, 6, spread=1, seed=1), baseline=bic.Weibull()),
    "cure": lambda: PH(zoo.TRIAL, bic.simulate.with_cure(150, visits=10, seed=1), cure="treated"),
    "assay": lambda: PH(
        "visits(id, time, result) ~ treated",
        bic.simulate.imperfect_tests(200, seed=1),
        baseline=bic.Weibull(),
        assay=bic.Assay(bic.Prior("Beta", alpha=8, beta=2), None),
    ),
    "causes": lambda: bic.CompetingRisks(
        "interval(left, right, cause=cause) ~ treated", bic.simulate.competing_risks(80, seed=1)
    ),
    "states": lambda: bic.MultiState(
        "states(id, time, state) ~ 1",
        bic.simulate.multi_state(60, seed=1),
        transitions=["1->2", "2->1", "1->3", "2->3"],
        exact=[3],
    ),
}


def given_free_variables(graph, variable, posterior):
    """One of the PyMC model's variables, computed from the last draw of its free variables."""
    last = posterior.isel(chain=-1, draw=-1)
    for free in graph.free_RVs:
        for dimension in graph.named_vars_to_dims.get(free.name, ()):
            assert list(last[dimension].values) == list(graph.coords[dimension])  # or PyMC 5 would draw it again
    values = {free: free.type.make_constant(last[free.name].to_numpy()) for free in graph.free_RVs}
    return clone_replace(variable, values).eval(mode=Mode("py", None))


def assert_free_variables_give_the_draws(model, fit):
    graph = model.pymc_model
    posterior = compat.groups(fit.idata)["posterior"]
    names = {"coef", "baseline"} & set(graph.named_vars)
    computed = {name: given_free_variables(graph, graph[name], posterior) for name in names}
    if len(computed["baseline"]) == posterior.sizes["baseline_parameter"]:
        assert_allclose(computed.pop("baseline"), posterior["baseline"][-1, -1], atol=1e-4)
    if "coef" in computed:
        assert_allclose(computed["coef"], posterior["coef"][-1, -1])


@pytest.mark.parametrize("degree", [1, 2])
def test_draws_on_other_knots_keep_their_curves(cosmesis, degree):
    """Finer knots of the same degree hold each curve exactly, and a linear hazard only comes close."""
    fit = PH(zoo.COSMESIS, cosmesis, baseline=bic.Spline([15, 30]))
    finer = PH(zoo.COSMESIS, cosmesis, baseline=bic.Spline([5, 10, 15, 22, 30, 40], degree=degree))
    source, target, thetas = fit._description.parameters, finer._description.parameters, fit.fit()._solution.thetas
    moved = target.transform.constrain(np, target.transform.invert(on_other_knots(thetas, source, target)))
    start, times = np.zeros(48), np.arange(1.0, 49)
    old, new = (
        np.exp(-block.of(draws) @ block.curve.increments(start, times).T)
        for block, draws in ((source.blocks[0], thetas), (target.blocks[0], moved))
    )
    assert_allclose(new.mean(axis=0), old.mean(axis=0), atol=0.01)
    assert degree == 1 or np.abs(new - old).max() < 1e-5


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_has_the_free_variables_of_its_pymc_model(name):
    model = MODELS[name]()
    assert_free_variables_give_the_draws(model, model.fit(priors="weak" if name == "groups" else None))


def test_the_free_variables_of_a_horseshoe_are_drawn_given_its_coefficients():
    """With the prior's own draws of the coefficients, they must have the prior's distribution too."""
    data = bic.simulate.interval_censored(60, coef=dict.fromkeys("abcde", 0.0), seed=1)
    priors = {"coef": bic.Prior.horseshoe(expected=1), "a": bic.Prior("Normal", sigma=1)}
    model = PH("interval(left, right) ~ a + b + c + d + e", data, baseline=bic.Exponential(), priors=priors)
    graph = model.pymc_model
    prior = compat.groups(model.prior_predictive(2000, seed=1))["prior"]
    assert_allclose(given_free_variables(graph, graph["coef"], prior), prior["coef"][-1, -1])
    overall = stats.t(3, scale=2 / 3 / np.sqrt(np.isfinite(data["right"]).sum()))
    assert stats.kstest(2 * overall.cdf(prior["horseshoe_global"][0]) - 1, "uniform").statistic < 0.07
    assert stats.kstest(prior["horseshoe_local"][0, :, 0], "halfcauchy").statistic < 0.07
    assert stats.kstest(prior["horseshoe_z"][0, :, 0], "norm").statistic < 0.04


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
@pytest.mark.parametrize("how", ["fit", "sample", "load"])
def test_pymc_draws_replicates_from_the_posterior(how, tmp_path):
    fit = zoo.sampled("spline") if how == "sample" else zoo.fitted("spline")
    if how == "load":
        fit.save(tmp_path / "fit.nc")
        fit = bic.load(tmp_path / "fit.nc")
    thinned = compat.container({"posterior": compat.groups(fit.idata)["posterior"].isel(draw=slice(25))})
    graph = (fit.model if how == "load" else zoo.model("spline")).pymc_model
    drawn = pm.sample_posterior_predictive(
        thinned, model=graph, random_seed=1, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    surviving = (drawn.posterior_predictive["event_time"] > 24).mean("subject")
    errors = surviving.to_numpy() - fit.draws.survival(times=[24]).isel(draw=slice(25)).squeeze().to_numpy()
    assert abs(errors.mean()) < 0.015  # each replicate's share has a binomial standard error of 0.05
    assert errors.std() < 0.06


def first_of(*names):
    """The function that the installed ArviZ has, among its names in the two generations."""
    return next(getattr(az, name) for name in names if hasattr(az, name))


def plot_loo_pit(data):
    return az.plot_loo_pit(data, **({"y": "event_time", "ecdf": True} if hasattr(az, "plot_ppc") else {}))


def arviz_loo_pit(data):
    values = az.loo_pit(data, y="event_time") if hasattr(az, "plot_ppc") else az.loo_pit(data)["event_time"]
    return np.asarray(values)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_summarises_and_compares_both_kinds_of_result():
    results = {"fit": zoo.fitted("spline"), "sample": zoo.sampled("spline")}
    for fit in results.values():
        row = az.summary(fit.idata, round_to="none").iloc[0]
        assert row.name == "coef[treatment[T.RCT]]"
        assert_allclose(row[["mean", "sd"]].astype(float), [fit.coef.item(), fit.se.item()], atol=0.03)
        assert az.rhat(fit.idata, var_names=["coef"])["coef"] < 1.01
        assert az.ess(fit.idata, var_names=["coef"])["coef"] > 400
        assert az.mcse(fit.idata, var_names=["coef"])["coef"] < 0.02
        assert_allclose(az.hdi(fit.idata, var_names=["coef"])["coef"].mean(), fit.coef.item(), atol=0.1)
        pointwise = az.loo(fit.idata, pointwise=True)
        assert_allclose(compat.loo_values(pointwise)[0], compat.loo_values(fit.loo())[0], atol=0.02)
        az.plot_khat(pointwise)
    table = az.compare({name: fit.idata for name, fit in results.items()})
    assert set(table.index) == set(results)
    az.plot_compare(table)


@pytest.mark.parametrize(
    "names",
    [
        "plot_trace_dist plot_trace",
        "plot_posterior plot_dist",
        "plot_forest",
        "plot_rank",
        "plot_autocorr",
        "plot_ess",
        "plot_mcse",
    ],
)
def test_arviz_plots_the_draws(names):
    assert first_of(*names.split())(zoo.sampled("spline").idata, var_names=["coef"]) is not None


def test_arviz_reads_the_sampler_and_the_priors():
    idata = zoo.sampled("spline").idata
    groups = compat.groups(idata)
    groups["prior"] = compat.groups(zoo.model("spline").prior_predictive(100, seed=1))["prior"]
    assert set(groups["prior"]) == set(groups["posterior"])
    first_of("plot_dist_comparison", "plot_prior_posterior")(compat.container(groups), var_names=["coef"])
    az.plot_energy(idata)
    az.plot_pair(idata, var_names=["coef", "baseline_level"])
    assert first_of("psens", "psense")(idata, var_names=["coef"]) is not None


def test_arviz_checks_the_predictions():
    data = zoo.sampled("spline").ppc_data(seed=1)
    assert first_of("plot_bpv", "plot_ppc_tstat")(data) is not None
    assert plot_loo_pit(data) is not None


@pytest.mark.parametrize(
    ("baseline", "right"), [(bic.Weibull(), True), (bic.Steps(), True), (bic.Exponential(), False)]
)
def test_arviz_loo_pit_values_are_uniform_under_a_right_model(baseline, right):
    """Under steps the replicates are tied, and many are cut at the last visit."""
    data = bic.simulate.interval_censored(200, shape=3, scale=1.3, seed=1)
    values = arviz_loo_pit(PH(zoo.TRIAL, data, baseline=baseline).fit().ppc_data(seed=1))
    assert (stats.kstest(values, "uniform").pvalue > 0.01) == right


def test_states_keep_their_labels():
    data = zoo.MODELS["states"].data()
    last = data.groupby("id", sort=False)["state"].last()
    idata = zoo.MODELS["states"]().fit().posterior_predictive(seed=1)
    assert list(idata.observed_data["last_state"]) == list(last)
    assert set(np.unique(idata.posterior_predictive["last_state"])) == {1, 2, 3}
    words = {1: "well", 2: "ill", 3: "dead"}
    transitions = ["well->ill", "ill->well", "well->dead", "ill->dead"]
    named = zoo.MODELS["states"](
        data=data.assign(state=data["state"].map(words)), transitions=transitions, exact=["dead"]
    )
    assert list(named.fit().idata.observed_data["last_state"]) == list(last.map(words))


@pytest.mark.filterwarnings("ignore::bayes_ic.ConvergenceWarning")
@pytest.mark.parametrize("name", ["spline", "groups", "assay"])
def test_log_prior_has_each_priors_density(name):
    model = MODELS[name]()
    groups = compat.groups(model.sample(20, tune=20, chains=1, seed=1, progressbar=False).idata)
    graph, ours = model.pymc_model, groups["log_prior"].isel(chain=0)
    by_pymc = {}
    for free in graph.free_RVs:
        if not free.name.startswith("effect("):
            densities = pm.logp(free, groups["posterior"][free.name][0].to_numpy()).eval(mode=Mode("py", None))
            key = "coef" if "coef" in free.name else free.name
            by_pymc[key] = by_pymc.get(key, 0) + densities.reshape(20, -1).sum(axis=1)
    assert set(ours) == set(by_pymc)
    for key, densities in by_pymc.items():
        assert np.ptp(ours[key].to_numpy().reshape(20, -1).sum(axis=1) - densities) < 1e-5, key


@pytest.mark.filterwarnings("ignore:LOO is unreliable", "ignore:Estimated shape", "ignore:The inplace keyword")
def test_arviz_plots_our_comparison(cosmesis):
    fits = {"constant": PH(zoo.COSMESIS, cosmesis, baseline=bic.Exponential()).fit(), "spline": zoo.fitted("spline")}
    ours, theirs = bic.compare(fits, criterion="loo"), az.compare({name: fit.idata for name, fit in fits.items()})
    column = "elpd_loo" if "elpd_loo" in theirs else "elpd_diff"
    assert_allclose(ours[column], theirs[column], atol=0.6)
    assert az.plot_compare(ours) is not None
