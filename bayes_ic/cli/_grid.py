"""The command `bayes-ic sensitivity`, which fits a grid over some assumptions. It imports the library only to run."""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import bayes_ic as bic

from . import _copula, _options

if TYPE_CHECKING:
    import pandas as pd

_MEASURES = {"at": "times", "horizon": "horizon", "quantile": "q"}
_ASSUMPTIONS = ("tau", "delta", "ratio")
"""The options that a model's own `sensitivity` varies. Each takes several values, or several for each level."""


def add_options(grid: argparse.ArgumentParser) -> None:
    """Add the options that `bayes-ic fit` lacks."""
    varied = grid.add_argument_group(
        "the grid",
        "An assumption takes several values, as in --tau 0 0.2 0.4, or with --by several for each level, as in --tau "
        "control=0 treated=0,0.2,0.4.",
    )
    varied.add_argument(
        "--vary",
        nargs="+",
        action="append",
        default=[],
        metavar=("OPTION", "VALUE"),
        help="the values of any other option of the model, as in --vary specificity 0.98 0.99 1; it may be repeated",
    )
    varied.add_argument(
        "--copulas", type=str.lower, nargs="+", choices=_copula.FAMILIES, help="the copula families; default: frank"
    )
    varied.add_argument("--jobs", type=int, metavar="N", help="the number of parallel processes")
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

    from .._models.sensitivity import quantities, tipping

    followed = quantities.chosen(grid._grid, shown.get("term"), shown.get("of"), None, quantities.of_part)
    keys, names = grid._grid.keys, grid._grid.names
    rows, changes = [], []
    for row, quantity in enumerate(followed.rows):
        rows += [(quantity.label, *key, *limits) for key, limits in zip(keys, followed.at(keys)[:, row], strict=True)]
        if grid._grid.axes[grid._grid.along].numeric and any(map(grid._grid.usable, grid.fits.values())):
            changes += [{"effect": quantity.label} | each for each in _records(tipping.table(followed, row))]
    content = {
        "table": _records(grid.table),
        "effects": _records(pd.DataFrame(rows, columns=["effect", *names, "estimate", "lower", "upper"])),
        "tipping_points": changes,
        "converged": grid.converged,
        "warnings": messages,
    }
    return json.dumps(content, indent=2)


def _value(text: str) -> float | str:
    """A number, or else the text."""
    try:
        return int(text) if text.isdigit() else float(text)
    except ValueError:
        return text


def _values(option: str, texts: Sequence[str]) -> list[float] | dict[str, list[float]]:
    """An assumption's values, from 0 0.2, or by level from control=0 treated=0,0.2."""
    try:
        if not all("=" in text for text in texts):
            return [float(text) for text in texts]
        pairs = (text.rpartition("=") for text in texts)
        return {level: [float(text) for text in listed.split(",")] for level, _, listed in pairs}
    except ValueError:
        raise bic.DataError(
            f"In a grid, --{option} takes numbers, or those of each level, as in control=1 treated=1,0.5."
        ) from None


def _flags(point: Mapping[str, Any]) -> list[str]:
    """The options that give the model at one point."""
    flags = []
    for name, value in point.items():
        flag = f"--{name.replace('_', '-')}"
        flags += [flag, *(f"{k}={v}" for k, v in value.items())] if isinstance(value, Mapping) else [f"{flag}={value}"]
    return flags


def fit_grid(arguments: argparse.Namespace, model_with: Callable[[list[str]], Any]) -> bic.results.Sensitivity:
    """Return the grid. `model_with` gives the command's model under further options, which override the others."""
    _shown(arguments)  # a mistake there is found before any fitting
    own = {name: _values(name, texts) for name in _ASSUMPTIONS if (texts := getattr(arguments, name, None))}
    varied = {option.replace("-", "_"): list(map(_value, texts)) for option, *texts in arguments.vary}
    if not own and not varied:
        raise bic.DataError("Say what to vary, as in --tau 0 0.2 0.4 or --vary baseline weibull spline.")
    if unknown := [name for name in varied if name in ("priors", "seed") or not hasattr(arguments, name)]:
        raise bic.DataError(
            f"--vary takes an option of the model, such as baseline, and then values, not {unknown[0]!r}."
        )
    how: dict[str, Any] = (
        {"method": "sample", "seed": arguments.seed} if arguments.sample else {"priors": arguments.priors}
    )
    how |= {"n_jobs": arguments.jobs, "progressbar": sys.stderr.isatty() and not arguments.json}
    families = arguments.copulas or [arguments.copula or "frank"]
    if varied:
        how |= ({"copula": families} if "tau" in own or arguments.copulas else {}) | varied | own
        return bic.sensitivity(lambda **point: model_with(_flags(point)), **how)
    greatest: dict[str, Any] = {
        name: {level: max(each) for level, each in given.items()} if isinstance(given, dict) else max(given)
        for name, given in own.items()
    }
    if arguments.copulas:
        how["copulas"] = families
        greatest["copula"] = "frank"  # which takes any tau
    return model_with(_flags(greatest)).sensitivity(**own, **how)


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
