"""Every prediction as a labelled array of draws."""

from __future__ import annotations

import inspect
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._helpers.common import DataError, listing, warn
from ..._helpers.types import Array
from ..._inference.estimates import Laplace
from ..intervals.uncertainty import EachDraw, draw_limits
from .prediction import Layout, Prediction, predict
from .registry import PREDICTIONS, Predictions, Request

if TYPE_CHECKING:
    import xarray

_MOST_VALUES = 50_000_000
_MOST_GAP = 0.25
"""How far a quantile of the draws may lie from a confidence limit, as a share of the interval's width."""


class PredictionDraws(Predictions["xarray.DataArray"]):
    """A result's predictions, draw by draw. `fit.draws.survival(...)` takes the arguments of `fit.survival(...)`.

    Each gives an `xarray.DataArray` with the dimensions `chain`, `draw` and `row`, and then those of the prediction,
    such as `time`, `q` or `state`. The draws line up with `idata.posterior`. After `fit()` they come from the Laplace
    approximation. An average prediction treats the sample's covariates as fixed, so its draws leave out their sampling
    error.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
    >>> survival = fit.draws.survival({"treatment": ["RT", "RCT"]}, times=[12, 24])
    >>> survival.dims
    ('chain', 'draw', 'row', 'time')
    >>> number_needed_to_harm = 1 / (survival.sel(row=0) - survival.sel(row=1))
    >>> limits = number_needed_to_harm.quantile([0.025, 0.975], ["chain", "draw"])
    """

    def __init__(self, fit: Any) -> None:
        self._fit = fit

    def _predict(self, request: Request) -> xarray.DataArray:
        """After `fit()`, any random effects are drawn as well."""
        solution = self._fit._solution
        printed = predict(self._fit, request)
        check_draws(len(solution.thetas), len(printed.labels))
        draws = predict(self._fit, request, EachDraw(solution.with_latent))
        if isinstance(solution.estimate, Laplace):
            # An average over covariates has no column "row".
            averaged = "row" not in printed.labels and bool(solution.cohort.covariates + solution.cohort.strata_names)
            _warn_of_disagreement(request, printed, draws, averaged)
        array = _as_array(draws, solution.chains).rename(request.name)
        call = inspect.signature(getattr(self._fit, request.name)).bind(*request.arguments, **request.options)
        one_horizon = "horizon" in array.dims and np.ndim(call.arguments.get("horizon", 0)) == 0
        return array.squeeze("horizon") if one_horizon else array

    def __dir__(self) -> list[str]:
        return [name for name in PREDICTIONS if hasattr(getattr(self._fit, name, None), "as_object")]

    if not TYPE_CHECKING:  # a type checker would take this to mean that any name exists

        def __getattribute__(self, name: str) -> Any:
            if name in PREDICTIONS and not hasattr(self._fit, name):
                raise AttributeError(f"There are no draws of {name!r}. {self!r}")
            return super().__getattribute__(name)

    def __repr__(self) -> str:
        if not dir(self):
            return "This model predicts nothing. The draws of its coefficients are in idata.posterior."
        return f"This result has draws of {listing(dir(self), len(PREDICTIONS))}."


def _warn_of_disagreement(request: Request, printed: Prediction, draws: Prediction, averaged: bool) -> None:
    """Warn if the quantiles of Laplace draws are far from the confidence limits.

    The draws of an average leave out the sampling of the covariates, so they may lie well inside its limits.
    """
    level = request.options.get("level", 0.95)
    _, lower, upper = printed.values
    _, least, greatest = draw_limits(draws.values, level, "positive")
    with np.errstate(all="ignore"):
        beyond = np.stack([lower - least, greatest - upper]) / (upper - lower + 1e-9 * np.abs(upper))
    gaps = np.nan_to_num(beyond if averaged else np.abs(beyond)).max(axis=0)
    if (far := gaps > _MOST_GAP).any():
        worst = gaps.argmax()
        warn(
            f"In {far.sum():,} of {len(far):,} rows the draws of {request.name}() disagree with its limits. At worst, "
            f"{level:.0%} of them lie from {least[worst]:.4g} to {greatest[worst]:.4g}, and the limits are "
            f"{lower[worst]:.4g} and {upper[worst]:.4g}. The normal approximation is poor there, so use sample()."
        )


def check_draws(draws: int, rows: int) -> None:
    """Refuse draws of a prediction that would not fit in memory."""
    if rows * draws > _MOST_VALUES:
        raise DataError(
            f"{draws:,} draws of {rows:,} predictions pass the limit of {_MOST_VALUES:,} values. Ask for fewer rows "
            "or times at once."
        )


def _as_array(draws: Prediction, chains: int) -> xarray.DataArray:
    """Return a prediction's draws as an array. If it has no layout, each of its rows is a `row`."""
    import xarray

    layout = draws.layout or Layout(len(draws.labels), 1, ())
    by_profile = draws.values.reshape(chains, -1, layout.profiles, layout.length)
    values, along = _unstacked(by_profile, draws.labels.iloc[: layout.length], layout)
    labels = draws.labels.iloc[:: layout.length].drop(columns=list(along))
    coordinates: dict[str, Any] = {name: ("row", labels[name].to_numpy()) for name in labels}
    coordinates.setdefault("row", labels.index.to_flat_index().to_numpy() if layout.length == 1 else range(len(labels)))
    coordinates |= {"chain": np.arange(chains), "draw": np.arange(values.shape[1]), **along}
    return xarray.DataArray(values, coordinates, ("chain", "draw", "row", *along))


def _unstacked(values: Array, first_profile: pd.DataFrame, layout: Layout) -> tuple[Array, dict[str, Array]]:
    """Return the values with their last axis split into one for each of its columns, and the labels along those.

    A pair of states that the table leaves out is impossible, so its probability is 0.
    """
    if not layout.columns:
        return values[..., 0], {}
    outer, *inner = layout.columns
    codes = {name: pd.factorize(first_profile[name].to_numpy()) for name in inner}
    repeats = len(first_profile[inner].drop_duplicates()) if inner else 1
    along = {outer: first_profile[outer].to_numpy()[::repeats]} | {name: labels for name, (_, labels) in codes.items()}
    if not inner:
        return values, along
    split = np.zeros((*values.shape[:-1], *map(len, along.values())))
    places: Any = (..., np.arange(layout.length) // repeats, *(numbers for numbers, _ in codes.values()))
    split[places] = values
    return split, along
