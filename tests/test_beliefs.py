"""Inputs on which a detector's LLRs are known to go confidently wrong."""

import itertools
import tracemalloc

import attrs
import numpy as np
import pytest
from factorgraph_models import CDMA, MIMO, IsingLinearPerceptron
from scipy.sparse.linalg import LinearOperator
from support import (
    SIGMAS,
    Doubt,
    allows,
    assert_no_worse,
    assert_sure_bits_are_right,
    channel,
    complex_normal,
    enumerated,
    expects,
    information,
    problem,
    stacked,
    standard_error,
    wrong,
)

import factorgraph as fg

QPSK, QAM16, QAM64 = map(fg.Constellation.qam, (4, 16, 64))
#: Rows, columns, prior, noise variance, receive correlation, and the information of an independent search.
TABLE = [
    (4, 4, QAM64, 0.003, 0, 0.956),
    (8, 8, QAM16, 0.012, 0, 0.993),
    (16, 16, QAM16, 0.016, 0, 0.992),
    (16, 16, QPSK, 0.12, 0, 0.967),
    (32, 32, QAM16, 0.02, 0, 0.974),
    (32, 16, QAM64, 0.006, 0.7, 0.926),
    (64, 32, QAM16, 0.015, 0.7, 0.997),
    (128, 32, QAM16, 0.04, 0, 0.951),
]


@pytest.mark.parametrize(("rows", "columns", "prior", "variance", "correlation", "reference"), TABLE)
def test_information_and_honesty(rows, columns, prior, variance, correlation, reference):
    matrix, symbols, y = channel(rows, columns, prior, variance, 12_000 // columns, correlation)
    for stated, allowance in ((variance, 0.01), (None, 0.04 if rows == 4 else 0.02)):
        llr = fg.infer(matrix, y, prior=prior, likelihood=fg.Gaussian(stated)).llr
        assert_no_worse(reference - allowance, information(llr, prior, symbols))
        assert_sure_bits_are_right(llr, prior, symbols, 1e-4)


@pytest.mark.parametrize(("rows", "columns", "correlation"), [(8, 8, 0), (24, 12, 0.9), (6, 8, 0), (128, 32, 0)])
@pytest.mark.parametrize("snr_db", [0, 10, 20, 30, 60])
def test_never_below_linear_mmse(rows, columns, correlation, snr_db):
    variance = columns / rows * 10 ** (-snr_db / 10)
    matrix, symbols, y = channel(rows, columns, QAM16, variance, 1600 // columns, correlation)

    def score(stated, backend="auto"):
        return information(
            fg.infer(matrix, y, prior=QAM16, likelihood=fg.Gaussian(stated), backend=backend).llr, QAM16, symbols
        )

    linear = score(variance, "lmmse")
    assert_no_worse(linear - 0.01, score(variance))
    assert_no_worse(linear - 0.05, score(None))


@pytest.mark.parametrize(("size", "variance", "frames"), [(4, 0.016, 20_000), (64, 0.018, 300)])
def test_sure_bits_on_square_channels(size, variance, frames):
    matrix, symbols, y = channel(size, size, QAM16, variance, frames)
    llr = fg.infer(matrix, y, prior=QAM16, likelihood=fg.Gaussian(variance)).llr
    assert_sure_bits_are_right(llr, QAM16, symbols, 1 / 20_000)


@expects(Doubt.STRUCTURED_MATRIX, Doubt.NO_CONVERGENCE)
@pytest.mark.parametrize(("rows", "columns", "frames"), [(128, 32, 24), (600, 150, 3)])
@pytest.mark.parametrize(("first", "second"), [(-1, -2), (0, 1), (17, -5)])
def test_a_close_pair_of_columns_wherever_it_stands(rows, columns, frames, first, second):
    matrix, symbols, noise = channel(rows, columns, QAM64, 1e-4, frames)
    noise -= np.matvec(matrix, symbols)
    matrix[..., first] = 0.8j * matrix[..., second] + 0.6 * matrix[..., first]
    y = np.matvec(matrix, symbols) + noise
    result = fg.infer(matrix, y, prior=QAM64)
    assert (result.backend, wrong(result, symbols).max(), result.warnings) == ("search", 0, ())
    assert any(
        "too structured" in text for text in fg.infer(matrix, y, prior=QAM64, ansatz="rs", max_iterations=3).warnings
    )


@pytest.mark.parametrize(
    "convert", [np.array, fg.PackedMatrix.from_array, lambda a: LinearOperator(a.shape, a.dot, a.T.dot)]
)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_close_pair_in_every_kind_of_matrix(convert, sign):
    matrix, symbols, _ = problem(600, 150)
    matrix[60:, 140] = sign * matrix[60:, 77]
    assert fg.infer(convert(matrix), matrix @ symbols).reason.endswith("overlap more than random ones would")


@allows(Doubt.NO_CONVERGENCE)
@expects(Doubt.SIGNAL_LEFT)
def test_a_locked_error_that_no_look_shows_is_caught_by_its_residual(monkeypatch):
    matrix, symbols, _ = channel(128, 32, QAM64, 0, frames=40)
    matrix[..., -1] = 0.8 * matrix[..., -2] + 0.6 * matrix[..., -1]
    y = fg.Gaussian(1e-4).observe(np.matvec(matrix, symbols), np.random.default_rng(1))
    monkeypatch.setattr("factorgraph.diagnostics.coherence.coherence", lambda operator: np.zeros(1, bool))
    dense = fg.infer(matrix, y, prior=QAM64, backend="dense")
    assert np.mean(wrong(dense, symbols) > 0) > 0.1
    assert any("still hold part of the signal" in text for text in dense.warnings)
    assert np.mean(wrong(fg.infer(matrix, y, prior=QAM64), symbols) > 0) <= np.mean(wrong(dense, symbols) > 0) / 4


def test_a_sweep_detects_as_infer_does():
    assert fg.simulate(MIMO(rician_factor=3, snr_db=40), trials=200).results[0].bit_errors == 0
    model = MIMO(receivers=8, transmitters=8, noise_variance=0.03)
    row = fg.simulate(model, trials=40).results[0]
    samples = [model.sample(np.random.SeedSequence(0, spawn_key=(trial,)), dtype=np.float32) for trial in range(40)]
    llr = np.array([fg.infer(sample.matrix, sample.observations, prior=QAM16).llr for sample in samples])
    expected = information(llr, QAM16, np.array([sample.symbols for sample in samples])).mean()
    assert (row.backend, row.information) == ("search", pytest.approx(expected, abs=1e-5))


@expects(Doubt.SMALL_MATRIX, Doubt.NO_CONVERGENCE)
def test_other_noise_on_a_small_matrix():
    matrix, symbols, _ = problem(16, 8, frames=(5,), shared=False)
    noise = fg.Laplace(0.4)
    y = noise.observe(np.matvec(matrix, symbols), np.random.default_rng(0))
    expected = enumerated(matrix[0], y[0], fg.Binary(), noise.log_probability, np.zeros((8, 1)))[0]
    assert fg.infer(matrix, y, likelihood=noise).llr[0] == pytest.approx(expected)
    for options in ({"ansatz": "resummed", "likelihood": noise}, {"backend": "covariance"}, {"backend": "dense"}):
        assert any("overconfident" in text for text in fg.infer(matrix, y, max_iterations=3, **options).warnings)


@allows(Doubt.NO_CONVERGENCE)  # A frame may be still on its way.
@pytest.mark.parametrize("stated", [None, 0.05])
def test_an_overloaded_perceptron(stated):
    matrix, symbols, y = stacked(IsingLinearPerceptron(weights=400, examples=196, noise_variance=0.05), 40)
    llr = fg.infer(matrix, y, likelihood=fg.Gaussian(stated)).llr
    assert_no_worse(0.45, information(llr, fg.Binary(), symbols))
    assert_sure_bits_are_right(llr, fg.Binary(), symbols, 1e-4)


@pytest.mark.parametrize("prior", [fg.Binary([0.5, 0]), fg.Binary(llr=[0, -np.inf])], ids=["probability", "llr"])
def test_extrinsic_llrs_where_a_bit_is_known(prior):
    matrix, y = np.array([[1, 0.4], [0.3, 1]]), np.array([0.7, -0.5])
    fit = {b: np.exp(-np.sum((y - matrix @ b) ** 2)) for b in itertools.product([1, -1], repeat=2)}
    expected = np.log([fit[1, -1] / fit[-1, -1], (fit[1, 1] + fit[-1, 1]) / (fit[1, -1] + fit[-1, -1])])
    assert fg.infer(matrix, y, prior=prior, likelihood=fg.Gaussian(0.5)).extrinsic == pytest.approx(expected)


@pytest.mark.parametrize("shape", [(128, 32), (8, 8)])
def test_llrs_on_a_large_grid_need_no_table_over_its_points(shape):
    prior = fg.Constellation.qam(1024)
    matrix, _, y = channel(*shape, prior, 1e-4, frames=1)
    y, llr = np.repeat(y, 200, axis=0), np.zeros((200, shape[1], 10))
    expected = fg.infer(matrix, y, prior=prior).llr
    tracemalloc.start()
    extrinsic = fg.infer(matrix, y, prior=prior.with_llr(llr), history=False).extrinsic
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(extrinsic, expected, rtol=1e-6, equal_nan=False, strict=True)
    assert peak < 200 * shape[1] * 1024 * 8


@pytest.mark.parametrize(("size", "variance", "frames"), [(1, 0.1, 500), (2, 0.1, 250), (4, 0.05, 125), (4, 1e-6, 50)])
def test_pooled_noise_is_unbiased_on_tiny_frames(size, variance, frames):
    matrix, _, y = channel(size, size, QAM16, variance, 10 * frames)
    pools = zip(np.split(matrix, 10), np.split(y, 10), strict=True)
    ratios = np.array([fg.infer(*pool, prior=QAM16, pool=True).noise_variance[0] for pool in pools]) / variance
    assert abs(ratios.mean() - 1) < SIGMAS * standard_error(ratios) < 0.15


class Untyped(LinearOperator):
    def __init__(self, matrix, dtype, conjugate=True):
        super().__init__(dtype, matrix.shape)
        self.matrix, self.back = matrix, matrix.conj().T if conjugate else matrix.T

    def _matvec(self, x):
        return self.matrix @ x

    def _rmatvec(self, z):
        return self.back @ z


@pytest.mark.parametrize("dtype", [None, float, complex])
@pytest.mark.parametrize("prior", [fg.Binary(), QPSK], ids=repr)
def test_an_operator_is_taken_for_what_it_returns(dtype, prior):
    (matrix,), (symbols,), (y,) = channel(120, 30, prior, 0.05, frames=1)
    assert not wrong(fg.infer(Untyped(matrix, dtype), y, prior=prior), symbols)
    real, _, y = problem(120, 30)
    assert fg.infer(Untyped(real, dtype), y).estimate == pytest.approx(fg.infer(real, y).estimate)


def test_a_wrong_adjoint_is_refused():
    matrix = complex_normal(np.random.default_rng(0), 30, 30)
    real = matrix.real
    for operator in (
        Untyped(matrix, complex, conjugate=False),
        LinearOperator(real.shape, real.dot, real.dot),
        LinearOperator(real.shape, real.dot, (real.T / 30).dot),
    ):
        with pytest.raises(ValueError, match="not its adjoint"):
            fg.infer(operator, np.ones(30))
    with pytest.raises(ValueError, match="give it rmatvec"):
        fg.infer(LinearOperator(real.shape, real.dot), np.ones(30))


@pytest.mark.parametrize(
    "run",
    [
        lambda tolerance: fg.infer(*problem(120, 30)[::2], tolerance=tolerance),
        lambda tolerance: fg.Scheduler(fg.FactorGraph(*problem(120, 30)[::2]), tolerance=tolerance).run(),
        lambda tolerance: fg.simulate(CDMA(users=30, chips=120), trials=1, tolerance=tolerance),
        lambda tolerance: fg.DensityEvolution(fg.Gaussian(0.25), 0.25).run(tolerance=tolerance),
    ],
)
@pytest.mark.parametrize("tolerance", [1e6, 0.5])
def test_a_tolerance_that_means_nothing(run, tolerance):
    with pytest.warns(fg.InferenceWarning, match="the usual one is 1e-6"):
        run(tolerance)


@expects(Doubt.NOTHING_FITS)
@pytest.mark.parametrize("truth", [fg.Laplace(0.4), fg.StudentT(2, 0.3), fg.Probit(0.5)], ids=repr)
def test_enumeration_doubts_a_stated_noise_only_if_it_is_wrong(truth):
    matrix, symbols, _ = problem(60, 6, frames=(500,), shared=False)
    y = truth.observe(np.matvec(matrix, symbols), np.random.default_rng(0))
    assert fg.infer(matrix, y, likelihood=truth).warnings == ()
    narrow = attrs.evolve(truth, **{"variance" if isinstance(truth, fg.Probit) else "scale": 0.002})
    assert "no symbols that fit the stated noise" in fg.infer(matrix[0], y[0], likelihood=narrow).warnings[0]


@expects(Doubt.FROZEN)
def test_labels_that_no_vector_explains_still_get_an_answer():
    matrix, symbols, _ = problem(200, 5)
    labels = np.sign(matrix @ symbols) * np.where(np.arange(200) == 7, -1, 1)
    result = fg.infer(matrix, labels, likelihood=fg.Probit(0), max_iterations=10)
    assert (result.backend, "no vector" in result.reason) == ("covariance", True)
    assert np.array_equal(result.estimate, symbols)
    with pytest.raises(ValueError, match="no vector"):
        fg.infer(matrix, labels, likelihood=fg.Probit(0), backend="exact")


@pytest.mark.parametrize(("spoilt", "backend"), [(1, "dense+search"), (30, "search")])
def test_a_pool_keeps_one_level_when_frames_leave_dense(spoilt, backend):
    matrix, symbols, _ = channel(128, 32, QAM16, 0, frames=200)
    matrix[:spoilt, :, 5] = 0.8 * matrix[:spoilt, :, 20] + 0.6 * matrix[:spoilt, :, 5]
    y = fg.Gaussian(0.01).observe(np.matvec(matrix, symbols), np.random.default_rng(1))
    result = fg.infer(matrix, y, prior=QAM16, pool=True)
    assert (result.backend, np.unique(result.noise_variance).size) == (backend, 1)
    assert result.likelihood.variance == pytest.approx(0.01, rel=SIGMAS / np.sqrt(y.size / 2))
