"""Pseudo-observations of a cause's cumulative incidence, of the restricted mean, and of the time lost to a cause."""

from __future__ import annotations

import functools

import numpy as np

from ..._data.cohort import Cohort
from ..._data.responses.causes import read_causes
from ..._data.responses.intervals import check_informative
from ..._helpers.common import TIE, DataError, listing, read_time, read_times
from ..._helpers.types import Array, ArrayLike
from . import influence
from .influence import OTHER, UNKNOWN, WANTED, Influence, Sample

_DEFAULT_SHARES = (0.2, 0.4, 0.6, 0.8, 0.95)
_EVENTS_PER_TERM = 10
_FEW_FOLLOWED = 10
_MANY_CENSORED = 0.1


def _read_kinds(cohort: Cohort, cause: object) -> tuple[str | None, Array]:
    """Return the cause's name and each subject's kind of event. Without a cause, every event is wanted."""
    intervals = cohort.intervals
    any_event = np.where(intervals.event, WANTED, UNKNOWN)
    if "cause" not in cohort.response.columns:
        if cause is not None:
            raise DataError(
                "cause= needs the column of causes in the response, as in interval(left, right, cause=why)."
            )
        return None, any_event
    causes = read_causes(cohort.table, cohort.response.columns["cause"], intervals, cohort.response.status_columns)
    if cause is None:
        return None, any_event
    name = causes.name_of(cause) if np.ndim(np.array(cause, object)) == 0 else None
    if name is None:
        raise DataError(f"cause={cause!r} is not one of the causes. Choose from {listing(causes.names, 12)}.")
    if len(causes.names) == 1:
        return name, any_event
    return name, np.select([causes.codes == causes.names.index(name), causes.codes >= 0], [WANTED, OTHER], UNKNOWN)


class InfluenceValues:
    """The pseudo-values of the `quantity`: "cumulative_incidence", "rmst" or "time_lost".

    `times`, shaped (times,), holds the times of the incidence or the one horizon. `cause` is None for all causes
    together. Each stratum has a curve of its own. As with survival, the values that are regressed are near 1 for a
    subject without an event: one minus the incidence, or one minus its mean up to the horizon.
    """

    def __init__(
        self, cohort: Cohort, cause: object, times: ArrayLike | None, horizon: float | None, curve: str | None
    ) -> None:
        self.cohort = cohort
        self.cause, kinds = _read_kinds(cohort, cause)
        self.sample = Sample(cohort.intervals, kinds, cohort.weights)
        self.quantity = "cumulative_incidence" if horizon is None else "rmst" if cause is None else "time_lost"
        if curve == "npmle" and not self.sample.is_exact:
            raise DataError(
                "The NPMLE has an influence function only for exact times of known cause. Leave out curve=, or use "
                "curve='spline'."
            )
        self.curve = curve or ("npmle" if self.sample.is_exact else "piecewise")
        self._first_usable, self._last_usable = self._usable_range()
        self.times = self._read_times(times) if horizon is None else self._read_horizon(horizon)

    def _usable_range(self) -> tuple[float, float]:
        """Return the time by which every stratum has had an event, and the last to which all were followed."""
        firsts = []
        lasts = []
        for rows, where in self.cohort.by_stratum():
            sample = self.sample.take(rows)
            check_informative(sample.intervals, where)
            if not (sample.kinds == WANTED).any():
                raise DataError(f"There is no event of cause {self.cause!r}{where}. Merge that stratum with another.")
            firsts.append(sample.intervals.right[sample.kinds == WANTED].min())
            lasts.append(sample.intervals.last)
        if max(firsts) > min(lasts):
            raise DataError("One stratum's follow-up ends before another has had an event. Merge some strata.")
        return float(max(firsts)), float(min(lasts))

    def _read_horizon(self, value: float) -> Array:
        """Return the user's horizon as an array of one time, checked against the usable range."""
        horizon = read_time("horizon", value)
        too_early = horizon < self._first_usable or (horizon == self._first_usable and self.curve == "npmle")
        if too_early or horizon > self._last_usable * (1 + TIE):
            fault = "leaves no event before it" if too_early else "is past the data"
            raise DataError(
                f"horizon={horizon:g} {fault}. The usable range is from {self._first_usable:g}, when the first event "
                f"was seen, to {self._last_usable:g}, the end of follow-up."
            )
        return np.array([horizon])

    def _default_times(self) -> list[float]:
        """Return quantiles of the times at which events of the cause were seen, within the usable range."""
        wanted = self.sample.take(self.sample.kinds == WANTED)
        times = np.quantile(wanted.intervals.right, _DEFAULT_SHARES, weights=wanted.weights, method="inverted_cdf")
        return list(np.unique(times.clip(self._first_usable, self._last_usable)).tolist())

    def _read_times(self, value: ArrayLike | None) -> Array:
        """Return the user's times, sorted and checked, or else the default ones."""
        if value is None:
            return np.array(self.cohort.choices.recall("times", self._default_times))
        times = np.unique(read_times("times", value))
        if (unusable := (times < self._first_usable * (1 - TIE)) | (times > self._last_usable * (1 + TIE))).any():
            raise DataError(
                f"At time {listing(times[unusable])} no event of cause {self.cause!r} had been seen, or follow-up had "
                f"ended. Pass times= from {self._first_usable:g} up to {self._last_usable:g}."
            )
        return times

    def _of_stratum(self, sample: Sample) -> Influence:
        """Return a stratum's pseudo-values: of the incidence at the times, or of its mean up to them."""
        averaged = self.quantity != "cumulative_incidence"
        if self.curve == "npmle":
            return influence.aalen_johansen(sample, self.times * (1 if averaged else 1 + TIE), averaged)
        return influence.from_hazards(sample, self.times, averaged, self.curve == "spline")

    @functools.cached_property
    def _influences(self) -> tuple[Array, Array, list[str]]:
        """Each subject's pooled estimate and pseudo-value, both shaped (subjects, times), and any problems."""
        estimates = np.empty((self.cohort.size, len(self.times)))
        pseudo = np.empty_like(estimates)
        problems: list[str] = []
        for rows, _ in self.cohort.by_stratum():
            found = self._of_stratum(self.sample.take(rows))
            estimates[rows] = found.estimate
            pseudo[rows] = found.pseudo
            problems += found.problems
        return 1 - estimates, 1 - pseudo, list(dict.fromkeys(problems))

    @property
    def whole(self) -> Array:
        """The mean over the sample, shaped (times,)."""
        return np.average(self._influences[0], axis=0, weights=self.cohort.weights)

    @property
    def problems(self) -> list[str]:
        return list(self._influences[2])

    def pseudo(self) -> Array:
        """Return the values that are regressed, shaped (subjects, times)."""
        return self._influences[1]

    def natural(self, values: Array) -> Array:
        """Return values on the scale that is regressed as the quantity itself."""
        if self.quantity == "cumulative_incidence":
            return 1 - values
        return self.times.item() * (values if self.quantity == "rmst" else 1 - values)

    def columns(self) -> dict[str, Array]:
        """Return the columns of `pseudo_values`, each shaped (subjects, times)."""
        return {"pseudo": self.natural(self.pseudo()), self.quantity: self.natural(self._influences[0])}

    def describe(self) -> list[str]:
        """Return the printed lines on what is regressed, and on the curve that it comes from."""
        shown = ", ".join(f"{time:g}" for time in self.times)
        what = {
            "cumulative_incidence": f"the cumulative incidence of cause {self.cause} at times {shown}",
            "rmst": f"the restricted mean time without any event up to {shown}",
            "time_lost": f"the time lost to cause {self.cause} up to {shown}",
        }[self.quantity]
        source = {
            "npmle": f"the {'Kaplan-Meier' if self.cause is None else 'Aalen-Johansen'} estimate",
            "piecewise": "piecewise constant hazards",
            "spline": "spline hazards",
        }[self.curve]
        within = f" within each stratum of {listing(self.cohort.strata_names)}" if self.cohort.strata_names else ""
        lines = [f"Pseudo-values of {what}, from the influence function of {source}{within}."]
        if self.cause is not None:
            counts = [self.cohort.weights @ (self.sample.kinds == kind) for kind in (WANTED, OTHER)]
            lines.append(f"Cause {self.cause}: {counts[0]:,.10g} events. Competing causes: {counts[1]:,.10g} events.")
        if unknown := self.cohort.weights @ (self.sample.intervals.event & (self.sample.kinds == UNKNOWN)):
            lines.append(f"{unknown:,.10g} events are of unknown cause, taken as missing completely at random.")
        return lines

    def cautions(self, terms: int) -> list[str]:
        """Return the warnings about a regression with this many terms."""
        return self._few_events(terms) + self._few_followed()

    def _few_events(self, terms: int) -> list[str]:
        """Return a warning if the cause has too few events by the last time."""
        seen = (self.sample.kinds == WANTED) & (self.sample.intervals.left <= self.times[-1])
        events = self.cohort.weights @ seen
        if self.cause is None or not terms or events >= _EVENTS_PER_TERM * (terms + 1):
            return []
        return [
            f"Cause {self.cause} has at most {events:,.10g} events by time {self.times[-1]:g}, which is few for the "
            "terms. Ratios may be overstated, and confidence intervals too narrow. Use fewer terms, or CompetingRisks."
        ]

    def _few_followed(self) -> list[str]:
        """Return a warning if a few subjects stand for many who were censored before the last time."""
        latest = self.times[-1]
        for rows, where in self.cohort.by_stratum():
            weights = self.cohort.weights[rows]
            reached = self.cohort.followed_until[rows] >= latest * (1 - TIE)
            followed = weights @ reached
            censored = weights @ (~reached & ~self.cohort.intervals.event[rows])
            if followed < _FEW_FOLLOWED and censored > max(_MANY_CENSORED * weights.sum(), 3 * followed):
                return [
                    f"Follow-up{where} reaches {latest:g} for only {followed:,.3g} of the subjects, who stand for "
                    f"{censored:,.0f} who were censored earlier. Standard errors may be too small. Choose an "
                    "earlier time."
                ]
        return []
