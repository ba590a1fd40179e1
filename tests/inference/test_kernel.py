"""The derivatives of elementwise formulas, against those that mpmath finds in high precision."""

from types import SimpleNamespace

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayes_ic._inference.autodiff.kernel import Kernel

EXACT = SimpleNamespace(
    **{name: getattr(mpmath, name) for name in ("exp", "expm1", "log", "log1p", "erfc")},
    where=lambda test, yes, no: yes if test else no,
)
FORMULAS = {
    "arithmetic": lambda xp, x, y, c: (x - y) * (2 - x) / (y + c) + 3 / x,
    "signs": lambda xp, x, y, c: -x * -y - -x / -y + (-x - y) * -1.0 - (0.0 - x * x) + -c * y,
    "logarithms": lambda xp, x, y, c: xp.log(-xp.expm1(-x * y)) + xp.log1p(xp.exp(c * x)),
    "normal tail": lambda xp, x, y, c: xp.log(xp.erfc((x - c) / y)),
    "branches": lambda xp, x, y, c: xp.where(x < y, x * x * y, xp.where(c >= x, xp.exp(y), y / x)),
    "one argument unused": lambda xp, x, y, c: c * x,
    "constant": lambda xp, x, y, c: 0.0 * x + xp.exp(1.0),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_values_and_both_derivatives_are_exact(name):
    formula = FORMULAS[name]
    rows = np.random.default_rng(0).uniform(0.1, 2, (12, 3))
    value, first, second = Kernel((formula, 0, 1, 2), (True, True, False))(list(rows.T), len(rows))
    found = {(0, 0): value, (1, 0): first[0], (0, 1): first[1]}
    found |= {(2, 0): second.get((0, 0), 0), (1, 1): second.get((0, 1), 0), (0, 2): second.get((1, 1), 0)}
    with mpmath.workdps(40):
        for orders, derivatives in found.items():
            exact = [mpmath.diff(lambda x, y, c=c: formula(EXACT, x, y, c), at, orders) for *at, c in rows.tolist()]
            assert_allclose(derivatives, np.array(exact, float), rtol=1e-11, atol=1e-13)
