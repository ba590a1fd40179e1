"""Each paper's `reproduce` script runs, with two replicates of one design from each of its tables.

`.ci/run` names this file. Its name keeps it out of `make test`.
"""

import importlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from models.common import Run

ROOT = Path(__file__).parents[1]
FOLDERS = sorted(path.parent for path in (ROOT / "models").rglob("published.csv"))
DESIGN_KEYS = ["table", "n", "descending", "width"]  # for the script whose every published row is a design


def test_all_five_papers_are_found():
    assert len(FOLDERS) == 5


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_script_writes_tables_like_the_committed_ones(folder, tmp_path, monkeypatch):
    script = importlib.import_module(".".join([*folder.relative_to(ROOT).parts, "reproduce"]))

    def first_designs(run, name="published.csv"):
        rows = pd.read_csv(folder / name)
        if name != "published.csv":
            return rows
        designs = rows[getattr(script, "KEYS", DESIGN_KEYS)]
        first = designs.drop_duplicates("table") if "table" in designs else designs[:1]
        return rows.merge(first)

    monkeypatch.setattr(Run, "published", first_designs)
    monkeypatch.setattr("sys.argv", ["reproduce", "--replicates", "2", "--out", str(tmp_path)])
    script.main()

    assert (tmp_path / "results.csv").is_file()
    for path in tmp_path.glob("*.csv"):
        found, committed = pd.read_csv(path), pd.read_csv(folder / path.name)
        assert list(found) == list(committed)
        complete = committed.select_dtypes("number").dropna(axis=1).columns
        if "fits" in found and found["fits"].max() == 1:  # a side study, with a share of the replicates
            complete = complete.drop(["sd", "bias_mcse"])
        assert len(found) and np.isfinite(found[complete]).all(axis=None)
        if "failed" in found:
            assert not found["failed"].any()
        else:  # fits of real data, which no seed or number of replicates changes
            pd.testing.assert_frame_equal(found, committed, rtol=2e-3, atol=1e-5)
