"""What is followed across a grid: coefficients, or the rows of any function of a fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..._data.formula.parsing import members_of
from ..._helpers.common import DataError, suggestion
from ..._helpers.types import Array, Term
from ..._results.description import Description
from ..._results.display.term_names import TermNames
from ..._results.effects.covariate_effects import is_ratio, linear_predictors
from ..._results.fit import Fit, solution_of
from ..._results.predict.contrasts import sharing_samples
from ..._results.predict.prediction import LIMITS
from ..._results.solution import Solution
from ..._results.tables import row_names
from .grid import NOTHING_CONVERGED, Grid, Key

Function: TypeAlias = Callable[[Any], "pd.DataFrame | pd.Series | Mapping[str, float]"]
_MEASURES = {
    "survival": "survival at {time:g}",
    "rmst": "restricted mean to {time:g}",
    "quantile": "the {q:g} quantile",
}


class NotComparable(DataError):
    """A coefficient measures different things in different fits."""


@dataclass(frozen=True)
class Quantity:
    """A number with an interval. `measure` says what kind it is, such as "Hazard ratio", and `name` which one.

    Its conclusion is the side of `null` on which the interval lies. `sides` has the words for below and above.
    """

    measure: str
    name: str
    null: float
    ratio: bool
    sides: tuple[str, str] = ("negative", "positive")

    @property
    def label(self) -> str:
        return ", ".join(filter(None, (self.measure, self.name)))


@dataclass
class Quantities:
    """Some `rows`, whose estimates and confidence limits `evaluate` gives from a fit, shaped (rows, 3).

    `interval` names the limits, as in "95% CI".
    """

    grid: Grid
    rows: list[Quantity]
    evaluate: Callable[[Fit], Array]
    interval: str
    _values: dict[Key, Array] = field(default_factory=dict)

    def at(self, keys: Sequence[Key]) -> Array:
        """Return the values at any points, shaped (points, rows, 3), by refits if need be. A failed fit gives NaN."""
        with sharing_samples():
            for key in keys:
                if key not in self._values:
                    fit = self.grid.at(key)
                    self._values[key] = np.full((len(self.rows), 3), np.nan) if fit is None else self.evaluate(fit)
        return np.array([self._values[key] for key in keys])


Coefficient: TypeAlias = tuple[str | None, str]
"""A part, which is None in a model without parts, and a term."""


def coefficients_of(fit: Fit) -> list[Coefficient]:
    return [key if isinstance(key, tuple) else (None, key) for key in solution_of(fit).parameters.index]


def summary_rows(fit: Fit, level: float) -> dict[Coefficient, dict[Any, Any]]:
    """Return the rows of a fit's summary. They are kept, since each table and plot of a grid reads them."""
    rows = solution_of(fit).remembered(("summary", level), lambda: fit.summary(level).to_dict("records"))
    return dict(zip(coefficients_of(fit), rows, strict=True))


def parts(grid: Grid) -> list[str]:
    named = [*grid.description.events, *(part for part, _ in coefficients_of(grid.first))]
    return [part for part in dict.fromkeys(named) if part is not None]


def _named(grid: Grid, term: Term) -> list[Coefficient]:
    """Return a coefficient, or all those of a formula term. A bare name means the first part that has it."""
    part, name = term if isinstance(term, tuple) and len(term) == 2 else (None, term)
    for fit in grid.fits.values():
        description, every = solution_of(fit).description, coefficients_of(fit)
        find = description.parameters.find
        members = members_of(name, description.groups)
        if found := find(term) or sorted(k for each in members for k in find(each if part is None else (part, each))):
            return [every[k] for k in found if every[k][0] == every[found[0]][0]]
    raise DataError(f"There is no coefficient {term!r}. {suggestion(term, [name for _, name in every])}")


def of_part(grid: Grid, part: str = "event") -> list[Coefficient]:
    """Return the coefficients of a part, or all of them if the model has no such part."""
    whole = part not in parts(grid)
    return [key for key in coefficients_of(grid.first) if whole or key[0] == part]


def first_term(grid: Grid) -> list[Coefficient]:
    """Return the coefficients of the formula's first term."""
    every = of_part(grid) or coefficients_of(grid.first)
    if not every:
        raise DataError("This model has no covariates, so it has no coefficient. Pass of=, a function of a fit.")
    part, name = every[0]
    members = next((names for names in grid.description.groups.values() if name in names), [name])
    return [key for key in every if key[0] == part and key[1] in members]


def _measure(solution: Solution[Description], part: str | None) -> str:
    """Return what the coefficients of a part measure, such as "hazard ratio"."""
    predictor = linear_predictors(solution).get(part)
    return (predictor.measure if predictor else solution.description.ratio or "coefficient").replace("_", " ")


def coefficients(grid: Grid, keys: Sequence[Coefficient], level: float) -> Quantities:
    """Return coefficients, as ratios where they are the logarithms of those. A fit that lacks one gives NaN."""
    rows = []
    for part, term in keys:
        having = [solution_of(fit) for fit in grid.fits.values() if (part, term) in coefficients_of(fit)]
        measure, *others = dict.fromkeys(_measure(solution, part) for solution in having)
        if others:
            raise NotComparable(
                f"{term!r} has a {measure} in some fits and a {others[0]} in others. To compare them, pass of=, such "
                "as lambda fit: fit.contrast('treatment', horizon=36)."
            )
        of = "" if part in (None, "event") else " of the gap" if part == "gap" else f" ({part})"
        name = TermNames(having[0].description).of_term(term).replace(": ", " ", 1)
        rows.append(Quantity(measure.capitalize() + of, name, float(is_ratio(measure)), is_ratio(measure)))
    ratios = np.array([[row.ratio] for row in rows])

    def evaluate(fit: Fit) -> Array:
        found = {key: [row[limit] for limit in LIMITS] for key, row in summary_rows(fit, level).items()}
        values = np.array([found.get(key, [np.nan] * 3) for key in keys])
        with np.errstate(over="ignore"):
            return np.where(ratios, np.exp(values), values)

    return Quantities(grid, rows, evaluate, grid.interval_name(level))


def _as_table(result: object) -> pd.DataFrame:
    """Return what the user's function gave as a frame with `estimate`, `lower` and `upper`."""
    if isinstance(result, Mapping | pd.Series):
        result = pd.DataFrame([dict(result)], [getattr(result, "name", None) or ""])
    if not isinstance(result, pd.DataFrame) or not {"lower", "upper"} <= set(result.columns) or result.empty:
        raise DataError(
            "The function given as of= must return rows with `lower` and `upper`, as lambda fit: "
            "fit.contrast('treatment', horizon=36) does."
        )
    return result if "estimate" in result else result.assign(estimate=np.nan)


def _described(row: Mapping[str, Any], name: str, null: float | None) -> Quantity:
    """Return the quantity of one row of a table. That of a contrast is put in words."""
    ratio = row.get("scale") == "ratio"
    null = float(ratio) if null is None else null
    sides = ("negative", "positive") if null == 0 else (f"less than {null:g}", f"greater than {null:g}")
    if row.get("measure") not in _MEASURES or not {"value", "reference", "time"} <= set(row):
        return Quantity("Estimate", name, null, ratio, sides)
    what = "the median" if row.get("q") == 0.5 else _MEASURES[row["measure"]].format(**row)
    measure = f"Ratio of {what}" if ratio else f"Difference in {what}"
    return Quantity(measure, f"{row['value']} vs {row['reference']}", null, ratio, sides)


def of_function(grid: Grid, function: Function, null: float | None) -> Quantities:
    """Return the rows of a function of a fit. By default their null value is 1 for a contrast's ratio, and else 0."""
    if not callable(function):
        raise DataError("of= takes a function of a fit, such as lambda fit: fit.contrast('treatment', horizon=36).")
    if null is not None and not (isinstance(null, int | float | np.number) and np.isfinite(null)):
        raise DataError(f"null must be a finite number, not {null!r}.")
    example = next((fit for fit in grid.fits.values() if grid.usable(fit)), None)
    if example is None:
        raise DataError(NOTHING_CONVERGED)
    table = _as_table(function(example))
    names = row_names(table) if len(table) > 1 or table.columns[0] not in LIMITS else [""]
    rows = [_described(row, name, null) for row, name in zip(table.to_dict("records"), names, strict=True)]

    def evaluate(fit: Fit) -> Array:
        values = _as_table(function(fit))[list(LIMITS)].to_numpy(float)
        if len(values) != len(rows):
            raise DataError("The function given as of= must return the same rows for every fit.")
        return values

    level = table.attrs.get("level")  # only a contrast says which it has
    return Quantities(grid, rows, evaluate, "interval" if level is None else grid.interval_name(level))


def chosen(
    grid: Grid, term: Term | None, of: Function | None, null: float | None, default: Callable[[Grid], list[Coefficient]]
) -> Quantities:
    """Return what the arguments `term`, `of` and `null` ask for. With none, `default` gives some coefficients."""
    if of is not None:
        if term is not None:
            raise DataError("Give a coefficient as term=, or a function as of=, but not both.")
        return of_function(grid, of, null)
    if null is not None:
        raise DataError("null= goes with of=. For a coefficient, pass of=lambda fit: fit.summary().loc['event', name].")
    return coefficients(grid, default(grid) if term is None else _named(grid, term), grid.level)
