"""The examples in the docstrings run. Those of a fit's methods may use `fit`, as made in `Fit`'s own example."""

import doctest
import importlib
import pkgutil

import pytest

import stepwedge as sw

MODULES = [each.name for each in pkgutil.walk_packages(sw.__path__, "stepwedge.")]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def has_examples(name):
    with open(importlib.util.find_spec(name).origin, encoding="utf-8") as source:
        return ">>> " in source.read()


@pytest.mark.parametrize("name", list(filter(has_examples, MODULES)))
def test_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = sw.fit("y ~ treatment + C(period)", sw.datasets.load("blood_pressure"), model="nested_exchangeable")
    failed, attempted = doctest.testmod(importlib.import_module(name), extraglobs={"fit": fit}, optionflags=FLAGS)
    assert attempted
    assert not failed
