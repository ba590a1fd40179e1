"""Recognising progression-free survival in which a death is coded as the interval (last visit, death].

The likelihood of an interval assumes that the visits would have been held whatever the outcome. A death that closes
its own interval breaks that assumption, and a flexible hazard then gets a false spike after each scheduled visit.
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from scipy import ndimage, special

from ..._helpers.common import TIE, warn
from ..._helpers.types import Array
from ..table import CODES
from .intervals import Intervals

_DEATH_NAME = re.compile(r"(?i)dead|death|died|dth|deceased|(^|[\W_])os($|[\W_])")
_MODELS_OF_VISITS = ("InformativeCensoring", "InformativeVisits")
"""These models allow for visits that depend on the event."""
_LEAST_EVENTS = 20
_LEAST_DEATHS = 3
_LEAST_SHARE = 0.02
"""The least share of the events that must be deaths. A smaller share is not reported, however large the sample."""
_LEVEL = 0.02
"""The significance level of each of the two tests on the bounds."""
_MOST_SUBJECTS = 4000
_NEIGHBOURS = 41
"""The usual gap between visits at some time is the median width of this many intervals that begin near it."""


def _sample(intervals: Intervals, weights: Array) -> Intervals:
    """The subjects without an exact time, with frequencies written out and a large sample thinned evenly."""
    counts = np.where(intervals.exact, 0, weights if (weights == weights.round()).all() else 1)
    totals = np.cumsum(counts)
    size = int(min(totals[-1], _MOST_SUBJECTS))
    return intervals.take(np.searchsorted(totals, (np.arange(size) + 0.5) * totals[-1] / max(size, 1)))


class _Schedule:
    """The events' intervals in order of their left bounds, with the median width of the intervals around each."""

    def __init__(self, intervals: Intervals) -> None:
        events = intervals.take(intervals.event)
        self.events = events.take(np.lexsort((events.right, events.left)))
        self.widths = self.events.right - self.events.left
        self._medians = ndimage.median_filter(self.widths, _NEIGHBOURS, mode="mirror")
        self.gaps = self.usual_gaps(self.events.left)

    def usual_gaps(self, times: Array) -> Array:
        """The usual gap between a visit at each time and the next visit."""
        starts = self.events.left
        middles = (np.searchsorted(starts, times) + np.searchsorted(starts, times, "right")) // 2
        return self._medians[np.minimum(middles, len(starts) - 1)]


def _close_before_first_visit(intervals: Intervals, schedule: _Schedule) -> bool:
    """Whether several intervals end, at different times, well before anybody was first seen event-free."""
    # "Well before" is under 3/4 of the first such time, and under half of the lower quartile of the widths.
    too_early = min(0.75 * intervals.left[intervals.left > 0].min(), 0.5 * np.quantile(schedule.widths, 0.25))
    return len(np.unique(intervals.right[intervals.right < too_early])) >= 2


def _close_between_visits(intervals: Intervals, schedule: _Schedule) -> bool:
    """Whether right bounds fall in the quiet times between scheduled visits more often than left bounds do.

    A left bound is always a visit. If right bounds are visits too, both kinds are equally often off the schedule.
    Only right bounds that come before the next visit was due are counted.
    """
    events = schedule.events
    lefts = intervals.left[intervals.left > 0]
    bounds = np.sort(np.append(lefts, events.right))

    def count_quiet(times: Array) -> int:
        """How many of these times have few other bounds near them. Distances are in usual gaps between visits."""
        gaps = schedule.usual_gaps(times)
        near, within_wider, within_a_gap = (
            np.searchsorted(bounds, times + share * gaps, "right") - np.searchsorted(bounds, times - share * gaps) - 1
            for share in (0.08, 0.4, 1.0)
        )
        sparse = near + 0.5 < 0.04 * within_a_gap  # under half of what evenly spread bounds would give
        small_visit = near > 1 + 0.4 * within_wider  # a tight cluster, twice as dense as its surroundings
        return int(np.sum(sparse & ~small_visit))

    quiet_rights = count_quiet(events.right[schedule.widths < 0.85 * schedule.gaps])
    if quiet_rights / len(events.right) < _LEAST_SHARE:
        return False
    quiet_lefts = count_quiet(np.sort(lefts))
    if quiet_rights / len(events.right) < 2 * quiet_lefts / len(lefts) + _LEAST_SHARE:
        return False
    # A one-sided binomial test: are more of the quiet bounds right bounds than their share of all bounds would give?
    return bool(special.bdtrc(quiet_rights - 1, quiet_lefts + quiet_rights, len(events.right) / len(bounds)) < _LEVEL)


def _close_too_soon(schedule: _Schedule) -> bool:
    """Whether the gaps between visits are regular, and yet some intervals have widths spread evenly down to zero.

    An event seldom falls in a short gap, so the density of short widths is at most in proportion to the width. Their
    squares are then no smaller than uniform, which is tested by Fisher's sum of logarithms.
    """
    relative_widths = schedule.widths / schedule.gaps
    # The gaps are regular if most are within 30% of the usual one. Widths below that range are short, and enough of
    # them must be in its lower half.
    regular = np.mean(np.abs(relative_widths - 1) < 0.3) > 0.5
    if not regular or np.sum(relative_widths < 0.35) < max(_LEAST_DEATHS, _LEAST_SHARE * len(relative_widths)):
        return False
    short = np.sort(relative_widths[relative_widths < 0.7]) / 0.7
    largest_cluster = np.max(np.searchsorted(short, 1.25 * short) - np.arange(len(short)))
    if largest_cluster > 2 + 0.35 * len(short):  # these subjects follow a second, shorter schedule
        return False
    # For n uniform squares, -2 sum(log(short^2)) is chi-squared on 2 n degrees of freedom.
    return bool(special.chdtrc(2 * len(short), -4 * np.log(short).sum()) < _LEVEL)


def closed_off_schedule(intervals: Intervals, weights: Array) -> bool:
    """Whether the bounds alone show that some intervals were closed by the event, and not by a visit."""
    sample = _sample(intervals, weights)
    coded_never = np.isin(sample.right, CODES) & (sample.right > sample.left.max(initial=0))
    sample = Intervals(sample.left, np.where(coded_never, np.inf, sample.right), sample.entry)
    if np.sum(sample.event & (sample.left > sample.entry)) < _LEAST_EVENTS:
        return False
    # A subject may enter late between two visits, and then has a first interval of any width.
    sample = sample.take((sample.left > sample.entry) | (sample.entry == 0))
    since_entry = Intervals(sample.left - sample.entry, sample.right - sample.entry, np.zeros(len(sample.left)))
    schedule = _Schedule(since_entry)
    return (
        _close_before_first_visit(since_entry, schedule)
        or _close_between_visits(since_entry, schedule)
        or _close_too_soon(schedule)
    )


def until_next_visit(intervals: Intervals, weights: Array) -> Intervals:
    """The intervals, each made at least as wide as the usual gap between visits, within the follow-up."""
    gaps = _Schedule(_sample(intervals, weights)).usual_gaps(intervals.left)
    next_visit = np.minimum(intervals.left + gaps, intervals.last)
    return Intervals(
        intervals.left,
        np.where(intervals.exact, intervals.right, np.maximum(intervals.right, next_visit)),
        intervals.entry,
    )


def _column_of_deaths(unused: pd.DataFrame, intervals: Intervals) -> str | None:
    """The name of a column that holds times of death, if some intervals end at those times.

    Such a column equals several right bounds and is later than others. Either it is named for death and empty for some
    subjects, or a 0/1 column that is named for death is 1 in nearly all the rows where it equals the bound.
    """
    if not any(_DEATH_NAME.search(str(name)) for name in unused.columns):
        return None
    numbers = unused.select_dtypes(["number", "bool"], exclude="timedelta")
    named_for_death = [k for k, name in enumerate(numbers.columns) if _DEATH_NAME.search(str(name))]
    if not named_for_death or len(unused) != len(intervals.left):
        return None
    values = numbers.to_numpy(float, na_value=np.nan)
    bracketed = intervals.event & ~intervals.exact
    death_flags = [values[:, k] == 1 for k in named_for_death if np.isin(values[:, k], (0, 1)).all()]
    for k, name in enumerate(numbers.columns):
        times = values[:, k]
        ends_there = bracketed & np.isclose(times, intervals.right, rtol=TIE, atol=0)
        if ends_there.sum() < max(_LEAST_DEATHS, _LEAST_SHARE * bracketed.sum()) or not (times > intervals.right).any():
            continue
        only_deaths = k in named_for_death and not np.isfinite(times).all()
        dead = only_deaths or any(flag[ends_there].mean() > 0.9 and not flag.all() for flag in death_flags)
        # Where all times are rounded to the visits, a death can share its time with a visit.
        if dead and np.isin(intervals.right[ends_there], intervals.left).mean() < 0.9:
            return str(name)
    return None


def warn_of_deaths(unused: pd.DataFrame, intervals: Intervals, weights: Array, model: str) -> list[str]:
    """Warn if events seem to close their own intervals. `unused` has the data's other columns.

    Only a column of deaths makes the cause certain, and then the note to print is returned.
    """
    harm = "makes the curve fall too early after each visit, with confidence limits that miss the truth"
    remedy = "IllnessDeath, with illness_death(left, right, time, dead)"
    if (column := _column_of_deaths(unused, intervals)) is not None:
        note = (
            f"Some right bounds are the times of death in column {column!r}. An interval (last visit, death] {harm}. "
            f"Use {remedy}."
        )
        warn(note)
        return [note]
    if model not in _MODELS_OF_VISITS and closed_off_schedule(intervals, weights):
        warn(
            f"Some right bounds are off the schedule of the visits. An interval that the event itself closes {harm}. "
            f"If deaths close them, as in progression-free survival, use {remedy}. If the event prompts an early "
            "visit, as a symptom does, the visits are informative: use InformativeVisits, with a row for every visit, "
            "or give the time as exact if it is known."
        )
    return []
