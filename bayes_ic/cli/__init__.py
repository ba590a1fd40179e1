"""The `bayes-ic` command. It imports the library only once the arguments are known to be good."""

from __future__ import annotations

import argparse
import inspect
import json
import math
import re
import sys
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import bayes_ic as bic

from . import _copula, _grid, _options

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["main"]

_MODELS = {
    "ph": "ProportionalHazards",
    "po": "ProportionalOdds",
    "aft": "AcceleratedFailureTime",
    "additive": "AdditiveHazards",
    "illness-death": "IllnessDeath",
    "multi-state": "MultiState",
    "competing-risks": "CompetingRisks",
    "pairwise": "PairwiseCox",
    "informative-censoring": "InformativeCensoring",
    "informative-dropout": "InformativeDropout",
    "informative-visits": "InformativeVisits",
}
_BASELINES = {
    name.lower(): name
    for name in (
        "Spline",
        "Piecewise",
        "Steps",
        "Weibull",
        "Exponential",
        "LogLogistic",
        "LogNormal",
        "Gamma",
        "GeneralisedGamma",
        "Gompertz",
    )
}
_COLUMN_OPTIONS = ("entry", "weights", "strata", "cluster", "offset", "cutoff")
_MODEL_OPTIONS = (
    *_COLUMN_OPTIONS,
    "covariates_from",
    "missing",
    "cure",
    "prevalent",
    "frailty",
    "recruited",
    "first_state",
    "clock",
    *_copula.OPTIONS,
)
_ACCURACIES = ("sensitivity", "specificity")
_FILE_OPTIONS = ("encoding", "delimiter", "decimal", "dayfirst", "header", "sheet", "keep_unknown")


def _time_effect(text: str) -> tuple[str, bic.Piecewise | bic.Spline]:
    """A term and the shape of its effect, from arm=6,12 or arm=spline."""
    term, _, shape = text.rpartition("=")
    if not term:
        raise bic.DataError(f"--time-effects takes a term and times, such as arm=6,12, or arm=spline, not {text!r}.")
    breaks: Any = shape.split(",")
    return term, bic.Spline() if shape.lower() == "spline" else bic.Piecewise(breaks)


def _prevalent(text: str) -> str | float:
    """A known share, or a right side. The number 1 is the right side of one estimated share."""
    try:
        return text if text.strip() == "1" else float(text)
    except ValueError:
        return text


def _assay(accuracies: dict[str, str]) -> bic.Assay:
    """A test's accuracy, from the text of both flags."""
    try:
        values = [None if accuracies[name].lower() == "estimate" else float(accuracies[name]) for name in _ACCURACIES]
    except (KeyError, ValueError):
        raise bic.DataError("Give both --sensitivity and --specificity, each a probability or 'estimate'.") from None
    return bic.Assay(*values)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="bayes-ic", description="Regression for interval-censored event times.")
    parser.add_argument("--version", action="version", version=bic.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    fit = commands.add_parser(
        "fit",
        help="fit a model to a data file",
        epilog="The exit status is 0 on success, 1 if the fit did not converge, and 2 for bad input.",
    )
    _add_options(fit, plot="a plot of the fit", result="the fit")
    grid = commands.add_parser(
        "sensitivity",
        help="fit a model over a grid of assumptions, such as Kendall's tau",
        epilog="The exit status is 0 on success, 1 if some fit did not converge, and 2 for bad input.",
    )
    _grid.add_options(grid)
    _add_options(grid, plot="a plot or a map of the effect", result="the grid of fits")
    return parser


def _add_options(fit: argparse.ArgumentParser, **outputs: str) -> None:
    """Add the options that state and estimate a model, which both commands have."""
    _options.add_input(fit)
    fit.add_argument(
        "--model",
        type=_model_name,
        choices=_MODELS,
        help="the regression model; default: ph, or the model that the response requires",
    )
    baselines: dict[str, Any] = {"type": lambda name: name.lower().replace("-", ""), "choices": _BASELINES}
    fit.add_argument("--baseline", help="the form of the baseline hazard; default: the model's own", **baselines)
    fit.add_argument(
        "--cure", metavar="TERMS", help="fit a cure fraction, with these terms for its log odds, such as 1"
    )
    fit.add_argument(
        "--prevalent",
        metavar="TERMS",
        type=_prevalent,
        help="terms for the log odds of an event before entry, such as 1, or a known prevalence, such as 0.04",
    )
    for name in _ACCURACIES:
        fit.add_argument(
            f"--{name}", metavar="P", help=f"the {name} of an imperfect test: a probability, or 'estimate'"
        )
    fit.add_argument("--frailty", choices=("lognormal", "gamma"), help="the frailty distribution of a term (1 | g)")
    fit.add_argument(
        "--recruited",
        choices=("subjects", "groups"),
        help="with --entry and a term (1 | g): whether single subjects or whole event-free groups were sampled",
    )
    fit.add_argument(
        "--clock",
        choices=("forward", "reset"),
        help="the time scale of death after illness, which reset counts from illness; default: forward",
    )
    fit.add_argument(
        "--time-effects",
        metavar="TERM=TIMES",
        action="append",
        help="let an effect change at some times, such as arm=6,12, or smoothly, as in arm=spline",
    )
    fit.add_argument(
        "--transitions", metavar="MOVES", help="the direct transitions of a multi-state model, such as '1->2,2->1,2->3'"
    )
    fit.add_argument("--exact", metavar="STATES", help="states whose entry is timed exactly, such as 3")
    fit.add_argument(
        "--censored",
        metavar="CODE=STATES",
        action="append",
        help="a code that stands for a set of states, such as 99=1,2",
    )
    fit.add_argument(
        "--misclassified",
        metavar="ERRORS",
        help="the possible misclassifications, from true state to reading, such as '1->2,2->1'",
    )
    fit.add_argument(
        "--first-state",
        choices=("known", "estimated"),
        help="whether each subject's first state is known, or is estimated; default: known",
    )
    _options.add_estimation(fit)
    _options.add_output(fit, **outputs)
    _copula.add_options(fit, baselines)
    _add_data_options(fit)
    _options.add_file_format(fit)


def _add_data_options(fit: argparse.ArgumentParser) -> None:
    data = _options.add_data(fit, _COLUMN_OPTIONS)
    data.add_argument(
        "--total",
        help="for data with one column of counts per inspection: the number of subjects in each row, or its column",
    )
    data.add_argument(
        "--times",
        type=_inspections,
        metavar="COLUMN=TIME,...",
        help="with --total: the time of each column, such as 'day 5=5,week 2=14'",
    )
    data.add_argument("--cumulative", action="store_true", help="with --total: each count includes the earlier ones")
    data.add_argument(
        "--covariates-from",
        choices=("same_row", "previous_row"),
        help="for covariates that change: the row whose values hold between two visits",
    )


def _model_name(text: str) -> str:
    """The short name of a model, which may also be given by the name of its class."""
    return {name.lower(): short for short, name in _MODELS.items()}.get(text.lower(), text.lower())


def _inspections(text: str) -> dict[object, float]:
    """The time of each column of counts, from text such as 'day 5=5,week 2=14'."""
    pairs = [pair.rpartition("=") for pair in text.split(",")]
    try:
        return {column.strip(): float(time) for column, _, time in pairs}
    except ValueError:
        raise argparse.ArgumentTypeError("write each column with its time, as in 'day 5=5,week 2=14'") from None


def _as_spelt(data: pd.DataFrame, words: Sequence[str]) -> pd.DataFrame:
    """The data with a column renamed as the command spells it, if it alone differs from that word only by case."""
    for word in words:
        matches = [name for name in data.columns if name.casefold() == word.casefold()]
        if len(matches) == 1 and matches[0] not in words:
            data = data.rename(columns={matches[0]: word})
    return data


def _given(arguments: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    """The values of those of the named options that the command was given."""
    return {name: getattr(arguments, name) for name in names if getattr(arguments, name, None) is not None}


def _read_data(arguments: argparse.Namespace, data: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The file's data in the layout that a model takes, and the model's keywords among `_MODEL_OPTIONS`."""
    options = _given(arguments, _MODEL_OPTIONS)
    headings = [name.casefold() for name in data.columns]
    strata: list[str] = []
    for text in options.pop("strata", []):
        strata += [text] if text.casefold() in headings else text.split(",")
    columns = (
        "entry",
        "weights",
        "cluster",
        "offset",
        "cutoff",
        "total",
        "by",
        "follow_up",
        "end",
        "scheduled",
        "dropout",
        "next_visit",
    )
    named = _given(arguments, columns).values()
    data = _as_spelt(data, [*re.findall(r"[\w.]+|(?<=`)[^`]+(?=`)", arguments.formula), *strata, *map(str, named)])
    data = data.set_axis(data.index + 1)  # messages then count the data rows from 1
    if strata:
        options["strata"] = strata
    if arguments.total is not None:
        total = float(arguments.total) if arguments.total.isdigit() else arguments.total
        data = bic.from_counts(data, total=total, times=arguments.times, cumulative=arguments.cumulative)
        if options.setdefault("weights", "count") != "count":
            raise bic.DataError("With --total the counts are the weights. Leave out --weights.")
    elif arguments.cumulative or arguments.times:
        raise bic.DataError(f"{'--cumulative' if arguments.cumulative else '--times'} goes with --total.")
    return data, options


def _model_kind(arguments: argparse.Namespace) -> str:
    """The key in `_MODELS` of the model that was asked for, or else of the one that the response calls for."""
    left = arguments.formula.split("~")[0].strip()
    usual = {"illness_death": "illness-death", "states": "multi-state"}.get(left.split("(")[0].strip(), "ph")
    if arguments.tau or arguments.copula:
        usual = "informative-censoring"
    if arguments.delta or arguments.dropout or arguments.next_visit:
        usual = "informative-dropout"
    if arguments.ratio:
        usual = "informative-visits"
    return arguments.model or ("competing-risks" if re.search(r"\bcause\s*=", left) else usual)


def _parsed_options(arguments: argparse.Namespace, kind: str) -> dict[str, Any]:
    """The model's keywords that are built from an option's text: states, time effects and the baseline."""
    options: dict[str, Any] = {
        name: text.split(",") for name, text in _given(arguments, ("transitions", "exact", "misclassified")).items()
    }
    if arguments.censored:
        sets = [text.partition("=") for text in arguments.censored]
        options["censored"] = {code: states.split(",") for code, _, states in sets}
    if arguments.time_effects:
        options["time_effects"] = dict(map(_time_effect, arguments.time_effects))
    if kind == "multi-state" and "transitions" not in options:
        raise bic.DataError("A multi-state model needs --transitions, such as '1->2,2->1,2->3'.")
    if accuracies := _given(arguments, _ACCURACIES):
        options["assay"] = _assay(accuracies)
    for name, form in _given(arguments, ("baseline", "gap_baseline", "visit_baseline", "dropout_baseline")).items():
        options[name] = getattr(bic, _BASELINES[form])()
    if arguments.gap_start is not None:
        options["gap_baseline"] = bic.Spline(3, 1, start=arguments.gap_start)
    if kind == "informative-censoring" or arguments.tau or arguments.copula:
        options["copula"] = _copula.copula(arguments)
    if arguments.delta:
        options["delta"] = _copula.multiplier("delta", arguments.delta)
    if kind == "informative-dropout" and (arguments.end is None or bool(arguments.tau) == bool(arguments.delta)):
        raise bic.DataError("Informative dropout needs --end and one of --tau and --delta, as in --end 24 --delta 2.")
    if kind == "informative-visits" or arguments.ratio:
        options["ratio"] = _copula.ratio(arguments)
    return options


def _model(arguments: argparse.Namespace, data: pd.DataFrame) -> Any:
    """Return the model of the file's data."""
    data, options = _read_data(arguments, data)
    kind = _model_kind(arguments)
    options |= _parsed_options(arguments, kind)
    constructor = getattr(bic, _MODELS[kind])
    if unknown := [name for name in options if name not in inspect.signature(constructor).parameters]:
        flag = {"assay": "sensitivity", "copula": "tau"}.get(unknown[0], unknown[0].replace("_", "-"))
        raise bic.DataError(f"--model {kind} does not take --{flag}. Leave it out.")
    return constructor(arguments.formula, data, **options)


def _fit(model: Any, arguments: argparse.Namespace) -> Any:
    if arguments.sample:
        return model.sample(seed=arguments.seed, progressbar=sys.stderr.isatty() and not arguments.json)
    return model.fit(priors=arguments.priors)


def _delay(fit: bic.results.Fit) -> pd.DataFrame | None:
    """The summary of the delay that an outbreak report quotes, or None if the fit is not of a delay."""
    from .._results.fit import solution_of

    if isinstance(fit, bic.results.SurvivalFit) and fit.converged and solution_of(fit).cohort.windows is not None:
        return fit.time_summary().set_index("statistic").rename_axis(None)
    return None


def _as_text(fit: bic.results.Fit) -> str:
    if (delay := _delay(fit)) is None:
        return repr(fit)
    return f"{fit!r}\n\nThe delay, over the sample:\n{delay.to_string(float_format='{:.4g}'.format)}"


def _as_json(fit: bic.results.Fit, messages: list[str]) -> str:
    from .._results.display.printing import priors_in_words
    from .._results.fit import remarks_of, solution_of

    def number(value: float) -> float | None:
        return value if math.isfinite(value) else None

    table = fit.summary()
    labels = solution_of(fit).parameters.labels
    by_term = {
        "coef" if column == "estimate" else column: dict(zip(labels, map(number, table[column].tolist()), strict=True))
        for column in table
    }
    rest: dict[str, object] = {
        "loglik": number(fit.loglik),
        "n": fit.n,
        "converged": fit.converged,
        "priors": priors_in_words(solution_of(fit)),
        "warnings": [*messages, *map(_as_flags, remarks_of(fit))],
    }
    if isinstance(fit, bic.results.SurvivalFit):
        rows = fit.parameters().to_dict("index").items()
        rest["parameters"] = {
            ": ".join(map(str, key)) if isinstance(key, tuple) else key: {name: number(v) for name, v in row.items()}
            for key, row in rows
        }
    if (delay := _delay(fit)) is not None:
        rest["delay"] = {key: {name: number(v) for name, v in row.items()} for key, row in delay.iterrows()}
    return json.dumps({"model": type(fit.model).__name__, "formula": fit.model.formula, **by_term, **rest}, indent=2)


def _as_flags(message: str) -> str:
    """Advice in terms of the command's flags rather than Python's keywords."""
    message = message.replace('fit(priors="weak") or sample()', "--priors weak or --sample")
    message = message.replace("dayfirst=True", "--dayfirst").replace("dayfirst=False", "--no-dayfirst")
    message = message.replace("cumulative=True", "--cumulative").replace("keep_unknown=True", "--keep-unknown")
    message = message.replace("times={column: time}", "--times 'COLUMN=TIME,...'")
    message = re.sub(r"assay=(Assay\(sensitivity, specificity\))?", "--sensitivity and --specificity", message)
    pattern = rf"(?<![\w(])({'|'.join(_MODEL_OPTIONS + _FILE_OPTIONS)})=(\b|['<])?"
    return re.sub(
        pattern, lambda match: f"--{match[1].replace('_', '-')}" + ("" if match[2] is None else f" {match[2]}"), message
    )


def _write_files(fit: Any, arguments: argparse.Namespace) -> None:
    """Write the saved fit, the table and the plot, where they were asked for."""
    if arguments.out:
        fit.save(arguments.out)
    if arguments.table:
        _options.write_table(bic.results_table(fit), arguments.table)
    if arguments.plot:
        from matplotlib.figure import Figure

        figure = Figure((6.4, 4.2), layout="constrained")
        fit.plot(figure.subplots())
        _options.write_plot(figure, arguments.plot)


def _print(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Returns 0 on success, 1 if the fit did not converge, and 2 for bad input."""
    argv = sys.argv[1:] if argv is None else argv
    arguments = _parser().parse_args(argv)
    messages = []

    def show(message: object, category: type[Warning], *_: object, **__: object) -> None:
        if issubclass(category, UserWarning):
            messages.append(_as_flags(str(message)))
            print(f"bayes-ic: warning: {messages[-1]}", file=sys.stderr)

    with warnings.catch_warnings():  # the command is the whole process, and runs on one thread
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = show
        try:
            _options.check_outputs(arguments)
            data = bic.read_table(arguments.file, **_given(arguments, _FILE_OPTIONS))
            if arguments.command == "sensitivity":
                grid = _grid.fit_grid(arguments, lambda flags: _model(_parser().parse_args([*argv, *flags]), data))
                _print(_grid.report(grid, arguments, messages))
                _grid.write_files(grid, arguments)
                return 0 if grid.converged else 1
            fit = _fit(_model(arguments, data), arguments)
            _print(_as_json(fit, messages) if arguments.json else _as_text(fit))
            _write_files(fit, arguments)
        except (ValueError, OSError) as error:  # a DataError is a ValueError, as is an unknown image format
            print(f"bayes-ic: error: {_as_flags(str(error))}", file=sys.stderr)
            return 2
    return 0 if fit.converged else 1
