"""Observed minus expected moves in a panel, given all of each subject's readings.

The derivative of the log-likelihood in the log of one transition's rate, over one stretch of time, is the expected
number of such moves less their expected cumulative hazard (Fisher's identity). So the likelihood's own kernel gives the
residuals, also for exactly timed entries, sets of states and readings that err.
"""

from __future__ import annotations

import numpy as np

from ..._hazards.curves import Curves
from ..._hazards.excesses import Excess, periods
from ..._helpers.types import Array
from .hidden import hidden_runs
from .likelihood import Timeline
from .readings import Readings

_NOT_MARKOV = (
    "The rates depend on a subject's past, so the process is not Markov. Add a covariate that sets the subjects apart, "
    'or more states. If states may be misread, list them in misclassified=. IllnessDeath has clock="reset".'
)


def _pasts(readings: Readings) -> Array:
    """Return for each row whether the reading had just changed by then, and whether it ever had, shaped (rows, 2)."""
    panel = readings.visits.panel
    changed = ~panel.first & (panel.code != np.roll(panel.code, 1))
    so_far = np.cumsum(changed)
    return np.column_stack([changed, so_far > so_far[panel.first][panel.subject]])


def panel_excesses(curves: Curves, readings: Readings, cuts: Array, theta: Array) -> dict[str, Excess]:
    """Return the excess of each state's net arrivals, of each transition, of moves by their past, and of errors."""
    visits = readings.visits
    panel = visits.panel
    graph = visits.graph
    weights = curves.cohort.weights
    size = len(weights)
    later = ~panel.first & ~visits.entered if (~panel.first & ~visits.entered).any() else ~panel.first
    moves_seen = weights @ panel.event / len(graph.source)
    edges = periods(panel.time[later], weights[panel.subject[later]], panel.time.min(), panel.time.max(), moves_seen)
    timeline = Timeline.of(curves, np.union1d(cuts, edges[1:-1]))
    node, read = hidden_runs(curves, readings, timeline, np.arange(size))
    with np.errstate(all="ignore"):
        trace = node.trace(theta)
        by_input = np.nan_to_num(np.array([child.value for child in trace.children]) * trace.first)
    opening = np.isin(read, np.flatnonzero(panel.first))
    moves = by_input[: len(graph.source), ~opening]
    subject = panel.subject[timeline.visit]
    number = len(edges) - 1
    cells = subject * number + np.searchsorted(edges[1:-1], timeline.stop)
    by_period = np.array([np.bincount(cells, each, size * number).reshape(size, number) for each in moves])
    excesses = {}
    for state, name in enumerate(graph.names):
        net = np.tensordot(1.0 * (graph.target == state) - (graph.source == state), by_period, 1)
        excesses[f"prevalence of {name}"] = Excess(net, edges, f"arrivals in state {name}, net of departures", True)
    for name, values in zip(graph.transitions, by_period, strict=True):
        excesses[name] = Excess(values, edges, "moves")
    pasts = _pasts(readings)[timeline.visit - 1]
    by_past = [np.bincount(subject, each * past, size) for each in moves for past in pasts.T]
    excesses["history"] = Excess(np.column_stack(by_past), alone=True, advice=_NOT_MARKOV)
    if graph.misread.any():
        rows = read[read >= 0]
        true = by_input[len(graph.source) :, read >= 0].T
        true /= true.sum(axis=1, keepdims=True)
        fallible = ~visits.certain[rows] & (visits.state[rows] >= 0)
        errors = true @ readings.matrix(theta).diagonal() - true[np.arange(len(rows)), visits.state[rows]]
        cells = panel.subject[rows] * number + np.searchsorted(edges[1:-1], panel.time[rows])
        values = np.bincount(cells, errors * fallible, size * number).reshape(size, number)
        advice = "The chance of an error is not constant. Mark the readings that are sure with certain=."
        excesses["misclassification"] = Excess(values, edges, "errors", advice=advice)
    return excesses
