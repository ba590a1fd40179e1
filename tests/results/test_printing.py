"""What is written to the screen: results, progress and warnings."""

import io
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import zoo

import bayes_ic as bic
from bayes_ic._helpers import progress
from bayes_ic._helpers.formatting import estimates_as_html, estimates_as_text


def test_a_printed_table_has_aligned_decimals_and_keeps_small_numbers(trial):
    data = trial.assign(days=5000 * trial["x"])
    fit = bic.ProportionalHazards("interval(left, right) ~ treated + days", data).fit()
    lines = {line.split()[0]: line for line in repr(fit).splitlines() if line.startswith(("treated ", "days "))}
    points = [[place for place, sign in enumerate(line) if sign == "."] for line in lines.values()]
    assert points[0] == points[1] and len(points[0]) == 8
    assert lines["days"].endswith("<0.001") and "&lt;0.001" in fit._repr_html_()
    for term, row in fit.summary().iterrows():
        printed = [float(cell) for cell in lines[term].split()[1:-1]]
        assert printed == pytest.approx(row.to_numpy()[:-1], abs=0.05 * row["se"])


def test_extreme_and_missing_numbers_are_printed_as_such():
    table = pd.DataFrame(
        {
            "estimate": [-9.0, 30.0, 2e-12, np.nan, -1e-5],
            "se": [0.5, 4e7, 1e-12, np.nan, 0.2],
            "hazard_ratio": [np.exp(-9), np.inf, 1.0, np.nan, 1.0],
            "p": [0.00099, 1.0, 0.0455, np.nan, 0.001],
        },
        list("abcde"),
    )
    assert [line.split()[1:] for line in estimates_as_text(table).splitlines()[1:]] == [
        ["-9.000", "0.500", "0.00012", "<0.001"],
        ["30.0", "4.00e+07", "inf", "1.000"],
        ["2.00e-12", "1.00e-12", "1.0000000", "0.045"],
        ["NA", "NA", "NA", "NA"],
        ["0.000", "0.200", "1.000", "0.001"],
    ]
    assert "<td>30.0&numsp;" in estimates_as_html(table)


def test_transitions_are_written_in_one_way_and_many_knots_are_left_to_parameters(trial):
    assert all(f"Baseline {name}:" in repr(zoo.fitted("illness")) for name in ("0->1", "0->2", "1->2"))
    breaks = [0.2, 0.4, 0.6, 0.8, 1.0, 1.2]
    few, many = (
        bic.ProportionalHazards(zoo.TRIAL, trial, baseline=bic.Piecewise(own)).fit() for own in (breaks[:2], breaks)
    )
    assert "breaks [0.2, 0.4]" in repr(few) and "6 breaks, listed in parameters()" in repr(many)
    assert [float(name[1:].split(",")[0]) for name in many.parameters().index[1:]] == breaks


def test_a_test_prints_a_small_p_value_as_a_bound(trial):
    assert repr(bic.ProportionalHazards(zoo.TRIAL, trial).fit().test(["treated", "x"])).endswith("p < 0.001")
    assert "p < 0.001" in repr(bic.logrank("interval(left, right) ~ high", trial.assign(high=trial["x"] > 0)))


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_progress_writes_a_few_lines_to_a_log_and_a_bar_to_a_terminal(monkeypatch, capsys):
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    seconds = 0
    with monkeypatch.context() as clock:
        clock.setattr(progress.time, "monotonic", lambda: seconds)
        for _ in progress.with_progress(range(3600), "Waiting"):
            seconds += 1
    log = capsys.readouterr().err
    assert "\r" not in log and 3 < len(log.splitlines()) < 10
    assert log.splitlines()[-1] == "Waiting: 3,600 of 3,600 steps after 0:59:56"
    assert list(progress.bar(iterable="abc", total=3)) == ["a", "b", "c"]
    monkeypatch.setattr(sys, "stderr", Terminal())
    progress.bar(total=3, disable=False).close()
    assert "\r" in sys.stderr.getvalue()


def test_progress_in_a_log_can_be_silenced(monkeypatch, capsys):
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    progress.bar(total=3, disable=True).close()
    monkeypatch.setenv("TQDM_DISABLE", "1")
    progress.bar(total=3).close()
    assert capsys.readouterr().err == ""


def test_a_first_session_prints_no_warning_and_no_bar_to_a_pipe(tmp_path):
    """ArviZ 0 warns once a day, which it records in the user's cache."""
    script = f"""
import bayes_ic as bic
model = bic.ProportionalHazards({zoo.COSMESIS!r}, bic.datasets.breast_cosmesis())
print(model.sample(seed=1), model.pymc_model)
"""
    settings = {name: value for name, value in os.environ.items() if name != "TQDM_DISABLE"}
    settings["XDG_CACHE_HOME"] = str(tmp_path)
    errors = subprocess.run([sys.executable, "-c", script], env=settings, capture_output=True, check=True).stderr
    assert b"Warning" not in errors and b"\r" not in errors.replace(b"\r\n", b"\n")
    assert len(errors.splitlines()) < 5
