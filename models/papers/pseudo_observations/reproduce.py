"""Tables 1 to 3 of Han, Andrei and Tsui (2010). Run `python -m models.papers.pseudo_observations.reproduce`."""

from __future__ import annotations

from functools import partial
from typing import Any

import pandas as pd

import bayes_ic as bic
from models.common import Run, beside, cox, forgive_better_coverage, judge, measures

FORMULA = "interval(left, right) ~ z1 + z2"
KEYS = ["table", "model", "scenario"]
TRUTH = {"phA": (0.5, -1), "phB": (0.5, -1), "poA": (1, 2), "poB": (1, 1), "aftA": (1, -0.5), "aftB": (1, 0.5)}
EM_REPLICATES = 3


def generate(cell: Any, rng: Any) -> pd.DataFrame:
    return bic.simulate.pseudo_observations(100, model=cell.model, scenario=cell.scenario, seed=rng)


def at_percentiles(link: str, shares: list[float], algorithm: str, data: pd.DataFrame) -> Any:
    """The paper's times are percentiles of the event time itself."""
    times = data["event_time"].quantile(shares)
    return bic.PseudoObservations(FORMULA, data, transform="inside", link=link, times=times, algorithm=algorithm).fit()


def at_three_times(formula: str, data: pd.DataFrame, **options: str) -> Any:
    return bic.PseudoObservations(formula, data, **options).fit()


def midpoint(model: str, data: pd.DataFrame) -> Any:
    data = data.assign(time=(data["left"] + data["right"]) / 2, event=1)
    if model == "ph":
        return cox(data["time"], data["event"], data[["z1", "z2"]])
    if model == "po":
        return bic.ProportionalOdds("censored(time, event) ~ z1 + z2", data, baseline=bic.Steps()).fit()
    return bic.AcceleratedFailureTime("censored(time, event) ~ z1 + z2", data).fit()


def variants(run: Run) -> pd.DataFrame:
    """Each form of the method, the likelihood and midpoint imputation, on visits that ignore the event."""
    formula, rows = "interval(left, right) ~ treated + x", []
    estimators = {
        f"{transform}, {curve}": partial(at_three_times, formula, transform=transform, curve=curve)
        for transform, curve in (("inside", "npmle"), ("outside", "npmle"), ("outside", "spline"))
    }
    estimators["likelihood"] = lambda data: bic.ProportionalHazards(formula, data).fit()
    for number, effect in enumerate((0.5, 1.0, 2.0), 100):
        truth = {"treated": 0.5, "x": effect}
        result = run.study(
            number,
            lambda rng, truth=truth: bic.simulate.interval_censored(200, coef=truth, seed=rng),
            estimators,
            {"x": effect},
            max(run.options.replicates // 4, 1),
        )
        rows += [
            {"estimator": name, "truth": effect, **measures(row), "rmse": row["rmse"]}
            for (name, _), row in result.table.iterrows()
        ]
    return pd.DataFrame(rows)


def main() -> None:
    run = Run(__file__, 1000)
    published, rows = run.published(), []
    for number, (_, cell) in enumerate(published[KEYS].drop_duplicates().iterrows()):
        truth = dict(zip(("z1", "z2"), TRUTH[cell.model + cell.scenario], strict=True))
        estimators = {
            "emicm_1": partial(at_percentiles, cell.model, [0.5], "emicm"),
            "emicm_3": partial(at_three_times, FORMULA, transform="inside", link=cell.model),
            "midpoint": partial(midpoint, cell.model),
        }
        table = run.study(number, partial(generate, cell), estimators, truth).table
        rows += [{**cell, "estimator": name, "term": term, **measures(row)} for (name, term), row in table.iterrows()]
        # Run to optimality, Turnbull's EM has the maximum of EMICM at some hundred times the cost.
        pair = {name: partial(at_percentiles, cell.model, [0.5], name) for name in ("em", "emicm")}
        both = run.study(
            number + 50, partial(generate, cell), pair, truth, min(EM_REPLICATES, run.options.replicates)
        ).estimates
        gap = both.groupby(["replicate", "term"])["estimate"].diff().abs().max()
        rows += [
            {**cell, "estimator": "turnbull_1", "term": term, **measures(row), "em_difference": gap}
            for term, row in table.loc["emicm_1"].iterrows()
        ]
    table = beside(published, rows, [*KEYS, "estimator", "term"]).drop(columns="bias")
    close = (table["mean"] - table["published_mean"]).abs() <= 3 * table["bias_mcse"] + 0.05
    run.write(forgive_better_coverage(judge(table, 0.15, 0.03, close)))
    run.write(variants(run), "results_variants.csv")


if __name__ == "__main__":
    main()
