"""Competing risks: the keywords and their checks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._baselines.specs import SMOOTH, Baseline, BaselineSample, Spline, check_baseline
from ..._data.cohort import Cohort
from ..._data.responses.causes import Causes, read_causes
from ..._data.responses.intervals import Intervals, check_informative
from ..._hazards.baseline_blocks import add_hazard
from ..._hazards.curves import Curves
from ..._hazards.effects import RandomEffects
from ..._hazards.grouped import with_random_effects
from ..._hazards.hazard import Hazard
from ..._hazards.parts import Part, Shared, add_parts, by_part
from ..._hazards.stretches import Stretches
from ..._hazards.views import HazardView, View
from ..._helpers.common import DataError, as_text
from ..._helpers.types import Data
from ..._inference.parameters.layout import Layout
from ..._inference.parameters.parameters import Parameters
from ..._results.description import Specification
from ..._results.states import late_entry_lines
from ..base import Priors, SurvivalModel, cluster_notes
from .likelihood import CompetingProblem
from .process import Exits, Subdistribution, TimesAndCauses
from .result import CompetingDescription, CompetingRisksFit


def _by_name(causes: Causes, values: Mapping[Any, Any]) -> dict[str, Any]:
    """Return a dict by cause with each cause's name as its key."""
    return {causes.name_of(cause) or as_text(cause): value for cause, value in values.items()}


@dataclass(frozen=True, kw_only=True, eq=False)
class CompetingSpecification(Specification):
    name = "CompetingRisks"
    baseline: Baseline | Mapping[str, Baseline] = Spline()
    causes: Mapping[str, str] | None = None
    shared: Shared = ()
    frailty: str = "lognormal"
    recruited: str | None = None

    def accepts(self) -> dict[str, Any]:
        return {
            "responses": ("interval", "censored", "current_status"),
            "other_terms": list((self.causes or {}).values()),
            "causes": True,
            "random_effects": True,
        }

    def describe(self, cohort: Cohort) -> CompetingDescription:
        if "cause" not in cohort.response.columns:
            raise DataError("Name the column of causes in the response, as in interval(left, right, cause=why).")
        intervals = cohort.intervals
        event_causes = read_causes(
            cohort.table, cohort.response.columns["cause"], intervals, cohort.response.status_columns
        )
        right_sides: dict[str, str | None] = by_part(
            "causes", _by_name(event_causes, self.causes or {}), None, event_causes.names
        )
        shared = self.shared
        if isinstance(shared, Mapping):
            shared = {term: [event_causes.name_of(cause) or cause for cause in among] for term, among in shared.items()}
        effects = RandomEffects(cohort, self.frailty, self.recruited)
        layout = self.layout(with_parts=True)
        parts = add_parts(layout, cohort, right_sides, shared)
        layout.add_spreads(effects.spreads)
        hazards = _add_causes(layout, cohort, event_causes, parts, self.baseline)
        parameters = Parameters(layout, self.priors)
        by_cause = [HazardView(hazard, intervals.last) for hazard in hazards]
        exits = Exits(Stretches(by_cause, float(intervals.entry.min()), intervals.last), event_causes.names)
        views = _views(exits, event_causes.names, by_cause)
        curves = Curves(cohort, parameters, hazards, views, effects, name_of=event_causes.name_of)
        events = {name: float(cohort.weights @ (event_causes.codes == k)) for k, name in enumerate(event_causes.names)}
        unknown = float(cohort.weights @ (intervals.event & (event_causes.codes < 0)))
        return CompetingDescription(
            specification=self,
            cohort=cohort,
            problem=with_random_effects(CompetingProblem(curves, exits.stretches, event_causes)),
            outcomes=TimesAndCauses(curves, exits, event_causes),
            states=exits,
            groups=curves.term_groups,
            meaning="Coefficients are log ratios of cause-specific hazards. For effects on incidence, see contrast().",
            lines=effects.describe() + _describe_causes(events, hazards, unknown) + late_entry_lines(cohort),
            notes=cluster_notes(cohort, parameters.terms),
            events=events,
        )


class CompetingRisks(SurvivalModel[CompetingRisksFit]):
    """Competing risks, with proportional cause-specific hazards.

    Each cause has its own coefficients. In the results, their `part` is the cause's name as text.

    Parameters
    ----------
    formula : str
        Such as "interval(left, right, cause=why) ~ x". An event with an empty cause is of unknown cause. A censored
        row's cause is empty, 0, or a label such as "Alive". A random term multiplies all the hazards of a group.
    data : frame
        The data, with one row per subject.
    baseline : baseline or dict
        Any baseline except `Steps`. Give one for all causes, or a dict by cause. Each cause's baseline is estimated
        separately.
    causes : dict, optional
        A dict from causes to their own terms, such as "x + age". The other causes use the formula's terms.
    shared : list or dict, optional
        Terms with one coefficient for all causes, or a dict from a term to the causes that share it.
    frailty, recruited, priors, missing, entry, weights, strata, cluster, offset
        As in `ProportionalHazards`.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.simulate.competing_risks(200, seed=1)
    >>> fit = bic.CompetingRisks("interval(left, right, cause=cause) ~ treated", data).fit()
    >>> incidences = fit.cumulative_incidence({"treated": [0, 1]}, [1.0])
    """

    _specification = CompetingSpecification
    _result = CompetingRisksFit

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        baseline: Baseline | Mapping[str, Baseline] = Spline(),
        causes: Mapping[str, str] | None = None,
        shared: Shared = (),
        frailty: str = "lognormal",
        recruited: str | None = None,
        priors: Priors | None = None,
        missing: str = "raise",
        entry: str | None = None,
        weights: str | None = None,
        strata: str | Sequence[str] | None = None,
        cluster: str | None = None,
        offset: str | None = None,
    ) -> None:
        super().__init__(locals())


def _add_causes(
    layout: Layout,
    cohort: Cohort,
    causes: Causes,
    parts: Mapping[str, Part],
    baseline: Baseline | Mapping[str, Baseline],
) -> list[Hazard]:
    """Add the baselines to the layout, and return each cause's hazard."""
    wanted: Baseline | Mapping[str, Baseline] = (
        _by_name(causes, baseline) if isinstance(baseline, Mapping) else baseline
    )
    hazards = []
    for cause, (name, spec) in enumerate(by_part("baseline", wanted, Spline(), causes.names).items()):
        check_baseline(spec, SMOOTH, "CompetingRisks")
        samples = _baseline_samples(cohort, causes, cause)
        hazards.append(add_hazard(layout, cohort, "ph", parts[name], f"baseline_{cause + 1}", spec, samples))
    return hazards


def _describe_causes(events: Mapping[str, float], hazards: Sequence[Hazard], unknown: float) -> list[str]:
    """Return the lines to print: each cause's events and baseline, and the number of events of unknown cause."""
    lines = [
        f"Cause {name}: {count:,.10g} events; {hazard.blocks[0].curve.describe()}."
        for (name, count), hazard in zip(events.items(), hazards, strict=True)
    ]
    if unknown:
        lines.append(f"{unknown:,.10g} events are of unknown cause, taken as missing at random.")
    return lines


def _views(exits: Exits, names: Sequence[str], by_cause: Sequence[HazardView]) -> dict[str | None, View]:
    """Return what `of=` can name: all causes together, and each cause's incidence and cause-specific hazard."""
    views: dict[str | None, View] = {None: exits.first, "overall": exits.first}
    views |= {f"incidence of {name}": Subdistribution(exits, cause) for cause, name in enumerate(names)}
    views |= dict(zip(names, by_cause, strict=True))
    # Incidences are predicted through this view's batches, which must therefore allow for their memory.
    exits.first.cost = views[f"incidence of {names[0]}"].cost
    return views


def _baseline_samples(cohort: Cohort, causes: Causes, cause: int) -> list[BaselineSample]:
    """Return what a cause's baseline is fitted to in each stratum.

    Events of the other causes count as censored in the middle of their intervals.
    """
    intervals = cohort.intervals
    samples = []
    kept = (causes.codes == cause) | (len(causes.names) == 1) | ~intervals.event
    others_censored = Intervals(
        np.where(kept, intervals.left, (intervals.left + intervals.right) / 2),
        np.where(kept, intervals.right, np.inf),
        intervals.entry,
    )
    origin = float(intervals.entry.min())
    for rows, where in cohort.by_stratum():
        check_informative(others_censored.take(rows), f" of cause {causes.names[cause]!r}{where}")
        of_all_causes = BaselineSample(intervals.take(rows), cohort.weights[rows], origin=origin)
        of_cause = BaselineSample(
            others_censored.take(rows), of_all_causes.weights, of_all_causes.time_range(), of_all_causes.times(), origin
        )
        samples.append(of_cause if len(causes.names) > 1 else of_all_causes)
    return samples
