"""Coverage of a grid's contrasts at the true tau. Run `python -m models.papers.informative_censoring.contrasts`."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

import bayes_ic as bic
from models.common import Run
from models.validation.recovery import others, truths

MEASURES = {"times": 0.5, "horizon": 1.0, "q": 0.5}
ROWS = [{"measure": "survival", "time": 0.5}, {"measure": "rmst", "time": 1.0}, {"measure": "quantile", "q": 0.5}]
POPULATION = 2_000_000
Design = tuple[str, Callable[[Any], Any], Any, str, list[np.ndarray]]
"""A name, the maker of a model from a random generator, the copula, the arm's column, and each arm's true times."""


def designs() -> Iterator[Design]:
    rng = np.random.default_rng(0)
    exponential = [rng.exponential(1 / rate, POPULATION) for rate in (1.5, 1.9)]
    for copula in (bic.Gumbel(0.25), bic.Clayton(0.5), bic.Frank(-0.25)):

        def of_paper(rng: Any, copula: Any = copula) -> Any:
            data = bic.simulate.informative_censoring(200, copula=copula, seed=rng)
            return bic.InformativeCensoring("interval(left, right) ~ z", data, copula=copula, follow_up="follow_up")

        yield "additive", of_paper, copula, "z", exponential
    story = others.informative
    copula = story.keywords["copula"]

    def of_story(rng: Any) -> Any:
        data = story.record(story.cohort(rng, story.n), rng)
        return bic.InformativeCensoring(
            story.formula, data, copula=copula, follow_up=others.FOLLOW_UP, event_model="ph"
        )

    subjects = story.arise(rng, POPULATION)
    yield "ph", of_story, copula, "arm", [story.live(subjects.assign(arm=arm), rng).time for arm in (0, 1)]


def replicate(model: Any, tau: float, variable: str) -> pd.DataFrame:
    """Return the contrasts on both scales. Those of a fit that fails are missing, and count as not covering."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        grid = model.sensitivity([tau])
        if not grid.converged:
            return pd.DataFrame(np.nan, range(2 * len(ROWS)), ["estimate", "lower", "upper"])
        return pd.concat([grid.contrast(variable, **MEASURES, scale=scale) for scale in ("difference", "ratio")])


def main() -> None:
    run = Run(__file__, 300)
    tables = []
    for number, (name, make, copula, variable, times) in enumerate(designs()):
        reference, treated = (np.array([truths.of_times("", arm, 0, row) for row in ROWS]) for arm in times)
        truth = np.append(treated - reference, treated / reference)
        models = (make(np.random.default_rng([number, k])) for k in range(run.options.replicates))
        limits = [replicate(model, copula.tau, variable)[["estimate", "lower", "upper"]].T for model in models]
        estimate, lower, upper = np.swapaxes(limits, 0, 1)
        columns = {
            "event_model": name,
            "copula": type(copula).__name__.lower(),
            "tau": copula.tau,
            "scale": np.repeat(["difference", "ratio"], len(ROWS)),
            "measure": [row["measure"] for row in ROWS] * 2,
            "truth": truth,
            "median": np.nanmedian(estimate, axis=0),
            "coverage": ((lower <= truth) & (truth <= upper)).mean(axis=0),
            "replicates": len(estimate),
            "failed": np.isnan(estimate).sum(axis=0),
        }
        tables.append(pd.DataFrame(columns))
    run.write(pd.concat(tables), "results_contrasts.csv")


if __name__ == "__main__":
    main()
