"""The columns of a table of coefficients, or of weighted sums of them."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from ..._helpers.types import Array
from ..._inference.estimates import Laplace
from ..description import Description
from ..solution import Solution


def columns(solution: Solution[Description], matrix: Array, level: float, value: float) -> dict[str, Array]:
    """Return the estimate, standard error and interval of each row's weighted sum of the coefficients.

    `matrix` is shaped (sums, coefficients). Any ratio follows. After `fit()` the last column is the p-value of a Wald
    test against `value`, and after `sample()` the probability that the sum is positive.
    """
    with np.errstate(all="ignore"):
        centre = matrix @ solution.centre
        se = np.sqrt([_variance(weights, solution.covariance) for weights in matrix])
        if isinstance(solution.estimate, Laplace):
            inflated_se, degrees = _t_reference(solution, matrix, se)
            lower, upper = centre + special.stdtrit(degrees, (1 + level) / 2) * np.array([-inflated_se, inflated_se])
            evidence = {"p": 2 * special.stdtr(degrees, -np.abs((centre - value) / inflated_se))}
        else:
            draws = solution.coefficient_draws @ matrix.T
            lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
            evidence = {"prob_positive": share_of_draws(draws > 0)}
        table = {"estimate": centre, "se": se, "lower": lower, "upper": upper}
        if solution.description.ratio is not None:
            table |= {
                solution.description.ratio: np.exp(centre),
                "ratio_lower": np.exp(lower),
                "ratio_upper": np.exp(upper),
            }
    return table | evidence


def share_of_draws(holds: Array) -> Array:
    """Return the posterior probability of each column's condition, from a mask shaped (draws, conditions).

    A finite number of draws cannot show that it is 0 or 1, so half a draw is added on each side.
    """
    return (holds.sum(axis=0) + 0.5) / (len(holds) + 1)


def _variance(weights: Array, covariance: Array) -> Array:
    """Return the variance of a weighted sum. It skips coefficients without weight, whose variance may be missing."""
    used = weights != 0
    return weights[used] @ covariance[np.ix_(used, used)] @ weights[used]


def _t_reference(solution: Solution[Description], matrix: Array, se: Array) -> tuple[Array, Array]:
    """Return the scale and degrees of freedom of each sum's t distribution, which is normal unless groups are few."""
    few_groups = solution.few_groups
    if few_groups is None:
        return se, np.full(len(se), np.inf)
    inflation, degrees = few_groups.reference(few_groups.share(solution.gradients(matrix)))
    return se * np.sqrt(inflation), degrees


def within_priors(table: pd.DataFrame, solution: Solution[Description]) -> pd.DataFrame:
    """Return the table of coefficients, changed so that each confidence limit is within its prior's support."""
    for row, prior in solution.parameters.general.items():
        support = np.array([prior._law().low, prior._law().high])
        limits = table.columns.get_indexer(["lower", "upper"])
        table.iloc[row, limits] = np.clip(table.iloc[row, limits].to_numpy(), *support)
        if "ratio_lower" in table:
            ratio_limits = table.columns.get_indexer(["ratio_lower", "ratio_upper"])
            table.iloc[row, ratio_limits] = np.exp(table.iloc[row, limits].to_numpy(float))
    return table
