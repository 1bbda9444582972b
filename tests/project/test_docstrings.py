"""Every public class and function has an example, which runs and prints what it says."""

import doctest
import inspect
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fracdolfinx as fd

MODULES = [fd, *filter(inspect.ismodule, (getattr(fd, name) for name in fd.__all__))]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
# What the reference says that its examples have imported.
IMPORTED = {"fd": fd, "fem": fem, "np": np, "Path": Path, "ufl": ufl}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, IMPORTED, name, None, None)
    assert example.examples, f"{name} has no example"
    assert not doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed
