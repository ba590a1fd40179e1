"""The options of `bayes-ic fit` for informative censoring."""

from __future__ import annotations

import argparse
import re
from typing import Any

import bayes_ic as bic

FAMILIES = ("frank", "gumbel", "clayton", "gaussian")
EVENT_MODELS = ("additive", "ph", "po", "aft")
OPTIONS = (
    "follow_up",
    "by",
    "event_model",
    "gap_formula",
    "end",
    "scheduled",
    "visit_formula",
    "dropout",
    "next_visit",
    "dropout_formula",
)
"""Those that the model takes as they are."""


def follow_up(text: str) -> float | str:
    """A time, or else the name of a column."""
    try:
        return float(text)
    except ValueError:
        return text


def add_options(fit: argparse.ArgumentParser, baselines: dict[str, Any]) -> None:
    """`baselines` has the arguments of an option that names a baseline."""
    group = fit.add_argument_group("informative censoring")
    group.add_argument(
        "--tau",
        nargs="+",
        help="the assumed Kendall's tau: a number, a prior such as 'Normal(mu=0.3, sigma=0.1)', or with --by one of "
        "those for each level, such as control=0 treated=0.4",
    )
    group.add_argument("--copula", type=str.lower, choices=FAMILIES, help="the copula family; default: frank")
    group.add_argument("--by", metavar="COLUMN", help="the column between whose levels the assumption differs")
    group.add_argument("--follow-up", type=follow_up, metavar="END", help="the end of follow-up: a time, or a column")
    group.add_argument(
        "--event-model", choices=EVENT_MODELS, help="how covariates act on the event's hazard; default: additive"
    )
    group.add_argument(
        "--gap-formula", metavar="TERMS", help="the terms of the model for the gap between visits; default: the event's"
    )
    form = group.add_mutually_exclusive_group()
    form.add_argument("--gap-baseline", help="the form of the gap's baseline hazard", **baselines)
    form.add_argument("--gap-start", type=float, metavar="TIME", help="where the default spline of the gap starts")
    visits = fit.add_argument_group("visits that the event brings on")
    visits.add_argument(
        "--ratio",
        nargs="+",
        help="what the event multiplies the rate of unscheduled visits by: a number or 'estimate', or with --by one of "
        "those for each level, such as control=1 treated=8",
    )
    visits.add_argument("--end", type=follow_up, help="the last time at which a subject could come, or its column")
    visits.add_argument("--scheduled", metavar="COLUMN", help="1 for a visit that was booked; default: none was")
    visits.add_argument(
        "--visit-formula", metavar="TERMS", help="the terms of the rate of unscheduled visits; default: the event's"
    )
    visits.add_argument("--visit-baseline", help="the form of the baseline rate of unscheduled visits", **baselines)
    dropout = fit.add_argument_group("dropout, which also takes --end, and --tau or --delta")
    dropout.add_argument("--dropout", metavar="COLUMN", help="the day on which each leaver left")
    dropout.add_argument("--next-visit", metavar="COLUMN", help="or the first booked visit that each leaver missed")
    dropout.add_argument(
        "--delta",
        nargs="+",
        help="what leaving multiplies the hazard by: a number, or with --by one for each level, such as control=1 "
        "treated=2",
    )
    dropout.add_argument(
        "--dropout-formula",
        metavar="TERMS",
        help="with --tau, the terms of the model for leaving; default: the event's",
    )
    dropout.add_argument("--dropout-baseline", help="with --tau, the form of the hazard of leaving", **baselines)


def multiplier(option: str, texts: list[str]) -> Any:
    """The model's keyword `ratio` or `delta`, from the option of that name."""
    pairs = [text.rpartition("=") for text in texts]
    by_level = all(sign for _, sign, _ in pairs)
    if len(pairs) > 1 and not by_level:
        raise bic.DataError(
            f"Give one --{option}, or one for each level, as in control=1 treated=3. For a grid, use bayes-ic "
            "sensitivity."
        )
    estimable = option == "ratio"
    try:
        values = {level: None if estimable and text.lower() == "estimate" else float(text) for level, _, text in pairs}
    except ValueError:
        takes = "a number or 'estimate'" if estimable else "a number"
        raise bic.DataError(f"--{option} takes {takes}, not {' '.join(texts)!r}.") from None
    return values if by_level else values[""]


def ratio(arguments: argparse.Namespace) -> Any:
    """The model's keyword `ratio`, from --ratio."""
    if arguments.ratio is None or arguments.end is None:
        raise bic.DataError("Informative visits need an assumed ratio and an end, such as --ratio 4 --end 24.")
    return multiplier("ratio", arguments.ratio)


def _tau(text: str) -> float | bic.Prior:
    """A number, or a prior from text such as Normal(mu=0.3, sigma=0.1)."""
    try:
        if (call := re.fullmatch(r"\s*(\w+)\((.*)\)\s*", text)) is None:
            return float(text)
        parameters = {name.strip(): float(value) for name, value in (pair.split("=") for pair in call[2].split(","))}
    except ValueError:
        raise bic.DataError(
            f"--tau takes a number, or a prior as in Normal(mu=0.3, sigma=0.1), not {text!r}."
        ) from None
    return bic.Prior(call[1], **parameters)


def copula(arguments: argparse.Namespace) -> Any:
    """The model's keyword `copula`, from --copula and --tau."""
    if arguments.tau is None:
        raise bic.DataError("Informative censoring needs an assumed Kendall's tau, such as --tau 0.25.")
    family = getattr(bic, (arguments.copula or "frank").capitalize())
    pairs = [re.fullmatch(r"(.+?)=([^=()]+|\w+\(.*\))", text) for text in arguments.tau]
    by_level = {pair[1]: pair[2] for pair in pairs if pair}
    if len(by_level) == len(pairs):
        return {level: family(_tau(text)) for level, text in by_level.items()}
    if len(pairs) > 1:
        raise bic.DataError(
            "Give one --tau, or one for each level, as in control=0 treated=0.4. For a grid, use bayes-ic sensitivity."
        )
    return family(_tau(arguments.tau[0]))
