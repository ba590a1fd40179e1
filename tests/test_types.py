"""What an editor or mypy tells a user about results."""

import os
import re
import subprocess
import sys
from pathlib import Path

SCRIPT = """
import bayes_ic as bic

data = bic.datasets.breast_cosmesis()
hazards = bic.ProportionalHazards("", data, priors={"x": bic.Prior.ratio(0.5, 2)}).fit()
hazards.survival({"treatment": ["RT"]}, times=[1, 2])
hazards.survivl()  # wrong
hazards.occupation()  # wrong
bic.IllnessDeath("", data).fit().occupation()
sampled: bic.results.IllnessDeathFit = bic.IllnessDeath("", data).sample()
grid = bic.InformativeCensoring("", data, copula=bic.Gumbel(0.2), follow_up=60).sensitivity([0, 0.2])
grid.rmst(horizon=3, level=0.9).to_csv()
grid.rmst(horizn=3)  # wrong
hazards.draws.survival(times=1).dims
hazards.draws.survivl()  # wrong
hazards.survival(tims=1)  # wrong
bic.pool([hazards]).time_effect("x").to_csv()
bic.pool([hazards]).test("x").p_value
bic.pool([hazards]).hazard(from_state=1)  # wrong
grid.tipping_point()
grid.tiping_point()  # wrong
loaded = bic.load("fit.nc")
loaded.survival(times=1)
if isinstance(loaded, bic.results.HazardsFit):
    loaded.time_effect()
    loaded.time_efect()  # wrong
bic.ProportionalHazard  # wrong
"""


def test_mypy_flags_misspelt_and_foreign_methods_and_nothing_else(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    root = Path(__file__).parents[1]
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "script.py"]
    found = subprocess.run(command, cwd=root, env=os.environ | {"MYPYPATH": str(root)}, capture_output=True, text=True)
    wrong = [str(number) for number, line in enumerate(SCRIPT.split("\n"), 1) if "# wrong" in line]
    assert re.findall(r"script.py:(\d+): error", found.stdout) == wrong, found.stdout
