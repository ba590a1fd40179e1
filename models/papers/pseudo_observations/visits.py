"""How often the warning on visits is given. Run `python -m models.papers.pseudo_observations.visits`."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import bayes_ic as bic
from models.common import Run
from models.validation.recovery import incidences, lives, records

STRONG = lives.Hazard(lives.Weibull(1.4), {"arm": 1.0, "x": 1.0})


def at_random_times(cohort: lives.Lives, rng: lives.Rng) -> pd.DataFrame:
    """Gaps are exponential, so those that hold an event are longer for subjects at low risk."""
    held = rng.exponential(0.35, (len(cohort.time), 8)).cumsum(axis=1)
    left = np.where(held < cohort.time[:, None], held, 0).max(axis=1)
    return cohort.people.assign(left=left, right=np.where(held >= cohort.time[:, None], held, np.inf).min(axis=1))


def examined_once(cohort: lives.Lives, rng: lives.Rng) -> pd.DataFrame:
    rows = records.examined_once(cohort, rng)
    return rows.assign(
        left=rows["age"] * (1 - rows["positive"]), right=rows["age"].where(rows["positive"] == 1, np.inf)
    )


def followed(cohort: lives.Lives, rng: lives.Rng) -> pd.DataFrame:
    rows = records.followed(cohort, rng)
    return rows.assign(left=rows["time"], right=rows["time"].where(rows["event"] == 1, np.inf))


def by_arm(first: records.Record, second: records.Record) -> records.Record:
    return lambda cohort, rng: first(cohort, rng).where(cohort.people["arm"] == 0, second(cohort, rng))


ONE_EVENT = replace(incidences.mean, formula="interval(left, right) ~ arm + x", live=STRONG, keywords={"horizon": 1})
DESIGNS = {
    "fine: competing risks": incidences.incidence,
    "fine: early burst": incidences.burst,
    "fine: strong effects": ONE_EVENT,
    "fine: tied visits": replace(ONE_EVENT, record=records.intervals(jitter=0)),
    "fine: exponential gaps": replace(ONE_EVENT, record=at_random_times),
    "fine: current status": replace(ONE_EVENT, record=examined_once),
    "fine: exact times": replace(ONE_EVENT, record=followed),
    "gaps 1.5 times as long": replace(
        ONE_EVENT, record=by_arm(records.intervals(), records.intervals(visits=4, gap=0.525))
    ),
    "follow-up half as long": replace(ONE_EVENT, record=by_arm(records.intervals(), records.intervals(visits=3))),
}


def warned(story: incidences.Story, n: int, replicate: int) -> bool:
    rng = np.random.default_rng([n, replicate])
    data = story.record(story.cohort(rng, n), rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bic.PseudoObservations(story.formula, data, **story.keywords)
    return any("visits seem to depend" in str(each.message) for each in caught)


def main() -> None:
    run = Run(__file__, 100)
    rows = []
    for name, story in DESIGNS.items():
        for n, replicates in ((200, run.options.replicates), (5000, max(run.options.replicates // 10, 1))):
            rate = np.mean([warned(story, n, replicate) for replicate in range(replicates)])
            rows.append({"design": name, "n": n, "replicates": replicates, "warned": rate})
    run.write(pd.DataFrame(rows), "results_visits.csv")


if __name__ == "__main__":
    main()
