"""Trials in which the censoring depends on the event."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._helpers.common import DataError
from .._helpers.types import Array, Seed
from .._models.dependence.copulas import Copula, Frank
from .general import bracket, subjects

_SHAPE = 1.3
_SCALE = 20.0
_END = 24.0


def _by_arm(argument: str, value: float | Sequence[float], treated: Array) -> Array:
    """Each subject's value of an `argument` that is one number, or a pair for the controls and the treated."""
    values = np.array(value, float, ndmin=1)
    if values.shape not in ((1,), (2,)) or not (np.isfinite(values) & (values > 0)).all():
        raise DataError(f"{argument} must be a positive number, or one for the controls and one for the treated.")
    return np.broadcast_to(values, 2)[treated]


def informative_dropout(
    n: int = 300,
    *,
    effect: float = -0.5,
    copula: Copula | None = None,
    delta: float | Sequence[float] = 1.0,
    rate: float | Sequence[float] = (0.02, 0.035),
    seed: Seed = None,
) -> pd.DataFrame:
    """A trial of 24 months with a visit about every six, from which subjects drop out.

    On study, the cumulative hazard of the event is (t / 20)^1.3 exp(effect treated).

    Parameters
    ----------
    n : int
        The number of subjects.
    effect : float
        The on-study log hazard ratio of the treatment.
    copula : Gumbel, Frank, Clayton or Gaussian, optional
        The dependence between the event time and the time of leaving. By default there is none.
    delta : float or pair
        What multiplies the hazard after leaving. A pair is for the controls and the treated.
    rate : float or pair
        The monthly hazard of leaving.
    seed : int or Generator, optional
        The random seed. The same seed gives the same data.

    Returns
    -------
    DataFrame
        `left`, `right`, `treated`, `end`, a leaver's `dropout` and `next_visit`, and the latent `event_time`.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.simulate.informative_dropout(100, delta=(1, 3), seed=1)
    """
    copula = Frank(0) if copula is None else copula
    if not isinstance(copula, Copula) or copula._has_prior:
        raise DataError(f"copula must have a fixed tau, as Frank(0.25) has, and not be {copula!r}.")
    rng = np.random.default_rng(seed)
    treated = rng.integers(2, size=subjects(n))
    booked = np.arange(6, _END + 1, 6) + rng.uniform(-1, 1, (n, 4)) * [1, 1, 1, 0]
    of_leaving = rng.exponential(size=n)
    leaves = of_leaving / _by_arm("rate", rate, treated)
    baseline_at_event = copula._invert(rng.random(n), of_leaving) * np.exp(-effect * treated)
    after_leaving = np.maximum(baseline_at_event - (leaves / _SCALE) ** _SHAPE, 0)
    baseline_at_event -= after_leaving * (1 - 1 / _by_arm("delta", delta, treated))
    time = _SCALE * baseline_at_event ** (1 / _SHAPE)
    left, right = bracket(time, np.where(booked < leaves[:, None], booked, np.nan))
    gone = np.isinf(right) & (leaves < _END)
    return pd.DataFrame(
        {
            "left": left,
            "right": right,
            "treated": treated,
            "end": _END,
            "dropout": np.where(gone, leaves, np.nan),
            "next_visit": np.where(gone, bracket(leaves, booked)[1], np.nan),
            "event_time": time,
        }
    )
