"""Event distributions: the law of each subject's event time, as nodes from which a likelihood is made.

A distribution knows nothing of how the event was observed. An observation scheme asks it for probabilities.
"""

from __future__ import annotations

import numpy as np

from .._baselines.specs import survived_until
from .._data.responses.intervals import Intervals
from .._helpers.maths import exp, log, log_failure
from .._helpers.types import Array, Namespace, Tensor
from .._inference.autodiff.log_likelihood import Terms
from .._inference.autodiff.nodes import Node, Sum, apply
from .hazard import Hazard, survived
from .profiles import Profiles


def _survival(xp: Namespace, hazard: Tensor) -> Tensor:
    return xp.exp(-hazard)


def _failure(xp: Namespace, hazard: Tensor) -> Tensor:
    return -xp.expm1(-hazard)


def _later_failure(xp: Namespace, before: Tensor, during: Tensor) -> Tensor:
    """The probability of surviving the cumulative hazard `before`, and then failing under the one `during`."""
    return xp.exp(-before) * _failure(xp, during)


def _negative(xp: Namespace, value: Tensor) -> Tensor:
    return -value


def negated(terms: Terms) -> Terms:
    return [(apply(_negative, node), rows) for node, rows in terms if node.size]


def renumbered(terms: Terms, numbers: Array) -> Terms:
    """Terms of some chosen rows, as terms of the rows that they were chosen from."""
    return [(node, numbers[rows]) for node, rows in terms]


def summed(terms: Terms, size: int) -> Node:
    """One node with the total of each of `size` rows."""
    terms = [term for term in terms if term[0].size] or terms
    if len(terms) == 1 and np.array_equal(terms[0][1], np.arange(size)):
        return terms[0][0]
    return Sum(terms, size)


class Distribution:
    """A law of the event time T for each of some rows. Every array of times has one entry for each row.

    A new distribution states `take` and `log_probability`. The other methods follow from those.
    """

    def take(self, rows: Array) -> Distribution:
        """The laws of the chosen rows, which may repeat."""
        raise NotImplementedError

    def log_probability(self, intervals: Intervals) -> Terms:
        """Terms that add up, row by row, to log P(left < T <= right | T > entry). At an exact time it is a density."""
        raise NotImplementedError

    def log_survival(self, start: Array, stop: Array) -> Terms:
        """Terms of log P(T > stop | T > start)."""
        return self.log_probability(Intervals(stop, np.full(len(stop), np.inf), start))

    def survival(self, times: Array) -> Node:
        """P(T > time)."""
        return apply(exp, summed(self.log_survival(np.zeros(len(times)), times), len(times)))

    def probability(self, left: Array, right: Array) -> Node:
        """P(left < T <= right), for finite bounds with left < right."""
        return apply(exp, summed(self.log_probability(Intervals(left, right, np.zeros(len(left)))), len(left)))


class HazardDistribution(Distribution):
    """The time at which one hazard strikes, for the `chosen` profiles, or for all.

    A subject survives from entry to the left bound, and then fails by the right bound or at an exact time:

        log L = -H(entry, left) + log(1 - exp(-H(left, right)))    or    -H(entry, left) + log h(left)

    H sums over the episodes during which covariates are constant. Gap by gap, that is the product of Bernoulli trials
    of Farrington (1996) and of Fang (2015, equation 45).
    """

    def __init__(self, hazard: Hazard, profiles: Profiles, chosen: Array | None = None) -> None:
        self.hazard = hazard
        self.profiles = profiles
        self.chosen = np.arange(len(profiles)) if chosen is None else chosen

    def take(self, rows: Array) -> HazardDistribution:
        return HazardDistribution(self.hazard, self.profiles, self.chosen[rows])

    def _increments(self, rows: Array, start: Array, stop: Array) -> tuple[Node, Array]:
        """The hazard over each episode's share of (start, stop], and each episode's place among the `rows`."""
        paths = self.profiles.paths
        if paths is None:
            return self.hazard.increment(self.profiles.at(self.chosen[rows]), start, stop), np.arange(len(rows))
        owner, episodes = self.profiles.rows_of(self.chosen[rows])
        start = np.maximum(start[owner], paths.start[episodes])
        stop = np.minimum(stop[owner], paths.stop[episodes])
        kept = np.flatnonzero(stop > start)
        return self.hazard.increment(self.profiles.at(episodes[kept]), start[kept], stop[kept]), owner[kept]

    def _cumulative(self, rows: Array, start: Array, stop: Array) -> Node:
        """The hazard that each of the `rows` accumulates over (start, stop], summed over its episodes."""
        return summed([self._increments(rows, start, stop)], len(rows))

    def _rate(self, rows: Array, times: Array) -> Node:
        """The hazard of each of the `rows` at its time, with the covariates of the episode that holds that time."""
        paths = self.profiles.paths
        if paths is None:
            return self.hazard.rate(self.profiles.at(self.chosen[rows]), times)
        owner, episodes = self.profiles.rows_of(self.chosen[rows])
        current = (paths.start[episodes] < times[owner]) & (times[owner] <= paths.stop[episodes])
        return self.hazard.rate(self.profiles.at(episodes[current]), times)

    def log_probability(self, intervals: Intervals) -> Terms:
        left = intervals.left
        exact = intervals.exact
        fails = intervals.event & ~exact
        if self.hazard.steps:  # an exact event takes the step at its time, and an infinite step is certain to be taken
            left = np.maximum(survived_until(intervals), intervals.entry)
            exact = np.zeros_like(exact)
            strata = self.profiles.strata[self.profiles.first_rows[self.chosen]]
            fails = intervals.event & ~self.hazard.has_infinite_step(strata, left, intervals.right)
        terms: Terms = []
        if len(rows := np.flatnonzero(left > intervals.entry)):
            before, owner = self._increments(rows, intervals.entry[rows], left[rows])
            terms.append((apply(survived, before), rows[owner]))
        if len(rows := np.flatnonzero(fails)):
            terms.append((apply(log_failure, self._cumulative(rows, left[rows], intervals.right[rows])), rows))
        if len(rows := np.flatnonzero(exact)):
            terms.append((apply(log, self._rate(rows, left[rows])), rows))
        return terms

    # A hazard may be zero over an interval, so the next two avoid the logarithm.

    def survival(self, times: Array) -> Node:
        return apply(_survival, self._cumulative(np.arange(len(times)), np.zeros(len(times)), times))

    def probability(self, left: Array, right: Array) -> Node:
        rows = np.arange(len(left))
        during = self._cumulative(rows, left, right)
        if not left.any():
            return apply(_failure, during)
        return apply(_later_failure, self._cumulative(rows, np.zeros(len(left)), left), during)
