"""The four regressions: how covariates act in each, and the words for its results."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from ..._baselines import specs
from ..._baselines.bases import StepCurve
from ..._baselines.specs import Piecewise, Spline, Steps
from ..._data.cohort import Cohort
from ..._hazards.baseline_blocks import describe_baselines
from ..._hazards.curves import Curves
from ..._hazards.effects import RandomEffects
from ..._hazards.grouped import with_random_effects
from ..._hazards.time_effects import TimeEffects, event_bounds, read_shapes
from ..._helpers.common import DataError
from ..._results.description import TRY_DEFAULT_KNOTS
from ..base import cluster_notes, noted
from .assembly import RegressionDescription, assemble
from .options import Options, check_together

_HELD_OVER_A_GAP = {"same_row": "the row that ends it", "previous_row": "the row that begins it"}


class RegressionSpecification(Options):
    """`ratio` names a coefficient's exponential, `meaning` the coefficients, and `remedy` what to try on a misfit."""

    ratio: ClassVar[str | None]
    meaning: ClassVar[str]
    remedy: ClassVar[str] = f"{TRY_DEFAULT_KNOTS} Steps() assumes no shape."

    def describe(self, cohort: Cohort) -> RegressionDescription:
        """Build the likelihood of these data, with the lines and notes that its result prints."""
        check_together(cohort, self)
        recruited = self.recruited
        if self.has_prevalent_cases and cohort.groups:
            # An event before entry kept nobody out of the data, so entry did not select among the groups.
            recruited = recruited or "subjects"
        effects = RandomEffects(cohort, self.frailty, recruited)
        covariates = cohort.encoded()
        timing = TimeEffects.constant(covariates)
        if shapes := read_shapes(self.time_effects):
            timing = TimeEffects.of(shapes, covariates, cohort, event_bounds(cohort))
        regression = assemble(self, effects, covariates, timing)
        curves = regression.curves

        notes = cluster_notes(cohort, curves.parameters.terms) + _step_notes(curves)
        if self.link == "po" and curves.first and isinstance(self.baseline, Spline | Piecewise | Steps):
            notes.append(
                f"The odds are those of failure among subjects still event-free at {curves.first:g}, the earliest "
                "entry. For odds from time 0, which are not the same, use baseline=LogLogistic()."
            )
        lines = effects.describe() + describe_baselines(cohort, curves.parameters.blocks) + timing.describe()
        if cohort.changing and not cohort.response.start_stop:
            lines.append(f"Over each gap, covariates are those of {_HELD_OVER_A_GAP[str(cohort.covariates_from)]}.")
        return RegressionDescription(
            specification=self,
            cohort=cohort,
            problem=with_random_effects(regression),
            regression=regression,
            outcomes=regression.scheme.outcomes(curves),
            groups=curves.term_groups,
            # A fraction's odds ratios share the column with the event's ratios, so its heading names neither kind.
            ratio="ratio" if self.fraction_terms and self.ratio else self.ratio,
            meaning=self._meaning(),
            lines=lines + [line for component in regression.components for line in component.describe()],
            notes=notes,
            remedy=self.remedy,
        )

    def _meaning(self) -> str:
        """The printed words on what the coefficients are."""
        sentences = []
        among = "the susceptible" if self.cure is not None else "the others"
        if "prevalent" in self.fraction_terms:
            sentences.append("Coefficients of prevalent are log odds of an event before entry.")
        if self.cure is not None:
            whom = ", among those without an event before entry" if self.has_prevalent_cases else ""
            sentences.append(f"Coefficients of cure are log odds of being cured{whom}.")
        if not sentences:
            return f"Coefficients are {self.meaning}."
        return " ".join([*sentences, f"Those of the event, among {among}, are {self.meaning}."])


class PHSpecification(RegressionSpecification):
    name = "ProportionalHazards"
    link = "ph"
    baselines = (*specs.SMOOTH, Steps)
    ratio = "hazard_ratio"
    meaning = "log hazard ratios"


class POSpecification(RegressionSpecification):
    name = "ProportionalOdds"
    link = "po"
    baselines = (*specs.SMOOTH, Steps)
    ratio = "odds_ratio"
    meaning = "log odds ratios of failure"


class AdditiveSpecification(RegressionSpecification):
    name = "AdditiveHazards"
    link = "additive"
    baselines = specs.LINEAR
    ratio = None
    meaning = "hazard differences per unit of time"
    remedy = TRY_DEFAULT_KNOTS


class AFTSpecification(RegressionSpecification):
    name = "AcceleratedFailureTime"
    link = "aft"
    baselines = (*specs.FAMILIES, specs.Exponential)
    ratio = "time_ratio"
    meaning = "log time ratios: a positive one means a later event"
    remedy = "Try another family, or ProportionalHazards, whose default baseline follows the events."


def _step_notes(curves: Curves) -> list[str]:
    """Refuse a step function with nothing to estimate, and warn of one that is infinite before somebody enters."""
    if not curves.parameters.blocks:
        raise DataError(
            "A step function has nothing to estimate: wherever it may jump, nobody who was under observation is known "
            "to have stayed event-free. Check the response and any entry times, or use npmle()."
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
