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
from ..._results.fit import solution_of
from ..._results.tables import Table
from . import quantities, tipping
from .grid import Grid
from .quantities import Quantities

_MOST_PRINTED = 6
_NUMBERS = ("estimate", "se", "lower", "upper")


def long_table(grid: Grid) -> pd.DataFrame:
    """Return a row for each point and coefficient. The numbers of a fit that failed are NaN."""
    points, rows = [], []
    for key in grid.keys:
        fit = grid.fits.get(key)
        shown = fit or grid.first
        ratio = solution_of(shown).description.ratio
        for (part, term), numbers in quantities.summary_rows(shown, grid.level).items():
            row: dict[object, object] = {"term": term} if part is None else {"part": part, "term": term}
            row |= {name: numbers[name] if fit else np.nan for name in _NUMBERS}
            row |= {"loglik": fit.loglik if fit else np.nan, "converged": bool(fit and fit.converged)}
            row |= {name: numbers[name] if fit else np.nan for name in (ratio, "ratio_lower", "ratio_upper") if ratio}
            points.append(key)
            rows.append(row)
    empty = [*(["part"] if quantities.parts(grid) else []), "term", *_NUMBERS, "loglik", "converged"]
    table = pd.DataFrame(rows or None, columns=None if rows else empty)
    table = table.rename(columns={name: f"{name}_of_fit" for name in grid.names})
    return pd.concat([pd.DataFrame(points, columns=grid.names), table], axis=1)


def _block(followed: Quantities, row: int, digits: int, refit: bool) -> pd.DataFrame:
    """Return one quantity as text, with a column for each line of the grid, and last any tipping points."""
    grid = followed.grid
    axis = grid.axes[grid.along]
    labels = [label for label in axis.values if any(key[grid.along] == label for key in grid.keys)]
    names = [grid.in_words(grid.along, label) for label in labels]
    if axis.numeric:
        names.append("Tipping point" if refit and grid.estimator.source is not None else "Tipping point, interpolated")
    unconverged = set(grid.unconverged)
    columns = {}
    for heading, line in grid.sections(grid.along).items():
        cells = {}
        for key, values in zip(line, followed.at(line)[:, row], strict=True):
            doubtful = key in unconverged and not np.isnan(values).all()
            cells[key[grid.along]] = with_limits(*values, digits=digits) + (", not converged" if doubtful else "")
        columns[heading] = [cells.get(label, "") for label in labels]
        if axis.numeric:
            columns[heading].append(tipping.as_text(grid, tipping.changes(followed, row, grid.along, line, refit)))
    return pd.DataFrame(columns, names)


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
    headings = [f"{line}: {measure[0].lower()}{measure[1:]}" if line else measure for line in table]
    return Table(table.set_axis([f"{heading} ({followed.interval})" for heading in headings], axis=1))


def _page(grid: Grid) -> tuple[list[str], list[tuple[str, pd.DataFrame]], list[str]]:
    """Return the lines above the printed tables, each table with its heading, and the lines below."""
    descriptions = [solution_of(fit).description for fit in grid.fits.values()]
    formulas = " or ".join(dict.fromkeys(each.formula for each in descriptions))
    sizes = " to ".join(
        dict.fromkeys(count_text(end(each.cohort.total for each in descriptions)) for end in (min, max))
    )
    how = f"sample() with seed {grid.estimator.options['seed']}" if grid.sampled else "fit()"
    above = [
        f"Sensitivity to {'the copula' if grid.of_copulas else ' and '.join(grid.names)}: {formulas}",
        f"{sizes} subjects; {len(grid.fits)} fits by {how}.",
    ]
    tables, below = [], []
    keys = quantities.of_part(grid)
    try:
        followed = quantities.coefficients(grid, keys[:_MOST_PRINTED], grid.level)
        with ignoring(UserWarning):  # the lines below name every failure
            for row, quantity in enumerate(followed.rows):
                tables.append((f"{quantity.label} ({followed.interval})", _block(followed, row, 3, not grid.sampled)))
    except quantities.NotComparable as reason:
        below.append(str(reason))
    if tables and grid.axes[grid.along].numeric:
        below.append(f"At a tipping point a limit of the interval crosses {followed.rows[0].null:g}.")
    if tables and (others := {part for part, _ in quantities.coefficients_of(grid.first)} - {part for part, _ in keys}):
        part = min(map(str, others))
        below.append(f'results_table(part="{part}") has the effects on the {part}.')
    if len(keys) > _MOST_PRINTED:
        below.append(f"results_table() has all {len(keys)} effects on the event.")
    if grid.estimator.source is None:
        below.append(tipping.CANNOT_REFIT)
    notes = grid.points_of(lambda solution: [*solution.cohort.notes, *solution.description.notes])
    for note in getattr(grid.description, "gap_notes", ()):
        del notes[note]
    below += [note for note, points in notes.items() if len(points) == len(grid.fits)]
    own = [f"At {grid.named(points)}: {note}" for note, points in notes.items() if len(points) < len(grid.fits)]
    below += own if len(own) <= _MOST_PRINTED else [*own[:2], "The other fits have such notes too. Print them."]
    return above, tables, below + [f"WARNING: {message}" for message, _ in grid.warnings()]


def _aligned_text(table: pd.DataFrame) -> str:
    """Return a printed table, in which the decimal points of each column's estimates line up."""
    text = table.apply(aligned).to_string(max_rows=60, line_width=120, header=any(table.columns))
    return "\n".join(line.rstrip(" \\") for line in text.splitlines())


def as_text(grid: Grid) -> str:
    above, tables, below = _page(grid)
    blocks = [f"{heading}\n{_aligned_text(table)}" for heading, table in tables]
    notes = "\n".join(textwrap.fill(line, 110, subsequent_indent="  ") for line in below)
    return "\n\n".join(["\n".join(above), *blocks, notes]).rstrip()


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
    table = pd.DataFrame([verdicts[key] for key in grid.keys], grid.index(grid.keys), ["ok", "verdict"])
    failed = [key for key in grid.keys if not verdicts[key][0]]
    if failed:
        first = verdicts[failed[0]][1].removeprefix("Problem: ")
        problem = f"The checks fail for {len(failed)} of {len(table)} fits, at {grid.named(failed)}. "
        problem += first if len(failed) == 1 else f"At {grid.named(failed[:1])}: {first}"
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
