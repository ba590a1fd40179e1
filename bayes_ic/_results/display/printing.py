"""A printed result: its layout as text and as HTML, and the words for its standard errors and priors."""

from __future__ import annotations

import collections
import html
import textwrap
from dataclasses import dataclass

import pandas as pd

from ..._helpers.formatting import estimates_as_html, estimates_as_text
from ..._inference.parameters.parameters import BASELINE_PRIORS
from ..description import Description
from ..solution import Solution

ERRORS = {
    "information": "standard errors from the observed information",
    "profile": "standard errors from second differences of the profile likelihood",
    "sandwich": "sandwich standard errors",
    "jackknife": "jackknife standard errors",
}


@dataclass(frozen=True)
class Page:
    """The parts of a printed result, from top to bottom. `heading` belongs to the baseline's table."""

    title: str
    above: list[str]
    table: pd.DataFrame | None
    heading: str
    baseline: pd.DataFrame | None
    below: list[str]

    def as_text(self) -> str:
        tables = ["No covariates." if self.table is None else estimates_as_text(self.table)]
        if self.baseline is not None:
            tables += ["", self.heading, estimates_as_text(self.baseline)]
        above, below = (
            [textwrap.fill(line, 110, subsequent_indent="  ") for line in lines] for lines in (self.above, self.below)
        )
        return "\n".join([self.title, *above, "", *tables, "", *below]).rstrip()

    def as_html(self) -> str:
        table = "<p>No covariates.</p>" if self.table is None else estimates_as_html(self.table)
        if self.baseline is not None:
            table += f"<p>{html.escape(self.heading)}</p>{estimates_as_html(self.baseline)}"
        top, bottom = ("<br>".join(map(html.escape, lines)) for lines in (self.above, self.below))
        # The classes keep a notebook's MathJax from reading dollar signs in names.
        body = f"<p><strong>{html.escape(self.title)}</strong><br>{top}</p>{table}<p>{bottom}</p>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def priors_in_words(solution: Solution[Description]) -> str:
    """Return the printed line that lists the priors that were given, and says what the others are."""
    parameters = solution.parameters
    objective = solution.objective
    if solution.estimate.own_priors:
        return f"Priors: {solution.estimate.own_priors}."
    horseshoes = collections.Counter(prior for prior in parameters.general.values() if prior._is_horseshoe)
    given = [f"{number} terms ~ {prior}" for prior, number in horseshoes.items()] + [
        f"{key if isinstance(key, str) else parameters.labels[key]} ~ {prior}"
        for key, prior in parameters.given.items()
        if not prior._is_horseshoe
    ]
    others = "weak defaults (normal on coefficients)" if objective.weak else "flat"
    if parameters.blocks and objective.smoothed:
        others = (
            "weak defaults (normal on coefficients, smoothing on the baseline)"
            if objective.weak
            else "flat on coefficients, defaults on the baseline"
        )
    elif parameters.blocks and (objective.weak or any(key in BASELINE_PRIORS for key in parameters.given)):
        others += ", but flat on the baseline, which has too many steps for a prior"
    return "Priors: " + "; ".join([*given, ("otherwise " if given else "") + others]) + "."
