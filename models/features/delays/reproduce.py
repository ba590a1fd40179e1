"""A delay in a growing outbreak, with and without the corrections. Run `python -m models.features.delays.reproduce`."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import bayes_ic as bic
from models.common import LIMITS, Run, converged, summarised

WINDOW = "interval(left, right, origin=(first, last)) ~ 1"
TRUTH = {"median": np.exp(1.6), "95th percentile": np.exp(1.6 + 0.5 * special.ndtri(0.95))}


def generate(rng: Any) -> pd.DataFrame:
    data = bic.simulate.outbreak(300, seed=rng)
    middle = (data["first"] + np.minimum(data["last"], data["right"])) / 2
    return data.assign(guess=np.maximum(data["right"] - 0.5 - middle, 0.25), limit=data["cutoff"] - middle, seen=1)


def estimate(formula: str, cutoff: str | None, data: pd.DataFrame) -> pd.DataFrame:
    fit = converged(bic.AcceleratedFailureTime(formula, data, baseline=bic.LogNormal(), cutoff=cutoff).fit())
    return fit.quantile({"any": [0]}, [0.5, 0.95])[LIMITS].set_axis(list(TRUTH))


def main() -> None:
    run = Run(__file__, 400)
    estimators = {
        "window and cutoff": partial(estimate, WINDOW, "cutoff"),
        "cutoff ignored": partial(estimate, WINDOW, None),
        "midpoints, with cutoff": partial(estimate, "censored(guess, seen) ~ 1", "limit"),
    }
    run.write(summarised(run.study(0, generate, estimators, TRUTH), "300 cases, growth 0.15 a day"))


if __name__ == "__main__":
    main()
