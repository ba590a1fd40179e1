"""Stories for informative visits, the estimating equations, the NPMLE and the log-rank test."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import integrate, optimize

import bayes_ic as bic

from . import asks, delays, lives, records
from .asks import SUBJECT
from .engine import Ask, Story
from .lives import Hazard, Lives, Rates, Rng, Weibull, people
from .one_event import EFFECTS, FORMULA, HAZARD, LATE, SHAPE, WEIBULL

GAP = Hazard(Weibull(3, 0.4), {"arm": 0.3, "x": 0.0})
FOLLOW_UP = 6.0


def _frank_tau(theta: float) -> float:
    return 1 - 4 / theta + 4 / theta**2 * integrate.quad(lambda t: t / np.expm1(t), 0, theta)[0]


def frank_parameter(tau: float) -> float:
    return optimize.brentq(lambda theta: _frank_tau(theta) - tau, 0.01, 50)


def frank_pair(theta: float | np.ndarray, rng: Rng, n: int) -> np.ndarray:
    first, chance = rng.random((2, n))
    second = -np.log1p(chance * np.expm1(-theta) / (chance + (1 - chance) * np.exp(-theta * first))) / theta
    return np.array([first, second])


def with_gaps(event: Hazard, tau: float) -> lives.Live:
    """Frank's copula joins the event time to the gap that a subject leaves between visits."""
    theta = frank_parameter(tau)

    def live(subjects: pd.DataFrame, rng: Rng) -> Lives:
        first, second = frank_pair(theta, rng, len(subjects))
        times = {None: event.time(subjects, -np.log(first)), "gap": GAP.time(subjects, -np.log(second))}
        return Lives(subjects, times)

    return live


def at_own_pace(cohort: Lives, rng: Rng) -> pd.DataFrame:
    gap = cohort.times["gap"]
    left = gap * np.floor(np.minimum(cohort.time, FOLLOW_UP) / gap)
    return cohort.people.assign(left=left, right=np.where(left + gap > FOLLOW_UP, np.inf, left + gap))


informative = Story(
    "informative",
    bic.InformativeCensoring,
    FORMULA,
    with_gaps(HAZARD, 0.4),
    at_own_pace,
    WEIBULL | {"gap_baseline": bic.Weibull(), "copula": bic.Frank(0.4), "follow_up": FOLLOW_UP, "event_model": "ph"},
    {"event arm": 0.5, "event x": -0.4, "gap arm": 0.3, "gap x": 0},
    {f"event {name}": value for name, value in SHAPE.items()} | {"gap shape": 3, "gap scale": 0.4},
    [*asks.everything(), Ask("quantile", SUBJECT, of="gap"), Ask("survival", times=[0.3], of="gap")],
    effort=0.6,
)
pseudo = Story(
    "pseudo",
    bic.PseudoObservations,
    FORMULA,
    HAZARD,
    keywords={"curve": "spline", "times": [0.5, 0.8, 1.1]},
    coef=EFFECTS,
    asks=[Ask("survival", SUBJECT)],
    growth=10,
    effort=0.4,
)
pairwise = Story("pairwise", bic.PairwiseCox, FORMULA, HAZARD, coef=EFFECTS, n=200, growth=15)

ALIKE = Hazard(Weibull(1.4))
ON_A_GRID = records.intervals(jitter=0)
npmle = Story(
    "npmle",
    bic.npmle,
    "interval(left, right) ~ 1",
    ALIKE,
    ON_A_GRID,
    asks=[Ask("survival", times=[0.7, 0.9, 1.4]), Ask("quantile", q=0.55), Ask("rmst", horizon=1.4)],
    effort=0.6,
)
AT_VISITS = [Ask("survival", times=[0.7, 1.4])]
logrank = Story(
    "logrank",
    bic.logrank,
    "interval(left, right) ~ arm",
    ALIKE,
    tests={"logrank": lambda test: test.p_value},
    n=150,
    growth=15,
    effort=3,
)


def entering_at_visits(rng: Rng, n: int) -> pd.DataFrame:
    return people(rng, n).assign(entry=0.35 * rng.integers(0, 3, n))


def arm_enters_later(rng: Rng, n: int) -> pd.DataFrame:
    subjects = LATE(rng, n)
    return subjects.assign(entry=subjects["entry"] * (0.4 + 0.6 * subjects["arm"]))


STORIES = [
    informative,
    replace(
        informative,
        name="informative_additive",
        formula="interval(left, right) ~ arm",
        live=with_gaps(Hazard(Rates([0.8]), {"arm": np.log(1.5)}), 0.25),
        keywords={"copula": bic.Frank(0.25), "follow_up": FOLLOW_UP},
        coef={"event arm": 0.4, "gap arm": 0.3},
        parameters={},
        asks=asks.brief({"arm": 1}),
    ),
    pseudo,
    replace(pseudo, name="pseudo_npmle", record=ON_A_GRID, keywords={"times": [0.35, 0.7, 1.05]}),
    pairwise,
    replace(
        pairwise,
        name="pairwise_clusters",
        live=lives.correlated(Hazard(Weibull(1.4), EFFECTS | {"site": 0.6}), 0.4),
        keywords={"cluster": "group", "strata": "site"},
        arise=partial(people, size=4),
    ),
    npmle,
    replace(npmle, name="npmle_own_visits", record=records.intervals(), asks=AT_VISITS, n=150, growth=10, effort=0.4),
    replace(
        npmle, name="npmle_entry", keywords={"entry": "entry"}, arise=entering_at_visits, asks=AT_VISITS, effort=0.4
    ),
    replace(
        npmle,
        name="npmle_own_entry",
        record=records.intervals(),
        keywords={"entry": "entry"},
        arise=LATE,
        asks=AT_VISITS,
        warns="before some subjects enter",
        growth=10,
        effort=0.6,
    ),
    replace(delays.young, name="npmle_cutoff", model=bic.npmle, asks=[Ask("survival", times=[0.6, 1.2])], effort=0.4),
    replace(
        npmle,
        name="npmle_survey",
        keywords={"weights": "weight", "cluster": "id"},
        recruit=records.surveyed,
        asks=AT_VISITS,
        n=500,
        growth=10,
    ),
    replace(
        npmle,
        name="npmle_causes",
        formula="interval(left, right, cause=cause) ~ 1",
        live=lives.process({"0->1": Hazard(Weibull(1.4, 1.4)), "0->2": Hazard(Weibull(1, 2.5))}),
        record=records.with_causes(jitter=0),
        asks=[Ask("cumulative_incidence", times=[0.7, 1.4], bootstrap=100)],
        effort=0.1,
    ),
    logrank,
    replace(
        logrank,
        name="logrank_entry",
        live=Hazard(Weibull(1.4), {"site": 0.6}),
        keywords={"entry": "entry", "strata": "site"},
        arise=arm_enters_later,
        n=250,
        effort=1.5,
    ),
    replace(
        logrank, name="logrank_survey", keywords={"weights": "weight", "cluster": "id"}, recruit=records.surveyed, n=300
    ),
    replace(
        logrank,
        name="logrank_clusters",
        formula="interval(left, right) ~ ward",
        live=lives.correlated(ALIKE, 0.4),
        keywords={"cluster": "group"},
        arise=partial(people, size=5),
        n=200,
    ),
]
