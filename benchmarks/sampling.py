"""Measure `sample()` in turn with another checkout and with PyMC: python -m benchmarks.sampling PATH DATA.

DATA is a folder with cav_panel.csv, areds.csv and Paq1000.csv. Every time is processor time on one thread.

Each model that both checkouts have gets a new process in each, with empty Numba and PyTensor caches. One call of
`sample()` gives the wait before the first draw, and the effective draws per second. The latter is the least bulk ESS of
a coefficient or a reported parameter, over the time from the start of tuning to the last draw.

The models that only this checkout has are compared with `pm.sample` on their `pymc_model`, by the same measure.
"""

from __future__ import annotations

import argparse
import json
import logging
import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "TQDM_DISABLE": "1"}
Figures = dict[str, Any]


def shared_models(folder: Path) -> dict[str, Callable[[], Any]]:
    """The models that every release has."""
    import bayes_ic as bic

    def read(name: str) -> pd.DataFrame:
        return pd.read_csv(folder / f"{name}.csv")

    moves = ["1->2", "1->4", "2->1", "2->3", "2->4", "3->2", "3->4"]
    eyes = "interval(left, right) ~ severity + age + snp + (1 | id)"
    dementia = "illness_death(l, r, t, death, ill=dementia) ~ certif + gender"
    return {
        "MultiState": lambda: bic.MultiState(
            "states(id, years, state) ~ 1", read("cav_panel"), transitions=moves, exact=[4]
        ),
        "Intercept, Weibull": lambda: bic.ProportionalHazards(eyes, read("areds"), baseline=bic.Weibull()),
        "Intercept, spline": lambda: bic.ProportionalHazards(eyes, read("areds")),
        "IllnessDeath": lambda: bic.IllnessDeath(dementia, read("Paq1000"), entry="e", baseline=bic.Weibull()),
    }


def new_models() -> dict[str, Callable[[], Any]]:
    """The other models, on the data of their notebooks. The cure notebook has no groups, so 20 are added."""
    import bayes_ic as bic

    simulate = bic.simulate
    hazards = bic.ProportionalHazards

    def transplants() -> pd.DataFrame:
        visits = bic.datasets.heart_transplant(visits=True)
        return bic.from_states(visits, id="id", time="years", state="state", healthy=1, ill=[2, 3], dead=4)

    return {
        "Assay": lambda: hazards(
            "visits(id, time, result) ~ treated",
            simulate.imperfect_tests(3000, coef={"treated": np.log(2)}, scale=3, seed=1),
            assay=bic.Assay(sensitivity=None, specificity=None),
        ),
        "Prevalent": lambda: hazards(
            "interval(left, right, at_entry=at_entry) ~ treated",
            simulate.with_prevalence(800, coef={"treated": 0.5}, seed=1),
            prevalent="treated",
        ),
        "Misclassified": lambda: bic.MultiState(
            "states(id, time, state) ~ 1",
            simulate.misclassified_states(400, dropout=0, seed=1),
            transitions={"1->2": "treated", "1->3": "1", "2->3": "1"},
            exact=[3],
            misclassified=["1->2", "2->1"],
        ),
        "Reset clock": lambda: bic.IllnessDeath(
            "illness_death(left, right, time, dead) ~ sex + dage", transplants(), baseline=bic.Weibull(), clock="reset"
        ),
        "Cure in groups": lambda: hazards(
            "interval(left, right) ~ treated + (1 | centre)",
            simulate.with_cure(400, coef={"treated": 0.5}, seed=1).assign(centre=np.arange(400) % 20),
            cure="treated",
        ),
    }


def summarise(idata: Any, seconds: float) -> Figures:
    """Return the speed, the divergences, and each parameter's mean and SD with their Monte Carlo standard errors."""
    import arviz as az

    names = [name for name in ("coef", "parameters") if name in idata.posterior]
    table = az.summary(idata, var_names=names, round_to="none")
    return {
        "seconds": seconds,
        "ess": table["ess_bulk"].min(),
        "divergences": int(idata.sample_stats["diverging"].sum()),
        "moments": table[["mean", "sd", "mcse_mean", "mcse_sd"]].to_dict("list"),
    }


def by_sample(build: Callable[[], Any], lengths: dict[str, int]) -> Figures:
    """Time `sample()`, by noting when nutpie starts and stops."""
    import nutpie

    moments = []
    start_sampler = nutpie.sample

    def noting(*arguments: Any, **options: Any) -> Any:
        moments.append(time.process_time())
        running = start_sampler(*arguments, **options)
        trace = running.wait()
        moments.append(time.process_time())
        running.wait = lambda: trace
        return running

    nutpie.sample = noting
    began = time.process_time()
    post = build().sample(**lengths, cores=1, seed=1, progressbar=False)
    whole = time.process_time() - began
    return summarise(post.idata, moments[1] - moments[0]) | {"wait": moments[0] - began, "whole": whole}


def by_pymc(build: Callable[[], Any], lengths: dict[str, int]) -> Figures:
    """Time `pm.sample` from its first draw to its last, with its defaults but for the `lengths`."""
    import pymc as pm

    logging.getLogger("pymc").setLevel(logging.ERROR)
    moments = []
    idata = pm.sample(
        **lengths,
        model=build().pymc_model,
        cores=1,
        random_seed=1,
        progressbar=False,
        compute_convergence_checks=False,
        callback=lambda **draw: moments.append(time.process_time()),
    )
    return summarise(idata, moments[-1] - moments[0])


def work(task: Figures) -> None:
    """Print the figures of one model by one sampler."""
    import pymc  # noqa: F401 - imports are no part of the wait

    warnings.simplefilter("ignore")
    build = (shared_models(Path(task["data"])) | new_models())[task["name"]]
    print(json.dumps((by_pymc if task["by_pymc"] else by_sample)(build, task["lengths"])))


def measure(tree: Path, task: Figures, empty_cache: bool) -> Figures:
    """Return the figures of a task from a new process, which imports the library from this tree."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(tree.resolve())}
        if empty_cache:
            environment |= {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        command = [sys.executable, __file__, "--work", json.dumps(task)]
        printed = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout
    return json.loads(printed.splitlines()[-1])


def disagreement(ours: Figures, other: Figures, moment: str) -> float:
    """Return the largest difference in the means or the SDs, in Monte Carlo standard errors of that difference."""
    one, two = ours["moments"], other["moments"]
    errors = np.hypot(one[f"mcse_{moment}"], two[f"mcse_{moment}"])
    return float(np.max(np.abs(np.subtract(one[moment], two[moment])) / errors))


def report(name: str, ours: Figures, other: Figures) -> None:
    speeds = [figures["ess"] / figures["seconds"] for figures in (ours, other)]
    ratio = speeds[0] / speeds[1]
    print(f"{name}: {speeds[0]:.1f} against {speeds[1]:.2f} effective draws a second, {ratio:.1f} times")
    for key in ("ess", "seconds", "wait", "whole", "divergences"):
        if key in other:
            print(f"  {key:12}{ours[key]:9.1f}{other[key]:9.1f}")
    if len(ours["moments"]["mean"]) == len(other["moments"]["mean"]):
        means, sds = (disagreement(ours, other, moment) for moment in ("mean", "sd"))
        print(f"  The means differ by up to {means:.1f} Monte Carlo standard errors, and the SDs by {sds:.1f}.")
    sys.stdout.flush()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="a checkout, such as a git worktree of a release")
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", default="", help="a pattern that the names of the models must hold")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--tune", type=int, help="by default, each sampler's own")
    parser.add_argument("--chains", type=int, default=1)
    options = parser.parse_args()
    here = Path(__file__).parents[1]
    lengths = {"draws": options.draws, "chains": options.chains} | ({"tune": options.tune} if options.tune else {})
    shared = shared_models(options.data)
    for name in filter(re.compile(options.only).search, shared | new_models()):
        task = {"name": name, "data": str(options.data), "lengths": lengths, "by_pymc": False}
        if name in shared:
            report(name, measure(here, task, True), measure(options.other, task, True))
        else:
            report(name, measure(here, task, False), measure(here, task | {"by_pymc": True}, False))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--work"]:
        work(json.loads(sys.argv[2]))
    else:
        main()
