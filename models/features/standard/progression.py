"""Progression-free survival coded as one interval. Run `python -m models.features.standard.progression`."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_ic as bic
from models.common import Run
from models.validation.real_curves.designs import STUDIES

EVERY_SIX_WEEKS = 42.0 * np.arange(1, 16)
TIMES = np.array([20.0, 60, 100, 200])


def trial(
    rng: np.random.Generator,
    n: int = 300,
    planned: Any = EVERY_SIX_WEEKS,
    jitter: int = 5,
    drift: bool = False,
    mean_life: float = 1200,
) -> pd.DataFrame:
    """`pfs` is the first scan that shows progression, or else the day of death. Some scans are missed.

    With `drift` each scan is planned from the one before, so that delays add up.
    """
    arm = rng.integers(0, 2, n)
    onset = 200 * (rng.exponential(size=n) / 0.65**arm) ** (1 / 1.2)
    death = rng.exponential(mean_life, n) / 0.65**arm
    death = np.where(death < onset, death, onset + rng.exponential(300, n))
    time = np.minimum(death, np.minimum(rng.uniform(245, 610, n), rng.exponential(2000, n)))
    delays = rng.integers(-jitter, jitter + 1, (n, len(planned)))
    scans = planned + (delays.cumsum(axis=1) if drift else delays)
    held = (rng.random(scans.shape) > 0.12) & (scans < time[:, None])
    left = np.max(scans, axis=1, where=held & (scans < onset[:, None]), initial=0)
    right = np.min(scans, axis=1, where=held & (scans >= onset[:, None]), initial=np.inf)
    pfs = np.where(np.isinf(right) & (death == time), time, right)
    return pd.DataFrame(
        {"arm": arm, "left": left, "right": right, "time": time, "dead": 1 * (death == time), "pfs": pfs}
    )


TRIALS: dict[str, dict[str, Any]] = {
    "every 42 days, within 5": {},
    "on the day": {"jitter": 0},
    "within 10 days": {"jitter": 10},
    "within 20 days": {"jitter": 20},
    "delays add up": {"jitter": 7, "drift": True},
    "every 84 days": {"planned": 84.0 * np.arange(1, 8), "jitter": 7},
    "every 42 days, then 84": {"planned": np.array([42.0, 84, 126, 168, 252, 336, 420, 504, 588])},
    "100 subjects": {"n": 100},
    "1,000 subjects": {"n": 1000},
    "few deaths": {"mean_life": 5000},
}


def names_illness_death(formula: str, data: pd.DataFrame) -> bool:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bic.npmle(formula, data)
    return any("IllnessDeath" in str(warning.message) for warning in caught)


def assess(options: dict[str, Any], data: pd.DataFrame) -> dict[str, float]:
    """A spike is a hazard above twice the truth, or for the first 20 days above twice the truth at day 20."""
    mean_life = options.get("mean_life", 1200)
    fit = bic.ProportionalHazards("interval(left, pfs) ~ arm", data).fit()
    days = np.arange(1.0, 300)
    true_hazard = 0.006 * (np.maximum(days, 20) / 200) ** 0.2 + 1 / mean_life
    truth = np.exp(-((TIMES / 200) ** 1.2) - TIMES / mean_life)
    curve = fit.survival({"arm": 0}, TIMES)
    covered = (curve["lower"] <= truth) & (truth <= curve["upper"])
    return {
        "warned": names_illness_death("interval(left, pfs) ~ 1", data),
        "warned_from_bounds": names_illness_death("interval(left, pfs) ~ 1", data[["left", "pfs"]]),
        "warned_without_deaths": names_illness_death("interval(left, right) ~ 1", data),
        "spike": (fit.hazard({"arm": 0}, days)["estimate"] > 2 * true_hazard).any(),
        **{f"coverage_{time:g}": value for time, value in zip(TIMES, covered, strict=True)},
    }


def main() -> None:
    run = Run(__file__, 50)
    warnings.simplefilter("ignore")

    def samples(cell: int, draw: Callable[..., pd.DataFrame]) -> list[pd.DataFrame]:
        return [draw(np.random.default_rng([cell, k])) for k in range(run.options.replicates)]

    rows = []
    for cell, (name, options) in enumerate(TRIALS.items()):
        found = pd.DataFrame([assess(options, data) for data in samples(cell, partial(trial, **options))])
        rows.append({"design": name, **found.mean()})
    for cell, (name, design) in enumerate(STUDIES.items(), 100):
        warned = [names_illness_death("interval(left, right) ~ 1", data) for data in samples(cell, design.draw)]
        rows.append({"design": f"real curves: {name}", "warned_without_deaths": np.mean(warned)})
    run.write(pd.DataFrame(rows), "results_progression.csv")


if __name__ == "__main__":
    main()
