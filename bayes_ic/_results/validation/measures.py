"""The Brier score, the AUC and the log score, each with the influence of every subject on it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from ..._helpers.types import Array
from .reference import Reference, Resolved
from .samples import Sample


@dataclass(frozen=True)
class Measure:
    """A statistic, with the parts of its sampling error.

    `influences` (subjects,) is each row's share of the error, with all the subjects that the row stands for. `errors`
    holds the standard deviations of any further, independent errors.
    """

    estimate: float
    influences: Array
    errors: Array = field(default_factory=lambda: np.empty(0))

    def minus(self, other: Measure) -> Measure:
        """Return the difference from a statistic of the same subjects, whose further errors move with these."""
        with np.errstate(invalid="ignore"):
            influences = self.influences - other.influences
        error = np.linalg.norm(self.errors) - np.linalg.norm(other.errors)
        return Measure(self.estimate - other.estimate, influences, np.array([error]))

    def limits(self, sample: Sample, level: float, bounded: bool = False) -> tuple[float, float, float]:
        """Return the estimate and its confidence limits, which for a `bounded` one are formed on the logit scale."""
        # The variance is the sum of squared influences of independent units. A row of weight w holds w equal ones.
        if sample.units is None:
            number = sample.weights.sum()
            squares = self.influences**2 @ (1 / sample.weights)
        else:
            totals = np.bincount(sample.units, self.influences)
            number = len(np.unique(sample.units))
            squares = totals @ totals
        if number <= 1 or not np.isfinite(self.estimate):
            return self.estimate, np.nan, np.nan
        se = np.sqrt(squares * number / (number - 1) + self.errors @ self.errors)
        margins = special.stdtrit(number - 1, (1 + level) / 2) * se * np.array([-1, 1])
        if bounded and 0 < self.estimate < 1:
            lower, upper = special.expit(special.logit(self.estimate) + margins / (self.estimate * (1 - self.estimate)))
        else:
            lower, upper = np.clip(self.estimate + margins, 0, 1) if bounded else self.estimate + margins
        return self.estimate, float(lower), float(upper)


def mean(values: Array, weights: Array) -> Measure:
    """Return the weighted mean of values that do not depend on a reference."""
    shares = weights / weights.sum()
    with np.errstate(invalid="ignore"):
        estimate = float(shares @ values)
        return Measure(estimate, shares * (values - estimate))


def through_reference(direct: Measure, derivatives: Array, resolved: Resolved, reference: Reference) -> Measure:
    """Add the uncertainty of the reference to a statistic that has these derivatives in the resolved values."""
    influences, errors = reference.uncertainty(resolved.gradient(derivatives))
    return Measure(direct.estimate, direct.influences + influences, errors)


def brier(risk: Array, status: Resolved, weights: Array, reference: Reference) -> Measure:
    """Return the mean of w (1 - p)^2 + (1 - w) p^2, for the risks p and the probabilities w of an event."""
    losses = status.values * (1 - 2 * risk) + risk**2
    return through_reference(mean(losses, weights), weights / weights.sum() * (1 - 2 * risk), status, reference)


def _ranks(values: Array) -> Array:
    """Return dense ranks from 0, in which values that differ only by rounding error are tied."""
    order = np.argsort(values)
    ordered = values[order]
    ranks = np.empty(len(values), int)
    ranks[order] = np.append(0, np.cumsum(~np.isclose(ordered[1:], ordered[:-1], rtol=1e-12, atol=0)))
    return ranks


def auc(hazard: Array, status: Resolved, weights: Array, folds: Array, reference: Reference) -> Measure:
    """Return the chance that a subject with the event has a higher cumulative `hazard` than one without.

    The pair (i, j) of two subjects in one fold has the weight w(i) (1 - w(j)), and a tie counts half. Running totals
    over the ranks stand in for the pairs.
    """
    cases = weights * status.values
    controls = weights - cases
    # A whole-number weight stands for so many subjects, who pair with each other. Any other stands for one.
    self_weight = weights if (weights % 1).any() else np.ones(len(weights))
    controls_below = np.empty(len(weights))
    cases_above = np.empty(len(weights))
    for fold in np.unique(folds):
        rows = np.flatnonzero(folds == fold)
        ranks = _ranks(hazard[rows])
        tied_cases = np.bincount(ranks, cases[rows])
        tied_controls = np.bincount(ranks, controls[rows])
        controls_below[rows] = (tied_controls.cumsum() - tied_controls / 2)[ranks]
        cases_above[rows] = (tied_cases.sum() - tied_cases.cumsum() + tied_cases / 2)[ranks]
    self_as_control = self_weight * (1 - status.values)
    self_as_case = self_weight * status.values
    controls_below -= self_as_control / 2
    cases_above -= self_as_case / 2
    other_controls = np.bincount(folds, controls)[folds] - self_as_control
    other_cases = np.bincount(folds, cases)[folds] - self_as_case
    pairs = cases @ other_controls
    if pairs <= 1e-12 * (weights @ self_weight):
        return Measure(np.nan, np.zeros(len(weights)))
    estimate = float(np.clip(cases @ controls_below / pairs, 0, 1))
    as_case = (controls_below - estimate * other_controls) / pairs
    as_control = (cases_above - estimate * other_cases) / pairs
    direct = Measure(estimate, cases * as_case + controls * as_control)
    return through_reference(direct, weights * (as_case - as_control), status, reference)
