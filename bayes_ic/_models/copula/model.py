"""Informative censoring by copula: its keywords and their checks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._baselines.specs import SMOOTH, Baseline, BaselineSample, Spline, Weibull, check_baseline
from ..._data.cohort import Cohort
from ..._data.formula.covariates import Covariates
from ..._data.responses.intervals import Intervals
from ..._hazards.baseline_blocks import add_hazard, additive_effects, describe_baselines, samples_by_stratum
from ..._hazards.curves import Curves
from ..._hazards.parts import add_part
from ..._hazards.views import HazardView, View
from ..._helpers.types import ArrayLike, Data
from ..._inference.parameters.parameters import Parameters
from ..._results.description import Specification
from ..base import Priors, cluster_notes, noted
from ..dependence.assumptions import MARGINS, CopulaByLevel, Copulas, Levels, check_copulas, check_margin
from ..dependence.mixture import DependentModel, Family
from ..sensitivity.result import Sensitivity
from .draws import CopulaOutcomes
from .gaps import assumption_notes, check_gaps, examined_once, gap_notes, read_gaps, read_limits
from .likelihood import Dependence, Independence, at_start, origin
from .result import CopulaDescription, CopulaFit

_PAPERS_SPLINE = Spline(knots=3, degree=1)
_TAU_IS_ASSUMED = "Tau is assumed, not estimated. The log-likelihood changes with tau, but is no evidence about it."
_BASELINE_IS_ASSUMED = "Away from tau = 0 the estimates also depend on the gap's baseline, so vary gap_baseline too."

_GAP_AT_START = (
    "A gap equals the start of its spline, so it is at the very edge of the copula. Except under Frank's copula, the "
    "estimates are then fragile: compare those from a slightly earlier start."
)


@dataclass(frozen=True, kw_only=True, eq=False)
class CopulaSpecification(Specification):
    name = "InformativeCensoring"
    copula: CopulaByLevel
    follow_up: float | str | None = None
    by: str | None = None
    baseline: Baseline = _PAPERS_SPLINE
    gap_baseline: Baseline = _PAPERS_SPLINE
    gap_formula: str | None = None
    event_model: str = "additive"

    def check(self) -> None:
        check_margin(self.event_model, self.baseline)
        check_baseline(self.gap_baseline, SMOOTH, "The gap model")
        check_copulas(self.copula, self.by)

    def accepts(self) -> dict[str, Any]:
        return {
            "other_terms": [] if self.gap_formula is None else [self.gap_formula],
            "other_columns": [name for name in (self.follow_up, self.by) if isinstance(name, str)],
        }

    def dependence(self, independence: Independence, levels: Levels) -> dict[str, Any]:
        """Return the fields of a description that hold the copulas, and the printed lines."""
        curves = independence.curves
        copulas = Copulas.of(levels, self.copula, curves.parameters.size)
        limit = "" if self.follow_up is None else f"; follow-up limit {self.follow_up}"
        return {
            "specification": self,
            "copulas": copulas,
            "problem": Dependence(independence, copulas),
            "outcomes": CopulaOutcomes(curves, independence.gaps, copulas, read_limits(curves.cohort, self.follow_up)),
            "lines": [f"{copulas.in_words()}{limit}.", *describe_baselines(curves.cohort, curves.parameters.blocks)],
        }

    def describe(self, cohort: Cohort) -> CopulaDescription:
        gaps = read_gaps(cohort, self.follow_up)
        check_gaps(cohort, gaps)
        levels = Levels.read(cohort, self.by)
        event = cohort.encoded()
        gap = event if self.gap_formula is None else cohort.encoded(self.gap_formula)
        curves = _curves(self, cohort, gaps, event, gap)
        margin = MARGINS[self.event_model]
        sooner = "an earlier examination" if examined_once(cohort) else "shorter gaps"
        of_gap = gap_notes(cohort, gap)
        return CopulaDescription(
            **self.dependence(Independence(curves, gaps, levels.codes), levels),
            cohort=cohort,
            groups=gap.groups | event.groups,
            ratio=margin.ratio,
            meaning=f"Event coefficients are {margin.meaning}. "
            f"Gap coefficients are log hazard ratios: a positive one means {sooner}.",
            notes=[
                f"{_TAU_IS_ASSUMED} {_BASELINE_IS_ASSUMED}",
                *assumption_notes(cohort, gaps, gap),
                *_entry_notes(curves),
                *([_GAP_AT_START] if at_start(curves.hazards["gap"], gaps.left[gaps.exact]).any() else []),
                *of_gap,
                *cluster_notes(cohort, curves.parameters.terms),
            ],
            gap_notes=of_gap,
            events={"event": float(cohort.weights @ cohort.outcome.event), "gap": float(cohort.weights @ gaps.event)},
        )


class InformativeCensoring(DependentModel[CopulaFit]):
    """Regression when the width of an event's interval depends on the event time.

    The width is the gap between the two visits that bracket the event. A copula joins the event time and the gap, and
    each has its own regression. Their coefficients have the parts "event" and "gap". Predictions are for the event, or
    with `of="gap"` for the gap. With a `current_status` response, the time of examination takes the gap's place.

    Parameters
    ----------
    formula, data
        As in `ProportionalHazards`, without random terms.
    copula : Gumbel, Frank, Clayton or Gaussian, or a dict of them
        The dependence, at an assumed Kendall's tau. The data cannot estimate tau, so vary it with `sensitivity`. Given
        a `Prior` for tau, the result mixes fits at its quantiles. A dict has a copula for each level of `by`.
    follow_up : float or str
        The time at which follow-up ended, or the column that holds it for each subject. Under current status it may be
        left out. Give it there if all who were left were examined at the end.
    by : str, optional
        The column between whose levels the copula differs.
    baseline, gap_baseline : baseline
        The baseline hazards of the event and of the gap. Both are `Spline(knots=3, degree=1)` by default, but the
        event's is `Weibull()` under "aft".
    gap_formula : str, optional
        The terms of the proportional hazards model for the gap. By default they are those of the formula.
    event_model : {"additive", "ph", "po", "aft"}
        Additive hazards, proportional hazards, proportional odds or accelerated failure time.
    priors, missing, entry, weights, strata, cluster, offset
        As in `ProportionalHazards`.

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
        copula: CopulaByLevel,
        follow_up: float | str | None = None,
        by: str | None = None,
        baseline: Baseline | None = None,
        gap_baseline: Baseline = _PAPERS_SPLINE,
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
        if baseline is None:
            baseline = Weibull() if event_model == "aft" else _PAPERS_SPLINE
        super().__init__(locals())

    def _with_copula(self, copula: CopulaByLevel) -> Self:
        """Return the same model under another copula, or a dict of them by level. The two share their margins."""

        def under_copula(description: Any) -> CopulaDescription:
            specification = replace(description.specification, copula=copula)
            changes = specification.dependence(description.problem.independence, description.copulas.levels)
            return replace(description, **changes)

        model = self._of(under_copula(self._description))
        if "_refined" in vars(self):
            model._refined = model._description if self._refined is self._description else under_copula(self._refined)
        return model

    def sensitivity(
        self,
        tau: ArrayLike | Mapping[Any, ArrayLike],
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
        tau : array_like or dict
            The values of Kendall's tau. Negative values are fitted only with Frank's and the Gaussian copula. A dict
            has the values for each level of `by`, and gives every combination, in columns like `tau[0]` and `tau[1]`.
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
        return self._over_tau(tau, copulas, method, level, n_jobs, options)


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
    samples = samples_by_stratum(cohort, cohort.intervals)
    if not examined_once(cohort):
        samples = [_with_knots_at_all_bounds(sample) for sample in samples]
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


def _entry_notes(curves: Curves) -> list[str]:
    """Return whom the copula describes, if subjects entered late."""
    if not curves.cohort.intervals.entry.any():
        return []
    event_origin, gap_origin = (origin(curves, curves.hazards[part]) for part in ("event", "gap"))
    conditions = [f"event-free at {event_origin:g}"] if event_origin else []
    if gap_origin and examined_once(curves.cohort):
        conditions.append(f"not yet examined at {gap_origin:g}")
    if conditions:
        note = (
            f"A spline begins at the earliest entry, so tau is that among all who were {' and '.join(conditions)}. "
            "That differs from tau in the population from time 0, for which both baselines must be parametric."
        )
        # It is a warning if nobody was seen in the first twentieth of the time.
        return [noted(note) if curves.first > 0.05 * curves.cohort.intervals.last else note]
    return ["The copula and the margins describe the population from time 0, before any were lost by late entry."]
