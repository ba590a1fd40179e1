"""A saved fit, or a grid of fits, as one netCDF file. docs/saved-fits.md describes the format."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import io
import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import IO, Any

import numpy as np
import pandas as pd

from .._data.choices import Choices
from .._data.table import normalise
from .._helpers.common import DataError
from .._helpers.paths import as_path, write_whole
from .._helpers.types import Array, Dataset, Json
from .._inference.estimates import Draws, Laplace
from .._version import __version__
from . import codec, integrity

FORMAT = 4
_GROUP = "bayes_ic"
_OF_GRID = "grid_"
_GRID_FIELDS = ("method", "options", "level", "refits", "axes")
_LEAST_ALLOWED = 100_000_000
_COPIES = ("posterior", "sample_stats", "observed_data")


@dataclass(frozen=True, kw_only=True)
class SavedModel:
    """A model's name and arguments, and the terms that they gave."""

    model: str
    formula: str
    keywords: Mapping[str, object]
    data: pd.DataFrame
    choices: Choices
    terms: list[str]


@dataclass(frozen=True, kw_only=True)
class Saved(SavedModel):
    """A model and its estimate.

    Only format 1 has a `layout` of knots, and `copies`: the ArviZ groups that stand in for its checksum.
    """

    estimate: Laplace | Draws
    predictive: dict[str, Array]
    added: dict[str, Dataset]
    layout: Array | None = None
    copies: dict[str, Dataset] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class SavedGrid(SavedModel):
    """A model, the `method` and `options` of its refits, and the `level` of their intervals.

    Each of the `axes` is a keyword, a tuple of any level in its dict, and its values by label. Each of the `points` is
    a label on each axis, and a fit or else the message of its failure. If it `refits`, the model gives any other point.
    """

    method: str
    options: Mapping[str, object]
    level: float
    refits: bool
    axes: Sequence[tuple[str, tuple[Any, ...], Mapping[Any, Any]]]
    points: Sequence[tuple[tuple[Any, ...], Saved | str]]


def _model_parts(saved: SavedModel) -> tuple[dict[str, Json], dict[str, Array]]:
    """Return the specification of a model, and the arrays of its data."""
    frame = saved.data
    columns = [normalise(frame.index.to_series()), *(frame[name] for name in frame)]
    stored = [codec.store_column(column) for column in columns]
    specification = {
        "model": saved.model,
        "formula": saved.formula,
        "options": codec.encode(saved.keywords),
        "columns": [
            {"name": label, **description}
            for label, (description, _) in zip([frame.index.name, *frame], stored, strict=True)
        ],
        "terms": saved.terms,
        "settled": saved.choices.by_name,
    }
    return specification, {f"column_{k}": values for k, (_, values) in enumerate(stored)}


_DETAILS = {
    **{name: name for name in ("iterations", "seed", "divergences", "r_hat", "ess_bulk", "ess_tail")},
    **{name: name for name in ("refined", "cautions", "report", "mixed")},
    "held": "weights_at_zero",
    "least": "least_eigenvalue",
    "boundary": "spread_at_zero",
    "at bounds": "at_bounds",
    "without groups": "loglik_without_groups",
    "nodes": "quadrature_nodes",
    "priors": "own_priors",
}
"""The keys of a file's `details`, with the estimate's field for each."""


def _details(estimate: Laplace | Draws) -> dict[str, Json]:
    """Return an estimate's `details`. They lack what is absent, false or empty, unless a release expects it."""
    expected = ("seed", "divergences") if isinstance(estimate, Draws) else ("iterations", "held", "least")
    values = {key: getattr(estimate, name, None) for key, name in _DETAILS.items()}
    details = {key: value for key, value in values.items() if value or key in (*expected, "cautions")}
    details |= {f"no {part}": True for part in estimate.parts_at_zero}
    return details | ({"scale": "theta"} if estimate.of_theta else {})


def _estimate_parts(estimate: Laplace | Draws) -> tuple[dict[str, Json], dict[str, Array]]:
    """Return the specification of an estimate, and its arrays."""
    if isinstance(estimate, Laplace):
        arrays = {"point": estimate.point, "covariance": estimate.covariance, "factor": estimate.factor}
    else:
        arrays = {"points": estimate.points} | {
            f"statistic_{key}": values for key, values in estimate.statistics.items()
        }
    names = ("loglik", "converged", "weak", "errors", "problems")
    fields = {key: getattr(estimate, key) for key in names if hasattr(estimate, key)}
    return fields | {"details": _details(estimate)}, arrays


def write(path: str | os.PathLike[str], saved: Saved, groups: Mapping[str, Dataset]) -> None:
    """Save a fit. `groups` are for ArviZ alone: a loaded fit computes them again."""
    specification, arrays = _model_parts(saved)
    specification["estimate"], of_estimate = _estimate_parts(saved.estimate)
    specification["added"] = list(saved.added)
    arrays |= of_estimate | {f"predictive_{key}": values for key, values in saved.predictive.items()}
    _write(path, specification, arrays, {**saved.added, **groups})


def write_grid(path: str | os.PathLike[str], saved: SavedGrid) -> None:
    """Save a grid. Each point records how its model differs from the grid's, and each table of data is stored once.

    The fits' arrays of one name are joined end to end, and each point records their shapes.
    """
    specification, arrays = _model_parts(saved)
    prefixes = {_checksum("", arrays): ""}
    points = []
    pieces: dict[str, list[Array]] = {}
    for key, fit in saved.points:
        point: dict[str, Json] = {"key": key}
        if isinstance(fit, str):
            point["failure"] = fit
        else:
            of_model, columns = _model_parts(fit)
            point |= {name: value for name, value in of_model.items() if value != specification[name]}
            point["data"] = prefix = prefixes.setdefault(_checksum("", columns), f"data_{len(prefixes)}_")
            arrays |= {prefix + name: values for name, values in columns.items()}
            point["estimate"], of_estimate = _estimate_parts(fit.estimate)
            point["shapes"] = {name: values.shape for name, values in of_estimate.items()}
            for name, values in of_estimate.items():
                pieces.setdefault(_OF_GRID + name, []).append(values.ravel())
        points.append(point)
    specification["grid"] = {name: codec.encode(getattr(saved, name)) for name in _GRID_FIELDS} | {"points": points}
    _write(path, specification, arrays | {name: np.concatenate(parts) for name, parts in pieces.items()}, {})


def _write(
    path: str | os.PathLike[str],
    specification: Mapping[str, Json],
    arrays: Mapping[str, Array],
    groups: Mapping[str, Dataset],
) -> None:
    """Write the library's own group, with its checksum, beside any others."""
    import xarray

    text = json.dumps(specification, default=lambda value: value.item())
    content = xarray.Dataset(
        {key: ([f"{key}_{axis}" for axis in range(values.ndim)], values) for key, values in arrays.items()},
        attrs={
            "format": FORMAT,
            "version": __version__,
            "specification": text,
            "checksum": _checksum(text, arrays),
        },
    )
    groups = {**groups, _GROUP: content}
    if "log_likelihood" in groups:
        groups["log_likelihood"] = groups["log_likelihood"].astype(np.float32)
    file = io.BytesIO()  # HDF5 crashes the process if a write to a disk fails
    xarray.DataTree.from_dict(groups).to_netcdf(file, engine="h5netcdf")
    integrity.append_checksum(file)
    write_whole(path, file.getbuffer())


def _checksum(specification: str, arrays: Mapping[str, Array]) -> str:
    """The SHA-256 of the specification and the arrays, since HDF5 does not notice a changed byte among numbers."""
    digest = hashlib.sha256(specification.encode())
    for name in sorted(arrays):
        digest.update(np.ascontiguousarray(arrays[name], "<f8").tobytes())
    return digest.hexdigest()


def _read_group(file: IO[bytes], name: str) -> Dataset:
    import xarray

    file.seek(0)
    with xarray.open_dataset(
        file, group=name, engine="h5netcdf", decode_times=name != _GROUP, decode_timedelta=False
    ) as group:
        if group.nbytes > max(_LEAST_ALLOWED, 1000 * os.fstat(file.fileno()).st_size):
            raise ValueError("it claims to hold far more than its size")
        return group.load()


@contextlib.contextmanager
def reporting_damage(path: str | os.PathLike[str]) -> Iterator[None]:
    """A context in which any unexpected error becomes a DataError that calls the file damaged."""
    try:
        yield
    except DataError:
        raise
    except Exception as error:  # whatever a changed file makes go wrong
        raise DataError(
            f"{path} is refused as damaged ({type(error).__name__}: {error}). Copy or save it again."
        ) from None


def _read_copies(file: IO[bytes]) -> dict[str, Dataset]:
    import h5py

    with h5py.File(file) as root:
        names = [name for name in _COPIES if name in root]
    return {name: _read_group(file, name) for name in names}


def read(path: str | os.PathLike[str]) -> Saved | SavedGrid:
    """The content of a saved fit or grid. A file that is damaged, or of a newer format, is refused."""
    path = as_path(path)
    if not path.is_file():
        raise DataError(f"There is no file {str(path)!r}. Check the path.")
    unreadable = DataError(f"{path} is not a saved bayes_ic fit, or is truncated or damaged. Copy or save it again.")
    # Given a path, xarray would reuse a handle on the file that used to be there.
    with open(path, "rb") as file:
        intact = integrity.matches_checksum(file)
        if intact is False:
            raise DataError(f"{path} is refused as damaged: it does not match its checksum. Copy or save it again.")
        if intact is None and integrity.fails_probe(path):
            raise unreadable
        try:
            content = _read_group(file, _GROUP)
            version = int(content.attrs["format"])
        except Exception:  # HDF5 reports damage in many ways
            raise unreadable from None
        if version > FORMAT:
            raise DataError(
                f"{path} has format {version}, from the newer bayes_ic {content.attrs.get('version')}. "
                f"This one reads up to format {FORMAT}: upgrade it."
            )
        with reporting_damage(path):
            text = content.attrs["specification"]
            arrays = {str(key): content[key].to_numpy() for key in content.data_vars}
            if version > 1 and content.attrs["checksum"] != _checksum(text, arrays):
                raise ValueError("its content does not match its checksum")
            specification = json.loads(text)
            if "grid" in specification:
                if version == 1:  # it would have escaped the checksum
                    raise ValueError("format 1 has no grids")
                if version < 4:
                    specification["grid"] = _grid_of_format_3(specification["grid"])
                return _decoded_grid(specification, arrays)
            added = {name: _read_group(file, name) for name in specification.get("added", ())}
            copies = {} if version > 1 else _read_copies(file)
            return replace(_decoded(specification, arrays, added), copies=copies)


def _named(arrays: Mapping[str, Array], prefix: str) -> dict[str, Array]:
    return {key.removeprefix(prefix): values for key, values in arrays.items() if key.startswith(prefix)}


def _decoded_model(specification: Mapping[str, Json], arrays: Mapping[str, Array]) -> dict[str, Any]:
    """Return the fields of a `SavedModel`."""
    names = [column["name"] for column in specification["columns"]]
    labels, *columns = (
        codec.restore_column(column, arrays[f"column_{k}"]) for k, column in enumerate(specification["columns"])
    )
    frame = pd.DataFrame(dict(zip(names[1:], columns, strict=True))).set_axis(pd.Index(labels, name=names[0]))
    return {
        "model": specification["model"],
        "formula": specification["formula"],
        "keywords": codec.decode(specification["options"]),
        "data": frame,
        "choices": Choices(specification.get("settled", {}), saved=True, format_1_knots="layout" in arrays),
        "terms": specification["terms"],
    }


def _decoded_estimate(specification: Mapping[str, Json], arrays: Mapping[str, Array]) -> Laplace | Draws:
    details = dict(specification["details"])
    fields = {key: value for key, value in specification.items() if key != "details"}
    fields |= {name: details[key] for key, name in _DETAILS.items() if key in details}
    fields["parts_at_zero"] = [part for part in ("cure", "prevalent") if details.get(f"no {part}")]
    fields["of_theta"] = details.get("scale") == "theta"
    if "points" in arrays:
        return Draws(arrays["points"], _named(arrays, "statistic_"), **fields)
    return Laplace(arrays["point"], arrays["covariance"], functools.partial(np.asarray, arrays["factor"]), **fields)


def _decoded(specification: Mapping[str, Json], arrays: Mapping[str, Array], added: dict[str, Dataset]) -> Saved:
    """Return the saved fit. `added` has the groups that the user added to its `idata`."""
    return Saved(
        **_decoded_model(specification, arrays),
        estimate=_decoded_estimate(specification["estimate"], arrays),
        predictive=_named(arrays, "predictive_"),
        added=added,
        layout=arrays.get("layout"),
    )


def _grid_of_format_3(grid: Mapping[str, Json]) -> dict[str, Json]:
    """Return in today's layout a grid of format 3, whose points are all a copula and a tau of the same data."""
    points = [point | {"key": [point["copula"], point["tau"]], "data": ""} for point in grid["points"]]
    families, taus = zip(*(point["key"] for point in points), strict=True)
    axes = [("copula", (), {name: name for name in families}), ("tau", (), {tau: tau for tau in sorted(taus)})]
    return {**grid, "refits": True, "axes": codec.encode(axes), "points": points}


def _decoded_grid(specification: Mapping[str, Json], arrays: Mapping[str, Array]) -> SavedGrid:
    grid = specification["grid"]
    unread = _named(arrays, _OF_GRID)
    points: list[tuple[tuple[Any, ...], Saved | str]] = []
    for point in grid["points"]:
        if "failure" in point:
            points.append((tuple(point["key"]), str(point["failure"])))
            continue
        of_estimate = {}
        for name, shape in point["shapes"].items():
            values, unread[name] = np.split(unread[name], [math.prod(shape)])
            of_estimate[name] = values.reshape(shape)
        model = _decoded_model({**specification, **point}, _named(arrays, point["data"]))
        estimate = _decoded_estimate(point["estimate"], of_estimate)
        points.append((tuple(point["key"]), Saved(**model, estimate=estimate, predictive={}, added={})))
    if any(len(values) for values in unread.values()):
        raise ValueError("it holds more estimates than its grid has points")
    fields = {name: codec.decode(grid[name]) for name in _GRID_FIELDS}
    return SavedGrid(**_decoded_model(specification, arrays), **fields, points=points)
