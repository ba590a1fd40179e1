"""Every difference between PyMC 5 (with ArviZ 0.23 and PyTensor 2) and PyMC 6 (with ArviZ 1 and PyTensor 3)."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from types import ModuleType
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .types import Array, Dataset, Elpd, InferenceData
from .warning_filters import ignoring

Operation = TypeVar("Operation", bound=type[Any])


def with_pullback(operation: Operation) -> Operation:
    """Give a PyTensor operation's `pullback` to PyTensor 2 as well, which calls it `L_op`."""
    from pytensor.graph.op import Op

    if not hasattr(Op, "pullback"):
        operation.L_op = operation.pullback
    return operation


@functools.cache
def arviz() -> ModuleType:
    """The ArviZ module, imported on first use."""
    with ignoring(FutureWarning):  # 0.23 announces its successor on import
        import arviz

    return arviz


def _modern() -> bool:
    """Whether ArviZ is of version 1 or later."""
    return not arviz().__version__.startswith("0.")


def container(groups: Mapping[str, Dataset]) -> InferenceData:
    """ArviZ's own container for some xarray datasets."""
    if not _modern():
        return arviz().InferenceData(**groups)
    import xarray

    return xarray.DataTree.from_dict(dict(groups))


def groups(idata: InferenceData) -> dict[str, Dataset]:
    """The datasets of either generation's container."""
    if hasattr(idata, "children"):
        return {name: child.to_dataset() for name, child in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def convergence(draws: Array) -> tuple[Array, Array, Array]:
    """R-hat, bulk ESS and tail ESS of draws shaped (chain, draw, parameter). One chain is split in two."""
    import xarray

    if len(draws) == 1:
        draws = draws[0, : draws.shape[1] // 2 * 2].reshape(2, -1, draws.shape[2])
    data = xarray.Dataset({"u": (("chain", "draw", "parameter"), draws)})
    tails = {"prob": (0.05, 0.95)}
    r_hat = arviz().rhat(data)
    bulk = arviz().ess(data, method="bulk")
    tail = arviz().ess(data, method="tail", **tails)
    return r_hat["u"].to_numpy(), bulk["u"].to_numpy(), tail["u"].to_numpy()


def pareto_smooth(log_weights: Array) -> tuple[Array, float]:
    """Normalised Pareto-smoothed importance weights, and the shape k of their tail."""
    with ignoring(UserWarning), ignoring(RuntimeWarning), np.errstate(all="ignore"):
        if _modern():
            from arviz_stats.base import array_stats

            smoothed, shape = array_stats.psislw(-log_weights)  # it expects log-likelihoods
        else:
            smoothed, shape = arviz().psislw(log_weights.copy())
    weights = np.exp(smoothed - np.max(smoothed))
    return weights / weights.sum(), float(shape)


def loo_values(result: Elpd) -> tuple[Array, Array, float]:
    """The pointwise elpd, the Pareto k values and the effective number of parameters of `arviz.loo`."""
    pointwise = result.elpd_i if _modern() else result.loo_i
    effective = result.p if _modern() else result.p_loo
    return np.asarray(pointwise), np.asarray(result.pareto_k), float(effective)


def for_plot_compare(table: pd.DataFrame) -> pd.DataFrame:
    """A comparison by LOO, best first, with the further columns that `arviz.plot_compare` reads."""
    if _modern():
        return table.assign(elpd=table["elpd_loo"], elpd_diff=0 - table["difference"], dse=table["difference_se"])
    return table.assign(rank=np.arange(len(table)), dse=table["difference_se"], scale="log")


def power_sensitivity(idata: InferenceData, variable: str, component: str) -> Array:
    """How much a variable's posterior moves when the "prior" or the "likelihood" is raised to a power."""
    with ignoring(FutureWarning):  # ArviZ's own use of xarray
        if _modern():
            return np.asarray(arviz().psense(idata, var_names=[variable], group=component)[variable])
        return np.asarray(arviz().psens(idata, var_names=[variable], component=component))
