import numpy as np
import pytest
from scipy import stats
from support import Clipped, Counts, Erased, UserLaplace

import factorgraph as fg


@pytest.mark.parametrize(
    "likelihood",
    [
        fg.Gaussian(),
        fg.Gaussian(1e-12),
        fg.Laplace(),
        fg.Laplace(30.0),
        fg.StudentT(),
        fg.StudentT(1, 0.2),
        fg.BiGaussian(0.01, 0.2),
        fg.BiGaussian(0.01, 2, 0.6),
        fg.GaussianMixture(),
        fg.GaussianMixture(weights=[0.9, 0.1], variances=[0.1, 4]),
        fg.Probit(0),
        fg.Probit(0.25),
        fg.ScipyNoise(stats.uniform()),
        fg.ScipyNoise(stats.gamma(0.6)),
        fg.ScipyNoise(stats.Normal(mu=1, sigma=2)),
        UserLaplace(0.3),
    ],
    ids=lambda item: type(item).__name__,
)
def test_sound_likelihoods_pass(likelihood):
    assert fg.check_likelihood(likelihood) is None


@pytest.mark.parametrize(
    ("methods", "fault"),
    [
        ({"log_density": lambda self, noise: -abs(noise)}, "normalisation.*sums to 2"),
        ({"sample": lambda self, rng, shape: rng.laplace(0, 1.2, shape)}, "sample does not follow"),
        ({"sample": lambda self, rng, shape: np.random.default_rng().laplace(0, 1, shape)}, "same seed"),
        ({"sample": lambda self, rng, shape: rng.laplace()}, "sample returned shape"),
        ({"log_density": lambda self, noise: np.log(np.exp(-abs(noise)) / 2)}, "tails.*underflows"),
        ({"log_density": lambda self, noise: abs(noise) + np.log(2)}, "tails.*sign"),
        ({"log_density": lambda self, noise: -abs(noise - noise.mean()) - np.log(2)}, "broadcasting"),
        ({"log_density": lambda self, noise: -noise if noise > 0 else noise}, "broadcasting"),
        ({"log_density": lambda self, noise: np.log(noise)}, "returned NaN"),
        ({"smoothed": lambda self, *args: fg.Gaussian(2.0).smoothed(*args)}, "closed form.*log_value"),
        ({"smoothed": lambda self, *args: fg.Laplace(1).smoothed(*args)._replace(third=0)}, "closed form.*third"),
    ],
)
def test_each_fault_is_named(methods, fault):
    with pytest.raises(ValueError, match=f"(?s)Broken.*{fault}"):
        fg.check_likelihood(type("Broken", (UserLaplace,), methods)(1.0))


def test_a_discrete_likelihood_that_does_not_sum_to_one():
    class Halved(fg.Probit):
        def log_density(self, y, field):
            return super().log_density(y, field) - np.log(2)

    with pytest.raises(ValueError, match=r"sums to 0\.5"):
        fg.check_likelihood(Halved(0.3))


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: fg.Gaussian(-1), "variance"),
        (lambda: fg.Gaussian(np.nan), "variance"),
        (lambda: fg.Laplace(0), "scale"),
        (lambda: fg.BiGaussian(1, 1, 2), "bias"),
        (lambda: fg.GaussianMixture(0), "components"),
        (lambda: fg.GaussianMixture(weights=[0.5, 0.6], variances=[1, 1]), "sum to 1"),
        (lambda: fg.GaussianMixture(weights=[1]), "variances"),
        (lambda: fg.ScipyNoise(stats.poisson(1)), "continuous"),
        (lambda: fg.infer([[1], [1]], [0, 1], likelihood=fg.Probit(1)), "±1"),
        (lambda: fg.infer([[1]], [1], likelihood=fg.Gaussian), "instance"),
    ],
)
def test_bad_parameters_are_named(make, name):
    with pytest.raises(ValueError, match=name):
        make()


@pytest.mark.parametrize(
    "likelihood",
    [Erased(), Erased(0.0), Clipped(), Counts([1, 3, 200]), fg.Gaussian([1, 2]), fg.Quantised([-1, 0, 1], 0.1)],
    ids=lambda item: type(item).__name__,
)
def test_atoms_and_side_information_pass(likelihood):
    assert fg.check_likelihood(likelihood) is None


def test_an_atom_of_the_wrong_weight_is_found():
    class Wrong(Erased):
        def log_density(self, y, field):
            return np.where(y == self.marker, np.log(0.5), super().log_density(y, field))

    with pytest.raises(ValueError, match=r"sums to 1\.2"):
        fg.check_likelihood(Wrong())


def test_side_information_that_is_pooled_is_found():
    class Wrong(Counts):
        def log_density(self, y, field):
            return Counts(np.mean(self.exposure)).log_density(y, field)

    with pytest.raises(ValueError, match="side information"):
        fg.check_likelihood(Wrong([1, 5]))


@pytest.mark.parametrize("field", [fg.learned(1.0), fg.per_row()], ids=["learned", "per_row"])
@pytest.mark.parametrize("arguments", [(), (2.0,)])
def test_a_marked_field_without_the_decorator(field, arguments):
    class Plain(UserLaplace):
        width: float = field

    with pytest.raises((TypeError, ValueError), match=r"@attrs\.frozen"):
        Plain(*arguments)
