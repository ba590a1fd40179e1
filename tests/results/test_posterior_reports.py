"""What a result of sample() says of its priors, its effects and its sampler."""

import numpy as np
import pandas as pd
import pytest
import zoo

import bayes_ic as bic


def test_a_shape_that_its_prior_drags_is_reported():
    time = 10 * np.random.default_rng(1).weibull(14, 60)
    data = pd.DataFrame({"left": np.floor(time), "right": np.ceil(time)})
    priors = {"shape": bic.Prior("Gamma", alpha=8, beta=4)}
    model = bic.AcceleratedFailureTime("interval(left, right) ~ 1", data, priors=priors)
    table = model.sample(500, seed=1, progressbar=False).prior_sensitivity()
    assert table.index.tolist() == ["shape", "scale"]
    assert table.loc["shape", "reading"] == "prior and data may conflict"


@pytest.mark.parametrize("name", ["cure", "groups", "weibull"])
def test_power_scaling_covers_every_printed_parameter(name):
    post = zoo.sampled(name)
    table = post.prior_sensitivity()
    assert table.index[: len(post.coef)].equals(post.coef.index)
    assert len(table) == len(post.coef) + sum(post._solution.parameters.printed) > len(post.coef)
    assert np.isfinite(table[["prior", "likelihood"]]).all(axis=None)


def test_the_probability_of_a_positive_effect_is_that_of_the_draws_and_never_certain():
    post = zoo.sampled("weibull")
    share = (post.idata.posterior["coef"] > 0).mean(["chain", "draw"]).to_numpy()
    assert post.summary()["prob_positive"].to_numpy() == pytest.approx(share, abs=1e-3)
    far = post.linear_combination({"x": 1}, value=100).iloc[0]
    assert 0 < far["p"] < 0.001 and 0 < far["prob_positive"] < 1


def test_the_maximum_tree_depth_is_kept_and_read(tmp_path):
    post = zoo.sampled("weibull")
    post.save(tmp_path / "post.nc")
    loaded = bic.load(tmp_path / "post.nc")
    assert not loaded.idata.sample_stats["reached_max_treedepth"].any()
    assert "tree depth" not in loaded.diagnose().verdict
    loaded.idata.sample_stats["reached_max_treedepth"].values[0, :7] = True
    assert "7 of 4,000 draws reached the maximum tree depth" in post.model.from_idata(loaded.idata).diagnose().verdict
