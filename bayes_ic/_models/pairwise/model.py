"""The pairwise model: its keywords, their checks, and its result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from ..._data.cohort import Cohort
from ..._data.formula.covariates import Covariates
from ..._data.formula.design import MAX_CELLS
from ..._helpers.common import DataError
from ..._helpers.types import Data
from ..._inference.parameters.parameters import Parameters
from ..._results.description import Description, Specification
from ..._results.equation_fit import EquationFit
from ..base import Priors, cluster_notes
from ..equations import EquationModel
from .equation import PairEquations

MAX_SUBJECTS = 30_000


class PairwiseFit(EquationFit):
    """The result of `PairwiseCox`.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> fit = bic.PairwiseCox("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
    >>> isinstance(fit, bic.results.PairwiseFit)
    True
    """

    def _report(self) -> list[str]:
        """Return the printed line on the pairs of subjects and their weights."""
        report = self.report
        return [
            f"{report['ordered_pairs']:,} pairs ({report['ordered_share']:.0%}) have a certain order; the largest "
            "weight is "
            f"{report['largest_weight']:.3g}, and the follow-up parameter {report['follow_up_parameter']:.3g}."
        ]


@dataclass(frozen=True, kw_only=True, eq=False)
class PairwiseSpecification(Specification):
    name = "PairwiseCox"

    def check(self) -> None:
        if self.entry is not None:
            raise DataError(
                "The order of a pair is not logistic under late entry. Use ProportionalHazards with entry=."
            )

    def describe(self, cohort: Cohort) -> Description:
        if cohort.total > MAX_SUBJECTS:
            raise DataError(
                f"PairwiseCox compares every pair, and takes up to {MAX_SUBJECTS:,} subjects, not {cohort.total:,}. "
                "Use ProportionalHazards with baseline=Steps()."
            )
        rows = cohort.expanded("PairwiseCox")
        covariates = cohort.encoded()
        _check_pairs(cohort, covariates)
        layout = self.layout()
        layout.add_coefficients("coef", covariates.names, 1 / covariates.spread)
        equations = PairEquations(Parameters(layout, self.priors), cohort, rows, covariates)
        return Description(
            specification=self,
            cohort=cohort,
            problem=equations,
            groups=covariates.groups,
            notes=cluster_notes(cohort, len(covariates.names)),
        )


class PairwiseCox(EquationModel[PairwiseFit]):
    """Log hazard ratios from the pairs of subjects whose order is certain, without a baseline.

    The default standard errors come from a one-step jackknife. `fit(errors="sandwich")` gives the U-statistic sandwich
    of Heller (2011), whose confidence intervals cover less often in small samples. With `strata`, only pairs within a
    stratum count. The computing time grows with the square of the sample size, which is limited to 30,000 subjects.

    Parameters
    ----------
    formula, data
        As in `ProportionalHazards`, without random terms.
    priors, missing, entry, weights, strata, cluster
        As in `ProportionalHazards`, but `entry` is refused.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.datasets.breast_cosmesis()
    >>> fit = bic.PairwiseCox("interval(left, right) ~ treatment", data).fit()
    """

    _specification = PairwiseSpecification
    _result = PairwiseFit

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        priors: Priors | None = None,
        missing: str = "raise",
        entry: str | None = None,
        weights: str | None = None,
        strata: str | Sequence[str] | None = None,
        cluster: str | None = None,
    ) -> None:
        super().__init__(locals())


def _check_pairs(cohort: Cohort, covariates: Covariates) -> None:
    """Refuse data with no covariate, with too many, or with no pair of subjects whose order is certain."""
    if not covariates.names:
        raise DataError("PairwiseCox estimates only coefficients, so it needs a covariate. For a curve use npmle().")
    if cohort.total * (2 * len(covariates.names) + 2) ** 2 > MAX_CELLS:
        raise DataError(
            f"{len(covariates.names)} terms are too many for pairs of {cohort.total:,} subjects. "
            "Use ProportionalHazards."
        )
    bounds = pd.DataFrame({"left": cohort.intervals.left, "right": cohort.intervals.right}).groupby(cohort.strata)
    if not (bounds["left"].max() > bounds["right"].min()).any():
        raise DataError(
            "No pair of subjects has a certain order: there are no events, or all intervals overlap or touch. "
            "Use ProportionalHazards."
        )
