"""What the data say of the time D at which each subject left the study."""

from __future__ import annotations

import numbers
from dataclasses import dataclass

import numpy as np

from ..._data.cohort import Cohort
from ..._data.responses.intervals import Intervals, check_time
from ..._data.table import Table
from ..._helpers.common import TIE, DataError
from ..._helpers.formatting import count_text
from ..._helpers.types import Array
from ..base import noted
from ..dependence.assumptions import Levels

_FEWEST_TO_JUDGE = 10


@dataclass(frozen=True)
class Leaving:
    """Each subject's planned `end`, and the `times` of D.

    For a leaver, D is exact or lies between the last visit and the first that was missed. For the others it is
    right-censored, at the visit that found the event or at the planned end.
    """

    times: Intervals
    end: Array
    column: str
    """The data's column, which has the first missed visit if D is `between_visits`, and otherwise D itself."""
    between_visits: bool

    @property
    def leavers(self) -> Array:
        return np.flatnonzero(self.times.event)


def _read_end(cohort: Cohort, table: Table, end: float | str) -> Array:
    if isinstance(end, str):
        times = table.times(end, cohort.response.columns.get("origin"))
        check_time(table, end, times)
        return times
    if not (isinstance(end, numbers.Real) and 0 < float(end) < np.inf):
        raise DataError(f"end must be the planned end of follow-up, as a time or the name of a column, not {end!r}.")
    return np.full(cohort.size, float(end))


def read_leaving(cohort: Cohort, end: float | str, dropout: str | None, next_visit: str | None) -> Leaving:
    """Return the checked times, from the column of the day of leaving or that of the first missed visit."""
    table = Table(cohort.subjects.frame, cohort.labels)
    seen = cohort.intervals
    planned = _read_end(cohort, table, end)
    name = dropout if next_visit is None else next_visit
    assert name is not None
    given = np.full(cohort.size, np.nan)
    if not table.empty(name).all():
        given = table.times(name, cohort.response.columns.get("origin"))
    known = ~np.isnan(given) & (given != np.inf)
    table.refuse(
        known & seen.event,
        f"{name!r} is given beside an event that was seen",
        "Leaving after the event does not matter here, so leave those cells empty.",
    )
    table.refuse(
        known & (given > planned * (1 + TIE)),
        f"{name!r} is after the planned end, end={end!r},",
        "Leave it empty for those who stayed to the end, and check that both are on one time scale.",
    )
    if dropout is None:
        table.refuse(
            known & (given <= seen.left * (1 + TIE)),
            f"{name!r} is not after the last visit",
            "Give the time for which the first missed visit was booked, on the time scale of the response.",
        )
        if_stayed = "If they missed no visit, make their last visit their end, in a column for end=."
    else:
        table.refuse(
            known & (given < seen.left * (1 - TIE)),
            f"{name!r} is before the last visit",
            "A subject who was seen had not yet left. Give the day of leaving the study, not that of stopping "
            "treatment, on the time scale of the response.",
        )
        if_stayed = f"If they stayed to the end, give that end as their {name!r}."
    table.refuse(
        ~known & ~seen.event & (seen.left < planned * (1 - TIE)),
        f"The last visit is before the planned end, end={end!r}, with no event and no {name!r},",
        f"If they left, fill in {name!r}. {if_stayed}",
    )
    left = known & (given < planned * (1 - TIE)) if next_visit is None else known
    given = np.clip(given, seen.left, planned)
    stayed_until = np.minimum(seen.right, planned)  # no later leaving is recorded, even if visits go on
    lower = np.where(left, given if next_visit is None else seen.left, stayed_until)
    return Leaving(
        Intervals(lower, np.where(left, given, np.inf), np.zeros(cohort.size)), planned, name, next_visit is not None
    )


def check_estimable(cohort: Cohort, leaving: Leaving, name: str | None) -> None:
    """Refuse data in which the time of leaving cannot have a regression of its own."""
    Table(cohort.subjects.frame, cohort.labels).refuse(
        leaving.times.right == 0,
        f"{name!r} is 0",
        "A copula needs a positive time. Give those who left on the first day a part of that day.",
    )
    for rows, where in cohort.by_stratum():
        if not leaving.times.event[rows].any():
            remedy = "Merge strata, or use delta=." if where else "Use ProportionalHazards."
            raise DataError(f"Nobody{where} left before the planned end, so dropout has no hazard to fit. {remedy}")


def check_not_a_reason(cohort: Cohort, leaving: Leaving, levels: Levels) -> None:
    """Refuse copulas by a column that is known only once a subject has left, so that some levels hold only leavers."""
    left = leaving.times.event
    in_pure_level = cohort.weights @ (np.bincount(levels.codes, ~left)[levels.codes] == 0)
    if in_pure_level >= min(_FEWEST_TO_JUDGE, cohort.weights @ left):
        raise DataError(
            f"Some levels of by={levels.by!r} hold only leavers, as a reason for leaving does. That is an outcome, and "
            "a copula may differ only by what is known at the start, such as the arm. For reasons, use delta=."
        )


def leaving_line(cohort: Cohort, leaving: Leaving) -> str:
    """Return the printed line on how many left, and on what is known of when."""
    left = leaving.times.event
    when = "on a known day" if leaving.times.exact.any() else "between their last visit and the first that they missed"
    if not left.any():
        return "Nobody left before the planned end."
    return f"{count_text(cohort.weights @ left)} left before the planned end, {when}."


def leaving_notes(cohort: Cohort, leaving: Leaving) -> list[str]:
    """Return what the reader must know of the times, and warn if the day of leaving seems not to be known."""
    seen, times, weights = cohort.intervals, leaving.times, cohort.weights
    notes = []
    if late := weights @ (cohort.followed_until > leaving.end * (1 + TIE)):
        notes.append(
            f"{count_text(late)} subjects were last seen after their planned end. Those visits are used, and leaving "
            "after that end is taken as non-informative."
        )
    if leaving.between_visits:
        notes.append(
            "A leaver is taken to have left before the first missed visit. If visits are also skipped, that dates "
            "some too early, and the day of leaving is better."
        )
    at_visit = weights @ (times.exact & (times.left <= seen.left * (1 + TIE)))
    if (seen.event & ~seen.exact).any() and at_visit >= max(_FEWEST_TO_JUDGE, weights @ times.event / 2):
        notes.append(
            noted(
                f"{count_text(at_visit)} leavers have their last visit as their day of leaving. If that only stands "
                "in for an unknown day, it is too early and biases the result. Use next_visit= instead."
            )
        )
    return notes
