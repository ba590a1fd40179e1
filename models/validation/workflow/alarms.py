"""How often `diagnose()` and `plot_loo_pit()` object, and whether the remedies help.

Run `python -m models.validation.workflow.alarms`.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_ic as bic
from bayes_ic import simulate
from bayes_ic._results import pit
from models.common import Run
from models.validation.real_curves.designs import STUDIES
from models.validation.workflow.reproduce import as_frame

FORMULA = "interval(left, right) ~ treated + x"
ARM = "interval(left, right) ~ arm"
ILLNESS = "illness_death(left, right, time, dead) ~ z"
TENTHS = [f"tenth {k}" for k in range(1, 11)]


@dataclass(frozen=True)
class Design:
    """A generator of data, and the model that is fitted to them. `right` says whether that model holds."""

    generate: Callable[..., pd.DataFrame]
    formula: str = FORMULA
    kind: Any = bic.ProportionalHazards
    options: dict[str, Any] = field(default_factory=dict)
    right: bool = True

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        data = self.generate(seed=rng)
        data.attrs["seed"] = int(rng.integers(2**31))
        return data

    def result(self, method: str, data: pd.DataFrame) -> Any:
        model = self.kind(self.formula, data, **self.options)
        if method == "sample":
            return model.sample(seed=data.attrs["seed"], progressbar=False)
        return model.fit(priors="weak" if method == "weak" else None)


def weibull(n: int, **truth: Any) -> Callable[..., pd.DataFrame]:
    return partial(simulate.interval_censored, n, **truth)


def real_curve(name: str) -> Design:
    return Design(lambda seed: STUDIES[name].draw(seed), ARM)


def constant_hazard(n: int) -> Design:
    return Design(weibull(n, shape=3), options={"baseline": bic.Exponential()}, right=False)


DESIGNS = {
    "spline, n = 50": Design(weibull(50)),
    "spline, n = 200": Design(weibull(200)),
    "Weibull, n = 200": Design(weibull(200), options={"baseline": bic.Weibull()}),
    "steps, n = 200": Design(weibull(200), options={"baseline": bic.Steps()}),
    "proportional odds": Design(weibull(200, model="po"), kind=bic.ProportionalOdds),
    "accelerated failure time": Design(
        weibull(200, model="aft"), kind=bic.AcceleratedFailureTime, options={"baseline": bic.Weibull()}
    ),
    "additive hazards": Design(
        weibull(200, model="additive", shape=1, coef={"treated": 0.5}),
        "interval(left, right) ~ treated",
        bic.AdditiveHazards,
    ),
    **{name: real_curve(name) for name in ("lag, daily counts", "plateau", "burst, four visits", "burst, 24 subjects")},
    "random intercept": Design(partial(simulate.clustered, 40, 5), "interval(left, right) ~ treated + (1 | group)"),
    "cure": Design(
        partial(simulate.with_cure, 300, visits=10),
        "interval(left, right) ~ treated",
        options={"baseline": bic.Weibull(), "cure": "treated"},
    ),
    "competing risks": Design(
        simulate.competing_risks, "interval(left, right, cause=cause) ~ treated", bic.CompetingRisks
    ),
    "multi-state": Design(
        simulate.multi_state,
        "states(id, time, state) ~ treated",
        bic.MultiState,
        {"transitions": ["1->2", "2->1", "1->3", "2->3"], "exact": [3]},
    ),
    "illness-death, n = 100": Design(partial(simulate.illness_death, 100), ILLNESS, bic.IllnessDeath),
    "illness-death, n = 250": Design(partial(simulate.illness_death, 250), ILLNESS, bic.IllnessDeath),
    **{f"exponential for shape 3, n = {n}": constant_hazard(n) for n in (50, 100, 200)},
}
SAMPLED = ("spline, n = 200", "burst, 24 subjects", "illness-death, n = 250", "exponential for shape 3, n = 100")
CROSS_VALIDATED = (
    "spline, n = 200",
    "steps, n = 200",
    "burst, four visits",
    "burst, 24 subjects",
    "random intercept",
    "cure",
    "illness-death, n = 100",
    "exponential for shape 3, n = 100",
)


def verdict(design: Design, method: str, data: pd.DataFrame) -> pd.DataFrame:
    fit = design.result(method, data)
    diagnosis = fit.diagnose()
    misfit = says("misfits", diagnosis)
    found = {"not_ok": not diagnosis.ok, "not_converged": not fit.converged, "misfit": misfit}
    return as_frame(found | {"with_note": bool(diagnosis.notes)}).astype(float)


def uniformity(design: Design, method: str, data: pd.DataFrame) -> pd.DataFrame:
    """Whether the LOO-PIT plot leaves its band, and the share of the values in each tenth."""
    values = design.result(method, data).loo_pit(data.attrs["seed"]).to_numpy()
    lower, upper = pit.simultaneous_band(len(values))
    curve = pit.empirical_distribution(values)
    shares = dict(zip(TENTHS, np.histogram(values, 10, (0, 1))[0] / len(values), strict=True))
    return as_frame({"outside_band": ((curve < lower) | (curve > upper)).any()} | shares).astype(float)


def means(
    run: Run, first_cell: int, measure: Callable[..., pd.DataFrame], method: str, names: Iterable[str], replicates: int
) -> pd.DataFrame:
    """For each named design, the means of what `measure` finds."""
    rows = []
    for cell, name in enumerate(names, first_cell):
        design = DESIGNS[name]
        estimators = {method: partial(measure, design, method)}
        study = run.study(cell, design.draw, estimators, {"not_ok": 0, "outside_band": 0}, replicates)
        found = study.estimates.groupby("term", sort=False)["estimate"].mean()
        counts = {"replicates": replicates, "failed": len(study.failures)}
        rows.append({"design": name, "right": design.right, "method": method, **counts, **found})
    return pd.DataFrame(rows)


@dataclass(frozen=True)
class Remedy:
    """Data whose diagnosis may be `flagged`, and the `mended` result that is then advised.

    `reported` gives the 95% interval of a quantity whose value is `truth`.
    """

    design: Design
    flagged: Callable[[Any], bool]
    mended: Callable[[pd.DataFrame], Any]
    reported: Callable[[Any], pd.Series]
    truth: float
    replicates: int = 50

    def intervals(self, data: pd.DataFrame) -> pd.DataFrame:
        fit = self.design.result("fit", data)
        found = {"flagged": self.flagged(fit.diagnose())}
        if found["flagged"]:
            for name, result in (("before", fit), ("after", self.mended(data))):
                lower, upper = self.reported(result)[["lower", "upper"]]
                miss = max(lower - self.truth, self.truth - upper, 0)
                found |= {f"coverage_{name}": not miss, f"interval_score_{name}": upper - lower + 2 / 0.05 * miss}
        return as_frame(found).astype(float)


def says(words: str, diagnosis: Any) -> bool:
    return any(words in problem for problem in diagnosis.problems)


def very_skewed(diagnosis: Any) -> bool:
    return diagnosis.table["value"].get("shortfall of a 95% limit, in errors", 0) > 2


def effect(fit: Any) -> pd.Series:
    return fit.summary().loc["treated"]


def cure_effect(fit: Any) -> pd.Series:
    return fit.summary().loc["cure", "treated"]


def early_survival(fit: Any) -> pd.Series:
    return fit.survival({"treated": [0], "x": [0]}, times=0.5).iloc[0]


def remedies() -> dict[str, Remedy]:
    family = {"baseline": bic.Weibull()}
    few = Design(weibull(14), options=family)
    skewed = replace(DESIGNS["cure"], generate=partial(simulate.with_cure, 50, visits=10))
    noise = {f"z{k}": 0.0 for k in range(14)}
    many = Design(
        weibull(80, coef={"treated": 1.0} | noise),
        f"interval(left, right) ~ treated + {' + '.join(noise)}",
        options=family,
    )
    wrong = constant_hazard(100)
    return {
        "too few events: sample()": Remedy(
            few, partial(says, "normal approximation"), partial(few.result, "sample"), effect, 0.5
        ),
        "skewed likelihood: sample()": Remedy(
            skewed, very_skewed, partial(skewed.result, "sample"), cure_effect, 0.7, 500
        ),
        "too many terms: weak priors": Remedy(
            many, partial(says, "for the terms"), partial(many.result, "weak"), effect, 1.0
        ),
        "misfit: Spline()": Remedy(
            wrong,
            partial(says, "misfits"),
            partial(Design(wrong.generate).result, "fit"),
            early_survival,
            np.exp(-(0.5**3)),
        ),
    }


def remedy_scores(run: Run) -> pd.DataFrame:
    """Among the fits with each problem: the coverage and the mean interval score, before and after its remedy."""
    rows = []
    for cell, (name, remedy) in enumerate(remedies().items(), 400):
        study = run.study(cell, remedy.design.draw, {"remedy": remedy.intervals}, {"flagged": 0}, remedy.replicates)
        by_term = study.estimates.groupby("term", sort=False)["estimate"]
        counts = {"replicates": remedy.replicates, "failed": len(study.failures)}
        rows.append({"problem": name, **counts, **by_term.mean(), "flagged": by_term.sum()["flagged"]})
    return pd.DataFrame(rows)


def main() -> None:
    run = Run(__file__, 100)
    warnings.simplefilter("ignore", UserWarning)  # diagnose() repeats them
    replicates = run.options.replicates
    verdicts = [
        means(run, 100, verdict, "fit", DESIGNS, replicates),
        means(run, 200, verdict, "weak", SAMPLED, replicates // 4),
        means(run, 300, verdict, "sample", SAMPLED, replicates // 10),
    ]
    run.write(pd.concat(verdicts), "results_diagnosis.csv")
    run.write(remedy_scores(run), "results_remedies.csv")
    run.write(means(run, 500, uniformity, "fit", CROSS_VALIDATED, replicates // 2), "results_loo_pit.csv")


if __name__ == "__main__":
    main()
