"""Coverage of the standard models, and the size of the tests. Run `python -m models.features.standard.reproduce`."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import bayes_ic as bic
from models.common import Run, measures

FORMULA = "interval(left, right) ~ treated + x"
QUARTILES = (-np.log([0.75, 0.5, 0.25])) ** (1 / 1.5)
COEF = {"treated": 0.5, "x": -0.5}
CELLS: list[tuple[Any, dict[str, Any], list[Any]]] = [
    (bic.ProportionalHazards, {"model": "ph"}, [bic.Spline(), bic.Steps(), bic.Piecewise(), bic.Weibull()]),
    (bic.ProportionalOdds, {"model": "po"}, [bic.Spline(), bic.Steps()]),
    (bic.AdditiveHazards, {"model": "additive", "coef": {"treated": 0.5, "x": 0.5}}, [bic.Spline()]),
    (bic.AcceleratedFailureTime, {"model": "aft"}, [bic.Weibull()]),
    (bic.AcceleratedFailureTime, {"model": "aft", "distribution": "loglogistic"}, [bic.LogLogistic()]),
    (bic.AcceleratedFailureTime, {"model": "aft", "distribution": "lognormal"}, [bic.LogNormal()]),
]


def generate(options: dict[str, Any], rng: Any) -> pd.DataFrame:
    return bic.simulate.interval_censored(200, **{"coef": COEF} | options, seed=rng)


def estimate(model: Any, baseline: Any, data: pd.DataFrame) -> pd.DataFrame:
    fit = model(FORMULA, data, baseline=baseline).fit()
    if not fit.converged:
        raise ArithmeticError("the fit did not converge")
    if model is not bic.ProportionalHazards or baseline != bic.Spline():
        return fit.summary()
    curve = fit.survival({"treated": [0], "x": [0]}, QUARTILES).set_axis(["S = 0.75", "S = 0.5", "S = 0.25"])
    return pd.concat([fit.summary(), curve])[["estimate", "lower", "upper"]]


def as_z(p_values: dict[str, float]) -> pd.DataFrame:
    """Tests as rows whose `power` is the share of p-values below 0.05."""
    return pd.DataFrame({"estimate": -special.ndtri(pd.Series(p_values) / 2), "se": 1.0})


def null_tests(data: pd.DataFrame) -> pd.DataFrame:
    fit = bic.ProportionalHazards(FORMULA, data).fit()
    three = data.assign(group=np.arange(len(data)) % 3)
    return as_z(
        {
            "log-rank, 2 groups": bic.logrank("interval(left, right) ~ treated", data).p_value,
            "log-rank, 3 groups": bic.logrank("interval(left, right) ~ group", three).p_value,
            **{kind: fit.test("treated", kind).p_value for kind in ("wald", "lr", "score")},
            "test_ph": fit.test_ph().loc["GLOBAL", "p_value"],
        }
    )


def main() -> None:
    run, rows = Run(__file__, 1000), []
    for number, (model, options, baselines) in enumerate(CELLS):
        estimators = {type(baseline).__name__: partial(estimate, model, baseline) for baseline in baselines}
        truth = options.get("coef", COEF) | {f"S = {value}": value for value in (0.75, 0.5, 0.25)}
        table = run.study(number, partial(generate, options), estimators, truth).table
        rows += [
            {"model": model.__name__, "baseline": name, "term": term, **measures(row)}
            for (name, term), row in table.iterrows()
        ]
    run.write(pd.DataFrame(rows))
    names = ["log-rank, 2 groups", "log-rank, 3 groups", "wald", "lr", "score", "test_ph"]
    table = run.study(
        100, partial(generate, {"coef": COEF | {"treated": 0}}), {"tests": null_tests}, dict.fromkeys(names, 0)
    ).table
    run.write(
        table.loc["tests", ["power", "power_mcse", "failed"]]
        .set_axis(["size", "size_mcse", "failed"], axis=1)
        .reset_index(names="test"),
        "results_size.csv",
    )


if __name__ == "__main__":
    main()
