"""The plot of state probabilities stacked over time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._data.cohort import Cohort
from ..._hazards.profiles import Profiles
from ..._helpers import drawing
from ..._helpers.common import DataError
from ..._helpers.types import Array, Drawn, Panels
from ..predict.prognosis import Prognosis
from . import curve_styles

_MOST_PANELS = 8
_LIMIT_STYLE: dict[str, Any] = {"color": "black", "linewidth": 0.8, "linestyle": ":"}


def _boundaries(prognosis: Prognosis, times: Array) -> Array:
    """Return the boundaries between the stacked states with their limits, shaped (3, profiles, times, states - 1).

    A boundary is the probability of being in any of the states beneath it. Its limits are not sums of theirs.
    """

    def stacked(thetas: Array, profiles: Profiles, at: Array) -> Array:
        return np.minimum(prognosis.occupation(thetas, profiles, at).cumsum(axis=-1)[..., :-1], 1)

    return replace(prognosis, occupation=stacked).probabilities(times)


def occupation(
    cohort: Cohort,
    prognosis: Prognosis,
    names: Mapping[int, str],
    ax: Panels | None,
    until: float | None,
    level: float | None,
) -> Drawn:
    """Draw a panel for each profile. `names` has the name of each of the prognosis's states by its number.

    With a `level`, which must be that of the prognosis, each boundary has its confidence limits.
    """
    predictor = prognosis.predictor
    rows = curve_styles.of_profiles(cohort, predictor.profiles)
    if len(rows) > _MOST_PANELS:
        raise DataError(
            f"This plot has a panel for each row of new data. It takes up to {_MOST_PANELS} rows, not {len(rows)}."
        )
    times = np.linspace(predictor.start, predictor.end(until), 101)
    boundaries = _boundaries(prognosis, predictor.times(times, refuse_earlier=True)).swapaxes(0, 1)
    panels = drawing.panels(ax, len(rows))
    colours = [drawing.colour(number) for number in names]
    for panel, row, (estimate, lower, upper) in zip(panels, rows, boundaries, strict=True):
        axes = drawing.time_axes(panel, cohort.time_name, "Probability", row.name)
        probabilities = np.diff(estimate, prepend=0, append=1)
        areas = axes.stackplot(times, probabilities.T, colors=colours, alpha=0.75)
        key: dict[str, Any] = dict(zip(list(names.values())[::-1], areas[::-1], strict=True))
        if level is not None:
            for low, high in zip(lower.T, upper.T, strict=True):
                axes.fill_between(times, low, high, color="white", alpha=0.35, linewidth=0)
                key[f"{100 * level:g}% limits of a boundary"], _ = axes.plot(times, low, times, high, **_LIMIT_STYLE)
        axes.set(xlim=times[[0, -1]], ylim=(0, 1))
        drawing.veil(axes, row.seen)
        if predictor.population is not None:
            drawing.footnote(axes, f"Average of {predictor.population}")
    drawing.legend(axes, key, beside=True)
    return panels[0] if len(panels) == 1 else np.array(panels)
