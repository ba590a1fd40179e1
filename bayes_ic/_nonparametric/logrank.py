"""The generalised log-rank test, with the scores of Sun (1996)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from .._data.cohort import Cohort
from .._helpers.common import DataError
from .._helpers.formatting import p_equals
from .._helpers.types import Array, Data
from .grouping import check_independence, read_groups
from .turnbull_curve import TurnbullCurve

_INFINITE_JUMP = 1e3
"""It stands for an infinite jump of the cumulative hazard: exp(-1000) is 0, but differences of sums stay defined."""


@dataclass(frozen=True, repr=False)
class LogRank:
    """The result of `logrank`.

    Attributes
    ----------
    statistic, df, p_value : number
        The chi-squared statistic, its degrees of freedom and its p-value.
    table : DataFrame
        Each group's score. A positive score means earlier events than in the pooled sample.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> bic.logrank("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).df
    1
    """

    statistic: float
    df: int
    p_value: float
    table: pd.DataFrame

    def __repr__(self) -> str:
        result = f"chi-squared {self.statistic:.4g} on {self.df} df, {p_equals(self.p_value)}"
        table = self.table.to_string(formatters={"n": "{:,.10g}".format, "score": "{:.3f}".format})
        return f"Generalised log-rank test: {result}\n{table}"


def _scores(curve: TurnbullCurve) -> Array:
    """Each subject's observed minus expected events, averaged over its interval under the pooled curve.

    With S the pooled survival and H the sum of its discrete hazards, the score of an interval (L, R] is

        H(entry) - H(L) + (H(R) - H(L)) S(R) / (S(L) - S(R)).

    A right-censored subject lacks the last term. `expected` is H, and `totals` is -log S.
    """
    ends = curve.solution.ends
    jumps = curve.solution.jumps
    entry, low, high = (np.searchsorted(ends, codes, "right") for codes in (curve.entry, curve.low, curve.high))
    expected = np.append(0, np.cumsum(-np.expm1(-jumps)))
    totals = np.append(0, np.cumsum(np.minimum(jumps, _INFINITE_JUMP)))
    has_event = curve.high < len(curve.times) - 1
    scores = expected[entry] - expected[low]
    with np.errstate(over="ignore"):
        expected_within = (expected[high] - expected[low])[has_event]
        scores[has_event] += expected_within / np.expm1(totals[high] - totals[low])[has_event]
    return scores


def _cluster_scores(scores: Array, weights: Array, codes: Array, groups: int, clusters: Array) -> tuple[Array, Array]:
    """The clusters of one stratum, and their shares of each group's total score, of shape (clusters, groups).

    Centring the scores in the stratum shrinks a cluster's mean score, and more so the larger its share of the weight.
    That is undone, so that the sum of squares is right even when a stratum is a pair of clusters.
    """
    present, members = np.unique(clusters, return_inverse=True)
    sizes = np.bincount(members, weights)
    means = np.bincount(members, weights * scores) / sizes
    if len(present) > 1:
        # Divide each cluster's mean by sqrt(1 - its share), as the HC2 correction of a sandwich variance does.
        scores = scores + (means * (1 / np.sqrt(1 - sizes / sizes.sum()) - 1))[members]
    sums = np.bincount(members * groups + codes, weights * scores, len(present) * groups).reshape(-1, groups)
    return present, sums - np.outer(sums.sum(axis=1), np.bincount(codes, weights, groups) / weights.sum())


def logrank(
    formula: str,
    data: Data,
    *,
    entry: str | None = None,
    weights: str | None = None,
    strata: str | Sequence[str] | None = None,
    cluster: str | None = None,
    missing: str = "raise",
) -> LogRank:
    """Test whether two or more groups share one survival curve.

    This is the generalised log-rank test. Its variance is the permutation variance, within any strata. With `cluster`,
    the variance comes from the clusters' total scores instead. The groups should have similar visit schedules. If they
    do not, use `fit.test` of a regression model.

    Parameters
    ----------
    formula : str
        The response, and the columns whose combinations are the groups.
    cluster : str, optional
        The column of clusters, such as centres. With sampling weights, name the column that identifies a subject. The
        scale of the weights then has no effect on the test.
    data, entry, weights, strata, missing
        As in `ProportionalHazards`.

    Returns
    -------
    LogRank
        The statistic, its p-value and each group's score.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> round(bic.logrank("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).p_value, 3)
    0.008
    """
    cohort = Cohort(
        formula, data, user="logrank", missing=missing, entry=entry, weights=weights, strata=strata, cluster=cluster
    )
    codes, labels = read_groups(cohort)
    if len(labels) < 2:
        raise DataError("The log-rank test needs two or more groups. Name a grouping column on the right side.")
    check_independence(cohort, codes, labels)
    clusters = cohort.clusters
    unit = 1.0 if clusters is None else cohort.weights.mean()
    groups = len(labels)
    totals = np.zeros(groups)
    variance = np.zeros((groups, groups))
    by_cluster = np.zeros((0 if clusters is None else clusters.max() + 1, groups))
    for stratum in range(len(cohort.strata_levels)):
        rows = cohort.strata == stratum
        counts = cohort.weights[rows] / unit
        if clusters is None and counts.sum() <= 1:
            continue
        scores = _scores(TurnbullCurve(cohort.intervals.take(rows), counts))
        scores -= np.average(scores, weights=counts)
        totals += np.bincount(codes[rows], counts * scores, groups)
        if clusters is None:
            sizes = np.bincount(codes[rows], counts, groups)
            # The variance of the groups' totals when the scores are dealt to the groups without replacement.
            spread = counts @ scores**2 / (sizes.sum() - 1)
            variance += spread * (np.diag(sizes) - np.outer(sizes, sizes) / sizes.sum())
        else:
            present, sums = _cluster_scores(scores, counts, codes[rows], groups, clusters[rows])
            by_cluster[present] += sums
    if clusters is not None:
        if len(by_cluster) <= groups:
            raise DataError(
                f"A test of {groups} groups needs more than {groups} clusters, and {cluster!r} has {len(by_cluster)}. "
                "Name a smaller unit in cluster=, or use strata= if each cluster holds several groups."
            )
        variance = by_cluster.T @ by_cluster
    values, vectors = np.linalg.eigh(variance)
    # The statistic is U'V^-U, for the total scores U and a generalised inverse of their variance V, which is singular.
    kept = values > 1e-10 * max(values[-1], 1e-2)
    if not kept.any():
        raise DataError(
            "Nothing orders the groups' subjects: there are no events, all intervals overlap, or no stratum holds "
            "two groups. Check the response and the strata."
        )
    statistic = float(np.sum((totals @ vectors)[kept] ** 2 / values[kept]))
    columns = {"n": np.bincount(codes, cohort.weights), "score": totals * unit}
    table = pd.DataFrame(columns, pd.Index(labels, name="group"))
    return LogRank(statistic, int(kept.sum()), float(special.chdtrc(kept.sum(), statistic)), table)
