"""Newton's method under linear inequality constraints."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import lapack, null_space
from scipy.optimize import nnls

from ..._helpers.progress import with_progress
from ..._helpers.types import Array, ArrayLike
from ..parameters.region import Region

TOLERANCE = 1e-11
"""Stop when a full step promises less than this gain: the estimate is then within 1e-5 standard errors."""
MAX_ITERATIONS = 300
_LEAST_FLOOR = 1e-8
_FIRST_FLOOR = 1e-3
_GREATEST_FLOOR = 1.0
"""The floor is the curvature that a flat direction is given. It adapts between these limits."""
LONGEST_STEP = 20
"""No parameter moves by more than this many times its size in one step."""
_ROUNDING_GAIN = 1e-7
"""A promised gain below this may be lost in rounding error."""
_MOST_EXCESS = 2.0
"""No step takes a search's `excess` above this."""

Reached = tuple[float, Any]
"""A value, and whatever its derivatives will be computed from."""
Evaluate = Callable[[Array], Reached]


@dataclass
class Optimum:
    """Where a maximisation stopped.

    `point` and `gradient` are shaped (parameters,). `information` is minus the Hessian, or is empty if that was not
    formed. `state` is what the function returned beside its `value`, from which its derivatives are computed.
    """

    point: Array
    value: float
    converged: bool
    iterations: int
    state: Any
    gradient: Array
    information: Array = field(default_factory=lambda: np.empty((0, 0)))


def inverse_root(matrix: Array, floor: float = 1e-9) -> Array:
    """Return R such that R R' is the inverse of a matrix of unit diagonal.

    If the matrix is not positive definite, its eigenvalues are replaced by their absolute values, and by `floor` where
    that is larger.
    """
    if len(matrix):
        lower, failed = lapack.dpotrf(matrix, lower=True)
        if not failed and lower.diagonal().min() > 1e-5:
            return lapack.dtrtri(lower, lower=True)[0].T
    values, vectors = np.linalg.eigh(matrix)
    return vectors / np.sqrt(np.maximum(np.abs(values), floor))


def _face(normals: Array, slack: Array, gradient: Array) -> tuple[Array, Array]:
    """Return a mask of the constraints that the gradient presses on, and an orthonormal basis of moves along them.

    At a maximum on a bound only the curvature within this face is that of a maximum. The whole Hessian may be
    indefinite, and mending it would spoil the step (Bertsekas, 1982). Constraint k is normals[k] @ move >= -slack[k].
    It is pressed on if it has no slack and a positive Lagrange multiplier, which non-negative least squares estimates.
    """
    norms = np.linalg.norm(normals, axis=1)
    pressed = (slack <= 1e-9 * norms) & (norms > 0)
    directions = normals[pressed] / norms[pressed, None]
    if len(directions):
        pushes = nnls(-directions.T, gradient, maxiter=50 * len(directions))[0] > 0
        pressed[pressed] = pushes
        if pushes.any():
            return pressed, null_space(directions[pushes], 1e-9)
    return pressed, np.eye(len(gradient))


def _constrained_step(root: Array, gradient: Array, normals: Array, slack: Array) -> tuple[Array, Array]:
    """Return the step that maximises the quadratic model, and a mask of the constraints that bind.

    The constraints are normals @ step >= -slack. `root` is a factor of the inverse information, and `gradient` has been
    multiplied by it. In those coordinates this is a least-distance problem, which non-negative least squares solves
    (Lawson and Hanson, 1974, chapter 23).
    """
    whitened = normals @ root
    shortfall = -slack - whitened @ gradient
    if (shortfall <= 0).all():
        return root @ gradient, np.zeros(len(slack), bool)
    norms = np.linalg.norm(whitened, axis=1)
    norms[norms == 0] = 1
    distance = (shortfall / norms).max()
    system = np.vstack([whitened.T, shortfall / distance]) / norms
    target = np.append(np.zeros(len(gradient)), 1.0)
    multipliers = nnls(system, target, maxiter=50 * len(slack))[0]
    residual = system @ multipliers - target
    return root @ (gradient - distance * residual[:-1] / residual[-1]), multipliers > 0


def backtrack(attempt: Callable[[float], Reached], value: float, gain: float) -> Reached | None:
    """Halve a step until it gains 1e-4 of what it promised (Armijo's condition), allowing for rounding error.

    `attempt` takes the share of the step to try. Its first good result is returned, or None if there is none.
    """
    length = 1.0
    for _ in range(50):
        reached, state = attempt(length)
        if reached >= value + 1e-4 * length * gain - 1e-14 * (1 + abs(value)):
            return reached, state
        length /= 2
    return None


def _move(evaluate: Evaluate, region: Region, theta: Array, step: Array, held: Array, length: float) -> Reached:
    """Return the value after part of a step, with the new point and its state.

    A full step puts the `held` parameters exactly on their bounds.
    """
    trial = theta + length * step
    if length == 1:
        trial[held] = -np.inf
    trial[region.bounded] = np.maximum(trial[region.bounded], region.floors(trial))
    if (trial[region.positive] <= 0).any():
        return -np.inf, None
    reached, state = evaluate(trial)
    return reached, (trial, state)


def _leave_saddle(
    evaluate: Evaluate, region: Region, theta: Array, value: float, moves: Array, hessian: Array
) -> Reached | None:
    """Return a higher point along a direction of upward curvature, or None if there is none.

    The direction is a combination of the columns of `moves`. Symmetric data can start on a saddle.
    """
    curvatures, directions = np.linalg.eigh(moves.T @ hessian @ moves)
    if len(curvatures) and curvatures[-1] > 1e-6:
        # Try steps of 1, 1/4, 1/16 and so on, both ways along the eigenvector of the largest curvature.
        for length in np.outer(4.0 ** -np.arange(6), [1, -1]).ravel():
            reached = _move(evaluate, region, theta, length * moves @ directions[:, -1], np.empty(0, int), 1)
            if reached[0] > value + 1e-9:
                return reached
    return None


def _newton_step(
    theta: Array,
    gradient: Array,
    hessian: Array,
    scale: Array,
    region: Region,
    free: Array,
    rows: list[tuple[int, int]],
    floor: float,
) -> tuple[Array, Array, Array, Array]:
    """Return the Newton step of the `free` parameters within the region, and what constrains it.

    The other values are a basis of the free parameters' allowed moves, the parameters that the gradient holds on their
    bounds, and those that the step takes to their bounds. `rows` lists the rows of an additive hazard whose constraints
    are in use, and is extended in place by any that the step would take below zero. `floor` is the least curvature that
    any direction is given.
    """
    size = len(theta)
    # `unit` scales the Hessian to a unit diagonal. A parameter without curvature takes a little from its gradient.
    curvature = np.maximum(np.abs(hessian.diagonal()), 1e-6 * np.abs(gradient) / scale + 1e-30 / scale**2)
    unit = 1 / np.sqrt(curvature[free])
    normals, bounded = region.normals(size, rows)
    pressed, face = _face(normals[:, free] * unit, normals @ theta, gradient[free] * unit)
    held = bounded[pressed]
    face = unit[:, None] * face
    root = face @ inverse_root(face.T @ -hessian[np.ix_(free, free)] @ face, floor)
    step = np.zeros(size)
    while True:
        normals, bounded = region.normals(size, rows)
        overlap = np.linalg.norm(normals[:, free] @ face, axis=1) / (1e-300 + np.abs(normals[:, free]) @ unit)
        reachable = overlap > 1e-8  # a move within the face cannot break the other constraints
        normals = normals[reachable]
        bounded = bounded[reachable]
        step[free], binds = _constrained_step(root, gradient[free] @ root, normals[:, free], normals @ theta)
        missing = [row for row in region.lowest(theta + step) if row not in rows]
        if not missing:
            return step, face, held, bounded[binds]
        rows += missing


def _within_reach(excess: Callable[[Array], float], theta: Array, step: Array, length: float) -> float:
    """Return the share of a step to try, which is at most `length`, or 0 if the search is running away.

    `excess` is above 1 at points too far out to mean anything. From such a point only a step back inwards is taken.
    From any other, the step is halved until it ends within `_MOST_EXCESS`.
    """
    ahead = excess(theta + length * step)
    if ahead <= 1:
        return length
    here = excess(theta)
    if here > 1:
        return length if ahead < here else 0.0
    while length and not ahead <= _MOST_EXCESS:
        length /= 2
        ahead = excess(theta + length * step)
    return length


def maximise(
    evaluate: Evaluate,
    differentiate: Callable[[Any], tuple[Array, Array]],
    start: Array,
    scale: Array,
    region: Region,
    fixed: ArrayLike = (),
    tolerance: float = TOLERANCE,
    iterations: int = MAX_ITERATIONS,
    excess: Callable[[Array], float] | None = None,
) -> Optimum:
    """Maximise a function within a region, from a feasible start.

    `evaluate` returns the value and a state, from which `differentiate` returns the gradient and Hessian. `scale` is a
    typical size for each parameter, and those at the `fixed` positions do not move. An `excess` is above 1 at points so
    far out that they mean nothing and are slow to evaluate. The search ends unconverged if it is there and still heads
    outwards, or after so many `iterations`.
    """
    theta = start.copy()
    free = np.delete(np.arange(len(theta)), np.asarray(fixed, int))
    value, state = evaluate(theta)
    rows = region.lowest(theta)
    converged = False
    floor = _FIRST_FLOOR
    for iteration in with_progress(iter(range(iterations + 1)), "Maximising"):
        gradient, hessian = differentiate(state)
        if iteration == iterations or not np.isfinite(value + gradient.sum() + hessian.sum()):
            break
        step, face, held, reaching_bound = _newton_step(theta, gradient, hessian, scale, region, free, rows, floor)
        gain = float(gradient @ step)
        if abs(gain) < tolerance:
            moves = np.zeros((len(theta), face.shape[1]))
            moves[free] = face
            reached = _leave_saddle(evaluate, region, theta, value, moves, hessian)
            if reached is None:
                converged = True
                break
            value, (theta, state) = reached
            continue
        length = min(1.0, LONGEST_STEP / np.abs(step / np.maximum(scale, np.abs(theta))).max())
        if excess is not None and not (length := _within_reach(excess, theta, step, length)):
            break
        if length == 1:
            held = np.append(held, reaching_bound)
        attempt = functools.partial(_move, evaluate, region, theta, step * length, held)
        reached = backtrack(attempt, value, max(gain, 0) * length)
        if reached is None or (reached[0] <= value and abs(gain) < _ROUNDING_GAIN):
            converged = abs(gain) < _ROUNDING_GAIN
            if converged or floor == _GREATEST_FLOOR:
                break
            floor = _GREATEST_FLOOR
            continue
        # Where the Hessian is singular, a step that gains far less than it promised was too long in flat directions.
        floor = float(np.clip(floor * (0.1 if reached[0] - value > 0.2 * gain else 10), _LEAST_FLOOR, _GREATEST_FLOOR))
        value, (theta, state) = reached
    return Optimum(theta, value, converged, iteration, state, gradient, -hessian)
