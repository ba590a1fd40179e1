"""Stories in which a right model is scored, though its hazards are not proportional."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import bayes_ic as bic

from . import lives, records
from .engine import Ask, Story
from .lives import Array, Hazard, Live, Lives, Weibull

TIME = 0.3


class Scores(Ask):
    """The Brier score and the AUC at `TIME`, beside those that the true `risk` of each x has in the population."""

    def __init__(self, risk: Callable[[Array], Array]) -> None:
        def truth(population: Lives, row: Mapping[str, Any]) -> float:
            event = population.time <= TIME
            risks = risk(population.people["x"].to_numpy())
            if row["measure"] == "brier":
                return np.mean((event - risks) ** 2)
            return stats.mannwhitneyu(risks[event], risks[~event]).statistic / event.sum() / (~event).sum()

        super().__init__("score", truth=truth)

    def __call__(self, result: Any) -> pd.DataFrame:
        scores = result.score(times=TIME).iloc[0]
        rows = [(name, scores[name], scores[f"{name}_lower"], scores[f"{name}_upper"]) for name in ("brier", "auc")]
        return pd.DataFrame(rows, columns=["measure", "estimate", "lower", "upper"])


def scored(name: str, model: Any, live: Live, risk: Callable[[Array], Array], **keywords: Any) -> Story:
    return Story(
        f"scores_{name}",
        model,
        "interval(left, right) ~ x",
        live,
        records.intervals(visits=10),
        keywords,
        asks=[Scores(risk)],
        n=1000,
        growth=10,
    )


STORIES = [
    scored(
        "cure",
        bic.ProportionalHazards,
        lives.with_cure(Hazard(Weibull(1.3, 0.45), {"x": 1}), -0.5, {}),
        lambda x: special.expit(0.5) * -np.expm1(-((TIME / 0.45) ** 1.3) * np.exp(x)),
        baseline=bic.Weibull(),
        cure="1",
    ),
    scored(
        "lognormal",
        bic.AcceleratedFailureTime,
        lives.accelerated(stats.lognorm(1), {"x": -1}),
        lambda x: special.ndtr(np.log(TIME) + x),
        baseline=bic.LogNormal(),
    ),
    scored(
        "odds",
        bic.ProportionalOdds,
        lives.proportional_odds(1.5, {"x": 1.5}),
        lambda x: special.expit(1.5 * (np.log(TIME) + x)),
        baseline=bic.LogLogistic(),
    ),
    scored(
        "time_effects",
        bic.ProportionalHazards,
        Hazard(Weibull(1), {"x": 1.5}, change=0.45, later={"x": -2}),
        lambda x: -np.expm1(-TIME * np.exp(1.5 * x)),
        baseline=bic.Exponential(),
        time_effects={"x": bic.Piecewise([0.45])},
    ),
]
