"""The keywords of the regressions, and the few pairs of options that cannot go together."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..._baselines import specs
from ..._baselines.specs import Baseline, Steps
from ..._data.cohort import Cohort
from ..._data.responses.intervals import Intervals
from ..._data.responses.screening import Screening
from ..._hazards.time_effects import Shapes
from ..._helpers.common import DataError
from ..._results.description import Specification
from .accuracy import Assay, check_probability
from .components import Censoring, Scheme


@dataclass(frozen=True, kw_only=True, eq=False)
class Options(Specification):
    """A regression's keywords. `link` says how covariates act, and `baselines` which kinds it takes."""

    link: ClassVar[str]
    baselines: ClassVar[tuple[type[Baseline], ...]]
    baseline: Baseline
    covariates_from: str | None = None
    cutoff: str | None = None
    cure: str | None = None
    recruited: str | None = None
    frailty: str = "lognormal"
    time_effects: Shapes | None = None
    assay: Assay | None = None
    prevalent: str | float | None = None

    @property
    def fraction_terms(self) -> dict[str, str]:
        """The right side of the formula for each estimated fraction, such as {"cure": "treated + age"}."""
        return {name: value for name in ("cure", "prevalent") if isinstance(value := getattr(self, name), str)}

    @property
    def has_prevalent_cases(self) -> bool:
        """Whether the data may hold subjects who had the event before entry. `prevalent=0` says that they hold none."""
        return self.prevalent not in (None, 0)

    def check(self) -> None:
        specs.check_baseline(self.baseline, self.baselines, self.name)
        if not isinstance(self.cure, str | None):
            raise DataError(f"cure takes a right side, such as '1' or 'treated + age', not {self.cure!r}.")
        if isinstance(self.prevalent, str | None):
            return
        if check_probability("prevalent", self.prevalent, "or a right side such as '1' or 'age'") == 1:
            raise DataError("prevalent=1 would leave nobody at risk. To estimate one share, write '1' in quotes.")

    def scheme(self, intervals: Intervals) -> Scheme:
        """Return how the event was observed. Any cutoff and uncertain origin wrap this scheme."""
        return Censoring(intervals)

    def accepts(self) -> dict[str, Any]:
        return {
            "changing_covariates": self.link in ("ph", "additive"),
            "random_effects": self.link != "additive",
            "windows": self.link != "additive",
            "other_terms": list(self.fraction_terms.values()),
            # Even prevalent=0 reads the results at entry, in order to refuse a case that was found then.
            "screening": Screening(self.assay is not None, self.prevalent is not None),
        }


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
    if options.has_prevalent_cases and options.recruited == "groups":
        raise DataError(
            "recruited='groups' says that groups with an event before entry were excluded, but prevalent= says that "
            "such subjects are in the data. Leave out one of the two."
        )
    if windows is not None and isinstance(options.baseline, Steps):
        raise DataError(
            "A window for the origin, or cutoff=, needs a smooth baseline, such as Gamma() or Spline(), since the "
            "data do not say where steps could lie. For a known origin, npmle(cutoff=...) assumes no shape."
        )
