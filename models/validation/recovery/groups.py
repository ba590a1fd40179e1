"""Stories of subjects who come in groups."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import pandas as pd
from scipy import stats

import bayes_ic as bic

from . import asks, lives, records
from .engine import Ask, Story
from .lives import Hazard, Rng, Weibull, people
from .one_event import EFFECTS, FORMULA, HAZARD, SHAPE, SHORT_CHAINS, WEIBULL, weibull

GROUP_EFFECTS = Ask("random_effects", rows=4)
GAMMA = lives.with_frailty(HAZARD, 0.4, "gamma")
WARDS = {"ward": 0.5, "x": -0.4}


def twins(rng: Rng, n: int) -> pd.DataFrame:
    """Pairs who would enter together."""
    subjects = people(rng, n, size=2, entry=(0, 0.8))
    return subjects.assign(entry=subjects.groupby("group")["entry"].transform("first"))


def in_centres(story: Story) -> Story:
    """Thirty centres each recruit 12 event-free patients, one by one."""
    return replace(
        story,
        name=f"{story.name}_centres_entry",
        keywords={**story.keywords, "entry": "entry", "recruited": "subjects"},
        asks=[*asks.brief()[:2], GROUP_EFFECTS],
        arise=partial(people, size=60, entry=(0, 0.8)),
        recruit=records.quota(12),
        n=1800,
        growth=15,
    )


def in_twins(story: Story) -> Story:
    return replace(
        story,
        name=f"{story.name}_twins_entry",
        keywords={**story.keywords, "entry": "entry", "recruited": "groups"},
        asks=[asks.brief()[0], GROUP_EFFECTS],
        arise=twins,
        recruit=records.whole_groups,
        n=900,
        growth=15,
    )


normal = Story(
    "frailty",
    bic.ProportionalHazards,
    f"{FORMULA} + (1 | group)",
    lives.with_frailty(HAZARD, 0.6),
    keywords=WEIBULL,
    coef=EFFECTS,
    parameters=SHAPE | {"sd(group)": 0.6},
    asks=[*asks.brief(), GROUP_EFFECTS],
    arise=partial(people, size=10),
    growth=20,
    effort=0.3,
)
gamma = replace(
    normal,
    name="gamma_frailty",
    live=GAMMA,
    keywords=WEIBULL | {"frailty": "gamma"},
    parameters=SHAPE | {"variance(group)": 0.4},
)
odds = replace(
    normal,
    name="po_frailty",
    model=bic.ProportionalOdds,
    live=lives.with_frailty(lives.proportional_odds(2, EFFECTS), 0.8),
    keywords={"baseline": bic.LogLogistic()},
    parameters={"shape": 2, "scale": 1, "sd(group)": 0.8},
)
aft = replace(
    normal,
    name="aft_frailty",
    model=bic.AcceleratedFailureTime,
    live=lives.with_frailty(lives.accelerated(stats.weibull_min(1.4), EFFECTS), 0.4),
    parameters=SHAPE | {"sd(group)": 0.4},
)
clusters = replace(
    weibull,
    name="clusters",
    formula="interval(left, right) ~ ward + x",
    live=lives.correlated(Hazard(Weibull(1.4), WARDS), 0.4),
    keywords=WEIBULL | {"cluster": "group"},
    coef=WARDS,
    asks=[*asks.brief({"ward": 1, "x": 0.5}), asks.contrast("ward")],
    arise=partial(people, size=8),
    n=400,
)
few = replace(
    normal,
    name="few_centres",
    formula="interval(left, right) ~ ward + (1 | group)",
    live=lives.with_frailty(Hazard(Weibull(1.4)), 0.5),
    coef={"ward": 0},
    parameters={},
    asks=[Ask("survival", {"ward": 1}, times=[0.7]), GROUP_EFFECTS],
    tests={"wald": lambda fit: fit.test("ward").p_value},
    arise=partial(people, size=40),
    warns="groups|clusters",
    n=240,
    effort=0.8,
)

STORIES = [
    replace(normal, asks=[*asks.everything(), GROUP_EFFECTS], effort=0.2),
    replace(gamma, name="gamma_frailty_spline", keywords={"frailty": "gamma"}, parameters={"variance(group)": 0.4}),
    odds,
    in_centres(normal),
    in_centres(gamma),
    in_centres(aft),
    in_twins(normal),
    in_twins(gamma),
    few,
    replace(
        few,
        name="no_spread",
        live=lives.with_frailty(Hazard(Weibull(1.4)), 0),
        asks=[GROUP_EFFECTS],
        arise=normal.arise,
        tests={"spread": lambda fit: fit.test("sd(group)").p_value},
        warns=None,
        effort=0.5,
    ),
    clusters,
    replace(
        clusters,
        name="few_clusters",
        live=lives.correlated(Hazard(Weibull(1.4), {"x": -0.4}), 0.3),
        coef=WARDS | {"ward": 0},
        asks=[Ask("survival", times=[0.7])],
        tests={kind: lambda fit, kind=kind: fit.test("ward", kind=kind).p_value for kind in ("wald", "score")},
        arise=partial(people, size=20),
        warns="clusters",
        n=240,
    ),
    replace(
        normal,
        name="frailty_sampled",
        asks=[asks.brief()[0], GROUP_EFFECTS],
        sample=SHORT_CHAINS,
        n=200,
        growth=4,
        effort=0.02,
    ),
]
