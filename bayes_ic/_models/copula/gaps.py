"""What the data say of the gap W, and what a reader must know of that reading."""

from __future__ import annotations

import numbers

import numpy as np

from ..._data.cohort import Cohort
from ..._data.formula.covariates import Covariates
from ..._data.responses.intervals import Intervals, check_time, settle_ties
from ..._data.table import Table
from ..._helpers.common import TIE, DataError
from ..._helpers.types import Array
from ..base import noted

_HEAVY_CENSORING = 0.2
"""The share censored above which the bias is measurable: see the model card."""
_NEARLY_CONSTANT = 0.15
"""Gaps are nearly constant if nine in ten lie this near their fitted values, on the log scale."""
_FEWEST_TO_JUDGE = 10
"""The gaps, beyond the number of terms, from which their spread or their layout is judged."""


def examined_once(cohort: Cohort) -> bool:
    return cohort.response.kind == "current_status"


def read_limits(cohort: Cohort, follow_up: float | str | None) -> Array:
    """Return each subject's end of follow-up, which cannot be before the time when it was last seen."""
    table = Table(cohort.subjects.frame, cohort.labels)
    last = cohort.followed_until
    if isinstance(follow_up, str):
        limit = table.times(follow_up, cohort.response.columns.get("origin"))
        check_time(table, follow_up, limit)
    elif isinstance(follow_up, numbers.Real) and np.isfinite(float(follow_up)):
        limit = np.full(cohort.size, float(follow_up))
    elif follow_up is None and examined_once(cohort):
        limit = np.full(cohort.size, np.inf)
    else:
        raise DataError(f"follow_up must be a finite time or the name of a column, not {follow_up!r}.")
    table.refuse(
        limit < last * (1 - TIE),
        f"follow_up={follow_up!r} is before the last visit",
        f"It is the end of follow-up, so no visit can be later (the last is at {last.max():g}).",
    )
    return limit


def read_gaps(cohort: Cohort, follow_up: float | str | None) -> Intervals:
    """Return each subject's W, exact or right-censored.

    It is the width of the event's interval. Without an event it exceeds the follow-up that was left, and with an exact
    time it is unknown. Under current status it is the time of examination, which the end of follow-up may censor.
    """
    intervals = cohort.intervals
    last = cohort.followed_until
    limit = read_limits(cohort, follow_up)
    if examined_once(cohort):
        at_end = last >= limit * (1 - TIE)
        if not isinstance(follow_up, str) and cohort.weights @ at_end <= 1:  # it is merely the last examination
            at_end[:] = False
        return Intervals(last, np.where(at_end | (last == intervals.entry), np.inf, last), intervals.entry)
    widths = np.where(intervals.event, intervals.right, limit) - intervals.left
    (widths,) = settle_ties(np.where(intervals.event | (widths > TIE * limit), widths, 0))
    return Intervals(widths, np.where(intervals.event & ~intervals.exact, widths, np.inf), np.zeros_like(widths))


def check_gaps(cohort: Cohort, gaps: Intervals) -> None:
    """Refuse data in which no gap was seen."""
    if gaps.exact.any() or not cohort.intervals.event.any():
        return
    if examined_once(cohort):
        raise DataError(
            "Every examination is at the end of follow-up, so its time cannot depend on the event. Use "
            "ProportionalHazards, or leave out follow_up if the examinations were not planned."
        )
    raise DataError(
        "Every event time is exact, so no interval has a width that could depend on the event. Use "
        "ProportionalHazards or AdditiveHazards."
    )


def _nearly_constant(cohort: Cohort, gaps: Intervals, covariates: Covariates) -> bool:
    """Return whether the gaps that were seen hardly vary among subjects with the same covariates and stratum."""
    seen = gaps.exact
    weights = cohort.weights[seen]
    terms = covariates.matrix[cohort.episodes.row[cohort.episodes.first]][seen]
    strata = cohort.strata[seen]
    if weights.sum() < _FEWEST_TO_JUDGE + terms.shape[1] + len(np.unique(strata)):
        return False
    design = np.column_stack([terms, strata[:, None] == np.unique(strata)])
    logs = np.log(gaps.left[seen])
    root = np.sqrt(weights)
    residuals = logs - design @ np.linalg.lstsq(design * root[:, None], logs * root, rcond=None)[0]
    return bool(np.quantile(np.abs(residuals), 0.9, weights=weights, method="inverted_cdf") < _NEARLY_CONSTANT)


def assumption_notes(cohort: Cohort, gaps: Intervals, covariates: Covariates) -> list[str]:
    """Return what the model assumes and leaves unused. It warns of data that it does not describe."""
    intervals = cohort.intervals
    if examined_once(cohort):
        name = "times of examination"
        notes = ["The copula joins the event and the time of examination, which is what the part 'gap' describes."]
        if at_end := cohort.weights @ (~gaps.exact & (gaps.left > gaps.entry)):
            notes.append(f"The {at_end:,.0f} examinations at the end of follow-up are read as planned, and censor it.")
    else:
        name = "gaps between visits"
        notes = [
            "Only the two visits around the event are used, and no earlier visits. Dropout is assumed to be "
            "independent of the event, at every tau. To vary that, use InformativeDropout. If the event brings on "
            "visits, no tau is right: use InformativeVisits."
        ]
        if covariates.names:
            notes.append(
                "The gap's effects do not compare schedules of visits: the interval that holds an event is longer than "
                "a typical gap, by an amount that depends on the event's hazard."
            )
        if intervals.exact.any():
            notes.append(
                "An exact time has no gap. Which times are exact is assumed independent of the time and the gap. An "
                "exact event after the last visit biases survival downwards, unless all were watched as long."
            )
        if intervals.entry.any():
            notes.append("Entry is read as a visit. If it cuts a gap short, survival and the gap's effects are biased.")
        seen_twice = intervals.event & (intervals.left > intervals.entry)
        if not seen_twice.any() and cohort.weights @ intervals.event >= _FEWEST_TO_JUDGE:
            notes.append(
                noted(
                    "Every event was found at the first visit. If each subject was examined only once, this is the "
                    "wrong likelihood: write the response as current_status(time, status)."
                )
            )
    if _nearly_constant(cohort, gaps, covariates):
        notes.append(
            noted(
                f"The {name} are nearly constant: given the covariates, nine in ten are within "
                f"{_NEARLY_CONSTANT:.0%} of the usual one. A constant cannot depend on the event, so tau means nothing "
                "here, and nor does a tipping point. Use an ordinary regression."
            )
        )
    return notes


def gap_notes(cohort: Cohort, covariates: Covariates) -> list[str]:
    """Return a caution if censoring is heavy enough to bias the gap's effects."""
    censored = np.average(~cohort.outcome.event, weights=cohort.weights)
    if examined_once(cohort) or not covariates.names or censored <= _HEAVY_CENSORING:
        return []
    return [
        f"{censored:.0%} of subjects are right-censored. Above {_HEAVY_CENSORING:.0%} this working likelihood is "
        "biased for the gap's effects, and their tests reject too often. The bias is largest for a term that "
        "also acts on the event. Do not report them as findings."
    ]
