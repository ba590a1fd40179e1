import numpy as np
import pandas as pd
import pytest
import zoo
from numpy.testing import assert_allclose
from scipy import integrate, linalg

import bayes_ic as bic
from bayes_ic._helpers.maths import NUMPY
from bayes_ic._models.illness_death.process import passage

TRANSITIONS = ["0->1", "0->2", "1->2"]


def generator(a, b, c):
    return np.array([[-a - b, a, b], [0, -c, c], [0, 0, 0]])


@pytest.fixture(scope="module")
def data():
    """Exact, interval-censored and unknown illness, with late entry."""
    parts = [bic.simulate.illness_death(60, progression=kind, seed=1) for kind in ("exact", "interval")]
    data = pd.concat(parts, ignore_index=True)
    return data.assign(entry=data["left"] * (data.index % 3) / 3, count=1 + data.index % 2)


@pytest.mark.parametrize("difference", [0, 1e-12, 1e-6, 0.09, 0.11, -0.5, 40])
def test_passage_is_the_matrix_exponential_also_at_equal_exit_rates(difference):
    rates = 0.7, 0.4, 1.1 + difference
    assert_allclose(passage(NUMPY, *np.array(rates)), linalg.expm(generator(*rates))[0, 1], rtol=1e-11)


@pytest.mark.parametrize("baseline", [None, bic.Spline(1), bic.Weibull()], ids=repr)
def test_the_likelihood_is_the_papers_by_brute_force_integration(data, baseline):
    fit = bic.IllnessDeath(zoo.ILLNESS, data, baseline=baseline, entry="entry").fit()
    grid = np.union1d(np.linspace(0, 1, 40_001) ** 3 * 2, data[["left", "right", "time", "entry"]].fillna(0))
    curves = [
        [[getattr(fit, kind)({"z": z}, grid, of=name)["estimate"].to_numpy() for name in TRANSITIONS] for z in (0, 1)]
        for kind in ("cumulative_hazard", "hazard")
    ]
    total, unseen = 0, []
    for row in data.itertuples():
        (a01, a02, a12), (h01, h02, h12) = curves[0][row.z], curves[1][row.z]
        entry, left, right, end = np.searchsorted(grid, [row.entry, row.left, np.fmin(row.right, row.time), row.time])
        healthy, surviving = np.exp((a01 + a02)[entry] - a01 - a02), np.exp(a12 - a12[end])
        ill = healthy[left] * h01[left] * surviving[left]
        if row.left != row.right:
            ill = integrate.trapezoid((healthy * surviving)[left : right + 1], a01[left : right + 1])
        ill *= h12[end] ** row.dead
        never = healthy[end] * h02[end] ** row.dead * np.isnan(row.right)
        total += np.log(ill + never)
        unseen.append(ill / (ill + never) * np.isnan(row.right))
    assert_allclose(fit.loglik, total, atol=1e-4, rtol=0)
    assert_allclose(fit.unseen_illness()["estimate"], unseen, atol=1e-5)


def test_probabilities_are_a_product_of_matrix_exponentials(data):
    fit = bic.IllnessDeath(zoo.ILLNESS, data, baseline=bic.Piecewise([0.6])).fit()
    rates = np.array([fit.hazard({"z": 1}, [0.6, 1], of=name)["estimate"] for name in TRANSITIONS]).T

    def matrix(time):
        early, late = min(time, 0.6) - 0.2, max(time - 0.6, 0)
        return linalg.expm(generator(*rates[0]) * early) @ linalg.expm(generator(*rates[1]) * late)

    table = fit.transition_probabilities({"z": 1}, 1.5, start=0.2)
    assert_allclose(table["estimate"], matrix(1.5)[table["from_state"], table["to_state"]], rtol=1e-9)
    assert_allclose(fit.survival({"z": 1}, 1.5, start=0.2, of="overall")["estimate"], 1 - matrix(1.5)[0, 2])
    assert_allclose(fit.survival({"z": 1}, 1.5, start=0.2, of="progression_free")["estimate"], matrix(1.5)[0, 0])
    areas = integrate.quad_vec(lambda time: matrix(time)[0], 0.2, 1.5, points=[0.6])[0]
    assert_allclose(fit.time_in_state({"z": 1}, 1.5, start=0.2)["estimate"], areas, rtol=1e-7)


@pytest.mark.parametrize("name", ["illness", "illness_smooth"])
def test_drawn_paths_follow_the_occupation_probabilities(name):
    fit, rng = zoo.fitted(name), np.random.default_rng(0)
    paths = fit.model._description.outcomes.replicate(np.tile(fit._solution.theta, (200, 1)), rng, np.arange(150))
    state = np.where(paths["death_time"] <= 0.8, 2, paths["illness_time"] <= 0.8)
    table = fit.occupation(times=0.8)
    assert_allclose(table["estimate"].sum(), 1)
    assert_allclose(np.bincount(state.ravel()) / state.size, table["estimate"], atol=0.01)


def test_fully_observed_paths_give_events_over_exposure():
    data = pd.DataFrame({"left": [1, 2, 4, 3], "right": [1, None, None, 3], "time": [3, 2, 4, 6], "dead": [1, 1, 0, 0]})
    fit = bic.IllnessDeath("illness_death(left, right, time, dead) ~ 1", data, baseline=bic.Exponential()).fit()
    assert_allclose(
        [fit.hazard(times=1, of=name)["estimate"].item() for name in TRANSITIONS], [0.2, 0.1, 0.2], rtol=1e-4
    )


def test_covariates_by_transition_and_shared(data):
    free = bic.IllnessDeath(zoo.ILLNESS, data, transitions={"1->2": "1"}).fit()
    tied = bic.IllnessDeath(zoo.ILLNESS, data, transitions={"1->2": "1"}, shared=["z"]).fit()
    assert list(free.coef.index) == [("0->1", "z"), ("0->2", "z")]
    assert list(tied.coef.index) == [("shared", "z")]
    weights = np.linalg.inv(free.cov).sum(axis=0)
    assert_allclose(tied.coef.item(), weights @ free.coef / weights.sum(), atol=0.03)
    assert tied.loglik <= free.loglik


def test_weights_equal_repeated_rows_and_the_unit_of_time_is_immaterial(data):
    fit = bic.IllnessDeath(zoo.ILLNESS, data, weights="count", entry="entry").fit()
    other = data.loc[data.index.repeat(data["count"])].copy()
    other[["left", "right", "time", "entry"]] *= 365.25
    assert_allclose(bic.IllnessDeath(zoo.ILLNESS, other, entry="entry").fit().summary(), fit.summary(), rtol=1e-5)


def test_the_sieve_grows_with_its_rate_and_scale(data):
    sizes = [
        bic.IllnessDeath(zoo.ILLNESS, data, **options)._description.parameters.size
        for options in ({"sieve_scale": 0.5}, {}, {"sieve_rate": 0.6})
    ]
    assert sizes[0] < sizes[1] < sizes[2]


def test_the_transplant_data_match_msm():
    """msm 1.7 with exact death times and a censored state for those last seen alive."""
    formula = "illness_death(left, right, time, dead) ~ sex + dage"
    fit = bic.IllnessDeath(formula, bic.datasets.heart_transplant(), baseline=bic.Exponential()).fit()
    assert_allclose([fit.loglik, fit.coef["0->1", "sex"]], [-1508.7879, -0.5727], atol=2e-3, rtol=0)
    assert "No death is known to be illness-free" in repr(
        bic.IllnessDeath(formula, bic.datasets.heart_transplant()).fit()
    )


def test_states_become_one_row_per_subject():
    visits = pd.DataFrame({"id": list("aaaabbcc"), "t": [0, 1, 3, 4, 0, 2, 5, 1], "s": [1, 1, 2, 3, 1, 3, 1, 1]})
    options = {"id": "id", "time": "t", "state": "s", "healthy": 1, "ill": 2, "dead": 3}
    table = bic.from_states(visits, **options)[["left", "right", "time", "dead", "entry"]]
    assert_allclose(table, [[1, 3, 4, 1, 0], [0, np.nan, 2, 1, 0], [5, np.nan, 5, 0, 1]])
    with pytest.warns(UserWarning, match="healthy visit follows an ill one for subject .* 'a'"):
        bic.from_states(visits.assign(s=[1, 1, 2, 1, 1, 3, 1, 1]), **options)


def test_impossible_histories_are_named_by_row(data):
    with pytest.raises(bic.DataError, match="is after 'time' in row 5"):
        bic.IllnessDeath(zoo.ILLNESS, data.assign(right=data["right"].mask(data.index == 5, 9.0)))


def test_a_repeated_left_bound_needs_the_ill_column(data):
    repeated = data.assign(right=data["right"].fillna(data["left"] + 1e-9), ill=data["right"].notna())
    marked = bic.IllnessDeath("illness_death(left, right, time, dead, ill=ill) ~ z", repeated).fit()
    assert_allclose(marked.coef, bic.IllnessDeath(zoo.ILLNESS, data).fit().coef, atol=1e-6)
    with pytest.warns(UserWarning, match="ill=<column>"), pytest.raises(bic.DataError):
        bic.IllnessDeath(zoo.ILLNESS, repeated)


def test_quadrature_keeps_up_with_a_fast_death_after_illness():
    data = bic.simulate.illness_death(300, progression="exact", seed=1)
    data["time"] = data["time"].where(data["right"].isna(), data["right"] + (data["time"] - data["right"]) / 200)
    fit = bic.IllnessDeath(zoo.ILLNESS, data, baseline={"0->1": bic.Weibull(), "1->2": bic.Exponential()}).fit()
    grid = np.linspace(1, 1.45, 20_001)
    onset, after = (fit.hazard({"z": 0}, grid, of=name)["estimate"] for name in ("0->1", "1->2"))
    healthy = fit.survival({"z": 0}, grid, of="progression_free")["estimate"]
    wanted = integrate.trapezoid(healthy * onset * np.exp(-after * (1.45 - grid)), grid)
    assert_allclose(fit.occupation({"z": 0}, 1.45)["estimate"][1], wanted, rtol=1e-4)


def test_the_sieve_has_no_spikes_where_the_intensity_is_smooth():
    """The true intensity of illness is 0.8 t^-0.2, below 2.1 after time 0.01. Slivers would put it in the tens."""
    peaks = []
    for seed in range(9):
        data = bic.simulate.illness_death(400, seed=seed)
        fit = bic.IllnessDeath("illness_death(left, right, time, dead) ~ z", data).fit()
        edges = fit.model._description.parameters.blocks[0].curve.edges
        peaks.append(fit.hazard({"z": 0}, (edges[1:] + edges[:-1]) / 2, of="0->1")["estimate"].max())
    assert np.median(peaks) < 8
