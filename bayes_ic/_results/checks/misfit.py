"""Whether a model fits its data, and in words where it does not: what `ppc()`, `diagnose()` and printing share."""

from __future__ import annotations

import functools
import html
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._baselines.specs import Piecewise, Spline
from ..._helpers.common import listing
from ..._helpers.types import Array, Grouping
from ..description import TRY_DEFAULT_KNOTS, SurvivalDescription
from ..solution import Solution
from . import discrepancies
from .calibration import Residuals
from .discrepancies import OVERALL, Discrepancy, Place

NOTED_BELOW = 0.05
PROBLEM_BELOW = 0.005
_GROSS_DEPARTURE = 3.5
_LEAST_GAP = 0.005
_GROSS_GAP = 0.03
_LEAST_ENTERED = 10
_MOST_FINDINGS = 3
_MOST_LEVELS = 100
"""A covariate with more levels than these is checked only if `by=` asks for it."""


class Noted(pd.DataFrame):
    """A frame that prints the text `attrs["note"]` below itself."""

    @classmethod
    def of(cls, frame: pd.DataFrame, note: str) -> Noted:
        noted = cls(frame)
        noted.attrs = {"note": note}
        return noted

    @property
    def _constructor(self) -> type[Noted]:
        return Noted

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.attrs.get('note', '')}".rstrip()

    def _repr_html_(self) -> str | None:
        table = pd.DataFrame(self)._repr_html_()  # type: ignore[operator]
        lines = self.attrs.get("note", "").splitlines()
        return table and table + "".join(f"<p>{html.escape(line)}</p>" for line in lines)


@dataclass(frozen=True)
class Finding:
    """A misfit in words. For one of a baseline, `gap` is the distance between the fitted survival and the NPMLE."""

    message: str
    gap: float | None = None


def _remedy(description: SurvivalDescription) -> str:
    """Return what to do about a misfit from `start` to `stop`, given the baseline that was fitted."""
    if not description.remedy.startswith(TRY_DEFAULT_KNOTS):
        return description.remedy
    if description.specification.keywords.get("baseline") in (Spline(), Piecewise()):
        return "Give the baseline more knots from {start:.4g} to {stop:.4g}."
    return "Try baseline=Spline(), whose knots follow the events."


def _against_npmle(solution: Solution[SurvivalDescription], edges: Array, place: Place) -> tuple[Array, Array] | None:
    """Return at the edges the fitted survival of those under observation and the NPMLE, if that estimates the same.

    Both begin when ten subjects have entered.
    """
    from ..._nonparametric.npmle import TurnbullCurve  # loads Numba, which a sound fit never needs

    outcomes = solution.description.outcomes
    cohort = solution.cohort
    if (intervals := outcomes.nonparametric()) is None:
        return None
    theta = solution.description.problem.with_latent(solution.theta[None], None)[0]
    rows = slice(None) if place.stratum is None else cohort.strata == place.stratum
    survival = np.exp(-outcomes.hazard_by(theta, outcomes.curves.view(outcomes.of), intervals.entry, edges))[rows]
    intervals = intervals.take(rows)
    weights = cohort.weights[rows]
    entered = (intervals.entry[:, None] <= edges[:-1]) * weights[:, None]
    first = int(np.argmax(entered.sum(axis=0) >= _LEAST_ENTERED))
    before = (entered * survival[:, :-1]).sum(axis=0) + 1e-300
    after = (entered * survival[:, 1:]).sum(axis=0) + 1e-300
    fitted = np.cumprod(np.append(1, np.where(np.arange(len(before)) < first, 1, after / before)))
    return fitted, TurnbullCurve(intervals, weights).survival(edges, edges[first])


class Misfit:
    """The checks of one fit. Each is computed when it is first needed."""

    def __init__(self, solution: Solution[SurvivalDescription]) -> None:
        self._solution = solution

    @functools.cached_property
    def _residuals(self) -> Residuals:
        with np.errstate(all="ignore"):
            return Residuals.of(self._solution)

    def _rows(self, by: Grouping | None) -> dict[str, Discrepancy]:
        cohort = self._solution.cohort
        if by is None:
            groupings = {name: cohort.grouping(name) for name in self._solution.description.curves.predictors}
            groupings = {name: groups for name, groups in groupings.items() if len(groups[1]) <= _MOST_LEVELS}
        else:
            groupings = {by if isinstance(by, str) else "group": cohort.grouping(by)}
        return {
            name: row
            for part, excess in self._residuals.excesses.items()
            for name, row in discrepancies.discrepancies(part, excess, self._residuals.projection, cohort, groupings)
        }

    def _check(self, by: Grouping | None, seed: int | None) -> tuple[pd.DataFrame, list[Finding], list[str]]:
        """Return the table, the worst row of each part and kind that misfits, and the rows that cannot fail."""
        rows = self._rows(by)
        table = discrepancies.table(rows, self._residuals.projection.weights, np.random.default_rng(seed))
        worst: dict[tuple[str, str], str] = {}
        if table["p_value"][OVERALL] < NOTED_BELOW:
            ranked = table.drop(OVERALL).sort_values(["p_value", "observed"], ascending=[True, False])["p_value"]
            for name in ranked.index[ranked <= max(ranked.iloc[0], NOTED_BELOW / len(rows))]:
                row = rows[name]
                scan = name.replace("early tail", "shape").replace("late tail", "shape")
                worst.setdefault((row.part, "shape" if row.kind == "tail" else row.kind), scan)
        findings = [self._finding(name, rows[name]) for name in list(worst.values())[:_MOST_FINDINGS]]
        return table, findings, [name for name, row in rows.items() if not len(row.z)]

    @functools.cached_property
    def _default(self) -> tuple[pd.DataFrame, list[Finding], list[str]]:
        return self._check(None, 0)

    def _finding(self, name: str, row: Discrepancy) -> Finding:
        """Return where a row's misfit lies, and what to try."""
        excess = self._residuals.excesses[row.part]
        place = row.places[row.worst]
        expects = f"expects too {'few' if row.totals[row.worst] > 0 else 'many'} {excess.what}"
        of_part = f" in {row.part!r}" if row.part else ""
        if row.kind == "level":
            remedy = "Add that variable, as a term or as (1 | group), or give its term another form."
            return Finding(f"By {name!r}, the model {expects} where the group is {place.group}. {remedy}")
        if row.kind == "spread":
            return Finding(
                f"By {name!r}, an effect changes with time: for {place.group}, the model {expects} late and the "
                "opposite early. Try time_effects=, strata= or another kind of regression."
            )
        if excess.edges is None:
            return Finding(f"The model misfits{of_part}. {excess.advice}")
        solution = self._solution
        where = "" if place.stratum is None else solution.cohort.by_stratum()[place.stratum][1]
        when = f"it {expects} between {place.start:.4g} and {place.stop:.4g}"
        remedy = excess.advice or _remedy(solution.description).format(start=place.start, stop=place.stop)
        if solution.description.outcomes.examined_once and not excess.advice:
            remedy += " If the share of positives falls with time, no survival curve can fit."
        if excess.advice or (curves := _against_npmle(solution, excess.edges, place)) is None:
            return Finding(f"The model{where} misfits{of_part}: {when}. {remedy}")
        gaps = np.abs(curves[0] - curves[1]) * ((excess.edges >= place.start) & (excess.edges <= place.stop))
        at = int(gaps.argmax())
        overall = solution.description.outcomes.of == "overall"
        if row.part and not gaps[at] > _GROSS_GAP:  # one part may be wrong while the curve of them all is right
            return Finding(f"The baseline{where} misfits{of_part}: {when}. {remedy}")
        message = (
            f"The baseline{where} misfits the NPMLE{' of overall survival' * overall}{of_part}: {when}. At "
            f"{excess.edges[at]:.4g} the fitted survival is {curves[0][at]:.3f} and the NPMLE {curves[1][at]:.3f}. "
            f"{remedy}"
        )
        return Finding(
            message, None if solution.description.outcomes.examined_once and gaps[at] < _GROSS_GAP else gaps[at]
        )

    def table(self, by: Grouping | None, seed: int | None) -> Noted:
        """Return the table of `ppc()`, with its reading in words."""
        table, findings, fitted = self._default if by is None and seed == 0 else self._check(by, seed)
        p_value = table["p_value"][OVERALL]
        lines = [f"{'Misfit' if findings else 'No misfit was found'} (overall p = {p_value:.2g})."]
        lines += [finding.message for finding in findings]
        if findings and self._solution.description.outcomes.working_likelihood:
            lines.append("This model has a working likelihood, so visits unlike those of replicate() are a cause too.")
        if fitted:
            lines.append(
                f"These rows cannot fail, since the model fits them or the data leave no room: {listing(fitted)}."
            )
        return Noted.of(table.copy(), "\n".join(lines))

    @property
    def p_value(self) -> float:
        return float(self._default[0]["p_value"][OVERALL])

    @functools.cached_property
    def _scans(self) -> list[Discrepancy]:
        residuals = self._residuals
        return [
            discrepancies.shape(part, excess, residuals.projection, self._solution.cohort)
            for part, excess in residuals.excesses.items()
            if excess.edges is not None
        ]

    @property
    def departure(self) -> float:
        """The largest excess of any part's events in any run of periods, in standard errors."""
        return float(max(np.abs(scan.z).max(initial=0) for scan in self._scans))

    @property
    def problems(self) -> list[str]:
        """The misfits that count against the result: those beyond doubt, unless they leave the curve as it is."""
        if not self.p_value < PROBLEM_BELOW:
            return []
        # Under a working likelihood, the cause may be only that the visits are not as the replicates have them.
        sure = not self._solution.description.outcomes.working_likelihood
        return [each.message for each in self._default[1] if (sure if each.gap is None else each.gap > _LEAST_GAP)]

    @property
    def notes(self) -> list[str]:
        """The other misfits."""
        others = [each.message for each in self._default[1] if each.message not in self.problems]
        return [f"ppc() has an overall p-value of {self.p_value:.2g}. {' '.join(others)}"] if others else []

    @property
    def gross(self) -> list[str]:
        """Any misfit of a baseline that is large enough to print with the result."""
        if self._solution.description.outcomes.nonparametric() is None:
            return []
        if all((scan.totals**2 <= _GROSS_DEPARTURE**2 * scan.variances).all() for scan in self._scans):
            return []  # which spares a sound fit all further work
        if not self.departure > _GROSS_DEPARTURE or not self.p_value < PROBLEM_BELOW:
            return []
        return [each.message for each in self._default[1] if (each.gap or 0) > _GROSS_GAP][:1]
