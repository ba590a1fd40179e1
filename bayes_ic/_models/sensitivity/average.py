"""Mixing a grid of fits by the analyst's distribution for its assumptions."""

from __future__ import annotations

import functools
import html
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ..._helpers import compat
from ..._helpers.common import DataError, check_level, listing
from ..._helpers.drawing import with_limits
from ..._helpers.formatting import estimates_as_html, estimates_as_text
from ..._helpers.progress import with_progress
from ..._helpers.types import Array, InferenceData
from ..._inference.estimates import Draws
from ..._inference.priors.priors import Prior
from ..._results import inference_data
from ..._results.fit import Fit, solution_of
from ..._results.intervals import rubin
from ..._results.intervals.uncertainty import EachDraw, draw_limits
from ..._results.predict.contrasts import sharing_samples
from ..._results.predict.prediction import LIMITS, predict
from ..._results.predict.prediction_draws import check_draws
from ..._results.predict.registry import Predictions, Request
from .grid import Grid, Key

_AVERAGE_DRAWS = 40_000
_PREDICTION_DRAWS = 8000
_LEAST_COVERAGE = 0.95
_FEWEST_TO_STRETCH = 40


class _Distribution(Protocol):
    """Anything with a distribution function, such as a frozen SciPy distribution."""

    def cdf(self, x: Array, /) -> Array: ...


Weights = Mapping[Any, float] | Prior | _Distribution


def _value_weights(prior: Weights, values: Array, name: str) -> Array:
    """Return the weight that a prior gives to each of the sorted values of an assumption.

    A distribution gives each value the probability of the cell that reaches halfway to its neighbours.
    """
    if isinstance(prior, Mapping | pd.Series):
        given, weights = np.array(list(prior.items()), float).reshape(-1, 2).T
        matches = np.isclose(given[:, None], values, rtol=0, atol=1e-9)
        if not matches.any(axis=1).all() or (weights < 0).any() or not 0 < weights.sum() < np.inf:
            raise DataError(f"The prior must give non-negative weights to {name}s of the grid: {listing(values, 20)}.")
        return weights @ matches
    if len(values) < 2 or not (isinstance(prior, Prior) or hasattr(prior, "cdf")):
        raise DataError(
            f"The prior must be a dict from {name}s to weights or, for two or more, a SciPy distribution or a Prior."
        )
    padded = np.pad(values, 1, "reflect", reflect_type="odd")
    weights = np.diff((prior._law() if isinstance(prior, Prior) else prior).cdf((padded[1:] + padded[:-1]) / 2))
    if not weights.sum() >= _LEAST_COVERAGE:
        raise DataError(
            f"The grid from {values[0]:g} to {values[-1]:g} covers only {weights.sum():.0%} of the prior. "
            f"Widen it to cover {_LEAST_COVERAGE:.0%} or more."
        )
    return weights


def point_weights(grid: Grid, prior: Weights, keys: Sequence[Key]) -> Array:
    """Return the weights of some points, which add up to 1.

    A prior over the one numeric axis is shared equally among the other cases. Any other gives weights to whole points.
    """
    axis = grid.axes[grid.along]
    given = dict(prior.items()) if isinstance(prior, Mapping | pd.Series) else {}
    if axis.numeric and len(grid.continuous) < 2 and not any(isinstance(key, tuple) for key in given):
        at = np.array([key[grid.along] for key in keys], float)
        values, value_of_fit, fits_per_value = np.unique(at, return_inverse=True, return_counts=True)
        weights = (_value_weights(prior, values, axis.name) / fits_per_value)[value_of_fit]
    else:
        weights = np.array([given.pop(key if len(key) > 1 else key[0], 0) for key in keys], float)
        if given or (weights < 0).any() or not 0 < weights.sum() < np.inf:
            raise DataError("The prior must be a dict of non-negative weights, whose keys are among those of `fits`.")
    return weights / weights.sum()


def _coefficient_draws(fit: Fit, size: int, rng: np.random.Generator) -> Array:
    """Return draws shaped (size, terms): from the posterior, or normal, or with few clusters from Student's t."""
    solution = solution_of(fit)
    if isinstance(solution.estimate, Draws):
        return rng.choice(solution.coefficient_draws, size)
    errors = rng.multivariate_normal(np.zeros(len(solution.centre)), solution.covariance, size, method="eigh")
    if (few := solution.few_groups) is not None:
        inflation, degrees = few.reference(np.ones(()))
        errors *= np.sqrt(inflation * degrees / rng.chisquare(degrees, (size, 1)))
    return solution.centre + errors


def _mixed_limits(parts: list[Array], own_limits: Array, level: float) -> Array:
    """Return the median and the limits of a mixture, from each fit's draws and its own estimate and limits.

    The parts are shaped (draws, values), and `own_limits` (fits, 3, values). A fit's limits allow for more than its
    draws show, such as few clusters. So each side of its draws is first stretched to reach its own limit. A quantile of
    a mixture lies between those of its parts, which gives a single fit its own interval exactly.
    """
    stretched = []
    with np.errstate(all="ignore"):
        for draws, (estimate, *own) in zip(parts, own_limits, strict=True):
            if len(draws) >= _FEWEST_TO_STRETCH:
                median, *drawn = draw_limits(draws, level, "time")
                below, above = (np.array(own) - estimate) / (np.array(drawn) - median)
                moved = estimate + (draws - median) * np.where(draws < median, below, above)
                draws = np.where(np.isfinite(moved), moved, draws)
            stretched.append(draws)
        limits = draw_limits(np.vstack(stretched), level, "time")
    limits[1:] = np.fmin(np.fmax(limits[1:], own_limits[:, 1:].min(axis=0)), own_limits[:, 1:].max(axis=0))
    return limits


def _shares(weights: Array, draws: int) -> Array:
    """Return how many of some draws come from each fit."""
    return np.diff(np.round(np.cumsum(weights) * draws).astype(int), prepend=0)


class Average(Predictions[pd.DataFrame]):
    """Coefficients and predictions averaged over a grid: the result of `Sensitivity.average`.

    A prediction is the weighted mean of the fits' predictions. Ratios are averaged on the log scale. The limits of its
    interval are quantiles of the mixture of the fits' draws, each scaled to that fit's own interval.

    Attributes
    ----------
    coef, se : Series
        The mixture's means and standard deviations.
    weights : Series
        The weight of each fit in the grid.
    draws : DataFrame
        Draws of the coefficients and of each numeric assumption, such as `tau`.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data, formula = bic.datasets.breast_cosmesis(), "interval(left, right) ~ treatment"
    >>> model = bic.InformativeCensoring(formula, data, copula=bic.Gumbel(0.25), follow_up=60)
    >>> grid = model.sensitivity([0, 0.25])
    >>> mixed = grid.average({0: 3, 0.25: 1})
    >>> mixed.weights.tolist()
    [0.75, 0.25]
    """

    def __init__(self, grid: Grid, keys: Sequence[Key], weights: Array, rng: np.random.Generator) -> None:
        self.weights = pd.Series(weights, grid.index(keys), name="weight")
        keys = list(itertools.compress(keys, weights))
        weights = weights[weights > 0]
        fits = [grid.fits[key] for key in keys]
        self._description = description = solution_of(fits[0]).description
        if len({(tuple(fit.coef.index), solution_of(fit).description.meaning) for fit in fits}) > 1:
            raise DataError("These fits have different coefficients, so they cannot be averaged. Weight those alike.")
        self._grid = grid
        self._fits = fits
        self._weights = weights
        sizes = _shares(self._weights, _AVERAGE_DRAWS)
        self._parts = parts = [_coefficient_draws(fit, size, rng) for fit, size in zip(fits, sizes, strict=True)]
        order = rng.permutation(_AVERAGE_DRAWS)
        self._seed = int(rng.integers(2**63))
        self._coefficients = np.vstack(parts)[order]
        self._assumed = {
            axis.name: np.repeat([key[k] for key in keys], sizes)[order]
            for k, axis in enumerate(grid.axes)
            if axis.numeric
        }
        self.draws = pd.DataFrame(self._coefficients, columns=description.parameters.labels).assign(**self._assumed)
        self.coef = sum(weight * fit.coef for weight, fit in zip(weights, fits, strict=True))
        self.se = np.sqrt(
            sum(weight * (fit.se**2 + (fit.coef - self.coef) ** 2) for weight, fit in zip(weights, fits, strict=True))
        )

    def _predict(self, request: Request) -> pd.DataFrame:
        request = request.with_default_level(self._grid.level)
        with sharing_samples():
            predictions = [predict(fit, request) for fit in with_progress(self._fits, "Predicting")]
            check_draws(_PREDICTION_DRAWS, len(predictions[0].labels))
            parts = self._prediction_draws(request)
        own_limits = np.array([each.values for each in predictions])
        median, lower, upper = _mixed_limits(parts, own_limits, request.options["level"])
        with np.errstate(all="ignore"):
            if predictions[0].scale is rubin.RATIO:
                mean = np.exp(self._weights @ np.log(own_limits[:, 0]))
            else:
                mean = self._weights @ own_limits[:, 0]
        estimate = np.where(np.isfinite(mean), mean, median)
        # Where no fit bounds a quantity on one side, as for a mean with an unseen tail, neither does their mixture.
        unbounded = np.isposinf(own_limits[:, 2]).all(axis=0)
        lower = np.where(unbounded, np.fmin(lower, own_limits[:, 1].min(axis=0)), lower)
        limits = np.stack([estimate, np.fmin(lower, estimate), np.fmax(upper, estimate)])
        return replace(predictions[0], values=limits).table()

    def _prediction_draws(self, request: Request) -> list[Array]:
        """Return each fit's draws of a prediction, shaped (draws, rows). They allow for sampled covariates."""
        rng = np.random.default_rng(self._seed)
        parts = []
        for fit, size in with_progress(
            list(zip(self._fits, _shares(self._weights, _PREDICTION_DRAWS), strict=True)), "Mixing"
        ):
            thetas = rng.permutation(solution_of(fit).thetas)[: max(size, 2)]
            deviates = rng.standard_normal(len(thetas))
            draws = predict(fit, request, EachDraw(thetas, deviates=deviates)).values
            parts.append(draws[np.arange(size) % len(thetas)])
        return parts

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The mixture's mean, standard deviation and equal-tailed interval.

        Parameters
        ----------
        level : float
            The confidence level, or the probability of a credible interval.

        Returns
        -------
        DataFrame
            `estimate`, `se`, `lower`, `upper`, and any hazard ratio with its interval.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data, formula = bic.datasets.breast_cosmesis(), "interval(left, right) ~ treatment"
        >>> model = bic.InformativeCensoring(formula, data, copula=bic.Gumbel(0.25), follow_up=60)
        >>> grid = model.sensitivity([0, 0.25])
        >>> mixed = grid.average({0: 3, 0.25: 1})
        >>> table = mixed.summary()
        """
        check_level(level)
        own_limits = np.array([fit.summary(level)[list(LIMITS)].to_numpy().T for fit in self._fits])
        _, lower, upper = _mixed_limits(self._parts, own_limits, level)
        columns = {"estimate": self.coef, "se": self.se, "lower": lower, "upper": upper}
        if (ratio := self._description.ratio) is not None:
            columns |= {ratio: np.exp(self.coef), "ratio_lower": np.exp(lower), "ratio_upper": np.exp(upper)}
        return pd.DataFrame(columns)

    def _as_table(self, level: float | None, digits: int) -> pd.DataFrame:
        """Return the column of the function `results_table`, with the rows that a single fit has."""
        description = self._description
        level = self._grid.level if level is None else level
        values = self.summary(level)[list(LIMITS)].to_numpy()
        rows = zip(description.parameters.labels, np.exp(values) if description.ratio else values, strict=True)
        measure = (description.ratio or "coefficient").replace("_", " ").capitalize()
        heading = f"{measure} ({self._grid.interval_name(level)})"
        return pd.DataFrame({heading: {label: with_limits(*limits, digits=digits) for label, limits in rows}})

    @functools.cached_property
    def idata(self) -> InferenceData:
        """The draws of the mixture, for ArviZ.

        Returns
        -------
        ArviZ container
            With `coef` and each numeric assumption in its posterior.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data, formula = bic.datasets.breast_cosmesis(), "interval(left, right) ~ treatment"
        >>> model = bic.InformativeCensoring(formula, data, copula=bic.Gumbel(0.25), follow_up=60)
        >>> grid = model.sensitivity([0, 0.25])
        >>> mixed = grid.average({0: 3, 0.25: 1})
        >>> taus = mixed.idata.posterior["tau"]
        """
        variables: dict[str, tuple[str | None, Array]] = {"coef": ("term", self._coefficients)}
        variables |= {name: (None, values) for name, values in self._assumed.items()}
        return compat.container({"posterior": inference_data.dataset(self._description, variables, 4)})

    def _heading(self) -> str:
        means = [f"{name} with mean {values.mean():.3g}" for name, values in self._assumed.items()]
        over = " and ".join(means or self._grid.names)
        return f"Averaged over an assumed distribution for {over}, which the data do not update."

    def __repr__(self) -> str:
        return f"{self._heading()}\n{estimates_as_text(self.summary())}"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(self._heading())}</p>{estimates_as_html(self.summary())}"
