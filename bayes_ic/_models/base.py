"""What every model does: fit, sample, and stand as a PyMC model."""

from __future__ import annotations

import copy
import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeAlias, TypeVar

import numpy as np

from .._data.cohort import Cohort
from .._helpers.common import (
    MAX_DRAWS,
    MAX_SEED,
    MAX_WORKERS,
    ConvergenceWarning,
    DataError,
    check_choice,
    check_integer,
    warn,
)
from .._helpers.formatting import count_text
from .._helpers.parallel import one_thread
from .._helpers.progress import quiet
from .._helpers.types import Array, Data, InferenceData, Panels, Tensor
from .._helpers.warning_filters import ignoring
from .._inference.estimates import Draws, Laplace
from .._inference.parameters.parameters import BASELINE_PRIORS, MAX_SAMPLED_STEPS
from .._inference.priors.priors import Prior
from .._results import inference_data
from .._results.description import Description, Specification, SurvivalDescription, build
from .._results.diagnose.cautions import cautions
from .._results.display import plots
from .._results.fit import Fit
from .._results.recorded import Recorded, labelled
from .._results.solution import Solution
from .._results.survival import SurvivalFit

if TYPE_CHECKING:
    import pymc as pm

    from .._inference.pymc_model import Observed
    from .._inference.sampling.nuts import Settings

Priors: TypeAlias = Mapping[Any, Prior] | Prior
Result = TypeVar("Result", bound=Fit, covariant=True)
SurvivalResult = TypeVar("SurvivalResult", bound=SurvivalFit, covariant=True)
_MAX_CHAINS = 256
_MAX_CELLS = 200_000_000
_FEW_CLUSTERS = 20
_HORSESHOE_TARGET_ACCEPT = 0.99
_PRIOR_PLOT_CELLS = 1200


def cluster_notes(cohort: Cohort, terms: int) -> list[str]:
    """Refuse too few clusters for sandwich standard errors, and return a note if there are few."""
    if cohort.clusters is None:
        return []
    clusters = cohort.clusters.max() + 1
    if clusters <= max(terms, 1):
        raise DataError(
            f"Column {cohort.cluster_name!r} has {clusters} clusters, too few for sandwich errors of {terms} "
            "terms. Pass it as strata= or as a covariate instead."
        )
    if clusters < _FEW_CLUSTERS:
        return [noted(f"With only {clusters} clusters, sandwich errors tend to be too small.")]
    return []


def noted(note: str) -> str:
    """Give a note as a warning now, and return it for the printed result."""
    warn(note)
    return note


def has_default_flexible_baseline(description: Description) -> bool:
    """Return whether some baseline is flexible and has the default prior.

    A prior that the user gives a baseline is about the log weights on the knots of `fit()`, so those then stay.
    """
    parameters = description.parameters
    flexible = any(not block.report.parametric for block in parameters.blocks)
    return flexible and not parameters.too_many_steps and parameters.given.keys().isdisjoint(BASELINE_PRIORS)


class Model(Generic[Result]):
    """A formula and its checked data. Constructing a model does not fit it."""

    _specification: ClassVar[type[Specification]]
    _result: type[Result]
    _prefix: str | None = None

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        """`arguments` are the `locals()` of a model's constructor: its formula, data and keywords."""
        keywords = {name: value for name, value in arguments.items() if name not in ("self", "data", "__class__")}
        self._description = build(self._specification(**keywords), arguments["data"])
        self.formula = self._description.formula

    @classmethod
    def _of(cls, description: Description) -> Self:
        """Return the model that has this description."""
        model = cls.__new__(cls)
        model._description = description
        model.formula = description.formula
        return model

    def _rebuilt(self, data: Data, **changes: Any) -> Self:
        """Return the model of other data, with some fields of its specification changed. It chooses new knots."""
        return self._of(build(replace(self._description.specification, **changes), data))

    @functools.cached_property
    def _refined(self) -> Any:
        """The description under the default priors, which give a flexible baseline finer knots."""
        description = self._description
        if not has_default_flexible_baseline(description):
            return description
        with ignoring(UserWarning):  # they were given when the model was first built
            return build(
                replace(description.specification, refined=True), description.cohort, description.cohort.choices
            )

    def _described(self, weak: bool) -> Description:
        """Return the description that an estimate with or without the default priors belongs to."""
        return self._refined if weak else self._description

    def fit(self, *, priors: str | None = None, errors: str | None = None) -> Result:
        """The posterior mode with its Laplace approximation. By default that is maximum likelihood.

        Parameters
        ----------
        priors : {"flat", "weak"}, optional
            For whatever the model was given no prior: a flat one, or the weak default.
        errors : str, optional
            The kind of standard error. A likelihood has "information" (the default), "profile" and "sandwich", and
            `PairwiseCox` has "jackknife" (the default) and "sandwich". With clusters, a likelihood has "sandwich".

        Returns
        -------
        Fit
            The model's own kind of result. If it has not `converged`, a `ConvergenceWarning` says why.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> model = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis())
        >>> model.fit(priors="weak").converged
        True
        """
        if isinstance(priors, Mapping):
            raise DataError("Pass a dict of priors to the model, not to fit().")
        self._check_data()
        check_choice("priors", priors, (None, "flat", "weak"))
        problem = self._described(priors == "weak").problem
        check_choice("errors", errors, (None, *problem.errors))
        if problem.clusters is not None:
            if errors not in (None, "sandwich"):
                raise DataError(f"errors={errors!r} ignores the clusters. Leave out errors= or cluster=.")
            errors = "sandwich"
        with one_thread():
            return self._finish(self._mode(priors == "weak", errors or problem.errors[0]))

    def _mode(self, weak: bool, errors: str) -> Laplace | Draws:
        """Return the estimate of `fit()`."""
        return self._described(weak).problem.estimate(weak, errors)

    def sample(
        self,
        draws: int = 1000,
        *,
        tune: int = 400,
        chains: int = 4,
        cores: int | None = None,
        seed: int | None = None,
        target_accept: float | None = None,
        progressbar: bool = True,
        nuts_sampler: str | None = None,
        random_seed: int | None = None,
    ) -> Result:
        """Draw from the posterior by NUTS, with the default priors for those that the model was not given.

        Parameters
        ----------
        draws : int
            Kept draws of each chain.
        tune : int
            Tuning steps of each chain.
        chains : int
            How many chains.
        cores : int, optional
            The most chains that run at once. On small data they run in turn, which is faster.
        seed : int, optional
            Fixes the draws, on any number of cores.
        target_accept : float, optional
            Raise it if draws diverge. The default, from 0.9 to 0.99, depends on the model.
        progressbar : bool
            Whether to show progress.
        nuts_sampler : {"pymc", "nutpie", "numpyro", "blackjax"}, optional
            Hands the PyMC model to `pm.sample`, with this sampler. The default is the library's own route, which is
            faster and compiles nothing.
        random_seed : int, optional
            PyMC's name for `seed`.

        Returns
        -------
        Fit
            The same kind of result as that of `fit`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> model = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis())
        >>> post = model.sample(seed=1, progressbar=False)
        """
        settings = self._settings(
            draws, tune, chains, cores, seed, target_accept, progressbar, nuts_sampler, random_seed
        )
        with one_thread(), quiet(not progressbar):
            posterior = self._draws(settings)
        return self._finish(posterior)

    def _draws(self, settings: Settings) -> Draws:
        """Return the estimate of `sample()`."""
        from .._inference.sampling import nuts

        if "nuts_sampler" in settings:
            from . import pymc_graphs

            return pymc_graphs.sample(self._graph(), self._refined, settings)
        problem = self._refined.problem
        posterior = nuts.run(problem, settings)
        if posterior is None:
            graph = self._graph()
            posterior = nuts.run_model(graph, self._variable_names(graph), problem, settings)
        return posterior

    def _settings(
        self,
        draws: int,
        tune: int,
        chains: int,
        cores: int | None,
        seed: int | None,
        target_accept: float | None,
        progressbar: bool,
        nuts_sampler: str | None,
        random_seed: int | None,
    ) -> Settings:
        """Return the checked arguments of `sample`, with the defaults that depend on the model."""
        from .._inference.sampling import nuts

        check_choice("nuts_sampler", nuts_sampler, (None, *nuts.SAMPLERS))
        if seed is not None and random_seed is not None:
            raise DataError("random_seed is another name for seed. Give one of them.")
        seed = random_seed if seed is None else seed
        check_integer("draws", draws, 8, most=MAX_DRAWS)  # before the finer knots are sought
        self._check_sampling()
        problem = self._refined.problem
        if self._description.cohort.dependent and problem.clusters is not None:
            raise DataError(
                "sample() treats subjects as independent, so with cluster= its intervals would be wrong. Use "
                "fit() or fit(priors='weak'), which give sandwich errors."
            )
        if target_accept is None:
            horseshoe = any(prior._is_horseshoe for prior in problem.parameters.general.values())
            target_accept = _HORSESHOE_TARGET_ACCEPT if horseshoe else problem.target_accept
        if seed is None:
            seed = int(np.random.default_rng().integers(2**31))
        settings = nuts.Settings(
            draws=check_integer("draws", draws, 8, most=MAX_DRAWS),
            tune=check_integer("tune", tune, most=MAX_DRAWS),
            chains=check_integer("chains", chains, most=_MAX_CHAINS),
            cores=None if cores is None else check_integer("cores", cores, most=MAX_WORKERS),
            seed=check_integer("seed", seed, 0, most=MAX_SEED),
            target_accept=target_accept,
            progress_bar=progressbar,
        )
        if not 0 < target_accept < 1:
            raise DataError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
        dimensions = problem.parameters.size + problem.latent_size
        if chains * (draws + tune) * (dimensions + 10) > _MAX_CELLS:
            raise DataError(
                f"{chains} chains of {draws + tune:,} steps in {dimensions:,} "
                f"parameters pass the limit of {_MAX_CELLS:,} values. Ask for fewer."
            )
        if nuts_sampler is not None:
            settings["nuts_sampler"] = nuts_sampler
        return settings

    def _variable_names(self, graph: pm.Model) -> list[str]:
        """Return the names of the PyMC variables that make up `theta` and the random effects, in their order."""
        return [
            name for name in ("coef", "baseline", *self._description.problem.latent_names) if name in graph.named_vars
        ]

    def _check_data(self) -> None:
        """Refuse to fit a model whose offsets exist only in the user's PyMC model."""
        if self._description.cohort.own_offsets:
            raise DataError(
                "This model's offsets are variables of your PyMC model, so only that can be fitted. Sample it again."
            )

    def _check_sampling(self) -> None:
        """Refuse a model that cannot be given priors or be sampled."""
        self._check_data()
        parameters = self._description.parameters
        if parameters.too_many_steps:
            raise DataError(
                f"The baseline has {parameters.beyond_coefficients.size:,} steps, and priors and "
                f"sampling take up to {MAX_SAMPLED_STEPS}. Use baseline=Spline(), or fit()."
            )

    def _finish(self, estimate: Laplace | Draws) -> Result:
        """Give the warnings that an estimate calls for, and return it as this model's result."""
        description = self._described(estimate.weak)
        solution = Solution(description, estimate)
        estimate.refined = description.specification.refined
        for problem in estimate.problems:
            warn(problem, ConvergenceWarning)
        estimate.cautions = [noted(caution) for caution in cautions(solution)]
        return self._result(self, solution)

    def _observed(self, description: Description) -> Observed:
        """Return the observed variable's name, dimension and data, with a function that simulates it."""
        raise NotImplementedError

    def _recorded(self, description: Description) -> Observed:
        """Return the observed variable of `to_pymc`, which holds the data as the study recorded them."""
        return self._observed(description)

    def _graph(self, designs: bool = False) -> pm.Model:
        """Return a new PyMC model of the posterior of `sample()`. Without `designs` it is cheaper to evaluate."""
        from . import pymc_graphs

        self._check_sampling()
        return pymc_graphs.new_model(self._refined, self._observed, False, designs)

    def to_pymc(self, priors: str = "weak") -> pm.Model:
        """A new PyMC model with this model's likelihood.

        Each part has its terms as the `pm.Data` called `design`, and a `linear_predictor`. `pm.set_data` and `pm.do`
        may change those, while the knots, the priors and the covariates' centres stay. What was observed cannot change.

        Parameters
        ----------
        priors : {"weak", "flat"}
            For whatever the model was given no prior. "weak" gives the posterior of `sample()`. "flat" has the knots of
            `fit()`, and its mode is the estimate of `fit()`. That does not hold with random effects, which `fit()`
            integrates out.

        Returns
        -------
        pymc.Model
            Changes to it do not reach `fit()` or `sample()`. To extend a model, use `build`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> model = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis())
        >>> model.to_pymc(priors="flat")["design"].get_value().shape
        (94, 1)
        """
        from . import pymc_graphs

        if isinstance(priors, Mapping):
            raise DataError("Pass a dict of priors to the model, not to to_pymc().")
        check_choice("priors", priors, ("weak", "flat"))
        self._check_data()
        if priors == "weak":
            self._check_sampling()
        elif self._description.parameters.spreads:
            warn(
                "The mode of this PyMC model is not the estimate of fit(). fit() integrates the random effects out, "
                "whereas here they are variables, and their joint mode with the spread is degenerate. Sample it."
            )
        return pymc_graphs.new_model(self._described(priors == "weak"), self._recorded, priors == "flat", True)

    @functools.cached_property
    def pymc_model(self) -> pm.Model:
        """The posterior that `sample()` draws from.

        Returns
        -------
        pymc.Model
            That of `to_pymc()`, but its observed variable draws uncensored times. Changes do not reach `sample()`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> model = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis())
        >>> "coef" in model.pymc_model.named_vars
        True
        """
        return self._graph(designs=True)

    def from_idata(self, idata: InferenceData, *, name: str | None = None) -> Result:
        """Any sampler's draws of `pymc_model`, or of a model that `build` was added to, as a result.

        The sample's subjects keep the draws of their own offsets, and new data have offset 0.

        Parameters
        ----------
        idata : ArviZ container
            Its posterior has the model's variables `coef` and `baseline`.
        name : str, optional
            That of `build`. It is needed only if this object did not make that call.

        Returns
        -------
        Fit
            As after `sample`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> model = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis())
        >>> idata = model.sample(seed=1, progressbar=False).idata  # or pm.sample(model=model.pymc_model)
        >>> post = model.from_idata(idata)
        """
        from . import pymc_graphs

        prefix = self._prefix if name is None else name
        description, draws = pymc_graphs.read_draws([self._refined, self._description], idata, prefix)
        model = copy.copy(self)  # its posterior has the knots of these draws
        if description.cohort.own_offsets:  # so that `_check_data` refuses a refit
            model._description = description
        model._refined = description
        return model._finish(draws)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "pymc_model"}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.formula!r}) on {count_text(self._description.cohort.total)} subjects"


class SurvivalModel(Model[SurvivalResult]):
    """A model with a likelihood, from which event times can be drawn."""

    _description: SurvivalDescription

    def _observed(self, description: Description) -> Observed:
        from .._inference.pymc_model import Observed

        assert isinstance(description, SurvivalDescription)
        outcomes = description.outcomes

        def simulate(thetas: Array, rng: np.random.Generator) -> Array:
            drawn = outcomes.replicate(thetas, rng, np.arange(description.cohort.size))[outcomes.name]
            return labelled(description, outcomes.name, drawn, words=False)

        values = labelled(description, outcomes.name, next(iter(outcomes.observed().values())), words=False)
        if outcomes.name.endswith("_time"):  # its draws are uncensored times, and the data have nothing of that kind
            values = np.full(len(values), np.nan)
        return Observed(outcomes.name, description.name, "subject", values, simulate)

    def _recorded(self, description: Description) -> Observed:
        assert isinstance(description, SurvivalDescription)
        observed = self._observed(description)
        data = Recorded(description)
        observed = replace(observed, name="recorded", values=data.values, simulate=data.simulate, fields=data.fields)
        return (
            observed
            if len(data.rows) == description.cohort.size
            else replace(observed, dimension="person", subjects=data.rows)
        )

    def build(
        self,
        *,
        offset: Tensor | Mapping[str, Tensor] | None = None,
        coef: Tensor | Sequence[Tensor] | None = None,
        baseline: Tensor | Sequence[Tensor] | Mapping[Any, Tensor] | None = None,
        name: str | None = None,
    ) -> Tensor:
        """Add this model's likelihood to the `pm.Model` in context, with its priors for what you do not supply.

        Parameters
        ----------
        offset : tensor or dict, optional
            Added to the linear predictor: a value for each row of the data, or a dict of those by part.
        coef : tensor, optional
            The coefficients, in the order of `summary()`.
        baseline : tensor or dict, optional
            The rows of `parameters()` in their order and units, or a dict of some of them. Default knots
            are then those of `fit()`, unless only those of `sample()` suit what you pass.
        name : str, optional
            Put before the names of the variables. A second model in one graph gets one by itself.

        Returns
        -------
        TensorVariable
            The observed variable. Pass the draws to `from_idata`.

        Examples
        --------
        >>> import pymc as pm
        >>> import bayes_ic as bic
        >>> model = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis())
        >>> with pm.Model():
        ...     observed = model.build(coef=pm.Laplace("effect", 0, 1, shape=1))
        """
        from . import pymc_graphs

        self._check_sampling()
        if self._description.cohort.dependent:
            raise DataError(
                "A PyMC model treats subjects as independent. Leave out cluster=, and give the clusters an offset."
            )
        description = pymc_graphs.with_baseline([self._description, self._refined], baseline)
        variable, self._prefix = pymc_graphs.extend(description, self._observed, offset, coef, baseline, name)
        return variable

    def _prior_draws(self, draws: int, rng: np.random.Generator, cells: int) -> tuple[Array | None, Array]:
        """Return draws from the priors on the unconstrained scale, and the same draws as `theta`.

        Both are shaped (draws, parameters). The first is None if PyMC made the draws. The caller will compute `cells`
        values from each draw, which limits their number.
        """
        self._check_sampling()
        draws = check_integer("draws", draws, most=min(MAX_DRAWS, inference_data.MAX_CELLS // cells))
        if not self._description.parameters.has_only_student_priors:
            import pymc as pm

            graph = self._graph()
            variables = [graph[name] for name in self._variable_names(graph)]
            drawn = pm.draw(variables, max(draws, 2), rng, mode="FAST_COMPILE")
            return None, np.hstack([values.reshape(len(values), -1) for values in drawn])[:draws]
        points = self._refined.parameters.density().draw(rng, draws)
        return points, self._refined.problem.objective(weak=True).theta(points)

    def prior_predictive(self, draws: int = 500, *, seed: int | None = None) -> InferenceData:
        """Parameters and outcomes drawn from the priors of `sample()`.

        Parameters
        ----------
        draws : int
            How many.
        seed : int, optional
            Fixes the random draws.

        Returns
        -------
        ArviZ container
            With the groups `prior`, `prior_predictive` and `observed_data`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> model = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis())
        >>> model.prior_predictive(100, seed=1).prior["coef"].shape
        (1, 100, 1)
        """
        description = self._refined
        rng = np.random.default_rng(seed)
        points, thetas = self._prior_draws(draws, rng, max(description.cohort.size, description.parameters.size))
        outcomes = description.outcomes.replicate(thetas, rng, np.arange(description.cohort.size))
        return inference_data.prior_container(description, points, thetas, outcomes)

    def plot_prior(self, ax: Panels | None = None, *, draws: int = 1000, seed: int | None = 0) -> Array:
        """What the priors of `sample()` say, as survival curves and as ranges for the ratios.

        Parameters
        ----------
        ax : sequence of Axes, optional
            One for each panel. By default they are new.
        draws : int
            How many are drawn from the priors.
        seed : int, optional
            Fixes the random draws.

        Returns
        -------
        ndarray of Axes
            Two panels, or without covariates one.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> model = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis())
        >>> panels = model.plot_prior()
        """
        _, thetas = self._prior_draws(draws, np.random.default_rng(seed), _PRIOR_PLOT_CELLS)
        return plots.prior(self._refined, thetas, ax)


def restored(model: Model[Result], estimate: Laplace | Draws) -> Result:
    """Return a rebuilt model's result, from the estimate that was saved with it.

    A model that was saved with the priors of an earlier release keeps them, so that they still match its draws.
    """
    if estimate.weak and not estimate.refined:
        model._refined = model._description
    return model._result(model, Solution(model._described(estimate.weak), estimate))
