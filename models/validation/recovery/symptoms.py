"""Stories in which the event brings on visits."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

import bayes_ic as bic

from . import records
from .asks import SUBJECT
from .engine import Ask, Story
from .lives import Hazard, Lives, Rng, Weibull, predictor
from .one_event import HAZARD, LATE

CALLS = Hazard(Weibull(1, 0.8), {"arm": 0.2})
"""The rate of unscheduled visits before the event."""
RATIO = {0: 1, 1: 8}
FOLLOW_UP = 2.0


def with_symptoms(calls: Hazard = CALLS, booked: int = 4, skipped: float = 0.0, dropout: float = 0.0) -> records.Record:
    """Every visit until the end of follow-up, also after a positive one, and a row without a status at that end.

    Subjects call in at the rate `calls`, times `RATIO` once they have had the event. Of the `booked` visits a share is
    `skipped`. Subjects leave at the rate `dropout`.
    """

    def record(lives: Lives, rng: Rng) -> pd.DataFrame:
        people = lives.people
        n = len(people)
        entry = people["entry"].to_numpy()
        end = entry + np.minimum(FOLLOW_UP, rng.exponential(size=n) / max(dropout, 1e-12))
        onset = np.minimum(lives.time, end)
        rate = np.exp(predictor(people, calls.effects))
        subjects, times = [], []
        for start, stop, factor in ((entry, onset, 1), (onset, end, people["arm"].map(RATIO).to_numpy())):
            low, high = calls.baseline.cumulative(start), calls.baseline.cumulative(stop)
            who = np.repeat(np.arange(n), rng.poisson(factor * rate * (high - low)))
            subjects.append(who)
            times.append(calls.baseline.inverse(rng.uniform(low[who], high[who])))
        plan = entry[:, None] + np.linspace(0, FOLLOW_UP, booked + 1)[1:]
        held = (plan <= end[:, None]) & (rng.random(plan.shape) >= skipped)
        subjects += [np.nonzero(held)[0], np.arange(n)]
        times += [plan[held], end]
        kind = np.repeat(["call", "call", "booked", "end"], [len(each) for each in subjects])
        who, time = np.concatenate(subjects), np.concatenate(times)
        status = np.where(kind == "end", np.nan, time >= lives.time[who])
        rows = people.iloc[who].assign(time=time, status=status, booked=kind == "booked", end=end[who])
        return rows.sort_values(["id", "time"], ignore_index=True)

    return record


COEF = {"event arm": 0.5, "event x": -0.4, "visits arm": 0.2}
KEYWORDS = {"end": "end", "ratio": RATIO, "by": "arm", "scheduled": "booked", "visit_formula": "arm"}
WEIBULL = KEYWORDS | {"baseline": bic.Weibull(), "visit_baseline": bic.Exponential()}
ASKS = [Ask("survival", SUBJECT, times=[0.7, 1.4]), Ask("rmst", SUBJECT, horizon=1.4)]
RISING = Hazard(Weibull(1.5, 1.0), {"arm": 0.2})

weibull = Story(
    "symptoms",
    bic.InformativeVisits,
    "visits(id, time, status) ~ arm + x",
    HAZARD,
    with_symptoms(booked=0),
    WEIBULL,
    COEF,
    {"event shape": 1.4, "event scale": 1, "visits rate": 1.25},
    ASKS,
    growth=15,
)
default = replace(weibull, name="symptoms_default", keywords=KEYWORDS, parameters={})
STORIES = [
    weibull,
    default,
    replace(weibull, name="symptoms_skipped", record=with_symptoms(skipped=0.3, dropout=0.15)),
    replace(default, name="symptoms_skipped_default", record=with_symptoms(RISING, skipped=0.3, dropout=0.15)),
    replace(
        default,
        name="symptoms_estimated",
        record=with_symptoms(RISING, skipped=0.1),
        keywords=KEYWORDS | {"ratio": None},
        coef=COEF | {"log_ratio[0]": 0, "log_ratio[1]": np.log(8)},
    ),
    replace(
        weibull,
        name="symptoms_entry_sampled",
        arise=LATE,
        record=with_symptoms(booked=1),
        keywords=WEIBULL | {"entry": "entry"},
        sample={"draws": 400, "tune": 200, "chains": 2},
        growth=5,
        effort=0.05,
    ),
]
