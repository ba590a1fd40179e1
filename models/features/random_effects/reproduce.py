"""Coverage under a random intercept. Run `python -m models.features.random_effects.reproduce`."""

from __future__ import annotations

from functools import partial
from typing import Any

import pandas as pd

import bayes_ic as bic
from models.common import Run, converged, summarised

FORMULA = "interval(left, right) ~ treated + x"
CELLS = [(300, 2, 1.0, "lognormal"), (30, 20, 0.5, "lognormal")]


def generate(groups: int, size: int, spread: float, frailty: str, rng: Any) -> pd.DataFrame:
    return bic.simulate.clustered(groups, size, spread=spread, frailty=frailty, seed=rng)


def with_groups(frailty: str, data: pd.DataFrame) -> pd.DataFrame:
    fit = converged(bic.ProportionalHazards(f"{FORMULA} + (1 | group)", data, frailty=frailty).fit())
    return pd.concat([fit.summary(), fit.parameters().iloc[:1].set_axis(["spread"])])[["estimate", "lower", "upper"]]


def ignoring_groups(data: pd.DataFrame) -> Any:
    return bic.ProportionalHazards(FORMULA, data).fit()


def main() -> None:
    run, tables = Run(__file__, 400), []
    for cell, (groups, size, spread, frailty) in enumerate(CELLS):
        truth = {"treated": 0.5, "x": -0.5, "spread": spread ** (1 + (frailty == "gamma"))}
        estimators = {"random intercept": partial(with_groups, frailty), "groups ignored": ignoring_groups}
        found = run.study(cell, partial(generate, groups, size, spread, frailty), estimators, truth)
        tables.append(summarised(found, design=f"{groups} groups of {size}, {frailty}"))
        run.write(pd.concat(tables))


if __name__ == "__main__":
    main()
