"""A table for a paper takes pandas' options, and still escapes its text."""

import pandas as pd
import pytest

import bayes_ic as bic


@pytest.fixture
def table():
    rows = pd.DataFrame({"estimate": [1.0], "lower": [0.5], "upper": [2.0]}, ["dose_50%"])
    return bic.results_table({"A&B": rows, "C": rows}, digits=1).set_axis(["A&B", "C"], axis=1).map(lambda _: "<1")


def test_latex_by_default(table):
    body = [r"\toprule", r"the\_term & A\&B & C \\", r"\midrule", r"dose\_50\% & $<$1 & $<$1 \\", r"\bottomrule"]
    lines = table.rename_axis("the_term").to_latex().splitlines()
    assert lines == [r"\begin{tabular}{lrr}", *body, r"\end{tabular}"]


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"index": False}, "{rr}\n\\toprule\nA\\&B & C \\\\\n\\midrule\n$<$1 & $<$1 \\\\"),
        ({"columns": ["A&B"]}, "{lr}\n\\toprule\n & A\\&B \\\\"),
        ({"header": ["One", "Two"]}, " & One & Two \\\\"),
        ({"column_format": "lcc"}, "{lcc}"),
        ({"escape": False}, "dose_50% & <1"),
        ({"escape": True, "bold_rows": True}, r"\textbf{dose\_50\%}"),
        ({"longtable": True}, r"\begin{longtable}{lrr}"),
        ({"caption": "$x$", "position": "ht"}, "\\begin{table}[ht]\n\\centering\n\\caption{$x$}"),
    ],
)
def test_latex_takes_pandas_options(table, options, text):
    assert text in table.to_latex(**options)


def test_markdown_with_and_without_the_index(table):
    assert table.to_markdown().splitlines()[2] == r"| dose\_50% | \<1 | \<1 |"
    assert table.to_markdown(index=False).splitlines() == [r"| A\&B | C |", "| --- | --- |", r"| \<1 | \<1 |"]
