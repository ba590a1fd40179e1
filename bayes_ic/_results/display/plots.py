"""Plots of curves, priors, predictive checks and residuals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._data.cohort import Cohort
from ..._data.responses.intervals import Intervals
from ..._helpers import drawing
from ..._helpers.common import DataError, listing
from ..._helpers.types import Array, Axes, Drawn, Grouping, Line, Panels
from ..._nonparametric.counts import write_counts
from ..checks import draws as checks
from ..description import SurvivalDescription
from ..effects.covariate_effects import MOST_LEVELS
from ..predict import contrasts
from ..predict.predictor import Predictor
from ..solution import Solution
from . import curve_styles
from .term_names import TermNames

_LABELS = {
    "survival": "Probability event-free",
    "incidence": "Cumulative incidence",
    "hazard": "Hazard",
    "cumulative": "Cumulative hazard",
}
_MOST_INTERVALS = 400


def _curve_axes(ax: Axes | None, cohort: Cohort, predictor: Predictor, kind: str, title: str | None = None) -> Axes:
    """Return labelled axes for a kind of curve. One that has a clock of its own is not on the study's time axis."""
    event_by = predictor.view.event_by
    label = _LABELS[kind] if event_by is None else f"{_LABELS[kind]}, given an event by {event_by:g}"
    if clock := predictor.view.clock:
        return drawing.axes(ax, clock.capitalize(), label, title)
    return drawing.time_axes(ax, cohort.time_name, label, title)


def _hazard_top(curves: Array, truncated: bool) -> float:
    """Return the top of the axis for hazards with their limits, which are shaped (profiles, 3, times).

    A band may flare where few are seen, and would flatten the rest. Given an event by some time, the hazard itself
    grows without bound towards the end.
    """
    estimates, uppers = (values[np.isfinite(values)] for values in (curves[:, 0], curves[:, 2]))
    if not (estimates.size and uppers.size):
        return 0.0
    usual_top = 3 * np.quantile(estimates, 0.8) if truncated else max(estimates.max(), 2 * np.quantile(uppers, 0.8))
    return 1.05 * min(max(uppers.max(), estimates.max()), usual_top)


def plot_times(predictor: Predictor, end: float) -> Array:
    """Return a fine grid of times, with points on both sides of each jump if there are few."""
    grid = np.linspace(predictor.start, end, 151)
    breaks = predictor.breaks[(predictor.breaks > grid[0]) & (predictor.breaks < grid[-1])]
    sides = np.outer(breaks if len(breaks) < 100 else [], [1 - 1e-6, 1 + 1e-6]).ravel()
    return np.sort(np.concatenate([[grid[0] + (grid[1] - grid[0]) / 4], grid[1:], sides]))


def _draw(axes: Axes, predictor: Predictor, kind: str, styles: Sequence[Mapping[str, Any]], end: float) -> list[Line]:
    """Draw a curve with its band for each of the predictor's profiles, and return the lines."""
    times = plot_times(predictor, end)
    times = times if kind == "hazard" else np.append(predictor.start, times)
    curves = getattr(predictor, kind)(times).swapaxes(0, 1)
    if predictor.view.clock:
        styles = [{**style, "seen": (0.0, predictor.last)} for style in styles]
    lines = [drawing.band(axes, times, *limits, **style) for limits, style in zip(curves, styles, strict=True)]
    axes.set_xlim(predictor.start, end)
    if predictor.population is not None:
        drawing.footnote(axes, f"Average of {predictor.population}")
    if kind == "hazard":
        earlier_top = axes.get_ylim()[1] if len(axes.lines) > len(lines) else 0
        axes.set_ylim(0, max(_hazard_top(curves, predictor.view.event_by is not None), earlier_top) or None)
    else:
        axes.set_ylim(0, 1.02 if kind == "survival" else None)
    return lines


def band_styles(axes: Axes, rows: Sequence[curve_styles.CurveStyle]) -> list[dict[str, Any]]:
    """Return the keywords with which each curve's band is drawn on these axes."""
    colours = drawing.colours(axes, [row.colour for row in rows])
    return [{"color": colour, "seen": row.seen, "among": len(rows)} for colour, row in zip(colours, rows, strict=True)]


def curves(
    cohort: Cohort,
    predictor: Predictor,
    kind: str,
    ax: Axes | None,
    title: str | None = None,
    until: float | None = None,
    legend: bool = True,
) -> Axes:
    """Plot a predictor's curves of one `kind`: "survival", "incidence", "hazard" or "cumulative"."""
    rows = curve_styles.of_profiles(cohort, predictor.profiles)
    end = predictor.end(until)
    axes = _curve_axes(ax, cohort, predictor, kind, title)
    lines = _draw(axes, predictor, kind, band_styles(axes, rows), end)
    if legend and (cohort.covariates or cohort.strata_names or rows[0].name != curve_styles.EVERYBODY):
        drawing.legend(axes, {row.name: line for row, line in zip(rows, lines, strict=True)})
    return axes


def _overview_covariate(solution: Solution[SurvivalDescription], by: str | None) -> tuple[str | None, list[object]]:
    """Return the covariate `by`, or else the first with few values, and its values. With none, one blank value."""
    values = {name: contrasts.few_values(solution, name) or [] for name in solution.description.curves.predictors}
    usable = [name for name in values if 0 < len(values[name]) <= MOST_LEVELS]
    if by is not None and (not isinstance(by, str) or by not in usable):
        raise DataError(
            f"by must name a covariate of at most {MOST_LEVELS} values: "
            f"{listing(usable) or 'there is none'}. For any other covariate, use plot_survival(newdata)."
        )
    if not usable:
        return None, [""]
    name = by or usable[0]
    return name, values[name]


def _draw_npmles(
    axes: Axes, cohort: Cohort, members: Sequence[Array], styles: Sequence[Mapping[str, Any]], start: float
) -> None:
    """Draw the NPMLE of each group of subjects, which `members` marks, in the colour of the group's curve."""
    from ..._nonparametric.npmle import TurnbullCurve

    shade = 0.75 * drawing.shade(len(styles))
    for style, in_group in zip(styles, members, strict=True):
        if in_group.any():
            curve = TurnbullCurve(cohort.intervals.take(in_group), cohort.weights[in_group])
            curve.draw(axes, style["seen"][1], start, shade, color=style["color"], linewidth=0.7)


def overview(
    solution: Solution[SurvivalDescription],
    ax: Axes | None,
    level: float,
    of: str | None,
    npmle: bool,
    counts: bool,
    by: str | None,
) -> Axes:
    """Plot standardised survival for each value of one covariate, with the NPMLE and the counts if they are wanted."""
    cohort = solution.cohort
    curves = solution.description.curves
    if (npmle or counts) and (cohort.windows is not None or of is not None):
        raise DataError(
            "npmle=True and counts=True need one event with a known origin. They are not available with cutoff= or "
            "of=. Use plot_ppc()."
        )
    if (npmle or counts) and cohort.screening:
        raise DataError("The NPMLE and the counts do not allow for assay= or prevalent=. Use plot_ppc().")
    name, values = _overview_covariate(solution, by)
    if name is None:
        rows = curve_styles.styles(cohort, [curve_styles.EVERYBODY], [{}])
        members = [np.ones(cohort.size, bool)]
        samples = [curves.profiles(None)]
    else:
        labels = [f"{name} = {value}" for value in values]
        rows = curve_styles.styles(cohort, labels, [{name: value} for value in values])
        members = [(cohort.subjects.frame[name] == value).to_numpy() for value in values]
        samples = [curves.everyone_at(name, value) for value in values]
    predictors = [Predictor(solution, sample, of, None, level) for sample in samples]
    axes = _curve_axes(ax, cohort, predictors[0], "survival")
    start = predictors[0].start
    end = predictors[0].last
    styles = band_styles(axes, rows)
    lines = [_draw(axes, each, "survival", [style], end)[0] for each, style in zip(predictors, styles, strict=True)]
    if npmle:
        _draw_npmles(axes, cohort, members, styles, start)
    if counts:
        write_counts(axes, cohort, members, [style["color"] for style in styles], values)
        drawing.widen(axes, values)
    named = {row.name: line for row, line in zip(rows, lines, strict=True) if curves.predictors}
    steps = drawing.key([""], {"NPMLE; a box if undetermined": {"color": "0.3", "linewidth": 0.7}}) if npmle else {}
    drawing.legend(axes, named | steps)
    return axes


def intervals(cohort: Cohort, by: Grouping | None, ax: Axes | None) -> Axes:
    """Plot each row's interval, sorted within its group. Evenly spaced rows stand for very many."""
    observed = cohort.outcome
    if not isinstance(observed, Intervals):
        raise DataError("This plot needs data with one event for each subject. Use plot_ppc().")
    codes, labels = cohort.grouping(by)
    order = np.lexsort((observed.left, observed.right, codes))
    order = order[np.unique(np.linspace(0, len(order) - 1, _MOST_INTERVALS).astype(int))]
    shown = f"{cohort.size:,}" if len(order) == cohort.size else f"{len(order):,} of {cohort.size:,}"
    axes = drawing.time_axes(ax, cohort.time_name, f"{shown} rows, sorted by their intervals")
    lines = {}
    for k, label in enumerate(labels):
        heights = np.flatnonzero(codes[order] == k)
        group = observed.take(order[heights])
        colour = drawing.colour(k)
        axes.hlines(heights, group.entry, group.left, color="0.85", linewidth=0.6)
        lines[label or "interval of the event"] = axes.hlines(
            heights[group.event], group.left[group.event], group.right[group.event], color=colour
        )
        axes.plot(group.left[group.exact], heights[group.exact], ".", color=colour, markersize=3)
        (censored,) = axes.plot(group.left[~group.event], heights[~group.event], ">", color=colour, markersize=3)
    axes.set(yticks=[], ylim=(len(order), -1), xlim=(observed.entry.min(), None))
    drawing.legend(axes, lines | ({} if observed.event.all() else {"last seen event-free": censored}), beside=True)
    return axes


def prior(description: SurvivalDescription, thetas: Array, ax: Panels | None) -> Array:
    """Plot the mean survival curves and the coefficients of draws from the prior, and return the panels."""
    parameters = description.parameters
    view = description.curves.view(description.outcomes.of)
    panels = drawing.panels(ax, 2 if parameters.terms else 1)
    times = np.linspace(description.curves.first, view.horizon, 60)
    subjects = description.curves.subjects.take(np.linspace(0, description.cohort.size - 1, 20).astype(int))
    parts = [
        np.exp(-view.cumulative(thetas, batch, times[0], times))
        for _, batch in subjects.batches(len(thetas) * len(times) * view.cost)
    ]
    survival = np.concatenate(parts, axis=1).mean(axis=1)
    title = "Prior: median, 95% band and 30 draws"
    axes = drawing.time_axes(panels[0], description.cohort.time_name, _LABELS["survival"], title)
    axes.plot(times, survival[:30].T, color="grey", linewidth=0.5, alpha=0.6)
    drawing.band(axes, times, *np.nanquantile(survival, [0.5, 0.025, 0.975], axis=0), color=drawing.colour(0))
    if parameters.terms:
        _prior_coefficients(description, thetas, panels[1])
    return np.array(panels)


def _prior_coefficients(description: SurvivalDescription, thetas: Array, ax: Axes) -> None:
    """Draw the median and the central 50% and 95% of the draws of each coefficient, or of its ratio."""
    parameters = description.parameters
    label = (description.ratio or "coefficient").replace("_", " ").capitalize()
    axes = drawing.axes(ax, f"{label} per unit", "", "Prior: median, 50% and 95% ranges")
    quantiles = np.quantile(parameters.coefficients.of(thetas), [0.025, 0.25, 0.5, 0.75, 0.975], axis=0)
    if description.ratio:
        quantiles = np.exp(np.clip(quantiles, -300, 300))
    lower, lower_quartile, median, upper_quartile, upper = quantiles
    rows = -np.arange(parameters.terms)
    axes.hlines(rows, lower, upper, color=drawing.colour(0))
    axes.hlines(rows, lower_quartile, upper_quartile, color=drawing.colour(0), linewidth=5)
    axes.plot(median, rows, "o", color="white", markeredgecolor=drawing.colour(0))
    if description.ratio:
        drawing.use_ratio_scale(axes)
    labels = [drawing.wrapped(label, 64) for label in TermNames(description).of_coefficients()]
    axes.set_yticks(rows, labels)
    drawing.make_room(axes, labels)
    axes.set_ylim(-len(rows) + 0.5, 0.5)


def product_limit(times: Array, entry: Array, grid: Array) -> Array:
    """Return the Kaplan-Meier curve on the grid for each row of uncensored times, allowing for late entry."""
    ordered = np.sort(times, axis=1)
    at_risk = np.searchsorted(np.sort(entry), ordered, "left") - np.arange(times.shape[1])
    levels = np.column_stack([np.ones(len(times)), np.cumprod(1 - 1 / np.maximum(at_risk, 1), axis=1)])
    return np.array([level[np.searchsorted(row, grid, "right")] for level, row in zip(levels, ordered, strict=True)])


def replicates(
    solution: Solution[SurvivalDescription], rng: np.random.Generator
) -> tuple[Array, Array, dict[str, Array]]:
    """Return the row of each single subject, some draws, and a replicate of those subjects for each draw."""
    rows = solution.cohort.expanded("A predictive check")
    thetas = checks.spread_draws(solution, 20 * len(rows), rng, 400)
    return rows, thetas, solution.description.outcomes.replicate(thetas, rng, rows)


def against_npmle(
    ax: Axes | Sequence[Axes],
    solution: Solution[SurvivalDescription],
    by: Grouping | None,
    rows: Array,
    times: Array,
    observed: Intervals,
    name: str = "NPMLE",
    legend: bool = True,
) -> None:
    """Draw a band of replicated curves for each group, under the NPMLE of its observed intervals.

    `ax` is one panel for all groups, or a list with one for each.
    `times` holds the replicates, shaped (draws, subjects), and `rows` has each of those subjects' row in the data.
    """
    from ..._nonparametric.npmle import TurnbullCurve

    cohort = solution.cohort
    codes, labels = cohort.grouping(by)
    end = observed.last
    grid = np.linspace(observed.entry.min(), end, 150)
    panels = list(ax) if isinstance(ax, Sequence) else [ax] * len(labels)
    among = panels.count(panels[0])
    npmle_style = {} if by is not None and among == len(labels) else {"color": "black"}
    for k, (axes, label) in enumerate(zip(panels, labels, strict=True)):
        in_group = codes[rows] == k
        colour = drawing.colour(k)
        limits = np.quantile(
            product_limit(times[:, in_group], observed.entry[rows][in_group], grid), [0.5, 0.025, 0.975], axis=0
        )
        drawing.band(axes, grid, *limits, among=among, color=colour, linestyle="--")
        group = observed.take(codes == k)
        TurnbullCurve(group, cohort.weights[codes == k]).draw(
            axes, group.last, grid[0], 0.08, **{"color": colour, **npmle_style}
        )
        axes.set(xlim=(grid[0], end), ylim=(0, 1.02))
        if among < len(labels):
            axes.set_title(drawing.wrapped(label, 40), fontsize="medium")
    if legend:
        styles = {"replicates (95%)": {"linestyle": "--"}, name: npmle_style}
        drawing.legend(panels[0], drawing.key(labels if among == len(labels) else [""], styles))


def predictive(
    solution: Solution[SurvivalDescription], by: Grouping | None, ax: Panels | None, rng: np.random.Generator
) -> Drawn:
    """Plot replicated survival curves against the NPMLE. Each group has a panel if `ax` holds one for each."""
    groups = len(solution.cohort.grouping(by)[1])
    separate = groups > 1 and np.size(np.asarray(ax, object)) >= groups
    rows, thetas, outcomes = replicates(solution, rng)
    panels = [
        drawing.time_axes(panel, solution.cohort.time_name, _LABELS["survival"])
        for panel in drawing.panels(ax, groups if separate else 1)
    ]
    compared = solution.description.outcomes.compared(thetas, rng)
    against_npmle(panels if separate else panels[0], solution, by, rows, outcomes["event_time"], *compared)
    return np.array(panels) if separate else panels[0]


def residuals(
    solution: Solution[SurvivalDescription], values: pd.Series, against: Grouping | None, ax: Axes | None
) -> Axes:
    """Plot residuals against normal quantiles, or against a variable with their means in bins of it."""
    label = str(values.name).capitalize()
    if against is None:
        axes = drawing.axes(ax, "Standard normal quantile", label)
        axes.plot(special.ndtri((np.arange(len(values)) + 0.5) / len(values)), np.sort(values), ".")
        axes.axline((0, 0), slope=1, color="grey", linewidth=0.8)
        return axes
    cohort = solution.cohort
    codes, _ = cohort.grouping(against)
    column = cohort.subjects.frame[against] if isinstance(against, str) else pd.Series(np.asarray(against))
    axes = drawing.axes(ax, against if isinstance(against, str) else getattr(against, "name", None) or "", label)
    measurement = column.dtype.kind in "iuf" and column.nunique() > 2
    if measurement:
        position = shown = column.to_numpy(float)
        codes = pd.qcut(position, 8, labels=False, duplicates="drop") if column.nunique() > 8 else position
    else:
        jitter = 0.3 * (np.arange(len(codes)) * 0.618 % 1 - 0.5)  # the golden ratio spreads the points evenly
        position = codes
        shown = codes + jitter
        names = [drawing.wrapped(level, 24) for level in pd.factorize(column, sort=True)[1]]
        axes.set_xticks(np.unique(codes), names)
        axes.set_xlim(-0.5, len(names) - 0.5)
        if len(names) * max(len(line) for name in names for line in name.split("\n")) > 60:
            axes.tick_params("x", labelrotation=90, labelsize="small")
            drawing.lengthen(axes, 1.4)
    axes.plot(shown, values, ".", alpha=0.4)
    bins = (
        pd.DataFrame({"x": position, "y": values.to_numpy()})
        .groupby(codes)
        .agg(x=("x", "mean"), y=("y", "mean"), se=("y", "sem"))
    )
    means = axes.errorbar(bins["x"], bins["y"], 2 * bins["se"], fmt="o-" if measurement else "o", color="black")
    axes.axhline(0, color="grey", linewidth=0.8)
    drawing.legend(axes, {"mean, with two standard errors": means})
    return axes
