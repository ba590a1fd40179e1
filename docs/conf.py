"""The site that `make docs` builds. Its source is the checkout, so a link that works there works here."""

from __future__ import annotations

import shutil
from pathlib import Path

from sphinx.application import Sphinx

import bayes_ic

project = "bayes_ic"
release = bayes_ic.__version__
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autosummary"]

root_doc = "README"
include_patterns = ["*.md", "docs/**", "models/**README.md", "notebooks/*", "bayes_ic/datasets/README.md"]
exclude_patterns = ["docs/_templates", "**/.*"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # `make notebooks` runs them

templates_path = [str(Path(__file__).with_name("_templates"))]
autosummary_generate = ["docs/reference.md"]
autodoc_typehints = "none"  # the docstrings give the types
autodoc_member_order = "groupwise"
numpydoc_show_class_members = False
smartquotes = False  # quoted words are often code
default_role = "literal"
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["outputs.css"]
html_title = f"bayes_ic {release}"
html_show_copyright = html_show_sphinx = html_copy_source = False


def docs(pages: str) -> list[str]:
    return [f"docs/{page}" for page in pages.split()]


# For each page that has pages beneath it, the sidebar's captions and their entries.
CONTENTS = {
    "README": {
        "Recipes": docs("recipes/progression recipes/screening recipes/serosurvey recipes/multicentre recipes/dropout"),
        "An analysis": docs(
            "data missing-covariates models censoring priors checks effects predictions sensitivity validation "
            "reporting saved-fits"
        ),
        "Going further": ["models/README", "notebooks/README", *docs("pymc studies")],
        "Look up": [
            *docs("from-other-packages api reference glossary performance architecture"),
            "CONTRIBUTING",
            "bayes_ic/datasets/README",
        ],
    },
    "models/README": {"": ["papers/*/README", "features/*/README", "validation/*/README"]},
    "notebooks/README": {"": ["?_*", "??_*"]},
}


def add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    """The sidebar is added here, so that the pages stay plain Markdown."""
    for caption, entries in CONTENTS.get(page, {}).items():
        options = [":hidden:", ":glob:", *([f":caption: {caption}"] if caption else [])]
        source[0] += "\n".join(["", "```{toctree}", *options, *entries, "```"])


def add_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir) / "README.html", Path(app.outdir) / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_front_page)
