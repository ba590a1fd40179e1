"""Stories of states that are read with error."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

import bayes_ic as bic

from . import lives, records
from .engine import Ask, Story
from .lives import Hazard, Lives, Rates, Rng
from .one_event import SURVEY_EFFECTS, survey
from .states import ARM, also, coefficients, some_ill

ERRORS = {"0->1": 0.06, "1->0": 0.15}
RATES = {"0->1": 0.5, "0->2": 0.15, "1->2": 0.4}
MOVES = {
    move: Hazard(Rates([rate]), {"arm": effect})
    for (move, rate), effect in zip(RATES.items(), [0.5, 0.0, -0.3], strict=True)
}
LAGGED = MOVES | {"0->1": Hazard(Rates([0.0, 0.8], [0.8]), {"arm": 0.5})}
TRUE_ERRORS = {f"misclassified {error}": probability for error, probability in ERRORS.items()}
TRUE_RATES = {f"{move} rate": rate for move, rate in RATES.items()}


def misread(
    errors: Mapping[str, float], first_known: bool, verified: float = 0.0, vague: float = 0.0
) -> records.Record:
    """A panel with exact deaths, whose readings err independently. A share of them are `verified`, and so certain."""

    def record(cohort: Lives, rng: Rng) -> pd.DataFrame:
        rows = records.panel(timed=[2], vague=vague)(cohort, rng)
        certain = (rng.random(len(rows)) < verified) | ((rows["time"] == 0) & first_known)
        readings = rows["state"].copy()
        for error, probability in errors.items():  # each state has one error at most
            true, reading = map(int, error.split("->"))
            readings[(rows["state"] == true) & ~certain & (rng.random(len(rows)) < probability)] = reading
        return rows.assign(state=readings, verified=np.asarray(certain, int))

    return record


ASKS = [Ask("occupation", ARM, times=[1.4]), Ask("occupation", times=[0.7, 1.4])]
known = Story(
    "misclassified",
    bic.MultiState,
    "states(id, time, state) ~ arm",
    lives.process(MOVES),
    misread(ERRORS, first_known=True),
    {"transitions": list(MOVES), "exact": [2], "misclassified": list(ERRORS)},
    coefficients(MOVES),
    TRUE_RATES | TRUE_ERRORS,
    [*ASKS, Ask("survival", times=[1.4], of="overall")],
    n=500,
    growth=10,
    effort=0.5,
)
estimated = replace(
    known,
    name="misclassified_first_state",
    formula="states(id, time, state, certain=verified) ~ arm",
    record=misread(ERRORS, first_known=False, verified=0.1, vague=0.1),
    keywords={**known.keywords, "first_state": "estimated", "censored": {99: [0, 1]}},
    parameters=TRUE_RATES | TRUE_ERRORS | {"first_state 1": 0.4},
    asks=[*ASKS, Ask("time_in_state", horizon=1.4)],
    arise=some_ill,
)

STORIES = [
    known,
    estimated,
    replace(
        known,
        name="misclassified_lag",
        live=lives.process(LAGGED),
        keywords={**known.keywords, "baseline": {"0->1": bic.Piecewise([0.8])}},
        parameters=TRUE_ERRORS | {"0->1 (0.8, ": 0.8},
        asks=[Ask("occupation", ARM, times=[1.4, 2.2]), Ask("occupation", times=[1.4])],
        n=800,
    ),
    replace(
        survey(known, lives.process(also(MOVES, SURVEY_EFFECTS)), late=False),
        parameters={f"misclassified all {error}": probability for error, probability in ERRORS.items()},
        asks=[Ask("occupation", times=[1.4])],
        n=1200,
        growth=5,
        effort=0.2,
    ),
]
