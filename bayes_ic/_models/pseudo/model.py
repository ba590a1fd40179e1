"""Regression on pseudo-observations: its keywords, their checks, and its times."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._data.cohort import Cohort
from ..._data.formula.covariates import Covariates
from ..._data.formula.design import lone_terms
from ..._data.responses.intervals import check_informative
from ..._helpers.common import DataError, check_choice, listing, read_times
from ..._helpers.types import Array, ArrayLike, Data
from ..._inference.optimise import gee
from ..._inference.parameters.layout import Layout
from ..._inference.parameters.parameters import Parameters
from ..._inference.priors.priors import Prior
from ..._nonparametric import emicm
from ..._results.description import Specification
from ..base import Priors, cluster_notes, noted
from ..equations import EquationModel
from .equation import Pooled, PseudoEquations, PseudoValues
from .links import Link, LinkLike, incidence_link, mean_link, read_link
from .quantities import InfluenceValues
from .result import PseudoDescription, PseudoFit
from .visits import dependence_of_visits

MAX_TIMES = 50
_PERCENTILES = (0.45, 0.5, 0.55)


@dataclass(frozen=True, kw_only=True, eq=False)
class PseudoSpecification(Specification):
    name = "PseudoObservations"
    cause: str | int | None = None
    horizon: float | None = None
    transform: str = "outside"
    link: LinkLike | None = None
    times: ArrayLike | None = None
    correlation: str = "ar1"
    curve: str | None = None
    algorithm: str = "emicm"

    def check(self) -> None:
        check_choice("transform", self.transform, ("inside", "outside"))
        check_choice("correlation", self.correlation, gee.CORRELATIONS)
        check_choice("curve", self.curve, (None, "npmle", "spline"))
        check_choice("algorithm", self.algorithm, emicm.ALGORITHMS)
        if self.entry is not None:
            raise DataError("Pseudo-observations are biased under late entry. Use ProportionalHazards with entry=.")
        if self.of_survival and self.strata is not None:
            raise DataError(
                f"Pseudo-observations of survival come from one pooled curve. Put C({self.strata}) in the formula "
                "instead of strata=."
            )

    def accepts(self) -> dict[str, Any]:
        return {"causes": True}

    @property
    def of_survival(self) -> bool:
        return self.cause is None and self.horizon is None

    def describe(self, cohort: Cohort) -> PseudoDescription:
        link = self.link
        if link is None:
            link = "ph" if self.horizon is None else "identity"
        check_informative(cohort.intervals)
        covariates = cohort.encoded(within_strata=False)
        if self.of_survival:
            target = _survival(cohort, self.transform, link, self.times, self.curve or "npmle", self.algorithm)
        else:
            target = _other_quantity(
                cohort, self.cause, self.horizon, self.transform, link, self.times, self.curve, len(covariates.names)
            )
        link_function = read_link(target.link)
        parameters = _parameters(link_function, covariates, len(target.values.times), self.priors)
        equations = PseudoEquations(
            parameters, target.values, covariates, target.link, self.transform == "inside", self.correlation
        )
        notes = [*target.notes, *_lone_term_notes(cohort, covariates)]
        notes += map(noted, dependence_of_visits(cohort, covariates))
        return PseudoDescription(
            specification=self,
            cohort=cohort,
            problem=equations,
            groups=covariates.groups,
            ratio=link_function.ratio,
            meaning=f"Coefficients are {link_function.meaning}.",
            lines=target.lines,
            notes=notes + cluster_notes(cohort, parameters.terms),
            times=target.values.times,
            values=target.values,
        )


class PseudoObservations(EquationModel[PseudoFit]):
    """Regression for survival, a cause's cumulative incidence or the restricted mean, without a baseline.

    Visits must not depend on the covariates, and a warning says if they seem to.

    Parameters
    ----------
    formula, data
        As in `ProportionalHazards`, without random terms. With `cause`, as in `CompetingRisks`.
    cause : str or int, optional
        Regress this cause's cumulative incidence, or with `horizon` the time lost to it.
    horizon : float, optional
        Regress the restricted mean time without an event, up to this time.
    transform : {"outside", "inside"}
        For survival, whether the link is applied outside or inside the jackknife. Han, Andrei and Tsui (2010) apply it
        inside, which shrinks large effects towards zero.
    link : str, callable or pair of callables, optional
        For survival: "ph" (the default), "po", "aft" (with Gompertz errors) or "identity". It may also be a function of
        survival, or a pair of that function and its inverse. With `cause`, "ph" gives Fine and Gray's subdistribution
        hazard ratios. "log" then takes the place of "aft", and gives risk ratios. With `horizon`, "identity" (the
        default) gives differences and "log" gives ratios.
    times : array_like, optional
        The times of the pseudo-observations. By default they are the 45th, 50th and 55th percentiles of the pooled
        curve, without repeats. With `cause`, they are the 20th, 40th, 60th, 80th and 95th percentiles of the times at
        which that cause's events were seen.
    correlation : {"ar1", "exchangeable", "independence"}
        The working correlation between times.
    curve : {"npmle", "spline"}, optional
        How the pooled curve is estimated. The default is the NPMLE. With `cause` or `horizon`, the default is piecewise
        constant hazards, unless all times are exact.
    algorithm : {"emicm", "em"}
        The algorithm that computes the NPMLE of survival.
    strata : str or list of str, optional
        With `cause` or `horizon`, the columns of groups that have their own visit schedules. Each group gets its own
        pooled curve. The regression adjusts for these columns only if they are in the formula too.
    priors, missing, entry, weights, cluster
        As in `ProportionalHazards`, but `entry` is refused.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.datasets.breast_cosmesis()
    >>> model = bic.PseudoObservations("interval(left, right) ~ treatment", data, times=[12, 24])
    >>> fit = model.fit()
    >>> months_gained = bic.PseudoObservations("interval(left, right) ~ treatment", data, horizon=36).fit().coef
    """

    _description: PseudoDescription
    _specification = PseudoSpecification
    _result = PseudoFit

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        cause: str | int | None = None,
        horizon: float | None = None,
        transform: str = "outside",
        link: LinkLike | None = None,
        times: ArrayLike | None = None,
        correlation: str = "ar1",
        curve: str | None = None,
        algorithm: str = "emicm",
        priors: Priors | None = None,
        missing: str = "raise",
        entry: str | None = None,
        weights: str | None = None,
        strata: str | Sequence[str] | None = None,
        cluster: str | None = None,
    ) -> None:
        super().__init__(locals())

    @property
    def times(self) -> Array:
        """The times of the pseudo-values, or the horizon."""
        return self._description.times

    @property
    def pseudo_values(self) -> pd.DataFrame:
        """The pseudo-observations.

        Returns
        -------
        DataFrame
            One row per subject and time: the `pseudo` value, and the pooled survival with and without the subject.
            With `cause` or `horizon` the pooled estimate is `cumulative_incidence`, `rmst` or `time_lost`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data = bic.datasets.breast_cosmesis()
        >>> model = bic.PseudoObservations("interval(left, right) ~ treatment", data, times=[12, 24])
        >>> len(model.pseudo_values)
        188
        """
        cohort = self._description.cohort
        labels = {"subject": cohort.labels.repeat(len(self.times)), "time": np.tile(self.times, cohort.size)}
        return pd.DataFrame(
            labels | {name: values.ravel() for name, values in self._description.values.columns().items()}
        )


@dataclass(frozen=True)
class _Target:
    """What is regressed and through which link, with the `lines` to print above the table and the `notes` below."""

    values: PseudoValues | InfluenceValues
    link: LinkLike | Link
    lines: list[str]
    notes: list[str]


def _survival(
    cohort: Cohort, transform: str, link: LinkLike, times: ArrayLike | None, curve: str, algorithm: str
) -> _Target:
    """Return the jackknife of survival."""
    read_link(link)
    if "cause" in cohort.response.columns:
        raise DataError(
            "The response has causes, so say what to regress: cause= for the cumulative incidence of one, or horizon= "
            "for the restricted mean time without any event. For survival, leave the causes out of the response."
        )
    if (cohort.weights < 1).any():
        raise DataError("The jackknife leaves out one subject, so the frequencies in weights= must be at least 1.")
    pooled = Pooled(cohort, algorithm)
    chosen, notes = _choose_times(pooled, times)
    if transform == "inside" and link != "identity":
        notes.append(
            "With the link inside the jackknife, large effects are shrunk towards zero. transform='outside' "
            "avoids that."
        )
    values = PseudoValues(pooled, chosen, curve, link if transform == "inside" else "identity")
    source = "a spline" if curve == "spline" else "the NPMLE (mass at the right end of each Turnbull interval)"
    shown = ", ".join(f"{time:g}" for time in chosen)
    line = f"Pseudo-values of {source} at times {shown}, with the link {transform} the jackknife."
    return _Target(values, link, [line], notes)


def _other_quantity(
    cohort: Cohort,
    cause: object,
    horizon: float | None,
    transform: str,
    link: LinkLike,
    times: ArrayLike | None,
    curve: str | None,
    terms: int,
) -> _Target:
    """Return the pseudo-values of a cumulative incidence, a restricted mean or a time lost."""
    if transform == "inside":
        raise DataError("transform='inside' is the paper's form for survival. With cause= or horizon=, leave it out.")
    if horizon is not None and times is not None:
        raise DataError("A restricted mean has one horizon and no other times. Leave out times= or horizon=.")
    values = InfluenceValues(cohort, cause, times, horizon, curve)
    _check_number_of_times(values.times)
    if horizon is None:
        link_function = incidence_link(link, str(values.cause))
    else:
        link_function = mean_link(link, values.times.item(), values.cause)
    return _Target(values, link_function, values.describe(), list(map(noted, values.cautions(terms))))


def _check_number_of_times(times: Array) -> None:
    if len(times) > MAX_TIMES:
        raise DataError(
            f"There are {len(times)} times and the limit is {MAX_TIMES}. Five to ten times are almost as efficient."
        )


def _lone_term_notes(cohort: Cohort, covariates: Covariates) -> list[str]:
    """Warn of coefficients that rest on one subject, and return the note."""
    lone = lone_terms(covariates.matrix, cohort.weights, covariates.names)
    if not lone:
        return []
    note = (
        f"One subject alone decides the coefficient of {listing(lone)}, as in a level of one subject. Its sandwich "
        "standard error leaves out that subject's own variance, and is far too small. Merge the level with another, "
        "or use ProportionalHazards."
    )
    return [noted(note)]


def _parameters(link: Link, covariates: Covariates, times: int, priors: Priors | None) -> Parameters:
    """Return the coefficients and an intercept for each time, with default priors on the scale of the link."""
    # The change in the link that a log hazard ratio of about 1 makes near the median.
    typical = float(np.abs(np.diff(link.forward(np.array([0.37, 0.69]))))[0])
    wide = Prior("Normal", mu=float(link.forward(np.array([0.5]))[0]), sigma=10 * typical)
    layout = Layout()
    layout.add_coefficients("coef", covariates.names, (1.0 if link.ratio else typical) / covariates.spread)
    for number in range(1, times + 1):
        layout.add_other(f"intercept_{number}", wide)
    return Parameters(layout, priors)


def _percentiles(pooled: Pooled, masses: pd.DataFrame) -> Array:
    """Return the NPMLE's percentiles if they are visit times that subjects share, and otherwise a smooth curve's.

    Leaving out the one subject whose interval ends at a jump moves the whole jump past that time. At such a
    time the pseudo-values are wild, and the standard errors about twice as large. The curve is a stiff one, since
    knots that follow the events would follow those jumps too.
    """
    left, right, mass = masses[["left", "right", "mass"]].to_numpy().T
    chosen = np.searchsorted(np.cumsum(mass), np.array(_PERCENTILES) - 1e-8)
    visited = (pooled.distinct.left[:, None] == right[chosen]) | (pooled.distinct.right[:, None] == right[chosen])
    sharing = pooled.counts @ visited
    if ((sharing > 1) | (left == right)[chosen]).all():
        return right[chosen]
    spline, point = pooled.spline(stiff=True)
    grid = np.linspace(0, pooled.distinct.last, 2000)
    cumulative_hazard = spline.hazard.blocks[0].curve.cumulative(point[None], grid[None, None])[0, 0]
    smooth = np.append(grid, np.inf)[np.searchsorted(cumulative_hazard, -np.log1p(-np.array(_PERCENTILES)))]
    # A smooth percentile is used only where the NPMLE is strictly between 0 and 1.
    return np.where((smooth >= right[0]) & (smooth < right[-1]), smooth, right[chosen])


def _choose_times(pooled: Pooled, times: ArrayLike | None) -> tuple[Array, list[str]]:
    """Return the user's times or the default ones, sorted and checked, and notes on the choice."""
    masses = pooled.npmle.masses()
    ends = masses["right"].to_numpy()
    if len(ends) < 2:
        raise DataError("All the intervals overlap, so the pooled curve is 0 or 1 at every time. Check the response.")
    # A usable time lies from the NPMLE's first jump to before its last, and within the data.
    last = min(ends[-1], pooled.npmle.times[-3])
    excluding = "but not including " if last == ends[-1] else ""
    usable = f"Pass times= from {ends[0]:g} up to {excluding}{last:g}."
    notes = []
    if times is None:
        percentiles = np.array(
            pooled.cohort.choices.recall("percentiles", lambda: _percentiles(pooled, masses).tolist())
        )
        times = np.unique(percentiles[percentiles < ends[-1]])
        if not len(times):
            raise DataError(f"The pooled curve has no usable 45th, 50th or 55th percentile. {usable}")
        if len(times) < len(_PERCENTILES):
            shown = ", ".join(f"{time:g}" for time in percentiles)
            notes.append(f"The 45th, 50th and 55th percentiles are {shown}: the distinct usable ones are kept.")
    times = np.unique(read_times("times", times))
    _check_number_of_times(times)
    survival = pooled.npmle.survival(times)
    unusable = (survival <= 0) | (survival >= 1) | (times > last)
    if unusable.any():
        raise DataError(
            f"At time {listing(times[unusable])} the pooled curve is 0, 1 or beyond the data, so the link is not "
            f"finite. {usable}"
        )
    return times, notes
