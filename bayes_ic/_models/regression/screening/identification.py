"""Whether the results of an imperfect test identify its accuracy, and whether an unrecorded check selected them."""

from __future__ import annotations

import numpy as np
from scipy import special

from ...._helpers.maths import NUMPY
from ...._helpers.types import Array
from ...._inference.estimates import Laplace
from ...._inference.problem import Problem
from ..accuracy import Accuracy, log_results
from ..fractions import AT_A_BOUND, mode_at_bound
from .screened_draws import ResultOutcomes

_WIDEST_ERROR = 0.125
"""With a larger standard error, the 95% interval of an accuracy spans about half of the range from 0 to 1."""
_LEVEL = 0.001
"""The level of the tests here."""
_MANY_STAYED = 30
"""With fewer subjects, a positive result may fail to predict the next one by chance."""
_BASELINE_DEGREES = 4
"""The most degrees of freedom that a baseline counts for. Without events, nearly all flexible weights are at zero."""


def fits_without_events(outcomes: ResultOutcomes, problem: Problem, estimate: Laplace) -> str | None:
    """The name of a free accuracy that no result need bear on, by a likelihood ratio test.

    If nobody has the event, the results are Bernoulli trials with the specificity, and every sensitivity fits alike.
    If everybody has it before the first test, the two change places. That likelihood has a closed form, so the verdict
    does not depend on where on a flat ridge the optimiser stopped.
    """
    series, confirmations, weights = outcomes.series, outcomes.confirmations, outcomes.cohort.weights
    positives = weights[series.results.subject] @ series.results.positive
    negatives = weights @ series.lengths - positives
    parameters = problem.parameters
    degrees = parameters.leading_block.size + min(sum(block.size for block in parameters.blocks), _BASELINE_DEGREES)
    sensitivity, specificity = outcomes.accuracies
    # The two null models: nobody has the event, and everybody has it. A gold standard may contradict either.
    for irrelevant, deciding, right, wrong, contradicted in (
        (sensitivity, specificity, negatives, positives, confirmations.results.positive.any()),
        (specificity, sensitivity, positives, negatives, not confirmations.results.positive.all()),
    ):
        if not irrelevant.free or contradicted:
            continue
        error = 1 - deciding.guess if deciding.block is None else wrong / (right + wrong)
        statistic = 2 * (estimate.loglik - np.asarray(log_results(error, right, wrong)))
        if (deciding.block is None or error <= 0.5) and statistic < special.chdtri(degrees, _LEVEL):
            return irrelevant.name
    return None


def poorly_determined(accuracy: Accuracy, problem: Problem, estimate: Laplace) -> bool:
    """Whether the 95% interval of an accuracy spans half of its range, or it makes no difference at all.

    At 0 or 1 a standard error says nothing, so the profile likelihood at one half decides.
    """
    assert accuracy.block is not None
    log_odds = accuracy.block.of(estimate.point).item()
    if abs(log_odds) > AT_A_BOUND:
        # 1.92 is half the 95% point of chi-squared with one degree of freedom.
        return log_odds < 0 or mode_at_bound(problem, estimate, accuracy.block, np.zeros(1), loss=1.92) is not None
    value = accuracy.probability.natural(NUMPY, log_odds)
    # The standard error of the probability, by the delta method from that of its log odds.
    if value * (1 - value) * np.linalg.norm(estimate.factor[accuracy.block.start]) > _WIDEST_ERROR:
        return True
    if estimate.converged:
        return False
    # A fit that did not converge has no usable error, so see whether a unit of log odds changes the likelihood.
    theta = problem.objective(estimate.weak).theta(estimate.point).copy()
    theta[accuracy.block.indices] -= 1
    return abs(problem.likelihood.evaluate(theta)[0] - estimate.loglik) < 1e-3


def selected_by_truth(outcomes: ResultOutcomes, theta: Array) -> bool:
    """Whether subjects leave after a first positive result, and those who stay have too few positive results next.

    Neither sign suffices. Leaving may depend on a result without harm, and a wrong accuracy also shows in the next one.
    An estimated specificity adapts to the shortfall, so a positive result must then at least predict another.
    """
    series = outcomes.series
    weights = outcomes.cohort.weights
    negatives = series.leading_negatives()
    stayed = np.flatnonzero(series.lengths > negatives + 1)
    if not len(stayed) or not _leave_after_positive(series.lengths, negatives, weights):
        return False
    again = series.is_positive(stayed, negatives[stayed] + 1)
    if outcomes.accuracies[1].free and (number := weights[stayed].sum()) >= _MANY_STAYED:
        # `usual` is the share of positives among tests that follow only negatives. After a positive, the share must
        # exceed it by two binomial standard errors.
        after_negative = np.minimum(negatives, np.maximum(series.lengths - 1, 0))
        usual = weights @ ((negatives > 0) & (negatives < series.lengths)) / max(weights @ after_negative, 1)
        if weights[stayed] @ (again - usual) < 2 * np.sqrt(number * usual * (1 - usual)):
            return True
    typical_groups = np.pad(theta, (0, outcomes.curves.latent.whole.size))
    chance = outcomes.chance_of_next(typical_groups[None], stayed)[0]
    # Each subject adds the model's chance of a positive next result, less 1 if it was positive.
    shortfall = np.where(again, chance - 1, 1 - chance)
    return _significant(weights[stayed] @ shortfall, weights[stayed] @ (chance * (1 - chance)))


def _leave_after_positive(lengths: Array, negatives: Array, weights: Array) -> bool:
    """Whether a first positive result is the last more often than a negative one of the same rank (Cochran's test).

    A result's rank is its place in the subject's series. Each rank gives a 2 by 2 table of result against leaving.
    `lengths` counts each subject's results, and `negatives` those before the first positive one.
    """

    def by_rank(rank: Array, chosen: Array) -> Array:
        return np.bincount(rank[chosen], weights[chosen], lengths.max() + 1)

    positive = by_rank(negatives, negatives < lengths)
    positive_and_last = by_rank(negatives, negatives == lengths - 1)
    negative = np.cumsum(by_rank(negatives - 1, negatives > 0)[::-1])[::-1]
    negative_and_last = by_rank(negatives - 1, (negatives == lengths) & (lengths > 0))
    tested = np.maximum(positive + negative, 1e-300)
    leaving = (positive_and_last + negative_and_last) / tested
    variance = leaving * (1 - leaving) * positive * negative / tested
    return _significant((positive_and_last - positive * leaving).sum(), variance.sum())


def _significant(excess: float, variance: float) -> bool:
    """A one-sided z test of a count's excess over its expectation, with a continuity correction."""
    return bool(excess - 0.5 > special.ndtri(1 - _LEVEL) * np.sqrt(max(variance, 0)))
