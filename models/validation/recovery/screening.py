"""Stories of a test that errs, and of cases that are present at entry."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

import bayes_ic as bic

from . import asks, lives, records
from .asks import SUBJECT
from .engine import Ask, Story
from .lives import Hazard, Live, Lives, Rates, Rng, people
from .one_event import CURED, EFFECTS, HAZARD, SHAPE, WEIBULL

ACCURACY = {"sensitivity": 0.8, "specificity": 0.95}
KNOWN = {"assay": bic.Assay(**ACCURACY)}
ESTIMATED = {"assay": bic.Assay(None, None)}
TESTS = "visits(id, time, result) ~ arm + x"
CONFIRMED = "visits(id, time, result, confirmed=biopsy) ~ arm + x"
LAG = Hazard(Rates([1e-9, 1.5], [0.8]), EFFECTS)
BEFORE_ENTRY = 1e-9
"""The time of a prevalent case, which lets it be recruited and counts it as an event at once."""
PREVALENT_COEF = {"event arm": 0.5, "event x": -0.4, "prevalent Intercept": -1.8, "prevalent arm": 0.7}


def with_prevalent(others: Live) -> Live:
    """Some had the event before entry, more of them in arm 1."""

    def live(subjects: pd.DataFrame, rng: Rng) -> Lives:
        later = others(subjects, rng)
        case = rng.logistic(size=len(subjects)) < -1.8 + 0.7 * subjects["arm"].to_numpy()
        times = {None: np.where(case, BEFORE_ENTRY, later.time), "incident": np.where(case, np.nan, later.time)}
        return Lives(later.people, times)

    return live


def _results(happened: np.ndarray, rng: Rng) -> np.ndarray:
    right = rng.random(happened.shape) < np.where(happened, ACCURACY["sensitivity"], ACCURACY["specificity"])
    return (happened == right).astype(int)


def tested(at_entry: float = 0.0, until_positive: bool = False, **plan: float) -> records.Record:
    """A row for each test. A share are also tested at entry, and testing may stop at the first positive result."""

    def record(lives: Lives, rng: Rng) -> pd.DataFrame:
        first = np.where(rng.random(len(lives.time)) < at_entry, lives.people["entry"], np.nan)
        held = np.column_stack([first, records.schedule(lives, rng, **plan)])
        subject, visit = np.nonzero(~np.isnan(held))
        time = held[subject, visit]
        rows = lives.people.iloc[subject].assign(
            time=time, result=_results(lives.time[subject] <= time + BEFORE_ENTRY, rng)
        )
        earlier_positives = rows.groupby("id")["result"].cumsum().to_numpy() - rows["result"].to_numpy()
        return rows[(earlier_positives == 0) | (not until_positive)].reset_index(drop=True)

    return record


def confirmed(negatives: float = 0.0) -> records.Record:
    """A gold standard checks every positive result and a share of the negative ones. Confirmed cases leave."""

    def record(lives: Lives, rng: Rng) -> pd.DataFrame:
        rows = tested()(lives, rng)
        ill = pd.Series(lives.time, lives.people["id"])[rows["id"]].to_numpy() <= rows["time"]
        checked = (rows["result"] == 1) | (rng.random(len(rows)) < negatives)
        found = checked & ill
        return rows.assign(biopsy=np.where(checked, ill, np.nan))[found.groupby(rows["id"]).cumsum() == found]

    return record


def tested_in_batches(lives: Lives, rng: Rng) -> pd.DataFrame:
    """The numbers tested and positive in each arm, at each of ten ages."""
    age = 0.25 * rng.integers(1, 11, len(lives.time))
    rows = lives.people.assign(age=age, positive=_results(lives.time <= age, rng))
    return rows.groupby(["arm", "age"])["positive"].agg(positive="sum", tested="size").reset_index()


def partly_examined(lives: Lives, rng: Rng) -> pd.DataFrame:
    """Intervals from a perfect test, which 60% of subjects also have at entry."""
    rows = records.intervals()(lives, rng)
    at_entry = np.where(rng.random(len(rows)) < 0.6, lives.time <= BEFORE_ENTRY, np.nan)
    return rows.assign(at_entry=at_entry, right=np.where(at_entry == 1, 0, rows["right"]))


def log_logistic(subjects: pd.DataFrame, rng: Rng) -> Lives:
    """The log odds of an event by time t are 2 log t + 0.5 arm, so prevalence is logistic in the log of entry."""
    return Lives(subjects, {None: np.exp((rng.logistic(size=len(subjects)) - 0.5 * subjects["arm"].to_numpy()) / 2)})


def examined_at_any_age(lives: Lives, rng: Rng) -> pd.DataFrame:
    """Intervals from a perfect test, which 70% of subjects also have at their late entry."""
    rows = records.intervals()(lives, rng)
    at_entry = np.where(rng.random(len(rows)) < 0.7, lives.time <= rows["entry"], np.nan)
    return rows.assign(at_entry=at_entry, right=np.where(at_entry == 1, rows["entry"], rows["right"]))


def _prevalence(lives: Lives, row: object) -> float:
    return np.mean(lives.time <= BEFORE_ENTRY)


CURVES = [Ask("survival", SUBJECT, times=[0.7, 1.4]), Ask("survival", times=[0.7, 1.4])]
AFTER_LAG = [Ask("survival", SUBJECT, times=[0.5, 1.1, 1.6]), Ask("survival", times=[1.1, 1.6])]
FRACTION = Ask("prevalent_fraction", truth=_prevalence)

known = Story(
    "assay", bic.ProportionalHazards, TESTS, HAZARD, tested(), KNOWN, EFFECTS, asks=asks.brief(), n=400, growth=20
)
estimated = replace(known, name="assay_estimated", keywords=ESTIMATED, parameters=ACCURACY, asks=CURVES)
lag = replace(estimated, name="assay_lag", live=LAG, asks=AFTER_LAG)
counts = replace(
    known,
    name="assay_counts",
    formula="current_status(age, positive, total=tested) ~ arm",
    live=Hazard(HAZARD.baseline, {"arm": 0.5}),
    record=tested_in_batches,
    keywords=KNOWN | WEIBULL,
    coef={"arm": 0.5},
    parameters=SHAPE,
    asks=[Ask("survival", {"arm": 1}, times=[0.7, 1.4])],
    n=1500,
)
prevalent = replace(
    known,
    name="prevalent",
    formula="interval(left, right, at_entry=at_entry) ~ arm + x",
    live=with_prevalent(HAZARD),
    record=partly_examined,
    keywords={"prevalent": "arm"},
    coef=PREVALENT_COEF,
    asks=[*asks.brief(), Ask("survival", times=[0.7, 1.4], of="incident"), FRACTION],
)
prevalent_lag = replace(prevalent, name="prevalent_lag", live=with_prevalent(LAG), asks=[*AFTER_LAG, FRACTION])
both = replace(
    prevalent,
    name="assay_prevalent",
    formula=TESTS,
    record=tested(at_entry=0.6),
    keywords=prevalent.keywords | ESTIMATED,
    parameters=ACCURACY,
    asks=[*CURVES, FRACTION],
    n=600,
)
joined = replace(known, keywords=KNOWN | WEIBULL, parameters=SHAPE, asks=CURVES, effort=0.3)

MAIN = [known, estimated, lag, counts, prevalent, prevalent_lag, both]
"""The stories of the model card."""

STORIES = [
    *(replace(story, effort=0.5) for story in MAIN),
    replace(joined, name="assay_until_positive", record=tested(until_positive=True)),
    replace(
        joined,
        name="assay_confirmed",
        formula=CONFIRMED,
        record=confirmed(),
        keywords=joined.keywords | {"entry": "entry"},
        arise=partial(people, entry=(0, 0.6)),
        asks=CURVES[:1],
        effort=0.5,
    ),
    replace(
        joined,
        name="assay_confirmed_estimated",
        formula=CONFIRMED,
        record=confirmed(negatives=0.2),
        keywords=ESTIMATED,
        parameters=ACCURACY,
        effort=0.5,
    ),
    replace(
        prevalent,
        name="prevalent_by_age",
        model=bic.ProportionalOdds,
        formula="interval(left, right, at_entry=at_entry) ~ arm",
        live=log_logistic,
        record=examined_at_any_age,
        keywords={"baseline": bic.LogLogistic(), "entry": "entry", "prevalent": "arm + np.log(entry)"},
        coef={"event arm": 0.5, "prevalent Intercept": 0, "prevalent arm": 0.5, "prevalent np.log(entry)": 2},
        asks=[CURVES[1], Ask("quantile"), Ask("contrast", variable="arm", times=[0.7])],
        arise=partial(people, entry=(0.3, 1.2)),
        recruit=lambda lives, rng: lives,
        n=600,
        effort=0.5,
    ),
    replace(
        joined,
        name="assay_entry",
        keywords=joined.keywords | {"entry": "entry"},
        arise=partial(people, entry=(0, 0.6)),
        asks=CURVES[:1],
    ),
    replace(
        joined,
        name="assay_cure",
        live=CURED,
        record=tested(visits=12),
        keywords=joined.keywords | {"cure": "arm"},
        coef={"event arm": 0.5, "event x": -0.4, "cure Intercept": -1, "cure arm": 0.6},
        asks=[CURVES[0], Ask("cure_fraction")],
        growth=10,
    ),
    replace(
        joined,
        name="assay_frailty",
        formula=f"{TESTS} + (1 | group)",
        live=lives.with_frailty(HAZARD, 0.5),
        parameters=SHAPE | {"sd(group)": 0.5},
        asks=CURVES[:1],
        arise=partial(people, size=10),
        growth=8,
        effort=0.1,
    ),
]
