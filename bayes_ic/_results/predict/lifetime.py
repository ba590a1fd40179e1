"""Mean times and lifetime risks, and how far they rest on a tail that nobody saw."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from ..._hazards.hazard import Hazard
from ..._hazards.profiles import Profiles
from ..._helpers.common import DataError, read_times, warn
from ..._helpers.maths import gauss_legendre
from ..._helpers.types import Array, ArrayLike
from ..description import SurvivalDescription
from ..solution import Solution
from .prediction import Prediction
from .predictor import Predictor
from .prognosis import Probabilities, Prognosis

_MOST_OUTLASTING = 0.01
"""The share who may outlast the data before a flexible baseline's mean counts as undetermined."""

MOST_EXTRAPOLATED = 1 / 3
"""The share of a parametric mean that may lie beyond the data without a warning."""


def outlasts_data(share: Array, subjects: float) -> Array:
    """Return whether so large a share outlasts the data that a flexible baseline's tail matters."""
    return share > max(_MOST_OUTLASTING, 2 / subjects)


def _whole_and_restricted(predictor: Predictor) -> Array:
    """Limits shaped (3, profiles, 4): the mean and sd of the time from `start`, then of that cut off at the last time.

    The first two are infinite if the tail does not fade.
    """
    start = predictor.start
    followed = max(predictor.last - start, 0)
    # Panels on a log scale of time, from exp(-14) to about exp(90) times the last time, and finer near the data.
    logs = np.concatenate([np.arange(-14, 3, 0.2), np.arange(3, 90, 1.5)])
    breaks = predictor.breaks[predictor.breaks > start] - start
    cuts = np.unique([0, followed, *predictor.last * np.exp(logs), *breaks])
    nodes, weights = (array.ravel() for array in gauss_legendre(cuts[:-1], cuts[1:], 6))
    # E[T] is the integral of S(t), and E[T^2] that of 2 t S(t). Each is taken over all times, over the last three
    # panels alone (a moment diverges if those still add to it), and up to the last time.
    weights = weights[:, None] * np.column_stack([np.ones(len(nodes)), 2 * nodes])
    weights = np.hstack([weights, weights * (nodes > cuts[-4])[:, None], weights * (nodes < followed)[:, None]])

    def integrals(thetas: Array, profiles: Profiles, rows: Array) -> Array:
        return np.nan_to_num(np.exp(-predictor.view.cumulative(thetas, profiles, start, start + nodes))) @ weights

    def moments(sums: Array) -> Array:
        whole, far, restricted = np.split(sums, 3, axis=-1)
        columns = []
        for powers in (np.where(far > 1e-4 * whole, np.inf, whole), restricted):
            mean, square = np.moveaxis(powers, -1, 0)
            columns += [mean, np.sqrt(np.where(np.isinf(square), np.inf, np.maximum(square - mean**2, 0)))]
        return np.stack(columns, axis=-1)

    return predictor.limits(integrals, len(nodes), "positive", moments)


def mean_and_sd(solution: Solution[SurvivalDescription], predictor: Predictor) -> Array:
    """Limits shaped (3, profiles, 2). Each is at least that of the time cut off at the last visit."""
    whole, restricted = np.split(_whole_and_restricted(predictor), 2, axis=-1)
    if predictor.view.event_by is None:
        last = max(predictor.last, predictor.start)
        outlasting = predictor.survival(np.array([last]))[0]
        if all(block.report.parametric for block in solution.parameters.blocks):
            undetermined = np.isinf(whole[0])
            remedy = (
                "Beyond that time it depends on the baseline's parametric family. Compare families, or report "
                "rmst() or a percentile."
            )
            rests_on_tail = undetermined[:, :1] | (restricted[0, :, :1] < (1 - MOST_EXTRAPOLATED) * whole[0, :, :1])
        else:
            undetermined = np.isinf(whole[0]) | outlasts_data(outlasting, solution.cohort.total)
            remedy = (
                "The data give it only a lower limit. Report rmst() or a percentile, or assume a parametric family."
            )
            rests_on_tail = undetermined
        whole[1] = np.where(undetermined, restricted[1], whole[1])
        whole[2] = np.where(undetermined, np.inf, whole[2])
        if rests_on_tail.any():
            warn(
                f"The mean rests on the unseen tail: {outlasting.max():.1%} are still event-free at {last:.4g}, the "
                f"last time observed. {remedy}"
            )
    whole[..., 0] += predictor.start
    return whole


_FOR_EVER = 1e30
"""The multiple of the last observed time at which a cumulative incidence is read as a lifetime risk."""
_DOUBLINGS = np.arange(20).reshape(5, 4)
"""Beyond the data, the time since the start doubles with each panel. A row of panels is integrated at once."""
_NEGLIGIBLE = 1e-10
_EMPTIED = 0.01
"""A state that is empty when the data end has a known total time, if less than this share of it comes later."""


def read_horizons(argument: str, value: ArrayLike) -> Array:
    """Return an argument as an array of non-negative times, which may be infinite."""
    try:
        times = np.array(value, float, ndmin=1)
    except (TypeError, ValueError):
        return read_times(argument, value)
    if not np.isposinf(times).any():
        return read_times(argument, value)
    if not (times >= 0).all():
        raise DataError(f"{argument} must be one or more non-negative numbers, or np.inf, not {value!r}.")
    read_times(argument, np.where(np.isinf(times), 0.0, times))
    return times


def with_extrapolated(prediction: Prediction, shares: Array | None) -> Prediction:
    """Return the prediction with each estimate's extrapolated share, if it has one. Draws have none."""
    if shares is None or shares.size != len(prediction.labels):
        return prediction
    return replace(prediction, further={"extrapolated": shares.ravel()})


def _parametric(hazards: Iterable[Hazard]) -> bool:
    """Return whether every baseline has a family that says how it goes on beyond the data."""
    return all(block.report.parametric for hazard in hazards for block in hazard.blocks)


def _share_beyond(whole: Array, by_last_seen: Array) -> Array:
    """Return the share of each estimate that accrues after the last time seen."""
    return np.clip(1 - np.divide(by_last_seen, whole, out=np.ones_like(whole), where=whole > 0), 0, 1)


def _with_tail(occupation: Callable[[Array], Array], start: float, end: float, total: Array) -> Array:
    """Add to the time in each state by `end`, shaped (draws, profiles, states), all that follows.

    A tail that outlasts the panels is taken to be a power of time, so that the panels' sums form a geometric series.
    """
    for doublings in _DOUBLINGS:
        lengths = (end - start) * 2.0**doublings
        nodes, weights = gauss_legendre(start + lengths, start + 2 * lengths, 8)
        probabilities = occupation(nodes.ravel())
        by_panel = np.einsum("dpkns,kn->kdps", probabilities.reshape(*total.shape[:2], *nodes.shape, -1), weights)
        total = total + by_panel.sum(axis=0)
        unfinished = by_panel[-1] > _NEGLIGIBLE * total
        if not unfinished.any():
            return total
    ratio = by_panel[-1] / by_panel[-2]
    remainder = np.where(ratio < 0.999, by_panel[-1] * ratio / (1 - ratio), np.inf)
    return total + np.where(unfinished, remainder, 0)


def _total_and_seen(prognosis: Prognosis) -> Array:
    """Return the total time in each transient state, and then that by the last time seen, side by side."""
    predictor = prognosis.predictor
    start = predictor.start
    paths = predictor.profiles.paths
    changes = predictor.breaks if paths is None else np.append(predictor.breaks, paths.start)
    # Ordinary quadrature runs until well after the last change of rate, and `_with_tail` adds the rest.
    end = changes.max(initial=max(predictor.last, start)) + predictor.last / 2
    horizons = np.array([predictor.last, prognosis.last_seen, end])
    nodes, weights = predictor.quadrature(horizons[horizons > start])
    weights = weights[:, -1]

    def totals(thetas: Array, profiles: Profiles, _: Array) -> Array:
        def occupation(times: Array) -> Array:
            return prognosis.occupation(thetas, profiles, times)[..., prognosis.transient]

        probabilities = occupation(nodes)
        whole = _with_tail(occupation, start, end, weights @ probabilities)
        return np.concatenate([whole, (weights * (nodes < prognosis.last_seen)) @ probabilities], axis=-1)

    return predictor.limits(totals, len(nodes) + 50, "positive")


def _total_time(prognosis: Prognosis, hazards: Iterable[Hazard]) -> tuple[Array, Array]:
    """Return the total time in each transient state, and its estimate by the last time seen.

    They are shaped (3, profiles, states) and (profiles, states). A warning says if the data do not determine it.
    """
    whole, seen = np.split(_total_and_seen(prognosis), 2, axis=-1)
    occupied = prognosis.probabilities(np.array([prognosis.last_seen]))[0, :, 0][:, prognosis.transient]
    outlasting = occupied.sum(axis=1, keepdims=True)
    shares = _share_beyond(whole[0], seen[0])
    endless = np.isinf(whole[0])
    # Under a flexible baseline the tail is unknown if many outlast the data, unless this state has emptied by then.
    emptied = ~outlasts_data(occupied, prognosis.subjects) & (shares < _EMPTIED)
    unknown_tail = (not _parametric(hazards)) & outlasts_data(outlasting, prognosis.subjects) & ~emptied
    undetermined = unknown_tail | ~np.isfinite(whole).all(axis=0)
    whole[1] = np.where(undetermined, np.minimum(seen[1], whole[0]), whole[1])
    whole[2] = np.where(undetermined, np.inf, whole[2])
    beyond = shares.max()
    extent = (
        f"Up to {beyond:.0%} of the total time in a state is extrapolated: {outlasting.max():.1%} have not reached an "
        f"absorbing state by {prognosis.last_seen:.4g}, after which no state was seen."
    )
    if endless.any():
        warn(
            "The total time is infinite: under the fitted rates some subjects never reach an absorbing state, or "
            "take so long that the mean does not exist. That happens when the last rate is estimated at zero, for "
            "example. The lower confidence limit is that of the time up to the end of the data. Pass a finite "
            "horizon."
        )
    elif unknown_tail.any():
        warn(
            f"{extent} The estimate assumes that the last rates hold for ever, and the data give it only a lower "
            "limit. Pass a finite horizon, or assume a parametric family."
        )
    elif beyond > MOST_EXTRAPOLATED:
        warn(
            f"{extent} Beyond that time it depends on the baseline's parametric family. Compare families, or pass a "
            "finite horizon."
        )
    return whole, seen[0]


def time_in_states(prognosis: Prognosis, horizons: Array, hazards: Iterable[Hazard]) -> tuple[Array, Array]:
    """Return the mean time in each state by horizons of which some are infinite, and its extrapolated share.

    They are shaped (3, profiles, horizons, states), and the same without the first axis. The total time in an
    absorbing state is left as NaN.
    """
    if prognosis.transient.all():
        raise DataError(
            "An absorbing state is never reached, since every state can be left. So the total time is infinite, and "
            "there is no life expectancy. Pass a finite horizon, or use mean_sojourn() for the length of one stay."
        )
    total, total_seen = _total_time(prognosis, hazards)
    finite = np.isfinite(horizons)
    limits = np.full((*total.shape[:2], len(horizons), len(prognosis.transient)), np.nan)
    for place in np.flatnonzero(~finite):
        limits[:, :, place, prognosis.transient] = total
    if finite.any():
        limits[:, :, finite] = prognosis.time_until(horizons[finite])
    seen = np.zeros_like(limits[0, :, :1])
    seen[:, 0, prognosis.transient] = total_seen
    if finite.any() and prognosis.last_seen > prognosis.predictor.start:
        seen = prognosis.time_until(np.array([prognosis.last_seen]))[0]
    return limits, _share_beyond(limits[0], seen) * (horizons > prognosis.last_seen)[:, None]


def _bounded_risk(
    risk: Array, prognosis: Prognosis, exits: Probabilities, hazards: Iterable[Hazard]
) -> tuple[Array, Array]:
    """Return lifetime risks with wider limits where they are undetermined, and the incidence at the last time seen.

    The risks are shaped (3, profiles, times, events). The wider limits are those of no later event at all, and of the
    event for everybody who is then still at risk.
    """

    def bounds(thetas: Array, profiles: Profiles, _: Array) -> Array:
        at_risk, so_far = np.split(exits(thetas, profiles, np.array([prognosis.last_seen])), [1], axis=-1)
        return np.stack([so_far, so_far + at_risk], axis=-1)

    least, most = np.moveaxis(prognosis.predictor.limits(bounds, 2, "probability"), -1, 0)
    outlasting = most[0] - least[0]
    unknown_tail = (not _parametric(hazards)) & outlasts_data(outlasting, prognosis.subjects)
    undetermined = unknown_tail | ~np.isfinite(risk).all(axis=0)
    lower = np.where(undetermined, np.minimum(least[1], risk[0]), risk[1])
    upper = np.where(undetermined, np.maximum(most[2], risk[0]), risk[2])
    beyond = _share_beyond(risk[0], least[0]).max()
    extent = (
        f"Up to {beyond:.0%} of the lifetime risk is extrapolated: {outlasting.max():.1%} are still at risk at "
        f"{prognosis.last_seen:.4g}, after which no state was seen."
    )
    if unknown_tail.any():
        warn(
            f"{extent} The estimate assumes that the last rates hold for ever. Its confidence limits allow for none "
            "or all of those subjects having the event. Ask for a finite time, or assume a parametric family."
        )
    elif beyond > MOST_EXTRAPOLATED:
        warn(
            f"{extent} Beyond that time it depends on the baseline's parametric family. Compare families, or ask for "
            "a finite time."
        )
    return np.stack([risk[0], lower, upper]), least[0]


def incidences(
    prognosis: Prognosis, exits: Probabilities, times: Array, hazards: Iterable[Hazard]
) -> tuple[Array, Array | None]:
    """Return cumulative incidences, and if some time is infinite the extrapolated share of each.

    They are shaped (3, profiles, times, events), and the same without the first axis. The first column of `exits` is
    the probability of being still at risk, and the others are the incidences, which depend on the `hazards`.
    """
    predictor = prognosis.predictor
    lifetime = np.isinf(times)
    at = np.where(lifetime, _FOR_EVER * predictor.last, times)
    limits = predictor.limits(
        lambda thetas, profiles, _: exits(thetas, profiles, at)[..., 1:], len(at) + 10 * lifetime.sum(), "probability"
    )
    if not lifetime.any():
        return limits, None
    limits[:, :, lifetime], seen = _bounded_risk(limits[:, :, lifetime], prognosis, exits, hazards)
    return limits, _share_beyond(limits[0], seen) * (times > prognosis.last_seen)[:, None]


def incidence_times(prognosis: Prognosis, times: ArrayLike | None, refuse_earlier: bool = False) -> Array:
    """Return the checked times of a cumulative incidence, which may be infinite. By default they are a grid."""
    if times is None:
        return prognosis.predictor.times(None)
    at = read_horizons("times", times)
    prognosis.predictor.times(np.where(np.isinf(at), prognosis.predictor.start, at), refuse_earlier)
    return at
