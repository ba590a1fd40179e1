"""Pairs of options: each against a likelihood written out in NumPy, and the manual's table against the code."""

import functools
import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import stories
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import bayes_ic as bic

PH = bic.ProportionalHazards
BREAK = 0.7
GRID = np.linspace(-6, 6, 121)
OPTIONS = ["random term", "cure", "time_effects", "changing covariates", "entry", "uncertain origin", "cutoff"]
OPTIONS += ["assay", "prevalent"]
SENSITIVITY, SPECIFICITY, PREVALENT = 0.9, 0.97, 0.03


@functools.cache
def subjects():
    """One row for each subject, with a column for every option. `x` rises to `later_x` at the first visit."""
    rng = np.random.default_rng(3)
    n = 240
    data = pd.DataFrame({"id": np.arange(n), "group": np.arange(n) // 8, "arm": np.arange(n) % 2})
    data["x"] = rng.normal(size=n)
    data["later_x"] = data["x"] + rng.normal(size=n)
    times = stories.weibull(rng, 0.5 * data["arm"] + rng.normal(0, 0.7, n // 8)[data["group"]]).to_numpy()
    data = data.assign(**stories.bounds(np.where(rng.random(n) < 0.3, np.inf, times), rng, 12, 0.4))
    data["entry"] = rng.uniform(0, 0.15, n)
    data["first"] = 0.0
    data["last"] = rng.uniform(0, 0.5, n) * (data["id"] % 5 > 0)
    data["cutoff"] = data["right"] + rng.uniform(0, 4, n)
    data["change"] = (data["entry"] + np.where(data["left"] > 0, data["left"], data["right"])) / 2
    return data


WEIBULL = bic.Weibull()


def model_with(options, baseline=WEIBULL):
    """The proportional hazards model with some options, and its subjects."""
    data = subjects().query("right < inf") if "cutoff" in options else subjects()
    keywords = {name: name for name in ("entry", "cutoff") if name in options}
    response = (
        "interval(left, right, origin=(first, last))" if "uncertain origin" in options else "interval(left, right)"
    )
    rows = data
    if "changing covariates" in options or "assay" in options:
        response = response.replace("interval(left, right", "visits(id, time, status")
        keywords["covariates_from"] = "same_row"
        later_x = data["later_x" if "changing covariates" in options else "x"]
        visits = [
            data.assign(time=data["change"], status=np.nan),
            data.assign(time=data["left"], status=0, x=later_x).query("left > 0"),
            data.assign(time=data["right"], status=1, x=later_x).query("right < inf"),
        ]
        rows = pd.concat(visits)
    if "assay" in options:
        keywords["assay"] = bic.Assay(SENSITIVITY, SPECIFICITY)
    if "prevalent" in options:
        keywords["prevalent"] = PREVALENT
    if "cure" in options:
        keywords["cure"] = "arm"
    if "time_effects" in options:
        keywords["time_effects"] = {"arm": bic.Piecewise([BREAK])}
    right = "arm + x + (1 | group)" if "random term" in options else "arm + x"
    if {"random term", "entry"} <= set(options):
        keywords["recruited"] = "groups" if "whole groups" in options else "subjects"
    return PH(f"{response} ~ {right}", rows, baseline=baseline, **keywords), data


def survival_function(fit, data, options):
    """S(t) for times shaped (subjects, origins, 1), with the group's effect along a last axis."""
    coef = fit.coef["event"] if "cure" in options else fit.coef
    parameters = fit.parameters()["estimate"]
    *spread, shape, scale = parameters
    arm, x, later_x, change = (data[name].to_numpy()[:, None, None] for name in ("arm", "x", "later_x", "change"))
    early, late = (coef.iloc[0], coef.iloc[-2])
    later_x = later_x if "changing covariates" in options else x
    frailty = np.exp(spread[0] * GRID) if spread else np.ones(1)
    cured = special.expit(fit.coef["cure"].iloc[0] + fit.coef["cure"].iloc[1] * arm) if "cure" in options else 0

    def survival(times):
        edges = [0, np.minimum(change, BREAK), np.maximum(change, BREAK), np.inf]
        total = 0
        for start, stop in itertools.pairwise(edges):
            predictor = arm * np.where(start < BREAK, early, late) + coef["x"] * np.where(start < change, x, later_x)
            total += ((np.clip(times, start, stop) / scale) ** shape - (start / scale) ** shape) * np.exp(predictor)
        return np.where(np.isinf(times), 0, cured + (1 - cured) * np.exp(-total * frailty))

    return survival


def by_hand(fit, data, options):
    survival = survival_function(fit, data, options)
    shares = (np.arange(400) + 0.5) / 400 if "uncertain origin" in options else np.zeros(1)
    origins = data["last"].to_numpy()[:, None, None] * shares[:, None]

    def outlasting(column):
        return survival(np.maximum(data[column].to_numpy()[:, None, None] - origins, 0)).mean(axis=1)

    entered = outlasting("entry") if "entry" in options else np.ones_like(outlasting("left"))
    sampled = entered - outlasting("cutoff") if "cutoff" in options else entered
    sensitivity, specificity = (SENSITIVITY, SPECIFICITY) if "assay" in options else (1, 1)
    prevalent = PREVALENT * ("prevalent" in options)
    negative, positive = data[["left"]].to_numpy() > 0, data[["right"]].to_numpy() < np.inf
    at_left, at_right = np.minimum(outlasting("left"), entered), outlasting("right")
    early = (1 - sensitivity) ** negative * sensitivity**positive
    between = specificity**negative * sensitivity**positive
    late = specificity**negative * (1 - specificity) ** positive
    incident = early * (entered - at_left) + between * (at_left - at_right) + late * at_right
    with np.errstate(divide="ignore"):
        observed = np.log(np.maximum(prevalent * early * entered + (1 - prevalent) * incident, 0))
        sampled = np.log(np.maximum(sampled, 1e-300))
    if "random term" not in options:
        return (observed - sampled).sum()

    def integrated(values):
        by_group = pd.DataFrame(np.maximum(values, -1e4)).groupby(data["group"].to_numpy()).sum()
        return special.logsumexp(by_group + stats.norm.logpdf(GRID), axis=1, b=GRID[1] - GRID[0]).sum()

    return integrated(observed) - integrated(sampled) if "whole groups" in options else integrated(observed - sampled)


NEW_PAIRS = [
    ("cure", "random term"),
    ("cure", "time_effects"),
    ("cure", "changing covariates"),
    ("cure", "uncertain origin"),
    ("time_effects", "uncertain origin"),
    ("time_effects", "cutoff"),
    ("cure", "random term", "time_effects", "changing covariates", "entry"),
    ("cure", "random term", "time_effects", "entry", "whole groups"),
    ("time_effects", "uncertain origin", "cutoff"),
    ("prevalent", "cure", "time_effects"),
    ("assay", "prevalent", "cure", "time_effects", "changing covariates", "entry"),
]
ROW = {"arm": [1], "x": [0.3]}


def assert_whole(fit, tmp_path, **of):
    """It checks itself, and comes back from a file with the same predictions."""
    assert fit.converged and "Error" not in repr(fit)
    assert fit.ppc(seed=0)["p_value"].between(0, 1).all()
    fit.save(tmp_path / "fit.nc")
    loaded = bic.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.survival(ROW, [1.0], **of), fit.survival(ROW, [1.0], **of), atol=1e-5)


@pytest.mark.filterwarnings("ignore:Follow-up is too short")
@pytest.mark.parametrize("options", NEW_PAIRS, ids=" + ".join)
def test_a_combination_has_the_likelihood_and_the_curve_of_its_story(options, tmp_path):
    model, data = model_with(options)
    fit = model.fit()
    assert_allclose(fit.loglik, by_hand(fit, data, options), atol=1e-3, rtol=0)
    if "entry" not in options:
        row = pd.DataFrame(ROW).assign(later_x=0.3, change=1.0)
        by_effect = survival_function(fit, row, options)(np.full((1, 1, 1), 1.5)).ravel()
        wanted = np.average(by_effect, weights=stats.norm.pdf(GRID) if len(by_effect) > 1 else None)
        assert_allclose(
            fit.survival(ROW, [1.5])["estimate"], wanted * (1 - PREVALENT * ("prevalent" in options)), atol=1e-4
        )
    assert np.isfinite(fit.residuals(seed=0)).all()
    assert_whole(fit, tmp_path)


@functools.cache
def causes():
    data = subjects()
    cause = np.where(data["right"] < np.inf, np.where(data["id"] % 3 == 0, "b", "a"), None)
    formula = "interval(left, right, cause=cause) ~ arm + x + (1 | group)"
    return bic.CompetingRisks(formula, data.assign(cause=cause), baseline=bic.Exponential()), data.assign(cause=cause)


def test_competing_risks_share_a_random_intercept(tmp_path):
    model, data = causes()
    fit = model.fit()
    spread, *levels = fit.parameters()["estimate"]

    def rates(rows):
        risks = [np.exp(rows[["arm", "x"]] @ fit.coef[cause]).to_numpy() for cause in "ab"]
        return [level * np.outer(risk, np.exp(spread * GRID)) for level, risk in zip(levels, risks, strict=True)]

    a, b = rates(data)
    left, right = (data[[name]].to_numpy() * (a + b) for name in ("left", "right"))
    share = np.select([data[["cause"]] == "a", data[["cause"]] == "b"], [a, b], a + b) / (a + b)
    by_group = pd.DataFrame(np.log(share * -np.expm1(left - right)) - left).groupby(data["group"]).sum()
    assert_allclose(fit.loglik, special.logsumexp(by_group + stats.norm.logpdf(GRID), 1, 0.1).sum(), atol=1e-3, rtol=0)
    a, b = rates(pd.DataFrame(ROW))
    incidence = np.average((a / (a + b) * -np.expm1(-a - b))[0], weights=stats.norm.pdf(GRID))
    assert_allclose(fit.cumulative_incidence(ROW, [1.0])["estimate"][0], incidence, atol=1e-4)
    assert_whole(fit, tmp_path)


@functools.cache
def states():
    data = stories.panel(np.random.default_rng(1), [[0, 0.3, 0.15], [0.4, 0, 0.2]], [1] * 700, timed=(3,))
    data = data.assign(arm=data["id"] % 2, x=np.sin(data["id"]))
    effects = {"arm": bic.Piecewise([2])}
    formula = "states(id, time, state) ~ arm + x"
    return bic.MultiState(formula, data, transitions=stories.MOVES, exact=[3], time_effects=effects), data


def test_effects_on_transitions_change_with_time(tmp_path):
    model, data = states()
    fit = model.fit()
    coef = fit.coef.to_numpy().reshape(4, 3)
    baselines = fit.parameters()["estimate"].to_numpy()

    def generator(arm, x, late):
        rates = np.zeros((3, 3))
        rates[[0, 1, 0, 1], [1, 0, 2, 2]] = baselines * np.exp(arm * coef[:, late] + x * coef[:, 2])
        return rates - np.diag(rates.sum(axis=1))

    def moves(arm, x, start, stop):
        middle = np.clip(2, start, stop)
        return linalg.expm((middle - start) * generator(arm, x, 0)) @ linalg.expm(
            (stop - middle) * generator(arm, x, 1)
        )

    total = 0
    for before, row in itertools.pairwise(data.itertuples()):
        if before.id == row.id:
            reached = moves(row.arm, row.x, before.time, row.time)[before.state - 1]
            dying = generator(row.arm, row.x, int(row.time > 2))[:, 2]
            total += np.log(reached @ dying if row.state == 3 else reached[row.state - 1])
    assert_allclose(fit.loglik, total, atol=1e-6, rtol=0)
    assert_allclose(fit.occupation(ROW, [3])["estimate"], moves(1, 0.3, 0, 3)[0])
    assert_allclose(fit.time_effect("arm", [1, 3]).query("part == '2->1'")["estimate"], coef[1, :2])
    assert_whole(fit, tmp_path, of="overall")


@pytest.mark.filterwarnings("ignore::bayes_ic.ConvergenceWarning", "ignore:Follow-up is too short")
@pytest.mark.parametrize(
    "build",
    [
        lambda: model_with(("cure", "time_effects", "changing covariates"))[0],
        lambda: model_with(("time_effects", "cutoff"))[0],
        lambda: model_with(("cure", "random term", "entry"))[0],
        lambda: causes()[0],
        lambda: states()[0],
    ],
    ids=["cure in time", "cutoff in time", "cure in centres", "causes in centres", "states in time"],
)
def test_sampling_a_combination_agrees_with_its_mode(build):
    mode = build().fit(priors="weak")
    post = build().sample(250, tune=250, chains=1, seed=1, progressbar=False)
    assert (np.abs(post.coef - mode.coef) < 0.6 * mode.se).all()


def documented():
    """From each pair of options to the cell of the manual's table."""
    manual = (Path(__file__).parents[2] / "docs" / "models.md").read_text()
    lines = re.search(r"## What combines\n.*?\n(\|.*?)\n\n", manual, re.S)[1].replace("`", "").splitlines()
    heading, _, *rows = ([cell.strip().lower() for cell in line.strip("|").split("|")] for line in lines)
    return {
        frozenset((row[0], name)): cell for row in rows for name, cell in zip(heading[1:], row[1:], strict=True) if cell
    }


@pytest.mark.parametrize("pair", list(itertools.combinations(OPTIONS, 2)), ids=" + ".join)
def test_the_manual_says_which_pairs_combine(pair):
    if documented()[frozenset(pair)] == "yes":
        assert model_with(pair)[0].formula
    else:
        with pytest.raises(bic.DataError, match=REASONS):
            model_with(pair)


REASONS = "say nothing of cure|selects among groups|since the origin|one row for each subject|window for the origin"
REASONS += "|by their true event|say nothing of their share"


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(
    st.sets(st.sampled_from(OPTIONS), max_size=4),
    st.sampled_from([bic.Weibull(), bic.LogNormal(), bic.Spline(1), bic.Piecewise(2), bic.Steps()]),
)
def test_any_combination_fits_or_is_refused_with_its_reason(options, baseline):
    table = documented()
    allowed = all(table[frozenset(pair)] == "yes" for pair in itertools.combinations(options, 2))
    if not allowed or (baseline == bic.Steps() and options & {"uncertain origin", "cutoff"}):
        with pytest.raises(bic.DataError, match=REASONS):
            model_with(options, baseline)
        return
    fit = model_with(options, baseline)[0].fit()
    # The first subject to enter fails before the second enters, so a step function falls to zero there and says so.
    falls_early = "for curves pass a later start=" in " ".join(repr(fit).split())
    assert falls_early <= (baseline == bic.Steps() and "entry" in options)
    curve = fit.survival(ROW, [0.5, 1.5], start=0.15 if falls_early else None)
    assert fit.converged and np.isfinite(fit.se).all()
    assert 1 > curve["estimate"][0] > curve["estimate"][1] > 0
