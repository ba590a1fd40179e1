"""A grid to and from its one saved file."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

from ..._helpers.common import check_choice, check_level, check_size
from ..._results.fit import Fit, saved_model, solution_of
from ..._storage import codec, saved_file
from ..._storage.saved_file import Saved, SavedGrid, SavedModel
from ..base import Model
from .grid import MOST_POINTS, Axis, Estimator, Grid


def save(grid: Grid, path: str | os.PathLike[str]) -> None:
    """Write each fit's model and estimate. A model's own grid keeps its values too, and the others their labels."""

    def saved(fit: Fit) -> Saved:
        solution = solution_of(fit)
        return Saved(**saved_model(solution.description), estimate=solution.estimate, predictive={}, added={})

    estimator = grid.estimator
    refits = isinstance(estimator.source, Model)
    content = SavedGrid(
        **saved_model(grid.description),
        method=estimator.method,
        options=estimator.options,
        level=grid.level,
        refits=refits,
        axes=[(axis.keyword, axis.level, axis.values if refits else dict.fromkeys(axis.values)) for axis in grid.axes],
        points=[(key, grid.failures.get(key) or saved(grid.fits[key])) for key in grid.keys],
    )
    saved_file.write_grid(path, content)


def restore(saved: SavedGrid, build: Callable[[SavedModel], Any], result: Callable[[Any, Saved], Fit]) -> Grid:
    """Return a saved grid. `build` makes a model from its call, and `result` joins a model to a saved estimate.

    The fits of a model's own grid share its data, as they did when they were made.
    """
    check_choice("method", saved.method, ("fit", "sample"))
    check_level(saved.level)
    check_size("The grid", range(len(saved.points)), MOST_POINTS)
    axes = [Axis(*axis) for axis in saved.axes]
    estimator = Estimator(build(saved) if saved.refits else None, axes, saved.method, saved.options)
    grid = Grid(estimator, saved.level, [key for key, _ in saved.points], {}, {})
    for key, point in saved.points:
        if not all(label in axis.values for axis, label in zip(axes, key, strict=True)):
            raise ValueError("a point is not on its axes")
        if isinstance(point, str):
            grid.failures[key] = point
            continue
        model = estimator.model(key) if saved.refits and point.choices.by_name == saved.choices.by_name else None
        if model is not None:
            keywords = model._description.specification.keywords
            if codec.encode({name: keywords[name] for name in point.keywords}) != codec.encode(point.keywords):
                model = None
        grid.fits[key] = result(model or build(point), point)
    if not grid.fits or len(set(grid.keys)) < len(grid.keys):
        raise ValueError("its points are not those of a grid")
    return grid
