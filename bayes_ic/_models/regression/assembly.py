"""From a regression's keywords to its blocks of parameters, its event distribution and its observation scheme."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._baselines import specs
from ..._baselines.bases import StepCurve
from ..._baselines.specs import BaselineSample, Piecewise, Spline, Steps
from ..._data.choices import Restored
from ..._data.cohort import Cohort, Keywords
from ..._data.formula.covariates import Covariates
from ..._data.responses.intervals import Intervals
from ..._data.responses.screening import Screening
from ..._hazards.baseline_blocks import add_hazard, additive_effects, describe_baselines, samples_by_stratum
from ..._hazards.curves import Curves
from ..._hazards.effects import RandomEffects
from ..._hazards.grouped import with_random_effects
from ..._hazards.hazard import Hazard
from ..._hazards.parts import Part, add_log_odds, add_part
from ..._hazards.time_effects import TimeEffects, event_bounds, read_shapes
from ..._hazards.views import HazardView, View
from ..._helpers.common import TIE, DataError, warn
from ..._helpers.types import Array, Data
from ..._inference.parameters.layout import Layout
from ..._inference.parameters.parameters import Parameters
from ..._results.description import SurvivalDescription
from ..base import cluster_notes, noted
from .components import Censoring, Scheme, Wrapper
from .cure import Cure, ends_of_events, samples_of_susceptible
from .delays.cutoff import Cutoff
from .delays.origin import UncertainOrigin
from .likelihood import RegressionProblem
from .options import ADDITIVE, PH, PO, Link, Options, check_together
from .prevalence_curves import CurvesWithPrevalence
from .screening.setup import ScreeningOptions

_HELD_OVER_A_GAP = {"same_row": "the row that ends it", "previous_row": "the row that begins it"}


@dataclass(frozen=True, kw_only=True)
class RegressionDescription(SurvivalDescription):
    """The description of a standard regression. `regression` is its likelihood conditional on any random effects."""

    regression: RegressionProblem
    options: Options


def describe(
    link: Link,
    formula: str,
    data: Data | Restored,
    keywords: Keywords,
    options: Options,
    observe: Callable[[Intervals], Scheme] = Censoring,
) -> RegressionDescription:
    """Check a regression's data and options, and build its description.

    `observe` makes the observation scheme from the rows' intervals. Any cutoff and uncertain origin wrap that scheme.
    """
    specs.check_baseline(options.baseline, link.baselines, link.model)
    options.check()
    cohort = Cohort(
        formula,
        data,
        user=link.model,
        changing_covariates=link in (PH, ADDITIVE),
        random_effects=link is not ADDITIVE,
        windows=link is not ADDITIVE,
        other_terms=list(options.right_sides.values()),
        screening=Screening(options.assay is not None, options.prevalent is not None),
        **keywords,
    )
    check_together(cohort, options)
    nobody_turned_away = bool(options.prevalent and cohort.groups)
    effects = RandomEffects(cohort, options.frailty, options.recruited or ("subjects" if nobody_turned_away else None))
    covariates = cohort.encoded()
    timing = TimeEffects.constant(covariates)
    if shapes := read_shapes(options.time_effects):
        timing = TimeEffects.of(shapes, covariates, cohort, event_bounds(cohort))
    regression = assemble(link.name, effects, covariates, timing, options, observe)
    curves = regression.curves

    notes = cluster_notes(cohort, curves.parameters.terms) + _step_notes(curves)
    if link is PO and curves.first and isinstance(options.baseline, Spline | Piecewise | Steps):
        notes.append(
            f"The odds are those of failure among subjects still event-free at {curves.first:g}, the earliest entry. "
            "For odds from time 0, which are not the same, use baseline=LogLogistic()."
        )
    lines = effects.describe() + describe_baselines(cohort, curves.parameters.blocks) + timing.describe()
    if cohort.changing and not cohort.response.start_stop:
        lines.append(f"Over each gap, covariates are those of {_HELD_OVER_A_GAP[str(cohort.covariates_from)]}.")
    return RegressionDescription(
        name=link.model,
        formula=formula,
        keywords={**{name: getattr(options, name) for name in link.options}, **keywords},
        cohort=cohort,
        problem=with_random_effects(regression),
        regression=regression,
        options=options,
        outcomes=regression.scheme.outcomes(curves),
        groups=curves.term_groups,
        ratio="ratio" if options.right_sides and link.ratio else link.ratio,
        meaning=_meaning(link, options),
        lines=lines + [line for component in regression.components for line in component.describe()],
        notes=notes,
        remedy=link.remedy,
    )


def _meaning(link: Link, options: Options) -> str:
    """The printed words on what the coefficients are."""
    sentences = []
    among = "the susceptible" if options.cure is not None else "the others"
    if "prevalent" in options.right_sides:
        sentences.append("Coefficients of prevalent are log odds of an event before entry.")
    if options.cure is not None:
        whom = ", among those without an event before entry" if options.prevalent else ""
        sentences.append(f"Coefficients of cure are log odds of being cured{whom}.")
    if not sentences:
        return f"Coefficients are {link.meaning}."
    return " ".join([*sentences, f"Those of the event, among {among}, are {link.meaning}."])


def assemble(
    link: str,
    effects: RandomEffects,
    covariates: Covariates,
    timing: TimeEffects,
    options: Options,
    observe: Callable[[Intervals], Scheme] = Censoring,
) -> RegressionProblem:
    """The likelihood given the random effects."""
    cohort = effects.cohort
    baseline = options.baseline
    layout = Layout(with_parts=bool(options.right_sides))
    event = add_part(layout, "event" if options.right_sides else None, covariates, timing)
    parts = {
        name: add_log_odds(layout, name, cohort.encoded(right, within_strata=False))
        for name, right in options.right_sides.items()
    }
    layout.add_spreads(effects.spreads)
    screening = ScreeningOptions(cohort, options, layout, parts.get("prevalent")) if cohort.screening else None
    samples, ends = _baseline_samples(cohort, options, event, screening)
    hazard = add_hazard(layout, cohort, link, event, "baseline", baseline, samples)
    additive = additive_effects(cohort, hazard)
    parameters = Parameters(layout, options.priors if screening is None else screening.priors(options.priors), additive)

    views: dict[str | None, View] = {None: HazardView(hazard, cohort.intervals.last)}
    wrappers: list[Wrapper] = []
    if "cure" in parts:
        cure = Cure(cohort, parts["cure"], hazard, ends)
        wrappers.append(cure)
        views = {None: cure.everybody, "susceptible": cure.everybody.susceptible}
    if screening is not None and screening.prevalence is not None:
        wrappers.append(screening.prevalence)
        views = screening.prevalence.views(views)
    scheme = _before_origin(cohort, hazard, observe) if screening is None else screening.scheme
    if isinstance(scheme, Cutoff):
        views[None] = scheme.view(views[None])
    pieces = cohort, parameters, [hazard], views, effects, list(parts.values())
    prevalence = None if screening is None else screening.prevalence
    curves = Curves(*pieces) if prevalence is None else CurvesWithPrevalence(prevalence, *pieces)
    if cohort.windows is not None and cohort.windows.width.any():
        scheme = UncertainOrigin(scheme, cohort.windows, curves)
    return RegressionProblem(curves, wrappers, scheme)


def _baseline_samples(
    cohort: Cohort, options: Options, event: Part, screening: ScreeningOptions | None
) -> tuple[list[BaselineSample], Array]:
    """What each stratum's baseline is chosen from, and the time by which its susceptible have all failed."""
    baseline = options.baseline
    if screening is not None:
        samples, ends = screening.baseline_samples(baseline, options.cure is not None)
    elif options.cure is not None:
        ends = ends_of_events(cohort, baseline)
        samples = samples_of_susceptible(cohort, baseline, ends)
    else:
        ends = np.full(len(cohort.strata_levels), np.inf)
        samples = samples_by_stratum(cohort, cohort.intervals)
    if isinstance(baseline, Steps):
        spans = cohort.intervals if screening is None else screening.event_spans
        samples = _with_changes(samples, baseline, cohort, spans, event)
    return samples, ends


def _before_origin(cohort: Cohort, hazard: Hazard, observe: Callable[[Intervals], Scheme]) -> Scheme:
    """How the event's time was observed, as if each origin were at the start of its window."""
    windows = cohort.windows
    if windows is None:
        return observe(cohort.intervals)
    entry = cohort.intervals.entry
    scheme = observe(Intervals(windows.left, windows.right, entry))
    return Cutoff(scheme, windows, entry, cohort.weights, hazard) if np.isfinite(windows.cutoff).any() else scheme


def _with_changes(
    samples: list[BaselineSample], baseline: Steps, cohort: Cohort, spans: Intervals, part: Part
) -> list[BaselineSample]:
    """The samples, with the times at which covariates or effects change inside an event's interval.

    A jump of the baseline is multiplied only by the covariates at that instant. So each value that the covariates take
    inside the interval needs a step of its own.
    """
    if not cohort.changing and not part.timing.columns:
        return samples
    episodes = cohort.episodes.cut(part.timing.cuts)
    matrix = part.design(part.encode(None)[episodes.row], episodes.stop)
    intervals = spans.take(episodes.subject)
    inside = np.flatnonzero(intervals.event & (episodes.stop > intervals.left * (1 + 2 * TIE)) & ~episodes.last)
    changes = episodes.take(inside[(matrix[inside] != matrix[inside + 1]).any(axis=1)])
    if len(changes.stop) and baseline.times == "minimal":
        warn(
            "Covariates or effects change inside event intervals, and the minimal steps use only one of the values. "
            "That shrinks the effects towards zero. Use Spline() or Steps()."
        )
    strata = cohort.strata[changes.subject]
    return [replace(sample, changes=changes.stop[strata == stratum]) for stratum, sample in enumerate(samples)]


def _step_notes(curves: Curves) -> list[str]:
    """Refuse a step function with nothing to estimate, and warn of one that is infinite before somebody enters."""
    if not curves.parameters.blocks:
        raise DataError(
            "All the event intervals overlap and nobody is known to outlast them, so a step function has nothing "
            "to estimate. Check the response, or use npmle()."
        )
    notes = []
    hazard = curves.main_hazard
    for block, (rows, where) in zip(hazard.blocks, curves.cohort.by_stratum(), strict=True):
        infinite_steps = block.curve.infinite_steps if isinstance(block.curve, StepCurve) else np.empty(0)
        if len(infinite_steps) and infinite_steps[0] <= curves.cohort.outcome.entry[rows].max():
            problem = (
                f"The step function{where} is infinite at {infinite_steps[0]:g}, before some subjects enter, "
                "because nobody under observation is known to have survived that time."
            )
            if hazard.link == "po":
                raise DataError(f"{problem} Proportional odds are undefined after that time, so use baseline=Spline().")
            notes.append(noted(f"{problem} Coefficients are unaffected; for curves pass a later start=."))
    return notes
