"""The likelihood of a model of hazards, given any random effects."""

from __future__ import annotations

from .._inference.problem import Problem
from .curves import Curves
from .distributions import Distribution, HazardDistribution
from .profiles import Profiles


class HazardsProblem(Problem):
    """A method states `terms`, with one row for each subject of the `curves`. `GroupedProblem` can integrate it."""

    def __init__(self, curves: Curves) -> None:
        super().__init__(curves.parameters, curves.cohort.weights, curves.cohort.clusters)
        self.curves = curves

    def first_events(self, profiles: Profiles) -> list[Distribution]:
        """The independent times that a subject must all outlast to be event-free, and so to enter the study."""
        return [HazardDistribution(hazard, profiles) for hazard in self.curves.hazards.values()]
