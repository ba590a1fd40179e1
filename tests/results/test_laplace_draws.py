"""After fit(), the draws tell the same story as the printed intervals."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_ic as bic
from models.validation.real_curves.designs import STUDIES


def survey(seed, n=1500):
    """A quarter are never infected, and few are tested at the oldest ages, where all the weights are ill determined."""
    rng = np.random.default_rng(seed)
    age = np.append(rng.uniform(1, 40, n), rng.uniform(40, 80, 6))
    return pd.DataFrame({"age": age, "positive": rng.random(len(age)) < -0.75 * np.expm1(-((age / 7) ** 2))})


def gaps(fit, *arguments, **options):
    """How far the draws' 2.5% and 97.5% points are from the printed limits, in widths, and whether a warning came."""
    printed = fit.survival(*arguments, **options)[["lower", "upper"]].to_numpy().T
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        drawn = fit.draws.survival(*arguments, **options).quantile([0.025, 0.975], ["chain", "draw"])
    return np.abs(drawn.to_numpy().reshape(2, -1) - printed).max(0) / (np.ptp(printed, axis=0) + 1e-9), bool(caught)


@pytest.mark.parametrize("priors", ["flat", "weak"])
@pytest.mark.parametrize("seed", range(5))
def test_an_ill_determined_tail_does_not_spoil_the_draws_before_it(seed, priors):
    fit = bic.ProportionalHazards("current_status(age, positive) ~ 1", survey(seed)).fit(priors=priors)
    distances, warned = gaps(fit, times=[20, 25])
    assert distances.max() < (0.5 if warned else 0.25)
    deficit = fit.loglik - fit.idata.log_likelihood["event_time"].sum("subject").mean()
    assert 0 < deficit < len(fit.parameters())  # for a normal posterior it is half of that


@pytest.mark.parametrize("name", ["smooth", "lag, daily counts", "plateau", "early peak", "burst, four visits"])
def test_the_draws_agree_with_the_limits_or_the_user_is_told(name):
    study = STUDIES[name]
    fit = bic.ProportionalHazards("interval(left, right) ~ arm", study.draw(np.random.default_rng(1))).fit()
    distances, warned = gaps(fit, {"arm": 0}, times=study.times)
    assert warned == (distances.max() > 0.25)
