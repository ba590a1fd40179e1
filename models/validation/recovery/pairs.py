"""Stories that join two options of a model."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import bayes_ic as bic

from . import asks, delays, lives, records
from .asks import SUBJECT
from .engine import Ask
from .groups import GROUP_EFFECTS, in_centres
from .lives import people
from .one_event import CHANGING, CURE_ASKS, CURE_COEF, CURED, FADING, PATH, changing, cure, fading
from .states import INCIDENCES, MOVES, competing, panel

CURE_ODDS = {"cure Intercept": -1, "cure arm": 0.6}
ARM_VARIES = {"time_effects": {"arm": bic.Piecewise([0.6])}}
VARYING_MOVES = {
    move: replace(hazard, effects={"x": -0.3}, change=1.2, later={"x": 0.6}) for move, hazard in MOVES.items()
}

cured = replace(cure, asks=[CURE_ASKS[0], *asks.brief(), asks.brief(of="susceptible")[0]], growth=20, effort=0.3)
frail_causes = replace(
    competing,
    name="competing_frailty",
    formula=f"{competing.formula} + (1 | group)",
    live=lives.with_frailty(competing.live, 0.5),
    parameters={**competing.parameters, "sd(group)": 0.5},
    asks=[INCIDENCES[0], INCIDENCES[2], GROUP_EFFECTS],
    arise=partial(people, size=10),
    growth=8,
    effort=0.04,
)

STORIES = [
    replace(
        cured,
        name="cure_frailty",
        formula=f"{cure.formula} + (1 | group)",
        live=lives.with_frailty(CURED, 0.5),
        parameters={**cure.parameters, "sd(group)": 0.5},
        asks=[*cured.asks, GROUP_EFFECTS],
        arise=partial(people, size=10),
        effort=0.15,
    ),
    replace(
        cured,
        name="cure_time_effects",
        live=lives.with_cure(FADING, -1, {"arm": 0.6}),
        keywords={**cure.keywords, **ARM_VARIES},
        coef={f"event {term}": value for term, value in fading.coef.items()} | CURE_ODDS,
    ),
    replace(
        cured,
        name="cure_changing",
        formula=changing.formula,
        live=lives.with_cure(CHANGING, -1, {"arm": 0.6}),
        record=records.visit_rows(visits=16),
        keywords={**cure.keywords, **changing.keywords},
        coef=CURE_COEF | {"event z": 0.7},
        asks=[
            Ask("cure_fraction", SUBJECT | {"z": 0}, subjects=SUBJECT),
            Ask("survival", {"time": [0, 0.5], "arm": [1, 1], "x": [0.5, 0.5], "z": [0, 1]}, **PATH),
        ],
    ),
    replace(cured, name="cure_window", formula=delays.WINDOWED, record=records.windows, arise=delays.exposed),
    *(
        replace(
            story,
            name=name,
            live=FADING,
            keywords={**story.keywords, **ARM_VARIES},
            coef=fading.coef,
            asks=asks.brief(),
            effort=0.3,
        )
        for name, story in {"time_effects_window": delays.window, "time_effects_cutoff": delays.cutoff}.items()
    ),
    frail_causes,
    replace(
        in_centres(frail_causes),
        name="competing_gamma_centres_entry",
        live=lives.with_frailty(competing.live, 0.3, "gamma"),
        keywords={**in_centres(frail_causes).keywords, "frailty": "gamma"},
        parameters={**competing.parameters, "variance(group)": 0.3},
        asks=[INCIDENCES[0], GROUP_EFFECTS],
        growth=8,
    ),
    replace(
        panel,
        name="multi_state_time_effects",
        formula="states(id, time, state) ~ x",
        live=lives.process(VARYING_MOVES),
        keywords={**panel.keywords, "time_effects": {"x": bic.Piecewise([1.2])}},
        coef={f"{move} x[{piece} <": value for move in MOVES for piece, value in {"0": -0.3, "1.2": 0.3}.items()},
        asks=[
            Ask("transition_probabilities", {"x": 1}, times=[2], start=0.6),
            Ask("time_effect", times=[0.6, 2], truth=lambda _, row: -0.3 if row["time"] < 1.2 else 0.3),
        ],
        n=800,
        growth=10,
        effort=0.2,
    ),
]
