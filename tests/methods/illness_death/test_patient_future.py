"""Lifetime risk, life expectancy and predictions from a history, against closed forms and adaptive quadrature."""

import numpy as np
import pandas as pd
import pytest
import zoo
from numpy.testing import assert_allclose
from scipy import integrate, linalg

import bayes_ic as bic

pytestmark = pytest.mark.filterwarnings("ignore:Up to .* is extrapolated")
TRANSITIONS = ["0->1", "0->2", "1->2"]
Z = {"z": 1}


@pytest.fixture(scope="module")
def data():
    return bic.simulate.illness_death(200, seed=3)


@pytest.fixture(scope="module")
def constant(data):
    return bic.IllnessDeath(zoo.ILLNESS, data, baseline=bic.Exponential()).fit()


def rates(fit, newdata=Z, names=TRANSITIONS):
    return [fit.hazard(newdata, 1, of=name)["estimate"].item() for name in names]


def matrix(fit, time, newdata=Z):
    a, b, c = rates(fit, newdata)
    return linalg.expm(np.array([[-a - b, a, b], [0, -c, c], [0, 0, 0]]) * time)


def test_incidence_and_lifetime_risk_under_constant_rates(constant):
    a, b, _ = rates(constant)
    times = np.array([0.5, 4, np.inf])
    table = constant.cumulative_incidence(Z, times, start=0.2)
    assert_allclose(table["estimate"], -a / (a + b) * np.expm1(-(a + b) * (times - 0.2)))
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()
    assert "extrapolated" not in constant.cumulative_incidence(Z, 1)


def test_life_expectancy_and_its_extrapolated_share_under_constant_rates(constant, data):
    a, b, c = rates(constant)
    table = constant.time_in_state(Z, np.inf)
    assert table["state"].tolist() == [0, 1]
    assert_allclose(table["estimate"], [1 / (a + b), a / (a + b) / c], rtol=1e-7)
    last_visit = data["right"].replace(np.inf, np.nan).fillna(data["left"]).max()
    assert_allclose(table["extrapolated"][0], np.exp(-(a + b) * last_visit), rtol=1e-6)
    from_illness = constant.time_in_state(Z, np.inf, start=50, from_state=1)
    mean = 1 / constant.hazard(Z, 1, of="1->2")[["estimate", "upper", "lower"]]
    assert_allclose(from_illness[["estimate", "lower", "upper"]], mean, rtol=1e-5)
    assert from_illness["extrapolated"].item() == 1


def test_finite_and_infinite_horizons_go_together(constant):
    both = constant.time_in_state({"z": [0, 1]}, [np.inf, 1])
    assert both["state"].tolist() == [0, 1, 0, 1, 2] * 2
    for horizon in (1, np.inf):
        alone = constant.time_in_state({"z": [0, 1]}, horizon)
        assert_allclose(both.loc[both["horizon"] == horizon, alone.columns], alone)


def test_predictions_from_a_history_under_constant_rates(constant):
    a, b, c = rates(constant)
    now = np.append(matrix(constant, 0.7)[0, :2], 0)
    now /= now.sum()
    history = {"healthy_at": 0.3, "start": 1}
    assert_allclose(constant.occupation(Z, [1], **history)["estimate"], now, atol=1e-12)
    assert_allclose(constant.occupation(Z, 1.5, **history)["estimate"], now @ matrix(constant, 0.5))
    assert_allclose(constant.survival(Z, 1.5, **history)["estimate"], 1 - now @ matrix(constant, 0.5)[:, 2])
    assert_allclose(constant.cumulative_incidence(Z, np.inf, **history)["estimate"], now[1] + now[0] * a / (a + b))
    totals = now[0] / (a + b), (now[1] + now[0] * a / (a + b)) / c
    assert_allclose(constant.time_in_state(Z, np.inf, **history)["estimate"], totals, rtol=1e-7)
    for known in ({"ill_at": 1}, {"healthy_at": 0.2, "ill_at": 0.6, "start": 1}, {"from_state": 1, "start": 1}):
        assert_allclose(constant.survival(Z, 1.5, **known)["estimate"], np.exp(-c / 2))
        assert_allclose(constant.occupation(Z, 1.5, **known)["estimate"], matrix(constant, 0.5)[1, 1:])
    pd.testing.assert_frame_equal(constant.occupation(Z, 1.5, healthy_at=1), constant.occupation(Z, 1.5, start=1))


@pytest.mark.parametrize("ill_at", [None, 0.3, 0.6])
def test_an_average_weighs_each_subject_by_the_probability_of_the_history(constant, data, ill_at):
    def joint(time):
        total = 0
        for z, count in data["z"].value_counts().items():
            a, _, c = rates(constant, {"z": z})
            if ill_at is None:
                later = matrix(constant, time - 0.3, {"z": z})[0, :2].sum()
            else:
                onset = a if ill_at == 0.3 else matrix(constant, ill_at - 0.3, {"z": z})[0, 1]
                later = onset * np.exp(-c * (time - ill_at))
            total += count * matrix(constant, 0.3, {"z": z})[0, 0] * later
        return total

    alive = constant.survival(times=1.5, healthy_at=0.3, ill_at=ill_at, start=1)
    assert_allclose(alive["estimate"], joint(1.5) / joint(1))


@pytest.mark.parametrize("family", [bic.Weibull(), bic.Gompertz(), bic.LogLogistic()], ids=repr)
def test_totals_under_other_baselines_match_the_forward_equations(data, family):
    fit = bic.IllnessDeath(zoo.ILLNESS, data, baseline={"0->1": bic.Weibull(), "0->2": family, "1->2": family}).fit()
    theta = fit._solution.theta[None]
    curves = fit._solution.description.curves
    profiles = curves.profiles(Z)

    def slopes(log_time, values):
        time = np.exp(log_time)
        a, b, c = (curves.view(name).rate(theta, profiles, 0.0, time).item() for name in TRANSITIONS)
        healthy, ill = values[:2]
        return time * np.array([-(a + b) * healthy, a * healthy - c * ill, healthy, ill, a * healthy])

    end = np.log(40 if isinstance(family, bic.Gompertz) else 1e14)
    exact = integrate.solve_ivp(slopes, (np.log(0.1), end), [1, 0, 0, 0, 0], "LSODA", rtol=1e-9, atol=1e-30).y[:, -1]
    assert_allclose(fit.time_in_state(Z, np.inf, start=0.1)["estimate"], exact[2:4], rtol=2e-4)
    assert_allclose(fit.cumulative_incidence(Z, np.inf, start=0.1)["estimate"], exact[4], rtol=1e-5)


def test_a_short_illness_keeps_its_length_far_beyond_the_data():
    data = bic.simulate.illness_death(300, progression="exact", seed=1)
    data["time"] = data["time"].where(data["right"].isna(), data["right"] + (data["time"] - data["right"]) / 200)
    fit = bic.IllnessDeath(
        zoo.ILLNESS, data, baseline={name: bic.Exponential() for name in TRANSITIONS[1:]} | {"0->1": bic.Weibull()}
    ).fit()
    risk = fit.cumulative_incidence(Z, np.inf, start=5)["estimate"].item()
    assert_allclose(fit.time_in_state(Z, np.inf, start=5)["estimate"][1], risk / rates(fit)[2], rtol=1e-3)


def test_a_flexible_baseline_only_bounds_what_lies_beyond_the_data(data):
    fit = bic.IllnessDeath(zoo.ILLNESS, data).fit()
    last = fit._solution.description.last_seen
    with pytest.warns(UserWarning, match=r"\d+% of the total time in a state is extrapolated.*only a lower limit"):
        total = fit.time_in_state(Z, np.inf)
    assert np.isinf(total["upper"]).all()
    assert_allclose(
        total["extrapolated"], 1 - fit.time_in_state(Z, last)["estimate"][:2] / total["estimate"], atol=1e-6
    )
    with pytest.warns(UserWarning, match="lifetime risk is extrapolated.*none or all"):
        risk = fit.cumulative_incidence(Z, np.inf)
    seen = fit.cumulative_incidence(Z, last)
    assert_allclose(risk["lower"], seen["lower"])
    assert risk["upper"].item() > seen["estimate"].item() + fit.occupation(Z, last)["estimate"][0]


def test_totals_in_any_graph_are_the_inverse_of_the_generator():
    moves = ["1->2", "2->1", "1->3", "2->3"]
    fit = bic.MultiState(
        "states(id, time, state) ~ 1", bic.simulate.multi_state(seed=1), transitions=moves, exact=[3]
    ).fit()
    a, b, c, d = rates(fit, {"any": 0}, moves)
    transient = np.array([[-a - c, a], [b, -b - d]])
    for state in (1, 2):
        assert_allclose(
            fit.time_in_state(horizon=np.inf, from_state=state)["estimate"],
            -linalg.inv(transient)[state - 1],
            rtol=1e-7,
        )
        assert_allclose(
            fit.survival(times=2, from_state=state)["estimate"], linalg.expm(2 * transient)[state - 1].sum()
        )
    with pytest.raises(bic.DataError, match="is absorbing"):
        fit.survival(times=2, from_state=3)


def test_competing_risks_have_lifetime_risks_and_an_event_free_time():
    data = bic.simulate.competing_risks(seed=1)
    fit = bic.CompetingRisks("interval(left, right, cause=cause) ~ treated", data, baseline=bic.Exponential()).fit()
    risks = fit.cumulative_incidence({"treated": 1}, np.inf)
    by_cause = np.array(rates(fit, {"treated": 1}, risks["cause"]))
    assert_allclose(risks["estimate"], by_cause / by_cause.sum())
    assert_allclose(fit.time_in_state({"treated": 1}, np.inf)["estimate"], [1 / by_cause.sum()], rtol=1e-7)


def test_an_absorbing_state_that_is_never_reached_is_said_to_be():
    visits = bic.simulate.multi_state(seed=1)
    living = visits[visits["state"] != 3]
    fit = bic.MultiState("states(id, time, state) ~ 1", living, transitions=["1->2", "2->1"]).fit()
    with pytest.raises(bic.DataError, match="absorbing state is never reached"):
        fit.time_in_state(horizon=np.inf)
    rng = np.random.default_rng(1)
    time = np.where(rng.random(300) < 0.5, rng.exponential(size=300), np.inf)
    cured = {"left": np.minimum(time, 8), "right": np.where(time < 8, time, np.inf)}
    cured["cause"] = np.where(time < 8, rng.choice(["a", "b"], 300), None)
    fit = bic.CompetingRisks("interval(left, right, cause=cause) ~ 1", cured, baseline=bic.Gompertz()).fit()
    with pytest.warns(UserWarning, match="never reach an absorbing state"):
        total = fit.time_in_state(horizon=np.inf)
    assert np.isinf(total["estimate"].item()) and 3 < total["lower"].item() < 5
    assert_allclose(fit.cumulative_incidence(times=np.inf)["estimate"].sum(), np.mean(time < 8), atol=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"healthy_at": 1, "ill_at": 0.5}, "nobody recovers"),
        ({"healthy_at": 1, "start": 0.5}, "start=0.5 is before healthy_at=1"),
        ({"healthy_at": 1, "from_state": 0}, "from_state=0 means healthy"),
        ({"ill_at": -1}, "ill_at must be"),
        ({"ill_at": 3}, "before start=3"),
        ({"ill_at": 1, "of": "0->1"}, "From a history"),
        ({"from_state": 1, "of": "progression_free"}, "does not begin in from_state=1"),
    ],
)
def test_impossible_histories_are_refused(constant, options, message):
    with pytest.raises(bic.DataError, match=message):
        constant.survival(Z, 2, **options)


@pytest.mark.parametrize("horizon", [np.nan, -np.inf, [np.inf, np.nan], [[np.inf]], "life"])
def test_a_horizon_that_is_no_time_is_refused(constant, horizon):
    with pytest.raises(bic.DataError, match="horizon must be"):
        constant.time_in_state(Z, horizon)
