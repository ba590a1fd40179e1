"""The numbers beneath a plot of survival curves."""

from __future__ import annotations

import functools
from collections.abc import Sequence

from .._data.cohort import Cohort
from .._helpers import drawing
from .._helpers.types import Array, Axes


def write_counts(
    axes: Axes, cohort: Cohort, members: Sequence[Array], colours: Sequence[str], names: Sequence[object]
) -> None:
    """Write beneath each tick how many of each group are known to be event-free then."""
    start, end = axes.get_xlim()
    observed = cohort.intervals
    ticks = [tick for tick in axes.get_xticks() if start <= tick <= end]
    axes.set_xticks(ticks)
    write_below = functools.partial(
        axes.annotate,
        xycoords=axes.get_xaxis_transform(),
        textcoords="offset points",
        fontsize="small",
        annotation_clip=False,
    )
    write_below("Known to be event-free", (start, 0), (0, -48))
    for k, (in_group, colour) in enumerate(zip(members, colours, strict=True)):
        write_below(drawing.plain(names[k]), (start, 0), (-22, -61 - 12 * k), ha="right", color=colour)
        for tick in ticks:
            number = cohort.weights @ (in_group & (observed.entry <= tick) & (observed.left >= tick))
            write_below(f"{number:,.0f}", (tick, 0), (0, -61 - 12 * k), ha="center", color=colour)
    drawing.lengthen(axes, (25 + 12 * len(members)) / 72)
