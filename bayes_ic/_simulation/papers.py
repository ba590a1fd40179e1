"""The generators of the five papers' simulation studies. The model cards say how each was read."""

from __future__ import annotations

import functools

import numpy as np
import pandas as pd
from scipy import special

from .._helpers.common import DataError, check_choice, check_integer
from .._helpers.types import Array, Seed
from .._models.dependence.copulas import Copula
from .general import MAX_CELLS, bracket, subjects

_CALIBRATION = 100_000
"""The size of the fixed sample from which a design's constants, such as a follow-up limit, are found."""
_STUDY_END = 2.0
"""The end of follow-up in the designs of Boruvka and Cook (2016)."""


def _zhao_latent(rng: np.random.Generator, n: int, copula: Copula, beta: float, gamma: float) -> tuple[Array, ...]:
    """Each subject's covariate z, event time and gap between visits, in the design of Zhao et al. (2015)."""
    z = rng.integers(2, size=n)
    gap_hazard = rng.exponential(size=n)
    event_hazard = copula._invert(rng.random(n), gap_hazard)
    return z, event_hazard / (1.5 + beta * z), gap_hazard / (0.5 * np.exp(gamma * z))


@functools.cache
def _zhao_limit(copula: Copula, beta: float, gamma: float, censored: float) -> float:
    """The end of follow-up that leaves the share `censored` of the subjects right-censored."""
    _, time, gap = _zhao_latent(np.random.default_rng(0), _CALIBRATION, copula, beta, gamma)
    return float(np.quantile(np.ceil(time / gap) * gap, 1 - censored))


def informative_censoring(
    n: int = 200, *, copula: Copula, beta: float = 0.4, gamma: float = 0.2, censored: float = 0.2, seed: Seed = None
) -> pd.DataFrame:
    """The design of Zhao et al. (2015). Visits fall at multiples of a gap that depends on the event time.

    Parameters
    ----------
    n : int
        The number of subjects.
    copula : Gumbel, Frank or Clayton
        The dependence between the event time and the gap.
    beta, gamma : float
        The event's hazard is 1.5 + beta z, and the gap's 0.5 exp(gamma z).
    censored : float
        The expected share that the end of follow-up leaves right-censored.
    seed : int or Generator, optional
        The random seed. The same seed gives the same data.

    Returns
    -------
    DataFrame
        `left`, `right`, `z`, `follow_up`, and the latent `event_time` and `gap`.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.simulate.informative_censoring(100, copula=bic.Gumbel(0.25), seed=1)
    """
    if not (beta > -1.5 and 0 < censored < 1):
        raise DataError("beta must be above -1.5, and censored between 0 and 1.")
    z, time, gap = _zhao_latent(np.random.default_rng(seed), subjects(n), copula, beta, gamma)
    limit = _zhao_limit(copula, beta, gamma, censored)
    left = (np.ceil(np.minimum(time, limit) / gap) - 1) * gap
    right = np.where(left + gap > limit, np.inf, left + gap)
    return pd.DataFrame({"left": left, "right": right, "z": z, "follow_up": limit, "event_time": time, "gap": gap})


def _shortly_before(rng: np.random.Generator, death: Array, shape: float) -> Array:
    """Each time of death less a Weibull time of this shape, which is truncated so that the result is positive."""
    return death - (-np.log1p(rng.random(len(death)) * np.expm1(-(death**shape)))) ** (1 / shape)


def _dropout_times(rng: np.random.Generator, scenario: int, z: Array, death: Array) -> Array:
    """When the exact observation of each subject's progression ends, in section 5.1 of Boruvka and Cook (2016)."""
    n = len(z)
    odds = 1.5**z / 3 if scenario == 3 else np.full(n, 9 if scenario == 2 else 1 / 2)
    leaves = _shortly_before(rng, death, 1) if scenario == 4 else rng.exponential(size=n)
    return np.minimum(np.where(rng.random(n) < odds / (1 + odds), leaves, _STUDY_END), _STUDY_END)


def _observe_at_visits(
    rng: np.random.Generator, scenario: int, z: Array, onset: Array, death: Array
) -> tuple[Array, Array, Array]:
    """The bounds of each onset, and the last visit before two were missed in a row, in that paper's section 5.2."""
    n = len(z)
    time = np.minimum(death, _STUDY_END)
    planned = 4 if scenario == 2 else 8
    spacing = _STUDY_END / (planned + 1)
    # Normal about the planned time with SD spacing / 4, truncated at the midpoints, 0 and the end.
    low = np.full(planned, special.ndtr(-2))
    high = np.full(planned, special.ndtr(2))
    low[0] = special.ndtr(-4)
    high[-1] = special.ndtr(4)
    visits = spacing * (np.arange(1, planned + 1) + special.ndtri(rng.uniform(low, high, (n, planned))) / 4)
    if scenario == 4:
        missed = visits > _shortly_before(rng, death, 0.75)[:, None]
    else:
        odds = (1 / 4 * (4 / 9) ** z if scenario == 3 else np.full(n, 1 / 9))[:, None]
        missed = (rng.random(visits.shape) < odds / (1 + odds)) & (np.arange(planned) > 0)
    due = visits < time[:, None]
    held = np.where(due & ~missed, visits, np.nan)
    final_examination = np.where(rng.random(n) < 0.2, time, np.nan)
    left, right = bracket(onset, np.column_stack([held, final_examination]))
    first_of_two_missed = np.where((missed & due)[:, 1:] & missed[:, :-1], visits[:, :-1], np.inf).min(axis=1)
    lapse = np.where(np.isfinite(first_of_two_missed), bracket(first_of_two_missed, held)[0], np.inf)
    return left, right, lapse


def illness_death(n: int = 250, *, progression: str = "interval", scenario: int = 1, seed: Seed = None) -> pd.DataFrame:
    """The designs of Boruvka and Cook (2016), with true effects (-log 2, -log 2, 0).

    Parameters
    ----------
    n : int
        The number of subjects.
    progression : {"interval", "exact"}
        Illness is seen at visits (section 5.2), or under dual right censoring (section 5.1).
    scenario : {1, 2, 3, 4}
        The scenario's number in the paper.
    seed : int or Generator, optional
        The random seed. The same seed gives the same data.

    Returns
    -------
    DataFrame
        `left`, `right`, `time`, `dead`, `z`, and the latent `illness_time` and `death_time`. `dropout` is when exact
        observation of progression ended. `lapse` is the last visit before two were missed in a row.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.simulate.illness_death(100, scenario=2, seed=1)
    """
    check_choice("progression", progression, ("exact", "interval"))
    check_choice("scenario", scenario, (1, 2, 3, 4))
    rng = np.random.default_rng(seed)
    z = rng.integers(2, size=subjects(n))
    onset = (rng.exponential(size=n) * 2.0**z) ** 1.25
    death = rng.exponential(size=n) * 2.0**z / 0.75
    onset = np.where(onset < death, onset, np.inf)
    death = np.where(np.isfinite(onset), ((1.5 * onset) ** 1.25 + rng.exponential(size=n)) ** 0.8 / 1.5, death)
    time = np.minimum(death, _STUDY_END)
    if progression == "exact":
        dropout = _dropout_times(rng, scenario, z, death)
        left = np.minimum(np.minimum(onset, dropout), time)
        right = np.where(onset <= dropout, onset, np.inf)
        extra = {"dropout": dropout}
    else:
        left, right, lapse = _observe_at_visits(rng, scenario, z, onset, death)
        extra = {"lapse": lapse}
    observed = {
        "left": left,
        "right": np.where(np.isfinite(right), right, np.nan),
        "time": time,
        "dead": (death <= _STUDY_END).astype(int),
        "z": z,
    }
    return pd.DataFrame(observed | {"illness_time": onset, "death_time": death} | extra)


def dissertation_visits(n: int = 250, *, descending: float = 0.7, width: float = 2, seed: Seed = None) -> pd.DataFrame:
    """The design of Fang (2015), as its appendix generates it.

    Every subject has the event at the last visit. So the nominal coefficient of -3.6 is not the parameter of any
    hazard: see `time_varying` for data that have one.

    Parameters
    ----------
    n : int
        The number of subjects.
    descending : float
        The share whose x1 is sorted to fall from visit to visit.
    width : int
        The greatest width of the event's interval.
    seed : int or Generator, optional
        The random seed. The same seed gives the same data.

    Returns
    -------
    DataFrame
        `id`, `visit`, `time`, `status`, `x1` and `x2`.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> visits = bic.simulate.dissertation_visits(50, seed=1)
    """
    rng = np.random.default_rng(seed)
    pool = rng.normal(0.3, 0.254, (check_integer("n", n, most=MAX_CELLS // 100), 100))
    probability = -np.expm1(-np.exp(1.5 - 3.6 * pool.mean(axis=1)))
    time = rng.gamma(50, probability)
    before, after = rng.uniform(0, width, (2, n))
    left = np.maximum(np.round(np.maximum(time - before, time + after - width)), 7)
    right = np.maximum(np.round(np.minimum(time + after, time - before + width)), left + 1)
    sizes = rng.binomial(5, 1 - probability) + 3
    times = []
    x1 = []
    for k, size in enumerate(sizes):
        times += [*np.sort(rng.choice(int(left[k]) - 1, size - 2, replace=False) + 1), left[k], right[k]]
        x1 += sorted(pool[k, :size], reverse=True) if k < round(descending * n) else list(pool[k, :size])
    subject = np.repeat(np.arange(n), sizes)
    visit = np.arange(len(subject)) - (np.cumsum(sizes) - sizes)[subject] + 1
    status = (visit == sizes[subject]).astype(int)
    return pd.DataFrame(
        {"id": subject, "visit": visit, "time": times, "status": status, "x1": x1, "x2": rng.normal(0.3, 0.6, len(x1))}
    )


def _han_latent(rng: np.random.Generator, n: int, model: str, scenario: str) -> tuple[Array, ...]:
    """Each subject's covariates z1 and z2 and event time, in the designs of Han, Andrei and Tsui (2010)."""
    binary = rng.integers(2, size=n)
    cumulative_hazard = rng.exponential(size=n)
    scenario_a = scenario == "A"
    z1: Array
    z2: Array
    if model == "ph":
        z1 = binary
        z2 = rng.normal(3, 0.5, n)
        power = 4 if scenario_a else 5
        return z1, z2, (power * cumulative_hazard * np.exp(-0.5 * z1 + z2)) ** (1 / power)
    if model == "po":
        z1 = rng.uniform(1, 2, n)
        z2 = rng.uniform(2, 3, n) if scenario_a else binary
        return z1, z2, np.log1p(np.expm1(cumulative_hazard) * np.exp(-z1 - (2 if scenario_a else 1) * z2))
    z1 = rng.uniform(2, 3, n)
    z2 = binary if scenario_a else rng.normal(2, 0.5, n)
    return z1, z2, np.log1p(cumulative_hazard) * np.exp(z1 + (-0.5 if scenario_a else 0.5) * z2)


@functools.cache
def _han_width(model: str, scenario: str) -> float:
    """The mean distance from an event to each of its bounds: a multiple of the times' interquartile range."""
    lower, upper = np.quantile(_han_latent(np.random.default_rng(0), _CALIBRATION, model, scenario)[2], [0.25, 0.75])
    return float((upper - lower) * {"ph": 1, "po": 0.3, "aft": 0.5}[model])


def pseudo_observations(n: int = 100, *, model: str = "ph", scenario: str = "A", seed: Seed = None) -> pd.DataFrame:
    """The designs of Han, Andrei and Tsui (2010).

    Parameters
    ----------
    n : int
        The number of subjects.
    model : {"ph", "po", "aft"}
        The true regression model.
    scenario : {"A", "B"}
        The paper's scenario. In this library's signs, the true coefficients for "ph" are (0.5, -1) in both. For "po"
        they are (1, 2) in A and (1, 1) in B. For "aft" they are (1, -0.5) in A and (1, 0.5) in B.
    seed : int or Generator, optional
        The random seed. The same seed gives the same data.

    Returns
    -------
    DataFrame
        `left`, `right`, `z1`, `z2` and the true `event_time`.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.simulate.pseudo_observations(100, model="po", seed=1)
    """
    check_choice("model", model, ("ph", "po", "aft"))
    check_choice("scenario", scenario, ("A", "B"))
    rng = np.random.default_rng(seed)
    z1, z2, time = _han_latent(rng, subjects(n), model, scenario)
    before, after = rng.uniform(0, 2 * _han_width(model, scenario), (2, n))
    return pd.DataFrame(
        {"left": np.maximum(time - before, 0), "right": time + after, "z1": z1, "z2": z2, "event_time": time}
    )


def pairwise(
    n: int = 100, *, shape: float = float(np.log(2)), spacing: float = 12, scans: int = 25, seed: Seed = None
) -> pd.DataFrame:
    """The design of Heller (2011).

    Parameters
    ----------
    n : int
        The number of subjects.
    shape : float
        The Weibull shape. The true log hazard ratio is minus this.
    spacing : float
        The time between planned scans. Each scan falls within 2 time units of its planned time.
    scans : int
        The number of planned scans. Follow-up ends at a time that is uniformly distributed over their span.
    seed : int or Generator, optional
        The random seed. The same seed gives the same data.

    Returns
    -------
    DataFrame
        `left`, `right`, `x` and the true `event_time`.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.simulate.pairwise(100, seed=1)
    """
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(subjects(n))
    time = np.exp(4 + x) * rng.weibull(shape, n)
    schedule = spacing * np.arange(1, check_integer("scans", scans, most=MAX_CELLS // n) + 1) + rng.uniform(
        -2, 2, (n, scans)
    )
    left, right = bracket(time, np.where(schedule <= rng.uniform(0, spacing * scans, (n, 1)), schedule, np.nan))
    return pd.DataFrame({"left": left, "right": right, "x": x, "event_time": time})
