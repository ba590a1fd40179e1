"""Stories of illness and death in which the clock restarts at illness."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import bayes_ic as bic

from . import asks, records, states
from .asks import SUBJECT
from .engine import Ask
from .lives import Hazard, Live, Lives, Rng, Weibull
from .one_event import SURVEY_EFFECTS, SURVEY_SUBJECT, WEIBULL, survey
from .patients import AVERAGES, FUTURES


def with_reset(hazards: states.Hazards) -> Live:
    """The two ways of leaving health race each other, and the time from illness to death is drawn afresh."""

    def live(subjects: pd.DataFrame, rng: Rng) -> Lives:
        times = {name: hazard.time(subjects, rng.exponential(size=len(subjects))) for name, hazard in hazards.items()}
        ill = times["0->1"] < times["0->2"]
        leaving = np.minimum(times["0->1"], times["0->2"])
        death = leaving + np.where(ill, times["1->2"], 0)
        jumps = np.column_stack([np.zeros(len(ill)), leaving, np.where(ill, death, np.inf)])
        visited = np.where(ill[:, None], [0, 1, 2], [0, 2, 2])
        return Lives(subjects, {None: death, "overall": death, "progression_free": leaving, **times}, jumps, visited)

    return live


FALLING = states.CAUSES | {"1->2": Hazard(Weibull(0.6, 1.3), {"arm": 0.4, "x": 0.4})}
RISING = states.CAUSES | {"1->2": Hazard(Weibull(1.6, 1.0), {"arm": 0.4, "x": 0.4})}
SHARED = states.also(FALLING, {"x": 0.3})
RESET = {"clock": "reset"}
SINCE_ILLNESS = Ask("survival", SUBJECT, times=[0.3, 1.0], of="1->2")


def among_the_ill(start: float) -> Ask:
    """Survival since illness, of those who fall ill in the three units of follow-up and survive it for `start`."""

    def truth(population: Lives, row: Mapping[str, Any]) -> float:
        ill = (population.states[:, 1] == 1) & (population.jumps[:, 1] < 3)
        length = population.times["1->2"][ill]
        return np.mean(length[length > start] > row["time"])

    return Ask("survival", times=[1.0], start=start, of="1->2", truth=truth)


reset = replace(
    states.illness,
    name="reset",
    live=with_reset(FALLING),
    keywords=WEIBULL | RESET,
    coef=states.coefficients(FALLING),
    parameters=states.shapes(FALLING),
    asks=[
        *asks.curves(SUBJECT, of="overall"),
        *asks.states(SUBJECT),
        *FUTURES,
        *AVERAGES,
        SINCE_ILLNESS,
        among_the_ill(0.3),
        Ask("transition_probabilities", times=[1.4], start=0.6),
        Ask("unseen_illness", subjects=SUBJECT, truth=states.unseen, rows=2),
    ],
    warns="is extrapolated",
    effort=0.4,
)
flexible = replace(
    reset,
    name="reset_sieve",
    live=with_reset(RISING),
    record=records.illness_and_death(),
    keywords=RESET,
    parameters={},
    asks=[*asks.states(SUBJECT), *FUTURES[2:], SINCE_ILLNESS],
)
SELECTIVE = {
    "0->1": Hazard(Weibull(1.2, 8.0), {"arm": 1.5, "x": 0.5}),
    "0->2": Hazard(Weibull(1.0, 4.0), {"arm": 0.0, "x": 0.0}),
    "1->2": Hazard(Weibull(1.2, 2.5), {"arm": 1.2, "x": 0.4}),
}

STORIES = [
    replace(
        reset,
        name="reset_those_who_fall_ill",
        live=with_reset(SELECTIVE),
        record=records.illness_and_death(exact=1),
        coef=states.coefficients(SELECTIVE),
        parameters={},
        asks=[among_the_ill(0)],
        warns=None,
        n=800,
    ),
    reset,
    flexible,
    replace(flexible, name="reset_spline", keywords=RESET | {"baseline": bic.Spline()}, growth=5),
    replace(
        reset,
        name="reset_shared",
        formula="illness_death(left, right, time, dead, ill=ill) ~ arm + x",
        live=with_reset(SHARED),
        record=records.illness_and_death(exact=0.4),
        keywords=reset.keywords | {"shared": ["x"]},
        coef={term: value for term, value in states.coefficients(SHARED).items() if "arm" in term} | {"shared x": 0.3},
        asks=[SINCE_ILLNESS],
    ),
    replace(
        survey(replace(reset, record=records.illness_and_death()), with_reset(states.also(FALLING, SURVEY_EFFECTS))),
        asks=asks.brief(SURVEY_SUBJECT, of="overall")[:1],
        growth=5,
        effort=0.2,
    ),
]
