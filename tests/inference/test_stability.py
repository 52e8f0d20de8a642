"""λ, on results and in the theory, and what is done about runs that do not settle."""

import numpy as np
import pytest
from scipy import stats
from support import Doubt, allows, assert_mean_near, channel, expects, problem, wrong

import factorgraph as fg

TRUE = fg.Gaussian(0.25)


@pytest.mark.parametrize(("assumed", "stability"), [(0.25, 0.1654), (0.03893, 1.0), (0.01, 3.921)])
def test_the_theory_gives_the_published_values(assumed, stability):
    theory = fg.DensityEvolution(TRUE, 0.25, assumed=fg.Gaussian(assumed)).run()
    assert theory.stability == pytest.approx(stability, rel=3e-4)


@pytest.mark.parametrize("name", ["bpsk", "qam16"])
def test_it_grows_in_inverse_proportion_to_a_tiny_assumed_noise(name):
    prior = fg.Constellation.named(name)
    theories = (fg.DensityEvolution(TRUE, 0.25, assumed=fg.Gaussian(level), prior=prior) for level in (1e-5, 1e-9))
    small, tiny = (theory.run().stability for theory in theories)
    assert small > 1 and tiny / small == pytest.approx(1e4, rel=0.05)


@pytest.mark.parametrize("backend", ["dense", "edges", "covariance"])
@pytest.mark.parametrize("noise", [TRUE, fg.Laplace(0.4)], ids=repr)
def test_a_run_agrees_with_the_theory(noise, backend):
    matrix, _, clean = problem(240, 60, variance=0, frames=(12,))
    result = fg.infer(
        matrix, noise.observe(clean, np.random.default_rng(1)), likelihood=noise, backend=backend, tolerance=1e-4
    )
    assert_mean_near(result.stability, fg.DensityEvolution(noise, 0.25).run().stability)


@pytest.mark.parametrize("name", ["qam16", "psk8"])
def test_a_complex_run_agrees_with_the_theory(name):
    prior, noise = fg.Constellation.named(name), fg.Gaussian(0.08)
    matrix, _, y = channel(400, 100, prior, 0.08, frames=20)
    result = fg.infer(matrix, y, prior=prior, likelihood=noise, backend="dense")
    assert_mean_near(result.stability, fg.DensityEvolution(noise, 0.25, prior=prior).run().stability)


@allows(Doubt.LARGE_RESIDUALS)  # The stated noise is too low.
def test_it_is_the_rate_at_which_changes_die_out():
    matrix, _, y = problem(2400, 1200, variance=0.4, frames=(6,))
    result = fg.infer(matrix, y, likelihood=fg.Gaussian(0.15), backend="dense", max_iterations=14, tolerance=0)
    assert_mean_near((result.history[13].D / result.history[7].D) ** (1 / 6) / result.stability, 1)


@expects(Doubt.LARGE_RESIDUALS, Doubt.NO_CONVERGENCE)
def test_an_unstable_run_says_why_and_what_to_try():
    matrix, _, y = problem(2000, 500, frames=(8,))
    result = fg.infer(matrix, y, likelihood=fg.Gaussian(0.01), ansatz="bp", max_iterations=40, history=False)
    assert np.all(result.stability[~result.converged] > 1) and not result.converged.all()
    (text,) = (text for text in result.warnings if "no convergence" in text)
    assert all(word in text for word in ("unstable", "λ = ", "Gaussian()", "Survey()"))
    short = fg.infer(matrix, y, likelihood=TRUE, ansatz="bp", max_iterations=3)
    assert "unstable" not in short.warnings[0]


def test_a_sum_passes_no_messages_round():
    assert fg.infer(*problem(8, 4)[::2]).stability == 0


def bounded_noise(seed):
    rng = np.random.default_rng(seed)
    matrix, symbols = rng.choice([-1.0, 1.0], (4000, 1000)) / 4000**0.5, rng.choice([-1.0, 1.0], 1000)
    return matrix, symbols, matrix @ symbols + rng.uniform(-1.5, 1.5, 4000), fg.ScipyNoise(stats.uniform(-1.5, 3))


def test_bounded_noise_under_1rsb_needs_no_damping_from_the_user():
    matrix, symbols, y, noise = bounded_noise(0)
    result = fg.infer(matrix, y, likelihood=noise, ansatz="1rsb")
    assert wrong(result, symbols) <= 0.002 and result.converged


@allows(Doubt.LARGE_RESIDUALS)
@pytest.mark.parametrize("seed", range(5))
def test_beliefs_that_freeze_on_impossible_symbols_are_doubted(seed):
    """A prior that is certain of every symbol freezes the beliefs, whatever the messages do.

    One wrong symbol moves each field by 2/√1000, which puts 6% of the rows beyond the noise's bounds. The chance that
    it puts none there is under 1e-28.
    """
    noise = fg.ScipyNoise(stats.uniform(-0.5, 1))
    matrix, symbols, clean = problem(1000, 50, variance=0, seed=seed)
    y = noise.observe(clean, np.random.default_rng([seed, 1]))
    mistaken = symbols * np.where(np.arange(50) == 0, -1, 1)
    assert np.any(np.abs(y - matrix @ mistaken) > 0.5)
    with expects(Doubt.FROZEN):
        result = fg.infer(matrix, y, likelihood=noise, prior=fg.Binary((1 + mistaken) / 2))
    assert np.array_equal(result.mean, mistaken) and np.any(result.llr * symbols < -10)
    assert any("sure of symbols that do not fit" in text for text in result.warnings)
    # Beliefs that are as sure of the right symbols raise no doubt.
    assert not fg.infer(matrix, y, likelihood=noise, prior=fg.Binary((1 + symbols) / 2)).warnings


@allows(Doubt.LARGE_RESIDUALS)
@expects(Doubt.NO_CONVERGENCE)
def test_messages_that_swing_are_damped_unasked():
    class Overshooting(fg.Resummed):
        """With no Onsager term's worth of slope, a loaded system swings."""

        def score(self, smoother, cavity, parameters):
            value, slope = super().score(smoother, cavity, {"W": 0.0})
            return 2.5 * value, slope

        def tune(self, smoother):
            return {"W": 0.0}

    matrix, _, y = problem(500, 250, variance=1.0)
    options = {"likelihood": fg.Gaussian(1.0), "ansatz": Overshooting(), "max_iterations": 60}
    assert not fg.infer(matrix, y, damping=0, **options).converged
    result, damped = fg.infer(matrix, y, **options), fg.infer(matrix, y, damping=0.5, **options)
    assert result.converged and "damped" in result.reason and result.backend == "dense"
    np.testing.assert_array_equal(result.llr, damped.llr)
    graph = fg.FactorGraph(matrix, y, likelihood=options.pop("likelihood"))
    np.testing.assert_array_equal(fg.Scheduler(graph, **options).run().llr, damped.llr)
