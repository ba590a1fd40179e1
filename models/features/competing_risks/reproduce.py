"""Coverage of the default competing-risks fit. Run `python -m models.features.competing_risks.reproduce`."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_ic as bic
from models.common import LIMITS, Run, converged, summarised

GRID = np.linspace(0, 3, 3001)
TIMES = [0.6, 1.0, 1.5]
FIRST_CAUSE = {"smooth": (GRID / 1.5) ** 1.5, "early burst": 0.4 * np.clip((GRID - 0.15) / 0.2, 0, 1) + 0.05 * GRID}
SECOND_CAUSE = GRID / 2.5


def generate(design: str, rng: Any, n: int = 300) -> pd.DataFrame:
    treated, amounts = rng.integers(2, size=n), rng.exponential(size=(2, n))
    times = np.array(
        [
            np.interp(amounts[0] * np.exp(-0.5 * treated), FIRST_CAUSE[design], GRID),
            np.interp(amounts[1] * np.exp(0.5 * treated), SECOND_CAUSE, GRID),
        ]
    )
    visits, first = bic.simulate.visit_schedule(n, seed=rng), times.min(axis=0)[:, None]
    left, right = np.where(visits < first, visits, 0).max(axis=1), np.where(visits >= first, visits, np.inf).min(axis=1)
    return pd.DataFrame(
        {"left": left, "right": right, "cause": np.isfinite(right) * (times.argmin(axis=0) + 1), "treated": treated}
    )


def estimate(data: pd.DataFrame) -> pd.DataFrame:
    fit = converged(bic.CompetingRisks("interval(left, right, cause=cause) ~ treated", data).fit())
    curves = fit.cumulative_incidence({"treated": [0]}, TIMES)
    curves.index = [f"incidence of {cause} at {time}" for time in TIMES for cause in (1, 2)]
    return pd.concat([fit.summary().set_axis(["effect on 1", "effect on 2"]), curves])[LIMITS]


def main() -> None:
    run, tables = Run(__file__, 400), []
    for cell, (design, first) in enumerate(FIRST_CAUSE.items()):
        free, truth = np.exp(-first - SECOND_CAUSE), {"effect on 1": 0.5, "effect on 2": -0.5}
        for cause, own in enumerate((first, SECOND_CAUSE), 1):
            incidence = np.cumsum(np.diff(own) * (free[1:] + free[:-1]) / 2)
            truth |= {f"incidence of {cause} at {time}": np.interp(time, GRID[1:], incidence) for time in TIMES}
        tables.append(summarised(run.study(cell, partial(generate, design), {"Spline": estimate}, truth), design))
        run.write(pd.concat(tables))


if __name__ == "__main__":
    main()
