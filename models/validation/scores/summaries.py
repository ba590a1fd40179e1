"""Coverage of pooled fits, and of the NPMLE's quantiles and restricted means."""

from __future__ import annotations

import warnings
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import special

import bayes_ic as bic

from .designs import INTERVAL, TIME, lag_and_burst, one_event, seen, weibull

EFFECTS = {"marker": 0.8, "z": -0.5}
IMPUTATIONS = 5


def with_missing_marker(n: int, rng: np.random.Generator, effects: dict[str, float]) -> pd.DataFrame:
    """A binary marker is missing for about 40%, more often after an event and at a high `z`."""
    z = rng.normal(size=n)
    marker = (rng.random(n) < special.expit(z)).astype(float)
    onset = weibull(effects["marker"] * marker + effects["z"] * z, rng)
    data = pd.DataFrame({**seen(onset, rng, rng.uniform(2, 12, n)), "z": z})
    missing = rng.random(n) < special.expit(-1 + np.isfinite(data["right"]) + 0.5 * z)
    return data.assign(marker=np.where(missing, np.nan, marker))


def imputations(data: pd.DataFrame, rng: np.random.Generator) -> list[pd.DataFrame]:
    """Draws from the joint model, by a Metropolis sampler of its parameters that uses nothing of the library."""
    left, right, z, marker = (data[name].to_numpy() for name in ("left", "right", "z", "marker"))
    values = np.array([[0.0], [1.0]])
    possible = np.isnan(marker) | (marker == values)

    def joint(theta: np.ndarray) -> np.ndarray:
        log_scale, log_shape, effect, slope, intercept, link = theta
        ratio = np.exp(effect * values + slope * z)
        before, after = (np.exp(-((time / np.exp(log_scale)) ** np.exp(log_shape)) * ratio) for time in (left, right))
        return (before - after) * special.expit((2 * values - 1) * (intercept + link * z)) * possible

    def log_posterior(theta: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(np.log(joint(theta).sum(axis=0)).sum() - theta @ theta / 50, nan=-np.inf))

    theta = np.array([1.5, 0.0, 0.0, 0.0, 0.0, 0.0])
    height = log_posterior(theta)
    steps = np.array([1.2, 1.2, 2.2, 1.2, 2.5, 2.8]) / np.sqrt(len(data))
    completed = []
    for sweep in range(300 * (IMPUTATIONS + 1)):
        proposal = theta + steps * rng.normal(size=len(theta))
        proposed = log_posterior(proposal)
        if np.log(rng.random()) < proposed - height:
            theta = proposal
            height = proposed
        if sweep % 300 == 299:
            probabilities = joint(theta)
            completed.append(
                data.assign(marker=1.0 * (rng.random(len(data)) * probabilities.sum(axis=0) < probabilities[1]))
            )
    return completed[1:]


def one_pool(n: int, rng: np.random.Generator, effects: dict[str, float]) -> bic.results.Pooled:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bic.ConvergenceWarning)  # counted below
        models = [
            bic.ProportionalHazards(f"{INTERVAL} ~ marker + z", each, baseline=bic.Weibull())
            for each in imputations(with_missing_marker(n, rng, effects), rng)
        ]
        return bic.pool([model.fit() for model in models])


def one_test(n: int, replicate: int) -> list[dict[str, Any]]:
    """The joint test of two effects that are both zero. It covers if it does not reject at 5%."""
    pooled = one_pool(n, np.random.default_rng([5, n, replicate]), dict.fromkeys(EFFECTS, 0.0))
    return [
        {
            "n": n,
            "method": method,
            "quantity": "joint test",
            "coverage": result.test(list(EFFECTS)).p_value > 0.05,
            "converged": result.converged,
        }
        for method, result in {"pooled": pooled, "one imputation": pooled.fits[0]}.items()
    ]


def one_pooling(n: int, replicate: int) -> list[dict[str, Any]]:
    pooled = one_pool(n, np.random.default_rng([3, n, replicate]), EFFECTS)
    patient = {"marker": 1, "z": 0}
    truths = EFFECTS | {"survival": np.exp(-((TIME / 5) ** 1.5) * np.exp(EFFECTS["marker"]))}
    rows = []
    for method, result in {"pooled": pooled, "one imputation": pooled.fits[0]}.items():
        table = pd.concat([result.summary(), result.survival(patient, TIME).set_axis(["survival"])])
        for name, truth in truths.items():
            estimate, lower, upper = table.loc[name, ["estimate", "lower", "upper"]]
            found = {"bias": estimate - truth, "coverage": lower <= truth <= upper, "converged": result.converged}
            rows.append({"n": n, "method": method, "quantity": name, **found})
    return rows


def averaged(tasks: Any, keys: list[str], jobs: int) -> pd.DataFrame:
    cells = pd.DataFrame([row for rows in joblib.Parallel(jobs)(tasks) for row in rows]).groupby(keys, sort=False)
    return cells.mean().assign(replicates=cells.size()).reset_index()


def pooling(replicates: int, jobs: int) -> pd.DataFrame:
    tasks = (
        joblib.delayed(study)(n, replicate)
        for study in (one_pooling, one_test)
        for n in (60, 300)
        for replicate in range(replicates)
    )
    return averaged(tasks, ["n", "method", "quantity"], jobs)


CURVES = {
    "Weibull": (weibull, False, 100),
    "24 subjects": (weibull, False, 24),
    "scheduled visits": (weibull, True, 100),
    "lag and burst": (lag_and_burst, False, 100),
}
HORIZON = 6.0


def one_npmle(name: str, replicate: int, truths: dict[str, float]) -> list[dict[str, Any]]:
    draw, scheduled, n = CURVES[name]
    data = one_event(draw, scheduled)(n, np.random.default_rng([4, list(CURVES).index(name), replicate]), 1.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        curve = bic.npmle(f"{INTERVAL} ~ 1", data)
    tables = {"median": curve.quantile(bootstrap=40), "restricted mean": curve.rmst(HORIZON, bootstrap=40)}
    rows = []
    for quantity, table in tables.items():
        estimate, lower, upper = table.loc[0, ["estimate", "lower", "upper"]]
        found = {"coverage": lower <= truths[quantity] <= upper, "unbounded": np.isinf(upper)}
        error = estimate - truths[quantity] if np.isfinite(estimate) else np.nan
        rows.append({"design": name, "quantity": quantity, "truth": truths[quantity], "bias": error, **found})
    return rows


def npmle(replicates: int, jobs: int) -> pd.DataFrame:
    """With half the replicates, and 40 resamples in each."""
    rng = np.random.default_rng(4)
    tasks = []
    for name, (draw, _, _) in CURVES.items():
        times = draw(rng.normal(size=1_000_000), rng)
        truths = {"median": float(np.median(times)), "restricted mean": float(np.minimum(times, HORIZON).mean())}
        tasks += [joblib.delayed(one_npmle)(name, replicate, truths) for replicate in range(replicates // 2)]
    return averaged(tasks, ["design", "quantity"], jobs)
