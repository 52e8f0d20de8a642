"""Following a warning's advice helps, and sound runs get none."""

import itertools

import attrs
import numpy as np
import pytest
from advice import assert_gains, assert_helps, loss, warning
from factorgraph_models import CDMA, PerceptronStorage
from links import QPSK, blocks, with_interferer
from scipy import special
from support import (
    Doubt,
    assert_mean_near,
    assert_no_worse,
    channel,
    complex_normal,
    problem,
    stacked,
)

import factorgraph as fg

pytestmark = pytest.mark.filterwarnings("ignore::factorgraph.InferenceWarning")  # They are read from the results.

NOISE, TOO_LOW = fg.Gaussian(0.25), fg.Gaussian(0.01)
MATRIX, SYMBOLS, Y = problem(400, 100, frames=(20,))
CHOICE = "call fg.infer with no ansatz, damping, schedule or backend"


@pytest.mark.parametrize(("variance", "doubt"), [(0.01, Doubt.LARGE_RESIDUALS), (9, Doubt.SMALL_RESIDUALS)])
def test_leaving_the_level_out(variance, doubt):
    before, after = (fg.infer(MATRIX, Y, likelihood=fg.Gaussian(level)) for level in (variance, None))
    assert_helps(doubt, "likelihood=Gaussian()", before, after, SYMBOLS)


@pytest.mark.parametrize("noise", [fg.Laplace(0.03), fg.Probit(0.001), fg.Gaussian(np.full(400, 0.01))], ids=type)
def test_taking_the_level_as_a_guess(noise):
    y = np.sign(Y[:6]) if isinstance(noise, fg.Probit) else Y[:6]
    before, after = (fg.infer(MATRIX, y, likelihood=noise, ansatz=name, max_iterations=20) for name in (None, "rs"))
    assert_helps(Doubt.LARGE_RESIDUALS, "ansatz=RS()", before, after, SYMBOLS[:6])


def test_a_backend_that_would_refuse_the_remedy_is_to_be_left_out():
    matrix, symbols, y = problem(40, 6, frames=(500,))
    levels = fg.Gaussian(np.full(40, 0.01))
    before = fg.infer(matrix, y, likelihood=levels, backend="exact")
    after = fg.infer(matrix, y, likelihood=levels, ansatz="rs")
    assert_helps(
        Doubt.LARGE_RESIDUALS, "ansatz=RS() to take it as a guess, and name no backend", before, after, symbols
    )


def test_a_search_in_which_nothing_fits():
    matrix, symbols, y = problem(40, 12, frames=(100,))
    before, after = (fg.infer(matrix, y, likelihood=fg.Gaussian(level), backend="search") for level in (0.01, None))
    assert "leave it to be learned" in warning(before, Doubt.NOTHING_FITS)
    assert not after.warnings
    assert_mean_near(after.noise_variance, 0.25)
    assert_no_worse(loss(after, symbols), loss(before, symbols))


def test_beliefs_that_froze_under_a_wrong_likelihood():
    y = np.sign(Y[:6])
    before = fg.infer(MATRIX, y, likelihood=fg.Quantised([0], 0.001), max_iterations=20)
    after = fg.infer(MATRIX, y, likelihood=fg.Quantised([0]))
    assert_helps(Doubt.FROZEN, "let it learn them", before, after, SYMBOLS[:6])


def test_an_offset():
    before = fg.infer(MATRIX, Y[:6] + 1, likelihood=fg.Gaussian())
    for advice, after in {
        "take it from y": fg.infer(MATRIX, Y[:6], likelihood=fg.Gaussian()),
        "GaussianMixture()": fg.infer(MATRIX, Y[:6] + 1, likelihood=fg.GaussianMixture()),
    }.items():
        assert_helps(Doubt.OFFSET, advice, before, after, SYMBOLS[:6])


def test_outliers():
    y = Y[:6] + 20 * (np.arange(400) == 7)
    before = fg.infer(MATRIX, y, backend="lmmse")
    after = fg.infer(MATRIX, y, likelihood=fg.GaussianMixture())
    assert_helps(
        Doubt.OUTLIERS, "GaussianMixture(), or --noise mixture, and name no backend", before, after, SYMBOLS[:6]
    )


def test_clipping():
    matrix, symbols, y = problem(400, 100, 0.02, frames=(20,))
    y = np.clip(y, -0.4, 0.4)
    before = fg.infer(matrix, y, likelihood=fg.Gaussian())
    masked = fg.infer(matrix, np.ma.masked_where(np.abs(y) == 0.4, y), likelihood=fg.Gaussian())
    assert_helps(Doubt.CLIPPED, "mask those samples", before, masked, symbols)
    stated = fg.infer(matrix, y, likelihood=fg.Quantised(np.linspace(-0.375, 0.375, 16)), pool=True)
    assert_helps(Doubt.CLIPPED, "Quantised", before, stated, symbols)


@pytest.mark.parametrize("options", [{}, {"backend": "search"}])
def test_coloured_noise(options):
    rng = np.random.default_rng(0)
    matrix, symbols = complex_normal(rng, 8, 3) / 8**0.5, QPSK.sample(rng, (200, 3))
    y = with_interferer(0.1, 8).observe(symbols @ matrix.T, rng)
    before = fg.infer(matrix, y, prior=QPSK, likelihood=fg.Gaussian(), **options)
    after = fg.infer(matrix, y, prior=QPSK, likelihood=fg.CorrelatedGaussian(), pool=True, **options)
    assert_helps(Doubt.COLOURED, "likelihood=CorrelatedGaussian() and pool=True", before, after, symbols)


def test_a_covariance_from_too_few_frames():
    rng, prior, noise = np.random.default_rng(0), fg.Constellation.qam(256), with_interferer(0.03, 8)
    matrix, symbols = complex_normal(rng, 8, 3) / 8**0.5, prior.sample(rng, (24, 3))
    y = noise.observe(symbols @ matrix.T, rng)
    before = fg.infer(matrix, y, prior=prior, likelihood=fg.CorrelatedGaussian(), pool=True)
    after = fg.infer(matrix, y, prior=prior, likelihood=noise)
    assert_helps(Doubt.OVERFITTED_COVARIANCE, "state it", before, after, symbols)


def test_symbols_of_another_size():
    bits = (SYMBOLS + 1) / 2
    y = fg.Gaussian(0.02).observe(bits @ MATRIX.T, np.random.default_rng(1))
    assert "Constellation([0, 1])" in warning(fg.infer(MATRIX, y), Doubt.SYMBOL_SIZE)
    after = fg.infer(MATRIX, y, prior=fg.Constellation([0, 1]))
    assert not after.warnings and np.mean(after.estimate != bits) < 0.01


def test_a_level_that_passes_for_another_size():
    before, after = (fg.infer(MATRIX, Y[:6], likelihood=fg.Laplace(scale)) for scale in (5, 0.4))
    assert_helps(Doubt.SYMBOL_SIZE, "the likelihood's parameters", before, after, SYMBOLS[:6])


@pytest.mark.parametrize(
    "named", [{"backend": "dense"}, {"damping": 0.1}, {"ansatz": "bp"}, {"schedule": fg.Sequential()}]
)
def test_leaving_the_choice_on_a_small_matrix(named):
    matrix, symbols, y = problem(8, 6, 0.05, frames=(3000,), shared=False)
    before, after = (
        fg.infer(matrix, y, likelihood=fg.Gaussian(0.05), max_iterations=15, **each) for each in (named, {})
    )
    assert_helps(Doubt.SMALL_MATRIX, CHOICE, before, after, symbols)


def test_leaving_the_choice_on_a_structured_matrix():
    matrix, symbols, y = channel(16, 4, QPSK, 0.1, frames=600, correlation=0.95)
    before, after = (fg.infer(matrix, y, prior=QPSK, backend=name) for name in ("covariance", "auto"))
    assert_helps(Doubt.STRUCTURED_MATRIX, CHOICE, before, after, symbols)


def test_leaving_the_choice_where_signal_is_left():
    prior = fg.Constellation.qam(64)
    matrix, symbols, _ = channel(128, 32, prior, 0, frames=40)
    matrix[..., -1] = 0.8 * matrix[..., -2] + 0.6 * matrix[..., -1]
    y = fg.Gaussian(1e-4).observe(np.matvec(matrix, symbols), np.random.default_rng(1))
    before, after = (fg.infer(matrix, y, prior=prior, backend=name) for name in ("dense", "auto"))
    assert_helps(Doubt.SIGNAL_LEFT, CHOICE, before, after, symbols)


def test_leaving_the_choice_where_a_run_diverges():
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((200, 100)) / 200**0.5 + 0.05
    y = NOISE.observe(matrix @ rng.standard_normal(100), rng)
    options = {"prior": fg.SpikeAndSlab(1, 1), "likelihood": NOISE}
    with pytest.raises(ValueError, match=f"diverged; {CHOICE}"):
        fg.infer(matrix, y, backend="dense", **options)
    ridge = np.linalg.solve(matrix.T @ matrix + 0.25 * np.eye(100), matrix.T @ y)
    assert fg.infer(matrix, y, **options).mean == pytest.approx(ridge, abs=1e-2)


def test_more_iterations():
    before, after = (fg.infer(MATRIX, Y, max_iterations=most) for most in (1, 100))
    assert_helps(Doubt.NO_CONVERGENCE, "max_iterations", before, after, SYMBOLS)


def test_a_tighter_tolerance():
    before, after = (fg.infer(MATRIX, Y, tolerance=tolerance) for tolerance in (1e6, 1e-6))
    assert_helps("a tolerance of", "1e-6", before, after, SYMBOLS)


def test_more_damping():
    matrix, _, y = problem(30, 15, 0.1, frames=(1000,), shared=False)
    before, after = (fg.infer(matrix, y, backend="dense", damping=damping) for damping in (0, 0.5))
    assert any("damping=0.5" in text for text in before.warnings)
    assert_gains(1.0 * after.converged - before.converged)
    assert "damping=0.75" in warning(fg.infer(MATRIX, Y, damping=0.5, max_iterations=2), Doubt.NO_CONVERGENCE)


def test_an_unstable_fixed_point():
    before = fg.infer(MATRIX, Y, likelihood=TOO_LOW)
    assert_helps("unstable", "likelihood=Gaussian()", before, fg.infer(MATRIX, Y, likelihood=fg.Gaussian()), SYMBOLS)
    assert "ansatz=Survey()" in warning(before, "unstable")
    survey, high, low = (fg.infer(MATRIX, Y, likelihood=TOO_LOW, ansatz=fg.Survey(s)) for s in (None, 0.9, 0.05))
    assert "a lower parisi" in warning(high, "unstable")
    for worse, better in ((before, survey), (high, low)):
        assert better.converged.sum() > worse.converged.sum()
        assert_gains(loss(worse, SYMBOLS) - loss(better, SYMBOLS))


def test_an_unstable_run_under_a_continuous_prior_is_not_sent_to_survey():
    rng, prior = np.random.default_rng(0), fg.SpikeAndSlab(0.1, 1)
    matrix, symbols = rng.standard_normal((200, 400)) / 200**0.5, prior.sample(rng, (6, 400))
    y = fg.Gaussian(0.01).observe(symbols @ matrix.T, rng)
    before, after = (fg.infer(matrix, y, prior=prior, likelihood=fg.Gaussian(v), backend="dense") for v in (1e-4, None))
    assert_helps("unstable", "likelihood=Gaussian()", before, after, symbols)
    assert "Survey" not in "".join(before.warnings)


def test_an_outlier_behind_an_unsuited_backend_is_not_blamed_on_the_noise_alone():
    def advice(rows, columns):
        matrix, _, y = problem(rows, columns, 0.05)
        y[0] += 30
        return warning(fg.infer(matrix, y, backend="dense", likelihood=fg.Gaussian()), Doubt.OUTLIERS)

    assert "the backend may have failed" in advice(60, 12)
    assert "GaussianMixture" in advice(800, 100)
    assert "the backend may have failed" not in advice(800, 100)


def test_a_slower_course_to_one_solution():
    examples, _, labels = stacked(PerceptronStorage(weights=201, examples=146), 16)
    quick, slow = (fg.infer(examples, labels, likelihood=fg.Probit(), ansatz=fg.Coupled(rate=r)) for r in (0.5, 0.02))
    assert "a lower rate" in warning(quick, Doubt.NO_CONVERGENCE)
    solved = [np.all(np.sign(np.matvec(examples, each.estimate)) == labels, axis=1) for each in (quick, slow)]
    assert_gains(1.0 * solved[1] - solved[0])


def test_pooling_or_stating_a_prior_of_few_symbols():
    rng, prior = np.random.default_rng(0), fg.SpikeAndSlab(0.3, 1)
    matrix, symbols = rng.standard_normal((30, 5)) / 30**0.5, prior.sample(rng, (200, 5))
    y = NOISE.observe(symbols @ matrix.T, rng)

    def run(**options):
        return fg.infer(matrix, y, likelihood=NOISE, backend="covariance", **options)

    before = run(prior=fg.SpikeAndSlab())
    assert_helps(Doubt.FEW_SYMBOLS, "state it", before, run(prior=prior), symbols)
    assert_helps(Doubt.FEW_SYMBOLS, "pool frames", before, run(prior=fg.SpikeAndSlab(), pool=True), symbols)


class Size(fg.Likelihood):
    def log_density(self, y, field):
        return -((y - np.abs(field)) ** 2) / 0.02 - np.log(0.02 * np.pi) / 2

    def sample(self, field, rng):
        return rng.normal(np.abs(field), 0.1)


def test_fixing_the_sign_by_a_known_symbol():
    matrix, symbols, clean = problem(160, 20, 0)
    y = Size().observe(2 * clean, np.random.default_rng(1))
    before = fg.infer(2 * matrix, y, likelihood=Size(), backend="dense")
    assert "multiply them by the sign" in warning(before, "up to their sign")
    assert np.array_equal(before.estimate * (before.estimate[0] * symbols[0]), symbols)


@attrs.frozen(slots=False)
class Ring(fg.SymbolFactor):
    """Each of its symbols is coupled to the next."""

    def log_weight(self, b):
        return 1.5 * np.sum(b[..., 1:] * b[..., :-1], axis=-1)


def test_joining_the_factors_of_a_loop():
    llr = np.random.default_rng(0).normal(0, 0.5, (8, 3))
    loops = [[first, first + 1, first + 2, first] for first in range(0, 24, 3)]
    pairs = [Ring(loop[i : i + 2]) for loop in loops for i in range(3)]
    graph = fg.FactorGraph(np.zeros((0, 24)), [], fg.Binary(llr=llr.ravel()), factors=pairs)
    before = fg.Scheduler(graph).run()
    assert "join the factors of a loop into one" in warning(before, Doubt.FACTOR_LOOPS)

    class Closed(Ring):
        def log_weight(self, b):
            return super().log_weight(b[..., [0, 1, 2, 0]])

    after = fg.Scheduler(attrs.evolve(graph, factors=[Closed(loop[:3]) for loop in loops])).run()
    signs = np.array(list(itertools.product([1, -1], repeat=3)))
    exact = special.softmax(llr @ signs.T / 2 + Closed([0, 1, 2]).log_weight(signs), axis=1) @ signs
    assert not after.warnings
    assert after.mean == pytest.approx(exact.ravel()) != before.mean


def test_a_matrix_that_changes_within_a_block():
    """It turns by half a radian over the first thirty frames."""
    pilots = np.tile(np.fft.fft(np.eye(3)), (7, 1))
    turns = np.exp(0.5j * np.minimum(np.arange(200) / 30, 1))[:, None]
    first = blocks(noise=fg.Gaussian(0.01), count=2, length=200)
    assert "spread them over it and pass varies=True" in warning(
        first._replace(y=first.y * turns).infer(), Doubt.LOCKED
    )
    spread = blocks(noise=fg.Gaussian(0.01), count=2, pilots=pilots, where=np.arange(200) % 30 < 3)
    after = spread._replace(y=spread.y * turns, unknown=attrs.evolve(spread.unknown, varies=True)).infer()
    assert not after.warnings
    assert np.allclose(after.estimate, spread.symbols)


@pytest.mark.parametrize("backend", ["auto", "covariance"])
def test_an_exact_answer_is_not_called_overconfident(backend):
    matrix, _, y = problem(30, 10)
    result = fg.infer(matrix, y, prior=fg.SpikeAndSlab(1, 1), likelihood=NOISE, backend=backend)
    assert not result.warnings
    assert result.variance == pytest.approx(np.diag(np.linalg.inv(matrix.T @ matrix / 0.25 + np.eye(10))), rel=1e-4)


def test_a_run_is_not_said_to_be_what_it_is_not():
    matrix, _, y = problem(20, 8)
    assert "large" not in fg.infer(matrix, y, ansatz="survey", max_iterations=2).reason
    assert fg.simulate(CDMA(users=4, chips=8), trials=2).results[0].label == "auto"


def test_a_few_independent_columns_are_not_called_structured():
    """Nor are unsure symbols said to be of another size."""
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((5000, 16, 2)) / 4
    y = fg.Gaussian(2).observe(np.matvec(matrix, rng.choice([-1, 1], (5000, 2))), rng)
    result = fg.infer(matrix, y, likelihood=fg.Gaussian(2), backend="covariance")
    assert not warning(result, Doubt.STRUCTURED_MATRIX) and not warning(result, Doubt.SYMBOL_SIZE)
    matrix[0, :, 1] = matrix[0, :, 0] + 0.1 * matrix[0, :, 1]
    result = fg.infer(matrix, y, likelihood=fg.Gaussian(2), backend="covariance", max_iterations=1)
    assert "in 1 of 5000 frames" in warning(result, Doubt.STRUCTURED_MATRIX)


def test_eighty_complex_rows_are_enough_for_dense():
    rng, prior = np.random.default_rng(0), fg.SpikeAndSlab(0.01, 1, is_complex=True)
    matrix, symbols = complex_normal(rng, 80, 1000) / 80**0.5, prior.sample(rng, (16, 1000))
    result = fg.infer(matrix, TOO_LOW.observe(symbols @ matrix.T, rng), prior=prior, likelihood=TOO_LOW)
    assert (result.backend, result.warnings) == ("dense", ())
    assert_mean_near(np.mean(np.abs(result.mean - symbols) ** 2 - result.variance, axis=1), 0)
