"""What a model predicts from: its hazards, and the way from rows of data to the profiles that they take.

A profile is what a prediction needs to know of one subject: the covariates, which may change with time, the stratum,
and any offsets and random effects. A part is one linear predictor of the model, such as that of a transition. A view
is a time that can be predicted, such as the time to progression or death.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .._baselines.bases import PolynomialCurve
from .._baselines.specs import Baseline
from .._data.cohort import Cohort
from .._data.formula.covariates import new_rows
from .._data.formula.design import MAX_CELLS
from .._data.responses.intervals import check_time
from .._data.responses.visits import Episodes, VisitRows
from .._data.table import Table, as_frame
from .._helpers.common import DataError, listing, warn, without_caches
from .._helpers.types import Array, Data
from .._inference.parameters.layout import Layout
from .._inference.parameters.parameters import Parameters
from .baseline_blocks import add_hazard, samples_by_stratum
from .effects import Latent, NewGroups, RandomEffects
from .hazard import Hazard
from .parts import Part, add_part
from .profiles import FirstStates, Profiles, Shift
from .views import HazardView, View

OFFSETS_BY_PERIOD = "offsets by period"
"""The choice that says that all the blocks of own offsets are repeated for each period between the `cuts`."""
_MANY_PROFILES = 5000
_BIN = 0.008
"""From `_MANY_PROFILES` on, an average is taken over bins that are this wide in the log cumulative hazard."""
_NEGLIGIBLE_HAZARD = 1e-3


class Curves:
    """A model's `hazards`, the `views` that `of=` may name, and any `other_parts`, such as the log odds of cure.

    In a model whose subjects begin in different states, `first_states` has each one's.
    `first` is the earliest entry, and `cuts` are the times at which some effect changes.
    `name_of` finds a view's name from the way that the data write it, such as a cause's number.
    """

    def __init__(
        self,
        cohort: Cohort,
        parameters: Parameters,
        hazards: Sequence[Hazard],
        views: Mapping[str | None, View],
        effects: RandomEffects | None = None,
        other_parts: Sequence[Part] = (),
        first_states: FirstStates | None = None,
        name_of: Callable[[object], str | None] | None = None,
    ) -> None:
        self._name_of = name_of
        self.cohort = cohort
        self.parameters = parameters
        self.hazards = {hazard.part.name: hazard for hazard in hazards}
        self.parts = {part.name: part for part in (*(hazard.part for hazard in hazards), *other_parts)}
        self.views = views
        self.effects = RandomEffects(cohort) if effects is None else effects
        self.first_states = first_states
        self.first = float(cohort.outcome.entry.min())
        self.cuts = np.unique(np.concatenate([part.timing.cuts for part in self.parts.values()]))
        self.predictors = list(dict.fromkeys(cohort.covariates + cohort.strata_names))
        terms = sum(part.coefficients.size for part in self.parts.values())
        if len(self.cuts) and len(cohort.episodes.row) * (len(self.cuts) + 1) * terms > 2 * MAX_CELLS:
            raise DataError("These time-varying effects make too large a design. Use Piecewise with few breaks.")

    def __getstate__(self) -> dict[str, object]:
        return without_caches(self)

    @property
    def main_hazard(self) -> Hazard:
        """The only hazard, or the first of several."""
        return next(iter(self.hazards.values()))

    @property
    def term_groups(self) -> dict[str, list[str]]:
        """The coefficients that each term of a formula made, in any part."""
        groups: dict[str, list[str]] = {}
        for part in self.parts.values():
            for term, names in part.timing.groups.items():
                groups[term] = list(dict.fromkeys([*groups.get(term, []), *names]))
        return groups

    @functools.cached_property
    def latent(self) -> Latent:
        """The positions in `theta` of the random effects, and of the offsets from a user's PyMC model."""
        return Latent(self.parameters, self.effects)

    def view(self, of: str | None) -> View:
        """The view that `of=` names. An unknown name is refused."""
        if of not in self.views and self._name_of is not None:
            of = self._name_of(of) or of
        if of not in self.views:
            options = [name for name in self.views if name is not None]
            raise DataError(
                f"Say which time is meant: of= takes {listing(options, 9)}."
                if options
                else "This model has one event, so leave out of=."
            )
        return self.views[of]

    def _encoded(self, table: Table | None, fitted: bool = False) -> Profiles:
        """Each row of a table, or of the model's own, with its covariates as `Part.encode` gives them."""
        cohort = self.cohort
        covariates = {name: part.encode(table) for name, part in self.parts.items()}
        strata = cohort.strata[cohort.episodes.subject] if table is None else cohort.strata_of(table)
        return Profiles(covariates, strata, shifts=self._shifts(table, fitted))

    def _shifts(self, table: Table | None, fitted: bool) -> dict[str | None, Shift]:
        """What each part adds to its covariates' effects: a known offset, and multiples of some entries of `theta`.

        Those entries are random effects, and for the `fitted` rows any offsets from the user's PyMC model. For each
        row, `places` has their positions and `loads` their multipliers, such as the covariate of a random slope.
        """
        offsets = self.cohort.offsets(table)
        shifts = {}
        for name, part in self.parts.items():
            places = [
                block.indices
                for whose, block in self.latent.offsets.items()
                if fitted and (whose == name or (whose is None and part.shifted))
            ]
            loads = [np.ones(len(column)) for column in places]
            if self.effects and part.shifted:
                places.insert(0, self.effects.places(table, self.latent))
                loads.insert(0, self.effects.loads(table))
            known = None
            if offsets is not None and part.shifted:
                known = offsets - self.cohort.offset_centre(self.hazards[name].link)
            if places:
                shifts[name] = Shift(known, np.column_stack(places), np.column_stack(loads))
            elif known is not None:
                shifts[name] = Shift(known)
        return shifts

    def _at_times(self, encoded: Profiles, rows: Array, times: Array) -> Profiles:
        """Some encoded rows, each with the terms that hold at its own time."""
        chosen = encoded if np.array_equal(rows, np.arange(len(encoded))) else encoded.at(rows)
        designs = {name: part.design(chosen.covariates[name], times) for name, part in self.parts.items()}
        chosen = replace(chosen, covariates=designs)
        return self._with_offsets_at(chosen, times) if self.cohort.choices.by_name.get(OFFSETS_BY_PERIOD) else chosen

    def _with_offsets_at(self, profiles: Profiles, times: Array) -> Profiles:
        """Return fitted rows whose own offsets are those of the period that holds each one's time."""
        stride = sum(block.size for block in self.latent.offsets.values())
        shifts = dict(profiles.shifts)
        for name in self.latent.offsets:
            places = np.array(shifts[name].places)
            places[:, -1] += stride * np.searchsorted(self.cuts, times)
            shifts[name] = replace(shifts[name], places=places)
        return replace(profiles, shifts=shifts)

    def fitted_rows(self, rows: Array, times: Array) -> Profiles:
        """Some of the rows that supplied the model's covariates, each as a profile with the terms of its own time."""
        return self._at_times(self._encoded(None, fitted=True), rows, times)

    def _following(self, episodes: Episodes, encoded: Profiles) -> Profiles:
        """A profile for each subject of the episodes, whose covariates follow those episodes through time.

        The first values hold from time 0, and the last values for ever. An episode is split where an effect changes.
        """
        first = episodes.first
        if first.all() and not len(self.cuts):
            return self._at_times(encoded, episodes.row, episodes.stop)
        start = np.where(first, 0, episodes.start)
        stop = np.where(episodes.last, np.inf, episodes.stop)
        paths = replace(episodes, start=start, stop=stop).cut(self.cuts)
        return replace(self._at_times(encoded, paths.row, paths.stop), paths=paths)

    def _subjects_with(self, table: Table | None) -> Profiles:
        """The fitted subjects, with the covariates and strata of `table` if it is given.

        Subjects who move among states keep their first covariates, since later values depend on their moves.
        """
        episodes = self.cohort.episodes
        encoded = self._encoded(table, fitted=True)
        if self.first_states is None:
            return self._following(episodes, encoded)
        return replace(self._following(episodes.take(episodes.first), encoded), first_states=self.first_states)

    @functools.cached_property
    def subjects(self) -> Profiles:
        return self._subjects_with(None)

    def _averaged(self, subjects: Profiles, start: float | None) -> Profiles:
        """The subjects with their weights, marked so that a prediction gives their mean.

        The sample stands for a population, so their random effects are integrated out as those of new groups. In a
        model with states, `FirstStates.averaged_from` chooses who is in the mean.
        """
        cohort = self.cohort
        if cohort.changing and self.first_states is None and subjects.paths is not None:
            warn(
                "This average carries each subject's last covariate values forward, also past the event. "
                "For a curve with a plain meaning, pass covariate values or a path as newdata."
            )
        weights = cohort.weights
        clusters = cohort.groups[0].codes if cohort.groups and cohort.clusters is None else cohort.clusters
        population = None
        if (known := subjects.first_states) is not None:
            known, at_risk, population = known.averaged_from(self.first if start is None else start, weights)
            subjects = replace(subjects, first_states=known).take(at_risk)
            weights = weights[at_risk]
            clusters = None if clusters is None else clusters[at_risk]
        averaged = subjects.in_new_groups(len(self.effects.columns)).averaged(weights, clusters)
        return replace(averaged, population=population)

    def profiles(self, newdata: Data | None, start: float | None = None) -> Profiles:
        """The rows or paths of new data, or else the subjects, to be averaged from `start` on."""
        cohort = self.cohort
        if newdata is None:
            return self._averaged(self.subjects, start)
        frame = as_frame(newdata)
        if cohort.covariates_from is not None and cohort.response.columns.get("time") in frame.columns:
            table, episodes, ids = read_paths(cohort, frame, self.predictors)
            return self._following(episodes, self._encoded(table)).labelled(pd.DataFrame({"row": ids}))
        return self.constant_rows(frame)

    def constant_rows(self, frame: pd.DataFrame) -> Profiles:
        """A profile for each row of new data."""
        table, labels = new_rows(frame, self.predictors, self.cohort.optional)
        rows = np.arange(len(table))
        episodes = Episodes(rows, np.zeros(len(rows)), np.zeros(len(rows)), rows)
        return self._following(episodes, self._encoded(table)).labelled(labels)

    def first_values(self) -> Profiles:
        """The subjects with the terms of their first episode, to be averaged."""
        return self._averaged(self.subjects.at(self.subjects.first_rows), None)

    def everyone_at(self, variable: str, value: object, start: float | None = None) -> Profiles:
        """The whole sample with one covariate set to a value, to be averaged from `start` on."""
        table = self.cohort.table
        changed = Table(table.frame.assign(**{variable: value}), table.labels)
        return self._averaged(self._subjects_with(changed), start)

    def new_groups(self, theta: Array, profiles: Profiles) -> NewGroups | None:
        """The quadrature over the random effects of profiles in new groups, or None if all are in fitted groups."""
        if not any(shift.places is not None and (shift.places < 0).any() for shift in profiles.shifts.values()):
            return None
        return NewGroups(self.effects, self.parameters.spread_block, theta, profiles, self._steepness(theta))

    def condensed(self, theta: Array, profiles: Profiles) -> Profiles:
        """Very many profiles that are to be averaged, as the means of narrow bins of their one linear predictor.

        The average and its slopes in the parameters are right to first order, so their error is that of a bin's width
        squared: under 1e-6 in a probability.
        """
        hazard = self.main_hazard
        if profiles.weights is None or len(profiles) < _MANY_PROFILES or list(self.parts) != [None]:
            return profiles
        has_latent = profiles.shifts.get(None, Shift()).latent is not None
        only_an_intercept = self.effects.single and not self.latent.offsets
        if profiles.paths is not None or hazard.link == "additive" or (has_latent and not only_an_intercept):
            return profiles
        predictors = hazard.part.values(theta[None], profiles)[0]
        return profiles.binned(np.floor(predictors * self._steepness(theta) / _BIN).astype(int))

    def _steepness(self, theta: Array) -> float:
        """The most that the log cumulative hazard moves for a unit of the linear predictor.

        It is 1, except under accelerated failure time, where it is the shape. Bins and nodes are finer by this factor.
        """
        hazard = self.main_hazard
        shapes = [abs(block.of(theta)[1]) for block in hazard.blocks if hazard.link == "aft" and block.size > 1]
        return max([1.0, *shapes])

    def check(self, theta: Array, view: View, profiles: Profiles, start: float) -> None:
        """Refuse or warn of a prediction that starts before anybody was observed, or has a negative additive hazard."""
        for stratum, (rows, where) in enumerate(self.cohort.by_stratum()):
            entry = self.cohort.outcome.entry[rows].min()
            if entry - max(start, self.first) > 0.05 * (view.horizon - self.first) and stratum in profiles.strata:
                warn(
                    f"Nobody{where} is observed before {entry:g}, so its curve from {start:g} is an extrapolation. "
                    f"Pass start={entry:g} or later."
                )
        if start < self.first and not all(block.report.parametric for block in self.parameters.blocks):
            raise DataError(
                f"start={start:g} is before the earliest entry, {self.first:g}, where the baseline begins. Use a "
                "later one."
            )
        if view.additive and self.parameters.region.lifts:
            self._check_additive(theta, profiles)

    def _check_additive(self, theta: Array, profiles: Profiles) -> None:
        """An additive hazard is constrained only for observed covariates, so others may take it below zero."""
        hazard = self.main_hazard
        effects = hazard.part.values(theta[None], profiles)[0]
        deficits = np.zeros(len(effects))  # about how much negative hazard each row accumulates
        for stratum, block in enumerate(hazard.blocks):
            assert isinstance(block.curve, PolynomialCurve)
            rows = profiles.strata == stratum
            below_zero = -(block.of(theta) + effects[rows, None]) - 1e-9 * block.rate
            deficits[rows] = np.maximum(below_zero, 0) @ block.curve.widths
        negative = deficits > 0
        problem = "The additive hazard would be negative at some times for covariates beyond those observed"
        owners = np.arange(len(effects)) if profiles.paths is None else profiles.paths.subject
        if profiles.weights is not None:
            if profiles.weights[owners] @ deficits > _NEGLIGIBLE_HAZARD:
                warn(f"{problem}, as for {negative.sum():,} of the profiles averaged here.")
        elif negative.any():
            assert profiles.labels is not None
            raise DataError(
                f"{problem}, as in new row {listing(profiles.labels['row'].iloc[np.unique(owners[negative])])}. "
                "Stay within the data, or use proportional hazards."
            )

    def described_subject(self) -> str:
        """The printed phrase on whose baseline the parameters describe. It is empty in a model without covariates."""
        if not self.parameters.terms:
            return ""
        if all(
            block.report.subject.row or not hazard.part.covariates.names
            for hazard in self.hazards.values()
            for block in hazard.blocks
        ):
            return "for a subject whose terms are all zero"
        indicators = dict.fromkeys(name for part in self.parts.values() for name in part.timing.indicators)
        exception = f" (but with {listing(indicators)} at 0)" if indicators else ""
        return (
            f"for a subject at the means of the covariates{exception}, since others have a distribution of another "
            "family"
        )


def one_hazard(layout: Layout, cohort: Cohort, link: str, baseline: Baseline) -> Curves:
    """The curves of one event with constant effects, under a link other than the additive one."""
    part = add_part(layout, None, cohort.encoded())
    hazard = add_hazard(layout, cohort, link, part, "baseline", baseline, samples_by_stratum(cohort, cohort.intervals))
    return Curves(cohort, Parameters(layout), [hazard], {None: HazardView(hazard, cohort.intervals.last)})


def read_paths(cohort: Cohort, frame: pd.DataFrame, predictors: Sequence[str]) -> tuple[Table, Episodes, pd.Index]:
    """The rows, the episodes over which each holds by the model's `covariates_from`, and each path's identifier."""
    names = cohort.response.columns
    if names["id"] not in frame.columns:
        frame = frame.assign(**{names["id"]: 0})
    origin = names["origin"] if names.get("origin") in frame.columns else None
    needed = [names["id"], names["time"], *([origin] if origin else []), *predictors]
    table, _ = new_rows(frame, needed, cohort.optional)
    times = table.times(names["time"], origin)
    check_time(table, names["time"], times)
    rows = VisitRows(table, names["id"], names["time"], times)
    for name in cohort.strata_names:
        rows.refuse(rows.varies(table.frame[name]), "The stratum changes", "Keep it constant along a path.")
    if cohort.covariates_from == "same_row":
        return table, Episodes(rows.subject, np.roll(rows.time, 1), rows.time, rows.order), rows.ids
    return table, Episodes(rows.subject, rows.time, np.roll(rows.time, -1), rows.order), rows.ids
