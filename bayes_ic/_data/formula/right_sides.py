"""The right sides of a model's formulas: their random terms, and the columns and objects that they use."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from ..._helpers.common import DataError
from .allowlist import check_terms
from .groups import RandomTerm, split_random
from .parsing import quote_dotted, resolve


@dataclass(frozen=True)
class RightSides:
    """All the right sides of one model.

    `main` is the formula's right side without its `random` terms. `texts` has every distinct right side: the main one,
    those of other parts such as cure, and the random slopes. Together they use the columns `covariates`, and the
    objects `borrowed` from the caller's namespace.
    """

    main: str
    random: list[RandomTerm]
    texts: list[str]
    covariates: list[str]
    borrowed: dict[str, object]


def read_right_sides(
    right: str, others: Sequence[str], columns: pd.Index, *, model: str, random_effects: bool, restored: bool
) -> RightSides:
    """Parse the right sides. Those `restored` from a file may hold only terms that are safe to evaluate."""
    main, random = split_random(right)
    if random and not random_effects:
        raise DataError(
            f"{model} cannot take a random term. The formulas of ProportionalHazards, ProportionalOdds, "
            "AcceleratedFailureTime, IllnessDeath and CompetingRisks can. Or allow for the groups by cluster=."
        )
    for other in others:
        if split_random(other)[1]:
            move = "Move it to the model's formula, where it acts on the time to the event, or allow"
            raise DataError(
                f"{model} cannot take a random term in {other!r}, the right side of a keyword. "
                f"{move if random_effects else 'Allow'} for the groups by cluster=."
            )
    distinct = dict.fromkeys([main, *others, *(term.slopes for term in random)])
    texts = [quote_dotted(text, columns) for text in distinct]
    if restored:
        check_terms(texts, columns, "This file is refused")
    covariates: list[str] = []
    borrowed: dict[str, object] = {}
    for text in texts:
        used_columns, used_objects = resolve(text, columns)
        covariates += [name for name in used_columns if name not in covariates]
        borrowed |= used_objects
    return RightSides(main, random, texts, covariates, borrowed)
