"""Inputs that are known to break detectors."""

import itertools
import re
import warnings

import numpy as np
import pytest
from click.testing import CliRunner
from factorgraph_models import CDMA, MIMO
from support import (
    BACKENDS,
    Doubt,
    allows,
    assert_mean_near,
    assert_no_worse,
    complex_normal,
    expects,
    problem,
    stacked,
    wrong,
)

import factorgraph as fg
from factorgraph.cli import main
from factorgraph.experiments.trials import Job

FAST = ["dense", "covariance"]
QPSK, QAM16 = fg.Constellation.qam(4), fg.Constellation.qam(16)


def assert_finite(result):
    for values in (result.mean, result.llr, result.variance, result.noise_variance):
        assert np.isfinite(values).all()
    assert np.all(result.noise_variance >= 0)
    assert np.all(result.variance >= 0)


@pytest.mark.parametrize("backend", [*BACKENDS, "exact", "search", "lmmse"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("variance", [1e-12, 1e-40, 0])
@pytest.mark.parametrize("told", [False, True])
def test_vanishing_noise(backend, dtype, variance, told):
    matrix, symbols, y = problem(*((30, 5) if backend in ("nodes", "exact") else (200, 50)), variance)
    likelihood = fg.Gaussian(variance if told else None)
    result = fg.infer(matrix.astype(dtype), y.astype(dtype), likelihood=likelihood, backend=backend)
    assert_finite(result)
    assert np.array_equal(result.estimate, symbols)
    assert result.mean.dtype == result.llr.dtype == result.estimate.dtype == dtype
    assert result.noise_variance < 1e-8
    assert result.warnings == ()


@pytest.mark.parametrize("backend", FAST)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "likelihood", [fg.GaussianMixture(), fg.Laplace(), fg.Laplace(0.01), fg.StudentT(3, 1e-6)], ids=repr
)
def test_no_noise_under_other_likelihoods(backend, dtype, likelihood):
    matrix, symbols, y = problem(200, 50, 0)
    result = fg.infer(matrix.astype(dtype), y.astype(dtype), likelihood=likelihood, backend=backend)
    assert_finite(result)
    assert np.array_equal(result.estimate, symbols)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("variance", [1e-4, 1e-12, 0])
def test_vanishing_noise_on_a_shared_matrix(dtype, variance):
    matrix, symbols, y = problem(200, 50, variance, frames=(40,))
    result = fg.infer(matrix.astype(dtype), y.astype(dtype))
    assert np.array_equal(result.estimate, symbols)
    assert result.converged.all()
    assert result.noise_variance == pytest.approx(np.mean((y - symbols @ matrix.T) ** 2, axis=1), rel=0.2, abs=1e-12)


@pytest.mark.parametrize("backend", ["edges", *FAST])
@pytest.mark.parametrize("likelihood", [None, fg.GaussianMixture(), fg.Laplace()], ids=repr)
@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-3), (np.float64, 1e-6)])
def test_units_do_not_matter(backend, likelihood, scale, dtype, tolerance):
    matrix, _, y = problem(120, 30)
    matrix = matrix * np.linspace(0.5, 1.5, 120)[:, None]
    options = {"likelihood": likelihood, "backend": backend, "tolerance": 0, "max_iterations": 8}
    plain, scaled = (fg.infer((s * matrix).astype(dtype), (s * y).astype(dtype), **options) for s in (1, scale))
    assert scaled.mean == pytest.approx(plain.mean, abs=tolerance)
    assert scaled.noise_variance / scale**2 == pytest.approx(plain.noise_variance, rel=tolerance)


@pytest.mark.parametrize("backend", ["auto", "edges", *FAST])
@pytest.mark.parametrize("levels", [None, 0.25, np.linspace(0.1, 0.5, 120)], ids=["learned", "stated", "by row"])
@pytest.mark.parametrize("scale", [1e-36, 1e-25, 1e-13, 1e18, 1e37])
def test_single_precision_takes_any_scale(backend, levels, scale):
    matrix, _, y = problem(120, 30)

    def at(scale):
        noise = fg.Gaussian(None if levels is None else levels * scale**2)
        options = {"likelihood": noise, "backend": backend, "tolerance": 0, "max_iterations": 6}
        return fg.infer(np.float32(scale * matrix), np.float32(scale * y), **options)

    plain, scaled = at(1), at(scale)
    for name in ("mean", "variance", "estimate", "llr", "extrinsic"):
        assert getattr(scaled, name).dtype == np.float32
        assert getattr(scaled, name) == pytest.approx(getattr(plain, name), abs=2e-3)
    for name in ("noise_variance", "X"):
        assert getattr(scaled, name) / scale**2 == pytest.approx(getattr(plain, name), rel=2e-3)
    assert scaled.log_evidence + 120 * np.log(scale) == pytest.approx(plain.log_evidence, abs=0.01)


def test_frames_of_very_different_scales():
    matrix, symbols, y = stacked(MIMO(receivers=128, transmitters=32, modulation="qpsk", noise_variance=0), 3)
    scales = np.array([1, 1e-25, 1e18])[:, None]
    result = fg.infer(
        np.complex64(scales[..., None] * matrix), np.complex64(scales * y), prior=QPSK, likelihood=fg.Gaussian(0)
    )
    assert not wrong(result, symbols).any()
    assert (result.mean.dtype, result.warnings) == (np.complex64, ())


@allows(Doubt.SMALL_RESIDUALS)
@pytest.mark.parametrize("scale", [1e-20, 1e25])
def test_a_matrix_alone_out_of_range_gives_the_answer_of_double_precision(scale):
    matrix, _, y = problem(120, 30)
    matrix, y = np.float32(scale * matrix), np.float32(y)
    options = {"likelihood": fg.Gaussian(max(scale, 1) ** 2), "backend": "matched"}
    single, double = (fg.infer(matrix, y.astype(dtype), **options) for dtype in (np.float32, np.float64))
    assert single.llr == pytest.approx(double.llr, rel=1e-5, abs=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("simulate cdma --users 1:9000:1 --snr-db 0:8.999:0.001", "at most 1,000,000 points.*81,000,000"),
        ("theory cdma --load 1:9000:1 --snr-db 0:8.999:0.001", "at most 1,000,000 points.*81,000,000"),
        ("simulate cdma --users 10000000", "at most 17,179,869,184 entries.*users"),
        ("compare cdma --users 100,10000000", "at most 17,179,869,184 entries"),
        ("simulate cdma --users 100000 --chips 70000 --power-spread-db 3", "at most 1,073,741,824 entries"),
        ("simulate mimo --transmitters 10000000", "at most 1,073,741,824 entries"),
    ],
)
def test_a_sweep_beyond_reach_is_refused(arguments, message):
    outcome = CliRunner().invoke(main, arguments.split())
    assert outcome.exit_code == 2
    assert re.search(message, outcome.stderr)


def test_an_endless_grid_is_refused():
    with pytest.raises(ValueError, match="at most 1,000,000 points"):
        fg.simulate(CDMA(), over={"users": itertools.count(1)})


def test_a_large_packed_sweep_is_begun(monkeypatch):
    def check(job):
        raise InterruptedError(job.model.shape)

    monkeypatch.setattr(Job, "check", check)
    with pytest.raises(InterruptedError, match="70000, 100000"):
        fg.simulate(CDMA(users=100_000, chips=70_000))


@pytest.mark.parametrize("backend", ["edges", *FAST, "search", "lmmse", "matched"])
def test_a_zero_column_keeps_its_prior(backend):
    matrix, _, y = problem(120, 30)
    matrix[:, 3] = 0
    result = fg.infer(matrix, y, prior=fg.Binary(np.where(np.arange(30) == 3, 0.8, 0.5)), backend=backend)
    assert_finite(result)
    assert result.mean[3] == pytest.approx(0.6)


@pytest.mark.parametrize("backend", ["edges", *FAST])
@pytest.mark.parametrize("likelihood", [None, fg.Gaussian(0.25), fg.GaussianMixture()], ids=repr)
def test_zero_rows_do_no_harm(backend, likelihood):
    matrix, _, y = problem(120, 30)
    options = {"likelihood": likelihood, "backend": backend, "tolerance": 0, "max_iterations": 40}
    plain = fg.infer(matrix, y, **options)
    padded = fg.infer(np.vstack([matrix, np.zeros((40, 30))]), np.append(y, np.zeros(40)), **options)
    assert padded.mean == pytest.approx(plain.mean, abs=1e-5)
    assert padded.noise_variance == pytest.approx(plain.noise_variance, rel=1e-4)


@allows(Doubt.SMALL_MATRIX)
@pytest.mark.parametrize("backend", [*BACKENDS, "exact"])
@pytest.mark.parametrize("zero_matrix", [False, True])
def test_nothing_observed(backend, zero_matrix):
    result = fg.infer(problem(12, 4)[0] * (not zero_matrix), np.zeros(12), backend=backend)
    assert_finite(result)
    assert result.mean == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_bad_number_is_named_by_its_place(bad):
    matrix, _, y = problem(12, 4)
    with pytest.raises(ValueError, match=r"observations\[5\]"):
        fg.infer(matrix, np.where(np.arange(12) == 5, bad, y))
    matrix[7, 2] = bad
    with pytest.raises(ValueError, match=r"matrix\[7, 2\]"):
        fg.infer(matrix, y)
    with pytest.raises(ValueError, match=r"matrix\[7, 2\]"):
        fg.infer(matrix.astype(complex), y)


@pytest.mark.parametrize(
    ("matrix", "observations", "message"),
    [
        (np.ones((6, 3)), np.ones(5), r"\(6, 3\).*\(5,\)"),
        (np.ones((6, 3)), np.ones((6, 2)), r"observations\.T"),
        (np.ones((2, 6, 3)), np.ones((4, 6)), "broadcast"),
        (np.ones((0, 3)), np.ones(0), "no rows"),
        (np.ones((6, 3)), np.ones((0, 6)), "no frames"),
        (np.ones(6), np.ones(6), r"\(…, N, K\)"),
        (np.ones((4, 1, 3)), np.ones((4, 1, 1)), "columns or frames"),
        ([[1, 2], [3]], [1, 2], "rectangular"),
        ([["a"]], [1], "numbers"),
        (np.ma.array([[1], [2]], mask=[[0], [1]]), np.ones(2), "masked"),
    ],
)
def test_shapes_and_types_that_do_not_fit(matrix, observations, message):
    with pytest.raises(ValueError, match=message):
        fg.infer(matrix, observations)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_squares_beyond_double_precision_are_refused(scale):
    matrix, _, y = problem(1024, 256)
    with pytest.raises(ValueError, match="rescale"):
        fg.infer(scale * matrix, scale * y)


@expects(Doubt.SYMBOL_SIZE)  # The signs lack the scale of the matrix that made y.
def test_forms_of_the_same_input():
    matrix, _, y = problem(120, 30)
    signs = np.sign(matrix)
    expected = fg.infer(signs, y).mean
    for same in (fg.infer(signs, y[:, None]), fg.infer(signs.astype(np.int8), y), fg.infer(signs.tolist(), y.tolist())):
        assert np.array_equal(same.mean, expected)
    assert fg.infer(np.asfortranarray(signs), y).mean == pytest.approx(expected)
    assert np.array_equal(fg.infer(signs > 0, y).mean, fg.infer((signs > 0).astype(float), y).mean)


@allows(Doubt.SMALL_MATRIX, Doubt.NO_CONVERGENCE)
@pytest.mark.parametrize("backend", ["auto", "edges", *FAST])
@pytest.mark.parametrize("shape", [(120, 30), (20, 1), (20, 30)])
@pytest.mark.parametrize("shared", [True, False])
def test_a_batch_equals_a_loop(backend, shape, shared):
    matrix, _, y = problem(*shape, frames=(3, 4), shared=shared)
    batch = fg.infer(matrix, y, backend=backend, max_iterations=25)
    for frame in np.ndindex(3, 4):
        alone = fg.infer(matrix if shared else matrix[frame], y[frame], backend=backend, max_iterations=25)
        assert batch.mean[frame] == pytest.approx(alone.mean, abs=1e-8)
        assert batch.noise_variance[frame] == pytest.approx(alone.noise_variance, abs=1e-8)
        assert (batch.iterations[frame], batch.converged[frame]) == (alone.iterations, alone.converged)


@allows(Doubt.NO_CONVERGENCE)
@pytest.mark.parametrize("backend", ["edges", *FAST])
@pytest.mark.parametrize("iterations", [5, 30, 600])
def test_heavy_damping_does_not_fake_convergence(backend, iterations):
    matrix, _, y = problem(100, 25)
    graph, options = fg.FactorGraph(matrix, y), {"backend": backend, "tolerance": 1e-3, "max_iterations": iterations}
    slow = fg.Scheduler(graph, schedule=fg.Flooding(0.99), **options)
    *_, last = slow.steps()
    assert slow.run().converged == (iterations == 600)
    # At a fixed point, a step without damping moves the beliefs no more than the tolerance allows.
    free = fg.Scheduler(graph, schedule=fg.Flooding(0), backend=backend, tolerance=0, max_iterations=last.iteration + 2)
    assert iterations < 600 or free.run(last).D < 1e-3


@allows(Doubt.SMALL_MATRIX, Doubt.NOTHING_FITS)
@expects(Doubt.LARGE_RESIDUALS)
@pytest.mark.parametrize("backend", [*BACKENDS, "exact", "search", "lmmse"])
@pytest.mark.parametrize("variance", [0.01, 0])
def test_a_certain_prior_holds_against_the_data(backend, variance):
    matrix, symbols, y = problem(24, 6, variance)
    probability = np.full(6, 0.5)
    probability[:2] = symbols[:2] < 0
    result = fg.infer(matrix, y, prior=fg.Binary(probability), likelihood=fg.Gaussian(variance), backend=backend)
    assert np.array_equal(result.mean[:2], -symbols[:2])
    assert np.array_equal(result.estimate[:2], -symbols[:2])
    assert np.isfinite(result.llr[2:]).all()


@pytest.mark.parametrize("components", [None, 2])
def test_one_wild_sample(components):
    matrix, symbols, y = problem(1000, 250, frames=(20,))
    clean = wrong(fg.infer(matrix, y), symbols)
    y[:, 17] = 1e6
    assert_no_worse(wrong(fg.infer(matrix, y, likelihood=fg.GaussianMixture(components)), symbols), clean)
    assert_no_worse(wrong(fg.infer(matrix, y), symbols), clean)
    for frames in (y, y[0]):
        with pytest.warns(fg.InferenceWarning, match="GaussianMixture"):
            assert "GaussianMixture" in fg.infer(matrix, frames, likelihood=fg.Gaussian()).warnings[0]


@allows(Doubt.NO_CONVERGENCE)
def test_one_wild_sample_in_a_long_pool():
    matrix, symbols, y = problem(1000, 250, frames=(100,))
    clean = wrong(fg.infer(matrix, y), symbols)
    y[5, 17] = 1e6
    pooled = fg.infer(matrix, y, likelihood=fg.GaussianMixture(), pool=True, max_iterations=6)
    assert wrong(pooled, symbols)[5] <= clean.max()


# The dense backend is a limit for many symbols, and one symbol is not that.
@pytest.mark.parametrize("backend", ["auto", "nodes", "edges", "covariance", "search", "lmmse"])
@pytest.mark.parametrize(("y", "llr"), [(0.5, 1), (0.5 + 0j, 2)])
def test_the_llr_convention(backend, y, llr):
    result = fg.infer([[1]], [y], likelihood=fg.Gaussian(1), backend=backend, tolerance=1e-14)
    assert result.llr[0] == pytest.approx(llr, rel=1e-6)


@allows(Doubt.SMALL_MATRIX)
@pytest.mark.parametrize("backend", ["edges", *FAST])
def test_complex_rows_equal_the_stacked_real_problem(backend):
    rng = np.random.default_rng(0)
    matrix = complex_normal(rng, 60, 30) / np.sqrt(60)
    y = matrix @ rng.choice([-1, 1], 30) + 0.7 * complex_normal(rng, 60)
    ours = fg.infer(matrix, y, backend=backend)
    real = fg.infer(np.vstack([matrix.real, matrix.imag]), np.append(y.real, y.imag), backend=backend)
    assert ours.llr == pytest.approx(real.llr)
    assert ours.noise_variance == pytest.approx(2 * real.noise_variance)


@allows(Doubt.LARGE_RESIDUALS)  # A false alarm, in 2 of 100,000 frames.
@pytest.mark.parametrize(("modulation", "ber"), [("bpsk", 0.0125), ("qpsk", 0.0125), ("qam16", 0.0586), (None, 0.0125)])
def test_one_user_at_four_decibels(modulation, ber):
    model = MIMO(channels=[[1]], modulation=modulation, ebn0_db=4) if modulation else CDMA(users=1, chips=4, ebn0_db=4)
    sample, prior = model.sample(0, frames=100_000), model.prior()
    result = fg.infer(sample.matrix, sample.observations, prior=prior, likelihood=model.true_likelihood())
    assert_mean_near(np.mean(prior.bits(result.estimate) != prior.bits(sample.symbols), axis=(1, 2)), ber)


def hard_matrix(kind, rng, rows, columns):
    matrix = rng.standard_normal((rows, columns)) / np.sqrt(rows)
    if kind == "condition 1e4":
        left, _, right = np.linalg.svd(matrix, full_matrices=False)
        return left * np.geomspace(3, 3e-4, columns) @ right
    if kind == "equal columns":
        matrix[:, -1] = matrix[:, -2]
    changes = {
        "0/1 entries": (matrix > 0) / np.sqrt(rows),
        "large offset": matrix + 1 / np.sqrt(rows),
        "small offset": matrix + 0.25 / np.sqrt(rows),
        "powers": matrix * np.geomspace(0.3, 3, columns),
    }
    return changes.get(kind, matrix)


@pytest.mark.parametrize(
    "kind", ["condition 1e4", "equal columns", "0/1 entries", "large offset", "small offset", "powers"]
)
@pytest.mark.parametrize("shape", [(48, 24), (300, 100)])
@pytest.mark.parametrize("told", [False, True])
def test_hard_matrices(kind, shape, told):
    rng = np.random.default_rng(0)
    matrix = np.stack([hard_matrix(kind, rng, *shape) for _ in range(24)])
    symbols = rng.choice([-1, 1], (24, shape[1]))
    y = np.matvec(matrix, symbols) + 0.2 * rng.standard_normal((24, shape[0]))
    result = fg.infer(matrix, y, likelihood=fg.Gaussian(0.04 if told else None))
    linear = np.linalg.solve(matrix.mT @ matrix + 0.04 * np.eye(shape[1]), np.vecmat(y, matrix)[..., None])[..., 0]
    assert_finite(result)
    assert_no_worse(wrong(result, symbols), np.mean(np.sign(linear) != symbols, axis=1))
    assert np.all(result.D[result.converged] < 1e-6)
    assert result.converged.all() or any("no convergence" in text for text in result.warnings)


@allows(Doubt.LARGE_RESIDUALS, Doubt.NOTHING_FITS)  # The stated noise leaves out the matrix's error.
@pytest.mark.parametrize("shape", [(32, 32), (128, 32)])
@pytest.mark.parametrize("told", [False, True])
def test_an_imperfect_matrix_levels_off(shape, told):
    rng = np.random.default_rng(0)
    matrix, symbols = complex_normal(rng, 100, *shape) / np.sqrt(shape[0]), QAM16.sample(rng, (100, 32))
    known, noise = (
        matrix + 0.03 * complex_normal(rng, 100, *shape) / np.sqrt(shape[0]),
        complex_normal(rng, 100, shape[0]),
    )
    rates = []
    for snr_db in (10, 20, 30, 40, 50, 60):
        variance = 32 / shape[0] * 10 ** (-snr_db / 10)
        y = np.matvec(matrix, symbols) + np.sqrt(variance) * noise
        rates.append(
            wrong(fg.infer(known, y, prior=QAM16, likelihood=fg.Gaussian(variance if told else None)), symbols)
        )
    for earlier, later in itertools.combinations(rates, 2):
        assert_no_worse(later, earlier)
    assert rates[-1].mean() < min(0.01, rates[0].mean())


@allows(Doubt.NO_CONVERGENCE)  # The slowest frame takes most of its iterations.
@allows(Doubt.SMALL_MATRIX)
@pytest.mark.parametrize(("backend", "factor"), [("auto", 1), ("covariance", 1.3)])
def test_small_qpsk_is_close_to_enumeration(backend, factor):
    model = MIMO(receivers=8, transmitters=8, modulation="qpsk", noise_variance=0.15)
    matrix, symbols, y = stacked(model, 150)
    ours, exact = (fg.infer(matrix, y, prior=QPSK, likelihood=fg.Gaussian(0.15), backend=b) for b in (backend, "exact"))
    assert_no_worse(wrong(ours, symbols), factor * wrong(exact, symbols))


def test_complex_observations_are_never_cast():
    matrix, symbols, y = stacked(MIMO(receivers=16, transmitters=4, modulation="qpsk"), 1)
    with pytest.raises(ValueError, match="real observations only"):
        fg.infer(matrix, y, prior=QPSK, likelihood=fg.Probit(0.1))
    with pytest.raises(ValueError, match="prior is complex"):
        fg.infer(matrix.real, y.real, prior=QPSK)
    with warnings.catch_warnings(action="error", category=np.exceptions.ComplexWarning):
        assert not wrong(fg.infer(matrix, y, prior=QPSK, likelihood=fg.Laplace(0.12)), symbols).any()
