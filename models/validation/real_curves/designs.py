"""Curves that real studies have, and data drawn from them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

Times = NDArray[np.float64]
EFFECT = -0.5


def waves(*parts: tuple[float, float, float]) -> Callable[[Times], Times]:
    """The cumulative hazard when shares of the subjects fail at log-normal times: (share, median, spread) each."""

    def hazard(t: Times) -> Times:
        logs = np.log(np.maximum(t, 1e-300))
        return -np.log1p(-sum(share * special.ndtr((logs - np.log(at)) / sd) for share, at, sd in parts))

    return hazard


def bracketed(rng: np.random.Generator, time: Times, gap: float, jitter: float, end: Times) -> tuple[Times, Times]:
    """The visits on either side of each time. They are planned every `gap`, until the subject's `end`."""
    planned = np.arange(gap, end.max() + gap, gap)
    held = planned + jitter * rng.uniform(-1, 1, (len(time), len(planned)))
    before, after = held < np.minimum(time, end + 1e-9)[:, None], (held >= time[:, None]) & (held <= end[:, None])
    return np.max(held, 1, where=before, initial=0), np.min(held, 1, where=after, initial=np.inf)


def inverse(hazard: Callable[[Times], Times], amounts: Times, end: float) -> Times:
    grid = np.linspace(0, end, 40_001)
    return np.interp(amounts, hazard(grid), grid, right=np.inf)


@dataclass(frozen=True)
class Study:
    """Two arms whose log hazard ratio is EFFECT. `hazard` is the first arm's cumulative hazard."""

    hazard: Callable[[Times], Times]
    n: int
    gap: float
    jitter: float
    follow_up: tuple[float, float]
    times: tuple[float, ...]

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        arm = np.arange(self.n) % 2
        time = inverse(self.hazard, rng.exponential(size=self.n) / np.exp(EFFECT * arm), self.follow_up[1])
        left, right = bracketed(rng, time, self.gap, self.jitter, rng.uniform(*self.follow_up, self.n))
        return pd.DataFrame({"left": left, "right": right, "arm": arm})

    @property
    def truth(self) -> Times:
        return np.exp(-self.hazard(np.array(self.times, float)))


LAG_TIMES = 4, 6, 8, 10, 12, 15
STUDIES = {
    "smooth": Study(lambda t: (t / 30) ** 1.3, 300, 8, 2, (52, 130), (8, 16, 24, 52)),
    "smooth, 24 subjects": Study(lambda t: t / 30, 24, 4, 1, (40, 80), (8, 16, 32)),
    "lag, daily counts": Study(waves((0.8, 10, 0.12)), 200, 1, 0, (20, 20), LAG_TIMES),
    "lag, 2,000 subjects": Study(waves((0.3, 10, 0.15)), 2000, 1.5, 0.7, (20, 20), LAG_TIMES),
    "plateau": Study(waves((0.4, 14, 0.5)), 400, 6, 1, (156, 260), (6, 12, 18, 24, 52, 104)),
    "early peak": Study(lambda t: waves((0.3, 8, 0.4))(t) + t / 1000, 400, 4, 1, (156, 260), (4, 8, 12, 24, 52, 104)),
    "three waves": Study(
        waves((0.25, 8, 0.15), (0.25, 30, 0.06), (0.2, 55, 0.04)), 600, 2, 0.8, (70, 70), (4, 8, 20, 28, 31, 50, 55, 62)
    ),
    "bathtub": Study(
        lambda t: -0.3 * np.expm1(-t / 2) + t / 500 + (t / 70) ** 7, 500, 3, 1, (60, 90), (3, 6, 12, 30, 50, 60, 70)
    ),
    "on and off": Study(lambda t: np.clip(t - 10, 0, 8) / 10, 1000, 2, 0.9, (30, 30), (6, 10, 11, 14, 18, 20, 26)),
    "burst, four visits": Study(waves((0.6, 7, 0.15)), 300, 5, 0, (20, 20), (5, 10, 15, 20)),
    "seasons": Study(lambda t: (t - np.sin(t * np.pi / 6) * 6 / np.pi) / 30, 800, 1, 0.4, (24, 48), (3, 6, 12, 18, 27)),
    "late burst": Study(lambda t: t / 200 + waves((0.5, 45, 0.03))(t), 300, 3, 1.4, (50, 70), (10, 30, 42, 45, 48)),
    "burst, 24 subjects": Study(waves((0.8, 10, 0.2)), 24, 2, 0.5, (30, 30), (4, 8, 10, 12, 20)),
    # The rule for the knots was not tuned on these three.
    "steep fall": Study(lambda t: (t / 40) ** 0.35, 300, 2, 0.9, (30, 60), (2, 4, 10, 20, 40)),
    "two bursts, tied visits": Study(waves((0.3, 5, 0.1), (0.4, 19, 0.05)), 150, 3, 0, (24, 36), (3, 6, 12, 18, 21)),
    "long lag, then a step": Study(
        lambda t: np.maximum(t - 20, 0) / 50 + np.maximum(t - 32, 0) / 5, 250, 4, 1.8, (36, 50), (12, 20, 26, 32, 36)
    ),
}

MORE_STUDIES = {
    "lag, then constant": Study(lambda t: np.maximum(t - 30, 0) / 15, 100, 6, 1.5, (50, 70), (12, 24, 30, 33, 42, 54)),
    # The default prior was not tuned on these four.
    "short lag": Study(lambda t: np.maximum(t - 5, 0) / 20, 200, 4, 1.9, (30, 50), (2, 5, 8, 16, 30)),
    "lag, ramp, 40 subjects": Study(
        lambda t: (np.maximum(t - 9, 0) / 8) ** 2, 40, 2, 0.9, (26, 26), (5, 9, 12, 16, 20)
    ),
    "lag, rare events": Study(lambda t: np.clip(t - 14, 0, 20) / 150, 300, 3, 1.2, (40, 60), (7, 14, 18, 26, 34, 45)),
    "pause, then a jump": Study(
        lambda t: np.minimum(t, 8) / 40 + np.maximum(t - 22, 0) / 6, 150, 3, 1.4, (30, 36), (4, 8, 15, 22, 25, 29)
    ),
}
"""Further shapes for the default prior, with the ends of their lags among the times."""


@dataclass(frozen=True)
class Progression:
    """Illness and death, with visits at their planned times. With `ages`, subjects enter between two ages."""

    illness: Callable[[Times], Times]
    death: Callable[[Times], Times]
    n: int
    gap: float
    follow_up: tuple[float, float]
    times: tuple[float, ...]
    ages: tuple[float, float] = (0, 0)

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        arm, entry = np.arange(self.n) % 2, rng.uniform(*self.ages, self.n)
        last, amounts = self.ages[1] + self.follow_up[1] + 1, rng.exponential(size=(3, self.n))
        onset = inverse(self.illness, self.illness(entry) + amounts[0] / np.exp(EFFECT * arm), last)
        death = inverse(self.death, self.death(entry) + amounts[1], last)
        ill = onset < death
        death[ill] = inverse(self.death, self.death(onset[ill]) + amounts[2, ill] / 3, last)
        time = np.minimum(death, entry + rng.uniform(*self.follow_up, self.n))
        left, right = bracketed(rng, np.where(ill, onset, np.inf) - entry, self.gap, 0, time - entry)
        seen = {"left": entry + left, "right": entry + right, "time": time, "dead": 1 * (death == time)}
        return pd.DataFrame(seen | {"entry": entry, "arm": arm})

    def truth(self, start: float) -> Times:
        """Progression-free survival in the first arm."""
        times = np.array([start, *self.times])
        total = self.illness(times) + self.death(times)
        return np.exp(total[0] - total[1:])


PROGRESSIONS = {
    "early peak, planned visits": Progression(
        lambda t: waves((0.5, 4, 0.5))(t) + t / 200, lambda t: t / 100, 500, 3, (36, 60), (3, 6, 9, 12, 24, 36)
    ),
    "ages": Progression(
        lambda t: np.exp((t - 88) / 6),
        lambda t: np.exp((t - 88) / 10),
        1000,
        3,
        (10, 20),
        (68, 70, 75, 80, 85, 90),
        (65, 80),
    ),
    "early peak on an age scale": Progression(
        lambda t: waves((0.5, 4, 0.5))(t - 50) + t / 200,
        lambda t: t / 100,
        500,
        3,
        (36, 60),
        (53, 56, 59, 62, 74),
        (50, 52),
    ),
}
