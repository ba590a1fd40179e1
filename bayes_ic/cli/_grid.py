"""The command `bayes-ic sensitivity`, which fits a grid over the copula. It imports the library only to run."""

from __future__ import annotations

import argparse
import functools
import json
import sys
from typing import TYPE_CHECKING, Any

import bayes_ic as bic

from . import _options

if TYPE_CHECKING:
    import pandas as pd

_MEASURES = {"at": "times", "horizon": "horizon", "quantile": "q"}


def _follow_up(text: str) -> float | str:
    """A time, or else the name of a column."""
    try:
        return float(text)
    except ValueError:
        return text


def add_command(commands: Any) -> None:
    """Add the command with all its options."""
    grid = commands.add_parser(
        "sensitivity",
        help="fit the informative censoring model over a grid of Kendall's tau",
        epilog="The exit status is 0 on success, 1 if some fit did not converge, and 2 for bad input.",
    )
    grid.set_defaults(total=None, times=None, cumulative=False)
    _options.add_input(grid)
    grid.add_argument(
        "--tau", type=float, nargs="+", required=True, help="the values of Kendall's tau, such as -0.2 0 0.2 0.4"
    )
    grid.add_argument(
        "--follow-up", type=_follow_up, required=True, metavar="END", help="the end of follow-up: a time, or a column"
    )
    families = ("frank", "gumbel", "clayton")
    grid.add_argument(
        "--copulas",
        type=str.lower,
        nargs="+",
        choices=families,
        default=["frank"],
        help="the copula families; default: frank",
    )
    grid.add_argument(
        "--event-model",
        choices=("additive", "ph"),
        default="additive",
        help="how covariates act on the event's hazard; default: additive",
    )
    grid.add_argument(
        "--gap-formula", metavar="TERMS", help="the terms of the model for the gap between visits; default: the event's"
    )
    _options.add_estimation(grid)
    grid.add_argument("--jobs", type=int, metavar="N", help="the number of parallel processes")
    _options.add_output(grid, plot="a plot of the effect against tau", result="the grid of fits")
    shown = grid.add_argument_group("what the table and the plot show; default: the effects on the event")
    either = shown.add_mutually_exclusive_group()
    either.add_argument("--term", help="one term of the formula")
    either.add_argument("--contrast", metavar="COLUMN", help="a standardised contrast of this covariate")
    shown.add_argument("--at", type=float, metavar="TIME", help="with --contrast: compare survival at this time")
    shown.add_argument(
        "--horizon", type=float, metavar="TIME", help="with --contrast: compare the restricted mean up to this time"
    )
    shown.add_argument("--quantile", type=float, metavar="Q", help="with --contrast: compare a quantile, such as 0.5")
    shown.add_argument(
        "--scale", choices=("difference", "ratio"), help="with --contrast: how to compare; default: difference"
    )
    _options.add_data(grid, ("weights", "strata", "cluster", "offset"))
    _options.add_file_format(grid)


def _shown(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords that tell a grid's table and plot what to show."""
    flags = _MEASURES | {"scale": "scale"}
    options = {name: getattr(arguments, flag) for flag, name in flags.items() if getattr(arguments, flag) is not None}
    if arguments.contrast is None:
        if options:
            raise bic.DataError("--at, --horizon, --quantile and --scale go with --contrast.")
        return {"term": arguments.term}
    if not options.keys() - {"scale"}:
        raise bic.DataError("--contrast needs --at, --horizon or --quantile.")
    return {"of": lambda fit: fit.contrast(arguments.contrast, **options)}


def _records(table: pd.DataFrame) -> Any:
    return json.loads(table.to_json(orient="records", double_precision=15))


def _as_json(grid: bic.results.Sensitivity, shown: dict[str, Any], messages: list[str]) -> str:
    """The numbers of the grid and of any contrast, and the tipping points of each row that is shown."""
    import pandas as pd

    from .._models.copula import quantities, tipping

    on_event = functools.partial(quantities.of_part, part="event")
    followed = quantities.chosen(grid._grid, shown.get("term"), shown.get("of"), None, on_event)
    rows = []
    changes = []
    for row, quantity in enumerate(followed.rows):
        for family in grid._grid.families:
            values = zip(grid._grid.taus(family), followed.along(family)[:, row], strict=True)
            rows += [(quantity.label, family, tau, *limits) for tau, limits in values]
            changes += [(quantity.label, family, *change) for change in tipping.changes(followed, family, row)]
    content = {
        "table": _records(grid.table),
        "effects": _records(pd.DataFrame(rows, columns=["effect", "copula", "tau", "estimate", "lower", "upper"])),
        "tipping_points": _records(pd.DataFrame(changes, columns=["effect", "copula", "tau", "change"])),
        "converged": grid.converged,
        "warnings": messages,
    }
    return json.dumps(content, indent=2)


def fit_grid(arguments: argparse.Namespace, data: pd.DataFrame, options: dict[str, Any]) -> bic.results.Sensitivity:
    """Build the model from the data and its keywords, and return its grid."""
    _shown(arguments)  # a mistake there is found before any fitting
    follow_up = arguments.follow_up
    if isinstance(follow_up, str) and follow_up not in data.columns:
        follow_up = next((name for name in data.columns if name.casefold() == follow_up.casefold()), follow_up)
    model = bic.InformativeCensoring(
        arguments.formula,
        data,
        copula=bic.Frank(0),
        follow_up=follow_up,
        event_model=arguments.event_model,
        gap_formula=arguments.gap_formula,
        **options,
    )
    how: dict[str, Any] = (
        {"method": "sample", "seed": arguments.seed} if arguments.sample else {"priors": arguments.priors}
    )
    progressbar = sys.stderr.isatty() and not arguments.json
    return model.sensitivity(arguments.tau, arguments.copulas, n_jobs=arguments.jobs, progressbar=progressbar, **how)


def report(grid: bic.results.Sensitivity, arguments: argparse.Namespace, messages: list[str]) -> str:
    """The text that the command prints."""
    shown = _shown(arguments)
    if arguments.json:
        return _as_json(grid, shown, messages)
    return f"{grid!r}\n\n{grid.results_table(**shown).to_string()}" if arguments.contrast else repr(grid)


def write_files(grid: bic.results.Sensitivity, arguments: argparse.Namespace) -> None:
    """Write the grid, the table and the plot, where they were asked for."""
    shown = _shown(arguments)
    if arguments.out:
        grid.save(arguments.out)
    if arguments.table:
        _options.write_table(grid.results_table(**shown), arguments.table)
    if arguments.plot:
        import matplotlib.pyplot as plt
        import numpy as np

        figure = np.ravel(grid.plot(**shown))[0].figure
        try:
            _options.write_plot(figure, arguments.plot)
        finally:
            plt.close(figure)
