"""A model's keywords and columns as JSON and plain arrays, and back."""

from __future__ import annotations

import dataclasses
import importlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._helpers.common import DataError, Setting
from .._helpers.types import Array, Json
from .._inference.priors.priors import Prior


def exported(name: str) -> object:
    """The library's public object of this name, or None."""
    package = importlib.import_module("bayes_ic")
    return getattr(package, name) if name in package.__all__ else None


def public(name: str, kind: type) -> Any:
    """One of the library's public classes of some kind, which are all that a file may name."""
    found = exported(name)
    if not (isinstance(found, type) and issubclass(found, kind)):
        raise ValueError(f"{name!r} is not a class that a saved fit may hold")
    return found


def encode(value: object) -> Json:
    """An argument of a model as JSON."""
    if isinstance(value, Prior):
        return {"class": "Prior", "arguments": {"distribution": value.distribution, **value.parameters}}
    if isinstance(value, Setting) and dataclasses.is_dataclass(value) and exported(type(value).__name__) is type(value):
        arguments = {field.name: encode(getattr(value, field.name)) for field in dataclasses.fields(value)}
        return {"class": type(value).__name__, "arguments": arguments}
    if isinstance(value, Mapping):
        return {"items": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple | range | pd.Series | pd.Index | np.ndarray):
        return [encode(item) for item in value]
    if value is None or isinstance(value, str | int | float | np.generic):
        return value.item() if isinstance(value, np.generic) else value
    raise DataError(
        f"This fit cannot be saved: its model was given {value!r}, and a file holds no code. Use a built-in option."
    )


def decode(value: Json) -> Any:
    """The argument that `encode` wrote as JSON. Any sequence comes back as a tuple."""
    if isinstance(value, list):
        return tuple(map(decode, value))
    if not isinstance(value, dict):
        return value
    if "items" in value:
        return {decode(key): decode(item) for key, item in value["items"]}
    return public(value["class"], Setting)(**{name: decode(item) for name, item in value["arguments"].items()})


def store_column(column: pd.Series) -> tuple[dict[str, Json], Array]:
    """A normalised column as a description and an array of numbers."""
    if column.dtype.kind in "biuf":
        return {"type": column.dtype.name}, column.to_numpy(np.int8 if column.dtype == bool else None)
    if column.dtype.kind == "M":
        return {"type": "date"}, column.to_numpy().view(np.int64)
    categories = column.astype("category").cat
    kind = "text" if column.dtype == object else "category"
    levels = [str(level) if isinstance(level, pd.Timestamp) else level for level in categories.categories.tolist()]
    return {"type": kind, "levels": levels}, categories.codes.to_numpy(np.int32)


def restore_column(description: Mapping[str, Json], values: Array) -> pd.Series:
    """The column that `store_column` described."""
    kind = description["type"]
    if kind == "date":
        return pd.Series(values.view("datetime64[us]"))
    if kind in ("text", "category"):
        column = pd.Series(pd.Categorical.from_codes(values, description["levels"]))
        return column.astype(object) if kind == "text" else column
    return pd.Series(values.astype({"bool": bool, "int64": np.int64, "float64": float}[kind]))
