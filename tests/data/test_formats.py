"""The files of R, SPSS, SAS, Stata and Parquet, and compressed ones."""

import bz2
import gzip
import lzma
import sys
import zipfile
from pathlib import Path

import cases
import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from numpy.testing import assert_allclose

import bayes_ic as bic
from bayes_ic._data.io import formats

AFT = bic.AcceleratedFailureTime
FIXTURES = Path(__file__).parents[1] / "fixtures"


def zipped(data, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("visits.csv", data.to_csv(index=False))


WRITERS = {
    "rds": lambda data, path: rdata.write_rds(path, data),
    "RData": lambda data, path: rdata.write_rda(path, {"visits": data, "note": "hello"}, compression="xz"),
    "sav": pyreadstat.write_sav,
    "zsav": lambda data, path: pyreadstat.write_sav(data, path, compress=True),
    "xpt": pyreadstat.write_xport,
    "dta": pyreadstat.write_dta,
    "parquet": lambda data, path: data.to_parquet(path),
    "zip": zipped,
    **{f"csv.{end}": lambda data, path: data.to_csv(path, index=False) for end in ("gz", "bz2", "xz")},
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_gives_one_fit_and_refuses_damage(suffix, tmp_path):
    WRITERS[suffix](cases.ten_visits(), path := tmp_path / f"visits.{suffix}")
    fit = AFT("interval(left, right) ~ arm", bic.read_table(path)).fit()
    assert_allclose([fit.coef["arm"], fit.loglik], [0.7307, -7.671], atol=5e-4)
    path.write_bytes(path.read_bytes()[:90])
    with pytest.raises(bic.DataError, match="visits"):
        bic.read_table(path)


def test_dates_factors_and_several_frames_from_r():
    """Written by R 4.2: save(a, b), where a has the classes of a tibble."""
    with pytest.raises(bic.DataError, match="2 data frames.*sheet="):
        bic.read_table(FIXTURES / "classes.rda")
    data = bic.read_table(FIXTURES / "classes.rda", sheet="a")
    assert data.iloc[0].tolist() == [
        pd.Timestamp("2024-02-29"),
        pd.Timestamp("2024-03-01 09:30"),
        14,
        "low",
        1,
        1,
        "é",
    ]
    assert data.iloc[1].isna().all()
    assert list(data["grade"].cat.categories) == ["low", "high"]


@pytest.mark.parametrize("suffix", ["xpt", "sav", "dta"])
def test_dates_arrive_as_dates(suffix, tmp_path):
    data = cases.adtte()
    WRITERS[suffix](
        data.assign(ADT=data["ADT"].dt.date, STARTDT=data["STARTDT"].dt.date), path := tmp_path / f"adtte.{suffix}"
    )
    with pytest.raises(bic.DataError, match="origin="):
        AFT("censored(ADT, EVENT) ~ TRTP", bic.read_table(path))
    assert AFT("censored(ADT, EVENT, origin=STARTDT) ~ TRTP", bic.read_table(path)).fit().coef.item() == pytest.approx(
        -1.494, abs=1e-3
    )


@pytest.mark.parametrize("suffix", ["sav", "dta"])
@pytest.mark.parametrize("words", [("censored", "failed"), ("in remission", "relapsed")])
def test_labels(suffix, words, tmp_path):
    data = cases.ten_visits().assign(
        dose=[0, 5, 10, 0, 5, 10, 0, 5, 10, 5], age=[50, 61, 999, 44, 70, 58, 63, 49, 999, 55]
    )
    data = data.assign(fail=1 * data["right"].notna(), t=data["right"].fillna(data["left"]))
    labels = {
        "arm": {0: "Surgery", 1: "Drug"},
        "fail": dict(enumerate(words)),
        "age": {999: "unknown"},
        "dose": {0: "placebo"},
    }
    WRITERS[suffix](data, path := tmp_path / f"labelled.{suffix}", variable_value_labels=labels)
    with pytest.warns(UserWarning, match="'age' has the label 'unknown' in 2 of 10 rows"):
        found = bic.read_table(path)
    assert AFT("interval(left, right) ~ dose", found).fit().coef["dose"] == pytest.approx(0.0652, abs=5e-5)
    assert list(np.flatnonzero(found["age"].isna())) == [2, 8]
    wanted = AFT("censored(t, fail) ~ arm", data).fit().coef.item()
    for status in ("fail", "fail == 1", f"fail == '{words[1]}'"):
        AFT(f"censored(t, {status}) ~ arm", found).fit().save(tmp_path / "fit.nc")
        assert bic.load(tmp_path / "fit.nc").model.fit().coef["arm[T.Drug]"] == pytest.approx(wanted)


def test_an_unknown_binary_file_is_called_that(tmp_path):
    for content in (
        np.random.default_rng(0).bytes(5000),
        np.arange(500.0).tobytes(),
        b"SQLite format 3\0" + bytes(900),
    ):
        (tmp_path / "data.bin").write_bytes(content)
        with pytest.raises(bic.DataError, match="binary file of an unknown kind"):
            bic.read_table(tmp_path / "data.bin")


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
def test_a_compressed_file_may_not_expand_without_limit(compress, tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "MAX_EXPANDED", 10**6)
    (tmp_path / "data.csv").write_bytes(compress(b"a,b\n" + b"1,2\n" * 10**6))
    with pytest.raises(bic.DataError, match="expands beyond the limit"):
        bic.read_table(tmp_path / "data.csv")


def test_a_missing_reader_says_what_to_install(tmp_path, monkeypatch):
    cases.ten_visits().to_parquet(tmp_path / "visits.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(bic.DataError, match="pip install pyarrow"):
        bic.read_table(tmp_path / "visits.parquet")
