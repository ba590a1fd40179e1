"""The sets of predictions that stories ask for."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .engine import Ask

SUBJECT = {"arm": 1, "x": 0.5}


def curves(newdata: Mapping[str, Any] | None, unit: float = 1.0, rate: bool = True, **options: Any) -> list[Ask]:
    """Every prediction of one event time that stays within follow-up, which lasts about two units."""
    asks = [
        Ask("survival", newdata, times=[0.7 * unit, 1.4 * unit], **options),
        Ask("cumulative_hazard", newdata, times=[1.05 * unit], **options),
        Ask("quantile", newdata, q=0.35, **options),
        Ask("rmst", newdata, horizon=1.4 * unit, **options),
    ]
    return [*asks, Ask("hazard", newdata, times=[0.85 * unit], **options)] if rate else asks


def contrast(variable: str = "arm", **options: Any) -> Ask:
    return Ask("contrast", variable=variable, values=[0, 1], times=[1.05], horizon=1.4, **options)


def brief(newdata: Mapping[str, Any] = SUBJECT, **options: Any) -> list[Ask]:
    """For a story that differs from another only in how the data were observed."""
    return [
        Ask("survival", newdata, times=[0.7, 1.4], **options),
        Ask("survival", times=[0.7, 1.4], **options),
        Ask("rmst", newdata, horizon=1.4, **options | {"start": 0.6}),
    ]


def everything(newdata: Mapping[str, Any] = SUBJECT, rate: bool = True, **options: Any) -> list[Ask]:
    """For one subject and for the population, from the beginning and from a later start."""
    later = options | {"start": 0.6}
    return [
        *curves(newdata, rate=rate, **options),
        *curves(None, rate=rate, **options),
        Ask("survival", newdata, times=[1.4], **later),
        Ask("quantile", newdata, q=0.35, **later),
        Ask("rmst", horizon=1.4, **later),
        contrast(**options),
        contrast(**later),
    ]


def moments(newdata: Mapping[str, Any] | None = SUBJECT, **options: Any) -> list[Ask]:
    """These follow the baseline beyond the data, so they need its true family or nearly complete follow-up."""
    return [Ask("time_summary", newdata, q=[0.9], **options)]


def states(newdata: Mapping[str, Any] | None, **options: Any) -> list[Ask]:
    return [Ask("occupation", newdata, times=[1.4], **options), Ask("time_in_state", newdata, horizon=1.4, **options)]
