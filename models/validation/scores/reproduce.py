"""Scores against those of the unseen true times; cross-validation; pooling; and the NPMLE's summaries.

`--parts` chooses among scores, folds, pooling and npmle.
"""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd

import bayes_ic as bic

from . import summaries
from .designs import DESIGNS, INTERVAL, TIME, Design, risk_function, true_scores

POPULATION = 200_000
MEASURES = ("brier", "auc")


def covers(row: pd.Series, name: str, truth: float) -> bool:
    return bool(row[f"{name}_lower"] <= truth <= row[f"{name}_upper"])


def scores_of_design(number: int, name: str, design: Design, replicates: int) -> list[dict[str, Any]]:
    """Three fixed fits are scored on the same new subjects, in each replicate."""
    rng = np.random.default_rng([1, number])
    fits = design.fits(rng)
    population = design.generate(POPULATION, rng, 1.0)
    risks = {(model, of): risk_function(fit, of) for model, fit in fits.items() for of in design.truths}
    limits = {key: true_scores(risk(population), population[design.truths[key[1]]]) for key, risk in risks.items()}
    rows = []
    for replicate in range(replicates):
        data = design.generate(design.size, rng, 1.0)
        for model, fit in fits.items():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                table = fit.score(data, times=TIME, of=next(iter(design.truths)) if len(design.truths) == 1 else None)
            others = [each for each in caught if "minus infinity" not in str(each.message)]
            for (of, column), (_, row) in zip(design.truths.items(), table.iterrows(), strict=True):
                unseen = true_scores(risks[model, of](data), data[column])
                found = {"design": name, "of": "" if of is None else of, "model": model, "replicate": replicate}
                for measure in MEASURES:
                    found |= {
                        measure: row[measure],
                        f"{measure}_true": unseen[measure],
                        f"{measure}_error": row[measure] - unseen[measure],
                        f"{measure}_covers_sample": covers(row, measure, unseen[measure]),
                        f"{measure}_covers_population": covers(row, measure, limits[model, of][measure]),
                    }
                rows.append(found | {"log_score": row["log_score"], "unknown": row["unknown"], "warned": bool(others)})
    return rows


def scores(replicates: int, jobs: int) -> pd.DataFrame:
    """Of the designs of one event, the first and the largest have all the replicates. The others have half as many.

    Designs of several events have a quarter.
    """
    numbers = [
        replicates // (4 if None not in each.truths else 1 if k == 0 or each.size == 1000 else 2)
        for k, each in enumerate(DESIGNS.values())
    ]
    tasks = (joblib.delayed(scores_of_design)(k, *item, numbers[k]) for k, item in enumerate(DESIGNS.items()))
    table = pd.DataFrame([row for rows in joblib.Parallel(jobs)(tasks) for row in rows])
    by_replicate = table.groupby(["design", "of", "replicate"])
    table["best_brier"] = table["brier"] == by_replicate["brier"].transform("min")
    table["infinite_log_score"] = np.isinf(table["log_score"])
    table["best_log_score"] = (table["log_score"] == by_replicate["log_score"].transform("max")) & ~table[
        "infinite_log_score"
    ]
    cells = table.drop(columns=["replicate", "log_score"]).groupby(["design", "of", "model"], sort=False)
    errors = {f"{measure}_error_mcse": cells[f"{measure}_error"].sem() for measure in MEASURES}
    return cells.mean().assign(**errors, replicates=cells.size()).reset_index()


def one_cross_validation(replicate: int, population: pd.DataFrame) -> list[dict[str, Any]]:
    """The truth is the score in the population of the model that was fitted to the whole sample."""
    data = DESIGNS["Weibull"].generate(500, np.random.default_rng([2, replicate]), 1.0)
    pinned = {"x": bic.Prior("Normal", mu=3, sigma=0.01)}
    recipes = {"right": ("x", None), "overconfident": ("x", pinned), "noise": ("noise", None)}
    models = {
        name: bic.ProportionalHazards(f"{INTERVAL} ~ {term}", data, baseline=bic.Weibull(), priors=priors)
        for name, (term, priors) in recipes.items()
    }
    table = bic.cross_validate(models, times=TIME, seed=replicate).set_index("model")
    truths = {
        name: true_scores(risk_function(model.fit(), None)(population), population["true"])
        for name, model in models.items()
    }
    rows = []
    for name, row in table.iterrows():
        found = {"model": name, "first": name == table.index[0], "failed": row["failed"]}
        for measure in MEASURES:
            truth = truths[str(name)][measure]
            found |= {
                f"{measure}_error": row[measure] - truth,
                f"{measure}_covers": covers(row, measure, truth),
                f"{measure}_difference_covers": covers(
                    row, f"{measure}_difference", truth - truths[table.index[0]][measure]
                ),
            }
        rows.append(found)
    return rows


def folds(replicates: int, jobs: int) -> pd.DataFrame:
    population = DESIGNS["Weibull"].generate(POPULATION // 4, np.random.default_rng(2), 1.0)
    tasks = (joblib.delayed(one_cross_validation)(replicate, population) for replicate in range(replicates // 2))
    cells = pd.DataFrame([row for rows in joblib.Parallel(jobs)(tasks) for row in rows]).groupby("model", sort=False)
    return cells.mean().assign(replicates=cells.size()).reset_index()


PARTS = {"scores": scores, "folds": folds, "pooling": summaries.pooling, "npmle": summaries.npmle}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    options = parser.parse_args()
    for part in options.parts:
        name = "results.csv" if part == "scores" else f"results_{part}.csv"
        PARTS[part](options.replicates, options.jobs).to_csv(options.out / name, index=False, float_format="%.4g")


if __name__ == "__main__":
    main()
