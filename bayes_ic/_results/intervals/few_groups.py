"""Intervals and tests that keep their level when there are few groups or clusters.

With G groups and p terms that are constant within them, the intercept included, a comparison between groups has about
G - p degrees of freedom. Maximum likelihood also understates its variance by the factor (G - p) / G. So the variance is
scaled up and referred to Student's t, which is exact for a balanced normal model. A quantity that rests on such
comparisons only in part gets that share of the correction, with Satterthwaite's degrees of freedom.
For a share s of its variance,

    inflation = 1 + s p / (G - p),        degrees of freedom = (G - p) / s^2,

and the limits are the estimate plus or minus t sqrt(inflation) standard errors.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._data.cohort import Cohort
from ..._hazards.effects import Expansion
from ..._helpers.types import Array

MOST_GROUPS = 60
"""With more groups than this, the correction would move the size of a 5% test by less than 0.01."""

_LEAST_SHARE = 0.25
"""A quantity with less of its variance between groups gets no correction."""
_LEAST_INFORMATION = 1e-3
"""A group that says nothing of its effect is given this much, so that its loading is not 0 / 0."""


@dataclass(frozen=True)
class FewGroups:
    """The correction for G `groups` and p `between_terms`.

    Gradients are taken along the columns of the covariance's factor.

    `loadings` (groups, columns) gives the part of a gradient that comes from each group's own level. It is None under
    sandwich errors, which rest on the clusters alone.
    """

    groups: int
    between_terms: float
    loadings: Array | None = None

    @classmethod
    def of_clusters(cls, cohort: Cohort) -> FewGroups:
        """The correction for sandwich errors, in which p is the intercept plus the terms constant within clusters."""
        assert cohort.clusters is not None
        clusters = cohort.clusters[cohort.episodes.subject]
        matrix = cohort.design(cohort.right).matrix
        _, firsts, codes = np.unique(clusters, return_index=True, return_inverse=True)
        constant = int((matrix == matrix[firsts[codes]]).all(axis=0).sum())
        return cls(len(firsts), min(1 + constant, len(firsts) - 1))

    @classmethod
    def of_random_intercept(cls, expansion: Expansion, spread: float) -> FewGroups:
        """The correction for a random intercept. `expansion` is along the columns of the covariance's factor.

        Let a group have the information I on its effect, and the cross-information c with a direction. That direction
        moves the group's level by c / I, and the level has the variance 1 / I + spread^2. The loading is the move in
        standard deviations, c / sqrt(I (1 + spread^2 I)). The sum of the squared loadings is p.
        """
        information = np.maximum(expansion.information, _LEAST_INFORMATION)
        loadings = expansion.cross / np.sqrt(information * (1 + spread**2 * information))[:, None]
        # A direction counts as at most one term. It would count as many where whole groups enter late, since the
        # chance of entering cancels most of what the groups' levels say.
        of_groups, sizes, directions = np.linalg.svd(loadings, full_matrices=False)
        loadings = of_groups * np.minimum(sizes, 1) @ directions
        return cls(len(loadings), float(np.clip((loadings**2).sum(), 1, len(loadings) - 1)), loadings)

    def share(self, gradients: Array) -> Array:
        """The share of each quantity's variance that is between groups, for gradients shaped (columns, ...)."""
        if self.loadings is None:
            return np.ones(gradients.shape[1:])
        between = np.tensordot(self.loadings, gradients[: self.loadings.shape[1]], 1)
        with np.errstate(all="ignore"):
            share = np.nan_to_num((between**2).sum(axis=0) / (gradients**2).sum(axis=0))
        return np.where(share < _LEAST_SHARE, 0, np.minimum(share, 1))

    def reference(self, share: Array) -> tuple[Array, Array]:
        """The factor for the variance, and the degrees of freedom, which are infinite for a share of zero."""
        residual = self.groups - self.between_terms
        with np.errstate(divide="ignore"):
            return 1 + share * self.between_terms / residual, residual / np.square(share)

    def critical_value(self, gradients: Array, level: float) -> Array:
        """How many standard errors a confidence limit lies from its estimate."""
        inflation, degrees = self.reference(self.share(gradients))
        return np.sqrt(inflation) * special.stdtrit(degrees, (1 + level) / 2)

    def p_value(self, kind: str, statistic: float, gradients: Array) -> tuple[float, float]:
        """The p-value of a chi-squared statistic by the F distribution, and its denominator's degrees of freedom.

        `gradients` has a column for each hypothesis. A likelihood ratio or a score is first turned into the Wald
        statistic that it would equal in a normal linear model of n observations: n (exp(LR / n) - 1), or
        n S / (n - S). Here n is the inflation times the degrees of freedom, which is G for a share of 1.
        """
        hypotheses = gradients.shape[1]
        inflation, degrees = map(float, self.reference(self.share(gradients).mean()))
        if np.isinf(degrees):
            return float(special.chdtrc(hypotheses, statistic)), degrees
        size = inflation * degrees
        if kind == "lr":  # the two caps only keep the statistic finite
            statistic = size * np.expm1(min(statistic / size, 500))
        elif kind == "score":
            statistic = size * statistic / max(size - statistic, 1e-3 * size)
        return float(special.fdtrc(hypotheses, degrees, statistic / (inflation * hypotheses))), degrees

    def describe(self) -> str:
        what = "clusters, confidence limits and p-values" if self.loadings is None else "groups, comparisons of groups"
        return (
            f"With {self.groups} {what} use Student's t on about {self.groups - self.between_terms:.0f} degrees of "
            "freedom, and allow for the variance being underestimated."
        )
