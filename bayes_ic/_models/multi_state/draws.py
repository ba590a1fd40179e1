"""Replicated panels.

A subject who was absorbed has no later visits, so a replicate borrows the visit times of a subject who was still being
followed. States are carried forward between visits in the data and in the replicates alike, so the lag that this causes
is the same in both. A replicate keeps its subject's first reading, and its later readings err as the model says.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..._data.recording import Records
from ..._data.responses.intervals import Intervals
from ..._data.responses.visits import divide
from ..._hazards.curves import Curves
from ..._hazards.excesses import Excess
from ..._hazards.outcomes import Outcomes
from ..._hazards.profiles import Profiles
from ..._hazards.schedules import borrowed_visits
from ..._helpers.common import DataError, as_text
from ..._helpers.maths import ranges
from ..._helpers.types import Array
from .excesses import panel_excesses
from .graph import CheckedPanel
from .likelihood import Timeline, runs
from .process import Chain
from .readings import Readings
from .walk import walk

_HASH_MODULUS = 1_000_003
_BATCH_CELLS = 100_000


class Schedule:
    """The times at which the replicates of the subjects in `rows` are seen. Visits are borrowed within `groups`.

    Every array has an entry for each visit, sorted by `person` (a position in `rows`) and `time`. `visit` is the
    panel's row, which for a borrowed visit is the subject's last. `state` is the state in the data, or -1 for a set of
    states. `first` and `last` mark the ends of each person's visits. `planned` is False where nothing would have been
    seen in a replicate: at a checkpoint, and at an exactly timed entry of the data. `fallible` marks the visits whose
    reading is replicated with errors. `lender` is the panel's row whose time a visit has.
    """

    def __init__(
        self, visits: CheckedPanel, rows: Array, rng: np.random.Generator, groups: Array | None = None
    ) -> None:
        panel = visits.panel
        firsts = np.flatnonzero(panel.first)[rows]
        lasts = np.flatnonzero(panel.last)[rows]
        person, visit = ranges(firsts, lasts + 1)
        lender = visit
        observed_visits = len(visit)
        groups = np.zeros(len(rows), int) if groups is None else groups
        for group in np.unique(groups):
            members = np.flatnonzero(groups == group)
            for borrower, lent in borrowed_visits(
                panel.time, visits.absorbed, visits.entered, firsts[members], lasts[members], rng
            ):
                person = np.append(person, members[borrower])
                visit = np.append(visit, lasts[members[borrower]])
                lender = np.append(lender, lent)
        order = np.lexsort((panel.time[lender], person))
        self.person = person[order]
        self.lender = lender[order]
        self.time = panel.time[self.lender]
        self.visit = visit[order]
        self.state = visits.state[self.visit]
        self.planned = ~(visits.entered[self.visit] & (order < observed_visits))
        self.first = np.diff(self.person, prepend=-1) != 0
        self.last = np.roll(self.first, -1)
        self.fallible = self.planned & ~self.first & (~visits.certain[self.visit] | (order >= observed_visits))

    def add_checkpoints(self, times: Array) -> None:
        """Add rows at these times, at which nobody is seen. A replicate there has its last exactly timed entry."""
        ends = np.flatnonzero(~self.first)
        gap, number = ranges(
            np.searchsorted(times, self.time[ends - 1], "right"), np.searchsorted(times, self.time[ends])
        )
        places = ends[gap]
        self.person = np.insert(self.person, places, self.person[places])
        self.visit = np.insert(self.visit, places, self.visit[places])
        self.state = np.insert(self.state, places, self.state[places - 1])
        self.time = np.insert(self.time, places, times[number])
        self.planned = np.insert(self.planned, places, False)
        self.fallible = np.insert(self.fallible, places, False)
        self.first = np.insert(self.first, places, False)
        self.last = np.insert(self.last, places, False)


class PanelOutcomes(Outcomes):
    """Replicates of a panel. The outcome that stands for a subject's path is its last known state."""

    name = "last_state"
    of = "overall"

    def __init__(self, curves: Curves, readings: Readings, timeline: Timeline, chain: Chain) -> None:
        super().__init__(curves)
        self.readings = readings
        self.visits = readings.visits
        self.timeline = timeline
        self.chain = chain
        self.panel = self.visits.panel
        self.labels = self.visits.graph.names

    def observed(self) -> dict[str, Array]:
        panel = self.panel
        last_states = carried_forward(self.visits.state, panel.first)[panel.last]
        return {self.name: last_states.astype(float), "entry": panel.entry, "time": panel.left}

    def identity(self) -> dict[str, Sequence[object]]:
        panel = self.panel
        written = np.array([hash(as_text(value)) % _HASH_MODULUS for value in panel.values])[panel.code]
        return {
            "data or outcomes": [panel.time, written, self.visits.entered.astype(float), self.cohort.weights],
            "values of first_state=": ["known" if self.visits.first_known else "estimated"],
        }

    @property
    def _absorption_misread(self) -> bool:
        graph = self.visits.graph
        return bool((graph.absorbing & graph.confused).any())

    def _absorption(self) -> Intervals:
        """Return the interval that holds each subject's time of absorption."""
        panel = self.panel
        visits = self.visits
        last = panel.last
        alive = ~(visits.possible @ visits.graph.absorbing) | visits.entered | panel.first
        left = np.maximum.reduceat(np.where(alive, panel.time, 0), np.flatnonzero(panel.first))
        right = np.where(visits.absorbed[last] & ~panel.first[last], panel.left, np.inf)
        return Intervals(left, right, panel.entry)

    def nonparametric(self) -> Intervals | None:
        """Return the intervals of absorption, unless there are none, they are misread, or covariates change."""
        if self._absorption_misread:
            return None
        intervals = self._absorption()
        return intervals if intervals.event.any() and not self.cohort.changing else None

    def exposure(self, thetas: Array, rows: Array) -> tuple[Array, Array]:
        """Return the cumulative hazard of absorption, given the first state, at each bound of a subject's interval."""
        graph = self.visits.graph
        intervals = self._absorption()
        if not graph.absorbing.any() or not graph.unseen.all():
            raise DataError(
                "Residuals are those of absorption, and need exact= to name absorbing states only, of which there "
                "must be one. Use ppc()."
            )
        if self._absorption_misread:
            raise DataError("Residuals are those of absorption, whose time is unknown if it is misread. Use ppc().")
        low = self._absorption_hazard(thetas, rows, intervals.left)
        high = self._absorption_hazard(thetas, rows, intervals.right)
        return np.maximum(low, 0), np.where(intervals.event[rows], high, np.inf)

    def _absorption_hazard(self, thetas: Array, rows: Array, times: Array) -> Array:
        """Return minus the log probability of no absorption by each subject's time, shaped (draws, rows)."""
        panel = self.panel
        # Survival is the likelihood of a panel with any transient state up to the time, and any state after it.
        possible = ~self.visits.graph.absorbing | (panel.time > times[panel.subject])[:, None]
        none_exactly_timed = np.zeros_like(panel.first)
        log_survival = np.full((len(thetas), len(rows)), -np.inf)
        for state in np.flatnonzero(self.visits.possible[panel.first].any(axis=0)):
            opening = np.where(panel.first, state, -1)
            logliks, subjects = runs(self.curves, self.visits, self.timeline, opening, possible, none_exactly_timed)
            for draw, theta in enumerate(thetas):
                chance = self.readings.first_states(theta)[rows, state]
                given_state = np.bincount(subjects, logliks.value(theta), len(times))[rows]
                with np.errstate(divide="ignore"):
                    joint = np.where(chance > 0, np.log(chance) + given_state, -np.inf)
                log_survival[draw] = np.logaddexp(log_survival[draw], joint)
        return -log_survival

    def _amounts(self, thetas: Array, profiles: Profiles, start: Array, stop: Array) -> Iterator[Array]:
        """Yield for each draw the cumulative hazards over some stretches, shaped (stretches, transitions)."""
        step = max(1, _BATCH_CELLS // len(start))
        for first in range(0, len(thetas), step):
            batch = thetas[first : first + step]
            yield from np.stack([view.between(batch, profiles, start, stop) for view in self.chain.stretches.views], 2)

    def paths(self, thetas: Array, rng: np.random.Generator, schedule: Schedule) -> Iterator[tuple[Array, Array]]:
        """Yield for each draw the simulated reading at each visit, or -1 if there is none, and since when it holds."""
        return ((readings, since) for readings, since, *_ in self._paths(thetas, rng, schedule))

    def _paths(self, thetas: Array, rng: np.random.Generator, schedule: Schedule) -> Iterator[tuple[Array, ...]]:
        """Yield what `paths` does, and then for each exactly timed entry the next visit, its time and its state."""
        graph = self.visits.graph
        ends = np.flatnonzero(~schedule.first)
        gap, start, stop = divide(schedule.time[ends - 1], schedule.time[ends], self.timeline.cuts)
        next_visit = ends[gap]  # for each stretch of constant rates
        covariate_row = self.cohort.episodes.row[self.cohort.episodes.first][self.panel.subject]
        covariate_row[self.timeline.visit] = self.timeline.row
        profiles = self.curves.fitted_rows(covariate_row[schedule.visit[next_visit]], stop)
        opens_path = schedule.first[next_visit - 1] & (np.diff(gap, prepend=-1) != 0)
        begins = np.where(opens_path, schedule.state[next_visit - 1], -1)
        subjects = self.panel.subject[schedule.visit[next_visit[opens_path]]]
        for theta, cumulative_hazards in zip(thetas, self._amounts(thetas, profiles, start, stop), strict=True):
            if not self.visits.first_known:
                begins[opens_path] = random_states(self.readings.first_states(theta)[subjects], rng)
            reached, last_timed, share, entries = walk(
                cumulative_hazards, begins, graph.source, graph.target, graph.exact, rng
            )
            at_visit = schedule.state.copy()
            at_visit[next_visit] = reached
            timed = last_timed >= 0
            entered = np.full(len(at_visit), -1)
            entered[next_visit[timed]] = last_timed[timed]
            since = schedule.time.copy()
            absorbed = timed & graph.absorbing[last_timed]
            since[next_visit[absorbed]] = (start + share * (stop - start))[absorbed]
            states = np.where(schedule.planned, at_visit, entered)
            readings = self._misread(theta, states, schedule, rng) if graph.misread.any() else states
            stretch = entries[:, 0].astype(int)
            times = start[stretch] + entries[:, 1] * (stop - start)[stretch]
            yield readings, since, next_visit[stretch], times, entries[:, 2].astype(int)

    def _misread(self, theta: Array, states: Array, schedule: Schedule, rng: np.random.Generator) -> Array:
        """Return readings of these true states. There is none, or -1, after a reading that ends follow-up."""
        readings = states.copy()
        readings[schedule.fallible] = random_states(self.readings.matrix(theta)[states[schedule.fallible]], rng)
        final = (readings >= 0) & self.visits.final[readings]
        earlier_finals = np.cumsum(final) - final
        return np.where(earlier_finals > earlier_finals[schedule.first][schedule.person], -1, readings)

    def replicate(self, thetas: Array, rng: np.random.Generator, rows: Array) -> dict[str, Array]:
        """Return the last known state of each subject's simulated path."""
        schedule = Schedule(self.visits, rows, rng)
        paths = self.paths(thetas, rng, schedule)
        last_states = [carried_forward(state, schedule.first)[schedule.last] for state, _ in paths]
        return {self.name: np.array(last_states, float)}

    def excesses(self, theta: Array) -> dict[str, Excess]:
        return panel_excesses(self.curves, self.readings, self.timeline.cuts, theta)

    def record(self, thetas: Array, rng: np.random.Generator, rows: Array, visits: Array | None) -> Records:
        """Draw the rows of a panel: its visits until absorption, and its exactly timed entries.

        A visit that has a code for a set of states keeps it, if the replicate's state is in the set.
        """
        checked = self.visits
        panel = self.panel
        schedule = Schedule(checked, rows, rng)
        replicates = []
        for number, (readings, _, *entries) in enumerate(self._paths(thetas, rng, schedule)):
            held = np.flatnonzero(schedule.planned & (readings >= 0) | schedule.first)
            timed = np.arange(len(held) + len(entries[0])) >= len(held)
            at_visits = held, schedule.time[held], readings[held]
            visit, time, state = (np.append(*pair) for pair in zip(at_visits, entries, strict=True))
            order = np.lexsort((time, visit))
            final = (checked.final[state] & (state >= 0))[order]
            earlier: Array = np.cumsum(final) - final
            person = schedule.person[visit[order]]
            kept = order[earlier == earlier[np.searchsorted(person, person)]]
            replicates.append((np.full(len(kept), number), visit[kept], time[kept], state[kept], timed[kept]))
        replicate, visit, time, state, timed = (np.concatenate(each) for each in zip(*replicates, strict=True))
        lender = schedule.lender[visit]
        coded = ~timed & (checked.state[lender] < 0) & checked.recorded[lender, state] | schedule.first[visit]
        cells = np.array(self.chain.values, object)[state]
        cells[coded] = np.array(panel.values, object)[panel.code[lender[coded]]]
        source = self.cohort.source.labels.get_indexer(panel.rows)[schedule.visit[visit]]
        certain = ~schedule.fallible[visit] & (~schedule.first[visit] | checked.certain[lender]) | timed
        values = {"time": time, "state": cells, "entered": timed, "certain": certain}
        return Records(replicate, schedule.person[visit], source, values)

    def complete(self, thetas: Array, rng: np.random.Generator, rows: Array) -> dict[str, Array]:
        """Return each subject's last known state in the data, which is the same for every draw."""
        return {self.name: np.tile(self.observed()[self.name][rows], (len(thetas), 1))}


def random_states(probabilities: Array, rng: np.random.Generator) -> Array:
    """Draw a state for each row of `probabilities`, which is shaped (rows, states)."""
    totals = np.cumsum(probabilities, axis=1)
    return (totals[:, :-1] <= rng.random((len(totals), 1)) * totals[:, -1:]).sum(axis=1)


def carried_forward(state: Array, first: Array) -> Array:
    """Return the last known state at each visit, where -1 is unknown. `first` marks each subject's first visit."""
    return state[np.maximum.accumulate(np.where((state >= 0) | first, np.arange(len(state)), 0))]


def prevalence(
    schedule: Schedule, state: Array, since: Array, times: Array, groups: Array, weights: Array, states: int
) -> Array:
    """Add up the weights of the subjects under follow-up by their last known state, shaped (groups, times, states).

    A visit at which the data have a set of states says nothing, in the data or in a replicate.
    """
    state = carried_forward(np.where(schedule.state >= 0, state, -1), schedule.first)
    begin = np.searchsorted(times, since)
    end = np.where(schedule.last, np.searchsorted(times, schedule.time, "right"), np.roll(begin, -1))
    shape = groups.max() + 1, len(times) + 1, states + 1  # the first column is for no known state yet
    at_first_time = groups[schedule.person] * shape[1] * shape[2] + state + 1
    arrivals, departures = (
        np.bincount(at_first_time + time * shape[2], weights[schedule.person], np.prod(shape)) for time in (begin, end)
    )
    totals = (arrivals - departures).reshape(shape).cumsum(axis=1)[:, :-1, 1:]
    return np.where(totals > 1e-12 * weights.sum(), totals, 0)  # fractions that cancel leave a rounding error
