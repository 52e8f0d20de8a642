"""A converter, against high-precision sums, the probit, quadrature and the theory."""

import attrs
import numpy as np
import pytest
from factorgraph_models import MIMO
from scipy import integrate, special, stats
from support import Doubt, allows, assert_mean_near, assert_study_near, channel, enumerated, information, problem

import factorgraph as fg

THRESHOLDS = [-1.0, -0.25, 0.0, 2.0]


def by_integration(lower, upper):
    """ln of a standard normal's mass in an interval, and its cumulants there less the normal's own."""
    near = np.clip(0, lower, upper)
    unit = 1 / max(abs(near), 1)
    ends = max((lower - near) / unit, -60), min((upper - near) / unit, 60)

    def moment(power, about=0.0):
        return integrate.quad(
            lambda t: (t - about) ** power * np.exp(-near * unit * t - (unit * t) ** 2 / 2), *ends, epsabs=1e-14
        )[0]

    mass = moment(0)
    mean = moment(1) / mass
    log_mass = np.log(mass * unit) + stats.norm.logpdf(near)
    return log_mass, near + unit * mean, unit**2 * moment(2, mean) / mass - 1, unit**3 * moment(3, mean) / mass


@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
@pytest.mark.parametrize("field", [-1e6, -3000, -45, -29.9, -8, -0.1, 0.4, 9, 31, 700, 1e5])
@pytest.mark.parametrize(("lower", "upper"), [(-np.inf, -1), (-1, -0.25), (0, 2), (2, np.inf), (0.5, 0.5001)])
def test_it_is_accurate_far_into_the_tails(lower, upper, field):
    converter = fg.Quantised([edge for edge in (lower, upper) if np.isfinite(edge)], 0.75)
    found = converter.smoothed(np.clip(0.50005, lower + 1e-5, upper - 1e-5), field, 0.25)
    expected = by_integration(lower - field, upper - field)
    np.testing.assert_allclose(found[:2], expected[:2], rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(found[2:], expected[2:], atol=1e-4)


def test_one_bit_is_the_probit_and_any_value_in_a_bin_will_do():
    matrix, _, y = problem(200, 40)
    probit = fg.infer(matrix, np.sign(y), likelihood=fg.Probit(0.25))
    for values in (y, np.sign(y), (y > 0) - 0.5, np.where(y > 0, 0, -7)):
        np.testing.assert_allclose(
            fg.infer(matrix, values, likelihood=fg.Quantised([0], 0.25)).llr, probit.llr, atol=1e-9
        )


def test_many_bits_are_gaussian_noise():
    matrix, _, y = problem(200, 40)
    fine = fg.infer(matrix, y, likelihood=fg.Quantised(np.linspace(-8, 8, 2**20), 0.25))
    np.testing.assert_allclose(fine.llr, fg.infer(matrix, y, likelihood=fg.Gaussian(0.25), ansatz="bp").llr, atol=2e-3)


def test_a_level_on_a_threshold_is_in_the_bin_above_in_either_precision():
    converter = fg.Quantised([0.1, 0.7], 0)
    for dtype in (np.float32, np.float64):
        assert converter.log_density(np.array([0.1, 0.7], dtype), np.array([0.5, 0.9])).tolist() == [0, 0]


@pytest.mark.parametrize("variance", [0.0, 0.3, None])
def test_the_checker_passes_it(variance):
    assert fg.check_likelihood(fg.Quantised(THRESHOLDS, variance)) is None


@pytest.mark.parametrize("name", ["bpsk", "qpsk"])
def test_complex_parts_are_quantised_separately_each_with_half_the_noise(name):
    prior, edges = fg.Constellation.named(name), np.array([-np.inf, *THRESHOLDS, np.inf])
    matrix, _, y = channel(6, 3, prior, 0.3, frames=1)

    def log_likelihood(y, field):
        def of(part, mean):
            index = np.searchsorted(THRESHOLDS, part)
            return np.log(np.subtract(*(stats.norm.cdf(edges[index + end], mean, 0.15**0.5) for end in (1, 0))))

        return of(y.real, field.real) + of(y.imag, field.imag)

    llr, _, evidence = enumerated(matrix[0], y[0], prior, log_likelihood, np.zeros((3, prior.labels.shape[1])))
    result = fg.infer(matrix[0], y[0], prior=prior, likelihood=fg.Quantised(THRESHOLDS, 0.3))
    np.testing.assert_allclose(result.llr, llr, atol=1e-8)
    assert result.log_evidence == pytest.approx(evidence)


@attrs.frozen
class Logistic(fg.Likelihood):
    applies_to_each_part = True

    def log_density(self, y, field):
        return special.log_expit(4 * y * field)

    def sample(self, field, rng):
        return np.sign(4 * field + rng.logistic(size=field.shape))


@allows(Doubt.SMALL_MATRIX)
@pytest.mark.parametrize("backend", ["dense", "edges"])
def test_a_users_likelihood_of_each_part_equals_the_stacked_real_problem(backend):
    prior = fg.Constellation.qam(4)
    (matrix,), (symbols,), _ = channel(60, 8, prior, 0, frames=1)
    y = Logistic().observe(matrix @ symbols, np.random.default_rng(1))
    stacked = np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]) / np.sqrt(2)
    options = {"likelihood": Logistic(), "backend": backend, "tolerance": 1e-10}
    ours, real = fg.infer(matrix, y, prior=prior, **options), fg.infer(stacked, np.append(y.real, y.imag), **options)
    np.testing.assert_allclose(ours.llr.T.ravel(), real.llr, atol=1e-3)
    assert ours.log_evidence == pytest.approx(real.log_evidence, abs=1e-3)


@pytest.mark.parametrize(
    ("bits", "modulation", "detector"),
    [(1, "qpsk", "told"), (3, "qam16", "told"), (2, "bpsk", "told"), (2, "qpsk", "gaussian")],
)
def test_a_sweep_meets_the_theory(bits, modulation, detector):
    model = MIMO(
        receivers=320,
        transmitters=64,
        modulation=modulation,
        converter_bits=bits,
        noise_variance=0.8 if modulation == "bpsk" else 0.06 if bits != 2 else 0.2,
    )
    row = fg.simulate(model, detector, trials=40, iterations=8)[detector]
    assert_study_near(row, attrs.evolve(fg.DensityEvolution.of(model), assumed=row.detector.likelihood).run(8).ber)


def test_the_noise_before_the_converter_is_learned():
    model = MIMO(receivers=300, transmitters=30, modulation="qpsk", converter_bits=2, noise_variance=0.25)
    sample, prior = model.sample(0, frames=10), model.prior()
    blind, told = (
        fg.infer(sample.matrix, sample.observations, prior=prior, likelihood=noise)
        for noise in (model.assumed_likelihood(), model.true_likelihood())
    )
    assert_mean_near([noise.variance for noise in blind.likelihood], 0.25)
    assert_mean_near(information(blind.llr, prior, sample.symbols) - information(told.llr, prior, sample.symbols), 0)


@pytest.mark.parametrize(
    ("thresholds", "text"),
    [
        ([1, 0], "must rise, but 1 is followed by 0"),
        ([0, 0], "must rise"),
        ([], "a list of real"),
        ([0, np.inf], "finite"),
        ([[0]], "a list of real"),
    ],
)
def test_bad_thresholds(thresholds, text):
    with pytest.raises(ValueError, match=text):
        fg.Quantised(thresholds, 0.1)


@pytest.mark.parametrize(
    ("thresholds", "codes"),
    [([0], [0, 1]), ([0], [False, True]), ([0], [1, 2]), ([0], [0, 255]), ([-1, 0, 1], [0, 1, 2, 3])],
    ids=str,
)
def test_codes_are_not_taken_for_values_in_their_bins(thresholds, codes):
    matrix, symbols, y = problem(200, 8, variance=0.002)
    matrix, y = 4 * matrix, 4 * y
    converter = fg.Quantised(thresholds, 0.032)
    indices = np.digitize(y, thresholds)
    coded = np.array(codes)[indices]
    for given in (coded, coded + 1j * coded, np.ma.masked_array(coded, np.arange(200) < 3)):
        with pytest.raises(ValueError, match=r"look like codes.*np\.r_\[thresholds\[0\] - 1, thresholds\]\[y\]"):
            fg.infer(matrix, given, likelihood=converter)
    for values in (np.r_[thresholds[0] - 1, thresholds][indices], y, np.floor(2 * y) / 2):
        assert np.array_equal(fg.infer(matrix, values, likelihood=converter).estimate, symbols)
