"""Links for pseudo-observations: g(S(t | x)) = A(t) + sign * x'b."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..._helpers.common import DataError, check_choice
from ..._helpers.maths import bisect
from ..._helpers.types import Array

Function = Callable[[Array], Array]
LinkLike = str | Function | tuple[Function, Function]


@dataclass(frozen=True)
class Link:
    """A link g with its inverse, the name of its ratio if it has one, and the meaning of its coefficients.

    The sign makes a positive coefficient an earlier event, except that a time ratio and the effects on a
    restricted mean keep their meaning. A `linear` link is applied to the pseudo-values, which is the same model.
    """

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    sign: int
    ratio: str | None
    meaning: str
    linear: bool = False


def _log_minus_log(survival: Array) -> Array:
    return np.log(-np.log(survival))


def _exp_minus_exp(values: Array) -> Array:
    return np.exp(-np.exp(values))


LINKS = {
    "ph": Link(_log_minus_log, _exp_minus_exp, 1, "hazard_ratio", "log hazard ratios"),
    "po": Link(special.logit, special.expit, -1, "odds_ratio", "log odds ratios of failure"),
    "aft": Link(
        lambda s: np.log(np.log1p(-np.log(s))),
        lambda g: np.exp(-np.expm1(np.exp(g))),
        -1,
        "time_ratio",
        "log time ratios under Gompertz errors: a positive one means a later event",
    ),
    "identity": Link(np.positive, np.positive, -1, None, "differences in the risk of the event"),
}


def _numerical_inverse(forward: Callable[[Array], Array], direction: int, values: Array) -> Array:
    """Return the survival at which a link has these values. `direction` is 1 if the link rises, and -1 if it falls."""

    def reached(survival: Array) -> Array:
        return (survival >= 1) | (direction * (forward(np.minimum(survival, 1 - 1e-16)) - values) >= 0)

    return bisect(reached, np.zeros_like(values), np.ones_like(values))


def read_link(link: LinkLike | Link) -> Link:
    """Return a link by name, or from a monotone function of survival, alone or paired with its inverse."""
    if isinstance(link, Link):
        return link
    if isinstance(link, str):
        check_choice("link", link, LINKS)
        return LINKS[link]
    forward, inverse = link if isinstance(link, tuple) and len(link) == 2 else (link, None)
    grid = np.linspace(0.02, 0.98, 25)
    if not callable(forward) or not callable(inverse or forward):
        raise DataError(f"link must be a name, a function of survival, or that function and its inverse, not {link!r}.")
    changes = np.sign(np.diff(forward(grid)))
    if abs(changes.sum()) != len(changes) or (inverse and not np.allclose(inverse(forward(grid)), grid)):
        raise DataError("The link must be strictly monotone between 0 and 1, and its inverse must undo it.")
    direction = int(changes[0])
    inverse = inverse or functools.partial(_numerical_inverse, forward, direction)
    return Link(
        forward, inverse, -direction, None, "on the scale of the link, with a positive one for an earlier event"
    )


@dataclass(frozen=True)
class _Amount:
    """The link of an amount, or of its logarithm. It is a share of the `whole`, or what is `lost` of the whole."""

    whole: float
    lost: bool
    logged: bool

    def forward(self, share: Array) -> Array:
        amount = self.whole * (1 - share if self.lost else share)
        return np.log(amount) if self.logged else amount

    def inverse(self, values: Array) -> Array:
        share = (np.exp(values) if self.logged else values) / self.whole
        return 1 - share if self.lost else share


def incidence_link(link: LinkLike, cause: str) -> Link:
    """Return the link for a cause's cumulative incidence, as a function of one minus that incidence."""
    if not isinstance(link, str):
        return read_link(link)
    check_choice("With cause=, link", link, ("ph", "po", "log", "identity"))
    incidence = f"the cumulative incidence of cause {cause}"
    if link == "ph":
        meaning = (
            f"log subdistribution hazard ratios (Fine and Gray), which describe {incidence}. They are not "
            "cause-specific hazard ratios, which CompetingRisks gives"
        )
        return replace(LINKS[link], ratio="subdistribution_hazard_ratio", meaning=meaning)
    if link == "log":
        risk = _Amount(1.0, lost=True, logged=True)
        return Link(risk.forward, risk.inverse, 1, "risk_ratio", f"log ratios of {incidence}")
    return replace(LINKS[link], meaning=f"{'log odds ratios of' if link == 'po' else 'differences in'} {incidence}")


def mean_link(link: LinkLike, horizon: float, cause: str | None) -> Link:
    """Return the link for the restricted mean or the time lost to a cause, from the share of time that is not lost."""
    check_choice("With horizon=, link", link, ("identity", "log"))
    amount = _Amount(horizon, lost=cause is not None, logged=link == "log")
    if cause is None:
        ratio = "restricted_mean_ratio"
        what = f"restricted mean time up to {horizon:g}: a positive one means a later event"
    else:
        ratio = "time_lost_ratio"
        what = f"mean time lost to cause {cause} up to {horizon:g}: a positive one means more time lost"
    if amount.logged:
        return Link(amount.forward, amount.inverse, 1, ratio, f"log ratios of the {what}")
    return Link(amount.forward, amount.inverse, 1, None, f"differences in the {what}", linear=True)
