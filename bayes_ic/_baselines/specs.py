"""The baselines that users ask for, and how each becomes a curve once the data are known."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._data.choices import Choices
from .._data.responses.intervals import Intervals
from .._helpers.common import MAX_TIMES, TIE, DataError, Setting, check_integer, check_size, listing, read_time
from .._helpers.types import Array, ArrayLike
from . import turnbull
from .bases import BaselineCurve, PolynomialCurve, StepCurve, as_record, from_record
from .families import ParametricCurve
from .knots import quantile_knots
from .reduced_sample import ReducedSample
from .selection import follow_events

MAX_KNOTS = 200


@dataclass(frozen=True)
class BaselineSample:
    """The data from which a baseline's knots or steps are chosen.

    `weights`, shaped (subjects,), holds the frequencies of the `intervals`. `span` overrides the baseline's ends.
    A count of knots puts them at quantiles of the visit times, unless `knot_times` has other times and their
    frequencies. `origin` is the earliest entry in any stratum. At the times in `changes`, covariates change inside an
    event's interval. If the `intervals` are only approximate, default knots are fitted to the `observed` ones.
    `format_1_knots` asks for the default of saved format 1, which is knots at quantiles of the visit times. `widen` is
    false if the likelihood allows for intervals that the event cuts short, so that knots need not avoid them.
    """

    intervals: Intervals
    weights: Array
    span: tuple[float, float] | None = None
    knot_times: tuple[Array, Array] | None = None
    origin: float = np.inf
    changes: Array = field(default_factory=lambda: np.empty(0))
    format_1_knots: bool = False
    observed: Intervals | None = None
    widen: bool = True

    def time_range(self) -> tuple[float, float]:
        """Return the first and last times of the baseline."""
        if self.span is not None:
            return self.span
        return min(self.origin, float(self.intervals.entry.min())), self.intervals.last

    def times(self) -> tuple[Array, Array]:
        """Return the times whose quantiles place the knots, and their frequencies. By default they are the visits."""
        if self.knot_times is not None:
            return self.knot_times
        followed = np.flatnonzero(self.intervals.left > self.intervals.entry)
        event = np.flatnonzero(self.intervals.event & ~self.intervals.exact)
        times = np.concatenate([self.intervals.left[followed], self.intervals.right[event]])
        return times, np.concatenate([self.weights[followed], self.weights[event]])

    def after(self, start: float) -> BaselineSample:
        """Return the sample for a hazard that is zero before `start`. A count of knots keeps its quantiles."""

        def from_start(intervals: Intervals) -> Intervals:
            before_start = np.where(
                intervals.exact, intervals.right < start * (1 - TIE), intervals.right <= start * (1 + TIE)
            )
            if before_start.any():
                raise DataError(
                    f"The hazard is zero before start={start:g}, but the data have an event by "
                    f"{intervals.right[before_start].min():g}. Give an earlier start."
                )
            return Intervals(
                *(np.maximum(times, start) for times in (intervals.left, intervals.right, intervals.entry))
            )

        return replace(
            self,
            intervals=from_start(self.intervals),
            observed=self.observed and from_start(self.observed),
            span=self.span and (start, self.span[1]),
            knot_times=self.times(),
            origin=start,
        )

    def reduced(self) -> ReducedSample:
        return ReducedSample(self.observed or self.intervals, self.weights, *self.time_range(), self.widen)

    def crude_rate(self) -> float:
        """Return the events per unit of time at risk, with each event put at its midpoint."""
        left = self.intervals.left
        right = self.intervals.right
        event = self.intervals.event
        exposure = np.where(event, (left + right) / 2, left) - self.intervals.entry
        return float(self.weights @ event / (self.weights @ exposure))


class Baseline(Setting):
    """A kind of baseline hazard."""

    @property
    def _has_default_knots(self) -> bool:
        """Whether the user gave no knots, so that the default prior may add to them."""
        return False

    def _resolve(self, sample: BaselineSample) -> BaselineCurve:
        """Return the curve of this kind that suits the sample."""
        raise NotImplementedError


def resolve_baseline(baseline: Baseline, sample: BaselineSample, choices: Choices, name: str) -> BaselineCurve:
    """Return the curve that a saved fit had under this name, or else the one that the data give."""
    sample = replace(sample, format_1_knots=choices.format_1_knots)
    return from_record(choices.recall(name, lambda: as_record(baseline._resolve(sample))))


def _times(argument: str, value: ArrayLike, most: float = MAX_KNOTS) -> tuple[float, ...]:
    """Return an argument as a tuple of increasing times, or raise a `DataError` that says what is wrong with it."""
    check_size(argument, value, MAX_TIMES)
    try:
        times = np.array(value, float, ndmin=1)
    except (TypeError, ValueError):
        raise DataError(f"{argument} must be a list of times, not {value!r}.") from None
    if times.ndim != 1 or not np.isfinite(times).all() or (times < 0).any() or (np.diff(times) <= 0).any():
        raise DataError(f"{argument} must be finite, non-negative and strictly increasing, not {value!r}.")
    if len(times) > most:
        raise DataError(f"{argument} has {len(times):,} values and the limit is {most}. Use Steps() for more.")
    return tuple(times.tolist())


def _count_or_times(argument: str, value: Any) -> int | tuple[float, ...] | None:
    """Return an argument, once checked, as a number of knots, a tuple of times, or None."""
    check_size(argument, value, MAX_TIMES)
    if value is None:
        return None
    if np.ndim(value) > 0:
        return _times(argument, value)
    if check_integer(f"{argument}, unless a list of times,", value, 0, most=sys.maxsize) > MAX_KNOTS:
        raise DataError(f"{argument}={value} is above the limit of {MAX_KNOTS}. Use Steps() for more.")
    return int(value)


def _with_given_knots(sample: BaselineSample, knots: Sequence[float], degree: int) -> PolynomialCurve:
    """Return a curve with the user's interior knots, which must lie within the data."""
    low, high = sample.time_range()
    inner = np.array(knots)
    outside = (inner > high * (1 + TIE)) | ((inner < low * (1 - TIE)) & (inner > 0))
    if outside.any():
        raise DataError(
            f"The knots or breaks {listing(inner[outside])} lie outside the data, which span {low:g} to "
            f"{high:g}. Remove them, and check the unit of time."
        )
    return PolynomialCurve([low, *inner[(inner > low * (1 + TIE)) & (inner < high * (1 - TIE))], high], degree)


def _polynomial(sample: BaselineSample, knots: int | Sequence[float] | None, degree: int) -> PolynomialCurve:
    """Return a spline or piecewise constant curve, from a list of knots, a number of knots, or None for the default."""
    if isinstance(knots, Sequence):
        return _with_given_knots(sample, knots, degree)
    low, high = sample.time_range()
    intervals = sample.intervals
    if knots is None and not sample.format_1_knots:
        return follow_events(sample.reduced(), degree)
    times, weights = sample.times()
    if knots is None:  # the default of saved format 1, which grows as the cube root of the events
        knots = int(np.clip(round((sample.weights @ intervals.event) ** (1 / 3) / 1.5), 1, 5))
        if degree == 0:
            knots += 1
        if not intervals.exact.any():  # each distinct visit time identifies one weight
            distinct = len(np.unique(times[times > low]))
            degree = min(degree, distinct - 1)
            knots = min(knots, distinct - 1 - degree)
    elif not sample.format_1_knots:
        visits = np.unique(times[(times > low) & (times < high)])
        if knots >= len(visits) > 0:
            # As many knots as visit times leave the curve free at each of them, as steps do.
            ranks = np.linspace(0, len(visits) + 1, knots + 2) if degree else np.arange(len(visits) + 2)
            return PolynomialCurve(np.interp(ranks, np.arange(len(visits) + 2), [low, *visits, high]), degree)
    # Past the last time that anybody is known to have survived, a weight of its own would be infinite.
    survived = intervals.left.max() if sample.span is None else high
    return PolynomialCurve([low, *quantile_knots(times, weights, knots, low, survived), high], degree)


@dataclass(frozen=True)
class Spline(Baseline):
    """A smooth hazard: I-splines with non-negative weights for the cumulative hazard.

    The hazard is held constant after the last observed time.

    Parameters
    ----------
    knots : int or list of float, optional
        The number of interior knots, or their times. A number puts the knots at quantiles of the visit times. By
        default their number and positions are chosen so that the curve fits the NPMLE.
    degree : int
        The polynomial degree of the hazard. The cumulative hazard has one degree more.
    start : float
        The hazard is zero before this time, and the spline begins there.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.datasets.breast_cosmesis()
    >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", data, baseline=bic.Spline([12, 24])).fit()
    """

    knots: int | Sequence[float] | None = None
    degree: int = 2
    start: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "knots", _count_or_times("knots", self.knots))
        object.__setattr__(self, "degree", check_integer("degree", self.degree, 0, most=sys.maxsize))
        if self.degree > 5:
            raise DataError(f"degree={self.degree} is above the limit of 5. Add knots for more flexibility.")
        object.__setattr__(self, "start", read_time("start", self.start))

    def _resolve(self, sample: BaselineSample) -> BaselineCurve:
        begins = sample.time_range()[0]
        if self.start <= begins:
            return _polynomial(sample, self.knots, self.degree)
        curve = _polynomial(sample.after(self.start), self.knots, self.degree)
        return PolynomialCurve(curve.edges, curve.degree, begins)

    def __repr__(self) -> str:
        start = f", start={self.start:g}" if self.start else ""
        return f"Spline(knots={self.knots!r}, degree={self.degree}{start})"

    @property
    def _has_default_knots(self) -> bool:
        return self.knots is None


@dataclass(frozen=True)
class Piecewise(Baseline):
    """A hazard that is constant on each piece (a, b].

    Parameters
    ----------
    breaks : int or list of float, optional
        The number of interior breaks, or their times. They are placed like the knots of a `Spline`, also by default.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.datasets.breast_cosmesis()
    >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", data, baseline=bic.Piecewise([12, 24])).fit()
    """

    breaks: int | Sequence[float] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "breaks", _count_or_times("breaks", self.breaks))

    def _resolve(self, sample: BaselineSample) -> BaselineCurve:
        return _polynomial(sample, self.breaks, 0)

    @property
    def _has_default_knots(self) -> bool:
        return self.breaks is None


@dataclass(frozen=True)
class Exponential(Baseline):
    """A constant hazard.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.datasets.breast_cosmesis()
    >>> fit = bic.ProportionalHazards("interval(left, right) ~ 1", data, baseline=bic.Exponential()).fit()
    >>> fit.parameters().index.tolist()
    ['rate']
    """

    def _resolve(self, sample: BaselineSample) -> BaselineCurve:
        return PolynomialCurve([0.0, sample.time_range()[1]], 0)


@dataclass(frozen=True)
class Steps(Baseline):
    """A step function: the semiparametric baseline.

    Parameters
    ----------
    times : "minimal" or list of float, optional
        The times at which the cumulative hazard may jump. By default these are the right ends of the Turnbull
        intervals, and any times at which a covariate changes inside an event's interval. "minimal" gives Farrington's
        model, which has the fewest steps that put one in every event's interval.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.datasets.breast_cosmesis()
    >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", data, baseline=bic.Steps()).fit()
    """

    times: str | Sequence[float] | None = None

    def __post_init__(self) -> None:
        if self.times is not None and not (isinstance(self.times, str) and self.times == "minimal"):
            object.__setattr__(self, "times", _times("times, unless 'minimal',", self.times, np.inf))

    def _resolve(self, sample: BaselineSample) -> BaselineCurve:
        """Return the steps that lie in some event's interval. One that nobody is known to have survived is infinite."""
        intervals = sample.intervals
        origin = sample.time_range()[0]
        if self.times is None:
            low, high, entry, values = turnbull.rank(intervals)
            ends, infinite = turnbull.support(low, high, entry, len(values))
            if not len(sample.changes):
                return StepCurve(values[ends[~infinite]], values[ends[infinite]], origin)
            times = np.union1d(values[ends], sample.changes)
        else:
            times = turnbull.minimal_steps(intervals) if self.times == "minimal" else np.array(self.times)
        steps_up_to = StepCurve(times, times[:0], origin).passed
        before = steps_up_to(survived_until(intervals))
        after = steps_up_to(intervals.right)
        missed = intervals.event & (before == after)
        if missed.any():
            spans = [f"({a:g}, {b:g}]" for a, b in zip(intervals.left[missed], intervals.right[missed], strict=True)]
            raise DataError(f"No step lies in the event interval {listing(spans)}. Add times, or use Steps('minimal').")
        size = len(times) + 1
        covered = turnbull.coverage(before, after, intervals.event.astype(float), size)[1:] > 0
        at_risk = turnbull.coverage(steps_up_to(intervals.entry), before, np.ones(len(before)), size)[1:] > 0
        return StepCurve(times[covered & at_risk], times[covered & ~at_risk], origin)


def survived_until(intervals: Intervals) -> Array:
    """Return left bounds for a step function, under which an exact event fills the instant before it."""
    return np.where(intervals.exact, intervals.left / (1 + TIE) * (1 - 1e-15), intervals.left)


class _LogTime(Baseline):
    """A parametric baseline, whose family has the name of its class and is centred on the mean log visit time."""

    def _resolve(self, sample: BaselineSample) -> BaselineCurve:
        times, weights = sample.times()
        positive = times > 0
        if not positive.all():
            times = times[positive]
            weights = weights[positive]
        return ParametricCurve(type(self).__name__, float(np.average(np.log(times), weights=weights)))


@dataclass(frozen=True)
class Weibull(_LogTime):
    """The Weibull distribution: a hazard that is a power of time.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.datasets.breast_cosmesis()
    >>> fit = bic.ProportionalHazards("interval(left, right) ~ 1", data, baseline=bic.Weibull()).fit()
    >>> fit.parameters().index.tolist()
    ['shape', 'scale']
    """


@dataclass(frozen=True)
class LogLogistic(_LogTime):
    """The log-logistic distribution: odds of failure that are a power of time.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.datasets.breast_cosmesis()
    >>> fit = bic.ProportionalHazards("interval(left, right) ~ 1", data, baseline=bic.LogLogistic()).fit()
    >>> fit.parameters().index.tolist()
    ['shape', 'scale']
    """


@dataclass(frozen=True)
class LogNormal(_LogTime):
    """The log-normal distribution.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.datasets.breast_cosmesis()
    >>> fit = bic.ProportionalHazards("interval(left, right) ~ 1", data, baseline=bic.LogNormal()).fit()
    >>> fit.parameters().index.tolist()
    ['meanlog', 'sdlog']
    """


@dataclass(frozen=True)
class Gamma(_LogTime):
    """The gamma distribution, with SciPy's `shape` and `scale`.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.datasets.breast_cosmesis()
    >>> fit = bic.ProportionalHazards("interval(left, right) ~ 1", data, baseline=bic.Gamma()).fit()
    >>> fit.parameters().index.tolist()
    ['shape', 'scale']
    """


@dataclass(frozen=True)
class GeneralisedGamma(_LogTime):
    """Prentice's generalised gamma distribution, with the parameters `mu`, `sigma` and `Q`.

    It is the Weibull when Q = 1, the log-normal when Q = 0, and the gamma when Q = sigma.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.datasets.breast_cosmesis()
    >>> fit = bic.ProportionalHazards("interval(left, right) ~ 1", data, baseline=bic.GeneralisedGamma()).fit()
    >>> fit.parameters().index.tolist()
    ['mu', 'sigma', 'Q']
    """


@dataclass(frozen=True)
class Gompertz(_LogTime):
    """The Gompertz distribution, whose hazard is `rate` times exp(`shape` t).

    If the shape is negative, some subjects never have the event.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.datasets.breast_cosmesis()
    >>> fit = bic.ProportionalHazards("interval(left, right) ~ 1", data, baseline=bic.Gompertz()).fit()
    >>> fit.parameters().index.tolist()
    ['shape', 'rate']
    """


def check_baseline(baseline: object, allowed: tuple[type, ...], user: str) -> None:
    """Raise a `DataError` unless the baseline is of a kind that the model named `user` allows."""
    if not isinstance(baseline, allowed):
        options = ", ".join(f"{kind.__name__}()" for kind in allowed)
        raise DataError(f"{user} cannot use the baseline {baseline!r}. Pass one of {options}.")


LINEAR = (Spline, Piecewise, Exponential)
FAMILIES = (Weibull, LogLogistic, LogNormal, Gamma, GeneralisedGamma, Gompertz)
SMOOTH = (*LINEAR, *FAMILIES)
