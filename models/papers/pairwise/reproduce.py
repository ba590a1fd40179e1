"""Tables 1 and 2 of Heller (2011). Run `python -m models.papers.pairwise.reproduce`."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_ic as bic
from models.common import Run, beside, cox, forgive_better_coverage, judge, measures

FORMULA = "interval(left, right) ~ x"
KEYS = ["spacing", "odds", "scans"]


def generate(cell: Any, rng: Any) -> pd.DataFrame:
    return bic.simulate.pairwise(100, shape=np.log(cell.odds), spacing=cell.spacing, scans=cell.scans, seed=rng)


def pairwise(data: pd.DataFrame) -> pd.DataFrame:
    """One solution with both kinds of error."""
    model = bic.PairwiseCox(FORMULA, data)
    fits = {"jackknife": model.fit(), "sandwich": model.fit(errors="sandwich")}
    if not fits["jackknife"].converged:
        raise ArithmeticError("the fit did not converge")
    return pd.DataFrame([(fit.coef["x"], fit.se["x"]) for fit in fits.values()], list(fits), ["estimate", "se"])


def right_endpoint(data: pd.DataFrame) -> pd.DataFrame:
    seen = np.isfinite(data["right"])
    return cox(data["right"].where(seen, data["left"]), seen, data[["x"]])


ESTIMATORS = {
    "pairwise": pairwise,
    "right_endpoint": right_endpoint,
    "full_likelihood": lambda data: bic.ProportionalHazards(FORMULA, data, baseline=bic.Steps()).fit(),
}


def main() -> None:
    run = Run(__file__, 1000)
    published, rows = run.published(), []
    for number, (_, cell) in enumerate(published[KEYS].drop_duplicates().iterrows()):
        truth = dict.fromkeys(("jackknife", "sandwich", "x"), -np.log(cell.odds))
        table = run.study(number, partial(generate, cell), ESTIMATORS, truth).table
        sandwich = table.loc["pairwise", "sandwich"]
        extra = {"sandwich_mean_se": sandwich["mean_se"], "sandwich_coverage": sandwich["coverage"]}
        rows.append({**cell, "estimator": "pairwise", **measures(table.loc["pairwise", "jackknife"]), **extra})
        rows += [{**cell, "estimator": name, **measures(table.loc[name, "x"])} for name in list(ESTIMATORS)[1:]]
    table = beside(published, rows, [*KEYS, "estimator"]).drop(columns="mean")
    close = (table["bias"] - table["published_bias"]).abs() <= 3 * table["bias_mcse"] + 0.05
    run.write(forgive_better_coverage(judge(table, 0.15, 0.03, close)))


if __name__ == "__main__":
    main()
