"""Covariates as a model uses them: checked, centred, and replayed on new rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import optimize

from ..._helpers.common import DataError, listing
from ..._helpers.types import Array, Data
from ..table import Table, as_frame
from .design import Design, centre_and_spread, check_rank


class Covariates:
    """A design of full rank, centred on its weighted means.

    `matrix` has shape (rows, coefficients). `centre` has each column's mean and `spread` a typical contrast in it, both
    of shape (coefficients,). `groups` has the names of the columns that each term of the formula made.
    """

    def __init__(self, design: Design, weights: Array, strata: Array) -> None:
        check_rank(design.matrix, design.names, strata)
        self.design = design
        self.names = design.names
        self.groups = design.terms
        self.centre, self.spread = centre_and_spread(design.matrix, weights)
        self.matrix = design.matrix - self.centre

    @property
    def index(self) -> pd.Index:
        return pd.Index(self.names, name="term", dtype=object)

    def encode(self, table: Table | None) -> Array:
        """The centred design matrix of new rows, or of the fitted ones for None."""
        return self.matrix if table is None else self.design.replay(table) - self.centre


def new_rows(newdata: Data, columns: Sequence[str], optional: Sequence[str] = ()) -> tuple[Table, pd.DataFrame]:
    """The needed columns of new data, and the columns that label their predictions."""
    frame = as_frame(newdata)
    if not len(frame):
        raise DataError("The new data have no rows. Leave them out for the average over the sample.")
    if absent := [name for name in columns if name not in frame.columns]:
        raise DataError(
            f"There is no column {absent[0]!r} in the new data, which need every covariate: {listing(columns, 20)}. "
            "To set one and average over the others, use contrast() or plot(by=)."
        )
    table = Table.select(frame, [*columns, *(name for name in optional if name in frame.columns)])
    labels = table.frame.drop(columns="row", errors="ignore")
    labels.insert(0, "row", frame.index.to_flat_index())
    return table, labels


def separating_terms(matrix: Array, strata: Array, right_censored: Array, left_censored: Array) -> Array:
    """A mask of the columns that separate the data, so that their maximum likelihood estimates are infinite.

    The likelihood rises for ever along a combination of columns that lowers the risk of right-censored rows, raises
    that of left-censored rows, and leaves all other rows as they are, up to a constant in each stratum.
    """
    design = np.hstack([matrix, np.eye(strata.max() + 1)[strata]])
    other_rows = design[~right_censored & ~left_censored]
    values, vectors = np.linalg.eigh(other_rows.T @ other_rows)
    null_space = vectors[:, values <= 1e-12 * values[-1]]
    # For each direction that leaves the other rows alone, how far it moves each censored row the favourable way.
    gains = np.vstack([-design[right_censored], design[left_censored]]) @ null_space
    if not gains.size:
        return np.zeros(matrix.shape[1], bool)
    gains = np.unique(gains.round(10), axis=0)
    # The linear programme maximises the total gain, with no row losing. A total of 0 means that nothing separates.
    programme = optimize.linprog(-gains.sum(axis=0), -gains, np.zeros(len(gains)), bounds=(-1, 1))
    if not programme.success or programme.fun > -1e-4:
        return np.zeros(matrix.shape[1], bool)
    return np.abs(null_space @ programme.x)[: matrix.shape[1]] > 1e-4
