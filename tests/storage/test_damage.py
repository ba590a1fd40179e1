"""A damaged file gives a DataError or the same numbers, and loading leaves the process as it found it."""

import json
import os
import re
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5netcdf
import numpy as np
import pytest
import xarray
import zoo

import bayes_ic as bic
from bayes_ic._helpers.warning_filters import ignoring
from bayes_ic._storage import saved_file

FIXTURES = Path(__file__).parents[1] / "fixtures"
OLDER = ["format1/spline-pymc6.nc", "format1/aft-sampled-pymc5.nc", "format2/spline.nc"]


def numbers(fit):
    return [
        fit.loglik,
        *np.ravel(fit.summary()),
        *np.ravel(fit.survival(times=[1, 20])[["estimate", "lower", "upper"]]),
    ]


def damaged(content, rng):
    """With a sector zeroed, a bit flipped, a run of bytes cut out, or the end cut off."""
    place = int(rng.integers(len(content)))
    kind = rng.integers(4)
    if kind == 0:
        return content[:place] + bytes(len(content[place : place + 512])) + content[place + 512 :]
    if kind == 1:
        return content[:place] + bytes([content[place] ^ 1 << rng.integers(8)]) + content[place + 1 :]
    return content[:place] + (content[place + 512 :] if kind == 2 else b"")


@pytest.mark.parametrize("source", ["new", *OLDER])
def test_damage_gives_a_data_error_or_the_same_numbers(source, tmp_path):
    path = tmp_path / "fit.nc"
    if source == "new":
        zoo.fitted("spline").save(path)
    else:
        path.write_bytes((FIXTURES / source).read_bytes())
    content = path.read_bytes()
    wanted = numbers(bic.load(path))
    rng = np.random.default_rng(0)
    for _ in range(int(os.environ.get("BAYES_IC_FUZZ", 16 if source == "new" else 6))):
        path.write_bytes(damaged(content, rng))
        try:
            loaded = bic.load(path)
        except bic.DataError:
            continue
        # Without a checksum, a change in a number's last digits cannot be told from rounding error.
        np.testing.assert_allclose(numbers(loaded), wanted, rtol=1e-6 if source.startswith("format1") else 0)


@pytest.mark.parametrize("source", ["new", OLDER[0], OLDER[2]])
def test_a_zeroed_sector_in_a_global_heap_does_not_hang(source, tmp_path):
    path = tmp_path / "fit.nc"
    zoo.fitted("spline").save(path)
    content = (path if source == "new" else FIXTURES / source).read_bytes()
    place = [found.end() for found in re.finditer(b"GCOL", content)][-1] + 12
    path.write_bytes(content[:place] + bytes(512) + content[place + 512 :])
    with pytest.raises(bic.DataError, match="damaged"):
        bic.load(path)


@pytest.mark.parametrize(
    ("source", "variable"),
    [*((OLDER[0], name) for name in ("column_1", "point", "covariance", "factor")), (OLDER[1], "points")],
)
def test_format_1_notices_a_changed_number_without_a_checksum(source, variable, tmp_path):
    path = tmp_path / "fit.nc"
    path.write_bytes((FIXTURES / source).read_bytes())
    with h5netcdf.File(path, "r+") as file:
        values = file["bayes_ic"][variable][...]
        values.flat[np.flatnonzero(values)[-1]] *= 0.9
        file["bayes_ic"][variable][...] = values
    with pytest.raises(bic.DataError, match="damaged"):
        bic.load(path)


def test_a_group_that_other_software_appends_does_not_spoil_the_file(tmp_path):
    path = tmp_path / "fit.nc"
    zoo.fitted("spline").save(path)
    xarray.Dataset({"score": ("item", [1.0])}).to_netcdf(path, mode="a", group="notes", engine="h5netcdf")
    assert numbers(bic.load(path)) == numbers(zoo.fitted("spline"))


def test_an_older_fit_whose_data_are_now_read_otherwise_says_so(tmp_path):
    """Earlier releases read I(b + c) of booleans as I(b | c), so this is the file that they would have written."""
    path = tmp_path / "fit.nc"
    data = zoo.rich_data().eval("b = x > 0").eval("c = treated > 0")
    bic.AcceleratedFailureTime("interval(left, right) ~ I(b | c)", data).fit().save(path)
    with h5netcdf.File(path, "r+") as file:
        group = file["bayes_ic"]
        text = group.attrs["specification"].replace("b | c", "b + c")
        assert json.loads(text)["terms"] == ["I(b + c)"]
        group.attrs["specification"] = text
        group.attrs["checksum"] = saved_file._checksum(text, {name: group[name][...] for name in group.variables})
    with pytest.warns(UserWarning, match="earlier release.*Refit"):
        bic.load(path)


def test_loading_on_threads_leaves_the_warning_filters_alone(tmp_path):
    zoo.fitted("spline").save(tmp_path / "fit.nc")
    wanted = repr(bic.load(tmp_path / "fit.nc"))
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        fits = list(pool.map(bic.load, [tmp_path / "fit.nc"] * 8))
    assert warnings.filters == before
    assert {repr(fit) for fit in fits} == {wanted}


def test_ignoring_holds_for_one_thread_only():
    other = threading.Thread(target=warnings.warn, args=["from another thread"])
    with pytest.warns(UserWarning) as caught:
        with ignoring(UserWarning):
            warnings.warn("ignored", stacklevel=1)
            other.start()
            other.join()
        warnings.warn("afterwards", stacklevel=1)
    assert [str(found.message) for found in caught] == ["from another thread", "afterwards"]
