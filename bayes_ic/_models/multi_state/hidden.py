"""The likelihood of readings of a hidden Markov process (Jackson, 2011).

With P = exp(Q t) over each stretch of constant rates, and E the diagonal matrix of each true state's probability of the
reading after it, a subject contributes

    s' E_0 P_1 E_1 P_2 E_2 ... 1,

where s has the shares of the true first states. If the first state is known, s' E_0 is its indicator.
"""

from __future__ import annotations

import numpy as np

from ..._hazards.curves import Curves
from ..._helpers.types import Array
from ..._inference.autodiff.log_likelihood import Likelihood, Terms
from ..._inference.autodiff.matrices import dense
from ..._inference.autodiff.nodes import Derivatives, Trace
from ..._inference.estimates import Laplace
from ..._inference.optimise import laplace
from ..._inference.optimise.newton import Optimum
from ..._inference.optimise.objective import Objective
from .cautions import reading_cautions, unequal_first_states, unidentified
from .likelihood import MultiStateProblem, RunLayout, Runs, Timeline
from .readings import Readings

_DIRECTION_CELLS = 200_000
"""The second derivatives are found for batches of subjects whose Jacobians have about this many cells."""
_STARTS = ((0.05, 0.7), (0.01, 1.0), (0.25, 0.3))
"""The odds of each error, and the multiple of the crude rates. Errors look like moves, so more of them mean fewer."""
_SEARCH_ROWS = 20_000
"""In a larger panel the starts are tried on an even sample of the subjects, with about this many rows."""
_SAME_MAXIMUM = 0.01
_RIVAL_MAXIMUM = 1.92
"""A second maximum within this much of the first lies inside its 95% likelihood interval."""


class HiddenRuns(Runs):
    """The log-likelihood of each subject. The last `inputs` have each true state's probability of the reading."""

    def _add_second_derivatives(self, trace: Trace, adjoint: Array, into: Derivatives) -> None:
        """Add J' H J. The kernel gives H J, at a cost that grows with a subject's visits and not with their square."""
        size = len(into.gradient)
        jacobians = [node.jacobian(child, None) for node, child in zip(self.inputs, trace.children, strict=True)]
        inputs = np.column_stack([child.value for child in trace.children])
        order = self.layout.order
        batch = np.cumsum(np.diff(self.layout.bounds)[order]) * len(jacobians) * size // _DIRECTION_CELLS
        for runs in np.split(order, np.flatnonzero(np.diff(batch)) + 1):
            layout, stretches = self.layout.take(runs)
            directions = np.zeros((len(stretches), len(jacobians), size))
            for k, jacobian in enumerate(jacobians):
                for columns, matrix in jacobian.items():
                    directions[:, k, slice(*columns)] += dense(matrix[stretches])
            slopes = layout.evaluate(inputs[stretches], directions)[1]
            products = slopes[:, :, 1:] * adjoint[self.groups[stretches], None, None]
            # The transpose is added later, so this is halved.
            into.add_block((0, size), (0, size), directions.reshape(-1, size).T @ products.reshape(-1, size) / 2)


def hidden_runs(curves: Curves, readings: Readings, timeline: Timeline, subjects: Array) -> tuple[HiddenRuns, Array]:
    """Return the node of these subjects' log-likelihoods, and the row that is read after each stretch, or else -1.

    The subjects are in order. Each one's run opens with a stretch of no length, which ends in its first reading.
    """
    visits = readings.visits
    graph = visits.graph
    panel = visits.panel
    episodes = curves.cohort.episodes
    kept = np.isin(panel.subject[timeline.visit], subjects)
    firsts = np.flatnonzero(panel.first)[subjects]
    places = np.searchsorted(timeline.visit[kept], firsts)
    start = np.insert(timeline.start[kept], places, panel.time[firsts])
    stop = np.insert(timeline.stop[kept], places, panel.time[firsts])
    covariate_row = np.insert(timeline.row[kept], places, episodes.row[episodes.first][subjects])
    read = np.insert(np.where(timeline.closes, timeline.visit, -1)[kept], places, firsts)
    entered = visits.entered[read] & (read >= 0)
    bounds = np.append(places + np.arange(len(places)), len(read))
    # Every state is allowed, and runs begin in no known state (-1), since the readings' probabilities weigh them.
    possible = np.ones((len(read), graph.size))
    layout = RunLayout.of(graph, bounds, np.full(len(subjects), -1), possible, entered, stop - start)
    profiles = curves.fitted_rows(covariate_row, stop)
    cumulative_hazards = [hazard.increment(profiles, start, stop) for hazard in curves.hazards.values()]
    return HiddenRuns([*cumulative_hazards, *readings.nodes(read)], layout), read


def _smoothed(node: HiddenRuns, trace: Trace) -> Array:
    """Return the probability of each true state after each stretch given all readings, shaped (stretches, states).

    The likelihood is linear in each state's probability of a reading. So that probability, times the derivative of the
    log-likelihood in it, is the state's share of the likelihood.
    """
    states = node.layout.possible.shape[1]
    shares = np.column_stack([child.value for child in trace.children[-states:]]) * trace.first[-states:].T
    return shares / shares.sum(axis=1, keepdims=True)


def true_state_probabilities(
    curves: Curves, readings: Readings, timeline: Timeline, subjects: Array, thetas: Array
) -> Array:
    """Return the mean over `thetas` of the true states' probabilities in these subjects' rows, as (rows, states)."""
    node, read = hidden_runs(curves, readings, timeline, subjects)
    total = np.zeros(node.layout.possible.shape)
    for theta in thetas:
        total += _smoothed(node, node.trace(theta))
    return total[read >= 0] / len(thetas)


class HiddenProblem(MultiStateProblem):
    """The likelihood of the `readings`. It may have several maxima, so the highest is sought from several starts."""

    def __init__(self, curves: Curves, readings: Readings, timeline: Timeline) -> None:
        super().__init__(curves, readings.visits, timeline)
        self.readings = readings

    def _terms_of(self, subjects: Array) -> Terms:
        return [(hidden_runs(self.curves, self.readings, self.timeline, subjects)[0], subjects)]

    def terms(self) -> Terms:
        return self._terms_of(np.arange(len(self.weights)))

    def _starts(self, objective: Objective) -> list[Array]:
        """Return the first guesses, on the objective's scale."""
        starts = []
        rates = [block for hazard in self.curves.hazards.values() for block in hazard.blocks]
        for odds, multiple in _STARTS if self.readings.error_blocks else _STARTS[:1]:
            start = self.start(objective).copy()
            multiples = [(block, multiple) for block in rates]
            multiples += [(block, odds / block.rate) for block in self.readings.error_blocks]
            for block, factor in multiples:
                # A smoothed point begins each block with its mean log weight. Any other holds the weights themselves.
                if objective.smoothed:
                    start[block.start] += np.log(factor)
                else:
                    start[block.indices] *= factor
            has_density = not objective.penalty or np.isfinite(objective.log_prior(start))
            starts.append(start if has_density else objective.within_support(start))
        return starts

    def _thinned(self, objective: Objective) -> Objective:
        """Return the objective of an even sample of a large panel's subjects, or the objective itself."""
        every = len(self.visits.state) // _SEARCH_ROWS
        if every < 2:
            return objective
        terms = self._terms_of(np.arange(0, len(self.weights), every))
        likelihood = Likelihood(terms, self.weights, self.parameters.size)
        return Objective(likelihood, self.parameters, objective.weak, excess=self.excess)

    def _maxima(self, objective: Objective) -> list[Optimum]:
        """Return the different maxima that the starts lead to, the highest first."""
        search = self._thinned(objective)
        candidates: list[Optimum] = []
        with np.errstate(all="ignore"):
            for start in self._starts(objective):
                found = search.search(start, tolerance=1e-4, iterations=60)
                if not any(abs(found.value - other.value) < _SAME_MAXIMUM for other in candidates):
                    # What is zero in a sample of the subjects may be impossible for the others.
                    found.point = found.point if search is objective else 0.99 * found.point + 0.01 * start
                    candidates.append(found)
        return sorted((objective.maximise(found.point) for found in candidates), key=lambda optimum: -optimum.value)

    def maximise(self, objective: Objective) -> Optimum:
        return self._maxima(objective)[0]

    def estimate(self, weak: bool, errors: str) -> Laplace:
        """Return the highest maximum, with a problem noted if another is nearly as high."""
        objective = self.objective(weak)
        best, *others = self._maxima(objective)
        estimate = self.review(self, laplace.approximate(objective, best, errors, self.clusters))
        # Probabilities of readings are fitted as baselines, so an unidentified one raises the warning about those.
        other_problems = [text for text in estimate.problems if "determine the whole baseline" not in text]
        if other_problems != estimate.problems:
            trace = self.likelihood.evaluate(objective.theta(best.point))[1]
            if unidentified(self, self.readings, trace):  # `cautions` names what is at fault
                estimate.problems = other_problems
        shortfalls = [best.value - other.value for other in others if other.converged]
        if rivals := [shortfall for shortfall in shortfalls if _SAME_MAXIMUM < shortfall < _RIVAL_MAXIMUM]:
            estimate.problems.append(
                f"There is a second maximum, whose log-likelihood is only {rivals[0]:.2f} lower. The confidence limits "
                "describe the first alone. Allow fewer errors or transitions, or give the errors priors."
            )
        return estimate

    def cautions(self, theta: Array) -> list[str]:
        """Return warnings of probabilities that are unidentified, zero or implausible, and of unequal first states."""
        trace = self.likelihood.evaluate(theta)[1]
        cautions = reading_cautions(self.readings, theta, unidentified(self, self.readings, trace))
        if self.readings.first is not None and self.readings.first.blocks:
            subjects = np.arange(len(self.weights))
            by_row = true_state_probabilities(self.curves, self.readings, self.timeline, subjects, theta[None])
            cautions += unequal_first_states(self.curves, self.readings, by_row[self.visits.panel.first])
        return cautions
