"""Who is recruited, when they are seen, and the rows that are written down."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .lives import Array, Lives, Rng

Recruit = Callable[[Lives, Rng], Lives]
Record = Callable[[Lives, Rng], pd.DataFrame]


def _first_event(lives: Lives) -> Array:
    return lives.times.get("progression_free", lives.time)


def event_free(lives: Lives, rng: Rng) -> Lives:
    """All who reach their entry without an event. Where entry is at 0, that is everybody."""
    return lives.take(_first_event(lives) > lives.people["entry"].to_numpy())


def whole_groups(lives: Lives, rng: Rng) -> Lives:
    """Only groups in which nobody has had an event by entry."""
    free = lives.people["entry"] < _first_event(lives)
    return lives.take(free.groupby(lives.people["group"]).transform("all").to_numpy())


def quota(size: int) -> Recruit:
    """Each group recruits event-free subjects one by one until it has enough."""

    def recruit(lives: Lives, rng: Rng) -> Lives:
        free = event_free(lives, rng)
        return free.take(free.people.groupby("group").cumcount().to_numpy() < size)

    return recruit


def surveyed(lives: Lives, rng: Rng) -> Lives:
    """Of the event-free, those with an early event or in arm 1 are sampled more often. Weights have a mean of 1."""
    free = event_free(lives, rng)
    chance = 0.3 + 0.4 * (_first_event(free) < 0.8) + 0.3 * free.people["arm"].to_numpy()
    chosen = rng.random(len(chance)) < chance
    weight = 1 / chance / np.mean(1 / chance[chosen])
    return replace(free, people=free.people.assign(weight=weight)).take(chosen)


def by_cutoff(lives: Lives, rng: Rng) -> Lives:
    """Only events that happen by the cutoff are known of."""
    return lives.take(lives.time + lives.people["origin"].to_numpy() <= lives.people["cutoff"].to_numpy())


def schedule(lives: Lives, rng: Rng, visits: int = 6, gap: float = 0.35, jitter: float = 0.5) -> Array:
    """Each subject's visits after entry, (n, visits). Those that are missed or follow dropout are NaN."""
    gaps = gap * rng.uniform(1 - jitter, 1 + jitter, (len(lives.time), visits))
    held = lives.people["entry"].to_numpy()[:, None] + gaps.cumsum(axis=1)
    attended = (rng.random(held.shape) > 0.1) & (np.arange(visits) < rng.geometric(0.03, (len(held), 1)))
    attended[:, 0] = True
    return np.where(attended, held, np.nan)


def _bounds(lives: Lives, held: Array, time: Array) -> pd.DataFrame:
    left = np.where(held < time[:, None], held, lives.people["entry"].to_numpy()[:, None]).max(axis=1)
    return lives.people.assign(left=left, right=np.where(held >= time[:, None], held, np.inf).min(axis=1))


def intervals(exact: float = 0.0, **plan: float) -> Record:
    """The visits on either side of the event. A share of subjects report its exact time at the next visit."""

    def record(lives: Lives, rng: Rng) -> pd.DataFrame:
        rows = _bounds(lives, schedule(lives, rng, **plan), lives.time)
        timed = (rng.random(len(rows)) < exact) & np.isfinite(rows["right"])
        rows.loc[timed, "left"] = rows.loc[timed, "right"] = lives.time[timed]
        return rows.assign(seen=np.isfinite(rows["right"]).astype(int))

    return record


def counted(record: Record, by: Sequence[str]) -> Record:
    """Equal rows are written once, with their number."""
    return lambda lives, rng: record(lives, rng).groupby([*by, "left", "right"]).size().reset_index(name="count")


def followed(lives: Lives, rng: Rng) -> pd.DataFrame:
    """Exact times, until follow-up ends."""
    end = lives.people["entry"] + rng.uniform(0.5, 3, len(lives.time))
    return lives.people.assign(time=np.minimum(lives.time, end), event=(lives.time <= end).astype(int))


def periods(lives: Lives, rng: Rng) -> pd.DataFrame:
    """Exact times as start-stop rows: one for each period of 0.4 that a subject spent at risk."""
    rows = followed(lives, rng).merge(pd.DataFrame({"period": np.arange(12)}), how="cross")
    start = rows["entry"] + 0.4 * rows["period"]
    stop = np.minimum(start + 0.4, rows["time"])
    return rows.assign(start=start, stop=stop, event=rows["event"] * (stop == rows["time"]))[start < rows["time"]]


def examined_once(lives: Lives, rng: Rng) -> pd.DataFrame:
    age = rng.uniform(0.05, 2.5, len(lives.time))
    return lives.people.assign(age=age, positive=(lives.time <= age).astype(int))


def tested_in_batches(lives: Lives, rng: Rng) -> pd.DataFrame:
    """The numbers tested and positive in each arm, at each of ten ages."""
    age = 0.25 * rng.integers(1, 11, len(lives.time))
    rows = lives.people.assign(age=age, positive=lives.time <= age)
    return rows.groupby(["arm", "age"])["positive"].agg(positive="sum", tested="size").reset_index()


def _long(lives: Lives, times: Array, covariates_from: str, **columns: Array) -> pd.DataFrame:
    """A row for each time that is not NaN. `z` is the value after the row, or else the one that led up to it."""
    subject, visit = np.nonzero(~np.isnan(times))
    values = {name: column[subject, visit] for name, column in columns.items()}
    rows = lives.people.iloc[subject].assign(time=times[subject, visit], **values)
    switched = rows["time"] >= rows["switch"] if covariates_from == "previous_row" else rows["time"] > rows["switch"]
    return rows.assign(z=switched.astype(int)).sort_values(["id", "time"], ignore_index=True)


def visit_rows(covariates_from: str = "previous_row", **plan: float) -> Record:
    """A row at entry and at each visit up to the first positive one, and one without a status when `z` changes."""

    def record(lives: Lives, rng: Rng) -> pd.DataFrame:
        held = schedule(lives, rng, **plan)
        last = np.minimum(_bounds(lives, held, lives.time)["right"].to_numpy(), np.nanmax(held, axis=1))
        entry = lives.people["entry"].to_numpy()
        times = np.column_stack([lives.people["switch"], entry, held])
        times[(times > last[:, None]) | (times < entry[:, None])] = np.nan
        status = (times >= lives.time[:, None]).astype(float)
        status[:, 0] = np.nan
        return _long(lives, times, covariates_from, status=status)

    return record


def windows(lives: Lives, rng: Rng) -> pd.DataFrame:
    """On one calendar: the origin is known to a window, and the event to a fifth of a unit."""
    event = lives.people["origin"] + lives.time
    end = lives.people["last"] + 6
    left = np.minimum(np.floor(5 * event) / 5, end)
    return lives.people.assign(left=left, right=np.where(event > end, np.inf, left + 0.2))


def with_causes(unknown: float = 0.0, **plan: float) -> Record:
    """Intervals with the state that was entered as the cause, of which a share is lost."""

    def record(lives: Lives, rng: Rng) -> pd.DataFrame:
        rows = intervals(**plan)(lives, rng)
        known = np.isfinite(rows["right"]) & (rng.random(len(rows)) >= unknown)
        return rows.assign(cause=np.where(known, lives.states[:, 1].astype(str), None))

    return record


def illness_and_death(exact: float = 0.0) -> Record:
    """Illness is found at visits, or for a share of subjects when it begins. A register has deaths for longer."""

    def record(lives: Lives, rng: Rng) -> pd.DataFrame:
        death = lives.times["overall"]
        onset = np.where(lives.states[:, 1] == 1, lives.jumps[:, 1], np.inf)
        time = np.minimum(death, lives.people["entry"].to_numpy() + rng.uniform(1.5, 3, len(death)))
        held = schedule(lives, rng)
        rows = _bounds(lives, np.where(held < time[:, None], held, np.nan), onset)
        watched = rng.random(len(rows)) < exact
        rows.loc[watched, "left"] = np.minimum(onset, time)[watched]
        rows.loc[watched, "right"] = np.where(onset < time, onset, np.inf)[watched]
        return rows.assign(time=time, dead=(death == time).astype(int), ill=np.isfinite(rows["right"]).astype(int))

    return record


def panel(timed: Sequence[int] = (), vague: float = 0.0, covariates_from: str = "previous_row") -> Record:
    """The state at time 0 and at visits, one of which is at `switch`. State 2 absorbs.

    Each entry into a state of `timed` has a row, marked as `entered`. A share of the living are only known to be
    alive, which has the code 99.
    """

    def record(lives: Lives, rng: Rng) -> pd.DataFrame:
        held = np.column_stack([lives.people["switch"], schedule(lives, rng, gap=0.5)])
        end = np.nanmax(held, axis=1, keepdims=True)
        found = np.column_stack([lives.state_at(time) for time in np.nan_to_num(held).T])
        found = np.where((found != 2) & (rng.random(found.shape) < vague), 99, found)
        entries = np.where(np.isin(lives.states, timed) & (lives.jumps <= end), lives.jumps, np.nan)
        entries[:, 0] = 0
        times = np.hstack([entries, held])
        states = np.hstack([lives.states, found])
        times[times > np.where((states == 2) & ~np.isnan(times), times, np.inf).min(axis=1, keepdims=True)] = np.nan
        entered = np.hstack([entries > 0, np.zeros(held.shape)]).astype(int)
        return _long(lives, times, covariates_from, state=states, entered=entered)

    return record
