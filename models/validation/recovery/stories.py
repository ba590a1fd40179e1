"""Every story, by name."""

from . import (
    clocks,
    copulas,
    delays,
    dropouts,
    grids,
    groups,
    incidences,
    misclassified,
    one_event,
    others,
    pairs,
    patients,
    scores,
    screening,
    states,
    symptoms,
)

FAMILIES = (
    one_event,
    groups,
    delays,
    states,
    misclassified,
    others,
    copulas,
    symptoms,
    dropouts,
    incidences,
    pairs,
    grids,
    patients,
    clocks,
    scores,
    screening,
)
STORIES = {story.name: story for family in FAMILIES for story in family.STORIES}
