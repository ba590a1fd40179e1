"""Compiling loops with Numba."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar, cast

from numba import njit
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., object])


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
