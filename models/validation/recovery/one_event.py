"""Stories of one event time in independent subjects."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import bayes_ic as bic

from . import asks, lives, records
from .asks import SUBJECT
from .engine import Ask, Story
from .lives import Hazard, Rates, Rng, Weibull, people

EFFECTS = {"arm": 0.5, "x": -0.4}
FORMULA = "interval(left, right) ~ arm + x"
HAZARD = Hazard(Weibull(1.4), EFFECTS)
WEIBULL = {"baseline": bic.Weibull()}
SHAPE = {"shape": 1.4, "scale": 1.0}
LATE = partial(people, entry=(0, 1))
SHORT_CHAINS = {"draws": 500, "tune": 300, "chains": 4, "cores": 1}

SURVEY = {"weights": "weight", "cluster": "id", "strata": "site", "offset": "dose"}
SURVEY_EFFECTS = {"site": 0.4, "dose": 1.0}
SURVEY_SUBJECT = SUBJECT | {"site": 0, "dose": 0.2}


def from_age(rng: Rng, n: int) -> pd.DataFrame:
    """Nobody enters before 0.4."""
    subjects = people(rng, n, entry=(0.2, 1))
    return subjects.assign(entry=subjects["entry"].clip(lower=0.4))


def rarely_exposed(rng: Rng, n: int) -> pd.DataFrame:
    return people(rng, n).assign(arm=1 * (rng.random(n) < 0.01))


def survey(story: Story, live: lives.Live, late: bool = True) -> Story:
    """The story with sampling weights, strata, an offset and late entry at once. `live` has `SURVEY_EFFECTS`."""
    return replace(
        story,
        name=f"{story.name}_survey",
        live=live,
        keywords={**story.keywords, **SURVEY, **({"entry": "entry"} if late else {})},
        parameters={},
        asks=asks.brief(SURVEY_SUBJECT),
        tests={},
        arise=partial(people, entry=(0, 0.6 if late else 0)),
        recruit=records.surveyed,
        n=800,
        growth=20,
    )


def family(baseline: object, distribution: object, **parameters: float) -> Story:
    return Story(
        f"aft_{type(baseline).__name__.lower()}",
        bic.AcceleratedFailureTime,
        FORMULA,
        lives.accelerated(distribution, EFFECTS),
        keywords={"baseline": baseline},
        coef=EFFECTS,
        parameters=parameters,
        asks=[*asks.brief(), *asks.moments()],
        effort=0.4,
    )


spline = Story("ph", bic.ProportionalHazards, FORMULA, HAZARD, coef=EFFECTS, asks=asks.everything())
weibull = replace(spline, name="ph_weibull", keywords=WEIBULL, parameters=SHAPE, asks=asks.brief())
odds = replace(spline, name="po", model=bic.ProportionalOdds, live=lives.proportional_odds(2, EFFECTS))
loglogistic = replace(odds, name="po_loglogistic", keywords={"baseline": bic.LogLogistic()}, asks=asks.brief())
aft = replace(family(bic.Weibull(), stats.weibull_min(1.4), **SHAPE), name="aft", effort=1)
ADDED = {"arm": 0.4, "dose": 0.5}
additive = Story(
    "additive",
    bic.AdditiveHazards,
    "interval(left, right) ~ arm + dose",
    lives.additive(Rates([0.5, 0.9], [1.2]), ADDED),
    coef=ADDED,
    asks=asks.everything({"arm": 1, "dose": 0.2}),
)

rare_exposure = Story(
    "additive_rare",
    bic.AdditiveHazards,
    "interval(left, right) ~ arm",
    lives.additive(Rates([0.03]), {"arm": 0.45}),
    keywords={"baseline": bic.Exponential()},
    coef={"arm": 0.45},
    arise=rarely_exposed,
    weak=True,
    n=3000,
    growth=5,
    effort=4,
)

CHANGING = replace(HAZARD, change="switch", jump=0.7)
PATH = {"subjects": SUBJECT | {"switch": 0.5}, "times": [0.7, 1.4]}
changing = Story(
    "visits_previous_row",
    bic.ProportionalHazards,
    "visits(id, time, status) ~ arm + x + z",
    CHANGING,
    records.visit_rows(),
    {"covariates_from": "previous_row"},
    EFFECTS | {"z": 0.7},
    asks=[
        Ask("survival", SUBJECT | {"z": 1}, subjects=SUBJECT | {"switch": 0}, times=[0.7, 1.4]),
        Ask("survival", {"time": [0, 0.5], "arm": [1, 1], "x": [0.5, 0.5], "z": [0, 1]}, **PATH),
        Ask("survival", times=[0.7, 1.4]),
        Ask("contrast", variable="arm", values=[0, 1], times=[1.8]),
    ],
    warns="carries each subject's last",
    growth=40,
    effort=0.6,
)

FADING = replace(HAZARD, change=0.6, later={"arm": -0.8})
FADING_COEF = {"arm[0 <": 0.5, "arm[0.6 <": -0.3, "x": -0.4}
fading = replace(
    weibull,
    name="time_effects",
    live=FADING,
    keywords=WEIBULL | {"time_effects": {"arm": bic.Piecewise([0.6])}},
    coef=FADING_COEF,
    asks=[
        *asks.everything(),
        Ask("time_effect", times=[0.3, 1.0], truth=lambda _, row: 0.5 if row["time"] < 0.6 else -0.3),
    ],
)

VARYING = replace(HAZARD, change=0.6, later={"x": 0.6})
varying = replace(
    weibull,
    name="time_effects_of_x",
    live=VARYING,
    keywords=WEIBULL | {"time_effects": {"x": bic.Piecewise([0.6])}},
    coef={"arm": 0.5, "x[0 <": -0.4, "x[0.6 <": 0.2},
    parameters=SHAPE | {"scale": np.exp(-0.25 / 1.4)},  # at the means of the covariates, as the result says
)

CURED = lives.with_cure(HAZARD, -1, {"arm": 0.6})
CURE_COEF = {"event arm": 0.5, "event x": -0.4, "cure Intercept": -1, "cure arm": 0.6}
CURE_ASKS = [Ask("cure_fraction", SUBJECT), Ask("cure_fraction"), *asks.brief(), *asks.brief(of="susceptible")]
cure = Story(
    "cure",
    bic.ProportionalHazards,
    FORMULA,
    CURED,
    records.intervals(visits=16),
    WEIBULL | {"cure": "arm"},
    CURE_COEF,
    {"event shape": 1.4, "event scale": 1},
    [*CURE_ASKS[:2], *asks.everything(), *asks.brief(of="susceptible"), *asks.moments(of="susceptible")],
)

NULL = Hazard(Weibull(1.4), {"x": -0.4})
TESTS = {kind: lambda fit, kind=kind: fit.test("arm", kind=kind).p_value for kind in ("wald", "lr", "score")}

STORIES = [
    spline,
    replace(
        weibull,
        name="ph_exact_rows",
        record=records.intervals(exact=0.4),
        asks=[*asks.moments(), *asks.moments(None, start=0.6)],
    ),
    replace(
        spline,
        name="ph_steps",
        record=records.intervals(jitter=0),
        formula="interval(left, right, status=seen) ~ arm + x",
        keywords={"baseline": bic.Steps()},
        asks=[Ask("survival", SUBJECT, times=[0.7, 1.4]), Ask("cumulative_hazard", times=[1.05])],
    ),
    replace(
        weibull,
        name="ph_piecewise",
        live=Hazard(Rates([0.4, 1.2], [0.6]), EFFECTS),
        keywords={"baseline": bic.Piecewise([0.6])},
        parameters={"(0, ": 0.4, "(0.6, ": 1.2},
    ),
    replace(
        spline,
        name="ph_nearly_complete",
        formula="interval(left, right) ~ 1",
        live=Hazard(Weibull(1.4)),
        coef={},
        asks=asks.moments(None),
        warns="tail|beyond",
        n=150,
        effort=0.5,
    ),
    replace(
        spline,
        name="ph_tests",
        live=NULL,
        coef=EFFECTS | {"arm": 0},
        asks=(),
        n=150,
        tests=TESTS | {"test_ph": lambda fit: fit.test_ph().loc["GLOBAL", "p_value"]},
    ),
    replace(
        spline, name="censored", formula="censored(time, event) ~ arm + x", record=records.followed, asks=asks.brief()
    ),
    replace(
        weibull,
        name="start_stop",
        formula="censored(stop, event, id=id) ~ arm + x",
        record=records.periods,
        keywords=WEIBULL | {"entry": "start"},
        asks=[*asks.brief(), asks.contrast()],
    ),
    replace(
        spline,
        name="current_status",
        formula="current_status(age, positive) ~ arm + x",
        record=records.examined_once,
        asks=asks.brief(),
        n=500,
    ),
    Story(
        "current_status_totals",
        bic.ProportionalHazards,
        "current_status(age, positive, total=tested) ~ arm",
        Hazard(Weibull(1.4), {"arm": 0.5}),
        records.tested_in_batches,
        WEIBULL,
        {"arm": 0.5},
        SHAPE,
        asks.brief({"arm": 1}),
    ),
    Story(
        "frequency_weights",
        bic.ProportionalHazards,
        "interval(left, right) ~ arm",
        Hazard(Weibull(1.4), {"arm": 0.5}),
        records.counted(records.intervals(jitter=0), ["arm"]),
        {"weights": "count"},
        {"arm": 0.5},
        asks=[*asks.brief({"arm": 1}), asks.contrast()],
    ),
    replace(
        spline, name="entry", keywords={"entry": "entry"}, arise=LATE, asks=[*asks.brief(), asks.contrast()], n=500
    ),
    replace(
        weibull,
        name="entry_from_an_age",
        keywords=WEIBULL | {"entry": "entry"},
        arise=from_age,
        first=0.4,
        asks=[*asks.brief(), *asks.moments()],
        n=500,
    ),
    replace(
        survey(weibull, Hazard(Weibull(1.4), EFFECTS | SURVEY_EFFECTS)),
        parameters={"0 shape": 1.4, "0 scale": 1, "1 shape": 1.4, "1 scale": np.exp(-0.4 / 1.4)},
    ),
    changing,
    replace(
        changing,
        name="visits_same_row",
        record=records.visit_rows("same_row"),
        keywords=WEIBULL | {"covariates_from": "same_row", "entry": "entry"},
        parameters=SHAPE,
        arise=LATE,
        asks=[Ask("survival", {"time": [0.5, 2], "arm": [1, 1], "x": [0.5, 0.5], "z": [0, 1]}, **PATH)],
        n=500,
    ),
    fading,
    varying,
    odds,
    replace(loglogistic, parameters={"shape": 2, "scale": 1}),
    survey(loglogistic, lives.proportional_odds(2, EFFECTS | SURVEY_EFFECTS)),
    additive,
    replace(
        survey(additive, lives.additive(Rates([0.5, 0.9], [1.2]), {"arm": 0.4} | SURVEY_EFFECTS)),
        formula="interval(left, right) ~ arm",
        keywords=SURVEY | {"entry": "entry", "baseline": bic.Piecewise([1.2])},
        coef={"arm": 0.4},
        asks=asks.brief({"arm": 1, "site": 0, "dose": 0.2}),
    ),
    rare_exposure,
    replace(rare_exposure, name="additive_rare_sampled", weak=False, sample=SHORT_CHAINS, growth=1, effort=0.4),
    Story(
        "subgroups_sceptical",
        bic.ProportionalHazards,
        FORMULA + " + site",
        HAZARD,
        keywords=WEIBULL | {"priors": {"arm": bic.Prior.ratio(0.75, 1.33)}},
        tests={"interaction": lambda fit: fit.subgroups("arm", by="site")["p_interaction"].iloc[0]},
        growth=5,
        effort=4,
    ),
    replace(aft, asks=[*asks.everything(), *asks.moments()]),
    survey(aft, lives.accelerated(stats.weibull_min(1.4), EFFECTS | SURVEY_EFFECTS)),
    family(bic.Exponential(), stats.expon(scale=1.25), rate=0.8),
    family(bic.LogNormal(), stats.lognorm(0.7, scale=np.exp(-0.2)), meanlog=-0.2, sdlog=0.7),
    family(bic.Gamma(), stats.gamma(2, scale=0.4), shape=2, scale=0.4),
    family(bic.GeneralisedGamma(), stats.gengamma(4, 1 / 1.4, scale=0.25**1.4), mu=0, sigma=0.7, Q=0.5),
    family(bic.Gompertz(), stats.gompertz(0.5 / 0.8, scale=1 / 0.8), shape=0.8, rate=0.5),
    cure,
    replace(cure, name="cure_spline", keywords={"cure": "arm"}, parameters={}, asks=CURE_ASKS, effort=0.6),
    replace(
        cure,
        name="cure_entry",
        keywords=cure.keywords | {"entry": "entry"},
        arise=from_age,
        asks=[Ask("cure_fraction", SUBJECT), Ask("survival", SUBJECT, times=[1.4], start=0.4)],
        n=500,
    ),
    replace(
        cure,
        name="cure_aft",
        model=bic.AcceleratedFailureTime,
        live=lives.with_cure(lives.accelerated(stats.weibull_min(1.4, scale=0.6), EFFECTS), -1, {"arm": 0.6}),
        parameters={"event shape": 1.4, "event scale": 0.6},
        asks=CURE_ASKS,
        effort=0.6,
    ),
    replace(
        weibull,
        name="ph_sampled",
        keywords={},
        parameters={},
        asks=[*asks.brief(), asks.contrast()],
        sample=SHORT_CHAINS,
        growth=6,
        effort=0.1,
    ),
    replace(cure, name="cure_sampled", asks=CURE_ASKS[:4], sample=SHORT_CHAINS, growth=6, effort=0.1),
]
