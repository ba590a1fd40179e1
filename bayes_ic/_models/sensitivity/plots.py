"""The figures of a sensitivity analysis."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._helpers import drawing
from ..._helpers.common import DataError, as_text, warn
from ..._helpers.types import Array, Axes, Data, Drawn, Panels
from ..._results.display.curve_styles import of_profiles
from ..._results.survival import SurvivalFit
from . import tipping
from .grid import NOTHING_CONVERGED, Grid, Key
from .quantities import Quantities, Quantity

_MOST_ROWS = 8
_MOST_COLUMNS = 6
_LONGEST_IN_AXIS_LABEL = 26
_EXTREMES: dict[str, Any] = {"Least tau": (0, (5, 1.5, 1, 1.5)), "Greatest tau": ":"}
"""The styles of the curves at the ends of a grid. Dashes would say that a curve is extrapolated."""


def _panel_grid(ax: Panels | None, rows: int, columns: int, title_lines: int = 1, width: float = 3.3) -> Array:
    """Return axes shaped (rows, columns): the caller's, or those of a new figure."""
    import matplotlib.pyplot as plt

    if ax is None:
        height = 3.8 if rows == 1 else 2.7 * rows + 0.5
        size = (max(width * columns + 0.6, 5.6), height + 0.2 * rows * (title_lines - 1))
        ax = plt.subplots(rows, columns, figsize=size, layout="constrained", sharex=True, sharey="row")[1]
    return np.array(drawing.panels(ax, rows * columns), object).reshape(rows, columns)


def _scale(panels: Sequence[Axes], quantity: Quantity, values: Array) -> None:
    """Give a quantity's panels one vertical axis, which holds its finite values and the null value."""
    shown = np.append(values, quantity.null)
    with np.errstate(all="ignore"):
        shown = np.log(shown) if quantity.ratio else shown
    shown = shown[np.isfinite(shown)]
    margin = 0.08 * np.ptp(shown) if len(shown) else 0
    for axes in panels:
        if quantity.ratio:
            axes.set_yscale("log")
        if margin:
            limits = np.array([shown.min() - margin, shown.max() + margin])
            axes.set_ylim(*(np.exp(limits) if quantity.ratio else limits))
        if quantity.ratio:
            drawing.use_ratio_scale(axes, vertical=True)


def _through_tipping_points(at: Array, limits: Array, points: Sequence[float], null: float) -> tuple[Array, Array]:
    """Return the values and the limits, shaped (2, values), with each tipping point added on the limit that meets it.

    A straight line between the grid's points would pass beside it.
    """
    for point in points:
        if point not in at:
            added = np.array([np.interp(point, at, limit) for limit in limits])
            place = np.searchsorted(at, point)
            crossing = (limits[:, place - 1] - null) * (limits[:, place] - null) <= 0
            added[np.where(crossing, np.abs(added - null), np.inf).argmin()] = null
            at = np.insert(at, place, point)
            limits = np.insert(limits, place, added, axis=1)
    return at, limits


def _draw(axes: Axes, followed: Quantities, keys: Sequence[Key], row: int, colour: str, shaded: bool) -> Any:
    """Draw one quantity along a line of the grid, with its interval and its tipping points, and return its curve."""
    grid = followed.grid
    null = followed.rows[row].null
    at = np.array([key[grid.along] for key in keys], float)
    bottom, top = axes.get_ylim()
    estimate, lower, upper = followed.at(keys)[:, row].T
    (line,) = axes.plot(at, estimate, marker="o", markersize=3, color=colour)
    changes = [change for change in tipping.changes(followed, row, grid.along, keys) if not np.isnan(change.value)]
    points = [change.value for change in changes]
    at, (lower, upper) = _through_tipping_points(at, np.clip([lower, upper], bottom, top), points, null)
    if shaded:
        axes.fill_between(at, lower, upper, color=colour, alpha=0.18, linewidth=0)
        alone = np.isnan(np.pad(lower, 1, constant_values=np.nan))
        alone = alone[:-2] & alone[2:]  # a band needs two neighbouring points
        axes.vlines(at[alone], lower[alone], upper[alone], color=colour, alpha=0.5)
    else:
        axes.plot(at, lower, at, upper, color=colour, linewidth=0.8, linestyle=":")
    failed = [key[grid.along] for key in grid.unconverged if key in keys]
    axes.plot(failed, [0.04] * len(failed), "kx", transform=axes.get_xaxis_transform())
    for point in points:
        axes.plot([point], [null], "D", color="black" if shaded else colour, markersize=5, zorder=3)
        if shaded:
            axes.axvline(point, color="black", linewidth=0.8, linestyle=":")
    if shaded and points:
        text = f"Tipping point{'s' if len(points) > 1 else ''}: {tipping.as_text(grid, changes)}"
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        axes.text(0.98, 0.99, text, transform=axes.transAxes, ha="right", va="top", fontsize="small", bbox=box)
    return line


def _assumed(grid: Grid, position: int) -> str:
    """Return the label of one of the grid's axes."""
    axis = grid.axes[position]
    name = "Kendall's tau" if grid.of_copulas and not axis.level else axis.keyword
    by = grid.description.specification.keywords.get("by")
    levels = [f", {by} = {as_text(level)}" if by else f", {as_text(level)}" for level in axis.level]
    return drawing.plain(f"Assumed {name}{''.join(levels)}")


def _title(grid: Grid, section: str) -> str:
    return drawing.wrapped(re.sub(r"^\w+", r"\g<0> copula", section) if grid.of_copulas else section, 38)


def _map(axes: Axes, followed: Quantities, keys: Sequence[Key], row: int, levels: Array) -> Any:
    """Draw one estimate over the last two numeric axes, with the line where a limit meets the null value.

    All is interpolated between the fits, so nothing is refitted. The colours are returned, unless there is no area.
    """
    from matplotlib import colormaps, colors

    grid, quantity = followed.grid, followed.rows[row]
    across, up = grid.continuous[-2:]
    drawing.axes(axes, _assumed(grid, across), _assumed(grid, up))
    for marker, failed in ((".", False), ("x", True)):
        points = np.array([(key[across], key[up]) for key in keys if (key in grid.unconverged) == failed])
        axes.plot(
            *points.reshape(-1, 2).T, marker, color="0.2", markersize=7 if failed else 3, clip_on=False, in_layout=False
        )
    x, y = (np.unique([key[k] for key in keys]) for k in (across, up))
    if min(len(x), len(y)) < 2:
        return None
    estimate, lower, upper = np.ma.masked_invalid(followed.at(keys)[:, row].reshape(len(x), len(y), 3).T)
    scale: Any = np.ma.log if quantity.ratio and quantity.null > 0 else np.positive
    null = scale(quantity.null)
    reach = 1.7 * np.abs(scale(levels) - null).max()
    norm = colors.Normalize(null - reach, null + reach)
    shades = colormaps["RdBu_r"](norm(scale((levels[1:] + levels[:-1]) / 2)))
    filled = axes.contourf(x, y, estimate, levels, colors=shades)
    for margin in (scale(lower) - null, null - scale(upper)):
        if margin.count() and margin.max() > 0:
            axes.contourf(x, y, margin, [0, np.inf], colors="none", hatches=["//"]).set(
                edgecolor=(0, 0, 0, 0.25), linewidth=0
            )
            if margin.min() < 0:
                axes.contour(x, y, margin, [0], colors="black", linewidths=2)
    return filled


def _maps(followed: Quantities, sections: Mapping[str, list[Key]], panels: Array, labels: Sequence[str]) -> None:
    """Draw a row of maps for each quantity, which share their colours."""
    from matplotlib.ticker import MaxNLocator

    for row, quantity in enumerate(followed.rows):
        estimates = np.ma.masked_invalid(followed.at(followed.grid.keys)[:, row, 0]).compressed()
        if not len(estimates):
            raise DataError("There is no estimate to map. See diagnose(), or let of= return one.")
        levels = np.asarray(MaxNLocator(10).tick_values(estimates.min(), estimates.max()))
        if quantity.ratio and estimates.min() > 0 and estimates.max() > 2 * estimates.min():
            logs = np.asarray(MaxNLocator(10).tick_values(*np.log([estimates.min() / 1.06, estimates.max() * 1.06])))
            levels = np.unique([float(f"{level:.2g}") for level in np.exp(logs)])
        drawn = [
            _map(axes, followed, keys, row, levels) for axes, keys in zip(panels[row], sections.values(), strict=True)
        ]
        for filled in list(filter(None, drawn))[:1]:
            panels[row, 0].figure.colorbar(filled, ax=list(panels[row]), label=labels[row], format="%g")
    drawing.footnote(panels[-1, -1], f"Hatched: the {followed.interval} excludes {quantity.null:g}")


def effects(followed: Quantities, ax: Panels | None, label: str | None) -> Drawn:
    """Draw a row of panels for each quantity, and a column for each section of the grid.

    A panel is a curve over one numeric axis, a map over two, or else a forest plot. On a single axes curves overlap.
    """
    grid = followed.grid
    mapped = len(grid.continuous) > 1
    curves = grid.axes[grid.along].numeric and not mapped
    sections = grid.sections(*(grid.continuous[-2:] or [grid.along])) if curves or mapped else {"": grid.keys}
    overlaid = curves and ax is not None and np.size(np.asarray(ax, object)) == 1 and len(sections) > 1
    if max(len(followed.rows), 1 if overlaid else len(sections)) > _MOST_ROWS:
        raise DataError(f"This plot has panels for up to {_MOST_ROWS} quantities, and as many cases. Ask for fewer.")
    in_titles = max(len(quantity.name) for quantity in followed.rows) > _LONGEST_IN_AXIS_LABEL
    names = [drawing.wrapped(quantity.name, 38) if in_titles else "" for quantity in followed.rows]
    labels = [
        drawing.plain(label) if label else _axis_label(quantity, "" if mapped else followed.interval, not in_titles)
        for quantity in followed.rows
    ]
    if not curves and not mapped:
        cases = [drawing.plain(name) for name in grid.sections()]
        given = [None] if ax is None and len(labels) == 1 else drawing.panels(ax, len(labels))
        drawn = [
            drawing.forest(axes, followed.at(grid.keys)[:, row], cases, f"{names[row]} {labels[row]}", quantity.ratio)
            for row, (axes, quantity) in enumerate(zip(given, followed.rows, strict=True))
        ]
        return drawn[0] if len(drawn) == 1 else np.array(drawn, object)
    title_lines = 1 + max(len(name.splitlines()) for name in names)
    panels = _panel_grid(ax, len(followed.rows), 1 if overlaid else len(sections), title_lines, 4.6 if mapped else 3.3)
    for (row, column), axes in np.ndenumerate(panels):
        section = "" if overlaid or row else _title(grid, list(sections)[column])
        if title := "\n".join(filter(None, [section, names[row]])):
            axes.set_title(title, fontsize="medium")
    if mapped:
        _maps(followed, sections, panels, labels)
    for row, quantity in enumerate([] if mapped else followed.rows):
        _scale(panels[row], quantity, followed.at(grid.keys)[:, row])
        lines = {}
        for column, (section, keys) in enumerate(sections.items()):
            axes = drawing.axes(panels[row, 0 if overlaid else column], _assumed(grid, grid.along), "")
            axes.axhline(quantity.null, color="grey", linewidth=0.8)
            lines[section] = _draw(axes, followed, keys, row, drawing.colour(column if overlaid else 0), not overlaid)
        panels[row, 0].set_ylabel(labels[row])
        if overlaid:
            drawing.legend(axes, lines)
            drawing.footnote(axes, f"Dotted: {followed.interval}. Diamond: tipping point")
    if ax is None:
        for axes in panels.ravel():
            axes.label_outer()
    return panels.item() if panels.size == 1 else panels.squeeze()


def _axis_label(quantity: Quantity, interval: str, with_name: bool) -> str:
    lines = [quantity.measure, f"{quantity.name if with_name else ''} {f'({interval})' if interval else ''}".strip()]
    return "\n".join(drawing.wrapped(line, 36) for line in lines)


def _reference(grid: Grid) -> Key:
    """Return the point with which the others are compared: tau = 0, which is refitted if need be, or else the first."""
    if not grid.of_copulas:
        candidates = grid.keys
    else:  # at tau = 0 the families are alike
        independent = [(family, *[0.0] * (len(grid.axes) - 1)) for family in grid.axes[0].values]
        candidates = sorted(independent, key=lambda key: key not in grid.fits)
    for key in candidates:
        if grid.at(key) is not None:
            return key
    no_independence = "The fit at tau = 0 did not converge, so there is no curve at independence. See diagnose()."
    raise DataError(no_independence if grid.of_copulas else NOTHING_CONVERGED)


def survival_ranges(grid: Grid, newdata: Data | None, ax: Panels | None, until: float | None, of: str | None) -> Drawn:
    """Draw a column of panels for each row of new data, and a row of panels for each copula, if there are any.

    The rows of new data share a panel if the caller's axes are too few to part them, or if they are very many.
    """
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    reference = _reference(grid)
    if not isinstance(fit := grid.at(reference), SurvivalFit):
        raise DataError("These fits have no survival curves. Use plot().")
    cohort = fit._solution.cohort
    styles = of_profiles(cohort, fit._solution.description.curves.profiles(newdata))
    predictor = fit._predictor(newdata, of, None, grid.level)
    times = np.linspace(predictor.start, predictor.end(until), 101)

    def curves(fit: Any) -> Array:
        return fit.survival(newdata, times, of=of)["estimate"].to_numpy().reshape(len(styles), -1)

    centre = curves(fit)
    if left_out := [key for key in grid.keys if grid.at(key) is None]:
        warn(f"The range leaves out the fits that did not converge, at {grid.named(left_out)}.")
    sections = grid.sections(*range(grid.of_copulas, len(grid.axes)))
    of_one_tau = grid.of_copulas and len(grid.axes) == 2 and grid.axes[1].numeric
    room = _MOST_COLUMNS * len(sections) if ax is None else np.size(np.asarray(ax, object))
    parted = len(styles) > 1 and len(styles) * len(sections) <= room
    panels = _panel_grid(ax, len(sections), len(styles), 3) if parted else _panel_grid(ax, 1, len(sections)).T
    lines = {}
    key: dict[str, Any] = {
        "Independence" if grid.of_copulas else grid.named([reference]): Line2D([], [], color="0.3", linewidth=1.8)
    }
    for (section, keys), of_section in zip(sections.items(), panels, strict=True):
        by_point = {point[grid.of_copulas :]: curves(grid.fits[point]) for point in keys if point not in left_out}
        by_point[reference[grid.of_copulas :]] = centre
        every = np.array(list(by_point.values()))
        heading, ends = _title(grid, section), {}
        if of_one_tau:
            heading += f", tau {min(by_point)[0]:.3g} to {max(by_point)[0]:.3g}"
            ends = {
                name: by_point[end(by_point)]
                for name, end in (("Least tau", min), ("Greatest tau", max))
                if end(by_point)[0]
            }
        key |= {name: Line2D([], [], color="0.3", linewidth=1, linestyle=_EXTREMES[name]) for name in ends}
        for k, style in enumerate(styles):
            axes = drawing.time_axes(of_section[k if parted else 0], cohort.time_name, "Probability event-free")
            axes.set_title(f"{drawing.wrapped(style.name, 36) if parted else ''}\n{heading}".strip(), fontsize="medium")
            axes.tick_params(labelbottom=True)
            colour = drawing.colour(style.colour)
            band = times, centre[k], every[:, k].min(axis=0), every[:, k].max(axis=0)
            among = 1 if parted else min(len(styles), drawing.MOST_BANDS)
            lines[style.name] = drawing.band(axes, *band, among=among, seen=style.seen, color=colour, linewidth=1.8)
            for name, values in ends.items():
                axes.plot(times, values[k], color=colour, linewidth=1, linestyle=_EXTREMES[name])
            axes.set(xlim=times[[0, -1]], ylim=(0, 1.02))
            if ax is None and axes is not (of_section[0] if parted else panels[0, 0]):
                axes.set_ylabel("")
    key[f"Range of estimates over {'tau' if grid.of_copulas else 'the grid'}"] = Patch(
        color="0.3", alpha=0.2, linewidth=0
    )
    key = key if parted or len(styles) == 1 else lines | key
    if ax is None:
        labels = [drawing.plain(label) for label in key]
        columns = 2 if axes.figure.figure.get_figwidth() < 9 else 4
        axes.figure.legend(key.values(), labels, loc="outside lower center", ncols=columns, frameon=False)
    else:
        drawing.legend(axes, key)
    return panels.item() if panels.size == 1 else panels.squeeze()
