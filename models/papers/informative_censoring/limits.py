"""Where the working likelihood is biased, and how often the warning of constant gaps is given.

Run `python -m models.papers.informative_censoring.limits`. Time is in months, and the study ends at 36.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

import bayes_ic as bic
from models.common import Run, measures
from models.validation.recovery import copulas, lives, records

END = 36.0
EVENT = lives.Hazard(lives.Weibull(1.3, 20), {"arm": -0.5})
GAP = lives.Hazard(lives.Weibull(2, 7))
DESIGNS = {
    "one tau": {},
    "tau by arm": {"taus": (0, 0.5)},
    "late entry": {"entry": 12},
    "exact, up to the last visit": {"exact": 0.25, "to_end": False},
    "exact, up to the end": {"exact": 0.25},
}
LARGE = 100_000


def draw(rng: Any, n: int, taus: Any = (0.4, 0.4), entry: float = 0, exact: float = 0, to_end: bool = True) -> Any:
    live = copulas.joined(copulas.frank(taus), copulas.quantile(EVENT), GAP)
    cohort = records.event_free(live(lives.people(rng, n, entry=(0, entry)), rng), rng)
    data = copulas.from_entry(cohort, rng, exact, END)
    if not to_end:  # an exact time counts only if a visit would have found the event
        visits = copulas.from_entry(cohort, rng, 0, END)
        data = data.mask(np.isinf(visits["right"]), visits, axis=0)
    return data


def estimate(data: pd.DataFrame, taus: Any = (0.4, 0.4), **_: Any) -> Any:
    return bic.InformativeCensoring(
        "interval(left, right) ~ arm",
        data,
        copula=dict(enumerate(map(bic.Frank, taus))),
        by="arm",
        follow_up=END,
        entry="entry",
        event_model="ph",
        baseline=bic.Weibull(),
        gap_baseline=bic.Weibull(),
    ).fit()


def biases(run: Run) -> pd.DataFrame:
    """The event's effect in studies of 400 subjects, and the effect and survival in one very large study."""
    rows = []
    for number, (name, design) in enumerate(DESIGNS.items(), 3000):
        estimators = {"fit": lambda data, design=design: estimate(data, **design)}
        study = run.study(
            number, lambda rng, design=design: draw(rng, 400, **design), estimators, {("event", "arm"): -0.5}
        )
        data = draw(np.random.default_rng(number), run.options.replicates * LARGE // 300, **design)
        large = estimate(data, **design)
        rows.append(
            {
                "design": name,
                "censored": np.isinf(data["right"]).mean(),
                **measures(study.table.iloc[0]),
                "large_bias": large.coef["event", "arm"] + 0.5,
                "large_se": large.se["event", "arm"],
                "large_survival_bias": large.survival({"arm": 0}, 18)["estimate"].item() - np.exp(-(0.9**1.3)),
            }
        )
    return pd.DataFrame(rows)


def constant_gaps(run: Run) -> pd.DataFrame:
    """The share of studies that are warned, when six-monthly visits are kept to within some days, or are irregular."""
    rng = np.random.default_rng(0)
    schedules: dict[str, Any] = {
        f"within {days} days": lambda n, days=days: np.arange(6, 37, 6) + rng.uniform(-days, days, (n, 6)) / 30
        for days in (0, 14, 30)
    }
    schedules["irregular"] = lambda n: rng.gamma(4, 1.5, (n, 6)).cumsum(axis=1)
    rows = []
    for name, schedule in schedules.items():
        for n in (24, 300):
            warned = []
            for _ in range(run.options.replicates // 3):
                cohort = EVENT(lives.people(rng, n), rng)
                visits = schedule(n)
                before = visits < cohort.time[:, None]
                data = cohort.people.assign(
                    left=np.where(before, visits, 0).max(axis=1), right=np.where(before, np.inf, visits).min(axis=1)
                )
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    bic.InformativeCensoring("interval(left, right) ~ arm", data, copula=bic.Frank(0), follow_up=100)
                warned.append(any("nearly constant" in str(each.message) for each in caught))
            rows.append({"visits": name, "subjects": n, "warned": np.mean(warned)})
    return pd.DataFrame(rows)


def main() -> None:
    run = Run(__file__, 300)
    run.write(biases(run), "results_limits.csv")
    run.write(constant_gaps(run), "results_constant_gaps.csv")


if __name__ == "__main__":
    main()
