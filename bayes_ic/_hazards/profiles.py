"""The covariates for which something is predicted."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import sparse

from .._data.responses.visits import Episodes
from .._helpers.common import TIE
from .._helpers.maths import ranges
from .._helpers.progress import with_progress
from .._helpers.types import Array

_BATCH_CELLS = 2_000_000
"""The cells of working memory that one batch of profiles may take."""
_ENOUGH_SEEN = 30
"""So many subjects, or half of the sample, may stand for those who are under observation at some time."""
ALL_RECRUITS = "all recruits"


@dataclass(frozen=True)
class Shift:
    """What is added to each row's linear predictor beside the terms. Any of the arrays may be None.

    `known` (rows,) is an offset. Latent values, which follow the parameters in `theta`, are taken from `places`
    (rows, values) and multiplied by `loads` of the same shape. Random effects come first, and those of a new group have
    the place -1. `drawn` (draws, rows) has values that differ from draw to draw.
    """

    known: Array | None = None
    places: Array | None = None
    loads: Array | None = None
    drawn: Array | None = None

    @property
    def fixed(self) -> list[Array]:
        """The arrays that are present and are the same for every draw."""
        return [array for array in (self.known, self.places, self.loads) if array is not None]

    @property
    def latent(self) -> tuple[Array, Array] | None:
        """The places and loads of the latent values, if there are any. A new group has a load of 0."""
        return None if self.places is None or self.loads is None else (self.places, self.loads * (self.places >= 0))

    def at(self, rows: Array) -> Shift:
        known, places, loads = (
            None if array is None else array[rows] for array in (self.known, self.places, self.loads)
        )
        return Shift(known, places, loads, None if self.drawn is None else self.drawn[:, rows])

    def placed(self, places: Array) -> Shift:
        """Return a copy that has these places in its first columns."""
        if self.places is None:
            return self
        return replace(self, places=np.hstack([places, self.places[:, places.shape[1] :]]))

    def values(self, thetas: Array) -> Array | float:
        """Return the sum of the shifts, which broadcasts to (draws, rows)."""
        parts = [array for array in (self.known, self.drawn) if array is not None]
        if (latent := self.latent) is not None:
            places, loads = latent
            if loads.any():
                parts.append((thetas[:, places] * loads).sum(axis=-1))
        return sum(parts)


@dataclass(frozen=True)
class FirstStates:
    """The number of each profile's first `state`, and the `time` at which it is seen. Both have shape (profiles,).

    A state that cannot be left has the number -1. If the true first states are `estimated`, these are their readings.
    """

    state: Array
    time: Array
    estimated: bool = False

    def take(self, chosen: Array) -> FirstStates:
        return replace(self, state=self.state[chosen], time=self.time[chosen])

    def averaged_from(self, start: float, weights: Array) -> tuple[FirstStates, Array, str | None]:
        """Return where an average from `start` begins its subjects, which of them are in it, and who those are.

        A state that is first seen after `start` is not the state at `start`. So if some are first seen later, the
        average is over the others. If those are too few, everybody starts in the commonest state of the earliest seen.
        Estimated shares of the first states pool all times of entry, so they do not describe the earlier subjects.
        """
        can_move = np.flatnonzero(self.state >= 0)
        seen_by_start = can_move[self.time[can_move] <= start * (1 + TIE)]
        if len(seen_by_start) == len(can_move):
            return self, can_move, None
        enough = min(_ENOUGH_SEEN, weights[can_move].sum() / 2)
        all_alike = start <= self.time.min() and np.ptp(self.state[can_move]) == 0
        if weights[seen_by_start].sum() >= enough and not (self.estimated or all_alike):
            return self, seen_by_start, f"those first seen by time {start:g}"
        by_time = can_move[np.argsort(self.time[can_move])]
        last_needed = by_time[np.searchsorted(weights[by_time].cumsum(), enough)]
        earliest = can_move[self.time[can_move] <= self.time[last_needed]]
        state = np.bincount(self.state[earliest], weights[earliest]).argmax()
        return FirstStates(np.full_like(self.state, state), np.full(len(self.time), start)), can_move, ALL_RECRUITS


@dataclass(frozen=True)
class Profiles:
    """The subjects, real or imagined, for whom a hazard is evaluated.

    A profile has one row, or under `paths` a row for each of its episodes. `covariates` holds each part's matrix,
    shaped (rows, the part's coefficients). `strata` and the `shifts` have an entry for each row.

    With `weights` (profiles,) the profiles are averaged. `units` (independent units, profiles) then takes their
    influences on the average to those of the subjects or clusters. Otherwise `labels` describes each profile.
    `population` says who is in an average, if that needs saying.
    """

    covariates: Mapping[str | None, Array]
    strata: Array
    paths: Episodes | None = None
    weights: Array | None = None
    labels: pd.DataFrame | None = None
    units: sparse.csr_array | None = None
    shifts: Mapping[str | None, Shift] = field(default_factory=dict)
    first_states: FirstStates | None = None
    population: str | None = None

    def __len__(self) -> int:
        return len(self.strata) if self.paths is None else int(self.paths.subject[-1]) + 1

    @functools.cached_property
    def first_rows(self) -> Array:
        """The first row of each profile."""
        return np.arange(len(self.strata)) if self.paths is None else np.flatnonzero(self.paths.first)

    @property
    def columns(self) -> list[Array]:
        """Every array in which two rows may differ."""
        shifts = [array for shift in self.shifts.values() for array in shift.fixed]
        return [*self.covariates.values(), self.strata, *shifts]

    def at(self, rows: Array) -> Profiles:
        """Return some rows, each as a profile of its own."""
        shifts = {part: shift.at(rows) for part, shift in self.shifts.items()}
        covariates = {part: _rows_of(matrix, rows) for part, matrix in self.covariates.items()}
        return Profiles(covariates, self.strata[rows], shifts=shifts)

    def with_effects_at(self, places: Array) -> Profiles:
        """Return a copy whose random effects are taken from other `places` in `theta`, shaped (profiles, effects)."""
        by_row = places if self.paths is None else places[self.paths.subject]
        return replace(self, shifts={part: shift.placed(by_row) for part, shift in self.shifts.items()})

    def in_new_groups(self, effects: int) -> Profiles:
        """Return a copy in which all the random effects are unknown."""
        return self.with_effects_at(np.full((len(self), effects), -1))

    def labelled(self, labels: pd.DataFrame | None) -> Profiles:
        return replace(self, labels=labels)

    def rows_of(self, chosen: Array) -> tuple[Array, Array]:
        """Return for every row of the chosen profiles its profile's position among them, and its row number."""
        ends = np.append(self.first_rows[1:], len(self.strata))
        return ranges(self.first_rows[chosen], ends[chosen])

    def take(self, chosen: Array) -> Profiles:
        """Return the chosen profiles, which may repeat, without their `labels`, `units` and `population`."""
        if self.paths is None:
            taken = self.at(chosen)
        else:
            owner, rows = self.rows_of(chosen)
            taken = replace(self.at(rows), paths=replace(self.paths.take(rows), subject=owner))
        return replace(
            taken,
            weights=None if self.weights is None else self.weights[chosen],
            first_states=None if self.first_states is None else self.first_states.take(chosen),
        )

    def batches(self, cost: int) -> Iterator[tuple[Array, Profiles]]:
        """Yield the positions and profiles of batches that fit in memory, if each row takes `cost` cells."""
        step = max(1, _BATCH_CELLS * len(self) // (cost * len(self.strata)))
        for first in with_progress(range(0, len(self), step), "Predicting"):
            chosen = np.arange(first, min(first + step, len(self)))
            yield chosen, self.take(chosen)

    def averaged(self, weights: Array, clusters: Array | None) -> Profiles:
        """Return the subjects' profiles with the weights for averaging them, and with identical ones merged."""
        subjects = np.arange(len(weights))
        merged = self
        distinct_number = subjects
        if self.paths is None:
            states = [] if self.first_states is None else [self.first_states.state, self.first_states.time]
            firsts, distinct_number = distinct_rows([*self.columns, *states])
            merged = self.take(firsts)
        if clusters is None:
            # A row of frequency w is w independent subjects, so its squared influence counts w times.
            units = sparse.csr_array((np.sqrt(weights), (subjects, distinct_number)))
        else:
            units = sparse.csr_array((weights, (clusters, distinct_number)))
        total = weights.sum()
        return replace(merged, weights=np.bincount(distinct_number, weights) / total, units=units / total)

    def binned(self, bins: Array) -> Profiles:
        """Return these averaged profiles, with those of one stratum and bin replaced by their mean."""
        assert self.weights is not None and self.units is not None
        keys = bins * (self.strata.max() + 1) + self.strata
        _, firsts, bin_of = np.unique(keys, return_index=True, return_inverse=True)
        members = sparse.csr_array((np.ones(len(bin_of)), (np.arange(len(bin_of)), bin_of)))
        weights = np.bincount(bin_of, self.weights)
        averaging = members.T * self.weights / weights[:, None]
        merged = self.at(firsts)
        shifts = dict(merged.shifts)
        for part, shift in self.shifts.items():
            if shift.known is not None:
                shifts[part] = replace(shifts[part], known=averaging @ shift.known)
        covariates = {part: averaging @ matrix for part, matrix in self.covariates.items()}
        return replace(merged, covariates=covariates, weights=weights, units=self.units @ members, shifts=shifts)


def _rows_of(matrix: Array, rows: Array) -> Array:
    """Return some rows of a matrix. One stored by column stays so, since products with it are then fastest."""
    return matrix.T.take(rows, axis=1).T if matrix.flags.f_contiguous else matrix[rows]


def distinct_rows(columns: Sequence[Array]) -> tuple[Array, Array]:
    """Return where each distinct row first occurs, in order, and for every row which of those it equals."""
    rows = pd.DataFrame(np.column_stack(columns))
    distinct_number = rows.groupby(list(rows), sort=False).ngroup().to_numpy()
    return np.unique(distinct_number, return_index=True)[1], distinct_number
