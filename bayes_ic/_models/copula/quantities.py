"""What is followed across tau: coefficients, or the rows of any function of a fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..._data.formula.parsing import members_of
from ..._helpers.common import DataError, suggestion
from ..._helpers.types import Array, Term
from ..._results.display.term_names import TermNames
from ..._results.predict.contrasts import sharing_samples
from ..._results.predict.prediction import LIMITS
from ..._results.tables import row_names
from .grid import NOTHING_CONVERGED, Grid, Key
from .result import CopulaFit

Function: TypeAlias = Callable[[CopulaFit], "pd.DataFrame | pd.Series | Mapping[str, float]"]
_MEASURES = {
    "survival": "survival at {time:g}",
    "rmst": "restricted mean to {time:g}",
    "quantile": "the {q:g} quantile",
}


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
    evaluate: Callable[[CopulaFit], Array]
    interval: str
    _values: dict[Key, Array] = field(default_factory=dict)

    def at(self, family: str, tau: float) -> Array:
        """Return the values at any tau, by a refit if need be. They are NaN if its fit has no estimates."""
        if (family, tau) not in self._values:
            fit = None if (family, tau) in self.grid.failures else self.grid.at(family, tau)
            if isinstance(fit, CopulaFit) and self.grid.usable(fit):
                self._values[family, tau] = self.evaluate(fit)
            else:
                self._values[family, tau] = np.full((len(self.rows), 3), np.nan)
        return self._values[family, tau]

    def along(self, family: str) -> Array:
        """Return the values at each of a family's taus, shaped (taus, rows, 3)."""
        with sharing_samples():
            return np.array([self.at(family, tau) for tau in self.grid.taus(family)])


def _positions(grid: Grid, term: Term) -> list[int]:
    """Return the positions of a coefficient, or of all those of a formula term. A bare name means the event's."""
    parameters = grid.description.parameters
    part, name = term if isinstance(term, tuple) and len(term) == 2 else (None, term)
    found = parameters.find(term)
    if not found:
        members = members_of(name, grid.description.groups)
        found = sorted(k for member in members for k in parameters.find(member if part is None else (part, member)))
    if not found:
        raise DataError(f"There is no coefficient {term!r}. {suggestion(term, parameters.index.get_level_values(1))}")
    return [k for k in found if parameters.index[k][0] == parameters.index[found[0]][0]]


def of_part(grid: Grid, part: str) -> list[int]:
    """Return the positions of the coefficients of the "event" or of the "gap"."""
    return [k for k, key in enumerate(grid.description.parameters.index) if key[0] == part]


def first_term(grid: Grid) -> list[int]:
    """Return the positions of the coefficients of the formula's first term."""
    index = grid.description.parameters.index
    if not len(index):
        raise DataError("This model has no covariates, so it has no coefficient. Pass of=, a function of a fit.")
    part, name = index[0]
    members = next((names for names in grid.description.groups.values() if name in names), [name])
    return [k for k in of_part(grid, part) if index[k][1] in members]


def coefficients(grid: Grid, positions: Sequence[int], level: float) -> Quantities:
    """Return coefficients as hazard ratios, or as hazard differences where the event's model is additive."""
    names = TermNames(grid.description)
    rows = []
    for part, term in (grid.description.parameters.index[k] for k in positions):
        ratio = part == "gap" or grid.description.ratio is not None
        measure = "Hazard ratio of the gap" if part == "gap" else "Hazard ratio" if ratio else "Hazard difference"
        rows.append(Quantity(measure, names.of_term(term).replace(": ", " ", 1), float(ratio), ratio))
    ratios = np.array([[row.ratio] for row in rows])

    def evaluate(fit: CopulaFit) -> Array:
        values = fit.summary(level)[list(LIMITS)].to_numpy()[list(positions)]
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

    def evaluate(fit: CopulaFit) -> Array:
        values = _as_table(function(fit))[list(LIMITS)].to_numpy(float)
        if len(values) != len(rows):
            raise DataError("The function given as of= must return the same rows for every fit.")
        return values

    level = table.attrs.get("level")  # only a contrast says which it has
    return Quantities(grid, rows, evaluate, "interval" if level is None else grid.interval_name(level))


def chosen(
    grid: Grid, term: Term | None, of: Function | None, null: float | None, default: Callable[[Grid], list[int]]
) -> Quantities:
    """Return what the arguments `term`, `of` and `null` ask for. With none, `default` gives some coefficients."""
    if of is not None:
        if term is not None:
            raise DataError("Give a coefficient as term=, or a function as of=, but not both.")
        return of_function(grid, of, null)
    if null is not None:
        raise DataError("null= goes with of=. For a coefficient, pass of=lambda fit: fit.summary().loc['event', name].")
    return coefficients(grid, default(grid) if term is None else _positions(grid, term), grid.level)
