"""Tables 51 and 52 of Fang (2015), and the method on a true hazard.

Run `python -m models.papers.time_varying.reproduce`.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import pandas as pd

import bayes_ic as bic
from models.common import Run, cox

FORMULA = "visits(id, time, status) ~ x1 + x2"
MOMENTS = {"x1": (79, 484**0.5), "x2": (94, 204**0.5)}
TRUTH = {"x1": -0.025, "x2": 0.0}


def with_score_tests(fit: Any) -> pd.DataFrame:
    """The estimates, and a row for each generalised score test whose Wald test is that test."""
    if not fit.converged:
        raise ArithmeticError("the fit did not converge")
    tests = {f"score {term}": {"estimate": fit.test(term, "score").statistic ** 0.5, "se": 1.0} for term in TRUTH}
    return pd.concat([fit.summary()[["estimate", "se"]], pd.DataFrame.from_dict(tests, orient="index")])


def extended(formula: str, baseline: Any, data: pd.DataFrame) -> pd.DataFrame:
    return with_score_tests(
        bic.ProportionalHazards(formula, data, baseline=baseline, covariates_from="same_row", cluster="id").fit()
    )


def farrington(data: pd.DataFrame) -> Any:
    first = data.groupby("id")[list(TRUTH)].transform("first")
    return bic.ProportionalHazards(FORMULA, data.assign(**first), baseline=bic.Steps("minimal")).fit()


def midpoint_cox(data: pd.DataFrame) -> pd.DataFrame:
    start = data.groupby("id")["time"].shift(fill_value=0.0)
    stop = data["time"].mask(data["status"] == 1, (start + data["time"]) / 2)
    return cox(stop, data["status"], data[list(TRUTH)], start)


def four_measures(result: Any, name: str, truth: float) -> dict[str, float]:
    table, estimates = (
        result.table.loc[name],
        result.estimates.query("estimator == @name and term == 'x1'")["estimate"],
    )
    tested = "score " if "score x1" in table.index else ""
    return {
        "relative_bias": abs(table.loc["x1", "bias"] / truth),
        "relative_bias_mcse": table.loc["x1", "bias_mcse"] / abs(truth),
        "correct_sign": (estimates * truth > 0).mean(),
        "power": table.loc[f"{tested}x1", "power"],
        "type_1_error": table.loc[f"{tested}x2", "power"],
        "failed": table.loc["x1", "failed"],
    }


def main() -> None:
    run, scores, rows = Run(__file__, 1000), {"score x1": 0, "score x2": 0}, []
    by_number = {"extended": partial(extended, "visits(id, visit, status) ~ x1 + x2", bic.Exponential())}
    for number, cell in enumerate(run.published().itertuples(index=False)):
        generate = partial(bic.simulate.dissertation_visits, cell.n, descending=cell.descending, width=cell.width)
        replicates = min({51: 150, 52: 500}[cell.table], run.options.replicates)
        result = run.study(
            number,
            lambda rng, generate=generate: generate(seed=rng),
            by_number,
            {"x1": -3.6, "x2": 0, **scores},
            replicates,
        )
        published = {
            key if key in ("table", "n", "descending", "width") else f"published_{key}": value
            for key, value in cell._asdict().items()
        }
        rows.append(published | four_measures(result, "extended", -3.6))
    run.write(pd.DataFrame(rows))

    estimators = {
        "extended, minimal steps": partial(extended, FORMULA, bic.Steps("minimal")),
        "extended, spline": partial(extended, FORMULA, bic.Spline()),
        "Farrington, first covariates": farrington,
        "midpoint extended Cox": midpoint_cox,
    }
    rows = []
    for number, (baseline, shape) in enumerate((("rising", 1.5), ("falling", 0.7)), 100):
        generate = partial(bic.simulate.time_varying, 250, coef=TRUTH, moments=MOMENTS, shape=shape)
        result = run.study(number, lambda rng, generate=generate: generate(seed=rng), estimators, TRUTH | scores)
        for name in estimators:
            coverage = result.table.loc[(name, "x1"), "coverage"]
            rows.append(
                {
                    "baseline": baseline,
                    "estimator": name,
                    **four_measures(result, name, TRUTH["x1"]),
                    "coverage": coverage,
                }
            )
    run.write(pd.DataFrame(rows), "results_true_hazard.csv")


if __name__ == "__main__":
    main()
