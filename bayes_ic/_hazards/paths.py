"""New data that give covariates along a path in time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._data.cohort import Cohort
from .._data.formula.covariates import new_rows
from .._data.responses.intervals import check_time
from .._data.responses.visits import Episodes, VisitRows
from .._data.table import Table


def read_paths(cohort: Cohort, frame: pd.DataFrame, predictors: Sequence[str]) -> tuple[Table, Episodes, pd.Index]:
    """The rows, the episodes over which each holds by the model's `covariates_from`, and each path's identifier."""
    names = cohort.response.columns
    if names["id"] not in frame.columns:
        frame = frame.assign(**{names["id"]: 0})
    origin = names["origin"] if names.get("origin") in frame.columns else None
    needed = [names["id"], names["time"], *([origin] if origin else []), *predictors]
    table, _ = new_rows(frame, needed, cohort.optional)
    times = table.times(names["time"], origin)
    check_time(table, names["time"], times)
    rows = VisitRows(table, names["id"], names["time"], times)
    for name in cohort.strata_names:
        rows.refuse(rows.varies(table.frame[name]), "The stratum changes", "Keep it constant along a path.")
    if cohort.covariates_from == "same_row":
        return table, Episodes(rows.subject, np.roll(rows.time, 1), rows.time, rows.order), rows.ids
    return table, Episodes(rows.subject, rows.time, np.roll(rows.time, -1), rows.order), rows.ids
