"""An origin that is known to an interval, and a cutoff after which an event would not be in the data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._helpers.common import TIE, DataError, warn
from ..._helpers.types import Array, Rows
from ..formula.parsing import Response
from ..table import Table
from .intervals import Intervals


@dataclass(frozen=True)
class Windows:
    """Times counted from each subject's earliest possible origin. Every array has shape (subjects,).

    The origin lies in (0, width], and the event in (left, right]. A later event than `cutoff` would not be in the data.
    """

    width: Array
    left: Array
    right: Array
    cutoff: Array

    def take(self, rows: Rows) -> Windows:
        return Windows(self.width[rows], self.left[rows], self.right[rows], self.cutoff[rows])

    def delays(self, entry: Array) -> Intervals:
        """The bounds that hold the delay, wherever its origin was."""
        return Intervals(np.maximum(self.left - self.width, entry), self.right, entry)


def read_windows(table: Table, response: Response, intervals: Intervals, cutoff_name: str | None) -> Windows | None:
    """The origins' windows and the cutoffs, or None if every origin is known and nothing is cut off."""
    names = response.columns
    origin = response.columns.get("origin")
    width = np.zeros(len(table))
    cutoff = np.full(len(table), np.inf)
    if response.uncertain_origin:
        width = table.times(names["last"], origin, response.whole_days)
        table.refuse(
            ~np.isfinite(width),
            f"The origin's last time {names['last']!r} is missing or infinite",
            "Give a time. If none is known, use the event's right bound.",
        )
        table.refuse(
            width < 0,
            f"The origin's window is reversed, with {origin!r} after {names['last']!r},",
            "Write origin=(first, last), and correct the rows.",
        )
        width = width + response.whole_days
        width = np.where(width < TIE * np.minimum(intervals.right, intervals.last), 0, width)
        if width.any() and intervals.entry.any():
            raise DataError(
                "Late entry cannot go with an origin that is known only to an interval: the time of entry since the "
                "origin would itself be unknown. Leave out entry=."
            )
    if cutoff_name is not None:
        cutoff = table.times(cutoff_name, origin, response.whole_days) + response.whole_days
        table.refuse(
            np.isnan(cutoff),
            f"The cutoff {cutoff_name!r} is missing",
            "Give a time, or inf for a row without a cutoff.",
        )
        advice = "" if response.whole_days else " If its own day counts, give the day after, or see whole_days=True."
        table.refuse(
            intervals.right > cutoff * (1 + TIE),
            f"The event may be after its cutoff {cutoff_name!r}",
            "A row is in the data because its event came by then. Give both on the same time scale. Then lower a "
            f"right bound that is later, or empty, to the cutoff.{advice}",
        )
        cutoff = np.maximum(cutoff, intervals.right)
    return Windows(width, intervals.left, intervals.right, cutoff) if width.any() or np.isfinite(cutoff).any() else None


def warn_of_wrong_years(table: Table, response: Response, windows: Windows, weights: Array) -> None:
    """Warn of a delay of about a year among delays of days, since one wrong year stretches the whole fitted tail."""
    origin = response.columns.get("origin")
    if origin is None or table.dates(origin) is None:
        return
    ends = np.where(np.isfinite(windows.right), windows.right, windows.left)
    usual = np.quantile(ends, 0.75, weights=weights, method="inverted_cdf")
    if (far := windows.left > max(330, 8 * usual)).any():
        warn(
            f"The event comes about a year or more after {origin!r} in {table.where(far)}, and within {usual:.4g} "
            "days in most others. Such delays strongly affect the percentiles. Check the year of each date there."
        )


def notes_on_days(table: Table, response: Response, windows: Windows) -> list[str]:
    """Notes that say whether dates were read as whole days or as instants.

    A line list's dates usually stand for whole days, and taken as instants they shift a delay by half a day.
    """
    if not response.uncertain_origin:
        return []
    if response.whole_days:
        return ["Each window, and any cutoff, includes the whole of its last day."]
    if table.dates(response.columns["last"]) is None or (windows.width % 1).any():
        return []
    return [
        "Each date is taken as the instant at which its day begins. If the windows and the cutoff include their last "
        "days, add whole_days=True to the response."
    ]
