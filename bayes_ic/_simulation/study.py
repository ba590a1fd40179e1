"""Simulation studies."""

from __future__ import annotations

import codecs
import hashlib
import html
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import special

from .._helpers import progress
from .._helpers.common import MAX_REPLICATES, ConvergenceWarning, DataError, check_integer, check_level, listing, warn
from .._helpers.parallel import ignoring, run_each
from .._helpers.paths import as_path
from .._helpers.types import Json

_COLUMNS = ["estimate", "se", "lower", "upper"]
_PRINTED_COLUMNS = [
    "truth", "bias", "bias_mcse", "sd", "mean_se", "rmse", "coverage", "coverage_mcse", "power", "fits", "failed"
]  # fmt: skip
_LARGEST_BATCH = 10
Sample = TypeVar("Sample")


def _label(term: object) -> str:
    return ": ".join(map(str, term)) if isinstance(term, tuple) else str(term)


def _read_result(result: Any, level: float) -> dict[str, list[float]]:
    """Each term's estimate, standard error and confidence limits, from a fit or from a frame."""
    if not getattr(result, "converged", True):
        raise ArithmeticError("the fit did not converge")
    table = result if isinstance(result, pd.DataFrame) else result.summary(level)
    if "lower" not in table:
        margin = special.ndtri((1 + level) / 2) * table["se"]
        table = table.assign(lower=table["estimate"] - margin, upper=table["estimate"] + margin)
    if "se" not in table:
        table = table.assign(se=(table["upper"] - table["lower"]) / (2 * special.ndtri((1 + level) / 2)))
    values = np.column_stack([table[name].to_numpy(float) for name in _COLUMNS])
    if not np.isfinite(values).all():
        raise ArithmeticError("an estimate or its standard error is not finite")
    return dict(zip(map(_label, table.index), values.tolist(), strict=True))


def _generator(seed: int, replicate: int) -> np.random.Generator:
    """The random stream of one replicate, which does not depend on the others."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(replicate,)))


def _run(
    generate: Callable[[np.random.Generator], Sample],
    estimators: Mapping[str, Callable[[Sample], object]],
    seed: int,
    replicates: list[int],
    level: float,
) -> list[dict[str, Json]]:
    """A record for each replicate, with each estimator's estimates by term, or the text of its error."""
    records = []
    for replicate in replicates:
        data = generate(_generator(seed, replicate))
        results: dict[str, Json] = {}
        for name, estimator in estimators.items():
            try:
                with ignoring(Warning):
                    results[name] = _read_result(estimator(data), level)
            except Exception as error:  # whatever stops one fit is counted and shown
                results[name] = f"{type(error).__name__}: {error}"
        records.append({"replicate": replicate, "results": results})
    return records


class Study:
    """The result of `study`.

    Attributes
    ----------
    table : DataFrame
        A row for each estimator and term, summarising the fits that succeeded. Columns that end in `_mcse` are Monte
        Carlo standard errors (Morris, White and Crowther, 2019). `power` is the share of intervals that exclude zero.
    estimates, failures : DataFrame
        The estimates of every fit, and the reason for every failure.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> def generate(rng):
    ...     return bic.simulate.interval_censored(100, coef={"treated": 0.5}, seed=rng)
    >>> def cox(data):
    ...     return bic.ProportionalHazards("interval(left, right) ~ treated", data).fit()
    >>> result = bic.study(generate, {"Cox": cox}, {"treated": 0.5}, replicates=5, progressbar=False)
    >>> result.table["fits"].tolist()
    [5]
    """

    def __init__(self, records: list[dict[str, Json]], truth: Mapping[str, float]) -> None:
        failures = []
        estimates = []
        for record in records:
            for name, result in record["results"].items():
                if isinstance(result, str):
                    failures.append((record["replicate"], name, result))
                else:
                    estimates += [(record["replicate"], name, term, *values) for term, values in result.items()]
        self.failures = pd.DataFrame(failures, columns=["replicate", "estimator", "reason"])
        self.estimates = pd.DataFrame(estimates, columns=["replicate", "estimator", "term", *_COLUMNS])
        rows: dict[tuple[str, str], dict[str, float]] = {}
        for name in records[0]["results"]:
            fits = self.estimates[self.estimates["estimator"] == name]
            terms = [term for term in truth if fits.empty or (fits["term"] == term).any()]
            if not terms:
                raise DataError(
                    f"truth names none of the terms of {name!r}, which are {listing(fits['term'].unique(), 12)}."
                )
            failed = int((self.failures["estimator"] == name).sum())
            for term in terms:
                rows[name, term] = _measures(fits[fits["term"] == term], truth[term]) | {"failed": failed}
        self.table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["estimator", "term"])

    def _failure_lines(self) -> list[str]:
        """A sentence for each of the ten commonest failures."""
        counts = self.failures.groupby(["estimator", "reason"]).size().sort_values(ascending=False)
        return [f"{name} failed {number} times: {reason}" for (name, reason), number in counts.head(10).items()]

    def __repr__(self) -> str:
        return "\n".join([self.table[_PRINTED_COLUMNS].to_string(float_format="{:.3f}".format), *self._failure_lines()])

    def _repr_html_(self) -> str:
        table = self.table[_PRINTED_COLUMNS].to_html(float_format="{:.3f}".format)
        return table + "".join(f"<p>{html.escape(line)}</p>" for line in self._failure_lines())


def _measures(fits: pd.DataFrame, truth: float) -> dict[str, float]:
    """The bias, precision, coverage and power of one term's estimates, with Monte Carlo standard errors."""
    errors = fits["estimate"].astype(float) - truth
    se = fits["se"].astype(float)
    coverage = ((fits["lower"] <= truth) & (truth <= fits["upper"])).mean()
    power = ((fits["lower"] > 0) | (fits["upper"] < 0)).mean()
    rmse = np.sqrt((errors**2).mean())
    size = np.float64(len(fits))
    with np.errstate(all="ignore"):
        return {
            "truth": truth,
            "bias": errors.mean(),
            "bias_mcse": errors.sem(),
            "sd": errors.std(),
            "sd_mcse": errors.std() / np.sqrt(2 * (size - 1)),
            "mean_se": se.mean(),
            "mean_se_mcse": se.sem(),
            "rmse": rmse,
            "rmse_mcse": (errors**2).sem() / (2 * rmse),
            "coverage": coverage,
            "coverage_mcse": np.sqrt(coverage * (1 - coverage) / size),
            "power": power,
            "power_mcse": np.sqrt(power * (1 - power) / size),
            "fits": len(fits),
        }


def _digest(data: object) -> str:
    """A hash of one data set, by which a checkpoint recognises its generator."""
    text = data.to_csv(float_format="%.8g", lineterminator="\n") if isinstance(data, pd.DataFrame) else repr(data)
    return hashlib.sha256(text.encode()).hexdigest()


def _resume(path: Path, heading: dict[str, Json]) -> dict[int, dict[str, Json]]:
    """The finished replicates of a checkpoint, less a last line that an interruption cut short."""
    text = path.read_bytes() if path.exists() else b""
    if not text:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(heading) + "\n")
        return {}
    lines = [line.strip() for line in text.removeprefix(codecs.BOM_UTF8).split(b"\n")[:-1] if line.strip()]
    if lines[:1] != [json.dumps(heading).encode()]:
        raise DataError(
            f"{path} is not a checkpoint of this study: its seed, estimators or data differ. "
            "Delete it or choose another path."
        )
    os.truncate(path, text.rindex(b"\n") + 1)
    return {record["replicate"]: record for record in map(json.loads, lines[1:])}


def study(
    generate: Callable[[np.random.Generator], Sample],
    estimators: Mapping[str, Callable[[Sample], object]],
    truth: Mapping[Any, float],
    replicates: int = 1000,
    seed: int = 0,
    n_jobs: int | None = None,
    *,
    level: float = 0.95,
    checkpoint: str | os.PathLike[str] | None = None,
    progressbar: bool = True,
) -> Study:
    """Run a simulation study: the bias, precision and coverage of estimators on data from a known truth.

    Parameters
    ----------
    generate : callable
        Makes one data set from a NumPy generator.
    estimators : dict of callables
        Each takes a data set and returns a fit, or a frame indexed by term with `estimate` and `se` (or `lower` and
        `upper`).
    truth : dict
        The terms' true values.
    replicates : int
        The number of simulated data sets.
    seed : int
        The random seed. Every replicate has its own random stream, so the numbers do not depend on `n_jobs` or on
        joblib's back end.
    n_jobs : int, optional
        The number of parallel processes. By default it follows `joblib.parallel_config`.
    level : float
        The confidence level, or the probability of a credible interval.
    checkpoint : str or Path, optional
        A file that keeps the finished replicates, so that the same call can resume after an interruption. Delete it
        after changing what an estimator does.
    progressbar : bool
        Whether to show progress.

    Returns
    -------
    Study
        Bias, standard errors and coverage, and every failure.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> def generate(rng):
    ...     return bic.simulate.interval_censored(100, coef={"treated": 0.5}, seed=rng)
    >>> def cox(data):
    ...     return bic.ProportionalHazards("interval(left, right) ~ treated", data).fit()
    >>> result = bic.study(generate, {"Cox": cox}, {"treated": 0.5}, replicates=5, progressbar=False)
    """
    check_level(level)
    if not isinstance(estimators, Mapping) or not estimators or not all(map(callable, estimators.values())):
        raise DataError("estimators must be a dict from names to functions of one data set.")
    seed = check_integer("seed", seed, 0, most=2**128)
    wanted = range(check_integer("replicates", replicates, most=MAX_REPLICATES))
    estimators = {str(name): estimator for name, estimator in estimators.items()}
    done = {}
    if checkpoint is not None:
        digest = _digest(generate(_generator(seed, 0)))
        checkpoint = as_path(checkpoint)
        done = _resume(checkpoint, {"seed": seed, "level": level, "estimators": list(estimators), "data": digest})
    pending = [k for k in wanted if k not in done]
    size = int(np.clip(len(pending) // 50, 1, _LARGEST_BATCH))
    tasks = [(generate, estimators, seed, pending[k : k + size], level) for k in range(0, len(pending), size)]
    hidden = {} if progressbar else {"disable": True}
    with progress.bar(total=len(wanted), initial=len(wanted) - len(pending), **hidden) as bar, ignoring(Warning):
        for records in run_each(_run, tasks, n_jobs):
            done |= {record["replicate"]: record for record in records}
            if checkpoint is not None:
                with open(checkpoint, "a") as file:
                    file.writelines(json.dumps(record) + "\n" for record in records)
            bar.update(len(records))
    result = Study([done[k] for k in wanted], {_label(term): float(value) for term, value in truth.items()})
    if len(result.failures):
        warn(
            f"{len(result.failures)} fits failed and are left out of the table. {result._failure_lines()[0]}",
            ConvergenceWarning,
        )
    return result
