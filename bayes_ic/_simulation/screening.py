"""Generators of imperfect tests, and of cases that are present at entry."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._helpers.common import DataError
from .._helpers.types import Array, Seed
from .._models.regression.accuracy import check_probability
from .general import bracket, interval_censored, visit_schedule

_SCHEDULE = ("visits", "spacing", "jitter", "missed", "dropout")


def _subjects_and_visits(n: int, rng: np.random.Generator, options: dict[str, Any]) -> tuple[pd.DataFrame, Array]:
    """The covariates and true times of `interval_censored`, and the times of the visits, shaped (n, visits)."""
    schedule = {name: value for name, value in options.items() if name in _SCHEDULE}
    truth = {name: value for name, value in options.items() if name not in _SCHEDULE}
    subjects = interval_censored(n, seed=rng, **truth).drop(columns=["left", "right"])
    return subjects, visit_schedule(n, seed=rng, **schedule)


def imperfect_tests(
    n: int = 300,
    *,
    sensitivity: float = 0.8,
    specificity: float = 0.95,
    prevalent: float = 0.0,
    seed: Seed = None,
    **options: Any,
) -> pd.DataFrame:
    """The subjects of `interval_censored`, with the result of an imperfect test at every visit.

    Parameters
    ----------
    n : int
        The number of subjects. A subject who attends no visit has no row.
    sensitivity, specificity : float
        The probability of a correct result after the event, and before it.
    prevalent : float
        The share who had the event before entry. Their `event_time` is 0, and nobody is tested at entry.
    seed : int or Generator, optional
        The random seed. The same seed gives the same data.
    **options
        Passed to `interval_censored`. With `visits=1` the data are current status.

    Returns
    -------
    DataFrame
        One row per test: `id`, `time`, `result`, the covariates and the true `event_time`.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> tests = bic.simulate.imperfect_tests(100, sensitivity=0.7, visits=4, seed=1)
    """
    for name, value in {"sensitivity": sensitivity, "specificity": specificity, "prevalent": prevalent}.items():
        check_probability(name, value, "such as 0.9")
    rng = np.random.default_rng(seed)
    subjects, visits = _subjects_and_visits(n, rng, options)
    subjects.loc[rng.random(n) < prevalent, "event_time"] = 0.0
    subject, visit = np.nonzero(~np.isnan(visits))
    rows = subjects.iloc[subject].reset_index(drop=True)
    time = visits[subject, visit]
    positive = rng.random(len(time)) < np.where(rows["event_time"] <= time, sensitivity, 1 - specificity)
    return pd.DataFrame({"id": subject, "time": time, "result": positive.astype(int)}).join(rows)


def with_prevalence(
    n: int = 300, *, prevalent: Sequence[float] = (-2.0, 0.8), examined: float = 0.6, seed: Seed = None, **options: Any
) -> pd.DataFrame:
    """Data with prevalent cases, who had the event before entry.

    They are generated as by `interval_censored`. Only some subjects are examined at entry.

    Parameters
    ----------
    n : int
        The number of subjects.
    prevalent : pair of float
        The intercept of the log odds of an event before entry, and the effect of the first covariate on them.
    examined : float
        The share who are examined at entry.
    seed : int or Generator, optional
        The random seed. The same seed gives the same data.
    **options
        Passed to `interval_censored`.

    Returns
    -------
    DataFrame
        One row per subject: `left`, `right`, `at_entry` (1, 0, or empty if not examined), the covariates and the true
        `event_time`, which is 0 for a prevalent case.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.simulate.with_prevalence(100, examined=0.5, seed=1)
    """
    if np.shape(prevalent) != (2,):
        raise DataError(f"prevalent takes the log odds' intercept and slope, as in (-2, 0.8), not {prevalent!r}.")
    check_probability("examined", examined, "such as 0.6")
    rng = np.random.default_rng(seed)
    subjects, visits = _subjects_and_visits(n, rng, options)
    effect = prevalent[1] * subjects.iloc[:, 0].to_numpy() if subjects.shape[1] > 1 else 0.0
    case = rng.logistic(size=n) < prevalent[0] + effect
    subjects.loc[case, "event_time"] = 0.0
    at_entry = np.where(rng.random(n) < examined, case, np.nan)
    left, right = bracket(subjects["event_time"].to_numpy(), visits)
    return pd.DataFrame({"left": left, "right": np.where(at_entry == 1, 0.0, right), "at_entry": at_entry}).join(
        subjects
    )
