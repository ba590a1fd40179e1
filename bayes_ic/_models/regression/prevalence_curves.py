"""Whom the curves of a model with prevalent cases describe, if subjects enter at different times.

They describe people from the earliest entry on: a share p are cases then, and the others follow the hazard. So p must
be the prevalence at that entry. A later entrant's p already holds the events since then, which would count twice.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._data.cohort import Cohort
from ..._data.responses.screening import FOUND, Screened
from ..._data.table import Table
from ..._hazards.curves import Curves
from ..._hazards.parts import Part
from ..._hazards.profiles import Profiles
from ..._hazards.views import View
from ..._helpers.common import TIE, listing, warn
from ..._helpers.types import Array
from .screening.prevalence import EstimatedPrevalence, Prevalence, WithPrevalent

CURVES_BEGIN = "Curves begin with the prevalence"
"""The first words of the warnings here, which concern curves and not the prevalent fraction itself."""
_TREND_Z = 3.3
"""A trend of prevalence with entry is significant beyond this many standard errors, which is the 0.1% level."""


def _at_earliest_entry(cohort: Cohort, names: list[str]) -> dict[str, Any]:
    """The first entrant's value of each column that only restates the entry, as its logarithm or its band does."""
    order = np.argsort(cohort.intervals.entry, kind="stable")
    tied = np.diff(cohort.intervals.entry[order]) == 0
    values = {}
    for name in names:
        column = cohort.subjects.frame[name].iloc[order]
        steps = np.diff(column.to_numpy(float) if column.dtype.kind in "iuf" else pd.factorize(column)[0])
        # It restates the entry if it varies, is the same for tied entries, and is monotone in the entry.
        if steps.any() and not steps[tied].any() and ((steps >= 0).all() or (steps <= 0).all()):
            values[name] = column.iloc[0]
    return values


@dataclass(frozen=True, kw_only=True)
class _PartAt(Part):
    """A part in which some columns have the fixed `values_of`, in new rows and in the `fitted` ones."""

    fitted: Table
    values_of: dict[str, Any]

    def encode(self, table: Table | None) -> Array:
        table = self.fitted if table is None else table
        return super().encode(Table(table.frame.assign(**self.values_of), table.labels))


class CurvesWithPrevalence(Curves):
    """Curves that begin with the prevalence at the earliest entry. The likelihood keeps each subject's own."""

    def __init__(self, prevalence: Prevalence, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._prevalence = prevalence
        self._columns_of_entry: dict[str, Any] = {}
        self._from_earliest = Curves(*arguments)
        if isinstance(prevalence, EstimatedPrevalence):
            part = prevalence.part
            self._columns_of_entry = _at_earliest_entry(self.cohort, list(part.covariates.design.columns))
            if self._columns_of_entry:
                moved = _PartAt(**vars(part), fitted=self.cohort.table, values_of=self._columns_of_entry)
                self._from_earliest.parts[part.name] = moved

    def profiles(self, *arguments: Any, **options: Any) -> Profiles:
        return self._from_earliest.profiles(*arguments, **options)

    def everyone_at(self, variable: str, *arguments: Any, **options: Any) -> Profiles:
        if variable in self._columns_of_entry:
            self._warn_of_later_entry([variable])
        return self._from_earliest.everyone_at(variable, *arguments, **options)

    def check(self, theta: Array, view: View, profiles: Profiles, start: float) -> None:
        """Also warn if a curve that counts the prevalent cases is not, or may not be, the one that was meant."""
        super().check(theta, view, profiles, start)
        if not isinstance(view, WithPrevalent) or start > self.first * (1 + TIE):
            return
        labels = pd.DataFrame() if profiles.labels is None else profiles.labels
        if later := [
            name
            for name, value in self._columns_of_entry.items()
            if name in labels and self._differs(labels[name], value)
        ]:
            self._warn_of_later_entry(later)
        if not self._columns_of_entry and self._varies_with_entry(theta):
            warn(
                f"{CURVES_BEGIN} of all entrants, applied at the earliest entry, {self.first:g}. But prevalence varies "
                "with the time of entry, so this curve counts some events twice or not at all. Put the column of "
                "entry= itself in prevalent=, as in prevalent='x + entry'. Or leave the prevalent cases out of the "
                "curve, by of='incident' or a later start=."
            )

    def _warn_of_later_entry(self, names: list[str]) -> None:
        warn(
            f"{CURVES_BEGIN} at the earliest entry, {self.first:g}, whatever the value of "
            f"{listing(names)}. For somebody who enters later, prevalent_fraction() gives the share of cases then, and "
            "start=<that entry> gives the curve of the others."
        )

    def _varies_with_entry(self, theta: Array) -> bool:
        """Whether the subjects' fitted prevalence, or its residuals among the examined, have a trend in their entry."""
        outcome, weights = self.cohort.outcome, self.cohort.weights
        assert isinstance(outcome, Screened)
        fitted = special.expit(self._prevalence.log_odds(theta[None], self.subjects)[0])
        residuals = (outcome.at_entry == FOUND) - fitted
        seen = outcome.examined
        return _trend(fitted, outcome.entry, weights) or _trend(residuals[seen], outcome.entry[seen], weights[seen])

    def _differs(self, column: pd.Series, value: Any) -> bool:
        """Whether any row has another value. A number may be rounded, by 2% of its range among the subjects."""
        fitted = self.cohort.subjects.frame[column.name]
        if fitted.dtype.kind in "iuf" and column.dtype.kind in "iuf":
            return bool((np.abs(column - value) > 0.02 * np.ptp(fitted.to_numpy())).any())
        return bool((column != value).any())


def _trend(values: Array, entry: Array, weights: Array) -> bool:
    """The score test of a linear trend: the correlation times the root of the number of subjects."""
    if not len(values) or np.ptp(values) < 1e-9 or not np.ptp(entry):
        return False
    covariance = np.cov(values, entry, aweights=weights, ddof=0)
    return bool(weights.sum() * covariance[0, 1] ** 2 > _TREND_Z**2 * covariance[0, 0] * covariance[1, 1])
