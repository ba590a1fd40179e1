"""Our code uses nothing that its libraries have deprecated, and the tests would notice if it did."""

import warnings

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bayes_ic._baselines.tails import log_tails
from bayes_ic._helpers.compiling import call_compiled
from bayes_ic._models.multi_state.operation import RunLogliks


@pytest.mark.parametrize("category", [DeprecationWarning, FutureWarning])
@pytest.mark.parametrize("module", ["bayes_ic._data.table", "pytensor.gradient"])
def test_a_deprecation_that_we_cause_is_an_error(category, module):
    with pytest.raises(category):
        warnings.warn_explicit("going away", category, "file.py", 1, module)


@pytest.mark.filterwarnings("error::FutureWarning")
def test_our_operations_are_differentiated_without_a_warning():
    points = pt.dvector()
    slope = pt.grad(call_compiled(pt, log_tails, points, pt.zeros_like(points)).sum(), points)
    values = np.array([0.5, 2.0])
    found = pytensor.function([points], slope, mode=pytensor.compile.Mode("py", None))(values)
    assert_allclose(found, values - stats.norm.pdf(values) / stats.norm.sf(values))  # of the log of Mills' ratio
    amounts = pt.dmatrix()
    logliks = RunLogliks()(amounts, *(pt.lvector() for _ in range(9)))[0]
    assert pt.grad(logliks.sum(), amounts).ndim == 2
