"""Stories for pseudo-observations of a cause's cumulative incidence and of the restricted mean."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import bayes_ic as bic

from . import lives, records
from .asks import SUBJECT
from .engine import Ask, Story
from .lives import Array, Lives, Rng, people

EFFECTS = {"arm": 0.7, "x": -0.4}
HORIZON = 1.6


def fine_gray(share: float, timing: stats.rv_continuous, correlation: float = 0.0) -> lives.Live:
    """Cause 1 has the incidence 1 - (1 - share G(t)) ** ratio, with G from `timing`. The others fail of cause 2.

    A normal copula joins the members of a group.
    """

    def live(subjects: pd.DataFrame, rng: Rng) -> Lives:
        n = len(subjects)
        common = rng.normal(size=subjects["group"].max() + 1)[subjects["group"]]
        chance = special.ndtr(np.sqrt(correlation) * common + np.sqrt(1 - correlation) * rng.normal(size=n))
        reached = (1 - chance ** np.exp(-lives.predictor(subjects, EFFECTS))) / share
        first = reached < 1
        competing = rng.exponential(1.5 * np.exp(-0.3 * subjects["arm"].to_numpy()))
        time = np.where(first, timing.ppf(np.where(first, reached, 0.5)), competing)
        states = np.column_stack([np.zeros(n, int), np.where(first, 1, 2)])
        return Lives(subjects, {None: time}, np.column_stack([np.zeros(n), time]), states)

    return live


def with_restricted_mean(shape: float, mean: Callable[[pd.DataFrame], Array]) -> lives.Live:
    """Weibull times, each with the scale that gives the subject this restricted mean."""

    def restricted(scale: float) -> float:
        return scale * special.gamma(1 + 1 / shape) * special.gammainc(1 / shape, (HORIZON / scale) ** shape)

    def live(subjects: pd.DataFrame, rng: Rng) -> Lives:
        means, which = np.unique(mean(subjects), return_inverse=True)
        scales = [optimize.brentq(lambda scale, m=m: restricted(scale) - m, 1e-3, 1e3) for m in means]
        return Lives(subjects, {None: np.array(scales)[which] * rng.weibull(shape, len(subjects))})

    return live


def arm_seen_less(cohort: Lives, rng: Rng) -> pd.DataFrame:
    """Arm 1 has three visits in the time in which arm 0 has eight."""
    often = records.with_causes(visits=8, gap=0.25)(cohort, rng)
    seldom = records.with_causes(visits=3, gap=0.65)(cohort, rng)
    return often.where(often["arm"] == 0, seldom)


def counted(cohort: Lives, rng: Rng) -> pd.DataFrame:
    """Everybody has the same schedule, and subjects with the same record share a row."""
    rows = records.intervals(jitter=0)(cohort, rng)
    return rows.value_counts(["left", "right", "arm", "site"]).reset_index()


def _time_lost(cohort: Lives, row: object) -> float:
    return float(np.mean(np.maximum(HORIZON - cohort.time, 0) * (cohort.states[:, 1] == 1)))


TIMES = [0.5, 0.9, 1.3, 1.7]
ASKS = [Ask("cumulative_incidence", SUBJECT, times=[0.5, 1.3]), Ask("cumulative_incidence", times=[0.9])]
incidence = Story(
    "pseudo_incidence",
    bic.PseudoObservations,
    "interval(left, right, cause=cause) ~ arm + x",
    fine_gray(0.5, stats.weibull_min(1.4)),
    records.with_causes(),
    {"cause": 1, "times": TIMES},
    EFFECTS,
    asks=ASKS,
    n=400,
)
falling = replace(incidence, name="pseudo_incidence_falling", live=fine_gray(0.5, stats.weibull_min(0.6)))
burst = replace(incidence, name="pseudo_incidence_burst", live=fine_gray(0.3, stats.lognorm(0.35, scale=0.25)))
mean = Story(
    "pseudo_mean",
    bic.PseudoObservations,
    "interval(left, right) ~ arm + site",
    with_restricted_mean(0.6, lambda subjects: 0.7 + 0.3 * subjects["arm"] - 0.2 * subjects["site"]),
    keywords={"horizon": HORIZON},
    coef={"arm": 0.3, "site": -0.2},
    asks=[Ask("rmst", {"arm": 1, "site": 0}), Ask("rmst")],
    n=400,
)

STORIES = [
    incidence,
    falling,
    replace(burst, keywords={"cause": 1}, asks=()),
    replace(
        incidence,
        name="pseudo_incidence_clusters",
        live=fine_gray(0.5, stats.weibull_min(1.4), correlation=0.4),
        record=records.with_causes(unknown=0.15, jitter=0),
        keywords={"cause": 1, "times": [0.35, 0.7, 1.05, 1.4], "cluster": "group"},
        asks=[Ask("cumulative_incidence", times=[0.7])],
        arise=partial(people, size=4),
        effort=0.5,
    ),
    replace(
        incidence,
        name="pseudo_incidence_own_visits",
        record=arm_seen_less,
        keywords={"cause": 1, "times": TIMES, "strata": "arm"},
        asks=[Ask("cumulative_incidence", SUBJECT, times=[1.3])],
        effort=0.5,
    ),
    mean,
    replace(mean, name="pseudo_mean_counted", record=counted, keywords={"horizon": HORIZON, "weights": "count"}),
    replace(
        mean,
        name="pseudo_mean_ratio",
        live=with_restricted_mean(1.4, lambda subjects: 0.8 * np.exp(0.3 * subjects["arm"] - 0.2 * subjects["site"])),
        keywords={"horizon": HORIZON, "link": "log"},
    ),
    replace(
        incidence,
        name="pseudo_time_lost",
        formula="interval(left, right, cause=cause) ~ arm",
        keywords={"cause": 1, "horizon": HORIZON},
        coef={},
        asks=[Ask("time_lost", {"arm": 1}, truth=_time_lost), Ask("time_lost", truth=_time_lost)],
        effort=0.5,
    ),
]
