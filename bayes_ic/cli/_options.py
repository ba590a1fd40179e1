"""The options that the commands `bayes-ic fit` and `bayes-ic sensitivity` share."""

from __future__ import annotations

import argparse
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._helpers.paths import as_path, check_writable, same_file, write_whole

_TABLES = {".md": "to_markdown", ".tex": "to_latex", ".html": "to_html"}
"""For each suffix of a table's file, the method that writes that format."""

_COLUMN_HELP = {
    "entry": "the times of late entry (left truncation)",
    "weights": "frequency weights: the number of subjects that each row stands for",
    "strata": "give each level its own baseline; repeat the option for several columns",
    "cluster": "the clusters for robust (sandwich) standard errors",
    "offset": "values that are added to the linear predictor",
    "cutoff": "the times of right truncation: a row is in the data only because its event came by then",
}


def add_input(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "file", metavar="FILE", type=as_path, help="the data, as text, xlsx, R, SPSS, SAS, Stata or Parquet"
    )
    command.add_argument(
        "formula", metavar="FORMULA", help="the model formula, such as 'interval(left, right) ~ treatment'"
    )


def add_estimation(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--priors",
        choices=("flat", "weak"),
        help="flat gives maximum likelihood, and weak the posterior mode under the default priors; default: flat",
    )
    command.add_argument("--sample", action="store_true", help="sample the posterior by MCMC")
    command.add_argument("--seed", type=int, help="the random seed for --sample")


def add_output(command: argparse.ArgumentParser, *, plot: str, result: str) -> None:
    """Add the options that write files. In their help, `plot` says what is drawn and `result` what is saved."""
    command.add_argument("--plot", metavar="PNG", type=_plot_file, help=f"write {plot}")
    command.add_argument(
        "--table", metavar="FILE", type=_table_file, help="write a table for a paper: .md, .tex or .html"
    )
    command.add_argument("--out", metavar="NC", type=as_path, help=f"save {result}, with the data columns that it used")
    command.add_argument("--json", action="store_true", help="print JSON instead of a table")


def add_data(command: argparse.ArgumentParser, columns: Sequence[str]) -> argparse._ArgumentGroup:
    """Add an option for each of these roles of a column, and --missing. Return their group in the help."""
    data = command.add_argument_group("the data")
    for name in columns:
        action = "append" if name == "strata" else "store"
        data.add_argument(f"--{name}", metavar="COLUMN", action=action, help=_COLUMN_HELP[name])
    data.add_argument(
        "--missing",
        choices=("raise", "drop"),
        help="what to do with rows that lack a covariate or their outcome; default: raise",
    )
    return data


def add_file_format(command: argparse.ArgumentParser) -> None:
    file = command.add_argument_group("the file, where it is ambiguous")
    file.add_argument("--encoding", help="the encoding of its text, such as cp1251")
    file.add_argument("--delimiter", help="the character between the cells of a text file")
    file.add_argument("--sheet", help="a sheet of a workbook, a data frame of an R file, or a SAS data set")
    file.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: a point or a comma")
    file.add_argument(
        "--dayfirst", action=argparse.BooleanOptionalAction, help="whether 03/04/2020 is the third of April"
    )
    file.add_argument("--header", type=int, metavar="ROW", help="the row of the column names, counting from 1")
    file.add_argument("--keep-unknown", action="store_true", help="keep a category labelled 'unknown' as a category")


def check_outputs(arguments: argparse.Namespace) -> None:
    """Refuse an output that cannot be written, or that would replace the data or another output."""
    taken = {"the data file": arguments.file}
    for flag in ("out", "table", "plot"):
        if (path := getattr(arguments, flag)) is None:
            continue
        for owner, other in taken.items():
            if same_file(path, other):
                raise ValueError(f"--{flag} {path} would replace {owner}, {other}. Choose another name.")
        check_writable(path)
        taken[f"the output of --{flag}"] = path


def write_table(table: Any, path: Path) -> None:
    """Write a results table in the format that the suffix of the path names."""
    write_whole(path, getattr(table, _TABLES[path.suffix.lower()])().encode())


def write_plot(figure: Any, path: Path) -> None:
    """Write a figure in the format that the suffix of the path names."""
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:], dpi=150)
    write_whole(path, image.getvalue())


def _plot_file(text: str) -> Path:
    path = as_path(text)
    return path if path.suffix or not path.name else path.with_name(f"{path.name.rstrip('.')}.png")


def _table_file(text: str) -> Path:
    if Path(text).suffix.lower() not in _TABLES:
        raise argparse.ArgumentTypeError(f"its name must end in one of {', '.join(_TABLES)}")
    return as_path(text)
