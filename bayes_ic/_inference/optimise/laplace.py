"""From a maximum to standard errors, and to an account of anything wrong with it."""

from __future__ import annotations

import functools
import itertools

import numpy as np

from ..._helpers.common import listing
from ..._helpers.progress import with_progress
from ..._helpers.types import Array
from ..estimates import Laplace
from .curvature import FLAT, Curvature, covariance_factor
from .newton import Optimum
from .objective import Objective

REMEDY = ' fit(priors="weak") or sample() gives a finite estimate.'


def unbounded(labels: Array, remedy: str = REMEDY) -> str:
    """Return the warning that the coefficients with these labels have no finite estimate."""
    return (
        f"The likelihood does not determine a finite coefficient for {listing(labels)}. A group with "
        f"no events, or whose events all come before the others', does this.{remedy}"
    )


def approximate(objective: Objective, optimum: Optimum, errors: str, clusters: Array | None) -> Laplace:
    """Return the normal approximation at a maximum, with any warnings about it.

    `errors` names the kind of standard error: "information", "profile" or "sandwich".
    """
    curvature = objective.curvature(optimum)
    information = curvature.information
    profile_converged = True
    root, least = covariance_factor(information)
    problems, converged = _problems(objective, optimum, curvature, root, least)
    if errors == "profile" and converged and len(root):
        information, profile_converged = _profile_information(objective, optimum, root)
        root, least_profile = covariance_factor(information)
        if not profile_converged or least_profile <= FLAT:
            problems.append("The profile likelihood is not curved like a maximum, so its errors are unreliable.")

    def factor(nuisance: bool = True) -> Array:
        """Return a factor of the covariance, with or without the columns for the baseline's uncertainty."""
        columns = curvature.directions @ root
        if nuisance:
            columns = np.hstack([columns, curvature.nuisance()])
        if errors == "sandwich" and columns.size and np.isfinite(columns).all():
            # With F F' the inverse information and B the score's variance, the sandwich is F (F'BF) F'.
            values, vectors = np.linalg.eigh(objective.score_variance(optimum, columns, clusters))
            columns = columns @ (vectors * np.sqrt(np.maximum(values, 0)))
        return columns

    coefficient_factor = factor(nuisance=False)[objective.parameters.coefficients.positions]
    covariance = coefficient_factor @ coefficient_factor.T
    # With a step function the whole factor is costly, so it is left until it is asked for.
    make_factor = factor if objective.parameters.steps else functools.partial(np.asarray, factor())
    return Laplace(
        optimum.point,
        covariance,
        make_factor,
        errors,
        optimum.iterations,
        least_eigenvalue=min(least, curvature.least),
        loglik=float(optimum.value - objective.log_prior(optimum.point)),
        converged=converged,
        weak=objective.weak,
        problems=problems,
        weights_at_zero=curvature.held,
    )


def _flattens(objective: Objective, optimum: Optimum, root: Array, term: int) -> bool:
    """Return whether a huge standard error comes from a likelihood that levels off, and not from collinear terms.

    The information is alike in both cases: all of a category's terms run off together if its reference level has no
    estimate. But a tenth of a standard error costs a real maximum 0.005, and takes a plateau over its edge.
    """
    step = np.zeros(len(optimum.point))
    step[: len(root)] = 0.1 * root @ root[term] / np.linalg.norm(root[term])
    # A fall of 5 is a thousand times what a quadratic log-likelihood would lose.
    return any(objective.evaluate(optimum.point + sign * step)[0] < optimum.value - 5 for sign in (1, -1))


def _unbounded_parameters(objective: Objective, optimum: Optimum, root: Array, least: float, at_maximum: bool) -> Array:
    """Return a mask of the coefficients and spreads whose maximum likelihood estimate is infinite.

    Along a direction in which the likelihood only flattens out, Newton's method stops where there is almost no
    curvature left, or runs out of iterations far from zero. Sizes and standard errors are in units of an ordinary size
    for each parameter. The thresholds are rules of thumb. `root` is a factor of the covariance, and `least` the least
    eigenvalue of the information scaled to a unit diagonal.
    """
    leading = objective.parameters.leading_block
    scale = leading.of(objective.parameters.scale)
    size = np.abs(leading.of(optimum.point)) / scale
    standard_error = np.linalg.norm(root, axis=1) / scale
    # A nearly singular information inflates every standard error, by up to 1 / sqrt(least), so the bar rises with it.
    infinite = standard_error > 100 * (1 + 1 / np.sqrt(max(least, FLAT)))
    if least <= FLAT:
        infinite |= standard_error > 1e3
    far = size > 8
    if not at_maximum:
        return infinite | far
    infinite |= far & (standard_error > (4 * size if least > 1e-4 else 1e4))
    vague = standard_error > 100
    if not infinite.any() and vague.any() and _flattens(objective, optimum, root, standard_error.argmax()):
        return vague
    return infinite


def _at_kink(objective: Objective, optimum: Optimum) -> bool:
    """Return whether two different rows of covariates tie for the lowest additive hazard.

    The baseline's weights are bounded below by -min(x'b), which has no derivative at such a tie. Under a prior on the
    baseline that bound is smoothed, and the objective's region has no constraints.
    """
    for lift in objective.region.lifts:
        effects = np.sort(lift.effects(optimum.point))
        if len(effects) > 1 and effects[1] - effects[0] < 1e-9 * np.ptp(effects):
            return True
    return False


def _remedy(objective: Objective) -> str:
    """Return the advice that ends a warning, which depends on the priors that are in use already."""
    if objective.penalty:
        return " Use sample()."
    return "" if objective.weak else REMEDY


def _problems(
    objective: Objective, optimum: Optimum, curvature: Curvature, root: Array, least: float
) -> tuple[list[str], bool]:
    """Return the warnings about a maximum, and whether it counts as converged.

    `root` is a factor of the covariance of the coefficients and spreads, and `least` is the least eigenvalue of their
    scaled information.
    """
    parameters = objective.parameters
    labels = np.array(parameters.labels + parameters.leading_names, object)
    remedy = _remedy(objective)
    cornered = () if parameters.steps else objective.region.cornered(optimum.point, objective.scale)
    # At a kink the likelihood falls on both sides, whatever its curvature on one of them.
    at_maximum = optimum.converged and min(1 if len(cornered) else least, curvature.least) > -1e-6
    infinite = _unbounded_parameters(objective, optimum, root, least, at_maximum)
    if infinite.any():
        return [unbounded(labels[infinite], remedy)], False
    if not at_maximum and optimum.converged and _at_kink(objective, optimum):
        return [
            "The maximum is at a kink, where subjects with different covariates both have a hazard of zero, so its "
            f"errors mean nothing. Use proportional hazards, or a simpler baseline.{remedy}"
        ], False
    if not at_maximum and optimum.converged and objective.smoothed:  # its curvature leaves out a rounded corner
        return [
            "The posterior is far from normal at its mode, as where a hazard is held at zero, so these errors mean "
            "nothing. Use sample(), or a simpler baseline."
        ], False
    if not at_maximum:
        return [
            f"Newton's method stopped after {optimum.iterations} iterations without reaching a maximum, so these "
            f"are not estimates. The data may be too few for this baseline: try a simpler one.{remedy}"
        ], False
    if parameters.steps:
        return [], True
    if len(cornered):
        return [
            f"The hazard is zero for everybody at some time, which holds the additive effect of "
            f"{listing(labels[cornered])} at zero whatever happens at other times. Its estimate and error reflect that "
            "bound, not the data. Use proportional hazards or a simpler baseline, or count time from a later origin."
        ], True
    relative_errors = np.linalg.norm(curvature.nuisance(), axis=1) / np.maximum(objective.scale, np.abs(optimum.point))
    if curvature.least <= FLAT or (relative_errors > 1e3).any():
        # Undetermined weights still count as converged. A family's undetermined shape, which must be positive, does
        # not.
        finite = not len(parameters.region.positive)
        return [
            "The data do not determine the whole baseline: it has more parameters than the visit times can tell "
            f"apart, or a part that nobody survived. Curves there are arbitrary. Use a simpler baseline.{remedy}"
        ], finite
    return [], True


def _profile_information(objective: Objective, optimum: Optimum, root: Array) -> tuple[Array, bool]:
    """Return the information of the profile likelihood, and whether every maximisation for it converged.

    It comes from second differences that are one standard error wide (Murphy and van der Vaart, 2000).
    """
    leading = len(root)
    profile_converged = True
    region = objective.region

    def second_difference(direction: Array) -> float:
        nonlocal profile_converged
        total = 2 * optimum.value
        for sign in (1, -1):
            start = optimum.point.copy()
            start[:leading] += sign * direction
            if region.lifts:
                start[region.bounded] += np.maximum(region.floors(start) - region.floors(optimum.point), 0)
            profiled = objective.maximise(start, np.arange(leading))
            profile_converged &= profiled.converged
            total -= profiled.value
        return total

    # Along the columns of `root`, a second difference is d' I d. With d = (d_j + d_k) / sqrt(2) it gives I_jk too.
    whitened = np.diag([second_difference(column) for column in with_progress(root.T, "Profiling")])
    for j, k in with_progress(list(itertools.combinations(range(leading), 2)), "Profiling pairs"):
        both = second_difference((root[:, j] + root[:, k]) / np.sqrt(2))
        whitened[j, k] = whitened[k, j] = both - (whitened[j, j] + whitened[k, k]) / 2
    inverse = np.linalg.inv(root)
    return inverse.T @ whitened @ inverse, profile_converged
