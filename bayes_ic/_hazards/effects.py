"""Random effects: their law, their blocks in `theta`, and averages over new groups."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from types import ModuleType

import numpy as np
import pandas as pd

from .._data.cohort import Cohort
from .._data.formula.groups import INTERCEPT, Groups
from .._data.table import Table
from .._helpers.common import DataError, check_choice, listing
from .._helpers.types import Array, Tensor
from .._inference.parameters import frailties
from .._inference.parameters.blocks import Block
from .._inference.parameters.layout import Spread
from .._inference.parameters.parameters import Parameters
from .profiles import Profiles

ENTRY_GRID = np.linspace(-25, 7, 81)
"""In units of the spread. Surviving to entry favours small effects, the more so in a large group."""

RECRUITED = {
    "subjects": "Subjects were recruited one by one, each event-free at its own entry",
    "groups": "Only whole groups were recruited, with every member event-free at entry",
}
_LARGEST_WHOLE_GROUP = 4


@dataclass(frozen=True)
class Column:
    """One effect for each group: on the intercept, or on the coefficient of a term."""

    groups: Groups
    term: str

    @property
    def label(self) -> str:
        return self.groups.term.name + ("" if self.term == INTERCEPT else f": {self.term}")

    @property
    def variable(self) -> str:
        """Its name in PyMC and ArviZ."""
        return f"effect({self.label})".replace("/", "_")


class RandomEffects:
    """A model's random terms, as `columns` of effects.

    The `spreads` are one for each column, and then a partial correlation for each of the `pairs` of columns.
    Under late entry `recruited` says how the subjects were sampled, and otherwise it is None.
    """

    def __init__(self, cohort: Cohort, frailty: str = "lognormal", recruited: str | None = None) -> None:
        check_choice("frailty", frailty, frailties.FRAILTIES)
        check_choice("recruited", recruited, (None, *RECRUITED))
        self.cohort = cohort
        self.law = frailties.FRAILTIES[frailty]
        self.columns: list[Column] = []
        self.pairs: list[tuple[int, int]] = []
        self._designs = [cohort.design(groups.term.slopes) for groups in cohort.groups]
        correlations = []
        for groups, design in zip(cohort.groups, self._designs, strict=True):
            terms = [INTERCEPT, *design.names] if groups.term.intercept else design.names
            earlier = len(self.columns)
            self.columns += [Column(groups, term) for term in terms]
            for one, other in itertools.combinations(range(len(terms)), 2) if groups.term.correlated else ():
                self.pairs.append((earlier + one, earlier + other))
                given = f" given {', '.join(terms[:one])}" if one else ""
                correlations.append(frailties.correlation(f"{groups.term.name}: {terms[one]}, {terms[other]}{given}"))
        labels = [column.label for column in self.columns]
        self.single = [column.term for column in self.columns] == [INTERCEPT]
        self.recruited = None
        if self.columns and cohort.outcome.entry.any():
            self.recruited = cohort.choices.recall("recruited", lambda: recruited or _likely_recruitment(cohort))
        self._check(labels, frailty, recruited)
        # A spread's unit is 1 over the root mean square of what multiplies its effect: 1 for an intercept.
        units = 1 / np.sqrt((self.loads(None) ** 2).mean(axis=0)) if labels else []
        self.spreads: list[Spread] = [*map(self.law.spread, labels, map(float, units)), *correlations]

    def _check(self, labels: list[str], frailty: str, recruited: str | None) -> None:
        """Refuse repeated random terms, and a `frailty` or `recruited` that the terms do not allow."""
        if len(set(labels)) < len(labels):
            raise DataError(
                f"The random terms {listing(labels, 9)} hold one twice. For a slope alone write (0 + x | g)."
            )
        if frailty == "gamma" and not self.single:
            raise DataError("frailty='gamma' takes one random intercept, as in '~ x + (1 | g)'. Or leave it out.")
        if recruited is not None and not labels:
            raise DataError("recruited= says how the groups of a random term were sampled. Add one, or leave it out.")
        if self.whole_groups and not self.single:
            raise DataError(
                "Recruiting whole groups selects among them, which can be allowed for under one random intercept "
                "only. Keep one (1 | g). Or, if subjects were recruited one by one, pass recruited='subjects'."
            )

    def __bool__(self) -> bool:
        return bool(self.columns)

    @property
    def whole_groups(self) -> bool:
        """Whether late entry selects among groups, and so favours those with small effects."""
        return self.recruited == "groups"

    def loads(self, table: Table | None) -> Array:
        """What multiplies each column's effect in new rows, or in the fitted ones. It is shaped (rows, columns)."""
        parts = []
        for groups, design in zip(self.cohort.groups, self._designs, strict=True):
            matrix = design.matrix if table is None else design.replay(table)
            parts += [np.ones((len(matrix), int(groups.term.intercept))), matrix]
        return np.hstack(parts)

    def places(self, table: Table | None, latent: Latent) -> Array:
        """Where in `theta` each row's effects are, shaped (rows, columns). A new group has -1."""
        places = []
        for column, block in zip(self.columns, latent.columns, strict=True):
            codes = column.groups.codes[self.cohort.episodes.subject] if table is None else column.groups.of(table)
            places.append(np.where(codes < 0, -1, block.indices[codes]))
        return np.column_stack(places)

    def cholesky(self, xp: ModuleType, spreads: list[Tensor]) -> dict[tuple[int, int], Tensor]:
        """The entries of the covariance's lower factor, from the fitted spreads (Lewandowski et al., 2009)."""
        # Each pair's partial correlation is tanh(angle). It takes that share of the row's remaining standard deviation,
        # and leaves sqrt(1 - tanh^2) = 1 / cosh of it.
        entries = {}
        unexplained = [xp.exp(log_spread) for log_spread in spreads[: len(self.columns)]]
        for (column, row), angle in zip(self.pairs, spreads[len(self.columns) :], strict=True):
            entries[row, column] = unexplained[row] * xp.tanh(angle)
            unexplained[row] = unexplained[row] / xp.cosh(angle)
        return entries | {(row, row): spread for row, spread in enumerate(unexplained)}

    def describe(self) -> list[str]:
        law = "Gamma frailties" if self.law is frailties.Gamma else "Normal random effects"
        lines = [
            f"{law} for {groups.size:,} groups of {groups.term.name}, with up to {groups.counts.max():g} subjects each."
            for groups in self.cohort.groups
        ]
        if self.recruited is not None:
            lines.append(f"{RECRUITED[self.recruited]} (recruited={self.recruited!r}).")
        return lines


def _likely_recruitment(cohort: Cohort) -> str:
    """Small groups that enter together, such as twins, were recruited whole. Fits saved without a choice took that."""
    entry = pd.Series(cohort.outcome.entry)
    like_twins = all(
        groups.counts.max() <= _LARGEST_WHOLE_GROUP and entry.groupby(groups.codes).nunique().max() == 1
        for groups in cohort.groups
    )
    return "groups" if like_twins or cohort.choices.saved else "subjects"


class Latent:
    """The blocks that follow the parameters in `theta`.

    `columns` has a block for each column of random effects, and `effects` spans them. If whole groups were recruited,
    `entry_effects` and `entry_log_weights` hold the sampler's rule for a group's chance of entering. `sampled` spans
    all those. `offsets` has the values from the user's PyMC model by part, and `whole` spans everything.
    """

    def __init__(self, parameters: Parameters, effects: RandomEffects) -> None:
        last = begin = parameters.whole.followed_by("latent", 0)
        self.columns: list[Block] = []
        for column in effects.columns:
            last = last.followed_by(column.variable, column.groups.size)
            self.columns.append(last)
        self.effects = begin.through(last)
        nodes = len(ENTRY_GRID) if effects.whole_groups else 0
        self.entry_effects = last.followed_by("entry effects", nodes)
        self.entry_log_weights = last = self.entry_effects.followed_by("entry log weights", nodes)
        self.sampled = begin.through(last)
        self.offsets: dict[str | None, Block] = {}
        for part in effects.cohort.own_offsets:
            self.offsets[part] = last = last.followed_by("offsets", len(effects.cohort.table))
        self.whole = begin.through(last)


@dataclass(frozen=True)
class Expansion:
    """Each group's log-likelihood to second order in its effect.

    `score` and `information` are shaped (groups,). `cross` (groups, directions) is the derivative of the score along
    some directions in the parameters.
    """

    score: Array
    information: Array
    cross: Array


class NewGroups:
    """Averages over the effects that profiles do not know, by the trapezoid rule on a `grid` in units of the spread.

    `pace` is how much faster than a log hazard the linear predictor acts. It sets the step of the grid.
    """

    def __init__(self, effects: RandomEffects, spreads: Block, theta: Array, profiles: Profiles, pace: float) -> None:
        self.effects = effects
        self.spreads = spreads
        widest = float(self._spread(theta[None], profiles).max())
        # Neighbouring nodes differ by about 0.7 in log hazard. A log gamma frailty has the longer tail.
        step = np.clip(0.7 / (widest * pace + 1e-9), 0.08, 0.8)
        reach = 7.0 if effects.law is frailties.Gamma else 5.0
        self.grid = step * np.arange(-np.ceil(reach / step), np.ceil(reach / step) + 1)

    def _spread(self, thetas: Array, profiles: Profiles) -> Array:
        """The standard deviation of the sum of each row's unknown effects, shaped (draws, rows)."""
        columns = len(self.effects.columns)
        shift = next(shift for shift in profiles.shifts.values() if shift.places is not None)
        assert shift.places is not None and shift.loads is not None
        loads = (shift.loads * (shift.places < 0))[:, :columns]
        # With the covariance L L', the standard deviation of loads . effects is the length of L' loads.
        factor = self.effects.cholesky(np, list(self.spreads.of(thetas).T))
        parts = [
            sum(np.outer(value, loads[:, row]) for (row, column), value in factor.items() if column == source)
            for source in range(columns)
        ]
        return np.sqrt(np.sum(np.array(parts) ** 2, axis=0))

    def nodes(self, thetas: Array, profiles: Profiles) -> Iterator[tuple[Array, Profiles]]:
        """Each node's weight by draw, and the profiles with its effect."""
        law = self.effects.law
        spread = self._spread(thetas, profiles)
        log_weights = frailties.trapezoid(np, law, self.spreads.part(0).of(thetas), self.grid)[1]
        weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
        for node, weight in zip(self.grid, weights.T / weights.sum(axis=1), strict=True):
            drawn = law.stretched(np, spread * node)[0]
            shifts = {
                part: shift if shift.places is None else replace(shift, drawn=drawn)
                for part, shift in profiles.shifts.items()
            }
            yield weight[:, None], replace(profiles, shifts=shifts)

    def average(
        self,
        function: Callable[[Profiles], Array],
        thetas: Array,
        profiles: Profiles,
        condition: Callable[[Profiles], Array] | None = None,
    ) -> Array:
        """The mean of values shaped (draws, profiles, ...), given a `condition` that has these probabilities."""
        total = np.zeros(())
        mass = np.zeros(())
        for weight, with_effect in self.nodes(thetas, profiles):
            if condition is not None:
                weight = weight * condition(with_effect)
            total = total + function(with_effect).T * weight.T
            mass = mass + weight.T
        return (total / mass).T
