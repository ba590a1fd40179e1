"""Dividing a model's subjects into folds, and rebuilding the model without one of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._data.cohort import Cohort
from .._data.formula.parsing import split_sides
from .._helpers.common import DataError
from .._helpers.types import Array
from .._results.validation.samples import source_frame
from .._results.validation.scoring import scoring_of

_WEIGHT = "weight outside the fold"
_POSITIVE = "positive outside the fold"


def joined(groupings: Sequence[Array]) -> Array | None:
    """Return a code for each subject, such that subjects who share any cluster or group share a code."""
    if not groupings:
        return None
    subjects = np.arange(len(groupings[0]))
    members = sparse.hstack([sparse.csr_array((np.ones(len(subjects)), (subjects, codes))) for codes in groupings])
    graph = sparse.bmat([[None, members], [members.T, None]])
    return np.unique(csgraph.connected_components(graph, directed=False)[1][subjects], return_inverse=True)[1]


def held_out_weights(weights: Array, event: Array, units: Array | None, folds: int, rng: np.random.Generator) -> Array:
    """Return the weight of each row in each fold, shaped (folds, subjects).

    Subjects are dealt out in random order, those with an event first, so the folds have about equally many events. The
    subjects that one row counts are dealt singly, unless they belong to a unit.
    """
    counts = np.ones(len(weights), int) if (weights % 1).any() else weights.astype(int)
    if units is not None:
        event = np.bincount(units, event) > 0
        counts = np.ones(len(event), int)
    if counts.sum() < folds:
        kind = "subjects" if units is None else "sets of subjects that share no cluster or group"
        raise DataError(f"folds={folds} is more than the number of {kind}, {counts.sum():,}. Ask for fewer folds.")
    order = np.lexsort((rng.random(len(counts)), ~event))
    dealt = np.empty(len(counts), int)
    dealt[order] = np.cumsum(counts[order])
    turns = np.arange(folds)[:, None]
    shares = (dealt + turns) // folds - (dealt - counts + turns) // folds
    return shares * (weights / counts) if units is None else shares[:, units] * weights


def _subject_of_rows(cohort: Cohort) -> Array:
    """Return the subject of each row of the data as given, or -1 for a row that the model left out."""
    if cohort.response.by_visit:
        return cohort.labels.get_indexer(cohort.source.frame[cohort.response.columns["id"]])
    subjects = np.full(len(cohort.source), -1)
    subjects[cohort.positions] = np.arange(cohort.size)
    return subjects


def with_weights(model: Any, weights: Array) -> Any:
    """Return the model anew, with these weights for its subjects. It chooses its own knots from those that are left."""
    scoring = scoring_of(model)
    cohort = scoring.description.cohort
    formula = scoring.description.formula
    frame = source_frame(cohort)
    names = cohort.response.columns
    if "total" in names:  # each row of counts became a row of positives and a row of negatives
        frame = frame.iloc[cohort.positions].assign(**{_POSITIVE: cohort.intervals.event})
        options = "".join(f", {role}=`{names[role]}`" for role in ("origin", "cause") if role in names)
        formula = f"current_status(`{names['time']}`, `{_POSITIVE}`{options}) ~ {split_sides(formula)[1]}"
        by_row = weights
    else:
        by_row = np.append(weights, 0)[_subject_of_rows(cohort)]
    frame = frame.assign(**{_WEIGHT: by_row})[by_row > 0]
    return model._rebuilt(frame, formula=formula, weights=_WEIGHT, **scoring.held_in_folds)
