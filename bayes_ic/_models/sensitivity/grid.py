"""The fits of a sensitivity analysis, and the making of more of them."""

from __future__ import annotations

import contextlib
import functools
import inspect
import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._helpers.common import ConvergenceWarning, DataError, as_text, check_choice, check_level, check_size, warn
from ..._helpers.parallel import ignoring, run_each
from ..._helpers.progress import bar, quiet, with_progress
from ..._helpers.types import Array
from ..._inference.estimates import Laplace
from ..._results.description import Description, build
from ..._results.fit import Fit, solution_of
from ..base import Model

Key = tuple[Any, ...]
"""A point of a grid: its label on each axis."""

MOST_POINTS = 4000
NOTHING_CONVERGED = "No fit of the grid converged. Call diagnose() for the reasons and their remedies."
SEVERAL = list | tuple | range | np.ndarray | pd.Series | pd.Index
_RESERVED = ("estimate", "lower", "upper", "change", "along")
_LONGEST_LABEL = 80
_IN_TURN = 8
"""The most fits that one worker makes in turn, each starting from those before it."""
_STRONG_TAU = 0.6
"""Beyond this a copula's likelihood may have several maxima, so the search starts where that of a single fit does."""


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


@dataclass(frozen=True)
class Axis:
    """The `values` of a keyword, or of one `level` in its dict, by the labels that stand for them in frames and files.

    `level` is a tuple of one level or of none.
    """

    keyword: str
    level: tuple[Any, ...]
    values: Mapping[Any, Any]

    @classmethod
    def read(cls, keyword: str, level: tuple[Any, ...], given: Any) -> Axis:
        """Return the axis of one value or several. Numbers are sorted. Objects are labelled by their printed form."""
        given = given if isinstance(given, SEVERAL) else [given]
        check_size(keyword, range(len(given)), 1000)
        values = [value.item() if isinstance(value, np.generic) else value for value in given]
        if not values:
            raise DataError(f"Give at least one {keyword}.")
        if keyword in _RESERVED:
            raise DataError(f"The grid's frames have their own column {keyword!r}. Give that assumption another name.")
        if all(map(_is_number, values)):
            return cls(keyword, level, {value: value for value in sorted(values)})
        labelled = {}
        for k, value in enumerate(values):
            label = value if isinstance(value, str | bool) else getattr(value, "__name__", repr(value))
            if label in labelled or "\n" in str(label) or (label is not value and len(str(label)) > _LONGEST_LABEL):
                label = f"{type(value).__name__} {k + 1}"
            labelled[label] = value
        return cls(keyword, level, labelled)

    @property
    def name(self) -> str:
        return self.keyword + "".join(f"[{as_text(level)}]" for level in self.level)

    @property
    def numeric(self) -> bool:
        return all(map(_is_number, self.values))

    def text(self, label: Any) -> str:
        return f"{label:.4g}" if self.numeric else str(label)


def read_axes(values: Mapping[str, object]) -> list[Axis]:
    """Return an axis for each keyword, or for each level of one that is given as a dict."""
    axes = []
    for keyword, given in values.items():
        if isinstance(given, Mapping) and given:
            axes += [Axis.read(keyword, (level,), each) for level, each in given.items()]
        else:
            axes.append(Axis.read(keyword, (), [] if isinstance(given, Mapping) else given))
    if (size := math.prod(len(axis.values) for axis in axes)) > MOST_POINTS:
        raise DataError(f"These values have {size:,} combinations, and a grid takes up to {MOST_POINTS:,}.")
    return axes


def every_key(axes: Sequence[Axis]) -> list[Key]:
    return list(itertools.product(*(axis.values for axis in axes)))


def keywords_at(axes: Sequence[Axis], key: Key) -> dict[str, Any]:
    """Return the keywords of a point, which may lie between the values of a numeric axis."""
    keywords: dict[str, Any] = {}
    for axis, label in zip(axes, key, strict=True):
        value = axis.values.get(label, label)
        if axis.level:
            keywords.setdefault(axis.keyword, {})[axis.level[0]] = value
        else:
            keywords[axis.keyword] = value
    return keywords


def _assuming(model: Any, **changes: Any) -> Any:
    """Return the model of the same data and knots, with other fields of its specification or at another tau."""
    if "tau" in changes:
        return model._at_tau(**changes)
    cohort = model._description.cohort
    return model._of(build(replace(model._description.specification, **changes), cohort, cohort.choices))


@dataclass(frozen=True)
class Estimator:
    """The model at any point of the `axes`, and the `method`, "fit" or "sample", that is called with some `options`.

    The `source` is a model, whose data and knots all points share, or else the user's function that makes one. It is
    None for a saved grid of such a function.
    """

    source: Model[Fit] | Callable[..., Model[Fit]] | None
    axes: Sequence[Axis]
    method: str
    options: Mapping[str, Any]

    def model(self, key: Key) -> Model[Fit]:
        assert self.source is not None
        make = functools.partial(_assuming, self.source) if isinstance(self.source, Model) else self.source
        model = make(**keywords_at(self.axes, key))
        if not isinstance(model, Model):
            raise DataError(f"make_model must return a model that is not fitted yet, not {type(model).__name__}.")
        return model

    def __call__(self, keys: Sequence[Key]) -> list[Fit | Exception]:
        """Return the result at each point of a line, or the error that ended it. Its warnings stay in the result."""
        results: list[Fit | Exception] = []
        modes: dict[Key, Laplace] = {}
        for key in keys:
            try:
                with ignoring(UserWarning):
                    results.append(fit := self._estimate(key, modes))
            except Exception as error:  # one failure must not lose the other fits
                results.append(error)
                continue
            if isinstance(estimate := solution_of(fit).estimate, Laplace) and not estimate.problems:
                modes[key] = estimate
        return results

    def _estimate(self, key: Key, modes: Mapping[Key, Laplace]) -> Fit:
        """Return a result. Its search starts near the earlier `modes`, and again as usual if that has problems."""
        model = self.model(key)
        if self.method == "sample":
            return model.sample(**self.options, progressbar=False)
        problem = model._described(self.options.get("priors") == "weak").problem
        modes = {near: mode for near, mode in modes.items() if len(mode.point) == problem.parameters.size}
        taus = [label for axis, label in zip(self.axes, key, strict=True) if axis.keyword == "tau" and axis.numeric]
        if modes and all(abs(tau) <= _STRONG_TAU for tau in taus):
            with problem.starting_at(_extrapolated(modes, key)):
                fit = model.fit(**self.options)
            if not solution_of(fit).estimate.problems:
                return fit
        return model.fit(**self.options)


def _extrapolated(modes: Mapping[Key, Laplace], key: Key) -> Array:
    """Return the last mode, continued along the line through the last two for up to twice their distance."""
    *earlier, last = modes
    if not earlier:
        return modes[last].point
    steps = next((new - b) / (b - a) for a, b, new in zip(earlier[-1], last, key, strict=True) if a != b)
    return modes[last].point + min(steps, 2) * (modes[last].point - modes[earlier[-1]].point)


@dataclass
class Grid:
    """Each of the `keys` has one of the `fits`, or else a message in `failures`. Intervals have this `level`."""

    estimator: Estimator
    level: float
    keys: list[Key]
    fits: dict[Key, Fit]
    failures: dict[Key, str]
    _refits: dict[Key, Fit | Exception] = field(default_factory=dict)

    @property
    def axes(self) -> Sequence[Axis]:
        return self.estimator.axes

    @property
    def names(self) -> list[str]:
        return [axis.name for axis in self.axes]

    @property
    def first(self) -> Fit:
        return next(iter(self.fits.values()))

    @property
    def description(self) -> Description:
        return solution_of(self.first).description

    @property
    def of_copulas(self) -> bool:
        """Whether this is a model's own grid over tau, whose first axis has the families."""
        return isinstance(self.estimator.source, Model) and self.axes[0].keyword == "copula"

    @functools.cached_property
    def continuous(self) -> list[int]:
        """The positions of the axes that have several numbers."""
        return [k for k, axis in enumerate(self.axes) if axis.numeric and len(axis.values) > 1]

    @functools.cached_property
    def along(self) -> int:
        """The axis that runs down tables and across plots: the last with several numbers, if there is one."""
        varied = [k for k, axis in enumerate(self.axes) if len(axis.values) > 1 and (k or not self.of_copulas)]
        return (self.continuous or varied or [len(self.axes) - 1])[-1]

    @property
    def sampled(self) -> bool:
        return self.estimator.method == "sample"

    @property
    def unconverged(self) -> list[Key]:
        """The points that have no fit, or one that did not converge."""
        return [key for key in self.keys if key not in self.fits or not self.fits[key].converged]

    def interval_name(self, level: float) -> str:
        return f"{100 * level:g}% {'CrI' if self.sampled else 'CI'}"

    def sections(self, *free: int, keys: Iterable[Key] | None = None) -> dict[str, list[Key]]:
        """Return the sets of points that differ only on the `free` axes, by their other values in words."""
        sections: dict[Key, list[Key]] = {}
        for key in self.keys if keys is None else keys:
            sections.setdefault(tuple((k, label) for k, label in enumerate(key) if k not in free), []).append(key)
        return {", ".join(self.in_words(*each) for each in held): keys for held, keys in sections.items()}

    def in_words(self, position: int, label: Any) -> str:
        """Return one value of an axis, with all its digits if four do not tell it from the others."""
        axis = self.axes[position]
        if self.of_copulas and not position:
            return label.capitalize()
        return (
            f"{axis.name} = {axis.text(label) if len(set(map(axis.text, axis.values))) == len(axis.values) else label}"
        )

    def named(self, keys: Iterable[Key]) -> str:
        """Return points in words, such as "Frank tau = 0.2, 0.4; Gumbel tau = 0.4"."""
        axis = self.axes[self.along]
        return "; ".join(
            f"{held}{',' if '=' in held else ''} {axis.name} = ".lstrip()
            + ", ".join(axis.text(key[self.along]) for key in line)
            for held, line in self.sections(self.along, keys=keys).items()
        )

    def index(self, keys: Sequence[Key]) -> pd.Index:
        index = pd.MultiIndex.from_tuples(keys, names=self.names)
        return index if len(self.axes) > 1 else index.get_level_values(0)

    def usable(self, fit: Fit | Exception | None) -> bool:
        """Return whether a fit has estimates. Chains that mixed poorly still have, but a stopped optimiser has none."""
        return isinstance(fit, Fit) and (fit.converged or self.sampled)

    def at(self, key: Key) -> Fit | None:
        """Return the grid's own fit, or else a refit, which is kept. It is None if it has no estimates."""
        if key not in self.keys and key not in self._refits:
            (self._refits[key],) = self.estimator([key])
        fit = self.fits.get(key, self._refits.get(key))
        return fit if isinstance(fit, Fit) and self.usable(fit) else None

    def points_of(self, messages: Callable[[Any], Iterable[str]]) -> dict[str, list[Key]]:
        """Return each of the messages that a function finds in the fits' solutions, with the points that have it."""
        points: dict[str, list[Key]] = {}
        for key, fit in self.fits.items():
            for message in messages(solution_of(fit)):
                points.setdefault(message, []).append(key)
        return points

    def warnings(self) -> list[tuple[str, type[Warning]]]:
        """Return one warning for all the points with problems, and one for each caution of the fits."""
        found = {key: solution_of(fit).estimate.problems for key, fit in self.fits.items()}
        found |= {key: [message] for key, message in self.failures.items()}
        troubled = [key for key in self.keys if found[key]]
        cautions = self.points_of(lambda solution: solution.estimate.cautions)
        return [
            *((f"At {self.named(troubled)}: {found[key][0]}", ConvergenceWarning) for key in troubled[:1]),
            *((f"At {self.named(keys)}: {caution}", UserWarning) for caution, keys in cautions.items()),
        ]


def run(
    source: Model[Fit] | Callable[..., Model[Fit]],
    axes: Sequence[Axis],
    keys: Sequence[Key],
    method: str,
    level: float,
    n_jobs: int | None,
    options: Mapping[str, object],
) -> Grid:
    """Return the grid of these points, and warn once of all its fits' problems.

    Every sampled fit has the same seed, so it equals the single fit with that seed. Which fits start from which does
    not depend on the number of workers, and so no number does.
    """
    check_choice("method", method, ("fit", "sample"))
    check_level(level)
    options = dict(options)
    progressbar = options.pop("progressbar", True)
    if method == "sample" and options.get("seed") is None and options.get("random_seed") is None:
        options["seed"] = int(np.random.default_rng().integers(2**31))
    grid = Grid(Estimator(source, axes, method, options), level, list(keys), {}, {})
    tasks = [[key] for key in keys]
    if not isinstance(source, Model):
        with contextlib.suppress(Exception):  # it is kept as that point's failure
            grid.estimator.model(keys[0])  # gives the warnings on the data, once
    elif method == "sample":  # refuse bad options now, and not once for each point
        call = inspect.signature(source.sample).bind(**options)
        call.apply_defaults()
        source._settings(**call.arguments)
    elif grid.continuous and grid.names != ["copula", "tau"]:  # those share their start at independence
        lines = grid.sections(grid.along).values()
        tasks = [line[k : k + _IN_TURN] for line in lines for k in range(0, len(line), _IN_TURN)]
    with quiet(not progressbar):
        results: Iterable[Fit | Exception] = itertools.chain.from_iterable(
            run_each(grid.estimator, [(task,) for task in tasks], n_jobs)
        )
        if method == "sample" and progressbar:
            results = bar(iterable=results, desc="Sampling the grid", total=len(keys), unit=" fits")
        else:
            results = with_progress(results, "Fitting the grid", len(keys))
        outcomes: dict[Key, Any] = dict(zip(itertools.chain(*tasks), results, strict=True))
    for key in keys:
        if isinstance(outcome := outcomes[key], Exception):
            grid.failures[key] = f"The fit failed with {type(outcome).__name__}: {outcome}"
        else:
            grid.fits[key] = outcome
    if not grid.fits:
        raise outcomes[keys[0]]
    for message, category in grid.warnings():
        warn(message, category)
    return grid
