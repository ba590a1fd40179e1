"""Generators with realistic visit schedules."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._helpers.common import DataError, check_choice, check_integer
from .._helpers.types import Array, Seed

MAX_CELLS = 500_000_000
_FAMILY_NAMES = {"weibull": "Weibull", "loglogistic": "LogLogistic", "lognormal": "LogNormal"}
_STANDARD_LOG_TIME: dict[str, Callable[[Array], Array]] = {
    "weibull": np.log,
    "loglogistic": lambda hazard: hazard + np.log(-np.expm1(-hazard)),
    "lognormal": lambda hazard: -special.ndtri_exp(-hazard),
}
"""The log of the time at which each family, with a shape and scale of 1, reaches a cumulative hazard."""


def subjects(n: int) -> int:
    """The number of subjects `n`, which is refused unless it is a positive whole number within the limit."""
    return check_integer("n", n, most=20_000_000)


def visit_schedule(
    n: int,
    *,
    visits: int = 6,
    spacing: float = 0.3,
    jitter: float = 0.8,
    missed: float = 0.1,
    dropout: float = 0.1,
    seed: Seed = None,
) -> Array:
    """Planned visits with jitter, missed visits and dropout.

    Parameters
    ----------
    n : int
        The number of subjects.
    visits : int
        The number of planned visits.
    spacing : float
        The time between planned visits.
    jitter : float
        The width of the window in which a visit is held, as a share of `spacing`.
    missed : float
        The probability that a visit is missed.
    dropout : float
        The share of subjects who drop out. Their times of dropout are uniformly distributed.
    seed : int or Generator, optional
        The random seed. The same seed gives the same data.

    Returns
    -------
    ndarray
        Visit times, one row per subject, with NaN for those that did not take place.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> bic.simulate.visit_schedule(50, visits=4, seed=1).shape
    (50, 4)
    """
    if not (spacing > 0 and 0 <= jitter <= 1 and 0 <= missed < 1 and 0 <= dropout <= 1):
        raise DataError("spacing must be positive, and jitter, missed and dropout between 0 and 1.")
    rng = np.random.default_rng(seed)
    shape = (subjects(n), check_integer("visits", visits, most=MAX_CELLS // subjects(n)))
    times = spacing * (np.arange(1, visits + 1) + jitter * (rng.random(shape) - 0.5))
    leaves = np.where(rng.random(n) < dropout, rng.uniform(0, spacing * visits, n), np.inf)
    return np.where((rng.random(shape) < missed) | (times > leaves[:, None]), np.nan, times)


def bracket(times: Array, schedule: Array) -> tuple[Array, Array]:
    """The last visit before each event time, or 0, and the first at or after it, or infinity."""
    times = np.asarray(times)[:, None]
    left = np.where(schedule < times, schedule, 0).max(axis=1)
    right = np.where(schedule >= times, schedule, np.inf).min(axis=1)
    return left, right


def _event_times(
    cumulative_hazard: Array, eta: Array, model: str, distribution: str, shape: float, scale: float
) -> Array:
    """The time at which each subject, whose linear predictor is `eta`, reaches its `cumulative_hazard`."""
    from .._baselines.families import FAMILIES
    from .._helpers.maths import NUMPY, bisect

    if model == "additive":
        baseline = FAMILIES[_FAMILY_NAMES[distribution]].standard
        return bisect(
            lambda t: baseline(NUMPY, shape * np.log(t / scale)) + eta * t >= cumulative_hazard,
            np.zeros(len(eta)),
            np.full(len(eta), scale),
        )
    standard_log_time = _STANDARD_LOG_TIME[distribution]
    if model == "aft":
        return scale * np.exp(standard_log_time(cumulative_hazard) / shape + eta)
    if model == "ph":
        baseline_hazard = cumulative_hazard * np.exp(-eta)
    else:
        baseline_hazard = np.log1p(np.expm1(cumulative_hazard) * np.exp(-eta))
    return scale * np.exp(standard_log_time(baseline_hazard) / shape)


def interval_censored(
    n: int = 200,
    *,
    coef: Mapping[str, float] | None = None,
    model: str = "ph",
    distribution: str = "weibull",
    shape: float = 1.5,
    scale: float = 1.0,
    seed: Seed = None,
    **schedule: Any,
) -> pd.DataFrame:
    """Data from any of the four standard models.

    Parameters
    ----------
    n : int
        The number of subjects.
    coef : dict, optional
        Effects by covariate, by default 0.5 for `treated` and -0.5 for `x`. The first covariate is 0 or 1 with equal
        chances. The others are standard normal, or for an additive model uniform on (0, 1).
    model : {"ph", "po", "aft", "additive"}
        The regression model.
    distribution : {"weibull", "loglogistic", "lognormal"}
        The baseline distribution.
    shape, scale : float
        The parameters of the baseline distribution.
    seed : int or Generator, optional
        The random seed. The same seed gives the same data.
    **schedule
        Passed to `visit_schedule`.

    Returns
    -------
    DataFrame
        One row per subject: `left`, `right`, the covariates and the true `event_time`.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.simulate.interval_censored(100, coef={"arm": -0.7}, visits=4, seed=1)
    """
    check_choice("model", model, ("ph", "po", "aft", "additive"))
    check_choice("distribution", distribution, _FAMILY_NAMES)
    if coef is None:
        coef = {"treated": 0.5, "x": -0.5}
    rng = np.random.default_rng(seed)
    if model == "additive" and min(coef.values(), default=0) < 0:
        raise DataError("A negative additive coefficient could make the hazard negative. Pass coef= with none below 0.")
    n = subjects(n)
    draw = rng.random if model == "additive" else rng.standard_normal
    columns = {name: draw(n) if k else rng.integers(2, size=n) for k, name in enumerate(coef)}
    eta = sum((value * columns[name] for name, value in coef.items()), np.zeros(n))
    times = _event_times(rng.exponential(size=n), eta, model, distribution, shape, scale)
    left, right = bracket(times, visit_schedule(n, seed=rng, **schedule))
    return pd.DataFrame({"left": left, "right": right, **columns, "event_time": times})


def informative_visits(
    n: int = 200,
    *,
    ratio: float | tuple[float, float] = 4.0,
    rate: float = 1.0,
    scheduled: Sequence[float] = (1.0, 2.0),
    end: float = 2.0,
    missed: float = 0.0,
    coef: float = -0.5,
    shape: float = 1.5,
    seed: Seed = None,
) -> pd.DataFrame:
    """An event that brings on visits, as `InformativeVisits` models it. Its time is Weibull with a scale of 1.5.

    Parameters
    ----------
    n : int
        The number of subjects.
    ratio : float or pair of float
        What the event multiplies the rate of unscheduled visits by. A pair is for the controls and the treated.
    rate : float
        The rate of unscheduled visits before the event.
    scheduled : list of float
        The times of the scheduled visits.
    end : float
        The end of follow-up.
    missed : float
        The probability that a scheduled visit is missed.
    coef, shape : float
        The log hazard ratio of treatment, and the Weibull shape.
    seed : int or Generator, optional
        The random seed. The same seed gives the same data.

    Returns
    -------
    DataFrame
        One row per visit up to the first positive one: `id`, `time`, `status`, `scheduled`, `treated`, `end` and the
        true `event_time`. Each subject begins with a scheduled visit at time 0.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> visits = bic.simulate.informative_visits(100, ratio=(1, 8), scheduled=[], seed=1)
    """
    ratios = np.array(ratio, float, ndmin=1)
    if not (ratios.shape in ((1,), (2,)) and np.min([*ratios, rate, end, shape]) > 0 and 0 <= missed < 1):
        raise DataError("ratio (one or two numbers), rate, end and shape must be positive, and missed from 0 to 1.")
    if not subjects(n) * (rate * end + len(scheduled)) < MAX_CELLS / 10:
        raise DataError("That would be too many visits. Lower n, rate or end.")
    rng = np.random.default_rng(seed)
    treated = rng.integers(2, size=n)
    onset = _event_times(rng.exponential(size=n), coef * treated, "ph", "weibull", shape, 1.5)
    before = np.repeat(np.arange(n), rng.poisson(rate * np.minimum(onset, end)))
    prompted = onset + rng.exponential(size=n) / (rate * np.resize(ratios, 2)[treated])
    plan = np.union1d(0.0, scheduled)
    booked, visit = np.nonzero((rng.random((n, len(plan))) >= missed) | (plan == 0))
    subject = np.concatenate([before, np.arange(n), booked])
    time = np.concatenate([rng.uniform(0, np.minimum(onset, end)[before]), prompted, plan[visit]])
    columns = {
        "id": subject,
        "time": time,
        "status": (time >= onset[subject]).astype(int),
        "scheduled": (np.arange(len(time)) >= len(before) + n).astype(int),
        "treated": treated[subject],
        "end": float(end),
        "event_time": onset[subject],
    }
    rows = pd.DataFrame(columns)[time <= end].sort_values(["id", "time"])
    return rows[rows.groupby("id")["status"].cumsum() <= 1].reset_index(drop=True)


def clustered(
    groups: int = 100,
    size: int = 4,
    *,
    coef: Mapping[str, float] | None = None,
    spread: float = 0.7,
    frailty: str = "lognormal",
    shape: float = 1.5,
    seed: Seed = None,
    **schedule: Any,
) -> pd.DataFrame:
    """Clustered data. The hazard is a Weibull hazard times exp(x'b + effect), with one random effect per group.

    Parameters
    ----------
    groups, size : int
        The number of groups, and the number of subjects in each.
    coef, shape
        As in `interval_censored`.
    spread : float
        The standard deviation of a normal effect, or of a gamma frailty of mean 1.
    frailty : {"lognormal", "gamma"}
        The distribution of the frailty, exp(effect).
    seed : int or Generator, optional
        The random seed. The same seed gives the same data.
    **schedule
        Passed to `visit_schedule`.

    Returns
    -------
    DataFrame
        `group`, `left`, `right`, the covariates, and the true `effect` and `event_time`.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> len(bic.simulate.clustered(30, 10, seed=1))
    300
    """
    from .._inference.parameters.frailties import FRAILTIES

    check_choice("frailty", frailty, FRAILTIES)
    rng = np.random.default_rng(seed)
    group = np.arange(subjects(subjects(groups) * check_integer("size", size, most=10**7))) // size
    data = interval_censored(len(group), coef=coef, shape=shape, seed=rng)
    effect = FRAILTIES[frailty].draw(rng, np.array(spread, float), (groups,))[group] if spread else np.zeros(len(group))
    times = data["event_time"].to_numpy() * np.exp(-effect / shape)
    left, right = bracket(times, visit_schedule(len(group), seed=rng, **schedule))
    return data.assign(left=left, right=right, event_time=times, group=group, effect=effect)


def time_varying(
    n: int = 250,
    *,
    coef: Mapping[str, float] | None = None,
    moments: Mapping[str, tuple[float, float]] | None = None,
    shape: float = 1.5,
    scale: float = 1.0,
    persistence: float = 0.5,
    seed: Seed = None,
    **schedule: Any,
) -> pd.DataFrame:
    """Visits with covariates that change. The hazard is Weibull times exp(x'b), with x measured from its mean.

    Parameters
    ----------
    n : int
        The number of subjects.
    coef : dict, optional
        Effects by covariate. Each covariate is normal.
    moments : dict, optional
        A covariate's mean and standard deviation, if not 0 and 1.
    shape, scale : float
        The parameters of the Weibull baseline.
    persistence : float
        The correlation between a covariate's values in neighbouring gaps.
    seed : int or Generator, optional
        The random seed. The same seed gives the same data.
    **schedule
        Passed to `visit_schedule`.

    Returns
    -------
    DataFrame
        One row per visit up to the first positive one: `id`, `time`, `status` and covariates. A row holds the values of
        the gap that ends at it, so fit with `covariates_from="same_row"`.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> visits = bic.simulate.time_varying(100, seed=1)
    """
    if coef is None:
        coef = {"x1": -0.5, "x2": 0.0}
    rng = np.random.default_rng(seed)
    times = np.sort(visit_schedule(n, seed=rng, **schedule), axis=1)
    columns = {}
    eta = np.zeros(times.shape)
    for name, value in coef.items():
        mean, sd = (moments or {}).get(name, (0, 1))
        path = rng.standard_normal(times.shape)
        for k in range(1, times.shape[1]):
            path[:, k] = persistence * path[:, k - 1] + np.sqrt(1 - persistence**2) * path[:, k]
        columns[name] = mean + sd * path
        eta = eta + value * sd * path
    baseline_increments = np.diff((times / scale) ** shape, axis=1, prepend=0)
    cumulative_hazard = np.cumsum(baseline_increments * np.exp(eta), axis=1)
    status = cumulative_hazard >= rng.exponential(size=(n, 1))
    kept = np.isfinite(times) & (np.cumsum(status, axis=1) <= 1)
    rows = {"id": np.nonzero(kept)[0], "time": times[kept], "status": status[kept].astype(int)}
    return pd.DataFrame(rows | {name: values[kept] for name, values in columns.items()})
