"""How a curve is drawn: its name, its colour, and the times at which subjects like its own were seen."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._data.cohort import Cohort
from ..._hazards.profiles import Profiles
from ..._helpers.common import DataError
from ..._helpers.types import Array
from ..effects.covariate_effects import MOST_LEVELS

EVERYBODY = "Sample average"
_MOST_CURVES = 20


@dataclass(frozen=True)
class CurveStyle:
    """The name and colour of a curve, and the first and last time at which subjects like its own were `seen`.

    A group's `colour` is its place among the sorted values of its column, so it is the same in every plot.
    """

    name: str
    colour: int
    seen: tuple[float, float]


def _categories(cohort: Cohort, values: Mapping[str, object]) -> dict[str, tuple[int, Array]]:
    """Return, for each column whose value is a category, its place among the levels and who ever has it."""
    categories = {}
    for name, value in values.items():
        if name in cohort.covariates + cohort.strata_names:
            codes, levels = pd.factorize(cohort.table.frame[name], sort=True)
            if value in list(levels) and (len(levels) <= MOST_LEVELS or levels.dtype.kind not in "iuf"):
                place = list(levels).index(value)
                categories[name] = place, cohort.episodes.subject[codes[cohort.episodes.row] == place]
    return categories


def _colours(categories: Sequence[Mapping[str, tuple[int, Array]]]) -> Sequence[int]:
    """Return the curves' places in the first column whose categories tell them all apart, or else their order."""
    for name in categories[0]:
        places = [of_curve[name][0] for of_curve in categories if name in of_curve]
        if len(set(places)) == len(categories):
            return places
    return range(len(categories))


def styles(cohort: Cohort, names: Sequence[str], rows: Sequence[Mapping[str, object]]) -> list[CurveStyle]:
    """Return the style of each named curve, whose covariates are in `rows`.

    A curve is extrapolated wherever nobody was seen in one of the categories of its row.
    """
    entries = cohort.outcome.entry
    ends = cohort.followed_until
    categories = [_categories(cohort, row) for row in rows]
    curve_styles = []
    for name, colour, of_curve in zip(names, _colours(categories), categories, strict=True):
        members = [subjects for _, subjects in of_curve.values() if len(subjects)] or [np.arange(cohort.size)]
        first = max(entries[subjects].min() for subjects in members)
        last = min(ends[subjects].max() for subjects in members)
        curve_styles.append(CurveStyle(name, colour, (first, last)))
    return curve_styles


def _setting(column: str, value: object) -> str:
    return f"{column} = {value:.4g}" if isinstance(value, float) else f"{column} = {value}"


def of_profiles(cohort: Cohort, profiles: Profiles) -> list[CurveStyle]:
    """Return a style for each profile, named by the covariates in which the profiles differ."""
    if profiles.labels is None:
        return styles(cohort, [EVERYBODY], [{}])
    if len(profiles) > _MOST_CURVES:
        raise DataError(f"A plot shows up to {_MOST_CURVES} rows of new data, not {len(profiles):,}. Pass fewer.")
    covariates = profiles.labels.drop(columns="row")
    labels = covariates.loc[:, covariates.nunique(dropna=False) > 1] if len(covariates) > 1 else covariates
    labels = labels.astype(object).where(labels.notna(), "new")  # only a group may be empty
    if labels.empty or labels.duplicated().any():
        names = [str(row) for row in profiles.labels["row"]]
    else:
        names = [", ".join(_setting(*item) for item in row.items()) for row in labels.to_dict("records")]
    return styles(cohort, names, covariates.to_dict("records") or [{}] * len(names))


def of_terms(cohort: Cohort, terms: Sequence[str]) -> list[CurveStyle]:
    """Return a style for each term. One that sets a category against the reference looks like that category."""
    levels_of = {name: cohort.table.frame[name].unique()[: _MOST_CURVES + 1] for name in cohort.covariates}
    rows = [
        {
            name: level
            for name, levels in levels_of.items()
            for level in levels
            if name in term and term.endswith(f"[T.{level}]")
        }
        for term in terms
    ]
    return styles(cohort, terms, rows)
