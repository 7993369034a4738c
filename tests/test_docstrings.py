"""Every public function and class has an example in its docstring, and the example is right."""

import doctest

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from expectations import expecting
from matplotlib import pyplot as plt

import circopula as cc

PUBLIC = {name: getattr(cc, name) for name in cc.__all__ if name != "plots"}
PUBLIC |= {f"plots.{name}": getattr(cc.plots, name) for name in cc.plots.__all__}

WITH_SHORT_CHAINS = ("PosteriorFit", "log_likelihood", "predict", "sample")


@pytest.fixture
def empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_prints_what_it_says(name, empty_folder):
    docstring = PUBLIC[name].__doc__ or ""  # unlike inspect.getdoc, never a base class's
    scope = {"__name__": "example", "np": np, "pd": pd, "pm": pm, "cc": cc}
    test = doctest.DocTestParser().get_doctest(docstring, scope, name, None, 0)
    assert "Examples:" in docstring and test.examples, f"{name} has no example."

    report = []
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    runner = doctest.DocTestRunner(verbose=False, optionflags=flags)
    warnings = ["not fully converged"] if name in WITH_SHORT_CHAINS else []
    with expecting(*warnings):
        results = runner.run(test, out=report.append)
    assert not results.failed, "".join(report)
