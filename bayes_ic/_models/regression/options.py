"""The links and options of the regressions, and the few pairs of options that cannot go together."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._baselines import specs
from ..._baselines.specs import Baseline, Steps
from ..._data.cohort import Cohort
from ..._hazards.time_effects import Shapes
from ..._helpers.common import DataError
from ..._results.description import TRY_DEFAULT_KNOTS
from ..base import Priors
from .accuracy import Assay, check_probability


@dataclass(frozen=True)
class Options:
    """A regression's keywords that are about the model and not about the data."""

    baseline: Baseline
    priors: Priors | None = None
    cure: str | None = None
    recruited: str | None = None
    frailty: str = "lognormal"
    time_effects: Shapes | None = None
    assay: Assay | None = None
    prevalent: str | float | None = None

    @property
    def right_sides(self) -> dict[str, str]:
        """The right side of each part beside the event's."""
        return {name: value for name in ("cure", "prevalent") if isinstance(value := getattr(self, name), str)}

    def check(self) -> None:
        """Refuse values of the wrong kind."""
        if not isinstance(self.cure, str | None):
            raise DataError(f"cure takes a right side, such as '1' or 'treated + age', not {self.cure!r}.")
        if isinstance(self.prevalent, str | None):
            return
        if check_probability("prevalent", self.prevalent, "or a right side such as '1' or 'age'") == 1:
            raise DataError("prevalent=1 would leave nobody at risk. To estimate one share, write '1' in quotes.")


@dataclass(frozen=True)
class Link:
    """How covariates act in one `model`: the `baselines` and `options` that it takes, and the words for its results."""

    name: str
    model: str
    baselines: tuple[type[Baseline], ...]
    options: tuple[str, ...]
    ratio: str | None
    meaning: str
    remedy: str = f"{TRY_DEFAULT_KNOTS} Steps() assumes no shape."


_USUAL = ("baseline", "priors", "cure", "recruited", "assay", "prevalent")
_ANY = (*specs.SMOOTH, Steps)
PH = Link("ph", "ProportionalHazards", _ANY, (*_USUAL, "frailty", "time_effects"), "hazard_ratio", "log hazard ratios")
PO = Link("po", "ProportionalOdds", _ANY, _USUAL, "odds_ratio", "log odds ratios of failure")
ADDITIVE = Link(
    "additive",
    "AdditiveHazards",
    specs.LINEAR,
    ("baseline", "priors", "assay", "prevalent"),
    None,
    "hazard differences per unit of time",
    TRY_DEFAULT_KNOTS,
)
AFT = Link(
    "aft",
    "AcceleratedFailureTime",
    (*specs.FAMILIES, specs.Exponential),
    _USUAL,
    "time_ratio",
    "log time ratios: a positive one means a later event",
    "Try another family, or ProportionalHazards, whose default baseline follows the events.",
)


def check_together(cohort: Cohort, options: Options) -> None:
    """Refuse the pairs that have no meaning, each with its reason."""
    windows = cohort.windows
    truncated = windows is not None and bool(np.isfinite(windows.cutoff).any())
    if truncated and options.cure is not None:
        raise DataError("Under cutoff= only events are seen, which say nothing of cure. Leave out one of the two.")
    if truncated and cohort.groups:
        raise DataError(
            "A cutoff selects among groups: an unknown number of groups with late events are missing from the data. "
            "So a random term cannot be estimated. Use cluster= instead."
        )
    if options.prevalent is not None and options.recruited == "groups":
        raise DataError(
            "recruited='groups' says that groups with an event before entry were excluded, but prevalent= says that "
            "such subjects are in the data. Leave out one of the two."
        )
    if windows is not None and isinstance(options.baseline, Steps):
        raise DataError(
            "A window for the origin, or cutoff=, needs a smooth baseline, such as Gamma() or Spline(), since the "
            "data do not say where steps could lie. For a known origin, npmle(cutoff=...) assumes no shape."
        )
