"""Visits that the event brings on: the model's keywords, their checks, and its result."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from ..._baselines.specs import SMOOTH, Baseline, BaselineSample, Spline, check_baseline
from ..._data.choices import Choices
from ..._data.cohort import Cohort
from ..._data.table import Table, as_frame
from ..._hazards.baseline_blocks import add_hazard, describe_baselines, samples_by_stratum
from ..._hazards.curves import Curves
from ..._hazards.parts import add_part
from ..._hazards.views import HazardView, View
from ..._helpers.common import DataError, as_text
from ..._helpers.types import ArrayLike, Data
from ..._inference.parameters.layout import Layout
from ..._inference.parameters.parameters import Parameters
from ..._results.description import Specification, SurvivalDescription
from ..._results.one_event import OneEventFit
from ..base import Priors, SurvivalModel, cluster_notes, noted
from ..dependence.assumptions import Levels, check_by_level
from ..sensitivity.result import Sensitivity, vary
from .attendance import Attendance, Ratios, doubts, read_attendance
from .draws import VisitsOutcomes
from .likelihood import VisitsProblem

RatioByLevel: TypeAlias = float | Mapping[Any, float | None] | None
_SPLINE = Spline()
_VISIT_SPLINE = Spline(knots=2)
"""A search for knots would follow the visits that the event brings on, which are no part of this baseline."""
_MOST_RATIO = 1e6
_ASSUMED = "The ratio is assumed, not estimated. Vary it with sensitivity()."
_ONE_RATE = "Subjects with the same terms are taken to have the same rate of unscheduled visits."
_ESTIMATED = (
    "The estimated ratio rests on the model for the visits. It compares how often unscheduled and scheduled visits are "
    "positive, or without scheduled ones rests on the shapes of the baselines alone. A rise in the rate of visits that "
    "the model lacks, or frequent visitors who are also at high risk, will pass for a higher ratio. Report assumed "
    "ratios too."
)


def _is_number(value: object, low: float, high: float) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and low <= float(value) <= high


@dataclass(frozen=True, kw_only=True, eq=False)
class VisitsSpecification(Specification):
    name = "InformativeVisits"
    end: float | str
    ratio: RatioByLevel
    scheduled: str | None = None
    by: str | None = None
    baseline: Baseline = _SPLINE
    visit_baseline: Baseline = _VISIT_SPLINE
    visit_formula: str | None = None

    def check(self) -> None:
        check_baseline(self.baseline, SMOOTH, self.name)
        check_baseline(self.visit_baseline, SMOOTH, "The model for the visits")
        if not (isinstance(self.end, str) or _is_number(self.end, 0, np.finfo(float).max)):
            raise DataError(f"end must be a finite time, or the name of a column of times or dates, not {self.end!r}.")
        for ratio in check_by_level("ratio", self.ratio, self.by):
            if not (ratio is None or _is_number(ratio, 1 / _MOST_RATIO, _MOST_RATIO)):
                raise DataError(
                    f"ratio must be a number from {1 / _MOST_RATIO:g} to {_MOST_RATIO:g}, or None to estimate it, not "
                    f"{ratio!r}. It is 1 if the event brings on no visit. For several values, use sensitivity()."
                )

    def accepts(self) -> dict[str, Any]:
        return {
            "responses": ["visits"],
            "other_terms": [] if self.visit_formula is None else [self.visit_formula],
            "other_columns": [name for name in (self.end, self.by) if isinstance(name, str)],
        }

    def read(self, data: Data, choices: Choices) -> Cohort:
        """Return the cohort. Its source also keeps `scheduled`, which describes visits and not subjects."""
        frame = as_frame(data)
        cohort = super().read(frame, choices)
        if self.scheduled is not None:
            cohort.source = Table.select(frame, [*cohort.source.frame, self.scheduled])
        return cohort

    def describe(self, cohort: Cohort) -> SurvivalDescription:
        attendance = read_attendance(cohort, self.end, self.scheduled)
        levels = Levels.read(cohort, self.by)
        by_level = levels.values("ratio", self.ratio)
        layout = self.layout(with_parts=True)
        covariates = cohort.encoded()
        event_part = add_part(layout, "event", covariates)
        if self.visit_formula is not None:
            covariates = cohort.encoded(self.visit_formula)
        visit_part = add_part(layout, "visits", covariates, shifted=False)
        ratios = _add_ratios(layout, levels, by_level, attendance)
        samples = _event_samples(cohort, ordinary=not ratios.informative.any())
        event = add_hazard(layout, cohort, "ph", event_part, "event_baseline", self.baseline, samples)
        waiting, waits = attendance.waits(cohort.intervals.entry)
        samples = samples_by_stratum(cohort.with_intervals(waiting, waits, np.ones(len(waiting))), waits)
        visits = add_hazard(layout, cohort, "ph", visit_part, "visit_baseline", self.visit_baseline, samples)
        of_event = HazardView(event, cohort.intervals.last)
        views: dict[str | None, View] = {None: of_event, "event": of_event, "visits": HazardView(visits, waits.last)}
        curves = Curves(cohort, Parameters(layout, self.priors), [event, visits], views)
        outcomes = VisitsOutcomes(curves, attendance, ratios, self.scheduled)
        weights = cohort.weights
        unscheduled, booked = np.bincount(attendance.scheduled, weights[attendance.subject], 2)
        ratio = levels.in_words(["estimated" if each is None else f"{each:g}" for each in by_level])
        until = f"the time in {self.end!r}" if isinstance(self.end, str) else f"{self.end:g}"
        return SurvivalDescription(
            specification=self,
            cohort=cohort,
            problem=VisitsProblem(outcomes),
            outcomes=outcomes,
            groups=curves.term_groups,
            meaning="Event coefficients are log hazard ratios. Visit coefficients are log ratios of the rate of "
            "unscheduled visits.",
            lines=[
                f"{unscheduled:,.0f} unscheduled visits, of which {weights @ attendance.prompted:,.0f} were positive, "
                f"and {booked:,.0f} scheduled; follow-up until {until}.",
                f"Ratio of the rate of unscheduled visits after the event to that before: {ratio}.",
                *describe_baselines(cohort, curves.parameters.blocks),
            ],
            notes=[
                _ESTIMATED if ratios.block.size else _ASSUMED,
                _ONE_RATE,
                *map(noted, doubts(cohort, attendance)),
                *cluster_notes(cohort, curves.parameters.terms),
            ],
            events={"event": float(weights @ cohort.intervals.event), "visits": float(unscheduled)},
        )


def _event_samples(cohort: Cohort, ordinary: bool) -> list[BaselineSample]:
    """Return the data from which the event's knots are chosen.

    If every ratio is 1 they are the `ordinary` model's, whose knots avoid the intervals that the event cut short. Those
    knots would hide a lag at another ratio, so the two cases do not share their choices, as within a grid.
    """
    choices = cohort.choices
    if choices.recall("ordinary knots", lambda: ordinary) != ordinary:
        kept = {name: value for name, value in choices.by_name.items() if "event_baseline" not in name}
        choices.by_name = kept | {"ordinary knots": ordinary}
    return [replace(sample, widen=ordinary) for sample in samples_by_stratum(cohort, cohort.intervals)]


def _add_ratios(layout: Layout, levels: Levels, by_level: Sequence[float | None], attendance: Attendance) -> Ratios:
    """Return the subjects' ratios. Each that is to be estimated becomes a coefficient of the visits."""
    unknown = [k for k, ratio in enumerate(by_level) if ratio is None]
    names = ["log_ratio" if levels.by is None else f"log_ratio[{as_text(levels.labels[k])}]" for k in unknown]
    design = (levels.codes[:, None] == np.array(unknown, int)).astype(float)
    any_negative = len(attendance.unscheduled[0]) > attendance.prompted.sum()
    for name, positive in zip(names, attendance.prompted @ design, strict=True):
        if not (positive and any_negative):
            raise DataError(
                f"{name} has no finite estimate, since none of its subjects' unscheduled visits is "
                f"{'negative' if positive else 'positive'}. Assume a ratio, and vary it with sensitivity()."
            )
    block = layout.add_coefficients("log_ratio", [("visits", name) for name in names], np.ones(len(names)))
    return Ratios(np.log([1.0 if ratio is None else ratio for ratio in by_level])[levels.codes], design, block)


class VisitsFit(OneEventFit):
    """The result of `InformativeVisits`.

    Predictions refer to the event. With `of="visits"`, `hazard` gives the rate of unscheduled visits before the event,
    and `cumulative_hazard` their expected number. Quantile and martingale residuals allow for the visits, and deviance
    residuals use the intervals alone.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> formula, data = "visits(id, time, status) ~ treated", bic.simulate.informative_visits(100, seed=1)
    >>> fit = bic.InformativeVisits(formula, data, end="end", ratio=4, scheduled="scheduled").fit()
    >>> rates = fit.hazard({"treated": [0, 1]}, times=1, of="visits")
    """


class InformativeVisits(SurvivalModel[VisitsFit]):
    """Proportional hazards regression when the event brings on visits, as it does through symptoms.

    Unscheduled visits come at random, at a rate that has its own regression. The event multiplies that rate by `ratio`.
    Scheduled visits say nothing of the event. The coefficients have the parts "event" and "visits".

    Parameters
    ----------
    formula : str
        `visits(id, time, status) ~ terms`, without random terms.
    data : DataFrame
        A row for every visit, the negative ones too. A row with an empty status is no visit: give one to each subject
        who never came. Rows after the first positive visit are set aside.
    end : float or str
        The last time at which a subject could have come, or the column that holds it. For one who left the study, it
        is the time of leaving.
    ratio : float, dict or None
        The rate of unscheduled visits after the event over that before it. With 1 the event has its ordinary fit. A
        dict has a value for each level of `by`. None estimates it, as the coefficient "log_ratio" of the visits.
    scheduled : str, optional
        A column that is 1 for a visit that was booked in advance, and otherwise 0. By default none was.
    by : str, optional
        The column between whose levels the ratio differs.
    baseline, visit_baseline : baseline
        The baseline hazard of the event, by default `Spline()`, and the baseline rate of unscheduled visits, by default
        `Spline(knots=2)`. Neither can be `Steps`.
    visit_formula : str, optional
        The terms of the rate of unscheduled visits. By default they are those of the formula.
    priors, missing, entry, weights, strata, cluster, offset
        As in `ProportionalHazards`. The offset acts on the event alone.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> formula, data = "visits(id, time, status) ~ treated", bic.simulate.informative_visits(100, seed=1)
    >>> fit = bic.InformativeVisits(formula, data, end="end", ratio=4, scheduled="scheduled").fit()
    """

    _specification = VisitsSpecification
    _result = VisitsFit

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        end: float | str,
        ratio: RatioByLevel,
        scheduled: str | None = None,
        by: str | None = None,
        baseline: Baseline = _SPLINE,
        visit_baseline: Baseline = _VISIT_SPLINE,
        visit_formula: str | None = None,
        priors: Priors | None = None,
        missing: str = "raise",
        entry: str | None = None,
        weights: str | None = None,
        strata: str | Sequence[str] | None = None,
        cluster: str | None = None,
        offset: str | None = None,
    ) -> None:
        super().__init__(locals())

    def sensitivity(
        self,
        ratio: ArrayLike | Mapping[Any, ArrayLike],
        *,
        method: str = "fit",
        level: float = 0.95,
        n_jobs: int | None = None,
        **options: object,
    ) -> Sensitivity:
        """Refit over a grid of assumed ratios.

        Parameters
        ----------
        ratio : array_like or dict
            The values for everybody, or those for each level of `by`. A dict gives every combination, in columns such
            as `ratio[0]` and `ratio[1]`.
        method, level, n_jobs, **options
            As in `InformativeCensoring.sensitivity`.

        Returns
        -------
        Sensitivity
            The fits, with their tables, maps and tipping points.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> formula, data = "visits(id, time, status) ~ treated", bic.simulate.informative_visits(100, seed=1)
        >>> model = bic.InformativeVisits(formula, data, end="end", ratio=4, scheduled="scheduled", by="treated")
        >>> grid = model.sensitivity({0: [1], 1: [1, 4, 16]})
        """
        by = self._description.specification.keywords["by"]
        check_by_level("ratio", ratio, by)
        for values in Levels.read(self._description.cohort, by).values("ratio", ratio):  # refuses a missing level
            if None in np.ravel(np.array(values, object)).tolist():
                raise DataError("A grid takes assumed ratios. For an estimate, fit the model with ratio=None.")
        return vary(self, {"ratio": ratio}, method, level, n_jobs, options)
