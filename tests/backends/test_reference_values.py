"""Simulation against the published error rates."""

import tracemalloc

import numpy as np
import pytest
from factorgraph_models import CDMA
from support import assert_mean_near, assert_study_near, problem, wrong

import factorgraph as fg


def test_the_papers_point_by_iteration():
    study = fg.simulate(CDMA(), ["rs", "bp"], trials=400)
    rs, bp = study.results
    for row, expected in (
        (rs, [0.078650, 0.035726, 0.028658, 0.027488]),
        (bp, [0.078650, 0.036590, 0.030321, 0.029285]),
    ):
        assert np.all(np.abs(row.ber_by_iteration[:4] - expected) < 2 * row.margin_by_iteration[:4])
    assert_study_near(rs, 0.027256)
    assert study.differences[0].interval[0] > 0
    assert rs.D_by_iteration[-1] < 1e-5
    assert bp.D_by_iteration[-1] > 1e-2


def test_the_noise_estimate():
    matrix, _, y = problem(2000, 500, frames=(50,))
    estimates = fg.infer(matrix, y).noise_variance
    assert_mean_near(estimates, 0.25)
    assert np.mean(np.abs(estimates / 0.25 - 1)) < 0.05


@pytest.mark.parametrize("ansatz", [None, fg.RS("paper")], ids=repr)
def test_no_frame_comes_out_flipped(ansatz):
    matrix, symbols, y = problem(200, 100, 0.05, frames=(1000,), shared=False)
    rates = wrong(fg.infer(matrix, y, ansatz=ansatz, backend="dense"), symbols)
    assert rates.max() < 0.5
    assert rates.mean() < (1e-4 if ansatz is None else 1e-2)


def test_the_matrix_is_not_copied():
    matrix, _, y = problem(2000, 500)
    tracemalloc.start()
    fg.infer(matrix, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # Even a mask of the matrix would take an eighth of its size.
    assert peak < matrix.nbytes / 10
