"""Double precision for PyTensor graphs."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def double_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Build graphs in float64 though PyTensor is set to float32, in which it would round every constant."""

    @functools.wraps(function)
    def wrapped(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        import pytensor

        if pytensor.config.floatX == "float64":
            return function(*arguments, **options)
        with pytensor.config.change_flags(floatX="float64"):
            return function(*arguments, **options)

    return wrapped
