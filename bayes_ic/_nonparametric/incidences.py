"""The NPMLE of cumulative incidences, by group."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._data.cohort import Cohort
from .._data.responses.causes import read_causes
from .._helpers import drawing, plot_labels
from .._helpers.common import ConvergenceWarning, check_integer, check_level, read_times, warn
from .._helpers.progress import with_progress
from .._helpers.types import Array, ArrayLike, Axes
from .grouping import Printed
from .limits import Range, binomial_range, confidence_limits
from .masses import Masses, fit_in_stages


class Incidences(Printed):
    """The result of `npmle` for a response with causes.

    Attributes
    ----------
    n, loglik, converged
        As in `NPMLE`.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> curves = bic.npmle("interval(left, right, cause=cause) ~ 1", bic.simulate.competing_risks(seed=1))
    >>> curves.converged
    True
    """

    def __init__(self, cohort: Cohort, codes: Array, labels: list[str]) -> None:
        intervals = cohort.intervals
        causes = read_causes(cohort.table, cohort.response.columns["cause"], intervals, cohort.response.status_columns)
        self._cohort = cohort
        self._causes = causes.names
        self._samples: dict[str, Masses] = {}
        fits = []
        for k, label in enumerate(labels):
            rows = codes == k
            clusters = None if cohort.clusters is None else cohort.clusters[rows]
            stages = fit_in_stages(
                intervals.take(rows), causes.codes[rows], len(causes.names), cohort.weights[rows], clusters
            )
            self._samples[label] = stages[0]
            fits += stages
            if len(stages) > 1:
                warn(
                    f"The incidences of {label!r} add up to 1 by {stages[0].intervals.last:g}, before some subjects "
                    "enter, because nobody under observation is known to have survived that time. For the incidences "
                    "from a later time, keep those who are event-free then, and let none of them enter before it."
                )
        self.n = cohort.total
        self.loglik = sum(fit.loglik for fit in fits)
        self.converged = all(fit.converged for fit in fits)
        if not self.converged:
            warn("The NPMLE did not meet its optimality conditions, so it is not the maximum.", ConvergenceWarning)

    @property
    def table(self) -> pd.DataFrame:
        """The Turnbull intervals of each cause that have positive probability mass.

        Returns
        -------
        DataFrame
            `group`, `cause`, `left`, `right` and `mass`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> curves = bic.npmle("interval(left, right, cause=cause) ~ 1", bic.simulate.competing_risks(seed=1))
        >>> cells = curves.table
        """
        names = np.array([*self._causes, None], object)
        tables = [
            pd.DataFrame(
                {
                    "group": label,
                    "cause": names[sample.cause],
                    "left": sample.left,
                    "right": sample.right,
                    "mass": sample.mass,
                }
            )
            for label, sample in self._samples.items()
        ]
        return pd.concat(tables).query("mass > 0").reset_index(drop=True)

    def cumulative_incidence(
        self, times: ArrayLike | None = None, *, level: float = 0.95, bootstrap: int = 200, seed: int | None = 0
    ) -> pd.DataFrame:
        """The cumulative incidence by group, time and cause, with bootstrap confidence limits.

        Between visits the data determine an incidence only within a range. The lower confidence limit is a bootstrap
        percentile of the bottom of that range, and the upper limit is a percentile of its top. Resampling cannot
        produce an outcome that nobody had, so the limits also allow for a few more subjects with either outcome.

        Parameters
        ----------
        times, level, bootstrap, seed
            As in `NPMLE.survival`.

        Returns
        -------
        DataFrame
            As in `NPMLE.survival`, with `cause`. An incidence is also undetermined after an interval in which no event
            has a known cause.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> curves = bic.npmle("interval(left, right, cause=cause) ~ 1", bic.simulate.competing_risks(seed=1))
        >>> incidences = curves.cumulative_incidence([1], bootstrap=20)
        """
        check_level(level)
        rng = np.random.default_rng(seed)
        causes = len(self._causes)
        tables = []
        for label, sample in self._samples.items():
            rises = np.unique(sample.right[(sample.mass > 0) & (sample.cause >= 0)])
            at = read_times("times", rises if times is None else times)
            table = pd.DataFrame(
                {"group": label, "time": np.repeat(at, causes), "cause": np.tile(self._causes, len(at))}
            )
            table["estimate"] = sample.incidence(at).ravel()
            estimate_range = sample.incidence_range(sample.mass, at)
            if check_integer("bootstrap", bootstrap, 0, most=100_000):
                sample.resampler.check(label)
                lower, upper = _bootstrap_limits(sample, estimate_range, at, level, bootstrap, rng)
                table["lower"] = lower.ravel()
                table["upper"] = upper.ravel()
            table["determined"] = estimate_range.determined.ravel()
            tables.append(table)
        return pd.concat(tables, ignore_index=True)

    def plot(self, ax: Axes | None = None) -> Axes:
        """The curves, with a box over each interval in which the data do not determine the curve.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw, by default a new figure.

        Returns
        -------
        Axes
            The axes of the plot.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> curves = bic.npmle("interval(left, right, cause=cause) ~ 1", bic.simulate.competing_risks(seed=1))
        >>> ax = curves.plot()
        """
        axes = drawing.time_axes(ax, self._cohort.time_name, "Cumulative incidence")
        grouped = len(self._samples) > 1
        dashes = ["-", "--", ":", "-."]
        for g, sample in enumerate(self._samples.values()):
            for k in range(len(self._causes)):  # a lone sample's causes have the colours of the model's
                cells = (sample.cause == k) & (sample.mass > 0)
                colour = drawing.colour(g if grouped else k + 1)
                left = sample.left[cells]
                right = sample.right[cells]
                mass = sample.mass[cells]
                times = [0, *right, sample.intervals.last]
                values = [0, *mass.cumsum(), mass.sum()]
                axes.step(times, values, where="post", color=colour, linestyle=dashes[k % 4] if grouped else "-")
                axes.bar(
                    left,
                    mass,
                    right - left,
                    mass.cumsum() - mass,
                    align="edge",
                    color=colour,
                    alpha=drawing.shade(len(self._samples)),
                    linewidth=0,
                )
        axes.set(xlim=(0, None), ylim=(0, None))
        styles = {
            name: {"linestyle": dashes[k % 4]} if grouped else {"color": drawing.colour(k + 1)}
            for k, name in enumerate(plot_labels.cause_names(self._causes))
        }
        groups = [str(label) for label in self._samples] if grouped else [""]
        drawing.legend(axes, drawing.key(groups, styles), title=", ".join(self._cohort.covariates))
        return axes


def _bootstrap_limits(
    sample: Masses, estimate_range: Range, times: Array, level: float, resamples: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The lower and upper confidence limits of one sample's incidences, each of shape (times, causes).

    Each resample reweights the subjects, refits the masses, and gives its own range of incidences. The limits are
    percentiles of the ends of those ranges. If nobody has had a cause yet, every resample gives it an incidence of 0.
    So the limits are never narrower than the exact binomial interval for no event, or no survivor, among the subjects
    whose outcome is known.
    """
    resampler = sample.resampler
    refits = [
        sample.solve(resampler.exponential(rng), sample.mass) for _ in with_progress(range(resamples), "Bootstrap")
    ]
    if failed := sum(not converged for _, _, converged in refits):
        warn(f"{failed} of {resamples} bootstrap fits did not converge.", ConvergenceWarning)
    resampled_ranges = [sample.incidence_range(mass, times) for mass, _, _ in refits]
    with_cause, without_cause = sample.known_counts(times)
    narrowest = binomial_range(estimate_range, with_cause, without_cause, level)
    return confidence_limits(estimate_range, resampled_ranges, narrowest, level, resampler)
