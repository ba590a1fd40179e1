"""Every prediction as a labelled array of draws.

No prediction is written twice. Its own method runs on a copy of the result whose uncertainty is `EachDraw`, and the
table that comes back holds an array of draws in each cell. A method has draws if it is named in `PREDICTIONS`, takes
its limits from a `Predictor` or from the solution's uncertainty, and makes its table with `tidy` or `limit_columns`.
"""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from ..._helpers.common import DataError, listing
from ..._helpers.types import Array
from ..._helpers.warning_filters import ignoring
from ..description import Description
from ..intervals.uncertainty import EachDraw, Uncertainty
from ..solution import Solution
from .predictor import LIMITS, Axis

if TYPE_CHECKING:
    import xarray

PREDICTIONS = (
    "survival",
    "hazard",
    "cumulative_hazard",
    "quantile",
    "rmst",
    "time_lost",
    "time_summary",
    "contrast",
    "cumulative_incidence",
    "occupation",
    "transition_probabilities",
    "time_in_state",
    "mean_sojourn",
    "unseen_illness",
    "cure_fraction",
    "prevalent_fraction",
    "time_effect",
)
_MOST_VALUES = 50_000_000


class Result(Protocol):
    """The result of any `fit()` or `sample()`."""

    _solution: Any


class PredictionDraws:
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

    def __init__(self, fit: Result) -> None:
        self._fit = fit

    def __dir__(self) -> list[str]:
        methods = {name: getattr(self._fit, name) for name in PREDICTIONS if hasattr(self._fit, name)}
        return [name for name, method in methods.items() if not str(method.__doc__).startswith("Not available")]

    def __getattr__(self, name: str) -> Callable[..., xarray.DataArray]:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in PREDICTIONS or not hasattr(self._fit, name):
            raise AttributeError(f"There are no draws of {name!r}. {self!r}")

        def draws(*arguments: Any, **options: Any) -> xarray.DataArray:
            return _draws(self._fit, name, arguments, options)

        draws.__doc__ = f"The draws of `{name}`, with the same arguments, as an `xarray.DataArray`."
        vars(draws)["__signature__"] = inspect.signature(getattr(self._fit, name)).replace(
            return_annotation="xarray.DataArray"
        )
        return draws

    def __repr__(self) -> str:
        if not dir(self):
            return "This model predicts nothing. The draws of its coefficients are in idata.posterior."
        return f"This result has draws of {listing(dir(self), len(PREDICTIONS))}."


class _SolutionByDraw(Solution[Description]):
    """A solution whose predictions are made for each of some draws."""

    def __init__(self, solution: Solution[Description], draws: EachDraw) -> None:
        vars(self).update(vars(solution), uncertainty=draws, _remembered={})

    def uncertainty_at(self, level: float) -> Uncertainty:
        return self.uncertainty


def check_draws(draws: int, rows: int) -> None:
    """Refuse draws of a prediction that would not fit in memory."""
    if rows * draws > _MOST_VALUES:
        raise DataError(
            f"{draws:,} draws of {rows:,} predictions pass the limit of {_MOST_VALUES:,} values. Ask for fewer rows "
            "or times at once."
        )


def table_of_draws(
    fit: Result, name: str, arguments: tuple[Any, ...], options: dict[str, Any], draws: EachDraw
) -> pd.DataFrame:
    """Return a prediction's table with an array of draws in each cell of `estimate`.

    It gives no warnings. The caller makes the ordinary prediction first, whose warnings are about the estimate.
    """
    by_draw = copy.copy(fit)
    by_draw._solution = _SolutionByDraw(fit._solution, draws)
    with ignoring(UserWarning):
        table = getattr(by_draw, name)(*arguments, **options)
    if any(np.shape(cell) != (len(draws.thetas),) for cell in table["estimate"]):
        raise DataError(f"This model's {name}() is not made from draws of its parameters, so it has no draws.")
    return table


def _draws(fit: Result, name: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> xarray.DataArray:
    """Return the labelled draws of one prediction. After `fit()`, any random effects are drawn as well."""
    solution = fit._solution
    check_draws(len(solution.thetas), len(getattr(fit, name)(*arguments, **options)))
    thetas = solution.with_latent
    array = _labelled(table_of_draws(fit, name, arguments, options, EachDraw(thetas)), solution.chains).rename(name)
    horizon = inspect.signature(getattr(fit, name)).bind(*arguments, **options).arguments.get("horizon", 0)
    return array.squeeze("horizon") if "horizon" in array.dims and np.ndim(horizon) == 0 else array


def _labelled(table: pd.DataFrame, chains: int) -> xarray.DataArray:
    """Return a table of draws as an array. Unless `tidy` made it, each of its rows is a `row`."""
    import xarray

    cells = np.stack(table["estimate"].tolist(), axis=1)
    axis = table.attrs.get("axis")
    if axis is None or axis.profiles * axis.length != len(table):
        axis = Axis(len(table), 1, ())
    values, along = _unstacked(cells.reshape(chains, -1, axis.profiles, axis.length), table.iloc[: axis.length], axis)
    labels = table.iloc[:: axis.length].drop(columns=[*LIMITS, *along], errors="ignore")
    coordinates: dict[str, Any] = {name: ("row", labels[name].to_numpy()) for name in labels}
    coordinates.setdefault("row", labels.index.to_flat_index().to_numpy() if axis.length == 1 else range(len(labels)))
    coordinates |= {"chain": np.arange(chains), "draw": np.arange(values.shape[1]), **along}
    return xarray.DataArray(values, coordinates, ("chain", "draw", "row", *along))


def _unstacked(values: Array, first_profile: pd.DataFrame, axis: Axis) -> tuple[Array, dict[str, Array]]:
    """Return the values with their last axis split into one for each of its columns, and the labels along those.

    A pair of states that the table leaves out is impossible, so its probability is 0.
    """
    names = [name for name in axis.columns if name in first_profile and name != "event_free_at"]
    if not names:
        return values[..., 0], {}
    outer, *inner = names
    codes = {name: pd.factorize(first_profile[name].to_numpy()) for name in inner}
    repeats = len(first_profile[inner].drop_duplicates()) if inner else 1
    along = {outer: first_profile[outer].to_numpy()[::repeats]} | {name: labels for name, (_, labels) in codes.items()}
    if not inner:
        return values, along
    split = np.zeros((*values.shape[:-1], *map(len, along.values())))
    places: Any = (..., np.arange(axis.length) // repeats, *(numbers for numbers, _ in codes.values()))
    split[places] = values
    return split, along
