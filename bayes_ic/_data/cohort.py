"""From a formula and a frame to checked arrays: the one entrance for every model."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd

from .._helpers.common import DataError, check_choice, listing
from .._helpers.types import Array, Data, Grouping, Rows
from .choices import Choices
from .formula.covariates import Covariates
from .formula.design import Design, categorical_columns, read_covariate, warn_of_coded_values
from .formula.groups import Groups, match_strata, read_strata, strata_columns
from .formula.parsing import Response, quote_dotted, split, split_sides
from .formula.right_sides import read_right_sides
from .responses.deaths import warn_of_deaths
from .responses.follow_up import Roles, read_subject_rows, read_visit_rows
from .responses.histories import Histories
from .responses.intervals import Intervals
from .responses.misreading import warn_of_misreading
from .responses.panels import Panel
from .responses.screening import Screening
from .responses.start_stop import warn_of_start_stop
from .responses.windows import warn_of_wrong_years
from .table import GivenFrame, Table, as_frame

ONE_EVENT = ("interval", "censored", "current_status", "visits")
MAX_EXPANDED = 2_000_000
_MOST_VALUES_AS_GROUPS = 6
"""A numeric column with more distinct values is a measurement, and is grouped by its tertiles."""


class Cohort:
    """The subjects of an analysis.

    Of shape (subjects,) are the frequency `weights`, the `labels`, and the integer codes `strata` and `clusters`.
    `outcome` has what was observed of each subject, and `windows` any uncertain origins and cutoffs.

    There are three tables of the columns in use. `source` has every row as it was given. `table` has the rows that
    supply covariates, and `episodes` says which of them holds for whom and when. `subjects` has one row per subject.

    `right` is the formula's right side without its random terms, whose groups are in `groups`, and `rights` has all the
    model's right sides. `covariates` names their columns, `changing` those that change within a subject, and `optional`
    the columns that new data may leave out. `notes` are printed with the result. `choices` has what the model
    chose from the data, such as knots.
    """

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        choices: Choices | None = None,
        user: str,
        responses: Sequence[str] = ONE_EVENT,
        missing: str = "raise",
        entry: str | None = None,
        weights: str | None = None,
        strata: str | Sequence[str] | None = None,
        cluster: str | None = None,
        offset: str | None = None,
        other_terms: Sequence[str] = (),
        other_columns: Iterable[str] = (),
        covariates_from: str | None = None,
        changing_covariates: bool = False,
        random_effects: bool = False,
        causes: bool = False,
        windows: bool = False,
        cutoff: str | None = None,
        screening: Screening | None = None,
    ) -> None:
        """`user` names the model in messages.

        `responses`, `screening` and the four flags say what the model can take. `other_terms` are its further right
        sides, and `other_columns` any further columns that it needs. The rest are the user's keywords.
        """
        check_choice("missing", missing, ("raise", "drop"))
        self.choices = choices or Choices()
        frame = as_frame(data)
        self.given = GivenFrame(frame)
        self.response = split(quote_dotted(formula, frame.columns))[0]
        self.screening = screening or Screening()
        self.screening.check(self.response, cutoff)
        if self.response.start_stop and self.screening:
            raise DataError("prevalent= takes one row for each subject, or visits(id, time, status). Join the periods.")
        _check_response(self.response, user, responses, causes, windows, cutoff, covariates_from)
        if not len(frame):
            raise DataError("The data have no rows. Check the file, or the filter that made them.")

        right = split_sides(formula)[1]
        sides = read_right_sides(
            right, other_terms, frame.columns, model=user, random_effects=random_effects, restored=self.choices.saved
        )
        self.right = sides.main
        self.rights = sides.texts
        self.covariates = sides.covariates
        self._borrowed = sides.borrowed
        self.covariates_from = "same_row" if self.response.start_stop else covariates_from
        self.strata_names = strata_columns(strata)
        self.cluster_name = cluster
        self.offset_name = offset
        self.entry_name = entry
        self.weights_name = weights

        offset_columns = [] if offset is None else [offset]
        group_columns = list(dict.fromkeys(name for term in sides.random for name in term.columns))
        self.optional = offset_columns + group_columns
        roles = Roles(
            covariates=self.covariates + offset_columns,
            grouping=[name for name in (*self.strata_names, cluster, *group_columns) if name is not None],
            others=list(other_columns),
            entry=entry,
            weights=weights,
            cutoff=cutoff,
            cluster=cluster,
        )
        self.source = Table.select(frame, [*self.response.reads(), *roles.constant, *roles.covariates])
        self._read_subjects(roles, missing, user, changing_covariates)
        self.strata, self.strata_levels = read_strata(self.subjects, self.strata_names)
        self._warn_of_doubtful_bounds(frame, user)
        if entry is not None and self.response.kind in ("interval", "censored") and not self.response.by_visit:
            self.notes += warn_of_start_stop(frame.iloc[self.positions], self.response, self.intervals)
        self.offsets(None)  # refuses a bad one now
        self.clusters = None if cluster is None else self.subjects.groups(cluster)[0]
        self.groups = [Groups(term, self.subjects, self.weights) for term in sides.random]

    def _with_typed_covariates(self) -> Table:
        """A copy of `source` in which each covariate is numeric or categorical, as the formulas will use it."""
        # The numbers behind a file's value labels, which a saved fit must keep.
        label_numbers = self.choices.recall("codes", lambda: self.source.codes)
        table = Table(self.source.frame.copy(deep=False), self.source.labels, label_numbers)
        declared = set().union(*map(categorical_columns, self.rights))
        for name in self.covariates:
            table.frame[name] = read_covariate(table, name, name in declared)
            if name not in declared and table.frame[name].dtype.kind in "iuf":
                warn_of_coded_values(table, name)
        return table

    def _read_subjects(self, roles: Roles, missing: str, user: str, changing_covariates: bool) -> None:
        """Set the subjects' outcomes, episodes and weights."""
        table = self._with_typed_covariates()
        if self.response.by_visit:
            follow_up = read_visit_rows(table, self.response, roles, missing, self.covariates_from, self.screening)
        else:
            follow_up = read_subject_rows(table, self.response, roles, missing, self.screening)
        self.table = follow_up.table
        self.outcome = follow_up.outcome
        self.labels = follow_up.labels
        self.episodes = follow_up.episodes
        self.windows = follow_up.windows
        self.changing = follow_up.changing
        self.notes = follow_up.notes
        if self.changing and not changing_covariates:
            raise DataError(
                f"{listing(self.changing)} changes within subject, and {user} needs covariates that are constant. "
                "Use each subject's value at entry, or ProportionalHazards or AdditiveHazards, which take changes."
            )
        if self.changing and self.covariates_from is None:
            raise DataError(
                f"{listing(self.changing)} changes within subject ({self.response.columns['id']!r}), so say which "
                "row's values hold between two visits: covariates_from='previous_row' (carried forward) or "
                "'same_row' (the closing visit's)."
            )
        self.subjects = self.table.take(self.episodes.row[self.episodes.first]) if self.changing else self.table
        self.size = len(self.subjects)
        frequencies = np.ones(self.size) if roles.weights is None else self.subjects.numbers(roles.weights)
        self.weights = follow_up.counts * frequencies

    def _warn_of_doubtful_bounds(self, frame: pd.DataFrame, user: str) -> None:
        """Warn if the bounds, or the columns of `frame` that the model does not use, suggest another reading."""
        response = self.response
        if self.screening.assay:
            return
        # Bounds with no status beside them may be misread. An outcome with no cause may hide deaths among its events.
        bounds_alone = response.kind == "interval" and not {"status", "cause", "last"} & set(response.columns)
        may_hold_deaths = (
            response.kind in ("interval", "visits") and self.windows is None and "cause" not in response.columns
        )
        if bounds_alone or may_hold_deaths:
            unused = frame.loc[:, ~frame.columns.isin(self.source.frame.columns)]
            if response.by_visit or self.size < len(frame):
                unused = unused.iloc[self.subjects.positions]
            if bounds_alone:
                warn_of_misreading(unused, response, self.intervals, self.weights)
            if may_hold_deaths:
                self.notes += warn_of_deaths(unused, self.intervals, self.weights, user)
        if self.windows is not None:
            warn_of_wrong_years(self.table, response, self.windows, self.weights)

    def stratum(self, k: int, show: Callable[[object], str] = str) -> str:
        """Stratum `k` in words, such as "sex = F, site = 2"."""
        return ", ".join(
            f"{name} = {show(v)}" for name, v in zip(self.strata_names, self.strata_levels[k], strict=True)
        )

    def by_stratum(self) -> list[tuple[Rows, str]]:
        """Each stratum's subjects, and a phrase that names it in a message."""
        if not self.strata_names:
            return [(slice(None), "")]
        return [(self.strata == k, f" in stratum {self.stratum(k, repr)}") for k in range(len(self.strata_levels))]

    def with_choices(self, choices: Choices) -> Cohort:
        """A copy with other choices, from which another model can be built without reading the data again."""
        cohort = copy.copy(self)
        cohort.choices = choices
        return cohort

    def with_intervals(self, subjects: Array, intervals: Intervals, shares: Array) -> Cohort:
        """A copy from which to choose a baseline, whose rows are these intervals of subjects who may repeat.

        Each has a share of its subject's weight. Only the outcome, the weights and the strata are those of the rows.
        """
        rows = copy.copy(self)
        rows.outcome = intervals
        rows.weights = self.weights[subjects] * shares
        rows.strata = self.strata[subjects]
        return rows

    def strata_of(self, table: Table) -> Array:
        """The stratum of each new row."""
        return match_strata(table, self.strata_names, self.strata_levels)

    def offsets(self, table: Table | None) -> Array | None:
        """The offset of each fitted row, or of each new one. New data without the column have 0."""
        name = self.offset_name
        if name is None:
            return None
        if table is None:
            table = self.table
        if name not in table.frame:
            return np.zeros(len(table))
        values = table.numbers(name)
        table.refuse(~np.isfinite(values), f"The offset {name!r} is missing or infinite", "Give it a number.")
        return values

    def offset_centre(self, link: str) -> float:
        """The weighted mean of the offsets. It is 0 for additive ones, which are hazards and must stay above zero."""
        offsets = self.offsets(None)
        if offsets is None:
            return 0.0
        if link == "additive":
            self.table.refuse(
                offsets < 0,
                f"The offset {self.offset_name!r} is negative",
                "In an additive model the offset is a hazard, so add a constant to all the offsets.",
            )
            return 0.0
        return float(np.average(offsets, weights=self.weights[self.episodes.subject]))

    @property
    def positions(self) -> Array:
        """Where each row of `table` stood in the data."""
        return self.table.positions

    def encoded(self, right: str | None = None, within_strata: bool = True) -> Covariates:
        """The centred covariates of the formula's right side, or of another.

        They are refused if they are collinear, which by default is judged within strata.
        """
        episodes = self.episodes
        weights = self.weights
        if self.changing:  # a subject's weight is shared among its episodes by their length
            lengths = episodes.stop - episodes.start + 1e-300  # an only episode may have no length
            weights = (weights / np.bincount(episodes.subject, lengths))[episodes.subject] * lengths
        strata = self.strata[episodes.subject] if within_strata else np.zeros(len(episodes.subject), int)
        return Covariates(self.design(self.right if right is None else right), weights, strata)

    def design(self, right: str) -> Design:
        """The design matrix of a right side on the rows of `table`, neither centred nor checked for rank."""
        return Design(right, self.table, self._borrowed)

    @property
    def own_offsets(self) -> list[str | None]:
        """The parts that have offsets from the user's PyMC model. None stands for all."""
        return list(self.choices.by_name.get("own offsets", []))

    @property
    def intervals(self) -> Intervals:
        assert isinstance(self.outcome, Intervals)
        return self.outcome

    @property
    def histories(self) -> Histories:
        assert isinstance(self.outcome, Histories)
        return self.outcome

    @property
    def time_name(self) -> str:
        """A label for a time axis: the column of times, or the words shared by bounds like days_from and days_to."""
        names = self.response.columns
        if "origin" in names and self.source.dates(names["origin"]) is not None:
            return "Days"
        if names.get("time", "time") != "time":
            return names["time"]
        left, right = (re.findall(r"[^\W_]+", names.get(bound, "")) for bound in ("left", "right"))
        shared = " ".join(word for word in left if word in right)
        return shared if len(shared) > 2 and shared.lower() not in ("time", "last", "bound", "limit") else "Time"

    @property
    def followed_until(self) -> Array:
        """When each subject was last seen."""
        outcome = self.outcome
        if isinstance(outcome, Intervals):
            return np.where(outcome.event, outcome.right, outcome.left)
        return outcome.time if isinstance(outcome, Histories) else outcome.left

    @property
    def panel(self) -> Panel:
        assert isinstance(self.outcome, Panel)
        return self.outcome

    @property
    def total(self) -> float:
        """The number of subjects, counting frequencies."""
        total = float(self.weights.sum())
        return int(total) if total.is_integer() else total

    @property
    def dependent(self) -> bool:
        """Whether there are clusters, and some cluster is not exactly one subject."""
        return self.clusters is not None and bool(self.clusters.max() + 1 < self.size or (self.weights != 1).any())

    def expanded(self, purpose: str) -> Array:
        """Each subject's index, repeated by its frequency. `purpose` names the caller in an error."""
        if (self.weights % 1 != 0).any() or self.weights.sum() > max(MAX_EXPANDED, self.size):
            raise DataError(
                f"{purpose} treats each subject singly, so it needs whole-number weights that add up to at most "
                f"{MAX_EXPANDED:,}. Round the weights or leave them out."
            )
        return np.repeat(np.arange(self.size), self.weights.astype(int))

    def grouping(self, by: Grouping | None) -> tuple[Array, list[str]]:
        """Each subject's group, and the groups' labels, by a column of the model or by an array.

        A measurement is divided at its tertiles. With None, everybody is in one group whose label is empty.
        """
        if by is None:
            return np.zeros(self.size, int), [""]
        if isinstance(by, str):
            if by not in self.subjects.frame:
                raise DataError(
                    f"The model keeps only the columns that it uses, and {by!r} is not one of them "
                    f"({listing(self.subjects.frame, 12)}). For another, pass its values, as in data[{by!r}]."
                )
            column = Table.select(self.subjects.frame, [by]).frame[by]
            prefix = f"{by} = "
        else:
            column = pd.Series(np.asarray(by))
            prefix = ""
            if len(column) != self.size or column.isna().any():
                raise DataError(f"by must name a column of the model, or give {self.size:,} values, one per subject.")
        if column.dtype.kind in "iuf" and column.nunique() > _MOST_VALUES_AS_GROUPS:
            # Not qcut, which puts a subject who is exactly at a tertile on either side, by the version of pandas.
            edges = np.interp(np.arange(4) * (self.size - 1) / 3, np.arange(self.size), np.sort(column))
            column = pd.cut(column, np.unique(edges), include_lowest=True)
            prefix = prefix.replace(" = ", " in ")
        codes, levels = pd.factorize(column, sort=True)
        return codes, [f"{prefix}{level:.10g}" if isinstance(level, float) else f"{prefix}{level}" for level in levels]


def _check_response(
    response: Response,
    user: str,
    responses: Sequence[str],
    causes: bool,
    windows: bool,
    cutoff: str | None,
    covariates_from: str | None,
) -> None:
    """Refuse a response that the model named `user` cannot take, or that does not go with the keywords."""
    if response.kind not in responses:
        advice = {"illness_death": " Use IllnessDeath.", "states": " Use MultiState."}.get(response.kind, "")
        raise DataError(f"{user} takes {listing(responses)} responses, not {response.kind!r}.{advice}")
    if "cause" in response.columns and not causes:
        raise DataError(f"{user} takes one kind of event. Use CompetingRisks, or leave out cause=.")
    if response.uncertain_origin and not windows:
        raise DataError(
            f"{user} needs a known origin. ProportionalHazards, ProportionalOdds and AcceleratedFailureTime take "
            "a window."
        )
    if cutoff is not None and response.by_visit:
        raise DataError(
            "cutoff= takes one row for each subject, since it would need covariates from after the event. With "
            "constant covariates, write the response as interval(left, right)."
        )
    if covariates_from is not None and response.kind not in ("visits", "states"):
        raise DataError("covariates_from goes with a visits(id, time, status) response. Leave it out.")
