"""Running many fits through joblib, with the same numbers on any back end and any number of workers."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from .common import MAX_WORKERS, check_integer
from .progress import quiet
from .warning_filters import ignoring

__all__ = ["ignoring", "one_thread", "run_each"]

Value = TypeVar("Value")


@functools.cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 - loads SciPy's own BLAS, so that the controller finds it

    return ThreadpoolController()


def one_thread() -> contextlib.AbstractContextManager[object]:
    """A context in which BLAS uses one thread. Its sums then have one order, and thin matrices run faster."""
    return _thread_pools().limit(limits=1, user_api="blas")


def _call(function: Callable[..., Value], arguments: tuple[object, ...]) -> Value:
    with one_thread(), quiet():
        return function(*arguments)


def run_each(
    function: Callable[..., Value], tasks: Iterable[tuple[object, ...]], n_jobs: int | None
) -> Iterator[Value]:
    """The results in the order of the tasks. `n_jobs=None` follows `joblib.parallel_config`."""
    import joblib

    if n_jobs is not None:
        check_integer("n_jobs", n_jobs, -MAX_WORKERS, most=MAX_WORKERS)
    try:
        parallel = joblib.Parallel(n_jobs, return_as="generator")
    except ValueError:  # the back end returns only lists
        return _in_rounds(joblib.Parallel(n_jobs), (functools.partial(_call, function, task) for task in tasks))
    return parallel(joblib.delayed(_call)(function, task) for task in tasks)


def _in_rounds(parallel: Any, calls: Iterator[Callable[[], Value]]) -> Iterator[Value]:
    """The results of a few calls for each worker at a time, so that progress can be shown and kept.

    The `multiprocessing` back end cannot send a lambda by itself, so each call goes through cloudpickle.
    """
    import joblib

    with parallel:
        while batch := list(itertools.islice(calls, 4 * joblib.effective_n_jobs(parallel.n_jobs))):
            sendable = (joblib.wrap_non_picklable_objects(call, keep_wrapper=False) for call in batch)
            yield from parallel(joblib.delayed(call)() for call in sendable)
