"""Stories for contrasts of quantiles and as ratios, and for a sensitivity grid at the true tau."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import bayes_ic as bic

from . import one_event, others
from .engine import Ask

ARMS = {"variable": "arm", "values": [0, 1]}
CONTRASTS = [
    Ask("contrast", **ARMS, times=[1.05], horizon=1.4, q=0.35),
    Ask("contrast", **ARMS, times=[1.05], horizon=1.4, q=0.35, scale="ratio"),
]


class AtTrueTau:
    """The rows of a grid at the tau that drew the data, and the average that gives that tau all the weight."""

    def __init__(self, formula: str, data: pd.DataFrame, *, copula: Any, **keywords: Any) -> None:
        self.tau = copula.tau
        self.grid = bic.InformativeCensoring(formula, data, copula=copula, **keywords).sensitivity([0, copula.tau])

    def contrast(self, **options: Any) -> pd.DataFrame:
        table = self.grid.contrast(**options)
        return table[table["tau"] == self.tau]

    def rmst(self, **options: Any) -> pd.DataFrame:
        return self.grid.average({self.tau: 1}).rmst(**options)


class AverageOfOne(AtTrueTau):
    """The coefficients of that average too."""

    def summary(self) -> pd.DataFrame:
        return self.grid.average({self.tau: 1}).summary()


STORIES = [
    replace(
        others.informative,
        name="informative_grid_few_clusters",
        model=AverageOfOne,
        arise=lambda rng, n: others.informative.arise(rng, n).assign(centre=np.arange(n) % 8),
        keywords={**others.informative.keywords, "cluster": "centre"},
        parameters={},
        asks=[Ask("rmst", horizon=1.4)],
        warns="only .* clusters",
        growth=10,
    ),
    replace(
        others.informative,
        name="informative_grid",
        model=AtTrueTau,
        keywords={"copula": bic.Frank(0.4), "follow_up": others.FOLLOW_UP, "event_model": "ph"},
        coef={},
        parameters={},
        asks=[*CONTRASTS, Ask("rmst", horizon=1.4)],
        growth=10,
    ),
    replace(one_event.weibull, name="contrasts", keywords={}, parameters={}, asks=CONTRASTS, growth=15),
]
