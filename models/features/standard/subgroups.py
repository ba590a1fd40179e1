"""The size of the test of interaction, and coverage within subgroups.

Run `python -m models.features.standard.subgroups`.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

import bayes_ic as bic
from models.common import Run
from models.validation.recovery import lives, records

HAZARD = lives.Hazard(lives.Weibull(1.4), {"arm": -0.5, "x": 0.4, "site": 0.3, "stage": 0.2})
SUBJECTS = 150
FORMULA = "interval(left, right) ~ arm + x + site + stage"


def trial(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Every column that forms subgroups has an effect of its own, and none changes that of the arm."""
    subjects = lives.people(rng, n).assign(stage=rng.integers(0, 4, n))
    return records.intervals()(HAZARD(subjects, rng), rng)


def main() -> None:
    run = Run(__file__, 400)
    rows: list[dict[str, Any]] = []
    tables = []
    for replicate in range(run.options.replicates):
        data = trial(SUBJECTS, np.random.default_rng(replicate))
        fit = bic.ProportionalHazards(FORMULA, data).fit()
        tables.append(fit.subgroups("arm", ["site", "stage", "x"]).assign(replicate=replicate))
    table = pd.concat(tables)
    truth = np.exp(HAZARD.effects["arm"])
    table["covered"] = (table["lower"] <= truth) & (truth <= table["upper"])
    for by, found in table.groupby("by"):
        p_values = found.groupby("replicate")["p_interaction"].first()
        counts = {"n": SUBJECTS, "by": by, "replicates": len(p_values), "no_test": p_values.isna().sum()}
        rows.append(counts | {"size": (p_values.dropna() < 0.05).mean(), "coverage": found["covered"].mean()})
    run.write(pd.DataFrame(rows), "results_subgroups.csv")


if __name__ == "__main__":
    main()
