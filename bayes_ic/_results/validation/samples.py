"""The subjects on whom predictions are scored."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._data.cohort import Cohort
from ..._data.formula.design import categorical_columns
from ..._data.formula.parsing import split_sides
from ..._data.table import CODED, Table, as_frame
from ..._helpers.types import Array, Data, Rows
from ..description import Description

Records = Any
"""What was seen of each subject: a frozen dataclass of arrays shaped (subjects,), such as `Intervals`."""


def take(records: Records, rows: Rows) -> Records:
    """Return the records of some subjects."""
    return replace(records, **{name: column[rows] for name, column in vars(records).items()})


def same_records(one: Records, other: Records) -> bool:
    """Return whether two sets of records have the same subjects, and agree in all that both hold."""
    pairs = [(getattr(one, name), getattr(other, name)) for name in vars(one).keys() & vars(other)]
    return len(one.left) == len(other.left) and all(
        np.allclose(first, second, rtol=1e-7, atol=0) if first.dtype.kind == "f" else np.array_equal(first, second)
        for first, second in pairs
    )


@dataclass(frozen=True)
class Sample:
    """Subjects with their `records`, and the `table` of their covariates.

    The arrays have shape (subjects,). `weights` are frequencies. `units` numbers the independent clusters or groups,
    and is None if the subjects are independent. `folds` numbers the sets of subjects that one fit predicted.
    """

    table: Table
    records: Records
    weights: Array
    units: Array | None
    folds: Array

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def frame(self) -> pd.DataFrame:
        """The covariates, indexed by the subjects' labels."""
        return self.table.frame.set_axis(self.table.labels)

    def take(self, rows: Array) -> Sample:
        units = None if self.units is None else self.units[rows]
        return Sample(self.table.take(rows), take(self.records, rows), self.weights[rows], units, self.folds[rows])


def source_frame(cohort: Cohort) -> pd.DataFrame:
    """Return the columns that a model uses, as they were given."""
    frame = cohort.source.frame.set_axis(cohort.source.labels)
    frame.attrs = {CODED: cohort.source.codes}
    return frame


def read_cohort(description: Description, data: Data, other_columns: Sequence[str]) -> Cohort:
    """Return new data as a cohort, with the checks that the model's own data passed.

    The formula's terms are not built anew, so a covariate may be constant. The columns of random terms may be absent.
    """
    fitted = description.cohort
    frame = as_frame(data)
    groups = [name for groups in fitted.groups for name in groups.term.columns if name in frame.columns]
    categories = set(groups).union(*map(categorical_columns, fitted.rights))
    terms = [f"C(`{name}`)" if name in categories else f"`{name}`" for name in [*fitted.covariates, *groups]]
    return Cohort(
        f"{split_sides(description.formula)[0]} ~ {' + '.join(terms) or '1'}",
        frame,
        user=description.name,
        responses=[fitted.response.kind],
        other_columns=other_columns,
        changing_covariates=True,
        causes=True,
        windows=True,
        **description.specification.data_keywords,
    )


def groupings(fitted: Cohort, cohort: Cohort) -> list[Array]:
    """Return the codes of a cohort's subjects in the clusters, and in the groups of each random term."""
    frame = cohort.subjects.frame
    columns = [list(groups.term.columns) for groups in fitted.groups if set(groups.term.columns) <= set(frame)]
    codes = [frame.groupby(names, observed=True, sort=False).ngroup().to_numpy() for names in columns]
    return codes if cohort.clusters is None else [*codes, cohort.clusters]


def independent_units(fitted: Cohort, cohort: Cohort) -> Array | None:
    """Return the coarsest grouping that has several groups. Scores in a single group describe that group alone."""
    return min((codes for codes in groupings(fitted, cohort) if codes.max() > 0), key=np.max, default=None)
