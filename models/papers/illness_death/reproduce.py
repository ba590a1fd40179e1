"""Tables E.1 and F.1 of Boruvka and Cook (2016). Run `python -m models.papers.illness_death.reproduce`."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_ic as bic
from models.common import Run, beside, cox, judge, measures

FORMULA = "illness_death(left, right, time, dead) ~ z"
KEYS = ["table", "progression", "scenario", "n"]
TRUTH = {("0->1", "z"): -np.log(2), ("0->2", "z"): -np.log(2), ("1->2", "z"): 0.0, ("pfs", "z"): -np.log(2)}


def three_cox_models(data: pd.DataFrame, onset: pd.Series, until: Any = np.inf) -> pd.DataFrame:
    """Cox models of each transition, taking `onset` as exact and censoring everything at `until`."""
    end, dead = np.minimum(data["time"], until), (data["dead"] == 1) & (data["time"] <= until)
    ill, z = onset <= end, data[["z"]]
    leaving, later = onset.where(ill, end), ill & (onset < end)
    return pd.concat(
        {
            "0->1": cox(leaving, ill, z),
            "0->2": cox(leaving, dead & ~ill, z),
            "1->2": cox(end[later], dead[later], z[later], onset[later]),
        }
    )


def progression_free(data: pd.DataFrame, until: Any = np.inf) -> pd.DataFrame:
    """A Cox model of the first of detection and death, with the last negative status carried forward."""
    time = data["right"].fillna(data["time"])
    event = (data["right"].notna() | (data["dead"] == 1)) & (time <= until)
    return pd.concat({"pfs": cox(np.minimum(time, until), event, data[["z"]])})


SHARED = {
    "sieve": lambda d: bic.IllnessDeath(FORMULA, d).fit(),
    "latent": lambda d: three_cox_models(d, d["illness_time"]),
}
ESTIMATORS = {
    "exact": SHARED
    | {
        "early_censored": lambda d: three_cox_models(d, d["right"], d["dropout"].where(d["right"].isna(), np.inf)),
        "pfs1": lambda d: progression_free(d, d["dropout"]),
        "pfs2": progression_free,
    },
    "interval": SHARED
    | {
        "imputed": lambda d: three_cox_models(d, (d["left"] + d["right"]) / 2),
        "pfs1": progression_free,
        "pfs2": lambda d: progression_free(d, d["lapse"]),
    },
}


def generate(cell: Any, rng: Any) -> pd.DataFrame:
    return bic.simulate.illness_death(cell.n, progression=cell.progression, scenario=cell.scenario, seed=rng)


def early_intensity(priors: str | None, data: pd.DataFrame) -> pd.DataFrame:
    table = bic.IllnessDeath(FORMULA, data).fit(priors=priors).cumulative_hazard({"z": [0]}, [0.25, 0.5, 1], of="1->2")
    return table.set_index("time")


def main() -> None:
    run = Run(__file__, 500)
    published, rows = run.published(), []
    for number, (_, cell) in enumerate(published[KEYS].drop_duplicates().iterrows()):
        table = run.study(number, partial(generate, cell), ESTIMATORS[cell.progression], TRUTH).table
        rows += [
            {**cell, "estimator": name, "part": term.split(":")[0], **measures(row)}
            for (name, term), row in table.iterrows()
        ]
    table = beside(published, rows, [*KEYS, "estimator", "part"]).drop(columns="bias")
    run.write(
        judge(table, 0.10, 0.025, (table["mean"] - table["published_mean"]).abs() <= 3 * table["bias_mcse"] + 0.01)
    )

    estimators = {"flat": partial(early_intensity, None), "smoothing prior": partial(early_intensity, "weak")}
    truth = {time: (1.5 * time) ** 1.25 for time in (0.25, 0.5, 1.0)}
    table = run.study(100, lambda rng: bic.simulate.illness_death(250, seed=rng), estimators, truth).table
    run.write(
        table[["truth", "bias", "bias_mcse", "sd", "rmse", "coverage", "fits", "failed"]]
        .reset_index()
        .rename(columns={"term": "time"}),
        "results_early_intensity.csv",
    )


if __name__ == "__main__":
    main()
