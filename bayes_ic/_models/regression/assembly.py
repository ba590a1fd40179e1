"""From a regression's keywords to its blocks of parameters, its event distribution and its observation scheme."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._baselines.specs import BaselineSample, Steps
from ..._data.cohort import Cohort
from ..._data.formula.covariates import Covariates
from ..._data.responses.intervals import Intervals
from ..._hazards.baseline_blocks import add_hazard, additive_effects, samples_by_stratum
from ..._hazards.curves import Curves
from ..._hazards.effects import RandomEffects
from ..._hazards.hazard import Hazard
from ..._hazards.parts import Part, add_log_odds, add_part
from ..._hazards.time_effects import TimeEffects
from ..._hazards.views import HazardView, View
from ..._helpers.common import TIE, warn
from ..._helpers.types import Array
from ..._inference.parameters.parameters import Parameters
from ..._results.description import SurvivalDescription
from .components import Scheme, Wrapper
from .cure import Cure, ends_of_events, samples_of_susceptible
from .delays.cutoff import Cutoff
from .delays.origin import UncertainOrigin
from .likelihood import RegressionProblem
from .options import Options
from .prevalence_curves import CurvesWithPrevalence
from .screening.setup import ScreeningOptions


@dataclass(frozen=True, kw_only=True)
class RegressionDescription(SurvivalDescription):
    """The description of a standard regression. `regression` is its likelihood conditional on any random effects."""

    regression: RegressionProblem
    specification: Options


def assemble(
    options: Options, effects: RandomEffects, covariates: Covariates, timing: TimeEffects
) -> RegressionProblem:
    """The likelihood given the random effects."""
    cohort = effects.cohort
    baseline = options.baseline
    layout = options.layout(with_parts=bool(options.fraction_terms))
    event = add_part(layout, "event" if options.fraction_terms else None, covariates, timing)
    parts = {
        name: add_log_odds(layout, name, cohort.encoded(right, within_strata=False))
        for name, right in options.fraction_terms.items()
    }
    layout.add_spreads(effects.spreads)
    screening = ScreeningOptions(cohort, options, layout, parts.get("prevalent")) if cohort.screening else None
    samples, ends = _baseline_samples(cohort, options, event, screening)
    hazard = add_hazard(layout, cohort, options.link, event, "baseline", baseline, samples)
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
    scheme = _before_origin(cohort, hazard, options.scheme) if screening is None else screening.scheme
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
    # The episodes that end after an event's left bound and have a successor. Those whose design then differs count.
    inside = np.flatnonzero(intervals.event & (episodes.stop > intervals.left * (1 + 2 * TIE)) & ~episodes.last)
    changes = episodes.take(inside[(matrix[inside] != matrix[inside + 1]).any(axis=1)])
    if len(changes.stop) and baseline.times == "minimal":
        warn(
            "Covariates or effects change inside event intervals, and the minimal steps use only one of the values. "
            "That shrinks the effects towards zero. Use Spline() or Steps()."
        )
    strata = cohort.strata[changes.subject]
    return [replace(sample, changes=changes.stop[strata == stratum]) for stratum, sample in enumerate(samples)]
