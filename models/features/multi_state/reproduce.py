"""Coverage of the Markov model. Run `python -m models.features.multi_state.reproduce`."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

import bayes_ic as bic
from models.common import LIMITS, Run, converged, summarised

MOVES = {"1->2": "treated", "2->1": "treated", "1->3": "1", "2->3": "treated"}
GENERATOR = np.array([[-0.35, 0.3, 0.05], [0.2, -0.45, 0.25], [0, 0, 0]])
CELLS = {"300 subjects": {"n": 300}, "300 subjects, tied visits": {"n": 300, "jitter": 0}, "100 subjects": {"n": 100}}


def generate(options: dict[str, Any], rng: Any) -> pd.DataFrame:
    return bic.simulate.multi_state(**options, seed=rng)


def estimate(data: pd.DataFrame) -> pd.DataFrame:
    fit = converged(bic.MultiState("states(id, time, state) ~ 1", data, transitions=MOVES, exact=[3]).fit())
    chances = fit.occupation({"treated": [0]}, [3]).set_axis([f"P(1, {k}) at 3" for k in (1, 2, 3)])
    return pd.concat([fit.summary().droplevel(1), chances])[LIMITS]


def main() -> None:
    run, tables = Run(__file__, 600), []
    truth = {"1->2": -0.5, "2->1": 0, "2->3": 0}
    truth |= {f"P(1, {k}) at 3": chance for k, chance in enumerate(linalg.expm(3 * GENERATOR)[0], 1)}
    for cell, (name, options) in enumerate(CELLS.items()):
        tables.append(summarised(run.study(cell, partial(generate, options), {"MultiState": estimate}, truth), name))
        run.write(pd.concat(tables))


if __name__ == "__main__":
    main()
