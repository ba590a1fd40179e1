"""Size and power of `ppc()`. Run `python -m models.validation.workflow.checks`."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import bayes_ic as bic
from bayes_ic import simulate
from models.common import Run, converged

PH = bic.ProportionalHazards
WEIBULL = {"baseline": bic.Weibull()}
TRIAL = "interval(left, right) ~ treated + x"
SURVEY = "current_status(age, positive) ~ 1"
PANEL = "states(id, time, state) ~ treated"
ILLNESS = "illness_death(left, right, time, dead) ~ treated"
MOVES = {"transitions": ["1->2", "2->1", "1->3", "2->3"], "exact": [3]}


def bounds(time: Any, visits: Any, entry: Any = 0.0) -> dict[str, Any]:
    """The visits on either side of each time."""
    before = visits < time[:, None]
    return {
        "left": np.maximum(np.where(before, visits, 0).max(1), entry),
        "right": np.where(before, np.inf, visits).min(1),
    }


def trial(rng: Any, n: int = 300, gap: float = 0.5, late: bool = False, crossing: bool = False) -> pd.DataFrame:
    """Weibull times, seen at irregular visits for about 2.5 units. Those who enter `late` were event-free then."""
    treated, x = np.arange(n) % 2, rng.normal(size=n)
    entry = rng.uniform(0, 1, n) * late
    shape = 1.5 + 0.7 * treated * crossing
    time = (entry**shape + rng.exponential(size=n) / np.exp(0.5 * x - 0.5 * treated * (not crossing))) ** (1 / shape)
    visits = entry[:, None] + gap * rng.uniform(0.4, 1.6, (n, round(2.5 / gap))).cumsum(1)
    return pd.DataFrame({"treated": treated, "x": x, "entry": entry, **bounds(time, visits, entry)})


def survey(rng: Any, n: int, oldest: float, share: Callable[[Any], Any]) -> pd.DataFrame:
    age = rng.uniform(1, oldest, n)
    return pd.DataFrame({"age": age, "positive": 1 * (rng.random(n) < share(age)), "missed": np.abs(age - 27.5) < 2.5})


def endemic(age: Any) -> Any:
    return -np.expm1(-((age / 10) ** 1.3))


def plateau(age: Any) -> Any:
    return -0.75 * np.expm1(-((age / 7) ** 2))


def falling(age: Any) -> Any:
    return -0.8 * np.expm1(-age / 7) - 0.18 * (np.abs(age - 27.5) < 2.5)


def log_normal(rng: Any, n: int = 1500) -> pd.DataFrame:
    x = rng.integers(0, 2, n)
    return pd.DataFrame({"x": x, **bounds(rng.lognormal(-0.3 * x, 0.9), rng.uniform(0.4, 1.6, (n, 5)).cumsum(1))})


def left_out(rng: Any, n: int = 300) -> pd.DataFrame:
    return simulate.interval_censored(n, coef={"treated": -0.5, "x": 0.25}, seed=rng)


def illness(rng: Any, n: int = 250, reset: bool = False) -> pd.DataFrame:
    """Weibull transitions. Illness is looked for at visits, and death is seen exactly until time 3."""
    treated = np.arange(n) % 2
    onset = (rng.exponential(size=n) / (0.6 * np.exp(-0.5 * treated))) ** (1 / 1.3)
    other = rng.exponential(size=n) / 0.25
    amount = rng.exponential(size=n)
    later = onset + np.sqrt(amount) if reset else (onset**1.2 + amount / 0.7) ** (1 / 1.2)
    death = np.where(onset < other, later, other)
    time = np.minimum(death, 3)
    visits = rng.uniform(0.2, 0.6, (n, 15)).cumsum(1)
    seen = bounds(np.where(onset < other, onset, np.inf), np.where(visits < time[:, None], visits, 0))
    return pd.DataFrame({"treated": treated, **seen, "time": time, "dead": death < 3})


def semi_markov(rng: Any, n: int = 300) -> pd.DataFrame:
    """Two states with Weibull sojourns of shape 0.5. `moved` says that the state has just been seen to change."""
    jumps = rng.weibull(0.5, (n, 60)).cumsum(1)
    times = np.pad(rng.uniform(0.3, 0.7, (n, 8)).cumsum(1), ((0, 0), (1, 0)))
    state = (jumps[:, None] < times[:, :, None]).sum(2) % 2
    moved = np.diff(state, prepend=0) != 0
    columns = {"time": times.ravel(), "state": 1 + state.ravel(), "moved": 1 * moved.ravel()}
    return pd.DataFrame({"id": np.arange(n).repeat(9), **columns})


def seeded(generate: Callable[..., pd.DataFrame], *arguments: Any, **options: Any) -> Callable[[Any], pd.DataFrame]:
    return lambda rng: generate(*arguments, seed=rng, **options)


@dataclass(frozen=True)
class Design:
    """A study and the model that is fitted. A wrong one has a `richer` model, with `df` more parameters.

    A parameter that is tested on its `boundary` halves the likelihood-ratio test's p-value.
    """

    generate: Callable[[Any], pd.DataFrame]
    model: Callable[[pd.DataFrame], Any]
    richer: Callable[[pd.DataFrame], Any] | None = None
    df: int = 1
    boundary: bool = False
    by: str | None = None
    priors: dict[str, str] = field(default_factory=dict)

    def check(self, data: pd.DataFrame, sampled: bool = False) -> pd.DataFrame:
        model = self.model(data)
        if sampled:
            fit = model.sample(250, tune=250, chains=2, seed=1, progressbar=False)
        else:
            fit = converged(model.fit(**self.priors))
        p_values = fit.ppc(None if self.by is None else data[self.by])["p_value"]
        if self.richer is not None:
            gain = 2 * (self.richer(data).fit().loglik - fit.loglik)
            p_values["likelihood ratio"] = stats.chi2.sf(gain, self.df) / (1 + self.boundary)
        return pd.DataFrame({"estimate": p_values, "se": 1.0}).rename_axis(None)


def copula(censored: float) -> Design:
    def model(data: pd.DataFrame) -> Any:
        options = {"copula": bic.Gumbel(0.25), "follow_up": "follow_up"}
        return bic.InformativeCensoring("interval(left, right) ~ z", data, **options)

    return Design(seeded(simulate.informative_censoring, 200, copula=bic.Gumbel(0.25), censored=censored), model)


GROUPS = TRIAL + " + (1 | group)"
RIGHT = {
    "current status": Design(partial(survey, n=500, oldest=40, share=endemic), partial(PH, SURVEY, **WEIBULL)),
    "current status, spline": Design(partial(survey, n=1000, oldest=40, share=plateau), partial(PH, SURVEY)),
    "narrow intervals": Design(partial(trial, gap=0.1), partial(PH, TRIAL, **WEIBULL)),
    "wide intervals": Design(partial(trial, gap=1), partial(PH, TRIAL, **WEIBULL)),
    "intervals, spline": Design(trial, partial(PH, TRIAL)),
    "intervals, weak priors": Design(trial, partial(PH, TRIAL), priors={"priors": "weak"}),
    "late entry": Design(partial(trial, late=True), partial(PH, TRIAL, entry="entry", **WEIBULL)),
    "cure": Design(seeded(simulate.with_cure), partial(PH, TRIAL, cure="treated", **WEIBULL)),
    "assay": Design(
        seeded(simulate.imperfect_tests),
        partial(PH, "visits(id, time, result) ~ treated + x", assay=bic.Assay(None, None), **WEIBULL),
    ),
    "60 groups of 4": Design(seeded(simulate.clustered, 60, 4), partial(PH, GROUPS, **WEIBULL)),
    "10 groups of 25": Design(seeded(simulate.clustered, 10, 25), partial(PH, GROUPS, **WEIBULL)),
    "illness-death": Design(illness, partial(bic.IllnessDeath, ILLNESS, **WEIBULL)),
    "panel": Design(seeded(simulate.multi_state), partial(bic.MultiState, PANEL, **MOVES)),
    "copula, 20% censored": copula(0.2),
    "copula, 50% censored": copula(0.5),
    "competing risks": Design(
        seeded(simulate.competing_risks, unknown=0.1),
        partial(bic.CompetingRisks, "interval(left, right, cause=cause) ~ treated", **WEIBULL),
    ),
    "prevalent cases": Design(
        seeded(simulate.with_prevalence),
        partial(PH, "interval(left, right, at_entry=at_entry) ~ treated + x", prevalent="treated", **WEIBULL),
    ),
    "delays": Design(
        seeded(simulate.outbreak, 150),
        partial(
            bic.AcceleratedFailureTime,
            "interval(left, right, origin=(first, last)) ~ 1",
            baseline=bic.LogNormal(),
            cutoff="cutoff",
        ),
    ),
    "informative visits": Design(
        seeded(simulate.informative_visits),
        partial(
            bic.InformativeVisits,
            "visits(id, time, status) ~ treated",
            end="end",
            ratio=4,
            scheduled="scheduled",
            **WEIBULL,
        ),
    ),
    "informative dropout": Design(
        seeded(simulate.informative_dropout, copula=bic.Frank(0.3)),
        partial(
            bic.InformativeDropout,
            "interval(left, right) ~ treated",
            end="end",
            dropout="dropout",
            copula=bic.Frank(0.3),
            **WEIBULL,
        ),
    ),
    "24 subjects": Design(partial(trial, n=24), partial(PH, TRIAL, **WEIBULL)),
    "24 subjects, spline": Design(partial(trial, n=24), partial(PH, TRIAL)),
    "24 subjects, current status": Design(
        partial(survey, n=24, oldest=20, share=endemic), partial(PH, SURVEY, **WEIBULL)
    ),
    "rare events": Design(seeded(simulate.interval_censored, 600, scale=20), partial(PH, TRIAL, **WEIBULL)),
    "by 60 families": Design(
        seeded(simulate.clustered, 60, 4, spread=1e-6), partial(PH, TRIAL, **WEIBULL), by="family"
    ),
}
FURTHER = (
    *("24 subjects, spline", "24 subjects, current status", "rare events", "intervals, weak priors", "10 groups of 25"),
    *("competing risks", "prevalent cases", "delays", "informative visits", "informative dropout"),
    *("by 60 families", "copula, 50% censored"),
)
"""These have a third of the replicates."""
SAMPLED = "current status", "intervals, spline", "24 subjects, spline"
TWO_STATES = {"transitions": ["1->2", "2->1"], "baseline": bic.Piecewise([0.5, 1.5])}
WRONG = {
    "plateau": Design(
        partial(survey, n=1000, oldest=40, share=plateau),
        partial(PH, SURVEY, **WEIBULL),
        partial(PH, SURVEY, cure="1", **WEIBULL),
        boundary=True,
    ),
    "wrong shape": Design(
        log_normal,
        partial(PH, "interval(left, right) ~ x", **WEIBULL),
        partial(bic.AcceleratedFailureTime, "interval(left, right) ~ x", baseline=bic.GeneralisedGamma()),
    ),
    "falling prevalence": Design(
        partial(survey, n=3000, oldest=45, share=falling),
        partial(PH, SURVEY),
        partial(PH, "current_status(age, positive) ~ missed"),
    ),
    "left-out covariate": Design(
        left_out, partial(PH, "interval(left, right) ~ treated", **WEIBULL), partial(PH, TRIAL, **WEIBULL), by="x"
    ),
    "crossing hazards": Design(
        partial(trial, crossing=True),
        partial(PH, TRIAL, **WEIBULL),
        partial(PH, "interval(left, right) ~ x", strata="treated", **WEIBULL),
    ),
    "left-out frailty": Design(
        seeded(simulate.clustered, 60, 4, spread=0.5),
        partial(PH, TRIAL, **WEIBULL),
        partial(PH, GROUPS, **WEIBULL),
        boundary=True,
        by="family",
    ),
    "non-Markov panel": Design(
        semi_markov,
        partial(bic.MultiState, "states(id, time, state) ~ 1", **TWO_STATES),
        partial(bic.MultiState, "states(id, time, state) ~ moved", covariates_from="previous_row", **TWO_STATES),
        df=2,
    ),
    "wrong clock": Design(partial(illness, reset=True), partial(bic.IllnessDeath, ILLNESS, **WEIBULL)),
}


def with_families(generate: Callable[[Any], pd.DataFrame], rng: Any) -> pd.DataFrame:
    """The data, with any groups as labels too, since `by=` splits numbers at their tertiles."""
    data = generate(rng)
    return data.assign(family=data["group"].astype(str)) if "group" in data else data


def rejections(run: Run, cell: int, name: str, design: Design, replicates: int, sampled: bool = False) -> Any:
    estimators = {"ppc": partial(design.check, sampled=sampled)}
    study = run.study(cell, partial(with_families, design.generate), estimators, {"overall": 0}, replicates)
    p_values = study.estimates.pivot(index="replicate", columns="term", values="estimate")
    rates = (p_values < 0.05).mean()
    rows = rates.drop(["overall", "likelihood ratio"], errors="ignore")
    return {
        "design": name,
        "method": "sample" if sampled else "fit",
        "fits": len(p_values),
        "failed": len(study.failures),
        "overall": rates["overall"],
        "overall_below_0_005": (p_values["overall"] < 0.005).mean(),
        "overall_below_0_5": (p_values["overall"] < 0.5).mean(),
        "likelihood_ratio": rates.get("likelihood ratio"),
        "rows": len(rows),
        "most_rejected_row": rows.idxmax(),
        "its_rate": rows.max(),
    }


def main() -> None:
    run = Run(__file__, 300)
    warnings.simplefilter("ignore")
    most = run.options.replicates
    few = max(most // 3, 2)
    cells = {name: 100 + k for k, name in enumerate(RIGHT)}
    size = [rejections(run, cells[name], name, RIGHT[name], most) for name in RIGHT if name not in FURTHER]
    power = [rejections(run, 300 + k, name, design, few) for k, (name, design) in enumerate(WRONG.items())]
    run.write(pd.DataFrame(power), "results_power.csv")
    size += [rejections(run, 200 + k, name, RIGHT[name], max(few // 2, 2), True) for k, name in enumerate(SAMPLED)]
    for name in FURTHER:
        size.append(rejections(run, cells[name], name, RIGHT[name], few))
        run.write(pd.DataFrame(size).drop(columns="likelihood_ratio"), "results_size.csv")


if __name__ == "__main__":
    main()
