"""Small Matplotlib helpers that every plot shares."""

from __future__ import annotations

import functools
import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from . import plot_labels
from .common import DataError
from .types import Array, ArrayLike, Axes, Line, Panels

_COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#000000",
    "#999999",
    "#882255",
    "#332288",
)
"""Okabe and Ito's colours for the colour-blind, less their yellow, and then two of Tol's."""
_LIBRARY_FIGURE = "bayes_ic"
"""The mark of a figure that the library made, and so may resize."""
_EXTRAPOLATED = "Dashed: extrapolated"
_FOOTNOTE = "footnote"
_BARS = "bars"
"""The marks by which a panel's footnote and its sets of error bars are found again."""
MOST_BANDS = 3
"""More bands than this hide each other, so more curves get error bars instead."""
_BARS_ON_CURVE = 4
_SHORT_LABEL = 28
_SHARED_FORMS = {
    r"(?P<column>[^=]+) = (?P<value>(?:(?! = ).)+)": "{column}",
    r"(?P<column>[^:]+): (?P<value>.+) vs (?P<reference>.+)": "{column}, against {reference}",
}
"""The forms of a label whose column can move to a title, each with the form of that title."""
_WIDEST_LOG_INTERVAL = math.log(1e6)


def colour(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


def colours(ax: Axes, numbers: Sequence[int]) -> list[str]:
    """The colours of these numbers, with a spare one in place of any that is already used on the axes."""
    taken = {line.get_color() for line in ax.lines}
    wanted = [colour(number) for number in numbers]
    spare = (candidate for candidate in _COLOURS if candidate not in taken and candidate not in wanted)
    return [next(spare, choice) if choice in taken else choice for choice in wanted]


def shade(curves: int) -> float:
    """The opacity of each of so many bands."""
    return 0.2 if curves <= MOST_BANDS else 0.6 / curves


def wrapped(text: object, width: int) -> str:
    """Text broken into lines of at most `width` characters, which Matplotlib shows as it is.

    A comparison of categories that is too long for one line breaks before "vs".
    """
    pieces = re.split(r" (?=vs \D\D)", str(text), maxsplit=1) if len(str(text)) > width else [str(text)]
    return plain("\n".join(textwrap.fill(piece, width, break_on_hyphens=False) for piece in pieces))


def plain(text: object) -> str:
    """Text that Matplotlib shows as it is, without reading dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def _panel_columns(number: int) -> int:
    """How many of so many panels stand side by side."""
    if number <= 3:
        return number
    if number == 4:
        return 2
    return 3 if number <= 6 else 4


def panels(ax: Panels | None, number: int) -> list[Axes]:
    """So many axes: the caller's, or those of a new figure."""
    import matplotlib.pyplot as plt

    if ax is None:
        columns = _panel_columns(number)
        rows = math.ceil(number / columns)
        size = (6.4, 4.2) if number == 1 else (4.2 * columns, 3.8 * rows)
        figure = plt.figure(figsize=size, layout="constrained")
        figure.set_gid(_LIBRARY_FIGURE)
        ax = [figure.add_subplot(rows, columns, k + 1) for k in range(number)]
    available = list(np.asarray(ax, object).ravel())
    if len(available) < number:
        raise DataError(f"This plot has {number} panels. Pass that many axes, or none.")
    return available[:number]


def axes(ax: Panels | None, xlabel: object, ylabel: object, title: object = None) -> Axes:
    """The caller's axes or new ones, labelled and in the library's style."""
    (ax,) = panels(ax, 1)
    if not ax.has_data():
        ax.set_prop_cycle(color=_COLOURS)
    ax.set(xlabel=wrapped(xlabel, 48), ylabel=wrapped(ylabel, 44))
    if title is not None:
        ax.set_title(wrapped(title, 40), fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def time_axes(ax: Panels | None, time_name: str, ylabel: object, title: object = None) -> Axes:
    """As `axes`, with time along the bottom. The user's label for it comes before the data's `time_name`."""
    ax = axes(ax, plot_labels.time_axis(time_name), ylabel, title)
    if ax.figure.figure.get_gid() == _LIBRARY_FIGURE and ax.get_xscale() == "linear":
        ax.locator_params("x", steps=[1, 2, 5, 10])  # ticks at steps of 2.5 crowd a narrow panel
    return ax


def error_bars(
    ax: Axes,
    x: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    colour: Any,
    among: int,
    seen: tuple[float, float] = (-np.inf, np.inf),
) -> None:
    """Draw the limits of one of `among` curves at a few of its points, which differ from those of the other curves.

    Bars outside the range of times that were `seen` in the data are fainter.
    """
    x, lower, upper = (np.asarray(values, float) for values in (x, lower, upper))
    place = sum(collection.get_gid() == _BARS for collection in ax.collections) % among
    shares = (np.arange(_BARS_ON_CURVE) + (place + 1) / (among + 1)) / _BARS_ON_CURVE
    at = x[0] + shares * (x[-1] - x[0])
    opacity = np.where((seen[0] <= at) & (at <= seen[1]), 0.9, 0.35)
    colours = [(colour, alpha) for alpha in opacity]
    ax.vlines(at, np.interp(at, x, lower), np.interp(at, x, upper), colors=colours, linewidth=1, gid=_BARS)
    footnote(ax, "Bars: pointwise intervals")


def band(
    ax: Axes,
    x: ArrayLike,
    estimate: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    among: int = 1,
    seen: tuple[float, float] = (-np.inf, np.inf),
    **style: Any,
) -> Line:
    """Draw one of `among` curves with its confidence band, and return its line.

    Bands that overlap have outlines, and many give way to error bars. Outside the range of times that were `seen` in
    the data, the curve is dashed and its band is fainter.
    """
    from matplotlib.collections import LineCollection

    (line,) = ax.plot(x, estimate, **style)
    colour = line.get_color()
    first, last = np.asarray(x, float)[[0, -1]]

    def fill(strength: float) -> list[Any]:
        if among > MOST_BANDS:
            return []
        face, edge = (0.2, 0.0) if among == 1 else (0.12, 0.55)
        look: dict[str, Any] = {"facecolor": (colour, face * strength), "edgecolor": (colour, edge * strength)}
        return [ax.fill_between(x, lower, upper, linewidth=0.6, **look)]

    observed = [line, *fill(1)]
    if among > MOST_BANDS:
        error_bars(ax, x, lower, upper, colour, among, seen)
    if (outside := _outside(first, last, seen)).size:
        dashes = LineCollection([line.get_xydata()], colors=colour, linestyles=[(0, (3, 2.5))], linewidths=1.2)
        _confine(ax, [ax.add_collection(dashes), *fill(0.4)], outside)
        _confine(ax, observed, np.array([[max(seen[0], first), max(seen[0], min(seen[1], last))]]))
        footnote(ax, _EXTRAPOLATED)
    return line


def determined_range(log_values: Array) -> tuple[float, float] | None:
    """The range of a logarithmic axis that leaves out intervals so wide that they would flatten the others.

    `log_values`, of shape (rows, 3), has log ratios with their limits. The result is None if no range is needed.
    """
    with np.errstate(invalid="ignore"):
        widths = log_values[:, 2] - log_values[:, 1]
    kept = widths <= _WIDEST_LOG_INTERVAL
    if not kept.any() or not (widths > _WIDEST_LOG_INTERVAL).any():
        return None
    shown = np.append(log_values[kept], 0)
    margin = 0.15 * np.ptp(shown) or 1.0
    return shown.min() - margin, shown.max() + margin


def veil(ax: Axes, seen: tuple[float, float]) -> None:
    """Hatch whatever is drawn outside the times that were seen."""
    for start, stop in _outside(*ax.get_xlim(), seen):
        ax.axvspan(start, stop, facecolor=(1, 1, 1, 0.45), edgecolor="white", hatch="//", linewidth=0)
        footnote(ax, "Hatched: extrapolated")


def _outside(first: float, last: float, seen: tuple[float, float]) -> Array:
    """The stretches of a curve before and after the times seen, if they are long enough to show."""
    stretches = np.array([[first, min(seen[0], last)], [max(seen[1], first), last]])
    return stretches[np.diff(stretches)[:, 0] > 0.02 * (last - first)]


def _confine(ax: Axes, artists: Sequence[Any], stretches: Array) -> None:
    """Clip the artists to some stretches of the horizontal axis, given in an array of shape (stretches, 2)."""
    from matplotlib.path import Path

    boxes = [Path([(a, -1), (b, -1), (b, 2), (a, 2), (a, -1)], closed=True) for a, b in stretches]
    for artist in artists:
        artist.set_clip_path(Path.make_compound_path(*boxes), ax.get_xaxis_transform())


def footnote(ax: Axes, text: str) -> None:
    """Add a note at the right end of the axes, unless it is there already.

    It stands below their label. If the figure has no layout engine to make room there, it stands above them.
    """
    note = next((label for label in ax.texts if label.get_gid() == _FOOTNOTE), None)
    look: dict[str, Any] = {"fontsize": "x-small", "color": "0.35", "ha": "right", "gid": _FOOTNOTE}
    if note is not None:
        if text not in note.get_text():
            note.set_text(f"{note.get_text()}. {text}")
    elif ax.figure.figure.get_layout_engine() is None:
        ax.annotate(text, (1, 1), xycoords="axes fraction", va="center", annotation_clip=False, **look)
    else:
        under_label: Any = ("axes fraction", ax.xaxis.label)
        ax.annotate(text, (1, 0), (0, -2), xycoords=under_label, textcoords="offset points", va="top", **look)


def _covers(ax: Axes, box: Any) -> bool:
    """Whether a box on the screen meets a line, a point, a band or a bar."""
    for line in ax.lines:
        path = line.get_transform().transform_path(line.get_path())
        joined = line.get_linestyle() != "None"
        if path.intersects_bbox(box, filled=False) if joined else box.count_contains(path.vertices):
            return True
    shapes = []
    for collection in ax.collections:
        filled = len(collection.get_facecolor()) > 0
        shapes += [(collection.get_transform(), path, filled) for path in collection.get_paths()]
    shapes += [(patch.get_transform(), patch.get_path(), True) for patch in ax.patches]
    return any(transform.transform_path(path).intersects_bbox(box, filled) for transform, path, filled in shapes)


def without_shared_column(labels: Sequence[str]) -> tuple[str | None, list[str]]:
    """A title and the labels without it, if they are long and are values of one column. Otherwise None and the labels.

    Such labels read "column = value", or "column: value vs reference". Any others stay as they are.
    """
    for pattern, title in _SHARED_FORMS.items():
        matches = {label: match for label in labels if (match := re.fullmatch(pattern, label))}
        titles = {title.format(**match.groupdict()) for match in matches.values()}
        if len(matches) > 1 and len(titles) == 1 and max(map(len, matches)) > _SHORT_LABEL:
            return titles.pop(), [matches[label]["value"] if label in matches else label for label in labels]
    return None, list(labels)


def legend(ax: Axes, lines: Mapping[str, Any], beside: bool = False, title: str | None = None) -> None:
    """Draw a legend in a corner where it covers no data, or else `beside` the axes.

    Call it after the axes' limits are set.
    """
    if not lines:
        return
    labels = [str(label) for label in lines]
    if title is None:
        title, labels = without_shared_column(labels)
    draw = functools.partial(
        ax.legend,
        list(lines.values()),
        [wrapped(label, 40) for label in labels],
        title=title and wrapped(title, 40),
        alignment="left",
        fontsize="small",
        title_fontsize="small",
        frameon=False,
    )
    ax.get_xlim(), ax.get_ylim()  # settles any automatic limits
    if not beside:
        for corner in ("upper right", "lower left", "upper left", "lower right"):
            box = draw(loc=corner).get_window_extent()
            frame = ax.get_window_extent()
            if box.width < frame.width and box.height < frame.height and not _covers(ax, box):
                return
    box = draw(loc="upper left", bbox_to_anchor=(1.01, 1)).get_window_extent()
    figure = ax.figure.figure
    if figure.get_gid() == _LIBRARY_FIGURE:
        spec = ax.get_subplotspec()
        rows = spec.get_geometry()[0] if spec else 1
        width, height = figure.get_size_inches()
        figure.set_size_inches(width + box.width / figure.dpi, max(height, rows * (box.height / figure.dpi + 1)))


def key(groups: Sequence[str], styles: Mapping[str, Mapping[str, Any]]) -> dict[str, Line]:
    """A legend's entries for groups that are each drawn in several styles.

    One or two groups with short names get an entry for each group and style. Otherwise there is one for each group's
    colour, and one in grey for each style.
    """
    from matplotlib.lines import Line2D

    if len(groups) <= 2 and all(len(group) <= _SHORT_LABEL for group in groups):
        return {
            (f"{group}: {name}" if group else name): Line2D([], [], **{"color": colour(k), **style})
            for k, group in enumerate(groups)
            for name, style in styles.items()
        }
    named = {group: Line2D([], [], color=colour(k), linewidth=5) for k, group in enumerate(groups)}
    return named | {name: Line2D([], [], **{**style, "color": "0.3"}) for name, style in styles.items()}


def with_limits(estimate: float, lower: float, upper: float, *, digits: int = 3) -> str:
    """An estimate and its confidence limits as text, such as "1.50 (1.10 to 2.05)"."""

    def shown(value: float) -> str:
        return f"{value:#.{digits}g}".removesuffix(".")

    return "no estimate" if np.isnan(estimate) else f"{shown(estimate)} ({shown(lower)} to {shown(upper)})"


def _width(labels: Sequence[str]) -> float:
    """The width in inches of a panel with these labels on its rows."""
    return 5.6 + 0.08 * max((len(line) for label in labels for line in label.splitlines()), default=0)


def _height(labels: Sequence[str]) -> float:
    """The height in inches of one row of a panel with these labels."""
    return 0.16 + 0.17 * max((len(label.splitlines()) for label in labels), default=1)


def make_room(ax: Axes, labels: Sequence[str]) -> None:
    """Enlarge one of the library's own figures for these labels on the rows of a panel."""
    if (figure := ax.figure.figure).get_gid() == _LIBRARY_FIGURE:
        width, height = figure.get_size_inches()
        figure.set_size_inches(width + _width(labels) - 5.6, max(height, 1 + len(labels) * (_height(labels) - 0.12)))


def lengthen(ax: Axes, inches: float) -> None:
    """Make the figure taller, if the library made it."""
    if (figure := ax.figure.figure).get_gid() == _LIBRARY_FIGURE:
        figure.set_figheight(figure.get_figheight() + inches)


def widen(ax: Axes, labels: Sequence[object]) -> None:
    """Make the figure wider by the room that these labels take on its left, if the library made it."""
    if (figure := ax.figure.figure).get_gid() == _LIBRARY_FIGURE:
        longest = max(len(str(label)) for label in labels)
        figure.set_figwidth(figure.get_figwidth() + max(0.065 * longest - 0.4, 0))


def use_ratio_scale(ax: Axes, vertical: bool = False) -> None:
    """Make the horizontal or the vertical axis logarithmic, with ticks at round ratios."""
    from matplotlib import ticker

    axis = ax.yaxis if vertical else ax.xaxis
    if axis.get_scale() != "log":
        ax.set(**{"yscale" if vertical else "xscale": "log"})
    decades = np.ptp(np.log10(ax.get_ylim() if vertical else ax.get_xlim()))
    ticks = (1, 1.5, 2, 3, 5, 7) if decades < 1 else (1, 2, 5) if decades < 2.5 else (1,)
    locator = ticker.MaxNLocator(6, steps=[1, 2, 5, 10]) if decades < 0.45 else ticker.LogLocator(subs=ticks)
    axis.set(major_locator=locator, major_formatter="{x:g}", minor_locator=ticker.NullLocator())


def forest(ax: Axes | None, values: Array, labels: Sequence[str], title: str, ratios: bool) -> Axes:
    """Draw a forest plot. `values`, of shape (rows, 3), has each estimate and its lower and upper confidence limit."""
    import matplotlib.pyplot as plt

    labels = [wrapped(label, 64) for label in labels]
    if ax is None:
        ax = plt.subplots(figsize=(_width(labels), 1.2 + len(labels) * _height(labels)), layout="constrained")[1]
        ax.figure.set_gid(_LIBRARY_FIGURE)
    ax = axes(ax, "", "")
    ax.set_xlabel(wrapped(title, 56))
    rows = -np.arange(len(labels))
    shown = np.clip(values, 1e-12, 1e12) if ratios else values
    ax.hlines(rows, shown[:, 1], shown[:, 2], color=colour(0))
    ax.plot(shown[:, 0], rows, "s", color=colour(0), markersize=5)
    ax.axvline(float(ratios), color="grey", linewidth=0.8)
    if ratios:
        if (limits := determined_range(np.log(shown))) is not None:
            ax.set_xlim(*np.exp(limits))
        use_ratio_scale(ax)
    ax.set_yticks(rows, labels)
    ax.set_ylim(0.5 - max(len(rows), 1), 0.5)
    if not labels:
        ax.text(0.5, 0.5, "No covariates", transform=ax.transAxes, ha="center", va="center", backgroundcolor="white")
    for row, (estimate, lower, upper) in zip(rows, values, strict=True):
        text = with_limits(estimate, lower, upper)
        ax.text(1.03, float(row), text, transform=ax.get_yaxis_transform(), va="center", fontsize="small")
    return ax
