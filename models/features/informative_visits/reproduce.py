"""Coverage when the event brings on visits. Run `python -m models.features.informative_visits.reproduce`."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import integrate

import bayes_ic as bic
from models.common import LIMITS, Run, converged, summarised
from models.validation.recovery import symptoms
from models.validation.recovery.lives import Hazard, Weibull, people
from models.validation.recovery.symptoms import RATIO, RISING, with_symptoms

EVENT = Hazard(Weibull(1.3, 1.7), {"arm": -0.5})
TIME, HORIZON = 1.0, 1.5
WEIBULL = {"baseline": bic.Weibull(), "visit_baseline": bic.Exponential()}
ESTIMATORS: dict[str, dict[str, Any]] = {
    "ordinary": WEIBULL | {"ratio": 1},
    "Weibull": WEIBULL | {"ratio": RATIO},
    "default": {"ratio": RATIO},
    "Weibull, estimated": WEIBULL | {"ratio": None},
    "default, estimated": {"ratio": None},
}
ASSUMED = ["ordinary", "Weibull", "default"]
DESIGNS = {
    "none scheduled": (with_symptoms(booked=0), ASSUMED),
    "four scheduled": (with_symptoms(), ASSUMED),
    "half skipped, some leave": (with_symptoms(skipped=0.5, dropout=0.15), ASSUMED),
    "rising rate": (with_symptoms(RISING, booked=1), ["default", "Weibull, estimated", "default, estimated"]),
    "frequent visitors": (with_symptoms(replace(symptoms.CALLS, effects={"x": 0.7}), booked=1), ASSUMED[:2]),
}


def survival(time: float) -> float:
    """That of the treated."""
    return np.exp(-np.exp(-0.5) * EVENT.baseline.cumulative(time))


TRUTH = {
    "effect": -0.5,
    "survival": survival(TIME),
    "restricted mean": integrate.quad(survival, 0, HORIZON)[0],
    "log ratio": np.log(8),
}


def generate(design: str, rng: Any) -> pd.DataFrame:
    return DESIGNS[design][0](EVENT(people(rng, 300), rng), rng)


def fitted(keywords: dict[str, Any], data: pd.DataFrame) -> Any:
    formula = "visits(id, time, status) ~ arm"
    return bic.InformativeVisits(formula, data, end="end", scheduled="booked", by="arm", **keywords).fit()


def estimate(keywords: dict[str, Any], data: pd.DataFrame) -> pd.DataFrame:
    fit = converged(fitted(keywords, data))
    summary = fit.summary()
    treated = {"arm": 1}
    tables = [summary[:1], fit.survival(treated, times=TIME), fit.rmst(treated, horizon=HORIZON), summary[3:]]
    table = pd.concat([each[LIMITS] for each in tables])
    return table.set_axis(list(TRUTH)[: len(table)])


CHECKED = {
    "right": ("none scheduled", "Weibull"),
    "right, with skipped visits": ("half skipped, some leave", "Weibull"),
    "ratio of 1 assumed": ("half skipped, some leave", "ordinary"),
    "rising rate, constant assumed": ("rising rate", "Weibull"),
    "frequent visitors": ("frequent visitors", "Weibull"),
}


def alarms(design: str, estimator: str, seed: int) -> dict[str, bool]:
    """Whether one study gets each warning, and each small p-value from `ppc()`."""
    data = generate(design, np.random.default_rng(seed))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = fitted(ESTIMATORS[estimator], data)
    dispersed = ["more often than others" in str(each.message) for each in caught if each.category is UserWarning]
    small = fit.ppc(seed=seed)["p_value"] < 0.05
    rows = {name: small[name] for name in ("visits: shape", "dispersion of visits", "overall")}
    return {"warning of dispersion": any(dispersed), "other warning": not all(dispersed), **rows}


def rates_of_alarms(replicates: int) -> pd.DataFrame:
    rates = {name: pd.DataFrame([alarms(*case, seed) for seed in range(replicates)]) for name, case in CHECKED.items()}
    return pd.DataFrame({name: each.mean() for name, each in rates.items()}).T.rename_axis("study").reset_index()


def main() -> None:
    run, tables = Run(__file__, 400), []
    for cell, (design, (_, names)) in enumerate(DESIGNS.items()):
        estimators = {name: partial(estimate, ESTIMATORS[name]) for name in names}
        tables.append(summarised(run.study(cell, partial(generate, design), estimators, TRUTH), design))
        run.write(pd.concat(tables))
    run.write(rates_of_alarms(max(run.options.replicates // 4, 1)), "results_checks.csv")


if __name__ == "__main__":
    main()
