"""The tables of `effect` and `subgroups` as plots, and as text for a paper."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._helpers import drawing
from ..._helpers.common import DataError, listing
from ..._helpers.formatting import p_equals, p_text
from ..._helpers.types import Axes
from ..effects.covariate_effects import MOST_LEVELS, is_ratio

_LIMITS = ["estimate", "lower", "upper"]
_COMPARISON = ["variable", "value", "reference"]
_MOST_CURVES = 12
_MOST_FOREST_ROWS = 120


def is_effect_table(table: pd.DataFrame) -> bool:
    """Return whether a frame comes from `effect` or `subgroups`."""
    return {*_COMPARISON, "measure"} <= set(table.columns)


def _shown(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _settings(table: pd.DataFrame) -> list[str]:
    """Return the columns that say where an effect holds: the part, any columns that modify it, and the time."""
    before_estimate = table.columns[: list(table.columns).index("estimate")]
    return [name for name in before_estimate if name not in _COMPARISON]


def _label(row: Mapping[Any, Any], columns: Sequence[str]) -> str:
    """Return some of a row's settings as text, such as "cure, sex = F, arm B vs A"."""
    words = []
    for name in columns:
        if name == "value":
            words.append(f"{row['variable']} {_shown(row['value'])} vs {_shown(row['reference'])}")
        elif name == "part":
            words.append(row["part"])
        elif name == "level" and "by" in row:
            words.append(f"{row['by']}: {_shown(row['level'])}")
        elif not (name == "by" and "level" in row) and not pd.isna(row[name]):
            words.append(f"{name} = {_shown(row[name])}")
    return ", ".join(words)


def _measure(table: pd.DataFrame) -> str:
    """Return the name of the table's estimates, such as "Hazard ratio"."""
    return " or ".join(table["measure"].unique()).replace("_", " ").capitalize()


def _on_ratio_scale(table: pd.DataFrame) -> bool:
    """Return whether the estimates are ratios. Ratios and differences together are refused."""
    kinds = set(map(is_ratio, table["measure"]))
    if len(kinds) > 1:
        raise DataError(
            f"Ratios and differences cannot share an axis. Choose part= from {listing(table['part'].unique(), 12)}."
        )
    return kinds.pop()


def effect_columns(table: pd.DataFrame, digits: int) -> dict[str, dict[str, str]]:
    """Return the columns that `results_table` prints, by heading, each with its cells by row label."""
    records = table.to_dict("records")
    labels = [_label(row, [*_settings(table), "value"]) for row in records]
    if len(set(labels)) < len(labels):
        labels = [f"{number}: {label}" for number, label in enumerate(labels, 1)]
    rows = dict(zip(labels, records, strict=True))
    columns = {}
    for name, heading in (("n", "Subjects"), ("events", "Events")):
        if "p_interaction" in table and name in table:
            columns[heading] = {label: f"{row[name]:,.10g}" for label, row in rows.items()}
    columns[f"{_measure(table)} (interval)"] = {
        label: "Reference"
        if row["value"] == row["reference"]
        else drawing.with_limits(row["estimate"], row["lower"], row["upper"], digits=digits)
        for label, row in rows.items()
    }
    if "p_interaction" in table:
        repeated = table.duplicated([name for name in ("part", "by") if name in table])
        shown = table["p_interaction"].mask(repeated)
        columns["p for interaction"] = dict(zip(labels, map(p_text, shown), strict=True))
    return columns


def _axis(table: pd.DataFrame, categorical: Sequence[str]) -> str | None:
    """Return the numeric column along which there are enough values for a curve, if there is one."""
    for name in ("value", *_settings(table)):
        column = table[name]
        is_numeric = name not in categorical and column.dtype.kind in "iuf" and column.notna().all()
        if is_numeric and column.nunique() > MOST_LEVELS:
            return name
    return None


def _plot_labels(table: pd.DataFrame, columns: Sequence[str]) -> tuple[list[str], str]:
    """Return each row's label, from those of the columns that differ between rows, and a title with the rest."""
    records = table.to_dict("records")
    varying = [name for name in columns if table[name].nunique(dropna=False) > 1] or columns[-1:]
    shared = _label(records[0], [name for name in columns if name not in varying])
    labels = [_label(row, varying) for row in records]
    if varying == ["value"] and len(set(labels)) > 1 and table["reference"].nunique() == 1:
        compared = f"{records[0]['variable']}, against {_shown(records[0]['reference'])}"
        if not pd.api.types.is_numeric_dtype(table["value"].infer_objects()):  # a bare number would not say what it is
            return [_shown(row["value"]) for row in records], "; ".join(filter(None, [compared, shared]))
    return labels, shared


def plot_effect(table: pd.DataFrame, ax: Axes | None, level: float, categorical: Sequence[str]) -> Axes:
    """Draw curves along a measurement, or else a forest plot. The `categorical` columns are never an axis."""
    ratios = _on_ratio_scale(table)
    variable = table["variable"].iloc[0]
    axis = _axis(table, [*categorical, "value"] if variable in categorical else categorical)
    values = list(table["value"].unique())
    if axis != "value" and (table["value"] != table["reference"]).any():
        table = table[table["value"] != table["reference"]]
    others = [name for name in (*_settings(table), "value") if name != axis]
    labels, shared = _plot_labels(table, others)
    if len(set(labels)) > (_MOST_FOREST_ROWS if axis is None else _MOST_CURVES):
        raise DataError(f"{len(set(labels))} effects are too many for one plot. Choose some by values=, at= or part=.")
    if axis is None:
        title = f"{_measure(table)} with {100 * level:g}% interval"
        axes = drawing.forest(ax, table[_LIMITS].to_numpy(float), labels, title, ratios)
        if shared:
            axes.set_title(drawing.wrapped(shared, 48), fontsize="medium")
            drawing.lengthen(axes, 0.4)
        return axes
    against = f" against {variable} = {table['reference'].iloc[0]:.4g}" if axis == "value" else ""
    axes = drawing.axes(ax, variable if axis == "value" else axis, _measure(table) + against, shared or None)
    curves = table.groupby(np.array(labels), sort=False)
    places = [values.index(rows["value"].iloc[0]) for _, rows in curves]  # the reference keeps its colour unused
    numbers = places if axis != "value" and len(set(places)) == len(curves) else range(len(curves))
    lines = {}
    for (label, rows), colour in zip(curves, drawing.colours(axes, numbers), strict=True):
        points = rows.sort_values(axis)
        limits = points[_LIMITS].to_numpy(float).T
        shown = np.clip(limits, 1e-12, 1e12) if ratios else limits
        lines[str(label)] = drawing.band(axes, points[axis].to_numpy(float), *shown, among=len(curves), color=colour)
    axes.axhline(float(ratios), color="grey", linewidth=0.8)
    if ratios:
        drawing.use_ratio_scale(axes, vertical=True)
    drawing.legend(axes, {label: line for label, line in lines.items() if label})
    return axes


def plot_subgroups(table: pd.DataFrame, ax: Axes | None, level: float) -> Axes:
    """Draw a forest plot with a heading for each column of `by`, which holds its test of interaction."""
    ratios = _on_ratio_scale(table)
    several_values = table["value"].nunique() > 1
    labels: list[str] = []
    limits = []
    headings = []
    for _, rows in table.groupby([name for name in ("part", "by") if name in table], sort=False):
        records = rows.to_dict("records")
        headings.append((len(labels), records[0]["p_interaction"]))
        labels.append(": ".join(records[0][name] for name in ("part", "by") if name in table))
        limits.append([np.nan] * 3)
        for row in records:
            comparison = f", {_shown(row['value'])} vs {_shown(row['reference'])}" if several_values else ""
            labels.append(f"{_shown(row['level'])}{comparison} (n = {row['n']:,.10g})")
            limits.append([row[name] for name in _LIMITS])
    if len(labels) > _MOST_FOREST_ROWS:
        raise DataError(f"{len(labels)} rows are too many for one plot. Choose fewer by by=, values= or part=.")
    compared = table["variable"].iloc[0] if several_values else _label(table.iloc[0].to_dict(), ["value"])
    title = f"{_measure(table)} ({100 * level:g}% interval), {compared}"
    axes = drawing.forest(ax, np.array(limits), labels, title, ratios)
    numbers = list(axes.texts)[-len(labels) :]
    for position, p_value in headings:
        axes.get_yticklabels()[position].set_fontweight("bold")
        text = "No test" if np.isnan(p_value) else f"Interaction {p_equals(p_value)}"
        numbers[position].set(text=text, fontstyle="italic")
    return axes
