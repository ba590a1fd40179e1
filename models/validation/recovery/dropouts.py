"""Stories for `InformativeDropout`: a trial of 18 or 24 months, with a visit about every six, which a third leave."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

import bayes_ic as bic

from .copulas import clayton, frank, gaussian, quantile
from .engine import Ask, Story
from .lives import Array, Hazard, Live, Lives, Rng, Weibull
from .one_event import SHORT_CHAINS

EVENT = Hazard(Weibull(1.3, 20), {"arm": -0.5})
LEAVING = Hazard(Weibull(1, 50), {"arm": 0.7})
EVENT_WITH_X = replace(EVENT, effects={"arm": -0.5, "x": 0.5})
LEAVING_WITH_X = replace(LEAVING, effects={"arm": 0.7, "x": 0.3})
DELTA = {0: 1, 1: 3}


def joined(pair: object, event: Hazard = EVENT, leaving: Hazard = LEAVING) -> Live:
    def live(subjects: pd.DataFrame, rng: Rng) -> Lives:
        first, second = pair(subjects, rng)
        return Lives(subjects, {None: quantile(event)(subjects, first), "dropout": quantile(leaving)(subjects, second)})

    return live


def worse_after_leaving(event: Hazard = EVENT, leaving: Hazard = LEAVING) -> Live:
    """One who leaves before the event draws it anew, at delta times the hazard."""

    def live(subjects: pd.DataFrame, rng: Rng) -> Lives:
        on_study, day = event(subjects, rng).time, leaving(subjects, rng).time
        later = event.time(subjects, rng.exponential(size=len(day)) / subjects["arm"].map(DELTA).to_numpy(), day)
        return Lives(subjects, {None: np.where(on_study < day, on_study, later), "dropout": day, "on_study": on_study})

    return live


def _around(times: Array, visits: Array) -> tuple[Array, Array]:
    return np.where(visits < times[:, None], visits, 0).max(1), np.where(visits >= times[:, None], visits, np.inf).min(
        1
    )


def trial(cohort: Lives, rng: Rng, skipped: float = 0.0, nobody_leaves: bool = False) -> pd.DataFrame:
    """Any visit may be `skipped`. One who stayed but skipped the last has the planned end as `dropout`."""
    n = len(cohort.time)
    end, plan = rng.choice([18.0, 24.0], (n, 1), p=[0.3, 0.7]), np.arange(6.0, 25, 6)
    booked = np.where(plan < end, plan + rng.uniform(-1, 1, (n, 4)), np.where(plan == end, plan, np.inf))
    day = np.full(n, np.inf) if nobody_leaves else cohort.times["dropout"]
    left, right = _around(
        cohort.time, np.where((booked < day[:, None]) & (rng.random((n, 4)) >= skipped), booked, np.inf)
    )
    early = np.isinf(right) & (left < end[:, 0])
    return cohort.people.assign(
        left=left,
        right=right,
        end=end,
        dropout=np.where(early, np.minimum(day, end[:, 0]), np.nan),
        next_visit=np.where(early, _around(left + 1e-9, booked)[1], np.nan),
    )


def surveyed(cohort: Lives, rng: Rng) -> Lives:
    """Those with an early event, or in arm 1, are sampled more often."""
    chance = 0.3 + 0.4 * (cohort.time < 12) + 0.3 * cohort.people["arm"].to_numpy()
    return replace(cohort, people=cohort.people.assign(weight=0.6 / chance)).take(rng.random(len(chance)) < chance)


def asks(**subject: float) -> list[Ask]:
    treated = {"arm": 1, **subject}
    return [
        Ask("survival", treated, times=[9, 18]),
        Ask("rmst", treated, horizon=18),
        Ask("contrast", variable="arm", values=[0, 1], times=[18], horizon=18),
    ]


def variant(story: Story, name: str, keywords: dict[str, object] | None = None, **changes: object) -> Story:
    return replace(story, name=f"{story.name}_{name}", keywords={**story.keywords, **(keywords or {})}, **changes)


DEFAULTS = {"baseline": bic.Spline(), "dropout_baseline": bic.Spline()}
ONLY_THE_VISIT = {"dropout": None, "next_visit": "next_visit"}
SKIPPING = partial(trial, skipped=0.2)
WITH_X = "interval(left, right) ~ arm + x"

by_copula = Story(
    "dropout_copula",
    bic.InformativeDropout,
    "interval(left, right) ~ arm",
    joined(frank(0.5)),
    trial,
    {"end": "end", "dropout": "dropout", "copula": bic.Frank(0.5)} | dict.fromkeys(DEFAULTS, bic.Weibull()),
    {"event arm": -0.5, "dropout arm": 0.7},
    {"event shape": 1.3, "event scale": 20, "dropout shape": 1, "dropout scale": 50},
    asks(),
)
# An adjusted coefficient's true value is that of `ProportionalHazards` with a Weibull baseline, in two million subjects
# who are recorded by `trial(nobody_leaves=True)`. Its standard error is 0.002.
by_delta = Story(
    "dropout_delta",
    bic.InformativeDropout,
    "interval(left, right) ~ arm",
    worse_after_leaving(),
    trial,
    {"end": "end", "dropout": "dropout", "delta": DELTA, "by": "arm", "baseline": bic.Weibull()},
    {"event arm": -0.085},
    asks=asks(),
)

STORIES = [
    by_copula,
    variant(by_copula, "default", DEFAULTS, parameters={}),
    variant(
        by_copula,
        "skipped",
        DEFAULTS | {"copula": bic.Clayton(0.5)},
        live=joined(clayton(0.5)),
        record=SKIPPING,
        parameters={},
    ),
    variant(by_copula, "next_visit", DEFAULTS | ONLY_THE_VISIT, parameters={}),
    variant(
        by_copula,
        "by_arm",
        {"copula": {0: bic.Gaussian(-0.2), 1: bic.Gaussian(0.4)}, "by": "arm", "dropout_formula": "arm"},
        formula=WITH_X,
        live=joined(gaussian((-0.2, 0.4)), EVENT_WITH_X),
        coef={**by_copula.coef, "event x": 0.5},
        asks=[*asks(x=0.5), Ask("survival", times=[12], of="dropout")],
        growth=20,
        effort=0.3,
    ),
    variant(
        by_copula,
        "survey",
        {"weights": "weight", "cluster": "id", "strata": "site", "offset": "dose"},
        live=joined(frank(0.5), replace(EVENT, effects={"arm": -0.5, "site": 0.4, "dose": 1.0})),
        recruit=surveyed,
        parameters={},
        asks=asks(site=0, dose=0.2)[:2],
        n=800,
        growth=20,
        effort=0.2,
    ),
    variant(by_copula, "sampled", DEFAULTS, parameters={}, sample=SHORT_CHAINS, growth=4, effort=0.05),
    by_delta,
    variant(by_delta, "default", DEFAULTS),
    variant(by_delta, "skipped", DEFAULTS, record=SKIPPING),
    variant(by_delta, "next_visit", DEFAULTS | ONLY_THE_VISIT),
    variant(
        by_delta,
        "covariate",
        formula=WITH_X,
        live=worse_after_leaving(EVENT_WITH_X, LEAVING_WITH_X),
        coef={"event arm": -0.088, "event x": 0.520},
        asks=[*asks(x=0.5), Ask("survival", times=[18]), Ask("survival", times=[18], of="on_study")],
        growth=20,
        effort=0.5,
    ),
    variant(by_delta, "sampled", DEFAULTS, sample=SHORT_CHAINS, growth=4, effort=0.05),
]
