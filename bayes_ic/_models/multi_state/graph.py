"""The states, the transitions between them, and what each visit says about the state."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from ..._data.responses.panels import Panel, matching
from ..._helpers.common import DataError, as_text, listing, suggestion, warn
from ..._helpers.types import Array

MAX_STATES = 20
MAX_TRANSITIONS = 60


def source_and_target(transition: object) -> tuple[str, str]:
    """Return the names of the two states of a transition that is written like "1->2"."""
    parts = [part.strip() for part in transition.split("->")] if isinstance(transition, str) else []
    if len(parts) != 2 or not all(parts) or parts[0] == parts[1]:
        raise DataError(f"{transition!r} is not a transition. Write two different states, as in '1->2' or 'well->ill'.")
    return parts[0], parts[1]


def _listed(value: Any) -> list[object]:
    """Return the items of a collection, or a list of one if the value is a single state."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


class Graph:
    """The states of a process, numbered as in `names`, and the direct transitions between them.

    `source` and `target` (transitions,) have the numbers of each transition's states, and `unseen` marks those that can
    happen between two rows of the data. `absorbing` and `exact` (states,) mark the states that cannot be left and those
    whose entry is timed exactly. `direct` (from, to) marks the transitions, and `reach` what unseen ones can lead to,
    in at most `depth` moves. `sets` maps each state or censoring code to a mask of the states that it may be.

    `misread` (true state, reading) marks the errors that can be made, and `confused` (states,) the states in any.
    """

    def __init__(
        self,
        transitions: Iterable[str],
        exact: Sequence[object],
        censored: Mapping[Any, Sequence[object]],
        misclassified: Sequence[str] = (),
    ) -> None:
        pairs = [source_and_target(transition) for transition in transitions]
        self.transitions = ["->".join(pair) for pair in pairs]
        if len(set(pairs)) < len(pairs):
            raise DataError(f"The transitions {listing(self.transitions, 20)} hold one twice. List each once.")
        sources = [source for source, _ in pairs]
        targets = [target for _, target in pairs]
        self.names = list(dict.fromkeys(sources + targets))  # the absorbing come last
        if all(name.lstrip("-").isdigit() for name in self.names):
            self.names.sort(key=int)
        self.size = len(self.names)
        if not pairs or self.size > MAX_STATES or len(pairs) > MAX_TRANSITIONS:
            raise DataError(
                f"There are {self.size} states and {len(pairs)} transitions. The limits are 2 to {MAX_STATES} states "
                f"and {MAX_TRANSITIONS} transitions: merge some."
            )
        self.source = np.array([self.names.index(name) for name in sources])
        self.target = np.array([self.names.index(name) for name in targets])
        self.absorbing = ~np.isin(np.arange(self.size), self.source)
        self.direct = np.zeros((self.size, self.size), bool)
        self.direct[self.source, self.target] = True
        self.time_exactly(self._members("exact", exact))
        self.sets = dict(zip(self.names, np.eye(self.size, dtype=bool), strict=True))
        if not isinstance(censored, Mapping):
            raise DataError("censored maps each code to the states that it may be, as in censored={99: [1, 2, 3]}.")
        for code, members in censored.items():
            if matching(code, self.names) in self.names or not _listed(members):
                raise DataError(f"The code {code!r} of censored= must not be a state, and must list some. Recode it.")
            self.sets[as_text(code)] = self._members("censored", members)
        self.misread = self._errors(misclassified)
        self.confused = self.misread.any(axis=0) | self.misread.any(axis=1)

    def _errors(self, misclassified: Sequence[str]) -> Array:
        """Return a mask (true state, reading) of the errors that are listed like "1->2"."""
        if isinstance(misclassified, str | Mapping) or not isinstance(misclassified, Iterable):
            raise DataError(
                "misclassified lists the errors, each from a true state to its reading, as in misclassified=['1->2', "
                "'2->1']. What is known of their probabilities goes in priors=."
            )
        misread = np.zeros((self.size, self.size), bool)
        for error in misclassified:
            true, reading = (self.number("misclassified", name) for name in source_and_target(error))
            if misread[true, reading] or true == reading:
                raise DataError(f"misclassified repeats a state or an error in {error!r}. List each error once.")
            misread[true, reading] = True
        return misread

    def time_exactly(self, exact: Array) -> None:
        """Take every entry into these states to make a row of the data."""
        self.exact = exact
        # A move into a timed state cannot pass unseen. One into an absorbing state stays, as a later row can show it.
        self.unseen = (~exact | self.absorbing)[self.target]
        steps = csgraph.shortest_path(self.direct & (~exact | self.absorbing), unweighted=True)
        self.reach = np.isfinite(steps)
        self.depth = int(steps[self.reach].max())

    def _members(self, argument: str, states: object) -> Array:
        """Return a mask of the states that an argument lists, and refuse any that is unknown."""
        names = [matching(state, self.names) for state in _listed(states)]
        for name in names:
            if name not in self.names:
                raise DataError(f"{argument} names {name!r}, which is in no transition. {suggestion(name, self.names)}")
        return np.isin(self.names, names)

    def number(self, argument: str, state: object) -> int:
        """Return the number of a state that an argument names."""
        return int(self._members(argument, [state]).argmax())

    def values(self, panel: Panel) -> list[object]:
        """Return the states as the data write them."""
        written = {matching(value, self.sets): value for value in panel.values}
        numeric = all(not isinstance(value, str) for value in panel.values)
        return [int(name) if numeric and name.lstrip("-").isdigit() else written.get(name, name) for name in self.names]


class CheckedPanel:
    """A panel whose states and moves have been checked against a graph.

    `recorded` (visits, states) marks the states that each row names, and `possible` the true states that it allows.
    They differ only at a row that is not `certain`. `state` (visits,) has the recorded state, or -1 for a set of them.
    `final` (states,) marks the states whose reading ends follow-up, and `absorbed` the visits with such a reading.
    `entered` marks the visits that are the very time of entering their state. `notes` has the warnings that were given.
    """

    def __init__(self, graph: Graph, panel: Panel, first_known: bool = True) -> None:
        self.graph = graph
        self.panel = panel
        self.first_known = first_known
        first = panel.first
        texts = [matching(value, graph.sets) for value in panel.values]
        unknown = [text for text in texts if text not in graph.sets]
        panel.refuse(
            np.isin(texts, unknown)[panel.code],
            f"The state {listing(unknown)} is in no transition",
            f"The states are {listing(graph.names, 20)}. Correct it, add its transitions, or list it in censored=.",
        )
        self.recorded = np.array([graph.sets[text] for text in texts])[panel.code]
        self.state = np.where(self.recorded.sum(axis=1) == 1, self.recorded.argmax(axis=1), -1)
        self.certain = (first & first_known) | (False if panel.certain is None else panel.certain)
        self.possible = self.recorded
        if graph.misread.any():
            self.possible = self.recorded | (self.recorded @ graph.misread.T & ~self.certain[:, None])
        panel.refuse(
            first & first_known & (self.state < 0),
            "The first visit has a set of states",
            "The likelihood is conditional on the first state. Remove the rows before the first known one, or pass "
            'first_state="estimated".',
        )
        followed_up = np.isin(np.arange(graph.size), self.state[~panel.last])
        self.final = graph.absorbing & ~(graph.confused & followed_up)
        self.absorbed = (self.state >= 0) & self.final[self.state]
        panel.refuse(
            ~first & np.roll(self.absorbed, 1),
            "A visit follows an absorbing state",
            "Remove the rows after it, or add the transitions that leave it. If it can be read in error, list that in "
            "misclassified=.",
        )
        changed = ~first & (self.state >= 0) & (self.state != np.roll(self.state, 1))
        self.notes: list[str] = []
        self._check_timed_states()
        if panel.entered is None:
            self.entered = changed & graph.exact[self.state]
            self._warn_of_returns()
        else:
            self.entered = self._marked_entries(panel.entered, changed)
        self._check_moves()

    @property
    def hidden(self) -> bool:
        """Whether readings may be wrong, or the first states are not given."""
        return bool(self.graph.misread.any()) or not self.first_known

    def _check_timed_states(self) -> None:
        """Refuse errors in a state whose entry is timed exactly."""
        graph = self.graph
        marked = [] if self.panel.entered is None else self.state[self.panel.entered]
        timed = graph.exact | np.isin(np.arange(graph.size), marked)
        if (both := timed & graph.confused).any():
            raise DataError(
                f"Entry into state {listing(np.array(graph.names)[both].tolist())} is timed exactly, so that state is "
                "known and cannot be in misclassified=. Remove its errors, or leave it out of exact= and entered=."
            )

    def _note(self, note: str) -> None:
        warn(note)
        self.notes.append(note)

    def _warn_of_returns(self) -> None:
        """Warn of rows that repeat an exactly timed state: each may be a visit, or a return after leaving unseen."""
        graph = self.graph
        can_return = graph.exact & np.diagonal(graph.reach @ graph.direct)
        stayed = ~self.panel.first & (self.state >= 0) & (self.state == np.roll(self.state, 1))
        if (unclear := stayed & can_return[self.state]).any():
            names = listing(graph.names[state] for state in np.unique(self.state[unclear]))
            self._note(
                f"{unclear.sum():,} rows in the exactly timed state {names} follow a row in the same state. They are "
                "read as visits, though some may be exactly timed returns to it, and then the rates are too low. Mark "
                "the rows that are entries with states(id, time, state, entered=<column>)."
            )

    def _marked_entries(self, marked: Array, changed: Array) -> Array:
        """Return a mask of the exactly timed entries by `entered=`, and tell the graph which states are always timed.

        `changed` marks the rows whose known state is not that of the row before. A state that has no marked row at all
        follows `exact=`.
        """
        graph = self.graph
        panel = self.panel
        panel.refuse(
            marked & (self.state < 0), "A set of states is marked as entered", "Give the state, or remove the mark."
        )
        has_marks = np.isin(np.arange(graph.size), self.state[marked])
        may_have_stayed = (np.roll(self.possible, 1, axis=0) & self.possible).any(axis=1)
        found_at_visit = changed & ~marked & has_marks[self.state] & ~may_have_stayed
        partly_timed = np.isin(np.arange(graph.size), self.state[found_at_visit])
        panel.refuse(
            found_at_visit & (graph.exact & ~graph.absorbing)[self.state],
            "A state of exact= is first seen in a row that is not marked as entered",
            "Mark the row, or leave the state out of exact= if its entry can go unseen.",
        )
        if (partial := partly_timed & ~graph.absorbing).any():
            self._note(
                f"Only some entries into state {listing(np.array(graph.names)[partial].tolist())} are timed exactly. "
                "The likelihood takes those rows as extra visits at which the state was entered, as msm does. Since "
                "the entry prompted the row, the rates may be biased."
            )
        entered = marked | (changed & (graph.exact & ~has_marks)[self.state])
        graph.time_exactly((graph.exact | has_marks) & ~partly_timed)
        return entered

    def _check_moves(self) -> None:
        """Refuse a move that no path of transitions allows, and a transition of which nobody is ever at risk."""
        graph = self.graph
        panel = self.panel
        feasible = self.possible.copy()
        rows = np.flatnonzero(~panel.first)
        while len(rows):  # a set of states narrows to those that can be reached, which bears on the next visit
            reached = feasible[rows - 1] @ graph.reach
            narrowed = self.possible[rows] & np.where(self.entered[rows, None], reached @ graph.direct, reached)
            wrong = np.zeros(len(feasible), bool)
            wrong[rows] = ~narrowed.any(axis=1)
            # The first refusal applies if states can be misread, and the second otherwise.
            panel.refuse(
                wrong & graph.misread.any(),
                "No path of transitions and of the errors in misclassified= can lead to the reading",
                "Correct it or an earlier one, or add a transition or an error."
                + ' If a first reading can be wrong, pass first_state="estimated".' * self.first_known,
            )
            moves = {
                f"{as_text(panel.values[panel.code[k - 1]])}->{as_text(panel.values[panel.code[k]])}"
                for k in np.flatnonzero(wrong)
            }
            panel.refuse(
                wrong | np.roll(wrong, -1),
                f"No path of transitions allows the move {listing(sorted(moves))}",
                "Correct the states, or add a transition. If states can be read in error, pass misclassified=.",
            )
            changed = rows[(narrowed != feasible[rows]).any(axis=1)]
            feasible[rows] = narrowed
            rows = changed[~panel.last[changed]] + 1
        occupied = feasible[~panel.last].any(axis=0) @ graph.reach
        idle = [name for name, source in zip(graph.transitions, graph.source, strict=True) if not occupied[source]]
        if idle:
            raise DataError(
                f"The data cannot identify {listing(idle)}: no subject is followed in a state that leads there. "
                "Remove it."
            )
