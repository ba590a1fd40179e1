"""The nonparametric maximum likelihood estimate of a survival curve."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._data.cohort import Cohort
from .._helpers import drawing
from .._helpers.common import DataError, check_choice, read_chances, read_time, read_times, warn
from .._helpers.types import Array, ArrayLike, Axes, Data
from . import emicm
from .counts import write_counts
from .grouping import Printed, check_independence, note_earliest_entry, read_groups
from .limits import Averaging, Resampler
from .resampling import Bootstrap
from .turnbull_curve import TruncatedCurve, TurnbullCurve, first_reaching, just_after

_MOST_CROSSINGS = 4000
"""A quantile's confidence limits are sought among at most this many of the visit times."""


class NPMLE(Printed):
    """The result of `npmle`.

    Attributes
    ----------
    n, loglik : float
        The number of subjects, and the log-likelihood summed over all groups.
    converged : bool
        Whether the estimate meets the conditions for a maximum of the likelihood.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> curve = bic.npmle("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis())
    >>> curve.n
    94
    """

    def __init__(self, cohort: Cohort, codes: Array, labels: list[str], algorithm: str) -> None:
        self._cohort = cohort
        self._codes = codes
        self._curves: dict[str, TurnbullCurve] = {}
        self._resamplers: dict[str, Resampler] = {}
        for k, label in enumerate(labels):
            rows = codes == k
            intervals = cohort.intervals.take(rows)
            weights = cohort.weights[rows]
            if cohort.windows is None:
                self._curves[label] = TurnbullCurve(intervals, weights, algorithm)
            else:
                self._curves[label] = TruncatedCurve(intervals, weights, algorithm, cohort.windows.cutoff[rows])
            self._resamplers[label] = Resampler(weights, None if cohort.clusters is None else cohort.clusters[rows])
        self.n = cohort.total
        self.loglik = sum(curve.solution.loglik for curve in self._curves.values())
        self.converged = all(curve.solution.converged for curve in self._curves.values())
        for label, curve in self._curves.items():
            zeros = curve.solution.ends[np.isinf(curve.solution.jumps)]
            if len(zeros) and zeros[0] <= curve.entry.max():
                warn(
                    f"The curve of {label!r} falls to 0 at {curve.times[zeros[0]]:g}, before some subjects enter, "
                    "because nobody under observation is known to have survived that time. Pass a later start= "
                    "to survival() and plot()."
                )

    @property
    def table(self) -> pd.DataFrame:
        """The Turnbull intervals that have positive probability mass.

        Returns
        -------
        DataFrame
            `group`, `left`, `right` and `mass`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> curve = bic.npmle("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis())
        >>> intervals = curve.table
        """
        tables = [curve.masses().assign(group=label) for label, curve in self._curves.items()]
        return pd.concat(tables, ignore_index=True)[["group", "left", "right", "mass"]]

    def survival(
        self,
        times: ArrayLike | None = None,
        *,
        level: float = 0.95,
        start: float = 0.0,
        bootstrap: int = 200,
        seed: int | None = 0,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """Survival by group and time, with bootstrap confidence limits.

        Parameters
        ----------
        times : array_like, optional
            The times at which to evaluate the curve. By default they are the times at which it falls.
        level : float
            The confidence level.
        start : float
            The curve is conditional on being event-free at this time. If a group's earliest entry is later, that is
            used instead.
        bootstrap : int
            The number of bootstrap resamples. With 0 there are no confidence limits.
        seed : int, optional
            A seed, which makes the random draws reproducible.
        n_jobs : int, optional
            The number of processes. By default it follows `joblib.parallel_config`.

        Returns
        -------
        DataFrame
            The columns are `group`, `time`, `estimate`, `lower`, `upper` and `determined`. Inside a Turnbull interval,
            every curve between its two ends has the same likelihood. The estimate then puts the mass at the right end,
            and `determined` is False. It is also False after the last visit, and when `start` is inside such an
            interval. The confidence limits cover all those curves.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> curve = bic.npmle("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis())
        >>> curve.survival(times=24, bootstrap=0)["estimate"].round(2).tolist()
        [0.76, 0.44]
        """
        start = read_time("start", start)
        resampling = Bootstrap(self._curves, self._resamplers, level, bootstrap, seed, n_jobs)
        tables = []
        for label, curve in self._curves.items():
            falls = curve.masses(start)["right"]
            at = read_times("times", np.append(start, falls[np.isfinite(falls)]) if times is None else times)
            if 0 < start < (earliest := curve.intervals.entry.min()):
                warn(
                    f"Nobody in group {label!r} enters until {earliest:g}. Its curve is conditional on being "
                    "event-free at that time."
                )
            table = pd.DataFrame({"group": label, "time": at, "estimate": curve.survival(at, start)})
            if resampling.wanted(len(at)):
                table["lower"], table["upper"] = resampling.limits(label, at, start)
            table["determined"] = curve.possible(at, start).determined
            tables.append(table)
        return pd.concat(tables, ignore_index=True)

    def quantile(
        self,
        q: ArrayLike = 0.5,
        *,
        level: float = 0.95,
        start: float = 0.0,
        bootstrap: int = 200,
        seed: int | None = 0,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """Quantiles of the event time for each group, with bootstrap confidence limits.

        Parameters
        ----------
        q : array_like
            The probabilities of having had the event, between 0 and 1.
        level, start, bootstrap, seed, n_jobs
            As in `survival`.

        Returns
        -------
        DataFrame
            The columns are `group`, `q`, `estimate`, `lower`, `upper`, `left` and `right`. Every time from `left` to
            `right` has the same likelihood. The estimate puts each mass at the right end of its interval. It is
            infinite if the curve never falls to 1 - q. The confidence limits are the times at which the limits of
            `survival` fall to 1 - q.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> curve = bic.npmle("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis())
        >>> medians = curve.quantile()
        """
        probabilities = read_chances(q)
        start = read_time("start", start)
        resampling = Bootstrap(self._curves, self._resamplers, level, bootstrap, seed, n_jobs)
        tables = []
        for label, curve in self._curves.items():
            masses = curve.masses(start)
            estimate = masses["right"].to_numpy()[np.searchsorted(masses["mass"].cumsum(), probabilities - 1e-8)]
            left, right = curve.quantile_range(probabilities, start)
            table = pd.DataFrame({"group": label, "q": probabilities, "estimate": estimate})
            times = curve.visits_from(start)
            times = times[np.unique(np.linspace(0, len(times) - 1, _MOST_CROSSINGS).round().astype(int))]
            if resampling.wanted(2 * len(times)):
                # The lower limit can fall just after a visit, and the upper one only at a visit.
                lower, upper = resampling.limits(label, np.append(just_after(times), times), start)
                table["lower"] = np.minimum(first_reaching(times, lower[: len(times)], probabilities), left)
                table["upper"] = np.maximum(first_reaching(times, upper[len(times) :], probabilities), right)
                if np.isnan(lower).any():
                    table[["lower", "upper"]] = np.nan
            tables.append(table.assign(left=left, right=right))
        return pd.concat(tables, ignore_index=True)

    def rmst(
        self,
        horizon: ArrayLike | None = None,
        *,
        level: float = 0.95,
        start: float = 0.0,
        bootstrap: int = 200,
        seed: int | None = 0,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """Each group's restricted mean survival time, which is the mean event-free time between `start` and a horizon.

        Parameters
        ----------
        horizon : array_like, optional
            The end of the period. By default it is the last time at which every group was still under observation.
        start : float
            The start of the period. If the earliest entry is later, that is used instead.
        level, bootstrap, seed, n_jobs
            As in `survival`.

        Returns
        -------
        DataFrame
            The columns are `group`, `horizon`, `estimate`, `lower`, `upper`, `least` and `greatest`. Every value from
            `least` to `greatest` has the same likelihood. The confidence limits cover them all. The estimate is the
            area under `survival`, which puts each mass at the right end of its interval. If the visits are far apart,
            report `least` and `greatest` too.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> curve = bic.npmle("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis())
        >>> curve.rmst(36, bootstrap=0)["estimate"].round().tolist()
        [28.0, 23.0]
        """
        start = max(read_time("start", start), float(self._cohort.intervals.entry.min()))
        last = min(curve.intervals.last for curve in self._curves.values())
        horizons = read_times("horizon", last if horizon is None else horizon)
        if (horizons <= start).any():
            raise DataError(f"The horizon must be later than start={start:g}.")
        resampling = Bootstrap(self._curves, self._resamplers, level, bootstrap, seed, n_jobs)
        tables = []
        for label, curve in self._curves.items():
            edges = np.unique(np.clip(np.concatenate([[start], curve.times, horizons]), start, horizons.max()))
            averaging = Averaging(edges, horizons)
            possible = averaging.of_range(curve.possible(averaging.middles, start))
            shares = {"estimate": averaging.of(curve.survival(averaging.middles, start))}
            if resampling.wanted(len(horizons)):
                shares["lower"], shares["upper"] = resampling.limits(label, averaging.middles, start, averaging)
            shares |= {"least": possible.least, "greatest": possible.greatest}
            means = {name: share * averaging.spans for name, share in shares.items()}
            tables.append(pd.DataFrame({"group": label, "horizon": horizons, **means}))
        return pd.concat(tables, ignore_index=True)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        start: float = 0.0,
        bootstrap: int = 0,
        level: float = 0.95,
        seed: int | None = 0,
        counts: bool = False,
    ) -> Axes:
        """Plot the survival curves, shaded where they are undetermined.

        With `bootstrap` resamples, dotted lines show the confidence limits. More than three groups get error bars
        instead.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.
        start, bootstrap, level, seed
            As in `survival`.
        counts : bool
            Whether to write beneath the plot how many subjects are known to be event-free.

        Returns
        -------
        Axes
            The axes of the plot.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> curve = bic.npmle("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis())
        >>> ax = curve.plot(counts=True)
        """
        axes = drawing.time_axes(ax, self._cohort.time_name, "Probability event-free")
        ends = {label: curve.intervals.last * 1.04 for label, curve in self._curves.items()}
        end = max(ends.values())
        colours = drawing.colours(axes, range(len(self._curves)))
        shade = 1.25 * drawing.shade(len(self._curves))
        lines = {}
        for (label, curve), colour in zip(self._curves.items(), colours, strict=True):
            masses = curve.masses()
            inside = ((masses["left"] < start) & (start < masses["right"])).any()
            beyond_boxes = inside or len(curve.unobserved[0]) > 1  # the curve is undetermined between intervals too
            lines[label] = curve.draw(axes, ends[label], start, 0 if beyond_boxes else shade, color=colour)
            if beyond_boxes:
                grid = np.linspace(max(start, curve.intervals.entry.min()), ends[label], 2000)
                possible = curve.possible(grid, start)
                axes.fill_between(grid, possible.least, possible.greatest, color=colour, alpha=shade, linewidth=0)
        if bootstrap:
            grid = np.linspace(start, end, 300)
            bands = self.survival(grid, level=level, start=start, bootstrap=bootstrap, seed=seed)
            for label, band in bands.groupby("group"):
                band = band[band["time"].between(self._curves[label].intervals.entry.min(), ends[label])]
                colour = dict(zip(lines, colours, strict=True))[label]
                if len(lines) <= drawing.MOST_BANDS:
                    axes.step(band["time"], band[["lower", "upper"]], ":", where="mid", color=colour)
                elif len(band):
                    drawing.error_bars(axes, band["time"], band["lower"], band["upper"], colour, len(lines))
        axes.set(ylim=(0, 1.02), xlim=(start, end))
        if counts:
            members = [self._codes == k for k in range(len(lines))]
            write_counts(axes, self._cohort, members, colours, list(lines) if len(lines) > 1 else [""])
            drawing.widen(axes, list(lines))
        drawing.legend(axes, lines if len(lines) > 1 else {}, title=", ".join(self._cohort.covariates))
        return axes


def npmle(
    formula: str,
    data: Data,
    *,
    algorithm: str = "emicm",
    entry: str | None = None,
    cutoff: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    missing: str = "raise",
) -> Any:
    """Turnbull's nonparametric maximum likelihood estimate (NPMLE) of survival, pooled or by group.

    Parameters
    ----------
    formula : str
        The response, followed by `~ 1` or by the grouping columns. Each combination of their values is a group.
    algorithm : {"emicm", "em"}
        "em" is Turnbull's self-consistency algorithm, which is slower than EM-ICM. Both stop when the conditions for a
        maximum hold.
    cutoff : str, optional
        The column of right truncation times. The curve is then conditional on an event by the latest of them.
    cluster : str, optional
        The column of the units that the bootstrap resamples, such as centres. With sampling weights, name the column
        that identifies a subject. The scale of the weights then has no effect on the confidence limits.
    data, entry, weights, missing
        As in `ProportionalHazards`.

    Returns
    -------
    NPMLE or Incidences
        `Incidences` if the response has `cause=`, and otherwise `NPMLE`.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> curve = bic.npmle("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis())
    >>> curve.converged
    True
    """
    check_choice("algorithm", algorithm, emicm.ALGORITHMS)
    cohort = Cohort(
        formula,
        data,
        user="npmle",
        missing=missing,
        entry=entry,
        weights=weights,
        cluster=cluster,
        causes=True,
        cutoff=cutoff,
    )
    if cohort.windows is not None:
        if entry is not None or "cause" in cohort.response.columns or not cohort.intervals.event.all():
            raise DataError("With cutoff=, npmle takes events only, without entry= or cause=. Use a parametric model.")
        latest = cohort.windows.cutoff.max()
        cohort.notes.append(f"Curves are conditional on an event by the latest cutoff, {latest:g}.")
    codes, labels = read_groups(cohort)
    check_independence(cohort, codes, labels)
    note_earliest_entry(cohort, codes, labels)
    if "cause" in cohort.response.columns:
        from .incidences import Incidences  # loads the derivative engine, which one curve does not need

        return Incidences(cohort, codes, labels)
    return NPMLE(cohort, codes, labels, algorithm)
