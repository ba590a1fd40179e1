"""Tables 1 to 6 of Zhao et al. (2015). Run `python -m models.papers.informative_censoring.reproduce`."""

from __future__ import annotations

import itertools
from functools import partial
from typing import Any

import pandas as pd

import bayes_ic as bic
from models.common import Run, beside, forgive_better_coverage, judge, measures

FAMILIES = {"gumbel": bic.Gumbel, "frank": bic.Frank}
KEYS = ["table", "generated", "fitted", "censored", "beta", "gamma", "tau"]


def generate(cell: Any, rng: Any) -> pd.DataFrame:
    copula = FAMILIES[cell.generated](cell.tau)
    return bic.simulate.informative_censoring(
        200, copula=copula, beta=cell.beta, gamma=cell.gamma, censored=cell.censored, seed=rng
    )


def estimate(cell: Any, data: pd.DataFrame) -> Any:
    copula = FAMILIES[cell.fitted](cell.tau)
    return bic.InformativeCensoring("interval(left, right) ~ z", data, copula=copula, follow_up="follow_up").fit()


def cosmesis(run: Run) -> pd.DataFrame:
    """Table 6 on the bundled copy of the data. The gap's spline starts at the smallest width."""
    published, rows = run.published("published_cosmesis.csv"), []
    for knots, family, tau in published[["knots", "copula", "tau"]].drop_duplicates().itertuples(index=False):
        fit = bic.InformativeCensoring(
            "interval(left, right) ~ treatment",
            bic.datasets.breast_cosmesis(),
            copula=FAMILIES[family](tau),
            follow_up=61,
            baseline=bic.Spline(knots, degree=1),
            gap_baseline=bic.Spline(knots, degree=1, start=2),
        ).fit()
        for (part, _), row in fit.summary().iterrows():
            rows.append({"knots": knots, "copula": family, "tau": tau, "part": part, **row[["estimate", "se"]]})
    return beside(published, rows, ["knots", "copula", "tau", "part"])


def rerun(run: Run, published: pd.DataFrame, first_seed: int, replicates: int) -> pd.DataFrame:
    rows = []
    for number, (_, cell) in enumerate(published[KEYS].drop_duplicates().iterrows(), first_seed):
        truth = {("event", "z"): cell.beta, ("gap", "z"): cell.gamma}
        table = run.study(number, partial(generate, cell), {"sieve": partial(estimate, cell)}, truth, replicates).table
        rows += [{**cell, "part": part, **measures(table.loc["sieve", f"{part}: z"])} for part in ("event", "gap")]
    table = beside(published, rows, [*KEYS, "part"]).drop(columns="mean")
    close = ((table["bias"] - table["published_bias"]).abs() <= 3 * table["bias_mcse"]) | (
        table["bias"].abs() <= table["published_bias"].abs()
    )
    return forgive_better_coverage(judge(table, 0.15, 0.03, close))


def censoring(run: Run) -> pd.DataFrame:
    """Where the working likelihood's bias starts: a gap effect of 0 beside a strong effect on the event."""
    rows = []
    for number, (tau, censored) in enumerate(itertools.product((0, 0.25), (0.1, 0.2, 0.3, 0.4, 0.5, 0.6)), 2000):
        copula = bic.Gumbel(tau)

        def draw(rng: Any, copula: Any = copula, censored: float = censored) -> pd.DataFrame:
            return bic.simulate.informative_censoring(
                1000, copula=copula, beta=1.5, gamma=0, censored=censored, seed=rng
            )

        estimators = {"sieve": partial(estimate, pd.Series({"fitted": "gumbel", "tau": tau}))}
        table = run.study(number, draw, estimators, {("event", "z"): 1.5, ("gap", "z"): 0}).table.loc["sieve"]
        rows += [{"tau": tau, "censored": censored, "term": term, **measures(row)} for term, row in table.iterrows()]
    return pd.DataFrame(rows)


def main() -> None:
    run = Run(__file__, 500)
    run.write(cosmesis(run), "results_cosmesis.csv")
    run.write(censoring(run), "results_censoring.csv")
    run.write(table := rerun(run, run.published(), 0, run.options.replicates))
    # New data for the rows that miss tell Monte Carlo error from a real difference.
    if (missed := table["misses"] != "").any():
        run.write(rerun(run, run.published()[missed], 1000, 3 * run.options.replicates), "results_misses.csv")


if __name__ == "__main__":
    main()
