"""The observation scheme of an imperfect test, which is the model of R's icensmis.

With C(j) the probability of a subject's results if the event fell in gap j, and S the survival from entry,

    L = sum over j of C(j) (S(left of j) - S(right of j)) = C(first) + sum over tests of S(test) (C(after) - C(before)).

The second form takes one survival probability for each test, and no logarithm of a hazard that may be zero. Each C is
relative to that of the subject's likeliest gap, so a long series of results does not underflow.

A gold standard confines the event to an interval, and the sum is then over the parts of the gaps within it. Who is
given one, and who is tested again, may depend on any earlier result, since those choices add only a constant factor.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ...._data.cohort import Cohort
from ...._data.responses.intervals import Intervals
from ...._data.responses.screening import Screened
from ...._hazards.curves import Curves
from ...._hazards.distributions import Distribution, renumbered, summed
from ...._helpers.common import DataError, listing
from ...._helpers.maths import NUMPY, times_exp
from ...._helpers.types import Array, Namespace, Tensor
from ...._inference.autodiff.log_likelihood import Terms
from ...._inference.autodiff.nodes import Linear, Node, Sum, apply
from ...._inference.estimates import Laplace
from ...._inference.problem import Problem
from ..accuracy import Accuracy, log_results
from ..components import Scheme
from ..fractions import AT_A_BOUND, NOBODY, mode_at_bound, profile_limit
from .gaps import Confirmations, Gaps, Series, log_given_gap, relative_to_best
from .identification import fits_without_events, poorly_determined, selected_by_truth
from .lags import longest_lags
from .prevalence import KnownPrevalence, Prevalence
from .screened_draws import ResultOutcomes

_MANY_AT_ENTRY = 5
"""Results at entry that are all negative suggest selection, if at least this many positives were expected."""


def _add(xp: Namespace, one: Tensor, other: Tensor) -> Tensor:
    return one + other


def _difference(xp: Namespace, after: Tensor, before: Tensor) -> Tensor:
    return after - before


def _log_total(xp: Namespace, first: Tensor, changes: Tensor) -> Tensor:
    return xp.log(first + changes)


def _combined(function: Callable[..., Tensor], *arguments: Node | Array) -> Node | Array:
    """A formula's node, or its values if the accuracy is known and so every argument is a constant."""
    if any(isinstance(argument, Node) for argument in arguments):
        return apply(function, *arguments)
    return function(NUMPY, *arguments)


class ImperfectTests(Scheme):
    """Each subject has a `series` of results, and an event in one of its `gaps`.

    `possible` has those gaps that the accuracy and any `confirmations` allow, which for each subject are neighbours.
    """

    def __init__(
        self, cohort: Cohort, series: Series, gaps: Gaps, accuracies: Sequence[Accuracy], prevalence: Prevalence | None
    ) -> None:
        assert isinstance(cohort.outcome, Screened)
        self.entry = cohort.outcome.entry
        self.series = series
        self.confirmations = Confirmations(cohort.outcome.confirmations, cohort.size)
        self.gaps = gaps
        self.accuracies = accuracies
        self.prevalence = prevalence
        self.estimated = [accuracy for accuracy in accuracies if accuracy.block is not None]
        self._results = float(cohort.weights @ series.lengths)
        self._confirmed = float(cohort.weights @ self.confirmations.lengths)
        checks = self.confirmations.results
        self._after_entry = checks.time > cohort.intervals.entry[checks.subject]
        # Without prevalent cases everybody is event-free at entry, so a gold standard adds nothing then.
        self._informative = self._after_entry | (prevalence is not None)
        sensitivity, specificity = accuracies
        gaps = self.confirmations.allowed(gaps)
        _, missed, _, false_alarms = series.counts(gaps)
        self.possible = gaps.take(~((sensitivity.perfect & (missed > 0)) | (specificity.perfect & (false_alarms > 0))))
        self._check(cohort)

    def _check(self, cohort: Cohort) -> None:
        impossible = np.bincount(self.possible.subject, minlength=cohort.size) == 0
        if impossible.any():
            whose = "subject" if cohort.response.by_visit else "row"
            overruled = " Nor can a gold standard overrule a result that cannot be wrong." * bool(self._confirmed)
            raise DataError(
                f"The results in {cohort.response.columns['status']!r} are impossible for {whose} "
                f"{listing(cohort.labels[impossible])}. Under a specificity of 1 nobody is positive at entry, unless "
                "prevalent= allows it. If the sensitivity is 1 too, no negative result can follow a positive one."
                f"{overruled} Correct the results, or lower the accuracy."
            )
        free = [accuracy.name for accuracy in self.accuracies if accuracy.free]
        if free and self.series.lengths.max() <= 1 and not self._informative.any():
            raise DataError(
                f"With one test for each subject the {' and the '.join(free)} cannot be estimated: a wrong result "
                "looks like a right one, and only the baseline's assumed shape would tell them apart. Give a number, "
                "or a prior from a validation study, such as Prior('Beta', alpha=46, beta=6)."
            )

    def _log_given(self, *counts: Array) -> list[Node | Array]:
        """The log probability of the results, for each of some arrays of counts that are shaped (4, rows)."""
        miss, false_alarm = (accuracy.error(counts[0].shape[1]) for accuracy in self.accuracies)
        return [_combined(_add, log_results(miss, *each[:2]), log_results(false_alarm, *each[2:])) for each in counts]

    def terms(self, distribution: Distribution, subjects: Array) -> Terms:
        """Each subject's log C of its likeliest gap, plus the log of the sum over its gaps relative to that."""
        owner, gaps = self.possible.of_subjects(subjects)
        counts = self.series.counts(gaps).astype(float)
        starts = gaps.starts
        log_weights = log_given_gap(counts, *(accuracy.guess for accuracy in self.accuracies))
        best = np.flatnonzero(relative_to_best(log_weights, starts) == 0)
        reference = counts[:, best[np.searchsorted(best, starts)]]
        (log_reference,) = self._log_given(reference)
        if not isinstance(log_reference, Node):
            log_reference = Linear(np.empty((len(subjects), 0)), 0, log_reference)
        terms: Terms = [(log_reference, subjects)]
        # A subject with one possible gap is interval-censored in the ordinary way.
        alone = np.bincount(owner)[owner] == 1
        if alone.any():
            certain = gaps.take(alone)
            log_probability = distribution.take(certain.subject).log_probability(certain.intervals(self.entry))
            terms += renumbered(log_probability, certain.subject)
        if not alone.all():
            terms.append(self._over_gaps(distribution, gaps.take(~alone), (counts - reference[:, owner])[:, ~alone]))
        return terms

    def _over_gaps(self, distribution: Distribution, gaps: Gaps, counts: Array) -> tuple[Node, Array]:
        """The log of the sum over each subject's gaps, whose `counts` are relative to those of the likeliest."""
        first = np.diff(gaps.subject, prepend=-1) != 0
        last = np.roll(first, -1)
        # Survival is 1 until the first gap that anybody could have, and otherwise is needed where C changes.
        at_once = (
            gaps.prevalent if self.prevalence and self.prevalence.possible else gaps.left == self.entry[gaps.subject]
        )
        # Each row is a term S(time) (C(after) - C(before)). C is zero before a subject's first gap and after its last.
        opening = np.flatnonzero(~at_once & (first | (gaps.earlier != np.roll(gaps.earlier, 1))))
        closing = np.flatnonzero(last & np.isfinite(gaps.right))
        rows = np.append(opening, closing)
        times = np.append(gaps.left[opening], gaps.right[closing])
        has_before = np.append(~first[opening], np.ones(len(closing), bool))
        has_after = np.arange(len(rows)) < len(opening)
        log_after, log_before = self._log_given(counts[:, rows], counts[:, rows - (has_before & has_after)])
        after = _combined(times_exp, has_after.astype(float), log_after)
        change = _combined(_difference, after, _combined(times_exp, has_before.astype(float), log_before))
        whose = gaps.subject[rows]
        log_survival = summed(distribution.take(whose).log_survival(self.entry[whose], times), len(rows))
        changes = Sum([(apply(times_exp, change, log_survival), (np.cumsum(first) - 1)[rows])], first.sum())
        (log_first,) = self._log_given(counts[:, first])
        total = apply(_log_total, _combined(times_exp, at_once[first].astype(float), log_first), changes)
        return total, gaps.subject[first]

    def bounding_tests(self) -> tuple[Array, Intervals]:
        """The subject of each test after entry that bounds a possible gap, and the interval of its result alone.

        The likelihood rises with survival at a negative test, and falls with it at a positive one, as it does for such
        intervals. So a step function has the same places to jump. Whatever the test said, the bounds of a subject's
        first and last gaps act as a negative and a positive result.
        """
        gaps = self.possible.take(~self.possible.prevalent)
        entry = self.entry[gaps.subject]
        first = np.diff(gaps.subject, prepend=-1) != 0
        opening = first & (gaps.left > entry)
        closing = np.isfinite(gaps.right)
        closes_positive = np.roll(first, -1) | self.series.is_positive(gaps.subject, gaps.earlier)
        subjects = np.append(gaps.subject[opening], gaps.subject[closing])
        times = np.append(gaps.left[opening], gaps.right[closing])
        positive = np.append(np.zeros(opening.sum(), bool), closes_positive[closing])
        entry = self.entry[subjects]
        return subjects, Intervals(np.where(positive, entry, times), np.where(positive, times, np.inf), entry)

    def outcomes(self, curves: Curves) -> ResultOutcomes:
        return ResultOutcomes(curves, self.gaps, self.prevalence, self.series, self.confirmations, self.accuracies)

    def describe(self) -> list[str]:
        accuracy = " and ".join(accuracy.describe() for accuracy in self.accuracies)
        lines = [f"All {self._results:,.10g} results count, with {accuracy}. Curves are of the true event."]
        if self._confirmed:
            lines.append(f"The {self._confirmed:,.10g} results of the gold standard are taken as true.")
        return lines

    def adjust_start(self, start: Array) -> None:
        for accuracy in self.estimated:
            assert accuracy.block is not None
            start[accuracy.block.indices] = accuracy.probability.internal(NUMPY, accuracy.guess)

    def _without_prior(self, estimate: Laplace) -> list[Accuracy]:
        return [] if estimate.weak else [accuracy for accuracy in self.accuracies if accuracy.free]

    def review(self, curves: Curves, problem: Problem, estimate: Laplace) -> Laplace:
        """Put an accuracy that was heading for 1 at exactly 1, and name any that the data do not identify."""
        if (name := fits_without_events(self.outcomes(curves), problem, estimate)) is not None:
            # The likelihood is then almost flat, and whatever else the optimiser reports is a matter of rounding.
            who = "nobody had the event" if name == "sensitivity" else "everybody had the event before the first test"
            estimate.converged = estimate.converged and estimate.weak
            estimate.problems[:] = [
                f"{_not_identified([name])} The results fit about as well if {who}, so these are not estimates."
            ]
            return estimate
        free = self._without_prior(estimate)
        for accuracy in free:
            assert accuracy.block is not None
            if accuracy.block.of(estimate.point).item() > AT_A_BOUND and not estimate.converged:
                estimate = mode_at_bound(problem, estimate, accuracy.block, np.array([-NOBODY]), near=True) or estimate
        if unknown := [each.name for each in free if poorly_determined(each, problem, estimate)]:
            others = [message for message in estimate.problems if not any(repr(name) in message for name in unknown)]
            estimate.problems[:] = [*others, _not_identified(unknown)]
        return estimate

    def extremes(self, curves: Curves, problem: Problem, estimate: Laplace, level: float) -> list[Array]:
        """The parameters at the lower confidence limit of each accuracy that is estimated at 1, and any lag."""
        blocks = [accuracy.block for accuracy in self._without_prior(estimate) if accuracy.block is not None]
        lags = [] if self.accuracies[1].perfect else longest_lags(problem, estimate, level)
        return lags + [
            profile_limit(problem, estimate, block, np.ones(1), np.ones(1), level)
            for block in blocks
            if block.of(estimate.point).item() > AT_A_BOUND and estimate.converged
        ]

    def cautions(self, curves: Curves, theta: Array) -> list[str]:
        found = []
        if sum(accuracy.values(theta[None]).item() for accuracy in self.accuracies) <= 1:
            found.append(
                "The estimated sensitivity and specificity sum to 1 or less, so a positive result would be no sign of "
                "the event, and these are not estimates. Check that 1 means positive, or give tighter priors."
            )
        free = [accuracy.name for accuracy in self.accuracies if accuracy.free and not self._verified(accuracy)]
        if free and (self.series.lengths <= self.series.leading_negatives() + 1).all():
            found.append(
                f"No test follows a positive one, so the results alone do not identify the {' or the '.join(free)}: "
                "the estimate depends on the model's assumptions. Give Assay() a number, or a prior from a "
                "validation study."
            )
        if not self._after_entry.any() and selected_by_truth(self.outcomes(curves), theta):
            found.append(
                "Subjects leave after some positive results and stay after others, and too few of those who stay are "
                "positive again. If a gold standard decided who left, the curves are biased: "
                "give its results, as in visits(id, time, status, confirmed=biopsy). Otherwise check the accuracy."
            )
        return found + self._selection_at_entry(curves)

    def _verified(self, accuracy: Accuracy) -> bool:
        """Whether the gold standard bears on an accuracy. Checks of positive results alone find no missed case."""
        checks = self.confirmations.results
        if accuracy.name == "specificity":
            return bool(self._informative.any())
        tests = self.series.number_until(checks.subject, checks.time, inclusive=True)
        return bool((self._informative & ((tests == 0) | ~self.series.is_positive(checks.subject, tests - 1))).any())

    def _selection_at_entry(self, curves: Curves) -> list[str]:
        """Warn if the results at entry are all negative, and would pull an estimate or a known prevalence with them."""
        results = self.series.results
        at_entry = results.time <= self.entry[results.subject]
        number = curves.cohort.weights[results.subject] @ at_entry
        specificity = self.accuracies[1]
        if results.positive[at_entry].any() or (specificity.block is None and self.prevalence is None):
            return []
        known_share = self.prevalence.share if isinstance(self.prevalence, KnownPrevalence) else 0
        if number * (1 - specificity.guess + known_share) < _MANY_AT_ENTRY:
            return []
        return [
            f"All {number:,.10g} results at entry are negative, and they count as evidence on the specificity and on "
            "any prevalence. If a negative result was a condition of entry, they are not evidence, so leave them "
            "empty."
        ]


def _not_identified(names: list[str]) -> str:
    return (
        f"The data do not identify the {' or the '.join(names)}, and curves and effects depend on it. Give Assay() a "
        "number, or a prior from a validation study."
    )
