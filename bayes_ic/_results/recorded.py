"""What a study recorded, as an array with a row for each person, so that the data and their replicates compare.

A replicate of visits has as many rows as it happens to have, whereas a variable of PyMC has one shape. So a person's
rows are reduced to the interval that they give: from the last negative visit to the first positive one.
"""

from __future__ import annotations

import contextlib

import numpy as np
import pandas as pd

from .._data import recording
from .._data.recording import Records
from .._helpers.common import DataError, as_text
from .._helpers.types import Array
from .description import SurvivalDescription

_MOST_PERSONS = 200_000


def labelled(description: SurvivalDescription, name: str, values: Array, words: bool = True) -> Array:
    """Return an outcome with each state's label in place of its code, which is -1 where the state is unknown.

    Unless `words` are allowed, labels that are not numbers stay codes.
    """
    labels = list(getattr(description.outcomes, "labels", ()))
    if not labels or name != description.outcomes.name:
        return values
    with contextlib.suppress(ValueError):
        return np.array([*map(float, labels), np.nan])[values.astype(int)]
    return np.array([*labels, ""])[values.astype(int)] if words else values


def _bounds_of_visits(records: Records, entry: Array) -> dict[str, Array]:
    """Return each person's first positive visit, and the last negative one before it. `entry` has one for each."""
    time, status, person = records.values["time"], records.values["status"], records.person
    right = np.full(len(entry), np.inf)
    np.minimum.at(right, person[status == 1], time[status == 1])
    left = entry.astype(float)
    negative = (status == 0) & (time < right[person])
    np.maximum.at(left, person[negative], time[negative])
    return {"left": left, "right": right}


class Recorded:
    """The `values` of the data, shaped (persons, fields). `rows` has each person's subject.

    A subject with a frequency is that many persons, if the frequencies are whole numbers and not too large.
    """

    def __init__(self, description: SurvivalDescription) -> None:
        self._description = description
        self._cohort = cohort = description.cohort
        self.by_person = not (cohort.weights % 1).any() and cohort.weights.sum() <= max(_MOST_PERSONS, cohort.size)
        self.rows = cohort.expanded("A replicate") if self.by_person else np.arange(cohort.size)
        observed = self._observed()
        self.fields = list(observed)
        self.values = np.column_stack(list(observed.values())).astype(float)[self.rows]

    def _causes(self, cells: Array) -> Array:
        """Return causes as the data's numbers, or else numbered from 1 in alphabetical order. An empty one is NaN."""
        column = self._cohort.subjects.frame[self._cohort.response.columns["cause"]]
        if pd.api.types.is_numeric_dtype(column):
            return pd.to_numeric(pd.Series(cells)).to_numpy(float, na_value=np.nan)
        numbers = {name: k for k, name in enumerate(sorted(set(map(as_text, column.dropna()))), 1)}
        return np.array([np.nan if pd.isna(cell) else numbers[as_text(cell)] for cell in cells])

    def _observed(self) -> dict[str, Array]:
        """Return the fields of each subject."""
        cohort = self._cohort
        response = cohort.response
        outcomes = self._description.outcomes
        observed = outcomes.observed()
        if response.kind == "states":
            return {outcomes.name: labelled(self._description, outcomes.name, observed[outcomes.name], words=False)}
        if response.kind == "visits":
            subjects = recording.subjects_of_rows(cohort)
            times = cohort.source.times(response.columns["time"], response.columns.get("origin"))
            visits = {"time": times, "status": recording.flags(cohort.source, response, "status")}
            fields = _bounds_of_visits(
                Records(subjects, subjects, subjects, visits).take(subjects >= 0), observed["entry"]
            )
        elif response.kind == "current_status":
            fields = {"status": np.isfinite(observed["right"])}
        else:
            names = ("left", "right", "time", "dead") if response.kind == "illness_death" else ("left", "right")
            fields = {name: observed[name] for name in names}
        if "cause" in response.columns:
            fields["cause"] = self._causes(cohort.subjects.frame[response.columns["cause"]].to_numpy(object))
        return fields

    def _of_counts(self, records: Records) -> Array:
        """Return each person's status, from the number of positives in each row of the data."""
        source = self._cohort.positions[self.rows]
        rank = np.arange(len(source)) - np.searchsorted(source, source)
        return rank < records.values["status"][np.searchsorted(records.source, source)]

    def _replicate(self, theta: Array, rng: np.random.Generator) -> Array:
        cohort = self._cohort
        outcomes = self._description.outcomes
        if cohort.response.kind == "states":
            codes = outcomes.replicate(theta[None], rng, self.rows)[outcomes.name]
            return labelled(self._description, outcomes.name, codes, words=False).T
        if "total" in cohort.response.columns:
            return self._of_counts(outcomes.record(theta[None], rng, np.arange(cohort.size), None))[:, None]
        records = outcomes.record(theta[None], rng, self.rows, None)
        last = np.zeros(len(self.rows), int)  # each person's last record, since start-stop data have several
        np.maximum.at(last, records.person, np.arange(len(records.person)))
        fields = records.take(last).values
        if cohort.response.kind == "visits":
            fields |= _bounds_of_visits(records, cohort.outcome.entry[self.rows])
        if "cause" in fields:
            fields["cause"] = self._causes(fields["cause"])
        return np.column_stack([fields[name] for name in self.fields])

    def simulate(self, thetas: Array, rng: np.random.Generator) -> Array:
        """Return a replicate of `values` for each draw, as `replicate()` draws it."""
        if not self.by_person:
            raise DataError(
                f"A replicate treats each subject singly, so it needs whole-number weights that add up to at most "
                f"{_MOST_PERSONS:,}. Use the result's ppc()."
            )
        return np.array([self._replicate(theta, rng) for theta in thetas], float)
