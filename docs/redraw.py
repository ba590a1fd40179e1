"""Draw the figures of the README and the recipes again, by running the pages' own examples.

Run it as `python docs/redraw.py`. It also prints the recipes' tables. The PyMC graph needs Graphviz.
"""

from __future__ import annotations

import contextlib
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

DOCS = Path(__file__).resolve().parent


def run_examples(page: Path) -> dict[str, object]:
    names: dict[str, object] = {}
    for example in re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE):
        exec(example, names)
    return names


def save_side_by_side(path: Path) -> None:
    """Save all open figures as one image."""
    images = []
    for figure in map(plt.figure, plt.get_fignums()):
        figure.set(size_inches=(4, 3.4), dpi=130, layout_engine="constrained")
        figure.canvas.draw()
        images.append(np.asarray(figure.canvas.buffer_rgba()))
    plt.imsave(path, np.hstack(images))


if __name__ == "__main__":
    plt.switch_backend("agg")
    plt.rcParams["savefig.dpi"] = 110
    run_examples(DOCS.parent / "README.md")
    save_side_by_side(DOCS / "cosmesis.png")
    with contextlib.chdir(DOCS / "recipes"):
        for recipe in sorted(Path().glob("*.md")):
            run_examples(recipe)
    drawing = pm.model_to_graphviz(run_examples(DOCS / "pymc.md")["graph"], graph_attr={"dpi": "80"})
    (DOCS / "pymc_graph.png").write_bytes(drawing.pipe("png"))
