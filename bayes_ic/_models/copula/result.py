"""The result of the informative censoring model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._helpers import drawing
from ..._helpers.types import Array, Grouping, Panels
from ..._results.display import plots
from ..._results.solution import Solution
from ..dependence.assumptions import Copulas
from ..dependence.mixture import DependentDescription, DependentFit
from .draws import CopulaOutcomes
from .gaps import examined_once
from .likelihood import Dependence
from .scoring import CopulaScoring


@dataclass(frozen=True, kw_only=True)
class CopulaDescription(DependentDescription):
    """The description of an `InformativeCensoring` model, whose problem and outcomes hold its copula."""

    copulas: Copulas
    problem: Dependence
    outcomes: CopulaOutcomes
    gap_notes: Sequence[str] = ()
    """Those of the notes that a reader of the gap's effects must see."""


class CopulaFit(DependentFit):
    """The result of `InformativeCensoring`.

    Predictions refer to the event time. With `of="gap"` they refer to the width of the censoring interval.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data, formula = bic.datasets.breast_cosmesis(), "interval(left, right) ~ treatment"
    >>> model = bic.InformativeCensoring(formula, data, copula=bic.Gumbel(0.25), follow_up=60)
    >>> widths = model.fit().quantile(of="gap")
    """

    _solution: Solution[CopulaDescription]
    _scoring = CopulaScoring

    def _plot_replicated_curves(self, by: Grouping | None, ax: Panels | None, seed: int | None) -> Array:
        """Plot the event times, the interval widths, and Kendall's tau between them."""
        from scipy import stats

        outcomes = self._solution.description.outcomes
        rng = np.random.default_rng(seed)
        rows, thetas, replicated = plots.replicates(self._solution, rng)
        panels = drawing.panels(ax, 3)
        event_panel, width_panel, tau_panel = panels
        axes = drawing.time_axes(event_panel, outcomes.cohort.time_name, "Probability event-free")
        plots.against_npmle(
            axes, self._solution, by, rows, replicated["event_time"], outcomes.cohort.intervals, legend=by is None
        )
        name = "Kaplan-Meier" if by is None else "NPMLE, or Kaplan-Meier"
        once = examined_once(outcomes.cohort)
        gap, longer = ("examination", "later") if once else ("width", "wider")
        axes = drawing.axes(
            width_panel, "Time of examination" if once else "Width of the interval", f"Probability of a {longer} one"
        )
        plots.against_npmle(axes, self._solution, by, rows, replicated["gap"], outcomes.gaps, name)
        axes = drawing.axes(tau_panel, f"Kendall's tau of event time and {gap}", "Draws")
        taus = {}
        for label, data in (("replicates", replicated), ("completed data", outcomes.complete(thetas, rng, rows))):
            draws = zip(data["event_time"], data["gap"], strict=True)
            taus[label] = np.array([stats.kendalltau(times, widths).statistic for times, widths in draws])
        every = np.concatenate(list(taus.values()))
        bins = np.histogram_bin_edges(every[np.isfinite(every)], 30).tolist()
        bars = {}
        for label, values in taus.items():
            axes.hist(values, bins, alpha=0.5)
            bars[label] = axes.patches[-1]
        drawing.legend(axes, bars)
        return np.array(panels)
