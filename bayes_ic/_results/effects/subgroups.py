"""The effect of one covariate within subgroups, with a test of interaction.

If the formula has the interaction, the fit itself gives both. Otherwise the model is fitted again with that
interaction added, for one column at a time, as in the forest plot of a trial.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from ..._data.cohort import Cohort
from ..._data.formula.design import Design, read_covariate
from ..._data.responses.intervals import Intervals
from ..._data.table import CODED, Table, as_frame
from ..._helpers.common import DataError, check_size, listing, suggestion, warn
from ..._helpers.types import Array, Data
from ..._helpers.warning_filters import ignoring
from ..._inference.estimates import Draws
from ..._inference.priors.priors import Prior
from ..description import Description
from ..solution import Solution
from . import hypotheses
from .covariate_effects import (
    LinearPredictor,
    distinct_values,
    linear_predictors,
    predictors_with,
    quantiles,
    read_reference,
    read_values,
)

_MOST_SUBGROUPS = 30
_MOST_VALUES = 1000
_EVENTS_PER_TERM = 25
"""With fewer events per term, the chi-squared distribution would let the test of interaction reject too often."""
_RIGHT_SIDES = ("cure", "prevalent", "gap_formula", "causes", "transitions")
"""The keywords that give a part a right side of its own."""


def _source_column(cohort: Cohort, name: str, data: Data | None) -> Table:
    """Return a table with this column for every row of the model's data, whether or not the model used it."""
    source = cohort.source
    if not isinstance(name, str):
        raise DataError(f"by must be the name of a column or a list of names, but it holds {name!r}.")
    if name in source.frame:
        return source
    frame = cohort.given.frame if data is None else as_frame(data)
    if frame is None or name not in frame.columns:
        known = source.frame.columns if frame is None else frame.columns
        raise DataError(
            f"There is no column {name!r}. {suggestion(name, known)} A saved fit keeps only the columns that its "
            "model used: for another, pass the original data as data=."
        )
    common = [column for column in source.frame.columns if column in frame.columns]
    table = Table.select(frame, [*common, name])
    given = table.frame[common].astype(object)
    fitted = source.frame[common].astype(object)
    if len(given) != len(fitted) or not ((given == fitted) | (given.isna() & fitted.isna())).to_numpy().all():
        raise DataError(
            f"The data that hold {name!r} no longer have the rows of the fit. Pass those rows, in their order, as "
            "data=, or fit the model again."
        )
    return table


class Subgroups:
    """The division of the subjects by one column.

    `column` has its value in every row of the model's data, and `labels` names the subgroups. A measurement has no
    `levels`, and is divided at the `cuts`, its tertiles. `probes` are values that span the column's range.
    """

    def __init__(self, cohort: Cohort, name: str, data: Data | None, is_category: bool) -> None:
        table = _source_column(cohort, name, data)
        self.name = name
        self.column = read_covariate(table, name, is_category)
        in_use = np.isin(np.arange(len(table)), cohort.positions)
        table.refuse(
            in_use & self.column.isna().to_numpy(),
            f"Column {name!r} is missing",
            "Give those rows a level of their own, such as 'unknown', or fit the model without them.",
        )
        by_subject = self.column.iloc[cohort.subjects.positions]
        by_episode = self.column.iloc[cohort.positions[cohort.episodes.row]].to_numpy()
        if (by_episode != by_subject.to_numpy()[cohort.episodes.subject]).any():
            raise DataError(f"{name!r} changes within subject. Form subgroups from its value at entry.")
        self.levels = distinct_values(by_subject, is_category)
        self.cuts = np.empty(0)
        if self.levels is None:
            self.cuts = np.setdiff1d(quantiles(cohort, by_subject, [1 / 3, 2 / 3]), by_subject.max())
            self.labels: list[Any] = _ranges(self.cuts)
            self.probes = list(np.unique(quantiles(cohort, by_subject, np.linspace(0, 1, 13))))
        else:
            self.labels = self.probes = self.levels
        if not 2 <= len(self.labels) <= _MOST_SUBGROUPS:
            raise DataError(
                f"Column {name!r} makes {len(self.labels):,} subgroups, and 2 to {_MOST_SUBGROUPS} are needed. "
                "Choose another column, or regroup this one."
            )

    def codes(self, values: pd.Series) -> Array:
        """Return the position of each value's subgroup among the labels."""
        if self.levels is None:
            return np.searchsorted(self.cuts, values.to_numpy(float))
        return pd.Index(self.levels, dtype=object).get_indexer(pd.Index(values, dtype=object))


def _ranges(cuts: Array) -> list[str]:
    """Return a label for each range of a measurement between the cuts."""
    shown = [f"{cut:.4g}" for cut in cuts]
    if not shown:
        return ["all"]
    middle = [f"over {low} up to {high}" for low, high in zip(shown[:-1], shown[1:], strict=True)]
    return [f"up to {shown[0]}", *middle, f"over {shown[-1]}"]


class Interaction:
    """The columns to add to one right side so that the variable has an effect of its own in each subgroup.

    They are contrasts among the subgroups, as `main_effects` unless the terms or the strata already span them, and as
    `products` with the variable's terms. `main_effects` maps a new column's name to its value in each subgroup, and
    `products` to those values and the position of its term in the design.

    No subgroup is a reference. The products have weighted effect coding, so the variable's own coefficient is still
    the common effect, and a prior on it acts alike in every subgroup. The weights are each subgroup's share of the
    information, so that such a prior does not move the differences between subgroups either.
    """

    def __init__(self, description: Description, design: Design, variable: str, groups: Subgroups) -> None:
        cohort = description.cohort
        self._cohort = cohort
        self._design = design
        self._variable = variable
        self._groups = groups
        self._terms: dict[tuple[Any, ...], Array] = {}
        terms = [k for k, columns in enumerate(design.sources) if columns == {variable}]
        if not terms:
            raise DataError(f"{variable!r} is only in interactions. Add it to the formula as a term of its own.")
        subject = np.empty(len(design.matrix), int)
        subject[cohort.episodes.row] = cohort.episodes.subject
        weights = (cohort.weights / np.bincount(subject))[subject]
        self._centre = np.average(design.matrix, axis=0, weights=weights)
        codes = groups.codes(groups.column.iloc[cohort.positions])
        # The contrasts take the subgroups by size, so that they do not depend on the levels' names or order.
        order = pd.Series(weights).groupby(codes, sort=False).sum().sort_values(kind="stable").index.to_numpy()
        members = 1.0 * (codes[:, None] == order)
        by_level = np.argsort(order)

        has_intercepts = description.name != "PseudoObservations"  # whose strata have none of their own
        contrasts = _unspanned_contrasts(members, design.matrix, cohort.strata[subject] * has_intercepts)
        self.main_effects = {self._new_name(groups.name, k): each[by_level] for k, each in enumerate(contrasts)}
        self.products: dict[str, tuple[Array, int]] = {}
        events = (weights * cohort.outcome.event[subject]) @ members
        shares = members * weights[:, None] / (weights @ members)
        for term in terms:
            # The information on a log hazard ratio is about the number of events times the term's variance.
            column = design.matrix[:, term] - self._centre[term]
            information = events * (column**2 @ shares - (column @ shares) ** 2)
            for k, each in enumerate(linalg.null_space(information[None]).T):
                self.products[self._new_name(f"term {term} {design.names[term]} by {groups.name}", k)] = (
                    each[by_level],
                    term,
                )

    def _new_name(self, words: str, contrast: int) -> str:
        """Return a plain name that no column of the data has."""
        name = f"contrast{contrast + 1}_" + re.sub(r"[^A-Za-z0-9]+", "_", words).strip("_")
        while name in self._cohort.source.frame or name == self._groups.name:
            name += "_"
        return name

    @property
    def text(self) -> str:
        """The new terms, to be appended to the right side."""
        return "".join(f" + {name}" for name in (*self.main_effects, *self.products))

    def products_of(self, shared_term: str) -> list[str]:
        """Return the new products that come from a term of the formula, or from one column of its design."""
        names = self._design.terms.get(shared_term, [shared_term])
        return [name for name, (_, term) in self.products.items() if self._design.names[term] in names]

    def _terms_at(self, values: tuple[Any, ...]) -> Array:
        """Return the design's rows at these values of the variable, shaped (values, terms)."""
        if values not in self._terms:
            rows = self._cohort.table.frame.iloc[[0] * len(values)].reset_index(drop=True)
            self._terms[values] = self._design.replay(Table(rows.assign(**{self._variable: list(values)}), rows.index))
        return self._terms[values]

    def columns(self, values: pd.Series, by: pd.Series) -> dict[str, Array]:
        """Return the new columns of rows that have these values of the variable and of the subgroups' column."""
        positions, distinct = pd.factorize(values)
        terms = self._terms_at(tuple(distinct)) - self._centre
        codes = self._groups.codes(by)
        columns = {name: contrast[codes] for name, contrast in self.main_effects.items()}
        columns |= {name: contrast[codes] * terms[positions, term] for name, (contrast, term) in self.products.items()}
        missing = (positions < 0) | by.isna().to_numpy()
        return {name: np.where(missing, np.nan, column) for name, column in columns.items()}


def _unspanned_contrasts(members: Array, matrix: Array, strata: Array) -> Array:
    """Return orthonormal contrasts among the subgroups that the matrix and a constant in each stratum do not span.

    `members` (rows, subgroups) has the subgroups' indicators, and the result is shaped (contrasts, subgroups).
    """
    both = pd.DataFrame(np.column_stack([members, matrix]))
    indicators, terms = np.hsplit((both - both.groupby(strata).transform("mean")).to_numpy(), [members.shape[1]])
    terms = terms / np.abs(terms).max(axis=0).clip(1e-300)
    residuals = indicators - terms @ np.linalg.lstsq(terms, indicators, rcond=None)[0]
    squares, directions = np.linalg.eigh(residuals.T @ residuals)
    spanned = directions[:, squares < 1e-9 * len(members)]
    return linalg.null_space(spanned.T).T


def _priors_by_term(description: Description) -> dict[Any, Prior]:
    """Return the user's priors with each coefficient named, so that a prior for all of them reaches no new one."""
    priors = description.specification.priors
    named = {name: prior for name, prior in priors.items() if name != "coef"} if isinstance(priors, Mapping) else {}
    parameters = description.parameters
    return named | {parameters.index[k]: prior for k, prior in parameters.given.items() if isinstance(k, int)}


def _extended_keywords(description: Description, interactions: Mapping[str, Interaction]) -> dict[str, Any]:
    """Return the model's keywords with the interactions in each right side. A shared term shares its products too."""

    def extended(right: object) -> object:
        if isinstance(right, Mapping):
            return {name: extended(text) for name, text in right.items()}
        return right + interactions[right].text if isinstance(right, str) and right in interactions else right

    keywords = description.specification.keywords
    changed = {name: extended(value) if name in _RIGHT_SIDES else value for name, value in keywords.items()}
    if keywords.get("priors"):
        changed["priors"] = _priors_by_term(description)
    if shared := keywords.get("shared"):
        terms = [shared] if isinstance(shared, str) else list(shared)
        origins = {name: term for term in terms for each in interactions.values() for name in each.products_of(term)}
        if isinstance(shared, Mapping):
            changed["shared"] = {**shared, **{name: shared[term] for name, term in origins.items()}}
        else:
            changed["shared"] = [*terms, *origins]
    return changed


def _refitted(
    model: Any,
    solution: Solution[Description],
    variable: str,
    groups: Subgroups,
    interactions: Mapping[str, Interaction],
) -> Solution[Description]:
    """Return the solution of the model with the interactions added, found in the way that this one was."""
    description = solution.description
    cohort = solution.cohort
    estimate = solution.estimate
    if cohort.own_offsets or estimate.own_priors:
        raise DataError(
            f"These draws are from your own sampler, so the model cannot be fitted again. Put the interaction of "
            f"{variable!r} and {groups.name!r} in its formula."
        )
    is_category = any(each.design.is_category(variable) for each in linear_predictors(solution).values())
    values = read_covariate(cohort.source, variable, is_category)
    fitted = cohort.table.frame[variable]
    values = values.where(values.isin(fitted) | values.isna(), fitted.iloc[0])  # the fit does not use other values
    frame = cohort.source.frame
    for interaction in interactions.values():
        frame = frame.assign(**interaction.columns(values, groups.column))
    frame = frame.set_axis(cohort.source.labels)
    frame.attrs[CODED] = cohort.table.codes
    formula = description.formula + (interactions[cohort.right].text if cohort.right in interactions else "")
    try:
        with ignoring(UserWarning):  # the warnings on the data were given when the model was first built
            extended = model._rebuilt(frame, formula=formula, **_extended_keywords(description, interactions))
    except DataError as error:
        raise DataError(f"The interaction of {variable!r} and {groups.name!r} cannot be fitted. {error}") from None
    if estimate.errors is not None:  # fit() made it
        result = extended.fit(priors="weak" if estimate.weak else None, errors=estimate.errors)
    else:
        assert isinstance(estimate, Draws)
        chains, draws, _ = estimate.points.shape
        result = extended.sample(draws, chains=chains, seed=estimate.seed, progressbar=False)
    found: Solution[Description] = result._solution
    return found


class _Comparison:
    """The comparison of some `values` of a variable with its `reference`, in a fit that has the interaction.

    `subjects` has each subject's covariates and the subgroups' column, and `codes`, shaped (subjects,), its subgroup.
    """

    def __init__(
        self,
        predictor: LinearPredictor,
        variable: str,
        values: Sequence[Any],
        reference: object,
        groups: Subgroups,
        interactions: Sequence[Interaction],
    ) -> None:
        self.predictor = predictor
        self.variable = variable
        self.values = list(values)
        self.reference = reference
        self.groups = groups
        self.interactions = interactions
        self.cohort = predictor.solution.cohort
        by = groups.column.iloc[self.cohort.subjects.positions].reset_index(drop=True)
        self.subjects = self.cohort.subjects.frame.assign(**{groups.name: by})
        self.codes = groups.codes(by)

    def _with_value(self, rows: pd.DataFrame, value: object) -> pd.DataFrame:
        """Return the rows with the variable set to a value, and its interactions with the subgroups recomputed."""
        rows = rows.assign(**{self.variable: value})
        for interaction in self.interactions:
            rows = rows.assign(**interaction.columns(rows[self.variable], rows[self.groups.name]))
        return rows

    def _mean_changes(self, rows: pd.DataFrame, shares: Array) -> Array:
        """Return weighted means over the rows of each value's effect, shaped (means, values, coefficients).

        `shares` is shaped (means, rows).
        """
        references = self._with_value(rows, self.reference)
        shares = shares / shares.sum(axis=1, keepdims=True)
        changes = [shares @ self.predictor.change(self._with_value(rows, value), references) for value in self.values]
        return np.stack(changes, axis=1)

    def p_value(self) -> float:
        """Return that of the Wald test that the effects stay the same when the subgroups' column alone is changed."""
        solution = self.predictor.solution
        probes = self.groups.probes
        others = [name for name in self.predictor.modifiers(self.variable) if name != self.groups.name]
        kinds = np.zeros(len(self.subjects), int)  # subjects of one kind have the same effects
        if others:
            kinds = self.subjects.groupby(others, observed=True).ngroup().to_numpy()
        firsts = np.unique(kinds, return_index=True)[1]
        probed = self.subjects.iloc[np.tile(firsts, len(probes))]
        probed = probed.assign(**{self.groups.name: [probe for probe in probes for _ in firsts]})
        changes = self._mean_changes(probed, np.kron(np.eye(len(probes)), np.bincount(kinds, self.cohort.weights)))
        scale = solution.parameters.coefficients.of(solution.parameters.scale)
        differences = (changes[1:] - changes[0]).reshape(-1, len(scale)) * scale
        # The differences between probes are linearly dependent, so the hypothesis is a basis of them, by the SVD.
        _, sizes, directions = np.linalg.svd(differences, full_matrices=False)
        independent = directions[sizes > 1e-8 * np.abs(changes * scale).max()]
        if not len(independent) or not solution.estimate.converged:
            return np.nan
        matrix = np.where(np.abs(independent) < 1e-10, 0, independent / scale)
        return _allowing_for_few_events(
            hypotheses.wald(solution, [self.groups.name] * len(matrix), matrix), self.predictor
        )

    def table(self, level: float) -> pd.DataFrame:
        """Return a row for each subgroup and value."""
        members = (self.codes == np.arange(len(self.groups.labels))[:, None]) * self.cohort.weights
        weights = self._mean_changes(self.subjects, members)
        repeats = len(self.values)
        part = self.predictor.part.name
        columns: dict[str, Any] = {} if part is None else {"part": part}
        columns |= {
            "by": self.groups.name,
            "level": pd.Series([label for label in self.groups.labels for _ in self.values], dtype=object),
            "variable": self.variable,
            "value": self.values * len(members),
            "reference": self.reference,
            **self.predictor.limits(weights.reshape(-1, weights.shape[-1]), level),
            "measure": self.predictor.measure,
            "n": members.sum(axis=1).repeat(repeats),
        }
        of_one_event = part is None and "cause" not in self.cohort.response.columns
        if of_one_event and isinstance(self.cohort.outcome, Intervals):
            columns["events"] = (members @ self.cohort.outcome.event).repeat(repeats)
        return pd.DataFrame(columns | {"p_interaction": self.p_value()})


def _allowing_for_few_events(test: hypotheses.Test, predictor: LinearPredictor) -> float:
    """Return a Wald test's p-value, which with few events for each coefficient comes from an F distribution.

    The correction is the one that is exact for a normal linear model, with events in the place of observations.
    """
    solution = predictor.solution
    events = solution.description.events.get(str(predictor.part.name))
    if events is None:
        events = float(solution.cohort.weights @ solution.cohort.outcome.event)
    terms = len(predictor.part.timing.names)
    if solution.few_groups is not None or events >= _EVENTS_PER_TERM * terms:
        return test.p_value
    residual = events - terms - 1
    return (
        float(special.fdtrc(test.df, residual, test.statistic / test.df * residual / events))
        if residual > 0
        else np.nan
    )


def _check_overlap(cohort: Cohort, variable: str, groups: Subgroups, needed: Sequence[Any] | None) -> None:
    """Refuse a subgroup in which the variable is constant, or lacks one of the `needed` levels."""
    values = cohort.table.frame[variable]
    codes = groups.codes(groups.column.iloc[cohort.positions])
    for code, label in enumerate(groups.labels):
        seen = set(values[codes == code])
        absent = [value for value in needed or () if value not in seen]
        if absent or len(seen) < 2:
            fault = f"nobody has {variable} = {listing(absent)}" if absent else f"{variable!r} is constant"
            raise DataError(
                f"In the subgroup {groups.name} = {label}, {fault}, so the data say nothing of its effect there. "
                "Merge that level with another."
            )


def _warn_of_prior_for_reference(solution: Solution[Description], design: Design, variable: str, by: str) -> None:
    """Warn if the formula has the interaction, so that the user's prior on the variable is that of one subgroup."""
    parameters = solution.parameters
    terms = [name for name, columns in zip(design.names, design.sources, strict=True) if columns == {variable}]
    if any(k in parameters.given for term in terms for k in parameters.find(term)):
        warn(
            f"The formula has the interaction of {variable!r} and {by!r}, so your prior on {variable!r} is for its "
            f"effect where the terms of {by!r} are zero, and the result depends on how {by!r} is coded. For a prior on "
            "the common effect, leave the interaction out of the formula: subgroups() then adds it."
        )


def subgroups(
    model: Any,
    solution: Solution[Description],
    variable: str,
    by: str | Sequence[str],
    values: object,
    reference: object,
    part: object,
    data: Data | None,
    level: float,
) -> pd.DataFrame:
    """Return the table behind `Fit.subgroups`, which explains the arguments."""
    cohort = solution.cohort
    check_size("values", values, _MOST_VALUES)
    predictors = predictors_with(solution, variable, part)
    names = [by] if isinstance(by, str) else list(by) if isinstance(by, list | tuple | pd.Index) else []
    if not names or any(isinstance(name, str) and name == variable for name in names):
        raise DataError(f"by must name one or more columns other than {variable!r}, as in by=['sex', 'stage'].")
    if any(each.varies_with_time(variable) for each in predictors):
        raise DataError(
            f"The effect of {variable!r} varies with time, so a subgroup has no single one. Put the interaction in "
            "the formula and use effect(), or fit the model without this time effect."
        )
    first = max(predictors, key=lambda each: each.design.is_category(variable))
    reference = read_reference(first, variable, reference)
    compared = [value for value in read_values(first, variable, values) or [reference + 1] if value != reference]
    if not compared:
        raise DataError(f"Give values of {variable!r} other than the reference, {reference!r}.")
    needed = [reference, *compared] if first.design.is_category(variable) else None
    grouping = {*cohort.strata_names, *(name for each in cohort.groups for name in each.term.columns)}
    tables = []
    for name in names:
        declared = any(each.design.is_category(str(name)) for each in linear_predictors(solution).values())
        groups = Subgroups(cohort, name, data, declared or str(name) in grouping)
        _check_overlap(cohort, variable, groups, needed)
        lacking = {each.design.right: each.design for each in predictors if name not in each.modifiers(variable)}
        interactions = {
            right: Interaction(solution.description, design, variable, groups) for right, design in lacking.items()
        }
        if not interactions:
            _warn_of_prior_for_reference(solution, first.design, variable, name)
        with_interaction = _refitted(model, solution, variable, groups, interactions) if interactions else solution
        by_part = linear_predictors(with_interaction)
        for each in predictors:
            added = list(interactions.values())
            tables.append(
                _Comparison(by_part[each.part.name], variable, compared, reference, groups, added).table(level)
            )
    table = pd.concat(tables, ignore_index=True)
    counts = [name for name in ("n", "events") if name in table and (table[name] % 1 == 0).all()]
    order = [each.part.name for each in predictors]
    if len(order) > 1:
        table = table.sort_values("part", key=lambda parts: parts.map(order.index), kind="stable", ignore_index=True)
    return table.astype(dict.fromkeys(counts, int))


def overall_effect(solution: Solution[Description], variable: str, value: Any, reference: Any) -> float:
    """Return the estimate of the effect in a model of one part, averaged over all subjects as in a subgroup."""
    predictor = linear_predictors(solution)[None]
    subjects = solution.cohort.subjects.frame
    changes = predictor.change(subjects.assign(**{variable: value}), subjects.assign(**{variable: reference}))
    weights = np.average(changes, axis=0, weights=solution.cohort.weights)
    return float(predictor.limits(weights[None], 0.95)["estimate"][0])
