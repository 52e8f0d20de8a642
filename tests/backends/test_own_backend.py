"""The manual's backend, from a file outside the package."""

import re
import runpy

import numpy as np
import pytest
from factorgraph_models import CDMA
from support import ROOT, problem

import factorgraph as fg

SMALL = CDMA(users=30, chips=120)


@pytest.fixture
def source():
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "extending.md").read_text(encoding="utf-8"), re.DOTALL)
    return "import factorgraph as fg\n" + next(block for block in blocks if "fg.Backend" in block).split("\n\n\n")[0]


def load(folder, source):
    (folder / "mine.py").write_text(source, encoding="utf-8")
    return runpy.run_path(str(folder / "mine.py"))["AMP"]


@pytest.mark.parametrize("likelihood", [None, fg.Laplace()], ids=repr)
def test_it_runs_through_infer_and_a_scheduler(tmp_path, source, likelihood):
    kind, (matrix, _, y) = load(tmp_path, source), problem(120, 30, frames=(6,), shared=False)
    ours, dense = (fg.infer(matrix, y, likelihood=likelihood, backend=b, max_iterations=20) for b in (kind, "dense"))
    assert (ours.backend, len(set(ours.iterations)) > 1) == ("amp", True)
    assert ours.llr == pytest.approx(dense.llr)
    scheduler = fg.Scheduler(fg.FactorGraph(matrix, y, likelihood=likelihood or fg.Gaussian()), backend=kind)
    assert np.array_equal(list(scheduler.steps())[5].mean, ours.history[2].mean)


def test_it_runs_in_a_sweep_and_an_edit_starts_a_new_row(tmp_path, source):
    options = {"trials": 16, "store": tmp_path / "runs.sqlite", "workers": 2}
    for text in (source, source, source.replace("X * messages.memory", "0 * messages.memory")):
        study = fg.simulate(SMALL, [fg.Detector(backend=load(tmp_path, text)), fg.Detector(backend="dense")], **options)
    assert [row.ansatz for row in study.results] == ["amp", "rs"]
    amp, dense, edited, _ = (row.bit_errors for row in fg.load_store(options["store"]).results)
    assert amp == dense != edited


def test_its_obstacle_and_a_wrong_class_are_refused(tmp_path, source):
    class Fussy(load(tmp_path, source)):
        def obstacle(self):
            return "it takes square matrices only"

    for backend, message in ((Fussy, "square matrices only"), (fg.RS, "subclass of Backend")):
        with pytest.raises(ValueError, match=message):
            fg.infer(*problem(12, 4)[::2], backend=backend)
