"""A prior on tau, which the data must not update.

The likelihood changes with tau, but is no evidence about it. So the result is not the joint posterior. It is

    p(theta, tau) = p(theta | data, tau) p(tau),

which is known as a cut posterior (Plummer, 2015). Its draws come in equal shares from fits at quantiles of the prior.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import pandas as pd

from ..._helpers.common import DataError, as_text, check_choice
from ..._helpers.progress import quiet, with_progress
from ..._helpers.types import Array, Dataset
from ..._inference.estimates import Draws, Laplace
from ..._results import inference_data
from ..._results.checks.misfit import Misfit
from ..._results.description import Description, SurvivalDescription
from ..._results.diagnose import diagnosis
from ..._results.display.printing import ERRORS
from ..._results.one_event import OneEventFit
from ..._results.solution import Solution
from ..base import SurvivalModel
from ..sensitivity import grid
from ..sensitivity.result import Sensitivity
from .assumptions import CopulaByLevel, Copulas, check_by_level
from .copulas import FAMILIES, Copula

if TYPE_CHECKING:
    from ..._inference.pymc_model import Observed
    from ..._inference.sampling.nuts import Settings

Family = str | Copula | type[Copula]
_QUANTILES = 20
"""The fits for one prior. The outer two are then at its 2.5% and 97.5% quantiles. Several priors take twice as many."""
_CHAINS = 4
_DRAWS = 1000
"""The shape of the draws after `fit()`."""


@dataclass(frozen=True, kw_only=True)
class DependentDescription(SurvivalDescription):
    """The description of a model with `copulas`, or of one that could have them. Its specification has `copula`."""

    copulas: Copulas | None

    @property
    def has_prior(self) -> bool:
        return self.copulas is not None and self.copulas.has_prior

    @property
    def after_parameters(self) -> int:
        return 2 * len(self.copulas.each) if self.copulas is not None and self.has_prior else super().after_parameters


def _at(copula: CopulaByLevel, probabilities: Sequence[float] | Array) -> CopulaByLevel:
    """Return the copulas with each prior in turn replaced by one of its quantiles."""
    if not isinstance(copula, Mapping):
        return copula._at(probabilities[0])
    remaining = iter(probabilities)
    return {level: each._at(next(remaining)) if each._has_prior else each for level, each in copula.items()}


def _quantiles(copula: CopulaByLevel) -> list[CopulaByLevel]:
    """Return fixed copulas of equal weight. The priors of different levels are independent, in a Latin hypercube."""
    from scipy.stats import qmc

    priors = sum(each._has_prior for each in copula.values()) if isinstance(copula, Mapping) else 1
    number = _QUANTILES * min(priors, 2)
    ranks = qmc.Halton(priors, seed=0).random(number).argsort(axis=0).argsort(axis=0)
    return [_at(copula, (row + 0.5) / number) for row in ranks[ranks[:, 0].argsort()]]


@dataclass
class _Balanced(Laplace):
    """A normal approximation whose few draws are given."""

    deviates: Array | None = None

    def offsets(self, number: int) -> Array:
        assert self.deviates is not None
        return self.deviates @ self.factor.T


def _normal_draws(solution: Solution[Description], size: int, rng: np.random.Generator) -> Array:
    """Return draws of `theta` after `fit()`, from deviates that have exactly the right mean and covariance."""
    estimate = solution.estimate
    assert isinstance(estimate, Laplace)
    left, _, right = np.linalg.svd(rng.standard_normal((size // 2, estimate.factor.shape[1])), full_matrices=False)
    half = left @ right * np.sqrt(max(len(left), right.shape[1]))
    if (few := solution.few_groups) is not None:  # Student's t
        inflation, degrees = few.reference(np.ones(()))
        half *= np.sqrt(inflation * degrees / rng.chisquare(degrees, (len(half), 1)))
    given = {each.name: getattr(estimate, each.name) for each in fields(estimate)}
    balanced = _Balanced(**given, deviates=rng.permutation(np.vstack([half, -half])))
    return Solution(solution.description, balanced).thetas


def _with_taus(description: Any, thetas: Array) -> Array:
    """Return draws followed by the copulas' parameters and taus, as `Copulas` reads them."""
    each = description.copulas.each
    assumed = [copula._parameter for copula in each] + [copula.tau for copula in each]
    return np.concatenate([thetas, np.broadcast_to(assumed, (*thetas.shape[:-1], len(assumed)))], axis=-1)


def _problems(solutions: Sequence[Solution[Any]]) -> list[str]:
    """Return a warning if some of the fits have problems, with those of the first."""
    failed = [solution for solution in solutions if solution.estimate.problems]
    return [
        f"{len(failed)} of the {len(solutions)} fits at the prior's quantiles had problems. The first is under "
        f"{solution.description.copulas.in_words()}. {' '.join(solution.estimate.problems)}"
        for solution in failed[:1]
    ]


def _mixed_fits(solutions: Sequence[Solution[Any]]) -> Draws:
    """Return the mixture of some normal approximations."""
    rng = np.random.default_rng(0)
    size = _CHAINS * _DRAWS // len(solutions)
    with np.errstate(all="ignore"):
        parts = [_with_taus(each.description, _normal_draws(each, size, rng)) for each in solutions]
    first: Any = solutions[0].estimate
    return Draws(
        rng.permutation(np.vstack(parts)).reshape(_CHAINS, _DRAWS, -1),
        {},
        converged=all(each.estimate.converged for each in solutions),
        problems=_problems(solutions),
        of_theta=True,
        mixed=len(solutions),
        errors=first.errors,
        weak=first.weak,
    )


def _mixed_samples(solutions: Sequence[Solution[Any]], seed: int) -> Draws:
    """Return the mixture of some samples, of the shape of each. Its diagnostics are the worst of theirs."""
    estimates: list[Any] = [each.estimate for each in solutions]
    chains, draws = estimates[0].points.shape[:2]
    source = np.random.default_rng(seed).permutation(chains * draws) % len(solutions)
    points = np.empty((chains * draws, _with_taus(solutions[0].description, solutions[0].thetas[:1]).shape[1]))
    for k, each in enumerate(solutions):
        points[source == k] = _with_taus(each.description, each.thetas[source == k])
    return Draws(
        points.reshape(chains, draws, -1),
        {},
        converged=all(each.converged for each in estimates),
        problems=_problems(solutions),
        of_theta=True,
        seed=seed,
        mixed=len(solutions),
        divergences=sum(each.divergences for each in estimates),
        r_hat=np.max([each.r_hat for each in estimates], axis=0).tolist(),
        ess_bulk=np.min([each.ess_bulk for each in estimates], axis=0).tolist(),
        ess_tail=np.min([each.ess_tail for each in estimates], axis=0).tolist(),
    )


class DependentFit(OneEventFit):
    """A result that may mix fits by a prior on tau."""

    _solution: Solution[DependentDescription]

    @property
    def _mixes_modes(self) -> bool:
        """Whether this is a mixture that `fit()` made."""
        return self._solution.description.has_prior and self._solution.estimate.errors is not None

    def _method(self) -> str:
        estimate = self._solution.estimate
        if not isinstance(estimate, Draws) or not estimate.mixed:
            return super()._method()
        each = f"a normal approximation, with {ERRORS[estimate.errors]}" if estimate.errors else self._sampler(estimate)
        return (
            f"A mixture of {estimate.mixed} fits at quantiles of the prior for tau, which the data do not update. "
            f"Each is by {each.rstrip('.')}."
        )

    def _groups(self, most: int) -> dict[str, Dataset]:
        groups = super()._groups(most)
        description = self._solution.description
        if description.copulas is None or not description.has_prior:
            return groups
        levels = description.copulas.levels
        taus = self._solution.thetas[:, -len(levels.labels) :]
        variables = {"tau": (None, taus[:, 0]) if levels.by is None else ("level", taus)}
        drawn = inference_data.dataset(description, variables, self._solution.chains)
        if levels.by is not None:
            drawn = drawn.assign_coords(level=[as_text(label) for label in levels.labels])
        posterior = groups["posterior"].assign(drawn)
        method = "Laplace approximation" if self._mixes_modes else "NUTS"
        return groups | {"posterior": posterior.assign_attrs(method=f"{method}, mixed by the prior for tau")}

    @functools.cached_property
    def _checks(self) -> Misfit:
        """A mixture has no one likelihood, so its fit to the data is checked at the prior's median."""
        if not self._solution.description.has_prior:
            return Misfit(self._checked)
        model = self.model._at_median()
        weak = self._solution.estimate.weak
        return Misfit(Solution(model._described(weak), model._mode(weak, "information")))

    @functools.wraps(OneEventFit.diagnose, assigned=["__doc__"])
    def diagnose(self) -> diagnosis.Diagnosis:
        if not self._mixes_modes:
            return super().diagnose()
        mixed = self._solution.estimate
        model = self.model._at_median()
        estimate = replace(model._mode(mixed.weak, mixed.errors), problems=mixed.problems, cautions=mixed.cautions)
        note = "Convergence was checked in every fit of the mixture, and the rest at the prior's median."
        return diagnosis.diagnose(Solution(model._described(mixed.weak), estimate), self._misfit, [note])

    @functools.wraps(OneEventFit.prior_sensitivity, assigned=["__doc__"])
    def prior_sensitivity(self) -> pd.DataFrame:
        if self._solution.description.has_prior:
            raise DataError("Power-scaling would let the data update tau. Check a result at a fixed tau instead.")
        return super().prior_sensitivity()


def _family_names(copulas: Family | Sequence[Family]) -> list[str]:
    """Return the distinct families among copulas that are given as names, classes or instances."""
    given = [copulas] if isinstance(copulas, str | type | Copula) else copulas
    names = [
        (each if isinstance(each, str) else getattr(each, "__name__", type(each).__name__)).lower() for each in given
    ]
    for name in names:
        check_choice("copulas", name, FAMILIES)
    return list(dict.fromkeys(names))


Result = TypeVar("Result", bound=DependentFit, covariant=True)


class DependentModel(SurvivalModel[Result]):
    """A model whose keyword `copula` may hold priors on tau. A subclass states `_with_copula`."""

    _description: DependentDescription

    def _with_copula(self, copula: CopulaByLevel) -> Self:
        """Return the same model, with the same knots, under other copulas."""
        raise NotImplementedError

    def _at_tau(self, copula: str, tau: object) -> Self:
        """Return the model at a point of a grid: the name of a family, and a tau or a dict of them by level."""
        family = FAMILIES[copula]
        return self._with_copula(
            {k: family(each) for k, each in tau.items()} if isinstance(tau, Mapping) else family(tau)
        )

    def _over_tau(
        self,
        tau: object,
        copulas: Family | Sequence[Family] | None,
        method: str,
        level: float,
        n_jobs: int | None,
        options: Mapping[str, object],
    ) -> Sensitivity:
        """Return the grid over tau, for some families. If one takes negative values, the others leave those out."""
        keywords = self._description.specification.keywords
        if isinstance(tau, Mapping):
            check_by_level("tau", tau, keywords["by"])
        families = _family_names(
            check_by_level("copula", keywords["copula"], keywords["by"]) if copulas is None else copulas
        )
        if copulas is None and len(families) > 1:
            raise DataError("A point of a grid has one family for all levels. Name it, as in copulas='frank'.")
        axes = grid.read_axes({"copula": families, "tau": tau})
        axes[1:] = [
            replace(axis, values={float(t): float(t) for t in axis.values}) if axis.numeric else axis
            for axis in axes[1:]
        ]
        signed = [name for name in families if FAMILIES[name]._least_tau < 0] or families
        keys = []
        for key in grid.every_key(axes):
            taus = [axis.values[label] for axis, label in zip(axes[1:], key[1:], strict=True)]
            if key[0] in signed or not any(isinstance(each, float) and each < 0 for each in taus):
                keys.append(key)
                for each in taus:  # refuse a wrong value before any fit
                    FAMILIES[key[0]](each)
        return Sensitivity(grid.run(self, axes, keys, method, level, n_jobs, options))

    def _at_median(self) -> Self:
        """Return the model with each prior on tau replaced by its median."""
        copula = self._description.specification.keywords["copula"]
        return self._with_copula(_at(copula, [0.5] * (len(copula) if isinstance(copula, Mapping) else 1)))

    def _at_quantiles(self) -> list[Self]:
        return [self._with_copula(each) for each in _quantiles(self._description.specification.keywords["copula"])]

    def _mode(self, weak: bool, errors: str) -> Laplace | Draws:
        if not self._description.has_prior:
            return super()._mode(weak, errors)
        models = with_progress(self._at_quantiles(), "Fitting at the prior's quantiles")
        return _mixed_fits([Solution(model._described(weak), model._mode(weak, errors)) for model in models])

    def _draws(self, settings: Settings) -> Draws:
        if not self._description.has_prior:
            return super()._draws(settings)
        solutions = []
        for model in with_progress(self._at_quantiles(), "Sampling at the prior's quantiles"):
            with quiet(True):
                solutions.append(Solution(model._refined, model._draws(settings | {"progress_bar": False})))
        return _mixed_samples(solutions, settings["seed"])

    def _observed(self, description: Description) -> Observed:
        if self._description.has_prior:
            raise DataError(
                "In a PyMC model the data would update tau, though they are no evidence about it. Give a fixed tau, or "
                "use fit() or sample(), which mix fits by the prior."
            )
        return super()._observed(description)

    def _prior_draws(self, draws: int, rng: np.random.Generator, cells: int) -> tuple[Array | None, Array]:
        if self._description.has_prior:
            return self._at_median()._prior_draws(draws, rng, cells)
        return super()._prior_draws(draws, rng, cells)
