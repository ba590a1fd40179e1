"""Bias and coverage with the clock reset at illness, in studies that are simulated as in models/validation/recovery.

python -m models.papers.illness_death.clock_reset [DESIGN ...] [--replicates N]
"""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_ic as bic
from models.validation.recovery import clocks, lives, records, states
from models.validation.recovery.asks import SUBJECT

SUBJECTS = 400
DURATIONS = np.array([0.3, 1.0])
BURST = states.CAUSES | {"1->2": lives.Hazard(lives.Rates([3.0, 0.4], [0.15]), {"arm": 0.4, "x": 0.4})}
DESIGNS = {
    "falling_weibull": (clocks.FALLING, bic.Weibull()),
    "falling_sieve": (clocks.FALLING, None),
    "rising_sieve": (clocks.RISING, None),
    "burst_sieve": (BURST, None),
}


def one_study(design: str, replicate: int) -> pd.DataFrame:
    """Each coefficient, and survival after illness, beside its truth."""
    hazards, baseline = DESIGNS[design]
    rng = np.random.default_rng(replicate)
    data = records.illness_and_death()(clocks.with_reset(hazards)(lives.people(rng, SUBJECTS), rng), rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = bic.IllnessDeath(states.illness.formula, data, baseline=baseline, clock="reset").fit()
        table = pd.concat([fit.summary(), fit.survival(SUBJECT, DURATIONS, of="1->2")], ignore_index=True)
    after_illness = hazards["1->2"]
    ratio = np.exp(sum(effect * SUBJECT[term] for term, effect in after_illness.effects.items()))
    surviving = np.exp(-ratio * after_illness.baseline.cumulative(DURATIONS))
    truths = states.coefficients(hazards)
    truths |= {f"survival {duration:g}": value for duration, value in zip(DURATIONS, surviving, strict=True)}
    table = table.assign(quantity=list(truths), truth=list(truths.values()), warned=bool(caught))
    return table.assign(covered=table["truth"].between(table["lower"], table["upper"]))


def summary(design: str, replicates: int) -> pd.DataFrame:
    studies = pd.concat([one_study(design, replicate) for replicate in range(replicates)])
    table = studies.groupby("quantity", sort=False).agg(
        truth=("truth", "first"),
        mean=("estimate", "mean"),
        sd=("estimate", "std"),
        coverage=("covered", "mean"),
        warned=("warned", "mean"),
    )
    return table.reset_index().assign(design=design, replicates=replicates)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--replicates", type=int, default=200)
    options = parser.parse_args()
    path = Path(__file__).with_name("results_clock_reset.csv")
    for design in options.designs:
        table = summary(design, options.replicates)
        print(table.round(3).to_string(index=False), flush=True)
        if path.exists():
            table = pd.concat([pd.read_csv(path).query("design != @design"), table])
        table.to_csv(path, index=False, float_format="%.4g")


if __name__ == "__main__":
    main()
