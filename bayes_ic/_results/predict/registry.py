"""The registry of predictions, which is also the interface of everything that predicts from fits."""
# mypy: disable-error-code="empty-body"

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypedDict, TypeVar, Unpack, cast

from ..._helpers.types import ArrayLike, Data
from ..intervals import rubin

Method = TypeVar("Method", bound=Callable[..., Any])
Result = TypeVar("Result")

PREDICTIONS: dict[str, rubin.Scale] = {}
"""Each prediction's name, and the scale on which its estimates are pooled."""


@dataclass(frozen=True)
class Request:
    """The name of a prediction, with the arguments to pass to each fit."""

    name: str
    arguments: tuple[Any, ...]
    options: dict[str, Any]

    def with_default_level(self, level: float) -> Request:
        return Request(self.name, self.arguments, {"level": level} | self.options)


def _register(scale: rubin.Scale) -> Callable[[Method], Method]:
    """Enter a declared method in `PREDICTIONS`, and give it a body that passes its arguments to `_predict`."""

    def register(declared: Method) -> Method:
        PREDICTIONS[declared.__name__] = scale

        @functools.wraps(declared)
        def method(self: Predictions[Any], *arguments: Any, **options: Any) -> Any:
            if options.get("level") is None:
                options.pop("level", None)
            return self._predict(Request(declared.__name__, arguments, options))

        method.__doc__ = f"{declared.__doc__} It takes the arguments of one fit's `{declared.__name__}`."
        return cast(Method, method)

    return register


class Level(TypedDict, total=False):
    level: float | None


class Bootstrap(TypedDict, total=False):
    """The further keywords of a pool of NPMLEs."""

    bootstrap: int
    seed: int | None
    n_jobs: int | None


class Start(Level, total=False):
    start: ArrayLike | None


class Event(Start, Bootstrap, total=False):
    of: str | None


class History(Start, total=False):
    from_state: object
    healthy_at: ArrayLike | None
    ill_at: ArrayLike | None


class EventOrHistory(Event, History, total=False):
    pass


class Contrast(Event, total=False):
    times: ArrayLike | None
    horizon: ArrayLike | None
    q: ArrayLike | None
    scale: str
    state: object


Rows: TypeAlias = "Data | None"
Times: TypeAlias = "ArrayLike | None"


class Predictions(Generic[Result]):
    """Every prediction, for a pool, a grid, its average or a fit's draws. Each of those defines only `_predict`."""

    def _predict(self, request: Request) -> Result:
        raise NotImplementedError

    @_register(rubin.SURVIVAL)
    def survival(self, newdata: Rows = None, times: Times = None, **options: Unpack[EventOrHistory]) -> Result:
        """The probability of being event-free at each time."""

    @_register(rubin.LOG)
    def hazard(self, newdata: Rows = None, times: Times = None, **options: Unpack[Event]) -> Result:
        """The event rate among those who are still event-free."""

    @_register(rubin.LOG)
    def cumulative_hazard(self, newdata: Rows = None, times: Times = None, **options: Unpack[Event]) -> Result:
        """Minus the logarithm of survival."""

    @_register(rubin.LOG)
    def quantile(self, newdata: Rows = None, q: ArrayLike = 0.5, **options: Unpack[Event]) -> Result:
        """Quantiles of the event time, by default the median."""

    @_register(rubin.DURATION)
    def rmst(self, newdata: Rows = None, horizon: Times = None, **options: Unpack[Event]) -> Result:
        """The restricted mean survival time."""

    @_register(rubin.DURATION)
    def time_lost(self, newdata: Rows = None, horizon: Times = None, **options: Unpack[Level]) -> Result:
        """The mean time lost to a cause."""

    @_register(rubin.LOG)
    def time_summary(self, newdata: Rows = None, q: ArrayLike = (0.05, 0.5, 0.95), **options: Unpack[Event]) -> Result:
        """The mean, standard deviation and percentiles of the event time."""

    @_register(rubin.REAL)
    def contrast(self, variable: str, values: Sequence[object] | None = None, **options: Unpack[Contrast]) -> Result:
        """Standardised differences or ratios between the values of a covariate."""

    @_register(rubin.SHARE)
    def cumulative_incidence(
        self, newdata: Rows = None, times: Times = None, **options: Unpack[EventOrHistory]
    ) -> Result:
        """The probability of having had the event by each time."""

    @_register(rubin.SHARE)
    def occupation(self, newdata: Rows = None, times: Times = None, **options: Unpack[History]) -> Result:
        """The probability of being in each state at each time."""

    @_register(rubin.SHARE)
    def transition_probabilities(self, newdata: Rows = None, times: Times = None, **options: Unpack[Start]) -> Result:
        """The probability of being in each state at each time, given the state at `start`."""

    @_register(rubin.DURATION)
    def time_in_state(self, newdata: Rows = None, horizon: Times = None, **options: Unpack[History]) -> Result:
        """The mean time spent in each state."""

    @_register(rubin.LOG)
    def mean_sojourn(self, newdata: Rows = None, **options: Unpack[Start]) -> Result:
        """The mean length of one stay in each transient state."""

    @_register(rubin.SHARE)
    def unseen_illness(self, **options: Unpack[Level]) -> Result:
        """Each subject's probability of an illness that no visit detected."""

    @_register(rubin.SHARE)
    def cure_fraction(self, newdata: Rows = None, **options: Unpack[Level]) -> Result:
        """The probability of never having the event."""

    @_register(rubin.SHARE)
    def prevalent_fraction(self, newdata: Rows = None, **options: Unpack[Level]) -> Result:
        """The probability of having had the event before entry."""

    @_register(rubin.REAL)
    def time_effect(self, term: str | None = None, times: Times = None, **options: Unpack[Level]) -> Result:
        """The log hazard ratio of a time-varying effect."""
