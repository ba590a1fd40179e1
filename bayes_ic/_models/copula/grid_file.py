"""A grid to and from its one saved file."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..._helpers.common import check_choice, check_level, check_size
from ..._results.fit import saved_model, solution_of
from ..._storage import saved_file
from ..._storage.saved_file import Saved, SavedGrid, SavedModel
from ..dependence.copulas import FAMILIES
from .grid import Estimator, Grid, Key, key_of
from .result import CopulaFit

_MOST_POINTS = 3000


def save(grid: Grid, path: str | os.PathLike[str]) -> None:
    """Write the grid's model and data once, and then each fit's estimate."""
    of_model = saved_model(grid.description)
    points: list[tuple[str, float, Saved | str]] = []
    for key in grid.keys:
        if key in grid.failures:
            points.append((*key, grid.failures[key]))
        else:
            solution = solution_of(grid.fits[key])
            fields = saved_model(solution.description)
            points.append((*key, Saved(**fields, estimate=solution.estimate, predictive={}, added={})))
    estimator = grid.estimator
    saved = SavedGrid(
        **of_model,
        method=estimator.method,
        options=estimator.options,
        level=grid.level,
        points=points,
    )
    saved_file.write_grid(path, saved)


def restore(saved: SavedGrid, build: Callable[[SavedModel], Any], result: Callable[[Any, Saved], CopulaFit]) -> Grid:
    """Return a saved grid. `build` makes a model from its call, and `result` joins a model to a saved estimate.

    Fits whose call differs from the grid's only in the copula share its margins, as they did when they were made.
    """
    check_choice("model", saved.model, ("InformativeCensoring",))
    check_choice("method", saved.method, ("fit", "sample"))
    check_level(saved.level)
    check_size("The grid", saved.points, _MOST_POINTS)
    model = build(saved)
    keys: list[Key] = []
    fits = {}
    failures = {}
    for family, tau, point in saved.points:
        copula = FAMILIES[family](tau)
        keys.append(key_of(copula))
        if isinstance(point, str):
            failures[keys[-1]] = point
            continue
        point = replace(point, keywords={**point.keywords, "copula": copula})
        alike = (
            point.keywords == {**saved.keywords, "copula": copula} and point.choices.by_name == saved.choices.by_name
        )
        fits[keys[-1]] = result(model._with_copula(copula) if alike else build(point), point)
    if not fits or len(set(keys)) < len(keys):
        raise ValueError("its points are not those of a grid")
    estimator = Estimator(model._with_copula, saved.method, saved.options)
    return Grid(model._description, estimator, saved.level, keys, fits, failures)
