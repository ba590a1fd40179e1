"""A check of the assumption that visits do not depend on the covariates.

The data show two things about the visits: the gap in which each event fell, and when follow-up ended for the others.
Each is tested against each term by a score test. Both also depend a little on the event's own hazard, so a term is
reported only if its association is large as well as significant.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from ..._data.cohort import Cohort
from ..._data.formula.covariates import Covariates
from ..._helpers.common import listing
from ..._helpers.types import Array

_LEVEL = 0.02
"""The significance level of all the tests together."""
_LEAST_GAP_RATIO = 1.2
_LEAST_DROPOUT_RATIO = 1.5
"""The least ratios that are reported, for a typical contrast in the term."""
_PERIODS = 5


@dataclass(frozen=True)
class _Scores:
    """Each subject's `scores`, shaped (subjects, terms), and their total `information`, shaped (terms,).

    A log ratio counts as large if it is above `least`.
    """

    scores: Array
    information: Array
    least: float

    def stand_out(self, cohort: Cohort) -> Array:
        """Return which terms have a log ratio that is both large and significant.

        The score test uses the robust variance, and score / information is the one-step estimate of the log ratio.
        """
        weights = cohort.weights[:, None]
        if cohort.clusters is None:
            variance = (weights * self.scores**2).sum(axis=0)
        else:
            variance = (pd.DataFrame(weights * self.scores).groupby(cohort.clusters).sum().to_numpy() ** 2).sum(axis=0)
        total = np.abs(cohort.weights @ self.scores)
        # Bonferroni's correction over the terms, two tails and two checks (the gaps and the end of follow-up).
        critical = -special.ndtri(_LEVEL / (4 * len(total)))
        informed = self.information > 1e-8
        return informed & (total > critical * np.sqrt(variance)) & (total > self.least * self.information)


def _centred(values: Array, groups: Array, weights: Array) -> Array:
    """Return the columns less their weighted means within each group."""
    sizes = np.maximum(np.bincount(groups, weights), 1e-300)
    return values - np.column_stack([np.bincount(groups, weights * column) / sizes for column in values.T])[groups]


def _gap_scores(cohort: Cohort, terms: Array, gaps: Array) -> _Scores:
    """Return the scores of a regression of the positive log `gaps`, among those that began in the same period.

    A long gap is more likely to hold an event, and most so for subjects at low risk. That shifts the mean log gap by
    up to about its variance, so irregular gaps need a larger ratio.
    """
    rows = np.flatnonzero(np.isfinite(gaps) & (gaps > 0))
    scores = np.zeros_like(terms)
    if not len(rows):
        return _Scores(scores, np.zeros(terms.shape[1]), np.inf)
    starts = np.where(cohort.intervals.event, cohort.intervals.left, 0)[rows]
    periods = np.searchsorted(np.append(0, np.quantile(starts, np.arange(1, _PERIODS) / _PERIODS)), starts)
    stratum_periods = cohort.strata[rows] * (_PERIODS + 1) + periods
    weights = cohort.weights[rows]
    centred = _centred(terms[rows], stratum_periods, weights)
    log_gaps = _centred(np.log(gaps[rows, None]), stratum_periods, weights).round(10)
    scores[rows] = centred * log_gaps
    variance = np.average(log_gaps[:, 0] ** 2, weights=weights)
    return _Scores(scores, weights @ centred**2, np.log(_LEAST_GAP_RATIO) + variance / 2)


def _dropout_scores(cohort: Cohort, terms: Array) -> _Scores:
    """Return the log-rank scores of the end of follow-up. An event censors it in the middle of its interval."""
    intervals = cohort.intervals
    exits = np.where(intervals.event, (intervals.left + intervals.right) / 2, intervals.left)
    scores = np.zeros_like(terms)
    information = np.zeros(terms.shape[1])
    for rows, _ in cohort.by_stratum():
        values = terms[rows]
        weights = cohort.weights[rows]
        ended = ~intervals.event[rows]
        last = np.unique(exits[rows], return_inverse=True)[1]
        # Sums of 1, x and x^2 over the risk set at each exit time, which give the mean and variance of x there.
        columns = (np.ones(len(values)), *values.T, *values.T**2)
        sums = np.column_stack([np.bincount(last, weights * column) for column in columns])[::-1].cumsum(axis=0)[::-1]
        at_risk = np.maximum(sums[:, :1], 1e-300)
        means, squares = np.split(sums[:, 1:] / at_risk, 2, axis=1)
        hazard = np.bincount(last, weights * ended)[:, None] / at_risk
        # Cox's score residual at b = 0: x - mean at the subject's own exit, less its integral against the hazard.
        expected = values * hazard.cumsum(axis=0)[last] - (means * hazard).cumsum(axis=0)[last]
        scores[rows] = ended[:, None] * (values - means[last]) - expected
        information += (at_risk * hazard * (1 - hazard) * (squares - means**2)).sum(axis=0)
    return _Scores(scores, information, np.log(_LEAST_DROPOUT_RATIO))


def dependence_of_visits(cohort: Cohort, covariates: Covariates) -> list[str]:
    """Return a warning if the gaps between visits, or the end of follow-up, clearly depend on some terms."""
    if not covariates.names:
        return []
    intervals = cohort.intervals
    terms = covariates.matrix / covariates.spread
    if not intervals.left[intervals.event].any():  # current status: everybody's one visit is known
        visit_times = _gap_scores(cohort, terms, cohort.followed_until)
        found = {"time of the visit": replace(visit_times, least=np.log(_LEAST_GAP_RATIO))}
    else:
        found = {
            "gap between visits": _gap_scores(cohort, terms, intervals.right - intervals.left),
            "length of follow-up": _dropout_scores(cohort, terms),
        }
    names = np.array(covariates.names, object)
    standing_out = {what: names[scores.stand_out(cohort)] for what, scores in found.items()}
    findings = [f"the {what} differs with {listing(chosen)}" for what, chosen in standing_out.items() if len(chosen)]
    if not findings:
        return []
    return [
        f"The visits seem to depend on the covariates: {', and '.join(findings)}. Pseudo-observations assume that they "
        "do not, and may be biased. With cause= or horizon=, pass the groups that have their own visits as strata=. "
        "ProportionalHazards and CompetingRisks do not need this assumption."
    ]
