"""Calibration of LOO and of the sampler. Run `python -m models.validation.workflow.reproduce`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import bayes_ic as bic
from models.common import Run

RANKED_DRAWS = 99
PRIORS = {
    "z": bic.Prior("Normal", sigma=0.5),
    "baseline_level": bic.Prior("Normal", mu=-0.3, sigma=0.3),
    "baseline_changes": bic.Prior("StudentT", nu=6, sigma=0.4),
}


def as_frame(values: Any) -> pd.DataFrame:
    """Plain numbers in the form that `study` keeps."""
    return pd.DataFrame({"estimate": pd.Series(values), "se": 1.0})


def loo_against_refits() -> pd.DataFrame:
    """A weight of 1e-9 leaves a subject out of the fit, and keeps the basis and her log-likelihood."""
    data = bic.datasets.breast_cosmesis()

    def sample(weights: Any, draws: int, seed: int) -> Any:
        model = bic.ProportionalHazards(
            "interval(left, right) ~ treatment", data.assign(w=weights), baseline=bic.Spline([15, 30]), weights="w"
        )
        return model.sample(draws, chains=2, seed=seed, progressbar=False)

    exact = []
    for k in data.index:
        values = sample(np.where(data.index == k, 1e-9, 1), 1000, k).idata.log_likelihood["event_time"][..., k]
        exact.append(special.logsumexp(values.to_numpy() / 1e-9, b=1 / values.size))
    whole = sample(1, 2000, len(data))
    row = bic.compare({"whole": whole, "again": whole}).loc[["whole"], ["elpd_loo", "se", "high_pareto_k"]]
    return row.assign(exact=sum(exact), difference=row["elpd_loo"] - sum(exact))


def bounds(times: Any, visits: Any) -> dict[str, Any]:
    times = np.asarray(times)[:, None]
    left, right = np.where(visits < times, visits, 0), np.where(visits >= times, visits, np.inf)
    return {"left": left.max(axis=1), "right": right.min(axis=1)}


def observe(name: str, latent: Any, rng: Any) -> pd.DataFrame:
    """The latent times as a study would see them. Every design ends at one time, which fixes the basis."""
    size = len(next(iter(latent.values())))
    visits = np.column_stack([rng.uniform(0, 2, (size, 4)), np.full(size, 2.0)])
    if name == "spline":
        seen = bounds(latent["event_time"], visits)
    elif name == "copula":
        left = np.floor(latent["event_time"] / latent["gap"]) * latent["gap"]
        seen = {"left": left, "right": left + latent["gap"]}
    else:
        time = np.minimum(latent["death_time"], 2)
        seen = bounds(latent["illness_time"], np.where(visits <= time[:, None], visits, np.nan))
        seen |= {"time": time, "dead": time < 2}
    return pd.DataFrame(seen | {"z": np.arange(size) % 2})


def build(name: str, data: pd.DataFrame) -> Any:
    """Knots and priors are given, since the defaults follow the data."""
    formula, pieces = "interval(left, right) ~ z", bic.Piecewise([0.7])
    if name == "spline":
        return bic.ProportionalHazards(formula, data, baseline=bic.Spline([0.6, 1.2]), priors=PRIORS)
    if name == "illness_death":
        return bic.IllnessDeath("illness_death(left, right, time, dead) ~ z", data, baseline=pieces, priors=PRIORS)
    options = {"copula": bic.Gumbel(0.4), "follow_up": 1e6, "baseline": pieces, "gap_baseline": pieces}
    return bic.InformativeCensoring(formula, data, priors=PRIORS, **options)


def parameters(draws: Any) -> pd.DataFrame:
    labels = [*draws["term"].to_numpy(), *draws["baseline_parameter"].to_numpy()]
    values = np.concatenate([draws["coef"], draws["baseline"]], axis=-1)
    return pd.DataFrame(values.reshape(-1, len(labels)), columns=labels)


def calibration(run: Run, number: int, name: str) -> list[dict[str, Any]]:
    """Simulation-based calibration (Talts et al., 2018): the truth's rank among draws must be uniform."""
    rng = np.random.default_rng(0)
    names = "event_time", "gap", "illness_time", "death_time"
    template = build(name, observe(name, {key: rng.exponential(1.5, 100) for key in names}, rng))

    def generate(rng: Any) -> pd.DataFrame:
        prior = template.prior_predictive(1, seed=rng)
        data = observe(name, {key: v.to_numpy().ravel() for key, v in prior.prior_predictive.items()}, rng)
        data.attrs = {"truth": parameters(prior.prior).iloc[0].to_dict(), "seed": rng.integers(2**31)}
        return data

    def ranks(data: pd.DataFrame) -> pd.DataFrame:
        post = build(name, data).sample(5 * RANKED_DRAWS, chains=1, seed=data.attrs["seed"], progressbar=False)
        found = (parameters(post.idata.posterior)[::5] < pd.Series(data.attrs["truth"])).sum()
        return as_frame({**found, "divergences": post.diagnose().table.loc["divergences", "value"]})

    result = run.study(number, generate, {"rank": ranks}, {"divergences": 0})
    found = result.estimates.pivot(index="replicate", columns="term", values="estimate").astype(int)
    common = {"model": name, "fits": len(found), "failed": len(result.failures)}
    common["fits_with_divergences"] = (found.pop("divergences") > 0).sum()
    counts = {term: np.bincount(values // 10, minlength=10) for term, values in found.items()}
    return [
        common | {"parameter": term, "ranks_by_tenth": " ".join(map(str, own)), "p_value": stats.chisquare(own)[1]}
        for term, own in counts.items()
    ]


def main() -> None:
    run = Run(__file__, 200)
    rows = [row for k, name in enumerate(("spline", "illness_death", "copula"), 1) for row in calibration(run, k, name)]
    run.write(pd.DataFrame(rows), "results_calibration.csv")
    run.write(loo_against_refits(), "results_loo.csv")


if __name__ == "__main__":
    main()
