"""Real data sets. Their credits and licences are in the README beside this file."""

from __future__ import annotations

from importlib import resources as _resources

import numpy as _np
import pandas as _pd

from .._data.responses.histories import from_states as _from_states

__all__ = ["ascites", "breast_cosmesis", "heart_transplant"]


def _read(name: str) -> _pd.DataFrame:
    with (_resources.files(__name__) / name).open("rb") as file:
        return _pd.read_csv(file)


def breast_cosmesis() -> _pd.DataFrame:
    """Months to breast retraction in 94 women treated for breast cancer (Finkelstein and Wolfe, 1985).

    Returns
    -------
    DataFrame
        `left` and `right` bound the time, and `right` is infinite if retraction was never seen. `treatment` is
        radiotherapy alone ("RT", the reference) or with chemotherapy ("RCT").

    Examples
    --------
    >>> import bayes_ic as bic
    >>> bic.datasets.breast_cosmesis().shape
    (94, 3)
    """
    data = _read("breast_cosmesis.csv").astype({"left": float})
    return data.assign(treatment=_pd.Categorical(data["treatment"], ["RT", "RCT"]))


def heart_transplant(*, visits: bool = False) -> _pd.DataFrame:
    """Years to cardiac allograft vasculopathy and death in 622 heart recipients (Sharples et al., 2003).

    Parameters
    ----------
    visits : bool
        Whether to give one row per examination. Its `state` is the worst grade so far, from 1 (none) to 3 (severe), or
        4 for death.

    Returns
    -------
    DataFrame
        By default one row per patient, for `illness_death(left, right, time, dead)`, with the recipient's `age` and
        `sex` (1 is female) and the donor's age `dage`. A patient is ill from the first angiogram that shows any
        disease.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> len(bic.datasets.heart_transplant())
    622
    """
    rows = _read("cav.csv").drop(columns="state").rename(columns={"PTNUM": "id", "statemax": "state"})
    if visits:
        return rows
    return _from_states(rows, id="id", time="years", state="state", healthy=1, ill=[2, 3], dead=4).drop(columns="entry")


def ascites() -> _pd.DataFrame:
    """Visits until the first ascites in patients with primary biliary cirrhosis (Murtaugh et al., 1994).

    Of the trial's 312 patients, these are the ones who were free of ascites at entry and assessed again.

    Returns
    -------
    DataFrame
        One row per visit, from day 0 on, for `visits(id, day, ascites)` with `covariates_from="previous_row"`.
        `ascites` is empty where it was not assessed. `logbili` (log mg/dl) and `albumin` (g/dl) were measured at the
        visit; `age`, `sex` and `treated` (D-penicillamine) at entry.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> bic.datasets.ascites()["id"].nunique()
    270
    """
    rows = _read("pbcseq.csv")
    positive = rows["ascites"].eq(1)
    rows = rows[positive.groupby(rows["id"]).cumsum() - positive == 0]
    assessed = rows["ascites"].notna().groupby(rows["id"]).transform("sum")
    rows = rows[assessed > 1].assign(logbili=lambda d: _np.log(d["bili"]), treated=lambda d: d["trt"])
    return rows[["id", "day", "ascites", "logbili", "albumin", "age", "sex", "treated"]].reset_index(drop=True)
