"""A grid as a table: the long one of numbers, the compact one for a paper, and the printed one."""

from __future__ import annotations

import html
import textwrap
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..._helpers.drawing import with_limits
from ..._helpers.formatting import aligned, count_text
from ..._helpers.warning_filters import ignoring
from ..._results.diagnose.diagnosis import Diagnosis
from ..._results.tables import Table
from . import quantities, tipping
from .grid import Grid, named
from .quantities import Quantities

_MOST_PRINTED = 6


def long_table(grid: Grid) -> pd.DataFrame:
    """Return a row for each copula, tau and coefficient. The numbers of a fit that failed are NaN."""
    description = grid.description
    numbers = ["estimate", "se", "lower", "upper"]
    ratios = [description.ratio, "ratio_lower", "ratio_upper"] if description.ratio else []
    rows = []
    for key in grid.keys:
        if (fit := grid.fits.get(key)) is None:
            values = np.full((description.parameters.terms, len(numbers + ratios)), np.nan)
        else:
            summary = fit.summary(grid.level)
            values = summary.to_numpy()[:, summary.columns.get_indexer(numbers + ratios)]
        status = (np.nan, False) if fit is None else (fit.loglik, fit.converged)
        for term, row in zip(description.parameters.index, values, strict=True):
            rows.append((*key, *term, *row[: len(numbers)], *status, *row[len(numbers) :]))
    return pd.DataFrame(rows, columns=["copula", "tau", "part", "term", *numbers, "loglik", "converged", *ratios])


def _tipping_cell(changes: list[tipping.Change]) -> str:
    return ", ".join("none" if np.isnan(change.tau) else f"{change.tau:.2f}" for change in changes) or "no estimate"


def _block(followed: Quantities, row: int, digits: int, refit: bool) -> pd.DataFrame:
    """Return one quantity as text, with a row for each tau, a column for each copula, and last the tipping points."""
    grid = followed.grid
    taus = sorted({tau for _, tau in grid.keys})
    unconverged = set(grid.unconverged)
    columns = {}
    for family in grid.families:
        cells = {}
        for tau, values in zip(grid.taus(family), followed.along(family)[:, row], strict=True):
            doubtful = (family, tau) in unconverged and not np.isnan(values).all()
            cells[tau] = with_limits(*values, digits=digits) + (", not converged" if doubtful else "")
        changes = tipping.changes(followed, family, row, refit)
        columns[family.capitalize()] = [*(cells.get(tau, "") for tau in taus), _tipping_cell(changes)]
    names = [f"tau = {tau:.4g}" for tau in taus]
    if len(set(names)) < len(names):
        names = [f"tau = {tau}" for tau in taus]
    return pd.DataFrame(columns, [*names, "Tipping point" if refit else "Tipping point, interpolated"])


def for_paper(followed: Quantities, digits: int) -> Table:
    """Return a block of rows for each quantity. The name of a single one stands in the corner."""
    measures = {quantity.measure for quantity in followed.rows}
    measure = followed.rows[0].measure if len(measures) == 1 else "Estimate"
    names = [quantity.name if len(measures) == 1 else quantity.label for quantity in followed.rows]
    blocks = [_block(followed, row, digits, True) for row in range(len(names))]
    if len(blocks) == 1:
        table = blocks[0].rename_axis(names[0] or None)
    else:
        table = pd.concat([block.add_prefix(f"{name}: ", axis=0) for name, block in zip(names, blocks, strict=True)])
    return Table(table.add_suffix(f": {measure[0].lower()}{measure[1:]} ({followed.interval})"))


def _page(grid: Grid) -> tuple[list[str], list[tuple[str, pd.DataFrame]], list[str]]:
    """Return the lines above the printed tables, each table with its heading, and the lines below."""
    description = grid.description
    positions = quantities.of_part(grid, "event")
    followed = quantities.coefficients(grid, positions[:_MOST_PRINTED], grid.level)
    how = f"sample() with seed {grid.estimator.options['seed']}" if grid.sampled else "fit()"
    above = [
        f"Sensitivity to the copula: {description.formula}",
        f"{count_text(description.cohort.total)} subjects; {len(grid.fits)} fits by {how}.",
    ]
    with ignoring(UserWarning):  # the lines below name every failure
        tables = [
            (f"{quantity.label} ({followed.interval})", _block(followed, row, 3, not grid.sampled))
            for row, quantity in enumerate(followed.rows)
        ]
    below = []
    if tables:
        below.append(
            f"At a tipping point a limit of the interval crosses {followed.rows[0].null:g}. "
            'results_table(part="gap") has the effects on the gap.'
        )
    if len(positions) > _MOST_PRINTED:
        below.append(f"results_table() has all {len(positions)} effects on the event.")
    below += [*description.cohort.notes, *(note for note in description.notes if note not in description.gap_notes)]
    if problems := grid.problems():
        below.append(f"WARNING: At {named(problems)}: {next(iter(problems.values()))}")
    below += [f"WARNING: At {named(keys)}: {caution}" for caution, keys in grid.cautions().items()]
    return above, tables, below


def _aligned_text(table: pd.DataFrame) -> str:
    """Return a printed table, in which the decimal points of each column's estimates line up."""
    return "\n".join(line.rstrip() for line in table.apply(aligned).to_string(max_rows=60).splitlines())


def as_text(grid: Grid) -> str:
    above, tables, below = _page(grid)
    blocks = [f"{heading}\n{_aligned_text(table)}" for heading, table in tables]
    notes = "\n".join(textwrap.fill(line, 110, subsequent_indent="  ") for line in below)
    return "\n\n".join(["\n".join(above), *blocks, notes])


def as_html(grid: Grid) -> str:
    above, tables, below = _page(grid)
    top, bottom = ("<br>".join(map(html.escape, lines)) for lines in (above, below))
    blocks = [
        f"<p><strong>{html.escape(heading)}</strong></p>{table.to_html(max_rows=60)}" for heading, table in tables
    ]
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{top}</p>{"".join(blocks)}<p>{bottom}</p></div>'


def diagnosis(grid: Grid) -> Diagnosis:
    """Return one verdict for the grid, with a row for each of its points."""
    verdicts = {key: (False, message) for key, message in grid.failures.items()}
    for key, fit in grid.fits.items():
        of_fit = fit.diagnose()
        verdicts[key] = of_fit.ok, of_fit.verdict
    index = pd.MultiIndex.from_tuples(grid.keys, names=["copula", "tau"])
    table = pd.DataFrame([verdicts[key] for key in grid.keys], index, ["ok", "verdict"])
    failed = [key for key in grid.keys if not verdicts[key][0]]
    if failed:
        first = verdicts[failed[0]][1].removeprefix("Problem: ")
        problem = f"The checks fail for {len(failed)} of {len(table)} fits, at {named(failed)}. "
        problem += first if len(failed) == 1 else f"At {named(failed[:1])}: {first}"
        return _GridDiagnosis(ok=False, verdict=f"Problem: {problem}", table=table, problems=[problem])
    return _GridDiagnosis(ok=True, verdict="OK: every fit of the grid passes its checks.", table=table)


@dataclass(frozen=True, repr=False)
class _GridDiagnosis(Diagnosis):
    """It prints the verdict alone, since its table has a whole verdict in each row."""

    problems: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        return textwrap.fill(self.verdict, 110)

    def _repr_html_(self) -> str:
        return f"<p><strong>{html.escape(self.verdict)}</strong></p>"
