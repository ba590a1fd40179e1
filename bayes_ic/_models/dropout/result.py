"""The description and the result of the dropout model."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._hazards.curves import Curves
from ..._helpers.common import DataError, warn
from ..._helpers.types import ArrayLike, Data, Dataset
from ..._results import inference_data
from ..._results.diagnose import diagnosis
from ..._results.effects import hypotheses
from ..._results.predict.predictor import Predictor
from ..._results.solution import Solution
from ..dependence.mixture import DependentDescription, DependentFit
from .curves import AdjustedView, Correction, DeltaOutcomes, Leavers
from .delta import AdjustedSolution


@dataclass(frozen=True, kw_only=True)
class DropoutDescription(DependentDescription):
    """The description of an `InformativeDropout` model. Under delta it has `leavers`, and no copulas."""

    leavers: Leavers | None = None
    adjusted: Curves | None = None
    """What a result predicts from under delta. Its `outcomes` keep the on-study curves, with which the data agree."""

    @property
    def curves(self) -> Curves:
        return self.adjusted or self.outcomes.curves


def _adjusted(on_study: Solution[DropoutDescription], leavers: Leavers) -> Any:
    curves = leavers.curves
    correction = Correction(leavers, on_study.theta, on_study.description.specification.keywords["by"])
    view = AdjustedView(correction)
    views = {None: view, "event": view, "on_study": curves.view(None)}
    adjusted = Curves(curves.cohort, curves.parameters, [curves.main_hazard], views)
    return AdjustedSolution(on_study, replace(on_study.description, adjusted=adjusted), correction)


class DropoutFit(DependentFit):
    """The result of `InformativeDropout`.

    Under a copula, predictions are for the event, or with `of="dropout"` for the time of leaving.

    Under delta, the coefficients, `parameters()` and the predictions are adjusted, and `of="on_study"` gives the
    predictions that are not. The log-likelihood and the checks are those of the on-study model, since the data say
    nothing about delta. In `idata`, that model has `on_study_coef` and `baseline`.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data, formula = bic.simulate.informative_dropout(seed=1), "interval(left, right) ~ treated"
    >>> fit = bic.InformativeDropout(formula, data, end="end", dropout="dropout", delta=2).fit()
    >>> adjusted, on_study = fit.survival(times=18), fit.survival(times=18, of="on_study")
    """

    _solution: Solution[DropoutDescription]

    def __init__(self, model: Any, solution: Solution[DropoutDescription]) -> None:
        self._on_study = solution
        leavers = solution.description.leavers
        super().__init__(model, solution if leavers is None else _adjusted(solution, leavers))

    @property
    def _under_delta(self) -> bool:
        return self._solution is not self._on_study

    @property
    def _checked(self) -> Solution[DropoutDescription]:
        return self._on_study

    def _predictor(
        self, newdata: Data | None, of: str | None, start: ArrayLike | None, level: float, state: int | None = None
    ) -> Predictor:
        predictor = super()._predictor(newdata, of, start, level, state)
        if isinstance(view := predictor.view, AdjustedView) and newdata is not None:
            values = view.unbounded(self._solution.theta[None], predictor.profiles, view.grid)
            if (np.abs(values - 0.5) > 0.505).any():
                warn(
                    "The adjustment for dropout is a regression, which takes some row's survival outside 0 to 1, "
                    "where it is cut off. Its curve and limits are unreliable. Use contrast(), or less unusual values."
                )
        return predictor

    def _groups(self, most: int) -> dict[str, Dataset]:
        groups = super()._groups(most)
        solution = self._solution
        if not isinstance(solution, AdjustedSolution):
            return groups
        with np.errstate(all="ignore"):
            variables = {"parameters": ("parameter", np.hstack(solution.parameters.reported(solution.refits)))}
        if solution.parameters.terms:
            variables["coef"] = "term", solution.coefficient_draws
            variables["on_study_coef"] = "term", self._on_study.coefficient_draws
        adjusted = inference_data.dataset(solution.description, variables, solution.chains)
        return groups | {"posterior": groups["posterior"].assign(adjusted)}

    @functools.wraps(DependentFit.diagnose, assigned=["__doc__"])
    def diagnose(self) -> diagnosis.Diagnosis:
        if not self._under_delta:
            return super().diagnose()
        on_study = Solution(self._on_study.description, self._solution.estimate)  # with any problems of the refit
        return diagnosis.diagnose(on_study, self._misfit)

    @functools.wraps(DependentFit.test, assigned=["__doc__"])
    def test(self, terms: hypotheses.Hypothesis, kind: str = "wald") -> hypotheses.Test:
        if self._under_delta and kind in ("lr", "score"):
            raise DataError("Coefficients that delta has adjusted have no likelihood. Use kind='wald'.")
        return super().test(terms, kind)

    @functools.wraps(DependentFit.impute, assigned=["__doc__"])
    def impute(self, m: int = 20, *, seed: int | None = None) -> pd.DataFrame:
        description = self._on_study.description
        if description.leavers is None:
            return super().impute(m, seed=seed)
        under_delta = replace(description, outcomes=DeltaOutcomes(description.leavers))
        return DependentFit(self.model, Solution(under_delta, self._on_study.estimate)).impute(m, seed=seed)
