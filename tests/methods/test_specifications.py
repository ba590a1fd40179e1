"""A model is rebuilt from its specification, whichever class or file it came from."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zoo
from test_docs import ROOT, run_examples

import bayes_ic as bic

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def manual():
    return run_examples(ROOT / "docs" / "architecture.md")


def test_a_model_that_load_could_not_rebuild_is_not_saved(manual, tmp_path):
    for fit in (manual.survey, manual.fit):
        with pytest.raises(bic.DataError, match="cannot be saved.*your class"):
            fit.save(tmp_path / "fit.nc")
    assert not list(tmp_path.iterdir())


def test_a_model_of_the_manuals_route_has_the_default_prior(manual, trial):
    data = trial.assign(time=trial["event_time"].clip(upper=1), event=trial["event_time"] < 1)
    own, built_in = (
        kind("censored(time, event) ~ x", data, baseline=bic.Spline()).fit(priors="weak")
        for kind in (manual.Toy, bic.ProportionalHazards)
    )
    pd.testing.assert_frame_equal(own.parameters(), built_in.parameters(), rtol=1e-4)


def test_a_pickle_keeps_the_prior_of_a_fit_from_format_2():
    loaded = bic.load(FIXTURES / "format2" / "spline-sampled.nc")
    copy = pickle.loads(pickle.dumps(loaded))
    assert copy.model.fit(priors="weak").loglik == loaded.model.fit(priors="weak").loglik
    assert len(copy.model.fit(priors="weak").parameters()) == len(loaded.parameters())


def test_a_subclass_with_its_own_constructor_does_all_that_its_parent_does(trial, tmp_path):
    class ProportionalHazards(bic.ProportionalHazards):
        def __init__(self, rows):
            super().__init__("interval(left, right) ~ treated + x", rows)

    parent = bic.ProportionalHazards("interval(left, right) ~ treated + x", trial)
    fit = ProportionalHazards(trial).fit(priors="weak")
    fit.save(tmp_path / "fit.nc")
    assert bic.load(tmp_path / "fit.nc").coef.equals(parent.fit(priors="weak").coef)
    assert len(fit.subgroups("treated", by="x")) == 3
    scores = [bic.cross_validate(model, folds=2, times=1, seed=1) for model in (fit.model, parent)]
    assert np.allclose(*(each.select_dtypes("number") for each in scores), equal_nan=True)


@pytest.mark.parametrize("name", ["spline", "groups"])
def test_a_sound_file_whose_data_give_another_likelihood_is_warned_of(name, tmp_path):
    fit = pickle.loads(pickle.dumps(zoo.fitted(name)))
    fit._solution.estimate.loglik += 1
    fit.save(tmp_path / "fit.nc")
    with pytest.warns(UserWarning, match="no longer give its log-likelihood"):
        bic.load(tmp_path / "fit.nc")
