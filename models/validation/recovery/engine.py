"""A story, and how its results are set beside the truth."""

from __future__ import annotations

import functools
import re
import warnings
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from . import records, truths
from .lives import Live, Lives, Rng, people

Row = dict[str, Any]

KEYS = ("measure", "statistic", "time", "q", "horizon", "from_state", "to_state", "state", "cause", "term", "part")
MOST_ERRORS = 4.0
"""An estimate in a large sample may be this many standard errors from the truth."""
COVERAGE = 0.92
WARNING_RATE = 0.1
BATCHES = 10


class Ask:
    """A call of one of the result's methods. Without `newdata` it is a population average.

    `subjects` are the columns that make a simulated subject match the new data, if those are not the same. `truth`
    takes the place of the count in `truths`: it is given those subjects' lives and a row of the frame. `rows` limits
    the frame to its first rows.
    """

    def __init__(
        self,
        method: str,
        newdata: Mapping[str, Any] | None = None,
        *,
        subjects: Mapping[str, float] | None = None,
        truth: Callable[[Lives, Mapping[str, Any]], float] | None = None,
        rows: int | None = None,
        **options: Any,
    ) -> None:
        self.method = method
        self.newdata = newdata
        self.subjects = subjects or newdata
        self.truth = truth
        self.rows = rows
        self.options = options
        said = [f"{name}={options[name]}" for name in ("start", "of", "from_state", "scale") if name in options]
        whom = [] if newdata is None else ["path" if "time" in newdata else "newdata"]
        self.name = f"{method}({' '.join(whom + said)})"

    def __call__(self, result: Any) -> pd.DataFrame:
        options = self.options if self.newdata is None else {"newdata": self.newdata, **self.options}
        frame = getattr(result, self.method)(**options)[: self.rows]
        return frame if "lower" in frame else frame.rename(columns={"left": "lower", "right": "upper"})


@dataclass(frozen=True)
class Story:
    """A study from start to end: `n` subjects arise, live, are recruited and are recorded, and a model is fitted.

    `coef` has every coefficient's true value, and `parameters` those of `parameters()`. A key picks one row by
    its label, with the levels joined by spaces. `tests` give p-values of true hypotheses. `warns` matches a warning
    that the data deserve; without it they are fine. `first` is the earliest entry, and `longest` the time by which
    predictions take an event as given. `sample` has the arguments of `sample()`, which then replaces `fit()`, and
    `weak` gives `fit()` the default priors. `effort` multiplies the number of replicates, and `growth` gives the
    size of the large sample.
    """

    name: str
    model: Callable[..., Any]
    formula: str
    live: Live
    record: records.Record = records.intervals()
    keywords: Mapping[str, Any] = field(default_factory=dict)
    coef: Mapping[str, float] = field(default_factory=dict)
    parameters: Mapping[str, float] = field(default_factory=dict)
    asks: Sequence[Ask] = ()
    tests: Mapping[str, Callable[[Any], float]] = field(default_factory=dict)
    arise: Callable[[Rng, int], pd.DataFrame] = people
    recruit: records.Recruit = records.event_free
    warns: str | None = None
    first: float = 0.0
    longest: float = np.inf
    sample: Mapping[str, Any] | None = None
    weak: bool = False
    n: int = 300
    growth: float = 40
    effort: float = 1.0

    def rng(self, *stream: int) -> Rng:
        return np.random.default_rng([zlib.crc32(self.name.encode()), *stream])

    def deserves(self, warning: str) -> bool:
        return self.warns is not None and re.search(self.warns, warning) is not None

    def cohort(self, rng: Rng, n: int) -> Lives:
        return self.recruit(self.live(self.arise(rng, n), rng), rng)

    def result(self, data: pd.DataFrame, rng: Rng) -> Any:
        made = self.model(self.formula, data, **self.keywords)
        if self.sample is not None:
            return made.sample(**self.sample, seed=int(rng.integers(2**31)), progressbar=False)
        return made.fit(priors="weak" if self.weak else None) if hasattr(made, "fit") else made


class Population:
    """The true values of a story's predictions, each with its Monte Carlo standard error.

    An average is over the covariates of those who are recruited, with their sampling weights. They live again, in
    new groups, from the earliest entry.
    """

    def __init__(self, story: Story, size: int) -> None:
        self.story = story
        self.size = size
        self._lives: dict[tuple[Any, ...], list[Lives]] = {}
        self._values: dict[str, tuple[float, float]] = {}

    @functools.cached_property
    def _recruited(self) -> pd.DataFrame:
        rng = self.story.rng(0)
        found = self.story.cohort(rng, self.size).people
        if "weight" in found:
            found = found.sample(frac=1, replace=True, weights="weight", random_state=rng)
        return found.drop(columns="effect", errors="ignore").assign(group=np.arange(len(found)))

    def batches(self, columns: Mapping[str, Any] | None) -> list[Lives]:
        """Lives of the population with these columns set, in batches."""
        key = tuple((columns or {}).items())
        if key not in self._lives:
            rng = self.story.rng(1)
            subjects = self._recruited.assign(**dict(key))
            lives = self.story.live(subjects, rng)
            if self.story.first:
                time = lives.time
                while (early := time <= self.story.first).any():
                    time[early] = self.story.live(subjects[early], rng).time
            lives = lives.take(~(lives.time > self.story.longest))
            self._lives[key] = [lives.take(slice(batch, None, BATCHES)) for batch in range(BATCHES)]
        return self._lives[key]

    def _counted(self, ask: Ask, row: Mapping[str, Any], columns: Mapping[str, Any] | None) -> np.ndarray:
        if ask.truth is not None:
            return np.array([ask.truth(lives, row) for lives in self.batches(columns)])
        options = {"start": self.story.first, **ask.options}
        return np.array(
            [truths.truth(ask.method, lives, options, row, ask.newdata is None) for lives in self.batches(columns)]
        )

    def value(self, ask: Ask, row: Mapping[str, Any], label: str) -> tuple[float, float]:
        if label not in self._values:
            if ask.method == "contrast":
                variable = ask.options["variable"]
                values = self._counted(ask, row, {variable: row["value"]})
                reference = self._counted(ask, row, {variable: row["reference"]})
                values = values / reference if row.get("scale") == "ratio" else values - reference
            else:
                values = self._counted(ask, row, ask.subjects)
            self._values[label] = values.mean(), stats.sem(values) if np.isfinite(values).all() else 0.0
        return self._values[label]


@contextmanager
def _listening() -> Iterator[list[str]]:
    """Collects the warnings that a user would see."""
    said: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield said
    said += [str(each.message) for each in caught if issubclass(each.category, (UserWarning, RuntimeWarning))]


def _tabled(call: str, table: pd.DataFrame, true: Mapping[str, float]) -> Iterator[Row]:
    """The rows of `summary()` or `parameters()`. Only a baseline's weights may be without a true value."""
    labels = [" ".join(map(str, key)).strip() if isinstance(key, tuple) else str(key) for key in table.index]
    places = {key: [k for k, label in enumerate(labels) if f" {key}" in f" {label}"] for key in true}
    if any(len(found) != 1 for found in places.values()) or (call == "coef" and len(true) != len(labels)):
        raise KeyError(f"The rows of {call} are {labels}, but the story has true values for {list(true)}.")
    for key, (place,) in places.items():
        limits = table.iloc[place][["estimate", "lower", "upper"]]
        yield {"call": call, "quantity": key, "truth": true[key], "truth_se": 0.0, **limits}


def _predicted(ask: Ask, result: Any, cohort: Lives, population: Population) -> Iterator[Row]:
    for place, row in enumerate(ask(result).to_dict("records")):
        quantity = " ".join(f"{key}={row[key]}" for key in KEYS if key in row and not ask.rows) or f"row {place}"
        if ask.method == "random_effects":
            true, error = cohort.people.loc[cohort.people["group"] == row["group"], "effect"].iloc[0], 0.0
        else:
            true, error = population.value(ask, row | {"place": place}, f"{ask.name} {quantity}")
        limits = {name: row[name] for name in ("estimate", "lower", "upper")}
        yield {"call": ask.name, "quantity": quantity, "truth": true, "truth_se": error, **limits}


def one_study(population: Population, rng: Rng, n: int, asks: Sequence[Ask]) -> tuple[list[Row], dict[str, list[str]]]:
    """A row for each number that one study reports, and each call's warnings. A test's `estimate` is its p-value."""
    story = population.story
    cohort = story.cohort(rng, n)
    data = story.record(cohort, rng)
    rows: list[Row] = []
    with _listening() as said:
        result = story.result(data, rng)
        if story.coef:
            rows += _tabled("coef", result.summary(), story.coef)
        if story.parameters:
            rows += _tabled("parameters()", result.parameters(), story.parameters)
        rows += [{"call": "test", "quantity": name, "estimate": test(result)} for name, test in story.tests.items()]
        printed = re.findall(r"^WARNING: (.*)", str(result), re.MULTILINE)
    said += [line for line in printed if not any(line in " ".join(message.split()) for message in said)]
    rows = [row | {"warned": bool(said)} for row in rows]
    heard = {"fit": said}
    for ask in asks:
        with _listening() as also:
            answers = list(_predicted(ask, result, cohort, population))
        rows += [row | {"warned": bool(said or also)} for row in answers]
        heard[ask.name] = also
    return [row | {"covered": _covered(row), "tested": _tested(row)} for row in rows], heard


def _covered(row: Mapping[str, Any]) -> bool:
    if row["call"] == "test":
        return row["estimate"] >= 0.05
    return row["lower"] - 1e-9 <= row["truth"] <= row["upper"] + 1e-9


def _tested(row: Mapping[str, Any]) -> bool:
    """An interval with an infinite limit can hardly fail to cover, so it counts only if it does fail."""
    return row["call"] == "test" or not np.isinf([row["lower"], row["upper"]]).any() or not _covered(row)


def _distance(row: pd.Series) -> float:
    """From the truth, in standard errors. The estimate's own is taken from its limit on the truth's side."""
    if row["call"] == "test":
        return stats.norm.isf(row["estimate"] / 2)
    if np.isclose(row["estimate"], row["truth"], rtol=0, atol=1e-9):
        return 0.0
    margin = row["upper" if row["truth"] > row["estimate"] else "lower"] - row["estimate"]
    with np.errstate(all="ignore"):
        return np.float64(row["estimate"] - row["truth"]) / np.hypot(margin / 1.96, row["truth_se"])


def large_sample(population: Population, share: float = 1.0) -> pd.DataFrame:
    """Each number of one large study beside its truth. `share` makes the study smaller."""
    story = population.story
    n = story.n * max(round(story.growth * share), 1)
    rows, heard = one_study(population, story.rng(2), n, story.asks)
    table = pd.DataFrame(rows).drop(columns="covered")
    table["z"] = table.apply(_distance, axis=1)
    excused = table["warned"] & any(story.deserves(message) for said in heard.values() for message in said)
    table["missed"] = ~(table["z"].abs() <= MOST_ERRORS) & ~excused
    table["z"] = table["z"].where(table["tested"])
    return table.assign(story=story.name, n=n)


def ordinary_samples(population: Population, replicates: int, least: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Coverage of each number, and the rate of each warning.

    Predictions cost more than fits. So after `least` replicates, a call is made only while one of its numbers has
    covered less than the target so far.
    """
    story = population.story
    rows: list[Row] = []
    heard: dict[str, list[set[str]]] = {}
    hits: dict[tuple[str, str], list[bool]] = {}
    for replicate in range(replicates):
        doubtful = {call for (call, _), covered in hits.items() if np.mean(covered) < COVERAGE}
        asks = [ask for ask in story.asks if replicate < least or ask.name in doubtful]
        found, calls = one_study(population, story.rng(3, replicate), story.n, asks)
        for row in found:
            hits.setdefault((row["call"], row["quantity"]), []).append(row["covered"] or row["warned"])
        rows += found
        for call, said in calls.items():
            heard.setdefault(call, []).append(
                {re.sub(r"\d[\d.,]*(e[-+]?\d+)?", "#", message)[:140] for message in said}
            )
    return _coverage(pd.DataFrame(rows)).assign(story=story.name), _rates(story, heard)


def _coverage(rows: pd.DataFrame) -> pd.DataFrame:
    """A number misses if its silent failures are too many for a true coverage of 0.92, at the 1% level.

    `replicates` counts the intervals that were tested, and `untested` the others.
    """
    rows = rows.reindex(columns=rows.columns.union(["truth"]))
    rows["silent"] = ~rows["covered"] & ~rows["warned"]
    rows["untested"] = ~rows["tested"]
    rows["covered"] = rows["covered"].astype(float).where(rows["tested"])
    table = rows.groupby(["call", "quantity"], sort=False).agg(
        truth=("truth", "mean"),
        median=("estimate", "median"),
        replicates=("covered", "count"),
        untested=("untested", "sum"),
        coverage=("covered", "mean"),
        warned=("warned", "mean"),
        silent=("silent", "sum"),
    )
    table["mcse"] = np.sqrt(0.95 * 0.05 / table["replicates"])
    table["missed"] = stats.binom.sf(table["silent"] - 1, table["replicates"], 1 - COVERAGE) < 0.01
    return table.reset_index()


def _rates(story: Story, heard: Mapping[str, list[set[str]]]) -> pd.DataFrame:
    """A warning misses if it is undeserved, and too frequent for a true rate of 10% at the 1% level."""
    rows = []
    for call, replicates in heard.items():
        for warning, count in sorted(Counter(message for said in replicates for message in said).items()):
            frequent = stats.binom.sf(count - 1, len(replicates), WARNING_RATE) < 0.01
            deserved = story.deserves(warning)
            rows.append(
                (
                    story.name,
                    call,
                    warning,
                    len(replicates),
                    count / len(replicates),
                    deserved,
                    frequent and not deserved,
                )
            )
    return pd.DataFrame(rows, columns=["story", "call", "warning", "replicates", "rate", "deserved", "missed"])
