"""The multi-state model: its keywords and their checks."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._baselines.specs import Baseline, BaselineSample, Exponential, Piecewise, Spline, check_baseline
from ..._data.cohort import Cohort
from ..._data.formula.covariates import Covariates
from ..._data.responses.intervals import Intervals
from ..._hazards.baseline_blocks import add_hazard
from ..._hazards.curves import Curves
from ..._hazards.hazard import Hazard
from ..._hazards.parts import Part, Shared, add_parts, by_part
from ..._hazards.profiles import FirstStates
from ..._hazards.stretches import Stretches
from ..._hazards.time_effects import TimeEffects, columns_by_term, read_shapes
from ..._hazards.views import HazardView, View
from ..._helpers.common import DataError, check_choice, suggestion, warn
from ..._helpers.types import Array, Data
from ..._inference.parameters.layout import Layout
from ..._results.description import Specification
from ..base import Priors, SurvivalModel, cluster_notes
from .draws import PanelOutcomes, carried_forward
from .graph import CheckedPanel, Graph, source_and_target
from .hidden import HiddenProblem
from .likelihood import MultiStateProblem, Timeline
from .process import Absorption, Chain
from .readings import ReadingParameters, Readings
from .result import MultiStateDescription, MultiStateFit


class _TransitionView(HazardView):
    """One transition's hazard, which is not predicted for times before the start of a prediction."""

    refuses_earlier_times = True


@dataclass(frozen=True, kw_only=True, eq=False)
class MultiStateSpecification(Specification):
    name = "MultiState"
    transitions: Sequence[str] | Mapping[str, str | None]
    exact: Sequence[object] = ()
    censored: Mapping[Any, Sequence[object]] | None = None
    misclassified: Sequence[str] | None = None
    first_state: str = "known"
    baseline: Baseline | Mapping[str, Baseline] = Exponential()
    shared: Shared = ()
    covariates_from: str | None = None
    time_effects: Mapping[Any, Piecewise | Spline] | None = None

    def check(self) -> None:
        if isinstance(self.transitions, str) or not isinstance(self.transitions, Sequence | Mapping):
            raise DataError("transitions lists the direct moves, as in transitions=['1->2', '2->1', '2->3'].")
        check_choice("first_state", self.first_state, ("known", "estimated"))

    def accepts(self) -> dict[str, Any]:
        other_terms = [terms for terms in _right_sides(self.graph, self.transitions).values() if terms is not None]
        return {"responses": ("states",), "other_terms": other_terms, "changing_covariates": True}

    @property
    def graph(self) -> Graph:
        misclassified = () if self.misclassified is None else self.misclassified
        return Graph(self.transitions, self.exact, self.censored or {}, misclassified)

    def describe(self, cohort: Cohort) -> MultiStateDescription:
        graph = self.graph
        right_sides = _right_sides(graph, self.transitions)
        visits = _check_visits(cohort, graph, self.first_state == "known")

        layout = self.layout(with_parts=True)
        parts = add_parts(layout, cohort, right_sides, self.shared, _timing(cohort, graph, self.time_effects))
        _check_used(self.time_effects, parts)
        hazards = _add_hazards(layout, cohort, visits, parts, self.baseline)
        readings = Readings(layout, cohort, visits)
        parameters = ReadingParameters(layout, self.priors, readings)
        chain = _chain(cohort, readings, hazards)
        curves = Curves(cohort, parameters, hazards, _views(chain), first_states=_first_states(visits, chain.initial))
        timeline = Timeline.of(curves, chain.stretches.cuts)

        problem = (
            HiddenProblem(curves, readings, timeline) if visits.hidden else MultiStateProblem(curves, visits, timeline)
        )
        return MultiStateDescription(
            specification=self,
            cohort=cohort,
            problem=problem,
            outcomes=PanelOutcomes(curves, readings, timeline, chain),
            states=chain,
            groups=curves.term_groups,
            lines=_summary_lines(cohort, visits, chain, parts) + readings.describe(),
            notes=visits.notes + cluster_notes(cohort, parameters.terms),
            remedy="Try baseline=Piecewise(), with breaks from {start:.4g} to {stop:.4g}, and see plot_ppc().",
        )


class MultiState(SurvivalModel[MultiStateFit]):
    """A Markov multi-state model for states that are seen at visits, with any set of transitions.

    With `misclassified`, states may be recorded in error, and the model is a hidden Markov model.

    Parameters
    ----------
    formula : str
        Such as "states(id, time, state) ~ x". The right side acts on every transition's log rate. With
        ``entered=<column>`` in the response, 1 marks a row that is the exactly timed entry into its state. With
        ``certain=<column>``, 1 marks a reading without error.
    data : frame
        The data, with one row per visit.
    transitions : list or dict
        The direct transitions, such as ["1->2", "2->1"]. A dict gives each transition its own terms, or None for those
        of the formula.
    exact : list, optional
        States whose entry is timed exactly, such as death.
    censored : dict, optional
        Codes for sets of states, such as {99: [1, 2, 3]}.
    misclassified : list, optional
        The misclassifications whose probabilities are estimated. "1->2" says that a true state 1 may be read as 2.
    first_state : {"known", "estimated"}
        With "known", each subject's first recorded state is taken as true, and the likelihood is conditional on it.
        With "estimated", the probabilities of the true first states are estimated.
    baseline : Exponential, Piecewise or dict
        The baseline rates. Give one for all transitions, or a dict by transition.
    shared : list or dict, optional
        Terms with one coefficient in all transitions, or a dict from a term to the transitions that share it.
    covariates_from : {"previous_row", "same_row"}, optional
        For covariates that change, the row whose values hold between two visits.
    time_effects : dict, optional
        Effects that vary with time. Each key is a term or a (transition, term) pair, and each value is a `Piecewise` or
        a `Spline`.
    priors, missing, weights, strata, cluster, offset
        As in `ProportionalHazards`.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> visits = bic.simulate.multi_state(100, seed=1)
    >>> moves = ["1->2", "2->1", "1->3", "2->3"]
    >>> fit = bic.MultiState("states(id, time, state) ~ treated", visits, transitions=moves, exact=[3]).fit()
    >>> chances = fit.transition_probabilities({"treated": [1]}, [5])
    """

    _specification = MultiStateSpecification
    _result = MultiStateFit

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        transitions: Sequence[str] | Mapping[str, str | None],
        exact: Sequence[object] = (),
        censored: Mapping[Any, Sequence[object]] | None = None,
        misclassified: Sequence[str] | None = None,
        first_state: str = "known",
        baseline: Baseline | Mapping[str, Baseline] = Exponential(),
        shared: Shared = (),
        covariates_from: str | None = None,
        time_effects: Mapping[Any, Piecewise | Spline] | None = None,
        priors: Priors | None = None,
        missing: str = "raise",
        weights: str | None = None,
        strata: str | Sequence[str] | None = None,
        cluster: str | None = None,
        offset: str | None = None,
    ) -> None:
        super().__init__(locals())


def _right_sides(graph: Graph, transitions: Sequence[str] | Mapping[str, str | None]) -> dict[str, str | None]:
    """Return the terms that were given for each transition, or None where it takes those of the formula."""
    if isinstance(transitions, Mapping):
        return {"->".join(source_and_target(name)): terms for name, terms in transitions.items()}
    return dict.fromkeys(graph.transitions)


def _check_visits(cohort: Cohort, graph: Graph, first_known: bool) -> CheckedPanel:
    """Spell the cohort's states as the graph does, and return its panel checked against the graph."""
    panel = cohort.panel.with_names(graph.sets)
    cohort.outcome = panel
    visits = CheckedPanel(graph, panel, first_known)
    for note in cohort.notes:
        if "have one visit" in note:
            warn(note)
    return visits


def _add_hazards(
    layout: Layout,
    cohort: Cohort,
    visits: CheckedPanel,
    parts: Mapping[str, Part],
    baseline: Baseline | Mapping[str, Baseline],
) -> list[Hazard]:
    """Add each transition's baseline to the layout of parameters, and return the transitions' hazards."""
    graph = visits.graph
    hazards = []
    for k, (name, spec) in enumerate(by_part("baseline", baseline, Exponential(), graph.transitions).items()):
        check_baseline(spec, (Exponential, Piecewise), "MultiState")
        label = f"baseline_{graph.source[k] + 1}_{graph.target[k] + 1}"
        hazards.append(add_hazard(layout, cohort, "ph", parts[name], label, spec, _baseline_samples(cohort, visits, k)))
    return hazards


def _first_states(visits: CheckedPanel, initial: int) -> FirstStates:
    """Return each subject's first state. One that is estimated is its reading, or failing that the `initial` state."""
    first = visits.panel.first
    absorbing = visits.graph.absorbing
    read = visits.state[first]
    states = np.where((read < 0) | absorbing[read], initial, read)
    can_move = visits.possible[first] @ ~absorbing
    return FirstStates(np.where(can_move, states, -1), visits.panel.entry, not visits.first_known)


def _first_state_counts(cohort: Cohort, visits: CheckedPanel) -> Array:
    """Return the weighted number of subjects who are first read in each state, with 0 for the absorbing states."""
    return cohort.weights @ visits.recorded[visits.panel.first] * ~visits.graph.absorbing


def _chain(cohort: Cohort, readings: Readings, hazards: Sequence[Hazard]) -> Chain:
    """Return the Markov process with these hazards. New data begin in the commonest first state."""
    visits = readings.visits
    panel = visits.panel
    last = float(panel.time.max())
    stretches = Stretches([_TransitionView(hazard, last) for hazard in hazards], float(panel.time.min()), last)
    initial = int(_first_state_counts(cohort, visits).argmax())
    first_shares = None if readings.first is None else readings.first.probabilities
    return Chain(visits.graph, stretches, visits.graph.values(panel), initial, first_shares)


def _views(chain: Chain) -> dict[str | None, View]:
    """Return the times to event that `of=` can name: absorption, and each transition."""
    views: dict[str | None, View] = {"overall": Absorption(chain)}
    views |= dict(zip(chain.graph.transitions, chain.stretches.views, strict=True))
    return views


def _summary_lines(cohort: Cohort, visits: CheckedPanel, chain: Chain, parts: Mapping[str, Part]) -> list[str]:
    """Return the lines that describe the model in its printed summary."""
    graph = visits.graph
    panel = visits.panel
    lines = [f"Transitions: {', '.join(graph.transitions)}."]
    if visits.entered.any():
        argument = "exact=" if panel.entered is None else "entered="
        lines.append(f"{cohort.weights[panel.subject] @ visits.entered:,.10g} rows are timed entries, by {argument}.")
    new_data = f"New data start in state {graph.names[chain.initial]}, unless from_state= is given."
    if np.ptp(panel.entry) > 0:
        lines.append(
            f"First visits are from time {panel.entry.min():g} to {panel.entry.max():g}. An average from an earlier "
            f"start than the last of them names its population in a column. {new_data}"
        )
    elif np.count_nonzero(_first_state_counts(cohort, visits)) > 1 or not visits.first_known:
        origin = "each subject in its own first state" if visits.first_known else "from the true first states' shares"
        lines.append(f"Averages start {origin}. {new_data}")
    for hazard in chain.stretches.hazards:
        if hazard.blocks[0].size > 1:
            lines.append(f"{hazard.part.name}: {hazard.blocks[0].curve.describe()}.")
    lines += dict.fromkeys(text for part in parts.values() for text in part.timing.describe())
    return lines


def _timing(cohort: Cohort, graph: Graph, time_effects: object) -> Callable[[str, Covariates], TimeEffects]:
    """Return a function that gives a transition's time-varying effects.

    Their default knots follow the visits that show a change of state.
    """
    panel = cohort.panel
    shapes: Mapping[Any, Piecewise | Spline] = read_shapes(time_effects)
    for key in shapes:
        if isinstance(key, tuple):
            check_choice("A transition in time_effects", key[0], graph.transitions)
    moved = np.flatnonzero(~panel.first & (np.diff(panel.code, prepend=0) != 0))
    gaps = Intervals(panel.time[moved - 1], panel.time[moved], np.full(len(moved), panel.time.min()))
    changes = BaselineSample(
        gaps, cohort.weights[panel.subject[moved]], (float(panel.time.min()), float(panel.time.max()))
    )

    def timing(transition: str, covariates: Covariates) -> TimeEffects:
        for_all = {term: shape for term, shape in shapes.items() if term in columns_by_term(covariates)}
        for_this = {key[-1]: shape for key, shape in shapes.items() if isinstance(key, tuple) and key[0] == transition}
        return TimeEffects.of(for_all | for_this, covariates, cohort, changes, transition)

    return timing


def _check_used(time_effects: Mapping[Any, object] | None, parts: Mapping[str, Part]) -> None:
    """Refuse a term of `time_effects` that is in no transition."""
    terms = {term: None for part in parts.values() for term in columns_by_term(part.covariates)}
    for key in time_effects or ():
        if not isinstance(key, tuple) and key not in terms:
            raise DataError(f"time_effects names {key!r}, which is not a term. {suggestion(key, terms)}")


def _baseline_samples(cohort: Cohort, visits: CheckedPanel, transition: int) -> list[BaselineSample]:
    """Return for each stratum the intervals that give a transition's crude rate and place its breaks.

    They are the gaps between visits that begin in the transition's source, read as if each held one move at most. One
    move of little weight is added, for a transition that is never seen directly.
    """
    panel = visits.panel
    graph = visits.graph
    state = carried_forward(visits.state, panel.first)
    weights = cohort.weights[panel.subject]
    first = float(panel.time.min())
    last = float(panel.time.max())
    samples = []
    for stratum, (_, where) in enumerate(cohort.by_stratum()):
        later_visits = np.flatnonzero(~panel.first & (cohort.strata[panel.subject] == stratum))
        if not len(later_visits):
            raise DataError(f"No subject{where} has two visits. Merge that stratum with another.")
        ends = later_visits[state[later_visits - 1] == graph.source[transition]]
        if not len(ends):
            ends = later_visits
        start = panel.time[ends - 1]
        stop = panel.time[ends]
        moved = state[ends] == graph.target[transition]
        left = np.where(moved & ~visits.entered[ends], start, stop)
        right = np.where(moved, stop, np.inf)
        intervals = Intervals(np.append(left, first), np.append(right, stop.mean()), np.append(start, first))
        interval_weights = np.append(weights[ends], 0.5 * weights.min())
        weighted_visits = (panel.time[later_visits], weights[later_visits])
        samples.append(BaselineSample(intervals, interval_weights, (first, last), weighted_visits))
    return samples
