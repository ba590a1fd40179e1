"""The illness-death model: its keywords and their checks."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._baselines.specs import FAMILIES, SMOOTH, Baseline, check_baseline
from ..._data.cohort import Cohort
from ..._hazards.baseline_blocks import add_hazard, describe_baselines
from ..._hazards.curves import Curves
from ..._hazards.effects import RandomEffects
from ..._hazards.grouped import with_random_effects
from ..._hazards.hazard import Hazard
from ..._hazards.parts import Part, add_parts, by_part
from ..._hazards.views import HazardView, View
from ..._helpers.common import DataError, check_choice
from ..._helpers.types import Data
from ..._inference.parameters.layout import Layout
from ..._inference.parameters.parameters import Parameters
from ..._results.description import Specification
from ..._results.states import late_entry_lines
from ..base import Priors, SurvivalModel, cluster_notes
from .description import IllnessDeathDescription
from .draws import Paths
from .likelihood import IllnessDeathProblem
from .process import TRANSITIONS, IllnessDeathStates, Overall, Process
from .reset import ResetProcess, SinceIllness
from .result import IllnessDeathFit
from .sieve import Sieve, transition_samples

_CLOCKS = {
    "forward": [],
    "reset": [
        "Clock reset: 1->2 runs on the time since illness. A prediction from state 1 averages over the unseen onset, "
        "unless healthy_at= and ill_at= fix it."
    ],
}
"""What the printed result says of each clock."""


@dataclass(frozen=True, kw_only=True, eq=False)
class IllnessDeathSpecification(Specification):
    name = "IllnessDeath"
    baseline: Baseline | Mapping[str, Baseline] | None = None
    clock: str = "forward"
    sieve_rate: float | None = None
    sieve_scale: float | Mapping[str, float] = 1.0
    transitions: Mapping[str, str] | None = None
    shared: Sequence[str] | Mapping[str, Sequence[str]] = ()
    frailty: str = "lognormal"
    recruited: str | None = None

    def check(self) -> None:
        check_choice("clock", self.clock, _CLOCKS)

    def accepts(self) -> dict[str, Any]:
        other_terms = [terms for terms in self.right_sides.values() if terms is not None]
        return {"responses": ("illness_death",), "other_terms": other_terms, "random_effects": True}

    @property
    def right_sides(self) -> dict[str, str | None]:
        """The terms that were given for each transition, or None where it takes those of the formula."""
        return by_part("transitions", self.transitions, None, TRANSITIONS)

    def describe(self, cohort: Cohort) -> IllnessDeathDescription:
        histories = cohort.histories
        effects = RandomEffects(cohort, self.frailty, self.recruited)
        layout = self.layout(with_parts=True)
        parts = add_parts(layout, cohort, self.right_sides, self.shared)
        layout.add_spreads(effects.spreads)
        hazards, notes = _add_transitions(
            layout, cohort, parts, self.baseline, self.sieve_rate, self.sieve_scale, self.clock == "reset"
        )
        parameters = Parameters(layout, self.priors)
        process = _process(cohort, hazards, self.clock)
        views: dict[str | None, View] = {"overall": Overall(process), "progression_free": process.leaving}
        views |= dict(zip(TRANSITIONS, process.views, strict=True))
        curves = Curves(cohort, parameters, hazards, views, effects)
        happened = histories.ill, histories.dead & ~histories.ill, histories.dead & histories.ill
        return IllnessDeathDescription(
            specification=self,
            cohort=cohort,
            problem=with_random_effects(IllnessDeathProblem(curves, process)),
            outcomes=Paths(curves, process),
            states=IllnessDeathStates(process),
            groups=curves.term_groups,
            meaning="Coefficients are log hazard ratios. States: 0 healthy, 1 ill, 2 dead.",
            lines=effects.describe()
            + _CLOCKS[self.clock]
            + late_entry_lines(cohort)
            + describe_baselines(cohort, parameters.blocks),
            notes=notes + cluster_notes(cohort, parameters.terms),
            events={name: float(cohort.weights @ mask) for name, mask in zip(TRANSITIONS, happened, strict=True)},
        )


class IllnessDeath(SurvivalModel[IllnessDeathFit]):
    """The illness-death model, for illness that is found at visits and death that is timed exactly.

    There are separate hazard ratios for illness ("0->1"), for death without illness ("0->2") and for death after
    illness ("1->2").

    Parameters
    ----------
    formula : str
        Such as "illness_death(left, right, time, dead) ~ x". A random term multiplies all three hazards of a group.
    data : frame
        The data, with one row per subject. `from_states` makes this layout from one row per visit.
    baseline : baseline or dict, optional
        Any baseline except `Steps`. Give one for all transitions, or a dict by transition. The default is a sieve: a
        piecewise constant hazard whose number of pieces grows with the sample.
    clock : {"forward", "reset"}
        The time scale of death after illness. "forward" is the time since the origin, which gives a Markov model.
        "reset" is the time since illness, which gives a semi-Markov model. With "reset", the times of a prediction with
        `of="1->2"` count from illness.
    sieve_rate : float, optional
        The sieve has about ``sieve_scale * n ** sieve_rate`` pieces. By default the rate is 2/5 if every observed
        illness time is exact, and 1/3 otherwise.
    sieve_scale : float or dict
        The factor in that number of pieces. Give one for all transitions, or a dict by transition.
    transitions : dict, optional
        A dict from transitions to their own terms, such as "x + age". The other transitions use the formula's terms.
    shared : list or dict, optional
        Terms with one coefficient in all transitions, or a dict from a term to the transitions that share it. Such
        coefficients have the part "shared".
    frailty, recruited, priors, missing, entry, weights, strata, cluster, offset
        As in `ProportionalHazards`.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data = bic.datasets.heart_transplant()
    >>> fit = bic.IllnessDeath("illness_death(left, right, time, dead) ~ sex", data).fit()
    >>> fit.coef.round(2).to_dict()
    {('0->1', 'sex'): -0.58, ('0->2', 'sex'): 0.09, ('1->2', 'sex'): 0.65}
    """

    _specification = IllnessDeathSpecification
    _result = IllnessDeathFit

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        baseline: Baseline | Mapping[str, Baseline] | None = None,
        clock: str = "forward",
        sieve_rate: float | None = None,
        sieve_scale: float | Mapping[str, float] = 1.0,
        transitions: Mapping[str, str] | None = None,
        shared: Sequence[str] | Mapping[str, Sequence[str]] = (),
        frailty: str = "lognormal",
        recruited: str | None = None,
        priors: Priors | None = None,
        missing: str = "raise",
        entry: str | None = None,
        weights: str | None = None,
        strata: str | Sequence[str] | None = None,
        cluster: str | None = None,
        offset: str | None = None,
    ) -> None:
        super().__init__(locals())


def _process(cohort: Cohort, hazards: Sequence[Hazard], clock: str) -> Process:
    """Return the process of the three hazards, on the clock that the user chose."""
    histories = cohort.histories
    first = float(histories.entry.min())
    last = float(histories.time.max())
    views = [HazardView(hazard, last) for hazard in hazards]
    if clock == "forward":
        return Process(views, first, last)
    longest_illness = float((histories.time - histories.left)[histories.ill].max())
    return ResetProcess([*views[:2], SinceIllness(hazards[2], longest_illness)], first, last)


def _add_transitions(
    layout: Layout,
    cohort: Cohort,
    parts: Mapping[str, Part],
    baseline: Baseline | Mapping[str, Baseline] | None,
    rate: float | None,
    scale: float | Mapping[str, float],
    reset: bool,
) -> tuple[list[Hazard], list[str]]:
    """Add the baselines to the layout, and return each transition's hazard and notes on how its knots were placed."""
    histories = cohort.histories
    # The sieve has about scale * n^rate pieces. Exact times of illness support more of them.
    if rate is None:
        rate = 2 / 5 if histories.exact[histories.ill].all() else 1 / 3
    scales = by_part("sieve_scale", scale, 1.0, TRANSITIONS)
    positive = all(isinstance(value, numbers.Real) and 0 < float(value) < np.inf for value in (rate, *scales.values()))
    if not positive or rate >= 1:
        raise DataError(f"sieve_rate must lie between 0 and 1 and sieve_scale be positive, not {rate!r} and {scale!r}.")
    specs = by_part("baseline", baseline, None, TRANSITIONS)
    if reset:
        _check_lengths_of_illness(cohort, specs["1->2"])
    origin = float(histories.entry.min())
    samples_by_stratum = []
    knot_notes = []
    for rows, where in cohort.by_stratum():
        stratum = histories.take(rows)
        stratum_samples, stratum_notes = transition_samples(stratum, cohort.weights[rows], origin, where, reset)
        samples_by_stratum.append(stratum_samples)
        knot_notes += stratum_notes
    hazards = []
    notes = []
    for position, (name, spec) in enumerate(specs.items()):
        if spec is not None:
            check_baseline(spec, SMOOTH, "IllnessDeath")
        if name == "0->2" and _has_knots_from_data(spec):
            notes = knot_notes
        samples = [stratum_samples[position] for stratum_samples in samples_by_stratum]
        spec = spec or Sieve(rate, scales[name], after_illness=name == "1->2", reset=reset)
        hazards.append(add_hazard(layout, cohort, "ph", parts[name], f"baseline_{name[0]}{name[-1]}", spec, samples))
    return hazards, notes


def _check_lengths_of_illness(cohort: Cohort, spec: Baseline | None) -> None:
    """Refuse deaths at the very onset of illness if a family has no density there, or a stratum has no later death."""
    histories = cohort.histories
    died_ill = histories.ill & histories.dead
    at_onset = died_ill & (histories.time == histories.left)
    if not isinstance(spec, FAMILIES):
        at_onset &= ~np.isin(cohort.strata, cohort.strata[died_ill & ~at_onset])
    cohort.table.refuse(
        at_onset,
        "Illness is timed exactly at the time of death, so under clock='reset' it has no length",
        "Give the last time known healthy as the left bound, or correct the time of death.",
    )


def _has_knots_from_data(spec: Baseline | None) -> bool:
    """Return whether the data place a baseline's knots, as they do for the sieve (None) and for a count of knots."""
    return spec is None or isinstance(getattr(spec, "knots", getattr(spec, "breaks", ())), int | None)
