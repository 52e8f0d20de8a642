"""Every example in a docstring, in the manual and in the tutorials runs."""

import contextlib
import doctest
import importlib
import pkgutil
import re
import runpy
import shlex
import shutil
import warnings

import attrs
import factorgraph_models
import matplotlib.pyplot as plt
import numpy as np
import pytest
from click.testing import CliRunner
from support import ROOT, Doubt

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
RENDER = runpy.run_path(str(ROOT / "docs" / "render.py"))
#: The warnings that the examples of a module, a page or a tutorial may provoke. Any other fails its test.
DOUBTS = {
    "factorgraph.ansatz.coupled": [Doubt.ONE_SOLUTION],
    "factorgraph.inference.scheduler": [Doubt.SMALL_MATRIX],
    "factorgraph.scheduler.snapshot": [Doubt.SMALL_MATRIX],
    "factorgraph_models.mimo": [Doubt.SMALL_MATRIX],
    "factorgraph_models.storage": [Doubt.ONE_SOLUTION],
    "docs/architecture.md": [Doubt.SMALL_MATRIX],
    "1_blind_detection": [Doubt.LARGE_RESIDUALS, Doubt.NO_CONVERGENCE],
    "3_your_noise_model": [Doubt.LARGE_RESIDUALS],
    "6_your_data": [Doubt.OUTLIERS],
    "8_decoded_blocks": [Doubt.FACTORS_UNSETTLED, Doubt.SMALL_MATRIX, Doubt.NO_CONVERGENCE],
    "13_graph_by_hand": [Doubt.FACTOR_LOOPS],
}


@contextlib.contextmanager
def doubts_of(source):
    with warnings.catch_warnings():
        for doubt in DOUBTS.get(source, ()):
            warnings.filterwarnings("ignore", f".*{doubt}", fg.InferenceWarning)
        yield


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def test_docstrings():
    names = {"fg": fg, "np": np, "attrs": attrs}
    outcomes = []
    for name in MODULES:
        with doubts_of(name):
            outcomes.append(doctest.testmod(importlib.import_module(name), extraglobs=names))
    assert sum(outcome.failed for outcome in outcomes) == 0
    assert sum(outcome.attempted for outcome in outcomes) > 100


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_manual(page):
    """Blocks marked `python` and `console` run; `sh` marks what needs a fresh machine or a cluster."""
    shutil.copytree(ROOT / "docs" / "example", "docs/example")
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    with doubts_of(page.relative_to(ROOT).as_posix()):
        for language, block in re.findall(r"```(\w*)\n(.*?)```", text, re.DOTALL):
            if language == "python":
                exec(block, names)
            for line in re.findall(r"^\$ factorgraph (.*)", block, re.MULTILINE) if language == "console" else ():
                assert CliRunner().invoke(main, shlex.split(line), catch_exceptions=False).exit_code == 0, line
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def without_figures(page):
    """Printed numbers, and the warnings that rest on them, depend on the machine. Prose and code must not differ."""

    def masked(block):
        lines = [line for line in block[1].splitlines() if not line.startswith("InferenceWarning")]
        return " ".join(re.sub(r"[-+]?\d[\d.,]*(e[-+]?\d+)?", " # ", " ".join(lines)).split())

    return re.sub(r"\n+", "\n", re.sub(r"```text\n(.*?)```", masked, page, flags=re.DOTALL))


@pytest.mark.parametrize("script", RENDER["SCRIPTS"], ids=lambda script: script.stem)
def test_a_tutorial_runs_and_its_page_agrees(script):
    """If it does not, run docs/render.py."""
    pictures = []
    page = RENDER["page_of"](script, lambda _, name: pictures.append(RENDER["PAGES"] / name))
    stored = (RENDER["PAGES"] / f"{script.stem}.md").read_text(encoding="utf-8")
    assert without_figures(page) == without_figures(stored)
    # The renderer catches warnings, and prints them on the page.
    printed, allowed = re.findall(r"^InferenceWarning: (.*)", page, re.MULTILINE), DOUBTS.get(script.stem, ())
    assert [text for text in printed if not any(re.search(doubt, text) for doubt in allowed)] == []
    assert pictures and all(picture.is_file() for picture in pictures)


def test_the_reference_lists_every_public_name():
    listed = set((ROOT / "docs" / "reference.md").read_text(encoding="utf-8").split())
    assert set(fg.__all__ + factorgraph_models.__all__) - listed == {"Array", "validators"}
