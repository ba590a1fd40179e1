"""On any small data set: a finite, converged result, a ConvergenceWarning, or a DataError whose reason is true."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import optimize

import bayes_ic as bic

FORMULA = "interval(left, right) ~ "
TIMES = st.one_of(st.integers(0, 5).map(float), st.floats(0.01, 10))
GAPS = st.one_of(TIMES, st.just(np.inf))
COVARIATES = st.integers(0, 1), st.floats(-3, 3).map(lambda value: round(value, 2))
ROWS = st.lists(st.tuples(TIMES, GAPS, TIMES, st.booleans(), *COVARIATES), min_size=1, max_size=16)
seeded = settings(
    max_examples=40, derandomize=True, deadline=None, database=None, phases=[Phase.explicit, Phase.generate]
)


def frame(rows):
    data = pd.DataFrame(rows, columns=["left", "gap", "after", "dead", "a", "b"])
    data["right"] = (data["left"] + data["gap"]).replace(0, 0.5)
    data["time"] = data["right"].where(np.isfinite(data["right"]), data["left"]) + data["after"]
    return data.assign(entry=data["left"] * data["dead"] / 2, wide=data["right"] + 0.1)


def regression(kind, baseline):
    return lambda right, data, entry: kind(FORMULA + right, data, baseline=baseline, entry=entry)


def copula(family):
    return lambda right, data, _: bic.InformativeCensoring(
        f"interval(left, wide) ~ {right}", data, copula=family, follow_up=25
    )


MODELS = {
    "spline": regression(bic.ProportionalHazards, bic.Spline()),
    "piecewise": regression(bic.ProportionalHazards, bic.Piecewise()),
    "weibull": regression(bic.ProportionalHazards, bic.Weibull()),
    "steps": regression(bic.ProportionalHazards, bic.Steps()),
    "minimal": regression(bic.ProportionalHazards, bic.Steps("minimal")),
    "odds": regression(bic.ProportionalOdds, bic.Spline()),
    "odds_steps": regression(bic.ProportionalOdds, bic.Steps()),
    "additive": regression(bic.AdditiveHazards, bic.Spline()),
    "aft": regression(bic.AcceleratedFailureTime, bic.LogNormal()),
    "gumbel": copula(bic.Gumbel(0.4)),
    "frank": copula(bic.Frank(-0.4)),
    "illness": lambda right, d, entry: bic.IllnessDeath(
        f"illness_death(left, right, time, dead) ~ {right}", d, entry=entry
    ),
    "pseudo_inside": lambda right, data, _: bic.PseudoObservations(FORMULA + right, data, transform="inside"),
    "pseudo_outside": lambda right, data, _: bic.PseudoObservations(FORMULA + right, data, transform="outside"),
    "pairwise": lambda right, data, _: bic.PairwiseCox(FORMULA + right, data),
}


def has_a_maximum(objective, stalled):
    """Whether SciPy's optimiser, from where ours gave up, settles on a point of moderate size."""
    region, scale = objective.region, objective.scale

    def loss(point):
        return min(-objective.evaluate(point * scale)[0], 1e10)

    def room(point):
        theta = point * scale
        return np.concatenate([[1], theta[region.bounded] - region.floors(theta), theta[region.positive] - 1e-6])

    with np.errstate(all="ignore"):
        found = optimize.minimize(loss, stalled / scale, method="SLSQP", constraints={"type": "ineq", "fun": room})
    return found.success and np.abs(found.x).max() < 20 and found.fun < 1e10


def true_reasons(data, terms, entry):
    """Patterns for the refusals that these data deserve, each worked out from the rows alone."""
    left, right, dead = data["left"], data["right"], data["dead"]
    start = data[entry] if entry else 0 * left
    seen = np.isfinite(right)
    design = data[[term for term in "ab" if term in terms]]
    reasons = {
        "There are no events": not seen.any(),
        "Every informative row is left-censored": (left <= start).all(),
        "Term '[ab]' is constant": (design.nunique() == 1).any(),
        "Term 'b' is collinear": np.linalg.matrix_rank(design.assign(one=1).to_numpy(float)) <= design.shape[1],
        "so it needs a covariate": terms == "1",
        "A step function has nothing to estimate": not any(
            ((start <= begin) & (left > end)).any() for begin, end in zip(left, right, strict=True)
        ),
        "All the intervals overlap|No pair of subjects has a certain order": left.max() <= right.min(),
        "'time' is not after entry": (data["time"] <= start).any(),
        "The step function is infinite": any(
            (start < time).any() and not ((start < time) & (left >= time)).any() for time in start
        ),
        "Nobody was seen ill": not seen.any(),
        "Nobody died after having been seen ill": not (dead & seen).any(),
        "Nobody died without having been seen ill": not (dead & ~seen).any(),
    }
    return [pattern for pattern, holds in reasons.items() if holds]


def is_deserved(refusal, data, terms, entry):
    if "no usable 45th" in refusal:  # the pooled distribution function is below 0.45 until its last jump
        return not bic.npmle(FORMULA + "1", data).table["mass"].cumsum().between(0.45, 1 - 1e-6).any()
    if found := re.match(r"Without subject (\d+).* at time (.*), where", refusal):
        left, right = data.drop(index=int(found[1]))[["left", "right"]].to_numpy().T
        times = map(float, re.findall(r"\d[\d.]*", found[2]))
        return any(not ((right <= time).any() and ((left >= time) & (right > time)).any()) for time in times)
    if "no quasi-likelihood to combine with priors" in refusal:  # without priors, the fit must fail too
        return "WARNING" in str(bic.PairwiseCox(FORMULA + terms, data).fit())
    return any(re.search(reason, refusal) for reason in true_reasons(data, terms, entry))


def check(name, data, right, entry, priors):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("error", RuntimeWarning)
        try:
            fit = MODELS[name](right, data, entry).fit(priors=priors)
        except bic.DataError as error:
            assert is_deserved(str(error), data, right, entry), error
            return
        assert "subjects" in repr(fit)
        if any(warning.category is bic.ConvergenceWarning for warning in caught):
            if any("without reaching a maximum" in str(warning.message) for warning in caught):
                assert not has_a_maximum(
                    fit._solution.description.problem.objective(priors == "weak"), fit._solution.estimate.point
                )
            return
        assert fit.converged
        assert np.isfinite([*fit.coef, *fit.se]).all()
        assert (fit.se > 0).all()
        if name != "pairwise":
            curve = fit.survival(data[:2], **{"of": "overall"} if name == "illness" else {})
            assert np.isfinite(curve[["estimate", "lower", "upper"]]).all(axis=None)


def test_a_maximum_at_a_kink_is_not_called_a_failure_to_reach_one():
    rows = [(5.6, 1.0, 5.0, False, 0, 0.0), (2.0, 1.0, 1.9, True, 0, -1.1), (5.0, 1.0, 3.0, True, 1, -1.05)]
    with pytest.warns(bic.ConvergenceWarning, match="at a kink"):
        MODELS["frank"]("a + b", frame(rows), None).fit()


def test_a_mode_on_a_rounded_corner_is_not_called_a_failure_to_reach_one():
    left = [3, 3, 8.29, 2.33, 1, 7.6, 1, 2, 2.75, 2.67]
    gap = [np.inf, 9.86, 1, 2, 2.17, 5, 5, np.inf, np.inf, 0.85]
    a, b = [0, 0, 1, 1, 1, 1, 1, 1, 0, 1], [0, 0, 0.5, -0.58, 0.2, -1.67, 0, -1.86, -1.31, -2.29]
    data = frame(list(zip(left, gap, [1] * 10, [False] * 10, a, b, strict=True)))
    with pytest.warns(bic.ConvergenceWarning, match="far from normal at its mode"):
        MODELS["gumbel"]("a + b", data, None).fit(priors="weak")


@pytest.mark.parametrize("name", MODELS)
@seeded
@given(ROWS, st.sampled_from(["a", "a + b", "1"]), st.sampled_from([None, "entry"]), st.sampled_from([None, "weak"]))
def test_fits_are_sound_or_say_so(name, rows, right, entry, priors):
    check(name, frame(rows), right, entry, priors)


@seeded
@given(ROWS)
def test_the_npmle_is_a_distribution_whose_likelihood_is_its_own(rows):
    data = frame(rows)
    curve = bic.npmle(FORMULA + "1", data)
    left, right, ends = data[["left"]].to_numpy(), data[["right"]].to_numpy(), curve.table["right"].to_numpy()
    inside = (ends <= right) & ((ends > left) | (ends == right))
    chances = inside @ curve.table["mass"]
    np.testing.assert_allclose([curve.table["mass"].sum(), np.log(chances).sum()], [1, curve.loglik], atol=1e-6)
    np.testing.assert_allclose((1 / chances) @ inside, len(data), rtol=1e-3)


def test_steps_that_are_all_infinite_after_late_entry_are_not_said_to_overlap():
    data = {"left": [7.53, 0, 0], "right": [15.16, 5, 3.22], "entry": [3.76, 0, 0]}
    with pytest.raises(bic.DataError, match="nobody who was under observation is known to have stayed") as caught:
        bic.ProportionalHazards(FORMULA + "1", data, entry="entry", baseline=bic.Steps())
    assert "overlap" not in str(caught.value)
