"""Cumulative incidences, and drawing times with their causes."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..._data.recording import Records
from ..._data.responses.causes import Causes
from ..._hazards.curves import Curves
from ..._hazards.excesses import Excess, periods_of_events
from ..._hazards.outcomes import Outcomes
from ..._hazards.profiles import Profiles
from ..._hazards.stretches import NODES, FirstOf, Stretches
from ..._hazards.views import States
from ..._helpers.common import DataError
from ..._helpers.types import Array, Times

_CELLS = 32
"""A time of known cause is drawn from this many equal cells of its interval, and uniformly within one."""


def share_of(probability: Array, share: Array) -> Array:
    """Return a share of a probability. It is zero if the probability is, even if the share has overflowed to NaN."""
    return np.where(probability == 0, 0, probability * share)


def _before_each(amounts: Array) -> Array:
    """Return the sum of the earlier amounts along the last axis."""
    totals = np.zeros_like(amounts)
    np.cumsum(amounts[..., :-1], axis=-1, out=totals[..., 1:])
    return totals


class Exits(States):
    """The states of competing risks: state 0 is event-free, and the others are the causes.

    `stretches` has the causes' hazards, and `first` is the time of the first event of any cause.
    """

    def __init__(self, stretches: Stretches, causes: list[str]) -> None:
        names = ["event-free", *causes]
        super().__init__(names, names, [(0, k) for k in range(len(names))], {name: f"Cause {name}" for name in causes})
        self.stretches = stretches
        self.first = FirstOf(stretches, stretches.views)

    def _leaving(self, thetas: Array, profiles: Profiles, start: Array, stop: Array) -> tuple[Array, Array]:
        """Return the cumulative hazard of all causes, and each cause's probability, over stretches that hold no cut.

        They are shaped (draws, profiles, stretches) and (causes, draws, profiles, stretches).
        """
        stretches = self.stretches
        # Each cause's probability is proportional to this: its cumulative hazard if the hazards are constant.
        by_cause = np.array(stretches.amounts(thetas, profiles, start, stop))
        total = by_cause.sum(axis=0)
        if not stretches.constant:
            # Otherwise it is the integral of h_c(u) exp(-H(start, u)). A node of no weight is moved to where rates are
            # finite, and the cap on H keeps the shares from underflowing to 0 / 0.
            start, stop = np.broadcast_arrays(start, stop)
            nodes, weights = (array.reshape(*start.shape[:2], -1) for array in stretches.quadrature(start, stop))
            before = self.first.cumulative(thetas, profiles, np.repeat(start, NODES, axis=2), nodes)
            at = np.where(weights > 0, nodes, stretches.last)
            weights = weights * np.exp(-np.minimum(before, 600))
            integrands = np.array([view.rate(thetas, profiles, 0.0, at) * weights for view in stretches.views])
            by_cause = integrands.reshape(*integrands.shape[:3], -1, NODES).sum(axis=-1)
        return total, -np.expm1(-total) * by_cause / (by_cause.sum(axis=0) + 1e-300)

    def chances(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> Array:
        """Return survival and then each cause's cumulative incidence, shaped (draws, profiles, times, 1 + causes)."""
        start = np.array(start, float, ndmin=3)
        times = np.array(times, float, ndmin=3)
        edges = self.stretches.edges(times)
        grid = np.maximum(np.append(edges, edges[-1]), start)
        times = np.maximum(times, start)
        # Find survival and the incidences at each edge.
        total, leaving = self._leaving(thetas, profiles, grid[..., :-1], grid[..., 1:])
        survival = np.exp(-_before_each(total))
        survival[np.logical_or.accumulate(survival == 0, axis=2)] = 0  # later hazards may have overflowed
        incidence = _before_each(share_of(survival, leaving))
        # Then carry them to each time from the last edge before it.
        last_edge = np.searchsorted(edges, times, "right") - 1
        incidence = np.take_along_axis(incidence, last_edge[None], 3)
        survival = np.take_along_axis(survival, last_edge, 2)
        total, leaving = self._leaving(thetas, profiles, np.maximum(edges[last_edge], start), times)
        return np.stack([share_of(survival, np.exp(-total)), *(incidence + share_of(survival, leaving))], axis=-1)


class Subdistribution(FirstOf):
    """The time of one cause, infinite if another comes first. Its survival is 1 minus the cumulative incidence."""

    def __init__(self, exits: Exits, cause: int) -> None:
        super().__init__(exits.stretches, exits.stretches.views)
        self.exits = exits
        self.cause = cause
        self.cost *= 2 if exits.stretches.constant else 2 * NODES

    def cumulative(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> Array:
        return -np.log1p(-np.minimum(self.exits.chances(thetas, profiles, start, times)[..., 1 + self.cause], 1))

    def rate(self, thetas: Array, profiles: Profiles, start: Times, times: Times) -> Array:
        probabilities = self.exits.chances(thetas, profiles, start, times)
        cause_specific = self.views[self.cause].rate(thetas, profiles, start, times)
        return probabilities[..., 0] * cause_specific / (1 - probabilities[..., 1 + self.cause])


class TimesAndCauses(Outcomes):
    """Draws of each subject's event time and cause, shaped (draws, rows).

    A drawn `cause` is its number among the sorted causes, from 0.
    """

    def __init__(self, curves: Curves, exits: Exits, causes: Causes) -> None:
        super().__init__(curves)
        self.exits = exits
        self.causes = causes

    def observed(self) -> dict[str, Array]:
        return super().observed() | {"cause": self.causes.codes}

    def _cumulative_shares(self, thetas: Array, rows: Array, times: Array) -> Array:
        """Return the running total of the causes' probabilities, given an event at these times.

        It is shaped (1 + causes, draws, rows), and rises from 0 to 1 along the first axis.
        """
        at = np.where(np.isfinite(times), times, self.exits.first.horizon)[..., None]
        subjects = self.curves.subjects.take(rows)
        rates = [view.rate(thetas, subjects, 0.0, at)[..., 0] + 1e-300 for view in self.exits.first.views]
        totals = np.cumsum([np.zeros_like(times), *rates], axis=0)
        return totals / totals[-1]

    def _draw_causes(self, thetas: Array, rng: np.random.Generator, rows: Array, times: Array) -> Array:
        """Draw the cause of an event at each of these times."""
        return (self._cumulative_shares(thetas, rows, times)[1:-1] < rng.random(times.shape)).sum(axis=0)

    def _draw_times(self, thetas: Array, rng: np.random.Generator, rows: Array, profiles: Profiles) -> Array:
        """Draw the times of events of known cause within their intervals. `profiles` are those of the rows."""
        intervals = self.cohort.intervals
        edges = np.linspace(intervals.left[rows], intervals.right[rows], _CELLS + 1, axis=1)
        cumulative_hazards = np.array(self.exits.stretches.amounts(thetas, profiles, edges[:, :-1], edges[:, 1:]))
        total = cumulative_hazards.sum(axis=0)
        of_cause = np.take_along_axis(cumulative_hazards, self.causes.codes[None, None, rows, None], 0)[0]
        # With constant hazards in a cell, its probability is exp(-H before it) H_c (1 - exp(-H)) / H.
        incidence = np.cumsum(np.exp(total - total.cumsum(axis=2)) * of_cause * special.exprel(-total), axis=2)
        cell = (incidence[..., :-1] < rng.random((*incidence.shape[:2], 1)) * incidence[..., -1:]).sum(axis=2)
        return edges[:, 0] + (edges[:, -1] - edges[:, 0]) * (cell + 1 - rng.random(cell.shape)) / _CELLS

    def replicate(self, thetas: Array, rng: np.random.Generator, rows: Array) -> dict[str, Array]:
        times = super().replicate(thetas, rng, rows)[self.name]
        return {self.name: times, "cause": self._draw_causes(thetas, rng, rows, times)}

    def complete(self, thetas: Array, rng: np.random.Generator, rows: Array) -> dict[str, Array]:
        times = super().complete(thetas, rng, rows)[self.name]
        codes = self.causes.codes[rows]
        # A known cause changes the distribution of the time within its interval, so those times are drawn again.
        redrawn = np.flatnonzero((codes >= 0) & ~self.cohort.intervals.exact[rows])
        if len(redrawn):
            for positions, batch in self.curves.subjects.take(rows[redrawn]).batches(8 * _CELLS * len(thetas)):
                columns = redrawn[positions]
                times[:, columns] = self._draw_times(thetas, rng, rows[columns], batch)
        return {self.name: times, "cause": np.where(codes >= 0, codes, self._draw_causes(thetas, rng, rows, times))}

    def _excess_by_cell(self, theta: Array, rows: Array, profiles: Profiles) -> tuple[Array, Array]:
        """Return the middles of equal cells of the events' intervals, and each cause's excess (causes, rows, cells).

        That is the probability of the cause and the cell given the data, less the cause's share of that of the cell.
        """
        intervals = self.cohort.intervals
        edges = np.linspace(intervals.left[rows], intervals.right[rows], _CELLS + 1, axis=1)
        amounts = np.array(self.exits.stretches.amounts(theta[None], profiles, edges[:, :-1], edges[:, 1:]))[:, 0]
        total = amounts.sum(axis=0)
        exact = intervals.exact[rows, None]
        at_event = np.diff(self._cumulative_shares(theta[None], rows, edges[None, :, -1]), axis=0)[:, 0, :, None]
        shares = np.where(exact, at_event, amounts / (total + 1e-300))
        chances = shares * np.where(exact, 1, np.exp(total - total.cumsum(axis=1)) * -np.expm1(-total)) + 1e-300
        codes = self.causes.codes[rows]
        chances *= ((codes < 0) | (codes == np.arange(len(amounts))[:, None]))[..., None]
        chances /= chances.sum(axis=(0, 2))[:, None]
        return (edges[:, :-1] + edges[:, 1:]) / 2, chances - shares * chances.sum(axis=0)

    def excesses(self, theta: Array) -> dict[str, Excess]:
        """Return the excess of events of any cause, and that of each cause among the events."""
        intervals = self.cohort.intervals
        edges = periods_of_events(intervals, self.cohort.weights)
        by_cause = np.zeros((len(self.exits.first.views), self.cohort.size, len(edges) - 1))
        events = np.flatnonzero(intervals.event)
        for positions, batch in self.curves.subjects.take(events).batches(8 * _CELLS * len(by_cause)):
            rows = events[positions]
            middles, by_cell = self._excess_by_cell(theta, rows, batch)
            for cause, values in enumerate(by_cell):
                np.add.at(by_cause[cause], (rows[:, None], np.searchsorted(edges[1:-1], middles)), values)
        advice = "Give the causes more flexible baselines, or other terms."
        named = zip(self.causes.names, by_cause, strict=True)
        first, *others = (Excess(values, edges, f"events of cause {name}", advice=advice) for name, values in named)
        # The causes' excesses add up to zero, so that of the second of two says nothing more.
        further = dict(zip((f"cause {name}" for name in self.causes.names[1:]), others, strict=True))
        return {"time": super().excesses(theta)[""], "cause": first} | (further if len(others) > 1 else {})

    def record(self, thetas: Array, rng: np.random.Generator, rows: Array, visits: Array | None) -> Records:
        """Draw the data with their causes, which are unknown as often as in the data."""
        cohort = self.cohort
        if "total" in cohort.response.columns:
            raise DataError("Replicates need a row for each cause and time. Give the counts as weights=, not total=.")
        drawn = self.replicate(thetas, rng, rows)
        records = self.recorded(drawn[self.name], rng, rows, visits)
        event = cohort.intervals.event
        codes = np.where(event, self.causes.codes, len(self.causes.names))
        cells = cohort.subjects.frame[cohort.response.columns["cause"]].to_numpy(object)
        # The data's own cells: for each cause, for no event, and last for an unknown cause.
        written = [next(iter(cells[codes == code]), np.nan) for code in (*range(len(self.causes.names) + 1), -1)]
        cause = drawn["cause"][records.replicate, records.person]
        cause[rng.random(len(cause)) < np.average(codes[event] < 0, weights=cohort.weights[event])] = -1
        seen = np.isfinite(records.values["right"]) if "right" in records.values else records.values["status"]
        return records.with_values(cause=np.array(written, object)[np.where(seen, cause, len(self.causes.names))])
