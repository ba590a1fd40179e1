"""Standardised contrasts between values of one covariate."""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._data.formula.parsing import members_of
from ..._data.responses.panels import matching
from ..._hazards.curves import Curves
from ..._hazards.profiles import Profiles
from ..._hazards.views import States
from ..._helpers.common import (
    DataError,
    as_text,
    check_choice,
    check_size,
    listing,
    read_chances,
    read_time,
    read_times,
    suggestion,
    warn,
)
from ..._helpers.types import Array, ArrayLike
from ..description import SurvivalDescription
from ..effects.covariate_effects import distinct_values
from ..intervals import rubin
from ..intervals.uncertainty import Uncertainty, sampling_variance
from ..solution import Solution
from .prediction import Prediction, row_values
from .predictor import Predictor

_ANGLES = 721

Probability = Callable[[Predictor, Array, Profiles, Array], Array]
"""From a predictor, `thetas`, profiles and times, to probabilities shaped (draws, profiles, times)."""

_sample_cache: contextvars.ContextVar[dict[object, Profiles] | None] = contextvars.ContextVar("samples", default=None)
"""The results of `_sample_with_value` so far, inside `sharing_samples`. Outside it is None, and nothing is kept."""


@contextlib.contextmanager
def sharing_samples() -> Iterator[None]:
    """A context in which fits of one model encode the sample once for each value. That is most of a contrast's work."""
    outer = _sample_cache.get()
    token = _sample_cache.set({} if outer is None else outer)
    try:
        yield
    finally:
        _sample_cache.reset(token)


def _sample_with_value(curves: Curves, variable: str, value: object, start: float | None) -> Profiles:
    """Return the covariates of the sample's subjects, with `variable` set to `value` for all of them."""
    cache = _sample_cache.get()
    if cache is None:
        return curves.everyone_at(variable, value, start)
    key = curves, variable, repr(value), start
    if key not in cache:
        cache[key] = curves.everyone_at(variable, value, start)
    return cache[key]


def few_values(solution: Solution[SurvivalDescription], variable: str) -> list[object] | None:
    """Return a covariate's distinct values in order, the reference level first, or None if it is a measurement."""
    levels = distinct_values(solution.cohort.table.frame[variable], is_category=False)
    if levels is None:
        return None
    contrasted = members_of(variable, solution.description.groups)
    # The reference level is the one that has no column "[T.level]" of its own.
    return sorted(levels, key=lambda level: any(name.endswith(f"[T.{level}]") for name in contrasted))


@dataclass(frozen=True)
class Contrasted:
    """The `probability` that is contrasted, with the name of its measure at a time and that of its area."""

    probability: Probability
    at_time: str
    area: str


def _survival(predictor: Predictor, thetas: Array, profiles: Profiles, times: Array) -> Array:
    return np.exp(-predictor.view.cumulative(thetas, profiles, predictor.start, times))


def _incidence(predictor: Predictor, thetas: Array, profiles: Profiles, times: Array) -> Array:
    return -np.expm1(-predictor.view.cumulative(thetas, profiles, predictor.start, times))


SURVIVAL = Contrasted(_survival, "survival", "rmst")
INCIDENCE = Contrasted(_incidence, "cumulative_incidence", "time_lost")


def _occupation(
    description: SurvivalDescription, state: object, of: str | None, q: object
) -> tuple[object, Contrasted]:
    """Return the state that the user named, as the data write it, and the curve of its probability."""
    states: States | None = getattr(description, "states", None)
    if states is None:
        raise DataError("This model has no states, so leave out state=.")
    if q is not None or of not in (None, "overall"):
        raise DataError("state= contrasts the probability of a state, which has no q= or of=. Make a call for each.")
    known = {as_text(name): k for names in (states.names, states.values) for k, name in enumerate(names)}
    if matching(state, known) not in known:
        raise DataError(f"state takes {listing(known, 20)}, not {state!r}.")
    number = known[matching(state, known)]
    wanted = states.pairs[states.beginning_in(None), 1] == number

    def in_state(predictor: Predictor, thetas: Array, profiles: Profiles, times: Array) -> Array:
        return states.occupation(thetas, profiles, predictor.start, times, None) @ wanted

    return states.values[number], Contrasted(in_state, "occupation", "time_in_state")


def _values(solution: Solution[SurvivalDescription], variable: str, values: Sequence[object] | None) -> list[object]:
    """Return the checked values of a covariate, the reference first."""
    if not isinstance(variable, str) or variable not in solution.description.curves.predictors:
        raise DataError(
            f"{variable!r} is not a covariate of the model. "
            f"{suggestion(variable, solution.description.curves.predictors)}"
        )
    values = few_values(solution, variable) if values is None else values
    check_size("values", values, 1000)
    if values is None or np.asarray(values, object).ndim != 1 or len(values) < 2:
        raise DataError(f"Give two or more values of {variable!r} to compare, the reference first, as values=[a, b].")
    return list(values)


def standardised(
    solution: Solution[SurvivalDescription],
    variable: str,
    values: Sequence[object] | None,
    times: ArrayLike | None,
    horizon: ArrayLike | None,
    level: float,
    start: float | None,
    of: str | None,
    *,
    q: ArrayLike | None = None,
    scale: str = "difference",
    state: object = None,
    curve: Contrasted = SURVIVAL,
) -> Prediction:
    """Return contrasts of a mean curve, its area and its quantiles, with every subject given each value in turn."""
    check_choice("scale", scale, ("difference", "ratio"))
    values = _values(solution, variable, values)
    if state is not None:
        state, curve = _occupation(solution.description, state, of, q)
        of = "overall"
    start = None if start is None else read_time("start", start)
    samples = (_sample_with_value(solution.description.curves, variable, value, start) for value in values)
    predictors = [Predictor(solution, sample, of, start, level) for sample in samples]
    first = predictors[0]
    ratio = scale == "ratio"
    if times is None and horizon is None and q is None:
        times = np.linspace(first.start, first.last, 5)[1:]
        horizon = first.last
    measures: list[tuple[str, dict[str, Array], list[Array]]] = []
    if times is not None:
        times = first.times(times)
        check_size("times", times, 10_000)
        measures.append((curve.at_time, {"time": times}, _of_sums(predictors, curve, times, np.eye(len(times)), ratio)))
    if horizon is not None:
        horizons = read_times("horizon", horizon)
        nodes, weights = first.quadrature(horizons)
        measures.append((curve.area, {"time": horizons}, _of_sums(predictors, curve, nodes, weights, ratio)))
    if q is not None:
        shares = read_chances(q)
        at = {"time": np.full(len(shares), np.nan), "q": shares}
        measures.append(("quantile", at, _of_quantiles(solution, predictors, shares, ratio)))
    parts = []
    for measure, at, contrasts in measures:
        for value, limits in zip(values[1:], contrasts, strict=True):
            heading = {"measure": measure, "value": value, "reference": values[0], "time": at["time"]}
            if q is not None:
                heading["q"] = at.get("q", np.nan)
            parts.append(Prediction(pd.DataFrame(heading), row_values(limits, 1)))
    whole = Prediction.joined(parts)
    whole.labels.attrs["level"] = level
    if state is not None:
        whole.labels.insert(0, "state", [state] * len(whole.labels))
    if ratio:
        whole.labels["scale"] = scale
    return first.qualified(replace(whole, scale=rubin.RATIO if ratio else None))


def _weighted_sums(predictor: Predictor, curve: Contrasted, nodes: Array, weights: Array) -> Callable[..., Array]:
    """Return the function that gives the curve at the nodes, multiplied by `weights`, shaped (nodes, sums)."""
    return lambda thetas, profiles, _: curve.probability(predictor, thetas, profiles, nodes) @ weights


def _of_sums(
    predictors: Sequence[Predictor], curve: Contrasted, nodes: Array, weights: Array, ratio: bool
) -> list[Array]:
    """Return each later predictor's contrast with the first, in weighted sums of the mean curve at the nodes.

    Each is shaped (3, 1, sums): the estimate and its confidence limits. Those of a ratio are found on the log scale.
    """
    first = predictors[0]
    width = len(nodes) * first.view.cost
    uncertainty = first.uncertainty.affordable(width * len(first.profiles.strata))
    finish = np.log if ratio else np.positive
    means = []
    influences = []
    with np.errstate(all="ignore"):
        for predictor in predictors:
            sums = _weighted_sums(predictor, curve, nodes, weights)
            means.append(finish(predictor.mean(sums, uncertainty.thetas, width)))
            influences.append(predictor.influences(sums, width, finish))
        contrasts = [
            uncertainty.interval(mean - means[0], first.level, "real", sampling_variance(influence - influences[0]))
            for mean, influence in zip(means[1:], influences[1:], strict=True)
        ]
    if not ratio:
        return contrasts
    if not np.isfinite(contrasts).all():
        warn("A ratio has no confidence limits where a probability is estimated at zero. Use scale='difference'.")
    return [np.where(np.isfinite(limits[0]), np.exp(limits), _only_estimate(np.exp(limits))) for limits in contrasts]


def _only_estimate(limits: Array) -> Array:
    """Return the estimate, with missing confidence limits."""
    return np.stack([limits[0], *np.full_like(limits[1:], np.nan)])


def _of_quantiles(
    solution: Solution[SurvivalDescription], predictors: Sequence[Predictor], shares: Array, ratio: bool
) -> list[Array]:
    """Return each later predictor's contrast with the first in the mean curve's quantiles, shaped (3, 1, shares).

    The delta method needs finite quantiles that move smoothly with the parameters. Otherwise the limits come from draws
    of the Laplace approximation.
    """
    first = predictors[0]
    estimates = np.array([predictor.quantiles_at(solution.theta[None], shares) for predictor in predictors])
    if (beyond := (estimates > first.last).any(axis=(0, 1, 2))).any():
        warn(
            f"The quantile q={listing(shares[beyond].tolist())} is not reached by {first.last:g}, the last time "
            "observed, so its contrast rests on the unseen tail. Use a smaller q, or the restricted mean."
        )
    uncertainty = first.uncertainty
    from_laplace = uncertainty.steps is not None and (first.view.steps or np.isinf(estimates).any())
    if from_laplace:
        uncertainty = Uncertainty(solution.thetas)
    # A quantile is found by bisection, and is budgeted as ten evaluations of the curve.
    uncertainty = uncertainty.affordable(10 * len(shares) * first.view.cost * len(first.profiles.strata))
    logged = ratio or uncertainty.steps is not None
    transform = np.log if logged else np.positive

    def interval(values: Array, influences: Array) -> Array:
        return uncertainty.interval(values, first.level, "time", sampling_variance(influences))

    contrasts = []
    with np.errstate(all="ignore"):
        quantiles = [transform(predictor.quantiles_at(uncertainty.thetas, shares)) for predictor in predictors]
        influences = [predictor.quantile_influences(shares, logged) for predictor in predictors]
        for k in range(1, len(predictors)):
            limits = interval(quantiles[k] - quantiles[0], influences[k] - influences[0])
            if from_laplace:
                estimate = transform(estimates[k, 0]) - transform(estimates[0, 0])
                limits = np.stack([estimate, np.fmin(limits[1], estimate), np.fmax(limits[2], estimate)])
            if ratio:
                limits = np.exp(limits)
            elif logged:
                limits = _difference_from_logs(
                    interval(quantiles[0], influences[0]), interval(quantiles[k], influences[k]), limits
                )
            contrasts.append(limits)
    return contrasts


def _difference_from_logs(reference: Array, other: Array, log_ratio: Array) -> Array:
    """Return the difference of two times with its limits, from the limits of their logarithms and of their log ratio.

    Estimates of times are skewed, so symmetric limits would cover too seldom. These are the extremes of the difference
    on the ellipse that the three intervals of the logarithms span. They exclude 0 when those of the ratio exclude 1.
    """
    margin, other_margin, ratio_margin = (
        np.abs(limits - limits[0]).max(axis=0) for limits in (reference, other, log_ratio)
    )
    # From var(a - b) = var(a) + var(b) - 2 cov(a, b). The ellipse is (cos(t), cos(t + arccos(correlation))).
    correlation = (margin**2 + other_margin**2 - ratio_margin**2) / (2 * margin * other_margin)
    phase = np.arccos(np.clip(np.nan_to_num(correlation), -1, 1))
    angles = np.linspace(0, 2 * np.pi, _ANGLES)[:, None, None]
    around = np.exp(other[0] + other_margin * np.cos(angles + phase)) - np.exp(reference[0] + margin * np.cos(angles))
    unbounded = ~np.isfinite(around).all(axis=0)
    lower = np.where(unbounded, -np.inf, around.min(axis=0))
    upper = np.where(unbounded, np.inf, around.max(axis=0))
    return np.stack([np.exp(other[0]) - np.exp(reference[0]), lower, upper])
