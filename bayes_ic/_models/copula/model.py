"""Informative censoring by copula: its keywords and their checks."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._baselines.specs import LINEAR, SMOOTH, Baseline, BaselineSample, Spline, check_baseline
from ..._data.cohort import Cohort
from ..._data.formula.covariates import Covariates
from ..._data.responses.intervals import Intervals, check_time, settle_ties
from ..._data.table import Table
from ..._hazards.baseline_blocks import add_hazard, additive_effects, describe_baselines, samples_by_stratum
from ..._hazards.curves import Curves
from ..._hazards.parts import add_part
from ..._hazards.views import HazardView, View
from ..._helpers.common import TIE, DataError, check_choice, check_level, check_size
from ..._helpers.types import ArrayLike, Data
from ..._inference.parameters.parameters import Parameters
from ..._results.description import Specification
from ..base import Priors, SurvivalModel, cluster_notes
from ..dependence.copulas import FAMILIES, Copula, Frank
from . import grid
from .draws import CopulaOutcomes
from .likelihood import Dependence, Independence
from .result import CopulaDescription, CopulaFit
from .sensitivity import Sensitivity

Family = str | Copula | type[Copula]
_EVENT_MODELS = {"additive": "hazard differences per unit of time", "ph": "log hazard ratios"}
_TAU_IS_ASSUMED = "Tau is assumed, not estimated. The log-likelihood changes with tau, but is no evidence about it."
_HEAVY_CENSORING = 0.3
"""The share censored from which the bias was measurable: see the model card."""


@dataclass(frozen=True, kw_only=True, eq=False)
class CopulaSpecification(Specification):
    name = "InformativeCensoring"
    copula: Copula
    follow_up: float | str
    baseline: Baseline = Spline(knots=3, degree=1)
    gap_baseline: Baseline = Spline(knots=3, degree=1)
    gap_formula: str | None = None
    event_model: str = "additive"

    def check(self) -> None:
        check_choice("event_model", self.event_model, _EVENT_MODELS)
        additive = self.event_model == "additive"
        check_baseline(self.baseline, LINEAR if additive else SMOOTH, "This event model")
        check_baseline(self.gap_baseline, SMOOTH, "The gap model")
        if not isinstance(self.copula, Copula):
            raise DataError(f"copula must be a Gumbel(tau), Frank(tau) or Clayton(tau), not {self.copula!r}.")
        if self.entry is not None:
            raise DataError(
                "This likelihood has no late entry. Count time from entry instead, or use ProportionalHazards."
            )

    def accepts(self) -> dict[str, Any]:
        return {
            "other_terms": [] if self.gap_formula is None else [self.gap_formula],
            "other_columns": [self.follow_up] if isinstance(self.follow_up, str) else [],
        }

    def describe(self, cohort: Cohort) -> CopulaDescription:
        gaps = _read_gaps(cohort, self.follow_up)
        event = cohort.encoded()
        gap = event if self.gap_formula is None else cohort.encoded(self.gap_formula)
        curves = _curves(self, cohort, gaps, event, gap)
        return CopulaDescription(
            specification=self,
            cohort=cohort,
            problem=Dependence(Independence(curves, gaps), self.copula),
            outcomes=CopulaOutcomes(curves, gaps, self.copula),
            groups=gap.groups | event.groups,
            ratio=None if self.event_model == "additive" else "hazard_ratio",
            meaning=f"Event coefficients are {_EVENT_MODELS[self.event_model]}. "
            "Gap coefficients are log hazard ratios: a positive one means shorter gaps.",
            lines=[_assumption(self.copula, self.follow_up), *describe_baselines(cohort, curves.parameters.blocks)],
            notes=[_TAU_IS_ASSUMED, *_gap_notes(cohort, gap), *cluster_notes(cohort, curves.parameters.terms)],
            gap_notes=_gap_notes(cohort, gap),
            events=dict.fromkeys(("event", "gap"), float(cohort.weights @ cohort.outcome.event)),
        )


class InformativeCensoring(SurvivalModel[CopulaFit]):
    """Regression when the width of an event's interval depends on the event time.

    The width is the gap between the two visits that bracket the event. A copula joins the event time and the gap, and
    each has its own regression. Their coefficients have the parts "event" and "gap". Predictions are for the event, or
    with `of="gap"` for the gap.

    Parameters
    ----------
    formula, data
        As in `ProportionalHazards`, without random terms.
    copula : Gumbel, Frank or Clayton
        The dependence, at an assumed Kendall's tau. The data cannot estimate tau, so vary it with `sensitivity`.
    follow_up : float or str
        The time at which follow-up ended, or the column that holds it for each subject.
    baseline, gap_baseline : baseline
        The baseline hazards of the event and of the gap.
    gap_formula : str, optional
        The terms of the proportional hazards model for the gap. By default they are those of the formula.
    event_model : {"additive", "ph"}
        How covariates act on the event's hazard.
    priors, missing, entry, weights, strata, cluster, offset
        As in `ProportionalHazards`, but `entry` is refused.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data, formula = bic.datasets.breast_cosmesis(), "interval(left, right) ~ treatment"
    >>> model = bic.InformativeCensoring(formula, data, copula=bic.Gumbel(0.25), follow_up=60)
    >>> fit = model.fit()
    """

    _description: CopulaDescription

    _specification = CopulaSpecification
    _result = CopulaFit

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        copula: Copula,
        follow_up: float | str,
        baseline: Baseline = Spline(knots=3, degree=1),
        gap_baseline: Baseline = Spline(knots=3, degree=1),
        gap_formula: str | None = None,
        event_model: str = "additive",
        priors: Priors | None = None,
        missing: str = "raise",
        entry: str | None = None,
        weights: str | None = None,
        strata: str | Sequence[str] | None = None,
        cluster: str | None = None,
        offset: str | None = None,
    ) -> None:
        super().__init__(locals())

    def _with_copula(self, copula: Copula) -> InformativeCensoring:
        """Return the same model under another copula. The two share their margins."""
        description = self._description
        specification: Any = description.specification
        changed = replace(
            description,
            specification=replace(specification, copula=copula),
            problem=Dependence(description.problem.independence, copula),
            outcomes=CopulaOutcomes(description.curves, description.outcomes.gaps, copula),
            lines=[_assumption(copula, specification.follow_up), *description.lines[1:]],
        )
        return self._of(changed)

    def sensitivity(
        self,
        tau: ArrayLike,
        copulas: Family | Sequence[Family] | None = None,
        *,
        method: str = "fit",
        level: float = 0.95,
        n_jobs: int | None = None,
        **options: object,
    ) -> Sensitivity:
        """Refit over a grid of Kendall's tau, for the model's family or for several.

        Parameters
        ----------
        tau : array_like
            The values of Kendall's tau. Negative values are fitted only with Frank's copula.
        copulas : list, optional
            The copula families, as classes or names. By default it is the model's family.
        method : {"fit", "sample"}
            How each point of the grid is estimated.
        level : float
            The confidence level, or the probability of a credible interval.
        n_jobs : int, optional
            The number of parallel processes. By default it follows `joblib.parallel_config`.
        **options
            Passed to that method. All sampled fits use the same `seed`. `progressbar` shows one bar for the whole grid.

        Returns
        -------
        Sensitivity
            The fits, with their tables, predictions and plots. If one fit fails, the others are kept.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data, formula = bic.datasets.breast_cosmesis(), "interval(left, right) ~ treatment"
        >>> model = bic.InformativeCensoring(formula, data, copula=bic.Gumbel(0.25), follow_up=60)
        >>> grid = model.sensitivity([0, 0.25, 0.5])
        """
        check_choice("method", method, ("fit", "sample"))
        check_level(level)
        if method == "sample":  # refuse bad options now, and not once for each point of the grid
            call = inspect.signature(self.sample).bind(**options)
            call.apply_defaults()
            self._settings(**call.arguments)
        families = _read_families(self._description.problem.copula if copulas is None else copulas)
        check_size("tau", tau, 1000)
        taus = np.unique(tau).tolist()
        points: list[Copula] = []
        for family in families:
            takes_every_tau = family is Frank or Frank not in families
            points += [family(value) for value in taus if takes_every_tau or value >= 0]
        if not points:
            raise DataError("Give at least one tau and one copula.")
        if method == "fit" or self._description.parameters.has_only_student_priors:
            # Find the common starting point once, before the fits go to other processes.
            self._description.problem.independence.maximum(method == "sample" or options.get("priors") == "weak")
        return Sensitivity(grid.run(self._description, self._with_copula, points, method, level, n_jobs, options))


def _read_families(copulas: Family | Sequence[Family]) -> list[type[Copula]]:
    """Return the distinct families among copulas that are given as names, classes or instances."""
    if isinstance(copulas, str | type | Copula):
        copulas = [copulas]
    names = []
    for copula in copulas:
        if isinstance(copula, str):
            name = copula.lower()
        else:
            name = (copula if isinstance(copula, type) else type(copula)).__name__.lower()
        check_choice("copulas", name, FAMILIES)
        names.append(name)
    return [FAMILIES[name] for name in dict.fromkeys(names)]


def _read_gaps(cohort: Cohort, follow_up: float | str) -> Intervals:
    """Return the widths: exact where the event was seen, and otherwise censored at the follow-up that was left."""
    intervals = cohort.intervals
    table = Table(cohort.subjects.frame, cohort.labels)
    table.refuse(
        intervals.exact,
        "The event time is exact, so its interval has no width,",
        "This likelihood covers only intervals. Give the last negative visit as the left bound, or use "
        "AdditiveHazards.",
    )
    if isinstance(follow_up, str):
        limit = table.times(follow_up, cohort.response.columns.get("origin"))
        check_time(table, follow_up, limit)
    elif isinstance(follow_up, numbers.Real) and np.isfinite(float(follow_up)):
        limit = np.full(cohort.size, float(follow_up))
    else:
        raise DataError(f"follow_up must be a finite time or the name of a column, not {follow_up!r}.")
    last = np.where(intervals.event, intervals.right, intervals.left)
    table.refuse(
        limit < last * (1 - TIE),
        f"follow_up={follow_up!r} is before the last visit",
        f"It is the end of follow-up, so no visit can be later (the last is at {last.max():g}).",
    )
    widths = np.where(intervals.event, intervals.right, limit) - intervals.left
    (widths,) = settle_ties(np.where(intervals.event | (widths > TIE * limit), widths, 0))
    return Intervals(widths, np.where(intervals.event, widths, np.inf), np.zeros_like(widths))


def _curves(
    specification: CopulaSpecification,
    cohort: Cohort,
    gaps: Intervals,
    event_covariates: Covariates,
    gap_covariates: Covariates,
) -> Curves:
    """Return the hazards of the event and of the gap."""
    layout = specification.layout(with_parts=True)
    event_part = add_part(layout, "event", event_covariates)
    gap_part = add_part(layout, "gap", gap_covariates, shifted=False)
    samples = [_with_knots_at_all_bounds(sample) for sample in samples_by_stratum(cohort, cohort.intervals)]
    event = add_hazard(
        layout, cohort, specification.event_model, event_part, "event_baseline", specification.baseline, samples
    )
    gap = add_hazard(
        layout, cohort, "ph", gap_part, "gap_baseline", specification.gap_baseline, samples_by_stratum(cohort, gaps)
    )
    of_event = HazardView(event, cohort.intervals.last)
    views: dict[str | None, View] = {None: of_event, "event": of_event, "gap": HazardView(gap, float(gaps.left.max()))}
    return Curves(
        cohort, Parameters(layout, specification.priors, additive_effects(cohort, event)), [event, gap], views
    )


def _with_knots_at_all_bounds(sample: BaselineSample) -> BaselineSample:
    """Return the sample with the times from which Zhao et al. (2015) choose the event's knots.

    A count of knots puts them at quantiles of a set of times. In the other models those are the visit times, so a left
    bound of zero is not among them. The paper takes every left bound, zeros included, and every finite right bound.
    """
    intervals = sample.intervals
    times = np.append(intervals.left, intervals.right[intervals.event])
    weights = np.append(sample.weights, sample.weights[intervals.event])
    return replace(sample, knot_times=(times, weights))


def _assumption(copula: Copula, follow_up: object) -> str:
    return f"{type(copula).__name__} copula with tau = {copula.tau:g}; follow-up limit {follow_up}."


def _gap_notes(cohort: Cohort, gap: Covariates) -> list[str]:
    """Return a caution if censoring is heavy enough to bias the gap's effects."""
    notes = []
    censored = np.average(~cohort.outcome.event, weights=cohort.weights)
    if censored > _HEAVY_CENSORING and gap.names:
        notes.append(
            f"{censored:.0%} of subjects are right-censored. Above {_HEAVY_CENSORING:.0%} this working likelihood is "
            "biased for the gap's effects, and their tests reject too often. The bias is largest for a term that "
            "also acts on the event. Do not report them as findings."
        )
    return notes
