"""Coverage under a test that errs and with prevalent cases.

Run `python -m models.features.imperfect_tests.reproduce`.
"""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from models.common import Run
from models.validation.recovery import engine, screening
from models.validation.recovery.reproduce import POPULATION

COLUMNS = ["story", "call", "quantity", "truth", "median", "replicates", "coverage", "warned"]
CORNERS = engine.Ask("survival", screening.SUBJECT, times=[0.5, 0.7, 0.9, 1.1, 1.6])
"""The hazard jumps at 0.8, so two of these times are just beside the corner of the curve."""


def main() -> None:
    run = Run(__file__, 200)
    replicates = run.options.replicates
    tables = []
    for story in screening.MAIN:
        if story is screening.lag:
            story = replace(story, asks=[CORNERS, *story.asks[1:]])
        coverage, _ = engine.ordinary_samples(engine.Population(story, POPULATION), replicates, least=replicates)
        tables.append(coverage[COLUMNS])
        run.write(pd.concat(tables))


if __name__ == "__main__":
    main()
