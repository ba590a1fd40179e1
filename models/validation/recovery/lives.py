"""Who arises and what happens to them, seen or not. Times are drawn from their hazards, and no likelihood is used."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

Rng = np.random.Generator
Array = np.ndarray
Effects = Mapping[str, float]


def people(rng: Rng, n: int, size: int = 1, entry: tuple[float, float] = (0, 0)) -> pd.DataFrame:
    """Subjects in groups of `size`. A story uses the columns that it needs.

    `arm` and `x` are covariates, `ward` is one that a group shares, `site` is a stratum and `dose` an offset. The
    covariate `z` turns from 0 to 1 at the time `switch`. `first` is the first state of a process.
    """
    group = np.arange(n) // size
    columns = {
        "id": np.arange(n),
        "group": group,
        "arm": rng.integers(0, 2, n),
        "x": np.round(4 * rng.normal(size=n)) / 4,  # few distinct values make averages quick
        "ward": group % 2,
        "site": rng.integers(0, 2, n),
        "dose": rng.uniform(0, 0.6, n),
        "switch": rng.uniform(0.1, 2, n),
        "entry": rng.uniform(*entry, n),
        "first": 0,
    }
    return pd.DataFrame(columns)


@dataclass(frozen=True)
class Lives:
    """All that happens to n subjects.

    `times` has n times for each value of a prediction's `of=`, with None for the default. In a process, a subject
    enters `states[i, k]` at `jumps[i, k]`. Both are (n, moves), and the jumps begin with 0 and are padded with inf.
    """

    people: pd.DataFrame
    times: Mapping[str | None, Array]
    jumps: Array | None = None
    states: Array | None = None

    @property
    def time(self) -> Array:
        return self.times[None]

    def take(self, rows: Any) -> Lives:
        times = {of: time[rows] for of, time in self.times.items()}
        paths = () if self.jumps is None else (self.jumps[rows], self.states[rows])
        return Lives(self.people.iloc[rows].reset_index(drop=True), times, *paths)

    def state_at(self, time: Any) -> Array:
        moves = (self.jumps <= np.reshape(time, (-1, 1))).sum(axis=1) - 1
        return self.states[np.arange(len(moves)), moves]


Live = Callable[[pd.DataFrame, Rng], Lives]


@dataclass(frozen=True)
class Weibull:
    shape: float
    scale: float = 1.0

    def cumulative(self, time: Array) -> Array:
        return (time / self.scale) ** self.shape

    def inverse(self, total: Array) -> Array:
        return self.scale * total ** (1 / self.shape)


class Rates:
    """A hazard that is constant between breaks."""

    def __init__(self, rates: Sequence[float], breaks: Sequence[float] = ()) -> None:
        self.edges = np.array([0, *breaks, 1e6])
        self.totals = np.append(0, np.cumsum(np.diff(self.edges) * rates))

    def cumulative(self, time: Array) -> Array:
        return np.interp(time, self.edges, self.totals)

    def inverse(self, total: Array) -> Array:
        return np.interp(total, self.totals, self.edges)


def predictor(subjects: pd.DataFrame, effects: Effects) -> Array:
    """The linear predictor, with the group's effect if there is one."""
    total = subjects["effect"].to_numpy() if "effect" in subjects else np.zeros(len(subjects))
    return total + sum(value * subjects[name].to_numpy() for name, value in effects.items())


@dataclass(frozen=True)
class Hazard:
    """Proportional hazards. After the time `change`, the log hazard gains `jump` and the effects `later`."""

    baseline: Weibull | Rates
    effects: Effects = field(default_factory=dict)
    change: float | str = 0.0
    later: Effects = field(default_factory=dict)
    jump: float = 0.0

    def time(self, subjects: pd.DataFrame, exposure: Array, since: Any = 0.0) -> Array:
        """When the hazard that has built up from `since` reaches each subject's `exposure`."""
        change = subjects[self.change].to_numpy() if isinstance(self.change, str) else self.change
        before = np.exp(predictor(subjects, self.effects))
        after = before * np.exp(
            self.jump + sum(value * subjects[name].to_numpy() for name, value in self.later.items())
        )
        begun = self.baseline.cumulative(since)
        room = np.maximum(self.baseline.cumulative(change) - begun, 0)
        early = np.minimum(exposure / before, room)
        return self.baseline.inverse(begun + early + (exposure - early * before) / after)

    def __call__(self, subjects: pd.DataFrame, rng: Rng) -> Lives:
        return Lives(subjects, {None: self.time(subjects, rng.exponential(size=len(subjects)))})


def accelerated(distribution: Any, effects: Effects) -> Live:
    """Times from a SciPy distribution, each stretched by its time ratio."""

    def live(subjects: pd.DataFrame, rng: Rng) -> Lives:
        time = distribution.rvs(len(subjects), random_state=rng) * np.exp(predictor(subjects, effects))
        return Lives(subjects, {None: time})

    return live


def proportional_odds(shape: float, effects: Effects) -> Live:
    """The odds of an event by t are t ** shape, times the odds ratio."""

    def live(subjects: pd.DataFrame, rng: Rng) -> Lives:
        log_odds = rng.logistic(size=len(subjects)) - predictor(subjects, effects)
        return Lives(subjects, {None: np.exp(log_odds / shape)})

    return live


def additive(baseline: Weibull | Rates, effects: Effects) -> Live:
    """The earlier of the baseline's event and one at the rate x'b, which must not be negative."""

    def live(subjects: pd.DataFrame, rng: Rng) -> Lives:
        usual, extra = rng.exponential(size=(2, len(subjects)))
        with np.errstate(divide="ignore"):
            return Lives(subjects, {None: np.minimum(baseline.inverse(usual), extra / predictor(subjects, effects))})

    return live


def with_cure(susceptible: Live, intercept: float, effects: Effects) -> Live:
    """Some never have the event. A group's effect does not act on the odds of that."""

    def live(subjects: pd.DataFrame, rng: Rng) -> Lives:
        lives = susceptible(subjects, rng)
        log_odds = intercept + predictor(subjects.drop(columns="effect", errors="ignore"), effects)
        time = np.where(rng.logistic(size=len(subjects)) < log_odds, np.inf, lives.time)
        return Lives(lives.people, {None: time, "susceptible": np.where(np.isinf(time), np.nan, time)})

    return live


def with_frailty(within: Live, spread: float, law: str = "lognormal") -> Live:
    """Each group draws an effect: normal with this standard deviation, or the log of a gamma with this variance."""

    def live(subjects: pd.DataFrame, rng: Rng) -> Lives:
        count = subjects["group"].max() + 1
        effects = rng.normal(0, spread, count) if law == "lognormal" else np.log(rng.gamma(1 / spread, spread, count))
        return within(subjects.assign(effect=effects[subjects["group"]]), rng)

    return live


def correlated(hazard: Hazard, correlation: float) -> Live:
    """Each subject has this hazard, and a normal copula joins the members of a group."""

    def live(subjects: pd.DataFrame, rng: Rng) -> Lives:
        common = rng.normal(size=subjects["group"].max() + 1)[subjects["group"]]
        score = np.sqrt(correlation) * common + np.sqrt(1 - correlation) * rng.normal(size=len(subjects))
        return Lives(subjects, {None: hazard.time(subjects, -special.log_ndtr(score))})

    return live


def process(hazards: Mapping[str, Hazard], default: str = "overall") -> Live:
    """A Markov process among states 0, 1, ..., in which the moves out of a state race each other.

    The keys are such as "0->1". A move's own time is the one that it would have if nothing competed with it.
    """
    moves = [(*map(int, name.split("->")), name) for name in hazards]
    transient = [source for source, _, _ in moves]

    def live(subjects: pd.DataFrame, rng: Rng) -> Lives:
        n = len(subjects)
        times = {name: hazard.time(subjects, rng.exponential(size=n)) for name, hazard in hazards.items()}
        jumps = [np.zeros(n)]
        states = [subjects["first"].to_numpy(np.int8)]
        absorbed = np.zeros(n)
        while np.isin(states[-1], transient).any():
            jump = np.full(n, np.inf)
            state = states[-1].copy()
            for source, target, name in moves:
                rows = np.flatnonzero(states[-1] == source)
                time = times[name][rows]
                if len(jumps) > 1:
                    time = hazards[name].time(subjects.iloc[rows], rng.exponential(size=len(rows)), jumps[-1][rows])
                state[rows[time < jump[rows]]] = target
                jump[rows] = np.minimum(time, jump[rows])
            absorbed = np.where(np.isfinite(jump), jump, absorbed)
            jumps.append(jump)
            states.append(state)
        times |= {"overall": absorbed, "progression_free": jumps[1]}
        return Lives(subjects, {None: times[default], **times}, np.column_stack(jumps), np.column_stack(states))

    return live
