"""Bands and tests on the curves that real studies have. Run `python -m models.validation.real_curves.reproduce`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import bayes_ic as bic
from models.common import Run
from models.validation.real_curves.designs import EFFECT, PROGRESSIONS, STUDIES, Progression, Study

FORMULA = "interval(left, right) ~ arm"
SLACK = 0.002
"""A band counts as covering if it comes this close: during a lag the truth is all but 1."""


def converged(fit: Any) -> Any:
    if not fit.converged:
        raise ArithmeticError("the fit did not converge")
    return fit


def errors(curve: pd.DataFrame, truth: Any, fit: Any = None) -> pd.DataFrame:
    """A curve minus its truth, and the same for the fit's first coefficient."""
    columns = ["estimate", "lower", "upper"]
    table = (curve[columns].sub(truth, axis=0) + [0, -SLACK, SLACK]).set_axis(curve["time"].map("{:g}".format))
    return table if fit is None else pd.concat([table, (fit.summary()[columns][:1] - EFFECT).set_axis(["effect"])])


def regression(baseline: Any, design: Study, data: pd.DataFrame) -> pd.DataFrame:
    fit = converged(bic.ProportionalHazards(FORMULA, data, baseline=baseline).fit())
    return errors(fit.survival({"arm": 0}, design.times), design.truth, fit)


def nonparametric(design: Study, data: pd.DataFrame) -> pd.DataFrame:
    curve = bic.npmle("interval(left, right) ~ 1", data[data["arm"] == 0])
    return errors(curve.survival(design.times, bootstrap=100), design.truth)


def progression(design: Progression, data: pd.DataFrame) -> pd.DataFrame:
    fit = converged(bic.IllnessDeath("illness_death(left, right, time, dead) ~ arm", data, entry="entry").fit())
    curve = fit.survival({"arm": 0}, design.times, of="progression_free")
    return errors(curve, design.truth(data["entry"].min()), fit)


def bands(run: Run, cell: int, name: str, design: Any, estimators: Any, replicates: int | None = None) -> list[Any]:
    truth = dict.fromkeys([*map("{:g}".format, design.times), "effect"], 0)
    result, rows = run.study(cell, design.draw, estimators, truth, replicates), []
    for estimator, table in result.table.groupby("estimator", sort=False):
        table, fits = table.droplevel(0), result.estimates.query("estimator == @estimator and term != 'effect'")
        curve = table.drop("effect", errors="ignore")
        rows.append(
            {
                "design": name,
                "estimator": estimator,
                "mean_coverage": curve["coverage"].mean(),
                "least_coverage": curve["coverage"].min(),
                "effect_coverage": table["coverage"].get("effect"),
                "rmse": np.sqrt((curve["rmse"] ** 2).mean()),
                "width": (fits["upper"] - fits["lower"]).mean() - 2 * SLACK,
                "failed": curve["failed"].max(),
            }
        )
    return rows


STRONG = {"treated": 0.5, "x": 2.0}


def population(data: pd.DataFrame) -> pd.DataFrame:
    fit = converged(bic.ProportionalHazards("interval(left, right) ~ treated + x", data).fit())
    parts = fit.survival(times=[0.5, 1]), fit.rmst(horizon=1.5), fit.contrast("treated", [0, 1], times=1, horizon=1.5)
    return pd.concat(parts)[["estimate", "lower", "upper"]].set_axis(list(population_truth()))


def population_truth() -> dict[str, float]:
    x, chances = special.roots_hermitenorm(80)
    times = (np.arange(1500) + 0.5) / 1000

    def curves(t: Any) -> Any:
        risks = np.exp(STRONG["treated"] * np.arange(2)[:, None] + STRONG["x"] * x)
        return np.exp(-np.multiply.outer(np.power(t, 1.5), risks)) @ chances / chances.sum()

    means = 1.5 * curves(times).mean(axis=0)
    values = curves(0.5).mean(), curves(1.0).mean(), means.mean(), np.diff(curves(1.0))[0], np.diff(means)[0]
    return dict(zip(("S(0.5)", "S(1)", "rmst", "contrast of S(1)", "contrast of rmst"), values, strict=True))


def current_status(rng: np.random.Generator) -> pd.DataFrame:
    data = bic.simulate.interval_censored(300, seed=rng)
    time = rng.uniform(0, 2, len(data))
    return data.assign(time=time, status=data["event_time"] < time, noise=rng.normal(size=len(data)))


def rejections(p_values: dict[str, float]) -> pd.DataFrame:
    """Rows whose `power` is the share of p-values below 0.05."""
    return pd.DataFrame({"estimate": -special.ndtri(pd.Series(p_values).clip(1e-300) / 2), "se": 1.0})


def null_tests(data: pd.DataFrame) -> pd.DataFrame:
    fit = converged(bic.ProportionalHazards("current_status(time, status) ~ treated + x + noise", data).fit())
    found = {f"test_ph, {term}": p for term, p in fit.test_ph()["p_value"].items()}
    found |= {kind: fit.test("noise", kind).p_value for kind in ("wald", "score")}
    return rejections(found | {"misfit printed": float("misfits" not in repr(fit))})


def many_terms(n: int, rng: np.random.Generator) -> pd.DataFrame:
    return bic.simulate.interval_censored(
        n, coef={"x0": 0.5, "x1": 0.5} | {f"x{k}": 0.1 for k in range(2, 25)}, seed=rng
    )


def all_terms(data: pd.DataFrame) -> Any:
    return bic.ProportionalHazards("interval(left, right) ~ " + " + ".join(f"x{k}" for k in range(25)), data).fit()


def peak(baseline: Any, data: pd.DataFrame) -> float:
    """The greatest ratio of the fitted hazard to that of the Weibull, which is the true family."""
    flexible, weibull = (
        bic.ProportionalHazards("interval(left, right) ~ treated + x", data, baseline=own)
        .fit()
        .hazard({"treated": 0, "x": 0}, np.linspace(0.1, 1.8, 800))["estimate"]
        for own in (baseline, bic.Weibull())
    )
    return (flexible / weibull).max()


def spikes(data: pd.DataFrame) -> pd.DataFrame:
    """Limits that exclude zero, and so count as a rejection, where the peak is above 4."""
    found = pd.Series({own.__name__: float(peak(own(), data) > 4) for own in (bic.Spline, bic.Piecewise)})
    return pd.DataFrame({"estimate": found, "lower": found - 0.5, "upper": found + 0.5})


def main() -> None:
    run, rows = Run(__file__, 200), []
    for cell, (name, design) in enumerate(STUDIES.items()):
        estimators: dict[str, Callable[..., Any]] = {
            "Spline": partial(regression, bic.Spline(), design),
            "Piecewise": partial(regression, bic.Piecewise(), design),
        }
        rows += bands(run, cell, name, design, estimators)
        rows += bands(run, 50 + cell, name, design, {"NPMLE": partial(nonparametric, design)}, 20)
    for cell, (name, paths) in enumerate(PROGRESSIONS.items(), 100):
        rows += bands(run, cell, name, paths, {"IllnessDeath": partial(progression, paths)})
    run.write(pd.DataFrame(rows))

    def strong(rng: np.random.Generator) -> pd.DataFrame:
        return bic.simulate.interval_censored(200, coef=STRONG, seed=rng)

    def smooth(rng: np.random.Generator) -> pd.DataFrame:
        return bic.simulate.interval_censored(200, seed=rng)

    names = [f"test_ph, {term}" for term in ("treated", "x", "noise", "GLOBAL")] + ["wald", "score", "misfit printed"]
    tables = [
        run.study(200, strong, {"population": population}, population_truth(), 500).table["coverage"],
        run.study(201, current_status, {"size": null_tests}, dict.fromkeys(names, 0), 1000).table["power"],
        run.study(202, smooth, {"spikes": spikes}, {"Spline": 0, "Piecewise": 0}, 400).table["power"],
    ]
    for n in (100, 200, 400):
        study = run.study(1000 + n, partial(many_terms, n), {f"25 terms, n = {n}": all_terms}, {"x1": 0.5}, 400)
        tables.append(study.table["coverage"])
    run.write(pd.concat(tables).reset_index(name="share"), "results_other.csv")


if __name__ == "__main__":
    main()
