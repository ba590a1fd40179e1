"""Effects that vary with time, as products of a covariate and a basis in time."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._baselines.bases import PolynomialCurve
from .._baselines.knots import quantile_knots
from .._baselines.specs import BaselineSample, Piecewise, Spline, check_baseline, resolve_baseline
from .._data.cohort import Cohort
from .._data.formula.covariates import Covariates
from .._helpers.common import TIE, DataError, suggestion
from .._helpers.types import Array

Shapes = Mapping[str, Piecewise | Spline]
"""The user's `time_effects`: from terms to the shapes of their effects in time."""

SPLINE_CELLS = 40
"""A smooth effect is constant on this many cells of time, so that the hazard integrates exactly."""

TREND_CELLS = 10


@dataclass(frozen=True)
class TimeBasis:
    """`values` takes times to a matrix (times, basis functions), and `suffixes` ends each term's name."""

    values: Callable[[Array], Array]
    suffixes: list[str]


class TimeEffects:
    """Some covariates' products with a basis in time, which take their place. Each basis is constant between `cuts`.

    `names` and `spread` describe the resulting terms. `columns` has the terms that each varying covariate became, and
    `groups` the names that each term of the formula became.

    Only a subject whose varying terms are zero keeps the baseline's shape. So the `indicators` among them are not
    centred, and the reference group has that shape. A measurement stays centred, since its zero may mean nothing.
    """

    def __init__(
        self,
        covariates: Covariates,
        bases: Mapping[str, TimeBasis],
        cuts: Array,
        end: float,
        indicators: Sequence[str] = (),
    ) -> None:
        self.indicators = list(indicators)
        # Added to centred covariates, this turns the indicators back into 0 and 1.
        self._uncentring = covariates.centre * np.isin(covariates.names, self.indicators)
        self.cuts = cuts * (1 + TIE / 2)  # a time on a cut, give or take rounding, is before it
        edges = np.concatenate([[0], cuts, [end]])
        middles = (edges[:-1] + edges[1:]) / 2
        unchanging = TimeBasis(lambda times: np.ones((len(times), 1)), [""])
        self.names: list[str] = []
        self.columns: dict[str, slice] = {}
        # Term k is covariate `sources[k]` times column k of `factors`, which has a row for each period between cuts.
        sources: list[int] = []
        factors = [np.empty((len(middles), 0))]
        for number, name in enumerate(covariates.names):
            basis = bases.get(name, unchanging)
            if name in bases:
                self.columns[name] = slice(len(sources), len(sources) + len(basis.suffixes))
            self.names += [name + suffix for suffix in basis.suffixes]
            sources += [number] * len(basis.suffixes)
            factors.append(basis.values(middles))
        self._sources = np.array(sources, int)
        self._factors = np.hstack(factors)
        self.spread = covariates.spread[self._sources]
        varying = {name: self.names[columns] for name, columns in self.columns.items()}
        self.groups = varying | {
            term: [member for name in names for member in varying.get(name, [name])]
            for term, names in covariates.groups.items()
        }

    @classmethod
    def constant(cls, covariates: Covariates) -> TimeEffects:
        return cls(covariates, {}, np.empty(0), 1.0)

    @classmethod
    def of(
        cls, shapes: Shapes, covariates: Covariates, cohort: Cohort, events: BaselineSample, part: str = ""
    ) -> TimeEffects:
        """The effects that the user asked for. `events` places their default knots."""
        low, high = events.time_range()
        bases: dict[str, TimeBasis] = {}
        cuts = [np.empty(0)]
        groups = columns_by_term(covariates)
        for term, shape in shapes.items():
            if term not in groups:
                raise DataError(f"time_effects names {term!r}, which is not a term. {suggestion(term, groups)}")
            check_baseline(shape, (Piecewise, Spline), "A time-varying effect")
            if isinstance(shape, Spline) and shape.start:
                raise DataError(
                    "start= is for a baseline hazard, not for a time-varying effect. Use Piecewise([time])."
                )
            # An effect is learnt from events alone, so it gets fewer knots by default than a baseline.
            if shape in (Piecewise(), Spline()):
                shape = Piecewise(2) if isinstance(shape, Piecewise) else Spline(1)
            curve = resolve_baseline(shape, events, cohort.choices, f"effect of {term} {part}".strip())
            assert isinstance(curve, PolynomialCurve)
            if curve.degree:
                suffixes = [f"[time basis {number + 1}]" for number in range(curve.size)]
                cuts.append(np.linspace(low, high, SPLINE_CELLS + 1)[1:-1])
            else:
                suffixes = [f"[{start:g} < t <= {stop:g}]" for start, stop in itertools.pairwise(curve.edges)]
                cuts.append(curve.edges[1:-1])
            bases |= dict.fromkeys(groups[term], TimeBasis(curve.rates, suffixes))
        columns = dict(zip(covariates.names, covariates.design.matrix.T, strict=True))
        indicators = [name for name in bases if np.isin(columns[name], (0, 1)).all()]
        if indicators and cohort.choices.recall("centred time effects", lambda: cohort.choices.saved):
            indicators = []  # a fit that was saved without this choice centred them all
        return cls(covariates, bases, np.unique(np.concatenate(cuts)), high, indicators)

    @classmethod
    def trends(cls, covariates: Covariates, cohort: Cohort) -> TimeEffects:
        """Every effect as a constant plus a slope in the rank of time."""
        events = event_bounds(cohort)
        low, high = events.time_range()
        cuts = quantile_knots(*events.times(), TREND_CELLS - 1, low, high)
        if not len(cuts):
            raise DataError("All events share one interval, so a change of effect over time cannot be tested.")

        def constant_and_rank(times: Array) -> Array:
            return np.column_stack([np.ones(len(times)), np.searchsorted(cuts, times) / len(cuts) - 0.5])

        basis = TimeBasis(constant_and_rank, ["", ": trend"])
        return cls(covariates, dict.fromkeys(covariates.names, basis), cuts, high)

    def factors(self, times: Array) -> Array:
        """What multiplies each term's covariate at these times, shaped (times, terms)."""
        return self._factors[np.searchsorted(self.cuts, times)]

    def terms(self, covariates: Array, times: Array) -> Array:
        """Rows of covariates as rows of terms, each at its own time."""
        if not self.columns:
            return covariates
        # Built column by column, the order in which products with it are fastest.
        terms = self._factors.T.take(np.searchsorted(self.cuts, times), axis=1)
        for term, source in zip(terms, self._sources, strict=True):
            term *= covariates[:, source] + self._uncentring[source]
        return terms.T

    def describe(self) -> list[str]:
        """Lines that say whose hazard has the baseline's shape. Time-varying effects change it for all others."""
        places = [f"{name} at {'0' if name in self.indicators else 'its mean'}" for name in self.columns]
        return [f"The baseline's shape is that of a subject with {', '.join(places)}."] if places else []

    @property
    def measurements(self) -> list[str]:
        """The varying covariates that are centred."""
        return [name for name in self.columns if name not in self.indicators]


def read_shapes(time_effects: object) -> Shapes:
    if not isinstance(time_effects, Mapping | None):
        raise DataError("time_effects maps terms to shapes in time, as in {'age': Piecewise(breaks=[12])}.")
    return time_effects or {}


def columns_by_term(covariates: Covariates) -> dict[str, list[str]]:
    """The columns of the design that each name may stand for: a term of the formula, or one column."""
    return {name: [name] for name in covariates.names} | covariates.groups


def event_bounds(cohort: Cohort) -> BaselineSample:
    """A sample that puts knots at quantiles of the bounds of the events' intervals, and ignores censored rows."""
    intervals = cohort.intervals
    events = BaselineSample(intervals.take(intervals.event), cohort.weights[intervals.event])
    return BaselineSample(intervals, cohort.weights, knot_times=events.times())
