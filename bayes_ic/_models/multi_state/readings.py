"""The probability of each reading given the true state, and the shares of the true first states."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._baselines.bases import PolynomialCurve
from ..._data.cohort import Cohort
from ..._hazards.profiles import distinct_rows
from ..._helpers.common import DataError
from ..._helpers.maths import NUMPY, product
from ..._helpers.types import Array, Namespace, Tensor
from ..._inference.autodiff.derivatives import Jacobian, Trace
from ..._inference.autodiff.nodes import Argument, Copies, Node, apply
from ..._inference.parameters.blocks import Block
from ..._inference.parameters.layout import BaselineBlock, Layout
from ..._inference.parameters.parameters import Parameters
from ..._inference.parameters.reports import Report, Subject
from ..._inference.priors.priors import GroupPrior, Prior
from .graph import CheckedPanel

MISCLASSIFIED = "misclassified"
FIRST_STATE = "first_state"
_LOG_ODDS_PRIORS = {MISCLASSIFIED: Prior("Normal", mu=-2.5, sigma=1.5), FIRST_STATE: Prior("Normal", mu=-1, sigma=2)}
_ONE_NUMBER = PolynomialCurve([0, 1], 0)
"""Odds are fitted like a constant rate: they may reach zero, and priors act on their logarithm."""


def _either(xp: Namespace, odds: Tensor, if_chosen: Tensor, otherwise: Tensor) -> Tensor:
    """Return the mean of a value that is `if_chosen` with these odds, and otherwise the other value."""
    return otherwise + (if_chosen - otherwise) * odds / (1 + odds)


class _Probability(Report):
    """Reports a state's probability, from its odds given that none of the states of the `earlier` blocks is chosen."""

    def __init__(self, name: str, earlier: Sequence[Block]) -> None:
        super().__init__(_ONE_NUMBER, constant=True, subject=Subject())
        self.names = [name]
        self.earlier = earlier

    def values(self, fitted: Tensor, thetas: Tensor, xp: Namespace = NUMPY) -> list[Tensor]:
        probability = _either(xp, fitted, 1.0, 0.0)
        for block in self.earlier:
            probability = _either(xp, block.of(thetas), 0.0, probability)
        return [probability]

    def node(self, position: int, fitted: Sequence[Node]) -> Node:
        probability = apply(_either, fitted[0], 1.0, 0.0)
        for block in self.earlier:
            probability = apply(_either, block.entry(0), 0.0, probability)
        return probability

    def internal(self, xp: Namespace, given: Mapping[int, Tensor], fitted: list[Tensor], theta: Tensor) -> list[Tensor]:
        conditional = given[0]
        for block in self.earlier:
            conditional = conditional * (1 + theta[block.start])
        return [conditional / (1 - conditional)]


class Choice:
    """A categorical distribution over `states` numbered states, parameterised by continuation ratios.

    `blocks` maps some states, in turn, to the parameter that has their odds given that no earlier one is chosen. If
    none of them is chosen, the `usual` state is. So the probabilities add up to 1, and any of them can be exactly zero.
    """

    def __init__(
        self, layout: Layout, key: tuple[str, ...], label: str, usual: int, names: Mapping[int, str], states: int
    ) -> None:
        """Add a parameter for each state in `names`. It is reported under the `key` and that name."""
        self.usual = usual
        self.states = states
        self.blocks: dict[int, BaselineBlock] = {}
        typical = np.exp(_LOG_ODDS_PRIORS[key[0]].parameters["mu"])
        for state, name in names.items():
            report = _Probability(name, list(self.blocks.values()))
            self.blocks[state] = layout.add_baseline(f"{label}_{state + 1}", _ONE_NUMBER, typical, report, key)

    def probabilities(self, thetas: Array) -> Array:
        """Return the probability of each state along the last axis, at one point or at each of several."""
        indicators = np.eye(self.states)
        probabilities = np.tile(indicators[self.usual], (*thetas.shape[:-1], 1))
        for state, block in reversed(self.blocks.items()):
            probabilities = _either(NUMPY, block.of(thetas), indicators[state], probabilities)
        return probabilities

    def chance_of(self, sets: Array) -> Argument:
        """Return the probability of a state in each of the `sets` (rows, states): a node, unless it is constant."""
        chance: Argument = sets[:, self.usual].astype(float)
        for state, block in reversed(self.blocks.items()):
            chance = apply(_either, block.repeated(len(sets)), sets[:, state], chance)
        return chance


class _Lookup(Copies):
    """The chosen rows of a small table, with their Jacobian."""

    def jacobian(self, trace: Trace, active: Array | None) -> Jacobian:
        table = self.node.jacobian(trace.children[0], active)
        return {columns: np.asarray(matrix)[self.rows] for columns, matrix in table.items()}


class Readings:
    """How the `visits` read the true states.

    `errors` has the choice of a reading for each true state. `first` is the choice of the true first state, or None if
    that is known. `blocks` has the parameters of them all, and `error_blocks` those of the errors.
    """

    def __init__(self, layout: Layout, cohort: Cohort, visits: CheckedPanel) -> None:
        self.visits = visits
        self.weights = cohort.weights
        graph = visits.graph
        strata = ("all",) if cohort.strata_names else ()
        self.errors = []
        for true, name in enumerate(graph.names):
            names = {int(read): f"{name}->{graph.names[read]}" for read in np.flatnonzero(graph.misread[true])}
            label = f"{MISCLASSIFIED}_{true + 1}"
            self.errors.append(Choice(layout, (MISCLASSIFIED, *strata), label, true, names, graph.size))
        self.error_blocks = [block for choice in self.errors for block in choice.blocks.values()]
        self.first = None if visits.first_known else self._first_choice(layout, (FIRST_STATE, *strata))
        self.blocks = self.error_blocks + ([] if self.first is None else list(self.first.blocks.values()))

    @property
    def _never_first(self) -> Array:
        """A mask of the states, such as death, that have no estimated share among the first states.

        If a subject does begin in one, the likelihood is conditional on that.
        """
        graph = self.visits.graph
        return graph.absorbing & ~graph.confused

    def _first_choice(self, layout: Layout, key: tuple[str, ...]) -> Choice:
        """Return the choice among the states that some first reading allows. The commonest reading is the usual one."""
        visits = self.visits
        graph = visits.graph
        first = visits.panel.first
        usual = int((self.weights @ visits.recorded[first] * ~self._never_first).argmax())
        allowed = np.flatnonzero(visits.possible[first].any(axis=0) & ~self._never_first)
        names = {int(state): graph.names[state] for state in allowed if state != usual}
        return Choice(layout, key, FIRST_STATE, usual, names, graph.size)

    def reported(self, thetas: Array) -> Array:
        """Return the probability that each of the `blocks` reports, along the last axis."""
        return np.concatenate([block.report.values(block.of(thetas), thetas)[0] for block in self.blocks], axis=-1)

    def matrix(self, theta: Array) -> Array:
        """Return the probability of each reading, shaped (true states, readings)."""
        return np.array([choice.probabilities(theta) for choice in self.errors])

    def with_shares(self) -> Array:
        """Return a mask of the rows whose true state is drawn by the first states' shares."""
        visits = self.visits
        return visits.panel.first & (self.first is not None) & (visits.possible @ ~self._never_first)

    def first_states(self, theta: Array) -> Array:
        """Return the probability of each true first state given the first reading alone, shaped (subjects, states)."""
        visits = self.visits
        first = visits.panel.first
        joint = visits.recorded[first].astype(float)
        if self.first is not None:
            fallible = ~visits.certain[first]
            joint[fallible] = joint[fallible] @ self.matrix(theta).T
            joint[self.with_shares()[first]] *= self.first.probabilities(theta)
        return joint / joint.sum(axis=1, keepdims=True)

    def nodes(self, rows: Array) -> list[Node]:
        """Return for each true state the probability of the reading in these rows of the panel, where -1 is no reading.

        At a first row whose state is estimated, it is multiplied by the state's share.
        """
        visits = self.visits
        states = visits.graph.size
        recorded = visits.recorded[rows] | (rows < 0)[:, None]
        certain = visits.certain[rows] & (rows >= 0)
        with_share = self.with_shares()[rows] & (rows >= 0)
        # Rows that are alike are computed once. A set of states is keyed by its mask, read as a binary number.
        originals, copies = distinct_rows([recorded @ 2.0 ** np.arange(states), certain, with_share])
        recorded = recorded[originals]
        nodes: list[Node] = []
        for true, errors in enumerate(self.errors):
            # A certain row records the true state, whatever reading would have been made.
            chance = errors.chance_of(np.where(certain[originals, None], recorded[:, [true]], recorded))
            if self.first is not None:
                share = self.first.chance_of(~with_share[originals, None] | (np.arange(states) == true))
                if isinstance(chance, Node) or isinstance(share, Node):
                    chance = apply(product, chance, share)
                else:
                    chance = chance * share
            if not isinstance(chance, Node):
                chance = Block("none", 0, 0).times(np.empty((len(originals), 0)), np.asarray(chance))
            nodes.append(_Lookup(chance, copies))
        return nodes

    def describe(self) -> list[str]:
        """Return the printed lines that say how the readings were taken."""
        visits = self.visits
        panel = visits.panel
        lines = []
        if self.error_blocks:
            errors = ", ".join(block.report.names[0] for block in self.error_blocks)
            lines.append(f"Misclassified, from true state to reading: {errors}. Predictions are of the true states.")
            if panel.certain is not None:
                lines.append(f"{self.weights[panel.subject] @ panel.certain:,.10g} readings are certain, by certain=.")
        if self.first is not None:
            lines.append(
                "The shares of the true first states are estimated, and are the same for all subjects. State "
                f"{visits.graph.names[self.first.usual]} has the remainder."
            )
        elif self.error_blocks:
            marked = panel.certain is not None and panel.certain[panel.first].all()
            advice = "" if marked else ' If it may be wrong, pass first_state="estimated".'
            lines.append(f"Each first reading is taken as true.{advice}")
        return lines


class ReadingParameters(Parameters):
    """A model's parameters, among which those of the `readings` have default priors of their own."""

    def __init__(self, layout: Layout, priors: Mapping[Any, Prior] | Prior | None, readings: Readings) -> None:
        self._log_odds_priors = {block.start: _LOG_ODDS_PRIORS[str(block.key[0])] for block in readings.blocks}
        super().__init__(layout, _by_block(priors, readings.blocks) if isinstance(priors, Mapping) else priors)
        for block, _, prior in self.named:
            if block.start in self._log_odds_priors and (prior._law().low < 0 or prior._law().high > 1):
                raise DataError(
                    f"The prior {prior} is for the probability of {block.key[0]} {block.report.names[0]!r}, and must "
                    "lie between 0 and 1. Use one such as Prior('Beta', alpha=2, beta=38), whose mean is 0.05."
                )

    def baseline_priors(self) -> list[tuple[str, Array, GroupPrior]]:
        groups = super().baseline_priors()
        return [(name, indices, self._log_odds_priors.get(indices[0], prior)) for name, indices, prior in groups]


def _by_block(priors: Mapping[Any, Prior], blocks: Sequence[BaselineBlock]) -> dict[Any, Prior]:
    """Return the priors, with that of a whole part such as "misclassified" given to each of its probabilities."""
    by_block = dict(priors)
    for block in blocks:
        part = block.key[0]
        name = block.report.names[0]
        keys = [key for key in ((part, name), name, part) if key in priors]
        for key in keys:
            by_block.pop(key, None)
        if keys:
            by_block.setdefault((*block.key, name), priors[keys[0]])
    return by_block
