"""Scores out of sample, and the differences between models."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._helpers.common import MAX_SEED, ConvergenceWarning, DataError, check_choice, check_integer, check_level, warn
from .._helpers.parallel import run_each
from .._helpers.progress import with_progress
from .._helpers.types import Array, ArrayLike
from .._helpers.warning_filters import ignoring
from .._results.fit import Fit, solution_of
from .._results.validation.assessment import MEASURES, Assessment, Scores, checked_times, with_limits
from .._results.validation.samples import Sample, groupings, same_records
from .._results.validation.scoring import Predictions, Scoring, Target, scoring_of
from .base import Model
from .folds import held_out_weights, joined, with_weights

_MOST_FOLDS = 100
_FAILURES = (DataError, ArithmeticError, np.linalg.LinAlgError)


@dataclass(frozen=True)
class _Validated:
    """One model's `scores` on the `sample` of the folds that could be fitted. The other folds have `failed`."""

    scoring: Scoring
    sample: Sample
    scores: list[Scores]
    failed: list[int]

    @property
    def log_score(self) -> float:
        return self.scores[0].measures["log_score"].estimate


def cross_validate(
    models: Model[Any] | Mapping[Any, Model[Any]],
    *,
    times: ArrayLike,
    folds: int = 5,
    seed: int | None = None,
    n_jobs: int | None = None,
    of: object = None,
    priors: str | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """The cross-validated Brier score, AUC and log score of one or more models.

    Each subject is predicted by a fit that left that subject out.

    Parameters
    ----------
    models : model or dict of models
        One model, or a dict of models by name. They must have the same subjects and outcomes, and they get the same
        folds. Each model is rebuilt and refitted without each fold, so its knots are chosen again too.
    times, of, level
        As in `SurvivalFit.score`.
    folds : int
        The number of folds. The subjects of a cluster or a random-effect group stay in one fold.
    seed : int, optional
        The random seed that assigns the folds.
    n_jobs : int, optional
        The number of parallel processes. By default it follows `joblib.parallel_config`.
    priors : {"flat", "weak"}, optional
        As in a model's `fit`.

    Returns
    -------
    DataFrame
        `model`, and then the columns of `score`. `failed` counts the folds whose fit failed. Those folds are left out
        with a warning. Several models are sorted by log score, best first. Columns such as `auc_difference`,
        `auc_difference_lower` and `auc_difference_upper` then hold each score minus that of the first model.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.simulate.interval_censored(300, seed=1)
    >>> models = {side: bic.ProportionalHazards(f"interval(left, right) ~ {side}", data) for side in ("1", "x")}
    >>> bic.cross_validate(models, times=1, seed=1)["model"].tolist()
    ['x', '1']
    """
    check_level(level)
    check_choice("priors", priors, (None, "flat", "weak"))
    folds = check_integer("folds", folds, 2, most=_MOST_FOLDS)
    rng = np.random.default_rng(None if seed is None else check_integer("seed", seed, 0, most=MAX_SEED))
    named = _read_models(models)
    scorings = {name: scoring_of(model) for name, model in named.items()}
    samples = _samples(scorings)
    first = next(iter(scorings))
    targets = scorings[first].targets(of)
    sample = samples[first]
    times = checked_times(scorings[first], sample, targets, times)
    held_out = held_out_weights(sample.weights, sample.records.event, sample.units, folds, rng)
    tasks = [
        (
            _training_model(model, sample.weights - weights),
            _held_out(samples[name], weights[None]),
            targets,
            times,
            priors,
        )
        for name, model in named.items()
        for weights in held_out
    ]
    outcomes = list(with_progress(run_each(_fit_and_predict, tasks, n_jobs), "Cross-validation", len(tasks)))
    validated = {}
    for position, (name, scoring) in enumerate(scorings.items()):
        by_fold = outcomes[position * folds : (position + 1) * folds]
        validated[name] = _validate(name, scoring, samples[name], held_out, by_fold, targets, times)
    if not any(each.scores for each in validated.values()):
        raise DataError(f"Every fold failed. The first reason was: {outcomes[0]}")
    return _table(validated, targets, times, level)


def _read_models(models: object) -> dict[Hashable, Model[Any]]:
    named: dict[Hashable, Any] = dict(models) if isinstance(models, Mapping) else {"model": models}
    named = {name: model.model if isinstance(model, Fit) else model for name, model in named.items()}
    if not named or not all(isinstance(model, Model) for model in named.values()):
        raise DataError("cross_validate takes a model or a dict of models, as in {'small': model_a, 'full': model_b}.")
    for model in named.values():
        model._check_data()
    return named


def _samples(scorings: Mapping[Hashable, Scoring]) -> dict[Hashable, Sample]:
    """Return each model's subjects, with the units that keep the groups of all the models whole."""
    samples = {name: scoring.sample(None) for name, scoring in scorings.items()}
    (first_name, first), *others = samples.items()
    for name, sample in others:
        same_events = scorings[name].targets(None) == scorings[first_name].targets(None)
        if not (
            same_events and same_records(sample.records, first.records) and (sample.weights == first.weights).all()
        ):
            raise DataError(
                f"{first_name!r} and {name!r} have different subjects, outcomes or weights, so they cannot be "
                "compared. Give every model the same rows, in the same order and without missing values."
            )
    cohorts = [scoring.description.cohort for scoring in scorings.values()]
    units = joined([codes for cohort in cohorts for codes in groupings(cohort, cohort)])
    return {name: replace(sample, units=units) for name, sample in samples.items()}


def _held_out(sample: Sample, weights: Array) -> Sample:
    """Return the subjects of some folds, fold after fold. `weights` is shaped (folds, subjects)."""
    folds, rows = np.nonzero(weights)
    return replace(sample.take(rows), weights=weights[folds, rows], folds=folds)


def _training_model(model: Model[Any], weights: Array) -> Model[Any] | str:
    """Return the model without a fold, or the reason why it cannot be built.

    It is built here and not by a worker, since its formula may use names from the caller's namespace.
    """
    try:
        with ignoring(UserWarning):  # those about the data were given when the whole model was built
            return with_weights(model, weights)
    except _FAILURES as error:
        return str(error)


def _fit_and_predict(
    model: Model[Any] | str, held_out: Sample, targets: Sequence[Target], times: Array, priors: str | None
) -> Predictions | str:
    """Return the predictions for one fold, or the reason why there are none."""
    if isinstance(model, str):
        return model
    try:
        with ignoring(UserWarning):
            fit = model.fit(priors=priors)
            if not fit.converged:
                return " ".join(solution_of(fit).estimate.problems) or "It did not converge."
            return scoring_of(model).predict(fit, held_out, targets, times)
    except _FAILURES as error:
        return str(error)


def _validate(
    name: Hashable,
    scoring: Scoring,
    sample: Sample,
    held_out: Array,
    by_fold: Sequence[Predictions | str],
    targets: Sequence[Target],
    times: Array,
) -> _Validated:
    """Score one model's predictions of all the folds together, and warn of the folds that failed."""
    failed = [fold for fold, outcome in enumerate(by_fold) if isinstance(outcome, str)]
    if failed:
        warn(
            f"{name!r} failed in {len(failed)} of {len(by_fold)} folds, whose subjects are left out of its scores. "
            f"In fold {failed[0] + 1}: {by_fold[failed[0]]}",
            ConvergenceWarning,
        )
    sample = _held_out(sample, np.delete(held_out, failed, axis=0))
    parts = [vars(outcome).values() for outcome in by_fold if isinstance(outcome, Predictions)]
    if not parts:
        return _Validated(scoring, sample, [], failed)
    predictions = Predictions(*map(np.concatenate, zip(*parts, strict=True)))
    scores = Assessment(scoring, sample, predictions, targets, times).scores(repr(name))
    return _Validated(scoring, sample, scores, failed)


def _ranked(validated: Mapping[Hashable, _Validated]) -> list[Hashable]:
    """Return the names, best first: by log score if all are finite and of one kind, or else by Brier score."""
    scored = [each for each in validated.values() if each.scores]
    kinds = [each.scoring.log_score_kind for each in scored]
    comparable = all(kind == kinds[0] for kind in kinds) and all(np.isfinite(each.log_score) for each in scored)

    def order(name: Hashable) -> tuple[float, ...]:
        each = validated[name]
        if not each.scores:
            return (np.inf,)
        brier = float(np.mean([scores.measures["brier"].estimate for scores in each.scores]))
        return len(each.failed), -each.log_score if comparable else 0.0, brier

    return sorted(validated, key=order)


def _differences(model: _Validated, best: _Validated, row: int, level: float) -> dict[str, float]:
    """Return a row's scores minus the best model's. They are missing where the two do not measure the same thing."""
    columns: dict[str, float] = {}
    for name in MEASURES:
        limits = (np.nan, np.nan, np.nan)
        same_kind = name != "log_score" or model.scoring.log_score_kind == best.scoring.log_score_kind
        if model.failed == best.failed and same_kind:
            limits = model.scores[row].measures[name].minus(best.scores[row].measures[name]).limits(best.sample, level)
        columns |= with_limits(f"{name}_difference", limits)
    return columns


def _table(
    validated: Mapping[Hashable, _Validated], targets: Sequence[Target], times: Array, level: float
) -> pd.DataFrame:
    names = _ranked(validated)
    best = validated[names[0]]
    rows = []
    for name in names:
        model = validated[name]
        for position, (target, time) in enumerate((target, time) for target in targets for time in times):
            row: dict[str, object] = {"model": name}
            if target is not None:
                row[best.scoring.target_column] = target
            row |= model.scores[position].row(model.sample, level) if model.scores else {"time": time, "n": 0.0}
            row["failed"] = len(model.failed)
            if len(names) > 1:
                row |= _differences(model, best, position, level)
            rows.append(row)
    return pd.DataFrame(rows)
