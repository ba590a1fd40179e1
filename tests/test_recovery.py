"""The short form of models/validation/recovery: in one study of each story, every number is near the truth."""

import inspect
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, linalg, special, stats

import bayes_ic as bic
from models.validation.recovery import engine, records
from models.validation.recovery.stories import STORIES

MODELS = [bic.npmle, bic.logrank] + [
    found for name in bic.__all__ if inspect.isclass(found := getattr(bic, name)) and hasattr(found, "fit")
]
NOT_OF_OBSERVATION = {"formula", "data", "priors", "missing", "algorithm"}
"""Every other keyword needs a story, unless it only tunes a model's form."""
TUNING = {"sieve_rate", "sieve_scale", "causes", "gap_formula", "transform", "link", "correlation"}


def misses(story):
    """The numbers that miss in a fifth of the large study. The slowest stories get a study of ordinary size."""
    table = engine.large_sample(engine.Population(story, 60_000), share=0.2 if story.effort > 0.05 else 0)
    return table[table["missed"]]


@pytest.mark.parametrize("name", STORIES)
def test_the_story_gives_the_truth_back(name):
    story = STORIES[name]
    if story.sample is not None:
        story = replace(story, sample={"draws": 200, "tune": 150, "chains": 1})
    missed = misses(story)
    assert missed.empty, missed.to_string()


def _over_groups(function):
    return integrate.quad(lambda effect: function(np.exp(effect)) * stats.norm.pdf(effect, 0, 0.5), -4, 4)[0]


def _with_cure(survival):
    return special.expit(-0.4) + special.expit(0.4) * survival


def _switched(time, log_ratio):
    """Survival to 1.4 of the usual subject, whose log hazard changes at this time."""
    return np.exp(-np.exp(0.3) * (time**1.4 + np.exp(log_ratio) * (1.4**1.4 - time**1.4)))


def _first_incidence(frailty):
    first = stats.weibull_min(1.4, scale=1.4 * (frailty * np.exp(0.3)) ** (-1 / 1.4))
    second_rate = frailty * np.exp(-0.15) / 2.5
    return integrate.fixed_quad(lambda time: first.pdf(time) * np.exp(-second_rate * time), 0, 1.4, n=60)[0]


def _absorbed():
    rates = np.array([[-0.75, 0.6, 0.15], [0.8, -1.4, 0.6], [0, 0, 0]])
    return linalg.expm(rates * (0.6 * np.exp(-0.3) + 0.8 * np.exp(0.3)))[1, 2]


@pytest.mark.parametrize(
    ("name", "place", "row", "exact"),
    [
        ("cure_frailty", 1, {"time": 1.4}, lambda: _with_cure(_over_groups(lambda z: _switched(0, 0) ** z))),
        ("cure_time_effects", 1, {"time": 1.4}, lambda: _with_cure(_switched(0.6, -0.8))),
        ("cure_changing", 1, {"time": 1.4}, lambda: _with_cure(_switched(0.5, 0.7))),
        ("cure_window", 1, {"time": 1.4}, lambda: _with_cure(_switched(0, 0))),
        ("time_effects_window", 0, {"time": 1.4}, lambda: _switched(0.6, -0.8)),
        ("time_effects_cutoff", 0, {"time": 1.4}, lambda: _switched(0.6, -0.8)),
        ("competing_frailty", 0, {"time": 1.4, "cause": "1"}, lambda: _over_groups(_first_incidence)),
        ("multi_state_time_effects", 0, {"time": 2, "from_state": 1, "to_state": 2}, _absorbed),
    ],
)
def test_the_counted_truth_is_the_exact_one(name, place, row, exact):
    story = STORIES[name]
    counted, error = engine.Population(story, 100_000).value(story.asks[place], row, "")
    assert abs(counted - exact()) < 4 * error < 0.02


def test_a_model_of_another_story_is_found_out():
    """Late entry is ignored, by reading each first interval as beginning at 0."""

    def record(lives, rng):
        rows = records.intervals()(lives, rng)
        return rows.assign(left=np.where(rows["left"] == rows["entry"], 0, rows["left"]))

    assert "survival(newdata)" in set(misses(replace(STORIES["entry"], record=record, keywords={}))["call"])


def test_intervals_that_are_too_narrow_are_found_out():
    """Clusters are ignored."""
    story = replace(STORIES["few_clusters"], keywords={"baseline": bic.Weibull()}, asks=(), tests={})
    coverage, _ = engine.ordinary_samples(engine.Population(story, 1000), replicates=30, least=30)
    assert coverage.set_index("quantity")["missed"].to_dict() == {
        "ward": True,
        "x": False,
        "shape": False,
        "scale": True,
    }


def test_every_model_has_a_story():
    assert len(MODELS) >= 12
    assert {model.__name__ for model in MODELS} <= {story.model.__name__ for story in STORIES.values()}


def test_every_keyword_has_a_story():
    keywords = {name for model in MODELS for name in inspect.signature(model).parameters}
    assert keywords - NOT_OF_OBSERVATION - TUNING <= {name for story in STORIES.values() for name in story.keywords}


def test_every_documented_response_has_a_story():
    """The responses, and their keywords, are those that the manual shows."""

    def words(text):
        calls = re.findall(r"""(?:^|[`"])(\w+)\(([^~`"\n]*)\) ~""", text, re.MULTILINE)
        return {name for name, _ in calls} | {word for _, inside in calls for word in re.findall(r"(\w+)=\b", inside)}

    documented = words((Path(__file__).parents[1] / "docs/data.md").read_text("utf-8"))
    told = words("\n".join(story.formula.replace("=(", "=tuple(") for story in STORIES.values()))
    assert {"current_status", "total", "whole_days"} <= documented <= told
