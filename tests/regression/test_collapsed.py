"""The collapsed sampler, against sums over every support."""

import itertools
import tracemalloc

import numpy as np
import pytest
from scipy import special
from support import Doubt, assert_mean_near, complex_normal, expects

import factorgraph as fg
from factorgraph.backends import Collapsed
from factorgraph.backends.collapsed import chains, problem

SEEDS = range(16)


def correlated(rng, rows, columns, is_complex=False):
    draw = (lambda *shape: complex_normal(rng, *shape)) if is_complex else (lambda *shape: rng.normal(size=shape))
    return draw(rows, columns) + 2 * draw(rows, 1), draw(rows)


def by_support(matrix, y, variance, noise):
    """Every support, with ln P(y | support), and the mean and the second moments of b given it."""
    supports = np.array(list(itertools.product([0, 1], repeat=matrix.shape[1])))
    prior = (supports * variance)[:, None] * np.eye(matrix.shape[1])
    covariance = noise * np.eye(len(y)) + matrix @ prior @ matrix.conj().T
    inverse = np.linalg.inv(covariance)
    parts = 2 if np.iscomplexobj(y) else 1
    twice = np.linalg.slogdet(2 * np.pi / parts * covariance)[1] + (y.conj() @ inverse @ y).real
    gain = prior @ matrix.conj().T @ inverse
    means = gain @ y
    return supports, -parts * twice / 2, means, prior - gain @ matrix @ prior + means[..., None] * means[:, None].conj()


def enumerated(matrix, y, density, variance, noise):
    supports, fits, means, seconds = by_support(matrix, y, variance, noise)
    joint = fits + np.log(np.where(supports, density, 1 - density)).sum(axis=1)
    weights = special.softmax(joint)
    mean = weights @ means
    covariance = np.tensordot(weights, seconds, 1) - np.outer(mean, mean.conj())
    return weights @ supports, mean, covariance, special.logsumexp(joint)


def runs(matrix, y, **options):
    return [fg.infer(matrix, y, backend=Collapsed(seed=seed, sweeps=400), **options) for seed in SEEDS]


@pytest.mark.parametrize(("rows", "is_complex"), [(10, False), (10, True), (3, False)])
def test_it_meets_enumeration_with_a_prior_for_each_symbol_and_a_mask(rows, is_complex):
    rng = np.random.default_rng(0)
    matrix, noise = correlated(rng, rows + 1, 6, is_complex)
    y = np.ma.masked_array(matrix[:, 0] + noise, np.arange(rows + 1) == 0)
    density, variance = rng.uniform(0.1, 0.6, 6), rng.uniform(0.5, 2, 6)
    inclusion, mean, covariance, evidence = enumerated(matrix[1:], y.data[1:], density, variance, 1.0)
    results = runs(
        matrix, y, prior=fg.SpikeAndSlab(density, variance, is_complex=is_complex), likelihood=fg.Gaussian(1)
    )
    assert_mean_near([result.inclusion for result in results], inclusion)
    assert_mean_near([result.mean for result in results], mean)
    assert_mean_near([result.variance for result in results], np.diag(covariance).real)
    assert_mean_near([result.log_evidence for result in results], evidence)
    new = matrix[0]
    assert_mean_near([result.predict(new).variance for result in results], (new @ covariance @ new.conj()).real)


def test_told_nothing_it_meets_a_sum_over_a_grid_of_its_priors():
    rng = np.random.default_rng(1)
    matrix, noise = correlated(rng, 12, 3)
    y = matrix[:, 0] + noise
    densities = np.sin((np.arange(40) + 0.5) / 40 * np.pi / 2)[:, None] ** 2
    energy = np.mean(np.sum(matrix**2, axis=0))
    total = 0
    for level, strength in itertools.product(np.geomspace(0.05, 50, 30), np.geomspace(0.01, 1e6, 40)):
        supports, fits, _, _ = by_support(matrix, y, strength * level / energy, level)
        chi_square = 0.25 * 12 / (1 + 3 * densities) / strength
        sizes = supports.sum(axis=1)
        # On this grid Beta(½, 1) has the weights √(1 − density).
        prior = np.sqrt(chi_square * (1 - densities)) * np.exp(-chi_square / 2)
        prior *= 1 / (1 + 3 * densities) ** 2 + 0.1 / np.sqrt(3)
        total = total + np.exp(fits) * np.sum(prior * densities**sizes * (1 - densities) ** (3 - sizes), axis=0)
    results = runs(matrix, y, prior=fg.SpikeAndSlab())
    assert_mean_near([result.inclusion for result in results], total @ supports / total.sum())


def test_small_inclusions_add_up_to_the_effects_among_them():
    rng = np.random.default_rng(9)
    matrix = correlated(rng, 100, 200)[0]
    signals = rng.permuted(rng.normal(size=(40, 200)) * (np.arange(200) < 3), axis=1)
    y = signals @ matrix.T + rng.normal(0, 2, (40, 100))
    inclusion = fg.infer(matrix, y, prior=fg.SpikeAndSlab()).inclusion
    assert_mean_near(np.sum(inclusion - (signals != 0), axis=1, where=inclusion < 0.1), 0)


def test_many_small_effects_meet_the_sum_for_orthogonal_columns():
    rng = np.random.default_rng(2)
    matrix = np.linalg.qr(rng.normal(size=(80, 80)))[0]
    y = rng.normal(0, 1.5, 80)
    wide, spike = (np.exp(-((matrix.T @ y) ** 2) / (2 * v)) / np.sqrt(v) for v in (3, 1))
    options = {"prior": fg.SpikeAndSlab(0.5, 2), "likelihood": fg.Gaussian(1)}
    result = fg.infer(matrix, y, backend="collapsed", **options)
    assert result.inclusion == pytest.approx(wide / (wide + spike))
    errors = (result.draws - 2 / 3 * result.inclusion * (matrix.T @ y)) ** 2
    assert_mean_near(errors.sum(axis=1), result.variance.sum())


def test_twin_columns_get_the_deviation_of_enumeration():
    rng = np.random.default_rng(3)
    matrix = rng.normal(size=(100, 4)) / 10
    matrix[:, 1] = 0.99 * matrix[:, 0] + np.sqrt(1 - 0.99**2) * matrix[:, 1]
    y = matrix[:, 0] + rng.normal(0, 0.1, 100)
    options = {"prior": fg.SpikeAndSlab(0.1, 1), "likelihood": fg.Gaussian(0.01)}
    assert fg.infer(matrix, y, **options).backend == "collapsed"
    expected = np.diag(enumerated(matrix, y, 0.1, 1, 0.01)[2])
    assert_mean_near([result.variance[:2] for result in runs(matrix, y, **options)], expected[:2])


@pytest.mark.parametrize("likelihood", [fg.Gaussian(0), fg.Gaussian()])
def test_without_noise_it_finds_the_signal_and_a_batch_equals_a_loop(likelihood):
    rng = np.random.default_rng(4)
    matrix = rng.normal(size=(30, 60))
    signals = rng.normal(size=(3, 60)) * (np.arange(60) < 5)
    y = signals @ matrix.T
    result = fg.infer(matrix, y, prior=fg.SpikeAndSlab(), likelihood=likelihood)
    assert result.backend == "collapsed"
    assert result.mean == pytest.approx(signals, abs=1e-5)
    assert np.array_equal(fg.infer(matrix, y[2], prior=fg.SpikeAndSlab(), likelihood=likelihood).mean, result.mean[2])


def test_random_matrices_stay_on_dense():
    rng = np.random.default_rng(5)
    matrix = rng.normal(size=(200, 400))
    assert (
        fg.infer(matrix, matrix[:, :10].sum(axis=1) + rng.normal(size=200), prior=fg.SpikeAndSlab()).backend == "dense"
    )


def test_many_columns_need_no_square_array():
    rng = np.random.default_rng(6)
    matrix, noise = correlated(rng, 50, 6000)
    tracemalloc.start()
    result = fg.infer(matrix, 3 * matrix[:, 7] + 0.1 * noise, prior=fg.SpikeAndSlab())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.flatnonzero(result.inclusion > 0.5).tolist() == [7]
    assert peak < 4 * 6000**2


def test_a_few_rows_of_the_gram_matrix_give_the_answer_of_all(monkeypatch):
    rng = np.random.default_rng(10)
    matrix, noise = correlated(rng, 30, 100)
    matrix[:, 5] = 0
    y = matrix[:, :3].sum(axis=1) + noise
    whole = fg.infer(matrix, y, prior=fg.SpikeAndSlab())
    monkeypatch.setattr(problem, "GRAM_ENTRIES", 400)
    monkeypatch.setattr(problem, "LEAST_GRAM_ROWS", 4)
    assert fg.infer(matrix, y, prior=fg.SpikeAndSlab()).inclusion == pytest.approx(whole.inclusion, abs=1e-4)


@expects(Doubt.NOT_MIXED)
def test_chains_that_are_cut_short_warn():
    rng = np.random.default_rng(7)
    matrix, noise = correlated(rng, 30, 100)
    y = matrix[:, :12].sum(axis=1) + 0.01 * noise
    fg.infer(matrix, y, prior=fg.SpikeAndSlab(), backend=Collapsed(sweeps=4, most_sweeps=4, draws=8))


def test_a_signal_with_too_many_effects_goes_to_the_next_backend(monkeypatch):
    monkeypatch.setattr(chains, "MOST_EFFECTS", 4)
    matrix, noise = correlated(np.random.default_rng(8), 200, 30)
    result = fg.infer(matrix, matrix[:, :10].sum(axis=1) + noise, prior=fg.SpikeAndSlab())
    assert (result.backend, "too many effects" in result.reason) == ("covariance", True)


def test_what_it_cannot_run_is_refused():
    with pytest.raises(ValueError, match="takes a SpikeAndSlab prior"):
        fg.infer(np.eye(3), np.ones(3), backend="collapsed")
    with pytest.raises(ValueError, match="only Gaussian noise"):
        fg.infer(np.eye(3), np.ones(3), prior=fg.SpikeAndSlab(), likelihood=fg.Laplace(1), backend="collapsed")
