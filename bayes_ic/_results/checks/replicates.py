"""Replicates of the data as the study would have recorded them, and the checks that are made from those."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._data import recording
from ..._hazards.schedules import read_schedule
from ..._helpers import drawing
from ..._helpers.common import DataError
from ..._helpers.progress import with_progress
from ..._helpers.types import Array, ArrayLike, Drawn, Grouping, Panels
from ..description import SurvivalDescription
from ..solution import Solution
from .misfit import Noted

_MOST_ROWS = 50_000_000
_CHECKED_ROWS = 400_000
_BANDS = 12
_LEAST_VARIANCE = 0.2
"""Fitting is taken to leave a statistic at least this share of its variance, since the share is only estimated."""


@dataclass(frozen=True)
class Replicates:
    """Replicated data in one `frame`. `subjects` has the subject of each row, and `thetas` each replicate's draw."""

    frame: Noted
    subjects: Array
    thetas: Array

    @classmethod
    def draw(
        cls, solution: Solution[SurvivalDescription], number: int | None, visits: ArrayLike | None, seed: int | None
    ) -> Replicates:
        """Return `number` replicates, or by default 200 to 400 as the size of the data allows."""
        cohort = solution.cohort
        response = cohort.response
        if visits is not None and (response.kind not in ("interval", "illness_death") or response.start_stop):
            raise DataError(f"The rows of {response.kind}(...) say when each subject was seen. Leave out visits=.")
        schedule = None if visits is None else read_schedule(visits, cohort)
        rows = np.arange(cohort.size) if "total" in response.columns else cohort.expanded("A replicate")
        size = len(rows) * max(len(cohort.source) // cohort.size, 1)
        number = int(np.clip(_CHECKED_ROWS // size, 200, 400)) if number is None else number
        if number * size > _MOST_ROWS:
            raise DataError(f"The replicates would have over {_MOST_ROWS:,} rows. Ask replicate() for fewer.")
        rng = np.random.default_rng(seed)
        thetas = solution.thetas[rng.choice(len(solution.thetas), number, replace=number > len(solution.thetas))]
        with_effects = solution.description.problem.with_latent(thetas, rng)
        records = solution.description.outcomes.record(with_effects, rng, rows, schedule)
        frame = Noted.of(recording.write(cohort, records), records.note)
        return cls(frame, recording.subjects_of_rows(cohort)[records.source], thetas[:, : solution.parameters.size])


def _values(statistic: Callable[[pd.DataFrame], Any], frame: pd.DataFrame) -> pd.Series:
    value = statistic(frame)
    if not isinstance(value, pd.Series) and (np.ndim(value) or np.asarray(value).dtype.kind not in "biuf"):
        raise DataError(f"statistic must return a number or a Series, not {type(value).__name__}.")
    return value.astype(float) if isinstance(value, pd.Series) else pd.Series({"statistic": float(value)})


def _calibrated(observed: float, replicated: Array, thetas: Array) -> float:
    """Return the two-sided p-value of a statistic, allowing for the fit's having followed the data.

    Let V be its variance at fixed parameters, and A the variance that the draws of the parameters add. Replicates vary
    by V + A. The data vary about their own fit by only V - A, so the replicates are drawn in by that much. A and V come
    from a regression on the draws, and the reference stays as it is unless A is clearly above zero.
    """
    kept = np.isfinite(replicated)
    if not np.isfinite(observed) or not kept.any():
        return np.nan
    replicated = replicated[kept]
    deviations = replicated - replicated.mean()
    draws = thetas[kept] - thetas[kept].mean(axis=0)
    draws = draws / (1e-300 + draws.std(axis=0))
    if deviations.any() and len(draws) > 4 * draws.shape[1]:
        coefficients, _, rank, _ = np.linalg.lstsq(draws, deviations)
        within = np.sum((deviations - draws @ coefficients) ** 2) / (len(draws) - rank - 1)
        added = max(deviations.var(ddof=1) - within * (1 + np.sqrt(2 * rank) / len(draws)), 0)
        deviations = deviations * np.sqrt(max(within - added, _LEAST_VARIANCE * within) / (within + added))
    # A count that lies within half a step of a replicate ties with it.
    step = np.diff(np.unique(replicated)).min(initial=np.inf) if deviations.any() else 1e-9 * (1 + abs(observed))
    above = np.clip((deviations + replicated.mean() - observed) / step + 0.5, 0, 1).sum()
    return float(min(2 * (min(above, len(deviations) - above) + 0.5) / (len(deviations) + 1), 1))


def of_statistic(
    solution: Solution[SurvivalDescription], statistic: Callable[[pd.DataFrame], Any], replicates: Replicates
) -> Noted:
    """Return the user's statistic of the data, its mean and central 95% range in replicates, and its p-value."""
    if not callable(statistic):
        raise DataError("statistic must be a function that takes a frame, and returns a number or a Series.")
    observed = _values(statistic, recording.copied(solution.cohort, solution.description.outcomes.fitted_rows()))
    frames = list(pd.DataFrame(replicates.frame).groupby(recording.REPLICATE))
    each = (
        frame.drop(columns=recording.REPLICATE).reset_index(drop=True)
        for _, frame in with_progress(frames, "Replicates")
    )
    replicated = pd.DataFrame([_values(statistic, frame).reindex(observed.index).to_numpy() for frame in each])
    columns = {
        "observed": observed.to_numpy(),
        "replicated": replicated.mean().to_numpy(),
        "lower": replicated.quantile(0.025).to_numpy(),
        "upper": replicated.quantile(0.975).to_numpy(),
        "p_value": [
            _calibrated(value, replicated[k].to_numpy(), replicates.thetas) for k, value in enumerate(observed)
        ],
    }
    return Noted.of(pd.DataFrame(columns, observed.index), replicates.frame.attrs["note"])


def _bands(times: Array, by_count: bool) -> tuple[Array, Array]:
    """Return the inner edges and the middles of bands of the times: of equal width, or else `by_count`.

    A few distinct times each have a band of their own.
    """
    distinct = np.unique(times[np.isfinite(times)])
    if len(distinct) <= _BANDS:
        return (distinct[1:] + distinct[:-1]) / 2, distinct
    edges = np.linspace(distinct[0], distinct[-1], _BANDS + 1)
    if by_count:
        edges = np.unique(np.quantile(times, np.linspace(0, 1, _BANDS + 1)))
        middles = pd.Series(times).groupby(np.searchsorted(edges[1:-1], times)).median()
        return edges[1:-1][middles.index[:-1]], middles.to_numpy()
    return edges[1:-1], (edges[1:] + edges[:-1]) / 2


def plot_counts(
    solution: Solution[SurvivalDescription], replicates: Replicates, by: Grouping | None, ax: Panels | None
) -> Drawn:
    """Plot the events that were recorded in each band of time over those of the replicates, for each kind of event."""
    cohort = solution.cohort
    codes, labels = (np.zeros(cohort.size, int), [""]) if by is None else cohort.grouping(by)
    rows = solution.description.outcomes.fitted_rows()
    subjects = recording.subjects_of_rows(cohort)[rows]
    frame = pd.concat([recording.copied(cohort, rows), pd.DataFrame(replicates.frame)], ignore_index=True)
    data_set = frame[recording.REPLICATE].to_numpy(float, copy=True) + 1
    data_set[: len(rows)] = 0
    cells = (data_set.astype(int) * len(labels) + codes[np.append(subjects, replicates.subjects)]) * _BANDS
    events = recording.recorded_events(cohort, frame)
    panels = drawing.panels(ax, len(events))
    dots: dict[str, Any] = {"linestyle": "", "marker": "o", "markersize": 4} | (
        {"color": "black"} if by is None else {}
    )
    for panel, (name, (times, numbers)) in zip(panels, events.items(), strict=True):
        survey = cohort.response.kind == "current_status"  # with as many tests in each band, counts read as shares
        edges, middles = _bands(times[(data_set == 0) & (survey | (numbers > 0))], survey)
        size = (len(replicates.thetas) + 1) * len(labels) * _BANDS
        counts = np.bincount(cells + np.searchsorted(edges, np.nan_to_num(times)), numbers, size)
        counts = counts.reshape(-1, len(labels), _BANDS)[:, :, : len(middles)]
        axes = drawing.time_axes(panel, cohort.time_name, name)
        for k in range(len(labels) if len(middles) else 0):
            limits = np.quantile(counts[1:, k], [0.5, 0.025, 0.975], axis=0)
            drawing.band(axes, middles, *limits, among=len(labels), color=drawing.colour(k), linestyle="--")
            axes.plot(middles, counts[0, k], **{"color": drawing.colour(k), **dots})
        axes.set_ylim(0)
    drawing.legend(axes, drawing.key(labels, {"replicates (95%)": {"linestyle": "--"}, "observed": dots}))
    if replicates.frame.attrs["note"]:
        drawing.footnote(axes, "Visits are modelled from the data")
    return np.array(panels) if len(panels) > 1 else panels[0]
