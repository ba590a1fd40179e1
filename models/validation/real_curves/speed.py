"""Effective draws of the default `sample()` in a second of processor time, here and in another checkout.

Run `python -m models.validation.real_curves.speed PATH`. The two checkouts take each data set in turn,
so that they meet the same load.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_ic as bic
from models.validation.real_curves.designs import STUDIES

DESIGNS = ("smooth", "smooth, 24 subjects", "lag, daily counts", "early peak", "burst, 24 subjects")
DESIGNS += ("two bursts, tied visits", "long lag, then a step")


def rates(name: str, seed: int) -> dict[str, float]:
    """Bulk ESS a second: of the effect, of survival at its worst time, and of the worst of `parameters()`."""
    import arviz

    design = STUDIES[name]
    data = design.draw(np.random.default_rng(seed))
    started = time.process_time()
    post = bic.ProportionalHazards("interval(left, right) ~ arm", data).sample(seed=seed, progressbar=False)
    seconds = time.process_time() - started
    solution = post._solution  # the other checkout may not offer the draws of a prediction
    curves = solution.description.curves
    hazards = curves.view(None).cumulative(solution.thetas, curves.profiles({"arm": [0]}), 0, np.array(design.times))
    sizes = arviz.ess(post.idata, var_names=["coef", "parameters"])
    of_survival = min(float(arviz.ess(values.reshape(4, -1))) for values in hazards[:, 0].T)
    found = {"effect": sizes["coef"].min(), "survival": of_survival, "weights": sizes["parameters"].min()}
    return {key: float(size) / seconds for key, size in found.items()} | {"converged": float(post.converged)}


def serve() -> None:
    warnings.simplefilter("ignore")
    rates("smooth, 24 subjects", 0)  # loads the compiled code
    for line in sys.stdin:
        print(json.dumps(rates(*json.loads(line))), flush=True)


def worker(checkout: Path) -> Any:
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    command = [sys.executable, __file__, str(checkout), "--serve"]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("other", type=Path)
    parser.add_argument("--replicates", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        return serve()
    rows = []
    with worker(Path(__file__).resolve().parents[3]) as here, worker(options.other.resolve()) as other:
        for name in DESIGNS:
            for seed in range(options.replicates):
                for checkout, process in {"here": here, "other": other}.items():
                    print(json.dumps([name, seed]), file=process.stdin, flush=True)
                    rows.append({"design": name, "checkout": checkout} | json.loads(process.stdout.readline()))
    table = pd.DataFrame(rows).groupby(["design", "checkout"], sort=False).mean()
    table.to_csv(options.out / "results_speed.csv", float_format="%.4g")
    print((table.xs("here", level=1) / table.xs("other", level=1)).round(2))
    return None


if __name__ == "__main__":
    main()
