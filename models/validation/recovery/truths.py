"""What each prediction ought to be, counted from the unobserved times of a large population."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .lives import Array, Lives

WINDOW = 0.06
"""A hazard is the events over the time at risk, this far to either side of its time."""


def of_times(method: str, time: Array, start: float, row: Mapping[str, Any]) -> float:
    """For the times of those who are event-free at `start`."""
    match row.get("measure", row.get("statistic", method)):
        case "survival":
            return np.mean(time > row["time"])
        case "cumulative_hazard":
            return -np.log(np.mean(time > row["time"]))
        case "hazard":
            at_risk = time[time > row["time"] - WINDOW] - (row["time"] - WINDOW)
            return np.sum(at_risk < 2 * WINDOW) / np.minimum(at_risk, 2 * WINDOW).sum()
        case "rmst":
            return np.mean(np.minimum(time, row.get("horizon", row.get("time")))) - start
        case "cure_fraction":
            return np.mean(np.isinf(time))
        case "mean":
            return np.mean(time)
        case "sd":
            return np.std(time) if np.isfinite(time).all() else np.inf
        case "quantile":
            return np.quantile(time, row["q"], method="inverted_cdf")
        case percentile:
            return np.quantile(time, float(percentile.removesuffix("%")) / 100, method="inverted_cdf")


def _number(state: Any) -> int:
    return 0 if state == "event-free" else int(state)


def _of_states(method: str, lives: Lives, start: float, row: Mapping[str, Any]) -> float:
    state = _number(next(row[name] for name in ("state", "to_state", "cause") if name in row))
    if method == "time_in_state":
        edges = np.clip(lives.jumps, start, row["horizon"])
        return np.mean((np.diff(edges, append=row["horizon"]) * (lives.states == state)).sum(axis=1))
    if method == "mean_sojourn":
        return np.mean(np.where(lives.jumps > start, lives.jumps, np.inf).min(axis=1)) - start
    return np.mean(lives.state_at(row["time"]) == state)


def truth(method: str, lives: Lives, options: Mapping[str, Any], row: Mapping[str, Any], averaged: bool) -> float:
    """The value of one row of a prediction's frame.

    A process is in state 0 at `start`, unless a state is named. An average from time 0 leaves each subject in its
    own first state.
    """
    start = options.get("start", 0.0)
    if lives.jumps is not None:
        source = row["state"] if method == "mean_sojourn" else row.get("from_state", options.get("from_state"))
        if source is not None and _number(source) not in lives.states[:, :-1][np.isfinite(lives.jumps[:, 1:])]:
            return float(source == row["to_state"])  # nobody ever leaves it
        if source is not None or start > 0 or not averaged:
            lives = lives.take(lives.state_at(start) == _number(source or 0))
        if {"state", "to_state", "cause"} & set(row):
            return _of_states(method, lives, start, row)
    time = lives.times[options.get("of")]
    return of_times(method, time[time > start], start, row)
