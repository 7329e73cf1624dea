"""Every exported name explains itself, and its examples run."""

import doctest
import inspect
import re

import pytest

import tariff_models
import tariff_pipeline
from tests.shared import ROOT

EXPORTED = {name: getattr(package, name) for package in (tariff_models, tariff_pipeline) for name in package.__all__}
EXAMPLES = [
    example for name, thing in EXPORTED.items() for example in doctest.DocTestFinder().find(thing, name, globs={})
]


@pytest.mark.parametrize("name", EXPORTED)
def test_the_docstring_explains_each_parameter(name):
    thing = EXPORTED[name]
    text = inspect.getdoc(thing)
    assert text
    if not (inspect.isclass(thing) and issubclass(thing, Exception)):
        parameters = [parameter for parameter in inspect.signature(thing).parameters if not parameter.startswith("_")]
        entries = re.findall(r"^([*\w, ]+) :", text, re.MULTILINE)
        explained = {entry.strip("* ") for line in entries for entry in line.split(",")}
        assert [parameter for parameter in parameters if parameter not in explained] == []
    if inspect.isfunction(thing):
        assert "Returns\n-------" in text


@pytest.mark.parametrize("example", [test for test in EXAMPLES if test.examples], ids=lambda test: test.name)
def test_the_example_runs(example, monkeypatch):
    monkeypatch.chdir(ROOT)
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed == 0
