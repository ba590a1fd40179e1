"""Stories for the options of `InformativeCensoring`. Each copula joins two distribution functions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import bayes_ic as bic

from . import asks
from .asks import SUBJECT
from .engine import Ask, Story
from .lives import Array, Hazard, Live, Lives, Rates, Rng, Weibull, people, predictor
from .one_event import EFFECTS, HAZARD, LATE, from_age
from .others import FOLLOW_UP, GAP, frank_pair, frank_parameter, informative

Pair = Callable[[pd.DataFrame, Rng], Array]
"""Draws two uniforms for each subject, shaped (2, subjects)."""
Quantile = Callable[[pd.DataFrame, Array], Array]
"""From a uniform for each subject to a time."""
EXAMINATION = Hazard(Weibull(2, 1.1), {"arm": 0.3, "x": 0.0})
SACRIFICE = 1.5


def gaussian(tau: float | tuple[float, float]) -> Pair:
    """Tau may be one for each arm."""

    def pair(subjects: pd.DataFrame, rng: Rng) -> Array:
        correlation = np.sin(np.pi * np.broadcast_to(tau, 2)[subjects["arm"]] / 2)
        first, noise = rng.normal(size=(2, len(subjects)))
        return special.ndtr([first, correlation * first + np.sqrt(1 - correlation**2) * noise])

    return pair


def clayton(tau: float) -> Pair:
    """By a shared gamma frailty."""
    theta = 2 * tau / (1 - tau)

    def pair(subjects: pd.DataFrame, rng: Rng) -> Array:
        frailty = rng.gamma(1 / theta, size=len(subjects))
        return (1 + rng.exponential(size=(2, len(subjects))) / frailty) ** (-1 / theta)

    return pair


def frank(tau: float | tuple[float, float]) -> Pair:
    """Tau, which is not negative, may be one for each arm."""
    thetas = np.array([frank_parameter(each) if each else 1e-9 for each in np.broadcast_to(tau, 2)])
    return lambda subjects, rng: frank_pair(thetas[subjects["arm"]], rng, len(subjects))


def quantile(hazard: Hazard) -> Quantile:
    return lambda subjects, uniform: hazard.time(subjects, -np.log1p(-uniform))


EVENT = quantile(HAZARD)


def joined(pair: Pair, event: Quantile = EVENT, gap: Hazard = GAP) -> Live:
    def live(subjects: pd.DataFrame, rng: Rng) -> Lives:
        first, second = pair(subjects, rng)
        return Lives(subjects, {None: event(subjects, first), "gap": quantile(gap)(subjects, second)})

    return live


def from_entry(cohort: Lives, rng: Rng, exact: float = 0.0, end: float = FOLLOW_UP) -> pd.DataFrame:
    """Each subject comes at its own pace from entry. A share of the events show themselves at once, up to the end."""
    gap = cohort.times["gap"]
    entry = cohort.people["entry"].to_numpy()
    left = entry + gap * np.floor((np.minimum(cohort.time, end) - entry) / gap)
    right = np.where(left + gap > end, np.inf, left + gap)
    dated = (rng.random(len(gap)) < exact) & (cohort.time <= end)
    return cohort.people.assign(left=np.where(dated, cohort.time, left), right=np.where(dated, cohort.time, right))


def examined(cohort: Lives, rng: Rng, end: float = np.inf) -> pd.DataFrame:
    """One examination, at death or at the end of the study."""
    time = np.minimum(cohort.times["gap"], end)
    return cohort.people.assign(time=time, positive=1 * (cohort.time <= time))


def alive_and_event_free(cohort: Lives, rng: Rng) -> Lives:
    return cohort.take(np.minimum(cohort.time, cohort.times["gap"]) > cohort.people["entry"].to_numpy())


def story(name: str, live: Live, copula: object, keywords: dict[str, object] | None = None, **changes: object) -> Story:
    return replace(
        informative,
        **{
            "name": f"informative_{name}",
            "live": live,
            "record": from_entry,
            "keywords": {**informative.keywords, "copula": copula, **(keywords or {})},
            "asks": asks.brief(),
            "growth": 20,
            "effort": 1,
            **changes,
        },
    )


def _odds(subjects: pd.DataFrame, uniform: Array) -> Array:
    return np.exp((special.logit(uniform) - predictor(subjects, EFFECTS)) / 3)


def _accelerated(subjects: pd.DataFrame, uniform: Array) -> Array:
    return np.exp(0.6 * special.ndtri(uniform) + predictor(subjects, EFFECTS) - 0.5)


def _with_drawn_tau(subjects: pd.DataFrame, rng: Rng) -> Array:
    """Each study has its own tau, from the prior."""
    return gaussian(rng.uniform(0, 0.6))(subjects, rng)


normal = story("gaussian", joined(gaussian(-0.3)), bic.Gaussian(-0.3))
CLAYTON = clayton(0.4), bic.Clayton(0.4)
ONCE = {"formula": "current_status(time, positive) ~ arm + x", "parameters": {}, "n": 600}
once = joined(CLAYTON[0], gap=EXAMINATION)
lagged = Hazard(Rates([1e-9, 5], [0.15]), GAP.effects)

STORIES = [
    normal,
    replace(
        normal,
        name="informative_gaussian_sampled",
        sample={"draws": 500, "tune": 300, "chains": 2, "cores": 1},
        growth=4,
        effort=0.05,
    ),
    story(
        "po",
        joined(CLAYTON[0], _odds),
        CLAYTON[1],
        {"event_model": "po", "baseline": bic.LogLogistic()},
        parameters={"event shape": 3, "event scale": 1},
    ),
    story(
        "aft",
        joined(CLAYTON[0], _accelerated),
        CLAYTON[1],
        {"event_model": "aft", "baseline": bic.LogNormal()},
        parameters={"event meanlog": -0.5, "event sdlog": 0.6},
    ),
    story("by_arm", joined(frank((0, 0.5))), {0: bic.Frank(0), 1: bic.Frank(0.5)}, {"by": "arm"}),
    story("exact", joined(CLAYTON[0]), CLAYTON[1], record=partial(from_entry, exact=0.25)),
    story("entry", joined(CLAYTON[0]), CLAYTON[1], {"entry": "entry"}, arise=LATE, n=500),
    story(
        "entry_spline",
        joined(CLAYTON[0], lambda subjects, uniform: HAZARD.time(subjects, -np.log1p(-uniform), 0.4)),
        CLAYTON[1],
        {"entry": "entry", "baseline": bic.Spline(3, 1)},
        parameters={},
        asks=[Ask("survival", SUBJECT, times=[0.7, 1.4])],
        arise=from_age,
        first=0.4,
        n=400,
    ),
    story(
        "gap_start",
        joined(CLAYTON[0], gap=lagged),
        CLAYTON[1],
        {"gap_baseline": bic.Spline(1, 1, start=0.15)},
        parameters={},
    ),
    story("current_status", once, CLAYTON[1], {"follow_up": None}, record=examined, **ONCE),
    story(
        "sacrifice_entry",
        once,
        CLAYTON[1],
        {"follow_up": SACRIFICE, "entry": "entry"},
        record=partial(examined, end=SACRIFICE),
        arise=partial(people, entry=(0, 0.4)),
        recruit=alive_and_event_free,
        **ONCE,
    ),
    story(
        "prior",
        joined(_with_drawn_tau),
        bic.Gaussian(bic.Prior("Uniform", lower=0, upper=0.6)),
        parameters={},
        asks=[Ask("survival", SUBJECT, times=[0.7, 1.4])],
        n=200,
        growth=10,
    ),
]
