"""Coverage of the cure fraction. Run `python -m models.features.cure.reproduce`."""

from __future__ import annotations

from functools import partial
from typing import Any

import pandas as pd
from scipy import special

import bayes_ic as bic
from models.common import LIMITS, Run, converged, summarised

CELLS = {
    "long follow-up": {},
    "lag and burst, tied visits": {"shape": 6, "jitter": 0},
    "short follow-up": {"visits": 5},
}
TRUTH = {
    "event: treated": 0.5,
    "cure: treated": 0.7,
    "fraction, untreated": special.expit(-0.5),
    "fraction, treated": special.expit(0.2),
}


def generate(options: dict[str, Any], rng: Any) -> pd.DataFrame:
    return bic.simulate.with_cure(300, coef={"treated": 0.5}, **options, seed=rng)


def estimate(baseline: Any, data: pd.DataFrame) -> pd.DataFrame:
    fit = converged(
        bic.ProportionalHazards("interval(left, right) ~ treated", data, baseline=baseline, cure="treated").fit()
    )
    return pd.concat([fit.summary().iloc[[0, 2]][LIMITS], fit.cure_fraction({"treated": [0, 1]})[LIMITS]]).set_axis(
        list(TRUTH)
    )


def main() -> None:
    run, tables = Run(__file__, 400), []
    estimators = {"Weibull": partial(estimate, bic.Weibull()), "Spline": partial(estimate, bic.Spline())}
    for cell, (name, options) in enumerate(CELLS.items()):
        tables.append(summarised(run.study(cell, partial(generate, options), estimators, TRUTH), name))
        run.write(pd.concat(tables))


if __name__ == "__main__":
    main()
