"""How far the draws after `fit()` are from the printed limits. Run `python -m models.validation.real_curves.draws`."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

import bayes_ic as bic
from models.common import Run

from .designs import MORE_STUDIES, STUDIES


def serosurvey(rng: np.random.Generator) -> pd.DataFrame:
    """A quarter are never infected, and everybody is tested once."""
    age = rng.uniform(1, 40, 1000)
    positive = rng.random(1000) < -0.75 * np.expm1(-((age / 7) ** 2))
    return pd.DataFrame({"left": np.where(positive, 0, age), "right": np.where(positive, age, np.inf)})


def compared(fit: Any, times: tuple[float, ...]) -> dict[str, float]:
    """The share of times at which a 2.5% or 97.5% point is over a quarter of a width from its limit."""
    printed = fit.survival({"arm": 0}, times)[["lower", "upper"]].to_numpy().T
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        drawn = fit.draws.survival({"arm": 0}, times).quantile([0.025, 0.975], ["chain", "draw"]).to_numpy()[:, 0]
    far = np.abs(drawn - printed).max(axis=0) > 0.25 * (np.ptp(printed, axis=0) + 1e-9)
    warned = any("disagree" in str(each.message) for each in caught)
    return {"far": far.mean(), "warned": warned, "silent": far.any() and not warned}


def main() -> None:
    run = Run(__file__, 10)
    warnings.simplefilter("ignore")
    designs = {name: (study.draw, "arm", study.times) for name, study in (STUDIES | MORE_STUDIES).items()}
    designs["serosurvey"] = serosurvey, "1", (5, 10, 15, 25, 35)
    rows = []
    for name, (draw, terms, times) in designs.items():
        for replicate in range(run.options.replicates):
            model = bic.ProportionalHazards(f"interval(left, right) ~ {terms}", draw(np.random.default_rng(replicate)))
            for priors in ("flat", "weak"):
                rows.append({"design": name, "priors": priors, **compared(model.fit(priors=priors), times)})
    run.write(pd.DataFrame(rows).groupby(["design", "priors"], sort=False).mean().reset_index(), "results_draws.csv")


if __name__ == "__main__":
    main()
