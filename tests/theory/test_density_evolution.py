import attrs
import numpy as np
import pytest
from factorgraph_models import CDMA, MIMO, BiGaussianCDMA, IsingLinearPerceptron
from scipy import integrate, special
from support import assert_study_near

import factorgraph as fg


def perceptron(variance, load=1.0, **options):
    return fg.DensityEvolution(fg.Gaussian(variance), load, normalise="rows", **options)


@pytest.mark.parametrize(
    ("ansatz", "expected"),
    [
        (fg.RS(), [0.078650, 0.035726, 0.028658, 0.027488, 0.027256]),
        (fg.RS("paper"), [0.078650, 0.035726, 0.028658, 0.027488, 0.027256]),
        (fg.BP(), [0.078650, 0.036590, 0.030321, 0.029285, 0.029025]),
    ],
)
def test_cdma_by_iteration(ansatz, expected):
    run = fg.DensityEvolution.of(CDMA(), ansatz).run()
    assert run.ber_by_iteration[[0, 1, 2, 3, -1]] == pytest.approx(expected, abs=1e-6)
    assert run.converged


@pytest.mark.parametrize(
    ("variance", "expected"),
    [
        (0, [0.479516, None, None]),
        (0.025, [0.519080, 0.398062, 0.257391]),
        (0.05, [0.563004, 0.502720, 0.430763]),
        (0.1, [0.673075, 0.672752, 0.672417]),
        (0.102, [None, None, None]),
    ],
)
def test_the_perceptrons_thresholds(variance, expected):
    assert [load and 1 / load for load in perceptron(variance).thresholds()] == pytest.approx(expected, abs=1e-6)


def test_the_critical_point_and_the_phase_diagram():
    diagram = perceptron(0.1).phase_diagram([0.05, 0.10163, 0.10164])
    level, load = diagram.critical_point
    assert (level, 1 / load) == pytest.approx((0.101631, 0.677859), abs=1e-6)
    assert diagram.thresholds[1] == pytest.approx([load] * 3, abs=1e-4)
    assert diagram.thresholds[2] == (None, None, None)
    assert [1 - perceptron(0.1, 1 / ratio).run().q[-1] for ratio in (0.5, 0.6)] == pytest.approx(
        [0.51278, 0.37434], abs=1e-5
    )


def test_cdma_is_the_perceptron_in_other_units():
    loads = fg.DensityEvolution(fg.Gaussian(0.1), 1).thresholds()
    for index, load in enumerate(loads):
        assert perceptron(0.1 / load).thresholds()[index] == pytest.approx(load, rel=1e-6)


@pytest.mark.parametrize("assumed", [None, fg.Gaussian(0.03)], ids=repr)
def test_fixed_points_are_where_the_iteration_ends(assumed):
    theory = perceptron(0.05, 2.0, assumed=assumed)
    bad, middle, good = theory.fixed_points()
    assert [point.stable for point in (bad, middle, good)] == [True, False, True]
    assert (bad.ber, good.ber) == pytest.approx((theory.run().ber, theory.run(start="solution").ber), rel=1e-6)
    assert (bad.free_energy is None) == (assumed is not None)
    threshold = theory.thresholds().algorithmic
    below, above = (attrs.evolve(theory, load=threshold * factor).run().ber for factor in (0.995, 1.005))
    assert below < 0.002 < 0.05 < above


def test_the_free_energy_against_its_closed_form():
    def closed(point):
        def integrand(z):
            field = point.E + np.sqrt(point.E) * z
            return (np.logaddexp(field, -field) - np.log(2)) * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)

        x = point.E * 0.05 * 2
        return point.E - integrate.quad(integrand, -12, 12, limit=200)[0] + (x - 1 - np.log(x)) / 4

    points = perceptron(0.05, 2.0).fixed_points()
    constant = np.log(2 * np.pi * np.e * 0.05) / 4
    assert [point.free_energy for point in points] == pytest.approx(
        [closed(point) + constant for point in points], abs=1e-7
    )


def test_steps_diverge_at_the_threshold():
    threshold = perceptron(0.05).thresholds().algorithmic
    near, nearer = (perceptron(0.05, threshold * (1 - gap)).run().iterations for gap in (1e-4, 1e-6))
    # Passing a saddle-node takes a time that grows as the inverse square root of the gap.
    assert nearer / near == pytest.approx(10, rel=0.1)


def test_the_sign_perceptron():
    theory = fg.DensityEvolution.of(IsingLinearPerceptron(output="sign", noise_variance=0))
    algorithmic, optimal, coexistence = theory.thresholds()
    assert (1 / optimal, 1 / algorithmic) == pytest.approx((1.2447, 1.4926), abs=1e-3)
    assert coexistence is None


@pytest.mark.parametrize(("order", "load"), [(4, 2.0854), (16, 1.3629), (64, 1.1573)])
def test_the_qam_load_limits(order, load):
    theory = fg.DensityEvolution.of(MIMO(modulation=f"qam{order}", noise_variance=0))
    assert theory.thresholds().algorithmic == pytest.approx(load, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("rs", 0.03097),
        ("1rsb", 0.02854),
        ("resummed", 0.02791),
        ("series-1rsb", 0.02791),
        ("series-1rsb-printed", 0.02793),
    ],
)
def test_the_bigaussian_table(name, expected):
    model = BiGaussianCDMA()
    assert fg.DensityEvolution.of(model, model.ansatze()[name]).run().ber == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(
    ("true", "assumed", "expected"),
    [
        (fg.BiGaussian(0.25, 0.06, 0.6), None, 0.02787),
        (fg.BiGaussian(0.25, 0.06, 0.6), fg.Gaussian(), 0.02822),
        (fg.BiGaussian(0.1, 0.8, 0.6), None, 0.001337),
        (fg.BiGaussian(0.1, 0.8, 0.6), fg.GaussianMixture(), 0.001337),
        (fg.GaussianMixture(weights=[0.9, 0.1], variances=[0.1, 4]), None, 0.002446),
    ],
)
def test_mixtures(true, assumed, expected):
    assert fg.DensityEvolution(true, 0.25, assumed=assumed).run().ber == pytest.approx(expected, rel=1e-3)


@attrs.frozen
class Logistic(fg.AdditiveNoise):
    scale: float

    def log_density(self, noise):
        return -2 * np.logaddexp(noise / self.scale / 2, -noise / self.scale / 2) - np.log(self.scale)

    def sample(self, rng, shape):
        return rng.logistic(0, self.scale, shape)


@attrs.frozen
class ThreeLevels(fg.Likelihood):
    """A noisy quantiser with outputs −1, 0 and 1."""

    scale: float

    def log_density(self, y, field):
        above, below = special.log_expit((field - 0.3) / self.scale), special.log_expit((-field - 0.3) / self.scale)
        between = special.log_expit((0.3 - field) / self.scale) + special.log_expit((0.3 + field) / self.scale)
        return np.where(y > 0, above, np.where(y < 0, below, between + np.log1p(-np.exp(-0.6 / self.scale))))

    def sample(self, field, rng):
        noisy = field + rng.logistic(0, self.scale, field.shape)
        return np.sign(noisy) * (np.abs(noisy) > 0.3)


@pytest.mark.parametrize(
    ("true", "assumed", "ansatz"),
    [
        (Logistic(0.3), Logistic(0.3), fg.BP()),
        (Logistic(0.3), Logistic(0.1), fg.BP()),
        (Logistic(0.3), fg.Laplace(0.1), fg.OneRSB()),
        (ThreeLevels(0.2), ThreeLevels(0.2), fg.BP()),
        (ThreeLevels(0.2), ThreeLevels(0.1), fg.BP()),
    ],
)
def test_theory_meets_simulation_for_a_new_noise_model(true, assumed, ansatz):
    class Custom(CDMA):
        def true_likelihood(self):
            return true

        def assumed_likelihood(self):
            return assumed

    row = fg.simulate(Custom(), ansatz, trials=60, iterations=4).results[0]
    assert_study_near(row, fg.DensityEvolution.of(Custom(), ansatz).run(4).ber_by_iteration)


@pytest.mark.parametrize(("modulation", "variance"), [("qam16", 0.06), ("psk8", 0.1), ("bpsk", 0.5), ("pam4", 0.15)])
def test_theory_meets_simulation_for_each_alphabet(modulation, variance):
    model = MIMO(receivers=800, transmitters=200, modulation=modulation, noise_variance=variance)
    assert_study_near(
        fg.simulate(model, trials=40, iterations=4)["rs"], fg.DensityEvolution.of(model).run(4).ber_by_iteration
    )


def test_a_continuous_likelihood_of_y_and_the_field():
    class Twin(fg.Likelihood):
        def log_density(self, y, field):
            return fg.Gaussian(0.25).log_density(y - field)

        def sample(self, field, rng):
            return field + rng.normal(0, 0.5, field.shape)

    run = fg.DensityEvolution(Twin(), 0.25, assumed=fg.Gaussian(0.01)).run(3)
    assert run.ber_by_iteration == pytest.approx([0.078650, 0.036590, 0.030321], abs=1e-5)


@pytest.mark.parametrize("load", [0.001, 1, 100])
@pytest.mark.parametrize("variance", [0, 1e-3, 1e12])
@pytest.mark.parametrize("normalise", ["rows", "columns"])
def test_extremes_are_finite_and_consistent(load, variance, normalise):
    theory = fg.DensityEvolution(fg.Gaussian(variance), load, normalise=normalise)
    run = theory.run()
    assert np.isfinite([run.E, run.F, run.M, run.q]).all()
    assert run.ber == pytest.approx(special.erfc(np.sqrt(run.E[-1] / 2)) / 2, rel=1e-9, abs=0)
    assert run.ber == pytest.approx(theory.fixed_points()[0].ber, rel=1e-5, abs=0)


def test_tiny_error_rates_keep_their_relative_accuracy():
    variance = 1 / special.ndtri(1e-30) ** 2
    for prior in (fg.Binary(), fg.Constellation.qam(4), fg.Constellation.psk(4)):
        assert fg.DensityEvolution(fg.Gaussian(variance), 0.25, prior=prior).run().ber == pytest.approx(
            1e-30, rel=1e-6, abs=0
        )


def test_a_ratio_holds_at_another_load():
    assert fg.DensityEvolution.of(CDMA(snr_db=10), load=2).true.variance == pytest.approx(0.2)
    assert fg.DensityEvolution.of(IsingLinearPerceptron(ebn0_db=0), load=2).true.variance == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fg.DensityEvolution(fg.Gaussian(1), -1), "load must be above 0"),
        (lambda: fg.DensityEvolution(fg.Gaussian(), 1), "no variance"),
        (lambda: fg.DensityEvolution.of(MIMO(receive_correlation=0.5)), "independent entries"),
        (lambda: fg.DensityEvolution(fg.Gaussian(1), 1, prior=fg.Binary([0.1, 0.2])), "one prior for all"),
        (lambda: fg.DensityEvolution(fg.Laplace(1), 1).critical_point(), "family"),
        (lambda: perceptron(0.1).phase_diagram([-0.1]), "variance must be at least 0"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
