"""Scoring the predictions of a regression."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._baselines.specs import Spline
from ..._data.responses.intervals import Intervals
from ..._hazards.outcomes import Outcomes
from ..._hazards.profiles import Profiles
from ..._helpers.common import DataError
from ..._helpers.types import Array, Data
from ..._inference.autodiff.log_likelihood import Terms
from ..._inference.priors.priors import Prior
from ..._results.description import build
from ..._results.validation.samples import Sample
from ..._results.validation.scoring import REFERENCE_COLUMNS, BySubject, Scoring, Target, with_subjects
from .components import Censoring
from .specification import PHSpecification


def flexible_hazards(frame: pd.DataFrame, side: str, prior: Prior) -> Scoring:
    """Return the default reference for one event: proportional hazards with a spline baseline for each group."""
    priors = None if side == "1" else prior
    specification = PHSpecification(
        formula=f"interval(left, right) ~ {side}", baseline=Spline(), priors=priors, **REFERENCE_COLUMNS
    )
    return RegressionScoring(build(specification, frame))


class RegressionScoring(Scoring):
    """The records are intervals, and the model's event distribution gives their probabilities."""

    @property
    def log_score_kind(self) -> object:
        """At an exact time a step function gives a probability, and a smooth baseline a density."""
        return "steps" if self.curves.main_hazard.steps and self.description.cohort.intervals.exact.any() else None

    def sample(self, data: Data | None) -> Sample:
        sample = super().sample(data)
        if (cutoff := self.curves.view(None).event_by) is not None:
            raise DataError(
                f"This fit's curves are conditional on an event by the longest cutoff, {cutoff:g}, so it predicts no "
                "risk. Use a parametric baseline."
            )
        return sample

    def terms(self, records: Intervals, profiles: Profiles) -> Terms:
        return Censoring(records).terms(self.description.regression.distribution(profiles), np.arange(len(profiles)))

    def log_likelihood(self, records: Intervals, profiles: Profiles) -> BySubject:
        """The log-likelihood of each record, which is minus infinity where the fitted curve makes it impossible.

        The model's own likelihood omits two checks that the fitted data always pass, but that new data may fail. Nobody
        can survive an infinite step. Under cure, nobody can have the event after the susceptible have all failed.
        """
        if_possible = super().log_likelihood(records, profiles)
        view = self.curves.view(None)
        if not view.steps and not self.description.regression.wrappers:
            return if_possible
        outcomes = Outcomes(with_subjects(self.curves, records, profiles))

        def log_likelihood(theta: Array) -> Array:
            before, after = outcomes.exposure(theta[None], np.arange(len(profiles)))
            impossible = np.isinf(before[0]) | (after[0] <= before[0])
            if not view.steps:
                rates = view.rate(theta[None], profiles, 0.0, records.left[:, None])[0, :, 0]
                impossible = np.where(records.exact, rates <= 0, impossible)
            return np.where(impossible, -np.inf, if_possible(theta))

        return log_likelihood

    def unknown_status(self, records: Intervals, profiles: Profiles, target: Target, time: float) -> BySubject:
        """For records whose interval holds `time`, the probability that the event had come by then."""
        if self.description.regression.wrappers or self.curves.main_hazard.steps:
            return super().unknown_status(records, profiles, target, time)
        # The same ratio in half the time: what came before the left bound cancels.
        in_time = Intervals(records.left, np.full(len(profiles), time), records.left)
        log_probability = self.log_ratio(in_time, replace(records, entry=records.left), profiles)
        return lambda theta: np.exp(log_probability(theta))

    def reference(self, records: Intervals, frame: pd.DataFrame, sides: list[str], prior: Prior) -> Scoring:
        return flexible_hazards(frame, sides[0], prior)
