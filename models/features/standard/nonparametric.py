"""Coverage of `npmle` and size of `logrank`. Run `python -m models.features.standard.nonparametric`."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import bayes_ic as bic
from models.common import Run

Generator = np.random.Generator
SPREAD = 0.5
"""The standard deviation of the centres' log hazards."""


def on_grid(time: Any, last: float = np.inf) -> dict[str, Any]:
    """Visits every 0.5, until `last`."""
    return {
        "left": np.minimum(np.floor(2 * time) / 2, last),
        "right": np.where(time > last, np.inf, np.ceil(2 * time) / 2),
    }


def at_visits(time: Any, visits: Any, entry: Any = 0.0) -> dict[str, Any]:
    before = visits < time[:, None]
    left = np.maximum(np.max(visits, axis=1, where=before, initial=0), entry)
    return {"left": left, "right": np.min(visits, axis=1, where=~before, initial=np.inf)}


def scheduled(rng: Generator, n: int = 300) -> pd.DataFrame:
    columns = {"arm": rng.integers(0, 2, n), **on_grid(rng.exponential(size=n), 2)}
    return pd.DataFrame(columns | {"id": np.arange(n), "weight": rng.lognormal(-0.32, 0.8, n)})


def irregular(rng: Generator, visits: int = 6, gaps: tuple[float, float] = (0.2, 0.6), n: int = 300) -> pd.DataFrame:
    return pd.DataFrame(at_visits(rng.exponential(size=n), rng.uniform(*gaps, (n, visits)).cumsum(axis=1)))


def jittered(rng: Generator, n: int = 300) -> pd.DataFrame:
    return pd.DataFrame(at_visits(rng.exponential(size=n), 0.5 * np.arange(1, 5) + rng.uniform(-0.06, 0.06, (n, 4))))


def exact(rng: Generator, n: int = 100) -> pd.DataFrame:
    time = rng.exponential(size=n)
    end = rng.uniform(0, 3, n)
    return pd.DataFrame({"left": np.minimum(time, end), "right": np.where(time < end, time, np.inf)})


def late_entry(rng: Generator, n: int = 400) -> pd.DataFrame:
    time = rng.exponential(size=n)
    entry = rng.uniform(0, 1, n) * (rng.random(n) < 0.7)
    visits = entry[:, None] + 0.5 * np.arange(1, 5)
    return pd.DataFrame({"entry": entry, **at_visits(time, visits, entry)})[time > entry]


def truncated(rng: Generator, n: int = 400) -> pd.DataFrame:
    time = rng.exponential(size=n)
    cutoff = 0.5 * rng.integers(1, 7, n)
    return pd.DataFrame({"cutoff": cutoff, **on_grid(time)})[time < cutoff]


def centres(rng: Generator, number: int, within: bool = False, unequal: bool = False, arms: int = 2) -> pd.DataFrame:
    """The arms do not differ. They are assigned by centre, or `within` centres. `pair` and `sex` are strata."""
    sizes = np.ceil(rng.lognormal(2.7, 0.8, number)).astype(int) if unequal else np.full(number, 20)
    centre = np.repeat(np.arange(number), sizes)
    time = rng.exponential(size=len(centre)) / np.exp(rng.normal(0, SPREAD, number))[centre]
    arm = rng.integers(0, arms, len(centre)) if within else centre % arms
    strata = {"pair": centre // 2, "sex": rng.integers(0, 2, len(centre))}
    return pd.DataFrame({"centre": centre, "arm": arm, **strata, **on_grid(time, 2)})


def with_causes(draw: Callable[[Generator], pd.DataFrame], rng: Generator) -> pd.DataFrame:
    """The first cause has 0.7 of the events."""
    data = draw(rng)
    return data.assign(cause=np.where(np.isinf(data["right"]), 0, 1 + (rng.random(len(data)) > 0.7)))


def exponential(times: Any) -> Any:
    return np.exp(-times)


def over_centres(times: Any) -> Any:
    effects, chances = special.roots_hermitenorm(40)
    return np.exp(-np.outer(times, np.exp(SPREAD * effects))) @ chances / chances.sum()


@dataclass(frozen=True)
class Design:
    draw: Callable[[Generator], pd.DataFrame]
    keywords: dict[str, Any] = field(default_factory=dict)
    survival: Callable[[Any], Any] = exponential
    start: float = 0.0


TIMES = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 2.75])
WEIGHTED = {"weights": "weight", "cluster": "id"}
CLUSTERED = {"cluster": "centre"}
CURVES = {
    "visits every 0.5": Design(scheduled),
    "visits every 0.5, 25 subjects": Design(partial(scheduled, n=25)),
    "start inside an interval": Design(scheduled, start=0.2),
    "jittered visits": Design(jittered),
    "irregular visits": Design(irregular),
    "current status": Design(partial(irregular, visits=1, gaps=(0, 2.5))),
    "exact times": Design(exact),
    "late entry": Design(late_entry, {"entry": "entry"}),
    "right truncation": Design(truncated, {"cutoff": "cutoff"}, lambda t: 1 - np.expm1(-t) / np.expm1(-3)),
    "sampling weights, no cluster": Design(scheduled, {"weights": "weight"}),
    "sampling weights": Design(scheduled, WEIGHTED),
    "6 centres": Design(partial(centres, number=6), CLUSTERED, over_centres),
    "30 unequal centres": Design(partial(centres, number=30, unequal=True), CLUSTERED, over_centres),
}
INCIDENCES = ["visits every 0.5", "irregular visits", "sampling weights"]
TESTS = {
    "sampling weights, no cluster": Design(scheduled, {"weights": "weight"}),
    "sampling weights": Design(scheduled, WEIGHTED),
    "6 centres, arms by centre": Design(partial(centres, number=6), CLUSTERED),
    "6 unequal centres, arms by centre": Design(partial(centres, number=6, unequal=True), CLUSTERED),
    "6 centres, arms within": Design(partial(centres, number=6, within=True), CLUSTERED),
    "12 centres, arms by centre": Design(partial(centres, number=12), CLUSTERED),
    "30 unequal centres, arms by centre": Design(partial(centres, number=30, unequal=True), CLUSTERED),
    "30 centres, three arms": Design(partial(centres, number=30, arms=3), CLUSTERED),
    "30 centres, strata across them": Design(partial(centres, number=30), CLUSTERED | {"strata": "sex"}),
    "16 centres, strata of two": Design(partial(centres, number=16), CLUSTERED | {"strata": "pair"}),
    "12 centres as strata, arms within": Design(
        partial(centres, number=12, within=True), CLUSTERED | {"strata": "centre"}
    ),
}


def covers(table: pd.DataFrame, truth: Any) -> dict[str, float]:
    covered = (table["lower"] <= truth) & (truth <= table["upper"])
    return {f"coverage_{time:g}": share for time, share in covered.groupby(table["time"]).mean().items()}


def curve_coverage(design: Design, rng: Generator) -> dict[str, float]:
    curve = bic.npmle("interval(left, right) ~ 1", design.draw(rng), **design.keywords)
    truth = design.survival(TIMES) / design.survival(np.array([design.start]))
    return covers(curve.survival(TIMES, start=design.start, bootstrap=100, seed=int(rng.integers(2**32))), truth)


def incidence_coverage(design: Design, rng: Generator) -> dict[str, float]:
    curves = bic.npmle("interval(left, right, cause=cause) ~ 1", with_causes(design.draw, rng), **design.keywords)
    truth = np.outer(1 - design.survival(TIMES), [0.7, 0.3]).ravel()
    return covers(curves.cumulative_incidence(TIMES, bootstrap=100, seed=int(rng.integers(2**32))), truth)


def rejection(design: Design, rng: Generator) -> dict[str, float]:
    return {"size": bic.logrank("interval(left, right) ~ arm", design.draw(rng), **design.keywords).p_value < 0.05}


def repeat(trial: Callable[..., dict[str, float]], designs: dict[str, Design], replicates: int) -> pd.DataFrame:
    """The mean results of each design, and the share of its replicates with a warning."""
    means = {}
    for cell, (name, design) in enumerate(designs.items()):
        rows = []
        for k in range(replicates):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                rows.append(trial(design, np.random.default_rng([cell, k])) | {"warned": bool(caught)})
        means[name] = pd.DataFrame(rows).mean()
        print(name, means[name].round(3).tolist(), flush=True)
    return pd.DataFrame(means).T.assign(replicates=replicates).reset_index(names="design")


def main() -> None:
    run = Run(__file__, 200)
    replicates = run.options.replicates
    run.write(repeat(rejection, TESTS, 4 * replicates), "results_logrank.csv")
    run.write(repeat(curve_coverage, CURVES, replicates), "results_npmle.csv")
    designs = {name: CURVES[name] for name in INCIDENCES}
    run.write(repeat(incidence_coverage, designs, replicates // 10), "results_incidences.csv")


if __name__ == "__main__":
    main()
