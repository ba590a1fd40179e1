"""The rows of `ppc()`: weighted sums of each part's excess of events, and their p-values, singly and together."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from ..._data.cohort import Cohort
from ..._hazards.excesses import Excess
from ..._helpers.types import Array
from .calibration import Projection, replicated_totals, standardised

REPLICATES = 2000
OVERALL = "overall"
_LEAST_SHARE = 0.01
"""A sum is not tested if fitting leaves less than this share of its variance."""
_MOST_STRATA = 6
_MOST_CONTRASTED = 8
"""More groups than these are tested for a variance between them."""
_TAIL = 6
"""A tail is one in so many of the periods."""

Groups = tuple[Array, list[str]]
"""Each subject's group, and the groups' labels."""


@dataclass(frozen=True)
class Place:
    """Where one sum of a discrepancy lies: from `start` to `stop`, among the subjects of a stratum or a `group`."""

    start: float = np.nan
    stop: float = np.nan
    stratum: int | None = None
    group: str = ""


class Discrepancy:
    """One row of `ppc()`, which tests some sums of the `columns` (subjects, columns) of one part's residuals.

    `sums` (columns, sums) has their weights, by default one column each, and `places` says where each lies. `kind` is
    "shape", "tail", "level" or "spread". Sums that the model has fitted are left out. `z` has the others in standard
    errors, and `totals` in events.
    """

    def __init__(
        self,
        part: str,
        kind: str,
        projection: Projection,
        columns: Array,
        places: Sequence[Place],
        sums: Array | None = None,
    ) -> None:
        self.part = part
        self.kind = kind
        totals, self.parts, before = projection(columns)
        sums = np.eye(len(places)) if sums is None else sums
        variances = (sums * ((self.parts.T * projection.weights) @ self.parts @ sums)).sum(axis=0)
        tested = variances > _LEAST_SHARE * (sums * (before @ sums)).sum(axis=0) + 1e-12
        self.places = [place for place, kept in zip(places, tested, strict=True) if kept]
        self.sums = sums[:, tested]
        self.variances = variances[tested]
        self.totals = totals @ self.sums
        self._projection = projection

    @functools.cached_property
    def z(self) -> Array:
        return standardised(self.totals, self.parts @ self.sums, self._projection.weights)

    @property
    def worst(self) -> int:
        """The number of the sum that departs most."""
        return int(np.abs(self.z).argmax())

    def statistics(self, replicates: Array) -> Array:
        """Return the statistic of the data, and then that of each replicate of the columns' totals.

        It is near 1 under the model, like a squared z. A scan over periods has the exponential average of Andrews and
        Ploberger (1994), which finds both one large departure and many small ones. Many groups have the score for a
        variance between them (Commenges and Andersen, 1995), in which the units' own squares do not vary.
        """
        if not len(self.z):
            return np.zeros(1 + len(replicates))
        totals = replicates @ self.sums
        if self.kind in ("level", "spread") and len(self.z) > _MOST_CONTRASTED:
            by_unit = self.parts @ self.sums
            fourth_powers = (self._projection.weights @ by_unit**4).sum()
            spread = np.sqrt(max(1 - fourth_powers / (self.variances**2).sum(), 1e-6))
            centre = self._projection.own_squares(by_unit) / self.variances.sum()
            ratios = (np.vstack([self.totals, totals]) ** 2).sum(axis=1) / self.variances.sum()
            return np.append(ratios[0], centre + spread * (ratios[1:] - 1))
        squares = np.vstack([self.z**2, totals**2 / self.variances])
        if self.kind != "shape":
            return squares.mean(axis=1)
        largest = squares.max(axis=1)
        return largest + 2 * np.log(np.exp((squares - largest[:, None]) / 2).mean(axis=1))


def shape(part: str, excess: Excess, projection: Projection, cohort: Cohort) -> Discrepancy:
    """Return the scan of every run of consecutive periods, in each of a few strata."""
    if excess.edges is None:
        return Discrepancy(part, "shape", projection, excess.values, [Place()] * excess.values.shape[1])
    edges = excess.edges
    starts, stops = np.triu_indices(len(edges), 1)
    period = np.arange(len(edges) - 1)[:, None]
    runs = 1.0 * ((starts <= period) & (period < stops))
    strata = len(cohort.strata_levels)
    if not 1 < strata <= _MOST_STRATA or excess.alone:
        places = [Place(edges[start], edges[stop]) for start, stop in zip(starts, stops, strict=True)]
        return Discrepancy(part, "shape", projection, excess.values, places, runs)
    columns = np.hstack([excess.values * (cohort.strata == k)[:, None] for k in range(strata)])
    places = [Place(edges[a], edges[b], k) for k in range(strata) for a, b in zip(starts, stops, strict=True)]
    return Discrepancy(part, "shape", projection, columns, places, np.kron(np.eye(strata), runs))


def discrepancies(
    part: str, excess: Excess, projection: Projection, cohort: Cohort, groupings: Mapping[str, Groups]
) -> Iterator[tuple[str, Discrepancy]]:
    """Yield the rows of one part with their names."""
    prefix = f"{part}: " if part else ""
    yield part if excess.alone else f"{prefix}shape", shape(part, excess, projection, cohort)
    if excess.alone:
        return
    values = excess.values
    over_time = {"level": values.sum(axis=1)}
    if (edges := excess.edges) is not None:
        number = values.shape[1]
        tail = max(1, number // _TAIL)
        for name, start, stop in (("early", 0, tail), ("late", number - tail, number)):
            total = values[:, start:stop].sum(axis=1, keepdims=True)
            yield (
                f"{prefix}{name} tail",
                Discrepancy(part, "tail", projection, total, [Place(edges[start], edges[stop])]),
            )
        over_time["spread"] = values @ np.linspace(-1, 1, number) * (number > 1)
    for name, (codes, labels) in groupings.items():
        member = codes[:, None] == np.arange(len(labels))
        contrasts = member - np.average(member, axis=0, weights=cohort.weights)
        places = [Place(group=label) for label in labels]
        for kind, total in over_time.items():
            yield f"{prefix}{kind} by {name}", Discrepancy(part, kind, projection, contrasts * total[:, None], places)


def _share_as_large(statistics: Array) -> Array:
    """Return the Monte Carlo p-value of the first statistic along the last axis, among them all."""
    return (statistics >= statistics[..., :1]).mean(axis=-1)


def table(rows: Mapping[str, Discrepancy], weights: Array, rng: np.random.Generator) -> pd.DataFrame:
    """Return each row's statistic, its mean in replicates and its p-value, and last the row "overall".

    That row's statistic is minus the log of the smallest p-value, which is referred to the same replicates (Westfall
    and Young, 1993). There each row's p-value is from a gamma distribution, so that very small ones do not tie.
    """
    replicates = replicated_totals(np.hstack([row.parts for row in rows.values()]), weights, REPLICATES, rng)
    by_row = np.split(replicates, np.cumsum([row.parts.shape[1] for row in rows.values()])[:-1], axis=1)
    statistics = np.array([row.statistics(own) for row, own in zip(rows.values(), by_row, strict=True)])
    tested = np.maximum(statistics[statistics[:, 1:].std(axis=1) > 0], 0)
    mean = tested[:, 1:].mean(axis=1, keepdims=True)
    rate = mean / tested[:, 1:].var(axis=1, keepdims=True)
    # Wilson and Hilferty's cube root takes a gamma variable to a normal one.
    ninth = 1 / (9 * mean * rate)
    largest = ((np.cbrt(tested / mean) - 1 + ninth) / np.sqrt(ninth)).max(axis=0, initial=-np.inf)
    statistics = np.vstack([statistics, np.abs(special.log_ndtr(-largest))])
    columns = {
        "observed": statistics[:, 0],
        "replicated": statistics[:, 1:].mean(axis=1),
        "p_value": _share_as_large(statistics),
    }
    return pd.DataFrame(columns, pd.Index([*rows, OVERALL], name="discrepancy"))
