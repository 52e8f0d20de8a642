"""Following the advice of the samplers, the factors and what is learned around the detector helps."""

import numpy as np
import pytest
from advice import assert_gains, assert_helps, loss, warning
from factorgraph_models import OFDM
from links import QAM16, QPSK, blocks, send, with_interferer
from support import ONE_SIDED_SIGMAS, Doubt, complex_normal, problem, standard_error

import factorgraph as fg
from factorgraph.backends.mcmc import choice
from factorgraph.inference import noise_covariance, unknown_matrix

pytestmark = pytest.mark.filterwarnings("ignore::factorgraph.InferenceWarning")  # They are read from the results.


def test_more_sweeps():
    matrix, symbols, y = problem(24, 32, 0.02, frames=(30,))
    before, after = (
        fg.infer(matrix, y, likelihood=fg.Laplace(0.1), backend=fg.MCMC(sweeps=4, draws=4, most_sweeps=most))
        for most in (4, 65_536)
    )
    assert_helps(Doubt.NOT_MIXED, "MCMC(most_sweeps=", before, after, symbols)


def test_more_collapsed_sweeps():
    rng = np.random.default_rng(0)
    matrix = (rng.standard_normal((30, 100)) + rng.standard_normal((30, 1))) / 30**0.5
    symbols = rng.permuted(np.tile(np.arange(100) < 6, (12, 1)), axis=1) * 1.0
    y = fg.Gaussian(1e-4).observe(symbols @ matrix.T, rng)
    before, after = (
        fg.infer(matrix, y, prior=fg.SpikeAndSlab(), backend=backend)
        for backend in (fg.Collapsed(sweeps=4, most_sweeps=4, draws=8), fg.Collapsed())
    )
    assert_helps(Doubt.NOT_MIXED, "Collapsed(most_sweeps=", before, after, symbols)


def test_leaving_out_a_level_that_froze_the_sampler():
    matrix, symbols, y = problem(30, 30, 0.3, frames=(12,))
    sampler = fg.MCMC(most_sweeps=100)
    before = fg.infer(matrix, y, likelihood=fg.Gaussian(0.003), backend=sampler)
    after = fg.infer(matrix, y, likelihood=fg.Gaussian(), backend=sampler)
    assert "likelihood=Gaussian()" in warning(before, Doubt.NOT_MIXED)
    assert_gains(loss(before, symbols) - loss(after, symbols))


def test_stating_a_mixture_that_was_fitted_to_few_rows():
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((60, 12, 8)) / 12**0.5
    symbols = rng.choice([-1.0, 1.0], (60, 8))
    impulses = fg.GaussianMixture(weights=[0.9, 0.1], means=[0, 0], variances=[0.04, 2.0])
    y = impulses.observe(np.matvec(matrix, symbols), rng)
    before, after = (
        fg.infer(matrix, y, likelihood=noise, backend="mcmc") for noise in (fg.GaussianMixture(), impulses)
    )
    assert_helps(Doubt.FITTED_TO_FEW, "state it", before, after, symbols)


def test_sampling_a_signal_of_few_terms(monkeypatch):
    """The check shows larger variances, which the errors bear out."""
    monkeypatch.setattr(choice, "MOST_AUTOMATIC_ENTRIES", 0)
    rng = np.random.default_rng(0)
    prior = fg.SpikeAndSlab(0.06, 1.0)
    matrix = rng.standard_normal((128, 32)) / 128**0.5
    symbols = prior.sample(rng, (20, 32))
    converter = fg.Quantised([-0.1, 0, 0.1], 1e-4)
    y = converter.observe(symbols @ matrix.T, rng)
    before, after = (fg.infer(matrix, y, prior=prior, likelihood=converter, backend=name) for name in ("auto", "mcmc"))
    assert "backend='mcmc'" in warning(before, choice.FEW_TERMS_REASON)
    assert not warning(after, choice.FEW_TERMS_REASON)
    assert_gains(np.log(after.variance.mean(axis=1) / before.variance.mean(axis=1)))
    excess = loss(after, symbols) - after.variance.mean(axis=1)
    assert excess.mean() < ONE_SIDED_SIGMAS * standard_error(excess)


def test_stating_a_factor_of_few_symbols():
    rng = np.random.default_rng(0)
    symbols = np.cumprod(rng.choice([1.0, -1.0], (30, 8), p=[0.9, 0.1]), axis=1) * rng.choice([1, -1], (30, 1))
    y = fg.Gaussian(1.0).observe(symbols, rng)
    losses = []
    for transitions in (None, [[0.9, 0.1], [0.1, 0.9]]):
        runs = [
            fg.infer(np.eye(8), own, likelihood=fg.Gaussian(1.0), factors=[fg.MarkovChain(transitions)]) for own in y
        ]
        assert ("state its parameters" in warning(runs[0], Doubt.FEW_SYMBOLS)) == (transitions is None)
        losses.append(np.array([loss(run, own).mean() for run, own in zip(runs, symbols, strict=True)]))
    assert_gains(losses[0] - losses[1])


def repetition_code(checks):
    """All 24 bits are equal, and here they are +1."""
    y = np.random.default_rng(0).normal(1, 3, (60, 24))
    graph = fg.FactorGraph(np.eye(24), y, likelihood=fg.Gaussian(9.0), factors=[fg.ParityChecks(checks)])
    return fg.Scheduler(graph).run()


NEIGHBOURS = np.eye(23, 24, dtype=int) + np.eye(23, 24, 1, dtype=int)


def test_sparser_checks_of_the_same_code():
    mixed = (np.eye(23, dtype=int) + np.eye(23, k=2, dtype=int) + np.eye(23, k=4, dtype=int)) @ NEIGHBOURS % 2
    before, after = map(repetition_code, (mixed, NEIGHBOURS))
    assert_helps(Doubt.FACTOR_LOOPS, "sparser checks", before, after, np.ones((60, 24)))


def test_more_iterations_for_the_factors():
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((100, 200)) / 10
    symbols = np.cumprod(rng.choice([1.0, -1.0], (10, 200), p=[0.95, 0.05]), axis=1)
    chain = fg.MarkovChain([[0.95, 0.05], [0.05, 0.95]])
    graph = fg.FactorGraph(matrix, fg.Gaussian(0.1).observe(symbols @ matrix.T, rng), factors=[chain])
    before, after = (fg.Scheduler(graph, backend="dense", max_iterations=count).run() for count in (2, 100))
    assert_helps(Doubt.FACTORS_UNSETTLED, "max_iterations", before, after, symbols)


def test_stating_a_covariance_that_had_not_settled(monkeypatch):
    monkeypatch.setattr(noise_covariance, "MOST_ROUNDS", 1)
    rng = np.random.default_rng(0)
    matrix, symbols, noise = complex_normal(rng, 6, 3) / 6**0.5, QAM16.sample(rng, (200, 3)), with_interferer(0.02)
    y = noise.observe(symbols @ matrix.T, rng)
    before = fg.infer(matrix, y, prior=QAM16, likelihood=fg.CorrelatedGaussian(), pool=True)
    after = fg.infer(matrix, y, prior=QAM16, likelihood=noise)
    assert_helps(Doubt.UNSETTLED_COVARIANCE, "state it", before, after, symbols)


def test_more_pilots_for_a_matrix_that_had_not_settled(monkeypatch):
    monkeypatch.setattr(unknown_matrix, "MOST_ROUNDS", 3)
    few = blocks(QAM16, fg.Gaussian(0.04), count=12, length=60)
    many = blocks(QAM16, fg.Gaussian(0.04), count=12, length=60, pilots=np.tile(few.unknown.pilots, (10, 1)))
    before, after = few.infer(), many.infer()
    assert "send more pilots" in warning(before, Doubt.UNSETTLED_MATRIX)
    assert not warning(after, Doubt.UNSETTLED_MATRIX)
    assert_gains(few.loss(before) - many.loss(after))


def test_taking_out_an_offset_of_half_a_cycle_between_pilots():
    model = OFDM(subcarriers=12, modulation="qpsk", noise_variance=0.01, doppler_hz=0)
    rng = np.random.default_rng(0)
    link = send(model.unknown_matrix(), model.matrix(rng)[None], QPSK, model.true_likelihood(), rng)
    turns = np.exp(2j * np.pi * 0.53 * np.arange(14) / 9)[:, None, None]
    before, after = link._replace(y=link.y * turns).infer(likelihood=fg.Gaussian()), link.infer()
    assert "take out the coarse timing" in warning(before, Doubt.ALIASED)
    assert not after.warnings
    assert np.allclose(after.estimate, link.symbols) and not np.allclose(before.estimate, link.symbols)
