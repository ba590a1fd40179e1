"""Finding terms that separate the subjects, so that the data put no limit on their effect."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from ..._helpers.types import Array


def separating_terms(matrix: Array, strata: Array, spared: Array, early: Array) -> Array:
    """A mask of the columns in a combination that lowers the risk of `spared` rows or raises that of `early` ones.

    The combination must leave all other rows as they are, up to a constant in each stratum.
    """
    design = np.hstack([matrix, np.eye(strata.max() + 1)[strata]])
    pinned = design[~spared & ~early]
    values, vectors = np.linalg.eigh(pinned.T @ pinned)
    free = vectors[:, values <= 1e-12 * values[-1]]
    gains = np.vstack([-design[spared], design[early]]) @ free
    if not gains.size:
        return np.zeros(matrix.shape[1], bool)
    gains = np.unique(gains.round(10), axis=0)
    best = optimize.linprog(-gains.sum(axis=0), -gains, np.zeros(len(gains)), bounds=(-1, 1))
    if not best.success or best.fun > -1e-4:
        return np.zeros(matrix.shape[1], bool)
    return np.abs(free @ best.x)[: matrix.shape[1]] > 1e-4
