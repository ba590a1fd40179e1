"""The names of the types that many layers share."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike as ArrayLike

if TYPE_CHECKING:
    import matplotlib.axes
    import matplotlib.lines
    import pandas as pd
    import xarray
    from pytensor.tensor import TensorVariable

Array: TypeAlias = np.ndarray
Times: TypeAlias = Array | float
Rows: TypeAlias = "Array | slice"
"""A choice of rows: their numbers, a mask or a slice."""
Tensor: TypeAlias = "Array | TensorVariable"
"""What a formula takes and gives: an array, or a variable of a PyTensor graph or of a tape."""


class Namespace(Protocol):
    """The functions that a formula may use, from NumPy or from PyTensor."""

    exp: Callable[..., Tensor]
    expm1: Callable[..., Tensor]
    log: Callable[..., Tensor]
    log1p: Callable[..., Tensor]
    erfc: Callable[..., Tensor]
    where: Callable[..., Tensor]


@runtime_checkable
class Recorder(Protocol):
    """A namespace that takes any function of arrays that returns its value and then its derivatives."""

    def call(self, function: Callable[..., list[Array]], *operands: Tensor) -> Tensor: ...


class _Columnar(Protocol):
    """Any frame with columns, such as one of polars."""

    @property
    def columns(self) -> object: ...


Data: TypeAlias = "pd.DataFrame | pd.Series | _Columnar | Mapping[str, object] | Sequence[Mapping[str, object]]"
"""A pandas or polars frame, a dict of columns, or a list of rows."""
Term: TypeAlias = str | tuple[str, str]
"""A coefficient or a term of the formula, alone or as (part, term)."""
Grouping: TypeAlias = "str | ArrayLike"
"""A column of the model, or one value per subject."""
Seed: TypeAlias = int | np.random.Generator | None
Json: TypeAlias = Any
Axes: TypeAlias = "matplotlib.axes.Axes"
Panels: TypeAlias = "Axes | Sequence[Axes] | Array"
Drawn: TypeAlias = Any
"""What a plot returns if its panels may be one or several: the axes, or an array of them."""
Dataset: TypeAlias = "xarray.Dataset"
Line: TypeAlias = "matplotlib.lines.Line2D"
InferenceData: TypeAlias = Any
Elpd: TypeAlias = Any
"""ArviZ's container and its result of cross-validation, whose classes depend on its version."""
