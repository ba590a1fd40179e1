"""Groups, states, causes, cure, windows and imperfect tests work with everything else that a model has."""

import json
import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import zoo
from numpy.testing import assert_allclose

import bayes_ic as bic
from bayes_ic import cli

# The zoo's models, each with the flags that give its keywords on the command line.
FLAGS = {
    "groups": "--baseline exponential",
    "states": "--transitions 1->2,2->1,1->3,2->3 --exact 3",
    "causes": "--baseline weibull",
    "cure": "--baseline weibull --cure treated",
    "delays": "--model aft --baseline lognormal --cutoff cutoff",
    "prevalent": "--baseline weibull --prevalent treated",
    "assay": "--baseline weibull --sensitivity estimate --specificity estimate",
}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def without_treatment(name, data=None, **keywords):
    case = zoo.MODELS[name]
    if "shared" in case.keywords:
        keywords["shared"] = ()
    return case(case.formula.replace("~ treated", "~ 1"), data, **keywords).fit()


@pytest.mark.parametrize("name", FLAGS)
def test_the_likelihood_ratio_is_that_of_two_fits(name):
    fit, other = zoo.fitted(name), without_treatment(name)
    terms = [term for term in fit.coef.index if term not in other.coef.index]
    assert_allclose(fit.test(terms, "lr").statistic, 2 * (fit.loglik - other.loglik), atol=1e-4)
    assert set(bic.compare({"with": fit, "without": other})["loglik"]) == {fit.loglik, other.loglik}


@pytest.mark.parametrize("name", ["states", "delays"])
def test_a_profile_error_is_from_refits_one_error_to_each_side(name):
    """These models have one coefficient, which an offset can fix."""
    fit, data = zoo.fitted(name), zoo.MODELS[name].data()
    estimate, error = fit.coef.item(), fit.se.item()
    fall = sum(
        fit.loglik - without_treatment(name, data.assign(fixed=value * data["treated"]), offset="fixed").loglik
        for value in (estimate - error, estimate + error)
    )
    assert_allclose(fit.model.fit(errors="profile").se, error / np.sqrt(fall), rtol=1e-5)


@pytest.mark.parametrize("name", zoo.without(FLAGS, "states", "delays"))
def test_profile_errors_of_several_parameters_are_near_those_of_the_information(name):
    assert_allclose(zoo.model(name).fit(errors="profile").se, zoo.fitted(name).se, rtol=0.03)


@pytest.mark.parametrize("name", FLAGS)
def test_a_copy_of_each_unit_in_its_cluster_leaves_the_sandwich(name):
    """The information doubles, so errors that were no sandwich would fall by 29%."""
    case = zoo.MODELS[name]
    data = case.data()
    unit = next((column for column in ("group", "id") if column in data), "unit")
    data = data if unit in data else data.assign(unit=data.index)
    data["original"] = data[unit]
    twice = pd.concat([data, data.assign(**{unit: data[unit] + len(data)})], ignore_index=True)
    assert_allclose(
        case(data=twice, cluster="original").fit().se, case(data=data, cluster="original").fit().se, rtol=1e-3
    )


@pytest.mark.parametrize("name", FLAGS)
def test_every_member_of_a_result(name):
    fit = zoo.fitted(name)
    assert fit.converged and len(fit.diagnose().table) >= 3
    assert len(fit.contrast("treated", times=[1.0], **zoo.newdata(name)[1])) >= 1
    assert fit.ppc_data(seed=0)["posterior_predictive"].sizes["person"] == fit.n
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)
    assert fit.plot().has_data() and fit.plot_coef().has_data() and np.ravel(fit.plot_ppc())[0].has_data()


def test_a_seed_fixes_the_predictive_check_of_groups():
    fit = zoo.MODELS["groups"]().fit()
    first = fit.ppc(seed=1)
    fit.model.fit(priors="weak")
    fit.random_effects()
    pd.testing.assert_frame_equal(fit.ppc(seed=1), first, rtol=1e-9)


@pytest.mark.parametrize("name", ["states", "causes", "cure", "delays"])
def test_a_users_offset_of_zero_gives_the_fits_likelihood(name):
    fit, case = zoo.fitted(name), zoo.MODELS[name]
    with pm.Model() as graph:
        offset = pm.Normal("effect") * case.data()["treated"].to_numpy()
        observed = case().build(
            coef=fit.coef.to_numpy(), baseline=fit.parameters()["estimate"].to_numpy(), offset=offset
        )
    assert_allclose(graph.compile_logp([observed], mode="FAST_COMPILE")({"effect": 0.0}), fit.loglik)


@pytest.mark.parametrize("name", FLAGS)
def test_the_command_line_gives_the_same_fit(name, tmp_path, capsys):
    case = zoo.MODELS[name]
    fit = case(shared=()).fit() if "shared" in case.keywords else zoo.fitted(name)  # no flag shares an effect
    case.data().to_csv(tmp_path / "data.csv", index=False)
    assert cli.main(["fit", str(tmp_path / "data.csv"), case.formula, *FLAGS[name].split(), "--json"]) == 0
    assert_allclose(json.loads(capsys.readouterr().out)["loglik"], fit.loglik)
