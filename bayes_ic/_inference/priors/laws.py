"""Any continuous PyMC distribution as a prior: its support, its log density with two derivatives, and its kinks."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from ..._helpers.common import DataError, suggestion
from ..._helpers.types import Array, Namespace, Tensor
from ..._helpers.warning_filters import ignoring
from ..precision import double_precision

_FORMULAS: dict[tuple[str, ...], Callable[..., Tensor]] = {
    ("Beta", "alpha", "beta"): lambda xp, x, alpha, beta: (alpha - 1) * xp.log(x) + (beta - 1) * xp.log1p(-x),
    ("Exponential", "lam"): lambda xp, x, lam: -lam * x,
    ("Gamma", "alpha", "beta"): lambda xp, x, alpha, beta: (alpha - 1) * xp.log(x) - beta * x,
    ("HalfCauchy", "beta"): lambda xp, x, beta: -xp.log1p((x / beta) ** 2),
    ("HalfNormal", "sigma"): lambda xp, x, sigma: -((x / sigma) ** 2) / 2,
    ("HalfStudentT", "nu", "sigma"): lambda xp, x, nu, sigma: -(nu + 1) / 2 * xp.log1p((x / sigma) ** 2 / nu),
    ("LogNormal", "mu", "sigma"): lambda xp, x, mu, sigma: -(((xp.log(x) - mu) / sigma) ** 2) / 2 - xp.log(x),
    ("TruncatedNormal", "lower", "mu", "sigma", "upper"): lambda xp, x, mu, sigma, **_: -(((x - mu) / sigma) ** 2) / 2,
}
"""The usual priors of spreads and probabilities, by their names and those of their parameters."""


def support(variable: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ends of a random variable's support, from the transform by which PyMC would sample it."""
    import pytensor.tensor as pt
    from pymc.distributions.transforms import _default_transform

    node = getattr(variable, "owner")  # noqa: B009
    transform = _default_transform(node.op, variable)
    if transform is None:
        return pt.constant(-np.inf), pt.constant(np.inf)
    if transform.name == "circular":
        return pt.constant(-np.pi), pt.constant(np.pi)
    low, high = (transform.backward(pt.constant(end, dtype="float64"), *node.inputs) for end in (-1e6, 1e6))
    return pt.minimum(low, high), pt.maximum(low, high)


def interpreted(inputs: list[Tensor], outputs: list[Tensor]) -> Callable[..., list[Array]]:
    """Return a small graph as a function, without the seconds that a compiler takes."""
    import pytensor
    from pymc.pytensorf import compile as pymc_compile

    mode = pytensor.compile.Mode("py", "fast_compile")
    function = pymc_compile(inputs, outputs, mode=mode, on_unused_input="ignore")

    def call(*arguments: Array) -> list[Array]:
        with ignoring(RuntimeWarning), np.errstate(all="ignore"):
            return function(*arguments)

    return call


class Law:
    """A continuous PyMC distribution of one number, with its parameters fixed.

    `low` and `high` bound the support, and `inside` is a typical point of it. For the usual distributions,
    `formula` gives the log density within the support, up to a constant, so that a tape can record it.
    """

    @double_precision
    def __init__(self, name: str, parameters: tuple[tuple[str, float], ...]) -> None:
        import pymc as pm
        import pytensor.tensor as pt
        from pymc.distributions.distribution import support_point

        formula = _FORMULAS.get((name, *sorted(dict(parameters))))
        self.formula: Callable[[Namespace, Tensor], Tensor] | None = None
        if formula is not None:
            self.formula = functools.partial(formula, **dict(parameters))
        known = [n for n, kind in vars(pm).items() if isinstance(kind, type) and issubclass(kind, pm.Continuous)]
        if name not in known:
            raise DataError(f"{name!r} is not a continuous distribution of PyMC. {suggestion(name, known)}")
        try:
            self.variable = getattr(pm, name).dist(**{key: np.float64(value) for key, value in parameters})
            if self.variable.ndim:
                raise ValueError("it is not the distribution of one number")
            x = pt.dvector()
            value = pm.logp(self.variable, x)
            first = pt.grad(value.sum(), x, disconnected_inputs="ignore")
            self._derivatives = interpreted([x], [value, first, pt.grad(first.sum(), x, disconnected_inputs="ignore")])
            ends_and_centre = interpreted([], [*support(self.variable), support_point(self.variable)])()
            self.low, self.high, inside = map(float, ends_and_centre)
            candidates = [inside, (self.low + self.high) / 2, self.low + 1, self.high - 1, 0.0]
            self.inside = next(
                p for p in candidates if self.low < p < self.high and np.isfinite(self.derivatives(np.array([p]))[0][0])
            )
        except StopIteration:
            raise DataError(f"{name} has no density with {dict(parameters)}. Check their ranges.") from None
        except Exception as error:  # each distribution objects in its own way
            raise DataError(f"PyMC's {name} does not take {dict(parameters)}: {error}") from None

    def derivatives(self, values: Array) -> list[Array]:
        """Return the log density at each value, and its first and second derivatives."""
        return self._derivatives(values)

    def cdf(self, values: Array) -> Array:
        import pymc as pm

        return np.exp(interpreted([], [pm.logcdf(self.variable, values)])()[0])

    @property
    def has_mode(self) -> bool:
        """Whether the density stays bounded towards the ends of its support."""
        for end, inward in ((self.low, 1), (self.high, -1)):
            if np.isfinite(end):
                # The log density of a pole still rises between 1e-7 and 1e-13 of the way in from the end.
                near, nearer = self.derivatives(end + inward * abs(self.inside - end) * np.array([1e-7, 1e-13]))[0]
                if nearer > near + 1e-3:
                    return False
        return True

    def corner(self, value: float, scale: float) -> float | None:
        """Return an end of the support or a kink of the density that lies very near this value, or else None."""
        low = value - 1e-4 * scale
        high = value + 1e-4 * scale
        if low <= self.low or high >= self.high:
            return self.low if low <= self.low else self.high
        for _ in range(40):  # halve towards the larger change of slope, which at a kink does not shrink
            before, middle, after = self.derivatives(np.linspace(low, high, 3))[1]
            if abs(middle - before) > abs(after - middle):
                high = (low + high) / 2
            else:
                low = (low + high) / 2
        return float(np.round(low / scale, 12) * scale) if abs(after - before) * scale > 1e-4 else None


law = functools.cache(Law)
