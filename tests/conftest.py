import sys

import matplotlib.pyplot as plt
import pytest

import bayes_ic as bic

plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(autouse=True)
def same_examples_in_every_run(monkeypatch):
    """Hypothesis draws on the literals of whichever of our modules a worker has imported, which defeats its seed."""
    if providers := sys.modules.get("hypothesis.internal.conjecture.providers"):
        monkeypatch.setattr(providers, "_get_local_constants", providers.Constants, raising=False)


@pytest.fixture
def cosmesis():
    return bic.datasets.breast_cosmesis()


@pytest.fixture
def trial():
    """Weibull proportional hazards of shape 1.5, with effects of 0.5 for `treated` and -0.5 for `x`."""
    return bic.simulate.interval_censored(200, seed=1)
