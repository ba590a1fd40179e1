"""Every public name has a numpydoc docstring that explains its arguments, and an example that runs."""

import doctest
import inspect
from functools import cached_property
from pathlib import Path

import pytest
from numpydoc.docscrape import NumpyDocString

import bayes_ic as bic

TOP = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (bic, bic.results, bic.simulate, bic.datasets)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


def members(kind):
    """Each under the class that defines it, so that an inherited one is tested once. `rv_op` is PyMC's hook."""
    for owner in (kind for kind in kind.__mro__ if kind.__module__.startswith("bayes_ic")):
        for name, member in vars(owner).items():
            member = getattr(member, "__func__", member)
            if (
                not name.startswith("_")
                and name != "rv_op"
                and (inspect.isfunction(member) or isinstance(member, property | cached_property))
            ):
                yield f"{owner.__name__}.{name}", member


PUBLIC = TOP | {name: member for kind in TOP.values() if inspect.isclass(kind) for name, member in members(kind)}
REFUSALS = {name for name, thing in PUBLIC.items() if str(thing.__doc__).startswith("Not available")}
FORWARDED = {name for name in PUBLIC if name.startswith("Predictions.")}
"""These refer to the fits' own docstrings. test_registry.py runs each, and checks its arguments."""
CALLED = {name: thing for name, thing in PUBLIC.items() if callable(thing) and name not in REFUSALS | FORWARDED}


def test_the_site_lists_every_name():
    listed = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8").split()
    assert [name for name in TOP if name.split(".")[-1] not in listed] == []


def test_every_name_says_what_it_is():
    assert [name for name, thing in PUBLIC.items() if not inspect.getdoc(thing)] == []


@pytest.mark.parametrize("name", CALLED)
def test_arguments_and_result_are_explained_and_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    thing = CALLED[name]
    text = inspect.getdoc(thing)
    sections = NumpyDocString(text)
    made_by_users = not name.startswith("bayes_ic.results.") and thing not in (bic.DataError, bic.ConvergenceWarning)
    if made_by_users:
        signature = inspect.signature(thing)
        explained = {word.strip(" *\\") for entry in sections["Parameters"] for word in entry.name.split(",")}
        assert explained == set(signature.parameters) - {"self", "cls"}
        assert inspect.isclass(thing) or signature.return_annotation == "None" or sections["Returns"]

    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(example)
    assert outcome.attempted and not outcome.failed
