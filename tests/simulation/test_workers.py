"""A study beside other libraries, on other back ends, and with a checkpoint from another system."""

import codecs
import copy
import pickle
import warnings

import joblib
import pandas as pd
import pytest

import bayes_ic as bic


def mean(data):
    return pd.DataFrame({"estimate": [data.mean()], "se": [data.std() / len(data) ** 0.5]}, ["mean"])


def run(estimator=mean, replicates=20, **options):
    return bic.study(
        lambda rng: rng.normal(size=30), {"it": estimator}, {"mean": 0}, replicates, progressbar=False, **options
    )


@pytest.mark.parametrize("send", [list, copy.deepcopy, lambda filters: pickle.loads(pickle.dumps(filters))])
def test_an_estimator_may_rebuild_the_warning_filters_as_scikit_learn_does(send):
    def forest(data):
        filters = send(warnings.filters)
        with warnings.catch_warnings():
            warnings.resetwarnings()
            for action, message, category, module, line in filters:
                message, module = (each if isinstance(each, str | None) else each.pattern for each in (message, module))
                warnings.filterwarnings(action, message or "", category, module or "", line, append=True)
            return mean(data)

    assert run(forest).table.equals(run().table)


def test_the_multiprocessing_back_end_gives_the_same_numbers(tmp_path):
    with joblib.parallel_config(backend="multiprocessing"):
        result = run(lambda data: mean(data), n_jobs=2, checkpoint=tmp_path / "study.jsonl")
    assert result.estimates.equals(run().estimates)
    assert len((tmp_path / "study.jsonl").read_text().splitlines()) == 21


@pytest.mark.parametrize("start", [b"", codecs.BOM_UTF8])
def test_a_checkpoint_with_windows_line_ends_resumes(start, tmp_path):
    run(replicates=5, checkpoint=(path := tmp_path / "study.jsonl"))
    path.write_bytes(start + b"\r\n".join([*path.read_bytes().splitlines(), b"", b'{"replicate": 5, "res']))
    calls = []
    for _ in range(2):
        result = run(lambda data: calls.append(1) or mean(data), replicates=8, checkpoint=path)
        assert len(calls) == 3 and result.estimates.equals(run(replicates=8).estimates)
