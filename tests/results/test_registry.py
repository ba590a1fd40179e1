"""Every registered prediction has a table, draws and a pool, whose declared arguments are those of the fits."""

import inspect
import typing

import numpy as np
import pytest
import zoo

import bayes_ic as bic
from bayes_ic._results.predict import registry

ROW = {"treatment": "RT", "treated": 1, "z": 1}
CALLS = {
    "time_lost": ("time_lost", ROW),
    "contrast": ("spline", "treatment"),
    "occupation": ("causes", ROW, 1),
    "transition_probabilities": ("causes", ROW, 1),
    "time_in_state": ("causes", ROW, 1),
    "mean_sojourn": ("states", ROW),
    "unseen_illness": ("illness",),
    "cure_fraction": ("cure", ROW),
    "prevalent_fraction": ("prevalent", ROW),
    "time_effect": ("time_effects", "treatment", 10),
    "time_summary": ("delays", ROW),
    "quantile": ("spline", ROW),
}
"""The model and the arguments of each prediction that is not a curve of one event."""


def fitted(name):
    if name != "time_lost":
        return zoo.fitted(name)
    return bic.PseudoObservations(zoo.MODELS["causes"].formula, zoo.MODELS["causes"].data(), cause=1, horizon=1).fit()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", registry.PREDICTIONS)
def test_a_pool_of_one_fit_twice_and_the_draws_have_the_rows_of_its_table(name):
    model, *arguments = CALLS.get(name, ("spline", ROW, 20))
    fit = fitted(model)
    table = getattr(fit, name)(*arguments)
    pooled = getattr(bic.pool([fit, fit]), name)(*arguments)
    assert list(pooled) == list(table) and pooled.index.equals(table.index)
    np.testing.assert_allclose(pooled["estimate"], table["estimate"])
    assert (pooled["lower"] <= table["lower"] + 1e-9).all() and (pooled["upper"] >= table["upper"] - 1e-9).all()
    assert name in dir(fit.draws)
    assert getattr(fit.draws, name)(*arguments)[0, 0].size >= len(table)


@pytest.mark.parametrize("name", registry.PREDICTIONS)
def test_the_registry_declares_the_arguments_of_every_fit(name):
    *positional, options = inspect.signature(getattr(registry.Predictions, name)).parameters.values()
    keywords = eval(options.annotation, vars(registry))
    declared = typing.get_args(keywords)[0].__annotations__
    methods = [getattr(getattr(bic.results, kind), name, None) for kind in bic.results.__all__]
    methods = [method for method in methods if hasattr(method, "as_object")]
    assert methods
    for method in methods:
        parameters = inspect.signature(method).parameters.values()
        leading = [(each.name, each.default) for each in parameters if each.kind != each.KEYWORD_ONLY]
        assert leading == [(each.name, each.default) for each in positional]
        assert {each.name for each in parameters if each.kind == each.KEYWORD_ONLY} <= set(declared)
