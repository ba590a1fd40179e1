"""Stories of competing risks, of illness and death, and of any states."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_ic as bic

from . import asks, lives, records
from .asks import SUBJECT
from .engine import Ask, Story
from .groups import GROUP_EFFECTS, in_centres, in_twins
from .lives import Hazard, Lives, Rates, Rng, Weibull, people
from .one_event import SHORT_CHAINS, SURVEY_EFFECTS, SURVEY_SUBJECT, WEIBULL, survey
from .truths import WINDOW

Hazards = Mapping[str, Hazard]


def coefficients(hazards: Hazards, prefix: str = "") -> dict[str, float]:
    return {
        f"{move.removeprefix(prefix)} {term}": value
        for move, hazard in hazards.items()
        for term, value in hazard.effects.items()
    }


def shapes(hazards: Hazards, prefix: str = "") -> dict[str, float]:
    return {
        f"{move.removeprefix(prefix)} {name}": getattr(hazard.baseline, name)
        for move, hazard in hazards.items()
        for name in ("shape", "scale")
    }


def also(hazards: Hazards, effects: lives.Effects) -> Hazards:
    """With these effects on every move."""
    return {move: replace(hazard, effects={**hazard.effects, **effects}) for move, hazard in hazards.items()}


CAUSES = {
    "0->1": Hazard(Weibull(1.4, 1.4), {"arm": 0.5, "x": -0.4}),
    "0->2": Hazard(Weibull(1.0, 2.5), {"arm": -0.3, "x": 0.3}),
}
INCIDENCES = [
    Ask("cumulative_incidence", SUBJECT, times=[0.7, 1.4]),
    Ask("cumulative_incidence", times=[1.4]),
    Ask("cumulative_incidence", times=[1.4], start=0.6),
]
competing = Story(
    "competing",
    bic.CompetingRisks,
    "interval(left, right, cause=cause) ~ arm + x",
    lives.process(CAUSES),
    records.with_causes(unknown=0.2, exact=0.2),
    WEIBULL,
    coefficients(CAUSES, "0->"),
    shapes(CAUSES, "0->"),
    [
        *INCIDENCES,
        *asks.curves(SUBJECT),
        *asks.states(None),
        Ask("transition_probabilities", SUBJECT, times=[1.4], start=0.6),
    ],
    growth=25,
    effort=0.5,
)

ILLNESS = CAUSES | {"1->2": Hazard(Weibull(1.2, 1.3), {"arm": 0.2, "x": 0.4})}


def with_two_histories(cohort: Lives, rng: Rng) -> pd.DataFrame:
    """The first two rows are of subjects last seen healthy at 0.4, one alive at 1.2 and one who dies then."""
    rows = records.illness_and_death()(cohort, rng)
    for name, value in (SUBJECT | {"left": 0.4, "right": np.inf, "time": 1.2, "dead": [0, 1]}).items():
        rows.loc[:1, name] = value
    return rows


def unseen(population: Lives, row: Mapping[str, Any]) -> float:
    """The share who fell ill, among those with one of the two histories."""
    death = population.times["overall"]
    alike = np.abs(death - 1.2) < WINDOW if row["place"] else death > 1.2
    ill = (population.states[:, 1] == 1) & (population.jumps[:, 1] < np.minimum(death, 1.2 + WINDOW * row["place"]))
    return np.mean(ill[alike & (population.jumps[:, 1] > 0.4)])


illness = Story(
    "illness_death",
    bic.IllnessDeath,
    "illness_death(left, right, time, dead) ~ arm + x",
    lives.process(ILLNESS),
    with_two_histories,
    WEIBULL,
    coefficients(ILLNESS),
    shapes(ILLNESS),
    [
        *asks.curves(SUBJECT, of="overall"),
        *asks.brief(of="progression_free"),
        *asks.states(SUBJECT),
        *asks.states(None, start=0.6),
        Ask("survival", times=[1.4], of="overall"),
        Ask("occupation", SUBJECT, times=[1.4], start=0.6, from_state=1),
        Ask("transition_probabilities", times=[1.4], start=0.6),
        Ask("hazard", SUBJECT, times=[0.85], of="0->1"),
        Ask("cumulative_hazard", SUBJECT, times=[1.4], of="1->2"),
        Ask("unseen_illness", subjects=SUBJECT, truth=unseen, rows=2),
        asks.contrast(of="overall"),
    ],
    n=400,
    growth=8,
    effort=0.4,
)
plain_illness = replace(
    illness, record=records.illness_and_death(), asks=[*asks.states(SUBJECT), Ask("occupation", times=[1.4])]
)
SHARED = also(ILLNESS, {"x": 0.3})
frail_illness = replace(
    plain_illness,
    name="illness_death_frailty",
    formula=f"{illness.formula} + (1 | group)",
    live=lives.with_frailty(illness.live, 0.5),
    parameters=shapes(ILLNESS) | {"sd(group)": 0.5},
    asks=[
        Ask("occupation", SUBJECT, times=[1.4]),
        Ask("transition_probabilities", SUBJECT, times=[1.4], start=0.6),
        GROUP_EFFECTS,
    ],
    arise=partial(people, size=10),
    growth=8,
    effort=0.04,
)
FRAIL_ASKS = [Ask("occupation", SUBJECT, times=[1.4]), GROUP_EFFECTS]

RATES = {"0->1": 0.6, "1->0": 0.8, "0->2": 0.15, "1->2": 0.6}
MOVES = {
    move: Hazard(Rates([rate]), {"arm": effect})
    for (move, rate), effect in zip(RATES.items(), [0.5, -0.4, 0.0, 0.3], strict=True)
}
ARM = {"arm": 1}


def some_ill(rng: Rng, n: int) -> pd.DataFrame:
    return people(rng, n).assign(first=(rng.random(n) < 0.4).astype(int))


PANEL_ASKS = [
    Ask("transition_probabilities", ARM, times=[1.4]),
    Ask("occupation", times=[1.4]),
    Ask("mean_sojourn", ARM),
]
panel = Story(
    "multi_state",
    bic.MultiState,
    "states(id, time, state) ~ arm",
    lives.process(MOVES),
    records.panel(timed=[2]),
    {"transitions": list(MOVES), "exact": [2]},
    coefficients(MOVES),
    {f"{move} rate": rate for move, rate in RATES.items()},
    PANEL_ASKS,
    arise=some_ill,
    n=400,
    growth=20,
    effort=0.5,
)
SWITCHED = {move: replace(hazard, change="switch", jump=0.5) for move, hazard in MOVES.items()}
STRONG = {
    move: replace(MOVES[move], effects={"arm": effect}) for move, effect in zip(MOVES, [1.5, -1, 0, 0.6], strict=True)
}
STEPPED = MOVES | {"0->1": Hazard(Rates([0.4, 1.0], [1.0]), {"arm": 0.5})}
ONWARD = {move: hazard for move, hazard in MOVES.items() if move != "1->0"}


def alive_at_entry(cohort: Lives, rng: Rng) -> Lives:
    return cohort.take(cohort.times["overall"] > cohort.people["entry"].to_numpy())


def from_entry(cohort: Lives, rng: Rng) -> pd.DataFrame:
    """A panel that begins with the state that is found at entry."""
    rows = records.panel(timed=[2])(cohort, rng)
    entry = cohort.people["entry"]
    firsts = cohort.people.assign(time=entry, state=cohort.state_at(entry.to_numpy()))
    return pd.concat([firsts, rows[rows["time"] > rows["entry"]]]).sort_values(["id", "time"], ignore_index=True)


def of_the_living(population: Lives, row: Mapping[str, Any]) -> float:
    return np.mean(population.state_at(row["time"])[population.times["overall"] > 0.6] == row["state"])


STORIES = [
    replace(
        panel,
        name="multi_state_late_first_visits",
        live=lives.process(ONWARD),
        arise=partial(people, entry=(0, 1.2)),
        recruit=alive_at_entry,
        record=from_entry,
        keywords={"transitions": list(ONWARD), "exact": [2]},
        coef=coefficients(ONWARD),
        parameters={},
        asks=[
            *asks.states(None),
            Ask("occupation", times=[1.4], start=0.6, truth=of_the_living),
            asks.contrast(of="overall"),
        ],
        n=600,
        growth=10,
    ),
    competing,
    replace(competing, name="competing_spline", keywords={}, parameters={}, asks=INCIDENCES, effort=0.3),
    replace(
        survey(competing, lives.process(also(CAUSES, SURVEY_EFFECTS))),
        effort=0.3,
    ),
    illness,
    replace(plain_illness, name="illness_death_sieve", keywords={}, parameters={}),
    replace(
        plain_illness,
        name="illness_death_shared",
        formula="illness_death(left, right, time, dead, ill=ill) ~ arm + x",
        live=lives.process(SHARED),
        record=records.illness_and_death(exact=0.4),
        keywords=WEIBULL | {"shared": ["x"]},
        coef={term: value for term, value in coefficients(SHARED).items() if "arm" in term} | {"shared x": 0.3},
    ),
    replace(
        survey(plain_illness, lives.process(also(ILLNESS, SURVEY_EFFECTS))),
        asks=asks.brief(SURVEY_SUBJECT, of="overall"),
        growth=10,
        effort=0.2,
    ),
    frail_illness,
    replace(in_centres(frail_illness), asks=FRAIL_ASKS, growth=8),
    replace(in_twins(frail_illness), asks=FRAIL_ASKS, growth=8),
    replace(
        panel,
        asks=[
            *PANEL_ASKS,
            *asks.curves(ARM, of="overall"),
            *asks.curves(None, of="overall"),
            *asks.states(ARM, start=0.6, from_state=1),
            Ask("time_in_state", horizon=1.4),
            Ask("transition_probabilities", times=[1.4], start=0.6),
            Ask("mean_sojourn"),
            Ask("hazard", ARM, times=[0.85], of="0->1"),
            *asks.moments(ARM, of="overall"),
            asks.contrast(of="overall"),
        ],
    ),
    replace(
        panel,
        name="multi_state_vague",
        record=records.panel(vague=0.2),
        keywords={"transitions": list(MOVES), "censored": {99: [0, 1]}},
        n=600,
    ),
    replace(
        panel,
        name="multi_state_entered",
        formula="states(id, time, state, entered=entered) ~ arm",
        record=records.panel(timed=[1, 2]),
    ),
    replace(
        panel,
        name="multi_state_strong",
        live=lives.process(STRONG),
        coef=coefficients(STRONG),
        asks=[Ask("transition_probabilities", times=[1.4], start=0.6)],
        n=1200,
        growth=8,
        effort=0.2,
    ),
    replace(
        panel,
        name="multi_state_piecewise",
        live=lives.process(STEPPED),
        keywords={**panel.keywords, "baseline": {"0->1": bic.Piecewise([1.0])}},
        parameters={"0->1 (0, ": 0.4, "0->1 (1, ": 1.0, "1->0 rate": 0.8},
        asks=[Ask("transition_probabilities", ARM, times=[1.4], start=0.6), Ask("mean_sojourn", ARM, start=0.6)],
    ),
    replace(
        panel,
        name="multi_state_changing",
        formula="states(id, time, state) ~ arm + z",
        live=lives.process(SWITCHED),
        keywords={**panel.keywords, "shared": ["z"], "covariates_from": "previous_row"},
        coef=coefficients(MOVES) | {"shared z": 0.5},
        asks=[
            Ask(
                "occupation",
                {"time": [0, 0.5], "arm": [1, 1], "z": [0, 1]},
                subjects=ARM | {"switch": 0.5},
                times=[1.4],
            )
        ],
    ),
    replace(
        survey(panel, lives.process(also(MOVES, SURVEY_EFFECTS)), late=False),
        arise=some_ill,
        asks=[Ask("occupation", ARM | {"site": 0, "dose": 0.2}, times=[1.4]), Ask("occupation", times=[1.4])],
        n=1200,
        growth=8,
        effort=0.2,
    ),
    replace(
        competing,
        name="competing_sampled",
        record=records.with_causes(exact=0.5),
        asks=INCIDENCES[:1],
        sample=SHORT_CHAINS,
        n=150,
        growth=3,
        effort=0.02,
    ),
]
