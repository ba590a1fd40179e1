"""What the nonparametric estimates and tests share: their groups, checks of weights and clusters, and printing."""

from __future__ import annotations

import html

import numpy as np
import pandas as pd

from .._data.cohort import Cohort
from .._data.formula.design import LEVELS_OF_A_NUMBER, categorical_columns, check_levels
from .._data.formula.parsing import expressions
from .._helpers.common import DataError, listing, warn
from .._helpers.formatting import count_text
from .._helpers.types import Array
from .limits import effective_clusters

_FEW_CLUSTERS = 5


def read_groups(cohort: Cohort) -> tuple[Array, list[str]]:
    """Subjects' groups: every combination of the columns on the right side."""
    names = cohort.covariates
    if odd := [
        text
        for text, _ in expressions(cohort.rights[0])
        if text not in names and text.replace("`", "") not in [f"C({n})" for n in names]
    ]:
        raise DataError(f"Groups are given by columns, and {odd[0]!r} is not one. Compute it as a column first.")
    if not names:
        return np.zeros(cohort.size, int), ["all"]
    for name in names:
        column = cohort.subjects.frame[name]
        number = check_levels(name, column)
        if (
            number > LEVELS_OF_A_NUMBER
            and column.dtype.kind in "iuf"
            and name not in categorical_columns(cohort.rights[0])
        ):
            warn(
                f"Each of the {number} values of {name!r} is taken as a group. If that is meant, write C({name}); "
                "for the effect of a measurement use ProportionalHazards."
            )
    grouped = cohort.subjects.frame.groupby(names, observed=True)
    levels = list(grouped.size().index)
    return grouped.ngroup().to_numpy(), levels if len(names) == 1 else [", ".join(map(str, key)) for key in levels]


def check_independence(cohort: Cohort, codes: Array, labels: list[str]) -> None:
    """Warn of sampling weights without clusters, and of groups with few clusters."""
    if cohort.clusters is None:
        if (cohort.weights % 1 != 0).any():
            warn(
                "Some weights are not whole numbers, and they are read as numbers of independent subjects. With "
                "sampling weights that makes confidence limits and p-values wrong. Pass cluster=<the column that "
                "identifies a subject>."
            )
        return
    cohort.notes.append(f"The independent units are the {cohort.clusters.max() + 1:,} of {cohort.cluster_name!r}.")
    sizes = [effective_clusters(cohort.weights[codes == k], cohort.clusters[codes == k]) for k in range(len(labels))]
    if few := [label for label, size in zip(labels, sizes, strict=True) if round(size, 1) < _FEW_CLUSTERS]:
        warn(
            f"There are too few clusters of {cohort.cluster_name!r} in group {listing(few)}: in effect "
            f"{min(sizes):.1f}, allowing for their sizes. With fewer than {_FEW_CLUSTERS}, confidence limits are "
            "unreliable and a test has little power. Consider a regression model with a random term."
        )


def note_earliest_entry(cohort: Cohort, codes: Array, labels: list[str]) -> None:
    """Say that under late entry each curve is conditional on its group's earliest entry."""
    earliest = [cohort.intervals.entry[codes == k].min() for k in range(len(labels))]
    if max(earliest) > 0:
        times = ", ".join(f"{time:g} in {label!r}" for time, label in zip(earliest, labels, strict=True))
        cohort.notes.append(f"Curves are conditional on no event by the earliest entry: {times}.")


class Printed:
    """How a nonparametric estimate shows itself."""

    n: float
    loglik: float
    converged: bool
    _cohort: Cohort

    @property
    def table(self) -> pd.DataFrame:
        """Where the estimate puts its mass."""
        raise NotImplementedError

    def _heading(self) -> str:
        state = "" if self.converged else " NOT CONVERGED."
        return " ".join(
            [f"NPMLE of {count_text(self.n)} subjects, log-likelihood {self.loglik:.4f}.{state}", *self._cohort.notes]
        )

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self.table.to_string(max_rows=40, index=False)}"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(self._heading())}</p>{self.table.to_html(max_rows=40, index=False)}"
