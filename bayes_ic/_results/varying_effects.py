"""The results of a model whose effects may vary with time."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._helpers import drawing
from .._helpers.common import DataError, check_level, listing, read_times
from .._helpers.types import ArrayLike, Axes, Drawn, Panels
from .display import curve_styles, plots
from .display.term_names import TermNames
from .predict.prediction import LIMITS, Prediction, prediction, requested_draws
from .survival import SurvivalFit


class VaryingEffectsFit(SurvivalFit):
    """The members of a result that show its `time_effects`."""

    @prediction
    def time_effect(
        self, term: str | None = None, times: ArrayLike | None = None, *, level: float = 0.95
    ) -> Prediction:
        """The log hazard ratio of a time-varying effect, as a function of time.

        Parameters
        ----------
        term : str, optional
            One of the terms in the model's `time_effects`. By default all of them are given.
        times : array_like, optional
            The times at which to evaluate the effect. By default they are a grid over the follow-up.
        level : float
            The level of the confidence or credible intervals.

        Returns
        -------
        DataFrame
            `term`, `time`, `estimate`, `lower` and `upper`. With several transitions, `part` comes first.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data, effects = bic.datasets.breast_cosmesis(), {"treatment": bic.Piecewise([15])}
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", data, time_effects=effects).fit()
        >>> effects = fit.time_effect("treatment", times=[6, 24])
        """
        check_level(level)
        curves = self._solution.description.curves
        parts = [hazard.part for hazard in curves.hazards.values()]
        chosen = [
            (part, name)
            for part in parts
            for name in part.timing.columns
            if term in (None, name) or name in part.covariates.groups.get(str(term), ())
        ]
        if not chosen:
            varying = dict.fromkeys(name for part in parts for name in part.timing.columns)
            remedy = (
                f"Choose from {listing(varying)}." if varying else "Pass time_effects={term: Spline()} to the model."
            )
            raise DataError(f"There is no such effect that varies with time. {remedy}")
        last = curves.cohort.followed_until.max()
        times = np.linspace(curves.first, last, 201) if times is None else read_times("times", times)
        uncertainty = requested_draws.get() or self._solution.uncertainty
        limits = []
        for part, name in chosen:
            factors = part.timing.factors(times)
            basis = np.zeros_like(factors)
            basis[:, part.timing.columns[name]] = factors[:, part.timing.columns[name]]
            values = part.coefficients.of(uncertainty.thetas) @ part.placed(basis).T
            limits.append(uncertainty.interval(values[:, None], level, "real"))
        labels = pd.DataFrame([{"part": part.name, "term": name} for part, name in chosen])
        return Prediction.of(labels if len(parts) > 1 else labels[["term"]], np.hstack(limits), time=times)

    def plot_time_effect(self, term: str | None = None, ax: Panels | None = None, *, level: float = 0.95) -> Drawn:
        """Plot time-varying log hazard ratios with pointwise confidence bands.

        In a model with several transitions, each has its own panel.

        Parameters
        ----------
        term, level
            As in `time_effect`.
        ax : Axes or sequence of Axes, optional
            One set of axes for each panel, or one that the transitions share. By default a new figure is made.

        Returns
        -------
        Axes or ndarray of Axes
            The axes of the plot, in an array if there are several panels.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data, effects = bic.datasets.breast_cosmesis(), {"treatment": bic.Piecewise([15])}
        >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", data, time_effects=effects).fit()
        >>> ax = fit.plot_time_effect()
        """
        table = self.time_effect(term, level=level)
        shared = ax is not None and np.size(np.asarray(ax, object)) == 1
        if "part" not in table or shared:
            return self._draw_time_effects(table, ax, None)
        titles = self._solution.description.part_labels()
        parts = dict(list(table.groupby("part", sort=False)))
        panels = drawing.panels(ax, len(parts))
        same_terms = len({tuple(rows["term"].unique()) for rows in parts.values()}) == 1
        for panel, (part, rows) in zip(panels, parts.items(), strict=True):
            title = titles.get(part, f"Transition {part}")
            self._draw_time_effects(rows.drop(columns="part"), panel, title, panel is panels[-1] or not same_terms)
        return panels[0] if len(panels) == 1 else np.array(panels)

    def _draw_time_effects(
        self, table: pd.DataFrame, ax: Panels | None, title: str | None, legend: bool = True
    ) -> Axes:
        """Draw some rows of `time_effect` on one panel."""
        description = self._solution.description
        axes = drawing.time_axes(ax, description.cohort.time_name, "Log hazard ratio", title)
        curves = dict(list(table.groupby([name for name in ("part", "term") if name in table], sort=False)))
        styles = plots.band_styles(axes, curve_styles.of_terms(description.cohort, [key[-1] for key in curves]))
        axes.axhline(0, color="grey", linewidth=0.8)
        names = TermNames(description)
        parts = description.part_labels() if "part" in table else {}
        lines = {}
        for ((*part, term), rows), style in zip(curves.items(), styles, strict=True):
            label = ", ".join([*(parts.get(name, name) for name in part), names.of_term(term)])
            lines[label] = drawing.band(axes, *rows[["time", *LIMITS]].to_numpy().T, **style)
        if (limits := drawing.determined_range(table[list(LIMITS)].to_numpy())) is not None:
            axes.set_ylim(*limits)
            drawing.footnote(axes, "Very wide intervals are cut")
        if legend:
            drawing.legend(axes, lines)
        return axes
