"""Run the examples on a page of the manual, and keep what each block left behind."""

import io
import re
import shlex
from contextlib import chdir, redirect_stdout
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pymc as pm
import pytest
from matplotlib import pyplot as plt

import circopula as cc
from circopula.cli import main
from circopula.models.inference.posterior import Settings

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = {
    page.stem: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := BLOCK.findall(page.read_text(encoding="utf-8")))
}
SHORT = Settings(tune=60, chains=2, target_accept=0.7, compile=False, draws=60, random_seed=0)


def _shorten_chains(patch):
    """Ready models then skip the compiler too; `cc.sample` does not."""
    patch.setattr(Settings.__new__, "__defaults__", tuple(SHORT))
    keywords = SHORT._asdict() | {"two_stage": False}
    patch.setattr(cc.CopulaModel.sample, "__defaults__", (keywords.pop("draws"),))
    patch.setattr(cc.CopulaModel.sample, "__kwdefaults__", keywords)
    patch.setattr(pm, "draw", partial(pm.draw, mode="FAST_COMPILE"))


def _run_block(language, code, scope):
    if language == "python":
        exec(compile(code, scope["__name__"], "exec"), scope)
        return
    for line in code.splitlines():
        with pytest.raises(SystemExit, match="0"):
            main(shlex.split(line.removeprefix("$ circopula")))


def run_page(name, folder):
    """For each block, the page's variables as they stood after it, and what it `printed`."""
    scope, states = {"__name__": name}, []
    with pytest.MonkeyPatch.context() as patch, chdir(folder):
        _shorten_chains(patch)
        for language, code in PAGES[name]:
            with redirect_stdout(io.StringIO()) as output:
                _run_block(language, code, scope)
            states.append(SimpleNamespace(**scope, printed=output.getvalue(), folder=folder))
    plt.close("all")
    return states
