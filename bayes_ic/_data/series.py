"""Joining an external time series to visit rows."""

from __future__ import annotations

import pandas as pd

from .._helpers.common import DataError, choose, listing
from .._helpers.types import Data
from .responses.visits import SOURCES
from .table import Table, as_frame


def join_series(
    visits: Data, series: Data, *, id: str, time: str, status: str, covariates_from: str, by: str | None = None
) -> pd.DataFrame:
    """Join an external series, such as daily pollution, to visit rows.

    Parameters
    ----------
    visits : frame
        The data, with one row per visit.
    series : frame
        One row for each time of the series. Every column except `time` and `by` is joined to the visits.
    id, status : str
        The columns of `visits` that hold the subject and the event status.
    time : str
        The column of times in both tables, as numbers or as dates.
    covariates_from : {"previous_row", "same_row"}
        Pass the same value to the model. With "previous_row", a value holds from its time onwards, and subjects are
        followed from their first row. With "same_row", a value holds over the gap that ends at its time. Subjects are
        then followed from the start of the series, so shorten the series or add a row at each subject's entry.
    by : str, optional
        A column of both tables, such as the site, if each of its values has its own series.

    Returns
    -------
    DataFrame
        The visits, with added rows. Each subject gets a row at every time of the series up to its last visit. The
        status is empty in those rows, since nobody was examined.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> visits, smog = {"id": [1, 1], "day": [0, 3], "ill": [0, 1]}, {"day": [0, 2], "smog": [31, 58]}
    >>> rows = bic.join_series(visits, smog, id="id", time="day", status="ill", covariates_from="previous_row")
    >>> rows["smog"].tolist()
    [31, 58, 58]
    """
    choose("covariates_from", covariates_from, SOURCES)
    visits = as_frame(visits)
    series = as_frame(series)
    keys = [time] if by is None else [time, by]
    Table.select(visits, [id, status, *keys]).refuse(visits[time].isna(), f"{time!r} is missing", "Give a time.")
    table = Table.select(series, keys)
    table.refuse(series.duplicated(keys), f"The series repeats a {time!r}", "Keep one value for each time.")
    table.refuse(series.isna().any(axis=1), "The series has a missing value", "Fill it in or remove the rows.")
    values = [name for name in series.columns if name not in keys]
    if clash := [name for name in values if name in visits.columns]:
        raise DataError(f"Both tables have a column {listing(clash)}. Rename one.")
    carried_forward = covariates_from == "previous_row"
    kind = "datetime64[us]" if visits[time].dtype.kind == "M" else float
    visits = visits.astype({time: kind})
    series = series.astype({time: kind}).sort_values(time)
    span = visits.groupby([id, *keys[1:]], observed=True)[time].agg(["min", "max"]).reset_index()
    unexamined = span.merge(series[keys], on=by, how="cross" if by is None else "inner")
    entered = (unexamined[time] > unexamined["min"]) | (not carried_forward)
    unexamined = unexamined.loc[entered & (unexamined[time] < unexamined["max"]), [id, *keys]]
    unexamined = unexamined[
        ~pd.MultiIndex.from_frame(unexamined[[id, time]]).isin(pd.MultiIndex.from_frame(visits[[id, time]]))
    ]
    direction = "backward" if carried_forward else "forward"
    visit_covariates = visits.drop(columns=[status, *keys[1:]]).sort_values(time)
    unexamined = pd.merge_asof(unexamined.sort_values(time), visit_covariates, on=time, by=id, direction=direction)
    joined = pd.concat([visits, unexamined], ignore_index=True).sort_values(time)
    joined = pd.merge_asof(joined, series, on=time, by=by, direction=direction)
    if joined[values].isna().any(axis=None):
        subjects = listing(joined.loc[joined[values].isna().any(axis=1), id].unique())
        raise DataError(f"The series does not cover the visits of subject {subjects}. Extend it.")
    return joined.sort_values([id, time], ignore_index=True)
