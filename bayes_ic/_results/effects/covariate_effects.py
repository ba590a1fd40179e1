"""The effect of one covariate: the change in a linear predictor between two of its values."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._data.cohort import Cohort
from ..._data.formula.design import Design
from ..._data.table import Table, spelt_as
from ..._hazards.parts import Part
from ..._hazards.time_effects import TimeEffects
from ..._helpers.common import DataError, check_size, listing, read_times, suggestion, warn
from ..._helpers.types import Array, ArrayLike
from ..description import Description, SurvivalDescription
from ..solution import Solution
from . import summaries

MOST_LEVELS = 8
"""A numeric column with more distinct values is a measurement."""
_GRID = 51
_MOST_ROWS = 100_000
_MEASURES = {"ph": "hazard_ratio", "po": "odds_ratio", "aft": "time_ratio", "additive": "hazard_difference"}
_RESERVED = ("part", "variable", "value", "reference", "time", "estimate", "lower", "upper", "measure")


@dataclass(frozen=True)
class LinearPredictor:
    """One part of a fitted model. `measure` names the effect of a change in it, such as "hazard_ratio"."""

    solution: Solution[Description]
    part: Part
    measure: str

    @property
    def design(self) -> Design:
        return self.part.covariates.design

    def modifiers(self, variable: str) -> list[str]:
        """Return the other columns that share a term with the variable."""
        shared = set().union(*(columns for columns in self.design.sources if variable in columns))
        return [name for name in self.design.columns if name in shared and name != variable]

    def varies_with_time(self, variable: str) -> bool:
        sources = dict(zip(self.design.names, self.design.sources, strict=True))
        return any(variable in sources[name] for name in self.part.timing.columns)

    def change(self, rows: pd.DataFrame, references: pd.DataFrame, times: Array | None = None) -> Array:
        """Return each row's difference from its reference row, as weights shaped (rows, coefficients)."""
        times = np.zeros(len(rows)) if times is None else times
        coefficients = self.solution.parameters.coefficients
        weights = np.zeros((len(rows), coefficients.size))
        both = pd.concat([rows, references], ignore_index=True)
        terms = self.part.design(self.part.encode(Table(both, both.index)), np.tile(times, 2))
        weights[:, self.part.coefficients.within(coefficients)] = terms[: len(rows)] - terms[len(rows) :]
        return weights

    def limits(self, weights: Array, level: float) -> dict[str, Array]:
        """Return the estimate and confidence limits of each row of weights, as a ratio if the measure is one."""
        table = summaries.columns(self.solution, weights, level, 0.0)
        with np.errstate(over="ignore"):
            scale = np.exp if is_ratio(self.measure) else np.positive
            return {name: scale(table[name]) for name in ("estimate", "lower", "upper")}


def is_ratio(measure: str) -> bool:
    return measure.endswith("ratio")


def linear_predictors(solution: Solution[Description]) -> dict[str | None, LinearPredictor]:
    """Return each of the model's parts by name."""
    description = solution.description
    if not isinstance(description, SurvivalDescription):
        covariates = solution.remembered("covariates", lambda: description.cohort.encoded(within_strata=False))
        part = Part(None, description.parameters.coefficients, covariates, TimeEffects.constant(covariates))
        return {None: LinearPredictor(solution, part, description.ratio or "difference")}
    hazards = description.curves.hazards
    return {
        name: LinearPredictor(solution, part, _MEASURES[hazards[name].link] if name in hazards else "odds_ratio")
        for name, part in description.curves.parts.items()
    }


def predictors_with(solution: Solution[Description], variable: str, part: object) -> list[LinearPredictor]:
    """Return the parts in which the variable has an effect, or the one of them that is named."""
    predictors = linear_predictors(solution)
    covariates = list(dict.fromkeys(name for each in predictors.values() for name in each.design.columns))
    if not isinstance(variable, str) or variable not in covariates:
        raise DataError(f"{variable!r} is not a column with a coefficient. {suggestion(variable, covariates)}")
    if not solution.estimate.converged:
        warn("The fit did not converge, so these effects are unreliable.")
    holding = {name: each for name, each in predictors.items() if variable in each.design.columns}
    if part is None:
        return list(holding.values())
    if None in predictors:
        raise DataError("This model has one part, so leave out part=.")
    if str(part) not in holding:
        raise DataError(f"{variable!r} has no effect in a part {part!r}. Choose from {listing(holding, 12)}.")
    return [holding[str(part)]]


def distinct_values(column: pd.Series, is_category: bool) -> list[Any] | None:
    """Return a column's levels in order, or None if it is a measurement."""
    if not is_category and column.dtype.kind in "iuf" and column.nunique() > MOST_LEVELS:
        return None
    return list(pd.factorize(column, sort=True)[1].tolist())


def quantiles(cohort: Cohort, column: pd.Series, shares: Sequence[float] | Array) -> Array:
    """Return quantiles of a measurement with one value for each subject, counting frequencies."""
    return np.quantile(np.asarray(column, float), shares, weights=cohort.weights, method="inverted_cdf")


def _levels(predictor: LinearPredictor, name: str) -> list[Any] | None:
    return distinct_values(predictor.solution.cohort.table.frame[name], predictor.design.is_category(name))


def _percentiles(predictor: LinearPredictor, name: str, shares: Sequence[float]) -> list[float]:
    """Return the distinct quantiles of a measurement: over subjects, or over rows if it changes with time."""
    cohort = predictor.solution.cohort
    column = cohort.table.frame[name]
    found = (
        np.quantile(column, shares)
        if name in cohort.changing
        else quantiles(cohort, cohort.subjects.frame[name], shares)
    )
    return list(np.unique(found).tolist())


def _grid(predictor: LinearPredictor, name: str) -> list[float]:
    """Return evenly spaced values of a measurement, from its 1st percentile to its 99th."""
    ends = _percentiles(predictor, name, [0.01, 0.99])
    return list(np.unique(np.linspace(ends[0], ends[-1], _GRID)).tolist())


def _checked(predictor: LinearPredictor, name: str, values: object, argument: str) -> list[Any]:
    """Return the user's values of a column as a list. Unknown levels are refused, and extrapolation is warned of."""
    check_size(argument, values, _MOST_ROWS)
    array = np.array(values, object, ndmin=1)
    if array.ndim != 1 or not len(array):
        raise DataError(f"{argument} must hold one or more values of {name!r}, not {values!r}.")
    column = predictor.solution.cohort.table.frame[name]
    if predictor.design.is_category(name):
        levels = _levels(predictor, name) or []
        array = spelt_as(pd.Series(array, dtype=object), levels).to_numpy(object)
        if unknown := [value for value in array if value not in levels]:
            raise DataError(f"{name!r} has no level {listing(unknown)}. Give {argument} from {listing(levels, 12)}.")
        return list(array)
    numbers = pd.to_numeric(pd.Series(array), errors="coerce").to_numpy(float)
    if not np.isfinite(numbers).all():
        raise DataError(f"{name!r} is numeric, so {argument} must hold finite numbers, not {values!r}.")
    if (outside := (numbers < column.min()) | (numbers > column.max())).any():
        warn(
            f"The data have {name!r} from {column.min():g} to {column.max():g}, so the effect at "
            f"{listing(f'{number:g}' for number in numbers[outside])} is an extrapolation."
        )
    # Text such as "50" becomes its number. Other values keep their type, so that 50 is not labelled 50.0.
    return [pd.to_numeric(value) if isinstance(value, str) else value for value in array]


def read_reference(predictor: LinearPredictor, variable: str, reference: object) -> Any:
    """Return the user's reference, or else the formula's reference level, the lowest of a few values, or the median."""
    if reference is not None:
        if np.ndim(np.array(reference, object)):
            raise DataError(f"reference must be one value of {variable!r}, not {reference!r}.")
        return _checked(predictor, variable, [reference], "reference")[0]
    levels = _levels(predictor, variable)
    if levels is None:
        return _percentiles(predictor, variable, [0.5])[0]
    design = predictor.design
    names = [name for name, columns in zip(design.names, design.sources, strict=True) if columns == {variable}]
    # The reference level is the first that has no column "[T.level]" of its own.
    return min(levels, key=lambda level: any(name.endswith(f"[T.{level}]") for name in names))


def read_values(predictor: LinearPredictor, variable: str, values: object) -> list[Any] | None:
    """Return the user's values, or else every level. A measurement has no levels."""
    return _levels(predictor, variable) if values is None else _checked(predictor, variable, values, "values")


def _modifier_values(predictor: LinearPredictor, variable: str, at: Mapping[str, object]) -> dict[str, list[Any]]:
    """Return the values at which to hold each column that interacts with the variable.

    The first measurement runs along a grid, unless the variable or time does, and then takes its quartiles. Further
    measurements stay at their medians.
    """
    held: dict[str, list[Any]] = {}
    has_axis = _levels(predictor, variable) is None or predictor.varies_with_time(variable)
    first_measurement = True
    for name in predictor.modifiers(variable):
        if name in at:
            held[name] = _checked(predictor, name, at[name], f"at[{name!r}]")
        elif (levels := _levels(predictor, name)) is not None:
            held[name] = levels
        elif first_measurement:
            held[name] = _percentiles(predictor, name, [0.25, 0.5, 0.75]) if has_axis else _grid(predictor, name)
            first_measurement = False
        else:
            held[name] = _percentiles(predictor, name, [0.5])
    return held


def _default_times(predictor: LinearPredictor) -> Array:
    """Return the middle of each period in which the effects are constant, or of five periods if there are many."""
    cohort = predictor.solution.cohort
    edges = np.concatenate([[cohort.outcome.entry.min()], predictor.part.timing.cuts, [cohort.followed_until.max()]])
    if len(edges) > MOST_LEVELS + 1:
        edges = np.linspace(edges[0], edges[-1], 6)
    return np.array([float(f"{middle:.6g}") for middle in (edges[:-1] + edges[1:]) / 2])


def _effects_in_part(
    predictor: LinearPredictor,
    variable: str,
    values: Sequence[Any],
    reference: object,
    at: Mapping[str, object],
    times: Array | None,
    level: float,
) -> pd.DataFrame:
    """Return a row for each value of the variable at each setting of whatever its effect depends on."""
    held = _modifier_values(predictor, variable, at)
    varies = predictor.varies_with_time(variable)
    moments = [0.0] if not varies else list(_default_times(predictor) if times is None else times)
    axes = [*held.values(), moments, list(values)]
    if (size := np.prod([float(len(axis)) for axis in axes])) > _MOST_ROWS:
        raise DataError(f"These settings make {size:,.0f} rows, above the limit of {_MOST_ROWS:,}. Fix some by at=.")
    *settings, row_times, row_values = map(list, zip(*itertools.product(*axes), strict=True))
    modifiers = dict(zip(held, settings, strict=True))
    # Other covariates cancel in the difference, so the first subject's values stand in for them.
    rows = predictor.solution.cohort.table.frame.iloc[[0] * len(row_values)].assign(**modifiers)
    weights = predictor.change(
        rows.assign(**{variable: row_values}), rows.assign(**{variable: reference}), np.array(row_times)
    )
    labels: dict[str, Any] = {} if predictor.part.name is None else {"part": predictor.part.name}
    labels |= {"variable": variable, "value": row_values, "reference": reference}
    labels |= {f"{name}_" if name in _RESERVED else name: column for name, column in modifiers.items()}
    labels |= {"time": row_times} if varies else {}
    return pd.DataFrame(labels | predictor.limits(weights, level) | {"measure": predictor.measure})


def effect(
    solution: Solution[Description],
    variable: str,
    values: object,
    reference: object,
    at: Mapping[str, object] | None,
    times: ArrayLike | None,
    part: object,
    level: float,
) -> pd.DataFrame:
    """Return the table behind `Fit.effect`, which explains the arguments."""
    predictors = predictors_with(solution, variable, part)
    if not isinstance(at, Mapping | None):
        raise DataError("at maps each column that interacts with the variable to its values, as in at={'sex': 'F'}.")
    for name in at or {}:
        if name == variable or name not in solution.cohort.covariates:
            others = [other for other in solution.cohort.covariates if other != variable]
            raise DataError(f"at names {name!r}, which is not another covariate. {suggestion(name, others)}")
    if times is not None and not any(each.varies_with_time(variable) for each in predictors):
        raise DataError(f"The effect of {variable!r} is the same at all times in this model, so leave out times=.")
    first = max(predictors, key=lambda each: each.design.is_category(variable))
    reference = read_reference(first, variable, reference)
    chosen = read_values(first, variable, values) or _grid(first, variable)
    moments = None if times is None else read_times("times", times)
    tables = [_effects_in_part(each, variable, chosen, reference, at or {}, moments, level) for each in predictors]
    table = pd.concat(tables, ignore_index=True)
    results = ["estimate", "lower", "upper", "measure"]
    return table[[*table.columns.drop(results), *results]]
