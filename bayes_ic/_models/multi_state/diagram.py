"""Diagrams of a process: its states and transitions, and one subject's readings."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._helpers import drawing
from ..._helpers.types import Array, Axes
from .graph import CheckedPanel, Graph

_BEND = 0.18
"""The curvature that parts the arrows of two opposite transitions."""
_DISC = 520
"""The area, in square points, of the disc for a probability of 1."""
_LEAST_LABELLED = 0.005
_MOST_LABELLED_VISITS = 16


def draw_states(axes: Axes, graph: Graph, names: Sequence[str], rates: Sequence[float]) -> None:
    """Draw the states clockwise on a circle, with an arrow for each transition that is labelled with its rate."""
    angles = np.pi * (1 - 1 / graph.size) - 2 * np.pi * np.arange(graph.size) / graph.size
    places = np.column_stack([np.cos(angles), np.sin(angles)])
    boxes = []
    for k, ((x, y), name) in enumerate(zip(places, names, strict=True)):
        box = {"boxstyle": "round,pad=0.6", "facecolor": drawing.colour(k), "alpha": 0.35}
        label = axes.text(x, y, drawing.wrapped(name, 16), ha="center", va="center", bbox=box)
        boxes.append(label.get_bbox_patch())
    for source, target, rate in zip(graph.source, graph.target, rates, strict=True):
        start = places[source]
        direction = places[target] - start
        bend = _BEND if graph.direct[target, source] else 0.0
        arrow = {
            "arrowstyle": "-|>",
            "color": "0.3",
            "connectionstyle": f"arc3,rad={bend}",
            "patchA": boxes[source],
            "patchB": boxes[target],
        }
        axes.annotate("", start + direction, start, arrowprops=arrow)
        # The rate stands on the arc, three tenths of the way along it.
        x, y = start + 0.3 * direction + 0.42 * bend * np.array([direction[1], -direction[0]])
        axes.text(x, y, f"{rate:.3g}", ha="center", va="center", fontsize="small", backgroundcolor="white", zorder=4)
    axes.set(xlim=(-1.3, 1.3), ylim=(-1.2, 1.2), aspect="equal")
    axes.set_axis_off()


def draw_readings(axes: Axes, visits: CheckedPanel, names: Sequence[str], subject: int, probabilities: Array) -> None:
    """Draw a subject's readings over discs for the `probabilities` of its true states, shaped (its rows, states)."""
    graph = visits.graph
    rows = visits.panel.subject == subject
    times = visits.panel.time[rows]
    area = _DISC * min(1, _MOST_LABELLED_VISITS / len(times))
    for state, column in enumerate(probabilities.T):
        axes.scatter(times, np.full(len(times), state), area * column, drawing.colour(state), alpha=0.45, linewidths=0)
    if len(times) <= _MOST_LABELLED_VISITS:
        for visit, state in np.argwhere(np.minimum(probabilities, 1 - probabilities) >= _LEAST_LABELLED):
            label = f"{probabilities[visit, state]:.2f}"
            place = (times[visit], state)
            axes.annotate(label, place, (0, 14), textcoords="offset points", ha="center", fontsize="x-small")
    key = {"probability of the true state": axes.scatter([], [], _DISC / 4, "0.5", alpha=0.45, linewidths=0)}
    certain = (visits.certain | (visits.possible == visits.recorded).all(axis=1))[rows]
    for label, marker, chosen in (("reading", "x", ~certain), ("certain reading", "s", certain)):
        marked_visits, marked_states = np.nonzero(visits.recorded[rows] & chosen[:, None])
        if len(marked_visits):
            key[label] = axes.scatter(times[marked_visits], marked_states, 24, "black", marker=marker)
    axes.set_yticks(range(graph.size), [drawing.wrapped(name, 16) for name in names])
    axes.set_ylim(-0.5, graph.size - 0.5)
    axes.margins(x=0.07)
    drawing.legend(axes, key, beside=True)
