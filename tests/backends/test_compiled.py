"""The kernels and the threads against the readable path."""

import multiprocessing
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

import attrs
import numpy as np
import pytest
from support import Doubt, allows, channel, expects, problem
from threadpoolctl import threadpool_limits

import factorgraph as fg
from factorgraph.backends.amp import dense_compiled, kernel_matrices
from factorgraph.matrices import packed
from factorgraph.numerics import threads

QAM = fg.Constellation.qam(16)


@pytest.fixture
def kernel_runs(monkeypatch):
    """Makes every job large enough, and lists the runs that the kernel takes."""
    runs, problem_of = [], dense_compiled._problem
    monkeypatch.setattr(dense_compiled, "SMALLEST_COMPILED", 0)
    monkeypatch.setattr(kernel_matrices.Entries, "piece", 2**15)
    monkeypatch.setattr(dense_compiled, "_problem", lambda *arguments: runs.append(1) or problem_of(*arguments))
    return runs


def cases():
    llr = np.random.default_rng(0).normal(size=(6, 33, 4))
    yield "complex", channel(130, 33, QAM, 0.04, 6), {"prior": QAM}
    yield (
        "told",
        channel(130, 33, QAM, 0.04, 6),
        {"prior": QAM, "likelihood": fg.Gaussian(np.linspace(0.03, 0.05, 6)[:, None])},
    )
    yield "prior LLRs", channel(130, 33, QAM, 0.06, 6), {"prior": QAM.with_llr(llr)}
    yield "no noise", channel(130, 33, QAM, 0, 6), {"prior": QAM}
    yield "real", problem(121, 30, frames=(6,), shared=False), {"prior": fg.Binary(0.6)}
    yield "real symbols", channel(120, 90, fg.Binary(), 0.3, 6), {"backend": "dense"}
    yield "fixed steps", problem(121, 30, frames=(6,), shared=False), {"tolerance": 0, "max_iterations": 4}
    yield "one step", problem(121, 30, frames=(6,), shared=False), {"max_iterations": 1, "history": False}
    yield "the paper's estimate", problem(121, 30, frames=(6,), shared=False), {"ansatz": "rs-paper"}


@allows(Doubt.SMALL_MATRIX, Doubt.NO_CONVERGENCE)
@pytest.mark.parametrize(("data", "options"), [pytest.param(*rest, id=name) for name, *rest in cases()])
def test_the_kernel_equals_the_half_steps(data, options, request):
    readable = fg.infer(data[0], data[2], **options)
    runs = request.getfixturevalue("kernel_runs")
    compiled = fg.infer(data[0], data[2], **options)
    assert runs and (compiled.warnings, compiled.reason) == (readable.warnings, readable.reason)
    if readable.noise_variance.max() < 1e-20:  # What is left to estimate is rounding.
        np.testing.assert_array_equal(compiled.estimate, readable.estimate)
        return
    for name in ("llr", "mean", "variance", "noise_variance", "iterations", "converged", "log_evidence", "stability"):
        np.testing.assert_allclose(getattr(compiled, name), getattr(readable, name), 1e-7, 1e-9, err_msg=name)
    for ours, theirs in zip(compiled.history, readable.history, strict=True):
        for name in ("mean", "D", "X", "noise_variance"):
            np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-7, 1e-9, err_msg=name)


@pytest.mark.parametrize("options", [{}, {"likelihood": fg.Gaussian(0.25), "prior": fg.Binary(0.6)}])
def test_the_kernel_on_packed_signs_equals_the_half_steps_on_their_array(options, request):
    if not packed.has_vector_permute():
        pytest.skip("this processor has no vector permute")
    rng = np.random.default_rng(0)
    signs = fg.PackedMatrix.stack([fg.PackedMatrix.random(530, 141, rng, 530**-0.5) for _ in range(4)])
    y = (signs.forward(rng.choice([-1.0, 1.0], (4, 141))) + rng.normal(0, 0.5, (4, 530))).astype(np.float32)
    readable = fg.infer(signs.toarray(), y.astype(float), max_iterations=10, tolerance=0, **options)
    runs = request.getfixturevalue("kernel_runs")
    compiled = fg.infer(signs, y, max_iterations=10, tolerance=0, **options)
    assert runs and compiled.llr.dtype == np.float32
    for name in ("llr", "variance", "noise_variance", "log_evidence"):
        np.testing.assert_allclose(getattr(compiled, name), getattr(readable, name), 1e-4, 1e-4, err_msg=name)


def test_in_single_precision_and_with_a_frame_that_fails_its_check(request):
    matrix, symbols, y = channel(128, 32, QAM, 0.01, 6)
    y[2, ::16] += 3
    matrix, y = matrix.astype(np.complex64), y.astype(np.complex64)
    readable = fg.infer(matrix, y, prior=QAM)
    runs = request.getfixturevalue("kernel_runs")
    compiled = fg.infer(matrix, y, prior=QAM)
    assert runs and "mixture" in compiled.reason and compiled.llr.dtype == np.float32
    np.testing.assert_allclose(compiled.llr, readable.llr, 1e-3)
    np.testing.assert_allclose(compiled.estimate, symbols, 1e-6)


class Cautious(fg.Binary):
    def log_belief(self, evidence, log_weights):
        return super().log_belief(evidence, log_weights) / 2


class Narrow(fg.Gaussian):
    def log_density(self, noise):
        return super().log_density(noise)


@expects(Doubt.NO_CONVERGENCE)
@pytest.mark.parametrize(
    "options",
    [{"prior": Cautious()}, {"likelihood": Narrow(0.25)}, {"damping": 0.2}, {"pool": True}, {"ansatz": "survey"}],
    ids=lambda options: next(iter(options)),
)
def test_it_steps_aside_for_what_it_does_not_know(kernel_runs, options):
    fg.infer(*problem(121, 30, frames=(2,), shared=False)[::2], max_iterations=3, **options)
    assert not kernel_runs


def several_pieces():
    """Problems for the kernel, the iteration on AᵀA, the search and enumeration."""
    qpsk = fg.Constellation.qam(4)
    return [
        (channel(128, 32, QAM, 0.04, 80), {"prior": QAM}),
        (problem(400, 100, frames=(5000,)), {"max_iterations": 3}),
        (channel(90, 24, qpsk, 0.1, 300), {"prior": qpsk, "likelihood": fg.Gaussian(0.1)}),
        (channel(3, 2, QAM, 0.01, 9000), {"prior": QAM}),
    ]


def llrs_of(problems):
    return [fg.infer(matrix, y, **options).llr for (matrix, _, y), options in problems]


@allows(Doubt.NO_CONVERGENCE)
@pytest.mark.filterwarnings("ignore:.*fork")
def test_threads_callers_and_forks_change_nothing(kernel_runs, monkeypatch):
    run_all = partial(llrs_of, several_pieces())
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    alone = run_all()
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")
    others = [run_all()]
    # Only the main thread can limit BLAS, whose own threads round differently.
    with threadpool_limits(1), ThreadPoolExecutor(2) as callers:
        others += [future.result() for future in [callers.submit(run_all) for _ in range(2)]]
    if "fork" in multiprocessing.get_all_start_methods():
        with multiprocessing.get_context("fork").Pool(1) as forked:
            others.append(forked.apply_async(run_all).get(60))
    for results in others:
        for ours, due in zip(results, alone, strict=True):
            np.testing.assert_array_equal(ours, due)


def of_blas():
    return [library.num_threads for library in threads.blas().lib_controllers]


def test_threads_that_are_taken_from_blas_are_ours_until_they_go_back(monkeypatch):
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    with threadpool_limits(2):
        before = (threads.thread_count(), of_blas())
        with threads.threads_taken_from_blas():
            assert (threads.thread_count(), set(of_blas())) == (before[0], {1})
        assert (threads.thread_count(), of_blas()) == before


def test_blas_gets_its_threads_back_from_calls_that_overlap():
    first, second = ExitStack(), ExitStack()
    with threadpool_limits(2):
        before = of_blas()
        first.enter_context(threads.ONE_BLAS_THREAD)
        second.enter_context(threads.ONE_BLAS_THREAD)
        first.close()
        meanwhile = of_blas()
        second.close()
        assert (set(meanwhile), of_blas()) == ({1}, before)


def test_two_blocks_compute_a_cached_property_at_once():
    both_inside = threading.Barrier(2, timeout=30)

    class Block:
        @threads.cached_without_lock
        def place(self):
            return both_inside.wait()

    blocks = [Block(), Block()]
    with ThreadPoolExecutor(2) as callers:
        places = list(callers.map(lambda block: block.place, blocks))
    assert sorted(places) == [0, 1]
    assert [block.place for block in blocks] == places


def test_a_small_job_does_not_load_numba():
    code = """
import sys, factorgraph as fg, factorgraph_models as models
for model, frames in ((models.CDMA(), 1), (models.MIMO(), 50)):
    samples = [model.sample(seed) for seed in range(frames)]
    fg.infer([s.matrix for s in samples], [s.observations for s in samples], prior=model.prior())
assert "numba" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("smallest_compiled", [0, np.inf])
def test_the_largest_overlap_of_packed_columns(monkeypatch, smallest_compiled):
    monkeypatch.setattr(packed, "SMALLEST_COMPILED", smallest_compiled)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (3, 128, 21))
    signs[1, :120, 20] = -signs[1, :120, 3]
    due = np.abs(np.triu(signs.mT @ signs, 1)).max(axis=(1, 2)) / 128
    np.testing.assert_array_equal(packed.largest_overlaps(fg.PackedMatrix.from_array(signs)), due)


def test_a_packed_matrix_takes_many_vectors_at_once(monkeypatch):
    monkeypatch.setattr(packed, "UNPACKED_PIECE", 500)
    rng = np.random.default_rng(0)
    matrix, x, g = fg.PackedMatrix.random(50, 21, rng, 0.3), rng.normal(size=(20, 21)), rng.normal(size=(20, 50))
    np.testing.assert_allclose(matrix.forward(x), x @ matrix.toarray().T)
    np.testing.assert_allclose(matrix.adjoint(g), g @ matrix.toarray())


@pytest.mark.parametrize("name", ["psk8", "apsk16", "qam32", "pam4"])
def test_the_theory_loses_nothing_by_an_alphabets_symmetry(name):
    prior = fg.Constellation.named(name)
    plain = attrs.make_class("Plain", [], bases=(fg.Constellation,), frozen=True)(prior.points)
    ours, due = (fg.DensityEvolution(fg.Gaussian(0.05), 0.5, prior=one).run(2) for one in (prior, plain))
    assert ours.mse == pytest.approx(due.mse, rel=1e-4)
