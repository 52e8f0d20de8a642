"""Every example in a docstring, in the manual and in the tutorials runs."""

import doctest
import importlib
import pkgutil
import re
import runpy
import shlex
import shutil

import attrs
import factorgraph_models
import jupytext
import matplotlib.pyplot as plt
import numpy as np
import pytest
from click.testing import CliRunner
from support import ROOT

import factorgraph as fg
from factorgraph.cli import main

MODULES = [
    module.name
    for package in (fg, factorgraph_models)
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    if not module.name.endswith("numba")
]
PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "tutorials" / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def test_docstrings():
    names = {"fg": fg, "np": np, "attrs": attrs}
    outcomes = [doctest.testmod(importlib.import_module(name), extraglobs=names) for name in MODULES]
    assert sum(outcome.failed for outcome in outcomes) == 0
    assert sum(outcome.attempted for outcome in outcomes) > 100


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_manual(page):
    """Blocks marked `python` and `console` run; `sh` marks what needs a fresh machine or a cluster."""
    shutil.copytree(ROOT / "docs" / "example", "docs/example")
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for language, block in re.findall(r"```(\w*)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(block, names)
        for line in re.findall(r"^\$ factorgraph (.*)", block, re.MULTILINE) if language == "console" else ():
            assert CliRunner().invoke(main, shlex.split(line), catch_exceptions=False).exit_code == 0, line
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg")
@pytest.mark.parametrize("script", sorted(ROOT.glob("tutorials/*.py")), ids=lambda script: script.stem)
def test_the_tutorials(script):
    runpy.run_path(str(script), run_name="__main__")
    assert plt.get_fignums()
    assert {cell.cell_type for cell in jupytext.read(script).cells} == {"markdown", "code"}
