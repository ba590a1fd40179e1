"""Replicated panels.

A subject who was absorbed has no later visits, so a replicate borrows the visit times of a subject who was still being
followed, and if that one is absorbed too, of another. Borrowing from survivors alone would cut follow-up short, since
absorption hides the long follow-ups most. States are carried forward between visits in the data and in the replicates
alike, so the lag that this causes is the same in both. A replicate keeps its subject's first reading, and its later
readings err as the model says.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..._data.responses.intervals import Intervals
from ..._data.responses.visits import divide
from ..._hazards.curves import Curves
from ..._hazards.outcomes import Outcomes
from ..._hazards.profiles import Profiles
from ..._helpers.common import DataError, as_text
from ..._helpers.maths import ranges
from ..._helpers.types import Array
from .graph import CheckedPanel
from .likelihood import Timeline, runs
from .process import Chain
from .readings import Readings
from .walk import walk

_NEIGHBOURS = 5
"""A visit that is tied with fewer than this many is matched among so many more on each side."""
_REDRAWS = 50
"""A lender who had not yet entered the study is drawn again at most this often."""
_HASH_MODULUS = 1_000_003
_BATCH_CELLS = 100_000


class Schedule:
    """The times at which the replicates of the subjects in `rows` are seen. Visits are borrowed within `groups`.

    Every array has an entry for each visit, sorted by `person` (a position in `rows`) and `time`. `visit` is the
    panel's row, which for a borrowed visit is the subject's last. `state` is the state in the data, or -1 for a set of
    states. `first` and `last` mark the ends of each person's visits. `planned` is False where nothing would have been
    seen in a replicate: at a checkpoint, and at an exactly timed entry of the data. `fallible` marks the visits whose
    reading is replicated with errors.
    """

    def __init__(
        self, visits: CheckedPanel, rows: Array, rng: np.random.Generator, groups: Array | None = None
    ) -> None:
        panel = visits.panel
        firsts = np.flatnonzero(panel.first)[rows]
        lasts = np.flatnonzero(panel.last)[rows]
        person, visit = ranges(firsts, lasts + 1)
        time = panel.time[visit]
        observed_visits = len(visit)
        groups = np.zeros(len(rows), int) if groups is None else groups
        for group in np.unique(groups):
            members = np.flatnonzero(groups == group)
            for borrower, lent in _borrowed_visits(visits, firsts[members], lasts[members], rng):
                person = np.append(person, members[borrower])
                visit = np.append(visit, lasts[members[borrower]])
                time = np.append(time, panel.time[lent])
        order = np.lexsort((time, person))
        self.person = person[order]
        self.time = time[order]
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


def _borrowed_visits(
    visits: CheckedPanel, firsts: Array, lasts: Array, rng: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """Yield the visits that absorbed subjects borrow, one round of lenders at a time.

    The subjects have the panel's rows `firsts` to `lasts`. A round has two arrays with an entry for each borrowed
    visit: the borrower's position among the subjects, and the lender's row of the panel.
    """
    time = visits.panel.time
    owner, rows = ranges(firsts + 1, lasts + 1)
    ordinary = ~visits.absorbed[rows] & ~visits.entered[rows]
    order = np.argsort(time[rows[ordinary]], kind="stable")
    owner = owner[ordinary][order]
    rows = rows[ordinary][order]
    borrower = np.flatnonzero(visits.absorbed[lasts] & (lasts > firsts))
    reached = lasts[borrower]  # the row at which each borrower's schedule ends so far
    while len(borrower):
        now = time[reached]
        lender = _still_followed(time[firsts], time[lasts], now, rng)
        start = firsts[lender]
        if len(rows):
            # Absorption that is found at a visit hides whether that visit was the last. So the lender is then a
            # subject who had an ordinary visit at about that time, and lends whatever came after it.
            similar = _neighbours(time[rows], now, rng)
            found_at_visit = ~visits.entered[reached]
            lender = np.where(found_at_visit, owner[similar], lender)
            start = np.where(found_at_visit, rows[similar] + 1, start)
        reached = lasts[lender]
        loan, lent = ranges(start, reached + 1)
        kept = (time[lent] > now[loan]) & ~(visits.entered[lent] & visits.absorbed[lent])
        yield borrower[loan[kept]], lent[kept]
        onward = visits.absorbed[reached] & (time[reached] > now)
        borrower = borrower[onward]
        reached = reached[onward]


def _still_followed(entry: Array, end: Array, times: Array, rng: np.random.Generator) -> Array:
    """Draw for each time a subject whose rows end no earlier, and who had entered by then unless very few had."""
    order = np.argsort(end, kind="stable")
    earliest = np.searchsorted(end[order], times)
    chosen = order[rng.integers(earliest, len(end))]
    for _ in range(_REDRAWS):
        late = entry[chosen] > times
        chosen[late] = order[rng.integers(earliest[late], len(end))]
    return chosen


def _neighbours(ordered: Array, times: Array, rng: np.random.Generator) -> Array:
    """Draw for each time the position in `ordered` of one that is tied with it or, with few ties, close to it."""
    low = np.searchsorted(ordered, times)
    high = np.searchsorted(ordered, times, "right")
    reach = np.where(high - low < _NEIGHBOURS, _NEIGHBOURS, 0)
    return rng.integers(np.maximum(low - reach, 0), np.minimum(high + reach, len(ordered)))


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

    def observed(self) -> dict[str, Array]:
        panel = self.panel
        return {self.name: self.visits.state[panel.last].astype(float), "entry": panel.entry, "time": panel.left}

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
        possible = ~self.visits.graph.absorbing | (panel.time > times[panel.subject])[:, None]
        no_entries = np.zeros_like(panel.first)
        log_survival = np.full((len(thetas), len(rows)), -np.inf)
        for state in np.flatnonzero(self.visits.possible[panel.first].any(axis=0)):
            opening = np.where(panel.first, state, -1)
            logliks, subjects = runs(self.curves, self.visits, self.timeline, opening, possible, no_entries)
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
            reached, last_timed, share = walk(cumulative_hazards, begins, graph.source, graph.target, graph.exact, rng)
            at_visit = schedule.state.copy()
            at_visit[next_visit] = reached
            timed = last_timed >= 0
            entered = np.full(len(at_visit), -1)
            entered[next_visit[timed]] = last_timed[timed]
            since = schedule.time.copy()
            absorbed = timed & graph.absorbing[last_timed]
            since[next_visit[absorbed]] = (start + share * (stop - start))[absorbed]
            states = np.where(schedule.planned, at_visit, entered)
            yield (self._misread(theta, states, schedule, rng) if graph.misread.any() else states), since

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

    def complete(self, thetas: Array, rng: np.random.Generator, rows: Array) -> dict[str, Array]:
        """Return each subject's last known state in the data, which is the same for every draw."""
        last_states = carried_forward(self.visits.state, self.panel.first)[self.panel.last][rows]
        return {self.name: np.tile(last_states, (len(thetas), 1)).astype(float)}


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
