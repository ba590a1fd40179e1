"""The default prior of an additive effect leaves room for an exposure that is rare, or whose subjects fail early."""

import warnings

import numpy as np
import pandas as pd
import pytest
from stories import bounds

import bayes_ic as bic

FORMULA = "interval(left, right) ~ x"


def exposure(extra, share=0.01, n=3000):
    rng = np.random.default_rng(1)
    x = (rng.random(n) < share).astype(int)
    return pd.DataFrame({"x": x, **bounds(rng.exponential(1 / (0.01 + extra * x)), rng, 5, 1)})


@pytest.mark.parametrize(
    ("extra", "formula"), [(0.15, FORMULA), (0.4, FORMULA), (0.4, "interval(left, right) ~ I(1 - x)")]
)
def test_the_default_prior_hardly_moves_a_rare_strong_effect(extra, formula):
    model = bic.AdditiveHazards(formula, exposure(extra), baseline=bic.Exponential())
    flat = model.fit()
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        weak = model.fit(priors="weak")
    assert abs(weak.coef.item() - flat.coef.item()) < 0.1 * flat.se.item()


def test_the_posterior_is_the_conjugate_one():
    """With exact times, the exposed group's rate has about a gamma posterior."""
    rng = np.random.default_rng(2)
    x = (np.arange(3000) < 30).astype(int)
    time = rng.exponential(1 / (0.01 + 0.4 * x))
    data = pd.DataFrame({"x": x, "time": time.clip(max=5), "event": time < 5})
    totals = data.groupby("x").sum()
    post = bic.AdditiveHazards("censored(time, event) ~ x", data, baseline=bic.Exponential()).sample(
        seed=1, progressbar=False
    )
    rates = (totals["event"] + [0, 1]) / totals["time"]
    assert abs(post.coef.item() - rates.diff()[1]) < 0.2 * post.se.item()


def test_a_prior_of_the_users_is_not_mistaken_for_the_bound():
    priors = {"x": bic.Prior("Normal", sigma=0.05)}
    fit = bic.AdditiveHazards(FORMULA, exposure(0.4), baseline=bic.Exponential(), priors=priors).fit()
    assert "bound of zero hazard holds" not in str(fit)
