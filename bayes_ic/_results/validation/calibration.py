"""The plot of observed against predicted risk."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._helpers import drawing, plot_labels
from ..._helpers.types import Array, Axes
from . import measures
from .assessment import Assessment
from .reference import Resolved

_POINTS_ON_CURVE = 40
_NEIGHBOURS = 5
"""A point of the curve is averaged with so many on each side, which smooths the steps between strata."""
_SUBJECTS_IN_GROUP = 20
_MOST_GROUPS = 10


def _bins(risk: Array, weights: Array, number: int) -> Array:
    """Return each subject's bin, among at most so many of about equal weight. Equal risks share a bin."""
    codes = np.unique(risk.round(12), return_inverse=True)[1]
    totals = np.bincount(codes, weights)
    if np.count_nonzero(totals) <= number:
        return codes
    middles = (totals.cumsum() - totals / 2) / totals.sum()
    return np.minimum((middles * number).astype(int), number - 1)[codes]


def binned_risks(
    assessment: Assessment, risk: Array, observed: Resolved, number: int, level: float, neighbours: int = 0
) -> Array:
    """Return each bin's mean predicted risk, and its mean observed one with confidence limits, shaped (4, bins).

    Unless each risk has its own bin, a mean takes in up to so many `neighbours` on both sides, with triangular weights.
    """
    weights = assessment.weights(assessment.times[0])
    bins = _bins(risk, weights, number)
    rows = []
    codes = np.unique(bins[weights > 0])
    if len(np.unique(risk.round(12))) <= number:
        neighbours = 0
    for code in codes:
        reach = min(neighbours, code - codes[0], codes[-1] - code)
        shares = weights * np.maximum(reach + 1 - np.abs(bins - code), 0)
        shares = shares / shares.sum()
        direct = measures.mean(observed.values, shares)
        measure = measures.through_reference(direct, shares, observed, assessment.reference(0))
        rows.append((shares @ risk, *measure.limits(assessment.sample, level, bounded=True)))
    return np.array(rows).T


def _names_and_colours(assessment: Assessment) -> tuple[list[str], Sequence[int]]:
    """Return each target's name in the legend and the number of its colour. A cause looks as in the other plots."""
    targets = [str(target) for target in assessment.targets]
    if not assessment.scoring.target_prefix or len(targets) == 1:
        return [target.replace("_", " ") for target in targets], range(len(targets))
    return plot_labels.cause_names(targets), range(1, len(targets) + 1)


def plot(assessment: Assessment, ax: Axes | None, level: float) -> Axes:
    """Draw for each target the reference's curve with its band, and points for groups of similar predicted risk."""
    time = float(assessment.times[0])
    reference = assessment.reference(0)
    weights = assessment.weights(time)
    groups = int(np.clip(weights.sum() // _SUBJECTS_IN_GROUP, 2, _MOST_GROUPS))
    axes = drawing.axes(ax, f"Predicted risk by {plot_labels.at_time(time)}", "Observed risk")
    targets = assessment.targets
    entries = {}
    largest = 0.0
    names, numbers = _names_and_colours(assessment)
    for position, (target, colour) in enumerate(zip(targets, drawing.colours(axes, numbers), strict=True)):
        risk = -np.expm1(-assessment.hazard(position, 0))
        curve = binned_risks(assessment, risk, reference.risk(target, time), _POINTS_ON_CURVE, level, _NEIGHBOURS)
        line = drawing.band(axes, *curve, among=len(targets), color=colour)
        predicted, observed, lower, upper = binned_risks(
            assessment, risk, reference.status(target, time), groups, level
        )
        margins = np.abs([observed - lower, upper - observed])
        points = axes.errorbar(predicted, observed, margins, fmt="o", color=colour, markersize=4, linewidth=1)
        largest = np.nanmax([largest, np.nanmax(curve), np.nanmax(upper, initial=0)])
        if len(targets) == 1:
            entries = {"reference model": line, "groups by predicted risk": points}
        else:
            entries[names[position]] = line
    (entries["perfect calibration"],) = axes.plot([0, 1], [0, 1], "--", color="grey", linewidth=0.8, zorder=0)
    end = min(1.0, 1.08 * largest) or 1.0
    axes.set(xlim=(0, end), ylim=(0, end))
    drawing.legend(axes, entries)
    return axes
