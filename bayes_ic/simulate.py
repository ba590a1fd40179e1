"""Data from a known truth. Every generator takes a `seed`, which may be a NumPy generator, as `study` passes."""

from ._simulation.general import clustered, informative_visits, interval_censored, time_varying, visit_schedule
from ._simulation.papers import dissertation_visits, illness_death, informative_censoring, pairwise, pseudo_observations
from ._simulation.processes import competing_risks, misclassified_states, multi_state, outbreak, with_cure
from ._simulation.screening import imperfect_tests, with_prevalence
from ._simulation.trials import informative_dropout

__all__ = [
    "imperfect_tests",
    "with_prevalence",
    "competing_risks",
    "misclassified_states",
    "multi_state",
    "outbreak",
    "with_cure",
    "clustered",
    "dissertation_visits",
    "illness_death",
    "informative_censoring",
    "informative_dropout",
    "informative_visits",
    "interval_censored",
    "pairwise",
    "pseudo_observations",
    "time_varying",
    "visit_schedule",
]
