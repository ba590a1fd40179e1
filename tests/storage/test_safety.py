"""Nothing in a file is run, a saved fit is never betrayed, and no size or setting of the machine does harm."""

import _thread
import json
import os
import signal
import subprocess
import sys
import threading
import warnings

import h5netcdf
import joblib
import numpy as np
import pandas as pd
import pytest
import xarray
import zoo
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayes_ic as bic
from bayes_ic._data.choices import Choices
from bayes_ic._helpers import compat
from bayes_ic._models.regression.specification import AFTSpecification
from bayes_ic._results.description import build

PIECES = [
    "`",
    "'",
    '"',
    "\\",
    "\\'",
    "x",
    "`x`",
    "(",
    ")",
    ",",
    " + ",
    "trip()",
    " or ",
    "==",
    "#",
    "\n",
    "C(",
    "I(",
    "scale(",
    "{",
    "}",
    "Q(",
    '"]',
    "'''",
]
TERMS = st.builds(
    "{}{})".format,
    st.sampled_from(["I(", "scale(", "C(x, ", "I(x == "]),
    st.lists(st.sampled_from(PIECES), max_size=12).map("".join),
)


@settings(max_examples=int(os.environ.get("BAYES_IC_FUZZ", 600)), derandomize=True, deadline=None, database=None)
@given(TERMS)
@example("""I((x == '\\'`') + trip() + (x == '`\\''))""")
@example("""I(`a'` + trip() + `'b`)""")
@example("""I(`x'` + `'+trip()+'` + `'x`)""")
@example("""scale(x == '\\\\\\\\"] + [trip()] #')""")
def test_no_term_that_the_allow_list_passes_runs_code(term):
    import builtins

    calls = []
    names = {"x", *term.split("`")[1::2]}
    data = pd.DataFrame({"left": [0.0, 1, 2], "right": [1.0, 2, 3]} | {name: [0.0, 1, 3] for name in names})
    formula = f"interval(left, right) ~ {term}"
    builtins.trip = lambda: calls.append(term) or 0
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            build(AFTSpecification(formula=formula, baseline=bic.Weibull()), data, Choices(saved=True))
    except bic.DataError:
        pass
    finally:
        del builtins.trip
    assert not calls


def test_a_changed_byte_gives_the_same_fit_or_a_data_error(tmp_path):
    fit, path, rng = zoo.fitted("weibull"), tmp_path / "fit.nc", np.random.default_rng(0)
    fit.save(path)
    content = path.read_bytes()
    among_the_data = content.index(fit.model._description.cohort.source.frame["x"].to_numpy().tobytes()) + 5
    for place in [among_the_data, *rng.integers(among_the_data - 20_000, len(content), 12)]:
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x5A]) + content[place + 1 :])
        try:
            assert repr(bic.load(path)) == repr(fit)
        except bic.DataError:
            continue
        assert place != among_the_data


@pytest.mark.parametrize(
    "change", [{"columns": 3}, {"formula": "interval(left, right) ~ (a + b + c) ** 99"}, {"options": {"class": "load"}}]
)
def test_a_changed_specification_is_a_data_error(change, tmp_path):
    zoo.fitted("spline").save(tmp_path / "fit.nc")
    with h5netcdf.File(tmp_path / "fit.nc", "r+") as file:
        file["bayes_ic"].attrs["specification"] = json.dumps(
            json.loads(file["bayes_ic"].attrs["specification"]) | change
        )
    with pytest.raises(bic.DataError):
        bic.load(tmp_path / "fit.nc")


def test_load_reads_the_file_as_it_is_now(tmp_path):
    zoo.fitted("spline").save(path := tmp_path / "fit.nc")
    held = (
        compat.arviz().from_netcdf(path),
        xarray.open_dataset(path, group="bayes_ic", engine="h5netcdf", decode_times=False, decode_timedelta=False),
    )
    zoo.fitted("steps").save(path)
    assert repr(bic.load(path)) == repr(zoo.fitted("steps"))
    held[1].close()


@pytest.mark.parametrize("mode", [0o600, 0o640])
def test_saving_over_a_file_keeps_its_permissions(mode, tmp_path):
    (path := tmp_path / "fit.nc").touch()
    path.chmod(mode)
    zoo.fitted("spline").save(path)
    assert path.stat().st_mode & 0o777 == mode


def test_what_a_user_adds_to_idata_is_saved_or_named(tmp_path):
    fit, own = zoo.model("spline").fit(), xarray.Dataset({"score": ("item", [1.0, 2.0])})
    if hasattr(fit.idata, "add_groups"):
        fit.idata.add_groups({"predictions": own})
    else:
        fit.idata["predictions"] = own
    fit.posterior_predictive(seed=1)
    fit.idata.posterior["ratio"] = np.exp(fit.idata.posterior["coef"])
    with pytest.warns(UserWarning, match="'posterior.ratio' of idata is not saved"):
        fit.save(tmp_path / "fit.nc")
    assert_allclose(bic.load(tmp_path / "fit.nc").idata["predictions"]["score"], [1, 2])


def test_ctrl_c_stops_sampling():
    zoo.sampled("spline")  # compiled by now
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
    timer = threading.Timer(1.5, _thread.interrupt_main)
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            zoo.model("spline").sample(300_000, seed=1, progressbar=False)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, before)


def test_a_study_on_threads_leaves_the_warning_filters_alone():
    entered, left = threading.Barrier(2, timeout=20), threading.Event()

    def estimator(first):  # the first thread to start ignoring warnings is the first to stop
        entered.wait()
        left.set() if first else (left.wait(), threading.Event().wait(0.2))
        return pd.DataFrame({"estimate": [0.0], "se": [1.0]}, ["a"])

    order = iter([0, 0.2])

    def generate(rng):
        threading.Event().wait(delay := next(order))
        return delay == 0

    import tqdm.auto  # noqa: F401 - an import may add filters of its own

    before = list(warnings.filters)
    with joblib.parallel_config(backend="threading", n_jobs=2):
        assert bic.study(generate, {"one": estimator}, {"a": 0}, 2, progressbar=False).failures.empty
    assert warnings.filters == before


HUGE = 10**9


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.model.sample(HUGE),
        lambda fit: fit.model.sample(tune=HUGE),
        lambda fit: fit.model.sample(chains=HUGE),
        lambda fit: fit.model.sample(cores=HUGE),
        lambda fit: fit.model.sample(seed=2**70),
        lambda fit: fit.model.sample(10**6, chains=200),
        lambda fit: fit.model.prior_predictive(HUGE),
        lambda fit: fit.model.plot_prior(draws=HUGE),
        lambda fit: fit.impute(HUGE),
        lambda fit: fit.survival(times=range(HUGE)),
        lambda fit: fit.quantile(q=np.full(10**5, 0.5)),
        lambda fit: fit.rmst(horizon=np.arange(1, 10**5)),
        lambda fit: fit.contrast("treatment", times=np.arange(10**5)),
        lambda fit: bic.Piecewise(range(HUGE)),
        lambda fit: bic.npmle(zoo.COSMESIS, bic.datasets.breast_cosmesis()).survival(bootstrap=HUGE),
        lambda fit: bic.study(print, {"a": print}, {}, HUGE),
        lambda fit: bic.study(print, {"a": print}, {}, 2, n_jobs=HUGE, progressbar=False),
        lambda fit: zoo.model("copula").sensitivity(range(HUGE)),
        lambda fit: bic.simulate.interval_censored(HUGE),
        lambda fit: bic.simulate.time_varying(100, visits=HUGE),
    ],
)
def test_every_size_has_a_limit(call):
    with pytest.raises(bic.DataError, match="limit"):
        call(zoo.fitted("spline"))


def in_a_new_process(script, **environment):
    setup = f"import bayes_ic as bic\ndata, formula = bic.datasets.breast_cosmesis(), {zoo.COSMESIS!r}\n"
    done = subprocess.run(
        [sys.executable, "-c", setup + script], env=os.environ | environment, stdout=subprocess.PIPE, check=True
    )
    return [float(word) for word in done.stdout.split()]


def test_numba_needs_no_writable_cache(cosmesis):
    script = "import numba.core.caching as c\nc.CacheImpl._locator_classes = []\nprint(bic.npmle(formula, data).loglik)"
    assert_allclose(in_a_new_process(script), bic.npmle(zoo.COSMESIS, cosmesis).loglik)


def test_pytensor_may_be_set_to_single_precision(cosmesis):
    script = (
        "model = bic.AcceleratedFailureTime(formula, data, baseline=bic.LogNormal())\n"
        "graph = model.pymc_model\n"
        "print(model.fit().loglik, graph.compile_logp(mode='FAST_COMPILE')(graph.initial_point()))"
    )
    single, double = (in_a_new_process(script, PYTENSOR_FLAGS=f"floatX={kind},cxx=") for kind in ("float32", "float64"))
    assert_allclose(single[0], double[0], rtol=1e-12)
    assert_allclose(single[1], double[1], rtol=1e-5)
