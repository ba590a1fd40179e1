"""A model's blocks of parameters, with their bounds and priors.

The likelihood takes `theta`, in the order that `layout.py` gives. Priors are placed on an unconstrained vector `u` of
the same length, which `transform.py` maps to `theta`.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._baselines.bases import StepCurve
from ..._baselines.families import ParametricCurve
from ..._data.formula.parsing import members_of
from ..._helpers.common import DataError, listing, suggestion
from ..._helpers.maths import NUMPY
from ..._helpers.types import Array, Namespace, Tensor, Term
from ..priors.priors import Density, GroupPrior, Prior
from .blocks import Block
from .feasible_draws import feasible_draws
from .layout import DEFAULT_LOG_ODDS, BaselineBlock, Layout
from .region import Region
from .transform import Additive, Transform

BASELINE_PRIORS = ("baseline_level", "baseline_changes", "baseline_shape")
MAX_SAMPLED_STEPS = 200
_LEVEL = re.compile(r"\[[^\]]*\]+(?=:|$|\[)")
"""The part of a column's label that names a level, as in "arm[T.new]"."""


class Parameters:
    """A model's blocks of parameters, with their priors and bounds.

    The blocks are `coefficients`, `spread_block`, the baselines' `blocks` and `other_block`, and `whole` spans them.
    `probabilities` holds by position those that follow the spreads. `leading_block` spans the coefficients, spreads and
    probabilities, and `leading` counts them. `terms` counts the coefficients.

    `start`, `scale` and `logged` are shaped (parameters,): a first guess at `theta`, an ordinary size for each
    parameter, and a mask of those that `u` has on the log scale. `prior_scale` is the unit of a coefficient's default
    prior and of the horseshoe.

    `given` holds the user's priors. Those of coefficients that are not of the Student family are in `general` too.
    Those of a baseline's reported parameters are in `named`, with their block and position.
    """

    def __init__(
        self, layout: Layout, priors: Mapping[Any, Prior] | Prior | None = None, additive: Additive | None = None
    ) -> None:
        self.index = layout.index
        self.labels = [": ".join(key) if isinstance(key, tuple) else key for key in self.index]
        self.spreads = layout.spreads
        self.extras = layout.others
        self.size = layout.size
        self.whole = Block("parameters", 0, self.size)
        self.coefficients = self.whole.part(0, len(self.index))
        self.spread_block = self.coefficients.followed_by("spreads", len(self.spreads))
        self.blocks = [block for block in layout.baselines if block.size]
        self.other_block = self.whole.part(self.size - len(self.extras), len(self.extras))
        self.beyond_coefficients = self.coefficients.followed_by("baseline", self.size - self.coefficients.size)
        self.probabilities = dict(enumerate(layout.probabilities, self.spread_block.stop))
        self.leading_block = self.whole.part(0, self.spread_block.stop + len(self.probabilities))
        self.terms = self.coefficients.size
        self.leading = self.leading_block.stop
        self.steps = any(isinstance(block.curve, StepCurve) for block in self.blocks)

        self.start = np.zeros(self.size)
        self.scale = np.ones(self.size)
        self.scale[self.coefficients.indices] = layout.scales
        for block in self.blocks:
            self.start[block.indices] = block.typical
            if not isinstance(block.curve, ParametricCurve):
                self.scale[block.indices] = block.typical
        if additive is not None and additive.covariates.shape[1]:
            self.scale[: additive.covariates.shape[1]] *= 2 * additive.baselines[0].rate
        self.prior_scale = self.scale.copy()
        if additive is not None and additive.prior_scales is not None:
            self.prior_scale[: len(additive.prior_scales)] = additive.prior_scales

        bounded, positive = self._sign_constraints()
        self.logged = bounded | positive
        self.transform = Transform(self.blocks, self.logged, additive)
        self.region = Region(np.flatnonzero(bounded), np.flatnonzero(positive), self.transform.lifts)

        self.given = self._given_priors(priors)
        self.general = {k: prior for k, prior in self.given.items() if isinstance(k, int) and not prior._is_student}
        self.named = self._priors_of_reported()
        self._check_priors()

    def _sign_constraints(self) -> tuple[Array, Array]:
        """Return masks of the baseline weights, which may reach zero, and of the shapes that must stay above it."""
        bounded = np.zeros(self.size, bool)
        positive = np.zeros(self.size, bool)
        for block in self.blocks:
            if isinstance(block.curve, ParametricCurve):
                positive[block.indices] = block.curve.family.above_zero
            else:
                bounded[block.indices] = True
        return bounded, positive

    def _given_priors(self, priors: Mapping[Any, Prior] | Prior | None) -> dict[int | str, Prior]:
        """Return the user's priors, by the position of a coefficient or the name of any other parameter."""
        if isinstance(priors, Prior):
            priors = {"coef": priors}
        if not isinstance(priors, Mapping | None):
            raise DataError(
                "A model's priors are a dict from terms to Prior objects. For the defaults, call fit(priors='weak')."
            )
        given: dict[int | str, Prior] = {}
        for name, prior in sorted((priors or {}).items(), key=lambda item: self._precedence(item[0])):
            if not isinstance(prior, Prior):
                raise DataError(f"The prior for {name!r} must be a Prior, such as Prior('Normal', mu=0, sigma=1).")
            given |= dict.fromkeys(self._prior_targets(name), prior)
        return given

    def _priors_of_reported(self) -> list[tuple[BaselineBlock, int, Prior]]:
        """Return the user's priors of a family's parameters, such as "shape", each with its block and position."""
        named = []
        for block in self.blocks:
            if not block.report.parametric:
                continue
            for position, name in enumerate(block.report.names):
                prior = self.given.get(_label(*block.key, name)) or self.given.get(name)
                if prior is not None:
                    named.append((block, position, prior))
        return named

    def _check_priors(self) -> None:
        """Refuse a prior of a kind that its parameter cannot take, and a horseshoe on too few coefficients."""
        for name, prior in self.given.items():
            if isinstance(name, str) and (prior._is_horseshoe or (name in BASELINE_PRIORS and not prior._is_student)):
                raise DataError(
                    f"{name!r} cannot have the prior {prior}. A horseshoe is for coefficients, and "
                    f"{listing(BASELINE_PRIORS)} take a Normal, StudentT or Cauchy. A parameter such as 'shape' takes "
                    "any other."
                )
            if not prior._is_horseshoe:
                continue
            members = list(self.general.values()).count(prior)
            if members <= prior.parameters["expected"]:
                raise DataError(
                    f"{prior} is given to {members} terms. Give it to more terms than it expects to matter."
                )

    @property
    def has_only_student_priors(self) -> bool:
        """Whether the whole prior is the `density` of `u`."""
        given = any(each.name in self.given for each in self.probabilities.values())
        return not (self.general or self.named or self.spreads or given)

    @property
    def leading_names(self) -> list[str]:
        """The names of the spreads and the probabilities."""
        return [spread.name for spread in self.spreads] + [each.name for each in self.probabilities.values()]

    @property
    def reported_labels(self) -> list[str]:
        return self.leading_names + [_label(*block.key, name) for block in self.blocks for name in block.report.names]

    @property
    def printed(self) -> list[bool]:
        """Which of the reported parameters a result prints: all but the weights of a flexible baseline."""
        families = [block.report.parametric for block in self.blocks for _ in block.report.names]
        return [True] * len(self.leading_names) + families

    def reported(self, thetas: Tensor, xp: Namespace = NUMPY) -> list[Tensor]:
        """Return the spreads and the baselines' parameters as users know them, in runs along a last axis."""
        columns = [spread.natural(xp, self.spread_block.part(k).of(thetas)) for k, spread in enumerate(self.spreads)]
        columns += [each.natural(xp, self.whole.part(k).of(thetas)) for k, each in self.probabilities.items()]
        for block in self.blocks:
            columns += block.report.values(block.of(thetas), thetas, xp)
        return columns

    def find(self, name: Term) -> list[int]:
        """Return the positions of the coefficients called `name`: a term in every part, or one (part, term) pair."""
        return [
            k
            for k, key in enumerate(self.index)
            if name in (key, self.labels[k]) or (isinstance(key, tuple) and name == key[1])
        ]

    def _precedence(self, name: Term) -> tuple[bool, ...]:
        """Return a key that sorts a more specific prior later, so that it overrides a more general one.

        The prior of one coefficient overrides that of its whole term, and that of one part overrides that of all parts.
        """
        return name != "coef", bool(self.find(name)), isinstance(name, tuple)

    def _other_prior_names(self) -> set[str]:
        """Return the names, apart from those of coefficients, that can be given a prior."""
        names = set(self.leading_names)
        for block in self.blocks:
            names.update(kind for kind, _, _ in _default_priors(block))
            if block.report.parametric:
                names.update(block.report.names)
                names.update(_label(*block.key, name) for name in block.report.names)
        return names

    def _coefficients_of_term(self, name: Term) -> list[int]:
        """Return the positions of all columns of a term, such as the levels of a category, in one part or in all."""
        part, term = name if isinstance(name, tuple) and len(name) == 2 else (None, name)
        columns: dict[str, list[str]] = {}
        for label in self.index.get_level_values(-1):
            columns.setdefault(_LEVEL.sub("", label), []).append(label)
        return [k for member in members_of(term, columns) for k in self.find((part, member) if part else member)]

    def _prior_targets(self, name: Term) -> Sequence[int | str]:
        """Return what a key of the user's priors refers to: positions of coefficients, or names of other parameters."""
        known = self._other_prior_names()
        if name == "coef" and not self.find(name):
            return range(self.terms)
        if isinstance(name, tuple) and _label(*name) in known and not self.find(name):
            return [_label(*name)]
        if isinstance(name, tuple) and not (self.index.nlevels == 2 and name[:1] and name[0] in self.index.levels[0]):
            return [target for member in name for target in self._prior_targets(member)]  # a set of terms
        of_term = self._coefficients_of_term(name)
        if name in known and not self.find(name):
            return [str(name)]
        if targets := self.find(name) or of_term:
            return targets
        names = [*self.labels, *self.index.get_level_values(-1), *sorted(known)]
        raise DataError(f"There is nothing called {name!r} to put a prior on. {suggestion(name, names)}")

    def priors(self, *, coefficients: bool = True, baseline: bool = True) -> list[tuple[str, Array, GroupPrior]]:
        """Return the name, positions in `u` and prior of each group: those given, and the defaults asked for."""
        groups: list[tuple[str, Array, GroupPrior]] = [
            (label, np.array([k]), self.given.get(k) or Prior("Normal", sigma=2.5 * self.prior_scale[k]))
            for k, label in enumerate(self.labels)
            if (coefficients or k in self.given) and k not in self.general
        ]
        for k, each in self.probabilities.items():
            if coefficients and each.name not in self.given:
                groups.append((f"{each.name}_log_odds", np.array([k]), DEFAULT_LOG_ODDS))
        return groups + self.baseline_priors() if baseline else groups

    def baseline_priors(self) -> list[tuple[str, Array, GroupPrior]]:
        """Return the name, positions in `u` and prior of each group of baseline or other parameters."""
        groups: list[tuple[str, Array, GroupPrior]] = []
        replaced = {block.replaced_by(position) for block, position, _ in self.named}
        for block in self.blocks:
            for kind, indices, default in _default_priors(block):
                if indices[0] not in replaced:
                    groups.append((kind.replace("baseline", block.name), indices, self.given.get(kind, default)))
        for k, (name, prior) in enumerate(self.extras.items(), self.other_block.start):
            groups.append((name, np.array([k]), prior))
        return groups

    def density(self, *, coefficients: bool = True, baseline: bool = True) -> Density:
        """Return the prior density of `u`, or without the baseline that of the coefficients alone."""
        groups = [(indices, prior) for _, indices, prior in self.priors(coefficients=coefficients, baseline=baseline)]
        return Density.of(groups, self.size if baseline else self.leading)

    @property
    def too_many_steps(self) -> bool:
        """Whether a step function has too many steps to be given a prior or sampled."""
        return self.steps and self.size - self.leading_block.size > MAX_SAMPLED_STEPS

    @property
    def prior_start(self) -> Array:
        """A first guess at `u`: no effects, and baselines at their crude rates."""
        start = np.zeros(self.size)
        for block in self.blocks:
            start[block.start] = np.log(block.rate)
        return start

    def feasible_draws(self, mode: Array, offsets: Array) -> Array:
        """Return Laplace draws that respect the bounds, from normal deviations shaped (draws, parameters)."""
        return feasible_draws(mode, offsets, self.region, self.spread_block, self.blocks)


def _default_priors(block: BaselineBlock) -> list[tuple[str, Array, GroupPrior]]:
    """Return the name, positions in `u` and default prior of each group of a baseline's parameters."""
    # The level is a log rate, centred on the crude one. Both it and any log shapes have weakly informative normals.
    level = "baseline_level", block.indices[:1], Prior("Normal", mu=np.log(block.rate), sigma=2.5)
    if isinstance(block.curve, ParametricCurve):
        kinds = ["baseline_shape", *(f"baseline_{name}" for name in block.curve.names[2:])]
        positions = zip(kinds, block.indices[1:], strict=True)
        shapes = [(kind, np.array([k]), Prior("Normal", sigma=1.5)) for kind, k in positions]
        return [level, *shapes]
    if block.curve.size == 1:
        return [level]
    if block.jumps is not None:
        return [level, ("baseline_changes", block.indices[1:], block.jumps.changes)]
    # The whole walk spreads alike however many weights share it. With fewer degrees of freedom than
    # changes, the mode would smooth far more than the posterior does.
    changes = block.curve.size - 1
    walk = Prior("StudentT", nu=max(6, changes), sigma=2 / np.sqrt(changes))
    return [level, ("baseline_changes", block.indices[1:], walk)]


def _label(*key: object) -> str:
    return ": ".join(map(str, key))
