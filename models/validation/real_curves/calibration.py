"""Simulation-based calibration of `sample()` under the default prior.

Run `python -m models.validation.real_curves.calibration`.

The defaults follow the data, so every replicate takes its knots, crude rate and lag from one data set, as a loaded fit
does. Data that the model refuses, such as those without events, are drawn again. That leaves the ranks uniform.
"""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import bayes_ic as bic
from bayes_ic._results.description import build
from models.common import Run
from models.validation.real_curves.designs import STUDIES, bracketed
from models.validation.real_curves.reproduce import FORMULA

RANKED_DRAWS = 49
THINNING = 6


def main() -> None:
    run = Run(__file__, 200)
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    first = STUDIES["burst, 24 subjects"].draw(rng)
    template = bic.ProportionalHazards(FORMULA, first)
    choices = template._refined.cohort.choices
    prior = template.prior_predictive(10 * run.options.replicates, seed=0)
    truths = np.hstack([prior.prior["coef"][0], prior.prior["baseline"][0]])
    ranks = []
    divergences = []
    for number, times in enumerate(prior.prior_predictive["event_time"].to_numpy()[0]):
        left, right = bracketed(rng, times, 2, 0.5, np.full(len(times), 30.0))
        try:
            model = template._of(
                build(template._description.specification, first.assign(left=left, right=right), choices)
            )
        except bic.DataError:
            continue
        post = model.sample(THINNING * RANKED_DRAWS, tune=200, chains=1, seed=number, progressbar=False)
        ranks.append((post._solution.thetas[::THINNING] < truths[number]).sum(axis=0))
        divergences.append(post._solution.estimate.divergences)
        if len(ranks) == run.options.replicates:
            break
    counts = [np.bincount(column // 10, minlength=5) for column in np.transpose(ranks)]
    table = {
        "parameter": ["arm", *prior.prior["baseline_parameter"].to_numpy()],
        "fits": len(ranks),
        "fits_with_divergences": np.count_nonzero(divergences),
        "ranks_by_fifth": [" ".join(map(str, row)) for row in counts],
        "p_value": [stats.chisquare(row)[1] for row in counts],
    }
    run.write(pd.DataFrame(table), "results_calibration.csv")


if __name__ == "__main__":
    main()
