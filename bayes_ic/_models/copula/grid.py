"""The fits of a sensitivity analysis, and the making of more of them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..._helpers.common import ConvergenceWarning, warn
from ..._helpers.parallel import ignoring, run_each
from ..._helpers.progress import bar, quiet, with_progress
from ..._results.fit import solution_of
from ..base import Model
from ..dependence.copulas import FAMILIES, Copula
from .result import CopulaDescription, CopulaFit

Key = tuple[str, float]
"""The name of a family of copulas, and a tau."""

NOTHING_CONVERGED = "No fit of the grid converged. Call diagnose() for the reasons and their remedies."


def key_of(copula: Copula) -> Key:
    return type(copula).__name__.lower(), copula.tau


def named(keys: Iterable[Key]) -> str:
    """Return points of a grid in words, such as "Frank tau = 0.2, 0.4; Gumbel tau = 0.4"."""
    taus: dict[str, list[str]] = {}
    for family, tau in keys:
        taus.setdefault(family, []).append(f"{tau:.4g}")
    return "; ".join(f"{family.capitalize()} tau = {', '.join(values)}" for family, values in taus.items())


@dataclass(frozen=True)
class Estimator:
    """A model under any copula, and the `method`, "fit" or "sample", that is called on it with some `options`."""

    with_copula: Callable[[Copula], Model[CopulaFit]]
    method: str
    options: Mapping[str, object]

    def __call__(self, copula: Copula) -> CopulaFit | Exception:
        """Return the result, or the error that ended it. Its warnings stay in the result, for the grid to report."""
        silent = {"progressbar": False} if self.method == "sample" else {}
        try:
            with ignoring(UserWarning):
                return getattr(self.with_copula(copula), self.method)(**self.options, **silent)
        except Exception as error:  # one failure must not lose the other fits
            return error


@dataclass
class Grid:
    """Each of the `keys` has one of the `fits`, or else a message in `failures`. Intervals have this `level`."""

    description: CopulaDescription
    estimator: Estimator
    level: float
    keys: list[Key]
    fits: dict[Key, CopulaFit]
    failures: dict[Key, str]
    _refits: dict[Key, CopulaFit | Exception] = field(default_factory=dict)

    @property
    def families(self) -> list[str]:
        return list(dict.fromkeys(family for family, _ in self.keys))

    @property
    def sampled(self) -> bool:
        return self.estimator.method == "sample"

    @property
    def unconverged(self) -> list[Key]:
        """The points that have no fit, or one that did not converge."""
        return [key for key in self.keys if key not in self.fits or not self.fits[key].converged]

    def interval_name(self, level: float) -> str:
        return f"{100 * level:g}% {'CrI' if self.sampled else 'CI'}"

    def taus(self, family: str) -> list[float]:
        return [tau for name, tau in self.keys if name == family]

    def usable(self, fit: CopulaFit | Exception | None) -> bool:
        """Return whether a fit has estimates. Chains that mixed poorly still have, but a stopped optimiser has none."""
        return isinstance(fit, CopulaFit) and (fit.converged or self.sampled)

    def at(self, family: str, tau: float) -> CopulaFit | Exception:
        """Return the grid's own fit, or else a refit, which is kept."""
        key = family, tau
        if key not in self.fits and key not in self._refits:
            self._refits[key] = self.estimator(FAMILIES[family](tau))
        return self.fits[key] if key in self.fits else self._refits[key]

    def problems(self) -> dict[Key, str]:
        """Return the first problem of each point that has any."""
        found = {key: solution_of(fit).estimate.problems for key, fit in self.fits.items()}
        found |= {key: [message] for key, message in self.failures.items()}
        return {key: found[key][0] for key in self.keys if found[key]}

    def cautions(self) -> dict[str, list[Key]]:
        """Return each caution of the fits, with the points that gave it."""
        points: dict[str, list[Key]] = {}
        for key, fit in self.fits.items():
            for caution in solution_of(fit).estimate.details.get("cautions", []):
                points.setdefault(caution, []).append(key)
        return points


def run(
    description: CopulaDescription,
    with_copula: Callable[[Copula], Model[CopulaFit]],
    copulas: Sequence[Copula],
    method: str,
    level: float,
    n_jobs: int | None,
    options: Mapping[str, object],
) -> Grid:
    """Return the grid of these copulas, and warn once of all its fits' problems.

    Every sampled fit has the same seed, so it equals the single fit with that seed, in any process.
    """
    options = dict(options)
    progressbar = options.pop("progressbar", True)
    if method == "sample" and options.get("seed") is None:
        options["seed"] = int(np.random.default_rng().integers(2**31))
    estimator = Estimator(with_copula, method, options)
    with quiet(not progressbar):
        results = run_each(estimator, [(copula,) for copula in copulas], n_jobs)
        if method == "sample" and progressbar:
            results = bar(iterable=results, desc="Sampling the grid", total=len(copulas), unit=" fits")
        else:
            results = with_progress(results, "Fitting the grid", len(copulas))
        outcomes = dict(zip(map(key_of, copulas), results, strict=True))
    fits = {key: fit for key, fit in outcomes.items() if not isinstance(fit, Exception)}
    errors = {key: error for key, error in outcomes.items() if isinstance(error, Exception)}
    if not fits:
        raise next(iter(errors.values()))
    failures = {key: f"The fit failed with {type(error).__name__}: {error}" for key, error in errors.items()}
    grid = Grid(description, estimator, level, list(outcomes), fits, failures)
    if problems := grid.problems():
        warn(f"At {named(problems)}: {next(iter(problems.values()))}", ConvergenceWarning)
    for caution, keys in grid.cautions().items():
        warn(f"At {named(keys)}: {caution}")
    return grid
