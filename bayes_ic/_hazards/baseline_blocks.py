"""From the baseline that a user asked for to a block of parameters for each stratum."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from .._baselines import finer
from .._baselines.bases import BaselineCurve, PolynomialCurve, StepCurve, as_record, from_record
from .._baselines.specs import Baseline, BaselineSample, Exponential, Spline, resolve_baseline
from .._data.choices import Choices
from .._data.cohort import Cohort
from .._data.responses.intervals import Intervals, check_informative
from .._helpers.common import DataError
from .._helpers.types import Array, Json
from .._inference.parameters.layout import BaselineBlock, Layout
from .._inference.parameters.reports import Report, Subject, is_closed
from .._inference.parameters.transform import Additive
from .._inference.priors.jumps import Jumps
from .hazard import Hazard
from .parts import Part


def samples_by_stratum(cohort: Cohort, intervals: Intervals) -> list[BaselineSample]:
    found = []
    for rows, where in cohort.by_stratum():
        found.append(BaselineSample(intervals.take(rows), cohort.weights[rows], origin=float(intervals.entry.min())))
        check_informative(found[-1].intervals, where)
    return found


def add_hazard(
    layout: Layout,
    cohort: Cohort,
    link: str,
    part: Part,
    name: str,
    baseline: Baseline,
    evidence: Sequence[BaselineSample],
) -> Hazard:
    """A hazard with a baseline for each stratum, whose blocks are added to the layout under this `name`.

    `evidence` has each stratum's sample, from which its knots are chosen.
    """
    if link == "additive" and isinstance(baseline, Spline) and baseline.start:
        raise DataError(
            "An additive effect acts at every time, so the hazard cannot be zero before start=. Leave that out, or "
            "use proportional hazards."
        )
    blocks = []
    for stratum, (sample, level) in enumerate(zip(evidence, cohort.strata_levels, strict=True)):
        label = name if len(evidence) == 1 else f"stratum_{stratum}_{name}"
        curve = resolve_baseline(baseline, sample, cohort.choices, label)
        jumps = None
        if layout.refined and not isinstance(baseline, Exponential):
            curve, jumps = _under_default_prior(curve, baseline, sample, cohort.choices, label)
        rate = cohort.choices.recall(f"{label} rate", sample.crude_rate)
        key: tuple[object, ...] = level if len(level) < 2 else (", ".join(map(str, level)),)
        if part.name is not None:
            key = (part.name, *key)
        # Report parameters for a subject whose terms are all zero if that subject's distribution is of the same family.
        # Otherwise report them at the covariates' means.
        subject = (
            _at_zero(cohort, link, part) if is_closed(curve, link) and not part.timing.measurements else Subject(link)
        )
        report = Report(curve, isinstance(baseline, Exponential), subject)
        blocks.append(layout.add_baseline(label, curve, rate, report, key, jumps))
    return Hazard(link, blocks, part)


def _under_default_prior(
    curve: BaselineCurve, baseline: Baseline, sample: BaselineSample, choices: Choices, label: str
) -> tuple[BaselineCurve, Jumps | None]:
    """Return a flexible curve with any finer knots, and what its prior needs. Other curves stay as they are."""
    if not isinstance(curve, PolynomialCurve | StepCurve) or not curve.size:
        return curve, None
    intervals = sample.observed or sample.intervals

    def choose() -> Json:
        events = finer.Events(intervals, sample.weights, sample.reduced())
        lag = events.follow_a_lag()
        chosen = curve
        if baseline._has_default_knots and isinstance(curve, PolynomialCurve):
            chosen = finer.finer(curve, events, lag)
        return {"curve": as_record(chosen), "lag": finer.weights_in_lag(chosen, events.first) if lag else 0}

    record = choices.recall(f"{label} refined", choose)
    refined = from_record(record["curve"])
    assert isinstance(refined, PolynomialCurve | StepCurve)
    if refined.size == 1:
        return refined, None
    return refined, Jumps(record["lag"], finer.exposures(refined, intervals, sample.weights))


def _at_zero(cohort: Cohort, link: str, part: Part) -> Subject:
    """The subject whose terms and offset are all zero."""
    row = part.design(-part.covariates.centre[None], np.zeros(1))[0]
    return Subject(link, part.coefficients, tuple(row), -cohort.offset_centre(link) if part.shifted else 0.0)


def _printed_name(block: BaselineBlock) -> str:
    """Return a baseline's name in words. A transition is written as elsewhere: "Baseline 0->1" for `baseline_01`."""
    return re.sub(r"baseline_(\d)(\d)$", r"baseline_\1->\2", block.name).replace("_", " ").capitalize()


def describe_baselines(cohort: Cohort, blocks: Sequence[BaselineBlock]) -> list[str]:
    lines = [f"{_printed_name(block)}: {block.curve.describe()}." for block in blocks]
    for k in range(len(cohort.strata_levels) if cohort.strata_names else 0):
        lines = [line.replace(f"Stratum {k} ", f"Stratum {k} ({cohort.stratum(k)}) ", 1) for line in lines]
    return lines if len(lines) <= 9 else [*lines[:8], f"... and {len(lines) - 8} more baselines."]


def additive_effects(cohort: Cohort, hazard: Hazard) -> Additive | None:
    """Return the constraints and prior scales of an additive hazard, or None under another link."""
    if hazard.link != "additive":
        return None
    covariates = hazard.part.covariates

    def choose() -> list[float] | None:
        if cohort.choices.saved:  # a fit that was saved without this choice keeps the prior that it had
            return None
        # An ordinary effect changes the hazard by twice the crude rate over a typical contrast in the covariate.
        ordinary = 2 * max(block.rate for block in hazard.blocks) / covariates.spread
        # The default prior's SD is 2.5 scales, and so at least twice the largest possible effect.
        return np.maximum(ordinary, 0.8 * _largest_effects(cohort, covariates.matrix)).tolist()

    scales = cohort.choices.recall("additive prior scales", choose)
    return Additive(covariates.matrix, cohort.strata[cohort.episodes.subject], hazard.blocks, scales)


def _largest_effects(cohort: Cohort, matrix: Array) -> Array:
    """Return the size of the effect with which each term alone would account for all the events.

    The hazard is at least b (x - min x) for a positive effect b. So b <= events / sum of time at risk * (x - min x),
    and likewise with (max x - x) for a negative one. That is far above the crude rate if the exposure is rare.
    """
    intervals = cohort.intervals
    episodes = cohort.episodes
    end = np.where(intervals.event, (intervals.left + intervals.right) / 2, intervals.left)[episodes.subject]
    at_risk = cohort.weights[episodes.subject] * np.maximum(np.minimum(episodes.stop, end) - episodes.start, 0)
    exposures = np.stack([at_risk @ (matrix - matrix.min(axis=0)), at_risk @ (matrix.max(axis=0) - matrix)])
    return cohort.weights @ intervals.event / np.where(exposures > 0, exposures, np.inf).min(axis=0)
