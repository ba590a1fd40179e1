"""Stories of delays from an uncertain origin, and of events that are known only if they happen by a cutoff."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

import bayes_ic as bic

from . import asks, lives, records
from .engine import Ask, Story
from .lives import Hazard, Lives, Rng, Weibull, people
from .one_event import FORMULA, WEIBULL, weibull

WINDOWED = "interval(left, right, origin=(earliest, last)) ~ arm + x"


def exposed(rng: Rng, n: int) -> pd.DataFrame:
    """Each origin is uniform in a window of its own width."""
    earliest = 0.2 * rng.integers(0, 20, n)
    last = earliest + 0.2 * rng.integers(1, 5, n)
    return people(rng, n).assign(earliest=earliest, last=last, origin=rng.uniform(earliest, last), cutoff=5.0)


def with_cutoffs(rng: Rng, n: int, longest: int = 20) -> pd.DataFrame:
    """The origin is known, and the cutoff is a multiple of 0.2 after it."""
    return people(rng, n).assign(origin=0.0, cutoff=rng.integers(2, longest + 1, n) / 5)


def to_a_fifth(cases: Lives, rng: Rng) -> pd.DataFrame:
    return cases.people.assign(left=np.floor(5 * cases.time) / 5, right=np.ceil(5 * cases.time) / 5)


def outbreak(rng: Rng, n: int) -> pd.DataFrame:
    """Stays of one to three whole days, which grow by a tenth a day until the end of day 39."""
    earliest = 37 - np.floor(rng.exponential(10, n))
    last = earliest + rng.integers(0, 3, n)
    return people(rng, n).assign(earliest=earliest, last=last, origin=rng.uniform(earliest, last + 1), cutoff=40.0)


def line_list(cases: Lives, rng: Rng) -> pd.DataFrame:
    rows = cases.people.assign(onset=np.floor(cases.people["origin"] + cases.time), cutoff=39)
    days = ["earliest", "last", "onset", "cutoff"]
    return rows.assign(**{name: pd.to_datetime(rows[name], unit="D", origin="2024-03-01") for name in days})


window = replace(
    weibull,
    name="origin_window",
    formula=WINDOWED,
    record=records.windows,
    arise=exposed,
    asks=[*asks.brief(), *asks.moments()],
    growth=20,
    effort=0.5,
)
cutoff = replace(
    window,
    name="cutoff",
    formula=FORMULA,
    record=to_a_fifth,
    keywords=WEIBULL | {"cutoff": "cutoff"},
    arise=with_cutoffs,
    recruit=records.by_cutoff,
    n=400,
    effort=1,
)
young = Story(
    "cutoff_spline",
    bic.ProportionalHazards,
    "interval(left, right) ~ 1",
    Hazard(Weibull(1.8, 1.6)),
    to_a_fifth,
    {"cutoff": "cutoff"},
    asks=asks.curves(None, unit=0.8),
    arise=lambda rng, n: with_cutoffs(rng, n, longest=8),
    recruit=records.by_cutoff,
    warns="cutoff",
    longest=1.6,
    n=900,
    effort=0.5,
)

STORIES = [
    window,
    replace(window, name="origin_window_spline", keywords={}, parameters={}, asks=asks.brief(), effort=0.3),
    cutoff,
    young,
    Story(
        "line_list",
        bic.AcceleratedFailureTime,
        "interval(onset, onset, origin=(earliest, last), whole_days=True) ~ arm",
        lives.accelerated(stats.lognorm(0.5, scale=4), {"arm": 0.3}),
        line_list,
        {"baseline": bic.LogNormal(), "cutoff": "cutoff"},
        {"arm": 0.3},
        {"meanlog": np.log(4), "sdlog": 0.5},
        [*asks.moments({"arm": 1}), *asks.moments(None), Ask("survival", {"arm": 1}, times=[3, 8])],
        arise=outbreak,
        recruit=records.by_cutoff,
        n=400,
        effort=0.5,
    ),
]
