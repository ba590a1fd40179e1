"""The figures of a sensitivity analysis."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._helpers import drawing
from ..._helpers.common import DataError, warn
from ..._helpers.types import Array, Axes, Data, Drawn, Panels
from ..._results.display.curve_styles import CurveStyle, of_profiles
from . import tipping
from .grid import Grid, named
from .quantities import Quantities, Quantity
from .result import CopulaFit

_TAU = "Assumed Kendall's tau"
_MOST_ROWS = 8
_MOST_COLUMNS = 6
_LONGEST_IN_AXIS_LABEL = 26
_EXTREMES: dict[str, Any] = {"least": (0, (5, 1.5, 1, 1.5)), "greatest": ":"}
"""The styles of the curves at the ends of a grid. Dashes would say that a curve is extrapolated."""


def _panel_grid(ax: Panels | None, rows: int, columns: int, title_lines: int = 1) -> Array:
    """Return axes shaped (rows, columns): the caller's, or those of a new figure."""
    import matplotlib.pyplot as plt

    if ax is None:
        height = 3.8 if rows == 1 else 2.7 * rows + 0.5
        size = (max(3.3 * columns + 0.6, 5.6), height + 0.2 * rows * (title_lines - 1))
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


def _through_tipping_points(taus: Array, limits: Array, points: Sequence[float], null: float) -> tuple[Array, Array]:
    """Return the taus and the limits, shaped (2, taus), with each tipping point added on the limit that meets it.

    A straight line between the grid's points would pass beside it.
    """
    for tau in points:
        if tau not in taus:
            added = np.array([np.interp(tau, taus, limit) for limit in limits])
            place = np.searchsorted(taus, tau)
            crossing = (limits[:, place - 1] - null) * (limits[:, place] - null) <= 0
            added[np.where(crossing, np.abs(added - null), np.inf).argmin()] = null
            taus = np.insert(taus, place, tau)
            limits = np.insert(limits, place, added, axis=1)
    return taus, limits


def _draw(axes: Axes, followed: Quantities, family: str, row: int, colour: str, shaded: bool) -> Any:
    """Draw one quantity against tau with its interval and its tipping points, and return its line."""
    grid = followed.grid
    null = followed.rows[row].null
    taus = np.array(grid.taus(family))
    bottom, top = axes.get_ylim()
    estimate, lower, upper = followed.along(family)[:, row].T
    (line,) = axes.plot(taus, estimate, marker="o", markersize=3, color=colour)
    points = [change.tau for change in tipping.changes(followed, family, row) if not np.isnan(change.tau)]
    taus, (lower, upper) = _through_tipping_points(taus, np.clip([lower, upper], bottom, top), points, null)
    if shaded:
        axes.fill_between(taus, lower, upper, color=colour, alpha=0.18, linewidth=0)
        alone = np.isnan(np.pad(lower, 1, constant_values=np.nan))
        alone = alone[:-2] & alone[2:]  # a band needs two neighbouring points
        axes.vlines(taus[alone], lower[alone], upper[alone], color=colour, alpha=0.5)
    else:
        axes.plot(taus, lower, taus, upper, color=colour, linewidth=0.8, linestyle=":")
    failed = [tau for name, tau in grid.unconverged if name == family]
    axes.plot(failed, [0.04] * len(failed), "kx", transform=axes.get_xaxis_transform())
    for tau in points:
        axes.plot([tau], [null], "D", color="black" if shaded else colour, markersize=5, zorder=3)
        if shaded:
            axes.axvline(tau, color="black", linewidth=0.8, linestyle=":")
    if shaded and points:
        text = f"Tipping point{'s' if len(points) > 1 else ''}: {', '.join(f'{tau:.2f}' for tau in points)}"
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        axes.text(0.98, 0.99, text, transform=axes.transAxes, ha="right", va="top", fontsize="small", bbox=box)
    return line


def against_tau(followed: Quantities, ax: Panels | None, label: str | None) -> Drawn:
    """Draw a row of panels for each quantity, and a column for each copula. On a single axes the copulas overlap."""
    grid = followed.grid
    families = grid.families
    if len(followed.rows) > _MOST_ROWS:
        raise DataError(f"This plot has a row of panels for each of up to {_MOST_ROWS} quantities. Ask for fewer.")
    overlaid = ax is not None and np.size(np.asarray(ax, object)) == 1 and len(families) > 1
    in_titles = max(len(quantity.name) for quantity in followed.rows) > _LONGEST_IN_AXIS_LABEL
    names = [drawing.wrapped(quantity.name, 38) if in_titles else "" for quantity in followed.rows]
    title_lines = 1 + max(len(name.splitlines()) for name in names)
    panels = _panel_grid(ax, len(followed.rows), 1 if overlaid else len(families), title_lines)
    for row, quantity in enumerate(followed.rows):
        values = np.concatenate([followed.along(family)[:, row] for family in families])
        _scale(panels[row], quantity, values)
        ylabel = drawing.plain(label) if label else _axis_label(quantity, followed.interval, not in_titles)
        lines = {}
        for column, family in enumerate(families):
            axes = drawing.axes(panels[row, 0 if overlaid else column], _TAU, "")
            copula = "" if overlaid or row else f"{family.capitalize()} copula"
            if title := "\n".join(filter(None, [copula, names[row]])):
                axes.set_title(title, fontsize="medium")
            axes.axhline(quantity.null, color="grey", linewidth=0.8)
            colour = drawing.colour(column if overlaid else 0)
            lines[family.capitalize()] = _draw(axes, followed, family, row, colour, not overlaid)
        panels[row, 0].set_ylabel(ylabel)
        if overlaid:
            drawing.legend(axes, lines)
            drawing.footnote(axes, f"Dotted: {followed.interval}. Diamond: tipping point")
    if ax is None:
        for axes in panels[:-1].ravel():
            axes.set_xlabel("")
    return panels.item() if panels.size == 1 else panels.squeeze()


def _axis_label(quantity: Quantity, interval: str, with_name: bool) -> str:
    lines = [quantity.measure, f"{quantity.name if with_name else ''} ({interval})".strip()]
    return "\n".join(drawing.wrapped(line, 36) for line in lines)


def _independence(grid: Grid) -> CopulaFit:
    """Return the fit at tau = 0, where the copulas are alike. It is refitted if the grid has none."""
    for family in sorted(grid.families, key=lambda family: (family, 0.0) not in grid.fits):
        if isinstance(fit := grid.at(family, 0.0), CopulaFit) and grid.usable(fit):
            return fit
    raise DataError("The fit at tau = 0 did not converge, so there is no curve at independence. See diagnose().")


def _draw_range(axes: Axes, times: Array, by_tau: Mapping[float, Array], style: CurveStyle, among: int) -> Any:
    """Draw one row's curve at independence, the range of its curves by tau, and those at the two ends of the grid."""
    colour = drawing.colour(style.colour)
    every = np.array(list(by_tau.values()))
    band = times, by_tau[0.0], every.min(axis=0), every.max(axis=0)
    line = drawing.band(axes, *band, among=min(among, drawing.MOST_BANDS), seen=style.seen, color=colour, linewidth=1.8)
    for end, tau in (("least", min(by_tau)), ("greatest", max(by_tau))):
        if tau:
            axes.plot(times, by_tau[tau], color=colour, linewidth=1, linestyle=_EXTREMES[end])
    axes.set(xlim=times[[0, -1]], ylim=(0, 1.02))
    return line


def _range_key(grid: Grid) -> dict[str, Any]:
    """Return the legend's entries for the styles of `_draw_range`."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    taus = [tau for (_, tau), fit in grid.fits.items() if grid.usable(fit)]
    key: dict[str, Any] = {"Independence": Line2D([], [], color="0.3", linewidth=1.8)}
    for end, present in (("least", min(taus, default=0) < 0), ("greatest", max(taus, default=0) > 0)):
        if present:
            key[f"{end.capitalize()} tau"] = Line2D([], [], color="0.3", linewidth=1, linestyle=_EXTREMES[end])
    return key | {"Range of estimates over tau": Patch(color="0.3", alpha=0.2, linewidth=0)}


def survival_ranges(grid: Grid, newdata: Data | None, ax: Panels | None, until: float | None) -> Drawn:
    """Draw a column of panels for each row of new data, and a row of panels for each copula.

    The rows of new data share a panel if the caller's axes are too few to part them, or if they are very many.
    """
    cohort = grid.description.cohort
    families = grid.families
    styles = of_profiles(cohort, grid.description.curves.profiles(newdata))
    independence = _independence(grid)
    predictor = independence._predictor(newdata, None, None, grid.level)
    times = np.linspace(predictor.start, predictor.end(until), 101)

    def curves(fit: CopulaFit) -> Array:
        return fit.survival(newdata, times)["estimate"].to_numpy().reshape(len(styles), -1)

    centre = curves(independence)
    if left_out := [key for key in grid.keys if not grid.usable(grid.fits.get(key))]:
        warn(f"The range leaves out the fits that did not converge, at {named(left_out)}.")
    room = _MOST_COLUMNS * len(families) if ax is None else np.size(np.asarray(ax, object))
    parted = len(styles) > 1 and len(styles) * len(families) <= room
    panels = _panel_grid(ax, len(families), len(styles), 3) if parted else _panel_grid(ax, 1, len(families)).T
    lines = {}
    for family, of_family in zip(families, panels, strict=True):
        by_tau = {tau: curves(grid.fits[family, tau]) for tau in grid.taus(family) if (family, tau) not in left_out}
        by_tau[0.0] = centre
        heading = f"{family.capitalize()} copula, tau {min(by_tau):.3g} to {max(by_tau):.3g}"
        for k, style in enumerate(styles):
            axes = drawing.time_axes(of_family[k if parted else 0], cohort.time_name, "Probability event-free")
            axes.set_title(f"{drawing.wrapped(style.name, 36)}\n{heading}" if parted else heading, fontsize="medium")
            axes.tick_params(labelbottom=True)
            of_row = {tau: values[k] for tau, values in by_tau.items()}
            lines[style.name] = _draw_range(axes, times, of_row, style, 1 if parted else len(styles))
            if ax is None and axes is not (of_family[0] if parted else panels[0, 0]):
                axes.set_ylabel("")
    key = _range_key(grid) if parted or len(styles) == 1 else lines | _range_key(grid)
    if ax is None:
        labels = [drawing.plain(label) for label in key]
        columns = 2 if axes.figure.figure.get_figwidth() < 9 else 4
        axes.figure.legend(key.values(), labels, loc="outside lower center", ncols=columns, frameon=False)
    else:
        drawing.legend(axes, key)
    return panels.item() if panels.size == 1 else panels.squeeze()
