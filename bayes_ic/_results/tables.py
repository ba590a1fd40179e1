"""Coefficients and predictions, as a paper prints them."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Protocol, runtime_checkable

import pandas as pd

from .._data.cohort import Cohort
from .._data.responses.intervals import Intervals
from .._helpers.common import DataError, check_integer, listing, warn
from .._helpers.drawing import with_limits
from .._helpers.formatting import p_text
from .._helpers.paths import write_whole
from .description import Description
from .display.effect_displays import effect_columns, is_effect_table
from .fit import Fit, solution_of
from .states import StatesFit
from .survival import SurvivalFit

_LIMITS = ["estimate", "lower", "upper"]
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "[": "{[}",
    "]": "{]}",
}


class Table(pd.DataFrame):
    """A frame of text. In Markdown, HTML and LaTeX, whatever would be markup in a name is escaped."""

    @property
    def _constructor(self) -> type[Table]:
        return Table

    def _escaped(self, escape: Callable[[str], str]) -> pd.DataFrame:
        """Return a plain frame whose cells and names are each escaped, and on one line."""

        def text(cell: Any) -> Any:
            return escape(" ".join(cell.split())) if isinstance(cell, str) else cell

        frame = pd.DataFrame(self).map(text).rename(index=text, columns=text)
        return frame.rename_axis(index=[text(name) for name in frame.index.names])

    def to_markdown(self, buf: Any = None, *, index: bool = True, **options: Any) -> str | None:
        """A table of pipes. Any other of pandas' options needs the package tabulate."""
        frame = self._escaped(lambda text: re.sub(r"([\\`*_\[\]<>|$&~])", r"\\\1", text))
        if options:
            return frame.to_markdown(buf, index=index, **{"disable_numparse": True} | options)
        head = [*([frame.index.name or ""] if index else []), *frame.columns]
        rows = [head, ["---"] * len(head), *frame.itertuples(index=index, name=None)]
        return _written(buf, "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows))

    def to_latex(self, buf: Any = None, *, columns: Any = None, escape: bool = True, **options: Any) -> str | None:
        """A `tabular` that needs the package booktabs. It takes pandas' options.

        A `caption`, which is your own LaTeX, or a `label` makes a centred float.
        """
        table = self if columns is None else self[list(columns)]
        frame = pd.DataFrame(table) if escape is False else table._escaped(_latex)
        if frame.index.nlevels == frame.columns.nlevels == 1:  # the rows' heading joins those of the columns
            frame = frame.rename_axis(index=None, columns=frame.index.name if options.get("index", True) else None)
        alignment = "l" * frame.index.nlevels * options.get("index", True) + "r" * frame.shape[1]
        text = frame.to_latex(**{"column_format": alignment, "escape": False} | options)
        return _written(buf, re.sub(r"^\\begin\{table\}.*\n", r"\g<0>\\centering\n", text))


def _latex(text: str) -> str:
    return re.sub(r"[\\~^<>|\[\]&%$#_{}]", lambda sign: _LATEX.get(sign[0], "\\" + sign[0]), text)


def _written(buf: Any, text: str) -> str | None:
    """Write the text to a path or an open file. Without one, return it."""
    if buf is None:
        return text
    if hasattr(buf, "write"):
        buf.write(text)
    else:
        write_whole(buf, text.encode())
    return None


@runtime_checkable
class Tabular(Protocol):
    """A result that lays out its own columns, such as a sensitivity grid."""

    def _as_table(self, level: float | None, digits: int) -> pd.DataFrame:
        """Return a frame of text, whose rows have distinct labels."""


def results_table(
    fits: Fit | Tabular | pd.DataFrame | Mapping[Any, Fit | Tabular | pd.DataFrame],
    *,
    level: float | None = None,
    digits: int = 3,
) -> Table:
    """Format estimates and their intervals as a table for a paper.

    A fit shows its ratios, or its coefficients if the model has no ratios. A fit without covariates shows its
    parameters instead. For a delay it also shows the mean and percentiles.

    Parameters
    ----------
    fits : result, DataFrame or dict of them
        Each result gets a column. A result of `fit()` or `pool` also gets a column of p-values. A frame must have the
        columns `estimate`, `lower` and `upper`, as a prediction does. A sensitivity grid gets a column for each copula.
        Its average over tau gets one column.
    level : float, optional
        The level of the intervals. By default it is 0.95, or the level of a grid. A frame's intervals are not changed.
    digits : int
        The number of significant digits.

    Returns
    -------
    DataFrame
        A frame of text, with a row for each term and for the spread of each random effect. It has the methods
        `to_markdown`, `to_html` and `to_latex`.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> fit = bic.ProportionalHazards("interval(left, right) ~ treatment", bic.datasets.breast_cosmesis()).fit()
    >>> text = bic.results_table({"Cox": fit}).to_latex()
    >>> text = bic.results_table(fit.quantile({"treatment": ["RT", "RCT"]})).to_markdown()
    """
    named = fits if isinstance(fits, Mapping) else {"": fits}
    if not named or not all(
        isinstance(result, Fit | Tabular) or set(_LIMITS) <= set(getattr(result, "columns", ()))
        for result in named.values()
    ):
        raise DataError(
            "results_table takes a result of fit() or sample(), a pool, a grid or its average, a frame with "
            "estimate, lower and upper, or a dict of them by name."
        )
    if failed := [name for name, result in named.items() if isinstance(result, Fit) and not result.converged]:
        which = "The fit" if failed == [""] else f"The fit {listing(failed)}"
        warn(f"{which} did not converge, so its numbers are not estimates.")
    digits = check_integer("digits", digits, most=12)
    corner = None
    columns: dict[str, dict[str, str]] = {}
    for name, result in named.items():
        if isinstance(result, Fit):
            new_columns = _of_fit(result, 0.95 if level is None else level, digits)
            next(iter(new_columns.values())).update(sizes(solution_of(result).cohort, result.converged))
        elif isinstance(result, Tabular):
            table = result._as_table(level, digits)
            new_columns = table.to_dict()
            corner = table.index.name if len(named) == 1 else None
        else:
            new_columns = _of_frame(result, digits)
        prefix = f"{name}: " if name != "" else ""
        columns |= {prefix + heading: cells for heading, cells in new_columns.items()}
    labels = dict.fromkeys(label for cells in columns.values() for label in cells)
    order = pd.Index(sorted(labels, key=lambda label: label.startswith(("Number of ", "Converged"))), name=corner)
    return Table({heading: [cells.get(label, "") for label in order] for heading, cells in columns.items()}, order)


def _cells(labels: Iterable[str], table: pd.DataFrame, digits: int) -> dict[str, str]:
    """Return each row's estimate with its interval as text, by label."""
    rows = zip(labels, table[_LIMITS].to_numpy(float), strict=True)
    return {label: with_limits(row[0], row[1], row[2], digits=digits) for label, row in rows}


def _setting(column: str, value: object) -> str:
    """Return text such as "time = 24". The name of a statistic stands alone."""
    text = f"{value:g}" if isinstance(value, float) else str(value)
    return text if column == "statistic" else f"{column} = {text}"


def row_names(table: pd.DataFrame) -> list[str]:
    """Return a distinct name for each row, from the columns before `estimate` or else from the index."""
    labels = table.iloc[:, : list(table.columns).index("estimate")].drop(columns="row", errors="ignore")
    if labels.columns.empty:
        names = [": ".join(filter(None, map(str, key))) if isinstance(key, tuple) else str(key) for key in table.index]
    else:
        names = [
            ", ".join(_setting(column, value) for column, value in row.items() if not pd.isna(value))
            for row in labels.to_dict("records")
        ]
    return names if len(set(names)) == len(names) else [f"{k}: {name}" for k, name in enumerate(names, 1)]


def _of_frame(table: pd.DataFrame, digits: int) -> dict[str, dict[str, str]]:
    """Return a frame's columns by heading, each with its cells by row label."""
    if is_effect_table(table):
        return effect_columns(table, digits)
    return {"Estimate (interval)": _cells(row_names(table), table, digits)}


def _of_fit(fit: Fit, level: float, digits: int) -> dict[str, dict[str, str]]:
    """Return a fit's columns by heading, each with its cells by row label."""
    description = solution_of(fit).description
    summary = fit.summary(level)
    if isinstance(fit, SurvivalFit) and summary.empty:
        tables = [fit.time_summary(level=level)] if description.cohort.windows is not None else []
        tables.append(fit.parameters(level)[description.parameters.printed])
        if tables[0].empty and isinstance(description.cohort.outcome, Intervals) and not isinstance(fit, StatesFit):
            tables = [fit.quantile(level=level).assign(q="median").rename(columns={"q": "statistic"})]
        cells: dict[str, str] = {}
        for table in tables:
            cells |= _cells(row_names(table), table, digits)
        return {f"Estimate ({_interval_name(summary, level)})": cells}
    columns = coefficient_columns(description, summary, level, digits)
    if isinstance(fit, SurvivalFit) and (spreads := description.parameters.spreads):
        rows = fit.parameters(level)[: len(spreads)]
        next(iter(columns.values())).update(_cells([spread.name for spread in spreads], rows, digits))
    return columns


def _interval_name(summary: pd.DataFrame, level: float) -> str:
    return f"{100 * level:g}% {'CI' if 'p' in summary else 'CrI'}"


def coefficient_columns(
    description: Description, summary: pd.DataFrame, level: float, digits: int
) -> dict[str, dict[str, str]]:
    """Return the column of ratios or coefficients, and any column of p-values."""
    kind = _interval_name(summary, level)
    ratios = (
        summary[[description.ratio, "ratio_lower", "ratio_upper"]].set_axis(_LIMITS, axis=1)
        if description.ratio
        else summary
    )
    cells = _cells(description.parameters.labels, ratios, digits)
    columns = {f"{(description.ratio or 'coefficient').replace('_', ' ').capitalize()} ({kind})": cells}
    if "p" in summary:
        columns["p"] = dict(zip(description.parameters.labels, map(p_text, summary["p"]), strict=True))
    return columns


def sizes(cohort: Cohort, converged: bool) -> dict[str, str]:
    """Return the last rows of a column: its numbers of subjects, events and groups, and any failure to converge."""
    rows = {"Number of subjects": f"{cohort.total:,}"}
    if isinstance(cohort.outcome, Intervals):
        rows["Number of events"] = f"{cohort.weights @ cohort.outcome.event:,.10g}"
    rows |= {f"Number of groups by {groups.term.name}": f"{groups.size:,}" for groups in cohort.groups}
    return rows | ({} if converged else {"Converged": "NO"})
