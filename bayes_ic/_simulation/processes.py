"""Generators of several kinds of event."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._helpers.common import DataError, check_integer
from .._helpers.types import Array, Seed
from .._models.multi_state.draws import random_states
from .._models.multi_state.graph import Graph, source_and_target
from .general import bracket, interval_censored, subjects, visit_schedule

_RATES = {"1->2": 0.3, "2->1": 0.2, "1->3": 0.05, "2->3": 0.25}
_PROGRESSIVE_RATES = {"1->2": 0.25, "1->3": 0.04, "2->3": 0.15}
_ERRORS = {"1->2": 0.05, "2->1": 0.15}


def multi_state(
    n: int = 200,
    *,
    rates: Mapping[str, float] | None = None,
    coef: Mapping[str, float] | None = None,
    exact: Sequence[object] | None = None,
    seed: Seed = None,
    **schedule: Any,
) -> pd.DataFrame:
    """A Markov process seen at visits. All begin in the first state at time 0.

    Parameters
    ----------
    n : int
        The number of subjects.
    rates : dict, optional
        The rate of each transition. By default subjects move both ways between states 1 and 2, and state 3 is
        absorbing.
    coef : dict, optional
        The log hazard ratio of treatment, by transition. By default it is -0.5 for "1->2".
    exact : list, optional
        The absorbing states whose entry is timed exactly, by default all.
    seed : int or Generator, optional
        The random seed. The same seed gives the same data.
    **schedule
        Passed to `visit_schedule`, whose `spacing` is 1 here.

    Returns
    -------
    DataFrame
        One row per visit: `id`, `time`, `state` and `treated`, which is 0 or 1.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> visits = bic.simulate.multi_state(100, rates={"1->2": 0.3, "2->3": 0.2}, seed=1)
    """
    if coef is None:
        coef = {"1->2": -0.5} if rates is None else {}
    if rates is None:
        rates = _RATES
    graph = Graph(rates, exact or (), {})
    timed = graph.absorbing & (graph.exact | (exact is None))
    rows = _true_visits(graph, rates, coef, timed, np.zeros(subjects(n), int), np.random.default_rng(seed), schedule)
    rows = rows[_before_the_end(rows, graph.absorbing)].reset_index(drop=True)
    return rows.assign(state=_written(graph)[rows["state"]])


def _true_visits(
    graph: Graph,
    rates: Mapping[str, float],
    coef: Mapping[str, float],
    timed: Array,
    first_states: Array,
    rng: np.random.Generator,
    schedule: dict[str, Any],
) -> pd.DataFrame:
    """Return the state's number at every planned visit. Entry into a `timed` state takes the next visit's place."""
    n = len(first_states)
    treated = rng.integers(2, size=n)
    schedule.setdefault("spacing", 1.0)
    times = np.sort(np.column_stack([np.zeros(n), visit_schedule(n, seed=rng, **schedule)]), axis=1)
    subject = np.nonzero(np.isfinite(times))[0]
    time = times[np.isfinite(times)]
    gaps = np.where(time > 0, np.diff(time, prepend=0), 0)
    log_ratios = np.outer(treated[subject], [coef.get(name, 0) for name in rates])
    row_rates = np.array(list(rates.values())) * np.exp(log_ratios)
    begins = np.where(time > 0, -1, first_states[subject])
    from .._models.multi_state.walk import walk  # loads Numba

    state, _, share, _ = walk(row_rates * gaps[:, None], begins, graph.source, graph.target, graph.exact, rng)
    recorded_time = np.where(timed[state], time - (1 - share) * gaps, time)
    return pd.DataFrame({"id": subject, "time": recorded_time, "state": state, "treated": treated[subject]})


def _before_the_end(rows: pd.DataFrame, final: Array) -> Array:
    """Return a mask of the rows that do not follow one in a `final` state."""
    return ~rows["id"].duplicated().to_numpy() | ~np.roll(final[rows["state"]], 1)


def _written(graph: Graph) -> Array:
    """Return the states as numbers if they all are, and otherwise as text."""
    return np.array(graph.names, int if all(name.isdigit() for name in graph.names) else object)


def misclassified_states(
    n: int = 300,
    *,
    rates: Mapping[str, float] | None = None,
    coef: Mapping[str, float] | None = None,
    errors: Mapping[str, float] | None = None,
    first_shares: Mapping[Any, float] | None = None,
    certain: float = 0.0,
    seed: Seed = None,
    **schedule: Any,
) -> pd.DataFrame:
    """A Markov process whose states are read with error at visits.

    An absorbing state that is not named in `errors` is timed exactly, and ends follow-up.

    Parameters
    ----------
    n : int
        The number of subjects.
    rates : dict, optional
        The rate of each transition. By default state 1 leads to 2, and both lead to 3.
    coef : dict, optional
        The log hazard ratio of treatment, by transition. By default it is -0.5 for "1->2".
    errors : dict, optional
        The probability of each error, from true state to reading. By default 0.05 for "1->2" and 0.15 for "2->1".
    first_shares : dict, optional
        The proportion of subjects who begin in each state. First readings may then be wrong too. By default all are
        known to begin in the first state.
    certain : float
        The share of readings that are made without error.
    seed : int or Generator, optional
        The random seed. The same seed gives the same data.
    **schedule
        Passed to `visit_schedule`, whose `spacing` is 1 here.

    Returns
    -------
    DataFrame
        One row per visit: `id`, `time`, the reading `state`, `treated`, `certain` (0 or 1) and the `true_state`.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> visits = bic.simulate.misclassified_states(100, errors={"2->1": 0.2}, seed=1)
    """
    if coef is None:
        coef = {"1->2": -0.5} if rates is None else {}
    rates = _PROGRESSIVE_RATES if rates is None else rates
    errors = _ERRORS if errors is None else errors
    graph = Graph(rates, (), {}, list(errors))
    matrix = np.eye(graph.size)
    for error, probability in errors.items():
        true, reading = (graph.number("errors", name) for name in source_and_target(error))
        matrix[true, reading] = probability
        matrix[true, true] -= probability
    shares = np.zeros(graph.size)
    for state, share in (first_shares or {graph.names[0]: 1}).items():
        shares[graph.number("first_shares", state)] = share
    if not (matrix.min() >= 0 and shares.min() >= 0 and np.isclose(shares.sum(), 1) and 0 <= certain <= 1):
        raise DataError(
            "errors, first_shares and certain take probabilities, such as 0.05 for 5%. One state's errors may add up "
            "to 1 at most, and first_shares must add up to 1."
        )
    rng = np.random.default_rng(seed)
    final = graph.absorbing & ~graph.confused
    rows = _true_visits(graph, rates, coef, final, rng.choice(graph.size, subjects(n), p=shares), rng, schedule)
    rows = rows[_before_the_end(rows, final)].reset_index(drop=True)
    true_state = rows["state"].to_numpy()
    exact = (rng.random(len(rows)) < certain) | (~rows["id"].duplicated().to_numpy() & (not first_shares))
    state = np.where(exact, true_state, random_states(matrix[true_state], rng))
    return rows.assign(state=_written(graph)[state], certain=exact.astype(int), true_state=_written(graph)[true_state])


def competing_risks(
    n: int = 200,
    *,
    shapes: Sequence[float] = (1.5, 1.0),
    scales: Sequence[float] = (1.5, 2.5),
    coef: Sequence[float] = (0.5, -0.5),
    unknown: float = 0.0,
    seed: Seed = None,
    **schedule: Any,
) -> pd.DataFrame:
    """Events of several causes, each with a Weibull hazard.

    Parameters
    ----------
    n : int
        The number of subjects.
    shapes, scales, coef : sequence of float
        For each cause, the Weibull shape and scale, and the log hazard ratio of treatment.
    unknown : float
        The share of events whose cause is left empty.
    seed : int or Generator, optional
        The random seed. The same seed gives the same data.
    **schedule
        Passed to `visit_schedule`.

    Returns
    -------
    DataFrame
        One row per subject: `left`, `right`, `cause` (1, 2, ..., or 0 if censored), `treated` and the `event_time`.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.simulate.competing_risks(100, unknown=0.1, seed=1)
    """
    rng = np.random.default_rng(seed)
    treated = rng.integers(2, size=subjects(n))
    baseline_hazards = rng.exponential(size=(n, len(shapes))) * np.exp(-np.outer(treated, coef))
    times = np.array(scales) * baseline_hazards ** (1 / np.array(shapes))
    left, right = bracket(times.min(axis=1), visit_schedule(n, seed=rng, **schedule))
    cause = np.where(np.isinf(right), 0, np.where(rng.random(n) < unknown, np.nan, times.argmin(axis=1) + 1))
    return pd.DataFrame(
        {"left": left, "right": right, "cause": cause, "treated": treated, "event_time": times.min(axis=1)}
    )


def with_cure(n: int = 300, *, cure: Sequence[float] = (-0.5, 0.7), seed: Seed = None, **options: Any) -> pd.DataFrame:
    """Data with a cure fraction. They are generated as by `interval_censored`, but with 12 visits.

    Parameters
    ----------
    n : int
        The number of subjects.
    cure : pair of float
        The log odds of cure for the untreated, and the log odds ratio of the first covariate.
    seed : int or Generator, optional
        The random seed. The same seed gives the same data.
    **options
        Passed to `interval_censored`.

    Returns
    -------
    DataFrame
        The columns of `interval_censored`, and `cured`. The `event_time` of the cured is infinite.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.simulate.with_cure(100, cure=(0, 1), seed=1)
    """
    rng = np.random.default_rng(seed)
    schedule = {name: options.pop(name) for name in ("spacing", "jitter", "missed", "dropout") if name in options}
    visits = visit_schedule(n, visits=options.pop("visits", 12), seed=rng, **schedule)
    data = interval_censored(n, seed=rng, **options)
    cured = rng.logistic(size=n) < cure[0] + cure[1] * data.iloc[:, 2]
    times = np.where(cured, np.inf, data["event_time"])
    left, right = bracket(times, visits)
    return data.assign(left=left, right=right, event_time=times, cured=cured)


def outbreak(
    n: int = 300,
    *,
    meanlog: float = 1.6,
    sdlog: float = 0.5,
    growth: float = 0.15,
    cutoff: float = 40.0,
    window: int = 4,
    seed: Seed = None,
) -> pd.DataFrame:
    """The cases seen so far in an outbreak that has grown since day 0, with log-normal delays.

    Parameters
    ----------
    n : int
        The number of cases seen.
    meanlog, sdlog : float
        The mean and standard deviation of the log delay.
    growth : float
        The exponential growth rate per day of the number of exposure windows that begin. Exposure is uniform within a
        window.
    cutoff : float
        The day by which a case's onset had to come.
    window : int
        The greatest width of an exposure window, in days. The least is 1.
    seed : int or Generator, optional
        The random seed. The same seed gives the same data.

    Returns
    -------
    DataFrame
        Exposure is in (`first`, `last`], and onset on the day (`left`, `right`]. `delay` is the true delay.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> cases = bic.simulate.outbreak(100, growth=0.1, seed=1)
    """
    if not (cutoff >= 1 and growth > 0 and sdlog > 0):
        raise DataError("cutoff must be at least 1, and growth and sdlog positive.")
    rng = np.random.default_rng(seed)
    batches = []
    for _ in range(1000):
        first = np.floor(cutoff + np.log1p(rng.random(subjects(n)) * np.expm1(-growth * cutoff)) / growth)
        width = rng.integers(1, check_integer("window", window, most=10_000) + 1, n)
        delay = rng.lognormal(meanlog, sdlog, n)
        right = np.ceil(first + width * rng.random(n) + delay)
        columns = {"first": first, "last": first + width, "left": right - 1, "right": right, "cutoff": np.floor(cutoff)}
        batches.append(pd.DataFrame(columns | {"delay": delay})[right <= cutoff])
        if sum(map(len, batches)) >= n:
            return pd.concat(batches, ignore_index=True)[:n]
    raise DataError("Hardly any onset comes by the cutoff. Make it later, or the delay shorter.")
