"""Scoring the predictions of a regression on pseudo-observations, at its own times."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._data.responses.intervals import Intervals
from ..._helpers.common import DataError
from ..._helpers.types import Array, Data
from ..._inference.priors.priors import Prior
from ..._results.validation.samples import Sample
from ..._results.validation.scoring import Predictions, Scoring, Target
from ..regression.scoring import flexible_hazards


class PseudoScoring(Scoring):
    """Scores a regression on pseudo-observations. It has no likelihood, and so no log score."""

    @property
    def held_in_folds(self) -> Mapping[str, object]:
        """The keywords for a fold's model. They fix the times, so that every fold predicts at the same ones."""
        return {"times": self.description.times.tolist()}

    def sample(self, data: Data | None) -> Sample:
        if "cause" in self.description.cohort.response.columns or self.description.specification.horizon is not None:
            raise DataError(
                "Pseudo-observations are scored as a regression of survival, without cause= or horizon=. For a cause's "
                "incidence, score CompetingRisks."
            )
        return super().sample(data)

    def warn_of_early_entry(self, sample: Sample) -> None:
        """Do nothing: this model has no baseline, so nobody can enter before it begins."""

    def predict(self, fit: Any, sample: Sample, targets: Sequence[Target], times: Array) -> Predictions:
        survival = fit.survival(sample.frame, times)["estimate"].to_numpy().reshape(len(sample), len(times))
        with np.errstate(divide="ignore"):
            log_survival = np.log(np.clip(survival, 0, 1))
            predictors = np.log(-log_survival + 0.0)
        return Predictions(log_survival[:, None], predictors[..., None], np.full(len(sample), np.nan))

    def reference(self, records: Intervals, frame: pd.DataFrame, sides: list[str], prior: Prior) -> Scoring:
        return flexible_hazards(frame, sides[0], prior)
