"""Any continuous PyMC distribution as that of an event time that is seen only between two bounds."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution, SymbolicRandomVariable, _support_point, support_point
from pymc.distributions.shape_utils import (
    _change_dist_size,
    change_dist_size,
    implicit_size_from_params,
    rv_size_is_none,
)
from pymc.logprob.abstract import _logprob
from pymc.util import check_dist_not_registered
from pytensor.gradient import disconnected_grad
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.utils import normalize_size_param

from .._helpers.common import DataError, listing
from .._helpers.types import Array, ArrayLike, Tensor
from .priors.laws import support

_STEPS = np.arange(-24, 29) / 7
_NODES = np.exp(np.pi / 2 * np.sinh(_STEPS))
_LOG_WEIGHTS = np.log(np.pi / 14 * np.cosh(_STEPS))
"""A double exponential rule for (0, infinity): its nodes, and its log weights in their logarithm."""
_CANCELS = 1e-6
"""Below this share of F(right), a difference of distribution functions has lost too many digits."""


def _integral(law: Tensor, near: Tensor, far: Tensor) -> Tensor:
    """The log probability between two points, by quadrature of a density that falls away from `near`.

    The rule is Takahasi and Mori's exp-sinh one, in a `distance` d on (0, infinity) whose unit is the length over which
    the density decays. For a finite width w, a node lies d / (1 + d / w) from `near`, so `shrink` squared is the
    Jacobian. The nodes are constants, and the gradient is in the parameters of `law` alone.
    """
    near = disconnected_grad(near)
    far = disconnected_grad(far)
    finite = ~pt.isinf(far)
    sign = pt.sign(far - near)
    width = pt.switch(finite, pt.abs(far - near), 1.0)
    size = pt.abs(near) + pt.abs(support_point(law)) + 1e-3
    # A finite difference just inside the interval gives the slope of the log density.
    nudge = sign * 1e-3 * pt.minimum(size, pt.switch(finite, width, size))
    log_slope = pt.abs((pm.logp(law, near + 2 * nudge) - pm.logp(law, near + nudge)) / nudge)
    decay_length = disconnected_grad(
        1 / (pt.switch(pt.isnan(log_slope) | pt.isinf(log_slope), 0, log_slope) + 1 / size + finite / width)
    )
    along_nodes = (slice(None), *[None] * near.ndim)
    distance = decay_length * _NODES[along_nodes]
    shrink = 1 / (1 + finite * distance / width)
    # Both branches are the same point, measured from the nearer end to keep its digits.
    points = pt.switch(
        finite & (distance > width), pt.switch(finite, far, 0) - sign * width * shrink, near + sign * distance * shrink
    )
    usable = pt.neq(points, far) & (distance < 1e15 * size)
    densities = pm.logp(law, pt.switch(usable, points, near + nudge))
    terms = pt.switch(usable, densities + pt.log(distance) + 2 * pt.log(shrink) + _LOG_WEIGHTS[along_nodes], -np.inf)
    top = disconnected_grad(terms.max(axis=0))
    return top + pt.log(pt.exp(terms - top).sum(axis=0))


def _log_probability(law: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """The log of P(left < T <= right), from the distribution function, or by quadrature where that loses digits.

    Each method is given harmless arguments where the other is used, so that the gradient stays finite.
    """
    low, high = (pt.broadcast_to(end, left.shape) for end in support(law))
    middle = disconnected_grad(pt.broadcast_to(support_point(law), left.shape))
    left = pt.maximum(left, low)
    right = pt.minimum(right, high)
    empty = left >= right
    left = pt.switch(empty, middle, left)
    right = pt.switch(empty, high, right)
    pivot = pt.clip(middle, left, right)

    def log_cdf(times: Tensor, used: Tensor) -> Tensor:
        inside = used & (times > low) & (times < high)
        return pt.switch(
            inside, pm.logcdf(law, pt.switch(inside, times, middle)), pt.switch(times >= high, 0.0, -np.inf)
        )

    try:
        log_cdf_left = log_cdf(left, np.array(True))
        log_cdf_right = log_cdf(right, np.array(True))
    except NotImplementedError:  # without a distribution function, both sides of the middle are integrated
        sides = [
            pt.switch(
                pt.neq(end, pivot),
                _integral(law, pt.switch(pt.neq(end, pivot), pivot, middle), pt.switch(pt.neq(end, pivot), end, high)),
                -np.inf,
            )
            for end in (left, right)
        ]
        return pt.switch(empty, -np.inf, pt.logaddexp(*sides))
    # F(right) - F(left) is used unless F(right) is below exp(-15), far in the left tail, or the two nearly cancel.
    subtractable = (log_cdf_right > -15) & (log_cdf_right - log_cdf_left > _CANCELS)
    log_cdf_left = log_cdf(left, subtractable)
    log_cdf_right = pt.switch(subtractable, log_cdf(right, subtractable), 0.0)
    difference = log_cdf_right + pt.log(-pt.expm1(pt.switch(subtractable, log_cdf_left - log_cdf_right, -1.0)))
    falling = right > middle
    near = pt.switch(falling, left, right)
    far = pt.switch(falling, right, left)
    integrated = _integral(law, pt.switch(subtractable, middle, near), pt.switch(subtractable, high, far))
    return pt.switch(empty, -np.inf, pt.switch(subtractable, difference, integrated))


class _Bounds(SymbolicRandomVariable):
    """The random pair of bounds around an event time.

    Its inputs are the distribution, the same given survival to entry, the entry times and the visit times.
    """

    extended_signature = "(),(),(),(v)->(2)"
    _print_name = ("IntervalCensored", "\\operatorname{IntervalCensored}")

    @classmethod
    def rv_op(cls, law: Any, entry: Tensor, visits: Any, *, size: Any = None) -> Tensor:
        """Return the visits on either side of a drawn event time, or without visits that time twice."""
        size = normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(law, entry, visits, ndims_params=[0, 0, 1])
        law = change_dist_size(law, size)
        drawn = (
            pm.Truncated.dist(law, lower=entry, size=size, max_n_steps=100_000)
            if _has_late_entry(entry)
            else change_dist_size(law, size)
        )
        # Placeholders for the inner graph of the variable, in the order of its inputs.
        inputs = [pt.as_tensor(variable).type() for variable in (law, drawn, entry, visits)]
        time = inputs[1][..., None]
        entry_time = inputs[2]
        schedule = inputs[3]
        if visits.type.shape[-1] == 0:
            left = right = inputs[1]
        else:
            left = pt.maximum(
                pt.switch(schedule < time, schedule, pt.switch(time > 0, 0, -np.inf)).max(axis=-1), entry_time
            )
            right = pt.switch(schedule >= time, schedule, np.inf).min(axis=-1)
        return cls(inputs=inputs, outputs=[pt.stack([left, right], axis=-1)])(law, drawn, entry, visits)


def _has_late_entry(entry: Tensor) -> bool:
    return not (isinstance(entry, pt.TensorConstant) and np.isneginf(entry.data).all())


@_change_dist_size.register(_Bounds)
def _resized(op: _Bounds, bounds: Any, new_size: Any, expand: bool = False) -> Tensor:
    law, _, entry, visits = bounds.owner.inputs
    return _Bounds.rv_op(law, entry, visits, size=(*new_size, *law.shape) if expand else new_size)


@_support_point.register(_Bounds)
def _typical(op: _Bounds, bounds: Tensor, law: Tensor, drawn: Tensor, entry: Tensor, visits: Tensor) -> Tensor:
    return pt.stack([support_point(drawn)] * 2, axis=-1)


@_logprob.register(_Bounds)
def _log_likelihood(
    op: _Bounds, values: list[Tensor], law: Tensor, drawn: Tensor, entry: Tensor, *_: Tensor, **__: object
) -> Tensor:
    """The log density of an exact time or the log probability of an interval, given no event by entry."""
    left, right, middle = pt.broadcast_arrays(
        values[0][..., 0], values[0][..., 1], disconnected_grad(support_point(law))
    )
    exact = pt.eq(left, right)
    density = pm.logp(law, pt.switch(exact, left, middle))
    log_likelihood = pt.switch(
        exact,
        density,
        _log_probability(law, pt.switch(exact, middle, pt.maximum(left, entry)), pt.switch(exact, np.inf, right)),
    )
    if not _has_late_entry(entry):
        return log_likelihood
    survived = _log_probability(law, pt.broadcast_to(entry, left.shape), pt.full_like(left, np.inf))
    return pt.switch(right > entry, log_likelihood - survived, -np.inf)


def _read_bounds(observed: ArrayLike, entry: object) -> Array:
    """The observed bounds as a checked array of shape (subjects, 2), in which an empty bound is infinite."""
    bounds = np.array(observed, float)
    if bounds.ndim < 1 or bounds.shape[-1] != 2:
        raise DataError(
            f"observed must be n by 2, with the left and right bound of each subject, not of shape {bounds.shape}. "
            "Pass np.column_stack([left, right])."
        )
    bounds = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds)
    if (wrong := bounds[..., 0] > bounds[..., 1]).any():
        raise DataError(
            f"The left bound is above the right in row {listing(np.flatnonzero(wrong))}. The earlier bound comes first."
        )
    if entry is not None and not isinstance(entry, pt.TensorVariable):
        if np.shape(np.asarray(entry)) not in ((), bounds.shape[:-1]):
            raise DataError(f"entry must be one time, or one for each of the {len(bounds):,} rows of observed.")
        if (wrong := bounds[..., 1] <= np.asarray(entry)).any():
            raise DataError(
                f"The event is not after entry in row {listing(np.flatnonzero(wrong))}. Correct or remove it."
            )
    return bounds


class IntervalCensored(Distribution):
    """An event time with any continuous PyMC distribution, known to lie in (left, right].

    Equal bounds are an exact time. An empty or infinite bound means left or right censoring. Far in the tails, where
    distribution functions round to 0 or 1, the density is integrated instead.

    Parameters
    ----------
    name : str
        The variable's name in the model.
    dist : TensorVariable
        The distribution of the event time, made by `.dist()`. Its parameters may differ between subjects.
    observed : array_like
        The left and right bounds, with shape (n, 2).
    entry : array_like, optional
        Times of late entry. Each row is then conditional on no event by its entry.
    visits : array_like, optional
        The visit times, either shared by all subjects or with one row per subject, padded with NaN. A predictive draw
        is then the pair of visits that bracket the event. Without visits, both bounds of a draw are the exact time.
    **options
        Further arguments for PyMC, such as `dims`.

    Examples
    --------
    >>> import pymc as pm
    >>> import bayes_ic as bic
    >>> with pm.Model():
    ...     law = pm.Gamma.dist(pm.HalfNormal("shape", 5), pm.HalfNormal("rate", 1), shape=2)
    ...     onset = bic.IntervalCensored("onset", law, observed=[[1, 3], [4, float("inf")]])
    """

    rv_type = _Bounds
    rv_op = _Bounds.rv_op

    def __new__(
        cls, name: str, dist: Tensor, *, observed: Any = None, entry: Any = None, visits: Any = None, **options: Any
    ) -> Any:
        if pm.Model.get_context(error_if_none=False) is None:
            raise DataError(
                "IntervalCensored makes a variable of a model. Call it inside `with pm.Model():`, or use .dist()."
            )
        if observed is not None and not isinstance(observed, pt.Variable):
            observed = _read_bounds(observed, entry)
            rows: tuple[int | None, ...] = getattr(getattr(dist, "type", None), "shape", ())[-1:]
            if rows not in ((), (None,), (1,), observed.shape[-2:-1]):
                raise DataError(
                    f"The distribution is for {rows[0]:,} subjects, and observed has {len(observed):,} rows. Make "
                    "them agree."
                )
        return super().__new__(cls, name, dist, entry, visits, observed=observed, **options)

    @classmethod
    def dist(cls, dist: Any, entry: Any = None, visits: Any = None, **options: Any) -> Tensor:
        """The distribution outside a model, for use with `pm.logp` and `pm.draw`.

        Parameters
        ----------
        dist, entry, visits
            As for the class.
        **options
            Further arguments for PyMC, such as `shape`.

        Returns
        -------
        TensorVariable
            A pair of bounds.

        Examples
        --------
        >>> import pymc as pm
        >>> import bayes_ic as bic
        >>> bounds = bic.IntervalCensored.dist(pm.Gamma.dist(2.5, 1), visits=[1, 2, 3])
        """
        op = getattr(getattr(dist, "owner", None), "op", None)
        if (
            not isinstance(op, RandomVariable | SymbolicRandomVariable)
            or op.ndim_supp
            or not dist.dtype.startswith("float")
        ):
            raise DataError(
                "dist must be a continuous distribution of one number, made by .dist(), as in pm.Gamma.dist(2, 1)."
            )
        try:
            check_dist_not_registered(dist)
        except ValueError:
            raise DataError(
                f"The distribution {dist.name!r} is a variable of the model. Make it without a name, by .dist()."
            ) from None

        def tensor(values: Any) -> Tensor:
            return values if isinstance(values, pt.Variable) else pt.as_tensor(np.array(values, float))

        entry_times = tensor(-np.inf if entry is None else entry)
        visit_times = pt.atleast_1d(tensor([] if visits is None else visits))
        return super().dist([dist, entry_times, visit_times], **options)
