"""Compiling loops with Numba."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np
from numba import njit
from numba.extending import register_jitable

from .maths import NUMPY
from .types import Array, Namespace, Recorder, Tensor

Function = TypeVar("Function", bound=Callable[..., object])
WithDerivatives = Callable[..., tuple[Array, ...]]
"""A compiled function of vectors, which returns its value, its derivative in each, and then those in each pair."""


def compiled(function: Function, **options: object) -> Function:
    """The function compiled by Numba. Its code is cached on disk if some folder can be written."""
    try:
        return cast(Function, njit(cache=True, nogil=True, error_model="numpy", **options)(function))
    except RuntimeError:
        return cast(Function, njit(nogil=True, error_model="numpy", **options)(function))


def inner(function: Function, **options: object) -> Function:
    """A function that compiled code calls, and that allocates nothing. It is compiled and cached with its callers.

    That is faster than compiling it for Python too. It may multiply and add in one step, which rounds once.
    """
    options = {"fastmath": {"contract"}} | options
    return cast(Function, register_jitable(error_model="numpy", _nrt=False, **options)(function))


def inner_sum(function: Function) -> Function:
    """An `inner` function with leave to add the terms of a sum in any order, and so several at once."""
    return inner(function, fastmath={"contract", "reassoc"})


def is_ready(function: Callable[..., object]) -> bool:
    """Whether this process has already compiled or loaded a Numba function."""
    return bool(getattr(function, "signatures", True))


@functools.cache
def on_arrays(function: WithDerivatives) -> Callable[..., list[Array]]:
    """The function for arrays of any shapes that broadcast together."""

    def call(*operands: Array) -> list[Array]:
        arrays = np.broadcast_arrays(*operands)
        results = function(*(np.array(array, float).ravel() for array in arrays))
        return [result.reshape(arrays[0].shape) for result in results]

    return call


def call_compiled(xp: Namespace, function: WithDerivatives, *operands: Tensor) -> Tensor:
    """The value of a compiled function that gives its own derivatives, within a formula of any namespace."""
    if xp is NUMPY:
        return on_arrays(function)(*operands)[0]
    if isinstance(xp, Recorder):
        return xp.call(on_arrays(function), *operands)
    from .compiled_operation import graph

    return graph(function, *operands)
