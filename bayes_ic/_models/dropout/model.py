"""Sensitivity to dropout: its keywords and their checks."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._baselines.specs import SMOOTH, Baseline, Spline, check_baseline
from ..._data.cohort import Cohort
from ..._data.responses.intervals import Intervals
from ..._data.table import Table
from ..._hazards.baseline_blocks import add_hazard, describe_baselines, samples_by_stratum
from ..._hazards.curves import Curves
from ..._hazards.parts import add_part
from ..._hazards.views import HazardView, View
from ..._helpers.common import ConvergenceWarning, DataError, warn
from ..._helpers.types import ArrayLike, Data, InferenceData, Tensor
from ..._helpers.warning_filters import ignoring
from ..._inference.estimates import Draws, Laplace
from ..._inference.parameters.parameters import Parameters
from ..._results.description import Specification, build
from ..base import Priors, cluster_notes
from ..dependence.assumptions import CopulaByLevel, Copulas, Levels, check_by_level, check_copulas
from ..dependence.copulas import Frank
from ..dependence.mixture import DependentModel, Family
from ..sensitivity.result import Sensitivity, vary
from .curves import Leavers
from .draws import DropoutOutcomes, LeavingOutcomes
from .leaving import Leaving, check_estimable, check_not_a_reason, leaving_line, leaving_notes, read_leaving
from .likelihood import Joined, Margins
from .result import DropoutDescription, DropoutFit

_TAU_IS_ASSUMED = (
    "Tau is assumed, not estimated. A positive tau means that those who leave sooner also have the event sooner. The "
    "log-likelihood changes with tau, but is no evidence about it."
)
_DELTA_IS_ASSUMED = (
    "Delta is assumed, not estimated. The intervals allow for both stages: the on-study fit and its adjustment. The "
    "log-likelihood and the checks are those of the on-study fit."
)


@dataclass(frozen=True, kw_only=True, eq=False)
class DropoutSpecification(Specification):
    name = "InformativeDropout"
    end: float | str
    dropout: str | None = None
    next_visit: str | None = None
    copula: CopulaByLevel | None = None
    delta: float | Mapping[Any, float] | None = None
    by: str | None = None
    baseline: Baseline = Spline()
    dropout_baseline: Baseline = Spline()
    dropout_formula: str | None = None

    def check(self) -> None:
        if (self.dropout is None) == (self.next_visit is None):
            raise DataError(
                "Give one of dropout=, the column of the day of leaving, and next_visit=, that of the first booked "
                "visit that a leaver missed."
            )
        if (self.copula is None) == (self.delta is None):
            raise DataError("Give one of copula=, such as Frank(0.25), and delta=, such as 2.")
        check_baseline(self.baseline, SMOOTH, self.name)
        check_baseline(self.dropout_baseline, SMOOTH, "The dropout model")
        if self.copula is not None:
            check_copulas(self.copula, self.by)
            return
        for each in check_by_level("delta", self.delta, self.by):
            if isinstance(each, bool) or not (isinstance(each, numbers.Real) and 0 < float(each) < np.inf):
                raise DataError(f"delta multiplies the hazard, so it must be a positive number, not {each!r}.")

    def accepts(self) -> dict[str, Any]:
        names = [self.end if isinstance(self.end, str) else None, self.dropout, self.next_visit, self.by]
        return {
            "responses": ("interval", "censored", "visits"),
            "other_terms": [] if self.dropout_formula is None else [self.dropout_formula],
            "other_columns": [name for name in names if name is not None],
        }

    def _curves(self, cohort: Cohort, observed: dict[str, Intervals], planned_end: float) -> Curves:
        """Return the hazard of each of the `observed` times."""
        layout = self.layout(with_parts=True)
        rights = {"event": None, "dropout": self.dropout_formula}
        baselines = {"event": self.baseline, "dropout": self.dropout_baseline}
        parts = {
            name: add_part(layout, name, cohort.encoded(rights[name]), shifted=name == "event") for name in observed
        }
        hazards = []
        views: dict[str | None, View] = {}
        for name, times in observed.items():
            samples = samples_by_stratum(cohort, times)
            hazards.append(add_hazard(layout, cohort, "ph", parts[name], f"{name}_baseline", baselines[name], samples))
            views[name] = HazardView(hazards[-1], min(times.last, planned_end))
            views[name].planned_end = planned_end
        return Curves(cohort, Parameters(layout, self.priors), hazards, {None: views["event"], **views})

    def describe(self, cohort: Cohort) -> DropoutDescription:
        leaving = read_leaving(cohort, self.end, self.dropout, self.next_visit)
        observed = {"event": cohort.intervals}
        if self.copula is not None:
            check_estimable(cohort, leaving, self.dropout)
            observed["dropout"] = leaving.times
        curves = self._curves(cohort, observed, float(leaving.end.max()))
        margins = Margins(curves, observed)
        assumed = (self._by_delta if self.copula is None else self._by_copula)(margins, leaving)
        assumed["lines"] += [leaving_line(cohort, leaving), *describe_baselines(cohort, curves.parameters.blocks)]
        assumed["notes"] += [*leaving_notes(cohort, leaving), *cluster_notes(cohort, curves.parameters.terms)]
        events = {name: float(cohort.weights @ times.event) for name, times in observed.items()}
        return DropoutDescription(
            specification=self, cohort=cohort, groups=curves.term_groups, events=events, **assumed
        )

    def _by_copula(self, margins: Margins, leaving: Leaving) -> dict[str, Any]:
        assert self.copula is not None
        levels = Levels.read(margins.curves.cohort, self.by)
        if isinstance(self.copula, Mapping):
            check_not_a_reason(margins.curves.cohort, leaving, levels)
        copulas = Copulas.of(levels, self.copula, margins.parameters.size)
        return {
            "copulas": copulas,
            "problem": margins if copulas.independent else Joined(margins.curves, margins.observed, copulas),
            "outcomes": DropoutOutcomes(margins.curves, leaving, copulas),
            "meaning": "Coefficients are log hazard ratios. For dropout, a positive one means leaving sooner.",
            "lines": [f"{copulas.in_words()}."],
            "notes": [_TAU_IS_ASSUMED],
        }

    def _by_delta(self, margins: Margins, leaving: Leaving) -> dict[str, Any]:
        cohort = margins.curves.cohort
        levels = Levels(None, [None], np.zeros(len(leaving.leavers), int))
        if self.by is not None and len(leaving.leavers):  # only leavers need a level, which may be their reason
            codes, labels = Table(cohort.subjects.frame, cohort.labels).take(leaving.leavers).groups(self.by)
            levels = Levels(self.by, labels, codes)
        deltas = np.array(levels.values("delta", self.delta), float)
        texts = [f"delta = {delta:g}" for delta in deltas]
        words = levels.in_words(texts) if isinstance(self.delta, Mapping) else texts[0]
        notes = [_DELTA_IS_ASSUMED]
        if self.next_visit is not None:
            notes.append("Delta acts from halfway between the last visit and the first that was missed.")
        if (first := leaving.end.min()) < leaving.end.max():
            notes.append(
                f"From {first:g} on, the earliest planned end, the curves take their adjustment from those whose "
                "planned end is later."
            )
        if self.dropout_formula is not None or self.dropout_baseline != Spline():
            notes.append("Delta needs no model of dropout, so dropout_formula and dropout_baseline are not used.")
        return {
            "copulas": None,
            "leavers": Leavers(margins.curves, leaving, deltas[levels.codes]),
            "problem": margins,
            "outcomes": LeavingOutcomes(margins.curves, leaving),
            "meaning": "Coefficients are the log hazard ratios that the study would have found had nobody left.",
            "lines": [f"After leaving, the hazard is delta times that on study ({words})."],
            "notes": notes,
        }


class InformativeDropout(DependentModel[DropoutFit]):
    """Proportional hazards when those who leave the study may differ in their risk from those who stay.

    The data cannot say how they differ, so assume it in one of two ways, and vary it with `sensitivity`. A `copula`
    joins the event time and the time of leaving, which has its own regression. The coefficients then have the parts
    "event" and "dropout". `delta` multiplies the hazard from leaving until the planned end, and the results are those
    that the study would have given had nobody left.

    Parameters
    ----------
    formula, data
        As in `ProportionalHazards`, without random terms.
    end : float or str
        The planned end of follow-up, or the column that holds it for each subject.
    dropout, next_visit : str
        Give one: the column of the day of leaving, or that of the first booked visit that a leaver missed. It is empty
        for those whose event was seen, and for those who were seen at their planned end.
    copula : Gumbel, Frank, Clayton or Gaussian, or a dict of them
        The dependence, at an assumed Kendall's tau. It is positive if those near their event leave sooner. Given a
        `Prior` for tau, the result mixes fits at its quantiles.
    delta : float or dict
        In place of a copula, the ratio of the hazard after leaving to that on study.
    by : str, optional
        The column whose levels are the keys of such a dict, such as the arm. Under delta it may be the reason for
        leaving, and empty for those who stayed.
    baseline, dropout_baseline : baseline
        The baseline hazards of the event and, under a copula, of leaving.
    dropout_formula : str, optional
        Under a copula, the terms of the model for leaving. By default they are those of the formula.
    priors, missing, weights, strata, cluster, offset
        As in `ProportionalHazards`.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data, formula = bic.simulate.informative_dropout(seed=1), "interval(left, right) ~ treated"
    >>> joined = bic.InformativeDropout(formula, data, end="end", dropout="dropout", copula=bic.Frank(0.25)).fit()
    >>> model = bic.InformativeDropout(formula, data, end="end", dropout="dropout", delta={0: 1, 1: 2}, by="treated")
    >>> gain = model.fit().contrast("treated", horizon=18)
    """

    _description: DropoutDescription

    _specification = DropoutSpecification
    _result = DropoutFit

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        end: float | str,
        dropout: str | None = None,
        next_visit: str | None = None,
        copula: CopulaByLevel | None = None,
        delta: float | Mapping[Any, float] | None = None,
        by: str | None = None,
        baseline: Baseline = Spline(),
        dropout_baseline: Baseline = Spline(),
        dropout_formula: str | None = None,
        priors: Priors | None = None,
        missing: str = "raise",
        weights: str | None = None,
        strata: str | Sequence[str] | None = None,
        cluster: str | None = None,
        offset: str | None = None,
    ) -> None:
        super().__init__(locals())

    def _assuming(self, **assumption: Any) -> Self:
        """Return the same model, with the same knots, under another `copula` or `delta`."""
        changes: dict[str, Any] = {"copula": None, "delta": None, **assumption}

        def rebuilt(description: DropoutDescription) -> Any:
            specification = replace(description.specification, **changes)
            with ignoring(UserWarning):  # they were given when the model was first built
                return build(specification, description.cohort, description.cohort.choices)

        model = self._of(rebuilt(self._description))
        if "_refined" in vars(self):
            model._refined = model._description if self._refined is self._description else rebuilt(self._refined)
        return model

    def _with_copula(self, copula: CopulaByLevel) -> Self:
        return self._assuming(copula=copula)

    def sensitivity(
        self,
        tau: ArrayLike | Mapping[Any, ArrayLike] | None = None,
        copulas: Family | Sequence[Family] | None = None,
        *,
        delta: ArrayLike | Mapping[Any, ArrayLike] | None = None,
        method: str = "fit",
        level: float = 0.95,
        n_jobs: int | None = None,
        **options: object,
    ) -> Sensitivity:
        """Refit over a grid of Kendall's tau or of delta, in place of what the model assumes.

        Parameters
        ----------
        tau, delta : array_like or dict
            Give one: the values for everybody, or those for each level of `by`. A dict gives every combination, in
            columns such as `delta[0]` and `delta[1]`.
        copulas : list, optional
            With `tau`, the copula families. By default it is the model's family, or Frank's if it has none.
        method, level, n_jobs, **options
            As in `InformativeCensoring.sensitivity`.

        Returns
        -------
        Sensitivity
            The fits, with their tables, maps and tipping points.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data, formula = bic.simulate.informative_dropout(seed=1), "interval(left, right) ~ treated"
        >>> model = bic.InformativeDropout(formula, data, end="end", dropout="dropout", delta=1, by="treated")
        >>> changes = model.sensitivity(delta={0: [1], 1: [1, 2, 4]}).tipping_point()
        """
        if (tau is None) == (delta is None) or (tau is None and copulas is not None):
            raise DataError("Give one of tau=, with any copulas=, and delta=, as in delta=[1, 2, 4].")
        description = self._description
        argument, values = ("delta", delta) if tau is None else ("tau", tau)
        check_by_level(argument, values, description.specification.keywords["by"])
        if tau is not None:
            model = self._with_copula(Frank(0)) if description.copulas is None else self
            return model._over_tau(tau, copulas, method, level, n_jobs, options)
        model = self if description.copulas is None else self._assuming(delta=1)
        return vary(model, {"delta": delta}, method, level, n_jobs, options)

    def _finish(self, estimate: Laplace | Draws) -> DropoutFit:
        fit = super()._finish(estimate)
        for problem in fit._solution.estimate.problems[len(estimate.problems) :]:  # those of the refit under delta
            warn(problem, ConvergenceWarning)
        return fit

    @functools.wraps(DependentModel.build, assigned=["__doc__"])
    def build(self, **parts: Any) -> Tensor:
        if self._description.leavers is not None:
            raise DataError(
                "Delta is not in the likelihood, so a PyMC model would ignore it. Use sample(), or a copula."
            )
        return super().build(**parts)

    @functools.wraps(DependentModel.from_idata, assigned=["__doc__"])
    def from_idata(self, idata: InferenceData, *, name: str | None = None) -> DropoutFit:
        if "on_study_coef" in getattr(idata, "posterior", ()):
            raise DataError("These draws have been adjusted by delta already. Pass draws of pymc_model.")
        return super().from_idata(idata, name=name)
