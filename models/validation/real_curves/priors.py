"""Bands under the default priors. Run `python -m models.validation.real_curves.priors`.

The designs take turns, and each finished replicate is kept in .checkpoints/, so a run can be stopped and resumed. With
`--replicates 0` it only summarises what is there.
"""

from __future__ import annotations

import json
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import bayes_ic as bic
from models.common import Run
from models.validation.real_curves.designs import EFFECT, MORE_STUDIES, PROGRESSIONS, STUDIES, Study
from models.validation.real_curves.reproduce import FORMULA, SLACK

DESIGNS: dict[str, Any] = STUDIES | MORE_STUDIES | PROGRESSIONS
SMOOTH = ("smooth", "smooth, 24 subjects")
HARD = (*SMOOTH, *MORE_STUDIES, "lag, daily counts", "burst, 24 subjects", "long lag, then a step")
HARD += ("early peak on an age scale",)
DRAWS = 400
TUNE = 200


def every(name: str) -> int:
    """In how many rounds a design takes one turn. Those that are easy to cover and slow to fit take fewer."""
    design = DESIGNS[name]
    if name in HARD:
        return 1
    return 3 if isinstance(design, Study) and design.n <= 400 else 8


def models(name: str, data: pd.DataFrame) -> Iterator[tuple[str, Any]]:
    if name in PROGRESSIONS:
        yield "default", bic.IllnessDeath("illness_death(left, right, time, dead) ~ arm", data, entry="entry")
        return
    model = bic.ProportionalHazards(FORMULA, data)
    yield "default", model
    if name in SMOOTH:  # a prior for the level brings in the walk whose steps share one variance, on the knots of fit()
        level = bic.Prior("Normal", mu=np.log(crude_rate(data)), sigma=2.5)
        yield "shared variance", bic.ProportionalHazards(FORMULA, data, priors={"baseline_level": level})


def crude_rate(data: pd.DataFrame) -> float:
    event = np.isfinite(data["right"])
    return event.sum() / np.where(event, (data["left"] + data["right"]) / 2, data["left"]).sum()


def measured(name: str, data: pd.DataFrame, fit: Any) -> dict[str, Any]:
    design = DESIGNS[name]
    of = "progression_free" if name in PROGRESSIONS else None
    truth = design.truth(data["entry"].min()) if of else design.truth
    curve = fit.survival({"arm": 0}, design.times, of=of)
    effect = fit.summary().iloc[0]
    return {
        "covers": ((curve["lower"] <= truth + SLACK) & (curve["upper"] >= truth - SLACK)).tolist(),
        "effect": bool(effect["lower"] <= EFFECT <= effect["upper"]),
        "squared_error": ((curve["estimate"] - truth) ** 2).mean(),
        "width": (curve["upper"] - curve["lower"]).mean(),
    }


def replicate(name: str, number: int) -> Iterator[dict[str, Any]]:
    data = DESIGNS[name].draw(np.random.default_rng([zlib.crc32(name.encode()), number]))
    for prior, model in models(name, data):
        common = {"design": name, "prior": prior, "replicate": number}
        mode = model.fit(priors="weak")
        yield common | measured(name, data, mode) | {"estimator": "weak", "failed": not mode.converged}
        post = model.sample(DRAWS, tune=TUNE, chains=1, seed=number, progressbar=False)
        divergences = post._solution.estimate.divergences  # idata and diagnose() would take longer than NUTS
        yield common | measured(name, data, post) | {"estimator": "sample", "divergences": divergences}


def summary(fits: pd.DataFrame) -> pd.Series:
    """A mode that did not converge counts as not covering."""
    failed = fits["failed"].eq(True).to_numpy()
    coverage = (np.array(fits["covers"].tolist()) & ~failed[:, None]).mean(axis=0)
    return pd.Series(
        {
            "replicates": len(fits),
            "mean_coverage": coverage.mean(),
            "least_coverage": coverage.min(),
            "effect_coverage": fits["effect"].mean(),
            "rmse": np.sqrt(fits["squared_error"].mean()),
            "width": fits["width"].mean(),
            "failed": failed.sum(),
            "fits_with_divergences": (fits["divergences"] > 0).sum(),
        }
    )


def main() -> None:
    run = Run(__file__, 200)
    warnings.simplefilter("ignore")
    checkpoint = run.options.out / ".checkpoints" / "priors.jsonl"
    checkpoint.parent.mkdir(exist_ok=True)
    checkpoint.touch()
    rows = [json.loads(line) for line in checkpoint.read_text().splitlines()]
    done = {(row["design"], row["replicate"]) for row in rows}
    for turn in range(run.options.replicates):
        for name in DESIGNS:
            number, waits = divmod(turn, every(name))
            if not waits and (name, number) not in done:
                new = list(replicate(name, number))
                rows += new
                with checkpoint.open("a") as file:
                    file.write("".join(json.dumps(row) + "\n" for row in new))
    fits = pd.DataFrame(rows).groupby(["design", "prior", "estimator"], sort=False)
    run.write(fits.apply(summary, include_groups=False).reset_index(), "results_priors.csv")


if __name__ == "__main__":
    main()
