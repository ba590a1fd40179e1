"""Replicates, completed data and residuals where an event may precede entry, or the test errs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from ...._baselines.specs import survived_until
from ...._data.recording import Records, flags
from ...._data.responses.intervals import Intervals
from ...._data.responses.screening import FOUND, RULED_OUT, Screened
from ...._hazards.curves import Curves
from ...._hazards.excesses import Excess, of_spells, of_trials
from ...._hazards.outcomes import Outcomes
from ...._hazards.schedules import BorrowedSchedule, VisitSchedule
from ...._helpers.maths import ranges
from ...._helpers.types import Array
from ..accuracy import Accuracy
from ..components import Censoring
from .gaps import Confirmations, Gaps, Series, log_given_gap, relative_to_best, shares_within_subject
from .prevalence import Prevalence, with_time_before_entry

_TINY = 1e-300
_BATCH_CELLS = 1_000_000


class GapOutcomes(Outcomes):
    """Each event lies in one of the subject's `gaps`. The time of a prevalent case is given as that of its entry.

    `view` is the distribution of the others.
    """

    def __init__(self, curves: Curves, gaps: Gaps, prevalence: Prevalence | None) -> None:
        super().__init__(curves)
        assert isinstance(self.cohort.outcome, Screened)
        self.outcome = self.cohort.outcome
        self.gaps = gaps
        self.prevalence = prevalence
        self.view = curves.view(None if prevalence is None else "incident")

    def observed(self) -> dict[str, Array]:
        outcome = self.outcome
        bounds = {"left": outcome.left, "right": outcome.right, "entry": outcome.entry}
        return bounds | ({"at_entry": outcome.at_entry} if (outcome.at_entry == FOUND).any() else {})

    def nonparametric(self) -> None:
        """Return None, since an NPMLE that takes the intervals as they stand is no check on the baseline."""
        return None

    def compared(self, thetas: Array, rng: np.random.Generator) -> tuple[Intervals, str]:
        """Return one completed data set. Its entries are a moment early, so that prevalent cases are at risk."""
        times = self.complete(thetas[:1], rng, np.arange(self.cohort.size))[self.name][0]
        times = np.where(times > self.view.horizon, np.inf, times)
        entry = self.outcome.entry - 1e-7 * self.view.horizon * (self.prevalence is not None)
        return Intervals(np.minimum(times, self.view.horizon), times, entry), "completed data"

    def _log_odds(self, thetas: Array, subjects: Array) -> Array:
        """The log odds that each subject is a prevalent case, shaped (draws, subjects)."""
        if self.prevalence is None:
            return np.full((len(thetas), len(subjects)), -np.inf)
        return self.prevalence.log_odds(thetas, self.curves.subjects.take(subjects))

    def _hazards(self, thetas: Array, subjects: Array, intervals: Intervals) -> tuple[Array, Array]:
        """The cumulative hazard of incident cases from entry to each left bound, and from there to the right bound."""
        profiles = self.curves.subjects.take(subjects)
        left = np.maximum(survived_until(intervals) if self.view.steps else intervals.left, intervals.entry)
        during = self.view.between(thetas, profiles, left, np.where(intervals.event, intervals.right, left))
        return self.view.between(thetas, profiles, intervals.entry, left), np.where(intervals.event, during, np.inf)

    def _probabilities(self, thetas: Array, gaps: Gaps) -> Array:
        """The probability of an event in each gap, shaped (draws, gaps)."""
        before, during = self._hazards(thetas, gaps.subject, gaps.intervals(self.outcome.entry))
        log_odds = self._log_odds(thetas, gaps.subject)
        incident = special.expit(-log_odds) * np.exp(-before) * -np.expm1(-during)
        return np.where(gaps.prevalent, special.expit(log_odds), incident) + _TINY

    def _weights(self, thetas: Array, gaps: Gaps, starts: Array) -> Array:
        """In proportion to the probability of each gap given the data. Each subject's gaps begin at `starts`."""
        return self._probabilities(thetas, gaps)

    def _batches(self, thetas: Array, rows: Array) -> list[Array]:
        cells = len(thetas) * len(rows) * len(self.gaps.subject) // self.cohort.size
        return np.array_split(rows, min(1 + cells // _BATCH_CELLS, len(rows)))

    def exposure(self, thetas: Array, rows: Array) -> tuple[Array, Array]:
        """Return the cumulative hazard among everybody at both bounds. The prevalent cases are its first step."""
        at_entry = self.outcome.at_entry[rows]
        before, during = self._hazards(thetas, rows, self.outcome.take(rows))
        step = np.logaddexp(0, self._log_odds(thetas, rows))
        return (at_entry == RULED_OUT) * (step + before), step + np.where(at_entry == FOUND, 0, before + during)

    def _step(self, theta: Array) -> Array:
        """The cumulative hazard that the prevalent cases add at entry, shaped (subjects, 1)."""
        return np.logaddexp(0, self._log_odds(theta[None], np.arange(self.cohort.size))).T

    def exposure_by(self, theta: Array, edges: Array) -> Array:
        return self._step(theta) + self.hazard_by(theta, self.view, self.outcome.entry, edges)

    def excesses(self, theta: Array) -> dict[str, Excess]:
        """Return the excess of incident cases, and that of prevalent ones by their time of entry."""
        subjects = np.arange(self.cohort.size)
        at_entry = of_spells(self._step(theta) * [0, 1], *self.exposure(theta[None], subjects))[:, 0]
        advice = "Give prevalent= other terms, such as the time of entry."
        prevalent = of_trials(
            subjects, self.outcome.entry, at_entry, 0 * at_entry, self.cohort.weights, "prevalent cases", advice
        )
        return super().excesses(theta) | {"prevalent": prevalent}

    def schedule(self) -> BorrowedSchedule:
        return BorrowedSchedule(self.outcome, self.cohort.weights, self.outcome.at_entry != FOUND)

    def recorded(self, times: Array, rng: np.random.Generator, rows: Array, visits: Array | None) -> Records:
        """Return the records, in which a prevalent case is found at entry if its subject was examined then."""
        entry = self.outcome.entry[rows]
        if self.cohort.response.kind in ("visits", "current_status"):
            return super().recorded(times, rng, rows, visits)
        records = super().recorded(np.maximum(times, np.nextafter(entry, np.inf)), rng, rows, visits)
        examined = self.outcome.examined[rows][records.person]
        found = examined & (times <= entry).ravel()
        at_entry = entry[records.person] if self.cohort.response.kind == "censored" else np.nan
        bounds = {bound: np.where(found, at_entry, records.values[bound]) for bound in ("left", "right")}
        return records.with_values(**bounds, at_entry=np.where(examined, found, np.nan))

    def replicate(self, thetas: Array, rng: np.random.Generator, rows: Array) -> dict[str, Array]:
        entry = self.outcome.entry[rows]
        hazards = rng.exponential(size=(len(thetas), len(rows)))
        times = self.view.invert(thetas, self.curves.subjects.take(rows), entry, hazards)
        prevalent = rng.logistic(size=times.shape) < self._log_odds(thetas, rows)
        return {self.name: np.where(prevalent, entry, times)}

    def complete(self, thetas: Array, rng: np.random.Generator, rows: Array) -> dict[str, Array]:
        """Draw each subject's gap given the data, and then a time within it."""
        return {self.name: np.hstack([self._completed(thetas, rng, batch) for batch in self._batches(thetas, rows)])}

    def _completed(self, thetas: Array, rng: np.random.Generator, rows: Array) -> Array:
        """Draw event times given the test results, shaped (draws, rows).

        First one of the gaps between a subject's tests is drawn, by its posterior probability. Then a time within it
        is drawn, by inverting the cumulative hazard.
        """
        owner, gaps = self.gaps.of_subjects(rows)
        starts = np.flatnonzero(np.diff(owner, prepend=-1))
        shares = shares_within_subject(self._weights(thetas, gaps, starts), starts)
        # A subject's shares sum to 1, so the running total over all gaps has reached its number when its own begin.
        passed = np.cumsum(shares, axis=1) - owner < rng.random((len(thetas), len(rows)))[:, owner]
        chosen = starts + np.minimum(np.add.reduceat(passed, starts, axis=1, dtype=int), np.bincount(owner) - 1)
        left = np.maximum(gaps.left[chosen], self.outcome.entry[rows])
        right = gaps.right[chosen]
        subjects = self.curves.subjects.take(rows)
        during = self.view.between(thetas, subjects, left, np.where(np.isinf(right), left, right))
        until_event = -np.log1p(rng.random(left.shape) * np.expm1(-np.where(np.isinf(right), np.inf, during)))
        times = self.view.invert(thetas, subjects, left, until_event)
        return np.minimum(np.maximum(times, np.nextafter(left, np.inf)), right)


class CensoringWithPrevalence(Censoring):
    """Censoring in which the event may also have come before entry. The test does not err."""

    def __init__(self, outcome: Screened, gaps: Gaps, prevalence: Prevalence) -> None:
        super().__init__(with_time_before_entry(outcome) if prevalence.possible else outcome)
        self.gaps = gaps
        self.prevalence = prevalence

    def outcomes(self, curves: Curves) -> GapOutcomes:
        return GapOutcomes(curves, self.gaps, self.prevalence)


class ResultOutcomes(GapOutcomes):
    """The same for an imperfect test, whose checks are of the recorded results.

    Residuals are those of the first positive result. `ppc` also checks the results after it, and the first result of
    any gold standard. Each is given all that was seen before it, so they hold even if a result decided whether more
    tests were made. At one visit, the test comes before the gold standard.
    """

    def __init__(
        self,
        curves: Curves,
        gaps: Gaps,
        prevalence: Prevalence | None,
        series: Series,
        confirmations: Confirmations,
        accuracies: Sequence[Accuracy],
    ) -> None:
        """`gaps` are all those between the tests, whatever the `confirmations` say."""
        super().__init__(curves, confirmations.allowed(gaps), prevalence)
        self._between_tests = gaps
        self.series = series
        self.confirmations = confirmations
        self.accuracies = accuracies
        self._negatives = series.leading_negatives()
        self._positives = series.positives(np.arange(self.cohort.size), series.lengths)

    def observed(self) -> dict[str, Array]:
        return super().observed() | {"tests": self.series.lengths, "positives": self._positives}

    def identity(self) -> dict[str, Sequence[object]]:
        series = (self.series.results, self.confirmations.results)
        results = [values for each in series for values in (each.time, 1.0 * each.positive)]
        return {"data or outcomes": [*results, self.outcome.entry, self.cohort.weights]}

    def _log_given_gap(self, thetas: Array, gaps: Gaps, number: Array | None = None) -> Array:
        return log_given_gap(self.series.counts(gaps, number), *(each.values(thetas) for each in self.accuracies))

    def _weights(self, thetas: Array, gaps: Gaps, starts: Array) -> Array:
        return self._probabilities(thetas, gaps) * np.exp(relative_to_best(self._log_given_gap(thetas, gaps), starts))

    def _joint(self, thetas: Array, rows: Array, tests: Sequence[Array], confirmations: Array) -> Array:
        """The probability of each subject's first so many `confirmations` together with its first so many `tests`.

        It is shaped (len(tests), draws, rows), for several numbers of tests.
        """
        after, by = self.confirmations.bounds(rows, confirmations)
        by_batch = []
        for batch in self._batches(thetas, np.arange(len(rows))):
            owner, gaps = self._between_tests.of_subjects(rows[batch])
            kept, gaps = gaps.within(after[batch[owner]], by[batch[owner]])
            owner = batch[owner[kept]]
            probabilities = self._probabilities(thetas, gaps)
            numbers = [np.minimum(number, self.series.lengths[rows])[owner] for number in tests]
            joint = [probabilities * np.exp(self._log_given_gap(thetas, gaps, number)) for number in numbers]
            by_batch.append(np.add.reduceat(joint, np.flatnonzero(np.diff(owner, prepend=-1)), axis=2) + _TINY)
        return np.concatenate(by_batch, axis=2)

    def _confirmed_before(self, rows: Array, position: Array) -> Array:
        """How many results of the gold standard each subject has before one of its tests."""
        return self.confirmations.number_until(rows, self.series.time_of(rows, position), inclusive=False)

    def _chance_of_confirmation(self, thetas: Array, rows: Array, position: int) -> Array:
        """The probability of one result of the gold standard given all before it, shaped (draws, rows)."""
        earlier = np.full(len(rows), position)
        tests = [self.series.number_until(rows, self.confirmations.time_of(rows, earlier), inclusive=True)]
        return (self._joint(thetas, rows, tests, earlier + 1) / self._joint(thetas, rows, tests, earlier))[0]

    def _until_first_positive(self, thetas: Array, rows: Array) -> Array:
        """The probability of each subject's leading negative results, and of those with the first positive one.

        Each is a product over the results, given all before them. So the factors of the gold standard are divided out.
        """
        negatives = self._negatives[rows]
        confirmations = self._confirmed_before(rows, negatives)
        chances = self._joint(thetas, rows, [negatives, negatives + 1], confirmations)
        for position in range(confirmations.max()):
            some = confirmations > position
            chances[:, :, some] /= self._chance_of_confirmation(thetas, rows[some], position)
        return chances

    def _chance_of_result(self, thetas: Array, rows: Array, position: Array) -> Array:
        """The probability of one result of each subject given all before it, shaped (draws, rows)."""
        before, with_it = self._joint(thetas, rows, [position, position + 1], self._confirmed_before(rows, position))
        return with_it / before

    def chance_of_next(self, thetas: Array, rows: Array) -> Array:
        """The probability of the result after the first positive one given all before it, shaped (draws, rows)."""
        return self._chance_of_result(thetas, rows, self._negatives[rows] + 1)

    def exposure(self, thetas: Array, rows: Array) -> tuple[Array, Array]:
        """Return minus the log probability of only negative results, before the first positive one and through it."""
        negative, then_positive = self._until_first_positive(thetas, rows)
        with np.errstate(divide="ignore"):
            return -np.log(np.minimum(negative, 1)), -np.log(np.clip(negative - then_positive, 0, 1))

    def excesses(self, theta: Array) -> dict[str, Excess]:
        """Return the excess of positive results: until the first, after it, and in the first confirmation."""
        weights = self.cohort.weights

        def trials(series: Series, rows: Array, position: Array, chance: Array, advice: str) -> Excess:
            positive = series.is_positive(rows, position)
            expected = np.where(positive, chance, 1 - chance)
            return of_trials(
                rows, series.time_of(rows, position), positive, expected, weights, "positive results", advice
            )

        rows, position = ranges(np.zeros(self.cohort.size, int), self.series.lengths)
        chance = self._chance_of_result(theta[None], rows, position)[0]
        later = position > self._negatives[rows]
        accuracy = "Check the accuracy in assay=, or estimate it with Assay(None, None)."
        excesses = {"first positive result": trials(self.series, rows[~later], position[~later], chance[~later], "")}
        if later.any():
            excesses["next result"] = trials(self.series, rows[later], position[later], chance[later], accuracy)
        if len(rows := np.flatnonzero(self.confirmations.lengths)):
            chance = self._chance_of_confirmation(theta[None], rows, 0)[0]
            excesses["first confirmation"] = trials(self.confirmations, rows, 0 * rows, chance, accuracy)
        return excesses

    def record(self, thetas: Array, rng: np.random.Generator, rows: Array, visits: Array | None) -> Records:
        """Draw each test's result. A gold standard follows a positive or a negative one as often as in the data."""
        cohort = self.cohort
        response = cohort.response
        if response.kind != "visits":
            return super().record(thetas, rng, rows, visits)
        schedule = VisitSchedule(cohort, rows, rng)
        ill = super().replicate(thetas, rng, rows)[self.name][:, schedule.person] <= schedule.time
        sensitivity, specificity = (each.values(thetas) for each in self.accuracies)
        positive = rng.random(ill.shape) < np.where(ill, sensitivity, 1 - specificity)
        if "confirmed" not in response.columns:
            return schedule.records(status=positive)
        status = np.nan_to_num(flags(cohort.source, response, "status"), nan=2).astype(int)
        checked = ~np.isnan(flags(cohort.source, response, "confirmed"))
        shares = np.bincount(status, checked, 3) / np.maximum(np.bincount(status, minlength=3), 1)
        confirmed = rng.random(ill.shape) < shares[np.where(schedule.tested, positive, 2)]
        return schedule.records(status=positive, confirmed=np.where(confirmed, ill, np.nan))

    def replicate(self, thetas: Array, rng: np.random.Generator, rows: Array) -> dict[str, Array]:
        """Draw the true times, and how many of the subject's tests would then be positive."""
        times = super().replicate(thetas, rng, rows)[self.name]
        lengths = self.series.lengths[rows]
        owner, tests = ranges(self.series.starts[rows], self.series.starts[rows] + lengths)
        held = self.series.results.time[tests]
        after_event = np.array([np.bincount(owner, each[owner] <= held, len(rows)) for each in times])
        sensitivity, specificity = (each.values(thetas) for each in self.accuracies)
        after_event = after_event.astype(int)
        positives = rng.binomial(after_event, sensitivity) + rng.binomial(lengths - after_event, 1 - specificity)
        return {self.name: times, "positives": positives}

    def complete(self, thetas: Array, rng: np.random.Generator, rows: Array) -> dict[str, Array]:
        return super().complete(thetas, rng, rows) | {"positives": np.tile(self._positives[rows], (len(thetas), 1))}
