"""Studies whose true times are known, and the scores that those times give.

Each generator takes a size, a random generator and the strength of the covariate `x`. The column `noise` has no effect.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import bayes_ic as bic

TIME = 4.0
INTERVAL = "interval(left, right)"


def seen(
    onset: np.ndarray, rng: np.random.Generator, end: np.ndarray, entry: Any = 0.0, scheduled: bool = False
) -> dict[str, np.ndarray]:
    """The visits around each onset. They come at the rate 0.5 or every 2 units, from entry until the end."""
    gaps = np.full((len(onset), 30), 2.0) if scheduled else rng.exponential(2, (len(onset), 30))
    return between(onset, np.reshape(entry, (-1, 1)) + gaps.cumsum(axis=1), end, entry)


def between(onset: np.ndarray, visits: np.ndarray, end: np.ndarray, entry: Any = 0.0) -> dict[str, np.ndarray]:
    """The visits around each onset, among those that are held by the end."""
    held = visits <= end[:, None]
    return {
        "left": np.maximum(np.where(held & (visits < onset[:, None]), visits, 0).max(axis=1), entry),
        "right": np.where(held & (visits >= onset[:, None]), visits, np.inf).min(axis=1),
    }


def weibull(eta: np.ndarray, rng: np.random.Generator, scale: float = 5.0, entry: Any = 0.0) -> np.ndarray:
    return scale * ((entry / scale) ** 1.5 + rng.exponential(size=len(eta)) * np.exp(-eta)) ** (1 / 1.5)


def lognormal(eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return 4 * np.exp(rng.normal(-0.8 * eta, 0.8))


def plateau(eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The covariate decides who is cured, and has no effect on the others' times."""
    return np.where(rng.logistic(size=len(eta)) < 1.5 * eta + 0.5, weibull(0 * eta, rng, 3.0), np.inf)


def lag_and_burst(eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """No hazard until 3, much until 4.5, and little afterwards."""
    return np.interp(rng.exponential(size=len(eta)) * np.exp(-eta), [0, 0.9, 1e4], [3, 4.5, 2e5])


def cure(eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """38% are cured whatever their covariate, which acts on the others' hazard."""
    return np.where(
        rng.logistic(size=len(eta)) < -0.5, np.inf, 6 * (rng.exponential(size=len(eta)) * np.exp(-eta)) ** (1 / 1.3)
    )


def wide_lognormal(eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return 12 * np.exp(rng.normal(-eta))


def odds(eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return 12 * np.exp(rng.logistic(size=len(eta)) / 1.5 - eta)


def crossing(eta: np.ndarray, rng: np.random.Generator, rate: float = 1 / 16) -> np.ndarray:
    """The log hazard ratio is 1.5 eta until time 6, and -0.5 eta afterwards."""
    early, late = rate * np.exp(1.5 * eta), rate * np.exp(-0.5 * eta)
    exposure = rng.exponential(size=len(eta))
    return np.where(exposure < 6 * early, exposure / early, 6 + (exposure - 6 * early) / late)


def long_follow_up(draw: Callable[..., np.ndarray]) -> Callable[..., pd.DataFrame]:
    """Visits are 2 to 10 apart until time 40. So most events come after the scored time, and few visits before it."""

    def generate(n: int, rng: np.random.Generator, strength: float) -> pd.DataFrame:
        x = rng.normal(size=n)
        onset = draw(strength * x, rng)
        bounds = between(onset, rng.uniform(2, 10, (n, 20)).cumsum(axis=1), np.full(n, 40))
        return pd.DataFrame({**bounds, "x": x, "noise": rng.normal(size=n), "true": onset})

    return generate


def one_event(draw: Callable[..., np.ndarray], scheduled: bool = False) -> Callable[..., pd.DataFrame]:
    def generate(n: int, rng: np.random.Generator, strength: float) -> pd.DataFrame:
        x = rng.normal(size=n)
        onset = draw(strength * x, rng)
        bounds = seen(onset, rng, rng.uniform(2, 12, n), scheduled=scheduled)
        return pd.DataFrame({**bounds, "x": x, "noise": rng.normal(size=n), "true": onset})

    return generate


def late_entry(n: int, rng: np.random.Generator, strength: float) -> pd.DataFrame:
    """Only those who are event-free at their entry are recruited."""
    x = rng.normal(size=4 * n)
    entry = rng.choice([0.0, 1.0, 2.5, 5.0], 4 * n)
    onset = weibull(strength * x, rng)
    bounds = seen(onset, rng, entry + rng.uniform(2, 12, 4 * n), entry)
    data = pd.DataFrame({**bounds, "entry": entry, "x": x, "noise": rng.normal(size=4 * n), "true": onset})
    return data[onset > entry].head(n).reset_index(drop=True)


def centres(n: int, rng: np.random.Generator, strength: float) -> pd.DataFrame:
    x = rng.normal(size=n)
    centre = np.arange(n) // 20
    onset = weibull(strength * x + rng.normal(0, 0.8, centre.max() + 1)[centre], rng)
    bounds = seen(onset, rng, rng.uniform(2, 12, n))
    return pd.DataFrame({**bounds, "centre": centre, "x": x, "noise": rng.normal(size=n), "true": onset})


def competing(n: int, rng: np.random.Generator, strength: float) -> pd.DataFrame:
    """A tenth of the causes are not recorded."""
    x = rng.normal(size=n)
    first = weibull(strength * x, rng)
    second = weibull(-0.5 * strength * x, rng, 7.0)
    bounds = seen(np.minimum(first, second), rng, rng.uniform(2, 12, n))
    cause = np.where(rng.random(n) < 0.1, np.nan, np.where(first < second, 1, 2))
    columns = {"x": x, "noise": rng.normal(size=n), "true": np.where(first < second, first, np.inf)}
    return pd.DataFrame({**bounds, **columns, "cause": np.where(np.isfinite(bounds["right"]), cause, 0)})


def crossing_causes(n: int, rng: np.random.Generator, strength: float) -> pd.DataFrame:
    """The first cause's hazards cross, which `CompetingRisks` cannot describe."""
    x = rng.normal(size=n)
    first = crossing(strength * x, rng)
    second = rng.exponential(30, n)
    bounds = between(np.minimum(first, second), rng.uniform(2, 10, (n, 20)).cumsum(axis=1), np.full(n, 40))
    cause = np.where(np.isfinite(bounds["right"]), np.where(first < second, 1, 2), 0)
    columns = {"x": x, "noise": rng.normal(size=n), "true": np.where(first < second, first, np.inf)}
    return pd.DataFrame({**bounds, **columns, "cause": cause})


def illness_death(n: int, rng: np.random.Generator, strength: float) -> pd.DataFrame:
    x = rng.normal(size=n)
    illness = weibull(strength * x, rng)
    healthy_death = weibull(0.3 * strength * x, rng, 9.0)
    illness[healthy_death < illness] = np.inf
    death = np.where(np.isfinite(illness), weibull(0.5 * strength * x, rng, 4.0, illness), healthy_death)
    end = rng.uniform(2, 12, n)
    time = np.minimum(death, end)
    truths = {"illness": illness, "progression_free": np.minimum(illness, death), "overall": death}
    columns = {"time": time, "dead": death <= end, "x": x, "noise": rng.normal(size=n)}
    return pd.DataFrame({**seen(illness, rng, time), **columns, **truths})


@dataclass(frozen=True)
class Design:
    """A study of `size` new subjects. `truths` names the column of true times for each value of `of=`."""

    generate: Callable[..., pd.DataFrame]
    kind: Any = bic.ProportionalHazards
    formula: str = f"{INTERVAL} ~ {{}}"
    keywords: dict[str, Any] = field(default_factory=lambda: {"baseline": bic.Weibull()})
    size: int = 500
    truths: dict[Any, str] = field(default_factory=lambda: {None: "true"})
    time_effect: Any = None

    def fits(self, rng: np.random.Generator) -> dict[str, Any]:
        """The overconfident model is fitted in a population where the covariate is three times as strong."""
        recipes = {"right": ("x", 1.0), "overconfident": ("x", 3.0), "noise": ("noise", 1.0)}
        return {name: self.fit(term, self.generate(2000, rng, strength)) for name, (term, strength) in recipes.items()}

    def fit(self, term: str, data: pd.DataFrame) -> Any:
        varying = {} if self.time_effect is None else {"time_effects": {term: self.time_effect}}
        return self.kind(self.formula.format(term), data, **self.keywords, **varying).fit()


DESIGNS = {
    "Weibull": Design(one_event(weibull)),
    "24 subjects": Design(one_event(weibull), size=24),
    "scheduled visits": Design(one_event(weibull, scheduled=True)),
    "log-normal": Design(one_event(lognormal), bic.AcceleratedFailureTime, keywords={"baseline": bic.LogNormal()}),
    "plateau": Design(one_event(plateau), keywords={}),
    "lag and burst": Design(one_event(lag_and_burst), keywords={}),
    "late entry": Design(late_entry, keywords={"baseline": bic.Weibull(), "entry": "entry"}),
    "25 centres": Design(centres, formula=f"{INTERVAL} ~ {{}} + (1 | centre)"),
    "competing risks": Design(
        competing, bic.CompetingRisks, "interval(left, right, cause=cause) ~ {}", truths={1: "true"}
    ),
    "illness-death": Design(
        illness_death,
        bic.IllnessDeath,
        "illness_death(left, right, time, dead) ~ {}",
        truths={name: name for name in ("illness", "progression_free", "overall")},
    ),
    "cure": Design(long_follow_up(cure), keywords={"baseline": bic.Weibull(), "cure": "1"}, size=1000),
    "wide log-normal": Design(
        long_follow_up(wide_lognormal), bic.AcceleratedFailureTime, keywords={"baseline": bic.LogNormal()}, size=1000
    ),
    "odds": Design(long_follow_up(odds), bic.ProportionalOdds, keywords={"baseline": bic.LogLogistic()}, size=1000),
    "time effects": Design(long_follow_up(crossing), size=1000, time_effect=bic.Piecewise([6])),
    "crossing causes": Design(
        crossing_causes, bic.CompetingRisks, "interval(left, right, cause=cause) ~ {}", size=1000, truths={1: "true"}
    ),
}


def risk_function(fit: Any, of: Any) -> Callable[[pd.DataFrame], np.ndarray]:
    """The fit's own predictions on a grid of its one covariate, interpolated for any subjects."""
    term = fit.model.formula.split("~")[1].split()[0]
    grid = np.linspace(-5, 5, 401)

    def on_grid(start: float) -> np.ndarray:
        rows = {term: grid}
        if of == 1:
            return fit.cumulative_incidence(rows, TIME).query("cause == '1'")["estimate"].to_numpy()
        if of == "illness":
            times = TIME * np.linspace(0, 1, 101) ** 2
            healthy, hazard = (
                curve["estimate"].to_numpy().reshape(len(grid), -1)
                for curve in (
                    fit.survival(rows, times, of="progression_free"),
                    fit.cumulative_hazard(rows, times, of="0->1"),
                )
            )
            return ((healthy[:, 1:] + healthy[:, :-1]) / 2 * np.diff(hazard)).sum(axis=1)
        return -np.expm1(-fit.cumulative_hazard(rows, TIME, start=start, of=of)["estimate"].to_numpy())

    known: dict[float, np.ndarray] = {}

    def risk(data: pd.DataFrame) -> np.ndarray:
        entry = data["entry"].to_numpy() if "entry" in data else np.zeros(len(data))
        risks = np.full(len(data), np.nan)
        for start in np.unique(entry[entry < TIME]):
            if start not in known:
                known[start] = on_grid(start)
            risks[entry == start] = np.interp(data[term][entry == start], grid, known[start])
        return risks

    return risk


def true_scores(risks: np.ndarray, true_times: pd.Series) -> dict[str, float]:
    """The usual Brier score and the Mann-Whitney AUC, among the subjects who have a risk."""
    event = (true_times.to_numpy() <= TIME)[~np.isnan(risks)]
    risks = risks[~np.isnan(risks)]
    cases = event.sum()
    pairs = cases * (len(event) - cases)
    auc = (stats.rankdata(risks)[event].sum() - cases * (cases + 1) / 2) / pairs if pairs else np.nan
    return {"brier": float(np.mean((event - risks) ** 2)), "auc": auc}
