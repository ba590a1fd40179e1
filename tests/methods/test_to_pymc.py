"""A model as a PyMC model: its mode, its named variables, and what a change to its data does."""

import functools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import zoo
from numpy.testing import assert_allclose
from pymc.model_graph import ModelGraph

import bayes_ic as bic
from bayes_ic._helpers import compat
from bayes_ic._results.description import build

pytestmark = pytest.mark.filterwarnings("ignore:`find_MAP` will")
PH = bic.ProportionalHazards
PLAIN = pytensor.compile.Mode("py", None)
WITHOUT_GROUPS = zoo.without(zoo.MODELS, "groups")


@functools.cache
def flat(name):
    return zoo.model(name).to_pymc(priors="flat")


def at_estimate(graph, fit):
    theta = fit._solution.theta[: fit._solution.parameters.size]
    estimate = dict(zip(["coef", "baseline"], np.split(theta, [len(fit.coef)]), strict=True))
    return pm.do(graph, {name: value for name, value in estimate.items() if value.size})


def loglik(graph, fit):
    """A flat graph's log-likelihood at a fit's estimate."""
    return at_estimate(graph, fit).observedlogp.eval(mode=PLAIN)


def find_map(graph):
    with pytensor.config.change_flags(mode=PLAIN):  # compiling would take longer than the search
        return pm.find_MAP(model=graph, progressbar=False)


def estimate_as_point(graph, fit):
    """The values of a flat graph's free variables, which come in the order of `theta`."""
    theta = fit._solution.theta
    floors = np.zeros(len(theta))
    floors[fit._solution.parameters.region.bounded] = fit._solution.parameters.region.floors(theta)
    point, first = {}, 0
    for variable, value in zip(graph.free_RVs, graph.value_vars, strict=True):
        own = slice(first, first := first + int(np.prod(variable.type.shape)))
        values = pt.as_tensor(theta[own])
        if (transform := graph.rvs_to_transforms[variable]) is not None:
            values = transform.forward(values, floors[own])
        point[value.name] = values.eval(mode=PLAIN).reshape(variable.type.shape)
    return point


@pytest.mark.parametrize("name", WITHOUT_GROUPS)
def test_the_flat_graph_has_its_maximum_at_the_estimate(name):
    graph, fit = flat(name), zoo.fitted(name)
    point = estimate_as_point(graph, fit)
    density = graph.logp(jacobian=False)
    function = pytensor.function(graph.value_vars, [density, *pt.grad(density, graph.value_vars)], mode=PLAIN)
    value, *gradients = function(**point)
    if name in zoo.LIKELIHOODS:
        assert_allclose(value, fit.loglik, rtol=1e-9)
    assert np.abs(np.hstack(gradients)).max() < 0.01
    rng = np.random.default_rng(0)
    step = {key: rng.normal(0, 0.02, values.shape) for key, values in point.items()}
    before, near, after = (
        function(**{key: point[key] + size * step[key] for key in point}) for size in (0.999, 1, 1.001)
    )
    assert near[0] < value
    assert_allclose(np.hstack(near[1:]) @ np.hstack(list(step.values())), (after[0] - before[0]) / 0.002, rtol=1e-4)
    assert any(each.startswith("linear_predictor") for each in graph.named_vars) == bool(len(fit.coef))


@pytest.mark.parametrize("name", ["copula", "illness", "visits", "pseudo", "pairwise", "additive"])
def test_pymcs_optimiser_finds_the_estimate(name):
    fit = zoo.fitted(name)
    found = find_map(flat(name))
    assert (np.abs(found["coef"] - fit.coef) < 0.05 * fit.se).all()


@pytest.mark.parametrize(
    "model",
    [
        lambda: PH(zoo.TRIAL, zoo.rich_data(), priors={"x": bic.Prior("Normal", mu=1, sigma=0.1)}),
        lambda: PH(
            zoo.TRIAL, zoo.rich_data(), baseline=bic.Weibull(), priors={"shape": bic.Prior("Gamma", alpha=90, beta=30)}
        ),
        lambda: PH(
            zoo.TRIAL,
            zoo.rich_data(),
            baseline=bic.Piecewise(2),
            priors={"baseline_level": bic.Prior("Normal", mu=-3, sigma=0.1)},
        ),
        lambda: zoo.MODELS["assay"](assay=bic.Assay(bic.Prior("Beta", alpha=3, beta=2), 0.98)),
    ],
    ids=["coefficient", "shape", "level", "sensitivity"],
)
def test_the_flat_graph_keeps_the_priors_that_were_given(model):
    model = model()
    found = find_map(model.to_pymc(priors="flat"))
    assert_allclose(np.append(found["coef"], found["baseline"]), model.fit()._solution.theta, atol=2e-3)


def test_the_joint_mode_of_random_effects_comes_with_a_warning():
    with pytest.warns(UserWarning, match="not the estimate of fit"):
        zoo.model("groups").to_pymc(priors="flat")


def with_shuffled_covariates(model):
    """The model of data in which each subject has another's covariates, or if they change another row's."""
    cohort = model._description.cohort
    data = cohort.source.frame.copy()
    rng = np.random.default_rng(0)
    units = np.arange(len(data))
    if cohort.response.by_visit and not cohort.changing:
        units = data[cohort.response.columns["id"]].factorize()[0]
    firsts = np.unique(units, return_index=True)[1]
    rng.shuffle(firsts)
    for name in cohort.covariates:
        data[name] = data[name].array[firsts[units]]
    return model._of(build(model._description.specification, data, cohort.choices))  # with the same knots


@pytest.mark.filterwarnings("ignore::UserWarning")  # shuffled data may fit badly
@pytest.mark.parametrize("name", zoo.without(zoo.LIKELIHOODS, "groups", "no_covariates"))
def test_another_design_gives_the_likelihood_of_those_data(name):
    model, graph = zoo.model(name), flat(name)
    if by := model._description.specification.keywords.get("by"):  # its groups stay, so they need a column of their own
        data = model._description.cohort.source.frame
        model = model._rebuilt(data.assign(level=data[by]), by="level")
        graph = model.to_pymc(priors="flat")
    other = with_shuffled_covariates(model)
    designs = {}
    for label, part in other._description.curves.parts.items():
        own = model._description.curves.parts[label].covariates
        if own.names:  # weights move the centre, which the graph keeps
            designs["design" if label is None else f"design_{label}"] = part.covariates.matrix + own.centre
    fit = other.fit()
    wanted = other._description.problem.likelihood.evaluate(fit._solution.theta)[0]
    assert_allclose(loglik(pm.do(graph, designs), fit), wanted, atol=1e-5)  # each model places its own quadrature


def test_set_data_and_the_linear_predictor_change_the_density(cosmesis):
    model = PH(zoo.COSMESIS, cosmesis, baseline=bic.Exponential())
    fit, graph = model.fit(), model.to_pymc(priors="flat")
    rate = fit.parameters()["estimate"].item() * np.exp(fit.coef.item())
    by_hand = np.log(np.exp(-rate * cosmesis["left"]) - np.exp(-rate * cosmesis["right"].fillna(np.inf))).sum()
    predictor = fit.coef.item() * np.full(94, (cosmesis["treatment"] == "RT").mean())
    assert_allclose(loglik(pm.do(graph, {"linear_predictor": predictor}), fit), by_hand)
    pm.set_data({"design": np.ones((94, 1))}, model=graph)
    assert_allclose(loglik(graph, fit), by_hand)
    assert_allclose(loglik(model.to_pymc(priors="flat"), fit), fit.loglik)


def test_draws_follow_a_changed_design(cosmesis):
    model = PH(zoo.COSMESIS, cosmesis, baseline=bic.Exponential())
    graph = pm.do(model.pymc_model, {"design": np.full((94, 1), 3.0), "coef": [1.0], "baseline": [0.1]})
    times = pm.draw(graph["event_time"], 30, random_seed=1, mode=PLAIN)
    assert_allclose(1 / times.mean(), 0.1 * np.exp(3 - (cosmesis["treatment"] == "RCT").mean()), rtol=0.06)


@pytest.mark.parametrize("name", [*zoo.without(zoo.LIKELIHOODS, "groups"), "counts"])
def test_the_observed_variable_and_its_draws_are_of_one_kind(name):
    if name == "counts":
        counts = {"age": [1, 2, 4, 8], "positive": [5, 12, 30, 31], "tested": [40, 50, 60, 45]}
        model = PH("current_status(age, positive, total=tested) ~ 1", counts, baseline=bic.Exponential())
        graph, fit = model.to_pymc("flat"), model.fit()
    else:
        graph, fit = flat(name), zoo.fitted(name)
    observed = graph.rvs_to_values[graph["recorded"]].data
    drawn = pm.draw(at_estimate(graph, fit)["recorded"], 8, random_seed=1, mode=PLAIN)
    assert drawn.shape == (8, fit.n, len(graph.coords["field"]))
    if name == "copula":  # its replicates do not resemble the cosmesis data, in which follow-up ends at any time
        observed = fit.replicate(8, seed=1)[["left", "right"]].to_numpy()
    for field, seen, replicated in zip(graph.coords["field"], observed.T, drawn.T, strict=True):
        assert abs(np.isfinite(seen).mean() - np.isfinite(replicated).mean()) < 0.12, field
        seen, replicated = seen[np.isfinite(seen)], replicated[np.isfinite(replicated)]
        assert abs(seen.mean() - replicated.mean()) < 0.35 * seen.std(), field


@pytest.mark.filterwarnings("ignore:Passing a dict or None")  # ArviZ 0's own use of Matplotlib
def test_arviz_compares_like_with_like(cosmesis):
    fit, az = zoo.fitted("spline"), compat.arviz()
    draws = compat.container({"posterior": compat.groups(fit.idata)["posterior"].isel(draw=slice(5))})
    options = {"random_seed": 1, "progressbar": False, "compile_kwargs": {"mode": PLAIN}}
    drawn = pm.sample_posterior_predictive(draws, model=fit.model.to_pymc(), **options)
    assert_allclose(drawn.observed_data["recorded"], cosmesis[["left", "right"]].fillna(np.inf))
    left = drawn.posterior_predictive["recorded"].sel(field="left")
    assert abs(left.median() - cosmesis["left"].median()) < 4
    (az.plot_ppc if hasattr(az, "plot_ppc") else az.plot_ppc_dist)(drawn, coords={"field": ["left"]})
    times = pm.sample_posterior_predictive(draws, model=fit.model.pymc_model, **options)
    assert (times.posterior_predictive["event_time"] > 0).all()
    assert times.observed_data["event_time"].isnull().all()


def test_an_offset_that_would_be_read_at_one_visit_only_is_refused():
    visits = zoo.MODELS["assay"].data()
    with pm.Model() as graph:
        zoo.MODELS["assay"]().build(offset=pm.Normal("effect", 1) * visits["time"].to_numpy())
    with pytest.raises(bic.DataError, match="changes within subject"):
        density(graph)


def density(graph):
    return graph.compile_logp(mode=PLAIN)(graph.initial_point())


@pytest.mark.parametrize("name", ["spline", "states", "pairwise"])
def test_what_was_observed_cannot_change(name):
    for graph in (flat(name), zoo.model(name).pymc_model):
        (observed,) = graph.observed_RVs
        values = graph.rvs_to_values[observed].data
        assert density(pm.observe(graph, {observed: values})) == density(graph)
        with pytest.raises(bic.DataError, match="Make a new model"):
            density(pm.observe(graph, {observed: np.full(values.shape, -999.0)}))
        with pytest.raises(bic.DataError, match="Make a new model"):
            pm.set_data({observed.name: values}, model=graph)


def test_a_design_that_cannot_be_honoured_is_refused():
    for wrong in (np.ones((5, 1)), np.full((94, 1), np.nan)):
        with pytest.raises(bic.DataError, match="Make a new model"):
            pm.set_data({"design": wrong}, model=flat("spline"))
        with pytest.raises(bic.DataError, match="Make a new model"):
            density(pm.do(flat("spline"), {"design": wrong}))
    for change in ({"design": np.ones((94, 1))}, {"linear_predictor": np.ones(94)}):
        with pytest.raises(bic.DataError, match="covariates built in"):
            density(pm.do(flat("pairwise"), change))
    with pytest.raises(bic.DataError, match="groups of by="):
        density(pm.do(flat("symptoms"), {"design_event": np.ones((60, 1))}))
    slopes = zoo.MODELS["groups"](zoo.TREATED + " + (treated | group)").to_pymc()
    with pytest.raises(bic.DataError, match="random slope"):
        density(pm.do(slopes, {"design": 1 - slopes["design"].get_value()}))


def test_a_design_that_takes_an_additive_hazard_below_zero_has_no_density():
    graph, fit = flat("additive"), zoo.fitted("additive")
    assert loglik(pm.do(graph, {"design": graph["design"].get_value() - 100}), fit) == -np.inf


def test_random_effects_add_to_the_linear_predictor():
    model = zoo.model("groups")
    graph = model.to_pymc()
    effects = np.linspace(-1, 1, 15)
    design = graph["design"].get_value()
    changes = {
        "coef": [0.5],
        "sd(group)": 1.0,
        "baseline_hazard_rates": [0.7],
        "effect(group)": effects,
        "design": 1 - design,
    }
    data = zoo.MODELS["groups"].data()
    rate = 0.7 * np.exp(0.5 * (1 - design[:, 0] - design.mean()) + effects[data["group"].factorize(sort=True)[0]])
    by_hand = np.log(np.exp(-rate * data["left"]) - np.exp(-rate * data["right"])).sum()
    assert_allclose(pm.do(graph, changes).observedlogp.eval(mode=PLAIN), by_hand)
    with pytest.raises(bic.DataError, match="To change a spread"):
        density(pm.do(graph, {"baseline": [3.0, 0.7]}))


@pytest.mark.parametrize("priors", ["weak", "flat"])
def test_the_drawn_graph_shows_the_model(priors):
    """This is all of `pm.model_to_graphviz` but the drawing."""
    drawn = ModelGraph(zoo.model("spline").to_pymc(priors))
    parents = drawn.make_compute_graph()
    assert parents["linear_predictor"] == {"design", "coef"}
    assert parents["baseline"] == {"baseline_spline_weights"}
    assert parents[drawn.model.observed_RVs[0].name] == {"linear_predictor", "baseline"}
    assert ("subject", "term") in [plate.dim_info.names for plate in drawn.get_plates()]
    assert ModelGraph(zoo.model("pairwise").to_pymc(priors)).get_plates()


def test_linear_predictors_stay_out_of_the_draws_unless_asked_for():
    graph = zoo.model("pairwise").to_pymc()
    options = {"draws": 4, "tune": 4, "chains": 1, "progressbar": False, "compute_convergence_checks": False}
    with graph, pytensor.config.change_flags(mode=PLAIN):
        assert list(pm.sample(step=pm.Metropolis(), **options).posterior) == ["coef"]
        asked = pm.sample(step=pm.Metropolis(), var_names=["coef", "linear_predictor"], **options).posterior
    assert asked["linear_predictor"].shape == (1, 4, 94)


@pytest.mark.filterwarnings("ignore:R-hat")
def test_sample_hands_the_graph_to_pymc(cosmesis, tmp_path):
    model = PH(zoo.COSMESIS, cosmesis, baseline=bic.Exponential())
    ours = model.sample(random_seed=1, progressbar=False)
    assert_allclose(ours.coef, model.sample(seed=1, progressbar=False).coef, rtol=0)
    theirs = model.sample(nuts_sampler="nutpie", random_seed=1, cores=1, progressbar=False)
    assert_allclose([theirs.coef, theirs.se], [ours.coef, ours.se], atol=0.03)
    assert {"diverging", "lp", "tree_depth", "energy"} <= set(compat.groups(theirs.idata)["sample_stats"])
    theirs.save(tmp_path / "fit.nc")
    assert repr(bic.load(tmp_path / "fit.nc")) == repr(theirs)


def test_a_sampler_that_cannot_run_says_why():
    with pytest.raises(bic.DataError, match="JAX, which cannot run"):
        zoo.model("states").sample(nuts_sampler="numpyro")
    with pytest.raises(bic.DataError, match="nuts_sampler"):
        zoo.model("spline").sample(nuts_sampler="stan")
    with pytest.raises(bic.DataError, match="another name"):
        zoo.model("spline").sample(seed=1, random_seed=1)
