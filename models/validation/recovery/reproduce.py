"""The recovery study: python -m models.validation.recovery.reproduce [story ...]

A story's name may have wildcards. The rows of stories that are not run are kept in the results.
"""

from __future__ import annotations

import argparse
import fnmatch
import time
from pathlib import Path

import pandas as pd

from . import engine
from .stories import STORIES

POPULATION = 400_000
FILES = {"large": "results_large.csv", "coverage": "results.csv", "warnings": "results_warnings.csv"}


def run(story: engine.Story, replicates: int) -> dict[str, pd.DataFrame]:
    population = engine.Population(story, POPULATION)
    count = max(round(replicates * story.effort), 2)
    coverage, warnings = engine.ordinary_samples(population, count, least=max(count // 4, min(count, 20)))
    return {"large": engine.large_sample(population), "coverage": coverage, "warnings": warnings}


def write(path: Path, name: str, table: pd.DataFrame) -> None:
    """Replace one story's rows."""
    table = table[["story", *table.columns.drop("story")]]
    if path.exists():
        kept = pd.read_csv(path).query("story != @name and story in @STORIES")
        table = pd.concat([part for part in (kept, table) if len(part)] or [table])
    order = {story: place for place, story in enumerate(STORIES)}
    table = table.sort_values("story", key=lambda names: names.map(order), kind="stable")
    table.to_csv(path, index=False, float_format="%.4g")


def summary(folder: Path) -> str:
    large, coverage, warnings = (pd.read_csv(folder / name) for name in FILES.values())
    coverage["kind"] = coverage["call"].str.replace(r"\(.*", "", regex=True)
    sums = coverage.assign(covered=coverage["coverage"] * coverage["replicates"]).groupby("kind", sort=False)
    totals = sums[["replicates", "untested", "covered", "silent", "missed"]].sum()
    table = pd.DataFrame(
        {
            "numbers": sums.size(),
            "intervals": totals["replicates"],
            "not tested": totals["untested"],
            "coverage": totals["covered"] / totals["replicates"],
            "covered or warned": 1 - totals["silent"] / totals["replicates"],
            "missed": totals["missed"],
        }
    )
    tested = large["tested"].sum()
    heading = (
        f"{large['story'].nunique()} stories. In large samples, {large['missed'].sum()} of {tested} numbers miss, "
        f"and {len(large) - tested} more are not tested. "
        f"At ordinary sizes, {coverage['missed'].sum()} do, and {warnings['missed'].sum()} warnings are too frequent."
    )
    return f"{heading}\n{table.round(3).to_string()}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stories", nargs="*", default=["*"])
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent)
    options = parser.parse_args()
    if unknown := [pattern for pattern in options.stories if not fnmatch.filter(STORIES, pattern)]:
        parser.error(f"No story matches {unknown}. The stories are {', '.join(STORIES)}.")
    options.out.mkdir(parents=True, exist_ok=True)
    failed = []
    for name in (name for name in STORIES if any(fnmatch.fnmatch(name, pattern) for pattern in options.stories)):
        began = time.process_time()
        try:
            tables = run(STORIES[name], options.replicates)
        except Exception as error:  # the other stories still run, and the exit status tells
            failed.append(name)
            print(f"{name}: {error!r}", flush=True)
            continue
        print(f"{name}: {time.process_time() - began:.0f} s", flush=True)
        for kind, table in tables.items():
            write(options.out / FILES[kind], name, table)
            if table["missed"].any():
                print(table[table["missed"]].drop(columns=["story", "missed"]).round(3).to_string(index=False))
    if (options.out / FILES["large"]).exists():
        print(summary(options.out))
    if failed:
        raise SystemExit(f"These stories could not be run: {', '.join(failed)}")


if __name__ == "__main__":
    main()
