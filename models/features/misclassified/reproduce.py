"""Coverage under misclassification, and the cost of ignoring it.

Run `python -m models.features.misclassified.reproduce`.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

import bayes_ic as bic
from models.common import LIMITS, Run, converged, summarised

ERRORS = {"1->2": 0.05, "2->1": 0.15}
PROGRESSIVE = {"1->2": 0.25, "1->3": 0.04, "2->3": 0.15}
WITH_RECOVERY = PROGRESSIVE | {"2->1": 0.1}
CELLS: dict[str, dict[str, Any]] = {
    "recovery, 300 subjects": {"n": 300, "rates": WITH_RECOVERY},
    "tied visits, first states estimated, 300 subjects": {
        "n": 300,
        "rates": PROGRESSIVE,
        "jitter": 0,
        "first_shares": {1: 0.7, 2: 0.3},
    },
    "24 subjects": {"n": 24, "rates": PROGRESSIVE},
}


def generate(cell: dict[str, Any], rng: Any) -> pd.DataFrame:
    return bic.simulate.misclassified_states(**cell, coef={"1->2": -0.5}, errors=ERRORS, seed=rng)


def estimate(cell: dict[str, Any], errors: list[str], data: pd.DataFrame) -> pd.DataFrame:
    moves = dict.fromkeys(cell["rates"], "1") | {"1->2": "treated"}
    options = {"misclassified": errors, "first_state": "estimated" if "first_shares" in cell else "known"}
    fit = converged(bic.MultiState("states(id, time, state) ~ 1", data, transitions=moves, exact=[3], **options).fit())
    parameters = fit.parameters()
    tables = [
        fit.summary().set_axis(["treated"]),
        parameters.set_axis([" ".join(key) for key in parameters.index]),
        fit.occupation({"treated": [0]}, [3], from_state=1).set_axis([f"P(1, {k}) at 3" for k in (1, 2, 3)]),
    ]
    return pd.concat(tables)[LIMITS]


def true_values(rates: dict[str, float]) -> dict[str, float]:
    generator = np.zeros((3, 3))
    for move, rate in rates.items():
        generator[int(move[0]) - 1, int(move[-1]) - 1] = rate
    ill = linalg.expm(3 * (generator - np.diag(generator.sum(axis=1))))[0, 1]
    errors = {f"misclassified {error}": probability for error, probability in ERRORS.items()}
    return {"treated": -0.5, "1->2 rate": rates["1->2"], "P(1, 2) at 3": ill, **errors}


def main() -> None:
    run = Run(__file__, 200)
    tables = []
    for number, (name, cell) in enumerate(CELLS.items()):
        estimators = {"modelled": partial(estimate, cell, list(ERRORS))}
        if "2->1" in cell["rates"]:  # without recovery, the readings cannot be taken as true
            estimators["ignored"] = partial(estimate, cell, [])
        study = run.study(number, partial(generate, cell), estimators, true_values(cell["rates"]))
        tables.append(summarised(study, name))
        run.write(pd.concat(tables))


if __name__ == "__main__":
    main()
