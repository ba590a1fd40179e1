"""The illness-death response, and making it from one-row-per-visit states."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._helpers.common import DataError, listing, warn
from ..._helpers.types import Array, Data, Rows
from ..formula.parsing import Response
from ..table import Table, as_frame
from .intervals import check_time, read_entry, settle_ties, warn_of_codes
from .statuses import read_flags
from .visits import VisitRows


@dataclass(frozen=True)
class Histories:
    """What was seen of each subject's illness and death. Every array has shape (subjects,).

    A subject was healthy at `entry` and at `left`, and ill by `right`, which is infinite if illness was never seen.
    `time` is that of death if `dead`, and otherwise that of the last contact.
    """

    left: Array
    right: Array
    time: Array
    dead: Array
    entry: Array

    @property
    def ill(self) -> Array:
        return np.isfinite(self.right)

    @property
    def event(self) -> Array:
        return self.ill | self.dead

    @property
    def exact(self) -> Array:
        return self.left == self.right

    @property
    def healthy(self) -> Array:
        """A mask of those known to be healthy until death or last contact."""
        return ~self.ill & (self.left == self.time)

    @property
    def unknown(self) -> Array:
        """A mask of those who may have fallen ill unseen, between their last visit and death or last contact."""
        return ~self.ill & (self.left < self.time)

    def take(self, rows: Rows) -> Histories:
        return Histories(*(column[rows] for column in vars(self).values()))

    def counts(self, weights: Array) -> dict[str, float]:
        """The weighted number of subjects with each kind of history, for a printed summary."""
        kinds = {
            "ill at an exact time": self.exact,
            "ill in an interval": self.ill & ~self.exact,
            "healthy to the end": self.healthy,
            "status unknown at the end": self.unknown,
            "deaths in all": self.dead,
        }
        return {name: float(weights @ mask) for name, mask in kinds.items()}


def read_histories(table: Table, response: Response, entry_name: str | None) -> Histories:
    """Read and check an `illness_death` response."""
    names = response.columns
    left_name = names["left"]
    right_name = names["right"]
    time_name = names["time"]
    left, right, time, entry = settle_ties(
        *(table.times(name, names.get("origin")) for name in (left_name, right_name, time_name)),
        read_entry(table, response, entry_name),
    )
    if "ill" in names:
        ill = read_flags(table, response, "ill") == 1
        table.refuse(
            ill & ~np.isfinite(right), f"{names['ill']!r} is set but {right_name!r} is empty", "Give the time."
        )
        right = np.where(ill, right, np.inf)
    elif np.isfinite(right).all():
        warn(
            f"No {right_name!r} is empty, so every subject is read as having fallen ill. If the healthy repeat "
            f"{left_name!r} there, add ill=<column> to the response to mark the rows whose {right_name!r} "
            "counts."
        )
    check_time(table, time_name, time)
    check_time(table, left_name, left, required=False)
    check_time(table, right_name, right, required=False)
    left = np.where(np.isnan(left) | np.isneginf(left), 0.0, left)
    right = np.where(np.isnan(right), np.inf, right)
    warn_of_codes(table, right_name, right, left)
    dead = read_flags(table, response, "dead") == 1
    _check_order(table, response, Histories(left, right, time, dead, entry))
    return Histories(np.maximum(left, entry), right, time, dead, entry)


def _check_order(table: Table, response: Response, histories: Histories) -> None:
    """Refuse rows whose times of entry, health, illness and death are in an impossible order."""
    left_name = response.columns["left"]
    right_name = response.columns["right"]
    time_name = response.columns["time"]
    if "ill" not in response.columns:
        table.refuse(
            (histories.right == histories.entry) & histories.exact,
            f"{right_name!r} is not after entry",
            f"If the healthy repeat {left_name!r} there, add ill=<column> to the response to mark the rows whose "
            f"{right_name!r} counts.",
        )
    if_never_ill = f"If illness was never seen, leave {right_name!r} empty."
    table.refuse(
        histories.left > histories.right,
        f"Last seen healthy ({left_name!r}) is after first seen ill ({right_name!r})",
        if_never_ill,
    )
    table.refuse(
        histories.left > histories.time,
        f"Last seen healthy ({left_name!r}) is after death or last contact ({time_name!r})",
        "Correct the times.",
    )
    table.refuse(
        histories.ill & (histories.right > histories.time),
        f"First seen ill ({right_name!r}) is after {time_name!r}",
        if_never_ill,
    )
    table.refuse(
        histories.right <= histories.entry,
        f"{right_name!r} is not after entry",
        "Subjects must be healthy at entry: remove the rows.",
    )
    table.refuse(
        (histories.time < histories.entry) | (histories.dead & (histories.time == histories.entry)),
        f"{time_name!r} is not after entry",
        "Correct or remove the rows.",
    )


def _state_masks(column: pd.Series, meanings: list[object]) -> list[pd.Series]:
    """For each meaning, a mask of the rows that hold its value or one of its values.

    Text that matches no value exactly may match one in another letter case.
    """

    def folded(value: object) -> object:
        return value.strip().casefold() if isinstance(value, str) else value

    options = [list(v) if isinstance(v, Sequence | set) and not isinstance(v, str) else [v] for v in meanings]
    exact = [column.isin(values) for values in options]
    unmatched = ~np.any(exact, axis=0)
    if not unmatched.any():
        return exact
    words = column.astype(object).map(folded)
    return [
        mask | (words.isin([folded(value) for value in values]) & unmatched)
        for mask, values in zip(exact, options, strict=True)
    ]


def _history_columns(rows: VisitRows, is_healthy: Array, is_ill: Array, is_dead: Array) -> dict[str, Array]:
    """Each subject's `left`, `right`, `time`, `dead` and `entry`, from masks of the states of its sorted visits."""
    right = rows.earliest(is_ill)
    death = rows.earliest(is_dead)
    at_origin = (
        "The model starts from health. If they were healthy at the origin, as at randomisation in a trial, add that "
        "visit. Remove only those who may have been ill already."
    )
    rows.refuse(rows.first & is_ill, "The first visit is not healthy but already ill", at_origin)
    rows.refuse(rows.first & ~is_healthy, "The first visit is not healthy", at_origin)
    rows.refuse(rows.time > death[rows.subject], "A visit follows death", "Correct the times or the states.")
    if (recovered := is_healthy & (rows.time > right[rows.subject])).any():
        warn(
            f"A healthy visit follows an ill one for subject ({rows.id_name!r}) "
            f"{listing(rows.ids[np.unique(rows.subject[recovered])])}. The model has no recovery, so they stay ill "
            "from the first ill visit."
        )
        is_healthy = is_healthy & ~recovered
    entry = rows.time[rows.first]
    return {
        "left": rows.latest(is_healthy, entry),
        "right": np.where(np.isfinite(right), right, np.nan),
        "time": rows.latest(np.ones(len(rows.time), bool), entry),
        "dead": np.isfinite(death).astype(int),
        "entry": entry,
    }


def from_states(
    data: Data,
    *,
    id: str,
    time: str,
    state: str,
    healthy: object,
    ill: object,
    dead: object,
    alive: object = (),
    origin: str | None = None,
) -> pd.DataFrame:
    """Turn one row per visit (msm's layout) into one row per subject for `illness_death`.

    The time of death is taken as exact. A subject who was not seen ill before death has an unknown illness status at
    death. A subject who was seen ill stays ill whatever later visits say, as progression is defined in trials. A visit
    may fall on the day of death.

    Parameters
    ----------
    data : frame
        The data, with one row per visit.
    id, time, state : str
        The columns that hold the subject, the time of the visit and the state.
    healthy, ill, dead : value or list
        The values of `state` that mean healthy, ill and dead. Letter case is ignored.
    alive : value or list, optional
        The values that mean alive, with unknown illness status.
    origin : str, optional
        The column of each subject's time origin. Dates are converted to days since the origin.

    Returns
    -------
    DataFrame
        `left`, `right`, `time`, `dead`, `entry` (the first visit), and every other column as it was at the first visit.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> visits = bic.datasets.heart_transplant(visits=True)
    >>> len(bic.from_states(visits, id="id", time="years", state="state", healthy=1, ill=[2, 3], dead=4))
    622
    """
    frame = as_frame(data)
    table = Table.select(frame, [id, time, state] + ([] if origin is None else [origin]))
    if origin is None and table.frame[time].dtype.kind not in "iuf" and table.dates(time) is not None:
        raise DataError(f"Column {time!r} holds dates. Pass origin=<column of start dates>.")
    (times,) = settle_ties(table.times(time, origin))
    check_time(table, time, times)
    masks = _state_masks(table.frame[state], [healthy, ill, dead, alive])
    table.refuse(
        np.sum(masks, axis=0) != 1,
        f"Column {state!r} has a value that is not exactly one of healthy, ill, dead and alive",
        "List each state under one of those arguments.",
    )
    rows = VisitRows(table, id, time, times, masks[2].to_numpy())
    is_healthy, is_ill, is_dead, _ = (mask.to_numpy()[rows.order] for mask in masks)
    histories = _history_columns(rows, is_healthy, is_ill, is_dead)
    subjects = frame.iloc[rows.order[rows.first]].drop(columns=[time, state]).reset_index(drop=True)
    if clash := [name for name in histories if name in subjects.columns]:
        raise DataError(f"The result has its own column {listing(clash)}. Rename that column of the data.")
    return pd.concat([subjects[[id]], pd.DataFrame(histories), subjects.drop(columns=id)], axis=1)
