"""Sparse signals in forms that invite a wrong answer with no warning."""

import attrs
import numpy as np
import pytest
from scipy import special
from scipy.sparse.linalg import LinearOperator
from support import Doubt, allows, assert_mean_near, complex_normal, expects

import factorgraph as fg


@attrs.frozen
class Counts(fg.Likelihood):
    rate: float

    def log_density(self, y, field):
        return y * (np.log(self.rate) + field) - self.rate * np.exp(np.minimum(field, 300)) - special.gammaln(y + 1)

    def sample(self, field, rng):
        return rng.poisson(self.rate * np.exp(field)).astype(float)


@attrs.frozen
class Size(fg.Likelihood):
    def log_density(self, y, field):
        return -((y - np.abs(field)) ** 2) / 0.02 - np.log(0.02 * np.pi) / 2

    def sample(self, field, rng):
        return np.abs(field) + rng.normal(0, 0.1, field.shape)


def error(estimate, signal):
    return np.sum(np.abs(estimate - signal) ** 2) / np.sum(np.abs(signal) ** 2)


def fifteen_effects(rng):
    return rng.normal(size=(200, 400)) / np.sqrt(200), rng.normal(size=400) * (np.arange(400) < 15)


def test_columns_in_different_units_warn_but_unequal_gains_do_not():
    rng = np.random.default_rng(0)
    matrix, signal = fifteen_effects(rng)
    noise = rng.normal(0, 0.05, 200)
    with expects("different units"):
        fg.infer(matrix * 10 ** rng.uniform(-1.5, 1.5, 400), matrix @ signal + noise, prior=fg.SpikeAndSlab())
    matrix *= 10 ** rng.uniform(-0.5, 0.5, 400)
    assert not fg.infer(matrix, matrix @ signal + noise, prior=fg.SpikeAndSlab()).warnings


def test_raw_diabetes_warns_of_its_units_and_standardising_helps():
    features, y = pytest.importorskip("sklearn.datasets").load_diabetes(return_X_y=True, scaled=False)
    order = np.random.default_rng(0).permutation(len(y))
    old, new = order[:342], order[342:]
    raw = np.column_stack([features, np.ones(len(y))])
    with expects("different units"):
        as_given = raw[new] @ fg.infer(raw[old], y[old], prior=fg.SpikeAndSlab()).mean
    standard = (features - features[old].mean(axis=0)) / features[old].std(axis=0)
    centre = y[old].mean()
    as_advised = centre + standard[new] @ fg.infer(standard[old], y[old] - centre, prior=fg.SpikeAndSlab()).mean
    least_squares = raw[new] @ np.linalg.lstsq(raw[old], y[old])[0]
    assert error(as_advised, y[new]) < error(as_given, y[new])
    assert_mean_near((as_advised - y[new]) ** 2 - (least_squares - y[new]) ** 2, 0)


def test_a_large_offset_is_learned():
    rng = np.random.default_rng(1)
    matrix, signal = fifteen_effects(rng)
    y = matrix @ signal + rng.normal(0, 0.05, 200)
    plain, offset = (error(fg.infer(matrix, y + shift, prior=fg.SpikeAndSlab()).mean, signal) for shift in (0, 50))
    assert offset < 2 * plain


def test_a_complex_signal_under_a_real_prior_warns_and_a_real_one_does_not():
    rng = np.random.default_rng(2)
    matrix = complex_normal(rng, 200, 400) / np.sqrt(200)
    signal = fg.SpikeAndSlab(0.05, 1, is_complex=True).sample(rng, (400,))
    noise = 0.02 * complex_normal(rng, 200)
    with expects("is_complex=True"):
        fg.infer(matrix, matrix @ signal + noise, prior=fg.SpikeAndSlab())
    assert not fg.infer(matrix, matrix @ signal.real + noise, prior=fg.SpikeAndSlab()).warnings


@allows("few symbols that are not zero")
@pytest.mark.parametrize(("rate", "backend"), [(300, "dense"), (3000, "dense"), (300, "auto")])
def test_counts_do_not_end_a_run_while_its_prior_moves(rate, backend):
    rng = np.random.default_rng(3)
    matrix = rng.normal(size=(128, 32)) / np.sqrt(128)
    prior = fg.SpikeAndSlab(0.25, 1)
    signal = prior.sample(rng, (32,))
    y = Counts(rate).sample(matrix @ signal, rng)
    told, learned = (
        fg.infer(matrix, y, prior=each, likelihood=Counts(rate), backend=backend) for each in (prior, fg.SpikeAndSlab())
    )
    assert error(learned.mean, signal) < 2 * error(told.mean, signal) < 0.1


@expects("only up to their sign")
def test_sizes_alone_give_the_symbols_up_to_their_sign():
    rng = np.random.default_rng(4)
    matrix = rng.normal(size=(1200, 300)) / np.sqrt(300)
    symbols = rng.choice([-1.0, 1.0], 300)
    assert abs(fg.infer(matrix, Size().sample(matrix @ symbols, rng), likelihood=Size()).estimate @ symbols) == 300


@expects("only up to their sign")
@pytest.mark.parametrize("density", [0.05, 1])
def test_sizes_alone_give_a_signal_whose_prior_is_learned(density):
    rng = np.random.default_rng(5)
    matrix = rng.normal(size=(1200, 300)) / np.sqrt(300)
    signal = fg.SpikeAndSlab(density, 1 / density).sample(rng, (300,))
    y = Size().sample(matrix @ signal, rng)
    result = fg.infer(matrix, y, prior=fg.SpikeAndSlab(), likelihood=Size())
    # Least squares is told the signs of the rows, and the support.
    told = np.zeros(300)
    told[signal != 0] = np.linalg.lstsq(matrix[:, signal != 0], np.sign(matrix @ signal) * y)[0]
    assert result.converged
    assert min(error(result.mean, signal), error(-result.mean, signal)) < 2 * error(told, signal)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("prior", "steps", "finding"),
    [
        (fg.SpikeAndSlab(0.05, 1), 4, "diverged"),
        (fg.SpikeAndSlab(0.05, 1), 100, "overflowed"),
        (fg.SpikeAndSlab(), 8, "diverged"),
    ],
)
def test_a_run_that_has_diverged_is_an_error_and_another_backend_helps(prior, steps, finding):
    rng = np.random.default_rng(0)
    matrix, signal = fifteen_effects(rng)
    matrix += 0.1
    y = matrix @ signal + rng.normal(0, 0.01, 200)
    options = {"prior": prior, "likelihood": fg.Gaussian(1e-4)}
    with pytest.raises(ValueError, match=f"the iteration {finding}"):
        fg.infer(matrix, y, backend="dense", max_iterations=steps, **options)
    assert error(fg.infer(matrix, y, **options).mean, signal) < 0.01


@expects(Doubt.STRUCTURED_MATRIX)
@allows(Doubt.NO_CONVERGENCE)
def test_a_variable_density_mask_does_not_make_vamp_diverge():
    """The signal has steps, and so few Haar coefficients. Its low frequencies are measured most often."""
    size = 1024
    haar = np.ones((1, 1))
    while len(haar) < size:
        haar = np.vstack([np.kron(haar, [1, 1]), np.kron(np.eye(len(haar)), [1, -1])]) / np.sqrt(2)
    rng = np.random.default_rng(5)
    signal = haar @ np.cumsum(rng.normal(size=size) * (rng.random(size) < 0.01))
    is_kept = rng.random(size) * np.abs(np.fft.fftfreq(size)) < 0.03
    matrix = np.fft.fft(haar.T, axis=0, norm="ortho")[is_kept]
    operator = LinearOperator(matrix.shape, matrix.dot, matrix.conj().T.dot, dtype=complex)
    y = matrix @ signal + 0.01 * complex_normal(rng, len(matrix))
    result = fg.infer(operator, y, prior=fg.SpikeAndSlab(), likelihood=fg.Gaussian(), backend="vamp")
    assert error(result.mean, signal) < error((matrix.conj().T @ y).real, signal)
