"""NUTS by nutpie, on the posterior whitened by its Laplace approximation.

A posterior is evaluated from a tape. If it needs a prior whose formula no tape has, the PyMC model is compiled. Either
reaches nutpie as a plain function: `nutpie.compile_pymc_model` would spend ten times as long, in every process, on its
own way of passing arrays.
"""

from __future__ import annotations

import contextlib
import functools
import sys
import threading
import timeit
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NotRequired, TypedDict

import numpy as np

from ..._helpers import compat
from ..._helpers.common import DataError, listing, warn
from ..._helpers.compiling import is_ready
from ..._helpers.maths import NUMPY
from ..._helpers.types import Array, Tensor
from ..estimates import Draws
from ..optimise.curvature import covariance_factor
from ..precision import double_precision
from ..problem import Problem
from ..tape import interpreter
from .posterior import Density, TapedPosterior, has_recordable_priors
from .root_scale import RootScale

if TYPE_CHECKING:
    import pymc as pm

MAX_R_HAT = 1.01
LEAST_ESS = 400
"""Both limits are those of Vehtari et al. (2021)."""
STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
}
JAX_SAMPLERS = ("numpyro", "blackjax")
SAMPLERS = ("pymc", "nutpie", *JAX_SAMPLERS)
_THREADED_SECONDS = 60e-6
"""With a faster gradient, chains gain less from running side by side than it costs to take turns at Python."""
_PARALLEL_CELLS = 100_000_000
"""Each running chain has its own copy of a tape's memory. Those that run side by side hold at most 800 MB in all."""
_compiling = threading.Lock()


def _announce(aloud: bool) -> None:
    if aloud:
        print("Compiling the model for the sampler...", file=sys.stderr, flush=True)


class Settings(TypedDict):
    """The sampler's settings, by nutpie's names."""

    draws: int
    tune: int
    chains: int
    cores: int | None
    seed: int
    target_accept: float
    progress_bar: bool
    nuts_sampler: NotRequired[str]
    """A sampler of `pm.sample`, which then takes the place of this module's."""


def _noting_errors(density: Density, errors: list[Exception]) -> Density:
    """Return a density that also adds its exceptions to `errors`, since nutpie replaces them with its own."""

    def noting(point: Array) -> tuple[float, Array]:
        try:
            return density(point)
        except Exception as error:
            errors.append(error)
            raise

    return noting


def _chains(make: Callable[[], Density], centre: Array, settings: Settings) -> Draws:
    """Run the chains, each from a random start within 1 of the centre, and return their draws."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    trial = functools.partial(make(), centre)  # its first call compiles, before the chains start
    if min(timeit.repeat(trial, number=1, repeat=4)) < _THREADED_SECONDS:
        settings = settings | {"cores": 1}
    errors: list[Exception] = []
    sampler = from_pyfunc(
        len(centre),
        lambda: _noting_errors(make(), errors),
        lambda *seeds: lambda point: {"whitened": point.copy()},
        [np.dtype(float)],
        [centre.shape],
        ["whitened"],
        make_initial_point_fn=lambda seed: centre + np.random.default_rng(seed).uniform(-1, 1, len(centre)),
    )
    running = nutpie.sample(sampler, save_warmup=False, blocking=False, **settings)
    try:  # left to itself, nutpie answers Ctrl-C by returning the draws so far
        trace = running.wait()
    except BaseException:
        with contextlib.suppress(BaseException):  # after a chain has failed, this fails too, with a Rust panic
            running.cancel()
        if not errors:
            raise
    if errors:
        raise errors[0]
    statistics = {ours: trace.sample_stats[theirs].to_numpy() for theirs, ours in STATISTICS.items()}
    return Draws(trace.posterior["whitened"].to_numpy(), statistics, seed=settings["seed"])


def run(problem: Problem, settings: Settings) -> Draws | None:
    """Return posterior draws, or None if a prior or a node that no tape has calls for `run_model`.

    The draws are of `u` if all the priors are in its `density`, and otherwise of `theta` and any random effects.
    """
    parameters = problem.parameters
    if not (parameters.has_only_student_priors or has_recordable_priors(parameters)):
        return None
    guide = problem.guide()
    scale = RootScale(parameters.blocks, parameters.size)
    mode, jacobian = scale.from_u(guide.mode)
    factor = covariance_factor(jacobian.T @ guide.information @ jacobian)[0]
    if not np.isfinite(factor).all():
        raise DataError("The posterior cannot be evaluated near its mode. Check the scale of the priors.")
    try:
        taped = TapedPosterior(guide.objective, problem.joint, mode, factor, guide.latent)
    except NotImplementedError as missing:
        warn(f"The fast sampler cannot evaluate {missing}, so the PyMC model is compiled. That is much slower.")
        return None
    _announce(settings["progress_bar"] and not is_ready(interpreter.run))
    side_by_side = max(1, _PARALLEL_CELLS // taped.cells)
    if side_by_side < (settings["cores"] or settings["chains"]):
        settings = settings | {"cores": side_by_side}
    draws = _chains(taped.density, np.zeros(taped.size), settings)
    if not parameters.has_only_student_priors:
        draws.points, draws.statistics["log_prior"] = taped.reported(draws.points)
        draws.of_theta = True
    else:
        draws.points = scale.to_u(NUMPY, mode + draws.points @ factor.T)[0]
    add_diagnostics(draws, problem, settings["target_accept"])
    return draws


def _as_one_vector(model: pm.Model, starts: list[Array]) -> tuple[Tensor, dict[Tensor, Tensor]]:
    """Return one vector for all of a model's variables, and the replacements that put a graph in terms of it.

    They also make every shape a constant. Inferring shapes takes PyTensor minutes for several random terms.
    """
    import pytensor.tensor as pt

    ends = np.cumsum([start.size for start in starts])
    point = pt.tensor(dtype="float64", shape=(int(ends[-1]),))
    replacements = {
        variable: point[end - start.size : end] if start.ndim else point[end - 1]
        for variable, start, end in zip(model.value_vars, starts, ends.tolist(), strict=True)
    }
    replacements |= {length: pt.constant(length.get_value()) for length in model.dim_lengths.values()}
    return point, replacements


def _walks(model: pm.Model, starts: list[Array], problem: Problem) -> tuple[Array, RootScale]:
    """Return where the walks under the default prior lie in the vector of a model's variables, and their scale."""
    ends = np.cumsum([start.size for start in starts])
    names = [variable.name for variable in model.value_vars]
    places = dict(zip(names, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
    positions: list[int] = []
    blocks = []
    for block in problem.parameters.blocks:
        if block.jumps is not None:
            blocks.append(replace(block, start=len(positions)))
            positions += [*places[f"{block.name}_level"], *places[f"{block.name}_changes"]]
    return np.array(positions, int), RootScale(blocks, len(positions))


@double_precision
def run_model(model: pm.Model, names: Sequence[str], problem: Problem, settings: Settings) -> Draws:
    """Return posterior draws of `theta` under any priors, by compiling the PyMC model itself.

    The variables with these `names` make up `theta`.
    """
    import pytensor.tensor as pt
    from pymc.pytensorf import compile as pymc_compile
    from pymc.pytensorf import rewrite_pregrad
    from pytensor.graph.replace import graph_replace

    _announce(settings["progress_bar"])
    start = model.initial_point()
    theta_parts = model.replace_rvs_by_values([model[name] for name in names])
    theta = pt.concatenate([part.flatten() for part in theta_parts])
    not_latent = [variable for variable in model.free_RVs if not variable.name.endswith(tuple(problem.latent_names))]
    prior = model.logp(not_latent, jacobian=False)
    starts = [start[variable.name] for variable in model.value_vars]
    point, replacements = _as_one_vector(model, starts)
    value, theta, prior = graph_replace([model.logp(), theta, prior], replacements, strict=False)
    centre = np.hstack(starts)
    walks, scale = _walks(model, starts, problem)
    moved = point
    if scale:
        moved = pt.tensor(dtype="float64", shape=centre.shape)
        u, log_jacobian = scale.to_u(pt, moved[walks])
        value = graph_replace(value, {point: pt.set_subtensor(moved[walks], u)}) + log_jacobian
        centre[walks] = scale.from_u(centre[walks])[0]
    value = rewrite_pregrad(value)

    def compiled(argument: Tensor, outputs: list[Tensor]) -> Callable[[Array], Sequence[Array]]:
        return pymc_compile([argument], outputs, mode="NUMBA").vm.jit_fn

    with _compiling:
        function = compiled(moved, [value, pt.grad(value, moved)])
        record = compiled(point, [pt.concatenate([theta, prior[None]])])

    def density(point: Array) -> tuple[float, Array]:
        value, gradient = function(point)
        return float(value), gradient

    draws = _chains(lambda: density, centre, settings | {"cores": 1})
    draws.points[..., walks] = scale.to_u(NUMPY, draws.points[..., walks])[0]
    recorded = np.array([[record(np.array(draw))[0] for draw in chain] for chain in draws.points])
    draws.points = recorded[..., :-1]
    draws.statistics["log_prior"] = recorded[..., -1]
    draws.of_theta = True
    add_diagnostics(draws, problem, settings["target_accept"])
    return draws


def add_diagnostics(draws: Draws, problem: Problem, target_accept: float | None) -> None:
    """Add to the draws the log-likelihood at their mean, the diagnostics, and any problems that those show."""
    parameters = problem.parameters
    points = draws.points
    without_latent = parameters.whole.of(points)
    with np.errstate(all="ignore"):
        thetas = points if draws.of_theta else parameters.transform.constrain(NUMPY, points)
        draws.loglik = problem.likelihood.evaluate(thetas.mean(axis=(0, 1)))[0]
        r_hat, bulk, tail = compat.convergence(without_latent)
    fixed = np.ptp(without_latent, axis=(0, 1)) == 0  # a user may pass a constant
    r_hat = np.where(fixed, 1, r_hat)
    bulk, tail = np.where(fixed, points[..., 0].size, [bulk, tail])
    names = np.array(parameters.labels + parameters.reported_labels + list(parameters.extras), object)
    if not draws.of_theta:
        for name, indices, _ in parameters.priors():
            names[indices] = name
    draws.divergences = int(np.sum(draws.statistics.get("diverging", 0)))
    draws.r_hat, draws.ess_bulk, draws.ess_tail = r_hat.tolist(), bulk.tolist(), tail.tolist()
    draws.problems += _sampling_problems(draws, names, r_hat, np.minimum(bulk, tail), target_accept)
    draws.converged = not draws.problems


def _sampling_problems(draws: Draws, names: Array, r_hat: Array, ess: Array, target_accept: float | None) -> list[str]:
    """Return warnings of divergences, high R-hat and low effective sample size. Each array is shaped (parameters,)."""
    problems = []
    if draws.divergences:
        higher = "a higher target_accept" if target_accept is None else f"target_accept above {target_accept}"
        problems.append(
            f"{draws.divergences} of {draws.statistics['diverging'].size} draws diverged, so the posterior may be "
            f"distorted. Sample again with {higher}, or with tighter priors."
        )
    if not (r_hat <= MAX_R_HAT).all():
        problems.append(
            f"R-hat is up to {r_hat.max():.3f} (above {MAX_R_HAT}) for "
            f"{listing(dict.fromkeys(names[~(r_hat <= MAX_R_HAT)]))}: "
            "the chains do not agree. Sample again with more draws and more tuning."
        )
    if not (ess >= LEAST_ESS).all():
        problems.append(
            f"The effective sample size (ESS) is as low as {ess.min():.0f} (below {LEAST_ESS}) for "
            f"{listing(dict.fromkeys(names[~(ess >= LEAST_ESS)]))}. Sample again with more draws."
        )
    return problems
