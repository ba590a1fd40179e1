"""What a value of tau means for a patient. Run `python -m models.papers.informative_censoring.meaning`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import bayes_ic as bic

EVENT = stats.weibull_min(1.5, scale=24 / np.log(2) ** (1 / 1.5))
GAP = stats.lognorm(0.5, scale=6)
FAMILIES = (bic.Frank, bic.Gumbel, bic.Clayton)
TAUS = (0.1, 0.25, 0.5, 0.75)
SUBJECTS = 100_000
SHOWN = 400


def patients(copula: Any) -> pd.DataFrame:
    """Return event times and gaps in months, with medians of 24 and 6, that this copula joins."""
    latent = bic.simulate.informative_censoring(SUBJECTS, copula=copula, beta=0, gamma=0, seed=1)
    ranks = latent[["event_time", "gap"]].rank() / (SUBJECTS + 1)
    return pd.DataFrame({"event": EVENT.ppf(ranks["event_time"]), "gap": GAP.ppf(ranks["gap"])})


def draw(axes: Any, copula: Any, cohort: pd.DataFrame) -> None:
    medians = cohort.groupby(pd.qcut(cohort["event"], 40), observed=True).median()
    axes.plot(*cohort[:SHOWN].to_numpy().T, ".", markersize=2.5, color="#0072B2", alpha=0.5)
    axes.plot(*medians.to_numpy().T, color="black")
    axes.set(xlim=(0, 72), ylim=(0, 20), xticks=[0, 24, 48, 72], yticks=[0, 6, 12, 18])
    axes.set_title(f"{type(copula).__name__}, tau = {copula.tau:g}", fontsize="medium")
    axes.spines[["top", "right"]].set_visible(False)


def main() -> None:
    figure = Figure((9, 6.2), layout="constrained")
    panels = figure.subplots(len(FAMILIES), len(TAUS), sharex=True, sharey=True)
    rows = []
    copulas = [family(tau) for family in FAMILIES for tau in TAUS]
    for copula, axes in zip([*copulas, bic.Frank(-0.25)], [*panels.ravel(), None], strict=True):
        cohort = patients(copula)
        gaps = cohort["gap"].groupby(pd.qcut(cohort["event"], 4), observed=True).median()
        rows.append((type(copula).__name__.lower(), copula.tau, gaps.iloc[0], gaps.iloc[-1]))
        if axes is not None:
            draw(axes, copula, cohort)
    figure.supxlabel("Months to the event", fontsize="medium")
    figure.supylabel("Months between the visits around the event", fontsize="medium")
    folder = Path(__file__).parent
    figure.savefig(folder / "meaning.png", dpi=90)
    table = pd.DataFrame(rows, columns=["copula", "tau", "gap_earliest_quarter", "gap_latest_quarter"])
    table.to_csv(folder / "results_meaning.csv", index=False, float_format="%.3g")


if __name__ == "__main__":
    main()
