"""The manual's examples run, its recipes find the truth, its links lead somewhere, and its reference is complete."""

import re
import runpy
import shutil
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import zoo

import bayes_ic as bic

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("models/**/README.md"))]
RECIPES = ROOT / "docs" / "recipes"
TRUTH = SimpleNamespace(**runpy.run_path(str(RECIPES / "make_files.py")))


def run_examples(page):
    """The names that the page's examples leave behind."""
    names = {"__name__": "__main__"}
    for example in re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE):
        exec(example, names)
    return SimpleNamespace(**names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_examples_run_and_links_exist(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(page)
    assert broken_links(page) == []


def broken_links(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    return [link for link in links if not (page.parent / link).exists()]


def intervals_in(text):
    """Each "estimate (lower to upper)" of a text, as three numbers."""
    number = r"(-?\d[\d.e-]*)"
    return np.array(re.findall(rf"{number} \({number} to {number}\)", text), float)


@pytest.fixture
def recipe(tmp_path, monkeypatch, capsys):
    """Run a recipe on its files, and check what every recipe claims: no warning, a sound fit, and its tables."""

    def run(name):
        page = RECIPES / f"{name}.md"
        shutil.copytree(RECIPES, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.png"))
        monkeypatch.chdir(tmp_path)
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            made = run_examples(page)
        shown = intervals_in(page.read_text(encoding="utf-8"))
        assert len(shown) > 0
        np.testing.assert_allclose(shown, intervals_in(capsys.readouterr().out), rtol=0.02)
        assert made.fit.diagnose().ok
        assert made.checks["p_value"]["overall"] > 0.05
        assert (tmp_path / f"{name}.png").exists()
        assert broken_links(page) == []
        return made

    return run


def assert_near_truth(table, truth):
    """Each estimate is within three standard errors of the truth, judged by its 95% limit on that side."""
    estimate, lower, upper = np.atleast_2d(table[["estimate", "lower", "upper"]].to_numpy(float)).T
    assert np.shape(truth) == estimate.shape
    margin = np.where(truth > estimate, upper - estimate, estimate - lower)
    assert (np.abs(truth - estimate) < margin * 3 / 1.96).all(), (table, truth)


def test_the_recipe_for_progression_free_survival_finds_the_truth(recipe):
    made = recipe("progression")
    placebo = TRUTH.RATES["0->1"] + TRUTH.RATES["0->2"]
    drug = sum(TRUTH.RATES[move] * TRUTH.DRUG_RATIOS[move] for move in ("0->1", "0->2"))
    rates = np.array([placebo, drug])
    assert_near_truth(made.fit.summary(), np.log(list(TRUTH.DRUG_RATIOS.values())))
    assert_near_truth(made.medians, np.log(2) / rates)
    assert_near_truth(made.gain, np.diff(-np.expm1(-18 * rates) / rates))


def test_the_recipe_for_a_screening_cohort_finds_the_truth(recipe):
    made = recipe("screening")
    ratios = np.array([1, TRUTH.SMOKING_RATIO])
    by_55, by_70 = (ratios * (age / TRUTH.ONSET_SCALE) ** TRUTH.ONSET_SHAPE for age in (55, 70))
    undiagnosed = (1 - TRUTH.DIAGNOSED) * -np.expm1(-by_55)
    assert_near_truth(made.fit.summary().loc["event"], np.log([TRUTH.SMOKING_RATIO]))
    assert_near_truth(made.risk_by_70, 1 - np.exp(by_55 - by_70))
    assert_near_truth(made.prevalence, undiagnosed / (undiagnosed + np.exp(-by_55)))


def test_the_recipe_for_a_serosurvey_finds_the_truth(recipe):
    made = recipe("serosurvey")
    by_30 = TRUTH.FORCES[0] * TRUTH.AGE_OF_CHANGE + TRUTH.FORCES[1] * (30 - TRUTH.AGE_OF_CHANGE)
    assert_near_truth(made.fit.summary(), np.log([TRUTH.RURAL_RATIO]))
    assert_near_truth(made.force, np.array(TRUTH.FORCES))
    assert_near_truth(made.seroprevalence, 1 - np.exp(-by_30 * np.array([1, TRUTH.RURAL_RATIO])))


def test_the_recipe_for_withdrawals_finds_the_truth(recipe):
    made = recipe("dropout")
    assert_near_truth(made.fit.summary(), np.log([TRUTH.RELAPSE_RATIO]))
    assert f"were {made.tipping:.1f} times" in (RECIPES / "dropout.md").read_text(encoding="utf-8")


def test_the_recipe_for_a_multicentre_trial_finds_the_truth(recipe):
    made = recipe("multicentre")
    by_caries = made.subgroups.query("by == 'earlier_caries'")
    p_values = made.subgroups.groupby("by")["p_interaction"].first()
    assert_near_truth(by_caries, by_caries["level"].map(TRUTH.SEALANT_RATIOS).to_numpy(float))
    assert_near_truth(made.spread, np.array([TRUTH.CENTRE_SD]))
    assert list(p_values.index[p_values < 0.05]) == ["earlier_caries"]


def test_the_reference_names_everything_public():
    words = set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    grid = zoo.model("copula").sensitivity([0, 0.2])
    owners = [bic, grid, grid.average({0: 1}), *map(zoo.model, zoo.MODELS), *map(zoo.fitted, zoo.MODELS)]
    owners += [getattr(bic.results, name) for name in bic.results.__all__ if name.endswith("Fit")]
    assert {name for owner in owners for name in dir(owner) if not name.startswith("_")} - words == set()
