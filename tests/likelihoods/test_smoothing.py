import attrs
import numpy as np
import pytest
from scipy import integrate, special, stats
from support import Counts, UserLaplace, problem

import factorgraph as fg
from factorgraph.likelihoods.base import interpolated

CLOSED = [
    fg.Gaussian(0.3),
    fg.Laplace(0.3),
    fg.BiGaussian(0.01, 0.5, 0.6),
    fg.GaussianMixture(weights=[0.9, 0.1], means=[0.1, -1], variances=[0.1, 4]),
    fg.Probit(0.2),
    fg.Probit(0),
]
GENERIC = [fg.StudentT(1, 0.2), fg.ScipyNoise(stats.uniform(-1, 2)), fg.ScipyNoise(stats.expon()), UserLaplace(0.3)]


def points(likelihood, variance, size=40):
    rng = np.random.default_rng(0)
    field = np.sqrt(variance) * rng.standard_normal(size)
    return likelihood.observe(field + 2 * np.sqrt(variance) * rng.standard_normal(size), rng), field


def assert_derivatives(ours, reference, width, tolerance):
    for order, (left, right) in enumerate(zip(ours, reference, strict=True)):
        assert np.abs(left - right).max() <= tolerance * (np.abs(right).max() + width**-order), order


@pytest.mark.parametrize("likelihood", CLOSED, ids=repr)
@pytest.mark.parametrize("variance", [1e-5, 1e-2, 1, 1e6])
def test_quadrature_meets_the_closed_forms(likelihood, variance):
    y, field = points(likelihood, variance)
    generic = fg.Likelihood.smoothed(likelihood, y, field, variance)
    assert_derivatives(generic, likelihood.smoothed(y, field, variance), np.sqrt(variance + 0.1), 1e-5)


@pytest.mark.parametrize("likelihood", CLOSED + GENERIC, ids=lambda item: type(item).__name__)
def test_each_derivative_is_the_slope_of_the_one_before(likelihood):
    (y, field), step = points(likelihood, 0.2), 1e-4
    below, at, above = (likelihood.smoothed(y, field + shift, 0.2) for shift in (-step, 0, step))
    assert_derivatives(at[1:], (np.array(above) - below)[:3] / (2 * step), 1, 1e-5)


@pytest.mark.parametrize("y", [0.0, 0.7, 5.0, 300.0])
@pytest.mark.parametrize("variance", [1e-4, 1, 1e4])
def test_heavy_tails_meet_the_voigt_profile(y, variance):
    expected = np.log(special.voigt_profile(y, np.sqrt(variance), 0.2))
    assert fg.StudentT(1, 0.2).smoothed(y, 0, variance).log_value == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("y", [0.0, 0.999, 1.01, 3.0, 100.0])
def test_bounded_support_far_outside(y):
    inner, outer = special.log_ndtr((1 - y) / 0.01), special.log_ndtr((-1 - y) / 0.01)
    expected = inner + np.log1p(-np.exp(outer - inner)) - np.log(2)
    assert fg.ScipyNoise(stats.uniform(-1, 2)).smoothed(y, 0, 1e-4).log_value == pytest.approx(expected, rel=1e-7)


def test_no_smoothing_gives_the_density_and_its_derivatives():
    y = np.linspace(-3, 3, 13)
    share = special.expit(y)
    expected = [
        stats.logistic.logpdf(y),
        2 * share - 1,
        -2 * share * (1 - share),
        2 * share * (1 - share) * (1 - 2 * share),
    ]
    assert_derivatives(fg.ScipyNoise(stats.logistic()).smoothed(y, 0, 0), expected, 1, 1e-4)


@pytest.mark.parametrize(("y", "field", "variance"), [(0, 0.3, 1), (4, -1, 0.5), (900, 0, 0.04)])
def test_a_likelihood_that_is_not_additive(y, field, variance):
    def log_integrand(x):
        return Counts(1).log_density(y, x) + stats.norm.logpdf(x, field, np.sqrt(variance))

    top = log_integrand(np.linspace(-10, 10, 2001)).max()
    mass = integrate.quad(lambda x: np.exp(log_integrand(x) - top), -10, 10, points=[0, 6, 6.6, 7], limit=200)[0]
    assert Counts(1).smoothed(y, field, variance).log_value == pytest.approx(top + np.log(mass), abs=1e-7)


@pytest.mark.parametrize("variance", [np.array([0.07]), np.geomspace(1e-4, 10, 500)])
def test_the_tables_meet_the_closed_form(variance):
    y = np.append(np.random.default_rng(0).laplace(0, 0.6, 499), 1e4)
    tabulated = interpolated(UserLaplace(0.3), fg.Cavity(y, np.zeros(500), variance), variance)
    assert_derivatives(tabulated[:2], fg.Laplace(0.3).smoothed(y, 0, variance)[:2], 1, 1e-3)


def test_the_far_tail_of_the_sign_is_continuous():
    inside, outside = (fg.Probit(0).smoothed(1, z, 1) for z in (-30 + 1e-9, -30 - 1e-9))
    assert np.array(inside) == pytest.approx(np.array(outside), rel=1e-5)


def test_a_new_density_drops_the_inherited_closed_form():
    @attrs.frozen
    class Shifted(fg.Gaussian):
        def log_density(self, noise):
            return super().log_density(noise - 1)

        def sample(self, rng, shape):
            return super().sample(rng, shape) + 1

    matrix, _, y = problem(120, 30)
    shifted, plain = (
        fg.infer(matrix, y + 1, likelihood=Shifted(0.25)),
        fg.infer(matrix, y, likelihood=fg.Gaussian(0.25)),
    )
    assert shifted.mean == pytest.approx(plain.mean, abs=1e-3)


def test_a_noise_object_that_changes_is_tabulated_again():
    class Mutable(fg.AdditiveNoise):
        scale = 1.0
        log_density, sample = UserLaplace.log_density, UserLaplace.sample

    noise, arguments = Mutable(), (np.array([0.5]), np.zeros(1), np.array([0.1]))
    cavity = fg.Cavity(*arguments)
    interpolated(noise, cavity, cavity.variance)
    noise.scale = 0.2
    assert interpolated(noise, cavity, cavity.variance).first == pytest.approx(
        fg.Laplace(0.2).smoothed(*arguments).first, rel=1e-3
    )


@pytest.mark.parametrize("fault", [lambda noise: np.log(noise), lambda noise: -np.sum(noise**2)], ids=["NaN", "shape"])
def test_a_faulty_log_density_is_named(fault):
    class Faulty(UserLaplace):
        def log_density(self, noise):
            return fault(noise)

    with pytest.raises(ValueError, match=r"Faulty\.log_density returned (NaN|shape)"):
        fg.infer(*problem(120, 30)[::2], likelihood=Faulty(1.0))


class Labels(fg.Likelihood):
    def log_density(self, y, field):
        return special.log_ndtr(y * field / 0.05)

    def sample(self, field, rng):
        return np.sign(rng.normal(field, 0.05))


@pytest.mark.parametrize("variance", [1e-5, 0.01, 0.3])
def test_a_lattice_of_labels_meets_the_closed_form(variance):
    rng = np.random.default_rng(0)
    field = rng.standard_normal(2000)
    y = Labels().sample(rng.normal(field, variance**0.5), rng)
    ours = interpolated(Labels(), fg.Cavity(y, field, np.array([variance])), np.array([variance]))
    for found, exact in list(zip(ours, fg.Probit(0.05**2).smoothed(y, field, variance), strict=True))[:3]:
        np.testing.assert_allclose(found, exact, atol=0.01 * np.abs(exact).max())


@pytest.mark.parametrize("width", [0, 0.05, 2])
def test_the_saddle_point_on_each_rows_own_curve(width):
    rng = np.random.default_rng(0)
    noise, field = Counts(rng.uniform(1, 9, 60)), rng.normal(0, 0.5, 60)
    y = noise.observe(field + rng.normal(0, 0.3, 60), rng)
    cavity = fg.Cavity(y, field, np.array([0.05]), side={"exposure": noise.exposure})
    g = fg.Smoother(noise, cavity).at_saddle(cavity, width).first
    # ln G is concave here, so the one root of g = P₀(u + W·g) is the minimum.
    np.testing.assert_allclose(g, noise.smoothed(y, field + width * g, 0.05).first, atol=0.01 * np.abs(g).max())


def test_beliefs_that_become_certain_in_one_step_are_not_forgotten_at_a_kink():
    matrix, symbols, field = problem(300, 400, 0, frames=(4,))
    y = fg.Laplace(0.05).observe(field, np.random.default_rng(0))
    result = fg.infer(matrix, y, likelihood=fg.Laplace(0.05), backend="dense", max_iterations=40, tolerance=0)
    assert all(np.array_equal(step.estimate, symbols) for step in result.history[20:])
