"""The manual's examples run, and its reference has every public name."""

import re
import shlex
from functools import partial
from pathlib import Path

import pymc as pm
import pytest
from matplotlib import pyplot as plt

import circopula as cc
from circopula.cli import main
from circopula.models.inference.density import Objective
from circopula.models.inference.posterior import Settings

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text(encoding="utf-8"))
]


def with_its_marks(page):
    reads_data = "case_studies.data" in page.read_text(encoding="utf-8")
    return pytest.param(page, marks=[pytest.mark.real_data] if reads_data else [])


@pytest.fixture
def brief(monkeypatch, tmp_path):
    """Short chains, in an empty folder. Ready models skip the compiler; `cc.sample` does not."""
    short = Settings(tune=60, chains=2, target_accept=0.7, compile=False, draws=60)
    monkeypatch.setattr(Settings.__new__, "__defaults__", tuple(short))
    monkeypatch.setattr(cc.TimeSeriesModel.sample, "__defaults__", (60,))
    options = {name: value for name, value in short._asdict().items() if name != "draws"}
    options["two_stage"] = False
    monkeypatch.setattr(cc.TimeSeriesModel.sample, "__kwdefaults__", options)
    monkeypatch.setattr(pm, "draw", partial(pm.draw, mode="FAST_COMPILE"))
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.fixture
def compiled(monkeypatch):
    """The objectives that are compiled during a test."""
    seen, compile_it = set(), Objective.compiled
    monkeypatch.setattr(Objective, "compiled", lambda self: seen.add(self) or compile_it(self))
    return seen


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")
@pytest.mark.parametrize("page", [*map(with_its_marks, PAGES)], ids=lambda page: page.stem)
def test_examples_run(page, brief, compiled):
    blocks, scope = BLOCK.findall(page.read_text(encoding="utf-8")), {"__name__": page.stem}
    if page.stem == "reading":  # it reads the file that this page writes
        blocks.insert(
            0, BLOCK.findall((ROOT / "docs" / "own-data.md").read_text(encoding="utf-8"))[0]
        )
    for language, code in blocks:
        if language == "python":
            exec(compile(code, str(page), "exec"), scope)
        for line in code.splitlines() if language == "console" else []:
            with pytest.raises(SystemExit, match="0"):
                main(shlex.split(line)[2:])
    assert scope["cc"] is cc
    if page.stem == "pymc":
        assert len(compiled) == page.read_text(encoding="utf-8").count("= cc.sample(")


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in cc.__all__ if not re.search(rf"\.{name}\b", text)] == []
    assert all(getattr(cc, name) for name in cc.__all__)
