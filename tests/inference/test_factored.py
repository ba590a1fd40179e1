"""Large samples hold constant pieces in factored matrices, which must give what the dense ones give."""

import numpy as np
import pytest
import zoo

import bayes_ic as bic
from bayes_ic._baselines.bases import PolynomialCurve
from bayes_ic._hazards import hazard as hazards
from bayes_ic._inference.autodiff import nodes


def test_pieces_hold_each_intervals_overlap_with_them():
    curve, times = PolynomialCurve([1, 2, 3.5, 4, 7, 9], 0), [0, 1, 1.5, 2, 3, 3.5, 3.7, 4, 7, 8, 9, 12]
    start, stop = np.array([(a, b) for a in times for b in times if a <= b]).T
    columns, values = curve.pieces(start, stop)
    overlap = np.minimum(stop[:, None], [2, 3.5, 4, 7, np.inf]) - np.maximum(start[:, None], [1, 2, 3.5, 4, 7])
    found = np.einsum("rc,rcw->rw", values, curve.piece_totals()[columns])
    np.testing.assert_allclose(found, np.maximum(overlap, 0), atol=1e-14)


def illness(**options):
    data = bic.simulate.illness_death(300, seed=4).assign(site=np.arange(300) % 2, family=np.arange(300) // 3)
    return bic.IllnessDeath(zoo.ILLNESS, data, **options)


def regression(kind):
    options = {"entry": "entry", "weights": "count", "strata": "site", "cluster": "family"}
    return kind(zoo.TRIAL, zoo.rich_data(), baseline=bic.Piecewise(3), **options)


MODELS = {
    "sieve": illness,
    "strata": lambda: illness(strata="site", cluster="family", shared=["z"]),
    "mixed": lambda: illness(baseline={"1->2": bic.Weibull()}),
    "hazards": lambda: regression(bic.ProportionalHazards),
    "odds": lambda: regression(bic.ProportionalOdds),
    "additive": zoo.MODELS["additive"],
    "visits": zoo._visits(bic.ProportionalHazards, baseline=bic.Piecewise(3)),
    "copula": zoo._cosmesis(bic.InformativeCensoring, copula=bic.Frank(0.3), follow_up=60, baseline=bic.Piecewise(3)),
}


def factor_everything(monkeypatch):
    monkeypatch.setattr(hazards, "_FACTORED_FROM", (0, 0))
    monkeypatch.setattr(nodes, "_BATCH", 100)


@pytest.mark.parametrize("name", MODELS)
def test_fits_are_those_of_dense_matrices(name, monkeypatch):
    expected = MODELS[name]().fit()
    factor_everything(monkeypatch)
    found = MODELS[name]().fit()
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-8)
    np.testing.assert_allclose(found.summary(), expected.summary(), rtol=1e-6)


def test_pymc_has_the_density_of_dense_matrices(monkeypatch):
    def density():
        graph = MODELS["hazards"]().pymc_model
        return graph.compile_logp(mode="FAST_COMPILE")(graph.initial_point())

    expected = density()
    factor_everything(monkeypatch)
    assert density() == pytest.approx(expected, abs=1e-8)
