"""A right side that is too large is refused before it is expanded, and one that is not is left as it is."""

import subprocess
import sys
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import pytest

import bayes_ic as bic
from bayes_ic._data.formula import expansion
from bayes_ic._data.formula.parsing import parse_terms

OVERSIZED = [
    "*".join(f"v{k}" for k in range(24)),
    "(" + "+".join(f"v{k}" for k in range(24)) + ")**9",
    ":".join(f"(v{k} + v{k + 12})" for k in range(12)),
    ":".join(f"C(v{k} > 0.5)" for k in range(24)),
    "bs(v0, df=190):bs(v1, df=190):v2",
    "cr(v0, 190) * poly(v1, 190)",
    "bs(v0, df=size):bs(v1, df=size)",
    "bs(v0, df=10**7)",
    "bs(v0, df=900) + bs(v1, df=900)",
    "C(np.floor(v0 * 1e6))",
    "C(np.floor(v0 * 150)):C(np.floor(v1 * 150))",
]
SCRIPT = """
import resource, sys, time
import numpy as np, pandas as pd, bayes_ic as bic

size = 190
data = pd.DataFrame(np.random.default_rng(0).random((100_000, 24))).add_prefix("v")
bic.AcceleratedFailureTime("interval(v0, v0) ~ v1", data[:50])
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 500_000_000,) * 2)
for argument in sys.argv[1:]:
    began = time.process_time()
    try:
        if argument.endswith(".rds"):
            bic.read_table(argument)
        bic.AcceleratedFailureTime(f"interval(v0, v0) ~ {argument}", data)
    except bic.DataError as error:
        print("limit" in str(error), time.process_time() - began)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps the memory as Linux does")
def test_oversized_input_is_refused_quickly_under_a_cap_on_memory():
    inputs = [*OVERSIZED, str(Path(__file__).parents[1] / "fixtures" / "programs" / "huge.rds")]
    done = subprocess.run([sys.executable, "-c", SCRIPT, *inputs], capture_output=True, text=True, timeout=120)
    results = [line.split() for line in done.stdout.splitlines()]
    assert [refused for refused, _ in results] == ["True"] * len(inputs), done.stderr
    assert max(float(seconds) for _, seconds in results) < 5


@pytest.mark.parametrize(
    "right", ["(c + a + b + d)**3", "a * b / c - a", "(a + b:c)^2 + d %in% a", "(b + a)**4:c", "a**12"]
)
def test_the_terms_are_formulaics(right):
    assert list(map(str, parse_terms(right))) == list(map(str, formulaic.Formula(right)))


@pytest.mark.parametrize("right", ["g * h * x", "g:h", "g:x + C(x > 0.5) * h", "bs(x, df=5):g", "cr(x, df=4) + h"])
def test_the_limit_counts_the_columns_that_are_made(right, monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": rng.choice(list("abc"), 300), "h": rng.choice(list("uv"), 300), "x": rng.random(300)})

    def terms():
        return len(bic.AcceleratedFailureTime(f"interval(x, x) ~ {right}", data)._description.parameters.labels)

    made = terms()
    monkeypatch.setattr(expansion, "MAX_TERMS", made + ("cr" in right))  # its df is counted before it is evaluated
    assert terms() == made
    monkeypatch.setattr(expansion, "MAX_TERMS", made - 1)
    with pytest.raises(bic.DataError, match="too many terms"):
        terms()
