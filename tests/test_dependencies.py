"""What we rely on in other libraries beyond their documented interfaces, and what their old versions got wrong."""

import ast
import importlib
import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_ic as bic
from bayes_ic._helpers import compat
from bayes_ic._inference.priors import laws
from bayes_ic._inference.sampling import nuts

PRIVATE = {
    "pymc.distributions.distribution._support_point",
    "pymc.distributions.shape_utils._change_dist_size",
    "pymc.distributions.transforms._default_transform",
    "pymc.logprob.abstract._logprob",
    "rdata.parser._parser.BYTECODE_SPECIAL_SET",
    "rdata.parser._parser.format_float_with_scipen",
    "rdata.parser._parser.get_altrep_name",
    "rdata.parser._xdr.ParserXDR",
}


def test_the_private_names_that_we_import_are_known_and_exist():
    imported = {
        f"{node.module}.{alias.name}"
        for path in Path(bic.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom) and not node.level
        for alias in node.names
    }
    assert {name for name in imported if "._" in name and not name.startswith("bayes_ic.")} == PRIVATE
    for module, _, name in (name.rpartition(".") for name in PRIVATE):
        assert hasattr(importlib.import_module(module), name)


def test_rdata_parses_through_our_methods():
    from bayes_ic._data.io.r_objects import format_float_with_scipen, parse

    def integers(*values):
        return np.array(values, ">i4").tobytes()

    head = b"X\n" + integers(2, 0x040300, 0x020300)
    package = integers(248, 0, 1, 0x40009, 5) + b"stats"  # a type that rdata alone refuses
    members = parse(head + integers(19, 2) + package + integers(13, 2, 7, 8), None).members()
    assert members[1][1].values().tolist() == [7, 8]
    assert [format_float_with_scipen(1e5, penalty) for penalty in (0, 5)] == [b"1e+05", b"100000"]


def test_pandas_leaves_the_decoding_of_stata_files_to_us(tmp_path):
    from bayes_ic._data.io.readstat import _LosslessStataReader

    pd.DataFrame({"town": ["Łódź"]}).to_stata(tmp_path / "a.dta", version=118, write_index=False)
    with _LosslessStataReader(tmp_path / "a.dta") as reader:
        assert reader.read()["town"][0].encode("latin-1") == "Łódź".encode()


def test_pareto_smoothing_keeps_the_direction_of_the_weights():
    draws = np.random.default_rng(1).normal(size=20_000)
    weights, shape = compat.pareto_smooth(0.5 * draws)  # which tilts N(0, 1) to N(0.5, 1)
    assert weights @ draws == pytest.approx(0.5, abs=0.04) and shape < 0.5


def test_pymc_gives_the_support_of_a_prior():
    import pymc as pm

    ends = laws.interpreted([], list(laws.support(pm.Uniform.dist(2, 5))))()
    assert_allclose(ends, [2, 5])


def test_pymc_finds_the_density_start_and_size_of_our_distribution():
    import pymc as pm
    from pymc.distributions.distribution import support_point
    from pymc.distributions.shape_utils import change_dist_size

    variable = bic.IntervalCensored.dist(pm.Exponential.dist(1.0))
    density, start = laws.interpreted([], [pm.logp(variable, np.array([1.0, 2.0])), support_point(variable)])()
    assert_allclose(density, np.log(np.exp(-1) - np.exp(-2)))
    assert start[0] <= start[1]
    assert change_dist_size(variable, 3).type.shape == (3, 2)


def test_a_small_sample_survives_scipys_median_filter():
    data = bic.simulate.interval_censored(60, seed=1)
    assert bic.ProportionalHazards("interval(left, right) ~ treated", data).fit().converged


@pytest.mark.parametrize("good_calls", [5, 300])
@pytest.mark.parametrize("chains", [1, 4])
def test_the_first_error_of_the_density_comes_through_nutpie(good_calls, chains):
    calls = itertools.count()

    def density(point):
        if (number := next(calls)) >= good_calls:
            raise ZeroDivisionError(number)
        return -point @ point / 2, -point

    settings = {"draws": 500, "tune": 500, "chains": chains, "cores": 1, "seed": 1, "target_accept": 0.8}
    with pytest.raises(ZeroDivisionError, match=f"^{good_calls}$") as caught:
        nuts._chains(lambda: density, np.zeros(2), settings | {"progress_bar": False})
    assert caught.value.__context__ is None
